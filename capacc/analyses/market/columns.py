"""A market's table, from a file or a data frame, with its columns under our names."""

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

_WITHOUT_UNIT: dict[str, Callable[[str], str]] = {"mw": lambda x: split_unit(x)[0], "price": stem}


def _table(what: str, source: Any, columns: Mapping[str, Sequence[str]], log: Log) -> Table:
    wanted = Wanted([header for headers in columns.values() for header in headers], known=columns)
    if isinstance(source, str | os.PathLike):
        if not (path := Path(source).expanduser()).is_file():
            raise InputError(f"There is no file {source} to give the {what}.")
        if workbooks.is_workbook(path):
            book = workbooks.Workbook(path)
            if len(book.sheets) > 1:
                return book.read(what, wanted, log)
            return book.read(None, wanted, log)
        return (read_parquet if path.suffix.lower() == ".parquet" else read_csv)(path, wanted, log)
    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} cannot be read as a table: {error}") from None
    return read_frame(what, frame, wanted, log)


class Columns:
    """Those of one table, under our names. Problems gather in the log."""

    def __init__(
        self, what: str, source: Any, known: Mapping[str, Sequence[str]], required: int = 2
    ) -> None:
        """The first so many of the `known` are `required`."""
        self.log, self.headers = Log(), dict[str, str]()
        self.table = table = _table(what, source, known, self.log)
        bare = {h: h.removeprefix(f"{column.group} ") for h, column in table.columns.items()}
        for name, words in known.items():
            keys, plain = {*map(key, words)}, _WITHOUT_UNIT.get(name.rpartition("_")[2])
            found = [header for header, own in bare.items() if key(own) in keys]
            found = found or [h for h, own in bare.items() if plain and key(plain(own)) in keys]
            if len(found) > 1:
                raise InputError(f"{table.source}: {abridge(map(repr, found))} are one column.")
            self.headers |= {name: found[0]} if found else {}
        for name in list(known)[:required]:
            if name not in self.headers:
                table.require(name)
        if not len(table):
            raise InputError(f"{table.source}: it has no rows. Give it some.")
        table.use(*self.headers.values())

    def texts(self, name: str) -> list[str]:
        header = self.headers.get(name)
        return self.table.texts(header) if header else [""] * len(self.table)

    def numbers(self, name: str) -> np.ndarray:
        """NaN for a blank."""
        if (header := self.headers.get(name)) is None:
            return np.full(len(self.table), np.nan)
        values = self.table.numbers(header, shares=name == "factor", blanks=True)
        return self.table.converted(
            values, header, "power" if name.endswith("mw") else None, self.log
        )

    def prices(self, system: System) -> np.ndarray:
        return prices(self.table, self.headers["price"], system, self.log)

    def check(self, name: str, is_bad: Any, reason: str | Callable[[int], str]) -> None:
        self.log.problems += first_few(
            [
                f"{self.table.place(row, self.headers.get(name))}: "
                + (reason if isinstance(reason, str) else reason(row))
                for row in np.flatnonzero(is_bad).tolist()
            ]
        )
