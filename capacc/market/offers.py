"""What is on offer and what is demanded, read from tables and checked."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from capacc.errors import InputError, abridge, suggest
from capacc.market.money import prices, stem
from capacc.messages import INPUT
from capacc.reading import workbooks
from capacc.reading.cells import key, match
from capacc.reading.csv_files import read_csv
from capacc.reading.frames import read_frame, read_parquet
from capacc.reading.layout import Wanted
from capacc.reading.log import Log, first_few
from capacc.reading.table import Table
from capacc.reading.units import split_unit
from capacc.system import System
from capacc.system.system import resized

# For each column, the headers that it goes by.
OFFER_COLUMNS = {
    "name": ("name", "resource"),
    "price": ("price",),
    "mw": ("mw", "size", "quantity"),
    "all_or_nothing": ("all_or_nothing",),
    "factor": ("factor",),
}
DEMAND_COLUMNS = {"mw": ("mw", "accredited", "quantity", "capacity"), "price": ("price",)}
_WITHOUT_UNIT: dict[str, Callable[[str], str]] = {"mw": lambda x: split_unit(x)[0], "price": stem}
YES, NO = ("true", "yes", "y", "1"), ("false", "no", "n", "0", "")


class Offers(NamedTuple):
    """A resource's offer is one or more steps, which lie side by side in order of price."""

    names: list[str]
    nameplate_mw: np.ndarray
    factor: np.ndarray  # The one that the table fixes for the auction, or NaN.
    owner: np.ndarray  # (step,): the position of its resource
    mw: np.ndarray  # (step,)
    price: np.ndarray  # (step,)
    is_lump: np.ndarray  # (step,): all or nothing

    def summed(self, by_step: np.ndarray) -> np.ndarray:
        return np.bincount(self.owner, by_step, len(self.names))

    @property
    def has_lump(self) -> np.ndarray:
        """For each step: whether any step of its resource is all or nothing."""
        return self.summed(self.is_lump)[self.owner] > 0

    def cleared_mw(self, taken: np.ndarray) -> np.ndarray:
        """Of each resource, given the share taken of each step."""
        return self.summed(taken * self.mw)

    def cost(self, taken: np.ndarray) -> float:
        return float(taken @ (self.mw * self.price))

    def built(self, system: System, cleared_mw: Any, least: float = 0.0) -> System:
        """With each resource at the size that cleared, but at no less than a share of its own."""
        shares = np.maximum(np.divide(cleared_mw, self.nameplate_mw), least).tolist()
        factors = {n: x for n, x in zip(self.names, shares, strict=True) if abs(x - 1) > 1e-12}
        return resized(system, factors, "The fleet is the one that cleared the market.")


class Demand(NamedTuple):
    """Prices lie on straight lines between the points. Before the first they are flat, and after
    the last they are 0.
    """

    mw: np.ndarray
    price: np.ndarray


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


class _Columns:
    """Those of one table, under our names. Problems gather in the log."""

    def __init__(self, what: str, source: Any, known: Mapping[str, Sequence[str]]) -> None:
        self.log, self.headers = Log(), dict[str, str]()
        self.table = table = _table(what, source, known, self.log)
        bare = {h: h.removeprefix(f"{column.group} ") for h, column in table.columns.items()}
        for name, words in known.items():
            keys, plain = {*map(key, words)}, _WITHOUT_UNIT.get(name)
            found = [header for header, own in bare.items() if key(own) in keys]
            found = found or [h for h, own in bare.items() if plain and key(plain(own)) in keys]
            if len(found) > 1:
                raise InputError(f"{table.source}: {abridge(map(repr, found))} are one column.")
            self.headers |= {name: found[0]} if found else {}
        for name in list(known)[:2]:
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
        return self.table.converted(values, header, "power" if name == "mw" else None, self.log)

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


