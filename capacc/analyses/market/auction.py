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
from capacc.analyses.market.replicates import Replicates, stderr
from capacc.analyses.market.search import Search, Solved
from capacc.analyses.market.simulation import Space
from capacc.analyses.market.zones import Zone
from capacc.analyses.planning.targets import Target
from capacc.errors import InputError, in_full
from capacc.messages import METHOD
from capacc.options import Sampling
from capacc.system import Resource, System
from capacc.system.operation import region_of

CURVE_DEPTHS = np.array([-1, -0.5, -0.2, 0, 0.2, 0.5, 1, 2.5])
"""Where the MRI curve has its points, in mean depths of a shortfall from where it clears."""


@dataclass(frozen=True, eq=False)
class Market:
    system: System  # With the candidates.
    candidates: tuple[Resource, ...]
    offers: Offers
    zones: Sequence[Zone] | None
    aim: float | Target | Demand  # A float is the value of lost load.

    @property
    def voll(self) -> float:
        return 0.0 if isinstance(self.aim, Demand | Target) else self.aim

    @property
    def count(self) -> Target | None:
        return self.aim if isinstance(self.aim, Target) and self.aim.metric != "eue" else None

    @property
    def assumed_mw(self) -> np.ndarray:
        """Unless the table says, what exists stays and no candidate is built."""
        exists = ~np.isin(self.offers.names, [part.name for part in self.candidates])
        given_mw = self.offers.assumed_mw
        return np.where(np.isnan(given_mw), exists * self.offers.nameplate_mw, given_mw)


def _meets(solved: Solved, taken: np.ndarray) -> bool:
    """Whether another choice is as safe as the cheapest, to within the sampling error."""
    (solver, found, _), problem = solved, solved.solver.problem
    most = max(found.cut.risk[0], -math.inf if problem.voll else found.goal.level)
    most += stderr(found.cut.risk) + solver.tolerance(found)
    foretold = solver.planes().risk(problem.offers.cleared_mw(taken), found.goal)
    return bool(foretold <= most and solver.cut(taken).risk[0] <= most)


def _needed_zones(market: Market, terms: Terms, solved: Solved) -> list[Zone]:
    """Limits are added, at the widest gap in price first, until the auction's choice is safe.

    Offers that tie may still clear in the wrong region, which then gets a least MW of its own.
    """
    space, offers, chosen = solved.solver.space, market.offers, dict[str, Zone]()
    wanted_mw = terms.region_mw(offers.cleared_mw(solved.found.taken))
    waiting = zones.by_price(
        market.system, solved.slopes[0, space.regions], space.firm[space.regions]
    )
    for _ in range(3 * wanted_mw.size):
        limits = [zone.at(wanted_mw) for zone in chosen.values()]
        cleared = merit.clear(offers, terms._replace(zones=limits, demand=float(wanted_mw.sum())))
        if cleared and _meets(solved, cleared.taken):
            break
        if not cleared:  # Whole steps do not fit under a most MW.
            chosen = {
                x: z._replace(max_mw=math.inf) for x, z in chosen.items() if math.isnan(z.min_mw)
            }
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
    """The value of lost load times the EUE that a MW more would save, outside any zone."""
    (solver, found, again), space = solved, solved.solver.space
    way = space.firm.copy()
    way[space.regions] *= ~np.any([zone.regions for zone in limited], axis=0)
    way = way / way.sum() if way.any() else space.firm
    risk, slope = found.cut.risk[0], found.cut.saved[0] @ space.firm
    offsets_mw = CURVE_DEPTHS * np.clip(
        risk / slope if slope > 0 else 0, *np.multiply((1e-3, 0.1), space.size_mw)
    )
    saved = [solver.tangents.at(found.cut.point + way * mw).saved[0] @ way for mw in offsets_mw]
    # At 0 it has the price of the choice, which at a kink no one slope gives.
    price, curve = np.maximum(again.worth @ way, 0), solver.problem.voll * np.array(saved)
    curve = np.where(offsets_mw <= 0, np.maximum(curve, price[0]), np.clip(curve, 0, price[0]))
    curve = np.minimum.accumulate(np.where(offsets_mw == 0, price[0], curve))
    # Each replicate's has the same shape, and passes through its own choice.
    scales = price / price[0] if price[0] else np.ones(price.size)
    return [Demand(mw + offsets_mw, curve * x) for mw, x in zip(total_mw, scales, strict=True)]


