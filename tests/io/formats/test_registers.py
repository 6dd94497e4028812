"""Capacity registers are read without changing the fleet, and `check` reconciles their MW."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import run, run_json
from grids import loaded, settled, write
from hypothesis import given
from hypothesis import strategies as st
from shapes import LOAD, TIMES, UNITS, WIND, assert_plain, rows, stamps, system_in
from systems import examples

import capacc
from capacc import InputError
from capacc.messages import collected

INPUTS = Path(__file__).with_name("inputs") / "registers"
HEADER = UNITS[0][:5]


def by_init(folder):
    """Return what `init` says and writes, once it has looked at a folder."""
    said = run("init", folder, "--out", folder)[0]
    return said, (folder / "system.toml").read_text()


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copytree(INPUTS / name, tmp_path / name)


def mw_of(system):
    return sum(unit.capacity_mw for unit in system.units)


@pytest.mark.parametrize(
    ("name", "mw", "said"),
    [
        ("cancelled-sheets", 420, ""),
        ("status-column", 420, ""),
        ("twin-taken-for-total", 1400, ""),
        ("system-taken-for-total", 845, ""),
        ("blank-rating", 550, "blank for Oak CT1, Oak CT2, so"),
        ("no-duration", 650, "Pump 2: it stores 0 MWh"),
        ("float-years", 500, "(Cedar)"),
        ("hash-dates", 300, "(Birch)"),
        ("stray-cell", 500, "'3' in row 3"),
    ],
)
def test_a_register_gives_its_fleet(copy, name, mw, said):
    folder = copy(name)
    by_init(folder)
    system, warned = loaded(folder)
    assert mw_of(system) == mw
    assert said in warned if said else not warned


@pytest.mark.parametrize(
    ("name", "steps"), [("html-named-xls", 48), ("hour-ranges", 48), ("korea-wide", 72)]
)
def test_hours_in_other_spellings(copy, name, steps):
    folder = copy(name)
    by_init(folder)
    system = capacc.load(folder)
    np.testing.assert_array_equal(system.time, pd.date_range("2030-01-13", periods=steps, freq="h"))
    np.testing.assert_array_equal(system.load_mw[:, 0], 400 + np.arange(steps) % 24)


def test_init_tells_what_each_table_is(copy):
    folder = copy("storage-as-units")
    by_init(folder)
    system = capacc.load(folder)
    assert (mw_of(system), sum(each.energy_mwh for each in system.storage)) == (650, 340)
    assert (
        '[load]  # guess, from its columns\nfile = "zone_demand_profile.csv"'
        in by_init(copy("unnamed-time"))[1]
    )


def test_a_chance_sum_with_a_blank_class_is_an_error():
    with pytest.raises(InputError, match="row 5, column 'class': it has no value"):
        capacc.load(INPUTS / "blank-class-total")


def test_a_planning_year_is_the_one_in_which_it_starts(tmp_path):
    plan = capacc.load(INPUTS / "fy-forecast")
    assert [loaded_peak(plan, year) for year in (2030, 2031)] == pytest.approx([500, 520])
    units = [
        [*HEADER, "retirement"],
        ["A", "Gas", 9, 0.1, 9, "2029-30"],
        ["B", "Gas", 7, 0.1, 9, ""],
    ]
    folder = system_in(tmp_path, units=units, profiles=None)
    with pytest.raises(InputError, match="'2029-30' is a planning year"):
        capacc.load(folder)
    for date, mw in (("2029-06-30", 16), ("2029-07-01", 7)):
        assert mw_of(loaded(folder, year_start=7, study_date=date)[0]) == mw


def loaded_peak(plan, year):
    with collected():
        return plan.year(year).peak_mw


REGISTER = [
    [*HEADER, "Unit Status"],
    ["Ash", "Gas", 300, 0.05, 24, "(OP) Operating"],
    ["Birch", "Gas", 120, 0.05, 24, ""],
    ["Cedar", "Coal", 90, 0.05, 24, "Mothballed"],
    ["Dale", "Gas", 500, 0.05, 24, "Proposed"],
    ["Total", "", 1010, "", "", ""],
]


def test_a_status_that_may_not_run_is_a_doubt(tmp_path):
    folder = system_in(tmp_path, units=REGISTER, profiles=None)
    with pytest.raises(InputError, match=r"Operating 300 MW.*Mothballed 90 MW, Proposed 500 MW"):
        loaded(folder)
    assert mw_of(settled(folder)) == 420


def test_a_released_system_toml_still_reads_but_gets_the_doubt(tmp_path):
    system, warned = loaded(system_in(tmp_path, toml="name = 'old'", units=REGISTER, profiles=None))
    assert mw_of(system) == 1010
    assert 'without = { "Unit Status" = ["Mothballed", "Proposed"] }' in warned


def test_dates_settle_a_status(tmp_path):
    units = [
        [*HEADER, "status", "in_service"],
        ["Ash", "Gas", 300, 0.05, 24, "Existing", ""],
        ["Dale", "Gas", 500, 0.05, 24, "Planned", 2033],
    ]
    folder = system_in(tmp_path, units=units, profiles=None)
    assert [mw_of(capacc.load(folder, study_date=year)) for year in (2030, 2035)] == [300, 800]


def test_init_shows_the_mw_under_each_status(copy):
    assert "Operating 420 MW, Retired 90 MW, Cancelled 500 MW" in by_init(copy("status-column"))[0]
    folder = copy("cancelled-sheets")
    said, text = by_init(folder)
    assert "'Proposed' seems to list plants that do not run, so its 310 MW are left out" in said
    before, block, after = text.partition("# [[units]]\n")
    block, rest = (block + after).split("\n\n", 1)
    uncommented = "\n".join(line[2:] for line in block.splitlines())
    (folder / "system.toml").write_text(f"{before}{uncommented}\n{rest}")
    assert mw_of(loaded(folder)[0]) == 730


def test_check_reconciles_each_file(tmp_path):
    units = [
        ["Name", "Type", "Capacity (kW)", "count", "status", "retirement"],
        ["Ash", "Gas", 100_000, 3, "OP", ""],
        ["Old", "Gas", 50_000, "", "OP", 2020],
        ["Fir", "Gas", 70_000, "", "CN", ""],
        ["Bank", "Battery", 20_000, "", "OP", ""],
        ["Total", "", 1, "", "", ""],
    ]
    toml = """
        units = {file = "units.csv", without = {status = "CN", Type = "Battery"}}
        storage = {file = "units.csv", where = {Type = "Battery"}, constant = {duration_h = 4}}
    """
    folder = system_in(tmp_path, toml=toml, units=units, profiles=None)
    found = run_json("check", folder)
    (file,) = found["files"]
    assert (file["rows"], file["used_rows"]) == (5, 2)
    assert file["used_mw"] == found["nameplate_mw"] == 320
    assert [each["mw"] for each in file["left_out"]] == pytest.approx([50, 70, 0.001])
    assert file["mw"] == pytest.approx(440.001)
    by_status = {each["status"]: (each["mw"], each["used_mw"]) for each in file["statuses"]}
    assert (by_status["OP"], by_status["CN"]) == ((370, 320), (70, 0))
    assert "- not in service on the study's dates" in run("check", folder)[0]


def test_init_parts_the_storage_of_a_register_from_its_generators(tmp_path):
    register = [
        ["Plant", "Technology", "Capacity (MW)", "Energy (MWh)", "EFORd", "MTTR"],
        ["Ash", "Gas", 900, "", 0.05, 24],
        ["Bank", "Batteries", 50, 200, 0.02, 24],
    ]
    by_init(system_in(tmp_path, units=None, profiles=None, register=register))
    system = capacc.load(tmp_path)
    assert (mw_of(system), [(x.power_mw, x.energy_mwh) for x in system.storage]) == (
        900,
        [(50, 200)],
    )


WORDS = ["Total", "System", "All", "Fleet", "Sum", "Overall", "Gas", "Subtotal", "Elm", "CC1"]
NAMES = st.lists(st.sampled_from(WORDS), min_size=1, max_size=3).flatmap(
    lambda words: st.sampled_from([" ".join(words), "-".join(words)])
)


@examples(300)
@given(
    plants=st.lists(
        st.tuples(
            NAMES, st.sampled_from(["Gas", "Coal"]), st.sampled_from([50, 100, 150, 200, 300])
        ),
        min_size=2,
        max_size=7,
        unique_by=lambda plant: plant[0],
    ),
    has_outages=st.booleans(),
    has_total=st.booleans(),
)
def test_no_unit_is_lost_to_its_name_or_to_a_chance_sum(plants, has_outages, has_total):
    """Each has a word of its own, as real plants do. A true total beside them is still left out."""
    figures = [0.05, 24] * has_outages
    grid = [[f"{name} Works", class_, mw, *figures] for name, class_, mw in plants]
    total = ["Grand total", "", sum(mw for *_, mw in plants), *[""] * len(figures)]
    header = HEADER[: 3 + len(figures)]
    with tempfile.TemporaryDirectory() as folder:
        system_in(Path(folder), units=[header, *grid, *[total] * has_total], profiles=None)
        assert [unit.name for unit in loaded(folder)[0].units] == [row[0] for row in grid]


@pytest.mark.parametrize("name", ["Total", "System", "All", "Gas total"])
def test_a_unit_with_a_bare_word_for_its_name_is_kept(tmp_path, name):
    """It has a class and outage figures, and is the sum of the two rows above it by chance."""
    sizes = {"A": 70, "B": 100, "C": 150, name: 250}
    units = [HEADER, *([each, "Gas", mw, 0.05, 24] for each, mw in sizes.items())]
    assert mw_of(loaded(system_in(tmp_path, units=units, profiles=None))[0]) == 570


def test_only_a_likely_total_gets_a_warning(tmp_path):
    units = [HEADER[:3], *([f"Plant {n}-Total", "Gas", 10 * n] for n in range(1, 9))]
    assert loaded(system_in(tmp_path, units=units, profiles=None))[1] == ""
    units += [["Elm CT", "Gas", 101], ["Elm ST", "Gas", 55], ["Elm Total", "Gas", 156]]
    system, warned = loaded(system_in(tmp_path, units=units, profiles=None))
    assert len(system.units) == 11
    assert 'without = { name = ["Elm Total"] }' in warned


def test_outages_a_year_are_not_taken_for_a_share(copy):
    folder = copy("line-failures-per-year")
    with pytest.raises(InputError, match="may be the number of outages a year"):
        capacc.load(folder)
    (line,) = settled(folder).lines
    assert (line.forced_outage_rate, line.mttr_h) == (pytest.approx(0.44 * 10 / 8760), 10)
    text = (folder / "system.toml").read_text()
    (folder / "system.toml").write_text(text.replace("outages_per_year", "forced_outage_rate"))
    assert "the share of time out, which is up to 44%" in loaded(folder)[1]


@pytest.mark.parametrize("header", ["Forced outage rate (per year)", "Failures/yr"])
def test_a_header_that_says_per_year_is_offered_as_a_count(tmp_path, header):
    units = [[*HEADER[:3], header, "mttr_h"], ["A", "Gas", 9, 0.5, 87.6]]
    (unit,) = settled(system_in(tmp_path, units=units, profiles=None)).units
    assert unit.forced_outage_rate == pytest.approx(0.005)


def test_temperatures_are_never_offered_as_load(tmp_path):
    weather = [["Time", "Temperature (F)", "Humidity"], *rows(stamps(), LOAD / 20, LOAD / 15)]
    assert "[temperature]  # guess" in by_init(system_in(tmp_path / "a", Sheet2=weather))[1]
    with pytest.raises(InputError, match="it holds temperatures") as refusal:
        capacc.load(system_in(tmp_path / "b", load=[row[:2] for row in weather]))
    assert "MW" not in str(refusal.value)


@pytest.mark.parametrize(
    "load",
    [
        [["time", "load_mw"], *rows(stamps("#%Y-%m-%d %H:%M#"), LOAD)],
        [["Date", "Uhrzeit", "load_mw"], *rows(stamps("%Y-%m-%d"), stamps("%H時"), LOAD)],
        [
            ["year", "month", "day", "hour", "load_mw"],
            *rows(*(stamps(f"%-{part}.0") for part in "YmdH"), LOAD),
        ],
        [
            ["date", *(f"{hour:02}-{hour + 1:02}" for hour in range(24))],
            *([day, *mw] for day, mw in zip(stamps("%F")[::24], LOAD.reshape(2, 24), strict=True)),
        ],
    ],
)
def test_more_ways_to_write_times(tmp_path, load):
    assert_plain(loaded(system_in(tmp_path, load=load))[0])


def test_a_web_page_with_merged_and_unclosed_cells(tmp_path):
    body = "".join(
        f"<tr>{f'<td rowspan=24>{time:%d %b %Y}' * (time.hour == 0)}<td>{time:%H:%M}<td>{mw:,}"
        for time, mw in zip(TIMES, LOAD, strict=True)
    )
    head = "<tr><th>Date<th>Hour<th>Load&nbsp;(MW)<!-- é -->"
    page = f"<meta charset=cp1252><table>{head}{body}</table>"
    folder = system_in(tmp_path, toml="load.file = 'load.xls'", load=None)
    (folder / "load.xls").write_bytes(page.encode("cp1252"))
    assert_plain(loaded(folder)[0])
    (folder / "load.xls").write_text("<html><body>Please log in.</body></html>")
    with pytest.raises(InputError, match="a web page with no table"):
        capacc.load(folder)


def test_series_in_netcdf(tmp_path):
    north = capacc.load(INPUTS / "netcdf-profile").profiles["north"]
    with xr.open_dataset(INPUTS / "netcdf-profile/profile_solar.nc") as dataset:
        np.testing.assert_array_equal(north, dataset.profile[:, 0])

    folder = system_in(tmp_path, load=None, profiles=None)
    load = xr.DataArray(LOAD / 1000, {"valid_time": TIMES}, name="demand", attrs={"units": "GW"})
    load.to_netcdf(folder / "demand.nc")
    wind = xr.DataArray([[WIND, WIND / 2]], {"year": [2030], "site": ["wind", "b"], "time": TIMES})
    xr.Dataset({"cf": wind, "area": ("site", [1, 2])}).to_netcdf(folder / "wind.nc")
    by_init(folder)
    system = capacc.load(folder)
    assert_plain(system)
    assert "the variable 'area' is not used" in " ".join(system.notes)

    xr.concat([wind, wind], "year").to_dataset(name="cf").to_netcdf(folder / "wind.nc")
    with pytest.raises(InputError, match="'cf' is a grid over year, site"):
        capacc.load(folder)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_long_parquet_files_read_as_csv_files_do(tmp_path, zone, is_shuffled):
    times = pd.date_range("2030-03-01", periods=1500, freq="h", tz=zone)
    frame = pd.DataFrame({"scenario": np.repeat([" y10", "y9"], 1500), "time": times.append(times)})
    frame["load_mw"] = np.arange(3000.0)
    frame = frame.sample(frac=1, random_state=0) if is_shuffled else frame
    systems = []
    for kind in ("csv", "parquet"):
        folder = write(tmp_path / kind, {"units": [row[:5] for row in UNITS[:3]]})
        getattr(frame, f"to_{kind}")(folder / f"load.{kind}", index=False)
        systems.append(loaded(folder)[0])
    assert [each.name for each in systems[1].scenarios] == ["y9", "y10"]
    for field in ("time", "load_mw", "utc_offset_min"):
        np.testing.assert_array_equal(*(getattr(system, field) for system in systems))
    frame.drop(index=700).to_parquet(folder / "load.parquet", index=False)
    with pytest.raises(InputError, match="there is a gap between 2030-03-30 03:00"):
        capacc.load(folder)
