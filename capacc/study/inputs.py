"""A system as it was read, with where each row and series came from."""

from collections.abc import Iterable, Iterator

import numpy as np

from capacc.study.records import Record, plain
from capacc.system import Resource, System, calendar, outages, weather
from capacc.system.description import NAMED_SERIES, Origin, origin_key, values_of
from capacc.system.parts import SERVICE_DATES, TABLES, Fallible, Line, Part, to_row

TABLE_NAMES = ("input_fleet", "input_series", "input_tables")
MADE = "worked out by capacc"


def _cells(part: Part | Fallible) -> Record:
    cells = to_row(part, dated=True)
    for column in cells.keys() & {*SERVICE_DATES, "start", "end"}:
        cells[column] = cells[column].removesuffix("T00:00:00")
    return cells | ({"year": int(cells["year"])} if "year" in cells else {})


def _in_fleet(system: System, part: Fallible, origin: Origin, is_in: bool) -> Record:
    assert isinstance(part, Resource | Line)
    is_line, cells = isinstance(part, Line), _cells(part)
    outages_from = origin.outages_from
    if (exposure := weather.exposure(system, part)) and exposure[1] in system.temperature:
        by_weather = "temperature_outages of {}, at the temperature of {}".format(*exposure)
        outages_from = "; ".join(filter(None, (by_weather, outages_from)))
    try:
        size_mw = values_of(system, cells["capacity_mw"]).max() if is_line else None
        size_mw = system.nameplate_mw(part) if isinstance(part, Resource) else size_mw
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
    """The load has a row for each weather year."""
    origins, scenario = system.plan.origins, calendar.scenario_of(system)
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
        yield from (row(table, name, None, x) for name, x in getattr(system, table).items())


def as_read(system: System, source: str, new: Iterable[Resource], new_from: str) -> Record:
    """The `source` is named for what has no finer origin. `new` are candidates and additions."""
    plan, fleet, others = system.plan, [], []
    present = [part for table in TABLES for part in getattr(system, table)]
    for index, part in enumerate((*present, *plan.absent)):
        origin = plan.origins.get(origin_key(part), Origin(MADE if part in plan.made else source))
        if isinstance(part, Fallible):
            fleet.append(_in_fleet(system, part, origin, index < len(present)))
        else:
            others.append({"table": part.table, "file": origin.file, "line": origin.line})
            others[-1] |= _cells(part)
    fleet += [_in_fleet(system, part, Origin(new_from), False) for part in dict.fromkeys(new)]
    return plain(dict(zip(TABLE_NAMES, (fleet, [*_series(system, source)], others), strict=True)))
