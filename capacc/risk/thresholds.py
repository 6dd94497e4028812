"""Find the firm MW that would end each shortfall. Counts get their slopes from these.

LOLD counts short days, and LOLH short steps. Call either a *period*. Each short period has a
*threshold*: the firm MW that would just end its shortfall. So a sample's count, with m more firm
MW, is

    above + Σ amount of its thresholds that are greater than m

for any m in the *band* that was searched. A count is flat almost everywhere, but a threshold moves
smoothly with every resource. Its *rate* for a resource is the firm MW by which one more MW of the
resource lowers it: the ratio of what the two save of that one shortfall, as it is about to end.

With demand response a shortfall may also end at a jump, as when a call begins an hour later and so
lasts through the peak. That threshold moves with the deficit that began the call. More firm MW can
even make a period short, by moving a payback into it. Such a threshold has a negative amount.
"""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from capacc.engine import perturbation
from capacc.engine.evaluate import UNPERTURBED, Question, evaluate, find_shortfalls, shifted
from capacc.engine.kernels.jumps import NOTCHES
from capacc.engine.kernels.layout import Batch, Episodes
from capacc.engine.kernels.tolerances import NUDGE_MW
from capacc.engine.model.model import Model
from capacc.engine.model.smoothing import Smoothing
from capacc.engine.perturbation import as_batch
from capacc.risk.ties import past_ties
from capacc.samples.drawing.episodes import narrowed, stretches

RESOLUTION = 1e-4
"""Thresholds are placed to this share of the band, and exactly unless a kink or jump is near."""

RATE_DISTANCE = 3
"""Rates are taken this many resolutions from a threshold, so that its period is surely short."""

JUMP_WIDTH = 5
"""Jumps are smoothed over this many times that distance: wide enough to take in one at the
threshold, and so narrow that it is then nearly all of the slope."""

LEAST_JUMP_WIDTH_MW = 2 * NOTCHES * NUDGE_MW
"""The kernel places a jump between two notches of the width, and misses it if they are too near."""

OVERHANG = 0.01
"""Episodes must reach this share of the band below it, to cover the distance and the width."""

PAYBACK_TRIES = 25
"""A debt that opens later falls due later, so a period may be short only in the middle of the band.
With debts, this many sizes are tried across it. More would find narrower spells, at a pass each."""

ROWS_AT_ONCE = 100_000
"""Each threshold gets a copy of its rows. This bounds the memory that the copies take."""


class Band(NamedTuple):
    """A range of firm MW that are added to a system. Less than none is more load."""

    low_mw: float
    high_mw: float

    @property
    def width_mw(self) -> float:
        return self.high_mw - self.low_mw

    @property
    def least_mw(self) -> float:
        """The fewest firm MW with which the system is run. Episodes must be fit for these."""
        return self.low_mw - OVERHANG * self.width_mw


class Thresholds(NamedTuple):
    """The thresholds of some episodes that lie in a band, in order of their samples."""

    position: np.ndarray  # (threshold,): of its sample in episodes.sample
    mw: np.ndarray  # (threshold,)
    amount: np.ndarray  # (threshold,): the weighted fall in the count as firm MW pass it
    above: np.ndarray  # (active sample,): the weighted count at the top of the band

    rates: np.ndarray
    """By (threshold, way). A row is 0 in the rare case that firm MW do not move the shortfall."""


class _Brackets(NamedTuple):
    """The firm MW on either side of each threshold."""

    short_mw: np.ndarray  # With these its period is short,
    served_mw: np.ndarray  # and with these it is not.
    unserved_mwh: np.ndarray  # In the period, with `short_mw`.

    def take(self, chosen: np.ndarray) -> "_Brackets":
        return _Brackets(*(column[chosen] for column in self))

    @property
    def sign(self) -> np.ndarray:
        """Return 1 where more firm MW end the shortfall, and -1 where they begin it."""
        return np.sign(self.served_mw - self.short_mw)


def narrowed_to(
    model: Model, seed: int, episodes: Episodes, shares: np.ndarray, band: Band
) -> Episodes:
    """Drop the rows and samples that cannot bear on a shortfall anywhere in the band.

    This saves time where the episodes were kept for a far worse system.
    """
    worst = narrowed(model, seed, _with_firm(episodes, shares, band.least_mw))
    return _with_firm(worst, shares, -band.least_mw)


