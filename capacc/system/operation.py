"""What a part's columns come to, once defaults are filled in and series looked up."""

from typing import Any

import numpy as np

from capacc.system import bins, calendar, derates
from capacc.system.description import Description, derates_of, maintenance_of, values_of
from capacc.system.parts import DemandResponse, Fallible, Resource, Storage, Unit, Value


def region_of(system: Description, part: Any) -> int:
    """Return the position of a resource's region among the system's."""
    return 0 if part.region is None else system.regions.index(part.region)


def in_service(system: Description, name: str) -> np.ndarray:
    """Return False in the steps of a part's planned outages, or a single True if it has none."""
    planned_outages = maintenance_of(system).get(name, ())
    serving = np.ones(system.time.size if planned_outages else 1, bool)
    for outage in planned_outages:
        serving[calendar.rows_in(system, outage)] = False
    return serving


def share_in_service(system: Description, part: Fallible) -> np.ndarray:
    """Return the share of a part that its planned outages and derates leave in each step."""
    return in_service(system, part.name) * derates.share_left(system, part)


def limit_in_service(system: Description, line: Fallible, limit_mw: np.ndarray) -> np.ndarray:
    """Return what is left of a line's limit, which may be endless, in each step."""
    share = share_in_service(system, line)
    return np.where(share > 0, limit_mw, 0) * share


def efficiencies(system: Description, storage: Storage) -> tuple[np.ndarray, np.ndarray]:
    """Return the efficiencies of charging and of discharging. A round trip is split evenly."""
    one_way = np.sqrt(values_of(system, storage.round_trip_efficiency, 1))
    return (
        values_of(system, storage.charge_efficiency, one_way),
        values_of(system, storage.discharge_efficiency, one_way),
    )


def is_drawn(system: Description, part: object) -> bool:
    """Return whether a part's profile is a column of the history."""
    return system.history is not None and getattr(part, "profile", None) in system.history.column_of


def follows_weather(unit: Unit) -> bool:
    """Return whether a unit has a profile, other than one that only holds its seasonal ratings."""
    return unit.profile is not None and not unit.profile.startswith("rated ")


def profile_of(system: Description, part: Unit | Storage) -> np.ndarray:
    """Return a part's profile by step, or by row of the history if it is drawn, or a single 1."""
    if part.profile is None:
        return np.ones(1)
    if system.history and is_drawn(system, part):
        return system.history.column(part.profile)
    return system.profiles[part.profile]


def inflow_mw(system: Description, storage: Storage) -> np.ndarray:
    """Return a storage's inflow, in the shape of its profile."""
    return values_of(system, storage.inflow_mw, 0) * profile_of(system, storage)


def feed_mw(system: Description, storage: Storage) -> np.ndarray:
    """Return the part of a storage's inflow that the connection lets straight through."""
    return np.minimum(inflow_mw(system, storage), values_of(system, storage.injection_mw, np.inf))


def is_capped(system: Description, unit: Unit) -> bool:
    """Return whether a planned derate or its `injection_mw` ever holds a unit back."""
    if unit.name in derates_of(system):
        return True
    if unit.injection_mw is None:
        return False
    return bool(unit.injection_mw < unit.capacity_mw * profile_of(system, unit).max())


def capped_share(system: Description, unit: Unit, derate: float = 0.0) -> np.ndarray:
    """Return the share of its capacity that a unit gives the grid, in the shape of its profile."""
    share = profile_of(system, unit) * (1 - derate) if derate else profile_of(system, unit)
    if unit.name in derates_of(system):
        share = share * derates.share_left(system, unit)
    if unit.injection_mw is None or not unit.capacity_mw:
        return share
    return np.minimum(share, unit.injection_mw / unit.capacity_mw)


def derated_share(system: Description, unit: Unit, derate: float) -> np.ndarray:
    """Return the share of what a unit gives that a derate takes. A cap may hide some of it."""
    if not (derate and is_capped(system, unit)):
        return np.full(1, derate)
    whole = capped_share(system, unit)
    return (whole - capped_share(system, unit, derate)) / np.where(whole > 0, whole, 1)


def capacity_per_mw(unit: Unit) -> float:
    """Return a unit's capacity for each MW that its factor is per."""
    return unit.capacity_mw / unit.rated_mw if unit.rated_mw else 1.0


def is_fuelled(storage: Storage) -> bool:
    """Return whether a storage lives on a budget or a delivery, and by default not on the grid."""
    return storage.budget is not None or storage.refill_mw is not None


