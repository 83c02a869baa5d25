"""What the parts have in common that each PUB has for itself, such as running on its copies."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, repeat
from math import ceil
from typing import Any, Self

import numpy as np

from ..execution.compensation import compensate
from ..execution.experiment import Experiment
from ..execution.side_by_side import join
from ..spacetime.circuit import LayeredCircuit
from ..statistics.counts import Corrections
from ..strategy.design import Design
from .manifest import Piece
from .part import Context, Part, PieceShots, Tallied


class PubPart(Part):
    """A part that each PUB has for itself. A kind is written for one copy, and runs on all.

    Attributes:
        shots: Those of each of its randomizations.
    """

    def __init__(self, context: Context, pub: int) -> None:
        super().__init__(context, [pub])
        self.pub, self.name = pub, f"{self.kind} {pub}"
        self.design: Design = self.manifest.designs[pub]
        self.shots = self.design.shots_per_randomization

    @classmethod
    def of(cls, context: Context) -> Sequence[Part]:
        return [cls(context, pub) for pub in range(len(context.manifest.designs))]

    def piece(self, count: float, *place: int) -> Piece:
        """Return a piece with at least ``count`` randomizations."""
        # Rounding errors must not buy a randomization.
        return Piece(self.name, place, ceil(count - 1e-6), self.shots)

    def compensated(self, experiment: Experiment, rng: np.random.Generator) -> Experiment:
        """Return an experiment with the errors of the PUB's rzz gates taken off its angles."""
        errors, places = self.manifest.angle_errors(self.pub), self.design.places
        own = places.errors_of(self.design.copy, errors) if places else errors
        return compensate(experiment, own, rng)

    def on_copy(self, index: int | None) -> Self:
        return self._copies[index or 0] if self.design.elsewhere else self

    @cached_property
    def _copies(self) -> list[Self]:
        parts = [copy.copy(self) for _ in self.design.copies]
        for part, design in zip(parts, self.design.copies, strict=True):
            part.design = design
        return parts

    def wide_circuit(self, piece: Piece) -> LayeredCircuit:
        circuit, places = self.circuit(piece), self.design.places
        if circuit is self.design.task.circuit:
            return self.design.circuit
        return places.widen(circuit) if places else circuit

    def send(self, piece: Piece, rng: np.random.Generator) -> tuple[Experiment, list[Corrections]]:
        if (places := self.design.places) is None:
            return super().send(piece, rng)
        drawn = [self.on_copy(index).draw(piece, rng) for index in range(len(places))]
        return join([each for each, _ in drawn], places), [own for _, own in drawn if own]

    def split(self, shots: PieceShots) -> list[PieceShots]:
        if (places := self.design.places) is None:
            return [shots]
        records, outcomes = places.lay_out(self.circuit(shots.piece)).records, shots.outcomes
        drawn = chain([shots.corrections], shots.elsewhere, repeat(None))
        return [
            PieceShots(*shots[:2], replace(outcomes, bits=outcomes.bits[own]), next(drawn), (), k)
            for k, own in enumerate(records)
        ]

    def pooled(self, tallied: Iterable[Tallied]) -> dict[Any, Any]:
        """Return the sum of the weighted tallies in each pool, by the pool's index."""
        pools: dict[Any, Any] = {}
        for _, piece, tally, _ in tallied:
            key, weighted = self.pool(piece), tally * piece.weight
            pools[key] = pools[key] + weighted if key in pools else weighted
        return pools
