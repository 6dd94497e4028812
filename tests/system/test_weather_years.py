"""Scenarios that share their weather: the column, the warning, and the moves of a forecast."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from commands import run_json
from scipy.stats.mstats import hdquantiles
from systems import unit

import capacc
from capacc import CapaccWarning, InputError, Line, LoadForecast, Scenario, System
from capacc.system import assumptions, forecast, identity
from capacc.system.forecast_moves import smooth_median
from capacc.system.weather_years import look_alikes, year_names, year_of_scenario

COPIES = "Some scenarios look like copies"
DAY = 0.8 + 0.2 * np.cos(2 * np.pi * (np.arange(24) - 17) / 24)
SEASONS = 0.86 + 0.14 * np.cos(2 * np.pi * (np.arange(365) - 200) / 365)
WEEKS = np.resize([1, 1, 1, 1, 1, 0.9, 0.85], 365)


def system_of(daily_mw, years=None, **more):
    """Return a system with one scenario for each row of daily peaks."""
    daily_mw = np.asarray(daily_mw, float)
    time = pd.date_range("2030-01-01", periods=24 * daily_mw.shape[1], freq="h")
    years = years or [None] * len(daily_mw)
    given = {
        "time": np.tile(time.values, len(daily_mw)),
        "load_mw": np.outer(daily_mw, DAY).ravel(),
        "units": [unit("G", 1000, forced_outage_rate=0.05, mttr_h=10)],
        "scenarios": [Scenario(f"s{i}", time.size, 1, year) for i, year in enumerate(years)],
    }
    return System(**given | more)


def two_days(peaks_mw, years=None, **more):
    return system_of(np.outer(peaks_mw, [1, 1]), years, **more)


def weather(count, days=365):
    """Return each day's multiple of the load, in independent years."""
    return np.random.default_rng(0).normal(1, 0.05, (count, days))


def is_warned_of(system):
    return any(caution.startswith(COPIES) for caution in assumptions.cautions(system))


GROUPED = two_days([800, 810, 820, 830], [2012, "dry", "2012", 2011.0])


def test_years_are_numbered_as_they_first_appear():
    assert year_names(GROUPED) == ["2012", "dry", "2011"]
    assert year_of_scenario(GROUPED).tolist() == [0, 1, 0, 2]
    assert year_names(two_days([1, 2, 3], [2011, "2011.0", "2011.5"])) == ["2011", "2011.5"]
    assert year_names(two_days([1, 2])) == ["s0", "s1"]
    assert year_of_scenario(two_days([1, 2])).tolist() == [0, 1]
    assert year_names(GROUPED.scenario("s1").scale_load(2)) == ["dry"]


@pytest.mark.parametrize(
    ("years", "said"),
    [([1, None, " "], "blank for 's1'"), ([1, 2, 2.5], "whole number"), ([1, 2, True], "whole")],
)
def test_a_blank_or_a_fraction_is_refused(years, said):
    with pytest.raises(InputError, match=said):
        two_days([1, 2, 3], years)


@pytest.mark.parametrize("name", ["folder", "book.xlsx"])
def test_the_column_is_saved_and_read(tmp_path, name):
    alone = GROUPED.scenario("s0").replace(scenarios=[Scenario("base", 48, weather_year=2012)])
    for number, system in enumerate((GROUPED, alone)):
        capacc.save(system, tmp_path / f"{number}{name}")
        assert capacc.load(tmp_path / f"{number}{name}").scenarios == system.scenarios


def test_the_column_is_read_from_parquet_and_toml_and_needs_no_weights(tmp_path):
    folder = tmp_path / "system"
    capacc.save(two_days([800, 810, 820]), folder)
    assert (folder / "scenarios.csv").read_text().split()[0] == "scenario,weight"
    (folder / "scenarios.csv").unlink()
    table = pd.DataFrame({"scenario": ["s0", "s1", "s2"], "Weather Year": [2011, 2011, 2012]})
    table.to_parquet(folder / "scenarios.parquet")
    expected = two_days([800, 810, 820], [2011, 2011, 2012]).scenarios
    assert capacc.load(folder).scenarios == expected

    (folder / "scenarios.parquet").unlink()
    rows = ", ".join(f'{{scenario = "{s}", weather_year = {y}}}' for s, y in table.to_numpy())
    (folder / "system.toml").write_text(f"[scenarios]\nrows = [{rows}]\n")
    assert capacc.load(folder).scenarios == expected

    table.set_axis(["case", "from"], axis=1).to_csv(folder / "cases.csv", index=False)
    (folder / "system.toml").write_text(
        '[scenarios]\nfile = "cases.csv"\ncolumns = {scenario = "case", weather_year = "from"}\n'
    )
    assert capacc.load(folder).scenarios == expected


