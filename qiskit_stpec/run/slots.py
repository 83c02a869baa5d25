"""Which job holds each slot of a run's manifest, and which slots have their shots."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress

from ..execution.experiment import DeviceJob, JobFailed, Status

FAILED = ("ERROR", "CANCELLED")
# A message has room for the reasons of this many jobs.
_JOBS_NAMED = 3


class Slots:
    """A slot is empty, or holds the latest job for it. ``count`` is how many the manifest has.

    Attributes:
        jobs: The job in each slot that has one.
        replaced: Jobs that were paid for or attempted, and hold no slot.
        finished: The slots whose shots are at hand.
        due: The slots for which a job is to be submitted.
        error: Why a submission last failed, or "".
    """

    def __init__(self) -> None:
        self.jobs: dict[int, DeviceJob] = {}
        self.replaced: list[DeviceJob] = []
        self.finished: set[int] = set()
        self.due: list[int] = []
        self.error = ""

    def fill(self, slot: int, job: DeviceJob) -> None:
        """Put a job in a slot, in place of any that it held."""
        if slot in self.jobs:
            self.replaced.append(self.jobs[slot])
        self.jobs[slot] = job

    @property
    def all_jobs(self) -> list[DeviceJob]:
        """Every job that the run has had, each once."""
        jobs = [*self.replaced, *(job for _, job in sorted(self.jobs.items()))]
        return list({job.job_id(): job for job in jobs}.values())

    @property
    def job_ids(self) -> list[str]:
        """The ids of those jobs."""
        return [job.job_id() for job in self.all_jobs]

    @property
    def finished_jobs(self) -> dict[int, DeviceJob]:
        """The jobs whose shots are at hand, by slot, in ascending order."""
        return {slot: self.jobs[slot] for slot in sorted(self.finished)}

    @property
    def unfinished_jobs(self) -> dict[int, DeviceJob]:
        """The jobs that are under way, have failed or are yet to be fetched, by slot."""
        return {slot: job for slot, job in self.jobs.items() if slot not in self.finished}

    @property
    def timed_out(self) -> list[int]:
        """The slots whose jobs were stopped at their time limits, in ascending order."""
        return [slot for slot, job in sorted(self.unfinished_jobs.items()) if job.timed_out()]

    def statuses(self, count: int) -> Iterator[Status | None]:
        """Yield each slot's status, or ``None`` if it is empty."""
        for slot in range(count):
            job = self.jobs.get(slot)
            yield "DONE" if slot in self.finished else None if job is None else job.status()

    def fetch(self, slots: Iterable[int]) -> None:
        """Download the shots of some jobs that are done. One that has none stays unfinished."""
        for slot in slots:
            with suppress(JobFailed):
                if slot not in self.finished:
                    self.jobs[slot].result()
                self.finished.add(slot)

    def withdraw_running(self) -> None:
        """Cancel the jobs that are running, and make their slots due again."""
        for slot in [slot for slot, job in self.jobs.items() if job.status() == "RUNNING"]:
            self.jobs.pop(slot).cancel()
            self.due.append(slot)

    def describe_missing(self, count: int) -> str:
        """Return which jobs gave no shots and why, or "" if all did."""
        missing = [slot for slot in range(count) if slot not in self.finished]
        reasons = [_reason(self.jobs.get(slot), self.error) for slot in missing[:_JOBS_NAMED]]
        counted = f"{len(missing)} of {count} jobs gave no shots"
        return f"{counted} ({'; '.join(dict.fromkeys(reasons))})" if missing else ""


def _reason(job: DeviceJob | None, submission_error: str) -> str:
    if job is None and submission_error:
        return f"not submitted: {submission_error}"
    if job is None:
        return "not submitted, or its id is unknown"
    if (status := job.status()) == "ERROR":
        return f"{job.job_id()} failed: {job.error_message()}"
    return f"{job.job_id()} is {status.lower()}"
