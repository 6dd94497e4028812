"""One small system, in the shapes and words in which publishers and planners write it."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from grids import loaded, settled, write
from hypothesis import given, settings
from hypothesis import strategies as st

import capacc
from capacc import CapaccError, InputError
from capacc.reading import csv_files

TIMES = pd.date_range("2030-01-13", periods=48, freq="h")
LOAD = 1000.0 + 10 * np.arange(48)
WIND = np.arange(48) % 5 / 4
HOUR = pd.Timedelta("1h")
UNITS = [
    ["name", "class", "capacity_mw", "forced_outage_rate", "mttr_h", "profile"],
    ["G1", "Gas", 900, 0.05, 48, ""],
    ["G2", "Gas", 300, 0.07, 12, ""],
    ["W", "Wind", 200, "", "", "wind"],
]


def rows(*columns):
    return [list(row) for row in zip(*columns, strict=True)]


def stamps(form="%Y-%m-%d %H:%M", times=TIMES):
    return list(times.strftime(form))


def system_in(folder, toml=None, **grids):
    plain = {
        "units": UNITS,
        "load": [["time", "load_mw"], *rows(stamps(), LOAD)],
        "profiles": [["time", "wind"], *rows(stamps(), WIND)],
    }
    write(folder, {name: grid for name, grid in (plain | grids).items() if grid})
    if toml is not None:
        (folder / "system.toml").write_text(toml)
    return folder


def assert_plain(system):
    np.testing.assert_array_equal(system.time, TIMES)
    np.testing.assert_allclose(system.load_mw.sum(axis=1), LOAD)
    found = [(u.class_, u.capacity_mw, u.forced_outage_rate, u.mttr_h) for u in system.units]
    assert found == [("Gas", 900, 0.05, 48), ("Gas", 300, 0.07, 12), ("Wind", 200, None, None)]
    np.testing.assert_allclose(system.profiles[system.units[2].profile], WIND)


QUARTERS = pd.date_range(TIMES[0], periods=192, freq="15min")
DAYS = stamps("%m/%d/%Y", TIMES[::24])
SHAPES = {
    "common words": {
        "units": [
            ["Unit Name", "Fuel Type", "Nameplate (GW)", "EFORd (%)", "MTTR (days)", "Profile"],
            ["G1", "Gas", 0.9, 5, 2, ""],
            ["G2", "Gas", 0.3, 7, 0.5, ""],
            ["W", "Wind", 0.2, "", "", "wind"],
        ]
    },
    "a row of units": {
        "units": [
            ["Name", "Type", "Capacity", "FOR", "MTTR", "profile"],
            ["", "", "kW", "%", "[h]", "-"],
            *([*r[:2], r[2] * 1000, r[3] and round(r[3] * 100), *r[4:]] for r in UNITS[1:]),
        ]
    },
    "group headers": {
        "units": [
            ["name", "class", "Net capacity", "Forced outage", "", "profile"],
            ["", "", "MW", "rate", "mttr_h", ""],
            *UNITS[1:],
        ]
    },
    "comments and footnotes": {
        "units": [
            ["# Made by, us"],
            *UNITS[:2],
            ["# G3 was sold, in 2025"],
            *UNITS[2:],
            [],
            ["Source: the 2030 plan"],
            ["Rates are means of five years, as filed"],
        ],
        "load": [["time", "load_mw"], *rows(stamps(), LOAD), ["Average", LOAD.mean()]],
    },
    "subtotals and headings": {
        "units": [
            UNITS[0],
            ["Gas units", *[""] * 5],
            *UNITS[1:3],
            ["Gas subtotal", "", 1200, "", "", ""],
            UNITS[3],
            ["All plants", "", 1400, "", "", ""],
        ]
    },
    "a total with no name": {"units": [*UNITS, ["", "", 1400, "", "", ""]]},
    "classes": {
        "units": [
            UNITS[0][:4],
            ["G1", "Gas", 900, ""],
            ["G2", "Gas", 300, 0.07],
            ["W", "Wind", 200, ""],
        ],
        "classes": [
            ["class", "forced_outage_rate", "mttr_h", "profile"],
            ["gas", 0.05, 48, ""],
            ["Wind", "", "", "wind"],
        ],
        "fix": lambda s: s.replace(
            units=[
                s.units[0],
                type(s.units[1])(**vars(s.units[1]) | {"mttr_h": s.units[1].mttr_h / 4}),
                s.units[2],
            ]
        ),
    },
    "output in MW": {
        "units": [r[:5] for r in UNITS],
        "profiles": [["time", "W (kW)"], *rows(stamps(), WIND * 2e5)],
    },
    "energy in each quarter of an hour": {
        "load": [
            ["time", "Demand [MWh]"],
            *rows(stamps(times=QUARTERS), (LOAD[:, None] + [-3, 1, 1, 1]).ravel() / 4),
        ]
    },
    "a unit in the title": {
        "load": [["System load (GW)"], ["time", "Demand"], *rows(stamps(), LOAD / 1000)]
    },
    "a row for each day": {
        "load": [
            ["Date", *(f"HE{h:02}" for h in range(1, 25)), "Peak"],
            *([d, *mw, mw.max()] for d, mw in zip(DAYS, LOAD.reshape(2, 24), strict=True)),
        ]
    },
    "days that end at 00:00": {
        "load": [
            ["Day", *(f"{h % 24:02}:00" for h in range(1, 25))],
            *([d, *mw] for d, mw in zip(DAYS, LOAD.reshape(2, 24), strict=True)),
        ]
    },
    "long, by plant": {
        "profiles": [
            ["time", "Plant", "cf"],
            *rows(stamps(), ["wind"] * 48, WIND),
            *rows(stamps(), ["other"] * 48, WIND / 2),
        ]
    },
    "zones and their total, with no regions": {
        "load": [["time", "COAST", "EAST", "ERCOT"], *rows(stamps(), LOAD - 300, [300] * 48, LOAD)]
    },
    "an index with no header": {"load": [["", "load_mw"], *rows(stamps(), LOAD)]},
    "ERCOT": {
        "load": [
            ["OperDay", "HourEnding", "TOTAL", "DSTFlag"],
            *rows(stamps("%m/%d/%Y"), [f"{t.hour + 1:02}:00" for t in TIMES], LOAD, "N" * 48),
        ]
    },
    "AEMO": {
        "load": [
            ["REGION", "SETTLEMENTDATE", "TOTALDEMAND", "RRP", "PERIODTYPE"],
            *rows(
                ["NSW1"] * 48, stamps("%Y/%m/%d %H:%M:%S", TIMES + HOUR), LOAD, WIND, ["TRADE"] * 48
            ),
        ]
    },
    "ENTSO-E": {
        "load": [
            ["MTU (CET/CEST)", "Actual Total Load (MW)"],
            *rows([f"{t:%d/%m/%Y %H:%M} - {t + HOUR:%d/%m/%Y %H:%M}" for t in TIMES], LOAD),
        ]
    },
    "PJM": {
        "toml": 'timezone = "America/New_York"',
        "load": [
            ["datetime_beginning_utc", "datetime_beginning_ept", "mw", "is_verified"],
            *rows(
                stamps("%m/%d/%Y %I:%M:%S %p", TIMES + 5 * HOUR),
                stamps("%m/%d/%Y %I:%M:%S %p"),
                LOAD,
                ["True"] * 48,
            ),
        ],
    },
    "EIA-930": {
        "toml": 'timezone = "America/Chicago"\n[load]\nwhere = { BA = "A" }\n'
        'columns = { load_mw = "Demand (MW)" }',
        "load": [
            ["BA", "UTC Time at End of Hour", "Demand (MW)", "Net Generation (MW)"],
            *(
                row
                for ba in "AB"
                for row in rows(
                    ba * 48, stamps(times=TIMES + 7 * HOUR), [f"{x:,.0f}" for x in LOAD], LOAD
                )
            ),
        ],
    },
    "named zones": {
        "toml": 'timezone = "Europe/Paris"',
        "load": [["time", "load_mw"], *rows(stamps("%Y-%m-%d %H:%M CET"), LOAD)],
    },
    "NREL, another year": {
        "toml": '[profiles]\ncolumns = { wind = "power" }\nscale = 0.5\n'
        'stamps = "middle"\nignore_year = true',
        "profiles": [
            ["Source", "Time Zone"],
            ["WTK", -7],
            ["Year", "Month", "Day", "Hour", "Minute", "power", "temp"],
            *(
                [2012, t.month, t.day, t.hour, 30, 2 * w, -3]
                for t, w in zip(TIMES, WIND, strict=True)
            ),
        ],
    },
    "half-hour periods": {
        "load": [
            ["Date", "Period", "load_mw"],
            *([f"{TIMES[i // 2]:%Y-%m-%d}", i % 48 + 1, LOAD[i // 2]] for i in range(96)),
        ]
    },
    "an index of hours": {
        "toml": "first_date = 2030-01-13",
        "load": [["hour", "load_mw"], *rows(range(1, 49), LOAD)],
    },
    "months and days": {
        "toml": "first_date = 2030-01-13",
        "load": [
            ["Month", "Day", "Hour", "load_mw"],
            *([1, t.day, t.hour + 1, x] for t, x in zip(TIMES, LOAD, strict=True)),
        ],
    },
    "a pattern, a sum, a constant and a name of two columns": {
        "toml": """
            [load]
            file = "day *.csv"
            columns = { time = ["D", "H"], load_mw = ["North", "South"] }
            [[units]]
            file = "plants.csv"
            without = { Status = ["retired", 0] }
            columns.name = ["Site", "No"]
            columns.capacity_mw = "Size"
            columns.forced_outage_rate = "Out"
            columns.mttr_h = "Fix"
            scale = { forced_outage_rate = 0.01 }
            constant = { class = "Gas" }
            [[units]]
            rows = [{ name = "W", class = "Wind", capacity_mw = 200, profile = "east" }]
            [profiles]
            file = ["east.csv", "west.csv"]
            columns = { profile = "<file>", value = "P" }
        """,
        "load": None,
        **{
            f"day {d}": [
                ["D", "H", "North", "South"],
                *rows([DAYS[d]] * 24, range(1, 25), LOAD[24 * d :][:24] - 7, [7] * 24),
            ]
            for d in (0, 1)
        },
        "plants": [
            ["Site", "No", "Size", "Out", "Fix", "Status"],
            ["A", 1, 900, 5, 48, "OP"],
            ["A", 2, 300, 7, 12, "OP"],
            ["B", 1, 1, 1, 1, "Retired"],
        ],
        **{
            side: [["time", "P"], *rows(stamps(), WIND / k)]
            for side, k in (("east", 1), ("west", 2))
        },
    },
    "a span of dates": {
        "toml": 'dates = "2030-01-13..2030-01-14"',
        "load": [["time", "load_mw"], ["2030-01-02 05:00", "junk"], *rows(stamps(), LOAD)],
    },
    "gaps, on request": {
        "toml": "fill_gaps_h = 2",
        "load": [
            ["time", "load_mw"],
            *(
                [t, "" if i == 9 else x]
                for i, (t, x) in enumerate(rows(stamps(), LOAD))
                if i not in (20, 21)
            ),
        ],
    },
}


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


DOUBTS = {
    "an outage figure by another name": {
        "units": [[*UNITS[0][:3], "Unavailability", *UNITS[0][4:]], *UNITS[1:]]
    },
    "a size with no unit": {"units": [[*UNITS[0][:2], "Capacity", *UNITS[0][3:]], *UNITS[1:]]},
    "rates in per cent": {
        "units": [UNITS[0], *([*r[:3], r[3] and round(r[3] * 100), *r[4:]] for r in UNITS[1:])]
    },
    "output in MW, unmarked": {"profiles": [["time", "wind"], *rows(stamps(), WIND * 200)]},
    "another year": {"profiles": [["time", "wind"], *rows(stamps("2019-%m-%d %H:%M"), WIND)]},
    "names that repeat": {
        "units": [
            [*row, n]
            for row, n in zip(
                [UNITS[0], *(["Plant", *r[1:]] for r in UNITS[1:])], ("No.", 1, 2, 3), strict=True
            )
        ]
    },
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_doubt_is_named_once_and_its_lines_settle_it(tmp_path, doubt):
    with pytest.raises(InputError) as caught:
        loaded(system_in(tmp_path, **DOUBTS[doubt]))
    assert len(caught.value.problems) == 1
    assert_plain(settled(tmp_path))


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ('[laod]\nfile = "load.csv"', "Did you mean 'load'"),
        ('[load]\nfiel = "load.csv"', "Did you mean 'file'"),
        ('[load]\nfile = "lode.csv"', "no file matches 'lode.csv'"),
        ('[load]\ncolumns = { load_mw = "lod_mw" }', "no column 'lod_mw'. Did you mean 'load_mw'"),
        ('[load]\nsheet = "A"', "needs a file"),
        ('[load]\nscale = "__import__(1)"', "will not do"),
        ('[units]\nconstant = { class = "Gas" }', "also given as a constant"),
        ('[units]\ncolumns = { nmae = "name" }', "Did you mean 'name'"),
        ('dates = "2040-01-01..2040-02-01"', "no step in the dates"),
    ],
)
def test_mistakes_in_system_toml(tmp_path, toml, message):
    with pytest.raises(InputError, match=message):
        loaded(system_in(tmp_path, toml))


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


JUNK = [
    "",
    "0",
    "-1",
    "1e999",
    "x",
    "Total",
    "MW",
    "%",
    "2017",
    "HE25",
    "time",
    "scenario",
    "region",
    "#",
    "25:00",
    "31/31/31",
    "1,2",
    "wind",
    "9999",
]
KEYS = {
    "header_row": [0, 1, 2, 99],
    "scale": [0, 2.5, "{ load_mw = 2 }", "inf"],
    "unit": ['"GW"', '"MWh"', '"days"', '{ time = "%" }'],
    "across": ['"scenario"'],
    "constant": ['{ scenario = "a" }', '{ profile = "wind" }', "{ region = 1 }", '{ time = "x" }'],
    "where": ['{ time = "" }', '{ name = "G1" }'],
    "timezone": ['"UTC"', '"Asia/Kolkata"', '"UTC-5"', '"Mars"'],
    "stamps": ['"ending"', '"middle"'],
    "dates": ['"..2030-01-13"', '"2030.."', '"x"'],
    "year_start": [1, 13, '"July"'],
    "year_days": [365],
    "ignore_year": ["true"],
    "fill_gaps_h": [0, 1000],
    "first_date": ["2030-01-13", '"soon"'],
    "rows": ["[]", "[{}]", "[{ time = 2030-01-13 }]"],
}


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(sorted(SHAPES)), st.data())
def test_mangled_shapes_and_recipes_load_or_raise_the_input_error(tmp_path_factory, shape, data):
    def pick(choices):
        return data.draw(st.sampled_from(list(choices)))

    grids = {k: v for k, v in SHAPES[shape].items() if k != "fix"}
    lines = [line.strip() for line in grids.pop("toml", "").splitlines()]
    for _ in range(data.draw(st.integers(0, 2))):
        table, key = pick(["load", "profiles", "units", "classes"]), pick(KEYS)
        lines += [f"[{table}]"] * (f"[{table}]" not in lines)
        lines.insert(lines.index(f"[{table}]") + 1, f"{key} = {pick(KEYS[key])}")
    for _ in range(data.draw(st.integers(0, 2))):
        name = pick(name for name in grids if grids[name])
        grids[name] = grid = [list(row) for row in grids[name]]
        at = pick([0, 0, 1, 2, len(grid) - 1]) % len(grid)
        if data.draw(st.integers(0, 5)) == 0:
            del grid[at + 1 :]
        else:
            column = data.draw(st.integers(0, len(grid[at])))
            grid[at][column : column + 1] = [pick(JUNK)]
    try:
        system, _ = loaded(system_in(tmp_path_factory.mktemp("mangled"), "\n".join(lines), **grids))
    except InputError as error:
        assert error.problems
    else:
        assert np.isfinite(system.load_mw).all()
