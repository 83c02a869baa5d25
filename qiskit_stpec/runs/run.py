"""The jobs of one run, and the statistics that they have given so far."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from qiskit.primitives import PubResult

from ..analysis.result import pool, pub_result
from ..analysis.statistics import by_term
from ..analysis.tally import Tally, tally_calibration, tally_setting
from ..errors import EDPECError
from ..execution.codec import decode
from ..execution.experiment import Device, DeviceJob, Outcomes, Status
from ..execution.runtime.device import RuntimeJob
from ..execution.waiting import as_finished
from ..logical.strategy import Weights
from ..planning.setting import CALIBRATION, Piece
from .manifest import Manifest
from .submission import Submitter

FAILED = ("ERROR", "CANCELLED")


def reduce_job(
    manifest: Manifest, outcomes: Sequence[Outcomes], payload: Mapping[str, Any]
) -> list[tuple[Piece, Tally]]:
    """Reduce one job's shots."""
    tallies = []
    pieces = manifest.jobs[payload["slot"]]
    for piece, shots, drawn in zip(pieces, outcomes, decode(payload["corrections"]), strict=True):
        pub = manifest.pubs[piece.pub]
        if piece.setting == CALIBRATION:
            tally = tally_calibration(shots, by_term(pub, "calibrated"))
        else:
            setting = pub.settings[piece.setting]
            terms = pub.task.observables.terms[setting.terms]
            weights = Weights(**drawn["weights"])
            tally = tally_setting(shots, pub.task.circuit, setting, terms, weights)
        tallies.append((piece, tally))
    return tallies


class Run:
    """A slot for each job of a manifest. A slot is empty, or holds the latest job for it."""

    def __init__(
        self,
        manifest: Manifest,
        jobs: Mapping[int, DeviceJob] | None = None,
        submitter: Submitter | None = None,
    ) -> None:
        self.manifest = manifest
        self.jobs = dict(jobs or {})
        self.replaced: list[DeviceJob] = []
        self.tallies: dict[int, list[tuple[Piece, Tally]]] = {}
        self._submitter = submitter or Submitter(manifest)

    @classmethod
    def gather(cls, found: Iterable[RuntimeJob]) -> Run:
        """Put Runtime jobs back in their slots, with the manifest that they carry."""
        run = None
        for job in found:
            status = job.status()
            outcomes, payload = (
                job.result() if status == "DONE" else (None, job.submitted_payload())
            )
            if "run" not in payload:
                continue
            manifest = Manifest.from_bytes(payload["run"])
            run = run or cls(manifest)
            if manifest.run_id != run.manifest.run_id:
                raise EDPECError(
                    f"Job {job.job_id()} belongs to another run than the jobs before it. Recover "
                    "each run by itself, and then merge them."
                )
            slot = payload["slot"]
            if slot in run.tallies or (slot in run.jobs and status in FAILED):
                run.replaced.append(job)
                continue
            run._fill(slot, job)
            if outcomes is not None:
                run.tallies[slot] = reduce_job(run.manifest, outcomes, payload)
        if run is None:
            raise EDPECError(
                "None of the ids is a job of an Estimator run. If they are its learning jobs, "
                "pass them to learn_noise as job_ids, and run again with that noise."
            )
        return run

    def _fill(self, slot: int, job: DeviceJob) -> None:
        self.replaced += [self.jobs[slot]] if slot in self.jobs else []
        self.jobs[slot] = job

    def statuses(self) -> Iterator[Status | None]:
        """Yield each slot's status, or ``None`` if it is empty."""
        for slot in range(len(self.manifest.jobs)):
            job = self.jobs.get(slot)
            yield "DONE" if slot in self.tallies else None if job is None else job.status()

    def validate(self, device: Device) -> None:
        """Refuse a device on which the run's circuits cannot run."""
        for pub in self.manifest.pubs:
            if pub.settings:
                device.validate(pub.task.circuit, self.manifest.leakage_filter)

    def submit_missing(self, device: Device, stopped: Callable[[], bool]) -> None:
        """Submit a job for each slot that is empty, failed or cancelled."""
        for slot, status in enumerate(list(self.statuses())):
            if (status is None or status in FAILED) and not stopped():
                self._fill(slot, self._submitter.submit(slot, device))

    def collect(self, timeout: float | None = None) -> None:
        """Wait for the jobs under way, and reduce each one as it ends."""
        pending = {slot: job for slot, job in self.jobs.items() if slot not in self.tallies}
        shots = {slot: self.manifest.shots(slot) for slot in pending}
        for slot, status in as_finished(pending, shots, "Running", timeout):
            if status == "DONE":
                self.tallies[slot] = reduce_job(self.manifest, *pending[slot].result())

    def results(self) -> list[PubResult]:
        """Estimate each PUB from the jobs that have been reduced, in the order of their slots."""
        parts: list[list[tuple[Piece, Tally]]] = [[] for _ in self.manifest.pubs]
        for slot in sorted(self.tallies):
            for piece, tally in self.tallies[slot]:
                parts[piece.pub].append((piece, tally))
        return [
            pub_result(pub, pool(parts[index]), f"PUB {index}")
            for index, pub in enumerate(self.manifest.pubs)
        ]

    def finished(self) -> list[DeviceJob]:
        """List the jobs that have been reduced, in the order of their slots."""
        return [self.jobs[slot] for slot in sorted(self.tallies)]

    def describe_missing(self) -> str:
        """Say which jobs gave no shots, and why, or nothing if all did."""
        missing = [slot for slot in range(len(self.manifest.jobs)) if slot not in self.tallies]
        reasons = [_reason(self.jobs.get(slot)) for slot in missing[:3]]
        counted = f"{len(missing)} of {len(self.manifest.jobs)} jobs gave no shots"
        return f"{counted} ({'; '.join(dict.fromkeys(reasons))})" if missing else ""


def _reason(job: Any) -> str:
    if job is None:
        return "not submitted, or its id was not given"
    if job.status() == "ERROR":
        try:
            job.result()
        except Exception as error:
            return f"{job.job_id()} failed: {error}"
    return f"{job.job_id()} is {job.status().lower()}"
