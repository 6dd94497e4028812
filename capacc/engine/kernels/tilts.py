"""Exponential tilting: draw the states at an anchor with raised odds of outage, and weigh them.

A part that is out with probability p is drawn out with probability p o / (1 - p + p o), where o is
`_half_odds` of its MW, or for the full tilt the square of that. So the likelihood ratio q / p of
the states is the product of o over the parts that are out, over that of 1 - p + p o over all.

With a history, the anchor's day is tilted too. A historical day whose chance is p is drawn with a
chance of p o / Σ p o, where o is exponential in how much worse than its bin it is at the anchor.

Stored baselines depend on every detail here.
"""

from typing import Any, NamedTuple

import numpy as np

from capacc.engine.kernels.days import DayKey, day_uniform, history_row, tilted_word
from capacc.engine.kernels.jit import helper, inline, int64, kernel
from capacc.engine.kernels.layout import FLAT, Chains, Screen
from capacc.engine.kernels.streams import GAMMA, exponential, is_out, mix, uniforms

UNTILTED = 0.06  # This share of windows is drawn with no tilt, which keeps every weight bounded.
HALF_TILTED = 0.22  # This share gets half the tilt, which covers an aim that is too high.
TILTED = 0.72  # The rest get the full tilt.
STRENGTH = 1.1  # A little past the tilt that centres outages on the first MW of shortfall.
MOST_TILT = 14.0  # Odds are raised by no more than about a million, which puts any part out.
MOST_LOG_ODDS = 50.0  # Of a historical day under half a tilt. This only keeps the sums finite.

# The flags of a stream's state at an anchor.
OUT = 1
MAY_CHANGE = 2  # It is not sure to stay up through the whole window.
# The places in the table of ratios with all streams up. A prime spreads the tilts' numbers evenly.
REMEMBERED = 8191


class Tilting(NamedTuple):
    """The streams' fields as plain arrays, so that loops vectorise, and room for one thread."""

    key: np.ndarray
    up_scale: np.ndarray
    inside: np.ndarray  # (area, stream): 1 for a stream of the area, and otherwise 0
    areas: np.ndarray  # As in an Aim.
    mw: np.ndarray  # At the anchor at hand, as are the next two.
    share: np.ndarray
    state: np.ndarray
    varying: np.ndarray  # The streams whose MW or share out is not the same at all times.
    known: np.ndarray  # (place,): the tilt that each place of `all_up` holds, or -1
    all_up: np.ndarray  # (place, half or full tilt): the log of the ratio if no stream is out


