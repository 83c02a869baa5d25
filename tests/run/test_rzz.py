"""Runs with native rzz gates, over the stand-in service and on the simulator."""

import json
import pickle
import re
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, RuntimeDecoder, Session
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_ibm_runtime.utils import validate_isa_circuits, validate_rzz_pubs

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    EDPECWarning,
    LogicalNoise,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
    learn_noise,
)
from qiskit_stpec._cache import Cache
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.spacetime.frame import build_frame
from qiskit_stpec.strategy.angles import estimate_slopes
from qiskit_stpec.strategy.task import read_pub
from tests.support import cloud, rzz, trotter
from tests.support.common import (
    RAW,
    aer_seed,
    budget,
    exact,
    overspends,
    quiet,
    quietly,
    sigmas,
    simulated,
    whole_sigmas,
)
from tests.support.pulse_chip import PulseChip
from tests.support.runs import kinds_by_round
from tests.support.symmetric import ising_chain

CHIP = PulseChip(error=0.01, angle_error=0.03, angle_share=0.5)


def on_the_chip(angle=0.7, cycles=4, width=2, chip=CHIP, **options):
    backend, api = rzz.pulse_backend(chip)
    return (
        EDPECEstimator(backend, {"seed": 1, **options}),
        api,
        *rzz.chain_pub(width, cycles, angle, backend),
    )


def holds_on_the_chip(chip, angle, precision):
    backend, _ = rzz.pulse_backend(chip, chip.seed)
    pub, truth = rzz.chain_pub(3, 10, angle, backend)
    result, scores = rzz.scored(backend, pub, truth, precision)
    assert np.abs(scores).max() < 4 and not result.metadata["warnings"]
    raw = rzz.scored(backend, pub, truth, precision, **RAW)[0].data.evs
    assert (np.abs(raw - truth) / result.data.stds).max() > 8
    with rzz.uncompensated():
        unaided, scores = rzz.scored(backend, pub, truth, precision)
    assert np.abs(scores).max() > 4 and "angles" in " ".join(unaided.metadata["warnings"])


def test_values_are_right_on_the_pulse_chip_and_wrong_without_the_compensation():
    holds_on_the_chip(CHIP, -0.2, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error", "share", "angle"), list(product((0.003, 0.01), (0, 0.5), (0.2, 1.4, -0.7, rzz.SWEEP)))
)
def test_that_holds_for_each_chip_and_angle(error, share, angle):
    holds_on_the_chip(PulseChip(error, 0.03, share), angle, 0.01 if angle is rzz.SWEEP else 0.007)


@pytest.mark.parametrize(
    ("error", "angle"), [(0.09, 0.0), (0.09, -0.03), (-0.09, np.pi / 2), (-0.09, 4.7)]
)
def test_an_angle_within_the_error_of_either_end_is_reached_by_mirroring(error, angle):
    pub, truth = rzz.chain_pub(2, 16, [angle])
    layers = [{"gate": "rzz", "pairs": [[0, 1]], "generators": [["X", [0], 1e-3]]}]
    noise = PhysicalNoise(layers, angle_errors=[{"qubits": [0, 1], "angle": 1, "error": error}])
    estimator = simulated(noise, shading=False, **budget(20_000, 16))
    assert sigmas(estimator.run([pub]).result()[0], truth).max() < 4
    with rzz.uncompensated():
        assert sigmas(quietly(estimator, pub), truth).max() > 10


