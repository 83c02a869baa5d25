"""The paper's graph-state preparation on a ring, from its Appendix C.1."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations

from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import Pauli

from ..errors import EDPECError
from ..spacetime.bits import null_space, set_bits

#: The edges of the paper's 3-regular graph on 20 vertices.
PAPER_GRAPH = (
    (0, 1), (0, 9), (0, 18), (1, 7), (1, 14), (2, 3), (2, 4), (2, 10), (3, 8), (3, 12),
    (4, 8), (4, 15), (5, 11), (5, 16), (5, 19), (6, 17), (6, 18), (6, 19), (7, 9), (7, 13),
    (8, 14), (9, 12), (10, 15), (10, 16), (11, 12), (11, 14), (13, 17), (13, 18), (15, 16),
    (17, 19),
)  # fmt: skip


def _vertices(edges: Iterable[Sequence[int]]) -> tuple[list[tuple[int, int]], int]:
    pairs = sorted({(min(edge), max(edge)) for edge in edges})
    if not pairs or any(a == b or a < 0 for a, b in pairs):
        raise EDPECError("Give at least one edge, each between two different vertices from 0 up.")
    return pairs, 1 + max(b for _, b in pairs)


def ring_circuit(edges: Iterable[Sequence[int]] = PAPER_GRAPH, checks: int = 4) -> QuantumCircuit:
    """Prepare a graph state with N brickwork layers of CZ gates on a ring of N qubits.

    The vertices come first, and then ``checks`` qubits that take part and return to 0. The layers
    are CX gates that all point one way round. An S gate on a wire joins all the output qubits in
    that wire's parity, so the places of the S gates solve a linear system over GF(2).

    >>> ring_circuit().count_ops()["cz"]
    288
    """
    pairs, vertices = _vertices(edges)
    size = vertices + checks
    if checks < 0 or size % 2 or size < 4:
        raise EDPECError(
            f"A ring needs an even number of qubits, at least 4, and {vertices} vertices with "
            f"{checks} checks make {size}. Change the number of checks."
        )
    layers = [[(c, (c + 1) % size) for c in range(depth % 2, size, 2)] for depth in range(size)]
    parities = [[1 << wire for wire in range(size)]]
    for layer in reversed(layers):
        parities.insert(0, list(parities[0]))
        for control, target in layer:
            parities[0][target] ^= parities[0][control]

    def joined(links: Iterable[tuple[int, int]]) -> int:
        return sum(1 << (a * size + b) for a, b in links)

    # Of the many solutions, this order gives one whose checks detect about the paper's share.
    places = [(depth, wire) for depth in reversed(range(size)) for wire in range(size)]
    cliques = [joined(combinations(set_bits(parities[d][w]), 2)) for d, w in places]
    chosen = {places[i] for i in set_bits(null_space([*cliques, joined(pairs)])[-1])[:-1]}

    circuit = QuantumCircuit(size)
    circuit.h(range(size))
    for depth, layer in enumerate(layers):
        for wire in range(size):
            if (depth, wire) in chosen:
                circuit.s(wire)
        controls, targets = zip(*layer, strict=True)
        circuit.h(targets)
        circuit.cz(controls, targets)
        circuit.barrier()
        circuit.h(targets)
    for wire in range(size):
        for _ in range(-sum(parities[d][w] >> wire & 1 for d, w in chosen) % 4):
            circuit.s(wire)
        if wire >= vertices:
            circuit.h(wire)
    return circuit


def graph_stabilisers(edges: Iterable[Sequence[int]] = PAPER_GRAPH, checks: int = 4) -> list[Pauli]:
    """Return X on each vertex times Z on its neighbours, on the qubits of :func:`ring_circuit`."""
    pairs, vertices = _vertices(edges)
    letters = [["X" if q == v else "I" for q in range(vertices + checks)] for v in range(vertices)]
    for a, b in pairs:
        letters[a][b] = letters[b][a] = "Z"
    return [Pauli("".join(reversed(row))) for row in letters]
