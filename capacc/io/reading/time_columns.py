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
)
from capacc.io.reading.table import Table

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
_ENDS = re.compile(
    r"(?<![a-z])(he|end|ending|to)(?![a-z])|hourending|settlementdate|_datetime$", re.IGNORECASE
)
_BEGINS = re.compile(
    r"(?<![a-z])(hb|begin|beginning|start|starting|from)(?![a-z])|hourbeginning", re.IGNORECASE
)
_UTC = re.compile(r"(?<![a-z])(utc|gmt)(?![a-z]|\s*[-+]\s*0*[1-9])", re.IGNORECASE)


class TimeColumns(NamedTuple):
    date: list[str]  # One column, which may hold the clock too; or year, month and day; or fewer.
    hour: str | None = None
    minute: str | None = None
    is_counted: bool = False  # Whether they count from a first date that the table does not give.

    @property
    def headers(self) -> list[str]:
        return [*self.date, *filter(None, (self.hour, self.minute))]


def _counts(table: Table, header: str) -> bool:
    cells = table.first(header)
    return bool(cells) and all(re.fullmatch(r"[0-9]{1,4}", cell) for cell in cells)


def find(table: Table) -> TimeColumns | None:
    stamp, date = table.find(*STAMP_HEADERS), table.find("date")
    hour, minute = table.find(*HOUR_HEADERS, *MORE_HOUR_HEADERS), table.find("minute")
    parts = [header for name in ("year", "month", "day") if (header := table.find(name))]
    first = table.first(stamp, 1)[0] if stamp and len(table) else ""
    is_index = bool(stamp) and _counts(table, str(stamp))
    is_clock = bool(re.match(r"\d\d?:\d\d", first))
    if stamp and not is_index and not is_clock:
        return TimeColumns([stamp])
    dated = [h for h in table.columns if len(table) and is_date(table.first(h, 1)[0])]
    # UTC leaves nothing in doubt, and of a start and an end, the start is the step's time.
    dated.sort(key=lambda h: (not _UTC.search(h), bool(_ENDS.search(h))))
    hour = stamp if is_clock else hour or stamp
    if date or len(parts) == 3:
        return TimeColumns([date] if date else parts, hour, minute if hour else None)
    if dated:
        has_clock = any(
            re.search(r"\d:\d\d", c) and "00:00" not in c for c in table.first(dated[0])
        )
        needs_hour = hour is not None and hour != dated[0] and not has_clock
        return TimeColumns(dated[:1], hour, minute) if needs_hour else TimeColumns(dated[:1])
    if is_index:
        return TimeColumns([], stamp, is_counted=True)
    if hour and (is_clock or _counts(table, hour)):
        days = parts[-2:] if table.find("day") else []
        return TimeColumns([h for h in days if key(h) != "year"], hour, minute, is_counted=True)
    return TimeColumns([str(hour or stamp)]) if hour or stamp else None


