"""The generator terms of orders two to four, handled class by class.

They are the paper's Eq. (4) and Appendix B.6.

With the paper's subtracted products merged in, their rates κ are, for faults ν, μ, …:

- a pair from one class: λνλμ, at fourth order times 1 − Q + ⅔(λν² + λμ²), with Q the class's Σλ²
- one fault from each of three, or of four, classes whose syndromes cancel: the product of rates
- four faults from one class: −2 times the product of rates

Two pairs from different classes cancel exactly. Every sum over them is therefore a polynomial in
each class's power sums, and none needs to be listed.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, product
from math import factorial
from typing import NamedTuple

import numpy as np

from ..errors import EDPECError
from ..spacetime.bits import ranges
from .classes import FaultClasses
from .events import Events, draw_poisson

_MAX_TUPLES = 5_000_000
_TUPLES_AT_ONCE = 1 << 13


class JointTerm(NamedTuple):
    """The generator term ``rate`` × (P − I), with P the product of the faults at these indices."""

    rate: float
    faults: tuple[int, ...]


class Series:
    """The generator terms of orders 2 to ``order``, from detected faults whose syndromes cancel.

    Raises:
        EDPECError: If the fourth order does not converge, or there are too many sets of classes.
    """

    def __init__(self, faults: FaultClasses, order: int) -> None:
        self._faults = faults
        self._order = order
        self._tuples = _cancelling_classes(faults.keys, order)
        self._squares = faults.sums(faults.rates**2)
        self._squares[0] = 0
        if order == 4 and self._squares.max() >= 1:
            raise EDPECError(
                "The series for the logical noise does not converge: the squared rates of one "
                'syndrome add up to over 1. Use order="auto", or post_select=False.'
            )

    def _power_sums(self, rates: np.ndarray, weights: np.ndarray | None) -> list[np.ndarray]:
        """Return Σ(wλ)^k by class from k = 1, each shaped (classes, columns), and 0 for class 0.

        The ``weights`` w are 0 or ±1, and shaped (faults, columns). The default is a column of 1.
        """
        even = None if weights is None else weights != 0
        sums = [
            self._faults.sums(rates**k, weights if k % 2 else even)
            for k in range(1, 5 if self._order == 4 else 3)
        ]
        for part in sums:
            part[0] = 0
        return sums

    def _across(self, class_rates: np.ndarray) -> np.ndarray:
        """Return Σκ over the generator terms that span three or four classes, shaped (columns,).

        ``class_rates`` is each class's Σλ, shaped (classes, columns).
        """
        products = np.zeros(class_rates.shape[1])
        for tuples in self._tuples:
            for start in range(0, len(tuples), _TUPLES_AT_ONCE):
                products += (
                    class_rates[tuples[start : start + _TUPLES_AT_ONCE]].prod(axis=1).sum(axis=0)
                )
        return products

    def total(self, weights: np.ndarray | None = None, absolute: bool = False) -> np.ndarray:
        """Return Σ κ ∏w over the generator terms, or Σ |κ| ∏w if ``absolute``: (columns,).

        The product is over a generator term's faults, with ``weights`` as in :meth:`_power_sums`.
        """
        rates = np.abs(self._faults.rates) if absolute else self._faults.rates
        sums = self._power_sums(rates, weights)
        within = _pairs(sums)
        if self._order == 4:
            within = within * (1 - self._squares) + 2 / 3 * _cubic_pairs(sums)
            within += (2 if absolute else -2) * _quadruples(sums)
        return within.sum(axis=0) + self._across(sums[0])

    def total_for(self, rates: np.ndarray, among: np.ndarray | bool) -> np.ndarray:
        """Return Σκ over the joint generator terms under other rates, shaped (terms,).

        Args:
            rates: λ as each term weighs it, shaped (faults, terms).
            among: The faults that a generator term may hold, in that shape, or true for all.
        """
        ones = np.ones(len(rates))
        powers = range(1, 5 if self._order == 4 else 3)
        sums = [self._faults.sums(ones, rates**k * among) for k in powers]
        for part in sums:
            part[0] = 0
        within = _pairs(sums)
        if self._order == 4:
            within = within * (1 - self._faults.sums(ones, rates**2))
            within += 2 / 3 * _cubic_pairs(sums) - 2 * _quadruples(sums)
        return within.sum(axis=0) + self._across(sums[0])

    def ratios(self, events: Events, rates: np.ndarray) -> np.ndarray:
        """Return each event's κ under other rates over its own κ, shaped (events, terms).

        That is ∏ λ′/λ over its faults, with ``rates`` λ′ shaped (faults, terms). At fourth order a
        pair also has the ratio of its two values of :meth:`_pair_factor`.
        """
        faults = self._faults
        fault_ratios = rates[events.faults] / faults.rates[events.faults, None]
        ratios = np.multiply.reduceat(fault_ratios, events.starts, axis=0)
        if self._order == 4:
            pairs = events.sizes == 2
            members = events.select(pairs).faults.reshape(-1, 2)
            squares = faults.sums(np.ones(len(rates)), rates**2)[faults.classes[members[:, 0]]]
            factors = 1 - squares + 2 / 3 * (rates[members] ** 2).sum(axis=1)
            ratios[pairs] *= factors / self._pair_factor(members)[:, None]
        return ratios

    def log_gamma(self, cones: np.ndarray | None = None) -> np.ndarray:
        """Return ln γ = 2Σ max(κ, 0) of the generator terms that touch each cone: (terms,).

        Without ``cones``, it counts all generator terms and is shaped (1,).
        """
        whole = self.total() + self.total(absolute=True)
        if cones is None:
            return whole
        return np.maximum(whole - self.total(~cones) - self.total(~cones, absolute=True), 0)

    def insertion_rates(self) -> np.ndarray:
        """Return at least Σ|κ| over the generator terms that hold each fault, shaped (faults,)."""
        faults = self._faults
        class_rates = self._power_sums(np.abs(faults.rates), None)[0][:, 0]
        partners = class_rates + (self._order == 4) * class_rates**3 / 3
        for tuples in self._tuples:
            for place, classes in enumerate(tuples.T):
                others = class_rates[np.delete(tuples, place, axis=1)].prod(axis=1)
                partners += np.bincount(classes, others, len(partners))
        return np.abs(faults.rates) * partners[faults.classes]

    def majorant(self, weights: np.ndarray) -> np.ndarray:
        """Return the expansion of −ln(2 − z_d) through this order, shaped (columns,).

        z_d has tan |λ| in place of tanh λ, as ``bounds.series_bound`` needs. ``weights`` says which
        faults count, and is shaped (faults, columns).
        """
        sums = self._power_sums(np.abs(self._faults.rates), weights)
        pairs = _pairs(sums)
        expansion = pairs.sum(axis=0) + self._across(sums[0])
        if self._order == 4:
            within = _quadruples(sums) + _cubic_pairs(sums) / 3 - pairs**2 / 2
            expansion += within.sum(axis=0) + pairs.sum(axis=0) ** 2
        return expansion

    def _pair_factor(self, members: np.ndarray) -> np.ndarray:
        """Return κ/(λλ′), shaped (pairs,), for pairs of faults that are shaped (pairs, 2).

        It is 1 − Q + ⅔(λ² + λ′²) at fourth order, and 1 below that.
        """
        if self._order < 4:
            return np.ones(len(members))
        squares = self._squares[self._faults.classes[members[:, 0]], 0]
        return 1 - squares + 2 / 3 * (self._faults.rates[members] ** 2).sum(axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> Events:
        """Return the joint corrections of ``count`` randomizations, each drawn at its |κ|."""
        faults = self._faults
        class_rates = self._power_sums(np.abs(faults.rates), None)[0][:, 0]
        parts = []
        for size, scale in [(2, 1), (4, -2)] if self._order == 4 else [(2, 1)]:
            # Draw with repeats at a higher rate, and thin: what is left is exactly Poisson.
            classes = draw_poisson(count * abs(scale) * class_rates**size / factorial(size), rng)
            members = np.sort(faults.draw_members(np.repeat(classes[:, None], size, 1), rng))
            members = members[np.diff(members).all(axis=1)]
            if size == 2:
                members = members[rng.random(len(members)) < self._pair_factor(members)]
            parts.append((members, scale))
        for tuples in self._tuples:
            classes = tuples[draw_poisson(count * class_rates[tuples].prod(axis=1), rng)]
            parts.append((faults.draw_members(classes, rng), 1))
        return Events.join(
            [
                Events.scatter(members, scale * faults.rates[members].prod(axis=1) > 0, count, rng)
                for members, scale in parts
            ]
        )

    def terms(self) -> Iterator[JointTerm]:
        """Yield each generator term: pairs, then sets across classes, then fours of one class."""
        rates, starts = self._faults.rates, self._faults.starts
        members = [range(starts[k], starts[k + 1]) for k in range(len(starts) - 1)]
        for class_members in members[1:]:
            for pair in combinations(class_members, 2):
                factor = self._pair_factor(np.array([pair]))[0]
                yield JointTerm(rates[pair[0]] * rates[pair[1]] * factor, pair)
        for tuples in self._tuples:
            for classes in tuples:
                for chosen in product(*(members[k] for k in classes)):
                    yield JointTerm(rates[list(chosen)].prod(), chosen)
        for class_members in members[1:] if self._order == 4 else ():
            for four in combinations(class_members, 4):
                yield JointTerm(-2 * rates[list(four)].prod(), four)


def _pairs(sums: list[np.ndarray]) -> np.ndarray:
    """Return Σ λνλμ over each class's pairs, from its power sums and in their shape."""
    return (sums[0] ** 2 - sums[1]) / 2


