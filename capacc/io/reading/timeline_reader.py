"""Put a series' rows in order, split them into scenarios, and check that no step is missing.

Throughout, `group` holds the number of each row's scenario, and `stamps` the times as written.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from capacc.errors import InputError
from capacc.io.reading import gaps, time_columns, uneven, years, zones
from capacc.io.reading.cells import NO_NUMBER
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import DAY, StampReader, Stamps
from capacc.io.reading.table import Table
from capacc.io.reading.timeline import Timeline, natural, show
from capacc.system.checks import check_size


def _usual_step(instants: np.ndarray, group: np.ndarray) -> int | None:
    """Return the commonest time between the rows of a scenario, or None if there is none."""
    apart_s = np.diff(instants)[np.diff(group) == 0]
    if apart_s.size and apart_s.min() == apart_s.max() > 0 and zones.is_grouped(group):
        return int(apart_s[0])  # As most often, and it spares two sorts.
    by_time = np.lexsort((instants, group))
    apart_s = np.diff(instants[by_time])[np.diff(group[by_time]) == 0]
    lengths, counts = np.unique(apart_s[apart_s > 0], return_counts=True)
    return int(lengths[counts.argmax()]) if lengths.size else None


def _scenario_numbers(codes: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Number each row's scenario by the natural order of the names, given its position in those.

    >>> _scenario_numbers(np.array([0, 0, 1, 2]), ["y10", "y9", "y10"]).tolist()
    [1, 1, 0, 1]
    """
    rank = {name: number for number, name in enumerate(sorted(set(names), key=natural))}
    return np.array([rank[name] for name in names])[codes]


def _picked(stamps: Stamps, keep: np.ndarray) -> Stamps:
    """Return the stamps of the rows that a mask keeps."""
    offset = None if stamps.offset is None else stamps.offset[keep]
    written = stamps.written.filter(keep)
    return Stamps(stamps.clock[keep], offset, stamps.ending, stamps.repeats[keep], written)


