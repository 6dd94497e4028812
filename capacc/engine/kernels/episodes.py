"""Cut the tight steps down to those that can bear on a shortfall.

Dispatch is monotone: less power now never leaves more in any storage. So one bounding run, with the
largest loss that any perturbation brings, bounds all the runs to come. Whenever its storages are
*at rest*, as full as if every earlier step had been quiet, so are those of every other run, and the
past no longer matters. Only the stretch from such a step to its next shortfall is kept, less the
steps in it that have power to spill, which are as good as quiet. What a larger storage could charge
is no loss to it, but a *sink* that takes any surplus first, and so makes no deficit.

A rationed programme is at rest from the day after its last possible call (see calls.py). Only if it
may have run out of calls does a shortfall need all that followed the first. After a possible debt,
the rest of the sample is kept.

In a window, what came before is not known. So the run starts with empty storages, at a step where
nothing can be owed. If it comes to rest before any shortfall that counts, the past did not matter.
"""

from typing import NamedTuple

import numpy as np

from capacc.engine.kernels.calls import assume_daily_calls, may_run_out, note_possible_calls
from capacc.engine.kernels.dispatch import SPILL, dispatch
from capacc.engine.kernels.jit import helper, inline, int64, kernel
from capacc.engine.kernels.layout import BRIDGE, Episodes, Fleet, Rows, StorageOutages
from capacc.engine.kernels.responses import pass_quiet_steps
from capacc.engine.kernels.safety import Gauge, last_in_doubt
from capacc.engine.kernels.storage import (
    build_bridges,
    cross,
    draw_storage_outages,
    held_mwh,
    quiet_gain_mwh,
    spec_at,
)
from capacc.engine.kernels.streams import end_of_sample, is_out
from capacc.engine.kernels.tolerances import AT_REST, MARGIN_DURATION, MARGIN_MW

# The marks of rows. The last two mark a window that is too short: UNKNOWN if it must begin earlier,
# and UNCOUNTED if it must begin with its study period, so that its calls can be counted.
DROP, KEEP, RESTART, UNKNOWN, UNCOUNTED = range(5)
DURATION = 1.0 + MARGIN_DURATION  # That of every storage in the bounding run.
OVERFULL_MWH = 1e30  # More than any storage holds, so its first step cuts this down to full.


class BoundingRun(NamedTuple):
    """What the bounding run must allow for, as in a Need, and room for its own state."""

    loss_mw: np.ndarray  # (region, t), or one t for all
    with_sinks_mw: np.ndarray  # The same, and what the fleet's sinks could take.
    debt_steps: int
    every_call: bool  # Whether a call matters even where no shortfall comes of it.
    any_start: bool
    rest_mwh: np.ndarray  # (storage,): its energy if every step so far had been quiet
    bridges: np.ndarray  # (storage,): over the quiet run at hand
    calls: np.ndarray  # (response, 2), as in calls.py
    spills: np.ndarray  # (row of a sample,): whether it has power to spill, and so can be dropped
    gauge: Gauge
    # For each sample that has rows: the step at which it begins, and the first that counts.
    windows: np.ndarray


class _Sample(NamedTuple):
    """Where one sample lies among the tight rows, and in the system's series."""

    first: int  # Its first tight row.
    until: int  # The row after the last that might be short.
    last: int  # The row after its last.
    origin: int  # The step at which its scenario begins.
    begin: int  # The step at which it begins, which is later for most windows.
    counts_from: int  # The first step at which a shortfall matters.
    is_gauged: bool  # Whether the gauge has filled in `passable` for it.


@inline
def _start(fleet: Fleet, run: BoundingRun) -> None:
    """Put the fleet at the start of a scenario, without the programmes that are not monotone.

    If a perturbation may change how storages start, rest is what a full start would leave.
    """
    pass_quiet_steps(fleet, True)
    for response in fleet.responses:
        if response.is_rationed or response.can_owe:
            response.size = 0.0
    for i, storage in enumerate(fleet.storages):
        storage.duration = DURATION
        storage.energy_mwh = storage.initial_mwh * DURATION
        run.rest_mwh[i] = OVERFULL_MWH if run.any_start else storage.energy_mwh


