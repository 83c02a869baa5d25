"""What an Estimator keeps from one run to the next."""

from __future__ import annotations

import json
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from ..analysis.reduction import Reduction
from ..analysis.validation import judge_model
from ..execution.experiment import Device, LeakageFilter
from ..execution.instructions import Instructions, own_instructions
from ..learning.noise_fit import NoiseFit
from ..shots.pieces import Role

# The gauge is chosen for this many of a run's circuits, since each takes time.
_MOST_TARGETS = 8


def conditions(device: Device, leakage_filter: LeakageFilter) -> Hashable:
    """Name the settings under which a learned model holds."""
    return json.dumps([device.name, device.conditions, leakage_filter], sort_keys=True)


class Memory:
    """A fit for each set of conditions and mid-circuit instructions, by layers and by gates."""

    def __init__(self) -> None:
        self._fits: dict[tuple[Hashable, Instructions, bool], NoiseFit] = {}

    def copy(self) -> Memory:
        """Return a memory that goes its own way from here."""
        other = Memory()
        other._fits = dict(self._fits)
        return other

    def __getstate__(self) -> dict[str, Any]:
        # A solution and its models are large, and follow from the readings.
        return {"_fits": {key: replace(fit) for key, fit in self._fits.items()}}

    def fit(self, under: Hashable, own: Instructions, gate_level: bool) -> NoiseFit | None:
        """Return what has been learned under some conditions, or ``None``."""
        return self._fits.get((under, own, gate_level))

    def newest(self, under: Hashable) -> NoiseFit | None:
        """Return what was learned last under some conditions, or ``None``."""
        return next((fit for key, fit in reversed(self._fits.items()) if key[0] == under), None)

    def absorb(self, under: Hashable, reduction: Reduction) -> None:
        """Take in what a finished run has learned, and forget what it has refuted."""
        manifest, fits = reduction.manifest, reduction.fits
        if (study := manifest.study) is None:
            return
        pairs = zip(reduction.tallies, reduction.estimates, strict=True)
        judged = (judge_model(*pair)[1] for pair in pairs if study.kept and pair[0].design.learns)
        # Learning again would not mend a fit that fails.
        refuted = fits.drift or any(any(each._replace(fit="")) for each in judged)
        if refuted or manifest.drift:
            self._fits = {key: fit for key, fit in self._fits.items() if key[0] != under}
        fit = fits.fit()
        if refuted or fit is None or fit is study.kept:
            return
        designs = [design for design in manifest.designs if design.learns]
        key = under, own_instructions(d.task.circuit for d in designs), study.scope.gate_level
        held = self._fits.pop(key, None)
        if held is not None and held is not study.kept:
            # Another run has ended in the meantime.
            fit = held.extended(study.scope, (p.readings for p in fits.probes(Role.LEARNING)))
        targets = tuple((d.task.circuit, d.settings[0].checks * d.post_select) for d in designs)
        self._fits[key] = replace(fit.compact(), targets=targets[:_MOST_TARGETS])
