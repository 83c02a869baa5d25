"""A saved run: a ZIP file of the manifest, the results and each finished job's raw bits."""

from __future__ import annotations

import json
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from math import isnan, nan
from typing import IO, Any, NamedTuple

from qiskit.primitives import PubResult

from .._files import PathLike, parse_json
from ..errors import EDPECError
from ..execution.codec import decode, encode
from ..execution.experiment import Outcomes
from ..noise.schema import check_version
from ..parts.manifest import Manifest
from .jobs import Payload
from .manifest import VERSION, read_manifest, write_manifest
from .results import read_results, write_results

FORMAT = "qiskit-stpec-run"
# Twenty times what the largest job can hold.
MAX_MEMBER_BYTES = 2 << 30
# A loaded run's copy of its file is held in memory up to this size, and else in a temporary file.
_IN_MEMORY = 64 << 20

JobResult = tuple[list[Outcomes], Payload]


class JobEntry(NamedTuple):
    """A finished job: its slot, the service's id for it, and what it was charged, or NaN."""

    slot: int
    job_id: str
    seconds: float
    resource_units: float


class Contents(NamedTuple):
    """All of a saved run but its bits. The usage is the whole run's, failed jobs too.

    Attributes:
        results: Each PUB's result, or ``None`` if the file has none.
    """

    manifest: Manifest
    jobs: Sequence[JobEntry]
    seconds: float
    resource_units: float
    results: list[PubResult] | None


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
        if contents.results is not None:
            archive.writestr("results", encode(write_results(contents.results)).tobytes())
        index = {
            "format": FORMAT,
            "version": VERSION,
            "run_id": contents.manifest.run_id,
            "jobs": [{"slot": j.slot, "id": j.job_id, **_write_usage(j)} for j in contents.jobs],
            **_write_usage(contents),
        }
        archive.writestr("index.json", json.dumps(index))


class Archive:
    """A private copy of a saved run, so that its file may be moved or overwritten afterwards."""

    def __init__(self, file: IO[bytes]) -> None:
        copy = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, copy.close)
        shutil.copyfileobj(file, copy)
        self._zip = zipfile.ZipFile(copy)

    def contents(self) -> Contents:
        """Return the run's manifest, its list of jobs and its results."""
        index = parse_json(self._member("index.json"))
        if index["format"] != FORMAT:
            raise EDPECError("is not a saved run. Check the path.")
        check_version(index["version"], VERSION)
        manifest, results = read_manifest(self._member("manifest")), None
        if "results" in self._zip.namelist():
            results = read_results(decode(self._member("results")), manifest.designs)
        jobs = [JobEntry(job["slot"], job["id"], *_read_usage(job)) for job in index["jobs"]]
        seconds, resource_units = _read_usage(index)
        return Contents(manifest, jobs, seconds, resource_units, results)

    def job(self, slot: int) -> JobResult:
        """Return the outcomes of one saved job, and a payload with its corrections."""
        tree = decode(self._member(f"jobs/{slot}"))
        outcomes = [Outcomes(o["bits"], o["valid"], o["shots"]) for o in tree["outcomes"]]
        return outcomes, {"slot": slot, "corrections": tree["corrections"]}

    def _member(self, name: str) -> bytes:
        if self._zip.getinfo(name).file_size > MAX_MEMBER_BYTES:
            raise EDPECError(f"{name} unpacks to over the limit of {MAX_MEMBER_BYTES >> 30} GiB.")
        return self._zip.read(name)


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
