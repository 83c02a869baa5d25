"""The pass that finds or validates the checks, and records their trajectories."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass, TranspileLayout

from ..errors import warn
from ..spacetime.checks import Parity, check_images, trajectories
from ..spacetime.discovery import checks_without_observables
from ..spacetime.frame import Frame, build_frame
from ..spacetime.gates import LETTERS
from ..spacetime.reader import read_slices
from ..spacetime.requests import METADATA_KEY, annotation, requested_qubits, resolve
from .add_mediators import MEDIATORS
from .find_layers import LAYERS
from .lost_checks import lost_checks
from .note_input import INPUT

# The property in which the layout says which bonds have forced swaps.
ROUTING = "stpec_routing"


class AnnotateChecks(AnalysisPass):
    """Write the checks and their trajectories to ``metadata["stpec"]``.

    Args:
        checks: "auto", "symmetries", or checks on the user's own bits.
        optimised: Whether an optimiser has had the chance to destroy checks.
        fractional: Whether to mark the circuit as one whose rzz gates run natively.
    """

    def __init__(
        self, checks: str | Sequence[Any], optimised: bool = False, fractional: bool = False
    ) -> None:
        super().__init__()
        self._checks, self._optimised, self._fractional = checks, optimised, fractional

    def run(self, dag: DAGCircuit) -> None:
        circuit, slices = self.property_set[LAYERS]
        layout = TranspileLayout.from_property_set(dag, self.property_set)
        request = resolve(self._checks, circuit, layout, slices)
        frame = build_frame(read_slices(slices, requested_qubits(request)))
        _, checks = checks_without_observables(frame, request)
        if self._optimised and (lost := lost_checks(frame)):
            warn(
                f"The optimiser has merged the gadgets of {len(lost)} check(s), on qubits {lost}: "
                "their values are still fixed, but they no longer detect Pauli faults. Transpile "
                "with generate_edpec_pass_manager, or put a barrier after each two-qubit layer."
            )
        given = self.property_set[INPUT]
        moved = layout is not None and not given.laid_out
        places = layout.final_index_layout() if moved else range(circuit.num_qubits)
        tree = annotation(request, checks, self._fractional) | {
            "num_layers": frame.circuit.depth,
            "num_unique_layers": len(set(frame.circuit.layer_keys)),
            "trajectories": _changes(frame, checks),
            "phases_at_risk": sorted(places[qubit] for qubit in given.at_risk),
            "delays": given.delays,
            "entangled": given.entangled,
            "mediators": len(self.property_set[MEDIATORS] or ()),
        }
        if routing := self.property_set[ROUTING]:
            tree["routing"] = routing
        dag.metadata = {**(dag.metadata or {}), METADATA_KEY: tree}


def _changes(frame: Frame, checks: Sequence[Parity]) -> list[list[list[Any]]]:
    """List each check's Pauli as [location, letters, qubits], wherever it changes."""
    qubits = np.array(frame.circuit.qubits)
    found = []
    for path in trajectories(frame, check_images(frame, checks)):
        steps = np.flatnonzero(np.r_[True, (path[1:] != path[:-1]).any(axis=1)]).tolist()
        supports = ((step, path[step].nonzero()[0]) for step in steps)
        found.append(
            [
                [step, "".join([LETTERS[c] for c in path[step, on].tolist()]), qubits[on].tolist()]
                for step, on in supports
            ]
        )
    return found
