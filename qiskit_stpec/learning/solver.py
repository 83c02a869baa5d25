"""Quadratic problems with a sparse Hessian."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

_MAX_PIVOTS = 200


def factorise(hessian: sparse.csr_array) -> Any:
    """Factorise a positive definite matrix. The result has ``solve``."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(hessian), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def nearest_nonnegative(
    hessian: sparse.csr_array, best: np.ndarray, bounded: np.ndarray
) -> np.ndarray:
    """Minimise (x − best)ᵀH(x − best) with x ≥ 0 on some entries, by block principal pivoting."""
    pull, held = hessian @ best, bounded & (best <= 0)
    scale = np.sqrt(hessian.diagonal())
    fewest, patience = len(pull) + 1, 0
    for _ in range(_MAX_PIVOTS):
        free = np.flatnonzero(~held)
        found = np.zeros(len(pull))
        if len(free):
            found[free] = factorise(hessian[free][:, free]).solve(pull[free])
        # Both are in standard errors.
        gaps = np.where(held, (hessian @ found - pull) / scale, found * scale) * bounded
        wrong = np.flatnonzero(gaps < -1e-4)
        if not len(wrong):
            break
        patience = 0 if len(wrong) < fewest else patience + 1
        fewest = min(fewest, len(wrong))
        # Swapping all at once can cycle, so fewer are swapped while there is no progress.
        held[wrong[np.argsort(gaps[wrong])[: max(1, len(wrong) >> patience)]]] ^= True
    return np.where(bounded, np.maximum(found, 0), found)
