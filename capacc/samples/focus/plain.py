"""The short days of whole periods, sampled plainly, by which an aim is fitted and judged.

The periods come in *blocks* that share none, so an aim that was fitted to some blocks can be judged
on the next. They have a seed of their own, so an aim depends on the system, and on no sample.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from capacc.caching import Memo
from capacc.cluster import graph
from capacc.engine.evaluate import find_shortfalls, shadow_prices, shifted
from capacc.engine.kernels.layout import Aim, Episodes
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch, need_of
from capacc.samples.drawing import costs, proposals
from capacc.samples.drawing.episodes import after_easy_past, find_episodes, stretches
from capacc.samples.drawing.rows import draw
from capacc.samples.focus.rough import cell_of

# No run can have this seed, so the check is independent of the samples that it vouches for.
SEED = 2**63 + 2
# Block n begins at n times this sample, so that no two blocks ever overlap.
BLOCK = 2**32
# A block begins with this many periods, which show roughly what one costs and how many are short.
FIRST_PERIODS = 64
# It then grows by at most this factor in a round, as the early counts are noisy.
MOST_GROWTH = 8
# A task takes about this long, which is far more than it costs to schedule.
TASK_NS = 1e8
# A check goes through a few blocks at a few sizes each, and this many leave room for all.
REMEMBERED_BLOCKS = 64

# A block ends when this many periods are short. More would find rarer risks, and take longer.
SHORT_PERIODS = 300
# It ends at this many instead, where there are signs of a rarer risk.
WARY_SHORT_PERIODS = 5000
# Where shortfalls are rare, it ends at this many periods.
MOST_PERIODS = 60_000
# Where periods are slow, it ends at this much estimated time.
MOST_NS = 6e9
# SHORT_PERIODS and both limits double each time that the windows grow fourfold past this count,
# which halves their error.
EASY_WINDOWS = 2**16

EASY_LEAD_H = 336
"""An easy past ends this long before a window's day, which takes in the heat wave or cold spell
before. On `full-study`, what came before one week made up to all of the variance of a storage
class's factor. What came before two made under 1%."""

DAYS, STEPS, MW, SLOPE = range(4)
"""A day's outcomes. The last is the fall in its MW for one more MW at all times."""


def strictness(windows: int) -> int:
    """Return how many times the size of a block is doubled, to check so many windows.

    >>> strictness(20_000), strictness(100_000), strictness(1_000_000)
    (0, 1, 2)
    """
    return max(math.ceil(math.log2(windows / EASY_WINDOWS) / 2), 0)


def easy_lead(model: Model) -> int:
    """Return the steps of lead-in of a window that is run from an easy past."""
    return round(EASY_LEAD_H / model.system.step_h)


def share_for(windows: int) -> float:
    """Return the share of a block that so many windows need, if there will never be more.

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
    by_past: np.ndarray  # (row, outcome): how much of each an easy past would have taken away

    def where(self, which: np.ndarray | list[int]) -> "ShortDays":
        """Return the rows that a mask or a list of positions selects."""
        return ShortDays(*(array[which] for array in self))

    @staticmethod
    def joined(parts: Sequence["ShortDays"]) -> "ShortDays":
        """Return several sets of short days as one, in order."""
        return ShortDays(*map(np.concatenate, zip(*parts, strict=True)))

    def distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sample and the cell of each distinct day, and which of those each row is."""
        first, which = proposals.distinct(self.sample, self.cell)
        return self.sample[first], self.cell[first], which

    def short_periods(self, points: int) -> np.ndarray:
        """Return how many periods have a short day, at each point."""
        first, _ = proposals.distinct(self.point, self.sample)
        return np.bincount(self.point[first], minlength=points)

    def weights(self, model: Model, aim: Aim) -> np.ndarray:
        """Return the weight p / q that each day would have had as a window of this aim."""
        sample, cell, which = self.distinct()
        day, _, density = proposals.densities(model, SEED, sample, cell, proposals.Proposal.of(aim))
        weights = proposals.true_chances(aim)[cell] / np.bincount(day, density, cell.size)
        return weights[which]


