"""The few shots that a PUB's raw values need, where the run's other shots would not give them.

A raw value is read from the randomizations that have no correction in its term's whole cone, and
is divided by its TREX factor. These parts buy nothing for most runs, and change no mitigated value.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
from cachetools import cached

from ..budget import tuning
from ..budget.rule import Account
from ..execution.experiment import Experiment
from ..logical.events import Events
from ..spacetime.circuit import LayeredCircuit
from ..statistics.counts import Corrections
from ..strategy.setting import Setting
from .calibration import Calibration
from .circuit import Circuit
from .manifest import Piece
from .part import PieceShots, Purchase
from .pub_part import PubPart

# A raw value should rest on this many randomizations, and no part adds over this share of them.
_ENOUGH, _MOST_SHARE = 24, 0.25


class RawPart(PubPart):
    """Shots that only a reanalysis reads, as if another of the PUB's parts had bought them."""

    account = Account.CALIBRATION

    def tally(self, shots: PieceShots, model: None) -> None:
        """No value of the run itself depends on these shots."""

    def circuit_pieces(self, purchase: Purchase) -> Iterator[Piece]:
        """Yield the pieces of the PUB's circuit in a round, at the gain with fewest corrections."""
        name, design = f"{Circuit.kind} {self.pub}", self.design
        gain = (np.abs(1 - design.gains.gains).argmin(),) if design.gains else ()
        return (each for each in purchase.pieces if each.part == name and each.place[2:] == gain)

    def renamed(self, shots: PieceShots, kind: type[PubPart]) -> PieceShots:
        """Return the shots of one of its pieces as those of the PUB's part of another kind."""
        return shots._replace(piece=shots.piece._replace(part=f"{kind.kind} {self.pub}"))

    @abstractmethod
    def lend(self, shots: PieceShots) -> PieceShots:
        """Return the shots of one of its pieces as those of the part that they stand in for."""


class RawReadout(RawPart):
    """TREX's calibration, for a PUB that has none because its checks read all its terms' qubits."""

    kind = "raw readout"

    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        design, bought = self.design, purchase.randomizations[self.pub, Account.CIRCUIT]
        own = design.calibrated[: len(design.task.observables.terms)]
        if not (bought and design.measure_mitigation) or own.any():
            return purchase
        had = any(piece.part == self.name and piece.weight for piece in self.manifest.pieces)
        least = max(tuning.LEAST_FOR_BASIS, tuning.LEAST_CALIBRATION_SHOTS / self.shots)
        count = (
            min(max(map(_readout_share, design.current)), _MOST_SHARE)
            * bought
            / len(design.task.angles)
        )
        if had and count < least:
            return purchase
        return purchase.plus(self, [self.piece(max(count, least))])

    def circuit(self, piece: Piece) -> LayeredCircuit:
        return LayeredCircuit.idle(self.design.task.circuit.qubits)

    def draw(self, piece: Piece, rng: np.random.Generator) -> tuple[Experiment, None]:
        idle = self.circuit(piece)
        return Experiment(idle, "Z" * idle.width, piece.randomizations), None

    def lend(self, shots: PieceShots) -> PieceShots:
        return self.renamed(shots, Calibration)


class RawCircuit(RawPart):
    """The circuit without corrections, where nearly every randomization has one in some cone.

    That happens under a shade, since other terms' corrections fall in it, and with few
    randomizations at a large γ. The place of a piece is (setting, point).
    """

    kind = "raw circuit"

    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        settings, pieces = self.design.settings, []
        if self.design.order == 0:
            return purchase
        wanted = list(self.circuit_pieces(purchase))
        # A gain g draws |1 − g| times as many corrections.
        drawn = np.abs(1 - self.design.gains.gains).min() if self.design.gains else 1
        places = {piece.place[0] for piece in wanted}
        shares = {k: untouched_share(settings[k]) ** drawn for k in places}
        begun = {
            (settings[piece.place[0]].group, piece.place[1])
            for piece in self.manifest.pieces
            if piece.part == self.name and piece.weight
        }
        for piece in wanted:
            (setting, point), count = piece.place[:2], piece.randomizations
            expected = shares[setting] * count
            # With half of them at hand, a raw value is about as good without a piece of its own.
            if expected < min(_ENOUGH, _MOST_SHARE * count) / 2 and (
                (settings[setting].group, point) not in begun
            ):
                pieces.append(self.piece(min(_ENOUGH, _MOST_SHARE * count), setting, point))
        return purchase.plus(self, pieces)

    def circuit(self, piece: Piece) -> LayeredCircuit:
        return self.design.task.circuit

    def draw(self, piece: Piece, rng: np.random.Generator) -> tuple[Experiment, None]:
        setting, point = piece.place
        circuit, basis = self.design.task.bound(point), self.design.settings[setting].basis
        return self.compensated(Experiment(circuit, basis, piece.randomizations), rng), None

    def lend(self, shots: PieceShots) -> PieceShots:
        return self.renamed(shots, Circuit)._replace(corrections=Corrections(Events.join([]), None))


def _readout_share(setting: Setting) -> float:
    """Return the calibration's shots, over the circuit's, at which both add as much variance.

    One of its shots has the relative variance 1/f² − 1, and one of the circuit's has about Γ.
    """
    qubits, readout = setting.circuit.qubits, setting.noise.readout
    flips = np.array([readout.get(qubit, tuning.ASSUMED_READOUT_ERROR) for qubit in qubits])
    variances = np.expm1(np.minimum(-2 * (setting.letters > 0) @ np.log1p(-2 * flips), 50))
    return float((variances * np.exp(-setting.prediction.log_overhead)).max())


@cached(WeakKeyDictionary(), key=lambda setting: setting)
def untouched_share(setting: Setting) -> float:
    """Return the least share of a setting's randomizations with no correction in a term's cone."""
    rates = np.einsum("f,ft->t", setting.strategy.drawing.inserted, setting.term_faults.cones)
    return float(np.exp(-rates.max(initial=0)))
