"""Take PUBs from the user's form to a run, and remember each analysis for the next one."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

from .._cache import Cache
from ..errors import EDPECError, warn
from ..execution.experiment import Device
from ..learning.leakage import under_filter
from ..learning.rough import silent_noise
from ..noise.model import NoiseModel
from ..planning.setting import Pub, Setting
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.frame import Frame, build_frame
from .bases import Basis, group_terms
from .choice import Menu
from .design import Design, Outline, design_pub
from .options import EDPECOptions
from .task import read_pub

_KEPT = 32


class Planner:
    """Nothing that is cached here depends on a circuit's parameter values."""

    def __init__(self, readout: Mapping[int, float]) -> None:
        self._readout = readout
        self._circuits: Cache[LayeredCircuit] = Cache(_KEPT)
        self._groups: Cache[tuple[Frame, list[Basis]]] = Cache(_KEPT)
        self._menus: Cache[tuple[Any, NoiseModel, float, list[Menu]]] = Cache(_KEPT)
        self._settings: Cache[Setting] = Cache(8 * _KEPT)

    def outline(
        self, pub: Any, precision: float, device: Device, options: EDPECOptions, label: str
    ) -> Outline:
        """Validate a PUB, and find its bases and checks."""
        try:
            task, request = read_pub(pub, precision, device.gates, self._circuits)
            terms = task.observables.terms

            def analyse() -> tuple[Frame, list[Basis]]:
                frame = build_frame(task.circuit)
                return frame, group_terms(frame, terms, request)

            key = task.circuit.structure, request, terms.tobytes()
            frame, groups = self._groups.get(key, analyse)
        except EDPECError as error:
            raise EDPECError(f"{label}: {error}") from None
        bare = [group for group in groups if not group.checks and not group.symmetries]
        if options.post_select and task.circuit.edges and bare:
            warn(
                f"{label}: no check can be read in {len(bare)} of its {len(groups)} measurement "
                "bases, so those fall back to plain PEC. Add checks, for instance with "
                'add_checks="mediators", or set post_select=False.'
            )
        elif options.post_select and not isinstance(request, str):
            read = {check.name for group in groups for check in group.checks}
            if groups and (unread := [check.name for check in request if check.name not in read]):
                warn(
                    f"{label}: the checks {unread} cannot be read in the bases of the observables, "
                    "and are left out. Measure them onto ancillas to use them."
                )
        return Outline(task, frame, groups)

    def design(self, outline: Outline, noise: NoiseModel | None, options: EDPECOptions) -> Design:
        """Choose the strategies and the budget. Without a model, only readout is noisy."""
        observables = outline.task.observables
        # Without a model nothing says which checks matter, so all are used.
        light_cone = options.light_cone and noise is not None

        def analyse() -> tuple[Any, NoiseModel, float, list[Menu]]:
            circuit = outline.task.circuit
            model, survival = under_filter(
                noise or silent_noise(circuit, self._readout), circuit, options.leakage_filter
            )
            menus = [
                Menu(outline.frame, model, group, observables, options.post_select, light_cone)
                for group in outline.groups
            ]
            # The entry keeps the model alive, so that its id stays its own.
            return noise, model, survival, menus

        matrix = observables.coefficients
        key: Hashable = (
            outline.frame,
            *(part.tobytes() for part in (matrix.data, matrix.indices, matrix.indptr)),
            *(id(noise), options.post_select, light_cone, options.leakage_filter),
        )
        _, model, survival, menus = self._menus.get(key, analyse)
        return design_pub(outline, menus, model, options, survival)

    def record(self, design: Design, options: EDPECOptions, noise: int, modelled: bool) -> Pub:
        """Write a design down for the manifest."""
        trex = options.measure_mitigation
        settings = [
            self._settings.get(
                (strategy, trex),
                partial(Setting.describe, scene, strategy, group.terms, trex),
            )
            for group, (scene, strategy, _) in zip(
                design.outline.groups, design.choices, strict=True
            )
        ]
        return Pub(
            task=design.outline.task,
            settings=settings,
            order=design.order,
            post_select=options.post_select,
            light_cone=options.light_cone and modelled,
            measure_mitigation=trex,
            shots_per_randomization=design.budget.shots_per_randomization,
            aimed=options.num_randomizations is None,
            noise=noise,
            modelled=modelled or (trex and not design.outline.task.circuit.layers),
        )
