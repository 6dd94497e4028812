"""Untidy tables read as clean ones do, and doubtful ones stop with the place and the remedy."""

import contextlib
import csv
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from expected import HOW_IT_WAS_READ, expecting
from grids import write
from systems import small, unit

import capacc
from capacc import CapaccWarning, InputError
from capacc.io.cases.rts_gmlc import source_folder
from capacc.io.reading import csv_files
from capacc.system import assumptions, identity

TIMES = pd.date_range("2030-01-12", periods=48, freq="h")
LOAD = 1000.5 + 10 * np.arange(48)
WIND = np.arange(48) % 5 / 4
UNITS = [
    ["name", "class", "capacity_mw", "forced_outage_rate", "mttr_h", "profile"],
    ["Rivière", "Hydro", "1200.5", "0.05", "24", ""],
    ["Gas 1", "Gas", "300", "0.07", "12.5", ""],
    ["Éole", "Wind", "150", "", "", "wind"],
]


def tables(stamp=lambda t: [f"{t:%Y-%m-%d %H:%M}"], header=("time",), times=TIMES):
    def series(name, values):
        return [[*header, name]] + [
            [*stamp(t), f"{v:g}"] for t, v in zip(times, np.resize(values, len(times)), strict=True)
        ]

    return {
        "units": [list(row) for row in UNITS],
        "load": series("load_mw", LOAD),
        "profiles": series("wind", WIND),
    }


def each_cell(change):
    return {
        name: [grid[0], *([change(c) for c in row] for row in grid[1:])]
        for name, grid in tables().items()
    }


def each_table(change):
    return {name: change(grid) for name, grid in tables().items()}


def numbers(form):
    def change(cell):
        with contextlib.suppress(ValueError):
            return form(float(cell))
        return cell

    return each_cell(change)


def ending(t):
    return f"{t:%Y-%m-%d}", t.hour + 1


def dated(form):
    return tables(lambda t: [t.strftime(form)])


EUROPEAN = str.maketrans(",.", ".,")
UNTIDY = {
    "byte-order mark": (tables(), {"encoding": "utf-8-sig"}),
    "utf-16": (tables(), {"encoding": "utf-16", "delimiter": "\t"}),
    "utf-16 unmarked": (tables(), {"encoding": "utf-16-le"}),
    "windows code page": (tables(), {"encoding": "cp1252"}),
    "old mac lines": (tables(), {"lineterminator": "\r"}),
    "all quoted": (tables(), {"quoting": csv.QUOTE_ALL}),
    "decimal commas": (numbers(lambda x: f"{x:g}".replace(".", ",")), {"delimiter": ";"}),
    "european thousands": (numbers(lambda x: f"{x:,g}".translate(EUROPEAN)), {"delimiter": ";"}),
    "thousands": (numbers(lambda x: f"{x:,g}"), {}),
    "spaced thousands": (numbers(lambda x: f"{x:,g}".replace(",", "\u202f")), {}),
    "declared separator": (each_table(lambda g: [["sep=", ""], *g]), {"delimiter": ";"}),
    "title": (each_table(lambda g: [["Plan 2030, draft", "v2"], [], *g]), {}),
    "empty rows and columns": (
        each_table(
            lambda g: [["", r[0], "", *r[1:], ""] for r in (g[0], [""] * 2, *g[1:], [""] * 2)]
        ),
        {},
    ),
    "header case": (
        each_table(lambda g: [[f" {h.upper().replace('_', ' ')} " for h in g[0]], *g[1:]]),
        {},
    ),
    "padded cells": (each_cell(lambda cell: f" {cell}\u00a0"), {}),
    "decomposed accents": (each_cell(lambda cell: cell.replace("è", "e\u0300")), {}),
    "per cent": (
        each_cell(lambda cell: {"0.05": "5%", "0.07": "7 %", "0.25": "25%"}.get(cell, cell)),
        {},
    ),
    "not applicable": (each_cell(lambda cell: cell or "N/A"), {}),
    "unsorted": (each_table(lambda g: [g[0], *g[:0:-1]]), {}),
    "iso": (dated("%Y-%m-%dT%H:%M:%S.000"), {}),
    "slashes": (dated("%Y/%m/%d %H:%M"), {}),
    "american": (dated("%m/%d/%Y %I:%M %p"), {}),
    "british": (dated("%d/%m/%y %H:%M"), {}),
    "german": (dated("%d.%m.%Y %H:%M"), {}),
    "month names": (dated("%d-%b-%Y %H:%M"), {}),
    "long dates": (dated("%A, %B %d, %Y %H:%M"), {}),
    "offsets": (dated("%Y-%m-%dT%H:%M:%S-05:00"), {}),
    "spreadsheet numbers": (tables(lambda t: [f"{t.to_julian_date() - 2415018.5:.7f}"]), {}),
    "zulu": (dated("%Y-%m-%d %H:%M:%SZ"), {}),
    "24:00": (tables(lambda t: ["{} {:02}:00".format(*ending(t))]), {}),
    "YYYYMMDDHH": (tables(lambda t: [f"{t:%Y%m%d}{t.hour + 1:02}"]), {}),
    "ending at midnight": (tables(times=TIMES + pd.Timedelta("1h")), {}),
    "date and hour ending": (tables(ending, ("Date", "Hour")), {}),
    "date and hour": (tables(lambda t: [t.date(), t.hour], ("date", "hour")), {}),
    "date and time": (tables(lambda t: [t.date(), t.time()], ("date", "time")), {}),
    "year month day": (
        tables(lambda t: [t.year, t.month, t.day, t.hour + 1], ("Year", "Month", "Day", "Period")),
        {},
    ),
}


