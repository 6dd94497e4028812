"""The inputs in which one system differs from another."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from capacc.errors import in_full
from capacc.results.records import Record, plain
from capacc.results.table import Table
from capacc.system import Maintenance, System, calendar, forecast, identity, service
from capacc.system.description import NAMED_SERIES
from capacc.system.history import History
from capacc.system.parts import SERVICE_DATES, to_row

_SETTINGS = ("step_h", "storage_policy", "reserve_by_season", *identity.MODEL_SETTINGS)


class Difference(NamedTuple):
    """One input that differs. With no column, it is a whole row that one system lacks."""

    table: str
    name: str
    column: str
    before: Any
    after: Any


def _day(time: object) -> str:
    return str(time)[: len("2030-01-01")]


def _dates(system: System) -> dict[str, Record]:
    """Return the dates of service of each part that has any, whether it is in service or not."""
    found = {}
    for part in (*system.plan.dated, *system.resources.values(), *system.lines):
        if service.is_dated(part):
            dates = {column: getattr(part, column) for column in SERVICE_DATES}
            found[part.name] = {column: _day(date) for column, date in dates.items() if date}
    return found


def _rows(system: System) -> dict[tuple[str, str], Record]:
    """Return every row that can be named, by its table and its name."""
    dates = _dates(system)
    found: dict[tuple[str, str], Record] = {}
    for part in (*system.resources.values(), *system.lines):
        found[part.table, part.name] = to_row(part) | dates.get(part.name, {})
    for interface in system.interfaces:
        found[interface.table, f"{interface.from_} - {interface.to}"] = to_row(interface)
    for level in system.load_levels:
        found[level.table, f"{level.scale:g}"] = to_row(level)
    for point in system.temperature_outages:
        found[point.table, f"{point.class_} at {point.temperature:g}"] = to_row(point)
    for scenario in system.scenarios:
        found["scenarios", scenario.name] = {"steps": scenario.steps, "weight": scenario.weight}
        if scenario.weather_year is not None:
            found["scenarios", scenario.name]["weather_year"] = scenario.weather_year
    settings = {name: getattr(system, name) for name in _SETTINGS}
    settings["external_regions"] = ", ".join(system.external_regions) or None
    settings["external_target"] = system.external_target
    found["settings", ""] = settings | {"months": calendar.season_name(system)}
    return found


def _size(row: Record | None) -> str | None:
    """Word a row that only one system has, by its MW if it has a number for those."""
    if row is None:
        return None
    mw = row.get("capacity_mw", row.get("power_mw"))
    return f"{mw:,.6g} MW" if isinstance(mw, float) else "there"


def _in_rows(old: System, new: System) -> Iterator[Difference]:
    old_rows = _rows(old)
    new_rows = _rows(new)
    old_dates = _dates(old)
    new_dates = _dates(new)
    for table, name in old_rows | new_rows:
        before = old_rows.get((table, name))
        after = new_rows.get((table, name))
        if before is None or after is None:
            yield Difference(table, name, "", _size(before), _size(after))
            before = old_dates.get(name, {})  # Its dates may say why it is missing.
            after = new_dates.get(name, {})
        for column in before | after:
            if before.get(column) != after.get(column):
                yield Difference(table, name, column, before.get(column), after.get(column))


def _span(system: System) -> str:
    return f"{_day(system.time.min())} to {_day(system.time.max())}"


def _in_load(old: System, new: System) -> Iterator[Difference]:
    before = identity.hashes(old)
    after = identity.hashes(new)
    if before["times"] != after["times"]:
        yield Difference("load", "", "times", _span(old), _span(new))
    if before["load"] != after["load"]:
        for column, measure in (("peak_mw", forecast.peak_mw), ("energy_mwh", forecast.energy_mwh)):
            yield Difference("load", "", column, measure(old), measure(new))
    if len({*old.regions, *new.regions}) > 1:
        old_loads = dict(zip(old.regions, old.load_mw.T, strict=True))
        new_loads = dict(zip(new.regions, new.load_mw.T, strict=True))
        yield from _in_series("load", old_loads, new_loads)


def _mean(values: np.ndarray | None) -> float | None:
    return None if values is None else values.mean()


def _in_series(
    table: str, old: Mapping[str, np.ndarray], new: Mapping[str, np.ndarray]
) -> Iterator[Difference]:
    """Yield the means of each series that differs."""
    for name in {**old, **new}:
        if name in old and name in new:
            differs = not np.array_equal(old[name], new[name])
        else:  # A seasonal rating comes and goes with its unit, which has a row already.
            differs = "rated " not in name
        if differs:
            yield Difference(table, name, "mean", _mean(old.get(name)), _mean(new.get(name)))


def _in_history(old: History | None, new: History | None) -> Iterator[Difference]:
    """Yield the columns of the history that differ, and whether its days, bins or weights do."""
    if old is new:
        return
    pair = old, new
    columns = [{name: each.column(name) for name in each.names} if each else {} for each in pair]
    yield from _in_series("history", *columns)
    if not (old and new):
        return
    if not np.array_equal(old.dates, new.dates):
        yield Difference("history", "", "days", old.dates.size, new.dates.size)
        return
    for day in np.flatnonzero(old.weights != new.weights):
        yield Difference(
            "history_days", str(old.dates[day]), "weight", old.weights[day], new.weights[day]
        )
    no_values: dict[str, Any] = {"values": np.zeros((0, 0)), "names": (), "weights": np.zeros(0)}
    if replace(old, **no_values).digest != replace(new, **no_values).digest:
        yield Difference("day_bins", "", "bin", "as given", "other bins")


def _spans(outages: Collection[Maintenance]) -> str | None:
    def span(outage: Maintenance) -> str:
        size = "" if outage.mw is None else f" ({outage.mw:g} MW)"
        return f"{_day(outage.start)}..{_day(outage.end)}{size}"

    return in_full(sorted(set(map(span, outages)))) or None


def _outages_by_name(system: System) -> dict[str, set[Maintenance]]:
    found = defaultdict(set)
    for outage in system.maintenance:
        found[outage.name].add(outage)
    return found


def _in_maintenance(old: System, new: System, skipped: Collection[str]) -> Iterator[Difference]:
    """Yield the planned outages that differ. Those that capacc placed itself share one row."""
    old_outages = _outages_by_name(old)
    new_outages = _outages_by_name(new)
    placed_elsewhere = []
    for name in sorted((old_outages.keys() | new_outages.keys()) - set(skipped)):
        before = set(old_outages.get(name, ()))
        after = set(new_outages.get(name, ()))
        if before == after:
            continue
        if before <= old.plan.made and after <= new.plan.made:
            placed_elsewhere.append(name)
        else:
            dropped = _spans(before - after)
            added = _spans(after - before)
            yield Difference("maintenance", name, "windows", dropped, added)
    if placed_elsewhere:
        names = in_full(placed_elsewhere)
        yield Difference("maintenance", names, "windows", "as placed", "placed elsewhere")


def between(old: System, new: System) -> Table:
    """Return a row for each part, cell, setting and series that differs."""
    found = [*_in_rows(old, new), *_in_load(old, new)]
    for table in NAMED_SERIES:
        found += _in_series(table, getattr(old, table), getattr(new, table))
    found += _in_history(old.history, new.history)
    # A part's dates of service become planned outages, which would say the same thing again.
    redated = {each.name for each in found if each.column in ("", *SERVICE_DATES)}
    found += _in_maintenance(old, new, redated)
    return Table.of_records("changed_inputs", [plain(each._asdict()) for each in found])
