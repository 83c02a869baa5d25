"""Faults sorted into classes of equal syndrome, as in the paper's Appendix B.1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..spacetime.bits import fixed_generator, group_rows, multiply, pack, unpack
from ..spacetime.checks import Parity, check_images
from ..spacetime.faults import FaultTable
from ..spacetime.frame import Frame

_COLUMNS_AT_ONCE = 256
# Up to this many classes are summed faster one by one than by a sparse matrix.
_FEW_CLASSES = 8


@dataclass(frozen=True, eq=False)
class FaultClasses:
    """Faults in order of their class. Class 0 holds the undetected ones, and may be empty.

    Attributes:
        rows: The row of the fault table that stands for each fault, shaped (faults,).
        rates: Each fault's λ, shaped (faults,).
        classes: Each fault's class, ascending, shaped (faults,).
        syndromes: Whether each class triggers each check, shaped (classes, checks).
        fault_of_row: The fault that each row of the table is part of, or −1 if it is trivial,
            shaped (rows,).
    """

    rows: np.ndarray
    rates: np.ndarray
    classes: np.ndarray
    syndromes: np.ndarray
    fault_of_row: np.ndarray

    @cached_property
    def starts(self) -> np.ndarray:
        """The index of each class's first fault, then the number of faults: (classes + 1,)."""
        return np.searchsorted(self.classes, np.arange(len(self.syndromes) + 1))

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """``syndromes`` as a sparse matrix of zeros and ones, shaped (classes, checks)."""
        return sparse.csr_array(self.syndromes, dtype=float)

    @cached_property
    def keys(self) -> np.ndarray:
        """A 64-bit hash of each syndrome, shaped (classes,). XOR of syndromes is XOR of keys."""
        shape = self.syndromes.shape[1], 1
        tags = fixed_generator().integers(1 << 64, size=shape, dtype=np.uint64)
        return multiply(pack(self.syndromes), tags)[:, 0]

    def sums(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return Σ value × weight over each class's faults, shaped (classes, columns).

        Args:
            values: Shaped (faults,).
            weights: Shaped (faults, columns). The default is one column of ones.
        """
        if weights is None:
            return np.bincount(self.classes, values, len(self.syndromes))[:, None]
        if len(self.syndromes) <= _FEW_CLASSES and weights.shape[1] <= _COLUMNS_AT_ONCE:
            parts = map(slice, self.starts[:-1], self.starts[1:])
            return np.array([np.einsum("f,ft->t", values[part], weights[part]) for part in parts])
        shape = len(self.syndromes), len(values)
        matrix = sparse.csr_array((values, np.arange(len(values)), self.starts), shape=shape)
        blocks = range(0, max(weights.shape[1], 1), _COLUMNS_AT_ONCE)
        return np.hstack([matrix @ weights[:, i : i + _COLUMNS_AT_ONCE] for i in blocks])

    def detected(self, used: np.ndarray) -> np.ndarray:
        """Return whether each class triggers a check that each term uses: (classes, terms)."""
        if not used.any():
            return np.zeros((len(self.syndromes), used.shape[1]), bool)
        return self.incidence @ used > 0

    def triggered(self, chosen: np.ndarray) -> np.ndarray:
        """Return whether any chosen class triggers each check, shaped (checks, terms).

        ``chosen`` is Boolean, and shaped (classes, terms).
        """
        return self.incidence.T @ chosen > 0

    def gather_cones(self, cones: np.ndarray) -> np.ndarray:
        """Return the faults' packed cones, (faults, words), from the table's, (rows, words).

        The rows of a merged fault act alike, so it is outside a cone if any of them is.
        """
        order = np.argsort(self.fault_of_row, kind="stable")
        starts = np.searchsorted(self.fault_of_row[order], np.arange(len(self.rows)))
        return np.bitwise_and.reduceat(cones[order], starts, axis=0)

    def draw_members(self, classes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a fault from each given class, drawn in proportion to |λ|, in the same shape."""
        low, high = self.starts[classes], self.starts[classes + 1]
        edges = self._cumulative_rates
        points = edges[low] + rng.random(classes.shape) * (edges[high] - edges[low])
        return np.clip(np.searchsorted(edges, points, side="right") - 1, low, high - 1)

    @cached_property
    def _cumulative_rates(self) -> np.ndarray:
        """Σ|λ| over the faults before each fault, and then over all, shaped (faults + 1,)."""
        return np.r_[0, np.cumsum(np.abs(self.rates))]


def syndromes_of(frame: Frame, table: FaultTable, checks: Sequence[Parity]) -> np.ndarray:
    """Return each row's syndrome, packed with a bit for each check, shaped (rows, words).

    A bit is set if the fault anticommutes with the check, carried back to it (Appendix B.1).
    """
    return table.combine(frame.crossings(check_images(frame, checks)))


def classify(
    frame: Frame, table: FaultTable, checks: Sequence[Parity], merge: bool = False
) -> FaultClasses:
    """Return a table's faults, sorted by their syndromes on ``checks``.

    With ``merge``, faults that act alike become one whose rate is their sum, and faults that act
    trivially are dropped. That is exact. It removes the pairs whose product is trivial, and lets
    negative rates offset positive ones.
    """
    rows = merged_of_row = np.arange(len(table))
    rates, trivial = table.rates, np.zeros(len(table), bool)
    if merge:
        effects = table.combine(frame.effects)
        _, rows, merged_of_row = np.unique(effects, return_index=True, return_inverse=True)
        rates, trivial = np.bincount(merged_of_row, rates, len(rows)), effects[rows] == 0
    packed = syndromes_of(frame, table, checks)[rows]
    # A leading zero row makes class 0 the undetected class, even when it has no fault.
    padded = np.r_[np.zeros((1, packed.shape[1]), np.uint64), packed]
    representatives, classes = group_rows(padded)
    order = np.lexsort((rows, classes[1:]))
    order = order[~trivial[order]]
    fault_of_merged = np.full(len(rows), -1)
    fault_of_merged[order] = np.arange(len(order))
    syndromes = unpack(padded[representatives], len(checks))
    return FaultClasses(
        rows[order], rates[order], classes[1:][order], syndromes, fault_of_merged[merged_of_row]
    )
