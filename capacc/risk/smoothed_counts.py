"""LOLD or LOLH smoothed over the load, which reaches a precision with far fewer samples.

An increment changes the count only in the few samples that are within an increment of being short.
But it moves the *threshold* of every shortfall, and about as far. So a bell over the thresholds
lets many more samples tell. Once the thresholds are found, no round of a search needs a replay.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from capacc.caching import Memo
from capacc.engine.evaluate import shifted
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch, need_of
from capacc.risk.count_slopes import CountBell
from capacc.risk.risk import Risk
from capacc.risk.thresholds import Band, find_thresholds
from capacc.samples.drawing.episodes import narrow
from capacc.samples.drawing.samplers import Draws
from capacc.samples.samples import Samples
from capacc.samples.tasks import Years
from capacc.stats.estimate import Estimate
from capacc.stats.measures import MEAN
from capacc.stats.sums import Sums

REACH = 1.5
"""In increments: how far a search may go. Few factors are above 1, and hardly any above this."""

MOST_INCREMENTS = 64
"""The thresholds under each increment take a pass to find, and are kept in memory."""

Rest = tuple
"""What a perturbation has besides firm MW, in a form that can be compared."""


class _Found(NamedTuple):
    """The thresholds under each increment, and the counts that stay short above them all."""

    above: Sums
    thresholds: list[np.ndarray]  # The rows are the sample, its year, the MW and the amount.

    def merged(self, other: "_Found") -> "_Found":
        pairs = zip(self.thresholds, other.thresholds, strict=True)
        return _Found(self.above + other.above, [np.hstack(pair) for pair in pairs])


class _Task(NamedTuple):
    """All that a worker needs to find the thresholds."""

    metric: str
    increments: list[np.ndarray]  # The terms of each.
    shares: np.ndarray
    band: Band
    need: Need
    draws: Draws
    years: Years


def _find(task: _Task, model: Model, samples: range, episodes: Episodes) -> _Found:
    episodes = narrow(model, task.draws.seed, episodes, task.need)  # A store may cover far more.
    year = task.years.of_samples(model, episodes)
    above = np.zeros((episodes.sample.size, len(task.increments)))
    thresholds = []
    for index, terms in enumerate(task.increments):
        there, moved = shifted(model, episodes, terms)
        found = find_thresholds(there, moved, task.metric, task.shares, task.band)
        above[:, index] = found.above
        rows = [episodes.sample[found.position], year[found.position], found.mw, found.amount]
        thresholds.append(np.array(rows, float))
    sums = Sums.zeros(samples, len(task.increments), task.years.sizes(task.draws, model, samples))
    sums.include(episodes.sample, year, above)
    return _Found(sums, thresholds)


@dataclass(frozen=True, eq=False)
class SmoothedCount(Risk):
    """The count of the baseline and of some `increments`, each with a little more or less load.

    A question about any other system is answered by the plain count.
    """

    increments: tuple[Perturbation, ...] = ()
    firm: Perturbation = NOTHING
    increment_mw: float = 0.0
    bell: CountBell = CountBell(1.0, 1.0)
    share: float = 1.0  # Of the width, which a check narrows.
    # A drift needs the thresholds of a part of the samples too, at up to three loads.
    found: Memo[_Found] = field(default_factory=lambda: Memo(4))

    @staticmethod
    def of(
        risk: Risk,
        increments: Sequence[Perturbation],
        firm: Perturbation,
        mw: float,
        precision: float,
    ) -> "SmoothedCount | None":
        """Return a risk smoothed for these increments of `mw`, or None if that would not help."""
        model = risk.model
        is_count = risk.is_plain_count and model.is_random
        # With debts, finding thresholds takes many more passes than it saves.
        if not is_count or len(increments) > MOST_INCREMENTS or model.debt_steps:
            return None
        bell = CountBell.of(risk.samples, precision)
        if bell.width_mw < mw / 2:  # The increment itself reaches about as many samples.
            return None
        return SmoothedCount(risk.samples, risk.metric, MEAN, tuple(increments), firm, mw, bell)

    @property
    def is_smooth(self) -> bool:
        return True

    @property
    def usual_bias(self) -> float:
        return self.bell.usual_bias(self.samples)

    def hold(self, points: Sequence[Perturbation], spare_mw: float = 0.0) -> None:
        """Do nothing, as the samples are read only once."""

    def narrowed(self, share: float) -> "SmoothedCount":
        return replace(self, share=share)

    def _apart(self, point: Perturbation) -> tuple[Rest, float]:
        """Split a perturbation into what it has besides firm MW, and those MW."""
        amounts = dict(point.terms)
        along = sum(amounts.get(place, 0) * share for place, share in self.firm.terms)
        firm_mw = along / sum(share**2 for _, share in self.firm.terms)
        rest = [(place, round(amount, 6)) for place, amount in (point - self.firm * firm_mw).terms]
        return tuple(term for term in rest if term[1]), firm_mw

    @cached_property
    def _known(self) -> dict[Rest, tuple[Perturbation, float]]:
        """The increments that differ by more than firm MW, each with the firm MW that it has."""
        known: dict[Rest, tuple[Perturbation, float]] = {}
        for increment in (NOTHING, *self.increments):
            rest, firm_mw = self._apart(increment)
            known.setdefault(rest, (increment, firm_mw))
        return known

    def _thresholds(self, label: str, samples: Samples) -> _Found:
        increments = [increment for increment, _ in self._known.values()]
        reach_mw = self.bell.band.high_mw + REACH * self.increment_mw
        band = Band(-reach_mw, reach_mw)
        shares = np.zeros(self.model.fleet.regions.size)
        for (_, region, _, _), share in self.firm.terms:
            shares[region] = share
        worst = [increment + self.firm * band.least_mw for increment in increments]

        def find() -> _Found:
            terms = [as_batch([increment]).terms for increment in increments]
            need = need_of(self.model, worst, np.inf)
            task = _Task(self.metric, terms, shares, band, need, samples.draws, samples.years)
            return samples.reduce(label, partial(_find, task), worst, _Found.merged, remember=True)

        return self.found.get((samples.count, samples.injected), find)

    def _counted(self, label: str, places: list[tuple[int, float]], samples: Samples) -> Estimate:
        """Return the count under some increments, by their indices, with more firm MW."""
        found = self._thresholds(label, samples)
        bell = self.bell.narrowed(self.share)
        passed = []
        for index, firm_mw in places:
            sample, year, threshold_mw, amount = found.thresholds[index]
            sums = Sums.zeros(range(samples.count), 1, found.above.year_sizes)
            sums.include(sample, year, (amount * bell.share_short(threshold_mw - firm_mw))[:, None])
            passed.append(sums.mean()[0])
        above = found.above.mean()[[index for index, _ in places]]
        return (above + Estimate.stack(passed)) * bell.make_up

    def value(self, points: Sequence[Perturbation], label: str = "risk") -> Estimate:
        order = list(self._known)
        places = []
        for point in points:
            rest, firm_mw = self._apart(point)
            more_mw = firm_mw - self._known[rest][1] if rest in self._known else math.inf
            if abs(more_mw) > REACH * self.increment_mw:
                return super().value(points, label)
            places.append((order.index(rest), more_mw))
        return self.samples.with_drift(partial(self._counted, label, places))
