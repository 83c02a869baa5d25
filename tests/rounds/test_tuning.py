"""Each tuned number has a purpose, which holds with it and fails without it."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator

from qiskit_stpec import (
    EDPECEstimator,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.budget import tuning
from qiskit_stpec.budget.limits import Cost, caps
from qiskit_stpec.budget.rule import Account, Stop
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.noise.angle_errors import AngleError, AngleErrors
from qiskit_stpec.parts.angles import angle_need, suffices
from qiskit_stpec.parts.predicted_gains import GainVariances
from qiskit_stpec.rounds.copies import _worthwhile_places
from qiskit_stpec.rounds.layout import reasons_to_stop
from qiskit_stpec.rounds.methods import with_methods
from qiskit_stpec.rounds.reduction import Reduction
from qiskit_stpec.rounds.repair import repaired
from qiskit_stpec.rounds.standings import measure_standings, without_stalled
from qiskit_stpec.statistics.shares import shares_of
from qiskit_stpec.statistics.shifts import Departure
from qiskit_stpec.strategy import forecasting
from qiskit_stpec.strategy.policy import Policy
from tests.support import trotter
from tests.support.common import as_guessed, budget, gadget, gate_noise, quiet, quietly, simulated
from tests.support.hardware import connection
from tests.support.pulse_chip import PulseChip
from tests.support.runs import first_pieces, kinds_by_round, of_kind
from tests.support.rzz import chain_pub, pulse_backend
from tests.support.small_cases import heisenberg
from tests.support.standings import PRECISION, after, bought, room, standing, stop

PURPOSES = {}
TERMS = {"XI": 0.004, "ZZ": 0.003, "IY": 0.002}
NOISE = gate_noise([(0, 2), (1, 2)], TERMS, readout=dict.fromkeys(range(3), 0.01))
PUB = gadget(), "IIX"


def without(**removed):
    """Register what must hold, and the value that takes a number away."""

    def register(holds):
        PURPOSES.update({name: (value, holds) for name, value in removed.items()})
        return holds

    return register


def sizer(pub=PUB, precision=0.02, noise=NOISE, **options):
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE), {"noise": noise, **options})
    return estimator._size([pub], precision, running=True)


def counts(kind, *given, **options):
    """The randomizations of a first round's pieces."""
    return [piece.randomizations for piece in first_pieces(sizer(*given, **options), kind)]


@without(AIM=1)
def a_variance_that_was_a_twentieth_off_needs_no_further_round():
    return stop(after(standing([1.05], had=1000), bought(standing([1], had=1000)))) is not None


@without(FLIP_PROBES=0)
def a_finer_precision_plans_more_probes_of_the_flips_that_a_model_lacks():
    bare = PhysicalNoise(NOISE.layers)
    fine, coarse = (counts("learning", PUB, p, bare, adaptive=False) for p in (0.001, 0.01))
    return sum(fine) > 10 * sum(coarse)


@without(SLACK=1)
def a_near_miss_buys_nothing_beyond_the_plan():
    return stop(standing([1], had=9000, within_plan=False)) is Stop.PRECISION


@without(TRUSTED=0)
def a_sharp_error_bar_from_few_randomizations_is_not_final():
    return stop(standing([1e-4], had=30)) is None


@without(TRUSTED_BEYOND_PLAN=0)
def nor_is_it_after_a_plan_that_was_far_too_small():
    return stop(standing([1e-4], had=10, within_plan=False)) is None


@without(UNTRUSTED_GROWTH=1)
def such_an_error_bar_gets_enough_randomizations_in_one_round():
    return bought(standing([1e-4], had=15)).circuit.sum() > 25


@without(LEAST_SHOT_SHARE=1e-9)
def an_uncertain_model_does_not_make_a_run_endless():
    return stop(standing([1], had=50_000, fixed=2 * PRECISION**2)) is Stop.MODEL_ERROR


@without(PLANNED_SHOT_SHARE=1e-9)
def nor_a_plan():
    return bought(standing([1], fixed=2 * PRECISION**2), start_small=False).circuit.sum() < 25_000


@without(GROWTH=1e9)
def one_wild_sample_cannot_buy_much():
    return bought(standing([1e4], had=100)).circuit.sum() < 2000


@without(FIRST_RANDOMIZATIONS=1)
def a_first_round_shows_the_variance_to_a_tenth():
    return np.sqrt(2 / bought(standing([1])).circuit.sum()) < 0.101


