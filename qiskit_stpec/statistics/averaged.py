"""The tally of one basis over a whole sweep, for a PUB whose values are means over its points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from .tally import Tally

# A point with fewer randomizations has seen too few corrections to find its own control variates.
_OWN_CONTROLS = 40


@dataclass(frozen=True, eq=False)
class AveragedTally(Tally):
    """Each point's mean counts equally, and the variance is that within the points.

    A point may have as few as two randomizations. So the allowances for rare events come from
    all the points together, and so do the control variates of such a point.

    Attributes:
        points: The tally of each point that has one.
        size: The number of points in the sweep.
    """

    points: Sequence[Tally] = ()
    size: int = 0

    @classmethod
    def of(cls, points: Sequence[Tally], size: int) -> AveragedTally:
        """Return the tally of a sweep of ``size`` points, from those of the points that ran."""
        whole, copies = reduce(add, points), [replace(each) for each in points]
        for each in copies:
            if each.count < _OWN_CONTROLS:
                vars(each)["controls"] = whole.controls
        # Each point's own mean takes one degree of freedom.
        spent = np.sum([each.survivors > 0 for each in points], axis=0) - 1
        whole = replace(whole, survivors=whole.survivors - np.maximum(spent, 0))
        sums = {each.name: getattr(whole, each.name) for each in fields(Tally)}
        return cls(**sums, points=copies, size=size)

    @cached_property
    def _by_point(self) -> np.ndarray:
        """Each point's means, or NaN where it kept no shot, shaped (points, terms)."""
        return np.array([each.means for each in self.points])

    @cached_property
    def _seen(self) -> np.ndarray:
        """The number of points that kept a shot of each term, or NaN if none did: (terms,)."""
        counts = np.isfinite(self._by_point).sum(axis=0)
        return np.where(counts > 0, counts, np.nan)

    @cached_property
    def means(self) -> np.ndarray:
        """The mean of the points' means, shaped (terms,). It is NaN for a term without a shot."""
        return np.asarray(np.nansum(self._by_point, axis=0) / self._seen)

    def variance(self, weights: np.ndarray, every: bool = False) -> np.ndarray:
        """Return the variance of each weighted sum of the terms' means, shaped (sums,).

        Points that have no shots are missing at random, so those that have some are a sample of
        the sweep, and their scatter counts for the missing share.
        """
        assert not every
        scaled, spread = weights / np.nan_to_num(self._seen, nan=1), np.zeros(len(weights))
        showing = [each for each in self.points if each.count > 1]
        for each in showing:
            effective = max(each.effective_count, 1.5)
            # Unequal weights leave fewer degrees of freedom than the randomizations that there are.
            spread += each.variance(scaled) * (1 - 1 / each.count) / (1 - 1 / effective)
        missing = np.sqrt(np.nan_to_num(1 - self._seen / self.size))
        gaps = np.nan_to_num(self._by_point - self.means) @ (scaled * missing).T
        return spread * len(self.points) / max(len(showing), 1) + (gaps**2).sum(axis=0)
