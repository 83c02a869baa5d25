"""The pass that decides how freely a circuit without a device is rewritten."""

from __future__ import annotations

from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass

from ..noise.layer import PAIR_GATES
from ..noise.model import NoiseModel
from ..spacetime.flatten import flatten
from ..spacetime.layering import has_inner_barrier, slice_operations
from .blocks import BlockWriter
from .error_rates import has_layers, known_layers, only_cz
from .layer_blocks import WRITER
from .rotations import with_rzz

OPTIMISE = "stpec_optimise"


class ChooseOptimisation(AnalysisPass):
    """Leave a circuit that is laid out, or written in gates that need no decomposition.

    Such a circuit may be another pass manager's output, and must stay in its device's gates.
    With ``fractional``, only a layout says so, since two plain gates may be one rzz.
    """

    def __init__(self, noise: NoiseModel | None, fractional: bool) -> None:
        super().__init__()
        self._noise, self._fractional = noise, fractional

    def run(self, dag: DAGCircuit) -> None:
        layered = not self._fractional and all(
            node.name in PAIR_GATES or node.name == "box"
            for node in dag.op_nodes(include_directives=False)
            if len(node.qargs) > 1
        )
        self.property_set[OPTIMISE] = not layered and self.property_set["layout"] is None
        if not self.property_set[OPTIMISE]:
            return
        flat = flatten(dag_to_circuit(dag, copy_operations=False))
        flat = with_rzz(flat) if self._fractional else flat
        known = known_layers(self._noise)
        modelled = self._noise and has_layers(self._noise, slice_operations(flat, known))
        if not (has_inner_barrier(flat) or modelled):
            self.property_set[WRITER] = BlockWriter(
                only_cz=only_cz(self._noise), fractional=self._fractional
            )
