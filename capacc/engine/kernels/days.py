"""Draw a day of history for each day of a sample.

The idea. Real fleets fail together, in ways that no curve of mean rates keeps. So each day of a
sample takes all its hours, for all classes together, from one day that really happened in like
weather. This is a block bootstrap, stratified by weather bin.

The formula. A day's uniform variate is a hash of (seed, sample, its number in the scenario). It
picks a member of the day's bin by their cumulative chances. So any day can be drawn by itself, in
any order. A window draws one of its days with a tilt instead: see tilts.py.

With a history, the first word of a row's outage bits holds no outages. It is the *day word*:

    bit 0           clear, as NEVER_OUT
    bits 1 to 24    the row of the history that this step takes
    bits 25 to 42   the historical day that the window's tilted day drew
    bits 43 to 62   one more than the number of that tilted day, or 0 if there is none

Stored baselines depend on every detail here.
"""

from typing import Any, NamedTuple

import numpy as np

from capacc.engine.kernels.jit import inline, int64, kernel, optional
from capacc.engine.kernels.layout import NEXT_RUN, Chains, Days, Fleet, Rows, Shapes
from capacc.engine.kernels.streams import GAMMA, mix, sample_key

DAYS_KEY = np.uint64(0x64617973)  # Takes the place of a part's name.

# The fields of the day word, as they are laid out above.
ROW_MASK = (1 << 24) - 1  # Bits 1 to 24.
DRAWN_SHIFT = 25  # The first bit of the day that was drawn.
DRAWN_MASK = (1 << 18) - 1  # Its 18 bits, up to bit 42.
TILTED_SHIFT = 43  # The first bit of the tilted day's number.
NO_TILT = 0  # What that field holds if no day is tilted.


class DayKey(NamedTuple):
    """All that fixes the days of one sample."""

    counter: np.uint64
    tilted: int  # A day word, of which only the tilted day and its draw are read.


@inline
def day_key(seed: np.uint64, sample: int, tilted: int) -> DayKey:
    return DayKey(mix(DAYS_KEY ^ sample_key(seed, sample % NEXT_RUN)), tilted)


@inline
def tilted_word(day: int, drawn: int) -> int:
    """Return the day word that says what a window's tilted day drew."""
    return (day + 1) << TILTED_SHIFT | drawn << DRAWN_SHIFT


@inline
def day_uniform(key: DayKey, day: Any) -> float:
    """Return the variate of a DAY, from 0 up to 1."""
    bits = mix(key.counter + np.uint64(day.number) * GAMMA)
    return np.float64(bits >> np.uint64(11)) * 2.0**-53


@inline
def drawn_day(days: Days, key: DayKey, day: int) -> int:
    """Return the historical day that one of the system's days draws."""
    if key.tilted >> TILTED_SHIFT == day + 1:
        return (key.tilted >> DRAWN_SHIFT) & DRAWN_MASK
    own = days.table[day]
    u = day_uniform(key, own)
    # The search starts where equal weights would end it.
    at = own.first + int64(u * (own.end - own.first))
    while at > own.first and u < days.members[at - 1].cumulative:
        at -= 1
    while at < own.end - 1 and u >= days.members[at].cumulative:
        at += 1
    return days.members[at].day


@inline
def drawn_row(days: Days, key: DayKey, t: int) -> int:
    """Return the row of the history that a sample takes at row t."""
    return drawn_day(days, key, days.day[t]) * days.steps + days.slot[t]


@inline
def history_row(out: np.ndarray) -> int:
    """Return the row of the history that a step's outage words name."""
    return (int64(out[0]) >> 1) & ROW_MASK


@inline
def shape_at(shapes: Shapes, shape: int, t: int, out: np.ndarray) -> float:
    """Return the value of a shape in a step that has these outage words."""
    if shape >= 0:
        return shapes.timed[np.uint64(t), np.uint64(shape)]
    return shapes.drawn[history_row(out), -1 - shape]


@inline
def point_at(fleet: Fleet, storage: Any, t: int, row: int) -> None:
    """Give a hybrid that follows the history its limits for one row of that, at row t."""
    is_away = storage.away >= 0 and fleet.away[storage.away, t]
    storage.first = storage.drawn - 1 if is_away else storage.drawn + row


@optional
def point_hybrids(fleet: Fleet, t: int, out: np.ndarray) -> None:
    """Give all the hybrids that follow the history their limits for a step."""
    for storage in fleet.storages:
        if storage.drawn:
            point_at(fleet, storage, t, history_row(out))


@kernel
def mark_days(chains: Chains, rows: Rows) -> None:
    """Write the day words of some rows of whole periods."""
    for row in range(rows.t.size):
        key = day_key(chains.seed, rows.sample[row], NO_TILT)
        rows.out[row, 0] = drawn_row(chains.days, key, rows.t[row]) << 1