def find_thresholds(
    model: Model,
    episodes: Episodes,
    metric: str,
    shares: np.ndarray,
    band: Band,
    ways: Batch | None = None,
) -> Thresholds:
    """Return the thresholds of "lold" or "lolh" in a band, with their rates along any `ways`.

    A firm MW is spread over the regions by `shares`.
    """
    periods = _Periods(model, episodes, metric)
    tried_mw = _sizes_to_try(model, band)
    shortfalls = [periods.shortfalls(_with_firm(episodes, shares, mw)) for mw in tried_mw]
    keys, brackets = _changes(tried_mw, shortfalls)

    resolution_mw = RESOLUTION * band.width_mw
    mw = np.zeros(keys.size)
    rates = np.zeros((keys.size, 0 if ways is None else ways.first.size - 1))
    for some, alone in periods.isolated(keys):
        mw[some], closed = _close_in(model, alone, shares, brackets.take(some), resolution_mw)
        if ways is not None:
            rates[some] = _rates(model, alone, shares, closed, resolution_mw, ways)

    per_period = episodes.weight * (1.0 if metric == "lold" else model.system.step_h)
    position = periods.position(keys)
    still_short, _ = shortfalls[-1]
    above = per_period * np.bincount(periods.position(still_short), minlength=per_period.size)
    return Thresholds(position, mw, per_period[position] * brackets.sign, above, rates)


class _Periods:
    """The days or steps of some episodes. Each has a *key*, which rises with sample and time."""

    def __init__(self, model: Model, episodes: Episodes, metric: str) -> None:
        self._model = model
        self._episodes = episodes
        period = model.steps["day"] if metric == "lold" else np.arange(model.steps.size)
        self._period_of_step = (period - period.min()).astype(np.int64)
        self._keys_per_sample = self._period_of_step.max() + 1

    def _key(self, position: np.ndarray, t: np.ndarray) -> np.ndarray:
        return position * self._keys_per_sample + self._period_of_step[t]

    def position(self, keys: np.ndarray) -> np.ndarray:
        """Return where the sample of each of these periods is in episodes.sample."""
        return keys // self._keys_per_sample

    def shortfalls(self, changed: Episodes) -> tuple[np.ndarray, np.ndarray]:
        """Return the keys of the periods that are short in these episodes, and their MWh."""
        found = find_shortfalls(self._model, changed)
        key_of_row = self._key(changed.sample.searchsorted(found.sample), found.t)
        keys, period_of_row = np.unique(key_of_row, return_inverse=True)
        row_mwh = found.mw.sum(axis=1) * self._model.system.step_h
        return keys, np.bincount(period_of_row, row_mwh, keys.size)

    def isolated(self, keys: np.ndarray) -> Iterator[tuple[np.ndarray, Episodes]]:
        """Yield parts of these periods, as their places in `keys` and as samples of their own.

        Such a sample has the rows of its episode up to the period's end. Only the period counts.
        """
        episodes, fleet = self._episodes, self._model.fleet
        position_of_row = np.repeat(np.arange(episodes.sample.size), np.diff(episodes.first))
        key_of_row = self._key(position_of_row, episodes.t)
        own_starts = key_of_row.searchsorted(keys)
        ends = key_of_row.searchsorted(keys, "right")
        starts = own_starts
        if fleet.storages.size or fleet.responses.size:
            restarts = np.flatnonzero(episodes.restart)
            starts = restarts[restarts.searchsorted(own_starts, "right") - 1]

        part_of_key = np.cumsum(ends - starts) // ROWS_AT_ONCE
        for part in np.unique(part_of_key):
            some = np.flatnonzero(part_of_key == part)
            alone, rows = stretches(episodes, self.position(keys[some]), starts[some], ends[some])
            is_own = rows >= np.repeat(own_starts[some], np.diff(alone.first))
            yield some, alone._replace(counted=alone.counted & is_own)


def _with_firm(episodes: Episodes, shares: np.ndarray, mw: np.ndarray | float) -> Episodes:
    """Add firm MW to the margins: one figure for all samples, or one for each."""
    row_mw = np.repeat(mw, np.diff(episodes.first))[:, None] if np.ndim(mw) else mw
    return episodes._replace(margin_mw=episodes.margin_mw + row_mw * shares)


def _sizes_to_try(model: Model, band: Band) -> np.ndarray:
    """Return the firm MW at which all periods are run, to see which of them change in the band."""
    if not model.debt_steps:
        return np.array(band, float)
    as_it_is = np.clip(0, *band)
    return np.union1d(np.linspace(*band, PAYBACK_TRIES), as_it_is)


