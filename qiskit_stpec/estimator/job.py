"""The Estimator's job."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from numbers import Integral
from typing import Any, Literal

import numpy as np
from qiskit.primitives import BasePrimitiveJob, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers import BackendV2

from .._files import PathLike
from .._pickling import Pickled, shallow_copy
from ..budget.limits import SESSION_REMEDY
from ..budget.rule import Stop
from ..errors import EDPECError, warn
from ..execution.devices import as_device
from ..execution.experiment import DeviceJob, Status
from ..execution.rehearsal.device import is_simulated
from ..execution.runtime.job import fetch_jobs
from ..execution.waiting import FINAL_STATES
from ..logical.strategy import Order
from ..noise.physical import PhysicalNoise
from ..report.result import announce
from ..rounds.reduction import Reduction
from ..run import archive
from ..run.dry_run import DryRun
from ..run.recovery import gather
from ..run.resuming import TIMEOUT_REMEDY, resume
from ..run.run import Run, SubmissionStopped
from ..storage.archive import reading, stated
from .merging import merge_runs
from .options import EDPECOptions
from .pubs import Answer, restore_pub, write_table
from .questions import answer, chosen_pubs, read_question

_RESUBMIT = (
    "Use resubmit() to run only those, or result(partial=True) for an estimate from the rest."
)


class EDPECJobError(EDPECError):
    """A run that is incomplete. Nothing is lost: ``job`` holds what was submitted."""

    def __init__(self, message: str, job: EDPECJob | None = None) -> None:
        super().__init__(message)
        self.job = job

    def __reduce__(self) -> tuple[Any, ...]:
        # A process pool must get the message across, even if the job cannot come along.
        job = self.job if self.job is not None and archive.has_ended(self.job._run) else None
        return type(self), self.args, vars(self) | {"job": job}


class EDPECJob(Pickled, BasePrimitiveJob[PrimitiveResult[PubResult], Status]):
    """A run of :class:`EDPECEstimator`, as one or more Runtime jobs.

    It comes from ``EDPECEstimator.run``, from :meth:`recover` or from :meth:`load`.
    """

    def __init__(self, run: Run | None = None) -> None:
        if not isinstance(run, Run):
            raise EDPECError(
                "A job comes from EDPECEstimator.run, EDPECJob.recover or EDPECJob.load."
            )
        super().__init__(job_id=run.manifest.run_id)
        self._run = run
        self._result: tuple[list[PubResult], PrimitiveResult[PubResult]] | None = None

    __copy__ = shallow_copy

    @contextmanager
    def _submitting(self) -> Iterator[None]:
        """Turn a failed submission into an error that holds this job."""
        try:
            yield
        except SubmissionStopped as error:
            raise EDPECJobError(str(error), self) from error.__cause__

    @property
    def job_ids(self) -> list[str]:
        """The ids of the Runtime jobs submitted so far."""
        return self._run.slots.job_ids

    def usage(self, resource_units: bool = False) -> float | None:
        """Return what the service has charged, with a session's whole time.

        It is in QPU seconds or in resource units, and ``None`` if the service does not state it.
        """
        return stated(self._run.budget.usage(bool(resource_units)))

    def metrics(self) -> dict[str, Any]:
        """Return the total usage, and the service's own metrics under each job's id."""
        jobs = {job.job_id(): job.metrics() for job in self._run.slots.all_jobs}
        usage: dict[str, Any] = {"qpu_charge_time_seconds": self.usage()}
        if units := self.usage(resource_units=True):
            usage |= {"value": units, "unit": "resource_units"}
        return {"usage": usage, "jobs": jobs}

    def wait_for_submission(self, timeout: float | None = None) -> None:
        """Submit any later rounds, which takes the results of the earlier ones.

        After this a session may close, and :attr:`job_ids` is complete. A run whose first round
        was sized in full takes no more. It returns at once, unless it waits for the measurement of
        its rzz gates' angles.
        """
        run = self._run

        def submitted() -> bool:
            return bool(run.stop) or (run.manifest.begun and not run.manifest.stepwise)

        with self._submitting():
            run.collect(timeout, until=submitted)
        run.seal()

    def wait_for_final_state(self, timeout: float | None = None) -> None:
        """Wait until the last round has ended, whether or not its jobs succeeded."""
        with suppress(SubmissionStopped):
            self._run.collect(timeout)

    def status(self) -> Status:
        """Return the state of the run as a whole, in Runtime's words."""
        found = self._run.poll()
        for status in "RUNNING", "QUEUED", "INITIALIZING":
            if status in found:
                return status
        if found <= {"DONE"}:
            return "DONE" if self._run.stop else "RUNNING"
        cancelled = self._run.stop is Stop.CANCELLED or found <= {"DONE", "CANCELLED"}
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

    def errored(self) -> bool:
        """Say whether the run has ended with a job that failed or was never submitted."""
        return self.status() == "ERROR"

    def error_message(self) -> str | None:
        """Return why the run has errored, or ``None`` if it has not."""
        if not self.errored():
            return None
        self.wait_for_final_state()
        return self._run.describe_missing()

    def in_final_state(self) -> bool:
        """Say whether nothing is under way."""
        return self.status() in FINAL_STATES

    def cancel(self) -> None:
        """Cancel the jobs that have not ended, and submit no more. Finished ones are kept."""
        self._run.cancel()

    def _collect(self, partial: bool) -> Reduction:
        """Return what :meth:`_wait` does, for a use that needs real shots."""
        if isinstance(self._run, DryRun):
            raise EDPECError("A dry run has no shots to keep or analyse. Run without dry_run.")
        return self._wait(partial, None)

    def _wait(self, partial: bool, timeout: float | None) -> Reduction:
        """Go through the rounds, and return what the shots say. The arguments are ``result``'s."""
        run = self._run
        try:
            with self._submitting():
                run.collect(timeout)
        except EDPECJobError:
            if not (partial or run.session_ending):
                raise
            run.collect(timeout)
        if not (missing := run.describe_missing()):
            return run.reduction
        remedy = TIMEOUT_REMEDY if run.slots.timed_out else _RESUBMIT
        if ending := run.session_ending:
            missing, remedy = f"The run was stopped, as {ending}, and {missing}", SESSION_REMEDY
        # A user who ends a session wants nothing more spent. So the values so far are returned, if
        # the finished jobs give any.
        if not (partial or (ending and run.reduction.fits.shares.any())):
            raise EDPECJobError(f"{missing}. {remedy}", self)
        said = f"{missing}. What remains is unbiased, with wider error bars."
        warn(f"{said} {remedy}" if ending else said)
        return run.reduction

    def result(
        self, timeout: float | None = None, *, partial: bool = False
    ) -> PrimitiveResult[PubResult]:
        """Wait for the jobs, submit any later rounds, and return a result for each PUB.

        Args:
            timeout: Seconds to wait before raising ``TimeoutError``. The jobs go on.
            partial: If some jobs failed or were cancelled, estimate from the others.
        """
        self._wait(partial, timeout)
        results = self._run.results()
        if self._result is None or self._result[0] is not results:
            metadata = _metadata(self)
            if isinstance(self._run, DryRun):
                metadata["dry_run"] = True
                for result in results:
                    result.metadata["warnings"] = []
            self._result = results, PrimitiveResult(list(map(announce, results)), metadata)
        return self._result[1]

    def resubmit(
        self,
        mode: Any = None,
        *,
        max_shots: int | None = None,
        max_qpu_seconds: float | None = None,
        max_execution_time: int | None = None,
        budget_qpu_seconds: float | None = None,
    ) -> None:
        """Submit the jobs that failed, were cancelled or were never submitted, and go on.

        A run that stopped short of its precision takes further rounds, within its caps, unless it
        had ``adaptive=False``. If its session has ended or has stopped it, it goes on in job mode.

        Args:
            mode: Where to run them, on the same device. A recovered or loaded run needs it.
            max_shots: A new cap, in place of the option. The shots so far count toward it.
            max_qpu_seconds: Likewise. Jobs that failed count too, as far as they were charged.
            max_execution_time: A new limit on each job's QPU seconds, for jobs that ran too long.
            budget_qpu_seconds: A new budget for the whole run, with what it has spent so far.
        """
        asked: dict[str, Any] = {
            "max_shots": max_shots,
            "max_qpu_seconds": max_qpu_seconds,
            "budget_qpu_seconds": budget_qpu_seconds,
        }
        checked = EDPECOptions(**asked)
        if max_execution_time is not None and not (
            isinstance(max_execution_time, Integral) and max_execution_time > 0
        ):
            raise EDPECError(f"max_execution_time is {max_execution_time!r}. Give whole seconds.")
        given = {k: cap for k in asked if (cap := getattr(checked, k)) not in (None, "auto")}
        seconds = None if max_execution_time is None else int(max_execution_time)
        with self._submitting():
            resume(self._run, None if mode is None else as_device(mode), given, seconds)

    @classmethod
    def recover(cls, job_ids: Iterable[str], service: Any = None) -> EDPECJob:
        """Rebuild a run from the ids of its jobs, in any process.

        Another provider's jobs, and private ones that were read already, need the machine that had
        them, which keeps them on its disk for 30 days.

        Args:
            job_ids: Its :attr:`job_ids`, or any one of them: the others are found from it.
            service: The ``QiskitRuntimeService``, or the backend that ran the jobs. The default is
                the saved account's service.
        """
        if isinstance(service, BackendV2) and is_simulated(service):
            raise EDPECError(
                f"{service.name} is simulated, and keeps no jobs. Use job.save for such a run."
            )
        return cls(gather(fetch_jobs(job_ids, service)))

    def save(self, path: PathLike) -> None:
        """Wait for the jobs, and write the run with the raw bits of all that succeeded."""
        try:
            self._collect(partial=True)
        except Exception as error:
            if isinstance(self._run, DryRun) or not self._run.complete:
                raise
            archive.save(path, self._run)
            warn(f"The run is saved as far as it has got, since its analysis failed: {error}")
        else:
            archive.save(path, self._run)

    @classmethod
    def load(cls, path: PathLike) -> EDPECJob:
        """Read a saved run. No code from the file is run."""
        with reading(path), open(path, "rb") as file:
            run = archive.load(file)
            # A file without results is analysed now, unless it lacks the learning to be weighed by.
            if run.complete or not run.manifest.study:
                run.results()
        return cls(run)

    @property
    def pubs(self) -> list[EstimatorPub]:
        """Copies of the PUBs as they were given, with each circuit's layout.

        A circuit whose gates were not stored has the one instruction ``gates_not_stored``.
        """
        return [restore_pub(design.task) for design in self._run.manifest.designs]

    def reanalyse(
        self,
        observables: Any = None,
        *,
        pub: int | Literal["all"] = 0,
        post_select: bool | None = None,
        order: Order | None = None,
        noise: PhysicalNoise | None = None,
        bias_tolerance: float | None = None,
    ) -> PubResult | PrimitiveResult[PubResult]:
        """Analyse the shots again. A request that they do not cover is refused.

        ``order=0`` gives the values of post-selection alone, and with ``post_select=False`` the raw
        values, in which only the readout is corrected.

        Args:
            observables: Other observables, in a basis that was measured. They may be on the
                circuit's qubits as they were before transpiling, if those are fewer.
            pub: The index of a PUB, or ``"all"``.
            post_select: Turns post-selection on or off.
            order: 0, 1 or the run's own order.
            noise: Another model to weigh the shots by.
            bias_tolerance: The bias that the run's shading may give another observable. The
                default is what the run's own terms were allowed.

        Returns:
            That PUB's result, or for ``"all"`` a ``PrimitiveResult`` with each PUB's.
        """
        question = read_question(observables, post_select, order, noise, bias_tolerance)
        pubs = chosen_pubs(pub, self._run.manifest)
        results = [each.result for each in answer(self._collect(partial=True), pubs, question)]
        return PrimitiveResult(results, _metadata(self)) if pub == "all" else results[0]

    def table(
        self,
        observables: Any = None,
        *,
        pub: int | Literal["all"] = "all",
        post_select: bool | None = None,
        order: Order | None = None,
        noise: PhysicalNoise | None = None,
        bias_tolerance: float | None = None,
    ) -> dict[str, np.ndarray]:
        """Return the values as equally long columns, which ``pandas.DataFrame`` takes.

        Without arguments they are those of :meth:`result`. The arguments are :meth:`reanalyse`'s.

        Returns:
            ``pub``, ``index`` (the place in that PUB's flattened ``evs``), ``observable`` (on the
            user's own qubits), a column for each parameter, ``evs``, ``stds`` and ``bias_bounds``.
        """
        question = read_question(observables, post_select, order, noise, bias_tolerance)
        pubs = chosen_pubs(pub, self._run.manifest)
        if any(field is not None for field in question):
            return write_table(answer(self._collect(partial=True), pubs, question))
        designs, results = self._run.manifest.designs, self.result(partial=True)
        return write_table([Answer(k, designs[k].task, results[k]) for k in pubs])

    @staticmethod
    def merge(jobs: Sequence[EDPECJob], *, partial: bool = False) -> PrimitiveResult[PubResult]:
        """Combine independent runs of the same PUBs into one more precise result."""
        if any(isinstance(job._run, DryRun) for job in jobs):
            raise EDPECError("A dry run has no shots to merge. Leave it out.")
        results = [job.result(partial=partial) for job in jobs]
        merged = merge_runs(results, [job._run.manifest for job in jobs])
        return PrimitiveResult(merged, _metadata(*jobs))


def _metadata(*jobs: EDPECJob) -> dict[str, Any]:
    """Return the metadata of a ``PrimitiveResult`` that rests on some runs."""
    return {"version": 2, "job_ids": [each for job in jobs for each in job.job_ids]}


def start(run: Run) -> EDPECJob:
    """Submit a run's first round."""
    job = EDPECJob(run)
    try:
        run.submit_due()
    except SubmissionStopped as error:
        if isinstance(run, DryRun):
            raise EDPECError(f"The dry run was not taken. {error.__cause__}") from error.__cause__
        raise EDPECJobError(str(error), job) from error.__cause__
    except KeyboardInterrupt as interrupt:
        # ``run`` will not return, so the user would have no job object to cancel them with.
        run.cancel()
        interrupt.add_note("Those that had not ended were cancelled.")
        raise
    return job


def finished_jobs(job: EDPECJob) -> list[DeviceJob]:
    """Wait for a run, and return the jobs that hold its raw bits."""
    job._collect(partial=False)
    return list(job._run.slots.finished_jobs.values())
