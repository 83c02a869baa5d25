"""The acceptance α, which is the probability that no check fires.

The paper's Appendix B.5 factors it as α = z_d ∏(1 − p), with the product over the detected faults.
z_d sums ∏ tanh λ over their zero-syndrome sets, and Appendix D.5 gives it as a Walsh sum.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..spacetime.bits import fixed_generator, group_rows, pack
from .classes import FaultClasses

# A step of the Walsh sum holds 2^width numbers, and all its steps at most _MAX_WORK together.
_MAX_WIDTH = 22
_MAX_WORK = 1 << 30
_ENTRIES_AT_ONCE = 1 << 21
_HASHED_CHECKS = 14


def log_no_fault(rates: np.ndarray) -> np.ndarray:
    """Return ln(1 − p), shaped as ``rates``, with p = (1 − e^(−2λ))/2 (Appendix B.4)."""
    return np.logaddexp(0, -2 * rates) - np.log(2)


def first_order_log_acceptance(
    faults: FaultClasses, used: np.ndarray, rates: np.ndarray, among: np.ndarray | None = None
) -> np.ndarray:
    """Return ln ∏(1 − p) over the faults that each term's checks detect, shaped (terms,).

    This is ln α without the faults that hide each other, as in the paper's Appendix D.3. The
    arguments are those of :func:`log_acceptance`.
    """
    return (faults.sums(log_no_fault(rates), among) * faults.detected(used)).sum(axis=0)


def log_acceptance(
    faults: FaultClasses, used: np.ndarray, rates: np.ndarray, among: np.ndarray | None = None
) -> np.ndarray | None:
    """Return ln α to all orders, shaped (terms,), or ``None`` if the syndrome graph is too wide.

    α = E_x exp Σ λ((−1)^(x·s) − 1), with s a fault's syndrome and x a uniform subset of the used
    checks. That is the Walsh sum of the paper's Appendix D.5, times ∏(1 − p).

    Args:
        faults: The faults' syndromes. Their own rates are not read.
        used: Whether each check post-selects each term, shaped (checks, terms).
        rates: λ, shaped (faults,).
        among: A factor on each rate for each term, shaped (faults, terms). False leaves a fault
            out, and −1 reverses its rate.
    """
    walsh = _walsh_sum(faults)
    if among is None:
        distinct, distinct_of_term = group_rows(pack(used.T))
        if not walsh.affordable(len(distinct)):
            return None
        return walsh.log_mean(faults.sums(rates), used[:, distinct])[distinct_of_term]
    if not walsh.affordable(used.shape[1]):
        return None
    return walsh.log_mean(faults.sums(rates, among), used)


def log_z(
    faults: FaultClasses, used: np.ndarray, rates: np.ndarray, among: np.ndarray | None = None
) -> np.ndarray | None:
    """Return ln z_d, shaped (terms,), or ``None`` if the syndrome graph is too wide.

    z_d = α/∏(1 − p) = Σ ∏ tanh λ over the detected faults' zero-syndrome sets, the empty one
    included (Appendix B.5). The arguments are those of :func:`log_acceptance`.
    """
    log_alpha = log_acceptance(faults, used, rates, among)
    return (
        None
        if log_alpha is None
        else log_alpha - first_order_log_acceptance(faults, used, rates, among)
    )


class LogZBounds(NamedTuple):
    """Upper bounds on ln z_d, each shaped (terms,).

    Attributes:
        whole: With all faults.
        outside: With only the faults outside each term's cone.
    """

    whole: np.ndarray
    outside: np.ndarray


def log_z_above(
    faults: FaultClasses, used: np.ndarray, rates: np.ndarray, outside: np.ndarray
) -> LogZBounds:
    """Return upper bounds on ln z_d for rates ≥ 0, with all faults and with those ``outside``.

    They are exact if the syndrome graph is narrow enough. Otherwise the checks are replaced by a
    few random parities of them. More sets of faults then pass, so both values of z_d and their
    difference can only grow. ``outside`` is Boolean, and shaped (faults, terms).
    """
    log_outside = log_z(faults, used, rates, outside)
    log_whole = None if log_outside is None else log_z(faults, used, rates)
    if log_outside is not None and log_whole is not None:
        return LogZBounds(log_whole, log_outside)
    mixing = fixed_generator().integers(2, size=(len(used), _HASHED_CHECKS))
    all_rates, outside_rates = faults.sums(rates), faults.sums(rates, outside)
    log_alphas = np.empty((2, used.shape[1]))
    for column, mask in enumerate(used.T):
        walsh = _WalshSum(faults.incidence @ (mixing * mask[:, None]) % 2 > 0)
        class_rates = np.c_[all_rates, outside_rates[:, column]]
        log_alphas[:, column] = walsh.log_mean(class_rates, np.ones((_HASHED_CHECKS, 2), bool))
    return LogZBounds(
        log_alphas[0] - first_order_log_acceptance(faults, used, rates),
        log_alphas[1] - first_order_log_acceptance(faults, used, rates, outside),
    )


# A strategy's cost and bounds need several sums over the same classes, and ordering the checks
# of 49 qubits takes 2 ms each time. An entry dies with its classes.
_WALSH_SUMS: WeakKeyDictionary[FaultClasses, _WalshSum] = WeakKeyDictionary()


def _walsh_sum(faults: FaultClasses) -> _WalshSum:
    """Return the Walsh sum over these classes' syndromes, which serves any rates."""
    if faults not in _WALSH_SUMS:
        _WALSH_SUMS[faults] = _WalshSum(faults.syndromes)
    return _WALSH_SUMS[faults]


