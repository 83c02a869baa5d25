"""Write a run's finished jobs to a file or to bytes, and read them as a run again."""

from __future__ import annotations

import io
from contextlib import suppress
from dataclasses import dataclass
from math import nan
from typing import IO, Any

import numpy as np

from .._files import PathLike, replace_atomically
from ..budget.rule import Stop
from ..errors import warn
from ..execution.experiment import DeviceJob, Status
from ..execution.runtime.calls import Unreachable
from ..execution.waiting import FINAL_STATES
from ..storage.archive import (
    Archive,
    Contents,
    JobEntry,
    JobResult,
    stated,
    write_archive,
)
from .dry_run import DryRun
from .run import Run


def has_ended(run: Run) -> bool:
    """Return whether no job is under way and no round may follow. Nothing is submitted.

    The shots of the jobs that are done are fetched, so that an ended run is ready to be written.
    """
    due = run.slots.due and run.stop is not Stop.CANCELLED
    if due or not set(run.statuses()).issubset([None, *FINAL_STATES]):
        return False
    run.fetch_finished()
    return bool(run.stop) or not run.complete


def save(path: PathLike, run: Run) -> None:
    """Write a run's finished jobs to a file, which is replaced only once the new one is whole."""
    contents = _contents_of(run)
    with replace_atomically(path) as file:
        _write(file, contents, run)


def to_bytes(run: Run) -> bytes:
    """Return the content of the file that :func:`save` would write."""
    _write(file := io.BytesIO(), _contents_of(run), run)
    return file.getvalue()


def load(file: IO[bytes], dry: bool = False) -> Run:
    """Return the run in an open file, without a device. Its bits stay packed until they are needed.

    Every job's shots are read once here, so that a damaged file shows at once.
    """
    archive = Archive(file)
    contents = archive.contents()
    jobs: dict[int, DeviceJob] = {e.slot: _ArchivedJob(archive, e) for e in contents.jobs}
    run = (DryRun if dry else Run)(contents.manifest, jobs=jobs)
    saved = run.budget.usage(), run.budget.usage(True)
    beside = np.subtract((contents.seconds, contents.resource_units), saved)
    run.budget.charged_before = tuple(np.maximum(beside, 0).tolist())
    run.fetch_finished()
    if contents.results is not None:
        run.keep_results(contents.results)
    return run


def _contents_of(run: Run) -> Contents:
    """Return a run's manifest and its finished jobs, with what they were charged."""
    jobs = run.slots.finished_jobs
    try:
        usages = {slot: (job.usage(), job.usage(True)) for slot, job in jobs.items()}
        total = run.budget.usage(), run.budget.usage(True)
    except Unreachable as error:
        # These may be the only copy of the shots, so they are saved even without the bill.
        warn(f"The run is saved without its usage. {error}")
        usages, total = dict.fromkeys(jobs, (nan, nan)), (nan, nan)
    entries = [JobEntry(slot, job.job_id(), *usages[slot]) for slot, job in jobs.items()]
    results = None
    # Shots that cannot be analysed, for whatever reason, still have to be saved.
    with suppress(Exception):
        results = run.results()
    return Contents(run.manifest, entries, *total, results)


def _write(file: IO[bytes], contents: Contents, run: Run) -> None:
    write_archive(file, contents, (run.slots.jobs[entry.slot].result() for entry in contents.jobs))


@dataclass(frozen=True, eq=False, repr=False)
class _ArchivedJob:
    """A finished job in a saved run, with the methods of :class:`DeviceJob`."""

    archive: Archive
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
        return self.archive.job(self.entry.slot)