@inline
def _empty_storages(fleet: Fleet) -> None:
    for storage in fleet.storages:
        storage.energy_mwh = 0.0


@inline
def _cross_quiet_steps(fleet: Fleet, run: BoundingRun) -> None:
    """Take the fleet, and its energy at rest, over the bridges that were just built."""
    pass_quiet_steps(fleet, False)
    for i, storage in enumerate(fleet.storages):
        storage.energy_mwh = cross(run.bridges[i], storage.energy_mwh, DURATION)
        run.rest_mwh[i] = cross(run.bridges[i], run.rest_mwh[i], DURATION)


@inline
def _is_at_rest(fleet: Fleet, rest_mwh: np.ndarray) -> bool:
    """Return whether every storage is as full as if all steps so far had been quiet."""
    at_rest = True
    for i, storage in enumerate(fleet.storages):
        at_rest &= storage.energy_mwh >= rest_mwh[i] * (1.0 - AT_REST)
    return at_rest


@inline
def _is_idle(fleet: Fleet) -> bool:
    """Return whether no storage will take power from the grid until it has given some."""
    is_idle = True
    for storage in fleet.storages:
        full_mwh = fleet.storage_specs[storage.first].energy_mwh * DURATION * (1.0 - AT_REST)
        stays_full = storage.keeps != 0 and storage.energy_mwh >= full_mwh
        is_idle &= storage.never_charges != 0 or stays_full
    return is_idle


@inline
def _load_margins(fleet: Fleet, run: BoundingRun, rows: Rows, row: int) -> float:
    """Set each region's margin less the worst loss, and return the least, less its sink too."""
    t = rows.t[row] if run.loss_mw.shape[1] > 1 else 0
    least_mw = np.inf
    for r, region in enumerate(fleet.regions):
        region.net_mw = rows.margin_mw[row, r] - (run.loss_mw[r, t] + MARGIN_MW)
        least_mw = min(least_mw, region.net_mw - region.sink_mw)
    return least_mw


@inline
def _all_spill(fleet: Fleet) -> bool:
    """Return whether every region had power to spill in the step just dispatched."""
    spills = True
    for region in fleet.regions:
        spills &= region.tier == SPILL and (region.own_tier == SPILL or not region.neighbour)
    return spills


@inline
def _rest_after(fleet: Fleet, run: BoundingRun, t: int, out: np.ndarray) -> None:
    """Advance the energy at rest by one step, as if that step had been quiet."""
    for i, storage in enumerate(fleet.storages):
        spec = spec_at(fleet.storage_specs, storage, t)
        gain_mwh = quiet_gain_mwh(spec, 0.0 if is_out(out, storage.bit) else 1.0)
        run.rest_mwh[i] = held_mwh(spec, run.rest_mwh[i], gain_mwh, DURATION)


@inline
def _keep(marks: np.ndarray, spills: np.ndarray, first: int, last: int) -> None:
    """Mark the rows from `first` to `last` as one episode, but for those with power to spill."""
    for row in range(first, last + 1):
        if row == first:
            marks[row] = RESTART
        else:
            marks[row] = DROP if spills[row] else KEEP


