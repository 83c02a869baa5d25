"""Signed Paulis as Python integers, for algebra on a few at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .bits import to_ints


class IntPauli(NamedTuple):
    """The operator i^phase X^x Z^z."""

    x: int
    z: int
    phase: int

    def times(self, other: IntPauli, phase: int = 0) -> IntPauli:
        """Return i^phase × self × other."""
        phase += self.phase + other.phase + 2 * (self.z & other.x).bit_count()
        return IntPauli(self.x ^ other.x, self.z ^ other.z, phase % 4)

    def anticommutes(self, other: IntPauli) -> bool:
        """Say whether the two anticommute."""
        return ((self.x & other.z) ^ (self.z & other.x)).bit_count() % 2 == 1


def int_paulis(images: np.ndarray, phases: np.ndarray) -> list[IntPauli]:
    """Convert images of the input frame."""
    xs, zs = map(to_ints, np.split(images, 2, axis=1))
    return [IntPauli(*row) for row in zip(xs, zs, phases.tolist(), strict=True)]
