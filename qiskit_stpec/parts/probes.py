"""What the parts that run probes have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..budget.rule import Account
from ..execution.compensation import compensate
from ..execution.experiment import Experiment
from ..execution.instructions import with_instructions
from ..learning.probes import AnyProbe
from ..learning.readings import Readings, read
from ..learning.study import Study
from ..noise.angle_errors import AngleErrors
from ..spacetime.circuit import LayeredCircuit
from .manifest import Manifest, Piece
from .part import Context, Part, PieceShots, Purchase


class ProbePart(Part):
    """A part whose experiments are probes of the noise, and whose tallies are their readings."""

    account = Account.LEARNING

    @abstractmethod
    def probe(self, piece: Piece) -> AnyProbe:
        """Return the probe that a piece runs."""

    @abstractmethod
    def angle_errors(self, piece: Piece) -> AngleErrors:
        """Return the errors that are taken off the angles of a piece's rzz gates."""

    def circuit(self, piece: Piece) -> LayeredCircuit:
        return self.probe(piece).circuit

    def draw(self, piece: Piece, rng: np.random.Generator) -> tuple[Experiment, None]:
        probe = self.probe(piece)
        circuit = with_instructions(probe.circuit, self.manifest.instructions)
        experiment = Experiment(circuit, probe.basis, piece.randomizations)
        return compensate(experiment, self.angle_errors(piece), rng), None

    def tally(self, shots: PieceShots, model: None) -> Readings:
        return read(self.probe(shots.piece), shots.outcomes)


class StudyPart(ProbePart):
    """Probes of the run's study, which the PUBs that learn share. A piece's place is (probe,)."""

    @classmethod
    def of(cls, context: Context) -> Sequence[Part]:
        designs, study = context.manifest.designs, context.manifest.study
        learners = [pub for pub, design in enumerate(designs) if design.learns]
        return [] if study is None else [cls(context, learners)]

    @property
    def study(self) -> Study:
        """What the run learns."""
        assert self.manifest.study is not None
        return self.manifest.study

    @property
    def circuit_shots(self) -> int:
        """The shots in each randomization of the PUBs that learn, which all have the same."""
        return self.manifest.designs[self.pubs[0]].shots_per_randomization

    def probe(self, piece: Piece) -> AnyProbe:
        return self.study.probes[piece.place[0]]

    def angle_errors(self, piece: Piece) -> AngleErrors:
        return self.study.angle_errors

    def alone(self, manifest: Manifest, pieces: Iterable[Piece]) -> Purchase:
        """Return its own round, in a run whose study lists the probes of that round."""
        return super().alone(replace(manifest, study=self.study), pieces)

    def add(
        self, purchase: Purchase, listed: Sequence[tuple[AnyProbe, int]], shots: int
    ) -> Purchase:
        """Return a purchase with some probes, each with its randomizations of ``shots`` shots."""
        assert purchase.manifest.study is not None
        study, places = purchase.manifest.study.including([probe for probe, _ in listed])
        pieces = (
            Piece(self.name, (k,), n, shots) for k, (_, n) in zip(places, listed, strict=True)
        )
        return replace(purchase, manifest=replace(purchase.manifest, study=study)).plus(
            self, pieces
        )
