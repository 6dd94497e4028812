"""Draw windows: a day picked by its risk, and the outages around it, tilted at one step.

The states at one of the day's anchors are drawn with raised odds of outage. From there each chain
runs forward and backward by its true law, so a window's weight depends on the anchors alone. Every
spell has a counter of its own, so a longer window only adds to a shorter one. Stored baselines
depend on every detail here.
"""

from typing import Any, NamedTuple

import numpy as np

from capacc.engine.kernels.jit import helper, inline, int64, kernel
from capacc.engine.kernels.layout import SPAN_BITS, Aim, Chains, Lanes, Rows, Screen
from capacc.engine.kernels.sampling import Drawn, Work, find_tight
from capacc.engine.kernels.streams import (
    GAMMA,
    check_room,
    draw_all,
    exponential,
    make_lanes,
    mix,
    pick,
    sample_key,
    spell_end,
    spell_length,
    uniforms,
)
from capacc.engine.kernels.tilts import (
    OUT,
    UNTILTED,
    Tilting,
    choose_tilt,
    draw_states,
    look_at,
    tilted_ratio,
)
from capacc.engine.kernels.varying import varying_start


class Order(NamedTuple):
    """Which windows to draw, and room for what is found out about each."""

    sample: np.ndarray
    latest: np.ndarray  # By cell: a row that its window must reach back to, whatever the lead.
    window: np.ndarray  # One SCENARIO, to describe the window at hand.
    cell: np.ndarray
    begin: np.ndarray  # Its first row.
    weight: np.ndarray


class Storages(NamedTuple):
    """The streams of storages by themselves, and the place of each among all streams."""

    chains: Chains
    lanes: Lanes
    place: np.ndarray


def storages_of(chains: Chains) -> Storages:
    place = np.flatnonzero(chains.streams["is_storage"])
    streams = chains.streams[place]
    return Storages(chains._replace(streams=streams), make_lanes(streams), place)


@inline
def _spell_start(chains: Chains, stream: Any, window: Any, state: int, at: int, u: float) -> int:
    """The step at which the spell that holds step `at` began, or 0 if that is before the window."""
    if stream.table < 0:  # A steady chain of two states looks the same backward.
        scale = stream.down_scale if state else stream.up_scale
        return max(at + 1 - spell_length(exponential(u), scale), 0)
    origin = window.origin
    return varying_start(chains, stream, state, origin + at, origin, u) - origin


@inline
def _append(spells: np.ndarray, count: int, index: int, start: int, end: int) -> int:
    check_room(count + 1, spells.shape[1])
    spells[0, count], spells[1, count], spells[2, count] = index, start, end
    return count + 1


class _Known(NamedTuple):
    """A stream's state at one step of the window."""

    stream: int
    step: int
    out: int
    counter: np.uint64


