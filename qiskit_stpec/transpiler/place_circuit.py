"""The pass that lays a circuit out by noise, and routes it around dead parts."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import PassManager, TransformationPass, TranspilerError
from qiskit.transpiler.passes import ElidePermutations

from ..noise.layer import DEVICE_GATES, RZZ
from ..noise.model import NoiseModel
from ..spacetime.definitions import STANDARD_PAIRS
from ..spacetime.flatten import Operation, flatten
from ..spacetime.layering import find_layers, has_inner_barrier
from .annotate_checks import ROUTING
from .blocks import ROTATIONS, BlockWriter, steps_of
from .chip import Chip, Load
from .error_rates import Pair, has_layers, known_layers
from .layer_blocks import WRITER
from .merging import WHOLE, MergeBlocks
from .move_onto_model import MoveOntoModel
from .routes import Routes
from .trial import Trial
from .unroll import UnrollEntanglers

# The steps that VF2 may take to find any layout, and to improve on it, at levels 1 to 3.
_SEARCH_STEPS = {1: (3_000_000, 300_000), 2: (5_000_000, 1_000_000), 3: (30_000_000, 3_000_000)}


class PlaceCircuit(TransformationPass):
    """Merge blocks, choose a layout and route.

    Args:
        preset: Qiskit's layout and routing stages, with the user's options.
        routes: Our layout and routing, or None if the user chose a method or there is no map.
        rzz_routes: The same by the errors of rzz, for a circuit that is mostly made of those.
        free: Whether the layout is ours to choose.
        merge: Whether two-qubit gates may be rewritten.
        fractional: Whether rzz is a native gate.
    """

    def __init__(
        self,
        preset: tuple[PassManager | None, PassManager | None],
        routes: Routes | None,
        rzz_routes: Routes | None,
        noise: NoiseModel | None,
        level: int,
        *,
        free: bool,
        merge: bool,
        fractional: bool,
    ) -> None:
        super().__init__()
        self._preset, self._routes, self._noise = preset, routes, noise
        self._rzz_routes = rzz_routes
        self._limits = _SEARCH_STEPS[level]
        self._free, self._merge, self._fractional = free, merge, fractional
        self._gates = DEVICE_GATES.union([RZZ] * fractional)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        written = Trial(dag, self.property_set)
        flat = flatten(written.circuit, STANDARD_PAIRS)
        fenced = not self._merge or has_inner_barrier(flat)
        if fenced or self._noise:
            start = written.then(UnrollEntanglers(fractional=self._fractional))
            if self._noise and self._stays(start, usual := start.then(*self._preset), fenced):
                return usual.adopt(self.property_set)
        if not fenced:
            writer = BlockWriter(only_cz=True, fractional=self._fractional)
            start = written.then(MergeBlocks(writer), **{WRITER: writer})
        routes = self._rzz_routes if self._fractional and _is_mostly_rzz(start) else self._routes
        if routes is None or dag.num_qubits() > routes.chip.size:
            return start.then(*self._preset).adopt(self.property_set)
        if self._free:
            placed = self._without_swaps(start, routes)
            placed = placed or self._with_swaps(written, flat, start, routes)
            if placed and self._noise and not _is_laid_out(start.load, routes.chip):
                known = known_layers(self._noise)
                placed = placed.then(MoveOntoModel(routes.chip, known, self._gates, self._merge))
        else:
            placed = self._route_given(start.then(self._preset[0]), routes)
        placed = placed or start.then(*self._preset)
        placed.properties[ROUTING] = _describe_routing(start, placed, routes.chip)
        return placed.adopt(self.property_set)

    def _stays(self, plain: Trial, usual: Trial, fenced: bool) -> bool:
        """Return whether to keep Qiskit's own layout and unmerged gates, for the model's sake.

        That is so if the model has the layers of ``usual``, which is ``plain`` after Qiskit's
        layout and routing, and our own layout would not choose other qubits.
        """
        if not (self._noise and has_layers(self._noise, find_layers(usual.circuit, self._gates))):
            return False
        if self._routes is None or _is_laid_out(plain.load, self._routes.chip):
            return True
        chip, load = self._routes.chip, usual.load
        if chip.dead_among(load.gates, load.qubits):
            return False
        if fenced or not self._free:
            return True
        places = chip.search(load, self._limits) or range(chip.size)
        return {places[qubit] for qubit in load.qubits} == set(load.qubits)

    def _without_swaps(self, start: Trial, routes: Routes) -> Trial | None:
        """Return the circuit in the quietest place where it needs no swap, if there is one."""
        chip, load = routes.chip, start.load
        if _is_laid_out(load, chip):
            return routes.embed(start, range(chip.size))
        # An idle qubit may still be observed.
        if load.width <= chip.size - chip.dead_qubits.sum():
            load = replace(load, qubits=range(load.width))
        if (places := chip.search(load, self._limits)) is None:
            return routes.embed(start, range(chip.size)) if _fills(load, chip) else None
        return routes.embed(start, places)

    def _with_swaps(
        self, written: Trial, flat: list[Operation], start: Trial, routes: Routes
    ) -> Trial | None:
        """Return the circuit routed on the live couplers, or ``None`` if that cannot be done.

        The user's own swaps are also tried as a mere renaming of the qubits.
        """
        if not routes.allowed:
            return None
        starts = [start]
        if (writer := start.properties[WRITER]) and any(op.name == "swap" for op in flat):
            unroll = UnrollEntanglers({"swap", *ROTATIONS}, WHOLE)
            passes = unroll, ElidePermutations(), MergeBlocks(writer)
            starts.append(elided := written.then(*passes, **{WRITER: writer}))
            if (places := routes.chip.search(elided.load, self._limits)) is not None:
                return routes.embed(elided, places)
        # If the live part is too small, the preset has the whole device.
        with suppress(TranspilerError):
            return self._moved(routes.best(starts), routes.chip)
        return None

    def _moved(self, routed: Trial, chip: Chip) -> Trial:
        """Return a routed circuit, moved as a whole to where it is quietest."""
        load, here = routed.load, range(chip.size)
        places = chip.search(load, (self._limits[1], self._limits[1]))
        if places is None:
            return routed
        if not chip.modelled and chip.total_error(load, places) >= chip.total_error(load, here):
            return routed
        return routed.moved(places)

    def _route_given(self, placed: Trial, routes: Routes) -> Trial:
        """Route from the user's layout, with no swap on a dead coupler if there is a way round."""
        if routes.allowed and not placed.load.gates.keys() <= routes.chip.couplers.keys():
            with suppress(TranspilerError):
                return routes.best_from(placed)
        return placed.then(self._preset[1])


