"""What tables say of parts in their own way: counts, durations and seasonal ratings."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from capacc.errors import InputError, in_full
from capacc.io.formats.tables.rows import Row
from capacc.io.reading.log import Block, Log, first_few
from capacc.io.reading.record import Ticked
from capacc.system import System, calendar, outages
from capacc.system.checks import MOST, check_size

SUMMER = "5-10"  # The months in which summer ratings hold, unless summer_months gives others.
SEASONAL = ("summer_mw", "winter_mw")
SHORTHANDS = ("duration_h", *SEASONAL)
YEAR_H = 8760  # Outage statistics are per common year.
Ratings = tuple[str | None, float, float]  # A unit's own profile, and its shares in each season.
# Ratings are read back from the name of their profile, and the summer from a system's notes.
_RATED = re.compile(r"(?:(.*), )?rated ([\d.e-]+) in summer and ([\d.e-]+) in winter", re.DOTALL)
_SUMMER = re.compile(r"Summer ratings hold in months (\d+) to (\d+)")
# The classes that should have a profile, and those that should be in the table storage.
_WEATHER = re.compile(
    r"solar|wind(?!ow)|photovolt|(?<![a-z])pv(?![a-z])|^(sun|wnd)$", re.IGNORECASE
)
_STORAGE = re.compile(r"batter|storage|pumped|(?<![a-z])bess(?![a-z])", re.IGNORECASE)


def is_class_of_storage(class_: str) -> bool:
    """Return whether a class's name says that it is storage, and not a plant that has some."""
    return bool(_STORAGE.search(class_)) and not _WEATHER.search(class_)


def _numbers(row: Row, *columns: str) -> list[float]:
    """Return those of a row's cells in these columns that are numbers."""
    return [row.cells[c] for c in columns if isinstance(row.cells.get(c), float)]


def settle_outage_counts(parts: Mapping[str, list[Row]], log: Log) -> None:
    """Turn each number of outages a year into a share of time, by the part's time to repair."""
    problems = []
    for row in (row for rows in parts.values() for row in rows):
        count = row.cells.pop("outages_per_year", None)
        if count is None or row.table is None:
            continue
        repair_h = _numbers(row, "mttr_h")
        share = count * sum(repair_h) / YEAR_H
        if 0 <= share < 1 and (repair_h or not count):
            row.cells["forced_outage_rate"] = share
        else:
            place = row.table.place(row.index, row.headers["outages_per_year"])
            problems.append(
                f"{place}: give the hours that an outage lasts, as mttr_h. So many outages of that "
                "length must fit in a year."
            )
    log.problems += first_few(problems)


def _warn_of_blank_ratings(units: Sequence[Row], log: Log) -> None:
    """Warn of the units that lack a seasonal rating which others in their table have."""
    given = {(id(row.table), column) for row in units for column in row.cells}
    lacking = defaultdict(list)
    for row in units:
        has_size = any(_numbers(row, "capacity_mw", *SEASONAL))
        is_blank = [(id(row.table), c) in given and c not in row.cells for c in SEASONAL]
        if any(is_blank) and has_size and "profile" not in row.cells:
            lacking[id(row.table)].append(row)
    for rows in lacking.values():
        assert rows[0].table is not None
        mw = sum(max(_numbers(row, "capacity_mw", *SEASONAL)) for row in rows)
        log.warn(
            f"{rows[0].table.source}: a seasonal rating is blank for "
            f"{in_full(row.cells.get('name', '') for row in rows)}, so they count at their "
            f"nameplate, {mw:,.6g} MW in all. If another row has their plant's whole rating, as "
            "for a combined cycle, those MW count twice. Then leave them out with `without`."
        )


def _warn_of_no_energy(storage: Sequence[Row], log: Log) -> None:
    names = [
        row.cells.get("name", "")
        for row in storage
        if row.cells.get("energy_mwh") == 0
        and any(_numbers(row, "power_mw"))
        and not row.cells.get("inflow_mw")
    ]
    if names:
        log.warn(
            f"{in_full(names)}: it stores 0 MWh, so it can give nothing. If 0 stands for unknown, "
            "give its energy_mwh, or leave that blank and give its class a duration_h."
        )


