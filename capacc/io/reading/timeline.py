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
from capacc.io.reading.log import Log, first_few
from capacc.io.reading.stamps import DAY, StampReader, Stamps, near_clock_change, parse_date
from capacc.io.reading.table import Table
from capacc.system.checks import check_size

NO_ROW = -1


@dataclass(frozen=True)
class Timeline:
    """A table's rows in order. Times are seconds since 1970 at the start of each step."""

    table: Table
    headers: list[str]
    order: np.ndarray  # (step, row): those whose mean is the step's value. NO_ROW for a gap.
    scenario: np.ndarray | None
    clock: np.ndarray
    offset: np.ndarray | None
    step_s: int
    shares: np.ndarray | None = None  # Like `order`: each row's share of the step, if they differ.

    @cached_property
    def in_order(self) -> Table:
        return self.table.taken(self.order[self.order != NO_ROW])

    def row(self, index: int) -> int | None:
        return None if self.order[index, 0] == NO_ROW else int(self.order[index, 0])

    def place(self, index: int) -> str:
        return self.table.place(self.row(index), self.headers[0])

    def instants(self) -> np.ndarray:
        return self.clock if self.offset is None else self.clock - self.offset

    def opens_scenario(self) -> np.ndarray:
        names = np.zeros(self.clock.size) if self.scenario is None else self.scenario
        return np.r_[True, names[1:] != names[:-1]]

    def taken(self, steps: np.ndarray) -> "Timeline":
        return replace(
            self,
            order=self.order[steps],
            scenario=None if self.scenario is None else self.scenario[steps],
            clock=self.clock[steps],
            offset=None if self.offset is None else self.offset[steps],
            shares=None if self.shares is None else self.shares[steps],
        )


def show(seconds: int) -> str:
    return str(np.datetime64(int(seconds), "s")).replace("T", " ").removesuffix(":00")


def _usual_step(instants: np.ndarray, group: np.ndarray) -> int | None:
    order = np.lexsort((instants, group))
    gaps = np.diff(instants[order])[np.diff(group[order]) == 0]
    lengths, counts = np.unique(gaps[gaps > 0], return_counts=True)
    return int(lengths[counts.argmax()]) if lengths.size else None


def natural(name: str) -> list:
    return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"([0-9]{1,18})", name))]


def _ranks(names: np.ndarray) -> np.ndarray:
    first = np.flatnonzero(np.r_[True, names[1:] != names[:-1]])  # Most rows repeat the last.
    codes, distinct = pd.factorize(names[first])
    order = sorted(range(distinct.size), key=lambda index: natural(distinct[index]))
    return np.repeat(np.argsort(order)[codes], np.diff(first, append=names.size))


def _is_extra_day(clock: np.ndarray) -> np.ndarray:
    """29 February, or the last day of a leap year: a year of 365 days leaves out one of them."""
    times = pd.DatetimeIndex(clock.astype("datetime64[s]"))
    return times.is_leap_year & np.isin(times.day_of_year, (60, 366))


def first_month(table: Table) -> int:
    word = str(table.options.year_start or 1).strip().lower()
    for month in range(1, 13):
        if word.lstrip("0") in (
            str(month),
            calendar.month_name[month].lower(),
            calendar.month_abbr[month].lower(),
        ):
            return month
    raise InputError(f"The year start {word!r} is not a month. Give one from 1 to 12.")


def _years(table: Table, clock: np.ndarray, step_s: int) -> np.ndarray | None:
    """Each row's year, if the rows make up two or more years from end to end."""
    shift = first_month(table) - 1
    year = (clock.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64) - shift) // 12
    distinct, inverse = np.unique(year, return_inverse=True)
    opening, closing = (
        (12 * y + shift).astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)
        for y in (distinct, distinct + 1)
    )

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
    first, dots, last = str(table.options.dates).partition("..")
    if not dots:
        raise InputError(f"The dates {first!r} will not do. Give them like 2016-01-01..2019-12-31.")
    keep = np.ones(clock.size, bool)
    if first := first.strip():
        keep &= clock >= parse_date("date", first).astype(np.int64)
    if last := last.strip():
        keep &= (
            clock
            < parse_date("date", f"{last}-12-31" if len(last) == 4 else last).astype(np.int64) + DAY
        )
    return keep


def _picked(table: Table, stamps: Stamps, keep: np.ndarray) -> tuple[Table, Stamps]:
    offset = None if stamps.offset is None else stamps.offset[keep]
    written = stamps.written.filter(keep)
    return table.taken(keep), Stamps(
        stamps.clock[keep], offset, stamps.ending, stamps.repeats[keep], written
    )


