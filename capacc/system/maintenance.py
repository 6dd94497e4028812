"""Place planned outages where they add the least risk, and show the reserve that is left.

Weeks count from the start of each scenario, so that a plan is the same in every weather year.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from capacc.errors import InputError, in_full
from capacc.messages import INPUT, METHOD
from capacc.system import adequacy, calendar, demand, operation
from capacc.system.description import Description, maintenance_of
from capacc.system.parts import Maintenance, Unit

WEEK_H, YEAR_H, WEEKS_A_YEAR = 168, 8766, 52
MOST_ROUNDS = 20
SAME_RISK = 1e-6
"""Of weeks this near in the ratio of their risks the first is taken, whatever the rounding."""

UNLIKE_FACTORS = 0.1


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


def _reserve_mw(system: Description, less_maintenance: bool = True) -> np.ndarray:
    """By (region, t): capacity less demand, with no forced outage. Storages count at full power."""
    reserve_mw = -demand.required_mw(system).T.copy()
    for name, part in system.resources.items():
        serving = operation.in_service(system, name) if less_maintenance else True
        reserve_mw[operation.region_of(system, part)] += adequacy.offered_mw(system, part) * serving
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


def _level_reserve_mw(system: Description, reserve_mw: np.ndarray, scale_mw: float) -> np.ndarray:
    """By week, the reserve of one step that would be as risky as all its steps together."""
    week, chance = _week_of(system), calendar.probabilities(system)[calendar.scenario_of(system)]
    least_mw = np.full(week.max() + 1, np.inf)
    np.minimum.at(least_mw, week, reserve_mw)
    risk = np.bincount(week, chance * np.exp((least_mw[week] - reserve_mw) / scale_mw))
    return least_mw - scale_mw * np.log(risk)


def years_in(system: Description) -> list[range]:
    """The whole weeks that every scenario has, year by year."""
    hours = min(scenario.steps for scenario in system.scenarios) * system.step_h
    count, weeks = max(int(hours / YEAR_H + 0.02), 1), int(hours / WEEK_H + 1e-9)
    firsts = [round(year * YEAR_H / WEEK_H) for year in range(count)]
    return [range(first, min(first + WEEKS_A_YEAR, weeks)) for first in firsts]


def _first_weeks(system: Description, units: Sequence[Unit], year: range) -> dict[str, int]:
    """Each unit in turn, the largest first, moves to the weeks where it adds the least risk.

    That is the risk of every area that it is in. The turns go on until no unit moves.
    """
    scale_mw, areas, by_week = adequacy.risk_scale_mw(system), [], []
    for area, mw in adequacy.reserves_mw(system, scale_mw):
        areas.append(area)
        by_week.append(_level_reserve_mw(system, mw, scale_mw)[year])
    reserve_mw, whole_mw = np.array(by_week), _reserve_mw(system).sum(axis=0)
    weeks, offered_mw, away_mw = _tightest(system, whole_mw), {}, {}
    for unit in units:
        mw = adequacy.offered_mw(system, unit) * operation.in_service(system, unit.name)
        offered_mw[unit.name] = weeks.mean(mw)[year]
        away_mw[unit.name] = weeks.mean(adequacy.effective_mw(system, unit, mw, scale_mw))[year]
    holding = [np.flatnonzero([r in area for area in areas]) for r in range(len(system.regions))]
    spans: dict[str, slice] = {}
    for _ in range(MOST_ROUNDS):
        earlier = dict(spans)
        for unit in units:
            here, mw = holding[operation.region_of(system, unit)], away_mw[unit.name]
            if span := spans.get(unit.name):
                reserve_mw[here, span] += mw[span]
            left_mw, length = reserve_mw[here] - mw, math.ceil(unit.maintenance_weeks or 0)
            with np.errstate(divide="ignore"):  # In logarithms, as risks span many magnitudes.
                added = np.log(-np.expm1(-np.maximum(mw, 0) / scale_mw)) - left_mw / scale_mw
            runs = np.lib.stride_tricks.sliding_window_view(np.logaddexp.reduce(added), length)
            risks = np.logaddexp.reduce(runs, axis=1)
            first = int(np.argmax(risks <= risks.min() + SAME_RISK))
            span = spans[unit.name] = slice(first, first + length)
            reserve_mw[here, span] -= mw[span]
        if spans == earlier:
            break
    before_mw = weeks.mean(whole_mw)[year]
    after_mw = before_mw.copy()
    for name, span in spans.items():
        after_mw[span] -= offered_mw[name][span]
    for week in np.flatnonzero((after_mw < -1e-6) & (before_mw >= 0))[:1]:
        INPUT.warn(
            f"The maintenance cannot be placed safely: the best plan found leaves week "
            f"{year[week] + 1} short by {-after_mw[week]:,.4g} MW with no forced outage. Give "
            "fewer maintenance_weeks, or the windows yourself in the table maintenance."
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
    units = [
        u for u in system.units if u.maintenance_weeks and u.name not in maintenance_of(system)
    ]
    return placed(system, units)


def placed(system: Description, units: Sequence[Unit]) -> list[Maintenance]:
    """A unit that is away for long enough anyway takes its weeks then."""
    units = sorted(units, key=lambda u: (-u.capacity_mw * (u.maintenance_weeks or 0), u.name))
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


def warn_if_like_units_differ(
    system: Description, factors: Mapping[str, tuple[float, float]]
) -> None:
    """`factors` has each one's error too, so that noise is not taken for a difference."""
    alike = defaultdict(list)
    for unit in system.units:
        if unit.maintenance_weeks and unit.name in factors:
            alike[replace(unit, name="")].append(unit.name)
    found = []
    for names in alike.values():
        values, errors = np.array([factors[name] for name in names]).T
        if (values - 3 * errors).max() - (values + 3 * errors).min() > UNLIKE_FACTORS:
            ends = (f"{values[i]:.2f} for {names[i]}" for i in (values.argmin(), values.argmax()))
            found.append(f"from {' to '.join(ends)}")
    if found:
        METHOD.warn(
            "Units that differ only in where their maintenance_weeks were placed have factors "
            f"{in_full(found)}. Another plan would swap them. Pay them by their mean, or give "
            "the real windows in the table maintenance, and leave out maintenance_weeks."
        )
