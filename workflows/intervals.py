"""How often 95% intervals cover the exact value over many seeds: a table of docs/validation.md.

It exits with status 1 if some case covers less than 90% of the time without a warning.
Four more tables follow, each of which `--only` gives alone:

    focus     focus against whole periods
    pasts     two levels of past against exact pasts
    jumps     IPA with demand response whose calls are limited, or that is paid back
    market    the errors of markets against their spread over seeds
"""

import argparse
import dataclasses
import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import dask
import numpy as np
from scipy.optimize import brentq

import capacc
from capacc import Baseline, System, Unit
from capacc.stats.estimate import Z95
from capacc.system.outages import outage_rate

UNITS = ["U50_1", "U12_1", "U100_1", "U350_1", "U20_1", "U400_1"]
Intervals = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Case:
    """`interval` gives the low and high ends for each of the values that `exact` gives."""

    name: str
    system: str
    samples: tuple[int, int]
    exact: Callable[[System], list[float]]
    interval: Callable[[Baseline], Intervals]


@cache
def system_named(name: str) -> System:
    rts = capacc.load("ieee-rts-79")
    if name == "ieee-rts-79":
        return rts
    if name == "peak hour":  # With one step, the outage table is the distribution of EUE.
        return rts.replace(time=rts.time[:1], load_mw=[rts.peak_mw], scenarios=())
    load = (6.3 + 1.4 * np.sin(np.arange(48) * np.pi / 12)).round(2)
    diesel = Unit(name="D", class_="Diesel", capacity_mw=4, forced_outage_rate=0.1, mttr_h=10)
    units = [dataclasses.replace(diesel, name=f"D{i}") for i in range(4)]
    return System(name=name, time=rts.time[:48], load_mw=load, units=units)


def exact(system: System, metric: str = "eue", more_load_mw: float = 0.0) -> float:
    return capacc.convolve(system.replace(load_mw=system.load_mw + more_load_mw))[metric].item()


def grown(system: System, name: str, mw: float) -> System:
    return system.scale(name, 1 + mw / system.nameplate_mw(name))


def exact_ipa(system: System) -> list[float]:
    return capacc.convolve(system).factor.sel(resource=UNITS).values.tolist()


def exact_mri(system: System, risk: Callable[..., float] = exact, step: float = 10) -> list[float]:
    base = risk(system)
    perfect = base - risk(system, more_load_mw=-step)
    return [(base - risk(grown(system, name, step))) / perfect for name in UNITS]


def carried_mw(system: System, base: float, low: float, high: float) -> float:
    return brentq(lambda mw: exact(system, more_load_mw=mw) - base, low, high, xtol=1e-7)


def exact_elcc(system: System) -> list[float]:
    return [carried_mw(grown(system, name, 10), exact(system), 0, 10) / 10 for name in UNITS]


def exact_last_in(system: System, names: list[str]) -> list[float]:
    sizes = {name: system.nameplate_mw(name) for name in names}
    return [-carried_mw(system.retire(n), exact(system), -mw, 0) / mw for n, mw in sizes.items()]


def exact_scale(system: System, metric: str, target: float) -> list[float]:
    return [brentq(lambda x: exact(system.scale_load(x), metric) - target, 0.5, 1.5, xtol=1e-8)]


def exact_cvar(system: System, more_load_mw: float = 0.0, level: float = 0.99) -> float:
    """Of one step, by enumerating the MW that can be out."""
    chances = {0.0: 1.0}
    for unit in system.units:
        rate, before, chances = outage_rate(system, unit), chances, {}
        for out_mw, chance in before.items():
            for mw, p in ((out_mw, 1 - rate), (round(out_mw + unit.capacity_mw, 6), rate)):
                chances[mw] = chances.get(mw, 0) + chance * p
    out_mw, chance = np.array(sorted(chances.items(), reverse=True)).T
    spare_mw = sum(unit.capacity_mw for unit in system.units) - system.peak_mw - more_load_mw
    weight = np.diff(np.minimum(np.cumsum(chance), 1 - level), prepend=0)
    return weight @ np.maximum(out_mw - spare_mw, 0) / (1 - level)


def around(value: np.ndarray, stderr: np.ndarray) -> Intervals:
    return np.atleast_1d(value - Z95 * stderr), np.atleast_1d(value + Z95 * stderr)


def factors(method: str, names: list[str] = UNITS, **options: str) -> Callable:
    def interval(baseline: Baseline) -> Intervals:
        found = capacc.accredit(baseline, method, resources=names, **options)
        return around(found.factor.values, found.stderr.values)

    return interval