def _cubic_pairs(sums: list[np.ndarray]) -> np.ndarray:
    """Return Σ (λν³λμ + λνλμ³) over each class's pairs, from its power sums."""
    return sums[2] * sums[0] - sums[3]


def _quadruples(sums: list[np.ndarray]) -> np.ndarray:
    """Return Σ ∏λ over each class's sets of four faults, by Newton's identities."""
    p1, p2, p3, p4 = sums
    return (p1**4 - 6 * p1**2 * p2 + 3 * p2**2 + 8 * p1 * p3 - 6 * p4) / 24


def _cancelling_classes(keys: np.ndarray, order: int) -> list[np.ndarray]:
    """Return the sets of distinct classes whose syndromes cancel, each set in ascending order.

    From order 3 the list has an array shaped (sets, 3), and at order 4 also one shaped (sets, 4).
    """
    if order < 3:
        return []
    _require_room(len(keys) ** 2 // 2, order)
    pairs = np.transpose(np.triu_indices(len(keys) - 1, 1)) + 1
    pair_keys = keys[pairs[:, 0]] ^ keys[pairs[:, 1]]
    by_key = np.argsort(keys)
    third = by_key[np.minimum(np.searchsorted(keys[by_key], pair_keys), len(keys) - 1)]
    tuples = [np.c_[pairs, third][(keys[third] == pair_keys) & (third > pairs[:, 1])]]
    if order == 4:
        by_pair_key = np.argsort(pair_keys, kind="stable")
        pairs, pair_keys = pairs[by_pair_key], pair_keys[by_pair_key]
        after = np.arange(1, len(pair_keys) + 1)
        partners = np.searchsorted(pair_keys, pair_keys, side="right") - after
        _require_room(int(partners.sum()), order)
        first, second = np.repeat(after - 1, partners), ranges(after, partners)
        ascending = pairs[first, 1] < pairs[second, 0]
        tuples.append(np.c_[pairs[first[ascending]], pairs[second[ascending]]])
    return tuples


def _require_room(count: int, order: int) -> None:
    """Refuse an order that would list more sets of classes than memory allows."""
    if count > _MAX_TUPLES:
        raise EDPECError(
            f"Order {order} needs {count:,} combinations of syndromes here, above the limit of "
            f'{_MAX_TUPLES:,}. Use order=2 or order="exact", which list none.'
        )