def assert_clean(system):
    np.testing.assert_array_equal(system.time, TIMES)
    np.testing.assert_array_equal(system.load_mw[:, 0], LOAD)
    np.testing.assert_array_equal(system.profiles[system.resources["Éole"].profile], WIND)
    found = {
        u.name: (u.class_, u.capacity_mw, u.forced_outage_rate, u.mttr_h, bool(u.profile))
        for u in system.units
    }
    assert found == {
        "Rivière": ("Hydro", 1200.5, 0.05, 24, False),
        "Gas 1": ("Gas", 300, 0.07, 12.5, False),
        "Éole": ("Wind", 150, None, None, True),
    }


@expecting(HOW_IT_WAS_READ)
@pytest.mark.parametrize("form", UNTIDY)
def test_untidy_files_read_as_clean_ones(tmp_path, form):
    grids, options = UNTIDY[form]
    assert_clean(capacc.load(write(tmp_path, grids, **options)))


def test_a_workbook_with_real_dates_numbers_and_a_title(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Notes"
    for name, grid in numbers(float).items():
        sheet = book.create_sheet(name.title())
        sheet.append(["Draft"])
        for row in grid:
            is_time = row[0].startswith("2030")
            sheet.append([datetime.datetime.fromisoformat(row[0]) if is_time else row[0], *row[1:]])
    book.save(tmp_path / "plan.xlsx")
    with pytest.warns(CapaccWarning, match="the sheet 'Notes' is not used"):
        assert_clean(capacc.load(tmp_path / "plan.xlsx"))
    book["Units"]["D3"] = "=1/20"
    del book["Notes"]
    book.save(tmp_path / "plan.xlsx")
    with pytest.raises(
        InputError, match="sheet 'Units', row 3: the formula =1/20 has no saved value"
    ):
        capacc.load(tmp_path / "plan.xlsx")


def test_pandas_and_xarray_objects():
    units = pd.read_csv(io.StringIO("\n".join(map(",".join, UNITS))))
    wind = pd.DataFrame({"wind": WIND}, TIMES)
    assert_clean(capacc.from_tables(units=units, load=pd.Series(LOAD, TIMES), profiles=wind))
    load = xr.DataArray([LOAD, 2 * LOAD], {"scenario": ["mild", "cold"], "time": TIMES})
    profiles = xr.Dataset({"wind": ("time", WIND)}, {"time": TIMES})
    weights = {"scenario": ["mild", "cold"], "weight": [3, 1]}
    system = capacc.from_tables(
        units=units.set_index("name"), load=load, profiles=profiles, scenarios=weights
    )
    assert [(s.name, s.weight) for s in system.scenarios] == [("mild", 3), ("cold", 1)]
    assert_clean(system.scenario("mild"))
    with pytest.raises(InputError, match="load, row 3, column 'load_mw': it is blank"):
        capacc.from_tables(
            units=units, load=pd.Series(LOAD, TIMES).mask(TIMES[2] == TIMES), profiles=wind
        )


def edited(table, row, column, value):
    grids = tables()
    grids[table][row - 1][column] = value
    return grids


def with_column(table, header, *values):
    grids = tables()
    grids[table] = [
        [*row, value] for row, value in zip(grids[table], (header, *values), strict=True)
    ]
    return grids


DOUBTFUL = [
    (
        tables(lambda t: [f"{t:%d/%m/%Y %H:%M}"], times=TIMES - pd.Timedelta(days=9)),
        r"load.csv, row 2, column 'time'.*swapped.*--date-order",
    ),
    (edited("units", 2, 3, "5"), r"units.csv, row 2, column 'forced_outage_rate'.*0.05 or as 5%"),
    (
        with_column("units", "MTTF h", "100", "", ""),
        r"units.csv, row 2, column 'forced_outage_rate'.*contradicts",
    ),
    (edited("units", 3, 3, ""), r"row 3, column 'forced_outage_rate': mttr_h alone"),
    (edited("profiles", 9, 1, "75"), r"profiles.csv, row 9, column 'wind'.*divide MW by"),
    (tables(times=TIMES.delete(5)), r"load.csv, row 7, column 'time'.*gap.*Add the missing"),
    (tables(times=TIMES.insert(5, TIMES[4])), r"load.csv, row 7, column 'time'.*repeats row 6"),
    (
        tables(times=pd.date_range("2032-02-27", periods=96, freq="h").delete(slice(48, 72))),
        "29 February is missing",
    ),
    (edited("load", 5, 1, ""), r"load.csv, row 5, column 'load_mw': it is blank"),
    (edited("load", 5, 1, "#REF!"), r"row 5, column 'load_mw': '#REF!' is not a number"),
    (edited("load", 5, 1, "inf"), r"row 5, column 'load_mw': inf is not a load"),
    (edited("load", 5, 0, "2030-01-32 03:00"), r"row 5, column 'time'.*not a date"),
    (edited("units", 3, 0, "Rivière"), r"units.csv, row 3, column 'name'.*already a name"),
    (edited("units", 4, 5, "wnid"), r"units.csv, row 4, column 'profile'.*Did you mean 'wind'"),
    (edited("units", 3, 2, "-300"), r"row 3, column 'capacity_mw': -300 is not"),
    (edited("units", 3, 2, "30%"), r"row 3, column 'capacity_mw'.*percentage"),
    (edited("units", 1, 2, "capacity"), r"units.csv: it needs a column 'capacity_mw'.*'capacity'"),
    (
        with_column("units", "region", "North", "South", "North"),
        r"units.csv, row 2, column 'region'.*no column for region",
    ),
    (with_column("units", "Capacity MW", 1, 2, 3), "are one column"),
    (with_column("units", "", "", "500", ""), r"row 3: '500' is beyond the last column"),
    (
        tables() | {"profiles": tables(times=TIMES + pd.Timedelta("1D"))["profiles"]},
        r"load.csv, row 2.*profiles.csv has no step.*same times",
    ),
    (
        tables()
        | {"maintenance": [["name", "start", "end"], ["Gas 1", "2031-01-12", "2031-01-13"]]},
        r"maintenance.csv, row 2.*Check the year",
    ),
    (
        tables() | {"scenarios": [["scenario", "weight"], ["bas", 1]]},
        r"scenarios.csv, row 2.*Did you mean 'base'",
    ),
    (tables() | {"units": UNITS[:1]}, "units.csv: it has no rows"),
    ({"units": UNITS}, "no 'load.csv'"),
]


@pytest.mark.parametrize(
    ("grids", "message"), DOUBTFUL, ids=[message[:40] for _, message in DOUBTFUL]
)
def test_doubt_stops_with_the_place_and_the_remedy(tmp_path, grids, message):
    with pytest.raises(InputError, match=message):
        capacc.load(write(tmp_path, grids))


def test_all_problems_are_listed_at_once(tmp_path):
    grids = edited("load", 5, 1, "x")
    grids["units"][1][3], grids["units"][2][2], grids["units"][3][5] = "5", "lots", "sun"
    del grids["profiles"][9]
    with pytest.raises(InputError) as caught:
        capacc.load(write(tmp_path, grids))
    places = sorted(problem.split(", column")[0] for problem in caught.value.problems)
    assert places == [
        "load.csv, row 5",
        "profiles.csv, row 10",
        *(f"units.csv, row {n}" for n in (2, 3, 4)),
    ]


def test_a_stray_byte_in_utf_8_is_not_taken_for_a_code_page(tmp_path):
    file = write(tmp_path, tables()) / "units.csv"
    file.write_bytes(file.read_bytes().replace(b"Gas 1", b"Gas\xa01"))
    with pytest.raises(InputError, match=r"units\.csv, line 3"):
        capacc.load(tmp_path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Łaziska", "cp1250"), ("Волга", "cp1251"), ("柏崎表", "cp932"), ("고리", "cp949")],
)
def test_any_code_page_can_be_named(tmp_path, name, encoding):
    grids = tables()
    grids["units"][1][0], grids["units"][3][0] = name, "Wind"
    clean = capacc.load(write(tmp_path / "a", grids), encoding=encoding)
    coded = capacc.load(write(tmp_path / "b", grids, encoding), encoding=encoding)
    assert name in clean.resources
    assert identity.hashes(coded) == identity.hashes(clean)
    with pytest.raises(InputError, match="Unknown encoding"):
        capacc.load(tmp_path / "b", encoding="hex")


def test_a_blank_name_is_reported_beside_its_maintenance(tmp_path):
    grids = tables()
    grids["units"][2][0] = ""
    grids["maintenance"] = [["name", "start", "end"], ["Gas 1", "2030-01-12", "2030-01-13"]]
    with pytest.raises(InputError, match=r"units\.csv, row 3, column 'name': it has no value"):
        capacc.load(write(tmp_path, grids))


def test_classes_spelt_two_ways_get_a_warning():
    system = small([1], units=[unit("A", 1, class_="Gas CT"), unit("B", 1, class_="gas ct")])
    with pytest.warns(CapaccWarning, match="'Gas CT' and 'gas ct' differ only"):
        capacc.simulate(system, 1)


def test_options_settle_doubt(tmp_path):
    write(tmp_path, DOUBTFUL[0][0])
    assert str(capacc.load(tmp_path, date_order="dmy").time[0]).startswith("2030-01-03")
    write(
        tmp_path,
        {
            "units": [UNITS[0][:3], ["G", "Gas", "1.200"]],
            "load": [["time", "load_mw"], ["2030-01-01", 5]],
        },
        delimiter=";",
    )
    (tmp_path / "profiles.csv").unlink()
    with pytest.raises(InputError, match="--decimal"):
        capacc.load(tmp_path)
    assert [capacc.load(tmp_path, decimal=d).units[0].capacity_mw for d in ("point", "comma")] == [
        1.2,
        1200,
    ]


def test_a_per_cent_sign_in_the_header_applies_to_the_column(tmp_path):
    grids = edited("units", 1, 3, "Forced outage rate (%)")
    grids["units"][1][3], grids["units"][2][3] = "5", "7"
    assert_clean(capacc.load(write(tmp_path, grids)))


def test_what_is_not_used_or_is_assumed_gets_a_warning(tmp_path):
    grids = edited("units", 1, 4, "mtr_h") | {"storages": [["name"]]}
    with pytest.warns(CapaccWarning) as caught:
        capacc.simulate(capacc.load(write(tmp_path, grids)), 1)
    text = " ".join(str(warning.message) for warning in caught)
    assert "'mtr_h' is not used. Did you mean 'mttr_h'?" in text
    assert "Did you mean 'storage.csv'?" in text
    assert "repairs are taken to last 24 h" in text


@pytest.mark.parametrize("start", ["2030-03-09", "2030-11-02"])
@pytest.mark.parametrize("stamps", ["beginning", "ending"])
def test_daylight_saving_works_when_the_zone_is_given(tmp_path, start, stamps):
    local = pd.date_range(start, periods=48, freq="h", tz="America/New_York")
    write(tmp_path, tables(times=local + pd.Timedelta(hours=int(stamps == "ending"))))
    with pytest.raises(InputError, match="--timezone"):
        capacc.load(tmp_path, stamps=stamps)
    system = capacc.load(tmp_path, timezone="America/New_York", stamps=stamps)
    np.testing.assert_array_equal(system.time, local.tz_localize(None))
    np.testing.assert_array_equal(system.load_mw[:, 0], LOAD)
    capacc.save(system, tmp_path / "copy")
    assert identity.hashes(capacc.load(tmp_path / "copy")) == identity.hashes(system)


def test_a_weather_year_that_no_maintenance_falls_in_gets_a_warning(tmp_path):
    grids = tables(times=pd.date_range("2030-01-01", "2031-12-31", freq="D"))
    grids["maintenance"] = [["name", "start", "end"], ["Gas 1", "2030-04-01", "2030-04-20"]]
    with pytest.warns(CapaccWarning, match="split by calendar year"):
        system = capacc.load(write(tmp_path, grids))
    with pytest.warns(CapaccWarning, match="none falls in scenario 2031"):
        capacc.simulate(system, 1)
    again = capacc.Maintenance(name="Gas 1", start="2031-04-01", end="2031-04-20")
    assert not assumptions.cautions(system.replace(maintenance=[*system.maintenance, again]))


def test_limits_are_checked_before_reading(tmp_path):
    write(tmp_path, tables())
    with open(tmp_path / "load.csv", "ab") as file:
        file.truncate(csv_files.MOST_BYTES + 1)
    with pytest.raises(InputError, match=r"load\.csv: .* over the limit"):
        capacc.load(tmp_path)
    with pytest.raises(InputError, match="50,001 parts is over the limit"):
        small([1], units=[unit("G", 1)] * 50_001)


def test_an_rts_gmlc_folder_is_read_whole():
    system = capacc.load(source_folder().parent)
    assert (len(system.units), len(system.lines), system.regions) == (153, 6, ("1", "2", "3"))
    assert [part.name for part in system.storage] == ["212_CSP_1", "313_STORAGE_1"]
    assert system.peak_mw == pytest.approx(9502.5 / 1.16, abs=0.05)
    assert any("condensers" in note for note in assumptions.assumptions(system))
