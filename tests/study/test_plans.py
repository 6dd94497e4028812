"""What a plan files: margins, load and resources by rule, and what to build."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run
from scipy.optimize import brentq, minimize_scalar
from systems import small, store, times, unit

import capacc
from capacc import CapaccWarning, InputError, LoadForecast, Maintenance, Scenario, System
from capacc.system import forecast

SIZES = [130, 120, 97, 83, 77, 65, 61, 53, 47, 41, 37, 33, 90, 70]
RATE = 0.06
YEAR = times(365 * 4, 6.0, "2011-01-01")
DAY = np.arange(YEAR.size) / 4
SUMMER = np.exp(-(((DAY - 200) / 5) ** 2))
WINTER = np.exp(-(((DAY - 20) / 5) ** 2))
SHAPE = np.tile([0.7, 0.8, 1.0, 0.9], 365) * (0.6 + 0.4 * SUMMER + 0.34 * WINTER)
SHAPE /= SHAPE.max()
SUN = np.tile([0, 0.6, 0.7, 0], 365) * (0.2 + 0.8 * np.sin(np.pi * DAY / 365) ** 2)
SEASONS = "summer=5-10,winter=11-4"


def gas(sizes=SIZES, **more):
    figures = {"class_": "Gas", "forced_outage_rate": RATE, "mttr_h": 30}
    return [unit(f"G{i}", mw, **figures | more) for i, mw in enumerate(sizes)]


def plan(peak_mw=820.3, **parts):
    return System(time=YEAR, step_h=6, load_mw=peak_mw * SHAPE, **{"units": gas()} | parts)


def of_years(loads, weights=None, **parts):
    weights = weights or [1] * len(loads)
    return System(
        time=np.concatenate([YEAR[: len(load)] for load in loads]),
        step_h=6,
        load_mw=np.concatenate(loads),
        scenarios=[Scenario(f"w{i}", len(loads[i]), weight) for i, weight in enumerate(weights)],
        units=gas(),
        **parts,
    )


def eue(load_mw, sizes=SIZES):
    chance = np.ones(1)
    for mw in sizes:
        chance = np.r_[RATE * chance, np.zeros(mw)] + np.r_[np.zeros(mw), (1 - RATE) * chance]
    at = np.clip(np.ceil(load_mw), 0, chance.size).astype(int)
    below = np.r_[0, np.cumsum(chance)][at]
    return 6 * (below * load_mw - np.r_[0, np.cumsum(chance * np.arange(chance.size))][at]).sum()


# Margins.


@pytest.mark.filterwarnings("ignore:The risk rests on little weather")
def test_every_question_states_its_margin_over_the_median_peak():
    baseline = capacc.simulate(of_years([mw * SHAPE for mw in (780, 800, 900)]), 4000)
    factors = capacc.accredit(baseline, by="class")
    assert factors.total_planning_reserve_margin == pytest.approx(sum(SIZES) / 800 - 1)
    assert factors.total_reserve_margin == pytest.approx(sum(SIZES) / 900 - 1)
    accredited = factors.total_accredited_mw / 800 - 1
    assert factors.total_accredited_planning_reserve_margin == pytest.approx(accredited)
    assert factors.total_median_peak_mw_weather_stderr > 10

    found = capacc.calibrate(baseline, "eue=100")
    assert found.median_peak_mw == pytest.approx(800 * found.load_scale)
    assert found.planning_reserve_margin == pytest.approx(sum(SIZES) / found.median_peak_mw - 1)
    curve = capacc.curve(baseline, span=10)
    np.testing.assert_allclose(curve.planning_reserve_margin, curve.capacity_mw / 800 - 1)


@pytest.mark.parametrize("price", [20_000, 400_000])
def test_the_least_cost_margin_is_that_of_convolution(price):
    def cost(mw):
        return price * mw + 30_000 * eue(820.3 * SHAPE - mw)

    best_mw = minimize_scalar(cost, bounds=(-300, 300)).x
    found = capacc.curve(capacc.simulate(plan(), 20_000), price=price, voll=30_000, span=20)
    assert 0 < found.economic_firm_mw_stderr < 3
    assert abs(found.economic_firm_mw - best_mw) < 4 * found.economic_firm_mw_stderr
    assert found.economic_reserve_margin == pytest.approx(
        (sum(SIZES) + found.economic_firm_mw) / 820.3 - 1
    )
    assert found.total_cost.argmin("firm_mw") == 2
    gaps = found.total_cost - [cost(mw) for mw in found.firm_mw.values]
    assert (abs(gaps) < 4 * found.total_cost_stderr).all()


def test_a_value_of_lost_load_needs_a_price_that_can_pay():
    baseline = capacc.simulate(plan(), 100)
    with pytest.raises(InputError, match="needs the --price"):
        capacc.curve(baseline, voll=1000)
    with pytest.raises(InputError, match="never pays"):
        capacc.curve(baseline, voll=1, price=1e6)


@pytest.mark.parametrize("metric", ["eue", "lolh"])
def test_the_seasons_weights_make_the_years_factor(metric):
    solar = unit("PV", 100, profile="sun", class_="PV")
    baseline = capacc.simulate(plan(900.3, units=[*gas(), solar], profiles={"sun": SUN}), 8000)
    found = capacc.accredit(baseline, "ipa", metric=metric, resources="PV", seasons=SEASONS)
    made = float((found.factor_weight * found.season_factor).sum())
    close = 1e-9 if metric == "eue" else 0.02
    assert found.factor_weight.sum() == pytest.approx(1, abs=close)
    assert made == pytest.approx(found.factor.item(), abs=close)


# Load and resources.


@pytest.mark.statistical
def test_the_rule_moves_the_requirement_and_not_the_surplus(tmp_path):
    units = pd.DataFrame(
        {"name": f"G{i}", "class": "Gas", "summer_mw": mw, "winter_mw": mw + 5}
        | {"forced_outage_rate": RATE, "mttr_h": 30}
        for i, mw in enumerate(SIZES)
    )
    sun = {"name": ["PV"], "class": "PV", "capacity_mw": 300, "profile": "sun"}
    for name, frame in {
        "units": pd.concat([units, pd.DataFrame(sun)]),
        "load": pd.DataFrame({"time": YEAR, "load_mw": 900 * SHAPE}),
        "profiles": pd.DataFrame({"time": YEAR, "sun": SUN}),
        "load_forecast": pd.DataFrame({"year": [2030], "peak_mw": [900.3]}),
    }.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    system = capacc.load(tmp_path)
    found = {
        rule: capacc.outlook(
            system, target="eue=60", precision=0.02, counting=rule, seasons=SEASONS
        ).isel(year=0)
        for rule in ("marginal", "average", "unforced", "installed")
    }
    for each in found.values():
        assert each.firm_mw == found["marginal"].firm_mw
        assert each.accredited_requirement_mw == pytest.approx(each.accredited_mw + each.firm_mw)
        total = each.season_class_accredited_mw.sum("class") + each.firm_mw
        np.testing.assert_allclose(each.season_accredited_requirement_mw, total)
        margin = total / each.season_median_peak_mw - 1
        np.testing.assert_allclose(each.season_accredited_planning_reserve_margin, margin)
    winter_peak_mw = 900.3 * SHAPE[DAY < 100].max()
    np.testing.assert_allclose(found["average"].season_median_peak_mw, [900.3, winter_peak_mw])
    ratings = np.array([sum(SIZES), sum(SIZES) + 5 * len(SIZES)])
    for rule, share in (("installed", 1), ("unforced", 1 - RATE)):
        thermal = found[rule].sel({"class": "Gas"})
        np.testing.assert_allclose(thermal.season_class_accredited_mw, share * ratings)
        assert thermal.class_accredited_mw == pytest.approx(share * ratings[0])

    is_summer = np.isin(YEAR.astype("datetime64[M]").astype(int) % 12 + 1, range(5, 11))
    load_mw = 900.3 * SHAPE - float(found["average"].firm_mw)

    def with_gas(load):
        return eue(load[is_summer]) + eue(load[~is_summer], [mw + 5 for mw in SIZES])

    level = with_gas(load_mw - 300 * SUN)
    summer = found["average"].sel(season="summer")
    share = eue((load_mw - 300 * SUN)[is_summer]) / level
    assert abs(summer.season_risk_share - share) < 4 * summer.season_risk_share_stderr < 0.2
    solar_mw = brentq(lambda mw: with_gas(load_mw - mw) - level, 0, 300)
    solar = found["installed"].sel({"class": "PV"})
    assert abs(solar.class_accredited_mw - solar_mw) < 4 * solar.class_accredited_mw_stderr
    assert solar.factor > found["marginal"].factor.sel({"class": "PV"})
    whole_mw = brentq(lambda mw: eue(load_mw - mw, []) - level, 0, 2000)
    average = found["average"]
    assert abs(average.accredited_mw - whole_mw) < 4 * average.accredited_mw_stderr + 0.5


@pytest.mark.integration
def test_a_unit_that_is_replaced_within_a_year_counts_once():
    twin = {"class_": "CC", "capacity_mw": 200}
    swap = [
        capacc.Unit(name="Old", retirement="2030-01-03", **twin),
        capacc.Unit(name="New", in_service="2030-01-03", **twin),
    ]
    rows = [LoadForecast(year=2030, peak_mw=1000)]
    plain, swapped = (
        capacc.outlook(
            plan(1000, units=gas() + units, load_forecast=rows),
            target="eue=100",
            precision=0.03,
            add={"CC": [50]},
        )
        for units in ([capacc.Unit(name="New", **twin)], swap)
    )
    for key in ("requirement_mw", "nameplate_mw", "class_nameplate_mw", "factor", "elcc_mw"):
        np.testing.assert_allclose(swapped[key], plain[key], rtol=0.01)
    assert swapped.elcc_mw.max() == pytest.approx(50, abs=0.1)


# Counts.


def test_a_count_makes_units_with_outages_of_their_own(tmp_path):
    capacc.save(plan(units=gas([1])), tmp_path / "s")
    head = "name,class,capacity_mw,forced_outage_rate,mttr_h,count\n"
    Path(tmp_path, "s/units.csv").write_text(f"{head}CT,Gas,100,0.06,30,9\nBig,Gas,200,0.06,30,\n")
    system = capacc.load(tmp_path / "s")
    assert list(system.resources) == [*(f"CT {n}" for n in range(1, 10)), "Big"]
    assert capacc.convolve(system).eue == pytest.approx(eue(820.3 * SHAPE, [100] * 9 + [200]))
    for count in ("2.5", "0", "-1", "many"):
        Path(tmp_path, "s/units.csv").write_text(f"{head}CT,Gas,100,0.06,30,{count}\n")
        with pytest.raises(InputError, match=r"units\.csv.*count"):
            capacc.load(tmp_path / "s")


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:In the market with", "ignore:.*offers at the margin")
def test_turbines_on_offer_are_several_units_if_they_have_a_count():
    baseline = capacc.simulate(plan(1000), 1000)
    turbine = {"name": "CT", "capacity_mw": 100, "forced_outage_rate": 0.05, "mttr_h": 30}
    offers = pd.DataFrame({"name": ["CT"], "price": [10]})
    asked = {"target": "eue=20", "compare": False}
    with pytest.raises(InputError, match="CT is one unit of 2,000 MW, so all of it fails at once"):
        capacc.clear(baseline, offers, candidates=[turbine | {"capacity_mw": 2000}], **asked)
    by_candidate = capacc.clear(baseline, offers, candidates=[turbine | {"count": 5}], **asked)
    by_offer = capacc.clear(baseline, offers.assign(count=5), candidates=[turbine], **asked)
    assert by_offer.market.values.tolist() == ["simulated"]
    assert by_offer.offer.values.tolist() == [f"CT {n}" for n in range(1, 6)]
    np.testing.assert_array_equal(by_offer.cleared_mw, by_candidate.cleared_mw)
    assert 200 < by_offer.cleared_mw.sum() < 500
    for count, candidate, message in (
        (1.5, turbine, "whole number"),
        (3, turbine | {"count": 5}, "the system has 5 of 'CT'"),
        (None, turbine | {"count": 2.5}, "count of 'CT' must be a whole number"),
    ):
        with pytest.raises(InputError, match=message):
            capacc.clear(baseline, offers.assign(count=count), candidates=[candidate], **asked)


# Variants that change a table.


@pytest.mark.parametrize("system", ["s", "s.xlsx", "ieee-rts-79"])
def test_a_variant_reads_a_table_from_another_file(tmp_path, system):
    base = capacc.load(system) if "rts" in system else plan()
    if "rts" not in system:
        capacc.save(base, tmp_path / system)
    name = base.units[0].name
    start, end = str(base.time[0]), str(base.time[-1])
    Path(tmp_path, "away.csv").write_text(f"name,start,end\n{name},{start},{end}\n")
    Path(tmp_path, "study.toml").write_text(
        f'system = "{system}"\nsamples = 500\n[[variant]]\nname = "A"\n'
        '[[variant]]\nname = "B"\ntables.maintenance = "away.csv"\n'
    )
    out, _ = run("run", tmp_path / "study.toml", "--json", "--out", tmp_path / "out")
    results = json.loads(out)
    built = base.add(Maintenance(name=name, start=start, end=end))
    for case, each in zip(results["cases"], (base, built), strict=True):
        wanted = float(capacc.simulate(each, 500).metrics().eue)
        assert case["metrics"]["eue"]["value"] == pytest.approx(wanted)
    assert "maintenance" in {row["table"] for row in results["cases"][1]["changed_inputs"]}
    assert "away.csv" in results["provenance"]["files"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('tables.units = "none.csv"', "no file .*none.csv"),
        ('tables.unit = "study.toml"', "'units'"),
    ],
)
def test_a_table_that_cannot_be_replaced_is_refused(tmp_path, line, message):
    capacc.save(small([1.0, 2], units=gas(), storage=[store("B", 1, 1)]), tmp_path / "s")
    Path(tmp_path, "study.toml").write_text(f'system = "s"\n[changes]\n{line}\n')
    with pytest.raises(InputError, match=message):
        capacc.run_study(tmp_path / "study.toml", tmp_path / "out")


# Forecasts.


def test_a_year_without_a_peak_is_not_passed_over():
    rows = [LoadForecast(year=year, peak_mw=900) for year in (2030, 2032)]
    system = plan(load_forecast=[*rows, *(LoadForecast(year=y, added_mw=40) for y in (2031, 2033))])
    with pytest.raises(InputError, match="no peak_mw or energy_mwh for 2031"):
        system.year(2031)
    with pytest.warns(CapaccWarning, match="for 2033.*that of the weather years"):
        system.year(2033)


@pytest.mark.parametrize("days", [273, 120])
def test_a_weather_year_that_ends_early_leaves_the_others_as_they_are(days):
    loads = [mw * SHAPE for mw in (780, 800, 820)]
    rows = [LoadForecast(year=2030, peak_mw=900, energy_mwh=6 * 880 * SHAPE.sum())]
    whole = of_years([*loads, loads[1]], load_forecast=rows).year(2030)
    cut = of_years([*loads, loads[1][: 4 * days]], load_forecast=rows).year(2030)
    np.testing.assert_allclose(cut.load_mw, whole.load_mw[: cut.time.size], rtol=1e-9)
    assert forecast.energy_mwh(cut) == pytest.approx(rows[0].energy_mwh)


def test_the_median_moves_smoothly_with_the_weights_and_is_the_plain_one_if_they_are_equal():
    rng = np.random.default_rng(0)
    for count in range(1, 40):
        values = rng.normal(size=count)
        assert forecast.median(values, np.full(count, 1 / 3)) == np.median(values)
    values = np.array([900.0, 1100, 901])
    found = [forecast.median(values, np.array([49, 49, w])) for w in np.linspace(1e-6, 49, 200)]
    assert found[0] == pytest.approx(1000)
    assert found[-1] == pytest.approx(901)
    assert np.abs(np.diff(found)).max() < 1.5


@pytest.mark.parametrize(("peak_mw", "side"), [(250, "below"), (2000, "above")])
def test_a_forecast_that_is_far_from_the_weather_years_gets_a_warning(peak_mw, side):
    with pytest.warns(CapaccWarning, match=f"far {side} the weather years"):
        plan(load_forecast=[LoadForecast(year=2030, peak_mw=peak_mw)]).year(2030)
