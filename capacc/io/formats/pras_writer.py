"""Write a PRAS file of version 0.8, laid out as PRAS itself writes them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from capacc.errors import InputError, in_full
from capacc.io.formats import pras_reader as pras
from capacc.messages import MACHINE
from capacc.system import (
    DemandResponse,
    Storage,
    System,
    Unit,
    calendar,
    operation,
    outages,
    service,
)
from capacc.system.description import values_of

Item = tuple[dict[str, str], dict[str, Any]]  # Core fields, and the values of each dataset.
# The ends of the names of datasets that are not in MW or MWh, and so are not rounded.
EXACT = ("efficiency", "probability", "interest", "allowablepaybackperiod")
LARGEST_WHOLE = 2**53  # Only a limit can be above this, and it then limits nothing.


def _item(system: System, part: Any, datasets: dict[str, str], values: dict[str, Any]) -> Item:
    """Return a part as an item. `values` are by our columns, whose `datasets` are PRAS's."""
    core = {"name": part.name, "category": getattr(part, "class_", "Line")}
    if hasattr(part, "region"):
        core["region"] = part.region or system.regions[0]
    data = {datasets[column].split()[0]: value for column, value in values.items()}
    failure, repair = outages.transitions(system, part)
    repair = repair.copy() if failure.any() else np.ones(1)
    if not (failure[0] or repair[0]):  # PRAS would start such a part out.
        repair[0] = 1
    return core, data | {"failureprobability": failure, "repairprobability": repair}


def _storage(system: System, storage: Storage) -> Item:
    serving = operation.share_in_service(system, storage)
    power = values_of(system, storage.power_mw)
    into, out_of = operation.efficiencies(system, storage)
    values = {
        "power_mw": power * serving,
        "charge_mw": values_of(system, storage.charge_mw, power) * serving,
        "energy_mwh": values_of(system, storage.energy_mwh),
        "charge_efficiency": into,
        "discharge_efficiency": out_of,
        "carryover_efficiency": values_of(system, storage.carryover_efficiency),
    }
    if _has_plant(storage):
        values["inflow_mw"] = operation.inflow_mw(system, storage) * serving
        values["injection_mw"] = values_of(system, storage.injection_mw, np.inf)
        values["withdrawal_mw"] = values_of(system, storage.withdrawal_mw, np.inf)
    if operation.is_fuelled(storage):
        values |= _as_reservoir(system, storage, power * serving)
    return _item(system, storage, pras.STORAGE_DATASETS | pras.GRID_DATASETS, values)


def _as_reservoir(system: System, storage: Storage, power_mw: np.ndarray) -> dict[str, Any]:
    """Return the columns that make a reservoir of a plant with a budget or a tank.

    A budget flows in evenly over its period, and fuel as it is delivered.
    """
    inflow_mw = operation.inflow_mw(system, storage) + values_of(system, storage.refill_mw, 0)
    if storage.budget is not None:
        free_mwh, opens = operation.budget_mwh(system, storage)
        steps = np.diff(np.flatnonzero(opens), append=opens.size)
        inflow_mw = free_mwh / np.repeat(steps, steps) / system.step_h
        inflow_mw += values_of(system, storage.min_output_mw, 0)
    from_grid_mw = values_of(system, storage.charge_mw, 0)
    return {
        "inflow_mw": inflow_mw,
        "charge_mw": np.maximum(inflow_mw, from_grid_mw),
        "injection_mw": values_of(system, storage.injection_mw, power_mw),
        "withdrawal_mw": values_of(system, storage.withdrawal_mw, from_grid_mw),
    }


def _has_plant(storage: Storage) -> bool:
    """Return whether a storage has to be written as a generator-storage."""
    if operation.is_fuelled(storage):
        return True
    return (storage.inflow_mw, storage.injection_mw, storage.withdrawal_mw) != (None, None, None)


