"""Exponential tilting: draw the states at an anchor with raised odds of outage, and weigh them.

A part that is out with probability p is drawn out with probability p o / (1 - p + p o), where o is
`_half_odds` of its MW, or for the full tilt the square of that. So the likelihood ratio q / p of
the states is the product of o over the parts that are out, over that of 1 - p + p o over all.
Stored baselines depend on every detail here.
"""

from typing import Any, NamedTuple

import numpy as np

from capacc.engine.kernels.jit import helper, inline, int64, kernel
from capacc.engine.kernels.layout import FLAT, Chains, Screen
from capacc.engine.kernels.streams import GAMMA, exponential, is_out, mix, uniforms

# The shares of windows that are tilted not at all, by half and in full. The first keeps every
# weight bounded, and the second covers an aim that is too high.
UNTILTED, HALF_TILTED, TILTED = 0.06, 0.22, 0.72
STRENGTH = 1.1  # A little past the tilt that centres outages on the first MW of shortfall.
MOST_TILT = 14.0

OUT, MAY_CHANGE = 1, 2  # The flags of a stream's state.
REMEMBERED = 8191


class Tilting(NamedTuple):
    """The streams as columns, so that a loop over them vectorises, and room for one thread."""

    key: np.ndarray
    up_scale: np.ndarray
    inside: np.ndarray  # (area, stream): 1 for a stream of the area, and otherwise 0
    mw: np.ndarray  # At the anchor at hand, as are the next two.
    share: np.ndarray
    state: np.ndarray
    varying: np.ndarray  # The streams whose MW or share out is not the same at all times.
    known: np.ndarray  # (place,): the tilt that each place of `all_up` holds, or -1
    all_up: np.ndarray  # (place, half or full tilt): the log of the ratio if no stream is out


def streams_inside(streams: np.ndarray, links: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """By (area, stream)."""
    leads_out = areas[:, links["origin"]] != areas[:, links["end"]]
    return np.hstack([areas, leads_out]).take(streams["slot"], axis=1)


def make_tilting(streams: np.ndarray, links: np.ndarray, areas: np.ndarray) -> Tilting:
    varies = (streams["shape"] != FLAT) | (streams["maintained"] != 0) | (streams["table"] >= 0)
    return Tilting(
        streams["key"].copy(),
        np.where(streams["is_storage"], np.inf, streams["up_scale"]),  # Storages are drawn apart.
        streams_inside(streams, links, areas).astype(float),
        streams["mw"].copy(),
        np.where(streams["is_storage"], 0, streams["out_share"]),
        np.zeros(streams.size, np.int64),
        np.flatnonzero(varies & (streams["is_storage"] == 0)),
        np.full(REMEMBERED, -1),
        np.empty((REMEMBERED, 2)),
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
def choose_tilt(tilts: np.ndarray, key: np.uint64) -> tuple[int, int]:
    """Its place, and its strength: none (0), half (1) or full (2)."""
    (u, v), chosen = uniforms(key + GAMMA), 0
    for place in range(tilts.size):
        if tilts[place].share and v >= 0.0:
            chosen, v = place, v - tilts[place].share
    return chosen, (u >= UNTILTED) + (u >= 1.0 - TILTED)


@helper
def look_at(chains: Chains, screen: Screen, t: int, tilting: Tilting) -> None:
    for k in range(tilting.varying.size):
        i = np.uint64(tilting.varying[k])
        stream = chains.streams[i]
        tilting.mw[i] = exposed_mw(stream, screen, t)
        if stream.table >= 0:
            tilting.share[i] = chains.series[stream.shares, t]


@helper
def draw_states(
    tilting: Tilting, key: np.uint64, tilt: Any, strength: int, behind: int, ahead: int
) -> None:
    """Fill in `state`, for a window with so many steps up to the anchor and from it on."""
    keys, up_scale, _, mw, share, state = tilting[:6]
    inside, per_mw = tilting.inside[tilt.area], tilt.per_mw if strength else 0.0
    for i in range(keys.size):
        counter = mix(keys[i] ^ key)
        (u, v), (w, _) = uniforms(counter), uniforms(counter - GAMMA)
        odds = _half_odds(per_mw * mw[i] * inside[i])
        odds *= odds if strength == 2 else 1.0
        out = u * (1.0 + share[i] * (odds - 1.0)) < share[i] * odds
        # Most stay up throughout, which shows without a logarithm: -log(v) is at least 1 - v.
        may_change = ((1.0 - v) * up_scale[i] <= ahead) | ((1.0 - w) * up_scale[i] <= behind)
        state[i] = OUT * out + MAY_CHANGE * may_change


@helper
def _weigh_all_up(tilt: Any, tilting: Tilting, all_up: np.ndarray) -> None:
    inside, by_half, by_full = tilting.inside[tilt.area], 0.0, 0.0
    for i in range(inside.size):
        if inside[i]:
            odds = _half_odds(tilt.per_mw * tilting.mw[i])
            by_half += exponential(1.0 + tilting.share[i] * (odds - 1.0))
            by_full += exponential(1.0 + tilting.share[i] * (odds * odds - 1.0))
    all_up[0], all_up[1] = by_half, by_full


@helper
def tilted_ratio(tilt: Any, number: int, tilting: Tilting, count: int) -> float:
    """The tilted part of q / p, where the streams in state[:count] are out at the anchor.

    The ratio with every stream up is remembered by the tilt's `number`, as most windows share a
    few tilts.
    """
    all_up, log_odds = tilting.all_up[number % REMEMBERED], 0.0
    if tilting.known[number % REMEMBERED] != number:
        tilting.known[number % REMEMBERED] = number
        _weigh_all_up(tilt, tilting, all_up)
    for k in range(count):
        i = np.uint64(tilting.state[k])
        if tilting.inside[tilt.area, i]:
            log_odds -= exponential(_half_odds(tilt.per_mw * tilting.mw[i]))
    return HALF_TILTED * _exp(all_up[0] + log_odds) + TILTED * _exp(all_up[1] + 2.0 * log_odds)


@kernel
def weigh_states(
    chains: Chains,
    screen: Screen,
    tilting: Tilting,
    tilts: np.ndarray,
    pairs: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """For states that were drawn some other way: q / p under a tilt, and the MW out in its area.

    Each of `pairs` is a position in `tilts`, and a row of `out` with the bits at its anchor.
    """
    found, seen = np.zeros((2, pairs.shape[0])), -1
    for k in range(pairs.shape[0]):
        tilt, count = tilts[pairs[k, 0]], int64(0)
        if tilt.anchor != seen:
            seen = tilt.anchor
            look_at(chains, screen, seen, tilting)
        for i in range(chains.streams.size):
            if is_out(out[pairs[k, 1]], chains.streams[i].bit):
                tilting.state[count] = i
                count += 1
                found[1, k] += tilting.mw[i] * tilting.inside[tilt.area, i]
        found[0, k] = UNTILTED + tilted_ratio(tilt, pairs[k, 0], tilting, count)
    return found