@without(MOST_ROUNDS=1000)
def a_run_that_creeps_on_comes_to_an_end():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "GROWTH", 0)
        patch.setattr(tuning, "FIRST_RANDOMIZATIONS", 300)
        estimator = simulated(NOISE, shots_per_randomization=1, validation=False)
        return quietly(estimator, PUB, 0.01).metadata["rounds"] <= 12


@without(SPENT=1)
def the_last_twentieth_of_a_cap_buys_no_round():
    return min(limit.usable for limit in caps(Policy(max_shots=1050), Cost(shots=1000))) == 0


@without(HOPELESS=np.inf)
def a_value_is_given_up_only_if_it_is_far_beyond_the_cap():
    one = standing([1], had=1000)
    return stop(one, room(shots=6000)) is None and stop(one, room(shots=3000)) == "shots"


@without(ABSURD=np.inf)
def a_dead_qubit_stops_even_a_run_that_may_spend_its_cap():
    job = simulated(NOISE, adaptive=True, validation=False).run([PUB], precision=0.004)
    job.result()
    reduction = job._run.reduction
    (estimates,) = reduction.estimates
    reduction.estimates = [
        replace(
            estimates,
            statistical_stds=1e20 * estimates.statistical_stds,
            cell_variances=1e40 * estimates.cell_variances,
        )
    ]
    return reasons_to_stop(reduction, job._run.room()) == [Stop.NO_SIGNAL]


@without(FEWEST_OVERHEADS=0)
def a_small_budget_pays_for_one_job():
    options = {"noise": NOISE, "budget_qpu_seconds": 7, "shots_per_randomization": 32}
    sized = EDPECEstimator(AerSimulator(), options)._size([PUB], 1e-3, running=True)
    return sized.bill(sized.expected).cost.total * 260e-6 > 4


@without(USEFUL=np.inf)
def a_budget_is_not_shared_with_a_hopeless_pub():
    estimator = simulated(NOISE, budget_qpu_seconds=5, shading=False, post_select=False)
    plans = estimator.plan([PUB, (gadget(steps=100), "IIX")], 1e-3)
    return plans[0].expected_qpu_seconds > 4.5


def finished(precision=0.05, **options):
    job = simulated(NOISE, **options).run([PUB], precision=precision)
    with quiet():
        job.result()
    return job._run


@without(STALLED=1e9)
def shots_that_have_stopped_helping_are_not_bought():
    now, then = standing([150], had=16_000, within_plan=False), standing([10], had=1000)
    return stop(without_stalled(now, then, np.ones(len(Account), bool))) is Stop.NO_GAIN


@without(GROWN=1)
def but_a_small_round_does_not_show_that():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "GROWTH", 0)
        patch.setattr(tuning, "MOST_ROUNDS", 4)
        run = finished(0.01, shots_per_randomization=1, validation=False)
    beyond_plan = replace(run.manifest, plans=np.zeros(1))
    (own,) = measure_standings(Reduction(beyond_plan, run.slots.finished, run._read_shots))
    return own.unmet.any() and not own.stalled


@without(WORTH_A_ROUND=1.01)
def only_a_doubt_that_matters_buys_twins():
    def reason(precisions):
        run = finished()
        (judgement,) = run.reduction.judgements
        doubted = replace(judgement, departures=[Departure("twins", np.ones(1), 0)])
        vars(doubted).update(variances=np.array([(0.05 * precisions) ** 2]), confirmed=np.zeros(1))
        run.reduction.judgements = [doubted]
        return reasons_to_stop(run.reduction, run.room())[0]

    return reason(3) is None and reason(1) is Stop.PRECISION


@cache
def a_run_that_learned():
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE, 1), {"seed": 1, "adaptive": False})
    (run := estimator.run([PUB], precision=0.05)._run).collect()
    return run, run.reduction.analyses[0]


@without(WORTH_MENDING=0)
def only_crosstalk_that_matters_starts_a_run_again():
    run, (tallies, estimates, judgement) = a_run_that_learned()

    def restarts(precisions):
        named = SimpleNamespace(
            design=tallies.design, goodness={"pairs": [[0, 1]], "pair_rates": [1e-3]}
        )
        seen = [Departure("crosstalk", np.array([0.05 * precisions]), 9)]
        run.reduction.analyses = [(named, estimates, replace(judgement, departures=seen))]
        return repaired(run.manifest, run.reduction, run.device) is not run.manifest

    return restarts(2) and not restarts(0.1)


