"""The noise of a layer of rzz gates: its rates at any angles, and the faults that they stand for.

Half of the Pauli noise acts before the gates, and half after them. See docs/method.md.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from .angle_errors import AngleErrors, Pair
from .knots import knot_weights
from .layer import RZZ, Generator, LayerNoise

_LETTERS = "IZXY"
_Z, _X = 1, 2


class Placement(NamedTuple):
    """Faults that each take a share of one generator's rate.

    Attributes:
        faults: Their Paulis.
        sources: The index of each one's generator, shaped (faults,).
        shares: Its share, shaped (faults,).
    """

    faults: tuple[Generator, ...]
    sources: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[tuple[Mapping[int, int], int, float]]) -> Placement:
        """Return a placement from each fault's letter codes by qubit, its source and its share."""
        faults = tuple(_generator(codes) for codes, _, _ in rows)
        return cls(faults, np.array([r[1] for r in rows], int), np.array([r[2] for r in rows]))

    def apply(self, layer: LayerNoise) -> LayerNoise:
        """Return the faults with their rates, from those of a layer's generators."""
        deviations = self.shares[:, None] * layer.deviations[self.sources]
        rates = self.shares * layer.rates[self.sources]
        return LayerNoise(layer.gate, layer.pairs, self.faults, rates, deviations)


class RzzNoise:
    """What a model says of one layer of rzz gates, at every angle.

    Args:
        pairs: The layer's gates, each in ascending order.
        by_knot: Its noise at each of some angles.
        angle_errors: The model's. A gate that has one can have ZZ faults from being mirrored.
    """

    def __init__(
        self,
        pairs: tuple[Pair, ...],
        by_knot: Mapping[float, LayerNoise],
        angle_errors: AngleErrors,
    ) -> None:
        self.pairs, self.knots, self._angle_errors = pairs, np.array(sorted(by_knot)), angle_errors
        layers = [by_knot[knot] for knot in sorted(by_knot)]
        listed = [[_generator(_codes(g)) for g in layer.generators] for layer in layers]
        mirrored = [("ZZ", pair) for pair in pairs if angle_errors.largest(pair)]
        self.generators = tuple(dict.fromkeys(g for own in [*listed, mirrored] for g in own))
        self._rows = {generator: row for row, generator in enumerate(self.generators)}
        columns = 1 + max(layer.deviations.shape[1] for layer in layers)
        # The rate of each generator at each knot, and then its deviations.
        self._table = np.zeros((len(layers), len(self.generators), columns))
        for table, layer, own in zip(self._table, layers, listed, strict=True):
            values = np.c_[layer.rates, layer.deviations]
            np.add.at(table[:, : values.shape[1]], [self._rows[g] for g in own], values)

    @cached_property
    def typical(self) -> LayerNoise:
        """The mean over the knots, with every fault that any angle can have. It is drawn from."""
        values = self._table.mean(axis=0)
        for pair in self.pairs:
            if error := self._angle_errors.largest(pair):
                row = self._rows["ZZ", pair]
                values[row, 0] = max(values[row, 0], error**2 / 4)
        return self._layer(values)

    def at(self, pulses: np.ndarray, zz_rates: Iterable[float] = ()) -> LayerNoise:
        """Return the noise at each gate's pulse, with further ZZ faults. Both are shaped (pairs,).

        A generator that is not within one gate takes the layer's mean pulse.
        """
        weights = knot_weights(self.knots, np.r_[pulses, pulses.mean()])[self._gates]
        values = np.einsum("gk,kgc->gc", weights, self._table)
        # A line that goes on beyond the knots must not take a rate below zero.
        values[:, 0] = np.maximum(values[:, 0], np.where(self._signed, -np.inf, 0))
        for pair, rate in zip(self.pairs, zz_rates, strict=False):
            if rate:
                values[self._rows["ZZ", pair], 0] += rate
        return self._layer(values)

    def _layer(self, values: np.ndarray) -> LayerNoise:
        return LayerNoise(RZZ, self.pairs, self.generators, values[:, 0], values[:, 1:])

    @cached_property
    def _signed(self) -> bool:
        """Whether the model allows negative rates, as a fit does."""
        return bool((self._table[:, :, 0] < 0).any())

    @cached_property
    def _gate_of(self) -> dict[int, int]:
        return {qubit: gate for gate, pair in enumerate(self.pairs) for qubit in pair}

    @cached_property
    def _gates(self) -> np.ndarray:
        """The gate that holds each generator, or −1, shaped (generators,)."""
        owners = ({self._gate_of.get(q, -1) for q in qubits} for _, qubits in self.generators)
        return np.array([own.pop() if len(own) == 1 else -1 for own in owners], int)

    @cached_property
    def _reversed(self) -> list[list[Pair]]:
        """For each generator, the gates whose ZZ it anticommutes with."""
        found = []
        for generator in self.generators:
            flipped = {qubit for qubit, code in _codes(generator).items() if code & _X}
            touched = sorted({self.pairs[self._gate_of[q]] for q in flipped & self._gate_of.keys()})
            found.append([pair for pair in touched if not flipped.issuperset(pair)])
        return found

    @cached_property
    def before(self) -> Placement:
        """The faults before the gates, carried past the CX that opens each one in a circuit.

        A generator that commutes with every gate is left to :attr:`after`, whole.
        """
        rows = []
        for source, generator in enumerate(self.generators):
            if self._reversed[source]:
                codes = _codes(generator)
                for a, b in {self.pairs[self._gate_of[q]] for q in codes if q in self._gate_of}:
                    first, second = codes.get(a, 0), codes.get(b, 0)
                    codes[a], codes[b] = first ^ (second & _Z), second ^ (first & _X)
                rows.append((codes, source, 0.5))
        return Placement.of(rows)

    @cached_property
    def after(self) -> Placement:
        """The faults after the gates."""
        shares = np.array([0.5 if gates else 1.0 for gates in self._reversed])
        return Placement(self.generators, np.arange(len(shares)), shares)

    def echo(self, pulse: float) -> LayerNoise:
        """Return the Pauli noise of the layer followed by its inverse, twirled as a whole.

        Each generator acts once outside the two and once between them. There it reverses the gates
        that it anticommutes with, and each of those then adds its ZZ with the chance sin²θ.
        """
        rows, chance = [], np.sin(pulse) ** 2
        for source, (generator, gates) in enumerate(
            zip(self.generators, self._reversed, strict=True)
        ):
            for added in product((False, True), repeat=len(gates)):
                codes = _codes(generator)
                for qubit in (q for pair, on in zip(gates, added, strict=True) for q in pair * on):
                    codes[qubit] = codes.get(qubit, 0) ^ _Z
                between = chance ** sum(added) * (1 - chance) ** (len(added) - sum(added))
                rows.append((codes, source, between + (not any(added))))
        return Placement.of(rows).apply(self.at(np.full(len(self.pairs), pulse)))


def _codes(generator: Generator) -> dict[int, int]:
    letters, qubits = generator
    return {qubit: _LETTERS.index(letter) for letter, qubit in zip(letters, qubits, strict=True)}


def _generator(codes: Mapping[int, int]) -> Generator:
    qubits = tuple(sorted(qubit for qubit, code in codes.items() if code))
    return "".join(_LETTERS[codes[qubit]] for qubit in qubits), qubits
