"""How far a whole command has got, though nobody knows ahead how many graphs it will run.

The work is a nest of *parts*. Each takes a share of what is left of the part around it, so the
share that is done only ever rises. A caller that knows what will follow says so with `followed_by`.
A graph's share goes by its count of tasks, against those that usually follow one.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

Watcher = Callable[[str, int, int], None]
"""It is called with the label of the stage at hand, its tasks that are done, and all its tasks."""

USUAL_TASKS = 100
"""About this many tasks follow any graph, and as many again as have come before it."""


@dataclass
class Part:
    """Some of the work. `done` is the share of it that is finished."""

    outer: "Part | None" = None
    share: float = 1.0  # Of what was left of the outer part when this one began.
    times: float = 0.0  # The work after it is known to take this many times as long.
    done: float = 0.0
    tasks: int = 0
    guesses: int = 0  # How many of the parts within it were begun with `perhaps_followed_by`.
    started: float = field(default_factory=time.monotonic)

    @property
    def outer_done(self) -> float:
        """The share of the outer part that is finished, with this one as far as it has got."""
        before = self.outer.done if self.outer else 0.0
        return before + (1 - before) * self.share * self.done


_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
_part: ContextVar[Part | None] = ContextVar("part", default=None)


@contextlib.contextmanager
def _within(part: Part) -> Iterator[Part]:
    token = _part.set(part)
    try:
        yield part
    finally:
        _part.reset(token)
        part.done = 1.0
        if part.outer:
            part.outer.done = part.outer_done


@contextlib.contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Call a watcher as the graphs of this block run, which are then the whole of the work."""
    token = _watcher.set(watcher)
    try:
        with _within(Part()):
            yield
    finally:
        _watcher.reset(token)


def is_watched() -> bool:
    return _watcher.get() is not None


def followed_by(times: float) -> contextlib.AbstractContextManager[Part]:
    """Say that the work after this block is expected to take so many times as long as it."""
    return _within(Part(_part.get(), 1 / (1 + times), times))


def perhaps_followed_by(times: float) -> contextlib.AbstractContextManager[Part]:
    """Say the same of a block that may come again and again, such as a round of a search.

    The more such blocks have come already, the more are taken to follow.
    """
    outer = _part.get() or Part()
    outer.guesses += 1
    return _within(Part(outer, 1 / (1 + times) / outer.guesses, times))


@contextlib.contextmanager
def stage(label: str, total: int, share: float | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that tells the watcher how many of a stage's tasks are done."""
    watcher = _watcher.get()
    outer = _part.get() or Part()
    outer.tasks += total
    with _within(Part(outer, share or total / (USUAL_TASKS + outer.tasks))) as part:

        def tell(done: int) -> None:
            part.done = done / max(total, 1)
            if watcher:
                watcher(label, done, total)

        yield tell
        tell(total)


def share_done() -> float:
    """Return the share of the whole work that is finished.

    >>> with watching(print), followed_by(3), stage("sample", 10, share=1) as tell:
    ...     tell(4)
    ...     share_done()
    sample 4 10
    0.1
    sample 10 10
    """
    done = 0.0
    part = _part.get()
    while part:
        done = part.done + (1 - part.done) * done
        done *= part.share
        part = part.outer
    return done


def time_left_s(stage_s: float) -> float:
    """Return the seconds that all the work should still take, given those of the stage at hand."""
    now = time.monotonic()
    left_s = stage_s
    part = _part.get()
    while part:
        left_s += part.times * (now - part.started + left_s)
        part = part.outer
    return left_s
