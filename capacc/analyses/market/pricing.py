"""The market with the simulation inside: its mix, and its prices from the master's duals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from capacc.analyses.market.cutting import Problem
from capacc.analyses.market.offers import Offers
from capacc.analyses.market.search import Search, Solved
from capacc.analyses.market.zones import Zone
from capacc.risk.planes import MixRisk
from capacc.stats.halves import stderr


class Outcome(NamedTuple):
    """How a market of either kind cleared."""

    taken: np.ndarray  # (replicate, block)
    factor: np.ndarray  # (replicate, resource)
    least_stderr: np.ndarray  # (resource,): of a factor
    paid: np.ndarray  # (replicate, resource): the price of each of its accredited MW
    region_price: np.ndarray  # (replicate, region): that of a perfect MW
    gap: float
    guarantee: str
    zones: Sequence[Zone] = ()
    zone_figures: dict[str, np.ndarray] | None = None  # Each is by (replicate, zone).


def least_stderr(risk: MixRisk) -> float:
    """Return the least error of a factor: what one more shortfall could move it by."""
    if not risk.is_random:
        return 0.0
    return 1 / max(risk.mixes.effective_shortfalls, 1)


def _uniform_price(offers: Offers, taken: np.ndarray, factor: np.ndarray) -> float:
    """Return a price where no dual sets one: the highest that is taken, for each accredited MW.

    It stays below any divisible offer that is left, which would otherwise be worth taking.
    """
    counts = factor[offers.owner] > 0
    asked = offers.price[counts] / factor[offers.owner][counts]
    is_taken = (taken > 0)[counts]
    is_left = ((taken < 1) & ~offers.has_lump)[counts]
    price = min(asked[is_taken].max(initial=0), asked[is_left].min(initial=np.inf))
    return max(price, 0.0)


def solve(search: Search, offers: Offers, voll: float, level: np.ndarray) -> Solved:
    """Find the cheapest mix, where each offer is the resource that it is."""
    resources = len(offers.names)
    places = sparse.eye_array(search.space.firm.size, resources, format="csr")
    gain = np.ones((level.size, resources))
    problem = Problem(offers, search.setting.points(), places, gain, voll, level)
    return search.solve(problem, np.ones(offers.mw.size), "the cleared fleet")


def outcome(search: Search, solved: Solved) -> Outcome:
    """Work out the factors and the prices of a mix that was found."""
    solver, found, again = solved
    space = search.space
    slopes = solved.slopes
    with np.errstate(invalid="ignore", divide="ignore"):
        factors = slopes / (slopes @ space.firm)[:, None]
    factor = factors[:, space.resources]

    price = again.worth @ space.firm
    if not solver.problem.voll:
        for index in np.flatnonzero(price <= 0):
            price[index] = _uniform_price(solver.offers, again.taken[index], factor[index])

    gap = solver.gap(found)
    if search.risk.noise:  # A mix that the jumps favour may save about one error of the risk.
        price_of_risk = found.price or price[0] / (found.cut.saved[0] @ space.firm or np.inf)
        gap += price_of_risk * float(stderr(found.cut.risk)) / (abs(solver.cost(found)) or 1)
    return Outcome(
        again.taken,
        factor,
        np.full(len(space.names), least_stderr(search.risk)),
        np.broadcast_to(price[:, None], factor.shape),
        np.nan_to_num(factors[:, space.regions], nan=1) * price[:, None],
        gap,
        search.risk.guarantee,
    )
