"""What an Estimator keeps from one run to the next."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from ..execution.experiment import Device, LeakageFilter
from ..execution.instructions import Instructions, own_instructions
from ..learning.noise_fit import NoiseFit
from ..noise.file import write_tree
from ..noise.model import NoiseModel
from ..rounds.reduction import Reduction
from ..storage.pickles import SavedFit

# The gauge of ``estimator.noise`` is chosen for this many of a run's circuits. Each takes time, and
# the gauge changes only that model's overhead, not its values.
_MOST_TARGETS = 8


def conditions(device: Device, leakage_filter: LeakageFilter) -> str:
    """Return a name for the settings under which a learned model holds. Pickles store it."""
    return json.dumps([device.name, device.conditions, leakage_filter], sort_keys=True)


class _Key(NamedTuple):
    """What two learnings must share for their readings to be fitted together."""

    conditions: str
    instructions: Instructions
    gate_level: bool
    beside_given: bool


def _key(under: str, instructions: Instructions, fit: NoiseFit) -> _Key:
    return _Key(under, instructions, fit.scope.gate_level, fit.scope.given is not None)


def _same(first: NoiseModel | None, second: NoiseModel | None) -> bool:
    """Return whether two given models state the same. One may have been stored and read back."""
    if first is second or first is None or second is None:
        return first is second
    return write_tree(first.without_notes()) == write_tree(second.without_notes())


class Memory:
    """A fit for each set of conditions and mid-circuit instructions, by layers and by gates.

    What was learned beside a given model is kept apart, and serves only that model.

    Args:
        saved: The fits to start with, oldest first.
    """

    def __init__(self, saved: Iterable[SavedFit] = ()) -> None:
        self._fits = {
            _key(each.conditions, each.instructions, each.fit): each.fit for each in saved
        }

    def saved(self) -> list[SavedFit]:
        """Return each fit with what it is kept under, oldest first."""
        return [
            SavedFit(key.conditions, key.instructions, key.gate_level, fit)
            for key, fit in self._fits.items()
        ]

    def copy(self) -> Memory:
        """Return a memory that goes its own way from here."""
        return Memory(self.saved())

    def fit(
        self, under: str, instructions: Instructions, gate_level: bool, given: NoiseModel | None
    ) -> NoiseFit | None:
        """Return what has been learned under some conditions and beside ``given``, or ``None``."""
        fit = self._fits.get(_Key(under, instructions, gate_level, given is not None))
        return fit if fit and _same(fit.scope.given, given) else None

    def newest(self, under: str) -> NoiseFit | None:
        """Return the last whole model that was learned under some conditions, or ``None``."""
        fits = (fit for key, fit in reversed(self._fits.items()) if key.conditions == under)
        return next((fit for fit in fits if fit.scope.given is None), None)

    def absorb(self, under: str, reduction: Reduction) -> None:
        """Take in what a finished run has learned, and forget what it has refuted."""
        manifest, fits = reduction.manifest, reduction.fits
        if (study := manifest.study) is None:
            return
        refuted = study.kept is not None and _refutes_its_model(reduction)
        if refuted or manifest.drift:
            self._fits = {key: fit for key, fit in self._fits.items() if key.conditions != under}
        fit = fits.fit()
        own = [each for part in reduction.parts for each in part.learned_first(reduction)]
        own += [each.readings for each in fits.learned]
        if refuted or fit is None or (fit is study.kept and not own):
            return
        designs = [design for design in manifest.designs if design.learns]
        key = _key(under, own_instructions(d.circuit for d in designs), fit)
        held = self._fits.pop(key, None)
        if held and held is not study.kept and _same(held.scope.given, fit.scope.given):
            # What is held may have grown in the meantime, by another run.
            fit = held.extended(study.scope, own)
            fit = replace(fit, angle_errors=fit.angle_errors.updated(study.angle_errors.entries))
        # A design has its checks only on the circuit's own qubits.
        targets = tuple(
            (d.circuit, d.settings[0].checks * (d.post_select and not d.places)) for d in designs
        )
        self._fits[key] = replace(
            fit.compact(),
            targets=targets[:_MOST_TARGETS],
            instructions=key.instructions,
            places=designs[0].places or fit.places,
        )


def _refutes_its_model(reduction: Reduction) -> bool:
    """Return whether a run's probes, or any test of its circuits, contradict its model.

    A failed test of the fit does not count, since learning again would not mend it.
    """
    violations = (
        judgement.violations
        for tallies, _, judgement in reduction.analyses
        if tallies.design.learns
    )
    return bool(reduction.fits.drift) or any(
        each.acceptance or each.twins or each.exact_values or each.angles or each.copies
        for each in violations
    )
