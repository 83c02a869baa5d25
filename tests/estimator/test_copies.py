"""Copies of a circuit side by side, through the Estimator."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeManilaV2

from qiskit_stpec import (
    EDPECError,
    EDPECEstimator,
    EDPECJob,
    PauliNoiseSimulator,
    generate_edpec_pass_manager,
)
from qiskit_stpec.errors import EDPECWarning
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.noise.physical import as_physical, model_of
from qiskit_stpec.visualization import plot_copies
from tests.support import cloud, rzz, trotter
from tests.support.common import (
    aer_seed,
    budget,
    checked_midway,
    exact,
    modelled_stds,
    quietly,
    sigmas,
    whole_sigmas,
)
from tests.support.copies import TERMS, chain, chain_pub, clifford_pub, line_noise
from tests.support.pulse_chip import PulseChip


def on_line(noise=None, seed=1, given=False, **options):
    noise = noise or line_noise()
    known = {"noise": noise} if given else {}
    return EDPECEstimator(PauliNoiseSimulator(noise, seed), {"seed": seed, **known, **options})


def on_boston(circuit, observable):
    isa = generate_edpec_pass_manager(FakeBoston(), seed_transpiler=1).run(circuit)
    return isa, observable.apply_layout(isa.layout)


@pytest.mark.parametrize("gate", ["cz", "cx", 0.7])
def test_each_copy_is_right_under_its_own_noise(gate):
    # The second copy has twice the noise, and would be biased under the first one's. It lies the
    # other way round, unless its gates have a direction.
    noise = line_noise(8, 6, gate, worse={4: 6, 5: 2, 6: 2, 7: 2})
    pub, truth = chain_pub(gate=gate)
    estimator = on_line(noise, given=True, copies=2, shots_per_randomization=8)
    (result,) = estimator.run([pub], precision=0.006).result()
    copies = result.metadata["copies"]
    assert (np.abs(copies["evs"] - truth) < 3.5 * copies["stds"]).all()
    assert sigmas(result, truth).max() < 3.5
    np.testing.assert_allclose(copies["shares"] @ copies["evs"], result.data.evs)
    assert copies["qubits"][1] == ((4, 5, 6) if gate == "cx" else (7, 6, 5))
    assert copies["shares"][0] > 1.2 * copies["shares"][1]


def test_four_copies_that_learn_take_about_a_quarter_of_the_shots():
    pub, truth = chain_pub()
    one, four = (on_line(copies=k).run([pub], precision=0.008).result()[0] for k in (1, 4))
    assert sigmas(four, truth).max() < 3.5 and four.data.stds.max() < 0.0088
    assert 2.7 < one.metadata["total_shots"] / four.metadata["total_shots"] < 5.5
    assert one.metadata["copies"] is None and four.metadata["validation"]["passed"]


def test_the_error_bars_of_copies_are_their_spread():
    pub, truth = chain_pub(steps=2)
    options = {"given": True, "copies": 4, "num_randomizations": 40, "validation": False}
    estimator = on_line(shots_per_randomization=8, **options)
    results = [quietly(estimator, pub) for _ in range(40)]
    scores = np.array([(r.data.evs - truth) / r.metadata["statistical_stds"] for r in results])
    assert 0.85 < scores.std() < 1.17 and np.abs(scores.mean(axis=0)).max() < 0.5


@pytest.mark.parametrize("qubit", [1, 9])
def test_a_copy_that_is_far_noisier_than_its_guess_is_left_out(qubit):
    pub, truth = chain_pub()
    estimator = on_line(line_noise(11, worse={qubit: 30}), copies=3)
    result = quietly(estimator, pub, 0.02)
    copies = result.metadata["copies"]
    assert [qubit in own for own in copies["qubits"]] == (copies["shares"] == 0).tolist()
    assert np.isnan(copies["evs"][copies["shares"] == 0]).all()
    assert sigmas(result, truth).max() < 3.5 and modelled_stds(result).max() < 0.024


def test_shares_from_an_uncertain_fit_do_not_bias_the_mean():
    # Each copy's fit errs by itself, and moves both its value and its share.
    half, noise = chain(3, 5, np.pi / 2), line_noise(31, 5)
    options = {"copies": 8, "validation": False, **budget(1000, 4)}
    options["learning"] = {"num_randomizations": 8, "shots_per_randomization": 4}
    pub = half.compose(half.inverse()), "IZI"
    results = [quietly(on_line(noise, seed, **options), pub) for seed in range(5)]
    shares, evs = (np.array([r.metadata["copies"][k] for r in results]) for k in ("shares", "evs"))
    plain, corrected = (shares * evs).sum(axis=1), np.array([r.data.evs for r in results])
    bias = np.cov(shares.T, evs.T).diagonal(8).sum()
    assert bias < -0.003 and (corrected - plain).mean() == pytest.approx(-bias, rel=0.5)


def test_a_flaw_of_all_copies_leaves_out_none():
    model = model_of(line_noise(11))
    flips = model.flips | {"readout": model.readout | dict.fromkeys((2, 6, 10), 0.4999)}
    estimator = on_line(as_physical(replace(model, flips=flips)), copies=3, **budget(200, 8))
    estimator.options.noise = line_noise(11)
    result = quietly(estimator, (chain(), ["ZII", "IIZ"]))
    assert np.isnan(result.data.evs).tolist() == [True, False]
    assert result.metadata["copies"]["shares"].all()


def test_pubs_without_gates_terms_or_points_run_beside_one_with_copies():
    idle = chain(steps=0)
    idle.ry(0.4, range(3))
    empty = chain(field=Parameter("field")), "IIZ", np.zeros((0, 1))
    pubs = [chain_pub()[0], (idle, ["IIZ", "III"]), empty]
    _, result, _ = on_line().run(pubs, precision=0.008).result()
    assert result.metadata["copies"] and result.data.evs[1] == 1
    assert abs(result.data.evs[0] - np.cos(0.4)) < 3.5 * result.data.stds[0]


def test_copies_that_disagree_are_a_misfit():
    pub, truth = chain_pub()
    device = PauliNoiseSimulator(line_noise(11, worse={5: 6}), 1)
    options = {"noise": line_noise(11), "copies": 3, "validation": False, "seed": 1}
    with pytest.warns(EDPECWarning, match=r"copies of the circuit disagree.*\[4, 5, 6\]"):
        (result,) = EDPECEstimator(device, options).run([pub], precision=0.005).result()
    assert sigmas(result, truth).max() > 5 and whole_sigmas(result, truth).max() < 2


def test_the_twins_see_what_is_wrong_with_all_copies_alike():
    pub, truth = chain_pub()
    options = {"noise": line_noise(), "copies": 4, "seed": 1}
    device = PauliNoiseSimulator(line_noise(worse=dict.fromkeys(range(15), 1.6)), 1)
    with pytest.warns(EDPECWarning, match="twins disagree"):
        (result,) = EDPECEstimator(device, options).run([pub], precision=0.005).result()
    assert sigmas(result, truth).max() > 5 and whole_sigmas(result, truth).max() < 2.5


def test_checks_and_mid_circuit_measurements_are_each_copy_s_own():
    circuit = checked_midway()
    isa = generate_edpec_pass_manager().run(circuit)
    model = model_of(synthetic_noise(isa, 10))

    def doubled(layer):
        pairs = (*layer.pairs, *(tuple(6 - q for q in pair) for pair in layer.pairs))
        moved = ((letters, tuple(6 - q for q in on)) for letters, on in layer.generators)
        rates, generators = np.r_[layer.rates, 2 * layer.rates], (*layer.generators, *moved)
        return replace(
            layer,
            pairs=pairs,
            generators=generators,
            rates=rates,
            deviations=np.zeros((len(rates), 0)),
        )

    flips = {
        name: own | {6 - q: 2 * p for q, p in own.items()} for name, own in model.flips.items()
    }
    noise = as_physical(replace(model, layers=tuple(map(doubled, model.layers)), flips=flips))
    pub = isa, ["IZZ", "IXI"]
    (ideal,) = on_line(synthetic_noise(isa, 0), given=True).run([pub], precision=0.003).result()
    (result,) = on_line(noise, given=True, copies=2).run([pub], precision=0.01).result()
    copies = result.metadata["copies"]
    assert result.metadata["acceptance"] < 0.9 and result.metadata["validation"]["passed"]
    assert (np.abs(copies["evs"] - ideal.data.evs) < 3.5 * copies["stds"]).all()


def test_a_sweep_and_several_pubs_share_their_copies_and_a_loop_keeps_them():
    angle, estimator = Parameter("field"), on_line(seed=2)
    swept, fields = chain(field=angle), [0.2, 0.9]
    pubs = [(swept, [[term] for term in TERMS], np.c_[fields]), chain_pub(steps=5)[0]]
    first = estimator.run(pubs, precision=0.01).result()
    truths = np.transpose([chain_pub(field=each)[1] for each in fields]), chain_pub(steps=5)[1]
    assert max(sigmas(*pair).max() for pair in zip(first, truths, strict=True)) < 3.5
    places = first[0].metadata["copies"]["qubits"]
    assert len(places) > 2 and first[1].metadata["copies"]["qubits"] == places

    # By itself so small a run would take no copy.
    pub, truth = chain_pub(field=0.3)
    assert len(on_line().plan([pub], 0.02)[0].copies) == 1
    (later,) = pickle.loads(pickle.dumps(estimator)).run([pub], precision=0.02).result()
    assert later.metadata["copies"]["qubits"] == places
    assert later.metadata["learning_shots"] < 0.2 * later.metadata["total_shots"]
    assert sigmas(later, truth).max() < 3.5

    # A model that was learned with copies holds their crosstalk, and so gets all of them again.
    given = on_line()
    given.options.noise = estimator.noise
    (result,) = given.run([pub], precision=0.02).result()
    assert sigmas(result, truth).max() < 3.5
    assert len(result.metadata["copies"]["qubits"]) == len(places)
    given.options.copies = 1
    with pytest.warns(EDPECWarning, match=f"learned with {len(places)} copies"):
        given.plan([pub])


def test_the_stored_sample_of_copies_gives_its_values_from_its_bits():
    job = EDPECJob.load(Path(__file__).parents[1] / "data" / "rounds-v6-copies.stpec")
    (stored,), again = job.result(), job.reanalyse("IZZ")
    copies = stored.metadata["copies"]
    np.testing.assert_allclose(again.metadata["copies"]["evs"], copies["evs"], atol=1e-4)
    assert sigmas(again, exact(chain(steps=1, gate=0.7), ["IZZ"])) < 3.5


def test_copies_narrow_the_error_bars_of_a_budget():
    pub, truth = chain_pub()
    one, auto = (quietly(on_line(copies=k, budget_qpu_seconds=8), pub, 0.002) for k in (1, "auto"))
    assert auto.metadata["qpu_seconds"] <= 8 and sigmas(auto, truth).max() < 3.5
    assert auto.data.stds.max() < 0.65 * one.data.stds.max()


def test_copies_of_unlike_noise_are_extrapolated_as_one_curve():
    noise = line_noise(scale=9, worse=dict.fromkeys(range(8, 15), 1.2))
    pub, truth = chain_pub(steps=20, field=0.1)
    options = {
        "given": True,
        "extrapolation": "auto",
        "budget_qpu_seconds": 5,
        "post_select": False,
    }
    (one,), (planned,) = (
        on_line(noise, copies=k, **options).plan([pub], 0.01) for k in (1, "auto")
    )
    assert planned.expected_stds.max() < 0.8 * one.expected_stds.max()
    result = quietly(on_line(noise, **options), pub, 0.01)
    copies = result.metadata["copies"]
    assert result.metadata["method"] == "extrapolation" and (copies["shares"] > 0.05).sum() == 4
    assert sigmas(result, truth).max() < 2.5 and (result.data.stds < copies["stds"]).all()
    assert 0.5 < np.median(result.data.stds / planned.expected_stds) < 1.5


def test_a_run_with_copies_is_saved_reanalysed_and_merged(tmp_path):
    pub, truth = chain_pub()
    job = on_line(copies=3).run([pub], precision=0.015)
    job.save(tmp_path / "run.stpec")
    loaded, (result,) = EDPECJob.load(tmp_path / "run.stpec"), job.result()
    again = loaded.reanalyse(TERMS[:2])
    np.testing.assert_allclose(again.data.evs, result.data.evs[:2], atol=0.002)
    np.testing.assert_allclose(loaded.reanalyse().data.stds, result.data.stds, rtol=1e-6)
    assert sigmas(loaded.reanalyse(noise=line_noise()), truth).max() < 3.5
    own = loaded.reanalyse(noise=line_noise().restrict([0, 1, 2]))
    assert own.metadata["copies"] is None and sigmas(own, truth).max() < 3.5

    raw, alone = loaded.reanalyse(order=0, post_select=False), on_line(order=0)
    (expected,) = alone.run([pub], precision=0.003).result()
    assert raw.metadata["copies"] is None and sigmas(raw, expected.data.evs).max() < 3.5

    other = on_line(seed=2, copies=1).run([pub], precision=0.015)
    (merged,) = EDPECJob.merge([loaded, other])
    best = (result.data.stds**-2 + other.result()[0].data.stds ** -2) ** -0.5
    np.testing.assert_allclose(merged.data.stds, best, rtol=0.1)


def test_over_the_service_crosstalk_between_copies_is_learned_and_the_run_is_recovered():
    backend, api = cloud.connect()
    pub, truth = clifford_pub(backend)
    places = EDPECEstimator(backend, {"copies": 3}).plan([pub])[0].copies
    api.chip = cloud.Chip(crosstalk={(places[0][0], own[1]): 0.005 for own in places[1:]})
    with Session(backend) as session:
        job = EDPECEstimator(session, {"copies": 3, "seed": 1}).run([pub], precision=0.02)
        (result,) = job.result()
    assert sigmas(result, truth).max() < 3.5
    assert (result.metadata["misfit_stds"] < result.data.stds / 4).all()
    assert result.metadata["total_shots"] == api.shots
    (recovered,) = EDPECJob.recover(job.job_ids[:1], backend.service).result()
    np.testing.assert_allclose(
        recovered.metadata["copies"]["evs"], result.metadata["copies"]["evs"]
    )


def test_each_copy_s_rzz_gates_get_their_own_angles():
    backend, _ = rzz.pulse_backend(PulseChip(angle_error=0.08))
    pub, truth = rzz.chain_pub(3, 3, 0.7, backend)
    result = quietly(EDPECEstimator(backend, {"seed": 1, "copies": 2}), pub, 0.02)
    copies = result.metadata["copies"]
    assert (np.abs(copies["evs"] - truth) < 3.5 * copies["stds"]).all()


def test_a_fake_backend_simulates_copies_that_are_too_wide_for_one_state():
    backend, circuit = FakeBoston(), chain(steps=1)
    isa = generate_edpec_pass_manager(backend).run(circuit)
    options = {"copies": 11, "validation": False, **aer_seed(1)}
    pub = isa, [term.apply_layout(isa.layout) for term in TERMS[:3]]
    options["learning"] = {"auxiliary_settings": 0}
    result = quietly(EDPECEstimator(backend, options), pub, 0.05)
    assert sigmas(result, exact(circuit, TERMS[:3])).max() < 3.5 and result.data.stds.max() < 0.02


def test_the_default_takes_copies_only_where_they_lower_the_bill():
    pub = on_boston(*trotter.ising(trotter.chain(6), 10, 0.4, 0.4, 2))
    one, auto = (EDPECEstimator(FakeBoston(), {"copies": k}) for k in (1, "auto"))
    (dear,), (cheap,) = (each.plan([pub], 0.003) for each in (one, auto))
    assert cheap.expected_qpu_seconds < dear.expected_qpu_seconds / 4
    assert cheap.copies[0] == dear.copies[0] and str(cheap.copies[-1])[1:-1] in repr(cheap)
    assert len(plot_copies(cheap, FakeBoston()).axes[0].texts) == 6 * len(cheap.copies)
    assert len(auto.plan([pub], 0.05)[0].copies) == 1
    for options in {"order": 0}, {"default_shots": 10**6}, {"noise": synthetic_noise(pub[0])}:
        assert len(EDPECEstimator(FakeBoston(), options).plan([pub], None)[0].copies) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"copies": 9}, "only 4 place"),
        ({"copies": 2, "order": 0}, "order=0"),
        ({"copies": 2, "measure_mitigation": False}, "own qubits' errors"),
        ({"copies": 2, "leakage_filter": True}, "leakage filter"),
        ({"copies": 2, "noise": synthetic_noise(chain())}, "that the noise model covers"),
    ],
)
def test_a_number_of_copies_that_cannot_run_is_refused(options, cause):
    with pytest.raises(EDPECError, match=f"copies=.*{cause}"):
        EDPECEstimator(PauliNoiseSimulator(line_noise()), options).run([chain_pub()[0]])


def test_a_plot_of_copies_needs_their_device():
    (plan,) = EDPECEstimator(FakeBoston()).plan([on_boston(chain(), SparsePauliOp("IIZ"))])
    with pytest.raises(EDPECError, match="has no qubit"):
        plot_copies(plan, FakeManilaV2())
