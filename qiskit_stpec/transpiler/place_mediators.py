"""The pass that embeds a mediated circuit in a device without swaps."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import islice

import numpy as np
import rustworkx as rx
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass, CouplingMap, Layout, Target

from ..errors import EDPECError
from ..noise.calibration import gate_errors, readout_errors
from .add_mediators import MEDIATORS

_SEARCH_STEPS = 3_000_000
_MAX_PLACEMENTS = 50_000
_REMEDY = (
    "Change the interactions to fit the device (on heavy-hex: a chain, or part of a hexagonal "
    'lattice), or allow swaps with routing_method="sabre".'
)


class PlaceMediators(AnalysisPass):
    """Choose the swap-free layout with the least error, above all in the checks' readout.

    Args:
        coupling: The device's connections. Without any, the qubits keep their order.
        target: The source of the error rates, if there is one.
        fixed: The physical qubit of each of the user's qubits, if they were chosen.
    """

    def __init__(
        self, coupling: CouplingMap | None, target: Target | None, fixed: Sequence[int] | None
    ) -> None:
        super().__init__()
        self._coupling, self._target, self._fixed = coupling, target, fixed

    def run(self, dag: DAGCircuit) -> None:
        index = {qubit: place for place, qubit in enumerate(dag.qubits)}
        places = list(index.values())
        if self._coupling is not None:
            pairs = (sorted(index[qubit] for qubit in node.qargs) for node in dag.two_qubit_ops())
            places = self._embed(self._coupling, len(index), Counter(map(tuple, pairs)))
        layout = Layout(dict(zip(dag.qubits, places, strict=True)))
        for register in dag.qregs.values():
            layout.add_register(register)
        self.property_set["layout"] = layout

    def _embed(self, coupling: CouplingMap, count: int, gates: Counter) -> list[int]:
        checks = list(self.property_set[MEDIATORS].values())
        fixed = dict(enumerate(self._fixed or ()))
        if fixed and len(fixed) != count - len(checks):
            raise EDPECError(
                f"initial_layout must list a physical qubit for each of the circuit's own "
                f"{count - len(checks)} qubits. The mediators are placed between them."
            )
        wanted = _graph(count, list(gates))
        device = _graph(coupling.size(), [tuple(sorted(edge)) for edge in coupling.get_edges()])
        _explain_misfit(wanted, device, len(checks))
        found = rx.vf2_mapping(
            device,
            wanted,
            node_matcher=(lambda place, qubit: fixed.get(qubit, place) == place) if fixed else None,
            subgraph=True,
            induced=False,
            id_order=False,
            call_limit=_SEARCH_STEPS,
        )
        rows = [sorted(m, key=m.__getitem__) for m in islice(found, _MAX_PLACEMENTS)]
        if not rows:
            raise EDPECError(
                f"No placement of the circuit's {count} qubits, mediators included, without swaps "
                f"was found{' with this initial_layout' * bool(fixed)}. A cycle of n interactions "
                f"needs a cycle of 2n qubits on the device. {_REMEDY}"
            )
        placements = np.array(rows)
        return placements[self._costs(placements, gates, checks, len(device)).argmin()].tolist()

    def _costs(
        self, placements: np.ndarray, gates: Counter, checks: list[int], size: int
    ) -> np.ndarray:
        readout, entangling = np.zeros(size), np.zeros((size, size))
        if self._target is not None:
            for qubit, error in readout_errors(self._target).items():
                readout[qubit] = error
            for (a, b), error in gate_errors(self._target).items():
                entangling[a, b] = entangling[b, a] = error
        # A misread check discards a good shot and can hide a fault; TREX undoes the others.
        weights = np.ones(placements.shape[1])
        weights[checks] = 4
        costs = -np.log1p(-np.minimum(readout, 0.99))[placements] @ weights
        entangling = -np.log1p(-np.minimum(entangling, 0.99))
        for (a, b), times in gates.items():
            costs += times * entangling[placements[:, a], placements[:, b]]
        return costs


def _graph(count: int, edges: list[tuple[int, ...]]) -> rx.PyGraph:
    graph: rx.PyGraph = rx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(count))
    graph.add_edges_from_no_data([(a, b) for a, b in edges])
    return graph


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
