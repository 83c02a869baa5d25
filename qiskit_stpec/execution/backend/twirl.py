"""Twirl an experiment on the client, all its randomizations at once, and undo that in its counts.

The gate in slot k of a wire is T[k] · Q · C · R · P · T'[k − 1]: from the right, the last twirl as
its layer has left it, the inserted Pauli, the rotations, the Clifford, a Pauli inserted before an
rzz gate, and a new twirl. Runtime's service computes the same from ``runtime/samplex.py``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from scipy.spatial.transform import Rotation

from ...noise.layer import RZZ
from ...spacetime.circuit import LayeredCircuit
from ...spacetime.gates import AXIS_CODES, CLIFFORDS, TO_Z, X, Z, pulled_pair, to_codes
from ..experiment import Experiment, Outcomes
from ..lowering import ECHO_START, lower, record_flips
from .forms import Form
from .leakage import FINAL, MIDDLE


class Twirled(NamedTuple):
    """The randomizations of an experiment.

    Attributes:
        values: The parameters of its template, shaped (randomizations, parameters).
        flips: The records whose raw bits have to be flipped, shaped (randomizations, records).
    """

    values: np.ndarray
    flips: np.ndarray


def twirl(experiment: Experiment, form: Form, rng: np.random.Generator) -> Twirled:
    """Draw an experiment's twirls, for a template in a form."""
    circuit, sent, inserted = lower(experiment)
    count, size = experiment.randomizations, circuit.cliffords.size
    twirls, undoing, flips = _draw(circuit, count, rng)
    before = undoing ^ inserted[:, :size]
    after = twirls ^ inserted[:, size:] if len(sent) else twirls
    euler = _between_paulis(_euler_angles(circuit, experiment.basis), before, after)
    values = np.c_[form.parameters(euler).reshape(count, -1), np.tile(sent, (count, 1))]
    return Twirled(values, flips ^ record_flips(experiment))


def _draw(
    circuit: LayeredCircuit, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the twirl that ends each place, the Pauli that starts it, and the flipped records.

    The first two are letters shaped (randomizations, places).
    """
    twirls = rng.integers(4, size=(count, *circuit.cliffords.shape), dtype=np.uint8)
    undoing, measured = np.zeros_like(twirls), [twirls[:, -1]]
    for slot, layer in enumerate(circuit.layers):
        own, wires = twirls[:, slot], layer.wires
        if layer.gate == RZZ:
            # Only a Pauli that flips both qubits or neither commutes with ZZ.
            own[:, wires[1]] = (own[:, wires[1]] & Z) | (own[:, wires[0]] & X)
        carried = own.copy()
        if layer.gate == ECHO_START:
            undoing[:, slot + 2, wires.ravel()] ^= own[:, wires.ravel()]
            carried[:, wires.ravel()] = 0
        elif len(wires) == 1:
            if layer.gate == "measure":
                measured.append(own[:, wires[0]])
            else:
                carried[:, wires[0]] = 0
            # A measured or reset qubit has no phase, so a random Z twirls away any that is left.
            carried[:, wires[0]] ^= Z * rng.integers(2, size=(count, wires.size), dtype=np.uint8)
        elif layer.gate != RZZ:
            # A device's gates are their own inverses, so pulling a Pauli back also pushes it on.
            first, second, _ = pulled_pair(layer.gate)
            letters = own[:, wires[0]], own[:, wires[1]]
            carried[:, wires[0]], carried[:, wires[1]] = first[letters], second[letters]
        undoing[:, slot + 1] ^= carried
    flips = np.concatenate(measured, axis=1) & X > 0
    return twirls.reshape(count, -1), undoing.reshape(count, -1), flips


def _euler_angles(circuit: LayeredCircuit, basis: str) -> np.ndarray:
    """Return θ, φ and λ of each place's own gate, the last with its basis, shaped (places, 3)."""
    gates = CLIFFORDS[circuit.cliffords].astype(float)
    gates[-1] = TO_Z[to_codes(basis)] @ gates[-1]
    if len(circuit.rotations):
        axes = circuit.rotations[:, 2:] == AXIS_CODES
        turns = Rotation.from_rotvec(axes * np.array(circuit.angles, float)[:, None]).as_matrix()
        for (slot, wire, _), turn in zip(circuit.rotations[::-1], turns[::-1], strict=True):
            gates[slot, wire] = gates[slot, wire] @ turn
    euler = Rotation.from_matrix(gates.reshape(-1, 3, 3)).as_euler("ZYZ", suppress_warnings=True)
    return euler[:, [1, 0, 2]]


def _between_paulis(euler: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the Euler angles of each gate with its Paulis, shaped (randomizations, places, 3)."""
    theta, phi, lam = euler.T
    # U X has the angles (π − θ, φ + π, −λ), and X U has (π − θ, −φ, λ + π).
    x_before, x_after = before & X > 0, after & X > 0
    theta = np.where(x_before ^ x_after, np.pi - theta, theta)
    phi = np.where(x_after, -phi, phi) + np.pi * (x_before ^ (after & Z > 0))
    lam = np.where(x_before, -lam, lam) + np.pi * (x_after ^ (before & Z > 0))
    return np.stack([theta, phi, lam], axis=-1)


def registers_of(template: QuantumCircuit) -> dict[str, list[int]]:
    """Return the indices of the bits of each of a template's classical registers."""
    return {own.name: [template.find_bit(bit).index for bit in own] for own in template.cregs}


def read_counts(
    counts: Sequence[Mapping[str, int]],
    registers: Mapping[str, Sequence[int]],
    shots: int,
    rng: np.random.Generator,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each register's raw bits, shaped (circuits, shots, size), and the shots that came.

    Those are marked in an array shaped (circuits, shots), since a provider may drop some.
    """
    width = sum(map(len, registers.values()))
    bits, came = np.zeros((len(counts), shots, width), bool), np.zeros((len(counts), shots), bool)
    for row, own in enumerate(counts):
        text = "".join(key.replace(" ", "").zfill(width) for key in own).encode()
        outcomes = np.frombuffer(text, np.uint8).reshape(len(own), width)[:, ::-1] == ord("1")
        # Counts have no order, and the analysis takes any part of the shots for a fair sample.
        order = rng.permutation(np.repeat(np.arange(len(own)), np.fromiter(own.values(), int)))[
            :shots
        ]
        bits[row, : len(order)], came[row, : len(order)] = outcomes[order], True
    return {name: bits[..., own] for name, own in registers.items()}, came


def untwirled(
    registers: Mapping[str, np.ndarray], flips: np.ndarray, valid: np.ndarray
) -> Outcomes:
    """Return the records of raw bits, given the ``flips`` of their twirl."""
    bits = np.concatenate([registers[n] for n in (FINAL, MIDDLE) if n in registers], axis=2)
    return Outcomes.from_bools(bits ^ flips[:, None], valid)
