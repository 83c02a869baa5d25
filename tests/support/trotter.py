"""Time evolution as users write it. Each function returns a circuit and Z on one of its sites."""

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeBoston


def heavy_hex(n):
    """The good couplers among FakeBoston's first n qubits. Keep them with ``initial_layout``."""
    gates = FakeBoston().target["cz"].items()
    return [edge for edge, gate in gates if edge[0] < edge[1] < n and gate.error < 0.02]


def chain(n):
    return [(q, q + 1) for q in range(n - 1)]


def coloured(edges):
    graph = rx.PyGraph()
    graph.extend_from_edge_list(edges)
    colour = rx.graph_bipartite_edge_color(graph)
    return [edges[k] for k in sorted(range(len(edges)), key=colour.__getitem__)]


def z_on(site, width):
    return SparsePauliOp.from_sparse_list([("Z", [site], 1)], width)


def ising(edges, steps, coupling, field, site):
    """With a coupling of −π/2 this is the kicked Ising model."""
    circuit = QuantumCircuit(1 + int(np.max(edges)))
    for _ in range(steps):
        circuit.rx(field, circuit.qubits)
        for edge in coloured(edges):
            circuit.rzz(coupling, *edge)
    return circuit, z_on(site, circuit.num_qubits)


def heisenberg(n, steps, angle, site):
    """A chain, from the Néel state."""
    circuit = QuantumCircuit(n)
    circuit.x(range(0, n, 2))
    for _ in range(steps):
        for edge in chain(n)[::2] + chain(n)[1::2]:
            for gate in circuit.rxx, circuit.ryy, circuit.rzz:
                gate(angle, *edge)
    return circuit, z_on(site, n)


FLOQUET_LAYERS = (
    "3-4 5-9 10-11 6-13 16-19 20-21 17-23 24-25 18-27 28-32 "
    "33-34 29-36 37-38 39-42 43-44 40-46 47-48 41-50 0-1",
    "2-3 7-8 9-10 11-12 13-14 15-18 19-20 21-22 23-24 25-26 "
    "30-31 32-33 34-35 36-37 38-41 42-43 44-45 46-47 48-49",
    "1-2 0-5 4-6 8-9 12-13 7-16 11-17 22-23 26-27 21-28 "
    "25-29 31-32 35-36 30-39 34-40 45-46 49-50 14-15",
)


def floquet(cycles, layers=FLOQUET_LAYERS, width=51):
    """The Quantum Advantage Tracker's Floquet model, and its magnetisation (arXiv:2607.24937)."""
    circuit = QuantumCircuit(width)
    for layer in layers * cycles:
        circuit.rx(0.5218893140942666, circuit.qubits)
        circuit.rz(0.11293116821573333, circuit.qubits)
        for edge in layer.split():
            circuit.rzz(np.pi / 3, *map(int, edge.split("-")))
    sites = [("Z", [qubit], 1 / width) for qubit in range(width)]
    return circuit, SparsePauliOp.from_sparse_list(sites, width)


WORKLOADS = {
    "Ising, 10 steps": lambda: ising(heavy_hex(136), 10, 0.2, 0.2, 71),
    "Ising, 20 steps": lambda: ising(heavy_hex(136), 20, 0.2, 0.2, 71),
    "kicked Ising, 20 steps": lambda: ising(heavy_hex(136), 20, -np.pi / 2, np.pi / 8, 71),
    "Heisenberg, 10 steps": lambda: heisenberg(50, 10, 0.2, 25),
    "Heisenberg, 20 steps": lambda: heisenberg(50, 20, 0.2, 25),
}
