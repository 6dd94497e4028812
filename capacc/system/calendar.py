"""Where each step falls: its scenario, day, month and season."""

import re

import numpy as np

from capacc.errors import InputError
from capacc.system.description import Description, shared
from capacc.system.parts import Maintenance

SEASONS = {"winter": (12, 1, 2), "spring": (3, 4, 5), "summer": (6, 7, 8), "autumn": (9, 10, 11)}
PERIODS = {"day": "D", "week": "W", "month": "M"}
_MONTHS = "january february march april may june july august september october november december"


def in_figures(months: str) -> str:
    """
    >>> in_figures("Jun-Sept, December")
    '6-9, 12'
    """
    names = _MONTHS.split()

    def figure(word: re.Match) -> str:
        return next(
            (str(i) for i, name in enumerate(names, 1) if name.startswith(word[0])), word[0]
        )

    return re.sub(r"[a-z]{3,}", figure, months.strip().lower())


def parse_months(season: str) -> tuple[int, ...]:
    """
    >>> parse_months("summer"), parse_months("11-2")
    ((6, 7, 8), (11, 12, 1, 2))
    """
    word = in_figures(season).replace("fall", "autumn").replace("all", "1-12").replace("–", "-")
    if word in SEASONS:
        return SEASONS[word]
    if match := re.fullmatch(r"(\d+)(?:-(\d+))?", word):
        first, last = int(match[1]), int(match[2] or match[1])
        if 1 <= first <= 12 and 1 <= last <= 12:
            return tuple((first - 1 + i) % 12 + 1 for i in range((last - first) % 12 + 1))
    raise InputError(
        f"Unknown season {season!r}. Give {', '.join(SEASONS)}, or months such as 6-9 or 11-3."
    )


def _runs(text: str) -> list[str]:
    return re.split(r"[\s,;]+", re.sub(r"\s*[-\u2013]\s*", "-", text.strip()))


def months_in(text: str) -> list[int]:
    """Of some seasons or ranges of months, like "6-9 12"."""
    return [month for run in _runs(text) for month in parse_months(run)]


def in_months(system: Description, text: str) -> np.ndarray:
    return np.isin(month_of(system), months_in(text))


def in_hours(system: Description, text: str) -> np.ndarray:
    """Whether each step begins within some ranges of the clock, like "7-9:30 22-6"."""
    minute = (system.time - system.time.astype("datetime64[D]")).astype(np.int64) / 60
    inside, clock = np.zeros(minute.size, bool), r"(\d\d?)(?::([0-5]\d))?"
    for run in _runs(text):
        match = re.fullmatch(f"{clock}-{clock}", "0-24" if run.lower() == "all" else run)
        start, end = (int(match[i]) * 60 + int(match[i + 1] or 0) if match else 0 for i in (1, 3))
        if start == end or start >= 1440 or end > 1440:
            raise InputError(f"{run!r} is not a range of hours. Write 14:00 to 19:00 as 14-19.")
        inside |= (minute - start) % 1440 < ((end - start) % 1440 or 1440)
    return inside


