"""Dates and times as people write them."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from capacc.errors import InputError
from capacc.io.reading.log import Log, first_few
from capacc.io.reading.table import Table

DAY = 86_400  # In seconds, which all times here are counted in.

_EPOCH = datetime.date(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december"
# A date in any form, and then a clock like 17:00 or 5 pm, with any offset.
_CLOCK = re.compile(
    r"(?P<date>.*?)(?:[T\s,_]+(?:at\s+)?)"
    r"(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>Z|(?:UTC|GMT)?(?:[+-]\d\d?(?::?\d\d)?)?)",
    re.IGNORECASE | re.ASCII,
)
# A stamp whose clock has no colons, like 2030013117. It has the same groups as _CLOCK.
_COMPACT = re.compile(
    r"(?P<date>\d{8}|\d{4}-\d\d-\d\d(?=[T ]))[T ]?"
    r"(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d)?)?"
    r"(?P<half>)(?P<zone>Z|[+-]\d\d:?\d\d|)",
    re.ASCII,
)
# A spreadsheet shows a date that has lost its format as the days since its origin.
_SERIAL = re.compile(r"[2-7][0-9]{4}([.,][0-9]+)?")
_SERIAL_ORIGIN = datetime.date(1899, 12, 30)
# A date of three numbers. Its groups are the first, the separator, the second and the third.
_NUMERIC = re.compile(r"(\d{1,4})([-/. ])\s*(\d{1,2})[-/. ]\s*(\d{1,4})\.?", re.ASCII)


# Most stamps are a date in figures and then a clock, and few of the clocks differ.
_PLAIN = r"^(?P<date>[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4})(?P<clock>[T ][0-9].*)$"
_ANY_DATE = "2000-01-01"
# An interval between two stamps, of which the group is the first.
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
    """The time of each row of a table, as it is written there."""

    clock: np.ndarray  # Seconds since 1970 on that clock.
    offset: np.ndarray | None  # Seconds ahead of UTC.
    ending: bool | None  # Whether they end their steps, or None if nothing shows.
    repeats: np.ndarray  # Whether each is marked as the second of an hour that comes twice.
    written: pa.Array  # To quote in messages.


def near_clock_change(clock: np.ndarray) -> np.ndarray:
    """Return whether each time is one at which most countries might change their clocks.

    Those are the small hours of a Sunday in spring or autumn.
    """
    month = clock.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64) % 12 + 1
    is_sunday = clock // DAY % 7 == 3  # 1970 began on a Thursday.
    is_early = clock % DAY <= 4 * 3600
    return is_sunday & is_early & np.isin(month, (3, 4, 9, 10, 11))


def _offset_s(zone: str) -> int:
    """Return the seconds by which a zone such as Z or +05:30 is ahead of UTC."""
    shift = re.search(r"([+-])(\d\d?):?(\d\d)?$", zone)
    if not shift:
        return 0
    sign = -1 if shift[1] == "-" else 1
    return sign * (3600 * int(shift[2]) + 60 * int(shift[3] or 0))


def _split(stamp: str) -> tuple[str, int, int | None]:
    """Split a stamp into the text of its date, the seconds into that day, and any offset.

    A clock that cannot be right raises a ValueError.
    """
    if _SERIAL.fullmatch(stamp):
        seconds = round(float(stamp.replace(",", ".")) * DAY)
        return str(_SERIAL_ORIGIN + datetime.timedelta(seconds // DAY)), seconds % DAY, None
    found = len(stamp) < 80 and (_COMPACT.fullmatch(stamp) or _CLOCK.fullmatch(stamp))
    if not found:
        return stamp, 0, None
    hour = int(found["hour"])
    minute = int(found["minute"] or 0)
    second = round(float((found["second"] or "0").replace(",", ".")))
    if found["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if found["half"].lower() == "p" else 0)
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second > 60 or seconds > DAY:
        raise ValueError
    offset = _offset_s(found["zone"]) if found["zone"] else None
    return found["date"], seconds, offset


class _Piece(NamedTuple):
    """A stamp taken apart. Its date stays text, as the order of day and month is not yet known."""

    date: str
    seconds: int
    offset: int | None
    is_repeat: bool
    is_interval: bool


def _piece(stamp: str) -> _Piece:
    """Take a stamp apart. Of one that runs from one time to another, the first time is taken."""
    if stamp.startswith("#") and stamp.endswith("#"):  # As Access and Visual Basic write a date.
        stamp = stamp.strip("#")
    interval = _FROM_TO.fullmatch(stamp) if len(stamp) < 160 else None
    stamp, marks = _REPEAT_MARK.subn("", interval[1] if interval else stamp)
    zone = _ZONE_NAME.search(stamp)
    if zone and zone[1] in ZONE_HOURS:
        stamp = f"{stamp[: zone.start()]} {ZONE_HOURS[zone[1]]:+03}:00"
    return _Piece(*_split(stamp), bool(marks), bool(interval))


def is_date(cell: str) -> bool:
    """Return whether a cell is plainly a date, which a number by itself is not."""
    if re.fullmatch(r"[0-9]{0,7}([.,][0-9]*)?", cell):
        return False
    for order in ("dmy", "mdy"):
        with contextlib.suppress(ValueError, OverflowError):
            return -30_000 < _day(_piece(cell).date, order) < 90_000  # About 1888 to 2216.
    return False


def whole(cell: str) -> str:
    """Return a whole number without the decimals that pandas gives it in a column with blanks.

    >>> whole("1988.0"), whole("1988.5")
    ('1988', '1988.5')
    """
    return re.sub(r"^([0-9]+)[.,]0{1,2}$", r"\1", cell) if cell[-1:] == "0" else cell


def is_year(cell: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{4}", whole(cell)))


def planning_year(cell: str) -> int | None:
    """Return the year in which a planning year starts, or None if this is not one.

    >>> [planning_year(cell) for cell in ("2030-31", "DY 2099/2100", "2030-05", "2030")]
    [2030, 2099, None, None]
    """
    found = re.fullmatch(r"(?:[A-Z]Y ?)?([0-9]{4}) ?[-/–] ?([0-9]{2}|[0-9]{4})", cell)
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[2]) else None


def parse_date(what: str, value: object) -> np.datetime64:
    """Return the date that an option gives. A year stands for its first day."""
    try:
        if re.fullmatch(r"[0-9]{4}(-[0-9]{2}-[0-9]{2}([T ][0-9:]+)?)?", str(value)):
            return np.datetime64(str(value), "s")
    except ValueError:
        pass
    raise InputError(f"The {what} {value!r} will not do. Write it like 2030-01-31.")


def _year(digits: str) -> int:
    """Return the year that four digits give, or the one from 1970 to 2069 that two do."""
    if len(digits) == 4:
        return int(digits)
    if len(digits) != 2:
        raise ValueError
    return int(digits) + (2000 if int(digits) < 70 else 1900)


def _day(date: str, order: str) -> int:
    """Return a date as days since 1970, or raise a ValueError. `order` is "dmy" or "mdy"."""
    if len(date) == 10 and date[4] == date[7] == "-":
        return (datetime.date.fromisoformat(date) - _EPOCH).days
    numeric = _NUMERIC.fullmatch(date)
    digits = re.findall(r"[0-9]+", date)
    names = [w for w in re.findall(r"[a-z]{3,}", date.lower()) if f" {w}" in f" {_MONTHS}"]
    if re.fullmatch(r"[0-9]{8}", date):
        year, month, day = map(int, (date[:4], date[4:6], date[6:]))
    elif numeric and len(numeric[1]) == 4:
        year, month, day = map(int, digits)
    elif numeric:
        first, second = map(int, digits[:2])
        day, month = (first, second) if order == "dmy" else (second, first)
        year = _year(digits[2])
    elif len(names) == 1 and len(digits) == 2:
        month = next(i for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(names[0]))
        digits.sort(key=lambda number: len(number) == 4)
        day = int(digits[0])
        year = _year(digits[1])
    else:
        raise ValueError
    return (datetime.date(year, month, day) - _EPOCH).days


def _falls_on_a_change(dates: Sequence[str], order: str) -> bool:
    """Return whether, read in this order, all the dates are ones on which clocks might change."""
    try:
        return bool(near_clock_change(np.array([_day(d, order) * DAY for d in dates])).all())
    except (ValueError, OverflowError):
        return False


def _distinct(texts: pa.Array) -> tuple[list[str], np.ndarray]:
    """Return the distinct texts, and the position among them of each text."""
    coded = texts.dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def _pieces(stamps: pa.Array) -> tuple[list[_Piece | None], np.ndarray, pa.Array]:
    """Take many stamps apart, working out each distinct clock only once.

    Return the distinct pieces, with None for one that is not valid; the position among them of
    each stamp's; and each stamp's date.
    """
    date, clock = pc.extract_regex(stamps, _PLAIN).flatten()  # Null where a stamp is not plain.
    on_any_date = pc.binary_join_element_wise(_ANY_DATE, clock, "")
    keys, which = _distinct(pc.coalesce(on_any_date, stamps))
    pieces: list[_Piece | None] = [None] * len(keys)
    for index, key in enumerate(keys):
        with contextlib.suppress(ValueError):
            piece = _piece(key)
            has_unread_clock = key.startswith(_ANY_DATE) and piece.date != _ANY_DATE
            pieces[index] = None if has_unread_clock else piece
    own_dates = pa.array([piece.date if piece else "" for piece in pieces], pa.string())
    return pieces, which, pc.coalesce(date, own_dates.take(which))


def _ending(stamps: pa.Array, pieces: Sequence[_Piece], into_day: np.ndarray) -> bool | None:
    """Return whether the way stamps are written shows that they end their steps, or None.

    Intervals are read by their starts. A time of 24:00 is an end, as are hours that count from 1.
    """
    if all(piece.is_interval for piece in pieces):
        return False
    if (into_day == DAY).any():
        return True
    are_hours = (
        len(stamps[0].as_py()) == 10
        and pc.all(pc.match_substring_regex(stamps, "^[0-9]{10}$")).as_py()
    )
    return True if are_hours and into_day.all() else None


def stamps_of_times(times: pd.Series) -> Stamps:
    """Return the stamps of a data frame's own times, which need no parsing."""

    def seconds(clocks: pd.Series) -> np.ndarray:
        nearest = clocks.to_numpy() + np.timedelta64(500, "ms")
        return nearest.astype("datetime64[s]").view(np.int64)

    clock = seconds(times.dt.tz_localize(None))
    offset = None
    if times.dt.tz is not None:
        offset = clock - seconds(times.dt.tz_convert(None))
    written = pa.array(clock.view("datetime64[s]"))
    return Stamps(clock, offset, None, np.zeros(clock.size, bool), written)


