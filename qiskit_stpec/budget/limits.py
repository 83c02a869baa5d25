"""The limits on what a run may spend. This is the one place that refuses a run for its cost."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from math import ceil, floor, inf, isfinite
from typing import Any, Literal, NamedTuple

from ..errors import EDPECError, warn
from ..execution.experiment import Billing
from ..strategy.policy import Policy
from . import tuning

SESSION_REMEDY = (
    "resubmit(mode) goes on in another session, and resubmit() in job mode, where only the run's "
    "caps limit it."
)
# With no cap from the user, a run may be expected to take DEFAULT_SECONDS, the Open Plan's monthly
# allowance. Once started, it stops at _DEFAULT_OVERRUN times its expected bill, held between
# _LEAST_DEFAULT_SECONDS and DEFAULT_SECONDS.
DEFAULT_SECONDS, _DEFAULT_OVERRUN, _LEAST_DEFAULT_SECONDS = 600.0, 4, 60.0
# Other providers charge up to several cents for a shot.
DEFAULT_TOTAL_SHOTS = 100_000
# Counts are stored in 64 bits, so even a run without a cap on its shots has this one.
_MOST_SHOTS = 1e18

Measure = Literal["shots", "learning", "total", "seconds"]


class Cost(NamedTuple):
    """What some shots cost, in each measure that a limit can have.

    Attributes:
        shots: The number of those shots that are not for learning.
        learning: The number of those that are.
        seconds: The QPU time of all of them.
    """

    shots: Any = 0.0
    learning: Any = 0.0
    seconds: Any = 0.0

    @property
    def total(self) -> Any:
        """The number of all the shots."""
        return self.shots + self.learning


class Holder(Enum):
    """Who sets a limit: the user, our default, a session or batch, or the service's account."""

    CAP = auto()
    DEFAULT = auto()
    SESSION = auto()
    ALLOWANCE = auto()


class Limit(NamedTuple):
    """One limit, as it stands. A limit that has stopped a PUB is also the reason for that stop.

    Attributes:
        measure: The attribute of :class:`Cost` that it limits.
        left: What may still be spent, in that measure.
        spent: What the run has spent so far.
        name: What a message calls the limit, such as "max_shots=1000".
        reason: Why nothing more can be spent once it is used up, as a clause.
        remedy: A sentence on how a run that it has stopped goes on.
    """

    holder: Holder
    measure: Measure
    left: float
    spent: float
    name: str
    reason: str
    remedy: str

    @property
    def usable(self) -> float:
        """What is left, or 0 if that is so little that it is not worth a round."""
        return self.left if self.spent < tuning.SPENT * (self.spent + self.left) else 0.0

    def share(self, cost: Cost) -> Any:
        """Return a cost over what is usable. Above 1, the cost does not fit."""
        return getattr(cost, self.measure) / max(self.usable, 1e-9)

    def describe_excess(self, cost: Cost) -> str:
        """Return a phrase such as "812 s of QPU time, above max_qpu_seconds=300"."""
        needed, unit = getattr(cost, self.measure), " s" * (self.measure == "seconds")
        amount = f"{needed:.4g} s of QPU time"
        if not unit:
            number = f"{needed:,.0f}" if needed < 1e12 else f"{needed:.4g}"
            amount = f"{number} shots{' for learning' * (self.measure == 'learning')}"
        if self.holder in (Holder.CAP, Holder.DEFAULT) and not self.spent:
            return f"{amount}, above {self.name}"
        return f"{amount}, and {self.name} leaves {max(self.left, 0):.4g}{unit}"


def caps(policy: Policy, spent: Cost) -> list[Limit]:
    """Return the limits that a run's options set, once it has spent so much."""
    most_shots = _MOST_SHOTS if policy.max_shots is None else policy.max_shots
    options: list[tuple[Holder, str, Measure, float | None]] = [
        (Holder.CAP, "budget_qpu_seconds", "seconds", policy.budget_qpu_seconds),
        (Holder.CAP, "max_qpu_seconds", "seconds", policy.max_qpu_seconds),
        (Holder.DEFAULT, "max_qpu_seconds", "seconds", policy.default_seconds),
        (Holder.DEFAULT, "max_shots", "total", policy.default_total_shots),
        (Holder.CAP, "max_shots", "shots", most_shots),
        (Holder.CAP, "max_shots", "learning", most_shots),
    ]
    limits = []
    for holder, option, measure, cap in options:
        if cap is None:
            continue
        used, name = getattr(spent, measure), f"{option}={cap:.15g}"
        if holder is Holder.DEFAULT:
            amount = f"{cap:.3g} s" if measure == "seconds" else f"{cap:,} shots"
            name = f"the default cap of {amount}, which {option} replaces"
        reason = f"too little was left under {name}"
        remedy = f"To go on, pass a higher cap to resubmit, as in resubmit({option}=…)."
        limits.append(Limit(holder, measure, cap - used, used, name, reason, remedy))
    return limits


