"""Wall time and memory of clearing a market and of a surface, each in a fresh process.

With `--mixes`, it gives instead the table of docs/markets.md: workflows/market/study.toml, with
the auction's factors fixed for three mixes. All offers and candidates are synthetic.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import tomllib
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from benchmark import against, inner_module, system_named

import capacc

SAMPLES, FEWER = 40_000, {"full-study": 8192}  # As the commands take.
# A value of lost load that gives a LOLD near 0.1, the size of candidates, and their sun and wind.
MARKETS = {
    "rts-gmlc": (150_000, 1, "215_PV_1", "122_WIND_1"),
    "full-study": (300_000, 3, "pv", "land wind"),
    "iso": (300_000, 15, "pv", "land wind"),
}


def offers_for(name: str, system: capacc.System) -> tuple[list, pd.DataFrame]:
    """Every resource, and 30 candidates."""
    _, size, sun, wind = MARKETS[name]
    random, candidates, prices = np.random.RandomState(1), [], {}
    for part in system.resources.values():
        is_variable = getattr(part, "profile", None) not in (None, "summer rating")
        prices[part.name] = random.uniform(10e3, 90e3) * (0.15 if is_variable else 1)
    lossy = {"round_trip_efficiency": 0.85}
    for copy in range(6):
        for kind, label, price, columns in (
            (capacc.Unit, "gas", 90e3, {"capacity_mw": 120 * size, "forced_outage_rate": 0.04}),
            (capacc.Unit, "solar", 9e3, {"capacity_mw": 300 * size, "profile": sun}),
            (capacc.Unit, "wind", 11e3, {"capacity_mw": 200 * size, "profile": wind}),
            (
                capacc.Storage,
                "4 h",
                48e3,
                {"power_mw": 150 * size, "energy_mwh": 600 * size} | lossy,
            ),
            (
                capacc.Storage,
                "2 h",
                28e3,
                {"power_mw": 100 * size, "energy_mwh": 200 * size} | lossy,
            ),
        ):
            columns = columns | {"region": system.regions[copy % len(system.regions)]}
            candidates.append(kind(name=f"New {label} {copy}", class_=f"New {label}", **columns))
            prices[candidates[-1].name] = price * random.uniform(0.8, 1.2)
    return candidates, pd.DataFrame({"name": list(prices), "price": list(prices.values())})


def market_command(name: str, folder: Path) -> tuple:
    """Return the words of the command that clears those offers, which are written to a folder."""
    from capacc.system.parts import to_row

    candidates, offers = offers_for(name, system_named(name))
    offers.to_csv(folder / "offers.csv", index=False)
    words = ["clear", name, "--offers", folder / "offers.csv", "--voll", MARKETS[name][0]]
    for part in candidates:
        cells = [f"{key}={value}" for key, value in to_row(part).items()]
        words += ["--candidate", ",".join(cells)]
    return tuple(words)


def clearing_s(name: str) -> float:
    """On one core, by calls that every release has. A small case first compiles the kernels."""
    warnings.simplefilter("ignore", capacc.CapaccWarning)
    dask.config.set(scheduler="synchronous")
    for each, samples in (("rts-gmlc", 2000), (name, FEWER.get(name, SAMPLES))):
        started, system = time.process_time(), system_named(each)
        baseline, (candidates, offers) = (
            capacc.simulate(system, samples, focus=True),
            offers_for(each, system),
        )
        capacc.clear(baseline, offers, voll=MARKETS[each][0], candidates=candidates)
    return time.process_time() - started


def measure(name: str, target: str | None) -> dict:
    from capacc.options import Clearing, Sampling

    warnings.simplefilter("ignore", capacc.CapaccWarning)
    started, system = time.perf_counter(), system_named(name)
    if name in MARKETS:
        candidates, offers = offers_for(name, system)
        samples = FEWER.get(name, SAMPLES)
        aim = {"target": target} if target else {"voll": MARKETS[name][0]}
        asked = Clearing(offers=offers, candidates=candidates, **aim)
        # This is what the command does.
        found = inner_module("analyses.market.clearing").run(
            system, Sampling(samples, focus=True), asked
        )
        found = getattr(found, "dataset", found)  # Earlier releases return the dataset itself.
        run = f"{len(offers):,} offers, by {target or 'voll'}, {samples:,} windows"
        result = f"gap {float(found.gap[0]):.0e}, LOLD {float(found.lold[0]):.2f}"
    else:
        baseline = capacc.simulate(system, SAMPLES, focus=True)
        found = capacc.surface(baseline, {"Solar PV": "0:5000:1000", "Storage": "0:2500:500"})
        run, result = "a 6 by 6 surface", f"largest error {float(found.stderr.max()):.1f} MW"
    seconds, peak_kb = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF)[2]
    times = {"seconds": seconds, "cpu": time.process_time()}
    return times | {"run": run, "gb": peak_kb / 1e6, "result": result}


def compare_mixes() -> None:
    from capacc.report.numbers import with_error

    warnings.simplefilter("ignore", capacc.CapaccWarning)
    folder = Path(__file__).parent / "market"
    study = tomllib.loads((folder / "study.toml").read_text())
    offers = pd.read_csv(folder / study["clear"].pop("offers"), comment="#")
    baseline = capacc.simulate(capacc.load(study["system"]), SAMPLES, focus=True)
    sizes = {x["name"]: x.get("capacity_mw") or x["power_mw"] for x in study["clear"]["candidates"]}
    mixes = {
        "a good forecast": offers.assumed_mw,
        "every project": offers.name.map(sizes),
        "no project": np.nan,
    }
    cleared = {
        f"Factors for {name}": capacc.clear(
            baseline, offers.assign(assumed_mw=mw), **study["clear"]
        )
        for name, mw in mixes.items()
    }
    markets = {"Simulated": next(iter(cleared.values())).isel(market=0)}
    markets |= {name: both.isel(market=1) for name, both in cleared.items()}
    print("| Market | Batteries MW | Solar MW | Thermal MW | LOLD | Offers | With lost load |")
    print("|" + "---|" * 7)
    for name, found in markets.items():
        mw = found.cleared_mw.groupby("class").sum().to_series()
        new_mw = mw[["New storage", "New solar"]]
        cells = [f"{x:,.0f}" for x in (*new_mw, mw.sum() - new_mw.sum())]
        for key, size in (("lold", 1), ("offer_cost", 1e6), ("total_cost", 1e6)):
            cells.append(with_error(found[key].item() / size, found[f"{key}_stderr"].item() / size))
        print(f"| {name} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*MARKETS, "new-england"])
    parser.add_argument("--here", action="store_true", help="Measure one, in this process.")
    parser.add_argument("--target", help="Clear to this, such as lold=0.1, and not by voll.")
    parser.add_argument("--mixes", action="store_true", help="Compare the auction's mixes.")
    parser.add_argument("--against", metavar="REVISION", help="Time a clearing by both.")
    parser.add_argument("--one-core", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one_core:
        print(clearing_s(arguments.cases[0]))
        return
    if arguments.against:
        against(arguments.against, [__file__, "--one-core"], arguments.cases, "Both markets")
        return
    if arguments.mixes:
        compare_mixes()
        return
    if arguments.here:
        print(json.dumps(measure(arguments.cases[0], arguments.target)))
        return
    print("| System | Run | Wall s | CPU s | Peak GB | Result |\n|---|---|---|---|---|---|")
    for name in arguments.cases:
        command = [sys.executable, __file__, "--here", name, f"--target={arguments.target or ''}"]
        row = json.loads(subprocess.check_output(command))
        times = f"{row['seconds']:.0f} | {row['cpu']:.0f}"
        print(f"| {name} | {row['run']} | {times} | {row['gb']:.2f} | {row['result']} |")


if __name__ == "__main__":
    main()
