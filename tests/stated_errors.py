"""Every kind of stated error, and how to set it against the spread of its figure.

A row of `TABLE` runs a study many times. With other seeds, the spread of each figure should be
its `stderr`. With other sets of weather years too, it should be its `weather_stderr`. Every error
that its results state is found by its name, so a row lists none.

Run as a script, it prints the least and the greatest ratio of stated error to spread in each row.
"""

import re
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
from scipy.optimize import brentq
from systems import random_history, store, times, unit

import capacc
from capacc import DemandResponse, Line, LoadForecast, Scenario, System
from capacc.analyses.market.offers import built
from capacc.messages import collected
from capacc.options import Changes
from capacc.report import documents
from capacc.study import spec
from capacc.study.runner import Runner

RUNS = 40
"""A spread over this many runs is itself uncertain by 11%, so a factor of 1.5 is no chance."""

MOST_FLOOR = 0.005
"""A share that is 1 in every run still has the small error of what one more sample could do."""

SAMPLES = 6000
YEARS = 24
VOLL = 150
STEPS = 24
HOUR = np.arange(STEPS)
MAIN_FIGURES = ("value", "factor", "elcc_mw", "price")
"""A plain `stderr` is of the first of these that its record has."""


def weather(seed, years=YEARS):
    """Each year is one day, from noon on 30 June, with its own peak, shape and sun."""
    rng = np.random.default_rng([seed, 7])
    bumps = sum(
        np.exp(-(((HOUR - at) / 3.5) ** 2)) * rng.uniform(0.9, 1, (years, 1)) for at in (5, 19)
    )
    load_mw = rng.uniform(870, 930, (years, 1)) * (0.72 + 0.28 * bumps)
    load_mw = load_mw + rng.normal(0, 8, load_mw.shape)
    sun = np.clip(np.cos((HOUR + 0.5) / 12 * np.pi) + 0.5, 0, 1) * rng.uniform(0.5, 1, (years, 1))
    return {
        "time": np.tile(times(STEPS, start="2030-06-30T12:00"), years),
        "scenarios": [Scenario(f"Y{index}", STEPS) for index in range(years)],
        "load_mw": load_mw.ravel(),
        "profiles": {"sun": sun.ravel()},
    }


def plain(seed, years=YEARS):
    """A system that convolution solves exactly."""
    sizes_mw = np.random.default_rng(1).uniform(25, 95, 16).round()
    units = [
        unit(f"G{index}", mw, class_=("Gas", "Coal")[index % 2], forced_outage_rate=0.08, mttr_h=9)
        for index, mw in enumerate(sizes_mw)
    ]
    units.append(unit("PV", 80, class_="Solar", profile="sun"))
    return System(**weather(seed, years), units=units)


def stored(seed):
    battery = store("B", 30, 70, initial_charge=1, round_trip_efficiency=0.85)
    return plain(seed).add(battery)


def called(seed):
    limits = {"max_calls": 1, "max_call_h": 3}
    return stored(seed).add(DemandResponse(name="DR", class_="DR", power_mw=25, **limits))


def zoned(seed, years=YEARS):
    system = plain(seed, years)
    units = [capacc.Unit(**vars(x) | {"region": "NS"[i % 2]}) for i, x in enumerate(system.units)]
    shares = [sum(x.capacity_mw for x in units[side:16:2]) for side in (0, 1)]
    load_mw = system.load_mw * np.divide(shares, sum(shares))
    tie = Line(name="Tie", from_="N", to="S", capacity_mw=40)
    return system.replace(regions=["N", "S"], load_mw=load_mw, units=units, lines=[tie])


def neighboured(seed):
    return zoned(seed).replace(external_regions=["S"])


def drawn(seed):
    """The stored system, with one more plant whose days are drawn from a history."""
    system = stored(seed)
    history = random_history(np.random.default_rng(3), system.time, 1.0, ["gas"])
    plant = unit("Drawn", 150, class_="Drawn", profile="gas")
    return system.replace(history=history, units=[*system.units, plant]).scale_load(1.08)


def forecast(seed):
    return stored(seed).add(LoadForecast(year=2030, peak_mw=900))


