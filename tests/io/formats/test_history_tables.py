"""The tables history, history_days and day_bins: what is read, said and refused."""

import numpy as np
import pandas as pd
import pytest
from commands import run, run_json
from expected import (
    HISTORY,
    HOW_IT_WAS_READ,
    LITTLE_WEATHER,
    NOT_A_YEAR,
    UNLIKELY_SYSTEM,
    expecting,
)

import capacc
from capacc import CapaccWarning, InputError
from capacc.system import bins

pytestmark = expecting(HISTORY, HOW_IT_WAS_READ, LITTLE_WEATHER, NOT_A_YEAR, UNLIKELY_SYSTEM)
UNITS = [{"name": "G", "class": "Gas", "capacity_mw": 100, "profile": "gas"}]
PAST = pd.date_range("2020-01-01", periods=4 * 24, freq="h")
AHEAD = pd.date_range("2030-01-01", periods=2 * 24, freq="h")


def tables(**changes):
    found = {
        "units": UNITS,
        "load": pd.Series(80.0, AHEAD),
        "history": pd.DataFrame({"gas": np.repeat([0.9, 0.5, 1, 0.7], 24)}, PAST),
        "history_days": pd.DataFrame({"date": PAST[::24], "bin": ["cold"] * 2 + ["mild"] * 2}),
        "day_bins": pd.DataFrame({"date": AHEAD[::24], "bin": ["cold", "mild"]}),
    }
    for name, change in changes.items():
        found[name] = change(found[name]) if callable(change) else change
    return {name: table for name, table in found.items() if table is not None}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"day_bins": lambda x: x.assign(bin=["cold", "hot"])}, "'hot', which has no historical"),
        ({"day_bins": lambda x: x[:1]}, "no bin for 1 of the load's days, such as 2030-01-02"),
        ({"day_bins": lambda x: pd.concat([x, x[:1]])}, "2030-01-01 more than once"),
        ({"day_bins": None}, "give each of the load's days one"),
        ({"day_bins": None, "history_days": None}, "history needs bins"),
        ({"history_days": lambda x: x[:3]}, "history has 2020-01-04, but history_days gives no"),
        ({"history_days": lambda x: x.assign(weight=[0, 0, 1, 1])}, "'cold' sum to 0"),
        ({"history_days": lambda x: x.assign(weight=[1, -1, 1, 1])}, "must be 0 or more"),
        ({"history": lambda x: x[:-3]}, "whole days, but 2020-01-04 has 21"),
        ({"history": lambda x: x.drop(PAST[37])}, "2020-01-02 .* 13:00 is missing"),
        ({"history": lambda x: x.resample("2h").mean()}, "120 minutes, and those of the load 60"),
        ({"history": lambda x: x.rename(columns={"gas": "coal"})}, "gas"),
        ({"history": lambda x: x - 0.6}, "gas"),
        ({"history": None}, "history"),
    ],
)
def test_bad_input_gets_a_clear_error(changes, message):
    with pytest.raises(InputError, match=message):
        capacc.from_tables(**tables(**changes))


def test_days_of_23_and_25_hours_are_made_whole_and_that_is_said():
    days = ["2020-03-08", "2020-11-01"]
    local = [
        pd.date_range(day, f"{day} 23:00", freq="h", tz="America/New_York").tz_localize(None)
        for day in days
    ]
    assert [len(each) for each in local] == [23, 25]
    history = pd.DataFrame({"gas": np.arange(48) / 100}, local[0].append(local[1]))
    listed = pd.DataFrame({"date": days, "bin": ["cold", "mild"]})
    with pytest.warns(CapaccWarning, match="a day of 2[35] hours") as caught:
        system = capacc.from_tables(**tables(history=history, history_days=listed))
    wanted = np.r_[0, 1, 2, 2:23, 23, 24, 26:48] / 100
    np.testing.assert_allclose(system.history.column("gas"), wanted)
    said = " ".join(str(warning.message) for warning in caught)
    assert "23 hours" in said and days[0] in said
    assert "25 hours" in said and days[1] in said


@pytest.mark.parametrize("name", ["tables", "book.xlsx"])
def test_a_history_is_written_and_read_back_whole(tmp_path, name):
    system = capacc.from_tables(**tables(history_days=lambda x: x.assign(weight=[1, 2, 3, 0])))
    capacc.save(system, tmp_path / name)
    assert capacc.load(tmp_path / name).history.digest == system.history.digest


