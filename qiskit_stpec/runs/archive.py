"""Save a run's finished jobs, and load them as a run again."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._files import PathLike, replace_atomically
from ..errors import warn
from ..execution.experiment import DeviceJob, Status
from ..execution.runtime.calls import Unreachable
from ..formats.archive import (
    Contents,
    JobEntry,
    JobResult,
    read_contents,
    read_job,
    reading,
    write_archive,
)
from .run import Run


def save(path: PathLike, run: Run) -> None:
    """Write a run's finished jobs to a file, which is replaced only once the new one is whole."""
    jobs = run.finished_jobs
    try:
        seconds, total = {slot: job.usage() for slot, job in jobs.items()}, run.usage()
    except Unreachable as error:
        # The bits may be the only copy, and matter more than the bill.
        warn(f"The run is saved with a usage of 0. {error}")
        seconds, total = dict.fromkeys(jobs, 0.0), 0.0
    entries = [JobEntry(slot, job.job_id(), seconds[slot]) for slot, job in jobs.items()]
    with replace_atomically(path) as file:
        results = (job.result() for job in jobs.values())
        write_archive(file, Contents(run.manifest, entries, total), results)


def load(path: PathLike) -> Run:
    """Return the run in a file. Its jobs' bits stay in the file until they are needed."""
    contents, where = read_contents(path), Path(path).resolve()
    jobs: dict[int, DeviceJob] = {
        entry.slot: _SavedJob(where, contents.manifest.run_id, entry) for entry in contents.jobs
    }
    run = Run(contents.manifest, jobs=jobs)
    run.charged_before = max(contents.seconds - run.usage(), 0.0)
    return run


@dataclass(frozen=True, eq=False)
class _SavedJob:
    """A finished job in a file, with the methods of :class:`DeviceJob`."""

    path: Path
    run_id: str
    entry: JobEntry

    def job_id(self) -> str:
        return self.entry.job_id

    def status(self) -> Status:
        return "DONE"

    def cancel(self) -> None:
        """A saved job has ended."""

    def usage(self) -> float:
        return self.entry.seconds

    def metrics(self) -> dict[str, Any]:
        return {"usage": {"qpu_charge_time_seconds": self.entry.seconds}}

    def error_message(self) -> None:
        """Only jobs that succeeded are saved."""

    def progress(self) -> float:
        return 1.0

    def result(self) -> JobResult:
        with reading(self.path):
            return read_job(self.path, self.run_id, self.entry.slot)
