"""Learning without a circuit beside it: which probes it takes, and the fit of their readings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..execution.experiment import LeakageFilter
from .noise_fit import NoiseFit
from .options import LearningOptions
from .probes import Label, Probe, probes, reference
from .readings import Readings, of_layers, pool
from .scope import Scope, Support


def wanted_probes(
    scope: Scope, options: LearningOptions, seed: int | None, planned: Sequence[Probe]
) -> list[Probe]:
    """Return the probes that learn a scope. A run's ``planned`` ones serve the layers they span."""
    rng = np.random.default_rng(seed)
    wanted = [reference(scope.qubits, scope.edges)]
    for support in scope.supports:
        own = list(probes(support, options.depths, options.auxiliary_settings, rng, True))
        wanted += [probe for probe in planned if probe.spans(support)] or own
    return wanted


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
    scope: Scope, readings: Sequence[Readings], leakage_filter: LeakageFilter, rates: str
) -> NoiseFit:
    """Return the fit of some readings, over ``scope`` and whatever else they have probed."""
    for probe, _ in of_layers(readings):
        layer = probe.label.layer
        supports = (Support(layer, probe.qubits, probe.edges),) if layer else ()
        scope |= Scope(supports, probe.qubits, symmetric=probe.label.kind != "once")
    # A run's path probe may cross a layer whose own probes were lost.
    known = {support.layer for support in scope.supports}
    usable = (each for each in readings if known.issuperset(each.probe.circuit.layer_keys))
    return NoiseFit(scope, tuple(pool(usable)), leakage_filter, rates=rates)
