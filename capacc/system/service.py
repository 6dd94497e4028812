"""Dates of service: which parts a year has, and when in each weather year they come and go.

A year is the study period that starts in it. So with weather years from July to June, 2030 runs
from July 2030 to June 2031.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from capacc.errors import InputError, in_full
from capacc.system import calendar
from capacc.system.description import Description, home_resources, shared, year_of
from capacc.system.parts import Fallible, Interface, Line, Maintenance, Part, Resource, Unit

_DAY = np.timedelta64(1, "D")
_WEEK = 7 * _DAY
_LONGEST_YEAR = 372 * _DAY  # A year of 53 whole weeks, with a day to spare.
_SHORTEST_YEAR = 350 * _DAY  # A period that is longer than this is meant as a year.
# The dates within a year are read back from its notes, which a store keeps and its plan does not.
_DATES_NOTE = re.compile(r"(.+?) (?:arrives on (\S{10}))?(?: and )?(?:retires on (\S{10}))?\.")


class PartsInYear(NamedTuple):
    """Some parts, sorted out for one year."""

    present: list[Part]  # Their dates of service have become planned outages.
    absent: list[Part]
    unplaced: list[Unit]  # Those that come or go, and whose maintenance is still to be placed.
    notes: list[str]


def is_dated(part: Any) -> bool:
    """Return whether a part has a date on which it arrives or retires."""
    return isinstance(part, Fallible) and bool(part.in_service or part.retirement)


def undated(part: Any) -> Any:
    """Return a part without its dates of service."""
    return replace(part, in_service=None, retirement=None) if is_dated(part) else part


def unused_dates(system: Description) -> list[str]:
    """Return the names of the parts that are there all the time, though they have dates."""
    parts = () if system.plan.is_settled else (*system.resources.values(), *system.lines)
    return [part.name for part in parts if is_dated(part)]


def _moved(date: str, years: int) -> np.datetime64:
    """Return the same day and time some years later. 29 February may become 1 March."""
    time = np.datetime64(date, "s")
    month = time.astype("datetime64[M]")
    return month + np.timedelta64(12 * years, "M") + (time - month)


class _Period(NamedTuple):
    """The times of one scenario."""

    scenario: str | None  # Its name, or None if the system has no other scenario.
    first: np.datetime64
    last: np.datetime64  # The start of its last step.
    end: np.datetime64
    years: int  # Its own year less the studied one: -19 if the weather of 2011 stands for 2030.


def _periods(system: Description, year: int) -> Iterator[_Period]:
    """Yield the times of each scenario, as it stands for this year."""
    starts = calendar.starts(system)
    step = calendar.step_length(system)
    for scenario, row, end in zip(system.scenarios, starts, starts[1:], strict=False):
        first = system.time[row]
        last = system.time[end - 1]
        if last - first > _LONGEST_YEAR:
            raise InputError(
                f"The study period from {first.astype('datetime64[D]')} is longer than a year, so "
                f"it cannot stand for {year}. Split the load into years with --year-start."
            )
        # A year of whole weeks, or in another time zone, may begin just before its 1 January.
        inside = first + _WEEK if last - first > _SHORTEST_YEAR else first
        own_year = int(inside.astype("datetime64[Y]").astype(int)) + 1970
        name = scenario.name if len(system.scenarios) > 1 else None
        yield _Period(name, first, last, last + step, own_year - year)


class _Absence(NamedTuple):
    """The time for which a part is not in service, within a year in which it sometimes is."""

    outages: list[Maintenance]
    reason: str  # Like "arrives on 2030-06-01".


def _absence(part: Fallible, periods: Sequence[_Period]) -> _Absence | None:
    """Return when a part is out of service in these periods, or None if it is never in service."""
    outages = []
    reasons: dict[str, None] = {}  # Each once, in order.
    is_ever_there = False
    for period in periods:
        start, end = period.first, period.end
        if part.in_service:
            start = min(max(start, _moved(str(part.in_service), period.years)), end)
        if part.retirement:
            end = max(min(end, _moved(str(part.retirement), period.years)), start)
        is_ever_there |= bool(start < end and start <= period.last)
        for verb, date, since, until in (
            ("arrives", part.in_service, period.first, start),
            ("retires", part.retirement, end, period.end),
        ):
            if since < until:
                reasons[f"{verb} on {str(date)[:10]}"] = None
                outage = Maintenance(
                    name=part.name, start=str(since), end=str(until), scenario=period.scenario
                )
                outages.append(outage)
    return _Absence(outages, " and ".join(reasons)) if is_ever_there else None


def in_year(system: Description, parts: Iterable[Part], year: int) -> PartsInYear:
    """Sort out which of these parts a year has, and when. The system gives only the times.

    The planned outages of an absent part are absent too, as is an interface with no line left.
    """
    periods = list(_periods(system, year))
    parts = list(parts)
    found = PartsInYear(present=[], absent=[], unplaced=[], notes=[])
    maintained = {part.name for part in parts if isinstance(part, Maintenance) and part.mw is None}
    present_names = set()
    for part in parts:
        if not isinstance(part, Fallible):
            continue
        absence = _absence(part, periods) if is_dated(part) else _Absence([], "")
        if absence is None:
            found.absent.append(part)
            continue
        if part.name in present_names:
            raise InputError(f"Two parts named {part.name!r} are in service in {year}. Rename one.")
        present_names.add(part.name)
        present = undated(part)
        if absence.outages:
            found.notes.append(f"{part.name} {absence.reason}.")
            if isinstance(part, Unit) and part.maintenance_weeks:
                # A unit with any planned outage gets no maintenance placed, and its absence is
                # now such an outage. So the caller has to place this unit's maintenance.
                if part.name not in maintained:
                    found.unplaced.append(present)
                present = replace(present, maintenance_weeks=None)
        found.present.extend([present, *absence.outages])

    gone = [part for part in found.absent if isinstance(part, Fallible)]
    gone_names = {part.name for part in gone} - present_names
    cut_links = _joined(gone) - _joined(found.present)
    for part in parts:
        if isinstance(part, Fallible):
            continue
        is_idle = isinstance(part, Maintenance) and part.name in gone_names
        is_cut = isinstance(part, Interface) and frozenset((part.from_, part.to)) in cut_links
        if is_idle or is_cut:
            found.absent.append(part)
        else:
            found.present.append(part)
    if gone_names:
        found.notes.append(f"Not in service in {year}: {in_full(sorted(gone_names))}.")
    return found


def _joined(parts: Iterable[Any]) -> set[frozenset[str]]:
    """Return the pairs of regions that the lines among these parts join."""
    return {frozenset((part.from_, part.to)) for part in parts if isinstance(part, Line)}


def _dates_within_year(system: Description) -> dict[str, tuple[str, str]]:
    """Return the first day and the day of retirement of each part that comes or goes in a year."""

    def parsed() -> dict[str, tuple[str, str]]:
        notes = filter(None, map(_DATES_NOTE.fullmatch, system.notes if year_of(system) else ()))
        return {
            each[1]: (each[2] or "0", each[3] or "9999") for each in notes if each[2] or each[3]
        }

    return shared(system, ("dates within year",), parsed)


def is_in_service(system: Description, name: str, day: str) -> bool:
    """Return whether a part has arrived and not yet retired, on a day of the system's year."""
    dates = _dates_within_year(system).get(name)
    return dates is None or dates[0] <= day < dates[1]


