"""Divide a circuit's operations into layers."""

from __future__ import annotations

from dataclasses import dataclass, field

from qiskit.circuit import QuantumCircuit

from .flatten import Operation, flatten


@dataclass
class Slice:
    """Runs of one-qubit gates, by qubit, and then operations of one kind on disjoint qubits."""

    runs: dict[int, list[Operation]] = field(default_factory=dict)
    operations: list[Operation] = field(default_factory=list)


def find_layers(circuit: QuantumCircuit) -> list[Slice]:
    """Slice a flat or boxed circuit. The last slice holds the final measurements, if any."""
    operations = flatten(circuit)
    last = {q: op for op in operations if op.name != "barrier" for q in op.qubits}
    slices = [Slice()]
    front = [0] * circuit.num_qubits
    final = []
    for op in operations:
        index = max((front[q] for q in op.qubits), default=0)
        if op.name == "measure" and last[op.qubits[0]] is op:
            final.append(op)
            continue
        if len(op.qubits) == 1 and op.name not in ("barrier", "measure", "reset"):
            slices[index].runs.setdefault(op.qubits[0], []).append(op)
            continue
        if op.name != "barrier":
            while slices[index].operations and slices[index].operations[0].name != op.name:
                index += 1
            slices[index].operations.append(op)
            index += 1
            if index == len(slices):
                slices.append(Slice())
        for q in op.qubits:
            front[q] = index
    slices[-1].operations = final
    return slices
