"""The tables that say how reliable a system is."""

import numpy as np
import xarray as xr

from capacc.analyses.reliability import cautions, datasets, flows, history
from capacc.analyses.reliability.figures import figures
from capacc.options import Assessment
from capacc.results.records import Record, plain, rows_of
from capacc.results.table import Table
from capacc.samples import tallies
from capacc.samples.samples import Samples
from capacc.stats.measures import MEAN, Measure
from capacc.stats.metrics import METRICS
from capacc.study.findings import Tables
from capacc.system import assumptions, calendar, operation, summary
from capacc.system.description import home_resources


def _metric_rows(
    samples: Samples, group: tallies.Group = tallies.WHOLE, measure: Measure = MEAN
) -> list[Record]:
    """Return a row for each metric, with its value, errors, intervals and unit."""
    return [
        plain({"metric": name, **found, "unit": METRICS[name][0]})
        for name, found in figures(samples, group, measure).items()
    ]


def _breakdown(samples: Samples, by: str, measure: Measure = MEAN) -> Table:
    rows = [
        {"name": name} | row
        for index, name in tallies.groups(samples.system)[by].items()
        for row in _metric_rows(samples, (by, index), measure)
    ]
    return Table.of_records("metrics", rows)


def _breakdowns(samples: Samples) -> Tables:
    """Return the metrics by region, scenario, season and load level, where there are several."""
    groups = tallies.groups(samples.system)
    return {f"{by}s": _breakdown(samples, by) for by in groups if len(groups[by]) > 1}


def _calls(samples: Samples) -> Table:
    rows = rows_of(datasets.calls(samples).rename(resource="name"))
    return Table.of_records("calls", rows)


def event_sizes(samples: Samples) -> Table:
    """Return how many events reach each energy, depth and length."""
    found = datasets.events(samples)
    frame = found.to_dataframe()[[*found.coords, *found.data_vars]]
    return Table.of_records("event_sizes", plain(frame.to_dict("records")))


def risky_steps(hourly: xr.Dataset) -> Table:
    """Return a row for each region in each step that has any risk or any shadow price."""
    has_price = (hourly.shadow_price.fillna(0) != 0).any("region")
    matters = (hourly.shortfall_probability > 0) | has_price
    frame = hourly.isel(step=matters.values).to_dataframe(["step", "region"]).reset_index("region")
    minutes = np.datetime_as_string(frame["time"].to_numpy("datetime64[m]"))
    columns = {
        "scenario": frame["scenario"].to_numpy(str),
        "time": np.char.replace(minutes, "T", " ") if minutes.size else minutes,
        "region": frame["region"].to_numpy(str),
        **{str(key): frame[key].to_numpy() for key in hourly.data_vars},
    }
    # There may be hundreds of thousands of cells, so they stay in arrays.
    return Table("hourly").with_columns("row", columns)


def assess(samples: Samples, options: Assessment) -> Tables:
    """Return the mean of each metric, and whatever else the options ask for.

    The attributes of the first table describe the system and its samples.
    """
    system = samples.system
    measure = Measure.parse(options.risk)
    about = samples.attributes | {
        **summary.margins(system),
        "peak_mw": system.peak_mw,
        "shortfall_samples": samples.short_samples,
        "focus": samples.focus,
        "effective_samples": samples.effective_shortfalls,
        "period_years": calendar.years(system),
        "risk": str(measure),
        "assumptions": assumptions.assumptions(system),
    }
    cautions.warn(samples)
    tables = {"means": Table.of_records("metrics", _metric_rows(samples)).with_attributes(about)}
    if measure != MEAN:
        tables["tails"] = Table.of_records("metrics", _metric_rows(samples, measure=measure))
    tables |= _breakdowns(samples)
    if measure != MEAN and "regions" in tables:
        tables["region_tails"] = _breakdown(samples, "region", measure)
    if options.hourly and system.lines and samples.short_samples:
        tables["flows"] = flows.when_short(samples)
    responses = [part for part in system.demand_response if part.name in home_resources(system)]
    if any(options.events or operation.is_programme(part) for part in responses):
        tables["calls"] = _calls(samples)
    if system.history:
        tables["history_days"] = history.by_day(samples)
    if system.history and options.hourly:
        tables["history_hours"] = history.hours_that_matter(history.by_hour(samples))
    if options.events:
        tables["event_sizes"] = event_sizes(samples)
    if options.hourly:
        tables["hourly"] = risky_steps(datasets.hourly(samples))
    return tables


def as_given(samples: Samples) -> Table:
    """Return the metrics of a system before its load is calibrated, with any doubts about them."""
    uneven = cautions.uneven_weights(samples.short_samples, samples.effective_shortfalls)
    about = {
        "peak_mw": samples.system.peak_mw,
        "samples": samples.count,
        "focus": samples.focus,
        "shortfall_samples": samples.short_samples,
        "doubts": [*samples.cautions, *uneven],
    }
    return Table.of_records("metrics", _metric_rows(samples)).with_attributes(about)
