"""The tables of parts, as cells by column, with the defaults of each part's class."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from capacc.errors import InputError, abridge, in_full
from capacc.io.formats.tables import advice, words
from capacc.io.formats.tables.words import (
    COLUMNS,
    DATES,
    OUTAGE_COLUMNS,
    RESOURCES,
    WEEKS,
    measures,
)
from capacc.io.reading.cells import BLANKS, match, text
from capacc.io.reading.log import Log, first_few
from capacc.io.reading.stamps import StampReader
from capacc.io.reading.table import Table
from capacc.io.reading.units import PER_CENT, UnitOfMeasure
from capacc.system import calendar
from capacc.system.parts import SWITCH, TABLES, from_row

ANY_CLASS = "*"
_STANDS_FOR = {"capacity_mw": ("summer_mw", "winter_mw"), "energy_mwh": ("duration_h",)}
_RIVALS = [
    {"round_trip_efficiency", "charge_efficiency"},
    {"round_trip_efficiency", "discharge_efficiency"},
    {"energy_mwh", "duration_h"},
]
_CONSTANTS: dict[str, dict] = {"class": {"class": "Thermal"}, "energy_mwh": {"duration_h": 4}}
_USUAL_CLASS = {"storage": "Storage", "demand_response": "Demand response"}


@dataclass
class Row:
    cells: dict[str, Any]
    table: Table | None = None
    index: int = 0
    headers: Mapping[str, str] = field(default_factory=dict)
    refused: set[str] = field(default_factory=set)  # Columns with a problem already reported.
    defaults: dict[str, "Row"] = field(default_factory=dict)  # The other rows that filled columns.


def as_part(table: str, row: Row) -> Any:
    """A cell that is missing is None, for validation to find."""
    required = {column: None for column, kind in COLUMNS[table].items() if kind.is_required}
    return from_row(TABLES[table], required | row.cells)


def _check_columns(
    table: Table, name: str, headers: Mapping[str, str], supplied: Collection[str], log: Log
) -> None:
    """`supplied` are the columns that the table of classes has."""
    whole = table.whole()
    unread = [header for header in whole.columns if header not in headers.values()]
    labels = {column: table.label(header) for column, header in headers.items()}
    made_up = {"class"} if name in _USUAL_CLASS else {"name"} if name == "lines" else set()
    problems = []
    for column, kind in COLUMNS[name].items():
        if kind.is_required and not {column, *_STANDS_FOR.get(column, ())} & {
            *headers,
            *made_up,
            *(supplied if name in RESOURCES and column != "class" else ()),
        }:
            reason = (
                f"{table.source}: it needs a column {column!r}. It has "
                f"{abridge((repr(whole.label(h)) for h in whole.columns), 12)}."
            )
            fits = advice.offers(whole, unread, name, column)[:3]
            choices: list[dict] = [{"columns": labels | {column: header}} for header in fits]
            choices += [{"constant": _CONSTANTS[column]}] if column in _CONSTANTS else []
            problems.append(table.block.doubt(reason, *choices) if choices else reason)
    for header in unread:
        if (guess := words.guess_for(whole, header, name)) and guess not in headers:
            whole.mark(header, hint=f"If it is {guess}, name it under `columns`.")
    if "mttr_h" in COLUMNS[name] and not headers.keys() & {"forced_outage_rate", "mttf_h"}:
        for header in advice.like_outage_rates(whole, unread):
            reason = (
                f"{whole.place(None, header)} looks like an outage figure, and the table has no "
                "other. Name it if it is the share of time on forced outage, or else leave it out."
            )
            choices = [{"columns": labels | {"forced_outage_rate": header}}]
            choices *= advice.reads_as(whole, name, header, "forced_outage_rate")
            if not table.is_chosen:
                problems.append(table.block.doubt(reason, *choices, {"columns": labels}))
            else:
                log.warn(table.block.doubt(reason, *choices) if choices else reason)
    if problems:
        raise InputError(*problems)


def plain_window(column: str, word: str) -> str | None:
    """One spelling for the months and hours of a programme. All of them is no limit."""
    if column not in ("available_months", "available_hours"):
        return word
    if word.lower() in ("all", "any", "all year", "all hours"):
        return None
    return word if calendar.in_figures(word) == word.lower() else calendar.in_figures(word)


def _value(
    table: Table, header: str, cell: Any, column: str, name: str, known: Mapping[str, Any]
) -> Any:
    """None if the cell is blank. Raises ValueError with the reason."""
    kind = COLUMNS[name][column]
    if kind.allowed is None:
        word = match(text(cell), known.get(column, ()))
        unset = (
            not kind.is_required and word.lower() in BLANKS and word not in known.get(column, ())
        )
        return None if unset or not word else plain_window(column, word)
    try:
        value = table.number(cell, header, kind.allowed.high <= 1)
    except ValueError:
        word, series = match(text(cell), known["series"]), known["series"]
        if kind.allowed == SWITCH:
            return word
        if kind.allowed.varies and series and (word in series or word[0].isalpha()):
            return word  # Validation suggests the series that a misspelt name is nearest to.
        raise
    return None if np.isnan(value) else value


def _convert(
    rows: list[Row], column: str, kind: str | None, into: UnitOfMeasure | None, log: Log
) -> None:
    if given := [row for row in rows if isinstance(row.cells.get(column), float)]:
        table, found = given[0].table, np.array([row.cells[column] for row in given])
        assert table is not None
        found = table.converted(found, given[0].headers[column], kind, log, into)
        for row, value in zip(given, found.tolist(), strict=True):
            row.cells[column] = value


def _dates(table: Table, header: str, stamps: StampReader) -> list[str | None]:
    """A year by itself is its first day."""
    cells = [f"{c}-01-01" if re.fullmatch(r"[0-9]{4}", c) else c for c in table.texts(header)]
    given = np.array([cell.lower() not in BLANKS for cell in cells], bool)
    found = np.full(len(cells), None)
    if given.any():
        clock = stamps.parse(table.taken(given), header, np.array(cells)[given].tolist()).clock
        found[given] = clock.astype("datetime64[s]").astype(str).tolist()
    return found.tolist()


def _warn_if_shares_already(table: Table, header: str, values: list, log: Log) -> None:
    """A header that says per cent may have been left over figures that are not."""
    most = max((value for value in values if isinstance(value, float)), default=0)
    is_bare = table.columns[header].scale is None and "%" not in "".join(table.texts(header))
    if table.columns[header].unit == PER_CENT and is_bare and 0 < most < 0.01:
        log.warn(
            f"{table.place(None, header)} is read in per cent, so its highest is only "
            f"{most * 100:g}%. If its figures are shares, give it a scale of 100 in system.toml."
        )


def read(
    table: Table,
    name: str,
    headers: Mapping[str, str],
    known: Mapping[str, Any],
    stamps: StampReader,
    log: Log,
) -> list[Row]:
    """`known` has the names that a text column may refer to, `series`, `classes` and `degrees`."""
    _check_columns(table, name, headers, known.get("classes", ()), log)
    if name == "classes":  # A default is used once a part takes it.
        table.mark(*headers.values(), is_minor=True, hint="No part takes its figures.")
    table.use(*(h for column, h in headers.items() if name != "classes" or column == "class"))
    rows = [Row({}, table, index, headers) for index in range(len(table))]
    for column, header in headers.items():
        problems = []
        for row, cell in zip(
            rows,
            _dates(table, header, stamps) if column in DATES else table.cells(header),
            strict=True,
        ):
            try:
                value = (
                    cell if column in DATES else _value(table, header, cell, column, name, known)
                )
            except ValueError as reason:
                problems.append(f"{table.place(row.index, header)}: {reason}")
                row.refused.add(column)
            else:
                row.cells |= {} if value is None else {column: value}
        log.problems += first_few(problems)
        is_share = (allowed := COLUMNS[name][column].allowed) and allowed.high <= 1
        into = known.get("degrees") if column == "temperature" else WEEKS.get(column)
        _convert(rows, column, "share" if is_share else measures(column), into, log)
        if name != "lines" and is_share:
            _warn_if_shares_already(table, header, [row.cells.get(column) for row in rows], log)
    if name in _USUAL_CLASS and "class" not in headers:
        log.note(
            f"{table.source} has no class, so its parts are of the class {_USUAL_CLASS[name]}."
        )
    for row in rows:
        if name in _USUAL_CLASS and "class" not in headers:
            row.cells["class"] = _USUAL_CLASS[name]
        if name == "lines" and "name" not in headers:
            row.cells["name"] = f"{row.cells.get('from')}-{row.cells.get('to')}"
    return rows


def _may_fill(cells: Mapping[str, Any], column: str) -> bool:
    """A default never overrules a part's own figures, nor contradicts them."""
    if column in OUTAGE_COLUMNS:
        return (
            column not in cells
            and len(cells.keys() & OUTAGE_COLUMNS) < 2
            and cells.get("forced_outage_rate") != 0
        )
    return not any(cells.keys() & pair for pair in ({column}, *_RIVALS) if column in pair)


