"""The probability that no check fires, from the paper's Appendices B.4 and B.5."""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from ..spacetime.bits import fixed_generator, group_rows, pack
from .classes import FaultClasses

_MAX_WIDTH = 22
_MAX_WORK = 1 << 30
_ENTRIES_AT_ONCE = 1 << 21
_HASHED_CHECKS = 14


def log_no_fault(rates: np.ndarray) -> np.ndarray:
    """Return ln(1 − p) for each rate."""
    return np.logaddexp(0, -2 * rates) - np.log(2)


def first_order_log_acceptance(
    faults: FaultClasses, used: np.ndarray, rates: np.ndarray, among: np.ndarray | None = None
) -> np.ndarray:
    """Return ln ∏(1 − p) over the detected faults, for each column of used checks."""
    return (faults.sums(log_no_fault(rates), among) * faults.detected(used)).sum(axis=0)


def log_acceptance(
    faults: FaultClasses, used: np.ndarray, rates: np.ndarray, among: np.ndarray | None = None
) -> np.ndarray | None:
    """Return ln α to all orders, or ``None`` if the syndrome graph is too wide for that.

    ``among`` marks the faults that can occur, for each column of used checks.
    """
    walsh = _walsh_sum(faults)
    if among is None:
        first, inverse = group_rows(pack(used.T))
        if not walsh.affordable(len(first)):
            return None
        return walsh.log_mean(faults.sums(rates), used[:, first])[inverse]
    if not walsh.affordable(used.shape[1]):
        return None
    return walsh.log_mean(faults.sums(rates, among), used)


def log_z(
    faults: FaultClasses, used: np.ndarray, rates: np.ndarray, among: np.ndarray | None = None
) -> np.ndarray | None:
    """Return ln z_d, the weight Σ ∏ tanh λ of the detected faults' zero-syndrome sets."""
    full = log_acceptance(faults, used, rates, among)
    return None if full is None else full - first_order_log_acceptance(faults, used, rates, among)


def log_z_above(
    faults: FaultClasses, used: np.ndarray, rates: np.ndarray, outside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For rates ≥ 0, return ln z_d with all faults and with only those marked ``outside``.

    On a graph that is too wide, the checks are replaced by a few random parities of them. More
    sets of faults then pass, so both weights and their difference can only grow.
    """
    part = log_z(faults, used, rates, outside)
    whole = None if part is None else log_z(faults, used, rates)
    if part is not None and whole is not None:
        return whole, part
    mixing = fixed_generator().integers(2, size=(len(used), _HASHED_CHECKS))
    everything, rest = faults.sums(rates), faults.sums(rates, outside)
    logs = np.empty((2, used.shape[1]))
    for column, mask in enumerate(used.T):
        walsh = _WalshSum(faults.incidence @ (mixing * mask[:, None]) % 2 > 0)
        sums = np.c_[everything, rest[:, column]]
        logs[:, column] = walsh.log_mean(sums, np.ones((_HASHED_CHECKS, 2), bool))
    return (
        logs[0] - first_order_log_acceptance(faults, used, rates),
        logs[1] - first_order_log_acceptance(faults, used, rates, outside),
    )


# A strategy's cost and bounds need several sums over the same classes, and ordering the checks
# of 49 qubits takes 2 ms each time. An entry dies with its classes.
_WALSH_SUMS: WeakKeyDictionary[FaultClasses, _WalshSum] = WeakKeyDictionary()


def _walsh_sum(faults: FaultClasses) -> _WalshSum:
    if faults not in _WALSH_SUMS:
        _WALSH_SUMS[faults] = _WalshSum(faults.syndromes)
    return _WALSH_SUMS[faults]


@dataclass
class _Bucket:
    """The classes whose first check to be summed out is ``scope[0]``."""

    scope: list[int]
    classes: list[int] = field(default_factory=list)
    indices: list[int] = field(default_factory=list)
    own: list[int] = field(default_factory=list)


class _WalshSum:
    """α = E_x exp Σ λ((−1)^(x·s) − 1), contracted one check at a time."""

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
        return 0 <= self._work * max(columns, 1) <= _MAX_WORK

    def log_mean(self, sums: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Return ln α for each column of class rates and used checks."""
        sums = np.broadcast_to(sums, (len(sums), used.shape[1]))
        widest = max((len(bucket.scope) for bucket in self._buckets.values()), default=0)
        step = max(1, _ENTRIES_AT_ONCE >> widest)
        blocks = (slice(i, i + step) for i in range(0, max(used.shape[1], 1), step))
        return np.concatenate([self._contract(sums[:, b], used[:, b]) for b in blocks])

    def _contract(self, sums: np.ndarray, used: np.ndarray) -> np.ndarray:
        columns = used.shape[1]
        total = np.zeros(columns)
        inbox: dict[int, list[tuple[list[int], np.ndarray]]] = {c: [] for c in self._buckets}
        for check, bucket in self._buckets.items():
            exponent = np.zeros((1 << len(bucket.own), columns))
            np.add.at(exponent, bucket.indices, sums[bucket.classes])
            for level in range(len(bucket.own)):
                halves = exponent.reshape(1 << level, 2, len(exponent) >> level + 1, columns)
                low, high = halves[:, 0], halves[:, 1]
                low[:], high[:] = low + high, low - high
            peak = exponent.max(axis=0)
            total += peak - exponent[0]
            table = np.ones((2, *[1] * (len(bucket.scope) - 1), columns))
            for scope, factor in [(bucket.own, np.exp(exponent - peak)), *inbox.pop(check)]:
                shape = [1 + (c in scope) for c in bucket.scope]
                table = table * factor.reshape(*shape, columns)
            # An unused check keeps x = 0.
            message = table[0] + (table[1] - table[0]) * (used[check] / 2)
            scale = np.maximum(message.max(axis=tuple(range(message.ndim - 1))), 1e-300)
            total += np.log(scale)
            if rest := bucket.scope[1:]:
                inbox[rest[0]].append((rest, message / scale))
        return total


def _eliminate(supports: list[list[int]], count: int) -> dict[int, set[int]] | None:
    """Order the checks by least degree, each with its clique; ``None`` if one is too large."""
    neighbours = [{check} for check in range(count)]
    for support in supports:
        for check in support:
            neighbours[check].update(support)
    heap = sorted((len(near), check) for check, near in enumerate(neighbours))
    scopes: dict[int, set[int]] = {}
    while heap:
        size, check = heapq.heappop(heap)
        if check in scopes or size != len(neighbours[check]):
            continue
        if size > _MAX_WIDTH:
            return None
        scopes[check] = neighbours[check]
        for other in scopes[check] - {check}:
            neighbours[other] = (neighbours[other] | scopes[check]) - {check}
            heapq.heappush(heap, (len(neighbours[other]), other))
    return scopes