@pytest.mark.parametrize("decoupling", [False, True])
def test_every_job_passes_runtimes_checks_of_the_isa_and_the_angles(decoupling):
    chip = PulseChip(angle_error=-0.03 if decoupling else 0.03)
    options = {"dynamical_decoupling": {"enable": decoupling}}
    estimator, api, pub, _ = on_the_chip([0, -np.pi / 2, 2.9], 1, 2, chip, **options)
    quietly(estimator, pub, 0.2)
    rng, sent = np.random.default_rng(0), []
    for job in api.jobs.values():
        for item in json.loads(job["text"], cls=RuntimeDecoder)["params"]["quantum_program"].items:
            validate_isa_circuits([item.circuit], estimator.backend().target)
            drawn = broadcast_sample(
                item.samplex.finalize(), item.samplex_arguments, item.shape, rng
            )
            values = drawn["parameter_values"].astype(float)
            validate_rzz_pubs([SamplerPub.coerce((item.circuit, values[:: len(values) // 4 + 1]))])
            sent += (
                values[:, values.shape[1] - item.circuit.count_ops().get("rzz", 0) :]
                .ravel()
                .tolist()
            )
    assert min(sent) >= 0 and max(sent) <= np.pi / 2
    assert 0 < min(sent) < 1e-6 or max(sent) > np.pi / 2 - 1e-6


@pytest.mark.parametrize("mode", [lambda backend: backend, Session, Batch])
def test_a_short_round_measures_the_angles_first_in_every_mode(mode):
    estimator, _, pub, truth = on_the_chip(chip=PulseChip(error=0.002), adaptive=False)
    estimator.mode = mode(estimator.mode)
    # With fewer shots one heavy weight can make a single round miss its precision.
    (plan,) = estimator.plan([pub], 0.02)
    job = estimator.run([pub], precision=0.02)
    assert kinds_by_round(job) == [{"angles"}] and any("short round" in note for note in plan.notes)
    job.wait_for_submission()
    assert (
        len(kinds_by_round(job)) == 2
        and {"circuit", "learning", "angle test"} < kinds_by_round(job)[1]
    )
    (result,) = job.result()
    assert sigmas(result, truth).max() < 4
    assert result.metadata["total_shots"] == pytest.approx(plan.total_shots, rel=0.1)


def test_a_dry_run_holds_the_circuits_too():
    estimator, _, pub, _ = on_the_chip()
    job = estimator.run([pub], precision=0.05, dry_run=True)
    assert (
        np.isnan(job.result()[0].data.evs).all() and {"angles", "circuit"} < kinds_by_round(job)[0]
    )


def test_a_run_is_recovered_between_its_angles_and_its_circuits(tmp_path):
    estimator, api, pub, truth = on_the_chip(**budget(100, 32))
    job = EDPECJob.recover(estimator.run([pub]).job_ids, estimator.backend().service)
    with pytest.warns(EDPECWarning, match="NaN"):
        assert np.isnan(job.result()[0].data.evs).all()
    job.resubmit(estimator.mode)
    (result,) = job.result()
    assert sigmas(result, truth).max() < 4 and result.metadata["total_shots"] == api.shots
    job.save(tmp_path / "run.stpec")
    for again in (
        EDPECJob.load(tmp_path / "run.stpec"),
        EDPECJob.recover(job.job_ids, estimator.backend().service),
    ):
        assert again.result()[0].data.stds == pytest.approx(result.data.stds)
        assert again.result()[0].data.evs == pytest.approx(result.data.evs)
    other = job.reanalyse(pub[1][2])
    assert other.data.evs == pytest.approx(result.data.evs[2], abs=0.2 * result.data.stds[2])


@overspends
def test_angles_are_kept_until_they_change():
    estimator, api, pub, truth = on_the_chip(cycles=8)
    estimator.run([pub], precision=0.03).result()
    measured = estimator.noise.angle_errors
    estimator = pickle.loads(pickle.dumps(estimator))
    job = estimator.run([pub], precision=0.03)
    assert sigmas(job.result()[0], truth).max() < 4 and "angles" not in kinds_by_round(job)[0]
    assert estimator.noise.angle_errors == measured
    api.chip = PulseChip(error=0.01, angle_error=0.05, angle_share=0.5)
    result = quietly(estimator, pub, 0.03)
    said = " ".join(result.metadata["warnings"])
    assert re.search(r"angles of the rzz gates .* on qubits \[0, 1\]", said)
    assert result.metadata["misfit_stds"].any() and whole_sigmas(result, truth).max() < 4
    job = estimator.run([pub], precision=0.03)
    assert sigmas(job.result()[0], truth).max() < 4 and kinds_by_round(job)[0] == {"angles"}


@pytest.mark.parametrize("change", [0.002, 0.006, -0.02])
def test_a_chip_whose_angles_change_after_their_measurement_is_right_or_warns(change):
    backend, _ = rzz.pulse_backend(rzz.Drifting(PulseChip(), change))
    result, scores = rzz.scored(backend, *rzz.chain_pub(2, 12, 0.7, backend), 0.02)
    warned = "angles of the rzz gates" in " ".join(result.metadata["warnings"])
    assert warned or (np.abs(scores).max() < 3 and abs(change) < 0.01)


def test_a_learned_model_is_saved_and_serves_a_later_run(tmp_path):
    backend, _ = rzz.pulse_backend(CHIP)
    pub, truth = rzz.chain_pub(2, 8, [0.3, 1.3], backend)
    learn_noise(backend, pub[0], num_randomizations=16, seed=1).save(tmp_path / "noise.json")
    noise = PhysicalNoise.load(tmp_path / "noise.json")
    assert [layer["angle"] for layer in noise.layers] == [0.1, 0.55, 1.0, 1.45]
    totals = [sum(rate for *_, rate in layer["generators"]) for layer in noise.layers]
    assert totals[3] / totals[0] > 1.2
    for entry in noise.angle_errors:
        assert (
            abs(entry["error"] - rzz.exact_angle_error(CHIP, (0, 1), entry["angle"]))
            < 4 * entry["std"]
            < 0.004
        )
    job = EDPECEstimator(backend, {"noise": noise, "seed": 1}).run([pub], precision=0.015)
    assert (
        sigmas(job.result()[0], truth).max() < 4
        and not {"angles", "learning"} & kinds_by_round(job)[0]
    )


def test_the_fit_tells_a_flip_at_preparation_from_one_at_readout():
    pub, _ = rzz.chain_pub(2, 1, 0.4)
    flips = {"preparation": {0: 0.03, 1: 0}, "readout": {0: 0, 1: 0.03}}
    noise = PhysicalNoise(synthetic_noise(pub[0]).layers, **flips)
    learned = learn_noise(PauliNoiseSimulator(noise, 1), pub[0], shots_per_randomization=2048)
    for name, truth in flips.items():
        assert getattr(learned, name) == pytest.approx(truth, abs=0.003)
    assert learned.provenance["fit"]["passed"]


@overspends
def test_a_loop_that_binds_its_own_angles_stops_learning():
    noise = synthetic_noise(rzz.chain_pub(2, 2, 0.7)[0][0])
    estimator, learned = EDPECEstimator(PauliNoiseSimulator(noise, 1), {"seed": 1}), []
    for angle in 0.7, 0.8, 0.62, 0.9:
        pub, truth = rzz.chain_pub(2, 2, angle)
        assert sigmas(estimator.run([pub], precision=0.03).result()[0], truth).max() < 4
        learned.append([layer["angle"] for layer in estimator.noise.layers])
    assert learned[0] == [0.7] and learned[1] == learned[3] == [0.7, 0.55, 1.0]


def test_the_slopes_are_the_derivatives_in_each_pairs_angle():
    def circuit_with(errors):
        circuit = QuantumCircuit(3)
        for angle, pair in product((0.5, -1.2, 2.1), (0, 1)):
            circuit.u(0.7, 0.3, 0.2, range(3))
            circuit.rzz(angle + np.sign(np.sin(2 * angle)) * errors[pair], pair, pair + 1)
        return circuit

    observables = [SparsePauliOp(["ZIX", "IYY"], [1, -2]), SparsePauliOp("IIZ")]
    values = [exact(circuit_with(errors), observables) for errors in [(0, 0), (1e-6, 0), (0, 1e-6)]]
    squares = (np.transpose(values[1:] - values[0]) / 1e-6) ** 2
    isa = generate_edpec_pass_manager(fractional=True).run(circuit_with((0, 0)))
    task = read_pub((isa, observables), 0.1, {"cz"}, Cache(1))
    slopes = estimate_slopes(task, build_frame(task.circuit))
    assert slopes.sizes[0, :, None] ** 2 * slopes.shares == pytest.approx(squares, rel=1e-3)


def test_the_angles_uncertainty_is_in_the_error_bar():
    pub, _ = rzz.chain_pub(2, 8, 0.7)
    layers, shifted = synthetic_noise(pub[0]).layers, rzz.chain_pub(2, 8, 0.7001)[1]
    noise = PhysicalNoise(
        layers, angle_errors=[{"qubits": [0, 1], "angle": 0.7, "error": 0, "std": 0.01}]
    )
    stds = quietly(simulated(noise), pub, 0.05).metadata["model_stds"]
    assert stds == pytest.approx(100 * np.abs(shifted - rzz.chain_pub(2, 8, 0.7)[1]), abs=1e-4)


@pytest.mark.parametrize("model", ["layers", "gates"])
def test_checks_mid_circuit_readings_and_cz_gates_work_beside_rzz(model):
    circuit, site = trotter.ising(trotter.chain(3), 4, 0.6, 0.9, 1)
    manager = generate_edpec_pass_manager(fractional=True, add_checks="mediators", check_every=2)
    isa = manager.run(circuit)
    noise, truth = synthetic_noise(isa, 5), exact(circuit, [site])
    noise = PhysicalNoise(
        **{name: getattr(noise, name) for name in ("layers", "readout", "angle_errors")},
        model=model,
    )
    pub = isa, site.apply_layout(isa.layout)
    options = {"learning": {"model": model}, "shading": "estimated", "seed": 1}
    (result,) = (
        EDPECEstimator(PauliNoiseSimulator(noise, 1), options).run([pub], precision=0.01).result()
    )
    assert sigmas(result, truth) < 4 and result.metadata["acceptance"] < 0.9
    assert result.metadata["validation"]["passed"]
    assert abs(quietly(simulated(noise, **RAW), pub, 0.004).data.evs - truth) > 4 * result.data.stds
    assert LogicalNoise(isa, noise).num_detected_faults > 0


def test_the_twins_notice_a_model_that_is_too_quiet():
    pub, _ = rzz.chain_pub(3, 8, 0.7)
    device, model = (synthetic_noise(pub[0], scale) for scale in (4, 1))
    model = PhysicalNoise(model.layers, angle_errors=device.angle_errors)
    with pytest.warns(EDPECWarning, match="twins disagree|miss the precision") as caught:
        EDPECEstimator(PauliNoiseSimulator(device, 1), {"noise": model}).run([pub]).result()
    assert any("twins disagree" in str(each.message) for each in caught)


def log_overhead(circuit, observable, **options):
    isa = generate_edpec_pass_manager(**options).run(circuit)
    (plan,) = simulated(synthetic_noise(isa)).plan([(isa, observable)])
    return np.log(plan.overhead), plan


def test_rzz_halves_the_logarithm_of_the_overhead_as_the_plan_advises():
    given = trotter.ising(trotter.chain(8), 12, 0.6, 0.6, 4)
    (native, own), (plain, plan) = (log_overhead(*given, fractional=on) for on in (True, False))
    assert native < 0.6 * plain
    (advice,) = (sentence for sentence in plan.advice if "fractional=True" in sentence)
    assert float(advice.split("about ")[1].split()[0]) == pytest.approx(
        np.exp(plain - native), rel=0.15
    )
    assert not any("fractional" in sentence for sentence in own.advice)


def test_a_conserved_parity_lowers_the_overhead_of_rzz_layers():
    plain, checked = (
        log_overhead(*ising_chain(6, 40), fractional=True, checks=c)[0]
        for c in ("auto", "symmetries")
    )
    assert checked < 0.85 * plain


def test_local_mode_runs_rzz():
    pub, truth = rzz.chain_pub(2, 2, -2.0)
    noise = PhysicalNoise([{"gate": "rzz", "pairs": [[0, 1]], "generators": []}])
    estimator = EDPECEstimator(AerSimulator(), {"noise": noise, **aer_seed(1), **budget(64, 32)})
    assert sigmas(estimator.run([pub]).result()[0], truth).max() < 4


def test_a_backend_without_rzz_refuses_a_marked_circuit_before_any_job():
    (backend, api), (pub, _) = cloud.connect(), rzz.chain_pub(2, 1, 0.4)
    with pytest.raises(EDPECError, match="use_fractional_gates=True"):
        EDPECEstimator(backend).run([pub])
    assert not api.jobs


def test_an_unmarked_circuit_with_rzz_runs_as_cz_even_where_rzz_is_native():
    (backend, api), circuit = rzz.pulse_backend(CHIP), rzz.kicked_chain(2, 1, 0.4)
    with quiet():
        EDPECEstimator(backend, RAW | budget(8, 8)).run([(circuit, "ZI")]).result()
    program = json.loads(api.jobs["job0"]["text"], cls=RuntimeDecoder)["params"]["quantum_program"]
    counts = program.items[0].circuit.count_ops()
    assert (counts["cz"], "rzz" in counts) == (2, False)
