"""Decide what a run's next round buys, within its limits, or why it buys nothing."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..budget import tuning
from ..budget.limits import Holder, Limit, Room, once_started
from ..budget.rule import Account, Goal, Reason, Standing, Stop, choose_targets, next_counts
from ..execution.experiment import Billing, Device
from ..learning.guess import Hint
from ..parts.manifest import Manifest
from ..parts.part import Purchase
from ..strategy.policy import DEFAULT_MAX_SHOTS
from ..strategy.redrawing import redraw
from .methods import offers, with_methods
from .reduction import Reduction
from .repair import repaired
from .sharing import share_out
from .sizing import Sizer
from .standings import measure_standings
from .timing import Quote, usable_seconds
from .weights import weighted

# Whole randomizations can overshoot, so a round is shrunk a little further, and tried again.
_SHRINK, _TRIES = 0.98, 12


def admit(sizer: Sizer) -> None:
    """Refuse a new run whose expected bill is above a limit at which it may not stop.

    A run in rounds may stop at a limit of the service. It may stop at the user's own caps only if
    the user has said ``adaptive=True``, and at the default cap never. A run on a budget is not
    refused for any cost.
    """
    room, policy = sizer.room, sizer.policy
    if policy.budget_qpu_seconds:
        return
    # These counts do not give way to a limit, as those of a run that shares its limits do.
    unshared = sizer.unlimited()
    # The expected bill is never above the plan, and takes longer to work out.
    worst = unshared.bill(unshared.plan).cost
    if not room.passed_by(worst) and worst.seconds <= room.allocation:
        return
    stops_at = {Holder.SESSION, Holder.ALLOWANCE} if sizer.in_rounds else set()
    stops_at |= {Holder.CAP} if policy.shares_limits else set()
    expected = unshared.bill(unshared.expected).cost
    # A limit that the user has set may stop the run before the default cap would.
    own = Room([each for each in room.limits if each.holder in stops_at - {Holder.ALLOWANCE}])
    if own.seconds_for(expected) <= (policy.default_seconds or 0):
        stops_at.add(Holder.DEFAULT)
    if max(expected.shots, expected.learning) <= DEFAULT_MAX_SHOTS * _benefit_of_doubt(sizer):
        expected = expected._replace(shots=0, learning=0)
    hint = " Or set budget_qpu_seconds, for the best answer that so much time buys."
    smallest = sizer.quote(np.minimum(sizer.least, unshared.plan)).cost
    room.admit(expected, smallest, stops_at, hint * (not policy.num_randomizations))


def _benefit_of_doubt(sizer: Sizer) -> float:
    """Return the factor by which the expected bill may exceed the default ``max_shots``, or 0.

    Without calibration data that bill is only a guess. So a run that can stop is allowed as much
    more as its largest overhead.
    """
    if not (_blind(sizer) and sizer.in_rounds and sizer.policy.max_shots == DEFAULT_MAX_SHOTS):
        return 0.0
    logs = (design.by_term(lambda s: s.prediction.log_overhead) for design in sizer.designs)
    return float(np.exp(min(max(part.max(initial=0) for part in logs), 600)))


def _blind(sizer: Sizer) -> bool:
    """Return whether a run's noise is guessed without any calibration data or earlier model."""
    guesses = (design.noise for design in sizer.designs if design.learns)
    return any(guess.guessed_from is Hint.FLAT for guess in guesses)


def _smallest(sizer: Sizer) -> Quote:
    """Return the smallest first round that gives an answer."""
    return sizer.quote(np.minimum(sizer.least, sizer.plan))


def first_round(sizer: Sizer, at_once: bool = False) -> Purchase | Reason:
    """Return a round that no counting shot precedes, or the limit that leaves too little for one.

    If a part goes first, the round holds only that, unless all are wanted ``at_once``. A new
    run whose budget buys no useful value gets a round without pieces.
    """
    manifest, floor = sizer.manifest, np.minimum(sizer.least, sizer.plan)
    if not manifest.rounds and (expected := _expected_seconds(sizer)):
        policy = once_started(manifest.policy, sum(expected))
        billed = sizer.device.billing is not Billing.FREE
        manifest = replace(manifest, policy=policy, expected_seconds=expected, billed=billed)
    quote = _shrunk(sizer, sizer.first, floor=floor) or _smallest(sizer)
    if sizer.room.passed_by(quote.cost):
        if manifest.rounds:
            return sizer.room.tightest(quote.cost)
        quote = quote._replace(pieces=[])
    if sizer.policy.shares_limits:
        # The limit is what the user was told, and a PUB's share of it changes between rounds.
        plans, prices = np.full(len(sizer.designs), np.inf), tuple(sizer.shares.prices.tolist())
        if not manifest.rounds and len(sizer.shares.standings) < len(sizer.designs):
            manifest = replace(manifest, offers=offers(sizer))
    else:
        # A first round that is sized in full is the PUB's plan, since a second costs another job.
        starts_small = sizer.in_rounds and len(sizer.recalled) < len(sizer.designs)
        planned = sizer.quote(sizer.plan) if starts_small else quote
        plans, prices = planned.parts.shots_by_pub([*manifest.pieces, *planned.pieces]), ()
    parts, pieces, _ = quote
    if manifest.rounds and not pieces:
        return sizer.shares.limit or Stop.PRECISION
    manifest = replace(manifest, plans=plans, prices=prices, stepwise=sizer.in_rounds)
    first = next((part for part in map(parts.of, pieces) if part.goes_first), None)
    if first is None or at_once:
        return Purchase(replace(manifest, study=parts.manifest.study), pieces)
    return first.alone(manifest, pieces)