def offered(seed, years=10):
    """The zoned system, with perfect MW on offer in each region beside a cheap plant.

    A market is cleared again without each year, so the runs that are not about years have few.
    """
    system = zoned(seed, years if seed else 2).scale_load(1.1)
    return system.add(*(unit(f"P{region}", 300, region=region) for region in "NS"))


@cache
def offered_in_all_years():
    return offered(10**6, 300)


OFFERS = "name,price\nPN,100\nPS,130\nG2,20\n"
ZONES = "name,regions\nSouth,S\nNorth,N\n"


@cache
def population(is_of_weather):
    """The system whose exact figures the runs estimate."""
    return plain(10**6, 1500) if is_of_weather else plain(0)


def exact(is_of_weather, load_scale=1.0, firm_mw=0.0):
    system = population(is_of_weather)
    return capacc.convolve(system.replace(load_mw=system.load_mw * load_scale - firm_mw))


def achieved_less_the_truth(found, is_of_weather):
    """A calibration always achieves its target. The error is of the true risk at its load."""
    record = found["cases"][0]["calibration"]
    record["achieved"] -= exact(is_of_weather, record["load_scale"], record["firm_mw"]).lolh.item()


@cache
def true_mri_at_centre(is_of_weather):
    centre_mw = brentq(lambda mw: exact(is_of_weather, 1, mw).eue.item() - 20, -99, 99, xtol=0.01)
    return exact(is_of_weather, 1, centre_mw).lolh.item()


def prices_less_the_truth(found, is_of_weather):
    """The rows of a curve move with its centre. The error is of the true price at their MW."""
    for row in found["cases"][0]["curve"]:
        mri = exact(is_of_weather, 1, row["firm_mw"]).lolh.item()
        row["price"] -= 100 * mri / true_mri_at_centre(is_of_weather)


def costs_less_the_truth(found, is_of_weather):
    """The rows move with the cheapest point. The error is of the true cost at their MW."""
    for row in found["cases"][0]["curve"]:
        eue = exact(is_of_weather, 1, row["firm_mw"]).eue.item()
        row["total_cost"] -= 100 * row["firm_mw"] + VOLL * eue


def reliability_less_the_truth(found, is_of_weather):
    """A fleet suits the years that it cleared on. The error is of its true risk in all years."""
    if not is_of_weather:
        return
    for market in (found["cases"][0], found["cases"][0]["beside"]):
        cleared_mw = {offer["name"]: offer["cleared_mw"] for offer in market["offers"]}
        fleet = built(offered_in_all_years(), list(cleared_mw), list(cleared_mw.values()))
        with collected(), dask.config.set(scheduler="sync"):
            truth = capacc.simulate(fleet, 15_000, focus=False).metrics()
        for metric in ("eue", "lolh", "lold"):
            market["clearing"][metric] -= truth[metric].item()


def variants(both=""):
    new = '{name = "N", class = "Gas", capacity_mw = 75, forced_outage_rate = 0.15, mttr_h = 9}'
    return f"""
        variant = [{{name = "A" {both}}}, {{name = "B", retire = ["G0"], add = [{new}] {both}}}]
    """


def factors(keys):
    return f"accredit = [{{{keys}}}]"


class Row(NamedTuple):
    build: Callable  # It makes the system from the seed of its weather.
    study: str  # The lines of a study file.
    only: str = "resources|classes|totals|season_shares|locations|as_given"  # A pattern of paths.
    has_weather: bool = True
    against_truth: Callable | None = None


