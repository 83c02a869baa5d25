"""The jobs of one run, from its first round to its last."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from qiskit.primitives import PubResult

from ..analysis.counts import PieceShots
from ..analysis.reduction import Reduction
from ..errors import EDPECError
from ..execution.experiment import Device, DeviceJob, JobFailed, Status
from ..execution.runtime.calls import Unreachable
from ..execution.runtime.sessions import charged_seconds
from ..execution.waiting import Progress, as_finished
from ..formats.jobs import read_shots
from ..formats.version_1 import result_as_version_1
from ..report.result import write_result
from ..shots import tuning
from ..shots.manifest import Manifest
from ..shots.rule import Stop
from .rounds import expects_rounds, next_round, stop_by_rule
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
        submission_error: Why a submission last failed.
        replaced: Jobs that were paid for or attempted, and hold no slot.
        charged_before: The usage of a loaded run that belongs to none of its saved jobs.
        dry: Whether the service only checks the jobs, and answers with random bits.
    """

    def __init__(
        self,
        manifest: Manifest,
        device: Device | None = None,
        jobs: Mapping[int, DeviceJob] | None = None,
        dry: bool = False,
    ) -> None:
        self.manifest, self.device, self.dry = manifest, device, dry
        self.charged_before = 0.0
        self.jobs = dict(jobs or {})
        self.replaced: list[DeviceJob] = []
        self.sealed = self.cancelled = self._paused = False
        self.submission_error = ""
        # ``resume`` asks for further rounds, whatever the run was set to do by itself.
        self._continues, self._last_round = expects_rounds(manifest), tuning.MOST_ROUNDS
        # The manifest to which no round could be added.
        self._no_round_fits: Manifest | None = None
        self._finished: set[int] = set()
        self._reduction = Reduction(manifest, (), self._read_shots)
        self._lock = threading.RLock()

    def fill(self, slot: int, job: DeviceJob) -> None:
        """Put a job in a slot, in place of any that it held."""
        self.replaced += [self.jobs[slot]] if slot in self.jobs else []
        self.jobs[slot] = job

    @property
    def all_jobs(self) -> list[DeviceJob]:
        """Every job that the run has had."""
        jobs = [*self.replaced, *(job for _, job in sorted(self.jobs.items()))]
        return list({job.job_id(): job for job in jobs}.values())

    def usage(self) -> float:
        """Return the seconds that the service has charged."""
        return self.charged_before + charged_seconds(self.all_jobs)

    @property
    def complete(self) -> bool:
        """Whether every slot's shots are at hand."""
        return len(self._finished) == len(self.manifest.jobs)

    @property
    def open(self) -> bool:
        """Whether a further round may follow."""
        if self.device is None or self.sealed or self.dry:
            return False
        goes_on = self._continues and self.manifest.policy.adaptive is not False
        return self.manifest.measures_angles or (
            goes_on and len(self.manifest.rounds) < self._last_round
        )

    def statuses(self) -> Iterator[Status | None]:
        """Yield each slot's status, or ``None`` if it is empty."""
        for slot in range(len(self.manifest.jobs)):
            job = self.jobs.get(slot)
            yield "DONE" if slot in self._finished else None if job is None else job.status()

    def poll(self) -> set[Status | None]:
        """Return the slots' statuses, after submitting the next round if it is due."""
        if self._paused:
            self.submit_missing()
        statuses = set(self.statuses())
        if statuses <= {"DONE"} and self.open:
            self.download(Progress("Running"))
            # The empty slots then show as an error, and ``result`` gives the remedy.
            with suppress(SubmissionStopped):
                self.advance()
            statuses = set(self.statuses())
        return statuses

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

    def set_caps(self, max_shots: int | None, max_qpu_seconds: float | None) -> None:
        """Replace the caps that are not ``None``, for all later rounds."""
        if max_shots is None and max_qpu_seconds is None:
            return
        with self._lock:
            policy = self.manifest.policy
            policy = replace(
                policy,
                max_shots=max_shots or policy.max_shots,
                max_qpu_seconds=max_qpu_seconds or policy.max_qpu_seconds,
            )
            self.manifest = replace(self.manifest, policy=policy)

    def submit_missing(self) -> None:
        """Submit a job for each slot that is empty, failed or cancelled."""
        with self._lock:
            self._paused = False
            try:
                for slot, status in enumerate(list(self.statuses())):
                    if (status is None or status in FAILED) and self.device and not self.cancelled:
                        self.fill(slot, submit(self.manifest, slot, self.device, self.dry))
            except BaseException as error:
                ids = [job.job_id() for job in self.all_jobs]
                if not isinstance(error, Exception):
                    error.add_note(f"Jobs submitted so far: {ids}")
                    raise
                self.submission_error = f"{type(error).__name__}: {error}"
                raise SubmissionStopped(
                    f"Submission stopped ({self.submission_error}). Submitted so far: "
                    f"{ids}. This error's job attribute can resubmit() the rest, to another mode "
                    "if the session has closed, or give result(partial=True)."
                ) from error

    def resume(self) -> None:
        """Fill the slots that lack shots, or else submit the next round if one is called for."""
        self._continues, self._last_round = True, len(self.manifest.rounds) + tuning.MOST_ROUNDS
        self._submit_anywhere()
        self.advance()

    def _submit_anywhere(self) -> None:
        """Submit what is missing, in job mode if the session has closed or does so meanwhile."""
        try:
            self._leave_closed_session()
            self.submit_missing()
        except SubmissionStopped:
            if not self._leave_closed_session():
                raise
            self.submit_missing()

    def _leave_closed_session(self) -> bool:
        held = self.device
        # If the service cannot say, a submission will tell.
        with suppress(Unreachable):
            self.device = held and held.reopened()
        return self.device is not held

    def cancel(self) -> None:
        """Cancel the jobs that have not ended, and submit no more."""
        self.cancelled = self.sealed = True
        jobs = self.all_jobs
        if self.device and len(self.jobs) < len(self.manifest.jobs):
            # The service may have taken a job whose id never reached us.
            with suppress(Unreachable):
                jobs += self.unknown_jobs()
        for job in jobs:
            job.cancel()

    def unknown_jobs(self) -> list[DeviceJob]:
        """List the jobs that the service holds for this run, and that it does not know of."""
        known = {job.job_id() for job in self.all_jobs}
        listed = self.device.jobs_of(self.manifest.run_id) if self.device else []
        return [job for job in listed if job.job_id() not in known]

    def fetch_finished(self) -> None:
        """Fetch the shots of the jobs that are done, without waiting or submitting."""
        self._fetch([slot for slot, status in enumerate(self.statuses()) if status == "DONE"])

    def _fetch(self, slots: Iterable[int]) -> None:
        for slot in slots:
            with suppress(JobFailed):
                if slot not in self._finished:
                    self.jobs[slot].result()
                self._finished.add(slot)

    def download(self, progress: Progress, timeout: float | None = None) -> None:
        """Wait for the jobs under way, and fetch each one's shots as it ends."""
        if self._paused:
            self.submit_missing()
        pending = {slot: job for slot, job in self.jobs.items() if slot not in self._finished}
        shots = {slot: self.manifest.shots(slot) for slot in pending}
        ending = as_finished(pending, shots, progress, timeout)
        try:
            self._fetch(slot for slot, status in ending if status == "DONE")
        except KeyboardInterrupt:
            self._pause_simulator()
            raise

    def _pause_simulator(self) -> None:
        """Free the cores until the run is next asked about. Paid jobs keep their places."""
        if self.device and self.device.is_simulator:
            for slot in [slot for slot, job in self.jobs.items() if job.status() == "RUNNING"]:
                self.jobs.pop(slot).cancel()
                self._paused = True

    def advance(self) -> bool:
        """Submit the next round, if all shots so far are at hand and call for one."""
        with self._lock:
            if not (self.complete and self.open and self.device):
                return False
            if (manifest := next_round(self.reduction, self.device)) is None:
                self.sealed, self._no_round_fits = True, self.manifest
                return False
            self.manifest = manifest
            self._submit_anywhere()
            return True

    def submit_circuits(self, timeout: float | None = None) -> None:
        """If the angles are being measured, wait for that, and submit the circuits' first round."""
        if self.manifest.measures_angles and self.open:
            with Progress("Measuring angles") as progress:
                self.download(progress, timeout)
            self.advance()

    def collect(self, timeout: float | None = None, until_submitted: bool = False) -> None:
        """Go through the rounds, to their end or until no more can follow."""
        end = None if timeout is None else time.monotonic() + timeout
        with Progress("Running") as progress:
            while self.open or not until_submitted:
                self.download(progress, None if end is None else max(end - time.monotonic(), 0))
                reduction = self.reduction
                if not self.advance() and reduction.manifest is self.manifest:
                    return
                if reduction.manifest.measures_angles:
                    continue
                pairs = zip(reduction.estimates, reduction.manifest.designs, strict=True)
                errors = [(np.nanmax(e.stds, initial=0), d.task.precision) for e, d in pairs]
                progress.report(*max(errors, key=lambda pair: pair[0] / pair[1]))

    @property
    def reduction(self) -> Reduction:
        """What the shots at hand say."""
        with self._lock:
            held = self._reduction
            if held.manifest is not self.manifest or set(held.slots) != self._finished:
                self._reduction = Reduction(self.manifest, self._finished, self._read_shots, held)
            return self._reduction

    def _read_shots(self, slot: int) -> list[PieceShots]:
        return read_shots(slot, self.manifest.jobs[slot], *self.jobs[slot].result())

    @property
    def finished_jobs(self) -> dict[int, DeviceJob]:
        """The jobs whose shots are at hand, by slot, in ascending order."""
        return {slot: self.jobs[slot] for slot in sorted(self._finished)}

    def result(self, pub: int) -> PubResult:
        """Return a PUB's result from the shots at hand, without issuing its warnings."""
        reduction = self.reduction
        if self.manifest.version_1_errors is not None:
            return result_as_version_1(reduction, pub)
        tallies, estimates = reduction.tallies[pub], reduction.estimates[pub]
        return write_result(reduction, pub, tallies, estimates, lambda: self._stop(reduction, pub))

    def _stop(self, reduction: Reduction, pub: int) -> Stop:
        """Return why a PUB has had no more shots."""
        manifest = reduction.manifest
        if len(reduction.slots) < len(manifest.jobs):
            return Stop.JOBS_MISSING
        if manifest.measures_angles:
            return Stop.CAP if self._no_round_fits is manifest else Stop.NOT_CONTINUED
        if manifest.policy.adaptive is False:
            return Stop.ONE_ROUND
        if stop := stop_by_rule(reduction, pub):
            return stop
        if self._no_round_fits is manifest:
            return Stop.CAP
        limited = self.device is not None and len(manifest.rounds) >= self._last_round
        return Stop.MOST_ROUNDS if limited else Stop.NOT_CONTINUED

    def describe_missing(self) -> str:
        """Say which jobs gave no shots, and why, or nothing if all did."""
        missing = [slot for slot in range(len(self.manifest.jobs)) if slot not in self._finished]
        reasons = [_reason(self.jobs.get(slot), self.submission_error) for slot in missing[:3]]
        counted = f"{len(missing)} of {len(self.manifest.jobs)} jobs gave no shots"
        return f"{counted} ({'; '.join(dict.fromkeys(reasons))})" if missing else ""


def _reason(job: DeviceJob | None, submission_error: str) -> str:
    if job is None:
        return (
            f"not submitted: {submission_error}"
            if submission_error
            else "not submitted, or its id is unknown"
        )
    if (status := job.status()) == "ERROR":
        return f"{job.job_id()} failed: {job.error_message()}"
    return f"{job.job_id()} is {status.lower()}"
