"""The rule that sizes every round, and that says when a PUB stops.

A value's variance is Σ V_j/n_j over its bases, the calibration and the learning. V is predicted
until it is measured, and is then the V of the reported error bar. Each round buys the cheapest n
that brings every open value to its precision, on enough effective randomizations, and at most
``GROWTH`` times what the PUB has had. Where jobs queue, the first round has no such ceiling, and
its V is that of typical values. Each value closes by itself: at its precision, or when what it
still needs exceeds what is left under the caps. A PUB stops when it has no open value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import tuning
from .variances import Counts, Request, Variances, allocate


class Stop(Enum):
    """Why a PUB gets no more shots. The rule gives the first five, and the run the others."""

    PRECISION = auto()
    MODEL_ERROR = auto()
    MODEL_FAILED = auto()
    NO_SIGNAL = auto()
    CAP = auto()
    ONE_ROUND = auto()
    MOST_ROUNDS = auto()
    NOT_CONTINUED = auto()
    HALTED = auto()
    JOBS_MISSING = auto()
    REANALYSED = auto()


class Room(NamedTuple):
    """What is left under a run's caps. Each is infinite without its cap.

    Attributes:
        shots: For all but the learning.
        learning: Shots for the learning.
        timed_shots: Shots of any kind that the QPU time allows, at the run's pace so far.
        spend_all: Whether the user asked to run up to a cap that cannot be met.
    """

    shots: float = np.inf
    learning: float = np.inf
    timed_shots: float = np.inf
    spend_all: bool = False


@dataclass(frozen=True, eq=False)
class Standing:
    """Where one PUB stands. Arrays are shaped (values,).

    Attributes:
        precision: The standard error to reach.
        shots: Those of one randomization.
        had: The n so far, in units of what the next round buys.
        effective: The randomizations that each error bar rests on, in effect. It is 0 for a value
            that has none, and ``None`` before the first round, when V is predicted.
        lost: Whether each value is beyond any number of shots.
        within_plan: Whether the PUB has some of its plan left.
        model_holds: False if the shots have contradicted the noise model.
        free_randomizations: Those that take as long as a job's overhead. No round is held below.
        matched: Whether each round is a whole experiment, with the learning that its own circuits
            are weighed by. Rounds are then averaged, where otherwise their shots add up.
    """

    precision: float
    shots: int
    variances: Variances
    had: Counts
    effective: np.ndarray | None = None
    lost: np.ndarray | np.bool_ = np.False_
    within_plan: bool = True
    model_holds: bool = True
    matched: bool = False
    free_randomizations: float = 0.0

    @cached_property
    def now(self) -> np.ndarray:
        """The variance of each value that more shots can lower."""
        return self.variances.at(self.had)

    @cached_property
    def allowed(self) -> np.ndarray:
        """The most that ``now`` may be in the end."""
        share = tuning.PLANNED_SHOT_SHARE if self.effective is None else tuning.LEAST_SHOT_SHARE
        return np.maximum(self.precision**2 - self.variances.fixed, share * self.precision**2)

    @cached_property
    def blind(self) -> np.ndarray:
        """Whether each value has had shots, and has no error bar from them."""
        return np.zeros(len(self.now), bool) if self.effective is None else self.effective == 0

    @cached_property
    def untrusted(self) -> np.ndarray:
        """Whether each error bar rests on too few randomizations to be final."""
        if self.effective is None:
            return np.ones(len(self.now), bool)
        if self.within_plan:
            return self.effective < tuning.TRUSTED
        return (self.effective < tuning.TRUSTED_BEYOND_PLAN) & ~self.blind

    @cached_property
    def unmet(self) -> np.ndarray:
        """Whether each value calls for another round, if it can be afforded."""
        slack = 1 if self.within_plan else tuning.SLACK
        wide = (self.now > slack**2 * self.allowed) & ~self.blind
        return (wide | self.untrusted) & ~self.lost

    @cached_property
    def targets(self) -> np.ndarray:
        """The variance that a round aims at for each value, before any ceiling."""
        if self.effective is None:
            return self.allowed
        aimed = tuning.AIM**2 * self.allowed
        sharper = np.minimum(aimed, self.now / tuning.UNTRUSTED_GROWTH)
        return np.where(self.untrusted & (self.now > 0), sharper, aimed)

    def with_prediction(self, predicted: Variances) -> Standing:
        """Return the standing with a predicted V for the values that have measured none."""
        if not self.blind.any():
            return self
        return replace(self, variances=predicted.where(self.blind, self.variances))


class Need(NamedTuple):
    """The shots that each value lacks, shaped (values,): the learning's, and all others."""

    shots: np.ndarray
    learning: np.ndarray


