"""The circuit of an extrapolated PUB, which runs at several gains (docs/extrapolation.md)."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..budget import tuning
from ..execution.experiment import Experiment
from ..noise.model import NoiseModel
from ..statistics.counts import Corrections
from ..statistics.estimates import Estimates
from ..statistics.gains import extrapolated
from ..statistics.tallies import Tallies
from ..statistics.tally import Tally
from ..strategy.gains import setting_at
from .circuit import Circuit
from .manifest import Piece
from .part import Context, Evidence, Part, PieceShots, Purchase, Share, Tallied, of_copy
from .sweep import AveragedCircuit


class Gains(Circuit):
    """The place of a piece is (setting, point, index of its gain).

    The units are those of the circuit without gains. A count is of randomizations at all gains,
    which keep the shares that the error bar was predicted for.
    """

    @classmethod
    def of(cls, context: Context) -> Sequence[Part]:
        designs = enumerate(context.manifest.designs)
        return [cls(context, pub) for pub, design in designs if design.gains]

    def __init__(self, context: Context, pub: int) -> None:
        super().__init__(context, pub)
        assert self.design.gains is not None
        self.gains, self.shares = self.design.gains.gains, self.design.gains.shares
        self._most_shots = tuning.MOST_FIT_GROWTH * self.design.gains.shots
        self._plain = (AveragedCircuit if self.design.task.averaged else Circuit)(context, pub)

    def _at(self, index: int, places: Iterable[int]) -> Circuit:
        """Return the circuit's part at one of the gains. It serves the settings at ``places``."""
        design, settings = self.design, list(self.design.settings)
        for place in places:
            gain = float(self.gains[index])
            settings[place] = setting_at(settings[place], gain, design.measure_mitigation)
        part = copy.copy(self._plain)
        part.design = replace(design, settings=settings, gains=None)
        return part

    @property
    def _left(self) -> float:
        """The randomizations that it may still buy, or 0 if they are not worth a round."""
        if self.manifest.policy.shares_limits:
            return np.inf
        had = sum(p.total for p in self.manifest.pieces if p.part == self.name and p.weight)
        return (self._most_shots - had) / self.shots * (had < tuning.SPENT * self._most_shots)

    def least(self) -> np.ndarray:
        return len(self.gains) * self._plain.least()

    def limited(self, counts: np.ndarray) -> np.ndarray:
        return counts * min(max(self._left, 1) / max(counts.sum(), 1), 1)

    def measure(self, pub: int, evidence: Evidence) -> Share:
        """Return V = Σ s² V_g over the gains, with s the fit's derivatives, and its own error."""
        variances, had, fixed = super().measure(pub, evidence)
        estimates = evidence.estimates[pub]
        own = np.nan_to_num(np.ravel(estimates.extrapolation_variances))
        from_shots = np.maximum(np.nan_to_num(estimates.cell_variances.sum(axis=1)), 1e-300)
        if not self._left:
            return Share(0 * variances, had, fixed + own + from_shots)
        # More shots also lower the fit's own error, but slowly. What it has beyond the shots'
        # variance counts as fixed, and so buys nothing.
        falling = np.minimum(own, from_shots)
        variances = sparse.csr_array(variances.multiply((1 + falling / from_shots)[:, None]))
        return Share(variances, had, fixed + own - falling)

    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        least = self._plain.least() * (counts > 0)
        spare = np.maximum(self.limited(counts) - len(self.gains) * least, 0)
        pieces = (
            piece._replace(place=(*piece.place, index))
            for index, share in enumerate(self.shares)
            for piece in self._plain.buy(least + share * spare, Purchase(self.manifest)).pieces
        )
        return purchase.plus(self, pieces)

    def pool(self, piece: Piece) -> int:
        return self._plain.pool(piece)

    def draw(self, piece: Piece, rng: np.random.Generator) -> tuple[Experiment, Corrections]:
        return self._at(piece.place[2], piece.place[:1]).draw(piece, rng)

    def tally(self, shots: PieceShots, model: NoiseModel | None) -> Tally:
        return self._at(shots.piece.place[2], shots.piece.place[:1]).tally(shots, model)

    def enter(self, pub: int, tallies: Tallies, tallied: Sequence[Tallied]) -> Tallies:
        """Return the tallies with all gains pooled. The checks pass as often at each."""
        return self._plain.enter(pub, tallies, tallied)

    def amend(
        self, estimates: Estimates, tallies: Tallies, tallied: Sequence[Tallied]
    ) -> Estimates:
        """Return the fit's estimates, in place of those of the pooled gains."""

        def at(index: int, plain: Tallies) -> Tallies:
            part = self.on_copy(plain.design.copy)._at(index, self.design.latest)
            own = [each for each in of_copy(plain, tallied) if each.piece.place[2] == index]
            return part.enter(self.pub, replace(plain, design=part.design), own)

        by_gain = [
            tallies.with_copies([at(index, own) for own in tallies.copies or [tallies]])
            for index in range(len(self.gains))
        ]
        return extrapolated(by_gain, tallies)
