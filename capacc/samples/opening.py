"""Open or create the store of a baseline, and fill it with chunks."""

import logging
import operator
import os
import re
import shutil
from contextlib import nullcontext
from pathlib import Path

from capacc.cluster import graph, progress, usual
from capacc.engine.model.model import model_of
from capacc.errors import InputError
from capacc.messages import ESTIMATE, MACHINE
from capacc.options import Sampling
from capacc.samples import design
from capacc.samples.focus.aiming import Aiming
from capacc.samples.store import chunks
from capacc.samples.store.store import Store, read_root
from capacc.system import System
from capacc.version import __version__

log = logging.getLogger("capacc")

MANY_CHUNKS = 200
"""A run of this many chunks is long enough to be worth measuring its first chunk on the disk."""

MUCH_OF_A_RUN = 32
"""Fewer chunks are most likely a first few samples, which say nothing of the time left."""

PLANNED_GROWTH = 8
"""A run with a target error gets the chunks of a run this many times as large, as it will grow."""

LONG_PERIOD_STEPS = 240
"""In a shorter study period, nobody needs telling that windows reach back to its start."""


def local_path(store: str | os.PathLike) -> Path:
    if re.match(r"\w\w+:/", os.fspath(store)):
        raise InputError(f"A store is a folder, not a URL like {store}. Give a mounted path.")
    return Path(store).expanduser().resolve()


def _check_room(store: Store, indices: range) -> None:
    """Refuse a long run that would not fit on the disk, judging by the size of its first chunk."""
    if len(indices) < MANY_CHUNKS or store.layout.is_finished(indices[-1]):
        return
    chunks.ensure_chunk(store, 0)
    each_gb = chunks.size_gb(store, 0)
    free_gb = shutil.disk_usage(store.path).free / 1e9
    present = store.layout.begun()
    needed_gb = (indices.stop - present) * each_gb
    if needed_gb > free_gb:
        fitting = (present + int(free_gb / each_gb)) * store.settings.chunk_samples
        rounded = float(f"{fitting:.2g}")
        raise InputError(
            f"The store {store.path} would take about {needed_gb:,.0f} GB more, and its disk has "
            f"{free_gb:,.3g} GB free. There is room for about {rounded:,.0f} samples. "
            "Give fewer, or a --store on a larger disk."
        )


def fill(store: Store, count: int, done: int = 0) -> None:
    """Make sure that the store has `count` samples, of which the first `done` are known to be."""
    size = store.settings.chunk_samples
    indices = range(done // size, -(-count // size))
    _check_room(store, indices)
    tasks = graph.tasks("sample", graph.Job(chunks.ensure_chunk, store), indices)
    is_long = len(indices) >= MUCH_OF_A_RUN
    with progress.perhaps_followed_by(usual.AFTER["sampling"]) if is_long else nullcontext():
        reused, new, rebuilt = graph.gather("sample", tasks, operator.add)
    store.publish(count)
    if rebuilt:
        MACHINE.note(
            f"{rebuilt} damaged chunk(s) of {store.path} were rebuilt from their seeds.", store.path
        )
    drawn_to_measure = int(len(indices) >= MANY_CHUNKS)
    if reused > drawn_to_measure and not done:
        log.info("Reused %d of %d chunks from the store.", reused, reused + new + rebuilt)


def _is_focused(aiming: Aiming, count: int, options: Sampling, store: Store | None) -> bool:
    """Decide whether the samples are windows. Focus gives way where whole periods do better.

    Each release judges that in its own way, so the whole periods of an earlier one are kept.
    """
    if not options.focus or (store and store.settings.aim):
        return bool(options.focus)
    reason: str | None = "the earlier capacc that made the store did so"
    if not store or store.attributes().get("capacc_version") == __version__:
        reason = design.why_not_focus(aiming, count)
    if reason:
        ESTIMATE.note(
            f"Whole study periods are sampled in place of focused windows, because {reason}."
        )
        return False
    lead = aiming.windows(count, options.seed).aim.lead
    if lead >= aiming.model.longest > LONG_PERIOD_STEPS:
        ESTIMATE.note(
            "Storage remembers so long that each window begins with its study "
            "period. That changes no figure, but focus saves less time."
        )
    return True


def opened(system: System, path: Path, count: int, options: Sampling, aiming: Aiming) -> Store:
    """Return the store at a path, after checking and mending it, or else a new one there."""
    model = model_of(system)
    seed = options.seed
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        if read_root(path) is None:
            raise InputError(
                f"{path} is not a capacc store, so it is left as it is. "
                "Give a new or empty folder for the store."
            )
        store = Store.open(path)
        is_focused = _is_focused(aiming, count, options, store)
    else:
        is_focused = _is_focused(aiming, count, options, None)
        windows = aiming.windows(count, seed) if is_focused else None
        planned = count if options.target_rse is None else count * PLANNED_GROWTH
        settings = design.settings_for(model, planned, options, windows.aim if windows else None)
        store = Store.create(path, settings, model, system, windows)
    store.check_inputs(system, seed, options.capped, is_focused)
    # A lost aim is one of those that these counts of windows would get.
    counts = 1, count, store.attributes()["samples"]
    store.mend(system, (aiming.windows(each, seed) for each in counts))
    return store
