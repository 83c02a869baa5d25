"""The package's error and warning."""

from __future__ import annotations

import warnings


class EDPECError(ValueError):
    """A request that cannot be served. The message names the cause and the remedy."""


class EDPECWarning(UserWarning):
    """A result or a model that needs a second look before it is trusted."""


def warn(message: str) -> None:
    """Issue an :class:`EDPECWarning`."""
    warnings.warn(message, EDPECWarning, stacklevel=3)
