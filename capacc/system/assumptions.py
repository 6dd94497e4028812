"""What is assumed about a system, and which of that gets a warning."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from capacc.errors import in_full
from capacc.messages import INPUT, accepting
from capacc.system import (
    bins,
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
from capacc.system.parts import Fallible, Storage, Unit

NO_FORECAST = "The load forecast is not used"

LARGE_LAG = 0.02
"""A share out that is this far from its rate, and a quarter of that rate, gets a warning."""


def repair_cautions(system: Description, parts: Iterable[Fallible]) -> list[str]:
    """Return a caution for the parts that can fail but have no repair time."""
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


class _Lag(NamedTuple):
    """The step at which the share out is furthest below a series of outage rates."""

    gap: float
    series: str
    row: int
    share_out: float
    rate: float


def _slowest_to_repair(system: Description) -> dict[tuple[str, bool], Fallible]:
    """Return the part that lags each series of outage rates the most.

    The keys are the name of the series, and whether it is a rate of partial outages.
    """
    slowest = {}
    least_repair: dict[tuple[str, bool], float] = {}
    for part in (*system.resources.values(), *system.lines):
        rates = part.forced_outage_rate, getattr(part, "partial_outage_rate", None)
        for partial, series in zip((False, True), rates, strict=True):
            if isinstance(series, str) and not outages.follows_share(system, part):
                repair = float(outages.rates_per_hour(system, part, partial)[1].mean())
                if repair < least_repair.get((series, partial), np.inf):
                    least_repair[series, partial] = repair
                    slowest[series, partial] = part
    return slowest


def _lag_cautions(system: Description) -> Iterator[str]:
    """Yield a caution if the share out falls far behind an outage rate that varies."""
    lags = []
    for (series, partial), part in _slowest_to_repair(system).items():
        typed = outages.typed_share(system, part, partial)
        reached = outages.chance_down(system, part, partial)
        row = int(np.argmax(typed - reached))
        gap = typed[row] - reached[row]
        if gap > max(LARGE_LAG, typed[row] / 4):
            lags.append(_Lag(gap, series, row, reached[row], typed[row]))
    if lags:
        worst = max(lags)
        names = in_full(lag.series for lag in lags)
        yield (
            f"The share out lags the varying outage rate of {names}: at {system.time[worst.row]}, "
            f"{worst.series!r} is {worst.rate:.1%} but only {worst.share_out:.1%} is out. The rate "
            "sets how often parts fail. If it is meant as the share that is out, set "
            "varying_outages to share."
        )


def _weather_cautions(system: Description) -> Iterator[str]:
    """Yield cautions of temperatures beyond a curve, and of curves or series that go unused."""
    exposures = {weather.exposure(system, part) for part in system.resources.values()}
    used = sorted(filter(None, exposures))
    beyond = []
    for class_, station in used:
        degrees = system.temperature[station]
        curve_degrees, _ = weather.curves(system)[class_]
        low, high = curve_degrees[0], curve_degrees[-1]
        count = np.count_nonzero((degrees < low) | (degrees > high))
        if count:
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
    spare = sorted(weather.curves(system).keys() - known)
    if spare:
        yield f"No part is of the class {in_full(spare)} in temperature_outages. Is it misspelt?"
    elif system.temperature and not used and not (system.history and not system.history.bins.names):
        yield "The temperatures change nothing without a table temperature_outages."


def _schedule_cautions(system: Description) -> Iterator[str]:
    """Yield cautions where units are not out for the `maintenance_weeks` that they ask for."""
    units = [unit for unit in system.units if unit.maintenance_weeks]
    chance = calendar.probabilities(system)[calendar.scenario_of(system)]
    years = calendar.years(system)
    if units and years != round(years):
        yield (
            f"The study period is {years:.3g} years, but all maintenance_weeks are placed within "
            "each year or part of one that it starts with. Give only the weeks that fall in it."
        )
    weeks_per_step = system.step_h / maintenance.WEEK_H
    planned_years = len(maintenance.years_in(system))
    off = []
    for unit in units:
        steps_out = chance @ ~operation.in_service(system, unit.name)
        weeks_a_year = steps_out * weeks_per_step / planned_years
        if abs(weeks_a_year - (unit.maintenance_weeks or 0)) > 0.5:
            off.append(unit.name)
    if off:
        yield (
            f"The windows in the table maintenance are kept for {in_full(off)}, though they do not "
            "come to the maintenance_weeks. Delete them to have new ones placed."
        )


def _plan_cautions(system: Description) -> Iterator[str]:
    """Yield cautions of dates of service and a load forecast that no year has put to use."""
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
    """Yield a note on each optional feature of the model that the system uses."""
    scales, chances = demand.levels(system)
    if system.load_levels or system.load_uncertainty:
        listed = in_full(f"{s:g} ({c:.1%})" for s, c in zip(scales, chances, strict=True))
        yield f"Each sample scales all load by one of {listed}. Peaks are given at a scale of 1."
    if system.history:
        yield from bins.notes(system)
    if system.external_regions:
        yield (
            f"Help comes from the neighbours: {in_full(system.external_regions)}. Each serves its "
            "own load and charges its own storage first, and gives what is left. Their shortfalls "
            "and resources are not in the results."
        )
    if system.external_target:
        yield f"Perfect MW first bring each neighbour, by itself, to {system.external_target}."
    for region, mw in system.external_firm_mw.items():
        yield f"{region} has {abs(mw):,.1f} perfect MW {'more' if mw > 0 else 'less'} than given."
    held = []
    if system.reserve_mw:
        held.append(f"{system.reserve_mw:g} MW")
    if system.reserve_share:
        held.append(f"{system.reserve_share * 100:g}% of the load")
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
    """Return the end of the sentence on when budgets and tanks run for other resources."""
    if not system.plants_charge_storage:
        return "never charge storage, nor repay demand response"
    if system.storage_policy == "priority":
        return "run for storage and demand response only on energy that they could never use"
    return "run for shorter storage, and repay demand response, on what they need not keep"


def _endless_cautions(system: Description) -> Iterator[str]:
    """Yield a caution for the parts that neither fail nor are repaired."""
    parts = (*system.resources.values(), *system.lines)
    frozen = [part.name for part in parts if not any(outages.most_rates_per_hour(system, part))]
    if frozen:
        yield (
            f"Both mttf_h and mttr_h are endless for {in_full(frozen)}, which gives no outage "
            "rate. They are taken never to fail."
        )


def _spelling_cautions(system: Description) -> Iterator[str]:
    """Yield a caution for each class that seems to be spelt in several ways."""
    spellings: dict[str, set[str]] = defaultdict(set)
    for part in system.resources.values():
        spellings["".join(part.class_.casefold().split())].add(part.class_)
    for alike in spellings.values():
        if len(alike) > 1:
            yield (
                f"The classes {' and '.join(map(repr, sorted(alike)))} differ only in case or "
                "spacing, and are kept apart. Spell them alike to make them one."
            )


def _unmaintained_cautions(system: Description) -> Iterator[str]:
    """Yield a caution if planned outages that go by date alone miss some of the scenarios."""
    by_date = [outage for outage in system.maintenance if outage.scenario is None]
    if not by_date:
        return
    scenario_of = calendar.scenario_of(system)
    missed = dict(enumerate(system.scenarios))
    for outage in system.maintenance:
        for index in np.unique(scenario_of[calendar.rows_in(system, outage)]):
            missed.pop(index, None)
    if missed:
        yield (
            f"Maintenance goes by date, and none falls in scenario "
            f"{in_full(s.name for s in missed.values())}. To repeat a window such as "
            f"{by_date[0].name}'s, give it a row for each year."
        )


def cautions(system: Description) -> list[str]:
    """Return the assumptions that also get a warning."""
    return [
        *repair_cautions(system, [*system.resources.values(), *system.lines]),
        *shared(system, ("lags",), lambda: list(_lag_cautions(system))),
        *_weather_cautions(system),
        *(bins.bins_of(system).cautions if system.history else ()),
        *_schedule_cautions(system),
        *_plan_cautions(system),
        *_copy_cautions(system),
        *_endless_cautions(system),
        *_spelling_cautions(system),
        *_unmaintained_cautions(system),
    ]


def warn(system: Description, *more: str) -> None:
    """Warn of each of the system's cautions and of any `more`, unless its user accepted them."""
    with accepting(system.plan.accepted):
        for caution in (*cautions(system), *more):
            INPUT.warn(caution)


