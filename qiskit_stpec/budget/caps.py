"""Keep a run under its caps: refuse a plan above them, and shrink a round to fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import EDPECError
from ..noise.model import Hint
from ..strategy.policy import DEFAULT_MAX_SHOTS
from . import tuning
from .bill import count_shots, shots_by_pub
from .learning import Purchase
from .manifest import Manifest
from .rule import Room
from .sizing import Sizer
from .variances import Counts

# Counts are stored in 64 bits.
_NO_LIMIT = float(np.iinfo(np.int64).max)
# Whole randomizations can overshoot, so a round is shrunk a little further, and tried again.
_SHRINK, _TRIES = 0.98, 12


def room_left(manifest: Manifest, seconds_left: float = np.inf) -> Room:
    """Return what a run has left under its caps, and under a limit that leaves ``seconds_left``.

    One that is nearly spent leaves nothing.
    """
    policy, spent = manifest.policy, count_shots(manifest.pieces)

    def left(cap: float, used: float) -> float:
        return cap - used if used < tuning.SPENT * cap else 0.0

    timed_shots = np.inf
    most_seconds = min(policy.max_qpu_seconds or np.inf, manifest.seconds + seconds_left)
    if np.isfinite(most_seconds) and manifest.shot_seconds:
        timed_shots = left(most_seconds, manifest.seconds) / manifest.shot_seconds
    most = policy.max_shots or _NO_LIMIT
    return Room(
        shots=left(most, spent.others),
        learning=left(most, spent.learning),
        timed_shots=timed_shots,
        spend_all=policy.adaptive is True,
    )


def within_caps(
    sizer: Sizer, counts: Sequence[Counts], manifest: Manifest, most: np.ndarray | float = np.inf
) -> Purchase | None:
    """Return a round that fits under the caps, or ``None`` if too little is left for one.

    ``most`` is a further cap on each PUB's shots in this round, with its share of the learning.
    """
    policy, designs, spent = sizer.policy, sizer.designs, manifest.pieces
    max_shots = policy.max_shots or _NO_LIMIT
    learning_left, others_left = (max_shots - shots for shots in count_shots(spent))
    seconds_left = min((policy.max_qpu_seconds or np.inf) - manifest.seconds, sizer.seconds_left)
    learns, twins = np.array([design.learns for design in designs], bool), True
    for _ in range(_TRIES):
        _, pieces = purchase = sizer.buy(counts, spent, twins)
        learning, others = count_shots(pieces)
        timely = _timely_share(sizer, purchase, seconds_left)
        own = _fitting(most, shots_by_pub(pieces, designs))
        shared = min(own[learns].min(initial=1), _fitting(learning_left, learning))
        own = np.minimum(own, _fitting(others_left, others))
        if min(timely, shared, own.min(initial=1)) == 1:
            return purchase if pieces or not spent else None
        if not timely:
            return None
        if policy.num_randomizations:
            twins = twins and own.min() == 1
            counts = [each.scaled(1, shared * timely) for each in counts]
            continue
        counts = [c.scaled(o * timely, shared * timely) for c, o in zip(counts, own, strict=True)]
        if not spent:
            counts = [c.at_least(least) for c, least in zip(counts, sizer.least, strict=True)]
    return None


def _timely_share(sizer: Sizer, purchase: Purchase, seconds_left: float) -> float:
    """Return 1 if a round fits in some seconds, and else about the share of its shots that does.

    Each job's time limit is a whole number of seconds, with room above the time that it needs.
    """
    if not np.isfinite(seconds_left):
        return 1.0
    device, jobs = sizer.device, sizer.count_jobs(purchase)
    overhead, seconds = jobs * device.job_overhead, sizer.seconds(purchase).sum()
    usable = (np.floor(seconds_left) - jobs + 1) / device.time_room if jobs else seconds_left
    if seconds <= usable:
        return 1.0
    # Fewer shots may take fewer jobs, but never none.
    fixed = min(overhead, device.job_overhead)
    return float(_fitting(usable - fixed, seconds - fixed))


def _fitting(left: Any, wanted: Any) -> Any:
    """Return 1 where what is wanted fits, and elsewhere a little less than the share that does."""
    wanted = np.asarray(wanted, float)
    share = _SHRINK * np.maximum(left, 0) / np.maximum(wanted, 1e-300)
    return np.where((wanted <= left) | (wanted == 0), 1, share)


class AboveCap(EDPECError):
    """A run is refused for its cost. The Estimator adds its advice to the message."""


def shares_of_caps(sizer: Sizer, counts: Sequence[Counts]) -> dict[str, float]:
    """Return the bill for some counts over what each cap allows, by the cap's name and value."""
    policy = sizer.policy
    shots = max(count_shots(sizer.buy(counts).pieces)) / (policy.max_shots or _NO_LIMIT)
    shares = {f"max_shots={policy.max_shots}": shots}
    if cap := policy.max_qpu_seconds:
        shares[f"max_qpu_seconds={cap:g}"] = float(sizer.timed(counts).seconds.sum() / cap)
    return shares