def with_default_cap(policy: Policy, billing: Billing, shots_capped: bool) -> Policy:
    """Return a policy with the cap that ``max_qpu_seconds="auto"`` stands for on a device.

    A budget takes its place. So does the user's own ``max_shots``, where shots are what is charged.
    """
    if policy.budget_qpu_seconds or billing is Billing.FREE:
        return policy
    if billing is Billing.SECONDS:
        return replace(policy, default_seconds=DEFAULT_SECONDS)
    return policy if shots_capped else replace(policy, default_total_shots=DEFAULT_TOTAL_SHOTS)


def once_started(policy: Policy, expected_seconds: float) -> Policy:
    """Return a policy whose default cap is that of a run which has started with such a bill."""
    if policy.default_seconds is None:
        return policy
    overrun = max(_DEFAULT_OVERRUN * expected_seconds, _LEAST_DEFAULT_SECONDS)
    return replace(policy, default_seconds=min(overrun, policy.default_seconds))


def with_caps(policy: Policy, given: Mapping[str, Any]) -> Policy:
    """Return a policy with new caps, by the names of their options. Each replaces its default."""
    changes = dict(given)
    if given.keys() - {"max_shots"}:
        changes["default_seconds"] = None
    if given:
        changes["default_total_shots"] = None
    return replace(policy, **changes)


class TooCostly(EDPECError):
    """A run is refused for its cost. The Estimator adds its advice to the message."""


@dataclass(frozen=True)
class Room:
    """All the limits on a run, as they stand before a round.

    Attributes:
        allocation: The QPU seconds beyond which the account's jobs only wait longer.
    """

    limits: Sequence[Limit] = ()
    allocation: float = inf

    def left(self, measure: Measure) -> float:
        """Return the least that any limit leaves in a measure: 0 or more, and perhaps infinite."""
        own = (limit.left for limit in self.limits if limit.measure == measure)
        return max(min(own, default=inf), 0.0)

    def seconds_for(self, cost: Cost) -> float:
        """Return the QPU seconds that the limits leave for shots of the same mix as a cost's."""
        shares = (
            max(each.left, 0) / max(getattr(cost, each.measure), 1e-9) for each in self.limits
        )
        return float(min(shares, default=inf) * cost.seconds)

    def passed_by(self, cost: Cost) -> list[Limit]:
        """Return the limits that a cost is above."""
        return [each for each in self.limits if getattr(cost, each.measure) > max(each.left, 0)]

    def tightest(self, cost: Cost) -> Limit:
        """Return the limit of which a cost takes the largest share."""
        return max(self.limits, key=lambda limit: (limit.share(cost), -limit.left))

    def require(
        self, cost: Cost, subject: str, remedy: str, unless: Collection[Holder] = ()
    ) -> None:
        """Refuse a cost that is above a limit, unless one of the given holders has set that limit.

        The message is ``subject``, the cost beside each limit that it passes, and ``remedy``.

        Raises:
            TooCostly: If the cost is refused.
        """
        if passed := [limit for limit in self.passed_by(cost) if limit.holder not in unless]:
            excesses = "; and ".join(limit.describe_excess(cost) for limit in passed)
            raise TooCostly(f"{subject} {excesses}. {remedy}")

    def admit(
        self, expected: Cost, smallest: Cost, stops_at: Collection[Holder], hint: str
    ) -> None:
        """Refuse a new run that cannot keep to its limits, and warn if the service may stop it.

        Args:
            expected: The run's expected bill.
            smallest: The cost of the smallest round that gives an answer.
            stops_at: The holders at whose limits the run may stop short of its precision.
            hint: A further remedy for the message, or "".
        """
        needs = "The run is expected to need"
        self.require(expected, needs, f"Lower the cost, or raise the limit.{hint}", stops_at)
        self.require(smallest, "The smallest run needs", "That is too little for any answer.")
        for limit in self.passed_by(expected):
            if limit.holder is not Holder.CAP:
                excess = limit.describe_excess(expected)
                warn(f"{needs} {excess}. It stops there, and may miss its precision.")
        if expected.seconds > self.allocation:
            warn(
                f"{needs} {expected.seconds:.4g} s of QPU time, and the account's allocation has "
                f"{self.allocation:.4g} s left. Its jobs may wait long."
            )

    def time_limits(self, seconds: Mapping[int, float]) -> dict[int, int | None]:
        """Return the whole seconds after which the service is to stop each job, or ``None``.

        ``seconds`` has the time that each job should take, under any key. The jobs share what the
        user's own limits leave in proportion to that. So they cannot pass those limits together,
        and each has all the room that there is.
        """
        own = Room([limit for limit in self.limits if limit.holder is not Holder.ALLOWANCE])
        if not isfinite(left := own.left("seconds")):
            return dict.fromkeys(seconds)
        total = max(sum(seconds.values()), 1e-9)
        return {key: max(floor(left * each / total), ceil(each)) for key, each in seconds.items()}
