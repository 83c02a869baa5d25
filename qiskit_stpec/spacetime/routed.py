"""Notice where Qiskit's own routing may have put swaps after a final measurement."""

from __future__ import annotations

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Layout

from ..errors import warn
from .definitions import STANDARD_PAIRS
from .flatten import flatten
from .layering import split_final


def warn_if_routed_over(circuit: QuantumCircuit, final_layout: Layout) -> None:
    """Warn if a routed circuit has a mid-circuit measurement that may have been written as final.

    Qiskit guards a final measurement unless a barrier follows it, or it is a device's own kind.
    """
    places = final_layout.get_virtual_bits()
    if all(places.get(qubit, index) == index for index, qubit in enumerate(circuit.qubits)):
        return
    body, _ = split_final(flatten(circuit, STANDARD_PAIRS))
    fence = max((k for k, op in enumerate(body) if op.name == "barrier"), default=0)
    exposed = {
        op.qubits[0]
        for k, op in enumerate(body)
        if op.name == "measure" and (k < fence or op.instruction.name != "measure")
    }
    if exposed:
        warn(
            f"Qubits {sorted(exposed)} are measured before the end of a circuit that Qiskit has "
            "routed. If any of those measurements was its qubit's last step, a swap now follows "
            "it, and X and Y there are wrong. Transpile with generate_edpec_pass_manager."
        )
