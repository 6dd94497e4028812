"""Place planned outages where the reserve is greatest, and show the reserve that is left.

Weeks count from the start of each scenario, so that a plan is the same in every weather year.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from capacc.errors import InputError
from capacc.system import calendar, demand, operation, outages
from capacc.system.description import Description
from capacc.system.parts import Maintenance, Unit

WEEK_H, YEAR_H, WEEKS_A_YEAR = 168, 8766, 52
MOST_ROUNDS = 20


class Weeks(NamedTuple):
    """The tightest step of each week of each scenario, and its weight in the mean over them."""

    rows: np.ndarray  # (scenario, week)
    weights: np.ndarray

    def mean(self, values: np.ndarray) -> np.ndarray:
        """By week, of one value or of one for each step."""
        return ((values[self.rows] if values.size > 1 else values) * self.weights).sum(axis=0)


def _week_of(system: Description) -> np.ndarray:
    rows = np.arange(system.time.size) - calendar.starts(system)[calendar.scenario_of(system)]
    return (rows * system.step_h / WEEK_H + 1e-9).astype(int)


def _offered_mw(system: Description, name: str) -> np.ndarray:
    part = system.resources[name]
    shape = system.profiles[part.profile] if isinstance(part, Unit) and part.profile else np.ones(1)
    return system.nameplate_mw(part) * shape


def _reserve_mw(system: Description, less_maintenance: bool = True) -> np.ndarray:
    """By (region, t): capacity less demand, with no forced outage. Stores count at full power."""
    reserve_mw = -demand.required_mw(system).T.copy()
    for name, part in system.resources.items():
        serving = operation.in_service(system, name) if less_maintenance else True
        reserve_mw[operation.region_of(system, part)] += _offered_mw(system, name) * serving
    return reserve_mw


def _tightest(system: Description, reserve_mw: np.ndarray) -> Weeks:
    scenario, week = calendar.scenario_of(system), _week_of(system)
    order = np.lexsort((reserve_mw, week, scenario))
    first = order[
        np.r_[True, np.diff(week[order]) != 0] | (np.diff(scenario[order], prepend=0) != 0)
    ]
    rows = np.zeros((len(system.scenarios), week.max() + 1), int)
    weights = np.zeros(rows.shape)
    rows[scenario[first], week[first]] = first
    weights[scenario[first], week[first]] = calendar.probabilities(system)[scenario[first]]
    return Weeks(rows, weights / np.maximum(weights.sum(axis=0), 1e-300))


def reserve_by_week(system: Description) -> list[dict[str, Any]]:
    """At each week's tightest step, as a mean over the scenarios."""
    reserve_mw, whole_mw = (_reserve_mw(system, less).sum(axis=0) for less in (True, False))
    weeks = _tightest(system, reserve_mw)
    columns = {
        "load_mw": weeks.mean(system.load_mw.sum(axis=1)),
        "maintenance_mw": weeks.mean(whole_mw - reserve_mw),
        "reserve_mw": weeks.mean(reserve_mw),
    }
    return [
        {"week": int(week) + 1} | {name: float(values[week]) for name, values in columns.items()}
        for week in np.flatnonzero(weeks.weights.any(axis=0))
    ]


def _imports_mw(system: Description, region: str) -> float:
    ties = [line for line in system.lines if region in (line.from_, line.to)]
    return sum(float(operation.transfer(system, line, region)[1].min()) for line in ties)


def _risk_scale_mw(system: Description) -> float:
    """About the fall in reserve that makes a shortfall e times as likely."""
    rates = np.array([outages.outage_rate(system, unit) for unit in system.units])
    sizes_mw = np.array([_offered_mw(system, unit.name).mean() for unit in system.units])
    spread_mw = math.sqrt(math.fsum(sizes_mw**2 * rates * (1 - rates)))
    return max(spread_mw / 2, abs(system.peak_mw) / 100, 1e-6)


def _level_reserve_mw(system: Description, reserve_mw: np.ndarray, scale_mw: float) -> np.ndarray:
    """By week, the reserve of one step that would be as risky as all its steps together."""
    week, chance = _week_of(system), calendar.probabilities(system)[calendar.scenario_of(system)]
    least_mw = np.full(week.max() + 1, np.inf)
    np.minimum.at(least_mw, week, reserve_mw)
    risk = np.bincount(week, chance * np.exp((least_mw[week] - reserve_mw) / scale_mw))
    return least_mw - scale_mw * np.log(risk)


def _effective_mw(system: Description, unit: Unit, mw: np.ndarray, scale_mw: float) -> np.ndarray:
    """The firm capacity that is as much missed as a unit, if risk is exponential in the reserve."""
    rate = outages.outage_rate(system, unit)
    with np.errstate(divide="ignore"):
        return -scale_mw * np.logaddexp(np.log1p(-rate) - mw / scale_mw, np.log(rate))


