"""What an Estimator keeps from one run to the next."""

from __future__ import annotations

import json
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

from ..analysis.validation import judge_model
from ..execution.experiment import Device, LeakageFilter
from ..execution.instructions import Instructions, own_instructions
from ..learning.gauge import Target
from ..learning.knowledge import Knowledge
from ..noise.physical import PhysicalNoise, as_physical
from ..planning.budget import Role
from .reduction import Reduction


@dataclass(frozen=True, eq=False)
class Kept:
    """Knowledge, with the circuits that it was last added to for."""

    knowledge: Knowledge
    targets: tuple[Target, ...]

    def __reduce__(self) -> tuple[type, tuple]:
        # The fit and its models are large, and follow from the readings.
        return Kept, (replace(self.knowledge), self.targets)

    @cached_property
    def noise(self) -> PhysicalNoise:
        """The model as the user gets it."""
        return as_physical(self.knowledge.stored(self.targets))


def conditions(device: Device, leakage_filter: LeakageFilter) -> Hashable:
    """Name the settings under which a learned model holds."""
    return json.dumps([device.name, device.conditions, leakage_filter], sort_keys=True)


class Memory:
    """Knowledge for each set of conditions and mid-circuit instructions, by layers and gates."""

    def __init__(self) -> None:
        self._kept: dict[tuple[Hashable, Instructions, bool], Kept] = {}

    def copy(self) -> Memory:
        """Return a memory that goes its own way from here."""
        other = Memory()
        other._kept = dict(self._kept)
        return other

    def knowledge(self, under: Hashable, own: Instructions, gate_level: bool) -> Knowledge | None:
        """Return what has been learned under some conditions."""
        kept = self._kept.get((under, own, gate_level))
        return kept.knowledge if kept else None

    def newest(self, under: Hashable) -> Kept | None:
        """Return what was learned last under some conditions."""
        return next((kept for key, kept in reversed(self._kept.items()) if key[0] == under), None)

    def absorb(self, under: Hashable, reduction: Reduction) -> None:
        """Take in what a finished run has learned, and forget what it has refuted."""
        manifest = reduction.manifest
        if (study := manifest.study) is None:
            return
        pairs = zip(reduction.evidence, reduction.estimates, strict=True)
        judged = (judge_model(*pair)[1] for pair in pairs if study.kept and pair[0].design.learns)
        # Learning again would not mend a fit that fails.
        refuted = reduction.drift or any(any(found._replace(fit="")) for found in judged)
        if refuted or manifest.drift:
            self._kept = {key: kept for key, kept in self._kept.items() if key[0] != under}
        known = reduction.knowledge()
        if refuted or known is None or known is study.kept:
            return
        designs = [design for design in manifest.designs if design.learns]
        key = under, own_instructions(d.task.circuit for d in designs), study.scope.gate_level
        held = self._kept.pop(key, None)
        if held is not None and held.knowledge is not study.kept:
            # Another run has ended in the meantime.
            own = (readings for _, readings in reduction.readings(Role.LEARNING))
            known = held.knowledge.extended(study.scope, own)
        targets = tuple((d.task.circuit, d.settings[0].checks * d.post_select) for d in designs)
        self._kept[key] = Kept(known.compact(), targets[:8])
