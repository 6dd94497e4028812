"""What a block of system.toml takes from a table: its rows, its columns and their names."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from capacc.errors import InputError, choose, suggest
from capacc.io.formats.tables.amounts import numbers_in
from capacc.io.formats.tables.words import COLUMNS, RESOURCES, SERIES
from capacc.io.reading import time_columns
from capacc.io.reading.cells import key, match, read_as, text
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import is_date
from capacc.io.reading.table import InputColumn, Table, entries_of, with_constants
from capacc.io.reading.units import UNITS, UNKNOWN, unit_of

FILE = "<file>"
"""Stands for a column that holds the name of the row's file, or of its sheet."""

# What the columns are, by their count, when several are named as the time.
_TIME_PARTS = {2: ("date", "hour"), 3: ("year", "month", "day")}


def names_values(name: str, block: Any) -> bool:
    """Return whether a block chooses among the columns. To name only a series' times does not."""
    index = (*time_columns.TIME_HEADERS, "scenario") if name in SERIES else ()
    return any(ours not in index for ours in block.columns)


def _header(table: Table, name: str) -> str:
    """Return the header that a name in system.toml stands for, or refuse the name."""
    header = match(name, table.columns)
    if header not in table.columns:
        raise InputError(
            f"{table.source}: it has no column {name!r}. {suggest(name, table.columns)}"
        )
    return header


def _filtered(table: Table, block: Any, log: Log) -> Table:
    """Return the rows that a block's `where` and `without` keep."""
    keep = np.ones(len(table), bool)
    labels = set()
    for conditions, is_wanted in ((block.where, True), (block.without, False)):
        for name, listed in conditions.items():
            # A condition may name a column as the file does, or as `columns` renames it.
            theirs = name if table.find(name) else block.columns.get(name, [name])[0]
            header = _header(table, theirs)
            table.use(header)
            labels.add(table.label(header))
            codes, cells = pd.factorize(np.array(table.texts(header), object))
            words = [match(text(word), cells.tolist()) for word in listed]
            for word in sorted(set(words) - set(cells)):
                log.warn(
                    f"{table.place(None, header)}: no row has {word!r}. {suggest(word, cells)}"
                )
            keep &= np.isin(cells, words)[codes] == is_wanted
    if not keep.all():
        log.keep(f"{table.source}: the filter keeps {keep.sum():,} of its {keep.size:,} rows.")
    return replace(table.taken(keep), unfiltered=table.at, filtered_by=frozenset(labels))


def _joined(table: Table, headers: list[str], is_text: bool) -> InputColumn:
    """Make one column of several: their words with spaces between, or the sum of their numbers."""
    entries = entries_of(table.columns[header] for header in headers)
    if is_text:
        cells: Any = np.full(table.rows.size, "", object)
        cells[table.at] = [
            " ".join(filter(None, row)) for row in zip(*map(table.texts, headers), strict=True)
        ]
        return InputColumn(pd.Series(cells, dtype=object), " and ".join(headers), entries=entries)
    units = {table.unit(header, "power", "energy") for header in headers}
    if len(units) > 1:
        raise InputError(
            f"{table.source}: {' and '.join(map(repr, headers))} differ in their units, so they "
            "cannot be added."
        )
    unit = units.pop()
    cells = np.full(table.rows.size, np.nan)
    if table.unfiltered is not None:  # The rows that are left out are still reconciled.
        whole = replace(table, at=table.unfiltered)
        cells[whole.at] = sum(numbers_in(whole, header) for header in headers)
    cells[table.at] = sum(table.numbers(header, blanks=True) for header in headers)
    unit = unit if unit and unit.measures != "share" else None
    return InputColumn(pd.Series(cells), " + ".join(headers), unit, entries=entries)


def _index_columns(rest: Table, named: dict[str, InputColumn]) -> list[str]:
    """Return the headers among the `rest` of a series that give its times and scenarios."""
    has_date = bool({"time", "date", "year"} & named.keys())
    has_hour = "hour" in named or "time" in named
    headers = []
    if not (has_date and has_hour):
        times = time_columns.find(replace(rest, columns=named | rest.columns))
        headers = times.headers if times else []
    return [*headers, *filter(None, [rest.find("scenario")])]


