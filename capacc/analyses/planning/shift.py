"""Why a credit falls: how a large addition moves the net load, and the risk, through the day."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from capacc.analyses.planning import surface
from capacc.engine import perturbation
from capacc.engine.evaluate import find_shortfalls, shifted
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING, Perturbation
from capacc.options import Surface
from capacc.samples.samples import Samples
from capacc.system import System, Unit, calendar, operation
from capacc.system.description import home_load_mw, home_resources


def _unserved_mw(terms: np.ndarray, model: Model, _: range, episodes: Episodes) -> np.ndarray:
    found = find_shortfalls(*shifted(model, episodes, terms))
    return np.bincount(found.t, found.mw.sum(axis=1) * found.weight, model.steps.size)


def _risk(samples: Samples, change: Perturbation) -> np.ndarray:
    """Return each step's share of the unserved energy of a changed system."""
    near = samples if change == NOTHING else samples.near([change])
    function = partial(_unserved_mw, perturbation.as_batch([change]).terms)
    unserved_mw = near.reduce("risk by hour", function, [change])
    return np.maximum(unserved_mw, 0) / (unserved_mw.sum() or 1)


def _weather_mw(system: System, mw_by_name: Mapping[str, float]) -> np.ndarray:
    """Return in each step the mean output of those of these MW that follow a profile."""
    total_mw = np.zeros(system.time.size)
    for name, mw in mw_by_name.items():
        part = system.resources[name]
        if isinstance(part, Unit) and operation.follows_weather(part):
            total_mw += mw * operation.output_share(system, part)
    return total_mw


def by_hour_of_day(samples: Samples, options: Surface, found: xr.Dataset) -> dict[str, Any] | None:
    """Return the net load and the risk before and after the largest addition of a surface.

    After it, the load is higher by its ELCC, so the risk is the same in all. Net load is a mean
    over the days, each weighted by its risk before and after. It leaves out that added load.
    """
    carried_mw = float(found.elcc_mw[-1])
    if np.isnan(carried_mw):
        return None
    candidates, axes, grid = surface.plan(samples.system, options)
    added = surface.mix_at(axes, [mw[-1] for mw in grid])
    some = samples.side.with_candidates(candidates).fixed
    model = some.model
    change = Perturbation.total(
        perturbation.more_of(model, name) * mw for name, mw in added.items()
    )
    change += perturbation.firm(model, options.reference) * -carried_mw
    risks = [_risk(some, each) for each in (NOTHING, change)]

    system = model.system
    own = {name: system.nameplate_mw(name) for name in home_resources(samples.system)}
    before_mw = home_load_mw(system) - _weather_mw(system, own)
    after_mw = before_mw - _weather_mw(system, added)
    day = calendar.day_of(system)
    weights = np.bincount(day, sum(risks))[day]
    hour = system.time.astype("datetime64[h]").astype(np.int64) % 24
    hours = np.flatnonzero(np.bincount(hour, weights))

    def mean_mw(mw: np.ndarray) -> np.ndarray:
        return np.bincount(hour, mw * weights)[hours] / np.bincount(hour, weights)[hours]

    return {
        "added_mw": {axis.name: mw[-1] for axis, mw in zip(axes, grid, strict=True)},
        "hour": hours,
        "net_load_mw": [mean_mw(before_mw), mean_mw(after_mw)],
        "risk_share": [np.bincount(hour, risk)[hours] for risk in risks],
    }
