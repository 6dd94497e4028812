"""Draw windows: a day picked by its risk, and the outages around it, tilted at one step.

The states at one of the day's anchors are drawn with raised odds of outage. From there each chain
runs forward and backward by its true law, so a window's weight depends on the anchors alone. Every
spell has a counter of its own, so a longer window only adds to a shorter one. Stored baselines
depend on every detail here.
"""

from typing import Any, NamedTuple

import numpy as np

from capacc.engine.kernels.days import NO_TILT, day_key, drawn_row
from capacc.engine.kernels.jit import helper, inline, vectorised_kernel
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
    tilt_day,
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
    """Return the streams of storages apart from the rest, with lanes for one thread."""
    place = np.flatnonzero(chains.streams["is_storage"])
    streams = chains.streams[place]
    return Storages(chains._replace(streams=streams), make_lanes(streams), place)


@inline
def _spell_start(chains: Chains, stream: Any, window: Any, state: int, at: int, u: float) -> int:
    """Return the step at which the spell that holds step `at` began, or 0 if before the window."""
    if stream.table < 0:  # A steady chain of two states looks the same backward.
        scale = stream.down_scale if state else stream.up_scale
        return max(at + 1 - spell_length(exponential(u), scale), 0)
    origin = window.origin
    return varying_start(chains, stream, state, origin + at, origin, u) - origin


@inline
def _append(spells: np.ndarray, count: int, index: int, start: int, end: int) -> int:
    """Append one outage of a stream to `spells`, and return the new count."""
    check_room(count + 1, spells.shape[1])
    spells[0, count] = index
    spells[1, count] = start
    spells[2, count] = end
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
    """Append a stream's outages in order, from its state at one step, and return the new count."""
    index, at, state, counter = known
    stream = chains.streams[index]
    first = count
    onward = spell_end(chains, stream, window, state, at, uniforms(counter)[1])

    # Go back from the end of the spell that holds the known step, to the start of the window.
    end = onward
    while at >= 0:
        counter -= GAMMA
        start = _spell_start(chains, stream, window, state, at, uniforms(counter)[0])
        if state:
            count = _append(spells, count, index, start, end)
        end = start
        at = start - 1
        state = 1 - state
    # Those came latest first, so reverse them.
    for i in range((count - first) // 2):
        j = first + i
        k = count - 1 - i
        for edge in (1, 2):
            spells[edge, j], spells[edge, k] = spells[edge, k], spells[edge, j]

    # Go forward from the same point, to the end of the window.
    counter = known.counter
    state = 1 - known.out
    while onward < window.steps:
        counter += GAMMA
        end = spell_end(chains, stream, window, state, onward, uniforms(counter)[1])
        if state:
            count = _append(spells, count, index, onward, end)
        onward = end
        state = 1 - state
    return count


@helper
def _storage_outages(
    storages: Storages, sample: int, picked: int, window: Any, spells: np.ndarray
) -> int:
    """Write the outages of storages within a window to `spells`, and return their count.

    Storages fail as they do in a whole period, as their state before the window matters too.
    """
    kept = 0
    before = window.origin - storages.chains.scenarios[picked].origin
    until = before + window.steps
    drawn = draw_all(storages.chains, storages.lanes, sample, picked, until, spells)
    for k in range(drawn):
        start = max(spells[1, k] - before, 0)
        end = min(spells[2, k] - before, window.steps)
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
    """Append the outages of every stream that may have any in a window, and return the new count.

    `anchored` has the window's key, the step of its anchor, and the streams' states there, which
    are written over.
    """
    key, step, states = anchored
    eventful = 0
    # List those streams first, as a branch for each would often be mispredicted. An entry is twice
    # the stream's number, plus 1 if it is out.
    for i in range(states.size):
        state = states[i]
        states[np.uint64(eventful)] = 2 * i + (state & OUT)
        eventful += state != 0
    for k in range(eventful):
        i = states[k] >> 1
        out = states[k] & 1
        known = _Known(i, step, out, mix(chains.streams[np.uint64(i)].key ^ key))
        count = _run_both_ways(chains, window, known, spells, count)
    return count


@inline
def _list_out(spells: np.ndarray, count: int, step: int, streams: np.ndarray) -> int:
    """Put the streams that are out at a step at the front of `streams`, and count them."""
    found = 0
    for k in range(count):
        if spells[1, k] <= step < spells[2, k]:
            streams[np.uint64(found)] = spells[0, k]
            found += 1
    return found


@vectorised_kernel
def sample_windows(
    chains: Chains,
    screen: Screen,
    aim: Aim,
    room: tuple[Work, Tilting, Storages],
    order: Order,
    rows: Rows,
) -> tuple[int, int]:
    """Draw the windows of an order, weigh them, and fill `rows` with their tight steps.

    Return how many windows there was room for, and the count of rows.
    """
    work, tilting, storages = room
    window = order.window[0]
    filled = 0
    for i in range(order.sample.size):
        if filled + work.lost_mw.shape[1] >= rows.t.size:
            return i, filled
        sample = order.sample[i]
        spells = work.spells
        key = sample_key(chains.seed, sample)
        picked = pick(aim.cells, key)
        order.cell[i] = picked
        cell = aim.cells[picked]

        # To the sampler, a window is a scenario that begins some whole spans into the real one.
        scenario = chains.scenarios[cell.scenario]
        begin = min(cell.first - aim.lead, order.latest[picked])
        spans = max(begin - scenario.origin, 0) >> SPAN_BITS
        window.origin = scenario.origin + (spans << SPAN_BITS)
        order.begin[i] = window.origin
        window.first_span = scenario.first_span + spans
        window.steps = cell.end - window.origin

        tilts = aim.tilts[picked]
        count = 0
        if storages.place.size:
            count = _storage_outages(storages, sample, cell.scenario, window, spells)
        chosen, strength = choose_tilt(tilts, key)
        days = day_key(chains.seed, sample, NO_TILT)
        if chains.days.steps and strength:
            tilted = tilt_day(chains, screen, tilting, days, tilts[chosen], strength)
            days = day_key(chains.seed, sample, tilted)
        mixture = UNTILTED  # The sum of q / p over the cell's tilts, by their shares.
        seen = -1  # The anchor whose outages are listed in `tilting.state`.
        out = 0  # How many those are.
        for turn in range(tilts.size):  # The chosen tilt draws the spells, and then all weigh them.
            place = chosen + turn
            if place >= tilts.size:
                place -= tilts.size
            tilt = tilts[place]
            if tilt.share and tilt.anchor != seen:
                seen = tilt.anchor
                step = tilt.anchor - window.origin
                look_at(chains, screen, seen, tilting)
                if not turn:
                    draw_states(tilting, key, tilt, strength, step + 1, window.steps - step)
                    anchored = key, step, tilting.state
                    count = _draw_spells(chains, window, anchored, spells, count)
                out = _list_out(spells, count, step, tilting.state)
            if tilt.share:
                number = picked * tilts.size + place
                row = drawn_row(chains.days, days, tilt.anchor) if chains.days.steps else 0
                ratio = tilted_ratio(chains, screen, tilt, number, tilting, (out, row))
                mixture += tilt.share * ratio
        order.weight[i] = cell.weight / mixture
        drawn = Drawn(sample, cell.level, days, count)
        filled = find_tight(chains, screen, window, work, drawn, rows, filled)
    return order.sample.size, filled
