"""The generator, its inverse and its bounds, against enumeration."""

from collections import Counter

import numpy as np
import pytest

from qiskit_stpec import LogicalNoise
from qiskit_stpec.logical import acceptance
from qiskit_stpec.logical.strategy import Strategy
from qiskit_stpec.logical.terms import TermFaults
from qiskit_stpec.noise.physical import model_of
from qiskit_stpec.spacetime.bits import unpack
from qiskit_stpec.spacetime.checks import Parity
from qiskit_stpec.spacetime.frame import build_frame
from qiskit_stpec.spacetime.gates import LETTERS, to_codes
from tests.support.common import layered
from tests.support.enumeration import Toy, inverse, spacetime_pauli, walsh

TERMS = [{0: "X"}, {2: "X"}, {1: "Z"}, {0: "X", 2: "X"}]
CHECKS = [Parity(f"Z{q}", "Z", (q,), (), 0) for q in Toy.ancillas]
ORDERS = [0, 1, 2, 3, 4, "exact"]


def scene_of(toy, merge):
    codes = np.array([to_codes(toy.pauli(term).to_label()[::-1]) for term in TERMS])
    scene = TermFaults(
        build_frame(layered(toy.circuit)), model_of(toy.noise), "XZXZZ", CHECKS, codes, merge
    )
    configurations = []
    for row in scene.faults.rows:
        _, sites, letters = scene.table.expand(np.array([row]))
        parts = [(*divmod(s, 5), LETTERS[p]) for s, p in zip(sites, letters, strict=True)]
        configurations.append(toy.configuration(parts))
    return scene, np.array(configurations, int)


def expectation(toy, strategy, configurations, term):
    """The estimator's mean, from the rates, norm and cone that the strategy gives a term."""
    faults, heeded = strategy.faults, strategy.heeded[:, term]
    wanted = strategy.wanted[:, term]
    size = len(toy.weights)
    terms = list(zip(faults.rates[wanted], configurations[wanted], strict=True))
    if strategy.order == "exact":
        log_gamma = 2 * sum(max(rate, 0) for rate, _ in terms)
        joined = faults.syndromes.all(axis=1).any()
        for checks in [[0, 1]] if joined else [[0], [1]]:
            detected = np.flatnonzero(faults.syndromes[faults.classes][:, checks].any(axis=1))
            whole, outside = np.zeros((2, size))
            for subset in range(1 << len(detected)):
                chosen = detected[(subset >> np.arange(len(detected)) & 1) == 1]
                if not toy.fired[at := np.bitwise_xor.reduce(configurations[chosen])].any():
                    whole[at] = np.tanh(faults.rates[chosen]).prod()
                    outside[at] = whole[at] * (not heeded[chosen].any())
            # The terms (−1)^(k+1) b^k / k that touch the cone, with b summed by brute force.
            terms += zip(
                walsh(np.log(walsh(whole) / walsh(outside))) / size, range(size), strict=True
            )
            norms = [part.sum() / (2 - np.abs(part).sum()) for part in (whole, outside)]
            log_gamma += np.log(norms[0] / norms[1])
        quasi = inverse(size, terms)
    else:
        for rate, members in strategy.joint.terms() if strategy.joint else ():
            if heeded[list(members)].any():
                terms.append((rate, np.bitwise_xor.reduce(configurations[list(members)])))
        quasi = inverse(size, terms)
        log_gamma = 2 * sum(max(rate, 0) for rate, _ in terms)
    scale = np.exp(strategy.log_gamma[term] - log_gamma)
    return scale * quasi @ toy.corrected(toy.pauli(TERMS[term]), strategy.used[:, term])


def ideal(toy, term):
    return toy.values(toy.pauli(TERMS[term]))[0]


@pytest.mark.parametrize("seed", range(8))
def test_terms_are_the_taylor_expansion_of_the_logarithm(seed):
    toy = Toy(seed)
    for order in 1, 2, 3, 4:
        model = LogicalNoise(toy.circuit, toy.noise, order, checks=toy.ancillas)
        ours, theirs = Counter(), Counter()
        for term in model.terms():
            ours[spacetime_pauli(term.faults)] += term.rate
        coefficients = toy.taylor(order)
        for configuration in np.flatnonzero(np.abs(coefficients) > 1e-13):
            theirs[toy.product(configuration)] += coefficients[configuration]
        for pauli in (ours.keys() | theirs.keys()) - {frozenset()}:
            assert ours[pauli] == pytest.approx(theirs[pauli], abs=1e-11)
        positive = np.maximum(coefficients[1:], 0).sum()
        assert model.gamma == pytest.approx(np.exp(2 * positive), rel=1e-9)
    assert model.acceptance == pytest.approx((toy.accepted().sum(), 0), abs=1e-12)


def test_the_toys_have_terms_of_every_order():
    counts = [
        sum(len(list(LogicalNoise(t.circuit, t.noise, order).terms())) for t in map(Toy, range(8)))
        for order in (1, 2, 3, 4)
    ]
    assert all(np.diff(counts) > 0)


