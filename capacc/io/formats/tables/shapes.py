"""Series in other shapes, brought to one: a row for each step and a column for each series."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from capacc.errors import InputError, abridge, in_full
from capacc.io.formats.tables.advice import may_be_quantity
from capacc.io.formats.tables.words import LOAD_WORDS, SCENARIO_WORDS
from capacc.io.reading import time_columns
from capacc.io.reading.cells import NO_NUMBER, key, match
from capacc.io.reading.log import Log
from capacc.io.reading.table import InputColumn, Table, as_cells, entries_of
from capacc.io.reading.units import split_unit

# The headers of the column that names each row's series in a long table. Ours comes first.
_KEYS = {
    "temperature": ("weather_station", "station", "region", "zone"),
    "load": (
        "region",
        "region_id",
        "zone",
        "load_zone",
        "zone_name",
        "area",
        "load_area",
        "country",
        "name",
    ),
    "profiles": (
        "profile",
        "plant",
        "plant_name",
        "unit",
        "unit_name",
        "name",
        "site",
        "generator",
        "resource",
        "duid",
    ),
    "series": ("series", "profile", "name"),
    "history": ("profile", "class", "unit", "unit_name", "name", "resource"),
}
# A header that is a step of the day, like "HE 7", "07:30" or "06-07", and one with a year in it.
_HOUR = re.compile(
    r"(?P<word>he|hb|hr?|hour(?: ending| beginning)?)?[ _]*"
    r"(?P<hour>\d\d?)(?P<minute>:\d\d)?(?::00)?"
    rf"(?:(?P<end> ?[-–] ?\d\d?(?::\d\d)?)|{time_columns.HOUR_WORD})? ?(?P<mark>x|\*|dst)?",
    re.IGNORECASE,
)
_YEAR = re.compile(r"(\D*)((?:19|20)\d\d)(\D*)")


_HOUR_WORDS = {"he": "hour ending", "hb": "hour beginning", "h": "hour", "hr": "hour", "": "hour"}


def _index_headers(table: Table, name: str) -> list[str]:
    """Return the columns that say which step, scenario and series a row is for."""
    times = time_columns.find(table)
    return [
        *(times.headers if times else ()),
        *filter(None, (table.find("scenario"), _key(table, name))),
    ]


def _key(table: Table, name: str) -> str | None:
    """Return the column that names the series of each row if this is a long table, or else None.

    A column of numbers will do only if the user named it, or if it repeats a few places' numbers.
    """
    for word in _KEYS[name]:
        header = table.find(word)
        if not header or not len(table):
            continue
        if not table.is_numeric(header) or (word == _KEYS[name][0] and table.is_chosen):
            return header
        numbers = set(table.texts(header))
        are_repeated = 1 < len(numbers) <= len(table) / 2
        is_place = word in ("region", "zone", "area", "plant", "site")
        if is_place and are_repeated and all(number.isdigit() for number in numbers):
            return header
    return None


def _stacked(table: Table, name: str, labels: Mapping[str, str], label: str) -> Table:
    """Put several columns end to end as one, beside a new column that tells them apart.

    The new column's header is `label`, and `labels` has its cell for each of the old headers.
    """
    at = np.tile(table.at, len(labels))
    columns = {}
    for header in _index_headers(table, name):
        column = table.columns[header]
        columns[header] = column._replace(cells=column.cells.iloc[at], labels=None)

    stacked = [table.columns[header] for header in labels]
    if len({(column.unit, column.scale) for column in stacked}) > 1:
        raise InputError(f"{table.source}: {abridge(map(repr, labels), 4)} differ in their units.")
    parts = [table.raw(header) for header in labels]
    if len({part.dtype for part in parts}) > 1:
        parts = [pd.Series(as_cells(part), dtype=object) for part in parts]
    old_headers = np.repeat(np.array([column.label for column in stacked], object), len(table))
    new_cells = np.repeat(np.array(list(labels.values()), object), len(table))
    columns[label] = InputColumn.of(new_cells, label)
    value = "load_mw" if name == "load" else "value"
    columns[value] = stacked[0]._replace(
        cells=pd.concat(parts),
        label=f"{stacked[0].label} to {stacked[-1].label}" if len(table) else value,
        labels=old_headers,
        entries=entries_of(stacked),
    )
    sources = None if table.sources is None else table.sources[at]
    return replace(
        table, columns=columns, rows=table.rows[at], at=np.arange(at.size), sources=sources
    )


def by_scenario(table: Table, name: str, log: Log) -> Table:
    """Reshape a table that has a column for each scenario. Headers with years give just those."""
    index = _index_headers(table, name)
    headers = [header for header in table.columns if header not in index]
    if not headers or table.find("scenario"):
        raise InputError(
            f"{table.source}: it needs a column for each scenario, and none named scenario."
        )
    years = [found[2] for found in map(_YEAR.fullmatch, headers) if found]
    names = years if len(set(years)) == len(headers) else headers
    log.keep(f"{table.source}: its columns are the scenarios {in_full(names)}.")
    return _stacked(table, name, dict(zip(headers, names, strict=True)), "scenario")


def _hours(table: Table, log: Log, name: str) -> Table:
    """Reshape a table that has a row for each day. Any other is returned as it is."""
    matches = {header: _HOUR.fullmatch(split_unit(header)[0]) for header in table.columns}
    found = {header: hour for header, hour in matches.items() if hour}
    times = time_columns.find(table)
    if len(found) < 24 or times is None or times.hour or not len(table):
        return table
    if time_columns.has_clock(table, times.date[0]):
        return table

    clocks = {h: f"{int(m['hour'])}{m['minute'] or ''}{m['mark'] or ''}" for h, m in found.items()}
    last = list(clocks)[-1]
    if clocks[last] == "0:00":
        clocks[last] = "24:00"
    extra = next((header for header, clock in clocks.items() if clock == "25"), None)
    if len(clocks) == 25 and extra:
        for row, cell in enumerate(table.texts(extra)):
            if cell.lower() not in NO_NUMBER | {"0"}:
                raise InputError(
                    f"{table.place(row, extra)}: nothing says where in the day a 25th hour falls. "
                    "If it is the repeat of hour 2, name the column 2X."
                )
        table.use(extra)
        del clocks[extra]
    first = next(iter(found.values()))
    word = "hb" if first["end"] else (first["word"] or "").lower()
    log.keep(f"{table.source}: each row is a day, and its columns are the steps of that day.")
    return _stacked(table, name, clocks, _HOUR_WORDS.get(word, word))


def _are_years(table: Table, headers: list[str]) -> bool:
    """Return whether several headers differ only in a year, and no column gives scenarios."""
    years = [_YEAR.fullmatch(header) for header in headers]
    return (
        len(years) > 1
        and all(years)
        and len({(y[1], y[3]) for y in years if y}) == 1
        and not table.find("scenario")
    )


def _value_columns(table: Table, name: str, key_header: str, index: list[str]) -> list[str]:
    """Return the columns of a long table that hold its values. A load must have exactly one."""
    values = [
        h for h in table.columns if h not in index and (table.is_chosen or table.is_numeric(h))
    ]
    if name == "load" and len(values) > 1:
        values = [h for h in values if may_be_quantity(table.label(h))] or values
        values = [h for h in values if LOAD_WORDS.fullmatch(key(split_unit(h)[0]))] or values
    if len(values) == 1 or (values and name != "load"):
        return values
    reason = (
        f"{table.source}: it has a row for each {key_header} and step, but which column holds the "
        "values?"
    )
    our_key = _KEYS[name][0]
    our_value = "load_mw" if name == "load" else "value"
    choices = [
        {"columns": {our_key: table.label(key_header), our_value: table.label(header)}}
        for header in values
        if may_be_quantity(header)
    ]
    raise InputError(table.block.doubt(reason, *choices) if choices else reason)


def _compacted(table: Table, headers: list[str]) -> Table:
    """Copy some columns into the order of the table's rows, so that a run of those is a slice."""
    columns = {}
    for header in headers:
        column = table.columns[header]
        labels = None if column.labels is None else column.labels[table.at]
        columns[header] = column._replace(cells=table.raw(header), labels=labels)
    sources = None if table.sources is None else table.sources[table.at]
    rows = table.rows[table.at]
    return replace(table, columns=columns, rows=rows, at=np.arange(len(table)), sources=sources)


