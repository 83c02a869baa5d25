"""What a job carries beside its circuits: its manifest, its slot in that, and its corrections."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from ..execution.codec import decode, encode
from ..execution.experiment import Outcomes
from ..learning.probes import Probe
from ..logical.events import Events
from ..logical.strategy import Weights
from ..noise.schema import check_version
from ..parts.manifest import Piece
from ..parts.part import PieceShots
from ..statistics.counts import Corrections
from .circuits import CircuitTree
from .learning import Edges, LabelRow, read_probe
from .stored import Array, Stored, Tree, refusing

Payload = Mapping[str, Any]
_LEARNING_JOB_VERSION = 1


class Origin(NamedTuple):
    """Where a job belongs: its run's manifest as it then stood, as bytes, and its slot in that."""

    manifest: bytes
    slot: int


def write_payload(
    manifest: np.ndarray, run_id: str, slot: int, corrections: Sequence[Sequence[Corrections]]
) -> Payload:
    """Return a job's payload, from its manifest's bytes and each piece's corrections by copy."""
    trees = [_write_corrections(*drawn) if drawn else None for drawn in corrections]
    return {"run": manifest, "run_id": run_id, "slot": slot, "corrections": encode(trees)}


def read_origin(payload: Payload) -> Origin | None:
    """Return where a job belongs, or ``None`` if it carries no manifest."""
    return Origin(bytes(payload["run"]), payload["slot"]) if "run" in payload else None


def read_shots(
    slot: int, pieces: Sequence[Piece], outcomes: Sequence[Outcomes], payload: Payload
) -> list[PieceShots]:
    """Return the shots of each of a job's pieces, with the corrections that its payload holds."""
    with refusing(f"corrections of job {slot}"):
        trees = decode(payload["corrections"])
        stored = [StoredCorrections.model_validate(tree) if tree else None for tree in trees]
        return [
            PieceShots(slot, piece, bits, *(own.read() if own else [None]))
            for piece, bits, own in zip(pieces, outcomes, stored, strict=True)
        ]


class StoredEvents(Stored):
    """The corrections that were drawn for a piece."""

    randomizations: Array
    negative: Array
    sizes: Array
    faults: Array


class StoredWeights(Stored):
    """What those corrections count for."""

    negative: Array
    blocked: Array
    offsets: Array


class StoredCorrections(Stored):
    """One piece's corrections. ``elsewhere`` has those of each further copy."""

    events: Annotated[Events, StoredEvents.read_as(Events)]
    weights: Annotated[Weights, StoredWeights.read_as(Weights)]
    elsewhere: tuple[StoredCorrections, ...] = ()

    def read(self) -> tuple[Corrections, list[Corrections]]:
        """Return the corrections of the first copy, and those of the others."""
        return self.build(Corrections, "elsewhere"), [each.read()[0] for each in self.elsewhere]


def _write_corrections(drawn: Corrections, *elsewhere: Corrections) -> Tree:
    return StoredCorrections.write(
        drawn,
        events=StoredEvents.write(drawn.events),
        weights=StoredWeights.write(drawn.weights),
        elsewhere=list(map(_write_corrections, elsewhere)),
    )


class LearningJob(Stored):
    """A job of ``learn_noise`` in job data without a manifest, which is read and never written."""

    settings: list[tuple[LabelRow, CircuitTree, str, Edges]]
    leakage_filter: Any

    @property
    def probes(self) -> list[Probe]:
        """Its probes, in the order of its outcomes."""
        probes = []
        for label, circuit, basis, edges in self.settings:
            depth = len(circuit.layers)
            first, between = map(tuple, circuit.cliffords.tolist()[:2]) if depth else ((), ())
            probes.append(read_probe([label, circuit.qubits, edges, depth, first, between, basis]))
        return probes


def read_learning_job(payload: Payload) -> LearningJob | None:
    """Return what a job without a manifest probes, or ``None`` if it is no such job."""
    if "learning" not in payload:
        return None
    with refusing("learning job"):
        tree = decode(payload["learning"])
        check_version(tree["version"], _LEARNING_JOB_VERSION)
        return LearningJob.model_validate(tree)
