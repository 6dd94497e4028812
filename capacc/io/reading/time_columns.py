"""Which columns of a series give its times, and the stamps that they come to."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from capacc.errors import InputError
from capacc.io.reading import zones
from capacc.io.reading.cells import key
from capacc.io.reading.stamps import (
    DAY,
    StampReader,
    Stamps,
    is_date,
    near_clock_change,
    parse_date,
    stamps_of_times,
    whole,
)
from capacc.io.reading.table import Table, is_time

STAMP_HEADERS = ("time", "timestamp", "datetime", "datehour")
HOUR_HEADERS = ("hour_ending", "he", "hour_beginning", "hour", "period")
MORE_HOUR_HEADERS = (
    "hr_end",
    "hr",
    "hb",
    "hour_number",
    "hour_of_day",
    "hour_of_year",
    "interval",
    "settlement_period",
    "time_ending",
)
TIME_HEADERS = (
    *STAMP_HEADERS,
    *HOUR_HEADERS,
    *MORE_HOUR_HEADERS,
    "date",
    "year",
    "month",
    "day",
    "minute",
)
PERIODS_A_DAY = (48, 96, 288)  # Markets number half hours, quarter hours or five minutes.

# The words of a header that say whether its times end or begin their steps, and that they are UTC.
_ENDS = re.compile(
    r"(?<![a-z])(he|end|ending|to)(?![a-z])|hourending|settlementdate|_datetime$", re.IGNORECASE
)
_BEGINS = re.compile(
    r"(?<![a-z])(hb|begin|beginning|start|starting|from)(?![a-z])|hourbeginning", re.IGNORECASE
)
# An hour that shows itself to be one: a range like 00 - 01, or a number with a word in any script.
HOUR_RANGE = re.compile(r"([0-9]{1,2})(?::00)? ?[-–] ?([0-9]{1,2})(?::00)?")
HOUR_WORD = r"(?: ?(?:[^\W\d_\x00-\x7f]{1,3}|uhr|h))"
_UTC = re.compile(r"(?<![a-z])(utc|gmt)(?![a-z]|\s*[-+]\s*0*[1-9])", re.IGNORECASE)


class TimeColumns(NamedTuple):
    """The headers of the columns that together give each row's time."""

    date: list[str]  # One column, which may hold the clock too; or year, month and day; or fewer.
    hour: str | None = None
    minute: str | None = None
    is_counted: bool = False  # Whether they count from a first date that the table does not give.

    @property
    def headers(self) -> list[str]:
        return [*self.date, *filter(None, (self.hour, self.minute))]


def _counts(table: Table, header: str) -> bool:
    """Return whether a column begins with small whole numbers, as a count of steps does."""
    cells = table.first(header)
    return bool(cells) and all(re.fullmatch(r"[0-9]{1,4}", whole(cell)) for cell in cells)


def _plain_hours(table: Table) -> str | None:
    """Return a column whose first cells are plainly successive hours, whatever its header."""
    for header in table.columns:
        cells = [] if table.raw(header).dtype == float else table.first(header, 3)
        pattern = rf"([0-9]{{1,2}})(?:{HOUR_WORD}|(?::00)? ?[-–] ?[0-9]{{1,2}}(?::00)?)"
        hours = [int(x[1]) for cell in cells if (x := re.fullmatch(pattern, cell, re.IGNORECASE))]
        if len(hours) == 3 and np.diff(hours).tolist() == [1, 1]:
            return header
    return None


def has_clock(table: Table, header: str) -> bool:
    """Return whether a column of dates also has times of day other than midnight."""
    return any(re.search(r"\d:\d\d", cell) and "00:00" not in cell for cell in table.first(header))