@inline
def _run_both_ways(
    chains: Chains, window: Any, known: _Known, spells: np.ndarray, count: int
) -> int:
    """Append a stream's outages, in order."""
    index, at, state, counter = known
    stream, first = chains.streams[index], count
    end = onward = spell_end(chains, stream, window, state, at, uniforms(counter)[1])
    while at >= 0:
        counter -= GAMMA
        start = _spell_start(chains, stream, window, state, at, uniforms(counter)[0])
        count = _append(spells, count, index, start, end) if state else count
        end, at, state = start, start - 1, 1 - state
    for i in range((count - first) // 2):
        for edge in (1, 2):
            j, k = first + i, count - 1 - i
            spells[edge, j], spells[edge, k] = spells[edge, k], spells[edge, j]
    counter, state = known.counter, 1 - known.out
    while onward < window.steps:
        counter += GAMMA
        end = spell_end(chains, stream, window, state, onward, uniforms(counter)[1])
        count = _append(spells, count, index, onward, end) if state else count
        onward, state = end, 1 - state
    return count


@helper
def _storage_outages(
    storages: Storages, sample: int, picked: int, window: Any, spells: np.ndarray
) -> int:
    """Storages fail as they do in a whole period, as their state before the window matters too."""
    kept, before = int64(0), window.origin - storages.chains.scenarios[picked].origin
    until = before + window.steps
    for k in range(draw_all(storages.chains, storages.lanes, sample, picked, until, spells)):
        start, end = max(spells[1, k] - before, 0), min(spells[2, k] - before, window.steps)
        if start < end:
            kept = _append(spells, kept, storages.place[spells[0, k]], start, end)
    return kept


@helper
def _draw_spells(
    chains: Chains,
    window: Any,
    anchored: tuple[np.uint64, int, np.ndarray],
    spells: np.ndarray,
    count: int,
) -> int:
    """From the window's key, the step of its anchor and the states there, which it overwrites."""
    (key, step, states), eventful = anchored, 0
    for i in range(states.size):  # Listed first, as a branch for each would often be mispredicted.
        state = states[i]
        states[np.uint64(eventful)] = 2 * i + (state & OUT)
        eventful += state != 0
    for k in range(eventful):
        i, out = states[k] >> 1, states[k] & 1
        known = _Known(i, step, out, mix(chains.streams[np.uint64(i)].key ^ key))
        count = _run_both_ways(chains, window, known, spells, count)
    return count


@inline
def _list_out(spells: np.ndarray, count: int, step: int, streams: np.ndarray) -> int:
    """Put the streams that are out at a step at the front of `streams`, and count them."""
    found = int64(0)
    for k in range(count):
        if spells[1, k] <= step < spells[2, k]:
            streams[np.uint64(found)] = spells[0, k]
            found += 1
    return found


@kernel
def sample_windows(
    chains: Chains,
    screen: Screen,
    aim: Aim,
    room: tuple[Work, Tilting, Storages],
    order: Order,
    rows: Rows,
) -> tuple[int, int]:
    """Fill `rows`. Returns how many windows there was room for, and the count of rows."""
    (work, tilting, storages), window, filled = room, order.window[0], int64(0)
    for i in range(order.sample.size):
        if filled + work.lost_mw.shape[1] >= rows.t.size:
            return i, filled
        sample, spells = order.sample[i], work.spells
        key = sample_key(chains.seed, sample)
        picked = order.cell[i] = pick(aim.cells, key)
        cell = aim.cells[picked]

        # To the sampler, a window is a scenario that begins some whole spans into the real one.
        scenario = chains.scenarios[cell.scenario]
        begin = min(cell.first - aim.lead, order.latest[picked])
        spans = max(begin - scenario.origin, 0) >> SPAN_BITS
        order.begin[i] = window.origin = scenario.origin + (spans << SPAN_BITS)
        window.first_span, window.steps = scenario.first_span + spans, cell.end - window.origin

        tilts, count = aim.tilts[picked], int64(0)
        if storages.place.size:
            count = _storage_outages(storages, sample, cell.scenario, window, spells)
        chosen, strength = choose_tilt(tilts, key)
        mixture, seen, out = UNTILTED, -1, int64(0)
        for turn in range(tilts.size):  # The chosen tilt draws the spells, and then all weigh them.
            place = chosen + turn - tilts.size * (chosen + turn >= tilts.size)
            tilt = tilts[place]
            if tilt.share and tilt.anchor != seen:
                seen, step = tilt.anchor, tilt.anchor - window.origin
                look_at(chains, screen, seen, tilting)
                if not turn:
                    draw_states(tilting, key, tilt, strength, step + 1, window.steps - step)
                    anchored = key, step, tilting.state
                    count = _draw_spells(chains, window, anchored, spells, count)
                out = _list_out(spells, count, step, tilting.state)
            if tilt.share:
                mixture += tilt.share * tilted_ratio(
                    tilt, picked * tilts.size + place, tilting, out
                )
        order.weight[i] = cell.weight / mixture
        drawn = Drawn(sample, cell.level, count)
        filled = find_tight(chains, screen, window, work, drawn, rows, filled)
    return order.sample.size, filled