class _Auction:
    """Its terms, for each replicate. They are fixed for a `level` of risk, if one is known."""

    def __init__(
        self, market: Market, level: np.ndarray | None, sampling: Sampling, replicates: Replicates
    ) -> None:
        self.market, self.sampling, self.replicates = market, sampling, replicates
        system, offers = market.system, market.offers
        others = {name for name in system.resources if system.nameplate_mw(name)} - {*offers.names}
        names, count = [*offers.names, *sorted(others)], len(offers.names)
        self._mix_mw = np.r_[market.assumed_mw, [system.nameplate_mw(x) for x in names[count:]]]
        space = Space(system.copper_plate(), names, replicates, market.count)
        self._search = Search(space, sampling)
        if level is None:
            self.rated = ratings.as_it_is(space, self._mix_mw, sampling)
        else:
            self.rated = ratings.at_level(self._search, self._mix_mw, level)
        factors = self.rated.factor.copy()
        factors[:, :count] = np.where(np.isnan(offers.factor), factors[:, :count], offers.factor)
        home = np.array([region_of(system, system.resources[name]) for name in names])
        by_region = np.eye(len(system.regions))[home] * self._mix_mw[:, None]
        self._assumed_mw = np.maximum(factors[:, :count], 0) @ by_region[:count]
        unoffered_mw = factors[:, count:] @ by_region[count:]
        required_mw = (unoffered_mw + self._assumed_mw).sum(axis=1) + self.rated.firm_mw
        self.terms = [
            Terms(
                factor,
                home[:count],
                mw,
                market.zones or (),
                market.aim if isinstance(market.aim, Demand) else required,
            )
            for factor, mw, required in zip(
                factors[:, :count], unoffered_mw, required_mw, strict=True
            )
        ]
        is_open = market.zones is None or any(math.isnan(zone.min_mw) for zone in market.zones)
        if market.voll or (len(system.regions) > 1 and (is_open or level is not None)):
            self._settle(self._cheapest(level, required_mw[0]))
        else:
            self.terms = [
                x._replace(zones=[z if not math.isnan(z.min_mw) else Zone(*z[:2]) for z in x.zones])
                for x in self.terms
            ]

    def _cheapest(self, level: np.ndarray | None, required_mw: float) -> Solved:
        """The best choice, if each accredited MW were a perfect MW in its region."""
        market, search, mix_mw, terms = self.market, self._search, self._mix_mw, self.terms[0]
        offers = market.offers._replace(is_lump=np.zeros(market.offers.mw.size, bool))
        if len(market.system.regions) > 1:
            system, mix_mw = built(market.system, offers.names, market.assumed_mw), np.zeros(0)
            count = ratings.customary(system) if level is None else market.count
            search = Search(Space(system, [], self.replicates, count), self.sampling)
        space, zeros = search.space, 0 * self.replicates.load
        places = sparse.eye_array(space.firm.size, format="csr")[:, len(space.names) + terms.home]
        gain = np.maximum([each.factor for each in self.terms], 0)
        level = zeros + math.inf if market.voll else zeros if level is None else level
        problem = Problem(
            offers, space.points(mix_mw, -self._assumed_mw), places, gain, market.voll, level
        )
        start = merit.clear(offers, terms._replace(zones=(), demand=required_mw))
        assert start, "Divisible offers always clear."
        return search.solve(problem, start.taken, "the auction's requirement")

    def _settle(self, solved: Solved) -> None:
        """The limits, and any requirement or curve, are where the cheapest choice puts them."""
        market, space = self.market, solved.solver.space
        choices = zip(self.terms, solved.again.taken, strict=True)
        region_mw = np.array([x.region_mw(market.offers.cleared_mw(taken)) for x, taken in choices])
        if market.zones is not None:
            price, shares = solved.slopes[0, space.regions], space.firm[space.regions]
            limited = [zones.as_priced(zone, price, shares) for zone in market.zones]
        else:
            limited = _needed_zones(market, self.terms[0], solved) if region_mw.shape[1] > 1 else []
        demands: Sequence[Demand | float] = region_mw.sum(axis=1).tolist()
        if isinstance(market.aim, Demand):
            demands = [market.aim] * len(demands)
        elif market.voll:
            demands = _curves(solved, limited, region_mw.sum(axis=1))
        if not solved.is_met:
            METHOD.warn(
                f"Even with all the offers, the auction's accredited MW cannot meet "
                f"{space.count or market.aim} in these regions. "
                + (
                    "So no limits of zones are worked out. Give --zones."
                    if isinstance(market.aim, Demand)
                    else "It takes them all."
                )
            )
        self.terms = [
            terms._replace(zones=[zone.at(mw) for zone in limited], demand=demand)
            for terms, mw, demand in zip(self.terms, region_mw, demands, strict=True)
        ]

    def note(self) -> str:
        market, firm_mw = self.market, self.rated.firm_mw[0]
        mix = "the system as it is given" + ", with no candidate built" * bool(market.candidates)
        is_assumed = not np.isnan(market.offers.assumed_mw).all()
        words = f"Factors are for {'the assumed mix' if is_assumed else mix}"
        words += ", on a copper plate" * (len(market.system.regions) > 1)
        change = f"{abs(firm_mw):,.0f} MW {'more' if firm_mw > 0 else 'less'}"
        words += f", with {change} perfect capacity" * bool(round(firm_mw))
        words += f", at {self.rated.risk}."
        if market.candidates and not is_assumed:
            words += " That is unfair to an auction if many are built: give assumed_mw."
        if not np.isnan(market.offers.factor).all():
            words += " Those in the table of offers are used as given."
        if market.zones is None and len(market.system.regions) > 1:
            words += (
                " The zones' limits are the cheapest that hold the risk with perfect MW."
                if self.terms[0].zones
                else " No zone needs a limit."
            )
        return words


