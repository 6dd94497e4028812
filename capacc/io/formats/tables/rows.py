"""The tables of parts, as cells by column, with the defaults of each part's class."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from capacc.errors import InputError, abridge, in_full
from capacc.io.formats.tables import advice, words
from capacc.io.formats.tables.amounts import numbers_in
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
from capacc.io.reading.stamps import StampReader, Stamps, is_year, planning_year, whole
from capacc.io.reading.table import Table
from capacc.io.reading.units import PER_CENT, UnitOfMeasure
from capacc.io.reading.years import first_month
from capacc.system import calendar
from capacc.system.parts import SWITCH, TABLES, from_row

ANY_CLASS = "*"
# The columns that will do in the place of a required one.
_STANDS_FOR = {"capacity_mw": ("summer_mw", "winter_mw"), "energy_mwh": ("duration_h",)}
# Columns that say the same thing, so that a part with one takes no default for the other.
_RIVALS = [
    {"round_trip_efficiency", "charge_efficiency"},
    {"round_trip_efficiency", "discharge_efficiency"},
    {"energy_mwh", "duration_h"},
]
# The constants that are suggested to a table that lacks a required column.
_CONSTANTS: dict[str, dict] = {"class": {"class": "Thermal"}, "energy_mwh": {"duration_h": 4}}
_HOW_OFTEN = {"forced_outage_rate", "mttf_h", "outages_per_year"}  # A part with none never fails.
_USUAL_CLASS = {"storage": "Storage", "demand_response": "Demand response"}


@dataclass
class Row:
    """One part's cells by our names for their columns, and where in which table they were."""

    cells: dict[str, Any]
    table: Table | None = None
    index: int = 0
    headers: Mapping[str, str] = field(default_factory=dict)
    refused: set[str] = field(default_factory=set)  # Columns with a problem already reported.
    defaults: dict[str, "Row"] = field(default_factory=dict)  # The other rows that filled columns.


def as_part(table: str, row: Row) -> Any:
    """Build the part that a row describes. A missing cell is None, for validation to find."""
    required = {column: None for column, kind in COLUMNS[table].items() if kind.is_required}
    return from_row(TABLES[table], required | row.cells)


def _missing_columns(
    table: Table,
    name: str,
    headers: Mapping[str, str],
    unread: list[str],
    supplied: Collection[str],
) -> list[str]:
    """Return a problem for each required column that is missing, with the headers it might be."""
    available = set(headers)
    if name in _USUAL_CLASS:
        available.add("class")
    if name == "lines":
        available.add("name")
    if name in RESOURCES:
        available |= set(supplied) - {"class"}

    unchosen = table.whole()
    labels = {column: table.label(header) for column, header in headers.items()}
    problems = []
    for column, rule in COLUMNS[name].items():
        if not rule.is_required or available & {column, *_STANDS_FOR.get(column, ())}:
            continue
        reason = (
            f"{table.source}: it needs a column {column!r}. It has "
            f"{abridge((repr(unchosen.label(h)) for h in unchosen.columns), 12)}."
        )
        fits = advice.offers(unchosen, unread, name, column)[:3]
        choices: list[dict] = [{"columns": labels | {column: header}} for header in fits]
        if column in _CONSTANTS:
            choices.append({"constant": _CONSTANTS[column]})
        problems.append(table.block.doubt(reason, *choices) if choices else reason)
    return problems


def _check_columns(
    table: Table, name: str, headers: Mapping[str, str], supplied: Collection[str], log: Log
) -> None:
    """Refuse a table that lacks a required column, or whose outage rates would go unread.

    `supplied` are the columns that the table of classes has.
    """
    unchosen = table.whole()
    unread = [header for header in unchosen.columns if header not in headers.values()]
    problems = _missing_columns(table, name, headers, unread, supplied)
    for header in unread:
        guess = words.guess_for(unchosen, header, name)
        if guess and guess not in headers:
            unchosen.mark(header, hint=f"If it is {guess}, name it under `columns`.")
    if "mttr_h" in COLUMNS[name] and not headers.keys() & _HOW_OFTEN:
        labels = {column: table.label(header) for column, header in headers.items()}
        for header in advice.like_outage_rates(unchosen, unread):
            is_count = name != "classes" and words.may_count_outages(unchosen, name, header)
            ours = "outages_per_year" if is_count else "forced_outage_rate"
            meaning = "number of outages a year" if is_count else "share of time on forced outage"
            reason = (
                f"{unchosen.place(None, header)} looks like an outage figure, and the table has no "
                f"other. Name it if it is the {meaning}, or else leave it out."
            )
            choices = []
            if is_count or advice.reads_as(unchosen, name, header, ours):
                choices.append({"columns": labels | {ours: header}})
            if table.is_chosen:
                log.warn(table.block.doubt(reason, *choices) if choices else reason)
            else:
                problems.append(table.block.doubt(reason, *choices, {"columns": labels}))
    if problems:
        raise InputError(*problems)


