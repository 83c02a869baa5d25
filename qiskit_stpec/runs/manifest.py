"""Everything but the shots that a run's result needs. A copy travels with each of its jobs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..errors import EDPECError
from ..execution.codec import decode, encode
from ..learning.study import Study
from ..noise.file import read_tree, write_tree
from ..noise.schema import check_version
from ..planning.budget import Piece
from ..planning.design import Design
from ..planning.policy import Policy
from .migration import from_version_1

VERSION = 2


class Round(NamedTuple):
    """Jobs that are submitted together.

    Attributes:
        name: Tells it from a round that another process added to the same run.
        jobs: The pieces of each job.
        worth: What one of its randomizations counts for, in each PUB.
        seconds: The QPU time of one of its shots, on average.
    """

    name: str
    jobs: list[list[Piece]]
    worth: list[float]
    seconds: float


@dataclass(frozen=True, eq=False)
class Manifest:
    """A run, as far as it has been laid out. Its jobs are numbered by their *slots*.

    Attributes:
        entropy: Seeds the corrections. They are stored too, so no result depends on a generator.
        stepwise: Whether the first round was a small one.
        ceilings: The shots of each PUB's plan.
        device: The backend's name, which is empty for the simulator, or ``None`` if unknown.
        device_settings: The options under which the jobs are submitted.
        drift: Why a kept model was given up, if one was.
    """

    run_id: str
    entropy: str
    policy: Policy
    designs: Sequence[Design]
    study: Study | None
    rounds: Sequence[Round]
    stepwise: bool
    ceilings: np.ndarray
    device: str | None
    device_settings: dict[str, Any]
    drift: str = ""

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

    def shots(self, slot: int) -> int:
        """Count the shots of a job."""
        return sum(piece.total for piece in self.jobs[slot])

    @cached_property
    def encoded(self) -> np.ndarray:
        """The manifest as bytes."""
        noises = list(dict.fromkeys(s.noise for design in self.designs for s in design.settings))
        tree = {name: getattr(self, name) for name in self.__dataclass_fields__} | {
            "policy": asdict(self.policy),
            "noises": [write_tree(noise) for noise in noises],
            "designs": [design.to_tree(noises) for design in self.designs],
            "study": self.study and self.study.to_tree(),
            "version": VERSION,
        }
        return encode(tree)

    @classmethod
    def from_bytes(cls, data: np.ndarray | bytes) -> Manifest:
        """Undo :attr:`encoded`."""
        tree = decode(data)
        check_version(version := tree.pop("version"), VERSION)
        if version == 1:
            tree = from_version_1(tree)
        noises = list(map(read_tree, tree.pop("noises")))
        tree["policy"] = Policy(**tree["policy"])
        tree["designs"] = [Design.from_tree(design, noises) for design in tree["designs"]]
        tree["study"] = tree["study"] and Study.from_tree(tree["study"])
        tree["rounds"] = [
            Round(name, [[Piece(*piece) for piece in job] for job in jobs], *rest)
            for name, jobs, *rest in tree["rounds"]
        ]
        return cls(**tree)


def check_mergeable(manifests: Sequence[Manifest]) -> None:
    """Refuse runs that are not independent estimates of the same values."""
    if not manifests:
        raise EDPECError("There is nothing to merge. Pass a list of jobs.")
    if len({manifest.entropy for manifest in manifests}) < len(manifests):
        raise EDPECError(
            "Two of the runs are the same run, or drew the same corrections from one seed, so "
            "merging would shrink the error bars falsely. Give each run its own seed."
        )
    questions = {
        encode(
            [d.task.to_tree() | {"precision": 0, "metadata": 0} for d in manifest.designs]
            + [(d.order == 0, d.order == 0 and d.post_select) for d in manifest.designs]
            + [d.measure_mitigation for d in manifest.designs]
        ).tobytes()
        for manifest in manifests
    }
    if len(questions) > 1:
        raise EDPECError(
            "The runs differ in their circuits, observables, parameter values or method. Merge "
            "only runs of the same PUBs, on the same qubits."
        )
