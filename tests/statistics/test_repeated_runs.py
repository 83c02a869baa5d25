"""Error bars against the true error, over repeated runs that stop by themselves."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.statistics import rare_events
from qiskit_stpec.statistics.estimates import estimate
from tests.support.common import (
    RAW,
    budget,
    exact,
    gate_noise,
    modelled_stds,
    quiet,
    quietly,
    simulated,
)


def test_the_default_path_has_true_error_bars():
    """Each run learns its noise from nothing, in rounds."""
    circuit, observables = QuantumCircuit(2), ["IZ", "XI", "ZX"]
    for _ in range(4):
        circuit.ry(0.4, [0, 1])
        circuit.cz(0, 1)
    device, truth = PauliNoiseSimulator(synthetic_noise(circuit, 5), 1), exact(circuit, observables)

    def run(**options):
        return quietly(EDPECEstimator(device, options), (circuit, observables), 0.012)

    results = [run(seed=seed) for seed in range(50)]
    raw = [run(seed=seed, **RAW) for seed in range(5)]
    scores, raw_scores = (
        np.array([(result.data.evs - truth) / result.data.stds for result in each])
        for each in (results, raw)
    )
    assert np.mean([result.metadata["rounds"] for result in results]) >= 2
    assert max(modelled_stds(result).max() for result in results) < 1.15 * 0.012
    assert np.mean([result.data.stds / modelled_stds(result) for result in results]) < 1.1
    # Three standard errors of 150 scores, and of 50.
    assert 0.83 < np.sqrt(np.mean(scores**2)) < 1.17
    assert np.abs(scores.mean(axis=0)).max() < 0.43
    assert np.sqrt(np.mean(raw_scores**2)) > 1.5 and np.abs(raw_scores.mean(axis=0)).max() > 2


def test_a_few_corrections_that_all_flipped_the_outcome_do_not_look_sharp():
    circuit = QuantumCircuit(2)
    for _ in range(4):
        circuit.rx(0.01, [0, 1])
        circuit.cz(0, 1)
    # Both are cancelled, but only X changes the value. A run draws it nine times, and Z twice.
    noise = gate_noise([(0, 1)], {"XI": 0.015, "ZI": 0.004}, readout={0: 0, 1: 0})
    options = {"validation": False, "post_select": False, "light_cone": False, **budget(150, 128)}
    estimator, truth, scores = simulated(noise, **options), exact(circuit, ["IZ"]), []
    for _ in range(40):
        job = estimator.run([(circuit, "IZ")])
        with quiet():
            result = job.result()[0]
        (tallies,) = job._run.reduction.tallies
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(rare_events, "_UNSEEN_SIGNS", 0)
            bare = estimate(tallies)
        scores.append(np.abs(result.data.evs - truth) / [result.data.stds, bare.stds])
    with_allowance, without = np.max(scores, axis=0)
    assert with_allowance < 4 < 6 < without
