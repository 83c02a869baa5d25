"""A PUB's Clifford twins, whose values the noise model predicts exactly, and which so test it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..budget import tuning
from ..budget.rule import Account
from ..execution.experiment import Experiment
from ..spacetime.circuit import LayeredCircuit
from ..statistics.tallies import Tallies
from ..statistics.tally import Tally, tally_twin
from .manifest import Piece
from .part import Evidence, PieceShots, Purchase, Share, Tallied
from .pub_part import PubPart


class Twins(PubPart):
    """Each twin is a unit, and the place of a piece is (twin,).

    They take a fixed share of each round. A misfit that is in doubt is their variance, so the rule
    buys more of them, once. Whatever misfit is then left stays in the error bar.
    """

    kind, account = "twins", Account.VALIDATION

    @property
    def costs(self) -> np.ndarray:
        return np.full(len(self.design.twins), float(self.shots))

    def measure(self, pub: int, evidence: Evidence) -> Share:
        tallies, judgement = evidence.tallies[pub].twins, evidence.judgements[pub]
        had = np.zeros(len(self.costs))
        had[list(tallies)] = [tally.effective_count for tally in tallies.values()]
        # Chance is diluted by the shots that the PUB has yet to get, so only the rest will last.
        known = np.nan_to_num(evidence.estimates[pub].stds_if_modelled.ravel()) ** 2
        lasting = 1 / np.maximum(known / self.design.task.precision**2, 1)
        doubt = (judgement.variances - judgement.confirmed) * lasting
        # A doubt falls much faster than 1/n, since a few times the shots dispel it or confirm it.
        # So each one that is worth a round counts alike.
        worth = (tuning.WORTH_A_ROUND**2 - 1) * self.design.task.precision**2
        doubt = worth * (doubt > worth) * (not _beyond_their_share(evidence.tallies[pub]))
        return Share(sparse.csr_array(np.outer(doubt, had) / max(len(tallies), 1)), had)

    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        spare = int(tuning.TWIN_SHARE * purchase.for_values(self.pub))
        number = min(len(self.design.twins), spare // tuning.LEAST_FOR_TWIN)
        counts = np.where(counts > 0, np.maximum(counts, tuning.LEAST_FOR_TWIN), 0)
        counts[:number] = np.maximum(counts[:number], spare // max(number, 1))
        return purchase.plus(self, (self.piece(count, twin) for twin, count in enumerate(counts)))

    def pool(self, piece: Piece) -> int:
        return piece.place[0]

    def circuit(self, piece: Piece) -> LayeredCircuit:
        return self.design.twins[piece.place[0]].circuit

    def draw(self, piece: Piece, rng: np.random.Generator) -> tuple[Experiment, None]:
        twin = self.design.twins[piece.place[0]]
        experiment = Experiment(twin.circuit, twin.basis, piece.randomizations)
        return self.compensated(experiment, rng), None

    def tally(self, shots: PieceShots, model: None) -> Tally:
        return tally_twin(shots.outcomes, self.design.twins[shots.piece.place[0]])

    def enter(self, pub: int, tallies: Tallies, tallied: Sequence[Tallied]) -> Tallies:
        shots = sum(each.piece.total for each in tallied)
        return replace(tallies, twins=self.pooled(tallied), twin_shots=shots)


def _beyond_their_share(tallies: Tallies) -> bool:
    """Return whether a PUB's twins have had more randomizations than their fixed share."""
    beside = [*tallies.cells.values(), *filter(None, [tallies.calibration])]
    own = sum(tally.count for tally in tallies.twins.values())
    return own > tuning.TWIN_SHARE * sum(tally.count for tally in beside)
