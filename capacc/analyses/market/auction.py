"""The auction as it is run today: factors, limits and demand are fixed, and then offers clear.

The auction takes each accredited MW for a perfect one in its region. So its requirement and its
limits come from the assumed mix, with perfect MW added to each region or taken away. Of the limits
that meet the target there, those that cost least are taken: the best case for an auction.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from capacc.analyses.market import master, merit, ratings, zones
from capacc.analyses.market.cutting import Problem
from capacc.analyses.market.merit import Terms
from capacc.analyses.market.offers import Demand, Offers, built
from capacc.analyses.market.pricing import Outcome
from capacc.analyses.market.search import Search, Solved
from capacc.analyses.market.setting import Replicates, Setting
from capacc.analyses.market.zones import Zone
from capacc.analyses.planning.targets import Target
from capacc.cluster import usual
from capacc.cluster.progress import followed_by
from capacc.errors import InputError, in_full
from capacc.messages import METHOD
from capacc.options import Sampling
from capacc.samples.mixes import Space
from capacc.stats.halves import stderr
from capacc.system import Resource, System
from capacc.system.description import home_regions, home_resources
from capacc.system.operation import region_of

CURVE_DEPTHS = np.array([-1, -0.5, -0.2, 0, 0.2, 0.5, 1, 2.5])
"""Where the MRI curve has its points, in mean depths of a shortfall from where it clears."""

DEPTH_LIMITS = (1e-3, 0.1)
"""That depth is kept within these shares of the system's size, as a mix with no risk has none."""

TRIES_PER_REGION = 3
"""A region may come into a zone, have its most MW lifted, and get a least MW of its own."""


@dataclass(frozen=True, eq=False)
class Market:
    """All that a market is given."""

    system: System  # With the candidates.
    candidates: tuple[Resource, ...]
    offers: Offers
    zones: Sequence[Zone] | None
    aim: float | Target | Demand  # A float is the value of lost load.

    @property
    def voll(self) -> float:
        return 0.0 if isinstance(self.aim, Demand | Target) else self.aim

    @property
    def has_regions(self) -> bool:
        """Whether there are several home regions, between which prices can differ."""
        return len(home_regions(self.system)) > 1

    @property
    def count(self) -> Target | None:
        """The target, if it is in LOLD or LOLH."""
        return self.aim if isinstance(self.aim, Target) and self.aim.metric != "eue" else None

    @property
    def assumed_mw(self) -> np.ndarray:
        """The mix for which factors are fixed. By default it has what exists, and no candidate."""
        is_candidate = np.isin(self.offers.names, [part.name for part in self.candidates])
        default_mw = np.where(is_candidate, 0.0, self.offers.nameplate_mw)
        given_mw = self.offers.assumed_mw
        return np.where(np.isnan(given_mw), default_mw, given_mw)


def _is_as_safe(solved: Solved, taken: np.ndarray) -> bool:
    """Return whether another choice is as safe as the cheapest, to within the sampling error."""
    solver, found, _ = solved
    most = found.cut.risk[0]
    if not solver.problem.voll:
        most = max(most, found.goal.level)
    most += stderr(found.cut.risk) + solver.tolerance(found)
    # The planes rule out most choices with no simulation.
    return bool(solver.foretold(taken) <= most and solver.cut(taken).risk[0] <= most)


