"""Read a Qiskit circuit into its layered form."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from .circuit import Layer, LayeredCircuit
from .flatten import Slice, active_qubits, run_key
from .runs import Angle, NormalRun, normalise_run


def read_slices(slices: Sequence[Slice], extra_qubits: Iterable[int] = ()) -> LayeredCircuit:
    """Turn the result of :func:`find_layers` into a layered circuit."""
    qubits = active_qubits(slices, extra_qubits)
    wires = {qubit: wire for wire, qubit in enumerate(qubits)}

    cliffords = np.zeros((len(slices), len(qubits)), np.uint8)
    rotations: list[tuple[int, int, int]] = []
    angles: list[Angle] = []
    names = {}
    known: dict[Hashable, NormalRun] = {}
    for slot, piece in enumerate(slices):
        for qubit, run in sorted(piece.runs.items()):
            key = run_key(run)
            if key not in known:
                known[key] = normalise_run(op.instruction for op in run)
            turns, cliffords[slot, wires[qubit]] = known[key]
            for letter, angle in turns:
                names[len(angles)] = " ".join([op.name for op in run])
                rotations.append((slot, wires[qubit], letter))
                angles.append(angle)

    layers = []
    clbits = {}
    record = len(qubits)
    for piece in slices[:-1]:
        operations = sorted(piece.operations, key=lambda op: op.qubits)
        pairs = tuple([tuple([wires[q] for q in op.qubits]) for op in operations])
        gate, own = operations[0].name, tuple([op.instruction.name for op in operations])
        layers.append(Layer(gate, pairs, () if set(own) == {gate} else own))
        if gate == "measure":
            clbits.update({op.clbits[0]: record + i for i, op in enumerate(operations)})
            record += len(operations)
    clbits.update({op.clbits[0]: wires[op.qubits[0]] for op in slices[-1].operations})
    table = np.array(rotations, np.int64).reshape(-1, 3)
    return LayeredCircuit(qubits, tuple(layers), cliffords, table, tuple(angles), clbits, names)
