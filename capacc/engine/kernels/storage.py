"""The physics of a storage: over one step, and over a run of quiet ones.

Each step begins with `held_mwh`. Dispatch then picks a flow within `storage_limits`, and
`storage_after` applies it. In a quiet step the flow is all that the storage can take, so the step
is `held_mwh` with `quiet_gain_mwh`, and a run of them composes into one *bridge*.
"""

from typing import Any

import numpy as np

from capacc.engine.kernels.days import day_key, drawn_row, point_at
from capacc.engine.kernels.jit import helper, inline, int64, optional
from capacc.engine.kernels.layout import NEXT_RUN, Fleet, Rows, StorageOutages
from capacc.engine.kernels.streams import draw_all
from capacc.engine.kernels.tolerances import AT_REST, SAME_LIMIT


@inline
def spec_at(specs: np.ndarray, part: Any, t: int) -> Any:
    """Return a part's limits at row t."""
    return specs[np.uint64(part.first + part.stride * t)]


@inline
def held_mwh(spec: Any, energy_mwh: float, gain_mwh: float, duration: float) -> float:
    """Return the stored energy after a step's losses and a gain, up to what the storage holds."""
    return min(spec.carryover * energy_mwh + gain_mwh, spec.energy_mwh * duration)


@inline
def own_gain_mwh(spec: Any, up: float) -> float:
    """Return what a storage gains in a step without the grid. `up` is 1, or 0 while it is out."""
    return up * spec.spare_mwh + spec.grant_mwh


@inline
def storage_limits(
    spec: Any, up: float, energy_mwh: float, duration: float
) -> tuple[float, float, float]:
    """Return a storage's energy after losses and inflow, and the MW that it can give and take."""
    energy_mwh = held_mwh(spec, energy_mwh, own_gain_mwh(spec, up), duration)
    give_mw = min(up * spec.give_mw, energy_mwh * spec.mw_per_drawn)
    room_mwh = spec.energy_mwh * duration - energy_mwh
    take_mw = min(up * spec.take_mw, room_mwh * spec.mw_per_stored)
    return energy_mwh, give_mw, take_mw


@inline
def output_above_mw(spec: Any, storage: Any, floor_mwh: float) -> float:
    """Return what a storage can give in this step and still hold `floor_mwh`.

    A result within rounding of 0 or of its limit is made exactly that.
    """
    mw = (storage.energy_mwh - floor_mwh) * spec.mw_per_drawn
    rounding_mw = AT_REST * storage.energy_mwh * spec.mw_per_drawn
    if mw <= rounding_mw:
        return 0.0
    return storage.give_mw if mw >= storage.give_mw - rounding_mw else mw


@inline
def storage_after(spec: Any, energy_mwh: float, flow_mw: float) -> float:
    """Return the stored energy after a step with this flow, which is below 0 for charging."""
    per_mw = spec.drawn_per_mw if flow_mw > 0.0 else spec.stored_per_mw
    return max(energy_mwh - flow_mw * per_mw, 0.0)


@inline
def quiet_gain_mwh(spec: Any, up: float) -> float:
    """Return what a storage gains in a quiet step, in which it charges at its full power."""
    return own_gain_mwh(spec, up) + up * spec.take_mw * spec.stored_per_mw


@inline
def ceiling_slope_mwh(bridge: Any, duration: float) -> float:
    """Return how a bridge's ceiling moves with the storage's duration, on this side of 1."""
    return bridge.longer_mwh if duration > 1.0 else bridge.shorter_mwh


@inline
def cross(bridge: Any, energy_mwh: float, duration: float) -> float:
    """Return the stored energy after the run of quiet steps that a bridge stands for."""
    ceiling_mwh = bridge.ceiling_mwh + (duration - 1.0) * ceiling_slope_mwh(bridge, duration)
    return min(bridge.slope * energy_mwh + bridge.gain_mwh, ceiling_mwh)


