"""Write an experiment as the layers that a device runs, with every rzz gate in its range."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..noise.layer import ECHO, RZZ, kind_of
from ..spacetime.circuit import RZZ_OPENING, Layer, LayeredCircuit
from ..spacetime.gates import ANTICOMMUTES, X, Z, to_codes
from ..spacetime.pulses import fold_gates
from .experiment import Experiment

# The first pulse of an echo. Its twirl is any Pauli, and is undone only after the second pulse.
ECHO_START = "echo_start"
PULSE_LAYERS = RZZ, ECHO_START
# IBM asks for an rzz angle above 0. This one is far below what any calibration resolves.
SMALLEST_PULSE = 1e-7


class Lowered(NamedTuple):
    """An experiment as a device runs it. A *place* is ``slot * width + wire``.

    Attributes:
        circuit: Its layers and one-qubit gates. An rzz gate is one layer here, and no rotation.
        sent: The angle of each rzz gate, above 0 and in time order, shaped (gates,).
        paulis: The letter that each randomization inserts before the gates of each place, shaped
            (randomizations, places). With rzz gates, as many columns follow for the letter after
            those gates.
    """

    circuit: LayeredCircuit
    sent: np.ndarray
    paulis: np.ndarray


def count_pulses(lowered: LayeredCircuit) -> int:
    """Return the number of rzz gates in a circuit from :func:`lower_circuit`."""
    return sum(len(layer.pairs) for layer in lowered.layers if layer.gate in PULSE_LAYERS)


def _device_slots(circuit: LayeredCircuit) -> np.ndarray:
    """Return the device's slot for each slot. One inside an rzz layer gets the one before it."""
    return np.r_[0, np.cumsum([layer.depth for layer in circuit.layers], dtype=int)]


def lower_circuit(circuit: LayeredCircuit) -> LayeredCircuit:
    """Return the circuit of :class:`Lowered`. Without rzz gates and echoes it is the same one."""
    if all(layer.depth == 1 for layer in set(circuit.layers)):
        return circuit
    layers: list[Layer] = []
    for layer in circuit.layers:
        if kind_of(layer.gate) == ECHO:
            layers += [Layer(gate, layer.pairs) for gate in (ECHO_START, RZZ)]
        elif layer.gate != RZZ_OPENING:
            layers.append(layer)
    slots, outer = _device_slots(circuit), ~_inner_slots(circuit)
    cliffords = np.zeros((len(layers) + 1, circuit.width), np.uint8)
    cliffords[slots[outer]] = circuit.cliffords[outer]
    kept = np.flatnonzero(outer[circuit.rotations[:, 0]])
    rotations = np.c_[slots[circuit.rotations[kept, 0]], circuit.rotations[kept, 1:]]
    angles = tuple(circuit.angles[index] for index in kept.tolist())
    return LayeredCircuit(circuit.qubits, tuple(layers), cliffords, rotations, angles)


def _inner_slots(circuit: LayeredCircuit) -> np.ndarray:
    """Return whether each slot lies inside an rzz layer, shaped (slots,)."""
    return np.array([*(layer.gate == RZZ for layer in circuit.layers), False])


def lower(experiment: Experiment) -> Lowered:
    """Return an experiment as a device runs it. Insertions after its last gates are left out."""
    circuit, lowered = experiment.circuit, lower_circuit(experiment.circuit)
    width, count = circuit.width, experiment.randomizations
    # A site before the last location has the number of the slot and wire that follow it.
    insertions = experiment.insertions[experiment.insertions[:, 1] < circuit.cliffords.size]
    by_site = np.zeros((count, circuit.cliffords.size), np.uint8)
    np.bitwise_xor.at(by_site, tuple(insertions.T[:2]), insertions[:, 2].astype(np.uint8))
    if lowered is circuit:
        return Lowered(circuit, experiment.sent, by_site)

    by_slot = by_site.reshape(count, -1, width)
    _fold_signs(circuit, by_slot)
    slots, inner = _device_slots(circuit), _inner_slots(circuit)
    before, after = paulis = np.zeros((2, count, *lowered.cliffords.shape), np.uint8)
    before[:, slots[~inner]] = by_slot[:, ~inner]
    after[:, slots[inner]] = by_slot[:, inner]
    sent, done = [], 0
    for slot, layer in zip(slots.tolist(), circuit.layers, strict=False):
        if kind_of(layer.gate) not in (RZZ, ECHO):
            continue
        first, second = layer.wires
        sent += [experiment.sent[done : (done := done + len(first))]] * layer.depth
        if layer.gate == RZZ:
            # The letters lie after the opening CX, and have to come before it.
            after[:, slot, second] ^= after[:, slot, first] & X
            after[:, slot, first] ^= after[:, slot, second] & Z
        else:
            before[:, slot + 1 : slot + 3, second] ^= X
    angles = np.maximum(np.concatenate(sent), SMALLEST_PULSE)
    return Lowered(lowered, angles, paulis.swapaxes(0, 1).reshape(count, -1))


def _fold_signs(circuit: LayeredCircuit, by_slot: np.ndarray) -> None:
    """Add, to letters shaped (randomizations, slots, wires), those that fold each gate's angle."""
    _, signs, half_turns = fold_gates(circuit)
    slots, wires, _ = circuit.rotations[circuit.rzz_gates.rotations].T
    flips = (X * (signs < 0)).astype(np.uint8)
    by_slot[:, slots, wires] ^= flips ^ (Z * half_turns).astype(np.uint8)
    by_slot[:, slots + 1, wires] ^= flips


def record_flips(experiment: Experiment) -> np.ndarray:
    """Return the records, shaped (randomizations, records), that insertions flip on the client."""
    circuit, size = experiment.circuit, experiment.circuit.cliffords.size
    rows, sites, letters = experiment.insertions[experiment.insertions[:, 1] >= size].T
    measured = to_codes(experiment.basis.ljust(len(circuit.record_wires), "Z"))
    flips = np.zeros((experiment.randomizations, len(measured)), bool)
    np.logical_xor.at(flips, (rows, sites - size), ANTICOMMUTES[letters, measured[sites - size]])
    return flips
