"""Reading untrusted JSON, and writing files that are either whole or absent."""

from __future__ import annotations

import errno
import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from .errors import EDPECError

PathLike = str | os.PathLike[str]
MAX_JSON_BYTES = 128 << 20


@contextmanager
def replace_atomically(path: PathLike, permissions: int = 0o666) -> Iterator[IO[bytes]]:
    """Write to a file that takes the place of ``path`` only once it is complete."""
    target = Path(os.path.realpath(path))
    # A name made from the target's could be too long where the target's is not.
    partial = target.with_name(f".stpec-{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(partial, "xb", opener=lambda name, how: os.open(name, how, permissions)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise EDPECError(
            f"Cannot write {path}: {_why_not_written(error, target)}; nothing was lost."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _why_not_written(error: OSError, target: Path) -> str:
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return f"{error.strerror}. The folder {target.parent} does not exist. Create it"
    if os.path.isdir(target):
        return "it is a folder. Give a file's name"
    if error.errno == errno.ENOSPC:
        return f"{error.strerror}. The disk is full. Make room, or save to another"
    return f"{error.strerror or error}. Save to another place"


@contextmanager
def explaining_damage(explain: Callable[[BaseException], str]) -> Iterator[None]:
    """Turn any failure to read stored data into an ``EDPECError`` with the text of ``explain``.

    That includes the panics by which Qiskit's QPY reader reports damage. They are no ``Exception``.
    """
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise EDPECError(explain(error)) from None


def read_json(path: PathLike) -> Any:
    """Return the content of a JSON file. An error's message continues the file's name."""
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_JSON_BYTES + 1)
    except OSError as error:
        raise EDPECError(f"cannot be read: {error.strerror}. Check the path.") from error
    return parse_json(raw)


def parse_json(raw: bytes) -> Any:
    """Return what some bytes of JSON hold, or raise ``EDPECError`` with the cause and a remedy."""
    if len(raw) > MAX_JSON_BYTES:
        raise EDPECError(f"is above the limit of {MAX_JSON_BYTES >> 20} MiB. Check the path.")
    try:
        return json.loads(raw, object_pairs_hook=_without_repeats)
    except UnicodeDecodeError as error:
        raise EDPECError(
            f"byte {error.start} is not valid {error.encoding}. Save the file as UTF-8."
        ) from None
    except json.JSONDecodeError as error:
        ended = error.pos >= len(error.doc.rstrip()) or error.msg.startswith("Unterminated")
        remedy = "The file seems truncated: save or copy it again." if ended else "Correct it."
        raise EDPECError(
            f"line {error.lineno}, column {error.colno} is not valid JSON ({error.msg}). {remedy}"
        ) from None
    except RecursionError:
        raise EDPECError("nests too deeply. Keep it within 200 levels.") from None
    except EDPECError:
        raise
    except ValueError:
        raise EDPECError("holds an integer with thousands of digits. Correct it.") from None


def _without_repeats(items: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in items:
        if key in found:
            raise EDPECError(f"the key {key[:40]!r} occurs twice in one object. Keep one of them.")
        found[key] = value
    return found
