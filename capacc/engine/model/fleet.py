"""A system's storages, demand response and lines as the records that dispatch works on."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from capacc.engine.kernels import layout
from capacc.engine.kernels.responses import FREE
from capacc.engine.model import plants
from capacc.system import DemandResponse, Storage, System
from capacc.system.description import values_of
from capacc.system.operation import (
    budget_mwh,
    efficiencies,
    in_service,
    inflow_mw,
    is_fuelled,
    limits_calls,
    links,
    on_call,
    region_of,
    transfer,
    whole_steps,
)

Columns = dict[str, Any]


def _pack(
    parts: np.ndarray, columns: Sequence[Columns], dtype: np.dtype, at: int = 0
) -> np.ndarray:
    """One array of all the parts' specs. Sets each part's `first` and `stride` to find its own."""
    sizes = [
        max(
            (np.size(v) for v in values.values() if np.size(v) > 1 and (v != v[0]).any()), default=1
        )
        for values in columns
    ]
    packed, first = np.zeros(sum(sizes), dtype), 0
    for part, values, size in zip(parts, columns, sizes, strict=True):
        for name, value in values.items():
            packed[name][first : first + size] = np.ravel(value)[:size]
        part["first"], part["stride"] = at + first, size > 1
        first += size
    return packed


def _storage_columns(system: System, storage: Storage) -> Columns:
    """Inflow goes to the grid as far as the connection allows, and the rest to the storage."""
    serving, step_h = in_service(system, storage.name), system.step_h
    power = values_of(system, storage.power_mw)
    charge = values_of(system, storage.charge_mw, 0 if is_fuelled(storage) else power) * serving
    into, out_of = efficiencies(system, storage)
    inflow, injection = (
        inflow_mw(system, storage) * serving,
        values_of(system, storage.injection_mw, np.inf),
    )
    feed = np.minimum(inflow, injection)
    spare = np.minimum(inflow - feed, charge)
    columns = {
        "carryover": values_of(system, storage.carryover_efficiency),
        "energy_mwh": values_of(system, storage.energy_mwh),
        "feed_mw": feed,
        "spare_mwh": spare * into * step_h,
        "grant_mwh": values_of(system, storage.refill_mw, 0) * step_h,
        "give_mw": np.minimum(power * serving, injection - feed),
        "take_mw": np.minimum(
            charge - spare, feed + values_of(system, storage.withdrawal_mw, np.inf)
        ),
        "drawn_per_mw": step_h / out_of,
        "stored_per_mw": step_h * into,
        "mw_per_drawn": out_of / step_h,
        "mw_per_stored": 1 / (step_h * into),
        "hours_per_mwh": out_of / np.where(power > 0, power, power.max() or 1.0),
    }
    if storage.budget is None:
        return columns
    # The minimum output is set aside from the budget. The rest is the storage, and a grant of more
    # than it holds fills it as each period opens.
    (free_mwh, opens), least_mw = (
        budget_mwh(system, storage),
        values_of(system, storage.min_output_mw, 0),
    )
    return columns | {
        "energy_mwh": np.maximum(free_mwh, 0),
        "grant_mwh": opens * 2 * np.maximum(free_mwh, 0),
        "feed_mw": least_mw * serving,
        "give_mw": (power - least_mw) * serving,
    }


def _steps_alike(columns: Columns) -> np.ndarray:
    """For each step, how many before it do the same to a storage if they are quiet."""
    names = ("carryover", "energy_mwh", "spare_mwh", "grant_mwh", "take_mw", "stored_per_mw")
    differs = np.ravel(columns["carryover"]) != 1
    for values in (np.ravel(columns[name]) for name in names):
        if values.size > 1 and np.ptp(values):
            differs = differs | (np.diff(values, prepend=np.nan) != 0)
    if not differs.any():
        return np.array([np.inf])
    steps = np.arange(differs.size)
    return steps - np.maximum.accumulate(steps * differs)


def _response_columns(system: System, response: DemandResponse) -> Columns:
    serving, power = in_service(system, response.name), values_of(system, response.power_mw)
    is_repaid = response.window_h is not None
    window = whole_steps(system, response.window_h) + (not is_repaid)  # None is the longest.
    return {
        "window": window,
        "growth": (1 + values_of(system, response.interest)) * is_repaid,
        "energy_mwh": values_of(system, response.energy_mwh, np.inf),
        "give_mw": power * serving * (window > 0) * on_call(system, response),
        "take_mw": values_of(system, response.payback_mw, power) * serving * is_repaid,
    }


def _network(system: System, bits: Mapping[str, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    pairs, parts = links(system), sorted(system.lines, key=lambda line: line.name)
    link_of = {frozenset(pair): index for index, pair in enumerate(pairs)}
    lines, joins = np.zeros(len(parts), layout.LINE), np.zeros(len(pairs), layout.LINK)
    joins["origin"] = [system.regions.index(origin) for origin, _ in pairs]
    joins["end"] = [system.regions.index(end) for _, end in pairs]
    lines["link"] = [link_of[frozenset((line.from_, line.to))] for line in parts]
    lines["bit"] = [bits.get(line.name, layout.NEVER_OUT) for line in parts]

    def columns(part: Any, link: int, serving: Any = True) -> Columns:
        forward, reverse = transfer(system, part, pairs[link][0])
        return {
            "forward_mw": np.where(serving, forward, 0),
            "reverse_mw": np.where(serving, reverse, 0),
        }

    limits: list[Columns] = [{"forward_mw": np.inf, "reverse_mw": np.inf} for _ in pairs]
    for interface in system.interfaces:
        link = link_of[frozenset((interface.from_, interface.to))]
        limits[link] = columns(interface, link)
    capacities = [
        columns(part, link, in_service(system, part.name))
        for part, link in zip(parts, lines["link"], strict=True)
    ]
    specs = _pack(lines, capacities, layout.TRANSFER_SPEC)
    return lines, joins, np.concatenate([specs, _pack(joins, limits, specs.dtype, specs.size)])


def ordered(parts: Sequence[Any], candidates: Collection[str]) -> list[Any]:
    """By name, with candidates last, so that the order of a table's rows changes nothing."""
    return sorted(parts, key=lambda part: (part.name in candidates, part.name))


