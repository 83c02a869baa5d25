"""The pass that fixes the layers with barriers."""

from __future__ import annotations

from qiskit.circuit import Barrier, CircuitInstruction
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from ..spacetime.flatten import active_qubits, rebuild
from .find_layers import LAYERS


class FenceLayers(TransformationPass):
    """Put a barrier after each layer, so that no later pass moves a gate to another one."""

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        circuit, slices = self.property_set[LAYERS]
        qubits = [circuit.qubits[index] for index in active_qubits(slices)]
        fence = [CircuitInstruction(Barrier(len(qubits)), qubits)] if qubits else []
        instructions = []
        for piece in slices:
            instructions += [op.placed(circuit) for run in piece.runs.values() for op in run]
            instructions += [op.placed(circuit) for op in piece.operations]
            instructions += fence if piece is not slices[-1] else []
        fenced = circuit_to_dag(rebuild(circuit, instructions), copy_operations=False)
        fenced.metadata = dag.metadata
        return fenced
