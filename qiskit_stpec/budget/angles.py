"""How many shots measure the errors of the rzz gates' angles, and how many test them later."""

from __future__ import annotations

from collections.abc import Iterable
from math import ceil
from typing import NamedTuple

import numpy as np

from ..learning.scope import Support, decay_per_layer
from ..learning.turns import TurnProbe
from ..noise.angle_errors import AngleErrors
from ..strategy.design import Design
from . import tuning
from .pieces import Piece, Role


class AngleNeed(NamedTuple):
    """What one PUB asks of the angles.

    Attributes:
        randomizations: Of each deep probe, to measure them.
        allowed: The variance that the PUB's values may have, in all.
        variances: What such a measurement adds to each, shaped (points, observables).
    """

    randomizations: int
    allowed: float
    variances: np.ndarray


def angle_need(design: Design, circuit_cost: float, allowed: float, most_shots: float) -> AngleNeed:
    """Return the cheapest measurement beside a circuit, within ``most_shots``.

    A phase that is read with n shots in X and n in Y, at the depth d and with the signal A, gives
    the angle a variance of 1/(n d² A²). As in the rule, the angles and the circuit each get a share
    of the ``allowed`` variance that goes as the root of their cost for a variance of 1.
    """
    assert design.angles is not None
    deep, noise = [probes.deep_y for probes in design.angles.layers], design.current[0].noise
    decays = [decay_per_layer(Support(probe.layer, probe.qubits, ()), noise) for probe in deep]
    one_shot = tuning.TWIRLED_PHASE * max(
        (np.exp(min(probe.depth * decay, 3)) / probe.depth) ** 2
        for probe, decay in zip(deep, decays, strict=True)
    )
    by_value = one_shot * design.angles.slopes.sizes**2 / design.survival
    shots_for_one = sum(tuning.MEASURING_SHARES) * len(deep)
    root_cost = np.sqrt(by_value.max() * shots_for_one)
    share = min(root_cost / max(root_cost + circuit_cost**0.5, 1e-300), tuning.MOST_ANGLE_SHARE)
    shots = min(by_value.max() / max(share * allowed, 1e-300), most_shots / shots_for_one)
    count = max(ceil(shots / design.shots_per_randomization), _least(design))
    return AngleNeed(count, allowed, by_value / (count * design.shots_per_randomization))


def _least(design: Design) -> int:
    shots = ceil(tuning.LEAST_ANGLE_SHOTS / design.shots_per_randomization)
    return max(shots, tuning.LEAST_FOR_ANGLES)


def suffices(known: AngleErrors, design: Design, need: AngleNeed) -> bool:
    """Return whether kept errors cover a PUB's gates and angles, and are precise enough for it."""
    assert design.angles is not None
    if not all(known.has(*place) for place in design.angles.probed):
        return False
    most = max(tuning.KEPT_ANGLE_SHARE * need.allowed, 2 * need.variances.max())
    return bool(design.angles.variances(known).max() <= most)


def angle_pieces(role: Role, counts: Iterable[tuple[int, Design, float]]) -> list[Piece]:
    """Return the pieces that measure or test the angles, from each PUB's deep randomizations.

    A probe that several PUBs have is run once, for the one that needs it most.
    """
    measuring = role == Role.ANGLES
    shares = tuning.MEASURING_SHARES if measuring else tuning.TESTING_SHARES
    pieces: dict[TurnProbe, Piece] = {}
    for pub, design, count in counts:
        assert design.angles is not None
        shots = design.shots_per_randomization
        # The shallow probes only count whole turns, which takes a fixed number of shots.
        least = max(2, _least(design) // (2 if measuring else 4))
        for place, probe in enumerate(design.angles.probes):
            own = max(ceil(count * shares[place % len(shares)]), least)
            # The measurement is in no tally and no fit, so it has no weight.
            piece = Piece(role, pub, place, 0, own, shots, float(not measuring))
            pieces[probe] = max(pieces.get(probe, piece), piece, key=lambda each: each.total)
    return list(pieces.values())
