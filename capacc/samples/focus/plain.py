"""The short days of whole periods, sampled plainly, by which an aim is fitted and judged.

The periods come in *blocks* that share none, so an aim that was fitted to some blocks can be judged
on the next. They have a seed of their own, so an aim depends on the system, and on no sample.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from capacc.cluster import graph
from capacc.engine.evaluate import find_shortfalls, shadow_prices, shifted
from capacc.engine.kernels.layout import Aim, Episodes
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch, need_of
from capacc.samples.drawing import costs, proposals
from capacc.samples.drawing.episodes import find_episodes
from capacc.samples.drawing.rows import draw
from capacc.samples.focus.rough import cell_of

SEED = 2**63 + 2  # No run can have it.
BLOCK = 2**32
FIRST_PERIODS, MOST_GROWTH = 64, 8
TASK_NS = 1e8

# A block ends when so many periods are short, or at a limit of periods or of time. All three
# double each time that the windows grow fourfold past EASY_WINDOWS, which halves their error.
SHORT_PERIODS, MOST_PERIODS, MOST_NS = 300, 60_000, 6e9
EASY_WINDOWS = 2**16
WARY_SHORT_PERIODS = 5000  # In place of the first, where there are signs of a rarer risk.

DAYS, STEPS, MW, SLOPE = range(4)
"""A day's outcomes. The last is the fall in its MW for one more MW at all times."""


def strictness(windows: int) -> int:
    """How often the size of a block is doubled, to check so many windows.

    >>> strictness(20_000), strictness(100_000), strictness(1_000_000)
    (0, 1, 2)
    """
    return max(math.ceil(math.log2(windows / EASY_WINDOWS) / 2), 0)


def share_for(windows: int) -> float:
    """The share of a block that so many windows call for, if there are never to be more of them.

    >>> share_for(8192), share_for(36_864), share_for(100_000)
    (0.5, 0.75, 1.0)
    """
    return min(max(math.sqrt(windows / EASY_WINDOWS), 0.5), 1.0)


