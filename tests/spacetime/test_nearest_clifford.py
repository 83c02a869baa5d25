"""A run of one-qubit gates is read around the nearest Clifford, and stays the same gate."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RXGate, RYGate, RZGate
from qiskit.quantum_info import Operator, random_clifford, random_unitary

from qiskit_stpec.spacetime.gates import CLIFFORDS, PAULI_MATRICES, bloch_rotation
from qiskit_stpec.spacetime.runs import normalise_run, turn_matrix


def read(circuit):
    """The rotations of a compiled circuit, after a check that they and the Clifford equal it."""
    compiled = transpile(circuit, basis_gates=["rz", "sx", "x"], optimization_level=1)
    rotations, clifford = normalise_run(compiled.data)
    matrix = PAULI_MATRICES[0]
    for letter, angle in rotations:
        matrix = turn_matrix(letter, angle) @ matrix
    expected = bloch_rotation(Operator(circuit).data)
    assert CLIFFORDS[clifford] @ bloch_rotation(matrix) == pytest.approx(expected, abs=1e-8)
    return [abs(angle) for _, angle in rotations]


@pytest.mark.parametrize("count", [1, 2, 3])
def test_small_angles_stay_small_between_any_cliffords(count):
    rng = np.random.default_rng(count)
    for _ in range(15):
        circuit, angles = random_clifford(1, rng).to_circuit(), rng.uniform(-0.2, 0.2, count)
        for gate, angle in zip(rng.permutation([RXGate, RYGate, RZGate]), angles, strict=False):
            circuit.append(gate(angle), [0])
        sizes = read(circuit.compose(random_clifford(1, rng).to_circuit()))
        assert len(sizes) == count and sum(sizes) <= np.abs(angles).sum() + 1e-8


def test_no_angle_of_any_gate_exceeds_an_eighth_of_a_turn():
    for seed in range(20):
        circuit = QuantumCircuit(1)
        circuit.unitary(random_unitary(2, seed), 0)
        assert max(read(circuit)) <= np.pi / 4 + 1e-8
