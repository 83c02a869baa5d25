"""The pass that lays a circuit out by noise, and routes it around dead parts."""

from __future__ import annotations

from dataclasses import replace
from math import log

from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import PassManager, TransformationPass, TranspilerError
from qiskit.transpiler.passes import ApplyLayout, ElidePermutations

from ..noise.layer import DEVICE_GATES
from ..noise.model import NoiseModel
from ..spacetime.definitions import STANDARD_PAIRS
from ..spacetime.flatten import flatten
from ..spacetime.layering import find_layers, has_inner_barrier
from .blocks import ROTATIONS, BlockWriter
from .chip import Chip, Load, layout_of
from .error_rates import has_layers
from .layer_blocks import WRITER
from .merge_blocks import MergeBlocks
from .merging import WHOLE
from .routes import Routes
from .trial import Trial
from .unroll import UnrollEntanglers

# The steps that VF2 may take to find any layout, and to improve on it, at levels 1 to 3.
_SEARCH_STEPS = {1: (3_000_000, 300_000), 2: (5_000_000, 1_000_000), 3: (30_000_000, 3_000_000)}
# A stored model needs the same qubits again, so a circuit moves only if that halves its overhead.
_WORTH_MOVING = log(2) / 4


class PlaceCircuit(TransformationPass):
    """Merge blocks, choose a layout and route. Qiskit's own choice stays if it is nearly as good.

    Args:
        preset: Qiskit's layout and routing stages, with the user's options.
        routes: Our layout and routing, or None if the user chose a method or there is no map.
        free: Whether the layout is ours to choose.
        merge: Whether two-qubit gates may be rewritten.
    """

    def __init__(
        self,
        preset: tuple[PassManager | None, PassManager | None],
        routes: Routes | None,
        noise: NoiseModel | None,
        level: int,
        free: bool,
        merge: bool,
    ) -> None:
        super().__init__()
        self._preset, self._routes, self._noise = preset, routes, noise
        self._limits, self._free, self._merge = _SEARCH_STEPS[level], free, merge

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        written = Trial(dag, self.property_set)
        keep = not self._merge or has_inner_barrier(flatten(written.circuit, STANDARD_PAIRS))
        if keep or self._noise:
            plain = written.then(UnrollEntanglers())
            usual = plain.then(*self._preset)
            if self._stays(usual, keep, plain.load):
                return usual.adopt(self.property_set)
        writer = BlockWriter(only_cz=True)
        start = plain if keep else written.then(MergeBlocks(writer), **{WRITER: writer})
        if self._routes is None:
            placed = start.then(*self._preset)
        elif self._free:
            placed = self._lay_out(written, start, self._routes)
        else:
            placed = self._route_given(start.then(self._preset[0]), self._routes)
        return placed.adopt(self.property_set)

    def _stays(self, usual: Trial, keep: bool, written: Load) -> bool:
        """Say whether to keep the circuit's own layers, in the place that Qiskit gives them."""
        modelled = self._noise and has_layers(self._noise, find_layers(usual.circuit, DEVICE_GATES))
        if self._routes is None:
            return bool(keep or modelled)
        chip, load = self._routes.chip, usual.load
        if _is_physical(written, chip):
            return bool(keep or modelled)
        if chip.dead_among(load.gates, load.qubits):
            return False
        if not self._free or not self._noise:
            return bool(keep or modelled)
        if not modelled or keep:
            return bool(modelled)
        places = chip.search(load, self._limits) or range(chip.size)
        return {places[qubit] for qubit in load.qubits} == set(load.qubits)

    def _lay_out(self, written: Trial, start: Trial, routes: Routes) -> Trial:
        chip, load = routes.chip, start.load
        if load.width > chip.size:
            return start.then(*self._preset)
        if _is_physical(load, chip):
            return routes.embed(start, range(chip.size))
        # An idle qubit may still be observed.
        if load.width <= len(chip.dead_qubits) - chip.dead_qubits.sum():
            load = replace(load, qubits=range(load.width))
        if (places := chip.search(load, self._limits)) is not None:
            usual = None if self._noise else self._usual_places(written, chip, load, places)
            return routes.embed(start, usual or places)
        starts = [start]
        if (writer := start.properties[WRITER]) and routes.allowed:
            swaps = written.then(UnrollEntanglers({"swap", *ROTATIONS}, WHOLE), **{WRITER: writer})
            if "swap" in swaps.dag.count_ops():
                starts.append(swaps.then(ElidePermutations(), MergeBlocks(writer)))
        try:
            routed = routes.best(starts) if routes.allowed else None
        except TranspilerError:
            routed = None
        return self._moved(routed, chip) if routed else start.then(*self._preset)

    def _usual_places(
        self, written: Trial, chip: Chip, load: Load, best: list[int]
    ) -> list[int] | None:
        """Return Qiskit's layout of the circuit as written, if it is alive and good enough."""
        usual = written.then(UnrollEntanglers(), self._preset[0])
        places = [usual.properties["layout"][qubit] for qubit in written.dag.qubits]
        pairs = [(places[a], places[b]) for a, b in load.gates]
        if chip.dead_among(pairs, [places[qubit] for qubit in load.qubits]):
            return None
        extra = chip.total_error(load, places) - chip.total_error(load, best)
        return places if extra < _WORTH_MOVING else None

    def _moved(self, routed: Trial, chip: Chip) -> Trial:
        """Move a routed circuit as a whole to where it is quietest."""
        load, here = routed.load, range(chip.size)
        places = chip.search(load, (self._limits[1], self._limits[1]))
        if places is None:
            return routed
        if not chip.modelled and chip.total_error(load, places) >= chip.total_error(load, here):
            return routed
        return routed.then(ApplyLayout(), post_layout=layout_of(routed.dag, places))

    def _route_given(self, placed: Trial, routes: Routes) -> Trial:
        """Route from the user's layout, with no swap on a dead coupler if there is a way round."""
        if routes.allowed and not placed.load.gates.keys() <= routes.chip.couplers.keys():
            try:
                return routes.best_from(placed)
            except TranspilerError:
                pass
        return placed.then(self._preset[1])


def _is_physical(load: Load, chip: Chip) -> bool:
    """Say whether a circuit is as wide as a large device and on its couplers, as if laid out."""
    return load.width == chip.size and load.gates.keys() <= chip.couplers.keys()