def in_a_loop(*angles, precision=0.01):
    """The next run's sizer, after runs at some angles. At 0 the value is ±1, and hardly varies."""
    circuit = QuantumCircuit(2)
    circuit.rx(Parameter("angle"), 0)
    circuit.cz(0, 1)
    noise = gate_noise([(0, 1)], {"XI": 1e-5}, readout={0: 1e-3, 1: 1e-3})
    estimator = simulated(noise, validation=False, shots_per_randomization=8)
    for angle in angles:
        quietly(estimator, (circuit, "IZ", [angle]), 0.01)
    return estimator._size([(circuit, "IZ", [1.5])], precision, running=True)


def first_shots(sized, kind):
    return sum(piece.total for piece in first_pieces(sized, kind))


@without(NEWEST_SHARE=1)
def one_quiet_step_of_a_loop_does_not_starve_the_next():
    return first_shots(in_a_loop(1.5, 0), "circuit") > 0.4 / 0.01**2


@without(LEAST_RECALLED=0)
def nor_does_a_first_step_at_an_eigenstate():
    return first_shots(in_a_loop(0, precision=1e-3), "circuit") > 0.02 / 1e-3**2


@without(KNOWN_CALIBRATION=1)
def a_loop_does_not_measure_the_variance_of_its_calibration_at_every_step():
    first, later = (in_a_loop(*angles, precision=0.1) for angles in ((), (1.5,)))
    return first_shots(later, "calibration") < first_shots(first, "calibration") / 2


@without(LEAST_FOR_VALUE=1)
def a_loose_precision_still_gives_a_true_error_bar():
    return counts("circuit", precision=0.5) >= [64]


@without(LEAST_FOR_BASIS=1)
def the_smallest_of_many_bases_has_a_spread_of_its_own():
    labels = [a + b + c for a in "XYZ" for b in "XYZ" for c in "XYZ"]
    return min(counts("circuit", (gadget(), SparsePauliOp(labels, 0.01)), 0.5)) >= 16


@without(LEAST_FOR_CALIBRATION=1)
def a_calibration_has_many_twirls():
    return counts("calibration", precision=0.5, shots_per_randomization=128) >= [32]


@without(LEAST_CALIBRATION_SHOTS=1)
def and_many_shots():
    return counts("calibration", precision=0.5, shots_per_randomization=1) >= [128]


@without(RANDOMIZATION_COST=0)
def a_quiet_circuit_is_not_loaded_for_every_shot():
    return sizer().designs[0].shots_per_randomization >= 8


@without(PLANNED_MODEL_SHARE=1e-9)
def a_plan_does_not_polish_a_model_whose_error_is_only_feared():
    return bought(standing([100], learning=0.01), start_small=False).learning < 1000


@without(ASSUMED_READOUT_ERROR=0)
def a_readout_that_the_model_does_not_know_is_calibrated():
    return bool(counts("calibration", noise=PhysicalNoise(NOISE.layers), order=0))


@without(LEAST_READOUT_ERROR=0)
def and_so_is_one_that_it_calls_perfect():
    perfect = gate_noise([(0, 2), (1, 2)], TERMS, readout=dict.fromkeys(range(3), 0))
    return bool(counts("calibration", noise=perfect))


@without(TWIN_SHARE=0)
def the_twins_get_a_small_share():
    return (
        0.1
        < sum(counts("twins"))
        / sum(sum(counts(kind)) for kind in ("circuit", "calibration", "twins"))
        <= 0.15
    )


@without(LEAST_FOR_TWIN=1)
def a_small_round_runs_fewer_twins():
    return min(counts("twins", **budget(24, 128))) >= 4


@cache
def having_learned():
    estimator = EDPECEstimator(PauliNoiseSimulator(NOISE, 1), {"seed": 1, "adaptive": False})
    estimator.run([PUB], precision=0.02).result()
    return estimator._size([PUB], 0.05, running=True)


def probes(kind, more, beside):
    """The randomizations of one kind of probe, for more learning beside so many of the circuit."""
    counts = np.zeros(len(having_learned().least))
    counts[[0, -1]] = beside, more
    parts, pieces, _ = having_learned().quote(counts)
    return sum(piece.randomizations for piece in of_kind(parts.manifest, pieces, kind))


@without(DRIFT_SHARE=0)
def the_test_of_a_kept_model_sharpens_with_the_run():
    return 500 < probes("drift test", 0, 10_000) <= 800