@pytest.mark.parametrize("seed", range(20))
def test_cones_add_no_bias_and_bounds_hold(seed):
    toy = Toy(seed, scale=0.12 if seed % 2 else 0.03, signed=seed < 8)
    plain, merged = scene_of(toy, False), scene_of(toy, True)
    for order in ORDERS:
        paper = plain[0].with_all_checks(order, False)
        coned = plain[0].with_all_checks(order, True)
        others = [(merged[0].with_local_checks(order), merged[1])]
        if order in (0, 1):
            used = np.random.default_rng(seed).random(paper.used.shape) < 0.5
            others.append(
                (Strategy(merged[0].faults, order, merged[0].cones, used, True), merged[1])
            )
        for term in range(len(TERMS)):
            value = expectation(toy, paper, plain[1], term)
            assert expectation(toy, coned, plain[1], term) == pytest.approx(value, abs=1e-12)
            for strategy, configurations in [(paper, plain[1]), *others]:
                bias = abs(expectation(toy, strategy, configurations, term) - ideal(toy, term))
                assert bias <= strategy.bias_bounds[term] + 1e-12
                assert bias < 1e-12 or order != "exact"
        if order != 0 and (toy.rates > 0).all():
            assert (others[0][0].log_overhead <= paper.log_overhead + 1e-4).all()


def test_bounds_shrink_with_the_order_and_are_not_idle():
    toy = Toy(4, signed=False, scale=0.05)
    scene, configurations = scene_of(toy, False)
    strategies = [scene.with_all_checks(order, True) for order in (1, 2, 3, 4)]
    bounds = np.array([strategy.bias_bounds.max() for strategy in strategies])
    assert (np.diff(bounds) < 0).all()
    biases = [
        abs(expectation(toy, strategies[0], configurations, t) - ideal(toy, t)) for t in range(4)
    ]
    assert max(biases) > bounds[0] / 20


@pytest.mark.parametrize("order", [1, 2, 3, 4, "exact"])
@pytest.mark.parametrize("seed", [3, 4])
def test_the_sampler_draws_the_inverse(seed, order):
    toy = Toy(seed, scale=0.25)
    scene, configurations = scene_of(toy, False)
    strategy = scene.with_all_checks(order, False)
    count = 1_000_000
    events = strategy.draw(count, np.random.default_rng(seed))
    weights = strategy.weigh(events, count)
    inserted = np.zeros(count, int)
    np.bitwise_xor.at(inserted, events.randomizations[events.owners], configurations[events.faults])
    assert not toy.fired[inserted].any(), "corrections never change the acceptance"
    assert not weights.offsets.any()

    gamma, size = np.exp(strategy.log_gamma[0]), len(toy.weights)
    signs = 1 - 2.0 * unpack(weights.negative, 1)[:, 0]
    found = gamma * np.bincount(inserted, signs, size) / count
    errors = gamma * np.sqrt(np.bincount(inserted, minlength=size) + 5) / count

    def target(kept):
        if kept == "exact":
            return walsh(toy.accepted().sum() / walsh(toy.accepted())) / size
        return inverse(size, zip(toy.taylor(kept), range(size), strict=True))

    assert (np.abs(found - target(order)) / errors).max() < 5
    assert order == 1 or (np.abs(found - target(1)) / errors).max() > 5
    if order != "exact":
        # Each term by itself, since the highest order is a small part of the whole inverse.
        drawn = events.reduce(np.bitwise_xor, configurations)
        means = np.r_[0, toy.taylor(order)[1:]] * count
        counts = np.bincount(drawn, 2.0 * events.negative - 1, size)
        assert (np.abs(counts - means) / np.sqrt(np.abs(means) + 1)).max() < 5
        lower = np.r_[0, toy.taylor(order - 1)[1:]] * count if order > 1 else 0
        assert (np.abs(counts - lower) / np.sqrt(np.abs(means) + 1)).max() > 5


@pytest.mark.parametrize("seed", range(3))
def test_mixed_checks_are_unbiased_when_sampled(seed):
    """A correction for one term that another term's check sees must not disturb that term."""
    toy = Toy(seed, scale=0.2, signed=False)
    scene, configurations = scene_of(toy, True)
    used = np.array([[True, False, True, False], [True, False, False, True]])
    strategy = Strategy(scene.faults, 1, scene.cones, used, True)
    count = 400_000
    events = strategy.draw(count, np.random.default_rng(seed))
    weights = strategy.weigh(events, count)
    inserted = np.zeros(count, int)
    np.bitwise_xor.at(inserted, events.randomizations, configurations[events.faults])
    assert (unpack(weights.offsets, 2) == toy.fired[inserted]).all()
    assert weights.blocked.any()
    for term, letters in enumerate(TERMS):
        kept = ~unpack(weights.blocked, 4)[:, term]
        signs = 1 - 2.0 * unpack(weights.negative, 4)[kept, term]
        values = toy.corrected(toy.pauli(letters), used[:, term])[inserted[kept]]
        samples = np.exp(strategy.log_gamma[term]) * signs * values
        mean = expectation(toy, strategy, configurations, term)
        assert abs(samples.mean() - mean) < 5 * samples.std() / np.sqrt(kept.sum()) + 1e-9
        assert kept.mean() == pytest.approx(np.exp(strategy.log_unblocked[term]), abs=0.004)


def test_a_graph_too_wide_to_contract_keeps_its_bounds_and_its_acceptance(monkeypatch):
    toy = Toy(5, scale=0.1)
    narrow = [scene_of(toy, True)[0].with_local_checks(order).bias_bounds for order in (1, 2)]
    monkeypatch.setattr(acceptance._WalshSum, "affordable", lambda *_: False)
    for order, bounds in zip((1, 2), narrow, strict=True):
        wide = scene_of(toy, True)[0].with_local_checks(order).bias_bounds
        assert (wide >= bounds - 1e-12).all()
        assert (wide <= 1.2 * bounds + 1e-9).all()
    value, std = LogicalNoise(toy.circuit, toy.noise).acceptance
    assert 0 < std < 2e-3
    assert abs(value - toy.accepted().sum()) < 4 * std
    with pytest.raises(ValueError, match=r"too densely connected.*order=2"):
        LogicalNoise(toy.circuit, toy.noise, "exact")
