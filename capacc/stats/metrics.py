"""The metrics of reliability: their names, their units and their intervals."""

import math
from typing import NamedTuple

from capacc.engine.shortfalls import TALLIED
from capacc.errors import InputError, choose
from capacc.stats.estimate import Z95, Estimate
from capacc.stats.moments import Moments

METRICS = {
    "eue": ("MWh", "unserved energy"),
    "lolh": ("h", "hours with a shortfall"),
    "lold": ("d", "days with a shortfall"),
    "neue": ("ppm", "unserved share of the load"),
    "lolf": ("events", "runs of steps with a shortfall"),
    "event_duration": ("h", "mean length of an event"),
    "shortfall_probability": ("", "chance of any shortfall in the period"),
    "event_energy": ("MWh", "mean unserved energy of an event"),
    "event_depth": ("MW", "mean of each event's greatest shortfall"),
}

ACCREDITED = ("eue", "lolh", "lold")
"""The metrics by which factors can be measured."""

SUMMED = (*TALLIED, "shortfall_probability", "depths")
"""What is summed for each sample. The last adds up the greatest MW of each of its events."""

ENERGY = SUMMED.index("eue")
HOURS = SUMMED.index("lolh")
DAYS = SUMMED.index("lold")

OF_WHOLE_PERIODS = ("shortfall_probability", "event_depth")
"""The metrics that single days cannot give."""

PER_EVENT = {"event_duration": "lolh", "event_energy": "eue", "event_depth": "depths"}
"""Each of these metrics is another sum over the count of events."""

FEW_SHORTFALLS = 30
"""An error that rests on fewer samples with a shortfall is not to be trusted."""

PPM = 1e6
"""NEUE is in parts per million of the load."""


class Interval(NamedTuple):
    """A figure with its standard error and a 95% interval. What the samples cannot tell is NaN."""

    value: float = math.nan
    stderr: float = math.nan
    low: float = math.nan
    high: float = math.nan

    @property
    def rse(self) -> float:
        """The relative standard error."""
        return self.stderr / self.value if self.value else math.nan

    def scaled(self, factor: float) -> "Interval":
        return Interval(*(number * factor for number in self))


def check_metric(metric: str) -> str:
    """Return the one spelling of a metric by which factors can be measured."""
    word = str(metric).strip().lower()
    if word == "lole":
        raise InputError(
            "LOLE means hours in PRAS and days at most ISOs. Which do you mean? "
            "Give lolh for hours or lold for days."
        )
    return choose("metric", word, ACCREDITED)


def normal(value: float, stderr: float) -> Interval:
    """Return the normal interval of a figure that cannot be below 0."""
    return Interval(value, stderr, max(value - Z95 * stderr, 0.0), value + Z95 * stderr)


def chance(hits: int, samples: int) -> Interval:
    """Return a share of the samples, with the interval and error that Jeffreys' prior gives it.

    >>> round(chance(0, 1000).high, 4)
    0.0025
    """
    from scipy.special import betaincinv

    a = hits + 0.5
    b = samples - hits + 0.5
    low = betaincinv(a, b, 0.025) if hits else 0.0
    high = betaincinv(a, b, 0.975) if hits < samples else 1.0
    stderr = math.sqrt(a * b / (a + b + 1)) / (a + b)
    return Interval(hits / samples, stderr, float(low), float(high))


def mean_of_rare(moments: Moments, index: int) -> Interval:
    """Return a mean that is the chance of a shortfall times its mean size.

    The interval joins those of the two factors on a log scale. It stays above zero, and becomes
    the normal one as shortfalls grow many. Fewer than two say nothing about the spread of sizes.
    """
    from scipy.special import stdtrit

    value = float(moments.mean[index])
    hits = int(moments.nonzero[index])
    if not hits:
        return Interval(0.0, math.nan, 0.0, math.nan)
    stderr = float(moments.stderr[index])
    if hits == 1:
        return Interval(value, stderr, 0.0, math.nan)
    share = chance(hits, moments.count)
    size = value * moments.count / hits
    size_squares = max(moments.squares[index] + moments.count * value**2 - hits * size**2, 0)
    size_reach = stdtrit(hits - 1, 0.975) * math.sqrt(size_squares / (hits * (hits - 1))) / size
    down = math.hypot(math.log(share.low / share.value), size_reach)
    up = math.hypot(math.log(share.high / share.value), size_reach)
    return Interval(value, stderr, value * math.exp(-down), value * math.exp(up))


def intervals(moments: Moments, energy_mwh: float) -> dict[str, Interval]:
    """Return every metric, from the moments of SUMMED and the expected load."""
    if not moments.count:
        return dict.fromkeys(METRICS, Interval())
    found = {name: mean_of_rare(moments, index) for index, name in enumerate(TALLIED)}
    found["neue"] = found["eue"].scaled(PPM / energy_mwh if energy_mwh > 0 else math.nan)
    hits = int(moments.nonzero[HOURS])
    for name, total in PER_EVENT.items():
        index = SUMMED.index(total)
        ratio = moments.ratio[index] if moments.mean[0] else math.nan
        stderr = moments.ratio_stderr[index] if hits > 1 and moments.mean[0] else math.nan
        found[name] = normal(float(ratio), float(stderr))
    found["shortfall_probability"] = chance(hits, moments.count)
    return {name: found[name] for name in METRICS}


def from_means(means: Estimate, energy_mwh: Estimate) -> dict[str, Estimate]:
    """Return every metric, from the means of SUMMED and the expected load."""
    found = dict(zip(SUMMED, means, strict=True))
    found["neue"] = found["eue"] * PPM / energy_mwh
    for name, total in PER_EVENT.items():
        found[name] = found[total] / found["lolf"]
    return {name: found[name] for name in METRICS}
