"""Cleared fleets against enumeration, and against the fleet built and run again."""

import json
import os
from itertools import product

import numpy as np
import pandas as pd
import pytest
import spreads
from bundles import bundle_at, setting_of
from commands import ROOT, run, run_json
from enumerated import market, solve
from expected import (
    EMPTY_START,
    FEW_SAMPLES,
    FOCUS,
    HOW_IT_WAS_READ,
    LITTLE_WEATHER,
    NO_FACTOR,
    NOT_A_YEAR,
    NOT_MARGINAL,
    NOT_USED,
    OUTAGE_RATES,
    OUTPUT,
    ROUGH_MARKET,
    SHORT_OFFERS,
    expecting,
)
from rich.console import Console
from scipy import optimize
from systems import random_system, small, store, unit

import capacc
from capacc import CapaccWarning, InputError
from capacc.analyses.market import cutting, master
from capacc.analyses.market.offers import built, offer_fields, read_offers
from capacc.analyses.planning.targets import Target
from capacc.options import Sampling
from capacc.report import market_tables, terminal
from capacc.samples import design
from capacc.samples.mixes import MixSamples
from capacc.samples.samples import Samples
from capacc.system.system import resized

pytestmark = expecting(
    FEW_SAMPLES,
    LITTLE_WEATHER,
    FOCUS,
    NOT_MARGINAL,
    NO_FACTOR,
    ROUGH_MARKET,
    SHORT_OFFERS,
    NOT_A_YEAR,
    EMPTY_START,
    OUTAGE_RATES,
    NOT_USED,
    HOW_IT_WAS_READ,
    OUTPUT,
)
VOLL = 150


def table(prices, **more):
    return pd.DataFrame({"name": list(prices), "price": list(prices.values())} | more)


def cleared(system, prices, samples=8000, seed=1, focus=None, lumps=(), **options):
    baseline = capacc.simulate(system, samples, seed, focus=focus)
    offers = table(prices, all_or_nothing=[name in lumps for name in prices])
    return capacc.clear(baseline, offers, **options).isel(market=0)


def fleet(found):
    return found.cleared_mw.to_series().to_dict()


CASES = [(1, 2), *((seed, 1 + seed % 2) for seed in (0, *range(2, 10)))]


@pytest.mark.parametrize(("seed", "regions"), CASES)
@pytest.mark.statistical
def test_the_cost_is_that_of_a_linear_program_over_every_state(seed, regions):
    system, prices = market(seed, regions)
    found = cleared(system, prices, voll=VOLL, focus=seed % 4 > 1)
    true_cost, _, true_eue = solve(system, prices, VOLL, fixed=fleet(found))
    assert true_cost <= 1.005 * solve(system, prices, VOLL)[0]
    assert abs(found.eue - true_eue) < 4 * found.eue_stderr
    assert found.gap < 1e-4
    value, asked = found.factor * found.price, table(prices).set_index("name").price[found.offer]
    assert (asked <= value * (1 + 1e-6))[found.cleared_mw.values > 0].all()
    assert (asked >= value * (1 - 1e-6))[(found.cleared_mw < found.nameplate_mw).values].all()
    np.testing.assert_allclose(found.payment, found.cleared_mw * value)
    assert not found.make_whole.any()


@pytest.mark.parametrize(("seed", "regions"), CASES)
@pytest.mark.statistical
def test_a_target_is_met_at_the_least_cost(seed, regions):
    system, prices = market(seed, regions)
    target = 1.3 * solve(system, prices, VOLL)[2]
    found = cleared(system, prices, target=f"eue={target}")
    true_eue = solve(system, prices, 1, fixed=fleet(found))[2]
    assert abs(true_eue - target) < 4 * found.eue_stderr
    assert found.offer_cost <= 1.005 * solve(system, prices, target=true_eue)[0]
    assert (
        abs(found.offer_cost - solve(system, prices, target=target)[0])
        < 4 * found.offer_cost_stderr
    )


