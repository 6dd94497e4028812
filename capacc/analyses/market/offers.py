"""What is on offer and what is demanded, read from tables and checked."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from capacc.analyses.market.fields import HUGE, Fields
from capacc.errors import InputError, in_full, suggest
from capacc.io.formats.tables.candidates import copies_of
from capacc.io.reading.cells import match
from capacc.io.reading.timeline import natural
from capacc.messages import INPUT
from capacc.samples.mixes import Space
from capacc.system import Resource, System
from capacc.system.description import home_resources

# For each field, the headers that it goes by.
OFFER_HEADERS = {
    "name": ("name", "resource"),
    "price": ("price",),
    "mw": ("mw", "size", "quantity"),
    "count": ("count",),
    "all_or_nothing": ("all_or_nothing",),
    "factor": ("factor",),
    "assumed_mw": ("assumed_mw", "assumed"),
}
DEMAND_HEADERS = {"mw": ("mw", "accredited", "quantity", "capacity"), "price": ("price",)}

YES = ("true", "yes", "y", "1")
NO = ("false", "no", "n", "0", "")

SAME_SIZE = 1e-6
"""MW that differ from a nameplate by less than this share of it were only rounded in the table."""

MOST_FACTOR = 10
"""A larger factor is surely a percentage without its sign."""


class Offers(NamedTuple):
    """A resource's offer is one or more blocks, which lie side by side in order of price."""

    names: list[str]
    nameplate_mw: np.ndarray
    factor: np.ndarray  # The one that the table fixes for the auction, or NaN.
    assumed_mw: np.ndarray  # In the mix for which the auction's factors are, or NaN.
    owner: np.ndarray  # (block,): the position of its resource
    mw: np.ndarray  # (block,)
    price: np.ndarray  # (block,)
    is_lump: np.ndarray  # (block,): all or nothing

    def summed(self, by_block: np.ndarray) -> np.ndarray:
        """Add up a figure over the blocks of each resource."""
        return np.bincount(self.owner, by_block, len(self.names))

    @property
    def has_lump(self) -> np.ndarray:
        """Return whether each block belongs to a resource with an all-or-nothing block."""
        return self.summed(self.is_lump)[self.owner] > 0

    def cleared_mw(self, taken: np.ndarray) -> np.ndarray:
        """Return the MW of each resource, given the share that is taken of each block."""
        return self.summed(taken * self.mw)

    def cost(self, taken: np.ndarray) -> float:
        return float(taken @ (self.mw * self.price))


def built(system: System, names: Sequence[str], mw: Any) -> System:
    """Return the system with each of these resources at so many MW."""
    return Space(system, names).built(mw)


class Demand(NamedTuple):
    """A demand curve, with straight lines between its points.

    Its price is flat before the first point, and 0 after the last.
    """

    mw: np.ndarray
    price: np.ndarray

    def price_at(self, mw: np.ndarray) -> np.ndarray:
        return np.interp(mw, self.mw, self.price, right=0)

    def mw_at(self, price: np.ndarray) -> np.ndarray:
        """Return the most MW for which it pays each price."""
        last = np.searchsorted(-self.price, -price, "right") - 1  # The last point that pays it.
        after = np.minimum(last + 1, self.mw.size - 1)
        fall = self.price[last] - self.price[after]
        share = np.divide(self.price[last] - price, fall, out=np.zeros(price.size), where=fall > 0)
        mw = self.mw[last] + np.clip(share, 0, 1) * (self.mw[after] - self.mw[last])
        mw = np.where(last < 0, -np.inf, mw)
        return np.where(price <= 0, np.inf, mw)


def offer_fields(source: Any) -> Fields:
    return Fields("offers", source, OFFER_HEADERS)


def with_counts(fields: Fields, candidates: Sequence[Resource]) -> list[Resource]:
    """Replace each candidate whose offer has a `count` by so many like ones."""
    known = {part.name: part for part in candidates}
    counts = fields.numbers("count")
    is_whole = (counts >= 1) & (counts % 1 == 0)
    fields.check("count", ~(is_whole | np.isnan(counts)), "give a whole number from 1 up.")
    fields.log.raise_any()
    rows = zip(fields.texts("name"), counts.tolist(), strict=True)
    count_of = {match(name, known): count for name, count in rows if not math.isnan(count)}
    return [each for part in candidates for each in copies_of(part, count_of.get(part.name, 1))]