def settle_sizes(parts: Mapping[str, list[Row]], log: Log) -> None:
    """Give each unit its highest rating as its capacity, and turn durations into energies."""
    _warn_of_blank_ratings(parts.get("units", ()), log)
    for row in parts.get("units", ()):
        if row.cells.keys() & {"summer_mw", "winter_mw"}:
            rated = _numbers(row, "summer_mw", "winter_mw")
            spare = row.cells.get("capacity_mw", max(rated))  # For a season that has no rating.
            row.cells = {"summer_mw": spare, "winter_mw": spare} | row.cells
            row.cells["capacity_mw"] = max(*rated, spare)
    for row in (*parts.get("storage", ()), *parts.get("demand_response", ())):
        hours = row.cells.pop("duration_h", None)
        power = _numbers(row, "power_mw")
        if hours is not None and power:
            energy = row.cells.setdefault("energy_mwh", hours * power[0])
            if isinstance(energy, float) and not np.isclose(energy, hours * power[0], rtol=0.05):
                log.warn(
                    f"{row.cells.get('name')}: its {energy:g} MWh are used, though its power and "
                    f"duration make {hours * power[0]:g}."
                )
    _warn_of_no_energy(parts.get("storage", ()), log)


def names_of_copies(name: str, count: object) -> list[str]:
    """Return the names of so many like parts. Each then has outages of its own.

    >>> names_of_copies("CT", 2.0), names_of_copies("CT", 1)
    (['CT 1', 'CT 2'], ['CT'])
    """
    is_number = isinstance(count, Real) and not isinstance(count, bool)
    if not (is_number and float(count).is_integer() and 1 <= count <= MOST["parts"]):  # type: ignore[arg-type, operator]
        shown = f"{count:g}" if is_number else repr(count)
        raise InputError(f"the count of {name!r} must be a whole number from 1 up, not {shown}.")
    return [f"{name} {n}" for n in range(1, int(count) + 1)] if count != 1 else [name]  # type: ignore[call-overload]


def one_for_each(rows: list[Row], log: Log) -> list[Row]:
    """Replace each row that has a `count` by so many, which differ only in name."""
    found = []
    for row in rows:
        count = row.cells.pop("count", 1)
        try:
            names = names_of_copies(row.cells.get("name", ""), count)
        except InputError as error:
            place = row.table.place(row.index, row.headers.get("count")) if row.table else "classes"
            log.problems.append(f"{place}: {error}")
            names = []
        is_several = len(names) > 1 and "name" in row.cells
        found += (
            [replace(row, cells=row.cells | {"name": n}) for n in names] if is_several else [row]
        )
        check_size("parts", len(found), "The column count")
    return found


def is_rating(profile: str) -> bool:
    """Return whether a profile holds nothing but a unit's seasonal ratings."""
    return any(own is None for _, (own, _, _) in ratings_in([profile]))


def name_ratings(cells: dict[str, Any]) -> tuple[str, Ratings]:
    """Replace a unit's seasonal ratings by the name of a profile, and return that with them.

    The name says what the ratings are, so units that are rated alike share one profile.
    """
    whole_mw = cells.get("capacity_mw") or 1
    own = cells.get("profile")
    summer = cells.pop("summer_mw", whole_mw) / whole_mw
    winter = cells.pop("winter_mw", whole_mw) / whole_mw
    if not summer == winter == 1:
        rated = f"rated {summer:.12g} in summer and {winter:.12g} in winter"
        cells["profile"] = f"{own}, {rated}" if own else rated
    return cells.get("profile", ""), (own, summer, winter)


def ratings_in(names: Iterable[str]) -> Iterator[tuple[str, Ratings]]:
    """Yield each of these profile names that `name_ratings` made, with its ratings."""
    for found in filter(None, map(_RATED.fullmatch, names)):
        yield found[0], (found[1], float(found[2]), float(found[3]))


def _note_summer(months: Sequence[int], log: Log) -> None:
    log.keep(
        f"Summer ratings hold in months {months[0]} to {months[-1]}, and winter ones in the "
        "rest. A unit's nameplate is its highest rating."
    )


def summer_in(notes: Iterable[str]) -> str | None:
    """Return the months of summer that a system was read with, if its notes give them."""
    found = next(filter(None, map(_SUMMER.match, notes)), None)
    return f"{found[1]}-{found[2]}" if found else None


def add_ratings(
    ratings: Iterable[tuple[str, Ratings]],
    profiles: dict[str, np.ndarray],
    time: np.ndarray,
    summer: str | None,
    log: Log,
) -> None:
    """Add to `profiles` each profile that `name_ratings` named and that is not there yet."""
    months = calendar.parse_months(summer or SUMMER)
    is_summer = np.isin(time.astype("datetime64[M]").astype(np.int64) % 12 + 1, months)
    for name, (own, *shares) in ratings:
        if name and name not in profiles and own in (None, *profiles):
            _note_summer(months, log)
            check_size("values in all series", time.size * len(profiles), "The seasonal ratings")
            profiles[name] = np.where(is_summer, *shares) * (profiles[own] if own else 1)