def _warn_if_counts(table: Table, name: str, header: str, log: Log) -> None:
    """Warn if the column that the user named as the share of time out may hold outages a year."""
    highest = np.nanmax(numbers_in(table, header), initial=0)
    is_odd = highest > words.MOST_LIKELY_RATE.get(name, 1) or words.says_per_year(
        table.label(header)
    )
    if is_odd and words.may_count_outages(table, name, header):
        log.warn(
            f"{table.place(None, header)} is read as the share of time out, which is up to "
            f"{highest:.0%}. If it counts outages a year, name it as outages_per_year."
        )


def plain_availability(column: str, word: str) -> str | None:
    """Return the months or hours of a programme in one spelling, or None if they are no limit.

    The word of any other column is returned as it is.
    """
    if column not in ("available_months", "available_hours"):
        return word
    if word.lower() in ("all", "any", "all year", "all hours"):
        return None
    return word if calendar.in_figures(word) == word.lower() else calendar.in_figures(word)


def _value(
    table: Table, header: str, cell: Any, column: str, name: str, known: Mapping[str, Any]
) -> Any:
    """Return a cell's name or number, or None if it is blank. A ValueError says what is wrong."""
    rule = COLUMNS[name][column]
    if rule.allowed is None:
        names = known.get(column, ())
        word = match(text(cell), names)
        means_none = not rule.is_required and word.lower() in BLANKS and word not in names
        return None if means_none or not word else plain_availability(column, word)
    if column == "year" and planning_year(text(cell)):
        return float(planning_year(text(cell)) or 0)
    try:
        value = table.number(cell, header, shares=rule.allowed.high <= 1)
    except ValueError:
        series = known["series"]
        word = match(text(cell), series)
        if rule.allowed == SWITCH:
            return word
        if rule.allowed.varies and series and (word in series or word[0].isalpha()):
            return word  # Validation suggests the series that a misspelt name is nearest to.
        raise
    return None if np.isnan(value) else value


def _convert(
    rows: list[Row], column: str, kind: str | None, into: UnitOfMeasure | None, log: Log
) -> None:
    """Convert the numbers that rows of one table have in a column from that column's unit."""
    given = [row for row in rows if isinstance(row.cells.get(column), float)]
    if not given:
        return
    table = given[0].table
    assert table is not None
    typed = np.array([row.cells[column] for row in given])
    converted = table.converted(typed, given[0].headers[column], kind, log, into)
    for row, value in zip(given, converted.tolist(), strict=True):
        row.cells[column] = value


def _as_date(table: Table, header: str, row: int, cell: str) -> str:
    """Return a cell with its year, or its planning year, written as the first day of that."""
    if is_year(cell):
        return f"{whole(cell)}-01-01"
    year = planning_year(cell)
    if year is None:
        return cell
    if not table.options.year_start:
        reason = (
            f"{table.place(row, header)}: {cell!r} is a planning year. Give the month in which "
            "those start, as in --year-start 7."
        )
        raise InputError(table.block.doubt(reason, {"year_start": 7}))
    return f"{year}-{first_month(table):02}-01"


