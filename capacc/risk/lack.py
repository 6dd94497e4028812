"""The firm MW that a system lacks to meet a target in LOLD or LOLH, and their slopes.

The count with m more firm MW is that of the thresholds above m, so the MW that are lacking are a
quantile of the thresholds. The quantile moves at the mean rate of the thresholds around it, which
are weighed by the bell. The count is smoothed by the same bell, so that values and slopes agree.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacc.engine.evaluate import shifted
from capacc.engine.kernels import bell
from capacc.engine.kernels.layout import Batch, Episodes
from capacc.engine.model.model import Model
from capacc.risk.thresholds import Band, find_thresholds, narrowed_to
from capacc.samples.drawing.samplers import Draws
from capacc.samples.tasks import Years
from capacc.stats.estimate import Estimate, apply
from capacc.stats.roots import Search, find_root
from capacc.stats.sums import Sums

BAND_WIDTHS = 1.5
"""The band reaches this far to each side, so it holds a whole bell around any point within half a
width of its centre."""

WIDTH_IN_DEPTHS = 0.5
"""The *depth* is the firm MW over which the count changes by a factor of e. A bell of this
half-width weighs most of the short samples, and biases the count by under 3%."""

# The bell's half-width, as shares of the system's size.
FIRST_WIDTH = 0.01  # It suits most systems, whose depth is 1% to 3% of their size.
LEAST_WIDTH = 2e-4  # Where thresholds bunch, the depth would shrink with the width without end.
MOST_WIDTH = 0.04  # Where there are none, it would grow without end.

CLOSE_WIDTH = 1.4
"""A width within this factor of the best is kept, as each change costs a pass."""

MOST_RESIZES = 3
"""The width then stays as it is, so that later points are all smoothed alike."""

FURTHEST_WIDTHS = 10
"""A depth is taken to be at most this many widths. Beyond that, the band says nothing of it."""

SAME_THRESHOLD = 1e-6
"""As a share of the width: thresholds that are closer differ only by rounding."""

LEAST_RATIO = 0.01
"""A replicate with no shortfall is taken to have this share of the count, to have a logarithm."""


class Bell(NamedTuple):
    """Where thresholds are weighed, in firm MW."""

    centre_mw: float
    width_mw: float  # To each side.

    @property
    def band(self) -> Band:
        reach_mw = BAND_WIDTHS * self.width_mw
        return Band(self.centre_mw - reach_mw, self.centre_mw + reach_mw)

    def density(self, mw: np.ndarray) -> np.ndarray:
        return bell.density((mw - self.centre_mw) / self.width_mw) / self.width_mw

    def share_below(self, mw: np.ndarray) -> np.ndarray:
        """Return the share of the bell for which a threshold at these MW is still short."""
        return bell.share_below((mw - self.centre_mw) / self.width_mw)


class Survey(NamedTuple):
    """What one pass finds in the band of a bell."""

    sums: Sums  # The count above the band, and then for each way the rates times the density.
    sample: np.ndarray  # (threshold,)
    year: np.ndarray  # (threshold,)
    mw: np.ndarray  # (threshold,)
    amount: np.ndarray  # (threshold,)

    def merged(self, other: "Survey") -> "Survey":
        lists = (np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True))
        return Survey(self.sums + other.sums, *lists)

    def mean(self, *weights: np.ndarray) -> Estimate:
        """Return the mean for each sample of the thresholds' amounts, under each weighting."""
        sums = Sums.zeros(range(0), len(weights), self.sums.year_sizes)
        sums = replace(sums, batch_sizes=self.sums.batch_sizes)
        sums.include(self.sample, self.year, np.transpose(weights) * self.amount[:, None])
        return sums.mean()

    @property
    def samples(self) -> int:
        return int(self.sums.batch_sizes.sum())

    @property
    def above(self) -> float:
        """The mean count above the band."""
        return float(self.sums.by_batch[:, 0].sum() / self.samples)

    def smoothed(self, at: Bell) -> tuple[float, float]:
        """Return the smoothed count at the centre of a bell, and its fall for each firm MW."""
        count = self.above + self.amount @ at.share_below(self.mw) / self.samples
        return count, self.amount @ at.density(self.mw) / self.samples


