"""The control variate from the predicted effect of the corrections."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.circuit import Parameter

from qiskit_stpec import EDPECEstimator, EDPECJob, PauliNoiseSimulator
from qiskit_stpec.library import IsingLattice, synthetic_noise
from qiskit_stpec.logical import forecast
from qiskit_stpec.logical.events import Events, draw_poisson
from qiskit_stpec.strategy import forecasting
from tests.support.common import RAW, budget, exact, quiet, quietly, sigmas, simulated
from tests.support.small_cases import ising, kicked, mediated, pauli

CIRCUIT = kicked(4, 14, 0.5)
NOISE = synthetic_noise(CIRCUIT, 2)
SITES = [pauli("Z", [qubit], 4) for qubit in range(4)]
OBSERVABLES = [SITES[1], sum(SITES) / 4]
OPTIONS = {"validation": False, "shading": False}


def variances(shots, pub=(CIRCUIT, OBSERVABLES)):
    result = quietly(simulated(NOISE, **OPTIONS, **budget(1500, shots)), pub)
    return result.data.stds**2 * shots


def test_the_predicted_means_average_to_one_under_any_influence_and_any_rates():
    rng, count = np.random.default_rng(1), 400_000
    drawn, rates = rng.uniform(0.02, 0.1, 6), rng.uniform(-0.03, 0.1, (6, 2))
    faults = draw_poisson(count * drawn, rng)
    events = Events.scatter(faults[:, None], rates[faults, 0] > 0, count, rng)
    weights = np.tile(np.exp(rates.sum(axis=0) + drawn.sum()), (count, 1))
    np.multiply.at(weights, events.randomizations, -rates[faults] / drawn[faults, None])
    means = weights * forecast.predicted_means(rng.random((6, 2)), rates, events, count)
    assert means.mean(axis=0) == pytest.approx(1, abs=4 * means.std() / count**0.5)
    assert means.std() / count**0.5 < 0.003


def test_many_shots_in_a_randomization_cost_little_more_than_few(monkeypatch):
    with_forecast = variances(64) / variances(2)
    monkeypatch.setattr(forecasting, "_ROTATIONS_PER_SHOT", 0)
    assert with_forecast.max() < 3 < (variances(64) / variances(2)).max()


def test_it_needs_enough_paulis_and_the_faults_own_shifts(monkeypatch):
    usual = variances(128).sum()
    for name, value in ("_PAULIS", 1), ("_SMALL_VALUE", 100):
        with monkeypatch.context() as patch:
            patch.setattr(forecast, name, value)
            assert variances(128).sum() > 1.05 * usual, name


def test_a_sweep_shares_one_forecast(monkeypatch):
    pub = kicked(4, 14, Parameter("a")), OBSERVABLES[1], [[0.4], [0.5], [0.55], [0.6]]
    shared = variances(64, pub)
    monkeypatch.setattr(forecasting, "_ROTATIONS_PER_SHOT", 0)
    assert (shared < 0.8 * variances(64, pub)).all()


@pytest.mark.parametrize("order", [1, 2])
def test_a_forecast_of_pure_noise_biases_nothing_with_checks_and_a_learned_model(
    order, monkeypatch
):
    def scrambled(*given):
        made = forecast.make_forecast(*given)
        levels = np.random.default_rng(1).integers(33, size=made.levels.shape, dtype=np.uint8)
        return replace(made, levels=levels)

    monkeypatch.setattr(forecasting, "make_forecast", scrambled)
    circuit, site = mediated(3, 4, 0.3, 0.3), pauli("Z", [1], 5)
    device = PauliNoiseSimulator(synthetic_noise(circuit, 2), 1)
    options = {"seed": 1, "order": order, "shots_per_randomization": 16, **OPTIONS}
    with quiet():
        job = EDPECEstimator(device, options).run([(circuit, site)], precision=0.004)
        result, raw, (truth,) = job.result()[0], job.reanalyse(**RAW), exact(circuit, [site])
    assert job._run.manifest.designs[0].forecast is not None
    assert abs(result.data.evs - truth) < 3 * result.data.stds + result.data.bias_bounds
    assert sigmas(raw, truth) > 10


def test_a_saved_run_keeps_its_forecast(tmp_path, monkeypatch):
    job = simulated(NOISE, **OPTIONS, **budget(200, 32)).run([(CIRCUIT, OBSERVABLES)])
    job.save(tmp_path / "run.stpec")
    monkeypatch.setattr(forecast, "_PAULIS", 1)
    before, after = job.result()[0].data, EDPECJob.load(tmp_path / "run.stpec").result()[0].data
    assert after.evs == pytest.approx(before.evs, abs=1e-12)
    assert job.reanalyse(SITES[1]).data.evs == pytest.approx(before.evs[0], abs=1e-12)


def test_a_term_that_cannot_repay_its_forecast_gets_none():
    def forecast_terms(observable, precision, circuit=CIRCUIT):
        sizer = simulated(synthetic_noise(circuit), **OPTIONS)._size(
            [(circuit, observable)], precision, True
        )
        return sizer.designs[0].forecast and sizer.designs[0].forecast.terms.tolist()

    uneven = 0.1 * SITES[0] + SITES[2]
    assert len(forecast_terms(uneven, 0.01)) == 2
    assert forecast_terms(uneven, 0.2) == [[0, 0, 1, 0]]
    assert forecast_terms(uneven, 1) is None
    assert forecast_terms(uneven, 0.01, ising(4, 3, np.pi / 2, np.pi / 2)) is None


def test_signs_that_the_controls_take_back_get_no_allowance():
    chain = IsingLattice.from_edges([(0, 1), (1, 2)])
    pub = chain.circuit(3), chain.site_observables()[1]
    estimator = simulated(synthetic_noise(pub[0], 1.5), **OPTIONS, **budget(150, 64))
    results = [quietly(estimator, pub).data for _ in range(9)]
    # Two whole steps of 2v/n would be this wide.
    assert np.median([r.stds / (2**1.5 * r.evs / 150) for r in results]) < 0.9