def clear(
    market: Market, level: np.ndarray | None, sampling: Sampling, replicates: Replicates
) -> Outcome:
    auction, offers = _Auction(market, level, sampling, replicates), market.offers
    terms, *others = auction.terms
    if not (whole := merit.clear(offers, terms)):
        raise InputError(
            "No choice of the all-or-nothing offers keeps within the limits of the zones. "
            "Ease min_mw or max_mw."
        )
    names = [*(f"zone {zone.name!r}" for zone in terms.zones), "the requirement"]
    if short := [
        f"{x} by {mw:,.4g} MW" for x, mw in zip(names, whole.lacking_mw, strict=True) if mw
    ]:
        METHOD.warn(f"In the auction, all that is on offer falls short of {in_full(short)}.")
    fixed = master.near_margin(offers, whole.taken, whole.region_price[terms.home] * terms.factor)
    cleared = [whole, *(merit.clear(offers, each, fixed) or whole for each in others)]
    region_price, is_in = (
        np.array([x.region_price for x in cleared]),
        [z.regions for z in terms.zones],
    )
    region_mw = [
        x.region_mw(offers.cleared_mw(y.taken)) for x, y in zip(auction.terms, cleared, strict=True)
    ]
    limits = np.array([[zone[2:] for zone in each.zones] for each in auction.terms]).reshape(
        len(cleared), -1, 2
    )
    limits[np.isinf(limits)] = np.nan
    figures = {"min_mw": limits[..., 0], "max_mw": limits[..., 1]}
    figures["accredited_mw"] = region_mw @ np.reshape(is_in, (-1, region_price.shape[1])).T
    figures["price"] = np.array([each.zone_price for each in cleared])
    return Outcome(
        np.array([each.taken for each in cleared]),
        np.array([each.factor for each in auction.terms]),
        np.isnan(offers.factor) * auction.rated.least_stderr,
        region_price[:, terms.home],
        region_price,
        whole.gap,
        auction.note(),
        terms.zones,
        figures,
    )
