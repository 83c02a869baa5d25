"""Divide a circuit's operations into layers, with few distinct ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence

from qiskit.circuit import QuantumCircuit

from ..noise.layer import PAIR_GATES
from .colouring import colourings, edge_of, schedule
from .flatten import Operation, Slice, flatten


def find_layers(circuit: QuantumCircuit, gates: Collection[str] = PAIR_GATES) -> list[Slice]:
    """Slice a flat or boxed circuit. The last slice holds the final measurements, if any."""
    return slice_operations(flatten(circuit, gates))


def slice_operations(flat: list[Operation]) -> list[Slice]:
    """Slice a flattened circuit.

    Each distinct layer has to be learned. So commuting gates are reordered if that gives fewer of
    them and no more depth. Nothing crosses a barrier, and boxes stay as they are.
    """
    operations, final = _split_final(flat)
    slices, sealed = _as_written(operations)
    if not sealed:
        depth = len(slices)
        edges = {edge_of(op): None for piece in slices for op in piece.operations}
        degrees = Counter((gate, qubit) for gate, qubits in edges for qubit in qubits)
        if _distinct(slices) > max(degrees.values(), default=0):
            trials = [schedule(operations, colours) for colours in colourings(list(edges))]
            allowed = [slices, *(trial for trial in trials if len(trial) <= depth)]
            slices = min(allowed, key=lambda trial: (_distinct(trial), len(trial)))
    slices[-1].operations = final
    return slices


def _distinct(slices: Sequence[Slice]) -> int:
    return len({frozenset(map(edge_of, piece.operations)) for piece in slices[:-1]})


def _split_final(operations: list[Operation]) -> tuple[list[Operation], list[Operation]]:
    """Set apart the measurements that nothing but measurements follows."""
    body, final = [], []
    followed: set[int] = set()
    for op in reversed(operations):
        if op.name == "measure" and followed.isdisjoint(op.wires):
            final.append(op)
            continue
        body.append(op)
        if op.name != "barrier":
            followed.update(op.wires if op.clbits else op.qubits)
    return body[::-1], final[::-1]


def _as_written(operations: Sequence[Operation]) -> tuple[list[Slice], bool]:
    """Put each operation as early as it can go. Also say whether barriers left no choice."""
    slices = [Slice()]
    front: Counter[int] = Counter()
    fences: dict[int, set[int]] = {}
    for op in operations:
        if op.is_one_qubit_gate:
            slices[front[op.qubits[0]]].runs.setdefault(op.qubits[0], []).append(op)
            continue
        wires = op.wires
        index = max(map(front.__getitem__, wires), default=0)
        if op.name == "barrier":
            fences[index] = max(fences.get(index, set()), set(wires), key=len)
        else:
            while slices[index].operations and slices[index].operations[0].name != op.name:
                index += 1
            slices[index].operations.append(op)
            if (index := index + 1) == len(slices):
                slices.append(Slice())
        dict.update(front, dict.fromkeys(wires, index))
    busy = {qubit for piece in slices for op in piece.operations for qubit in op.qubits}
    return slices, all(busy <= fences.get(index, set()) for index in range(1, len(slices) - 1))
