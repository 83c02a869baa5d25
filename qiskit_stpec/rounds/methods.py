"""Choose for each PUB between cancellation and extrapolation, and choose its gains."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..budget import tuning
from ..budget.rule import Account
from ..extrapolation.choice import choose_for_precision, choose_for_shots
from ..parts.manifest import Offer
from ..strategy.design import Design
from ..strategy.gains import GainDesign
from .sharing import own_seconds, water_level
from .shots import with_cheapest_shots
from .sizing import Sizer


def with_methods(sizer: Sizer) -> Sizer:
    """Return the sizer of a run whose PUBs have the gains that its option calls for.

    With ``True`` a PUB is extrapolated wherever that is cheaper. With "auto" it is only if the
    limits keep cancellation from its precision. The choice is final once any circuit has shots.
    """
    bought = (sizer.parts.of(piece).account for piece in sizer.manifest.pieces)
    if not sizer.policy.extrapolation or Account.CIRCUIT in bought:
        return sizer
    return _chosen(sizer, sizer.policy.extrapolation is True)


def offers(sizer: Sizer) -> tuple[Offer | None, ...]:
    """Return what ``extrapolation="auto"`` would give each PUB of a run that does not have it.

    A PUB that it would not extrapolate has ``None``.
    """
    if sizer.policy.extrapolation or sizer.policy.num_randomizations:
        return (None,) * len(sizer.designs)
    policy = replace(sizer.policy, extrapolation="auto")
    trial = _chosen(sizer.like(replace(sizer.manifest, policy=policy), sizer.room), False)
    if not any(design.gains for design in trial.designs):
        return (None,) * len(sizer.designs)
    quote = trial.bill(trial.expected)
    found = zip(trial.designs, quote.bills, trial.expected_stds(quote), strict=True)
    return tuple(
        Offer(bill.qpu_seconds, float(stds.max())) if design.gains else None
        for design, bill, stds in found
    )


def _chosen(sizer: Sizer, wherever_cheaper: bool) -> Sizer:
    """Return a sizer with gains for the PUBs that need them, or for all that gain by them."""
    pubs = [pub for pub, design in enumerate(sizer.designs) if _has_noise_to_scale(design)]
    plain, room = _without_gains(sizer), sizer.room
    whole = plain.unlimited()
    quote = whole.bill(whole.expected)
    if not (pubs and (wherever_cheaper or room.passed_by(quote.cost))):
        return plain
    prices, level = own_seconds(quote.parts, quote.pieces), np.inf
    if room.passed_by(quote.cost):
        level = water_level(room.seconds_for(quote.cost), np.zeros(len(prices)), prices)
    # A new run under a cap is sized for its precision, and is refused if that is too much.
    stops = sizer.policy.shares_limits or bool(sizer.manifest.rounds)

    def first_choice(run: Sizer, pub: int) -> GainDesign | None:
        each = sizer.device.shot_seconds(sizer.designs[pub].circuit, sizer.policy.leakage_filter)
        return _gains_for(run, pub, level / each if stops else np.inf)

    dear = [pub for pub in pubs if wherever_cheaper or prices[pub] > level]
    trial = _with_gains(plain, {pub: first_choice(plain, pub) for pub in dear})
    if (reloaded := _with_own_shots(trial)) is not trial:
        trial = _with_gains(reloaded, {pub: first_choice(reloaded, pub) for pub in dear})
    if sizer.policy.shares_limits:
        return _within_shares(trial, pubs)
    if len(dear) < len(pubs) and room.passed_by(trial.bill(trial.expected).cost):
        return _with_gains(
            trial, {pub: first_choice(trial, pub) for pub in pubs if pub not in dear}
        )
    return trial


def _within_shares(sizer: Sizer, pubs: list[int]) -> Sizer:
    """Return a sizer whose gains suit the shots that each PUB's share buys.

    A PUB that is left out has none, so that its price is that of cancellation.
    """
    if not sizer.shares.limit:
        return sizer
    changes = {}
    for pub in (pub for pub in pubs if pub in sizer.shares.standings):
        standing, design = sizer.shares.standings[pub], sizer.designs[pub]
        if np.max(standing.precision) > design.task.precision:
            count = standing.on_circuit(sizer.expected[standing.units.indices])
            changes[pub] = _gains_for(sizer, pub, count * design.shots_per_randomization, False)
    sizer = _with_gains(sizer, changes)
    return _with_gains(sizer, {pub: None for pub in pubs if pub not in sizer.shares.standings})


def _gains_for(sizer: Sizer, pub: int, most: float, may_stop: bool = True) -> GainDesign | None:
    """Return a PUB's best gains for ``most`` shots of its circuit, or ``None`` for cancellation.

    If it ``may_stop``, and fewer shots reach its precision, they are the cheapest gains that do.
    """
    design, predicted = sizer.designs[pub], sizer.parts.prospects.at_gains(pub)
    variances = predicted.of_one_shot(design.shots_per_randomization)
    aim = design.task.precision * (tuning.FIT_VARIANCE_SHARE / tuning.EXPECTED_MARGIN) ** 0.5
    # A fit aims lower by its margin. Cancellation needs none, so its variance is lowered as much.
    aim /= predicted.margin
    variances[:, 0] /= predicted.margin**2
    given = predicted.prior, variances
    choice = choose_for_shots(*given, max(most, 1)) if np.isfinite(most) else None
    if choice is None or (may_stop and choice.stds.max() < aim):
        choice = choose_for_precision(*given, aim)
    # Cancellation's smallest round is that of one gain.
    least = len(choice.gains) * tuning.LEAST_FOR_VALUE * design.shots_per_randomization
    if not choice.gains[0] or variances[:, 0].max() / aim**2 < least:
        return None
    return GainDesign(choice.gains, choice.shares, float(choice.shots), predicted.dampings)


def _with_own_shots(sizer: Sizer) -> Sizer:
    """Return a run's sizer with the shots per randomization that suit its gains."""
    prospects = sizer.parts.prospects
    manifest = with_cheapest_shots(sizer.manifest, prospects, sizer.device, sizer.recalled)
    pairs = zip(manifest.designs, sizer.designs, strict=True)
    if all(new.shots_per_randomization == old.shots_per_randomization for new, old in pairs):
        return sizer
    return Sizer(manifest, sizer.device, sizer.room, prospects.with_gains(manifest), sizer.recalled)


def _without_gains(sizer: Sizer) -> Sizer:
    """Return a run's sizer under cancellation, without the dampings of any earlier model."""
    if not any(design.gains for design in sizer.designs):
        return sizer
    designs = [replace(design, gains=None) for design in sizer.designs]
    return Sizer(replace(sizer.manifest, designs=designs), sizer.device, sizer.room)


def _with_gains(sizer: Sizer, changes: Mapping[int, GainDesign | None]) -> Sizer:
    """Return the sizer of a run in which some PUBs have other gains, or none."""
    designs = list(sizer.designs)
    if all(designs[pub].gains is gains for pub, gains in changes.items()):
        return sizer
    for pub, gains in changes.items():
        designs[pub] = replace(designs[pub], gains=gains)
    manifest = replace(sizer.manifest, designs=designs)
    prospects = sizer.parts.prospects.with_gains(manifest)
    return Sizer(manifest, sizer.device, sizer.room, prospects, sizer.recalled)


def _has_noise_to_scale(design: Design) -> bool:
    task = design.task
    return bool(
        design.settings and design.order != 0 and task.circuit.layers and task.entries[0].size
    )
