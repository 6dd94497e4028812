"""A resource plan, year by year."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from capacc.analyses.planning.targets import TARGETS
from capacc.errors import expect
from capacc.library.baseline import with_warnings
from capacc.library.computing import computes
from capacc.options import Assessment, Outlook, Reading, options_from
from capacc.results.records import Record, plain, rows_of
from capacc.results.table import Table
from capacc.study.findings import OutlookFindings, Year
from capacc.study.request import Case, Study
from capacc.study.runner import Runner
from capacc.system import System

_OF_A_CLASS = (
    "nameplate_mw",
    "accredited_mw",
    "accredited_mw_stderr",
    "accredited_mw_weather_stderr",
    "samples",
)
"""A year has figures of these names too, so in the dataset those of a class get a prefix."""


def _year_rows(year: Year) -> list[Record]:
    """Return the one row of a year's own figures, with the metrics that can be targets."""
    means = year.assessment["means"]
    row = plain(year.figures.dataset.attrs)
    for key in ("samples", "focus", "shortfall_samples"):
        row[key] = means.dataset.attrs[key]
    by_metric = {found["metric"]: found for found in means.records}
    for metric in TARGETS:
        row[metric] = by_metric[metric]["value"]
        for error in ("stderr", "weather_stderr"):
            if error in by_metric[metric]:
                row[f"{metric}_{error}"] = by_metric[metric][error]
    return [row]


def _class_rows(year: Year) -> list[Record]:
    rows = []
    for found in year.classes.records if year.classes else ():
        del found["name"]
        row = {f"class_{key}" if key in _OF_A_CLASS else key: found[key] for key in found}
        row["part_year"] = ", ".join(year.part_year.get(row["class"], ()))
        rows.append(row)
    return rows


def _of_a_season(season: Table, row: Record) -> Record:
    """Return a row that says its season, with a prefix on each of its figures."""
    figures = {f"season_{key}": row[key] for key in row if key not in ("season", "class")}
    return {"season": season.dataset.attrs["season"]} | figures


def _season_rows(year: Year) -> list[Record]:
    return [_of_a_season(season, plain(season.dataset.attrs)) for season in year.by_season]


def _season_class_rows(year: Year) -> list[Record]:
    left_out = ("name", "nameplate_mw", "method", "samples")
    rows = []
    for season in year.by_season:
        for found in season.records:
            kept = {key: value for key, value in found.items() if key not in left_out}
            row = {f"class_{key}" if key in _OF_A_CLASS else key: kept[key] for key in kept}
            rows.append({"class": found["class"]} | _of_a_season(season, row))
    return rows


def _tranche_rows(year: Year) -> list[Record]:
    if not year.tranches:
        return []
    dataset = year.tranches.dataset
    errors = {key: f"elcc_mw_{key}" for key in ("stderr", "weather_stderr") if key in dataset}
    left_out = ("point", "intercept_mw")
    return [
        {key: value for key, value in row.items() if not key.startswith(left_out)}
        for row in rows_of(dataset.rename(errors))
    ]


def _dataset(found: OutlookFindings) -> xr.Dataset:
    """Merge the figures of each year, class and tranche, over the dimensions that name them."""
    parts = []
    for rows_of_year, dims in (
        (_year_rows, ["year"]),
        (_class_rows, ["year", "class"]),
        (_season_rows, ["year", "season"]),
        (_season_class_rows, ["year", "season", "class"]),
        (_tranche_rows, ["year", "resource", "added_mw"]),
    ):
        rows = [
            {"year": year.figures.dataset.attrs["year"]} | row
            for year in found.years
            for row in rows_of_year(year)
        ]
        if rows:
            frame = pd.DataFrame(rows)
            wholly_unknown = frame.columns[frame.isna().all()]
            frame = frame.astype(dict.fromkeys(wholly_unknown, float))
            parts.append(frame.set_index(dims).to_xarray())
    first_short = {key: year for key, year in found.first_short.items() if year}
    merged = xr.merge(parts, join="outer", compat="no_conflicts")
    return merged.assign_attrs({"target": found.target, "counting": found.counting} | first_short)


