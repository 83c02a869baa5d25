"""A PUB's Clifford twins, whose values the noise model predicts exactly, and which so test it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..budget import tuning
from ..budget.rule import Account
from ..execution.experiment import Experiment
from ..spacetime.circuit import LayeredCircuit
from ..statistics.tallies import Tallies
from ..statistics.tally import Tally, tally_twin
from .manifest import Piece
from .part import PieceShots, PubPart, Purchase, Tallied


class Twins(PubPart):
    """They take a fixed share of each round. The place of a piece is (twin,)."""

    kind, account = "twins", Account.VALIDATION

    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        spare = int(tuning.TWIN_SHARE * purchase.for_values(self.pub))
        number = min(len(self.design.twins), spare // tuning.LEAST_FOR_TWIN)
        return purchase.plus(self, (self.piece(spare // number, twin) for twin in range(number)))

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
