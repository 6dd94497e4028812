"""Task graphs over chunks: map, then merge in an order that no count of workers changes."""

import asyncio
import concurrent.futures
import contextlib
import itertools
import math
import operator
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextvars import Context, ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, TypeVar

import dask
from dask.delayed import Delayed

from capacc.cluster import progress
from capacc.cluster.travel import Call, Job

__all__ = ["Job", "current_client", "each", "gather", "steering", "tasks", "threads"]

T = TypeVar("T")
Results = Callable[[int, int], list[Delayed]]  # Makes the lazy results from one index to another.
Tell = Callable[[int], None]  # Tells the progress how many results are done.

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

# While it waits for a result, the caller looks this often at the progress and for any failure.
LOOK_EVERY_S = 1.0

_is_steering: ContextVar[bool] = ContextVar("is_steering", default=False)
_this_thread = threading.local()
_getting_client = threading.Lock()  # Or two tasks on a worker would each start a client for it.


def current_client() -> Any:
    """Return the active Dask client or None, without the slow import of `distributed`."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError), _getting_client:
            return sys.modules["distributed"].get_client()
    return None


def threads() -> int:
    """Return how many threads can compute: the cluster's, or else this machine's."""
    from dask.system import CPU_COUNT

    client = current_client()
    return max(sum(client.nthreads().values()), 1) if client else CPU_COUNT


@cache
def _turns(threads: int) -> threading.Semaphore:
    return threading.Semaphore(threads)


def _give_up_thread(workers: Any) -> None:
    """Secede from the worker's pool, unless an earlier call of this task has done so.

    A task that starts in this one's place inherits the context in which it seceded. So that holds
    nothing but the worker, or the other would take over this one's progress bar and warnings.
    """
    if getattr(_this_thread, "has_seceded", False):
        return
    _this_thread.has_seceded = True  # The thread ends with its task.
    worker = workers.get_worker()
    bare = Context()
    for variable, value in copy_context().items():
        if value is worker:
            bare.run(variable.set, value)
    bare.run(workers.secede)


@contextlib.contextmanager
def steering() -> Iterator[None]:
    """Let this block wait for tasks, even if it is a task itself, as under `client.map`.

    Such a task gives up its thread, or all could end up waiting for tasks that cannot start. The
    worker then starts the next at once. So they take turns, as each needs memory.
    """
    workers: Any = sys.modules.get("distributed.worker")
    is_task = workers and hasattr(workers.thread_state, "key")
    if _is_steering.get() or not is_task:
        yield
        return
    token = _is_steering.set(True)
    try:
        _give_up_thread(workers)
        with _turns(workers.get_worker().state.nthreads):
            yield
    finally:
        _is_steering.reset(token)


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
        function, arguments = Call.of(self.job, current_client())
        run = dask.delayed(function, name="run", traverse=False)
        name = f"{self.label}-{uuid.uuid4().hex}"
        return [
            run(*arguments, item, dask_key_name=(name, index))
            for index, item in enumerate(self.items[start:stop], start)
        ]


def tasks(label: str, job: Job, items: Sequence[Any]) -> Tasks:
    """Return a lazy task of the job for each item. The dashboard shows them under `label`."""
    return Tasks(label, job, items)


class _Item:
    """Holds an item, which Dask would otherwise search for lazy values and build anew."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _listed(function: Callable[..., Any], arguments: tuple, item: _Item) -> list:
    return [function(*arguments, item.value)]


def each(label: str, job: Job, items: Sequence[Any]) -> list:
    """Run a job on each of some items, and return the results in order."""
    if not items:
        return []
    listed = Job(_listed, job.function, job.arguments, shared=job.shared)
    return gather(label, tasks(label, listed, list(map(_Item, items))), operator.add)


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
    with steering(), progress.stage(label, total) as tell:
        found = _on(client, tell, results, total, wave) if client else _here(tell, results, total)
        with contextlib.closing(found):
            return _merged(found, total, merge)


def _merged(results: Iterator[T], total: int, merge: Callable[[T, T], T]) -> T:
    while total > MOST_RESULTS:  # Each pass stacks one more lazy level on the tree.
        results = (reduce(merge, group) for group in _groups(results))
        total = math.ceil(total / FAN_IN)
    return reduce(merge, results)


def _here(tell: Tell, results: Results, total: int) -> Generator[Any, None, None]:
    """Yield each result in turn, computed a wave at a time without a client."""
    wave = LOCAL_RESULTS_PER_THREAD * threads()
    for start in range(0, total, wave):
        tell(start)
        yield from dask.compute(*results(start, start + wave), optimize_graph=False)


def _fetch(client: Any, futures: list[Any]) -> concurrent.futures.Future:
    """Begin to fetch some results together. Dask's own timeouts would cancel the transfer."""
    gathered = client.gather(futures, asynchronous=True)
    return asyncio.run_coroutine_threadsafe(gathered, client.loop.asyncio_loop)


def _on(
    client: Any, tell: Tell, results: Results, total: int, wave: Callable[[], int]
) -> Generator[Any, None, None]:
    """Yield each result in turn from a client, which releases it as soon as it is taken.

    The scheduler holds one or two waves of tasks at a time. It answers nobody while it takes in a
    graph, so one for the whole of a long run would hold up both progress and Ctrl-C.
    """
    futures = deque[Any]()
    fetch = None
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
            if fetch is None:
                first, *rest = futures
                fetch = _fetch(client, [first, *itertools.takewhile(lambda x: x.done(), rest)])
            unfinished = sum(not future.done() for future in futures)
            tell(sent - max(unfinished, 1))
            if concurrent.futures.wait([fetch], LOOK_EVERY_S).done:
                for result in fetch.result():
                    futures.popleft()
                    yield result
                fetch = None
    except BaseException:
        with contextlib.suppress(Exception):
            if fetch:
                fetch.cancel()
            client.cancel(list(futures))
        raise
