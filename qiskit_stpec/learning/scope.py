"""Which layers are learned, and on which qubits and edges."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import rustworkx as rx

from ..noise.layer import ONE_QUBIT_LAYERS, LayerKey, layer_key
from ..noise.model import NoiseModel
from ..spacetime.circuit import LayeredCircuit
from .knots import Knots, at_knots

Edges = tuple[tuple[int, ...], ...]
# Above this many distinct layers, it is cheaper to learn gates and compose the layers.
MOST_LAYERS = 6


class Support(NamedTuple):
    """A layer, with the qubits and the edges on which its noise may act."""

    layer: LayerKey
    qubits: tuple[int, ...]
    edges: Edges


@dataclass(frozen=True)
class Scope:
    """What a fit determines.

    Attributes:
        gate_level: Whether a gate, or an idle qubit, has the same rates in every layer.
        symmetric: Whether a Pauli and its conjugate are taken to be equally likely.
        given: A model whose rates are held fixed, so that the fit determines only what it lacks.
    """

    supports: tuple[Support, ...]
    qubits: tuple[int, ...]
    gate_level: bool = False
    symmetric: bool = False
    given: NoiseModel | None = None

    @property
    def has_gauge(self) -> bool:
        """Whether the fit has to find how each gate's noise is shared among conjugate Paulis."""
        return not self.symmetric and self.given is None

    def holds(self, support: Support) -> bool:
        """Return whether a layer's rates are the given model's. Its probes then show only flips."""
        if self.given is None:
            return False
        # A layer of gates is never learned beside a given model.
        key, qubits, _ = support
        return key[0] not in ONE_QUBIT_LAYERS or self.given.find(key, qubits) is not None

    @property
    def edges(self) -> Edges:
        """The edges of all layers."""
        return _union(support.edges for support in self.supports)

    @property
    def gates(self) -> set[tuple[str, tuple[int, ...]]]:
        """Each two-qubit gate, with its pair."""
        layers = (support.layer for support in self.supports)
        return {(gate, pair) for gate, pairs in layers for pair in pairs if len(pair) == 2}

    def on(self, qubits: Iterable[int]) -> Scope:
        """Return the scope on some of its qubits, with a support for each that it has here."""
        kept = set(qubits)

        def inside(groups: Edges) -> Edges:
            return tuple(group for group in groups if kept.issuperset(group))

        supports = tuple(
            Support((gate, inside(pairs)), tuple(q for q in own if q in kept), inside(edges))
            for (gate, pairs), own, edges in self.supports
        )
        return replace(self, supports=supports, qubits=tuple(q for q in self.qubits if q in kept))

    def __or__(self, other: Scope) -> Scope:
        supports, qubits = (
            _merge(self.supports + other.supports),
            _union([self.qubits, other.qubits]),
        )
        symmetric = self.symmetric and other.symmetric
        return Scope(supports, qubits, self.gate_level, symmetric, self.given)


def _union(groups: Iterable[Iterable[Any]]) -> tuple[Any, ...]:
    return tuple(sorted({item for group in groups for item in group}))


def _merge(supports: Iterable[Support]) -> tuple[Support, ...]:
    found: dict[LayerKey, Support] = {}
    for layer, qubits, edges in supports:
        _, known, joined = found.get(layer, (layer, (), ()))
        found[layer] = Support(layer, _union([qubits, known]), _union([edges, joined]))
    return tuple(found.values())


def decay_per_layer(support: Support, guess: NoiseModel) -> float:
    """Return the decay, −ln F, that one layer gives a stabiliser on one of its worse qubits."""
    key, qubits, _ = support
    layer = guess.require(key, qubits)
    weights, on, _ = layer.entries
    load = np.bincount(np.searchsorted(qubits, on), np.repeat(layer.rates, weights), len(qubits))
    # Over half of the faults on a qubit flip its stabiliser, and each counts twice.
    return float(1.2 * np.quantile(load, 0.9))


def count_pair_layers(circuits: Iterable[LayeredCircuit]) -> int:
    """Count the distinct layers of two-qubit gates."""
    keys = {key for circuit in circuits for key in circuit.layer_keys}
    return sum(gate not in ONE_QUBIT_LAYERS for gate, _ in keys)


def scope_of(
    circuits: Sequence[LayeredCircuit],
    neighbours: Iterable[Sequence[int]],
    gate_level: bool = False,
    symmetric: bool = False,
    known: Scope | None = None,
    knots: Knots | None = None,
) -> Scope:
    """List what has to be learned for some circuits. A shared layer is learned once.

    A gate-level scope takes the layers of ``known``, if those hold all its gates. A layer of
    rzz gates counts once for each of its ``knots``.
    """
    everywhere = _union(circuit.qubits for circuit in circuits)
    neighbours = [tuple(sorted(edge)) for edge in neighbours]
    supports = _merge(
        Support(learned, circuit.qubits, tuple(circuit.edges))
        for circuit in circuits
        for key in dict.fromkeys(circuit.layer_keys)
        for learned in at_knots(key, knots or {})
    )
    if gate_level:
        plain = Scope(supports, everywhere)
        if known and plain.gates <= known.gates and set(everywhere) <= set(known.qubits):
            pairs = [s for s in known.supports if s.layer[0] not in ONE_QUBIT_LAYERS]
            pairs = [s._replace(edges=_union([s.edges, plain.edges])) for s in pairs]
            everywhere = known.qubits
        else:
            pairs = [Support(key, everywhere, plain.edges) for key in _colour(sorted(plain.gates))]
        supports = (*pairs, *(s for s in supports if s.layer[0] in ONE_QUBIT_LAYERS))
    near = [
        Support(key, qubits, tuple(edge for edge in neighbours if set(qubits).issuperset(edge)))
        for key, qubits, _ in supports
    ]
    return Scope(_merge([*supports, *near]), everywhere, gate_level, symmetric)


def _colour(gates: Sequence[tuple[str, tuple[int, ...]]]) -> list[LayerKey]:
    """Put the gates into few layers, with each qubit idle in one of them if that can be."""
    layers: list[LayerKey] = []
    for name in sorted({gate for gate, _ in gates}):
        pairs = [pair for gate, pair in gates if gate == name]
        graph: rx.PyGraph = rx.PyGraph()
        graph.extend_from_edge_list([(a, b) for a, b in pairs])
        colour = (
            rx.graph_bipartite_edge_color if rx.is_bipartite(graph) else rx.graph_greedy_edge_color
        )
        colours = colour(graph)
        layers += [
            layer_key(name, (pair for index, pair in enumerate(pairs) if colours[index] == value))
            for value in sorted(set(colours.values()))
        ]
    busy = Counter(qubit for _, pair in gates for qubit in pair)
    gate, fullest = max(layers, key=lambda layer: len(layer[1]), default=("", ()))
    if len(fullest) > 1 and max(busy.values()) == len(layers):
        layers.remove((gate, fullest))
        layers += [(gate, fullest[::2]), (gate, fullest[1::2])]
    return layers
