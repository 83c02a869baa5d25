"""Learning without a circuit beside it: which probes it takes, and the fit of their readings."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..execution.experiment import LeakageFilter
from ..noise.angle_errors import AngleErrors
from ..noise.layer import RZZ, kind_of
from ..noise.model import NoiseModel
from .angles import angle_probes, covering_layers
from .noise_fit import NoiseFit
from .options import LearningOptions
from .probes import Label, Probe, reference
from .readings import Readings, of_layers, pool
from .scope import Scope, Support
from .turns import TURN, is_for_angles, layer_probes


def wanted_probes(
    scope: Scope, options: LearningOptions, seed: int | None, planned: Sequence[Probe]
) -> list[Probe]:
    """Return the probes that learn a scope. A run's ``planned`` ones serve the layers they span."""
    rng = np.random.default_rng(seed)
    wanted = [reference(scope.qubits, scope.edges)]
    for support in scope.supports:
        own = layer_probes(support, options.depths, options.auxiliary_settings, rng, True)
        wanted += [probe for probe in planned if probe.spans(support)] or own
    return wanted


def wanted_angle_probes(scope: Scope, guess: Callable[[], NoiseModel]) -> list[Probe]:
    """Return the probes that measure the angles of a scope's rzz gates, if it has any."""
    layers = covering_layers(s for s in scope.supports if kind_of(s.layer[0]) == RZZ)
    noise = guess() if layers else NoiseModel()
    return [probe for support in layers for probe in angle_probes(support, noise)]


def missing_probes(wanted: Sequence[Probe], readings: Sequence[Readings]) -> list[Probe]:
    """Return the wanted probes for which no reading covers the same qubits and edges."""
    done: dict[Label, list[Probe]] = {}
    for probe, _ in of_layers(readings):
        done.setdefault(probe.label, []).append(probe)

    def covers(other: Probe, probe: Probe) -> bool:
        edges = not probe.depth or set(other.edges) >= set(probe.edges)
        return edges and set(other.qubits) >= set(probe.qubits)

    return [p for p in wanted if not any(covers(other, p) for other in done.get(p.label, ()))]


def fit_readings(
    scope: Scope,
    readings: Sequence[Readings],
    leakage_filter: LeakageFilter,
    rates: str,
    angle_errors: AngleErrors,
) -> NoiseFit:
    """Return the fit of some readings, over ``scope`` and whatever else they have probed."""
    readings = [each for each in readings if not is_for_angles(each.probe)]
    for probe, _ in of_layers(readings):
        layer = probe.label.layer
        supports = (Support(layer, probe.qubits, probe.edges),) if layer else ()
        scope |= Scope(supports, probe.qubits, symmetric=probe.label.kind not in ("once", TURN))
    # A run's path probe may cross a layer whose own probes were lost.
    known = {support.layer for support in scope.supports}
    usable = (
        each
        for each in readings
        if isinstance(each.probe, Probe) or known.issuperset(each.probe.circuit.layer_keys)
    )
    return NoiseFit(
        scope, tuple(pool(usable)), leakage_filter, rates=rates, angle_errors=angle_errors
    )
