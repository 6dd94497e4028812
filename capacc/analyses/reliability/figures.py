"""The metrics of a system as it is, each with all that says how far to trust it.

They are those of the load that the system has. If a calibration set that load, its error is not in
them. The weather error does allow for a forecast, which other years would have met otherwise.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from capacc.engine.evaluate import find_shortfalls
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING
from capacc.engine.shortfalls import TALLIED
from capacc.risk.risk import Risk
from capacc.samples import tallies
from capacc.samples.samples import Samples
from capacc.samples.tallies import WHOLE, Group
from capacc.samples.tasks import Outcomes
from capacc.stats import metrics
from capacc.stats.estimate import Estimate
from capacc.stats.measures import MEAN, Measure, Tail, merge_tails
from capacc.stats.metrics import Interval

Figures = dict[str, float]
"""A metric's value, errors and intervals, under their names in JSON."""


def intervals(samples: Samples, group: Group = WHOLE) -> dict[str, Interval]:
    """Return the mean of every metric, with its sampling error and its interval."""
    energy_mwh = float(tallies.energy_mwh(samples.system, group))
    found = metrics.intervals(samples.tallies.groups[group], energy_mwh)
    return found | dict.fromkeys(samples.unknown_metrics, Interval())


def _weather_range(figure: Estimate, is_known: bool) -> Figures:
    """Return a figure's weather error, and its range as each year is left out."""
    names = "weather_stderr", "weather_low", "weather_high"
    if not (is_known and np.isfinite(figure.years).all()):
        return dict.fromkeys(names, math.nan)
    values = figure.weather_stderr, figure.years.min(), figure.years.max()
    return dict(zip(names, map(float, values), strict=True))


def _weather(samples: Samples, group: Group) -> dict[str, Figures]:
    moments = samples.tallies.groups[group]
    if not moments.year_sizes.size:
        return {}
    means = samples.as_stored.with_drift(lambda some: some.tallies.groups[group].over_years)
    found = metrics.from_means(means, tallies.energy_mwh(samples.system, group))
    is_seen = bool(moments.nonzero[metrics.HOURS])  # With no shortfall, the spread is not 0.
    return {
        name: _weather_range(figure, is_seen and name not in samples.unknown_metrics)
        for name, figure in found.items()
    }


def _tail_interval(samples: Samples, metric: str, measure: Measure) -> Interval:
    risk = Risk(samples.fixed, metric, measure)
    found = risk.value([NOTHING], measure.kind)[0]
    stderr = float(found.stderr) if samples.short_samples else math.nan
    if measure.kind == "cvar":
        return metrics.normal(float(found), stderr)
    tail = risk.tail([NOTHING], measure.kind)
    return Interval(float(tail.quantile[0]), stderr, float(tail.low[0]), float(tail.high[0]))


def _regional(metric: str, region: int, model: Model, episodes: Episodes) -> Iterator[tuple]:
    """Yield the short samples of a region, with one of their metrics."""
    shortfalls = find_shortfalls(model, episodes).in_region(region)
    short, values = shortfalls.tally(model.steps["day"], model.system.step_h)
    yield episodes.sample.searchsorted(short), values[[TALLIED.index(metric)]].T


def _largest(outcomes: Outcomes, keep: int, model: Model, _: range, episodes: Episodes) -> Any:
    return merge_tails(keep, *(values.T for _, values in outcomes(model, episodes)))


def _influences(
    outcomes: Outcomes, tail: Tail, model: Model, episodes: Episodes
) -> Iterator[tuple]:
    return ((places, tail.influence(values)) for places, values in outcomes(model, episodes))


def _region_tail_interval(samples: Samples, region: int, metric: str, measure: Measure) -> Interval:
    samples.sampler.require_whole_periods(f"The {measure}")
    outcomes = partial(_regional, metric, region)
    keep = measure.tail_size(samples.count)
    function = partial(_largest, outcomes, keep)
    largest = samples.reduce("tail", function, merge=partial(merge_tails, keep))
    tail = measure.tail(largest, samples.count)
    found = tail.estimate(samples.fixed.mean("tail", partial(_influences, outcomes, tail), 1))[0]
    stderr = float(found.stderr) if largest.size else math.nan
    if measure.kind == "cvar":
        return metrics.normal(float(found), stderr)
    return Interval(float(tail.quantile[0]), stderr, float(tail.low[0]), float(tail.high[0]))


def figures(samples: Samples, group: Group = WHOLE, measure: Measure = MEAN) -> dict[str, Figures]:
    """Return the figures of each metric. A tail is given only for the whole, or for a region."""
    weather: dict[str, Figures] = {}
    if measure == MEAN:
        found = intervals(samples, group)
        weather = _weather(samples, group)
    else:
        of_region = partial(_region_tail_interval, samples, group[1])
        of_tail = partial(_tail_interval, samples) if group == WHOLE else of_region
        found = {name: of_tail(name, measure) for name in metrics.ACCREDITED}
        if samples.model.is_random:
            measure.warn_if_thin(samples.count)
    return {
        name: interval._asdict() | {"rse": interval.rse} | weather.get(name, {})
        for name, interval in found.items()
    }
