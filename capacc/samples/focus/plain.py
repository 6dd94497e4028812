"""Sample whole periods plainly, for the short days by which an aim is fitted and judged.

The periods come in *blocks* that share none, so an aim that was fitted to some blocks can be judged
on the next. They have a seed of their own, so an aim depends on the system, and on no sample.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from capacc.caching import Memo
from capacc.engine.evaluate import shifted
from capacc.engine.model import workers
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch, need_of
from capacc.samples.drawing import costs
from capacc.samples.drawing.episodes import find_episodes
from capacc.samples.drawing.rows import draw
from capacc.samples.focus.short_days import SEED, ShortDays, short_days

# Block n begins at n times this sample, so that no two blocks ever overlap.
BLOCK = 2**32
# A block begins with this many periods, which show roughly what one costs and how many are short.
FIRST_PERIODS = 64
# It then grows by at most this factor in a round, as the early counts are noisy.
MOST_GROWTH = 8
# A task takes far longer than it costs to schedule, and yet leaves no core waiting for long.
TASK_NS = (2e7, 2e8)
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


def strictness(windows: int) -> int:
    """Return how many times the size of a block is doubled, to check so many windows.

    >>> strictness(20_000), strictness(100_000), strictness(1_000_000)
    (0, 1, 2)
    """
    return max(math.ceil(math.log2(windows / EASY_WINDOWS) / 2), 0)


def share_for(windows: int) -> float:
    """Return the share of a block that so many windows need, if there will never be more.

    >>> share_for(8192), share_for(36_864), share_for(100_000)
    (0.5, 0.75, 1.0)
    """
    return min(max(math.sqrt(windows / EASY_WINDOWS), 0.5), 1.0)


class Block(NamedTuple):
    """The short days of one block of whole periods."""

    days: ShortDays
    periods: np.ndarray  # (point,): how many were sampled for it
    period_ns: float


def _sample(
    points: Mapping[int, Perturbation], counted: np.ndarray | None, model: Model, samples: range
) -> tuple[ShortDays, int]:
    """Return the short days of some periods at these points, and the steps that were dispatched."""
    parts = []
    dispatched = 0
    need = need_of(model, points.values(), 0.0)
    for _, rows in draw(model, model.screen(need), SEED, samples):
        episodes = find_episodes(model, SEED, rows, need)
        dispatched += rows.t.size + (len(points) - 1) * episodes.t.size
        if counted is not None:
            episodes = episodes._replace(counted=episodes.counted & counted[episodes.t])
        for number, point in points.items():
            terms = as_batch([point]).terms
            at_point = shifted(model, episodes, terms) if terms.size else (model, episodes)
            parts.append(short_days(*at_point, number))
    days = ShortDays.joined(parts)
    # In this order, a block is the same however its periods were dealt out to the tasks.
    return days.where(np.argsort(days.sample, kind="stable")), dispatched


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

    def _extended(self, block: Block | None, number: int, wanted: np.ndarray, end: int) -> Block:
        """Return the block with its periods up to `end` sampled for the wanted points.

        Those points must have equally many periods so far.
        """
        periods = block.periods.copy() if block else np.zeros(len(self.points), int)
        samples = range(number * BLOCK + int(periods[wanted[0]]), number * BLOCK + end)
        lengths = np.divide(TASK_NS, block.period_ns) if block else (end, end)
        pieces = [samples[each] for each in workers.pieces(len(samples), *lengths)]
        points = {point: self.points[point] for point in wanted.tolist()}
        found = workers.each("check", partial(_sample, points, self.counted), self.model, pieces)
        days, dispatched = zip(*found, strict=True)
        periods[wanted] = end
        each_ns = costs.period_ns(self.model, sum(dispatched) / len(samples))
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
