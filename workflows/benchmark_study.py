"""The full study: what each feature costs, and whole commands. Each has a process of its own."""

import argparse
import dataclasses
import json
import math
import os
import re
import shutil
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
from benchmark import checked_out, child, system_named
from benchmark_markets import market_command

import capacc
from capacc.io.cases import full_study, new_england, storm_study
from capacc.system.history import whole_days

PRECISION = 0.002
LOAD_SCALE = 1.01  # With one feature or none there is less risk, which this about makes up for.
ALL = full_study.FEATURES
SETS = {"None": (), **{name.capitalize(): (name,) for name in ALL}}
SETS |= {"All but the programmes": ALL[:-1], "All": ALL}

UTILITY = Path(__file__).with_name("utility")  # Invented: 30 resources.
CALIBRATED = "--calibrate", "lold=0.1"
OF_UTILITY = UTILITY, "--study-date", "2027-07-01", *CALIBRATED
BATTERIES = [
    word
    for hours in (4, 8)
    for word in (
        *(
            "--candidate",
            f"name=B{hours},class=B{hours},power_mw=100,duration_h={hours},region=Metro",
        ),
        *("--add", f"B{hours}=0:200:100"),
    )
]
BY_CLASS = "accredit", "full-study", "--by", "class"
README = "accredit", "rts-gmlc", "--by", "class", "--precision", 0.001
COMMANDS = {
    "The README's command, on an empty cache": README,
    "The same, on another seed": (*README, "--seed", 2),
    "The same, again from its store": (*README, "--seed", 2),
    "A utility: calibrate, then every class to ±0.005": (
        *("accredit", *OF_UTILITY, "--by", "class", "--precision", 0.005),
    ),
    "Its calibrated 3 by 3 surface of batteries": ("surface", *OF_UTILITY, *BATTERIES),
    "Its outlook for ten years, with every class to ±0.01": ("outlook", UTILITY),
    "The full study: calibrate, then every class to ±0.01": (
        *(*BY_CLASS, *CALIBRATED, "--precision", 0.01),
    ),
    "The full study: calibrate, then every class to ±0.002": (
        *(*BY_CLASS, *CALIBRATED, "--precision", PRECISION),
    ),
    "The full study: joint class ELCC by LOLD at 100 MW, to ±0.01": (
        *(*BY_CLASS, "--joint", "--method", "elcc", "--metric", "lold", "--step", 100),
        *("--precision", 0.01),
    ),
    "The full study: every class by LOLD with IPA, to ±0.01": (
        *(*BY_CLASS, "--method", "ipa", "--metric", "lold", "--precision", 0.01),
    ),
}
# Between them, these compile every kernel that the commands after the README's need.
WARM_UPS = [
    ("accredit", *OF_UTILITY, "--samples", 300, "--focus", "--method", "ipa", "--method", "mri"),
    (*BY_CLASS, "--samples", 20, "--no-focus", "--load-scale", 1.1),
]
TABLES = ["features", "fleets", "commands", "temperature", "history"]
FLEET_SEEDS = range(1, 6)
HOT_SHARE = 0.005  # In the five fleets, this share of the days have the same peak of net load.
PEAK_HOURS = 8  # That peak is the mean of so many hours, because storage shaves a shorter one.


def spread_fleet(features: tuple[str, ...], seed: int) -> capacc.System:
    """A like fleet at one day in ten years, whose tightest days are lowered to share the risk."""
    system = full_study.build(features, seed=seed)
    total_mw = system.load_mw.sum(axis=1)
    variable_mw = sum(
        unit.capacity_mw * system.profiles[unit.profile] for unit in system.units if unit.profile
    )
    peak_mw = np.sort((total_mw - variable_mw).reshape(-1, 24))[:, -PEAK_HOURS:].mean(axis=1)
    above_mw = np.maximum(peak_mw - np.quantile(peak_mw, 1 - HOT_SHARE), 0).repeat(24)
    system = system.replace(load_mw=system.load_mw * (1 - above_mw / total_mw)[:, None])
    few = capacc.simulate(system.scale_load(1.2), 500)
    return few.system.scale_load(float(capacc.calibrate(few, "lold=0.1").load_scale))


def feature_cost(features: tuple[str, ...], windows: int, seed: int = 0) -> dict[str, float]:
    if seed:
        system = spread_fleet(features, seed)
    else:
        system = full_study.build(features).scale_load(1.0 if len(features) > 1 else LOAD_SCALE)
    capacc.accredit(capacc.simulate(capacc.load("ieee-rts-79"), 300, focus=True))
    started = time.process_time()
    capacc.accredit(capacc.simulate(system, 100, focus=True))  # It aims, and loads the kernels.
    ready = time.process_time()
    baseline = capacc.simulate(system, windows, focus=True)
    stderr = float(capacc.accredit(baseline, by="class").stderr.max())
    spent, times = time.process_time() - ready, (stderr / PRECISION) ** 2
    found = {"set_up_s": ready - started, "window_us": spent / windows * 1e6}
    hourly = baseline.hourly()
    by_day = (hourly.unserved_mw * hourly.probability).values.reshape(-1, 24).sum(axis=1)
    found["worst_day_share"] = float(by_day.max() / by_day.sum())
    return found | {"windows": windows * times, "lold": float(baseline.metrics().lold)}


