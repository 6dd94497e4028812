"""The rules by which a plan counts its resources, for the whole year and for each season.

Whatever the rule, the requirement is what the resources count for plus the perfect MW that they
lack. So the rule moves the requirement, and never the MW that are short or spare.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from capacc.analyses.accreditation.settling import settled
from capacc.io.formats.tables.sizing import is_rating
from capacc.options import Accreditation, Outlook
from capacc.results.table import Table
from capacc.stats.estimate import Estimate
from capacc.system import Resource, System, Unit, calendar, operation, outages, service
from capacc.system.description import derates_of, home_load_mw, home_resources

Accredit = Callable[[Accreditation], Table]


class Counted(NamedTuple):
    """What one class counts for."""

    name: str
    nameplate_mw: float
    accredited_mw: Estimate
    method: str


class Counts(NamedTuple):
    """What each class counts for, in the year and in each season, and their total in the year."""

    in_year: list[Counted]
    by_season: dict[str, list[Counted]]
    total_mw: Estimate
    samples: int


def _is_thermal(part: Resource) -> bool:
    """Return whether a resource can give its rating whenever it is up."""
    return isinstance(part, Unit) and (part.profile is None or is_rating(part.profile))


def _classes(system: System) -> dict[str, list[Resource]]:
    found = defaultdict(list)
    for part in home_resources(system).values():
        found[part.class_].append(part)
    return found


def _peak_row(system: System, steps: np.ndarray) -> int:
    return int(np.where(steps & calendar.counted(system), home_load_mw(system), -np.inf).argmax())


def _at_peak(system: System, parts: Sequence[Resource], steps: np.ndarray) -> list[Resource]:
    """Return those of some resources that are in service at the highest load of these steps."""
    day = service.day_at(system, _peak_row(system, steps))
    return [part for part in parts if service.is_in_service(system, part.name, day)]


def _rated_mw(system: System, units: Sequence[Resource], steps: np.ndarray, rule: str) -> float:
    """Return the ratings of thermal units at the peak of some steps, less any expected outages."""
    if derates_of(system):  # A rating is before any planned outage.
        system = system.replace(maintenance=[x for x in system.maintenance if x.mw is None])
    row = _peak_row(system, steps)
    total_mw = 0.0
    for unit in _at_peak(system, units, steps):
        rating = np.broadcast_to(operation.output_share(system, unit), steps.size)[row]
        up = 1 - outages.chance_down(system, unit, False)
        up = up * (1 - outages.chance_down(system, unit, True) * outages.derate_of(unit))
        mean_up = np.broadcast_to(up, steps.size)[steps].mean() if rule == "unforced" else 1.0
        total_mw += system.nameplate_mw(unit) * float(rating * mean_up)
    return total_mw


def _by_factors(table: Table, factors: Estimate, method: str) -> dict[str, Counted]:
    names = table.dataset.resource.values.tolist()
    sizes_mw = table.dataset.nameplate_mw.values.tolist()
    rows = zip(names, sizes_mw, factors, strict=True)
    return {name: Counted(name, mw, factor * mw, method) for name, mw, factor in rows}


def count(
    system: System,
    options: Outlook,
    seasons: Mapping[str, np.ndarray],
    accredit: Accredit,
    years: int,
) -> Counts:
    """Count the home classes of a year. `accredit` gives factors with the year at its target.

    The figures have replicates for so many weather `years`.
    """
    rule = options.counting
    classes = _classes(system)
    is_by_rating = rule in ("unforced", "installed")
    rated = [name for name in classes if is_by_rating and all(map(_is_thermal, classes[name]))]
    others = [part.name for name in classes if name not in rated for part in classes[name]]

    in_year: dict[str, Counted] = {}
    by_season: dict[str, dict[str, Counted]] = {season: {} for season in seasons}
    total_mw = Estimate.exact(0.0, years)
    samples = 0
    if others:
        asked = Accreditation(
            resources=others,
            by="class",
            addition="marginal" if rule == "marginal" else "path",
            precision=options.precision,
            seasons=options.seasons,
        )
        table = accredit(settled(asked))
        method = table.dataset.attrs["method"] if rule == "marginal" else "average"
        in_year = _by_factors(table, table.estimates["factor"], method)
        for index, season in enumerate(seasons):
            by_season[season] = _by_factors(table, table.estimates["season_factor"][index], method)
        total_mw = table.estimates["total_accredited_mw"]
        samples = table.dataset.attrs["samples"]

    whole_year = np.ones(system.time.size, bool)
    for name in rated:
        units = classes[name]
        nameplate_mw = service.at_once_mw(system, {u.name: system.nameplate_mw(u) for u in units})
        views = [(in_year, whole_year), *((by_season[each], seasons[each]) for each in seasons)]
        for counted, steps in views:
            mw = Estimate.exact(_rated_mw(system, units, steps, rule), years)
            counted[name] = Counted(name, nameplate_mw, mw, rule)
        total_mw = total_mw + in_year[name].accredited_mw

    def in_order(counted: Mapping[str, Counted]) -> list[Counted]:
        return [counted[name] for name in classes if name in counted]

    ordered = {season: in_order(counted) for season, counted in by_season.items()}
    return Counts(in_order(in_year), ordered, total_mw, samples)


def installed_at_peak_mw(system: System, steps: np.ndarray) -> float:
    """Return the home nameplate that is in service at the highest load of some steps."""
    parts = _at_peak(system, list(home_resources(system).values()), steps)
    return float(sum(map(system.nameplate_mw, parts)))
