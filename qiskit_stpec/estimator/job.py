"""The Estimator's job."""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future, wait
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult, PubResult

from .._files import PathLike
from ..analysis.merging import merge_results
from ..analysis.result import announce
from ..errors import EDPECError, warn
from ..execution.devices import as_device
from ..execution.experiment import Device, DeviceJob, Status
from ..execution.runtime.device import fetch_jobs
from ..execution.waiting import FINAL_STATES
from ..logical.strategy import Order, coerce_order
from ..runs import archive
from ..runs.manifest import check_mergeable
from ..runs.reanalysis import reanalyse
from ..runs.run import Run


class EDPECJobError(EDPECError):
    """A run that is incomplete. Nothing is lost: ``job`` holds what was submitted."""

    def __init__(self, message: str, job: EDPECJob | None = None) -> None:
        super().__init__(message)
        self.job = job


class EDPECJob(BasePrimitiveJob[PrimitiveResult[PubResult], Status]):
    """A run of :class:`EDPECEstimator`, as one or more Runtime jobs.

    It comes from ``EDPECEstimator.run``, from :meth:`recover` or from :meth:`load`.
    """

    def __init__(self, device: Device | None = None, run: Run | None = None) -> None:
        super().__init__(job_id=run.manifest.run_id if run else str(uuid.uuid4()))
        self._device, self._run = device, run
        self._learning_jobs: list[DeviceJob] = []
        self._prepare: Callable[[EDPECJob], Run] | None = None
        self._queue: Executor | None = None
        self._preparation: Future[None] | None = None
        self._stop = threading.Event()
        self._result: PrimitiveResult[PubResult] | None = None

    def _start(self, prepare: Callable[[EDPECJob], Run], queue: Executor | None) -> None:
        """Prepare and submit at once, or in ``queue`` if that has to wait for the device."""
        self._prepare, self._queue = prepare, queue
        if queue is None:
            self._submit()
        else:
            self._preparation = queue.submit(self._submit)

    def _submit(self) -> None:
        if self._run is None and self._prepare is not None and not self._stop.is_set():
            self._run = self._prepare(self)
        if self._run is None or self._device is None:
            return
        try:
            self._run.submit_missing(self._device, self._stop.is_set)
        except BaseException as error:
            message = (
                f"Submission stopped ({type(error).__name__}: {error}). Submitted so far: "
                f"{self.job_ids}. This error's job attribute can resubmit() the rest, to another "
                "mode if the session has closed, or give result(partial=True)."
            )
            if isinstance(error, Exception):
                raise EDPECJobError(message, self) from error
            error.add_note(f"Jobs submitted so far: {self.job_ids}")
            raise
        if self._stop.is_set():
            self.cancel()

    def _device_jobs(self) -> list[DeviceJob]:
        run = self._run
        return [*self._learning_jobs, *([*run.replaced, *list(run.jobs.values())] if run else [])]

    @property
    def job_ids(self) -> list[str]:
        """The ids of the Runtime jobs submitted so far, learning included."""
        return [job.job_id() for job in self._device_jobs()]

    def usage(self) -> float:
        """Return the QPU seconds that the service has charged."""
        return sum(job.usage() for job in self._device_jobs())

    def wait_for_submission(self, timeout: float | None = None) -> None:
        """Wait until all jobs are submitted, which can only happen once the noise is learned.

        After this a session may close, and :attr:`job_ids` is complete.
        """
        if self._preparation is not None:
            if wait([self._preparation], timeout).not_done:
                raise TimeoutError("The noise is still being learned. Wait again later.")
            if not self._stop.is_set():
                self._preparation.result()

    def status(self) -> Status:
        """Return the state of the run as a whole, in Runtime's words."""
        if self._preparation is not None and not self._preparation.done():
            learning = {job.status() for job in self._learning_jobs}
            return next((s for s in ("RUNNING", "QUEUED") if s in learning), "INITIALIZING")
        found = set(self._run.statuses()) if self._run else {None}
        for status in "RUNNING", "QUEUED", "INITIALIZING":
            if status in found:
                return status
        if found <= {"DONE"}:
            return "DONE"
        cancelled = self._stop.is_set() or found <= {"DONE", "CANCELLED"}
        return "CANCELLED" if cancelled else "ERROR"

    def done(self) -> bool:
        """Say whether every job has succeeded."""
        return self.status() == "DONE"

    def running(self) -> bool:
        """Say whether a job is running."""
        return self.status() == "RUNNING"

    def cancelled(self) -> bool:
        """Say whether the run was cancelled before it was complete."""
        return self.status() == "CANCELLED"

    def in_final_state(self) -> bool:
        """Say whether nothing is under way."""
        return self.status() in FINAL_STATES

    def cancel(self) -> None:
        """Cancel the jobs that have not ended, and submit no more. Finished ones are kept."""
        self._stop.set()
        for job in self._device_jobs():
            job.cancel()

    def _collect(self, partial: bool, timeout: float | None = None) -> Run:
        start = time.monotonic()
        try:
            self.wait_for_submission(timeout)
        except EDPECJobError:
            if not partial:
                raise
        if (run := self._run) is None:
            raise EDPECJobError(
                "The run ended before its jobs were submitted. Use resubmit().", self
            )
        run.collect(None if timeout is None else max(timeout - time.monotonic() + start, 0))
        if missing := run.describe_missing():
            if not partial:
                raise EDPECJobError(
                    f"{missing}. Use resubmit() to run only those, or result(partial=True) for an "
                    "estimate from the rest.",
                    self,
                )
            warn(f"{missing}. What remains is unbiased, with wider error bars.")
        return run

    def result(
        self, timeout: float | None = None, *, partial: bool = False
    ) -> PrimitiveResult[PubResult]:
        """Wait for the jobs, and return a result for each PUB.

        Args:
            timeout: Seconds to wait before raising ``TimeoutError``. The jobs go on.
            partial: If some jobs failed or were cancelled, estimate from the others.
        """
        if self._result is not None:
            return self._result
        run = self._collect(partial, timeout)
        results = list(map(announce, run.results()))
        result = PrimitiveResult(results, {"version": 2, "job_ids": self.job_ids})
        if len(run.tallies) == len(run.manifest.jobs):
            self._result = result
        return result

    def resubmit(self, mode: Any = None) -> None:
        """Submit only the jobs that failed, were cancelled or were never submitted.

        Args:
            mode: Where to run them, on the same device. A recovered or loaded run needs it.
        """
        if self._preparation is not None:
            wait([self._preparation])
        if mode is not None:
            self._device = as_device(mode)
        if self._device is None:
            raise EDPECError("A recovered or loaded run has no mode. Pass one to resubmit.")
        if self._run is not None:
            self._run.validate(self._device)
        self._stop.clear()
        self._preparation = None
        if self._run is None and self._queue is not None:
            self._preparation = self._queue.submit(self._submit)
        else:
            self._submit()

    @classmethod
    def recover(cls, job_ids: Iterable[str], service: Any = None) -> EDPECJob:
        """Rebuild a run from the ids of its Runtime jobs, in any process.

        Args:
            job_ids: Its :attr:`job_ids`, or some of them, in any order.
            service: The ``QiskitRuntimeService``. The default is the saved account's.
        """
        return cls(run=Run.gather(fetch_jobs(job_ids, service)))

    def save(self, path: PathLike) -> None:
        """Wait for the jobs, and write the run with the raw bits of all that succeeded."""
        run = self._collect(partial=True)
        archive.save(path, run.manifest, run.finished())

    @classmethod
    def load(cls, path: PathLike) -> EDPECJob:
        """Read a saved run. No code from the file is run."""
        with archive.reading(path):
            run = Run(*archive.load(path))
            run.collect()
            run.results()
        return cls(run=run)

    def reanalyse(
        self,
        observables: Any = None,
        *,
        pub: int = 0,
        post_select: bool | None = None,
        order: Order | None = None,
    ) -> PubResult:
        """Analyse one PUB's shots again. A request that they do not cover is refused.

        Args:
            observables: Other observables, in a basis that was measured.
            pub: The index of the PUB.
            post_select: Turns post-selection on or off.
            order: 0, 1 or the run's own order.
        """
        run = self._collect(partial=True)
        if pub not in range(len(run.manifest.pubs)):
            raise EDPECError(f"pub is {pub!r}, and the run has {len(run.manifest.pubs)} PUB(s).")
        old = run.manifest.pubs[pub]
        result = reanalyse(
            run.manifest,
            (job.result() for job in run.finished()),
            pub,
            observables,
            old.post_select if post_select is None else post_select,
            old.order if order is None else coerce_order(order),
        )
        return announce(result)

    @staticmethod
    def merge(jobs: Sequence[EDPECJob], *, partial: bool = False) -> PrimitiveResult[PubResult]:
        """Combine independent runs of the same PUBs into one more precise result."""
        results = [job.result(partial=partial) for job in jobs]
        check_mergeable([job._run.manifest for job in jobs if job._run])
        merged = [announce(merge_results(pubs)) for pubs in zip(*results, strict=True)]
        return PrimitiveResult(
            merged, {"version": 2, "job_ids": [i for j in jobs for i in j.job_ids]}
        )