def iso_run(by_temperature: bool) -> dict[str, float]:
    """From loading to all factors to ±0.002. Six classes of thermal unit are at five stations."""
    system = system_named("iso")
    if by_temperature:
        celsius, stations = new_england.celsius(system.time), range(5)
        units = [
            dataclasses.replace(unit, class_=f"Thermal {i % 6}", weather_station=f"S{i % 5}")
            if unit.forced_outage_rate and not unit.profile
            else unit
            for i, unit in enumerate(system.units)
        ]
        mean = np.mean([unit.forced_outage_rate for unit in units if unit.weather_station])
        system = system.replace(
            units=units,
            temperature={f"S{i}": np.roll(celsius, i) + i - 2 for i in stations},
            temperature_outages=[
                capacc.TemperatureOutage(
                    class_=f"Thermal {i}", temperature=degrees, forced_outage_rate=mean * times
                )
                for i in range(6)
                for degrees, times in ((-40, 2 + i / 4), (0, 0.9), (25, 0.9), (50, 1.3))
            ],
        )
    with dask.config.set(scheduler="threads"):
        found = capacc.accredit(capacc.simulate(system, 20_000, focus=True), precision=PRECISION)
    return {"windows": found.samples}


def by_unit(system: capacc.System, count: int, seed: int) -> capacc.System:
    """Cut the classes into so many units, each with its own column of history."""
    rng, history = np.random.default_rng(seed), system.history
    total_mw = sum(unit.capacity_mw for unit in system.units)
    units, classes = [], {}
    for whole in system.units:
        parts = math.ceil(count * whole.capacity_mw / total_mw)
        for name in (f"{whole.name} {i}" for i in range(parts)):
            size = {"capacity_mw": whole.capacity_mw / parts}
            units.append(dataclasses.replace(whole, name=name, profile=name, **size))
            classes[name] = whole.name

    class Columns(dict):
        """Each unit is out for whole days, as often as its class is. Made only when asked for."""

        def __getitem__(self, name: str) -> np.ndarray:
            shares = history.column(classes[name])
            if classes[name] not in storm_study.THERMAL:
                return shares
            return 1.0 * (rng.random(history.dates.size).repeat(24) < shares)

    wide = whole_days(history.time, history.step_s, Columns(classes), history.temperature)
    return system.replace(units=units, history=wide)


def history_run(columns: int, seed: int, precision: float) -> dict[str, float]:
    """From building 403 scenarios, through a calibration, to every class's factor."""
    system = storm_study.build(years=31, rotations=range(-6, 7))
    if columns > len(system.units):
        system = by_unit(system, columns, seed)
    with dask.config.set(scheduler="threads"):
        first = capacc.simulate(system, seed=seed)
        found = capacc.accredit(first, by="class", calibrate="lold=0.1", precision=precision)
    return {"windows": found.samples, "error": float(found.stderr.max())}


def own(*arguments: object) -> dict:
    text, usage = child(sys.executable, __file__, "--call", json.dumps(arguments))
    return json.loads(text) | usage


