"""Breaks in a series' times, and the log of what was assumed in reading."""

import pickle

import numpy as np
import pandas as pd
import pytest
from grids import loaded, settled, write

import capacc
from capacc import CapaccWarning, InputError
from capacc.io.reading.log import MOST_ALIKE, Block, Log
from capacc.messages import collected
from capacc.system import assumptions


def with_load_at(folder, times):
    load = [[f"{time:%Y-%m-%d %H:%M}", 100 + row % 50] for row, time in enumerate(times)]
    units = [["name", "class", "capacity_mw", "forced_outage_rate", "mttr_h"]]
    units.append(["G", "Gas", 200, 0.05, 24])
    return write(folder, {"units": units, "load": [["time", "load_mw"], *load]})


def new_year_without_31_december(year):
    times = pd.date_range(f"{year}-12-28", f"{year + 1}-01-03 23:00", freq="h")
    return times[times.day != 31]


def test_a_leap_year_of_365_days_may_lack_31_december(tmp_path):
    times = new_year_without_31_december(2020)
    folder = with_load_at(tmp_path / "given", times)
    with pytest.raises(InputError, match="31 December of a leap year is missing"):
        loaded(folder)

    system, _ = loaded(folder, year_days=365)
    np.testing.assert_array_equal(system.time, times)
    np.testing.assert_array_equal(system.load_mw[:, 0], 100 + np.arange(times.size) % 50)
    assert any("31 December of a leap year is left" in a for a in assumptions.assumptions(system))
    np.testing.assert_array_equal(settled(folder).time, times)

    capacc.save(system, tmp_path / "saved")
    np.testing.assert_array_equal(loaded(tmp_path / "saved")[0].time, times)
    with pytest.warns(CapaccWarning, match="after a missing 31 December"):
        capacc.save(system, tmp_path / "saved.pras")


def test_a_common_year_may_not_lack_31_december(tmp_path):
    times = new_year_without_31_december(2021)
    with pytest.raises(InputError, match="there is a gap"):
        loaded(with_load_at(tmp_path, times), year_days=365)
    with pytest.raises(InputError, match="is not 1 h after the row before"):
        capacc.System(time=times, load_mw=np.ones(times.size))


def test_a_year_that_ends_on_30_december_has_no_day_left_out_within_it():
    time = np.array(["2020-12-30T23", "2021-01-01T00"], "datetime64[s]")
    scenarios = [capacc.Scenario("2020", 1), capacc.Scenario("2021", 1)]
    system = capacc.System(time=time, load_mw=[1, 1], scenarios=scenarios)
    assert not any("December" in said for said in assumptions.assumptions(system))


def test_every_faulty_row_is_counted(tmp_path):
    hours = 12_000
    each_twice = pd.date_range("2030-01-01", periods=hours, freq="h").repeat(2)
    with pytest.raises(InputError, match=f"goes for {hours - MOST_ALIKE:,} more rows"):
        loaded(with_load_at(tmp_path, each_twice))


@pytest.mark.parametrize(("say", "weight"), [(Log.warn, "warning"), (Log.note, "note")])
def test_a_message_that_was_kept_in_silence_is_still_said_once(say, weight, recwarn):
    log = Log()
    log.keep("Column 3 is not used.")
    assert not recwarn
    with collected() as messages:
        say(log, "Column 3 is not used.")
    assert [(text, text.weight) for text in messages] == [("Column 3 is not used.", weight)]

    log.keep("Column 3 is not used.")
    with collected() as messages:
        say(log, "Column 3 is not used.")
    assert not messages
    assert log.notes == ["Column 3 is not used."]


def test_a_doubt_survives_pickling():
    doubt = Block("load", 1).doubt("It is unclear.", {"step_h": 1})
    copy = pickle.loads(pickle.dumps(doubt))
    assert copy == "It is unclear. In system.toml:\n    [load]\n    step_h = 1"
    assert vars(copy) == vars(doubt)
