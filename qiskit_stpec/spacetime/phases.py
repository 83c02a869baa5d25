"""Find the qubits whose X and Y another transpiler may have changed.

Qiskit takes a final measurement at its word, and keeps only what Z shows. Here that measurement is
replaced by the observable's basis, so the phase matters too.
"""

from __future__ import annotations

from collections.abc import Sequence

from qiskit.circuit import QuantumCircuit

from .definitions import STANDARD_PAIRS
from .flatten import Operation, flatten
from .layering import split_final
from .requests import annotation_of


def phases_at_risk(circuit: QuantumCircuit) -> set[int]:
    """Return the qubits of a circuit on which X and Y may not be what the user wrote.

    Our passes list them in the annotation. A circuit with a layout and no annotation comes from
    Qiskit's transpiler, at a level that it does not record.
    """
    if annotation := annotation_of(circuit):
        return set(annotation.get("phases_at_risk", ()))
    if circuit.layout is None:
        return set()
    return exposed_qubits(circuit, optimised=True, routed=circuit.layout.final_layout is not None)


def exposed_qubits(circuit: QuantumCircuit, optimised: bool, routed: bool) -> set[int]:
    """Return the qubits whose phase Qiskit may have dropped in making this circuit.

    Args:
        optimised: Whether it may have removed diagonal gates before measurements. A barrier
            before one proves nothing, since the gate may have stood between the two.
        routed: Whether it has added swaps, which turn a final measurement into a mid-circuit one.
    """
    if not (circuit.num_clbits and (optimised or routed)):
        return set()
    body, final = split_final(flatten(circuit, STANDARD_PAIRS))
    exposed = {op.qubits[0] for op in final if optimised}
    for index, op in enumerate(body):
        if routed and op.name == "measure":
            exposed |= _end_of_swaps(op.qubits[0], body[index + 1 :])
    return exposed


def _end_of_swaps(qubit: int, later: Sequence[Operation]) -> set[int]:
    """Return where a qubit ends if swaps and nothing else follow, and otherwise the empty set.

    Any three successive gates on one pair count as a swap.
    """
    partner, gates, swapped = qubit, 0, False
    for op in later:
        if qubit not in op.qubits:
            continue
        if op.name == "reset":
            return set()
        if op.is_pair_gate:
            (other,) = set(op.qubits) - {qubit}
            if gates and other != partner:
                return set()
            partner, gates = other, gates + (3 if op.name == "swap" else 1)
            if gates >= 3:
                qubit, gates, swapped = partner, 0, True
    return {qubit} if swapped and not gates else set()
