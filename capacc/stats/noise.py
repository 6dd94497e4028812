"""How far a figure can be trusted: its sampling error, and how it depends on the weather years.

The weather error is the jackknife's: its square is (n - 1) / n Σ (θ without year i - their mean)².
"""

import math
from typing import NamedTuple

import numpy as np

FEWEST_SCENARIOS = 3
"""With fewer, leaving one out says nothing about the spread between years."""

ENOUGH_EFFECTIVE = 15
"""An error that rests on fewer samples than this is itself uncertain, and is widened."""

NO_SHIFTS = np.zeros(0)


def least_stderr(effect: float, count: float) -> float:
    """Of a figure that a kind of sample, which none of `count` were, would move by `effect`.

    By the rule of three its chance may yet be 3 / count, and 1.96 of these errors reach that far.
    """
    return 1.53 * effect / count


class Weather(NamedTuple):
    """The jackknife error over scenarios, and the range of a figure as each one is left out.

    All are NaN if some scenario cannot be left out, because the figure rests on it alone.
    """

    weather_stderr: float
    weather_low: float
    weather_high: float

    @staticmethod
    def of(left_out: np.ndarray) -> "Weather":
        """
        >>> Weather.of(np.array([1.0, 1.0, 4.0]))
        Weather(weather_stderr=2.0, weather_low=1.0, weather_high=4.0)
        """
        if not (left_out.size and np.isfinite(left_out).all()):
            return Weather(math.nan, math.nan, math.nan)
        stderr = math.sqrt((left_out.size - 1) * left_out.var())
        return Weather(stderr, float(left_out.min()), float(left_out.max()))


def weather_stderr(left_out: np.ndarray) -> float:
    """From a figure's values, or its shifts, as each scenario is left out."""
    return Weather.of(left_out).weather_stderr


class Noise(NamedTuple):
    """What the samples say about the error of one figure."""

    plain_stderr: float

    effective_size: float = math.inf
    """Kish's effective sample size of the squared deviations that make up the error."""

    shifts: np.ndarray = NO_SHIFTS
    """How far the figure moves as each scenario is left out."""

    numerical: float = 0.0
    """The error that is not from sampling: of a root where a count jumps, or of a quadrature."""

    def scaled(self, factor: float) -> "Noise":
        size = abs(factor)
        return Noise(
            self.plain_stderr * size,
            self.effective_size,
            self.shifts * factor,
            self.numerical * size,
        )

    @property
    def scarcity(self) -> float:
        """0 while the effective size is enough, and up to 1 as it falls to one."""
        least = 1 / math.sqrt(ENOUGH_EFFECTIVE)
        return max(1 / math.sqrt(max(self.effective_size, 1)) - least, 0) / (1 - least)

    @property
    def stderr(self) -> float:
        """The error to report.

        An error that comes from a few rare samples is smallest just when too few of them were
        drawn, which is when the figure is furthest off. So it is widened about as far as the upper
        limit of a Poisson count is beyond the normal one: 2.4 times for a count of one.
        """
        return math.hypot(self.plain_stderr * (1 + 1.4 * self.scarcity), self.numerical)
