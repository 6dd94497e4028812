"""One of the worst events, step by step: the load, what supplied it, and what was stored."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from capacc.engine.evaluate import find_shortfalls
from capacc.engine.kernels.layout import NEVER_OUT, Episodes
from capacc.engine.kernels.replay import shortfalls
from capacc.engine.model.bits import are_set
from capacc.engine.model.model import Model
from capacc.samples import views
from capacc.samples.sample_set import SampleSet
from capacc.system import demand

BEFORE_H, AFTER_H, MOST_H = 18, 8, 168


def _weightiest(model: Model, _: range, episodes: Episodes) -> np.ndarray:
    """Of windows, the very worst would be too rare to mean anything. This adds most to EUE."""
    found = find_shortfalls(model, episodes)
    weighted = found._replace(mw=found.mw * found.weight[:, None])
    return views.keep_worst(1, weighted.events(model.system.step_h))


def _steps(episodes: Episodes, first: int, last: int) -> Episodes:
    columns = ("t", "margin_mw", "out", "restart", "bridge", "counted")
    return episodes._replace(**{name: getattr(episodes, name)[first:last] for name in columns})


def _available_mw(model: Model, shown: Episodes) -> dict[str, np.ndarray]:
    def is_in(bits: Mapping[str, int], name: str) -> np.ndarray:
        return are_set(shown.out, bits.get(name, NEVER_OUT))

    by_class: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(shown.t.size))
    for unit in model.units:
        mw = unit.capacity_mw * model.shapes[shown.t, model.shape_of[unit.profile]]
        lost = (unit.partial_derate or 0) * is_in(model.bits.reduced, unit.name)
        by_class[unit.class_] += mw * (1 - lost) * ~is_in(model.bits.out, unit.name)
    return dict(by_class)


def told(baseline: SampleSet) -> dict[str, Any] | None:
    """Each series is of all regions together. Storage is below 0 while it charges."""
    evaluator, system = baseline.evaluator(), baseline.system
    events = evaluator.reduce("worst event", _weightiest, merge=lambda *x: views.keep_worst(1, *x))
    if not events.size:
        return None
    model, (sample, start, steps) = evaluator.model, events[0].tolist()[:3]
    only = range(sample, sample + 1)
    ((_, episodes),) = evaluator.sampler.episodes(model, only, model.need(np.inf))
    end = start + min(steps + AFTER_H / system.step_h, MOST_H / system.step_h)
    first, last = np.searchsorted(episodes.t, [start - BEFORE_H / system.step_h, end]).tolist()
    fleet, rows = model.fleet.fresh(), []
    shortfalls(fleet, model.steps, _steps(episodes, 0, first))
    for row in range(first, last):  # The kernel leaves each step's state in the fleet.
        short_mw = shortfalls(fleet, model.steps, _steps(episodes, row, row + 1)).sum()
        storages, responses = fleet.storages, fleet.responses
        storage_mw = (storages["flow_mw"] + storages["feed_mw"]).sum()
        rows.append(
            (short_mw, storage_mw, responses["flow_mw"].sum(), storages["energy_mwh"].sum())
        )
    shown, scale = _steps(episodes, first, last), demand.levels(system)[0][episodes.level[0]]
    names = ("shortfall_mw", "storage_mw", "response_mw", "stored_mwh")
    return dict(zip(names, np.transpose(rows), strict=True)) | {
        "sample": sample,
        "scenario": system.scenarios[model.steps["scenario"][start]].name,
        "start": str(system.time[start]),
        "step_h": system.step_h,
        "time": system.time[shown.t].astype(str),
        "load_mw": demand.required_mw(system, scale)[shown.t].sum(axis=1),
        "available_mw": _available_mw(model, shown),
    }
