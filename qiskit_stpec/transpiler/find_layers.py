"""The pass that finds the layers."""

from __future__ import annotations

from collections.abc import Collection

from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass

from ..spacetime.colouring import Pairs
from ..spacetime.layering import slice_operations, unroll

LAYERS = "stpec_layers"


class FindLayers(AnalysisPass):
    """Store the circuit and its slices, whose two-qubit gates are among ``gates``.

    Args:
        known: Layers to use where they fit.
    """

    def __init__(self, gates: Collection[str], known: Collection[Pairs] = ()) -> None:
        super().__init__()
        self._gates, self._known = gates, known

    def run(self, dag: DAGCircuit) -> None:
        circuit = dag_to_circuit(dag, copy_operations=False)
        slices = slice_operations(unroll(circuit, self._gates), self._known)
        self.property_set[LAYERS] = circuit, slices
