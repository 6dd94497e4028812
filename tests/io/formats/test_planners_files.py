"""The invented inputs in inputs/files and workflows/utility, and more such faults."""

import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, run, run_json
from expected import FEW_SAMPLES, HOW_IT_WAS_READ, MAINTENANCE, PLAN, UNLIKELY_SYSTEM, expecting
from grids import loaded, settled, write
from shapes import LOAD, TIMES, UNITS, assert_plain, rows, stamps, system_in

import capacc
from capacc import CapaccWarning, InputError
from capacc.analyses.market.offers import offer_fields, read_demand, read_offers
from capacc.system import identity

pytestmark = expecting(FEW_SAMPLES, MAINTENANCE, PLAN, UNLIKELY_SYSTEM, HOW_IT_WAS_READ)
FILES = Path(__file__).with_name("inputs") / "files"


def fleet_mw(system):
    return sum(map(system.nameplate_mw, system.resources))


def with_lines(name, tmp_path, lines):
    folder = shutil.copytree(FILES / name, tmp_path / name)
    with open(folder / "system.toml", "a") as file:
        file.write(f"\n{lines}\n")
    return folder


def test_what_was_misread():
    assert capacc.load(FILES / "man_kw").peak_mw == 730
    system = capacc.load(FILES / "unit_words")
    assert (fleet_mw(system), system.peak_mw) == (900, 800)
    assert [unit.maintenance_weeks for unit in capacc.load(FILES / "days_as_weeks").units] == [2, 2]
    system, said = loaded(FILES / "daily_temperature")
    assert (system.peak_mw, "each value holds" in said) == (700, True)
    assert system.temperature["system"].tolist() == [-4] * 24 + [2] * 24
    assert capacc.load(FILES / "named_profiles").profiles["East_wind"][0] == 0.2


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("uncalculated_formula.xlsx", "=D2.2 has no saved value, in cell D3"),
        ("error_cell.ods", "row 3, column 'forced_outage_rate': '#DIV/0!'"),
        ("winpath", 'has a backslash.*Write "data/fleet.csv"'),
        ("off_step", "step_h = 0.083333"),
        ("long_sum", "sum_load = true"),
        ("no_header", "header_row = 0"),
    ],
)
def test_the_message_names_the_cause_or_the_cure(name, message):
    with pytest.raises(InputError, match=message):
        capacc.load(FILES / name)


