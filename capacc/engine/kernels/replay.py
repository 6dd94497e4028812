"""Replay episodes under perturbations, to find each sample's outcome under each.

`replay` runs the full dispatch for one perturbation at a time. `replay_lanes` gives the same values
faster for one region with at most one storage, by running all perturbations side by side.
"""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from capacc.engine.kernels.days import shape_at
from capacc.engine.kernels.dispatch import dispatch
from capacc.engine.kernels.jit import helper, inline, int64, kernel, vectorised_kernel
from capacc.engine.kernels.layout import (
    FLAT,
    INJECTION,
    NEVER_OUT,
    RESPONSE_SIZE,
    STORAGE_DURATION,
    STORAGE_SIZE,
    STORAGE_START,
    TRANSFER,
    Episodes,
    Fleet,
    Operation,
    Query,
    Shapes,
)
from capacc.engine.kernels.responses import pass_quiet_steps
from capacc.engine.kernels.storage import cross, spec_at, storage_after, storage_limits
from capacc.engine.kernels.streams import GAMMA, is_out, mix, to_bits
from capacc.engine.kernels.tolerances import DUST_MW, MARGINS_PER_MW

# How many replays of one sample are kept for perturbations that come to the same MW. The table is
# cleared for each sample, so it is small.
REMEMBERED = 128


@inline
def injected_mw(term: Any, shapes: Shapes, t: int, out: np.ndarray) -> float:
    """Return an injection's MW in a step that has these outage words."""
    up = np.float64(not is_out(out, term.bit))
    return term.amount * shape_at(shapes, term.shape, t, out) * up


@inline
def arrive(fleet: Fleet, episodes: Episodes, row: int) -> None:
    """Bring the fleet to the start of a row, and load the row's margins."""
    if episodes.bridge[row] >= 0:
        pass_quiet_steps(fleet, episodes.restart[row])
        for i in range(fleet.storages.size):
            storage = fleet.storages[i]
            bridge = episodes.bridges[episodes.bridge[row], i]
            if episodes.restart[row]:
                storage.energy_mwh = storage.initial_mwh * storage.duration
            storage.energy_mwh = cross(bridge, storage.energy_mwh, storage.duration)
    for r in range(fleet.regions.size):
        fleet.regions[r].net_mw = episodes.margin_mw[row, r]


@vectorised_kernel
def injected_margins(shapes: Shapes, episodes: Episodes, terms: np.ndarray) -> np.ndarray:
    """Return the margins with these injections, which must be in order of their bits.

    All are added by region and shape, and the few that are out in a row are then taken off.
    """
    margin_mw = episodes.margin_mw.copy()
    words = episodes.out.shape[1]
    timed = shapes.timed.shape[1]
    all_mw = np.zeros((margin_mw.shape[1], timed + shapes.drawn.shape[1]))
    # The terms of bit b are terms[first[b]:first[b + 1]].
    first = np.zeros(64 * words + 1, np.int64)
    for term in terms:
        all_mw[term.index, term.shape] += term.amount
        first[term.bit + 1] += 1
    for bit in range(64 * words):
        first[bit + 1] += first[bit]
    regions, places = np.nonzero(all_mw)
    for row in range(episodes.t.size):
        t = episodes.t[row]
        out = episodes.out[row]
        mw = margin_mw[row]
        for word in range(words):
            bits = out[word]
            while bits:
                bit = 64 * word + int64(trailing_zeros(bits))  # type: ignore[call-arg]
                for k in range(first[bit], first[bit + 1]):
                    mw[terms[k].index] -= terms[k].amount * shape_at(shapes, terms[k].shape, t, out)
                bits &= bits - np.uint64(1)  # Clear the lowest bit that is set.
        for k in range(regions.size):
            shape = places[k] if places[k] < timed else places[k] - all_mw.shape[1]
            mw[regions[k]] += all_mw[regions[k], shape] * shape_at(shapes, shape, t, out)
        for r in range(mw.size):
            mw[r] = np.rint(mw[r] * MARGINS_PER_MW) / MARGINS_PER_MW
    return margin_mw


