"""The calendar of a series: its whole years, its leap days, and the dates that the user keeps.

A `clock` holds local times, in seconds since 1970.
"""

import calendar

import numpy as np
import pandas as pd

from capacc.errors import InputError
from capacc.io.reading.stamps import DAY, parse_date
from capacc.io.reading.table import Table
from capacc.io.reading.timeline import show


def is_extra_day(clock: np.ndarray) -> np.ndarray:
    """Return whether each time is on a day that a year of 365 days may leave out.

    That is 29 February, or the last day of a leap year.
    """
    times = pd.DatetimeIndex(clock.astype("datetime64[s]"))
    return times.is_leap_year & np.isin(times.day_of_year, (60, 366))


def first_month(table: Table) -> int:
    """Return the month in which years start, which the user may give by its number or name."""
    word = str(table.options.year_start or 1).strip().lower()
    for month in range(1, 13):
        names = calendar.month_name[month].lower(), calendar.month_abbr[month].lower()
        if word.lstrip("0") in (str(month), *names):
            return month
    raise InputError(f"The year start {word!r} is not a month. Give one from 1 to 12.")


def _months_since_1970(clock: np.ndarray) -> np.ndarray:
    return clock.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def _start_of_month(months_since_1970: np.ndarray) -> np.ndarray:
    return months_since_1970.astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)


def _is_among(times: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """Return whether each of a few times is in a long clock."""
    matches = clock[np.isin(clock, times)]  # Without this, NumPy would sort the whole clock.
    return np.isin(times, matches)


def year_names(table: Table, clock: np.ndarray, step_s: int) -> np.ndarray | None:
    """Return the name of each step's year if the steps make several whole years, or else None.

    A year is named like "2030", or like "2030/31" if it does not start in January. It counts as
    whole if it has its first step and its last. Gaps in between are looked for later.
    """
    months_late = first_month(table) - 1
    steps_year = (_months_since_1970(clock) - months_late) // 12
    years, year_index = np.unique(steps_year, return_inverse=True)  # In years since 1970.
    starts = _start_of_month(12 * years + months_late)
    ends = _start_of_month(12 * (years + 1) + months_late)

    has_last_step = _is_among(ends - step_s, clock)
    if table.options.year_days == 365:
        may_end_a_day_early = is_extra_day(ends - 1)
        has_last_step |= may_end_a_day_early & _is_among(ends - DAY - step_s, clock)
    is_whole = _is_among(starts, clock) & has_last_step

    if table.options.year_start and is_whole.any() and not is_whole.all():
        first_day = show(starts[is_whole][0])[:10]
        last_day = show(ends[is_whole][-1] - 1)[:10]
        days = f"{first_day}..{last_day}"
        reason = (
            f"{table.source} does not cover its first or last year from end to end. Keep the "
            f"whole ones with --dates {days}."
        )
        raise InputError(table.block.doubt(reason, {"dates": days}))
    if years.size < 2 or not is_whole.all():
        return None
    numbers = (years + 1970).tolist()
    names = [f"{year}/{(year + 1) % 100:02}" if months_late else str(year) for year in numbers]
    return np.array(names)[year_index]


def within_dates(table: Table, clock: np.ndarray) -> np.ndarray:
    """Return whether each time is within the option `dates`, either end of which may be open."""
    first, dots, last = str(table.options.dates).partition("..")
    if not dots:
        raise InputError(f"The dates {first!r} will not do. Give them like 2016-01-01..2019-12-31.")
    first, last = map(str.strip, (first, last))
    keep = np.ones(clock.size, bool)
    if first:
        keep &= clock >= parse_date("date", first).astype(np.int64)
    if last:
        # A bare year is parsed as its 1 January, which suits only the start of a range.
        last_day = parse_date("date", f"{last}-12-31" if len(last) == 4 else last)
        keep &= clock < last_day.astype(np.int64) + DAY
    return keep
