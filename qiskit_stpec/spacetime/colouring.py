"""Schedule gates by an edge colouring, so that the same layers recur."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import count

import rustworkx as rx

from ..noise.layer import SYMMETRIC_GATES
from .flatten import Operation, Slice, run_key
from .gates import PULLED_LETTER, PULLED_MINUS, X, Y, Z
from .runs import normalise_run

Edge = tuple[str, tuple[int, ...]]
Colour = tuple[str, int]
# The letter that a gate commutes with on each of its qubits.
_KEPT = {"cz": (Z, Z), "cx": (Z, X), "cy": (Z, Y)}


def edge_of(op: Operation) -> Edge:
    """Identify a gate by its name and its qubits."""
    return op.name, tuple(sorted(op.qubits)) if op.name in SYMMETRIC_GATES else op.qubits


def colourings(edges: Sequence[Edge]) -> Iterator[dict[Edge, Colour]]:
    """Colour the gates in their order of appearance, and with the fewest colours if bipartite."""
    taken: set[tuple[str, int, int]] = set()
    first_fit = {}
    for gate, qubits in edges:
        colour = next(c for c in count() if all((gate, q, c) not in taken for q in qubits))
        taken.update((gate, qubit, colour) for qubit in qubits)
        first_fit[gate, qubits] = gate, colour
    yield first_fit

    fewest = dict(first_fit)
    for gate in sorted({gate for gate, qubits in edges if len(qubits) == 2}):
        pairs = [qubits for name, qubits in edges if name == gate]
        graph: rx.PyGraph = rx.PyGraph()
        graph.extend_from_edge_list([(a, b) for a, b in pairs])
        if rx.is_bipartite(graph):
            colours = rx.graph_bipartite_edge_color(graph)
            fewest.update({(gate, pair): (gate, colours[i]) for i, pair in enumerate(pairs)})
    if len(set(fewest.values())) < len(set(first_fit.values())):
        yield fewest


class _Blocks:
    """For each wire, its successive blocks of nodes that commute with each other there."""

    def __init__(self, operations: Sequence[Operation]) -> None:
        self.nodes: list[list[Operation]] = []
        self.blocks: dict[int, list[list[int]]] = defaultdict(list)
        self._letters: dict[int, set[int]] = defaultdict(set)
        self._known: dict[Hashable, set[int]] = {}
        runs: dict[int, list[Operation]] = {}
        for op in operations:
            if op.is_one_qubit_gate:
                runs.setdefault(op.qubits[0], []).append(op)
                continue
            for qubit in op.qubits:
                if qubit in runs:
                    self._add_run(runs.pop(qubit))
            kept = [{letter} for letter in _KEPT.get(op.name, ())] or [set() for _ in op.wires]
            self._add([op], kept)
        for run in runs.values():
            self._add_run(run)

    def _add_run(self, run: list[Operation]) -> None:
        if (key := run_key(run)) not in self._known:
            turns, clifford = normalise_run(op.instruction for op in run)
            self._known[key] = {
                letter
                for letter in (X, Y, Z)
                if PULLED_LETTER[clifford, letter] == letter
                and not PULLED_MINUS[clifford, letter]
                and all(axis == letter for axis, _ in turns)
            }
        self._add(run, [self._known[key]])

    def _add(self, node: list[Operation], kept: list[set[int]]) -> None:
        for wire, letters in zip(node[0].wires, kept, strict=True):
            if not (shared := self._letters[wire] & letters):
                self.blocks[wire].append([])
            self._letters[wire] = shared or letters
            self.blocks[wire][-1].append(len(self.nodes))
        self.nodes.append(node)


def schedule(operations: Sequence[Operation], colours: Mapping[Edge, Colour]) -> list[Slice]:
    """Emit one colour at a time: a whole one if any is ready, and the one that waited longest."""
    graph = _Blocks(operations)
    sizes = Counter(colours.values())
    upcoming = {wire: iter(blocks) for wire, blocks in graph.blocks.items()}
    unfinished = dict.fromkeys(upcoming, 1)
    waiting = [len(node[0].wires) for node in graph.nodes]
    ready: dict[Colour, dict[Edge, list[int]]] = {colour: {} for colour in sizes}
    slices = [Slice()]

    def release(wires: list[int]) -> None:
        while wires:
            unfinished[wire := wires.pop()] -= 1
            if unfinished[wire]:
                continue
            unfinished[wire] = len(block := next(upcoming[wire], []))
            for index in block:
                waiting[index] -= 1
                op = graph.nodes[index][0]
                if waiting[index]:
                    continue
                if op.is_one_qubit_gate:
                    slices[-1].runs.setdefault(wire, []).extend(graph.nodes[index])
                if op.is_one_qubit_gate or op.name == "barrier":
                    wires += op.wires
                else:
                    ready[colours[edge_of(op)]].setdefault(edge_of(op), []).append(index)

    release(list(upcoming))
    while offered := [colour for colour, edges in ready.items() if edges]:
        # Measurements are slow, so a part of them waits until no gate can go.
        colour = min(
            offered, key=lambda c: (len(ready[c]) < sizes[c], c[0] in ("measure", "reset"))
        )
        edges = ready.pop(colour)
        layer = [graph.nodes[indices.pop()][0] for indices in edges.values()]
        ready[colour] = {edge: indices for edge, indices in edges.items() if indices}
        slices[-1].operations = layer
        slices.append(Slice())
        release([wire for op in layer for wire in op.wires])
    return slices
