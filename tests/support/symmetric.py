"""Circuits that conserve a parity, with their observables."""

import json
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import SparsePauliOp

DATA = Path(__file__).parents[1] / "data"


def operator(terms, size):
    return SparsePauliOp.from_sparse_list(terms, size)


def bonds(size):
    return [(q, q + 1) for start in (0, 1) for q in range(start, size - 1, 2)]


def ising_chain(size, steps, phi=0.4, theta=0.9):
    """It conserves ∏X. The observable is the mean of X."""
    circuit = QuantumCircuit(size)
    circuit.h(circuit.qubits)
    for _ in range(steps):
        for bond in bonds(size):
            circuit.rzz(phi, *bond)
        circuit.rx(theta, circuit.qubits)
    return circuit, operator([("X", [q], 1 / size) for q in range(size)], size)


def xxz_chain(size, steps, time=0.1):
    """From the Néel state it conserves ∏Z. The observable is the staggered magnetisation."""
    circuit = QuantumCircuit(size)
    circuit.x(range(1, size, 2))
    for _ in range(steps):
        for bond in bonds(size):
            circuit.rxx(time, *bond)
            circuit.ryy(time, *bond)
            circuit.rzz(3 * time, *bond)
    return circuit, operator([("Z", [q], (-1) ** q / size) for q in range(size)], size)


def maxcut(size, rounds):
    """QAOA on a ring with chords conserves ∏X. The observable is the share of edges that is cut."""
    edges = [*bonds(size), (0, size - 1), *((q, q + size // 2) for q in range(size // 2))]
    circuit = QuantumCircuit(size)
    circuit.h(circuit.qubits)
    for ramp in (np.arange(rounds) + 0.5) / rounds:
        for edge in edges:
            circuit.rzz(-0.9 * ramp, *edge)
        circuit.rx(1.2 * (1 - ramp), circuit.qubits)
    terms = [(p, edge, c / len(edges)) for edge in edges for p, c in (("II", 0.5), ("ZZ", -0.5))]
    return circuit, operator(terms, size).simplify()


def molecule(path):
    """An LUCJ circuit conserves the parity of each spin's electrons. With it comes the energy."""
    tree, gates = json.loads(Path(path).read_text()), get_standard_gate_name_mapping()
    circuit = QuantumCircuit(tree["num_qubits"])
    for name, qubits, angles in tree["gates"]:
        circuit.append(gates[name].base_class(*angles), qubits)
    return circuit, SparsePauliOp.from_list(tree["hamiltonian"])
