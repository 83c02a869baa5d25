"""What a departure from the model adds to an error bar, and what the rule then buys."""

import numpy as np
import pytest
from scipy import stats

from qiskit_stpec import EDPECEstimator, EDPECJob, PauliNoiseSimulator, PhysicalNoise
from qiskit_stpec.budget.rule import Stop
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.rounds.standings import without_stalled
from qiskit_stpec.statistics import shifts
from qiskit_stpec.statistics.shifts import Departure, among
from tests.support.common import gadget, quiet, quietly, simulated
from tests.support.devices import altered
from tests.support.standings import standing, stop

PUB = gadget(steps=2), "IIX"
NOISE = synthetic_noise(PUB[0], 2)


def widened(shift):
    """Error over error bar, and the bar's mean growth, for a test that is as sharp as the value."""
    error, seen = shift + np.random.default_rng(1).normal(size=(2, 100_000))
    stds = np.sqrt(1 + Departure("made up", np.abs(seen), seen).variances)
    return np.sqrt(np.mean((error / stds) ** 2)), stds.mean()


def test_the_onset_covers_any_shift_and_costs_a_healthy_device_little(monkeypatch):
    def holds():
        return widened(0)[1] < 1.06 and all(widened(shift)[0] < 2 for shift in (1, 2, 3, 4, 15))

    assert holds()
    for onset in 1, 3:
        monkeypatch.setattr(shifts, "ONSET", onset)
        assert not holds()


def test_the_largest_of_many_scores_is_as_rare_as_one_score():
    largest = np.abs(np.random.default_rng(1).normal(size=(20_000, 30))).max(axis=1)
    assert np.mean(among(largest, 30) > 2) == pytest.approx(2 * stats.norm.sf(2), rel=0.1)


def test_a_run_stops_buying_once_the_misfit_is_most_of_its_error():
    healthy, stale = (
        quietly(
            EDPECEstimator(PauliNoiseSimulator(noise, 1), {"noise": NOISE, "seed": 1}), PUB, 0.003
        )
        for noise in (NOISE, altered(NOISE, 4))
    )
    assert stale.metadata["misfit_stds"] > stale.metadata["statistical_stds"] > 0.004
    assert stale.metadata["total_shots"] < healthy.metadata["total_shots"] / 2


def test_raw_values_have_no_misfit_since_no_model_enters_them():
    device = PauliNoiseSimulator(altered(NOISE, 4), 1)
    result = quietly(EDPECEstimator(device, {"noise": NOISE, "order": 0, "seed": 1}), PUB)
    assert result.metadata["misfit_stds"] == 0


@pytest.mark.parametrize("validation", [True, False])
def test_an_imported_model_is_not_taken_as_exact(validation):
    flips = {"readout": NOISE.readout, "preparation": NOISE.preparation}
    imported = PhysicalNoise(NOISE.layers, provenance={"source": "imported"}, **flips)
    own, theirs = (
        quietly(simulated(n, validation=validation), PUB, 0.01) for n in (NOISE, imported)
    )
    assert own.metadata["misfit_stds"] == 0 < 0.001 < theirs.metadata["misfit_stds"] < 0.02


def test_merging_averages_a_models_error_only_between_runs_that_learned_alone():
    device = PauliNoiseSimulator(NOISE, 1)
    first, second = (EDPECEstimator(device, {"seed": seed}) for seed in (1, 2))
    with quiet():
        alone = [each.run([PUB], precision=0.05) for each in (first, second)]
        alone[0].result()
        given = EDPECEstimator(device, {"noise": first.noise, "seed": 3}).run([PUB], precision=0.05)
        for jobs, shared in (alone, False), ([alone[0], given], True):
            least = min(job.result()[0].metadata["model_stds"] for job in jobs)
            most = max(job.result()[0].metadata["model_stds"] for job in jobs)
            merged = EDPECJob.merge(jobs)[0].metadata["model_stds"]
            assert merged >= least if shared else merged < 0.8 * most


def test_an_account_whose_shots_did_not_help_gets_no_more():
    def at(had, learning):
        return standing([0.01], had=had, learning=learning * had, within_plan=False)

    grown = np.ones(4, bool)
    assert stop(without_stalled(at(16_000, 0.01 / 16), at(1000, 0.01), grown)) is None
    assert stop(without_stalled(at(16_000, 0.009), at(1000, 0.01), grown)) is Stop.NO_GAIN
