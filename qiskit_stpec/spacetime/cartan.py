"""Cartan's decomposition of a two-qubit gate, with Paulis kept as Paulis.

U = (A ⊗ B) exp(i(a XX + b YY + c ZZ)) (C ⊗ D). Where coordinates coincide, as they do in an XXZ
bond, C and D are not unique. Qiskit takes any, and a parity that passes through U is then no Pauli
inside it. Here C and D are chosen so that it is one. Qubit 0 is the last factor of each product.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import pi

import numpy as np
from scipy.spatial.transform import Rotation

from .definitions import STANDARD
from .flatten import Operation, flatten, u_gate
from .gates import AXIS_CODES, PAULI_MATRICES, X, Z
from .runs import turn_matrix

# The gates on qubits 0 and 1 that come before, between and after some CX gates from 0 to 1.
Slots = list[tuple[np.ndarray, np.ndarray]]

TOLERANCE = 1e-9
HADAMARD = (PAULI_MATRICES[X] + PAULI_MATRICES[Z]) / 2**0.5
_CX = np.eye(4)[[0, 3, 2, 1]]
_AXES = PAULI_MATRICES[list(AXIS_CODES)]
# Indexed by the Paulis I, X, Y, Z on qubit 0 and on qubit 1.
_SINGLES = np.array([PAULI_MATRICES[0], *_AXES])
_PAULIS = np.array([[np.kron(q, p) for q in _SINGLES] for p in _SINGLES])
_BELL = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1, -1, 0]]) / 2**0.5
_BELL_SIGNS = np.array([np.diag(_BELL @ _PAULIS[k, k] @ _BELL.T).real for k in (1, 2, 3)])


def on_pair(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the matrix of a gate on qubit 0 and one on qubit 1."""
    return (second[:, None, :, None] * first[None, :, None, :]).reshape(4, 4)


def unitary_of(bloch: np.ndarray) -> np.ndarray:
    """Return the gate of determinant 1 that has this Bloch rotation."""
    *vector, scalar = Rotation.from_matrix(bloch).as_quat()
    return scalar * _SINGLES[0] - 1j * np.tensordot(vector, _AXES, 1)


def count_gates(coordinates: np.ndarray) -> int:
    """Count the CX gates that coordinates between −π/4 and π/4 need."""
    small, middle, large = np.sort(np.abs(coordinates))
    if middle > TOLERANCE:
        return 3 if small > TOLERANCE else 2
    return 0 if large < TOLERANCE else 1 if large > pi / 4 - TOLERANCE else 2


def decompose(unitary: np.ndarray) -> Slots | None:
    """Write a gate with the fewest CX gates, or give None if rounding spoils the result."""
    unitary = unitary / np.linalg.det(unitary.astype(complex)) ** 0.25
    # The transpose between YY inverts local gates, so A and B drop out of this product.
    square = _PAULIS[2, 2] @ unitary.T @ _PAULIS[2, 2] @ unitary
    weights = np.einsum("ijab,ba->ij", _PAULIS[1:, 1:], square) / 4
    frames = _principal_axes((weights * np.exp(0.9137j)).real, *_passing_letters(unitary))

    before = on_pair(*map(unitary_of, frames))
    phases = np.angle(np.diag(_BELL @ before @ square @ before.conj().T @ _BELL.T)) / 2
    phases[0] -= phases.sum()
    coordinates = (_BELL_SIGNS @ phases / 4 + pi / 4) % (pi / 2) - pi / 4
    order = np.argsort(np.abs(coordinates))[[1, 0, 2]]
    first, second = (unitary_of(_proper(frame[order])) for frame in frames)
    slots = _canonical(coordinates[order])
    slots[0] = slots[0][0] @ first, slots[0][1] @ second

    found = on_pair(*slots[0])
    for slot in slots[1:]:
        found = on_pair(*slot) @ _CX @ found
    rest = (unitary @ found.conj().T).reshape(2, 2, 2, 2).transpose(1, 3, 0, 2).reshape(4, 4)
    left, sizes, right = np.linalg.svd(rest)
    if sizes[1] > 10 * TOLERANCE:
        return None
    first, second = (2**0.5 * factor.reshape(2, 2) for factor in (left[:, 0], right[0]))
    slots[-1] = first @ slots[-1][0], second @ slots[-1][1]
    return slots


