"""Put the jobs that a service holds back in the slots of their run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ..errors import EDPECError
from ..execution.experiment import FetchedJob, JobFailed
from ..parts.manifest import Manifest
from ..storage.jobs import read_origin
from ..storage.manifest import read_manifest
from .run import Run
from .slots import FAILED


def gather(fetched: Iterable[FetchedJob]) -> Run:
    """Return the run that some jobs belong to, under the longest manifest that they carry.

    If that fails, any private result that was read is handed on to the next attempt.
    """
    jobs = list(fetched)
    try:
        return _gather(jobs)
    except BaseException:
        for job in jobs:
            job.hand_on()
        raise


def _gather(jobs: Sequence[FetchedJob]) -> Run:
    # A private result can be read only once. So the unfinished jobs, which may make the recovery
    # fail, are looked at before any result is read.
    done_last = sorted(jobs, key=lambda job: job.status() == "DONE")
    payloads = {job: _payload(job) for job in done_last}
    origins = {job: origin for job in jobs if (origin := read_origin(payloads[job]))}
    manifests = {
        raw: read_manifest(raw) for raw in dict.fromkeys(o.manifest for o in origins.values())
    }
    if not manifests and any(job.private for job in jobs):
        raise EDPECError(
            "The jobs are private, and have failed or been read already. The service returns a "
            "private result only once. Recover them on the machine that read them, or use the file "
            "that was saved."
        )
    if all(manifest.study and not manifest.designs for manifest in manifests.values()):
        raise EDPECError(
            "None of the ids is a job of an Estimator run. If they are learning jobs, pass them "
            "to learn_noise as job_ids, and run again with that noise."
        )
    run = Run(max(manifests.values(), key=lambda manifest: len(manifest.rounds)))
    for job in jobs:
        if not payloads[job]:
            run.set_aside(job)
    for job, origin in origins.items():
        if manifests[origin.manifest].run_id != run.manifest.run_id:
            raise EDPECError(
                f"Job {job.job_id()} belongs to another run than the other jobs. Recover each "
                "run by itself, and then merge them."
            )
        _place(run, job, origin.slot, manifests[origin.manifest])
    return run


def catch_up(run: Run) -> None:
    """Before slots are paid for again, take up the jobs that another client submitted for them."""
    # A job may be reported as done and return no result. Only fetching it shows that.
    run.fetch_finished()
    if not {None, *FAILED} & set(run.statuses()):
        return
    for job in run.unknown_jobs():
        # Reading a private job would take it from the client that is waiting for it.
        if (
            isinstance(job, FetchedJob)
            and not job.private
            and (origin := read_origin(_payload(job)))
        ):
            _place(run, job, origin.slot, read_manifest(origin.manifest))
    run.fetch_finished()


def _place(run: Run, job: FetchedJob, slot: int, carried: Manifest) -> None:
    """Put a job in its slot, unless its round is not the run's or the slot has a better job.

    Another client may have continued the run with a round of its own, so the round's name in the
    manifest that the job ``carried`` must be the run's. A job without a slot still counts as usage.
    """
    number, held, rounds = carried.round_of[slot], run.slots.jobs.get(slot), run.manifest.rounds
    stray = number >= len(rounds) or carried.rounds[number].name != rounds[number].name
    if stray or (held and (held.status() == "DONE" or job.status() in FAILED)):
        run.set_aside(job)
    else:
        run.fill(slot, job)


def _payload(job: FetchedJob) -> Mapping[str, Any]:
    """Return what a job carries, or nothing if it has ended and the service no longer says."""
    if job.status() == "DONE":
        with suppress(JobFailed):
            return job.result()[1]
    if job.private and job.status() in FAILED:
        return {}
    return job.submitted_payload()
