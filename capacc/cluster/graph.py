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
from typing import Any, NamedTuple, TypeVar

import dask
from dask.task_spec import List, Task, TaskRef

from capacc.cluster import progress
from capacc.cluster.travel import Call, Job

__all__ = [
    "Job",
    "Pair",
    "current_client",
    "each",
    "gather",
    "kept",
    "steering",
    "tasks",
    "threads",
]

T = TypeVar("T")
Results = Callable[[int, int], "Graph"]  # Makes the graph of the results from one index to another.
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


class Graph(NamedTuple):
    """Dask tasks by their keys, and the keys whose results are wanted.

    They are made directly, as `dask.delayed` takes longer to make a task than many take to run.
    """

    nodes: dict[Any, Any]
    wanted: list[Any]

    def computed(self) -> list[Any]:
        """Return the results, from Dask's own scheduler."""
        get = dask.base.get_scheduler() or dask.base.named_schedulers["threads"]
        return list(get(self.nodes, self.wanted))

    def submitted(self, client: Any) -> list[Any]:
        """Return the futures of the results. They come strictly after those of earlier graphs."""
        return client.get(self.nodes, self.wanted, sync=False, fifo_timeout="0 ms")


class Pair(NamedTuple):
    """An item of two values, either of which may be a result that was `kept`."""

    first: Any
    second: Any


def _argument(value: Any) -> Any:
    """Return what stands for a value in a task. A future stands for its result."""
    if isinstance(value, Pair):
        return List(*map(_argument, value))
    return TaskRef(value.key) if isinstance(value, TaskRef) else value


@dataclass(frozen=True)
class Tasks:
    """One task for each item. They are made when asked for, as a long run has millions."""

    label: str
    job: Job
    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def between(self, start: int, stop: int) -> Graph:
        """Return the tasks for items[start:stop], which share one copy of the job."""
        call = Call.of(self.job, current_client())
        name = f"{self.label}-{uuid.uuid4().hex}"
        nodes = {
            (name, index): Task((name, index), call.function, *call.arguments, _argument(item))
            for index, item in enumerate(self.items[start:stop], start)
        }
        return Graph(nodes | call.nodes, list(nodes))


def tasks(label: str, job: Job, items: Sequence[Any]) -> Tasks:
    """Return a task of the job for each item. The dashboard shows them under `label`."""
    return Tasks(label, job, items)


def kept(parts: Tasks) -> list[Any]:
    """Run tasks whose results stay on the workers, to be the items of later tasks.

    With a client these are futures. The caller must hold on to the job for as long as it holds
    them, as a result that is lost is made again.
    """
    graph = parts.between(0, len(parts))
    client = current_client()
    if not graph.wanted:
        return []
    return graph.submitted(client) if client else graph.computed()


def _listed(function: Callable[..., Any], arguments: tuple, item: Any) -> list:
    return [function(*arguments, item)]


def each(label: str, job: Job, items: Sequence[Any]) -> list:
    """Run a job on each of some items, and return the results in order."""
    if not items:
        return []
    listed = Job(_listed, job.function, job.arguments, shared=job.shared)
    return gather(label, tasks(label, listed, items), operator.add)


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

    def results(start: int, stop: int) -> Graph:
        some = parts.between(start * parts_per_result, stop * parts_per_result)
        if parts_per_result == 1:
            return some
        name = f"merge-{uuid.uuid4().hex}"
        folds = {
            (name, index): Task((name, index), _fold, merge, *map(TaskRef, group))
            for index, group in enumerate(_groups(some.wanted))
        }
        return Graph(some.nodes | folds, list(folds))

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
        yield from results(start, start + wave).computed()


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
                some = results(sent, sent + size).submitted(client)
                futures += some
                sent += len(some)
                del some  # Or its results would be held until the next wave.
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
            client.cancel(list(futures))  # That also ends any fetch.
        raise
