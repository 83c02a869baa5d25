"""A shade's bias at every order, against every configuration of a few faults."""

from dataclasses import replace

import numpy as np
import pytest

from qiskit_stpec.logical import shade as shade_module
from qiskit_stpec.logical.influence import Influences
from qiskit_stpec.logical.shade import Shade
from qiskit_stpec.logical.shading import deepen
from qiskit_stpec.logical.terms import TermFaults
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.spacetime.checks import Parity
from qiskit_stpec.spacetime.frame import build_frame
from qiskit_stpec.spacetime.gates import LETTERS, to_codes
from tests.support.common import layered
from tests.support.enumeration import Toy, inverse, walsh

CHECKS = Parity("Z3", "Z", (3,)), Parity("Z4", "Z", (4,))
TERMS = {0: "X"}, {1: "X"}, {1: "X", 2: "X"}, {2: "Y"}


def shaded(toy, order, seed):
    """A strategy with a random shade, which leaves faults of any influence and any sign."""
    circuit = layered(toy.circuit)
    codes = np.array([to_codes(toy.pauli(term).to_label()[::-1]) for term in TERMS])
    faults = TermFaults(build_frame(circuit), model_of(toy.noise), "XXXZZ", CHECKS, codes, True)
    influence = faults.influence(Influences(np.array([circuit.angles])))
    left = faults.cones & (np.random.default_rng(seed).random(faults.cones.shape) < 0.5)
    return faults, faults.with_local_checks(order, Shade("bounded", influence, left, np.ones(4)))


def configurations(toy, term_faults):
    """The configuration of the toy that each fault is."""
    places = []
    for row in term_faults.faults.rows:
        _, sites, letters = term_faults.table.expand(np.array([row]))
        parts = [(*divmod(s, 5), LETTERS[p]) for s, p in zip(sites, letters, strict=True)]
        places.append(toy.configuration(parts))
    return np.array(places)


def exact_joint(toy, strategy, places, term):
    """The Walsh transform of the exact order's own corrections, and of the other terms'."""
    faults, size = strategy.faults, len(toy.weights)
    members = np.arange(1 << len(places))[:, None] >> np.arange(len(places)) & 1
    quiet = ~(members @ faults.syndromes[faults.classes] % 2).any(axis=1)

    def sets(among, rates):
        chosen = members[quiet & (members @ ~(among & (faults.classes > 0)) == 0)]
        weights = np.where(chosen, np.tanh(rates), 1).prod(axis=1)
        return walsh(np.bincount(np.bitwise_xor.reduce(chosen * places, axis=1), weights, size))

    outside, unheeded = ~strategy.cones[:, term], ~strategy.cones.any(axis=1)
    own = sets(outside, faults.rates) / sets(np.ones_like(outside), faults.rates)
    others = (2 - sets(unheeded, abs(faults.rates))) / (2 - sets(outside, abs(faults.rates)))
    return own / own[0] * others / others[0]


def biases(toy, term_faults, strategy):
    places, rates, size = configurations(toy, term_faults), strategy.faults.rates, len(toy.weights)
    for term, letters in enumerate(TERMS):
        own, heeded = strategy.wanted[:, term], strategy.heeded[:, term]
        # The correction of another term is a fault to this one, at the rate that it is drawn at.
        others = strategy.sampled & ~heeded
        terms = [*zip(rates[own], places[own]), *zip(-abs(rates[others]), places[others])]  # noqa: B905
        joint = 1
        if strategy.order == "exact":
            joint = exact_joint(toy, strategy, places, term)
        elif strategy.joint is not None:
            for rate, members in strategy.joint.terms():
                if strategy.heeded[list(members)].any():
                    signed = rate if heeded[list(members)].any() else -abs(rate)
                    terms.append((signed, np.bitwise_xor.reduce(places[list(members)])))
        corrections = walsh(walsh(inverse(size, terms)) * joint) / size
        pauli = toy.pauli(letters)
        yield corrections @ toy.corrected(pauli, strategy.used[:, term]) - toy.values(pauli)[0]


@pytest.fixture(scope="module")
def toys():
    return [Toy(s, 9, 0.1 if s % 2 else 0.03, signed=s < 4, angles=(0.05, 0.5)) for s in range(12)]


def ratios(toys, order):
    rows = []
    for seed, toy in enumerate(toys):
        term_faults, strategy = shaded(toy, order, seed)
        bias = np.abs(list(biases(toy, term_faults, strategy)))
        rows.append(bias / (strategy.bias_bounds + 1e-9))
    return np.ravel(rows)


@pytest.mark.parametrize("order", [1, 2, 3, 4, "exact"])
def test_the_exact_bias_is_within_the_bound_and_comes_close(toys, order):
    assert 0.8 < ratios(toys, order).max() <= 1


@pytest.mark.parametrize("order", [1, 2])
def test_the_bound_fails_without_the_other_terms_corrections(toys, order, monkeypatch):
    none = property(lambda strategy: np.zeros(len(strategy.faults.rates)))
    monkeypatch.setattr("qiskit_stpec.logical.strategy.Strategy.inserted", none)
    assert ratios(toys, order).max() > 1.2


def test_the_bound_fails_if_checks_are_taken_to_remove_all_that_they_see(toys, monkeypatch):
    monkeypatch.setattr(shade_module, "exposures", lambda faults, used: 0)
    assert ratios(toys, 1).max() > 1.2


@pytest.mark.parametrize("order", [2, 3, 4])
def test_insertion_rates_cover_the_listed_generator_terms(toys, order):
    for seed, toy in enumerate(toys):
        if (joint := shaded(toy, order, seed)[1].joint) is not None:
            listed = np.zeros_like(claimed := joint.insertion_rates())
            for rate, members in joint.terms():
                listed[list(members)] += abs(rate)
            assert (listed <= claimed + 1e-15).all()


def test_deepening_keeps_to_its_allowance_and_to_the_checks(toys):
    deepened = 0
    for seed, toy in enumerate(toys):
        start = shaded(toy, 2, seed)[1]
        start = replace(start, faults=replace(start.faults, rates=abs(start.faults.rates)))
        deeper = deepen(start, np.array([0.02, 0.02, -1, 0.02]))
        assert (deeper.bias_bounds <= start.bias_bounds + 0.02).all()
        assert (deeper.cones[:, 2] == start.cones[:, 2]).all() and deeper.used is start.used
        deepened += (deeper.log_gamma < start.log_gamma).any()
    assert deepened > 2