@without(LEAST_FOR_DRIFT=0)
def and_a_tiny_round_still_tests_each_layer_in_several_bases():
    return probes("drift test", 0, 1) >= 7


@without(WORTH_ADDING=0)
def a_kept_model_is_not_fitted_again_for_a_tenth_more():
    known = having_learned().worst[0].had[-1]
    return probes("learning", known / 10, 100) == 0 < probes("learning", known, 100)


@without(LEAST_LAYER_SHARE=0)
def a_layer_that_is_used_once_is_learned_beside_one_that_is_used_often():
    circuit = QuantumCircuit(3)
    circuit.cz(1, 2)
    for _ in range(200):
        circuit.rx(0.3, range(3))
        circuit.cz(0, 2)
    shares = sizer((circuit, "IIZ"), noise=None, max_shots=None).parts.prospects.layer_shares
    return shares.min() > 0.1


@without(FIXED_CALIBRATION_SHARE=np.inf)
def the_calibration_keeps_pace_with_a_fixed_circuit():
    return 1000 < counts("calibration", **budget(10_000, 8))[0] < 10_000


@without(FIXED_LEARNING_SHARE=np.inf)
def and_so_does_the_learning():
    return sum(counts("learning", noise=None, **budget(10_000, 8))) > 1000


@without(FIXED_MOST_LEARNING=np.inf)
def but_within_reason():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "FIXED_LEARNING_SHARE", 1e-3)
        return sum(counts("learning", noise=None, **budget(100, 128))) < 1500


@cache
def having_learned_layers(count, angle, readout):
    """An Estimator that has learned a layer, and a PUB that repeats it."""
    circuit = QuantumCircuit(2)
    for _ in range(count):
        circuit.cz(0, 1)
        circuit.rx(angle, [0, 1])
        circuit.barrier()
    terms = dict.fromkeys([a + b for a in "IXYZ" for b in "IXYZ"][1:], 0.0003)
    noise = gate_noise([(0, 1)], terms, readout=dict.fromkeys(range(2), readout))
    options = {"seed": 1, "validation": False, "post_select": False, "adaptive": False}
    estimator = EDPECEstimator(PauliNoiseSimulator(noise, 1), options)
    return estimator, (circuit, "ZZ"), quietly(estimator, (circuit, "ZZ"), 0.01)


def foreseen_over_measured(*case):
    """The model's part of the error bar, as a plan foresees it, over what the run measured."""
    estimator, pub, result = having_learned_layers(*case)
    (predicted,) = estimator._size([pub], 0.01, running=True).worst
    foreseen = np.sqrt(predicted.variances[0, -1] / predicted.had[-1])
    return foreseen * abs(result.data.evs) / result.metadata["model_stds"]


@without(DEEP_PROBES=0)
def the_error_of_a_model_is_foreseen_within_a_factor_of_three_in_a_deep_circuit():
    return 1 / 3 < foreseen_over_measured(16, 0, 0.001) < 3


@without(SHALLOW_PROBES=0)
def and_in_a_shallow_one():
    return 1 / 3 < foreseen_over_measured(1, 0, 0.03) < 3


@without(PATH_SHARE=1)
def and_is_not_overstated_where_rotations_spread_the_paths():
    return 1 / 3 < foreseen_over_measured(16, 0.4, 0.001) < 1.3


def expected_over_spent(pub, precision, **options):
    noise = synthetic_noise(pub[0], 2)
    options = {"noise": noise, "seed": 1, "shots_per_randomization": 128, **options}
    estimator = EDPECEstimator(PauliNoiseSimulator(noise, 1), options | {"validation": False})
    (plan,) = estimator.plan([pub], precision)
    return plan.expected_shots / quietly(estimator, pub, precision).metadata["total_shots"]


CHAIN = heisenberg(6, 3, 0.2), "IIIZII"


@without(FORECAST_SIGNS=0)
def the_bill_counts_what_a_forecast_leaves_of_the_signs():
    return 0.7 < expected_over_spent(CHAIN, 0.02) < 2


@without(TYPICAL_SIGNS=0)
def and_what_is_left_without_one():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forecasting, "_ROTATIONS_PER_SHOT", 0)
        return 0.7 < expected_over_spent(CHAIN, 0.02) < 2


@without(LEAST_TYPICAL_VALUE=0)
def a_value_of_zero_still_feels_the_model():
    return sizer((gadget(), "IIZ"), noise=None).typical[0].variances[0, -1] > 1e-4


