"""One of the worst events, step by step: the load, what supplied it, and what was stored."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from capacc.analyses.reliability import views
from capacc.engine.evaluate import find_shortfalls
from capacc.engine.kernels.layout import NEVER_OUT, Episodes, Fleet
from capacc.engine.kernels.replay import shortfalls
from capacc.engine.model.bits import are_set
from capacc.engine.model.model import Model
from capacc.samples.samples import Samples
from capacc.system import demand
from capacc.system.description import at_home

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


def _rows(episodes: Episodes, first: int, last: int) -> Episodes:
    columns = ("t", "margin_mw", "out", "restart", "bridge", "counted")
    return episodes._replace(**{name: getattr(episodes, name)[first:last] for name in columns})


def _available_mw(model: Model, shown: Episodes) -> dict[str, np.ndarray]:
    """Return the MW that each class of units has available in each row."""

    def is_set(bits: Mapping[str, int], name: str) -> np.ndarray:
        return are_set(shown.out, bits.get(name, NEVER_OUT))

    by_class: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(shown.t.size))
    for unit in model.units:
        if unit.region in model.system.external_regions:
            continue
        whole, _, lost = model.shapes.outputs[unit.name]
        share = whole.share * model.shapes.values(whole.shape, shown.t, shown.out)
        lost_share = lost.share * model.shapes.values(lost.shape, shown.t, shown.out)
        share -= lost_share * is_set(model.bits.reduced, unit.name)
        by_class[unit.class_] += unit.capacity_mw * share * ~is_set(model.bits.out, unit.name)
    return dict(by_class)


def _imports_mw(fleet: Fleet) -> float:
    """Return what flowed from the neighbours to the home regions, in the step just dispatched."""
    is_external = np.sign(fleet.regions["neighbour"])
    toward_home = is_external[fleet.links["origin"]] - is_external[fleet.links["end"]]
    return float(toward_home @ fleet.links["flow_mw"])


def _dispatched(model: Model, episodes: Episodes, first: int, last: int) -> dict[str, np.ndarray]:
    """Run some rows one at a time, as the kernel leaves each step's state in the fleet."""
    fleet = model.fleet.fresh()
    shortfalls(fleet, model.steps, _rows(episodes, 0, first))
    storages, responses = (
        np.flatnonzero(fleet.regions["neighbour"][parts["region"]] == 0)
        for parts in (fleet.storages, fleet.responses)
    )
    found = defaultdict(list)
    for row in range(first, last):
        short_mw = shortfalls(fleet, model.steps, _rows(episodes, row, row + 1)).sum()
        own = fleet.storages[storages]
        found["shortfall_mw"].append(short_mw)
        found["storage_mw"].append((own["flow_mw"] + own["feed_mw"]).sum())
        found["response_mw"].append(fleet.responses["flow_mw"][responses].sum())
        found["stored_mwh"].append(own["energy_mwh"].sum())
        found["imports_mw"].append(_imports_mw(fleet))
    return {name: np.array(values) for name, values in found.items()}


def told(samples: Samples) -> dict[str, Any] | None:
    """Return the series around the event, for all home regions together, or None if none is short.

    Storage is below 0 while it charges.
    """
    system = samples.system
    model = samples.model
    events = samples.reduce("worst event", _weightiest, merge=partial(views.keep_worst, 1))
    if not events.size:
        return None
    sample, start, steps = events[0].tolist()[:3]
    ((_, episodes),) = samples.sampler.episodes(
        model, range(sample, sample + 1), model.need(np.inf)
    )
    end = start + min(steps + AFTER_H / system.step_h, MOST_H / system.step_h)
    first, last = np.searchsorted(episodes.t, [start - BEFORE_H / system.step_h, end]).tolist()
    shown = _rows(episodes, first, last)
    load_scales, _ = demand.levels(system)
    required_mw = demand.required_mw(system, load_scales[episodes.level[0]])
    dispatched = _dispatched(model, episodes, first, last)
    imports_mw = dispatched.pop("imports_mw")
    available_mw = _available_mw(model, shown)
    if system.external_regions:
        available_mw["From neighbours"] = imports_mw
    return dispatched | {
        "sample": sample,
        "scenario": system.scenarios[model.steps["scenario"][start]].name,
        "start": str(system.time[start]),
        "step_h": system.step_h,
        "time": system.time[shown.t].astype(str),
        "load_mw": at_home(system, required_mw[shown.t]).sum(axis=1),
        "available_mw": available_mw,
    }