def test_an_ods_formula_with_no_value(tmp_path):
    with (
        zipfile.ZipFile(FILES / "error_cell.ods") as old,
        zipfile.ZipFile(tmp_path / "a.ods", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, re.sub(rb'(formula="[^"]*").*?</text:p>', rb"\1>", old.read(name)))
    with pytest.raises(InputError, match="=1/0 has no saved value, in cell D3"):
        capacc.load(tmp_path / "a.ods")


def test_what_was_refused(tmp_path):
    for name, count in (("periods_46", 46), ("periods_50", 50)):
        system = capacc.load(FILES / name)
        assert (system.load_mw[:, 0] - 600).tolist() == [
            *range(1, 49),
            *range(1, count + 1),
            *range(1, 49),
        ]
        assert str(system.time[48 + count])[11:] == "00:00:00"
        (with_lines(name, tmp_path, "") / "system.toml").unlink()
        assert settled(tmp_path / name).time.size == 96 + count
    system = capacc.load(FILES / "text_xls")
    assert (system.time.size, system.peak_mw) == (96, 623)
    assert settled(shutil.copytree(FILES / "off_step", tmp_path / "off")).peak_mw == 700
    assert "51 minutes past" in loaded(FILES / "minute_51")[1]
    system = capacc.load(FILES / "long_sum", sum_load=True)
    assert (system.regions, system.peak_mw) == (("system",), 700)
    system = capacc.load(with_lines("no_header", tmp_path, "header_row = 0"))
    assert [s.steps for s in system.scenarios] == [48, 48]
    assert system.load_mw[[0, 48], 0].tolist() == [600, 650]
    system = capacc.load(FILES / "zone_and_none")
    assert (system.regions, set(system.load_mw.ravel())) == (("A", "B"), {300})
    with pytest.warns(CapaccWarning, match="cannot be placed safely"):  # It is the only unit.
        alder = capacc.load(FILES / "two_class_files").units[0]
    assert (alder.maintenance_weeks, alder.partial_outage_rate) == (2, 0.1)


def test_init_finds_the_imports_and_the_planned_outages(tmp_path):
    run("init", FILES / "imports_as_classes", "--out", tmp_path)
    assert "CHOOSE: The 4 maintenance_weeks" in (tmp_path / "system.toml").read_text()  # Of a day.
    days = pd.date_range("2030-01-01", "2030-12-31")
    write(
        tmp_path / "year", {"load": [["time", "load_mw"], *rows(stamps(times=days), [600] * 365)]}
    )
    run("init", FILES / "imports_as_classes/plan.xlsx", "load.csv", cwd=tmp_path / "year")
    system = capacc.load(tmp_path / "year")
    assert (fleet_mw(system), system.units[0].maintenance_weeks) == (1550, 4)


def test_init_gives_the_utilitys_own_system(tmp_path):
    folder = shutil.copytree(ROOT / "workflows/utility", tmp_path / "own")
    printed = run("init", folder, "--out", tmp_path)[0]
    assert "Not used" not in printed and "0 doubt(s)" in printed
    ours, theirs = (capacc.load(each, study_date=2030) for each in (tmp_path, folder))
    assert identity.hashes(ours) == identity.hashes(theirs)
    assert ours.load_forecast == theirs.load_forecast and len(ours.load_forecast) == 30


def test_each_answer_in_init_is_one_line(tmp_path):
    header = [
        "Plant",
        "Kind",
        "Nameplate (MW)",
        "Net Capacity (MW)",
        "Unavailability",
        "Fix (days)",
        "profile",
    ]
    grid = [header, *([*r[:2], r[2], 1, r[3], r[4] and r[4] / 24, r[5]] for r in UNITS[1:])]
    run("init", system_in(tmp_path, units=grid), "--out", tmp_path)
    text = (file := tmp_path / "system.toml").read_text()
    for line in (
        'class = "Kind"',
        'capacity_mw = "Nameplate (MW)"',
        'forced_outage_rate = "Unavailability"',
        'mttr_h = "Fix (days)"',
    ):
        assert f"\n# columns.{line}\n" in text
        text = text.replace(f"# columns.{line}", f"columns.{line}")
    file.write_text(text)
    assert_plain(capacc.load(tmp_path))


def test_no_cost_or_identifier_is_offered(tmp_path):
    storage = [
        ["Resource", "Inv_Cost_per_MWyr", "Zone_ID", "Existing_Cap", "Energy (MWh)"],
        ["B", 19584, 1, 50, 200],
    ]
    load = [
        ["time", "Name", "PTID", "Metered", "Forecast"],
        *(r for zone in "AB" for r in rows(stamps(), zone * 48, [61757] * 48, LOAD, LOAD)),
    ]
    with pytest.raises(InputError) as caught:
        capacc.load(system_in(tmp_path, storage=storage, load=load))
    offered = re.findall(r'(?:power_mw|load_mw) = "(\w+)"', str(caught.value))
    assert offered == ["Metered", "Forecast", "Existing_Cap"]


@pytest.mark.parametrize(
    ("header", "mw"),
    [
        *[
            (h, 1e-3)
            for h in ("Load (kW-AC)", "Load_kW_total", "LoadkW", "Load [kilowatts]", "Load (кВт)")
        ],
        *[(h, 10) for h in ("需要（万kW）", "需要万kW")],  # noqa: RUF001
        *[(h, 1) for h in ("Load (千kW)", "Day Ahead Load", "Load (MW, day ahead)", "Load (MWac)")],
        *[
            (h, None)
            for h in (
                "Load (MVA)",
                "Load (thousand MW)",
                "Load (10 MW)",
                "Load (%)",
                "Load MW x1000",
                "Load (p.u.)",
                "Load_MVA",
                "Load ('000)",
            )
        ],
    ],
)
def test_a_unit_is_converted_or_is_a_doubt(tmp_path, header, mw):
    system_in(tmp_path, load=[["time", header], *rows(stamps(), LOAD / (mw or 1))])
    if mw is None:
        with pytest.raises(InputError, match="say its unit"):
            capacc.load(tmp_path)
    assert_plain(settled(tmp_path))


@pytest.mark.parametrize("stamp", ["beginning", "ending"])
def test_uneven_stamps_give_the_mean_over_time(tmp_path, stamp):
    rng = np.random.default_rng(1)
    seconds = np.union1d(np.arange(0, 3 * 3600 + 1, 300), rng.integers(1, 3 * 3600, 6))
    load_mw = rng.uniform(100, 900, seconds.size - 1)
    times = TIMES[0] + pd.to_timedelta(seconds[1:] if stamp == "ending" else seconds[:-1], "s")
    system_in(tmp_path, load=[["time", "load_mw"], *rows(times, load_mw)])
    each_second = np.repeat(load_mw, np.diff(seconds))
    for minutes in (5, 60):
        system = capacc.load(tmp_path, step_h=minutes / 60, stamps=stamp)
        np.testing.assert_allclose(
            system.load_mw[:, 0], each_second.reshape(-1, 60 * minutes).mean(1)
        )
    system_in(
        tmp_path, load=[["time", "load_mw"], *rows(times, load_mw)[:9], *rows(times, load_mw)[14:]]
    )
    with pytest.raises(InputError, match="there is a gap"):
        capacc.load(tmp_path, step_h=1, stamps=stamp)


@pytest.mark.parametrize("start", ["2030-03-09", "2030-11-02"])
def test_longer_steps_are_held_through_a_clock_change(tmp_path, start):
    local = pd.date_range(start, periods=140, freq="30min", tz="America/New_York")
    days = sorted(set(local.date))
    system_in(
        tmp_path,
        load=[["time", "load_mw"], *rows(stamps(times=local), range(140))],
        profiles=[["time", "wind"], *rows(stamps(times=local[::2]), np.arange(70) / 70)],
        temperature=[["date", "Temperature (°C)"], *rows(days, [day.day for day in days])],
    )
    system = capacc.load(tmp_path, timezone="America/New_York")
    assert system.load_mw[:, 0].tolist() == list(range(140))
    np.testing.assert_allclose(system.profiles["wind"], np.arange(140) // 2 / 70)
    assert system.temperature["system"].tolist() == local.day.tolist()


def test_temperatures_are_brought_to_the_unit_of_their_table(tmp_path):
    table = [
        ["class", "temperature (°C)", "forced_outage_rate"],
        ["Gas", -20, 0.2],
        ["Gas", 30, 0.02],
    ]
    degrees = [
        ["time", "system [deg F]"],
        *rows(stamps(times=TIMES + pd.Timedelta("51min")), [-4, 212] * 24),
    ]
    system = capacc.load(system_in(tmp_path, temperature_outages=table, temperature=degrees))
    np.testing.assert_allclose(system.temperature["system"], [-20, 100] * 24)
    assert [row.temperature for row in system.temperature_outages] == [-20, 30]


def test_two_class_tables_add_up_but_must_agree(tmp_path):
    toml = """
        [[classes]]
        rows = [{ class = "*", mttr_h = 9, forced_outage_rate = 0.1 }]
        [[classes]]
        rows = [{ class = "Wind", profile = "wind" }]
    """
    wind = capacc.load(system_in(tmp_path, toml, units=[row[:3] for row in UNITS])).units[2]
    assert (wind.profile, wind.mttr_h) == ("wind", 9)
    with pytest.raises(InputError, match="has another profile"):
        capacc.load(
            system_in(tmp_path, toml + '[[classes]]\nrows = [{ class = "Wind", profile = "x" }]')
        )


def test_small_things(tmp_path):
    units = [[*row, zone] for row, zone in zip(UNITS, ("region", "N", "S", "S"), strict=True)]
    units[1][0], units[2][0] = 'Plant, "North"', 'plant, "north"'
    load = [["time", "N", "S"], ["", "-", "-"], *rows(stamps(), LOAD - 7, [7] * 48)]
    responses = [
        ["name", "region", "power_mw", "available_months", "available_hours"],
        ["D", "N", 5, "Jun-Sep", "All"],
    ]
    toml = 'name = 2027\nmonths = "Dec-Feb"'
    system, said = loaded(
        system_in(tmp_path, toml, units=units, load=load, demand_response=responses)
    )
    assert (system.name, system.regions, system.months) == ("2027", ("N", "S"), (1, 2, 12))
    assert system.units[0].name == 'Plant, "North"'
    assert "differ only in case" in said
    (response,) = system.demand_response
    assert (response.available_months, response.available_hours) == ("6-9", None)


def test_a_series_with_dates_but_no_header_loses_no_row(tmp_path):
    assert_plain(settled(system_in(tmp_path, load=rows(stamps(), LOAD))))


@pytest.mark.parametrize(
    ("header", "cell", "price"),
    [
        ("price", "$62,000", 62_000),
        ("Price ($/MW)", "62000", 62_000),
        ("Price ($/kW-month)", "5.25", 5.25 * 1000 * 12),
        ("price_per_mw_day", "270", 270 * 365),
        ("Price [EUR/kW/a]", "62 €", 62_000),
        ("price", "$269.92/MW-day", 269.92 * 365),
        ("Price ($/MWh)", "50", None),
        ("Price (k$/MW)", "62", None),
    ],
)
def test_prices_as_markets_quote_them(tmp_path, header, cell, price):
    days = pd.date_range("2030-01-01", "2030-12-31")
    unit = capacc.Unit(name="G", class_="Gas", capacity_mw=10)
    system = capacc.System(time=days, load_mw=np.ones(365), step_h=24, units=[unit])
    write(
        tmp_path, {"offers": [["name", header], ["G", cell]], "demand": [["mw", header], [9, cell]]}
    )
    if price is None:
        with pytest.raises(InputError, match="not a price of capacity"):
            read_offers(offer_fields(tmp_path / "offers.csv"), system)
    else:
        assert read_offers(offer_fields(tmp_path / "offers.csv"), system).price == pytest.approx(
            [price]
        )
        assert read_demand(tmp_path / "demand.csv", system).price == pytest.approx([price])


@pytest.mark.integration
def test_new_resources_take_the_columns_of_the_tables(tmp_path):
    folder = system_in(tmp_path / "s", 'summer_months = "Jan-Mar"')
    new = {
        "B": "power_mw=10,duration_h=4",
        "B4": "power_mw=10,energy_mwh=40",
        "U": "summer_mw=8,winter_mw=10",
    }
    flags = [
        word for name, cells in new.items() for word in ("--candidate", f"name={name},{cells}")
    ]
    found = run_json(
        "accredit",
        folder,
        "--samples",
        20,
        "--method",
        "mri",
        "--step",
        0.01,
        "--workers",
        1,
        *flags,
    )
    factors = {row["name"]: row["factor"] for row in found["resources"]}
    assert (factors["B"], factors["U"]) == (factors["B4"], pytest.approx(0.8, abs=1e-3))
    added = "{ name = 2027, summer_mw = 80, winter_mw = 100 }, "
    added += '{ name = "B", power_mw = 5, duration_h = 2 }'
    (tmp_path / "study.toml").write_text(f'system = "s"\nsamples = 20\n[changes]\nadd = [{added}]')
    ours = capacc.run_study(tmp_path / "study.toml", tmp_path / "out")["cases"][0]["metrics"]["eue"]
    rated = [["name", "class", "summer_mw", "winter_mw"], [2027, "Candidate", 80, 100]]
    storage = [["name", "class", "power_mw", "energy_mwh"], ["B", "Candidate", 5, 10]]
    toml = 'summer_months = "1-3"\n[[units]]\nfile = ["units.csv", "new.csv"]'
    system = capacc.load(system_in(tmp_path / "t", toml, new=rated, storage=storage))
    assert ours["value"] == pytest.approx(capacc.simulate(system, 20).metrics().eue.item())
    assert ours["value"] > 0


@pytest.mark.parametrize("name", ["Plan in $", "100 MW", "Outlook [years]"])
def test_a_first_row_that_only_looks_like_units_is_kept(tmp_path, name):
    capacc.save(capacc.load("ieee-rts-79").replace(name=name), tmp_path / "saved")
    assert capacc.load(tmp_path / "saved").name == name
