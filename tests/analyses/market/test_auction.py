"""The auction's zones against brute force, and its terms against what they are meant to do."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import spreads
from expected import FEW_SAMPLES, NOT_A_YEAR, ROUGH_MARKET, SHORT_OFFERS, expecting
from scipy.optimize import linprog
from systems import small, unit

import capacc
from capacc import CapaccWarning, InputError, Line
from capacc.analyses.market import clearing, merit
from capacc.analyses.market.offers import Demand, Offers
from capacc.analyses.market.zones import Zone
from capacc.messages import collected
from capacc.options import Clearing

pytestmark = expecting(FEW_SAMPLES, ROUGH_MARKET, SHORT_OFFERS, NOT_A_YEAR)
NESTS = ([0, 1, 2], [0], [3], [0, 1], [3, 4])


def random_auction(seed, lumps):
    """Six regions, in zones three deep. The limits lie around a fleet that keeps them."""
    rng, count = np.random.default_rng(seed), 14
    mw, none = rng.uniform(10, 60, count), np.full(count, np.nan)
    price, is_lump = rng.uniform(-5, 100, count), np.arange(count) < lumps
    offers = Offers(list(range(count)), mw, none, none, np.arange(count), mw, price, is_lump)
    terms = merit.Terms(
        rng.uniform(0.2, 1, count), rng.integers(0, 6, count), rng.uniform(0, 30, 6), (), 0.0
    )
    shares = rng.uniform(0.2, 0.8, count)
    region_mw = terms.region_mw(mw * np.where(is_lump, shares.round(), shares))
    zones = []
    for nest in NESTS:
        least, most = region_mw[nest].sum() + np.array([-1, 1]) * rng.uniform(1, 20, 2)
        zones.append(Zone(str(nest), np.isin(range(6), nest), least, most))
    total_mw = region_mw.sum()
    curve = Demand(total_mw + np.array([-60, 0, 40]), np.array([200.0, 70, 0]))
    return offers, terms._replace(zones=zones, demand=curve if seed % 2 else total_mw)


def brute_force(offers, terms, more_mw=0, fixed=None):
    """The least cost, less the area under any curve, over every choice of the lumps."""
    unoffered_mw, size_mw = terms.unoffered_mw + more_mw, offers.mw * terms.factor
    rows = np.array([zone.regions[terms.home] * size_mw for zone in terms.zones])
    least, most = np.transpose([np.subtract(z[2:], unoffered_mw @ z.regions) for z in terms.zones])
    widths, values, required_mw = np.zeros(0), np.zeros(0), terms.demand
    if isinstance(curve := terms.demand, Demand):  # Bids for thin slices of it.
        edges = np.r_[0, np.linspace(curve.mw[0], curve.mw[-1], 501)]
        widths, required_mw = np.diff(edges), 0
        values = np.interp(edges[:-1] + widths / 2, curve.mw, curve.price)
    matrix = np.r_[np.pad(np.r_[-rows, rows], ((0, 0), (0, widths.size))), [[*-size_mw, *widths]]]
    limits, best = np.r_[-least, most, unoffered_mw.sum() - required_mw], np.inf
    for whole in product((0, 1), repeat=offers.is_lump.sum()):
        bounds = [(x, x) for x in (whole if fixed is None else fixed)]
        bounds += [(0, 1)] * (matrix.shape[1] - len(bounds))
        found = linprog(
            np.r_[offers.mw * offers.price, -values * widths], matrix, limits, bounds=bounds
        )
        best = min(best, np.inf if found.status else found.fun)
        if fixed is not None:
            break
    return best


@pytest.mark.parametrize("seed", range(12))
def test_nested_zones_match_brute_force(seed):
    offers, terms = random_auction(seed, lumps=4 * (seed > 5))
    cleared, best = merit.clear(offers, terms), brute_force(offers, terms)
    assert brute_force(offers, terms, fixed=cleared.taken) == pytest.approx(best, abs=1)
    assert set(cleared.taken[offers.is_lump]) <= {0, 1}
    paid = cleared.region_price[terms.home] * terms.factor
    assert (offers.price <= paid + 1e-9)[
        (cleared.taken > 0) & (offers.price > 0) & ~offers.is_lump
    ].all()
    assert (offers.price >= paid - 1e-9)[
        (cleared.taken < 1) & (offers.price > 0) & ~offers.is_lump
    ].all()
    for region in range(6) if seed <= 5 else ():  # A price is what a free MW there would save.
        saved = (best - brute_force(offers, terms, 1e-3 * np.eye(6)[region])) / 1e-3
        assert cleared.region_price[region] == pytest.approx(max(saved, 0), abs=0.3)


def three_regions():
    units = [unit(f"P{name}", 100, region=name) for name in "ABC"] + [unit("Old", 30, region="A")]
    lines = [Line(name=a + b, from_=a, to=b, capacity_mw=10) for a, b in ("AB", "BC")]
    system = small([[60.0, 50, 40]], regions=list("ABC"), units=units, lines=lines)
    return system, pd.DataFrame({"name": ["PA", "PB", "PC"], "price": [1, 2, 3]})


def test_limits_come_from_a_table_with_a_price_in_each_zone():
    system, offers = three_regions()
    zones = pd.DataFrame(
        {
            "Zone": ["East", "C", "A"],
            "Regions": ["b; C", "", ""],
            "Min (MW)": [70, 25, None],
            "Max (MW)": [None, None, 20],
        }
    )
    demand = pd.DataFrame({"mw": [100], "price": [9]})
    both = capacc.clear(capacc.simulate(system, 160), offers, demand=demand, zones=zones)
    found = both.sel(market="fixed factors")
    # Only 20 of A's 30 MW count. So 80 are bought in the east, of which C needs 25.
    np.testing.assert_allclose(found.cleared_mw, [0, 55, 25])
    np.testing.assert_allclose(found.zone_price, [2, 3, 1])
    np.testing.assert_allclose(found.payment, [0, 110, 75])
    assert found.zone_regions.values.tolist() == ["B; C", "C", "A"]


@pytest.mark.parametrize("prices", [(1, 2, 3), (3, 1, 2), (2, 2, 2)])
def test_limits_that_are_worked_out_cost_no_more_than_they_must(prices):
    """With nothing random, each region needs its load less what its lines can bring."""
    system, offers = three_regions()
    both = capacc.clear(capacc.simulate(system, 160), offers.assign(price=prices), target="eue=1")
    least = {(1, 2, 3): 40 + 2 * 50 + 3 * 29, (3, 1, 2): 3 * 19 + 70 + 2 * 30, (2, 2, 2): 238}
    np.testing.assert_allclose(both.offer_cost, least[prices], rtol=1e-4)
    assert (both.eue <= 1.001).all()


@pytest.mark.statistical
@pytest.mark.parametrize("target", ["eue=30", "lold=0.2"])
def test_with_only_perfect_mw_on_offer_the_auction_meets_its_target(target):
    units = [part for name in "NMS" for part in spreads.fleet(8, region=name)]
    units += [unit(f"P{name}", 400, region=name) for name in "NMS"]
    lines = [
        Line(name=a + b, from_=a, to=b, capacity_mw=mw)
        for a, b, mw in (("N", "M", 30), ("M", "S", 80))
    ]
    system = small(
        np.outer(spreads.WEEK, [600, 400, 350]), regions=list("NMS"), units=units, lines=lines
    )
    offers = pd.DataFrame({"name": ["PN", "PM", "PS"], "price": [30_000, 60_000, 75_000]})
    baseline, (metric, value) = capacc.simulate(system, 4000, focus=True), target.split("=")
    both = capacc.clear(baseline, offers, target=target)
    auction = both.sel(market="fixed factors")
    assert abs(auction[metric] - float(value)) < 4 * np.sqrt(2) * auction[f"{metric}_stderr"]
    np.testing.assert_allclose(both.offer_cost[1], both.offer_cost[0], rtol=0.02)
    np.testing.assert_allclose(auction.region_price, offers.price)
    assert auction.zone_max_mw.sel(zone="N") > 0  # So M and S are held up together, and S itself.
    assert auction.zone_min_mw.sel(zone="S") > 0

    limits = both[["zone_regions", "zone_min_mw", "zone_max_mw"]].to_dataframe().reset_index()
    limits.columns = ["name", *(key.removeprefix("zone_") for key in limits.columns[1:])]
    again = capacc.clear(baseline, offers, target=target, zones=limits)
    np.testing.assert_allclose(again.cleared_mw[1], auction.cleared_mw, rtol=1e-6)


def test_factors_are_those_of_the_assumed_mix():
    """Sun shines on the higher of two hours, until there is enough to make it the lower."""
    system = small([100.0, 80.0], units=[unit("P", 150)], profiles={"sun": [1.0, 0.0]})
    offers = pd.DataFrame({"name": ["P", "Sun"], "price": [10, 1]})
    asked = {"target": "eue=1", "candidates": [unit("Sun", 90, profile="sun")]}
    baseline = capacc.simulate(system, 160)
    unfair = capacc.clear(baseline, offers, **asked).isel(market=1)
    fair = capacc.clear(baseline, offers.assign(assumed_mw=[None, 50]), **asked).isel(market=1)
    assert (unfair.factor[1], fair.factor[1]) == (1, 0)
    assert "give assumed_mw" in unfair.guarantee.item()
    assert fair.cleared_mw[0] == pytest.approx(79, abs=1e-3)
    with pytest.raises(InputError, match="from 0 to the nameplate of 90 MW"):
        capacc.clear(baseline, offers.assign(assumed_mw=[None, 91]), **asked)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,regions,min_mw\nZ,A;D,5", "no region is named 'D'"),
        ("name,regions,min_mw\nZ,A;B,5\nY,B;C,5", "'Y' overlaps 'Z'"),
        ("name,regions,min_mw\nZ,A;B,5\nY,B+A,5", "the same regions"),
        ("name,min_mw\nA,5\nA,6", "a name of its own"),
        ("name,min_mw,max_mw\nA,5,4", "below min_mw"),
        ("name,min_mw\nA,-5", "0 or more"),
    ],
)
def test_bad_zones_get_a_clear_error(tmp_path, text, message):
    (system, offers), file = three_regions(), tmp_path / "zones.csv"
    file.write_text(text)
    with pytest.raises(InputError, match=message):
        clearing.plan(system, Clearing(offers, voll=9, zones=file))


def test_limits_that_the_offers_cannot_keep_are_named():
    system, offers = three_regions()
    baseline, demand = capacc.simulate(system, 160), pd.DataFrame({"mw": [140], "price": [9]})
    zones = pd.DataFrame({"name": ["C"], "min_mw": [130]})
    with pytest.warns(CapaccWarning, match="falls short of zone 'C' by 30 MW"):
        assert capacc.clear(baseline, offers, demand=demand, zones=zones).cleared_mw[0, 2] == 100
    with pytest.raises(InputError, match="No choice of the all-or-nothing offers"):
        zones = zones.assign(min_mw=40, max_mw=60)
        capacc.clear(baseline, offers.assign(all_or_nothing="yes"), demand=demand, zones=zones)


def test_an_auction_that_takes_every_offer_is_not_told_to_ease_a_target():
    """The other market must match its EUE on other samples, which by chance it may not."""
    system, offers, said = *spreads.plain(), []
    for seed in range(4):
        with collected() as messages:
            both = capacc.clear(
                capacc.simulate(system, 320, seed), offers, demand=spreads.curve(2000, 2100, 2200)
            )
        np.testing.assert_allclose(both.cleared_mw[0], both.nameplate_mw)
        said += [x for x in messages if "could not be cleared" in x]
    assert said
    assert all(x.endswith("takes all that helps, so no cheaper fleet has its EUE.") for x in said)