@pytest.mark.parametrize(("cell", "said"), [("", "blank"), ("#N/A", "#N/A"), ("#REF!", "#REF!")])
def test_a_blank_cell_or_a_failed_formula_is_placed(tmp_path, cell, said):
    capacc.save(two_days([800, 810]), tmp_path / "system")
    (tmp_path / "system/scenarios.csv").write_text(f"scenario,weather_year\ns0,2011\ns1,{cell}\n")
    with pytest.raises(InputError, match=f"row 3, column 'weather_year': it is {said}"):
        capacc.load(tmp_path / "system")


def test_the_column_is_part_of_a_systems_identity():
    plain = two_days([800, 810, 820, 830])
    other = two_days([800, 810, 820, 830], [1, 1, 2, 3])
    assert len({identity.fingerprint(each) for each in (plain, other, GROUPED)}) == 3
    assert identity.hashes(plain).items() < identity.hashes(GROUPED).items()


@pytest.mark.integration
def test_a_store_gives_back_the_years_and_the_moves(tmp_path):
    system = GROUPED.add(LoadForecast(year=2030, peak_mw=900)).year(2030)
    capacc.simulate(system, 100, store=tmp_path / "store")
    assert (
        json.loads((tmp_path / "store/zarr.json").read_text())["attributes"]["capacc_format"] == 4
    )
    reopened = capacc.open_baseline(tmp_path / "store").system
    assert reopened.scenarios == GROUPED.scenarios
    assert forecast.load_moves(system).any()
    np.testing.assert_array_equal(forecast.load_moves(reopened), forecast.load_moves(system))


@pytest.mark.integration
def test_check_and_simulate_warn_of_copies(tmp_path):
    peaks_mw = np.repeat([780, 820, 860], 2)
    with pytest.warns(CapaccWarning) as caught:
        capacc.simulate(two_days(peaks_mw), 100)
    assert any(str(each.message).startswith(COPIES) for each in caught)
    capacc.save(two_days(peaks_mw), tmp_path / "system")
    (said,) = run_json("check", tmp_path / "system")["warnings"]
    assert said.startswith(COPIES)
    assert "'s0' and 's1'" in said
    assert not is_warned_of(two_days(peaks_mw, peaks_mw.tolist()))
    assert not is_warned_of(two_days([780, 780]))


@pytest.mark.parametrize(("days", "shift"), [(7, 1), (14, -3), (365, 6), (365, 200)])
def test_a_rotation_is_found(days, shift):
    years = weather(4, days)
    years[3] = np.roll(years[1], shift)
    assert sorted(look_alikes(system_of(800 * years))) == [1, 3]


def test_weather_that_is_shifted_against_the_calendar_is_found():
    years = weather(4, 371)
    shifted = [*years[:, :365], 1.02 * years[2, 6:]]
    assert sorted(look_alikes(system_of(800 * SEASONS * WEEKS * shifted))) == [2, 4]


def test_a_scaled_copy_is_found_by_its_profiles():
    years = weather(3)
    load_mw = 800 * np.array([*years, 1.03 * years[1]])
    wind = np.random.default_rng(1).uniform(size=(4, 8760))
    assert not is_warned_of(system_of(load_mw, profiles={"wind": wind.ravel()}))
    assert look_alikes(system_of(load_mw, profiles={"wind": wind[[0, 1, 2, 1]].ravel()})) == (1, 3)


def test_made_up_years_are_not_taken_for_copies():
    peaks_mw = np.linspace(780, 900, 5)
    sun = {"sun": np.tile(DAY, 5 * 365)}
    wind = {"wind": np.random.default_rng(1).uniform(size=5 * 8760)}
    heat_waves = np.full((5, 365), 700.0)
    heat_waves[np.arange(5), 200 + np.arange(5)] = peaks_mw
    for system in (
        two_days(peaks_mw),
        system_of(np.outer(peaks_mw, np.ones(365)), profiles=sun),
        system_of(np.outer(peaks_mw, SEASONS * WEEKS), profiles=sun),
        system_of(np.outer(peaks_mw, weather(1))),
        system_of(np.tile(800 * weather(1), (5, 1)), profiles=wind),
        system_of(
            [800 * np.roll(WEEKS[:364], day) for day in range(5)],
            profiles={"w": wind["wind"][: 5 * 8736]},
        ),
        system_of(heat_waves),
        system_of(800 * SEASONS[:84] * WEEKS[:84] * weather(300, 84)),
    ):
        assert not is_warned_of(system)


def test_the_smooth_median_is_that_of_harrell_and_davis():
    values = weather(1, 11)[0]
    ours = smooth_median(values, np.ones((1, 11)), np.arange(11))
    assert ours == pytest.approx(np.asarray(hdquantiles(values, 0.5)))


