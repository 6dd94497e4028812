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
from capacc.io.reading.table import Column, Table, as_cells, entries_of
from capacc.io.reading.units import split_unit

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
}
_HOUR = re.compile(
    r"(?P<word>he|hb|hr?|hour(?: ending| beginning)?)?[ _]*"
    r"(?P<hour>\d\d?)(?P<minute>:\d\d)?(?::00)? ?(?P<mark>x|\*|dst)?",
    re.IGNORECASE,
)
_YEAR = re.compile(r"(\D*)((?:19|20)\d\d)(\D*)")


def _index_headers(table: Table, name: str) -> list[str]:
    """The columns that say which step and which series a row is."""
    times = time_columns.find(table)
    return [
        *(times.headers if times else ()),
        *filter(None, (table.find("scenario"), _key(table, name))),
    ]


def _key(table: Table, name: str) -> str | None:
    """The column that names the series of each row, in a long table."""
    for word in _KEYS[name]:
        if (header := table.find(word)) and len(table):
            if not table.is_numeric(header) or (word == _KEYS[name][0] and table.is_chosen):
                return header
            numbers = set(table.texts(header))
            if (
                all(n.isdigit() for n in numbers)
                and 1 < len(numbers) <= len(table) / 2
                and word in ("region", "zone", "area", "plant", "site")
            ):
                return header
    return None


def _stacked(table: Table, name: str, labels: Mapping[str, str], label: str) -> Table:
    """The columns of `labels` end to end as one, with their labels in a column of their own."""
    kept, at = _index_headers(table, name), np.tile(table.at, len(labels))
    columns = {
        h: table.columns[h]._replace(cells=table.columns[h].cells.iloc[at], labels=None)
        for h in kept
    }
    parts, first = [table.raw(header) for header in labels], table.columns[next(iter(labels))]
    if len({(table.columns[h].unit, table.columns[h].scale) for h in labels}) > 1:
        raise InputError(f"{table.source}: {abridge(map(repr, labels), 4)} differ in their units.")
    if len({part.dtype for part in parts}) > 1:
        parts = [pd.Series(as_cells(part), dtype=object) for part in parts]
    theirs, ours = (
        np.repeat(np.array(list(each), object), len(table))
        for each in (map(table.label, labels), labels.values())
    )
    columns[label] = Column.of(ours, label)
    value = "load_mw" if name == "load" else "value"
    columns[value] = first._replace(
        cells=pd.concat(parts),
        label=f"{first.label} to {theirs[-1]}" if len(table) else value,
        labels=theirs,
        entries=entries_of(table.columns[header] for header in labels),
    )
    sources = None if table.sources is None else table.sources[at]
    return replace(
        table, columns=columns, rows=table.rows[at], at=np.arange(at.size), sources=sources
    )


def by_scenario(table: Table, name: str, log: Log) -> Table:
    """From a column for each weather year."""
    index = _index_headers(table, name)
    if not (headers := [h for h in table.columns if h not in index]) or table.find("scenario"):
        raise InputError(
            f"{table.source}: it needs a column for each scenario, and none named scenario."
        )
    years = [_YEAR.fullmatch(header) for header in headers]
    names = (
        [year[2] for year in years if year]
        if all(years) and len({y[2] for y in years if y}) == len(years)
        else headers
    )
    log.note(f"{table.source}: its columns are the scenarios {in_full(names)}.")
    return _stacked(table, name, dict(zip(headers, names, strict=True)), "scenario")


def _hours(table: Table, log: Log, name: str) -> Table:
    """From a row for each day, if that is what it has."""
    found = {h: hour for h in table.columns if (hour := _HOUR.fullmatch(split_unit(h)[0]))}
    times = time_columns.find(table)
    if len(found) < 24 or times is None or times.hour or not len(table):
        return table
    if any(re.search(r"\d:\d\d", c) and "00:00" not in c for c in table.first(times.date[0])):
        return table
    clocks = {h: f"{int(m['hour'])}{m['minute'] or ''}{m['mark'] or ''}" for h, m in found.items()}
    if list(clocks.values())[-1] == "0:00":
        clocks[list(clocks)[-1]] = "24:00"
    if len(clocks) == 25 and (extra := next((h for h in clocks if clocks[h] == "25"), None)):
        for row, cell in enumerate(table.texts(extra)):
            if cell.lower() not in NO_NUMBER | {"0"}:
                raise InputError(
                    f"{table.place(row, extra)}: nothing says where in the day a 25th hour falls. "
                    "If it is the repeat of hour 2, name the column 2X."
                )
        table.use(extra)
        del clocks[extra]
    word = (next(iter(found.values()))["word"] or "").lower()
    label = {
        "he": "hour ending",
        "hb": "hour beginning",
        "h": "hour",
        "hr": "hour",
        "": "hour",
    }.get(word, word)
    log.note(f"{table.source}: each row is a day, and its columns are the steps of that day.")
    return _stacked(table, name, clocks, label)