def _by_table(classes: Iterable[Row]) -> list[dict[str, Row]]:
    """Each table's rows by class. Two tables may have one class, but must not disagree on it."""
    tables, cells = defaultdict[int, dict[str, Row]](dict), dict[tuple[str, str], Any]()
    for row in classes:
        label, place = row.cells.get("class", ""), row.table.place(row.index) if row.table else ""
        if tables[id(row.table)].setdefault(label, row) is not row:
            raise InputError(f"{place}: the class {label!r} is there twice. Keep one.")
        for column, value in row.cells.items():
            if column != "class" and cells.setdefault((label, column), value) != value:
                raise InputError(
                    f"{place}: the class {label!r} has another {column} already. Keep one."
                )
    return list(tables.values())


def fill_from_classes(parts: Mapping[str, list[Row]], classes: Iterable[Row], log: Log) -> None:
    tables = _by_table(classes)
    by_weather = {row.cells.get("class") for row in parts.get("temperature_outages", ())}
    filled, unlisted, used = defaultdict[str, dict](dict), dict[str, None](), set()
    for name in RESOURCES if tables else ():
        for row in parts.get(name, ()):
            own = row.cells.get("class", "")
            listed = [t[match(own, t)] for t in tables if match(own, t) in t]
            # The class * stands for those that its table lacks, in the columns that theirs lack.
            theirs = {column for default in listed for column in default.headers}
            others = [t[ANY_CLASS] for t in tables if ANY_CLASS in t and match(own, t) not in t]
            used |= {default.cells.get("class") for default in listed}
            for default in (*listed, *others):
                for column, value in default.cells.items():
                    is_open = column not in theirs or any(default is each for each in listed)
                    if column in COLUMNS[name] and is_open and _may_fill(row.cells, column):
                        if column not in filled[own] and default.table:
                            default.table.use(default.headers[column])
                        row.cells[column] = filled[own][column] = value
                        row.defaults[column] = default
            if not (listed or others or own in by_weather or row.cells.keys() & OUTAGE_COLUMNS):
                unlisted[own] = None
    for own, cells in filled.items():
        taken = ", ".join(f"{column} {text(value)}" for column, value in cells.items())
        log.note(f"Where they have none of their own, parts of the class {own} take {taken}.")
    if unlisted:
        log.warn(f"The classes table has no row for {in_full(unlisted)}, which then never fail.")
    if spare := [label for t in tables for label in t if label not in (*used, ANY_CLASS)]:
        log.note(f"No part is of these classes in the classes table: {in_full(spare)}.")
