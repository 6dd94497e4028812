"""Put a series' rows in order, split them into scenarios, and check that no step is missing."""

import re
import zoneinfo
from dataclasses import dataclass

import numpy as np
import pandas as pd

from capacc.errors import InputError
from capacc.reading.stamps import DAY, StampReader, Stamps
from capacc.reading.table import Log, Table, first_few
from capacc.system.checks import check_size


@dataclass(frozen=True)
class Timeline:
    """A table's rows in order. Times are seconds since 1970 at the start of each step."""

    table: Table
    headers: list[str]
    order: np.ndarray
    scenario: np.ndarray | None
    clock: np.ndarray
    offset: np.ndarray | None
    step_s: int

    def place(self, index: int) -> str:
        return self.table.place(self.order[index], self.headers[0])

    def instants(self) -> np.ndarray:
        return self.clock if self.offset is None else self.clock - self.offset


def show(seconds: int) -> str:
    return str(np.datetime64(int(seconds), "s")).replace("T", " ").removesuffix(":00")


def zone_named(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"Unknown time zone {name!r}. Give one like America/New_York.") from None


def _offsets_at(instants: np.ndarray, zone: zoneinfo.ZoneInfo) -> np.ndarray:
    local = pd.DatetimeIndex(instants.astype("datetime64[s]"), tz="UTC").tz_convert(zone)
    return local.tz_localize(None).to_numpy("datetime64[s]").astype(np.int64) - instants


def _localise(clock: np.ndarray, group: np.ndarray, zone: zoneinfo.ZoneInfo) -> np.ndarray | None:
    """UTC for local times, or None if one does not exist. A repeat is in summer time at first."""
    first = ~pd.DataFrame({"group": group, "clock": clock}).duplicated().to_numpy()
    naive = pd.DatetimeIndex(clock.astype("datetime64[s]"))
    local = naive.tz_localize(zone, ambiguous=first, nonexistent="NaT")
    if local.hasnans:
        return None
    return local.tz_convert("UTC").tz_localize(None).to_numpy("datetime64[s]").astype(np.int64)


def _usual_step(instants: np.ndarray, group: np.ndarray) -> int | None:
    order = np.lexsort((instants, group))
    gaps = np.diff(instants[order])[np.diff(group[order]) == 0]
    lengths, counts = np.unique(gaps[gaps > 0], return_counts=True)
    return int(lengths[counts.argmax()]) if lengths.size else None


