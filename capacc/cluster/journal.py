"""The results of a long search's slow rounds, kept on disk so that it resumes if it is stopped.

A search asks the same questions each time that it is run. So the next run goes quickly through the
rounds whose answers are here, and ends just as if it had never stopped.
"""

import contextlib
import pickle
import shutil
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from capacc.caching import key_of
from capacc.paths import write_whole

T = TypeVar("T")

WORTH_KEEPING_S = 0.25
"""A quicker round is done again about as soon as it is written and read."""

_folder: ContextVar[Path | None] = ContextVar("journal", default=None)


@contextlib.contextmanager
def kept_in(folder: Path) -> Iterator[None]:
    """Keep the slow rounds of this block in a folder, which is removed if the block succeeds."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)
    shutil.rmtree(folder, ignore_errors=True)


def once(question: object, work: Callable[[], T]) -> T:
    """Return the result of some work, from any journal that has it. `question` must decide it."""
    folder = _folder.get()
    if folder is None:
        return work()
    if folder.exists():
        with contextlib.suppress(Exception):  # A damaged pickle can raise nearly anything.
            return pickle.loads((folder / key_of(question)).read_bytes())
    started = time.monotonic()
    result = work()
    if time.monotonic() - started >= WORTH_KEEPING_S:
        with contextlib.suppress(OSError):  # A journal only saves time, so no failure stops a run.
            write_whole(folder / key_of(question), pickle.dumps(result))
    return result