def _on_clock_of_load(stamps: Stamps, frame: Mapping[str, Any]) -> np.ndarray:
    """Return some times on the load's clock, if both they and the load have offsets from UTC."""
    if stamps.offset is None or frame.get("utc_offset_min") is None:
        return stamps.clock
    offsets = frame["utc_offset_min"].astype(np.int64) * 60
    instants = frame["time"].astype("datetime64[s]").astype(np.int64) - offsets
    in_order = np.argsort(instants)
    in_utc = stamps.clock - stamps.offset
    before = np.maximum(instants.searchsorted(in_utc, "right", in_order) - 1, 0)
    return in_utc + offsets[in_order[before]]


def dates_in(
    table: Table, header: str, stamps: StampReader, frame: Mapping[str, Any] | None = None
) -> list[str | None]:
    """Return a column's dates in ISO 8601, or None for a blank. A year is its first day.

    `frame` has the load's times, to whose clock any times with a UTC offset are brought.
    """
    cells = [_as_date(table, header, *each) for each in enumerate(table.texts(header))]
    given = np.array([cell.lower() not in BLANKS for cell in cells], bool)
    found = np.full(len(cells), None)
    if given.any():
        parsed = stamps.parse(table.taken(given), header, np.array(cells)[given].tolist())
        clock = _on_clock_of_load(parsed, frame or {})
        found[given] = clock.astype("datetime64[s]").astype(str).tolist()
    return found.tolist()


def _warn_if_shares_already(table: Table, header: str, values: list, log: Log) -> None:
    """Warn if a header says per cent, but its figures are so small that they may be shares."""
    most = max((value for value in values if isinstance(value, float)), default=0)
    is_bare = table.columns[header].scale is None and "%" not in "".join(table.texts(header))
    if table.columns[header].unit == PER_CENT and is_bare and 0 < most < 0.01:
        log.warn(
            f"{table.place(None, header)} is read in per cent, so its highest is only "
            f"{most * 100:g}%. If its figures are shares, give it a scale of 100 in system.toml."
        )


def _read_column(
    table: Table,
    header: str,
    name: str,
    column: str,
    rows: list[Row],
    known: Mapping[str, Any],
    log: Log,
) -> None:
    """Put a column's names or numbers into its rows, and record a problem for each bad cell."""
    problems = []
    for row, cell in zip(rows, table.cells(header), strict=True):
        try:
            value = _value(table, header, cell, column, name, known)
        except ValueError as reason:
            problems.append(f"{table.place(row.index, header)}: {reason}")
            row.refused.add(column)
            continue
        if value is not None:
            row.cells[column] = value
    log.problems += first_few(problems)


def read(
    table: Table,
    name: str,
    headers: Mapping[str, str],
    known: Mapping[str, Any],
    stamps: StampReader,
    log: Log,
) -> list[Row]:
    """Return the rows of a table of parts, in capacc's own columns and units.

    `known` has the names that each text column may refer to, the names of the `series`, the
    columns that the `classes` supply, the unit of all temperatures as `degrees`, and the load's
    times as `frame`.
    """
    _check_columns(table, name, headers, known.get("classes", ()), log)
    if name == "classes":  # A default is used once a part takes it.
        table.mark(*headers.values(), is_minor=True, hint="No part takes its figures.")
    table.use(*(h for column, h in headers.items() if name != "classes" or column == "class"))

    rows = [Row({}, table, index, headers) for index in range(len(table))]
    for column, header in headers.items():
        if column in DATES:
            frame = known.get("frame") if name == "maintenance" else None
            for row, date in zip(rows, dates_in(table, header, stamps, frame), strict=True):
                if date is not None:
                    row.cells[column] = date
            continue
        _read_column(table, header, name, column, rows, known, log)
        allowed = COLUMNS[name][column].allowed
        is_share = allowed and allowed.high <= 1
        into = known.get("degrees") if column == "temperature" else WEEKS.get(column)
        _convert(rows, column, "share" if is_share else measures(column), into, log)
        if column == "forced_outage_rate":
            _warn_if_counts(table, name, header, log)
        if column == "year" and any(map(planning_year, table.texts(header))):
            log.keep(f"{table.source}: a planning year like 2030-31 is the year 2030.")
        if name != "lines" and is_share:
            _warn_if_shares_already(table, header, [row.cells.get(column) for row in rows], log)

    if name in _USUAL_CLASS and "class" not in headers:
        log.keep(
            f"{table.source} has no class, so its parts are of the class {_USUAL_CLASS[name]}."
        )
        for row in rows:
            row.cells["class"] = _USUAL_CLASS[name]
    if name == "lines" and "name" not in headers:
        for row in rows:
            row.cells["name"] = f"{row.cells.get('from')}-{row.cells.get('to')}"
    return rows