def _split(table: Table, name: str, key_header: str, log: Log) -> list[Table]:
    """Split a long table into one table for each name in the column `key_header`."""
    index = _index_headers(table, name)
    values = _value_columns(table, name, key_header, index)
    table.use(key_header, *values)  # From here on, each series has an entry of its own.
    codes, names = pd.factorize(np.array(table.texts(key_header), object))
    if "" in names:
        row = table.texts(key_header).index("")
        raise InputError(f"{table.place(row, key_header)}: it is blank. Fill it in.")
    label = table.label(key_header)
    log.keep(f"{table.source}: the column {label!r} names the series of each row.")

    times = [header for header in index if header != key_header]
    table = _compacted(table.taken(np.argsort(codes, kind="stable")), [*times, *values])
    table = replace(table, is_chosen=True, key=label)
    shared = {header: table.columns[header] for header in times}
    runs = np.split(table.at, np.cumsum(np.bincount(codes))[:-1])
    found = []
    for each, rows in zip(names, runs, strict=True):
        own = {}
        for header in values:
            series = each if len(values) == 1 else f"{each} {header}"
            column = table.columns[header]
            entry = log.record.enter(table.source, "column", series)
            own[series] = column._replace(entries=(entry, *column.entries))
        if own.keys() & shared.keys():
            raise InputError(f"{table.source}: a series cannot be named {each!r}. Rename it.")
        found.append(replace(table, columns=shared | own, at=rows))
    return found


def _with_scenario_named(table: Table, log: Log) -> Table:
    """Rename as `scenario` a column of weather years, or of years whose steps are only counted."""
    times = time_columns.find(table)
    year = table.find("year") if times and times.is_counted else None
    header = None if table.find("scenario") else table.find(*SCENARIO_WORDS) or year
    if not header:
        return table
    log.keep(f"{table.source}: the column {header!r} is read as scenario.")
    columns = {"scenario" if h == header else h: column for h, column in table.columns.items()}
    return replace(table, columns=columns)


def tidied(table: Table, name: str, regions: Collection[str], log: Log) -> list[Table]:
    """Return a table of series of any shape as tables that have a row for each step.

    `regions` are those that the parts name, whose columns are never taken for years or hours.
    """
    table = _with_scenario_named(table, log)
    has_regions = name == "load" and any(match(r, table.columns) in table.columns for r in regions)
    if not has_regions:
        table = _hours(table, log, name)
        index = _index_headers(table, name)
        if name == "load" and _are_years(table, [h for h in table.columns if h not in index]):
            table = by_scenario(table, name, log)
    header = _key(table, name)
    if header and (name != "load" or table.is_chosen or len(set(table.texts(header))) > 1):
        return _split(table, name, header, log)
    return [table]