@without(EXPECTED_MARGIN=1)
def a_variance_a_quarter_above_the_expected_one_needs_no_second_wait():
    sized = sizer(precision=0.003)
    return 1.24 * sized.typical[0].at(sized.expected)[0] < 0.003**2


RZZ_PUB, _ = chain_pub(3, 8, 0.7)


def rzz_estimator(scale=1, **options):
    return EDPECEstimator(
        PauliNoiseSimulator(synthetic_noise(RZZ_PUB[0], scale), 1), {"seed": 1, **options}
    )


RZZ_MEAN = (
    chain_pub(6, 8, 0.5)[0][0],
    SparsePauliOp.from_sparse_list([("Z", [q], 1 / 6) for q in range(6)], 6),
)


def learning_rzz(seed):
    options = {"seed": seed, "shots_per_randomization": 128, "default_precision": 0.005}
    return EDPECEstimator(PauliNoiseSimulator(as_guessed(RZZ_MEAN), seed), options)


@cache
def spent_on_rzz_mean():
    return np.mean([quietly(learning_rzz(s), RZZ_MEAN).metadata["total_shots"] for s in (1, 2, 3)])


@without(RZZ_FIT_SIGNS=0)
def the_bill_counts_how_the_fit_of_rzz_gates_scatters_the_weights():
    return 0.7 < learning_rzz(1).plan([RZZ_MEAN])[0].expected_shots / spent_on_rzz_mean() < 1.5


def angle_shots(kind, precision=0.003, **options):
    """The expected shots of each of a layer's four probes, and the sizer."""
    sized = rzz_estimator(**options)._size([RZZ_PUB], precision, running=True)
    parts, pieces, _ = sized.quote(sized.expected)
    return [p.total for p in of_kind(parts.manifest, pieces, kind)][:4], sized


@without(MOST_ANGLE_SHARE=1)
def an_estimated_slope_decides_little_of_an_error_bar():
    (design,) = angle_shots("angles")[1].designs
    return angle_need(design, 1e-6, 1e-6, np.inf).variances.max() < 0.2e-6


@without(KEPT_ANGLE_SHARE=0)
def angles_that_are_nearly_as_good_as_new_are_not_measured_again():
    (design,) = angle_shots("angles")[1].designs
    need = angle_need(design, 1e4, 1e-6, np.inf)
    std = (0.2e-6) ** 0.5 / design.angles.slopes.sizes.max()
    kept = AngleErrors(tuple(AngleError(*place, 0.01, std) for place in design.angles.probed))
    return suffices(kept, design.angles, need)


@without(TWIRLED_PHASE=0.25)
def the_angles_come_out_as_precise_as_was_planned():
    backend, _ = pulse_backend(PulseChip(seed=2))
    estimator, (pub, _) = (
        EDPECEstimator(backend, {"seed": 1, "copies": 1}),
        chain_pub(2, 8, 0.7, backend),
    )
    planned = estimator._size([pub], 0.006, running=True).worst[0].fixed.max()
    job = estimator.run([pub], precision=0.006)
    job.wait_for_submission()
    manifest = job._run.manifest
    job.cancel()
    return manifest.designs[0].angles.variances(manifest.angle_errors(0)).max() < 1.5 * planned


@without(MEASURING_SHARES=(1, 1, 1, 1), TESTING_SHARES=(1, 1, 1, 1))
def most_shots_go_to_the_probes_that_show_the_error_best():
    (*shallow, in_x, in_y), (*others, testing) = (
        angle_shots(kind, 0.001)[0] for kind in ("angles", "angle test")
    )
    return 4 * sum(shallow) < in_x == in_y and 2 * sum(others) < testing


@without(LEAST_ANGLE_SHOTS=0)
def a_shallow_probe_can_count_whole_turns():
    return min(angle_shots("angles", 0.1, shots_per_randomization=4)[0]) >= 200


@without(LEAST_FOR_ANGLES=1)
def a_deep_probe_shows_the_spread_of_its_twirl():
    return angle_shots("angles", 0.1, shots_per_randomization=512)[0][-1] >= 8 * 512


@without(ANGLE_CAP_SHARE=np.inf)
def the_angles_leave_most_of_a_cap_to_the_circuit():
    return 0 < 2 * sum(angle_shots("angles", 1e-4, max_shots=100_000, adaptive=True)[0]) < 25_000


