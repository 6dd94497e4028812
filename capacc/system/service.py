"""Dates of service: which parts a year has, and when in each weather year they come and go.

A year is the study period that starts in it. So with weather years from July to June, 2030 runs
from July 2030 to June 2031.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from capacc.errors import InputError, in_full
from capacc.system import calendar
from capacc.system.description import Description, year_of
from capacc.system.parts import Fallible, Interface, Line, Maintenance, Part, Resource, Unit

_DAY = np.timedelta64(1, "D")


class Fleet(NamedTuple):
    """Some parts, sorted out for one year."""

    present: list[Part]  # With no dates, and with windows for the time before and after them.
    absent: list[Part]
    unplaced: list[Unit]  # Those that come or go, and whose maintenance is still to be placed.
    notes: list[str]


def is_dated(part: Any) -> bool:
    return isinstance(part, Fallible) and bool(part.in_service or part.retirement)


def undated(part: Any) -> Any:
    return replace(part, in_service=None, retirement=None) if is_dated(part) else part


def unused_dates(system: Description) -> list[str]:
    """The parts that are there all the time, though they have dates."""
    parts = () if system.plan.is_settled else (*system.resources.values(), *system.lines)
    return [part.name for part in parts if is_dated(part)]


def _moved(date: str, years: int) -> np.datetime64:
    """The same day and time in another year. 29 February may become 1 March."""
    time = np.datetime64(date, "s")
    month = time.astype("datetime64[M]")
    return month + np.timedelta64(12 * years, "M") + (time - month)


class _Period(NamedTuple):
    scenario: str | None
    first: np.datetime64
    last: np.datetime64  # The start of its last step.
    end: np.datetime64
    years: int  # From the year that is studied to its own.


def _periods(system: Description, year: int) -> Iterator[_Period]:
    starts, step = calendar.starts(system), np.timedelta64(round(system.step_h * 3600), "s")
    for scenario, row, end in zip(system.scenarios, starts, starts[1:], strict=False):
        first, last = system.time[row], system.time[end - 1]
        if last - first > 372 * _DAY:
            raise InputError(
                f"The study period from {first.astype('datetime64[D]')} is longer than a year, so "
                f"it cannot stand for {year}. Split the load into years with --year-start."
            )
        # A year of whole weeks, or in another time zone, may begin just before its 1 January.
        inside = first + 7 * _DAY * (last - first > 350 * _DAY)
        own = int(inside.astype("datetime64[Y]").astype(int)) + 1970
        name = scenario.name if len(system.scenarios) > 1 else None
        yield _Period(name, first, last, last + step, own - year)


def _away(part: Fallible, periods: Sequence[_Period]) -> tuple[list[Maintenance], str] | None:
    """The windows in which it is not in service, and what happens. None if it never is."""
    windows, events, is_ever_there = [], dict[str, None](), False
    for period in periods:
        start, end = period.first, period.end
        if part.in_service:
            start = min(max(start, _moved(str(part.in_service), period.years)), end)
        if part.retirement:
            end = max(min(end, _moved(str(part.retirement), period.years)), start)
        is_ever_there |= bool(start < end and start <= period.last)
        for word, date, a, b in (
            ("arrives", part.in_service, period.first, start),
            ("retires", part.retirement, end, period.end),
        ):
            if a < b:
                events[f"{word} on {str(date)[:10]}"] = None
                windows.append(
                    Maintenance(name=part.name, start=str(a), end=str(b), scenario=period.scenario)
                )
    return (windows, " and ".join(events)) if is_ever_there else None


def in_year(system: Description, parts: Iterable[Part], year: int) -> Fleet:
    """Of `parts`, which join the system's own or take their place."""
    periods, fleet, parts = list(_periods(system, year)), Fleet([], [], [], []), list(parts)
    maintained = {part.name for part in parts if isinstance(part, Maintenance)}
    there = set()
    for part in parts:
        if not isinstance(part, Fallible):
            continue
        if (away := _away(part, periods) if is_dated(part) else ([], "")) is None:
            fleet.absent.append(part)
            continue
        if part.name in there:
            raise InputError(f"Two parts named {part.name!r} are in service in {year}. Rename one.")
        there.add(part.name)
        present = undated(part)
        if away[0]:
            fleet.notes.append(f"{part.name} {away[1]}.")
            if isinstance(part, Unit) and part.maintenance_weeks:
                fleet.unplaced.extend([present] * (part.name not in maintained))
                present = replace(present, maintenance_weeks=None)
        fleet.present.extend([present, *away[0]])
    gone = [part for part in fleet.absent if isinstance(part, Fallible)]
    names, cut = {part.name for part in gone} - there, _joined(gone) - _joined(fleet.present)
    for part in parts:
        if isinstance(part, Maintenance):
            (fleet.absent if part.name in names else fleet.present).append(part)
        elif isinstance(part, Interface):
            is_cut = frozenset((part.from_, part.to)) in cut
            (fleet.absent if is_cut else fleet.present).append(part)
        elif not isinstance(part, Fallible):
            fleet.present.append(part)
    if names:
        fleet.notes.append(f"Not in service in {year}: {in_full(sorted(names))}.")
    return fleet


def _joined(parts: Iterable[Any]) -> set[frozenset[str]]:
    return {frozenset((part.from_, part.to)) for part in parts if isinstance(part, Line)}


def there_for_part(system: Description) -> list[Resource]:
    """The resources of a system's year that are out of service for more than a week of it."""
    if (year := year_of(system)) is None:
        return []
    period, found = next(_periods(system, year)), []
    for part in system.plan.dated:
        windows, _ = _away(part, [period]) or ([], "")
        days = sum((np.datetime64(w.end) - np.datetime64(w.start)) / _DAY for w in windows)
        if days > 7 and part.name in system.resources:
            found.append(system.resources[part.name])
    return found


def events(system: Description) -> list[dict[str, Any]]:
    """The parts that arrive or retire in a system's year, in order of date."""
    if (year := year_of(system)) is None:
        return []
    period, found = next(_periods(system, year)), list[dict[str, Any]]()
    first = _moved(str(period.first), -period.years)
    for part in system.plan.dated:
        row: dict[str, Any] = {"name": part.name, "class": getattr(part, "class_", "Line")}
        row["nameplate_mw"] = system.nameplate_mw(part) if isinstance(part, Resource) else None
        for event, date in (("arrives", part.in_service), ("retires", part.retirement)):
            if date and first <= np.datetime64(str(date)) < _moved(str(first), 1):
                found.append({"date": str(date)[:10], **row, "event": event})
    return sorted(found, key=lambda row: row["date"])