def _needed_zones(market: Market, terms: Terms, solved: Solved) -> list[Zone]:
    """Add zones, at the widest gap in price first, until the auction's own choice is safe.

    Offers that tie may still clear in the wrong region, which then gets a least MW of its own.
    """
    space, offers = solved.solver.space, market.offers
    wanted_mw = terms.region_mw(offers.cleared_mw(solved.found.taken))
    region_price = solved.slopes[0, space.regions]
    waiting = zones.by_price(market.system, region_price, space.firm[space.regions])
    chosen: dict[str, Zone] = {}
    for _ in range(TRIES_PER_REGION * wanted_mw.size):
        limits = [zone.at(wanted_mw) for zone in chosen.values()]
        cleared = merit.clear(offers, terms._replace(zones=limits, demand=float(wanted_mw.sum())))
        if cleared and _is_as_safe(solved, cleared.taken):
            break
        if not cleared:  # Whole blocks do not fit under a most MW, so only the least ones stay.
            with_least = [zone for zone in chosen.values() if zone.is_open]
            chosen = {zone.name: zone._replace(max_mw=math.inf) for zone in with_least}
        elif waiting:
            zone = waiting.pop(0)
            chosen[zone.name] = zone
        else:
            short_mw = wanted_mw - terms.region_mw(offers.cleared_mw(cleared.taken))
            if short_mw.max() <= 1e-6 * space.size_mw:
                break
            zone = zones.of_regions(market.system, short_mw.argmax(keepdims=True))
            chosen[zone.name] = chosen.get(zone.name, zone)._replace(min_mw=math.nan)
    return list(chosen.values())


def _curves(solved: Solved, limited: Sequence[Zone], total_mw: np.ndarray) -> list[Demand]:
    """Return each replicate's demand curve: the value of lost load times the EUE that a MW saves.

    That MW is spread over the regions that are in no zone. The curves all have the same shape, and
    each passes through its replicate's own `total_mw` and price.
    """
    solver, found, again = solved
    space = solver.space
    way = space.firm.copy()
    way[space.regions] *= ~np.any([zone.regions for zone in limited], axis=0)
    way = way / way.sum() if way.any() else space.firm

    slope = found.cut.saved[0] @ space.firm
    depth_mw = found.cut.risk[0] / slope if slope > 0 else 0
    offsets_mw = CURVE_DEPTHS * np.clip(depth_mw, *np.multiply(DEPTH_LIMITS, space.size_mw))
    cuts = [solver.bundle.cut(found.cut.point + way * mw) for mw in offsets_mw]
    curve = solver.problem.voll * np.array([cut.saved[0] @ way for cut in cuts])

    # Where it clears it has the price of the choice, which at a kink no one slope gives.
    price = np.maximum(again.worth @ way, 0)
    curve = np.where(offsets_mw < 0, np.maximum(curve, price[0]), np.clip(curve, 0, price[0]))
    curve[offsets_mw == 0] = price[0]
    curve = np.minimum.accumulate(curve)
    scales = price / price[0] if price[0] else np.ones(price.size)
    return [Demand(mw + offsets_mw, curve * x) for mw, x in zip(total_mw, scales, strict=True)]


