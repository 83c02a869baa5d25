"""Simulate a non-Clifford circuit on the few qubits that its rotations really span.

In the input frame the circuit is a list of Pauli rotations on |0…0⟩. The state stays in the span
of their X parts, which leaves out every fixed check. A fault only reverses later rotations and
flips records, so shots that reverse the same rotations share one state vector.
"""

from __future__ import annotations

import numpy as np

from ...spacetime.bits import group_rows, multiply, null_space, pack, set_bits, unpack
from ...spacetime.faults import FaultTable
from ...spacetime.frame import Frame
from ...spacetime.pauli import IntPauli, int_paulis
from .stim_engine import flips_by_site

_AMPLITUDES_AT_ONCE = 1 << 16


class Register:
    """The span of the rotations' X parts, with a basis in which each vector owns one bit."""

    def __init__(self, frame: Frame) -> None:
        self._basis: dict[int, int] = {}
        for axis in int_paulis(frame.axes, frame.axis_phases):
            if rest := self.remainder(axis.x):
                own = rest & -rest
                self._basis = {b: v ^ rest if v & own else v for b, v in self._basis.items()}
                self._basis[own] = rest

    @property
    def dimension(self) -> int:
        """The number of qubits that have to be simulated."""
        return len(self._basis)

    def remainder(self, x: int) -> int:
        """Return the part of ``x`` outside the span."""
        for own, vector in self._basis.items():
            if x & own:
                x ^= vector
        return x

    def reduce(self, pauli: IntPauli) -> IntPauli:
        """Rewrite a Pauli that keeps the span on the register's own qubits."""
        x = sum(bool(pauli.x & own) << i for i, own in enumerate(self._basis))
        z = sum((pauli.z & v).bit_count() % 2 << i for i, v in enumerate(self._basis.values()))
        return IntPauli(x, z, pauli.phase)


