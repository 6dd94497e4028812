"""Seeded year-long systems with rare risk and two ways to fail.

One way is always a summer peak. The other is one of `KINDS`, in another season, and is tuned by
whole periods to hold a chosen share of the unserved energy.
"""

from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import numpy as np
from systems import small, store, unit

import capacc
from capacc import DemandResponse, Line, TemperatureOutage
from capacc.engine.perturbation import NOTHING, Perturbation, firm, more_of
from capacc.messages import collected
from capacc.risk.risk import Risk
from capacc.samples import design
from capacc.samples.drawing.pasts import has_two_levels
from capacc.samples.focus import pilot
from capacc.samples.focus.short_days import easy_lead
from capacc.stats.estimate import Estimate

HOUR = np.arange(8760)
DAY = HOUR // 24
SUMMER = (DAY >= 150) & (DAY < 260)
TUNING_SEED, TUNING_PERIODS = 999, 6000


def bump(x, centre, width):
    return np.exp(-(((x - centre) / width) ** 2))


def fleet(rng, count, mw, region=None):
    return [
        unit(
            f"{region or 'G'}{i}",
            round(mw * rng.uniform(0.6, 1.4)),
            class_=f"Gas {region or i % 2}",
            region=region,
            forced_outage_rate=round(rng.uniform(0.03, 0.07), 3),
            mttr_h=int(rng.integers(16, 72)),
        )
        for i in range(count)
    ]


def size_of(units):
    return sum(part.capacity_mw for part in units)


def summer_shape(rng):
    daily = 0.72 + 0.28 * bump(HOUR % 24, rng.uniform(15, 18), 3)
    weather = np.repeat(1 + 0.015 * rng.standard_normal(365), 24)
    return daily * weather * (0.6 + 0.4 * bump(DAY, 200, rng.uniform(15, 25)))


def winter_shape(rng, swing=0.2):
    daily = 1 - swing + swing * bump(HOUR % 24, rng.choice([8, 18]), 3)
    return daily * bump(DAY, rng.uniform(15, 60), rng.uniform(25, 50))


def tie(name, a, b, mw, **more):
    return Line(name=name, from_=a, to=b, capacity_mw=mw, **more)


# Each gives the parts, the summer's load and the other season's, both by region and of about the
# size at which they begin to be short.


def _zoned(rng, names, lines):
    main, each = fleet(rng, 36, 100, "M"), [fleet(rng, 5, 90, name) for name in names]
    cold = winter_shape(rng)
    summer = np.column_stack([size_of(main) * summer_shape(rng), *([0 * cold] * len(names))])
    winter = np.column_stack([0 * cold, *(size_of(units) * cold for units in each)])
    base = np.array([0, *(0.6 * size_of(units) for units in each)]) * np.ones((8760, 1))
    parts = {"regions": ["M", *names], "units": sum(each, main), "lines": lines}
    return parts, summer, winter, base


def pocket(rng):
    lines = [tie("a", "M", "N", rng.uniform(150, 350)), tie("b", "N", "O", 1000)]
    return _zoned(rng, ["N", "O"], lines)


def ring(rng):
    weak = rng.uniform(100, 220, 2)
    lines = [tie("a", "M", "N", weak[0]), tie("b", "N", "O", 700), tie("c", "O", "P", 700)]
    return _zoned(rng, ["N", "O", "P"], [*lines, tie("d", "P", "M", weak[1])])


def line_outage(rng):
    fails = {"mttf_h": rng.uniform(3000, 20_000), "mttr_h": rng.uniform(10, 100)}
    lines = [tie("a", "M", "N", 500, **fails), tie("b", "M", "O", 100), tie("c", "N", "O", 800)]
    return _zoned(rng, ["N", "O"], lines)


def _one_region(rng, winter, **parts):
    units = fleet(rng, 30, 100) + parts.pop("units", [])
    mw = size_of(units[:30])
    return parts | {"units": units}, mw * summer_shape(rng)[:, None], mw * winter[:, None], 0


