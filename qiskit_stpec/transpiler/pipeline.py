"""Assemble the passes."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.passmanager import ConditionalController
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap, PassManager, Target, generate_preset_pass_manager
from qiskit.transpiler.passes import ApplyLayout, Optimize1qGatesDecomposition
from qiskit.transpiler.preset_passmanagers import generate_embed_passmanager

from ..errors import EDPECError
from ..noise.layer import DEVICE_GATES, PAIR_GATES, RZZ
from ..noise.model import NoiseModel
from ..spacetime.colouring import Pairs
from .add_mediators import AddMediators
from .annotate_checks import AnnotateChecks
from .chip import Chip
from .choose_optimisation import OPTIMISE, ChooseOptimisation
from .error_rates import dead_rzz_pairs, known_layers, only_cz
from .find_layers import FindLayers
from .layer_blocks import WRITER, LayerBlocks
from .mark_layers import FenceLayers, InsertBoxes
from .measurements import DeferFinalMeasurements, KeepMidCircuit, MatchReadouts
from .move_onto_model import MoveOntoModel
from .place_circuit import PlaceCircuit
from .place_mediators import PlaceMediators
from .replace_dead_rzz import ReplaceDeadRzz
from .routes import Routes
from .unroll import UnrollEntanglers

DEVICE_OPTIONS = ("target", "basis_gates", "coupling_map")
_SABRE = (None, "default", "sabre")


@dataclass(frozen=True, eq=False)
class Pipeline:
    """The valid arguments of ``generate_edpec_pass_manager``, but for the checks to add."""

    backend: BackendV2 | None
    checks: str | Sequence[Any]
    level: int
    noise: NoiseModel | None
    boxes: bool
    options: Mapping[str, Any]
    fractional: bool = False

    @property
    def has_device(self) -> bool:
        """Whether there is anything to translate to, or to lay out on."""
        return any(x is not None for x in (self.backend, *map(self.options.get, DEVICE_OPTIONS)))

    @property
    def target(self) -> Target | None:
        """The device's gates and calibration data."""
        return self.options.get("target") or getattr(self.backend, "target", None)

    @cached_property
    def chip(self) -> Chip | None:
        """The device's couplers and errors, unless any qubit can reach any other."""
        return self._read_chip(fractional=False)

    @cached_property
    def rzz_chip(self) -> Chip | None:
        """The same with the errors of rzz, if that is native."""
        return self._read_chip(fractional=True) if self.fractional else self.chip

    def _read_chip(self, fractional: bool) -> Chip | None:
        coupling = self.options.get("coupling_map")
        if isinstance(coupling, list):
            coupling = CouplingMap(coupling)
        elif coupling is None and self.target is not None:
            coupling = self.target.build_coupling_map()
        if coupling is None:
            return None
        return Chip.read(coupling, self.target, self.noise, fractional)

    def _native(self, gates: frozenset[str]) -> frozenset[str]:
        return gates.union([RZZ] * self.fractional)

    def manager(
        self,
        mediators: AddMediators | None,
        places: Sequence[int] | None = None,
        layers: Collection[Pairs] = (),
    ) -> PassManager:
        """Return the passes that follow ``NoteInput``, with mediators or without.

        Args:
            places: The physical qubit of each of the user's qubits, in the place of a search.
            layers: Layers to use where they fit, beside those of the noise model.
        """
        if not self.has_device:
            return self._stage_alone(mediators)
        options = {**self.options, **({} if places is None else {"initial_layout": places})}
        return self._for_device(mediators, options, [*known_layers(self.noise), *layers])

    def _finish(self) -> list:
        layers = InsertBoxes() if self.boxes else FenceLayers()
        return [KeepMidCircuit(), AnnotateChecks(self.checks, fractional=self.fractional), layers]

    def _stage_alone(self, mediators: AddMediators | None) -> PassManager:
        """Return the passes for a circuit that is neither laid out nor translated."""
        known, gates = known_layers(self.noise), self._native(PAIR_GATES)
        passes: list[Any] = [FindLayers(gates, known)]
        # Blocks write their own rzz gates, and a circuit that is laid out stays in its gates.
        write_rzz = ConditionalController(
            UnrollEntanglers(PAIR_GATES, fractional=True),
            lambda p: self.fractional and p["layout"] is None and not p[WRITER],
        )
        if mediators:
            passes = [mediators, PlaceMediators(None, None), ApplyLayout(), *passes]
        elif self.level:
            passes = [
                ChooseOptimisation(self.noise, self.fractional),
                write_rzz,
                ConditionalController(
                    LayerBlocks(gates, known, only_cz(self.noise)), lambda p: p[OPTIMISE]
                ),
                ConditionalController(passes, lambda p: not p[OPTIMISE]),
            ]
        else:
            passes = [write_rzz, *passes]
        return PassManager([*passes, *self._finish()])

    def _for_device(
        self, mediators: AddMediators | None, options: dict[str, Any], known: list[Pairs]
    ) -> PassManager:
        """Return Qiskit's preset pass manager, with our passes in place of most of its stages."""
        gates = self._native(DEVICE_GATES)
        swap_free = mediators and options.get("routing_method") in (None, "none")
        if swap_free:
            fixed = options.pop("initial_layout", None)
            options["layout_method"] = "trivial"
        manager = generate_preset_pass_manager(self.level, self.backend, **options)
        manager.pre_init = None
        # The layout stage may route too.
        for name in "layout", "routing":
            if (preset := getattr(manager, name)) is not None:
                setattr(manager, name, PassManager([DeferFinalMeasurements()]) + preset)
        manager.init = PassManager(
            [mediators or UnrollEntanglers(fractional=self.fractional)]
            if mediators or not self.level
            else []
        )
        if swap_free:
            manager.layout, manager.routing = self._place_mediators(fixed), None
        elif self.level:
            preset, free = (manager.layout, manager.routing), options.get("initial_layout") is None
            place = self._place_circuit(preset, free, merge=not mediators)
            manager.layout, manager.routing = PassManager([place]), None
        merges = self.level and not mediators
        layering = LayerBlocks(gates, known, only_cz=True) if merges else FindLayers(gates, known)
        manager.post_routing = PassManager([layering, FenceLayers()])
        if self.fractional and self.target is not None:
            manager.post_routing.append(ReplaceDeadRzz(dead_rzz_pairs(self.target, self.noise)))
        basis = options.get("basis_gates")
        if names := basis or (self.target and self.target.operation_names):
            manager.post_routing.append(MatchReadouts(names))
        # Qiskit's optimiser can resynthesise even a lone gate, and so move a rotation across it.
        merge = Optimize1qGatesDecomposition(basis, self.target)
        manager.optimization = PassManager([merge]) if self.level else None
        manager.scheduling = PassManager([FindLayers(gates), *self._finish()])
        return manager

    def _place_circuit(self, preset: tuple[Any, Any], free: bool, merge: bool) -> PlaceCircuit:
        method, seed = self.options.get("routing_method"), self.options.get("seed_transpiler")
        ours = method in (*_SABRE, "none") and self.options.get("layout_method") in (
            None,
            "default",
        )
        routes, rzz_routes = (
            Routes(chip, seed, method != "none") if chip is not None and ours else None
            for chip in (self.chip, self.rzz_chip)
        )
        return PlaceCircuit(
            preset,
            routes,
            rzz_routes,
            self.noise,
            self.level,
            free=free,
            merge=merge,
            fractional=self.fractional,
        )

    def _place_mediators(self, fixed: Any) -> PassManager:
        if fixed is not None and not isinstance(fixed, Sequence | np.ndarray):
            raise EDPECError("With mediators, give initial_layout as a list of physical qubits.")
        place = PlaceMediators(self.chip, None if fixed is None else [int(q) for q in fixed])
        if self.chip is None:
            return PassManager([place, ApplyLayout()])
        coupling = self.chip.coupling_map(self.chip.couplers)
        manager = PassManager([place]) + generate_embed_passmanager(coupling)
        if fixed is None:
            manager.append(MoveOntoModel(self.chip, known_layers(self.noise), DEVICE_GATES, False))
        return manager
