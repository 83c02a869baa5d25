"""What every part of a run can do. A new kind overrides only what concerns it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from ..budget.rule import Account
from ..execution.experiment import Experiment, Outcomes
from ..execution.splitting import Demand
from ..learning.readings import Readings
from ..spacetime.circuit import LayeredCircuit
from ..statistics.counts import Corrections
from ..statistics.estimates import Estimates
from ..statistics.fits import Fits
from ..statistics.tallies import Tallies
from ..statistics.validation import Judgement
from .manifest import Manifest, Piece
from .prospects import Prospects


class Context(NamedTuple):
    """What the parts of a run are made from.

    Attributes:
        prospects: What is predicted of the manifest's PUBs.
        most_shots: About the most shots that the run's limits allow.
    """

    manifest: Manifest
    prospects: Prospects
    most_shots: float = np.inf


class Share(NamedTuple):
    """What one part contributes to the variances of one PUB's values.

    Attributes:
        variances: V, which one count of each of its units leaves, shaped (values, units).
        had: The count that each unit has had so far, shaped (units,).
        fixed: The variance that it adds and that no shot of the run lowers, shaped (values,).
    """

    variances: sparse.csr_array
    had: np.ndarray
    fixed: np.ndarray | float = 0.0

    @classmethod
    def of_one_unit(cls, variances: np.ndarray, had: float = 0.0, fixed: Any = 0.0) -> Share:
        """Return the share of a part that has one unit, from ``variances`` shaped (values,)."""
        return cls(sparse.csr_array(variances[:, None]), np.array([had], float), fixed)


@dataclass(frozen=True, eq=False)
class Purchase:
    """The pieces of one round, which the parts add to in turn.

    Attributes:
        manifest: The run before the round. Its study lists any probes that the pieces are new for.
        randomizations: How many the pieces have, by PUB and account.
    """

    manifest: Manifest
    pieces: Sequence[Piece] = ()
    randomizations: Counter[tuple[int, Account]] = field(default_factory=Counter)

    def plus(self, part: Part, pieces: Iterable[Piece]) -> Purchase:
        """Return the purchase with those of a part's pieces that have any randomizations."""
        if not (added := [piece for piece in pieces if piece.randomizations]):
            return self
        counts, count = self.randomizations.copy(), sum(piece.randomizations for piece in added)
        counts.update({(pub, part.account): count for pub in part.pubs})
        return replace(self, pieces=[*self.pieces, *added], randomizations=counts)

    def for_values(self, pub: int) -> int:
        """Return the randomizations of a PUB's circuit and calibration, which its tests follow."""
        counts = self.randomizations
        return counts[pub, Account.CIRCUIT] + counts[pub, Account.CALIBRATION]


class PieceShots(NamedTuple):
    """What a device returned for a piece.

    Attributes:
        slot: The place of the piece's job in the manifest.
        outcomes: The bits, with the twirl undone.
        corrections: What was drawn, or ``None`` for a part that inserts nothing.
        elsewhere: What was drawn for each further copy, until the shots are split.
        copy: The copy that they are from after that, or ``None`` for a part that PUBs share.
    """

    slot: int
    piece: Piece
    outcomes: Outcomes
    corrections: Corrections | None
    elsewhere: Sequence[Corrections] = ()
    copy: int | None = None


class Tallied(NamedTuple):
    """A piece, the number of its round, and what its part's ``tally`` made of a copy's shots."""

    round: int
    piece: Piece
    tally: Any
    copy: int | None = None


def of_copy(tallies: Tallies, tallied: Iterable[Tallied]) -> list[Tallied]:
    """Return those of a part's tallied pieces that belong in one copy's tallies."""
    return [each for each in tallied if each.copy in (None, tallies.design.copy)]


class Evidence(Protocol):
    """What a run's finished jobs say. Lists have an entry for each PUB."""

    @property
    def fits(self) -> Fits:
        """The fits of the run's learning."""

    @property
    def tallies(self) -> list[Tallies]:
        """The tallies, pooled over the rounds."""

    @property
    def estimates(self) -> list[Estimates]:
        """The values, with their errors."""

    @property
    def judgements(self) -> list[Judgement]:
        """What the tests say of the model."""

    def shots_of(self, parts: Iterable[Part]) -> Iterator[PieceShots]:
        """Yield the shots of all the finished pieces of some parts, whether they count or not."""


