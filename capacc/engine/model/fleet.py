"""A system's storages, demand response and lines as the records that dispatch works on."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from capacc.engine.kernels import layout
from capacc.engine.kernels.responses import FREE
from capacc.engine.model import plants
from capacc.system import DemandResponse, Storage, System
from capacc.system.description import is_home, maintenance_of, most_mw, values_of
from capacc.system.operation import (
    budget_mwh,
    efficiencies,
    in_service,
    inflow_mw,
    is_drawn,
    is_fuelled,
    limit_in_service,
    limits_calls,
    links,
    on_call,
    region_of,
    share_in_service,
    transfer,
    whole_steps,
)

SpecFields = dict[str, Any]
"""A part's limits by the name of their field. Each is one value, or a value for each step."""

RECORDS_AT_ONCE = 4096
"""So many records stay in the processor's cache while all their fields are written."""


def _spec_count(fields: SpecFields) -> int:
    """Return how many records a part's limits take: one for each step if any varies, or else 1."""
    varying = [values for values in fields.values() if np.size(values) > 1]
    return max((np.size(values) for values in varying if (values != values[0]).any()), default=1)


def _pack(
    parts: np.ndarray, fields: Sequence[SpecFields], dtype: np.dtype, at: int = 0
) -> np.ndarray:
    """Return one array of all the parts' specs, and set each part's `first` and `stride` in it.

    `at` is the position that the array will have in a longer one.
    """
    sizes = [_spec_count(values) for values in fields]
    packed = np.zeros(sum(sizes), dtype)
    first = 0
    for part, values, size in zip(parts, fields, sizes, strict=True):
        series = {name: np.broadcast_to(np.ravel(x)[:size], size) for name, x in values.items()}
        for start in range(0, size, RECORDS_AT_ONCE):
            some = slice(start, start + RECORDS_AT_ONCE)
            records = packed[first : first + size][some]
            for name, value in series.items():
                records[name] = value[some]
        part["first"] = at + first
        part["stride"] = size > 1
        first += size
    return packed


def _storage_fields(system: System, storage: Storage) -> SpecFields:
    """Return a storage's STORAGE_SPEC fields, but for a plant's floors and `alike`.

    Inflow goes to the grid as far as the connection allows, and the rest goes to the storage.
    A hybrid that follows the history gets values for its planned outages, and then for each row of
    the history.
    """
    serving = share_in_service(system, storage)
    inflow = inflow_mw(system, storage)
    if is_drawn(system, storage):
        inflow = np.r_[0, inflow]
        serving = np.arange(inflow.size) > 0
    step_h = system.step_h
    power = values_of(system, storage.power_mw)
    default_charge = 0 if is_fuelled(storage) else power
    charge = values_of(system, storage.charge_mw, default_charge) * serving
    into, out_of = efficiencies(system, storage)
    inflow = inflow * serving
    injection = values_of(system, storage.injection_mw, np.inf)
    feed = np.minimum(inflow, injection)
    spare = np.minimum(inflow - feed, charge)
    withdrawal = values_of(system, storage.withdrawal_mw, np.inf)
    # Time-to-go needs a power to divide by, even in the steps in which the storage has none.
    rated_power = np.where(power > 0, power, power.max() or 1.0)
    fields = {
        "carryover": values_of(system, storage.carryover_efficiency),
        "energy_mwh": values_of(system, storage.energy_mwh),
        "feed_mw": feed,
        "spare_mwh": spare * into * step_h,
        "grant_mwh": values_of(system, storage.refill_mw, 0) * step_h,
        "give_mw": np.minimum(power * serving, injection - feed),
        "take_mw": np.minimum(charge - spare, feed + withdrawal),
        "drawn_per_mw": step_h / out_of,
        "stored_per_mw": step_h * into,
        "mw_per_drawn": out_of / step_h,
        "mw_per_stored": 1 / (step_h * into),
        "hours_per_mwh": out_of / rated_power,
    }
    if storage.budget is None:
        return fields
    # The minimum output is set aside from the budget. The rest is the storage, and a grant of more
    # than it holds fills it as each period opens.
    free_mwh, opens = budget_mwh(system, storage)
    least_mw = values_of(system, storage.min_output_mw, 0)
    return fields | {
        "energy_mwh": np.maximum(free_mwh, 0),
        "grant_mwh": opens * 2 * np.maximum(free_mwh, 0),
        "feed_mw": least_mw * serving,
        "give_mw": (power - least_mw) * serving,
    }


def _steps_alike(fields: SpecFields) -> np.ndarray:
    """Return for each step how many just before it do the same to a storage, if they are quiet.

    A bridge over quiet steps can then take all of those at once.
    """
    names = ("carryover", "energy_mwh", "spare_mwh", "grant_mwh", "take_mw", "stored_per_mw")
    differs = np.ravel(fields["carryover"]) != 1
    for values in (np.ravel(fields[name]) for name in names):
        if values.size > 1 and np.ptp(values):
            differs = differs | (np.diff(values, prepend=np.nan) != 0)
    if not differs.any():
        return np.array([np.inf])
    steps = np.arange(differs.size)
    last_change = np.maximum.accumulate(np.where(differs, steps, 0))
    return steps - last_change


