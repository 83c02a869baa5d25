"""The passes that keep each measurement final, or mid-circuit, as the user wrote it.

A final measurement is replaced by the observable's basis, and a mid-circuit one dephases its qubit.
So a value would change if routing put a swap after the one, or if the gates after the other
cancelled.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import NamedTuple

from qiskit.circuit import Measure
from qiskit.circuit.library import RZGate
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.transpiler import AnalysisPass, TransformationPass

from ..errors import warn
from ..spacetime.definitions import STANDARD, device_readout
from ..spacetime.flatten import Operation
from ..spacetime.layering import as_written, split_final
from .find_layers import LAYERS
from .note_input import INPUT, count_measurements


class _Node(NamedTuple):
    """A DAG's node, as ``split_final`` reads it."""

    name: str
    wires: tuple[Hashable, ...]
    node: DAGOpNode


class DeferFinalMeasurements(TransformationPass):
    """In a flat circuit, move the final measurements past any barriers, to the very end.

    Qiskit's routers keep swaps off a measurement only if it is the plain kind, and no gate
    follows it through a barrier.
    """

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        names = dag.count_ops(recurse=False).keys()
        own = any(name.startswith("measure_") for name in names)
        if not (own or {"measure", "barrier"} <= names):
            return dag
        nodes = [_Node(_kind(n), (*n.qargs, *n.cargs), n) for n in dag.topological_op_nodes()]
        _, final = split_final(nodes)
        for _, _, node in final:
            dag.remove_op_node(node)
            plain = node.op if node.name == _kind(node) else Measure()
            dag.apply_operation_back(plain, node.qargs, node.cargs)
        return dag


def _kind(node: DAGOpNode) -> str:
    """Return a node's name, or "measure" for a device's own measurement."""
    own = node.name.startswith("measure_") and len(device_readout(node.op)) == 1
    return "measure" if own else node.name


class KeepMidCircuit(AnalysisPass):
    """Give a layer back to each mid-circuit measurement whose later gates have all cancelled."""

    def run(self, dag: DAGCircuit) -> None:
        circuit, (*slices, last) = self.property_set[LAYERS]
        written = self.property_set[INPUT].mid_circuit
        missing = written - count_measurements(op for piece in slices for op in piece.operations)
        if not missing:
            return
        middle: list[Operation] = []
        final: list[Operation] = []
        # A bit's mid-circuit measurements come before its final ones.
        for op in last.operations:
            (middle if missing[op.clbits] > 0 else final).append(op)
            missing[op.clbits] -= 1
        # A turn by 0 is free, and tells whoever reads the circuit that the qubit goes on.
        marks = [
            Operation.of(RZGate(0), *qubits) for qubits in sorted({op.qubits for op in middle})
        ]
        tail, _ = as_written([*middle, *marks])
        tail[0].runs, tail[-1].operations = last.runs, final
        self.property_set[LAYERS] = circuit, slices + tail


class MatchReadouts(TransformationPass):
    """In a flat circuit, keep an instruction such as ``measure_2`` only if the device has it."""

    def __init__(self, supported: Collection[str]) -> None:
        super().__init__()
        self._supported = set(supported)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        for name in sorted(dag.count_ops().keys() - self._supported):
            if name.startswith(("measure_", "reset_")):
                plain = name.partition("_")[0]
                warn(f"The device has no {name!r}, so {plain!r} takes its place.")
                for node in dag.named_nodes(name):
                    dag.substitute_node(node, STANDARD[plain])
        return dag
