"""Trotterised transverse-field Ising dynamics, with an ancilla on each bond (Eq. (7))."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import pi
from typing import Any

import numpy as np
import rustworkx as rx
from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator

from ..errors import EDPECError
from ..noise.physical import PhysicalNoise, model_of

PHI, THETA = -pi / 4, 3 * pi / 8
_MAX_EXACT_SITES = 26


@dataclass(frozen=True)
class IsingLattice:
    """The qubits and layers of an ancilla-mediated Ising circuit.

    A step is ∏ exp(−iθX/2) ∏ exp(−iφZZ/2), and the sites start in ``|+⟩``. The default angles are
    the paper's, φ = −π/4 and θ = 3π/8.

    >>> lattice = IsingLattice.hexagonal(1, 1)
    >>> lattice.num_qubits, lattice.circuit(steps=2).count_ops()["cz"]
    (12, 48)

    Attributes:
        sites: The data qubits.
        bonds: Each is (site, site, ancilla).
        layers: Layers of (site, ancilla) pairs, in which every such pair occurs once.
    """

    sites: Sequence[int]
    bonds: Sequence[Sequence[int]]
    layers: Sequence[Sequence[Sequence[int]]]

    def __post_init__(self) -> None:
        needed = sorted((site, bond[2]) for bond in self.bonds for site in bond[:2])
        if needed != sorted(tuple(pair) for layer in self.layers for pair in layer):
            raise EDPECError(
                "The layers must hold each (site, ancilla) pair of the bonds exactly once. "
                "IsingLattice.from_edges finds such layers."
            )

    @classmethod
    def from_edges(cls, edges: Iterable[Sequence[int]]) -> IsingLattice:
        """Put an ancilla on each edge of any graph. Ancillas are numbered after the sites."""
        pairs = [(int(a), int(b)) for a, b in edges]
        if not pairs or any(a == b or min(a, b) < 0 for a, b in pairs):
            raise EDPECError("Give at least one edge, each between two different qubit indices.")
        sites = sorted({site for pair in pairs for site in pair})
        bonds = [(a, b, sites[-1] + 1 + index) for index, (a, b) in enumerate(pairs)]
        gates = [(site, bond[2]) for bond in bonds for site in bond[:2]]
        graph: rx.PyGraph = rx.PyGraph()
        graph.extend_from_edge_list(gates)
        colours = rx.graph_bipartite_edge_color(graph)
        layers = [
            [gate for index, gate in enumerate(gates) if colours[index] == colour]
            for colour in sorted(set(colours.values()))
        ]
        return cls(sites, bonds, layers)

    @classmethod
    def hexagonal(cls, rows: int, columns: int) -> IsingLattice:
        """Make a lattice of ``rows`` × ``columns`` hexagons."""
        if min(rows, columns) < 1:
            raise EDPECError(f"A lattice needs at least 1 × 1 hexagons, not {rows} × {columns}.")
        return cls.from_edges(rx.generators.hexagonal_lattice_graph(rows, columns).edge_list())

    def embed(self, noise: PhysicalNoise) -> IsingLattice:
        """Move the lattice to the quietest place where a noise model has all of its gates.

        The layers become the model's own.
        """
        layer_of = {
            tuple(sorted(pair)): index
            for index, layer in reversed(list(enumerate(model_of(noise).layers)))
            for pair in layer.pairs
            if len(pair) == 2
        }
        load: dict[int, float] = defaultdict(float)
        for layer in model_of(noise).layers:
            for (_, qubits), rate in zip(layer.generators, layer.rates, strict=True):
                for qubit in qubits:
                    load[qubit] += abs(rate)
        gates = [(site, ancilla) for layer in self.layers for site, ancilla in layer]
        device, wanted = rx.PyGraph(), rx.PyGraph()
        device.extend_from_edge_list([(a, b) for a, b in layer_of])
        wanted.extend_from_edge_list(gates)
        wanted.remove_nodes_from([q for q in wanted.node_indices() if not wanted.degree(q)])
        found = rx.vf2_mapping(device, wanted, subgraph=True, id_order=False, call_limit=10**6)
        best = min(found, key=lambda places: sum(load[q] for q in places), default=None)
        if best is None:
            raise EDPECError(
                f"The noise model's gates do not contain this lattice of {len(self.sites)} sites "
                f"and {len(self.bonds)} ancillas. Choose a smaller lattice, or more qubits."
            )
        place = {qubit: physical for physical, qubit in best.items()}
        layers: dict[int, list[tuple[int, int]]] = {}
        for site, ancilla in gates:
            pair = place[site], place[ancilla]
            layers.setdefault(layer_of[tuple(sorted(pair))], []).append(pair)
        bonds = [[place[qubit] for qubit in bond] for bond in self.bonds]
        return IsingLattice(
            [place[s] for s in self.sites], bonds, [layers[k] for k in sorted(layers)]
        )

    @property
    def num_qubits(self) -> int:
        """The width of :meth:`circuit`: one more than the highest qubit index."""
        return 1 + max(qubit for bond in self.bonds for qubit in bond)

    def circuit(self, steps: int, phi: Any = PHI, theta: Any = THETA) -> QuantumCircuit:
        """Build the paper's circuit, with a barrier after each layer."""
        ancillas = [bond[2] for bond in self.bonds]
        circuit = QuantumCircuit(self.num_qubits)
        circuit.h(self.sites)
        for _ in range(steps):
            circuit.h(ancillas)
            for half in range(2):
                for layer in self.layers:
                    circuit.cz(*zip(*layer, strict=True))
                    circuit.barrier([*self.sites, *ancillas])
                if half == 0:
                    circuit.rx(phi, ancillas)
            circuit.h(ancillas)
            circuit.rx(theta, self.sites)
        return circuit

    def plain_circuit(self, steps: int, phi: Any = PHI, theta: Any = THETA) -> QuantumCircuit:
        """Build the same dynamics from ``rzz`` and ``rx``. Qubit i is ``sites[i]``."""
        index = {site: place for place, site in enumerate(self.sites)}
        circuit = QuantumCircuit(len(index))
        circuit.h(circuit.qubits)
        for _ in range(steps):
            for a, b, _ in self.bonds:
                circuit.rzz(phi, index[a], index[b])
            circuit.rx(theta, circuit.qubits)
        return circuit

    def site_observables(self) -> list[SparsePauliOp]:
        """Return X on each site, on the qubits of :meth:`circuit`."""
        terms = ([("X", [site], 1)] for site in self.sites)
        return [SparsePauliOp.from_sparse_list(term, self.num_qubits) for term in terms]

    def bond_observables(self) -> list[SparsePauliOp]:
        """Return XX on each bond, on the qubits of :meth:`circuit`."""
        terms = ([("XX", bond[:2], 1)] for bond in self.bonds)
        return [SparsePauliOp.from_sparse_list(term, self.num_qubits) for term in terms]

    def magnetisation(self) -> SparsePauliOp:
        """Return the mean of the site observables."""
        return SparsePauliOp.sum(self.site_observables()) / len(self.sites)

    def exact_values(
        self, steps: int, phi: float = PHI, theta: float = THETA
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the ideal values of the site and of the bond observables, from a state vector."""
        if len(self.sites) > _MAX_EXACT_SITES:
            raise EDPECError(
                f"Exact values take at most {_MAX_EXACT_SITES} sites, and the lattice has "
                f"{len(self.sites)}. Use a smaller lattice."
            )
        circuit = self.plain_circuit(steps, phi, theta)
        supports = [[site] for site in self.sites] + [bond[:2] for bond in self.bonds]
        for label, support in enumerate(supports):
            qubits = [self.sites.index(site) for site in support]
            circuit.save_expectation_value(SparsePauliOp("X" * len(qubits)), qubits, str(label))
        data = AerSimulator(method="statevector").run(circuit, shots=1).result().data()
        values = np.array([data[str(label)] for label in range(len(supports))])
        return values[: len(self.sites)], values[len(self.sites) :]
