"""Sums and products that can be added, and whose size does not grow with the shots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_ROWS_AT_ONCE = 1 << 13


@dataclass(frozen=True, eq=False)
class Moments:
    """The moments of a block of numbers, shaped (kinds, terms), that each randomization has.

    The products are kept as the blocks themselves or as their Gram matrix, whichever is smaller.
    """

    count: int
    total: np.ndarray
    rows: np.ndarray
    gram: np.ndarray | None

    @classmethod
    def of(cls, blocks: np.ndarray) -> Moments:
        """Start from some randomizations."""
        total = blocks.sum(axis=0, dtype=float)
        return cls(len(blocks), total, blocks.reshape(len(blocks), total.size), None)._compressed()

    def _compressed(self) -> Moments:
        if len(self.rows) <= 2 * self.rows.shape[1]:
            return self
        gram = 0 if self.gram is None else self.gram
        for start in range(0, len(self.rows), _ROWS_AT_ONCE):
            block = self.rows[start : start + _ROWS_AT_ONCE].astype(float, copy=False)
            gram = gram + block.T @ block
        return Moments(self.count, self.total, self.rows[:0].copy(), np.asarray(gram))

    def __add__(self, other: Moments) -> Moments:
        grams = [gram for gram in (self.gram, other.gram) if gram is not None]
        gram = np.sum(grams, axis=0) if grams else None
        rows = np.concatenate([self.rows, other.rows])
        return Moments(self.count + other.count, self.total + other.total, rows, gram)._compressed()

    def __mul__(self, factor: float) -> Moments:
        gram = None if self.gram is None else factor**2 * self.gram
        return Moments(self.count, factor * self.total, factor * self.rows, gram)

    def own_products(self) -> np.ndarray:
        """Return the sums of products within each term, shaped (kinds, kinds, terms)."""
        blocks = self.rows.reshape(len(self.rows), *self.total.shape)
        found = np.einsum("rat,rbt->abt", blocks, blocks, dtype=float)
        if self.gram is not None:
            found += np.einsum("atbt->abt", self.gram.reshape(2 * self.total.shape))
        return found

    def products(self, mixing: np.ndarray, weights: np.ndarray, every: bool = False) -> np.ndarray:
        """Mix each term's kinds, and sum the squares of each row of ``weights`` over the terms.

        With ``every``, this returns the products of all pairs of those rows.
        """
        blocks = self.rows.reshape(len(self.rows), *self.total.shape)
        sums = weights @ np.einsum("rat,at->tr", blocks, mixing)
        found = sums @ sums.T if every else (sums**2).sum(axis=1)
        if self.gram is None:
            return found
        half = np.einsum("at,atbu->tbu", mixing, self.gram.reshape(2 * self.total.shape))
        left = weights @ np.einsum("tbu,bu->tu", half, mixing)
        return found + (left @ weights.T if every else (left * weights).sum(axis=1))
