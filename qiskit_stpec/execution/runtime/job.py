"""Follow a job on the service, download it once, and find the rest of its run."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from math import nan
from typing import Any

from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService
from qiskit_ibm_runtime.accounts.exceptions import AccountsError
from qiskit_ibm_runtime.exceptions import (
    IBMError,
    RuntimeInvalidStateError,
    RuntimeJobMaxTimeoutError,
)

from ...errors import EDPECError, warn
from .. import journal
from ..backend.provider_job import fetch_provider_jobs
from ..experiment import FetchedJob, JobFailed, Outcomes, Status
from ..waiting import FINAL_STATES
from .calls import PAUSES, Unreachable, is_transient, patiently, pause
from .kept import KeptResult
from .program import read_outcomes, read_passthrough
from .sending import run_tags, tagged

# The journal files these jobs under this name, and not under their backend's, since the service's
# ids are unique across its backends.
_HOLDER = "IBM"

# Private results that a failed recovery had read, in case the journal could not be written.
_unclaimed: dict[str, KeptResult] = {}


class RuntimeJob:
    """A Runtime job whose result needs nothing else to be read."""

    def __init__(self, job: Any, service: Any, dry_run: bool = False) -> None:
        self._job, self.service = job, service
        self._dry_run = dry_run
        self._kept: KeptResult | None = None
        self._empty = False
        self._downloading = threading.Lock()

    def job_id(self) -> str:
        return self._job.job_id()

    def status(self) -> Status:
        if self._empty:
            return "ERROR"
        return patiently(self._job.status, f"ask for the state of job {self.job_id()}")

    def cancel(self) -> None:
        # No failure here may keep a run's other jobs running.
        with suppress(Unreachable):
            if self.status() in FINAL_STATES:
                return
        try:
            with suppress(RuntimeInvalidStateError):
                patiently(self._job.cancel, "cancel it")
        except (Unreachable, IBMError) as error:
            warn(
                f"Job {self.job_id()} was not cancelled, and may still run and be charged "
                f"({error.__cause__ or error}). Cancel it again."
            )

    def usage(self, resource_units: bool = False) -> float:
        # Runtime's own ``usage`` gives 0 for as long as the service is working it out.
        stated = self.metrics().get("usage") or {}
        usage = stated.get("value" if resource_units else "qpu_charge_time_seconds")
        return (
            nan if usage is None or stated.get("status", "pending") == "pending" else float(usage)
        )

    def timed_out(self) -> bool:
        if self._empty or self.status() != "ERROR":
            return False
        # Runtime shows a timeout only through the class of the error that ``result`` raises.
        try:
            self._job.result()
        except Exception as error:
            return isinstance(error, RuntimeJobMaxTimeoutError)
        return False

    def metrics(self) -> dict[str, Any]:
        return patiently(self._job.metrics, f"ask for the metrics of job {self.job_id()}")

    def progress(self) -> float:
        return 0.0

    @cached_property
    def session_id(self) -> str | None:
        """The session or batch in which the job runs, if any."""
        return patiently(lambda: self._job.session_id, f"ask for the session of {self.job_id()}")

    @property
    def private(self) -> bool:
        """Whether the service keeps no inputs, and returns the result only once."""
        return bool(self._job.private)

    def error_message(self) -> str | None:
        if self._empty:
            read = " It is private, so it can be read only once." * self.private
            return f"The job finished, and the service returned no result.{read}"
        if self.status() != "ERROR":
            return None
        if message := self._job.error_message():
            return " ".join(message.split())
        # The job may have lost its message, and then the error that ``result`` raises has the
        # reason.
        try:
            self._job.result()
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        return None

    def submitted_payload(self) -> Mapping[str, Any]:
        """Return the payload from the job's inputs, which a failed job still has."""
        if self.private and (entry := self._entry()) and (sent := entry.sent()):
            return sent["payload"]
        inputs = patiently(lambda: self._job.inputs, f"download the inputs of job {self.job_id()}")
        if not inputs and self.private:
            raise EDPECError(
                f"Job {self.job_id()} is private, so the service does not return its inputs, and "
                "only its result says what it holds. Recover the run once the job has finished, "
                "or on the machine that submitted it."
            )
        program = inputs.get("quantum_program") if isinstance(inputs, Mapping) else inputs
        return self._ours(program)["payload"]

    def _entry(self) -> journal.Entry | None:
        return journal.find(_HOLDER, self.job_id())

    def keep_payload(self, run_id: str, payload: Mapping[str, Any]) -> None:
        """Enter a private job that was just submitted in the journal."""
        journal.Entry.of(run_id, _HOLDER, self.job_id()).write_sent({"payload": payload})

    def _ours(self, carrier: Any) -> Mapping[str, Any]:
        ours = read_passthrough(carrier, self.job_id())
        if ours.get("dry_run") and not self._dry_run:
            raise EDPECError(f"Job {self.job_id()} is a dry run, with random bits. Leave it out.")
        return ours

    def result(self) -> tuple[list[Outcomes], Mapping[str, Any]]:
        with self._downloading:
            if self._kept is None:
                self._kept = _unclaimed.pop(self.job_id(), None) or self._download()
        return self._kept.read()

    def hand_on(self) -> None:
        """Leave a private result to whoever next looks this job up."""
        if self.private and self._kept is not None:
            _unclaimed[self.job_id()] = self._kept

    def _wait(self) -> Status:
        # Each answered poll renews the attempts, so that a long wait survives many failures.
        while (status := self.status()) not in FINAL_STATES:
            try:
                self._job.wait_for_final_state()
            except Exception as error:
                if not is_transient(error):
                    raise
                pause(PAUSES[0])
        return status

    def _download(self) -> KeptResult:
        if (status := self._wait()) == "DONE":
            # A private result can be read only once. Another process may have done that, before or
            # during this call, and has then written it to the journal.
            if tree := self._from_journal() or self._from_service() or self._from_journal():
                return KeptResult(tree)
            self._empty = True
        reason = "It was cancelled." if status == "CANCELLED" else self.error_message()
        raise JobFailed(f"Job {self.job_id()} gave no shots, and must be resubmitted. {reason}")

    def _from_journal(self) -> journal.Tree | None:
        entry = self._entry() if self.private else None
        return entry.result() if entry else None

    def _from_service(self) -> journal.Tree | None:
        result = patiently(self._job.result, f"download the result of job {self.job_id()}")
        if result is None:
            return None
        ours = self._ours(result)
        outcomes = [each.to_tree() for each in read_outcomes(result, ours)]
        tree = {"outcomes": outcomes, "payload": ours["payload"]}
        if self.private and not self._dry_run and (run_id := ours["payload"].get("run_id")):
            journal.Entry.of(run_id, _HOLDER, self.job_id()).write_result(tree)
        return tree


