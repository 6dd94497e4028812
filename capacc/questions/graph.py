"""Task graphs over chunks: map, then merge in an order that no count of workers changes."""

import contextlib
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import reduce
from typing import Any, TypeVar

import dask
from dask.delayed import Delayed

from capacc.errors import CapaccError
from capacc.version import __version__

T = TypeVar("T")
Watcher = Callable[[str, int, int], None]
MOST_RESULTS = 128

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextlib.contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Call watcher(label, done, total) as graphs run on a client, and about once a second."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def current_client() -> Any:
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].get_client()
    return None


def threads() -> int:
    from dask.system import CPU_COUNT

    client = current_client()
    return max(sum(client.nthreads().values()), 1) if client else CPU_COUNT


class Job:
    """A function and its fixed arguments. It enters a graph once, however many tasks call it."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments, self.version = function, arguments, __version__

    def run(self, item: Any) -> Any:
        if self.version != __version__:
            raise CapaccError(
                f"A worker runs capacc {__version__}, but this is {self.version}. "
                "Start the workers from the same environment."
            )
        return self.function(*self.arguments, item)


def tasks(label: str, job: Job, items: Sequence[Any]) -> list[Delayed]:
    """One lazy task for each item, shown in the dashboard under `label`."""
    token = uuid.uuid4().hex
    shared = dask.delayed(job, name=f"question-{token}", traverse=False)
    run = dask.delayed(Job.run, name="run", traverse=False)
    return [run(shared, x, dask_key_name=(f"{label}-{token}", i)) for i, x in enumerate(items)]


def _fold(merge: Callable[[T, T], T], *parts: T) -> T:
    return reduce(merge, parts)


def gather(label: str, parts: Sequence[Delayed], merge: Callable[[T, T], T]) -> T:
    """Compute the parts and merge them from left to right."""
    fold = dask.delayed(_fold, name="fold", traverse=False)
    while len(parts) > MOST_RESULTS:
        name = f"merge-{uuid.uuid4().hex}"
        groups = range(0, len(parts), 8)
        parts = [fold(merge, *parts[i : i + 8], dask_key_name=(name, i)) for i in groups]
    client = current_client()
    if client is None:
        return reduce(merge, dask.compute(*parts, optimize_graph=False))
    futures = client.compute(list(parts), optimize_graph=False)
    try:
        return reduce(merge, _in_order(label, futures))
    except BaseException:
        with contextlib.suppress(Exception):
            client.cancel(futures)
        raise


def _in_order(label: str, futures: list[Any]) -> Iterator[Any]:
    """Each future's result, released as soon as it is taken."""
    watcher, total = _watcher.get(), len(futures)
    while futures:
        if watcher:
            watcher(label, total - max(sum(not future.done() for future in futures), 1), total)
        try:
            result = futures[0].result(timeout=1)
        except TimeoutError:
            if futures[0].status == "error":
                raise
            continue
        del futures[0]
        yield result
    if watcher:
        watcher(label, total, total)
