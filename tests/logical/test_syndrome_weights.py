"""The syndrome weights' series, and their exact means over every configuration of faults."""

from math import factorial

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_stpec.logical.influence import Influences
from qiskit_stpec.logical.parity_series import COUNTS, best_mixture
from qiskit_stpec.logical.shade import Shade
from qiskit_stpec.logical.syndromes import SHARE
from qiskit_stpec.logical.terms import TermFaults
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.spacetime.checks import Parity
from qiskit_stpec.spacetime.frame import build_frame
from qiskit_stpec.spacetime.gates import LETTERS, to_codes
from tests.support.common import layered
from tests.support.enumeration import Toy, inverse, walsh

TERMS = [{0: "X"}, {1: "X"}, {2: "X"}]
CHECKS = [
    *(Parity(f"Z{q}", "Z", (q,), (), 0) for q in (3, 4)),
    Parity("X", "XXX", (0, 1, 2), (), 0),
]


def series(factors, x):
    return sum(factors[min(k, COUNTS)] * x**k / float(factorial(k)) for k in range(80))


@pytest.mark.parametrize("rate", [0.02, 0.6, 1.3, 3, 4.9, 7])
@pytest.mark.parametrize("eta", [1, 0.5, 0.05])
def test_the_two_inverses_add_up_to_one_within_the_stated_residual(rate, eta):
    mixture = best_mixture(rate, rate / SHARE, np.log(eta))
    x = np.linspace(-rate, rate, 41)
    total = np.exp(x) * series(mixture.factors[0], -x) + np.exp(-x) * series(mixture.factors[1], x)
    residual = mixture.norms(rate)[0]
    assert residual < 1e-7
    assert np.abs(total - 1).max() <= residual + 1e-14 * np.exp(2 * rate)
    # Far beyond the rates that it was solved for, the bound still covers what the cut leaves.
    far = 6 * rate + 3
    missed = np.exp(far) * series(mixture.factors[0], -far)
    missed += np.exp(-far) * series(mixture.factors[1], far) - 1
    assert rate > 1.3 or 1e-9 < abs(missed) <= 1.001 * mixture.norms(far)[0]


class SymmetricToy(Toy):
    """The sites only turn about X, so ∏X is conserved."""

    def _random_steps(self, rng, clifford):
        steps = []
        for step in super()._random_steps(rng, clifford):
            steps.append(QuantumCircuit(self.width))
            for gate in step.data:
                qubits = [step.find_bit(qubit).index for qubit in gate.qubits]
                if gate.name in ("ry", "rz"):
                    steps[-1].rx(*gate.params, *qubits)
                else:
                    steps[-1].append(gate.operation, qubits)
        return steps


def means(toy, order, shaded=False):
    """Yield each term's exact mean, that without the division by η, its ideal value and bound."""
    codes = np.array([to_codes(toy.pauli(term).to_label()[::-1]) for term in TERMS])
    frame, size = build_frame(layered(toy.circuit)), len(toy.weights)
    found = TermFaults(frame, model_of(toy.noise), "XXXZZ", CHECKS, codes, True, weighed=1)
    strategy, rates = found.with_weights(found.with_local_checks(order)), found.faults.rates
    if shaded:
        # All terms leave the same faults, so none meets another's corrections.
        left = found.cones & (strategy.shadable & (found.faults.classes == 0))[:, None]
        influence = found.influence(Influences(np.array([frame.circuit.angles])))
        strategy = strategy.under(Shade("bounded", influence, left, np.ones(len(TERMS))))
    places = []
    for row in found.faults.rows:
        _, sites, letters = found.table.expand(np.array([row]))
        parts = [(*divmod(s, 5), LETTERS[p]) for s, p in zip(sites, letters, strict=True)]
        places.append(toy.configuration(parts))
    places, parity = np.array(places), np.rint(toy.values(toy.pauli(dict.fromkeys(range(3), "X"))))
    for term, letters in enumerate(TERMS):
        wanted, odd = strategy.wanted[:, term], parity[places] < 0
        others = list(zip(rates[wanted & ~odd], places[wanted & ~odd], strict=True))
        for rate, members in strategy.joint.terms() if strategy.joint else ():
            if found.cones[list(members), term].any():
                others.append((rate, np.bitwise_xor.reduce(places[list(members)])))
        own = rates * (wanted & odd)
        log_eta = strategy.log_eta(rates)[0][1, term]
        factors = best_mixture(own.sum(), np.abs(own).sum() / SHARE, log_eta).factors
        # In the Walsh basis a sum of faults is a number, and a channel is a product.
        x = walsh(np.bincount(places, own, size))
        accepted, values = toy.accepted(strategy.used[:2, term]), toy.values(toy.pauli(letters))
        common = walsh(accepted / accepted.sum()) * walsh(inverse(size, others)) * np.exp(own.sum())
        plus, minus = (
            walsh(common * series(row, -x)) @ (values * sign) / size
            for row, sign in zip(factors, (1, parity), strict=True)
        )
        yield plus + minus / np.exp(log_eta), plus + minus, values[0], strategy.bias_bounds[term]


@pytest.mark.parametrize("order", [1, 2, 3])
def test_with_ancilla_checks_the_exact_mean_is_within_the_bound(order):
    toys = [SymmetricToy(s, scale=0.1 if s % 2 else 0.03, signed=s < 3) for s in range(10)]
    mean, undivided, ideal, bound = np.array([row for toy in toys for row in means(toy, order)]).T
    assert (np.abs(mean - ideal) <= bound + 1e-9).all()
    assert (np.abs(undivided - ideal) > bound + 1e-3).any()
    assert np.max(np.abs(mean - ideal) / (bound + 1e-6)) > 0.02


def test_with_a_shade_the_exact_mean_is_within_the_bound_and_beyond_the_unshaded_one():
    toys = [SymmetricToy(s, 9, 0.03, signed=s < 4) for s in range(10)]
    (mean, _, ideal, bound), (*_, unshaded) = (
        np.array([row for toy in toys for row in means(toy, 2, shaded)]).T
        for shaded in (True, False)
    )
    assert (np.abs(mean - ideal) <= bound + 1e-9).all()
    assert (np.abs(mean - ideal) > unshaded + 1e-3).any()
