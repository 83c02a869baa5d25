"""Keep count of the time that a session or a batch leaves to one of its runs."""

from __future__ import annotations

from ..execution.experiment import SessionState, Submitted
from .limits import SESSION_REMEDY, Holder, Limit


class SessionClock:
    """One run's account in one session or batch, from the moment that the run came there.

    Args:
        start: The session's state at that moment.
        spent: The QPU seconds of the run's jobs until then.

    Attributes:
        idle: The seconds between the run's jobs that this session has charged.
    """

    def __init__(self, start: SessionState, spent: float) -> None:
        self._start, self._spent_before, self.idle = start, spent, 0.0
        self._own, self._closed = Submitted(), False
        # The seconds that the session has been charged, since this run came, for anything but its
        # jobs.
        self._not_own = 0.0
        # The seconds of other runs' jobs that it had been charged for when this run came.
        self._others_before = min(start.submitted.inside, start.used)

    def count_in(self, seconds: float) -> None:
        """Record a job's planned seconds, so that the session's other runs leave time for it."""
        for submitted in self._own, self._start.submitted:
            if self._closed:
                submitted.after += seconds
            else:
                submitted.inside += seconds

    def limit(self, now: SessionState, spent: float) -> Limit:
        """Return the session's limit on a run whose jobs have taken ``spent`` seconds in all.

        This also brings ``idle`` up to date.
        """
        start, own, self._closed = self._start, spent - self._spent_before, now.closed_here
        inside = now.submitted.inside - self._own.inside
        after = now.submitted.after - self._own.after
        # A dedicated session is charged for the time between its jobs too.
        if now.kind == "session":
            not_own = now.used - start.used - own
            self._not_own = max(self._not_own, not_own)
            self.idle = max(self.idle, not_own - (inside - self._others_before))
        # Once its ``with`` block has ended, its runs go on in job mode, and still share its
        # max_time.
        left = start.max_seconds - max(start.used + self._not_own, inside) - after - own
        left = left if now.closed_here else min(left, now.seconds_left)
        name = f"the {now.kind}'s max_time of {now.max_seconds:g} s"
        reason = f"too little was left of {name}"
        if now.ending:
            left, name, reason = 0.0, f"the {now.kind}, which has ended,", now.ending
        return Limit(Holder.SESSION, "seconds", left, spent, name, reason, SESSION_REMEDY)
