"""Judge an aim by plain samples.

With f a day's outcome and w = p / q its weight, the variance of a window is E_p[w f²] - μ². That is
a mean under the true law p, so whole periods estimate it, and no window has to hit a risk first.
A short day among P periods stands for risk that n windows are expected to hit n / (P w) times.
"""

from typing import NamedTuple

import numpy as np

from capacc.errors import percent
from capacc.samples.focus.plain import DAYS, Block, ShortDays
from capacc.stats.metrics import FEW_SHORTFALLS

TINY = 1e-300
FEW_HITS = 10
TOLERATED = 1.5
"""The error from risk that few windows hit, in standard errors of all the rest."""


class Check(NamedTuple):
    periods: int
    short_periods: int

    missed: float
    """The share of the risk that the windows hit too seldom to measure. 0 if they pass."""

    is_suspect: bool
    """Whether they would fail if a single day were taken as evidence enough."""

    limit: float
    """At 95%: the greatest share of the short days whose kind no window is likely to hit."""

    variance: float
    """Of a window, over the square of the mean."""

    period_variance: float
    """The same, of a whole period."""

    @property
    def passes(self) -> bool:
        return not self.missed

    @property
    def cautions(self) -> list[str]:
        seen = f"Of {self.periods:,} whole periods that were sampled to check them, "
        if not self.passes:
            return [
                f"The focused windows miss part of the risk. {seen}{self.short_periods:,} were "
                f"short, and about {percent(self.missed)} of their risk was of a kind that the "
                "windows hardly ever draw. So the figures may be wrong by more than their errors. "
                "Sample into a new store with more --samples, or without --focus."
            ]
        if self.short_periods < FEW_SHORTFALLS:
            return [
                f"Shortfalls are too rare to be sure of the focused windows. {seen}only "
                f"{self.short_periods:,} were short, so the windows could miss up to "
                f"{percent(self.limit)} of the risk. More --samples make the check stricter."
            ]
        return []


def _judge(days: ShortDays, weights: np.ndarray, periods: int, windows: int) -> Check:
    from scipy.special import gammaincinv

    if not weights.size:
        return Check(periods, 0, 0.0, False, 1.0, 0.0, 0.0)
    shares = days.values / np.maximum(days.values.sum(axis=0), TINY)
    hits, squares = windows / (periods * weights), periods * weights[:, None] * shares**2
    # For each outcome, row k sets the k days whose hits would count for most against all the rest.
    order = np.argsort(-weights[:, None] * shares, axis=0, kind="stable")
    top, top_squares = (np.take_along_axis(x, order, 0) for x in (shares, squares))
    at_stake, top_hits = np.cumsum(top, axis=0), np.cumsum(hits[order], axis=0)
    stderr = np.sqrt((np.cumsum(top_squares[::-1], axis=0)[::-1] - top_squares + 1) / windows)
    tolerable = TOLERATED * stderr * np.sqrt(np.maximum(top_hits, 1))
    tolerable[top_hits >= FEW_HITS] = np.inf
    is_suspect = bool((at_stake > tolerable).any())
    # One day says little about how much risk there is of its kind, so the largest is left out.
    excess = (at_stake - np.maximum.accumulate(top)) / tolerable
    missed = at_stake.flat[excess.argmax()] if excess.max() > 1 else 0.0
    unseen = order[top_hits[:, DAYS] < 1, DAYS]
    short, rare = np.unique(days.sample).size, np.unique(days.sample[unseen]).size
    # The days of one period are short together, so the Poisson limit is of a count of periods.
    limit = min(unseen.size / weights.size + (gammaincinv(rare + 1, 0.95) - rare) / short, 1.0)
    by_period = np.add.reduceat(days.values, np.flatnonzero(np.diff(days.sample, prepend=-1)))
    period_squares = periods * (by_period / np.maximum(by_period.sum(axis=0), TINY)) ** 2
    variances = (float(x.sum(axis=0).mean() - 1) for x in (squares, period_squares))
    return Check(periods, short, float(missed), is_suspect, float(limit), *variances)


def judge(block: Block, weights: np.ndarray, windows: int) -> Check:
    """At its worst point, for so many windows of an aim that gives the short days these weights."""
    rows = [np.flatnonzero(block.days.point == point) for point in range(block.periods.size)]
    checks = [
        _judge(block.days.where(some), weights[some], int(periods), windows)
        for some, periods in zip(rows, block.periods, strict=True)
    ]
    return max(checks, key=lambda check: (check.missed, -check.short_periods))._replace(
        is_suspect=any(check.is_suspect for check in checks),
        limit=max(check.limit for check in checks),
        variance=max(check.variance for check in checks),
    )
