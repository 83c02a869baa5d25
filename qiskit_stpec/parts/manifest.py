"""Everything but the shots that a run's result needs. A copy travels with each of its jobs."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..execution.instructions import Instructions
from ..learning.study import Study
from ..noise.angle_errors import AngleErrors
from ..strategy.design import Design
from ..strategy.policy import Policy


class Piece(NamedTuple):
    """Some randomizations of one experiment.

    Attributes:
        part: The name of the part that bought it, such as "circuit 0" or "learning".
        place: Says which of that part's experiments it is. Only the part knows what it means.
        shots: The shots of each randomization.
        weight: What each randomization counts for, beside those of the same experiment in other
            rounds. It is 0 for shots that were paid for and are in no tally or fit.
        seconds: Its QPU time, with its share of its job's overhead, once that is worked out.
    """

    part: str
    place: tuple[int, ...]
    randomizations: int
    shots: int
    weight: float = 1.0
    seconds: float = 0.0

    @property
    def total(self) -> int:
        """All its shots."""
        return self.randomizations * self.shots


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

    @property
    def pieces(self) -> list[Piece]:
        """The pieces of all its jobs."""
        return [piece for job in self.jobs for piece in job]


class Offer(NamedTuple):
    """What extrapolation would give a PUB: the QPU time, and its widest expected error bar."""

    seconds: float
    std: float


@dataclass(frozen=True, eq=False)
class Manifest:
    """A run, as far as it has been laid out. Its jobs are numbered by their *slots*.

    Attributes:
        designs: One for each PUB. A run that only learns has none.
        study: What the run learns, if anything.
        instructions: The device's own mid-circuit instructions, which the probes have to use.
        device: The backend's name, which is empty for the simulator, or ``None`` if unknown.
        device_settings: The options under which the jobs are submitted.
        entropy: Seeds the corrections. They are stored too, so no result depends on a generator.
        stepwise: Whether the first round was a small one.
        plans: The shots beyond which each PUB accepts a near miss, shaped (PUBs,).
        drift: Why a kept model was given up, if one was.
        expected_seconds: Each PUB's expected bill at the start, unless that was a blind guess.
        billed: Whether its device charges for it.
        prices: If the run shares its limits, the QPU seconds that each PUB's precision would take.
        offers: If its limits leave any PUB out, what extrapolation would have given each.
    """

    policy: Policy
    designs: Sequence[Design]
    study: Study | None
    instructions: Instructions
    device: str | None
    device_settings: dict[str, Any]
    entropy: str = "0"
    run_id: str = field(default_factory=lambda: str(uuid.uuid4()))
    rounds: Sequence[Round] = ()
    stepwise: bool = False
    plans: np.ndarray = field(default_factory=lambda: np.zeros(0))
    drift: str = ""
    expected_seconds: tuple[float, ...] = ()
    billed: bool = False
    prices: tuple[float, ...] = ()
    offers: tuple[Offer | None, ...] = ()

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
    def begun(self) -> bool:
        """Whether any of its shots count. None do at a restart, or that went first."""
        return any(piece.weight for piece in self.pieces)

    @property
    def shot_seconds(self) -> float:
        """The mean QPU time of a shot, without the jobs' overhead, or 0 before any."""
        seconds = sum(piece.seconds for piece in self.pieces)
        overhead = sum(each.overhead for each in self.rounds)
        return (seconds - overhead) / max(sum(piece.total for piece in self.pieces), 1)

    def restarted(self) -> Manifest:
        """Return the run with none of its shots counting, so that its next round is a first one."""
        rounds = [
            each._replace(jobs=[[piece._replace(weight=0.0) for piece in job] for job in each.jobs])
            for each in self.rounds
        ]
        return replace(self, rounds=rounds)

    def matched(self, pub: int) -> bool:
        """Return whether each of a PUB's rounds is weighed by that round's own learning."""
        study = self.study
        return bool(self.designs[pub].learns and study and not study.fixed and study.kept is None)

    def angle_errors(self, pub: int) -> AngleErrors:
        """Return the errors that are taken off the angles of a PUB's rzz gates."""
        design = self.designs[pub]
        if design.angles is None:
            return AngleErrors()
        return (self.study if design.learns and self.study else design.noise).angle_errors

    def job_seconds(self, slot: int) -> float:
        """Return the QPU time of a job, by IBM's formula."""
        return sum(piece.seconds for piece in self.jobs[slot])

    def shots(self, slot: int) -> int:
        """Return the shots of a job."""
        return sum(piece.total for piece in self.jobs[slot])
