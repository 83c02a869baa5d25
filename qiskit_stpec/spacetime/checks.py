"""Checks: parities of measured bits whose value the ideal circuit fixes (Appendix B.3)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import EDPECError
from .bits import unpack
from .circuit import LayeredCircuit
from .frame import Frame, anticommuting
from .gates import LETTERS, X, Z, to_codes


@dataclass(frozen=True)
class Parity:
    """A check on a circuit: a Pauli at its end, times some of its mid-circuit bits.

    Attributes:
        letters: The Pauli's letter on each of ``qubits``, which are physical.
        middle: Mid-circuit measurements, counted from 0 in the order of their records.
        value: The ideal parity, 0 or 1, or ``None`` until it has been derived.
    """

    name: str
    letters: str
    qubits: tuple[int, ...]
    middle: tuple[int, ...] = ()
    value: int | None = None

    @property
    def plain_name(self) -> str:
        """The name that it gets if it is found and not given, such as "Z3 Z5 m0"."""
        words = [f"{p}{qubit}" for p, qubit in zip(self.letters, self.qubits, strict=True)]
        return " ".join(words + [f"m{bit}" for bit in self.middle])

    def records(self, circuit: LayeredCircuit) -> list[int]:
        """List the records that the check reads."""
        return [circuit.wires[q] for q in self.qubits] + [circuit.width + m for m in self.middle]

    def image(self, frame: Frame) -> tuple[np.ndarray, int]:
        """Carry the check back to the circuit's input."""
        sites = frame.record_sites[self.records(frame.circuit)]
        return frame.product(sites, to_codes(self.letters + "Z" * len(self.middle)))

    def readable(self, frame: Frame, basis: str) -> bool:
        """Say whether a final measurement in ``basis`` reveals the check."""
        wires = frame.circuit.wires
        return all(basis[wires[q]] == p for p, q in zip(self.letters, self.qubits, strict=True))


def parity_of(frame: Frame, records: Iterable[int], basis: str) -> Parity:
    """Name the parity of some records, and derive the value that it has if it is a valid check."""
    circuit = frame.circuit
    wires = [record for record in sorted(records) if record < circuit.width]
    middle = tuple(record - circuit.width for record in sorted(records) if record >= circuit.width)
    letters, qubits = "".join(basis[w] for w in wires), tuple(circuit.qubits[w] for w in wires)
    check = Parity("", letters, qubits, middle)
    return replace(check, name=check.plain_name, value=check.image(frame)[1] // 2)


def record_matrix(frame: Frame, checks: Sequence[Parity]) -> np.ndarray:
    """Mark the records that each check reads."""
    matrix = np.zeros((len(checks), len(frame.record_sites)), bool)
    for row, check in zip(matrix, checks, strict=True):
        row[check.records(frame.circuit)] = True
    return matrix


def check_images(frame: Frame, checks: Sequence[Parity]) -> np.ndarray:
    """Stack the checks' images."""
    images = [check.image(frame)[0] for check in checks]
    return np.array(images, np.uint64).reshape(len(checks), frame.images.shape[-1])


def validate(frame: Frame, check: Parity) -> Parity:
    """Return the check with its ideal value, or raise an error that names what breaks it."""
    circuit = frame.circuit
    image, phase = check.image(frame)
    broken = np.flatnonzero(anticommuting(frame.axes, image[None])[:, 0])
    if len(broken):
        slot, wire, letter = circuit.rotations[broken[-1]]
        angle = circuit.angles[broken[-1]]
        shown = (
            f"{abs(angle):.6g} from a Clifford gate" if isinstance(angle, float) else f"by {angle}"
        )
        where = f"before layer {slot}" if slot < len(circuit.layers) else "after the last layer"
        gates = circuit.gate_names.get(int(broken[-1]), "")
        raise EDPECError(
            f"The check {check.name} is not valid: it does not commute with the non-Clifford gate "
            f"{gates} on qubit {circuit.qubits[wire]} {where} "
            f"(a rotation about {LETTERS[letter]}, {shown}), so its value is not fixed. Remove "
            "the check, or move the gate. If an optimiser merged that gate, transpile with "
            "generate_edpec_pass_manager."
        )
    flipped = np.flatnonzero(unpack(image, frame.num_qubits))
    if len(flipped):
        source = (
            f"the input of qubit {circuit.qubits[flipped[0]]}"
            if flipped[0] < circuit.width
            else "a mid-circuit measurement or reset"
        )
        raise EDPECError(
            f"The check {check.name} is not valid: carried back through the gates it is X or Y at "
            f"{source}, so its value is random. {_last_random_gate(frame, image, flipped[0])}"
            "Remove the check, or undo the gates that entangle it."
        )
    if check.value not in (None, phase // 2):
        raise EDPECError(
            f"The check {check.name} is given the value {check.value}, but the ideal circuit gives "
            f"{phase // 2}, so every good shot would be discarded. Correct or omit the value."
        )
    return replace(check, value=phase // 2)


def _last_random_gate(frame: Frame, image: np.ndarray, wire: int) -> str:
    """Name the gate that puts X or Y on a wire for good, on the check's way back to the input."""
    circuit = frame.circuit
    if wire >= circuit.width:
        return ""
    has_x = trajectories(frame, image[None])[0, :, wire] & X
    slot = int(np.argmin(np.r_[has_x, 0])) - 1
    qubit = circuit.qubits[wire]
    if slot < len(circuit.layers) and circuit.cliffords[slot, wire] == 0:
        return f"The {circuit.layers[slot].gate} gate on qubit {qubit} in layer {slot} breaks it. "
    return f"The Clifford gate on qubit {qubit} in one-qubit slot {slot} breaks it. "


def trajectories(frame: Frame, images: np.ndarray) -> np.ndarray:
    """Return the letter that each image has at each location and wire."""
    circuit = frame.circuit
    on_wires = frame.images[: circuit.num_wire_sites]
    with_z, with_x = (
        unpack(anticommuting(on_wires[:, probe], images), len(images)).view(np.uint8)
        for probe in (Z, X)
    )
    letters = with_z * np.uint8(X) + with_x
    return letters.T.reshape(len(images), len(circuit.layers) + 2, circuit.width)
