"""Where each step falls: its scenario, day, month and season."""

import itertools
import re

import numpy as np

from capacc.errors import InputError
from capacc.system.description import Description, shared
from capacc.system.parts import Maintenance

SEASONS = {"winter": (12, 1, 2), "spring": (3, 4, 5), "summer": (6, 7, 8), "autumn": (9, 10, 11)}
PERIODS = {"day": "D", "week": "W", "month": "M"}  # With NumPy's code for each.
DAY_MIN = 1440  # The minutes of a day.
_MONTHS = "january february march april may june july august september october november december"


def in_figures(months: str) -> str:
    """Replace the names of months, whole or cut short, by their numbers.

    >>> in_figures("Jun-Sept, December")
    '6-9, 12'
    """

    def figure(found: re.Match) -> str:
        for number, name in enumerate(_MONTHS.split(), 1):
            if name.startswith(found[0]):
                return str(number)
        return found[0]

    return re.sub(r"[a-z]{3,}", figure, months.strip().lower())


def parse_months(season: str) -> tuple[int, ...]:
    """Return the months of a season, or of a range that may run past December.

    >>> parse_months("summer"), parse_months("11-2")
    ((6, 7, 8), (11, 12, 1, 2))
    """
    word = in_figures(season).replace("fall", "autumn").replace("all", "1-12").replace("–", "-")
    if word in SEASONS:
        return SEASONS[word]
    match = re.fullmatch(r"(\d+)(?:-(\d+))?", word)
    if match:
        first = int(match[1])
        last = int(match[2] or match[1])
        if 1 <= first <= 12 and 1 <= last <= 12:
            count = (last - first) % 12 + 1
            return tuple((first - 1 + i) % 12 + 1 for i in range(count))
    raise InputError(
        f"Unknown season {season!r}. Give {', '.join(SEASONS)}, or months such as 6-9 or 11-3."
    )


def _runs(text: str) -> list[str]:
    """Split a list of ranges, like "6 - 9, 12", into its ranges."""
    return re.split(r"[\s,;]+", re.sub(r"\s*[-\u2013]\s*", "-", text.strip()))


def months_in(text: str) -> list[int]:
    """Return the months of several seasons or ranges of months, like "6-9 12"."""
    return [month for run in _runs(text) for month in parse_months(run)]


def in_months(system: Description, text: str) -> np.ndarray:
    """Return whether each step begins within some months, like "6-9 12"."""
    return np.isin(month_of(system), months_in(text))


def _minutes_of(run: str) -> tuple[int, int]:
    """Return the minutes of the day at which a range of the clock starts and ends."""
    clock = r"(\d\d?)(?::([0-5]\d))?"
    match = re.fullmatch(f"{clock}-{clock}", "0-24" if run.lower() == "all" else run)
    if match:
        start = int(match[1]) * 60 + int(match[2] or 0)
        end = int(match[3]) * 60 + int(match[4] or 0)
        if start != end and start < DAY_MIN and end <= DAY_MIN:
            return start, end
    raise InputError(f"{run!r} is not a range of hours. Write 14:00 to 19:00 as 14-19.")


def in_hours(system: Description, text: str) -> np.ndarray:
    """Return whether each step begins within some ranges of the clock, like "7-9:30 22-6"."""
    minute = (system.time - system.time.astype("datetime64[D]")).astype(np.int64) / 60
    inside = np.zeros(minute.size, bool)
    for run in _runs(text):
        start, end = _minutes_of(run)
        length = (end - start) % DAY_MIN or DAY_MIN
        inside |= (minute - start) % DAY_MIN < length
    return inside


def step_length(system: Description) -> np.timedelta64:
    """Return the length of a step, to the second."""
    return np.timedelta64(round(system.step_h * 3600), "s")


