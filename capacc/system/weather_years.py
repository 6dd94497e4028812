"""Which scenarios share their weather, and which of them look as if they did.

The weather error of a figure comes from leaving out one weather year at a time. Scenarios that
have the same `weather_year` are left out together. Without that column, each is a year of its own.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from capacc.system import calendar
from capacc.system.description import NAMED_SERIES, Description

FEWEST_YEARS = 3
"""With fewer weather years, leaving one out says nothing about the spread between years."""

LONGEST_SHIFT_DAYS = 14
"""The longest inexact shift that is looked for. Each day costs a product of two matrices, and
studies shift their weather by about a week at most, as more would move the seasons."""

FEWEST_DAYS_TO_CORRELATE = 84
"""Among hundreds of shorter scenarios, two might follow each other closely by chance."""

SAME_WEATHER = 0.9
"""The correlation of two scenarios' daily swings of load above which they share their weather."""

LEAST_SWING = 0.002
"""A load whose typical daily swing is under this share of its mean is a formula, not weather."""

_WEEK_DAYS = 7  # Load repeats each week whatever the weather.

Pair = tuple[int, int]
"""The positions of two scenarios."""


def is_given(system: Description) -> bool:
    """Return whether the scenarios have the column `weather_year`."""
    return any(scenario.weather_year is not None for scenario in system.scenarios)


def _labels(system: Description) -> list[str]:
    """Return the name of each scenario's weather year."""
    if is_given(system):
        return [str(scenario.weather_year) for scenario in system.scenarios]
    return [scenario.name for scenario in system.scenarios]


def year_names(system: Description) -> list[str]:
    """Return the names of the weather years, in the order in which they first appear."""
    return list(dict.fromkeys(_labels(system)))


def year_of_scenario(system: Description) -> np.ndarray:
    """Return the position of each scenario's weather year among the `year_names`."""
    positions = {name: position for position, name in enumerate(year_names(system))}
    return np.array([positions[label] for label in _labels(system)], np.int64)


def look_alikes(system: Description) -> Pair | None:
    """Return two scenarios that seem to have the same weather, or None if no two do.

    They may be equal in every series, or have the same load some whole days apart, or have the
    same profiles and temperatures and a load that rises and falls alike. One shape of load with
    a different peak in each scenario is how made-up years are written, so that alone is no sign.
    """
    everyone = [list(range(len(system.scenarios)))]
    named = [values for group in NAMED_SERIES for values in getattr(system, group).values()]
    if copies := _equal_in(system, everyone, [system.load_mw, *named]):
        return copies[0][0], copies[0][1]

    daily_mw = _daily_load_mw(system)
    if pair := _exact_shift(daily_mw):
        return pair
    if daily_mw.shape[1] < FEWEST_DAYS_TO_CORRELATE:
        return None

    swings = _swings(daily_mw)
    in_step = _follows(swings, 0)
    weather = [*system.profiles.values(), *system.temperature.values()]
    if weather and _first_pair(in_step):
        for group in _equal_in(system, everyone, weather):
            if pair := _first_pair(in_step[np.ix_(group, group)]):
                return group[pair[0]], group[pair[1]]
    for shift in range(1, LONGEST_SHIFT_DAYS + 1):
        if pair := _first_pair(_follows(swings, shift) & ~in_step):
            return pair
    return None


def _equal_in(
    system: Description, groups: list[list[int]], series: Iterable[np.ndarray]
) -> list[list[int]]:
    """Split groups of scenarios into those of two or more that are equal in all these series."""
    starts = calendar.starts(system)
    for values in series:
        split: dict[tuple[int, bytes], list[int]] = defaultdict(list)
        for number, group in enumerate(groups):
            for scenario in group:
                own = values[starts[scenario] : starts[scenario + 1]]
                split[number, own.tobytes()].append(scenario)
        groups = [group for group in split.values() if len(group) > 1]
    return groups


def _daily_load_mw(system: Description) -> np.ndarray:
    """Return the mean total load by (scenario, day), for as many days as the shortest one has."""
    steps_per_day = max(round(24 / system.step_h), 1)
    days = min(scenario.steps for scenario in system.scenarios) // steps_per_day
    daily_mw = []
    for first in calendar.starts(system)[:-1]:
        total_mw = system.load_mw[first : first + days * steps_per_day].sum(axis=1)
        daily_mw.append(total_mw.reshape(days, steps_per_day).mean(axis=1))
    return np.array(daily_mw)


def _exact_shift(daily_mw: np.ndarray) -> Pair | None:
    """Return two scenarios of which the second starts on a later day of the first, and copies it.

    Shifts of up to half the period are tried. A longer rotation is a short one the other way round.
    """
    days = daily_mw.shape[1]
    longest_shift = days // 2
    opening_days = days - longest_shift
    by_opening = {}
    for scenario, load_mw in enumerate(daily_mw):
        is_weekly = days >= 2 * _WEEK_DAYS and (load_mw[_WEEK_DAYS:] == load_mw[:-_WEEK_DAYS]).all()
        if not is_weekly:
            by_opening[load_mw[:opening_days].tobytes()] = scenario
    for scenario, load_mw in enumerate(daily_mw):
        for shift in range(1, longest_shift + 1):
            rest_mw = load_mw[shift:]
            other = by_opening.get(rest_mw[:opening_days].tobytes())
            if other is None or np.ptp(rest_mw) == 0:  # A level load matches at any shift.
                continue
            is_shifted = np.array_equal(daily_mw[other, :-shift], rest_mw)
            if is_shifted and not np.array_equal(daily_mw[other], load_mw):
                return scenario, other
    return None


def _swings(daily_mw: np.ndarray) -> np.ndarray:
    """Return what the weather adds to each day's load, or zeros for a scenario that has none.

    The change from a week before is free of the weekly pattern, and the change in that from one
    day to the next is free of the seasons.
    """
    weekly_change_mw = daily_mw[:, _WEEK_DAYS:] - daily_mw[:, :-_WEEK_DAYS]
    swings_mw = np.diff(weekly_change_mw, axis=1)
    typical_mw = np.median(np.abs(swings_mw), axis=1)
    has_weather = typical_mw > LEAST_SWING * np.abs(daily_mw).mean(axis=1)
    return np.where(has_weather[:, None], swings_mw, 0).astype(np.float32)


def _follows(swings: np.ndarray, shift: int) -> np.ndarray:
    """Return, by (scenario, other), whether the other has the same swings `shift` days earlier."""

    def unit_rows(rows: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        return rows / np.where(lengths > 0, lengths, 1)

    days = swings.shape[1]
    correlation = unit_rows(swings[:, shift:]) @ unit_rows(swings[:, : days - shift]).T
    return correlation > SAME_WEATHER


def _first_pair(matches: np.ndarray) -> Pair | None:
    """Return the first row and column that match, other than on the diagonal."""
    others = matches & ~np.eye(len(matches), dtype=bool)
    if not others.any():
        return None
    row, column = np.unravel_index(others.argmax(), others.shape)
    return int(row), int(column)
