"""The one way to key a cache, and a small cache in memory."""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from zict import LRU

T = TypeVar("T")


def key_of(*inputs: object) -> str:
    """Return a digest of all the inputs of some work, which is the same in every process.

    It is Dask's token, so it looks inside containers, dataclasses, arrays and partial functions.
    Give it the work itself with its arguments, not a choice of them, so that none is forgotten.
    A class says what identifies it with a method `__dask_tokenize__`.

    >>> from functools import partial
    >>> key_of(partial(max, 1)) == key_of(partial(max, 1)) != key_of(partial(max, 2))
    True
    """
    from dask.tokenize import tokenize

    return tokenize(*inputs, ensure_deterministic=True)


class Memo(Generic[T]):
    """The last few values asked for. Each is built once, however many threads ask at a time."""

    def __init__(self, size: int, on_evict: Callable[[Any, T], None] | None = None) -> None:
        self._values: LRU[str, T] = LRU(size, {}, on_evict=on_evict)
        self._lock = threading.RLock()

    def get(self, inputs: object, build: Callable[[], T]) -> T:
        """Return the value for these inputs, and build it first if it is not known."""
        key = key_of(inputs)
        with self._lock:
            if key not in self._values:
                self._values[key] = build()
            return self._values[key]

    def clear(self) -> None:
        with self._lock:
            self._values.clear()
