"""Decide what a run's next round buys, within its limits, or why it buys nothing."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..budget import tuning
from ..budget.limits import Holder, Limit, Room
from ..budget.rule import Account, Goal, Reason, Stop, choose_targets, next_counts
from ..execution.experiment import Device
from ..learning.guess import Hint
from ..parts.part import Purchase
from ..strategy.design import Design
from ..strategy.planner import redraw
from ..strategy.policy import DEFAULT_MAX_SHOTS
from .reduction import Reduction
from .repair import repaired
from .sizing import Quote, Sizer
from .standings import measure_standings
from .weights import weighted

# Whole randomizations can overshoot, so a round is shrunk a little further, and tried again.
_SHRINK, _TRIES = 0.98, 12


def admit(sizer: Sizer) -> None:
    """Refuse a new run whose expected bill is above a limit at which it may not stop.

    A run in rounds may stop at a limit of the service. It may stop at the user's own caps only if
    the user has said ``adaptive=True``.
    """
    room, policy = sizer.room, sizer.policy
    # The expected bill is never above the plan, and takes longer to work out.
    worst = sizer.bill(sizer.plan).cost
    if not room.passed_by(worst) and worst.seconds <= room.allocation:
        return
    stops_at = {Holder.SESSION, Holder.ALLOWANCE} if sizer.in_rounds else set()
    stops_at |= {Holder.CAP} if sizer.in_rounds and policy.adaptive is True else set()
    expected = sizer.bill(sizer.expected).cost
    if max(expected.shots, expected.learning) <= DEFAULT_MAX_SHOTS * _benefit_of_doubt(sizer):
        expected = expected._replace(shots=0, learning=0)
    hint = " With adaptive=True the run starts, and stops there." * (not policy.num_randomizations)
    room.admit(expected, _smallest(sizer).cost, stops_at, hint)


def _benefit_of_doubt(sizer: Sizer) -> float:
    """Return the factor by which the expected bill may exceed the default ``max_shots``, or 0.

    Without calibration data that bill is only a guess. So a run that can stop is allowed as much
    more as its largest overhead.
    """
    flat = sizer.manifest.study and sizer.parts.prospects.guess.guessed_from is Hint.FLAT
    if not (flat and sizer.in_rounds and sizer.policy.max_shots == DEFAULT_MAX_SHOTS):
        return 0.0
    logs = (design.by_term(lambda s: s.prediction.log_overhead) for design in sizer.designs)
    return float(np.exp(min(max(part.max(initial=0) for part in logs), 600)))


def _smallest(sizer: Sizer) -> Quote:
    """Return the smallest first round that gives an answer."""
    return sizer.quote(np.minimum(sizer.least, sizer.plan))


def first_round(sizer: Sizer, at_once: bool = False) -> Purchase | Reason:
    """Return a round that no counting shot precedes, or the limit that leaves too little for one.

    If some parts go first, the round holds only those, unless all are wanted ``at_once``.
    """
    quote = _shrunk(sizer, sizer.first, floor=np.minimum(sizer.least, sizer.plan))
    quote = quote or _smallest(sizer)
    if sizer.room.passed_by(quote.cost):
        return sizer.room.tightest(quote.cost)
    parts, pieces, _ = quote
    ahead = [piece for piece in pieces if parts.of(piece).goes_first and not at_once]
    # Where jobs queue, a PUB's plan is its first round, since a second costs another wait.
    planned = sizer.quote(sizer.plan if sizer.in_rounds else sizer.expected)
    plans = planned.parts.shots_by_pub([*sizer.manifest.pieces, *planned.pieces])
    if ahead:
        return Purchase(replace(sizer.manifest, plans=plans, stepwise=sizer.in_rounds), ahead)
    return Purchase(replace(parts.manifest, plans=plans, stepwise=sizer.in_rounds), pieces)


def next_round(reduction: Reduction, device: Device, room: Room) -> Purchase | Reason:
    """Return the round that follows a run's finished ones, or why there is none.

    That reason holds for the PUBs that :func:`reasons_to_stop` gives none for.
    """
    manifest = revised = reduction.manifest
    for part in reduction.parts:
        revised = part.revise(revised, reduction)
    if revised.begun and not manifest.policy.num_randomizations:
        revised = repaired(revised, reduction, device)
    if not revised.begun:
        sizer = Sizer(revised, device, room)
        # A restart gives up the answer so far, so it must be able to buy as good a one.
        again = reduction.parts.cost(piece for piece in manifest.pieces if piece.weight)
        if not (room.passed_by(again) and room.passed_by(sizer.bill(sizer.expected).cost)):
            return first_round(sizer)
        return room.tightest(again)
    if manifest.policy.num_randomizations:
        return Stop.ONE_ROUND
    standings = measure_standings(reduction)
    chosen = choose_targets(
        standings, room, manifest.shot_seconds, manifest.policy.adaptive is True
    )
    targets = {pub: own for pub, own in enumerate(chosen) if isinstance(own, np.ndarray)}
    if not targets:
        return next((own for own in chosen if isinstance(own, Limit)), Stop.PRECISION)
    designs = [
        _redrawn(reduction, d) if k in targets else d for k, d in enumerate(manifest.designs)
    ]
    sizer = Sizer(replace(manifest, designs=designs), device, room)
    goals = {
        pub: Goal(standings[pub].with_prediction(sizer.worst[pub]), own)
        for pub, own in targets.items()
    }
    return _towards(goals, sizer)


def reasons_to_stop(reduction: Reduction, room: Room) -> list[Reason | None]:
    """Return why the rule gives each PUB no more shots, or ``None`` where it would give more."""
    manifest, standings = reduction.manifest, measure_standings(reduction)
    given = room, manifest.shot_seconds, manifest.policy.adaptive is True
    chosen = (choose_targets([standing], *given)[0] for standing in standings)
    return [None if isinstance(own, np.ndarray) else own for own in chosen]


def _towards(goals: Mapping[int, Goal], sizer: Sizer) -> Purchase | Reason:
    """Return a later round for the PUBs that have goals, or the limit that leaves too little."""
    manifest, smallest = sizer.manifest, np.zeros(len(sizer.least))
    for goal in goals.values():
        smallest[goal.standing.units.indices] = sizer.least[goal.standing.units.indices]
    # The plan is what the user was told, so the rule is asked again before a PUB goes beyond it.
    # If no round fits in what is left of it, the smallest one takes the PUB there.
    had = sizer.parts.shots_by_pub(manifest.pieces)
    plans_left = np.where(had < tuning.SPENT * manifest.plans, manifest.plans - had, np.inf)
    quote = _shrunk(sizer, next_counts(list(goals.values()), sizer.least), most=plans_left)
    if not (quote and quote.pieces):
        quote = _shrunk(sizer, smallest)
    if not (quote and quote.pieces):
        return sizer.room.tightest(sizer.quote(smallest).cost)
    return Purchase(quote.parts.manifest, weighted(quote, goals))


def _shrunk(sizer: Sizer, counts: np.ndarray, floor: Any = 0, most: Any = np.inf) -> Quote | None:
    """Return the round for some counts, shrunk to fit the limits, or ``None`` if it cannot be.

    Args:
        sizer: The run, with its limits.
        counts: What the rule asks for, shaped (units,).
        floor: No count is shrunk below this.
        most: A further limit on each PUB's shots in the round, shaped (PUBs,).
    """
    room = sizer.room
    for _ in range(_TRIES):
        quote = sizer.quote(counts)
        cost, by_pub = quote.cost, _fitting(most, quote.parts.shots_by_pub(quote.pieces))
        timely = _timely_share(quote, sizer.device, room.left("seconds"))
        learning = _fitting(room.left("learning"), cost.learning)
        others = _fitting(room.left("shots"), cost.shots)
        if min(timely, learning, others, by_pub.min(initial=1)) == 1:
            return quote
        if not timely:
            break
        counts = counts.copy()
        for part, units in sizer.parts.units.items():
            by_cap = learning if part.account is Account.LEARNING else others
            counts[units] *= timely * by_pub[list(part.pubs)].min(initial=by_cap)
        counts = np.maximum(counts, floor)
    return None


def _timely_share(quote: Quote, device: Device, seconds_left: float) -> float:
    """Return 1 if a round fits in some seconds, and else about the share of its shots that does.

    Each job's time limit is a whole number of seconds, with room above the time that it needs.
    """
    jobs, seconds = quote.jobs, quote.cost.seconds
    usable = (np.floor(seconds_left) - jobs + 1) / device.time_room if jobs else seconds_left
    if seconds <= usable:
        return 1.0
    # Fewer shots may take fewer jobs, but never none.
    fixed = min(jobs, 1) * device.job_overhead
    return float(_fitting(usable - fixed, seconds - fixed))


def _fitting(left: Any, wanted: Any) -> Any:
    """Return 1 where what is wanted fits, and elsewhere a little less than the share that does."""
    wanted = np.asarray(wanted, float)
    over = (wanted > left) & (wanted > 0)
    return np.divide(_SHRINK * np.maximum(left, 0.0), wanted, np.ones(wanted.shape), where=over)


def _redrawn(reduction: Reduction, design: Design) -> Design:
    """Return a design whose next corrections are drawn from the fit so far."""
    # A drift cannot bias the draws, so they take all the learning alike.
    fit = reduction.fits.fit() if design.learns else None
    return redraw(design, fit.smooth if fit else design.current[0].noise, reduction.manifest.policy)
