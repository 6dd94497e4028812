"""A baseline's samples: their evaluator, their metrics, and the cautions that go with them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from capacc.engine.model.model import model_of
from capacc.engine.perturbation import NOTHING
from capacc.messages import ESTIMATE
from capacc.options import Sampling
from capacc.samples import cautions, views
from capacc.samples.drawing.samplers import Sampler
from capacc.samples.estimator import Estimator
from capacc.samples.evaluator import Evaluator
from capacc.samples.store import chunks
from capacc.samples.store.store import Store
from capacc.samples.sums import Sums
from capacc.stats import metrics
from capacc.stats.measures import MEAN, Risk
from capacc.stats.metrics import Estimate
from capacc.stats.moments import Moments
from capacc.stats.noise import Weather
from capacc.system import Resource, System, calendar, summary

SIDE_SHORTFALLS, SIDE_SHARE = 2500, 8


@dataclass(frozen=True, eq=False)
class SampleSet:
    """The first `samples` of a store: the baseline as the layers above work with it."""

    system: System
    store: Store
    samples: int
    options: Sampling = Sampling()
    counted: np.ndarray | None = None  # By t: whether it counts, if only some of the system's do.
    tallied: dict[int, views.Tallies] = field(default_factory=dict)  # By samples, for all sizes.
    sums: Sums = field(default_factory=Sums)

    @property
    def sampler(self) -> Sampler:
        return chunks.stored_sampler(self.store)

    @property
    def focus(self) -> bool:
        """To label results with. `sampler` and `evaluator` say what follows from it."""
        return self.sampler.is_weighted

    @property
    def sampling(self) -> Sampling:
        """To sample another system as this one was, into a store of its own."""
        options = self.options
        return Sampling(
            self.samples,
            self.store.settings.seed,
            focus=self.focus or options.focus,
            max_samples=options.max_samples,
            every_step=options.every_step,
        )

    def within(self, counted: np.ndarray) -> "SampleSet":
        """The same samples, in which shortfalls count only at these steps."""
        return replace(self, counted=counted, tallied={})

    def evaluator(self, candidates: Iterable[Resource] = ()) -> Evaluator:
        candidates = tuple(candidates)
        model = model_of(self.system, candidates)
        every_step = bool(self.options.every_step)
        shared: dict[str, Any] = {"counted": self.counted, "sums": self.sums}
        return Evaluator(self.store, model, self.samples, candidates, every_step, **shared)

    def attributes(self, evaluator: Evaluator | None = None) -> dict[str, Any]:
        """Of a result from these samples, or from an evaluator that was aimed again."""
        check = (evaluator or self.evaluator()).check
        focus = {"focus": 1} if self.focus else {}
        limit = {"missed_risk_limit": check.limit} if check else {}
        sampled = {"samples": self.samples, "seed": self.store.settings.seed}
        policy = {"storage_policy": self.system.storage_policy}
        return summary.label(self.system) | focus | sampled | policy | limit

    @property
    def tallies(self) -> views.Tallies:
        if self.samples not in self.tallied:
            season_of, evaluator = calendar.season_of(self.system).astype(np.int8), self.evaluator()
            function = partial(views.tallies, evaluator.draws, season_of)
            self.tallied[self.samples] = evaluator.reduce("shortfall", function, may_grow=True)
        return self.tallied[self.samples]

    @property
    def _whole(self) -> Moments:
        return self.tallies.groups[views.WHOLE]

    @property
    def short_samples(self) -> int:
        return int(self._whole.nonzero[metrics.HOURS])

    def samples_with(self, shortfalls: int) -> int:
        """A count of the first samples, a power of two or all, that has about so many short."""
        wanted = self.samples * shortfalls / max(self.short_samples, 1)
        return min(2 ** round(math.log2(wanted)), self.samples)

    def for_side_tables(self, shortfalls: int = SIDE_SHORTFALLS) -> "SampleSet":
        """As many samples as a check needs, or a table beside the result with its own errors."""
        enough = max(self.samples_with(shortfalls), self.samples // SIDE_SHARE)
        return replace(self, samples=enough)

    @property
    def effective_shortfalls(self) -> int:
        """Kish's effective sample size of the short samples, (Σ w)² / Σ w²."""
        if not (self.focus and self.short_samples):
            return self.short_samples
        whole, days = self._whole, metrics.SUMMED.index("lold")
        return max(round((whole.count * whole.mean[days]) ** 2 / whole.raw_squares[days]), 1)

    @property
    def equal_shortfalls(self) -> float:
        """The same, with each sample weighted by its hours of shortfall too."""
        whole, hours = self._whole, metrics.HOURS
        return float((whole.count * whole.mean[hours]) ** 2 / whole.raw_squares[hours])

    @property
    def depth_mw(self) -> float:
        """The mean MW of a shortfall: the scale over which firm capacity changes the risk."""
        means = dict(zip(metrics.SUMMED, self._whole.mean.tolist(), strict=True))
        return means["eue"] / means["lolh"]

    @cached_property
    def doubts(self) -> list[str]:
        return [
            *cautions.rare_draws(self.system, self.tallies),
            *self.evaluator().cautions,
            *cautions.uneven_weights(self.short_samples, self.effective_shortfalls),
            *cautions.concentration(self.system, self.tallies),
            *cautions.empty_start(self.evaluator(), self.short_samples),
        ]

    def warn(self, evaluator: Evaluator | None = None) -> None:
        """Of these samples, and of an evaluator that was aimed again."""
        again = evaluator.cautions if evaluator and evaluator.checked else []
        for caution in dict.fromkeys([*self.doubts, *again]):
            ESTIMATE.warn(caution)

    def estimates(self, group: views.Group = views.WHOLE) -> dict[str, Estimate]:
        by_scenario, (by, index) = views.energy_by_scenario_mwh(self.system, group), group
        chances = calendar.probabilities(self.system)
        energy_mwh = by_scenario[index] if by == "scenario" else chances @ by_scenario
        found = metrics.estimates(self.tallies.groups[group], float(energy_mwh))
        return found | dict.fromkeys(metrics.OF_WHOLE_PERIODS * self.focus, Estimate(*[np.nan] * 4))

    def _weather(self, group: views.Group) -> dict[str, Weather]:
        moments, chances = self.tallies.groups[group], calendar.probabilities(self.system)
        if not moments.drawn.size:
            return {}
        energy_mwh = chances * views.energy_by_scenario_mwh(self.system, group)
        found = metrics.weather(moments, (energy_mwh.sum() - energy_mwh) / (1 - chances))
        return found | dict.fromkeys(metrics.OF_WHOLE_PERIODS * self.focus, Weather(*[np.nan] * 3))

    def _tail_estimate(self, metric: str, risk: Risk) -> Estimate:
        estimator = Estimator(self.evaluator(), metric, risk)
        moments = estimator.estimate(risk.kind, [[(1.0, NOTHING)]])
        stderr = moments.noise()[0].stderr if self.short_samples else np.nan
        if risk.kind == "cvar":
            return metrics.normal(float(moments.mean[0]), stderr)
        tail = estimator.tail(risk.kind, [NOTHING])
        return Estimate(float(tail.quantile[0]), stderr, float(tail.low[0]), float(tail.high[0]))

    def figures(self, group: views.Group = views.WHOLE, risk: Risk = MEAN) -> dict[str, dict]:
        """For each metric: its value, and all that says how far to trust it."""
        if risk == MEAN:
            estimates, weather = self.estimates(group), self._weather(group)
        else:
            estimates = {name: self._tail_estimate(name, risk) for name in metrics.ACCREDITED}
            weather = {}
            if self.evaluator().model.is_random:
                risk.warn_if_thin(self.samples)
        return {
            name: found._asdict()
            | {"rse": found.rse}
            | (weather[name]._asdict() if weather else {})
            for name, found in estimates.items()
        }
