"""The pass that leaves only gates which can be twirled."""

from __future__ import annotations

from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from ..noise.layer import DEVICE_GATES
from ..spacetime.flatten import flatten, rebuild

UNROLLED = "stpec_unrolled"


class UnrollEntanglers(TransformationPass):
    """Write every gate on several qubits with cz, cx and ecr, and cancel nothing."""

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        plain = DEVICE_GATES | {"barrier", "measure", "reset", "rz", "sx", "x", "h", "rx"}
        self.property_set[UNROLLED] = not plain.issuperset(dag.count_ops(recurse=False))
        if not self.property_set[UNROLLED]:
            return dag
        circuit = dag_to_circuit(dag, copy_operations=False)
        instructions = (op.placed(circuit) for op in flatten(circuit, DEVICE_GATES))
        return circuit_to_dag(rebuild(circuit, instructions), copy_operations=False)
