"""Small markets, cleared on many seeds: each stated error against the spread of its figure.

The tests use a few of them, and workflows/intervals.py has a row for each.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from systems import small, store, unit

import capacc
from capacc import Line
from capacc.market import clearing
from capacc.options import Clearing, Sampling
from capacc.planning import calibration

FIGURES = {
    "Price": ("price", "region_price"),
    "MW": ("cleared_mw",),
    "Cost": ("offer_cost", "total_cost"),
    "Payment": ("payment", "payments"),
}
HOUR = np.arange(168) % 24
WEEK = (0.72 + 0.28 * np.exp(-(((HOUR - 17.5) / 4) ** 2))) * np.repeat(
    [0.95, 0.89, 0.86, 0.85, 0.97, 0.99, 0.94], 24
)
SUN = np.clip(np.sin((HOUR - 6) / 14 * np.pi), 0, 1)


def gas(name, mw, rate=0.08, **more):
    return unit(name, mw, forced_outage_rate=rate, mttr_h=20, **more)


def fleet(count, **more):
    return [gas(f"{more.get('region', 'G')}{i}", 31 + 2.53 * i, **more) for i in range(count)]


def sunny():
    """Three offers clear in part."""
    new = [gas("A", 220, 0.05), gas("B", 150, 0.15), unit("PV", 900, profile="sun")]
    new.append(store("S", 400, 800, round_trip_efficiency=0.85, initial_charge=1))
    system = small(900 * WEEK, units=[*fleet(16), *new[:3], unit("P", 400)], storage=new[3:], profiles={"sun": SUN})
    prices = {"A": 50_000, "B": 70_000, "PV": 9000, "S": 33_000, "P": 80_000}
    assumed = [90, 0, 350, 60, 0]
    return system, pd.DataFrame({"name": [*prices], "price": [*prices.values()], "assumed_mw": assumed})


def zoned():
    units = [*fleet(12, region="N"), *fleet(8, region="S")]
    units += [gas("A", 60, 0.03, region="N"), unit("PN", 300, region="N"), unit("PS", 300, region="S")]
    tie = Line(name="T", from_="N", to="S", capacity_mw=40)
    system = small(np.c_[700 * WEEK, 420 * WEEK], regions=["N", "S"], units=units, lines=[tie])
    return system, pd.DataFrame({"name": ["A", "PN", "PS"], "price": [9000, 40_000, 60_000]})


def curve(*mw):
    return pd.DataFrame({"mw": mw, "price": [150_000, 70_000, 0]})


class Case(NamedTuple):
    build: object
    aim: dict
    samples: int = 3000
    calibrate: str | None = None


CASES = {
    "voll": Case(sunny, {"voll": 15_000}),
    "eue": Case(sunny, {"target": "eue=60"}),
    "lold": Case(sunny, {"target": "lold=0.1"}),
    "demand": Case(sunny, {"demand": curve(820, 900, 980)}),
    "eue, with a guide": Case(sunny, {"target": "eue=60"}, 10_000),
    "lold, with a guide": Case(sunny, {"target": "lold=0.1"}, 10_000),
    "voll, zones": Case(zoned, {"voll": 30_000}),
    "eue, zones": Case(zoned, {"target": "eue=60"}),
    "demand, zones": Case(zoned, {"demand": curve(1100, 1200, 1300)}),
    "eue, calibrated": Case(sunny, {"target": "eue=600"}, calibrate="eue=3"),
}


def cleared(name, seed):
    """Both markets, and whether a warning called any of it rough."""
    case, load = CASES[name], clearing.AS_GIVEN
    (system, offers), sampling = case.build(), Sampling(case.samples, 2 * seed, focus=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if case.calibrate:
            baseline = capacc.simulate(system, case.samples, 2 * seed, focus=True)
            load = calibration.scale_of(capacc.calibrate(baseline, case.calibrate))
        found = clearing.run(system.scale_load(load.scale), sampling, Clearing(offers, **case.aim), load)
    found = found.drop_dims("zone", errors="ignore").drop_vars("guarantee")
    return found.assign(warned=any("rough" in str(each.message) for each in caught))


def ratios(runs):
    """For each market and kind of figure: stated error over spread, of all that move with the seed.

    The stated error is the root mean square over the seeds.
    """
    runs, found = xr.concat(runs, "seed"), {}
    for market in runs.market.values:
        one = runs.sel(market=market)
        for kind, keys in FIGURES.items():
            found[market, kind] = []
            for key in filter(one.__contains__, keys):
                spread = np.ravel(one[key].std("seed", ddof=1))
                stated = np.ravel(np.sqrt((one[f"{key}_stderr"] ** 2).mean("seed")))
                moves = np.maximum(spread, stated) > 1e-6 * float(abs(one[key]).max())
                found[market, kind] += (stated[moves] / (spread[moves] + 1e-300)).tolist()
    return found
