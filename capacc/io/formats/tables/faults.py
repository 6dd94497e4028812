"""Tell the faults that validation found in the terms of the user's files: sheet, row and header."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from capacc.io.formats.tables.rows import Row
from capacc.io.formats.tables.series import Series
from capacc.io.formats.tables.words import PLACES, RESOURCES
from capacc.io.reading.log import first_few
from capacc.io.reading.table import Table
from capacc.system.checks import Fault

# The names and numbers in a fault's text. Faults that differ only in those are of one kind.
_PARTICULARS = re.compile(r"""\"[^"]*"|'[^']*'|[-0-9.e+]+""")


class _Cell(NamedTuple):
    """The place of a fault in a user's table."""

    table: Table
    row: int | None
    header: str

    def as_typed(self) -> str:
        """Return the cell's text, or nothing if the table does not have that cell."""
        if self.row is None or self.header not in self.table.columns:
            return ""
        return self.table.taken(np.array([self.row])).texts(self.header)[0]


def _longer_names(part: Row, header: str) -> list[dict]:
    """Return the choice of a second column that would make all the names distinct, if one would."""
    assert part.table is not None
    labels = {column: part.table.label(h) for column, h in part.headers.items()}
    table = part.table.whole()
    for other in table.columns:
        is_figure = other in part.headers.values() and table.is_numeric(other)
        if other == header or is_figure:
            continue
        if len({*zip(table.texts(header), table.texts(other), strict=True)}) == len(table):
            return [{"columns": labels | {"name": [table.label(header), table.label(other)]}}]
    return []


@dataclass
class Sources:
    """What a system was built from, by which its faults are traced back."""

    parts: Mapping[str, list[Row]]
    series: Mapping[str, Mapping[str, Series]]  # Of load and profiles, by the columns of faults.
    order: np.ndarray  # The load's step for each row of the system.
    failed: set[str]  # The tables that could not be read.

    def _only_follows(self, part: Row, column: str) -> bool:
        """Return whether a fault in this column is due to a problem that is already reported."""
        depends_on = {
            "load": column in PLACES,
            "profiles": column == "profile",
            "history": column == "profile",
            "temperature": column in ("class", "weather_station"),
            "classes": column not in part.cells,
            "series": isinstance(part.cells.get(column), str),
        }
        return column in part.refused or any(depends_on.get(name) for name in self.failed)

    def _told(self, fault: Fault, cell: _Cell) -> str:
        """Return a fault with its place, what the cell holds, and any likely remedy."""
        text = fault.text
        typed = cell.as_typed()
        if typed and re.match(r"-?[0-9]", text) and not text.startswith(f"{typed} "):
            text += f" The cell has {typed}."
        choices: list[dict] = []
        if fault.table == "profiles":
            choices = [{"unit": {cell.header: "MW"}}, {"scale": {cell.header: 0.01}}]
        elif "write" in text and "%" in text and "%" not in typed:
            choices = [{"scale": {cell.header: 0.01}}]
        elif "already a name" in text and fault.table in RESOURCES:
            choices = _longer_names(self.parts[fault.table][fault.row or 0], cell.header)
        reason = f"{cell.table.place(cell.row, cell.header)}: {text}"
        return cell.table.block.doubt(reason, *choices) if choices else reason

    def _problem(self, fault: Fault) -> str | None:
        """Return a fault in the terms of the files, or None if it only follows from another."""
        column = fault.column or ""
        if fault.row is None:
            return str(fault)
        series = self.series.get(fault.table, {}).get(column)
        if series is not None and series.steps is not None:
            steps = np.arange(series.line.clock.size)[series.steps]
            row = series.line.row(steps[self.order[fault.row]])
            return self._told(fault, _Cell(series.table, row, series.header))
        part = self.parts[fault.table][fault.row] if fault.table in self.parts else None
        if part is None or not part.table:
            return str(fault)
        if self._only_follows(part, column):
            return None
        return self._told(fault, _Cell(part.table, part.index, part.headers.get(column, column)))

    def problems(self, faults: Iterable[Fault]) -> list[str]:
        """Return one problem for each kind of fault. It counts the others of its kind."""
        by_kind = defaultdict(list)
        for fault in faults:
            column = "" if fault.table == "profiles" else fault.column
            wording = _PARTICULARS.sub("", fault.text)[:30]
            by_kind[fault.table, column, wording].append(fault)
        found = []
        for alike in by_kind.values():
            first = next(filter(None, map(self._problem, alike)), None)
            if first:
                found += first_few([first] * len(alike), 1)
        return found
