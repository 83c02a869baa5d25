"""What a run's jobs have been charged, and what that leaves it under each of its limits."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from math import inf, isfinite, isnan, nan

from qiskit.exceptions import QiskitError

from ..execution.experiment import Device, DeviceJob, Status
from ..execution.runtime.calls import Unreachable
from ..execution.runtime.sessions import charged
from ..strategy.policy import Policy
from . import tuning
from .limits import Cost, Holder, Limit, Room, caps
from .sessions import SessionClock


@dataclass
class _Charge:
    """A job, with its QPU seconds by IBM's formula.

    Attributes:
        time_limit: The seconds after which the service stops it, if this process submitted it.
    """

    job: DeviceJob
    planned: float
    time_limit: float | None = None

    def seconds(self, at_its_limit: bool) -> float:
        """Return its QPU seconds. A job under way counts as planned, or else at its limit."""
        status: Status = "DONE"
        usage = nan
        with suppress(Unreachable, QiskitError):
            status, usage = self.job.status(), self.job.usage()
        if status in ("ERROR", "CANCELLED"):
            return self.planned if isnan(usage) else usage
        if status != "DONE" and at_its_limit:
            return self.time_limit or self.planned
        # The service states no usage until it has worked it out.
        return max(known(usage), self.planned)


class Budget:
    """One run's spending, and every limit on it: its options, its session and the allowance.

    Attributes:
        charged_before: Usage that counts as the run's and belongs to none of its jobs, such as a
            loaded run's failed jobs. It is in seconds and in resource units.
        most_rounds: The number of rounds after which the run goes on only if it is asked to.
    """

    def __init__(self) -> None:
        self._charges: dict[str, _Charge] = {}
        self._clock: SessionClock | None = None
        # The seconds between its jobs that the run's earlier sessions have charged.
        self._idle_before = 0.0
        self.charged_before = 0.0, 0.0
        self.most_rounds = tuning.MOST_ROUNDS

    def enter(self, device: Device, policy: Policy) -> None:
        """Leave any earlier session, and count the time of this device's session or batch."""
        self._idle_before += self._clock.idle if self._clock else 0.0
        state = device.session_state()
        self._clock = SessionClock(state, self.seconds(policy)) if state else None

    def record(self, job: DeviceJob, planned: float = 0.0) -> None:
        """Count a job that should take ``planned`` seconds, whoever submitted it."""
        self._charges.setdefault(job.job_id(), _Charge(job, known(planned)))

    def record_submission(self, job: DeviceJob, planned: float, time_limit: float) -> None:
        """Count a job that this process has just submitted, under a time limit in seconds."""
        self._charges[job.job_id()] = _Charge(job, known(planned), time_limit)
        if self._clock:
            self._clock.count_in(known(planned))

    def time_limit_of(self, job: DeviceJob) -> float:
        """Return the seconds at which a job was stopped. Another process's limit shows as usage."""
        return self._charges[job.job_id()].time_limit or known(job.usage())

    def usage(self, resource_units: bool = False) -> float:
        """Return the seconds or the resource units charged, or NaN if the service does not say."""
        jobs = [charge.job for charge in self._charges.values()]
        return self.charged_before[resource_units] + charged(jobs, resource_units)

    def room(self, policy: Policy, device: Device | None, shots: Cost, waits: float = 1) -> Room:
        """Return the limits as they stand for a run that has laid out so many ``shots``.

        Its seconds are those that its jobs were charged. Without a device, only the caps hold.
        A session's time between those jobs counts ``waits`` times.
        """
        state, allowance = (device.session_state(), device.allowance()) if device else (None, None)
        timed = policy.timed or (state and isfinite(state.max_seconds))
        # Each job's usage is a call to the service, so it is asked for only if a limit needs it.
        spent = self.seconds(policy) if timed else known(shots.seconds)
        limits = [self._clock.limit(state, spent)] if state and self._clock else []
        if allowance and allowance.firm:
            name, remedy = "the account's allowance", "resubmit() goes on once there is more."
            texts = name, f"{name} was spent", remedy
            limits.append(Limit(Holder.ALLOWANCE, "seconds", allowance.seconds, spent, *texts))
        idle = self._idle_before + (self._clock.idle if self._clock else 0.0)
        limits = [*caps(policy, shots._replace(seconds=spent + waits * idle)), *limits]
        return Room(limits, allowance.seconds if allowance and not allowance.firm else inf)

    def seconds(self, policy: Policy) -> float:
        """Return the jobs' QPU seconds. Under a cap, those under way count at their limits."""
        charges = (charge.seconds(policy.timed) for charge in list(self._charges.values()))
        return known(self.charged_before[0]) + sum(charges)


def known(seconds: float) -> float:
    """Return some seconds, or 0 if they are NaN."""
    return 0.0 if isnan(seconds) else seconds
