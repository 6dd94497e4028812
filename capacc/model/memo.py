"""A small cache for one owner."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

from zict import LRU

T = TypeVar("T")


class Memo(Generic[T]):
    """The last few values asked for. Each is built once, however many threads ask at a time."""

    def __init__(self, size: int, on_evict: Callable[[Any, T], None] | None = None) -> None:
        self._values: LRU[Hashable, T] = LRU(size, {}, on_evict=on_evict)
        self._lock = threading.RLock()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._values:
                self._values[key] = build()
            return self._values[key]

    def clear(self) -> None:
        with self._lock:
            self._values.clear()
