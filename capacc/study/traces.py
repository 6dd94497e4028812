"""The tables of `capacc trace`: which samples to look inside, and each of their steps."""

import numpy as np
import pandas as pd
import xarray as xr

from capacc.analyses.reliability import datasets, story, trace
from capacc.errors import InputError
from capacc.options import Tracing
from capacc.results.records import Record, plain
from capacc.results.table import Table
from capacc.samples.samples import Samples
from capacc.study.findings import Tables

BY_TABLE = {
    "trace_regions": ("load_mw", "imports_mw", "shortfall_mw", "surplus_mw"),
    "trace_flows": ("flow_mw", "forward_limit_mw", "reverse_limit_mw"),
    "trace_available": ("available_mw",),
    "trace_output": ("output_mw",),
    "trace_stored": ("stored_mwh",),
}
"""The variables in each table. A table has a row for each step, and a column for each name."""


def _chosen(samples: Samples, options: Tracing) -> list[int]:
    """Return the samples that are named, and then the worst. With neither, it is the very worst."""
    count = options.worst or (0 if options.sample else 1)
    worst = []
    if count:
        outcomes = datasets.outcomes(samples)
        eue = outcomes.eue.values * (outcomes.weight.values if samples.focus else 1)
        worst = [each for each in np.argsort(-eue, kind="stable")[:count].tolist() if eue[each] > 0]
    if not (worst or options.sample):
        raise InputError("No sample has a shortfall, so none is the worst. Name one with --sample.")
    return list(dict.fromkeys([*options.sample, *worst]))


def _summary(traced: xr.Dataset) -> Record:
    """Return what a sample drew and lost, with the home regions' totals in each short step."""
    home = traced.isel(region=traced.is_home.values)
    is_short = home.shortfall_mw.values.any(axis=1) & home.counted.values
    totals = home[["load_mw", "shortfall_mw"]].isel(time=is_short).sum("region")
    steps = totals.to_dataframe()[["load_mw", "shortfall_mw"]].reset_index().to_dict("records")
    about = {key: traced.attrs[key] for key in ("sample", "scenario", "load_level", "unserved_mwh")}
    return plain(about | {"short_steps": steps})


def _steps(traced: xr.Dataset, keys: tuple[str, ...]) -> list[Record]:
    """Return a row for each step, or none if these variables are of nothing that the system has."""
    columns: dict[str, list] = {}
    for key in keys:
        frame = pd.DataFrame(traced[key].to_pandas())
        frame = frame.dropna(axis="columns", how="all").round(6)
        frame = frame.astype(object).where(np.isfinite(frame), None)  # A limit may be endless.
        columns |= {f"{key}:{name}": cells.tolist() for name, cells in frame.items()}
    if not columns:
        return []
    times = traced.time.values.astype("datetime64[s]").astype(str).tolist()
    columns = {"time": times, "counted": traced.counted.values.tolist()} | columns
    rows = zip(*columns.values(), strict=True)
    return [{"sample": traced.attrs["sample"]} | dict(zip(columns, x, strict=True)) for x in rows]


def answer(samples: Samples, options: Tracing) -> Tables:
    """Return the summary of each sample that is asked for."""
    summaries = [_summary(trace.of(samples, sample)) for sample in _chosen(samples, options)]
    return {"traces": Table.of_records("traces", summaries)}


def detail(samples: Samples, numbers: list[int]) -> Record:
    """Return every step of these samples by table, and the series of each one's plot."""
    found: Record = {name: [] for name in (*BY_TABLE, "traced_events")}
    for sample in numbers:
        traced = trace.of(samples, sample)
        found["traced_events"].append(plain(story.of_trace(traced)))
        for name, keys in BY_TABLE.items():
            found[name] += _steps(traced, keys)
    return found
