"""How Clifford gates act on Paulis.

A Pauli letter is coded as its index in ``LETTERS``, so that XOR multiplies two of them. A one-qubit
gate U is held as its Bloch rotation M, with U σ_j U† = Σ_i M_ij σ_i over the axes X, Y, Z.
"""

from __future__ import annotations

from functools import cache
from itertools import permutations, product

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping

LETTERS = "IZXY"
Z, X, Y = 1, 2, 3
AXIS_CODES = (X, Y, Z)
PAULI_MATRICES = np.array(
    [[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]]
)

# Saved runs refer to these by index, so the order is fixed. The identity comes first.
CLIFFORDS = np.array(
    [
        matrix
        for order in permutations(range(3))
        for signs in product((1, -1), repeat=3)
        if np.linalg.det(matrix := np.eye(3, dtype=int)[list(order)] * signs) > 0
    ]
)
_INDEX = {matrix.tobytes(): index for index, matrix in enumerate(CLIFFORDS)}

# C† P C = ±P' for Clifford C and letter P: the letter P', and whether the sign is minus.
PULLED_LETTER = np.zeros((24, 4), np.intp)
PULLED_LETTER[:, AXIS_CODES] = np.take(AXIS_CODES, np.abs(CLIFFORDS).argmax(axis=2))
PULLED_MINUS = np.zeros((24, 4), np.uint8)
PULLED_MINUS[:, AXIS_CODES] = CLIFFORDS.sum(axis=2) < 0
PUSHED_LETTER = np.argsort(PULLED_LETTER, axis=1)
# For each letter, a Bloch rotation that carries it to +Z, for its measurement.
TO_Z = np.array([np.eye(3)] * 4)
TO_Z[X] = [[0, 0, 1], [0, -1, 0], [1, 0, 0]]
TO_Z[Y] = [[1, 0, 0], [0, 0, -1], [0, 1, 0]]
ANTICOMMUTES = np.array([[0 < p != q > 0 for p in range(4)] for q in range(4)])


def clifford_index(matrix: np.ndarray) -> int:
    """Find a Bloch rotation among ``CLIFFORDS``."""
    return _INDEX[np.rint(matrix).astype(int).tobytes()]


# The index of the Clifford that is the second one, followed by the first.
PRODUCTS = np.array([[clifford_index(a @ b) for b in CLIFFORDS] for a in CLIFFORDS], np.uint8)


def bloch_rotation(unitary: np.ndarray) -> np.ndarray:
    """Return the Bloch rotation of a 2 × 2 unitary."""
    paulis = PAULI_MATRICES[list(AXIS_CODES)]
    return np.einsum("iab,jba->ij", paulis, unitary @ paulis @ unitary.conj().T).real / 2


def to_codes(letters: str) -> np.ndarray:
    """Code each letter of a Pauli string."""
    return np.array([LETTERS.index(letter) for letter in letters], np.uint8)


@cache
def pulled_pair(gate: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate G† (P ⊗ Q) G = ±P' ⊗ Q' for a two-qubit Clifford gate G.

    Returns P', Q' and whether the sign is minus, each indexed by [P, Q]. P is on the first qubit.
    """
    unitary = get_standard_gate_name_mapping()[gate].to_matrix()
    paulis = np.array([np.kron(q, p) for p in PAULI_MATRICES for q in PAULI_MATRICES])
    overlaps = np.einsum("iab,jba->ij", unitary.conj().T @ paulis @ unitary, paulis).real
    image = np.abs(overlaps).argmax(axis=1).reshape(4, 4)
    return image // 4, image % 4, (overlaps.sum(axis=1) < 0).astype(np.uint8).reshape(4, 4)