def metric(name: str, risk: str = "mean") -> Callable:
    def interval(baseline: Baseline) -> Intervals:
        found = baseline.metrics(risk=risk)
        return np.atleast_1d(found[f"{name}_low"]), np.atleast_1d(found[f"{name}_high"])

    return interval


def load_scale(target: str) -> Callable:
    def interval(baseline: Baseline) -> Intervals:
        found = capacc.calibrate(baseline, target)
        return around(found.load_scale.values, found.load_scale_stderr.values)

    return interval


YEARS, HOURS, TAIL = (200, 5000), (2000, 50_000), "cvar:0.99"
CASES = [
    Case("EUE", "ieee-rts-79", YEARS, lambda s: [exact(s)], metric("eue")),
    Case("LOLH", "ieee-rts-79", YEARS, lambda s: [exact(s, "lolh")], metric("lolh")),
    Case("IPA", "ieee-rts-79", YEARS, exact_ipa, factors("ipa")),
    Case("MRI", "ieee-rts-79", YEARS, exact_mri, factors("mri")),
    Case("ELCC", "ieee-rts-79", YEARS, exact_elcc, factors("elcc")),
    Case(
        "MRI by LOLH",
        "ieee-rts-79",
        YEARS,
        lambda s: exact_mri(s, lambda each, more_load_mw=0: exact(each, "lolh", more_load_mw)),
        factors("mri", metric="lolh"),
    ),
    Case(
        "Last-in",
        "ieee-rts-79",
        YEARS,
        lambda s: exact_last_in(s, UNITS),
        factors("mri", addition="last-in"),
    ),
    Case(
        "Last-in",
        "island",
        (2000, 50_000),
        lambda s: exact_last_in(s, ["D3"]),
        factors("mri", ["D3"], addition="last-in"),
    ),
    Case(
        "Calibration to eue=300",
        "ieee-rts-79",
        YEARS,
        lambda s: exact_scale(s, "eue", 300),
        load_scale("eue=300"),
    ),
    Case(
        "Calibration to lolh=2.4",
        "ieee-rts-79",
        YEARS,
        lambda s: exact_scale(s, "lolh", 2.4),
        load_scale("lolh=2.4"),
    ),
    Case(f"{TAIL} of EUE", "peak hour", HOURS, lambda s: [exact_cvar(s)], metric("eue", TAIL)),
    Case(
        f"IPA of {TAIL}",
        "peak hour",
        HOURS,
        lambda s: exact_mri(s, exact_cvar, step=0.001),
        factors("ipa", risk=TAIL),
    ),
    Case(
        f"MRI of {TAIL}",
        "peak hour",
        HOURS,
        lambda s: exact_mri(s, exact_cvar),
        factors("mri", risk=TAIL),
    ),
]


