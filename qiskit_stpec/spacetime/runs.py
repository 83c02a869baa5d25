"""Rewrite a run of one-qubit gates as Pauli rotations followed by one Clifford gate."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import atan2, cos, hypot, pi, sin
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
    ``rz sx rz sx rz``, whose separate gates would seem to break a check.
    """
    return _collect(_steps(gates))


def renormalise(rotations: Iterable[tuple[int, float]], clifford: int) -> NormalRun:
    """Normalise a normal run again after binding, which absorbs its Clifford angles."""
    matrix = np.eye(3)
    for letter, angle in rotations:
        matrix = _rotation(AXIS_CODES.index(letter), angle) @ matrix
    return _collect(_split(CLIFFORDS[clifford] @ matrix))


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
    """Split a Bloch rotation into steps that keep every Pauli that it keeps."""
    kept = np.flatnonzero((np.abs(matrix) < _TOLERANCE).sum(axis=0) == 2)
    if len(kept) > 1:
        yield np.rint(matrix).astype(int)
    elif len(kept) == 1:
        axis = int(kept[0])
        clifford = CLIFFORDS[(CLIFFORDS[:, :, axis] @ matrix[:, axis] > 0.5).argmax()]
        rest = clifford.T @ matrix
        first, second = (axis + 1) % 3, (axis + 2) % 3
        yield axis, atan2(rest[second, first], rest[first, first])
        yield clifford
    else:
        first_turn = _rotation(2, atan2(matrix[2, 1], -matrix[2, 0]))
        tilt = _rotation(1, atan2(hypot(matrix[2, 0], matrix[2, 1]), matrix[2, 2]))
        rest = matrix @ first_turn.T @ tilt.T
        for turn in (first_turn, tilt, _rotation(2, atan2(rest[1, 0], rest[0, 0]))):
            yield from _split(turn)


def _rotation(axis: int, angle: float) -> np.ndarray:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[first, first] = matrix[second, second] = cos(angle)
    matrix[second, first] = sin(angle)
    matrix[first, second] = -sin(angle)
    return matrix