class Surveyor(NamedTuple):
    """What a task needs to survey the thresholds of a changed system."""

    metric: str
    draws: Draws
    years: Years
    move: np.ndarray  # The terms of the change.
    ways: Batch
    shares: np.ndarray  # (region,): of a firm MW

    def survey(self, at: Bell, model: Model, samples: range, episodes: Episodes) -> Survey:
        year_sizes = self.years.sizes(self.draws, model, samples)
        model, episodes = shifted(model, episodes, self.move)
        episodes = narrowed_to(model, self.draws.seed, episodes, self.shares, at.band)
        found = find_thresholds(model, episodes, self.metric, self.shares, at.band, self.ways)

        outcomes = np.zeros((episodes.sample.size, 1 + found.rates.shape[1]))
        outcomes[:, 0] = found.above
        weights = found.amount * at.density(found.mw)
        np.add.at(outcomes[:, 1:], found.position, weights[:, None] * found.rates)
        year = self.years.of_samples(model, episodes)
        sums = Sums.zeros(samples, outcomes.shape[1], year_sizes)
        sums.include(episodes.sample, year, outcomes)
        sample = episodes.sample[found.position]
        return Survey(sums, sample, year[found.position], found.mw, found.amount)


class Lack(NamedTuple):
    """The firm MW that a system lacks. They are below 0 if it has some to spare."""

    mw: Estimate  # By the smoothed count.
    saved: Estimate  # (way,): the fall in those for each MW more
    bump_mw: Estimate  # What the count itself needs beyond them.
    depth_mw: float


