"""The circuits that characterise a layer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from typing import Annotated, Literal, NamedTuple

import numpy as np
import rustworkx as rx
from pydantic import BaseModel, ConfigDict, Field

from ..noise.layer import ONE_QUBIT_LAYERS, LayerKey
from ..spacetime.circuit import Layer, LayeredCircuit
from ..spacetime.gates import LETTERS, PUSHED_LETTER, X, Y, Z, pulled_pair

# For each letter, a Clifford that turns |0⟩ into one of its eigenstates.
_PREPARE = np.array([0, *(np.argmax(PUSHED_LETTER[:, Z] == letter) for letter in (Z, X, Y))])
# The six Cliffords that permute the letters in different ways.
_PERMUTATIONS = np.unique(PUSHED_LETTER, axis=0, return_index=True)[1]


class LearningOptions(BaseModel):
    """The budget and the fit of :func:`learn_noise`, which documents the fields."""

    model_config = ConfigDict(extra="forbid", validate_assignment=True)

    num_randomizations: int = Field(default=32, ge=8)
    shots_per_randomization: int = Field(default=128, ge=1)
    depths: tuple[Annotated[int, Field(ge=2, multiple_of=2)], ...] = Field(
        default=(2, 4, 16), min_length=1
    )
    auxiliary_settings: int = Field(default=18, ge=0)
    rates: Literal["auto", "signed", "nonnegative"] = "auto"


class Label(NamedTuple):
    """Names a setting, whatever gates were drawn for it. The SPAM reference has no layer."""

    layer: LayerKey | None
    kind: str
    number: int


class Probe(NamedTuple):
    """A Clifford circuit, and the basis in which some of its stabilisers can be read."""

    label: Label
    circuit: LayeredCircuit
    basis: str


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


def reference(qubits: tuple[int, ...]) -> Probe:
    """Make the depth-zero setting, which sees preparation and readout alone."""
    circuit = LayeredCircuit.idle(qubits)
    return Probe(Label(None, "reference", 0), circuit, "Z" * len(qubits))


def probes(
    key: LayerKey,
    qubits: tuple[int, ...],
    edges: Sequence[tuple[int, ...]],
    options: LearningOptions,
    rng: np.random.Generator,
) -> Iterator[Probe]:
    """List a layer's settings: the repeated layer, and then the auxiliary circuits.

    Repeating a layer shows only the product of a fidelity and its conjugate's. Two kinds of
    auxiliary circuit separate them: the layer once, and the layer repeated with one-qubit Cliffords
    between, which sends Paulis round other cycles and amplifies those.
    """
    wires = {qubit: wire for wire, qubit in enumerate(qubits)}
    layer = Layer(key[0], tuple(tuple(wires[q] for q in pair) for pair in key[1]))
    idle = np.zeros(len(qubits), int)

    def probe(kind: str, number: int, basis: np.ndarray, depth: int, between: np.ndarray) -> Probe:
        cliffords = np.array([idle, *[between] * (depth - 1), idle])
        cliffords[0] = _PREPARE[_inputs(layer, basis, depth, between)]
        circuit = LayeredCircuit.of_cliffords(qubits, (layer,) * depth, cliffords)
        return Probe(Label(key, kind, number), circuit, "".join(LETTERS[code] for code in basis))

    if layer.gate in ONE_QUBIT_LAYERS:
        for letter, depth in product((Z, X, Y), (1, min(max(options.depths), 8))):
            basis = np.full(len(qubits), letter)
            basis[np.ravel(layer.pairs)] = Z
            yield probe(f"depth {depth}", letter, basis, depth, idle)
        return
    bases = covering_bases(qubits, edges)
    for depth, (number, basis) in product(options.depths, enumerate(bases)):
        yield probe(f"depth {depth}", number, basis, depth, idle)
    settings = options.auxiliary_settings * len(bases) // 9
    once = min(len(bases), -(-settings // 2))
    for number in range(once):
        yield probe("once", number, bases[number * 4 % len(bases)], 1, idle)
    depth = max(options.depths) - 1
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
    first, second, _ = pulled_pair(gate)
    back = np.argsort(PUSHED_LETTER[list(between)], axis=1)
    a, b = np.array([outputs[0], 0, outputs[0]]), np.array([0, outputs[1], outputs[1]])
    for step in range(depth):
        a, b = (back[0, a], back[1, b]) if step else (a, b)
        a, b = first[a, b], second[a, b]
    readable = {
        (p, q): int((np.isin(a, (0, p)) & np.isin(b, (0, q))) @ [2, 2, 3])
        for p, q in product((Z, X, Y), repeat=2)
    }
    return max(readable.items(), key=lambda item: item[1])


def _inputs(layer: Layer, basis: np.ndarray, depth: int, between: np.ndarray) -> np.ndarray:
    letters = np.array(basis)
    back = np.argsort(PUSHED_LETTER[between], axis=1)
    for _ in range(depth - 1):
        letters = back[np.arange(len(letters)), letters]
    for pair in map(list, layer.pairs if layer.gate not in ONE_QUBIT_LAYERS else ()):
        letters[pair] = _pulled_back(layer.gate, tuple(basis[pair]), depth, tuple(between[pair]))[0]
    return letters


def _best_between(
    layer: Layer, basis: np.ndarray, depth: int, between: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give each pair random Cliffords among those that leave the most stabilisers readable."""
    options = list(product(_PERMUTATIONS.tolist(), repeat=2))
    for pair in map(list, layer.pairs):
        scores = np.array(
            [_pulled_back(layer.gate, tuple(basis[pair]), depth, o)[1] for o in options]
        )
        between[pair] = options[rng.choice(np.flatnonzero(scores == scores.max()))]
    return between
