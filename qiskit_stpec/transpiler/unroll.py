"""The pass that leaves only gates which can be twirled."""

from __future__ import annotations

from collections.abc import Collection

from qiskit.circuit import Barrier, Measure, Reset
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from ..noise.layer import DEVICE_GATES
from ..spacetime.flatten import flatten, rebuild
from ..spacetime.layering import unroll
from .rotations import with_rzz

UNROLLED = "stpec_unrolled"
_PLAIN = DEVICE_GATES | {"barrier", "measure", "reset", "rz", "sx", "x", "h", "rx"}


class UnrollEntanglers(TransformationPass):
    """Write every gate on several qubits with cz, cx and ecr, and cancel nothing.

    Args:
        keep: The names of further standard gates to leave.
        whole: Classes of two-qubit gates to leave.
        fractional: Write rzz for each two gates that are one rotation.
    """

    def __init__(
        self, keep: Collection[str] = (), whole: tuple[type, ...] = (), fractional: bool = False
    ) -> None:
        super().__init__()
        self._keep, self._whole, self._fractional = DEVICE_GATES.union(keep), whole, fractional

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        self.property_set[UNROLLED] = self._fractional or not _is_plain(dag)
        if not self.property_set[UNROLLED]:
            return dag
        circuit = dag_to_circuit(dag, copy_operations=False)
        if self._whole:
            flat = flatten(circuit, self._keep, self._whole)
        else:
            flat = unroll(circuit, self._keep)
        instructions = (op.placed(circuit) for op in (with_rzz(flat) if self._fractional else flat))
        return circuit_to_dag(rebuild(circuit, instructions), copy_operations=False)


def _is_plain(dag: DAGCircuit) -> bool:
    return _PLAIN.issuperset(dag.count_ops(recurse=False)) and all(
        node.is_standard_gate() or isinstance(node.op, Barrier | Measure | Reset)
        for node in dag.op_nodes()
    )
