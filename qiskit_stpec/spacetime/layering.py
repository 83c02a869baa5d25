"""Divide a circuit's operations into layers, with few distinct ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from typing import Protocol, TypeVar

from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate

from ..noise.layer import PAIR_GATES, RZZ
from .cartan import write_unitaries
from .colouring import (
    Edge,
    Pairs,
    colouring_as_first_met,
    colouring_like,
    colourings,
    edge_of,
    schedule,
)
from .commutation import Commutation, find_commutation
from .flatten import Operation, Slice, active_qubits, flatten


def find_layers(circuit: QuantumCircuit, gates: Collection[str] = PAIR_GATES) -> list[Slice]:
    """Slice a flat or boxed circuit. The last slice holds the final measurements, if any."""
    return slice_operations(unroll(circuit, gates))


def unroll(circuit: QuantumCircuit, gates: Collection[str]) -> list[Operation]:
    """Return a circuit's operations, with every two-qubit gate among ``gates``.

    A gate that is given by a matrix is written so that its parities can be checks.
    """
    return write_unitaries(flatten(circuit, gates, (UnitaryGate,)))


def slice_operations(flat: list[Operation], known: Collection[Pairs] = ()) -> list[Slice]:
    """Slice a flattened circuit.

    Each distinct layer has to be learned. So commuting gates are reordered if that gives fewer of
    them and no more depth, or fewer that are not ``known``. Nothing crosses a barrier, and boxes
    stay as they are.
    """
    operations, final = split_final(flat)
    slices, sealed = as_written(operations)
    if not sealed and (known or not has_fewest_layers(slices)):
        trials = [slices, *recolourings(slices, find_commutation(operations), known)]
        slices = choose_slices(trials, known, len(slices))
    slices[-1].operations = final
    return slices


def recolourings(
    slices: Sequence[Slice], graph: Commutation, known: Collection[Pairs]
) -> list[list[Slice]]:
    """Return the same operations sliced again, once for each edge colouring worth a try."""
    edges = list({edge_of(op): None for piece in slices for op in piece.operations})
    options = [*colourings(edges), *([colouring_like(edges, known)] if known else [])]
    options.append(colouring_as_first_met(slices))
    return [schedule(graph, colours) for colours in options]


def choose_slices(
    trials: Sequence[list[Slice]], known: Collection[Pairs], depth: float
) -> list[Slice]:
    """Take the fewest unknown layers, and then the fewest distinct ones within ``depth`` slices."""
    return min(
        trials,
        key=lambda t: (count_unknown(t, known), len(t) > depth, len(distinct_layers(t)), len(t)),
    )


def distinct_layers(slices: Sequence[Slice]) -> set[frozenset[Edge]]:
    """Return each layer once."""
    return {frozenset(map(edge_of, piece.operations)) for piece in slices[:-1]}


def count_unknown(slices: Sequence[Slice], known: Collection[Pairs]) -> int:
    """Count the distinct two-qubit layers that are not a known layer's part on these qubits."""
    if not known:
        return 0
    active = set(active_qubits(slices))
    fitting = {frozenset(pair for pair in layer if pair <= active) for layer in known}
    return len(pair_layers(slices) - fitting)


def pair_layers(slices: Sequence[Slice]) -> set[Pairs]:
    """Return the distinct layers of two-qubit gates."""
    layers = (piece.operations for piece in slices[:-1] if len(piece.operations[0].qubits) == 2)
    return {frozenset(frozenset(op.qubits) for op in layer) for layer in layers}


def count_pair_gates(slices: Sequence[Slice]) -> int:
    """Count the two-qubit gates. An rzz counts as the two CZ that it stands for."""
    gates = (op for piece in slices for op in piece.operations if op.is_pair_gate)
    return sum(1 + (op.name == RZZ) for op in gates)


def has_fewest_layers(slices: Sequence[Slice]) -> bool:
    """Say whether there are only as many distinct layers as the busiest qubit needs."""
    edges = {edge_of(op) for piece in slices for op in piece.operations}
    degrees = Counter((gate, qubit) for gate, qubits in edges for qubit in qubits)
    return len(distinct_layers(slices)) <= max(degrees.values(), default=0)


def has_inner_barrier(operations: Sequence[Operation]) -> bool:
    """Say whether a barrier stands between two-qubit gates, and so has a say in the layers."""
    entangled: set[int] = set()
    fenced: set[int] = set()
    for op in operations:
        if op.name == "barrier":
            fenced.update(() if entangled.isdisjoint(op.qubits) else op.qubits)
        elif op.is_pair_gate:
            if not fenced.isdisjoint(op.qubits):
                return True
            entangled.update(op.qubits)
    return False


class _OnWires(Protocol):
    """An :class:`Operation`, or anything else with its name and its qubits and bits."""

    @property
    def name(self) -> str: ...

    @property
    def wires(self) -> Sequence[Hashable]: ...


_Step = TypeVar("_Step", bound=_OnWires)


def split_final(operations: list[_Step]) -> tuple[list[_Step], list[_Step]]:
    """Return the other operations, and the measurements that nothing but measurements follows."""
    body, final = [], []
    followed: set[Hashable] = set()
    for op in reversed(operations):
        if op.name == "measure" and followed.isdisjoint(op.wires):
            final.append(op)
            continue
        body.append(op)
        if op.name != "barrier":
            followed.update(op.wires)
    return body[::-1], final[::-1]


def as_written(operations: Sequence[Operation]) -> tuple[list[Slice], bool]:
    """Put each operation as early as it can go. Also say whether barriers left no choice."""
    slices: list[Slice] = [Slice()]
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
