"""What the first samples of a baseline came to, so that a larger run adds only the rest."""

import hashlib
import pickle
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

from zict import LRU

T = TypeVar("T")
KEPT = 24


class Sums:
    def __init__(self) -> None:
        self._known: LRU[tuple[bytes, int], Any] = LRU(KEPT, {})

    def __reduce__(self) -> tuple[type, tuple]:
        return Sums, ()

    def up_to(
        self, samples: int, question: Any, beyond: Callable[[int], T], merge: Callable[[T, T], T]
    ) -> T:
        """`beyond` gives the answer for the samples from a given one on."""
        key = hashlib.sha256(pickle.dumps(question)).digest()
        done = max((n for k, n in list(self._known) if k == key and n <= samples), default=0)
        if done < samples:
            parts = [self._known[key, done]] if done else []
            self._known[key, samples] = reduce(merge, [*parts, beyond(done)])
        return self._known[key, samples]
