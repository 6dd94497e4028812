"""Clear accredited MW in order of price, within nested zones. It needs no simulation.

Zones are taken from the innermost out. Each buys its cheapest steps up to its least MW, and bars
its dearest beyond its most. The whole system then buys from what is left. As zones nest, no other
choice is cheaper.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacc.analyses.market import master
from capacc.analyses.market.master import Goal, Planes
from capacc.analyses.market.offers import Demand, Offers
from capacc.analyses.market.zones import Zone

TANGENTS = 400


class Terms(NamedTuple):
    """All that is fixed before the auction."""

    factor: np.ndarray  # (resource,)
    home: np.ndarray  # (resource,): its region
    unoffered_mw: np.ndarray  # (region,): accredited, of what stays whole
    zones: Sequence[Zone]
    demand: Demand | float  # A curve, or a requirement.

    def region_mw(self, cleared_mw: np.ndarray) -> np.ndarray:
        accredited_mw = np.maximum(self.factor, 0) * cleared_mw
        return self.unoffered_mw + np.bincount(self.home, accredited_mw, self.unoffered_mw.size)


class Cleared(NamedTuple):
    taken: np.ndarray  # (step,)
    region_price: np.ndarray
    zone_price: np.ndarray  # In the order of the terms.
    lacking_mw: np.ndarray  # Of each zone's least MW, and last of the requirement.
    gap: float


class _Pass(NamedTuple):
    taken: np.ndarray  # (step,)
    allowed: np.ndarray  # (step,): the share that no zone bars
    bought_by: np.ndarray  # (step,): the outermost zone that bought any of it, or -1
    barred_at: np.ndarray  # (step,): the turn of the outermost zone that barred any of it, or -1
    bought_mw: np.ndarray  # (zone,): when its turn was over
    barred_price: np.ndarray  # (zone,): the lowest that it barred


class _Book:
    """The steps in order of price for each accredited MW. The last zone is the whole system."""

    def __init__(self, offers: Offers, terms: Terms) -> None:
        self.offers, self.terms = offers, terms
        self.size_mw = offers.mw * np.maximum(terms.factor[offers.owner], 0)
        self.counts, cost = self.size_mw > 0, offers.price * offers.mw
        self.price = np.divide(cost, self.size_mw, out=np.zeros(cost.size), where=self.counts)
        order = np.argsort(self.price, kind="stable")
        ranked = self.price[order]
        is_dearer = np.r_[True, ~np.isclose(ranked[1:], ranked[:-1], rtol=1e-12, atol=0)]
        self._tie, self._tie_price = (
            (np.cumsum(is_dearer) - 1)[np.argsort(order)],
            ranked[is_dearer],
        )
        self.dust_mw = 1e-11 * (self.size_mw.sum() + np.abs(terms.unoffered_mw).sum())

        self.curve = terms.demand if isinstance(terms.demand, Demand) else None
        required_mw = -math.inf if isinstance(terms.demand, Demand) else terms.demand
        self.zones = [*terms.zones, Zone("", np.ones(terms.unoffered_mw.size, bool), required_mw)]
        self.outward = np.argsort([zone.regions.sum() for zone in self.zones], kind="stable")
        self.is_in = np.array([zone.regions[terms.home[offers.owner]] for zone in self.zones])
        self.held_mw = np.array([terms.unoffered_mw @ zone.regions for zone in self.zones])
        for k, z in enumerate(
            self.outward
        ):  # What a zone already has beyond its most does not count.
            around = [y for y in self.outward[k:] if self.zones[y].holds(self.zones[z])]
            self.held_mw[around] -= max(self.held_mw[z] - self.zones[z].max_mw, 0)
        self.least_mw, self.most_mw = np.transpose([zone[2:] for zone in self.zones]) - self.held_mw

    def _filled(
        self, low: np.ndarray, high: np.ndarray, zone: int, wanted_mw: np.ndarray
    ) -> np.ndarray:
        """From the shares `low` toward `high`, the cheapest first, and pro rata where they tie."""
        room = (high - low) * (self.is_in[zone] & self.counts)
        room_mw = np.bincount(self._tie, room * self.size_mw)
        had_mw = (low * self.size_mw) @ self.is_in[zone] + np.cumsum(room_mw) - room_mw
        more_mw = np.clip(wanted_mw - had_mw, 0, room_mw)
        share = np.divide(more_mw, room_mw, out=0 * room_mw, where=more_mw > self.dust_mw)
        is_whole = (
            (room_mw - more_mw <= self.dust_mw)[self._tie] & (room > 0) & (share[self._tie] > 0)
        )
        return np.where(is_whole, high, low + room * share[self._tie])

    def run(self, fixed: np.ndarray) -> _Pass:
        """`fixed` has a share, or NaN, for each step. What asks nothing is taken, if allowed."""
        is_free = np.isnan(fixed)
        taken = np.where(is_free, ~self.counts & (self.offers.price < 0), fixed)
        allowed, bought_by = np.where(is_free & self.counts, 1.0, taken), np.full(fixed.size, -1)
        bought_mw, barred_price = np.zeros((2, len(self.zones)))
        barred_at = bought_by.copy()
        for turn, z in enumerate(self.outward):
            wanted_mw = np.full(self._tie_price.size, self.least_mw[z])
            if z == self.outward[-1]:
                if self.curve:
                    wanted_mw = self.curve.mw_at(self._tie_price) - self.held_mw[z]
                wanted_mw[self._tie_price <= 0] = np.inf
            before, taken = taken, self._filled(taken, allowed, z, wanted_mw)
            bought_by[taken > before], bought_mw[z] = z, (taken * self.size_mw) @ self.is_in[z]
            most = np.where(
                self.is_in[z], self._filled(taken, allowed, z, self.most_mw[z]), allowed
            )
            barred_at[most < allowed] = turn
            barred_price[z], allowed = self.price[most < allowed].min(initial=np.inf), most
        return _Pass(taken, allowed, bought_by, barred_at, bought_mw, barred_price)

    def lumps(self, fixed: np.ndarray | None) -> master.Choice | None:
        """The master problem, whose risk is here the area under the curve that is left unbought."""
        factor, held_mw = np.maximum(self.terms.factor, 0), self.held_mw[-1]
        planes, goal = Planes(np.zeros(0), np.zeros((0, factor.size)), 1.0), Goal()
        if curve := self.curve:
            first, last = curve.mw[[0, -1]]
            edges = np.r_[min(held_mw, first) - 1, curve.mw, np.linspace(first, last, TANGENTS)]
            edges = np.unique(edges)
            price = curve.price_at((edges[1:] + edges[:-1]) / 2)
            left = np.cumsum((price * np.diff(edges))[::-1])[::-1]
            heights = left + price * (edges[:-1] - held_mw)
            planes, goal = Planes(heights, np.outer(price, factor), left[0] / 1e4 or 1.0), Goal(1)
        # A limit that even divisible offers could not keep is eased to what they could.
        can_mw = self.run(np.full(self.size_mw.size, np.nan)).bought_mw
        rows = np.array([zone.regions[self.terms.home] * factor for zone in self.zones])
        limits = np.r_[-np.minimum(self.least_mw, can_mw), np.maximum(self.most_mw, can_mw)]
        binds = np.isfinite(limits)
        return master.choose(
            self.offers,
            planes,
            goal,
            fixed,
            limits=(np.r_[-rows, rows][binds], limits[binds] + self.dust_mw),
        )

    def prices(self, found: _Pass) -> np.ndarray:
        """A zone has the price around it, or more if it had to buy dearer, or less if it barred.

        What it had to buy sets a price only up to the cheapest divisible step that it left.
        """
        taken, bought_by = found.taken, found.bought_by.copy()
        total_mw = self.is_in @ (taken * self.size_mw)
        is_lump = self.offers.has_lump & self.counts & (taken > 0)
        bought_by[is_lump] = self.outward[-1]
        for z in self.outward[-2::-1]:  # A lump is for the innermost zone that needs it.
            is_needed = total_mw[z] - taken * self.size_mw < self.least_mw[z] - self.dust_mw
            bought_by[is_lump & self.is_in[z] & is_needed] = z
        prices = np.zeros(len(self.zones))
        for k, z in reversed(list(enumerate(self.outward))):
            is_left = (taken < found.allowed) | (found.barred_at >= k)
            left = self.price[self.is_in[z] & is_left].min(initial=np.inf)
            own = min(self.price[bought_by == z].max(initial=0), left)
            around = [y for y in self.outward[k + 1 :] if self.zones[y].holds(self.zones[z])]
            if around:
                own = min(max(own, prices[around[0]]), found.barred_price[z])
            elif self.curve:
                mw = self.held_mw[z] + total_mw[z] + np.array([-2, 2]) * (self.dust_mw + 1e-12)
                own = float(np.clip(own, *self.curve.price_at(mw)[::-1]))
            prices[z] = max(own, 0)
        return prices


def clear(offers: Offers, terms: Terms, fixed: np.ndarray | None = None) -> Cleared | None:
    """None if no choice of the all-or-nothing steps keeps the limits. Some may be `fixed`."""
    book, lumps, gap = _Book(offers, terms), np.full(offers.mw.size, np.nan), 0.0
    if offers.is_lump.any():
        if not (choice := book.lumps(fixed)):
            return None
        lumps = np.where(offers.has_lump, choice.taken, np.nan)
        cost = offers.cost(choice.taken) + (choice.risk if book.curve else 0)
        gap = max(cost - choice.bound, 0) / (abs(cost) or 1)
    found = book.run(lumps)
    prices, region_price = book.prices(found), np.zeros(terms.unoffered_mw.size)
    for z in book.outward[::-1]:
        region_price[book.zones[z].regions] = prices[z]
    lacking_mw = book.least_mw - book.is_in @ (found.taken * book.size_mw)
    lacking_mw[lacking_mw < 1e5 * book.dust_mw] = 0
    return Cleared(found.taken, region_price, prices[:-1], lacking_mw, gap)
