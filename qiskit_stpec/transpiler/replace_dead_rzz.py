"""The pass that takes two CZ gates where a coupler works and its rzz does not."""

from __future__ import annotations

from collections.abc import Collection

from qiskit.circuit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from ..noise.layer import RZZ
from .error_rates import Pair


class ReplaceDeadRzz(TransformationPass):
    """In a routed circuit, write each rzz on one of some ascending ``pairs`` with CZ."""

    def __init__(self, pairs: Collection[Pair]) -> None:
        super().__init__()
        self._pairs = pairs

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        for node in dag.named_nodes(RZZ):
            if tuple(sorted(dag.find_bit(qubit).index for qubit in node.qargs)) in self._pairs:
                gates = QuantumCircuit(2)
                gates.h(1)
                gates.cz(0, 1)
                gates.rx(node.params[0], 1)
                gates.cz(0, 1)
                gates.h(1)
                dag.substitute_node_with_dag(node, circuit_to_dag(gates))
        return dag
