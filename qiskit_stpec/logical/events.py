"""Sampled terms of an inverse channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Events:
    """Products of faults to insert, each in one randomization.

    The inverse of a term κ(P − I) is a Poisson(|κ|) number of P's. For κ > 0 each carries the sign
    −1, and the average is scaled by e^(2κ). For κ < 0 there is neither sign nor scale.

    Attributes:
        randomizations: Where each event is inserted.
        negative: Whether it carries the sign −1.
        sizes: How many faults it has. Only a first-order term has one.
        faults: The faults of all events, one event after another.
    """

    randomizations: np.ndarray
    negative: np.ndarray
    sizes: np.ndarray
    faults: np.ndarray

    @classmethod
    def scatter(
        cls, faults: np.ndarray, negative: np.ndarray, count: int, rng: np.random.Generator
    ) -> Events:
        """Put each row of ``faults`` in one of ``count`` randomizations."""
        sizes = np.full(len(faults), faults.shape[1])
        return cls(rng.integers(count, size=len(faults)), negative, sizes, faults.ravel())

    @classmethod
    def join(cls, parts: Sequence[Events]) -> Events:
        """Collect events that were drawn for the same randomizations."""
        types = {"randomizations": int, "negative": bool, "sizes": int, "faults": int}
        return cls(
            *(
                np.concatenate([np.zeros(0, dtype), *(getattr(part, name) for part in parts)])
                for name, dtype in types.items()
            )
        )

    @property
    def starts(self) -> np.ndarray:
        """Where each event begins in ``faults``."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def owners(self) -> np.ndarray:
        """The event that each entry of ``faults`` belongs to."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def reduce(self, ufunc: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Combine a value for each fault over each event's faults."""
        return ufunc.reduceat(values[self.faults], self.starts, axis=0)

    def select(self, kept: np.ndarray) -> Events:
        """Keep the marked events."""
        faults = self.faults[np.repeat(kept, self.sizes)]
        return Events(self.randomizations[kept], self.negative[kept], self.sizes[kept], faults)


def draw_poisson(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """List each index a Poisson number of times."""
    return np.repeat(np.arange(len(means)), rng.poisson(means))