def day_at(system: Description, row: int) -> str:
    """Return the day that a step stands for, in the year that was taken."""
    year = year_of(system)
    years = list(_periods(system, year))[calendar.scenario_of(system)[row]].years if year else 0
    return str(_moved(str(system.time[row]), -years))[:10]


def at_once_mw(system: Description, mw_by_name: Mapping[str, float]) -> float:
    """Return the most of these MW that are in service together. A replacement so counts once."""
    dates = _dates_within_year(system)
    days = {"0", *(dates[name][0] for name in dates.keys() & mw_by_name.keys())}
    return max(
        math.fsum(mw for name, mw in mw_by_name.items() if is_in_service(system, name, day))
        for day in days
    )


def installed_mw(system: Description) -> float:
    """Return the most nameplate that the home regions have in service at any one time."""
    parts = home_resources(system).items()
    return at_once_mw(system, {name: system.nameplate_mw(part) for name, part in parts})


def there_for_part(system: Description) -> list[Resource]:
    """Return the resources of a system's year that are out of service for over a week of it."""
    year = year_of(system)
    if year is None:
        return []
    period = next(_periods(system, year))
    found = []
    for part in system.plan.dated:
        absence = _absence(part, [period])
        outages = absence.outages if absence else []
        days = sum((np.datetime64(each.end) - np.datetime64(each.start)) / _DAY for each in outages)
        if days > 7 and part.name in home_resources(system):
            found.append(system.resources[part.name])
    return found


def events(system: Description) -> list[dict[str, Any]]:
    """Return a row for each arrival or retirement in a system's year, in order of date."""
    year = year_of(system)
    if year is None:
        return []
    period = next(_periods(system, year))
    found: list[dict[str, Any]] = []
    first = _moved(str(period.first), -period.years)
    for part in system.plan.dated:
        row: dict[str, Any] = {"name": part.name, "class": getattr(part, "class_", "Line")}
        row["nameplate_mw"] = system.nameplate_mw(part) if isinstance(part, Resource) else None
        for event, date in (("arrives", part.in_service), ("retires", part.retirement)):
            if date and first <= np.datetime64(str(date)) < _moved(str(first), 1):
                found.append({"date": str(date)[:10], **row, "event": event})
    return sorted(found, key=lambda row: row["date"])