class ShortDays(NamedTuple):
    """One row for each short day of each *point*, which is one of the systems that are checked."""

    point: np.ndarray
    sample: np.ndarray
    cell: np.ndarray
    t: np.ndarray  # Its deepest step.
    area: np.ndarray  # (row, region): where one more MW would have helped at that step
    values: np.ndarray  # (row, outcome)

    def where(self, which: np.ndarray | list[int]) -> "ShortDays":
        return ShortDays(*(column[which] for column in self))

    @staticmethod
    def joined(parts: Sequence["ShortDays"]) -> "ShortDays":
        return ShortDays(*map(np.concatenate, zip(*parts, strict=True)))

    def distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sample and the cell of each day once, and which of those each row is."""
        first, which = proposals.distinct(self.sample, self.cell)
        return self.sample[first], self.cell[first], which

    def short_periods(self, points: int) -> np.ndarray:
        first, _ = proposals.distinct(self.point, self.sample)
        return np.bincount(self.point[first], minlength=points)

    def weights(self, model: Model, aim: Aim) -> np.ndarray:
        """The likelihood ratio p / q that each would have had as a window."""
        sample, cell, which = self.distinct()
        day, _, density = proposals.densities(model, SEED, sample, cell, proposals.Proposal.of(aim))
        return (proposals.true_chances(aim)[cell] / np.bincount(day, density, cell.size))[which]


class Block(NamedTuple):
    days: ShortDays
    periods: np.ndarray  # (point,): how many were sampled for it
    period_ns: float


def _short_days(model: Model, episodes: Episodes, point: int) -> ShortDays:
    found = find_shortfalls(model, episodes)
    mw, day = found.mw.sum(axis=1), model.steps["day"][found.t]
    opens = found.opens_sample | (np.diff(day, prepend=-1) != 0)
    of_day, first = np.cumsum(opens) - 1, np.flatnonzero(opens)
    deepest = np.lexsort((-mw, of_day))[first]
    sample, t, prices = (
        found.sample[deepest],
        found.t[deepest],
        shadow_prices(model, episodes, "pathwise"),
    )
    active = np.searchsorted(episodes.sample, sample)
    # Numbers that put the rows of the episodes, and the last short step of each day, in one order.
    rows = np.repeat(np.arange(episodes.sample.size), np.diff(episodes.first)) << 32 | episodes.t
    ends = active << 32 | found.t[np.r_[first[1:], mw.size][: first.size] - 1]
    slope = np.bincount(np.searchsorted(ends, rows), np.abs(prices).sum(axis=1), t.size + 1)[:-1]
    # Regions with MW to spare can lie behind the full lines too, which their prices show.
    area = (found.mw[deepest] > 0) | (prices[np.searchsorted(rows, active << 32 | t)] > 0.99)
    values = np.column_stack([np.ones(t.size), np.bincount(of_day), np.bincount(of_day, mw), slope])
    cell = cell_of(model, t, episodes.level[active])
    return ShortDays(np.full(t.size, point), sample, cell, t, area, values)


class PlainSamples:
    """Of the systems that these perturbations make. Blocks are sampled when first asked for."""

    def __init__(
        self,
        model: Model,
        points: Sequence[Perturbation] = (NOTHING,),
        counted: np.ndarray | None = None,
        share: float = 1.0,
    ) -> None:
        self.model, self.points, self.counted = model, points, counted
        self.share = share  # Of the usual count of short periods.
        self._blocks: dict[tuple[int, int, int], Block] = {}

    def _sample(self, wanted: np.ndarray, samples: range) -> tuple[ShortDays, int]:
        """The short days at these points, and the count of tight steps."""
        model, parts, tight_steps = self.model, [], 0
        need = need_of(model, [self.points[point] for point in wanted], 0.0)
        for _, rows in draw(model, model.screen(need), SEED, samples):
            episodes, tight_steps = (
                find_episodes(model, SEED, rows, need),
                tight_steps + rows.t.size,
            )
            if self.counted is not None:
                episodes = episodes._replace(counted=episodes.counted & self.counted[episodes.t])
            for point in wanted:
                terms = as_batch([self.points[point]]).terms
                there = shifted(model, episodes, terms) if terms.size else (model, episodes)
                parts.append(_short_days(*there, point))
        return ShortDays.joined(parts), tight_steps

    def _extended(self, block: Block | None, number: int, wanted: np.ndarray, end: int) -> Block:
        """With the periods up to `end` for the wanted points, which have equally many so far."""
        periods = block.periods.copy() if block else np.zeros(len(self.points), int)
        samples = range(number * BLOCK + int(periods[wanted[0]]), number * BLOCK + end)
        size = math.ceil(TASK_NS / block.period_ns) if block else end
        pieces = [samples[at : at + size] for at in range(0, len(samples), size)]
        days, tight_steps = zip(*graph.here(partial(self._sample, wanted), pieces), strict=True)
        periods[wanted], each_ns = end, costs.period_ns(self.model, sum(tight_steps) / len(samples))
        return Block(ShortDays.joined([block.days, *days] if block else days), periods, each_ns)

    def block(self, number: int, doublings: int = 0, is_wary: bool = False) -> Block:
        points, times = np.arange(len(self.points)), 2**doublings
        enough = max(round(SHORT_PERIODS * self.share) * times, WARY_SHORT_PERIODS * is_wary)
        if (key := (number, times, enough)) in self._blocks:
            return self._blocks[key]
        if doublings:
            block = self.block(number, doublings - 1, is_wary)
        else:
            block = self._extended(None, number, points, FIRST_PERIODS)
        while True:
            short = block.days.short_periods(points.size)
            most = int(min(MOST_PERIODS, MOST_NS / block.period_ns) * times)
            if not (wanted := points[(short < enough) & (block.periods < most)]).size:
                return self._blocks.setdefault(key, block)
            drawn, ahead = int(block.periods[wanted].min()), block.periods[wanted]
            most = int(ahead[ahead > drawn].min(initial=most))  # They catch up with those ahead.
            wanted = wanted[ahead == drawn]
            growth = np.clip(enough / max(short[wanted].max(), 1), 1.1, MOST_GROWTH)
            if points.size > 1:  # Or many points would each end a round of their own.
                growth = max(growth, 1.5)
            block = self._extended(block, number, wanted, min(math.ceil(drawn * growth), most))