def _generator(system: System, unit: Unit) -> Item:
    mw = (
        unit.capacity_mw
        * operation.capped_share(system, unit)
        * operation.in_service(system, unit.name)
    )
    return _item(system, unit, {"mw": "capacity"}, {"mw": mw})


def _response(system: System, response: DemandResponse) -> Item:
    serving = operation.share_in_service(system, response)
    power = values_of(system, response.power_mw)
    payback_steps = operation.whole_steps(system, response.window_h).astype(np.int64)
    can_be_called = operation.on_call(system, response) & (payback_steps > 0)
    values = {
        "power_mw": power * serving * can_be_called,
        "payback_mw": values_of(system, response.payback_mw, power) * serving,
        "energy_mwh": values_of(system, response.energy_mwh, np.inf),
        # An interest of -1 cancels the debt, so that nothing is repaid.
        "interest": values_of(system, -1 if response.window_h is None else response.interest),
        "window_h": np.maximum(payback_steps, 1),
    }
    core, data = _item(system, response, pras.RESPONSE_DATASETS, values)
    return core, data | {"borrowefficiency": 1.0, "paybackefficiency": 1.0}


def _link(system: System, origin: str, end: str) -> tuple[Item, list[Item]]:
    """Return the interface between two regions, which PRAS always needs, and its lines."""
    ends = {"region_from": origin, "region_to": end}
    limits: Any = (np.inf, np.inf)
    for interface in system.interfaces:
        if {interface.from_, interface.to} == {origin, end}:
            limits = operation.transfer(system, interface, origin)
    lines = []
    for line in system.lines:
        if {line.from_, line.to} != {origin, end}:
            continue
        each_way = zip(
            pras.TRANSFER_DATASETS, operation.transfer(system, line, origin), strict=True
        )
        values = {column: operation.limit_in_service(system, line, mw) for column, mw in each_way}
        core, data = _item(system, line, pras.TRANSFER_DATASETS, values)
        lines.append((core | ends, data))
    return (ends, dict(zip(pras.TRANSFER_DATASETS.values(), limits, strict=True))), lines


def _groups(system: System) -> dict[str, list[Item]]:
    """Return the items of each group that has any.

    PRAS wants resources in the order of their regions, and lines in that of their interfaces.
    """

    def by_region(parts: Sequence[Any]) -> list[Any]:
        return sorted(parts, key=lambda part: operation.region_of(system, part))

    groups: dict[str, list[Item]] = {name: [] for name in ("regions", *pras.NAMED, "interfaces")}
    for name, load in zip(system.regions, system.load_mw.T, strict=True):
        groups["regions"].append(({"name": name}, {"load": load}))
    for unit in by_region(system.units):
        groups["generators"].append(_generator(system, unit))
    for storage in by_region(system.storage):
        group = "generatorstorages" if _has_plant(storage) else "storages"
        groups[group].append(_storage(system, storage))
    for response in by_region(system.demand_response):
        groups["demandresponses"].append(_response(system, response))
    for origin, end in operation.links(system):
        interface, lines = _link(system, origin, end)
        groups["interfaces"].append(interface)
        groups["lines"] += lines
    return {name: items for name, items in groups.items() if items}


def _rounding(groups: dict[str, list[Item]], per_mw: int) -> dict[str, float]:
    """Return the most MW or MWh by which whole units, `per_mw` to the MW, change each dataset."""
    worst: dict[str, float] = {}
    for group, items in groups.items():
        for _, data in items:
            for name, values in data.items():
                amounts = np.atleast_1d(values) * per_mw
                amounts = amounts[amounts <= LARGEST_WHOLE]
                change = np.abs(amounts - amounts.round()).max(initial=0) / per_mw
                if change > 1e-9 and not name.endswith(EXACT):
                    worst[f"{group}/{name}"] = max(change, worst.get(f"{group}/{name}", 0))
    return worst


