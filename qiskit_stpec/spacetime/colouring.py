"""Schedule gates by an edge colouring, so that the same layers recur."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import count

import rustworkx as rx

from ..noise.layer import SYMMETRIC_GATES
from .commutation import BLOCK, Commutation, Front
from .flatten import Operation, Slice

Edge = tuple[str, tuple[int, ...]]
Colour = tuple[str, int]
# A layer, whatever its gate and that gate's direction.
Pairs = frozenset[frozenset[int]]


def edge_of(op: Operation) -> Edge:
    """Identify a gate by its name and its qubits."""
    undirected = op.name in SYMMETRIC_GATES or op.name == BLOCK
    return op.name, tuple(sorted(op.qubits)) if undirected else op.qubits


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


def colouring_as_first_met(slices: Sequence[Slice]) -> dict[Edge, Colour]:
    """Give each gate the number of the first slice that has it, so that a first step repeats.

    This finds the layers of a step whose gates do not commute, which an edge colouring may not.
    """
    colours: dict[Edge, Colour] = {}
    for number, piece in enumerate(slices):
        for op in piece.operations:
            colours.setdefault(edge_of(op), (op.name, number))
    return colours


def colouring_like(edges: Sequence[Edge], known: Collection[Pairs]) -> dict[Edge, Colour]:
    """Give each gate the colour of the fullest known layer that holds its pair."""
    wanted = {frozenset(qubits) for _, qubits in edges}
    places: dict[frozenset[int], int] = {}
    for index, layer in enumerate(sorted(known, key=lambda layer: -len(layer & wanted))):
        for pair in layer:
            places.setdefault(pair, ~index)
    new = next(colourings([edge for edge in edges if frozenset(edge[1]) not in places]))
    return {edge: new.get(edge) or (edge[0], places[frozenset(edge[1])]) for edge in edges}


def schedule(graph: Commutation, colours: Mapping[Edge, Colour]) -> list[Slice]:
    """Emit one colour at a time: a whole one if any is ready, and the one that waited longest."""
    sizes = Counter(colours.values())
    front = Front(graph, lambda op: op.is_one_qubit_gate or op.name == "barrier")
    ready: dict[Colour, dict[Edge, list[int]]] = {colour: {} for colour in sizes}
    slices: list[Slice] = [Slice()]

    def offer(indices: Iterable[int]) -> None:
        for index in indices:
            op = graph.nodes[index][0]
            if op.is_one_qubit_gate:
                slices[-1].runs.setdefault(op.qubits[0], []).extend(graph.nodes[index])
            elif op.name != "barrier":
                ready[colours[edge_of(op)]].setdefault(edge_of(op), []).append(index)

    offer(front.release(list(graph.groups)))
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
        offer(front.release([wire for op in layer for wire in op.wires]))
    return slices
