"""The fleet of one date, as tables are read. Parts of other years are kept for `System.year`."""

import numpy as np

from capacc.errors import in_full
from capacc.io.formats.tables.rows import Row, as_part
from capacc.io.reading.log import Log, first_few
from capacc.io.reading.record import Ticked
from capacc.io.reading.stamps import parse_date
from capacc.system.assumptions import NO_FORECAST
from capacc.system.conflicts import date_faults
from capacc.system.description import Plan
from capacc.system.parts import SERVICE_DATES

Life = tuple[Row, np.datetime64, np.datetime64]


def _lives(parts: dict[str, list[Row]], log: Log) -> list[Life]:
    found, problems = [], []
    for row in (row for rows in parts.values() for row in rows):
        start, end = map(row.cells.get, SERVICE_DATES)
        for column, text in date_faults(start, end):
            assert row.table is not None
            problems.append(f"{row.table.place(row.index, row.headers[column])}: {text}")
            del row.cells[column]
        if start or end:
            found.append(
                (row, np.datetime64(start or "0001", "s"), np.datetime64(end or "9999", "s"))
            )
    log.problems += first_few(problems)
    return found


def _changes_after(date: np.datetime64, lives: list[Life]) -> list[str]:
    month = date.astype("datetime64[M]")
    next_year = month + np.timedelta64(12, "M") + (date - month)
    events = sorted(
        (when, f"{row.cells.get('name')} {word} on {when.astype('datetime64[D]')}")
        for row, start, end in lives
        for word, when in (("arrives", start), ("retires", end))
        if date < when < next_year
    )
    return [text for _, text in events]


def keep_in_service(
    parts: dict[str, list[Row]],
    spans: list[tuple[np.datetime64, np.datetime64]],
    options: Ticked,
    log: Log,
    has_forecast: bool,
) -> Plan:
    """The fleet is that of the study date. With none, it is that of the load's own dates.

    `spans` has each scenario's first and last time. A part that comes or goes within them is out
    for the rest, as if for maintenance. Weather years of several dates keep every part.
    """
    if not (lives := _lives(parts, log)):
        return Plan()
    noted = len(log.notes)
    if options.study_date is not None:
        first = parse_date("study date", options.study_date)
        last, when = first, f"on {first.astype('datetime64[D]')}"
        if changes := _changes_after(first, lives):
            log.warn(
                f"The fleet is held all year as it is {when}, though {in_full(changes)}. "
                + f"{NO_FORECAST} either. " * has_forecast
                + "To have each change on its date, give --year in place of --study-date."
            )
    elif len({start for start, _ in spans}) == 1:
        first, last = spans[0][0], max(end for _, end in spans)
        when = (
            f"in the load's own dates, from {first.astype('datetime64[D]')}. If the study is of "
            "another time, give --year or --study-date"
        )
    else:
        return Plan()
    gone, partly, made = {}, [], list[Row]()
    for row, start, end in lives:
        name = row.cells.get("name", "")
        if start > last or end <= first:
            gone[id(row)] = name
        elif windows := [(a, b) for a, b in ((first, start), (end, last + 1)) if a < b]:
            partly.append(name)
            made += (Row({"name": name, "start": str(a), "end": str(b)}) for a, b in windows)
    windows_given = parts.setdefault("maintenance", [])
    kept = (row for name in parts if name != "maintenance" for row in parts[name])
    names = set(gone.values()) - {row.cells.get("name") for row in kept if id(row) not in gone}
    left_out = gone.keys() | {id(row) for row in windows_given if row.cells.get("name") in names}
    absent = [as_part(table, row) for table in parts for row in parts[table] if id(row) in left_out]
    for rows in parts.values():
        rows[:] = [row for row in rows if id(row) not in left_out]
    parts["maintenance"] += made
    if gone:
        (log.warn if options.study_date is None else log.note)(
            f"{len(gone)} parts are left out ({in_full(gone.values())}), as they are not in "
            f"service {when}."
        )
    if partly:
        log.warn(
            f"{in_full(partly)} are in service for only part of the load's dates, and are out for "
            "the rest."
        )
    own = frozenset(as_part("maintenance", row) for row in made)
    return Plan(tuple(absent), own, is_settled=True, remarks=tuple(log.notes[noted:]))
