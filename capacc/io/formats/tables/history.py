"""The tables history, history_days and day_bins."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from capacc.errors import InputError, placed
from capacc.io.formats.tables import rows, shapes
from capacc.io.formats.tables.series import Series, is_temperature
from capacc.io.formats.tables.words import HISTORY
from capacc.io.reading import values
from capacc.io.reading.cells import BLANKS, match
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import StampReader
from capacc.io.reading.table import Table
from capacc.io.reading.timeline_reader import TimelineReader
from capacc.system.checks import check_size
from capacc.system.history import History, whole_days


def columns_of(tables: Sequence[Table], stamps: StampReader, log: Log) -> dict[str, Series]:
    """Return the columns of the history by their headers. All must have the same times."""
    reader = TimelineReader(log, stamps)
    found: dict[str, Series] = {}
    for table in tables:
        for part in shapes.tidied(table, HISTORY, (), log):
            line = values.averaged(reader.read_days(part), 0, log)
            first = next(iter(found.values())).line if found else line
            if not np.array_equal(line.clock, first.clock):
                raise InputError(
                    f"{part.source}: the columns of history must all have the same times, as a "
                    "day is drawn for all together."
                )
            for header in line.table.columns:
                if header in found:
                    raise InputError(f"{part.source}: history has {header!r} twice. Rename one.")
                if header not in line.headers:
                    found[header] = Series(line, header, None)
            check_size("values in all series", line.clock.size * len(found), part.source)
    if all(map(is_temperature, found)):
        raise InputError("history has no column of availability. Add one for each class or unit.")
    return found


class _ReadLate(Mapping[str, np.ndarray]):
    """Columns that are read only as they are asked for, so that thousands are never held twice."""

    def __init__(self, names: Sequence[str], read: Callable[[str], np.ndarray]) -> None:
        self._names = names
        self._read = read

    def __getitem__(self, name: str) -> np.ndarray:
        return self._read(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def days_of(columns: Mapping[str, Series], read: Callable[[str], np.ndarray]) -> History:
    """Return the history of these columns, whose values `read` gives by their headers."""
    line = next(iter(columns.values())).line
    degrees = [header for header in columns if is_temperature(header)]
    if len(degrees) > 1:
        raise InputError(f"{line.table.source}: it has several temperatures. Keep one.")
    shares = _ReadLate([header for header in columns if header not in degrees], read)
    time = line.clock.astype("datetime64[s]")
    return whole_days(time, line.step_s, shares, read(degrees[0]) if degrees else None)


def _filled(table: Table, header: str, cells: Sequence[str | None]) -> list[str]:
    """Return a column's cells, of which none may be blank."""
    table.use(header)
    for row, cell in enumerate(cells):
        if not cell:
            raise InputError(f"{table.place(row, header)}: it is blank. Fill it in.")
    return list(map(str, cells))


def _dates(table: Table, stamps: StampReader) -> np.ndarray:
    header = table.require("date")
    dates = _filled(table, header, rows.dates_in(table, header, stamps))
    return np.array(dates, "datetime64[s]").astype("datetime64[D]")


def _bins(table: Table) -> list[str]:
    header = table.require("bin")
    return _filled(table, header, table.texts(header))


def with_days(history: History, table: Table, has_day_bins: bool, stamps: StampReader) -> History:
    """Add the table history_days. It needs no bins if those are to come from the temperature."""
    dates = _dates(table, stamps)
    bins = _bins(table) if has_day_bins or table.find("bin") else None
    header = table.find("weight")
    table.use(*filter(None, [header]))
    weights = table.numbers(header) if header else None
    with placed(table.source):
        return history.with_days(dates, bins, weights)


def with_day_bins(
    history: History, table: Table, scenarios: Sequence[str], stamps: StampReader
) -> History:
    """Add the table day_bins, whose scenarios are among these."""
    dates = _dates(table, stamps)
    bins = _bins(table)
    header = table.find("scenario")
    names = None
    if header:
        table.use(header)
        cells = table.texts(header)
        name_of = {x: "" if x.lower() in BLANKS else match(x, scenarios) for x in set(cells)}
        names = [name_of[cell] for cell in cells]
    with placed(table.source):
        return history.with_day_bins(dates, bins, names)
