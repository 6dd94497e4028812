"""Draw windows: a day picked by its risk, and the outages around it, tilted at one step.

The states at one of the day's anchors are drawn with raised odds of outage. From there each chain
runs forward and backward by its true law, so a window's weight depends on the anchors alone. Every
spell has a counter of its own, so a longer window only adds to a shorter one. Stored baselines
depend on every detail here.
"""

from typing import Any, NamedTuple

import numpy as np

from capacc.kernels.jit import helper, inline, int64, kernel
from capacc.kernels.layout import SPAN_BITS, Aim, Chains, Hindsight, Rows, Screen
from capacc.kernels.sampling import Drawn, Work, find_tight
from capacc.kernels.streams import (
    GAMMA,
    check_room,
    draw_one,
    exponential,
    is_out,
    mix,
    pick,
    sample_key,
    spell_end,
    spell_length,
    uniforms,
)

# The shares of windows that are tilted not at all, by half and in full. The first keeps every
# weight bounded, and the second covers an aim that is too high.
UNTILTED, HALF_TILTED, TILTED = 0.06, 0.22, 0.72
STRENGTH = 1.1  # A little past the tilt that centres outages on the first MW of shortfall.
MOST_TILT = 14.0


class Order(NamedTuple):
    """Which windows to draw, and room for what is found out about each."""

    sample: np.ndarray
    lead: int
    window: np.ndarray  # One SCENARIO, to describe the window at hand.
    cell: np.ndarray
    begin: np.ndarray  # Its first row.
    weight: np.ndarray


class _Scratch(NamedTuple):
    """By stream. A unit belongs to the system and its region, and a line to those at its ends."""

    areas: np.ndarray  # (one or the other, stream)
    mw: np.ndarray  # At the anchor at hand, as are the next two.
    share: np.ndarray
    out: np.ndarray
    terms: np.ndarray  # (half or full tilt, stream)
    ratio: np.ndarray  # (half or full tilt, area): the chance of the states, over their true chance


@inline
def exposed_mw(stream: Any, screen: Screen, t: int) -> float:
    """What a stream takes at row t if it is out."""
    if stream.maintained and is_out(screen.planned[screen.pattern[t]], stream.bit):
        return 0.0
    return stream.mw * screen.shapes[np.uint64(stream.shape), np.uint64(t)]


@inline
def _half_odds(tilted_mw: float) -> float:
    """About exp(STRENGTH x / 2). Any function would be unbiased, and this is the same anywhere."""
    odds = 1.0 + min(tilted_mw, MOST_TILT) * (STRENGTH / 64)
    for _ in range(5):
        odds *= odds
    return odds


@helper
def _look_at(chains: Chains, past: Hindsight, screen: Screen, t: int, scratch: _Scratch) -> None:
    for i, stream in enumerate(chains.streams):
        scratch.mw[i] = exposed_mw(stream, screen, t)
        scratch.share[i] = stream.out_share if stream.table < 0 else past.share_out[stream.table, t]


@helper
def _mixture(tilt: np.ndarray, shares: np.ndarray, scratch: _Scratch) -> float:
    """One anchor's part of the chance of these states, over their true chance."""
    areas, mw, share, out, terms, ratio = scratch
    ratio[:] = 1.0
    for side in range(1 + (tilt.size > 1)):
        for i in range(mw.size):
            terms[0, i] = tilt[np.uint64(areas[side, i])] * mw[i]
        for i in range(mw.size):  # By itself, this loop vectorises.
            half = _half_odds(terms[0, i])
            terms[0, i] = (half if out[i] else 1.0) / (1.0 + share[i] * (half - 1.0))
            terms[1, i] = (half * half if out[i] else 1.0) / (1.0 + share[i] * (half * half - 1.0))
        area, by_half, by_full = areas[side, 0] if mw.size else 0, 1.0, 1.0
        for i in range(mw.size + 1):
            if i == mw.size or areas[side, i] != area:
                ratio[0, area], ratio[1, area] = ratio[0, area] * by_half, ratio[1, area] * by_full
                if i == mw.size:
                    break
                area, by_half, by_full = areas[side, i], 1.0, 1.0
            by_half, by_full = by_half * terms[0, i], by_full * terms[1, i]
    total = 0.0
    for area in range(tilt.size):
        if shares[area]:
            total += shares[area] * (HALF_TILTED * ratio[0, area] + TILTED * ratio[1, area])
    return total


@inline
def _spell_start(past: Hindsight, stream: Any, window: Any, state: int, at: int, u: float) -> int:
    """The step at which the spell that holds step `at` began, or 0 if that is before the window."""
    if stream.table < 0:  # A steady chain of two states looks the same backward.
        scale = stream.down_scale if state else stream.up_scale
        return max(at + 1 - spell_length(exponential(u), scale), 0)
    hazard = past.hazards[stream.table, state]
    goal, low, high = hazard[window.origin + at] - exponential(u), 0, at
    while low < high:
        middle = (low + high + 1) >> 1
        if hazard[window.origin + middle - 1] < goal:
            low = middle
        else:
            high = middle - 1
    return low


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


@helper
def _run_both_ways(
    chains: Chains, past: Hindsight, window: Any, known: _Known, spells: np.ndarray, count: int
) -> int:
    """Append a stream's outages, in order."""
    index, at, state, counter = known
    stream, first = chains.streams[index], count
    end = onward = spell_end(chains, stream, window, state, at, uniforms(counter)[1])
    while at >= 0:
        counter -= GAMMA
        start = _spell_start(past, stream, window, state, at, uniforms(counter)[0])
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
def _store_outages(
    chains: Chains, sample: int, picked: int, window: Any, spells: np.ndarray
) -> int:
    """Stores fail as they do in a whole period, as their state before the window matters too."""
    count = int64(0)
    for index in range(chains.streams.size):
        if chains.streams[index].is_store:
            count = draw_one(chains, index, sample, picked, spells, count)
    kept, before = int64(0), window.origin - chains.scenarios[picked].origin
    for k in range(count):
        start, end = max(spells[1, k] - before, 0), min(spells[2, k] - before, window.steps)
        kept = _append(spells, kept, spells[0, k], start, end) if start < end else kept
    return kept


