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

WEEK_H = 168  # Seven days.
YEAR_H = 8766  # The mean year, of 365.25 days.
WEEKS_A_YEAR = 52  # The whole weeks in which a year's maintenance can be placed.

MOST_ROUNDS = 20
"""The most turns that each unit gets to move, which bounds the time if the plan does not settle."""

SAME_RISK = 1e-6
"""Weeks whose risks differ by less than this share tie, so rounding cannot change a plan."""

UNLIKE_FACTORS = 0.1
"""A gap between the factors of like units that is wide enough to matter to their owners."""


class Weeks(NamedTuple):
    """The tightest step of each week of each scenario, and its weight in the mean over them."""

    rows: np.ndarray  # (scenario, week)
    weights: np.ndarray

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return each week's mean over the scenarios of a constant, or of a value for each step."""
        at_tightest = values[self.rows] if values.size > 1 else values
        return (at_tightest * self.weights).sum(axis=0)


def _week_of(system: Description) -> np.ndarray:
    """Return the week of each step, counted from 0 at the start of its scenario."""
    rows = np.arange(system.time.size) - calendar.starts(system)[calendar.scenario_of(system)]
    return (rows * system.step_h / WEEK_H + 1e-9).astype(int)


def _reserve_mw(system: Description, less_maintenance: bool = True) -> np.ndarray:
    """Return capacity less demand by (region, step), with no forced outage.

    A storage counts at full power.
    """
    reserve_mw = -demand.required_mw(system).T.copy()
    for name, part in system.resources.items():
        serving = operation.in_service(system, name) if less_maintenance else True
        reserve_mw[operation.region_of(system, part)] += adequacy.offered_mw(system, part) * serving
    return reserve_mw


def _tightest(system: Description, reserve_mw: np.ndarray) -> Weeks:
    """Find the step of least reserve in each week of each scenario."""
    scenario = calendar.scenario_of(system)
    week = _week_of(system)
    order = np.lexsort((reserve_mw, week, scenario))
    opens_week = np.r_[True, np.diff(week[order]) != 0]
    opens_scenario = np.diff(scenario[order], prepend=0) != 0
    tightest = order[opens_week | opens_scenario]

    cells = scenario[tightest], week[tightest]
    rows = np.zeros((len(system.scenarios), week.max() + 1), int)
    rows[cells] = tightest
    weights = np.zeros(rows.shape)
    weights[cells] = calendar.probabilities(system)[scenario[tightest]]
    return Weeks(rows, weights / np.maximum(weights.sum(axis=0), 1e-300))


def reserve_by_week(system: Description) -> list[dict[str, Any]]:
    """Return the load, maintenance and reserve at each week's tightest step.

    Each is a mean over the scenarios.
    """
    reserve_mw = _reserve_mw(system).sum(axis=0)
    whole_mw = _reserve_mw(system, less_maintenance=False).sum(axis=0)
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
    """Return, for each week, the reserve of one step that is as risky as all its steps together."""
    week = _week_of(system)
    chance = calendar.probabilities(system)[calendar.scenario_of(system)]
    least_mw = np.full(week.max() + 1, np.inf)
    np.minimum.at(least_mw, week, reserve_mw)
    risk = np.bincount(week, chance * np.exp((least_mw[week] - reserve_mw) / scale_mw))
    return least_mw - scale_mw * np.log(risk)


def years_in(system: Description) -> list[range]:
    """Return the whole weeks that every scenario has, as one range for each year."""
    hours = min(scenario.steps for scenario in system.scenarios) * system.step_h
    count = max(int(hours / YEAR_H + 0.02), 1)  # A year may be up to a week short.
    weeks = int(hours / WEEK_H + 1e-9)
    firsts = [round(year * YEAR_H / WEEK_H) for year in range(count)]
    return [range(first, min(first + WEEKS_A_YEAR, weeks)) for first in firsts]


def _safest_weeks(
    reserve_mw: np.ndarray, away_mw: np.ndarray, length: int, scale_mw: float
) -> slice:
    """Return the run of `length` weeks in which the loss of `away_mw` adds the least risk.

    `reserve_mw` is by (area, week). Risks span many magnitudes, so they are added as logarithms.
    """
    left_mw = reserve_mw - away_mw
    with np.errstate(divide="ignore"):
        added = np.log(-np.expm1(-np.maximum(away_mw, 0) / scale_mw)) - left_mw / scale_mw
    by_week = np.logaddexp.reduce(added)
    runs = np.lib.stride_tricks.sliding_window_view(by_week, length)
    risks = np.logaddexp.reduce(runs, axis=1)
    first = int(np.argmax(risks <= risks.min() + SAME_RISK))
    return slice(first, first + length)


def _warn_if_short(before_mw: np.ndarray, after_mw: np.ndarray, year: range) -> None:
    """Warn if maintenance takes a week's reserve below 0."""
    made_short = (after_mw < -1e-6) & (before_mw >= 0)
    if made_short.any():
        week = int(made_short.argmax())
        INPUT.warn(
            f"The maintenance cannot be placed safely: the best plan found leaves week "
            f"{year[week] + 1} short by {-after_mw[week]:,.4g} MW with no forced outage. Give "
            "fewer maintenance_weeks, or the windows yourself in the table maintenance."
        )


