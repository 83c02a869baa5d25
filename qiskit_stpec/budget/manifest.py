"""Everything but the shots that a run's result needs. A copy travels with each of its jobs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..execution.instructions import Instructions
from ..learning.study import Study
from ..noise.angle_errors import AngleErrors
from ..strategy.design import Design
from ..strategy.policy import Policy
from . import tuning
from .bill import shots_by_pub
from .pieces import Piece, Role


class Round(NamedTuple):
    """Jobs that are submitted together.

    Attributes:
        name: Tells it from a round that another process added to the same run.
        jobs: The pieces of each job.
        overhead: The part of their seconds that the jobs cost without any shot.
    """

    name: str
    jobs: list[list[Piece]]
    overhead: float


@dataclass(frozen=True, eq=False)
class Manifest:
    """A run, as far as it has been laid out. Its jobs are numbered by their *slots*.

    Attributes:
        entropy: Seeds the corrections. They are stored too, so no result depends on a generator.
        designs: One for each PUB. A run that only learns has none.
        instructions: The device's own mid-circuit instructions, which the probes have to use.
        stepwise: Whether the first round was a small one.
        plans: The shots of each PUB's plan, shaped (PUBs,).
        device: The backend's name, which is empty for the simulator, or ``None`` if unknown.
        device_settings: The options under which the jobs are submitted.
        drift: Why a kept model was given up, if one was.
        version_1_errors: Only in a run that began in format version 1: for each PUB and setting,
            what each error of the model does to each term.
    """

    run_id: str
    entropy: str
    policy: Policy
    designs: Sequence[Design]
    study: Study | None
    instructions: Instructions
    rounds: Sequence[Round]
    stepwise: bool
    plans: np.ndarray
    device: str | None
    device_settings: dict[str, Any]
    drift: str = ""
    version_1_errors: Sequence[Sequence[np.ndarray]] | None = None

    @cached_property
    def jobs(self) -> list[list[Piece]]:
        """The pieces of each slot."""
        return [job for held in self.rounds for job in held.jobs]

    @cached_property
    def pieces(self) -> list[Piece]:
        """The pieces of all slots."""
        return [piece for job in self.jobs for piece in job]

    @cached_property
    def round_of(self) -> list[int]:
        """The round of each slot."""
        return [number for number, held in enumerate(self.rounds) for _ in held.jobs]

    @cached_property
    def seconds(self) -> float:
        """The QPU time of all its jobs, by IBM's formula."""
        return sum(piece.seconds for piece in self.pieces)

    @property
    def shot_seconds(self) -> float:
        """The mean QPU time of a shot, without the jobs' overhead, or 0 before any."""
        overhead = sum(each.overhead for each in self.rounds)
        return (self.seconds - overhead) / max(sum(piece.total for piece in self.pieces), 1)

    @cached_property
    def shots_by_pub(self) -> np.ndarray:
        """Each PUB's shots, with its share of the learning, shaped (PUBs,)."""
        return shots_by_pub(self.pieces, self.designs)

    @property
    def within_plans(self) -> np.ndarray:
        """Whether each PUB has enough of its plan left for a round, shaped (PUBs,)."""
        return self.shots_by_pub < tuning.SPENT * self.plans

    @property
    def measures_angles(self) -> bool:
        """Whether it has only the round that measures the angles, which the circuits wait for."""
        return bool(self.designs and self.pieces) and all(
            p.role == Role.ANGLES for p in self.pieces
        )

    def angle_errors(self, pub: int) -> AngleErrors:
        """Return the errors that are taken off the angles of a PUB, or of the study for −1."""
        design = self.designs[pub] if pub >= 0 else None
        if design is not None and design.angles is None:
            return AngleErrors()
        if design is not None and not design.learns:
            return design.settings[0].noise.angle_errors
        return self.study.angle_errors if self.study else AngleErrors()

    def counts(self, slot: int) -> bool:
        """Return whether a job's shots count, which they do not after a restart."""
        return any(piece.weight for piece in self.jobs[slot])

    def job_seconds(self, slot: int) -> float:
        """Return the QPU time of a job, by IBM's formula."""
        return sum(piece.seconds for piece in self.jobs[slot])

    def shots(self, slot: int) -> int:
        """Return the shots of a job."""
        return sum(piece.total for piece in self.jobs[slot])
