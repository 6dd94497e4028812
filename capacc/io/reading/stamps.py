"""Dates and times as people write them."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from capacc.errors import InputError
from capacc.io.reading.log import Log, first_few
from capacc.io.reading.table import Table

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


# Most stamps are a date in figures and then a clock, and few of the clocks differ.
_PLAIN = r"^(?P<date>[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4})(?P<clock>[T ][0-9].*)$"
_ANY_DATE = "2000-01-01"
_FROM_TO = re.compile(r"(.*?\d:\d\d\S*(?: ?\(?[A-Z]{2,4}\)?)?)(?: [-–] | to |/(?=\d{4}-)).+")
_REPEAT_MARK = re.compile(r"\s*(?:DST|\*|X)$", re.IGNORECASE)
_ZONE_NAME = re.compile(r"\s*\(?([A-Z]{3,4})\)?$")
_WINTER_H = {"EST": -5, "CST": -6, "MST": -7, "PST": -8, "WET": 0, "CET": 1, "EET": 2, "AEST": 10}
_SUMMER_H = {
    "EDT": -4,
    "CDT": -5,
    "MDT": -6,
    "PDT": -7,
    "WEST": 1,
    "CEST": 2,
    "EEST": 3,
    "AEDT": 11,
}
ZONE_HOURS = _WINTER_H | _SUMMER_H | {"BST": 1}


class Stamps(NamedTuple):
    clock: np.ndarray  # seconds since 1970 on the clock as written
    offset: np.ndarray | None  # seconds ahead of UTC
    ending: bool | None  # whether the way they are written shows that they end their steps
    repeats: np.ndarray  # whether each is marked as the second of an hour that comes twice
    written: pa.Array


def near_clock_change(clock: np.ndarray) -> np.ndarray:
    """The small hours of a Sunday in spring or autumn, when most countries change their clocks."""
    month = clock.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64) % 12 + 1
    return (clock // DAY % 7 == 3) & (clock % DAY <= 4 * 3600) & np.isin(month, (3, 4, 9, 10, 11))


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


class _Piece(NamedTuple):
    date: str
    seconds: int
    offset: int | None
    is_repeat: bool
    is_interval: bool


def _piece(stamp: str) -> _Piece:
    """Of a stamp that runs from one time to another, this is the first."""
    interval = _FROM_TO.fullmatch(stamp) if len(stamp) < 160 else None
    stamp, marks = _REPEAT_MARK.subn("", interval[1] if interval else stamp)
    if (zone := _ZONE_NAME.search(stamp)) and zone[1] in ZONE_HOURS:
        stamp = f"{stamp[: zone.start()]} {ZONE_HOURS[zone[1]]:+03}:00"
    return _Piece(*_split(stamp), bool(marks), bool(interval))


def is_date(cell: str) -> bool:
    """Whether a cell is plainly a date, which a number by itself is not."""
    for order in ("dmy", "mdy") if not re.fullmatch(r"[0-9]{0,7}([.,][0-9]*)?", cell) else ():
        with contextlib.suppress(ValueError, OverflowError):
            return -30_000 < _day(_piece(cell).date, order) < 90_000
    return False


def parse_date(what: str, value: object) -> np.datetime64:
    """Of an option: a date, or a year for its first day."""
    try:
        if re.fullmatch(r"[0-9]{4}(-[0-9]{2}-[0-9]{2}([T ][0-9:]+)?)?", str(value)):
            return np.datetime64(str(value), "s")
    except ValueError:
        pass
    raise InputError(f"The {what} {value!r} will not do. Write it like 2030-01-31.")


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError
    return int(digits) if len(digits) == 4 else int(digits) + (2000 if int(digits) < 70 else 1900)


def _day(date: str, order: str) -> int:
    """Days since 1970."""
    if len(date) == 10 and date[4] == date[7] == "-":
        return (datetime.date.fromisoformat(date) - _EPOCH).days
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


def _falls_on_a_change(dates: Sequence[str], order: str) -> bool:
    try:
        return bool(near_clock_change(np.array([_day(d, order) * DAY for d in dates])).all())
    except (ValueError, OverflowError):
        return False


def _distinct(texts: pa.Array) -> tuple[list[str], np.ndarray]:
    """The distinct texts, and which each one is."""
    coded = texts.dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def _pieces(stamps: pa.Array) -> tuple[list[_Piece | None], np.ndarray, pa.Array]:
    """The distinct clocks, None where one is not valid; which each stamp has; and its date."""
    plain = pc.extract_regex(stamps, _PLAIN)
    date, clock = plain.flatten()
    keys, which = _distinct(pc.coalesce(pc.binary_join_element_wise(_ANY_DATE, clock, ""), stamps))
    pieces: list[_Piece | None] = [None] * len(keys)
    for index, key in enumerate(keys):
        with contextlib.suppress(ValueError):
            piece = _piece(key)
            pieces[index] = None if key.startswith(_ANY_DATE) and piece.date != _ANY_DATE else piece
    own = pa.array([piece.date if piece else "" for piece in pieces], pa.string())
    return pieces, which, pc.coalesce(date, own.take(which))


class StampReader:
    """Reads the times of one system. The order of day and month in one table serves the rest."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self.order: str | None = None
        self._last: tuple[tuple, Stamps] | None = None

    def _order(
        self, table: Table, header: str, dates: dict[str, int], marked: Sequence[str]
    ) -> str:
        if table.options.date_order:
            return table.options.date_order
        found = {date: m for date in dates if (m := _NUMERIC.fullmatch(date)) and len(m[1]) < 4}
        if not (doubtful := [date for date, m in found.items() if int(m[1]) != int(m[3])]):
            return "dmy"
        votes = {
            order: sum(int(m[at]) > 12 for m in found.values())
            for order, at in (("dmy", 1), ("mdy", 3))
        }
        if marked and not any(votes.values()):  # An hour comes twice only when the clocks change.
            fits = [order for order in votes if _falls_on_a_change(marked, order)]
            votes |= dict.fromkeys(fits if len(fits) == 1 else (), 1)
        if not any(votes.values()):
            if self.order:
                return self.order
            if found[doubtful[0]][2] != ".":
                reason = (
                    f"{table.place(dates[doubtful[0]], header)}: in {doubtful[0]!r} the day and "
                    "the month could be swapped. Give --date-order dmy or --date-order mdy."
                )
                raise InputError(table.block.doubt(reason, *({"date_order": o} for o in votes)))
        self.order = max(votes, key=votes.__getitem__)
        first = "month" if self.order == "mdy" else "day"
        self.log.note(f"{table.source}: dates like {doubtful[0]} have the {first} first.")
        return self.order

    def parse(self, table: Table, header: str, stamps: Sequence[str] | pa.Array) -> Stamps:
        given = (
            table.options.date_order,
            stamps if isinstance(stamps, pa.Array) else pa.array(stamps, pa.string()),
        )
        if self._last is None or self._last[0] != given:  # Most tables repeat the load's times.
            self._last = given, self._parse(table, header, given[1])
        return self._last[1]

    def _parse(self, table: Table, header: str, stamps: pa.Array) -> Stamps:
        def fault(row: int) -> str:
            cell = stamps[row].as_py()
            what = f"{cell!r} is not a date and time" if cell.strip() else "it is blank"
            return f"{table.place(row, header)}: {what}. Write it like 2030-01-31 17:00."

        found, which, each_date = _pieces(stamps)
        pieces = [piece or _Piece("", 0, None, False, False) for piece in found]
        is_valid, is_repeat = (
            np.array(each)[which]
            for each in ([p is not None for p in found], [p.is_repeat for p in pieces])
        )
        dates, date_of = _distinct(each_date)
        first_row = dict(zip(dates, np.unique(date_of, return_index=True)[1].tolist(), strict=True))
        order = self._order(table, header, first_row, [dates[i] for i in date_of[is_repeat]])
        days = np.zeros(len(dates), np.int64)
        for index, date in enumerate(dates):
            try:
                days[index] = _day(date, order)
            except (ValueError, OverflowError):
                is_valid[first_row[date]] = False
        if not is_valid.all():
            raise InputError(*first_few([fault(row) for row in np.flatnonzero(~is_valid).tolist()]))
        if _SERIAL.fullmatch(first := stamps[0].as_py()):
            self.log.warn(f"{table.source}: times like {first} are read as spreadsheet dates.")
        into_day = np.array([piece.seconds for piece in pieces], np.int64)[which]
        offset = np.array([piece.offset for piece in pieces], float)[which]
        clock_s, zoned = days[date_of] * DAY + into_day, ~np.isnan(offset)
        # Some sources name the zone only in the hour that comes twice.
        if not zoned.all() and not near_clock_change(clock_s[zoned]).all():
            raise InputError(
                f"{table.place(int(np.argmax(zoned != zoned[0])), header)}: some times have a UTC "
                "offset and some have none. Give it for all or for none."
            )
        hours_only = (
            len(first) == 10 and pc.all(pc.match_substring_regex(stamps, "^[0-9]{10}$")).as_py()
        )
        ending: bool | None = (
            bool((into_day == DAY).any() or (hours_only and into_day.all())) or None
        )
        ending = False if all(piece.is_interval for piece in pieces) else ending
        return Stamps(
            clock_s, offset.astype(np.int64) if zoned.all() else None, ending, is_repeat, stamps
        )
