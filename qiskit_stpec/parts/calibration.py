"""A PUB's calibration of the readout (TREX): its qubits, measured straight after preparation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..budget import tuning
from ..budget.rule import Account
from ..execution.experiment import Experiment
from ..spacetime.circuit import LayeredCircuit
from ..statistics.tallies import Tallies
from ..statistics.tally import Tally, tally_calibration, tally_misreadings
from .manifest import Piece
from .part import Evidence, PieceShots, Purchase, Share, Tallied
from .pub_part import PubPart


class Calibration(PubPart):
    """It has one experiment and one unit, which counts randomizations."""

    kind, account = "calibration", Account.CALIBRATION

    @property
    def costs(self) -> np.ndarray:
        return np.array([self.shots], float)

    def least(self) -> np.ndarray:
        return self._if_needed(tuning.LEAST_FOR_CALIBRATION)

    def keep_pace(self, even: np.ndarray, circuit_shots: float) -> np.ndarray:
        wanted = max(even[0] / tuning.FIXED_CALIBRATION_SHARE, tuning.LEAST_FOR_VALUE)
        return self._if_needed(min(wanted, self.manifest.policy.num_randomizations or np.inf))

    def _if_needed(self, count: float) -> np.ndarray:
        """Return a count that has enough shots, or 0 if no value is calibrated, shaped (1,)."""
        needed = self.predict(self.pub, typical=False).variances.count_nonzero() > 0
        return np.array([max(count, tuning.LEAST_CALIBRATION_SHOTS / self.shots) * needed], float)

    def predict(self, pub: int, typical: bool) -> Share:
        by_observable = self.prospects.predicted(pub, typical).calibration / self.shots
        return Share.of_one_unit(by_observable[self.design.task.entries[0].ravel()])

    def measure(self, pub: int, evidence: Evidence) -> Share:
        tally = evidence.tallies[pub].calibration
        had = tally.effective_count if tally else 0.0
        return Share.of_one_unit(evidence.estimates[pub].calibration_variances.ravel() * had, had)

    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        return purchase.plus(self, [self.piece(counts[0])])

    def pool(self, piece: Piece) -> int:
        return 0

    @cached_property
    def _idle(self) -> LayeredCircuit:
        return LayeredCircuit.idle(self.design.task.circuit.qubits)

    def circuit(self, piece: Piece) -> LayeredCircuit:
        return self._idle

    def draw(self, piece: Piece, rng: np.random.Generator) -> tuple[Experiment, None]:
        return Experiment(self._idle, "Z" * self._idle.width, piece.randomizations), None

    def tally(self, shots: PieceShots, model: None) -> tuple[Tally, np.ndarray]:
        """Return the tally of the calibrated terms, and the sums of each wire's misreadings."""
        outcomes = shots.outcomes
        return tally_calibration(outcomes, self.design.calibrated), tally_misreadings(outcomes)

    def enter(self, pub: int, tallies: Tallies, tallied: Sequence[Tallied]) -> Tallies:
        if not tallied:
            return tallies
        pooled = self.pooled(each._replace(tally=each.tally[0]) for each in tallied)
        misread = np.sum([each.tally[1] for each in tallied], axis=0)
        return replace(tallies, calibration=pooled[0], misread=misread)
