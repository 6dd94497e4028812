"""One small system, in the shapes and words in which publishers and planners write it."""

import numpy as np
import pandas as pd
from grids import write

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
        "toml": "step_h = 1",
        "load": [
            ["time", "Demand [MWh]"],
            *rows(stamps(times=QUARTERS), (LOAD[:, None] + [-3, 1, 1, 1]).ravel() / 4),
        ],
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
        "toml": "step_h = 1",
        "load": [
            ["Date", "Period", "load_mw"],
            *([f"{TIMES[i // 2]:%Y-%m-%d}", i % 48 + 1, LOAD[i // 2]] for i in range(96)),
        ],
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
