"""A device that leaves the model gives a right value, or an error bar that covers the misfit."""

import re

import numpy as np
import pytest
import stim
from qiskit.circuit import Parameter

from qiskit_stpec import (
    EDPECEstimator,
    EDPECJob,
    EDPECWarning,
    PauliNoiseSimulator,
    PhysicalNoise,
    learn_noise,
)
from qiskit_stpec.execution.simulator.stim_engine import write_segments
from qiskit_stpec.library import IsingLattice, synthetic_noise
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.spacetime.faults import list_faults
from tests.support.common import (
    budget,
    modelled_stds,
    quiet,
    quietly,
    sigmas,
    simulated,
    whole_sigmas,
)
from tests.support.devices import altered, with_crosstalk, with_joint_readout

RING = IsingLattice.hexagonal(1, 1)
PUB = (
    RING.circuit(4),
    [RING.site_observables()[0], RING.bond_observables()[0], RING.magnetisation()],
)
SITES, BONDS = RING.exact_values(4)
NOISE, TRUTH = synthetic_noise(PUB[0]), np.array([SITES[0], BONDS[0], SITES.mean()])
DEPHASED = altered(NOISE, extra=[("Z", [site], 0.0012) for site in RING.sites])


def run(device, noise=NOISE, precision=0.005, seed=1, **options):
    return EDPECEstimator(device, {"noise": noise, "seed": seed, **options}).run(
        [PUB], precision=precision
    )


def test_a_twin_is_predicted_as_stim_samples_it():
    noise = model_of(synthetic_noise(PUB[0], 6))
    design = (
        simulated(synthetic_noise(PUB[0], 6), order="exact")._size([PUB], None, False).designs[0]
    )
    assert len(design.twins) > 1
    for twin in design.twins:
        table = list_faults(twin.circuit, noise, twin.basis, range(twin.circuit.width))
        text = write_segments(twin.circuit, twin.basis, table, np.flatnonzero(table.kinds != 2))
        flips = [noise.readout[qubit] for qubit in twin.circuit.qubits]
        bits = stim.Circuit("\n".join(text)).compile_sampler(seed=1).sample(400_000)
        bits ^= np.random.default_rng(1).random(bits.shape) < flips
        fired = np.transpose(
            [bits[:, c.records(twin.circuit)].sum(axis=1) % 2 != c.value for c in twin.checks]
        )
        predicted = twin.ideal * twin.predicted(noise, False)[0]
        for letters, used, value in zip(twin.letters, twin.used.T, predicted, strict=True):
            kept = 1 - 2 * (bits[~fired[:, used].any(axis=1)][:, letters > 0].sum(axis=1) % 2)
            assert (
                abs(kept.mean() - value)
                < 4.5 * kept.std() / len(kept) ** 0.5
                < (1 - abs(value)) / 4
            )


def test_a_device_that_obeys_passes_and_the_report_says_what_would_show():
    result = run(PauliNoiseSimulator(NOISE, 1)).result()[0]
    report = result.metadata["validation"]
    assert report["passed"]
    assert np.sqrt(np.mean((report["residuals"] / report["stds"]) ** 2)) < 2
    assert report["measured"] - report["predicted"] == pytest.approx(report["residuals"])
    assert (report["detectable_shifts"] / result.data.stds < 8).all()
    assert 0.1 < report["shots"] / result.metadata["total_shots"] <= 0.15
    off = run(PauliNoiseSimulator(NOISE, 1), validation=False).result()[0].metadata
    assert (off["validation"]["passed"], off["total_shots"]) == (
        None,
        off["shots"] + off["calibration_shots"],
    )


def test_faults_that_no_check_sees_are_caught_by_the_twins_alone(tmp_path):
    unwarned = run(PauliNoiseSimulator(DEPHASED, 1), validation=False).result()[0]
    assert whole_sigmas(unwarned, TRUTH).max() > 6 and not unwarned.metadata["misfit_stds"].any()
    jobs = [run(PauliNoiseSimulator(DEPHASED, seed), seed=seed) for seed in (1, 2)]
    jobs[0].save(tmp_path / "run")
    for ask in (
        lambda: jobs[0].result()[0],
        lambda: EDPECJob.load(tmp_path / "run").result()[0],
        lambda: jobs[0].reanalyse(RING.bond_observables()[0]),
        lambda: EDPECJob.merge(jobs)[0],
    ):
        with pytest.warns(EDPECWarning) as caught:
            result = ask()
        said = " ".join(str(each.message) for each in caught)
        assert re.search(r"twins disagree.*off by .*Learn the noise.*allow for it", said)
        found, truth = result.metadata, TRUTH if result.data.evs.ndim else TRUTH[1]
        assert whole_sigmas(result, truth).max() < 3 and np.max(found["misfit_stds"]) > 0.01
        assert found["validation"]["passed"] is False
        assert any("twins disagree" in text for text in found["warnings"])
    assert jobs[0].reanalyse(noise=DEPHASED).metadata["validation"]["passed"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("device", "validation"),
    [(altered(NOISE, 100), False), (altered(NOISE, extra=[("Z", [0], 0.5)]), True)],
)
def test_a_value_that_the_noise_has_wiped_out_is_covered_although_it_is_zero(
    device, validation, seed
):
    options = {"noise": NOISE, "seed": seed, "validation": validation}
    estimator = EDPECEstimator(PauliNoiseSimulator(device, seed), options)
    with pytest.warns(EDPECWarning) as caught:
        result = estimator.run([(PUB[0], PUB[1][0])], precision=0.01).result()[0]
    assert whole_sigmas(result, TRUTH[0]) < 2.5 and sigmas(result, 0) < 4
    assert any("has lost much of its signal" in str(w.message) for w in caught)


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_leakage_that_the_fit_absorbs_shows_in_bunches_of_checks(seed):
    device = PauliNoiseSimulator(NOISE, seed, leakage=0.0024)
    with quiet():
        (result,) = (job := run(device, None, seed=seed)).result()
    assert whole_sigmas(result, TRUTH).max() < 3 < sigmas(result, TRUTH).max()
    (departure,) = (
        each for each in job._run.reduction.judgements[0].departures if each.test == "bunching"
    )
    assert 0.5 < departure.sizes[2] / abs(result.data.evs - TRUTH)[2] < 2.5