@pytest.mark.statistical
@pytest.mark.parametrize(("seed", "regions"), CASES[:5])
@pytest.mark.parametrize("divisible", [(), ("G1", "Sun")])
def test_all_or_nothing_matches_enumeration(seed, regions, divisible):
    system, prices = market(seed, regions)
    lumps = [name for name in prices if name not in divisible]
    sizes = [(0, system.nameplate_mw(name)) for name in lumps]
    best = min(
        solve(system, prices, VOLL, fixed=dict(zip(lumps, mw, strict=True)))[0]
        for mw in product(*sizes)
    )
    found = cleared(system, prices, voll=VOLL, lumps=lumps)
    assert all(fleet(found)[name] in mw for name, mw in zip(lumps, sizes, strict=True))
    assert solve(system, prices, VOLL, fixed=fleet(found))[0] <= 1.002 * best
    np.testing.assert_array_less(found.cost, (found.payment + found.make_whole) * 1.00001 + 1e-9)


def test_lumps_that_meet_a_target_are_the_cheapest_that_do_and_are_made_whole():
    system = small(
        [90.0], units=[unit(n, mw) for n, mw in zip("ABCD", (60, 50, 45, 35), strict=True)]
    )
    prices = {"A": 10, "B": 12, "C": 13, "D": 30}
    found = cleared(system, prices, 160, lumps=prices, target="eue=0.001")
    assert fleet(found) == {"A": 60, "B": 0, "C": 45, "D": 0}
    assert found.price == pytest.approx(13)
    assert (found.payment + found.make_whole >= found.cost).all()


@pytest.mark.parametrize("seed", range(10))
def test_a_plane_is_that_of_the_fleet_built_and_run_again(seed, monkeypatch):
    """With every kind of part. Slopes are against a small step from the same fleet."""
    kinds = {"regions": 1 + seed % 2, "response": seed % 3 > 0, "features": seed > 3}
    system = random_system(seed, 2, season=seed == 5, **kinds).scale_load(1.05)
    offers, rng = (
        read_offers(offer_fields(table(dict.fromkeys(system.resources, 1))), system),
        np.random.default_rng(seed),
    )
    start, taken = rng.uniform(0.7, 1, (2, len(offers.names)))
    taken[offers.names.index("S0")] = taken[offers.names.index("G2")] = 0
    monkeypatch.setattr(MixSamples, "follow", lambda *_: None)  # The samples take the whole change.
    setting = setting_of(system, offers.names)
    space = setting.space
    anchor = space.point(offers.cleared_mw(start))
    point = space.point(offers.cleared_mw(taken))
    bundle = bundle_at(setting, Sampling(48), anchor)
    cut = bundle.cut(point)
    smoothing = bundle.risk.mixes.samples.smoothing  # To smooth any jumps alike.
    monkeypatch.setattr(Samples, "smoothing", smoothing)
    there = built(system, offers.names, offers.cleared_mw(taken))
    baseline = capacc.simulate(there, 48, every_step=True)
    assert cut.risk[0] == pytest.approx(baseline.metrics().eue.item())
    saved = pd.Series(cut.saved[0, space.resources], offers.names)
    wanted = capacc.accredit(baseline, "ipa").mri.to_series()
    np.testing.assert_allclose(saved[wanted.index], wanted, rtol=1e-3, atol=1e-3)

    # The fleet meets its own LOLH, and lacks some MW for half a short step less in all the samples.
    lolh = baseline.metrics().lolh.item()
    lacking_mw = [
        bundle_at(setting_of(system, offers.names, Target("lolh", value)), Sampling(48), anchor)
        .cut(point)
        .measured
        for value in (lolh - system.step_h / 96, lolh)
    ]
    assert lacking_mw[0] > 0
    assert lacking_mw[1] <= 0 or baseline.system.demand_response  # A count may then rise again.


def with_storage():
    system = capacc.load("ieee-rts-79")
    day = np.maximum(np.sin((np.arange(system.time.size) % 24 - 6) * np.pi / 12), 0)
    new = [unit("Sun", 2000, profile="sun", class_="Solar"), store("B", 1000, 2000)]
    new.append(unit("Gas", 600, forced_outage_rate=0.05, mttr_h=20))
    return system.replace(profiles={"sun": day}), new, {"Sun": 6000, "B": 20_000, "Gas": 60_000}