def build_fleet(
    system: System, bits: Mapping[str, int], candidates: Collection[str]
) -> layout.Fleet:
    def records(parts: Sequence[Any], dtype: np.dtype) -> np.ndarray:
        table = np.zeros(len(parts), dtype)
        table["region"] = [region_of(system, part) for part in parts]
        table["bit"] = [bits.get(part.name, layout.NEVER_OUT) for part in parts]
        table["nameplate_mw"] = [system.nameplate_mw(part) for part in parts]
        table["size"] = [part.name not in candidates for part in parts]
        return table

    parts = ordered(system.storage, candidates)
    storages = records(parts, layout.STORAGE)
    plants_run = plants.run_ahead(system)
    columns = [_storage_columns(system, part) for part in parts]
    for part, own in zip(parts, columns, strict=True):
        own |= plants.floors(system, part, own) if plants_run and is_fuelled(part) else plants.NEVER
        own["alike"] = _steps_alike(own)
    storages["is_plant"] = [plants_run and is_fuelled(part) for part in parts]
    storage_specs = _pack(storages, columns, layout.STORAGE_SPEC)
    opening = storage_specs[storages["first"]]
    storages["is_simple"] = (storages["stride"] == 0) & (opening["carryover"] == 1)
    storages["keeps"] = [not np.ptp(c["energy_mwh"]) and c["carryover"].min() == 1 for c in columns]
    storages["never_charges"] = [not c["take_mw"].any() for c in columns]
    storages["initial_mwh"] = [
        part.initial_charge * values_of(system, part.energy_mwh).max() for part in parts
    ]
    storages["duration"] = 1
    ranking = sorted(parts, key=lambda p: (p.priority is None, p.priority or 0, p.name))
    rank_of = {part.name: rank for rank, part in enumerate(ranking)}
    storages["rank"] = [rank_of[part.name] for part in parts]

    parts = ordered(system.demand_response, candidates)
    responses = records(parts, layout.RESPONSE)
    for response, part in zip(responses, parts, strict=True):
        response["is_early"], response["is_repaid"] = part.before_storage, part.window_h is not None
        calls = min(np.inf if part.max_calls is None else part.max_calls, system.time.size)
        response["max_calls"] = calls if limits_calls(part) else FREE
        response["max_call_steps"] = whole_steps(system, part.max_call_h)[0]
    columns = [_response_columns(system, part) for part in parts]
    for response, own in zip(responses, columns, strict=True):
        is_spent = not response["is_repaid"] and np.isfinite(own["energy_mwh"]).any()
        response["is_rationed"] = response["max_calls"] != FREE or is_spent
        response["can_owe"] = own["growth"].any() and own["window"].any()
    return layout.Fleet(
        storages,
        storage_specs,
        responses,
        _pack(responses, columns, layout.RESPONSE_SPEC),
        *_network(system, bits),
        np.zeros(len(system.regions), layout.REGION),
        np.zeros(max(2 * storages.size, responses.size), layout.OFFER),
        float(system.step_h),
        system.storage_policy == "priority",
        plants_run,
        bool(responses["is_early"].any()),
    )


def specs_of(part: np.void, specs: np.ndarray, steps: int) -> np.ndarray:
    """A part's specs: one record, or one for each step."""
    return specs[part["first"] : part["first"] + (steps if part["stride"] else 1)]


class Exchange(NamedTuple):
    """The most that a part of its given size ever gives to the grid, and takes from it."""

    region: int
    give_mw: float
    take_mw: float


def exchanges_of(fleet: layout.Fleet, steps: int) -> dict[int, list[Exchange]]:
    def exchange(part: np.void, all_specs: np.ndarray) -> Exchange:
        specs = specs_of(part, all_specs, steps)
        feed_mw = specs["feed_mw"] if all_specs is fleet.storage_specs else 0
        give_mw, take_mw = (specs["give_mw"] + feed_mw).max(), (specs["take_mw"] - feed_mw).max()
        return Exchange(int(part["region"]), max(give_mw, 0), max(take_mw, 0))

    return {
        layout.STORAGE_SIZE: [exchange(part, fleet.storage_specs) for part in fleet.storages],
        layout.RESPONSE_SIZE: [exchange(part, fleet.response_specs) for part in fleet.responses],
    }