@helper
def _run_rows(
    fleet: Fleet,
    outages: StorageOutages,
    steps: np.ndarray,
    rows: Rows,
    run: BoundingRun,
    sample: _Sample,
    marks: np.ndarray,
) -> int:
    """Fill in the marks of one sample. Return DROP, or else why its window is too short.

    The episode at hand runs from row `opened`, the last at rest, to row `last_short`. In a window,
    the run is a bound on all others only while it `is_bound`, and is exact once it `has_rested`.
    """
    first, until, last, origin, begin, counts_from, is_gauged = sample
    has_rested = begin == origin
    is_bound = has_rested or not run.debt_steps
    first_day = steps[origin].day
    is_rationed = run.every_call
    for response in fleet.responses:
        is_rationed |= response.is_rationed != 0

    # Before a window, assume the worst: a call on every day, and storages left empty.
    _start(fleet, run)
    last_day_called = first_day - 1 if has_rested else steps[begin].day
    assume_daily_calls(run.calls, first_day, last_day_called)
    called = begin if is_rationed and not has_rested else -1  # The step of the last possible call.
    if not has_rested:
        build_bridges(fleet, outages, origin, origin, begin, run.bridges)
        _cross_quiet_steps(fleet, run)
        _empty_storages(fleet)

    opened = 0
    last_short = -1
    before_calls = last  # The row that opened the episode of the first possible call.
    may_be_spent = False  # Whether a programme in this episode may have had no calls left.
    now = begin  # The storages have been brought up to this step.
    is_idle = False
    run.spills[: last - first] = False
    for row in range(until - first):
        t = rows.t[first + row]
        out = rows.out[first + row]
        # While the storages are idle, a row that needs none of them changes nothing.
        is_passable = is_gauged and run.gauge.passable[row]
        if is_idle and (is_passable or _load_margins(fleet, run, rows, first + row) >= 0.0):
            run.spills[row] = True
            continue
        day = steps[t].day
        counts = t >= counts_from and steps[t].counted != 0.0

        # Cross the quiet steps since the last row that was dispatched.
        if t > now:
            if not is_bound and t > begin + run.debt_steps:  # Nothing can be owed any more.
                is_bound = True
                called = now - 1 if is_rationed else -1
                assume_daily_calls(run.calls, first_day, steps[now - 1].day)
                _empty_storages(fleet)
            build_bridges(fleet, outages, origin, now, int64(t), run.bridges)
            _cross_quiet_steps(fleet, run)

        # At rest the past no longer matters, so close the episode at hand and open the next.
        is_uncalled = called < 0 or (t > called + 1 and day > steps[called].day)
        if is_bound and is_uncalled and _is_at_rest(fleet, run.rest_mwh):
            _keep(marks, run.spills, opened, last_short)
            opened = row
            has_rested = True
            may_be_spent = False
        now = t
        is_idle = is_bound and _is_idle(fleet)
        least_mw = _load_margins(fleet, run, rows, first + row)
        if is_idle and (least_mw >= 0.0 or is_passable):
            run.spills[row] = True
            continue

        # Dispatch the row. It matters if it is short, or has a call that the question asks about.
        now = t + 1
        is_idle = False
        matters = dispatch(fleet, steps, t, out) > 0.0
        run.spills[row] = _all_spill(fleet)
        owes = False
        if fleet.responses.size:
            is_called, is_counted, is_spent, owes = note_possible_calls(fleet, run.calls, day)
            is_asked_about = is_called and run.every_call
            is_counted |= is_asked_about
            if is_counted:
                called = t
            if is_counted or owes:
                before_calls = min(before_calls, opened)
            if owes and has_rested:  # The run ends here, so allow for calls on all the days left.
                days_left = steps[rows.t[last - 1]].day - day + 1
                is_spent |= may_run_out(fleet, run.calls, days_left)
            matters |= is_asked_about
            may_be_spent |= is_spent

        # Stretch the episode to this row if it matters, or give up on a window that is too short.
        if not has_rested:
            is_bound &= not owes
            if counts and (matters or not is_bound):
                return UNCOUNTED if may_be_spent and matters else UNKNOWN
        elif owes or (matters and counts):
            if may_be_spent and begin > origin:
                return UNCOUNTED
            if may_be_spent:
                opened = before_calls
            last_short = row
            if owes:  # Nothing bounds a debt, so the rest of the sample is kept.
                last_short = last - first - 1
                break
        _rest_after(fleet, run, t, out)
    _keep(marks, run.spills, opened, last_short)
    return DROP


