"""The pass that finds the layers."""

from __future__ import annotations

from collections.abc import Collection

from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass

from ..spacetime.layering import find_layers

LAYERS = "stpec_layers"


class FindLayers(AnalysisPass):
    """Store the circuit and its slices, whose two-qubit gates are among ``gates``."""

    def __init__(self, gates: Collection[str]) -> None:
        super().__init__()
        self._gates = gates

    def run(self, dag: DAGCircuit) -> None:
        circuit = dag_to_circuit(dag, copy_operations=False)
        self.property_set[LAYERS] = circuit, find_layers(circuit, self._gates)
