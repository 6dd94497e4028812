"""Cut the tight steps down to those that can bear on a shortfall.

Dispatch is monotone: less power now never leaves more in any store. So one pessimistic run, with
the largest loss that any perturbation brings, bounds all the runs to come. Whenever its stores are
*at rest*, as full as if every earlier step had been quiet, so are those of every other run, and
the past no longer matters. Only the stretch from such a step to a pessimistic shortfall is kept.
Debts of demand response are not monotone, so the rest of a sample is kept after the first.
"""

from typing import Any

import numpy as np

from capacc.kernels.dispatch import cross, dispatch, forget_debts, spec_at
from capacc.kernels.jit import helper, inline, int64, kernel
from capacc.kernels.layout import BRIDGE, Chains, Episodes, Fleet, Rows
from capacc.kernels.streams import draw_one, is_out

DROP, KEEP, RESTART = range(3)

# Derivatives look a little past the perturbations, and so must the pessimist. Its stores are a
# trace larger, so that one which fills just as a step ends does not yet count as at rest.
MARGIN_MW = 0.01
DURATION = 1.0 + 1e-9
SAME_LIMIT = 1e-12  # Two energy limits this near, as a share, bind together.


@inline
def is_final(steps: np.ndarray, t: int) -> bool:
    return t + 1 == steps.size or steps[t + 1].scenario != steps[t].scenario


@inline
def _quiet_gain(spec: Any) -> float:
    return spec.spare_mwh + spec.take_mw * spec.stored_per_mw


