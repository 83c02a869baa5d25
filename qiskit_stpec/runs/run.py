"""The jobs of one run, from its first round to its last."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import EDPECError
from ..execution.experiment import Device, DeviceJob, JobFailed, Status
from ..execution.runtime.device import RuntimeJob
from ..execution.waiting import Progress, as_finished
from .manifest import Manifest
from .reduction import Reduction
from .rounds import may_continue, next_round
from .submission import submit

FAILED = ("ERROR", "CANCELLED")


class SubmissionStopped(EDPECError):
    """Not all of a round's jobs could be submitted."""


class Run:
    """A slot for each job of a manifest. A slot is empty, or holds the latest job for it.

    Nothing happens in the background. A later round is submitted by whoever asks about the run.

    Attributes:
        device: Where further jobs go. A recovered or loaded run has none.
        sealed: Whether the run takes no more rounds.
        stopped_by: Why a submission last failed.
        replaced: Jobs that were paid for or attempted, and hold no slot.
    """

    def __init__(
        self,
        manifest: Manifest,
        device: Device | None = None,
        jobs: Mapping[int, DeviceJob] | None = None,
    ) -> None:
        self.manifest, self.device = manifest, device
        self.jobs = dict(jobs or {})
        self.replaced: list[DeviceJob] = []
        self.sealed = self.cancelled = False
        self.stopped_by = ""
        self._finished: set[int] = set()
        self._reduction = Reduction(manifest, {})
        self._lock = threading.RLock()

    @classmethod
    def gather(cls, found: Iterable[RuntimeJob]) -> Run:
        """Put Runtime jobs back in their slots, under the longest manifest that they carry."""
        listed = [(job, job.status()) for job in found]
        carried, others = [], []
        # A private result can be read only once, so whatever may be refused comes first.
        for job, status in sorted(listed, key=lambda pair: pair[1] == "DONE"):
            payload = _payload(job, status)
            if "run" in payload:
                carried.append((job, payload["slot"], bytes(payload["run"])))
            elif not payload:
                others.append(job)
        manifests = {raw: Manifest.from_bytes(raw) for raw in {raw for *_, raw in carried}}
        if not manifests:
            raise EDPECError(
                "None of the ids is a job of an Estimator run that can be read. If they are "
                "learning jobs, pass them to learn_noise as job_ids, and run again with that noise."
            )
        order = {job: place for place, (job, _) in enumerate(listed)}
        carried.sort(key=lambda entry: order[entry[0]])
        run = cls(max((manifests[raw] for *_, raw in carried), key=lambda m: len(m.rounds)))
        run.replaced += others
        for job, slot, raw in carried:
            own = manifests[raw]
            if own.run_id != run.manifest.run_id:
                raise EDPECError(
                    f"Job {job.job_id()} belongs to another run than the other jobs. Recover each "
                    "run by itself, and then merge them."
                )
            number, held = own.round_of[slot], run.jobs.get(slot)
            stray = own.rounds[number].name != run.manifest.rounds[number].name
            if stray or (held and (held.status() == "DONE" or job.status() in FAILED)):
                run.replaced.append(job)
            else:
                run._fill(slot, job)
        return run

    def _fill(self, slot: int, job: DeviceJob) -> None:
        self.replaced += [self.jobs[slot]] if slot in self.jobs else []
        self.jobs[slot] = job

    @property
    def all_jobs(self) -> list[DeviceJob]:
        """Every job that the run has had."""
        return [*self.replaced, *(job for _, job in sorted(self.jobs.items()))]

    @property
    def complete(self) -> bool:
        """Whether every slot's shots are at hand."""
        return len(self._finished) == len(self.manifest.jobs)

    @property
    def open(self) -> bool:
        """Whether a further round may follow."""
        return self.device is not None and not self.sealed and may_continue(self.manifest)

    def statuses(self) -> Iterator[Status | None]:
        """Yield each slot's status, or ``None`` if it is empty."""
        for slot in range(len(self.manifest.jobs)):
            job = self.jobs.get(slot)
            yield "DONE" if slot in self._finished else None if job is None else job.status()

    def poll(self) -> set[Status | None]:
        """Return the slots' statuses, after submitting the next round if it is due."""
        found = set(self.statuses())
        if found <= {"DONE"} and self.open:
            self.download(Progress("Running"))
            # The empty slots then show as an error, and ``result`` gives the remedy.
            with suppress(SubmissionStopped):
                self.advance()
            found = set(self.statuses())
        return found

    def move_to(self, device: Device) -> None:
        """Send further jobs through another mode, under the options that the run began with."""
        manifest = self.manifest
        if manifest.device not in (None, device.name):
            raise EDPECError(
                f"The run began on {manifest.device or 'the simulator'}, and this mode is for "
                f"{device.name or 'the simulator'}. Its noise model and its calibration hold for "
                "the first alone. Pass a mode for that device, or start a new run."
            )
        device = device.with_settings(manifest.device_settings)
        for design in manifest.designs:
            if design.settings:
                device.validate(design.task.circuit, manifest.policy.leakage_filter)
        self.device = device

    def submit_missing(self, dry_run: bool = False) -> None:
        """Submit a job for each slot that is empty, failed or cancelled."""
        with self._lock:
            try:
                for slot, status in enumerate(list(self.statuses())):
                    if (status is None or status in FAILED) and self.device and not self.cancelled:
                        self._fill(slot, submit(self.manifest, slot, self.device, dry_run))
            except BaseException as error:
                ids = [job.job_id() for job in self.all_jobs]
                if not isinstance(error, Exception):
                    error.add_note(f"Jobs submitted so far: {ids}")
                    raise
                self.stopped_by = f"{type(error).__name__}: {error}"
                raise SubmissionStopped(
                    f"Submission stopped ({self.stopped_by}). Submitted so far: "
                    f"{ids}. This error's job attribute can resubmit() the rest, to another mode "
                    "if the session has closed, or give result(partial=True)."
                ) from error

    def resume(self) -> None:
        """Fill the slots that lack shots, or else submit the next round if one is called for."""
        # A job may say that it is done, and have nothing to show.
        self._fetch([slot for slot, status in enumerate(self.statuses()) if status == "DONE"])
        self.submit_missing()
        self.advance()

    def _fetch(self, slots: Iterable[int]) -> None:
        for slot in slots:
            with suppress(JobFailed):
                if slot not in self._finished:
                    self.jobs[slot].result()
                self._finished.add(slot)

    def download(self, progress: Progress, timeout: float | None = None) -> None:
        """Wait for the jobs under way, and fetch each one's shots as it ends."""
        pending = {slot: job for slot, job in self.jobs.items() if slot not in self._finished}
        shots = {slot: self.manifest.shots(slot) for slot in pending}
        ending = as_finished(pending, shots, progress, timeout)
        self._fetch(slot for slot, status in ending if status == "DONE")

    def advance(self) -> bool:
        """Submit the next round, if all shots so far are at hand and call for one."""
        with self._lock:
            if not (self.complete and self.open and self.device):
                return False
            device = self.device.reopened()
            if (manifest := next_round(self.reduction, device)) is None:
                self.sealed = True
                return False
            self.manifest, self.device = manifest, device
            self.submit_missing()
            return True

    def collect(self, timeout: float | None = None, until_submitted: bool = False) -> None:
        """Go through the rounds, to their end or until no more can follow."""
        end = None if timeout is None else time.monotonic() + timeout
        with Progress("Running") as progress:
            while self.open or not until_submitted:
                self.download(progress, None if end is None else max(end - time.monotonic(), 0))
                reduction = self.reduction
                if not self.advance() and reduction.manifest is self.manifest:
                    return
                pairs = zip(reduction.estimates, reduction.manifest.designs, strict=True)
                errors = [(np.nanmax(e.stds, initial=0), d.task.precision) for e, d in pairs]
                progress.report(*max(errors, key=lambda pair: pair[0] / pair[1]))

    @property
    def reduction(self) -> Reduction:
        """What the shots at hand say."""
        with self._lock:
            held = self._reduction
            if held.manifest is not self.manifest or held.jobs.keys() != self._finished:
                finished = {slot: self.jobs[slot] for slot in self._finished}
                self._reduction = Reduction(self.manifest, finished, held)
            return self._reduction

    def describe_missing(self) -> str:
        """Say which jobs gave no shots, and why, or nothing if all did."""
        missing = [slot for slot in range(len(self.manifest.jobs)) if slot not in self._finished]
        reasons = [_reason(self.jobs.get(slot), self.stopped_by) for slot in missing[:3]]
        counted = f"{len(missing)} of {len(self.manifest.jobs)} jobs gave no shots"
        return f"{counted} ({'; '.join(dict.fromkeys(reasons))})" if missing else ""


def _payload(job: RuntimeJob, status: Status) -> Mapping[str, Any]:
    """Return what a job carries, or nothing if it has ended and the service no longer says."""
    if status == "DONE":
        with suppress(JobFailed):
            return job.result()[1]
    if job.private and job.status() in FAILED:
        return {}
    return job.submitted_payload()


def _reason(job: DeviceJob | None, stopped_by: str) -> str:
    if job is None:
        return (
            f"not submitted: {stopped_by}" if stopped_by else "not submitted, or its id is unknown"
        )
    if (status := job.status()) == "ERROR":
        return f"{job.job_id()} failed: {job.error_message()}"
    return f"{job.job_id()} is {status.lower()}"
