"""The zones of an auction: nested groups of regions, with limits on their accredited MW."""

import itertools
import math
import re
from typing import Any, NamedTuple

import numpy as np

from capacc.analyses.market.fields import HUGE, Fields
from capacc.errors import suggest
from capacc.io.reading.cells import match
from capacc.system import System
from capacc.system.description import home_regions, is_home

HEADERS = {
    "name": ("name", "zone"),
    "regions": ("regions", "region"),
    "min_mw": ("min_mw", "min", "minimum"),
    "max_mw": ("max_mw", "max", "maximum"),
}
"""For each field, the headers that it goes by."""

SAME_PRICE = 1e-6
"""Prices that differ by less than this share differ only by the rounding of the search."""


class Zone(NamedTuple):
    """Some regions with limits. An infinite limit is none, and NaN is one to be worked out."""

    name: str
    regions: np.ndarray  # (region,): whether it is in
    min_mw: float = -math.inf
    max_mw: float = math.inf

    @property
    def is_open(self) -> bool:
        """Whether its least MW are still to be worked out."""
        return math.isnan(self.min_mw)

    @property
    def unlimited(self) -> "Zone":
        return Zone(self.name, self.regions)

    def holds(self, other: "Zone") -> bool:
        """Return whether it has every region of another zone."""
        return bool((self.regions >= other.regions).all())

    def at(self, region_mw: np.ndarray) -> "Zone":
        """Return the zone with any limit that was to be worked out set at these accredited MW."""
        mw = float(region_mw @ self.regions)
        min_mw = mw if math.isnan(self.min_mw) else self.min_mw
        max_mw = mw if math.isnan(self.max_mw) else self.max_mw
        return self._replace(min_mw=min_mw, max_mw=max_mw)


def _regions(text: str, system: System) -> list[str]:
    """Split a cell into names of regions, unless it is one name that has a separator in it."""
    whole = match(text, system.regions)
    words = [whole] if whole in system.regions else re.split(r"[,;+|]", text)
    return [match(word.strip(), system.regions) for word in words if word.strip()]


def read_zones(source: Any, system: System) -> list[Zone]:
    """Read and check a table of zones.

    A zone with no `regions` is the region of its name. One with no limit has it worked out.
    """
    fields = Fields("zones", source, HEADERS, required=1)
    names = fields.texts("name")
    least_mw = fields.numbers("min_mw")
    most_mw = fields.numbers("max_mw")
    texts = zip(fields.texts("regions"), names, strict=True)
    members = [_regions(text or name, system) for text, name in texts]
    fields.log.name_unused()

    home = home_regions(system)
    unknown = [[name for name in each if name not in home] for each in members]

    def no_such_region(row: int) -> str:
        name = unknown[row][0]
        if name in system.external_regions:
            return f"{name} is an external region, which is in no zone of the auction."
        return f"no region is named {name!r}. {suggest(name, home)}"

    has_no_own_name = [not name or name in names[:row] for row, name in enumerate(names)]
    fields.check("name", has_no_own_name, "give each zone a name of its own.")
    fields.check("regions", [bool(each) for each in unknown], no_such_region)
    fields.check("regions", [not each for each in members], "give its regions, with ; between.")
    for name, mw in (("min_mw", least_mw), ("max_mw", most_mw)):
        fields.check(name, (mw < 0) | (mw >= HUGE), "give MW of 0 or more, or a blank.")
    fields.check("max_mw", most_mw < least_mw, "it is below min_mw.")
    fields.log.raise_any()

    has_limit = ~(np.isnan(least_mw) & np.isnan(most_mw))
    least_mw = np.where(np.isnan(least_mw) & has_limit, -np.inf, least_mw)
    most_mw = np.where(np.isnan(most_mw) & has_limit, np.inf, most_mw)
    regions = [np.isin(system.regions, each) for each in members]
    zones = [Zone(*row) for row in zip(names, regions, least_mw, most_mw, strict=True)]
    _check_nesting(fields, zones)
    return zones


def _check_nesting(fields: Fields, zones: list[Zone]) -> None:
    """Refuse two zones that share a region, unless one lies strictly within the other."""
    for (_, earlier), (row, zone) in itertools.combinations(enumerate(zones), 2):
        are_apart = not (earlier.regions & zone.regions).any()
        if are_apart or earlier.holds(zone) != zone.holds(earlier):
            continue
        if earlier.holds(zone):
            problem = f"has the same regions as {earlier.name!r}. Give both limits in one row."
        else:
            problem = f"overlaps {earlier.name!r}. Zones that share a region must nest."
        fields.log.problems.append(f"{fields.table.place(row)}: {zone.name!r} {problem}")
    fields.log.raise_any()


def as_priced(zone: Zone, price: np.ndarray, shares: np.ndarray) -> Zone:
    """Say which limit an open zone needs: a least if its MW are worth more than usual, else a most.

    `price` and the `shares` of the load are by region.
    """
    if not zone.is_open:
        return zone
    usual = shares @ price
    weights = (shares + 1e-12) * zone.regions  # A zone with no load weighs its regions alike.
    premium = weights @ price / weights.sum() - usual
    if abs(premium) <= SAME_PRICE * abs(usual):
        return zone.unlimited
    if premium > 0:
        return zone.unlimited._replace(min_mw=math.nan)
    return zone.unlimited._replace(max_mw=math.nan)


def of_regions(system: System, regions: np.ndarray, **limit: float) -> Zone:
    """Return the zone of the regions at these positions, named after them."""
    is_in = np.isin(np.arange(len(system.regions)), regions)
    return Zone(" + ".join(np.array(system.regions)[is_in]), is_in, **limit)


def by_price(system: System, price: np.ndarray, shares: np.ndarray) -> list[Zone]:
    """Return a zone for each gap between the regions' prices, from the widest down.

    The region in the middle of the load is in none. Those dearer than a gap above it must have at
    least so many MW, and those cheaper than a gap below it at most.
    """
    dearest_first = np.argsort(-price, kind="stable")
    dearest_first = dearest_first[is_home(system)[dearest_first]]
    middle = np.cumsum(shares[dearest_first]).searchsorted(0.5)
    gaps = -np.diff(price[dearest_first])
    found = []
    for index in np.argsort(-gaps, kind="stable"):
        if gaps[index] <= 1e-9 * price.max():
            break
        if index < middle:
            found.append(of_regions(system, dearest_first[: index + 1], min_mw=math.nan))
        else:
            found.append(of_regions(system, dearest_first[index + 1 :], max_mw=math.nan))
    return found
