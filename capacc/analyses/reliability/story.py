"""An event, step by step for all home regions: the load, its supply, and what was stored."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from capacc.analyses.reliability import trace, views
from capacc.engine.evaluate import find_shortfalls
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.samples.samples import Samples

BEFORE_H = 18
"""The hours shown before the event, which take in the night when storage charged."""

AFTER_H = 8
"""The hours shown after it, in which storage begins to recover."""

MOST_H = 168
"""More than a week cannot be read on one plot."""


def _weightiest(model: Model, _: range, episodes: Episodes) -> np.ndarray:
    """Return the event that adds most to EUE. The very worst window would be too rare to matter."""
    # A window with two runs is passed over, as neither has the window's own weight.
    weight = np.where(episodes.share == 1, episodes.weight, 0)
    found = find_shortfalls(model, episodes._replace(weight=weight))
    weighted = found._replace(mw=found.mw * found.weight[:, None]).where(found.weight > 0)
    return views.keep_worst(1, weighted.events(model.system.step_h))


def _around(start: int, steps: int, step_h: float) -> range:
    """Return the steps to show of an event that begins at one, and lasts so many."""
    length = min(steps + AFTER_H / step_h, MOST_H / step_h)
    return range(max(start - int(BEFORE_H / step_h), 0), start + int(np.ceil(length)))


def _summed(traced: xr.Dataset, start: np.datetime64) -> dict[str, Any]:
    """Return the series that the plot of an event shows. Storage is below 0 while it charges."""
    home = traced.isel(region=traced.is_home.values)
    home = home.isel(resource=np.isin(home.resource_region.values, home.region.values))

    def total(key: str, chosen: np.ndarray) -> np.ndarray:
        return home[key].values[:, chosen].sum(axis=1)

    kind = home["kind"].values
    class_ = home["class"].values
    classes = dict.fromkeys(class_[kind == "units"])
    available_mw = {
        name: total("output_mw", (kind == "units") & (class_ == name)) for name in classes
    }
    if not traced.is_home.all():
        available_mw["From neighbours"] = home.imports_mw.values.sum(axis=1)
    return {
        "sample": traced.attrs["sample"],
        "scenario": traced.attrs["scenario"],
        "start": str(start.astype("datetime64[s]")),
        "step_h": traced.attrs["step_h"],
        "time": home.time.values.astype("datetime64[s]").astype(str),
        "load_mw": home.load_mw.values.sum(axis=1),
        "available_mw": available_mw,
        "shortfall_mw": home.shortfall_mw.values.sum(axis=1),
        "storage_mw": total("output_mw", kind == "storage"),
        "response_mw": total("output_mw", kind == "demand_response"),
        "stored_mwh": total("stored_mwh", kind == "storage"),
    }


def told(samples: Samples) -> dict[str, Any] | None:
    """Return the series around one of the worst events, or None if no sample is short."""
    events = samples.reduce("worst event", _weightiest, merge=partial(views.keep_worst, 1))
    if not events.size:
        return None
    sample, start, steps = events[0].tolist()[:3]
    traced = trace.of(samples, sample, _around(start, steps, samples.system.step_h))
    return _summed(traced, samples.system.time[start])


def of_trace(traced: xr.Dataset) -> dict[str, Any]:
    """Return the series around a trace's largest event, or else around its tightest step."""
    short_mw = traced.shortfall_mw.values.sum(axis=1) * traced.counted.values
    spare_mw = traced.surplus_mw.values[:, traced.is_home.values].sum(axis=1)
    start = int(np.where(traced.counted.values, spare_mw, np.inf).argmin())
    steps = 1
    if short_mw.any():
        events = np.flatnonzero(np.diff(np.r_[0, short_mw > 0, 0])).reshape(-1, 2)
        start, end = max(events.tolist(), key=lambda event: short_mw[slice(*event)].sum())
        steps = end - start
    shown = _around(start, steps, traced.attrs["step_h"])
    return _summed(traced.isel(time=slice(shown.start, shown.stop)), traced.time.values[start])