@computes
def outlook(
    system: System,
    years: str | int | Sequence[int] | None = None,
    *,
    target: str | None = None,
    precision: float = 0.01,
    add: Mapping[Any, str | Sequence[float]] = {},
    candidates: Sequence[Any] = (),
    tranche_years: str | int | Sequence[int] | None = None,
    counting: str = "marginal",
    seasons: str | Sequence[str] | Mapping[str, str] | None = None,
    samples: int | None = None,
    seed: int = 1,
    focus: bool | None = None,
    max_samples: int = 10_000_000,
    store: str | os.PathLike | None = None,
) -> xr.Dataset:
    """Find, for each year of a plan, the perfect MW that it is short and what each class is worth.

    Each year is `system.year(...)`. It is brought to the target by adding or taking away perfect
    MW, and its factors are those there. An interrupted outlook resumes.

    Parameters
    ----------
    system
        With dates of service, a load forecast, or both.
    years
        Like "2027:2036" or [2030, 2035]. By default, those of the load forecast.
    target
        One criterion or several, like "lold=0.1,neue=20". By default "lold=0.1".
    precision
        Add samples until the standard error of every class's factor is at most this.
    add
        Tranches of resources, classes or candidates, each added by itself: "FROM:TO:STEP" or a list
        of MW.
    candidates
        New resources that `add` names, as parts or as mappings of their columns.
    tranche_years
        The years in which tranches are valued. By default, all.
    counting
        How resources count toward the requirement: by their "marginal" factors, or by "average"
        ones that add up. With "unforced" and "installed", thermal units count at their ratings,
        with and without their outage rates, and the rest at average factors.
    seasons
        Also give load and resources in each of these, like "summer=5-10,winter=11-4".
    samples
        For each year's reliability, and the least for its need and its factors. By default 4,000,
        and fewer for the reliability of a year that is very often short.
    seed
        Fixes the random streams, which the years share.
    focus
        Draw single risky days in place of whole periods, as by default where the target allows.
    max_samples
        The most samples that `precision` may ask for.
    store
        A folder in which to keep the baselines. By default they go to the cache.

    Returns
    -------
    xarray.Dataset
        Over `year`: `peak_mw`, metrics such as `lold` at the forecast load, `firm_mw` to add (below
        0 if there are some to spare), `requirement_mw`, `accredited_mw` and
        `accredited_requirement_mw`, their margins `planning_reserve_margin` and
        `accredited_planning_reserve_margin`, and with neighbours `tie_benefit_mw`. With `seasons`,
        the figures over `season` too have the prefix `season_`.
        Over `class` too: `factor`, `stderr` and `class_accredited_mw`.
        With `add`, over `resource` and `added_mw`: `elcc_mw`, `tranche` and `marginal`. Estimates
        have a `_stderr`, and with three or more weather years a `_weather_stderr`. If any year is
        short, the attribute `first_year_short` names the first.

    Examples
    --------
    >>> import capacc
    >>> peaks = [capacc.LoadForecast(year=2030 + n, peak_mw=2300 + 300 * n) for n in range(2)]
    >>> plan = capacc.load("ieee-rts-79").add(*peaks)
    >>> capacc.outlook(plan, samples=30_000).first_year_short
    2031
    """
    expect(system, System, "load")
    options = options_from(Outlook, locals())
    sampling = {"samples": samples, "seed": seed, "focus": focus, "max_samples": max_samples}
    case = Case([], {key: value for key, value in sampling.items() if value is not None})
    stores = None if store is None else Path(store)
    study = Study(system, Reading(), [case], [Assessment()], stores=stores, outlook=options)
    return with_warnings(lambda: _dataset(Runner(study).run().outlooks[0]))