@pytest.mark.statistical
def test_solar_and_storage_saturate_and_fixed_factors_cost_more():
    system, new, prices = with_storage()
    baseline = capacc.simulate(system, 20_000, focus=True)
    both = capacc.clear(baseline, table(prices), voll=100_000, candidates=new)
    found, fixed = both.sel(market="simulated"), both.sel(market="fixed factors")
    assert 0 < found.cleared_mw.sel(offer="B") < 1000
    assert (found.factor < fixed.factor).sel(offer=["B", "Sun"]).all()
    assert fixed.total_cost - found.total_cost > 4 * fixed.total_cost_stderr

    sizes = {
        part.name: fleet(found)[part.name] / part.__dict__.get("capacity_mw", 1000) for part in new
    }
    built = resized(system.add(*new), {name: max(x, 1e-4) for name, x in sizes.items()}, "")
    fresh = capacc.accredit(capacc.simulate(built, 40_000, 7, focus=True), resources=list(prices))
    for name, price in prices.items():
        mri = fresh.sel(resource=name)
        error = 100_000 * np.hypot(mri.mri_stderr, mri.mri * found.price_stderr / found.price)
        assert sizes[name] == 0 or price <= 100_000 * mri.mri + 4 * error
        assert sizes[name] == 1 or price >= 100_000 * mri.mri - 4 * error


@pytest.mark.statistical
def test_a_count_is_met_and_says_what_is_guaranteed():
    system, new, prices = with_storage()
    found = cleared(system, prices, 20_000, focus=True, candidates=new, target="lold=0.1")
    assert abs(found.lold - 0.1) < 4 * np.sqrt(2) * found.lold_stderr
    assert "LOLD is a count" in found.guarantee.item()
    assert "need not be convex" in found.guarantee.item()
    assert "no bound" in found.guarantee.item()


@pytest.mark.statistical
def test_errors_with_sun_and_storage_match_the_spread_over_seeds():
    system, new, prices = with_storage()
    runs = [
        cleared(system, prices, 4000, 2 * seed, True, candidates=new, target="eue=100")
        for seed in range(16)
    ]
    for key in ("price", "offer_cost", "cleared_mw"):
        spread = np.std([found[key] for found in runs], axis=0, ddof=1)
        stated = np.sqrt(np.mean([found[f"{key}_stderr"] ** 2 for found in runs], axis=0))
        assert np.all(spread <= 1.6 * stated + 1e-9), (key, spread, stated)
        assert np.all(stated <= 4 * spread + 1e-9), (key, spread, stated)


def firm_market():
    units = [unit(name, mw) for name, mw in (("Old", 50), ("A", 30), ("B", 40), ("C", 20))]
    return small([100.0, 80.0, 60.0], units=units)


def test_steps_clear_in_order():
    """Each firm MW up to 80 saves two MWh, and up to 100 one."""
    offers = pd.DataFrame(
        {"name": ["A", "B", "A", "C"], "price": [5, 15, 12, 9], "mw": [10, None, None, None]}
    )
    found = capacc.clear(capacc.simulate(firm_market(), 160), offers, voll=13).isel(market=0)
    assert found.step_of.values.tolist() == ["A", "A", "B", "C"]
    np.testing.assert_allclose(found.step_cleared_mw, [10, 20, 0, 20], atol=1e-4)
    assert 12 <= found.price <= 13
    # A's second step would pay its way, but comes only with the first, which does not.
    lumpy = offers.assign(
        all_or_nothing=["yes", "", "", ""], price=[10, 99, 10, 1], mw=[25, None, None, None]
    )
    found = capacc.clear(capacc.simulate(firm_market(), 160), lumpy, voll=6.3).isel(market=0)
    np.testing.assert_allclose(found.step_cleared_mw, [0, 0, 0, 20], atol=1e-4)