def streams_inside(streams: np.ndarray, links: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Return by (area, stream) whether it is a unit in the area or a line that leads out of it."""
    leads_out = areas[:, links["origin"]] != areas[:, links["end"]]
    return np.hstack([areas, leads_out]).take(streams["slot"], axis=1)


def make_tilting(streams: np.ndarray, links: np.ndarray, areas: np.ndarray) -> Tilting:
    """Allocate one thread's Tilting for these streams and areas."""
    varies = (streams["shape"] != FLAT) | (streams["maintained"] != 0) | (streams["table"] >= 0)
    is_storage = streams["is_storage"] != 0  # Storages are drawn apart, so here they never fail.
    return Tilting(
        key=streams["key"].copy(),
        up_scale=np.where(is_storage, np.inf, streams["up_scale"]),
        inside=streams_inside(streams, links, areas).astype(float),
        areas=areas,
        mw=streams["mw"].copy(),
        share=np.where(is_storage, 0, streams["out_share"]),
        state=np.zeros(streams.size, np.int64),
        varying=np.flatnonzero(varies & ~is_storage),
        known=np.full(REMEMBERED, -1),
        all_up=np.empty((REMEMBERED, 2)),
    )


@inline
def exposed_mw(stream: Any, screen: Screen, t: int) -> float:
    """Return the MW that a stream takes at row t if it is out, or their mean if they are drawn."""
    if stream.maintained and is_out(screen.planned[screen.pattern[t]], stream.bit):
        return 0.0
    if stream.shape < 0:
        return stream.mw * screen.history.means[stream.shape]
    return stream.mw * screen.shapes[np.uint64(stream.shape), np.uint64(t)]


@inline
def _half_odds(tilted_mw: float) -> float:
    """Return what half a tilt multiplies a part's odds by: about exp(STRENGTH * tilted_mw / 2).

    Any function would be unbiased. This one, a 32nd power, is the same on every machine.
    """
    odds = 1.0 + min(tilted_mw, MOST_TILT) * (STRENGTH / 64)
    for _ in range(5):
        odds *= odds
    return odds


@inline
def _exp(x: float) -> float:
    """Return exp(x) to 1e-12, the same on every machine. It levels off far past any weight.

    It takes Taylor's series at x / 4096, and squares that twelve times.
    """
    small = min(max(x, -600.0), 600.0) / 4096
    value = 1.0
    for term in range(10, 0, -1):
        value = 1.0 + value * (small / term)
    for _ in range(12):
        value *= value
    return value


@inline
def choose_tilt(tilts: np.ndarray, key: np.uint64) -> tuple[int, int]:
    """Return the place of a random tilt, and its strength: none (0), half (1) or full (2)."""
    u, v = uniforms(key + GAMMA)
    chosen = 0
    for place in range(tilts.size):
        if tilts[place].share and v >= 0.0:
            chosen = place
            v -= tilts[place].share
    strength = (u >= UNTILTED) + (u >= 1.0 - TILTED)
    return chosen, strength


@helper
def look_at(chains: Chains, screen: Screen, t: int, tilting: Tilting) -> None:
    """Set the MW and the share out of the streams that vary to their values at row t."""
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
    """Draw every stream's state at a tilt's anchor, into `tilting.state`.

    The window has `behind` steps up to the anchor, and `ahead` steps from it on.
    """
    keys = tilting.key
    up_scale = tilting.up_scale
    mw = tilting.mw
    share = tilting.share
    state = tilting.state
    inside = tilting.inside[tilt.area]
    per_mw = tilt.per_mw if strength else 0.0
    for i in range(keys.size):
        counter = mix(keys[i] ^ key)
        u, v = uniforms(counter)  # For its state, and for the spell that follows.
        w, _ = uniforms(counter - GAMMA)  # For the spell that leads up to the anchor.
        odds = _half_odds(per_mw * mw[i] * inside[i])
        odds *= odds if strength == 2 else 1.0
        out = u * (1.0 + share[i] * (odds - 1.0)) < share[i] * odds
        # Most stay up throughout, which shows without a logarithm: -log(v) is at least 1 - v.
        may_fail_later = (1.0 - v) * up_scale[i] <= ahead
        may_have_been_out = (1.0 - w) * up_scale[i] <= behind
        state[i] = (OUT if out else 0) + (MAY_CHANGE if may_fail_later | may_have_been_out else 0)


@inline
def _excess_mw(screen: Screen, tilt: Any, tilting: Tilting, row: int) -> float:
    """Return how much worse a row of the history is than the mean of its bin, in a tilt's area."""
    mw = 0.0
    for r in range(tilting.areas.shape[1]):
        mw += screen.history.excess_mw[r, row] if tilting.areas[tilt.area, r] else 0.0
    return mw


@inline
def _day_log_odds(screen: Screen, tilt: Any, tilting: Tilting, row: int) -> float:
    """Return the log of what half a tilt multiplies the odds of a row of the history by."""
    log_odds = STRENGTH / 2 * tilt.per_mw * _excess_mw(screen, tilt, tilting, row)
    return min(max(log_odds, -MOST_LOG_ODDS), MOST_LOG_ODDS)


@helper
def _member_odds(chains: Chains, screen: Screen, tilt: Any, tilting: Tilting, at: int) -> float:
    """Return what half a tilt multiplies the odds of one member of the anchor's bin by."""
    days = chains.days
    row = days.members[at].day * days.steps + days.slot[tilt.anchor]
    return _exp(_day_log_odds(screen, tilt, tilting, row))


@helper
def _bin_odds(chains: Chains, screen: Screen, tilt: Any, tilting: Tilting) -> tuple[float, float]:
    """Return Σ p o over the bin of a tilt's anchor, under half the tilt and all of it."""
    days = chains.days
    day = days.table[days.day[tilt.anchor]]
    by_half = 0.0
    by_full = 0.0
    for at in range(day.first, day.end):
        odds = _member_odds(chains, screen, tilt, tilting, at)
        by_half += days.members[at].chance * odds
        by_full += days.members[at].chance * odds * odds
    return by_half, by_full


@helper
def tilt_day(
    chains: Chains, screen: Screen, tilting: Tilting, key: DayKey, tilt: Any, strength: int
) -> int:
    """Draw the day of an anchor under half a tilt (strength 1) or all (2). Return its day word."""
    days = chains.days
    number = int64(days.day[tilt.anchor])
    day = days.table[number]
    by_half, by_full = _bin_odds(chains, screen, tilt, tilting)
    rest = day_uniform(key, day) * (by_full if strength == 2 else by_half)
    at = day.first
    while at < day.end - 1:
        odds = _member_odds(chains, screen, tilt, tilting, at)
        rest -= days.members[at].chance * odds * (odds if strength == 2 else 1.0)
        if rest < 0.0:
            break
        at += 1
    return tilted_word(number, days.members[at].day)


@helper
def _weigh_all_up(
    chains: Chains, screen: Screen, tilt: Any, tilting: Tilting, all_up: np.ndarray
) -> None:
    """Write to `all_up` the log of q / p under half the tilt and all of it.

    That is with no stream out, and a historical day that is as good as the mean of its bin.
    """
    inside = tilting.inside[tilt.area]
    by_half = 0.0
    by_full = 0.0
    for i in range(inside.size):
        if inside[i]:
            odds = _half_odds(tilt.per_mw * tilting.mw[i])
            by_half += exponential(1.0 + tilting.share[i] * (odds - 1.0))
            by_full += exponential(1.0 + tilting.share[i] * (odds * odds - 1.0))
    if chains.days.steps:
        of_half, of_full = _bin_odds(chains, screen, tilt, tilting)
        by_half += exponential(of_half)
        by_full += exponential(of_full)
    all_up[0] = by_half
    all_up[1] = by_full


@helper
def tilted_ratio(
    chains: Chains, screen: Screen, tilt: Any, number: int, tilting: Tilting, at: tuple[int, int]
) -> float:
    """Return the tilted part of q / p.

    `at` has the count of streams at the front of `tilting.state` that are out at the anchor, and
    the anchor's row of any history. The ratio with every stream up is remembered by the tilt's
    `number`, as most windows share a few tilts.
    """
    count, row = at
    place = number % REMEMBERED
    all_up = tilting.all_up[place]
    if tilting.known[place] != number:
        tilting.known[place] = number
        _weigh_all_up(chains, screen, tilt, tilting, all_up)
    log_odds = _day_log_odds(screen, tilt, tilting, row) if chains.days.steps else 0.0
    for k in range(count):
        i = np.uint64(tilting.state[k])
        if tilting.inside[tilt.area, i]:
            log_odds -= exponential(_half_odds(tilt.per_mw * tilting.mw[i]))
    half_ratio = _exp(all_up[0] + log_odds)
    full_ratio = _exp(all_up[1] + 2.0 * log_odds)
    return HALF_TILTED * half_ratio + TILTED * full_ratio


@kernel
def weigh_states(
    chains: Chains,
    screen: Screen,
    tilting: Tilting,
    tilts: np.ndarray,
    pairs: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """Return two rows for states that were drawn plainly: q / p under a tilt, and the MW out.

    Each of `pairs` is a position in `tilts`, and a row of `out` with the bits at its anchor. The MW
    are those in the tilt's area, with those by which any historical day is worse than its bin.
    """
    found = np.zeros((2, pairs.shape[0]))
    seen = -1
    for k in range(pairs.shape[0]):
        tilt = tilts[pairs[k, 0]]
        count = 0
        if tilt.anchor != seen:
            seen = tilt.anchor
            look_at(chains, screen, seen, tilting)
        for i in range(chains.streams.size):
            if is_out(out[pairs[k, 1]], chains.streams[i].bit):
                tilting.state[count] = i
                count += 1
                found[1, k] += tilting.mw[i] * tilting.inside[tilt.area, i]
        row = history_row(out[pairs[k, 1]])
        if chains.days.steps:
            found[1, k] += _excess_mw(screen, tilt, tilting, row)
        ratio = tilted_ratio(chains, screen, tilt, pairs[k, 0], tilting, (count, row))
        found[0, k] = UNTILTED + ratio
    return found
