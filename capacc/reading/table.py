"""A table as it was typed: its cells, and where each one came from."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from capacc.errors import InputError, abridge, suggest, warn

BLANKS = {"", "-", "–", "—", "na", "n/a", "nan", "none", "null"}
HEADER_ROWS = 50
MOST_ALIKE = 5

_SPACERS = "[ \u00a0\u202f\u2009'’]"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:(?:[{other}]|{_SPACERS})\d{{3}})+|\d*)"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d{{1,3}})?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


@lru_cache(maxsize=1 << 16)
def key(name: str) -> str:
    """What is left of a name when case, spacing and punctuation are set aside.

    >>> key(" Capacity (MW) ") == key("capacity_mw")
    True
    """
    return "".join(c for c in unicodedata.normalize("NFKC", name).casefold() if c.isalnum())


def match(name: str, known: Collection[str]) -> str:
    """The one known name that differs from this at most in case and spacing, or else this."""
    alike = [] if name in known else [other for other in known if key(other) == key(name)]
    return alike[0] if len(alike) == 1 and key(name) else name


def text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell if cell.isascii() else unicodedata.normalize("NFC", cell)
    return str(int(cell)) if float(cell).is_integer() else repr(float(cell))


def read_as(cell: str, mark: str) -> Decimal | None:
    """A number in which `mark` is the decimal mark, or None.

    >>> read_as("1.234,5", ","), read_as("5 %", "."), read_as("0,05", ".")
    (Decimal('1234.5'), Decimal('0.05'), None)
    """
    digits = cell.replace("−", "-").removesuffix("%").strip()
    if not _NUMBER[mark].fullmatch(digits) or not re.match(r"[^eE]*\d", digits):
        return None
    value = Decimal(re.sub(rf"[^\deE+\-{mark}]", "", digits).replace(mark, "."))
    return value / 100 if cell.endswith("%") else value


@dataclass
class Log:
    """What went wrong and what was assumed, across all the tables of a system."""

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)
            warn(message)

    def attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """The action's result, or None once its input error is recorded."""
        try:
            return action(*arguments)
        except InputError as error:
            self.problems += error.problems
            return None

    def raise_any(self) -> None:
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))


def header_score(cells: Iterable[Any], expected: Collection[str]) -> int:
    names = {key(cell) for cell in cells if isinstance(cell, str) and len(cell) < 200}
    return len(names & {key(name) for name in expected})


@dataclass
class Table:
    """Cells are stripped text or floats. `rows` holds each row's number in a spreadsheet."""

    source: str
    columns: dict[str, np.ndarray]
    rows: np.ndarray
    decimal: str | None = None
    """The decimal mark, or None if nothing tells."""

    @staticmethod
    def from_grid(
        source: str, grid: Sequence[list], expected: Collection[str], log: Log
    ) -> "Table":
        """Find the header among any title rows, and drop empty rows and columns."""
        filled = [index for index, row in enumerate(grid) if any(row) or 0 in row]
        if not filled:
            raise InputError(f"{source}: it is empty. Add a header row and data, or remove it.")

        def merit(index: int) -> tuple[int, bool]:
            row = grid[index]
            return header_score(row, expected), len(row) - row.count("") > 1

        top = max(filled[:HEADER_ROWS], key=merit)
        if top != filled[0]:
            log.note(f"{source}: the header is row {top + 1}, and the rows above it are a title.")
        body, header = [index for index in filled if index > top], list(map(text, grid[top]))
        named = max(i for i, name in enumerate(header) if name) + 1
        rows = [grid[index] for index in body]
        for at in [at for at, row in enumerate(rows) if len(row) != named]:
            if extra := [cell for cell in rows[at][named:] if cell != ""]:
                raise InputError(
                    f"{source}, row {body[at] + 1}: {extra[0]!r} is beyond the last column. "
                    "Name its column, or put quotes round a value that contains the separator."
                )
            rows[at] = (rows[at] + [""] * named)[:named]
        cells = np.fromiter(chain.from_iterable(rows), object).reshape(len(rows), named)
        if short := [index + 1 for index in body if len(grid[index]) < named]:
            log.warn(f"{source}, row {short[0]}: it ends early, so its last cells count as blank.")
        table = Table(source, {}, np.array(body, int) + 1)
        for position, (name, column) in enumerate(zip(header, cells.T, strict=False), start=1):
            if name in table.columns:
                raise InputError(
                    f"{source}, row {top + 1}: two columns are named {name!r}. Rename one."
                )
            if name:
                table.columns[name] = column
            elif (column != "").any():
                log.warn(f"{source}: column {position} has no header, so it is not used.")
        return table

    def __len__(self) -> int:
        return self.rows.size

    def place(self, row: int | None, column: str | None = None) -> str:
        at = "" if row is None else f", row {self.rows[row]}"
        return self.source + at + ("" if column is None else f", column {column!r}")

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

    def texts(self, header: str) -> list[str]:
        return [text(cell) for cell in self.columns[header]]

    def number(self, cell: Any, header: str, shares: bool = True) -> float:
        """NaN for a blank. Raises ValueError with the reason and the remedy."""
        if isinstance(cell, str):
            if cell.lower() in BLANKS:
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
        return float(value / 100 if "%" in header and not text(cell).endswith("%") else value)

    def numbers(self, header: str, shares: bool = True) -> np.ndarray:
        """A column in which every cell must be a number."""
        cells = self.columns[header]
        if self.decimal == "." and "%" not in header:
            try:
                values = cells.astype(float)
                if not np.isnan(values).any():
                    return values
            except ValueError:
                pass
        values, problems = np.empty(cells.size), []
        for row, cell in enumerate(cells):
            try:
                values[row] = self.number(cell, header, shares)
                if np.isnan(values[row]):
                    raise ValueError("it is blank. Fill it in; gaps are never filled for you.")
            except ValueError as reason:
                problems.append(f"{self.place(row, header)}: {reason}")
        if problems:
            raise InputError(*first_few(problems))
        return values

    def warn_unknown(self, used: Collection[str | None], known: Collection[str], log: Log) -> None:
        for header in self.columns:
            if header not in used:
                log.warn(
                    f"{self.source}: the column {header!r} is unknown and not used. "
                    f"{suggest(header, known)}"
                )


def first_few(problems: list[str]) -> list[str]:
    if len(problems) <= MOST_ALIKE:
        return problems
    more = f" The same goes for {len(problems) - MOST_ALIKE:,} more rows."
    return [*problems[: MOST_ALIKE - 1], problems[MOST_ALIKE - 1] + more]