def years_in(system: Description) -> list[range]:
    """The whole weeks that every scenario has, year by year."""
    hours = min(scenario.steps for scenario in system.scenarios) * system.step_h
    count, weeks = max(int(hours / YEAR_H + 0.02), 1), int(hours / WEEK_H + 1e-9)
    firsts = [round(year * YEAR_H / WEEK_H) for year in range(count)]
    return [range(first, min(first + WEEKS_A_YEAR, weeks)) for first in firsts]


def _first_weeks(system: Description, units: Sequence[Unit], year: range) -> dict[str, int]:
    """Each unit in turn, the largest first, moves to the weeks where it adds the least risk.

    Risk is taken to fall exponentially with the reserve, of the system and of the unit's region
    with its imports. The turns go on until no unit moves.
    """
    by_region, scale_mw = _reserve_mw(system), _risk_scale_mw(system)
    weeks = _tightest(system, by_region.sum(axis=0))
    imports_mw = [_imports_mw(system, region) for region in system.regions]
    # Row 0 is the system, and the regions follow.
    areas = [by_region.sum(axis=0), *(by_region + np.array(imports_mw)[:, None])]
    reserve_mw = np.array([_level_reserve_mw(system, area, scale_mw)[year] for area in areas])
    offered_mw = {unit.name: weeks.mean(_offered_mw(system, unit.name))[year] for unit in units}
    away_mw = {u.name: _effective_mw(system, u, offered_mw[u.name], scale_mw) for u in units}
    spans: dict[str, slice] = {}
    for _ in range(MOST_ROUNDS):
        earlier = dict(spans)
        for unit in units:
            here, mw = [0, 1 + operation.region_of(system, unit)], away_mw[unit.name]
            if span := spans.get(unit.name):
                reserve_mw[here, span] += mw[span]
            left_mw, length = reserve_mw[here] - mw, math.ceil(unit.maintenance_weeks or 0)
            with np.errstate(divide="ignore"):  # In logarithms, as risks span many magnitudes.
                added = np.log(-np.expm1(-mw / scale_mw)) - left_mw / scale_mw
            runs = np.lib.stride_tricks.sliding_window_view(np.logaddexp(*added), length)
            first = int(np.argmin(np.logaddexp.reduce(runs, axis=1).round(6)))
            span = spans[unit.name] = slice(first, first + length)
            reserve_mw[here, span] -= mw[span]
        if spans == earlier:
            break
    before_mw = weeks.mean(areas[0])[year]
    after_mw = before_mw.copy()
    for name, span in spans.items():
        after_mw[span] -= offered_mw[name][span]
    for week in np.flatnonzero((after_mw < -1e-6) & (before_mw >= 0))[:1]:
        raise InputError(
            f"The maintenance cannot be placed: the best plan found leaves week {year[week] + 1} "
            f"short by {-after_mw[week]:,.4g} MW with no forced outage. Give fewer "
            "maintenance_weeks, or give the windows yourself in the table maintenance."
        )
    return {name: year[span.start] for name, span in spans.items()}


def _windows(system: Description, unit: Unit, week: int) -> list[Maintenance]:
    """One for each scenario, or one for all if they have the same dates."""
    first = math.ceil(week * WEEK_H / system.step_h - 1e-9)
    steps = max(round((unit.maintenance_weeks or 0) * WEEK_H / system.step_h), 1)
    step, starts = np.timedelta64(round(system.step_h * 3600), "s"), calendar.starts(system)
    last = np.minimum(starts[:-1] + first + steps, starts[1:]) - 1
    times = zip(system.time[starts[:-1] + first], system.time[last] + step, strict=True)
    dates = [(str(start), str(end)) for start, end in times]
    if len(set(dates)) == 1:
        return [Maintenance(name=unit.name, start=dates[0][0], end=dates[0][1])]
    return [
        Maintenance(name=unit.name, start=start, end=end, scenario=scenario.name)
        for scenario, (start, end) in zip(system.scenarios, dates, strict=True)
    ]


def schedule(system: Description) -> list[Maintenance]:
    """Windows for the units that have `maintenance_weeks` and none yet."""
    units = [u for u in system.units if u.maintenance_weeks and u.name not in system._windows]
    units.sort(key=lambda unit: (-unit.capacity_mw * (unit.maintenance_weeks or 0), unit.name))
    found = []
    for year in years_in(system) if units else ():
        for unit in units:
            if (unit.maintenance_weeks or 0) > len(year) or system.step_h > WEEK_H:
                raise InputError(
                    f"The {unit.maintenance_weeks:g} maintenance_weeks of {unit.name!r} cannot be "
                    f"placed in a study period of {len(year)} whole weeks, in steps of "
                    f"{system.step_h:g} h. Give fewer, or give its window in the table maintenance."
                )
        firsts = _first_weeks(system, units, year)
        found += [window for unit in units for window in _windows(system, unit, firsts[unit.name])]
    return found
