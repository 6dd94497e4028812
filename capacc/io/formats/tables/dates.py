"""Choose the parts in service on one date. The others are kept for `System.year`."""

import numpy as np

from capacc.errors import in_full
from capacc.io.formats.tables.rows import Row, as_part
from capacc.io.reading.log import Log, first_few
from capacc.io.reading.record import Ticked
from capacc.io.reading.stamps import parse_date
from capacc.system.assumptions import NO_FORECAST
from capacc.system.conflicts import date_faults
from capacc.system.description import Plan
from capacc.system.parts import SERVICE_DATES, Part

Life = tuple[Row, np.datetime64, np.datetime64]
"""A part's row, and when it arrives and retires."""


def _lives(parts: dict[str, list[Row]], log: Log) -> list[Life]:
    """Return the life of each part that has a date of service, and record any bad dates."""
    found, problems = [], []
    for row in (row for rows in parts.values() for row in rows):
        start, end = map(row.cells.get, SERVICE_DATES)
        for column, text in date_faults(start, end):
            assert row.table is not None
            problems.append(f"{row.table.place(row.index, row.headers[column])}: {text}")
            del row.cells[column]
        if start or end:
            arrives = np.datetime64(start or "0001", "s")
            retires = np.datetime64(end or "9999", "s")
            found.append((row, arrives, retires))
    log.problems += first_few(problems)
    return found


def _changes_after(date: np.datetime64, lives: list[Life]) -> list[str]:
    """Describe the arrivals and retirements in the year after a date, in order."""
    month = date.astype("datetime64[M]")
    next_year = month + np.timedelta64(12, "M") + (date - month)
    events = sorted(
        (when, f"{row.cells.get('name')} {word} on {when.astype('datetime64[D]')}")
        for row, start, end in lives
        for word, when in (("arrives", start), ("retires", end))
        if date < when < next_year
    )
    return [text for _, text in events]


def _take_out(parts: dict[str, list[Row]], gone: list[Row]) -> list[Part]:
    """Remove these rows from `parts` with their planned outages, and return all those as parts.

    Planned outages stay if another part of the same name does.
    """
    left_out = set(map(id, gone))
    staying = (row for table in parts if table != "maintenance" for row in parts[table])
    staying_names = {row.cells.get("name") for row in staying if id(row) not in left_out}
    gone_names = {row.cells.get("name", "") for row in gone} - staying_names
    outages = parts.setdefault("maintenance", [])
    left_out |= {id(row) for row in outages if row.cells.get("name") in gone_names}

    absent = [as_part(table, row) for table in parts for row in parts[table] if id(row) in left_out]
    for rows in parts.values():
        rows[:] = [row for row in rows if id(row) not in left_out]
    return absent


def _warn_of_later_changes(
    date: np.datetime64, when: str, lives: list[Life], has_forecast: bool, log: Log
) -> None:
    changes = _changes_after(date, lives)
    if not changes:
        return
    text = f"The fleet is held all year as it is {when}, though {in_full(changes)}. "
    if has_forecast:
        text += f"{NO_FORECAST} either. "
    log.warn(f"{text}To have each change on its date, give --year in place of --study-date.")


def keep_in_service(
    parts: dict[str, list[Row]],
    spans: list[tuple[np.datetime64, np.datetime64]],
    options: Ticked,
    log: Log,
    has_forecast: bool,
) -> Plan:
    """Keep in `parts` only those in service on the study date, or else in the load's own dates.

    `spans` has each scenario's first and last time. A part that comes or goes within them is out
    for the rest, as if for maintenance. Weather years of several dates keep every part. The plan
    that is returned has what `System.year` needs to undo all this.
    """
    lives = _lives(parts, log)
    if not lives:
        return Plan()
    earlier_notes = len(log.notes)
    if options.study_date is not None:
        first = last = parse_date("study date", options.study_date)
        when = f"on {first.astype('datetime64[D]')}"
        _warn_of_later_changes(first, when, lives, has_forecast, log)
    elif len({start for start, _ in spans}) == 1:
        first = spans[0][0]
        last = max(end for _, end in spans)
        when = (
            f"in the load's own dates, from {first.astype('datetime64[D]')}. If the study is of "
            "another time, give --year or --study-date"
        )
    else:
        return Plan()

    gone = []
    partly = []
    outages = []
    for row, start, end in lives:
        if start > last or end <= first:
            gone.append(row)
            continue
        name = row.cells.get("name", "")
        away = [(a, b) for a, b in ((first, start), (end, last + 1)) if a < b]
        if away:
            partly.append(name)
            outages += [Row({"name": name, "start": str(a), "end": str(b)}) for a, b in away]
    absent = _take_out(parts, gone)
    parts["maintenance"] += outages

    if gone:
        names = in_full(row.cells.get("name", "") for row in gone)
        say = log.warn if options.study_date is None else log.keep
        say(f"{len(gone)} parts are left out ({names}), as they are not in service {when}.")
    if partly:
        log.warn(
            f"{in_full(partly)} are in service for only part of the load's dates, and are out for "
            "the rest."
        )
    made = frozenset(as_part("maintenance", row) for row in outages)
    remarks = tuple(log.notes[earlier_notes:])
    return Plan(absent=tuple(absent), made=made, is_settled=True, remarks=remarks)
