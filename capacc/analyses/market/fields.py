"""A market's table, from a file or a data frame, with its fields under our names."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from capacc.analyses.market.money import prices, stem
from capacc.errors import InputError, abridge
from capacc.io.reading import workbooks
from capacc.io.reading.cells import key
from capacc.io.reading.csv_files import read_csv
from capacc.io.reading.frames import read_frame, read_parquet
from capacc.io.reading.layout import Wanted
from capacc.io.reading.log import Log, first_few
from capacc.io.reading.table import Table
from capacc.io.reading.units import split_unit
from capacc.system import System

HUGE = 1e15
"""No price or size is this large. HiGHS refuses coefficients from here on."""


def _read(what: str, source: Any, known: Mapping[str, Sequence[str]], log: Log) -> Table:
    """Read a table from a file of any kind, or from anything that makes a data frame."""
    wanted = Wanted([header for headers in known.values() for header in headers], known=known)
    if not isinstance(source, str | os.PathLike):
        try:
            frame = pd.DataFrame(source)
        except (TypeError, ValueError) as error:
            raise InputError(f"The {what} cannot be read as a table: {error}") from None
        return read_frame(what, frame, wanted, log)

    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {source} to give the {what}.")
    if workbooks.is_workbook(path):
        book = workbooks.Workbook(path)
        sheet = what if len(book.sheets) > 1 else None
        return book.read(sheet, wanted, log)
    if path.suffix.lower() == ".parquet":
        return read_parquet(path, wanted, log)
    return read_csv(path, wanted, log)


def _without_unit(name: str, label: str) -> str:
    """Strip the unit from a label, as suits the field of this name."""
    if name.endswith("mw"):
        return split_unit(label)[0]
    return stem(label) if name == "price" else label


def _header_of(table: Table, name: str, words: Sequence[str]) -> str | None:
    """Return the header that is one of these words, or failing that, one of them with a unit."""
    keys = {key(word) for word in words}
    labels = {
        header: header.removeprefix(f"{column.group} ") for header, column in table.columns.items()
    }
    found = [header for header, label in labels.items() if key(label) in keys]
    if not found:
        found = [
            header for header, label in labels.items() if key(_without_unit(name, label)) in keys
        ]
    if len(found) > 1:
        raise InputError(f"{table.source}: {abridge(map(repr, found))} are one column.")
    return found[0] if found else None


class Fields:
    """The fields of one table, under our names. Problems gather in the log.

    `known` has the headers that each field goes by. The first so many of them are `required`.
    """

    def __init__(
        self, what: str, source: Any, known: Mapping[str, Sequence[str]], required: int = 2
    ) -> None:
        self.log = Log()
        self.table = _read(what, source, known, self.log)
        found = {name: _header_of(self.table, name, words) for name, words in known.items()}
        self.headers = {name: header for name, header in found.items() if header is not None}
        for name in list(known)[:required]:
            if name not in self.headers:
                self.table.require(name)
        if not len(self.table):
            raise InputError(f"{self.table.source}: it has no rows. Give it some.")
        self.table.use(*self.headers.values())

    def texts(self, name: str) -> list[str]:
        """Return the cells of a field, which are blank if the table lacks it."""
        header = self.headers.get(name)
        return self.table.texts(header) if header else [""] * len(self.table)

    def numbers(self, name: str) -> np.ndarray:
        """Return the numbers of a field, with power in MW and NaN for a blank."""
        header = self.headers.get(name)
        if header is None:
            return np.full(len(self.table), np.nan)
        values = self.table.numbers(header, shares=name == "factor", blanks=True)
        measure = "power" if name.endswith("mw") else None
        return self.table.converted(values, header, measure, self.log)

    def prices(self, system: System) -> np.ndarray:
        """Return the prices, for each MW for the study period."""
        return prices(self.table, self.headers["price"], system, self.log)

    def check(self, name: str, is_bad: Any, reason: str | Callable[[int], str]) -> None:
        """Note a problem for the first few rows that are bad. Its reason may depend on the row."""
        problems = []
        for row in np.flatnonzero(is_bad).tolist():
            place = self.table.place(row, self.headers.get(name))
            problems.append(f"{place}: {reason if isinstance(reason, str) else reason(row)}")
        self.log.problems += first_few(problems)
