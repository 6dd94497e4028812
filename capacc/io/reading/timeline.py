"""Put a series' rows in order, split them into scenarios, and check that no step is missing."""

import calendar
import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from capacc.errors import InputError
from capacc.io.reading import time_columns, zones
from capacc.io.reading.cells import NO_NUMBER
from capacc.io.reading.log import MOST_ALIKE, Doubt, Log, first_few
from capacc.io.reading.stamps import DAY, StampReader, Stamps, near_clock_change, parse_date
from capacc.io.reading.table import Table
from capacc.system.checks import check_size

NO_ROW = -1  # Stands for a row that the table lacks, and whose value is to be interpolated.


@dataclass(frozen=True)
class Timeline:
    """A table's rows in order. Times are seconds since 1970 at the start of each step."""

    table: Table
    headers: list[str]
    order: np.ndarray  # For each step, the rows whose mean is its value.
    scenario: np.ndarray | None
    clock: np.ndarray
    offset: np.ndarray | None
    step_s: int
    shares: np.ndarray | None = None  # Like `order`: each row's share of the step, if they differ.

    @cached_property
    def in_order(self) -> Table:
        """Return the table with its rows in the order of the steps."""
        return self.table.taken(self.order[self.order != NO_ROW])

    def row(self, index: int) -> int | None:
        """Return the first row of a step, or None if the table has none for it."""
        return None if self.order[index, 0] == NO_ROW else int(self.order[index, 0])

    def place(self, index: int) -> str:
        """Name the place of a step's time in the file, for a message."""
        return self.table.place(self.row(index), self.headers[0])

    def instants(self) -> np.ndarray:
        """Return the times in UTC, or on the local clock if the offsets are not known."""
        return self.clock if self.offset is None else self.clock - self.offset

    def opens_scenario(self) -> np.ndarray:
        """Return whether each step is the first of its scenario."""
        names = np.zeros(self.clock.size) if self.scenario is None else self.scenario
        return np.r_[True, names[1:] != names[:-1]]

    def taken(self, steps: np.ndarray) -> "Timeline":
        """Return the timeline of some steps, given by their positions or by a mask."""
        return replace(
            self,
            order=self.order[steps],
            scenario=None if self.scenario is None else self.scenario[steps],
            clock=self.clock[steps],
            offset=None if self.offset is None else self.offset[steps],
            shares=None if self.shares is None else self.shares[steps],
        )


def show(seconds: int) -> str:
    """Write a time for a message, like 2030-01-31 17:00."""
    return str(np.datetime64(int(seconds), "s")).replace("T", " ").removesuffix(":00")


def _usual_step(instants: np.ndarray, group: np.ndarray) -> int | None:
    """Return the commonest time between the rows of a scenario, or None if there is none."""
    order = np.lexsort((instants, group))
    gaps = np.diff(instants[order])[np.diff(group[order]) == 0]
    lengths, counts = np.unique(gaps[gaps > 0], return_counts=True)
    return int(lengths[counts.argmax()]) if lengths.size else None


def natural(name: str) -> list:
    """Return a key that sorts the numbers within names by their size: "y9" before "y10"."""
    pieces = re.split(r"([0-9]{1,18})", name)  # Every other piece is a number.
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]


def _ranks(names: np.ndarray) -> np.ndarray:
    """Number each row's scenario by the natural order of the names."""
    first = np.flatnonzero(np.r_[True, names[1:] != names[:-1]])  # Most rows repeat the last.
    codes, distinct = pd.factorize(names[first])
    order = sorted(range(distinct.size), key=lambda index: natural(distinct[index]))
    return np.repeat(np.argsort(order)[codes], np.diff(first, append=names.size))


def _is_extra_day(clock: np.ndarray) -> np.ndarray:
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


