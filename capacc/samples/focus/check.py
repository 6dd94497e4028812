"""Judge an aim by plain samples.

With f a day's outcome and w = p / q its weight, the variance of a window is E_p[w f²] - μ². That is
a mean under the true law p, so whole periods estimate it, and no window has to hit a risk first.
A short day among P periods stands for risk that n windows are expected to hit n / (P w) times.
"""

from typing import NamedTuple

import numpy as np

from capacc.errors import percent
from capacc.samples.focus.plain import Block
from capacc.samples.focus.short_days import DAYS, ShortDays
from capacc.stats.metrics import FEW_SHORTFALLS

# Stands in for a total of 0 in a division.
TINY = 1e-300
# Risk that the windows are expected to hit this often is measured, and so shows in their error.
FEW_HITS = 10
TOLERATED = 1.5
"""The error allowed from risk that few windows hit, in standard errors of all the rest."""


class Check(NamedTuple):
    """What a block of plain samples says about so many windows of an aim."""

    periods: int
    short_periods: int

    missed: float
    """The share of the risk that the windows hit too seldom to measure. 0 if they pass."""

    is_suspect: bool
    """Whether they would fail if a single day were taken as evidence enough."""

    limit: float
    """A 95% upper limit on the share of the short days whose kind no window is likely to hit."""

    variance: float
    """The variance of one window's outcome, over the square of the mean."""

    period_variance: float
    """The variance of one whole period's outcome, over the square of the mean."""

    @staticmethod
    def without_shortfalls(periods: int) -> "Check":
        """Return the check by periods of which none was short, which rules nothing in or out."""
        return Check(
            periods,
            short_periods=0,
            missed=0.0,
            is_suspect=False,
            limit=1.0,
            variance=0.0,
            period_variance=0.0,
        )

    @property
    def passes(self) -> bool:
        return not self.missed

    @property
    def cautions(self) -> list[str]:
        """Return the warnings that the user should see: one, or none if all is well."""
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
                f"{percent(self.limit)} of the days with a shortfall. More --samples make the "
                "check stricter."
            ]
        return []


def _relative_variance(squares: np.ndarray) -> float:
    """Return E[f²] / μ² - 1, averaged over outcomes, from its terms by (day or period, outcome)."""
    return float(squares.sum(axis=0).mean() - 1)


def _period_variance(days: ShortDays, periods: int) -> float:
    """Return the relative variance of a whole period, whose outcome is the sum of its days'."""
    first = np.flatnonzero(np.diff(days.sample, prepend=-1))
    by_period = np.add.reduceat(days.values, first)
    shares = by_period / np.maximum(by_period.sum(axis=0), TINY)
    return _relative_variance(periods * shares**2)


def _unseen_limit(days: ShortDays, unseen: np.ndarray, short_periods: int) -> float:
    """Return a 95% upper limit on the share of short days that are like the rows `unseen`."""
    from scipy.special import gammaincinv

    # The days of one period are short together, so the Poisson limit is of a count of periods.
    unseen_periods = np.unique(days.sample[unseen]).size
    more_periods = gammaincinv(unseen_periods + 1, 0.95) - unseen_periods
    return float(min(unseen.size / days.sample.size + more_periods / short_periods, 1.0))


def _judge(days: ShortDays, weights: np.ndarray, periods: int, windows: int) -> Check:
    """Check so many windows against the short days of one point, which have these weights."""
    if not weights.size:
        return Check.without_shortfalls(periods)
    # By (day, outcome): the day's share of the risk, and its term in a window's second moment.
    shares = days.values / np.maximum(days.values.sum(axis=0), TINY)
    squares = periods * weights[:, None] * shares**2
    hits = windows / (periods * weights)

    # For each outcome, row k sets the k days whose hits would count for most against all the rest.
    order = np.argsort(-weights[:, None] * shares, axis=0, kind="stable")
    top_shares = np.take_along_axis(shares, order, axis=0)
    top_squares = np.take_along_axis(squares, order, axis=0)
    at_stake = np.cumsum(top_shares, axis=0)
    top_hits = np.cumsum(hits[order], axis=0)
    rest_squares = np.cumsum(top_squares[::-1], axis=0)[::-1] - top_squares
    stderr = np.sqrt((rest_squares + 1) / windows)
    tolerable = TOLERATED * stderr * np.sqrt(np.maximum(top_hits, 1))
    tolerable[top_hits >= FEW_HITS] = np.inf

    # One day says little about how much risk there is of its kind, so the largest is left out.
    excess = (at_stake - np.maximum.accumulate(top_shares)) / tolerable
    missed = at_stake.flat[excess.argmax()] if excess.max() > 1 else 0.0
    unseen = order[top_hits[:, DAYS] < 1, DAYS]
    short_periods = np.unique(days.sample).size
    return Check(
        periods,
        short_periods,
        missed=float(missed),
        is_suspect=bool((at_stake > tolerable).any()),
        limit=_unseen_limit(days, unseen, short_periods),
        variance=_relative_variance(squares),
        period_variance=_period_variance(days, periods),
    )


def _with_corrections(
    days: ShortDays, weights: np.ndarray, exact_chance: np.ndarray
) -> tuple[ShortDays, np.ndarray]:
    """Add a row for what the past adds to any day, as only an exact run of a window finds that."""
    chance = exact_chance[days.cell]
    some = np.flatnonzero((chance < 1) & days.by_past.any(axis=1))
    missed_if_easy = np.abs(days.by_past[some]) * (1 - chance[some, None])
    both = ShortDays.joined([days, days.where(some)._replace(values=missed_if_easy)])
    order = np.argsort(both.sample, kind="stable") if some.size else np.arange(weights.size)
    return both.where(order), np.r_[weights, weights[some] / chance[some]][order]


def judge(block: Block, weights: np.ndarray, exact_chance: np.ndarray, windows: int) -> Check:
    """Check so many windows of an aim against a block, and return the worst of its points.

    `weights` has the weight that the aim gives each of the block's short days, and
    `exact_chance` is the aim's own.
    """
    checks = []
    for point, periods in enumerate(block.periods):
        rows = np.flatnonzero(block.days.point == point)
        days = _with_corrections(block.days.where(rows), weights[rows], exact_chance)
        checks.append(_judge(*days, int(periods), windows))
    worst = max(checks, key=lambda check: (check.missed, -check.short_periods))
    return worst._replace(
        is_suspect=any(check.is_suspect for check in checks),
        limit=max(check.limit for check in checks),
        variance=max(check.variance for check in checks),
    )