@helper
def draw_storage_outages(
    outages: StorageOutages, rows: Rows, row: int, picked: int, until: int
) -> None:
    """Draw the outages of storages before step `until` in a row's sample, and group them.

    `picked` is the sample's scenario. The grouping by storage is a counting sort, for which `ends`
    has two more places than there are storages.
    """
    chains, lanes, storage_of, drawn, spells, ends, noted = outages
    sample = rows.sample[row]
    noted[0] = sample
    noted[1] = rows.out[row, 0]
    if not storage_of.size:
        return
    count = draw_all(chains, lanes, sample % NEXT_RUN, picked, until, drawn)
    for i in range(ends.size):
        ends[i] = 0
    for k in range(count):
        ends[np.uint64(storage_of[np.uint64(drawn[0, k])] + 2)] += 1
    for i in range(2, ends.size):
        ends[i] += ends[i - 1]
    for k in range(count):
        following = np.uint64(storage_of[np.uint64(drawn[0, k])] + 1)
        at = np.uint64(ends[following])
        spells[1, at] = drawn[1, k]
        spells[2, at] = drawn[2, k]
        ends[following] += 1


@optional
def _point_in_quiet_step(fleet: Fleet, outages: StorageOutages, i: int, t: int) -> None:
    """Give a hybrid that follows the history its limits for a step that has no row."""
    key = day_key(outages.chains.seed, outages.sample[0], outages.sample[1])
    point_at(fleet, fleet.storages[i], t, drawn_row(outages.chains.days, key, t))


@inline
def _build_bridge(
    fleet: Fleet, outages: StorageOutages, i: int, origin: int, start: int, end: int, bridge: Any
) -> None:
    """Compose the quiet steps from `start` up to `end`, last first, until storage i must fill."""
    storage = fleet.storages[i]
    spells = outages.spells[:, outages.ends[i] : outages.ends[i + 1]]
    # The bridge of the steps after t, to which each pass puts earlier steps in front.
    slope = 1.0
    gain = 0.0
    ceiling = np.inf
    longer = 0.0
    shorter = 0.0
    spell = spells.shape[1]  # How many of its outages have begun by step t.
    t = end - 1
    while t >= start:
        if storage.drawn:
            _point_in_quiet_step(fleet, outages, i, t)
        spec = spec_at(fleet.storage_specs, storage, t)
        capacity = slope * spec.energy_mwh  # What is left at the end if it is full at step t.
        if capacity + gain < ceiling * (1.0 - SAME_LIMIT):
            longer = shorter = capacity
        elif capacity + gain <= ceiling * (1.0 + SAME_LIMIT):
            longer = min(longer, capacity)
            shorter = max(shorter, capacity)
        ceiling = min(ceiling, capacity + gain)
        while spell > 0 and spells[1, spell - 1] > t - origin:
            spell -= 1
        is_up = spell == 0 or spells[2, spell - 1] <= t - origin
        since = start
        if spell:  # It has been up since the end of that outage, or out since its start.
            since = max(origin + spells[1 + is_up, spell - 1], start)
        steps = int64(min(spec.alike, t - since)) + 1  # All these do the same to it.
        gain += steps * slope * quiet_gain_mwh(spec, np.float64(is_up))
        slope = slope * spec.carryover
        t = t - steps
        if gain > ceiling * 1.001:  # Earlier steps change nothing.
            break
    bridge.slope = slope
    bridge.gain_mwh = gain
    bridge.ceiling_mwh = ceiling
    bridge.longer_mwh = longer
    bridge.shorter_mwh = shorter


@helper
def build_bridges(
    fleet: Fleet, outages: StorageOutages, origin: int, start: int, end: int, bridges: np.ndarray
) -> None:
    """Fill in each storage's bridge over the quiet steps from row `start` up to row `end`.

    `origin` is the first row of the scenario, from which spells count their steps.
    """
    for i in range(fleet.storages.size):
        _build_bridge(fleet, outages, i, origin, start, end, bridges[i])
