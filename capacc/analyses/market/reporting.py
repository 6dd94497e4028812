"""The figures of cleared markets, as one table with all their errors."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from capacc.analyses.market.auction import Market
from capacc.analyses.market.pricing import Outcome
from capacc.results.table import Table
from capacc.stats.estimate import Estimate
from capacc.stats.halves import estimate_of
from capacc.system.demand import load_shares
from capacc.system.description import at_home, home_regions

UNPAID = 1e-6
"""An offer that is paid all but this share of what it asked is paid in full, but for rounding."""


class Result(NamedTuple):
    """One market as it cleared, with the reliability of its mix on fresh samples."""

    outcome: Outcome
    metrics: Mapping[str, Estimate]
    eue: np.ndarray | None  # (replicate,): of each one's own mix, unless a target makes it moot


def _figures(market: Market, result: Result) -> dict[tuple[str, ...], dict[str, Estimate]]:
    """Return the figures of one market that have errors, grouped by their dimensions."""
    offers, outcome = market.offers, result.outcome
    cleared_mw = np.array([offers.cleared_mw(taken) for taken in outcome.taken])
    cost = np.array([offers.summed(taken * offers.mw * offers.price) for taken in outcome.taken])
    accredited_mw = np.where(cleared_mw > 0, outcome.factor * cleared_mw, 0)
    payment = np.nan_to_num(accredited_mw) * outcome.paid
    make_whole = np.where(cost - payment > UNPAID * np.abs(cost), cost - payment, 0)
    by_offer = {
        "cleared_mw": estimate_of(cleared_mw),
        "factor": estimate_of(outcome.factor).with_least_error(outcome.least_stderr),
        "accredited_mw": estimate_of(accredited_mw),
        "cost": estimate_of(cost),
        "payment": estimate_of(payment),
        "make_whole": estimate_of(make_whole),
    }
    region_price = estimate_of(at_home(market.system, outcome.region_price))
    totals = {
        "price": estimate_of(outcome.region_price @ load_shares(market.system)),
        "offer_cost": by_offer["cost"].sum(),
        "payments": by_offer["payment"].sum(),
        "make_whole_payments": by_offer["make_whole"].sum(),
    }
    if market.voll and result.eue is not None:
        totals["total_cost"] = totals["offer_cost"] + market.voll * estimate_of(result.eue)
    return {("offer",): by_offer, ("region",): {"region_price": region_price}, (): totals}


def table_of(market: Market, results: Mapping[str, Result]) -> Table:
    """Return the table of these markets, which are given by their names."""
    offers = market.offers
    outcomes = [result.outcome for result in results.values()]
    figures = [_figures(market, result) for result in results.values()]
    table = Table("clearing")
    for dims, columns in figures[0].items():
        stacked = {key: Estimate.stack([each[dims][key] for each in figures]) for key in columns}
        table = table.with_columns(("market", *dims), stacked)

    blocks_mw = np.array([outcome.taken[0] * offers.mw for outcome in outcomes])
    table = table.with_columns(("market", "step"), {"step_cleared_mw": blocks_mw})
    table = table.with_columns("market", {"gap": np.array([each.gap for each in outcomes])})
    metrics = [result.metrics for result in results.values()]
    stacked = {key: Estimate.stack([each[key] for each in metrics]) for key in metrics[0]}
    table = table.with_columns("market", stacked)

    guarantees = [outcome.guarantee for outcome in outcomes]
    table = table.with_labels(
        "market", {"market": _texts(results), "guarantee": _texts(guarantees)}
    )
    table = _with_offers(table, market)
    table = table.with_labels("region", {"region": _texts(home_regions(market.system))})
    for outcome in outcomes:
        table = _with_zones(table, market, outcome)
    return table


def _texts(values: Iterable[str]) -> np.ndarray:
    return np.array(list(values), object)


def _with_offers(table: Table, market: Market) -> Table:
    """Label the offers and their blocks, which were released under the name of steps."""
    offers = market.offers
    of_offers = {
        "offer": _texts(offers.names),
        "class": _texts(market.system.resources[name].class_ for name in offers.names),
        "nameplate_mw": offers.nameplate_mw,
        "offer_price": offers.summed(offers.mw * offers.price) / offers.summed(offers.mw),
    }
    of_blocks = {
        "step_of": _texts(offers.names)[offers.owner],
        "step_mw": offers.mw,
        "step_price": offers.price,
    }
    return table.with_labels("offer", of_offers).with_labels("step", of_blocks)


def _with_zones(table: Table, market: Market, outcome: Outcome) -> Table:
    """Add the zones of an auction, if it has any."""
    if not (outcome.zones and outcome.zone_figures):
        return table
    regions = np.array(market.system.regions)
    columns = {f"zone_{key}": estimate_of(each) for key, each in outcome.zone_figures.items()}
    labels = {
        "zone": _texts(zone.name for zone in outcome.zones),
        "zone_regions": _texts("; ".join(regions[zone.regions]) for zone in outcome.zones),
    }
    return table.with_columns("zone", columns).with_labels("zone", labels)