def _may_fill(cells: Mapping[str, Any], column: str) -> bool:
    """Return whether a default would neither overrule a part's own figures nor contradict them."""
    if column in OUTAGE_COLUMNS:
        return (
            column not in cells
            and len(cells.keys() & OUTAGE_COLUMNS) < 2
            and cells.get("forced_outage_rate") != 0
        )
    has_rival = any(cells.keys() & pair for pair in _RIVALS if column in pair)
    return column not in cells and not has_rival


def _by_table(classes: Iterable[Row]) -> list[dict[str, Row]]:
    """Return each table's rows by class. Two tables may share a class, but must agree on it."""
    tables: dict[int, dict[str, Row]] = defaultdict(dict)
    cells: dict[tuple[str, str], Any] = {}  # By class and column, over all the tables.
    for row in classes:
        label = row.cells.get("class", "")
        place = row.table.place(row.index) if row.table else ""
        if tables[id(row.table)].setdefault(label, row) is not row:
            raise InputError(f"{place}: the class {label!r} is there twice. Keep one.")
        for column, value in row.cells.items():
            if column != "class" and cells.setdefault((label, column), value) != value:
                raise InputError(
                    f"{place}: the class {label!r} has another {column} already. Keep one."
                )
    return list(tables.values())


def _defaults_of(class_: str, tables: list[dict[str, Row]]) -> tuple[list[Row], list[Row]]:
    """Return a class's own rows, and the rows for any class in the tables that lack it."""
    own = []
    general = []
    for table in tables:
        label = match(class_, table)
        if label in table:
            own.append(table[label])
        elif ANY_CLASS in table:
            general.append(table[ANY_CLASS])
    return own, general


def _fill(name: str, row: Row, own: list[Row], general: list[Row], taken: dict[str, Any]) -> None:
    """Fill a part's empty cells from its class's defaults, and add those that it takes to `taken`.

    A row for any class serves only in the columns that the tables of its own rows lack.
    """
    own_columns = {column for default in own for column in default.headers}
    for defaults, closed in ((own, set()), (general, own_columns)):
        for default in defaults:
            for column, value in default.cells.items():
                is_open = column in COLUMNS[name] and column not in closed
                if is_open and _may_fill(row.cells, column):
                    if column not in taken and default.table:
                        default.table.use(default.headers[column])
                    row.cells[column] = value
                    row.defaults[column] = default
                    taken[column] = value


def fill_from_classes(parts: Mapping[str, list[Row]], classes: Iterable[Row], log: Log) -> None:
    """Give each resource the defaults of its class, and say what was taken and what was not."""
    tables = _by_table(classes)
    if not tables:
        return
    by_weather = {row.cells.get("class") for row in parts.get("temperature_outages", ())}
    filled: dict[str, dict[str, Any]] = {}  # What each class takes.
    unlisted: dict[str, None] = {}  # The classes that get no outage figures, in order.
    used = set()
    for name in RESOURCES:
        for row in parts.get(name, ()):
            class_ = row.cells.get("class", "")
            own, general = _defaults_of(class_, tables)
            used |= {default.cells.get("class") for default in own}
            taken = filled.get(class_, {})
            _fill(name, row, own, general, taken)
            if taken:
                filled[class_] = taken
            if not (own or general or class_ in by_weather or row.cells.keys() & OUTAGE_COLUMNS):
                unlisted[class_] = None

    for class_, cells in filled.items():
        listed = ", ".join(f"{column} {text(value)}" for column, value in cells.items())
        log.keep(f"Where they have none of their own, parts of the class {class_} take {listed}.")
    if unlisted:
        log.warn(f"The classes table has no row for {in_full(unlisted)}, which then never fail.")
    spare = [label for table in tables for label in table if label not in (*used, ANY_CLASS)]
    if spare:
        log.keep(f"No part is of these classes in the classes table: {in_full(spare)}.")
