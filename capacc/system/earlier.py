"""A system as an earlier release read it, so that the stores which that made can be extended."""

from collections.abc import Callable

from capacc.messages import INPUT
from capacc.system import identity
from capacc.system.system import System

# How a warning describes each rule of the earlier releases.
_KEPT = {
    "plants_charge_storage": "budgets and tanks charge nothing (plants_charge_storage = false)",
    "reserve_by_season": "the reserve is split by the season's energy (reserve_by_season = true)",
}


def as_stored(system: System, stored_hashes: dict[str, str], read: Callable[[], System]) -> System:
    """Return the system with a store's earlier rules and its placed maintenance, and warn of that.

    If those would not make it the stored system, or it needs neither, it is returned as it is.
    `read` gives the stored system, and is called only if its planned outages are needed.
    """
    rules = {
        name: value
        for name, value in identity.earlier_rules(system).items()
        if getattr(system, name) != value
    }
    earlier = system.replace(**rules) if rules else system
    kept = [_KEPT[name] for name in rules]

    placed = {unit.name for unit in system.units if unit.maintenance_weeks}
    differing = {key for key, _ in identity.hashes(earlier).items() ^ stored_hashes.items()}
    if placed and differing == {"maintenance"}:
        outages = [outage for outage in system.maintenance if outage.name not in placed]
        outages += [outage for outage in read().maintenance if outage.name in placed]
        earlier = earlier.replace(maintenance=outages)
        kept.append("units with maintenance_weeks are out in the windows that it has for them")

    if not kept or identity.hashes(earlier) != stored_hashes:
        return system
    INPUT.warn(
        f"The store is from an earlier capacc and keeps its rules: {'; '.join(kept)}. "
        "For today's results, give a new store."
    )
    return earlier