def find(table: Table) -> TimeColumns | None:
    """Return the columns that give a table's times, by their headers or else by their cells."""
    stamp = table.find(*STAMP_HEADERS)
    date = table.find("date")
    hour = table.find(*HOUR_HEADERS, *MORE_HOUR_HEADERS)
    minute = table.find("minute")
    date_parts = list(filter(None, map(table.find, ("year", "month", "day"))))

    # A column named like "time" may hold only a count of steps, or only the time of day.
    first = table.first(stamp, 1)[0] if stamp and len(table) else ""
    is_index = bool(stamp) and _counts(table, str(stamp))
    is_clock = bool(re.match(r"\d\d?:\d\d", first) or HOUR_RANGE.fullmatch(first))
    if stamp and not is_index and not is_clock:
        return TimeColumns([stamp])
    hour = stamp if is_clock else hour or stamp or _plain_hours(table)
    if date or len(date_parts) == 3:
        return TimeColumns([date] if date else date_parts, hour, minute if hour else None)

    dated = [h for h in table.columns if len(table) and is_date(table.first(h, 1)[0])]
    if dated:
        # UTC leaves nothing in doubt, and of a start and an end, the start is the step's time.
        best = min(dated, key=lambda h: (not _UTC.search(h), bool(_ENDS.search(h))))
        needs_hour = hour is not None and hour != best and not has_clock(table, best)
        return TimeColumns([best], hour, minute) if needs_hour else TimeColumns([best])
    if is_index:
        return TimeColumns([], stamp, is_counted=True)
    if hour and (is_clock or _counts(table, hour)):
        days = date_parts[-2:] if table.find("day") else []
        return TimeColumns([h for h in days if key(h) != "year"], hour, minute, is_counted=True)
    return TimeColumns([hour]) if hour else None


def _in_figures(hour: str) -> str:
    """Return an hour without any word, and a range of hours as two times of day.

    >>> _in_figures("7시"), _in_figures("7.0"), _in_figures("23 - 00")
    ('7', '7', '23:00 - 00:00')
    """
    span = HOUR_RANGE.fullmatch(hour)
    if span:
        return f"{span[1]}:00 - {span[2]}:00"
    return re.sub(rf"(?<=[0-9]){HOUR_WORD}$", "", whole(hour), flags=re.IGNORECASE)


def _clocks(table: Table, found: TimeColumns) -> tuple[list[str], bool]:
    """Return each row's time of day, and whether those count from 1 and so end their steps."""
    cells = table.texts(str(found.hour))
    spelt = {cell: _in_figures(cell) for cell in set(cells)}
    cells = [spelt[cell] for cell in cells]
    # A number, and any mark that it is the second of an hour that comes twice.
    pattern = re.compile(r"(?:HE ?)?([0-9]{1,3})( ?(?:X|\*|DST))?", re.IGNORECASE)
    numbers = list(filter(None, map(pattern.fullmatch, cells)))
    if len(numbers) < len(cells):
        return [cell if ":" in cell else f"{cell}:00" for cell in cells], False
    hours = [int(number[1]) for number in numbers]
    if max(hours) in PERIODS_A_DAY:
        period_min = 1440 // max(hours)
        ends_min = [period * period_min for period in hours]
        return [f"{end // 60}:{end % 60:02}" for end in ends_min], True
    minutes = table.texts(found.minute) if found.minute else ["0"] * len(hours)
    clocks = [
        f"{hour}:{minute.zfill(2)}{number[2] or ''}"
        for hour, minute, number in zip(hours, minutes, numbers, strict=True)
    ]
    are_whole_hours = not "".join(minutes).strip("0")
    return clocks, min(hours) == 1 and are_whole_hours