def _check_steps(
    columns: _Columns, name: str, nameplate_mw: float, rows: list[int], mw: np.ndarray
) -> None:
    """A last step with no size takes what is left of the nameplate."""
    problems, place = columns.log.problems, columns.table.place(rows[-1])
    left_mw = nameplate_mw - math.fsum(np.nan_to_num(mw[rows]))
    if np.isnan(mw[rows[:-1]]).any():
        problems.append(f"{place}: {name!r} is offered again. Give each of its steps an mw.")
    elif not nameplate_mw:
        problems.append(f"{place}: {name!r} has no capacity to offer. Leave it out.")
    elif left_mw < -1e-6 * nameplate_mw or (np.isnan(mw[rows[-1]]) and left_mw <= 0):
        problems.append(
            f"{place}: the steps of {name!r} leave no room for this one in its nameplate of "
            f"{nameplate_mw:g} MW. Make them smaller."
        )
    elif np.isnan(mw[rows[-1]]) or abs(left_mw) <= 1e-6 * nameplate_mw:
        mw[rows[-1]] = np.nan_to_num(mw[rows[-1]]) + left_mw


def read_offers(source: Any, system: System) -> Offers:
    columns = _Columns("offers", source, OFFER_COLUMNS)
    names = [match(name, system.resources) for name in columns.texts("name")]
    mw, factor = (np.array(columns.numbers(name)) for name in ("mw", "factor"))
    price = columns.prices(system)
    columns.log.name_unused()
    lumps = [word.lower() for word in columns.texts("all_or_nothing")]
    columns.check(
        "name",
        [name not in system.resources for name in names],
        lambda row: f"no resource is named {names[row]!r}. {suggest(names[row], system.resources)}",
    )
    columns.check("price", ~(np.abs(price) < 1e15), "give a price for each MW of nameplate.")
    columns.check("mw", mw <= 0, lambda row: f"a step's size must be above 0, not {mw[row]:g}.")
    columns.check("factor", (factor < 0) | (factor > 10), "give a factor such as 0.9 or 90%.")
    columns.check("all_or_nothing", [w not in YES + NO for w in lumps], "give yes or no.")
    columns.log.raise_any()

    steps = defaultdict(list)
    for row, name in enumerate(names):
        steps[name].append(row)
    before = {row: rows[max(k - 1, 0)] for rows in steps.values() for k, row in enumerate(rows)}
    earlier = [before[row] for row in range(len(names))]
    columns.check(
        "price",
        price < price[earlier],
        lambda row: (
            f"the steps of {names[row]!r} are out of order, as {price[row]:g} follows "
            f"{price[earlier[row]]:g}. List them from the cheapest up."
        ),
    )
    fixed = {name: np.fmax.reduce(factor[rows]) for name, rows in steps.items()}
    columns.check("factor", factor < [fixed[n] for n in names], "give a resource one factor.")
    sizes = {name: system.nameplate_mw(name) for name in steps}
    for name, rows in steps.items():
        _check_steps(columns, name, sizes[name], rows, mw)
    columns.log.raise_any()
    if short := [name for name, rows in steps.items() if mw[rows].sum() < sizes[name] * (1 - 1e-6)]:
        INPUT.warn(
            f"The steps of {abridge(short, 4)} come to less than the nameplate. The rest is out.",
            *short,
        )
    order = [row for name in sorted(steps) for row in steps[name]]  # No result depends on rows.
    return Offers(
        sorted(steps),
        np.array([sizes[name] for name in sorted(steps)]),
        np.array([fixed[name] for name in sorted(steps)]),
        np.repeat(np.arange(len(steps)), [len(steps[name]) for name in sorted(steps)]),
        mw[order],
        price[order],
        np.isin(lumps, YES)[order],
    )


def read_demand(source: Any, system: System) -> Demand:
    columns = _Columns("demand", source, DEMAND_COLUMNS)
    mw, price = columns.numbers("mw"), columns.prices(system)
    columns.log.name_unused()
    for name, values in (("mw", mw), ("price", price)):
        columns.check(name, ~((values >= 0) & (values < 1e15)), "give a number of 0 or more.")
    columns.check(
        "mw", np.diff(mw, prepend=0) < 0, "it is out of order. List MW from the least up."
    )
    columns.check(
        "price", np.diff(price, prepend=np.inf) > 0, "demand cannot pay more for more MW."
    )
    columns.log.raise_any()
    if not (price[0] and mw[-1]):
        raise InputError(f"{columns.table.source}: it demands nothing. Give MW at a price above 0.")
    return Demand(mw, price)