def _years(table: Table, clock: np.ndarray, step_s: int) -> np.ndarray | None:
    """Return the name of each row's year if the rows make several whole years, or else None."""
    shift = first_month(table) - 1
    year = (_months_since_1970(clock) - shift) // 12
    distinct, inverse = np.unique(year, return_inverse=True)
    opening = _start_of_month(12 * distinct + shift)
    closing = _start_of_month(12 * (distinct + 1) + shift)

    def has(times: np.ndarray) -> np.ndarray:
        return np.isin(times, clock[np.isin(clock, times)])

    ends = has(closing - step_s)
    if table.options.year_days == 365:
        ends |= _is_extra_day(closing - 1) & has(closing - DAY - step_s)
    whole = has(opening) & ends
    if table.options.year_start and whole.any() and not whole.all():
        days = f"{show(opening[whole][0])[:10]}..{show(closing[whole][-1] - 1)[:10]}"
        reason = (
            f"{table.source} does not cover its first or last year from end to end. Keep the "
            f"whole ones with --dates {days}."
        )
        raise InputError(table.block.doubt(reason, {"dates": days}))
    if distinct.size < 2 or not whole.all():
        return None
    names = [f"{y}/{(y + 1) % 100:02}" if shift else str(y) for y in (distinct + 1970).tolist()]
    return np.array(names)[inverse]


def _within_dates(table: Table, clock: np.ndarray) -> np.ndarray:
    """Return whether each time is within the option `dates`, either end of which may be open."""
    first, dots, last = str(table.options.dates).partition("..")
    if not dots:
        raise InputError(f"The dates {first!r} will not do. Give them like 2016-01-01..2019-12-31.")
    first, last = map(str.strip, (first, last))
    keep = np.ones(clock.size, bool)
    if first:
        keep &= clock >= parse_date("date", first).astype(np.int64)
    if last:
        last_day = parse_date("date", f"{last}-12-31" if len(last) == 4 else last)
        keep &= clock < last_day.astype(np.int64) + DAY
    return keep


def _picked(stamps: Stamps, keep: np.ndarray) -> Stamps:
    """Return the stamps of the rows that a mask keeps."""
    offset = None if stamps.offset is None else stamps.offset[keep]
    written = stamps.written.filter(keep)
    return Stamps(stamps.clock[keep], offset, stamps.ending, stamps.repeats[keep], written)


