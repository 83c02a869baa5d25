"""What is assumed of the rates where the data leave them open.

The prior is Gaussian and centred on free means, so it pulls no total toward zero. It keeps the
single rates from scattering at small budgets, which would inflate the weights' variance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .unknowns import Sort, Unknowns

_WIDE, _WIDE_FLIP = 0.1, 10.0
# How far a rate may lie from its block's mean, and that from its sort's, in units of the sort's
# mean. The fit is generous, and the resampling takes what devices show.
_RATE_WIDTH, _BLOCK_WIDTH = 2.0, 1.5
_USUAL_SHARE = 0.45
_LEAST_MEAN = 1e-5
_OUTLIER = 4.5


class Prior(NamedTuple):
    """Rows with unit variance over the rates and some latent means.

    Attributes:
        usual: The size that each row is expected to have on a device.
    """

    rows: sparse.csr_array
    usual: np.ndarray

    def draw(self, gauge: sparse.csc_array, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the rows as a device might have them, but for what would only move the gauge.

        No value depends on the gauge, and no learning would shrink an error in it.
        """
        draws = self.usual[:, None] * rng.standard_normal((len(self.usual), count))
        moves = self.rows[:, : gauge.shape[0]] @ gauge
        return draws - moves @ np.linalg.solve((moves.T @ moves).toarray(), moves.T @ draws)


def wide_prior(unknowns: Unknowns, scale: float = 0) -> Prior:
    """Pull each rate weakly toward zero, conjugate Paulis alike. ``scale`` is their usual size."""
    spam = np.isin(unknowns.sorts, (Sort.READOUT, Sort.PREPARATION))
    widths = np.where(spam, _WIDE_FLIP, _WIDE)
    return Prior(sparse.diags_array(1 / widths, format="csr"), scale / widths)


def sort_means(unknowns: Unknowns, rates: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Average the ``seen`` rates by sort. Further axes of ``rates`` are kept."""
    members = (unknowns.sorts == np.arange(len(Sort))[:, None]) & seen
    return (members / np.maximum(members.sum(axis=1, keepdims=True), 1)) @ rates


def fitted_prior(
    unknowns: Unknowns, rates: np.ndarray, errors: np.ndarray, seen: np.ndarray, usual: np.ndarray
) -> Prior:
    """Scale the prior by a fit under the wide one. A rate that stands out keeps its freedom.

    A sort with no rate ``seen`` is given its ``usual`` size.
    """
    size, sorts, blocks = unknowns.size, unknowns.sorts, unknowns.blocks
    stds = np.sqrt((errors**2).mean(axis=1))
    # One dead coupler must not set the scale for all the others.
    cap = np.quantile(np.abs(rates[seen]), 0.99) + 10 * usual[sorts]
    tame = seen & (np.abs(rates) <= cap) & (stds <= cap)
    blur = np.sqrt((sort_means(unknowns, errors, tame) ** 2).mean(axis=1))
    means = np.abs(sort_means(unknowns, rates, tame)) + np.minimum(blur, usual)
    means = np.where(np.isin(np.arange(len(Sort)), sorts[tame]), means, usual)
    means = np.maximum(means, _LEAST_MEAN)[sorts]

    excess = np.abs(rates) * (np.abs(rates - means) > _OUTLIER * stds) * seen
    widths = np.maximum(_RATE_WIDTH * means, 2 * excess)
    # Only the gates say how preparation and readout share their sum.
    widths[np.isin(sorts, (Sort.READOUT, Sort.PREPARATION))] += 0.01
    index = np.arange(size)
    by_block = sparse.csr_array((_BLOCK_WIDTH * means, (index, blocks)))
    by_sort = sparse.csr_array((np.full(size, _WIDE), (index, sorts)), (size, len(Sort)))
    own = sparse.hstack([sparse.eye_array(size), -by_block, -by_sort]) / widths[:, None]
    latent = by_block.shape[1] + len(Sort)
    rows = sparse.vstack([own, sparse.eye_array(latent, size + latent, k=size)], "csr")
    return Prior(rows, np.r_[np.full(size + by_block.shape[1], _USUAL_SHARE), usual / _WIDE])
