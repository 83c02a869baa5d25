"""The pass that names the dead couplers and qubits which a circuit uses."""

from __future__ import annotations

from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass

from ..errors import warn
from ..spacetime.flatten import active_qubits
from ..spacetime.layering import pair_layers
from .chip import Chip
from .find_layers import LAYERS


class WarnOfDeadParts(AnalysisPass):
    """Warn if the layers hold a part that the calibration data or the model gives as dead."""

    def __init__(self, chip: Chip) -> None:
        super().__init__()
        self._chip = chip

    def run(self, dag: DAGCircuit) -> None:
        _, slices = self.property_set[LAYERS]
        pairs = (tuple(pair) for layer in pair_layers(slices) for pair in layer)
        if dead := self._chip.dead_among(pairs, active_qubits(slices)):
            warn(
                f"The circuit uses dead parts of the device: {', '.join(dead)}. A value that "
                "depends on them cannot be mitigated. Leave the layout to this pass manager at "
                "optimization_level 1 or above, or take those qubits and gates out of the circuit."
            )
