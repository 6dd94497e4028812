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

_USUAL_UNITS = {
    "power": ("MW", "kW", "GW"),
    "energy": ("MWh", "kWh", "GWh"),
    "time": ("hours", "days", "weeks"),
    "temperature": ("°C", "°F"),
    "share": ("%", "p.u."),
}

# A spreadsheet runs text that starts like this as a formula, unless an apostrophe comes first.
FORMULA = re.compile(r"'*[=+\-@\t\r]")


def typed(cell: str) -> str:
    """A cell of a CSV file, as it was meant."""
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell


class Column(NamedTuple):
    """`cells` are Arrow text as a CSV file has it, floats, or objects as `as_cell` gives them."""

    cells: pd.Series
    label: str  # The header as the file has it.
    unit: UnitOfMeasure | None = None
    group: str = ""  # The header above it.
    scale: float | None = None
    labels: np.ndarray | None = None  # For each row, where several columns were put end to end.
    entries: tuple[Entry, ...] = ()  # Of the columns that it came from, and their scales and units.
    spare: str = ""  # Words between its header's brackets that are no unit.
    is_constant: bool = False  # Whether system.toml gives it, and not the file.

    @staticmethod
    def of(cells: Any, label: str) -> "Column":
        series = cells if isinstance(cells, pd.Series) else pd.Series(cells, dtype=object)
        return Column(series, label, split_unit(label)[1])


def entries_of(columns: Iterable[Column]) -> tuple[Entry, ...]:
    return tuple(dict.fromkeys(entry for column in columns for entry in column.entries))


def is_text(cells: pd.Series) -> bool:
    return isinstance(cells.dtype, pd.ArrowDtype)


def as_cells(cells: pd.Series) -> np.ndarray:
    if cells.dtype == object:
        return cells.to_numpy()
    values = map(typed, pa.array(cells).to_pylist()) if is_text(cells) else map(as_cell, cells)
    return np.fromiter(values, object, len(cells))