def share_of_caps(sizer: Sizer) -> float:
    """Return a run's expected bill over what its tightest cap allows."""
    return max(shares_of_caps(sizer, sizer.expected).values())


def refuse_plan_above_caps(sizer: Sizer) -> None:
    """Refuse a run whose expected bill is above a cap, unless it was told to stop at the cap."""
    if sizer.policy.adaptive is True and not sizer.policy.num_randomizations:
        return
    # The expected bill is never above the plan, and takes longer to work out.
    if max(shares_of_caps(sizer, sizer.plan).values()) <= 1:
        return
    remedy = "" if sizer.policy.num_randomizations else STOP_AT_CAP
    expected = sizer.buy(sizer.expected)
    if max(count_shots(expected.pieces)) > (sizer.policy.max_shots or _NO_LIMIT):
        bare = sizer.expected
        if sizer.buys_plan:
            # The twins, and the room for the model's error, give way to the cap.
            exact = [
                replace(s, variances=s.variances.without_learning()._replace(fixed=0 * s.allowed))
                for s in sizer.predicted
            ]
            bare = sizer.first_round(exact, start_small=False)
        _refuse_shots(sizer, expected, bare, remedy)
    _refuse_seconds(sizer, sizer.expected, remedy)


def smallest_round(sizer: Sizer) -> Purchase:
    """Return the smallest first round, without twins, or refuse it if it is above a cap."""
    _refuse_shots(sizer, sizer.buy(sizer.least), sizer.least, "")
    _refuse_seconds(sizer, sizer.least, "")
    return sizer.buy(sizer.least, twins=False)


STOP_AT_CAP = " With adaptive=True the run starts, and stops at the cap."


def _refuse_shots(sizer: Sizer, planned: Purchase, bare: Sequence[Counts], remedy: str) -> None:
    """Refuse a plan if even its ``bare`` counts, without twins, are above ``max_shots``."""
    max_shots = sizer.policy.max_shots
    learning, others = count_shots(sizer.buy(bare, twins=False).pieces)
    most = max_shots or _NO_LIMIT
    if others > most * _benefit_of_doubt(sizer):
        raise AboveCap(
            f"The plan needs {count_shots(planned.pieces).others:.4g} shots, above max_shots="
            f"{max_shots}. Lower the cost, or raise max_shots.{remedy}"
        )
    if learning > most:
        raise too_much_learning(learning, int(most))


def _refuse_seconds(sizer: Sizer, counts: Sequence[Counts], remedy: str) -> None:
    if not (cap := sizer.policy.max_qpu_seconds):
        return
    if (seconds := sizer.timed(counts).seconds.sum()) > cap:
        raise AboveCap(
            f"The plan needs {seconds:.4g} s of QPU time, above max_qpu_seconds={cap:g}. "
            f"Lower the cost, or raise max_qpu_seconds.{remedy}"
        )


def _benefit_of_doubt(sizer: Sizer) -> float:
    """Return the factor by which a plan may exceed ``max_shots``: 1, or its largest overhead.

    A flat guess says too little of a device to refuse, under the default cap, a run that can stop.
    """
    flat = sizer.learning and sizer.learning.guess.guessed_from is Hint.FLAT
    if not (flat and sizer.in_rounds and sizer.policy.max_shots == DEFAULT_MAX_SHOTS):
        return 1.0
    logs = (design.by_term(lambda s: s.prediction.log_overhead) for design in sizer.designs)
    return float(np.exp(max(part.max(initial=0) for part in logs)))


def too_much_learning(shots: int, max_shots: int) -> AboveCap:
    """Return the refusal of a learning that would take more than ``max_shots``."""
    return AboveCap(
        f"Learning the noise takes {shots:,} shots, above max_shots={max_shots:,}. Raise "
        "max_shots, or lower the learning's num_randomizations."
    )
