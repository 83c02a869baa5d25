"""Copies of a circuit on other qubits, and the one wide circuit that they make side by side.

Everything about a copy is written on the circuit's *own* qubits, so all copies share one frame. A
copy differs only in its noise, which is moved onto those qubits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._cache import Cache
from ..noise.angle_errors import AngleErrors
from ..noise.layer import ECHO, RZZ, SYMMETRIC_GATES, kind_of
from ..noise.model import NoiseModel
from ..noise.stretch import moved_errors, stretch_of
from .circuit import RZZ_OPENING, Layer, LayeredCircuit

# The circuits, twins and calibrations of a run's PUBs.
_KEPT = 256


class Wide(NamedTuple):
    """The copies of a circuit as one circuit, in which they share every layer.

    Attributes:
        circuit: That circuit. It has the angles of the narrow one that it was first made for.
        wires: Its wire for each wire of each copy, shaped (copies, wires).
        records: Its record for each record of each copy, shaped (copies, records).
        rotations: The narrow circuit's rotation behind each of its own, shaped (rotations,).
        pulses: For each of its rzz gates and echoes, the copy and the index of the gate there,
            shaped (2, gates).
    """

    circuit: LayeredCircuit
    wires: np.ndarray
    records: np.ndarray
    rotations: np.ndarray
    pulses: np.ndarray

    def basis(self, narrow: str) -> str:
        """Return the letter in which each of its wires is measured, from those of one copy."""
        letters = np.empty(self.wires.size, "U1")
        letters[self.wires] = list(narrow)
        return "".join(letters)


@dataclass(frozen=True)
class Places:
    """Where the copies of a run's circuits lie.

    Attributes:
        rows: The physical qubits of each copy. The first row has the circuits' own qubits, in
            ascending order, and the others have what stands in the place of each.
    """

    rows: tuple[tuple[int, ...], ...]
    _wide: Cache[Wide] = field(default_factory=lambda: Cache(_KEPT), compare=False, repr=False)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def _columns(self) -> dict[int, int]:
        return {qubit: column for column, qubit in enumerate(self.rows[0])}

    def of(self, qubits: Sequence[int]) -> np.ndarray:
        """Return the places of some of the own qubits in each copy, shaped (copies, qubits)."""
        return np.array(self.rows, int)[:, [self._columns[qubit] for qubit in qubits]]

    def lay_out(self, circuit: LayeredCircuit) -> Wide:
        """Return a circuit's copies side by side, with the maps from them to the wide circuit."""
        return self._wide.get(circuit.structure, lambda: _lay_out(circuit, self.of(circuit.qubits)))

    def widen(self, circuit: LayeredCircuit) -> LayeredCircuit:
        """Return the one circuit that runs all copies of a circuit, with that circuit's angles."""
        wide = self.lay_out(circuit)
        angles = tuple(circuit.angles[index] for index in wide.rotations.tolist())
        return replace(wide.circuit, angles=angles) if angles else wide.circuit

    def noise_of(self, copy: int, circuit: LayeredCircuit, whole: NoiseModel) -> NoiseModel:
        """Return the noise that one copy of a circuit has beside the others, on its own qubits."""
        own = dict(zip(self.of(circuit.qubits)[copy].tolist(), circuit.qubits, strict=True))
        wide = self.lay_out(circuit).circuit
        return stretch_of(whole, frozenset(wide.layer_keys), wide.qubits, own)

    def errors_of(self, copy: int, errors: AngleErrors) -> AngleErrors:
        """Return the errors of one copy's rzz gates, on the own qubits."""
        return moved_errors(errors, dict(zip(self.rows[copy], self.rows[0], strict=True)))


def _lay_out(circuit: LayeredCircuit, places: np.ndarray) -> Wide:
    """Return the copies of a circuit on ``places``, which is shaped (copies, wires)."""
    qubits = np.sort(places, axis=None)
    wires, count = np.searchsorted(qubits, places), len(places)
    cliffords = np.zeros((len(circuit.cliffords), len(qubits)), np.uint8)
    cliffords[:, wires] = circuit.cliffords[:, None]
    widened = {layer: _widen_layer(layer, wires) for layer in set(circuit.layers)}
    records, pulses = [wires], [np.zeros((2, 0), int)]
    for layer in circuit.layers:
        order = widened[layer][1]
        if layer.gate == "measure":
            earlier = sum(each.size for each in records)
            records.append(earlier + np.argsort(order).reshape(count, -1))
        elif kind_of(layer.gate) in (RZZ, ECHO):
            copies, gates = np.divmod(order, len(layer.pairs))
            pulses.append(np.array([copies, gates + sum(p.shape[1] for p in pulses) // count]))
    layers = tuple(widened[layer][0] for layer in circuit.layers)
    rotations, sources = _widen_rotations(circuit, wires)
    angles = tuple(circuit.angles[index] for index in sources.tolist())
    wide = LayeredCircuit(tuple(qubits.tolist()), layers, cliffords, rotations, angles)
    return Wide(wide, wires, np.hstack(records), sources, np.hstack(pulses))


def _widen_layer(layer: Layer, wires: np.ndarray) -> tuple[Layer, np.ndarray]:
    """Return a layer of all copies' gates in ascending order, and the source of each: (gates,).

    The sources count the gates copy by copy.
    """
    pairs = wires[:, layer.wires.T].reshape(-1, len(layer.wires))
    if kind_of(layer.gate) in SYMMETRIC_GATES or layer.gate == RZZ_OPENING:
        pairs = np.sort(pairs, axis=1)
    order = np.argsort(pairs[:, 0])
    names = np.tile(layer.instructions, len(wires))[order].tolist() if layer.instructions else ()
    return Layer(layer.gate, tuple(map(tuple, pairs[order].tolist())), tuple(names)), order


def _widen_rotations(circuit: LayeredCircuit, wires: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the wide circuit's rotations, shaped (rotations, 3), and the source of each."""
    slots, on, letters = circuit.rotations.T
    partners = on.copy()
    if circuit.has_rzz:
        firsts = (layer.wires[0] for layer in circuit.layers if layer.gate == RZZ)
        partners[circuit.rzz_gates.rotations] = np.concatenate(list(firsts))
    # An rzz gate's rotation is on the higher of its wires, and the gates go by the lower ones.
    lower, higher = np.sort([wires[:, partners].ravel(), wires[:, on].ravel()], axis=0)
    sources = np.tile(np.arange(len(slots)), len(wires))
    order = np.lexsort([lower, slots[sources]])
    return np.c_[slots[sources], higher, letters[sources]][order], sources[order]