def periods(system: Description, period: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each day, week or month, and the share of it that its scenario holds.

    Weeks begin on Monday.
    """
    return shared(system, ("periods", period), lambda: _periods(system, period))


def _periods(system: Description, period: str) -> tuple[np.ndarray, np.ndarray]:
    shift = np.timedelta64(3 if period == "week" else 0, "D")  # NumPy's weeks begin on Thursday.
    period_of = (system.time + shift).astype(f"datetime64[{PERIODS[period]}]")
    is_new = np.r_[True, period_of[1:] != period_of[:-1]]
    is_new[starts(system)[:-1]] = True
    first = np.flatnonzero(is_new)
    last = np.r_[first[1:], system.time.size] - 1

    begins = period_of[first].astype("datetime64[s]") - shift
    ends = (period_of[first] + 1).astype("datetime64[s]") - shift
    opens_scenario = np.isin(first, starts(system))
    closes_scenario = np.isin(last + 1, starts(system))
    held_from = np.where(opens_scenario, system.time[first], begins)
    held_to = np.where(closes_scenario, system.time[last] + step_length(system), ends)
    return first, np.minimum((held_to - held_from) / (ends - begins), 1)


def steps_left(system: Description, period: str) -> tuple[np.ndarray, np.ndarray]:
    """Return how many steps follow each one in its day, week or month, and how many that has."""
    first = periods(system, period)[0]
    ends = np.r_[first[1:], system.time.size]
    steps = ends - first
    return np.repeat(ends, steps) - np.arange(system.time.size) - 1, np.repeat(steps, steps)


def season_name(system: Description) -> str:
    """Name the months that count as a season or a range, or list them if they make neither."""
    months = set(system.months)
    if len(months) == 12:
        return "all"
    ranges = [f"{first}-{(first + len(months) - 2) % 12 + 1}" for first in months]
    for name in (*SEASONS, *ranges):
        if set(parse_months(name)) == months:
            return name
    return ", ".join(map(str, system.months))


def years(system: Description) -> float:
    """Return the mean length of a study period in years. 52 weeks or 366 days count as one."""
    days = np.diff(starts(system)) * system.step_h / 24
    found = float(probabilities(system) @ days / 365.25)
    whole = max(round(found), 1)
    return float(whole) if abs(found / whole - 1) < 0.02 else found


def starts(system: Description) -> np.ndarray:
    """Return the first row of each scenario, followed by the count of all rows."""
    return np.cumsum([0, *(scenario.steps for scenario in system.scenarios)])


def scenario_of(system: Description) -> np.ndarray:
    """Return the position of each row's scenario."""
    return np.repeat(np.arange(len(system.scenarios)), np.diff(starts(system)))


def probabilities(system: Description) -> np.ndarray:
    """Return the chance of each scenario."""
    weights = np.array([scenario.weight for scenario in system.scenarios], float)
    return weights / weights.sum()


def step_probabilities(system: Description) -> np.ndarray:
    """Return the chance that a sample contains each row, or 0 outside the months that count."""
    return probabilities(system)[scenario_of(system)] * counted(system)


def month_of(system: Description) -> np.ndarray:
    """Return each row's month, from 1 to 12."""

    def months() -> np.ndarray:
        # NumPy is slow to find a month, so that is done once for each day.
        days = system.time.view(np.int64) // (DAY_MIN * 60)
        first = np.flatnonzero(np.diff(days, prepend=days[0] - 1))
        month = system.time[first].astype("datetime64[M]").astype(np.int64) % 12 + 1
        return np.repeat(month.astype(np.int8), np.diff(first, append=days.size))

    return shared(system, ("months",), months).astype(np.int64)


def season_of(system: Description) -> np.ndarray:
    """Return the position of each row's season in SEASONS."""
    return month_of(system) % 12 // 3


def day_of(system: Description) -> np.ndarray:
    """Return each row's day, numbered from 0 through all the scenarios."""
    date = system.time.view(np.int64) // (DAY_MIN * 60)
    opens_day = np.diff(date, prepend=date[0]) != 0
    opens_day[starts(system)[1:-1]] = True
    return np.cumsum(opens_day)


def counted(system: Description) -> np.ndarray:
    """Return whether each row is in the months whose shortfall counts."""
    if len(system.months) == 12:
        return np.ones(system.time.size, bool)
    return np.isin(month_of(system), system.months)


def rows_in(system: Description, outage: Maintenance) -> np.ndarray:
    """Return the rows whose step overlaps a planned outage."""

    def spans() -> dict[str, tuple[int, int]]:
        names = [scenario.name for scenario in system.scenarios]
        return dict(zip(names, itertools.pairwise(starts(system).tolist()), strict=True))

    def find() -> np.ndarray:
        first, last = 0, system.time.size
        if outage.scenario is not None:
            first, last = shared(system, ("spans",), spans)[outage.scenario]
        # Whole numbers of seconds compare many times faster than times do.
        seconds = system.time[first:last].view(np.int64)
        ends = np.datetime64(outage.start) - step_length(system), np.datetime64(outage.end)
        opens, closes = np.array(ends, system.time.dtype).view(np.int64)
        return first + np.flatnonzero((seconds > opens) & (seconds < closes))

    return shared(system, ("rows", outage.start, outage.end, outage.scenario), find)


def offset_text(minutes: int) -> str:
    """Write an offset from UTC as ISO 8601 does.

    >>> offset_text(-210)
    '-03:30'
    """
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def missing_leap_days(system: Description) -> dict[int, str]:
    """Return the days that leap years of 365 days leave out, each by the row that follows it.

    Each is "29 February" or "31 December".
    """
    one_day = np.timedelta64(1, "D")
    after_jumps = np.flatnonzero(np.diff(system.time) == step_length(system) + one_day) + 1
    skipped = system.time[after_jumps].astype("datetime64[D]") - one_day
    is_whole_day = system.time[after_jumps - 1] < skipped
    is_february_29 = np.char.endswith(skipped.astype(str), "-02-29")
    is_day_366 = skipped - skipped.astype("datetime64[Y]") == 365 * one_day
    is_day_366 &= ~np.isin(after_jumps, starts(system))  # A year may just end a day early.

    found = dict.fromkeys(after_jumps[is_whole_day & is_february_29].tolist(), "29 February")
    return found | dict.fromkeys(after_jumps[is_whole_day & is_day_366].tolist(), "31 December")
