"""A circuit as layers of Clifford gates with Pauli rotations between them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..noise.layer import ECHO, ONE_QUBIT_LAYERS, RZZ, LayerKey, kind_of, layer_key
from .runs import AFTER_TURNS, Angle, renormalise

# A layer of rzz gates is held as two layers, this one and then one named "rzz", which each act as
# CX. The slot between them has only a Z rotation on each pair's second wire, by the gate's angle.
# So whatever follows Paulis needs to know nothing of rzz, and there is a location on both sides of
# the rotations for the noise. Only the device sees one layer.
RZZ_OPENING = "rzz_opening"


@dataclass(frozen=True)
class Layer:
    """One two-qubit Clifford gate on disjoint pairs of wires, or ``measure`` or ``reset``.

    The last two have one wire in each "pair". An *echo*, as in "echo(0.2)", is rzz at that angle
    and then its inverse, which is the identity with that gate's noise.

    Attributes:
        instructions: If any pair has a device's own instruction for ``gate``, such as
            ``measure_2``, the name of each pair's instruction.
    """

    gate: str
    pairs: tuple[tuple[int, ...], ...]
    instructions: tuple[str, ...] = ()

    @property
    def wires(self) -> np.ndarray:
        """The gates' wires, shaped (2, gates), or (1, gates) for ``measure`` and ``reset``."""
        return np.array(self.pairs, int).reshape(-1, 1 if self.gate in ONE_QUBIT_LAYERS else 2).T

    @property
    def action(self) -> str:
        """The standard name of what the layer does to each pair, which is "id" for an echo."""
        return {RZZ_OPENING: "cx", RZZ: "cx", ECHO: "id"}.get(kind_of(self.gate), self.gate)

    @property
    def depth(self) -> int:
        """The number of layers that a device runs for it."""
        return {RZZ_OPENING: 0, ECHO: 2}.get(kind_of(self.gate), 1)


