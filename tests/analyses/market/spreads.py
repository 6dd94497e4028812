"""Small markets, cleared on many seeds: each stated error against the spread of its figure.

The tests use a few of them, and workflows/intervals.py has a row for each.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from systems import small, store, unit

from capacc import DemandResponse, Line, Scenario
from capacc.analyses.market import clearing
from capacc.analyses.planning.standards import drift_of, load_for
from capacc.messages import collected
from capacc.options import Clearing, Sampling
from capacc.samples.baselines import sampled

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
PERFECT = pd.DataFrame({"name": ["P"], "price": [10]})


def gas(name, mw, rate=0.08, **more):
    return unit(name, mw, forced_outage_rate=rate, mttr_h=20, **more)


def fleet(count, **more):
    return [gas(f"{more.get('region', 'G')}{i}", 31 + 2.53 * i, **more) for i in range(count)]


def sunny():
    """Three offers clear in part."""
    new = [gas("A", 220, 0.05), gas("B", 150, 0.15), unit("PV", 900, profile="sun")]
    new.append(store("S", 400, 800, round_trip_efficiency=0.85, initial_charge=1))
    system = small(
        900 * WEEK,
        units=[*fleet(16), *new[:3], unit("P", 400)],
        storage=new[3:],
        profiles={"sun": SUN},
    )
    prices = {"A": 50_000, "B": 80_000, "PV": 9000, "S": 33_000, "P": 95_000}
    assumed = [100, 0, 450, 100, 0]
    return system, pd.DataFrame(
        {"name": [*prices], "price": [*prices.values()], "assumed_mw": assumed}
    )


def called():
    """With a programme whose limited calls make EUE jump."""
    system, offers = sunny()
    limits = {"max_calls": 2, "max_call_h": 3}
    return system.add(DemandResponse(name="DR", class_="DR", power_mw=50, **limits)), offers


def plain():
    system = small(900 * WEEK, units=[*fleet(16), gas("A", 60, 0.05), unit("P", 200)])
    return system, pd.DataFrame({"name": ["A", "P"], "price": [20_000, 60_000]})


def scarce():
    """The auction takes A and leaves P, so the curve sets its price."""
    system, offers = plain()
    return system, offers.assign(price=[20_000, 200_000])


def zoned():
    """The south has dearer MW, and a line too small to take them from the north."""
    perfect = [unit("PN", 300, region="N"), unit("PS", 300, region="S")]
    system = small(
        np.c_[480 * WEEK, 400 * WEEK],
        regions=["N", "S"],
        units=[*fleet(11, region="N"), *fleet(7, region="S"), *perfect],
        lines=[Line(name="T", from_="N", to="S", capacity_mw=40)],
    )
    return system, pd.DataFrame({"name": ["PN", "PS"], "price": [30_000, 60_000]})


def years(peaks):
    scenarios = [Scenario(name=f"Y{peak}", steps=24) for peak in peaks]
    load = np.outer(peaks, WEEK[:24]).ravel()
    return small(load, units=[*fleet(10), unit("P", 400)], scenarios=scenarios)


def curve(*mw):
    return pd.DataFrame({"mw": mw, "price": [150_000, 70_000, 0]})


class Case(NamedTuple):
    build: object
    aim: dict
    samples: int = 3000
    calibrate: str | None = None
    focus: bool = True  # Aiming takes a third of the time, so the simplest cases do without.


GUIDED = 8192
"""The fewest samples with which a search has a guide."""


CASES = {
    "voll": Case(sunny, {"voll": 15_000}),
    "eue": Case(sunny, {"target": "eue=60"}, GUIDED),
    "demand": Case(plain, {"demand": curve(680, 740, 800)}, 2000, focus=False),
    "demand, on the curve": Case(scarce, {"demand": curve(600, 700, 800)}, 2000, focus=False),
    "lold": Case(sunny, {"target": "lold=0.3"}),
    "eue, in zones": Case(zoned, {"target": "eue=30"}),
    "voll, with jumps": Case(called, {"voll": 15_000}, GUIDED),
    "eue, with jumps": Case(called, {"target": "eue=60"}, GUIDED),
    "lold, with jumps": Case(called, {"target": "lold=0.3"}, GUIDED),
    "voll, calibrated": Case(plain, {"voll": 4000}, 2000, "lold=0.1", focus=False),
}


def cleared(name, seed):
    """Return both markets of a case, as `capacc.clear` would, with `attrs["warnings"]`.

    `warned` marks the offers whose errors a warning calls rough, and `price_warned` the markets
    whose prices it does.
    """
    case = CASES[name]
    system, offers = case.build()
    sampling = Sampling(case.samples, 2 * seed, focus=case.focus)  # It uses the next seed too.
    drifts = []
    with collected() as messages:
        if case.calibrate:
            drifts = [
                drift_of(load_for(sampled(system, sampling), case.calibrate, None)["calibration"])
            ]
            system = system.scale_load(float(drifts[0].amount))
        found = clearing.run(system, sampling, Clearing(offers, **case.aim), drifts).dataset
    found = found.assign_attrs(warnings="\n".join(messages))
    found = found.drop_dims("zone", errors="ignore").drop_vars("guarantee")
    warned = xr.zeros_like(found.cleared_mw, bool)
    for message in (each for each in messages if "all or none" in each):
        market = "fixed factors" if "fixed factors" in message else "simulated"
        warned.loc[market, message.subject.split(", ")] = True
    if any("the cleared fleet" in x and "at the margin" in x for x in messages):
        warned.loc["simulated"] = True
    is_bent = any("far from convex" in x for x in messages)
    return found.assign(warned=warned, price_warned=is_bent & (found.market == "simulated"))


def ratios(runs, warned=False):
    """For each market and kind of figure: stated error over spread, of all that have either.

    The stated error is the root mean square over the seeds. An offer's figures count on the seeds
    that do not warn of it, if those are at least half. With `warned`, it gives the other offers.
    """
    runs, found = xr.concat(runs, "seed"), {}
    for market in runs.market.values:
        one = runs.sel(market=market)
        is_rough = one.warned.mean("seed") > 0.5
        counts = is_rough if warned else ~one.warned & ~is_rough
        for kind, keys in FIGURES.items():
            found[market, kind] = []
            for key in filter(one.__contains__, keys):
                pair = one[[key, f"{key}_stderr"]]
                if "offer" in pair.dims:
                    pair = pair.where(counts).dropna("offer", how="all")
                elif warned != (kind == "Price" and bool(one.price_warned.all())):
                    continue
                spread = np.ravel(pair[key].std("seed", ddof=1))
                stated = np.ravel(np.sqrt((pair[f"{key}_stderr"] ** 2).mean("seed")))
                dust = 1e-6 * float(abs(one[key]).max())
                moves = (spread if warned else np.maximum(spread, stated)) > dust
                found[market, kind] += (stated[moves] / np.maximum(spread[moves], dust)).tolist()
    return found


def _span(ratios):
    return " to ".join(dict.fromkeys(f"{end(ratios):.2f}" for end in (min, max) if ratios))


def rows(name, runs):
    """In Markdown, with the least and the greatest ratio of each kind, and then of the warned."""
    found, rough = ratios(runs), ratios(runs, warned=True)
    for market in dict.fromkeys(market for market, _ in found):
        cells = [
            _span(found[market, kind]) or ("warned" if rough[market, kind] else "no spread")
            for kind in FIGURES
        ]
        cells.append(_span([x for kind in FIGURES for x in rough[market, kind]]))
        yield f"| {name} | {market} | {' | '.join(cells)} |"
