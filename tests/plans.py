"""A small resource plan in steps of a day, and each of its years built by hand."""

import numpy as np
import pandas as pd
from systems import unit

from capacc import LoadForecast, Maintenance, Scenario, System

WEATHER = (2015, 2016, 2017)
PEAKS = {2030: 380.0, 2031: 430.0, 2032: 520.0}
OUTAGES = {"forced_outage_rate": 0.06, "mttr_h": 48}
KEPT = [unit(f"G{n}", 50, class_="Gas", **OUTAGES) for n in range(9)]
OLD = {"name": "Old", "capacity_mw": 90, "class_": "Coal", **OUTAGES}
NEW = {"name": "New", "capacity_mw": 40, "class_": "Wind", "profile": "wind"}


def weather(first="01-01"):
    """The keywords of a system with three weather years, of which one is a leap year."""
    days = [
        pd.date_range(f"{y}-{first}", f"{y + 1}-{first}", freq="D", inclusive="left")
        for y in WEATHER
    ]
    time, rng = days[0].append(days[1:]), np.random.default_rng(5)
    season = np.cos(2 * np.pi * (time.day_of_year.to_numpy() - 200) / 365)
    return {
        "time": time.to_numpy(),
        "step_h": 24.0,
        "load_mw": 200 + 30 * season + rng.normal(0, 12, time.size),
        "scenarios": [Scenario(str(y), len(each)) for y, each in zip(WEATHER, days, strict=True)],
        "profiles": {"wind": rng.uniform(0, 1, time.size)},
    }


def peaks_of(system, steps=True, region=slice(None)):
    load_mw = np.where(steps, system.load_mw[:, region].reshape(len(system.time), -1).sum(1), 0)
    edges = np.cumsum([scenario.steps for scenario in system.scenarios])[:-1]
    return np.array([each.max() for each in np.split(load_mw, edges)])


def plan(peaks=PEAKS):
    """Old retires on 15 July 2031, and New arrives on 1 June 2032."""
    units = [*KEPT, unit(**OLD, retirement="2031-07-15"), unit(**NEW, in_service="2032-06-01")]
    forecast = [LoadForecast(year=year, peak_mw=mw) for year, mw in peaks.items()]
    return System(**weather(), units=units, load_forecast=forecast, name="plan")


def by_hand(year):
    units = [*KEPT, *[unit(**OLD)] * (year < 2032), *[unit(**NEW)] * (year == 2032)]
    away = {
        2031: [("Old", f"{y}-07-15", f"{y + 1}-01-01") for y in WEATHER],
        2032: [("New", f"{y}-01-01", f"{y}-06-01") for y in WEATHER],
    }
    windows = [Maintenance(name=n, start=a, end=b) for n, a, b in away.get(year, ())]
    system = System(**weather(), units=units, maintenance=windows)
    return system.replace(load_mw=system.load_mw * (PEAKS[year] / np.median(peaks_of(system))))
