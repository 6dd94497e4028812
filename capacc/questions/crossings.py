"""The loads at which a sample's count of short days or steps changes, under some perturbations.

The count is taken to rise with the load. Bisection then finds each change on a grid of loads, which
every sample shifts by a fraction of its own, so that the grid's coarseness adds noise but no bias.
"""

from typing import NamedTuple

import numpy as np

from capacc.kernels.layout import Batch, Episodes
from capacc.model.model import Model
from capacc.model.need import Need
from capacc.questions.evaluate import UNPERTURBED, outcomes, query_of
from capacc.sampling.episodes import narrow

GOLDEN = 0.618_033_988_75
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
        """The counts of these active samples, each at its own notch."""
        episodes, load_mw = self.episodes, np.zeros(self.episodes.sample.size)
        load_mw[chosen] = self.grid.load_mw(episodes.sample[chosen], notch)
        less_mw = np.outer(np.repeat(load_mw, np.diff(episodes.first)), self.grid.shares) - more_mw
        loaded = episodes._replace(margin_mw=episodes.margin_mw - less_mw)
        return outcomes(self.model, self.query._replace(episodes=loaded, batch=batch), chosen)[:, 0]

    def bisect(self, batch: Batch, spans: np.ndarray, hints: np.ndarray) -> np.ndarray:
        """A span is (active sample; its low and high notch; the counts there), and is cut down to
        those of one notch over which the count changes. A sample's `hints` are the likely ends.
        """
        done = []
        while spans.size:
            is_done = spans[:, 2] - spans[:, 1] == 1
            done.append(spans[is_done])
            spans = spans[~is_done]
            first = np.unique(spans[:, 0], return_index=True)[1]  # A replay has one load a sample.
            below, above = spans[first], spans[first]
            active, low, high = below[:, :3].T.astype(int, order="C")
            cut = _cut(low, high, *hints[active].T)
            below[:, 2] = above[:, 1] = cut
            below[:, 4] = above[:, 3] = self.at(batch, active, cut)
            spans = np.concatenate([np.delete(spans, first, axis=0), below, above])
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
