"""Lay out a run's rounds. ``shots`` decides how large they are."""

from __future__ import annotations

import uuid
from dataclasses import replace

import numpy as np

from ..budget.bill import shots_by_pub
from ..budget.caps import (
    STOP_AT_CAP,
    AboveCap,
    refuse_plan_above_caps,
    room_left,
    smallest_round,
    within_caps,
)
from ..budget.learning import Purchase
from ..budget.manifest import Manifest
from ..budget.pieces import Role
from ..budget.rounds import first_pieces, next_pieces
from ..budget.rule import Stop, choose_targets
from ..budget.sizing import Sizer
from ..errors import warn
from ..execution.experiment import Device
from ..execution.instructions import own_instructions
from ..learning.angles import measure_angles
from ..statistics.reduction import Reduction
from ..statistics.standings import measure_standings
from ..strategy.design import Design
from ..strategy.planner import redraw
from .limits import NO_LIMIT, Limit
from .submission import add_round


def open_run(sizer: Sizer, entropy: int, dry: bool = False, limit: Limit = NO_LIMIT) -> Manifest:
    """Return a manifest with its first round. A plan above a cap is refused.

    If angles are to be measured, that round holds nothing else, unless the run is a ``dry`` one.
    The round fits under the service's ``limit``.
    """
    refuse_plan_above_caps(sizer)
    if not dry:
        _judge_limit(sizer, limit)
        sizer = sizer.within(limit.seconds)
    manifest = Manifest(
        run_id=str(uuid.uuid4()),
        entropy=str(entropy),
        policy=sizer.policy,
        designs=sizer.designs,
        study=sizer.study,
        instructions=own_instructions(d.task.circuit for d in sizer.designs if d.learns),
        rounds=[],
        stepwise=sizer.in_rounds,
        plans=_planned_shots(sizer),
        device=sizer.device.name,
        device_settings=sizer.device.settings,
    )
    purchase = first_pieces(sizer, manifest) or smallest_round(sizer)
    if sizer.measuring and not dry:
        purchase = Purchase(sizer.study, [p for p in purchase.pieces if p.role == Role.ANGLES])
    return add_round(manifest, purchase, sizer.device)


def _judge_limit(sizer: Sizer, limit: Limit) -> None:
    """Refuse a run whose first round is sure to pass a limit, and warn if a later one may."""
    allowance = sizer.device.allowance()
    lenient = allowance.seconds if allowance and not allowance.firm else np.inf
    least = min(limit.seconds, lenient)
    # The expected bill is never above the plan, and takes longer to work out.
    if not np.isfinite(least) or sizer.timed(sizer.plan).seconds.sum() <= least:
        return
    expected, smallest = (sizer.timed(c).seconds.sum() for c in (sizer.expected, sizer.least))
    needs = f"The run is expected to need {expected:.4g} s of QPU time, and"
    if expected > lenient:
        warn(f"{needs} the account's allocation has {lenient:.4g} s left. Its jobs may wait long.")
    if expected <= limit.seconds:
        return
    shortfall = f"{needs} {limit.name} leaves {limit.seconds:.4g} s."
    if smallest > limit.seconds:
        raise AboveCap(f"{shortfall} That is too little for any answer. Allow it more time.")
    if not sizer.in_rounds:
        remedy = "" if sizer.policy.num_randomizations else STOP_AT_CAP
        raise AboveCap(f"{shortfall} Lower the cost, or allow it more time.{remedy}")
    warn(f"{shortfall} It stops there, and may miss its precision.")


def _planned_shots(sizer: Sizer) -> np.ndarray:
    """Return the shots beyond which each PUB accepts a near miss, shaped (PUBs,).

    Where jobs queue, that is its first round, since a second costs another wait.
    """
    counts = sizer.plan if sizer.in_rounds else sizer.expected
    return shots_by_pub(sizer.buy(counts).pieces, sizer.designs)


def expects_rounds(manifest: Manifest) -> bool:
    """Return whether a run may go on by itself: to its precision, or to replace a kept model."""
    study = manifest.study
    return not manifest.policy.num_randomizations or bool(study and study.kept)


def next_round(
    reduction: Reduction, device: Device, seconds_left: float = np.inf
) -> Manifest | None:
    """Return the manifest with one more round, or ``None`` if every PUB has stopped.

    The round takes at most ``seconds_left`` of QPU time.
    """
    manifest = reduction.manifest
    if manifest.measures_angles:
        return _after_angles(reduction, device, seconds_left)
    if reduction.fits.drift:
        return _restarted(reduction, device, seconds_left)
    if manifest.policy.num_randomizations:
        return None
    standings = measure_standings(reduction)
    targets = choose_targets(standings, room_left(manifest, seconds_left))
    if all(isinstance(own, Stop) for own in targets):
        return None
    designs = [
        design if isinstance(own, Stop) else _redrawn(reduction, design)
        for design, own in zip(manifest.designs, targets, strict=True)
    ]
    sizer = Sizer(
        designs, manifest.study, manifest.policy, device, under_way=True, seconds_left=seconds_left
    )
    purchase = next_pieces(sizer, manifest, standings, targets)
    return purchase and add_round(replace(manifest, designs=designs), purchase, device)


def stop_by_rule(reduction: Reduction, pub: int) -> Stop | None:
    """Return why the rule gives a PUB no more shots, or ``None`` if it would give it more."""
    standing = measure_standings(reduction)[pub]
    (targets,) = choose_targets([standing], room_left(reduction.manifest))
    return targets if isinstance(targets, Stop) else None


def _after_angles(reduction: Reduction, device: Device, seconds_left: float) -> Manifest | None:
    """Return a run with its circuits' first round, which is sent with the measured errors."""
    old = reduction.manifest
    assert old.study is not None
    errors = old.study.angle_errors.updated(measure_angles(reduction.fits.angle_readings()))
    manifest = replace(old, study=replace(old.study, angle_errors=errors))
    sizer = Sizer(
        manifest.designs,
        manifest.study,
        manifest.policy,
        device,
        under_way=True,
        seconds_left=seconds_left,
    )
    purchase = first_pieces(sizer, manifest) or within_caps(sizer, sizer.least, manifest)
    return purchase and add_round(manifest, purchase, device)


def _restarted(reduction: Reduction, device: Device, seconds_left: float) -> Manifest | None:
    """Return a run that starts again without its kept model, or ``None`` if that does not fit.

    The shots so far had no learning beside them, so they no longer count.
    """
    old = reduction.manifest
    sizer = Sizer(
        old.designs,
        old.study and replace(old.study, kept=None),
        old.policy,
        device,
        under_way=True,
        seconds_left=seconds_left,
    )
    rounds = [
        each._replace(jobs=[[piece._replace(weight=0.0) for piece in job] for job in each.jobs])
        for each in old.rounds
    ]
    plans = old.shots_by_pub + _planned_shots(sizer)
    manifest = replace(old, rounds=rounds, plans=plans, drift=reduction.fits.drift)
    purchase = first_pieces(sizer, manifest)
    return purchase and add_round(manifest, purchase, device)


def _redrawn(reduction: Reduction, design: Design) -> Design:
    """Return a design whose next corrections are drawn from the fit so far."""
    # A drift cannot bias the draws, so they take all the learning alike.
    fit = reduction.fits.fit() if design.learns else None
    if fit is None or fit.smooth is design.current[0].noise:
        return design
    return redraw(design, fit.smooth, reduction.manifest.policy)
