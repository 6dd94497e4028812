"""Counter-based random streams, and the outage spells drawn from them.

Draw k of a part in a sample is a hash of (seed, part name, sample, k), by the SplitMix64
finaliser. Its two halves time one cycle: a spell up, then a spell out. Draw 0 gives the first
state and, if that is out, the first repair. Stored baselines depend on every detail here.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from capacc.engine.kernels.jit import helper, inline, kernel
from capacc.engine.kernels.layout import Chains, Lanes, Rows
from capacc.engine.kernels.varying import varying_end

GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's gap between counters: 2^64 / the golden ratio.
LEVEL_KEY = np.uint64(0x6C6576656C73)  # Takes the place of a part's name, to draw the load level.
LANES = 16  # Loops over streams are padded to a multiple of this, to run in whole vectors.


def _bitcast(source: Any, target: Any) -> Any:
    """Return a Numba intrinsic that reads the bits of one type as another."""

    @intrinsic
    def cast(_context: Any, _value: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), emit

    return cast


to_bits = _bitcast(types.float64, types.int64)
_from_bits = _bitcast(types.int64, types.float64)


@inline
def mix(z: np.uint64) -> np.uint64:
    """Return the SplitMix64 hash of a number."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def sample_key(seed: np.uint64, sample: int) -> np.uint64:
    """Return the hash from which all of one sample's random numbers come."""
    return mix(mix(seed + GAMMA) + np.uint64(sample) * GAMMA)


@inline
def uniforms(counter: np.uint64) -> tuple[Any, Any]:
    """Return two numbers strictly between 0 and 1, from the two halves of a counter's hash."""
    bits = mix(counter)
    high = np.int32(bits >> np.uint64(32))
    low = np.int32(bits)
    middle = 2.0**31 + 0.5
    return (np.float64(high) + middle) * 2.0**-32, (np.float64(low) + middle) * 2.0**-32


@inline
def _reduce(u: float) -> tuple[Any, float]:
    """Return a whole multiple of log 2 and a small s, such that log(u) is that plus 2 atanh(s)."""
    bits = to_bits(u)
    power = (bits - 0x3FE6A09E667F3BCD) >> 52  # u = m * 2**power, with m in [1/sqrt 2, sqrt 2)
    m = _from_bits(bits - (power << 52))
    whole = np.float64(np.int32(power)) * 0.6931471805599453
    return whole, (m - 1.0) / (m + 1.0)


@inline
def _minus_log(whole: float, s: float) -> float:
    """Return -log(u) from the two parts that `_reduce` gives, by the series of atanh."""
    q = s * s
    q2 = q * q
    series = (2.0 + q * (2 / 3)) + q2 * ((2 / 5 + q * (2 / 7)) + q2 * (2 / 9 + q * (2 / 11)))
    return -(whole + s * series)


@inline
def exponential(u: float) -> float:
    """Return -log(u) to 2e-11, in arithmetic that vectorises and is the same on every machine."""
    whole, s = _reduce(u)
    return _minus_log(whole, s)


@inline
def spell_length(variate: float, scale: float) -> Any:
    """Return a geometric count of steps, from an exponential variate.

    It is cut off far past any scenario's end, to fit an integer.
    """
    return np.int32(min(variate * scale, 2.0**28)) + np.int32(1)


@inline
def pick(table: np.ndarray, key: np.uint64) -> int:
    """Return a random row of a table, by bisection on its field `cumulative`."""
    u = np.float64(mix(key) >> np.uint64(11)) * 2.0**-53
    low = 0
    high = table.size - 1
    while low < high:
        middle = (low + high) >> 1
        if u < table[middle].cumulative:
            high = middle
        else:
            low = middle + 1
    return low


@inline
def pick_scenario(chains: Chains, sample: int) -> int:
    """Return the scenario of a whole period."""
    return pick(chains.scenarios, sample_key(chains.seed, sample))


@inline
def pick_level(chains: Chains, sample: int) -> int:
    """Return the load level of a whole period."""
    return pick(chains.levels, mix(LEVEL_KEY ^ sample_key(chains.seed, sample)))


@kernel
def pick_all(chains: Chains, first: int, count: int) -> np.ndarray:
    """Return the scenarios and the load levels of `count` samples from `first` on, as two rows."""
    picked = np.empty((2, count), np.int64)
    for i in range(count):
        picked[0, i] = pick_scenario(chains, first + i)
        picked[1, i] = pick_level(chains, first + i)
    return picked


@inline
def share_out(chains: Chains, stream: Any, t: int) -> float:
    """Return the chance that a stream is out at row t."""
    return stream.out_share if stream.table < 0 else chains.series[stream.shares, t]


@inline
def spell_end(chains: Chains, stream: Any, scenario: Any, state: int, start: int, u: float) -> int:
    """Return the step at which a spell up (state 0) or out (1) ends, given a uniform variate.

    A change into step t goes by step t's rates.
    """
    if stream.table < 0:
        scale = stream.down_scale if state else stream.up_scale
        return min(start + spell_length(exponential(u), scale), scenario.steps)
    origin = scenario.origin
    return varying_end(chains, stream, state, origin + start, origin + scenario.steps, u) - origin


@inline
def check_room(wanted: int, room: int) -> None:
    """Raise an error rather than write past the end of a buffer of spells."""
    if wanted > room:
        raise MemoryError("a sample has far more outages than its rates allow")


