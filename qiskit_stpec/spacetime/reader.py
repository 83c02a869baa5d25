"""Read a Qiskit circuit into its layered form."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from qiskit.circuit import QuantumCircuit

from .circuit import Layer, LayeredCircuit
from .layering import Slice, find_layers
from .runs import Angle, normalise_run


def read_circuit(circuit: QuantumCircuit, extra_qubits: Iterable[int] = ()) -> LayeredCircuit:
    """Layer a flat or boxed circuit, on its active qubits and ``extra_qubits``."""
    return read_slices(find_layers(circuit), extra_qubits)


def read_slices(slices: Sequence[Slice], extra_qubits: Iterable[int] = ()) -> LayeredCircuit:
    """Turn the result of :func:`find_layers` into a layered circuit."""
    active = {int(qubit) for qubit in extra_qubits}
    for piece in slices:
        active.update(piece.runs, *(op.qubits for op in piece.operations))
    qubits = tuple(sorted(active))
    wires = {qubit: wire for wire, qubit in enumerate(qubits)}

    cliffords = np.zeros((len(slices), len(qubits)), np.uint8)
    rotations: list[tuple[int, int, int]] = []
    angles: list[Angle] = []
    known: dict[Hashable, tuple[list[tuple[int, Angle]], int]] = {}
    for slot, piece in enumerate(slices):
        for qubit, run in sorted(piece.runs.items()):
            key = tuple([(op.name, *op.instruction.params) for op in run])
            if key not in known:
                known[key] = normalise_run(op.instruction for op in run)
            turns, cliffords[slot, wires[qubit]] = known[key]
            for letter, angle in turns:
                rotations.append((slot, wires[qubit], letter))
                angles.append(angle)

    layers = []
    clbits = {}
    record = len(qubits)
    for piece in slices[:-1]:
        operations = sorted(piece.operations, key=lambda op: op.qubits)
        pairs = tuple([tuple([wires[q] for q in op.qubits]) for op in operations])
        layers.append(Layer(operations[0].name, pairs))
        if operations[0].name == "measure":
            clbits.update({op.clbits[0]: record + i for i, op in enumerate(operations)})
            record += len(operations)
    clbits.update({op.clbits[0]: wires[op.qubits[0]] for op in slices[-1].operations})
    table = np.array(rotations, np.int64).reshape(-1, 3)
    return LayeredCircuit(qubits, tuple(layers), cliffords, table, tuple(angles), clbits)