def _like_ones(system: System) -> dict[str, list[str]]:
    """Return the resources that a name stands for: itself, or those that a `count` made of it."""
    own = home_resources(system)
    found = {name: [name] for name in own}
    for name in own:
        stem = name.removesuffix(" 1")
        if stem not in system.resources:
            numbered = (f"{stem} {number}" for number in itertools.count(1))
            found[stem] = list(itertools.takewhile(own.__contains__, numbered))
    return found


def read_offers(fields: Fields, system: System) -> Offers:
    """Read and check a table with a row for each block. The order of resources does not matter.

    A row for several like resources is an offer of each of them.
    """
    stands_for = _like_ones(system)
    names = [match(name, stands_for) for name in fields.texts("name")]
    counts = fields.numbers("count")
    mw = np.array(fields.numbers("mw"))
    factor = fields.numbers("factor")
    assumed_mw = fields.numbers("assumed_mw")
    price = fields.prices(system)
    fields.log.name_unused()
    lumps = [word.lower() for word in fields.texts("all_or_nothing")]

    def no_such_resource(row: int) -> str:
        if names[row] in system.resources:
            return f"{names[row]!r} is in an external region, so it cannot offer."
        return f"no resource is named {names[row]!r}. {suggest(names[row], stands_for)}"

    def other_count(row: int) -> str:
        return (
            f"the system has {len(stands_for[names[row]])} of {names[row]!r}. A count here makes "
            "more of a candidate only, and is the same in all its steps."
        )

    fields.check("name", [name not in stands_for for name in names], no_such_resource)
    known_counts = np.array([len(stands_for.get(name, ())) for name in names])
    fields.check("count", (known_counts > 0) & (np.abs(counts - known_counts) > 0), other_count)
    fields.check("price", ~(np.abs(price) < HUGE), "give a price for each MW of nameplate.")
    fields.check("mw", mw <= 0, lambda row: f"a step's size must be above 0, not {mw[row]:g}.")
    is_odd_factor = (factor < 0) | (factor > MOST_FACTOR)
    fields.check("factor", is_odd_factor, "give a factor such as 0.9 or 90%.")
    fields.check("all_or_nothing", [word not in YES + NO for word in lumps], "give yes or no.")
    fields.log.raise_any()

    rows_of: dict[str, list[int]] = defaultdict(list)
    for row, name in enumerate(names):
        rows_of[name].append(row)
    sizes_mw = [{system.nameplate_mw(each) for each in stands_for[name]} for name in names]
    fields.check("name", [len(each) > 1 for each in sizes_mw], "these differ in size. Offer each.")
    nameplate_mw = np.array([min(each) for each in sizes_mw])
    _check_order(fields, rows_of, price)
    factor = _one_each(fields, "factor", rows_of, factor, "give a resource one factor.")
    advice = "give a resource one assumed_mw, for all its steps together."
    resource_assumed_mw = _one_each(fields, "assumed_mw", rows_of, assumed_mw, advice)
    fields.check(
        "assumed_mw",
        (assumed_mw < 0) | (assumed_mw > nameplate_mw * (1 + SAME_SIZE)),
        lambda row: f"give from 0 to the nameplate of {nameplate_mw[row]:g} MW.",
    )
    for name, rows in rows_of.items():
        _fit_blocks(fields, name, nameplate_mw[rows[0]], rows, mw)
    fields.log.raise_any()
    _warn_of_rest(rows_of, mw, nameplate_mw)

    each_of = [(each, rows) for name, rows in rows_of.items() for each in stands_for[name]]
    rows_of = dict(each_of)
    if len(rows_of) < len(each_of):
        twice = next(each for each, rows in each_of if rows_of[each] is not rows)
        raise InputError(f"{fields.table.source}: {twice!r} is offered alone and among its like.")
    resources = sorted(sorted(rows_of), key=natural)
    first_rows = [rows_of[name][0] for name in resources]
    block_rows = [row for name in resources for row in rows_of[name]]
    return Offers(
        resources,
        nameplate_mw[first_rows],
        factor[first_rows],
        resource_assumed_mw[first_rows],
        np.repeat(np.arange(len(resources)), [len(rows_of[name]) for name in resources]),
        mw[block_rows],
        price[block_rows],
        np.isin(lumps, YES)[block_rows],
    )


