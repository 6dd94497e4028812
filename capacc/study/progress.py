"""The finished pieces of a study, which are kept so that an interrupted study resumes."""

import contextlib
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from capacc.caching import key_of
from capacc.cluster import journal
from capacc.messages import Message, collected, send
from capacc.paths import cache_dir, write_whole
from capacc.samples.store import kept
from capacc.study import packing, provenance

JOURNAL = ".rounds"
"""This ends the name of a folder that holds the rounds of an unfinished search."""

ABANDONED_S = 7 * 24 * 3600
"""A search that has not been resumed for a week is taken to be given up."""


def cache_folder() -> Path:
    """Return the folder for the answers of outlooks that have no output folder to resume from."""
    return cache_dir("answers")


def _journals() -> list[Path]:
    return list(cache_folder().glob(f"*{JOURNAL}"))


def resumable(*inputs: object) -> contextlib.AbstractContextManager[None]:
    """Keep the rounds of the search in this block, which these inputs decide, until it ends."""
    for folder in _journals():
        with contextlib.suppress(OSError):
            if folder.stat().st_mtime < time.time() - ABANDONED_S:
                shutil.rmtree(folder)
    return journal.kept_in(cache_folder() / f"{key_of(provenance.code_digest(), inputs)}{JOURNAL}")


def clear_cache() -> float:
    """Delete the answers in the cache, and return the GB that they took."""
    earlier_folder = cache_dir("baselines") / "progress"  # Earlier releases kept them here.
    removed_bytes = 0
    for file in (*cache_folder().glob("*.npz"), *earlier_folder.glob("*.json")):
        try:
            size = file.stat().st_size
            file.unlink()
        except OSError:  # Another run has just renamed or removed it.
            continue
        removed_bytes += size
    removed_gb = removed_bytes / 1e9
    for folder in _journals():
        removed_gb += kept.size_gb(folder)
        shutil.rmtree(folder, ignore_errors=True)
    return removed_gb


class Progress:
    """A folder of finished pieces of work. With no folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.resumed = 0
        """How many pieces were read back, and not worked out."""

    def once(self, work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
        """Return `work(*arguments)` and the seconds that it took, from an earlier run if possible.

        A piece is known by the work itself, its arguments and capacc's source code. So the work
        must be a plain or partial function that takes all that it depends on. The messages that it
        sent are kept with it, and sent again.
        """
        if self.folder is None:
            return work(*arguments), 0.0
        file = self.folder / f"{key_of(provenance.code_digest(), work, arguments)}.npz"
        try:
            piece = packing.unpacked(file.read_bytes())
            self.resumed += 1
        except (OSError, *packing.DAMAGED):
            data = _worked_out(work, arguments)
            write_whole(file, data)
            # The result goes into the keys of later work, so it must be just as a rerun reads it.
            piece = packing.unpacked(data)
        result, seconds, messages = piece
        for text, about in messages:
            send(Message(text, **about))
        return result, seconds


def _worked_out(work: Callable[..., Any], arguments: tuple) -> bytes:
    """Do a piece of work, and pack its result with its seconds and its messages."""
    started = time.perf_counter()
    with collected() as messages:
        result = work(*arguments)
    seconds = time.perf_counter() - started
    return packing.packed([result, seconds, [[message, vars(message)] for message in messages]])