@without(LEAST_FOR_POINT=0)
def each_point_of_a_mean_shows_its_spread():
    circuit = gadget()
    circuit.rx(Parameter("angle"), 0)
    pub = circuit, "IIX", np.linspace(0, 1, 200)[:, None]
    return min(counts("circuit", pub, 0.1, average=True, shots_per_randomization=64)) >= 2


@cache
def one_copy(steps, precision, **options):
    circuit, observable = trotter.ising(trotter.chain(4), steps, 0.4, 0.4, 1)
    backend, _ = connection()
    isa = generate_edpec_pass_manager(backend, seed_transpiler=1).run(circuit)
    pub = isa, observable.apply_layout(isa.layout)
    return EDPECEstimator(backend, {"copies": 1, **options})._size([pub], precision, False)


def copies_for(*given, **options):
    return len(_worthwhile_places(one_copy(*given, **options), None) or [None])


@without(COPY_SAVES_SECONDS=0)
def a_run_of_seconds_takes_no_copies():
    return copies_for(4, 0.015) == 1


@without(COPY_SAVES_SHARE=0)
def a_long_run_takes_no_copy_that_adds_next_to_nothing():
    return 5 < copies_for(150, 0.002) < 15


@without(EXTRAPOLATED_FROM=np.inf)
def a_circuit_that_is_extrapolated_takes_noisier_copies():
    return copies_for(150, 0.002, extrapolation=True) > copies_for(150, 0.002)


@without(LEAST_COPY_SHARE=0)
def a_far_worse_copy_is_left_out():
    return shares_of([1, 2, 30]).tolist() == pytest.approx([2 / 3, 1 / 3, 0])


DEEP = gadget(0.1, 0.15, 16), "IIX"
LOUD = gate_noise([(0, 2), (1, 2)], {"XI": 0.02, "ZI": 0.02, "YI": 0.02}, readout={0: 0.01})


def extrapolating(pub=DEEP):
    return with_methods(sizer(pub, 0.1, LOUD, extrapolation=True, post_select=False))


def growth(run, amounts):
    """The circuit's shots at some counts, over those that its gains were chosen for."""
    pieces = of_kind(run.manifest, run.quote(amounts).pieces, "circuit")
    return sum(piece.total for piece in pieces) / run.designs[0].gains.shots


@without(FIT_VARIANCE_SHARE=1)
def gains_leave_room_for_the_other_errors():
    run = extrapolating()
    return growth(run, run.expected) < 0.95


@without(WIDEST_FIT=0)
def many_fits_get_more_shots_than_one_of_them():
    many, one = (extrapolating((DEEP[0], ["IIX"] * n)).designs[0].gains.shots for n in (16, 1))
    return many > 1.5 * one


@without(MOST_FIT_GROWTH=1000)
def an_awkward_curve_cannot_take_many_times_its_shots():
    run = extrapolating()
    return growth(run, 1000 * run.expected) < 5


@without(FORECAST_AT_GAINS=1)
def a_forecast_lowers_the_expected_variance_at_a_gain():
    prospects = (run := extrapolating()).parts.prospects
    known = run.designs[0], run.designs[0].gains.dampings, prospects._cancelled(0, True, np.ones(1))
    plain = GainVariances(*known, np.zeros(1, bool), True)
    return prospects.at_gains(0).of_one_shot(256)[0, -1] < 0.9 * plain.of_one_shot(256)[0, -1]


@without(MOST_ROUNDS_AHEAD=1)
def gains_wait_for_the_learning_that_a_poor_guess_did_not_ask_for():
    options = {"seed": 1, "extrapolation": True, "post_select": False, "budget_qpu_seconds": 8}
    pub = gadget(0.1, 0.15, 8), "IIX"
    with quiet():
        job = EDPECEstimator(PauliNoiseSimulator(LOUD, 1), options).run([pub], precision=0.1)
        job.result()
    return kinds_by_round(job)[:2] == [{"learning"}] * 2


def test_every_tuned_number_has_a_purpose():
    assert set(PURPOSES) == {name for name in vars(tuning) if name.isupper()}


@pytest.mark.parametrize("name", PURPOSES)
def test_its_purpose_holds_with_it_and_fails_without_it(name, monkeypatch):
    removed, holds = PURPOSES[name]
    assert holds(), holds.__name__
    monkeypatch.setattr(tuning, name, removed)
    assert not holds(), holds.__name__
