"""The passes that mark the layers in the circuit, with boxes or with barriers."""

from __future__ import annotations

from qiskit.circuit import Barrier, BoxOp, CircuitInstruction, QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass
from samplomatic.annotations import InjectLocalClifford, Twirl

from ..spacetime.flatten import active_qubits, rebuild
from .find_layers import LAYERS


class InsertBoxes(TransformationPass):
    """Put each layer, with the one-qubit gates before it, in a box that twirls and corrects it."""

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        circuit, slices = self.property_set[LAYERS]
        qubits = [circuit.qubits[index] for index in active_qubits(slices)]
        instructions = []
        for index, piece in enumerate(slices if qubits else ()):
            steps = [op.placed(circuit) for run in piece.runs.values() for op in run]
            hard = [op.placed(circuit) for op in piece.operations]
            if piece is slices[-1]:
                annotations, after = [Twirl(dressing="right")], hard
            else:
                annotations, after = [Twirl(), InjectLocalClifford(f"pec{index}")], []
                steps += hard
            clbits = [clbit for step in steps for clbit in step.clbits]
            body = rebuild(QuantumCircuit(qubits, clbits), steps)
            box = BoxOp(body, annotations=annotations)
            instructions += [CircuitInstruction(box, qubits, clbits), *after]
        boxed = circuit_to_dag(rebuild(circuit, instructions), copy_operations=False)
        boxed.metadata = dag.metadata
        return boxed


class FenceLayers(TransformationPass):
    """Put a barrier after each layer, so that no later pass moves a gate to another one."""

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        circuit, slices = self.property_set[LAYERS]
        qubits = [circuit.qubits[index] for index in active_qubits(slices)]
        fence = [CircuitInstruction(Barrier(len(qubits)), qubits)] if qubits else []
        instructions = []
        for piece in slices:
            instructions += [op.placed(circuit) for run in piece.runs.values() for op in run]
            # Qiskit's optimiser would drop the phases directly before a final measurement.
            instructions += fence if piece is slices[-1] and piece.operations else []
            instructions += [op.placed(circuit) for op in piece.operations]
            instructions += fence if piece is not slices[-1] else []
        fenced = circuit_to_dag(rebuild(circuit, instructions), copy_operations=False)
        fenced.metadata = dag.metadata
        return fenced
