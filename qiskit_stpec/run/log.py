"""A line for each round of a run, for whoever cannot see its progress bar."""

from __future__ import annotations

import logging
import sys
import time
from contextlib import suppress

import numpy as np

from ..errors import EDPECError
from ..rounds.reduction import Reduction

logger = logging.getLogger(__name__)

# A run prints its rounds only after this many seconds. So a long run does not look hung, and a loop
# of short ones prints nothing.
_LONG = 5.0


class RoundLog:
    """Logs each round once. Where no bar shows, a long run writes to standard error too."""

    def __init__(self) -> None:
        self._began, self._logged = time.monotonic(), 0

    def note(self, reduction: Reduction) -> None:
        """Log a run's latest round, whose shots are all at hand."""
        manifest = reduction.manifest
        if self._logged == len(manifest.rounds) or not reduction.slots:
            return
        self._logged, waited = len(manifest.rounds), time.monotonic() - self._began
        unwatched = waited >= _LONG and not (sys.stderr and sys.stderr.isatty())
        if not (unwatched or logger.isEnabledFor(logging.INFO)):
            return
        shots = sum(piece.total for piece in manifest.pieces)
        line = f"Round {self._logged}: {shots:,} shots in {waited:,.0f} s"
        # If the analysis fails, ``result`` reports that. The log just leaves the error bar out.
        with suppress(EDPECError):
            line += (
                ", error {:.2g}, aiming at {:.2g}".format(*w) if (w := widest(reduction)) else ""
            )
        logger.info(line)
        if unwatched and not (logger.hasHandlers() and logger.isEnabledFor(logging.INFO)):
            print(line, file=sys.stderr)


def widest(reduction: Reduction) -> tuple[float, float] | None:
    """Return the error bar that is furthest from its precision, and that precision, if any."""
    manifest = reduction.manifest
    if not (manifest.begun and manifest.designs):
        return None
    pairs = zip(reduction.estimates, manifest.designs, strict=True)
    errors = [
        (np.fmax.reduce(e.stds.ravel(), initial=0), design.task.precision) for e, design in pairs
    ]
    return max(errors, key=lambda pair: pair[0] / pair[1])