def _first_weeks(system: Description, units: Sequence[Unit], year: range) -> dict[str, int]:
    """Return the week in which each unit's planned outage begins.

    Each unit in turn moves to the weeks where it adds the least risk to the areas that it is in.
    The turns go on until no unit moves.
    """
    scale_mw = adequacy.risk_scale_mw(system)
    areas = []
    by_week = []
    for area, mw in adequacy.reserves_mw(system, scale_mw):
        areas.append(area)
        by_week.append(_level_reserve_mw(system, mw, scale_mw)[year])
    reserve_mw = np.array(by_week)  # By (area, week).
    areas_of = [
        np.flatnonzero([region in area for area in areas]) for region in range(len(system.regions))
    ]

    whole_mw = _reserve_mw(system).sum(axis=0)
    weeks = _tightest(system, whole_mw)
    offered_mw = {}
    away_mw = {}
    for unit in units:
        mw = adequacy.offered_mw(system, unit) * operation.in_service(system, unit.name)
        offered_mw[unit.name] = weeks.mean(mw)[year]
        away_mw[unit.name] = weeks.mean(adequacy.effective_mw(system, unit, mw, scale_mw))[year]

    spans: dict[str, slice] = {}
    for _ in range(MOST_ROUNDS):
        earlier = dict(spans)
        for unit in units:
            here = areas_of[operation.region_of(system, unit)]
            mw = away_mw[unit.name]
            if unit.name in spans:
                vacated = spans[unit.name]
                reserve_mw[here, vacated] += mw[vacated]
            length = math.ceil(unit.maintenance_weeks or 0)
            span = _safest_weeks(reserve_mw[here], mw, length, scale_mw)
            reserve_mw[here, span] -= mw[span]
            spans[unit.name] = span
        if spans == earlier:
            break

    before_mw = weeks.mean(whole_mw)[year]
    after_mw = before_mw.copy()
    for name, span in spans.items():
        after_mw[span] -= offered_mw[name][span]
    _warn_if_short(before_mw, after_mw, year)
    return {name: year[span.start] for name, span in spans.items()}


def _planned_outages(system: Description, unit: Unit, week: int) -> list[Maintenance]:
    """Return a unit's outage from this week, in each scenario or once if their dates agree."""
    first = math.ceil(week * WEEK_H / system.step_h - 1e-9)
    steps = max(round((unit.maintenance_weeks or 0) * WEEK_H / system.step_h), 1)
    step = calendar.step_length(system)
    starts = calendar.starts(system)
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
    """Return planned outages for the units that have `maintenance_weeks` and no outage yet."""
    has_own = maintenance_of(system)
    units = [unit for unit in system.units if unit.maintenance_weeks and unit.name not in has_own]
    return placed(system, units)


def placed(system: Description, units: Sequence[Unit]) -> list[Maintenance]:
    """Return planned outages for these units in each year, placing the largest first.

    A unit that is out of service for long enough anyway takes its weeks then.
    """
    units = sorted(units, key=lambda u: (-u.capacity_mw * (u.maintenance_weeks or 0), u.name))
    if not units:
        return []
    found = []
    for year in years_in(system):
        for unit in units:
            if (unit.maintenance_weeks or 0) > len(year) or system.step_h > WEEK_H:
                raise InputError(
                    f"The {unit.maintenance_weeks:g} maintenance_weeks of {unit.name!r} cannot be "
                    f"placed in a study period of {len(year)} whole weeks, in steps of "
                    f"{system.step_h:g} h. Give fewer, or give its window in the table maintenance."
                )
        firsts = _first_weeks(system, units, year)
        for unit in units:
            found += _planned_outages(system, unit, firsts[unit.name])
    return found


def warn_if_like_units_differ(
    system: Description, factors: Mapping[str, tuple[float, float]]
) -> None:
    """Warn if the placing of maintenance gives different factors to units that are alike.

    `factors` has each factor with its standard error, so that noise is not taken for a difference.
    """
    alike = defaultdict(list)
    for unit in system.units:
        if unit.maintenance_weeks and unit.name in factors:
            alike[replace(unit, name="")].append(unit.name)
    found = []
    for names in alike.values():
        values, errors = np.array([factors[name] for name in names]).T
        sure_gap = (values - 3 * errors).max() - (values + 3 * errors).min()
        if sure_gap > UNLIKE_FACTORS:
            ends = (f"{values[i]:.2f} for {names[i]}" for i in (values.argmin(), values.argmax()))
            found.append(f"from {' to '.join(ends)}")
    if found:
        METHOD.warn(
            "Units that differ only in where their maintenance_weeks were placed have factors "
            f"{in_full(found)}. Another plan would swap them. Pay them by their mean, or give "
            "the real windows in the table maintenance, and leave out maintenance_weeks."
        )
