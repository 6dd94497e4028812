"""Errors in the system itself, and how they reach every figure that is measured on it.

A calibration sets the load from samples, and a forecast scales it by the weather years. Without a
batch or a year, the system would therefore have had a slightly different load. That is its *drift*.

A mean outcome f is measured again with h more load, on a part of the samples. Risk grows about
exponentially with load, so let G be the factor by which the first outcome grows over that distance.
A replicate whose load differs by t h then has the outcome

    (f + t (f(h) / G - f(0))) G^t.

That is linear in f, so differences and ratios of outcomes get the right errors too.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from capacc.engine import perturbation
from capacc.engine.evaluate import find_shortfalls, shifted
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.perturbation import Perturbation
from capacc.stats.estimate import Estimate, apply
from capacc.system import System, calendar
from capacc.system.description import is_home
from capacc.system.forecast_moves import MONTHS

LEAST_CHORD = 0.01
"""As a share of the load. Over a shorter distance, the change in a figure is lost in its noise."""


class Drift(NamedTuple):
    """What was done to bring a system to a target or a forecast, as an estimate.

    Its value is in the system already. Its replicates say what would have been done otherwise.
    """

    kind: Literal["load", "firm", "neighbour"]
    amount: Estimate  # What the load was multiplied by, or the firm MW that were added.
    region: str = ""  # The neighbour that they were added to.

    def share(self, model: Model) -> Estimate:
        """Return how much more strained each replicate's system is, as a share of the load."""
        # Every figure of the system shares any numerical error of the amount.
        sampled = replace(self.amount, numerical=np.zeros(()))
        amount = sampled.with_shared_error(self.amount.numerical)
        if self.kind == "load":
            return amount / amount.value - 1
        return (amount.value - amount) / model.size_mw

    def strain(self, model: Model) -> Perturbation:
        """Return the change that a share of 1 stands for."""
        if self.kind == "load":
            return perturbation.more_load(model)
        if self.kind == "neighbour":
            return perturbation.firm_in(model.system.regions.index(self.region)) * -model.size_mw
        return perturbation.firm(model) * -model.size_mw

    def with_years(self, years: int) -> "Drift":
        """Suit the drift to figures with this many weather years.

        If it has others, the scenarios were changed after it was found, and no year moves it.
        """
        if self.amount.year_count == years:
            return self
        unmoved = Estimate.exact(self.amount.value, years).years
        return self._replace(amount=replace(self.amount, years=unmoved))


def joined(drifts: Sequence[Drift]) -> tuple[Drift, ...]:
    """Return the same drifts, with those of the load multiplied into one, which comes first."""
    firm = [each for each in drifts if each.kind != "load"]
    scales = [each.amount for each in drifts if each.kind == "load"]
    if not scales:
        return tuple(firm)
    return Drift("load", functools.reduce(operator.mul, scales)), *firm


def reach(amount: Estimate) -> np.ndarray:
    """Return a distance that covers every year's move of a figure, and two of its errors."""
    furthest_year = np.nan_to_num(np.abs(amount.year_moves)).max(axis=-1, initial=0)
    return np.fmax(furthest_year, 2 * amount.stderr)


def carried(figure: Estimate, here: Estimate, there: Estimate, shares: Estimate) -> Estimate:
    """Move each replicate of a figure by its share of the way from `here` to `there`.

    `here` and `there` are the figure on a part of the samples. A replicate with no risk of its own
    takes the growth of the whole.
    """
    growth = there.reshape(-1)[0] / here.reshape(-1)[0]
    usual = float(growth.value) if 0 < growth.value < np.inf else 1.0
    growth = apply(lambda each: np.where((each > 0) & (each < np.inf), each, usual), growth)
    moved = (figure + shares * (there / growth - here)) * growth**shares
    # What all the samples add to the part is of the shortfalls at this load. It says nothing of
    # those that only a year's far greater load would bring, so it does not grow with them.
    outgrown = np.maximum((growth**shares).years - 1, 0)
    return replace(moved, years=moved.years - outgrown * (figure.years - here.years))


def survey(terms: np.ndarray, model: Model, _: range, episodes: Episodes) -> np.ndarray:
    """Return the count of short samples in a changed system, then its MW short by month and region.

    They come as one flat array, so that the surveys of chunks add up.
    """
    found = find_shortfalls(*shifted(model, episodes, terms))
    month = calendar.month_of(model.system)[found.t] - 1
    by_region = [np.bincount(month, mw * found.weight, MONTHS) for mw in found.mw.T]
    return np.r_[found.opens_sample.sum(), np.ravel(by_region, order="F")]


def of_forecast(system: System, moves: np.ndarray, short_mw: np.ndarray) -> Drift:
    """Return the drift of a load that was scaled to a forecast.

    `moves` are by (year, month, region), as a forecast may scale each season and region apart. One
    share for all the load stands for them, in which each counts by its `short_mw`. If nothing is
    short, the month and the region of the highest load decide.
    """
    weights = short_mw.reshape(MONTHS, -1).copy()
    if not weights.any():
        load_mw = np.where(is_home(system), system.load_mw, -np.inf)
        step, region = np.unravel_index(load_mw.argmax(), load_mw.shape)
        weights[calendar.month_of(system)[step] - 1, region] = 1
    shares = (moves * weights).sum(axis=(1, 2)) / weights.sum()
    return Drift("load", replace(Estimate.exact(1.0), years=1 + shares))