def _breaks(instants: np.ndarray, group: np.ndarray, step_s: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorting order, and the places in it that do not follow on from the one before."""
    order = np.lexsort((instants, group))
    uneven = (np.diff(instants[order]) != step_s) & (np.diff(group[order]) == 0)
    return order, np.flatnonzero(uneven) + 1


def _natural(name: str) -> list:
    return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"([0-9]{1,18})", name))]


def _whole_years(clock: np.ndarray, step_s: int) -> np.ndarray | None:
    """Each row's year, if the rows make up two or more calendar years from end to end."""
    years = clock.astype("datetime64[s]").astype("datetime64[Y]")
    distinct = np.unique(years)
    edges = np.array([distinct, distinct + np.timedelta64(1, "Y")])
    opening, closing = edges.astype("datetime64[s]").astype(np.int64)
    whole = np.isin(opening, clock).all() and np.isin(closing - step_s, clock).all()
    return years.astype(str) if whole and distinct.size > 1 else None


def near_clock_change(clock: np.ndarray) -> np.ndarray:
    """The small hours of a Sunday in spring or autumn, when most countries change their clocks."""
    month = clock.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64) % 12 + 1
    return (clock // DAY % 7 == 3) & (clock % DAY <= 4 * 3600) & np.isin(month, (3, 4, 9, 10, 11))


@dataclass
class TimelineReader:
    log: Log
    stamps: StampReader
    zone: zoneinfo.ZoneInfo | None = None
    ending: bool | None = None
    step_s: int | None = None

    def _is_ending(self, table: Table, stamps: Stamps, step_s: int) -> bool:
        if self.ending is not None:
            return self.ending
        first, last = stamps.clock.min() % DAY, stamps.clock.max() % DAY
        if stamps.ending:
            self.log.note(f"{table.source}: each time marks the end of its step.")
        elif first == step_s and last == 0 and step_s < DAY:
            self.log.warn(
                f"{table.source} runs from one step past midnight up to midnight, so each time is "
                "taken to end its step. If they begin their steps, give --stamps beginning."
            )
            return True
        return stamps.ending

    def _in_zone(
        self, table: Table, stamps: Stamps, group: np.ndarray, step_s: int, back: int
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The local clock at the start of each step, and its offset if known."""
        clock = stamps.clock - back
        if self.zone is None:
            return clock, stamps.offset
        if stamps.offset is not None:
            readings = [clock - stamps.offset]
        else:  # On the day of a change, some sources skip the hour ending 2 and some that ending 3.
            by_end = _localise(stamps.clock, group, self.zone)
            readings = [
                _localise(clock, group, self.zone),
                None if by_end is None else by_end - back,
            ]
        options = [instants for instants in readings if instants is not None]
        best = min(options, key=lambda x: _breaks(x, group, step_s)[1].size, default=None)
        plain_breaks = _breaks(clock, group, step_s)[1].size
        if best is None or (
            stamps.offset is None and plain_breaks < _breaks(best, group, step_s)[1].size
        ):
            self.log.warn(
                f"{table.source}: its times do not follow the clock changes of {self.zone.key}, "
                "so they are used as they stand."
            )
            return clock, None
        offset = _offsets_at(best, self.zone)
        return best + offset, offset

    def read(self, table: Table) -> Timeline:
        if not len(table):
            raise InputError(f"{table.source}: it has a header but no rows. Add one for each step.")
        stamps, headers = self.stamps.read(table)
        names, group = None, np.zeros(len(table), int)
        if header := table.find("scenario"):
            names, headers = np.array(table.texts(header)), [*headers, header]
            if (names == "").any():
                place = table.place(int((names == "").argmax()), header)
                raise InputError(f"{place}: it is blank. Name the scenario in every row.")
            group = _ranks(names)
        written = stamps.clock if stamps.offset is None else stamps.clock - stamps.offset
        step_s = _usual_step(written, group) or self.step_s
        if step_s is None:
            self.log.note(f"{table.source}: its single step is taken to last one hour.")
            step_s = 3600
        back = step_s * self._is_ending(table, stamps, step_s)
        clock, offset = self._in_zone(table, stamps, group, step_s, back)
        if names is None and (names := _whole_years(clock, step_s)) is not None:
            group = _ranks(names)
        check_size("scenarios", group.max() + 1, table.source)
        check_size("steps in a scenario", np.bincount(group).max(), table.source)
        order, breaks = _breaks(clock if offset is None else clock - offset, group, step_s)
        timeline = Timeline(
            table,
            headers,
            order,
            None if names is None else names[order],
            clock[order],
            None if offset is None else offset[order],
            step_s,
        )
        if breaks.size:
            raise InputError(
                *first_few([self._explain(timeline, index) for index in breaks[:10_000]])
            )
        return timeline

    def _explain(self, timeline: Timeline, index: int) -> str:
        before, now = timeline.clock[index - 1 : index + 1]
        gap = int(np.diff(timeline.instants()[index - 1 : index + 1])[0])
        other = timeline.table.rows[timeline.order[index - 1]]
        if gap == 0:
            what = f"{show(now)} repeats row {other}. Remove one, or add a scenario column."
        elif "-02-29" in show(before + timeline.step_s) and gap == DAY + timeline.step_s:
            what = "29 February is missing. Add it, or give the dates of a year that has none."
        elif gap > timeline.step_s:
            what = f"there is a gap between {show(before)} (row {other}) and {show(now)}."
            what += " Add the missing rows."
        else:
            what = f"{show(now)} is under {timeline.step_s / 60:g} minutes after row {other}."
            what += " Even out the steps."
        if self.zone is None and near_clock_change(timeline.clock[index : index + 1])[0]:
            what += " If this is daylight saving, give the zone, as in --timezone America/New_York."
        return f"{timeline.place(index)}: {what}"


def _ranks(names: np.ndarray) -> np.ndarray:
    distinct, inverse = np.unique(names, return_inverse=True)
    order = sorted(range(distinct.size), key=lambda index: _natural(distinct[index]))
    return np.argsort(order)[inverse]


def align(other: Timeline, load: Timeline) -> np.ndarray:
    """For each step of the load, the row of the other table. Both must cover the same times."""
    zoned = load.offset is not None and other.offset is not None
    by_scenario = other.table.find("scenario") is not None
    if by_scenario and load.scenario is None:
        raise InputError(
            f"{other.table.source} has scenarios but {load.table.source} has none. Add them."
        )

    def keys(timeline: Timeline) -> pd.MultiIndex:
        times = timeline.instants() if zoned else timeline.clock
        names = np.zeros(times.size) if timeline.scenario is None else timeline.scenario
        repeat = pd.Series(times).groupby([names, times]).cumcount()
        return pd.MultiIndex.from_arrays(
            [names if by_scenario else np.zeros(times.size), times, repeat]
        )

    found = keys(other).get_indexer(keys(load))
    unused = np.setdiff1d(np.arange(other.order.size), found)
    problems = []
    for here, there, rows in ((load, other, np.flatnonzero(found < 0)), (other, load, unused)):
        if rows.size:
            scenario = (
                f" in scenario {str(here.scenario[rows[0]])!r}"
                if by_scenario and here.scenario is not None
                else ""
            )
            problems.append(
                f"{here.place(rows[0])}: {there.table.source} has no step at "
                f"{show(here.clock[rows[0]])}{scenario} ({rows.size:,} such rows). "
                "Give both tables the same times."
            )
    if problems:
        raise InputError(*problems)
    return other.order[found]


def flag_clock_faults(load: Timeline, header: str, load_mw: np.ndarray, log: Log) -> None:
    """Sources that force 24 rows into each day leave a zero in spring and a doubled autumn hour."""
    reach = max(3600 // load.step_s, 1)
    before, now, after = load_mw[: -2 * reach], load_mw[reach:-reach], load_mw[2 * reach :]
    lower, higher = np.minimum(before, after), np.maximum(before, after)
    changes = near_clock_change(load.clock)
    if load.offset is not None:
        for index in np.flatnonzero(np.diff(load.offset)):
            changes[max(index - reach, 0) : index + reach + 2] = True
    odd = changes[reach:-reach] & (lower > 0) & ((now > 1.5 * higher) | (now < 0.55 * lower))
    for index in np.flatnonzero(odd & ~np.r_[False, odd[:-1]]):
        kind = "spike" if now[index] > higher[index] else "zero" if now[index] == 0 else "dip"
        log.warn(
            f"{load.table.place(load.order[index + reach], header)}: a load {kind} at a "
            f"daylight-saving clock change, {now[index]:,.0f} MW at "
            f"{show(load.clock[index + reach])} between {before[index]:,.0f} and "
            f"{after[index]:,.0f}. It is used as given. Correct it: one doubled hour can "
            "outweigh a year's real risk."
        )
