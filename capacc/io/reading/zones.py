"""From the clock that a file is written in to the local clock of the system."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from capacc.errors import InputError
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import Stamps
from capacc.io.reading.table import Table


def zone_named(name: str) -> datetime.tzinfo:
    """Return the time zone of a place, or of a fixed offset such as UTC-5."""
    fixed = re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?", name)
    if fixed:
        sign = -1 if fixed[1] == "-" else 1
        minutes = sign * (60 * int(fixed[2]) + int(fixed[3] or 0))
        return datetime.timezone(datetime.timedelta(minutes=minutes))
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"Unknown time zone {name!r}. Give one like America/New_York.") from None


def _index(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"))


def _seconds(times: pd.DatetimeIndex) -> np.ndarray:
    return times.tz_localize(None).to_numpy("datetime64[s]").astype(np.int64)


def written_in(table: Table, has_offsets: bool = False) -> datetime.tzinfo | None:
    """Return the zone that the user gave for a table's times, or None.

    Times that have their own offsets need no `stamp_zone`, so the system's zone then comes first.
    """
    options = table.options
    name = (has_offsets and options.timezone) or options.stamp_zone or options.timezone
    return None if name is None else zone_named(name)


def is_skipped(clock: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    """Return whether the clocks jump over each of these times."""
    is_first = np.ones(clock.size, bool)
    return _index(clock).tz_localize(zone, ambiguous=is_first, nonexistent="NaT").isna()


def _instants(clock: np.ndarray, is_second: np.ndarray, zone: datetime.tzinfo) -> np.ndarray | None:
    """Return local times in UTC, or None if one of them does not exist.

    A time that comes twice is in summer time, unless it `is_second`.
    """
    local = _index(clock).tz_localize(zone, ambiguous=~is_second, nonexistent="NaT")
    return None if local.hasnans else _seconds(local.tz_convert("UTC"))


def is_grouped(group: np.ndarray) -> bool:
    """Return whether the rows are in the order of their scenarios."""
    return bool((group[1:] >= group[:-1]).all())


def breaks(instants: np.ndarray, group: np.ndarray, step_s: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the permutation that sorts rows by scenario and time, and the breaks once sorted.

    A break is the position of a row that is not one step after the row before it. `group` numbers
    each row's scenario, and the first row of a scenario is never a break.

    >>> by_time, found = breaks(np.array([60, 0, 180]), np.zeros(3, int), step_s=60)
    >>> by_time.tolist(), found.tolist()
    ([1, 0, 2], [2])
    """
    is_even = (np.diff(instants) == step_s) | (np.diff(group) > 0)
    if is_even.all() and is_grouped(group):  # As most often, and it spares a sort.
        return np.arange(instants.size), np.zeros(0, int)
    order = np.lexsort((instants, group))
    uneven = (np.diff(instants[order]) != step_s) & (np.diff(group[order]) == 0)
    return order, np.flatnonzero(uneven) + 1


def _likeliest_instants(
    stamps: Stamps, group: np.ndarray, step_s: int, back_s: int, zone: datetime.tzinfo
) -> np.ndarray | None:
    """Return the start of each step in UTC, or None if the times ignore the zone's clock changes.

    On the day of a change, some sources skip the hour ending 2 and some that ending 3. So the
    stamps are read both ways, and the reading with the fewest breaks is taken.
    """
    clock = stamps.clock - back_s

    # Of two rows with the same time, the second is the one marked as a repeat, or else the lower.
    marked_last = np.argsort(stamps.repeats, kind="stable")
    rows = pd.DataFrame({"group": group, "clock": clock}).iloc[marked_last]
    is_second = rows.duplicated().sort_index().to_numpy()

    by_start = _instants(clock, is_second, zone)
    by_end = _instants(stamps.clock, is_second, zone)
    readings = [] if by_start is None else [by_start]
    if by_end is not None:
        readings.append(by_end - back_s)

    def count_breaks(times: np.ndarray) -> int:
        return breaks(times, group, step_s)[1].size

    counts = [count_breaks(reading) for reading in readings]
    if not readings or count_breaks(clock) < min(counts):
        return None
    return readings[int(np.argmin(counts))]


def local_clock(
    table: Table, stamps: Stamps, group: np.ndarray, step_s: int, back_s: int, log: Log
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the system's local clock at the start of each step, and its offset if that is known.

    Each step starts `back_s` seconds before its stamp. `group` numbers each row's scenario.
    """
    clock = stamps.clock - back_s
    zone = written_in(table, stamps.offset is not None)
    if zone is None:
        return clock, stamps.offset
    if stamps.offset is not None:
        instants = clock - stamps.offset
    else:
        instants = _likeliest_instants(stamps, group, step_s, back_s, zone)
    if instants is None:
        log.warn(
            f"{table.source}: its times do not follow the clock changes of {zone}, "
            "so they are used as they stand."
        )
        return clock, None
    own_zone = zone_named(table.options.timezone) if table.options.timezone else zone
    return on_clock(instants, own_zone)


def on_clock(instants: np.ndarray, zone: datetime.tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Return the local clock in a zone at some times in UTC, and its offset at each."""
    local = _seconds(_index(instants).tz_localize("UTC").tz_convert(zone))
    return local, local - instants


def midnight_offsets(days: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    """Return the offset from UTC with which each day begins."""
    is_first = np.ones(days.size, bool)
    local = _index(days).tz_localize(zone, ambiguous=is_first, nonexistent="shift_forward")
    return days - _seconds(local.tz_convert("UTC"))