def test_the_leakage_filter_ends_the_bunches():
    device = PauliNoiseSimulator(NOISE, 1, leakage=0.0024)
    result = run(device, None, leakage_filter=True).result()[0]
    assert whole_sigmas(result, TRUTH).max() < 4 and not result.metadata["warnings"]


def test_a_departure_that_is_too_small_to_matter_does_not_warn():
    """The ancillas' readout is worse than stated, which costs shots and moves no value."""
    readout = {q: p * (1.6 if q not in RING.sites else 1) for q, p in NOISE.readout.items()}
    result = run(PauliNoiseSimulator(altered(NOISE, readout=readout), 1), precision=0.008).result()[
        0
    ]
    rate = result.metadata["checks"]["all checks"]
    assert rate["predicted"] - rate["measured"] > 5 * rate["std"]
    assert whole_sigmas(result, TRUTH).max() < 4


def test_a_clifford_circuit_is_held_to_its_exact_values():
    pub = RING.circuit(4, Parameter("a"), Parameter("b")), RING.magnetisation(), [-np.pi / 2, 0]
    estimator = EDPECEstimator(PauliNoiseSimulator(DEPHASED, 1), {"noise": NOISE, "seed": 1})
    assert any(
        "misses its exact values" in text
        for text in quietly(estimator, pub, 0.005).metadata["warnings"]
    )


def test_readout_flips_that_come_together_are_learned():
    device = with_joint_readout(
        NOISE, [(site, ancilla) for site, _, ancilla in RING.bonds], 0.015, 1
    )
    assert whole_sigmas(run(device, None).result()[0], TRUTH).max() < 4
    with pytest.warns(EDPECWarning):
        assert whole_sigmas(run(device).result()[0], TRUTH).max() < 4


def test_a_run_learns_the_distant_pairs_that_its_fit_names_and_keeps_them():
    estimator = EDPECEstimator(with_crosstalk(NOISE, [(0, 9)], 0.008, 1), {"seed": 1})
    (result,) = estimator.run([PUB], precision=0.01).result()
    assert whole_sigmas(result, TRUTH).max() < 4 and modelled_stds(result).max() < 0.012
    assert result.metadata["validation"]["fit"]["passed"]
    generators = estimator.noise.layers[0]["generators"]
    assert sum(rate for _, on, rate in generators if sorted(on) == [0, 9]) > 0.004


def test_without_a_further_round_those_pairs_widen_the_error_bar(tmp_path):
    device = with_crosstalk(NOISE, [(0, 9)], 0.008, 1)
    with pytest.warns(EDPECWarning) as caught:
        wrong = run(device, None, 0.01, adaptive=False).result()[0]
    assert any('learning={"pairs": [(0, 9)' in str(warning.message) for warning in caught)
    assert whole_sigmas(wrong, TRUTH).max() < 3 < sigmas(wrong, TRUTH).max()

    with pytest.warns(EDPECWarning, match="do not fit"):
        learn_noise(device, PUB[0], seed=1).save(tmp_path / "noise.json")
    stored = PhysicalNoise.load(tmp_path / "noise.json")
    assert [0, 9] in stored.provenance["fit"]["pairs"]
    with pytest.warns(EDPECWarning) as caught:
        run(device, stored).result()
    assert any("do not fit" in str(warning.message) for warning in caught)


def test_runs_that_disagree_warn_when_merged():
    jobs = [
        run(PauliNoiseSimulator(noise, k), seed=k, validation=False)
        for k, noise in enumerate((NOISE, DEPHASED))
    ]
    with pytest.warns(EDPECWarning, match="disagree beyond their errors"):
        (merged,) = EDPECJob.merge(jobs)
    assert whole_sigmas(merged, TRUTH).max() < 3 < sigmas(merged, TRUTH).max()


@pytest.mark.parametrize("options", [{}, budget(64, 4)])
def test_a_quiet_sample_has_an_error_bar_that_covers_it(options):
    lattice = IsingLattice.from_edges([(0, 1), (1, 2)])
    pub = lattice.circuit(2, -np.pi / 2, 0.0), lattice.site_observables()[1]
    results = (
        simulated(synthetic_noise(pub[0], 0.1), **options).run([pub] * 100, precision=0.03).result()
    )
    assert all(0 < abs(r.data.evs - 1) + 1e-12 < 4 * r.data.stds for r in results)
