"""Task graphs over chunks: map, then merge in an order that no count of workers changes."""

import contextlib
import itertools
import math
import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar

import dask
from dask.delayed import Delayed

from capacc.errors import CapaccError
from capacc.version import __version__

T = TypeVar("T")
Watcher = Callable[[str, int, int], None]
Results = Callable[[int, int], list[Delayed]]  # Makes the lazy results from one index to another.

# Up to this many results are merged in one row. More are merged as a tree, to spare the caller.
MOST_RESULTS = 128
# Each node of that tree merges this many. It is fixed, as the order of merging tells on rounding.
FAN_IN = 8
# Tasks are sent in waves of at least this many, which a scheduler takes in without a long pause.
WAVE_TASKS = 512
# A large cluster gets larger waves, so that no thread runs out of work between two.
WAVE_TASKS_PER_THREAD = 32
# With no client, a wave's results are all in memory at once, and each can take several MB.
LOCAL_RESULTS_PER_THREAD = 16

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
# For each open `followed_by` block, outermost first: when it began, and its `times`.
_blocks: ContextVar[tuple[tuple[float, float], ...]] = ContextVar("blocks", default=())


@contextlib.contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Call watcher(label, done, total) as graphs run on a client, and about once a second."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def current_watcher() -> Watcher | None:
    """Return the watcher of the innermost `watching` block, if there is one."""
    return _watcher.get()


@contextlib.contextmanager
def followed_by(times: float) -> Iterator[None]:
    """Say that the work after this block is expected to take so many times as long as it."""
    token = _blocks.set((*_blocks.get(), (time.monotonic(), times)))
    try:
        yield
    finally:
        _blocks.reset(token)


def time_left_s(graph_s: float) -> float:
    """Return the seconds that all the work should still take, given those of the graph at hand."""
    now = time.monotonic()
    left_s = graph_s
    for started, times in reversed(_blocks.get()):
        left_s += times * (now - started + left_s)
    return left_s


def current_client() -> Any:
    """Return the active Dask client or None, without the slow import of `distributed`."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].get_client()
    return None


def threads() -> int:
    """Return how many threads can compute: the cluster's, or else this machine's."""
    from dask.system import CPU_COUNT

    client = current_client()
    return max(sum(client.nthreads().values()), 1) if client else CPU_COUNT


class Job:
    """A function and its fixed arguments. It enters a wave once, however many tasks call it."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments
        self.version = __version__

    def run(self, item: Any) -> Any:
        """Call the function on one item, if this worker has the caller's version of capacc."""
        if self.version != __version__:
            raise CapaccError(
                f"A worker runs capacc {__version__}, but this is {self.version}. "
                "Start the workers from the same environment."
            )
        return self.function(*self.arguments, item)


@dataclass(frozen=True)
class Tasks:
    """One lazy task for each item. They are made when asked for, as a long run has millions."""

    label: str
    job: Job
    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Delayed]:
        return iter(self.between(0, len(self)))

    def between(self, start: int, stop: int) -> list[Delayed]:
        """Return the lazy tasks for items[start:stop], which share one copy of the job."""
        token = uuid.uuid4().hex
        shared = dask.delayed(self.job, name=f"question-{token}", traverse=False)
        run = dask.delayed(Job.run, name="run", traverse=False)
        return [
            run(shared, item, dask_key_name=(f"{self.label}-{token}", index))
            for index, item in enumerate(self.items[start:stop], start)
        ]


def tasks(label: str, job: Job, items: Sequence[Any]) -> Tasks:
    """Return a lazy task of the job for each item. The dashboard shows them under `label`."""
    return Tasks(label, job, items)


def here(function: Callable[[Any], T], items: Iterable[Any]) -> Sequence[T]:
    """Map a function over items on this machine's threads, and return the results in order.

    This is for a little work on objects that the workers do not have.
    """
    calls = [dask.delayed(partial(function, item), traverse=False)() for item in items]
    scheduler = "threads" if current_client() else None
    return dask.compute(*calls, optimize_graph=False, scheduler=scheduler)


def _fold(merge: Callable[[T, T], T], *parts: T) -> T:
    return reduce(merge, parts)


def _groups(values: Iterable[T]) -> Iterator[list[T]]:
    """Yield the values in lists of FAN_IN, of which the last may be shorter."""
    rest = iter(values)
    while group := list(itertools.islice(rest, FAN_IN)):
        yield group


def gather(label: str, parts: Tasks, merge: Callable[[T, T], T]) -> T:
    """Compute the parts and merge them from left to right. Many are merged as a tree.

    The workers merge its lowest level, and the rest is merged here as the results come in.
    """
    parts_per_result = FAN_IN if len(parts) > MOST_RESULTS else 1
    total = math.ceil(len(parts) / parts_per_result)

    def results(start: int, stop: int) -> list[Delayed]:
        some = parts.between(start * parts_per_result, stop * parts_per_result)
        if parts_per_result == 1:
            return some
        fold = dask.delayed(_fold, name="fold", traverse=False)
        name = f"merge-{uuid.uuid4().hex}"
        return [
            fold(merge, *group, dask_key_name=(name, index))
            for index, group in enumerate(_groups(some))
        ]

    def wave() -> int:
        """Return how many results to ask for next. An adaptive cluster changes its size."""
        return max(WAVE_TASKS, WAVE_TASKS_PER_THREAD * threads()) // parts_per_result

    client = current_client()
    found = _on(client, label, results, total, wave) if client else _here(results, total)
    with contextlib.closing(found):
        merged: Iterator[T] = found
        while total > MOST_RESULTS:  # Each pass stacks one more lazy level on the tree.
            merged = (reduce(merge, group) for group in _groups(merged))
            total = math.ceil(total / FAN_IN)
        return reduce(merge, merged)


def _here(results: Results, total: int) -> Generator[Any, None, None]:
    """Yield each result in turn, computed a wave at a time without a client."""
    wave = LOCAL_RESULTS_PER_THREAD * threads()
    for start in range(0, total, wave):
        yield from dask.compute(*results(start, start + wave), optimize_graph=False)


def _on(
    client: Any, label: str, results: Results, total: int, wave: Callable[[], int]
) -> Generator[Any, None, None]:
    """Yield each result in turn from a client, which releases it as soon as it is taken.

    The scheduler holds one or two waves of tasks at a time. It answers nobody while it takes in a
    graph, so one for the whole of a long run would hold up both progress and Ctrl-C.
    """
    watcher = _watcher.get()
    futures = deque[Any]()
    sent = 0
    size = 0
    try:
        while futures or sent < total:
            if sent < total and len(futures) <= size:
                size = wave()
                some = results(sent, sent + size)
                # With a `fifo_timeout` of 0, each wave comes strictly after the one before.
                futures += client.compute(some, optimize_graph=False, fifo_timeout="0 ms")
                sent += len(some)
            if watcher:
                unfinished = sum(not future.done() for future in futures)
                watcher(label, sent - max(unfinished, 1), total)
            try:
                result = futures[0].result(timeout=1)
            except TimeoutError:
                if futures[0].status == "error":
                    raise
                continue
            futures.popleft()
            yield result
    except BaseException:
        with contextlib.suppress(Exception):
            client.cancel(list(futures))
        raise
    if watcher:
        watcher(label, total, total)
