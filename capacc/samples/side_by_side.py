"""Several pieces of work at once on one cluster, so that its cores do not wait while one plans.

Each is steered by a thread of the caller. Results, messages and errors are just those that doing
them in turn would give.
"""

import contextlib
import contextvars
import logging
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, Generic, TypeVar

from capacc.cluster import graph, progress, travel
from capacc.engine.model.model import MODELS
from capacc.errors import Stopped
from capacc.messages import Message, collected, send

T = TypeVar("T")
THREAD = "capacc-case"

THREADS_EACH = 5
"""A case keeps about this many threads busy. More cases at once would mostly take more memory."""

MODELS_EACH = 2
"""A case moves from one system to the next, and may look back at the last."""

STEPS = 100
"""The progress of each piece is told in this many steps."""


def _is_wanted(record: logging.LogRecord) -> bool:
    """Return whether to log a record. The steps of several cases would come in a jumble."""
    return record.levelno > logging.INFO or not str(record.threadName).startswith(THREAD)


@contextlib.contextmanager
def _room_for_models(client: Any, more: int) -> Iterator[None]:
    """Let this process and every worker, also one that joins later, keep so many more models."""
    from capacc.samples.model_room import ModelRoom

    name = f"capacc-models-{uuid.uuid4().hex}"
    is_elsewhere = not travel.is_in_process(client)
    if is_elsewhere:
        client.register_plugin(ModelRoom(more), name=name)
    MODELS.make_room(more)
    try:
        yield
    finally:
        MODELS.make_room(-more)
        if is_elsewhere:
            with contextlib.suppress(Exception):  # The cluster may be what failed.
                client.unregister_worker_plugin(name)


class _Piece(Generic[T]):
    """One piece of work, and what its thread tells of it."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self.share_done = 0.0
        self.messages: list[Message] = []
        self.is_unwanted = threading.Event()

    def _watch(self, *_: object) -> None:
        if self.is_unwanted.is_set():
            raise Stopped(0)
        self.share_done = progress.share_done()

    def run(self) -> T:
        with progress.watching(self._watch), collected() as self.messages:
            self._watch()
            result = self._work()
        self.share_done = 1.0
        return result


def _results(
    pieces: Sequence[_Piece[T]], futures: Sequence[Future[T]], tell: Callable[[int], None]
) -> Iterator[T]:
    """Yield each result in turn, after its messages. A failure stops the pieces after it."""
    for piece, future in zip(pieces, futures, strict=True):
        while not future.done():
            has_failed = False
            for each, its_future in zip(pieces, futures, strict=True):
                has_failed |= its_future.done() and its_future.exception() is not None
                if has_failed:
                    each.is_unwanted.set()
            tell(sum(int(STEPS * each.share_done) for each in pieces))
            waiting = [each for each in futures if each is future or not each.done()]
            wait(waiting, graph.LOOK_EVERY_S, FIRST_COMPLETED)
        for message in piece.messages:
            send(message)
        yield future.result()


def _in_turn(works: Sequence[Callable[[], T]]) -> Iterator[T]:
    for index, work in enumerate(works):
        with progress.followed_by(len(works) - index - 1):
            result = work()
        yield result


def how_many_at_once(threads: int, works: int) -> int:
    """Return how many works run at once on so many threads. Two hide each other's planning."""
    return min(max(threads // THREADS_EACH, 2), threads, works)


def run(label: str, works: Sequence[Callable[[], T]]) -> list[T]:
    """Do the works, which must not depend on each other, and return their results in order."""
    client = graph.current_client()
    at_once = how_many_at_once(graph.threads(), len(works)) if client and len(works) > 1 else 1
    if at_once <= 1:
        return list(_in_turn(works))

    logging.getLogger("capacc").addFilter(_is_wanted)
    pieces = [_Piece(work) for work in works]
    with (
        graph.steering(),
        _room_for_models(client, MODELS_EACH * (at_once - 1)),
        progress.stage(label, STEPS * len(works), share=1) as tell,
        ThreadPoolExecutor(at_once, THREAD) as pool,
    ):
        try:
            futures = [pool.submit(contextvars.copy_context().run, each.run) for each in pieces]
            return list(_results(pieces, futures, tell))
        finally:
            for piece in pieces:
                piece.is_unwanted.set()