def test_commands_give_the_share_of_each_day_and_the_weight_of_each_hour(tmp_path):
    """The second day is 30 MW short and the fourth 10 MW, and each is drawn half the time."""
    capacc.save(capacc.from_tables(**tables()), tmp_path / "system")
    assert "Historical days" in run("check", tmp_path / "system")[0]
    days = run_json("assess", tmp_path / "system", "--samples", 4000)["history_days"]
    assert [day["bin"] for day in days] == ["cold", "cold", "mild", "mild"]
    assert [day["risk_share"] for day in days] == pytest.approx([0, 0.75, 0, 0.25], abs=0.02)
    run("accredit", tmp_path / "system", "--samples", 4000, "--out", tmp_path / "out")
    hours = pd.read_csv(tmp_path / "out/history_hours.csv")
    assert set(hours.time.str[:10]) == {"2020-01-02", "2020-01-04"}
    assert hours.weight.sum() == pytest.approx(1)


def by_temperature(extra_degrees=0.0, **settings):
    """Return a year of load, and two years of history whose days keep one temperature each."""
    past = pd.date_range("2021-01-01", "2022-12-31 23:00", freq="h")
    ahead = pd.date_range("2030-01-01", "2030-12-31 23:00", freq="h")
    degrees = 10 - 15 * np.cos(np.arange(730) * 2 * np.pi / 365)
    degrees = (degrees + np.random.default_rng(0).normal(0, 4, 730)).repeat(24)
    return capacc.from_tables(
        units=UNITS,
        load=pd.Series(80.0, ahead),
        temperature=pd.Series(degrees[:8760] + extra_degrees, ahead),
        history=pd.DataFrame({"gas": 0.9, "temperature": degrees}, past),
    ).replace(**settings)


@pytest.mark.parametrize("fewest", [5, 40])
def test_bins_by_temperature_hold_like_days_of_one_season(fewest):
    system = by_temperature(min_bin_days=fewest)
    found = bins.bins_of(system)
    assert np.bincount(found.of_history).min() >= fewest
    assert len(found.names) > 4
    np.testing.assert_array_equal(found.of_day, found.of_history[:365])
    days = pd.DataFrame({"bin": found.of_history, "degrees": system.history.temperature[::24]})
    days["summer"] = pd.DatetimeIndex(system.history.dates).month.isin(range(5, 11))
    assert days.groupby("bin").summer.nunique().max() == 1
    for _, season in days.groupby("summer"):
        assert season.sort_values("degrees").bin.is_monotonic_increasing


def test_days_beyond_the_history_are_warned_of():
    with pytest.warns(CapaccWarning, match="summer days are hotter than any in the history"):
        capacc.simulate(by_temperature(extra_degrees=8), 10)


def test_six_real_years_of_new_england_wind_and_sun_run_as_a_history(data, tmp_path):
    """With a bin for each month, no storage and no outages, EUE is a mean over pairs of days."""
    file = next(data.glob("new-england/*.csv"))
    (tmp_path / "system.toml").write_text(
        f"""
        load = {{file = "{file}", columns = {{load_mw = "DEMAND"}}}}
        history = {{file = "{file}", columns = {{sun = "SOLAR", wind = "WIND"}}, scale = 0.001}}
        history_days.file = "days.csv"
        day_bins.file = "days.csv"
        units.rows = [
            {{name = "Firm", class = "Imports", capacity_mw = 22000}},
            {{name = "PV", class = "Solar", capacity_mw = 3000, profile = "sun"}},
            {{name = "Turbines", class = "Wind", capacity_mw = 1500, profile = "wind"}},
        ]
        """
    )
    raw = pd.read_csv(file)
    dates = pd.date_range("2013-01-01", periods=len(raw) // 24)
    pd.DataFrame({"date": dates, "bin": dates.month_name()}).to_csv(
        tmp_path / "days.csv", index=False
    )
    system = capacc.load(tmp_path / "system.toml")
    assert system.history.dates.size == len(dates) > 6 * 365

    load_mw = raw.DEMAND.to_numpy().reshape(-1, 24)
    given_mw = (22000 + 3 * raw.SOLAR + 1.5 * raw.WIND).to_numpy().reshape(-1, 24)
    eue = 0.0
    for month in range(1, 13):
        days = dates.month == month
        short_mw = np.maximum(load_mw[days, None] - given_mw[days], 0)
        eue += short_mw.mean(axis=1).sum() / 6
    found = capacc.simulate(system, 20_000).metrics()
    assert found.eue_stderr < 0.02 * eue
    assert abs(found.eue - eue) < 4 * found.eue_stderr
