"""Share a budget among PUBs that it cannot all bring to their precision.

The open PUBs get equal shares, and one that reaches its precision leaves the rest to the others.
That minimises Σ ln(error bar). Any sum of variances would pour everything into the hardest PUB.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..budget import tuning
from ..budget.budget import known
from ..budget.limits import Limit, Room
from ..budget.rule import Goal, Standing
from ..execution.experiment import Device
from ..parts.kinds import Parts
from ..parts.manifest import Piece
from ..parts.pub_part import PubPart
from .timing import Quote, usable_seconds

# The shares are found by iteration, which ends once no cost is this far from its share.
_STEPS, _SETTLED = 12, 0.02

_Price = Callable[[Sequence[Goal]], Quote]


class Shares(NamedTuple):
    """What a run's limits buy.

    Attributes:
        standings: Those of the PUBs that get shots, by PUB, with the precisions that they reach.
        prices: The QPU seconds that each PUB's own precision would still take, shaped (PUBs,).
        limit: The limit that has widened some precision or left a PUB out, if any has.
    """

    standings: Mapping[int, Standing]
    prices: np.ndarray
    limit: Limit | None = None


def goals_of(standings: Mapping[int, Standing]) -> list[Goal]:
    """Return the goal of each PUB that has an open value."""
    return [Goal(each, each.open_targets) for each in standings.values() if each.unmet.any()]


def share_out(
    standings: Mapping[int, Standing], price: _Price, room: Room, device: Device
) -> Shares:
    """Return how far some PUBs get within a run's limits.

    A PUB that would get no useful value is left out.

    Args:
        standings: Where each open PUB stands, by PUB.
        price: Returns the further cost of reaching some goals.
        room: What the limits leave.
        device: Where the run goes.
    """
    whole = price(goals_of(standings))
    prices = np.array([bill.qpu_seconds for bill in whole.bills])
    if not whole.pieces or _seconds_for(whole, room, device) >= whole.cost.seconds:
        return Shares(standings, prices)
    kept, limit = dict(standings), room.tightest(whole.cost)
    while kept:
        aims, misses = _equal_shares(kept, price, whole, room, device)
        if max(misses.values()) <= 1:
            return Shares(aims, prices, limit)
        # With m of n PUBs left, the shares grow by n/m, and the error bars fall by its root.
        ranked = sorted(misses, key=misses.__getitem__)
        fitting = (m for m, pub in enumerate(ranked[:-1], 1) if misses[pub] ** 2 * m <= len(ranked))
        kept = {
            pub: kept[pub]
            for pub in sorted(ranked[: max(fitting, default=min(1, len(ranked) - 1))])
        }
    return Shares({}, prices, limit)


def _equal_shares(
    standings: Mapping[int, Standing], price: _Price, whole: Quote, room: Room, device: Device
) -> tuple[dict[int, Standing], dict[int, float]]:
    """Return the standings at the precisions that equal shares buy, and each PUB's miss.

    A miss is above 1 if the PUB would get no useful value, or if even its smallest round is too
    dear. It falls as the root of the PUB's share.
    """
    pubs, parts = list(standings), whole.parts
    spent, left = (
        own_seconds(parts, parts.manifest.pieces)[pubs],
        _seconds_for(whole, room, device),
    )
    pace = whole.cost.seconds / max(whole.cost.total, 1)
    efforts = np.full(len(pubs), max((spent.sum() + left) / pace / len(pubs), 1))
    for _ in range(_STEPS):
        aims = {pub: _widened(standings[pub], n) for pub, n in zip(pubs, efforts, strict=True)}
        quote = price(goals_of(aims))
        further = _seconds_by_pub(quote, pubs)
        left = _seconds_for(quote, room, device) if quote.pieces else left
        reached = np.array(
            [np.all(aims[pub].precision == standings[pub].precision) for pub in pubs]
        )
        costs = np.maximum(spent + further, 1e-300)
        level = water_level(
            spent.sum() + (1 - _SETTLED) * left, spent, np.where(reached, costs, np.inf)
        )
        steps = np.where(reached, np.minimum(level / costs, 1), level / costs)
        if (np.abs(steps - 1)[(further > 0) | (steps > 1)] < _SETTLED).all():
            break
        efforts = np.maximum(efforts * np.clip(steps, 1 / 16, 16), 1e-6)
    smallest = price([goal._replace(targets=np.inf + goal.targets) for goal in goals_of(aims)])
    least = _seconds_by_pub(smallest, pubs)
    overruns = np.sqrt((spent + least) * (least > 0) / max(level, 1e-300))
    bought = quote.parts.counts_in(quote.pieces)
    misses = (_uselessness(parts, pub, standings[pub], bought) for pub in pubs)
    return aims, dict(zip(pubs, np.maximum(list(misses), overruns).tolist(), strict=True))


def _widened(standing: Standing, shots: float) -> Standing:
    """Return a standing whose precisions are what ``shots`` would give each value by itself.

    No precision is narrowed. With these as targets, a hard value takes no more of its PUB's shots
    than an easy one does.
    """
    alone = (standing.variances.sqrt() @ np.sqrt(standing.units.costs)) ** 2
    reachable = np.sqrt(alone / shots + (standing.fixed + standing.misfit) * (alone > 0))
    wider = alone / shots > standing.allowed
    return replace(standing, precision=np.where(wider, reachable, standing.precision))


def water_level(total: float, lows: np.ndarray, highs: np.ndarray) -> float:
    """Return the level at which the costs, each held between its bounds, add up to ``total``."""
    levels = np.sort(np.r_[0, lows, np.minimum(highs, total), total])
    sums = np.clip(levels[:, None], lows, highs).sum(axis=1)
    return float(np.interp(total, sums, levels)) if total > sums[0] else 0.0


def _uselessness(parts: Parts, pub: int, standing: Standing, bought: np.ndarray) -> float:
    """Return the error bar of a PUB's best value over the widest useful one, or 0 without any.

    The error bar is the one that it would have after ``bought``, which is shaped (units,).
    """
    task = parts.manifest.designs[pub].task
    ranges = 2 * task.observables.totals[task.entries[0].ravel()]
    widest = np.maximum(tuning.USEFUL * ranges, standing.precision)
    ratios = (standing.stds_after(bought) / widest)[ranges > 0]
    return float(ratios.min()) if ratios.size else 0.0


def _seconds_for(quote: Quote, room: Room, device: Device) -> float:
    """Return the QPU seconds that a round with the same mix of shots as a quote's may take."""
    usable = usable_seconds(room.left("seconds"), min(quote.jobs, 1), device)
    return max(min(usable, room.seconds_for(quote.cost)), 0)


def _seconds_by_pub(quote: Quote, pubs: Sequence[int]) -> np.ndarray:
    """Return the seconds of a quote that fall to each of ``pubs``, shaped (pubs,).

    What they share, such as the learning, is divided in proportion to their own seconds.
    """
    own = own_seconds(quote.parts, quote.pieces)[pubs]
    return own / max(own.sum(), 1e-300) * quote.cost.seconds


def own_seconds(parts: Parts, pieces: Sequence[Piece]) -> np.ndarray:
    """Return the seconds of the pieces that each PUB has for itself, shaped (PUBs,)."""
    seconds = np.zeros(len(parts.manifest.designs))
    for piece in pieces:
        if isinstance(part := parts.of(piece), PubPart):
            seconds[part.pub] += known(piece.seconds)
    return seconds