def _response_fields(system: System, response: DemandResponse) -> SpecFields:
    """Return a demand response's RESPONSE_SPEC fields."""
    serving = share_in_service(system, response)
    power = values_of(system, response.power_mw)
    is_repaid = response.window_h is not None
    payback_steps = whole_steps(system, response.window_h)
    if not is_repaid:  # It is called first, as if its payback time were longer than any other.
        payback_steps = payback_steps + 1
    return {
        "payback_steps": payback_steps,
        "growth": (1 + values_of(system, response.interest)) * is_repaid,
        "energy_mwh": values_of(system, response.energy_mwh, np.inf),
        "give_mw": power * serving * (payback_steps > 0) * on_call(system, response),
        "take_mw": values_of(system, response.payback_mw, power) * serving * is_repaid,
    }


def _network(system: System, bits: Mapping[str, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the LINE records, the LINK records, and the TRANSFER_SPEC array that both point into.

    A link joins two regions. It carries what its lines can, up to the limit of its interface.
    """
    pairs = links(system)
    parts = sorted(system.lines, key=lambda line: line.name)
    link_of = {frozenset(pair): index for index, pair in enumerate(pairs)}
    lines = np.zeros(len(parts), layout.LINE)
    joins = np.zeros(len(pairs), layout.LINK)
    joins["origin"] = [system.regions.index(origin) for origin, _ in pairs]
    joins["end"] = [system.regions.index(end) for _, end in pairs]
    lines["link"] = [link_of[frozenset((line.from_, line.to))] for line in parts]
    lines["bit"] = [bits.get(line.name, layout.NEVER_OUT) for line in parts]

    def transfer_fields(part: Any, link: int) -> SpecFields:
        forward, reverse = transfer(system, part, pairs[link][0])
        return {"forward_mw": forward, "reverse_mw": reverse}

    limits: list[SpecFields] = [{"forward_mw": np.inf, "reverse_mw": np.inf} for _ in pairs]
    for interface in system.interfaces:
        link = link_of[frozenset((interface.from_, interface.to))]
        limits[link] = transfer_fields(interface, link)
    capacities = [
        {way: limit_in_service(system, part, mw) for way, mw in transfer_fields(part, link).items()}
        for part, link in zip(parts, lines["link"], strict=True)
    ]
    line_specs = _pack(lines, capacities, layout.TRANSFER_SPEC)
    link_specs = _pack(joins, limits, layout.TRANSFER_SPEC, line_specs.size)
    return lines, joins, np.concatenate([line_specs, link_specs])


def ordered(parts: Sequence[Any], candidates: Collection[str]) -> list[Any]:
    """Sort parts by name with candidates last, so that the order of a table changes nothing."""
    return sorted(parts, key=lambda part: (part.name in candidates, part.name))


def _records(
    system: System,
    parts: Sequence[Any],
    dtype: np.dtype,
    bits: Mapping[str, int],
    candidates: Collection[str],
) -> np.ndarray:
    """Return records with the fields that storages and demand responses have in common."""
    table = np.zeros(len(parts), dtype)
    table["region"] = [region_of(system, part) for part in parts]
    table["bit"] = [bits.get(part.name, layout.NEVER_OUT) for part in parts]
    table["nameplate_mw"] = [most_mw(system, part) for part in parts]
    table["size"] = [0 if part.name in candidates else 1 for part in parts]
    return table


def _storages(
    system: System, bits: Mapping[str, int], candidates: Collection[str], plants_run: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the STORAGE records and their specs."""
    parts = ordered(system.storage, candidates)
    storages = _records(system, parts, layout.STORAGE, bits, candidates)
    storages["is_plant"] = [plants_run and is_fuelled(part) for part in parts]
    fields = [_storage_fields(system, part) for part in parts]
    for part, own, is_plant in zip(parts, fields, storages["is_plant"], strict=True):
        own |= plants.floors(system, part, own) if is_plant else plants.NEVER
        own["alike"] = 0 if is_drawn(system, part) else _steps_alike(own)
    specs = _pack(storages, fields, layout.STORAGE_SPEC)

    opening = specs[storages["first"]]
    storages["is_simple"] = (storages["stride"] == 0) & (opening["carryover"] == 1)
    for storage, part, own in zip(storages, parts, fields, strict=True):
        if is_drawn(system, part) and storage["stride"]:
            storage["first"] += 1
            storage["drawn"] = storage["first"]
            storage["drawn_rows"] = _spec_count(own) - 1
            storage["stride"] = 0
    storages["keeps"] = [
        not np.ptp(own["energy_mwh"]) and own["carryover"].min() == 1 for own in fields
    ]
    storages["never_charges"] = [not own["take_mw"].any() for own in fields]
    storages["initial_mwh"] = [
        part.initial_charge * values_of(system, part.energy_mwh).max() for part in parts
    ]
    storages["duration"] = 1
    ranking = sorted(parts, key=lambda p: (p.priority is None, p.priority or 0, p.name))
    rank_of = {part.name: rank for rank, part in enumerate(ranking)}
    storages["rank"] = [rank_of[part.name] for part in parts]
    return storages, specs


def _responses(
    system: System, bits: Mapping[str, int], candidates: Collection[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the RESPONSE records and their specs."""
    parts = ordered(system.demand_response, candidates)
    responses = _records(system, parts, layout.RESPONSE, bits, candidates)
    fields = [_response_fields(system, part) for part in parts]
    for response, part, own in zip(responses, parts, fields, strict=True):
        response["is_early"] = part.before_storage
        response["is_repaid"] = part.window_h is not None
        allowed_calls = np.inf if part.max_calls is None else part.max_calls
        response["max_calls"] = min(allowed_calls, system.time.size) if limits_calls(part) else FREE
        response["max_call_steps"] = whole_steps(system, part.max_call_h)[0]
        can_run_dry = not response["is_repaid"] and np.isfinite(own["energy_mwh"]).any()
        response["is_rationed"] = response["max_calls"] != FREE or can_run_dry
        response["can_owe"] = own["growth"].any() and own["payback_steps"].any()
    return responses, _pack(responses, fields, layout.RESPONSE_SPEC)


def _away(system: System, storages: np.ndarray, candidates: Collection[str]) -> np.ndarray:
    """Return `Fleet.away`, and set each storage's row of it."""
    rows: list[np.ndarray] = []
    for storage, part in zip(storages, ordered(system.storage, candidates), strict=True):
        storage["away"] = -1
        if storage["drawn"] and part.name in maintenance_of(system):
            storage["away"] = len(rows)
            rows.append(~in_service(system, part.name))
    return np.array(rows, bool).reshape(-1, system.time.size)


def build_fleet(
    system: System, bits: Mapping[str, int], candidates: Collection[str]
) -> layout.Fleet:
    """Return the arrays that dispatch works on. `bits` has each part's outage bit by name."""
    plants_run = plants.run_ahead(system)
    storages, storage_specs = _storages(system, bits, candidates, plants_run)
    responses, response_specs = _responses(system, bits, candidates)
    lines, joins, transfer_specs = _network(system, bits)
    # A plant can make two offers in one tier: to run less, and to charge.
    most_offers = max(2 * storages.size, responses.size)
    has_drawn = bool(storages["drawn"].any())
    is_simple = len(system.regions) == 1 and not (responses.size or plants_run or has_drawn)
    kind = layout.SimpleFleet if is_simple else layout.Fleet
    regions = np.zeros(len(system.regions), layout.REGION)
    is_external = ~is_home(system)
    regions["neighbour"] = np.cumsum(is_external) * is_external
    return kind(
        storages=storages,
        storage_specs=storage_specs,
        responses=responses,
        response_specs=response_specs,
        lines=lines,
        links=joins,
        transfer_specs=transfer_specs,
        regions=regions,
        offers=np.zeros(most_offers, layout.OFFER),
        step_h=float(system.step_h),
        by_rank=system.storage_policy == "priority",
        plants_run=plants_run,
        calls_early=bool(responses["is_early"].any()),
        neighbours=len(system.external_regions),
        has_drawn=has_drawn,
        away=_away(system, storages, candidates),
    )


def specs_of(part: np.void, specs: np.ndarray, steps: int) -> np.ndarray:
    """Return a part's specs: one record if its limits are constant, or else one for each step.

    A hybrid that follows the history has one for each row of that.
    """
    if part.dtype == layout.STORAGE and part["drawn"]:
        return specs[part["drawn"] : part["drawn"] + part["drawn_rows"]]
    count = steps if part["stride"] else 1
    return specs[part["first"] : part["first"] + count]


class Exchange(NamedTuple):
    """The most that a part of its given size ever gives to the grid, and takes from it."""

    region: int
    give_mw: float
    take_mw: float


def exchanges_of(fleet: layout.Fleet, steps: int) -> dict[int, list[Exchange]]:
    """Return the Exchange of each storage and demand response, by the kind of term for its size."""

    def exchange(part: np.void, all_specs: np.ndarray) -> Exchange:
        specs = specs_of(part, all_specs, steps)
        feed_mw = specs["feed_mw"] if all_specs is fleet.storage_specs else 0
        give_mw = (specs["give_mw"] + feed_mw).max()
        take_mw = (specs["take_mw"] - feed_mw).max()
        return Exchange(int(part["region"]), max(give_mw, 0), max(take_mw, 0))

    return {
        layout.STORAGE_SIZE: [exchange(part, fleet.storage_specs) for part in fleet.storages],
        layout.RESPONSE_SIZE: [exchange(part, fleet.response_specs) for part in fleet.responses],
    }