def _evened(line: Timeline, group: np.ndarray, is_ending: bool) -> tuple[Timeline, np.ndarray]:
    """Even steps from uneven rows, with each step's scenario. A step that has a hole is left out.

    A row holds up to the next, or since the last if the times end their steps.
    """
    usual_s, asked_s = line.step_s, round(3600 * line.table.options.step_h)
    step_s, start = asked_s if asked_s % usual_s else usual_s, line.instants()
    apart_s = np.diff(start)
    apart_s[(np.diff(group) != 0) | (apart_s > 1.5 * usual_s)] = usual_s
    length_s = np.r_[usual_s, apart_s] if is_ending else np.r_[apart_s, usual_s]
    shift_s = line.clock - start
    start = start + is_ending * (usual_s - length_s)
    first = start - (start + shift_s) % step_s
    counts = -((first - start - length_s) // step_s)  # Of the steps that each row reaches into.
    row = np.repeat(np.arange(start.size), counts)
    opens = first[row] + step_s * (np.arange(row.size) - (np.cumsum(counts) - counts)[row])
    held_s = np.minimum((start + length_s)[row], opens + step_s) - np.maximum(start[row], opens)
    is_new = np.r_[True, (np.diff(opens) != 0) | (np.diff(group[row]) != 0)]
    step, heads = np.cumsum(is_new) - 1, np.flatnonzero(is_new)
    slot = np.arange(row.size) - heads[step]
    order = np.repeat(line.order[row[heads]], slot.max() + 1, axis=1)
    shares = np.zeros(order.shape)
    order[step, slot], shares[step, slot] = line.order[row, 0], held_s / step_s
    if not (is_whole := np.isclose(shares.sum(axis=1), 1)).any():
        raise InputError(f"{line.table.source}: its rows fill no whole step. Check step_h.")
    clock = (opens + shift_s[row])[heads]
    line = replace(line.taken(row[heads]), order=order, clock=clock, step_s=step_s, shares=shares)
    return line.taken(is_whole), group[row[heads]][is_whole]


@dataclass
class TimelineReader:
    log: Log
    stamps: StampReader

    def _back(self, table: Table, stamps: Stamps, step_s: int) -> int:
        """How long before its stamp each step begins."""
        if stamps.ending is False:
            return 0
        if table.options.stamps:
            return {"beginning": 0, "middle": step_s // 2, "ending": step_s}[table.options.stamps]
        first, last = stamps.clock.min() % DAY, stamps.clock.max() % DAY
        if stamps.ending:
            self.log.note(f"{table.source}: each time marks the end of its step.")
        elif first == step_s and last == 0 and step_s < DAY:
            self.log.warn(
                f"{table.source} runs from one step past midnight up to midnight, so each time is "
                "taken to end its step. If they begin their steps, give --stamps beginning."
            )
            return step_s
        return step_s * bool(stamps.ending)

    def _real_rows(
        self, table: Table, stamps: Stamps, headers: list[str], back: int, is_load: bool
    ) -> np.ndarray:
        """All but the blank rows that stand for an hour, or a day, that the calendar leaves out."""
        clock, zone = stamps.clock - back, zones.written_in(table, stamps.offset is not None)
        unreal = stamps.repeats.copy()
        if zone is not None and stamps.offset is None:
            unreal |= zones.is_skipped(clock, zone) | zones.is_skipped(clock + back, zone)
        if table.options.year_days == 365:
            unreal |= _is_extra_day(clock)
        # In a long table, one zone may have a load of 0 where the others are blank.
        is_zone = is_load and table.key and table.options.fill_gaps_h
        blanks = NO_NUMBER | {"0", "0.0", "0,0"} if is_zone else NO_NUMBER
        for header in (
            header for header in table.columns if header not in headers and unreal.any()
        ):
            if table.is_numeric(header):
                unreal[unreal] = [
                    cell.lower() in blanks for cell in table.taken(unreal).texts(header)
                ]
        if (unreal & ~stamps.repeats).any():
            self.log.note(f"{table.source}: blank rows for times that do not exist are left out.")
        return ~unreal

    def read(self, table: Table, is_load: bool = True) -> Timeline:
        if not len(table):
            raise InputError(f"{table.source}: it has a header but no rows. Add one for each step.")
        stamps, headers = time_columns.read(table, self.stamps)
        names, group = None, np.zeros(len(table), int)
        if header := table.find("scenario"):
            names, headers = np.array(table.texts(header)), [*headers, header]
            if (names == "").any():
                place = table.place(int((names == "").argmax()), header)
                raise InputError(f"{place}: it is blank. Name the scenario in every row.")
            group = _ranks(names)
        written = stamps.clock if stamps.offset is None else stamps.clock - stamps.offset
        table.use(*headers)
        step_s = _usual_step(written, group) or round(3600 * (table.options.step_h or 0))
        if not step_s:
            self.log.note(f"{table.source}: its single step is taken to last one hour.")
            step_s = 3600
        back = self._back(table, stamps, step_s)
        if (
            not (keep := self._real_rows(table, stamps, headers, back, is_load)).all()
            and keep.any()
        ):
            (table, stamps), group = _picked(table, stamps, keep), group[keep]
            names = None if names is None else names[keep]
        clock, offset = zones.local_clock(table, stamps, group, step_s, back, self.log)
        line = Timeline(
            table, headers, np.arange(len(table))[:, None], names, clock, offset, step_s
        )
        if table.options.dates and (keep := _within_dates(table, clock)).any():
            line, group = line.taken(keep), group[keep]
        elif table.options.dates and is_load:
            raise InputError(f"{table.source} has no step in the dates {table.options.dates}.")
        if names is None and (years := _years(table, line.clock, step_s)) is not None:
            line, group = replace(line, scenario=years), _ranks(years)
        check_size("scenarios", group.max() + 1, table.source)
        check_size("steps in a scenario", np.bincount(group).max(), table.source)
        order, breaks = zones.breaks(line.instants(), group, step_s)
        line = line.taken(order)
        apart_s = np.diff(line.instants())[breaks - 1]
        if (apart_s % step_s).any() and table.options.step_h:
            if not apart_s.all():  # A time that comes twice has no mean.
                return self._mended(line, breaks[apart_s == 0], stamps)
            line, group = _evened(line, group[order], is_ending=back == step_s)
            breaks = zones.breaks(line.instants(), group, line.step_s)[1]
            self.log.note(
                f"{table.source}: its times are uneven, so a step is the mean over its time. The "
                f"rows fill the steps from {show(line.clock[0])} to {show(line.clock[-1])}."
            )
        return self._mended(line, breaks, stamps)

    def _mended(self, line: Timeline, breaks: np.ndarray, stamps: Stamps) -> Timeline:
        """With a step for each missing row that the user lets be filled. Other breaks stop it."""
        options, step_s = line.table.options, line.step_s
        missing_s = np.diff(line.instants())[breaks - 1] - step_s
        is_extra_day = (missing_s == DAY) & _is_extra_day(line.clock[breaks - 1] + step_s)
        is_extra_day &= line.clock[breaks] % DAY < step_s
        is_short = (
            (missing_s > 0)
            & (missing_s % step_s == 0)
            & (missing_s <= 3600 * (options.fill_gaps_h or 0))
        )
        is_leap_day = is_extra_day & (
            line.clock[breaks].astype("datetime64[s]").astype("datetime64[M]").astype(np.int64) % 12
            == 2
        )
        is_short &= ~(is_leap_day & (options.year_days == 365))
        wrong = ~is_short & ~(is_leap_day & (options.year_days == 365))
        if wrong.any():
            cases = zip(breaks[wrong][:10_000], missing_s[wrong], is_extra_day[wrong], strict=False)
            problems = [_explain(line, stamps, *case) for case in cases]
            raise InputError(*first_few(problems, 1 if hasattr(problems[0], "choices") else 5))
        counts = np.ones(line.clock.size, int)
        counts[breaks[is_short] - 1] += missing_s[is_short] // step_s
        line = line.taken(np.repeat(np.arange(counts.size), counts))
        later = np.arange(line.clock.size) - np.repeat(np.cumsum(counts) - counts, counts)
        order = np.where(later[:, None], NO_ROW, line.order)
        line = replace(line, clock=line.clock + later * step_s, order=order)
        if later.any() and line.offset is not None and options.timezone:  # A gap may hide a change.
            clock, offset = zones.on_clock(line.instants(), zones.zone_named(options.timezone))
            line = replace(line, clock=clock, offset=offset)
        return line


def _explain(line: Timeline, stamps: Stamps, index: int, missing_s: int, is_extra_day: bool) -> str:
    """Times are quoted as the file has them."""
    table, rows = line.table, line.order[index - 1 : index + 1, 0]
    (before, now), other = (stamps.written[row].as_py() for row in rows), table.row_number(rows[0])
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
