"""Follow a job of another provider, read its counts, and find it again in another process."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from math import nan
from typing import Any, NamedTuple

import numpy as np
from qiskit.providers import BackendV2, JobV1

from ...errors import EDPECError, warn
from .. import journal
from ..experiment import JobFailed, Outcomes, Status
from ..waiting import FINAL_STATES
from .provider_facts import Answers, facts_of
from .twirl import read_counts, untwirled


class Sent(NamedTuple):
    """What is needed to read a job's counts, which the provider does not keep.

    Attributes:
        registers: For each experiment, the indices of each classical register's bits.
        flips: For each experiment, the records that its twirls flip, shaped (randomizations,
            records).
        shots: The shots of each randomization.
        repeats: How many circuits in a row those shots are divided among.
    """

    registers: Sequence[Mapping[str, Sequence[int]]]
    flips: Sequence[np.ndarray]
    shots: int
    repeats: int
    payload: Mapping[str, Any]


class ProviderJob:
    """A provider's job. Without ``job``, it is looked up by its id when it is first needed."""

    # Its result can be read any number of times.
    private = False

    def __init__(
        self,
        backend: BackendV2,
        job_id: str,
        sent: Sent,
        entry: journal.Entry | None,
        job: JobV1 | None = None,
    ) -> None:
        self._backend, self._id, self._sent, self._entry = backend, job_id, sent, entry
        self._held, self._failure = job, ""
        self._outcomes: list[Outcomes] | None = None
        self._downloading = threading.Lock()

    @classmethod
    def keep(cls, backend: BackendV2, job: JobV1, sent: Sent, run_id: str | None) -> ProviderJob:
        """Take a job that was just submitted. With a ``run_id``, it is entered in the journal."""
        job_id, entry = str(job.job_id()), None
        if run_id is not None:
            entry = journal.Entry.of(run_id, _holder(backend), job_id)
            entry.write_sent(
                {
                    "job_id": job_id,
                    "run_id": run_id,
                    "registers": sent.registers,
                    "flips": sent.flips,
                    "shots": sent.shots,
                    "repeats": sent.repeats,
                    "payload": sent.payload,
                }
            )
        return cls(backend, job_id, sent, entry, job)

    @classmethod
    def of_run(cls, backend: BackendV2, run_id: str) -> list[ProviderJob]:
        """List the jobs that the journal has of a run, oldest first."""
        jobs = []
        for entry in journal.entries_of(run_id):
            if tree := entry.sent():
                keys = "registers", "flips", "shots", "repeats", "payload"
                job = cls(backend, tree["job_id"], Sent(*(tree[key] for key in keys)), entry)
                if stored := entry.result():
                    job._outcomes = [Outcomes.from_tree(each) for each in stored["outcomes"]]
                elif not hasattr(backend, "retrieve_job"):
                    job._failure = f"{backend.name} has no retrieve_job to look it up with."
                jobs.append(job)
        return jobs

    @property
    def _job(self) -> JobV1:
        if self._held is None:
            self._held = self._backend.retrieve_job(self._id)
        return self._held

    def job_id(self) -> str:
        return self._id

    def submitted_payload(self) -> Mapping[str, Any]:
        return self._sent.payload

    def hand_on(self) -> None:
        """Do nothing, since whoever next looks this job up can read its result again."""

    def status(self) -> Status:
        if self._failure or self._outcomes is not None:
            return "ERROR" if self._failure else "DONE"
        try:
            return self._ask_status()
        except Exception as error:
            # Some providers raise a job's failure when they first see it, and then state it.
            if self._ask_status() != "ERROR":
                raise
            self._failure = f"{type(error).__name__}: {error}"
            return "ERROR"

    def _ask_status(self) -> Status:
        # Some providers give the state's name, as Runtime does.
        name = getattr(state := self._job.status(), "name", state)
        return "QUEUED" if name == "VALIDATING" else name

    def cancel(self) -> None:
        # No failure here may keep a run's other jobs running.
        try:
            if self.status() not in FINAL_STATES:
                self._job.cancel()
        except Exception as error:
            warn(
                f"Job {self.job_id()} was not cancelled, and may still run and be charged "
                f"({error!r}). Cancel it with the provider's own tools."
            )

    def usage(self, resource_units: bool = False) -> float:
        return nan

    def timed_out(self) -> bool:
        return False

    def metrics(self) -> dict[str, Any]:
        return {}

    def progress(self) -> float:
        return 0.0

    def error_message(self) -> str | None:
        if self.status() != "ERROR" or self._failure:
            return self._failure or None
        # Qiskit's jobs have no method for the reason, but their results state or raise it.
        try:
            return _reasons(facts_of(self._backend).answers(self._job)) or "No reason was given."
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    def result(self) -> tuple[list[Outcomes], Mapping[str, Any]]:
        with self._downloading:
            if self._outcomes is None:
                answers = self._download()
                self._outcomes = _outcomes(answers, self._sent)
                if self._entry:
                    self._entry.write_result({"outcomes": [o.to_tree() for o in self._outcomes]})
                if failed := sum(isinstance(answer, str) for answer in answers):
                    warn(
                        f"{failed} of the {len(answers)} circuits of job {self._id:.100} failed "
                        f"({_reasons(answers)}). Their shots are left out, which widens the error "
                        "bars."
                    )
        return self._outcomes, self._sent.payload

    def _download(self) -> Answers:
        """Return an answer for each circuit, of which at least one has counts."""
        if not self._failure:
            try:
                answers = facts_of(self._backend).answers(self._job)
            except Exception as error:
                # Any other failure is the connection's, and asking again may give the shots.
                if self.status() not in ("ERROR", "CANCELLED"):
                    raise
                raise JobFailed(f"Job {self._id} gave no shots. {error}") from error
            circuits = sum(map(len, self._sent.flips)) * self._sent.repeats
            if all(isinstance(answer, str) for answer in answers):
                self._failure = _reasons(answers)
            elif len(answers) != circuits:
                # Counts that were read with another circuit's twirl would give wrong values.
                self._failure = f"It has {len(answers)} results for {circuits} circuits."
            else:
                return answers
        raise JobFailed(f"Job {self._id} gave no shots. {self._failure}")


