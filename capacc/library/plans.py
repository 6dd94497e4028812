"""A resource plan, year by year."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from capacc.errors import expect
from capacc.messages import collected
from capacc.options import Assessment, Outlook, Reading, options_from
from capacc.system import System

_OF_A_CLASS = (
    "nameplate_mw",
    "accredited_mw",
    "accredited_mw_stderr",
    "accredited_mw_weather_stderr",
)
_NAMES = {
    "outlook": {},
    "class_factors": {name: f"class_{name}" for name in (*_OF_A_CLASS, "samples")},
    "tranches": {"name": "resource", "stderr": "elcc_mw_stderr"}
    | {"weather_stderr": "elcc_mw_weather_stderr"},
}
"""The tables of the dataset, and its names for the columns that they have in common."""
_INDEX = ("year", "class", "resource", "added_mw")


def _dataset(found: dict[str, Any]) -> xr.Dataset:
    from capacc.report.sheets import of_outlook

    tables, parts = of_outlook(found), []
    for table in (table for table in _NAMES if tables[table]):
        frame = pd.DataFrame(tables[table]).rename(columns=_NAMES[table])
        frame = frame.drop(columns=["metric", "risk", "reference"], errors="ignore")
        frame = frame.astype(dict.fromkeys(frame.columns[frame.isna().all()], float))
        parts.append(frame.set_index([key for key in _INDEX if key in frame]).to_xarray())
    known = {key: x for key, x in found.items() if key.startswith(("target", "first")) and x}
    return xr.merge(parts, join="outer", compat="no_conflicts").assign_attrs(known)


def outlook(
    system: System,
    years: str | int | Sequence[int] | None = None,
    *,
    target: str | None = None,
    precision: float = 0.01,
    add: Mapping[Any, str | Sequence[float]] = {},
    candidates: Sequence[Any] = (),
    tranche_years: str | int | Sequence[int] | None = None,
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
        `accredited_requirement_mw`. Over `class` too: `factor`, `stderr` and `class_accredited_mw`.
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
    from capacc.study.request import Case, Study
    from capacc.study.runner import Runner

    expect(system, System, "load")
    options = options_from(Outlook, locals())
    sampling = {"samples": samples, "seed": seed, "focus": focus, "max_samples": max_samples}
    case = Case([], {key: value for key, value in sampling.items() if value is not None})
    stores = None if store is None else Path(store)
    study = Study(system, Reading(), [case], [Assessment()], stores=stores, outlook=options)
    with collected(pass_on=True) as messages:
        found = _dataset(Runner(study).run(False, None)["outlooks"][0])
    return found.assign_attrs(warnings="\n".join(messages)) if messages else found
