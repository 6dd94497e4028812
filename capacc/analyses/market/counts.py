"""The slope of a count, LOLD or LOLH, by every resource in one pass.

Each short day or step has a *threshold*: the firm MW, spread by load share, that would just end it.
The count at m firm MW is that of the thresholds above m, so the MW that a fleet lacks for a target
are a quantile of them. A threshold moves smoothly with every resource, at the rate at which the
resource and a firm MW each reduce that one shortfall as it is about to vanish. The quantile moves
at the mean rate of the thresholds around it.

With demand response a shortfall may also end at a jump, as when a call begins an hour later and so
lasts through the peak. That threshold moves with the deficit that began the call.
"""

import math
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from capacc.analyses.market.replicates import OF_YEARS, Groups
from capacc.engine.evaluate import Question, evaluate, find_shortfalls, shifted
from capacc.engine.kernels.layout import Batch, Episodes
from capacc.engine.model.model import Model
from capacc.engine.model.smoothing import Smoothing
from capacc.engine.perturbation import NOTHING, as_batch
from capacc.risk.thresholds import ROWS_AT_ONCE
from capacc.samples.drawing.episodes import narrowed, repeated

WINDOW = 1.5  # In widths to each side: a whole kernel, around any root within half a width.
WIDTHS = (2e-4, 0.01, 0.04)  # As shares of the system's size: the least, first and greatest.
BISECTIONS, MOST_PASSES, MOST_WIDTHS, DEBT_TRIES = 6, 60, 3, 25
JUMP_BISECTIONS, JUMP_WIDTH = 7, 0.004
"""A jump is placed by so many more bisections, and smoothed over this share of a window's width.

That is about ten times what they leave open, and so narrow that the jump is nearly all the slope.
"""


class Window(NamedTuple):
    """Of firm MW. Thresholds are weighed by a triangle of this half-width around the centre."""

    centre_mw: float
    width_mw: float

    @property
    def ends(self) -> tuple[float, float]:
        return self.centre_mw - WINDOW * self.width_mw, self.centre_mw + WINDOW * self.width_mw

    @property
    def least_mw(self) -> float:
        """At which any slope is taken."""
        return self.ends[0] - self.width_mw / 50

    def tried_mw(self, has_debts: bool) -> np.ndarray:
        """A debt that opens later falls due later. So with debts, a step may be short only in the
        middle of the window, and its ends alone would not tell.
        """
        if not has_debts:
            return np.array(self.ends)
        return np.union1d(np.linspace(*self.ends, DEBT_TRIES), np.clip(0, *self.ends))

    def density(self, mw: np.ndarray) -> np.ndarray:
        return np.maximum(1 - np.abs(mw - self.centre_mw) / self.width_mw, 0) / self.width_mw

    def share_above(self, mw: np.ndarray) -> np.ndarray:
        x = np.clip((mw - self.centre_mw) / self.width_mw, -1, 1)
        return 0.5 + x - x * np.abs(x) / 2


class Bracket(NamedTuple):
    """By threshold: the firm MW that it lies between."""

    low: np.ndarray
    high: np.ndarray
    sign: np.ndarray  # 1 where a shortfall ends, and -1 where more MW move one to there


class Thresholds(NamedTuple):
    """Sums by group of samples, and the thresholds that lie in a window."""

    above: np.ndarray  # (group,): the count beyond the window
    rates: np.ndarray  # (group, way): density times the firm MW that one MW stands for
    mw: np.ndarray  # (threshold,)
    amount: np.ndarray  # (threshold,): what it adds to the count
    groups: np.ndarray  # (group, threshold)

    def merged(self, other: "Thresholds") -> "Thresholds":
        lists = (np.concatenate(pair, axis=-1) for pair in zip(self[2:], other[2:], strict=True))
        return Thresholds(self.above + other.above, self.rates + other.rates, *lists)


