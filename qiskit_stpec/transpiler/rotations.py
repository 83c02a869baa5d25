"""Write Clifford gates as CZ, and two of them as one rzz if one rotation lies between them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from functools import cache, reduce
from math import pi

import numpy as np
from qiskit.circuit.library import RZGate, RZZGate
from qiskit.synthesis import OneQubitEulerDecomposer

from ..noise.layer import DEVICE_GATES
from ..spacetime.cartan import TOLERANCE, unitary_of
from ..spacetime.commutation import nodes_of
from ..spacetime.definitions import STANDARD
from ..spacetime.flatten import Operation, flatten, u_gate
from ..spacetime.gates import CLIFFORDS, LETTERS, PULLED_LETTER, PULLED_MINUS, X, Z
from ..spacetime.pulses import fold
from ..spacetime.runs import AFTER_TURNS, Angle, normalise_run

Steps = list[Operation]
CZ = Operation.of(STANDARD["cz"], 0, 1)
_ZXZ = OneQubitEulerDecomposer("ZXZ")
# The gates that turn a letter into Z, and back.
TURNS_TO_Z = {"X": ("h", "h"), "Y": ("sx", "sxdg")}


def write_rzz(angle: Angle, first: int, second: int) -> Steps:
    """Return rzz(angle), up to a phase, as a device runs it.

    A bound angle is folded into the device's range, and a multiple of π/2 takes a CZ or nothing.
    """
    if getattr(angle, "parameters", ()):
        return [Operation.of(RZZGate(angle), first, second)]
    pulse, sign, half_turn = (part.item() for part in fold(np.array(float(angle))))
    steps = [Operation.of(STANDARD["z"], qubit) for qubit in (first, second) * half_turn]
    if pulse < TOLERANCE:
        return steps
    if pulse > pi / 2 - TOLERANCE:
        phases = [Operation.of(RZGate(sign * pi / 2), qubit) for qubit in (first, second)]
        return [*steps, Operation.of(STANDARD["cz"], first, second), *phases]
    flip = [Operation.of(STANDARD["x"], second)] * (sign < 0)
    return [*steps, *flip, Operation.of(RZZGate(pulse), first, second), *flip]


def with_rzz(operations: Iterable[Operation]) -> Steps:
    """Return operations with every pair of gates that is one rotation written as that rzz.

    The two must follow each other on their qubits, with no barrier between them. Any Pauli that
    passes through the two gates passes through the result.
    """
    nodes: list[Steps] = []
    # For each qubit, its last gate that is still alone, and the run of one-qubit gates after that.
    last: dict[int, Steps] = {}
    runs: dict[int, Steps] = {}
    known: dict[Hashable, Steps | None] = {}
    for node in nodes_of(operations):
        op = node[0]
        nodes.append(node)
        if op.is_one_qubit_gate:
            runs[op.qubits[0]] = node
            continue
        between = [runs.pop(qubit, []) for qubit in op.qubits]
        earlier = [last.pop(qubit, None) for qubit in op.qubits]
        if op.name not in DEVICE_GATES:
            continue
        if earlier[0] and earlier[0] is earlier[1]:
            parts = [earlier[0], *between, node]
            steps = [
                step._replace(qubits=tuple(map(op.qubits.index, step.qubits)))
                for part in parts
                for step in part
            ]
            key = tuple([(step.name, step.qubits, *step.instruction.params) for step in steps])
            if key not in known:
                known[key] = _as_rotation(steps)
            if (rotation := known[key]) is not None:
                for part in parts:
                    part.clear()
                node += [step.moved(op.qubits) for step in rotation]
                continue
        last.update(dict.fromkeys(op.qubits, node))
    return [op for node in nodes for op in node]


def _as_rotation(steps: Steps) -> Steps | None:
    """Return two gates on the qubits 0 and 1 and the runs between them with one gate, or ``None``.

    Between two CZ, a rotation about X or Y on one qubit is one about that letter times the other's
    Z. Gates that keep Z up to its sign pass through a CZ, and leave at most a Z on the other qubit.
    """
    steps = [part for step in steps for part in by_cz(step)]
    start, end = (index for index, step in enumerate(steps) if step.is_pair_gate)
    runs = [[step for step in steps[start:end] if step.qubits == (qubit,)] for qubit in (0, 1)]
    for turned, still in (1, 0), (0, 1):
        turns, clifford = normalise_run(step.instruction for step in runs[still])
        if any(letter != Z for letter, _ in turns) or PULLED_LETTER[clifford, Z] != Z:
            continue
        if (tilt := _one_tilt(runs[turned])) is None:
            continue
        before, letter, angle, after, last = tilt
        into, back = (Operation.of(STANDARD[name], turned) for name in TURNS_TO_Z[LETTERS[letter]])
        flips = [(turned, clifford), (still, last)]
        return [
            *steps[:start],
            *(Operation.of(RZGate(each), turned) for each in before),
            *(into, *write_rzz(angle, 0, 1), back),
            *(Operation.of(RZGate(each), turned) for each in after),
            Operation.of(u_gate(unitary_of(CLIFFORDS[last])), turned),
            *runs[still],
            *(Operation.of(STANDARD["z"], qubit) for qubit, c in flips if PULLED_MINUS[c, Z]),
            *steps[end + 1 :],
        ]
    return None


def _one_tilt(
    run: Sequence[Operation],
) -> tuple[list[Angle], int, Angle, list[Angle], int] | None:
    """Return a run as turns about Z, one about X or Y, more about Z, and a Clifford keeping Z.

    The parts are the first angles, that letter and its angle, the last angles, and the Clifford's
    index. A bound run always has this form. For an unbound one without it, this returns ``None``.
    """
    if not any(op.instruction.is_parameterized() for op in run):
        matrix = reduce(np.matmul, [op.instruction.matrix for op in reversed(run)], np.eye(2))
        tilt, after, before = _ZXZ.angles(matrix)
        return [before], X, tilt, [after], 0
    turns, clifford = normalise_run(op.instruction for op in run)
    tilted = [index for index, (letter, _) in enumerate(turns) if letter != Z]
    if not tilted:
        return None
    start, stop, letter = tilted[0], tilted[-1] + 1, turns[tilted[0]][0]
    if any(other != letter for other, _ in turns[start:stop]):
        return None
    angles = [angle for _, angle in turns]
    total = sum(angles[start:stop])
    # A quarter turn about the same letter may have gone into the Clifford.
    if PULLED_LETTER[clifford, Z] != Z and stop == len(turns):
        clifford, total = int(AFTER_TURNS[clifford, letter, 3]), total + pi / 2
    if PULLED_LETTER[clifford, Z] != Z:
        return None
    return angles[:start], letter, total, angles[stop:], clifford


def by_cz(op: Operation) -> list[Operation]:
    """Return a gate as one-qubit gates and CZ. A one-qubit gate stays as it is."""
    if len(op.qubits) == 1 or op.name == "cz":
        return [op]
    return [step.moved(op.qubits) for step in _cz_form(op.name)]


# One entry for each standard gate. It takes 0.1 ms to make, and is read for every such gate.
@cache
def _cz_form(name: str) -> list[Operation]:
    if name == "cx":
        hadamard = Operation.of(STANDARD["h"], 1)
        return [hadamard, CZ, hadamard]
    steps = flatten(STANDARD[name].definition, {"cx", "cz"})
    return [part for op in steps for part in by_cz(op)]