@kernel
def run_rows(fleet: Fleet, steps: np.ndarray, episodes: Episodes, kept: Operation) -> None:
    """Dispatch each row with no perturbation, lead-ins too, and fill in what is to be kept."""
    for row in range(episodes.t.size):
        arrive(fleet, episodes, row)
        dispatch(fleet, steps, episodes.t[row], episodes.out[row])
        for r in range(fleet.regions.size):
            kept.shed_mw[row, r] = fleet.regions[r].shed_mw
        for i in range(kept.storages.shape[1]):
            storage = fleet.storages[i]
            kept.storages[row, i, 0] = storage.feed_mw + storage.give_mw
            kept.storages[row, i, 1] = storage.feed_mw + storage.flow_mw
            kept.storages[row, i, 2] = storage.energy_mwh
        for i in range(kept.responses.shape[1]):
            response = fleet.responses[i]
            # A debt that goes unpaid at home is load that comes back, and is shed.
            is_home = not fleet.regions[response.region].neighbour
            kept.responses[row, i, 0] = response.give_mw
            kept.responses[row, i, 1] = response.flow_mw
            kept.responses[row, i, 1] -= response.unpaid_mwh / fleet.step_h * is_home
        for i in range(kept.links.shape[1]):
            kept.links[row, i, 0] = fleet.links[i].flow_mw
            kept.links[row, i, 1] = fleet.links[i].forward_mw
            kept.links[row, i, 2] = fleet.links[i].reverse_mw


@kernel
def response_use(fleet: Fleet, steps: np.ndarray, episodes: Episodes) -> np.ndarray:
    """Return the use of demand response, by (calls, hours or MWh; programme; active sample)."""
    used = np.zeros((3, fleet.responses.size, episodes.sample.size))
    for active in range(episodes.sample.size):
        for row in range(episodes.first[active], episodes.first[active + 1]):
            t = episodes.t[row]
            arrive(fleet, episodes, row)
            dispatch(fleet, steps, t, episodes.out[row])
            for i, response in enumerate(fleet.responses):
                if response.call_steps and episodes.counted[row]:
                    used[0, i, active] += response.call_steps == 1
                    used[1, i, active] += fleet.step_h
                    used[2, i, active] += response.flow_mw * fleet.step_h
    return used


@helper
def _resize(fleet: Fleet, original: Fleet, terms: np.ndarray, on: float) -> None:
    """Apply (on = 1) or undo (on = 0) the terms that are not injections."""
    for term in terms:
        i = term.index
        change = on * term.amount
        if term.kind == STORAGE_SIZE:
            fleet.storages[i].size = max(original.storages[i].size + change, 0.0)
        elif term.kind == STORAGE_DURATION:
            fleet.storages[i].duration = 1.0 + change
        elif term.kind == STORAGE_START:
            fleet.storages[i].initial_mwh = original.storages[i].initial_mwh + change
        elif term.kind == RESPONSE_SIZE:
            fleet.responses[i].size = max(original.responses[i].size + change, 0.0)
        elif term.kind == TRANSFER:
            fleet.links[i].extra_mw = change


@inline
def _digest(
    terms: np.ndarray, shapes: Shapes, episodes: Episodes, first: int, last: int
) -> np.uint64:
    """Return a hash of the MW that injections bring to these rows, or 0 with any other term."""
    digest = GAMMA
    for term in terms:
        if term.kind != INJECTION:
            return np.uint64(0)
    for row in range(first, last):
        for term in terms:
            mw = injected_mw(term, shapes, episodes.t[row], episodes.out[row])
            if mw:
                place = np.uint64(row * 4096 + term.index)
                digest = mix(mix(digest + place) ^ np.uint64(to_bits(mw)))
    return digest


@helper
def _replay_sample(fleet: Fleet, query: Query, terms: np.ndarray, first: int, last: int) -> float:
    """Return the metric of rows `first` up to `last`, with the injections among `terms`."""
    steps, shapes, episodes, _, tally = query
    total = 0.0
    period = np.nan
    for row in range(first, last):
        t = episodes.t[row]
        out = episodes.out[row]
        arrive(fleet, episodes, row)
        for term in terms:
            if term.kind == INJECTION:
                fleet.regions[term.index].net_mw += injected_mw(term, shapes, t, out)
        unserved_mw = dispatch(fleet, steps, t, out)
        if unserved_mw > 0.0 and episodes.counted[row]:
            opens_period = tally.period[t] != period
            total += tally.per_mw * unserved_mw + (tally.per_period if opens_period else 0.0)
            period = tally.period[t]
    return total


@kernel
def replay(fleet: Fleet, original: Fleet, query: Query, chosen: np.ndarray) -> np.ndarray:
    """Return the metric by (chosen active sample, perturbation).

    `fleet` is written to, and `original` has the sizes to go back to. In a sample's few rows, most
    units of a kind are up throughout, and so their perturbations share one replay.
    """
    _, shapes, episodes, batch, _ = query
    values = np.empty((chosen.size, batch.first.size - 1))
    digests = np.empty(REMEMBERED, np.uint64)
    known = np.empty(REMEMBERED)
    for i in range(chosen.size):
        first = episodes.first[chosen[i]]
        last = episodes.first[chosen[i] + 1]
        digests[:] = 0
        for p in range(values.shape[1]):
            terms = batch.terms[batch.first[p] : batch.first[p + 1]]
            digest = _digest(terms, shapes, episodes, first, last)
            slot = digest % np.uint64(REMEMBERED)
            if not digest or digests[slot] != digest:
                _resize(fleet, original, terms, 1.0)
                digests[slot] = digest
                known[slot] = _replay_sample(fleet, query, terms, first, last)
                _resize(fleet, original, terms, 0.0)
            values[i, p] = known[slot]
    return values


