"""Reduce a run's finished jobs: fit their learning, and then weigh their circuits by that."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from ..budget.bill import Bill, split_bill
from ..budget.manifest import Manifest
from ..budget.pieces import Piece, Role
from ..noise.model import NoiseModel
from ..strategy.design import Design
from .counts import PieceShots
from .fits import Fits, ShotReader
from .statistics import Estimates, estimate
from .tallies import Tallies
from .tally import Tally, tally_calibration, tally_setting, tally_twin


def tally_piece(design: Design, shots: PieceShots, model: NoiseModel | None) -> Tally:
    """Return the tally of one of a PUB's pieces, weighed by ``model`` or else as it was drawn."""
    slot, piece, outcomes, corrections = shots
    if piece.role == Role.CALIBRATION:
        return tally_calibration(outcomes, design.calibrated)
    if piece.role == Role.TWIN:
        return tally_twin(outcomes, design.twins[piece.place])
    assert corrections is not None
    setting, (events, weights) = design.settings[piece.place], corrections
    if weights is None:
        strategy = setting.strategy
        merged = replace(events, faults=strategy.faults.fault_of_row[events.faults])
        weights = strategy.weigh(merged, piece.randomizations)
    weigher = setting.weigher(design.task.noise_at(model or setting.noise, piece.point))
    return tally_setting(outcomes, setting, weights, events, weigher, design.forecast, slot % 2)


class _JobTallies(NamedTuple):
    """The tallies of one job, and the model of each PUB that they were weighed by."""

    models: list[NoiseModel | None]
    tallies: list[tuple[Piece, Tally]]


class Reduction:
    """What some finished jobs say. It depends on those jobs and their manifest alone.

    Args:
        manifest: The run.
        slots: Those of the finished jobs.
        read_shots: Gives a job's shots. They are not held, so memory does not grow with them.
        earlier: The same run with fewer jobs, whose work need not be done again.
    """

    def __init__(
        self,
        manifest: Manifest,
        slots: Iterable[int],
        read_shots: ShotReader,
        earlier: Reduction | None = None,
    ) -> None:
        self.manifest, self.slots, self.read_shots = manifest, sorted(slots), read_shots
        self.fits: Fits = Fits(manifest, self.slots, read_shots, earlier.fits if earlier else None)
        self._by_slot: dict[int, _JobTallies] = earlier._by_slot if earlier else {}

    def shots_of(self, pub: int) -> Iterator[PieceShots]:
        """Yield the shots of those of a PUB's pieces that count."""
        for slot in self.slots:
            yield from (shots for shots in self._counting(slot) if shots.piece.pub == pub)

    def _counting(self, slot: int) -> list[PieceShots]:
        return [s for s in self.read_shots(slot) if s.piece.role < Role.LEARNING and s.piece.weight]

    @cached_property
    def tallies(self) -> list[Tallies]:
        """The tallies of each PUB, pooled over its rounds."""
        designs = self.manifest.designs
        models = [self.fits.models(pub) for pub in range(len(designs))]
        parts: list[list[tuple[Piece, Tally]]] = [[] for _ in designs]
        weighing = [each.weighing for each in models]
        for slot in filter(self.manifest.counts, self.slots):
            for piece, tally in self._tally_job(slot, weighing):
                parts[piece.pub].append((piece, tally * piece.weight))
        return [Tallies.pool(*given) for given in zip(designs, parts, models, strict=True)]

    def _tally_job(self, slot: int, models: list[NoiseModel | None]) -> list[tuple[Piece, Tally]]:
        if slot not in self._by_slot or self._by_slot[slot].models != models:
            designs = self.manifest.designs
            tallies = [
                (s.piece, tally_piece(designs[s.piece.pub], s, models[s.piece.pub]))
                for s in self._counting(slot)
            ]
            self._by_slot[slot] = _JobTallies(models, tallies)
        return self._by_slot[slot].tallies

    @cached_property
    def estimates(self) -> list[Estimates]:
        """The values of each PUB, with their errors."""
        return list(map(estimate, self.tallies))

    @cached_property
    def bills(self) -> list[Bill]:
        """What the finished jobs have cost each PUB."""
        manifest = self.manifest
        timed = ((piece, piece.seconds) for slot in self.slots for piece in manifest.jobs[slot])
        return split_bill(timed, manifest.designs)