def _are_years(table: Table, headers: list[str]) -> bool:
    years = [_YEAR.fullmatch(header) for header in headers]
    return (
        len(years) > 1
        and all(years)
        and len({(y[1], y[3]) for y in years if y}) == 1
        and not table.find("scenario")
    )


def _split(table: Table, name: str, header: str, log: Log) -> list[Table]:
    """From a long table, one for each series."""
    index = _index_headers(table, name)
    values = [
        h for h in table.columns if h not in index and (table.is_chosen or table.is_numeric(h))
    ]
    if name == "load" and len(values) > 1:
        values = [h for h in values if may_be_quantity(table.label(h))] or values
        values = [h for h in values if LOAD_WORDS.fullmatch(key(split_unit(h)[0]))] or values
    if len(values) != 1 and (name == "load" or not values):
        reason = (
            f"{table.source}: it has a row for each {header} and step, but which column holds the "
            "values?"
        )
        ours = (_KEYS[name][0], "load_mw" if name == "load" else "value")
        choices = [
            {"columns": dict(zip(ours, (table.label(header), table.label(h)), strict=True))}
            for h in values
            if may_be_quantity(h)
        ]
        raise InputError(table.block.doubt(reason, *choices) if choices else reason)
    table.use(header, *values)  # From here on, each series has an entry of its own.
    codes, names = pd.factorize(np.array(table.texts(header), object))
    if "" in names:
        raise InputError(
            f"{table.place(table.texts(header).index(''), header)}: it is blank. Fill it in."
        )
    log.note(f"{table.source}: the column {table.label(header)!r} names the series of each row.")
    table = table.taken(np.argsort(codes, kind="stable"))
    whole = {
        h: table.columns[h]._replace(
            cells=table.raw(h),
            labels=None if (ls := table.columns[h].labels) is None else ls[table.at],
        )
        for h in (*index, *values)
        if h != header
    }
    table = replace(
        table,
        rows=table.rows[table.at],
        at=np.arange(len(table)),
        sources=None if table.sources is None else table.sources[table.at],
        is_chosen=True,
        key=table.label(header),
    )
    shared, found = {h: whole[h] for h in index if h != header}, []
    for each, rows in zip(
        names, np.split(table.at, np.cumsum(np.bincount(codes))[:-1]), strict=True
    ):
        own = {each if len(values) == 1 else f"{each} {h}": whole[h] for h in values}
        for series, column in own.items():
            entries = (log.record.enter(table.source, "column", series), *column.entries)
            own[series] = column._replace(entries=entries)
        if own.keys() & shared.keys():
            raise InputError(f"{table.source}: a series cannot be named {each!r}. Rename it.")
        found.append(replace(table, columns=shared | own, at=rows))
    return found


def tidied(table: Table, name: str, regions: Collection[str], log: Log) -> list[Table]:
    """`regions` are those that the parts name, whose columns are never years or hours."""
    times = time_columns.find(table)
    year = table.find("year") if times and times.is_counted else None
    if not table.find("scenario") and (header := table.find(*SCENARIO_WORDS) or year):
        log.note(f"{table.source}: the column {header!r} is read as scenario.")
        table = replace(
            table, columns={"scenario" if h == header else h: c for h, c in table.columns.items()}
        )
    if not any(
        match(region, table.columns) in table.columns for region in regions if name == "load"
    ):
        table = _hours(table, log, name)
        index = _index_headers(table, name)
        if name == "load" and _are_years(table, [h for h in table.columns if h not in index]):
            table = by_scenario(table, name, log)
    header = _key(table, name)
    if header and (name != "load" or table.is_chosen or len(set(table.texts(header))) > 1):
        return _split(table, name, header, log)
    return [table]
