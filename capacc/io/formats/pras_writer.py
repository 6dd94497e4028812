"""Write a PRAS file of version 0.8, laid out as PRAS itself writes them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from capacc.errors import InputError, in_full
from capacc.io.formats import pras_reader as pras
from capacc.messages import MACHINE
from capacc.system import Storage, System, Unit, calendar, operation, outages, service
from capacc.system.description import values_of

Item = tuple[dict[str, str], dict[str, Any]]  # Core fields, and the values of each dataset.
EXACT = ("efficiency", "probability", "interest", "allowablepaybackperiod")
LARGEST_WHOLE = 2**53  # Only a limit can be above this, and it then limits nothing.


def _item(system: System, part: Any, datasets: dict[str, str], values: dict[str, Any]) -> Item:
    core = {"name": part.name, "category": getattr(part, "class_", "Line")}
    if hasattr(part, "region"):
        core["region"] = part.region or system.regions[0]
    data = {datasets[column].split()[0]: value for column, value in values.items()}
    failure, repair = outages.transitions(system, part)
    repair = repair.copy() if failure.any() else np.ones(1)
    if not (failure[0] or repair[0]):  # The first step's set only the start, which must be up.
        repair[0] = 1
    return core, data | {"failureprobability": failure, "repairprobability": repair}


def _storage(system: System, storage: Storage) -> Item:
    serving, power = operation.in_service(system, storage.name), values_of(system, storage.power_mw)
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
    """A budget arrives evenly over its period, and fuel as it is delivered."""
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
    if operation.is_fuelled(storage):
        return True
    return (storage.inflow_mw, storage.injection_mw, storage.withdrawal_mw) != (None, None, None)


def _groups(system: System) -> dict[str, list[Item]]:
    """PRAS wants resources in the order of their regions, and lines in that of their interfaces."""

    def by_region(parts: Sequence[Any]) -> list[Any]:
        return sorted(parts, key=lambda part: operation.region_of(system, part))

    groups: dict[str, list[Item]] = {name: [] for name in ("regions", *pras.NAMED, "interfaces")}
    for name, load in zip(system.regions, system.load_mw.T, strict=True):
        groups["regions"].append(({"name": name}, {"load": load}))
    for unit in by_region(system.units):
        mw = unit.capacity_mw * system.profiles.get(unit.profile, 1.0)
        values = {"mw": mw * operation.in_service(system, unit.name)}
        groups["generators"].append(_item(system, unit, {"mw": "capacity"}, values))
    for storage in by_region(system.storage):
        groups["generatorstorages" if _has_plant(storage) else "storages"].append(
            _storage(system, storage)
        )
    for response in by_region(system.demand_response):
        serving, power = (
            operation.in_service(system, response.name),
            values_of(system, response.power_mw),
        )
        window = operation.whole_steps(system, response.window_h).astype(np.int64)
        values = {
            "power_mw": power * serving * operation.on_call(system, response) * (window > 0),
            "payback_mw": values_of(system, response.payback_mw, power) * serving,
            "energy_mwh": values_of(system, response.energy_mwh, np.inf),
            "interest": values_of(system, -1 if response.window_h is None else response.interest),
            "window_h": np.maximum(window, 1),
        }
        core, data = _item(system, response, pras.RESPONSE_DATASETS, values)
        groups["demandresponses"].append(
            (core, data | {"borrowefficiency": 1.0, "paybackefficiency": 1.0})
        )
    for origin, end in operation.links(system):
        ends = {"region_from": origin, "region_to": end}
        limits: Any = (np.inf, np.inf)
        parts: tuple = (*system.interfaces, *system.lines)
        for part in parts:
            if {part.from_, part.to} != {origin, end}:
                continue
            capacities = operation.transfer(system, part, origin)
            if not hasattr(part, "name"):
                limits = capacities
                continue
            serving = operation.in_service(system, part.name)
            values = {
                k: np.where(serving, mw, 0)
                for k, mw in zip(pras.TRANSFER_DATASETS, capacities, strict=True)
            }
            core, data = _item(system, part, pras.TRANSFER_DATASETS, values)
            groups["lines"].append((core | ends, data))
        groups["interfaces"].append(
            (ends, dict(zip(pras.TRANSFER_DATASETS.values(), limits, strict=True)))
        )
    return {name: items for name, items in groups.items() if items}


def _rounding(groups: dict[str, list[Item]], per_mw: int) -> dict[str, float]:
    """The largest change that whole units bring to each dataset, in MW or MWh."""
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
    return np.where(amounts > LARGEST_WHOLE, pras.NO_LIMIT, amounts).round().astype(np.int64)


def _without_negative_load(system: System) -> System:
    """PRAS takes none. A unit that never fails gives the same power, and so the same margins."""
    units, profiles, taken = [], {}, {*system.resources, *system.profiles}
    for region, spare_mw in zip(system.regions, np.maximum(-system.load_mw.T, 0), strict=True):
        if peak_mw := float(spare_mw.max()):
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
    if (seconds := round(system.step_h * 3600)) % 60:
        raise InputError(
            f"PRAS needs a step of whole minutes, and this system's is {seconds} s. "
            "Write it as tables or a workbook, or give its series a longer step."
        )
    if not (system.units or any(map(_has_plant, system.storage))):
        raise InputError("PRAS needs a generator, and this system has none. Add a unit.")


def _warn_of_losses(system: System) -> None:
    if charged := [storage.name for storage in system.storage if storage.initial_charge]:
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
        MACHINE.warn("Maintenance windows are carried as steps with no capacity.")
    losses: list[tuple[str, Sequence[Any], Callable[[Any], object]]] = [
        ("partial outages", system.units, outages.derate_of),
        ("limits on calls", system.demand_response, operation.limits_calls),
        ("call before storage", system.demand_response, lambda r: r.before_storage),
        ("daily energy limit", system.demand_response, lambda r: r.energy_mwh and not r.window_h),
        ("budget or tank, written as a reservoir,", system.storage, operation.is_fuelled),
    ]
    for what, parts, has in losses:
        if names := [part.name for part in parts if has(part)]:
            MACHINE.warn(f"PRAS cannot carry the {what} of {in_full(names)}.")
    if system.load_levels or system.load_uncertainty:
        MACHINE.warn("PRAS has no load levels, so the load uncertainty is not carried.")
    if system.reserve_mw or system.reserve_share:
        MACHINE.warn("PRAS holds no reserve, so that is not carried.")
    if system.temperature:
        MACHINE.warn("Temperatures are carried only as each step's chances of failure and repair.")
    if system.utc_offset_min is not None and np.ptp(system.utc_offset_min):
        MACHINE.warn("A PRAS file has one UTC offset, so daylight saving is not carried.")
    if calendar.after_missing_leap_day(system).size:
        MACHINE.warn(
            "PRAS's steps have no gap, so the dates after a missing 29 February move a day back."
        )
    if brief := [
        part.name
        for part in system.demand_response
        if not operation.whole_steps(system, part.window_h).all()
    ]:
        MACHINE.warn(
            f"PRAS takes no window under one step. Where {in_full(brief)} has one, it gives "
            "nothing, so it is written with no power and a window of one step."
        )
    if spare := sorted(
        system.profiles.keys() - {getattr(r, "profile", None) for r in system.resources.values()}
    ):
        MACHINE.warn(f"Profiles that nothing uses are not carried: {in_full(spare)}.")


def write(system: System, path: Path) -> None:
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
    groups, steps, seconds = _groups(system), system.time.size, round(system.step_h * 3600)
    per_mw = 1000 if _rounding(groups, 1) else 1
    if per_mw > 1:
        worst = _rounding(groups, per_mw)
        changes = ", ".join(f"{name} by up to {change:.2g}" for name, change in worst.items())
        MACHINE.warn(
            f"PRAS needs whole numbers, so the file is in kW and kWh. "
            f"Rounded, in MW: {changes or 'nothing'}."
        )
    unit = "min" if seconds % 3600 else "h"
    offset = 0 if system.utc_offset_min is None else int(system.utc_offset_min[0])
    texts = {
        "pras_dataversion": "v0.8.0",
        "start_timestamp": f"{system.time[0]}{calendar.offset_text(offset)}",
        "timestep_unit": unit,
        "power_unit": "MW" if per_mw == 1 else "kW",
        "energy_unit": "MWh" if per_mw == 1 else "kWh",
    }
    with h5py.File(path, "w") as file:
        file.attrs.update({name: np.bytes_(text) for name, text in texts.items()})
        file.attrs["timestep_count"] = np.int64(steps)
        file.attrs["timestep_length"] = np.int64(seconds // round(pras.STEP_H[unit] * 3600))
        for group, items in groups.items():
            rows = [tuple(text.encode() for text in core.values()) for core, _ in items]
            longest = max((text for row in rows for text in row), key=len)
            if len(longest) > 128:
                raise InputError(
                    f"PRAS names have at most 128 bytes. Shorten {longest.decode()!r}."
                )
            width = "S64" if len(longest) <= 64 else "S128"
            file[f"{group}/_core"] = np.array(rows, [(name, width) for name in items[0][0]])
            for name in items[0][1]:
                values = np.column_stack([np.broadcast_to(data[name], steps) for _, data in items])
                if not name.endswith(EXACT):
                    values = _whole(values * per_mw)
                file.create_dataset(f"{group}/{name}", data=values, compression="gzip")
