"""The probes that measure the errors of the rzz gates' angles, and those that test them later."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import ceil
from typing import ClassVar, NamedTuple

import numpy as np

from ..budget import tuning
from ..budget.rule import Account
from ..learning.angles import measure_angles
from ..learning.scope import Support, decay_per_layer
from ..learning.turns import TurnProbe
from ..noise.angle_errors import AngleErrors
from ..statistics.estimates import Estimates
from ..statistics.tallies import Tallies
from ..strategy.angles import AngleDesign
from ..strategy.design import Design
from .manifest import Manifest, Piece
from .part import Context, Evidence, Part, Purchase, Share, Tallied
from .probes import ProbePart


class AngleNeed(NamedTuple):
    """What one PUB asks of the angles.

    Attributes:
        randomizations: Of each deep probe, to measure them.
        allowed: The variance that the PUB's values may have, in all.
        variances: What such a measurement adds to each, shaped (points, observables).
        beside: The circuit's randomizations that reach the allowed variance.
    """

    randomizations: int
    allowed: float
    variances: np.ndarray
    beside: float


def angle_need(design: Design, circuit_cost: float, allowed: float, most_shots: float) -> AngleNeed:
    """Return the cheapest measurement of a PUB's angles that takes at most ``most_shots``.

    A phase that is read with n shots in X and n in Y, at the depth d and with the signal A, gives
    the angle a variance of 1/(n d² A²). As in the rule, the angles and the circuit each get a share
    of the ``allowed`` variance that goes as the root of their cost. ``circuit_cost`` is the shots
    that give the circuit a variance of 1.
    """
    angles, noise = _angles_of(design), design.noise
    deep = [probes.deep_y for probes in angles.layers]
    decays = [decay_per_layer(Support(probe.layer, probe.qubits, ()), noise) for probe in deep]
    one_shot = tuning.TWIRLED_PHASE * max(
        (np.exp(min(probe.depth * decay, 3)) / probe.depth) ** 2
        for probe, decay in zip(deep, decays, strict=True)
    )
    by_value = one_shot * angles.slopes.sizes**2 / design.survival
    shots_for_one, each = sum(tuning.MEASURING_SHARES) * len(deep), design.shots_per_randomization
    root_cost = np.sqrt(by_value.max() * shots_for_one)
    share = min(root_cost / max(root_cost + circuit_cost**0.5, 1e-300), tuning.MOST_ANGLE_SHARE)
    shots = min(by_value.max() / max(share * allowed, 1e-300), most_shots / shots_for_one)
    count = max(ceil(shots / each), _least(design))
    beside = circuit_cost / each / max(allowed, 1e-300)
    return AngleNeed(count, allowed, by_value / (count * each), beside)


def _least(design: Design) -> int:
    shots = ceil(tuning.LEAST_ANGLE_SHOTS / design.shots_per_randomization)
    return max(shots, tuning.LEAST_FOR_ANGLES)


def suffices(known: AngleErrors, angles: AngleDesign, need: AngleNeed) -> bool:
    """Return whether kept errors cover a PUB's gates and angles, and are precise enough for it."""
    if not all(known.has(*place) for place in angles.probed):
        return False
    most = max(tuning.KEPT_ANGLE_SHARE * need.allowed, 2 * need.variances.max())
    return bool(angles.variances(known).max() <= most)


def _angles_of(design: Design) -> AngleDesign:
    assert design.angles is not None
    return design.angles


def _for_copies(design: Design, shares: np.ndarray) -> AngleDesign:
    return _angles_of(design).for_copies(design.task, design.places, shares)


