"""The metrics: their names, units and intervals."""

import math
from typing import NamedTuple

import numpy as np

from capacc.engine.shortfalls import TALLIED
from capacc.errors import InputError, choose
from capacc.stats.moments import Moments
from capacc.stats.noise import Weather

ACCREDITED = ("eue", "lolh", "lold")
SUMMED = (*TALLIED, "shortfall_probability", "depths")  # The last sums each event's peak MW.
HOURS = SUMMED.index("lolh")
OF_WHOLE_PERIODS = ("shortfall_probability", "event_depth")
PER_EVENT = {"event_duration": "lolh", "event_energy": "eue", "event_depth": "depths"}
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
Z95 = 1.959964
FEW_SHORTFALLS = 30
"""An error that rests on fewer samples with a shortfall is not to be trusted."""


class Estimate(NamedTuple):
    """With a 95% interval. What the samples cannot tell is NaN."""

    value: float
    stderr: float
    low: float
    high: float

    @property
    def rse(self) -> float:
        return self.stderr / self.value if self.value else math.nan

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(*(number * factor for number in self))


def check_metric(metric: str) -> str:
    word = str(metric).strip().lower()
    if word == "lole":
        raise InputError(
            "LOLE means hours in PRAS and days at most ISOs. Which do you mean? "
            "Give lolh for hours or lold for days."
        )
    return choose("metric", word, ACCREDITED)


def normal(value: float, stderr: float) -> Estimate:
    return Estimate(value, stderr, max(value - Z95 * stderr, 0.0), value + Z95 * stderr)


def chance(hits: int, samples: int) -> Estimate:
    """The interval and the error are those of the posterior under Jeffreys' prior.

    >>> round(chance(0, 1000).high, 4)
    0.0025
    """
    from scipy.special import betaincinv

    a, b = hits + 0.5, samples - hits + 0.5
    low = betaincinv(a, b, 0.025) if hits else 0.0
    high = betaincinv(a, b, 0.975) if hits < samples else 1.0
    stderr = math.sqrt(a * b / (a + b + 1)) / (a + b)
    return Estimate(hits / samples, stderr, float(low), float(high))


def mean_of_rare(moments: Moments, index: int) -> Estimate:
    """A mean that is the chance of a shortfall times its mean size.

    The interval joins those of the two factors on a log scale. It stays above zero, and becomes
    the normal one as shortfalls grow many. Fewer than two say nothing about the spread of sizes.
    """
    from scipy.special import stdtrit

    value, hits = float(moments.mean[index]), int(moments.nonzero[index])
    if not hits:
        return Estimate(0.0, math.nan, 0.0, math.nan)
    stderr = float(moments.stderr[index])
    if hits == 1:
        return Estimate(value, stderr, 0.0, math.nan)
    share, size = chance(hits, moments.count), value * moments.count / hits
    squares = max(moments.squares[index] + moments.count * value**2 - hits * size**2, 0)
    spread = stdtrit(hits - 1, 0.975) * math.sqrt(squares / (hits * (hits - 1))) / size
    down, up = (math.hypot(math.log(edge / share.value), spread) for edge in share[2:])
    return Estimate(value, stderr, value * math.exp(-down), value * math.exp(up))


def estimates(moments: Moments, energy_mwh: float) -> dict[str, Estimate]:
    """Every metric, from the moments of SUMMED and the expected load."""
    if not moments.count:
        return dict.fromkeys(METRICS, Estimate(*[math.nan] * 4))
    found = {name: mean_of_rare(moments, index) for index, name in enumerate(TALLIED)}
    found["neue"] = found["eue"].scaled(1e6 / energy_mwh if energy_mwh > 0 else math.nan)
    hits = int(moments.nonzero[HOURS])
    with np.errstate(invalid="ignore", divide="ignore"):
        for name, total in PER_EVENT.items():
            stderr = moments.ratio_stderr[SUMMED.index(total)] if hits > 1 else math.nan
            found[name] = normal(float(moments.ratio[SUMMED.index(total)]), float(stderr))
    found["shortfall_probability"] = chance(hits, moments.count)
    return {name: found[name] for name in METRICS}


def weather(moments: Moments, energy_mwh: np.ndarray) -> dict[str, Weather]:
    """Of every metric. `energy_mwh` is the expected load as each scenario is left out."""
    means = dict(zip(SUMMED, moments.left_out.T, strict=True))
    with np.errstate(invalid="ignore", divide="ignore"):
        means["neue"] = means["eue"] * 1e6 / energy_mwh
        means |= {name: means[total] / means["lolf"] for name, total in PER_EVENT.items()}
    seen = 1.0 if moments.nonzero[HOURS] else math.nan  # With no shortfall, the spread is not 0.
    return {name: Weather.of(means[name] * seen) for name in METRICS}
