"""A system as plain data, and the hashes that tell whether two systems give the same results."""

import hashlib
import json
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from capacc.system import demand, forecast, operation, weather_years
from capacc.system.description import NAMED_SERIES, LoadMoves, Plan, Scenario, frozen
from capacc.system.outages import has_endless_spells
from capacc.system.parts import TABLES, from_row, to_row
from capacc.system.system import System

_SETTINGS = ("name", "step_h", "regions", "storage_policy", "months", "notes")
# What format 2 added is described only where it is used, so that other systems keep their hashes.
_LATER_SETTINGS = ("load_uncertainty", "reserve_mw", "reserve_share", "varying_outages")
_LATER = (*_LATER_SETTINGS, "load_levels", "temperature_outages", "temperature")
_LATER_COLUMNS = {
    *("weather_station", "partial_outage_rate", "partial_derate", "partial_mttr_h"),
    *("maintenance_weeks", "budget", "min_output_mw", "refill_mw"),
    *("max_calls", "max_call_h", "available_hours", "available_months"),
}
# Format 3 turned these switches round. Each has a test of whether it bears on a system.
_CORRECTED = {
    "plants_charge_storage": operation.plant_order_matters,
    "reserve_by_season": demand.season_can_move_reserve,
}
MODEL_SETTINGS = (*_LATER_SETTINGS, "plants_charge_storage")
"""Those that are also flags and study keys."""

_hashes: WeakKeyDictionary[System, dict[str, str]] = WeakKeyDictionary()


def changed_settings(system: System) -> dict[str, float | str]:
    """The settings of the model that are not at their defaults."""
    given = {name: getattr(system, name) for name in (*_LATER_SETTINGS, *_CORRECTED)}
    return {
        name: type(default)(value)
        for name, value in given.items()
        if value != (default := getattr(System, name))
    }


def earlier_rules(system: System) -> dict[str, bool]:
    """The settings that formats 1 and 2 imply for it, where those are not today's defaults."""
    return {name: not getattr(System, name) for name, bears in _CORRECTED.items() if bears(system)}


def _described_settings(system: System) -> dict[str, float | str]:
    """Those that differ from what a description with no word of them would mean."""
    found = changed_settings(system)
    for name, implied in earlier_rules(system).items():
        if found.pop(name, None) is None:
            found[name] = not implied
    return found


def _description(system: System) -> dict[str, Any]:
    described = {name: getattr(system, name) for name in _SETTINGS}
    described["step_h"] = float(system.step_h)
    described["months"] = [int(month) for month in system.months]
    described["scenarios"] = [
        (scenario.name, int(scenario.steps), float(scenario.weight))
        for scenario in system.scenarios
    ]
    if weather_years.is_given(system):
        described["weather_years"] = [scenario.weather_year for scenario in system.scenarios]
    described |= {table: [to_row(part) for part in getattr(system, table)] for table in TABLES}
    del described["load_forecast"]  # Like dates of service, it acts only as a year is taken.
    described |= {group: list(getattr(system, group)) for group in NAMED_SERIES}
    described |= _described_settings(system)
    return {name: value for name, value in described.items() if value or name not in _LATER}


def format_of(system: System) -> int:
    """The oldest store format that can hold it."""
    described = _description(system)
    if "weather_years" in described:
        return 4
    if described.keys() & _CORRECTED or any(r.before_storage for r in system.demand_response):
        return 3
    uses_more = (
        described.keys() & set(_LATER)
        or any(row.keys() & _LATER_COLUMNS for table in TABLES for row in described.get(table, ()))
        or any(None in (part.window_h, part.energy_mwh) for part in system.demand_response)
    )
    return 2 if uses_more else 1


def to_plain(system: System) -> tuple[str, dict[str, np.ndarray]]:
    """JSON text and numeric arrays that hold the whole system."""
    arrays = {"time": system.time.astype(np.int64), "load_mw": system.load_mw}
    if system.utc_offset_min is not None:
        arrays["utc_offset_min"] = system.utc_offset_min
    for group in NAMED_SERIES:
        if named := getattr(system, group):
            arrays[group] = np.stack(list(named.values()))
    moves = forecast.load_moves(system)
    if moves is not None:  # Earlier releases pass over this array, so it needs no new format.
        arrays["load_moves"] = moves
    return json.dumps(_description(system)), arrays


def from_plain(text: str, arrays: dict[str, np.ndarray]) -> System:
    described = json.loads(text)
    years = described.pop("weather_years", [None] * len(described["scenarios"]))
    scenarios = tuple(
        Scenario(name, steps, weight, year)
        for (name, steps, weight), year in zip(described["scenarios"], years, strict=True)
    )
    described["scenarios"] = scenarios
    if "load_moves" in arrays:
        shares = frozen("load moves", arrays["load_moves"])
        moves = LoadMoves(scenarios, tuple(described["regions"]), shares)
        described["plan"] = Plan(load_moves=moves)
    for table, kind in TABLES.items():
        described[table] = [from_row(kind, row) for row in described.get(table, ())]
    for group in NAMED_SERIES:
        described[group] = dict(zip(described.get(group, ()), arrays.get(group, ()), strict=True))
    system = System(
        time=arrays["time"].astype("datetime64[s]"),
        load_mw=arrays["load_mw"],
        utc_offset_min=arrays.get("utc_offset_min"),
        **described,
    )
    implied = {name: on for name, on in earlier_rules(system).items() if name not in described}
    return system.replace(**implied) if implied else system


def _digest(*pieces: Any) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        is_array = isinstance(piece, np.ndarray)
        digest.update(np.ascontiguousarray(piece).data if is_array else json.dumps(piece).encode())
    return digest.hexdigest()[:32]


def hashes(system: System) -> dict[str, str]:
    """One hash for each input that bears on results. The order of a table's rows does not."""
    if system not in _hashes:
        described = _description(system)
        found = {
            "times": _digest(system.time.astype(np.int64), described["step_h"]),
            "load": _digest(system.load_mw),
        }
        settings = ("regions", "scenarios", "storage_policy", "months")
        for name in (*settings, *_described_settings(system)):
            found[name] = _digest(described[name])
        if "weather_years" in described:
            found["weather_years"] = _digest(described["weather_years"])
        for table in (table for table in TABLES if table in described):
            found[table] = _digest(sorted(json.dumps(r, sort_keys=True) for r in described[table]))
        for group in (group for group in NAMED_SERIES if group in described):
            named = getattr(system, group)
            found[group] = _digest(*(x for name in sorted(named) for x in (name, named[name])))
        for part in (*system.resources.values(), *system.lines):
            if has_endless_spells(system, part):  # Version 0.1 drew these as if they never failed.
                found[part.table] = _digest(found[part.table], "endless")
        _hashes[system] = found
    return dict(_hashes[system])


def fingerprint(system: System) -> str:
    return _digest(sorted(hashes(system).items()))