@helper
def _step_lanes(
    spec: Any,
    up: float,
    per_mw: float,
    per_period: float,
    period: float,
    lanes: np.ndarray,
    total: np.ndarray,
) -> None:
    """Dispatch one step in every lane, where a single storage has nothing to share.

    `lanes` is the state that `replay_lanes` sets up, and the step's metric is added to `total`.
    """
    size = lanes[0]
    per_size = lanes[1]
    duration = lanes[2]
    net = lanes[3]
    energy = lanes[4]
    last_period = lanes[5]
    for p in range(total.size):
        stored_mwh, give_mw, take_mw = storage_limits(spec, up, energy[p], duration[p])
        wanted_mw = -(net[p] + size[p] * up * spec.feed_mw)
        flow_mw = min(max(wanted_mw * per_size[p], -take_mw), give_mw)
        energy[p] = storage_after(spec, stored_mwh, flow_mw)
        unserved_mw = wanted_mw - size[p] * give_mw
        cost = per_mw * unserved_mw + (per_period if last_period[p] != period else 0.0)
        total[p] += cost if unserved_mw > DUST_MW else 0.0
        last_period[p] = period if unserved_mw > DUST_MW else last_period[p]


@vectorised_kernel
def replay_lanes(storage: Any, specs: np.ndarray, query: Query, chosen: np.ndarray) -> np.ndarray:
    """Return what `replay` would, for one region with at most one storage.

    Each perturbation has a *lane*, and all advance together. Nothing has to be shared out, so a
    step has no branches and vectorises.
    """
    _, shapes, episodes, batch, tally = query
    count = batch.first.size - 1
    values = np.zeros((chosen.size, count))
    lanes = np.ones((6, count))
    size = lanes[0]
    per_size = lanes[1]
    duration = lanes[2]
    net = lanes[3]
    energy = lanes[4]
    last_period = lanes[5]
    initial_mwh = np.full(count, storage.initial_mwh)
    firm_mw = np.zeros(count)  # The injections that are the same in every step.
    shaped = np.empty(batch.terms.size, batch.terms.dtype)  # The others, with a lane as `index`.
    varying = 0  # How many those are.
    for p in range(count):
        size[p] = storage.size
        for term in batch.terms[batch.first[p] : batch.first[p + 1]]:
            if term.kind == STORAGE_SIZE:
                size[p] = max(storage.size + term.amount, 0.0)
            elif term.kind == STORAGE_DURATION:
                duration[p] += term.amount
            elif term.kind == STORAGE_START:
                initial_mwh[p] += term.amount
            elif term.shape == FLAT and term.bit == NEVER_OUT:
                firm_mw[p] += term.amount
            else:
                shaped[varying] = term
                shaped[varying].index = p
                varying += 1
        per_size[p] = 1.0 / size[p] if size[p] else 0.0

    for i in range(chosen.size):
        for p in range(count):
            last_period[p] = np.nan
        for row in range(episodes.first[chosen[i]], episodes.first[chosen[i] + 1]):
            t = episodes.t[row]
            margin_mw = episodes.margin_mw[row, 0]
            if episodes.bridge[row] >= 0 and episodes.bridges.shape[1]:
                bridge = episodes.bridges[episodes.bridge[row], 0]
                restart = episodes.restart[row]
                for p in range(count):
                    before_mwh = initial_mwh[p] * duration[p] if restart else energy[p]
                    energy[p] = cross(bridge, before_mwh, duration[p])
            for p in range(count):
                net[p] = margin_mw + firm_mw[p]
            _add_shaped(shaped, varying, shapes, t, episodes.out, row, net)
            up = 0.0 if is_out(episodes.out[row], storage.bit) else 1.0
            counted = np.float64(episodes.counted[row])
            per_mw = tally.per_mw * counted
            per_period = tally.per_period * counted
            spec = spec_at(specs, storage, t)
            _step_lanes(spec, up, per_mw, per_period, tally.period[t], lanes, values[i])
    return values


@helper
def _add_shaped(
    terms: np.ndarray,
    count: int,
    shapes: Shapes,
    t: int,
    out: np.ndarray,
    row: int,
    net_mw: np.ndarray,
) -> None:
    """Add the first `count` injections to the margins of their lanes, in one row."""
    bits = out[row]
    for k in range(count):
        net_mw[np.uint64(terms[k].index)] += injected_mw(terms[k], shapes, t, bits)