def rate_by_season(
    units: list[Row],
    profiles: dict[str, np.ndarray],
    time: np.ndarray,
    measured: set[str],
    options: Ticked,
    log: Log,
) -> None:
    """Turn the units' seasonal ratings into profiles.

    A profile that was `measured` in MW already has the seasons in it, and is not rated again.
    """
    ratings = []
    for cells in (row.cells for row in units if "summer_mw" in row.cells):
        own = cells.get("profile")
        if own in measured or own not in (None, *profiles):
            del cells["summer_mw"], cells["winter_mw"]
        else:
            ratings.append(name_ratings(cells))
    if ratings or options.summer_months:
        add_ratings(ratings, profiles, time, options.summer_months, log)
    if options.summer_months and not summer_in(log.notes):
        log.keep("No unit has two ratings, so summer_months is for new resources only.")
        _note_summer(calendar.parse_months(options.summer_months), log)


def warn_of_drawn_ratings(units: list[Row], drawn: Collection[str], log: Log) -> None:
    """Warn of the units that have two seasonal ratings and also follow the history."""
    names = [
        row.cells.get("name", "")
        for row in units
        if row.cells.get("profile") in drawn
        and row.cells.get("summer_mw") != row.cells.get("winter_mw")
    ]
    if names:
        log.warn(
            f"The seasonal ratings of {in_full(names)} are not used, as the history gives their "
            "availability. It is taken as a share of the higher rating."
        )


def _warn_of_unshaped(system: System, shaped: set[str], log: Log) -> None:
    """Warn of units with no profile whose class says that they are wind, solar or storage."""
    unshaped = [unit for unit in system.units if unit.name not in shaped]
    firm = [unit.name for unit in unshaped if unit.capacity_mw and _WEATHER.search(unit.class_)]
    if firm:
        used = {getattr(part, "profile", None) for part in system.resources.values()}
        spare = [name for name in system.profiles if name not in used]
        hint = f" No unit uses the profile {in_full(map(repr, spare))}." if spare else ""
        log.warn(
            f"No profile for the wind or solar units {in_full(firm)}, so they give their full "
            f"capacity at all times.{hint} Name one in the column profile, of the units or of "
            "their classes."
        )
    storages = [unit.name for unit in unshaped if is_class_of_storage(unit.class_)]
    if storages:
        log.warn(
            f"{in_full(storages)} look like storage, but as units they never run out of energy. "
            "Put them in the table storage."
        )


def _warn_of_unserved_regions(system: System, log: Log) -> None:
    served = {part.region for part in system.resources.values()}
    served |= {end for line in system.lines for end in (line.from_, line.to)}
    loads = zip(system.regions, system.load_mw.T, strict=True)
    bare = [region for region, mw in loads if region not in served and mw.max() > 0]
    if len(system.regions) > 1 and bare:
        log.warn(
            f"{in_full(bare)} has load but no units and no lines, so it is always short. If it is "
            "not a region, leave it out with `columns`."
        )


def _warn_of_like_names(system: System, log: Log) -> None:
    parts = [part.name for part in (*system.resources.values(), *system.lines)]
    spellings = defaultdict(list)
    for what, names in (
        ("parts", parts),
        ("regions", system.regions),
        ("profiles", system.profiles),
    ):
        for name in names:
            spellings[what, "".join(name.casefold().split())].append(name)
    alike = [
        f"the {what} {' and '.join(map(repr, names))}"
        for (what, _), names in spellings.items()
        if len(names) > 1
    ]
    if alike:
        log.warn(f"These differ only in case or spacing, and are kept apart: {in_full(alike)}.")


def _warn_of_doubled_lines(system: System, log: Log) -> None:
    ways = {(line.from_, line.to) for line in system.lines if line.reverse_capacity_mw is None}
    if len(ways) == len(system.lines) > 0 and all((b, a) in ways for a, b in ways):
        reason = (
            "Each pair of regions has a line each way, and each of those carries both ways. If "
            "they are the two directions of one line, that doubles it."
        )
        log.warn(Block("lines").doubt(reason, {"constant": {"reverse_capacity_mw": 0}}))


def warn_of_the_unlikely(system: System, shaped: set[str], log: Log) -> None:
    """Warn of what is valid but is probably a slip. `shaped` are the units given a profile."""
    _warn_of_unshaped(system, shaped, log)
    _warn_of_unserved_regions(system, log)
    is_large = len(system.units) >= 10  # A small example may well have only perfect units.
    can_fail = system.history or any(outages.outage_rate(system, unit) for unit in system.units)
    if is_large and not can_fail:
        log.warn(
            "No unit has outage figures, so none ever fails. Give them by class, in a table "
            "classes."
        )
    _warn_of_like_names(system, log)
    _warn_of_doubled_lines(system, log)
