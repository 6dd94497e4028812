"""The market with the simulation inside: its fleet, and its prices from the master's duals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from capacc.analyses.market.cutting import Problem
from capacc.analyses.market.offers import Offers
from capacc.analyses.market.replicates import stderr
from capacc.analyses.market.search import Search, Solved
from capacc.analyses.market.simulation import Simulation, Space
from capacc.analyses.market.zones import Zone


class Outcome(NamedTuple):
    """Of either market. Each array is by replicate first."""

    taken: np.ndarray  # (replicate, step)
    factor: np.ndarray  # (replicate, resource)
    least_stderr: np.ndarray  # (resource,): of a factor
    paid: np.ndarray  # (replicate, resource): the price of each of its accredited MW
    region_price: np.ndarray  # (replicate, region): that of a perfect MW
    gap: float
    guarantee: str
    zones: Sequence[Zone] = ()
    zone_figures: dict[str, np.ndarray] | None = None  # (replicate, zone)


def least_stderr(simulation: Simulation) -> float:
    """A factor that no sample tells from 0 or 1 could still be moved by one more shortfall."""
    return simulation.model.is_random / max(simulation.effective_shortfalls, 1)


def _uniform_price(offers: Offers, taken: np.ndarray, factor: np.ndarray) -> float:
    """Where no dual sets one: the highest taken for each accredited MW.

    It stays below any divisible offer that is left, which would otherwise be worth taking.
    """
    counts = factor[offers.owner] > 0
    each = offers.price[counts] / factor[offers.owner][counts]
    is_left = ((taken < 1) & ~offers.has_lump)[counts]
    return max(min([each[taken[counts] > 0].max(initial=0), *each[is_left]]), 0.0)


def _guarantee(space: Space, has_jumps: bool) -> str:
    if space.count:
        metric = space.count.metric.upper()
        return (
            f"This fleet meets {space.count} on the clearing's samples, and factors are the firm "
            f"MW that hold {metric}. {metric} is a count, and need not be convex, so another fleet "
            "may meet it for less: the gap is an estimate, and no bound."
        )
    if has_jumps:
        return (
            "Demand response that is paid back or rationed makes EUE jump, so it is not convex. "
            "The gap is an estimate, and no bound."
        )
    if space.system.storage or space.system.demand_response:
        return (
            "Storage and demand response have no foresight, so EUE need not be convex. The gap is "
            "to a bound that holds, on the clearing's samples, only where it is convex."
        )
    return "EUE is convex here, so on the clearing's samples no fleet does better than the bound."


def solve(search: Search, offers: Offers, voll: float, level: np.ndarray) -> Solved:
    space, count = search.space, len(offers.names)
    places = sparse.eye_array(space.firm.size, count, format="csr")
    problem = Problem(offers, space.points(), places, np.ones((level.size, count)), voll, level)
    return search.solve(problem, np.ones(offers.mw.size), "the cleared fleet")


def outcome(search: Search, solved: Solved) -> Outcome:
    (solver, found, again), space, slopes = solved, search.space, solved.slopes
    with np.errstate(invalid="ignore", divide="ignore"):
        factors = slopes / (slopes @ space.firm)[:, None]
    factor, price = factors[:, space.resources], again.worth @ space.firm
    for r in np.flatnonzero(price <= 0) if not solver.problem.voll else ():
        price[r] = _uniform_price(solver.offers, again.taken[r], factor[r])
    gap = solver.gap(found)
    if space.count:  # A fleet that the count's jumps favour may save about this much.
        gap += price[0] * float(stderr(found.cut.risk)) / (abs(solver.cost(found)) or 1)
    return Outcome(
        again.taken,
        factor,
        np.full(len(space.names), least_stderr(search.simulation)),
        np.broadcast_to(price[:, None], factor.shape),
        np.nan_to_num(factors[:, space.regions], nan=1) * price[:, None],
        gap,
        _guarantee(space, search.simulation.model.has_jumps),
    )
