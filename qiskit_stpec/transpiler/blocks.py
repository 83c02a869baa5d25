"""Blocks: successive gates on one pair of qubits, written with the fewest two-qubit gates."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache, reduce
from math import sin

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.synthesis import TwoQubitWeylDecomposition

from ..spacetime.cartan import count_gates, decompose, on_pair, unitary_of, write_slots
from ..spacetime.commutation import BLOCK, KeptLetters, nodes_of
from ..spacetime.flatten import Operation, flatten, rebuild, u_gate
from ..spacetime.gates import CLIFFORDS, PULLED_LETTER, PULLED_MINUS, X, Y, Z, pulled_pair
from ..spacetime.runs import turn_matrix
from .rotations import CZ, by_cz, with_rzz

Steps = list[Operation]
# The rotations that a block takes whole, with their letters. Their gates would hide what commutes.
ROTATIONS = {"rzz": (Z, Z), "rxx": (X, X), "ryy": (Y, Y), "rzx": (Z, X)}


class Block(Gate):
    """Gates on the qubits 0 and 1, which layout, routing and colouring take as one.

    Attributes:
        steps: One-qubit gates, two-qubit Clifford gates, and rzz if that is native.
        size: The number of two-qubit gates.
        kept: The letters on each qubit that commute with the block.
    """

    def __init__(self, steps: Steps, kept: Sequence[set[int]]) -> None:
        angles = (angle for op in steps for angle in op.instruction.params)
        symbols = {symbol for angle in angles for symbol in getattr(angle, "parameters", ())}
        super().__init__(BLOCK, 2, sorted(symbols, key=str))
        self.steps, self.kept, self.size = steps, kept, size_of(steps)

    def _define(self) -> None:
        empty = QuantumCircuit(2)
        self.definition = rebuild(empty, (op.placed(empty) for op in self.steps))


def size_of(operations: Sequence[Operation]) -> int:
    """Count two-qubit gates, among operations that hold no block."""
    return sum(op.is_pair_gate for op in operations)


def steps_of(op: Operation) -> Steps:
    """Write out a block on its qubits. Any other operation stays as it is."""
    if op.name != BLOCK:
        return [op]
    return [step.moved(op.qubits) for step in op.instruction.operation.steps]


def compact(node: Steps) -> Steps:
    """Write a run of bound one-qubit gates as one, which spares every later pass."""
    if len(node) < 2 or any(op.instruction.is_parameterized() for op in node):
        return node
    matrix = reduce(np.matmul, [op.instruction.matrix for op in reversed(node)])
    return [Operation.of(u_gate(matrix), *node[0].qubits)]


class BlockWriter:
    """Makes blocks. A Pauli that passes through the given gates passes through their block.

    Args:
        only_cz: Write every two-qubit gate as CZ, so that a layer is just a set of pairs.
        fractional: Write rzz where that takes fewer gates.
    """

    def __init__(self, only_cz: bool, fractional: bool = False) -> None:
        self.letters = KeptLetters()
        self._only_cz, self._fractional = only_cz, fractional
        self._made: dict[Hashable, Operation] = {}

    def block(self, gates: Steps, pair: tuple[int, ...]) -> Operation:
        """Make one block of gates on a pair."""
        key = tuple([(op.name, op.qubits[0] == pair[0], *op.instruction.params) for op in gates])
        if (made := self._made.get(key)) is None:
            steps = [op._replace(qubits=tuple(map(pair.index, op.qubits))) for op in gates]
            made = self._made[key] = Operation.of(self._make(steps), 0, 1)
        return Operation(BLOCK, pair, (), made.instruction)

    def _make(self, gates: Steps) -> Block:
        steps = written = [step for op in gates for step in _unrolled(op)]
        if len(gates) == 1 and _is_generic_rotation(gates[0]):
            kept = [{ROTATIONS[gates[0].name][qubit]} for qubit in gates[0].qubits]
        else:
            first, second, minus = self._pull(steps := self._shorten(steps))
            kept = [
                {p for p in (X, Y, Z) if (first[p, 0], second[p, 0], minus[p, 0]) == (p, 0, 0)},
                {p for p in (X, Y, Z) if (first[0, p], second[0, p], minus[0, p]) == (0, p, 0)},
            ]
        if self._fractional:
            # Between unbound angles, the gates as they were written may pair up better.
            steps = min(steps, with_rzz(steps), with_rzz(written), key=size_of)
        if self._only_cz:
            steps = [part for op in steps for part in ([op] if op.name == "rzz" else by_cz(op))]
        return Block([op for node in nodes_of(steps) for op in compact(node)], kept)

    def _shorten(self, steps: Steps) -> Steps:
        """Resynthesise each stretch between unbound angles."""
        short: Steps = []
        stretch: Steps = []
        for node in nodes_of(steps):
            if any(op.instruction.is_parameterized() for op in node):
                short += self._resynthesise(stretch) + node
                stretch = []
            else:
                stretch += node
        return short + self._resynthesise(stretch)

    def _resynthesise(self, steps: Steps) -> Steps:
        places = [index for index, op in enumerate(steps) if len(op.qubits) == 2]
        if len(places) < 2:
            return steps
        start, stop = places[0], places[-1] + 1
        core = steps[start:stop]
        unitary = self._matrix(core)
        weyl = TwoQubitWeylDecomposition(unitary, fidelity=None)
        if count_gates(np.array([weyl.a, weyl.b, weyl.c])) >= len(places):
            return steps
        # The new gates are like the first old one, so that a model of the old ones still serves.
        like = core[0] if core[0].name == "cx" and not self._only_cz else CZ
        slots = decompose(unitary if like.qubits == (0, 1) else _reversed(unitary))
        if slots is None or len(slots) > len(places):
            return steps
        new = write_slots(slots, like)
        if (self._pull(new)[0][self._pull(core)[0] >= 0] < 0).any():
            return steps
        return steps[:start] + new + steps[stop:]

    def _matrix(self, steps: Steps) -> np.ndarray:
        """Multiply bound gates out. An angle that counts as Clifford is made exactly so."""
        total = np.eye(4)
        for node in nodes_of(steps):
            if len(qubits := node[0].qubits) == 2:
                matrix = node[0].instruction.matrix
            else:
                turns, clifford = self.letters.normalised(node)
                matrix = _clifford_matrix(clifford)
                for letter, angle in reversed(turns):
                    matrix = matrix @ turn_matrix(letter, angle)
                matrix = on_pair(matrix, np.eye(2))
            total = (_reversed(matrix) if qubits[0] else matrix) @ total
        return total

    def _pull(self, steps: Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Tabulate as ``pulled_pair`` does, with letters −1 where a rotation splits the Pauli."""
        letters = list(np.indices((4, 4)))
        minus, split = np.zeros((4, 4), np.uint8), np.zeros((4, 4), bool)
        for node in reversed(list(nodes_of(steps))):
            if len(qubits := node[0].qubits) == 2:
                at = letters[qubits[0]], letters[qubits[1]]
                first, second, sign = pulled_pair(node[0].name)
                letters[qubits[0]], letters[qubits[1]] = first[at], second[at]
                minus ^= sign[at]
                continue
            turns, clifford = self.letters.normalised(node)
            minus ^= PULLED_MINUS[clifford][letters[qubits[0]]]
            letters[qubits[0]] = own = PULLED_LETTER[clifford][letters[qubits[0]]]
            for axis, _ in turns:
                split |= (own != 0) & (own != axis)
        return np.where(split, -1, letters[0]), np.where(split, -1, letters[1]), minus


def _unrolled(op: Operation) -> Steps:
    if op.name not in ROTATIONS:
        return [op]
    empty = QuantumCircuit(2)
    return flatten(rebuild(empty, [op.placed(empty)]))


def _is_generic_rotation(op: Operation) -> bool:
    """Say whether this is a rotation that needs both of its gates."""
    if op.name not in ROTATIONS:
        return False
    return op.instruction.is_parameterized() or abs(sin(2 * op.instruction.params[0])) > 1e-6


# At most 24 constants. Each takes up to 1 ms to make, and is read throughout a circuit.
@cache
def _clifford_matrix(index: int) -> np.ndarray:
    return unitary_of(CLIFFORDS[index])


def _reversed(matrix: np.ndarray) -> np.ndarray:
    return matrix.reshape(2, 2, 2, 2).transpose(1, 0, 3, 2).reshape(4, 4)
