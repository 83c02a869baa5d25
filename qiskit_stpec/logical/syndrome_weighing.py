"""Syndrome weights under the model that the shots are weighed by, and under its deviations."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..noise.model import NoiseModel
from .events import Events
from .groups import Groups
from .syndromes import SHARE, SyndromeFactor, SyndromeStrategy, is_single, odd
from .weighing import Weigher, uncovered


class SyndromeWeigher(Weigher):
    """A weigher with the factor G of ``syndromes``, solved again for this model's rates.

    ``log_moment`` and ``log_excess`` include G. See docs/method.md.
    """

    def __init__(self, groups: Groups, model: NoiseModel, strategy: SyndromeStrategy) -> None:
        super().__init__(groups, model)
        self.strategy = strategy
        # Even outside the cones, a fault that flips a parity is part of the weights.
        if groups.term_faults.marks_of(self.table)[self.lacking].any():
            raise uncovered()
        rates = self.aligned(self.table.rates)
        summed_rates = groups.members @ rates * (groups.drawn > 0)
        tilted = np.divide(
            summed_rates**2, groups.drawn, np.zeros(len(summed_rates)), where=groups.drawn > 0
        )
        marks = np.arange(1 << strategy.parities)
        summed_rates, tilted = (
            np.array([groups.by_term(part * (groups.marks == mark)) for mark in marks])
            for part in (summed_rates, tilted)
        )
        self._factor = SyndromeFactor(summed_rates, tilted, strategy.log_eta(rates).total)

        positive_rates, shares = (
            np.maximum(summed_rates, 0),
            np.where(is_single(marks), SHARE, 1)[:, None],
        )
        least_log_moment = SyndromeFactor(
            summed_rates, positive_rates / shares, self._factor.log_eta
        ).log_moment
        least_log_moment = least_log_moment + ((shares + 1 / shares - 2) * positive_rates).sum(
            axis=0
        )
        self.log_moment = self.log_moment + self._factor.log_moment
        self.log_excess = np.maximum(
            self.log_excess + self._factor.log_moment - least_log_moment, 0
        )

    def characters(self, events: Events, count: int) -> np.ndarray:
        """Return each character's coefficient in G, shaped (characters, randomizations, terms).

        ``events`` holds the corrections of ``count`` randomizations.
        """
        strategy, singles = self.strategy, self._factor.singles
        marks = events.reduce(np.bitwise_xor, strategy.marks)
        events, marks = events.select(marks > 0), marks[marks > 0]
        first_order = events.sizes == 1
        cancelled = events.reduce(np.logical_or, strategy.cones)
        cancelled[first_order] = strategy.wanted[events.faults[events.starts[first_order]]]
        flips = np.zeros((count, cancelled.shape[1]), marks.dtype)
        np.bitwise_xor.at(flips, events.randomizations, cancelled * marks[:, None])
        counts = np.zeros((len(singles), *flips.shape), int)
        for parity_counts, mark in zip(counts, singles, strict=True):
            flips_this_alone = first_order & (marks == mark)
            np.add.at(
                parity_counts,
                events.randomizations[flips_this_alone],
                cancelled[flips_this_alone].astype(int),
            )
        return self._factor.coefficients(counts, flips)

    @cached_property
    def _eta_deviations(self) -> np.ndarray:
        """The deviations of −ln η = 2Σλ, shaped (characters, terms, deviations).

        The sum is over the bystanders that flip the character.
        """
        strategy, bystanders = self.strategy, self.strategy.bystanders
        deviations = self.sources @ self.table.deviations
        return np.array(
            [
                2.0 * bystanders[flipped].T @ deviations[flipped]
                for flipped in odd(1 << strategy.parities)[:, strategy.marks]
            ]
        )

    def eta_slopes(self, folds: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Return what the deviations of η add to the A and T's B of :meth:`slopes`.

        A character's part of a weight goes as 1/η, so it moves by itself times the deviation of −ln
        η. The result is shaped (2 folds, 2, terms, deviations).

        Args:
            folds: The fold of each randomization, 0 or 1, shaped (randomizations,).
            parts: Each character's part of S and T, shaped (characters, randomizations, 2, terms).
        """
        sums = np.array([parts[:, folds == fold].sum(axis=1) for fold in range(2)])
        return np.asarray(np.einsum("fcat,cte->fate", sums, self._eta_deviations))