def _whole(amounts: np.ndarray) -> np.ndarray:
    """Round amounts to whole numbers, with PRAS's own figure for no limit."""
    return np.where(amounts > LARGEST_WHOLE, pras.NO_LIMIT, amounts).round().astype(np.int64)


def _without_negative_load(system: System) -> System:
    """Replace any load below 0, which PRAS does not take, by a unit that never fails.

    That gives the same power, and so the same margins.
    """
    units = []
    profiles = {}
    taken = {*system.resources, *system.profiles}
    for region, spare_mw in zip(system.regions, np.maximum(-system.load_mw.T, 0), strict=True):
        peak_mw = float(spare_mw.max())
        if peak_mw:
            name = f"Negative load in {region}"
            while name in taken:
                name += "'"
            kind: dict[str, Any] = {"class_": "Negative load", "region": region, "profile": name}
            units.append(Unit(name=name, capacity_mw=peak_mw, **kind))
            profiles[name] = spare_mw / peak_mw
    if not units:
        return system
    MACHINE.warn(
        "PRAS takes no negative load, so it is written as a load of 0 and the output of a "
        f"generator that never fails: {in_full(repr(name) for name in profiles)}."
    )
    return system.replace(
        load_mw=np.maximum(system.load_mw, 0),
        units=[*system.units, *units],
        profiles={**system.profiles, **profiles},
    )


def _check_can_be_written(system: System) -> None:
    if system.history:
        raise InputError("PRAS cannot draw days from a history. Write tables or a workbook.")
    seconds = round(system.step_h * 3600)
    if seconds % 60:
        raise InputError(
            f"PRAS needs a step of whole minutes, and this system's is {seconds} s. "
            "Write it as tables or a workbook, or give its series a longer step."
        )
    if not (system.units or any(map(_has_plant, system.storage))):
        raise InputError("PRAS needs a generator, and this system has none. Add a unit.")


def _warn_of_losses(system: System) -> None:
    """Warn of each thing in the system that a PRAS file cannot carry as it is."""
    charged = [storage.name for storage in system.storage if storage.initial_charge]
    if charged:
        MACHINE.warn(
            f"PRAS starts empty, so the initial charge of {in_full(charged)} is not carried."
        )
    if system.storage and system.storage_policy != "time-to-go":
        MACHINE.warn(f"PRAS has no {system.storage_policy} policy, so it is not carried.")
    if len(system.months) < 12:
        MACHINE.warn("PRAS counts shortfall in all months, so the season is not carried.")
    if system.load_forecast or service.unused_dates(system):
        MACHINE.warn(
            "A PRAS file is of one year, so dates of service and a load forecast are not carried. "
            "Give --year."
        )
    if system.maintenance:
        MACHINE.warn("Maintenance windows are carried as steps with less capacity, or none.")
    losses: list[tuple[str, Sequence[Any], Callable[[Any], object]]] = [
        ("rated_mw", list(system.resources.values()), lambda part: part.rated_mw),
        ("partial outages", system.units, outages.derate_of),
        ("limits on calls", system.demand_response, operation.limits_calls),
        ("call before storage", system.demand_response, lambda r: r.before_storage),
        ("daily energy limit", system.demand_response, lambda r: r.energy_mwh and not r.window_h),
        ("budget or tank, written as a reservoir,", system.storage, operation.is_fuelled),
    ]
    for what, parts, has in losses:
        names = [part.name for part in parts if has(part)]
        if names:
            MACHINE.warn(f"PRAS cannot carry the {what} of {in_full(names)}.")
    if system.load_levels or system.load_uncertainty:
        MACHINE.warn("PRAS has no load levels, so the load uncertainty is not carried.")
    if system.reserve_mw or system.reserve_share:
        MACHINE.warn("PRAS holds no reserve, so that is not carried.")
    if system.external_regions:
        MACHINE.warn("PRAS has no external regions, so the neighbours are written like any other.")
    if system.temperature:
        MACHINE.warn("Temperatures are carried only as each step's chances of failure and repair.")
    if system.utc_offset_min is not None and np.ptp(system.utc_offset_min):
        MACHINE.warn("A PRAS file has one UTC offset, so daylight saving is not carried.")
    for day in dict.fromkeys(calendar.missing_leap_days(system).values()):
        MACHINE.warn(
            f"PRAS's steps have no gap, so the dates after a missing {day} move a day back."
        )
    responses = system.demand_response
    brief = [r.name for r in responses if not operation.whole_steps(system, r.window_h).all()]
    if brief:
        MACHINE.warn(
            f"PRAS takes no window under one step. Where {in_full(brief)} has one, it gives "
            "nothing, so it is written with no power and a window of one step."
        )
    used = {getattr(part, "profile", None) for part in system.resources.values()}
    spare = sorted(system.profiles.keys() - used)
    if spare:
        MACHINE.warn(f"Profiles that nothing uses are not carried: {in_full(spare)}.")