class Part(ABC):
    """One thing that a run buys shots for.

    The rule chooses a count for each of the part's *units*, from the variances that the part
    predicts or measures. A part without units buys in proportion to those before it. The defaults
    here are those of a part without units, whose shots change no value.

    Attributes:
        kind: The name under which its pieces are stored.
        account: The line of the bill that its shots stand on.
        goes_first: Whether it is run in a round of its own, which the later parts wait for. Its
            shots there are in no tally, and reach the run through ``revise``.
        weighed: Whether its tallies depend on the noise model.
        pubs: The PUBs that it serves. They share its cost equally.
    """

    kind: ClassVar[str]
    account: ClassVar[Account]
    goes_first: bool = False
    weighed: ClassVar[bool] = False

    def __init__(self, context: Context, pubs: Sequence[int]) -> None:
        self.manifest, self.prospects, self.most_shots = context
        self.pubs, self.name = tuple(pubs), self.kind

    @classmethod
    @abstractmethod
    def of(cls, context: Context) -> Sequence[Part]:
        """Return the parts of this kind that a run has."""

    # Sizing a round.

    @property
    def costs(self) -> np.ndarray:
        """The shots that one count of each unit takes, shaped (units,)."""
        return np.zeros(0)

    def least(self) -> np.ndarray:
        """Return the lowest count of each unit whose error bars can be trusted: (units,)."""
        return np.zeros(len(self.costs))

    def limited(self, counts: np.ndarray) -> np.ndarray:
        """Return some counts, lowered to what it would buy of them, shaped (units,)."""
        return counts

    def predict(self, pub: int, typical: bool) -> Share:
        """Return its share before any shot, for values of ``typical`` size or for the worst."""
        return self.no_share(pub)

    def measure(self, pub: int, evidence: Evidence) -> Share:
        """Return its share of the error bars that the shots so far give."""
        return self.no_share(pub)

    def no_share(self, pub: int) -> Share:
        """Return a share that adds nothing to the variances of a PUB."""
        values, units = self.manifest.designs[pub].task.entries[0].size, len(self.costs)
        return Share(sparse.csr_array((values, units)), np.zeros(units))

    def keep_pace(self, even: np.ndarray, circuit_shots: float) -> np.ndarray:
        """Return its counts beside a circuit whose shots the user has fixed, shaped (units,).

        At the counts ``even``, each unit would add as much variance as that circuit does.
        """
        return np.maximum(self.least(), even)

    @abstractmethod
    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        """Return the purchase with its pieces for some counts, which are shaped (units,)."""

    def alone(self, manifest: Manifest, pieces: Iterable[Piece]) -> Purchase:
        """Return the round in which it goes first: its own among some pieces, without weight."""
        return Purchase(manifest, [p._replace(weight=0.0) for p in pieces if p.part == self.name])

    def pool(self, piece: Piece) -> int | None:
        """Return the index of the tally that a piece adds to in every round, or ``None``.

        A part that has units numbers its pools as its units.
        """
        return None

    def counts_in(self, pieces: Iterable[Piece]) -> np.ndarray:
        """Return the counts that some of its pieces amount to, shaped (units,)."""
        counts = np.zeros(len(self.costs))
        for piece in pieces if len(counts) else ():
            counts[self.pool(piece)] += piece.randomizations
        return counts

    # Running a piece.

    @abstractmethod
    def circuit(self, piece: Piece) -> LayeredCircuit:
        """Return the circuit that a piece runs, whose angles may be unbound."""

    def wide_circuit(self, piece: Piece) -> LayeredCircuit:
        """Return that circuit as a device gets it, with all its copies."""
        return self.circuit(piece)

    def demand(self, piece: Piece) -> Demand:
        """Return what a piece asks of a job."""
        return Demand(self.wide_circuit(piece), piece.randomizations, piece.shots)

    @abstractmethod
    def draw(self, piece: Piece, rng: np.random.Generator) -> tuple[Experiment, Corrections | None]:
        """Return a piece's experiment for one copy, and the record of any corrections in it."""

    def send(self, piece: Piece, rng: np.random.Generator) -> tuple[Experiment, list[Corrections]]:
        """Return one experiment for all copies, and any corrections of each."""
        experiment, corrections = self.draw(piece, rng)
        return experiment, [corrections] if corrections else []

    # Reading its shots.

    def split(self, shots: PieceShots) -> list[PieceShots]:
        """Return the shots of each copy, from those of a piece."""
        return [shots]

    def on_copy(self, index: int | None) -> Self:
        """Return the part that draws, tallies and enters the shots of one copy."""
        return self

    @abstractmethod
    def tally(self, shots: PieceShots, model: Any) -> Any:
        """Return a summary of a piece's shots. A part that is ``weighed`` gets its PUB's model."""

    def enter(self, pub: int, tallies: Tallies, tallied: Sequence[Tallied]) -> Tallies:
        """Return a PUB's tallies with those of its own pieces that count."""
        return tallies

    def amend(
        self, estimates: Estimates, tallies: Tallies, tallied: Sequence[Tallied]
    ) -> Estimates:
        """Return a PUB's estimates with what this part changes in the values or their errors."""
        return estimates

    def revise(self, manifest: Manifest, evidence: Evidence) -> Manifest:
        """Return the run with whatever this part's shots change before the next round is sized."""
        return manifest

    def learned_first(self, evidence: Evidence) -> list[Readings]:
        """Return the readings of the noise that it took in rounds of its own, for later runs."""
        return []
