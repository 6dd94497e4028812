"""Several cases at once on one cluster, so that its cores do not wait while one case plans."""

import logging
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

from capacc.cluster import graph
from capacc.errors import Stopped

T = TypeVar("T")
THREAD = "capacc-case"
MOST_AT_ONCE = 3
"""Each process keeps the models of four systems, and a case moves from one system to the next."""


def _is_wanted(record: logging.LogRecord) -> bool:
    """Return whether to log a record. The progress of several cases would come in a jumble."""
    return record.levelno > logging.INFO or not str(record.threadName).startswith(THREAD)


def run(label: str, works: Sequence[Callable[[], T]]) -> list[T]:
    """Do the works, and return their results in order. If one fails, the others are stopped.

    Each runs in a thread, so it must collect its own messages.
    """
    if not graph.current_client():
        return [work() for work in works]
    watcher = graph.current_watcher()
    is_over = threading.Event()

    def stop_if_over(*_: object) -> None:
        if is_over.is_set():
            raise Stopped(0)

    def attempt(work: Callable[[], T]) -> T:
        with graph.watching(stop_if_over):
            stop_if_over()
            return work()

    logging.getLogger("capacc").addFilter(_is_wanted)
    with ThreadPoolExecutor(min(MOST_AT_ONCE, graph.threads()), THREAD) as pool:
        try:
            futures = [pool.submit(attempt, work) for work in works]
            while True:
                done, rest = wait(futures, timeout=1, return_when=FIRST_EXCEPTION)
                for future in done:
                    future.result()
                if watcher:
                    watcher(label, len(done), len(works))
                if not rest:
                    return [future.result() for future in futures]
        finally:
            is_over.set()
