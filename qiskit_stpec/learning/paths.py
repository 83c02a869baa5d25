"""Probes with several distinct layers, which see what no repeated layer can.

When a gate spreads a Pauli to a qubit, the fidelity holds that gate's gauge for the qubit. It
cancels when the same gate takes the Pauli back, so only shallow probes of one layer show it. In a
circuit another gate may take it back, at every step, and terms on several qubits feel that most.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product

import numpy as np

from ..noise.layer import LayerKey
from ..spacetime.circuit import Layer, LayeredCircuit
from ..spacetime.gates import (
    LETTERS,
    PRODUCTS,
    PULLED_LETTER,
    PUSHED_LETTER,
    X,
    Y,
    Z,
    pulled_pair,
)
from .stabilisers import Stabilisers, read_parities

# Each reading of a path costs the fit a solve of its whole system. So the cycles have at most about
# this many, and so have the paths along the circuits.
MOST_READINGS = 480


@dataclass(frozen=True)
class PathProbe:
    """A Clifford circuit, and some parities that it fixes. Each follows one Pauli path.

    Attributes:
        number: Tells it from others with the same circuit. Each is resampled by itself.
        cliffords: The bytes of ``LayeredCircuit.cliffords``.
        supports: The wires that each parity reads.
    """

    number: int
    qubits: tuple[int, ...]
    layers: tuple[Layer, ...]
    cliffords: bytes
    basis: str
    supports: tuple[tuple[int, ...], ...]

    @cached_property
    def circuit(self) -> LayeredCircuit:
        """The Clifford circuit."""
        cliffords = np.frombuffer(self.cliffords, np.uint8).reshape(-1, len(self.qubits))
        return LayeredCircuit.of_cliffords(self.qubits, self.layers, cliffords)

    @cached_property
    def stabilisers(self) -> Stabilisers:
        """What can be read."""
        padding, size = len(self.circuit.record_wires), max(map(len, self.supports))
        records = [[*support, *[padding] * (size - len(support))] for support in self.supports]
        return read_parities(self.circuit, self.basis, np.array(records))


def cycle_probes(
    qubits: tuple[int, ...], keys: Sequence[LayerKey], depth: int
) -> Iterator[PathProbe]:
    """Yield probes that take some layers in turn, forward and backward, for about ``depth`` layers.

    With every gate made a CZ, an even number of cycles is the identity. X on two neighbours of a
    qubit then spreads to it through one gate and leaves through the other, once in each cycle. That
    amplifies the difference of their gauges, with a sign that the direction sets.
    """
    wires = {qubit: wire for wire, qubit in enumerate(qubits)}
    layers = [Layer(g, tuple(tuple(wires[q] for q in pair) for pair in pairs)) for g, pairs in keys]
    neighbours: list[set[int]] = [set() for _ in qubits]
    for a, b in (pair for layer in layers for pair in layer.pairs):
        neighbours[a].add(b)
        neighbours[b].add(a)
    around = sorted({pair for near in neighbours for pair in combinations(sorted(near), 2)})
    supports = (*((wire,) for wire in sorted({w for pair in around for w in pair})), *around)
    cycles = 2 * max(1, round(depth / len(layers) / 2))
    variants = list(product((layers, layers[::-1]), (X, Y))) if around else []
    for order, letter in variants[: max(1, MOST_READINGS // max(len(supports), 1))]:
        sequence = tuple(order * cycles)
        cliffords = np.zeros((len(sequence) + 1, len(qubits)), np.uint8)
        cliffords[0] = np.argmax(PUSHED_LETTER[:, Z] == letter)
        for slot, layer in enumerate(sequence):
            before, after = _as_cz(layer.gate)
            pairs = np.array(layer.pairs)
            cliffords[slot, pairs] = PRODUCTS[before, cliffords[slot, pairs]]
            cliffords[slot + 1, pairs] = after
        basis = LETTERS[letter] * len(qubits)
        yield PathProbe(0, qubits, sequence, cliffords.tobytes(), basis, supports)


@cache
def _as_cz(gate: str) -> tuple[list[int], list[int]]:
    """Return the Cliffords before and after a gate's two qubits that make it a CZ, up to Paulis."""
    first, second, _ = pulled_pair(gate)
    before, after = [], []
    for own, other in (first[:, 0], second[:, 0]), (second[0], first[0]):
        # One letter stays on its qubit, as Z does in a CZ.
        stays, spreads = sorted((Z, X, Y), key=lambda letter: other[letter] != 0)[:2]
        after.append(int(np.argmax((PULLED_LETTER[:, [Z, X]] == [stays, spreads]).all(axis=1))))
        before.append(
            int(np.argmax((PUSHED_LETTER[:, [Z, X]] == own[[stays, spreads]]).all(axis=1)))
        )
    return before, after
