"""A table as it was typed: its cells, and where each one came from."""

import contextlib
import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from capacc.errors import InputError, abridge
from capacc.io.reading.cells import NO_NUMBER, Share, as_cell, key, read_as, text
from capacc.io.reading.log import Block, Log, first_few
from capacc.io.reading.record import Entry, Ticked
from capacc.io.reading.units import PER_CENT, UNKNOWN, UnitOfMeasure, split_unit, unit_within

# The units that are offered for each kind of quantity, when a header's own is in doubt.
_USUAL_UNITS = {
    "power": ("MW", "kW", "GW"),
    "energy": ("MWh", "kWh", "GWh"),
    "time": ("hours", "days", "weeks"),
    "temperature": ("°C", "°F"),
    "share": ("%", "p.u."),
}

LONG_COLUMN = 1000  # From so many rows, a loop in Python costs more than Arrow takes to start.

# A spreadsheet runs text that starts like this as a formula, unless an apostrophe comes first.
FORMULA = re.compile(r"'*[=+\-@\t\r]")


def typed(cell: str) -> str:
    """Return a CSV cell without padding, or the apostrophe that kept it from being a formula."""
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell


class InputColumn(NamedTuple):
    """One column of a user's table, with what its header and system.toml say of it.

    `cells` are Arrow text as a CSV file has it, floats, times, or objects as `as_cell` gives them.
    """

    cells: pd.Series
    label: str  # The header as the file has it.
    unit: UnitOfMeasure | None = None
    group: str = ""  # The header above it.
    scale: float | None = None
    labels: np.ndarray | None = None  # Each row's header, if several columns were put end to end.
    entries: tuple[Entry, ...] = ()  # What to tick off in the record when it is used.
    spare: str = ""  # Words between its header's brackets that are no unit.
    is_constant: bool = False  # Whether system.toml gives it, and not the file.

    @staticmethod
    def of(cells: Any, label: str) -> "InputColumn":
        """Make a column of these cells, with any unit that its header gives."""
        series = cells if isinstance(cells, pd.Series) else pd.Series(cells, dtype=object)
        return InputColumn(series, label, split_unit(label)[1])


def entries_of(columns: Iterable[InputColumn]) -> tuple[Entry, ...]:
    """Return the entries of all these columns, each once."""
    return tuple(dict.fromkeys(entry for column in columns for entry in column.entries))


def is_text(cells: pd.Series) -> bool:
    """Return whether cells are still the unparsed text of a CSV file."""
    return isinstance(cells.dtype, pd.ArrowDtype)


def is_time(cells: pd.Series) -> bool:
    """Return whether cells are times already, as a data frame may have them."""
    return cells.dtype.kind == "M"


def as_cells(cells: pd.Series) -> np.ndarray:
    """Return cells of any storage as an array of stripped text and floats."""
    if cells.dtype == object:
        return cells.to_numpy()
    if is_time(cells):
        return cells.astype(str).where(cells.notna(), "").to_numpy(object)
    values = map(typed, pa.array(cells).to_pylist()) if is_text(cells) else map(as_cell, cells)
    return np.fromiter(values, object, len(cells))