def _flat_spell(rng, first, days):
    return (0.93 + 0.07 * bump(HOUR % 24, 18, 4)) * (first <= DAY) * (first + days > DAY)


def budget(rng):
    mw = rng.uniform(300, 700)
    lake = store("Lake", mw, mw * rng.uniform(70, 200), budget="month")
    return _one_region(rng, _flat_spell(rng, 0, 31), storage=[lake])


def tank(rng):
    mw = rng.uniform(300, 600)
    oil = store("Oil", mw, mw * rng.uniform(20, 70), refill_mw=mw / 25, initial_charge=1)
    spell = _flat_spell(rng, rng.integers(5, 60), rng.integers(6, 20))
    return _one_region(rng, spell, storage=[oil])


def calls(rng):
    limits = {"max_calls": int(rng.integers(4, 10)), "max_call_h": 6}
    response = DemandResponse(name="DR", class_="DR", power_mw=rng.uniform(150, 300), **limits)
    december = (0.75 + 0.25 * bump(HOUR % 24, 18, 2)) * bump(DAY, 345, 50)
    return _one_region(rng, december, demand_response=[response])


def cold_snap(rng):
    snap = bump(HOUR / 24, rng.uniform(15, 50), rng.uniform(0.7, 3))
    rates = [
        TemperatureOutage(class_=kind, temperature=degrees, forced_outage_rate=rate)
        for kind in ("Gas 0", "Gas 1")
        for degrees, rate in ((-20, rng.uniform(0.12, 0.25)), (0, 0.05))
    ]
    weather = {"temperature": {"x": 5 - 25 * snap}, "temperature_outages": rates}
    battery = store("Battery", 200, 800, round_trip_efficiency=0.85, initial_charge=1)
    return _one_region(rng, _flat_spell(rng, 5, 60), storage=[battery], **weather)


def lull(rng):
    first, wind = rng.integers(10, 70), np.where(SUMMER, 0.2, rng.uniform(0.6, 0.9, 8760))
    wind[(first <= DAY) & (first + rng.integers(3, 9) > DAY)] = 0.03
    stores = [
        store("Long", 400, 400 * rng.uniform(20, 60), round_trip_efficiency=0.5, initial_charge=1),
        store("Battery", 200, 800, round_trip_efficiency=0.85, initial_charge=1),
    ]
    farm = unit("Wind", 1000, class_="Wind", profile="wind")
    parts = {"units": [farm], "storage": stores, "profiles": {"wind": wind}}
    return _one_region(rng, _flat_spell(rng, 0, 90), **parts)


KINDS = (pocket, ring, budget, tank, calls, cold_snap, line_outage, lull)


def _scale_for(risk, wanted):
    """By bisection, on few periods until it is close. Risk rises with the scale."""
    low, high = 0.4, 1.4
    for periods in (30, 30, 200, 200, 1000, 1000, *[TUNING_PERIODS] * 4):
        middle = (low + high) / 2
        low, high = (middle, high) if risk(middle, periods) < wanted else (low, middle)
    return (low + high) / 2


def two_risks(seed):
    """LOLD is about 0.1, and the second way to fail has about 2% to 50% of EUE."""
    rng = np.random.default_rng([seed, 21])
    kind, share = KINDS[seed % len(KINDS)], np.exp(rng.uniform(np.log(0.025), np.log(0.45)))
    parts, summer, winter, base = kind(rng)

    def built(hot, cold):
        load_mw = np.maximum(np.maximum(hot * summer, cold * winter), base)
        return small(load_mw, name=f"{kind.__name__} {seed}", **parts)

    def metrics(system, periods):
        with collected():  # These runs only tune the system.
            return capacc.simulate(system, periods, TUNING_SEED).metrics()

    hot = _scale_for(lambda x, periods: metrics(built(x, 0), periods).lold, 0.1 * (1 - share))
    wanted = metrics(built(hot, 0), TUNING_PERIODS).eue * share / (1 - share)
    others = (np.arange(1, 13) < 5) | (np.arange(1, 13) > 10)
    months = (np.flatnonzero(others) + 1).tolist()
    cold = _scale_for(lambda x, n: metrics(built(hot, x).replace(months=months), n).eue, wanted)
    return built(hot, cold)


