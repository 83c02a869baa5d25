"""The pass that notes what the user's circuit has, before any other pass changes it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from qiskit.circuit.library import UnitaryGate
from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass

from ..spacetime.definitions import STANDARD_PAIRS
from ..spacetime.flatten import DELAY, Operation, flatten
from ..spacetime.layering import split_final
from ..spacetime.phases import exposed_qubits
from ..spacetime.requests import annotation_of

INPUT = "stpec_input"
# The qubits whose phase is at risk, from a pass manager that can see the circuit's earlier layout.
AT_RISK = "stpec_at_risk"


class Input(NamedTuple):
    """What the later passes need to know of the circuit as it came.

    Attributes:
        laid_out: Whether it was on physical qubits already.
        mid_circuit: The number of mid-circuit measurements into each classical bit.
        delays: The number of its delays, which are left out.
        entangled: Whether it had a two-qubit gate. ``None`` if Qiskit may have cancelled them all.
        at_risk: Its qubits whose phase Qiskit may have dropped.
    """

    laid_out: bool
    mid_circuit: Counter[tuple[int, ...]]
    delays: int
    entangled: bool | None
    at_risk: Collection[int]


class NoteInput(AnalysisPass):
    """Store the :class:`Input`. What an earlier annotation says of the circuit is carried on.

    Args:
        optimised: Whether Qiskit's optimiser ran before this pass, if that is known.
    """

    def __init__(self, optimised: bool | None = None) -> None:
        super().__init__()
        self._optimised = optimised

    def run(self, dag: DAGCircuit) -> None:
        circuit = dag_to_circuit(dag, copy_operations=False)
        earlier, laid_out = annotation_of(circuit), self.property_set["layout"] is not None
        flat = flatten(circuit, STANDARD_PAIRS | {DELAY}, (UnitaryGate,))
        operations = [op for op in flat if op.name != DELAY]
        at_risk = {*earlier.get("phases_at_risk", ()), *(self.property_set[AT_RISK] or ())}
        after_qiskit = self._optimised is not None or (laid_out and not earlier)
        if after_qiskit:
            routed = self.property_set["final_layout"] is not None
            at_risk |= exposed_qubits(circuit, self._optimised is not False, routed)
        entangled = any(op.is_pair_gate for op in operations)
        self.property_set[INPUT] = Input(
            laid_out=laid_out,
            mid_circuit=count_measurements(split_final(operations)[0]),
            delays=len(flat) - len(operations) + earlier.get("delays", 0),
            entangled=entangled or earlier.get("entangled", None if after_qiskit else False),
            at_risk=at_risk,
        )


def count_measurements(operations: Iterable[Operation]) -> Counter[tuple[int, ...]]:
    """Return the number of measurements into each classical bit."""
    return Counter(op.clbits for op in operations if op.name == "measure")
