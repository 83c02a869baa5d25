"""The kinds of part, and the list of parts that a run is."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..budget.limits import Cost
from ..budget.rule import Account, Standing, Units
from ..errors import EDPECError
from .angles import Angles, AngleTest
from .calibration import Calibration
from .circuit import Circuit
from .drift import DriftTest
from .gains import Gains
from .learning import Learning
from .manifest import Manifest, Piece
from .part import Context, Part, Purchase, Share
from .prospects import Prospects
from .raw import RawCircuit, RawReadout
from .sweep import AveragedCircuit
from .twins import Twins

# Parts buy in this order, so one that follows another's shots stands after it.
KINDS: tuple[type[Part], ...] = (
    Circuit,
    AveragedCircuit,
    Gains,
    Calibration,
    Twins,
    Angles,
    AngleTest,
    Learning,
    DriftTest,
    RawReadout,
    RawCircuit,
)


class Bill(NamedTuple):
    """One PUB's cost, with its share of the parts that it has in common with others.

    Attributes:
        shots: The shots on each :class:`Account`.
    """

    shots: Sequence[int]
    qpu_seconds: float

    @property
    def total_shots(self) -> int:
        """The shots on all accounts."""
        return sum(self.shots)


class Parts:
    """All the parts of a run. Counts are shaped (units,), with each part's units in turn.

    Args:
        manifest: The run.
        prospects: What has been predicted of its PUBs already, if anything.
        most_shots: About the most shots that its limits allow.
    """

    def __init__(
        self, manifest: Manifest, prospects: Prospects | None = None, most_shots: float = np.inf
    ) -> None:
        self.manifest, self.prospects = manifest, prospects or Prospects(manifest)
        context = Context(manifest, self.prospects, most_shots)
        self._named = {part.name: part for kind in KINDS for part in kind.of(context)}
        self._serving: list[list[Part]] = [[] for _ in manifest.designs]
        for part in self:
            for pub in part.pubs:
                self._serving[pub].append(part)

    def __iter__(self) -> Iterator[Part]:
        return iter(self._named.values())

    def of(self, piece: Piece) -> Part:
        """Return the part that bought a piece."""
        if piece.part not in self._named:
            raise EDPECError(
                f"The run has shots for {piece.part!r}, which this release does not know. Upgrade "
                "qiskit-stpec."
            )
        return self._named[piece.part]

    def serving(self, pub: int) -> Sequence[Part]:
        """Return the parts that serve a PUB."""
        return self._serving[pub]

    @cached_property
    def units(self) -> dict[Part, np.ndarray]:
        """The indices of each part's units among those of the run."""
        ends = pairwise(accumulate((len(part.costs) for part in self), initial=0))
        return {part: np.arange(*own) for part, own in zip(self, ends, strict=True)}

    def least(self) -> np.ndarray:
        """Return the lowest counts whose error bars can be trusted."""
        return np.concatenate([[], *(part.least() for part in self)])

    def counts_in(self, pieces: Iterable[Piece]) -> np.ndarray:
        """Return the counts that some pieces amount to."""
        own: dict[Part, list[Piece]] = {part: [] for part in self}
        for piece in pieces:
            own[self.of(piece)].append(piece)
        return np.concatenate([[], *(part.counts_in(held) for part, held in own.items())])

    def standing(self, pub: int, shares: Sequence[Share]) -> Standing:
        """Return where a PUB stands, from the share of each part that serves it."""
        parts, task = self.serving(pub), self.manifest.designs[pub].task
        units = Units(
            indices=np.concatenate([self.units[part] for part in parts]),
            costs=np.concatenate([part.costs for part in parts]),
            accounts=np.concatenate([np.full(len(part.costs), part.account) for part in parts]),
        )
        return Standing(
            precision=task.precision,
            units=units,
            variances=sparse.hstack([share.variances for share in shares], "csr"),
            fixed=np.zeros(task.entries[0].size) + sum(share.fixed for share in shares),
            had=np.concatenate([share.had for share in shares]),
            points=task.reported_points,
        )

    def buy(self, counts: np.ndarray) -> Purchase:
        """Return whole randomizations for some counts, with what the parts without units add."""
        purchase = Purchase(self.manifest)
        for part, units in self.units.items():
            purchase = part.buy(counts[units], purchase)
        return purchase

    def cost(self, pieces: Iterable[Piece]) -> Cost:
        """Return the cost of some pieces."""
        shots, seconds = [0, 0], 0.0
        for piece in pieces:
            shots[self.of(piece).account is Account.LEARNING] += piece.total
            seconds += piece.seconds
        return Cost(shots[0], shots[1], seconds)

    def bills(self, pieces: Iterable[Piece]) -> list[Bill]:
        """Return each PUB's bill for some pieces.

        The PUBs that a part serves share it equally, but for those whose circuits are not run.
        """
        totals = {part: [0, 0.0] for part in self}
        for piece in pieces:
            held = totals[self.of(piece)]
            held[:] = held[0] + piece.total, held[1] + piece.seconds
        shots = [[0] * len(Account) for _ in self._serving]
        seconds = [0.0] * len(shots)
        running = {
            part.pubs for part in self if part.account is Account.CIRCUIT and totals[part][0]
        }
        for part, (total, time) in totals.items():
            payers = [pub for pub in part.pubs if (pub,) in running] or part.pubs
            for rank, pub in enumerate(reversed(payers)):
                shots[pub][part.account] += int(total + rank) // len(payers)
                seconds[pub] += time / len(payers)
        return [Bill(*own) for own in zip(shots, seconds, strict=True)]

    def shots_by_pub(self, pieces: Iterable[Piece]) -> np.ndarray:
        """Return the shots on each PUB's bill for some pieces, shaped (PUBs,)."""
        return np.array([bill.total_shots for bill in self.bills(pieces)], float)
