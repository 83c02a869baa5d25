"""Read a Qiskit circuit into its layered form."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from ..noise.layer import RZZ
from .circuit import RZZ_OPENING, Layer, LayeredCircuit
from .flatten import Slice, active_qubits, run_key
from .gates import Z
from .runs import Angle, NormalRun, normalise_run


def read_slices(slices: Sequence[Slice], extra_qubits: Iterable[int] = ()) -> LayeredCircuit:
    """Turn the result of :func:`find_layers` into a layered circuit."""
    qubits = active_qubits(slices, extra_qubits)
    wires = {qubit: wire for wire, qubit in enumerate(qubits)}

    cliffords: list[np.ndarray] = []
    rotations: list[tuple[int, int, int]] = []
    angles: list[Angle] = []
    names, clbits = {}, {}
    layers: list[Layer] = []
    known: dict[Hashable, NormalRun] = {}

    def rotate(wire: int, letter: int, angle: Angle, name: str) -> None:
        names[len(angles)] = name
        rotations.append((len(layers), wire, letter))
        angles.append(angle)

    record = len(qubits)
    for piece in slices:
        cliffords.append(np.zeros(len(qubits), np.uint8))
        for qubit, run in sorted(piece.runs.items()):
            key = run_key(run)
            if key not in known:
                known[key] = normalise_run(op.instruction for op in run)
            turns, cliffords[-1][wires[qubit]] = known[key]
            for letter, angle in turns:
                rotate(wires[qubit], letter, angle, " ".join([op.name for op in run]))
        if piece is slices[-1]:
            break
        gate = piece.operations[0].name
        order = sorted if gate == RZZ else list
        operations = sorted(piece.operations, key=lambda op: order(op.qubits))
        pairs = tuple([tuple([wires[q] for q in order(op.qubits)]) for op in operations])
        if gate == RZZ:
            layers.append(Layer(RZZ_OPENING, pairs))
            cliffords.append(np.zeros(len(qubits), np.uint8))
            for (_, wire), op in zip(pairs, operations, strict=True):
                (angle,) = op.instruction.params
                rotate(wire, Z, angle if getattr(angle, "parameters", ()) else float(angle), RZZ)
        own = tuple([op.instruction.name for op in operations])
        layers.append(Layer(gate, pairs, () if set(own) == {gate} else own))
        if gate == "measure":
            clbits.update({op.clbits[0]: record + i for i, op in enumerate(operations)})
            record += len(operations)
    clbits.update({op.clbits[0]: wires[op.qubits[0]] for op in slices[-1].operations})
    table = np.array(rotations, np.int64).reshape(-1, 3)
    return LayeredCircuit(
        qubits, tuple(layers), np.array(cliffords), table, tuple(angles), clbits, names
    )
