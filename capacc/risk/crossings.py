"""The loads at which a sample's count of short days or steps changes, under some perturbations.

The count is taken to rise with the load. Bisection then finds each change on a grid of loads, which
every sample shifts by a fraction of its own, so that the grid's coarseness adds noise but no bias.
"""

from typing import NamedTuple

import numpy as np

from capacc.engine.evaluate import UNPERTURBED, outcomes, query_of
from capacc.engine.kernels.layout import Batch, Episodes
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.samples.drawing.episodes import narrow, repeated

GOLDEN = 0.618_033_988_75
ROWS_AT_ONCE = 100_000
NOTCHES = 8  # A perturbation seldom moves a crossing by more.


class Grid(NamedTuple):
    """Of load, from `reach_mw` less to as much more, in `shares` by region."""

    shares: np.ndarray
    reach_mw: float
    notch_mw: float

    @property
    def notches(self) -> int:
        return int(2 * self.reach_mw / self.notch_mw) + 3

    def load_mw(self, sample: np.ndarray, notch: np.ndarray | float) -> np.ndarray:
        return (notch - 1 + sample * GOLDEN % 1) * self.notch_mw - self.reach_mw


class Crossings(NamedTuple):
    """Under one perturbation. A sample has none if no perturbation or load can change its count."""

    sample: np.ndarray
    scenario: np.ndarray
    load_mw: np.ndarray
    rise: np.ndarray  # Weighted.


def joined(*parts: list[Crossings]) -> list[Crossings]:
    """Of consecutive samples, by perturbation."""
    return [
        Crossings(*map(np.concatenate, zip(*each, strict=True)))
        for each in zip(*parts, strict=True)
    ]


def _cut(low: np.ndarray, high: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Halve what is likely, then check its ends, and last halve what is left."""
    start, end, cut = np.maximum(low, start), np.minimum(high, end), (low + high) // 2
    for better in (start, end, (start + end) // 2):
        cut = np.where((start < end) & (low < better) & (better < high), better, cut)
    return cut


class _Counter:
    def __init__(self, metric: str, grid: Grid, model: Model, episodes: Episodes) -> None:
        self.grid, self.model, self.episodes = grid, model, episodes
        self.query = query_of(model, episodes, UNPERTURBED, metric)

    def at(
        self, batch: Batch, chosen: np.ndarray, notch: np.ndarray, more_mw: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The counts of these active samples, each at its own notch. One may come many times."""
        if not chosen.size:
            return np.zeros(0)
        some = repeated(self.episodes, chosen)
        load_mw = np.repeat(self.grid.load_mw(some.sample, notch), np.diff(some.first))
        some.margin_mw[:] += more_mw - np.outer(load_mw, self.grid.shares)
        query = self.query._replace(episodes=some, batch=batch)
        return outcomes(self.model, query, np.arange(chosen.size))[:, 0]

    def bisect(self, batch: Batch, spans: np.ndarray, hints: np.ndarray) -> np.ndarray:
        """A span is (active sample; its low and high notch; the counts there), and is cut down to
        those of one notch over which the count changes. A sample's `hints` are the likely ends.
        """
        done, lengths = [], np.diff(self.episodes.first)
        while spans.size:
            is_done = spans[:, 2] - spans[:, 1] == 1
            done.append(spans[is_done])
            spans = spans[~is_done]
            count = np.cumsum(lengths[spans[:, 0].astype(int)]).searchsorted(ROWS_AT_ONCE) + 1
            below, above = spans[:count].copy(), spans[:count].copy()
            active, low, high = below[:, :3].T.astype(int, order="C")
            cut = _cut(low, high, *hints[active].T)
            below[:, 2] = above[:, 1] = cut
            below[:, 4] = above[:, 3] = self.at(batch, active, cut)
            spans = np.concatenate([spans[count:], below, above])
            spans = spans[spans[:, 3] != spans[:, 4]]
        found = np.concatenate([spans, *done])
        return found[np.lexsort((found[:, 1], found[:, 0]))]


def crossings(
    metric: str,
    grid: Grid,
    batches: list[Batch],
    bounds_mw: tuple[np.ndarray, np.ndarray],
    kept_for: tuple[int, Need],
    model: Model,
    _: range,
    episodes: Episodes,
) -> list[Crossings]:
    """`bounds_mw` are as in a Question. The first of the `batches` is to change nothing.

    `kept_for` has the seed, and what they need with the most load.
    """
    episodes = narrow(model, kept_for[0], episodes, kept_for[1])  # A store may cover far more.
    counter, active = _Counter(metric, grid, model, episodes), np.arange(episodes.sample.size)
    low, high = np.full(active.size, -1), np.full(active.size, grid.notches + 1)
    least = counter.at(UNPERTURBED, active, low, bounds_mw[1])
    most = counter.at(UNPERTURBED, active, high, -bounds_mw[0])
    spans = np.column_stack([active, low, high, least, most])[least != most]
    scenario = model.steps["scenario"][episodes.t[episodes.first[:-1]]]
    found, hints = list[Crossings](), np.c_[low, high]
    for batch in batches:
        ends = counter.bisect(batch, spans, hints)
        at, notch = ends[:, :2].T.astype(int)
        sample, rise = episodes.sample[at], (ends[:, 4] - ends[:, 3]) * episodes.weight[at]
        if not found:
            hints[at] = np.c_[notch, notch + np.where(notch < 0, 1, NOTCHES)]
        found.append(Crossings(sample, scenario[at], grid.load_mw(sample, notch + 0.5), rise))
    return found
