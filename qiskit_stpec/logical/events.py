"""Corrections that were sampled from an inverse channel (the paper's Appendix A.3)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Events:
    """Products of faults to insert, each in one randomization.

    The inverse of a generator term κ(P − I) is a Poisson(|κ|) number of P's. For κ > 0 each carries
    the sign −1, and the average is scaled by e^(2κ). For κ < 0 there is neither sign nor scale. See
    docs/method.md, "The estimate".

    Attributes:
        randomizations: The randomization that each event is inserted in, shaped (events,).
        negative: Whether it carries the sign −1, shaped (events,).
        sizes: How many faults it has, shaped (events,). Only a first-order event has one.
        faults: The faults of all events, one event after another, shaped (Σ sizes,).
    """

    randomizations: np.ndarray
    negative: np.ndarray
    sizes: np.ndarray
    faults: np.ndarray

    @classmethod
    def scatter(
        cls, faults: np.ndarray, negative: np.ndarray, count: int, rng: np.random.Generator
    ) -> Events:
        """Return events that each fall in one of ``count`` randomizations, uniformly.

        ``faults`` is shaped (events, faults of an event), and ``negative`` (events,).
        """
        sizes = np.full(len(faults), faults.shape[1])
        return cls(rng.integers(count, size=len(faults)), negative, sizes, faults.ravel())

    @classmethod
    def join(cls, parts: Sequence[Events]) -> Events:
        """Return the events of all parts, which were drawn for the same randomizations."""
        types = {"randomizations": int, "negative": bool, "sizes": int, "faults": int}
        return cls(
            *(
                np.concatenate([np.zeros(0, dtype), *(getattr(part, name) for part in parts)])
                for name, dtype in types.items()
            )
        )

    @property
    def starts(self) -> np.ndarray:
        """Where each event begins in ``faults``, shaped (events,)."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def owners(self) -> np.ndarray:
        """The event that each entry of ``faults`` belongs to, shaped as ``faults``."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def reduce(self, ufunc: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Return ``ufunc`` over each event's faults: (events, …) from values (faults, …)."""
        return ufunc.reduceat(values[self.faults], self.starts, axis=0)

    def select(self, chosen: np.ndarray) -> Events:
        """Return the events for which ``chosen``, shaped (events,), is true."""
        faults = self.faults[np.repeat(chosen, self.sizes)]
        return Events(
            self.randomizations[chosen], self.negative[chosen], self.sizes[chosen], faults
        )


def draw_poisson(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return ascending indices into ``means``, with each i listed Poisson(means[i]) times."""
    return np.repeat(np.arange(len(means)), rng.poisson(means))
