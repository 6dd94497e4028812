"""The slopes of LOLD and LOLH for all resources, in one pass.

The idea. A count is flat almost everywhere, so a single sample has no useful derivative. But each
short day or hour has a *threshold*, the firm MW that would just end it, and that moves smoothly
with every resource (see thresholds.py). The count falls as fast as thresholds pass 0.

Its name. This is smoothed perturbation analysis, with a kernel estimate of the density.

The formula. Let a threshold be at m MW and move at the rate r along a way. The slope of the mean
count along that way is the mean over samples of

    Σ K(m) r,

where K is a bell around 0. So a factor is the mean rate of the thresholds that are near 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from capacc.engine.evaluate import shifted
from capacc.engine.kernels import bell as shape
from capacc.engine.kernels.layout import Batch, Episodes
from capacc.engine.model.model import Model
from capacc.engine.perturbation import Perturbation, as_batch, firm
from capacc.risk.outcomes import Slices
from capacc.risk.risk import Risk
from capacc.risk.thresholds import Band, find_thresholds, narrowed_to
from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate
from capacc.system.demand import load_shares

WIDTH = 4.0
"""The bell's half-width is this many scales of the risk, times the square root of the precision.

The bias goes with the square of the width, and so stays the same small part of the error.
"""

WIDEST = 0.4
"""In scales of the risk. Over a wider bell, the risk is too far from exponential to allow for."""

BIAS = 0.08
"""A factor's usual bias, in spreads of one shortfall's rate, for a half-width of one scale.

It goes with the square of the width. Against convolution, factors with a spread of about 0.25
were off by 0.014 to 0.035 at that width.
"""

SPREAD = 0.5
"""One shortfall tells a factor to about this much, so n of them to this over the root of n."""


class CountBell(NamedTuple):
    """The bell that weighs the thresholds of a system.

    Thresholds thicken by a factor of e in each scale of the risk. So the bell lies a little toward
    the larger ones, and those that it weighs are then centred on the load.
    """

    width_mw: float  # To each side.
    scale_mw: float

    @staticmethod
    def of(samples: Samples, precision: float | None) -> "CountBell":
        """Return the bell that suits a precision, or the one that the samples allow if it is finer.

        So it narrows as samples are added, or its bias would keep a noisy factor from a precision.
        It narrows by whole factors of the root of 2, so that most growth leaves it as it is, and
        only the new samples need be run.
        """
        allowed = SPREAD / math.sqrt(max(samples.effective_shortfalls, 1))
        size_mw = samples.model.size_mw

        def rounded(mw: float) -> float:
            """Round, so that no order of summing and no unit of power changes the bell."""
            return float(f"{mw / size_mw:.2g}") * size_mw

        scale_mw = rounded(samples.scale.mw) or samples.depth_mw
        finest = min(precision or allowed, allowed)
        narrowings = max(round(2 * math.log2(WIDEST / (WIDTH * math.sqrt(finest)))), 0)
        width_mw = scale_mw * WIDEST / math.sqrt(2) ** narrowings
        return CountBell(rounded(width_mw), scale_mw)

    def narrowed(self, share: float) -> "CountBell":
        return self._replace(width_mw=self.width_mw * share)

    @property
    def shift_mw(self) -> float:
        return self.width_mw**2 / (5 * self.scale_mw)

    @property
    def band(self) -> Band:
        return Band(self.shift_mw - self.width_mw, self.shift_mw + self.width_mw)

    @property
    def make_up(self) -> float:
        """The shifted bell weighs fewer thresholds than there are at the load, by this factor."""
        return 1 + self.shift_mw / self.scale_mw / 2

    def usual_bias(self, samples: Samples) -> float:
        """Return how far smoothing usually moves a factor, in standard errors.

        That is too little for a check to see. The bias and the noise both come from rates that
        differ between thresholds, so a figure with little noise, such as a total, has little bias.
        """
        in_spreads = BIAS * (self.width_mw / self.scale_mw) ** 2
        return in_spreads * math.sqrt(samples.effective_shortfalls)

    def density(self, threshold_mw: np.ndarray) -> np.ndarray:
        """Return the weight of each threshold in a slope, for each MW."""
        widths = (threshold_mw - self.shift_mw) / self.width_mw
        return shape.density(widths) * (self.make_up / self.width_mw)

    def share_short(self, threshold_mw: np.ndarray) -> np.ndarray:
        """Return the share of the bell for which each threshold's period is still short."""
        return shape.share_below((threshold_mw - self.shift_mw) / self.width_mw)


class _Task(NamedTuple):
    """All that a worker needs to find the slopes."""

    metric: str
    points: list[np.ndarray]  # The terms of each changed system.
    ways: Batch
    bell: CountBell
    seed: int


def _slopes(task: _Task, model: Model, episodes: Episodes) -> Slices:
    """Yield the slopes of the samples that have a threshold, in a run of columns for each point."""
    shares = load_shares(model.system)
    band = task.bell.band
    found = []
    for terms in task.points:
        there, moved = shifted(model, episodes, terms)
        moved = narrowed_to(there, task.seed, moved, shares, band)
        thresholds = find_thresholds(there, moved, task.metric, shares, band, task.ways)
        position = episodes.sample.searchsorted(moved.sample[thresholds.position])
        weights = thresholds.amount * task.bell.density(thresholds.mw)
        found.append((position, weights[:, None] * thresholds.rates))

    positions = np.unique(np.concatenate([position for position, _ in found]))
    ways = task.ways.first.size - 1
    slopes = np.zeros((positions.size, len(found), ways))
    for index, (position, each) in enumerate(found):
        np.add.at(slopes[:, index], positions.searchsorted(position), each)
    yield positions, slopes.reshape(positions.size, len(found) * ways)


@dataclass(frozen=True, eq=False)
class DifferentiableCount(Risk):
    """The mean of LOLD or LOLH. Its values are the plain counts, and its slopes take one pass."""

    bell: CountBell = CountBell(1.0, 1.0)

    @staticmethod
    def of(risk: Risk, precision: float | None) -> "DifferentiableCount":
        bell = CountBell.of(risk.samples, precision)
        return DifferentiableCount(risk.samples, risk.metric, risk.measure, bell)

    @property
    def usual_bias(self) -> float:
        return self.bell.usual_bias(self.samples)

    @property
    def slope_settings(self) -> dict[str, Any]:
        return {"derivative": "smoothed count", "step_mw": float(f"{self.bell.width_mw:.3g}")}

    @property
    def cause_of_bias(self) -> str:
        return f"{self.metric.upper()} moves in jumps"

    def slope(
        self,
        points: Sequence[Perturbation],
        ways: Sequence[Perturbation],
        label: str = "slope",
        names: Sequence[str] | None = None,
    ) -> Estimate:
        def measure(samples: Samples) -> Estimate:
            bell = self.bell.narrowed(samples.smoothing_share)
            terms = [as_batch([at]).terms for at in points]
            task = _Task(self.metric, terms, as_batch(ways), bell, samples.draws.seed)
            # Narrower bells ask for the same episodes, which may then be remembered.
            worst = [at + firm(self.model) * self.bell.band.least_mw for at in points]
            columns = len(points) * len(ways)
            return samples.sums(label, partial(_slopes, task), columns, worst).sharp_mean()

        found = self.samples.with_drift(measure).reshape(len(points), -1)
        if names is not None:
            self._check_smoothing(points, ways, names, found)
        return found
