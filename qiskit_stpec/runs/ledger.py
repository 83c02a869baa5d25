"""What each job of a run should cost, and what it has cost as far as that is known."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from math import isnan, nan

from qiskit.exceptions import QiskitError

from ..execution.experiment import DeviceJob, Status
from ..execution.runtime.calls import Unreachable


class Ledger:
    """QPU seconds by job id."""

    def __init__(self) -> None:
        self._planned: dict[str, float] = {}
        self._time_limits: dict[str, float] = {}

    def plan(self, job: DeviceJob, seconds: float) -> None:
        """Record what a job should take, by IBM's formula."""
        self._planned[job.job_id()] = seconds

    def limit(self, job: DeviceJob, seconds: float) -> None:
        """Record after how long the service stops a job."""
        self._time_limits[job.job_id()] = seconds

    def time_limit(self, job: DeviceJob) -> float:
        """Return the limit of a job that ran too long. Another process's shows in its usage."""
        return self._time_limits.get(job.job_id()) or known(job.usage())

    def seconds(self, jobs: Iterable[DeviceJob], at_their_limits: bool) -> float:
        """Return what some jobs are charged. Those under way may count ``at_their_limits``."""
        return sum(self._job_seconds(job, at_their_limits) for job in jobs)

    def _job_seconds(self, job: DeviceJob, at_its_limit: bool) -> float:
        planned, usage = self._planned.get(job.job_id(), 0.0), nan
        status: Status = "DONE"
        with suppress(Unreachable, QiskitError):
            status, usage = job.status(), job.usage()
        if status in ("ERROR", "CANCELLED"):
            return planned if isnan(usage) else usage
        if status != "DONE" and at_its_limit:
            return self._time_limits.get(job.job_id(), planned)
        # The service states no usage until it has worked it out.
        return max(known(usage), planned)


def known(seconds: float) -> float:
    """Return some seconds, or 0 if they are NaN."""
    return 0.0 if isnan(seconds) else seconds
