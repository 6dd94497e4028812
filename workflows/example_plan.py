"""Write the resource plan of an invented utility, for docs/guide.md and docs/recipes.md.

It has two zones, two neighbours and four weather years, which are those of the built-in
`new-england` at a tenth of the size. The folder `last-year` within it has the plan as it stood a
year before.
"""

import argparse
import io
from pathlib import Path

import numpy as np
import pandas as pd

import capacc

WEATHER_YEARS, YEARS = 4, np.arange(2027, 2037)
UNITS = """\
name,class,region,capacity_mw,forced_outage_rate,mttr_h,profile,in_service,retirement
Point nuclear,Nuclear,Hills,400,0.02,150,,,
Mill coal 1,Coal,Hills,250,0.08,60,,,2031-06-01
Mill coal 2,Coal,Hills,250,0.08,60,,,2035-01-01
Harbour CC 1,Gas,City,350,0.04,40,,,
Harbour CC 2,Gas,City,350,0.04,40,,,
Harbour CC 3,Gas,City,350,0.04,40,,,
Valley CC,Gas,Hills,350,0.04,40,,,
New CT,Gas,City,200,0.04,24,,2033-05-01,
Ridge wind,Wind,Hills,400,,,wind,,
Meadow solar,Solar,City,300,,,sun,,
New solar 1,Solar,Hills,400,,,sun,2029-01-01,
New solar 2,Solar,City,400,,,sun,2032-01-01,
"""
UNITS += "".join(f"Peaker {n},Gas,City,100,0.07,24,,,\n" for n in range(1, 10))
STORAGE = """\
name,class,region,power_mw,duration_h,round_trip_efficiency,in_service
Dock battery,Battery,City,100,4,0.86,
New battery,Battery,City,200,4,0.86,2030-01-01
"""
LINES = """\
name,from,to,capacity_mw
Tie,Hills,City,700
North tie,North,Hills,120
South tie,South,City,60
"""
# A neighbour's fleet need only be about right, as it is brought to a standard of its own.
NEIGHBOURS = """\
name,class,region,capacity_mw,forced_outage_rate,mttr_h,count
North plant,Gas,North,300,0.05,40,14
South plant,Gas,South,200,0.05,40,11
"""
SETTINGS = """\
setting,value
external_regions,North; South
external_target,lold=0.1
"""


def write(folder: Path, units: str, growth: float) -> None:
    weather = capacc.load("new-england")
    steps = sum(scenario.steps for scenario in weather.scenarios[:WEATHER_YEARS])
    time = pd.DatetimeIndex(weather.time[:steps], name="time")
    shape_mw = weather.load_mw[:steps, 0] / 10
    load_mw = {
        "City": 0.75 * shape_mw,
        "Hills": 0.25 * shape_mw,
        "North": 1.3 * np.roll(shape_mw, 24),  # Its weather comes a day later.
        "South": 0.7 * np.roll(shape_mw, -1),  # Its days begin an hour sooner.
    }
    shapes = {"sun": weather.profiles["pv"][:steps], "wind": weather.profiles["land wind"][:steps]}
    peaks_mw = (2700 * (1 + growth) ** (YEARS - YEARS[0])).round()
    own, theirs = (pd.read_csv(io.StringIO(text), dtype=str) for text in (units, NEIGHBOURS))
    tables = {
        "units": pd.concat([own, theirs]),
        "load": pd.DataFrame(load_mw, time).round(1).reset_index(),
        "profiles": pd.DataFrame(shapes, time).round(3).reset_index(),
        "load_forecast": pd.DataFrame({"year": YEARS, "peak_mw": peaks_mw}),
    }

    folder.mkdir(parents=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    for name, text in {"storage": STORAGE, "lines": LINES, "settings": SETTINGS}.items():
        (folder / f"{name}.csv").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="A new one.")
    folder = parser.parse_args().folder
    write(folder, UNITS, growth=0.015)
    write(folder / "last-year", UNITS.replace("2031-06-01", "2033-06-01"), growth=0.01)
