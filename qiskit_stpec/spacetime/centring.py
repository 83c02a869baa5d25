"""Move whole quarter turns from a circuit's rotations into its Cliffords, once it has angles."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ParameterExpression

from .circuit import LayeredCircuit
from .frame import Frame, build_frame
from .runs import shift_run


class Centred(NamedTuple):
    """A circuit around the Clifford circuit that is nearest to its points. Its sites are the same.

    Attributes:
        frame: The frame of that Clifford circuit. The angles of ``frame.circuit`` are not used.
        angles: What is left of each rotation, in radians, shaped (points, rotations).
    """

    frame: Frame
    angles: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """Each rotation's greatest distance from a multiple of π over the points, up to π/2."""
        return _distance(self.angles).max(axis=0, initial=0)


def centre(frame: Frame, angles: np.ndarray) -> Centred:
    """Return a circuit with the least rotations that serve ``angles``, shaped (points, rotations).

    A half turn is a Pauli, which changes signs in the frame and nothing else. So each rotation
    gives up a quarter turn or none, whichever leaves its farthest point nearer to a half turn.
    """
    as_given, shifted = (_distance(a).max(axis=0, initial=0) for a in (angles, angles - np.pi / 2))
    quarters = (shifted < as_given - 1e-9).astype(int)
    if not quarters.any():
        return Centred(frame, angles)
    circuit, shift = frame.circuit, cache(shift_run)
    cliffords, rotations = circuit.cliffords.copy(), circuit.rotations.copy()
    signs = np.ones(len(rotations))
    letters, counts = rotations[:, 2].tolist(), quarters.tolist()
    for place, run in circuit.runs().items():
        span = slice(run[0], run[-1] + 1)
        if any(counts[span]):
            given = tuple(letters[span]), tuple(counts[span]), int(cliffords[place])
            turns, cliffords[place] = shift(*given)
            rotations[span, 2], signs[span] = zip(*turns, strict=True)
    moved = build_frame(replace(circuit, cliffords=cliffords, rotations=rotations))
    return Centred(moved, signs * (angles - quarters * np.pi / 2))


def unknown_angles(circuit: LayeredCircuit) -> np.ndarray:
    """Return two points, shaped (2, rotations), whose envelope covers any values of the parameters.

    An unbound angle is 0 at one and π/2 at the other, so no Clifford is near both.
    """
    ends = [
        (0, np.pi / 2) if isinstance(angle, ParameterExpression) else (angle, angle)
        for angle in circuit.angles
    ]
    return np.array(ends, float).reshape(-1, 2).T


def _distance(angles: np.ndarray) -> np.ndarray:
    return np.abs(angles - np.pi * np.rint(angles / np.pi))
