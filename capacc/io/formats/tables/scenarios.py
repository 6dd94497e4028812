"""A system's times and scenarios, from the timeline of its load and the table `scenarios`."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from capacc.errors import InputError, suggest
from capacc.io.reading.cells import BLANKS, match
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import DAY
from capacc.io.reading.table import Table
from capacc.io.reading.timeline import Timeline
from capacc.system import Scenario

LONGEST_YEAR_DAYS = 550
"""A single scenario of over a year and a half was probably meant as several years."""


_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")  # A failed lookup is not the name of a year.


def _listed_names(table: Table, names: list[str], load: Timeline) -> list[str]:
    """Return the scenario of each row of the table, which must list each of `names` once."""
    header = table.require("scenario")
    listed = [match(name, names) for name in table.texts(header)]
    for row, name in enumerate(listed):
        if name not in names or name in listed[:row]:
            raise InputError(
                f"{table.place(row, header)}: {name!r} is repeated, or is not a scenario "
                f"of {load.table.source}. {suggest(name, names)}"
            )
    missing = [name for name in names if name not in listed]
    if missing:
        what = "weight" if table.find("weight") else "weather_year"
        raise InputError(f"{table.source}: scenario {missing[0]!r} has no {what}. Add a row.")
    return listed


def _weather_years(table: Table, header: str) -> list[str | None]:
    """Return each row's weather year. A column that is all blank is as good as none."""
    years = [None if cell.lower() in BLANKS else cell for cell in table.texts(header)]
    if not any(years):
        return years
    for row, year in enumerate(years):
        if year is None or _SPREADSHEET_ERROR.fullmatch(year):
            raise InputError(
                f"{table.place(row, header)}: it is {year or 'blank'}. Give every scenario its "
                "weather year, or leave the column out."
            )
    return years


def _as_listed(table: Table, scenarios: list[Scenario], load: Timeline) -> list[Scenario]:
    """Return the scenarios in the order of their table, with its weights and weather years."""
    name_header = table.require("scenario")
    year_header = table.find("weather_year")
    weight_header = table.find("weight") if year_header else table.require("weight")
    table.use(*filter(None, (name_header, weight_header, year_header)))

    by_name = {scenario.name: scenario for scenario in scenarios}
    names = _listed_names(table, list(by_name), load)
    weights = table.numbers(weight_header).tolist() if weight_header else [1.0] * len(names)
    years = _weather_years(table, year_header) if year_header else [None] * len(names)
    return [
        replace(by_name[name], weight=weight, weather_year=year)
        for name, weight, year in zip(names, weights, years, strict=True)
    ]


def _remark_on_years(load: Timeline, names: np.ndarray, count: int, log: Log) -> None:
    """Say if the load was split into years unasked, or if several years were left as one."""
    table = load.table
    if load.scenario is not None:
        if not table.find("scenario") and not table.options.year_start:
            log.note(
                f"{table.source} is split by calendar year into {count} scenarios, {names[0]} "
                f"to {names[-1]}."
            )
    elif load.clock.size * load.step_s > LONGEST_YEAR_DAYS * DAY:
        first_month = load.clock[:1].astype("datetime64[s]").astype("datetime64[M]")
        month = int(first_month.astype(int)[0] % 12 + 1)
        reason = (
            f"{table.source} is not a set of whole calendar years, so it is one long study "
            "period. For figures per year, give the month in which years start, as in "
            f"--year-start {month}."
        )
        log.warn(table.block.doubt(reason, {"year_start": month}))


def _remark_on_utc(load: Timeline, log: Log) -> None:
    """Say that days are UTC days. It is a warning if a header or an option names that zone."""
    table = load.table
    if load.offset is None or load.offset.any() or table.options.timezone:
        return
    header = table.label(load.headers[0]).lower()
    is_named = table.options.stamp_zone or re.search("utc|gmt", header)
    say = log.warn if is_named else log.keep
    say(f"{table.source} is in UTC, so days are UTC days. For local ones, give --timezone.")


def frame(load: Timeline, tables: list[Table], log: Log) -> tuple[dict[str, Any], np.ndarray]:
    """Return a system's fields of times and scenarios, and the load's step for each of its rows.

    The scenarios are in the order of the first of `tables`, if there is one.
    """
    names = load.scenario if load.scenario is not None else np.full(load.clock.size, "base")
    starts = np.flatnonzero(load.opens_scenario())
    steps = dict(
        zip(names[starts].tolist(), np.split(np.arange(names.size), starts[1:]), strict=True)
    )
    scenarios = [Scenario(name, own.size) for name, own in steps.items()]
    _remark_on_years(load, names, len(scenarios), log)
    _remark_on_utc(load, log)
    if tables:
        scenarios = log.attempt(_as_listed, tables[0], scenarios, load) or scenarios
    order = np.concatenate([steps[scenario.name] for scenario in scenarios])
    fields = {
        "scenarios": scenarios,
        "time": load.clock[order].astype("datetime64[s]"),
        "step_h": load.step_s / 3600,
        "utc_offset_min": None if load.offset is None else load.offset[order] // 60,
    }
    return fields, order
