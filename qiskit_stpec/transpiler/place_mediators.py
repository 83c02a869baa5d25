"""The pass that embeds a mediated circuit in a device without swaps."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import rustworkx as rx
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass

from ..errors import EDPECError
from .add_mediators import MEDIATORS
from .chip import Chip, embeddings, graph_of, layout_of, loss

_MAX_PLACEMENTS = 50_000
_REMEDY = (
    "Change the interactions to fit the device (on heavy-hex: a chain, or part of a hexagonal "
    'lattice), or allow swaps with routing_method="sabre".'
)


class PlaceMediators(AnalysisPass):
    """Choose the swap-free layout with the least error, above all in the checks' readout.

    Args:
        chip: The device's couplers and errors. Without one, the qubits keep their order.
        fixed: The physical qubit of each of the user's qubits, if they were chosen.
    """

    def __init__(self, chip: Chip | None, fixed: Sequence[int] | None) -> None:
        super().__init__()
        self._chip, self._fixed = chip, fixed

    def run(self, dag: DAGCircuit) -> None:
        index = {qubit: place for place, qubit in enumerate(dag.qubits)}
        places = list(index.values())
        if self._chip is not None:
            pairs = (sorted(index[qubit] for qubit in node.qargs) for node in dag.two_qubit_ops())
            places = self._embed(self._chip, len(index), Counter(map(tuple, pairs)))
        self.property_set["layout"] = layout_of(dag, places)

    def _embed(self, chip: Chip, count: int, gates: Counter) -> list[int]:
        checks = list(self.property_set[MEDIATORS].values())
        fixed = dict(enumerate(self._fixed or ()))
        if fixed and len(fixed) != count - len(checks):
            raise EDPECError(
                f"initial_layout must list a physical qubit for each of the circuit's own "
                f"{count - len(checks)} qubits. The mediators are placed between them."
            )
        wanted = graph_of(count, gates)
        _explain_misfit(wanted, graph_of(chip.size, chip.couplers), len(checks))

        def best(couplers: Iterable[tuple[int, ...]]) -> list[int] | None:
            found = embeddings(graph_of(chip.size, couplers), wanted, _MAX_PLACEMENTS, fixed)
            costs = _costs(chip, found, gates, checks)
            return found[costs.argmin()].tolist() if len(found) else None

        if (places := (chip.modelled and best(chip.modelled)) or best(chip.couplers)) is None:
            raise EDPECError(
                f"No placement of the circuit's {count} qubits, mediators included, without swaps "
                f"was found{' with this initial_layout' * bool(fixed)}. A cycle of n interactions "
                f"needs a cycle of 2n qubits on the device. {_REMEDY}"
            )
        # The search stops early, and may not have left the neighbourhood of a dead part.
        if chip.dead_among([(places[a], places[b]) for a, b in gates], places):
            return best(chip.live) or places
        return places


def _costs(chip: Chip, placements: np.ndarray, gates: Counter, checks: list[int]) -> np.ndarray:
    entangling = np.zeros((chip.size, chip.size))
    for (a, b), error in chip.couplers.items():
        entangling[a, b] = entangling[b, a] = loss(error)
    # A misread check discards a good shot and can hide a fault; TREX undoes the others.
    weights = np.ones(placements.shape[1])
    weights[checks] = 4
    costs = loss(np.where(chip.dead_qubits, 1, chip.readout))[placements] @ weights
    for (a, b), times in gates.items():
        costs += times * entangling[placements[:, a], placements[:, b]]
    return costs


def _explain_misfit(wanted: rx.PyGraph, device: rx.PyGraph, mediators: int) -> None:
    if len(wanted) > len(device):
        raise EDPECError(
            f"With its {mediators} mediators the circuit needs {len(wanted)} qubits, and the "
            f"device has {len(device)}. Use fewer interactions, or a larger device."
        )
    busiest = max(wanted.node_indices(), key=wanted.degree)
    most = max(map(device.degree, device.node_indices()))
    if wanted.degree(busiest) > most:
        raise EDPECError(
            f"Qubit {busiest} interacts with {wanted.degree(busiest)} others, and no qubit of the "
            f"device has more than {most} neighbours, so swaps would be needed. {_REMEDY}"
        )
