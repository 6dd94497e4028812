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
    """A place, or a fixed offset such as UTC-5."""
    if fixed := re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?", name):
        minutes = int(fixed[1] + "1") * (60 * int(fixed[2]) + int(fixed[3] or 0))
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
    options = table.options
    name = (has_offsets and options.timezone) or options.stamp_zone or options.timezone
    return None if name is None else zone_named(name)


def is_skipped(clock: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    """Whether the clocks jump over each of these times."""
    return (
        _index(clock)
        .tz_localize(zone, ambiguous=np.ones(clock.size, bool), nonexistent="NaT")
        .isna()
    )


def _instants(clock: np.ndarray, is_second: np.ndarray, zone: datetime.tzinfo) -> np.ndarray | None:
    """UTC for local times, or None if one does not exist. A repeat is in summer time at first."""
    local = _index(clock).tz_localize(zone, ambiguous=~is_second, nonexistent="NaT")
    return None if local.hasnans else _seconds(local.tz_convert("UTC"))


def breaks(instants: np.ndarray, group: np.ndarray, step_s: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorting order, and the places in it that do not follow on from the one before."""
    order = np.lexsort((instants, group))
    uneven = (np.diff(instants[order]) != step_s) & (np.diff(group[order]) == 0)
    return order, np.flatnonzero(uneven) + 1


def local_clock(
    table: Table, stamps: Stamps, group: np.ndarray, step_s: int, back: int, log: Log
) -> tuple[np.ndarray, np.ndarray | None]:
    """The local clock and its offset at the start of each step, `back` before its stamp."""
    clock, zone = stamps.clock - back, written_in(table, stamps.offset is not None)
    if zone is None:
        return clock, stamps.offset
    if stamps.offset is not None:
        best = clock - stamps.offset
    else:
        rows = pd.DataFrame({"group": group, "clock": clock}).iloc[
            np.argsort(stamps.repeats, kind="stable")
        ]
        is_second = rows.duplicated().sort_index().to_numpy()
        # On the day of a change, some sources skip the hour ending 2 and some that ending 3.
        by_start, by_end = (_instants(c, is_second, zone) for c in (clock, stamps.clock))
        readings = [
            x for x in (by_start, None if by_end is None else by_end - back) if x is not None
        ]
        counts = [breaks(x, group, step_s)[1].size for x in (*readings, clock)]
        if not readings or counts[-1] < min(counts[:-1]):
            log.warn(
                f"{table.source}: its times do not follow the clock changes of {zone}, "
                "so they are used as they stand."
            )
            return clock, None
        best = readings[int(np.argmin(counts[:-1]))]
    return on_clock(best, zone_named(table.options.timezone) if table.options.timezone else zone)


def on_clock(instants: np.ndarray, zone: datetime.tzinfo) -> tuple[np.ndarray, np.ndarray]:
    local = _seconds(_index(instants).tz_localize("UTC").tz_convert(zone))
    return local, local - instants


def midnight_offsets(days: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    """The offset with which each day begins."""
    is_first = np.ones(days.size, bool)
    local = _index(days).tz_localize(zone, ambiguous=is_first, nonexistent="shift_forward")
    return days - _seconds(local.tz_convert("UTC"))
