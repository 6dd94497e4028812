"""What a block of system.toml takes from a table: its rows, its columns and their names."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from capacc.errors import InputError, choose, suggest
from capacc.io.formats.tables.words import COLUMNS, SERIES
from capacc.io.reading import time_columns
from capacc.io.reading.cells import key, match, read_as, text
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import is_date
from capacc.io.reading.table import Column, Table, entries_of, with_constants
from capacc.io.reading.units import UNITS, UNKNOWN, unit_of

FILE = "<file>"
"""Stands for a column that holds the name of the row's file, or of its sheet."""

_TIME_PARTS = {2: ("date", "hour"), 3: ("year", "month", "day")}


def names_values(name: str, block: Any) -> bool:
    """Whether a block chooses among the columns. To name a series' times leaves the rest alone."""
    index = (*time_columns.TIME_HEADERS, "scenario") if name in SERIES else ()
    return any(ours not in index for ours in block.columns)


def _header(table: Table, name: str) -> str:
    if (header := match(name, table.columns)) not in table.columns:
        raise InputError(
            f"{table.source}: it has no column {name!r}. {suggest(name, table.columns)}"
        )
    return header


def _filtered(table: Table, block: Any, log: Log) -> Table:
    keep = np.ones(len(table), bool)
    for conditions, is_wanted in ((block.where, True), (block.without, False)):
        for name, listed in conditions.items():
            header = _header(
                table, name if table.find(name) else block.columns.get(name, [name])[0]
            )
            table.use(header)
            codes, cells = pd.factorize(np.array(table.texts(header), object))
            words = [match(text(word), cells.tolist()) for word in listed]
            for word in sorted(set(words) - set(cells)):
                log.warn(
                    f"{table.place(None, header)}: no row has {word!r}. {suggest(word, cells)}"
                )
            keep &= np.isin(cells, words)[codes] == is_wanted
    if not keep.all():
        log.note(f"{table.source}: the filter keeps {keep.sum():,} of its {keep.size:,} rows.")
    return table.taken(keep)


def _joined(table: Table, headers: list[str], is_text: bool, log: Log) -> Column:
    """Several columns as one: a name made of them, or their sum."""
    entries = entries_of(table.columns[header] for header in headers)
    if is_text:
        cells: Any = np.full(table.rows.size, "", object)
        cells[table.at] = [
            " ".join(filter(None, row)) for row in zip(*map(table.texts, headers), strict=True)
        ]
        return Column(pd.Series(cells, dtype=object), " and ".join(headers), entries=entries)
    units = {table.unit(header, "power", "energy") for header in headers}
    if len(units) > 1:
        raise InputError(
            f"{table.source}: {' and '.join(map(repr, headers))} differ in their units, so they "
            "cannot be added."
        )
    cells, unit = np.full(table.rows.size, np.nan), units.pop()
    cells[table.at] = sum(table.numbers(header, blanks=True) for header in headers)
    unit = unit if unit and unit.measures != "share" else None
    return Column(pd.Series(cells), " + ".join(headers), unit, entries=entries)


def _named(table: Table, name: str, wanted: dict[str, list[str]], log: Log) -> Table:
    """Only these columns, and those of a series' times and scenarios."""
    wanted = dict(wanted)
    if name in SERIES and len(parts := wanted.get("time", ())) > 1:
        words = _TIME_PARTS.get(len(parts), ("year", "month", "day", "hour", "minute"))
        wanted |= {our: [theirs] for our, theirs in zip(words, wanted.pop("time"), strict=False)}
    columns = {}
    for ours, theirs in wanted.items():
        if name in COLUMNS:
            ours = choose(f"column of {name}", match(ours, COLUMNS[name]), COLUMNS[name])
        headers = [_header(table, each) for each in theirs]
        is_text = (
            COLUMNS[name][ours].allowed is None
            if name in COLUMNS
            else ours in ("scenario", "region", "profile")
        )
        columns[ours] = (
            table.columns[headers[0]]
            if len(headers) == 1
            else _joined(table, headers, is_text, log)
        )
    taken = {_header(table, each) for theirs in wanted.values() for each in theirs}
    rest = table.only(
        [h for h in table.columns if h not in taken and key(h) not in map(key, columns)]
    )
    if name in SERIES:
        has_times = {"time", "date", "year"} & columns.keys() and (
            "hour" in columns or "time" in columns
        )
        found = (
            None if has_times else time_columns.find(replace(rest, columns=columns | rest.columns))
        )
        extra = [*(found.headers if found else ()), rest.find("scenario") or ""]
        columns = (rest.only(extra) if table.is_chosen else rest).columns | columns
    return replace(table, columns=columns, others=rest.columns)


