"""The fit and its tests where each reading has only a few flips."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from qiskit_stpec import EDPECEstimator, EDPECJob, PauliNoiseSimulator
from qiskit_stpec.learning import noise_fit
from qiskit_stpec.learning.drift import compare_counts
from qiskit_stpec.learning.prior import wide_prior
from qiskit_stpec.learning.probes import reference
from qiskit_stpec.learning.readings import Readings
from qiskit_stpec.library import IsingLattice, load_workload, synthetic_noise
from tests.support.common import quiet, quietly


@pytest.fixture
def fits(monkeypatch):
    found, fit = [], noise_fit.Solution
    monkeypatch.setattr(noise_fit, "Solution", lambda *args: found.append(fit(*args)) or found[-1])
    return found


@pytest.mark.slow
def test_the_fit_of_a_wide_device_settles_on_few_shots(fits):
    workload = load_workload("ising49")
    pub = workload.lattice.circuit(2, -np.pi / 2, 0.0), workload.lattice.site_observables()
    for seed in range(3):
        quietly(EDPECEstimator(PauliNoiseSimulator(workload.noise, seed), {"seed": seed}), pub)
    assert len(fits) >= 3
    for fit in fits:
        # Steps that diverge leave χ² far above the number of readings.
        assert (fit.residuals()[0] ** 2).mean() < 0.9
        sizes = fit.deviations[: fit.unknowns.num_generators].std(axis=1)
        assert sizes.max() < 0.002


def test_the_draws_of_the_prior_move_the_rates_but_not_the_gauge(fits):
    lattice = IsingLattice.from_edges([(0, 1), (1, 2)])
    pub = lattice.circuit(2), lattice.magnetisation()
    quietly(EDPECEstimator(PauliNoiseSimulator(synthetic_noise(pub[0]), 1), {"seed": 1}), pub)
    unknowns = fits[-1].unknowns
    prior, gauge = wide_prior(unknowns, 0.001), unknowns.gauge()
    draws = prior.draw(gauge, 200, np.random.default_rng(1))
    assert np.abs((prior.rows @ gauge).T @ draws).max() < 1e-9
    free = 1 - gauge.shape[1] / unknowns.size
    assert (draws**2).mean() == pytest.approx(free * (prior.usual**2).mean(), rel=0.2)


@pytest.mark.parametrize("second", [0.02, 0.2])
def test_a_drift_between_jobs_is_no_error_of_the_readings(second):
    rng, kept = np.random.default_rng(1), np.full(8, 10_000)

    def job(chance):
        sums = kept - 2 * rng.binomial(kept, chance, (500, 8))
        return Readings(reference((0,), ()), sums, kept, np.ones(8), kept.sum())

    both = job(0.02) + job(second)
    reported = both.resample(both.values, 64, rng).std()
    assert reported == pytest.approx(both.values.std(), rel=0.1)


@pytest.mark.parametrize(("mean", "ratio"), [(3, 1), (8, 4), (30, 0.3), (300, 2)])
def test_the_comparison_of_counts_keeps_its_level(mean, ratio):
    counts = np.arange(10 * mean + 20)
    found, earlier = np.meshgrid(counts, counts)
    scores = compare_counts(found, ratio * earlier, np.array(ratio))

    def alarms(factor):
        chances = stats.poisson.pmf(found, factor * mean) * stats.poisson.pmf(earlier, mean / ratio)
        return chances[scores > stats.norm.isf(0.0005)].sum()

    assert alarms(1) < 0.004
    assert alarms(1 + 14 * np.sqrt((1 + ratio) / mean) / 2) > 0.5


def test_a_fit_whose_deep_probes_start_far_off_still_settles(monkeypatch):
    """A run under three times the noise that its probes' depths were chosen for."""

    def goodness():
        with quiet():
            job = EDPECJob.load(Path(__file__).parents[1] / "data" / "stalled-fit.stpec")
            return job.result()[1].metadata["validation"]["fit"]

    assert goodness()["chi_squared"] < 120
    monkeypatch.setattr("qiskit_stpec.learning.solution._STALLED", np.inf)
    assert not goodness()["passed"]
