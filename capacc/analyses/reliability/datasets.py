"""What is read off a baseline, as datasets. The methods of `Baseline` describe each."""

import operator
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from capacc.analyses.reliability import usage
from capacc.cluster import graph
from capacc.engine.shortfalls import TALLIED
from capacc.errors import InputError, choose, whole_number
from capacc.samples import views
from capacc.samples.drawing.samplers import Labels
from capacc.samples.sample_set import SampleSet
from capacc.samples.store import chunks
from capacc.samples.store.store import Store
from capacc.stats.measures import MEAN, Risk
from capacc.stats.metrics import METRICS
from capacc.system import calendar, demand


def metrics(baseline: SampleSet, by: str | None, risk: str) -> xr.Dataset:
    measure, members = Risk.parse(risk), {}
    if by is not None and measure != MEAN:
        raise InputError(f"{measure} is given for the whole system only. Leave out `by`.")
    if by is not None:
        groups = views.groups(baseline.system)
        members = groups[choose("breakdown", by, groups)]
        rows = [baseline.figures((by, index)) for index in members]
    else:
        rows = [baseline.figures(risk=measure)]
    baseline.warn()
    variables = {}
    for name, parts in rows[0].items():
        unit, meaning = METRICS[name]
        for part in parts:
            variables[name if part == "value" else f"{name}_{part}"] = (
                by or "row",
                [row[name][part] for row in rows],
                {"units": "" if part == "rse" else unit, "long_name": f"{meaning} ({part})"},
            )
    dataset = xr.Dataset(variables, attrs=baseline.attributes() | {"risk": str(measure)})
    return dataset.assign_coords({by: list(members.values())}) if by else dataset.squeeze("row")


def _labels(baseline: SampleSet) -> Labels:
    tasks = graph.tasks(
        "labels", graph.Job(views.sample_labels, baseline.store), baseline.evaluator().chunks
    )
    *indices, weight = np.hstack(graph.gather("labels", tasks, operator.add))
    return Labels._make([*(x.astype(int) for x in indices), weight])


def _window_coords(baseline: SampleSet, labels: Labels) -> dict[str, tuple]:
    start = baseline.system.time[labels.begin]
    return {"start": ("sample", start), "weight": ("sample", labels.weight)}


def outcomes(baseline: SampleSet) -> xr.Dataset:
    evaluator = baseline.evaluator()
    values = np.hstack(evaluator.reduce("shortfall", views.sample_outcomes, merge=operator.add))
    labels = _labels(baseline)
    names = np.array([scenario.name for scenario in baseline.system.scenarios], object)
    variables = {
        name: ("sample", row, {"units": METRICS[name][0]})
        for name, row in zip(TALLIED, values, strict=True)
    }
    coords = {"scenario": ("sample", names[labels.scenario])} | (
        _window_coords(baseline, labels) if baseline.focus else {}
    )
    if (scales := demand.levels(baseline.system)[0]).size > 1:
        coords["load_level"] = ("sample", scales[labels.level])
    return xr.Dataset(variables, coords, baseline.attributes())


def events(baseline: SampleSet) -> xr.Dataset:
    baseline.sampler.require_whole_periods("The distribution of events")
    counts = baseline.evaluator().reduce("events", usage.event_counts, merge=views.merge_groups)
    return usage.distribution(counts).assign_attrs(baseline.attributes())


def calls(baseline: SampleSet) -> xr.Dataset:
    names = sorted(part.name for part in baseline.system.demand_response)
    if not names:
        raise InputError(f"{baseline.system.name} has no demand response, so it has no calls.")
    baseline = baseline.for_side_tables()
    moments = replace(baseline.evaluator(), every_call=True).reduce("calls", usage.call_moments)
    return usage.calls(names, moments).assign_attrs(baseline.attributes())


def hourly(baseline: SampleSet) -> xr.Dataset:
    system, function = baseline.system, partial(views.step_sums, baseline.evaluator().draws)
    sums = baseline.evaluator().reduce("shadow price", function, merge=views.merge_groups)
    scenario = calendar.scenario_of(system)
    drawn = np.where(sums["drawn"], sums["drawn"], np.nan)[scenario]
    return xr.Dataset(
        {
            "shortfall_probability": ("step", sums["short"] / drawn),
            "unserved_mw": ("step", sums["unserved_mw"] / drawn, {"units": "MW"}),
            "shadow_price": (("step", "region"), sums["price"] / drawn[:, None]),
        },
        {
            "time": ("step", system.time),
            "scenario": ("step", np.array([s.name for s in system.scenarios], object)[scenario]),
            "probability": ("step", calendar.probabilities(system)[scenario]),
            "region": list(system.regions),
        },
        baseline.attributes() | {"step_h": system.step_h},
    )


def worst_events(baseline: SampleSet, count: int) -> pd.DataFrame:
    baseline.sampler.require_whole_periods("A list of the worst events")
    count = whole_number("count", count, 1, 10**9)
    function, merge = partial(views.worst_events, count), partial(views.keep_worst, count)
    events, system = (
        baseline.evaluator().reduce("worst events", function, merge=merge),
        baseline.system,
    )
    scenarios = calendar.scenario_of(system)[events["t"]]
    return pd.DataFrame(
        {
            "sample": events["sample"],
            "scenario": [system.scenarios[index].name for index in scenarios],
            "start": system.time[events["t"]],
            "duration_h": events["steps"] * system.step_h,
            "energy_mwh": events["energy_mwh"],
            "peak_mw": events["peak_mw"],
        }
    )


def _dense(
    baseline: SampleSet, name: str, read: Callable[[Store, range], np.ndarray]
) -> xr.DataArray:
    import dask.array as da

    settings, size = baseline.store.settings, baseline.store.settings.margin_samples
    sizes = tuple(min(size, baseline.samples - at) for at in range(0, baseline.samples, size))
    data = da.map_blocks(
        partial(_read_block, read, baseline.store, sizes),
        chunks=(sizes, (settings.steps,)),
        meta=np.empty((0, 0)),
        name=f"{name}-{uuid.uuid4().hex}",
    )
    coords: dict = (
        {"time": ("hour", baseline.system.time)} if len(baseline.system.scenarios) == 1 else {}
    )
    coords = _window_coords(baseline, _labels(baseline)) if baseline.focus else coords
    return xr.DataArray(data, coords, ("sample", "hour"), name, {"units": "MW"})


def margin(baseline: SampleSet) -> xr.DataArray:
    return _dense(baseline, "margin", chunks.read_margin)


def shortfall(baseline: SampleSet) -> xr.DataArray:
    return _dense(
        baseline, "shortfall", partial(views.dense_shortfall, baseline.evaluator().need())
    )


def _read_block(
    read: Callable, store: Store, sizes: tuple[int, ...], block_id: tuple[int, int] = (0, 0)
) -> np.ndarray:
    first = block_id[0] * store.settings.margin_samples
    return read(store, range(first, first + sizes[block_id[0]]))
