"""Record what a command asks of a cluster, and play that schedule on any count of cores.

A recording is a list of steps, each of which waits for the one before:

    ["caller", seconds]            the calling process works by itself
    ["model", seconds]             a model was built, which each worker process must build too
    ["label", text]                the next round's name in the dashboard, for whoever reads this
    ["round", [seconds, ...]]      a graph, with the core time of each task
    ["apart", [recording, ...]]    cases that do not wait for each other
"""

import contextlib
import heapq
import itertools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import dask
from numba.core.registry import CPUDispatcher

from capacc.cluster import graph, travel
from capacc.engine.model.model import Model
from capacc.samples import side_by_side


class Recorder:
    """Runs all tasks in turn on this thread, and notes their core times."""

    def __init__(self) -> None:
        self.steps: list = []
        self.kernels_s = 0.0  # Kernels release Python's lock. Most else in a task holds it.
        self._tasks: list[float] | None = None
        self._since = time.process_time()

    def _note_caller(self) -> None:
        now = time.process_time()
        self.steps.append(["caller", now - self._since])
        self._since = now

    def _task(self, run: Callable, job: travel.Job, item: object) -> object:
        started = time.process_time()
        result = run(job, item)
        seconds = time.process_time() - started
        self._tasks.append(seconds)
        self._since += seconds  # So the merging of results counts as the caller's.
        return result

    def _kernel(self, call: Callable, *arguments: object, **keywords: object) -> object:
        started = time.process_time()
        result = call(*arguments, **keywords)
        self.kernels_s += time.process_time() - started
        return result

    def _round(self, run: Callable, *arguments: object, **keywords: object) -> object:
        self._note_caller()
        self._tasks = []
        label = arguments[0] if arguments and isinstance(arguments[0], str) else "hold"
        self.steps += [["label", label], ["round", self._tasks]]
        return run(*arguments, **keywords)

    def _model(self, build: Callable, *arguments: object) -> None:
        started = time.process_time()
        build(*arguments)
        self.steps.append(["model", time.process_time() - started])

    def _apart(self, _label: str, works: list[Callable]) -> list:
        self._note_caller()
        outer, branches, results = self.steps, [], []
        outer.append(["apart", branches])
        for work in works:
            self.steps = []
            branches.append(self.steps)
            results.append(work())
            self._note_caller()
        self.steps = outer
        return results

    @contextlib.contextmanager
    def recording(self, cores: int) -> Iterator[None]:
        """Record this block, in which work is split up as it would be for so many cores."""

        def through(wrapper: Callable, owner: object, name: str) -> object:
            own = getattr(owner, name)
            return mock.patch.object(owner, name, lambda *a, **k: wrapper(own, *a, **k))

        with (
            dask.config.set(scheduler="synchronous"),
            mock.patch.object(graph, "threads", lambda: cores),
            mock.patch.object(side_by_side, "run", self._apart),
            through(self._task, travel.Job, "run"),
            through(self._round, graph, "gather"),
            through(self._round, graph, "kept"),
            through(self._model, Model, "__init__"),
            through(self._kernel, CPUDispatcher, "__call__"),
        ):
            self._since = time.process_time()
            yield
            self._note_caller()


class Totals(NamedTuple):
    caller_s: float
    tasks_s: float
    rounds: int
    tasks: int


def totals(steps: list) -> Totals:
    """Add up a recording."""
    rows = [(0.0, 0.0, 0, 0)]
    for kind, value in steps:
        if kind == "caller":
            rows.append((value, 0.0, 0, 0))
        elif kind == "round" and value:
            rows.append((0.0, sum(value), 1, len(value)))
        elif kind == "apart":
            rows += map(totals, value)
    return Totals(*map(sum, zip(*rows, strict=True)))


class Costs(NamedTuple):
    """What Dask itself takes. The scheduler is in the calling process, and shares its one core."""

    round_s: float  # Of that core, for each round.
    task_s: float  # Of that core, for each task.
    latency_s: float  # The further wait in each round.


class _Cluster:
    """Plays a recording. Each case is a generator that yields the time at which it next acts."""

    def __init__(self, cores: int, costs: Costs, has_processes: bool) -> None:
        self._free_at = [0.0] * cores
        self._caller_free_at = 0.0
        self._costs = costs
        self._has_processes = has_processes

    def _on_caller(self, now: float, seconds: float) -> float:
        self._caller_free_at = max(self._caller_free_at, now) + seconds
        return self._caller_free_at

    def _round(self, now: float, tasks: list[float], building_s: float) -> float:
        now = end = self._on_caller(now, self._costs.round_s)
        ready = now + building_s
        for seconds in tasks:
            now = self._on_caller(now, self._costs.task_s)
            finish = max(now, ready, self._free_at[0]) + seconds
            heapq.heapreplace(self._free_at, finish)
            end = max(end, finish)
        return end + self._costs.latency_s

    def case(self, steps: list, now: float) -> Iterator[float]:
        building_s = 0.0
        for kind, value in steps:
            if kind == "caller":
                now = self._on_caller(now, value)
            elif kind == "model":
                building_s = value * self._has_processes
            elif kind == "round" and value:
                now = self._round(now, value, building_s)
                building_s = 0.0
            elif kind == "apart":
                for now in self._apart(value, now):  # noqa: B020
                    yield now
            yield now

    def _apart(self, branches: list, now: float) -> Iterator[float]:
        at_once = side_by_side.how_many_at_once(len(self._free_at), len(branches))
        waiting = iter(branches)
        order = itertools.count()
        running = [(now, next(order), self.case(next(waiting), now)) for _ in range(at_once)]
        while running:
            now, _, case = heapq.heappop(running)
            yield now
            later = next(case, None)
            if later is not None:
                heapq.heappush(running, (later, next(order), case))
            elif (branch := next(waiting, None)) is not None:
                heapq.heappush(running, (now, next(order), self.case(branch, now)))


def played_s(steps: list, cores: int, costs: Costs, has_processes: bool = True) -> float:
    """Return the wall time of a recording on so many cores, in other processes or in this one."""
    return max(_Cluster(cores, costs, has_processes).case(steps, 0.0))