def _outage_notes(system: Description) -> Iterator[str]:
    """Yield notes on the parts that never fail, and on those whose spells are under a step."""
    perfect = []
    too_fast = []
    for part in (*system.resources.values(), *system.lines):
        failure, repair = outages.most_rates_per_hour(system, part)
        if not (failure or outages.derate_of(part) or operation.is_drawn(system, part)):
            perfect.append(part.name)
        if failure and max(failure, repair) * system.step_h > 1 + 1e-9:
            too_fast.append(part.name)
    if perfect:
        yield f"No forced outages for {in_full(perfect)}."
    if too_fast:
        yield (
            f"Spells shorter than a step last one step, at the same outage rate, "
            f"for {in_full(too_fast)}."
        )


def _is_lossless_by_default(storage: Storage) -> bool:
    has_efficiency = (
        storage.round_trip_efficiency or storage.charge_efficiency or storage.discharge_efficiency
    )
    return not has_efficiency and not operation.is_fuelled(storage)


def _storage_notes(system: Description) -> Iterator[str]:
    if not system.storage:
        return
    order = "in order of priority"
    if system.storage_policy == "time-to-go":
        order = "by time-to-go: the unit that could run for longest gives first"
    yield f"Storage is dispatched {order}."
    if operation.plant_order_matters(system):
        yield f"Budgets and tanks {_plants_rule(system)}."
    empty = [storage.name for storage in system.storage if operation.starts_empty(storage)]
    if empty:
        yield f"Empty at the start of each study period: {in_full(empty)}."
    lossless = [storage.name for storage in system.storage if _is_lossless_by_default(storage)]
    if lossless:
        yield f"No efficiency given, so lossless: {in_full(lossless)}."


