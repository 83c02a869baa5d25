"""A progress bar for the planning of many bases."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeVar

from ..execution.waiting import tqdm

T = TypeVar("T")

# With fewer bases the whole plan is ready at once.
MANY_BASES = 32


def with_progress(bases: Sequence[T], label: str) -> Iterable[T]:
    """Return ``bases``, behind a progress bar if they are many and somebody is watching."""
    if len(bases) < MANY_BASES:
        return bases
    return tqdm(bases, label, unit=" bases", leave=False, disable=None, delay=0.2)