def _is_mostly_rzz(start: Trial) -> bool:
    """Say whether rzz gates do at least half of a circuit's work. Each does that of two CZ."""
    operations = flatten(start.circuit, {*DEVICE_GATES, RZZ}, WHOLE)
    names = [step.name for op in operations for step in steps_of(op) if step.is_pair_gate]
    return 3 * names.count(RZZ) >= len(names)


def _describe_routing(start: Trial, placed: Trial, chip: Chip) -> dict[str, Any] | None:
    """Return the bonds that have forced swaps, as JSON types, or ``None`` if there are none.

    If the circuit is written on the device's couplers, the dead ones among them are the cause.
    """
    load, layout, live = start.load, placed.properties["layout"], set(chip.live)
    if layout is None or placed.load.gates.total() <= load.gates.total():
        return None

    def laid_out(places: Sequence[int]) -> dict[Pair, Pair]:
        return {bond: tuple(sorted(places[qubit] for qubit in bond)) for bond in load.gates}

    chosen, as_written = laid_out([layout[q] for q in start.dag.qubits]), laid_out(range(chip.size))
    on_couplers = [
        each for each in (chosen, as_written) if chip.couplers.keys() >= set(each.values())
    ]
    pairs, dead = (*on_couplers, chosen)[0], bool(on_couplers)
    bonds = [list(bond) for bond, pair in sorted(pairs.items()) if pair not in live]
    return {"depth": load.depth, "bonds": bonds, "dead": dead} if bonds else None


def _fills(load: Load, chip: Chip) -> bool:
    """Say whether a circuit is as wide as the device, and written on its couplers."""
    return load.width == chip.size and load.gates.keys() <= chip.couplers.keys()


def _is_laid_out(load: Load, chip: Chip) -> bool:
    """Return whether the user seems to have written a circuit on physical qubits.

    Such a circuit is as wide as the device, keeps to its couplers, and leaves some qubits idle.
    """
    return _fills(load, chip) and len(load.qubits) < load.width
