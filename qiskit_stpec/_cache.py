"""A small cache for results that are costly to compute."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from cachetools import LRUCache

T = TypeVar("T")


class Cache(Generic[T]):
    """The ``size`` most recently used values, safe to share between threads.

    Unlike with ``lru_cache``, the key need not be the input. A copy or a pickle starts empty.
    """

    def __init__(self, size: int) -> None:
        self._values: LRUCache[Hashable, T] = LRUCache(size)
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return Cache, (self._values.maxsize,)

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the value for ``key``, and make it if it is not kept."""
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            return self._values[key]