def fetch_jobs(job_ids: Iterable[str], service: Any) -> Iterator[FetchedJob]:
    """Look up each distinct id, and then the other jobs of their runs, oldest first.

    ``service`` is IBM's, one of its backends, or another provider's backend. Without one, this
    uses the saved account's.
    """
    ids = dict.fromkeys([job_ids] if isinstance(job_ids, str) else job_ids)
    if isinstance(service, IBMBackend):
        service = service.service
    elif isinstance(service, BackendV2):
        return iter(fetch_provider_jobs(ids, service))
    remedy = "Pass a QiskitRuntimeService, or the backend of another provider that ran the jobs."
    if not (service is None or hasattr(service, "job")):
        raise EDPECError(f"service is a {type(service).__name__}. {remedy}")
    try:
        service = QiskitRuntimeService() if service is None else service
    except AccountsError as error:
        raise EDPECError(f"No IBM account is saved ({error}). {remedy}") from error
    found = {
        job_id: patiently(partial(service.job, job_id), f"look up job {job_id}") for job_id in ids
    }
    for tag in dict.fromkeys([tag for job in found.values() for tag in run_tags(job)]):
        for job in tagged(service, tag) or ():
            found.setdefault(job.job_id(), job)
    return (RuntimeJob(job, service) for job in found.values())
