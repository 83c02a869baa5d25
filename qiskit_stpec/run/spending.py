"""What a run's jobs have been charged, and what that leaves it under each of its limits."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from math import inf, isnan, nan

from qiskit.exceptions import QiskitError

from ..errors import EDPECError
from ..execution.experiment import Device, DeviceJob, Status
from ..execution.runtime.calls import Unreachable
from ..execution.runtime.sessions import charged
from .limits import Limit, Limits, tightest, time_limits
from .slots import FAILED, Slots

TIMEOUT_REMEDY = (
    "Give it more time with resubmit(max_execution_time=…), or with resubmit(max_qpu_seconds=…) if "
    "the cap set its limit. result(partial=True) estimates from the rest."
)


class Spending:
    """The QPU seconds of the jobs in some slots. ``cap`` is the run's ``max_qpu_seconds``.

    Attributes:
        charged_before: The usage of a loaded run that belongs to none of its saved jobs, in seconds
            and in resource units.
        halted_by: The limit that has kept the run from a round, if one has.
    """

    def __init__(self, slots: Slots, limits: Limits) -> None:
        self._slots, self._limits = slots, limits
        self.charged_before = 0.0, 0.0
        self.halted_by: Limit | None = None
        # By job id: what it should take by IBM's formula, and when the service stops it.
        self._planned: dict[str, float] = {}
        self._time_limits: dict[str, float] = {}

    def expect(self, job: DeviceJob, seconds: float) -> None:
        """Record what a job should take, whoever submitted it."""
        self._planned[job.job_id()] = seconds

    def count_in(self, job: DeviceJob, time_limit: float) -> None:
        """Record that this process has just submitted an expected job, under a time limit."""
        self._limits.count_in(self._planned[job.job_id()])
        self._time_limits[job.job_id()] = time_limit

    def enter(self, device: Device, cap: float | None) -> None:
        """Go on with a device, under the limit of its own session if it has one."""
        spent = self._seconds(cap) if device.session_state() else 0.0
        self._limits, self.halted_by = Limits(device, spent, self._limits.idle), None

    def usage(self, resource_units: bool = False) -> float:
        """Return the seconds or the resource units charged, or NaN if the service does not say."""
        return self.charged_before[resource_units] + charged(self._slots.all_jobs, resource_units)

    def left(self, device: Device, cap: float | None) -> list[Limit]:
        """Return what each limit leaves."""
        return self._limits.left(device, cap, lambda: self._seconds(cap))

    def require_time_for(
        self, missing: Mapping[int, float], device: Device, cap: float | None
    ) -> None:
        """Refuse to pay for slots again if they would pass a limit, or be cut off once more.

        ``missing`` has the QPU seconds of each of those slots.
        """
        limits, needed = self.left(device, cap), sum(missing.values())
        if needed > (limit := tightest(limits)).seconds:
            self.halted_by = limit
            raise EDPECError(
                f"The jobs that are missing need {needed:.4g} s of QPU time, and {limit.name} "
                f"leaves {limit.seconds:.4g} s. {limit.remedy} result(partial=True) estimates from "
                "the rest."
            )
        shares = time_limits(limits, missing)
        for slot in self._slots.timed_out:
            job = self._slots.jobs[slot]
            # The limit that another process gave a job shows in its usage.
            old = self._time_limits.get(job.job_id()) or known(job.usage())
            if min(shares[slot] or inf, device.max_job_seconds) <= old:
                raise EDPECError(
                    f"Job {job.job_id()} ran too long for its limit of {old:g} s, and would be "
                    f"stopped and charged again. {TIMEOUT_REMEDY}"
                )

    def _seconds(self, cap: float | None) -> float:
        """Return what the jobs are charged. Under a cap, those under way count at their limits."""
        jobs = (self._job_seconds(job, cap is not None) for job in self._slots.all_jobs)
        return known(self.charged_before[0]) + sum(jobs)

    def _job_seconds(self, job: DeviceJob, at_its_limit: bool) -> float:
        planned, usage = self._planned.get(job.job_id(), 0.0), nan
        status: Status = "DONE"
        with suppress(Unreachable, QiskitError):
            status, usage = job.status(), job.usage()
        if status in FAILED:
            return planned if isnan(usage) else usage
        if status != "DONE" and at_its_limit:
            return self._time_limits.get(job.job_id(), planned)
        # The service states no usage until it has worked it out.
        return max(known(usage), planned)


def known(seconds: float) -> float:
    """Return some seconds, or 0 if they are NaN."""
    return 0.0 if isnan(seconds) else seconds
