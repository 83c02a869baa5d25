"""A device's couplers and error rates, as layout needs them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import rustworkx as rx
from qiskit.circuit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import CouplingMap, Layout, Target
from qiskit.transpiler.passes import VF2Layout
from qiskit.transpiler.passes.layout.vf2_utils import ErrorMap

from ..noise.calibration import DEAD
from ..noise.model import NoiseModel
from ..spacetime.flatten import Slice, active_qubits
from .error_rates import Errors, Pair, calibrated_errors, model_errors

_SEARCH_STEPS = 3_000_000


@dataclass(frozen=True)
class Load:
    """What a circuit asks of a device: qubits to read, gates on each pair, and time in layers."""

    width: int
    qubits: Collection[int]
    gates: Counter[Pair]
    depth: int

    @classmethod
    def of(cls, slices: Sequence[Slice], width: int) -> Load:
        """Return the load of a layered circuit on ``width`` qubits."""
        gates = (op for piece in slices for op in piece.operations if op.is_pair_gate)
        pairs = Counter(tuple(sorted(op.qubits)) for op in gates)
        return cls(width, active_qubits(slices), pairs, len(slices) - 1)


@dataclass(frozen=True, eq=False)
class Chip:
    """Errors from a noise model where it has them, and from calibration data elsewhere.

    Attributes:
        couplers: The average infidelity of the gate on each ascending pair.
        readout: Each qubit's readout error.
        pulses: The average infidelity of a pulse on each qubit.
        idling: The rate of a qubit's faults in a layer that it sits out.
        modelled: The live couplers that the model has.
    """

    couplers: Mapping[Pair, float]
    readout: np.ndarray
    pulses: np.ndarray
    idling: np.ndarray
    modelled: Sequence[Pair]

    @classmethod
    def read(
        cls,
        coupling: CouplingMap,
        target: Target | None,
        noise: NoiseModel | None,
        fractional: bool = False,
    ) -> Chip:
        """Gather the errors on a coupling map. If ``fractional``, they are those of rzz."""
        errors = Errors({}, {}, {}, {}) if target is None else calibrated_errors(target, fractional)
        learned = model_errors(noise) if noise else Errors({}, {}, {}, {})
        errors = Errors(*({**old, **new} for old, new in zip(errors, learned, strict=True)))
        pairs = (tuple(sorted(edge)) for edge in coupling.get_edges())
        couplers = {pair: errors.gates.get(pair, 0.0) for pair in pairs}
        readout, pulses, idling = (
            np.array([kind.get(qubit, 0.0) for qubit in range(coupling.size())])
            for kind in (errors.readout, errors.pulses, errors.idling)
        )
        chip = cls(couplers, readout, pulses, idling, ())
        return replace(chip, modelled=[pair for pair in chip.live if pair in learned.gates])

    @property
    def size(self) -> int:
        """The number of qubits."""
        return len(self.readout)

    @cached_property
    def dead_qubits(self) -> np.ndarray:
        """Whether each qubit cannot be driven or read."""
        return np.maximum(self.readout, self.pulses) >= DEAD

    @cached_property
    def live(self) -> list[Pair]:
        """The couplers that work, between qubits that work."""
        return [pair for pair in self.couplers if not self.dead_among([pair], pair)]

    def dead_among(self, pairs: Iterable[Pair], qubits: Iterable[int]) -> list[str]:
        """Name those of some couplers and qubits that are dead."""
        ordered = sorted({(min(pair), max(pair)) for pair in pairs})
        names = [f"coupler {a}-{b}" for a, b in ordered if self.couplers.get((a, b), 0) >= DEAD]
        return names + [f"qubit {qubit}" for qubit in sorted(qubits) if self.dead_qubits[qubit]]

    def coupling_map(self, couplers: Iterable[Pair]) -> CouplingMap:
        """Make a map of all qubits, with some couplers in both directions."""
        coupling = CouplingMap()
        for qubit in range(self.size):
            coupling.add_physical_qubit(qubit)
        for a, b in couplers:
            coupling.add_edge(a, b)
            coupling.add_edge(b, a)
        return coupling

    def total_error(self, load: Load, places: Sequence[int]) -> float:
        """Sum the errors that a load meets, or give infinity if it meets a dead part or no coupler.

        The overhead of plain PEC is about exp(4 × this).
        """
        pairs = [tuple(sorted([places[a], places[b]])) for a, b in load.gates]
        qubits = [places[qubit] for qubit in load.qubits]
        if set(pairs) - self.couplers.keys() or self.dead_among(pairs, qubits):
            return np.inf
        gates = loss([self.couplers[pair] for pair in pairs]) @ list(load.gates.values())
        return float(gates + loss(self.qubit_errors(load)[qubits]).sum())

    def search(self, load: Load, limits: tuple[int, int]) -> list[int] | None:
        """Find quiet places that need no swap and no dead part, inside the model if possible.

        Args:
            limits: The steps that VF2 may take to find any layout, and to improve on it.
        """
        sketch = QuantumCircuit(load.width)
        for qubit in load.qubits:
            sketch.sx(qubit)
        for pair in load.gates.elements():
            sketch.cz(*pair)
        dag, errors = circuit_to_dag(sketch), ErrorMap(self.size + 2 * len(self.couplers))
        for qubit, error in enumerate(self.qubit_errors(load).tolist()):
            errors.add_error((qubit, qubit), error)
        for a, b in self.live:
            errors.add_error((a, b), self.couplers[a, b])
            errors.add_error((b, a), self.couplers[a, b])
        for region in self._regions:
            search = VF2Layout(target=region, seed=-1, call_limit=limits)
            search.property_set["vf2_avg_error_map"] = errors
            search.run(dag)
            if (layout := search.property_set["layout"]) is not None:
                return [layout[qubit] for qubit in dag.qubits]
        return None

    @cached_property
    def _regions(self) -> list[Target]:
        maps = map(self.coupling_map, filter(None, (self.modelled, self.live)))
        return [Target.from_configuration(["sx", "cz"], self.size, coupling) for coupling in maps]

    @cached_property
    def live_map(self) -> CouplingMap:
        """All qubits, with the live couplers."""
        return self.coupling_map(self.live)

    def qubit_errors(self, load: Load) -> np.ndarray:
        """Return the error that each qubit would add to a load, without couplers: (qubits,)."""
        # Two pulses come before each gate, and their faults' rate is 3/2 of their infidelity.
        gates = 2 * load.gates.total() / max(len(load.qubits), 1)
        rates = 3 * gates * self.pulses + max(load.depth - gates, 0) * self.idling
        errors = -np.expm1(-loss(self.readout) - 4 / 5 * rates)
        return np.where(self.dead_qubits, 0.99, np.minimum(errors, 0.9))


def loss(error: Any) -> Any:
    """Turn an error into a number that adds up, and stays finite for a dead part."""
    return -np.log1p(-np.minimum(error, 0.99))


def graph_of(count: int, edges: Iterable[Pair]) -> rx.PyGraph:
    """Return the graph with ``count`` nodes and these edges."""
    graph: rx.PyGraph = rx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(count))
    graph.add_edges_from_no_data([(a, b) for a, b in edges])
    return graph


def embeddings(
    device: rx.PyGraph, wanted: rx.PyGraph, most: int, fixed: Mapping[int, int] | None = None
) -> np.ndarray:
    """Return up to ``most`` ways to lay a graph on a device's, shaped (ways, nodes).

    ``fixed`` gives the places of those nodes that have no choice.
    """
    found = rx.vf2_mapping(
        device,
        wanted,
        node_matcher=(lambda place, qubit: fixed.get(qubit, place) == place) if fixed else None,
        subgraph=True,
        induced=False,
        id_order=False,
        call_limit=_SEARCH_STEPS,
    )
    rows = [sorted(m, key=m.__getitem__) for m in islice(found, most)]
    return np.array(rows, int).reshape(len(rows), len(wanted))


def layout_of(dag: DAGCircuit, places: Sequence[int]) -> Layout:
    """Put each of a circuit's qubits in its place."""
    layout = Layout(dict(zip(dag.qubits, places, strict=True)))
    for register in dag.qregs.values():
        layout.add_register(register)
    return layout
