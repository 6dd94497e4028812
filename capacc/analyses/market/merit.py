"""Clear accredited MW in order of price, within nested zones. It needs no simulation.

Zones are taken from the innermost out. Each buys its cheapest blocks up to its least MW, and bars
its dearest beyond its most. The whole system then buys from what is left. As zones nest, no other
choice is cheaper.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacc.analyses.market import master
from capacc.analyses.market.master import Goal, Limits, Planes
from capacc.analyses.market.offers import Demand, Offers
from capacc.analyses.market.zones import Zone

TANGENTS = 400
"""With lumps, the area under a demand curve is taken as this many straight pieces. That misses it
by a few parts in a million, and more would slow branch and bound."""

ROUNDING = 1e-11
"""MW below this share of all that are accredited are the rounding of their sums."""

SHORTFALL = 1e-6
"""A limit is said to be missed only by more than this share, as a search set it no more finely."""


class Terms(NamedTuple):
    """All that is fixed before the auction."""

    factor: np.ndarray  # (resource,)
    home: np.ndarray  # (resource,): its region
    unoffered_mw: np.ndarray  # (region,): accredited, of what stays whole
    zones: Sequence[Zone]
    demand: Demand | float  # A curve, or a requirement.

    def region_mw(self, cleared_mw: np.ndarray) -> np.ndarray:
        """Return the accredited MW of each region, if so many MW of each resource clear."""
        accredited_mw = np.maximum(self.factor, 0) * cleared_mw
        return self.unoffered_mw + np.bincount(self.home, accredited_mw, self.unoffered_mw.size)


class Cleared(NamedTuple):
    """What an auction took, and at what prices."""

    taken: np.ndarray  # (block,)
    region_price: np.ndarray
    zone_price: np.ndarray  # In the order of the terms.
    lacking_mw: np.ndarray  # Of each zone's least MW, and last of the requirement.
    gap: float


class _Turns(NamedTuple):
    """What the zones did, each in its turn."""

    taken: np.ndarray  # (block,)
    allowed: np.ndarray  # (block,): the share that no zone bars
    bought_by: np.ndarray  # (block,): the outermost zone that bought any of it, or -1
    barred_at: np.ndarray  # (block,): the turn of the outermost zone that barred any of it, or -1
    bought_mw: np.ndarray  # (zone,): when its turn was over
    barred_price: np.ndarray  # (zone,): the lowest that it barred


class _Book:
    """The blocks in order of price for each accredited MW. The last zone is the whole system."""

    def __init__(self, offers: Offers, terms: Terms) -> None:
        self.offers = offers
        self.terms = terms
        self.size_mw = offers.mw * np.maximum(terms.factor[offers.owner], 0)
        self.all_mw = self.size_mw.sum() + np.abs(terms.unoffered_mw).sum()
        self.dust_mw = ROUNDING * self.all_mw
        self.counts = self.size_mw > 0
        cost = offers.price * offers.mw
        self.price = np.divide(cost, self.size_mw, out=np.zeros(cost.size), where=self.counts)
        self._tier, self._tier_price = _tiers(self.price)

        self.curve = terms.demand if isinstance(terms.demand, Demand) else None
        required_mw = -math.inf if isinstance(terms.demand, Demand) else terms.demand
        whole_system = Zone("", np.ones(terms.unoffered_mw.size, bool), required_mw)
        self.zones = [*terms.zones, whole_system]
        self.outward = np.argsort([zone.regions.sum() for zone in self.zones], kind="stable")
        self.is_in = np.array([zone.regions[terms.home[offers.owner]] for zone in self.zones])

        # What a zone already has beyond its most does not count, there or in those around it.
        self.held_mw = np.array([terms.unoffered_mw @ zone.regions for zone in self.zones])
        for turn, zone in enumerate(self.outward):
            beyond_mw = max(self.held_mw[zone] - self.zones[zone].max_mw, 0)
            self.held_mw[[zone, *self._around(turn)]] -= beyond_mw
        self.least_mw = [zone.min_mw for zone in self.zones] - self.held_mw
        self.most_mw = [zone.max_mw for zone in self.zones] - self.held_mw

    def _around(self, turn: int) -> list[int]:
        """Return the zones that hold the one whose turn this is, from the innermost out."""
        own = self.zones[self.outward[turn]]
        return [zone for zone in self.outward[turn + 1 :] if self.zones[zone].holds(own)]

    def _filled(
        self, low: np.ndarray, high: np.ndarray, zone: int, wanted_mw: np.ndarray
    ) -> np.ndarray:
        """Raise a zone's shares from `low` toward `high`, until it has the MW that are wanted.

        The cheapest blocks go first, and those that tie go pro rata. The MW may differ by tier.
        """
        room = (high - low) * (self.is_in[zone] & self.counts)
        room_mw = np.bincount(self._tier, room * self.size_mw)
        cheaper_mw = np.cumsum(room_mw) - room_mw
        had_mw = (low * self.size_mw) @ self.is_in[zone] + cheaper_mw
        more_mw = np.clip(wanted_mw - had_mw, 0, room_mw)
        is_used = more_mw > self.dust_mw
        share = np.divide(more_mw, room_mw, out=np.zeros(room_mw.size), where=is_used)
        is_used_up = is_used & (room_mw - more_mw <= self.dust_mw)
        return np.where(is_used_up[self._tier] & (room > 0), high, low + room * share[self._tier])

    def _wanted_mw(self, zone: int) -> np.ndarray:
        """Return the MW up to which a zone buys from each tier.

        The whole system follows any curve, and takes all that asks nothing.
        """
        wanted_mw = np.full(self._tier_price.size, self.least_mw[zone])
        if zone == self.outward[-1]:
            if self.curve:
                wanted_mw = self.curve.mw_at(self._tier_price) - self.held_mw[zone]
            wanted_mw[self._tier_price <= 0] = np.inf
        return wanted_mw

    def run(self, fixed: np.ndarray) -> _Turns:
        """Give each zone its turn. `fixed` has a share for each block, or NaN if it is free."""
        is_free = np.isnan(fixed)
        pays_to_be_taken = ~self.counts & (self.offers.price < 0)
        taken = np.where(is_free, pays_to_be_taken, fixed)
        allowed = np.where(is_free & self.counts, 1.0, taken)
        bought_by = np.full(fixed.size, -1)
        barred_at = np.full(fixed.size, -1)
        bought_mw = np.zeros(len(self.zones))
        barred_price = np.zeros(len(self.zones))
        for turn, zone in enumerate(self.outward):
            before = taken
            taken = self._filled(before, allowed, zone, self._wanted_mw(zone))
            bought_by[taken > before] = zone
            bought_mw[zone] = (taken * self.size_mw) @ self.is_in[zone]

            up_to_most = self._filled(taken, allowed, zone, self.most_mw[zone])
            is_barred = self.is_in[zone] & (up_to_most < allowed)
            barred_at[is_barred] = turn
            barred_price[zone] = self.price[is_barred].min(initial=np.inf)
            allowed = np.where(self.is_in[zone], up_to_most, allowed)
        return _Turns(taken, allowed, bought_by, barred_at, bought_mw, barred_price)

    def _unbought_area(self, curve: Demand, factor: np.ndarray) -> Planes:
        """Return planes under the area of the curve that is left unbought."""
        held_mw = self.held_mw[-1]
        first_mw, last_mw = curve.mw[[0, -1]]
        evenly_mw = np.linspace(first_mw, last_mw, TANGENTS)
        edges_mw = np.unique(np.r_[min(held_mw, first_mw) - 1, curve.mw, evenly_mw])
        price = curve.price_at((edges_mw[1:] + edges_mw[:-1]) / 2)
        area_beyond = np.cumsum((price * np.diff(edges_mw))[::-1])[::-1]
        heights = area_beyond + price * (edges_mw[:-1] - held_mw)
        return Planes(heights, np.outer(price, factor), area_beyond[0] / master.MONEY or 1.0)

    def lumps(self, fixed: np.ndarray | None) -> master.Choice | None:
        """Choose the lumps by the master problem, whose risk is here any area left unbought."""
        factor = np.maximum(self.terms.factor, 0)
        planes = Planes(np.zeros(0), np.zeros((0, factor.size)), 1.0)
        goal = Goal()
        if self.curve:
            planes = self._unbought_area(self.curve, factor)
            goal = Goal(voll=1)

        # A limit that even divisible offers could not keep is eased to what they could.
        possible_mw = self.run(np.full(self.size_mw.size, np.nan)).bought_mw
        least_mw = np.minimum(self.least_mw, possible_mw)
        most_mw = np.maximum(self.most_mw, possible_mw)
        accredited = np.array([zone.regions[self.terms.home] * factor for zone in self.zones])
        rows = np.r_[-accredited, accredited]
        most = np.r_[-least_mw, most_mw]
        binds = np.isfinite(most)
        limits = Limits(rows[binds], most[binds] + self.dust_mw)
        return master.choose(self.offers, planes, goal, fixed, limits=limits)

    def _buyers(self, found: _Turns, total_mw: np.ndarray) -> np.ndarray:
        """Return the zone that bought each block. A lump is for the innermost that needs it."""
        bought_by = found.bought_by.copy()
        is_lump = self.offers.has_lump & self.counts & (found.taken > 0)
        bought_by[is_lump] = self.outward[-1]
        for zone in self.outward[-2::-1]:
            without_mw = total_mw[zone] - found.taken * self.size_mw
            is_needed = without_mw < self.least_mw[zone] - self.dust_mw
            bought_by[is_lump & self.is_in[zone] & is_needed] = zone
        return bought_by

    def prices(self, found: _Turns) -> np.ndarray:
        """Return each zone's price: that around it, or more if it bought dearer, less if it barred.

        What it had to buy sets a price only up to the cheapest divisible block that it left.
        """
        total_mw = self.is_in @ (found.taken * self.size_mw)
        bought_by = self._buyers(found, total_mw)
        prices = np.zeros(len(self.zones))
        for turn, zone in reversed(list(enumerate(self.outward))):
            is_left = (found.taken < found.allowed) | (found.barred_at >= turn)
            cheapest_left = self.price[self.is_in[zone] & is_left].min(initial=np.inf)
            dearest_bought = self.price[bought_by == zone].max(initial=0)
            price = min(dearest_bought, cheapest_left)
            around = self._around(turn)
            if around:
                price = min(max(price, prices[around[0]]), found.barred_price[zone])
            elif self.curve:  # Where the curve drops, any price along the drop will do.
                mw = self.held_mw[zone] + total_mw[zone]
                aside_mw = 2 * (self.dust_mw + 1e-12)
                lowest, highest = self.curve.price_at(np.array([mw + aside_mw, mw - aside_mw]))
                price = float(np.clip(price, lowest, highest))
            prices[zone] = max(price, 0)
        return prices


def _tiers(price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group blocks that tie, and return the tier of each, from the cheapest, and each price."""
    order = np.argsort(price, kind="stable")
    ranked = price[order]
    is_dearer = np.r_[True, ~np.isclose(ranked[1:], ranked[:-1], rtol=1e-12, atol=0)]
    tier = np.empty(price.size, int)
    tier[order] = np.cumsum(is_dearer) - 1
    return tier, ranked[is_dearer]


def clear(offers: Offers, terms: Terms, fixed: np.ndarray | None = None) -> Cleared | None:
    """Clear an auction, or return None if no choice of the lumps keeps the limits.

    The choice of lumps may start with some blocks `fixed`, as in `master.choose`.
    """
    book = _Book(offers, terms)
    lumps = np.full(offers.mw.size, np.nan)
    gap = 0.0
    if offers.is_lump.any():
        choice = book.lumps(fixed)
        if not choice:
            return None
        lumps = np.where(offers.has_lump, choice.taken, np.nan)
        cost = offers.cost(choice.taken) + (choice.risk if book.curve else 0)
        gap = max(cost - choice.bound, 0) / (abs(cost) or 1)

    found = book.run(lumps)
    prices = book.prices(found)
    region_price = np.zeros(terms.unoffered_mw.size)
    for zone in book.outward[::-1]:
        region_price[book.zones[zone].regions] = prices[zone]
    lacking_mw = book.least_mw - book.is_in @ (found.taken * book.size_mw)
    lacking_mw[lacking_mw < SHORTFALL * book.all_mw] = 0
    return Cleared(found.taken, region_price, prices[:-1], lacking_mw, gap)
