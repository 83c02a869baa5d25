"""Write a run's finished jobs to a file or to bytes, and read them as a run again."""

from __future__ import annotations

import io
from dataclasses import dataclass
from math import nan
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._files import PathLike, replace_atomically
from ..errors import warn
from ..execution.experiment import DeviceJob, Status
from ..execution.runtime.calls import Unreachable
from ..execution.waiting import FINAL_STATES
from ..storage.archive import (
    Contents,
    JobEntry,
    JobResult,
    read_contents,
    read_job,
    reading,
    stated,
    write_archive,
)
from .run import Run


def has_ended(run: Run) -> bool:
    """Return whether no job is under way and no round may follow. Nothing is submitted.

    The shots of the jobs that are done are fetched, so that an ended run is ready to be written.
    """
    statuses = set(run.statuses())
    # An empty slot is still to be filled, unless something has stopped the run.
    if run.cancelled or run.submission_error or run.device is None:
        statuses.discard(None)
    if not statuses.issubset(FINAL_STATES):
        return False
    run.fetch_finished()
    return not (run.complete and run.open)


def save(path: PathLike, run: Run) -> None:
    """Write a run's finished jobs to a file, which is replaced only once the new one is whole."""
    contents = _contents_of(run)
    with replace_atomically(path) as file:
        _write(file, contents, run)


def to_bytes(run: Run) -> bytes:
    """Return the content of the file that :func:`save` would write."""
    _write(file := io.BytesIO(), _contents_of(run), run)
    return file.getvalue()


def load(path: PathLike) -> Run:
    """Return the run in a file. Its jobs' bits stay in the file until they are needed."""
    return _run_of(read_contents(path), Path(path).resolve())


def from_bytes(data: bytes) -> Run:
    """Return the run that :func:`to_bytes` wrote. Its bits stay packed until they are needed."""
    return _run_of(read_contents(io.BytesIO(data)), data)


def _contents_of(run: Run) -> Contents:
    """Return a run's manifest and its finished jobs, with what they were charged."""
    jobs = run.slots.finished_jobs
    try:
        usages = {slot: (job.usage(), job.usage(True)) for slot, job in jobs.items()}
        total = run.spending.usage(), run.spending.usage(True)
    except Unreachable as error:
        # The bits may be the only copy, and matter more than the bill.
        warn(f"The run is saved without its usage. {error}")
        usages, total = dict.fromkeys(jobs, (nan, nan)), (nan, nan)
    entries = [JobEntry(slot, job.job_id(), *usages[slot]) for slot, job in jobs.items()]
    return Contents(run.manifest, entries, *total)


def _write(file: IO[bytes], contents: Contents, run: Run) -> None:
    write_archive(file, contents, (run.slots.jobs[entry.slot].result() for entry in contents.jobs))


def _run_of(contents: Contents, archive: Path | bytes) -> Run:
    """Return a run without a device, whose jobs read their bits from ``archive``."""
    jobs: dict[int, DeviceJob] = {
        entry.slot: _ArchivedJob(archive, contents.manifest.run_id, entry)
        for entry in contents.jobs
    }
    run = Run(contents.manifest, jobs=jobs)
    saved = run.spending.usage(), run.spending.usage(True)
    beside = np.subtract((contents.seconds, contents.resource_units), saved)
    run.spending.charged_before = tuple(np.maximum(beside, 0).tolist())
    return run


@dataclass(frozen=True, eq=False, repr=False)
class _ArchivedJob:
    """A finished job in a file, or in a file's content, with the methods of :class:`DeviceJob`."""

    archive: Path | bytes
    run_id: str
    entry: JobEntry

    def job_id(self) -> str:
        return self.entry.job_id

    def status(self) -> Status:
        return "DONE"

    def cancel(self) -> None:
        """A saved job has ended."""

    def usage(self, resource_units: bool = False) -> float:
        return self.entry.resource_units if resource_units else self.entry.seconds

    def timed_out(self) -> bool:
        return False

    def metrics(self) -> dict[str, Any]:
        return {"usage": {"qpu_charge_time_seconds": stated(self.entry.seconds)}}

    def error_message(self) -> None:
        """Only jobs that succeeded are saved."""

    def progress(self) -> float:
        return 1.0

    def result(self) -> JobResult:
        if isinstance(self.archive, bytes):
            return read_job(io.BytesIO(self.archive), self.run_id, self.entry.slot)
        with reading(self.archive):
            return read_job(self.archive, self.run_id, self.entry.slot)
