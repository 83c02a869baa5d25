"""The circuits that characterise a layer, after the paper's Appendix C.3."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import rustworkx as rx

from ..noise.layer import (
    ECHO,
    ONE_QUBIT_LAYERS,
    PAIR_GATES,
    RZZ,
    LayerKey,
    angle_of,
    at_angle,
    kind_of,
)
from ..spacetime.circuit import Layer, LayeredCircuit
from ..spacetime.gates import LETTERS, PUSHED_LETTER, X, Y, Z, pulled_pair
from .paths import PathProbe
from .scope import Edges, Support
from .stabilisers import Stabilisers, find_stabilisers

# For each letter, a Clifford that turns |0⟩ into one of its eigenstates.
_PREPARE = np.array([0, *(np.argmax(PUSHED_LETTER[:, Z] == letter) for letter in (Z, X, Y))])
# The six Cliffords that permute the letters in different ways.
_PERMUTATIONS = np.unique(PUSHED_LETTER, axis=0, return_index=True)[1]
# The kind of probe that measures once, and also reads whether each bit agrees with the final one.
# Only that tells a flip at the preparation, which both bits show, from a flip of each bit.
PAIRED = "paired"


class Label(NamedTuple):
    """Names a probe, whatever gates were drawn for it. The SPAM reference has no layer."""

    layer: LayerKey | None
    kind: str
    number: int


@dataclass(frozen=True)
class Probe:
    """A layer repeated between one-qubit Cliffords, and a basis that shows some stabilisers.

    Attributes:
        edges: The pairs of qubits across which stabilisers are multiplied.
        first: The Clifford that prepares each qubit.
        between: The one that each qubit has between two layers.
    """

    label: Label
    qubits: tuple[int, ...]
    edges: Edges
    depth: int
    first: tuple[int, ...]
    between: tuple[int, ...]
    basis: str

    @cached_property
    def circuit(self) -> LayeredCircuit:
        """The Clifford circuit. Two layers of rzz gates make one echo."""
        if self.label.layer is None:
            return LayeredCircuit.idle(self.qubits)
        gate, pairs = self.label.layer
        gate = at_angle(ECHO, angle_of(gate)) if kind_of(gate) == RZZ else gate
        layer = on_wires((gate, pairs), self.qubits)
        layers = (layer,) * (self.depth // layer.depth)
        cliffords = [self.first, *[self.between] * (len(layers) - 1), [0] * len(self.qubits)]
        return LayeredCircuit.of_cliffords(self.qubits, layers, np.array(cliffords))

    @cached_property
    def stabilisers(self) -> Stabilisers:
        """What can be read."""
        return find_stabilisers(self.circuit, self.basis, self.edges, self.label.kind == PAIRED)

    def spans(self, support: Support) -> bool:
        """Say whether this probes a layer on at least these qubits and edges."""
        return (
            self.label.layer == support.layer
            and set(self.qubits).issuperset(support.qubits)
            and set(self.edges).issuperset(support.edges)
        )


AnyProbe = Probe | PathProbe


def on_wires(key: LayerKey, qubits: Sequence[int]) -> Layer:
    """Return a layer on the wires of ``qubits``."""
    wires = {qubit: wire for wire, qubit in enumerate(qubits)}
    return Layer(key[0], tuple(tuple(wires[q] for q in pair) for pair in key[1]))


def covering_bases(qubits: Sequence[int], edges: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Return bases that show every edge all nine pairs of letters.

    They are an orthogonal array over GF(3) on a colouring: nine bases for up to four colours.
    """
    wires = {qubit: wire for wire, qubit in enumerate(qubits)}
    graph: rx.PyGraph = rx.PyGraph()
    graph.add_nodes_from(qubits)
    graph.add_edges_from_no_data([(wires[a], wires[b]) for a, b in edges])
    colours = rx.graph_greedy_color(graph, strategy=rx.ColoringStrategy.Saturation)
    dimension = 2
    while (3**dimension - 1) // 2 <= max(colours.values()):
        dimension += 1
    vectors = np.array(list(product(range(3), repeat=dimension)))
    columns = np.array([v for v in vectors[1:] if v[np.flatnonzero(v)[0]] == 1])
    return 1 + (vectors @ columns[[colours[wire] for wire in range(len(qubits))]].T) % 3


def reference(qubits: tuple[int, ...], edges: Edges) -> Probe:
    """Make the probe of depth zero, which sees preparation and readout alone."""
    return Probe(Label(None, "reference", 0), qubits, edges, 0, (), (), "Z" * len(qubits))