def _named(table: Table, name: str, wanted: dict[str, list[str]]) -> Table:
    """Return the columns that a block names, under our names. The rest become `others`.

    A series also keeps the columns of its times and scenarios, or all if only those are named.
    """
    wanted = dict(wanted)
    if name in SERIES and len(wanted.get("time", ())) > 1:
        parts = wanted.pop("time")
        words = _TIME_PARTS.get(len(parts), ("year", "month", "day", "hour", "minute"))
        wanted |= {ours: [theirs] for ours, theirs in zip(words, parts, strict=False)}

    columns = {}
    taken = set()
    for ours, theirs in wanted.items():
        if name in COLUMNS:
            ours = choose(f"column of {name}", match(ours, COLUMNS[name]), COLUMNS[name])
            is_text = COLUMNS[name][ours].allowed is None
        else:
            is_text = ours in ("scenario", "region", "profile")
        headers = [_header(table, each) for each in theirs]
        taken.update(headers)
        if len(headers) == 1:
            columns[ours] = table.columns[headers[0]]
        else:
            columns[ours] = _joined(table, headers, is_text)

    our_keys = set(map(key, columns))
    rest = table.only([h for h in table.columns if h not in taken and key(h) not in our_keys])
    if name in SERIES:
        index = _index_columns(rest, columns)
        kept = rest.only(index) if table.is_chosen else rest
        columns = kept.columns | columns
    return replace(table, columns=columns, others=rest.columns)


def _marked(table: Table, name: str, given: Any, what: str) -> dict[str, Any]:
    """Return a block's scale or unit by header. A single one is for all of a series' columns."""
    if isinstance(given, dict):
        by_label = {column.label: header for header, column in table.columns.items()}
        found = {}
        for word, value in given.items():  # The word may be our name, or the file's.
            header = word if word in table.columns else by_label.get(word) or word
            found[_header(table, header)] = value
        return found
    if name not in SERIES:
        raise InputError(
            f"{table.source}: say which column the {what} is for, as in {{ capacity_mw = ... }}."
        )
    return dict.fromkeys(table.columns, given)


def with_times(table: Table, block: Any) -> Table:
    """Ask about a series whose header is all figures, or once that is settled, give it times.

    A table that then has no column of times gets one that counts its rows.
    """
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
        return replace(
            table, columns={"time": InputColumn(pd.Series(steps), "time")} | table.columns
        )
    return table


def selected(table: Table, name: str, block: Any, stem: str, log: Log) -> Table:
    """Return what a block takes from a table. `stem` is the name of the table's file or sheet."""
    if any(FILE in theirs for theirs in block.columns.values()):
        table = with_constants(table, {FILE: stem})
    table = _filtered(table, block, log) if block.where or block.without else table
    if name not in RESOURCES:  # Only their rows are reconciled.
        table = replace(table, unfiltered=None)
    table = _named(table, name, block.columns) if block.columns else table
    for column in block.constant:
        if name in COLUMNS:
            choose(f"column of {name}", column, COLUMNS[name])
        header = table.find(column)
        if header:
            raise InputError(f"{table.place(None, header)} is also given as a constant. Keep one.")
    table = with_constants(table, block.constant)

    def change(header: str, kind: str, label: str, **changes: Any) -> None:
        """Change a column, and enter the key that asked for that, to be used with the column."""
        column = table.columns[header]
        entry = log.record.enter(table.source, kind, label)
        table.columns[header] = column._replace(entries=(*column.entries, entry), **changes)

    for header in block.constant:
        change(header, "column", header, is_constant=True)
    for header, word in _marked(table, name, block.unit, "unit").items():
        unit, rest = unit_of(word)
        if unit is None or rest or unit.measures == UNKNOWN:
            choose("unit", word, [unit.name for unit in UNITS.values()])
        label = f"unit.{header}" if isinstance(block.unit, dict) else "unit"
        change(header, "option", label, unit=unit)
    for header, scale in _marked(table, name, block.scale, "scale").items():
        if not 0 < abs(scale) < np.inf:
            raise InputError(
                f"{table.source}: a scale of {scale} will not do. Give a number other than 0."
            )
        label = f"scale.{header}" if isinstance(block.scale, dict) else "scale"
        change(header, "option", label, scale=scale)
    return table
