"""The QPU time of some pieces, by IBM's formula: their shots', and a fixed time for each job."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..budget.limits import Cost
from ..execution.experiment import Device
from ..execution.splitting import Demand, count_jobs
from ..parts.kinds import Bill, Parts
from ..parts.manifest import Piece


class Quote(NamedTuple):
    """Pieces with their seconds.

    Attributes:
        parts: Those of the run, whose study lists any probes that the pieces are new for.
        jobs: The number of jobs whose overhead is in the seconds.
    """

    parts: Parts
    pieces: Sequence[Piece]
    jobs: int

    @property
    def cost(self) -> Cost:
        """The cost of all the pieces."""
        return self.parts.cost(self.pieces)

    @property
    def bills(self) -> list[Bill]:
        """Each PUB's share of that."""
        return self.parts.bills(self.pieces)


def usable_seconds(left: float, jobs: int, device: Device) -> float:
    """Return the seconds that so many jobs may be planned to take, if a limit leaves ``left``.

    Each job's time limit is a whole number of seconds, with room above the time that it needs.
    """
    return float((np.floor(left) - jobs + 1) / device.time_room) if jobs else left


def shot_seconds(parts: Parts, pieces: Sequence[Piece], device: Device) -> np.ndarray:
    """Return the seconds that one shot of each piece takes, shaped (pieces,)."""
    rule = parts.manifest.policy.leakage_filter
    circuits = [parts.of(piece).wide_circuit(piece) for piece in pieces]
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
    """Return the number of jobs that some pieces take. Parts that go first have their own."""
    rounds: dict[str, list[Demand]] = {}
    for piece in pieces:
        part = parts.of(piece)
        rounds.setdefault(part.name * part.goes_first, []).append(part.demand(piece))
    rule = parts.manifest.policy.leakage_filter
    return sum(count_jobs(demands, device, rule) for demands in rounds.values())
