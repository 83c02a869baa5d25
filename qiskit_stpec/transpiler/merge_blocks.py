"""The pass that writes the gates on each pair of qubits as short blocks."""

from __future__ import annotations

from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from ..noise.layer import DEVICE_GATES
from ..spacetime.flatten import rebuild
from .blocks import BlockWriter
from .merging import read_blocks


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