class Counting(NamedTuple):
    """What a task needs to find the thresholds of a fleet."""

    metric: str
    seed: int
    groups: Groups
    ways: Batch
    firm: np.ndarray  # (way,): the mix of them that is one firm MW
    shares: np.ndarray  # (region,): the same
    move: np.ndarray  # The terms that make the fleet.
    aside: np.ndarray  # Those that move it on, off any kink.

    def _with_firm(self, episodes: Episodes, mw: np.ndarray | float) -> Episodes:
        """`mw` is one figure, or one for each sample."""
        by_row = np.repeat(np.broadcast_to(mw, episodes.sample.size), np.diff(episodes.first))
        return episodes._replace(margin_mw=episodes.margin_mw + np.outer(by_row, self.shares))

    def _unserved(self, model: Model, episodes: Episodes, mw: np.ndarray | float) -> np.ndarray:
        return _values(model, self._with_firm(episodes, mw), Question(as_batch([NOTHING])))[:, 0]

    def _bisected(self, model: Model, episodes: Episodes, bracket: Bracket, times: int) -> Bracket:
        low, high, sign = bracket
        for _ in range(times):  # 0 comes first, so that the fleet's own count is exact.
            middle = np.where((low < 0) & (high > 0), 0, (low + high) / 2)
            is_below = (self._unserved(model, episodes, middle) > 0) == (sign > 0)
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return Bracket(low, high, sign)

    def _saved(self, model: Model, episodes: Episodes, width_mw: float = 0.0) -> np.ndarray:
        """By (sample, way): the fall in unserved energy, with any jump within so many firm MW."""
        model = model.smoothed(Smoothing(tuple(self.shares * width_mw), sys.maxsize))
        return -_values(model, episodes, Question(self.ways, slope="one-sided"))

    def _measured(
        self, model: Model, episodes: Episodes, bracket: Bracket, width_mw: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The threshold of each sample, and its rates: by bisection, and then Newton's step.

        A sample that is no longer short just before the end of that step has met a jump. It is
        bisected further, and so is one that a debt makes short, or keeps from falling as usual.
        """
        low, high, sign = self._bisected(model, episodes, bracket, BISECTIONS)
        at = low - width_mw / 100
        there = shifted(model, self._with_firm(episodes, at), self.aside)
        saved = self._saved(*there)
        # But for debts, a firm MW saves at least its own share in a short step.
        least = model.system.step_h * self.shares[self.shares > 0].min()
        firm_saved = np.maximum(saved @ self.firm, least)
        root_mw = at + self._unserved(*there, 0.0) / firm_saved
        mw, rates = np.clip(root_mw, np.nextafter(low, high), high), saved / firm_saved[:, None]
        if not model.has_jumps:
            return mw, rates
        is_plain = (sign > 0) & (saved @ self.firm > 0.999 * least)
        high = np.where(is_plain, np.clip(root_mw - width_mw / 500, low, high), high)
        is_past = (self._unserved(model, episodes, high) > 0) != (sign > 0)
        if (jumps := np.flatnonzero(is_past)).size:
            some, bracket = repeated(episodes, jumps), Bracket(low[jumps], high[jumps], sign[jumps])
            low, mw[jumps], sign = self._bisected(model, some, bracket, JUMP_BISECTIONS)
            short = self._with_firm(some, np.where(sign > 0, low, mw[jumps]))
            saved = self._saved(model, short, JUMP_WIDTH * width_mw)
            is_seen = np.abs(firm_saved := saved @ self.firm) > 1e-6 * least
            rates[jumps[is_seen]] = saved[is_seen] / firm_saved[is_seen, None]
        return mw, rates

    def thresholds(self, window: Window, model: Model, _: range, episodes: Episodes) -> Thresholds:
        model, episodes = shifted(model, episodes, self.move)
        worst = narrowed(model, self.seed, self._with_firm(episodes, window.least_mw))
        episodes = self._with_firm(worst, -window.least_mw)
        period = model.steps["day"] if self.metric == "lold" else np.arange(model.steps.size)
        period = (period - period.min()).astype(np.int64)
        span, owner = period.max() + 1, np.arange(episodes.sample.size)
        keys = np.repeat(owner, np.diff(episodes.first)) * span + period[episodes.t]
        tried_mw, short = window.tried_mw(bool(model.debt_steps)), []
        for firm_mw in tried_mw:
            found = find_shortfalls(model, self._with_firm(episodes, firm_mw))
            short.append(
                np.unique(episodes.sample.searchsorted(found.sample) * span + period[found.t])
            )
        amount = episodes.weight * (1.0 if self.metric == "lold" else model.system.step_h)
        groups, (within, brackets) = self.groups.of(model, episodes), _changes(tried_mw, short)
        above = groups @ (amount * np.bincount(short[-1] // span, minlength=owner.size))
        active, mw = within // span, np.zeros(within.size)
        amount, groups = amount[active] * brackets.sign, groups[:, active]
        rates = np.zeros((len(groups), self.firm.size))
        for some, alone in _one_by_one(model, episodes, keys, within, active):
            bracket = Bracket(*(column[some] for column in brackets))
            mw[some], each = self._measured(model, alone, bracket, window.width_mw)
            rates += (groups[:, some] * amount[some] * window.density(mw[some])) @ each
        return Thresholds(above, rates, mw, amount, groups)


def _changes(firm_mw: np.ndarray, short: list[np.ndarray]) -> tuple[np.ndarray, Bracket]:
    """From the days or steps that are short with each of these MW: all changes to the next."""
    ever = np.unique(np.concatenate(short))
    fall = -np.diff([np.isin(ever, each) * 1 for each in short], axis=0)
    below, which = np.nonzero(fall)
    return ever[which], Bracket(firm_mw[below], firm_mw[below + 1], fall[below, which])


def _values(model: Model, episodes: Episodes, question: Question) -> np.ndarray:
    return np.concatenate([values for _, values in evaluate(model, episodes, question)])


def _one_by_one(
    model: Model, episodes: Episodes, keys: np.ndarray, chosen: np.ndarray, active: np.ndarray
) -> Iterator[tuple[np.ndarray, Episodes]]:
    """Each chosen day or step as a sample: the rows up to it, of which only its own count."""
    has_memory = model.fleet.storages.size or model.fleet.responses.size
    starts = episodes.first[active] if has_memory else keys.searchsorted(chosen)
    lengths = keys.searchsorted(chosen, "right") - starts
    part = np.cumsum(lengths) // ROWS_AT_ONCE
    for some in (np.flatnonzero(part == each) for each in np.unique(part)):
        first = np.r_[0, np.cumsum(lengths[some])]
        rows = np.arange(first[-1]) + np.repeat(starts[some] - first[:-1], lengths[some])
        by_row = ("t", "margin_mw", "out", "restart", "bridge")
        alone = episodes._replace(
            sample=episodes.sample[active[some]],
            first=first,
            counted=episodes.counted[rows] & (keys[rows] == np.repeat(chosen[some], lengths[some])),
            level=episodes.level[active[some]],
            weight=np.ones(some.size),
            **{name: getattr(episodes, name)[rows] for name in by_row},
        )
        yield some, alone


class Lack(NamedTuple):
    """By replicate: the firm MW that a fleet lacks to meet the target."""

    mw: np.ndarray  # For the count as the kernel smooths it, whose slopes these are.
    saved: np.ndarray  # (replicate, way)
    bump_mw: np.ndarray  # What the count itself needs beyond that.


class Quantile:
    """Finds where a count meets its target, by moving a window until that is in its middle."""

    def __init__(self, target: float, weights: np.ndarray, firm: np.ndarray, size_mw: float):
        self.target = target * (1 + 1e-6)  # A count that stays at the target meets it at once.
        self.weights, self.firm, self.size_mw = weights, firm, size_mw
        self.width_mw, self._widths_left = WIDTHS[1] * size_mw, MOST_WIDTHS

    def _smoothed(self, found: Thresholds, mw: float) -> tuple[np.ndarray, np.ndarray]:
        """By replicate: the count at so many firm MW, and how fast it falls."""
        kernel = Window(mw, self.width_mw)
        terms = found.amount * [kernel.share_above(found.mw), kernel.density(found.mw)]
        counts, densities = (self.weights @ (found.groups @ terms.T)).T
        return counts + self.weights @ found.above, densities

    def _root(self, found: Thresholds, centre_mw: float) -> float:
        """Infinite if it is not within half a width of the centre."""

        def excess(mw: float) -> float:
            above = Window(mw, self.width_mw).share_above(found.mw)
            return self.weights[0, 0] * (found.amount @ above + total) - self.target

        total = found.above[: OF_YEARS.start].sum()
        low, high = centre_mw - self.width_mw / 2, centre_mw + self.width_mw / 2
        if excess(low) < 0 or excess(high) > 0:
            return math.copysign(math.inf, excess(centre_mw))
        return brentq(excess, low, high, xtol=1e-9 * self.size_mw)

    def _is_resized(self, depth_mw: float) -> bool:
        """To half the MW over which the count changes by a factor of e. It then stays as it is."""
        width_mw = float(np.clip(depth_mw / 2, *np.multiply(WIDTHS[::2], self.size_mw)))
        if not self._widths_left or 0.7 < width_mw / self.width_mw < 1.4:
            self._widths_left = 0
            return False
        self.width_mw, self._widths_left = width_mw, self._widths_left - 1
        return True

    def _lack(self, found: Thresholds, root_mw: float) -> Lack:
        """A replicate's root is a step from the whole's, along the logarithm of its count."""
        counts, densities = self._smoothed(found, root_mw)
        rates = self.weights @ found.rates
        is_seen = (rates @ self.firm > 1e-9 * rates[0] @ self.firm) & (densities > 0)
        rates = np.where(is_seen[:, None], rates, rates[0])
        depths_mw = np.where(is_seen, counts, counts[0]) / np.where(
            is_seen, densities, densities[0]
        )
        steps_mw = np.minimum(depths_mw, 10 * self.width_mw) * np.log(
            np.maximum(counts / self.target, 0.01)
        )
        smooth_mw, order = root_mw + steps_mw, np.argsort(-found.mw)
        bumps_mw = np.full(smooth_mw.size, np.nan)
        for r, weights in enumerate(self.weights[: OF_YEARS.start]):
            room = self.target - weights @ found.above
            count = np.cumsum((found.amount * (weights @ found.groups))[order])
            at = np.maximum.accumulate(count).searchsorted(room)
            if not r or (room > 0 and at < order.size):
                bumps_mw[r] = found.mw[order[min(at, order.size - 1)]] - smooth_mw[r]
        saved = rates / (rates @ self.firm)[:, None]
        return Lack(smooth_mw, saved, np.nan_to_num(bumps_mw, nan=bumps_mw[0]))

    def find(self, measure: Callable[[Window], Thresholds], centre_mw: float) -> Lack | None:
        """None if no firm MW bring the count to the target."""
        low, high, reach_mw = -math.inf, math.inf, 4 * self.width_mw
        for _ in range(MOST_PASSES):
            found = measure(Window(centre_mw, self.width_mw))
            root_mw = self._root(found, centre_mw)
            is_near = math.isfinite(root_mw)
            count, density = (
                x[0] for x in self._smoothed(found, root_mw if is_near else centre_mw)
            )
            if is_near:
                is_seen = density > 0 and self.weights[0] @ found.rates @ self.firm > 0
                if is_seen and not self._is_resized(count / density):
                    return self._lack(found, root_mw)
                low, high, centre_mw = -math.inf, math.inf, root_mw
                continue
            low, high = (centre_mw, high) if root_mw > 0 else (low, centre_mw)
            step_mw = count / density * math.log(count / self.target) if density > 0 else root_mw
            step_mw = math.copysign(np.clip(abs(step_mw), self.width_mw / 2, reach_mw), root_mw)
            reach_mw *= 2 if abs(step_mw) == reach_mw else 1
            centre_mw = (
                centre_mw + step_mw if low < centre_mw + step_mw < high else (low + high) / 2
            )
            if abs(centre_mw) > 1e6 * self.size_mw:
                break
        return None
