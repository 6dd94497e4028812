"""A system as an earlier release read it, so that the stores which that made can be extended."""

from collections.abc import Callable

from capacc.messages import INPUT
from capacc.system import identity
from capacc.system.system import System

_KEPT = {
    "plants_charge_storage": "budgets and tanks charge nothing (plants_charge_storage = false)",
    "reserve_by_season": "the reserve is split by the season's energy (reserve_by_season = true)",
}


def as_stored(system: System, stored_hashes: dict[str, str], read: Callable[[], System]) -> System:
    """With the store's rules and placed maintenance, if it differs from its system in no more."""
    rules = {k: on for k, on in identity.earlier_rules(system).items() if getattr(system, k) != on}
    earlier, kept = system.replace(**rules) if rules else system, [_KEPT[name] for name in rules]
    placed = {unit.name for unit in system.units if unit.maintenance_weeks}
    differing = {key for key, _ in identity.hashes(earlier).items() ^ stored_hashes.items()}
    if placed and differing == {"maintenance"}:
        windows = [window for window in system.maintenance if window.name not in placed]
        windows += [window for window in read().maintenance if window.name in placed]
        earlier = earlier.replace(maintenance=windows)
        kept.append("units with maintenance_weeks are out in the windows that it has for them")
    if not kept or identity.hashes(earlier) != stored_hashes:
        return system
    INPUT.warn(
        f"The store is from an earlier capacc and keeps its rules: {'; '.join(kept)}. "
        "For today's results, give a new store."
    )
    return earlier