@pytest.mark.parametrize(
    ("lumps", "bought", "price"),
    [("no", {"A": 30, "B": 20, "C": 0}, 20), ("yes", {"A": 30, "B": 40, "C": 0}, 12)],
)
def test_an_auction_clears_accredited_mw_against_a_curve(lumps, bought, price):
    """B's 10 for each MW is 20 for each accredited one, which the curve pays up to 90 MW."""
    offers = table({"A": 4, "B": 10, "C": 35}, factor=[1, 0.5, 1], all_or_nothing=lumps)
    demand = pd.DataFrame({"mw": [65, 115], "price": [40, 0]})
    if lumps == "yes":
        offers.loc[1, "price"] = 9
    system = firm_market().scale_load(1.5)
    both = capacc.clear(capacc.simulate(system, 160), offers, demand=demand)
    found = both.isel(market=0)
    assert both.market.values.tolist() == ["fixed factors", "simulated"]
    assert (fleet(found), found.price.item()) == (pytest.approx(bought), pytest.approx(price))
    assert found.make_whole_payments == pytest.approx(120 * (lumps == "yes"))
    short = np.maximum(system.load_mw - 50 - sum(bought.values()), 0).sum()
    np.testing.assert_allclose(both.eue, short, rtol=1e-3)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("name,price\nAa,1", "--voll 9", "row 2, column 'name': no resource is named 'Aa'"),
        ("name,price,mw\nA,1,-5", "--voll 9", "must be above 0, not -5"),
        ("name,price,mw\nA,3,5\nA,2,5", "--voll 9", "out of order, as 2 follows 3"),
        ("name,price,mw\nA,3,25\nA,4,25", "--voll 9", "nameplate of 30 MW"),
        ("name,price\nA,3\nA,4", "--voll 9", "is offered again"),
        ("name,price\nA,", "--voll 9", "give a price"),
        ("name,Price ($/MWh)\nA,3", "--voll 9", "not a price of capacity"),
        ("name,price,all_or_nothing\nA,3,maybe", "--voll 9", "give yes or no"),
        ("name,price\n", "--voll 9", "no rows"),
        ("name,price\nA,3", "", "one of --voll, --target and --demand"),
        ("name,price\nA,3", "--voll 9 --target eue=1", "one of --voll"),
        ("name,price\nA,3", "--voll -9", "above 0"),
        ("name,price\nA,3", "--demand offers.csv", "needs a column 'mw'"),
        ("name,price,mw\nA,3,9\nB,4,20", "--demand offers.csv", "cannot pay more for more"),
        ("name,price\nA,3", "--voll 9 --candidate name=N,capacity_mw=5", "no offer for the"),
        ("name,price\nA,3", "--target eue=2 --load-scale 1.5", "shortfall is 8 MW"),
    ],
)
def test_bad_input_gets_a_clear_error(tmp_path, text, options, message):
    capacc.save(firm_market(), tmp_path / "s")
    (tmp_path / "offers.csv").write_text(text)
    given = ("clear", "s", "--offers", "offers.csv", "--samples", 160, *options.split())
    assert message in " ".join(run(*given, status=2, cwd=tmp_path)[1].split())


def test_steps_that_leave_some_out_and_a_search_that_is_cut_short_say_so(monkeypatch):
    baseline = capacc.simulate(market(0)[0], 400)
    with pytest.warns(CapaccWarning, match="less than the nameplate"):
        found = capacc.clear(baseline, table({"G1": 0}, mw=[5]), voll=VOLL)
    assert found.cleared_mw[0] == 5
    monkeypatch.setattr(cutting, "MOST_CUTS", 1)
    with pytest.warns(CapaccWarning, match=r"did not converge .* gap is \d"):
        assert capacc.clear(baseline, table(market(0)[1]), voll=VOLL).gap[0] > 0.005
    with pytest.raises(InputError, match="cannot be read as a table"):
        capacc.clear(baseline, 5, voll=1)


