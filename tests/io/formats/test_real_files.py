"""The small, invented inputs in inputs/tables, and public files read with no edit."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run, run_json
from expected import HOW_IT_WAS_READ, LITTLE_WEATHER, NOT_USED, PLAN, UNLIKELY_SYSTEM, expecting
from grids import loaded, settled

import capacc
from capacc import InputError

pytestmark = expecting(LITTLE_WEATHER, PLAN, UNLIKELY_SYSTEM, NOT_USED, HOW_IT_WAS_READ)
RECIPES = Path(__file__).with_name("recipes")


@pytest.fixture
def cases():
    return Path(__file__).with_name("inputs") / "tables"


@pytest.fixture
def copy(cases, tmp_path):
    return lambda name: (
        shutil.copytree(cases / name, tmp_path / name, copy_function=shutil.copyfile).chmod(0o700)
        or tmp_path / name
    )


def rates(system):
    return [unit.forced_outage_rate for unit in system.units]


def test_what_was_misread_in_silence(cases):
    assert rates(capacc.load(cases / "percent-cells.xlsx")) == [0.05, 0.07]
    assert rates(capacc.load(cases / "merged-cells.xlsx")) == [0.05, 0.05]
    system, said = loaded(cases / "totals-row")
    assert (sum(unit.capacity_mw for unit in system.units), "'Total'" in said) == (650, True)
    system, said = loaded(cases / "total-column-as-region")
    assert (system.peak_mw, "'Total' is the sum of" in said) == (125, True)
    assert capacc.load(cases / "load-in-gw").peak_mw == 547_000
    said = loaded(cases / "solar-without-profile")[1]
    assert "solar units sun" in said and "profile 'sun'" in said
    evening = capacc.load(cases / "utc-days", timezone="America/New_York", stamp_zone="UTC")
    assert capacc.simulate(evening, 1).metrics().lold == 1
    assert "--year-start 7" in loaded(cases / "july-to-june-years")[1]
    years = capacc.load(cases / "july-to-june-years", year_start=7).scenarios
    assert [(y.name, y.steps) for y in years] == [
        ("2030/31", 365),
        ("2031/32", 366),
        ("2032/33", 365),
    ]


def test_what_was_refused(cases):
    assert [s.name for s in capacc.load(cases / "column-per-year").scenarios] == [
        "2017",
        "2018",
        "2019",
    ]
    assert capacc.load(cases / "column-per-hour").load_mw.shape == (72, 1)
    assert "'local_time', 'temperature'" in loaded(cases / "unused-profile-columns")[1]
    assert "Ratings from 2025" in loaded(cases / "footnote")[1]
    for name, zone, clocks, first in (
        (
            "dst-suffix",
            "America/Chicago",
            ["23:00", "00:00", "01:00", "01:00", "02:00"],
            [80, 78, 76, 75],
        ),
        ("interval-stamps", None, ["00:00", "01:00", "02:00"], [80, 78, 77]),
        ("minute-column", None, ["00:00", "00:30", "01:00", "01:30"], [80, 81, 82, 83]),
        (
            "blank-skipped-hour",
            "Europe/Zurich",
            ["00:00", "01:00", "03:00", "04:00"],
            [80, 78, 76, 75],
        ),
    ):
        system = capacc.load(cases / name, timezone=zone)
        assert [str(time)[11:16] for time in system.time] == clocks
        assert system.load_mw[:4, 0].tolist() == first
    with pytest.raises(
        InputError, match=r"between 2030-01-15 03:00 \(row 4\) and 2030-01-15 05:00"
    ):
        capacc.load(cases / "gap-message-shifted")
    with pytest.raises(InputError, match=r"'demand \(MW\)', 'forecast demand \(MW\)'"):
        capacc.load(cases / "spare-load-columns")
    system = capacc.load(cases / "initial-charge.pras")
    assert (system.storage[0].initial_charge, capacc.simulate(system, 1).metrics().eue) == (0.5, 10)


@pytest.mark.parametrize(
    ("name", "steps", "peak_mw"),
    [
        ("spare-load-columns", [2], 80),
        ("hour-index-only", [3], 82),
        ("no-leap-day", [4], 80),
        ("dec31-dropped", [365, 365], 80),
        ("gap-message-shifted", [6], 80),
    ],
)
def test_the_lines_in_the_message_settle_the_doubt(copy, tmp_path, name, steps, peak_mw):
    system = settled(copy(name))
    assert ([s.steps for s in system.scenarios], system.peak_mw) == (steps, peak_mw)
    capacc.save(system, tmp_path / "saved")
    np.testing.assert_array_equal(capacc.load(tmp_path / "saved").time, system.time)


@pytest.mark.integration
def test_a_planners_workbook_as_it_is_and_through_init(cases, tmp_path):
    assert "0 doubt(s)" in run("init", cases / "planner.xlsx", cwd=tmp_path)[0]
    sheet = pd.read_excel(cases / "planner.xlsx", "Renewables", header=2, engine="openpyxl")
    wind = sheet["Windy Gap (MW)"]
    for source in (cases / "planner.xlsx", tmp_path):
        system, said = loaded(source)
        assert (len(system.units), [s.name for s in system.scenarios]) == (
            27,
            ["2017", "2018", "2019"],
        )
        assert "Ridge 1, Lakeside CC7" in said
        (battery,), parts = system.storage, system.resources
        assert (battery.power_mw, battery.energy_mwh, battery.round_trip_efficiency) == (
            100,
            400,
            0.85,
        )
        np.testing.assert_allclose(600 * system.profiles[parts["Windy Gap"].profile], wind)
        turbine = parts["Mill CT1"]
        assert turbine.forced_outage_rate == 0.07
        assert turbine.capacity_mw * system.profiles[turbine.profile][[0, 750]] == pytest.approx(
            [190, 160]
        )
    assert len(capacc.load(cases / "planner.xlsx", study_date=2035).units) == 28
    assert "already exists" in run("init", cases / "planner.xlsx", cwd=tmp_path, status=2)[1]


@pytest.mark.integration
def test_pjm(data, tmp_path):
    system, said = loaded(RECIPES / "pjm.toml")
    assert not said
    listed, load = (pd.read_csv(data / "pjm" / name) for name in ("generators.csv", "load.csv"))
    np.testing.assert_allclose(system.load_mw, load[list(system.regions)], rtol=1e-14)
    kept = listed[~listed.PlantType.str.contains("Wind|Solar")]
    kept = kept[(kept["Retirement Year"] > 2030) | kept.PlantType.str.contains("Storage")]
    assert sum(map(system.nameplate_mw, system.resources)) == pytest.approx(
        kept["Capacity (MW)"].sum()
    )
    found = run_json("check", RECIPES / "pjm.toml")["interfaces"]
    assert [
        (i["capacity_mw"], i["reverse_capacity_mw"]) for i in found if i["to"] == "PJM_ATSI"
    ] == [(2444, 2444)]
    run("assess", RECIPES / "pjm.toml", "--samples", 8, "--out", tmp_path)
    hashed = json.loads((tmp_path / "provenance.json").read_text())["files"]
    assert sorted(Path(name).name for name in hashed) == [
        "generators.csv",
        "lines.csv",
        "load.csv",
        "pjm.toml",
    ]


def test_init_marks_what_pjms_files_leave_in_doubt(data, tmp_path):
    run("init", data / "pjm", "--out", tmp_path)
    text = (tmp_path / "system.toml").read_text()
    for line in (
        '# columns.name = ["Plant Name", "UniqueID_Final"]',
        '# first_date = "2030-01-01"',
        '# columns.capacity_mw = "TTC_Capacity_2028"',
        "# Nuclear = { forced_outage_rate",
        'where.PlantType = ["Energy Storage", "Pumped Storage"]',
        "# constant.duration_h = 4",
    ):
        assert line in text
    assert run("check", tmp_path, status=2)[1].count("\n- ") == 4  # One for each of those doubts.
    assert "NOx" not in "".join(line for line in text.splitlines() if "columns." in line)


def test_eia_and_new_england(data):
    system, raw = capacc.load(RECIPES / "eia.toml"), pd.read_csv(data / "eia/ISNE.csv", index_col=0)
    assert [s.name for s in system.scenarios] == ["2016/17", "2017/18", "2018/19", "2019/20"]
    wanted = raw.loc["2016-07-01 04:00:00":"2020-07-01 03:00:00", "cleaned demand (MW)"]
    np.testing.assert_array_equal(system.load_mw[:, 0], wanted)
    assert capacc.accredit(capacc.simulate(system, 500)).weather_stderr.size == 3
    system, raw = (
        capacc.load(RECIPES / "new-england.toml"),
        pd.read_csv(next(data.glob("new-england/*.csv"))),
    )
    np.testing.assert_array_equal(system.load_mw[:, 0], raw.DEMAND)
    np.testing.assert_allclose(system.profiles["wind"], raw.WIND / 1000)
    assert capacc.simulate(system, 500).metrics().eue > 0
