"""Spells of the chains whose rates vary in time.

Such a chain is known by its share out in each step and its chance of repair. Its chance of failure
follows from those, so all the units of a class at a weather station share one series.

A spell ends where its chance of lasting so long falls below a uniform variate. That chance is a
product over steps, and is kept for whole blocks of steps, so that a long spell passes them quickly.
Stored baselines depend on every detail here.
"""

from typing import Any

import numpy as np

from capacc.engine.kernels.jit import helper, inline, kernel
from capacc.engine.kernels.layout import Chains

# Longer blocks would pass a long spell faster, and leave more single steps at each of its ends.
BLOCK_BITS = 5
BLOCK = 1 << BLOCK_BITS
NEAR = 4 * BLOCK  # Within so many steps, most spells are soon seen to last throughout.

u64 = np.uint64  # An unsigned index spares the test for a negative one.


@inline
def chance_of(series: np.ndarray, stream: Any, state: int, t: int) -> float:
    """Return the chance that a stream is up (state 0) or out (state 1) at row t."""
    share = series[u64(stream.shares), u64(t)]
    return share if state else 1.0 - share


@inline
def _staying(series: np.ndarray, stream: Any, state: int, t: int) -> tuple[float, float]:
    """Return the chance of being in a state at both rows t - 1 and t, and that at t - 1 alone.

    The chance of repair gives way where the share out falls faster than it allows, or rises faster
    than even certain failure would make it.
    """
    before = series[u64(stream.shares), u64(t - 1)]
    share = series[u64(stream.shares), u64(t)]
    repair = stream.repair if stream.repairs < 0 else series[u64(stream.repairs), u64(t)]
    if repair * max(before, share) > 1.0 - share:
        repair = (1.0 - share) / max(before, share)
    if state:
        return min(before - before * repair, share), before
    return min(1.0 - share - before * repair, 1.0 - before), 1.0 - before


@inline
def _stays(series: np.ndarray, stream: Any, state: int, t: int) -> float:
    """Return the chance of still being in a state at row t, given that it held at t - 1."""
    staying, held = _staying(series, stream, state, t)
    return max(staying / held, 0.0) if held > 0.0 else 0.0


@kernel
def stays_by_block(streams: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return the chance of staying in a state through a block, by (state, block, stream)."""
    stays = np.ones((2, (series.shape[1] >> BLOCK_BITS) + 1, streams.size))
    for block in range(stays.shape[1]):
        first = max(block << BLOCK_BITS, 1)  # Row 0 has none before it.
        end = min((block + 1) << BLOCK_BITS, series.shape[1])
        for i in range(streams.size):
            up = out = 1.0
            for t in range(first, end):
                up *= _stays(series, streams[i], 0, t)
                out *= _stays(series, streams[i], 1, t)
            stays[0, block, i] = up
            stays[1, block, i] = out
    return stays


@kernel
def shares_out(failure: np.ndarray, repair: np.ndarray, opening: np.ndarray) -> np.ndarray:
    """Return the share out at each row, from the chances of failure and of repair in each step.

    `opening` has the share at each row that begins a scenario, and is NaN elsewhere.
    """
    shares = opening.copy()
    for t in range(1, shares.size):
        if np.isnan(shares[t]):
            shares[t] = shares[t - 1] * (1 - repair[t]) + (1 - shares[t - 1]) * failure[t]
    return shares


@inline
def _through_blocks(chains: Chains, stream: Any, state: int, first: int, last: int) -> float:
    """Return a lower bound on the chance of staying from row `first` to `last`, by whole blocks."""
    chance = 1.0
    for block in range(first >> BLOCK_BITS, (last >> BLOCK_BITS) + 1):
        chance *= chains.stays[u64(state), u64(block), u64(stream.table)]
    return chance


@inline
def _onward(
    series: np.ndarray, stream: Any, state: int, t: int, end: int, chance: float, u: float
) -> tuple[int, float]:
    """Go forward from row t, until the chance of having stayed falls to u or `end` is reached.

    Return the row and the chance there, which is 0 if the spell has ended. Each step scales u
    instead of dividing the chance, so that there is only one division.
    """
    scaled = u
    while t < end:
        staying, held = _staying(series, stream, state, t)
        chance = chance * staying
        scaled = scaled * held
        if chance <= scaled:
            return t, 0.0
        t += 1
    return end, chance * (u / scaled)


@inline
def _back(
    series: np.ndarray, stream: Any, state: int, t: int, end: int, chance: float, u: float
) -> tuple[int, float]:
    """Do as `_onward` does, but backward from row t, down to the row after `end`."""
    scaled = u
    while t > end:
        staying, held = _staying(series, stream, state, t)
        chance *= staying
        if chance <= scaled:
            return t, 0.0
        t = t - 1
        scaled = scaled * held
    return end, chance * (u / scaled)


@helper
def varying_end(chains: Chains, stream: Any, state: int, at: int, limit: int, u: float) -> int:
    """Return the row after the spell that holds row `at`, or `limit` if that comes first."""
    if limit - at < NEAR and _through_blocks(chains, stream, state, at, limit - 1) >= u:
        return limit
    chance = 1.0
    t = at + 1
    stays = chains.stays[u64(state), :, u64(stream.table)]
    while t < limit and chance:
        if t & (BLOCK - 1) == 0:  # At the start of a block, pass all that the spell outlasts.
            while t < limit and chance * stays[u64(t >> BLOCK_BITS)] >= u:
                chance = chance * stays[u64(t >> BLOCK_BITS)]
                t = t + BLOCK
        end = min((t | (BLOCK - 1)) + 1, limit)  # Then go step by step to the end of this one.
        if state:  # Apart, so that each is compiled for its state.
            t, chance = _onward(chains.series, stream, 1, t, end, chance, u)
        else:
            t, chance = _onward(chains.series, stream, 0, t, end, chance, u)
    return min(t, limit)


@helper
def varying_start(chains: Chains, stream: Any, state: int, at: int, limit: int, u: float) -> int:
    """Return the first row of the spell that holds row `at`, or `limit` if it began no later.

    By Bayes' rule, it reaches back to row t with the chance of the state there, times that of
    staying in it since, over the chance of the state at `at`.
    """
    series = chains.series
    u *= chance_of(series, stream, state, at)
    if at - limit < NEAR:
        chance = _through_blocks(chains, stream, state, limit, at)
        if chance * chance_of(series, stream, state, limit) >= u:
            return limit
    chance = 1.0
    t = at
    stays = chains.stays[u64(state), :, u64(stream.table)]
    while t > limit and chance:
        # From the last row of a block, pass all the whole blocks that the spell reaches across.
        while t & (BLOCK - 1) == BLOCK - 1 and t - BLOCK >= limit:
            whole = chance * stays[u64(t >> BLOCK_BITS)]
            if whole * chance_of(series, stream, state, t - BLOCK) < u:
                break
            chance = whole
            t = t - BLOCK
        end = max((t & -BLOCK) - 1, limit)  # Then go step by step to the start of this one.
        if state:
            t, chance = _back(series, stream, 1, t, end, chance, u)
        else:
            t, chance = _back(series, stream, 0, t, end, chance, u)
    return t
