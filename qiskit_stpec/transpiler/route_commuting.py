"""The pass that routes commuting gates in whichever order needs few swaps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from math import inf

import numpy as np
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import CouplingMap, Layout, TransformationPass, TranspilerError

from ..noise.layer import DEVICE_GATES
from ..spacetime.commutation import BLOCK, Commutation, Front, KeptLetters, find_commutation
from ..spacetime.definitions import STANDARD
from ..spacetime.flatten import Operation, flatten, rebuild
from ..spacetime.layering import split_final
from .merging import WHOLE

_SWAP = Operation.of(STANDARD["swap"], 0, 1)
# How often a walk backwards from the end gives the layout for another try.
_RETURNS = 3


class RouteCommuting(TransformationPass):
    """Run every block that is free to go and adjacent, and swap to bring the others closer.

    Sabre keeps the written order of gates that share a qubit. The gates of a QAOA cost layer have
    no order, and a swap directly after one of them costs one more gate and not three.

    Args:
        free: Whether the layout may change. A walk backwards from the end then gives a new start.
    """

    def __init__(
        self, coupling: CouplingMap, letters: KeptLetters, seed: int | None, free: bool
    ) -> None:
        super().__init__()
        self._letters, self._seed, self._free = letters, seed, free
        self._distances = coupling.distance_matrix.tolist()
        self._neighbours = [list(coupling.neighbors(qubit)) for qubit in range(coupling.size())]

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        circuit = dag_to_circuit(dag, copy_operations=False)
        operations, final = split_final(flatten(circuit, DEVICE_GATES, WHOLE))
        walk = self._best_walk(find_commutation(operations, self._letters))
        if self._free:
            layout = self.property_set["layout"]
            started = Layout({q: walk.start[p] for q, p in layout.get_virtual_bits().items()})
            for register in layout.get_registers():
                started.add_register(register)
            self.property_set["layout"] = started
        # The user's own swaps may have been turned into a permutation already.
        earlier = self.property_set["final_layout"] or Layout.generate_trivial_layout(*dag.qubits)
        ends = (walk.places[earlier[qubit]] for qubit in dag.qubits)
        self.property_set["final_layout"] = Layout(
            {dag.qubits[start]: end for start, end in zip(walk.start, ends, strict=True)}
        )
        routed = walk.routed + [op.moved(walk.places) for op in final]
        instructions = (op.placed(circuit) for op in routed)
        return circuit_to_dag(rebuild(circuit, instructions), copy_operations=False)

    def _best_walk(self, graph: Commutation) -> _Walk:
        rng = np.random.default_rng(self._seed)

        def walk(way: Commutation, start: Sequence[int]) -> _Walk:
            return _Walk(way, start, self._distances, self._neighbours).finish(rng)

        walks, backwards = [walk(graph, range(len(self._neighbours)))], graph.backwards()
        for _ in range(_RETURNS if self._free else 0):
            walks.append(walk(graph, walk(backwards, walks[-1].places).places))
        return min(walks, key=lambda each: each.added)


class _Walk:
    """One routing of a circuit.

    Attributes:
        start: Where each qubit was at first.
        places: Where each qubit is now.
        added: The two-qubit gates that the swaps so far add.
        routed: The operations so far, on physical qubits.
    """

    def __init__(
        self,
        graph: Commutation,
        start: Sequence[int],
        distances: list[list[float]],
        neighbours: list[list[int]],
    ) -> None:
        self.start, self.places, self.added = start, list(start), 0
        self.routed: list[Operation] = []
        self._nodes, self._distances, self._neighbours = graph.nodes, distances, neighbours
        self._holders = sorted(start, key=start.__getitem__)
        # For each qubit, the blocks that are free to go and its partner in each.
        self._waiting: dict[int, dict[int, int]] = defaultdict(dict)
        # For each place, the other place of its last gate, if that was a block.
        self._partners: dict[int, int] = {}
        self._front = Front(graph, lambda op: op.name != BLOCK)
        self._release(list(graph.groups))

    def finish(self, rng: np.random.Generator) -> _Walk:
        """Swap until every block has run."""
        while busy := [q for q, blocks in self._waiting.items() if blocks]:
            swaps = {
                (min(place, other), max(place, other))
                for place in map(self.places.__getitem__, busy)
                for other in self._neighbours[place]
            }
            noise = rng.uniform(1, 1.1, len(swaps)).tolist()
            scores = (
                (self._gain(a, b) * jitter / self._price(a, b), a, b)
                for (a, b), jitter in zip(sorted(swaps), noise, strict=True)
            )
            gain, a, b = max(scores, default=(0, 0, 0))
            if gain > 1e-9:
                self._swap(a, b)
            else:
                self._force(busy)
        return self

    def _gain(self, a: int, b: int) -> float:
        """Measure how much closer a swap brings waiting blocks. Near ones count for more."""
        gain = 0.0
        for old, new in (a, b), (b, a):
            before, after = self._distances[old], self._distances[new]
            for partner in self._waiting[self._holders[old]].values():
                place = self.places[partner]
                gain += before[place] ** 0.5 - after[place] ** 0.5
        return gain

    def _price(self, a: int, b: int) -> int:
        """Count the gates that a swap adds."""
        return 1 if self._partners.get(a) == b and self._partners.get(b) == a else 3

    def _force(self, busy: list[int]) -> None:
        """Bring the closest block together, when no single swap helps."""
        _, index, qubit, partner = min(
            (self._distances[self.places[qubit]][self.places[partner]], index, qubit, partner)
            for qubit in busy
            for index, partner in self._waiting[qubit].items()
        )
        while index in self._waiting[qubit]:
            place, goal = self.places[qubit], self._distances[self.places[partner]]
            self._swap(place, min(self._neighbours[place], key=goal.__getitem__))

    def _swap(self, a: int, b: int) -> None:
        self.routed.append(_SWAP.moved((a, b)))
        self.added += self._price(a, b)
        self._partners.pop(a, None)
        self._partners.pop(b, None)
        moved = self._holders[a], self._holders[b] = self._holders[b], self._holders[a]
        self.places[moved[0]], self.places[moved[1]] = a, b
        blocks = sorted({index for qubit in moved for index in self._waiting[qubit]})
        self._release([wire for index in blocks for wire in self._try(index)])

    def _release(self, wires: list[int]) -> None:
        for index in self._front.release(wires):
            if (op := self._nodes[index][0]).name == BLOCK:
                wires += self._try(index)
            else:
                self.routed += [gate.moved(self.places) for gate in self._nodes[index]]
                if not op.is_one_qubit_gate:
                    for qubit in op.qubits:
                        self._partners.pop(self.places[qubit], None)

    def _try(self, index: int) -> tuple[int, ...]:
        """Run a free block and return its wires, or have it wait if its qubits are apart."""
        op = self._nodes[index][0]
        first, second = op.qubits
        a, b = self.places[first], self.places[second]
        if (distance := self._distances[a][b]) == inf:
            raise TranspilerError(f"No live couplers join the qubits {a} and {b}.")
        if distance > 1:
            self._waiting[first][index], self._waiting[second][index] = second, first
            return ()
        self._waiting[first].pop(index, None)
        self._waiting[second].pop(index, None)
        self._partners[a], self._partners[b] = b, a
        self.routed.append(op.moved(self.places))
        return op.qubits