def need_of(standing: Standing) -> Need:
    """Return what each value would still need by itself, if every point needed as much.

    At the cheapest shares, part j costs √(V_j c_j) Σ_k √(V_k c_k) / target, with c its unit's cost.
    """
    variances, had = standing.variances, standing.had
    circuit = variances.circuit.sqrt().sum(axis=1) * np.sqrt(standing.shots)
    calibration = np.sqrt(variances.calibration * standing.shots)
    learning = np.sqrt(variances.learning)
    scale = (circuit + calibration + learning) / standing.allowed
    shots = scale * (circuit * len(had.circuit) + calibration) - had.randomizations * standing.shots
    return Need(np.maximum(shots, 0), np.maximum(scale * learning - had.learning, 0))


def share_of_room(standing: Standing, room: Room) -> np.ndarray:
    """Return what each value still needs over what the tightest cap leaves, shaped (values,)."""
    shots, learning = need_of(standing)
    pairs = (shots, room.shots), (learning, room.learning), (shots + learning, room.timed_shots)
    return np.max([needed / max(left, 1e-9) for needed, left in pairs], axis=0)


def choose_targets(standings: Sequence[Standing], room: Room) -> list[np.ndarray | Stop]:
    """Return for each PUB its values' targets in the next round, or why it takes no part.

    A value that is given up has an infinite target. Values that fit under the caps come first, so
    that one which does not cannot starve them.
    """
    shares = [share_of_room(standing, room) for standing in standings]
    # Within its plan, a value is not given up on the word of a few randomizations.
    shares = [
        np.where(standing.untrusted & standing.within_plan, 0, share)
        for standing, share in zip(standings, shares, strict=True)
    ]
    pairs = list(zip(standings, shares, strict=True))
    if any(s.model_holds and (s.unmet & (share <= 1)).any() for s, share in pairs):
        most = 1.0
    else:
        most = np.inf if room.spend_all else tuning.HOPELESS
    return [_targets_or_stop(standing, share <= most) for standing, share in pairs]


def _targets_or_stop(standing: Standing, affordable: np.ndarray) -> np.ndarray | Stop:
    if standing.unmet.any() and not standing.model_holds:
        # More shots would only sharpen an error bar that is known not to hold.
        return Stop.MODEL_FAILED
    if (standing.unmet & affordable).any():
        given_up = ~affordable | standing.lost | (standing.blind & ~standing.unmet)
        return np.where(given_up, np.inf, standing.targets)
    if standing.unmet.any():
        return Stop.CAP
    if np.any(standing.lost | standing.blind):
        return Stop.NO_SIGNAL
    limited = standing.allowed + standing.variances.fixed > standing.precision**2 * (1 + 1e-9)
    return Stop.MODEL_ERROR if limited.any() else Stop.PRECISION


class Goal(NamedTuple):
    """A PUB that takes part in a round.

    Attributes:
        targets: The variance to reach for each value, or infinity.
        least: The fewest randomizations whose error bars can be trusted.
    """

    standing: Standing
    targets: np.ndarray
    least: Counts


