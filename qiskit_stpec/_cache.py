"""A small cache for results that are costly to compute."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Cache(Generic[T]):
    """Keeps the most recently used values. Unlike ``lru_cache``, the key need not be the input."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, T] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Cache, (self._size,)

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the value for ``key``, and make it if it is not kept."""
        with self._lock:
            self._values[key] = self._values.pop(key) if key in self._values else make()
            if len(self._values) > self._size:
                del self._values[next(iter(self._values))]
            return self._values[key]
