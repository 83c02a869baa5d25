"""Quadratic problems whose Hessian is sparse but for a few dense rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

_MAX_PIVOTS = 200


class Hessian(NamedTuple):
    """The positive definite matrix ``local + wide.T @ wide``.

    A path probe's row joins all the layers. Multiplied out, such rows would fill the factors.

    Attributes:
        local: Shaped (size, size), and positive definite by itself.
        wide: Shaped (rows, size).
    """

    local: sparse.csr_array
    wide: sparse.csr_array

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Return the matrix times a vector."""
        return np.asarray(self.local @ vector + self.wide.T @ (self.wide @ vector))

    def diagonal(self) -> np.ndarray:
        """Return the diagonal, shaped (size,)."""
        return np.asarray(self.local.diagonal() + self.wide.power(2).sum(axis=0))

    def among(self, chosen: np.ndarray) -> Hessian:
        """Return the matrix of the rows and columns with the ``chosen`` indices."""
        return Hessian(self.local[chosen][:, chosen], self.wide[:, chosen])

    def inverse(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that multiplies by the inverse, from Woodbury's identity."""
        options, wide = {"SymmetricMode": True}, self.wide
        local = sparse.csc_array(self.local)
        solve = splu(local, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
        if not wide.shape[0]:
            return solve
        spread = solve(wide.T.toarray())
        inner = linalg.lu_factor(np.eye(wide.shape[0]) + wide @ spread)

        def multiply(pulls: np.ndarray) -> np.ndarray:
            plain = solve(pulls)
            return np.asarray(plain - spread @ linalg.lu_solve(inner, wide @ plain))

        return multiply


def nearest_nonnegative(hessian: Hessian, best: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Minimise (x − best)ᵀH(x − best) with x ≥ 0 on some entries, by block principal pivoting."""
    pull, held = hessian.times(best), bounded & (best <= 0)
    scale = np.sqrt(hessian.diagonal())
    fewest, patience = len(pull) + 1, 0
    for _ in range(_MAX_PIVOTS):
        free = np.flatnonzero(~held)
        found = np.zeros(len(pull))
        if len(free):
            found[free] = hessian.among(free).inverse()(pull[free])
        # Both are in standard errors.
        gaps = np.where(held, (hessian.times(found) - pull) / scale, found * scale) * bounded
        wrong = np.flatnonzero(gaps < -1e-4)
        if not len(wrong):
            break
        patience = 0 if len(wrong) < fewest else patience + 1
        fewest = min(fewest, len(wrong))
        # Swapping all at once can cycle, so fewer are swapped while there is no progress.
        held[wrong[np.argsort(gaps[wrong])[: max(1, len(wrong) >> patience)]]] ^= True
    return np.where(bounded, np.maximum(found, 0), found)
