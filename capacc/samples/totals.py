"""What the first samples of a baseline came to, so that a larger run adds only the rest."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

from zict import LRU

from capacc.caching import key_of

T = TypeVar("T")

KEPT_BYTES = 64 << 20
"""This holds about a dozen passes over the thousands of resources of the largest markets."""


class Totals:
    """The merged answers of recent passes, each by its question and its count of samples."""

    def __init__(self) -> None:
        self._known: LRU[tuple[str, int], Any] = LRU(
            KEPT_BYTES, {}, weight=lambda _, total: len(pickle.dumps(total))
        )

    def __reduce__(self) -> tuple[type, tuple]:
        """Leave the answers behind when a baseline is sent to another process."""
        return Totals, ()

    def up_to(
        self, count: int, question: object, beyond: Callable[[int], T], merge: Callable[[T, T], T]
    ) -> T:
        """Return the answer for the first `count` samples. It is shared, so do not change it.

        `beyond` works out the answer for the samples from a given one up to `count`.
        """
        key = key_of(question)
        known = {done: total for (each, done), total in list(self._known.items()) if each == key}
        done = max((done for done in known if done <= count), default=0)
        if done == count:
            total = known[done]
        elif done:
            total = merge(known[done], beyond(done))
        else:
            total = beyond(0)
        self._known[key, count] = total
        return total
