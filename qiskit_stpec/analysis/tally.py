"""Reduce shots to statistics that can be added, and whose size does not grow with the shots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..execution.experiment import Outcomes, count
from ..logical.strategy import Weights
from ..planning.setting import Setting
from ..spacetime.bits import group_rows, pack, unpack
from ..spacetime.circuit import LayeredCircuit

_ROWS_AT_ONCE = 1 << 14


@dataclass(frozen=True, eq=False)
class Moments:
    """The sums and products of a row of integers for each randomization.

    The products are kept as the rows themselves or as their Gram matrix, whichever is smaller.
    """

    count: int
    total: np.ndarray
    rows: np.ndarray
    gram: np.ndarray | None

    @classmethod
    def of(cls, rows: np.ndarray) -> Moments:
        """Start from some rows."""
        return cls(len(rows), rows.sum(axis=0, dtype=float), rows, None)._compressed()

    def _compressed(self) -> Moments:
        if len(self.rows) <= 2 * self.rows.shape[1]:
            return self
        gram = 0 if self.gram is None else self.gram
        for start in range(0, len(self.rows), _ROWS_AT_ONCE):
            block = self.rows[start : start + _ROWS_AT_ONCE].astype(float)
            gram = gram + block.T @ block
        return Moments(self.count, self.total, self.rows[:0].copy(), np.asarray(gram))

    def __add__(self, other: Moments) -> Moments:
        grams = [gram for gram in (self.gram, other.gram) if gram is not None]
        gram = np.sum(grams, axis=0) if grams else None
        rows = np.concatenate([self.rows, other.rows])
        return Moments(self.count + other.count, self.total + other.total, rows, gram)._compressed()

    def variance(self, weights: sparse.csr_array) -> np.ndarray:
        """Estimate the variance of the weighted totals, for weights that make each total zero."""
        squares = ((weights @ self.rows.T) ** 2).sum(axis=1)
        if self.gram is not None:
            squares = squares + weights.multiply(weights @ self.gram).sum(axis=1)
        return np.maximum(squares, 0) * self.count / max(self.count - 1, 1)


@dataclass(frozen=True, eq=False)
class Tally:
    """The statistics of one experiment.

    Attributes:
        terms: For each term its signed sum S of kept shots, and then for each their number N.
        checks: The shots that pass the leakage filter; of those, the ones that pass all checks;
            the ones that fire each check; and last the ones that pass all checks, unfiltered.
        survivors: The randomizations in which each term kept a shot.
        negatives: The randomizations with the sign −1 for each term.
        usable: The randomizations that each term did not have to discard.
    """

    terms: Moments
    checks: Moments
    survivors: np.ndarray
    negatives: np.ndarray
    usable: np.ndarray

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def means(self) -> np.ndarray:
        """Return ΣS/ΣN for each term: the average is normalised only after pooling."""
        sums, numbers = np.split(self.terms.total, 2)
        return np.divide(sums, numbers, np.full(len(sums), np.nan), where=numbers > 0)

    def variance(self, weights: sparse.csr_array) -> np.ndarray:
        """Apply the paper's ratio formula to each weighted sum of the terms' means."""
        numbers = np.maximum(np.split(self.terms.total, 2)[1], 1)
        means = np.nan_to_num(self.means())
        linear = sparse.hstack([weights * (1 / numbers), weights * (-means / numbers)], "csr")
        return self.terms.variance(linear)


def _tally(
    outcomes: Outcomes,
    supports: np.ndarray,
    fired: np.ndarray,
    used: np.ndarray,
    negative: np.ndarray,
    usable: np.ndarray,
) -> Tally:
    valid, size = outcomes.valid, len(supports)
    columns = np.empty((2 * size, len(valid)), np.int32)
    first, labels = group_rows(pack(used.T))
    for label, term in enumerate(first):
        passing = valid & ~np.bitwise_or.reduce(fired[used[:, term]], axis=0)
        kept = count(passing)
        for member in np.flatnonzero(labels == label):
            columns[member] = kept - 2 * count(outcomes.parity(supports[member]) & passing)
            columns[size + member] = kept
    columns[:size] *= (1 - 2 * negative.view(np.int8)) * usable
    columns[size:] *= usable

    quiet = ~np.bitwise_or.reduce(fired, axis=0)
    exists = np.packbits(np.ones(outcomes.shots, bool), bitorder="little")
    checks = np.vstack(
        [count(valid), count(quiet & valid), count(fired & valid), count(quiet & exists)]
    )
    return Tally(
        Moments.of(columns.T),
        Moments.of(checks.T),
        np.count_nonzero(columns[size:], axis=1),
        np.count_nonzero(negative & usable, axis=1),
        np.count_nonzero(usable, axis=1),
    )


def tally_setting(
    outcomes: Outcomes,
    circuit: LayeredCircuit,
    setting: Setting,
    terms: np.ndarray,
    weights: Weights,
) -> Tally:
    """Reduce the shots of a setting, whose terms' letters are ``terms``."""
    offsets = unpack(weights.offsets, len(setting.checks)).T
    fired = np.empty((len(setting.checks), *outcomes.valid.shape), np.uint8)
    for index, check in enumerate(setting.checks):
        expected = (offsets[index] ^ bool(check.value)) * np.uint8(255)
        fired[index] = outcomes.parity(check.records(circuit)) ^ expected[:, None]
    supports = np.zeros((len(terms), len(outcomes.bits)), bool)
    supports[:, : circuit.width] = terms > 0
    negative, blocked = (unpack(bits, len(terms)).T for bits in (weights.negative, weights.blocked))
    return _tally(outcomes, supports, fired, setting.used, negative, ~blocked)


def tally_calibration(outcomes: Outcomes, supports: np.ndarray) -> Tally:
    """Reduce TREX's shots, for the wires on which each term is corrected."""
    none = np.zeros((len(supports), len(outcomes.valid)), bool)
    return _tally(outcomes, supports, outcomes.bits[:0], none.T[:0], none, ~none)