def _evened(line: Timeline, group: np.ndarray, is_ending: bool) -> tuple[Timeline, np.ndarray]:
    """Make even steps of uneven rows. Return their timeline, and each step's scenario number.

    A row holds up to the next, or since the last if the times end their steps. A step is the mean
    of the rows over its time, and one that they do not fill is left out.
    """
    usual_s = line.step_s
    asked_s = round(3600 * line.table.options.step_h)
    step_s = asked_s if asked_s % usual_s else usual_s

    # When each row holds. Beside a hole or the end of a scenario, that is for the usual time.
    start = line.instants()
    offset_s = line.clock - start
    apart_s = np.diff(start)
    apart_s[(np.diff(group) != 0) | (apart_s > 1.5 * usual_s)] = usual_s
    if is_ending:
        length_s = np.r_[usual_s, apart_s]
        start = start + usual_s - length_s
    else:
        length_s = np.r_[apart_s, usual_s]
    end = start + length_s

    # Cut each row into pieces, one for each step that it reaches into.
    first_opens = start - (start + offset_s) % step_s
    counts = -((first_opens - end) // step_s)
    row = np.repeat(np.arange(start.size), counts)
    nth_piece = np.arange(row.size) - (np.cumsum(counts) - counts)[row]
    opens = first_opens[row] + step_s * nth_piece
    held_s = np.minimum(end[row], opens + step_s) - np.maximum(start[row], opens)

    # Gather the pieces of each step side by side. Spare slots have a share of 0.
    is_new = np.r_[True, (np.diff(opens) != 0) | (np.diff(group[row]) != 0)]
    step = np.cumsum(is_new) - 1
    heads = np.flatnonzero(is_new)
    slot = np.arange(row.size) - heads[step]
    order = np.repeat(line.order[row[heads]], slot.max() + 1, axis=1)
    order[step, slot] = line.order[row, 0]
    shares = np.zeros(order.shape)
    shares[step, slot] = held_s / step_s

    is_whole = np.isclose(shares.sum(axis=1), 1)
    if not is_whole.any():
        raise InputError(f"{line.table.source}: its rows fill no whole step. Check step_h.")
    clock = (opens + offset_s[row])[heads]
    line = replace(line.taken(row[heads]), order=order, clock=clock, step_s=step_s, shares=shares)
    return line.taken(is_whole), group[row[heads]][is_whole]


def _scenario_names(table: Table, header: str) -> np.ndarray:
    names = np.array(table.texts(header))
    if (names == "").any():
        place = table.place(int((names == "").argmax()), header)
        raise InputError(f"{place}: it is blank. Name the scenario in every row.")
    return names


@dataclass
class TimelineReader:
    """Reads the timelines of all the series of one system."""

    log: Log
    stamps: StampReader

    def _back(self, table: Table, stamps: Stamps, step_s: int) -> int:
        """Return how many seconds before its stamp each step begins."""
        if stamps.ending is False:
            return 0
        if table.options.stamps:
            return {"beginning": 0, "middle": step_s // 2, "ending": step_s}[table.options.stamps]
        if stamps.ending:
            self.log.note(f"{table.source}: each time marks the end of its step.")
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
        self, table: Table, stamps: Stamps, headers: list[str], back: int, is_load: bool
    ) -> np.ndarray:
        """Return a mask of all rows but the blank ones for times that the calendar leaves out."""
        clock = stamps.clock - back
        zone = zones.written_in(table, stamps.offset is not None)
        unreal = stamps.repeats.copy()
        if zone is not None and stamps.offset is None:
            unreal |= zones.is_skipped(clock, zone) | zones.is_skipped(clock + back, zone)
        if table.options.year_days == 365:
            unreal |= _is_extra_day(clock)
        # In a long table, one zone may have a load of 0 where the others are blank.
        is_zone = is_load and table.key and table.options.fill_gaps_h
        blanks = NO_NUMBER | {"0", "0.0", "0,0"} if is_zone else NO_NUMBER
        for header in table.columns:
            if header not in headers and unreal.any() and table.is_numeric(header):
                cells = table.taken(unreal).texts(header)
                unreal[unreal] = [cell.lower() in blanks for cell in cells]
        if (unreal & ~stamps.repeats).any():
            self.log.note(f"{table.source}: blank rows for times that do not exist are left out.")
        return ~unreal

    def _step_s(self, table: Table, stamps: Stamps, group: np.ndarray) -> int:
        """Return the seconds in a step. For a single row, that is step_h or else an hour."""
        instants = stamps.clock if stamps.offset is None else stamps.clock - stamps.offset
        step_s = _usual_step(instants, group) or round(3600 * (table.options.step_h or 0))
        if step_s:
            return step_s
        self.log.note(f"{table.source}: its single step is taken to last one hour.")
        return 3600

    def read(self, table: Table, is_load: bool = True) -> Timeline:
        """Return a table's timeline, or refuse it if its steps are not even and complete."""
        if not len(table):
            raise InputError(f"{table.source}: it has a header but no rows. Add one for each step.")
        stamps, headers = time_columns.read(table, self.stamps)
        names = None
        group = np.zeros(len(table), int)  # The number of each row's scenario.
        header = table.find("scenario")
        if header:
            names = _scenario_names(table, header)
            group = _ranks(names)
            headers = [*headers, header]
        table.use(*headers)
        step_s = self._step_s(table, stamps, group)
        back = self._back(table, stamps, step_s)

        is_real = self._real_rows(table, stamps, headers, back, is_load)
        if is_real.any() and not is_real.all():
            table = table.taken(is_real)
            stamps = _picked(stamps, is_real)
            group = group[is_real]
            names = None if names is None else names[is_real]
        clock, offset = zones.local_clock(table, stamps, group, step_s, back, self.log)
        rows = np.arange(len(table))[:, None]
        line = Timeline(table, headers, rows, names, clock, offset, step_s)

        if table.options.dates:
            is_within = _within_dates(table, clock)
            if is_within.any():
                line = line.taken(is_within)
                group = group[is_within]
            elif is_load:
                raise InputError(f"{table.source} has no step in the dates {table.options.dates}.")
        years = _years(table, line.clock, step_s) if names is None else None
        if years is not None:
            line = replace(line, scenario=years)
            group = _ranks(years)
        check_size("scenarios", group.max() + 1, table.source)
        check_size("steps in a scenario", np.bincount(group).max(), table.source)
        return self._in_even_steps(line, group, stamps, is_ending=back == step_s)

    def _in_even_steps(
        self, line: Timeline, group: np.ndarray, stamps: Stamps, is_ending: bool
    ) -> Timeline:
        """Sort a timeline, average its rows if they are uneven and step_h allows, and fill gaps."""
        table = line.table
        order, breaks = zones.breaks(line.instants(), group, line.step_s)
        line = line.taken(order)
        apart_s = np.diff(line.instants())[breaks - 1]
        if (apart_s % line.step_s).any() and table.options.step_h:
            if not apart_s.all():  # A time that comes twice has no mean, so this is refused.
                return self._mended(line, breaks[apart_s == 0], stamps)
            line, group = _evened(line, group[order], is_ending)
            _, breaks = zones.breaks(line.instants(), group, line.step_s)
            self.log.note(
                f"{table.source}: its times are uneven, so a step is the mean over its time. The "
                f"rows fill the steps from {show(line.clock[0])} to {show(line.clock[-1])}."
            )
        return self._mended(line, breaks, stamps)

    def _mended(self, line: Timeline, breaks: np.ndarray, stamps: Stamps) -> Timeline:
        """Add a step for each missing row that the user lets be filled, and refuse other breaks."""
        options = line.table.options
        step_s = line.step_s
        missing_s = np.diff(line.instants())[breaks - 1] - step_s
        resumes = line.clock[breaks]
        is_extra_day = (missing_s == DAY) & _is_extra_day(line.clock[breaks - 1] + step_s)
        is_extra_day &= resumes % DAY < step_s
        resumes_in_march = _months_since_1970(resumes) % 12 == 2
        is_allowed = is_extra_day & resumes_in_march & (options.year_days == 365)
        is_gap = (missing_s > 0) & (missing_s % step_s == 0) & ~is_allowed
        is_filled = is_gap & (missing_s <= 3600 * (options.fill_gaps_h or 0))

        wrong = ~is_filled & ~is_allowed
        if wrong.any():
            cases = zip(breaks[wrong][:10_000], missing_s[wrong], is_extra_day[wrong], strict=False)
            problems = [_explain(line, stamps, *case) for case in cases]
            most = 1 if isinstance(problems[0], Doubt) else MOST_ALIKE
            raise InputError(*first_few(problems, most))

        # The step before each gap is repeated, and its copies are moved on into the gap.
        counts = np.ones(line.clock.size, int)
        counts[breaks[is_filled] - 1] += missing_s[is_filled] // step_s
        line = line.taken(np.repeat(np.arange(counts.size), counts))
        later = np.arange(line.clock.size) - np.repeat(np.cumsum(counts) - counts, counts)
        order = np.where(later[:, None], NO_ROW, line.order)
        line = replace(line, clock=line.clock + later * step_s, order=order)
        if later.any() and line.offset is not None and options.timezone:  # A gap may hide a change.
            clock, offset = zones.on_clock(line.instants(), zones.zone_named(options.timezone))
            line = replace(line, clock=clock, offset=offset)
        return line


def _explain(line: Timeline, stamps: Stamps, index: int, missing_s: int, is_extra_day: bool) -> str:
    """Say what is wrong at a break in a timeline, quoting its times as the file has them."""
    table = line.table
    row_before, row = line.order[index - 1 : index + 1, 0]
    before = stamps.written[row_before].as_py()
    now = stamps.written[row].as_py()
    other = table.row_number(row_before)
    choices: list[dict] = []
    if missing_s == -line.step_s:
        what = f"{now} repeats row {other}. Remove one, or add a scenario column."
    elif is_extra_day:
        day = "29 February" if "-03-01" in show(line.clock[index]) else "31 December of a leap year"
        what = f"{day} is missing. Add it, or if the years have 365 days, give --year-days 365."
        choices = [] if table.options.year_days else [{"year_days": 365}]
    elif missing_s > 0 and (missing_s % line.step_s == 0 or missing_s > line.step_s / 2):
        what = f"there is a gap between {before} (row {other}) and {now}. Add the missing rows"
        what += ", or have short gaps interpolated." if missing_s <= DAY else "."
        choices = [{"fill_gaps_h": float(missing_s / 3600)}] if missing_s <= DAY else []
    else:
        what = (
            f"{now} is not {line.step_s / 60:g} minutes after row {other}. Name the step, as in "
            "--step-h 1, and each is the mean over its time."
        )
        choices = [{"step_h": h} for h in dict.fromkeys((round(line.step_s / 3600, 6), 1.0))]
    if (
        missing_s % line.step_s == 0
        and zones.written_in(table) is None
        and near_clock_change(line.clock[index : index + 1])[0]
    ):
        what += " If this is daylight saving, give the zone, as in --timezone America/New_York."
        choices = [{"timezone": "America/New_York"}]
    reason = f"{line.place(index)}: {what}"
    return table.block.doubt(reason, *choices) if choices else reason
