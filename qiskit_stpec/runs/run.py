"""The jobs of one run, from its first round to its last."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from qiskit.primitives import PubResult

from ..analysis.counts import PieceShots
from ..analysis.reduction import Reduction
from ..errors import EDPECError
from ..execution.experiment import Device, DeviceJob, JobFailed, Status
from ..execution.runtime.calls import Unreachable
from ..execution.runtime.sessions import charged
from ..execution.waiting import Progress, as_finished
from ..formats.jobs import read_shots
from ..formats.version_1 import result_as_version_1
from ..report.result import write_result
from ..shots import tuning
from ..shots.manifest import Manifest
from ..shots.rule import Stop
from .ledger import Ledger, known
from .limits import Holder, Limit, Limits, tightest, time_limits
from .log import RoundLog, widest
from .rounds import expects_rounds, next_round, stop_by_rule
from .submission import submit

FAILED = ("ERROR", "CANCELLED")
TIMEOUT_REMEDY = (
    "Give it more time with resubmit(max_execution_time=…), or with resubmit(max_qpu_seconds=…) if "
    "the cap set its limit. result(partial=True) estimates from the rest."
)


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
        charged_before: The usage of a loaded run that belongs to none of its saved jobs, in seconds
            and in resource units.
        halted_by: The limit that has kept it from a round, if one has.
        dry: Whether the service only checks the jobs, and answers with random bits.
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
        self.charged_before = 0.0, 0.0
        self.halted_by: Limit | None = None
        self._limits = limits or Limits(device)
        self._ledger, self._log = Ledger(), RoundLog()
        self.jobs: dict[int, DeviceJob] = {}
        self.replaced: list[DeviceJob] = []
        for slot, job in (jobs or {}).items():
            self.fill(slot, job)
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
        self._ledger.plan(job, known(self.manifest.job_seconds(slot)))

    @property
    def all_jobs(self) -> list[DeviceJob]:
        """Every job that the run has had."""
        jobs = [*self.replaced, *(job for _, job in sorted(self.jobs.items()))]
        return list({job.job_id(): job for job in jobs}.values())

    def usage(self, resource_units: bool = False) -> float:
        """Return the seconds or the resource units charged, or NaN if the service does not say."""
        return self.charged_before[resource_units] + charged(self.all_jobs, resource_units)

    def _count_seconds(self) -> float:
        """Return the most that its jobs are charged, as far as that can be known."""
        capped = self.manifest.policy.max_qpu_seconds is not None
        return known(self.charged_before[0]) + self._ledger.seconds(self.all_jobs, capped)

    def _left(self) -> list[Limit]:
        """Return what each limit leaves."""
        cap = self.manifest.policy.max_qpu_seconds
        return self._limits.left(self.device, cap, self._count_seconds) if self.device else []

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
        began, now = (s.get("calibration_id") for s in (manifest.device_settings, device.settings))
        if manifest.device_settings and began != now:
            raise EDPECError(
                f"The run began under calibration_id={began!r}, and this mode has {now!r}. Its "
                "noise model holds for the first alone. Pass such a mode, or start a new run."
            )
        device = device.with_settings(manifest.device_settings)
        for design in manifest.designs:
            if design.settings:
                device.validate(design.task.circuit, manifest.policy.leakage_filter)
        self._enter(device)

    def _enter(self, device: Device) -> None:
        """Go on with a device, under the limit of its own session if it has one."""
        spent = self._count_seconds() if device.session_state() else 0.0
        self.device, self._limits = device, Limits(device, spent, self._limits.idle)
        self.halted_by = None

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

    @property
    def _is_charged(self) -> bool:
        return bool(self.device and self.device.remote and not self.dry)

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
                missing = self._missing()
                limits = time_limits(self._left() if missing and self._is_charged else [], missing)
                for slot, limit in limits.items():
                    if self.device and not self.cancelled:
                        self.fill(
                            slot, job := submit(self.manifest, slot, self.device, self.dry, limit)
                        )
                        self._limits.count_in(missing[slot])
                        self._ledger.limit(job, min(limit or np.inf, self.device.max_job_seconds))
            except BaseException as error:
                ids = [job.job_id() for job in self.all_jobs]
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

    def resume(self) -> None:
        """Fill the slots that lack shots, or else submit the next round if one is called for.

        The user asks for this, so the run leaves a session that has ended or has stopped it.
        """
        assert self.device is not None
        if self.session_ending or (self.halted_by and self.halted_by.holder is Holder.SESSION):
            self._enter(self.device.in_job_mode())
        self.device, self.halted_by = self.device.reopened(), None
        self._continues, self._last_round = True, len(self.manifest.rounds) + tuning.MOST_ROUNDS
        if missing := self._missing():
            self._require_time_for(missing)
        self.submit_missing()
        self.advance()

    def _require_time_for(self, missing: dict[int, float]) -> None:
        """Refuse to pay for slots again if they would pass a limit, or be cut off once more."""
        assert self.device is not None
        limits, needed = self._left(), sum(missing.values())
        if needed > (limit := tightest(limits)).seconds:
            self.halted_by = limit
            raise EDPECError(
                f"The jobs that are missing need {needed:.4g} s of QPU time, and {limit.name} "
                f"leaves {limit.seconds:.4g} s. {limit.remedy} result(partial=True) estimates from "
                "the rest."
            )
        shares = time_limits(limits, missing)
        for slot in self.timed_out:
            new = min(shares[slot] or np.inf, self.device.max_job_seconds)
            if new <= (old := self._ledger.time_limit(self.jobs[slot])):
                raise EDPECError(
                    f"Job {self.jobs[slot].job_id()} ran too long for its limit of {old:g} s, and "
                    f"would be stopped and charged again. {TIMEOUT_REMEDY}"
                )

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
        ids = {job.job_id() for job in self.all_jobs}
        listed = self.device.jobs_of(self.manifest.run_id) if self.device else []
        return [job for job in listed if job.job_id() not in ids]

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
        ending = as_finished(
            pending, shots, progress, timeout, (self.device or Device).longest_pause
        )
        try:
            self._fetch(slot for slot, status in ending if status == "DONE")
        except KeyboardInterrupt:
            self._pause_simulator()
            raise
        if self.complete and self.device and not self.dry:
            self._log.note(self.reduction)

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
            self.device, limit = self.device.reopened(), tightest(self._left())
            if (manifest := next_round(self.reduction, self.device, limit.seconds)) is None:
                self.sealed, self._no_round_fits = True, self.manifest
                if np.isfinite(limit.seconds) and next_round(self.reduction, self.device):
                    self.halted_by = limit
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
        result = write_result(
            reduction, pub, tallies, estimates, partial(self._stop, reduction, pub)
        )
        if (limit := self.halted_by) and self._stop(reduction, pub) is Stop.HALTED:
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
        return Stop.HALTED if self.halted_by else Stop.CAP

    @property
    def session_ending(self) -> str:
        """Why its session takes no more of it, as in "its session was cancelled", or ""."""
        state = self.device and self.device.session_state()
        return state.ending if state else ""

    @property
    def timed_out(self) -> list[int]:
        """The slots whose jobs were stopped at their time limits."""
        unfinished = sorted(self.jobs.keys() - self._finished)
        return [slot for slot in unfinished if self.jobs[slot].timed_out()]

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
