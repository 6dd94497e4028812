"""New resources, which may have any column that their table has."""

from collections.abc import Iterable, Mapping
from typing import Any

from capacc.errors import InputError
from capacc.io.formats.tables import fleet
from capacc.io.formats.tables.rows import Row, plain_window
from capacc.io.reading.cells import as_cell, read_as, text
from capacc.io.reading.log import Log
from capacc.system import System, parts


def candidate(given: Mapping[str, Any] | parts.Resource) -> parts.Resource:
    """From the columns of its table. One with seasonal ratings needs a system `with_ratings`."""
    if not isinstance(given, Mapping):
        return parts.candidate(given)
    row, label = Row({}), f"Candidate {given.get('name', '')!r}"
    for column, value in given.items():
        cell = as_cell(value)
        if value is None:
            continue
        if column in parts.TEXT_COLUMNS and isinstance(value, str | int | float):
            value = plain_window(column, text(cell))
        elif isinstance(value, str):
            value = value if (number := read_as(cell, ".")) is None else float(number)
        elif isinstance(cell, float):
            value = cell
        if column in fleet.SHORTHANDS and not (isinstance(value, float) and 0 <= value < 1e9):
            raise InputError(f"{label}: {column} must be a number of 0 or more, not {value!r}.")
        row.cells |= {} if value is None else {column: value}
    if "duration_h" in row.cells and not isinstance(row.cells.get("power_mw"), float):
        raise InputError(f"{label}: duration_h needs a number for power_mw.")
    if "power_mw" not in row.cells and isinstance(row.cells.get("capacity_mw", 0.0), float):
        fleet.settle_sizes({"units": [row]}, Log())
        fleet.name_ratings(row.cells)
    else:
        fleet.settle_sizes({"storage": [row]}, Log())
    return parts.candidate(row.cells)


def with_ratings(system: System, new: Iterable[parts.Resource]) -> System:
    """The system with a profile for each pair of seasonal ratings that new units have."""
    profiles, log = dict(system.profiles), Log(notes=list(system.notes))
    names = [part.profile for part in new if isinstance(part, parts.Unit) and part.profile]
    summer = fleet.summer_in(system.notes)
    fleet.add_ratings(fleet.ratings_in(names), profiles, system.time, summer, log)
    is_same = len(profiles) == len(system.profiles)
    return system if is_same else system.replace(profiles=profiles, notes=log.notes)