def _reasons(answers: Answers) -> str:
    """Return the first few distinct reasons why circuits have no counts."""
    return "; ".join(list(dict.fromkeys(a for a in answers if isinstance(a, str)))[:3])


def _outcomes(answers: Answers, sent: Sent) -> list[Outcomes]:
    """Return each experiment's outcomes. A circuit that failed has no valid shots."""
    rng, outcomes, remaining = np.random.default_rng(0), [], iter(answers)
    for registers, flips in zip(sent.registers, sent.flips, strict=True):
        counts: list[Counter[str]] = [Counter() for _ in flips]
        for index in range(len(flips) * sent.repeats):
            if not isinstance(answer := next(remaining), str):
                counts[index // sent.repeats].update(answer)
        bits, came = read_counts(counts, registers, sent.shots, rng)
        outcomes.append(untwirled(bits, flips, came))
    return outcomes


def _holder(backend: BackendV2) -> str:
    return f"backend {backend.name}"


def fetch_provider_jobs(job_ids: Iterable[str], backend: BackendV2) -> list[ProviderJob]:
    """Return all the jobs of the runs that some ids belong to, from the journal."""
    jobs: dict[str, ProviderJob] = {}
    for job_id in job_ids:
        if job_id in jobs:
            continue
        entry = journal.find(_holder(backend), job_id)
        if not (tree := entry and entry.sent()):
            raise EDPECError(
                f"Job {job_id:.100} of {backend.name} is not in {journal.folder()}. Its twirls are "
                f"kept there for {journal.KEPT_DAYS} days, on the machine that submitted it, and "
                "its counts mean nothing without them. Check the id and the backend, or copy that "
                "folder here. A run that was saved opens with EDPECJob.load."
            )
        jobs |= {job.job_id(): job for job in ProviderJob.of_run(backend, tree["run_id"])}
    return list(jobs.values())
