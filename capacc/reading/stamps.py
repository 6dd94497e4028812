"""Dates and times as people write them."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacc.errors import InputError
from capacc.reading.table import Log, Table, first_few, key

STAMP_HEADERS = ("time", "timestamp", "datetime", "datehour")
HOUR_HEADERS = ("hour_ending", "he", "hour_beginning", "hour", "period")
TIME_HEADERS = (*STAMP_HEADERS, *HOUR_HEADERS, "date", "year", "month", "day")
DAY = 86_400

_EPOCH = datetime.date(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?P<date>.*?)(?:[T\s,_]+(?:at\s+)?)"
    r"(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>Z|(?:UTC|GMT)?(?:[+-]\d\d?(?::?\d\d)?)?)",
    re.IGNORECASE | re.ASCII,
)
_COMPACT = re.compile(
    r"(?P<date>\d{8}|\d{4}-\d\d-\d\d(?=[T ]))[T ]?"
    r"(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d)?)?"
    r"(?P<half>)(?P<zone>Z|[+-]\d\d:?\d\d|)",
    re.ASCII,
)
# A spreadsheet shows a date that has lost its format as days since this one.
_SERIAL, _SERIAL_ORIGIN = re.compile(r"[2-7][0-9]{4}([.,][0-9]+)?"), datetime.date(1899, 12, 30)
_NUMERIC = re.compile(r"(\d{1,4})([-/. ])\s*(\d{1,2})[-/. ]\s*(\d{1,4})\.?", re.ASCII)


class Stamps(NamedTuple):
    clock: np.ndarray  # seconds since 1970 on the clock as written
    offset: np.ndarray | None  # seconds ahead of UTC
    ending: bool  # whether the way they are written shows that they end their steps


def _split(stamp: str) -> tuple[str, int, int | None]:
    """The date's text, the seconds into that day, and any offset."""
    if _SERIAL.fullmatch(stamp):
        seconds = round(float(stamp.replace(",", ".")) * DAY)
        return str(_SERIAL_ORIGIN + datetime.timedelta(seconds // DAY)), seconds % DAY, None
    found = len(stamp) < 80 and (_COMPACT.fullmatch(stamp) or _CLOCK.fullmatch(stamp))
    if not found:
        return stamp, 0, None
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second = round(float((found["second"] or "0").replace(",", ".")))
    if found["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    seconds, offset = 3600 * hour + 60 * minute + second, None
    if minute > 59 or second > 60 or seconds > DAY:
        raise ValueError
    if found["zone"]:
        shift = re.search(r"([+-])(\d\d?):?(\d\d)?$", found["zone"])
        offset = (
            int(shift[1] + "1") * (3600 * int(shift[2]) + 60 * int(shift[3] or 0)) if shift else 0
        )
    return found["date"], seconds, offset


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError
    return int(digits) if len(digits) == 4 else int(digits) + (2000 if int(digits) < 70 else 1900)


def _day(date: str, order: str) -> int:
    """Days since 1970."""
    numeric, digits = _NUMERIC.fullmatch(date), re.findall(r"[0-9]+", date)
    names = [w for w in re.findall(r"[a-z]{3,}", date.lower()) if f" {w}" in f" {_MONTHS}"]
    if re.fullmatch(r"[0-9]{8}", date):
        year, month, day = int(date[:4]), int(date[4:6]), int(date[6:])
    elif numeric and len(numeric[1]) == 4:
        year, month, day = map(int, digits)
    elif numeric:
        day, month = map(int, digits[:2] if order == "dmy" else digits[1::-1])
        year = _year(digits[2])
    elif len(names) == 1 and len(digits) == 2:
        month = next(i for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(names[0]))
        digits.sort(key=lambda number: len(number) == 4)
        day, year = int(digits[0]), _year(digits[1])
    else:
        raise ValueError
    return (datetime.date(year, month, day) - _EPOCH).days


class StampReader:
    """Reads the times of one system. The order of day and month in one table serves the rest."""

    def __init__(self, log: Log, order: str | None = None) -> None:
        self.log, self.order = log, order
        self._last: tuple[Sequence[str], Stamps] | None = None

    def _order(self, table: Table, header: str, dates: dict[str, int]) -> str:
        found = {date: m for date in dates if (m := _NUMERIC.fullmatch(date)) and len(m[1]) < 4}
        doubtful = [date for date, m in found.items() if int(m[1]) != int(m[3])]
        if self.order is None and doubtful:
            day_first = sum(int(m[1]) > 12 for m in found.values())
            month_first = sum(int(m[3]) > 12 for m in found.values())
            if not day_first and not month_first and found[doubtful[0]][2] != ".":
                raise InputError(
                    f"{table.place(dates[doubtful[0]], header)}: in {doubtful[0]!r} the day and "
                    "the month could be swapped. Write dates like 2030-01-31, or give "
                    "--date-order dmy or --date-order mdy."
                )
            self.order = "mdy" if month_first > day_first else "dmy"
            first = "month" if self.order == "mdy" else "day"
            self.log.note(f"{table.source}: dates like {doubtful[0]} have the {first} first.")
        return self.order or "dmy"

    def parse(self, table: Table, header: str, stamps: Sequence[str]) -> Stamps:
        if self._last is None or self._last[0] != stamps:  # Most tables repeat the load's times.
            self._last = stamps, self._parse(table, header, stamps)
        return self._last[1]

    def _parse(self, table: Table, header: str, stamps: Sequence[str]) -> Stamps:
        def fault(row: int) -> str:
            what = (
                f"{stamps[row]!r} is not a date and time" if stamps[row].strip() else "it is blank"
            )
            return f"{table.place(row, header)}: {what}. Write it like 2030-01-31 17:00."

        pieces, first_row, problems = [], dict[str, int](), []
        for row, stamp in enumerate(stamps):
            try:
                pieces.append(_split(stamp))
                first_row.setdefault(pieces[-1][0], row)
            except ValueError:
                problems.append(fault(row))
        order, days = self._order(table, header, first_row), {}
        for date, row in first_row.items():
            try:
                days[date] = _day(date, order)
            except (ValueError, OverflowError):
                problems.append(fault(row))
        if problems:
            raise InputError(*first_few(problems))
        if _SERIAL.fullmatch(stamps[0]):
            self.log.warn(f"{table.source}: times like {stamps[0]} are read as spreadsheet dates.")
        seconds = np.array([piece[1] for piece in pieces], np.int64)
        zoned = [piece[2] is not None for piece in pieces]
        if any(zoned) and not all(zoned):
            raise InputError(
                f"{table.place(zoned.index(not zoned[0]), header)}: some times have a UTC offset "
                "and some have none. Give it for all or for none."
            )
        hours_only = all(len(stamp) == 10 and stamp.isdigit() for stamp in stamps)
        return Stamps(
            np.array([days[piece[0]] for piece in pieces], np.int64) * DAY + seconds,
            np.array([piece[2] for piece in pieces], np.int64) if any(zoned) else None,
            bool((seconds == DAY).any() or (hours_only and seconds.all())),
        )

    def read(self, table: Table) -> tuple[Stamps, list[str]]:
        """A series' times, from one column or several, and the headers that they came from."""
        stamp, date, hour = (
            table.find(*STAMP_HEADERS),
            table.find("date"),
            table.find(*HOUR_HEADERS),
        )
        parts = [header for name in ("year", "month", "day") if (header := table.find(name))]
        if stamp and not (
            date and len(table.texts(stamp)[0]) < 16 and ":" in table.texts(stamp)[0]
        ):
            return self.parse(table, stamp, table.texts(stamp)), [stamp]
        if date:
            used, dates = [date], table.texts(date)
        elif len(parts) == 3:
            used, dates = (
                parts,
                ["-".join(cells) for cells in zip(*map(table.texts, parts), strict=True)],
            )
        elif hour and key(hour) != "hour":
            used, dates, hour = [hour], table.texts(hour), None
        else:
            table.require("time")
        bare = False
        if hour := stamp or hour:
            clocks = table.texts(hour)
            bare = all(clock.isdigit() for clock in clocks) and min(map(float, clocks)) == 1
            dates = [
                f"{day.removesuffix(' 00:00:00')} {clock}" + ("" if ":" in clock else ":00")
                for day, clock in zip(dates, clocks, strict=True)
            ]
            used = [*used, hour]
        stamps = self.parse(table, " and ".join(used), dates)
        label = key(used[-1])
        ending = label in ("he", "hourending") or (
            label != "hourbeginning" and (stamps.ending or bare)
        )
        return stamps._replace(ending=ending), used
