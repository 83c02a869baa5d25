"""Choose the checks that post-select each Pauli term."""

from __future__ import annotations

from collections.abc import Callable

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
    """Mark the checks with which a term's logical noise is the same as with all checks.

    Through order m, a term of the generator is a connected cluster of at most m faults. So it is
    enough to use the checks within m − 1 faults of those that the cone triggers.
    """
    touched = faults.sums(np.ones(len(cones)), cones) > 0
    used = faults.triggered(touched) | required
    if order == "exact":
        parts = components(faults).astype(np.float32)
        return parts @ (parts.T @ used) > 0
    if order == 2:
        # Only a fault that could pass for one in the cone needs its other checks.
        for term in range(used.shape[1]):
            seen = _restricted_keys(faults, used[:, term])
            mimics = np.isin(seen, seen[touched[:, term]]) & (seen != 0)
            used[:, term] |= faults.syndromes[mimics].any(axis=0)
        return used
    for _ in range(order - 1):
        used |= faults.triggered(faults.detected(used))
    return used


def _restricted_keys(faults: FaultClasses, used: np.ndarray) -> np.ndarray:
    incidence = faults.incidence
    tags = fixed_generator().integers(1 << 64, size=len(used), dtype=np.uint64) * used
    running = np.r_[np.uint64(0), np.bitwise_xor.accumulate(tags[incidence.indices])]
    return running[incidence.indptr[1:]] ^ running[incidence.indptr[:-1]]


def cheaper_mixture(
    local: Strategy, required: np.ndarray, cost: Callable[[Strategy], float]
) -> Strategy:
    """Drop, at first order, the checks that cost a term more than cancelling their faults would.

    The result has the least ``cost`` that was found, and no term in it costs more than it
    does in the paper's estimator.
    """
    faults = local.faults
    saving = -faults.sums(log_no_fault(faults.rates))
    cancelling = 4 * faults.sums(np.maximum(faults.rates, 0), local.cones)
    sizes = faults.sums(np.abs(faults.rates), local.cones)
    ceiling = paper_log_overhead(faults)
    best, tried = local, {local.used.tobytes()}
    for price in _PRICES if local.used.shape[1] > 1 else (0,):
        gains = saving - cancelling - price * sizes
        for shared in (False, True):
            used = _drop_greedily(faults, local.used, required, gains, shared)
            if used.tobytes() in tried:
                continue
            tried.add(used.tobytes())
            trial = Strategy(faults, 1, local.cones, used, True)
            cheaper = cost(trial) < cost(best)
            if cheaper and (trial.log_overhead <= ceiling + 1e-12).all():
                best = trial
    return best


def paper_log_overhead(faults: FaultClasses) -> float:
    """Return ln Γ of the paper's estimator: first order, all checks, all faults."""
    undetected = faults.classes == 0
    cancelling = 4 * np.maximum(faults.rates[undetected], 0).sum()
    return float(cancelling - log_no_fault(faults.rates[~undetected]).sum())


def _drop_greedily(
    faults: FaultClasses, start: np.ndarray, required: np.ndarray, gains: np.ndarray, shared: bool
) -> np.ndarray:
    """Drop each term's worst check until none is worth dropping.

    With ``shared``, a class's gain is divided among the checks that still see it. That finds
    checks which only pay when they are dropped together.
    """
    used = start.copy()
    active = np.flatnonzero(used.any(axis=0))
    while len(active):
        watching = faults.incidence @ used[:, active]
        share = 1 / np.maximum(watching, 1) if shared else watching == 1
        scores = faults.incidence.T @ (gains[:, active] * share)
        scores[~used[:, active] | required[:, active]] = 0
        worth = scores.max(axis=0) > 0
        active = active[worth]
        used[scores.argmax(axis=0)[worth], active] = False
    return used
