"""What is built once for each process, so that tasks need carry only a path."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

from zict import LRU

from capacc.model.model import Model
from capacc.system import Resource, System, identity

T = TypeVar("T")
_kept: LRU[Any, Any] = LRU(8, {})
_lock = threading.RLock()


def keep(key: Any, build: Callable[[], T]) -> T:
    with _lock:
        if key not in _kept:
            _kept[key] = build()
        return _kept[key]


def model_of(system: System, candidates: tuple[Resource, ...] = ()) -> Model:
    return keep((identity.fingerprint(system), candidates), lambda: Model(system, candidates))
