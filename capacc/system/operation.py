"""What a part's columns come to, once defaults are filled in and series looked up."""

from typing import Any

import numpy as np

from capacc.system import calendar
from capacc.system.description import Description, maintenance_of, values_of
from capacc.system.parts import DemandResponse, Resource, Storage, Unit, Value


def region_of(system: Description, part: Any) -> int:
    return 0 if part.region is None else system.regions.index(part.region)


def in_service(system: Description, name: str) -> np.ndarray:
    """False during a part's maintenance. One value stands for all steps if it has none."""
    windows = maintenance_of(system).get(name, ())
    serving = np.ones(system.time.size if windows else 1, bool)
    for window in windows:
        serving[calendar.rows_in(system, window)] = False
    return serving


def efficiencies(system: Description, storage: Storage) -> tuple[np.ndarray, np.ndarray]:
    """Of charging and of discharging. A round trip is split evenly."""
    one_way = np.sqrt(values_of(system, storage.round_trip_efficiency, 1))
    return (
        values_of(system, storage.charge_efficiency, one_way),
        values_of(system, storage.discharge_efficiency, one_way),
    )


def inflow_mw(system: Description, storage: Storage) -> np.ndarray:
    shape = system.profiles[storage.profile] if storage.profile else 1.0
    return values_of(system, storage.inflow_mw, 0) * shape


def is_fuelled(storage: Storage) -> bool:
    """Whether its energy comes from a budget or a delivery, and so by default not from the grid."""
    return storage.budget is not None or storage.refill_mw is not None


def plant_order_matters(system: Description) -> bool:
    """Whether a plant with a budget or a tank has anything to charge, repay or run ahead of."""
    others = [r for r in system.demand_response if r.window_h is not None or r.before_storage]
    return any(map(is_fuelled, system.storage)) and len(system.storage) + len(others) > 1


def starts_empty(storage: Storage) -> bool:
    return not storage.initial_charge and storage.budget is None


def budget_mwh(system: Description, storage: Storage) -> tuple[np.ndarray, np.ndarray]:
    """For each step: its period's budget less all the minimum output, and if it opens the period.

    A period that a scenario holds only in part has that part of a budget.
    """
    first, held = calendar.periods(system, str(storage.budget))
    steps = np.diff(first, append=system.time.size)

    def total(value: Any) -> np.ndarray:
        return np.add.reduceat(
            np.broadcast_to(values_of(system, value, 0), system.time.size), first
        )

    free_mwh = (
        total(storage.energy_mwh) / steps * held - total(storage.min_output_mw) * system.step_h
    )
    return np.repeat(free_mwh, steps), np.isin(np.arange(system.time.size), first)


def whole_steps(system: Description, hours: Value | None) -> np.ndarray:
    """How many fit in some hours, up to the longest scenario's. None is no limit."""
    longest = max(scenario.steps for scenario in system.scenarios)
    return np.minimum(np.floor(values_of(system, hours, np.inf) / system.step_h + 1e-9), longest)


def on_call(system: Description, response: DemandResponse) -> np.ndarray:
    """Whether it may be called, by the hour and the month. One value may stand for all steps."""
    allowed = np.ones(1, bool)
    if response.available_hours is not None:
        allowed = allowed & calendar.in_hours(system, response.available_hours)
    if response.available_months is not None:
        allowed = allowed & calendar.in_months(system, response.available_months)
    return allowed


def output_share(system: Description, part: Resource) -> np.ndarray:
    """The most that it can give in each step, for each MW of nameplate."""
    if isinstance(part, Unit):
        return system.profiles[part.profile] if part.profile else np.ones(1)
    assert isinstance(part, Storage | DemandResponse)
    mw = values_of(system, part.power_mw)
    if isinstance(part, Storage):
        most_mw = values_of(system, part.injection_mw, np.inf)
        mw = np.minimum(mw + inflow_mw(system, part), most_mw)
    else:
        mw = mw * on_call(system, part)
    return mw / (system.nameplate_mw(part) or 1)


def limits_calls(response: DemandResponse) -> bool:
    return response.max_calls is not None or response.max_call_h is not None


def is_unlimited(system: Description, response: DemandResponse) -> bool:
    """Whether no use of it leaves it less to give, or anything to repay."""
    is_repaid = response.window_h is not None and (values_of(system, response.interest) > -1).any()
    has_energy_limit = np.isfinite(values_of(system, response.energy_mwh, np.inf)).any()
    return not (is_repaid or has_energy_limit or limits_calls(response))


def is_programme(response: DemandResponse) -> bool:
    """Whether it is written in terms of calls, and not only as load that moves."""
    when = response.available_hours or response.available_months
    return response.window_h is None or limits_calls(response) or bool(when)


def links(system: Description) -> list[tuple[str, str]]:
    """The pairs of regions that lines join, each in the order of the regions."""
    order = {region: index for index, region in enumerate(system.regions)}
    pairs = {tuple(sorted((order[line.from_], order[line.to]))) for line in system.lines}
    return [(system.regions[a], system.regions[b]) for a, b in sorted(pairs)]


def transfer(system: Description, part: Any, origin: str) -> tuple[np.ndarray, np.ndarray]:
    """A line's or an interface's capacity away from `origin`, and back."""
    forward = values_of(system, part.capacity_mw)
    reverse = values_of(system, part.reverse_capacity_mw, forward)
    return (forward, reverse) if part.from_ == origin else (reverse, forward)
