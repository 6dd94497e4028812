"""Work on a model that has no store yet, done by the workers. Each builds the model for itself."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from zict import LRU

from capacc.caching import key_of
from capacc.cluster import graph, journal
from capacc.engine.model.model import Model, model_of
from capacc.system import Resource, System, identity

T = TypeVar("T")

REMEMBERED_BYTES = 48 << 20
"""This holds the aims and checks of a few large systems. They outlast their far larger models."""

_remembered: LRU[str, list] = LRU(REMEMBERED_BYTES, {}, weight=lambda _, x: len(pickle.dumps(x)))


def _with_model(
    function: Callable[[Model, Any], T], system: System, candidates: tuple[Resource, ...], item: Any
) -> T:
    return function(model_of(system, candidates), item)


def each(
    label: str, function: Callable[[Model, Any], T], model: Model, items: Sequence[Any]
) -> list[T]:
    """Return function(model, item) for each item, in order, from one round of tasks.

    The results are remembered and shared, so do not change them.
    """
    system, candidates = model.built_from
    job = graph.Job(_with_model, function, system, candidates, shared=[system])
    key = key_of(identity.fingerprint(system), candidates, function, items)
    found = _remembered.get(key)
    if found is None:
        found = journal.once(key, lambda: graph.each(label, job, items))
        _remembered[key] = found
    return found


def once(label: str, function: Callable[[Model, Any], T], model: Model, item: Any) -> T:
    """Return function(model, item) from one task."""
    return each(label, function, model, [item])[0]


def pieces(count: int, least: float, most: float) -> list[slice]:
    """Cut so many items into a slice for each thread, but keep their lengths within limits."""
    length = max(round(min(max(count / graph.threads(), least), most)), 1)
    return [slice(start, start + length) for start in range(0, count, length)]