class LackFinder:
    """Finds where a count meets its target, by moving a bell until that is near its centre.

    `firm` has the MW along each way that make up one firm MW.
    """

    def __init__(self, target: float, firm: np.ndarray, size_mw: float) -> None:
        self._target = target * (1 + 1e-6)  # A count that stays at the target meets it at once.
        self._firm = firm
        self._size_mw = size_mw
        self._width_mw = FIRST_WIDTH * size_mw
        self._resizes_left = MOST_RESIZES

    def find(self, survey: Callable[[Bell], Survey], guess_mw: float) -> Lack | None:
        """Return the lack, or None if no firm MW bring the count to the target."""
        for _ in range(2 * (MOST_RESIZES + 1)):  # Each width may need to be centred once.
            located = self._locate(survey, guess_mw)
            if located is None:
                return None
            found, root_mw = located
            count, density = found.smoothed(Bell(root_mw, self._width_mw))
            has_rates = found.sums.by_batch[:, 1:].sum(axis=0) @ self._firm > 0
            if density > 0 and has_rates and not self._resize(count / density):
                return self._lack(found, root_mw)
            guess_mw = root_mw
        return None

    def _locate(
        self, survey: Callable[[Bell], Survey], guess_mw: float
    ) -> tuple[Survey, float] | None:
        """Return a survey that has the root within half a width of its centre, and the root."""
        width_mw = self._width_mw
        located: list[tuple[Survey, float]] = []

        def distance_mw(centre_mw: float) -> float:
            """Estimate how far a centre is above the root. It is 0 once that is in reach."""
            found = survey(Bell(centre_mw, width_mw))
            root_mw = self._root_near(found, centre_mw)
            if not math.isnan(root_mw):
                located.append((found, root_mw))
                return 0.0
            count, density = found.smoothed(Bell(centre_mw, width_mw))
            depth_mw = self._depth_mw(count, density)
            log_ratio = math.log(max(count / self._target, LEAST_RATIO))
            return -math.copysign(max(depth_mw * abs(log_ratio), width_mw / 2), log_ratio)

        reach_mw = 4 * width_mw  # A first move goes no further, as a very short system is slow.
        most_mw = 1e6 * self._size_mw
        bounds = guess_mw - reach_mw, guess_mw + reach_mw
        search = Search(*bounds, width_mw / 4, guess_mw, slope=1, limits=(-most_mw, most_mw))
        find_root(distance_mw, search, "newton")
        return located[0] if located else None

    def _root_near(self, found: Survey, centre_mw: float) -> float:
        """Return where the smoothed count meets the target, or NaN if not within half a width."""

        def room(mw: float) -> float:
            return self._target - found.smoothed(Bell(mw, self._width_mw))[0]

        low_mw = centre_mw - self._width_mw / 2
        high_mw = centre_mw + self._width_mw / 2
        if room(low_mw) > 0 or room(high_mw) < 0:
            return math.nan
        return find_root(room, Search(low_mw, high_mw, 1e-9 * self._size_mw), "brent").x

    def _depth_mw(self, count: float, density: float) -> float:
        furthest_mw = FURTHEST_WIDTHS * self._width_mw
        return min(count / density, furthest_mw) if density > 0 else furthest_mw

    def _resize(self, depth_mw: float) -> bool:
        """Suit the width to the depth, and return whether it changed."""
        share = np.clip(WIDTH_IN_DEPTHS * depth_mw / self._size_mw, LEAST_WIDTH, MOST_WIDTH)
        width_mw = float(share * self._size_mw)
        is_close = 1 / CLOSE_WIDTH < width_mw / self._width_mw < CLOSE_WIDTH
        if is_close or not self._resizes_left:
            self._resizes_left = 0
            return False
        self._width_mw = width_mw
        self._resizes_left -= 1
        return True

    def _lack(self, found: Survey, root_mw: float) -> Lack:
        """Return the lack with its errors.

        A replicate's root is a move from the whole's along the logarithm of its count, which is
        Woodruff's way to the error of a quantile.
        """
        at = Bell(root_mw, self._width_mw)
        means = found.sums.mean()
        above, rates = means[0], means[1:]
        weights = at.share_below(found.mw), at.density(found.mw), found.mw > root_mw
        smoothed, density, plain = found.mean(*weights)

        depth_mw = _ratio_or_whole(above + smoothed, density)
        depth_mw = apply(np.minimum, depth_mw, FURTHEST_WIDTHS * self._width_mw)

        def moves_mw(count: Estimate) -> Estimate:
            ratio = count / float(count) if count.value > 0 else 0 * count + 1
            return depth_mw * apply(lambda each: np.log(np.maximum(each, LEAST_RATIO)), ratio)

        smooth_moves_mw = moves_mw(above + smoothed)
        bump_mw = self._plain_root(found) - root_mw + moves_mw(above + plain) - smooth_moves_mw
        # Without a year the root may be far off, where this band says nothing of the bump.
        bump_mw = replace(bump_mw, years=np.full(bump_mw.year_count, bump_mw.value))
        saved = _ratio_or_whole(rates, (rates * self._firm).sum())
        return Lack(root_mw + smooth_moves_mw, saved, bump_mw, float(depth_mw))

    def _plain_root(self, found: Survey) -> float:
        """Return the least firm MW from which on the count, not smoothed, meets the target."""
        highest_first = np.argsort(-found.mw, kind="stable")
        counts = found.above + np.cumsum(found.amount[highest_first]) / found.samples
        # The two runs of a window mostly have one threshold, where their large amounts cancel.
        is_tied_with_next = np.diff(found.mw[highest_first]) > -SAME_THRESHOLD * self._width_mw
        counts[:-1][is_tied_with_next] = -np.inf
        first_too_many = np.maximum.accumulate(counts).searchsorted(self._target)
        return float(found.mw[highest_first[min(first_too_many, counts.size - 1)]])


def _ratio_or_whole(top: Estimate, bottom: Estimate) -> Estimate:
    """Divide two figures. A replicate that has nothing below the line takes the whole's ratio."""
    ratio = top / bottom
    least = 1e-9 * bottom.value
    whole = ratio.value[..., None]
    batches = np.where(bottom.batches > least, ratio.batches, whole)
    return replace(ratio, batches=batches, years=np.where(bottom.years > least, ratio.years, whole))
