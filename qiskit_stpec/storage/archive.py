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
from typing import IO, Annotated, NamedTuple

from pydantic import Field
from qiskit.primitives import PubResult

from .._files import PathLike, parse_json
from ..errors import EDPECError, warn
from ..execution.codec import decode, encode
from ..execution.experiment import Outcomes
from ..noise.schema import check_version
from ..parts.manifest import Manifest
from .jobs import Payload
from .manifest import VERSION, read_manifest, write_manifest
from .results import read_results, write_results
from .stored import Array, Count, Stored, Tree, read_by, refusing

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


Usage = Annotated[float, read_by(float | None, lambda usage: nan if usage is None else usage)]


class _Charged(Stored):
    seconds: Usage = Field(0, alias="usage")
    resource_units: Usage = nan


def _usage(charged: JobEntry | Contents) -> Tree:
    return {name: stated(getattr(charged, name)) for name in _Charged.model_fields}


class StoredEntry(_Charged):
    """A finished job, as the index lists it."""

    slot: Count
    job_id: str = Field(alias="id")


class StoredIndex(_Charged):
    """The member "index.json"."""

    format: str
    version: int
    run_id: str
    jobs: list[Annotated[JobEntry, StoredEntry.read_as(JobEntry)]]


class StoredOutcomes(Stored):
    """The bits of one piece."""

    bits: Array
    valid: Array
    shots: Count


class StoredJob(Stored):
    """A member "jobs/<slot>". The corrections are the bytes that the job carried."""

    corrections: Array
    outcomes: list[Annotated[Outcomes, StoredOutcomes.read_as(Outcomes)]]


def write_archive(file: IO[bytes], contents: Contents, results: Iterable[JobResult]) -> None:
    """Write a run. ``results`` follows ``contents.jobs``, and is read one job at a time."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("manifest", write_manifest(contents.manifest, whole=True).tobytes())
        for job, (outcomes, payload) in zip(contents.jobs, results, strict=True):
            bits = [StoredOutcomes.write(each) for each in outcomes]
            tree = StoredJob.write(job, corrections=payload["corrections"], outcomes=bits)
            archive.writestr(f"jobs/{job.slot}", encode(tree).tobytes())
        if contents.results is not None:
            try:
                archive.writestr("results", write_results(contents.results))
            except TypeError as error:
                warn(f"The run is saved without its results, so loading will analyse it. {error}")
        jobs = [StoredEntry.write(job, **_usage(job)) for job in contents.jobs]
        index = StoredIndex.write(
            contents.manifest, format=FORMAT, version=VERSION, jobs=jobs, **_usage(contents)
        )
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
        with refusing("index.json"):
            tree = parse_json(self._member("index.json"))
            if not isinstance(tree, dict) or tree.get("format") != FORMAT:
                raise EDPECError("is not that of a saved run. Check the path.")
            check_version(tree.get("version"), VERSION)
            index = StoredIndex.model_validate(tree)
        manifest = read_manifest(self._member("manifest"))
        results = self._results(manifest)
        return Contents(manifest, index.jobs, index.seconds, index.resource_units, results)

    def job(self, slot: int) -> JobResult:
        """Return the outcomes of one saved job, and a payload with its corrections."""
        with refusing(name := f"jobs/{slot}"):
            stored = StoredJob.model_validate(decode(self._member(name)))
        return stored.outcomes, {"slot": slot, "corrections": stored.corrections}

    def _results(self, manifest: Manifest) -> list[PubResult] | None:
        """Return the stored results, or ``None`` if there are none or they are damaged."""
        if "results" not in self._zip.namelist():
            return None
        try:
            return read_results(self._member("results"), manifest.designs)
        except Exception as error:
            # Results follow from the bits, so no fault in them may keep the bits from the user.
            warn(
                f"The saved results cannot be read ({error}). The run's shots are analysed again, "
                "so the values may differ from those that were saved."
            )
            return None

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