class _AnglePart(ProbePart):
    """Probes that the PUBs with compensated rzz gates share. A piece's place is (PUB, probe).

    Attributes:
        least_share: A shallow probe gets one in this many of a deep one's fewest randomizations.
    """

    least_share: ClassVar[int]

    @classmethod
    def of(cls, context: Context) -> Sequence[Part]:
        pubs = [pub for pub, design in enumerate(context.manifest.designs) if design.angles]
        return [cls(context, pubs)] if pubs else []

    def angles(self, pub: int) -> AngleDesign:
        """Return what one of its PUBs needs to know of the angles, for its copies' mean."""
        return _for_copies(self.manifest.designs[pub], self.prospects.shares(pub))

    def probe(self, piece: Piece) -> TurnProbe:
        return _angles_of(self.manifest.designs[piece.place[0]]).probes[piece.place[1]]

    @cached_property
    def needs(self) -> dict[int, AngleNeed]:
        """What each of its PUBs asks of the angles."""
        needs, fixed = {}, self.manifest.policy.num_randomizations
        for pub in self.pubs:
            design = replace(self.manifest.designs[pub], angles=self.angles(pub))
            task, shots = design.task, design.shots_per_randomization
            for_one = self.prospects.predicted(pub, typical=True).cheapest(shots).max()
            allowed = for_one / fixed if fixed else task.precision**2
            most = tuning.ANGLE_CAP_SHARE * self.most_shots
            needs[pub] = angle_need(design, for_one * shots * task.reported_points, allowed, most)
        return needs

    def pieces(self, counts: Mapping[int, float], shares: Sequence[float]) -> list[Piece]:
        """Return pieces, from the randomizations that each PUB wants of its deep probes.

        ``shares`` divide those among the four probes of a layer. A probe that several PUBs have is
        run once, for the one that needs it most.
        """
        pieces: dict[TurnProbe, Piece] = {}
        for pub, count in counts.items():
            design = self.manifest.designs[pub]
            # The shallow probes only count whole turns, which takes a fixed number of shots.
            least = max(2, _least(design) // self.least_share)
            for index, probe in enumerate(self.angles(pub).probes):
                own = max(ceil(count * shares[index % len(shares)]), least)
                piece = Piece(self.name, (pub, index), own, design.shots_per_randomization)
                pieces[probe] = max(pieces.get(probe, piece), piece, key=lambda each: each.total)
        return list(pieces.values())


class Angles(_AnglePart):
    """The measurement. It comes before the circuits, which are sent with the errors taken off."""

    kind, goes_first, least_share = "angles", True, 2

    @cached_property
    def measuring(self) -> list[int]:
        """The PUBs whose angles are still to be measured."""
        # A given model's errors hold, also where the run learns the flips that it lacks.
        if self.manifest.pieces or (study := self.manifest.study) is None or study.scope.given:
            return []
        learners = (pub for pub in self.pubs if self.manifest.designs[pub].learns)
        known = study.angle_errors
        return [pub for pub in learners if not suffices(known, self.angles(pub), self.needs[pub])]

    def predict(self, pub: int, typical: bool) -> Share:
        if pub in self.measuring:
            variances = self.needs[pub].variances
        else:
            variances = self.angles(pub).variances(self.manifest.angle_errors(pub))
        fixed = self.manifest.designs[pub].task.reported(variances).ravel()
        return self.no_share(pub)._replace(fixed=fixed)

    def measure(self, pub: int, evidence: Evidence) -> Share:
        return self.no_share(pub)._replace(fixed=np.ravel(evidence.estimates[pub].angle_variances))

    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        wanted = {pub: self.needs[pub].randomizations for pub in self.measuring}
        # The measurement is in no tally and no fit, so it has no weight.
        pieces = self.pieces(wanted, tuning.MEASURING_SHARES)
        return purchase.plus(self, (piece._replace(weight=0.0) for piece in pieces))

    def angle_errors(self, piece: Piece) -> AngleErrors:
        return AngleErrors()

    def amend(
        self, estimates: Estimates, tallies: Tallies, tallied: Sequence[Tallied]
    ) -> Estimates:
        """Return the estimates with the variance that the measured errors' uncertainty adds."""

        def amended(own: Estimates, shares: np.ndarray) -> Estimates:
            variances = _for_copies(tallies.design, shares).variances(tallies.angle_errors)
            return replace(own, angle_variances=tallies.design.task.reported(variances))

        alone = np.eye(len(tallies.shares))[tallies.shares > 0]
        copies = list(map(amended, estimates.copies, alone))
        return replace(amended(estimates, tallies.shares), copies=copies)

    def revise(self, manifest: Manifest, evidence: Evidence) -> Manifest:
        """Return the run with the errors in its study, if they have just been measured."""
        if self.manifest.begun or (study := manifest.study) is None:
            return manifest
        measured = measure_angles([self.tally(each, None) for each in evidence.shots_of([self])])
        errors = study.angle_errors.updated(measured)
        return replace(manifest, study=replace(study, angle_errors=errors))


class AngleTest(_AnglePart):
    """The same probes beside the circuits. They are compensated too, so should show no error."""

    kind, least_share = "angle test", 4

    def buy(self, counts: np.ndarray, purchase: Purchase) -> Purchase:
        if not self.manifest.policy.validation:
            return purchase
        wanted = {
            pub: need.randomizations * bought / max(need.beside, bought)
            for pub, need in self.needs.items()
            if (bought := purchase.randomizations[pub, Account.CIRCUIT])
        }
        return purchase.plus(self, self.pieces(wanted, tuning.TESTING_SHARES))

    def angle_errors(self, piece: Piece) -> AngleErrors:
        return self.manifest.angle_errors(piece.place[0])

    def enter(self, pub: int, tallies: Tallies, tallied: Sequence[Tallied]) -> Tallies:
        left = AngleErrors().updated(measure_angles(each.tally for each in tallied))
        return replace(tallies, angles_left=left)
