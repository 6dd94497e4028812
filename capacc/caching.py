"""The one way to key a cache, and small caches in memory."""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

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


if TYPE_CHECKING:
    unlocked_property = functools.cached_property
else:

    class unlocked_property(functools.cached_property):
        """A cached property that several objects can work out at once, as from Python 3.12 on.

        In 3.11 all objects of a class share one lock, so cases could not run side by side.
        """

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


class Memo(Generic[T]):
    """The last few values asked for. Each is built once, however many threads ask at a time.

    A value takes up as many of the `size` places as its `weight` says.
    """

    def __init__(
        self,
        size: int,
        on_evict: Callable[[Any, T], None] | None = None,
        weight: Callable[[Any, T], float] = lambda key, value: 1,
    ) -> None:
        self._values: LRU[str, T] = LRU(size, {}, on_evict=on_evict, weight=weight)
        self._lock = threading.RLock()
        self._building = weakref.WeakValueDictionary[str, Any]()  # A lock for each key in use.

    def get(self, inputs: object, build: Callable[[], T]) -> T:
        """Return the value for these inputs, and build it first if it is not known."""
        key = key_of(inputs)
        with self._lock:
            building = self._building.setdefault(key, threading.RLock())
        with building:
            with self._lock:
                if key in self._values:
                    return self._values[key]
            value = build()
            with self._lock:
                self._values[key] = value
            return value

    def make_room(self, more: int) -> None:
        """Keep so many more values from now on, or fewer if that is below 0."""
        with self._lock:
            self._values.n += more
            self._values.evict_until_below_target()

    def clear(self) -> None:
        with self._lock:
            self._values.clear()
