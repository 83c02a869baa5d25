"""What some pieces cost, and each PUB's part of that."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..strategy.design import Design
from .pieces import Piece, Role


class Bill(NamedTuple):
    """One PUB's cost. The total and the time include its share of the learning."""

    learning_shots: int
    total_shots: int
    qpu_seconds: float


class ShotCount(NamedTuple):
    """The shots of the probes, and all others. ``max_shots`` caps each by itself."""

    learning: int
    others: int


def count_shots(pieces: Iterable[Piece]) -> ShotCount:
    """Return the shots of some pieces."""
    learning = others = 0
    for piece in pieces:
        if piece.role >= Role.LEARNING:
            learning += piece.total
        else:
            others += piece.total
    return ShotCount(learning, others)


def split_bill(timed: Iterable[tuple[Piece, float]], designs: Sequence[Design]) -> list[Bill]:
    """Return each PUB's bill for pieces with their seconds. Those that learn share the probes."""
    # The last entry is the probes', whose PUB is −1.
    shots, seconds = [0] * (len(designs) + 1), [0.0] * (len(designs) + 1)
    probes = shots.copy()
    for piece, time in timed:
        probes[piece.pub] += piece.total * (piece.role >= Role.LEARNING)
        shots[piece.pub] += piece.total
        seconds[piece.pub] += float(time)
    learners = [pub for pub, design in enumerate(designs) if design.learns]
    shares = [0] * len(designs)
    for rank, pub in enumerate(learners):
        shares[pub] = (shots[-1] + len(learners) - 1 - rank) // len(learners)
    return [
        Bill(
            probes[pub] + share,
            shots[pub] + share,
            seconds[pub] + seconds[-1] * (share / max(shots[-1], 1)),
        )
        for pub, share in enumerate(shares)
    ]


def shots_by_pub(pieces: Iterable[Piece], designs: Sequence[Design]) -> np.ndarray:
    """Return each PUB's shots, with its share of the learning, shaped (PUBs,)."""
    bills = split_bill(((piece, 0) for piece in pieces), designs)
    return np.array([bill.total_shots for bill in bills], float)
