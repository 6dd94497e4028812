"""Small systems for tests, and per-sample access to perturbed outcomes."""

import dataclasses
import os
from functools import partial
from unittest import mock

import numpy as np
from hypothesis import settings

from capacc import (
    DemandResponse,
    Line,
    LoadLevel,
    Maintenance,
    Scenario,
    Storage,
    System,
    TemperatureOutage,
    Unit,
    simulate,
)
from capacc.engine.evaluate import Question, evaluate
from capacc.engine.perturbation import as_batch
from capacc.engine.runs import sample_of
from capacc.samples import design
from capacc.system.history import whole_days

# Fails with probability 0.1 and is repaired with probability 0.9 in each hour.
STAR = {"mttf_h": 10, "mttr_h": 1 / 0.9}


def examples(count):
    """For a costly property test. `make test` tries a fifth, and CI all of them."""
    return settings(max_examples=count if os.environ.get("THOROUGH") else count // 5)


def times(steps, step_h=1.0, start="2030-01-01"):
    return np.datetime64(start, "s") + np.arange(steps) * np.timedelta64(round(step_h * 3600), "s")


def small(load_mw, step_h=1.0, **parts):
    return System(time=times(len(load_mw), step_h), load_mw=load_mw, step_h=step_h, **parts)


def unit(name, capacity_mw, **more):
    return Unit(name=name, capacity_mw=capacity_mw, **{"class_": "Thermal"} | more)


def store(name, power_mw, energy_mwh, **more):
    return Storage(name=name, class_="Battery", power_mw=power_mw, energy_mwh=energy_mwh, **more)


def random_store(rng, name, series, steps, whole):
    power = float(rng.integers(2, 12)) if whole else rng.uniform(2, 12)
    energy = power * (int(rng.integers(1, 5)) if whole else rng.uniform(0.5, 9))
    more = {"priority": rng.uniform()}
    if rng.random() < 0.4:
        more |= {"mttf_h": rng.uniform(10, 40), "mttr_h": rng.uniform(2, 6)}
    if rng.random() < 0.3:
        more["initial_charge"] = 0.5
    if not whole:
        more |= {
            "charge_efficiency": rng.uniform(0.7, 1),
            "discharge_efficiency": rng.uniform(0.7, 1),
        }
        if rng.random() < 0.3:
            more |= {"carryover_efficiency": rng.uniform(0.9, 1), "charge_mw": rng.uniform(0, 12)}
        if rng.random() < 0.3:
            series[f"{name} inflow"] = rng.uniform(0, 9, steps) * rng.integers(0, 2, steps)
            more |= {"inflow_mw": f"{name} inflow", "injection_mw": rng.uniform(2, 12)}
            more["withdrawal_mw"] = rng.choice([0, 3.0])
        if rng.random() < 0.2:
            series[f"{name} energy"] = energy * rng.uniform(0.6, 1, steps)
            energy = f"{name} energy"
    return store(name, power, energy, **more)


def random_response(rng, name, whole, forgiven):
    def draw(low, high):
        return float(rng.integers(low, high)) if whole else rng.uniform(low, high)

    return DemandResponse(
        name=name,
        class_="DR",
        power_mw=draw(2, 7),
        energy_mwh=draw(3, 16),
        window_h=float(rng.integers(2, 12)),
        payback_mw=draw(1, 4) if rng.random() < 0.6 else None,
        interest=-1 if forgiven else rng.choice([0, 0.1]),
        mttf_h=40,
        mttr_h=4,
    )


def random_system(
    seed, stores=None, whole=False, response=False, regions=1, season=False, features=False
):
    """Short of power now and then. With `whole`, all figures are integers, so ties are common.

    `response` is True for up to three demand responses, or "forgiven" for some that owe nothing.
    The steps run from winter into spring, and with `season` only one of the two counts.
    With `features` it has those of `with_features`, and with "smooth" all but rationed calls.
    """
    rng = np.random.default_rng(seed)
    step_h = 1.0 if whole else rng.choice([0.5, 1.0, 2.0])
    lengths = rng.integers(30, 90, rng.integers(1, 3))
    steps, names = lengths.sum(), [f"R{i}" for i in range(regions)]
    series = {"cold": rng.uniform(8, 60, steps)}
    units = [
        unit(f"G{i}", mw, mttf_h=rng.uniform(20, 90), mttr_h=rng.uniform(2, 9))
        for i, mw in enumerate(rng.integers(8, 30, 4 * regions) + (0 if whole else rng.random()))
    ]
    units[1] = dataclasses.replace(units[1], mttf_h="cold")
    units.append(unit("Wind", 16, profile="wind", mttf_h=50, mttr_h=5, class_="Wind"))
    wind = rng.integers(0, 5, steps) / 4 if whole else rng.random(steps)
    swing = 0.68 + 0.3 * np.sin(np.arange(steps) / rng.uniform(2, 6))[:, None]
    total = sum(u.capacity_mw for u in units[:-1]) / regions
    load = total * (swing + rng.normal(0, 0.08, (steps, regions)))
    count = rng.integers(0, 5) if stores is None else stores
    storage = [random_store(rng, f"S{i}", series, steps, whole) for i in range(count)]
    responses = [
        random_response(rng, f"DR{i}", whole, response == "forgiven")
        for i in range(rng.integers(1, 4) if response else 0)
    ]
    pairs = [(rng.integers(i), i) for i in range(1, regions) if rng.random() < 0.95]
    pairs += [rng.choice(regions, 2, replace=False) for _ in range(regions - 1)]
    lines = [
        Line(
            name=f"L{i}",
            from_=names[a],
            to=names[b],
            capacity_mw=float(rng.integers(1, 14)),
            reverse_capacity_mw=float(rng.integers(0, 14)),
            mttf_h=30,
            mttr_h=3,
        )
        for i, (a, b) in enumerate(pairs)
    ]

    def placed(parts):
        return [dataclasses.replace(p, region=names[i % regions]) for i, p in enumerate(parts)]

    window = {"start": "2030-02-28T20:00", "end": "2030-03-01T06:00"}
    system = System(
        time=np.concatenate([times(length, step_h, "2030-02-28T10:00") for length in lengths]),
        step_h=step_h,
        scenarios=[Scenario(f"Y{i}", int(n), 1.0 + i) for i, n in enumerate(lengths)],
        regions=names,
        load_mw=load.round() if whole else load,
        units=placed(units),
        storage=placed(storage),
        demand_response=placed(responses),
        lines=lines,
        maintenance=[Maintenance(name=p.name, **window) for p in (units[2], *storage[1:2])],
        profiles={"wind": wind},
        series=series,
        storage_policy="priority" if rng.random() < 0.25 else "time-to-go",
        months=[rng.choice([2, 3, 3])] if season else range(1, 13),
    )
    return with_features(system, seed, features != "smooth") if features else system


def with_neighbours(system, seed):
    """Some of its regions are external, with perfect MW of either sign."""
    rng = np.random.default_rng([seed, 3])
    count = rng.integers(1, len(system.regions))
    names = rng.choice(system.regions, count, replace=False).tolist()
    firm_mw = {name: float(rng.integers(-6, 12)) for name in names}
    return system.replace(external_regions=names, external_firm_mw=firm_mw)


def random_history(rng, time, step_h, names, days=7):
    """A history of two bins with uneven weights, one of them 0, and a bin for each day given."""
    past = times(round(days * 24 / step_h), step_h, "2020-01-01")
    columns = {
        name: np.clip(rng.uniform(0.4, 1.2, days).repeat(past.size // days) - noise, 0, 1)
        for name, noise in zip(names, rng.uniform(0, 0.3, (len(names), past.size)), strict=True)
    }
    history = whole_days(past, round(step_h * 3600), columns)
    weights = np.r_[rng.uniform(0.2, 3, days - 1), 0]
    history = history.with_days(history.dates, np.resize(["cold", "mild"], days), weights)
    dates = np.unique(time.astype("datetime64[D]"))
    return history.with_day_bins(dates, rng.choice(["cold", "mild"], dates.size))


def with_history(system, seed):
    """Two of its units and a new hybrid follow days that are drawn, and two units have a cap."""
    rng = np.random.default_rng([seed, 4])
    history = random_history(rng, system.time, system.step_h, ["gas", "gusts", "sun"])
    units = list(system.units)
    cap_mw = units[2].capacity_mw * rng.uniform(0.6, 1.1)
    units[2] = dataclasses.replace(units[2], profile="gas", injection_mw=cap_mw)
    units[-1] = dataclasses.replace(units[-1], profile="gusts")
    units[0] = dataclasses.replace(units[0], injection_mw=units[0].capacity_mw * 0.9)
    hybrid = store("Hybrid", 4, 9, inflow_mw=8, profile="sun", injection_mw=6, mttf_h=30, mttr_h=4)
    hybrid = dataclasses.replace(hybrid, priority=0.5, region=rng.choice(system.regions).item())
    added = [hybrid] * (bool(system.storage) and rng.random() < 0.6)
    outages = [x for x in system.maintenance if x.mw is None]  # A drawn part takes no derate.
    return system.replace(
        history=history, units=units, storage=[*system.storage, *added], maintenance=outages
    )


def random_programme(rng, name, rationed=True):
    """Demand response that repays nothing, or has limits on its calls, or both."""
    choices = {"available_hours": rng.choice(["12-20", "18-7"]).item(), "available_months": "3"}
    if rationed:
        choices |= {"max_calls": rng.integers(0, 4), "max_call_h": 2.0 * rng.integers(1, 4)}
        choices |= {"energy_mwh": rng.uniform(4, 20), "window_h": 2.0 * rng.integers(2, 5)}
    more = {column: value for column, value in choices.items() if rng.random() < 0.45}
    power, more["before_storage"] = rng.uniform(2, 7), rng.random() < 0.5
    return DemandResponse(name=name, class_="DR", power_mw=power, mttf_h=40, mttr_h=4, **more)


def random_fuelled(rng, name):
    """It holds more or less than it keeps for shortfalls, and may have more than it can use."""
    more = {"mttf_h": 20, "mttr_h": 5, "priority": rng.uniform()}
    if rng.random() < 0.3:
        more |= {"discharge_efficiency": rng.uniform(0.8, 1), "charge_mw": rng.choice([0, 2.0])}
    if rng.random() < 0.4:
        refill_mw = rng.choice([0, rng.uniform(0, 2), rng.uniform(0, 7)])
        energy = rng.choice([20.0, 45.0, 90.0])
        return store(name, 5, energy, refill_mw=refill_mw, initial_charge=0.8, **more)
    budget, hours = [("day", 24), ("month", 744)][rng.integers(2)]
    least = rng.choice([0, 0.5])
    energy = (least + rng.uniform(0.1, rng.choice([0.8, 4]))) * hours
    return store(name, 5, energy, budget=budget, min_output_mw=least, **more)


def derated(rng, part):
    return dataclasses.replace(
        part,
        partial_outage_rate=rng.uniform(0.1, 0.3),
        partial_derate=rng.choice([0.25, 0.5, 1.0]),
        partial_mttr_h=rng.uniform(2, 12),
    )


def with_features(system, seed, rationed=True):
    """With each of these by chance: partial outages, load levels, reserve, outages that follow a
    share or the temperature, energy budgets and tanks, and programmes, some called before storage.
    Now and then, days are drawn from a history too, and parts have planned derates.
    """
    rng = np.random.default_rng([seed, 1])

    def some():
        return rng.random() < 0.6

    units = [derated(rng, part) if some() else part for part in system.units]
    changes = {"varying_outages": "share" if some() else "failures"}
    changes |= {"reserve_mw": 2.5 * some(), "reserve_share": 0.03 * some()}
    if some():
        changes["load_levels"] = [
            LoadLevel(scale=s, weight=w) for s, w in ((1.1, 1), (0.85, 2), (1, 1))
        ]
    elif some():
        changes["load_uncertainty"] = 0.04
    if some():
        units[2] = dataclasses.replace(units[2], class_="Gas")
        changes["temperature"] = {r: rng.normal(5, 12, system.time.size) for r in system.regions}
        changes["temperature_outages"] = [
            TemperatureOutage(class_="Gas", temperature=degrees, forced_outage_rate=rate)
            for degrees, rate in ((10, 0.02), (-15, 0.6), (25, 0.1))
        ]
    added = [random_fuelled(rng, f"F{i}") for i in range(2) if some()]
    added += [random_programme(rng, f"P{i}", rationed) for i in range(2) if some()]
    added = [dataclasses.replace(p, region=rng.choice(system.regions).item()) for p in added]
    changes["plants_charge_storage"] = rng.random() < 0.85
    changes["demand_response"] = [
        dataclasses.replace(part, before_storage=not some()) for part in system.demand_response
    ]
    system = system.replace(units=units, **changes).add(*added)
    system = with_history(system, seed) if rng.random() < 0.35 else system
    return with_derates(system, seed) if rng.random() < 0.4 else system


def with_derates(system, seed):
    """Some parts of every kind have two planned derates, which may overlap or leave nothing."""
    rng = np.random.default_rng([seed, 5])
    drawn = system.history.names if system.history else ()
    time = system.time[: system.scenarios[0].steps]
    derates = []
    for part in (*system.resources.values(), *system.lines):
        is_line = part in system.lines
        size_mw = part.capacity_mw if is_line else system.nameplate_mw(part)
        can_take = getattr(part, "profile", None) not in drawn and isinstance(size_mw, float | int)
        for _ in range(2 * (can_take and size_mw < np.inf and rng.random() < 0.4)):
            start, end = map(str, np.sort(rng.choice(time, 2, replace=False)))
            mw = size_mw * rng.uniform(0.1, 0.7)
            derates.append(Maintenance(name=part.name, start=start, end=end, mw=mw))
    return system.add(*derates)


def focused(system, samples, *arguments, **options):
    """Even where whole periods would be quicker, as they are on small systems."""
    with mock.patch.object(design, "CLEARLY_WORSE", np.inf):
        return simulate(system, samples, *arguments, focus=True, **options)


def _dense_values(question, model, samples, episodes):
    values = np.zeros((len(samples), question.batch.first.size - 1))
    for chosen, some in evaluate(model, episodes, question):
        np.add.at(values, sample_of(episodes.sample[chosen]) - samples.start, some)
    return [values]


def per_sample(evaluator, perturbations, metric="eue", slope=None):
    """values[sample, perturbation] from the product's own replay."""
    function = partial(_dense_values, Question(as_batch(perturbations), metric, slope))
    reach = [p * evaluator.model.carry_step_mw for p in perturbations] if slope else perturbations
    return np.vstack(evaluator.reduce("test", function, reach))


def resized(system, factor):
    """Every MW and MWh times a factor."""
    lines = [
        dataclasses.replace(
            line,
            capacity_mw=line.capacity_mw * factor,
            reverse_capacity_mw=line.reverse_capacity_mw and line.reverse_capacity_mw * factor,
        )
        for line in system.lines
    ]
    system = system.scale(list(system.resources), factor).scale_load(factor)
    names = {line.name for line in lines}
    outages = [
        dataclasses.replace(x, mw=x.mw * factor) if x.mw and x.name in names else x
        for x in system.maintenance
    ]
    return system.replace(lines=lines, maintenance=outages, reserve_mw=system.reserve_mw * factor)


def random_year(seed, regions=2):
    """Three weather years, with every feature by chance, and short on a few days of two seasons.

    The first region peaks in winter and the others in summer. Each two have at most one line.
    """
    rng = np.random.default_rng([seed, 2])
    short = random_system(seed, 2, response=seed % 2, regions=regions, features=True)
    hour = np.tile(np.arange(0, 8760, 2.0), 3)[:, None]
    peak_day = np.where(np.arange(regions), 200, 62) + rng.normal(0, 3, (3, 1)).repeat(4380, axis=0)
    shape = 0.3 + 0.55 * np.exp(-(((hour / 24 - peak_day) / 5) ** 2))
    shape *= 0.75 + 0.25 * np.exp(-(((hour % 24 - 17) / 4) ** 2))
    more = [
        dataclasses.replace(u, name=f"{u.name}-{i}") for u in short.units[2:-1] for i in range(4)
    ]
    units = [*short.units, *more]
    sizes = [sum(u.capacity_mw for u in units if u.region == r) for r in short.regions]

    def steadier(part, **more):
        mttf_h = 4 * part.mttf_h if isinstance(part.mttf_h, float) else part.mttf_h
        return dataclasses.replace(part, mttf_h=mttf_h, **more)

    time = np.concatenate([times(4380, 2.0)] * 3)
    return short.replace(
        time=time,
        history=short.history and random_history(rng, time, 2.0, short.history.names),
        step_h=2.0,
        scenarios=[Scenario(f"Y{i}", 4380) for i in range(3)],
        load_mw=shape * sizes,
        units=[steadier(u, maintenance_weeks=rng.choice([0, 2, 5])) for u in units],
        maintenance=[window for window in short.maintenance if window.name != "G2"],
        lines={frozenset((x.from_, x.to)): steadier(x) for x in short.lines}.values(),
        **{
            group: {name: np.resize(x, hour.size) for name, x in getattr(short, group).items()}
            for group in ("profiles", "series", "temperature")
        },
    )
