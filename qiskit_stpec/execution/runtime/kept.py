"""A job's result, kept for as long as the job object lives."""

from __future__ import annotations

import io
import logging
import tempfile
import threading
import weakref
from collections.abc import Mapping
from typing import IO, Any

from ..codec import decode, encode
from ..experiment import Outcomes

logger = logging.getLogger(__name__)

MAX_BYTES_IN_MEMORY = 4 << 20


class KeptResult:
    """A tree of "outcomes" and "payload", in a temporary file if it is large."""

    def __init__(self, tree: Mapping[str, Any]) -> None:
        data = encode(tree).tobytes()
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
        return [Outcomes.from_tree(each) for each in tree["outcomes"]], tree["payload"]