@helper
def _mark_sample(
    fleet: Fleet,
    outages: StorageOutages,
    steps: np.ndarray,
    rows: Rows,
    run: BoundingRun,
    place: tuple[int, int],
    marks: np.ndarray,
) -> int:
    """Mark one sample, and return the row after its last.

    `place` has its first row, and the count of samples that have rows before it.
    """
    first, before = place
    last = end_of_sample(rows, first)
    picked = steps[rows.t[first]].scenario
    origin = begin = counts_from = outages.chains.scenarios[picked].origin
    if run.windows.size:
        begin = max(run.windows[before, 0], origin)
        counts_from = run.windows[before, 1]
    if rows.t[last - 1] < counts_from:
        return last
    draw_storage_outages(outages, rows, first, picked, rows.t[last - 1] + 1 - origin)
    # The gauge visits every plain storage at each outage of one, which few rows do not repay.
    is_cheap = last - first > outages.ends[fleet.storages.size] or not run.gauge.plain.size
    is_bound = begin == origin or not run.debt_steps
    has_gauge = run.gauge.passable.size > 0 and fleet.storages.size > 1
    until = last
    is_gauged = is_bound and is_cheap and has_gauge
    if is_gauged:
        gauged = first, last, origin, begin
        until = last_in_doubt(fleet, outages, rows, run.with_sinks_mw, run.gauge, gauged) + 1
        if until == first or (rows.t[until - 1] < counts_from and not run.debt_steps):
            return last
    sample = _Sample(first, until, last, origin, begin, counts_from, is_gauged)
    verdict = _run_rows(fleet, outages, steps, rows, run, sample, marks[first:last])
    if verdict != DROP:
        marks[first:last] = DROP
        marks[first] = verdict
    return last


@kernel
def mark_episodes(
    fleet: Fleet, outages: StorageOutages, steps: np.ndarray, rows: Rows, run: BoundingRun
) -> np.ndarray:
    """Return DROP, KEEP or RESTART for each row, or one mark for a window that is too short."""
    marks = np.zeros(rows.t.size, np.uint8)
    first = done = 0
    while first < marks.size:
        first = _mark_sample(fleet, outages, steps, rows, run, (first, done), marks)
        done += 1
    return marks


@kernel
def gather_episodes(
    fleet: Fleet, outages: StorageOutages, steps: np.ndarray, rows: Rows, marks: np.ndarray
) -> Episodes:
    """Copy the rows that are kept into Episodes, and build a bridge over each gap between them.

    Levels are left at 0, and weights and shares at 1, for the caller to fill in.
    """
    kept = active = runs = 0
    # A first pass counts the rows, samples and bridges to make room for.
    current = after = -1  # The sample of the last row that is kept, and the step after that row.
    for row in range(marks.size):
        if marks[row] != DROP:
            kept += 1
            active += rows.sample[row] != current
            runs += marks[row] == RESTART or rows.t[row] > after
            current = rows.sample[row]
            after = rows.t[row] + 1
    found = Episodes(
        sample=np.empty(active, np.int64),
        first=np.empty(active + 1, np.int64),
        t=np.empty(kept, np.int32),
        margin_mw=np.empty((kept, rows.margin_mw.shape[1])),
        out=np.empty((kept, rows.out.shape[1]), np.uint64),
        restart=np.empty(kept, np.bool_),
        bridge=np.empty(kept, np.int32),
        bridges=np.empty((runs, fleet.storages.size), BRIDGE),
        counted=np.empty(kept, np.bool_),
        level=np.zeros(active, np.int64),
        weight=np.ones(active),
        share=np.ones(active),
    )
    kept = active = runs = 0
    for row in range(marks.size):
        if marks[row] == DROP:
            continue
        t = int64(rows.t[row])
        restart = marks[row] == RESTART
        picked = steps[t].scenario
        origin = outages.chains.scenarios[picked].origin
        if active == 0 or rows.sample[row] != found.sample[active - 1]:
            found.sample[active] = rows.sample[row]
            found.first[active] = kept
            active += 1
            until = rows.t[end_of_sample(rows, row) - 1] + 1 - origin
            draw_storage_outages(outages, rows, row, picked, until)
        found.t[kept] = t
        found.restart[kept] = restart
        found.bridge[kept] = -1
        found.counted[kept] = steps[t].counted != 0.0
        for r in range(rows.margin_mw.shape[1]):
            found.margin_mw[kept, r] = rows.margin_mw[row, r]
        for word in range(rows.out.shape[1]):
            found.out[kept, word] = rows.out[row, word]
        start = origin if restart else found.t[kept - 1] + 1
        if restart or t > start:
            build_bridges(fleet, outages, origin, start, t, found.bridges[runs])
            found.bridge[kept] = runs
            runs += 1
        kept += 1
    found.first[active] = kept
    return found
