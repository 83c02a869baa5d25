"""Sums and products that can be added, and whose size does not grow with the shots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# Rows are turned into floats this many at a time, which bounds the memory that it takes.
_ROWS_AT_ONCE = 1 << 13
# Rows go into the Gram matrix once there are this many for each of its columns. A row of 4-byte
# integers is half the size of one of that matrix.
_ROWS_PER_COLUMN = 2


@dataclass(frozen=True, eq=False)
class Moments:
    """The first and second moments of a block x, shaped (kinds, terms), of each randomization.

    A *kind* is one of the numbers that a term has, such as the sum of its outcomes. The second
    moments are Σxxᵀ = ``rows.T @ rows + gram``, and are held in whichever form is smaller.

    Attributes:
        count: The number of randomizations.
        total: Σx, shaped (kinds, terms).
        rows: The blocks that are still held one by one, shaped (rows, kinds × terms).
        gram: Σxxᵀ over the others, shaped (kinds × terms, kinds × terms), if there are any.
    """

    count: int
    total: np.ndarray
    rows: np.ndarray
    gram: np.ndarray | None

    @classmethod
    def of(cls, blocks: np.ndarray) -> Moments:
        """Return the moments of ``blocks``, which is shaped (randomizations, kinds, terms)."""
        total = blocks.sum(axis=0, dtype=float)
        return cls(len(blocks), total, blocks.reshape(len(blocks), total.size), None)._compressed()

    def _compressed(self) -> Moments:
        """Return the same moments, with the rows in the Gram matrix if that is smaller."""
        if len(self.rows) <= _ROWS_PER_COLUMN * self.rows.shape[1]:
            return self
        gram = 0 if self.gram is None else self.gram
        for start in range(0, len(self.rows), _ROWS_AT_ONCE):
            rows = self.rows[start : start + _ROWS_AT_ONCE].astype(float, copy=False)
            gram = gram + rows.T @ rows
        return Moments(self.count, self.total, self.rows[:0].copy(), np.asarray(gram))

    def __add__(self, other: Moments) -> Moments:
        """Return the moments of the randomizations of both."""
        grams = [gram for gram in (self.gram, other.gram) if gram is not None]
        gram = np.sum(grams, axis=0) if grams else None
        rows = np.concatenate([self.rows, other.rows])
        return Moments(self.count + other.count, self.total + other.total, rows, gram)._compressed()

    def __mul__(self, factor: float) -> Moments:
        """Return the moments of ``factor`` × x. The count stays."""
        gram = None if self.gram is None else factor**2 * self.gram
        return Moments(self.count, factor * self.total, factor * self.rows, gram)

    def own_products(self) -> np.ndarray:
        """Return Σ x_at x_bt, for kinds a and b of each term t, shaped (kinds, kinds, terms)."""
        blocks = self.rows.reshape(len(self.rows), *self.total.shape)
        products = np.einsum("rat,rbt->abt", blocks, blocks, dtype=float)
        if self.gram is not None:
            products += np.einsum("atbt->abt", self.gram.reshape(2 * self.total.shape))
        return products

    def products(self, mixing: np.ndarray, weights: np.ndarray, every: bool = False) -> np.ndarray:
        """Return Σ y_k² over the randomizations, shaped (sums,), for y_k = Σ_t w_kt Σ_a m_at x_at.

        When y is a ratio's linearised residual, this is the sum in its variance (Appendix C.4).

        Args:
            mixing: m, which combines the kinds of each term, shaped (kinds, terms).
            weights: w, which combines the terms, shaped (sums, terms).
            every: Return Σ y_k y_l for all pairs, shaped (sums, sums).
        """
        blocks = self.rows.reshape(len(self.rows), *self.total.shape)
        sums = weights @ np.einsum("rat,at->tr", blocks, mixing)
        from_rows = sums @ sums.T if every else (sums**2).sum(axis=1)
        if self.gram is None:
            return from_rows
        half_mixed = np.einsum("at,atbu->tbu", mixing, self.gram.reshape(2 * self.total.shape))
        with_terms = weights @ np.einsum("tbu,bu->tu", half_mixed, mixing)
        return from_rows + (with_terms @ weights.T if every else (with_terms * weights).sum(axis=1))
