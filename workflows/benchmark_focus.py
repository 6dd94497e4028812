"""Core time to the same error with focus and without, and whether the two agree. On one core."""

import argparse
import dataclasses
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import dask
import numpy as np
from benchmark import against, system_named

import capacc


def storage_rich(with_long_store: bool = False) -> capacc.System:
    """RTS-GMLC with no coal or oil, three times the wind and sun, and 3,000 MW of batteries."""
    system = capacc.load("rts-gmlc").retire(["Coal", "Oil ST", "Oil CT"])
    shared: dict[str, Any] = {"class_": "Battery", "power_mw": 150, "round_trip_efficiency": 0.85}
    shared |= {"forced_outage_rate": 0.02, "mttr_h": 24}
    stores = [
        capacc.Storage(name=f"B{i}", energy_mwh=150 * (2, 4, 4, 8)[i % 4], **shared)
        for i in range(20)
    ]
    if with_long_store:
        long = capacc.Storage(name="Long", class_="Long", power_mw=500, energy_mwh=50_000)
        stores.append(dataclasses.replace(long, round_trip_efficiency=0.45, initial_charge=0.5))
    system = system.scale(["Wind", "Solar PV"], 3).add(*stores)
    return system.scale_load(1.033 if with_long_store else 0.968)


# Each at about lold=0.1, with its counts of windows and of whole years.
CASES: dict[str, tuple[Callable[[], capacc.System], int, int]] = {
    "rts-gmlc": (lambda: system_named("rts-gmlc").scale_load(0.951), 1_000_000, 1_000_000),
    "new-england": (lambda: system_named("new-england"), 500_000, 300_000),
    "ISO scale": (lambda: system_named("iso"), 60_000, 40_000),
    "Three regions": (lambda: system_named("regions").scale_load(0.951), 400_000, 400_000),
    "Storage-rich": (storage_rich, 100_000, 25_000),
    "With the long storage": (lambda: storage_rich(True), 30_000, 20_000),
}


class Run(NamedTuple):
    metrics: Any
    factors: Any
    metrics_s: float
    factors_s: float
    bytes_each: float


def run(system: capacc.System, samples: int, focus: bool) -> Run:
    from capacc.engine.model.model import (
        MODELS,  # Not at the top: `--against` runs earlier releases.
    )

    capacc.accredit(capacc.simulate(system, 300, focus=focus))  # To load the kernels.
    MODELS.clear()  # So that the time of aiming counts.
    started = time.process_time()
    baseline = capacc.simulate(system, samples, seed=1 + focus, focus=focus)
    metrics, metrics_s = baseline.metrics(), time.process_time() - started
    factors, factors_s = capacc.accredit(baseline), time.process_time() - started
    size = sum(file.stat().st_size for file in baseline.store.rglob("*"))
    return Run(metrics, factors, metrics_s, factors_s, size / samples)


def metric_gaps(windows: Any, years: Any) -> list[float]:
    """In combined standard errors."""
    return [
        float((windows[m] - years[m]) / np.hypot(windows[f"{m}_stderr"], years[f"{m}_stderr"]))
        for m in ("eue", "lolh", "lold")
    ]


def over_seeds(name: str, seeds: int) -> str:
    """Chance gives gaps with a spread of 1, whose sum over the root of their count is as small."""
    build, *counts = CASES[name]
    system, gaps = build(), []
    for seed in range(1, 2 * seeds, 2):
        windows = capacc.simulate(system, counts[0], seed + 1, focus=True)
        gaps.append(
            metric_gaps(windows.metrics(), capacc.simulate(system, counts[1], seed).metrics())
        )
    spread, pooled = np.std(gaps, axis=0, ddof=1), np.sum(gaps, axis=0) / seeds**0.5
    return f"{name}, EUE, LOLH and LOLD: spread {spread.round(1)}, pooled gap {pooled.round(1)}"


def to_precision_s(name: str) -> float:
    """As the command goes about it, from aiming to the last round."""
    system = CASES[name][0]()
    capacc.accredit(capacc.simulate(capacc.load("ieee-rts-79"), 300, focus=True))
    started = time.process_time()
    capacc.accredit(capacc.simulate(system, 20_000, focus=True), precision=0.001)
    return time.process_time() - started


def compare(name: str) -> str:
    build, *counts = CASES[name]
    system = build()
    windows, years = run(system, counts[0], True), run(system, counts[1], False)
    eue_s = [r.metrics_s * (float(r.metrics.eue_rse) / 0.01) ** 2 for r in (windows, years)]
    ipa_s = [r.factors_s * (float(r.factors.stderr.max()) / 0.001) ** 2 for r in (windows, years)]
    gaps = metric_gaps(windows.metrics, years.metrics)
    apart = windows.factors.factor - years.factors.factor
    factor_gap = abs(apart / np.hypot(windows.factors.stderr, years.factors.stderr)).max()
    return (
        f"| {name} | {float(windows.metrics.lold):.3f} | {eue_s[0]:.2g} | "
        f"{eue_s[1] / eue_s[0]:.0f} | {ipa_s[0]:.0f} | {ipa_s[1] / ipa_s[0]:.1f} | "
        f"{windows.bytes_each:,.0f} | {np.abs(gaps).max():.1f}, {float(factor_gap):.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--against", metavar="REVISION", help="time runs to a precision by both")
    parser.add_argument("--seeds", type=int, help="only compare the metrics, on so many seeds")
    parser.add_argument("--to-precision", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    names = options.cases
    warnings.simplefilter("ignore", capacc.CapaccWarning)
    dask.config.set(scheduler="synchronous")
    if options.to_precision:
        return print(to_precision_s(names[0]))
    if options.against:
        return against(
            options.against, [__file__, "--to-precision"], names, "All factors to ±0.001"
        )
    if options.seeds:
        return print(*(over_seeds(name, options.seeds) for name in names), sep="\n")
    print(
        "| Case | LOLD | EUE to 1%: core s | Times less than whole years | All factors to ±0.001: "
        "core s | Times less | Bytes a window | Widest gap in errors: metrics, factors |"
    )
    print("|" + "---|" * 8)
    for name in names:
        print(compare(name), flush=True)


if __name__ == "__main__":
    main()