def next_counts(goals: Sequence[Goal], start_small: bool = True) -> list[Counts]:
    """Return what the next round buys for each goal, before the caps."""
    needed = _cheapest_round(goals)
    shares = [
        _ceiling_share(goal.standing, counts) if start_small else 1
        for goal, counts in zip(goals, needed, strict=True)
    ]
    if min(shares, default=1) == 1:
        return needed
    return _cheapest_round([_part_way(*pair) for pair in zip(goals, shares, strict=True)])


def _ceiling_share(standing: Standing, needed: Counts) -> float:
    """Return the share of what a PUB needs that one round may buy."""
    ceiling = max(tuning.GROWTH * standing.had.circuit.sum(), smallest_ceiling(standing))
    return float(min(ceiling / max(needed.circuit.sum(), 1), 1))


def smallest_ceiling(standing: Standing) -> float:
    """Return the circuit's randomizations that any round may buy, however few it has had."""
    return max(
        tuning.FIRST_RANDOMIZATIONS * len(standing.had.circuit), standing.free_randomizations
    )


def _part_way(goal: Goal, share: float) -> Goal:
    """Return the goal that a share of the needed shots reaches. 1/variance grows as the shots."""
    if share == 1:
        return goal
    now, wanting = goal.standing.now, goal.standing.now > goal.targets
    targets = goal.targets.copy()
    targets[wanting] = 1 / (share / targets[wanting] + (1 - share) / now[wanting])
    return goal._replace(targets=targets)


def _cheapest_round(goals: Sequence[Goal]) -> list[Counts]:
    """Return the cheapest further counts that meet every goal."""
    requests, counted = [], []
    for standing, targets, least in goals:
        # A matched round stands by itself. Any other adds to the counts so far.
        had = standing.had.scaled(0, 0) if standing.matched else standing.had
        alone = _matched_targets(standing.now, targets) if standing.matched else targets
        requests.append(Request(standing.variances, alone, least.at_least(had), standing.shots))
        counted.append(had)
    totals = allocate(requests)
    if all(goal.standing.effective is None for goal in goals):
        totals = _with_modest_learning(requests, totals)
    return [total.beyond(had) for total, had in zip(totals, counted, strict=True)]


def _with_modest_learning(requests: Sequence[Request], totals: list[Counts]) -> list[Counts]:
    """Return ``totals`` with no more learning than a prediction of the model's error justifies."""
    enough = max(
        (
            max((v.learning / targets).max(initial=0) / tuning.PLANNED_MODEL_SHARE, floor.learning)
            for v, targets, floor, _ in requests
        ),
        default=0.0,
    )
    if not totals or totals[0].learning <= enough:
        return totals
    return allocate(
        [
            Request(
                variances.without_learning(),
                targets - variances.learning / enough,
                floor._replace(learning=enough),
                shots,
            )
            for variances, targets, floor, shots in requests
        ]
    )


def _matched_targets(now: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the variances that a matched round must have by itself.

    A round with the share s of the average leaves (1 − s)² now + s² new. The value that is
    farthest off is cheapest at s = 1 − target/now, and the others must not be spoilt at that s.
    """
    # Blind values may be all that is open, and may seem to be met.
    old_share = min(np.min(targets / np.maximum(now, 1e-300)), tuning.AIM**2)
    return (targets - old_share**2 * now) / (1 - old_share) ** 2


def matched_odds(now: np.ndarray, new: np.ndarray, targets: np.ndarray) -> float:
    """Return s/(1 − s) for the share s that a matched round gets in its PUB's average.

    It minimises the largest ((1 − s)² now + s² new)/target, with ``new`` the variances that the
    round is expected to have by itself. For one value that is now/new.
    """
    served = np.isfinite(targets) & (now > 0) & (new > 0)
    if not served.any():
        return 1.0
    now, new, targets = now[served], new[served], targets[served]
    odds = np.geomspace((now / new).min(), (now / new).max(), 256)[:, None]
    misses = (now + odds**2 * new) / (1 + odds) ** 2 / targets
    return float(odds[misses.max(axis=1).argmin(), 0])
