"""The stored form of probes, of their readings, and of what a run learns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Discriminator, Field, Tag

from ..learning.noise_fit import NoiseFit
from ..learning.options import LearningOptions
from ..learning.paths import PathProbe
from ..learning.probes import AnyProbe, Label, Probe
from ..learning.readings import Readings
from ..learning.scope import Scope, Support
from ..learning.study import Study
from ..learning.turns import ANGLE, TURN, TurnProbe
from ..noise.angle_errors import AngleErrors
from ..noise.file import read_tree, write_angle_errors, write_tree
from ..noise.model import NoiseModel
from ..noise.schema import read_angle_errors
from ..spacetime.places import Places
from .circuits import KeyRow, LayerRow, write_layer
from .stored import Array, Count, Counts, Stored, Tree, read_by, refusing

# ``learn_noise`` stores its argument as it was given, and goes by its truth.
GivenFilter = bool | str | None
Edges = tuple[tuple[Count, Count], ...]
LabelRow = Annotated[Label, read_by(tuple[KeyRow | None, str, int], Label._make)]
SupportRow = Annotated[Support, read_by(tuple[KeyRow, Counts, Edges], Support._make)]
AngleErrorList = Annotated[AngleErrors, read_by(Any, read_angle_errors)]


class StoredPath(Stored):
    """A path probe. ``layers`` has each distinct layer once, and ``sequence`` their order."""

    number: int
    qubits: Counts
    layers: list[LayerRow]
    sequence: Counts
    cliffords: Array
    basis: str
    supports: tuple[Counts, ...]

    def read(self) -> PathProbe:
        """Return the probe."""
        layers = tuple(self.layers[place] for place in self.sequence)
        return self.build(PathProbe, "sequence", layers=layers, cliffords=self.cliffords.tobytes())


def write_probe(probe: AnyProbe) -> Any:
    """Return a mapping for a path probe, and for any other the row of :func:`read_probe`."""
    if isinstance(probe, PathProbe):
        distinct = {layer: place for place, layer in enumerate(dict.fromkeys(probe.layers))}
        return StoredPath.write(
            probe,
            layers=[write_layer(layer) for layer in distinct],
            sequence=[distinct[layer] for layer in probe.layers],
            cliffords=np.frombuffer(probe.cliffords, np.uint8),
        )
    label = [probe.label.layer, probe.label.kind, probe.label.number]
    return [label, probe.qubits, probe.edges, probe.depth, probe.first, probe.between, probe.basis]


def read_probe(row: Sequence[Any]) -> Probe:
    """Return the probe of a validated row [label, qubits, edges, depth, first, between, basis]."""
    return (TurnProbe if row[0].kind in (TURN, ANGLE) else Probe)(*row)


ProbeRow = Annotated[
    Probe, read_by(tuple[LabelRow, Counts, Edges, Count, Counts, Counts, str], read_probe)
]
AnyProbeTree = Annotated[
    Annotated[ProbeRow, Tag("row")]
    | Annotated[PathProbe, read_by(StoredPath, StoredPath.read), Tag("path")],
    Discriminator(lambda tree: "path" if isinstance(tree, Mapping) else "row"),
]


def _read_readings(row: Sequence[Any]) -> Readings:
    probe, sums, kept, attempted = row
    return Readings(probe, sums, kept, weights=np.ones(len(kept)), attempted=attempted)


ReadingsRow = Annotated[Readings, read_by(tuple[AnyProbeTree, Array, Array, Count], _read_readings)]


class StoredScope(Stored):
    """What is learned. A support is [layer, qubits, edges], and ``given`` is a noise file."""

    supports: tuple[SupportRow, ...]
    qubits: Counts
    gate_level: bool
    symmetric: bool
    given: Annotated[NoiseModel, read_by(Any, read_tree)] | None = None


ScopeTree = Annotated[Scope, StoredScope.read_as(Scope)]


def _write_scope(scope: Scope) -> Tree:
    supports = [[each.layer, each.qubits, each.edges] for each in scope.supports]
    given = scope.given and write_tree(scope.given.without_notes())
    return StoredScope.write(scope, supports=supports, given=given)


PlaceRows = Annotated[Places, read_by(tuple[Counts, ...], Places)]


class StoredFit(Stored):
    """A compact fit. It holds the readings, from which the rates follow."""

    scope: ScopeTree
    readings: tuple[ReadingsRow, ...]
    leakage_filter: GivenFilter
    rates: str
    angle_errors: AngleErrorList = Field(default_factory=AngleErrors)
    places: PlaceRows | None = None


def write_fit(fit: NoiseFit) -> Tree:
    """Return the tree of a compact fit."""
    return StoredFit.write(
        fit,
        scope=_write_scope(fit.scope),
        readings=[[write_probe(r.probe), r.sums, r.kept, r.attempted] for r in fit.readings],
        angle_errors=write_angle_errors(fit.angle_errors),
        places=fit.places and fit.places.rows,
    )


def read_fit(tree: Mapping[str, Any]) -> NoiseFit:
    """Return the fit of a tree."""
    with refusing("learned noise"):
        return StoredFit.model_validate(tree).build(NoiseFit)


class StoredStudy(Stored):
    """What a run learns.

    The keys of its options are public names, which never change. Only those that the user gave are
    stored, since a budget that was given is obeyed, and the default one is not.
    """

    scope: ScopeTree
    options: LearningOptions
    kept: Annotated[NoiseFit, StoredFit.read_as(NoiseFit)] | None
    probes: tuple[AnyProbeTree, ...]
    angle_errors: AngleErrorList


def write_study(study: Study) -> Tree:
    """Return the tree of a study."""
    return StoredStudy.write(
        study,
        scope=_write_scope(study.scope),
        options=study.options.model_dump(exclude_unset=True),
        kept=study.kept and write_fit(study.kept),
        probes=[write_probe(probe) for probe in study.probes],
        angle_errors=write_angle_errors(study.angle_errors),
    )
