"""A system as it was read, with where each row and series came from."""

from collections.abc import Iterable, Iterator

import numpy as np

from capacc.results.records import Record, plain
from capacc.system import Resource, System, calendar, outages, weather
from capacc.system.description import NAMED_SERIES, Origin, origin_key, values_of
from capacc.system.parts import SERVICE_DATES, TABLES, Fallible, Line, Part, to_row

TABLE_NAMES = ("input_fleet", "input_series", "input_tables")
MADE = "worked out by capacc"
"""The origin of a row or a series that is in none of the user's files."""


def _cells(part: Part | Fallible) -> Record:
    """Return the columns of a part, with its dates and its year as a user would write them."""
    cells = to_row(part, dated=True)
    for column in cells.keys() & {*SERVICE_DATES, "start", "end"}:
        cells[column] = cells[column].removesuffix("T00:00:00")
    if "year" in cells:
        cells["year"] = int(cells["year"])
    return cells


def _outages_from(system: System, part: Resource | Line, origin: Origin) -> str | None:
    """Say where a part's outage rate came from: its own cells, the temperature, or both."""
    exposure = weather.exposure(system, part)
    if not exposure or exposure[1] not in system.temperature:
        return origin.outages_from
    class_, station = exposure
    by_weather = f"temperature_outages of {class_}, at the temperature of {station}"
    return "; ".join(filter(None, (by_weather, origin.outages_from)))


def _in_fleet(system: System, part: Fallible, origin: Origin, is_in: bool) -> Record:
    """Return the row of a resource or a line, which `is_in` service or not."""
    assert isinstance(part, Resource | Line)
    cells = _cells(part)
    outages_from = _outages_from(system, part, origin)
    try:
        if isinstance(part, Line):
            size_mw = values_of(system, cells["capacity_mw"]).max()
        else:
            size_mw = system.nameplate_mw(part)
        rate = round(outages.outage_rate(system, part), 12)
    except (KeyError, TypeError):  # A part of another year is checked when that year is taken.
        size_mw = rate = None
    if rate == 0 and not outages_from:
        outages_from = "none is given, so it never fails"
    return {
        "name": part.name,
        "table": part.table,
        "class": cells.get("class"),
        "region": cells.get("region"),
        "is_in_fleet": is_in,
        "nameplate_mw": size_mw,
        "outage_rate": rate,
        "file": origin.file,
        "line": origin.line,
        "mw_from": origin.mw_from,
        "outages_from": outages_from,
    } | cells


def _series(system: System, source: str) -> Iterator[Record]:
    """Yield a row for each series, and for the load of each region in each scenario."""
    origins = system.plan.origins
    scenario = calendar.scenario_of(system)
    is_traced = any(origin.column for origin in origins.values())

    def row(table: str, name: str, year: str | None, values: np.ndarray) -> Record:
        origin = origins.get((table, name), Origin(MADE if is_traced else source))
        found = {"table": table, "name": name, "scenario": year, "steps": values.size}
        found |= {"lowest": values.min(), "mean": values.mean(), "highest": values.max()}
        return found | {"file": origin.file, "column": origin.column}

    for region, load_mw in zip(system.regions, system.load_mw.T, strict=True):
        for index, each in enumerate(system.scenarios):
            yield row("load", region, each.name, load_mw[scenario == index])
    for table in NAMED_SERIES:
        for name, values in getattr(system, table).items():
            yield row(table, name, None, values)
    if system.history:
        for name in system.history.names:
            yield row("history", name, None, system.history.column(name))


def as_read(system: System, source: str, new: Iterable[Resource], new_from: str) -> Record:
    """Return the rows of the three input tables, by their names.

    `source` is named for whatever has no finer origin. `new` are the candidates and the additions,
    which came from `new_from`.
    """
    plan = system.plan
    present = [part for table in TABLES for part in getattr(system, table)]
    fleet = []
    others = []
    for index, part in enumerate((*present, *plan.absent)):
        usual_origin = Origin(MADE if part in plan.made else source)
        origin = plan.origins.get(origin_key(part), usual_origin)
        if isinstance(part, Fallible):
            fleet.append(_in_fleet(system, part, origin, is_in=index < len(present)))
        else:
            place = {"table": part.table, "file": origin.file, "line": origin.line}
            others.append(place | _cells(part))
    for part in dict.fromkeys(new):
        fleet.append(_in_fleet(system, part, Origin(new_from), is_in=False))
    series = list(_series(system, source))
    return plain(dict(zip(TABLE_NAMES, (fleet, series, others), strict=True)))