def plant_order_matters(system: Description) -> bool:
    """Return whether a plant with a budget or a tank has anything to charge, repay or precede."""
    others = [r for r in system.demand_response if r.window_h is not None or r.before_storage]
    return any(map(is_fuelled, system.storage)) and len(system.storage) + len(others) > 1


def starts_empty(storage: Storage) -> bool:
    return not storage.initial_charge and storage.budget is None


def budget_mwh(system: Description, storage: Storage) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each step, the free MWh of its budget's period and whether it opens that period.

    The free MWh are what the minimum output leaves. A period that a scenario holds only in part
    has that part of a budget.
    """
    first, held = calendar.periods(system, str(storage.budget))
    steps = np.diff(first, append=system.time.size)

    def total(value: Any) -> np.ndarray:
        by_step = np.broadcast_to(values_of(system, value, 0), system.time.size)
        return np.add.reduceat(by_step, first)

    whole_mwh = total(storage.energy_mwh) / steps * held
    free_mwh = whole_mwh - total(storage.min_output_mw) * system.step_h
    opens_period = np.isin(np.arange(system.time.size), first)
    return np.repeat(free_mwh, steps), opens_period


def whole_steps(system: Description, hours: Value | None) -> np.ndarray:
    """Return how many steps fit in some hours, up to the longest scenario. None is no limit."""
    longest = max(scenario.steps for scenario in system.scenarios)
    return np.minimum(np.floor(values_of(system, hours, np.inf) / system.step_h + 1e-9), longest)


def on_call(system: Description, response: DemandResponse) -> np.ndarray:
    """Return whether a demand response may be called in each step, or one True for always."""
    allowed = np.ones(1, bool)
    if response.available_hours is not None:
        allowed = allowed & calendar.in_hours(system, response.available_hours)
    if response.available_months is not None:
        allowed = allowed & calendar.in_months(system, response.available_months)
    return allowed


def output_share(system: Description, part: Resource) -> np.ndarray:
    """Return the most that a resource can give in each step, for each MW of its nameplate.

    If it follows the history, this is the mean over the days that the step may draw.
    """
    share = output_by_profile(system, part)
    return bins.expected(system, share) if is_drawn(system, part) else share


def output_by_profile(system: Description, part: Resource) -> np.ndarray:
    """Return the same as `output_share`, but by row of the history for a part that follows that."""
    if isinstance(part, Unit):
        return capped_share(system, part) * capacity_per_mw(part)
    assert isinstance(part, Storage | DemandResponse)
    mw = values_of(system, part.power_mw)
    left = derates.share_left(system, part)
    if isinstance(part, Storage):
        most_mw = values_of(system, part.injection_mw, np.inf)
        mw = np.minimum((mw + inflow_mw(system, part)) * left, most_mw)
    else:
        mw = mw * left * on_call(system, part)
    return mw / (system.nameplate_mw(part) or 1)


def limits_calls(response: DemandResponse) -> bool:
    """Return whether the count or the length of a demand response's calls is limited."""
    return response.max_calls is not None or response.max_call_h is not None


def is_unlimited(system: Description, response: DemandResponse) -> bool:
    """Return whether using a demand response leaves it as much to give, and nothing to repay."""
    is_repaid = response.window_h is not None and (values_of(system, response.interest) > -1).any()
    has_energy_limit = np.isfinite(values_of(system, response.energy_mwh, np.inf)).any()
    return not (is_repaid or has_energy_limit or limits_calls(response))


def is_programme(response: DemandResponse) -> bool:
    """Return whether a demand response is written as calls, and not only as load that moves."""
    when = response.available_hours or response.available_months
    return response.window_h is None or limits_calls(response) or bool(when)


def links(system: Description) -> list[tuple[str, str]]:
    """Return the pairs of regions that lines join, each in the order of the regions."""
    order = {region: index for index, region in enumerate(system.regions)}
    pairs = {tuple(sorted((order[line.from_], order[line.to]))) for line in system.lines}
    return [(system.regions[a], system.regions[b]) for a, b in sorted(pairs)]


def transfer(system: Description, part: Any, origin: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the capacity of a line or an interface away from `origin`, and back to it."""
    forward = values_of(system, part.capacity_mw)
    reverse = values_of(system, part.reverse_capacity_mw, forward)
    return (forward, reverse) if part.from_ == origin else (reverse, forward)
