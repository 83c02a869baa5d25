"""What later rounds draw from, and what the expected bill takes a value to be."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_stpec import (
    EDPECEstimator,
    PauliNoiseSimulator,
    PhysicalNoise,
    generate_edpec_pass_manager,
)
from qiskit_stpec.learning.guess import USUAL_RATES
from qiskit_stpec.learning.scope import scope_of
from qiskit_stpec.learning.smoothing import smoothed
from qiskit_stpec.learning.unknowns import Sort, Unknowns
from tests.support import trotter
from tests.support.common import exact, gadget, layered

UNKNOWNS = Unknowns(scope_of([layered(gadget())], ()))
USUAL = USUAL_RATES[UNKNOWNS.sorts]
GATES = np.arange(UNKNOWNS.size) < UNKNOWNS.num_generators


def fitted(truth, stds, rng):
    """The smoothed form of a fit with independent errors, and that fit."""
    errors = stds[:, None] * rng.standard_normal((len(truth), 65))
    rates = truth + errors[:, 0]
    return smoothed(UNKNOWNS, rates, errors[:, 1:], np.ones(len(truth), bool)), rates


def excess(truth, drawn):
    return ((truth - drawn) ** 2 / drawn)[GATES].sum()


@pytest.mark.parametrize("level", [0.3, 1, 4])
def test_a_small_fit_is_drawn_from_with_far_less_scatter_than_it_has(level):
    rng, ratios = np.random.default_rng(1), []
    for _ in range(20):
        truth = level * USUAL * rng.lognormal(-0.125, 0.5, len(USUAL))
        drawn, rates = fitted(truth, 1.5 * level * USUAL, rng)
        assert (drawn > 0).all()
        clipped = np.maximum(rates, 0) + level * USUAL / 4
        ratios.append(excess(truth, drawn) / excess(truth, clipped))
    assert np.mean(ratios) < 0.5


def test_a_rate_that_stands_out_of_a_small_fit_is_kept():
    truth, hot = USUAL.copy(), np.argmax(UNKNOWNS.sorts == Sort.GATE)
    truth[hot] *= 30
    drawn, _ = fitted(truth, 2 * USUAL, np.random.default_rng(1))
    assert 0.5 < drawn[hot] / truth[hot] < 1.2


def test_a_large_fit_is_followed():
    rng = np.random.default_rng(1)
    truth = 3 * USUAL * rng.lognormal(0, 0.8, len(USUAL))
    drawn, _ = fitted(truth, USUAL / 100, rng)
    assert drawn[GATES].sum() == pytest.approx(truth[GATES].sum(), rel=0.1)
    assert excess(truth, drawn) < 0.1 * truth[GATES].sum()


def test_a_term_that_the_propagation_loses_is_not_taken_for_zero():
    circuit, _ = trotter.floquet(6, ("0-1 2-3 4-5 6-7", "1-2 3-4 5-6"), 8)
    isa, site = generate_edpec_pass_manager().run(circuit), SparsePauliOp("IIIIZIII")
    estimator = EDPECEstimator(PauliNoiseSimulator(PhysicalNoise()))
    prospects = estimator._size([(isa, site)], 0.01, running=False).parts.prospects
    guessed = prospects.predicted(0, typical=True).values
    assert guessed == pytest.approx(exact(circuit, [site]), abs=0.2)
