"""Gather a circuit's gates into blocks, and join the blocks that commutation lets meet."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence, Set
from dataclasses import dataclass

from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from ..noise.layer import DEVICE_GATES
from ..spacetime.cartan import write_unitaries
from ..spacetime.commutation import BLOCK, nodes_of
from ..spacetime.flatten import Operation, flatten, rebuild
from ..spacetime.gates import X, Y, Z
from .blocks import ROTATIONS, Block, BlockWriter, compact, steps_of

WHOLE = Block, UnitaryGate


def read_blocks(
    circuit: QuantumCircuit, gates: Collection[str], writer: BlockWriter
) -> list[Operation]:
    """List a circuit's operations, with every two-qubit gate inside a block."""
    operations = write_unitaries(flatten(circuit, {*gates, *ROTATIONS}, WHOLE))
    if all(op.name == BLOCK for op in operations if op.is_pair_gate):
        return operations
    return _merge(operations, writer)


def _merge(operations: Iterable[Operation], writer: BlockWriter) -> list[Operation]:
    """Put two-qubit gates and blocks into the shortest blocks."""
    merger = _Merger(writer)
    for node in _adjacent(operations):
        op = node[0]
        if op.is_pair_gate and (len(node) > 1 or op.name != BLOCK):
            node = [writer.block([step for op in node for step in steps_of(op)], op.qubits)]
        merger.add(compact(node))
    merged: list[Operation] = []
    for op in (op for entry in merger.entries for op in entry.node):
        merged += steps_of(op) if op.name == BLOCK and not _size(op) else [op]
    return merged


def _adjacent(operations: Iterable[Operation]) -> list[list[Operation]]:
    """Join the gates on a pair, and the runs between them, until another gate comes between."""
    nodes: list[list[Operation]] = []
    last: dict[int, list[Operation]] = {}
    runs: dict[int, list[Operation]] = {}
    for node in nodes_of(operations):
        op = node[0]
        if op.is_one_qubit_gate:
            runs[op.qubits[0]] = node
            continue
        before = [runs.pop(qubit) for qubit in op.qubits if qubit in runs]
        if not op.is_pair_gate:
            for qubit in op.qubits:
                last.pop(qubit, None)
        elif (earlier := last.get(op.qubits[0])) and earlier is last.get(op.qubits[1]):
            earlier += [gate for run in before for gate in run] + node
            continue
        else:
            last.update(dict.fromkeys(op.qubits, node))
        nodes += [*before, node]
    return nodes + list(runs.values())


@dataclass(eq=False)
class _Entry:
    """A node in its place, with the letters that it commutes with on each qubit."""

    node: list[Operation]
    kept: dict[int, Set[int]]


class _Merger:
    """A circuit that grows by nodes. A new block joins the last on its pair if that saves gates."""

    def __init__(self, writer: BlockWriter) -> None:
        self.entries: list[_Entry] = []
        self._writer = writer
        self._wires: dict[int, list[_Entry]] = defaultdict(list)

    def add(self, node: list[Operation]) -> None:
        op = node[0]
        if op.name == BLOCK and not _size(op):
            for run in nodes_of(steps_of(op)):
                self.add(run)
            return
        entry = self._entry(node)
        if op.name != BLOCK or not self._join(entry):
            self.entries.append(entry)
            for qubit in op.qubits:
                self._wires[qubit].append(entry)

    def _entry(self, node: list[Operation]) -> _Entry:
        return _Entry(node, dict(zip(node[0].qubits, self._writer.letters.of(node), strict=False)))

    def _join(self, new: _Entry) -> bool:
        """Join a block with the last on its pair if that saves gates. Return whether it did."""
        (op,) = new.node
        ways = [list(self._back_to_pair(qubit, op.qubits)) for qubit in op.qubits]
        if not all(ways) or (old := ways[0][-1]) is not ways[1][-1] or old.node[0].name != BLOCK:
            return False
        inside, passed = [], {}
        for qubit, way in zip(op.qubits, ways, strict=True):
            if all(entry.node[0].is_one_qubit_gate for entry in way[:-1]):
                inside += way[-2::-1]
            else:
                passed[qubit] = way[:-1]
        mover = next((entry for entry in (old, new) if _passes(entry, passed)), None)
        if mover is None:
            return False
        steps = [step for e in (old, *inside, new) for gate in e.node for step in steps_of(gate)]
        joined = self._writer.block(steps, old.node[0].qubits)
        if _size(joined) >= _size(old.node[0]) + _size(op):
            return False
        for entry in inside:
            self._remove(entry)
        if mover is old:
            self._remove(old)
            self.add([joined])
        else:
            old.node, old.kept = [joined], self._entry([joined]).kept
        return True

    def _back_to_pair(self, qubit: int, pair: Sequence[int]) -> Iterator[_Entry]:
        """Walk back along a wire to the last gate on the pair, while something could pass."""
        shared: Set[int] = {X, Y, Z}
        alone = True
        for entry in reversed(self._wires[qubit]):
            yield entry
            shared &= entry.kept[qubit]
            alone &= entry.node[0].is_one_qubit_gate
            if (pair[0] in entry.kept and pair[1] in entry.kept) or not (shared or alone):
                return

    def _remove(self, entry: _Entry) -> None:
        for qubit in entry.kept:
            wire = self._wires[qubit]
            del wire[next(i for i in reversed(range(len(wire))) if wire[i] is entry)]
        entry.node = []


def _size(block: Operation) -> int:
    return block.instruction.operation.size


def _passes(mover: _Entry, passed: dict[int, list[_Entry]]) -> bool:
    """Two gates that share one qubit commute if both commute with the same letter on it."""
    return all(mover.kept[q] & entry.kept[q] for q, way in passed.items() for entry in way)


class MergeBlocks(TransformationPass):
    """Put every two-qubit gate into a :class:`Block`, with as few gates as its checks allow."""

    def __init__(self, writer: BlockWriter) -> None:
        super().__init__()
        self._writer = writer

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        circuit = dag_to_circuit(dag, copy_operations=False)
        merged = read_blocks(circuit, DEVICE_GATES, self._writer)
        instructions = (op.placed(circuit) for op in merged)
        return circuit_to_dag(rebuild(circuit, instructions), copy_operations=False)
