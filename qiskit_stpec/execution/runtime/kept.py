"""A job's result, kept for as long as the job object lives."""

from __future__ import annotations

import io
import logging
import tempfile
import threading
import weakref
from collections.abc import Mapping, Sequence
from typing import IO, Any

from ..codec import decode, encode
from ..experiment import Outcomes

logger = logging.getLogger(__name__)

MAX_BYTES_IN_MEMORY = 4 << 20


def write_result(outcomes: Sequence[Outcomes], payload: Mapping[str, Any]) -> bytes:
    """Return a job's outcomes and payload as the bytes of one tree."""
    rows = [{"bits": each.bits, "valid": each.valid, "shots": each.shots} for each in outcomes]
    return encode({"outcomes": rows, "payload": payload}).tobytes()


class KeptResult:
    """The bytes from :func:`write_result`, in a temporary file if they are many."""

    def __init__(self, data: bytes) -> None:
        self._reading = threading.Lock()
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(MAX_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        try:
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            # This may be the only copy of a private job's shots.
            logger.warning("A result stays in memory, since it cannot be written (%s).", error)
            self._file = io.BytesIO(data)

    def read(self) -> tuple[list[Outcomes], Mapping[str, Any]]:
        """Return a fresh copy of each experiment's outcomes, and of the payload."""
        with self._reading:
            self._file.seek(0)
            tree = decode(self._file.read())
        return [Outcomes(**fields) for fields in tree["outcomes"]], tree["payload"]