class _Auction:
    """The terms of the auction in each replicate, for a `level` of risk if one is known."""

    def __init__(
        self, market: Market, level: np.ndarray | None, sampling: Sampling, replicates: Replicates
    ) -> None:
        self.market = market
        self._level = level
        self._sampling = sampling
        self._replicates = replicates

        system, offers = market.system, market.offers
        with_capacity = {name for name in home_resources(system) if system.nameplate_mw(name)}
        unoffered = sorted(with_capacity - set(offers.names))
        self._names = [*offers.names, *unoffered]
        self._mix_mw = np.r_[market.assumed_mw, [system.nameplate_mw(name) for name in unoffered]]
        setting = Setting(Space(system.copper_plate(), self._names), replicates, market.count)
        self._search = Search(setting, sampling)
        with followed_by(usual.AFTER["an auction's ratings"]):
            if level is None:
                self.rated = ratings.as_it_is(setting, self._mix_mw, sampling)
            else:
                self.rated = ratings.at_level(self._search, self._mix_mw, level)

        self.terms = self._first_terms()
        has_open_zones = market.zones is None or any(zone.is_open for zone in market.zones)
        lines_matter = market.has_regions and (has_open_zones or level is not None)
        if market.voll or lines_matter:
            self._settle(self._cheapest())
        else:  # With one region, a zone whose limit was to be worked out needs none.
            given = [zone.unlimited if zone.is_open else zone for zone in market.zones or ()]
            self.terms = [terms._replace(zones=given) for terms in self.terms]

    def _first_terms(self) -> list[Terms]:
        """Return terms with the factors, and with the requirement on a copper plate."""
        market, system = self.market, self.market.system
        offered = slice(len(market.offers.names))
        unoffered = slice(offered.stop, None)
        given = market.offers.factor
        factors = np.where(np.isnan(given), self.rated.factor[:, offered], given)

        home = np.array([region_of(system, system.resources[name]) for name in self._names])
        by_region_mw = np.eye(len(system.regions))[home] * self._mix_mw[:, None]
        self._assumed_mw = np.maximum(factors, 0) @ by_region_mw[offered]
        unoffered_mw = self.rated.factor[:, unoffered] @ by_region_mw[unoffered]
        self._required_mw = (unoffered_mw + self._assumed_mw).sum(axis=1) + self.rated.firm_mw

        terms = []
        for factor, mw, required_mw in zip(factors, unoffered_mw, self._required_mw, strict=True):
            demand = market.aim if isinstance(market.aim, Demand) else required_mw
            terms.append(Terms(factor, home[offered], mw, market.zones or (), demand))
        return terms

    def _cheapest(self) -> Solved:
        """Find the best choice, if each accredited MW were a perfect MW in its region.

        The system is the assumed mix, less as many perfect MW as its offers are accredited.
        """
        market, terms = self.market, self.terms[0]
        offers = market.offers._replace(is_lump=np.zeros(market.offers.mw.size, bool))
        search, mix_mw = self._search, self._mix_mw
        if market.has_regions:
            system = built(market.system, offers.names, market.assumed_mw)
            count = ratings.customary(system) if self._level is None else market.count
            search = Search(Setting(Space(system, []), self._replicates, count), self._sampling)
            mix_mw = np.zeros(0)

        level = self._level
        if market.voll or level is None:
            level = np.full(self._replicates.size, math.inf if market.voll else 0.0)
        space = search.space
        coordinates = sparse.eye_array(space.firm.size, format="csr")
        places = coordinates[:, len(space.names) + terms.home]
        gain = np.maximum([each.factor for each in self.terms], 0)
        origin = search.setting.points(mix_mw, -self._assumed_mw)
        problem = Problem(offers, origin, places, gain, market.voll, level)

        start = merit.clear(offers, terms._replace(zones=(), demand=self._required_mw[0]))
        assert start, "Divisible offers always clear."
        return search.solve(problem, start.taken, "the auction's requirement")

    def _settle(self, solved: Solved) -> None:
        """Put the limits, and any requirement or curve, where the cheapest choice has its MW."""
        market, space = self.market, solved.solver.space
        region_mw = _region_mw(market.offers, self.terms, solved.again.taken)
        limited = []
        if market.zones is not None:
            price = solved.slopes[0, space.regions]
            shares = space.firm[space.regions]
            limited = [zones.as_priced(zone, price, shares) for zone in market.zones]
        elif market.has_regions:
            limited = _needed_zones(market, self.terms[0], solved)

        total_mw = region_mw.sum(axis=1)
        demands: Sequence[Demand | float] = total_mw.tolist()
        outcome = "It takes them all."
        if isinstance(market.aim, Demand):
            demands = [market.aim] * len(demands)
            outcome = "So no limits of zones are worked out. Give --zones."
        elif market.voll:
            demands = _curves(solved, limited, total_mw)
        if not solved.is_met:
            is_demand = isinstance(market.aim, Demand)
            target = ratings.customary(space.system) if is_demand else market.aim
            METHOD.warn(
                f"Even with all the offers, the auction's accredited MW cannot meet {target} in "
                f"these regions. {outcome}"
            )
        self.terms = [
            terms._replace(zones=[zone.at(mw) for zone in limited], demand=demand)
            for terms, mw, demand in zip(self.terms, region_mw, demands, strict=True)
        ]

    def note(self) -> str:
        """Return the words that say what the factors and the limits are for."""
        market = self.market
        is_assumed = not np.isnan(market.offers.assumed_mw).all()
        firm_mw = self.rated.firm_mw[0]

        clauses = ["the assumed mix" if is_assumed else "the system as it is given"]
        if market.candidates and not is_assumed:
            clauses.append("with no candidate built")
        if market.has_regions:
            clauses.append("on a copper plate")
        if round(firm_mw):
            direction = "more" if firm_mw > 0 else "less"
            clauses.append(f"with {abs(firm_mw):,.0f} MW {direction} perfect capacity")
        sentences = [f"Factors are for {', '.join(clauses)}, at {self.rated.risk}."]

        if market.candidates and not is_assumed:
            sentences.append(
                "They assume that no candidate is built, and so overrate solar and storage if much "
                "is. To fix them for the mix that you expect, give assumed_mw in the offers."
            )
        if not np.isnan(market.offers.factor).all():
            sentences.append("Those in the table of offers are used as given.")
        if market.zones is None and self.terms[0].zones:
            sentences.append(
                "The zones' limits are the cheapest that hold the risk with perfect MW."
            )
        elif market.zones is None and market.has_regions:
            sentences.append("No zone needs a limit.")
        return " ".join(sentences)


