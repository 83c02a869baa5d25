"""A saved run: a ZIP file of the manifest and of each finished job's raw bits."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from math import isnan, nan
from typing import IO, Any, NamedTuple

from .._files import PathLike, parse_json
from ..budget.manifest import Manifest
from ..errors import EDPECError
from ..execution.codec import decode, encode
from ..execution.experiment import Outcomes
from ..noise.schema import check_version
from .jobs import Payload
from .manifest import VERSION, read_manifest, write_manifest

FORMAT = "qiskit-stpec-run"
# Twenty times what the largest job can hold.
MAX_MEMBER_BYTES = 2 << 30

Source = PathLike | IO[bytes]
JobResult = tuple[list[Outcomes], Payload]


class JobEntry(NamedTuple):
    """A finished job: its slot, the service's id for it, and what it was charged, or NaN."""

    slot: int
    job_id: str
    seconds: float
    resource_units: float


class Contents(NamedTuple):
    """All of a saved run but its bits. The usage is the whole run's, failed jobs too."""

    manifest: Manifest
    jobs: Sequence[JobEntry]
    seconds: float
    resource_units: float


def stated(usage: float) -> float | None:
    """Return a usage as Runtime and JSON have it: ``None`` if it is not known."""
    return None if isnan(usage) else usage


def _write_usage(charged: JobEntry | Contents) -> dict[str, float | None]:
    return {"usage": stated(charged.seconds), "resource_units": stated(charged.resource_units)}


def _read_usage(tree: dict[str, Any]) -> list[float]:
    found = tree.get("usage", 0), tree.get("resource_units")
    return [nan if usage is None else usage for usage in found]


def write_archive(file: IO[bytes], contents: Contents, results: Iterable[JobResult]) -> None:
    """Write a run. ``results`` follows ``contents.jobs``, and is read one job at a time."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("manifest", write_manifest(contents.manifest).tobytes())
        for job, (outcomes, payload) in zip(contents.jobs, results, strict=True):
            bits = [{"bits": o.bits, "valid": o.valid, "shots": o.shots} for o in outcomes]
            tree = {"corrections": payload["corrections"], "outcomes": bits}
            archive.writestr(f"jobs/{job.slot}", encode(tree).tobytes())
        index = {
            "format": FORMAT,
            "version": VERSION,
            "run_id": contents.manifest.run_id,
            "jobs": [{"slot": j.slot, "id": j.job_id, **_write_usage(j)} for j in contents.jobs],
            **_write_usage(contents),
        }
        archive.writestr("index.json", json.dumps(index))


def read_contents(source: Source) -> Contents:
    """Return a saved run's manifest and its list of jobs."""
    with zipfile.ZipFile(source) as archive:
        index = parse_json(_member(archive, "index.json"))
        if index["format"] != FORMAT:
            raise EDPECError("is not a saved run. Check the path.")
        check_version(index["version"], VERSION)
        manifest = read_manifest(_member(archive, "manifest"))
    jobs = [JobEntry(job["slot"], job["id"], *_read_usage(job)) for job in index["jobs"]]
    return Contents(manifest, jobs, *_read_usage(index))


def read_job(source: Source, run_id: str, slot: int) -> JobResult:
    """Return the outcomes of one saved job, and a payload with its corrections."""
    with zipfile.ZipFile(source) as archive:
        if parse_json(_member(archive, "index.json"))["run_id"] != run_id:
            raise EDPECError("now holds another run. Load it again.")
        tree = decode(_member(archive, f"jobs/{slot}"))
    outcomes = [
        Outcomes(bits=o["bits"], valid=o["valid"], shots=o["shots"]) for o in tree["outcomes"]
    ]
    return outcomes, {"slot": slot, "corrections": tree["corrections"]}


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
