"""What is on offer and what is demanded, read from tables and checked."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from capacc.analyses.market.columns import Columns
from capacc.errors import InputError, in_full, suggest
from capacc.io.reading.cells import match
from capacc.io.reading.timeline import natural
from capacc.messages import INPUT
from capacc.system import System
from capacc.system.system import resized

# For each column, the headers that it goes by.
OFFER_COLUMNS = {
    "name": ("name", "resource"),
    "price": ("price",),
    "mw": ("mw", "size", "quantity"),
    "all_or_nothing": ("all_or_nothing",),
    "factor": ("factor",),
    "assumed_mw": ("assumed_mw", "assumed"),
}
DEMAND_COLUMNS = {"mw": ("mw", "accredited", "quantity", "capacity"), "price": ("price",)}
YES, NO = ("true", "yes", "y", "1"), ("false", "no", "n", "0", "")


class Offers(NamedTuple):
    """A resource's offer is one or more steps, which lie side by side in order of price."""

    names: list[str]
    nameplate_mw: np.ndarray
    factor: np.ndarray  # The one that the table fixes for the auction, or NaN.
    assumed_mw: np.ndarray  # In the mix for which the auction's factors are, or NaN.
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


def built(system: System, names: Sequence[str], mw: Any) -> System:
    """With each of these resources at so many MW."""
    shares = np.divide(mw, list(map(system.nameplate_mw, names))).tolist()
    factors = {name: x for name, x in zip(names, shares, strict=True) if abs(x - 1) > 1e-12}
    return resized(system, factors, "The fleet is the one that cleared the market.")


class Demand(NamedTuple):
    """Prices lie on straight lines between the points. Before the first they are flat, and after
    the last they are 0.
    """

    mw: np.ndarray
    price: np.ndarray

    def price_at(self, mw: np.ndarray) -> np.ndarray:
        return np.interp(mw, self.mw, self.price, right=0)

    def mw_at(self, price: np.ndarray) -> np.ndarray:
        """The most for which it pays each price."""
        last = np.searchsorted(-self.price, -price, "right") - 1
        after = np.minimum(last + 1, self.mw.size - 1)
        fall = self.price[last] - self.price[after]
        share = np.divide(self.price[last] - price, fall, out=np.zeros(price.size), where=fall > 0)
        mw = self.mw[last] + np.clip(share, 0, 1) * (self.mw[after] - self.mw[last])
        return np.where(price <= 0, np.inf, np.where(last < 0, -np.inf, mw))


def _check_steps(
    columns: Columns, name: str, nameplate_mw: float, rows: list[int], mw: np.ndarray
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
    columns = Columns("offers", source, OFFER_COLUMNS)
    names = [match(name, system.resources) for name in columns.texts("name")]
    mw, factor, assumed_mw = (np.array(columns.numbers(x)) for x in ("mw", "factor", "assumed_mw"))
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
    assumed = {name: np.fmax.reduce(assumed_mw[rows]) for name, rows in steps.items()}
    columns.check(
        "assumed_mw",
        assumed_mw < [assumed[name] for name in names],
        "give a resource one assumed_mw, for all its steps together.",
    )
    columns.check(
        "assumed_mw",
        (assumed_mw < 0) | (assumed_mw > [sizes[name] * (1 + 1e-6) for name in names]),
        lambda row: f"give from 0 to the nameplate of {sizes[names[row]]:g} MW.",
    )
    for name, rows in steps.items():
        _check_steps(columns, name, sizes[name], rows, mw)
    columns.log.raise_any()
    if short := [name for name, rows in steps.items() if mw[rows].sum() < sizes[name] * (1 - 1e-6)]:
        INPUT.warn(
            f"The steps of {in_full(short)} come to less than the nameplate. The rest is out.",
            *short,
        )
    names = sorted(sorted(steps), key=natural)  # No result depends on the order of the rows.
    order = [row for name in names for row in steps[name]]
    return Offers(
        names,
        np.array([sizes[name] for name in names]),
        np.array([fixed[name] for name in names]),
        np.array([assumed[name] for name in names]),
        np.repeat(np.arange(len(steps)), [len(steps[name]) for name in names]),
        mw[order],
        price[order],
        np.isin(lumps, YES)[order],
    )


def read_demand(source: Any, system: System) -> Demand:
    columns = Columns("demand", source, DEMAND_COLUMNS)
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