def _changes(
    tried_mw: np.ndarray, shortfalls: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, _Brackets]:
    """Return a key and a bracket wherever a period is short at just one of two adjacent sizes."""
    ever_short = np.unique(np.concatenate([keys for keys, _ in shortfalls]))
    unserved_mwh = np.zeros((ever_short.size, tried_mw.size))
    for size, (keys, mwh) in enumerate(shortfalls):
        unserved_mwh[ever_short.searchsorted(keys), size] = mwh
    is_short = unserved_mwh > 0
    period, lower = np.nonzero(is_short[:, :-1] != is_short[:, 1:])
    short = np.where(is_short[period, lower], lower, lower + 1)
    served = np.where(is_short[period, lower], lower + 1, lower)
    brackets = _Brackets(tried_mw[short], tried_mw[served], unserved_mwh[period, short])
    return ever_short[period], brackets


def _answers(
    model: Model, episodes: Episodes, question: Question, among: np.ndarray | None = None
) -> np.ndarray:
    """Return the values of a question by (sample, perturbation)."""
    return np.concatenate([values for _, values in evaluate(model, episodes, question, among)])


def _close_in(
    model: Model, alone: Episodes, shares: np.ndarray, brackets: _Brackets, resolution_mw: float
) -> tuple[np.ndarray, _Brackets]:
    """Return the threshold of each isolated period, and a bracket of it within the resolution.

    This is Dekker's method, for all periods at once. Unserved energy is piecewise linear, so the
    secant through the last two short sizes soon points at the threshold itself. Where it points
    outside the bracket, as it does at a jump, the bracket is halved.
    """
    # MW are multiplied by the sign, so that the short side is always the lower one.
    sign = brackets.sign
    low = sign * brackets.short_mw
    high = sign * brackets.served_mw
    unserved_mwh = brackets.unserved_mwh.copy()
    secant = np.full(sign.size, np.inf)
    while (is_open := high - low > 1.001 * resolution_mw).any():
        just_short = np.maximum(secant - resolution_mw / 2, low + resolution_mw)
        trial = np.where((low < secant) & (secant < high), just_short, (low + high) / 2)
        # No MW at all are tried first, so that the count of the system as it is comes out exact.
        trial[(low < 0) & (high > 0)] = 0
        tried = np.flatnonzero(is_open)
        changed = _with_firm(alone, shares, sign * trial)
        left_mwh = _answers(model, changed, Question(UNPERTURBED), tried)[:, 0]

        served = tried[left_mwh <= 0]
        high[served] = trial[served]
        short = tried[left_mwh > 0]
        left_mwh = left_mwh[left_mwh > 0]
        with np.errstate(divide="ignore"):
            mw_per_mwh = (trial[short] - low[short]) / (unserved_mwh[short] - left_mwh)
        secant[short] = trial[short] + left_mwh * mw_per_mwh
        low[short] = trial[short]
        unserved_mwh[short] = left_mwh

    threshold = np.where((low < secant) & (secant < high), secant, high)
    return sign * threshold, _Brackets(sign * low, sign * high, unserved_mwh)


def _rates(
    model: Model,
    alone: Episodes,
    shares: np.ndarray,
    brackets: _Brackets,
    resolution_mw: float,
    ways: Batch,
) -> np.ndarray:
    """Return the rates by (isolated period, way), from one pass of IPA on its short side."""
    nudge = past_ties(model)
    _, nudged_mw = perturbation.extent_mw(model, nudge)
    least_share = shares[shares > 0].min()  # A MW in its region can stand for 1 / this firm MW.
    distance_mw = RATE_DISTANCE * resolution_mw + nudged_mw / least_share
    short = _with_firm(alone, shares, brackets.short_mw - brackets.sign * distance_mw)
    model, short = shifted(model, short, as_batch([nudge]).terms)
    if model.has_jumps:
        widths_mw = np.maximum(shares * JUMP_WIDTH * distance_mw, LEAST_JUMP_WIDTH_MW)
        model = model.smoothed(Smoothing(tuple(widths_mw), wide_samples=sys.maxsize))

    firm = as_batch([perturbation.less_margin(-shares)])
    with_firm = Batch(
        np.r_[ways.first, ways.first[-1] + firm.terms.size], np.r_[ways.terms, firm.terms]
    )
    slopes = _answers(model, short, Question(with_firm, slope="one-sided"))
    of_ways, of_firm = slopes[:, :-1], slopes[:, -1:]
    is_moved = np.abs(of_firm) > 1e-6 * model.system.step_h * least_share
    return np.divide(of_ways, of_firm, out=np.zeros(of_ways.shape), where=is_moved)