def write_slots(slots: Slots, entangler: Operation) -> list[Operation]:
    """Write a decomposition as gates, with ``entangler``, a CX or a CZ, between its slots."""
    steps = []
    for index, (control, target) in enumerate(slots):
        if entangler.name == "cz":
            target = target @ HADAMARD if index else target
            target = HADAMARD @ target if index + 1 < len(slots) else target
        steps += [entangler] * bool(index)
        steps += map(Operation.of, (u_gate(control), u_gate(target)), entangler.qubits)
    return steps


def write_unitaries(operations: Iterable[Operation]) -> list[Operation]:
    """Write out each two-qubit ``UnitaryGate``. Qiskit's definition would hide its parities."""
    written = []
    for op in operations:
        if op.name != "unitary":
            written.append(op)
            continue
        matrix = (gate := op.instruction.operation).to_matrix()
        slots = decompose(matrix) if np.any(_passing_letters(matrix)) else None
        cx = Operation.of(STANDARD["cx"], 0, 1)
        steps = flatten(gate.definition) if slots is None else write_slots(slots, cx)
        written += [step.moved(op.qubits) for step in steps]
    return written


def _passing_letters(unitary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the axes, on each qubit, of the Paulis that the gate takes to Paulis."""
    images = unitary @ _PAULIS @ unitary.conj().T
    overlaps = np.abs(images.reshape(4, 4, 16) @ _PAULIS.reshape(16, 16).conj().T) / 4
    passing = (overlaps > TOLERANCE).sum(axis=2) == 1
    return passing.any(axis=1)[1:], passing.any(axis=0)[1:]


def _principal_axes(
    weights: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return singular vectors as the rows of two rotations, with the marked axes among them.

    Each marked axis is a singular vector, so its projector only splits equal singular values.
    """
    left, values, right = np.linalg.svd(weights)
    link = left * (values > TOLERANCE / 10) @ right
    marks = np.diag(first * [2.3, 5.9, 9.7]), np.diag(second * [13.1, 29.3, 47.9])
    axes = np.linalg.eigh(left * values @ left.T + marks[0] + link @ marks[1] @ link.T)[1]
    axes = axes[:, np.argsort(np.linalg.norm(link.T @ axes, axis=0))]
    partners = link.T @ axes
    # Those without a partner come first, and the others in the order of their partners.
    others = np.linalg.eigh(partners * [100, 200, 300] @ partners.T + marks[1])[1]
    return _proper(axes.T), _proper(others.T)


def _proper(rows: np.ndarray) -> np.ndarray:
    return rows * np.sign(np.linalg.det(rows))


def _canonical(coordinates: np.ndarray) -> Slots:
    """Write exp(i(a XX + b YY + c ZZ)), with |b| ≤ |a| ≤ |c|, up to local gates after it."""
    a, b, c = coordinates
    one, s = _SINGLES[0], turn_matrix(Z, pi / 2)
    about_x, about_z = turn_matrix(X, -2 * a), turn_matrix(Z, -2 * c)
    count = count_gates(coordinates)
    if count == 3:
        middle = turn_matrix(X, 2 * b) @ s, HADAMARD @ s
        return [(one, s.conj()), middle, (about_x, about_z @ HADAMARD), (one, one)]
    if count == 2:
        return [(one, one), (about_x if abs(a) > TOLERANCE else one, about_z), (one, one)]
    return [(one, HADAMARD), (one, one)] if count else [(one, one)]
