"""Choose the checks that post-select each Pauli term (docs/method.md, "Light cones")."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..spacetime.bits import fixed_generator
from .acceptance import log_no_fault
from .classes import FaultClasses
from .exact import components
from .strategy import Order, Strategy

# Trial prices, in units of a fault's rate, for the harm that its correction does to other terms.
_PRICES = (0, 0.5, 1, 2, 4)


def local_checks(
    faults: FaultClasses, order: Order, cones: np.ndarray, required: np.ndarray
) -> np.ndarray:
    """Return ``used``, shaped (checks, terms), that leaves each term the noise of all checks.

    Through order m, a generator term is a connected cluster of at most m faults. So it is enough to
    use the checks within m − 1 faults of those that the cone triggers. The ``required`` checks, in
    the same shape, are always used.
    """
    touched = faults.sums(np.ones(len(cones)), cones) > 0
    used = faults.triggered(touched) | required
    if order == "exact":
        membership = components(faults).astype(np.float32)
        return membership @ (membership.T @ used) > 0
    if order == 2:
        # Only a fault that could pass for one in the cone needs its other checks.
        for term in range(used.shape[1]):
            visible_keys = _restricted_keys(faults, used[:, term])
            mimics = np.isin(visible_keys, visible_keys[touched[:, term]]) & (visible_keys != 0)
            used[:, term] |= faults.syndromes[mimics].any(axis=0)
        return used
    for _ in range(order - 1):
        used |= faults.triggered(faults.detected(used))
    return used


def _restricted_keys(faults: FaultClasses, used: np.ndarray) -> np.ndarray:
    """Return a hash of each class's syndrome on one term's checks, shaped (classes,).

    ``used`` is shaped (checks,). The hash is zero for a class that those checks miss.
    """
    incidence = faults.incidence
    tags = fixed_generator().integers(1 << 64, size=len(used), dtype=np.uint64) * used
    running = np.r_[np.uint64(0), np.bitwise_xor.accumulate(tags[incidence.indices])]
    return running[incidence.indptr[1:]] ^ running[incidence.indptr[:-1]]


def cheaper_mixture(
    local: Strategy, required: np.ndarray, cost: Callable[[Strategy], float]
) -> Strategy:
    """Return a first-order strategy without the checks that cost a term more than they save.

    In ln Γ, discarding a fault costs −ln(1 − p), and cancelling it costs 4 max(λ, 0) if it is in
    the cone (the paper's Eq. (5)). The result has the least ``cost`` of the greedy trials, and may
    be ``local`` itself. No trial is taken in which a term costs more than in the paper's estimator.
    The ``required`` checks, shaped (checks, terms), are never dropped.
    """
    faults = local.faults
    discard_cost = -faults.sums(log_no_fault(faults.rates))
    cancel_cost = 4 * faults.sums(np.maximum(faults.rates, 0), local.cones)
    magnitudes = faults.sums(np.abs(faults.rates), local.cones)
    ceiling = paper_log_overhead(faults)
    best, tried = local, {local.used.tobytes()}
    for price in _PRICES if local.used.shape[1] > 1 else (0,):
        gains = discard_cost - cancel_cost - price * magnitudes
        for shared in (False, True):
            used = _drop_greedily(faults, local.used, required, gains, shared)
            if used.tobytes() in tried:
                continue
            tried.add(used.tobytes())
            trial = replace(local, used=used)
            cheaper = cost(trial) < cost(best)
            if cheaper and (trial.log_overhead <= ceiling + 1e-12).all():
                best = trial
    return best


def paper_log_overhead(faults: FaultClasses) -> float:
    """Return ln Γ of the paper's estimator: first order, all checks, all faults.

    This is its Eq. (5) with α at first order: 4Σ max(λ, 0) over the undetected faults, less Σ ln(1
    − p) over the detected ones.
    """
    undetected = faults.classes == 0
    cancel_cost = 4 * np.maximum(faults.rates[undetected], 0).sum()
    return float(cancel_cost - log_no_fault(faults.rates[~undetected]).sum())


def _drop_greedily(
    faults: FaultClasses, start: np.ndarray, required: np.ndarray, gains: np.ndarray, shared: bool
) -> np.ndarray:
    """Return ``start`` after dropping each term's worst check until none is worth dropping.

    ``gains``, shaped (classes, terms), is what a term saves in ln Γ once none of its checks sees a
    class. With ``shared``, that gain is divided among the checks that still see it, which finds
    checks that only pay when they are dropped together.
    """
    used = start.copy()
    active = np.flatnonzero(used.any(axis=0))
    while len(active):
        num_watching = faults.incidence @ used[:, active]
        share = 1 / np.maximum(num_watching, 1) if shared else num_watching == 1
        scores = faults.incidence.T @ (gains[:, active] * share)
        scores[~used[:, active] | required[:, active]] = 0
        worth_dropping = scores.max(axis=0) > 0
        active = active[worth_dropping]
        used[scores.argmax(axis=0)[worth_dropping], active] = False
    return used
