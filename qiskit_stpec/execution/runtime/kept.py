"""A job's result, kept for as long as the job object lives."""

from __future__ import annotations

import logging
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import EDPECError
from ..codec import decode, encode
from ..experiment import Outcomes

logger = logging.getLogger(__name__)

MAX_BYTES_IN_MEMORY = 4 << 20


class KeptResult:
    """Outcomes and a payload, in a temporary file if they are large."""

    def __init__(self, outcomes: Sequence[Outcomes], payload: Mapping[str, Any]) -> None:
        data = encode({"outcomes": list(map(vars, outcomes)), "payload": payload}).tobytes()
        self._where = self._write(data) if len(data) > MAX_BYTES_IN_MEMORY else data

    def _write(self, data: bytes) -> Path | bytes:
        try:
            with tempfile.NamedTemporaryFile(prefix="qiskit-stpec-", delete=False) as file:
                path = Path(file.name)
                weakref.finalize(self, path.unlink, missing_ok=True)
                file.write(data)
        except OSError as error:
            # This may be the only copy of a private job's shots.
            logger.warning("A result stays in memory, since it cannot be written (%s).", error)
            return data
        return path

    def read(self) -> tuple[list[Outcomes], Mapping[str, Any]]:
        """Return a fresh copy."""
        try:
            tree = decode(
                self._where.read_bytes() if isinstance(self._where, Path) else self._where
            )
        except OSError as error:
            raise EDPECError(
                f"The file that kept a job's result cannot be read ({error}). Recover the run "
                "from its job ids, and set TMPDIR to a folder that is not cleaned meanwhile."
            ) from error
        return [Outcomes(**fields) for fields in tree["outcomes"]], tree["payload"]
