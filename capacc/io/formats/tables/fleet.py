"""What tables say of parts in their own way: durations and seasonal ratings."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from capacc.errors import in_full
from capacc.io.formats.tables.rows import Row
from capacc.io.formats.tables.words import RESOURCES
from capacc.io.reading.log import Block, Log
from capacc.io.reading.record import Ticked
from capacc.system import System, calendar, outages
from capacc.system.checks import check_size

SUMMER = "5-10"
SHORTHANDS = ("duration_h", "summer_mw", "winter_mw")
Ratings = tuple[str | None, float, float]  # A unit's own profile, and its shares in each season.
_RATED = re.compile(r"(?:(.*), )?rated ([\d.e-]+) in summer and ([\d.e-]+) in winter", re.DOTALL)
_SUMMER = re.compile(r"Summer ratings hold in months (\d+) to (\d+)")
_WEATHER = re.compile(
    r"solar|wind(?!ow)|photovolt|(?<![a-z])pv(?![a-z])|^(sun|wnd)$", re.IGNORECASE
)
_STORES = re.compile(r"batter|storage|pumped|(?<![a-z])bess(?![a-z])", re.IGNORECASE)


def _numbers(row: Row, *columns: str) -> list[float]:
    return [row.cells[c] for c in columns if isinstance(row.cells.get(c), float)]


def settle_sizes(parts: Mapping[str, list[Row]], log: Log) -> None:
    """A unit's capacity is its highest rating, and a storage's energy power times duration."""
    for row in parts.get("units", ()):
        if row.cells.keys() & {"summer_mw", "winter_mw"}:
            rated = _numbers(row, "summer_mw", "winter_mw")
            spare = row.cells.get("capacity_mw", max(rated))  # For a season that has no rating.
            row.cells = {"summer_mw": spare, "winter_mw": spare} | row.cells
            row.cells["capacity_mw"] = max(*rated, spare)
    for row in (row for name in RESOURCES[1:] for row in parts.get(name, ())):
        hours, power = row.cells.pop("duration_h", None), _numbers(row, "power_mw")
        if hours is not None and power:
            energy = row.cells.setdefault("energy_mwh", hours * power[0])
            if isinstance(energy, float) and not np.isclose(energy, hours * power[0], 0.05):
                log.warn(
                    f"{row.cells.get('name')}: its {energy:g} MWh are used, though its power and "
                    f"duration make {hours * power[0]:g}."
                )


def name_ratings(cells: dict[str, Any]) -> tuple[str, Ratings]:
    """Units of the same ratings share a profile, whose name says what it is."""
    whole_mw, own = cells.get("capacity_mw") or 1, cells.get("profile")
    summer, winter = (cells.pop(c, whole_mw) / whole_mw for c in ("summer_mw", "winter_mw"))
    if not summer == winter == 1:
        rated = f"rated {summer:.12g} in summer and {winter:.12g} in winter"
        cells["profile"] = f"{own}, {rated}" if own else rated
    return cells.get("profile", ""), (own, summer, winter)


def ratings_in(names: Iterable[str]) -> Iterator[tuple[str, Ratings]]:
    for found in filter(None, map(_RATED.fullmatch, names)):
        yield found[0], (found[1], float(found[2]), float(found[3]))


def _note_summer(months: Sequence[int], log: Log) -> None:
    log.note(
        f"Summer ratings hold in months {months[0]} to {months[-1]}, and winter ones in the "
        "rest. A unit's nameplate is its highest rating."
    )


def summer_in(notes: Iterable[str]) -> str | None:
    """The months of summer that a system was read with. A store keeps its notes."""
    return next((f"{found[1]}-{found[2]}" for n in notes if (found := _SUMMER.match(n))), None)


def add_ratings(
    ratings: Iterable[tuple[str, Ratings]],
    profiles: dict[str, np.ndarray],
    time: np.ndarray,
    summer: str | None,
    log: Log,
) -> None:
    """Make those of the profiles that `name_ratings` named."""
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
    """Output that was given in MW is not rated again."""
    ratings = []
    for cells in (row.cells for row in units if "summer_mw" in row.cells):
        if (own := cells.get("profile")) in measured or own not in (None, *profiles):
            del cells["summer_mw"], cells["winter_mw"]
        else:
            ratings.append(name_ratings(cells))
    add_ratings(ratings, profiles, time, options.summer_months, log)
    if options.summer_months and not summer_in(log.notes):
        log.note("No unit has two ratings, so summer_months is for new resources only.")
        _note_summer(calendar.parse_months(options.summer_months), log)


def warn_of_the_unlikely(system: System, shaped: set[str], log: Log) -> None:
    """What is valid, but more likely a slip. `shaped` are the units that were given a profile."""
    spare = [
        name
        for name in system.profiles
        if all(getattr(r, "profile", None) != name for r in system.resources.values())
    ]
    if firm := [
        u.name
        for u in system.units
        if u.name not in shaped and u.capacity_mw and _WEATHER.search(u.class_)
    ]:
        hint = f" No unit uses the profile {in_full(map(repr, spare))}." if spare else ""
        log.warn(
            f"No profile for the wind or solar units {in_full(firm)}, so they give their full "
            f"capacity at all times.{hint} Name one in the column profile, of the units or of "
            "their classes."
        )
    if storages := [
        u.name for u in system.units if _STORES.search(u.class_) and u.name not in shaped
    ]:
        log.warn(
            f"{in_full(storages)} look like storage, but as units they never run out of energy. "
            "Put them in the table storage."
        )
    served = {part.region for part in system.resources.values()} | {
        end for line in system.lines for end in (line.from_, line.to)
    }
    if len(system.regions) > 1 and (
        bare := [
            r
            for r, mw in zip(system.regions, system.load_mw.T, strict=True)
            if r not in served and mw.max() > 0
        ]
    ):
        log.warn(
            f"{in_full(bare)} has load but no units and no lines, so it is always short. If it is "
            "not a region, leave it out with `columns`."
        )
    if len(system.units) >= 10 and not any(
        outages.outage_rate(system, unit) for unit in system.units
    ):
        log.warn(
            "No unit has outage figures, so none ever fails. Give them by class, in a table "
            "classes."
        )
    spellings = defaultdict(list)
    for part in (*system.resources.values(), *system.lines):
        spellings["parts", "".join(part.name.casefold().split())].append(part.name)
    for what in ("regions", "profiles"):
        for name in getattr(system, what):
            spellings[what, "".join(name.casefold().split())].append(name)
    if alike := [f"the {k[0]} {' and '.join(map(repr, x))}" for k, x in spellings.items() if x[1:]]:
        log.warn(f"These differ only in case or spacing, and are kept apart: {in_full(alike)}.")
    ways = {(line.from_, line.to) for line in system.lines if line.reverse_capacity_mw is None}
    if len(ways) == len(system.lines) > 0 and all((b, a) in ways for a, b in ways):
        reason = (
            "Each pair of regions has a line each way, and each of those carries both ways. If "
            "they are the two directions of one line, that doubles it."
        )
        log.warn(Block("lines").doubt(reason, {"constant": {"reverse_capacity_mw": 0}}))
