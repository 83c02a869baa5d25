"""An observable's light cone, with the influence at each place as a level of shade."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import ObservablesArray

from ..errors import EDPECError
from ..logical.whole import CircuitFaults
from ..spacetime.centring import centre, unknown_angles
from ..spacetime.checks import Parity, check_images
from ..spacetime.cones import light_cones
from ..spacetime.influence import InfluenceBound
from ..strategy.task import list_terms

# The influences at which the shade gets darker.
_STEPS = 0.005, 0.05, 0.5
INFLUENCE_SHADES = "#f3eff9", "#e2d9f0", "#cbbce4", "#b09bd6"
INFLUENCE_LABELS = (*(f"influence < {step}" for step in _STEPS), "influence ≤ 1")


class ShadedCone(NamedTuple):
    """Where faults can change an observable.

    Attributes:
        inside: Whether each row of the fault table can change any term, shaped (rows,).
        levels: The level of the greatest influence of a one-qubit fault at each place, or −1
            outside the cone, shaped (locations, wires).
    """

    inside: np.ndarray
    levels: np.ndarray


def shaded_cone(whole: CircuitFaults, observable: Any) -> ShadedCone:
    """Return the union of the terms' cones. An unbound angle counts as any angle."""
    frame, table, terms = whole.frame, whole.table, _terms(whole, observable)
    inside = light_cones(frame, table, check_images(frame, terms)).max(axis=1) > 0
    centred = centre(frame, unknown_angles(frame.circuit))
    bound = InfluenceBound(centred, table)
    influences = bound.of_operator(check_images(centred.frame, terms)).max(axis=1)
    influences *= bound.of_state(inside)
    # A fault on two qubits may owe its place in the cone to only one of them.
    single = np.flatnonzero(inside & (np.diff(table.starts) == 1))
    levels = np.full(len(frame.images), -1)
    np.maximum.at(levels, table.expand(single)[1], np.digitize(influences[single], _STEPS))
    circuit = frame.circuit
    return ShadedCone(inside, levels[: circuit.num_wire_sites].reshape(-1, circuit.width))


def _terms(whole: CircuitFaults, observable: Any) -> list[Parity]:
    """Return an observable's Pauli terms, or refuse it if it has no cone in the circuit."""
    terms = [
        Parity("", letters, tuple(qubits))
        for listed in list_terms(ObservablesArray.coerce(observable))
        for letters, qubits, _ in listed
        if letters
    ]
    active = whole.frame.circuit.qubits
    if outside := sorted({qubit for term in terms for qubit in term.qubits} - set(active)):
        raise EDPECError(
            f"The observable acts on qubits {outside}, which the circuit does not use. For a "
            "transpiled circuit, use observable.apply_layout(circuit.layout)."
        )
    if not terms:
        raise EDPECError("The observable is a constant, so it has no light cone. Pass a Pauli.")
    return terms
