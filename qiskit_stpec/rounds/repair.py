"""Mend a run's model where the learning has named what it lacks: errors on distant pairs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..budget import tuning
from ..execution.experiment import Device
from ..learning.guess import guess_noise
from ..learning.scope import Scope
from ..noise.layer import ONE_QUBIT_LAYERS, LayerNoise
from ..parts.manifest import Manifest
from ..strategy.redrawing import redraw
from .reduction import Reduction

# The test does not say which Paulis a pair has. ZZ is usual, and each other one gets this share.
_OTHER_PAULIS = 1 / 8

_Rates = Mapping[tuple[int, ...], float]


def repaired(manifest: Manifest, reduction: Reduction, device: Device) -> Manifest:
    """Return a run started afresh with the pairs that its learning has named, if any matter.

    No correction was drawn for those pairs, so the shots so far cannot be weighed for them.
    """
    study, rates = manifest.study, _named_pairs(reduction)
    if study is None or (fit := reduction.fits.fit()) is None:
        return manifest
    if not (rates := {pair: rate for pair, rate in rates.items() if pair not in study.scope.edges}):
        return manifest
    further = tuple(
        each._replace(edges=tuple(pair for pair in rates if set(pair) <= set(each.qubits)))
        for each in study.scope.supports
        if each.layer[0] not in ONE_QUBIT_LAYERS
    )
    study = replace(study, scope=study.scope | Scope(further, (), symmetric=True), kept=None)
    guess = guess_noise(study.unknowns, fit.smooth, device.target(), device.readout())
    guess = replace(guess, layers=tuple(_with_pairs(layer, rates) for layer in guess.layers))
    designs = [redraw(d, guess, manifest.policy) if d.learns else d for d in manifest.designs]
    if any(design.learns and design.noise is not guess for design in designs):
        return manifest
    return replace(manifest.restarted(), study=study, designs=designs)


def _named_pairs(reduction: Reduction) -> _Rates:
    """Return the rate of each distant pair in the fits of the PUBs that feel such pairs."""
    rates: dict[tuple[int, ...], float] = {}
    for tallies, _, judgement in reduction.analyses:
        design, report = tallies.design, tallies.goodness
        sizes = (each.sizes for each in judgement.departures if each.test == "crosstalk")
        worst = max((each.max(initial=0) for each in sizes), default=0)
        if design.learns and report and worst > tuning.WORTH_MENDING * design.task.precision:
            rates.update(zip(map(tuple, report["pairs"]), report["pair_rates"], strict=True))
    return rates


def _with_pairs(layer: LayerNoise, rates: _Rates) -> LayerNoise:
    """Return a layer in which the generators on some pairs have at least about these rates."""
    least = [
        rates.get(tuple(sorted(qubits)), 0) * (1 if letters == "ZZ" else _OTHER_PAULIS)
        for letters, qubits in layer.generators
    ]
    return replace(layer, rates=np.maximum(layer.rates, least))
