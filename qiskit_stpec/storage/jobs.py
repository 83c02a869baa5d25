"""What a job carries beside its circuits: its manifest, its slot in that, and its corrections."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..execution.codec import decode, encode
from ..execution.experiment import LeakageFilter, Outcomes
from ..learning.probes import Probe
from ..logical.events import Events
from ..logical.strategy import Weights
from ..noise.schema import check_version
from ..parts.manifest import Piece
from ..parts.part import PieceShots
from ..statistics.counts import Corrections
from .circuits import read_circuit
from .learning import read_probe

Payload = Mapping[str, Any]
_LEARNING_JOB_VERSION = 1


class Origin(NamedTuple):
    """Where a job belongs: its run's manifest as it then stood, as bytes, and its slot in that."""

    manifest: bytes
    slot: int


def write_payload(
    manifest: np.ndarray, run_id: str, slot: int, corrections: Sequence[Corrections | None]
) -> Payload:
    """Return a job's payload, from its manifest's bytes and the corrections of each piece."""
    trees = [drawn and _write_corrections(drawn) for drawn in corrections]
    return {"run": manifest, "run_id": run_id, "slot": slot, "corrections": encode(trees)}


def read_origin(payload: Payload) -> Origin | None:
    """Return where a job belongs, or ``None`` if it carries no manifest."""
    return Origin(bytes(payload["run"]), payload["slot"]) if "run" in payload else None


def read_shots(
    slot: int, pieces: Sequence[Piece], outcomes: Sequence[Outcomes], payload: Payload
) -> list[PieceShots]:
    """Return the shots of each of a job's pieces, with the corrections that its payload holds."""
    corrections = [tree and _read_corrections(tree) for tree in decode(payload["corrections"])]
    return [PieceShots(slot, *each) for each in zip(pieces, outcomes, corrections, strict=True)]


def _write_corrections(corrections: Corrections) -> dict[str, Any]:
    events, weights = corrections.events, corrections.weights
    assert weights is not None
    return {
        "events": {
            "randomizations": events.randomizations,
            "negative": events.negative,
            "sizes": events.sizes,
            "faults": events.faults,
        },
        "weights": {
            "negative": weights.negative,
            "blocked": weights.blocked,
            "offsets": weights.offsets,
        },
    }


def _read_corrections(tree: Mapping[str, Any]) -> Corrections:
    events, weights = tree["events"], tree["weights"]
    return Corrections(
        Events(
            randomizations=events["randomizations"],
            negative=events["negative"],
            sizes=events["sizes"],
            faults=events["faults"],
        ),
        Weights(
            negative=weights["negative"], blocked=weights["blocked"], offsets=weights["offsets"]
        ),
    )


class LearningJob(NamedTuple):
    """A job of ``learn_noise`` in job data without a manifest, which is read and never written.

    Attributes:
        probes: In the order of its outcomes.
    """

    probes: list[Probe]
    leakage_filter: LeakageFilter


def read_learning_job(payload: Payload) -> LearningJob | None:
    """Return what a job without a manifest probes, or ``None`` if it is no such job."""
    if "learning" not in payload:
        return None
    tree = decode(payload["learning"])
    check_version(tree["version"], _LEARNING_JOB_VERSION)
    probes = []
    for label, stored, basis, edges in tree["settings"]:
        circuit = read_circuit(stored)
        depth = len(circuit.layers)
        first, between = circuit.cliffords.tolist()[:2] if depth else ((), ())
        probes.append(read_probe([label, circuit.qubits, edges, depth, first, between, basis]))
    return LearningJob(probes, tree["leakage_filter"])
