"""What a run may still spend: under its cap, in its session, and of the account's allowance."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from enum import Enum, auto
from math import ceil, floor, inf, isfinite
from typing import NamedTuple

from ..errors import EDPECError
from ..execution.experiment import Device, SessionState, Submitted

SESSION_REMEDY = (
    "resubmit(mode) goes on in another session, and resubmit() in job mode, where only the run's "
    "caps limit it."
)


class Holder(Enum):
    """Who holds a limit. A *session* may be a batch too."""

    CAP = auto()
    SESSION = auto()
    ALLOWANCE = auto()


class Limit(NamedTuple):
    """The QPU seconds that are left under one limit.

    Attributes:
        reason: Why nothing more can be spent, once they are gone. It follows "as".
        name: What a message calls those seconds.
    """

    holder: Holder
    seconds: float
    name: str
    reason: str

    @property
    def remedy(self) -> str:
        """How a run that this limit has stopped goes on."""
        return {
            Holder.CAP: "resubmit(max_qpu_seconds=…) goes on under a higher cap.",
            Holder.SESSION: SESSION_REMEDY,
            Holder.ALLOWANCE: "resubmit() goes on once there is more.",
        }[self.holder]


NO_LIMIT = Limit(Holder.CAP, inf, "", "")


class Limits:
    """The limits of one run in one mode, which count from the moment that it came there.

    Args:
        spent: The QPU seconds of the run's jobs so far.
        idle: The seconds that it has been charged between its jobs, in earlier sessions.
    """

    def __init__(self, device: Device | None, spent: float = 0.0, idle: float = 0.0) -> None:
        self._start = start = device and device.session_state()
        self._spent_before, self._idle_before, self.idle = spent, idle, idle
        self._own, self._closed = Submitted(), False
        # The session's time that was not this run's, and other runs' jobs that it had been charged.
        self._not_own = 0.0
        self._others_before = min(start.submitted.inside, start.used) if start else 0.0

    def count_in(self, seconds: float) -> None:
        """Record a job's planned seconds, which the session's other runs must allow for."""
        for submitted in (self._own, self._start.submitted) if self._start else ():
            if self._closed:
                submitted.after += seconds
            else:
                submitted.inside += seconds

    def at_start(self, device: Device) -> Limit:
        """Return the service's tightest limit on a new run, or refuse a session that has ended."""
        limit = tightest(self.left(device, None, lambda: 0.0))
        if (state := device.session_state()) and (state.ending or state.closed_here):
            raise EDPECError(
                f"The run cannot start, as {state.ending or f'its {state.kind} is closed'}. Set "
                "estimator.mode to a new one, or to the backend. What it has learned is kept."
            )
        return limit

    def left(self, device: Device, cap: float | None, count: Callable[[], float]) -> list[Limit]:
        """Return each limit that holds. ``count`` gives the seconds of all the run's jobs."""
        start, now = self._start, device.session_state()
        spent = count() if cap or (start and isfinite(start.max_seconds)) else 0.0
        limits = []
        if start and now:
            left = self._session_left(start, now, spent - self._spent_before)
            name = f"the {now.kind}'s max_time of {now.max_seconds:g} s"
            reason = now.ending or f"too little was left of {name}"
            name = f"the {now.kind}, which has ended," if now.ending else name
            limits.append(Limit(Holder.SESSION, left, name, reason))
        if cap:
            name = f"max_qpu_seconds={cap:g}"
            limits.append(
                Limit(Holder.CAP, cap - spent - self.idle, name, f"it had reached {name}")
            )
        if (allowance := device.allowance()) and allowance.firm:
            name = "the account's allowance"
            limits.append(Limit(Holder.ALLOWANCE, allowance.seconds, name, f"{name} was spent"))
        return limits

    def _session_left(self, start: SessionState, now: SessionState, own: float) -> float:
        """Return what a session leaves after the run's ``own`` seconds, and update ``idle``."""
        self._closed = now.closed_here
        inside = now.submitted.inside - self._own.inside
        after = now.submitted.after - self._own.after
        # A dedicated session is charged for the time between its jobs too.
        if now.kind == "session":
            self._not_own = max(self._not_own, now.used - start.used - own)
            between = now.used - start.used - own - (inside - self._others_before)
            self.idle = max(self.idle, self._idle_before + between)
        # After its block has ended, its runs go on in job mode, and share what is left of its time.
        left = start.max_seconds - max(start.used + self._not_own, inside) - after - own
        return 0 if now.ending else left if now.closed_here else min(left, now.seconds_left)


def tightest(limits: list[Limit]) -> Limit:
    """Return the limit with the least left, and never less than nothing."""
    limit = min(limits, key=lambda limit: limit.seconds, default=NO_LIMIT)
    return limit._replace(seconds=max(limit.seconds, 0.0))


def time_limits(limits: list[Limit], seconds: Mapping[int, float]) -> dict[int, int | None]:
    """Return the whole seconds after which the service is to stop each of some jobs, by slot.

    They share what the user's own limits leave, in proportion to the ``seconds`` that they should
    take. So they cannot pass those limits together, and each has all the room that there is.
    """
    left = tightest([limit for limit in limits if limit.holder is not Holder.ALLOWANCE]).seconds
    if not isfinite(left):
        return dict.fromkeys(seconds)
    total = max(sum(seconds.values()), 1e-9)
    return {slot: max(floor(left * own / total), ceil(own)) for slot, own in seconds.items()}