@pytest.mark.integration
def test_the_command_the_study_and_the_library_agree(tmp_path):
    system, prices = market(1, 2)
    capacc.save(system, tmp_path / "s")
    table(prices).iloc[::-1].to_csv(offers := tmp_path / "offers.csv", index=False)
    given = ("clear", tmp_path / "s", "--offers", offers, "--voll", VOLL, "--samples", 800)
    found, before = run_json(*given, "--no-focus", "--out", tmp_path), offers.read_text()
    library = cleared(system, prices, 800, voll=VOLL)
    assert {o["name"]: o["cleared_mw"] for o in found["offers"]} == pytest.approx(fleet(library))
    assert found["metrics"]["eue"]["value"] == found["clearing"]["eue"] == library.eue
    assert {"name", "cleared_mw", "factor", "accredited_mw", "payment"} <= found["offers"][0].keys()
    assert {"price", "offer_cost", "gap"} <= found["clearing"].keys()
    assert [row["region"] for row in found["prices"]] == ["A", "B"]
    assert found["beside"]["clearing"]["market"] == "fixed factors"
    assert offers.read_text() == before
    assert len(pd.read_csv(tmp_path / "offers (2).csv")) == len(prices)
    assert max(map(len, run(*given)[0].splitlines())) <= 80

    (tmp_path / "study.toml").write_text(
        f'system = "s"\nsamples = 800\nfocus = false\n'
        f'[clear]\noffers = "offers.csv"\nvoll = {VOLL}\n[[accredit]]\nby = "class"'
    )
    study = capacc.run_study(tmp_path / "study.toml", tmp_path / "out")
    assert study["cases"][0]["offers"] == found["offers"]
    assert "offers.csv" in study["provenance"]["files"]
    table(prices | {"G1": 1e6}).to_csv(offers, index=False)  # A resumed study sees the change.
    (case,) = capacc.run_study(tmp_path / "study.toml", tmp_path / "out")["cases"]
    assert case["offers"][0]["cleared_mw"] == 0
    cleared_mw = sum(offer["cleared_mw"] for offer in case["offers"])
    assert case["totals"]["nameplate_mw"] == pytest.approx(cleared_mw + system.nameplate_mw("G0"))


@pytest.mark.parametrize(
    "text",
    [
        "# Made up, for a year.\nname,price,mw\nA,1234.5,10",
        "Auction of 2030,,Size\nResource,Price,MW\nA,1234.5,10",
        "Name;Price;Size (kW)\r\na;1234,5;10000\r\n",
    ],
)
def test_offers_are_read_as_people_save_them(tmp_path, text):
    (tmp_path / "offers.csv").write_text(text)
    offers = read_offers(offer_fields(tmp_path / "offers.csv"), firm_market())
    assert (offers.names, offers.price.tolist(), offers.mw.tolist()) == (["A"], [1234.5], [10])


@pytest.mark.integration
def test_with_a_good_forecast_the_market_study_s_auction_costs_about_the_same(tmp_path):
    results = capacc.run_study(ROOT / "workflows/market/study.toml", tmp_path, samples=8000)
    simulated, fixed = results["cases"][0]["clearing"], results["cases"][0]["beside"]["clearing"]
    assert fixed["total_cost"] == pytest.approx(simulated["total_cost"], rel=0.02)
    assert "the assumed mix" in fixed["guarantee"]
    assert fixed["total_cost_weather_stderr"] > simulated["total_cost_stderr"]


@pytest.mark.statistical
def test_a_fleet_far_larger_than_its_load_clears_down_to_it():
    system, prices = market(0)
    baseline = capacc.simulate(system.retire("G0").scale_load(0.01), 160)
    found = capacc.clear(baseline, table(prices), voll=VOLL).isel(market=0)
    assert found.gap < 1e-4
    assert 0 < found.cleared_mw.sum() < 3 * baseline.system.peak_mw


def test_offers_that_tie_in_an_auction_clear_pro_rata():
    """A and B both ask 7 for each accredited MW. They offer 42, and 21 are wanted."""
    offers = table({"A": 7, "B": 2.1, "C": 1}, factor=[1, 0.3, 1])
    demand = pd.DataFrame({"mw": [50 + 20 + 21], "price": [40]})
    baseline = capacc.simulate(firm_market().scale_load(1.5), 160)
    found = capacc.clear(baseline, offers, demand=demand).isel(market=0)
    assert fleet(found) == pytest.approx({"A": 15, "B": 20, "C": 20})
    assert found.price == pytest.approx(7)


def test_an_absurd_offer_changes_nothing():
    baseline, prices = capacc.simulate(firm_market(), 160), {"A": 5, "B": 3, "C": 9e14}
    for aim in ({"voll": 13}, {"target": "eue=0.01"}):
        both = capacc.clear(baseline, table(prices), **aim)
        np.testing.assert_allclose(both.cleared_mw, [[10, 40, 0]] * 2, atol=0.02)


