"""The jobs of one run, and the loop that takes it from its first round to its last."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from math import inf

from qiskit.primitives import PubResult

from ..budget.budget import Budget, known
from ..budget.limits import Cost, Room
from ..budget.rule import Reason, Stop
from ..errors import EDPECError
from ..execution.experiment import Device, DeviceJob, Status
from ..execution.runtime.calls import Unreachable
from ..execution.waiting import Progress, as_finished
from ..parts.manifest import Manifest
from ..parts.part import PieceShots, Purchase
from ..report.result import write_result
from ..rounds.layout import next_round, reasons_to_stop
from ..rounds.reduction import Reduction
from ..storage.jobs import read_shots
from .log import RoundLog, widest
from .slots import Slots
from .submission import Sending, add_round, prepare


class SubmissionStopped(EDPECError):
    """Not all of a round's jobs could be submitted."""


class Run:
    """The jobs of a manifest, which grows by a round at a time.

    Nothing happens in the background. A later round is submitted by whoever asks about the run.

    Args:
        device: Where further jobs go. A recovered or loaded run has none.
        jobs: The jobs that it has had already, by slot.

    Attributes:
        stopped: Why the run was told to take no further round, or ``None``. :attr:`stop` adds the
            reasons that follow from its options.
        on_results: Is called with the reduction whenever results are written from one.
    """

    def __init__(
        self,
        manifest: Manifest,
        device: Device | None = None,
        jobs: Mapping[int, DeviceJob] | None = None,
    ) -> None:
        self.manifest, self.device = manifest, device
        self.slots, self.budget, self._log = Slots(), Budget(), RoundLog()
        self.stopped: Reason | None = None if device else Stop.NOT_CONTINUED
        self._reduction = Reduction(manifest, (), self._read_shots)
        self._results: tuple[Reduction, list[PubResult]] | None = None
        self._lock = threading.RLock()
        self.on_results: Callable[[Reduction], None] = lambda _: None
        if device:
            self.budget.enter(device, manifest.policy)
        for slot, job in (jobs or {}).items():
            self.fill(slot, job)

    def go_on(self, collect: Callable[[], bool]) -> None:
        """Take the run through its rounds, as far as it can go. This is the loop.

        ``collect`` fetches the shots of the jobs under way, and returns whether to go on.
        """
        while True:
            manifest = self.manifest
            self.submit_due()
            if not collect():
                return
            with self._lock:
                if self.manifest is not manifest:
                    continue  # Another thread has added the round.
                if self.stop or not self.complete or self.device is None:
                    return
                self.device = self.device.reopened()
                self.take(next_round(self.reduction, self.device, self.room(ahead=True)))

    @property
    def lock(self) -> threading.RLock:
        """Whoever changes the manifest, the device or the slots that are due holds this."""
        return self._lock

    def take(self, step: Purchase | Reason) -> None:
        """Lay a purchase out as the jobs of a new round, or stop for a reason."""
        if not isinstance(step, Purchase):
            self.stopped = self.stopped or step
            return
        assert self.device is not None
        before, self.manifest = len(self.manifest.jobs), add_round(step, self.device)
        self.slots.due += range(before, len(self.manifest.jobs))

    def collect(
        self, timeout: float | None = None, until: Callable[[], bool] | None = None
    ) -> None:
        """Go through the rounds and wait for each, until the run ends or ``until()`` is true.

        After ``timeout`` seconds this raises ``TimeoutError``, and the jobs go on.
        """
        end = None if timeout is None else time.monotonic() + timeout

        def wait() -> bool:
            if until and until():
                return False
            self._download(progress, None if end is None else max(end - time.monotonic(), 0))
            if self.complete and not self.stop and (reached := widest(self.reduction)):
                progress.report(*reached)
            return True

        with Progress("Running" if self.manifest.designs else "Learning noise") as progress:
            self.go_on(wait)

    def poll(self) -> set[Status | None]:
        """Return the slots' statuses without waiting, after submitting any round that is due."""
        rounds = len(self.manifest.rounds)

        def if_done() -> bool:
            moved_on = len(self.manifest.rounds) > rounds
            if self.stop or moved_on or not set(self.statuses()) <= {"DONE"}:
                return False
            self._download(Progress("Running"))
            return True

        # If a submission fails, the empty slots show as an error, and ``result`` gives the remedy.
        with suppress(SubmissionStopped):
            self.go_on(if_done)
        return set(self.statuses())

    @property
    def stop(self) -> Reason | None:
        """Why the run takes no further round, or ``None`` if it may."""
        manifest, policy = self.manifest, self.manifest.policy
        if self.stopped or not manifest.begun:
            return self.stopped
        # A run of fixed size takes a second round only to replace a kept model.
        fixed = policy.num_randomizations and not (manifest.study and manifest.study.kept)
        if fixed or policy.adaptive is False:
            return Stop.ONE_ROUND
        return Stop.MOST_ROUNDS if len(manifest.rounds) >= self.budget.most_rounds else None

    def seal(self) -> None:
        """Take no further round, unless the user calls ``resubmit``."""
        self.stopped = self.stopped or Stop.NOT_CONTINUED

    def room(self, ahead: bool = False) -> Room:
        """Return what the run's limits leave.

        A session also charges for the wait before each round. With ``ahead``, one more such wait
        counts as spent, and is taken to be as long as the mean of the earlier ones.
        """
        spent = self.reduction.parts.cost(self.manifest.pieces)
        waits = 1 + ahead / max(len(self.manifest.rounds), 1)
        return self.budget.room(self.manifest.policy, self.device, spent, waits)

    def opening_room(self) -> Room:
        """Return what its limits leave to a new run, or refuse a session that has ended."""
        state = self.device and self.device.session_state()
        if state and (state.ending or state.closed_here):
            raise EDPECError(
                f"The run cannot start, as {state.ending or f'its {state.kind} is closed'}. Set "
                "estimator.mode to a new one, or to the backend. What it has learned is kept."
            )
        return self.room()

    def fill(self, slot: int, job: DeviceJob) -> None:
        """Put a job in a slot, in place of any that it held."""
        self.slots.fill(slot, job)
        self.budget.record(job, self.manifest.job_seconds(slot))

    def set_aside(self, job: DeviceJob) -> None:
        """Count a job that the run has paid for or attempted, and that holds no slot."""
        self.slots.replaced.append(job)
        self.budget.record(job)

    @property
    def complete(self) -> bool:
        """Whether every slot's shots are at hand."""
        return len(self.slots.finished) == len(self.manifest.jobs)

    def statuses(self) -> list[Status | None]:
        """Return each slot's status, or ``None`` if it is empty."""
        return list(self.slots.statuses(len(self.manifest.jobs)))

    def submit_due(self) -> None:
        """Submit a job for each slot that is due.

        Raises:
            SubmissionStopped: If that fails. The other slots stay empty until the run is resumed.
        """
        with self._lock:
            try:
                if self.slots.due and self.device:
                    self._submit(self.device)
            except Exception as error:
                self.slots.due, self.slots.error = [], f"{type(error).__name__}: {error}"
                raise SubmissionStopped(
                    f"Submission stopped ({self.slots.error}). Submitted so far: "
                    f"{self.slots.job_ids}. This error's job attribute can resubmit() the rest, to "
                    "another mode if the session has closed, or give result(partial=True)."
                ) from error
            except BaseException as error:
                self.slots.due = []
                error.add_note(f"Jobs submitted so far: {self.slots.job_ids}")
                raise

    def _submit(self, device: Device) -> None:
        """Fill the slots that are due. Each job gets a share of the time that is left."""
        seconds = {slot: known(self.manifest.job_seconds(slot)) for slot in self.slots.due}
        for slot, limit in (self.room() if device.remote else Room()).time_limits(seconds).items():
            if self.stopped is Stop.CANCELLED:
                break
            job = self._send(device, prepare(self.reduction.parts, slot), limit)
            self.slots.fill(slot, job)
            time_limit = min(limit or inf, device.max_job_seconds)
            self.budget.record_submission(job, seconds[slot], time_limit)
            # If another thread cancelled the run while this job was being sent, it missed the job.
            if self.stopped is Stop.CANCELLED:
                job.cancel()
        self.slots.due = []

    def _send(self, device: Device, sending: Sending, time_limit: int | None) -> DeviceJob:
        return device.submit(*sending, time_limit)

    def cancel(self) -> None:
        """Cancel the jobs that have not ended, and submit no more."""
        self.stopped = Stop.CANCELLED
        jobs = self.slots.all_jobs
        if self.device and len(self.slots.jobs) < len(self.manifest.jobs):
            # The service may have taken a job whose id never reached us.
            with suppress(Unreachable):
                jobs += self.unknown_jobs()
        for job in jobs:
            job.cancel()

    def unknown_jobs(self) -> list[DeviceJob]:
        """Return the jobs that the service holds for this run, and that it does not know of."""
        listed = self.device.jobs_of(self.manifest.run_id) if self.device else []
        known_ids = set(self.slots.job_ids)
        return [job for job in listed if job.job_id() not in known_ids]

    def fetch_finished(self) -> None:
        """Fetch the shots of the jobs that are done, without waiting or submitting."""
        self.slots.fetch([slot for slot, status in enumerate(self.statuses()) if status == "DONE"])

    def _download(self, progress: Progress, timeout: float | None = None) -> None:
        """Wait for the jobs under way, and fetch each one's shots as it ends."""
        pending, pause = self.slots.unfinished_jobs, (self.device or Device).longest_pause
        shots = {slot: self.manifest.shots(slot) for slot in pending}
        try:
            ending = as_finished(pending, shots, progress, timeout, pause)
            self.slots.fetch(slot for slot, status in ending if status == "DONE")
        except KeyboardInterrupt:
            # Jobs on a device stay in its queue. A simulation is stopped, to free the cores, and
            # starts again when its result is next asked for.
            if self.device and self.device.is_simulator:
                self.slots.withdraw_running()
            raise
        if self.complete and self.device:
            self._log.note(self.reduction)

    @property
    def reduction(self) -> Reduction:
        """The analysis of the shots that have been fetched so far."""
        with self._lock:
            held, finished = self._reduction, self.slots.finished
            if held.manifest is not self.manifest or set(held.slots) != finished:
                self._reduction = Reduction(self.manifest, finished, self._read_shots, held)
            return self._reduction

    def _read_shots(self, slot: int) -> list[PieceShots]:
        return read_shots(slot, self.manifest.jobs[slot], *self.slots.jobs[slot].result())

    def results(self) -> list[PubResult]:
        """Return each PUB's result from the shots at hand, without issuing its warnings.

        It is the same list until the run has other shots.
        """
        reduction = self.reduction
        if self._results is None or self._results[0] is not reduction:
            reasons = cache(lambda: self._reasons(reduction))
            analyses = enumerate(reduction.analyses)
            results = [write_result(reduction, pub, each, reasons) for pub, each in analyses]
            self._results = reduction, results
            self.on_results(reduction)
        return self._results[1]

    def keep_results(self, results: list[PubResult]) -> None:
        """Take the results that were stored for the shots at hand."""
        self._results = self.reduction, results

    def _reasons(self, reduction: Reduction) -> list[Reason]:
        """Return why each PUB has had no more shots."""
        manifest, stop = reduction.manifest, self.stop or Stop.NOT_CONTINUED
        if len(reduction.slots) < len(manifest.jobs):
            stop = Stop.JOBS_MISSING
        elif manifest.begun and manifest.policy.adaptive is not False:
            return [own or stop for own in reasons_to_stop(reduction, self.room())]
        elif manifest.policy.shares_limits:
            stop = self.room().tightest(Cost(seconds=sum(manifest.prices)))
        elif manifest.begun:
            stop = Stop.ONE_ROUND
        return [stop] * len(manifest.designs)

    @property
    def session_ending(self) -> str:
        """Why the run's session takes no more jobs, as in "its session was cancelled", or ""."""
        state = self.device and self.device.session_state()
        return state.ending if state else ""

    def describe_missing(self) -> str:
        """Return which jobs gave no shots and why, or "" if all did."""
        return self.slots.describe_missing(len(self.manifest.jobs))
