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


WORKLOADS = {
    "Ising, 10 steps": lambda: ising(heavy_hex(136), 10, 0.2, 0.2, 71),
    "Ising, 20 steps": lambda: ising(heavy_hex(136), 20, 0.2, 0.2, 71),
    "kicked Ising, 20 steps": lambda: ising(heavy_hex(136), 20, -np.pi / 2, np.pi / 8, 71),
    "Heisenberg, 10 steps": lambda: heisenberg(50, 10, 0.2, 25),
    "Heisenberg, 20 steps": lambda: heisenberg(50, 20, 0.2, 25),
}
