"""Simulate with stim, or with clifft, which reads stim's text with rotations added."""

from __future__ import annotations

from functools import cache

import numpy as np
import stim

from ...noise.layer import flip_probability
from ...spacetime.bits import unpack
from ...spacetime.circuit import LayeredCircuit
from ...spacetime.faults import FaultTable
from ...spacetime.frame import Frame
from ...spacetime.gates import LETTERS, bloch_rotation, clifford_index

# Each step is a stim gate and the members of a pair that it acts on.
_LAYER_STEPS: dict[str, list[tuple[str, tuple[int, ...]]]] = {
    **{gate: [(gate.upper(), (0, 1))] for gate in ("cz", "cx", "cy", "swap", "iswap")},
    "dcx": [("CX", (0, 1)), ("CX", (1, 0))],
    "ecr": [("S", (0,)), ("SQRT_X", (1,)), ("CX", (0, 1)), ("X", (0,))],
    "id": [],
    "measure": [("M", (0,))],
    "reset": [("R", (0,))],
}

# Stim imports NumPy's interface on first use, and deadlocks if two threads do that at once.
stim.Circuit("M 0").compile_sampler().sample(1)


# A table of 24 constants, which takes 2 ms to make and is read for every slot.
@cache
def _clifford_names() -> dict[int, str]:
    return {
        clifford_index(bloch_rotation(gate.unitary_matrix)): name
        for name, gate in stim.gate_data().items()
        if gate.is_unitary and gate.is_single_qubit_gate
    }


def _fault_lines(entries: bytes, rates: bytes) -> str:
    """Write the faults of one location. The arrays come as bytes, so that they can be a key."""
    lines = [f"E({chance})" for chance in flip_probability(np.frombuffer(rates)).tolist()]
    for fault, wire, letter in np.frombuffer(entries, np.int32).reshape(3, -1).T.tolist():
        lines[fault] += f" {LETTERS[letter]}{wire}"
    return "\n".join(lines)


def write_segments(
    circuit: LayeredCircuit, basis: str, table: FaultTable, faults: np.ndarray
) -> list[str]:
    """Write the noisy circuit as text, cut at each location."""
    width = circuit.width
    segments: list[list[str]] = [[] for _ in range(len(circuit.layers) + 3)]
    for (slot, wire, letter), angle in zip(circuit.rotations.tolist(), circuit.angles, strict=True):
        segments[slot + 1].append(f"R_{LETTERS[letter]}({angle / np.pi}) {wire}")
    for slot, cliffords in enumerate(circuit.cliffords):
        for clifford in np.unique(cliffords[cliffords > 0]).tolist():
            wires = " ".join(map(str, np.flatnonzero(cliffords == clifford)))
            segments[slot + 1].append(f"{_clifford_names()[clifford]} {wires}")
    for slot, layer in enumerate(circuit.layers):
        for name, members in _LAYER_STEPS[layer.action]:
            wires = " ".join(str(pair[member]) for pair in layer.pairs for member in members)
            segments[slot + 1].append(f"{name} {wires}")
    locations = table.sites[table.starts[faults]] // width
    # Repetitions of a layer have the same text, which takes 2 ms to write on 49 qubits.
    fault_lines = cache(_fault_lines)
    for location in np.unique(locations).tolist():
        owners, sites, letters = table.expand(here := faults[locations == location])
        entries = np.array([owners, sites % width, letters], np.int32)
        segments[location].append(fault_lines(entries.tobytes(), table.rates[here].tobytes()))
    segments[-1] = [f"M{letter} {wire}" for wire, letter in enumerate(basis)]
    return ["\n".join(lines) for lines in segments]


def flips_by_site(frame: Frame, basis: str) -> np.ndarray:
    """Return the records that each letter at each site flips, packed: (sites, 4, words).

    Only the Clifford gates are followed.
    """
    return frame.crossings(frame.images[frame.record_sites, frame.record_letters(basis)])


class StimEngine:
    """Clifford circuits. Forced Paulis only flip records, so one circuit serves all shots."""

    block_shots = 1 << 18

    def __init__(self, frame: Frame, basis: str, table: FaultTable, faults: np.ndarray) -> None:
        self._circuit = stim.Circuit("\n".join(write_segments(frame.circuit, basis, table, faults)))
        self._width = frame.circuit.width
        self._flips = flips_by_site(frame, basis)

    def sample(self, shots: int, forced: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return each shot's records, with a row (shot, site, letter) of ``forced`` applied."""
        sampler = self._circuit.compile_sampler(seed=int(rng.integers(1 << 63)))
        records = self._circuit.num_measurements
        bits = np.roll(unpack(sampler.sample(shots, bit_packed=True), records), self._width, axis=1)
        if len(forced):
            flips = np.zeros((shots, self._flips.shape[2]), np.uint64)
            np.bitwise_xor.at(flips, forced[:, 0], self._flips[forced[:, 1], forced[:, 2]])
            bits ^= unpack(flips, records)
        return bits


class ClifftEngine:
    """Wide non-Clifford circuits. Each distinct set of forced Paulis is compiled once."""

    def __init__(
        self, frame: Frame, basis: str, table: FaultTable, faults: np.ndarray, dimension: int
    ) -> None:
        self._segments = write_segments(frame.circuit, basis, table, faults)
        self._width = frame.circuit.width
        self._records = len(frame.record_sites)
        self.block_shots = max(1, (1 << 26) >> dimension)

    def sample(self, shots: int, forced: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """As for :meth:`StimEngine.sample`."""
        import clifft

        paulis: list[list[tuple[int, int]]] = [[] for _ in range(shots)]
        for shot, site, letter in forced.tolist():
            paulis[shot].append((site, letter))
        groups: dict[tuple[tuple[int, int], ...], list[int]] = {}
        for shot, pattern in enumerate(paulis):
            groups.setdefault(tuple(pattern), []).append(shot)
        bits = np.empty((shots, self._records), bool)
        for key, members in groups.items():
            segments = list(self._segments)
            for site, letter in key:
                segments[site // self._width] += f"\n{LETTERS[letter]} {site % self._width}"
            program = clifft.compile("\n".join(segments))
            seed = int(rng.integers(1 << 63))
            bits[members] = clifft.sample(program, len(members), seed=seed).measurements
        return np.roll(bits, self._width, axis=1)