class StampReader:
    """Reads the times of one system. The order of day and month in one table serves the rest."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self.order: str | None = None
        self._last: tuple[tuple, Stamps] | None = None

    def _order(
        self, table: Table, header: str, dates: dict[str, int], marked: Sequence[str]
    ) -> str:
        """Return "dmy" or "mdy" for a column, or raise a doubt if nothing tells.

        `dates` has the first row of each date, and `marked` the dates of hours that come twice.
        """
        if table.options.date_order:
            return table.options.date_order
        found = {}
        for date in dates:
            numeric = _NUMERIC.fullmatch(date)
            if numeric and len(numeric[1]) < 4:
                found[date] = numeric
        doubtful = [date for date, numeric in found.items() if int(numeric[1]) != int(numeric[3])]
        if not doubtful:
            return "dmy"
        votes = {
            "dmy": sum(int(numeric[1]) > 12 for numeric in found.values()),
            "mdy": sum(int(numeric[3]) > 12 for numeric in found.values()),
        }
        if marked and not any(votes.values()):  # An hour comes twice only when the clocks change.
            fits = [order for order in votes if _falls_on_a_change(marked, order)]
            if len(fits) == 1:
                votes[fits[0]] = 1
        if not any(votes.values()):
            if self.order:
                return self.order
            if found[doubtful[0]][2] != ".":  # Those who write dots put the day first.
                reason = (
                    f"{table.place(dates[doubtful[0]], header)}: in {doubtful[0]!r} the day and "
                    "the month could be swapped. Give --date-order dmy or --date-order mdy."
                )
                raise InputError(table.block.doubt(reason, *({"date_order": o} for o in votes)))
        self.order = max(votes, key=votes.__getitem__)
        first = "month" if self.order == "mdy" else "day"
        self.log.keep(f"{table.source}: dates like {doubtful[0]} have the {first} first.")
        return self.order

    def parse(self, table: Table, header: str, stamps: Sequence[str] | pa.Array) -> Stamps:
        """Read the stamps of a table's rows. `header` names their column in any message."""
        texts = stamps if isinstance(stamps, pa.Array) else pa.array(stamps, pa.string())
        given = table.options.date_order, texts
        if self._last is None or self._last[0] != given:  # Most tables repeat the load's times.
            self._last = given, self._parse(table, header, texts)
        return self._last[1]

    def _parse(self, table: Table, header: str, stamps: pa.Array) -> Stamps:
        def fault(row: int) -> str:
            cell = stamps[row].as_py()
            what = f"{cell!r} is not a date and time" if cell.strip() else "it is blank"
            return f"{table.place(row, header)}: {what}. Write it like 2030-01-31 17:00."

        found, which, each_date = _pieces(stamps)
        pieces = [piece or _Piece("", 0, None, False, False) for piece in found]
        is_valid = np.array([piece is not None for piece in found])[which]
        is_repeat = np.array([piece.is_repeat for piece in pieces])[which]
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

        first = stamps[0].as_py()
        if _SERIAL.fullmatch(first):
            self.log.warn(f"{table.source}: times like {first} are read as spreadsheet dates.")
        into_day = np.array([piece.seconds for piece in pieces], np.int64)[which]
        offset = np.array([piece.offset for piece in pieces], float)[which]
        clock_s = days[date_of] * DAY + into_day
        zoned = ~np.isnan(offset)
        # Some sources name the zone only in the hour that comes twice.
        if not zoned.all() and not near_clock_change(clock_s[zoned]).all():
            raise InputError(
                f"{table.place(int(np.argmax(zoned != zoned[0])), header)}: some times have a UTC "
                "offset and some have none. Give it for all or for none."
            )
        offset_s = offset.astype(np.int64) if zoned.all() else None
        return Stamps(clock_s, offset_s, _ending(stamps, pieces, into_day), is_repeat, stamps)