def _expected_seconds(sizer: Sizer) -> tuple[float, ...]:
    """Return each PUB's expected bill, or nothing on a simulator whose noise is a blind guess."""
    if sizer.device.is_simulator and _blind(sizer):
        return ()
    return tuple(bill.qpu_seconds for bill in sizer.bill(sizer.expected).bills)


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
        sizer = with_methods(Sizer(revised, device, room))
        again = reduction.parts.cost(piece for piece in manifest.pieces if piece.weight)
        if room.passed_by(again) and not _can_do_better(sizer, reduction):
            return room.tightest(again)
        return first_round(sizer)
    if manifest.policy.num_randomizations:
        return Stop.ONE_ROUND
    standings = measure_standings(reduction)
    if manifest.policy.shares_limits:
        return _shared_round(reduction, standings, device, room)
    chosen = choose_targets(standings, room, manifest.shot_seconds)
    targets = {pub: own for pub, own in enumerate(chosen) if isinstance(own, np.ndarray)}
    if not targets:
        return next((own for own in chosen if isinstance(own, Limit)), Stop.PRECISION)
    sizer = Sizer(_redrawn(reduction, targets), device, room)
    goals = {
        pub: Goal(standings[pub].with_prediction(sizer.worst[pub]), own)
        for pub, own in targets.items()
    }
    return _towards(goals, sizer)


def _can_do_better(sizer: Sizer, reduction: Reduction) -> bool:
    """Return whether a restart, which gives up the answer so far, can buy as good a one."""
    quote = sizer.bill(sizer.expected)
    if not sizer.policy.shares_limits:
        return not sizer.room.passed_by(quote.cost)
    now = np.concatenate([each.stds.ravel() for each in reduction.estimates])
    new = np.concatenate([each.ravel() for each in sizer.expected_stds(quote)])
    # A value that would be left out has NaN, which fails the comparison.
    return bool(np.log(np.maximum(new[now > 0], 1e-300) / now[now > 0]).sum() <= 0)


def _shared_round(
    reduction: Reduction, standings: Sequence[Standing], device: Device, room: Room
) -> Purchase | Reason:
    """Return the next round of a run that shares its limits among its PUBs."""
    if not (pubs := [pub for pub, standing in enumerate(standings) if standing.unmet.any()]):
        return Stop.PRECISION
    if spent := next((limit for limit in room.limits if not limit.usable), None):
        return spent
    sizer = Sizer(_redrawn(reduction, pubs), device, room)
    # A V that rests on few randomizations says less than one predicted from the model so far.
    trusted = tuning.TRUSTED_BEYOND_PLAN
    open_pubs = {pub: standings[pub].with_prediction(sizer.typical[pub], trusted) for pub in pubs}

    def price(goals: Sequence[Goal]) -> Quote:
        return sizer.quote(next_counts(goals, sizer.least, start_small=False))

    aims, prices, limit = share_out(open_pubs, price, room, device)
    if not (
        goals := {k: Goal(aim, aim.open_targets) for k, aim in aims.items() if aim.unmet.any()}
    ):
        return limit or Stop.PRECISION
    if not isinstance(step := _towards(goals, sizer), Purchase):
        return step
    return replace(step, manifest=replace(step.manifest, prices=tuple(prices.tolist())))


def reasons_to_stop(reduction: Reduction, room: Room) -> list[Reason | None]:
    """Return why the rule gives each PUB no more shots, or ``None`` where it would give more."""
    manifest, standings = reduction.manifest, measure_standings(reduction)
    chosen = (choose_targets([each], room, manifest.shot_seconds)[0] for each in standings)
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
    room, counts = sizer.room, sizer.parts.limited(counts)
    for _ in range(_TRIES):
        quote = sizer.quote(counts)
        cost, by_pub = quote.cost, _fitting(most, quote.parts.shots_by_pub(quote.pieces))
        timely = _timely_share(quote, sizer.device, room.left("seconds"))
        timely = min(timely, float(_fitting(room.left("total"), cost.total)))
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
    """Return 1 if a round fits in some seconds, and else about the share of its shots that does."""
    jobs, seconds = quote.jobs, quote.cost.seconds
    if seconds <= (usable := usable_seconds(seconds_left, jobs, device)):
        return 1.0
    # Fewer shots may take fewer jobs, but never none.
    fixed = min(jobs, 1) * device.job_overhead
    return float(_fitting(usable - fixed, seconds - fixed))


def _fitting(left: Any, wanted: Any) -> Any:
    """Return 1 where what is wanted fits, and elsewhere a little less than the share that does."""
    wanted = np.asarray(wanted, float)
    over = (wanted > left) & (wanted > 0)
    return np.divide(_SHRINK * np.maximum(left, 0.0), wanted, np.ones(wanted.shape), where=over)


def _redrawn(reduction: Reduction, pubs: Collection[int]) -> Manifest:
    """Return the run with the next corrections of some PUBs drawn from the fit so far."""
    manifest, designs = reduction.manifest, list(reduction.manifest.designs)
    for pub in pubs:
        # A drift cannot bias the draws, so they take all the learning alike.
        fit = reduction.fits.fit() if designs[pub].learns else None
        noise = fit.smooth if fit else designs[pub].noise
        designs[pub] = redraw(designs[pub], noise, manifest.policy)
    return replace(manifest, designs=designs)
