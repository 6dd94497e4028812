"""One bar for the progress of a whole command: in a terminal, in a log, or in a notebook."""

import contextlib
import html
import logging
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from capacc.cluster import progress
from capacc.errors import duration

log = logging.getLogger("capacc")

QUIET_S = 1.0
"""A shorter stage gives no pace to go by, and a shorter call in a notebook needs no bar."""

FIRST_LINE_S = 5.0
"""A log gets its first line after this long, so that the run is seen to be alive."""

LINE_EVERY_S = 15.0
"""It then gets a line this often, which keeps the log of a long run short."""

REDRAW_EVERY_S = 0.25
"""Each redrawing in a notebook is a message to the browser, and a search has many short stages."""


class Status(NamedTuple):
    """How far a command has got."""

    label: str  # That of the stage at hand.
    share_done: float
    elapsed_s: float
    left: str  # The time that is left, in words, if that can be told.


def _time_left(elapsed_s: float, done: int, total: int) -> str:
    """Word the time that the whole command has left, at this stage's mean pace so far.

    >>> [_time_left(10, done, 1000) for done in (0, 1, 100, 900, 1000)]
    ['', 'about 2 h 46 min left', 'about 90 s left', 'about 2 s left', '']
    """
    if not 0 < done < total or elapsed_s < QUIET_S:
        return ""
    return f"about {duration(progress.time_left_s(elapsed_s * (total - done) / done))} left"


class _Watcher:
    """Follows the stages of a run, and shows its status whenever it hears of them."""

    def __init__(self, show: Callable[[Status], None]) -> None:
        self._show = show
        self._started = time.monotonic()
        self._stage_started: float | None = None

    def __call__(self, label: str, done: int, total: int) -> None:
        now = time.monotonic()
        if self._stage_started is None:
            self._stage_started = now
        left = _time_left(now - self._stage_started, done, total)
        if done == total:
            self._stage_started = None
        share_done = min(progress.share_done(), 0.99)  # Only the end can tell that nothing follows.
        self._show(Status(label, share_done, now - self._started, left))


def _every(first_s: float, then_s: float, show: Callable[[Status], None]) -> Callable:
    """Return a function that shows a status only if enough time has passed since the last."""
    due_s = first_s

    def show_if_due(status: Status) -> None:
        nonlocal due_s
        if status.elapsed_s >= due_s:
            due_s = status.elapsed_s + then_s
            show(status)

    return show_if_due


def _line(status: Status) -> str:
    line = f"{status.label}: {int(100 * status.share_done)}% after {status.elapsed_s:.0f} s"
    return f"{line}, {status.left}" if status.left else line


@contextlib.contextmanager
def in_terminal(name: str, check: Callable[[], None] | None = None) -> Iterator[None]:
    """Show the progress of this block on standard error. `check` raises if the cluster has failed.

    If that is no terminal, it gets a line now and then, and one under this name at the end.
    """
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    console = Console(stderr=True)
    bar = Progress(
        BarColumn(),
        TaskProgressColumn(),
        "{task.description}",
        "{task.fields[left]}",
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )
    task = bar.add_task("", total=1, left="")
    write = _every(FIRST_LINE_S, LINE_EVERY_S, lambda status: log.info("%s", _line(status)))

    def show(status: Status) -> None:
        if check:
            check()
        if console.is_terminal:
            bar.update(
                task, description=status.label, completed=status.share_done, left=status.left
            )
        else:
            write(status)

    started = time.monotonic()
    with bar, progress.watching(_Watcher(show)):
        yield
    if not console.is_terminal:
        log.info("%s", _line(Status(name, 1.0, time.monotonic() - started, "")))


def _is_notebook() -> bool:
    ipython: Any = sys.modules.get("IPython")
    return bool(ipython) and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def in_notebook() -> Iterator[None]:
    """Show the progress of this block under a notebook's cell, if it is in one and takes long."""
    if progress.is_watched() or not _is_notebook():
        yield
        return
    handles: list[Any] = []

    def draw(markup: str) -> None:
        data = {"text/html": markup, "text/plain": ""}
        if handles:
            handles[0].update(data, raw=True)
        else:
            handles.append(sys.modules["IPython"].display.display(data, raw=True, display_id=True))

    def show(status: Status) -> None:
        draw(f'<progress value="{status.share_done:.3f}"></progress> {html.escape(_line(status))}')

    try:
        with progress.watching(_Watcher(_every(QUIET_S, REDRAW_EVERY_S, show))):
            yield
    finally:
        if handles:
            draw("")
