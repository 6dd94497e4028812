"""Each shape of a table reads as the plain one does."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from grids import loaded
from shapes import LOAD, SHAPES, TIMES, UNITS, WIND, assert_plain, rows, stamps, system_in

import capacc
from capacc import CapaccError, InputError
from capacc.io.reading import csv_files


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_reads_as_the_plain_one(tmp_path, shape):
    grids = dict(SHAPES[shape])
    fix = grids.pop("fix", lambda system: system)
    assert_plain(fix(loaded(system_in(tmp_path, **grids))[0]))


@pytest.mark.parametrize(
    ("shape", "said"),
    [
        ("common words", "'EFORd (%)' is read as forced_outage_rate"),
        ("gaps, on request", "1 h from 2030-01-13 09:00"),
        ("gaps, on request", "2 h from 2030-01-13 20:00"),
        ("energy in each quarter of an hour", "15 minutes are averaged to 60"),
        ("comments and footnotes", "G3 was sold"),
        ("subtotals and headings", "'All plants' is the total of 3"),
    ],
)
def test_each_reading_is_listed(tmp_path, shape, said):
    assert said in " ".join(loaded(system_in(tmp_path, **SHAPES[shape]))[0].notes)


def test_regions_long_or_wide_with_subtotals(tmp_path):
    units = [
        [*row, region] for row, region in zip(UNITS, ("Zone", "A", "B", "Zone H"), strict=True)
    ]
    a, b = LOAD * 0.25 + WIND, np.full(48, 200.0)
    zones = {"A": a, "B": b, "Zone H": LOAD - a - b}
    wide = [
        ["time", "A (MW)", "B (MW)", "West", "Zone H", "RTO"],
        *rows(stamps(), a, b, a + b, zones["Zone H"], LOAD),
    ]
    long = [
        ["time", "Area", "Load"],
        *(row for k, mw in zones.items() for row in rows(stamps(), [k] * 48, mw)),
    ]
    for name, load in (("wide", wide), ("long", long)):
        system, _ = loaded(system_in(tmp_path / name, units=units, load=load))
        assert_plain(system)
        assert system.regions == tuple(zones)
    assert_plain(loaded(system_in(tmp_path / "one", units=units))[0])
    spare = [[*row[:3], row[4], t] for row, t in zip(wide, ["Degrees", *WIND + 3], strict=True)]
    assert (
        "Degrees has load but no units and no lines"
        in loaded(system_in(tmp_path / "odd", units=units, load=spare))[1]
    )


def test_a_real_unit_is_not_taken_for_a_total(tmp_path):
    for last in (["G3", "Gas", 1200, 0.1, 9, ""], ["Total Energies 1", "Gas", 77, 0.1, 9, ""]):
        assert len(loaded(system_in(tmp_path, units=[*UNITS[:3], last]))[0].units) == 3
    system_in(tmp_path, units=[*UNITS, ["Total", "Gas", 1400, "", "", ""]])
    assert [len(loaded(tmp_path, keep_totals=keep)[0].units) for keep in (False, True)] == [3, 4]


def test_dates_of_service_and_ratings(tmp_path):
    units = [
        [
            "name",
            "class",
            "Summer Capacity (MW)",
            "Winter Capacity (MW)",
            "Online Year",
            "Retirement Date",
        ],
        ["Old", "Gas", 10, 12, 1970, "2029-12-31"],
        ["Leaving", "Gas", 100, 90, 1990, "2030-01-14"],
        ["Next", "Gas", 1000, "", 2031, 9999],
    ]
    system_in(tmp_path, units=units, profiles=None)

    def offered(**options):
        system = loaded(tmp_path, **options)[0]
        return (capacc.simulate(system, 1, capped=False).margin.values[0] + LOAD)[[0, -1]].tolist()

    assert offered() == [90, 0]
    assert offered(study_date="2029-06-01", summer_months="1-2") == [110, 110]
    assert offered(study_date=2031) == [1000, 1000]


def test_a_gap_too_long_or_at_the_end_is_never_filled(tmp_path):
    for blank, message in ((range(5, 9), "lasts 4 h"), ([47], "at an end")):
        load = [
            ["time", "load_mw"],
            *rows(stamps(), [x if i not in blank else "" for i, x in enumerate(LOAD)]),
        ]
        with pytest.raises(InputError, match=message):
            loaded(system_in(tmp_path, load=load), fill_gaps_h=3)


def test_parquet_and_a_sheet_of_another_workbook(tmp_path):
    system_in(tmp_path, '[profiles]\nfile = "w.xlsx"\nsheet = "b"', load=None, profiles=None)
    pd.DataFrame({"load_mw": LOAD}, TIMES).to_parquet(tmp_path / "load.parquet")
    book = openpyxl.Workbook()
    sheet = book.create_sheet("B")
    sheet.append(["Date", "Time", "wind (%)"])
    for t, share in zip(TIMES, WIND, strict=True):
        sheet.append([t.date() if t.hour == 0 else None, datetime.time(t.hour), share])
        sheet.cell(sheet.max_row, 3).number_format = "0%"
    for first in (2, 26):
        sheet.merge_cells(f"A{first}:A{first + 23}")
    book.save(tmp_path / "w.xlsx")
    units = tmp_path / "units.csv"
    units.write_text(units.read_text().replace(",wind", ",wind (%)"))
    assert_plain(loaded(tmp_path)[0])
    sheet["C9"] = "#N/A"
    book.save(tmp_path / "w.xlsx")
    with pytest.raises(InputError, match=r"row 9.*'#N/A' is not a number"):
        loaded(tmp_path)
    sheet["XFD1048576"] = 1
    book.save(tmp_path / "w.xlsx")
    with pytest.raises(InputError, match="reaches to XFD1048576"):
        loaded(tmp_path)


def test_running_out_of_memory_is_a_clear_error(tmp_path, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(csv_files, "_body", exhaust)
    with pytest.raises(CapaccError, match="not enough memory"):
        capacc.load(system_in(tmp_path))