class Block(NamedTuple):
    """The short days of one block of whole periods."""

    days: ShortDays
    periods: np.ndarray  # (point,): how many were sampled for it
    period_ns: float


def _order_key(active: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return numbers that sort by active sample and then by step."""
    return active << 32 | t


def _outcomes(model: Model, alone: Episodes) -> np.ndarray:
    """Return the outcomes by (sample, outcome) of samples in each of which one day counts."""
    numbered = alone._replace(sample=np.arange(alone.sample.size))
    found = find_shortfalls(model, numbered)
    steps = np.bincount(found.sample, minlength=alone.sample.size)
    mw = np.bincount(found.sample, found.mw.sum(axis=1), alone.sample.size)
    prices = np.abs(shadow_prices(model, numbered, "pathwise")).sum(axis=1)
    return np.column_stack([steps > 0, steps, mw, np.add.reduceat(prices, alone.first[:-1])])


def _by_past(model: Model, episodes: Episodes, active: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return by (day, outcome) what its exact past adds to each day that holds one of these steps.

    `active` has the positions of the days' samples in `episodes.sample`.
    """
    day = model.steps["day"]
    day_begins = day.searchsorted(day[t])
    day_ends = day.searchsorted(day[t], "right")
    active_of_row = np.repeat(np.arange(episodes.sample.size), np.diff(episodes.first))
    row_keys = _order_key(active_of_row, episodes.t)
    window_begins = np.maximum(day_begins - easy_lead(model), 0)
    easy_starts = row_keys.searchsorted(_order_key(active, window_begins))
    ends = row_keys.searchsorted(_order_key(active, day_ends))
    restarts = np.flatnonzero(episodes.restart)
    exact_starts = restarts[restarts.searchsorted(easy_starts, "right") - 1]
    some = np.flatnonzero(exact_starts < easy_starts)  # The others begin at rest in any case.

    def from_rows(starts: np.ndarray) -> Episodes:
        alone, _ = stretches(episodes, active[some], starts[some], ends[some])
        is_on_the_day = alone.t >= np.repeat(day_begins[some], np.diff(alone.first))
        return alone._replace(counted=alone.counted & is_on_the_day)

    added = np.zeros((t.size, SLOPE + 1))
    if some.size:
        exact = _outcomes(model, from_rows(exact_starts))
        easy = _outcomes(model, after_easy_past(model, SEED, from_rows(easy_starts)))
        added[some] = np.where(np.isclose(exact, easy), 0, exact - easy)
    return added


def _short_days(model: Model, episodes: Episodes, point: int) -> ShortDays:
    """Dispatch the episodes of whole periods, and describe each day that is short."""
    found = find_shortfalls(model, episodes)
    mw = found.mw.sum(axis=1)
    day = model.steps["day"][found.t]
    # Group the short steps by day, and find the deepest and the last of each day.
    opens_day = found.opens_sample | (np.diff(day, prepend=-1) != 0)
    of_day = np.cumsum(opens_day) - 1
    first = np.flatnonzero(opens_day)
    days = first.size
    last = np.r_[first[1:], mw.size][:days] - 1
    deepest = np.lexsort((-mw, of_day))[first]
    sample = found.sample[deepest]
    t = found.t[deepest]
    active = np.searchsorted(episodes.sample, sample)

    # The price of each row of the episodes counts toward the slope of the next short day.
    prices = shadow_prices(model, episodes, "pathwise")
    active_of_row = np.repeat(np.arange(episodes.sample.size), np.diff(episodes.first))
    row_keys = _order_key(active_of_row, episodes.t)
    next_short_day = np.searchsorted(_order_key(active, found.t[last]), row_keys)
    slope = np.bincount(next_short_day, np.abs(prices).sum(axis=1), days + 1)[:-1]

    # Regions with MW to spare can lie behind the full lines too, which their prices show.
    deepest_row = np.searchsorted(row_keys, _order_key(active, t))
    area = (found.mw[deepest] > 0) | (prices[deepest_row] > 0.99)
    values = np.column_stack([np.ones(days), np.bincount(of_day), np.bincount(of_day, mw), slope])
    cell = cell_of(model, t, episodes.level[active])
    by_past = _by_past(model, episodes, active, t)
    return ShortDays(np.full(days, point), sample, cell, t, area, values, by_past)


class PlainSamples:
    """Blocks of whole periods at some points, each sampled when it is first asked for."""

    def __init__(
        self,
        model: Model,
        points: Sequence[Perturbation] = (NOTHING,),
        counted: np.ndarray | None = None,
        share: float = 1.0,
    ) -> None:
        self.model = model
        self.points = points
        self.counted = counted
        self.share = share  # Of the usual count of short periods.
        self._blocks = Memo[Block](REMEMBERED_BLOCKS)

    def _sample(self, wanted: np.ndarray, samples: range) -> tuple[ShortDays, int]:
        """Return the short days of some periods at these points, and their count of tight steps."""
        model = self.model
        parts = []
        tight_steps = 0
        need = need_of(model, [self.points[point] for point in wanted], 0.0)
        for _, rows in draw(model, model.screen(need), SEED, samples):
            episodes = find_episodes(model, SEED, rows, need)
            tight_steps += rows.t.size
            if self.counted is not None:
                episodes = episodes._replace(counted=episodes.counted & self.counted[episodes.t])
            for point in wanted:
                terms = as_batch([self.points[point]]).terms
                at_point = shifted(model, episodes, terms) if terms.size else (model, episodes)
                parts.append(_short_days(*at_point, point))
        return ShortDays.joined(parts), tight_steps

    def _extended(self, block: Block | None, number: int, wanted: np.ndarray, end: int) -> Block:
        """Return the block with its periods up to `end` sampled for the wanted points.

        Those points must have equally many periods so far.
        """
        periods = block.periods.copy() if block else np.zeros(len(self.points), int)
        samples = range(number * BLOCK + int(periods[wanted[0]]), number * BLOCK + end)
        size = math.ceil(TASK_NS / block.period_ns) if block else end
        pieces = [samples[at : at + size] for at in range(0, len(samples), size)]
        days, tight_steps = zip(*graph.here(partial(self._sample, wanted), pieces), strict=True)
        periods[wanted] = end
        each_ns = costs.period_ns(self.model, sum(tight_steps) / len(samples))
        return Block(ShortDays.joined([block.days, *days] if block else days), periods, each_ns)

    def _grown(self, block: Block, number: int, enough: int, times: int) -> Block:
        """Extend a block until each point has `enough` short periods, or is at its limit.

        `times` multiplies the limits on periods and on time.
        """
        points = np.arange(len(self.points))
        while True:
            short = block.days.short_periods(points.size)
            most = int(min(MOST_PERIODS, MOST_NS / block.period_ns) * times)
            unfinished = points[(short < enough) & (block.periods < most)]
            if not unfinished.size:
                return block
            # The points with the fewest periods go next, as far as any that is ahead of them.
            periods = block.periods[unfinished]
            fewest = int(periods.min())
            wanted = unfinished[periods == fewest]
            limit = int(periods[periods > fewest].min(initial=most))
            growth = np.clip(enough / max(short[wanted].max(), 1), 1.1, MOST_GROWTH)
            if points.size > 1:  # Or many points would each end a round of their own.
                growth = max(growth, 1.5)
            block = self._extended(block, number, wanted, min(math.ceil(fewest * growth), limit))

    def block(self, number: int, doublings: int = 0, is_wary: bool = False) -> Block:
        """Return the block with this number, doubled in size so many times."""
        times = 2**doublings
        enough = round(SHORT_PERIODS * self.share) * times
        if is_wary:
            enough = max(enough, WARY_SHORT_PERIODS)

        def build() -> Block:
            if doublings:
                start = self.block(number, doublings - 1, is_wary)
            else:
                start = self._extended(None, number, np.arange(len(self.points)), FIRST_PERIODS)
            return self._grown(start, number, enough, times)

        return self._blocks.get((number, times, enough), build)
