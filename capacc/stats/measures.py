"""Risk measures. Each is the mean of the quantile function over a band of ranks.

The mean takes all ranks, and CVaR those above its level. A quantile takes a narrow band, two
standard errors of rank to each side, because one order statistic has no usable paired error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capacc.errors import InputError
from capacc.messages import ESTIMATE
from capacc.stats.estimate import Estimate

THIN_TAIL = 50
"""A tail of fewer samples gives errors that are not to be trusted."""


def merge_tails(keep: int, *parts: np.ndarray) -> np.ndarray:
    """Return the `keep` largest values of each row, in no order."""
    values = np.concatenate(parts, axis=1)
    if values.shape[1] <= keep:
        return values
    return np.partition(values, -keep, axis=1)[:, -keep:].copy()


@dataclass(frozen=True)
class Tail:
    """A tail measure of each of several outcomes, and the outcomes at the edges of its band."""

    value: np.ndarray

    bend: np.ndarray
    """How far CVaR is from a straight line as its edge moves by one standard error each way.

    With the edge near a jump in the outcomes, the estimate is off by about that much.
    """

    quantile: np.ndarray
    low: np.ndarray
    high: np.ndarray
    width: float  # The share of the samples that the band holds.

    def influence(self, values: np.ndarray) -> np.ndarray:
        """Return values whose mean varies as the measure does, to first order. Zero stays zero."""
        return (np.clip(values, self.low, self.high) - self.low) / self.width

    def estimate(self, mean_influence: Estimate) -> Estimate:
        """Return the measure, with the errors of the mean of its influence and of its bend.

        Leaving out a year would move the edge of the tail, so there is no weather error.
        """
        noise = (mean_influence - mean_influence.value).without_weather()
        return (self.value + noise).with_shared_error(self.bend)

    @staticmethod
    def join(tails: Sequence["Tail"]) -> "Tail":
        names = vars(tails[0]).keys() - {"width"}
        arrays = {name: np.concatenate([vars(tail)[name] for tail in tails]) for name in names}
        return Tail(**arrays, width=tails[0].width)


@dataclass(frozen=True)
class Measure:
    """The mean, or the CVaR or the quantile at a level."""

    kind: str = "mean"
    level: float = 0.0

    @staticmethod
    def parse(text: str) -> "Measure":
        """Read a measure as users write it.

        >>> Measure.parse("cvar:0.95")
        Measure(kind='cvar', level=0.95)
        """
        kind, _, level = str(text).strip().lower().partition(":")
        try:
            if kind == "mean" and not level:
                return Measure()
            if kind in ("cvar", "quantile") and 0 < float(level) < 1:
                return Measure(kind, float(level))
        except ValueError:
            pass
        raise InputError(
            f"Unknown risk measure {text!r}. Give mean, cvar:LEVEL or quantile:LEVEL, "
            "with a level between 0 and 1, such as cvar:0.95."
        )

    def __str__(self) -> str:
        return self.kind if self.kind == "mean" else f"{self.kind}:{self.level:g}"

    def samples_for(self, worse: int) -> int:
        """Return the count of samples of which this many lie beyond the level."""
        return math.ceil(round(worse / (1 - self.level), 3))

    def _ranks(self, samples: int) -> tuple[float, float]:
        """Return the quantile's rank from the worst, and half the width of the band around it."""
        worse = round((1 - self.level) * samples, 6)
        if worse < 2:
            raise InputError(
                f"A level of {self.level:g} needs at least {self.samples_for(2):,} samples, "
                "and many more for a fair error. Raise the samples or lower the level."
            )
        rank_stderr = math.sqrt(worse * self.level)
        return worse, min(2 * rank_stderr, worse / 2, (samples - worse) / 2)

    def support(self, samples: int) -> float:
        """Return how many of the samples the measure is the mean of."""
        if self.kind == "mean":
            return samples
        worse, half = self._ranks(samples)
        return worse if self.kind == "cvar" else 2 * half

    def warn_if_thin(self, samples: int) -> None:
        if self.kind == "mean":
            return
        worse, _ = self._ranks(samples)
        if worse < THIN_TAIL:
            ESTIMATE.warn(
                f"Only {worse:.0f} samples lie beyond the level of {self}, so its figures and "
                f"their errors are rough. Give --samples {self.samples_for(THIN_TAIL)} or more."
            )

    def tail_size(self, samples: int) -> int:
        """Return how many of the worst outcomes `tail` needs."""
        worse, half = self._ranks(samples)
        return min(math.floor(worse + 1.5 * half) + 1, samples)

    def tail(self, largest: np.ndarray, samples: int) -> Tail:
        """Return the tail of each row, from its largest outcomes. Any that are missing are zero."""
        worse, half = self._ranks(samples)
        rank = np.arange(self.tail_size(samples))
        worst = np.zeros((len(largest), rank.size))
        worst[:, : largest.shape[1]] = -np.sort(-largest, axis=1)

        def mean(top: float, bottom: float) -> np.ndarray:
            """Average the outcomes between two ranks, about the first so that ties stay exact."""
            weight = np.clip(np.minimum(rank + 1, bottom) - np.maximum(rank, top), 0, 1)
            first = worst[:, [math.floor(top)]]
            return first[:, 0] + ((worst - first) * weight).sum(axis=1) / (bottom - top)

        # The edges are means too, as the noise of one order statistic would inflate paired errors.
        quantile = worst[:, math.floor(worse)]
        around = mean(worse - half, worse + half)
        if self.kind == "cvar":
            fall = mean(worse - half / 2, worse) - mean(worse, worse + half / 2)
            bend = fall * half / 4 / worse
            endless = np.full(len(worst), np.inf)
            return Tail(mean(0, worse), bend, quantile, around, endless, worse / samples)
        low = mean(worse + half / 2, worse + 1.5 * half)
        high = mean(worse - 1.5 * half, worse - half / 2)
        return Tail(around, np.zeros(len(worst)), quantile, low, high, 2 * half / samples)


MEAN = Measure()