def moves_of(system, *rows):
    rows = [LoadForecast(year=2030, **row) for row in rows]
    return forecast.load_moves(system.add(*rows).year(2030))


@pytest.mark.statistical
@pytest.mark.parametrize("count", [10, 30, 60])
@pytest.mark.parametrize("draw", ["uniform", "gumbel"])
def test_the_moves_give_the_spread_of_the_median_over_sets_of_years(count, draw):
    sets_mw = 900 + 50 * getattr(np.random.default_rng(0), draw)(size=(4000, count))
    true = np.log(np.median(sets_mw, axis=1)).std()
    moves = [moves_of(two_days(peaks_mw), {"peak_mw": 1000})[:, 0, 0] for peaks_mw in sets_mw[:150]]
    stated = np.sqrt((count - 1) * np.var(moves, axis=1))
    print(count, draw, np.sqrt(np.mean(stated**2)) / true)
    assert np.sqrt(np.mean(stated**2)) == pytest.approx(true, rel=0.15)


def test_copies_of_a_year_move_the_load_as_that_year_alone_does():
    peaks_mw = np.array([780, 820, 870, 900, 960])
    copies = two_days(np.repeat(peaks_mw, 13), np.repeat(np.arange(5), 13).tolist())
    moves = moves_of(two_days(peaks_mw), {"peak_mw": 1000})
    np.testing.assert_allclose(moves_of(copies, {"peak_mw": 1000}), moves, atol=1e-12)
    assert moves.shape == (5, 12, 1)
    assert moves[0, 0, 0] < 0 < moves[-1, 0, 0]
    assert not moves[:, 1:].any()


def zones(daily_mw):
    """Return a system of two regions, of which the second has half the load of the first."""
    return system_of(
        daily_mw,
        load_mw=np.outer(np.outer(daily_mw, DAY), [1, 0.5]),
        regions=["N", "S"],
        units=[unit("G", 900, region="N"), unit("H", 900, region="S")],
        lines=[Line(name="L", from_="N", to="S", capacity_mw=9)],
    )


@pytest.mark.filterwarnings("ignore:The load forecast has no peak")
@pytest.mark.parametrize(
    "rows",
    [
        [{"energy_mwh": 9e6, "added_mw": 300}],
        [{"peak_mw": 1000, "region": "N", "added_mw": 200}],
        [{"peak_mw": 1500, "months": "6-9"}, {"peak_mw": 1400, "months": "12-2"}],
        [{"peak_mw": 1500, "energy_mwh": 9.3e6}],
    ],
)
def test_the_moves_are_those_of_a_year_taken_without_each_weather_year(rows, monkeypatch):
    def smooth(values, chances):
        return float(hdquantiles(values, 0.5)[0])

    monkeypatch.setattr(forecast, "median", smooth)  # The load and its moves then use one median.
    daily_mw = 800 * SEASONS * weather(5) * np.array([[0.95], [1], [1.02], [0.97], [1.1]])
    rows = [LoadForecast(year=2030, **row) for row in rows]
    whole = zones(daily_mw).add(*rows).year(2030)
    month = pd.DatetimeIndex(whole.time).month
    peaks = [np.where(month == m, whole.load_mw.sum(axis=1), 0).argmax() for m in range(1, 13)]
    assert min(peaks) >= 8760  # So that the first year can be left out.
    rest = zones(daily_mw[1:]).add(*rows).year(2030)
    for ours, theirs in ((whole, rest), (whole.copper_plate(), rest.copper_plate())):
        expected = theirs.load_mw[np.array(peaks) - 8760] / ours.load_mw[peaks] - 1
        assert np.abs(expected).max() > 0.002
        np.testing.assert_allclose(forecast.load_moves(ours)[0], expected, atol=1e-10)


def test_the_moves_last_as_long_as_the_scenarios():
    plan = two_days([780, 820, 900])
    system = plan.add(LoadForecast(year=2030, peak_mw=1000)).year(2030)
    moves = forecast.load_moves(system)
    for changed in (
        system.scale_load(1.1),
        system.add(unit("New", 5, in_service=2029)).retire("G"),
        system.replace(reserve_mw=5).season("winter").copper_plate(),
        pickle.loads(pickle.dumps(system)),
    ):
        np.testing.assert_array_equal(forecast.load_moves(changed), moves)
    reweighted = [replace(each, weight=n + 1) for n, each in enumerate(system.scenarios)]
    assert forecast.load_moves(system.replace(scenarios=reweighted)) is None
    assert forecast.load_moves(system.scenario("s0")) is None
    assert forecast.load_moves(plan) is None
    assert moves_of(plan, {"added_mw": 5}) is None
    assert moves_of(two_days([780, 820, 900], [1, 1, 2]), {"peak_mw": 1000}) is None
    assert identity.hashes(system) == identity.hashes(plan.replace(load_mw=system.load_mw))
