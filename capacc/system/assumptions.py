"""What is assumed about a system, and which of that gets a warning."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from capacc.errors import in_full
from capacc.messages import INPUT, accepting
from capacc.system import (
    calendar,
    demand,
    maintenance,
    operation,
    outages,
    service,
    weather,
    weather_years,
)
from capacc.system.description import Description, shared
from capacc.system.parts import Fallible, Unit

NO_FORECAST = "The load forecast is not used"

LARGE_LAG = 0.02
"""A share out that is this far from its rate, and a quarter of that rate, gets a warning."""


def repair_cautions(system: Description, parts: Iterable[Fallible]) -> list[str]:
    lacking = defaultdict(list)
    for part in parts:
        has_own = part.mttr_h or (part.mttf_h and part.forced_outage_rate)
        if (part.forced_outage_rate or weather.exposure(system, part)) and not has_own:
            lacking["mttr_h or mttf_h"].append(part.name)
        if isinstance(part, Unit) and outages.derate_of(part) and part.partial_mttr_h is None:
            lacking["partial_mttr_h"].append(part.name)
    return [
        f"No {columns} for {in_full(names)}: repairs are taken to last "
        f"{outages.DEFAULT_MTTR_H:g} h. This affects LOLD, storage and the errors."
        for columns, names in lacking.items()
    ]


def _lag_cautions(system: Description) -> Iterator[str]:
    """Of the parts that follow one series, the slowest to repair lags the most."""
    slowest: dict[tuple[str, bool], tuple[float, Fallible]] = {}
    for part in (*system.resources.values(), *system.lines):
        rates = part.forced_outage_rate, getattr(part, "partial_outage_rate", None)
        for partial, series in zip((False, True), rates, strict=True):
            if isinstance(series, str) and not outages.follows_share(system, part):
                repair = float(outages.rates_per_hour(system, part, partial)[1].mean())
                if repair < slowest.get((series, partial), (np.inf,))[0]:
                    slowest[series, partial] = repair, part
    lags = []
    for (series, partial), (_, part) in slowest.items():
        typed = outages.typed_share(system, part, partial)
        reached = outages.chance_down(system, part, partial)
        row = np.argmax(typed - reached)
        if typed[row] - reached[row] > max(LARGE_LAG, typed[row] / 4):
            lags.append((typed[row] - reached[row], series, row, reached[row], typed[row]))
    for _, series, row, share, rate in sorted(lags)[-1:]:
        yield (
            f"The share out lags the varying outage rate of {in_full(lag[1] for lag in lags)}: at "
            f"{system.time[row]}, {series!r} is {rate:.1%} but only {share:.1%} is out. The rate "
            "sets how often parts fail. If it is meant as the share that is out, set "
            "varying_outages to share."
        )


def _weather_cautions(system: Description) -> Iterator[str]:
    exposures = {weather.exposure(system, part) for part in system.resources.values()}
    used, beyond = sorted(filter(None, exposures)), []
    for class_, station in used:
        degrees, (low, high) = (
            system.temperature[station],
            weather.curves(system)[class_][0][[0, -1]],
        )
        if count := np.count_nonzero((degrees < low) | (degrees > high)):
            beyond.append(
                f"{class_} ({count:,} steps, as {station} runs from {degrees.min():g} to "
                f"{degrees.max():g} and the table from {low:g} to {high:g})"
            )
    if beyond:
        yield (
            "Some temperatures are outside the table temperature_outages, so the outage rate at "
            f"its end is held for {in_full(beyond)}."
        )
    known = {class_ for class_, _ in used} | {getattr(p, "class_", "") for p in system.plan.absent}
    if spare := sorted(weather.curves(system).keys() - known):
        yield f"No part is of the class {in_full(spare)} in temperature_outages. Is it misspelt?"
    elif system.temperature and not used:
        yield "The temperatures change nothing without a table temperature_outages."


def _schedule_cautions(system: Description) -> Iterator[str]:
    units = [unit for unit in system.units if unit.maintenance_weeks]
    chance = calendar.probabilities(system)[calendar.scenario_of(system)]
    years, per_step = calendar.years(system), system.step_h / maintenance.WEEK_H
    if units and years != round(years):
        yield (
            f"The study period is {years:.3g} years, but all maintenance_weeks are placed within "
            "each year or part of one that it starts with. Give only the weeks that fall in it."
        )
    weeks = {u.name: chance @ ~operation.in_service(system, u.name) * per_step for u in units}
    times = len(maintenance.years_in(system))
    if off := [
        u.name for u in units if abs(weeks[u.name] / times - (u.maintenance_weeks or 0)) > 0.5
    ]:
        yield (
            f"The windows in the table maintenance are kept for {in_full(off)}, though they do not "
            "come to the maintenance_weeks. Delete them to have new ones placed."
        )


def _plan_cautions(system: Description) -> Iterator[str]:
    if names := service.unused_dates(system):
        yield (
            f"The dates of service of {in_full(names)} are not used, as the weather years do "
            "not say when the study is. Give --year or --study-date."
        )
    if system.load_forecast and not any(NO_FORECAST in said for said in system.plan.remarks):
        yield f"{NO_FORECAST}. Give --year."


def _copy_cautions(system: Description) -> Iterator[str]:
    """Yield a caution if scenarios seem to share their weather, and nothing says which do."""
    if weather_years.is_given(system) or len(system.scenarios) < weather_years.FEWEST_YEARS:
        return
    pair = shared(system, ("look alikes",), lambda: weather_years.look_alikes(system))
    if pair:
        first, second = (system.scenarios[index].name for index in sorted(pair))
        yield (
            f"Some scenarios look like copies or shifts of each other, such as {first!r} and "
            f"{second!r}. Each counts as a weather year of its own, so weather errors may be too "
            "small. In the table scenarios, give those that share their weather the same "
            "weather_year."
        )


def _model_notes(system: Description) -> Iterator[str]:
    scales, chances = demand.levels(system)
    if system.load_levels or system.load_uncertainty:
        listed = in_full(f"{s:g} ({c:.1%})" for s, c in zip(scales, chances, strict=True))
        yield f"Each sample scales all load by one of {listed}. Peaks are given at a scale of 1."
    held = [f"{system.reserve_mw:g} MW"] * bool(system.reserve_mw)
    held += [f"{system.reserve_share * 100:g}% of the load"] * bool(system.reserve_share)
    if held:
        yield f"Load is shed to hold a reserve of {' plus '.join(held)}."
    if system.reserve_by_season and demand.season_can_move_reserve(system):
        yield "The reserve is split between regions by their energy in the months that count."
    if system.varying_outages == "share":
        yield "An outage rate that varies is the share out in each step."
    if classes := weather.curves(system):
        yield f"The temperature gives the share out of {in_full(classes)}, in place of own rates."
    if names := [unit.name for unit in system.units if outages.derate_of(unit)]:
        yield f"Outage rates shown include the partial outages of {in_full(names)}."
    if names := [unit.name for unit in system.units if unit.maintenance_weeks]:
        yield f"Maintenance is placed to level the risk, then fixed, for {in_full(names)}."
    if names := [part.name for part in system.demand_response if part.window_h is None]:
        yield f"No window_h, so nothing is repaid: {in_full(names)}."
    if names := [part.name for part in system.demand_response if part.before_storage]:
        yield f"Called before storage: {in_full(names)}."


def _plants_rule(system: Description) -> str:
    if not system.plants_charge_storage:
        return "never charge storage, nor repay demand response"
    if system.storage_policy == "priority":
        return "run for storage and demand response only on energy that they could never use"
    return "run for shorter storage, and repay demand response, on what they need not keep"


def cautions(system: Description) -> list[str]:
    """The assumptions that also get a warning."""
    found = repair_cautions(system, [*system.resources.values(), *system.lines])
    found += shared(system, ("lags",), lambda: list(_lag_cautions(system)))
    found += [*_weather_cautions(system), *_schedule_cautions(system), *_plan_cautions(system)]
    found += _copy_cautions(system)
    if frozen := [
        part.name
        for part in (*system.resources.values(), *system.lines)
        if not any(outages.most_rates_per_hour(system, part))
    ]:
        found.append(
            f"Both mttf_h and mttr_h are endless for {in_full(frozen)}, which gives no outage "
            "rate. They are taken never to fail."
        )
    spellings = defaultdict[str, set[str]](set)
    for part in system.resources.values():
        spellings["".join(part.class_.casefold().split())].add(part.class_)
    found += [
        f"The classes {' and '.join(map(repr, sorted(alike)))} differ only in case or spacing, "
        "and are kept apart. Spell them alike to make them one."
        for alike in spellings.values()
        if len(alike) > 1
    ]
    if windows := [window for window in system.maintenance if window.scenario is None]:
        scenario_of, missed = calendar.scenario_of(system), dict(enumerate(system.scenarios))
        for window in system.maintenance:
            for index in np.unique(scenario_of[calendar.rows_in(system, window)]):
                missed.pop(index, None)
        if missed:
            found.append(
                f"Maintenance goes by date, and none falls in scenario "
                f"{in_full(s.name for s in missed.values())}. To repeat a window such as "
                f"{windows[0].name}'s, give it a row for each year."
            )
    return found


def warn(system: Description, *more: str) -> None:
    with accepting(system.plan.accepted):
        for caution in (*cautions(system), *more):
            INPUT.warn(caution)


def assumptions(system: Description) -> list[str]:
    notes = [*system.notes, *cautions(system), *_model_notes(system)]
    parts = [*system.resources.values(), *system.lines]
    rates = {part.name: outages.most_rates_per_hour(system, part) for part in parts}
    if perfect := [p.name for p in parts if not (rates[p.name][0] or outages.derate_of(p))]:
        notes.append(f"No forced outages for {in_full(perfect)}.")
    too_fast = [
        name
        for name, (failure, repair) in rates.items()
        if failure and max(failure, repair) * system.step_h > 1 + 1e-9
    ]
    if too_fast:
        notes.append(
            f"Spells shorter than a step last one step, at the same outage rate, "
            f"for {in_full(too_fast)}."
        )
    if high := [name for name, profile in system.profiles.items() if profile.max() > 1 + 1e-9]:
        notes.append(f"Profiles above 1 are used as given: {in_full(high)}.")
    if system.storage:
        notes.append(f"Storage follows the {system.storage_policy} policy.")
        if operation.plant_order_matters(system):
            notes.append(f"Budgets and tanks {_plants_rule(system)}.")
        if empty := [storage.name for storage in system.storage if operation.starts_empty(storage)]:
            notes.append(f"Empty at the start: {in_full(empty)}.")
        lossless = [
            storage.name
            for storage in system.storage
            if not operation.is_fuelled(storage)
            and not (
                storage.round_trip_efficiency
                or storage.charge_efficiency
                or storage.discharge_efficiency
            )
        ]
        if lossless:
            notes.append(f"No efficiency given, so lossless: {in_full(lossless)}.")
    if len(system.scenarios) > 1 and len({s.weight for s in system.scenarios}) == 1:
        notes.append(f"The {len(system.scenarios)} scenarios are equally likely.")
    if weather_years.is_given(system):
        years = len(weather_years.year_names(system))
        notes.append(f"The scenarios come from {years} weather year(s).")
    if calendar.after_missing_leap_day(system).size:
        notes.append("29 February is left out, so 1 March follows 28 February.")
    if len(system.months) < 12:
        notes.append(f"Only shortfall in months {', '.join(map(str, system.months))} counts.")
    return notes