def features(windows: int) -> None:
    head = f"Set-up: core s | µs a window | Windows for ±{PRECISION} | Core s | Against none"
    print(f"| Features | LOLD | {head} |\n|" + "---|" * 7)
    plain_s = None
    for name, some in SETS.items():
        run = own("feature_cost", some, windows // (3 if len(some) > 1 else 1))
        core_s = run["window_us"] * run["windows"] / 1e6
        plain_s = plain_s or core_s
        cells = f"{run['lold']:.2f} | {run['set_up_s']:.0f} | {run['window_us']:,.0f}"
        cells += f" | {round(run['windows'], -3):,.0f} | {core_s:,.1f} | {core_s / plain_s:.1f}"
        print(f"| {name} | {cells} |", flush=True)


def fleets(windows: int) -> None:
    head = "Risk on its worst day | No features: core s | All: core s | Against none"
    print(f"\n| Fleet | {head} |\n|" + "---|" * 5)
    for seed in FLEET_SEEDS:
        runs = own("feature_cost", (), windows, seed), own("feature_cost", ALL, windows, seed)
        plain_s, all_s = (run["window_us"] * run["windows"] / 1e6 for run in runs)
        cells = f"{runs[1]['worst_day_share']:.0%} | {plain_s:.1f} | {all_s:.0f}"
        print(f"| {seed} | {cells} | {all_s / plain_s:.0f} |", flush=True)


def whole_command(source: Path, cache: Path, words: tuple) -> dict:
    """Run a command with the package in `source`, and return its time, its memory and its error."""
    os.environ |= {"CAPACC_CACHE": str(cache), "PYTHONPATH": str(source)}
    text, run = child(sys.executable, "-P", "-m", "capacc", *words, "--json")
    found = json.loads(text)
    rows = [row for year in found.get("years", ()) for row in year["classes"]]
    rows = rows or found.get("resources") or found.get("surface") or found["offers"]
    return run | {"error": max(row["stderr"] or 0 for row in rows)}


def commands(revision: str | None, only: str) -> None:
    """Time each command whose name matches, and in turn with it that of any earlier revision."""
    against = f" At {revision} | Ratio |" if revision else ""
    print(f"\n| Command | Wall s | Peak GB | Largest error |{against}")
    print("|" + "---|" * (6 if revision else 4))
    with tempfile.TemporaryDirectory() as folder:
        versions = [(Path(__file__).parents[1], Path(folder, "cache"))]
        if revision:
            versions.append((checked_out(revision, Path(folder)), Path(folder, "earlier cache")))
        warm_ups = WARM_UPS
        market = {
            "The full study: its market by --voll": market_command("full-study", Path(folder))
        }
        earlier_s = 0.0
        for name, words in (COMMANDS | market).items():
            if not re.search(only, name):
                continue
            if words[: len(README)] != README:
                for source, cache in versions:
                    for each in warm_ups:
                        whole_command(source, cache, each)
                    shutil.rmtree(cache / "baselines", ignore_errors=True)
                warm_ups = []
            is_new = "ipa" in words and "lold" in words  # Releases before 0.4 refuse it.
            now, *then = (whole_command(*each, words) for each in versions[: 2 - is_new])
            cells = f"{now['total_s']:.1f} | {now['peak_mb'] / 1000:.2f} | {now['error']:.2g}"
            if revision:  # The earlier way to class factors by a count is the row before.
                earlier_s = then[0]["total_s"] if then else earlier_s
                cells += f" | {earlier_s:.1f} | {now['total_s'] / (earlier_s or math.nan):.2f}"
            print(f"| {name} | {cells} |", flush=True)


def temperature() -> None:
    own("iso_run", False)  # It compiles the kernels.
    print("\n| ISO scale | Wall s | Peak GB | Windows |\n|" + "---|" * 4)
    for name, by_temperature in (("Constant rates", False), ("Rates by temperature", True)):
        run = own("iso_run", by_temperature)
        cells = f"{run['total_s']:.0f} | {run['peak_mb'] / 1000:.2f} | {run['windows']:,}"
        print(f"| {name} | {cells} |", flush=True)


def history() -> None:
    """The ISO-scale case is that of `temperature`, which needs no calibration."""
    print(
        "\n| Columns of history | Seed | Wall s | Against ISO scale | Peak GB | Windows | Error |"
    )
    print("|" + "---|" * 7)
    own("history_run", 20, 0, 0.05)  # It compiles the kernels.
    iso_s = own("iso_run", False)["total_s"]
    runs = [(20, seed, PRECISION) for seed in (1, 2, 3)]
    for columns, seed, precision in [*runs, (20, 1, PRECISION / 2), (1400, 1, PRECISION)]:
        run = own("history_run", columns, seed, precision)
        cells = f"{run['total_s']:.0f} | {run['total_s'] / iso_s:.1f}"
        cells += f" | {run['peak_mb'] / 1000:.2f} | {run['windows']:,} | {run['error']:.4f}"
        print(f"| {columns:,} | {seed} | {cells} |", flush=True)
    print(f"\nThe ISO-scale case took {iso_s:.0f} s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, help=" ".join(TABLES))
    parser.add_argument("--against", metavar="REVISION", help="time the commands by both")
    parser.add_argument("--only", default="", metavar="PATTERN", help="of the commands' names")
    parser.add_argument("--windows", type=int, default=18_000)
    parser.add_argument("--call", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", capacc.CapaccWarning)
    if options.call:
        name, *arguments = json.loads(options.call)
        functions = {each.__name__: each for each in (feature_cost, iso_run, history_run)}
        with dask.config.set(scheduler="synchronous"):
            return print(json.dumps(functions[name](*arguments)))
    tables = {
        "features": lambda: features(options.windows),
        "fleets": lambda: fleets(options.windows),
        "commands": lambda: commands(options.against, options.only),
        "temperature": temperature,
        "history": history,
    }
    for name in options.tables:
        tables[name]()


if __name__ == "__main__":
    main()