def clifford_probes(
    support: Support, depths: Sequence[int], auxiliary: int, rng: np.random.Generator, odd: bool
) -> Iterator[Probe]:
    """List a layer's Clifford probes: the repeated layer, and then the auxiliary circuits.

    Repeating a layer shows only the product of a fidelity and its conjugate's. Two kinds of
    auxiliary circuit separate them: the layer once, and the layer repeated with one-qubit Cliffords
    between, which sends Paulis round other cycles and amplifies those. With ``odd`` the
    second kind is one layer shorter than the deepest probe. A layer of rzz gates has neither here.
    """
    key, qubits, edges = support
    layer, idle = on_wires(key, qubits), np.zeros(len(qubits), int)

    def probe(kind: str, number: int, basis: np.ndarray, depth: int, between: np.ndarray) -> Probe:
        first = _PREPARE[_inputs(layer, basis, depth, between)].tolist()
        cliffords = tuple(first), tuple(between.tolist())
        letters = "".join(LETTERS[code] for code in basis)
        return Probe(Label(key, kind, number), qubits, edges, depth, *cliffords, letters)

    if layer.gate in ONE_QUBIT_LAYERS:
        for letter, depth in product((Z, X, Y), (1, min(max(depths), 8))):
            basis = np.full(len(qubits), letter)
            basis[np.ravel(layer.pairs)] = Z
            paired = depth == 1 and layer.gate == "measure"
            yield probe(PAIRED if paired else f"depth {depth}", letter, basis, depth, idle)
        return
    bases = covering_bases(qubits, edges)
    for depth, (number, basis) in product(depths, enumerate(bases)):
        yield probe(f"depth {depth}", number, basis, depth, idle)
    settings = auxiliary * len(bases) // 9 * (kind_of(layer.gate) != RZZ)
    once = min(len(bases), -(-settings // 2))
    for number in range(once):
        yield probe("once", number, bases[number * 4 % len(bases)], 1, idle)
    depth = max(depths) - odd
    for number in range(settings - once):
        basis = bases[(once + number) * 4 % len(bases)]
        between = rng.choice(_PERMUTATIONS, len(qubits))
        yield probe(
            "interleaved", number, basis, depth, _best_between(layer, basis, depth, between, rng)
        )


@cache
def _pulled_back(
    gate: str, outputs: tuple[int, int], depth: int, between: tuple[int, int]
) -> tuple:
    """Choose a pair's input letters, and count the output Paulis that are then stabilisers."""
    first, second = (table.tolist() for table in pulled_pair(gate)[:2])
    back = np.argsort(PUSHED_LETTER[list(between)], axis=1).tolist()
    paulis = [(outputs[0], 0), (0, outputs[1]), outputs]
    for step in range(depth):
        paulis = [(back[0][a], back[1][b]) for a, b in paulis] if step else paulis
        paulis = [(first[a][b], second[a][b]) for a, b in paulis]
    readable = {
        (p, q): sum(
            worth
            for worth, (a, b) in zip((2, 2, 3), paulis, strict=True)
            if a in (0, p) and b in (0, q)
        )
        for p, q in product((Z, X, Y), repeat=2)
    }
    return max(readable.items(), key=lambda item: item[1])


def _inputs(layer: Layer, basis: np.ndarray, depth: int, between: np.ndarray) -> np.ndarray:
    letters = np.array(basis)
    back = np.argsort(PUSHED_LETTER[between], axis=1)
    # A permutation of three letters repeats after six steps.
    for _ in range((depth - 1) % 6):
        letters = back[np.arange(len(letters)), letters]
    for pair in map(list, layer.pairs if layer.gate in PAIR_GATES else ()):
        letters[pair] = _pulled_back(layer.gate, tuple(basis[pair]), depth, tuple(between[pair]))[0]
    return letters


def _best_between(
    layer: Layer, basis: np.ndarray, depth: int, between: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give each pair random Cliffords among those that leave the most stabilisers readable."""
    for pair in map(list, layer.pairs):
        best = _most_readable(layer.gate, tuple(basis[pair]), depth)
        between[pair] = best[rng.choice(len(best))]
    return between


@cache
def _most_readable(gate: str, outputs: tuple[int, int], depth: int) -> list[tuple[int, ...]]:
    options = list(product(_PERMUTATIONS.tolist(), repeat=2))
    scores = [_pulled_back(gate, outputs, depth, option)[1] for option in options]
    return [option for option, score in zip(options, scores, strict=True) if score == max(scores)]