def _units_per_mw(groups: dict[str, list[Item]]) -> int:
    """Return 1 if all amounts are whole MW. Otherwise return 1000, and warn of the use of kW."""
    if not _rounding(groups, 1):
        return 1
    worst = _rounding(groups, 1000)
    changes = ", ".join(f"{name} by up to {change:.2g}" for name, change in worst.items())
    MACHINE.warn(
        f"PRAS needs whole numbers, so the file is in kW and kWh. "
        f"Rounded, in MW: {changes or 'nothing'}."
    )
    return 1000


def _write_attributes(file: h5py.File, system: System, per_mw: int) -> None:
    seconds = round(system.step_h * 3600)
    unit = "min" if seconds % 3600 else "h"
    offset = 0 if system.utc_offset_min is None else int(system.utc_offset_min[0])
    texts = {
        "pras_dataversion": "v0.8.0",
        "start_timestamp": f"{system.time[0]}{calendar.offset_text(offset)}",
        "timestep_unit": unit,
        "power_unit": "MW" if per_mw == 1 else "kW",
        "energy_unit": "MWh" if per_mw == 1 else "kWh",
    }
    file.attrs.update({name: np.bytes_(text) for name, text in texts.items()})
    file.attrs["timestep_count"] = np.int64(system.time.size)
    file.attrs["timestep_length"] = np.int64(seconds // round(pras.STEP_H[unit] * 3600))


def _write_group(file: h5py.File, group: str, items: list[Item], steps: int, per_mw: int) -> None:
    fields, datasets = items[0]
    rows = [tuple(text.encode() for text in core.values()) for core, _ in items]
    longest = max((text for row in rows for text in row), key=len)
    if len(longest) > 128:
        raise InputError(f"PRAS names have at most 128 bytes. Shorten {longest.decode()!r}.")
    width = "S64" if len(longest) <= 64 else "S128"
    file[f"{group}/_core"] = np.array(rows, [(name, width) for name in fields])
    for name in datasets:
        values = np.column_stack([np.broadcast_to(data[name], steps) for _, data in items])
        if not name.endswith(EXACT):
            values = _whole(values * per_mw)
        file.create_dataset(f"{group}/{name}", data=values, compression="gzip")


def write(system: System, path: Path) -> None:
    """Write a system's first scenario as a PRAS file, and warn of all that cannot be carried."""
    if len(system.scenarios) > 1:
        first, *rest = (scenario.name for scenario in system.scenarios)
        MACHINE.warn(
            f"A PRAS file holds one scenario. {first!r} is written, and {in_full(rest)} could not "
            "be carried. Write each to a file of its own with --scenario."
        )
        system = system.scenario(first)
    system = _without_negative_load(system)
    _check_can_be_written(system)
    _warn_of_losses(system)
    groups = _groups(system)
    per_mw = _units_per_mw(groups)
    with h5py.File(path, "w") as file:
        _write_attributes(file, system, per_mw)
        for group, items in groups.items():
            _write_group(file, group, items, system.time.size, per_mw)
