"""A utility with one neighbour and no storage, against the convolution of both."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from commands import run, run_json
from scipy.optimize import brentq
from systems import focused, times, unit

import capacc
from capacc import CapaccWarning, InputError, Line, LoadForecast, System

HOME_MW = [61, 53, 47, 41, 37, 33, 29, 23, 45, 31]
NEXT_MW = [97, 83, 77, 71, 65, 90, 59, 58]
RATE = 0.06
TIE_MW = 45
TIME = times(365 * 4, 6.0)
SHAPE = np.tile([0.7, 0.8, 1.0, 0.9], 365) * (
    0.6 + 0.4 * np.exp(-(((np.arange(365 * 4) / 4 - 200) / 6) ** 2))
)
HOME_LOAD = 330.3 * SHAPE
NEXT_LOAD = 540.7 * np.roll(SHAPE, 8)


def plan(**settings):
    units = [
        unit(f"{region}{i}", mw, region=region, forced_outage_rate=RATE, mttr_h=30, class_="Gas")
        for region, sizes in (("Home", HOME_MW), ("Next", NEXT_MW))
        for i, mw in enumerate(sizes)
    ]
    return System(
        time=TIME,
        step_h=6,
        regions=["Home", "Next"],
        load_mw=np.column_stack([HOME_LOAD, NEXT_LOAD]),
        units=units,
        lines=[Line(name="Tie", from_="Home", to="Next", capacity_mw=TIE_MW)],
        **{"external_regions": ["Next"]} | settings,
    )


def table_of(sizes):
    """The chance of each whole MW being available."""
    chance = np.ones(1)
    for mw in sizes:
        chance = np.r_[RATE * chance, np.zeros(mw)] + np.r_[np.zeros(mw), (1 - RATE) * chance]
    return chance


def short_mw(sizes, load_mw):
    chance = table_of(sizes)
    at = np.clip(np.ceil(load_mw), 0, chance.size).astype(int)
    below = np.r_[0, np.cumsum(chance)]
    return below[at] * load_mw - np.r_[0, np.cumsum(chance * np.arange(chance.size))][at]


def eue(load_mw=HOME_LOAD, sizes=HOME_MW, tie_mw=TIE_MW, next_firm_mw=0.0):
    chance = table_of(NEXT_MW)
    spare_mw = np.flatnonzero(chance)[:, None] + next_firm_mw - NEXT_LOAD
    helped_mw = load_mw - np.clip(spare_mw, 0, tie_mw)
    return 6 * float(chance[chance > 0] @ short_mw(sizes, helped_mw).sum(axis=1))


def need_mw(target, **more):
    return brentq(lambda mw: eue(HOME_LOAD - mw, **more) - target, -200, 300)


def assert_within_errors(found, key, wanted, most_error):
    stderr = float(found["stderr" if key == "factor" else f"{key}_stderr"])
    assert 0 < stderr < most_error
    assert abs(float(found[key]) - wanted) < 4 * stderr


@pytest.fixture(scope="module", params=["periods", "windows"])
def baseline(request):
    return (focused if request.param == "windows" else capacc.simulate)(plan(), 20_000)


def test_the_risk_is_that_of_home_alone(baseline):
    assert_within_errors(baseline.metrics(), "eue", eue(), 0.05 * eue())
    assert baseline.metrics(by="region").region.values.tolist() == ["Home"]
    assert baseline.hourly().region.values.tolist() == ["Home"]
    neue = baseline.metrics().neue / baseline.metrics().eue
    assert neue == pytest.approx(1e6 / (6 * HOME_LOAD.sum()))


def test_only_home_resources_have_factors_and_count_in_the_totals(baseline):
    found = capacc.accredit(baseline)
    assert found.resource.values.tolist() == [f"Home{i}" for i in range(len(HOME_MW))]
    for index in (0, 7):
        rest = HOME_MW[:index] + HOME_MW[index + 1 :]
        up = HOME_LOAD - HOME_MW[index]
        saved = (1 - RATE) * (eue(up, rest) - eue(up - 0.01, rest))
        wanted = saved / (eue() - eue(HOME_LOAD - 0.01))
        assert_within_errors(found.isel(resource=index), "factor", wanted, 0.02)
    assert found.total_nameplate_mw == sum(HOME_MW)
    assert found.total_planning_reserve_margin == pytest.approx(sum(HOME_MW) / HOME_LOAD.max() - 1)
    assert capacc.accredit(baseline, by="class").nameplate_mw.item() == sum(HOME_MW)


@pytest.mark.statistical
def test_the_need_and_the_tie_benefit_match_convolution(baseline):
    found = capacc.calibrate(baseline, "eue=20", adjust="firm")
    assert_within_errors(found, "firm_mw", need_mw(20), 1.5)
    assert_within_errors(found, "tie_benefit_mw", need_mw(20, tie_mw=0) - need_mw(20), 2)

    found = capacc.calibrate(baseline, "eue=20")
    scale = brentq(lambda x: eue(HOME_LOAD * x) - 20, 0.5, 1.5)
    assert_within_errors(found, "load_scale", scale, 0.005)
    alone_mw = brentq(lambda mw: eue(HOME_LOAD * scale - mw, tie_mw=0) - 20, 0, 100)
    assert_within_errors(found, "tie_benefit_mw", alone_mw, 2)


@pytest.mark.statistical
def test_a_neighbour_is_first_brought_to_its_own_standard():
    next_mw = brentq(lambda mw: 6 * short_mw(NEXT_MW, NEXT_LOAD - mw).sum() - 30, -200, 400)
    system = plan(external_target="eue=30")
    assert capacc.simulate(system, 10).system.external_firm_mw["Next"] == pytest.approx(
        next_mw, abs=5
    )
    year = system.add(LoadForecast(year=2030, peak_mw=HOME_LOAD.max()))
    found = capacc.outlook(year, target="eue=20", precision=0.02).isel(year=0)
    wanted_mw = need_mw(20, next_firm_mw=next_mw)
    assert_within_errors(found, "firm_mw", wanted_mw, 2.5)
    assert_within_errors(found, "tie_benefit_mw", need_mw(20, tie_mw=0) - wanted_mw, 3)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:In the market with")
def test_a_market_buys_for_home_only():
    offers = pd.DataFrame({"name": ["Firm"], "price": [10]})
    firm = {"name": "Firm", "capacity_mw": 150, "region": "Home"}
    found = capacc.clear(focused(plan(), 4000), offers, target="eue=5", candidates=[firm])
    assert found.region.values.tolist() == ["Home"]
    for market in range(2):
        assert_within_errors(found.isel(market=market, offer=0), "cleared_mw", need_mw(5), 3)
    with pytest.raises(InputError, match="'Next0' is in an external region"):
        capacc.clear(focused(plan(), 400), offers.assign(name="Next0"), target="eue=5")


def test_a_load_scale_a_reserve_and_a_forecast_are_for_home_only():
    rows = [LoadForecast(year=2030, peak_mw=350, added_mw=10), LoadForecast(year=2031, peak_mw=360)]
    system = plan().add(*rows, LoadForecast(year=2031, region="Next", peak_mw=600))
    assert system.year(2030).load_mw.max(axis=0) == pytest.approx([360, NEXT_LOAD.max()])
    assert system.year(2031).load_mw.max(axis=0) == pytest.approx([360, 600])
    assert (plan().scale_load(2).load_mw == np.column_stack([2 * HOME_LOAD, NEXT_LOAD])).all()
    held = capacc.simulate(plan(reserve_mw=20), 300).outcomes().eue
    added = plan().replace(load_mw=np.column_stack([HOME_LOAD + 20, NEXT_LOAD]))
    np.testing.assert_allclose(held, capacc.simulate(added, 300).outcomes().eue, atol=1e-6)
    assert len(plan().retire("Gas").units) == len(NEXT_MW)


def test_a_copper_plate_merges_home_and_keeps_the_neighbours():
    whole = plan()
    units = [dataclasses.replace(whole.units[0], region="East"), *whole.units[1:]]
    split = whole.replace(
        regions=["Next", "East", "Home"],
        load_mw=np.column_stack([NEXT_LOAD, HOME_LOAD / 2, HOME_LOAD / 2]),
        units=units,
        lines=[*whole.lines, Line(name="Inner", from_="East", to="Home", capacity_mw=1)],
    )
    merged = split.copper_plate()
    assert merged.regions == ("system", "Next")
    found, wanted = (capacc.simulate(each, 300).outcomes().eue for each in (merged, whole))
    np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.parametrize("name", ["folder", "book.xlsx"])
def test_the_settings_are_saved_and_stored(tmp_path, name):
    system = plan(external_firm_mw={"Next": -12.5})
    capacc.save(system.replace(external_target="lold=0.1"), tmp_path / name)
    read = capacc.load(tmp_path / name)
    assert (read.external_regions, read.external_target) == (("Next",), "lold=0.1")
    assert read.external_firm_mw == {"Next": -12.5}
    first = capacc.simulate(system, 200, store=tmp_path / "store").outcomes()
    assert capacc.open_baseline(tmp_path / "store").outcomes().eue.equals(first.eue)
    with pytest.raises(InputError, match="external"):
        capacc.simulate(plan(external_regions=()), 200, store=tmp_path / "store")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"external_regions": ["Nxt"]}, "has 'Nxt', but the load has no such region.*'Next'"),
        ({"external_regions": "Home, Next"}, "every region is in external_regions"),
        ({"external_regions": [], "external_target": "lold=0.1"}, "no external_regions"),
        ({"external_target": "lold=1000"}, "Next cannot be brought to its external_target"),
        ({"external_target": "often"}, "often"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        capacc.simulate(plan(**settings), 10)


def test_nothing_is_added_or_accredited_in_a_neighbour():
    baseline = capacc.simulate(plan(), 500)
    for asked in (
        {"resources": ["Next0"]},
        {"resources": [unit("New", 5, region="Next")]},
        {"reference": "Next"},
    ):
        with pytest.raises(InputError, match="external region"):
            capacc.accredit(baseline, **asked)


def test_a_tight_neighbour_that_is_not_named_gets_a_warning():
    system = plan(external_regions=()).replace(load_mw=np.column_stack([HOME_LOAD / 2, NEXT_LOAD]))
    with pytest.warns(CapaccWarning, match="Next has 100% of the unserved .* in external_regions"):
        capacc.accredit(capacc.simulate(system, 500))


@pytest.mark.integration
def test_every_command_takes_neighbours_and_states_a_planning_margin(tmp_path):
    capacc.save(plan(external_regions=()).add(LoadForecast(year=2030, peak_mw=340)), tmp_path / "s")
    flags = tmp_path / "s", "--external-regions", "Next", "--external-target", "lold=0.3"
    margin = sum(HOME_MW) / HOME_LOAD.max() - 1
    assert run_json("check", *flags)["planning_reserve_margin"] == pytest.approx(margin)
    for index, words in enumerate(
        (
            "assess --hourly --events",
            "accredit --calibrate lold=0.2 --method elcc --seasons a=1-7,b=8-12",
            "calibrate --target lold=0.2",
            "curve --price 50000 --voll 20000",
            "surface --add Gas=0:20:10",
            "outlook --precision 0.05 --counting unforced --seasons a=1-7,b=8-12",
        )
    ):
        name, *more = words.split()
        out = tmp_path / str(index)
        text, _ = run(name, *flags, *more, "--samples", 1500, "--out", out)
        assert ("Margin needed (%)" if name == "outlook" else "margin") in text
        found = json.loads((out / "results.json").read_text())
        assert found.get("years", [found])[0]["median_peak_mw"] > 0
        assert ("tie_benefit_mw" in json.dumps(found)) == (
            name in ("accredit", "calibrate", "outlook")
        )
