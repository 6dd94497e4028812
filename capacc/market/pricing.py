"""Prices and factors at a cleared fleet, from the master problem's duals, and their errors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from capacc.market import master
from capacc.market.offers import Offers
from capacc.market.search import CuttingPlanes, Found
from capacc.risk.batches import EVENLY, HALVES, spread
from capacc.system.demand import load_shares

MOST_PROBES = 8


class Outcome(NamedTuple):
    """Of either market."""

    taken: np.ndarray  # (step,)
    factor: np.ndarray  # (resource,)
    price: float  # Of a perfect MW that is spread by load share.
    region_price: np.ndarray
    errors: Mapping[str, Any]  # By the name of the figure.
    gap: float
    guarantee: str


def uniform_price(offers: Offers, taken: np.ndarray, factor: np.ndarray, most: float) -> float:
    """Where demand sets none: the highest taken for each accredited MW, up to `most`.

    It stays below any divisible offer that is left, which would otherwise be worth taking.
    """
    counts = factor[offers.owner] > 0
    each = offers.price[counts] / factor[offers.owner][counts]
    is_left = (taken < 1) & ~offers.has_lump
    return max(min(each[taken[counts] > 0].max(initial=0), *each[is_left[counts]], most), 0.0)


def _values(search: CuttingPlanes, duals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What a MW is worth: spread by load share, then in each region, then of each resource."""
    active = [(dual, cut) for dual, cut in zip(duals, search.cuts, strict=False) if dual]
    empty = np.zeros(len(search.simulation.system.regions) + len(search.offers.names))
    worth = sum((d * (weights @ np.c_[cut.firm_saved, cut.saved]) for d, cut in active), empty)
    shares = load_shares(search.simulation.system)
    return np.r_[shares @ worth[: shares.size], worth]


def _cleared_again(search: CuttingPlanes, found: Found, fixed: np.ndarray) -> dict[str, np.ndarray]:
    """The errors that come of clearing again on halves of the samples, by the same planes."""
    offers, cut, regions = search.offers, found.cut, len(search.simulation.system.regions)

    def clear(weights: np.ndarray) -> dict[str, Any]:
        level, counted = found.goal.level, weights @ cut.metric
        if counted:  # A count stands for a level of EUE, and their ratio has an error too.
            level *= (weights @ cut.eue) / cut.eue.mean() * cut.metric.mean() / counted
        choice = master.choose(
            offers, search.planes(weights), found.goal._replace(level=level), list(fixed)
        )
        taken = choice.taken if choice else np.nan_to_num(fixed, nan=1)
        worth = _values(search, choice.duals if choice else found.duals, weights)
        return {
            "taken": taken,
            "cleared_mw": offers.cleared_mw(taken),
            "offer_cost": offers.cost(taken),
            "price": worth[0],
            "region_price": worth[1 : 1 + regions],
            "payment": worth[1 + regions :] * offers.cleared_mw(taken),
        }

    for _ in range(MOST_PROBES):  # Where planes are few, a half may stray for want of one.
        whole, halves = clear(EVENLY), list(map(clear, HALVES))
        moves = [
            search.simulation.distance_mw(h["cleared_mw"] - whole["cleared_mw"]) for h in halves
        ]
        if search.confirms(found, halves[int(np.argmax(moves))]["taken"]):
            break
    return {key: spread([half[key] for half in halves], whole[key]) for key in whole}


def _guarantee(search: CuttingPlanes) -> str:
    system, metric = search.simulation.system, search.simulation.metric
    words = "EUE is convex here, so on the clearing's samples no fleet does better than the bound."
    if system.storage or system.demand_response:
        words = (
            "Storage and demand response have no foresight, so EUE need not be convex. No small "
            "change does better, but the gap is to a bound that holds only where it is convex."
        )
    if metric == "eue":
        return words
    return (
        f"{metric.upper()} is a count, and is not convex. This fleet meets it on the clearing's "
        "samples, and the gap is to the cheapest with as little EUE. Another may meet it for less. "
        f"{words}"
    )


def outcome(search: CuttingPlanes, found: Found) -> Outcome:
    """The duals weigh the planes that meet at the fleet, which at a kink no one slope would do."""
    offers, duals, regions = search.offers, found.duals, len(search.simulation.system.regions)
    is_priced = _values(search, duals, EVENLY)[0] > 0
    if not is_priced:  # The factors are then the fleet's own, or those of the safest with a risk.
        risks = [-(cut is found.cut) or cut.eue.mean() for cut in search.cuts]
        has_risk = [cut.firm_saved.any() for cut in search.cuts]
        duals = np.eye(len(risks))[np.argmin(np.where(has_risk, risks, np.inf))]
    worth, halves = _values(search, duals, EVENLY), [_values(search, duals, w) for w in HALVES]
    with np.errstate(invalid="ignore", divide="ignore"):
        factors = worth / worth[0]
        stderr = spread([half / half[0] for half in halves], factors)[1 + regions :]
    price = worth[0] * is_priced
    if not is_priced and not found.goal.voll:
        price = uniform_price(offers, found.taken, factors[1 + regions :], np.inf)

    errors = _cleared_again(search, found, np.where(offers.is_lump, found.taken, np.nan))
    if offers.is_lump.any():  # Other samples might also have picked other lumps.
        relaxed = _cleared_again(search, found, np.full(offers.mw.size, np.nan))
        errors = {key: np.maximum(errors[key], relaxed[key]) for key in errors}
    held = spread(halves, worth) * is_priced  # With this very fleet, as a check of it would find.
    errors["price"] = max(errors["price"], held[0])
    errors["region_price"] = np.maximum(errors["region_price"], held[1 : 1 + regions])
    # A factor that no sample tells from 0 or 1 could still be moved by one more shortfall.
    baseline, model = search.simulation.baseline, search.simulation.model
    least = model.is_random / max(baseline.effective_shortfalls, 1)
    cost = search.cost(found.cut, found.goal)
    return Outcome(
        found.taken,
        factors[1 + regions :],
        price,
        np.nan_to_num(factors[1 : 1 + regions], nan=1) * price,
        errors | {"factor": np.maximum(stderr, least)},
        max(cost - found.bound, 0) / (max(abs(cost), abs(found.bound)) or 1),
        _guarantee(search),
    )
