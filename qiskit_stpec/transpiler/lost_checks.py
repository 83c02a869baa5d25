"""Recognise checks that an optimiser has destroyed."""

from __future__ import annotations

from collections import defaultdict
from math import cos, sin

from ..spacetime.frame import Frame
from ..spacetime.gates import Z
from ..spacetime.pauli import IntPauli, int_paulis

_MAX_TERMS = 256
_TOLERANCE = 1e-7


def lost_checks(frame: Frame) -> list[int]:
    """List the qubits whose final Z value is fixed although their image is not one Pauli.

    Carried back through a resynthesised gadget, a check splits into a few Paulis that come
    together again. An ordinary qubit's Z keeps splitting, and is soon given up.
    """
    circuit = frame.circuit
    turns = list(zip(int_paulis(frame.axes, frame.axis_phases), circuit.angles, strict=True))
    at = frame.record_sites[: circuit.width], Z
    finals = int_paulis(frame.images[at], frame.phases[at])
    return [
        qubit
        for qubit, final in zip(circuit.qubits, finals, strict=True)
        if any(axis.anticommutes(final) for axis, _ in turns) and _is_fixed(final, turns)
    ]


def _is_fixed(final: IntPauli, turns: list[tuple[IntPauli, float]]) -> bool:
    terms: dict[IntPauli, complex] = {final._replace(phase=0): 1j**final.phase}
    for axis, angle in reversed(turns):
        if not (moving := [pauli for pauli in terms if axis.anticommutes(pauli)]):
            continue
        if not isinstance(angle, float) or len(terms) > _MAX_TERMS:
            return False
        turned: dict[IntPauli, complex] = defaultdict(complex)
        for pauli in moving:
            weight, product = terms.pop(pauli), axis.times(pauli, 1)
            turned[pauli] += weight * cos(angle)
            turned[product._replace(phase=0)] += weight * sin(angle) * 1j**product.phase
        terms.update({pauli: w for pauli, w in turned.items() if abs(w) > _TOLERANCE})
    return abs(sum(weight for pauli, weight in terms.items() if not pauli.x)) > 1 - _TOLERANCE