@dataclass
class _Bucket:
    """One step of a Walsh sum, which sums out the check ``scope[0]``.

    Attributes:
        scope: The checks that the step's table depends on, in the order of summing out.
        classes: The classes whose first check to be summed out is this one.
        indices: Each of those classes' syndrome, as an integer with a bit for each of ``own``.
        own: The checks that those classes trigger.
    """

    scope: list[int]
    classes: list[int] = field(default_factory=list)
    indices: list[int] = field(default_factory=list)
    own: list[int] = field(default_factory=list)


class _WalshSum:
    """α = E_x exp Σ λ((−1)^(x·s) − 1), contracted one check at a time.

    Args:
        syndromes: s, as a Boolean array shaped (classes, checks).
    """

    def __init__(self, syndromes: np.ndarray) -> None:
        supports = [np.flatnonzero(row).tolist() for row in syndromes]
        scopes = _eliminate(supports, syndromes.shape[1])
        self._work = sum(1 << len(scope) for scope in scopes.values()) if scopes is not None else -1
        self._buckets: dict[int, _Bucket] = {}
        if scopes is None:
            return
        rank = {check: place for place, check in enumerate(scopes)}.__getitem__
        self._buckets = {c: _Bucket(sorted(scope, key=rank)) for c, scope in scopes.items()}
        for index, support in enumerate(supports):
            if support:
                self._buckets[min(support, key=rank)].classes.append(index)
        for bucket in self._buckets.values():
            bucket.own = sorted({c for index in bucket.classes for c in supports[index]}, key=rank)
            bit = {check: 1 << place for place, check in enumerate(reversed(bucket.own))}
            bucket.indices = [sum(map(bit.__getitem__, supports[i])) for i in bucket.classes]

    def affordable(self, columns: int) -> bool:
        """Return whether the sum can be done for this many terms within the limits on its size."""
        return 0 <= self._work * max(columns, 1) <= _MAX_WORK

    def log_mean(self, class_rates: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Return ln α, shaped (terms,), from Σλ shaped (classes, terms) or (classes, 1)."""
        class_rates = np.broadcast_to(class_rates, (len(class_rates), used.shape[1]))
        widest = max((len(bucket.scope) for bucket in self._buckets.values()), default=0)
        step = max(1, _ENTRIES_AT_ONCE >> widest)
        blocks = (slice(i, i + step) for i in range(0, max(used.shape[1], 1), step))
        return np.concatenate([self._contract(class_rates[:, b], used[:, b]) for b in blocks])

    def _contract(self, class_rates: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Return :meth:`log_mean` for a block of terms whose tables fit in memory."""
        columns = used.shape[1]
        log_alpha = np.zeros(columns)
        inbox: dict[int, list[tuple[list[int], np.ndarray]]] = {c: [] for c in self._buckets}
        for check, bucket in self._buckets.items():
            exponent = np.zeros((1 << len(bucket.own), columns))
            np.add.at(exponent, bucket.indices, class_rates[bucket.classes])
            # A Walsh–Hadamard transform in place gives Σ λ(−1)^(x·s) for every x.
            for level in range(len(bucket.own)):
                halves = exponent.reshape(1 << level, 2, len(exponent) >> level + 1, columns)
                low, high = halves[:, 0], halves[:, 1]
                low[:], high[:] = low + high, low - high
            # Each factor is scaled to at most 1, so that deep circuits do not overflow.
            peak = exponent.max(axis=0)
            log_alpha += peak - exponent[0]
            table = np.ones((2, *[1] * (len(bucket.scope) - 1), columns))
            for scope, factor in [(bucket.own, np.exp(exponent - peak)), *inbox.pop(check)]:
                shape = [1 + (c in scope) for c in bucket.scope]
                table = table * factor.reshape(*shape, columns)
            # An unused check keeps x = 0.
            message = table[0] + (table[1] - table[0]) * (used[check] / 2)
            scale = np.maximum(message.max(axis=tuple(range(message.ndim - 1))), 1e-300)
            log_alpha += np.log(scale)
            if rest := bucket.scope[1:]:
                inbox[rest[0]].append((rest, message / scale))
        return log_alpha


def _eliminate(supports: list[list[int]], num_checks: int) -> dict[int, set[int]] | None:
    """Return the checks in an order for summing out, each with the checks that its step involves.

    The check with the fewest neighbours goes first. If a step would involve more than
    ``_MAX_WIDTH`` checks, this returns ``None``. ``supports`` lists the checks of each class.
    """
    neighbours = [{check} for check in range(num_checks)]
    for support in supports:
        for check in support:
            neighbours[check].update(support)
    heap = sorted((len(near), check) for check, near in enumerate(neighbours))
    scopes: dict[int, set[int]] = {}
    while heap:
        width, check = heapq.heappop(heap)
        if check in scopes or width != len(neighbours[check]):
            continue
        if width > _MAX_WIDTH:
            return None
        scopes[check] = neighbours[check]
        for other in scopes[check] - {check}:
            neighbours[other] = (neighbours[other] | scopes[check]) - {check}
            heapq.heappush(heap, (len(neighbours[other]), other))
    return scopes


def exposures(faults: FaultClasses, used: np.ndarray) -> np.ndarray:
    """Return a bound on how often other faults hide one of each class, shaped (classes, terms).

    Let Z(s) be Σ ∏|tanh λ| over the sets of faults with the syndrome s. This bounds Z(s)/Z(0), so
    an accepted shot has a fault with at most |λ| times this chance. Z(s) ≤ Z(0), since Z has no
    negative Walsh coefficient. And each set holds a fault that triggers any given check of s, so
    the ratio is also at most the Σ|λ| that this check sees.
    """
    seen = faults.incidence.T @ faults.sums(np.abs(faults.rates))[:, 0]
    ratios = np.ones((len(faults.syndromes), used.shape[1]))
    for check in np.argsort(-seen, kind="stable"):
        if seen[check] < 1:
            ratios[np.ix_(faults.syndromes[:, check], used[check])] = seen[check]
    return ratios
