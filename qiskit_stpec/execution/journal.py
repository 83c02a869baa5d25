"""Keep on disk what the service will not give back, so that paid shots outlive their process.

Another provider never learns a job's twirls and payload. IBM returns a private job's result once,
and its payload only with that. Both are kept in the user's data folder, in a folder for each run.
"""

from __future__ import annotations

import hashlib
import logging
import os
import shutil
import time
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from platformdirs import user_data_path

from .._files import replace_atomically
from ..errors import EDPECError, warn
from ..noise.schema import check_version
from .codec import decode, encode

logger = logging.getLogger(__name__)

VERSION = 1
KEPT_DAYS = 30
FOLDER_VARIABLE = "QISKIT_STPEC_DATA_DIR"

Tree = Mapping[str, Any]


def folder() -> Path:
    """Return the folder that holds the runs' folders. It need not exist."""
    data = os.environ.get(FOLDER_VARIABLE) or user_data_path("qiskit-stpec", appauthor=False)
    return Path(data).expanduser().absolute() / "jobs"


def _name(*parts: str) -> str:
    # A provider's id may be thousands of characters long, and hold slashes.
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:32]


def _run_folder(run_id: str) -> Path:
    return folder() / f"run-{_name(run_id)}"


class Entry(NamedTuple):
    """The two files of one job. ``path`` is that of what was sent, and the result lies beside it.

    Writing never raises, since the job is paid for by then and still has all this in memory.
    """

    path: Path

    @classmethod
    def of(cls, run_id: str, holder: str, job_id: str) -> Entry:
        """Return the entry of a job. ``holder`` names the backend or service that gave the id."""
        return cls(_run_folder(run_id) / f"{_name(holder, job_id)}.sent")

    def write_sent(self, tree: Tree) -> None:
        """Keep what is needed to read the job's result."""
        # A provider that gives an id again has forgotten the older job, whose twirls must go too.
        with suppress(OSError):
            for older in folder().glob(f"run-*/{self.path.stem}.*"):
                older.unlink()
        _write(self.path, tree)

    def write_result(self, tree: Tree) -> None:
        """Keep the job's downloaded result."""
        _write(self.path.with_suffix(".result"), tree)

    def sent(self) -> Tree | None:
        """Return what :meth:`write_sent` kept, or ``None`` if there is nothing."""
        return _read(self.path)

    def result(self) -> Tree | None:
        """Return what :meth:`write_result` kept, or ``None`` if there is nothing."""
        return _read(self.path.with_suffix(".result"))


def find(holder: str, job_id: str) -> Entry | None:
    """Return the entry of a job, if either of its files is kept."""
    with suppress(OSError):
        for path in folder().glob(f"run-*/{_name(holder, job_id)}.*"):
            return Entry(path.with_suffix(".sent"))
    return None


def entries_of(run_id: str) -> list[Entry]:
    """List the entries of a run's jobs, oldest first."""
    paths = _run_folder(run_id).glob("*.sent")
    return [Entry(path) for path in sorted(paths, key=lambda path: path.stat().st_mtime_ns)]


def prepare(run_id: str) -> None:
    """Make a run's folder before a job is paid for, and warn if that cannot be done.

    A new run also removes the folders that nothing was added to for ``KEPT_DAYS``.
    """
    if os.path.isdir(own := _run_folder(run_id)):
        return
    try:
        _make_folder(own)
    except OSError as error:
        warn(
            f"The folder {own.parent} cannot be written ({error.strerror}), so these jobs cannot "
            f"be recovered if this process ends. Set {FOLDER_VARIABLE} to a folder that can, or "
            "keep the run with job.save."
        )
        return
    for run in own.parent.glob("run-" + "[0-9a-f]" * 32):
        # Another process may be removing it too.
        with suppress(OSError):
            if time.time() - run.stat().st_mtime > KEPT_DAYS * 86_400:
                shutil.rmtree(run)


def _make_folder(run: Path) -> None:
    for each in run.parent, run:
        each.mkdir(mode=0o700, parents=True, exist_ok=True)


def _write(path: Path, tree: Tree) -> None:
    try:
        _make_folder(path.parent)
        with replace_atomically(path, permissions=0o600) as file:
            file.write(zlib.compress(encode({"version": VERSION, **tree}).tobytes(), 1))
    except (OSError, EDPECError) as error:
        logger.warning("A job is known to this process alone, so save its run. %s", error)


def _read(path: Path) -> Tree | None:
    try:
        tree = decode(zlib.decompress(path.read_bytes()))
        check_version(tree["version"], VERSION)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, zlib.error) as error:
        raise EDPECError(
            f"{path} cannot be read ({error}). Restore it, or delete it to go on without it."
        ) from error
    except EDPECError as error:
        raise EDPECError(f"{path} {error}") from None
    return tree