def _marked(table: Table, name: str, given: Any, what: str) -> dict[str, Any]:
    """A scale or a unit by header. One figure is for all of a series' values."""
    if isinstance(given, dict):
        by_label = {column.label: header for header, column in table.columns.items()}
        return {
            _header(table, h if h in table.columns else by_label.get(h) or h): x
            for h, x in given.items()
        }
    if name not in SERIES:
        raise InputError(
            f"{table.source}: say which column the {what} is for, as in {{ capacity_mw = ... }}."
        )
    return dict.fromkeys(table.columns, given)


def with_times(table: Table, block: Any) -> Table:
    """Figures in the place of a header are a doubt. Once that is settled, bare rows count steps."""
    if block.header_row is None:
        names = [column.label for column in table.columns.values()]
        is_bare = all(is_date(n) or read_as(n.replace(",", "."), ".") is not None for n in names)
        if is_bare and len(table) and not all(map(is_date, names)):
            reason = (
                f"{table.source}: its first row is all figures. Say that it has no header, or "
                "that this row is one."
            )
            choices = {"header_row": 0}, {"header_row": table.row_number(0) - 1}
            raise InputError(table.block.doubt(reason, *choices))
    elif not block.columns.keys() & {"time", "date", "year"} and not time_columns.find(table):
        steps = np.zeros(table.rows.size)
        steps[table.at] = np.arange(len(table))
        return replace(table, columns={"time": Column(pd.Series(steps), "time")} | table.columns)
    return table


def selected(table: Table, name: str, block: Any, stem: str, log: Log) -> Table:
    if any(FILE in theirs for theirs in block.columns.values()):
        table = with_constants(table, {FILE: stem})
    table = _filtered(table, block, log) if block.where or block.without else table
    table = _named(table, name, block.columns, log) if block.columns else table
    for column in block.constant:
        if name in COLUMNS:
            choose(f"column of {name}", column, COLUMNS[name])
        if header := table.find(column):
            raise InputError(f"{table.place(None, header)} is also given as a constant. Keep one.")
    table = with_constants(table, block.constant)

    def change(header: str, kind: str, label: str, **changes: Any) -> None:
        column, entry = table.columns[header], log.record.enter(table.source, kind, label)
        table.columns[header] = column._replace(entries=(*column.entries, entry), **changes)

    for header in block.constant:
        change(header, "column", header, is_constant=True)
    for header, word in _marked(table, name, block.unit, "unit").items():
        unit, rest = unit_of(word)
        if unit is None or rest or unit.measures == UNKNOWN:
            choose("unit", word, [unit.name for unit in UNITS.values()])
        change(
            header,
            "option",
            f"unit.{header}" if isinstance(block.unit, dict) else "unit",
            unit=unit,
        )
    for header, scale in _marked(table, name, block.scale, "scale").items():
        if not 0 < abs(scale) < np.inf:
            raise InputError(
                f"{table.source}: a scale of {scale} will not do. Give a number other than 0."
            )
        label = f"scale.{header}" if isinstance(block.scale, dict) else "scale"
        change(header, "option", label, scale=scale)
    return table
