"""Spells of the chains whose rates vary in time.

Such a chain is known by its share out in each step and its chance of repair. Its chance of failure
follows from those, so all the units of a class at a weather station share one series.

A spell ends where its chance of lasting so long falls below a uniform variate. That chance is a
product over steps, and is kept for whole blocks of steps, so that a long spell passes them quickly.
Stored baselines depend on every detail here.
"""

from typing import Any

import numpy as np

from capacc.engine.kernels.jit import helper, inline, int64, kernel
from capacc.engine.kernels.layout import Chains

BLOCK_BITS = 5
BLOCK = 1 << BLOCK_BITS
NEAR = 4 * BLOCK  # Within so many steps, most spells are soon seen to last throughout.

u64 = np.uint64


@inline
def chance_of(series: np.ndarray, stream: Any, state: int, t: int) -> float:
    """That a stream is up (state 0) or out (state 1) at row t."""
    share = series[u64(stream.shares), u64(t)]
    return share if state else 1.0 - share


@inline
def _staying(series: np.ndarray, stream: Any, state: int, t: int) -> tuple[float, float]:
    """The chances of being in a state at row t and the row before, and at the row before.

    The chance of repair gives way where the share out falls faster than it allows, or rises faster
    than even certain failure would make it.
    """
    before, share = series[u64(stream.shares), u64(t - 1)], series[u64(stream.shares), u64(t)]
    repair = stream.repair if stream.repairs < 0 else series[u64(stream.repairs), u64(t)]
    if repair * max(before, share) > 1.0 - share:
        repair = (1.0 - share) / max(before, share)
    if state:
        return min(before - before * repair, share), before
    return min(1.0 - share - before * repair, 1.0 - before), 1.0 - before


@inline
def _stays(series: np.ndarray, stream: Any, state: int, t: int) -> float:
    """The chance of still being in a state at row t, given that it held at the row before."""
    staying, held = _staying(series, stream, state, t)
    return max(staying / held, 0.0) if held > 0.0 else 0.0


@kernel
def stays_by_block(streams: np.ndarray, series: np.ndarray) -> np.ndarray:
    """By (state, block, stream): the chance of staying in the state through the block."""
    stays = np.ones((2, (series.shape[1] >> BLOCK_BITS) + 1, streams.size))
    for block in range(stays.shape[1]):
        steps = range(max(block << BLOCK_BITS, 1), min((block + 1) << BLOCK_BITS, series.shape[1]))
        for i in range(streams.size):
            up = out = 1.0
            for t in steps:
                up *= _stays(series, streams[i], 0, t)
                out *= _stays(series, streams[i], 1, t)
            stays[0, block, i], stays[1, block, i] = up, out
    return stays


@kernel
def shares_out(failure: np.ndarray, repair: np.ndarray, opening: np.ndarray) -> np.ndarray:
    """From the chances of a change in each step. `opening` is NaN but where a scenario begins."""
    shares = opening.copy()
    for t in range(1, shares.size):
        if np.isnan(shares[t]):
            shares[t] = shares[t - 1] * (1 - repair[t]) + (1 - shares[t - 1]) * failure[t]
    return shares


@inline
def _through_blocks(chains: Chains, stream: Any, state: int, first: int, last: int) -> float:
    """At most the chance of staying from row `first` to row `last`."""
    chance = 1.0
    for block in range(first >> BLOCK_BITS, (last >> BLOCK_BITS) + 1):
        chance *= chains.stays[u64(state), u64(block), u64(stream.table)]
    return chance


@inline
def _onward(
    series: np.ndarray, stream: Any, state: int, t: int, end: int, chance: float, u: float
) -> tuple[int, float]:
    """Step by step, to the row at which the chance falls to u. Both are scaled, to divide once."""
    scaled = u
    while t < end:
        staying, held = _staying(series, stream, state, t)
        chance, scaled = chance * staying, scaled * held
        if chance <= scaled:
            return t, 0.0
        t += 1
    return end, chance * (u / scaled)


@inline
def _back(
    series: np.ndarray, stream: Any, state: int, t: int, end: int, chance: float, u: float
) -> tuple[int, float]:
    """The same, down to the row after `end`."""
    scaled = u
    while t > end:
        staying, held = _staying(series, stream, state, t)
        chance *= staying
        if chance <= scaled:
            return t, 0.0
        t, scaled = t - 1, scaled * held
    return end, chance * (u / scaled)


@helper
def varying_end(chains: Chains, stream: Any, state: int, at: int, limit: int, u: float) -> int:
    """The row after the spell that holds row `at`, or `limit` if that comes first."""
    if limit - at < NEAR and _through_blocks(chains, stream, state, at, limit - 1) >= u:
        return limit
    chance, t, stays = 1.0, at + 1, chains.stays[u64(state), :, u64(stream.table)]
    while t < limit and chance:
        if t & (BLOCK - 1) == 0:
            while t < limit and chance * stays[u64(t >> BLOCK_BITS)] >= u:
                chance, t = chance * stays[u64(t >> BLOCK_BITS)], t + BLOCK
        end = min((t | (BLOCK - 1)) + 1, limit)
        if state:  # Apart, so that each is compiled for its state.
            t, chance = _onward(chains.series, stream, int64(1), t, end, chance, u)
        else:
            t, chance = _onward(chains.series, stream, int64(0), t, end, chance, u)
    return min(t, limit)


@helper
def varying_start(chains: Chains, stream: Any, state: int, at: int, limit: int, u: float) -> int:
    """The first row of the spell that holds row `at`, or `limit` if it began no later.

    By Bayes' rule, it reaches back to row t with the chance of the state there, times that of
    staying in it since, over the chance of the state at `at`.
    """
    series = chains.series
    u *= chance_of(series, stream, state, at)
    if at - limit < NEAR:
        chance = _through_blocks(chains, stream, state, limit, at)
        if chance * chance_of(series, stream, state, limit) >= u:
            return limit
    chance, t, stays = 1.0, at, chains.stays[u64(state), :, u64(stream.table)]
    while t > limit and chance:
        while t & (BLOCK - 1) == BLOCK - 1 and t - BLOCK >= limit:
            whole = chance * stays[u64(t >> BLOCK_BITS)]
            if whole * chance_of(series, stream, state, t - BLOCK) < u:
                break
            chance, t = whole, t - BLOCK
        end = max((t & -BLOCK) - 1, limit)
        if state:
            t, chance = _back(series, stream, int64(1), t, end, chance, u)
        else:
            t, chance = _back(series, stream, int64(0), t, end, chance, u)
    return t