BY_CLASS = 'by = "class"'
JOINT_ELCC = f'{BY_CLASS}, joint = true, method = "elcc", step = 8'
WHOLE = f'{BY_CLASS}, resources = ["Solar", "Battery", "Coal"], addition ='
CURVE = "price = 100, step = 20, span = 20"
IN_2030 = "changes.year = 2030\n"
TABLE = {
    "metrics": Row(called, "assess.events = true", "^cases.#0.(?!scenarios)"),
    "tails": Row(stored, 'assess.risk = "cvar:0.9"', "^cases.#0.metrics", has_weather=False),
    "metrics with a forecast": Row(forecast, IN_2030, "^cases.#0.metrics"),
    "IPA, causes and seasons": Row(stored, factors('why = true, seasons = "a=6,b=7"')),
    "IPA with jumps": Row(called, factors(f"{BY_CLASS}, why = true")),
    "IPA with windows": Row(stored, f"focus = true\n{factors(BY_CLASS)}", has_weather=False),
    "a portfolio": Row(
        stored,
        factors('method = "mri", step = 8, resources = ["PV"], portfolios.P = {PV = 4, B = 4}'),
    ),
    "drawn days": Row(drawn, factors(BY_CLASS), "history_days|resources", has_weather=False),
    "drawn days in windows": Row(
        drawn, f"focus = true\n{factors(BY_CLASS)}", "history_days|resources", has_weather=False
    ),
    "flows": Row(zoned, "assess.hourly = true", "flows"),
    "tails by region": Row(zoned, 'assess.risk = "cvar:0.9"', "region_tails", has_weather=False),
    "places": Row(zoned, factors(BY_CLASS)),
    "MRI by a count": Row(stored, factors(f'{BY_CLASS}, metric = "lolh", step = 8')),
    "IPA by a count": Row(called, factors(f'{BY_CLASS}, method = "ipa", metric = "lold"')),
    "ELCC": Row(stored, factors(JOINT_ELCC)),
    "ELCC by a count": Row(stored, factors(f'{JOINT_ELCC}, metric = "lolh"')),
    "factors at a target": Row(stored, factors(f'{BY_CLASS}, calibrate = "lolh=0.3"')),
    "factors with a forecast": Row(forecast, IN_2030 + factors(BY_CLASS)),
    "last-in credits": Row(stored, factors(f'{WHOLE} "last-in"')),
    "the Delta rule": Row(stored, factors(f'{WHOLE} "delta"')),
    "the path": Row(stored, factors('resources = ["PV", "B"], addition = "path"')),
    "a calibration": Row(
        plain,
        'calibrate.target = "lolh=0.3,neue=9000"',
        "calibration",
        against_truth=achieved_less_the_truth,
    ),
    "firm MW with a forecast": Row(
        forecast,
        IN_2030 + 'calibrate = {adjust = "firm", target = "lold=0.2,eue=200"}',
        "calibration(?!.achieved)",
    ),
    "a tie benefit": Row(  # The highest load is not scaled here, so it is an input and no estimate.
        neighboured,
        'calibrate = {adjust = "firm", target = "eue=200"}',
        "calibration(?!.achieved|.peak_mw)",
    ),
    "the least-cost margin": Row(
        plain,
        f"curve = {{{CURVE}, voll = {VOLL}}}",
        "economic|total_cost",
        against_truth=costs_less_the_truth,
    ),
    "a curve": Row(stored, f"curve = {{{CURVE}}}", "curve"),
    "the curves of regions": Row(zoned, f"curve = {{{CURVE}}}", "region_curves"),
    "a curve at a target": Row(
        plain,
        f'curve = {{{CURVE}, target = "eue=20"}}',
        "centre_|price",
        against_truth=prices_less_the_truth,
    ),
    "a surface": Row(stored, "surface.add = {Solar = [0, 100], B = [0, 40]}", "surface|planes"),
    "an outlook": Row(
        forecast,
        'outlook = {target = "lolh=0.3,eue=900", precision = 0.2, add.Solar = [100]}',
        "^outlooks",
    ),
    "a market with zones": Row(
        offered,
        'clear = {offers = "offers.csv", zones = "zones.csv", voll = 120}',
        "clearing|offers|prices|zones",
        against_truth=reliability_less_the_truth,
    ),
    "changes between variants": Row(
        stored,
        variants() + factors(BY_CLASS) + '\ncalibrate.target = "lolh=0.3"',
        "changed_figures",
        has_weather=False,
    ),
    "changes between calibrated variants": Row(
        stored,
        variants(', calibrate = "lolh=0.3"') + factors(f"{BY_CLASS}, precision = 0.05"),
        "changed_figures",
        has_weather=False,
    ),
}