def periods(system: Description, period: str) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each day, week or month, and how much of that its scenario holds.

    Weeks begin on Monday.
    """
    unit, shift = PERIODS[period], np.timedelta64(3 * (period == "week"), "D")
    opening = (system.time + shift).astype(f"datetime64[{unit}]")  # NumPy's begin on Thursday.
    is_new = np.r_[True, opening[1:] != opening[:-1]]
    is_new[starts(system)[:-1]] = True
    first = np.flatnonzero(is_new)
    last = np.r_[first[1:], system.time.size] - 1
    begins, ends = ((opening[first] + n).astype("datetime64[s]") - shift for n in (0, 1))
    step = np.timedelta64(round(system.step_h * 3600), "s")
    held_to = np.where(np.isin(last + 1, starts(system)), system.time[last] + step, ends)
    held_from = np.where(np.isin(first, starts(system)), system.time[first], begins)
    return first, np.minimum((held_to - held_from) / (ends - begins), 1)


def steps_left(system: Description, period: str) -> tuple[np.ndarray, np.ndarray]:
    """How many follow each step in its day, week or month, and how many that has in all."""
    first = periods(system, period)[0]
    ends = np.r_[first[1:], system.time.size]
    steps = ends - first
    return np.repeat(ends, steps) - np.arange(system.time.size) - 1, np.repeat(steps, steps)


def season_name(system: Description) -> str:
    """The months that count, as `parse_months` would take them where they make one run."""
    months = set(system.months)
    if len(months) == 12:
        return "all"
    for name in (*SEASONS, *(f"{first}-{(first + len(months) - 2) % 12 + 1}" for first in months)):
        if set(parse_months(name)) == months:
            return name
    return ", ".join(map(str, system.months))


def years(system: Description) -> float:
    """The mean length of a study period. One of 52 weeks, or of a leap year, is a year."""
    days = np.diff(starts(system)) * system.step_h / 24
    found = float(probabilities(system) @ days / 365.25)
    return float(round(found)) if abs(found / max(round(found), 1) - 1) < 0.02 else found


def starts(system: Description) -> np.ndarray:
    """The first row of each scenario, and the count of all rows."""
    return np.cumsum([0, *(scenario.steps for scenario in system.scenarios)])


def scenario_of(system: Description) -> np.ndarray:
    return np.repeat(np.arange(len(system.scenarios)), np.diff(starts(system)))


def probabilities(system: Description) -> np.ndarray:
    weights = np.array([scenario.weight for scenario in system.scenarios], float)
    return weights / weights.sum()


def step_probabilities(system: Description) -> np.ndarray:
    """The chance that a sample contains each row, or 0 outside the months that count."""
    return probabilities(system)[scenario_of(system)] * counted(system)


def month_of(system: Description) -> np.ndarray:
    return system.time.astype("datetime64[M]").astype(np.int64) % 12 + 1


def season_of(system: Description) -> np.ndarray:
    """Each row's position in SEASONS."""
    return month_of(system) % 12 // 3


def day_of(system: Description) -> np.ndarray:
    """Each row's day, numbered from 0 through all the scenarios."""
    date = system.time.astype("datetime64[D]").astype(np.int64)
    date -= date.min()
    return np.unique(scenario_of(system) * (date.max() + 1) + date, return_inverse=True)[1]


def counted(system: Description) -> np.ndarray:
    return np.isin(month_of(system), system.months)


def rows_in(system: Description, window: Maintenance) -> np.ndarray:
    """The rows whose step overlaps a maintenance window."""

    def find() -> np.ndarray:
        first, last = 0, system.time.size
        if window.scenario is not None:
            index = [scenario.name for scenario in system.scenarios].index(window.scenario)
            first, last = starts(system)[index : index + 2]
        time = system.time[first:last]
        opens = np.datetime64(window.start) - np.timedelta64(round(system.step_h * 3600), "s")
        return first + np.flatnonzero((time > opens) & (time < np.datetime64(window.end)))

    return shared(system, ("rows", window.start, window.end, window.scenario), find)


def offset_text(minutes: int) -> str:
    """
    >>> offset_text(-210)
    '-03:30'
    """
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def after_missing_leap_day(system: Description) -> np.ndarray:
    """The rows at which a year of 365 days goes from 28 February to 1 March of a leap year."""
    jump = np.timedelta64(round(system.step_h * 3600) + 86_400, "s")
    rows = np.flatnonzero(np.diff(system.time) == jump) + 1
    skipped = system.time[rows].astype("datetime64[D]") - np.timedelta64(1, "D")
    is_skipped = system.time[rows - 1] < skipped
    return rows[is_skipped & np.char.endswith(skipped.astype(str), "-02-29")]
