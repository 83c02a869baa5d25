"""Saved runs: a ZIP file of the manifest and of each finished job's raw bits."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._files import PathLike, parse_json, replace_atomically
from ..errors import EDPECError, warn
from ..execution.codec import decode, encode
from ..execution.experiment import DeviceJob, Outcomes, Status
from ..execution.runtime.calls import Unreachable
from ..noise.schema import check_version
from .manifest import Manifest
from .run import Run

FORMAT = "qiskit-stpec-run"
VERSION = 2
# Twenty times what the largest job can hold.
MAX_MEMBER_BYTES = 2 << 30


def save(path: PathLike, run: Run) -> None:
    """Write a run's finished jobs one at a time."""
    manifest, jobs = run.manifest, run.reduction.jobs.values()
    try:
        usages, total = [job.usage() for job in jobs], run.usage()
    except Unreachable as error:
        # The bits may be the only copy, and matter more than the bill.
        warn(f"The run is saved with a usage of 0. {error}")
        usages, total = [0.0] * len(jobs), 0.0
    with (
        replace_atomically(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("manifest", manifest.encoded.tobytes())
        index = []
        for job, usage in zip(jobs, usages, strict=True):
            outcomes, payload = job.result()
            tree = {"corrections": payload["corrections"], "outcomes": list(map(vars, outcomes))}
            archive.writestr(f"jobs/{payload['slot']}", encode(tree).tobytes())
            index.append({"slot": payload["slot"], "id": job.job_id(), "usage": usage})
        header = {"format": FORMAT, "version": VERSION, "run_id": manifest.run_id, "jobs": index}
        archive.writestr("index.json", json.dumps(header | {"usage": total}))


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever a damaged file causes into an error that names it."""
    try:
        yield
    except EDPECError as error:
        raise EDPECError(f"{path}: {error}") from None
    except Exception as error:
        raise EDPECError(
            f"{path}: is not a whole saved run ({type(error).__name__}: {error}). Check the path, "
            "or recover the run from its job ids and save it again."
        ) from error


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    if archive.getinfo(name).file_size > MAX_MEMBER_BYTES:
        raise EDPECError(f"{name} unpacks to over the limit of {MAX_MEMBER_BYTES >> 30} GiB.")
    return archive.read(name)


def load(path: PathLike) -> Run:
    """Read the manifest, and name the jobs, whose bits stay in the file."""
    with zipfile.ZipFile(path) as archive:
        header = parse_json(_member(archive, "index.json"))
        if header["format"] != FORMAT:
            raise EDPECError("is not a saved run. Check the path.")
        check_version(header["version"], VERSION)
        manifest = Manifest.from_bytes(_member(archive, "manifest"))
    where = Path(path).resolve()
    jobs: dict[int, DeviceJob] = {
        job["slot"]: _SavedJob(where, manifest, job["slot"], job["id"], job["usage"])
        for job in header["jobs"]
    }
    run = Run(manifest, jobs=jobs)
    run.charged_before = max(header.get("usage", 0) - run.usage(), 0.0)
    return run


@dataclass(frozen=True, eq=False)
class _SavedJob:
    path: Path
    manifest: Manifest
    slot: int
    identifier: str
    seconds: float

    def job_id(self) -> str:
        return self.identifier

    def status(self) -> Status:
        return "DONE"

    def cancel(self) -> None:
        """A saved job has ended."""

    def usage(self) -> float:
        return self.seconds

    def metrics(self) -> dict[str, Any]:
        return {"usage": {"qpu_charge_time_seconds": self.seconds}}

    def error_message(self) -> None:
        """Only jobs that succeeded are saved."""

    def progress(self) -> float:
        return 1.0

    def result(self) -> tuple[list[Outcomes], Mapping[str, Any]]:
        with reading(self.path), zipfile.ZipFile(self.path) as archive:
            if parse_json(_member(archive, "index.json"))["run_id"] != self.manifest.run_id:
                raise EDPECError("now holds another run. Load it again.")
            tree = decode(_member(archive, f"jobs/{self.slot}"))
            outcomes = [Outcomes(**fields) for fields in tree["outcomes"]]
        return outcomes, {"slot": self.slot, "corrections": tree["corrections"]}
