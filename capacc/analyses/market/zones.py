"""The zones of an auction: nested groups of regions, with limits on their accredited MW."""

import itertools
import math
import re
from typing import Any, NamedTuple

import numpy as np

from capacc.analyses.market.columns import Columns
from capacc.errors import suggest
from capacc.io.reading.cells import match
from capacc.system import System

COLUMNS = {
    "name": ("name", "zone"),
    "regions": ("regions", "region"),
    "min_mw": ("min_mw", "min", "minimum"),
    "max_mw": ("max_mw", "max", "maximum"),
}


class Zone(NamedTuple):
    """An infinite limit is none, and one that is NaN is still to be worked out."""

    name: str
    regions: np.ndarray  # (region,): whether it is in
    min_mw: float = -math.inf
    max_mw: float = math.inf

    def holds(self, other: "Zone") -> bool:
        return bool((self.regions >= other.regions).all())

    def at(self, region_mw: np.ndarray) -> "Zone":
        """With any limit that is to be worked out set where these accredited MW are."""
        mw = float(region_mw @ self.regions)
        return Zone(*self[:2], *(mw if math.isnan(limit) else limit for limit in self[2:]))


def _regions(text: str, system: System) -> list[str]:
    """A region's own name may have a separator in it."""
    whole = match(text, system.regions)
    words = [whole] if whole in system.regions else re.split(r"[,;+|]", text)
    return [match(word.strip(), system.regions) for word in words if word.strip()]


def read_zones(source: Any, system: System) -> list[Zone]:
    """A zone with no `regions` is the region of its name. One with no limit has it worked out."""
    columns = Columns("zones", source, COLUMNS, required=1)
    names, least, most = columns.texts("name"), *map(columns.numbers, ("min_mw", "max_mw"))
    texts = zip(columns.texts("regions"), names, strict=True)
    members = [_regions(text or name, system) for text, name in texts]
    columns.log.name_unused()
    unknown = [[name for name in each if name not in system.regions] for each in members]
    columns.check(
        "name",
        [not x or x in names[:i] for i, x in enumerate(names)],
        "give each zone a name of its own.",
    )
    columns.check(
        "regions",
        list(map(bool, unknown)),
        lambda row: (
            f"no region is named {unknown[row][0]!r}. {suggest(unknown[row][0], system.regions)}"
        ),
    )
    columns.check("regions", [not x for x in members], "give its regions, with ; between.")
    for name, values in (("min_mw", least), ("max_mw", most)):
        columns.check(name, (values < 0) | (values >= 1e15), "give MW of 0 or more, or a blank.")
    columns.check("max_mw", most < least, "it is below min_mw.")
    columns.log.raise_any()

    is_open = np.isnan(least) & np.isnan(most)
    least, most = (
        np.where(np.isnan(x) & ~is_open, end, x) for x, end in ((least, -np.inf), (most, np.inf))
    )
    zones = list(map(Zone, names, (np.isin(system.regions, x) for x in members), least, most))
    for (_, a), (row, b) in itertools.combinations(enumerate(zones), 2):
        if (a.regions & b.regions).any() and a.holds(b) == b.holds(a):
            columns.log.problems.append(
                f"{columns.table.place(row)}: {b.name!r} "
                + (
                    f"has the same regions as {a.name!r}. Give both limits in one row."
                    if a.holds(b)
                    else f"overlaps {a.name!r}. Zones that share a region must nest."
                )
            )
    columns.log.raise_any()
    return zones


def as_priced(zone: Zone, price: np.ndarray, shares: np.ndarray) -> Zone:
    """A zone with no limit gets a least if its MW are worth more than the rest, or else a most."""
    if not math.isnan(zone.min_mw):
        return zone
    weights = (shares + 1e-12) * zone.regions
    more = weights @ price / weights.sum() - shares @ price
    dust = 1e-6 * abs(shares @ price)
    return Zone(
        *zone[:2], math.nan if more > dust else -math.inf, math.nan if more < -dust else math.inf
    )


def of_regions(system: System, regions: np.ndarray, **limit: float) -> Zone:
    is_in = np.isin(np.arange(len(system.regions)), regions)
    return Zone(" + ".join(np.array(system.regions)[is_in]), is_in, **limit)


def by_price(system: System, price: np.ndarray, shares: np.ndarray) -> list[Zone]:
    """A zone for each gap between the regions' prices, from the widest down.

    The region in the middle of the load is in none. Those dearer than a gap above it must have at
    least so many MW, and those cheaper than a gap below it at most.
    """
    order = np.argsort(-price, kind="stable")
    middle, gaps = np.cumsum(shares[order]).searchsorted(0.5), -np.diff(price[order])
    return [
        of_regions(system, order[: k + 1], min_mw=math.nan)
        if k < middle
        else of_regions(system, order[k + 1 :], max_mw=math.nan)
        for k in np.argsort(-gaps, kind="stable")
        if gaps[k] > 1e-9 * price.max()
    ]
