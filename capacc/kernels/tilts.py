"""Draw the states at a window's anchor with raised odds of outage, and weigh them.

A part's odds are multiplied by `_half_odds` of its MW, or for the full tilt by the square of that.
Stored baselines depend on every detail here.
"""

from typing import Any, NamedTuple

import numpy as np

from capacc.kernels.jit import helper, inline
from capacc.kernels.layout import FLAT, Aim, Chains, Hindsight, Screen
from capacc.kernels.sampling import Work
from capacc.kernels.streams import GAMMA, exponential, is_out, mix, uniforms

# The shares of windows that are tilted not at all, by half and in full. The first keeps every
# weight bounded, and the second covers an aim that is too high.
UNTILTED, HALF_TILTED, TILTED = 0.06, 0.22, 0.72
STRENGTH = 1.1  # A little past the tilt that centres outages on the first MW of shortfall.
MOST_TILT = 14.0

OUT, MAY_CHANGE = 1, 2  # The flags of a stream's state.
REMEMBERED = 1024


class Tilting(NamedTuple):
    """The streams as columns, so that a loop over them vectorises, and room for one thread."""

    key: np.ndarray
    up_scale: np.ndarray
    areas: np.ndarray  # (2, stream): the system and a unit's region, or a line's two ends
    mw: np.ndarray  # At the anchor at hand, as are the next two.
    share: np.ndarray
    state: np.ndarray
    varying: np.ndarray  # The streams whose MW or share out is not the same at all times.
    log_odds: np.ndarray  # (area,): of the half tilt, summed over the streams that are out
    anchors: np.ndarray  # (place,): the anchor that each place of `all_up` holds, or -1
    all_up: np.ndarray  # (place, half or full tilt, area): the log of the ratio if none is out


class Tilt(NamedTuple):
    """How one window's states are drawn."""

    half: int  # Of the day.
    area: int
    strength: int  # Not at all (0), by half or fully.


def make_tilting(streams: np.ndarray, work: Work, areas: int) -> Tilting:
    regions, links = np.arange(work.regions.size), work.links
    own_area = (1 + regions) * (regions.size > 1)
    of_slot = np.array([np.r_[0 * regions, 1 + links["origin"]], np.r_[own_area, 1 + links["end"]]])
    varies = (streams["shape"] != FLAT) | (streams["maintained"] != 0) | (streams["table"] >= 0)
    return Tilting(
        streams["key"].copy(),
        np.where(streams["is_store"], np.inf, streams["up_scale"]),  # Stores are drawn apart.
        of_slot.take(streams["slot"], axis=1),
        streams["mw"].copy(),
        np.where(streams["is_store"], 0, streams["out_share"]),
        np.zeros(streams.size, np.int64),
        np.flatnonzero(varies & (streams["is_store"] == 0)),
        np.zeros(areas),
        np.full(REMEMBERED, -1),
        np.empty((REMEMBERED, 2, areas)),
    )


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


@inline
def _exp(x: float) -> float:
    """To 1e-12, and the same on every machine. It levels off where no weight could tell."""
    small, value = min(max(x, -600.0), 600.0) / 4096, 1.0
    for term in range(10, 0, -1):
        value = 1.0 + value * (small / term)
    for _ in range(12):
        value *= value
    return value


@inline
def choose_tilt(shares: np.ndarray, key: np.uint64) -> Tilt:
    u, v = uniforms(key + GAMMA)
    half = area = 0
    for h in range(shares.shape[0]):
        for a in range(shares.shape[1]):
            if shares[h, a] and v >= 0.0:
                half, area, v = h, a, v - shares[h, a]
    return Tilt(half, area, (u >= UNTILTED) + (u >= 1.0 - TILTED))


@helper
def look_at(chains: Chains, past: Hindsight, screen: Screen, t: int, tilting: Tilting) -> None:
    for k in range(tilting.varying.size):
        i = np.uint64(tilting.varying[k])
        stream = chains.streams[i]
        tilting.mw[i] = exposed_mw(stream, screen, t)
        if stream.table >= 0:
            tilting.share[i] = past.share_out[stream.table, t]


@helper
def draw_states(
    tilting: Tilting, key: np.uint64, tilt: Tilt, per_mw: float, behind: int, ahead: int
) -> None:
    """Fill in `state`, for a window with so many steps up to the anchor and from it on."""
    keys, up_scale, areas, mw, share, state = tilting[:6]
    per_mw = per_mw if tilt.strength else 0.0
    for i in range(keys.size):
        counter = mix(keys[i] ^ key)
        (u, v), (w, _) = uniforms(counter), uniforms(counter - GAMMA)
        is_tilted = (areas[0, i] == tilt.area) | (areas[1, i] == tilt.area)
        odds = _half_odds(per_mw * mw[i] * is_tilted)
        odds *= odds if tilt.strength == 2 else 1.0
        out = u * (1.0 + share[i] * (odds - 1.0)) < share[i] * odds
        # Most stay up throughout, which shows without a logarithm: -log(v) is at least 1 - v.
        may_change = ((1.0 - v) * up_scale[i] <= ahead) | ((1.0 - w) * up_scale[i] <= behind)
        state[i] = OUT * out + MAY_CHANGE * may_change


@helper
def _weigh_all_up(per_mw: np.ndarray, tilting: Tilting, all_up: np.ndarray) -> None:
    for area in range(per_mw.size):
        all_up[0, area] = all_up[1, area] = 0.0
    for side in range(1 + (per_mw.size > 1)):
        for i in range(tilting.mw.size):
            area, share = tilting.areas[side, i], tilting.share[i]
            odds = _half_odds(per_mw[area] * tilting.mw[i])
            all_up[0, area] += exponential(1.0 + share * (odds - 1.0))
            all_up[1, area] += exponential(1.0 + share * (odds * odds - 1.0))


@helper
def tilted_ratio(
    aim: Aim, cell: int, half: int, tilting: Tilting, spells: np.ndarray, count: int, step: int
) -> float:
    """One anchor's part of the chance of a window's spells, over their true chance.

    Under a tilt, that is the ratio with every stream up, times the odds of each that is out.
    The first is the same for all windows of an anchor, and most windows share a few anchors.
    """
    per_mw, shares, log_odds = aim.tilt[cell, half], aim.share[cell, half], tilting.log_odds
    anchor = 2 * cell + half
    all_up = tilting.all_up[anchor % REMEMBERED]
    if tilting.anchors[anchor % REMEMBERED] != anchor:
        tilting.anchors[anchor % REMEMBERED] = anchor
        _weigh_all_up(per_mw, tilting, all_up)
    for area in range(log_odds.size):
        log_odds[area] = 0.0
    for k in range(count):
        if spells[1, k] <= step < spells[2, k]:
            i = np.uint64(spells[0, k])
            for side in range(1 + (per_mw.size > 1)):
                area = tilting.areas[side, i]
                log_odds[area] -= exponential(_half_odds(per_mw[area] * tilting.mw[i]))
    total = 0.0
    for area in range(shares.size):
        if shares[area]:
            by_half = _exp(all_up[0, area] + log_odds[area])
            by_full = _exp(all_up[1, area] + 2.0 * log_odds[area])
            total += shares[area] * (HALF_TILTED * by_half + TILTED * by_full)
    return total
