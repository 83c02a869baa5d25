"""The rule that sizes every round, and that says when a PUB stops.

A *unit* is one thing that shots can be bought for, such as the circuit in one basis at one point.
A value's variance is Σ V_j/n_j over the units j, with n_j the count that each has had. V is
predicted until it is measured, and is then the V of the reported error bar.

Each round buys the cheapest counts that bring every open value to its precision, on enough
effective randomizations, and at most ``GROWTH`` times what the PUB has had. Where jobs queue, the
first round has no such ceiling. Each value closes by itself: at its precision, or when what it
still needs exceeds what the limits leave. A PUB stops when it has no open value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, IntEnum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from . import tuning
from .allocation import allocate, total_variances
from .limits import Cost, Limit, Room


class Account(IntEnum):
    """The line of a bill that some shots stand on."""

    CIRCUIT = 0
    CALIBRATION = 1
    VALIDATION = 2
    LEARNING = 3


class Stop(Enum):
    """Why a PUB gets no more shots, if no limit is why. The rule gives the first five."""

    PRECISION = auto()
    MODEL_ERROR = auto()
    MISFIT = auto()
    NO_GAIN = auto()
    NO_SIGNAL = auto()
    ONE_ROUND = auto()
    MOST_ROUNDS = auto()
    NOT_CONTINUED = auto()
    CANCELLED = auto()
    JOBS_MISSING = auto()
    REANALYSED = auto()


Reason = Stop | Limit


class Units(NamedTuple):
    """The units that serve one PUB. Each array is shaped (units,).

    Attributes:
        indices: Their places among all the run's units. PUBs that share a unit give it one place.
        costs: The shots that one count of each takes.
        accounts: The :class:`Account` of each.
    """

    indices: np.ndarray
    costs: np.ndarray
    accounts: np.ndarray


@dataclass(frozen=True, eq=False)
class Standing:
    """Where one PUB stands. Arrays are shaped (values,), in the order of its flattened ``evs``.

    Attributes:
        precision: The standard error to reach, for all values or for each.
        variances: V, which one count of each unit leaves in each value, shaped (values, units).
        fixed: The variance that no shot of this run lowers.
        had: The counts so far, in terms of what the next round buys, shaped (units,).
        points: The PUB's sets of parameter values.
        effective: The randomizations that each error bar rests on, in effect. It is 0 for a value
            that has none, and ``None`` before the first round, when V is predicted.
        lost: Whether each value is beyond any number of shots.
        within_plan: Whether the PUB has some of its plan left.
        misfit: The variance that the run has found it cannot lower, such as that of a departure
            from the model which is beyond doubt.
        stalled: Whether some of that is from units whose shots have stopped helping.
        matched: Whether each round is a whole experiment, with the learning that its own circuits
            are weighed by. Rounds are then averaged, where otherwise their shots add up.
        free_randomizations: Those that take as long as a job's overhead. No round is held below.
    """

    precision: np.ndarray | float
    units: Units
    variances: sparse.csr_array
    fixed: np.ndarray
    had: np.ndarray
    points: int = 1
    effective: np.ndarray | None = None
    lost: np.ndarray | np.bool_ = np.False_
    within_plan: bool = True
    misfit: np.ndarray | float = 0.0
    stalled: bool = False
    matched: bool = False
    free_randomizations: float = 0.0

    def at(self, counts: np.ndarray) -> np.ndarray:
        """Return Σ V/n for counts of all the run's units. The fixed variance is not in it."""
        return total_variances(self.variances, counts[self.units.indices])

    def stds_after(self, bought: np.ndarray) -> np.ndarray:
        """Return the error bars once further counts of all the run's units have been added."""
        counts = self.had + bought[self.units.indices]
        return np.sqrt(total_variances(self.variances, counts) + self.fixed)

    def on_circuit(self, counts: np.ndarray) -> float:
        """Return the circuit's randomizations among some counts of the PUB's own units."""
        return float(counts[self.units.accounts == Account.CIRCUIT].sum())

    @cached_property
    def now(self) -> np.ndarray:
        """The variance of each value that more shots can lower."""
        return total_variances(self.variances, self.had)

    @cached_property
    def allowed(self) -> np.ndarray:
        """The most that ``now`` may be in the end. Shots stop once they are the lesser error."""
        share = tuning.PLANNED_SHOT_SHARE if self.effective is None else tuning.LEAST_SHOT_SHARE
        left = np.maximum(self.precision**2 - self.fixed - self.misfit, share * self.precision**2)
        return np.maximum(left, self.misfit)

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

    @property
    def open_targets(self) -> np.ndarray:
        """The targets, with infinity for the values that no shots are bought for."""
        return np.where(self.lost | (self.blind & ~self.unmet), np.inf, self.targets)

    @property
    def smallest_ceiling(self) -> float:
        """The circuit's randomizations that any round may buy, however few it has had."""
        return max(tuning.FIRST_RANDOMIZATIONS * self.points, self.free_randomizations)

    def with_prediction(self, predicted: Standing, trusted: float = 0) -> Standing:
        """Return the standing with the predicted V for the values that have measured none.

        A V counts as measured if it rests on more than ``trusted`` randomizations.
        """
        assert self.effective is not None
        blind = self.effective <= trusted
        standing = replace(self, free_randomizations=predicted.free_randomizations)
        if not blind.any():
            return standing
        rows = blind[:, None]
        variances = predicted.variances.multiply(rows) + self.variances.multiply(~rows)
        fixed = np.where(blind, predicted.fixed, self.fixed)
        return replace(standing, variances=sparse.csr_array(variances), fixed=fixed)


