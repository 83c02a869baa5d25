"""The stored form of probes, of their readings, and of what a run learns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..learning.noise_fit import NoiseFit
from ..learning.options import LearningOptions
from ..learning.paths import PathProbe
from ..learning.probes import AnyProbe, Label, Probe
from ..learning.readings import Readings
from ..learning.scope import Scope, Support
from ..learning.study import Study
from ..learning.turns import ANGLE, TURN, TurnProbe
from ..noise.file import write_angle_errors
from ..noise.layer import layer_key
from ..noise.schema import read_angle_errors
from .circuits import read_layer, write_layer


def write_study(study: Study) -> dict[str, Any]:
    """Return the tree of a study.

    The keys of its options are public names, which never change. Only those that the user gave are
    stored, since a budget that was given is obeyed, and the default one is not.
    """
    return {
        "scope": _write_scope(study.scope),
        "options": study.options.model_dump(exclude_unset=True),
        "kept": study.kept and write_fit(study.kept),
        "probes": [write_probe(probe) for probe in study.probes],
        "angle_errors": write_angle_errors(study.angle_errors),
    }


def read_study(tree: Mapping[str, Any]) -> Study:
    """Return the study of a tree."""
    return Study(
        scope=_read_scope(tree["scope"]),
        options=LearningOptions(**tree["options"]),
        kept=tree["kept"] and read_fit(tree["kept"]),
        probes=tuple(_read_any_probe(probe) for probe in tree["probes"]),
        angle_errors=read_angle_errors(tree["angle_errors"]),
    )


def write_fit(fit: NoiseFit) -> dict[str, Any]:
    """Return the tree of a compact fit. It holds the readings, from which the rates follow."""
    return {
        "scope": _write_scope(fit.scope),
        "readings": [_write_readings(readings) for readings in fit.readings],
        "leakage_filter": fit.leakage_filter,
        "origin": fit.origin,
        "rates": fit.rates,
        "angle_errors": write_angle_errors(fit.angle_errors),
    }


def read_fit(tree: Mapping[str, Any]) -> NoiseFit:
    """Return the fit of a tree. One from before there were rzz gates has no angle errors."""
    return NoiseFit(
        scope=_read_scope(tree["scope"]),
        readings=tuple(_read_readings(readings) for readings in tree["readings"]),
        leakage_filter=tree["leakage_filter"],
        origin=tree["origin"],
        rates=tree["rates"],
        angle_errors=read_angle_errors(tree.get("angle_errors", ())),
    )


def _write_scope(scope: Scope) -> dict[str, Any]:
    return {
        "supports": [[each.layer, each.qubits, each.edges] for each in scope.supports],
        "qubits": scope.qubits,
        "gate_level": scope.gate_level,
        "symmetric": scope.symmetric,
    }


def _read_scope(tree: Mapping[str, Any]) -> Scope:
    supports = tuple(
        Support(layer=layer_key(*layer), qubits=tuple(qubits), edges=tuple(map(tuple, edges)))
        for layer, qubits, edges in tree["supports"]
    )
    return Scope(
        supports=supports,
        qubits=tuple(tree["qubits"]),
        gate_level=tree["gate_level"],
        symmetric=tree["symmetric"],
    )


def write_probe(probe: AnyProbe) -> Any:
    """Return a mapping for a path probe, and for any other the list of :func:`read_probe`."""
    if isinstance(probe, PathProbe):
        return _write_path(probe)
    label = [probe.label.layer, probe.label.kind, probe.label.number]
    return [label, probe.qubits, probe.edges, probe.depth, probe.first, probe.between, probe.basis]


def _write_path(probe: PathProbe) -> dict[str, Any]:
    distinct = {layer: place for place, layer in enumerate(dict.fromkeys(probe.layers))}
    return {
        "number": probe.number,
        "qubits": probe.qubits,
        "layers": [write_layer(layer) for layer in distinct],
        "sequence": [distinct[layer] for layer in probe.layers],
        "cliffords": np.frombuffer(probe.cliffords, np.uint8),
        "basis": probe.basis,
        "supports": probe.supports,
    }


def _read_any_probe(tree: Any) -> AnyProbe:
    """Return a path probe from a mapping, and any other from a list."""
    if not isinstance(tree, Mapping):
        return read_probe(tree)
    distinct = [read_layer(layer) for layer in tree["layers"]]
    return PathProbe(
        number=tree["number"],
        qubits=tuple(tree["qubits"]),
        layers=tuple(distinct[place] for place in tree["sequence"]),
        cliffords=tree["cliffords"].tobytes(),
        basis=tree["basis"],
        supports=tuple(map(tuple, tree["supports"])),
    )


def read_probe(tree: Sequence[Any]) -> Probe:
    """Return the probe of a list [label, qubits, edges, depth, first, between, basis]."""
    (layer, kind, number), qubits, edges, depth, first, between, basis = tree
    return (TurnProbe if kind in (TURN, ANGLE) else Probe)(
        label=Label(layer=layer and layer_key(*layer), kind=kind, number=number),
        qubits=tuple(qubits),
        edges=tuple(map(tuple, edges)),
        depth=depth,
        first=tuple(first),
        between=tuple(between),
        basis=basis,
    )


def _write_readings(readings: Readings) -> list[Any]:
    return [write_probe(readings.probe), readings.sums, readings.kept, readings.attempted]


def _read_readings(tree: Sequence[Any]) -> Readings:
    probe, sums, kept, attempted = tree
    return Readings(
        probe=_read_any_probe(probe),
        sums=sums,
        kept=kept,
        weights=np.ones(len(kept)),
        attempted=attempted,
    )
