"""A year of a plan: its fleet by the dates of service, and its load by the forecast."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from commands import run, run_json
from expected import FAR_FORECAST, expecting
from plans import KEPT, OLD, PEAKS, by_hand, peaks_of, plan, weather
from systems import store, unit

import capacc
from capacc import CapaccWarning, DemandResponse, InputError, Line, LoadForecast, Scenario, System
from capacc.system import identity, operation

pytestmark = expecting(FAR_FORECAST)
NO_FORECAST = pytest.mark.filterwarnings("ignore:There is no table load_forecast")


def forecast(*rows, zones=False):
    given = weather()
    if zones:
        given["load_mw"] = np.c_[given["load_mw"], given["load_mw"][::-1] / 2]
        given |= {
            "regions": ["N", "S"],
            "lines": [Line(name="L", from_="N", to="S", capacity_mw=9)],
        }
    units = [unit("G", 900, region="N" if zones else None)]
    return System(**given, units=units, load_forecast=[LoadForecast(year=2030, **r) for r in rows])


def in_months(system, first, last):
    month = pd.DatetimeIndex(system.time).month
    return (month >= first) & (month <= last)


def days_there(system, name):
    return pd.DatetimeIndex(
        system.time[operation.in_service(system, name) * np.ones(len(system.time)) > 0]
    )


@pytest.mark.parametrize("year", PEAKS)
def test_a_year_is_the_system_built_by_hand(year):
    ours, theirs = plan().year(year), by_hand(year)
    np.testing.assert_allclose(ours.load_mw, theirs.load_mw, rtol=1e-14)
    assert ours.units == theirs.units
    for name in ours.resources:
        assert days_there(ours, name).equals(days_there(theirs, name))


@NO_FORECAST
def test_every_kind_of_part_keeps_to_its_dates_in_years_from_july():
    dates = {"in_service": "2030-09-01", "retirement": "2031-03-01", "region": "N"}
    given = weather("07-01")
    system = System(
        **given | {"load_mw": np.c_[given["load_mw"], given["load_mw"]], "regions": ["N", "S"]},
        units=[unit("Always", 9, region="S"), unit("U", 9, **dates)],
        storage=[store("B", 9, 900, **dates)],
        demand_response=[DemandResponse(name="D", class_="DR", power_mw=9, **dates)],
        lines=[Line(name="L", from_="N", to="S", capacity_mw=9, in_service="2030-09-01")],
    )
    year = system.year(2030)
    for name in "UBD":
        assert set(days_there(year, name).month) == {9, 10, 11, 12, 1, 2}
        assert len(days_there(year, name)) == 181 * 3 + 1
    assert set(days_there(year, "L").month) == set(range(1, 13)) - {7, 8}
    assert list(system.year(2031).resources) == ["Always"]


@NO_FORECAST
def test_maintenance_is_placed_afresh_and_a_unit_that_retires_takes_its_weeks_after():
    units = [
        unit("Sure", 300),
        unit("A", 50, maintenance_weeks=2),
        unit("B", 90, maintenance_weeks=2, retirement="2031-07-15"),
    ]
    system = System(**weather(), units=units)
    whole = System(**weather(), units=[*units[:2], unit("B", 90, maintenance_weeks=2)])
    assert set(system.year(2030).maintenance) == set(whole.maintenance)
    assert len(days_there(system.year(2031), "B")) == 195 * 3 + 1
    alone = System(**weather(), units=units[:2])
    assert set(system.year(2032).maintenance) == set(alone.maintenance)


def test_one_factor_scales_all_years_and_flat_load_goes_on_top():
    system = forecast({"peak_mw": 500, "added_mw": 30})
    ratios = (system.year(2030).load_mw - 30) / system.load_mw
    np.testing.assert_allclose(ratios, 500 / np.median(peaks_of(system)))


def test_the_median_peak_follows_the_weights_of_the_weather_years():
    system = forecast({"peak_mw": 500})
    highest = peaks_of(system).argmax()
    weights = [
        Scenario(s.name, s.steps, 1 + 2 * (i == highest)) for i, s in enumerate(system.scenarios)
    ]
    # The middle band runs from 0.28 to 0.72 of the weight, and the highest year begins at 0.4.
    peaks_mw = np.sort(peaks_of(system.replace(scenarios=weights).year(2030)))
    assert np.average(peaks_mw, weights=[0, 0.12, 0.32]) == pytest.approx(500)


def test_seasonal_peaks_and_an_energy_are_all_met_and_the_years_keep_their_order():
    rows = {"months": "5-10", "peak_mw": 500}, {"months": "11-4", "peak_mw": 470}
    system = forecast(*rows, {"energy_mwh": 3.6e6})
    year, summer = system.year(2030), in_months(system, 5, 10)
    for steps, mw in ((summer, 500), (~summer, 470)):
        assert np.median(peaks_of(year, steps)) == pytest.approx(mw)
        assert np.corrcoef(year.load_mw[steps, 0], system.load_mw[steps, 0])[0, 1] > 1 - 1e-12
    assert year.load_mw.sum() * 24 / 3 == pytest.approx(3.6e6)


def test_regions_have_their_own_peaks_and_blocks():
    rows = {"region": "N", "peak_mw": 300}, {"region": "S", "peak_mw": 200}
    plain = forecast(*rows, zones=True).year(2030)
    assert [np.median(peaks_of(plain, region=r)) for r in (0, 1)] == pytest.approx([300, 200])
    more = forecast(*rows, {"region": "S", "months": "6-12", "added_mw": 25}, zones=True).year(2030)
    np.testing.assert_allclose(
        more.load_mw - plain.load_mw, np.outer(in_months(plain, 6, 12), [0, 25]), atol=1e-9
    )


@pytest.mark.parametrize(
    ("row", "words"),
    [({"months": "6-8"}, "no peak for months 1, 2, 3"), ({"region": "N"}, "year in S, where")],
)
def test_what_the_forecast_leaves_out_is_named(row, words):
    with pytest.warns(CapaccWarning, match=words):
        forecast(row | {"peak_mw": 300}, zones=True).year(2030)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: plan().year(2040), "no row for 2040. It has 2030 to 2032"),
        (lambda: plan().year(2030).year(2031), "already the system of 2030"),
        (lambda: plan().scale_load(2).year(2030), "Take the year first"),
        (lambda: plan().year("soon"), "The year must be"),
        (
            lambda: forecast({"months": "5-10", "peak_mw": 9}, {"months": "10-4", "peak_mw": 9}),
            "overlaps",
        ),
        (lambda: forecast({"peak_mw": 9}, {"peak_mw": 8}), "overlaps"),
        (lambda: forecast({"peak_mw": 500, "energy_mwh": 501 * 8784}).year(2030), "No load shape"),
        (lambda: forecast({"peak_mw": 500, "energy_mwh": 3600}).year(2030), "No load shape"),
        (lambda: forecast({"peak_mw": 500, "region": "Mars"}, zones=True), "Mars"),
        (lambda: forecast({}), "no value"),
        (lambda: plan().add(unit("X", 1, in_service=2031, retirement=2030)), "before it arrives"),
        (lambda: plan().add(unit("X", 1, in_service="June")), "not a date"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_changes_before_a_year_hold_in_it_and_parts_added_after_keep_to_their_dates():
    system = plan().retire(["G0"]).scale(["Wind"], 2).year(2032)
    assert "G0" not in system.resources and system.resources["New"].capacity_mw == 80
    later = system.add(unit("X", 5, in_service="2032-12-01"), unit("Y", 5, in_service=2033))
    assert set(days_there(later, "X").month) == {12} and "Y" not in later.resources


@pytest.mark.parametrize(
    "name", ["folder", pytest.param("book.xlsx", marks=pytest.mark.integration)]
)
def test_a_plan_is_saved_whole_and_a_study_date_does_not_narrow_it(name, tmp_path):
    capacc.save(plan(), tmp_path / name)
    for read in (capacc.load(tmp_path / name), capacc.load(tmp_path / name, study_date=2030)):
        for year in (2031, 2032):
            ours = pickle.loads(pickle.dumps(read)).year(year)
            np.testing.assert_allclose(ours.load_mw, by_hand(year).load_mw)
            assert ours.units == by_hand(year).units
            assert set(ours.maintenance) == set(plan().year(year).maintenance)


def test_dates_and_a_forecast_change_no_hash_until_a_year_is_taken():
    dated = System(**weather(), units=[*KEPT, unit(**OLD, retirement=2031)])
    dated = dated.add(LoadForecast(year=2030, peak_mw=1))
    assert identity.hashes(dated) == identity.hashes(
        System(**weather(), units=[*KEPT, unit(**OLD)])
    )


def test_commands_take_a_year_and_say_what_is_unused_without_one(tmp_path):
    capacc.save(plan(), tmp_path)
    found = run_json("exact", tmp_path, "--year", 2031)
    assert found["year"] == 2031
    assert all(re.match(FAR_FORECAST, warning) for warning in found["warnings"])
    assert found["metrics"]["eue"]["value"] == pytest.approx(
        capacc.convolve(by_hand(2031)).eue.item()
    )
    unused = run("check", tmp_path)[1]
    assert (
        "dates of service of Old, New are not used" in unused and "forecast is not used" in unused
    )
    held = run("check", tmp_path, "--study-date", "2031-07-01")[1]
    assert "Old retires on 2031-07-15, New arrives on 2032-06-01" in held
    assert "no row for 2029" in run("check", tmp_path, "--year", 2029, status=2)[1]


def test_a_planners_forecast_has_columns_for_the_seasons_and_its_own_units(tmp_path):
    capacc.save(plan().replace(load_forecast=()), tmp_path)
    header = "Year,Summer Peak (MW),Winter Peak (MW),Energy (GWh)\n"
    (tmp_path / "load_forecast.csv").write_text(header + "2030,500,470,3600\n")
    rows = {"months": "5-10", "peak_mw": 500}, {"months": "11-4", "peak_mw": 470}
    wanted = forecast(*rows, {"energy_mwh": 3.6e6}).year(2030)
    np.testing.assert_allclose(capacc.load(tmp_path).year(2030).load_mw, wanted.load_mw)
    (tmp_path / "load_forecast.csv").write_text("year,months,peak_mw\n2030,1-6,9\n2030,6-12,9\n")
    with pytest.raises(InputError, match=r"load_forecast.csv.*3.*overlaps"):
        capacc.load(tmp_path)
