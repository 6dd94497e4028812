"""A system as plain data, and the hashes that tell whether two systems give the same results."""

import hashlib
import json
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from capacc.system import demand, forecast, operation, weather_years
from capacc.system.description import NAMED_SERIES, LoadMoves, Plan, Scenario, frozen
from capacc.system.history import History
from capacc.system.outages import has_endless_spells
from capacc.system.parts import TABLES, from_row, to_row
from capacc.system.system import System

_SETTINGS = ("name", "step_h", "regions", "storage_policy", "months", "notes")
# What format 2 added is described only where it is used, so that other systems keep their hashes.
_LATER_SETTINGS = (
    "load_uncertainty",
    "reserve_mw",
    "reserve_share",
    "varying_outages",
    "min_bin_days",
)
_LATER = (*_LATER_SETTINGS, "load_levels", "temperature_outages", "temperature")
# The defaults of these switches were reversed in format 3. Each has a test of whether it matters.
_CORRECTED = {
    "plants_charge_storage": operation.plant_order_matters,
    "reserve_by_season": demand.season_can_move_reserve,
}
MODEL_SETTINGS = (*_LATER_SETTINGS, "plants_charge_storage")
"""The settings of a system that are also flags and study keys."""

NEIGHBOUR_SETTINGS = ("external_regions", "external_target", "external_firm_mw")

_hashes: WeakKeyDictionary[System, dict[str, str]] = WeakKeyDictionary()


def changed_settings(system: System) -> dict[str, Any]:
    """Return the settings of the model that are not at their defaults."""
    changed: dict[str, Any] = {}
    for name in (*_LATER_SETTINGS, *_CORRECTED):
        value = getattr(system, name)
        default = getattr(System, name)
        if value != default:
            changed[name] = type(default)(value)  # So that 50 and 50.0 hash alike.
    firm_mw = {name: float(mw) for name, mw in sorted(system.external_firm_mw.items()) if mw}
    of_neighbours = list(system.external_regions), system.external_target, firm_mw
    return changed | {
        name: x for name, x in zip(NEIGHBOUR_SETTINGS, of_neighbours, strict=True) if x
    }


def earlier_rules(system: System) -> dict[str, bool]:
    """Return the settings that formats 1 and 2 imply for a system, if not today's defaults."""
    return {name: not getattr(System, name) for name, bears in _CORRECTED.items() if bears(system)}


def _described_settings(system: System) -> dict[str, Any]:
    """Return the settings that a stored description has to state.

    With no word of a switch that matters, a description means the earlier rule. So that rule is
    left out, and today's default is stated.
    """
    found = changed_settings(system)
    for name, implied in earlier_rules(system).items():
        if name in found:
            del found[name]
        else:
            found[name] = not implied
    return found


def _description(system: System) -> dict[str, Any]:
    """Return all of a system but its arrays, as data that is fit for JSON."""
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


def to_plain(system: System) -> tuple[str, dict[str, np.ndarray]]:
    """Return the JSON text and the numeric arrays that hold the whole system."""
    arrays = {"time": system.time.astype(np.int64), "load_mw": system.load_mw}
    if system.utc_offset_min is not None:
        arrays["utc_offset_min"] = system.utc_offset_min
    for group in NAMED_SERIES:
        named = getattr(system, group)
        if named:
            arrays[group] = np.stack(list(named.values()))
    moves = forecast.load_moves(system)
    if moves is not None:  # Earlier releases pass over this array, so it needs no new format.
        arrays["load_moves"] = moves
    described = _description(system)
    if system.history:
        described["history"], of_history = system.history.to_plain()
        arrays |= of_history
    return json.dumps(described), arrays


def from_plain(text: str, arrays: dict[str, np.ndarray]) -> System:
    """Rebuild a system from what `to_plain` gave, in this release or in an earlier one."""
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
    if "history" in described:
        described["history"] = History.from_plain(described["history"], arrays)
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
    """Return a hash of some arrays and JSON values. Stores keep it, so it must never change."""
    digest = hashlib.sha256()
    for piece in pieces:
        is_array = isinstance(piece, np.ndarray)
        digest.update(np.ascontiguousarray(piece).data if is_array else json.dumps(piece).encode())
    return digest.hexdigest()[:32]


def _hashes_of(system: System) -> dict[str, str]:
    described = _description(system)
    found = {
        "times": _digest(system.time.astype(np.int64), described["step_h"]),
        "load": _digest(system.load_mw),
    }
    for name in ("regions", "scenarios", "storage_policy", "months", *_described_settings(system)):
        found[name] = _digest(described[name])
    if "weather_years" in described:
        found["weather_years"] = _digest(described["weather_years"])
    if system.history:
        found["history"] = system.history.digest
    for table in TABLES:
        if table in described:
            rows = [json.dumps(row, sort_keys=True) for row in described[table]]
            found[table] = _digest(sorted(rows))
    for group in NAMED_SERIES:
        if group in described:
            named = getattr(system, group)
            pieces = [piece for name in sorted(named) for piece in (name, named[name])]
            found[group] = _digest(*pieces)
    for part in (*system.resources.values(), *system.lines):
        if has_endless_spells(system, part):  # Version 0.1 drew these as if they never failed.
            found[part.table] = _digest(found[part.table], "endless")
    return found


def hashes(system: System) -> dict[str, str]:
    """Return one hash for each input that bears on results. The order of rows changes none."""
    if system not in _hashes:
        _hashes[system] = _hashes_of(system)
    return dict(_hashes[system])


def fingerprint(system: System) -> str:
    """Return one hash of all the inputs. It does not cover `forecast.load_moves`."""
    return _digest(sorted(hashes(system).items()))