@helper
def draw_one(
    chains: Chains, index: int, sample: int, picked: int, spells: np.ndarray, count: int
) -> int:
    """Append one stream's outages to spells[:, :count], and return the new count.

    They come in order, as (stream, start, end). `picked` is the sample's scenario.
    """
    stream = chains.streams[index]
    scenario = chains.scenarios[picked]
    counter = mix(stream.key ^ sample_key(chains.seed, sample))
    u, v = uniforms(counter)
    out = u < share_out(chains, stream, scenario.origin)
    start = end = 0
    while True:
        if out:
            end = spell_end(chains, stream, scenario, 1, start, v)
            check_room(count + 1, spells.shape[1])
            spells[0, count] = index
            spells[1, count] = start
            spells[2, count] = end
            count += 1
        if end == scenario.steps:
            return count
        counter += GAMMA
        u, v = uniforms(counter)
        start = spell_end(chains, stream, scenario, 0, end, u)
        out = True
        if start == scenario.steps:
            return count


def make_lanes(streams: np.ndarray) -> Lanes:
    """Allocate one thread's lanes for the streams of constant rates, which must come first."""
    constant = streams[streams["table"] < 0]
    width = constant.size + LANES
    scale, uniform, reduced = np.zeros((3, 2, width))
    scale[:, : constant.size] = constant["up_scale"], constant["down_scale"]
    length, edge = np.zeros((2, 2, width), np.int32)
    return Lanes(constant.size, np.zeros(width, np.uint64), scale, uniform, reduced, length, edge)


@inline
def _draw_lengths(lanes: Lanes, turn: np.uint64, live: int) -> None:
    """Draw one cycle's two spell lengths in each of the first `live` lanes.

    The work is in several short loops, which the processor overlaps better than one long one.
    """
    counter = lanes.counter
    uniform = lanes.uniform
    scale = lanes.scale
    length = lanes.length
    reduced = lanes.reduced
    width = (live + LANES - 1) & -LANES  # Rounded up to whole vectors.
    for i in range(width):
        uniform[0, i], uniform[1, i] = uniforms(counter[i] + turn)
    for state in range(2):
        for i in range(width):
            reduced[0, i], reduced[1, i] = _reduce(uniform[state, i])
        for i in range(width):
            variate = _minus_log(reduced[0, i], reduced[1, i])
            length[state, i] = spell_length(variate, scale[state, i])


@helper
def draw_all(
    chains: Chains, lanes: Lanes, sample: int, picked: int, until: int, spells: np.ndarray
) -> int:
    """Write every stream's outages up to step `until` to `spells`, and return their count.

    They are those that `draw_one` gives, in another order. The lanes advance by one cycle a turn.
    They are sorted from the fastest to the slowest, so that those at the back finish first.
    """
    steps = np.int32(until)
    key = sample_key(chains.seed, sample)
    start = lanes.edge[0]
    end = lanes.edge[1]
    length = lanes.length
    live = lanes.streams
    turn = np.uint64(0)
    count = 0
    for i in range(live):
        lanes.counter[i] = mix(chains.streams[i].key ^ key)
    _draw_lengths(lanes, turn, live)
    for i in range(live):
        out = lanes.uniform[0, i] < chains.streams[i].out_share
        end[i] = min(length[1, i], steps) if out else 0
        at = np.uint64(count)
        spells[0, at] = i
        spells[1, at] = 0
        spells[2, at] = end[i]
        count += out
    while live:
        turn += GAMMA
        _draw_lengths(lanes, turn, live)
        for i in range((live + LANES - 1) & -LANES):
            start[i] = min(np.int32(end[i] + length[0, i]), steps)
            end[i] = min(np.int32(start[i] + length[1, i]), steps)
        while live and start[live - 1] == steps:
            live -= 1
        check_room(count + live, spells.shape[1])
        for i in range(live):
            at = np.uint64(count)
            first = start[i]
            last = end[i]
            spells[0, at] = i
            spells[1, at] = first
            spells[2, at] = last
            count += first < steps
    # The streams whose rates vary have no lanes.
    for i in range(lanes.streams, chains.streams.size):
        count = draw_one(chains, i, sample, picked, spells, count)
    return count


@inline
def is_out(out: np.ndarray, bit: int) -> bool:
    """Return whether a bit is set in one step's outage words."""
    return (out[np.uint64(bit >> 6)] >> np.uint64(bit & 63)) & np.uint64(1) != 0


@inline
def set_out(out: np.ndarray, bit: int) -> None:
    """Set a bit in one step's outage words."""
    out[np.uint64(bit >> 6)] |= np.uint64(1) << np.uint64(bit & 63)


@inline
def end_of_sample(rows: Rows, row: int) -> int:
    """Return the row after the last of this row's sample."""
    end = row + 1
    while end < rows.sample.size and rows.sample[end] == rows.sample[row]:
        end += 1
    return end


@kernel
def mark_outages(chains: Chains, spells: np.ndarray, steps: np.ndarray, rows: Rows) -> None:
    """Set the bits of these streams in rows that were sampled without them."""
    sample, t, _, out = rows
    first = 0
    while first < sample.size:
        last = end_of_sample(rows, first)
        picked = steps[t[first]].scenario
        origin = chains.scenarios[picked].origin
        for index in range(chains.streams.size):
            row = first
            count = draw_one(chains, index, sample[first], picked, spells, 0)
            for k in range(count):
                while row < last and t[row] - origin < spells[2, k]:
                    if t[row] - origin >= spells[1, k]:
                        set_out(out[row], chains.streams[index].bit)
                    row += 1
        first = last
