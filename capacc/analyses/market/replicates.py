"""The errors of a market: it is cleared again for each *replicate* of its samples.

Replicate 0 has all the samples. Next come the halves of `stats/batches.py`, and then the samples
without each weather year. Every figure of a market is an array whose first axis is the replicate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.messages import ESTIMATE
from capacc.samples.drift import Drift
from capacc.stats.batches import BATCHES, EVENLY, HALVES, spread
from capacc.stats.estimate import FEWEST_YEARS as FEWEST_SCENARIOS
from capacc.stats.estimate import Estimate
from capacc.system import System

OF_HALVES, OF_YEARS = slice(1, BATCHES), slice(BATCHES, None)
MOST_YEARS = 32  # More are left out in so many groups.


def _normal_scores(stride: int) -> np.ndarray:
    """A value for each half, spread like a standard normal, in an order that `stride` mixes."""
    scores = ndtri((np.arange(len(HALVES)) * stride % len(HALVES) + 0.5) / len(HALVES))
    return scores / scores.std()


# An error that comes from other samples moves each half by so many of itself.
LOAD_SCORES, FRESH_SCORES = _normal_scores(4), _normal_scores(7)


def stderr(values: np.ndarray) -> np.ndarray:
    return spread(values[OF_HALVES], values[0])


def errors(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """The error from sampling, and with enough years the jackknife's, under their names."""
    found, left_out = {f"{name}_stderr": stderr(values)}, values[OF_YEARS]
    if len(left_out):
        found[f"{name}_weather_stderr"] = np.sqrt((len(left_out) - 1) * left_out.var(axis=0))
    return found


class Groups(NamedTuple):
    """Samples are summed by batch, and then again by year."""

    years: int

    def year_of(self, model: Model) -> np.ndarray:
        """By step."""
        return model.steps["scenario"] % MOST_YEARS

    def of(self, model: Model, episodes: Episodes) -> np.ndarray:
        """(group, active sample): whether it is in."""
        scenario = model.steps["scenario"][episodes.t[episodes.first[:-1]]]
        by_batch = episodes.sample % BATCHES == np.arange(BATCHES)[:, None]
        return np.r_[by_batch, scenario % MOST_YEARS == np.arange(self.years)[:, None]]

    def by_year(self, by_scenario: np.ndarray) -> np.ndarray:
        year = np.arange(by_scenario.size) % MOST_YEARS
        return np.bincount(year, by_scenario, self.years)[: self.years]

    def weights(self, drawn: np.ndarray, samples: int) -> np.ndarray:
        """(replicate, group), to make means of the sums. `drawn` counts samples by scenario."""
        halves = np.pad(np.vstack([EVENLY, HALVES]), ((0, 0), (0, self.years))) * BATCHES / samples
        others = np.c_[np.ones((self.years, BATCHES)), -np.eye(self.years)]
        return np.r_[halves, others / np.maximum(samples - self.by_year(drawn), 1)[:, None]]


class Replicates(NamedTuple):
    groups: Groups
    load: np.ndarray  # (replicate,): the share by which a calibration would have set it higher

    @staticmethod
    def of(system: System, drifts: Sequence[Drift]) -> "Replicates":
        share = drifts[-1].amount / drifts[-1].amount.value - 1 if drifts else Estimate.exact(0.0)
        count = len(system.scenarios)
        shifts = share.years if share.year_count == count else np.zeros(count)
        if not (is_known := bool(np.isfinite(shifts).all())):
            ESTIMATE.warn("The load's weather error is unknown, so the market's is not given.")
        groups = Groups(min(count, MOST_YEARS) * (is_known and count >= FEWEST_SCENARIOS))
        shifts = groups.by_year(shifts)
        return Replicates(groups, np.r_[0, np.nan_to_num(share.stderr) * LOAD_SCORES, shifts])

    @property
    def size(self) -> int:
        return self.load.size