def _check_order(fields: Fields, rows_of: dict[str, list[int]], price: np.ndarray) -> None:
    """Note each block that is cheaper than the one before it of the same resource."""
    before = price.copy()
    name_of: dict[int, str] = {}
    for name, rows in rows_of.items():
        before[rows[1:]] = price[rows[:-1]]
        name_of |= dict.fromkeys(rows, name)

    def out_of_order(row: int) -> str:
        return (
            f"the steps of {name_of[row]!r} are out of order, as {price[row]:g} follows "
            f"{before[row]:g}. List them from the cheapest up."
        )

    fields.check("price", price < before, out_of_order)


def _one_each(
    fields: Fields, field: str, rows_of: dict[str, list[int]], values: np.ndarray, advice: str
) -> np.ndarray:
    """Give each row the value that any row of its resource has, and note those with another."""
    shared = np.empty(values.size)
    for rows in rows_of.values():
        shared[rows] = np.fmax.reduce(values[rows])
    fields.check(field, values < shared, advice)
    return shared


def _fit_blocks(
    fields: Fields, name: str, nameplate_mw: float, rows: list[int], mw: np.ndarray
) -> None:
    """Check that a resource's blocks fit its nameplate. A blank last one gets the rest, in `mw`."""
    problems = fields.log.problems
    last = rows[-1]
    place = fields.table.place(last)
    left_mw = nameplate_mw - math.fsum(np.nan_to_num(mw[rows]))
    rounding_mw = SAME_SIZE * nameplate_mw
    if np.isnan(mw[rows[:-1]]).any():
        problems.append(f"{place}: {name!r} is offered again. Give each of its steps an mw.")
    elif not nameplate_mw:
        problems.append(f"{place}: {name!r} has no capacity to offer. Leave it out.")
    elif left_mw < -rounding_mw or (np.isnan(mw[last]) and left_mw <= 0):
        problems.append(
            f"{place}: the steps of {name!r} leave no room for this one in its nameplate of "
            f"{nameplate_mw:g} MW. Make them smaller."
        )
    elif np.isnan(mw[last]) or abs(left_mw) <= rounding_mw:
        mw[last] = np.nan_to_num(mw[last]) + left_mw


def _warn_of_rest(rows_of: dict[str, list[int]], mw: np.ndarray, nameplate_mw: np.ndarray) -> None:
    """Warn of resources whose blocks leave some of the nameplate out."""
    short = [
        name
        for name, rows in rows_of.items()
        if mw[rows].sum() < nameplate_mw[rows[0]] * (1 - SAME_SIZE)
    ]
    if short:
        INPUT.warn(
            f"The steps of {in_full(short)} come to less than the nameplate. The rest is out.",
            *short,
        )


def read_demand(source: Any, system: System) -> Demand:
    """Read and check the points of a demand curve."""
    fields = Fields("demand", source, DEMAND_HEADERS)
    mw = fields.numbers("mw")
    price = fields.prices(system)
    fields.log.name_unused()
    for name, values in (("mw", mw), ("price", price)):
        fields.check(name, ~((values >= 0) & (values < HUGE)), "give a number of 0 or more.")
    mw_falls = np.diff(mw, prepend=0) < 0
    fields.check("mw", mw_falls, "it is out of order. List MW from the least up.")
    price_rises = np.diff(price, prepend=np.inf) > 0
    fields.check("price", price_rises, "demand cannot pay more for more MW.")
    fields.log.raise_any()
    if not (price[0] and mw[-1]):
        raise InputError(f"{fields.table.source}: it demands nothing. Give MW at a price above 0.")
    return Demand(mw, price)