def _elapsed(table: Table, found: TimeColumns, reader: StampReader, dates: Any) -> Stamps | None:
    """Return the stamps of periods that count the time elapsed since midnight, or else None.

    Such periods show themselves when the clocks change: that day has 46 or 50 half hours.
    """
    header = str(found.hour)
    cells = table.texts(header)
    if found.minute or not re.fullmatch(r"(?:[0-9]{1,3} )*", " ".join(cells) + " "):
        return None
    numbers = np.array(cells, np.int64)
    count = next((n for n in PERIODS_A_DAY if abs(numbers.max() - n) in (0, n // 24)), None)
    if count is None:
        return None
    days = reader.parse(table, found.date[0], dates).clock
    last = pd.Series(numbers).groupby(days).transform("max").to_numpy()
    is_odd = np.abs(last - count) == count // 24
    zone = zones.written_in(table)
    if zone is None:
        ends_odd_day = is_odd & near_clock_change(days) & (numbers == last)
        if ends_odd_day.any():
            row = int(ends_odd_day.argmax())
            reason = (
                f"{table.place(row, header)}: this day has {last[row]} periods, so the clocks "
                "change. Give the zone, as in --timezone Europe/London."
            )
            raise InputError(table.block.doubt(reason, {"timezone": "Europe/London"}))
        return None
    offset = zones.midnight_offsets(days, zone)
    if not (is_odd & (offset != zones.midnight_offsets(days + DAY, zone))).any():
        return None
    written = pa.array([f"{day} period {cell}" for day, cell in zip(dates, cells, strict=True)])
    return Stamps(days + numbers * (DAY // count), offset, True, np.zeros(days.size, bool), written)


def _first_date(table: Table, found: TimeColumns) -> np.datetime64:
    """Return the date from which a table counts its steps, which the user must give."""
    if table.options.first_date is None:
        reason = (
            f"{table.place(None, found.headers[0])} counts the steps, but nothing gives their "
            "dates. Give the first, as in --first-date 2030-01-01."
        )
        raise InputError(table.block.doubt(reason, {"first_date": "2030-01-01"}))
    return parse_date("first date", table.options.first_date)


def _indexed(table: Table, found: TimeColumns) -> Stamps:
    """Return the stamps of a table that only numbers its steps, from 0 or from 1."""
    first = _first_date(table, found)
    header = str(found.hour)
    step_s = round(3600 * (table.options.step_h or 1))
    index = table.numbers(header)
    wrong = np.flatnonzero((index % 1 != 0) | (index < 0) | (index > 1e7))
    if wrong.size:
        raise InputError(f"{table.place(wrong[0], header)}: it is not the number of a step.")
    clock = first.astype(np.int64) + (index - min(index.min(), 1)).astype(np.int64) * step_s
    return Stamps(clock, None, False, np.zeros(clock.size, bool), table.arrow_texts(header))


def _dates(table: Table, found: TimeColumns) -> list[str]:
    """Return each row's date as text. The first date supplies whatever the table lacks."""
    cells = list(map(table.texts, found.date))
    if found.is_counted:
        first = _first_date(table, found).astype("datetime64[D]")
        if len(cells) == 2:
            cells.insert(0, [str(first)[:4]] * len(table))
        elif cells and _counts(table, found.date[0]):
            days = np.clip(table.numbers(found.date[0]), 0, 1e5).astype(int)
            return (first + days - min(days.min(), 1)).astype(str).tolist()
        else:
            return [str(first)] * len(table)
    if len(cells) == 1:
        return cells[0]
    return ["-".join(map(whole, row)) for row in zip(*cells, strict=True)]


def _ends_steps(stamps: Stamps, label: str, counts_from_one: bool) -> bool | None:
    """Return whether times end their steps, by their header or how they are written, or None."""
    if stamps.ending is False:
        return False
    if _ENDS.search(label):
        return True
    if _BEGINS.search(label):
        return None
    return True if stamps.ending or counts_from_one else None


def read(table: Table, reader: StampReader) -> tuple[Stamps, list[str]]:
    """Return a series' times, and the headers that they came from."""
    found = find(table)
    if found is None:
        reason = f"{table.source}: it needs a column 'time', and none of its columns holds dates."
        counting = [h for h in table.columns if table.first(h, 3) in (list("012"), list("123"))]
        choices = [{"columns": {"time": table.label(header)}} for header in counting[:1]]
        raise InputError(table.block.doubt(reason, *choices) if choices else reason)
    headers = found.headers
    if found.is_counted and not found.date and _counts(table, str(found.hour)):
        return _indexed(table, found), headers

    is_one_column = len(headers) == 1 and found.date
    cells = table.raw(headers[0])
    are_times = bool(is_one_column) and is_time(cells) and not cells.hasnans
    written: Any = None
    if not are_times:
        written = table.arrow_texts(headers[0]) if is_one_column else _dates(table, found)
    counts_from_one = False
    if found.hour:
        elapsed = _elapsed(table, found, reader, written) if found.date else None
        if elapsed:
            return elapsed, headers
        clocks, counts_from_one = _clocks(table, found)
        days = [re.sub(r"[ T]0?0:00(:00)?$", "", day) for day in written]
        written = [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)]

    name = headers[0] if len(headers) == 1 else " and ".join(map(table.label, headers))
    stamps = stamps_of_times(cells) if are_times else reader.parse(table, name, written)
    label = table.label(found.hour or found.date[0])
    stamps = stamps._replace(ending=_ends_steps(stamps, label, counts_from_one))
    if stamps.offset is None and _UTC.search(label) and not table.options.stamp_zone:
        stamps = stamps._replace(offset=np.zeros(len(table), np.int64))
    return stamps, headers
