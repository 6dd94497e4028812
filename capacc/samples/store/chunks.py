"""What a worker does with one chunk of samples: draw it, store it and read it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from capacc.caching import Memo
from capacc.engine.kernels.frames import sparse_frame
from capacc.engine.kernels.layout import Rows
from capacc.engine.model.model import MODELS, Model
from capacc.engine.model.need import Need
from capacc.engine.runs import sample_of
from capacc.samples.drawing.rows import within
from capacc.samples.drawing.samplers import (
    Arrays,
    Labels,
    PeriodEpisodes,
    Periods,
    Sampler,
    Windows,
)
from capacc.samples.store import sealed
from capacc.samples.store.store import Store
from capacc.system import Resource

DIMENSIONS = {
    **dict.fromkeys(("sample", "t", "mark"), ("row",)),
    **dict.fromkeys(("cell", "weight"), ("window",)),
    "margin_mw": ("row", "region"),
    "out": ("row", "word"),
}


# The samplers of the focused stores that this process has read, by the stores' tokens.
_windows = Memo[Windows](4)


def stored_model(store: Store, candidates: tuple[Resource, ...] = ()) -> Model:
    """Return the model of a store's system, which is read only if this process lacks it."""
    model = MODELS.get(store.settings.system, lambda: Model(store.read_system()))
    return model.with_candidates(candidates)


def stored_sampler(store: Store) -> Sampler:
    """Return the sampler that fills a store. This is the one place that tells their kinds apart."""
    settings = store.settings
    if settings.aim is not None:
        return _windows.get(settings.token, store.read_windows)
    if settings.low_cap_mw is not None:
        return PeriodEpisodes(settings.seed, settings.low_cap_mw)
    return Periods(settings.seed)


def stored_need(store: Store) -> Need:
    """Return the need that a store's steps cover."""
    return stored_sampler(store).stored_need(stored_model(store), store.settings.allowance_mw)


def _draw_again(store: Store, samples: range, loss_mw: float) -> Rows:
    """Draw a store's samples again, and return the steps that are tight under this loss."""
    model = stored_model(store)
    return stored_sampler(store).tight_steps(model, samples, model.need(loss_mw))


def _encode_margin(store: Store, rows: Rows, samples: range, labels: Labels) -> bytes:
    """Return the bytes of one piece of the margin array.

    A capped margin is stored as its distance below the cap, so that nearly every value is zero. An
    uncapped one needs every step, and so is drawn again.
    """
    settings = store.settings
    rows = within(rows, samples) if settings.capped else _draw_again(store, samples, np.inf)
    sample = rows.sample - samples.start
    step = rows.t - labels.begin[sample]
    margin_mw = rows.margin_mw.sum(axis=1)
    if not settings.capped:
        dense = np.full((len(samples), settings.steps), np.nan)
        dense[sample, step] = margin_mw
        return sealed.compress(dense)
    bits = np.minimum(margin_mw - settings.cap_mw, 0).view(np.int64)
    return sparse_frame(sample, step, bits, labels.steps, settings.steps).tobytes()


def write_chunk(store: Store, index: int) -> Arrays:
    """Draw a chunk from its seed, store it, and return its arrays. Even the last chunk is whole."""
    store.attributes()  # This refuses a store that is gone or replaced.
    settings = store.settings
    sampler = stored_sampler(store)
    model = stored_model(store)
    need = stored_need(store)
    chunk = range(index * settings.chunk_samples, (index + 1) * settings.chunk_samples)
    tight, arrays = sampler.to_store(model, chunk, need)
    labels = sampler.labels(model, chunk, lambda: arrays)
    layout = store.layout

    def margin_from(first: int) -> bytes:
        part = slice(first, first + settings.margin_samples)
        return _encode_margin(store, tight, chunk[part], Labels(*(each[part] for each in labels)))

    firsts = range(0, len(chunk), settings.margin_samples)
    checksums = {}
    by_sample = {"start": labels.begin, "weight": labels.weight} if sampler.is_weighted else {}
    for name, values in by_sample.items():
        file = layout.file(name, index)
        checksums[file] = sealed.put(store.path, file, sealed.compress(values))
    checksums |= layout.write_margin(index, len(firsts), map(margin_from, firsts))
    owner = {"token": settings.token, "index": index}
    sealed.write_group(store.path, layout.group(index), arrays, DIMENSIONS, checksums, **owner)
    return arrays


def _group(store: Store, index: int) -> sealed.Group:
    """Open a chunk's group. Raise sealed.Damaged if it is broken, or belongs somewhere else."""
    group = sealed.Group(store.path, store.layout.group(index))
    if (group.attributes["token"], group.attributes["index"]) != (store.settings.token, index):
        raise sealed.Damaged(group.name)
    return group


def size_gb(store: Store, index: int) -> float:
    """Return the size of a whole chunk's files, each of which takes at least one disk block."""
    group = _group(store, index)
    names = {name.partition("#")[0] for name in (group.name, *group.attributes["crc32"])}
    files = [store.path / name for name in names if (store.path / name).is_file()]
    return sum(max(file.stat().st_size, 4096) for file in files) / 1e9


def ensure_chunk(store: Store, index: int) -> np.ndarray:
    """Make a chunk whole, and return a count of one under (reused, new, rebuilt)."""
    # Looked at first, so that a chunk which another run seals meanwhile is not called damaged.
    was_sealed = store.layout.is_finished(index)
    try:
        _group(store, index).verify()
    except sealed.Damaged:
        write_chunk(store, index)
        return np.array([0, not was_sealed, was_sealed])
    return np.array([1, 0, 0])


def read_arrays(store: Store, samples: range) -> Arrays:
    """Return the stored arrays of some samples of one chunk. A damaged chunk is drawn again."""
    index, offset = divmod(samples.start, store.settings.chunk_samples)
    try:
        arrays = _group(store, index).arrays()
    except sealed.Damaged:
        arrays = write_chunk(store, index)
    if len(samples) == store.settings.chunk_samples:
        return {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    sample = sample_of(arrays["sample"])
    is_wanted = (samples.start <= sample) & (sample < samples.stop)
    wanted: dict[str, Any] = {"row": is_wanted, "window": slice(offset, offset + len(samples))}
    return {
        name: np.ascontiguousarray(array[wanted[DIMENSIONS[name][0]]])
        for name, array in arrays.items()
    }


def read_labels(store: Store, samples: range) -> Labels:
    """Return the labels of some samples of one chunk."""
    read = partial(read_arrays, store, samples)
    return stored_sampler(store).labels(stored_model(store), samples, read)


def read_margin(store: Store, samples: range) -> np.ndarray:
    """Return the margin of samples that begin a piece of the margin array, and stay within it."""
    settings = store.settings
    if settings.low_cap_mw is not None:  # What lies between the two caps is drawn again.
        rows = _draw_again(store, samples, settings.allowance_mw)
        full_cap = replace(store, settings=replace(settings, low_cap_mw=None))
        data = _encode_margin(full_cap, rows, samples, read_labels(store, samples))
        return sealed.decompress(data, (len(samples), settings.steps), float) + settings.headroom_mw
    index, offset = divmod(samples.start, settings.chunk_samples)
    piece = offset // settings.margin_samples
    try:
        data = store.layout.read_margin(_group(store, index), piece)
    except sealed.Damaged:
        write_chunk(store, index)
        data = store.layout.read_margin(_group(store, index), piece)
    margin_mw = sealed.decompress(data, (settings.margin_samples, settings.steps), float)
    return margin_mw[: len(samples)] + settings.cap_mw
