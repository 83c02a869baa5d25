"""Everything but the shots that a run's result needs. A copy travels with each of its jobs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import EDPECError
from ..execution.codec import decode, encode
from ..noise.schema import check_version
from ..planning.setting import Piece, Pub

VERSION = 1


@dataclass(frozen=True, eq=False)
class Manifest:
    """A run.

    Attributes:
        entropy: Seeds the corrections. They are stored too, so no result depends on a generator.
        noises: The noise models, in the form of their files.
        jobs: The pieces of each job.
    """

    run_id: str
    entropy: str
    leakage_filter: bool
    noises: list[dict[str, Any]]
    pubs: list[Pub]
    jobs: list[list[Piece]]

    def shots(self, slot: int) -> int:
        """Count the shots of a job."""
        pieces = self.jobs[slot]
        each = self.pubs[pieces[0].pub].shots_per_randomization
        return each * sum(piece.randomizations for piece in pieces)

    @cached_property
    def encoded(self) -> np.ndarray:
        """The manifest as bytes."""
        tree = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return encode(tree | {"version": VERSION, "pubs": [pub.to_tree() for pub in self.pubs]})

    @classmethod
    def from_bytes(cls, data: np.ndarray | bytes) -> Manifest:
        """Undo :attr:`encoded`."""
        tree = decode(data)
        check_version(tree.pop("version"), VERSION)
        tree["pubs"] = list(map(Pub.from_tree, tree["pubs"]))
        tree["jobs"] = [[Piece(*piece) for piece in job] for job in tree["jobs"]]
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
            [(pub.task.to_tree() | {"precision": 0}, pub.order == 0) for pub in manifest.pubs]
            + [pub.order == 0 and pub.post_select for pub in manifest.pubs]
            + [pub.measure_mitigation for pub in manifest.pubs]
        ).tobytes()
        for manifest in manifests
    }
    if len(questions) > 1:
        raise EDPECError(
            "The runs differ in their circuits, observables, parameter values or method. Merge "
            "only runs of the same PUBs, on the same qubits."
        )
