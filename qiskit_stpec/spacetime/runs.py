"""Rewrite a run of one-qubit gates as Pauli rotations followed by one Clifford gate."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from math import atan2, cos, floor, hypot, pi, remainder, sin
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit import CircuitInstruction, ParameterExpression

from ..errors import EDPECError
from .gates import AXIS_CODES, CLIFFORDS, PAULI_MATRICES, bloch_rotation, clifford_index

Angle: TypeAlias = float | ParameterExpression
NormalRun = tuple[list[tuple[int, Angle]], int]
# Far above the rounding of merged gates, and far below any angle that a device resolves.
_TOLERANCE = 1e-9
_ROTATION_AXES = {"rx": 0, "ry": 1, "rz": 2, "p": 2, "u1": 2}


def normalise_run(gates: Iterable[CircuitInstruction]) -> NormalRun:
    """Return rotations (letter, angle) and a Clifford's index that, in this order, equal a run.

    Bound gates are multiplied out first. That recovers the single rotation behind a merged
    ``rz sx rz sx rz``, whose separate gates would seem to break a check. They are read around the
    nearest Clifford, so no bound angle exceeds π/4.
    """
    return _collect(_steps(gates))


def renormalise(rotations: Iterable[tuple[int, float]], clifford: int) -> NormalRun:
    """Normalise a normal run again after binding, which absorbs its Clifford angles."""
    matrix = np.eye(3)
    for letter, angle in rotations:
        matrix = _rotation(AXIS_CODES.index(letter), angle) @ matrix
    return _collect(_split(CLIFFORDS[clifford] @ matrix))


def shift_run(letters: Sequence[int], quarters: Sequence[int], clifford: int) -> NormalRun:
    """Return a run once some quarter turns of each rotation have moved into its Clifford.

    In place of its angle, each rotation has the sign that the rest of that angle takes.
    """
    steps: list[Any] = []
    for letter, count in zip(letters, quarters, strict=True):
        axis = AXIS_CODES.index(letter)
        steps += [(axis, 1.0), _QUARTERS[axis][count % 4]]
    return _collect([*steps, CLIFFORDS[clifford]])


def turn_matrix(letter: int, angle: float) -> np.ndarray:
    """Return exp(−iθP/2)."""
    return cos(angle / 2) * PAULI_MATRICES[0] - 1j * sin(angle / 2) * PAULI_MATRICES[letter]


def _collect(steps: Iterable[Any]) -> NormalRun:
    rotations: list[tuple[int, Angle]] = []
    clifford = CLIFFORDS[0]
    for step in steps:
        if isinstance(step, np.ndarray):
            clifford = step @ clifford
        else:
            row = clifford[step[0]]
            axis = int(np.abs(row).argmax())
            rotations.append((AXIS_CODES[axis], step[1] if row[axis] > 0 else -step[1]))
    return rotations, clifford_index(clifford)


def _steps(gates: Iterable[CircuitInstruction]) -> Iterator[Any]:
    """Yield Clifford matrices and (axis, angle) rotations in time order."""
    bound = PAULI_MATRICES[0]
    for gate in gates:
        if not gate.is_parameterized():
            bound = gate.matrix @ bound
            continue
        for axis, angle in _as_rotations(gate):
            if isinstance(angle, ParameterExpression) and angle.parameters:
                yield from _split(bloch_rotation(bound))
                yield axis, angle
                bound = PAULI_MATRICES[0]
            else:
                bound = turn_matrix(AXIS_CODES[axis], float(angle)) @ bound
    yield from _split(bloch_rotation(bound))


def _as_rotations(gate: CircuitInstruction) -> list[tuple[int, Angle]]:
    name, params = gate.name, gate.params
    if name in _ROTATION_AXES:
        return [(_ROTATION_AXES[name], params[0])]
    if name in ("u", "u3", "u2"):
        theta, phi, lam = (pi / 2, *params) if name == "u2" else params
        return [(2, lam), (1, theta), (2, phi)]
    if name == "r":
        return [(2, -params[1]), (0, params[0]), (2, params[1])]
    raise EDPECError(
        f"The gate {name!r} has unbound parameters and no definition. Bind its parameters, or "
        "write it with standard gates."
    )


def _split(matrix: np.ndarray) -> Iterator[Any]:
    """Split a Bloch rotation into steps that keep every Pauli that it keeps.

    Each step's rotation is by at most π/4, so a gate near a Clifford has only small angles.
    """
    kept = np.flatnonzero((np.abs(matrix) < _TOLERANCE).sum(axis=0) == 2)
    if len(kept) > 1:
        yield np.rint(matrix).astype(int)
    elif len(kept) == 1:
        axis = int(kept[0])
        clifford = CLIFFORDS[(CLIFFORDS[:, :, axis] @ matrix[:, axis] > 0.5).argmax()]
        rest = clifford.T @ matrix
        first, second = (axis + 1) % 3, (axis + 2) % 3
        angle = atan2(rest[second, first], rest[first, first])
        quarters = _quarter_turns(angle)
        yield axis, angle - quarters * pi / 2
        yield clifford @ _QUARTERS[axis][quarters % 4]
    else:
        rows = matrix.tolist()
        before, after = min(product(range(3), repeat=2), key=lambda ends: _size(rows, *ends))
        # These Cliffords rename the two end axes as Z, which leaves Euler's Z, Y, Z form.
        yield _TO_Z[before]
        for axis, angle in zip((2, 1, 2), _euler_angles(rows, before, after), strict=True):
            yield from _split(_rotation(axis, angle))
        yield _TO_Z[after].T


def _quarter_turns(angle: float) -> int:
    """Return the nearest multiple of π/2. Rounding errors do not decide a tie, as for a T gate."""
    return floor(angle / (pi / 2) + 0.5 - _TOLERANCE)


def _euler_angles(rows: list[list[float]], before: int, after: int) -> list[float]:
    """Return a Bloch rotation's three angles, from about ``before`` to about ``after``."""
    x, y = (before + 1) % 3, (before + 2) % 3
    first = atan2(rows[after][y], -rows[after][x])
    tilt = atan2(hypot(rows[after][x], rows[after][y]), rows[after][before])
    # From the tilt's own axis, which is well defined however small the tilt is.
    u, v = (
        sin(first) * rows[k % 3][x] + cos(first) * rows[k % 3][y] for k in (after + 1, after + 2)
    )
    return [first, tilt, atan2(-u, v)]


def _size(rows: list[list[float]], before: int, after: int) -> tuple[int, float]:
    """Rank an Euler form by its number of rotations, and then by the sum of their angles."""
    angles = [abs(remainder(angle, pi / 2)) for angle in _euler_angles(rows, before, after)]
    return sum(angle > _TOLERANCE for angle in angles), round(sum(angles), 9)


def _rotation(axis: int, angle: float) -> np.ndarray:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[first, first] = matrix[second, second] = cos(angle)
    matrix[second, first] = sin(angle)
    matrix[first, second] = -sin(angle)
    return matrix


_QUARTERS = [[np.rint(_rotation(a, k * pi / 2)).astype(int) for k in range(4)] for a in range(3)]
_TO_Z = [np.roll(np.eye(3, dtype=int), 2 - axis, axis=0) for axis in range(3)]
# For each Clifford, letter and number of quarter turns about it: the Clifford after those turns.
AFTER_TURNS = np.zeros((len(CLIFFORDS), 4, 4), np.uint8)
AFTER_TURNS[:, AXIS_CODES] = [
    [[clifford_index(clifford @ turn) for turn in turns] for turns in _QUARTERS]
    for clifford in CLIFFORDS
]