@inline
def _choose_tilt(shares: np.ndarray, key: np.uint64) -> tuple[int, int, int]:
    """The half of the day, the area, and whether it is tilted not at all (0), by half or fully."""
    u, v = uniforms(key + GAMMA)
    half = area = 0
    for h in range(shares.shape[0]):
        for a in range(shares.shape[1]):
            if shares[h, a] and v >= 0.0:
                half, area, v = h, a, v - shares[h, a]
    return half, area, (u >= UNTILTED) + (u >= 1.0 - TILTED)


class _Start(NamedTuple):
    """Where and how a window's states are drawn."""

    key: np.uint64
    step: int
    area: int
    strength: int
    tilt: float


@helper
def _draw_spells(
    chains: Chains,
    past: Hindsight,
    window: Any,
    start: _Start,
    scratch: _Scratch,
    spells: np.ndarray,
    count: int,
) -> int:
    areas, mw, share, out, _, _ = scratch
    for i, stream in enumerate(chains.streams):
        if stream.is_store:
            continue
        counter = mix(stream.key ^ start.key)
        (u, v), (w, _) = uniforms(counter), uniforms(counter - GAMMA)
        odds = 1.0
        if start.strength and (areas[0, i] == start.area or areas[1, i] == start.area):
            odds = _half_odds(start.tilt * mw[i])
            odds *= odds if start.strength == 2 else 1.0
        out[i] = u * (1.0 + share[i] * (odds - 1.0)) < share[i] * odds
        # Most stay up throughout, which shows without a logarithm: -log(v) is at least 1 - v.
        onward, back = (1.0 - v) * stream.up_scale, (1.0 - w) * stream.up_scale
        if out[i] or onward <= window.steps - start.step or back <= start.step + 1:
            known = _Known(i, start.step, int64(out[i]), counter)
            count = _run_both_ways(chains, past, window, known, spells, count)
    return count


@kernel
def _make_scratch(streams: np.ndarray, work: Work, areas: int) -> _Scratch:
    size, regions = streams.size, work.regions.size
    belongs = np.zeros((2, size), np.int64)
    for i in range(size):
        if streams[i].slot >= regions:
            link = work.links[streams[i].slot - regions]
            belongs[0, i], belongs[1, i] = 1 + link.origin, 1 + link.end
        elif regions > 1:
            belongs[1, i] = 1 + streams[i].slot
    mw, share, out = np.zeros(size), np.zeros(size), np.zeros(size, np.bool_)
    return _Scratch(belongs, mw, share, out, np.zeros((2, size)), np.zeros((2, areas)))


@kernel
def sample_windows(
    chains: Chains, past: Hindsight, screen: Screen, aim: Aim, work: Work, order: Order, rows: Rows
) -> tuple[int, int]:
    """Fill `rows`. Returns how many windows there was room for, and the count of rows."""
    scratch, window = _make_scratch(chains.streams, work, aim.share.shape[2]), order.window[0]
    spells, filled = work.spells, int64(0)
    for i, sample in enumerate(order.sample):
        if filled + work.lost_mw.shape[1] >= rows.t.size:
            return i, filled
        key = sample_key(chains.seed, sample)
        picked = order.cell[i] = pick(aim.cells, key)
        cell, anchor, shares = aim.cells[picked], aim.anchor[picked], aim.share[picked]

        # To the sampler, a window is a scenario that begins some whole spans into the real one.
        scenario = chains.scenarios[cell.scenario]
        spans = max(cell.first - order.lead - scenario.origin, 0) >> SPAN_BITS
        order.begin[i] = window.origin = scenario.origin + (spans << SPAN_BITS)
        window.first_span, window.steps = scenario.first_span + spans, cell.end - window.origin

        half, area, strength = _choose_tilt(shares, key)
        start = _Start(
            key, anchor[half] - window.origin, area, strength, aim.tilt[picked, half, area]
        )
        _look_at(chains, past, screen, anchor[half], scratch)
        count = _store_outages(chains, sample, cell.scenario, window, spells)
        count = _draw_spells(chains, past, window, start, scratch, spells, count)

        mixture = UNTILTED + _mixture(aim.tilt[picked, half], shares[half], scratch)
        if shares[1 - half].any():
            _look_at(chains, past, screen, anchor[1 - half], scratch)
            scratch.out[:] = False
            for k in range(count):
                if spells[1, k] <= anchor[1 - half] - window.origin < spells[2, k]:
                    scratch.out[spells[0, k]] = True
            mixture += _mixture(aim.tilt[picked, 1 - half], shares[1 - half], scratch)
        order.weight[i] = cell.weight / mixture
        drawn = Drawn(sample, cell.level, count)
        filled = find_tight(chains, screen, window, work, drawn, rows, filled)
    return order.sample.size, filled


@kernel
def shares_out(chances: np.ndarray, opening: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
    """By (table, t), from the chances of leaving each state."""
    shares = np.empty((chances.shape[0], chances.shape[2]))
    for table in range(shares.shape[0]):
        for index in range(scenarios.size):
            origin = scenarios[index].origin
            share = shares[table, origin] = opening[table, index]
            for t in range(origin + 1, origin + scenarios[index].steps):
                share = share * (1 - chances[table, 1, t]) + (1 - share) * chances[table, 0, t]
                shares[table, t] = share
    return shares
