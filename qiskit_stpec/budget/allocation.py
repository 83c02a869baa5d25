"""Find the cheapest counts n for which every value's variance, Σ V/n, meets its target."""

from __future__ import annotations

import numpy as np
from scipy import sparse

# Stands in for a count of zero, so that a unit that has had nothing leaves a huge variance.
_NONE = 1e-30
# The allocation is feasible after any number of steps, and near the cheapest after this many.
_STEPS = 60


def total_variances(variances: sparse.csr_array, counts: np.ndarray) -> np.ndarray:
    """Return Σ V/n, shaped (values,), from V shaped (values, units) and n shaped (units,)."""
    return np.asarray(variances @ (1 / np.maximum(counts, _NONE)))


def allocate(
    loads: sparse.csr_array, costs: np.ndarray, least: np.ndarray, most: np.ndarray | float = np.inf
) -> np.ndarray:
    """Return counts n of about the lowest cost for which Σ load/n ≤ 1 in each row: (units,).

    For one value, n_j goes as √(V_j/c_j), with c_j the unit's cost. This is Neyman's allocation.
    For several values, V_j is their sum with a price for each, which rises while that value misses
    its target.

    Args:
        loads: Each V over its value's target, shaped (values, units).
        costs: The cost of one count of each unit, shaped (units,).
        least: The lowest n of each unit.
        most: The highest. It is passed only if the targets cannot be met below it.
    """
    transposed = loads.T.tocsr()
    prices = (loads.sqrt() @ np.sqrt(costs)) ** 2
    counts, misses = least, np.zeros(loads.shape[0])
    for _ in range(_STEPS):
        before, counts = counts, np.clip(np.sqrt(transposed @ prices / costs), least, most)
        misses = total_variances(loads, counts)
        if misses.max(initial=0) < 1.001 and np.allclose(counts, before, rtol=1e-3):
            break
        # A lone value would be met by the square. Values share units, so the step is damped.
        prices *= np.clip(misses, 0.1, 10) ** 1.5
    shortfall = np.ones(len(counts))
    np.maximum.at(shortfall, loads.indices, np.repeat(misses, np.diff(loads.indptr)))
    return np.asarray(counts * shortfall)
