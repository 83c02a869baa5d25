"""The circuit of a PUB whose values are means over its sweep. Each basis is one unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..budget import tuning
from ..noise.model import NoiseModel
from ..statistics.averaged import AveragedTally
from ..statistics.tallies import Tallies
from ..statistics.tally import Tally
from .circuit import Circuit
from .manifest import Piece
from .part import Context, Part, PieceShots, Purchase, Tallied


class AveragedCircuit(Circuit):
    """A count is of randomizations over all points, which every round deals out equally."""

    @classmethod
    def of(cls, context: Context) -> Sequence[Part]:
        designs = enumerate(context.manifest.designs)
        return [cls(context, pub) for pub, own in designs if own.task.averaged and not own.gains]

    def least(self) -> np.ndarray:
        points, least = len(self.design.task.angles), super().least()
        if self.manifest.policy.num_randomizations:
            return points * least
        # A point needs two randomizations to show its spread, and some kept shots for its mean.
        each = np.maximum(
            tuning.LEAST_FOR_POINT, tuning.LEAST_FOR_BASIS / 2 / self.kept_shots(np.inf)
        )
        each = np.ones(len(least)) if self.manifest.begun else each
        return np.maximum(least, points * each) * (least > 0)

    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        # Jobs are filled in this order. If some fail, the points that remain are a random sample.
        rng = np.random.default_rng([int(self.manifest.entropy), len(self.manifest.rounds)])
        points = rng.permutation(len(self.design.task.angles)).tolist()
        bases = zip(self.design.latest, counts, strict=True)
        pieces = (self.piece(n / len(points), setting, k) for setting, n in bases for k in points)
        return purchase.plus(self, pieces)

    def pool(self, piece: Piece) -> int:
        return self.design.settings[piece.place[0]].group

    def tally(self, shots: PieceShots, model: NoiseModel | None) -> Tally:
        # A piece's first randomization goes to a fold by its slot, and may be its only one.
        return super().tally(shots._replace(slot=shots.slot + shots.piece.place[1]), model)

    def enter(self, pub: int, tallies: Tallies, tallied: Sequence[Tallied]) -> Tallies:
        by_point: dict[int, list[Tallied]] = {}
        for each in tallied:
            by_point.setdefault(each.piece.place[1], []).append(each)
        by_basis: dict[int, list[Tally]] = {}
        for own in by_point.values():
            for basis, tally in self.pooled(own).items():
                by_basis.setdefault(basis, []).append(tally)
        size = len(self.design.task.angles)
        cells = {(basis, 0): AveragedTally.of(points, size) for basis, points in by_basis.items()}
        return replace(tallies, cells=cells, weight_sums=self.weight_sums(tallied))
