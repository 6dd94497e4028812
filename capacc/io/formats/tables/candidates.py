"""New resources, which may have any column that their table has."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from capacc.errors import InputError
from capacc.io.formats.tables import sizing
from capacc.io.formats.tables.rows import Row, plain_availability
from capacc.io.reading.cells import as_cell, read_as, text
from capacc.io.reading.log import Log
from capacc.system import System, parts


def _cell(column: str, value: Any) -> Any:
    """Return a value as a table would have it. One that will not do is left for validation."""
    cell = as_cell(value)
    if column in parts.TEXT_COLUMNS and isinstance(value, str | int | float):
        return plain_availability(column, text(cell))
    if isinstance(value, str):
        number = read_as(cell, ".")
        return value if number is None else float(number)
    return cell if isinstance(cell, float) else value


def candidate(given: Mapping[str, Any] | parts.Resource) -> parts.Resource:
    """Build a new resource from cells in the columns of its table, shorthands included.

    One that has seasonal ratings needs a system `with_ratings`.
    """
    if not isinstance(given, Mapping):
        return parts.candidate(given)
    row = Row({})
    label = f"Candidate {given.get('name', '')!r}"
    for column, typed in given.items():
        if typed is None:
            continue
        value = _cell(column, typed)
        if column in sizing.SHORTHANDS and not (isinstance(value, float) and 0 <= value < 1e9):
            raise InputError(f"{label}: {column} must be a number of 0 or more, not {value!r}.")
        if value is not None:
            row.cells[column] = value
    if "duration_h" in row.cells and not isinstance(row.cells.get("power_mw"), float):
        raise InputError(f"{label}: duration_h needs a number for power_mw.")
    is_unit = "power_mw" not in row.cells and isinstance(row.cells.get("capacity_mw", 0.0), float)
    if is_unit:
        sizing.settle_sizes({"units": [row]}, Log())
        sizing.name_ratings(row.cells)
    else:
        sizing.settle_sizes({"storage": [row]}, Log())
    return parts.candidate(row.cells)


def new_resources(given: Iterable[Mapping[str, Any] | parts.Resource]) -> list[parts.Resource]:
    """Build some new resources. A `count` makes several, by default in a class of their name."""
    found = []
    for each in given:
        if not (isinstance(each, Mapping) and each.get("count") is not None):
            found.append(candidate(each))
            continue
        cells = {"class": each.get("name"), **each}
        count = _cell("count", cells.pop("count"))
        found += copies_of(candidate(cells), count)
    return found


def copies_of(part: parts.Resource, count: object) -> list[parts.Resource]:
    try:
        return [replace(part, name=name) for name in sizing.names_of_copies(part.name, count)]
    except InputError as error:
        raise InputError(f"Among the new resources, {error}") from None


def with_ratings(system: System, new: Iterable[parts.Resource]) -> System:
    """Return the system with a profile for each pair of seasonal ratings that new units have."""
    profiles = dict(system.profiles)
    log = Log(notes=list(system.notes))
    names = [part.profile for part in new if isinstance(part, parts.Unit) and part.profile]
    summer = sizing.summer_in(system.notes)
    sizing.add_ratings(sizing.ratings_in(names), profiles, system.time, summer, log)
    is_same = len(profiles) == len(system.profiles)
    return system if is_same else system.replace(profiles=profiles, notes=log.notes)