@dataclass
class Table:
    """Only the rows `at` count, so that choosing rows copies no cells."""

    source: str
    columns: dict[str, Column]
    rows: np.ndarray  # Each row's number in a spreadsheet.
    at: np.ndarray
    decimal: str | None = None  # The decimal mark, or None if nothing tells.
    title: str = ""
    sources: np.ndarray | None = None  # Each row's file, if there are several.
    block: Block = field(default_factory=Block)
    options: Ticked = field(default_factory=Ticked)
    is_chosen: bool = False  # Whether the user named the columns.
    others: dict[str, Column] = field(default_factory=dict)  # Those that the user did not name.
    key: str = ""  # If it is one series of a long table, the column that named it.

    def __len__(self) -> int:
        return self.at.size

    def taken(self, rows: np.ndarray) -> "Table":
        return replace(self, at=self.at[rows])

    def only(self, headers: Collection[str]) -> "Table":
        return replace(self, columns={h: c for h, c in self.columns.items() if h in headers})

    def whole(self) -> "Table":
        """With the columns that the user did not name."""
        return replace(self, columns=self.others | self.columns)

    def mark(self, *headers: str, **marks: Any) -> None:
        """Set what the record says of these columns."""
        for entry in entries_of(self.columns[header] for header in headers):
            vars(entry).update(marks if entry.kind == "column" else {})

    def use(self, *headers: str) -> None:
        self.mark(*headers, is_used=True)

    def row_number(self, row: int) -> int:
        return int(self.rows[self.at[row]])

    def label(self, header: str, row: int | None = None) -> str:
        column = self.columns.get(header)
        if column is not None and column.labels is not None and row is not None:
            return column.labels[self.at[row]]
        return header if column is None else column.label

    def source_of(self, row: int | None) -> str:
        return self.source if row is None or self.sources is None else self.sources[self.at[row]]

    def place(self, row: int | None, header: str | None = None) -> str:
        place = self.source_of(row)
        place += "" if row is None else f", row {self.row_number(row)}"
        return place + ("" if header is None else f", column {self.label(header, row)!r}")

    def find(self, *names: str) -> str | None:
        """The header of the first of these columns that is present."""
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
        if header := self.find(name):
            return header
        raise InputError(
            f"{self.source}: it needs a column {name!r}. Add it, or rename one of "
            f"{abridge(map(repr, self.columns), 12)}."
        )

    @cached_property
    def _selection(self) -> slice | np.ndarray:
        is_run = self.at.size and (np.diff(self.at) == 1).all()
        return slice(self.at[0], self.at[-1] + 1) if is_run else self.at

    def raw(self, header: str) -> pd.Series:
        return self.columns[header].cells.iloc[self._selection]

    def cells(self, header: str) -> np.ndarray:
        """Stripped text or floats."""
        return as_cells(self.raw(header))

    def texts(self, header: str) -> list[str]:
        if not is_text(cells := self.raw(header)) or len(cells) < 1000:
            return list(map(text, as_cells(cells)))
        codes, distinct = pd.factorize(cells)  # A long column has few distinct texts.
        return np.array([text(typed(cell)) for cell in distinct.tolist()], object)[codes].tolist()

    def arrow_texts(self, header: str) -> pa.Array:
        """For long columns, which this spares from being gone through in Python."""
        if is_text(cells := self.raw(header)):
            return pc.utf8_trim_whitespace(
                pa.table([pa.array(cells)], [header])[0].combine_chunks()
            )
        return pa.array(self.texts(header), pa.string())

    def first(self, header: str, count: int = 20) -> list[str]:
        return self.taken(np.arange(min(count, len(self)))).texts(header)

    def number(self, cell: Any, header: str, shares: bool = True) -> float:
        """NaN for a blank. Raises ValueError with the reason and the remedy."""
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
        column = self.columns.get(header)
        return column is not None and column.unit == PER_CENT and column.scale != 0.01

    def _plain_numbers(self, header: str) -> np.ndarray:
        """The cells that need no thought, all at once. The rest are NaN."""
        cells = self.raw(header)
        if self._in_per_cent(header):
            return np.full(len(cells), np.nan)
        if not is_text(cells):
            known = (
                cells
                if cells.dtype == float
                else [c if type(c) is float else np.nan for c in cells]
            )
            return np.array(known, float)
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
        """A column in which every cell must be a number, or with `blanks`, may be NaN."""
        values, problems = self._plain_numbers(header), []
        if not (rest := np.flatnonzero(np.isnan(values))).size:
            return values
        values, blank = values.copy(), []
        for row, cell in zip(rest.tolist(), self.taken(rest).cells(header), strict=True):
            try:
                values[row] = self.number(cell, header, shares)
                blank += [row] if np.isnan(values[row]) and not blanks else []
            except ValueError as error:
                problems.append(f"{self.place(row, header)}: {error}")
        if blank:
            rows = abridge(map(str, map(self.row_number, blank[1:])), 4)
            reason = f"{self.place(blank[0], header)}: it is blank"
            reason += f", as are rows {rows}" if rows else ""
            reason += ". Fill it in, or have short gaps interpolated."
            problems.insert(0, self.block.doubt(reason, {"fill_gaps_h": 3}))
        if problems:
            raise InputError(*first_few(problems))
        return values

    def is_numeric(self, header: str) -> bool:
        """Whether any of its first cells that are not blank is a number."""
        cells = [cell for cell in self.first(header, 200) if cell.lower() not in NO_NUMBER]
        return any(read_as(cell, mark) is not None for cell in cells for mark in ".,")

    def unit(self, header: str, *measures: str) -> UnitOfMeasure | None:
        """The column's own, or else one of these kinds that its header or the title mentions."""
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
        """Values in MW, MWh, hours or `into`, by the column's unit and any scale that was given.

        What a header has in the place of a unit is converted, is a doubt, or is named as unused.
        """
        column, unit = self.columns[header], self.unit(header, *filter(None, [measures]))
        scale, size, into = column.scale, Fraction(1), into or UnitOfMeasure("", "")
        for entry in column.entries:
            entry.is_used |= entry.kind == "option"
        spare = column.spare
        if unit and unit.measures == measures:
            size = unit.size / into.size
        elif unit and measures and scale is None:
            what = "capacc does not know" if unit.measures == UNKNOWN else "does not fit here"
            reason = (
                f"{self.place(None, header)}: it is in {unit.name}, a unit that {what}. Name "
                "another column, or say its unit, or give it a scale."
            )
            choices = [{"unit": {column.label: name}} for name in _USUAL_UNITS[measures]]
            raise InputError(self.block.doubt(reason, *choices))
        elif unit and unit.measures != "share" and scale is None:
            spare, unit = unit.name, None
        if spare:
            about = {"detail": f" of {column.label!r}", "is_minor": bool(unit or scale)}
            log.record.enter(self.source, "unit", spare, **about)
        is_done = math.isclose(scale or 0, size, rel_tol=0.01)  # The scale is that very conversion.
        is_done |= column.unit == PER_CENT  # Those are converted cell by cell.
        if unit and unit.measures == measures and unit[2:] != into[2:] and not is_done:
            say = log.note if column.unit else log.warn
            say(f"{self.place(None, header)} is converted from {unit.name}.")
            values = (values - unit.zero) * size.numerator / size.denominator + into.zero
        return values if scale is None else values * scale

    def decimal_votes(self) -> Counter[str]:
        """How many cells read as a number under one decimal mark only."""
        votes, most = Counter[str](), max(2000 // max(len(self.columns), 10), 10)
        for cells in (cells for cells in map(self.raw, self.columns) if cells.dtype != float):
            if is_text(cells):
                top = cells.head(most)
                cells = (
                    top
                    if top.str.contains("[.,]").all()
                    else cells[cells.str.contains("[.,]")].head(most)
                )
            marked = (c for c in as_cells(cells) if isinstance(c, str) and ("," in c or "." in c))
            for cell in itertools.islice(marked, most):
                fits = [mark for mark in ".," if read_as(cell, mark) is not None]
                votes.update(fits if len(fits) == 1 else ())
        return votes


def end_to_end(tables: Sequence[Table]) -> Table:
    """The rows of tables that have the same columns."""
    first, columns = tables[0], {}
    for header, column in first.columns.items():
        found = [
            (table, table.find(header) if header not in table.columns else header)
            for table in tables
        ]
        for table, name in found:
            if (
                name is None
                or len(table.columns) != len(first.columns)
                or table.columns[name].unit != column.unit
            ):
                raise InputError(
                    f"{table.source} does not have the columns of {first.source}. Name those to "
                    "take under `columns`, or give the file a table of its own."
                )
        parts = [table.raw(str(name)) for table, name in found]
        if len({part.dtype for part in parts}) > 1:
            parts = [pd.Series(as_cells(part), dtype=object) for part in parts]
        labels = np.repeat(
            np.array([t.label(str(name)) for t, name in found], object), [*map(len, tables)]
        )
        columns[header] = column._replace(
            cells=pd.concat(parts, ignore_index=True),
            labels=labels,
            entries=entries_of(table.columns[str(name)] for table, name in found),
        )
    rows = np.concatenate([table.rows[table.at] for table in tables])
    sources = [
        np.full(len(t), t.source, object) if t.sources is None else t.sources[t.at] for t in tables
    ]
    names = list(dict.fromkeys(table.source for table in tables))
    if len(marks := {table.decimal for table in tables} - {None}) > 1:
        raise InputError(f"{abridge(names, 3)} differ in their decimal mark. Read them apart.")
    shared: dict[str, Any] = {
        "source": abridge(names, 2),
        "decimal": marks.pop() if marks else None,
    }
    return replace(
        first,
        columns=columns,
        rows=rows,
        at=np.arange(rows.size),
        sources=np.concatenate(sources),
        others={},
        **shared,
    )


def with_constants(table: Table, constants: Mapping[str, Any]) -> Table:
    added = {
        name: Column.of([as_cell(value)] * table.rows.size, name)
        for name, value in constants.items()
    }
    return replace(table, columns=table.columns | added)