def need_of(standing: Standing, shot_seconds: float = 0.0) -> Cost:
    """Return what each value would still cost by itself, as arrays shaped (values,).

    At the cheapest shares, unit j takes √(V_j c_j) Σ_k √(V_k c_k) / target shots, with c the cost
    of one count. Every point of a sweep is taken to need as much of the circuit as this one.
    """
    _, costs, accounts = standing.units
    roots, learning = standing.variances.sqrt(), accounts == Account.LEARNING
    scale = roots @ np.sqrt(costs) / standing.allowed
    repeated = np.sqrt(costs) * np.where(accounts == Account.CIRCUIT, standing.points, 1)
    others, learned = (
        np.maximum(scale * (roots @ (repeated * own)) - standing.had @ (costs * own), 0)
        for own in (~learning, learning)
    )
    return Cost(others, learned, (others + learned) * shot_seconds)


def choose_targets(
    standings: Sequence[Standing], room: Room, shot_seconds: float = 0.0
) -> list[np.ndarray | Reason]:
    """Return for each PUB its values' variances to aim at in the next round, or why it stops.

    A value that is given up has an infinite target. Values that fit under the limits come first, so
    that one which does not cannot starve them.

    Args:
        standings: One for each PUB.
        room: What the limits leave.
        shot_seconds: The mean QPU time of a shot.
    """
    needs = [need_of(standing, shot_seconds) for standing in standings]
    shares = [_share_of_room(*pair, room) for pair in zip(standings, needs, strict=True)]
    pairs = zip(standings, shares, strict=True)
    most = 1 if any((s.unmet & (share <= 1)).any() for s, share in pairs) else tuning.HOPELESS
    return [
        _targets_or_stop(standing, share <= most, need, room)
        for standing, share, need in zip(standings, shares, needs, strict=True)
    ]


def _share_of_room(standing: Standing, need: Cost, room: Room) -> np.ndarray:
    """Return what each value still needs over what its tightest limit leaves, shaped (values,).

    It is infinite where that limit is used up.
    """
    shares = np.zeros(len(standing.now))
    for limit in room.limits:
        own = limit.share(need)
        shares = np.maximum(shares, own if limit.usable else np.where(own > 0, np.inf, 0))
    # While a PUB is within its plan, a need that was estimated from few randomizations is no reason
    # to give a value up.
    return np.where(standing.untrusted & standing.within_plan, 0, shares)


