"""The package's error and warning."""

from __future__ import annotations

import sys
import warnings
from types import FrameType

# Beside the standard library, these stand between a user's line and ours: a pass manager, a
# validator of options, or an algorithm and its optimiser.
_GO_BETWEENS = ("qiskit", "pydantic", "scipy")


class EDPECError(ValueError):
    """A request that cannot be served. The message names the cause and the remedy."""


class EDPECWarning(UserWarning):
    """A result or a model that needs a second look before it is trusted."""


def warn(message: str) -> None:
    """Issue an :class:`EDPECWarning` at the user's line that led to it, however deep the call."""
    frame: FrameType | None = sys._getframe(1)
    level = 2
    while frame is not None and not _is_users(frame):
        frame, level = frame.f_back, level + 1
    # A library's worker thread has no line of the user's.
    warnings.warn(message, EDPECWarning, stacklevel=2 if frame is None else level)


def _is_users(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return not (package.startswith(_GO_BETWEENS) or package in sys.stdlib_module_names)