@helper
def _draw_store_outages(
    chains: Chains,
    stream_of: np.ndarray,
    sample: int,
    picked: int,
    spells: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Store i's outages go to spells[:, ends[i]:ends[i + 1]]."""
    for i in range(stream_of.size):
        ends[i + 1] = ends[i]
        if stream_of[i] >= 0:
            ends[i + 1] = draw_one(chains, stream_of[i], sample, picked, spells, ends[i])


@helper
def _build_bridge(
    store: Any,
    specs: np.ndarray,
    spells: np.ndarray,
    first_spell: int,
    spell: int,
    origin: int,
    start: int,
    end: int,
    bridge: Any,
) -> None:
    """Compose the quiet steps from `start` up to `end`, last first, until the store must fill."""
    slope, gain, ceiling, longer, shorter = 1.0, 0.0, np.inf, 0.0, 0.0
    for t in range(end - 1, start - 1, -1):
        spec = spec_at(specs, store, t)
        capacity = slope * spec.energy_mwh  # What is left at the end if it is full at step t.
        if capacity + gain < ceiling * (1.0 - SAME_LIMIT):
            longer = shorter = capacity
        elif capacity + gain <= ceiling * (1.0 + SAME_LIMIT):
            longer, shorter = min(longer, capacity), max(shorter, capacity)
        ceiling = min(ceiling, capacity + gain)
        while spell > first_spell and spells[1, spell - 1] > t - origin:
            spell -= 1
        if spell == first_spell or spells[2, spell - 1] <= t - origin:
            gain += slope * _quiet_gain(spec)
        slope *= spec.carryover
        if gain > ceiling * 1.001 or (store.steady and _quiet_gain(spec) == 0.0):
            break
    bridge.slope, bridge.gain_mwh = slope, gain
    bridge.ceiling_mwh, bridge.longer_mwh, bridge.shorter_mwh = ceiling, longer, shorter


@inline
def _build_bridges(
    fleet: Fleet,
    spells: np.ndarray,
    ends: np.ndarray,
    origin: int,
    start: int,
    end: int,
    bridges: np.ndarray,
) -> None:
    for i in range(fleet.stores.size):
        store, specs = fleet.stores[i], fleet.store_specs
        _build_bridge(store, specs, spells, ends[i], ends[i + 1], origin, start, end, bridges[i])


@inline
def _compare(fleet: Fleet, rest_mwh: np.ndarray) -> tuple[bool, bool]:
    """Whether all stores are at rest, and whether quiet steps will also leave them as they are."""
    at_rest = still = True
    for i in range(fleet.stores.size):
        store = fleet.stores[i]
        spec = fleet.store_specs[store.first]
        at_rest &= store.energy_mwh >= rest_mwh[i] * (1.0 - 1e-13)
        still &= store.steady != 0 and (
            rest_mwh[i] == spec.energy_mwh * DURATION or _quiet_gain(spec) == 0.0
        )
    return at_rest, at_rest and still


@inline
def _keep(marks: np.ndarray, first: int, last: int) -> None:
    for row in range(first, last + 1):
        marks[row] = RESTART if row == first else KEEP


@kernel
def mark_episodes(
    fleet: Fleet,
    chains: Chains,
    stream_of: np.ndarray,
    spells: np.ndarray,
    steps: np.ndarray,
    rows: Rows,
    loss_mw: np.ndarray,
    debts_last: bool,
    any_start: bool,
) -> np.ndarray:
    """DROP, KEEP or RESTART for each row. loss_mw[region, t] may have one t for all.

    With `any_start`, the stores are not at rest until they are as full as a full start leaves them.
    """
    stores, regions = fleet.stores, fleet.regions
    marks = np.zeros(rows.t.size, np.uint8)
    rest_mwh, bridges = np.empty(stores.size), np.empty(stores.size, BRIDGE)
    ends = np.zeros(stores.size + 1, np.int64)
    opened, last_short, following, origin, indebted, still = 0, -1, 0, 0, False, False
    for row in range(rows.t.size):
        t = rows.t[row]
        if row == 0 or rows.sample[row] != rows.sample[row - 1]:
            _keep(marks, opened, last_short)
            picked = steps[t].scenario
            following = origin = chains.scenarios[picked].origin
            opened, indebted, still = row, False, False
            _draw_store_outages(chains, stream_of, rows.sample[row], picked, spells, ends)
            forget_debts(fleet)
            for i in range(stores.size):
                stores[i].duration = DURATION
                stores[i].energy_mwh = rest_mwh[i] = stores[i].initial_mwh * DURATION
                if any_start:
                    rest_mwh[i] = 1e30  # The first step cuts this down to what the store holds.
        if not still:
            if t > following:
                _build_bridges(fleet, spells, ends, origin, following, t, bridges)
                forget_debts(fleet)
                for i in range(stores.size):
                    stores[i].energy_mwh = cross(bridges[i], stores[i].energy_mwh, DURATION)
                    rest_mwh[i] = cross(bridges[i], rest_mwh[i], DURATION)
            at_rest, still = _compare(fleet, rest_mwh)
            if at_rest and not indebted:
                _keep(marks, opened, last_short)
                opened = row
        following, least_mw = t + 1, np.inf
        for r in range(regions.size):
            loss = loss_mw[r, t if loss_mw.shape[1] > 1 else 0] + MARGIN_MW
            regions[r].net_mw = rows.margin_mw[row, r] - loss
            least_mw = min(least_mw, regions[r].net_mw)
        if indebted:
            last_short = row
            continue
        if still and least_mw >= 0.0:
            opened = row + 1
            continue
        still = False
        if dispatch(fleet, t, rows.out[row], is_final(steps, t)) > 0.0 and steps[t].counted:
            last_short = row
        for response in fleet.responses:
            indebted |= debts_last and response.flow_mw > 0.0
        for i in range(stores.size):
            spec = spec_at(fleet.store_specs, stores[i], t)
            gain_mwh = 0.0 if is_out(rows.out[row], stores[i].bit) else _quiet_gain(spec)
            rest_mwh[i] = min(spec.carryover * rest_mwh[i] + gain_mwh, spec.energy_mwh * DURATION)
    _keep(marks, opened, last_short)
    return marks


@kernel
def gather_episodes(
    fleet: Fleet,
    chains: Chains,
    stream_of: np.ndarray,
    spells: np.ndarray,
    steps: np.ndarray,
    rows: Rows,
    marks: np.ndarray,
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
        np.empty((runs, fleet.stores.size), BRIDGE),
    )
    ends = np.zeros(fleet.stores.size + 1, np.int64)
    kept = active = runs = 0
    for row in range(marks.size):
        if marks[row] == DROP:
            continue
        t, restart = int64(rows.t[row]), marks[row] == RESTART
        picked = steps[t].scenario
        origin = chains.scenarios[picked].origin
        if active == 0 or rows.sample[row] != found.sample[active - 1]:
            found.sample[active], found.first[active] = rows.sample[row], kept
            active += 1
            _draw_store_outages(chains, stream_of, rows.sample[row], picked, spells, ends)
        found.t[kept], found.restart[kept], found.bridge[kept] = t, restart, -1
        for r in range(rows.margin_mw.shape[1]):
            found.margin_mw[kept, r] = rows.margin_mw[row, r]
        for word in range(rows.out.shape[1]):
            found.out[kept, word] = rows.out[row, word]
        start = origin if restart else rows.t[row - 1] + 1
        if restart or t > start:
            _build_bridges(fleet, spells, ends, origin, start, t, found.bridges[runs])
            found.bridge[kept] = runs
            runs += 1
        kept += 1
    found.first[active] = kept
    return found
