"""Long statistical runs: pytest -m slow"""

import numpy as np
import pytest

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator
from qiskit_stpec.library import IsingLattice, synthetic_noise
from tests.support.common import ED, quietly, simulated

pytestmark = pytest.mark.slow
LATTICE = IsingLattice.hexagonal(1, 1)
CIRCUIT = LATTICE.circuit(3)
NOISE = synthetic_noise(CIRCUIT, 3)
PUB = (
    CIRCUIT,
    [LATTICE.site_observables()[0], LATTICE.bond_observables()[0], LATTICE.magnetisation()],
)
SITES, BONDS = LATTICE.exact_values(3)
TRUTH = np.array([SITES[0], BONDS[0], SITES.mean()])


def scores(results):
    return np.array([(result.data.evs - TRUTH) / result.data.stds for result in results])


@pytest.mark.parametrize(
    "options", [{"order": "exact"}, {"order": 3, "light_cone": False}, {"post_select": False}]
)
def test_errors_are_standard_normal_over_600_runs(options):
    estimator = simulated(NOISE, **options)
    found = scores(quietly(estimator, PUB, 0.02) for _ in range(600))
    print(options, "mean", found.mean(axis=0), "spread", found.std(axis=0))
    assert (np.abs(found.mean(axis=0)) < 4 / 600**0.5).all()
    assert found.std(axis=0) == pytest.approx(1, abs=0.1)
    assert (scores([quietly(simulated(NOISE, **ED), PUB, 0.005)]) < -4).all()


def test_learned_models_leave_errors_within_their_bars():
    found = scores(
        quietly(EDPECEstimator(PauliNoiseSimulator(NOISE, seed), {"seed": seed}), PUB, 0.01)
        for seed in range(40)
    )
    print("learned: mean", found.mean(axis=0), "spread", found.std(axis=0))
    assert (np.sqrt((found**2).mean(axis=0)) < 1.25).all()