@dataclass
class Table:
    """A user's table, or some of its rows. It has nothing to do with `results.Table`, an output.

    Only the rows at the positions `at` count, so that choosing rows copies no cells. The `row` that
    methods take is a position within `at`.
    """

    source: str
    columns: dict[str, InputColumn]
    rows: np.ndarray  # Each row's number in a spreadsheet.
    at: np.ndarray
    decimal: str | None = None  # The decimal mark, or None if nothing tells.
    title: str = ""
    sources: np.ndarray | None = None  # Each row's file, if there are several.
    block: Block = field(default_factory=Block)
    options: Ticked = field(default_factory=Ticked)
    is_chosen: bool = False  # Whether the user named the columns.
    others: dict[str, InputColumn] = field(default_factory=dict)  # Those left unnamed.
    # A long table, like (time, zone, MW), is split into a table for each series. In each of those,
    # this is the header of the column that named the series: "zone". Otherwise it is empty.
    key: str = ""
    unfiltered: np.ndarray | None = None  # What `at` was before system.toml chose among the rows.
    filtered_by: frozenset[str] = frozenset()  # The file's headers of the columns that it chose by.

    def __len__(self) -> int:
        return self.at.size

    def taken(self, rows: np.ndarray) -> "Table":
        """Return the table of some rows, given by their positions or by a mask."""
        return replace(self, at=self.at[rows])

    def only(self, headers: Collection[str]) -> "Table":
        """Return the table of some columns."""
        return replace(self, columns={h: c for h, c in self.columns.items() if h in headers})

    def whole(self) -> "Table":
        """Return the table with the columns that the user did not name put back."""
        return replace(self, columns=self.others | self.columns)

    def mark(self, *headers: str, **marks: Any) -> None:
        """Set what the record says of these columns."""
        for entry in entries_of(self.columns[header] for header in headers):
            if entry.kind == "column":
                vars(entry).update(marks)

    def use(self, *headers: str) -> None:
        """Tick these columns off as used."""
        self.mark(*headers, is_used=True)

    def row_number(self, row: int) -> int:
        """Return the number that a spreadsheet shows for a row."""
        return int(self.rows[self.at[row]])

    def label(self, header: str, row: int | None = None) -> str:
        """Return a column's header as the file has it. That can depend on the row."""
        column = self.columns.get(header)
        if column is not None and column.labels is not None and row is not None:
            return column.labels[self.at[row]]
        return header if column is None else column.label

    def source_of(self, row: int | None) -> str:
        return self.source if row is None or self.sources is None else self.sources[self.at[row]]

    def place(self, row: int | None, header: str | None = None) -> str:
        """Name the file, and any row and column, for a message."""
        place = self.source_of(row)
        if row is not None:
            place += f", row {self.row_number(row)}"
        if header is not None:
            place += f", column {self.label(header, row)!r}"
        return place

    def find(self, *names: str) -> str | None:
        """Return the header of the first of these columns that is present, or None."""
        for name in names:
            found = [header for header in self.columns if key(header) == key(name)]
            if len(found) > 1:
                raise InputError(
                    f"{self.source}: {' and '.join(map(repr, found))} are one column. Keep one."
                )
            if found:
                return found[0]
        return None

    def require(self, name: str) -> str:
        """Return the header of a column, or refuse the table if it lacks one."""
        header = self.find(name)
        if header:
            return header
        raise InputError(
            f"{self.source}: it needs a column {name!r}. Add it, or rename one of "
            f"{abridge(map(repr, self.columns), 12)}."
        )

    @cached_property
    def _selection(self) -> slice | np.ndarray:
        """Return `at` as a slice if it can be one, because a slice copies nothing."""
        is_run = self.at.size and (np.diff(self.at) == 1).all()
        return slice(self.at[0], self.at[-1] + 1) if is_run else self.at

    def raw(self, header: str) -> pd.Series:
        """Return a column's cells as they are stored."""
        return self.columns[header].cells.iloc[self._selection]

    def cells(self, header: str) -> np.ndarray:
        """Return a column's cells as stripped text or floats."""
        return as_cells(self.raw(header))

    def texts(self, header: str) -> list[str]:
        """Return a column's cells as text."""
        cells = self.raw(header)
        if not is_text(cells) or len(cells) < LONG_COLUMN:
            return list(map(text, as_cells(cells)))
        codes, distinct = self.coded(header)
        return np.array(distinct, object)[codes].tolist()

    def coded(self, header: str) -> tuple[np.ndarray, list[str]]:
        """Return each row's position in a list of texts, and that list. A long column has few."""
        cells = self.raw(header)
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        return codes, list(map(text, as_cells(pd.Series(distinct, dtype=cells.dtype))))

    def arrow_texts(self, header: str) -> pa.Array:
        """Return a column's cells as Arrow text, which spares a long column a loop in Python."""
        cells = self.raw(header)
        if not is_text(cells):
            return pa.array(self.texts(header), pa.string())
        in_one_chunk = pa.table([pa.array(cells)], [header])[0].combine_chunks()
        return pc.utf8_trim_whitespace(in_one_chunk)

    def first(self, header: str, count: int = 20) -> list[str]:
        """Return a column's first few cells as text."""
        return self.taken(np.arange(min(count, len(self)))).texts(header)

    def number(self, cell: Any, header: str, shares: bool = True) -> float:
        """Return a cell's number, or NaN for a blank. A percentage is taken only with `shares`.

        Anything else raises a ValueError that gives the reason and the remedy.
        """
        if isinstance(cell, str):
            if cell.lower() in NO_NUMBER:
                return np.nan
            if cell.lower() in ("inf", "infinity"):
                return np.inf
            if cell.endswith("%") and not shares:
                raise ValueError(f"{cell!r} is a percentage. Give the amount itself.")
            readings = {read_as(cell, mark) for mark in self.decimal or ".,"} - {None}
            if len(readings) > 1:
                raise ValueError(
                    f"{cell!r} could have a decimal mark or a thousands separator. "
                    "Say which with --decimal point or --decimal comma."
                )
            if not readings:
                mark = " with a decimal comma, like the rest" if self.decimal == "," else ""
                raise ValueError(f"{cell!r} is not a number{mark}. Correct it.")
            value = readings.pop()
            assert value is not None
        else:
            value = Decimal(repr(float(cell)))
        is_share = isinstance(cell, Share) or text(cell).endswith("%")
        return float(value / 100 if self._in_per_cent(header) and not is_share else value)

    def _in_per_cent(self, header: str) -> bool:
        """Return whether a column's header says per cent, and no scale already allows for that."""
        column = self.columns.get(header)
        return column is not None and column.unit == PER_CENT and column.scale != 0.01

    def _plain_numbers(self, header: str) -> np.ndarray:
        """Convert all at once the cells that are plain numbers, and leave the rest as NaN."""
        cells = self.raw(header)
        if self._in_per_cent(header):
            return np.full(len(cells), np.nan)
        if cells.dtype == float:
            return cells.to_numpy()
        if is_time(cells):
            return np.full(len(cells), np.nan)
        if not is_text(cells):
            return np.array([cell if type(cell) is float else np.nan for cell in cells], float)
        texts = pa.array(cells)
        if self.decimal == ".":
            with contextlib.suppress(pa.ArrowInvalid):
                return np.asarray(texts.cast(pa.float64()))
        texts = pc.utf8_trim_whitespace(texts)
        fraction = rf"([{self.decimal}][0-9]+)?" if self.decimal else ""
        is_plain = pc.match_substring_regex(texts, rf"^-?[0-9]+{fraction}$")
        plain = pc.if_else(is_plain, pc.replace_substring(texts, ",", "."), "nan")
        return np.asarray(plain.cast(pa.float64()))

    def numbers(self, header: str, shares: bool = True, blanks: bool = False) -> np.ndarray:
        """Return a column's numbers. A blank is refused, unless `blanks` lets it be NaN."""
        values = self._plain_numbers(header)
        rest = np.flatnonzero(np.isnan(values))
        if not rest.size:
            return values
        values = values.copy()
        problems = []
        blank_rows = []
        for row, cell in zip(rest.tolist(), self.taken(rest).cells(header), strict=True):
            try:
                values[row] = self.number(cell, header, shares)
            except ValueError as error:
                problems.append(f"{self.place(row, header)}: {error}")
                continue
            if np.isnan(values[row]) and not blanks:
                blank_rows.append(row)
        if blank_rows:
            problems.insert(0, self._blank_doubt(header, blank_rows))
        if problems:
            raise InputError(*first_few(problems))
        return values

    def _blank_doubt(self, header: str, rows: list[int]) -> str:
        reason = f"{self.place(rows[0], header)}: it is blank"
        if len(rows) > 1:
            others = (str(self.row_number(row)) for row in rows[1:])
            reason += f", as are rows {abridge(others, 4)}"
        reason += ". Fill it in, or have short gaps interpolated."
        return self.block.doubt(reason, {"fill_gaps_h": 3})

    def is_numeric(self, header: str) -> bool:
        """Return whether any of a column's first cells is a number."""
        cells = [cell for cell in self.first(header, 200) if cell.lower() not in NO_NUMBER]
        return any(read_as(cell, mark) is not None for cell in cells for mark in ".,")

    def unit(self, header: str, *measures: str) -> UnitOfMeasure | None:
        """Return a column's own unit, or one of these kinds that its header or the title has."""
        column = self.columns[header]
        if column.unit or column.scale is not None or not measures:
            return column.unit
        return unit_within(column.label, self.title, measures)

    def converted(
        self,
        values: Any,
        header: str,
        measures: str | None,
        log: Log,
        into: UnitOfMeasure | None = None,
    ) -> Any:
        """Convert a column's values to MW, MWh, hours or `into`, and apply any scale it was given.

        What a header has in the place of a unit is converted, is a doubt, or is named as unused.
        """
        column = self.columns[header]
        unit = self.unit(header, measures) if measures else self.unit(header)
        scale = column.scale
        into = into or UnitOfMeasure("", "")
        for entry in column.entries:
            entry.is_used |= entry.kind == "option"

        size = Fraction(1)
        unused_words = column.spare
        if unit and unit.measures == measures:
            size = unit.size / into.size
        elif unit and measures and scale is None:
            what = "capacc does not know" if unit.measures == UNKNOWN else "does not fit here"
            reason = (
                f"{self.place(None, header)}: it is in {unit.name}, a unit that {what}. Name "
                "another column, or say its unit, or give it a scale."
            )
            if unit.measures == "temperature":  # No unit that the user could name would mend that.
                raise InputError(
                    f"{self.place(None, header)}: it holds temperatures, in {unit.name}. Name "
                    "another column."
                )
            choices = [{"unit": {column.label: name}} for name in _USUAL_UNITS[measures]]
            raise InputError(self.block.doubt(reason, *choices))
        elif unit and unit.measures != "share" and scale is None:
            unused_words = unit.name
            unit = None
        if unused_words:
            detail = f" of {column.label!r}"
            is_minor = bool(unit or scale)
            log.record.enter(self.source, "unit", unused_words, detail=detail, is_minor=is_minor)

        is_done = math.isclose(scale or 0, size, rel_tol=0.01)  # The scale is that very conversion.
        is_done |= column.unit == PER_CENT  # Those are converted cell by cell.
        differs = unit and (unit.size, unit.zero) != (into.size, into.zero)
        if unit and unit.measures == measures and differs and not is_done:
            say = log.keep if column.unit else log.warn
            say(f"{self.place(None, header)} is converted from {unit.name}.")
            values = (values - unit.zero) * size.numerator / size.denominator + into.zero
        return values if scale is None else values * scale

    def decimal_votes(self) -> Counter[str]:
        """Count, for each decimal mark, the cells that are a number under that mark alone."""
        votes: Counter[str] = Counter()
        most = max(2000 // max(len(self.columns), 10), 10)  # About 2,000 cells in all are enough.
        for cells in map(self.raw, self.columns):
            if cells.dtype == float or is_time(cells):
                continue
            if is_text(cells):
                if not cells.head(most).str.contains("[.,]").all():
                    cells = cells[cells.str.contains("[.,]")]
                cells = cells.head(most)
            marked = (c for c in as_cells(cells) if isinstance(c, str) and ("," in c or "." in c))
            for cell in itertools.islice(marked, most):
                fits = [mark for mark in ".," if read_as(cell, mark) is not None]
                if len(fits) == 1:
                    votes.update(fits)
        return votes


def _column_end_to_end(tables: Sequence[Table], header: str) -> InputColumn:
    """Join the first table's column with this header to the same column of each other table."""
    first = tables[0]
    column = first.columns[header]
    names = [header if header in table.columns else table.find(header) for table in tables]
    found = []
    for table, name in zip(tables, names, strict=True):
        is_as_wide = len(table.columns) == len(first.columns)
        if name is None or not is_as_wide or table.columns[name].unit != column.unit:
            raise InputError(
                f"{table.source} does not have the columns of {first.source}. Name those to "
                "take under `columns`, or give the file a table of its own."
            )
        found.append((table, name))
    parts = [table.raw(name) for table, name in found]
    if len({part.dtype for part in parts}) > 1:
        parts = [pd.Series(as_cells(part), dtype=object) for part in parts]
    labels = np.array([table.label(name) for table, name in found], object)
    return column._replace(
        cells=pd.concat(parts, ignore_index=True),
        labels=np.repeat(labels, [len(table) for table in tables]),
        entries=entries_of(table.columns[name] for table, name in found),
    )


def end_to_end(tables: Sequence[Table]) -> Table:
    """Return one table with the rows of several that have the same columns."""
    columns = {header: _column_end_to_end(tables, header) for header in tables[0].columns}
    rows = np.concatenate([table.rows[table.at] for table in tables])
    sources = [
        np.full(len(t), t.source, object) if t.sources is None else t.sources[t.at] for t in tables
    ]
    names = list(dict.fromkeys(table.source for table in tables))
    marks = {table.decimal for table in tables} - {None}
    if len(marks) > 1:
        raise InputError(f"{abridge(names, 3)} differ in their decimal mark. Read them apart.")
    return replace(
        tables[0],
        source=abridge(names, 2),
        decimal=marks.pop() if marks else None,
        columns=columns,
        rows=rows,
        at=np.arange(rows.size),
        sources=np.concatenate(sources),
        others={},
    )


def with_constants(table: Table, constants: Mapping[str, Any]) -> Table:
    """Return the table with a column added for each constant."""
    added = {
        name: InputColumn.of([as_cell(value)] * table.rows.size, name)
        for name, value in constants.items()
    }
    return replace(table, columns=table.columns | added)
