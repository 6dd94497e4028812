"""Cut the tight steps down to those that can bear on a shortfall.

Dispatch is monotone: less power now never leaves more in any storage. So one bounding run, with the
largest loss that any perturbation brings, bounds all the runs to come. Whenever its storages are
*at rest*, as full as if every earlier step had been quiet, so are those of every other run, and the
past no longer matters. Only the stretch from such a step to its next shortfall is kept. Debts and
limited calls are not monotone, so the rest of a sample is kept after the first.

In a window, what came before is not known. So the run starts with empty storages, at a step where
nothing can be owed. If it comes to rest before any shortfall that counts, the past did not matter.
"""

from typing import NamedTuple

import numpy as np

from capacc.kernels.dispatch import dispatch
from capacc.kernels.jit import helper, inline, int64, kernel
from capacc.kernels.layout import BRIDGE, Episodes, Fleet, Rows, StorageOutages
from capacc.kernels.responses import pass_quiet_steps
from capacc.kernels.safety import Gauge, last_in_doubt
from capacc.kernels.storage import (
    build_bridges,
    cross,
    draw_storage_outages,
    held_mwh,
    quiet_gain_mwh,
    spec_at,
)
from capacc.kernels.streams import end_of_sample, is_out
from capacc.kernels.tolerances import AT_REST, MARGIN_DURATION, MARGIN_MW

DROP, KEEP, RESTART, UNKNOWN = range(4)
DURATION = 1.0 + MARGIN_DURATION


class BoundingRun(NamedTuple):
    """What the bounding run must allow for, as in a Need, and room for its own state."""

    loss_mw: np.ndarray  # (region, t), or one t for all
    debt_steps: int
    calls: bool
    any_start: bool
    rest_mwh: np.ndarray  # (storage,): its energy if every step so far had been quiet
    bridges: np.ndarray  # (storage,)
    gauge: Gauge
    first_sample: int
    windows: np.ndarray  # From that sample on: its first row and the first that counts. Or empty.


@inline
def _start(fleet: Fleet, run: BoundingRun) -> None:
    """With any start, rest is what a full start leaves: the first step cuts 1e30 down to that."""
    pass_quiet_steps(fleet, True)
    for i, storage in enumerate(fleet.storages):
        storage.duration, storage.energy_mwh = DURATION, storage.initial_mwh * DURATION
        run.rest_mwh[i] = 1e30 if run.any_start else storage.energy_mwh


@inline
def _empty_storages(fleet: Fleet) -> None:
    for storage in fleet.storages:
        storage.energy_mwh = 0.0


@inline
def _cross_quiet_steps(fleet: Fleet, run: BoundingRun) -> None:
    pass_quiet_steps(fleet, False)
    for i, storage in enumerate(fleet.storages):
        storage.energy_mwh = cross(run.bridges[i], storage.energy_mwh, DURATION)
        run.rest_mwh[i] = cross(run.bridges[i], run.rest_mwh[i], DURATION)


@inline
def _compare(fleet: Fleet, rest_mwh: np.ndarray) -> tuple[bool, bool]:
    """Whether all storages are at rest, and whether quiet steps will also leave them so."""
    at_rest = stays = True
    for i, storage in enumerate(fleet.storages):
        spec = fleet.storage_specs[storage.first]
        at_rest &= storage.energy_mwh >= rest_mwh[i] * (1.0 - AT_REST)
        is_full = rest_mwh[i] == spec.energy_mwh * DURATION
        stays &= storage.is_simple != 0 and (is_full or quiet_gain_mwh(spec, 1.0) == 0.0)
    return at_rest, at_rest and stays


@inline
def _load_margins(fleet: Fleet, run: BoundingRun, rows: Rows, row: int) -> float:
    """Returns the least of them."""
    t, least_mw = rows.t[row] if run.loss_mw.shape[1] > 1 else 0, np.inf
    for r, region in enumerate(fleet.regions):
        region.net_mw = rows.margin_mw[row, r] - (run.loss_mw[r, t] + MARGIN_MW)
        least_mw = min(least_mw, region.net_mw)
    return least_mw


@inline
def _keep(marks: np.ndarray, first: int, last: int) -> None:
    for row in range(first, last + 1):
        marks[row] = RESTART if row == first else KEEP


