"""The first round of a run: the whole plan, or a small part of it that shows the real variances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..design.policy import DEFAULT_MAX_SHOTS
from ..errors import EDPECError
from ..learning.study import Study
from ..noise.model import Hint
from .bill import count_shots, shots_by_pub
from .budget import Budget, Piece
from .sizing import Sizer

# A first round has this many randomizations at each point, and expects this many corrections.
_RANDOMIZATIONS, _CORRECTIONS = 200, 20
# With fewer shots than this over the precision, a value near ±1 may show no error at all.
_SHOTS_BY_PRECISION = 8
# A large plan starts from this share, up to these shots, so that it needs few rounds.
_PLAN_SHARE, _PLAN_SHOTS = 1 / 256, 50_000
# A first round of more than this share of the plan would save nothing.
_NEARLY_ALL = 0.7
_NO_LIMIT = float(np.iinfo(np.int64).max)

Bought = tuple[Study | None, list[Piece]]


def in_rounds(sizer: Sizer) -> bool:
    """Say whether the run starts small."""
    policy, study = sizer.policy, sizer.study
    if policy.num_randomizations or policy.adaptive != "auto":
        return policy.adaptive is True and not policy.num_randomizations
    # Learning of a fixed size has to lie beside all the circuit's shots, to see the same device.
    return not (sizer.device.queues or (study and study.fixed and not study.kept_shots.all()))


def first_round(sizer: Sizer) -> tuple[Bought, np.ndarray]:
    """Buy the first round, and return it with each PUB's plan. Refuse a plan above a cap."""
    full, policy = sizer.full(), sizer.policy
    planned = sizer.pieces(full)
    if policy.adaptive is not True or policy.num_randomizations:
        _refuse_above_caps(sizer, planned)
    if (bought := within_caps(sizer, opening_budget(sizer, full), None, (), 0)) is None:
        _refuse_above_caps(sizer, sizer.pieces(sizer.least), least=True)
        bought = sizer.pieces(sizer.least, twins=False)
    return bought, shots_by_pub(planned[1], sizer.designs)


def opening_budget(sizer: Sizer, full: Budget | None = None) -> Budget:
    """Return the first round's budget."""
    full = full or sizer.full()
    if not in_rounds(sizer):
        return full
    shares = np.ones(len(sizer.designs))
    for pub, design in enumerate(sizer.designs):
        task, shots = design.task, design.shots_per_randomization
        if not (planned := full.circuit[pub].sum(axis=1).max(initial=0)):
            continue
        scale = task.observables.totals.max() / task.precision
        rate = design.by_term(lambda setting: setting.prediction.log_gamma).max() / 2
        needs = (
            _RANDOMIZATIONS,
            _SHOTS_BY_PRECISION * scale / shots,
            min(_PLAN_SHARE * planned, _PLAN_SHOTS / shots),
            # Corrections so rare that they cannot spoil the precision need not be seen.
            min(_CORRECTIONS / max(rate, 1e-300), 4 * rate * scale**2),
        )
        shares[pub] = share if (share := max(needs) / planned) < _NEARLY_ALL else 1
    learning = max((s for s, d in zip(shares, sizer.designs, strict=True) if d.learns), default=0)
    # Whether a kept model is precise enough shows in the first round.
    return full.scaled(shares, 0 if sizer.known else learning).at_least(sizer.least)


def _refuse_above_caps(sizer: Sizer, planned: Bought, least: bool = False) -> None:
    policy, (study, pieces) = sizer.policy, planned
    most = policy.max_shots or _NO_LIMIT
    remedy = "See estimator.plan for the cause. Ask for a looser precision, use a shorter circuit"
    stop = " With adaptive=True the run starts, and stops at the cap."
    stop *= not (least or policy.num_randomizations)
    if max(count_shots(pieces)) > most:
        # The twins, and the room for the model's error, give way to the cap.
        bare = sizer.least if least else replace(sizer.full(bare=True), learning=0)
        learning, rest = count_shots(sizer.pieces(bare, twins=False)[1])
        if learning > most:
            raise too_much_learning(learning, int(most))
        if rest > most * _doubt(sizer):
            raise EDPECError(
                f"The plan needs {count_shots(pieces)[1]:.4g} shots, above max_shots="
                f"{policy.max_shots}. {remedy} or a lower order, or raise max_shots.{stop}"
            )
    if (
        policy.max_qpu_seconds
        and (seconds := sizer.seconds(pieces, study).sum()) > policy.max_qpu_seconds
    ):
        raise EDPECError(
            f"The plan needs {seconds:.4g} s of QPU time, above max_qpu_seconds="
            f"{policy.max_qpu_seconds:g}. {remedy}, or raise max_qpu_seconds.{stop}"
        )


def _doubt(sizer: Sizer) -> float:
    """A flat guess says too little of a device to refuse a run under the default cap."""
    flat = sizer.study and sizer.guess.guessed_from is Hint.FLAT
    if not (flat and in_rounds(sizer) and sizer.policy.max_shots == DEFAULT_MAX_SHOTS):
        return 1.0
    logs = (design.by_term(lambda s: s.prediction.log_overhead) for design in sizer.designs)
    return float(np.exp(max(part.max(initial=0) for part in logs)))


def within_caps(
    sizer: Sizer,
    budget: Budget,
    probed: np.ndarray | None,
    spent: Sequence[Piece],
    seconds: float,
    ceilings: np.ndarray | float = np.inf,
) -> Bought | None:
    """Shrink a round until it fits in what is left, or return ``None`` if too little is left."""
    policy, designs = sizer.policy, sizer.designs
    learning_left, rest_left = (policy.max_shots or _NO_LIMIT) - np.array(count_shots(spent), float)
    seconds_left = (policy.max_qpu_seconds or np.inf) - seconds
    plans_left = ceilings - shots_by_pub(spent, designs)
    learns, twins = np.array([design.learns for design in designs], bool), True
    for _ in range(12):
        study, pieces = sizer.pieces(budget, probed, twins)
        learning, rest = count_shots(pieces)
        time = sizer.seconds(pieces, study).sum() if policy.max_qpu_seconds else 0
        own = _fitting(plans_left, shots_by_pub(pieces, designs))
        shared = min(own[learns].min(initial=1), _fitting(learning_left, learning))
        own = np.minimum(own, _fitting(rest_left, rest))
        if min(both := _fitting(seconds_left, time), shared, own.min(initial=1)) == 1:
            return (study, pieces) if pieces or not spent else None
        if policy.num_randomizations:
            twins, budget = twins and own.min() == 1, budget.scaled(1, shared * both)
        else:
            budget = budget.scaled(own * both, shared * both)
            budget = budget if spent else budget.at_least(sizer.least)
    return None


def _fitting(left: Any, wanted: Any) -> Any:
    """Return 1 if what is wanted fits, and otherwise a little less than the share that does."""
    wanted = np.asarray(wanted, float)
    return np.where(
        (wanted <= left) | (wanted == 0), 1, 0.98 * np.maximum(left, 0) / np.maximum(wanted, 1e-300)
    )


def too_much_learning(shots: int, max_shots: int) -> EDPECError:
    """Refuse a learning that would take more than ``max_shots``."""
    return EDPECError(
        f"Learning the noise takes {shots:,} shots, above max_shots={max_shots:,}. Raise "
        "max_shots, or lower the learning's num_randomizations."
    )