class VectorEngine:
    """State vectors for a batch of sign patterns at a time."""

    def __init__(
        self, frame: Frame, basis: str, table: FaultTable, faults: np.ndarray, register: Register
    ) -> None:
        circuit = frame.circuit
        self._dimension = register.dimension
        self.block_shots = 1 << max(6, min(17, 27 - register.dimension))
        self._axes = [register.reduce(axis) for axis in int_paulis(frame.axes, frame.axis_phases)]
        self._angles = list(circuit.angles)
        self._read_records(frame, basis, register)
        self._turns = _merge_rotations(self._axes)

        locations = np.arange(len(frame.images)) // circuit.width
        slots = np.arange(locations[-1] + 1)
        later = pack(circuit.rotations[:, 0] >= slots[:, None])[locations]
        reversed_axes = frame.crossings(frame.axes) & later[:, None]
        self._sign_words = reversed_axes.shape[2]
        self._effects = np.concatenate([reversed_axes, flips_by_site(frame, basis)], axis=2)
        self._fault_effects = table.combine(self._effects)[faults]
        self._rates = table.rates[faults]

    def _read_records(self, frame: Frame, basis: str, register: Register) -> None:
        """Find each record as an affine function of the register's bits and of fair coins."""
        at = frame.record_sites, frame.record_letters(basis)
        records = int_paulis(frame.images[at], frame.phases[at])
        subsets = [set_bits(s) for s in null_space(register.remainder(r.x) for r in records)]
        measured = []
        for subset in subsets:
            product = IntPauli(0, 0, 0)
            for record in subset:
                product = product.times(records[record])
            measured.append(register.reduce(product))
        # A quarter turn about i·P·Z makes P diagonal, and keeps the diagonal ones so.
        for index in range(len(measured)):
            if (pauli := measured[index]).x:
                turn = pauli.times(IntPauli(0, pauli.x & -pauli.x, 0), 1)
                measured = [turn.times(p, 3) if turn.anticommutes(p) else p for p in measured]
                self._axes.append(turn)
                self._angles.append(np.pi / 2)

        coins = np.eye(len(records), dtype=bool)
        from_state = np.zeros((self._dimension + 1, len(records)), bool)
        for (*others, own), pauli in zip(subsets, measured, strict=True):
            coins[own, own] = False
            coins[others, own] = True
            from_state[set_bits(pauli.z), own] = True
            from_state[-1, own] = pauli.phase == 2
        self._num_records = len(records)
        self._from_coins, self._from_state = pack(coins), pack(from_state)

    def sample(self, shots: int, forced: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return each shot's records, with a row (shot, site, letter) of ``forced`` applied."""
        effects = np.zeros((shots, self._effects.shape[2]), np.uint64)
        np.bitwise_xor.at(effects, forced[:, 0], self._effects[forced[:, 1], forced[:, 2]])
        drawn = np.repeat(self._fault_effects, rng.poisson(self._rates * shots), axis=0)
        np.bitwise_xor.at(effects, rng.integers(shots, size=len(drawn)), drawn)
        signs, flips = np.split(effects, [self._sign_words], axis=1)

        first, pattern = group_rows(signs)
        order = np.argsort(pattern, kind="stable")
        points = pattern[order] + rng.random(shots)
        states = np.empty(shots, np.uint64)
        step = max(1, _AMPLITUDES_AT_ONCE >> self._dimension)
        for start in range(0, len(first), step):
            chances = np.cumsum(self._probabilities(signs[first[start : start + step]]), axis=1)
            edges = chances / chances[:, -1:] + np.arange(start, start + len(chances))[:, None]
            batch = slice(*np.searchsorted(points, [start, start + step]))
            found = np.searchsorted(edges.ravel(), points[batch], side="right")
            states[order[batch]] = found % (1 << self._dimension)

        coins = rng.integers(1 << 64, size=flips.shape, dtype=np.uint64)
        flips ^= multiply(coins, self._from_coins) ^ self._from_state[-1]
        flips ^= multiply(states[:, None], self._from_state[:-1])
        return unpack(flips, self._num_records)

    def _probabilities(self, patterns: np.ndarray) -> np.ndarray:
        """Return the distribution of the register's bits for each pattern of reversed rotations."""
        reversals = np.unpackbits(patterns.view(np.uint8), 1, len(self._axes), "little").T
        indices = np.arange(1 << self._dimension)
        state = np.zeros((len(indices), len(patterns)), np.complex64)
        state[0] = 1
        moved = np.empty_like(state)
        for axis, members in self._turns:
            sources = indices ^ axis.x
            state.take(sources, axis=0, out=moved, mode="wrap")
            signs = np.where(np.bitwise_count(sources & axis.z) & 1, -1, 1)
            factors = (-1j * 1j**axis.phase * signs).astype(np.complex64)[:, None]
            if len(members) == 1:
                angle, reversal = self._angles[members[0]], reversals[members[0]]
                moved *= factors * np.float32(np.sin(angle / 2))
                if reversal.any():
                    moved[:, np.flatnonzero(reversal)] *= -1
                state.view(np.float32)[:] *= np.float32(np.cos(angle / 2))
            else:
                halves = np.take(self._angles, members) @ (0.5 - reversals[members])
                moved *= factors
                moved *= np.sin(halves).astype(np.float32)
                state *= np.cos(halves).astype(np.float32)
            state += moved
        return (state.real**2 + state.imag**2).T.astype(float, order="C")


def _merge_rotations(axes: list[IntPauli]) -> list[tuple[IntPauli, list[int]]]:
    """Return the axes to rotate about in turn, each with the indices of its rotations.

    Rotations about one axis are joined if all those between them commute with it. A probe that
    repeats an rzz layer a hundred times then costs as much as one layer.
    """
    turns: list[tuple[IntPauli, list[int]]] = []
    unblocked: dict[IntPauli, list[int]] = {}
    for index, axis in enumerate(axes):
        if axis not in unblocked:
            unblocked = {a: members for a, members in unblocked.items() if not a.anticommutes(axis)}
            turns.append((axis, unblocked.setdefault(axis, [])))
        unblocked[axis].append(index)
    return turns
