"""Every Pauli of a circuit, carried back to its input through the Clifford gates.

In this one frame, a fault, a check, an observable and a rotation's axis can be compared wherever
they sit. A mid-circuit measurement is a CX onto a fresh qubit, and a reset is a swap with one, so
the frame has more qubits than the circuit has wires.

An *image* is the operator i^phase X^x Z^z, held as the packed row (x words, z words).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from .bits import fixed_generator, multiply, pack, unpack
from .circuit import LayeredCircuit
from .gates import ANTICOMMUTES, PULLED_LETTER, PULLED_MINUS, X, Y, Z, pulled_pair, to_codes


@dataclass(frozen=True, eq=False)
class Frame:
    """The images of a circuit's Paulis.

    Attributes:
        num_qubits: Wires, then a fresh qubit for each mid-circuit measurement and reset.
        images: The image of each letter at each site.
        phases: Their phases.
        effects: A linear 64-bit hash, for each letter at each site, of what it does to the state:
            which inputs it flips, and which earlier rotations it reverses. Paulis with equal
            hashes act alike whatever other faults occur, and a stabiliser's hash is zero.
        axes: The image of each rotation's axis.
        axis_phases: Their phases.
    """

    circuit: LayeredCircuit
    num_qubits: int
    images: np.ndarray
    phases: np.ndarray
    effects: np.ndarray
    axes: np.ndarray
    axis_phases: np.ndarray

    @property
    def record_sites(self) -> np.ndarray:
        """The site at which each record is read."""
        first = self.circuit.num_wire_sites - self.circuit.width
        return first + np.arange(len(self.circuit.record_wires))

    def record_letters(self, basis: str) -> np.ndarray:
        """The letter that each record measures, when the wires end in ``basis``."""
        return to_codes(basis.ljust(len(self.circuit.record_wires), "Z"))

    def product(self, sites: np.ndarray, letters: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the image and the phase of a product of letters at sites."""
        rows = self.images[sites, letters]
        words = rows.shape[1] // 2
        earlier_z = np.bitwise_xor.accumulate(rows[:-1, words:], axis=0)
        swaps = int(np.bitwise_count(earlier_z & rows[1:, :words]).sum())
        phase = int(self.phases[sites, letters].sum()) + 2 * swaps
        return np.bitwise_xor.reduce(rows, axis=0), phase % 4

    def crossings(self, others: np.ndarray) -> np.ndarray:
        """Return packed bits that say which of ``others`` each site's letters anticommute with."""
        bits = anticommuting(self.images.reshape(-1, self.images.shape[2]), others)
        return bits.reshape(len(self.images), 4, bits.shape[1])

    def parities(self, records: np.ndarray, basis: str) -> np.ndarray:
        """Return the image of each row of a Boolean matrix over the first records."""
        measured = self.images[self.record_sites, self.record_letters(basis)]
        return multiply(pack(records), measured[: records.shape[1]])


def anticommuting(images: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return, for each image, packed bits that say which of ``others`` it anticommutes with."""
    swapped = np.roll(others, others.shape[1] // 2, axis=1)
    return multiply(images, pack(unpack(swapped, 64 * others.shape[1]).T))


def build_frame(circuit: LayeredCircuit) -> Frame:
    """Compute the frame in one sweep over the layers."""
    width = circuit.width
    fresh = sum(len(layer.pairs) for layer in circuit.layers if len(layer.pairs[0]) == 1)
    rng = fixed_generator()
    sweep = _Sweep(width + fresh, rng)
    tags = rng.integers(1 << 64, size=len(circuit.rotations), dtype=np.uint64)
    slots = np.searchsorted(circuit.rotations[:, 0], np.arange(len(circuit.layers) + 2))
    arrays = {layer: np.array(layer.pairs) for layer in set(circuit.layers)}

    snapshots = [sweep.snapshot(slice(width))]
    measured: list[int] = []
    unused = width
    for slot, cliffords in enumerate(circuit.cliffords):
        if (turns := slice(slots[slot], slots[slot + 1])).stop > turns.start:
            _, wires, letters = circuit.rotations[turns].T
            sweep.rotate(wires, letters, tags[turns])
        sweep.apply_cliffords(cliffords)
        if slot < len(circuit.layers) and (gate := circuit.layers[slot].action) != "id":
            pairs = arrays[circuit.layers[slot]]
            if pairs.shape[1] == 1:
                partners = np.arange(unused, unused := unused + len(pairs))
                measured.extend(partners if gate == "measure" else ())
                gate, pairs = "cx" if gate == "measure" else "swap", np.c_[pairs, partners]
            sweep.apply_pairs(gate, pairs)
        snapshots.append(sweep.snapshot(slice(width)))
    snapshots.append(sweep.snapshot(np.array(measured, np.intp)))

    rows, phases = (np.concatenate(part) for part in zip(*snapshots, strict=True))
    images, effects = rows[..., :-1], rows[..., -1]
    slot_of, wires, letters = circuit.rotations.T
    at = slot_of * width + wires, letters
    return Frame(circuit, width + fresh, images, phases, effects, images[at], phases[at])


class _Sweep:
    """The image (with the effect as a last word) and the phase of each letter on each qubit."""

    def __init__(self, num_qubits: int, rng: np.random.Generator) -> None:
        identity = pack(np.eye(num_qubits, dtype=bool))
        self.words = words = identity.shape[1]
        self.rows = np.zeros((num_qubits, 4, 2 * words + 1), np.uint64)
        self.rows[:, X, :words] = self.rows[:, Z, words:-1] = identity
        self.rows[:, X, -1] = rng.integers(1 << 64, size=num_qubits, dtype=np.uint64)
        self.rows[:, Y] = self.rows[:, X] ^ self.rows[:, Z]
        self.phases = np.zeros((num_qubits, 4), np.uint8)
        self.phases[:, Y] = 1

    def snapshot(self, qubits: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.rows[qubits].copy(), self.phases[qubits] & 3

    def rotate(self, wires: np.ndarray, letters: np.ndarray, tags: np.ndarray) -> None:
        np.bitwise_xor.at(self.rows[:, :, -1], wires, ANTICOMMUTES[letters] * tags[:, None])

    def apply_cliffords(self, cliffords: np.ndarray) -> None:
        wires = np.flatnonzero(cliffords)
        source = wires[:, None], PULLED_LETTER[cliffords[wires]]
        self.rows[wires] = self.rows[source]
        self.phases[wires] = self.phases[source] + 2 * PULLED_MINUS[cliffords[wires]]

    def apply_pairs(self, gate: str, pairs: np.ndarray) -> None:
        first, second, minus = _pulled_singles(gate)
        left, right = (pairs[:, :1], first), (pairs[:, 1:], second)
        a, b = self.rows[left], self.rows[right]
        swaps = np.bitwise_count(a[..., self.words : -1] & b[..., : self.words])
        phases = self.phases[left] + self.phases[right] + 2 * (minus + swaps.sum(axis=-1))
        self.rows[pairs] = (a ^ b).reshape(len(pairs), 2, 4, -1)
        self.phases[pairs] = (phases & 3).reshape(len(pairs), 2, 4)


@cache
def _pulled_singles(gate: str) -> list[np.ndarray]:
    """Return ``pulled_pair`` for each letter on the first qubit, and then on the second.

    Each of its three tables is shaped (8,).
    """
    return [np.r_[table[:, 0], table[0]] for table in pulled_pair(gate)]