def _clocks(table: Table, found: TimeColumns) -> tuple[list[str], bool]:
    """Each row's time of day, and whether these are numbered from 1, and so end their steps."""
    clocks = table.texts(str(found.hour))
    numbers = [
        re.fullmatch(r"(?:HE ?)?([0-9]{1,3})( ?(?:X|\*|DST))?", c, re.IGNORECASE) for c in clocks
    ]
    if not all(numbers):
        return [clock if ":" in clock else f"{clock}:00" for clock in clocks], False
    hours = [int(number[1]) for number in numbers if number]
    minutes = table.texts(found.minute) if found.minute else ["0"] * len(hours)
    if (most := max(hours)) in (48, 96, 288):  # The periods of a day.
        hours, rest = np.divmod(np.array(hours) * (1440 // most), 60)
        return [f"{hour}:{minute:02}" for hour, minute in zip(hours, rest, strict=True)], True
    clocks = [
        f"{hour}:{minute.zfill(2)}{number and (number[2] or '')}"
        for hour, minute, number in zip(hours, minutes, numbers, strict=True)
    ]
    return clocks, min(hours) == 1 and not "".join(minutes).strip("0")


def _elapsed(table: Table, found: TimeColumns, reader: StampReader, dates: Any) -> Stamps | None:
    """Periods that count from midnight, if a day on which the clocks change has 46 or 50."""
    header = str(found.hour)
    cells = table.texts(header)
    if found.minute or not re.fullmatch(r"(?:[0-9]{1,3} )*", " ".join(cells) + " "):
        return None
    numbers = np.array(cells, np.int64)
    count = next((n for n in (48, 96, 288) if abs(numbers.max() - n) in (0, n // 24)), None)
    if count is None:
        return None
    days = reader.parse(table, found.date[0], dates).clock
    last = pd.Series(numbers).groupby(days).transform("max").to_numpy()
    is_odd = np.abs(last - count) == count // 24
    if (zone := zones.written_in(table)) is None:
        for row in np.flatnonzero(is_odd & near_clock_change(days) & (numbers == last))[:1]:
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
    if table.options.first_date is None:
        reason = (
            f"{table.place(None, found.headers[0])} counts the steps, but nothing gives their "
            "dates. Give the first, as in --first-date 2030-01-01."
        )
        raise InputError(table.block.doubt(reason, {"first_date": "2030-01-01"}))
    return parse_date("first date", table.options.first_date)


def _indexed(table: Table, found: TimeColumns) -> Stamps:
    first, header = _first_date(table, found), str(found.hour)
    step_s = round(3600 * (table.options.step_h or 1))
    index = table.numbers(header)
    if (wrong := np.flatnonzero((index % 1 != 0) | (index < 0) | (index > 1e7))).size:
        raise InputError(f"{table.place(wrong[0], header)}: it is not the number of a step.")
    clock = first.astype(np.int64) + (index - min(index.min(), 1)).astype(np.int64) * step_s
    return Stamps(clock, None, False, np.zeros(clock.size, bool), table.arrow_texts(header))


def _dates(table: Table, found: TimeColumns) -> list[str]:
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
    return cells[0] if len(cells) == 1 else ["-".join(row) for row in zip(*cells, strict=True)]


def read(table: Table, reader: StampReader) -> tuple[Stamps, list[str]]:
    """A series' times, and the headers that they came from."""
    if (found := find(table)) is None:
        reason = f"{table.source}: it needs a column 'time', and none of its columns holds dates."
        counting = [h for h in table.columns if table.first(h, 3) in (list("012"), list("123"))]
        choices = [{"columns": {"time": table.label(header)}} for header in counting[:1]]
        raise InputError(table.block.doubt(reason, *choices) if choices else reason)
    if found.is_counted and not found.date and _counts(table, str(found.hour)):
        return _indexed(table, found), found.headers
    written: Any = (
        table.arrow_texts(found.date[0])
        if len(found.headers) == 1 and found.date
        else _dates(table, found)
    )
    from_one = False
    if found.hour:
        if found.date and (elapsed := _elapsed(table, found, reader, written)):
            return elapsed, found.headers
        clocks, from_one = _clocks(table, found)
        written = [
            f"{re.sub(r'[ T]0?0:00(:00)?$', '', day)} {clock}"
            for day, clock in zip(written, clocks, strict=True)
        ]
    name = (
        found.headers[0]
        if len(found.headers) == 1
        else " and ".join(map(table.label, found.headers))
    )
    stamps, label = reader.parse(table, name, written), table.label(found.hour or found.date[0])
    if stamps.ending is not False:
        ending = bool(_ENDS.search(label)) or (
            not _BEGINS.search(label) and (stamps.ending or from_one)
        )
        stamps = stamps._replace(ending=True if ending else None)
    if stamps.offset is None and _UTC.search(label) and not table.options.stamp_zone:
        stamps = stamps._replace(offset=np.zeros(len(table), np.int64))
    return stamps, found.headers
