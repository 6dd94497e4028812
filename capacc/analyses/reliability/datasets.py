"""What is read off a baseline, as datasets. The methods of `Baseline` describe each."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from capacc.analyses.reliability import cautions, event_sizes, views
from capacc.analyses.reliability.calls import sum_calls, tabulate_calls
from capacc.analyses.reliability.figures import figures
from capacc.engine.shortfalls import TALLIED
from capacc.errors import InputError, choose, whole_number
from capacc.samples import arrays, tallies
from capacc.samples.samples import Samples
from capacc.stats.measures import MEAN, Measure
from capacc.stats.metrics import METRICS
from capacc.system import calendar
from capacc.system.description import at_home, home_regions, home_resources


def metrics(samples: Samples, by: str | None, risk: str) -> xr.Dataset:
    measure = Measure.parse(risk)
    if by not in (None, "region") and measure != MEAN:
        raise InputError(f"{measure} is given only for the whole system, or by region.")
    members: dict[int, str] = {}
    if by is None:
        rows = [figures(samples, measure=measure)]
    else:
        groups = tallies.groups(samples.system)
        members = groups[choose("breakdown", by, groups)]
        rows = [figures(samples, (by, index), measure) for index in members]
    cautions.warn(samples)
    variables = {}
    for name, parts in rows[0].items():
        unit, meaning = METRICS[name]
        for part in parts:
            key = name if part == "value" else f"{name}_{part}"
            described = {"units": "" if part == "rse" else unit, "long_name": f"{meaning} ({part})"}
            variables[key] = by or "row", [row[name][part] for row in rows], described
    dataset = xr.Dataset(variables, attrs=samples.attributes | {"risk": str(measure)})
    return dataset.assign_coords({by: list(members.values())}) if by else dataset.squeeze("row")


def outcomes(samples: Samples, by: str | None = None) -> xr.Dataset:
    regions = tallies.groups(samples.system)[choose("breakdown", by, ["region"])] if by else {}
    function = partial(views.sample_outcomes, list(regions) or None)
    values = np.concatenate(samples.each_run.reduce("shortfall", function), axis=-1)
    variables = {
        name: (("sample", "region"), by_region.T, {"units": METRICS[name][0]})
        for name, by_region in zip(TALLIED, values, strict=True)
    }
    found = xr.Dataset(variables, arrays.coords(samples), samples.attributes)
    return found.assign_coords(region=list(regions.values())) if by else found.squeeze("region")


def events(samples: Samples) -> xr.Dataset:
    samples.sampler.require_whole_periods("The distribution of events")
    counts = samples.reduce("events", event_sizes.count_events, merge=tallies.merge_groups)
    return event_sizes.distribution(counts).assign_attrs(samples.attributes)


def calls(samples: Samples) -> xr.Dataset:
    names = sorted(part.name for part in samples.system.demand_response)
    own = [name for name in names if name in home_resources(samples.system)]
    if not own:
        where = " in its home regions" if names else ""
        raise InputError(
            f"{samples.system.name} has no demand response{where}, so it has no calls."
        )
    some = replace(samples.side, every_call=True)
    moments = some.reduce("calls", sum_calls)
    return tabulate_calls(names, moments).sel(resource=own).assign_attrs(some.attributes)


def hourly(samples: Samples) -> xr.Dataset:
    system = samples.system
    function = partial(views.step_sums, samples.draws)
    sums = samples.reduce("shadow price", function, merge=tallies.merge_groups)
    scenario = calendar.scenario_of(system)
    names = np.array([each.name for each in system.scenarios], object)
    drawn = np.where(sums["drawn"], sums["drawn"], np.nan)[scenario]

    def by_region(key: str) -> tuple:
        return ("step", "region"), at_home(system, sums[key]) / drawn[:, None]

    return xr.Dataset(
        {
            "shortfall_probability": ("step", sums["short"] / drawn),
            "unserved_mw": ("step", sums["unserved_mw"] / drawn, {"units": "MW"}),
            "shadow_price": by_region("price"),
            "region_shortfall_probability": by_region("region_short"),
            "region_unserved_mw": (*by_region("region_mw"), {"units": "MW"}),
        },
        {
            "time": ("step", system.time),
            "scenario": ("step", names[scenario]),
            "probability": ("step", calendar.probabilities(system)[scenario]),
            "region": home_regions(system),
        },
        samples.attributes | {"step_h": system.step_h},
    )


def worst_events(samples: Samples, count: int) -> pd.DataFrame:
    samples.sampler.require_whole_periods("A list of the worst events")
    count = whole_number("count", count, 1, 10**9)
    system = samples.system
    function = partial(views.worst_events, count)
    events = samples.reduce("worst events", function, merge=partial(views.keep_worst, count))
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