@helper
def _mark_sample(
    fleet: Fleet,
    outages: StorageOutages,
    steps: np.ndarray,
    rows: Rows,
    run: BoundingRun,
    first: int,
    marks: np.ndarray,
) -> int:
    """Mark the sample that begins at row `first`, and return the row after its last.

    The episode at hand runs from row `opened`, the last at rest, to row `last_short`. In a window,
    the run is a bound on all others only while it `is_bound`, and is exact once it `has_rested`.
    """
    last, picked = end_of_sample(rows, first), steps[rows.t[first]].scenario
    origin = begin = counts_from = outages.chains.scenarios[picked].origin
    if run.windows.size:
        window = run.windows[rows.sample[first] - run.first_sample]
        begin, counts_from = max(window[0], origin), window[1]
    if rows.t[last - 1] < counts_from:
        return last
    draw_storage_outages(outages, rows.sample[first], picked, rows.t[last - 1] + 1 - origin)
    has_rested, remembers = begin == origin, run.calls or run.debt_steps > 0
    is_bound = has_rested or not remembers
    # The gauge visits every plain storage at each outage of one, which few rows do not repay.
    is_cheap = last - first > outages.ends[fleet.storages.size] or not run.gauge.plain.size
    until, is_gauged = last, is_bound and is_cheap and fleet.storages.size > 1
    if is_gauged:
        span = first, last, origin, begin
        until = last_in_doubt(fleet, outages, rows, run.loss_mw, run.gauge, span) + 1
        if until == first or (rows.t[until - 1] < counts_from and not remembers):
            return last
    _start(fleet, run)
    if not has_rested:
        build_bridges(fleet, outages, origin, origin, begin, run.bridges)
        _cross_quiet_steps(fleet, run)
        _empty_storages(fleet)
    opened, last_short, is_idle = first, -1, False  # Idle storages are at rest, and stay so.
    for row in range(first, until):
        t, start = rows.t[row], begin if row == first else rows.t[row - 1] + 1
        counts = t >= counts_from and steps[t].counted != 0.0
        if not is_idle:
            if t > start:
                if not is_bound and t > begin + run.debt_steps:
                    is_bound = True
                    _empty_storages(fleet)
                build_bridges(fleet, outages, origin, start, int64(t), run.bridges)
                _cross_quiet_steps(fleet, run)
            at_rest, is_idle = _compare(fleet, run.rest_mwh) if is_bound else (False, False)
            if at_rest:
                _keep(marks, opened, last_short)
                opened, has_rested = row, True
        is_passable = is_gauged and run.gauge.passable[row - first]
        is_idle &= _load_margins(fleet, run, rows, row) >= 0.0 or is_passable
        if is_idle:
            opened = row + 1
            continue
        if dispatch(fleet, steps, t, rows.out[row]) > 0.0 and counts:
            last_short = row
        borrowed = False
        for response in fleet.responses:
            borrowed |= response.flow_mw > 0.0
        if not has_rested:
            is_bound &= not (borrowed and remembers)
            if counts and (last_short >= 0 or not is_bound):
                marks[first] = UNKNOWN
                return last
        elif borrowed and (run.calls or (run.debt_steps > 0 and row + 1 < last)):
            last_short = last - 1
            break
        for i, storage in enumerate(fleet.storages):
            spec = spec_at(fleet.storage_specs, storage, t)
            gain_mwh = quiet_gain_mwh(spec, 0.0 if is_out(rows.out[row], storage.bit) else 1.0)
            run.rest_mwh[i] = held_mwh(spec, run.rest_mwh[i], gain_mwh, DURATION)
    _keep(marks, opened, last_short)
    return last


@kernel
def mark_episodes(
    fleet: Fleet, outages: StorageOutages, steps: np.ndarray, rows: Rows, run: BoundingRun
) -> np.ndarray:
    """DROP, KEEP or RESTART for each row, or UNKNOWN where a window is too short."""
    marks, first = np.zeros(rows.t.size, np.uint8), int64(0)
    while first < marks.size:
        first = _mark_sample(fleet, outages, steps, rows, run, first, marks)
    return marks


@kernel
def gather_episodes(
    fleet: Fleet, outages: StorageOutages, steps: np.ndarray, rows: Rows, marks: np.ndarray
) -> Episodes:
    kept = active = runs = 0
    current = -1
    for row in range(marks.size):
        if marks[row] != DROP:
            kept += 1
            active += rows.sample[row] != current
            runs += marks[row] == RESTART or rows.t[row] > rows.t[row - 1] + 1
            current = rows.sample[row]
    found = Episodes(
        np.empty(active, np.int64),
        np.empty(active + 1, np.int64),
        np.empty(kept, np.int32),
        np.empty((kept, rows.margin_mw.shape[1])),
        np.empty((kept, rows.out.shape[1]), np.uint64),
        np.empty(kept, np.bool_),
        np.empty(kept, np.int32),
        np.empty((runs, fleet.storages.size), BRIDGE),
        np.empty(kept, np.bool_),
        np.zeros(active, np.int64),
        np.ones(active),
    )
    kept = active = runs = 0
    for row in range(marks.size):
        if marks[row] == DROP:
            continue
        t, restart = int64(rows.t[row]), marks[row] == RESTART
        picked = steps[t].scenario
        origin = outages.chains.scenarios[picked].origin
        if active == 0 or rows.sample[row] != found.sample[active - 1]:
            found.sample[active], found.first[active] = rows.sample[row], kept
            active += 1
            until = rows.t[end_of_sample(rows, row) - 1] + 1 - origin
            draw_storage_outages(outages, rows.sample[row], picked, until)
        found.t[kept], found.restart[kept], found.bridge[kept] = t, restart, -1
        found.counted[kept] = steps[t].counted != 0.0
        for r in range(rows.margin_mw.shape[1]):
            found.margin_mw[kept, r] = rows.margin_mw[row, r]
        for word in range(rows.out.shape[1]):
            found.out[kept, word] = rows.out[row, word]
        start = origin if restart else rows.t[row - 1] + 1
        if restart or t > start:
            build_bridges(fleet, outages, origin, start, t, found.bridges[runs])
            found.bridge[kept] = runs
            runs += 1
        kept += 1
    found.first[active] = kept
    return found
