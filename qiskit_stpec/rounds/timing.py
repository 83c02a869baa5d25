"""The QPU time of some pieces, by IBM's formula: their shots', and a fixed time for each job."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..execution.experiment import Device
from ..execution.splitting import count_jobs
from ..parts.kinds import Parts
from ..parts.manifest import Piece


def shot_seconds(parts: Parts, pieces: Sequence[Piece], device: Device) -> np.ndarray:
    """Return the seconds that one shot of each piece takes, shaped (pieces,)."""
    rule, circuits = parts.manifest.policy.leakage_filter, [parts.of(p).circuit(p) for p in pieces]
    # A PUB's bases and points all have one circuit, which is timed once.
    distinct = {id(circuit): circuit for circuit in circuits}
    seconds = {key: device.shot_seconds(circuit, rule) for key, circuit in distinct.items()}
    return np.array([seconds[id(circuit)] for circuit in circuits], float)


def with_seconds(pieces: Sequence[Piece], each_shot: np.ndarray, overhead: float) -> list[Piece]:
    """Return some pieces with their seconds, and with an ``overhead`` shared in proportion."""
    seconds = each_shot * np.array([piece.total for piece in pieces], float)
    seconds *= 1 + overhead / max(seconds.sum(), 1e-300)
    return [p._replace(seconds=own) for p, own in zip(pieces, seconds.tolist(), strict=True)]


def jobs_for(parts: Parts, pieces: Sequence[Piece], device: Device) -> int:
    """Return the number of jobs that some pieces are charged for, which is 0 if jobs are free.

    Parts that go first take jobs of their own.
    """
    if not device.job_overhead:
        return 0
    rule, total = parts.manifest.policy.leakage_filter, 0
    for first in True, False:
        own = (piece for piece in pieces if parts.of(piece).goes_first == first)
        total += count_jobs([parts.of(piece).demand(piece) for piece in own], device, rule)
    return total
