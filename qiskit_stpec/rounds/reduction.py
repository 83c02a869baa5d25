"""Reduce a run's finished jobs: fit their learning, weigh their circuits by that, and estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..budget.rule import Account
from ..noise.model import NoiseModel
from ..parts.drift import DriftTest
from ..parts.kinds import Bill, Parts
from ..parts.learning import Learning
from ..parts.manifest import Manifest, Piece
from ..parts.part import Part, PieceShots, Tallied, of_copy
from ..statistics.copies import on_copy, side_by_side
from ..statistics.estimates import Estimates, estimate
from ..statistics.fits import Fits, Learned
from ..statistics.tallies import Tallies
from ..statistics.validation import Judgement, judge_model

# Returns what a device gave for each piece of the job in a slot.
ShotReader = Callable[[int], list[PieceShots]]
# The model of each PUB, or ``None`` for the one that its corrections were drawn from.
_Models = Sequence[NoiseModel | None]


class _Held(NamedTuple):
    """The tallies of one piece's copies, and the model that they were weighed by, if any."""

    model: NoiseModel | None
    tallied: list[Tallied]


class Analysis(NamedTuple):
    """All that a run's shots say of one PUB."""

    tallies: Tallies
    estimates: Estimates
    judgement: Judgement


class Reduction:
    """What some finished jobs say. It depends on those jobs and their manifest alone.

    Args:
        manifest: The run.
        slots: Those of the finished jobs.
        read_shots: Gives a job's shots. They are not held, so memory does not grow with them.
        earlier: The same run with fewer jobs, whose tallies need not be taken again.
    """

    def __init__(
        self,
        manifest: Manifest,
        slots: Iterable[int],
        read_shots: ShotReader,
        earlier: Reduction | None = None,
    ) -> None:
        self.manifest, self.slots, self.read_shots = manifest, sorted(slots), read_shots
        self.parts = Parts(manifest)
        # By slot, and by the piece's place in that slot's job.
        self._held: dict[tuple[int, int], _Held] = earlier._held if earlier else {}

    @cached_property
    def pieces(self) -> list[Piece]:
        """The pieces of the finished jobs, whether they count or not."""
        return [piece for slot in self.slots for piece in self.manifest.jobs[slot]]

    def shots_of(self, parts: Iterable[Part]) -> Iterator[PieceShots]:
        """Yield the shots of all the finished pieces of some parts, whether they count or not."""
        names = {part.name for part in parts}
        for slot in self.slots:
            if any(piece.part in names for piece in self.manifest.jobs[slot]):
                for shots in (each for each in self.read_shots(slot) if each.piece.part in names):
                    yield from self.parts.of(shots.piece).split(shots)

    def tallied(self, parts: Iterable[Part], models: _Models = ()) -> dict[str, list[Tallied]]:
        """Return the tallies of some parts' finished pieces that count, by each part's name.

        Parts that are weighed need the ``models``. A job is read only if it lacks some tally.
        """
        named = {part.name: part for part in parts}
        found: dict[str, list[Tallied]] = {name: [] for name in named}
        for slot in self.slots:
            shots: list[PieceShots] = []
            for index, piece in enumerate(self.manifest.jobs[slot]):
                if not (piece.weight and (part := named.get(piece.part))):
                    continue
                model = models[part.pubs[0]] if part.weighed else None
                if (held := self._held.get((slot, index))) is None or held.model is not model:
                    shots = shots or self.read_shots(slot)
                    own = [self.tally(part, each, model) for each in part.split(shots[index])]
                    held = self._held[slot, index] = _Held(model, own)
                found[part.name] += (each._replace(piece=piece) for each in held.tallied)
        return found

    def tally(self, part: Part, shots: PieceShots, model: NoiseModel | None) -> Tallied:
        """Return what a part makes of one copy's shots of a piece."""
        tally = part.on_copy(shots.copy).tally(shots, model)
        return Tallied(self.manifest.round_of[shots.slot], shots.piece, tally, shots.copy)

    @cached_property
    def fits(self) -> Fits:
        """The fits of the run's learning."""
        manifest = self.manifest
        circuit_shots = np.zeros((len(manifest.designs), len(manifest.rounds)))
        for slot in self.slots:
            for piece in manifest.jobs[slot]:
                if (part := self.parts.of(piece)).account is Account.CIRCUIT:
                    circuit_shots[part.pubs, manifest.round_of[slot]] += piece.total * piece.weight
        probes = self.tallied(part for part in self.parts if isinstance(part, Learning | DriftTest))
        learned = [Learned(each.round, each.tally) for each in probes.get(Learning.kind, ())]
        tested = [each.tally for each in probes.get(DriftTest.kind, ())]
        rule = manifest.policy.leakage_filter
        return Fits(manifest.study, rule, learned, tested, circuit_shots)

    def blank(self, pub: int) -> Tallies:
        """Return a PUB's tallies before any shot is entered: its design and its model."""
        manifest = self.manifest
        tallies = Tallies(manifest.designs[pub], angle_errors=manifest.angle_errors(pub))
        return self.fits.with_model(pub, tallies)

    @cached_property
    def analyses(self) -> list[Analysis]:
        """The analysis of each PUB."""
        blanks = [self.blank(pub) for pub in range(len(self.manifest.designs))]
        tallied = self.tallied(self.parts, [blank.model for blank in blanks])
        return [analyse(self.parts, pub, blank, tallied) for pub, blank in enumerate(blanks)]

    @cached_property
    def tallies(self) -> list[Tallies]:
        """The tallies of each PUB, pooled over its rounds."""
        return [each.tallies for each in self.analyses]

    @cached_property
    def estimates(self) -> list[Estimates]:
        """The values of each PUB, with their errors."""
        return [each.estimates for each in self.analyses]

    @cached_property
    def judgements(self) -> list[Judgement]:
        """What the tests say of each PUB's model."""
        return [each.judgement for each in self.analyses]

    @cached_property
    def bills(self) -> list[Bill]:
        """What the finished jobs have cost each PUB."""
        return self.parts.bills(self.pieces)

    @cached_property
    def counted(self) -> list[Bill]:
        """The same for the shots that count, which those before a restart do not."""
        return self.parts.bills(piece for piece in self.pieces if piece.weight)


def analyse(
    parts: Parts, pub: int, tallies: Tallies, tallied: Mapping[str, Sequence[Tallied]]
) -> Analysis:
    """Return a PUB's analysis, from its blank ``tallies`` and those of each part's pieces."""
    copies = [on_copy(tallies, design) for design in tallies.design.copies]
    for part in parts.serving(pub):
        copies = [
            part.on_copy(index).enter(pub, own, of_copy(own, tallied[part.name]))
            for index, own in enumerate(copies)
        ]
    estimates = estimate(tallies := side_by_side(copies))
    for part in parts.serving(pub):
        estimates = part.amend(estimates, tallies, tallied[part.name])
    judgement = judge_model(tallies, estimates, on_hardware=bool(parts.manifest.device))
    misfit = judgement.variances.reshape(estimates.evs.shape)
    return Analysis(tallies, replace(estimates, misfit_variances=misfit), judgement)