def _nameplate_notes(system: Description) -> Iterator[str]:
    varying = [
        f"{part.name} ({system.nameplate_mw(part):,.6g} MW)"
        for part in system.resources.values()
        if isinstance(getattr(part, "power_mw", None), str) and not part.rated_mw
    ]
    if varying:
        yield (
            "These follow a series and have no rated_mw, so their factors are per MW of their "
            f"highest power: {in_full(varying)}."
        )


def _calendar_notes(system: Description) -> Iterator[str]:
    weights = {scenario.weight for scenario in system.scenarios}
    if len(system.scenarios) > 1 and len(weights) == 1:
        yield f"The {len(system.scenarios)} scenarios are equally likely."
    if weather_years.is_given(system):
        yield f"The scenarios come from {len(weather_years.year_names(system))} weather year(s)."
    missing_days = calendar.missing_leap_days(system).values()
    if "29 February" in missing_days:
        yield "29 February is left out, so 1 March follows 28 February."
    if "31 December" in missing_days:
        yield "31 December of a leap year is left out, so 1 January follows 30 December."
    if len(system.months) < 12:
        yield f"Only shortfall in months {', '.join(map(str, system.months))} counts."


def assumptions(system: Description) -> list[str]:
    """Return all that was assumed in reading and modelling a system, its cautions included."""
    notes = [*system.notes, *cautions(system), *_model_notes(system), *_outage_notes(system)]
    high = [name for name, profile in system.profiles.items() if profile.max() > 1 + 1e-9]
    if high:
        notes.append(f"Profiles above 1 are used as given: {in_full(high)}.")
    return [*notes, *_nameplate_notes(system), *_storage_notes(system), *_calendar_notes(system)]