def test_a_model_that_highs_refuses_is_not_taken_for_infeasible():
    offers = read_offers(offer_fields(table({"A": 5})), firm_market())
    planes = master.Planes(np.ones(1), np.array([[1e18]]), 1.0)
    with pytest.raises(capacc.CapaccError, match="Model error"):
        master.choose(offers, planes, master.Goal(level=0.5))


def test_what_highs_prints_stays_out_of_standard_output(monkeypatch, capfd):
    solve = optimize.milp
    monkeypatch.setattr(optimize, "milp", lambda *a, **k: os.write(1, b"x") and solve(*a, **k))
    assert fleet(cleared(firm_market(), {"A": 5, "B": 3}, 160, lumps="AB", voll=13))["B"] == 40
    os.write(1, b"after")
    assert capfd.readouterr().out == "after"


@pytest.mark.integration
def test_a_study_values_what_did_not_clear_as_an_addition(tmp_path):
    capacc.save(firm_market(), tmp_path / "s")
    table({"A": 5, "B": 3, "C": 99, "N": 1}).to_csv(tmp_path / "offers.csv", index=False)
    new = 'candidates = [{ name = "N", capacity_mw = 5 }]'
    (tmp_path / "study.toml").write_text(
        f'system = "s"\nsamples = 160\n[clear]\noffers = "offers.csv"\ntarget = "eue=2"\n{new}\n'
        f'[[accredit]]\nresources = ["B", "C"]\n{new}\n'
        "portfolios = { Mix = { C = 1, A = 1 } }\n"
        '[surface]\nadd = { C = "0:1:1" }'
    )
    study = capacc.run_study(tmp_path / "study.toml", tmp_path / "out")
    (case,) = study["cases"]
    assert case["offers"][2]["cleared_mw"] == 0
    factors = {row["name"]: row["factor"] for row in case["resources"]}
    assert factors == pytest.approx(dict.fromkeys(["B", "C", "N", "Mix"], 1))
    assert case["surface"][-1]["elcc_mw"] == pytest.approx(1, abs=0.01)
    assert any("C did not clear" in each for each in case["notes"])


def test_the_table_of_offers_has_prices_one_unit_and_numbers_in_order(tmp_path):
    units = [unit("G1", 1000), unit("G10", 30), unit("G2", 500)]
    capacc.save(small([1400.0], units=units), tmp_path / "s")
    table({"G10": 1e4, "G2": 1e5, "G1": 2e4}).to_csv(tmp_path / "o.csv", index=False)
    printed = run(
        "clear", "s", "--offers", "o.csv", "--target", "eue=1", "--samples", 160, cwd=tmp_path
    )[0]
    rows = [line.split() for line in printed.splitlines() if line.strip().startswith(("G1", "G2"))]
    assert [(row[0], row[2], *row[-2:]) for row in rows] == [
        ("G1", "20,000", "100.00", "million"),
        ("G2", "100,000", "36.90", "million"),
        ("G10", "10,000", "3.00", "million"),
    ]


def test_a_table_too_wide_for_the_terminal_keeps_its_names_whole():
    row = {"name": "New 4 h", "nameplate_mw": 6e3, "offer_price": 29e3, "cleared_mw": 2860.7}
    row |= {"cleared_mw_stderr": 11, "factor": 0.38, "stderr": 1e-3}
    row |= {"payment": 7.4e7, "make_whole": 1.7e6}
    console = Console(width=80, record=True)
    terminal.show(console, market_tables.offers([row]))
    first, second = (x.split() for x in console.export_text().splitlines() if "New 4 h" in x)
    assert "2,860.7" in first
    assert second[-1] == "1,700,000"


def test_a_slow_system_s_cleared_fleet_is_assessed_on_as_few_samples(tmp_path, monkeypatch):
    monkeypatch.setattr(design, "MARKET_NS", 0)
    monkeypatch.setattr(design, "LEAST_FOR_A_MARKET", 320)
    capacc.save(spreads.years([560]), tmp_path / "s")
    spreads.PERFECT.to_csv(tmp_path / "o.csv", index=False)
    printed = run("clear", "s", "--offers", "o.csv", "--target", "eue=3", "--json", cwd=tmp_path)[0]
    found = json.loads(printed)
    assert found["samples"] == 320
    assert any("cleared on 320 samples" in note for note in found["notes"])