@cache
def stores():
    """Rows about one system share its samples."""
    return tempfile.TemporaryDirectory()


def results(row, seed, is_of_weather, **sampling):
    """Return the contents of results.json for one run."""
    if "focus" not in row.study:
        sampling["focus"] = False
    if "precision = 0.05" not in row.study:  # There a calibration takes fewer samples by itself.
        sampling["samples"] = SAMPLES
    with tempfile.TemporaryDirectory() as folder, collected(), dask.config.set(scheduler="sync"):
        Path(folder, "offers.csv").write_text(OFFERS)
        Path(folder, "zones.csv").write_text(ZONES)
        file = Path(folder, "study.toml")
        file.write_text(f'system = "system"\n{row.study}')
        kept = folder if "chunk_samples" in sampling else stores().name
        study = spec.read(file, {"seed": seed, "store": kept, **sampling}, Changes())
        study = replace(study, source=row.build(seed if is_of_weather else 0))
        return documents.in_full(Runner(study).run(False, Path(folder)), [], is_command=False)


def stated(record, error, path=()):
    """Yield the path, the value and the stated error of each figure in some JSON."""
    if isinstance(record, list):
        for index, inner in enumerate(record):
            is_size = isinstance(inner, dict) and "at_least" in inner  # Those rows come and go.
            label = f"#{inner['measure']} {inner['at_least']}" if is_size else f"#{index}"
            yield from stated(inner, error, (*path, label))
    if not isinstance(record, dict):
        return
    for key, inner in record.items():
        if not key.endswith("stderr"):
            yield from stated(inner, error, (*path, key))
        elif key.endswith("weather_stderr") == (error == "weather_stderr"):
            prefix = key.removesuffix(error)
            names = [prefix.rstrip("_"), *(prefix + name for name in MAIN_FIGURES)]
            value = record[next(name for name in names if name in record)]
            if isinstance(inner, dict):
                yield from (((*path, key, name), value[name], inner[name]) for name in inner)
            else:
                yield (*path, key), value, inner


def kind_of(path):
    """Return the name of an error with that of the record that holds it, as in totals.x_stderr."""
    names = ["", *(name for name in path if not name.startswith("#") and name != "cases")]
    at = max(index for index, name in enumerate(names) if name.endswith("stderr"))
    return f"{names[at - 1]}.{names[at]}"


def figures(name, seed, error):
    """Return the value and the stated error of each figure of a row, by its path."""
    row = TABLE[name]
    found = results(row, seed, error == "weather_stderr")
    if row.against_truth:
        row.against_truth(found, error == "weather_stderr")
    return {
        path: (value, stderr)
        for path, value, stderr in stated(found, error)
        if re.search(row.only, ".".join(path))
    }


def errors_of(name):
    return ("stderr", "weather_stderr") if TABLE[name].has_weather else ("stderr",)


def ratios(name, error):
    """Return the root mean square of each stated error over the spread of its figure.

    Figures that have neither, such as a load scale that is not adjusted, are left out.
    """
    runs = defaultdict(list)
    for seed in range(1, RUNS + 1):
        for path, pair in figures(name, seed, error).items():
            runs[".".join(path)].append(pair)
    found = {}
    for path, pairs in runs.items():
        values, errors = np.array(pairs, float).T
        if len(pairs) < RUNS or np.isnan(values).all():
            continue
        spread = values.std(ddof=1)
        typical = np.sqrt(np.mean(errors**2))
        rounding = 1e-9 * max(abs(values).max(), 1)
        if not (spread <= rounding and typical < max(MOST_FLOOR, rounding)):
            found[path] = typical / max(spread, 1e-12)
    return found


if __name__ == "__main__":
    for name in sys.argv[1:] or TABLE:
        found = [ratios(name, error) for error in errors_of(name)]
        spans = [f"{len(x)} | {min(x.values()):.2f} to {max(x.values()):.2f}" for x in found]
        print(f"| {name} | {' | '.join(spans)} |", flush=True)
        for path, ratio in (pair for each in found for pair in each.items()):
            if not 1 / 1.5 < ratio < 1.5:
                print(f"{path} is off: {ratio:.2f}", file=sys.stderr)