def _targets_or_stop(
    standing: Standing, affordable: np.ndarray, need: Cost, room: Room
) -> np.ndarray | Reason:
    unmet = standing.unmet
    if (unmet & affordable).any():
        return np.where(affordable, standing.open_targets, np.inf)
    if unmet.any():
        return room.tightest(Cost(*(each[unmet].max() for each in need)))
    if np.any(standing.lost | standing.blind):
        return Stop.NO_SIGNAL
    if np.any(standing.allowed == standing.misfit):
        return Stop.NO_GAIN if standing.stalled else Stop.MISFIT
    limited = standing.allowed + standing.fixed > standing.precision**2 * (1 + 1e-9)
    return Stop.MODEL_ERROR if limited.any() else Stop.PRECISION


class Goal(NamedTuple):
    """A PUB that takes part in a round, with the variance to reach for each value, or infinity."""

    standing: Standing
    targets: np.ndarray


def next_counts(goals: Sequence[Goal], least: np.ndarray, start_small: bool = True) -> np.ndarray:
    """Return the count of each of the run's units that the next round buys, before any limit.

    Args:
        goals: The PUBs that take part.
        least: The lowest count of each unit whose error bars can be trusted, shaped (units,).
        start_small: Whether a PUB's round is held to a multiple of what it has had.
    """
    needed = _cheapest_round(goals, least)
    shares = [_ceiling_share(goal.standing, needed) if start_small else 1 for goal in goals]
    if min(shares, default=1) == 1:
        return needed
    return _cheapest_round([_part_way(*pair) for pair in zip(goals, shares, strict=True)], least)


def _ceiling_share(standing: Standing, needed: np.ndarray) -> float:
    """Return the share of what a PUB needs that one round may buy."""
    ceiling = max(tuning.GROWTH * standing.on_circuit(standing.had), standing.smallest_ceiling)
    return min(ceiling / max(standing.on_circuit(needed[standing.units.indices]), 1), 1)


def _part_way(goal: Goal, share: float) -> Goal:
    """Return the goal that a share of the needed shots reaches. 1/variance grows as the shots."""
    if share == 1:
        return goal
    now, wanting = goal.standing.now, goal.standing.now > goal.targets
    targets = goal.targets.copy()
    targets[wanting] = 1 / (share / targets[wanting] + (1 - share) / now[wanting])
    return goal._replace(targets=targets)


def _cheapest_round(goals: Sequence[Goal], least: np.ndarray) -> np.ndarray:
    """Return the cheapest further counts that meet every goal, shaped (units,)."""
    size = len(least)
    had, costs, floor, learning = (
        np.zeros(size),
        np.ones(size),
        np.zeros(size),
        np.zeros(size, bool),
    )
    blocks = [sparse.csr_array((0, size))]
    for standing, targets in goals:
        own = standing.units.indices
        costs[own], floor[own] = standing.units.costs, least[own]
        learning[own] = standing.units.accounts == Account.LEARNING
        # A matched round stands by itself. Any other adds to the counts so far.
        if standing.matched:
            targets = _matched_targets(standing.now, targets)
        else:
            had[own] = np.maximum(had[own], standing.had)
        rows = standing.variances
        data = rows.data / np.repeat(targets, np.diff(rows.indptr))
        blocks.append(
            sparse.csr_array((data, own[rows.indices], rows.indptr), (len(targets), size))
        )
    loads, floor = sparse.vstack(blocks, "csr"), np.maximum(floor, had)
    loads.eliminate_zeros()
    most = np.full(size, np.inf)
    if loads.nnz and all(goal.standing.effective is None for goal in goals):
        # Before any shot the model's error is only predicted, so the learning is capped.
        enough = loads.max(axis=0).toarray() / tuning.PLANNED_MODEL_SHARE
        most[learning] = np.maximum(enough, floor)[learning]
    return np.maximum(allocate(loads, costs, floor, most) - had, 0)


def _matched_targets(now: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the variances that a matched round must have by itself.

    A round with the share s of the average leaves (1 − s)² now + s² new. The value that is
    farthest off is cheapest at s = 1 − target/now, and the others must not be spoilt at that s.
    """
    # The only open values may be those without an error bar, whose targets seem to be met. The cap
    # on the share keeps the new round from being empty then.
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