def _scenarios(table: Table, header: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the name of each row's scenario, and its number."""
    codes, names = table.coded(header)
    if "" in names:
        place = table.place(table.texts(header).index(""), header)
        raise InputError(f"{place}: it is blank. Name the scenario in every row.")
    shared = np.array([sys.intern(name) for name in names], object)  # Equal at a glance.
    return shared[codes], _scenario_numbers(codes, names)


@dataclass
class TimelineReader:
    """Reads the timelines of all the series of one system."""

    log: Log
    stamps: StampReader

    def _back_s(self, table: Table, stamps: Stamps, step_s: int) -> int:
        """Return how many seconds before its written time each step begins.

        The first of these that applies decides:

        1. Intervals like "17:00 - 18:00" are read by their starts (`stamps.ending` is False).
        2. The user gives the option `stamps`.
        3. The table shows that its times end their steps, as with a header "Hour ending".
        4. The times run from one step past midnight up to midnight, and so seem to end their steps.
        5. Otherwise, the times begin their steps.
        """
        if stamps.ending is False:
            return 0
        if table.options.stamps:
            return {"beginning": 0, "middle": step_s // 2, "ending": step_s}[table.options.stamps]
        if stamps.ending:
            self.log.keep(f"{table.source}: each time marks the end of its step.")
            return step_s
        first = stamps.clock.min() % DAY
        last = stamps.clock.max() % DAY
        if first == step_s and last == 0 and step_s < DAY:
            self.log.warn(
                f"{table.source} runs from one step past midnight up to midnight, so each time is "
                "taken to end its step. If they begin their steps, give --stamps beginning."
            )
            return step_s
        return 0

    def _real_rows(
        self, table: Table, stamps: Stamps, headers: list[str], back_s: int, is_load: bool
    ) -> np.ndarray:
        """Return a mask of the rows to keep. Drop a row if its time does not exist and it is blank.

        Such rows pad a table to a fixed shape. They are for the hour that the clocks skip, for the
        extra day of a leap year of 365 days, or for a repeated hour on a day that has none.
        """
        clock = stamps.clock - back_s
        time_zone = zones.written_in(table, stamps.offset is not None)
        is_padding = stamps.repeats.copy()  # Rows marked as an hour's repeat, like "02:00 DST".
        if time_zone is not None and stamps.offset is None:
            is_padding |= zones.is_skipped(clock, time_zone)
            is_padding |= zones.is_skipped(stamps.clock, time_zone)
        if table.options.year_days == 365:
            is_padding |= years.is_extra_day(clock)

        # A long table, like (time, zone, MW), may pad one load zone with 0 and others with blanks.
        # The 0 counts as blank only if the user allows repairs, by giving fill_gaps_h.
        is_load_zone = is_load and bool(table.key)
        blanks = NO_NUMBER
        if is_load_zone and table.options.fill_gaps_h:
            blanks = NO_NUMBER | {"0", "0.0", "0,0"}

        # A figure in any column clears a row of being padding.
        for header in table.columns:
            if header not in headers and is_padding.any() and table.is_numeric(header):
                suspects = np.flatnonzero(is_padding)
                cells = table.taken(suspects).texts(header)
                is_padding[suspects] = [cell.lower() in blanks for cell in cells]
        if (is_padding & ~stamps.repeats).any():
            self.log.keep(f"{table.source}: blank rows for times that do not exist are left out.")
        return ~is_padding

    def _step_s(self, table: Table, stamps: Stamps, group: np.ndarray) -> int:
        """Return the seconds in a step. For a single row, that is step_h or else an hour."""
        instants = stamps.clock if stamps.offset is None else stamps.clock - stamps.offset
        step_s = _usual_step(instants, group) or round(3600 * (table.options.step_h or 0))
        if step_s:
            return step_s
        self.log.keep(f"{table.source}: its single step is taken to last one hour.")
        return 3600

    def _as_written(self, table: Table, is_load: bool) -> tuple[Timeline, np.ndarray, Stamps, bool]:
        """Return a table's rows as steps in their own order, with their groups and their stamps.

        The last value says whether the times end their steps.
        """
        if not len(table):
            raise InputError(f"{table.source}: it has a header but no rows. Add one for each step.")
        stamps, headers = time_columns.read(table, self.stamps)
        names = None
        group = np.zeros(len(table), int)  # The number of each row's scenario.
        header = table.find("scenario")
        if header:
            names, group = _scenarios(table, header)
            headers = [*headers, header]
        table.use(*headers)
        step_s = self._step_s(table, stamps, group)
        back_s = self._back_s(table, stamps, step_s)

        is_real = self._real_rows(table, stamps, headers, back_s, is_load)
        if is_real.any() and not is_real.all():
            table = table.taken(is_real)
            stamps = _picked(stamps, is_real)
            group = group[is_real]
            names = None if names is None else names[is_real]
        clock, offset = zones.local_clock(table, stamps, group, step_s, back_s, self.log)
        rows = np.arange(len(table))[:, None]
        line = Timeline(table, headers, rows, names, clock, offset, step_s)
        return line, group, stamps, back_s == step_s

    def read_days(self, table: Table) -> Timeline:
        """Return the timeline of a table whose days need not follow each other.

        Gaps that fill_gaps_h covers are filled. The caller judges whether each day is whole.
        """
        line, *_ = self._as_written(table, is_load=False)
        has_own_dates = "dates" in table.options.entries and table.options.entries["dates"].place
        if has_own_dates:  # Those of the whole system are the load's, and say nothing of these.
            line = line.taken(years.within_dates(table, line.clock))
        if not line.clock.size:
            raise InputError(f"{table.source} has no step in the dates {table.options.dates}.")
        by_time, breaks = zones.breaks(line.instants(), np.zeros(line.clock.size), line.step_s)
        return gaps.with_short_ones_filled(replace(line, scenario=None).taken(by_time), breaks)

    def read(self, table: Table, is_load: bool = True) -> Timeline:
        """Return a table's timeline, or refuse it if its steps are not even and complete."""
        line, group, stamps, is_ending = self._as_written(table, is_load)
        table = line.table

        # The dates are those of the load. Another table with no step in them is kept whole, as it
        # may be of another year and matched with ignore_year. If not, `values.align` refuses it.
        if table.options.dates:
            is_within = years.within_dates(table, line.clock)
            if is_within.any():
                line = line.taken(is_within)
                group = group[is_within]
            elif is_load:
                raise InputError(f"{table.source} has no step in the dates {table.options.dates}.")

        is_named = line.scenario is not None
        year_names = None if is_named else years.year_names(table, line.clock, line.step_s)
        if year_names is not None:
            line = replace(line, scenario=year_names)
            group = _scenario_numbers(*pd.factorize(year_names))
        check_size("scenarios", group.max() + 1, table.source)
        check_size("steps in a scenario", np.bincount(group).max(), table.source)
        return self._in_even_steps(line, group, stamps, is_ending)

    def _in_even_steps(
        self, line: Timeline, group: np.ndarray, stamps: Stamps, is_ending: bool
    ) -> Timeline:
        """Sort a timeline, average its rows if they are uneven and step_h allows, and fill gaps."""
        table = line.table
        by_time, breaks = zones.breaks(line.instants(), group, line.step_s)
        line = line.taken(by_time)
        group = group[by_time]

        apart_s = np.diff(line.instants())[breaks - 1]
        is_uneven = (apart_s % line.step_s).any()
        if is_uneven and table.options.step_h:
            repeated = breaks[apart_s == 0]
            if repeated.size:  # Of two rows with one time, the mean would silently lose one.
                raise gaps.refusal(line, repeated, stamps)
            line, group = uneven.evened(line, group, is_ending)
            _, breaks = zones.breaks(line.instants(), group, line.step_s)
            self.log.keep(
                f"{table.source}: its times are uneven, so a step is the mean over its time. The "
                f"rows fill the steps from {show(line.clock[0])} to {show(line.clock[-1])}."
            )
        return gaps.mended(line, breaks, stamps)