def trial(index: int, samples: int, seed: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """One seed's interval ends, and whether it came with a warning that its error is rough."""
    case = CASES[index]
    with dask.config.set(scheduler="sync"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        system = system_named(case.system)
        baseline = capacc.simulate(system, samples, seed, chunk_samples=samples)
        low, high = case.interval(baseline)
    return low, high, any("rough" in str(warning.message) for warning in caught)


def measure(seeds: int, only: str) -> Iterator[tuple[Case, int, np.ndarray, np.ndarray]]:
    """For each case and size: covered[seed, value] and warned[seed]."""
    with ProcessPoolExecutor() as pool:
        for index, case in enumerate(CASES):
            if only not in case.name:
                continue
            truth = np.array(case.exact(system_named(case.system)))
            for samples in case.samples:
                same = itertools.repeat(index), itertools.repeat(samples)
                trials = pool.map(trial, *same, range(seeds), chunksize=10)
                low, high, warned = map(np.array, zip(*trials, strict=True))
                yield case, samples, (low <= truth) & (truth <= high), warned


def two_ways_to_fail(count: int) -> bool:
    """Focus against whole periods on the systems of tests/two_risks.py. True if it falls short."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from two_risks import compare

    with ProcessPoolExecutor(initializer=partial(dask.config.set, scheduler="sync")) as pool:
        found = list(pool.map(compare, range(count)))
    print(
        "\n| Second way to fail | Systems | With focus | The lesser share | Covered | Widest gap |"
    )
    print("|" + "---|" * 6)
    for kind in [*dict.fromkeys(each.kind for each in found), "All"]:
        some = [each for each in found if kind in (each.kind, "All")]
        gaps = np.abs(np.concatenate([each.gaps for each in some]))
        shares = span(np.array([each.lesser_share for each in some]))
        cells = len(some), sum(each.is_focused for each in some), shares
        covered = (gaps <= Z95).mean()
        print(f"| {kind} | {' | '.join(map(str, cells))} | {covered:.1%} | {gaps.max():.1f} |")
    return not (covered >= 0.9 and gaps.max() <= 4.5)


def two_levels_of_past(count: int) -> bool:
    """Two levels of past, forced on the same systems, against exact pasts. True if they differ."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from two_risks import compare_pasts

    with ProcessPoolExecutor(initializer=partial(dask.config.set, scheduler="sync")) as pool:
        found = list(pool.map(compare_pasts, range(count)))
    head = "With two levels | Largest difference | In its own errors | Covered | Widest gap"
    print(f"\n| Second way to fail | Systems | {head} |\n|" + "---|" * 7)
    for kind in [*dict.fromkeys(each.kind for each in found), "All"]:
        some = [each for each in found if kind in (each.kind, "All")]
        paired = np.abs(np.concatenate([each.paired_gaps for each in some])).max(initial=0)
        gaps = np.abs(np.concatenate([each.gaps for each in some]))
        covered = (gaps <= Z95).mean()
        counts = f"{len(some)} | {sum(each.has_two_levels for each in some)}"
        moved = f"{max(each.moved_share for each in some):.1%} | {paired:.1f}"
        print(f"| {kind} | {counts} | {moved} | {covered:.1%} | {gaps.max():.1f} |")
    return not (covered >= 0.9 and max(gaps.max(), paired) <= 4.5)


def with_jumps(seeds: int) -> bool:
    """IPA against a central difference, as in tests/jumping.py. True if it falls short."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from jumping import PROGRAMMES, coverage

    each = partial(coverage, seeds=seeds, samples=2000, long_run=1_000_000)
    with ProcessPoolExecutor(initializer=partial(dask.config.set, scheduler="sync")) as pool:
        found = list(pool.map(each, PROGRAMMES))
    print("\n| Programmes with | A unit | Solar | A battery | A programme |\n|" + "---|" * 5)
    for kind, covered in zip(PROGRAMMES, found, strict=True):
        print(f"| {kind} | {' | '.join(f'{share:.1%}' for share in covered)} |")
    return np.min(found) < 0.9


def market_errors(seeds: int) -> bool:
    """Stated errors over spreads, for the markets of the tests' spreads.py. True if off."""
    tests = Path(__file__).parents[1] / "tests"
    sys.path += [str(tests), str(tests / "analyses/market")]
    import spreads

    print(f"\n| Cleared by | Market | {' | '.join(spreads.FIGURES)} | Warned of |\n|" + "---|" * 7)
    failed = False
    with ProcessPoolExecutor(initializer=partial(dask.config.set, scheduler="sync")) as pool:
        for name in spreads.CASES:
            runs = list(pool.map(partial(spreads.cleared, name), range(seeds)))
            found = spreads.ratios(runs)
            failed |= not all(1 / 1.5 <= x <= 1.5 for ratios in found.values() for x in ratios)
            print(*spreads.rows(name, runs), sep="\n", flush=True)
    return failed


def span(shares: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{share:.1%}" for share in (shares.min(), shares.max())))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--only", default="", help="the cases that have this in their name")
    parser.add_argument("--systems", type=int, default=100, help="with two ways to fail")
    parser.add_argument("--market-seeds", type=int, default=40)
    options, failed = parser.parse_args(), False
    print("| Figure | System | Samples | Covered | Warned | Covered or warned |\n|" + "---|" * 6)
    for case, samples, covered, warned in measure(options.seeds, options.only):
        honest = (covered | warned[:, None]).mean(axis=0)
        failed |= honest.min() < 0.9
        cells = (span(covered.mean(axis=0)), f"{warned.mean():.0%}", span(honest))
        print(f"| {case.name} | {case.system} | {samples:,} | {' | '.join(cells)} |", flush=True)
    if options.only in "focus":
        failed |= two_ways_to_fail(options.systems)
    if options.only in "pasts":
        failed |= two_levels_of_past(options.systems)
    if options.only in "jumps":
        failed |= with_jumps(options.seeds)
    if options.only in "market":
        failed |= market_errors(options.market_seeds)
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
