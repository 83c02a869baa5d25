"""Syndrome weights under the model that the shots are weighed by, and under its errors."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..noise.model import NoiseModel
from .events import Events
from .syndromes import SHARE, SyndromeFactor, SyndromeStrategy, is_single, odd
from .weighing import Groups, Weigher, uncovered


class SyndromeWeigher(Weigher):
    """Adds the factor G of ``syndromes``. Its series are solved again for this model's rates."""

    def __init__(self, groups: Groups, model: NoiseModel, strategy: SyndromeStrategy) -> None:
        super().__init__(groups, model)
        self.strategy = strategy
        # Even outside the cones, a fault that flips a parity is part of the weights.
        if groups.term_faults.marks_of(self.table)[self.lacking].any():
            raise uncovered()
        rates = self.aligned(self.table.rates)
        sums = groups.members @ rates * (groups.drawn > 0)
        tilted = np.divide(sums**2, groups.drawn, np.zeros(len(sums)), where=groups.drawn > 0)
        marks = np.arange(1 << strategy.parities)
        sums, tilted = (
            np.array([groups.by_term(part * (groups.marks == mark)) for mark in marks])
            for part in (sums, tilted)
        )
        self._factor = SyndromeFactor(sums, tilted, strategy.log_eta(rates)[0])

        sizes, shares = np.maximum(sums, 0), np.where(is_single(marks), SHARE, 1)[:, None]
        least = SyndromeFactor(sums, sizes / shares, self._factor.log_eta).log_moment
        least = least + ((shares + 1 / shares - 2) * sizes).sum(axis=0)
        self.log_moment = self.log_moment + self._factor.log_moment
        self.log_excess = np.maximum(self.log_excess + self._factor.log_moment - least, 0)

    def characters(self, events: Events, count: int) -> np.ndarray:
        """Return the coefficient in G of each character, for each randomization and term."""
        strategy, singles = self.strategy, self._factor.singles
        marks = events.reduce(np.bitwise_xor, strategy.marks)
        events, marks = events.select(marks > 0), marks[marks > 0]
        alone = events.sizes == 1
        cancelled = events.reduce(np.logical_or, strategy.cones)
        cancelled[alone] = strategy.wanted[events.faults[events.starts[alone]]]
        flips = np.zeros((count, cancelled.shape[1]), marks.dtype)
        np.bitwise_xor.at(flips, events.randomizations, cancelled * marks[:, None])
        counts = np.zeros((len(singles), *flips.shape), int)
        for found, mark in zip(counts, singles, strict=True):
            own = alone & (marks == mark)
            np.add.at(found, events.randomizations[own], cancelled[own].astype(int))
        return self._factor.coefficients(counts, flips)

    @cached_property
    def _eta_errors(self) -> np.ndarray:
        """The plausible errors of −ln η, for each character and term."""
        strategy, bystanders = self.strategy, self.strategy.bystanders
        errors = self.sources @ self.table.deviations
        return np.array(
            [
                2.0 * bystanders[flipped].T @ errors[flipped]
                for flipped in odd(1 << strategy.parities)[:, strategy.marks]
            ]
        )

    def eta_slopes(self, folds: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Return what the errors of η add to ``slopes``, from each character's part of S and T."""
        sums = np.array([parts[:, folds == fold].sum(axis=1) for fold in range(2)])
        moved = np.einsum("fcat,cte->fate", sums, self._eta_errors)
        return np.pad(moved, ((0, 0), (0, 1), (0, 0), (0, 0)))