def _region_mw(offers: Offers, terms: Sequence[Terms], taken: np.ndarray) -> np.ndarray:
    """Return the accredited MW by (replicate, region), given each replicate's terms and choice."""
    pairs = zip(terms, taken, strict=True)
    return np.array([own.region_mw(offers.cleared_mw(shares)) for own, shares in pairs])


def _zone_figures(
    terms: Sequence[Terms], cleared: Sequence[merit.Cleared], region_mw: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the limits, the MW and the price, each by (replicate, zone). No limit is NaN."""
    least_mw = np.array([[zone.min_mw for zone in each.zones] for each in terms])
    most_mw = np.array([[zone.max_mw for zone in each.zones] for each in terms])
    is_in = np.reshape([zone.regions for zone in terms[0].zones], (-1, region_mw.shape[1]))
    return {
        "min_mw": np.where(np.isinf(least_mw), np.nan, least_mw),
        "max_mw": np.where(np.isinf(most_mw), np.nan, most_mw),
        "accredited_mw": region_mw @ is_in.T,
        "price": np.array([each.zone_price for each in cleared]),
    }


def clear(
    market: Market, level: np.ndarray | None, sampling: Sampling, replicates: Replicates
) -> Outcome:
    """Fix the terms of an auction for a level of risk, if one is known, and clear it."""
    offers = market.offers
    auction = _Auction(market, level, sampling, replicates)
    terms, *others = auction.terms
    whole = merit.clear(offers, terms)
    if not whole:
        raise InputError(
            "No choice of the all-or-nothing offers keeps within the limits of the zones. "
            "Ease min_mw or max_mw."
        )
    names = [*(f"zone {zone.name!r}" for zone in terms.zones), "the requirement"]
    lacking = zip(names, whole.lacking_mw, strict=True)
    short = [f"{name} by {mw:,.4g} MW" for name, mw in lacking if mw]
    if short:
        METHOD.warn(f"In the auction, all that is on offer falls short of {in_full(short)}.")

    fixed = master.near_margin(offers, whole.taken, whole.region_price[terms.home] * terms.factor)
    cleared = [whole, *(merit.clear(offers, each, fixed) or whole for each in others)]
    taken = np.array([each.taken for each in cleared])
    region_price = np.array([each.region_price for each in cleared])
    return Outcome(
        taken,
        np.array([each.factor for each in auction.terms]),
        np.where(np.isnan(offers.factor), auction.rated.least_stderr, 0.0),
        region_price[:, terms.home],
        region_price,
        whole.gap,
        auction.note(),
        terms.zones,
        _zone_figures(auction.terms, cleared, _region_mw(offers, auction.terms, taken)),
    )
