"""The jobs of one run, from its first round to its last."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from qiskit.primitives import PubResult

from ..budget import tuning
from ..budget.manifest import Manifest
from ..budget.rule import Stop
from ..errors import EDPECError
from ..execution.experiment import Device, DeviceJob, Status
from ..execution.runtime.calls import Unreachable
from ..execution.waiting import Progress, as_finished
from ..report.result import write_result
from ..statistics.counts import PieceShots
from ..statistics.reduction import Reduction
from ..storage.jobs import read_shots
from ..storage.version_1 import result_as_version_1
from .limits import Holder, Limits, tightest, time_limits
from .log import RoundLog, widest
from .rounds import expects_rounds, next_round, stop_by_rule
from .slots import FAILED, Slots
from .spending import Spending, known
from .submission import continuing, submit


class SubmissionStopped(EDPECError):
    """Not all of a round's jobs could be submitted."""


class Run:
    """The jobs of a manifest, which grows by a round at a time.

    Nothing happens in the background. A later round is submitted by whoever asks about the run.

    Attributes:
        device: Where further jobs go. A recovered or loaded run has none.
        dry: Whether the service only checks the jobs, and answers with random bits.
        sealed: Whether the run takes no more rounds.
        submission_error: Why a submission last failed.
    """

    def __init__(
        self,
        manifest: Manifest,
        device: Device | None = None,
        jobs: Mapping[int, DeviceJob] | None = None,
        dry: bool = False,
        limits: Limits | None = None,
    ) -> None:
        self.manifest, self.device, self.dry = manifest, device, dry
        self.slots, self._log = Slots(), RoundLog()
        self.spending = Spending(self.slots, limits or Limits(device))
        for slot, job in (jobs or {}).items():
            self.fill(slot, job)
        self.sealed = self.cancelled = self._paused = False
        self.submission_error = ""
        # ``resume`` asks for further rounds, whatever the run was set to do by itself.
        self._continues, self._last_round = expects_rounds(manifest), tuning.MOST_ROUNDS
        # The manifest to which no round could be added.
        self._no_round_fits: Manifest | None = None
        self._reduction = Reduction(manifest, (), self._read_shots)
        self._lock = threading.RLock()

    def fill(self, slot: int, job: DeviceJob) -> None:
        """Put a job in a slot, in place of any that it held."""
        self.slots.fill(slot, job)
        self.spending.expect(job, known(self.manifest.job_seconds(slot)))

    @property
    def _cap(self) -> float | None:
        return self.manifest.policy.max_qpu_seconds

    @property
    def complete(self) -> bool:
        """Whether every slot's shots are at hand."""
        return len(self.slots.finished) == len(self.manifest.jobs)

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
        return self.slots.statuses(len(self.manifest.jobs))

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
        self._enter(continuing(self.manifest, device))

    def _enter(self, device: Device) -> None:
        self.spending.enter(device, self._cap)
        self.device = device

    def set_time_limit(self, seconds: int) -> None:
        """Replace the user's limit on each job's time, for all later jobs."""
        with self._lock:
            if (settings := self.manifest.device_settings) and self.device:
                settings = settings | {
                    "executor": settings["executor"] | {"max_execution_time": seconds}
                }
                self.manifest = replace(self.manifest, device_settings=settings)
                self.device = self.device.with_settings(settings)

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

    def _missing(self) -> dict[int, float]:
        """Return the QPU seconds of each slot that is empty, failed or cancelled."""
        slots = (
            k for k, status in enumerate(self.statuses()) if status is None or status in FAILED
        )
        return {slot: known(self.manifest.job_seconds(slot)) for slot in slots}

    def submit_missing(self) -> None:
        """Submit a job for each slot that is empty, failed or cancelled."""
        with self._lock:
            self._paused = False
            try:
                if self.device:
                    self._submit(self._missing(), self.device)
            except BaseException as error:
                ids = [job.job_id() for job in self.slots.all_jobs]
                if not isinstance(error, Exception):
                    error.add_note(f"Jobs submitted so far: {ids}")
                    raise
                self.submission_error = f"{type(error).__name__}: {error}"
                if self.dry:
                    raise EDPECError(f"The dry run was not taken. {error}") from error
                raise SubmissionStopped(
                    f"Submission stopped ({self.submission_error}). Submitted so far: "
                    f"{ids}. This error's job attribute can resubmit() the rest, to another mode "
                    "if the session has closed, or give result(partial=True)."
                ) from error

    def _submit(self, missing: Mapping[int, float], device: Device) -> None:
        """Fill some slots, given with their QPU seconds. Each job gets a share of the time left."""
        charged = missing and device.remote and not self.dry
        limits = self.spending.left(device, self._cap) if charged else []
        for slot, limit in time_limits(limits, missing).items():
            if not self.cancelled:
                self.fill(slot, job := submit(self.manifest, slot, device, self.dry, limit))
                self.spending.count_in(job, min(limit or np.inf, device.max_job_seconds))

    def resume(self) -> None:
        """Fill the slots that lack shots, or else submit the next round if one is called for.

        The user asks for this, so the run leaves a session that has ended or has stopped it.
        """
        assert self.device is not None
        limit = self.spending.halted_by
        if self.session_ending or (limit and limit.holder is Holder.SESSION):
            self._enter(self.device.in_job_mode())
        self.device, self.spending.halted_by = self.device.reopened(), None
        self._continues, self._last_round = True, len(self.manifest.rounds) + tuning.MOST_ROUNDS
        if missing := self._missing():
            self.spending.require_time_for(missing, self.device, self._cap)
        self.submit_missing()
        self.advance()

    def cancel(self) -> None:
        """Cancel the jobs that have not ended, and submit no more."""
        self.cancelled = self.sealed = True
        jobs = self.slots.all_jobs
        if self.device and len(self.slots.jobs) < len(self.manifest.jobs):
            # The service may have taken a job whose id never reached us.
            with suppress(Unreachable):
                jobs += self.unknown_jobs()
        for job in jobs:
            job.cancel()

    def unknown_jobs(self) -> list[DeviceJob]:
        """List the jobs that the service holds for this run, and that it does not know of."""
        ids = {job.job_id() for job in self.slots.all_jobs}
        listed = self.device.jobs_of(self.manifest.run_id) if self.device else []
        return [job for job in listed if job.job_id() not in ids]

    def fetch_finished(self) -> None:
        """Fetch the shots of the jobs that are done, without waiting or submitting."""
        self.slots.fetch([slot for slot, status in enumerate(self.statuses()) if status == "DONE"])

    def download(self, progress: Progress, timeout: float | None = None) -> None:
        """Wait for the jobs under way, and fetch each one's shots as it ends."""
        if self._paused:
            self.submit_missing()
        pending = self.slots.unfinished_jobs
        shots = {slot: self.manifest.shots(slot) for slot in pending}
        ending = as_finished(
            pending, shots, progress, timeout, (self.device or Device).longest_pause
        )
        try:
            self.slots.fetch(slot for slot, status in ending if status == "DONE")
        except KeyboardInterrupt:
            self._pause_simulator()
            raise
        if self.complete and self.device and not self.dry:
            self._log.note(self.reduction)

    def _pause_simulator(self) -> None:
        """Free the cores until the run is next asked about. Paid jobs keep their places."""
        if self.device and self.device.is_simulator:
            jobs = self.slots.jobs
            for slot in [slot for slot, job in jobs.items() if job.status() == "RUNNING"]:
                jobs.pop(slot).cancel()
                self._paused = True

    def advance(self) -> bool:
        """Submit the next round, if all shots so far are at hand and call for one."""
        with self._lock:
            if not (self.complete and self.open and self.device):
                return False
            self.device = self.device.reopened()
            limit = tightest(self.spending.left(self.device, self._cap))
            if (manifest := next_round(self.reduction, self.device, limit.seconds)) is None:
                self.sealed, self._no_round_fits = True, self.manifest
                if np.isfinite(limit.seconds) and next_round(self.reduction, self.device):
                    self.spending.halted_by = limit
                return False
            self.manifest = manifest
            self.submit_missing()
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
                if reached := widest(reduction):
                    progress.report(*reached)

    @property
    def reduction(self) -> Reduction:
        """What the shots at hand say."""
        with self._lock:
            held, finished = self._reduction, self.slots.finished
            if held.manifest is not self.manifest or set(held.slots) != finished:
                self._reduction = Reduction(self.manifest, finished, self._read_shots, held)
            return self._reduction

    def _read_shots(self, slot: int) -> list[PieceShots]:
        return read_shots(slot, self.manifest.jobs[slot], *self.slots.jobs[slot].result())

    def result(self, pub: int) -> PubResult:
        """Return a PUB's result from the shots at hand, without issuing its warnings."""
        reduction = self.reduction
        if self.manifest.version_1_errors is not None:
            return result_as_version_1(reduction, pub)
        tallies, estimates = reduction.tallies[pub], reduction.estimates[pub]
        result = write_result(
            reduction, pub, tallies, estimates, partial(self._stop, reduction, pub)
        )
        if (limit := self.spending.halted_by) and self._stop(reduction, pub) is Stop.HALTED:
            said = f"PUB {pub}: the run was stopped early, as {limit.reason}. {limit.remedy}"
            result.metadata["warnings"].append(said)
        return result

    def _stop(self, reduction: Reduction, pub: int) -> Stop:
        """Return why a PUB has had no more shots."""
        manifest = reduction.manifest
        if len(reduction.slots) < len(manifest.jobs):
            return Stop.JOBS_MISSING
        if manifest.measures_angles:
            return self._held_back(manifest) or Stop.NOT_CONTINUED
        if manifest.policy.adaptive is False:
            return Stop.ONE_ROUND
        if stop := stop_by_rule(reduction, pub):
            return stop
        if stop := self._held_back(manifest):
            return stop
        limited = self.device is not None and len(manifest.rounds) >= self._last_round
        return Stop.MOST_ROUNDS if limited else Stop.NOT_CONTINUED

    def _held_back(self, manifest: Manifest) -> Stop | None:
        """Return why no round could be added to a manifest, or ``None`` if that was not tried."""
        if self._no_round_fits is not manifest:
            return None
        return Stop.HALTED if self.spending.halted_by else Stop.CAP

    @property
    def session_ending(self) -> str:
        """Why its session takes no more of it, as in "its session was cancelled", or ""."""
        state = self.device and self.device.session_state()
        return state.ending if state else ""

    def describe_missing(self) -> str:
        """Return which jobs gave no shots and why, or "" if all did."""
        return self.slots.describe_missing(len(self.manifest.jobs), self.submission_error)
