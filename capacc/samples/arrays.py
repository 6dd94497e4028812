"""The samples as labelled arrays: what each one drew, and lazy arrays over (sample, hour)."""

import operator
import uuid
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from capacc.cluster import graph
from capacc.engine.evaluate import find_shortfalls
from capacc.engine.runs import sample_of
from capacc.samples.drawing.samplers import Labels
from capacc.samples.samples import Samples
from capacc.samples.store import chunks
from capacc.samples.store.store import Store
from capacc.samples.tasks import Source
from capacc.system import demand

Reader = Callable[[Store, range], np.ndarray]
"""A function that gives the values of some stored samples, by (sample, hour)."""


def _stored_labels(store: Store, samples: range) -> list[np.ndarray]:
    """Return the fields of `Labels` as rows, in a list so that those of chunks add up."""
    return [np.array(chunks.read_labels(store, samples))]


def _labels(samples: Samples) -> Labels:
    tasks = graph.tasks("labels", graph.Job(_stored_labels, samples.store), samples.chunks())
    *indices, weight = np.hstack(graph.gather("labels", tasks, operator.add))
    return Labels._make([*(index.astype(int) for index in indices), weight])


def _window_coords(samples: Samples, labels: Labels) -> dict[str, tuple]:
    start = samples.system.time[labels.begin]
    return {"start": ("sample", start), "weight": ("sample", labels.weight)}


def coords(samples: Samples) -> dict[str, tuple]:
    """Return each sample's scenario and any load level, and a window's start and weight."""
    labels = _labels(samples)
    names = np.array([scenario.name for scenario in samples.system.scenarios], object)
    found: dict[str, tuple] = {"scenario": ("sample", names[labels.scenario])}
    if samples.focus:
        found |= _window_coords(samples, labels)
    load_scales, _ = demand.levels(samples.system)
    if load_scales.size > 1:
        found["load_level"] = ("sample", load_scales[labels.level])
    return found


def _read_block(
    read: Reader, store: Store, sizes: tuple[int, ...], block_id: tuple[int, int] = (0, 0)
) -> np.ndarray:
    first = block_id[0] * store.settings.margin_samples
    return read(store, range(first, first + sizes[block_id[0]]))


def _lazy(samples: Samples, name: str, read: Reader) -> xr.DataArray:
    import dask.array as da

    settings = samples.store.settings
    size = settings.margin_samples
    sizes = tuple(min(size, samples.count - first) for first in range(0, samples.count, size))
    data = da.map_blocks(
        partial(_read_block, read, samples.store, sizes),
        chunks=(sizes, (settings.steps,)),
        meta=np.empty((0, 0)),
        name=f"{name}-{uuid.uuid4().hex}",
    )
    labels: dict[str, tuple] = {}
    if samples.focus:
        labels = _window_coords(samples, _labels(samples))
    elif len(samples.system.scenarios) == 1:
        labels = {"time": ("hour", samples.system.time)}
    return xr.DataArray(data, labels, ("sample", "hour"), name, {"units": "MW"})


def _read_shortfall(source: Source, store: Store, samples: range) -> np.ndarray:
    model = source.model
    labels = chunks.read_labels(store, samples)
    dense = np.where(np.arange(store.settings.steps) < labels.steps[:, None], 0.0, np.nan)
    for _, episodes in source.slices(samples):
        shortfalls = find_shortfalls(model, episodes._replace(weight=episodes.share))
        row = sample_of(shortfalls.sample) - samples.start
        cells = row, shortfalls.t - labels.begin[row]
        np.add.at(dense, cells, shortfalls.mw.sum(axis=1) * shortfalls.weight)
    return dense


def margin(samples: Samples) -> xr.DataArray:
    settings = samples.store.settings
    found = _lazy(samples, "margin", chunks.read_margin)
    return found.assign_attrs(cap_mw=settings.headroom_mw) if settings.capped else found


def shortfall(samples: Samples) -> xr.DataArray:
    source = Source(samples.store, (), samples.need(), samples.as_stored.each_run.redrawn)
    return _lazy(samples, "shortfall", partial(_read_shortfall, source))