class RzzGates(NamedTuple):
    """A circuit's rzz gates, in time order.

    Attributes:
        rotations: The index of each one's rotation, shaped (gates,).
        pairs: Each one's physical qubits, in ascending order.
    """

    rotations: np.ndarray
    pairs: tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class LayeredCircuit:
    """The form in which every part of the package sees a circuit.

    Wire w is the physical qubit ``qubits[w]``, in ascending order, and starts in 0. Slot k holds
    the one-qubit gates before layer k, and a last slot follows the last layer. In a slot, a wire's
    rotations exp(−iθP/2) act first and its Clifford gate after them. All wires are then measured.

    A *record* is a measured bit: first one for each wire's final measurement, then the mid-circuit
    ones in time order. A *location* is where a Pauli can act: 0 is after preparation, k + 1 is
    directly after layer k, and the last is before the final measurement. A *site* is
    ``location * width + wire``. After those come sites whose X flips a mid-circuit record.

    Attributes:
        cliffords: An index into ``CLIFFORDS`` for each slot and wire.
        rotations: A row (slot, wire, letter) for each rotation, in time order.
        angles: The angle of each rotation.
        clbits: The record last written to each of the user's classical bits.
        gate_names: The user's gates behind each rotation, for messages.
    """

    qubits: tuple[int, ...]
    layers: tuple[Layer, ...]
    cliffords: np.ndarray
    rotations: np.ndarray
    angles: tuple[Angle, ...]
    clbits: Mapping[int, int] = field(default_factory=dict)
    gate_names: Mapping[int, str] = field(default_factory=dict)

    @property
    def width(self) -> int:
        """The number of wires."""
        return len(self.qubits)

    @property
    def num_wire_sites(self) -> int:
        """The number of sites that lie on wires."""
        return (len(self.layers) + 2) * self.width

    @cached_property
    def wires(self) -> dict[int, int]:
        """The wire of each physical qubit."""
        return {qubit: wire for wire, qubit in enumerate(self.qubits)}

    @cached_property
    def record_wires(self) -> tuple[int, ...]:
        """The wire that each record measures."""
        middle = (w for layer in self.layers if layer.gate == "measure" for (w,) in layer.pairs)
        return (*range(self.width), *middle)

    @cached_property
    def layer_keys(self) -> tuple[LayerKey, ...]:
        """Each layer as a noise model names it. The two parts of an rzz layer have one name."""
        keys = {
            layer: layer_key(
                RZZ if layer.gate == RZZ_OPENING else layer.gate,
                ([self.qubits[w] for w in pair] for pair in layer.pairs),
            )
            for layer in set(self.layers)
        }
        return tuple(keys[layer] for layer in self.layers)

    @cached_property
    def depth(self) -> int:
        """The number of layers that a device runs."""
        return sum(layer.depth for layer in self.layers)

    @cached_property
    def has_rzz(self) -> bool:
        """Whether it has a layer of rzz gates, other than in an echo."""
        return any(layer.gate == RZZ for layer in self.layers)

    @cached_property
    def rzz_gates(self) -> RzzGates:
        """Its rzz gates, other than in echoes. A circuit from :meth:`simplified` has lost them."""
        slots = [slot for slot, layer in enumerate(self.layers) if layer.gate == RZZ]
        pairs = tuple(pair for slot in slots for pair in self.layer_keys[slot][1])
        return RzzGates(np.flatnonzero(np.isin(self.rotations[:, 0], slots)), pairs)

    @property
    def edges(self) -> list[tuple[int, ...]]:
        """The pairs of physical qubits that share a gate."""
        pairs = (pair for _, pairs in set(self.layer_keys) for pair in pairs if len(pair) == 2)
        return sorted({tuple(sorted(pair)) for pair in pairs})

    @cached_property
    def structure(self) -> Hashable:
        """Everything but the angles, as a key for caches."""
        arrays = self.cliffords.tobytes(), self.rotations.tobytes()
        return self.qubits, self.layers, arrays, tuple(self.clbits.items())

    @cached_property
    def skeleton(self) -> Hashable:
        """Everything but the angles and the one-qubit Cliffords. One template serves all such."""
        return self.qubits, self.layers, self.rotations.tobytes()

    def runs(self) -> dict[tuple[int, int], list[int]]:
        """List the rotations of each slot and wire that has any."""
        found: dict[tuple[int, int], list[int]] = {}
        for index, (slot, wire, _) in enumerate(self.rotations.tolist()):
            found.setdefault((slot, wire), []).append(index)
        return found

    def simplified(self) -> LayeredCircuit:
        """Absorb the Clifford angles of a bound circuit. Its sites stay the same."""
        cliffords = self.cliffords.copy()
        rotations, angles = [], []
        for place, run in self.runs().items():
            turns = [(int(self.rotations[index, 2]), float(self.angles[index])) for index in run]
            kept, cliffords[place] = renormalise(turns, cliffords[place])
            rotations += [(*place, letter) for letter, _ in kept]
            angles += [angle for _, angle in kept]
        table = np.array(rotations, np.int64).reshape(-1, 3)
        return LayeredCircuit(self.qubits, self.layers, cliffords, table, tuple(angles))

    def with_quarter_turns(self, turns: np.ndarray) -> LayeredCircuit:
        """Return the Clifford circuit whose angles are ``turns`` × π/2, with turns from 0 to 3."""
        cliffords = self.cliffords.copy()
        for index in np.flatnonzero(turns)[::-1].tolist():
            slot, wire, letter = self.rotations[index]
            cliffords[slot, wire] = AFTER_TURNS[cliffords[slot, wire], letter, turns[index]]
        return LayeredCircuit.of_cliffords(self.qubits, self.layers, cliffords)

    @classmethod
    def of_cliffords(
        cls, qubits: tuple[int, ...], layers: tuple[Layer, ...], cliffords: np.ndarray
    ) -> LayeredCircuit:
        """Make a circuit without rotations."""
        return cls(qubits, layers, cliffords.astype(np.uint8), np.zeros((0, 3), np.int64), ())

    @classmethod
    def idle(cls, qubits: tuple[int, ...]) -> LayeredCircuit:
        """Make the circuit that does nothing between preparation and readout."""
        return cls.of_cliffords(qubits, (), np.zeros((1, len(qubits))))