class Figures(NamedTuple):
    """EUE, LOLD and then the factor of each class."""

    values: np.ndarray
    stderr: np.ndarray


class Comparison(NamedTuple):
    kind: str
    lesser_share: float
    is_focused: bool
    gaps: np.ndarray  # Of the figures, in combined standard errors.


def figures(metrics, factors):
    pairs = [(metrics[name], metrics[f"{name}_stderr"]) for name in ("eue", "lold")]
    return Figures(*np.hstack([np.transpose(pairs), [factors.factor, factors.stderr]]))


def reference(seed, periods):
    """The system, its figures by whole periods, and the share of its EUE that is in summer."""
    system = two_risks(seed)
    baseline = capacc.simulate(system, periods, 7)
    eue = baseline.metrics(by="season").eue
    found = figures(baseline.metrics(), capacc.accredit(baseline, by="class"))
    return system, found, float(eue.sel(season="summer") / eue.sum())


def compare(seed, periods=100_000, windows=20_000):
    with collected():  # The comparison must hold whether or not it is warned of.
        system, whole, summer = reference(seed, periods)
        baseline = capacc.simulate(system, windows, 1 + seed, focus=True)
        found = figures(baseline.metrics(), capacc.accredit(baseline, by="class"))
    gaps = (found.values - whole.values) / np.hypot(found.stderr, whole.stderr)
    return Comparison(system.name.split()[0], min(summer, 1 - summer), baseline.focus, gaps)


class Pasts(NamedTuple):
    """How two levels of past compare. The gaps are of EUE, LOLD and each class's slope."""

    kind: str
    has_two_levels: bool
    moved_share: float  # The largest share of a figure by which the two ways differ.
    paired_gaps: np.ndarray  # Against exact pasts of the same windows, in errors of the difference.
    gaps: np.ndarray  # Against whole periods, in combined errors.


def _outcomes_and_slopes(samples):
    model = samples.model
    classes = {}
    for name, part in model.system.resources.items():
        classes.setdefault(part.class_, []).append(more_of(model, name))
    ways = [firm(model), *(Perturbation.total(each) * (1 / len(each)) for each in classes.values())]
    outcomes = [Risk(samples, metric).value([NOTHING])[0] for metric in ("eue", "lold")]
    return Estimate.stack([*outcomes, *Risk(samples).slope([NOTHING], ways)[0]])


def compare_pasts(seed, periods=100_000, windows=20_000):
    """Force windows and two levels of past on a system, wherever it has a past at all."""
    with (
        collected(),
        mock.patch.object(pilot, "LEAST_SPEED_UP", 1e-3),
        mock.patch.object(design, "why_not_focus", lambda *_: None),
    ):
        system = two_risks(seed)
        samples = capacc.simulate(system, windows, 1 + seed, focus=True)._samples
        aim = samples.sampler.aim
        if not has_two_levels(aim) and aim.lead == easy_lead(samples.model):
            # The past matters on so many days that the check would run them all exactly.
            aim = aim._replace(exact_chance=np.full(aim.cells.size, 0.5))
        exact_aim = aim._replace(exact_chance=np.ones(aim.cells.size))
        found, exact = (
            _outcomes_and_slopes(replace(samples, redrawn=replace(samples.sampler, aim=each)))
            for each in (aim, exact_aim)
        )
        whole = _outcomes_and_slopes(capacc.simulate(system, periods, 7)._samples)
    difference = found - exact
    is_moved = np.abs(difference.value) > 1e-6 * np.abs(exact.value)
    return Pasts(
        system.name.split()[0],
        has_two_levels(aim),
        float(np.abs(difference.value / exact.value).max()),
        difference.value[is_moved] / difference.stderr[is_moved],
        (found.value - whole.value) / np.hypot(found.stderr, whole.stderr),
    )
