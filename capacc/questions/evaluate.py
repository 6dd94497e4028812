"""The one primitive: the outcomes of a chunk's samples under a batch of perturbations."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from capacc.kernels import layout
from capacc.kernels.layout import Batch, Episodes
from capacc.kernels.prices import differentiate
from capacc.kernels.replay import replay, replay_lanes, shortfalls
from capacc.model.model import Model
from capacc.risk.shortfalls import Shortfalls

VALUES_AT_ONCE = 1 << 18
_UNPERTURBED = Batch(np.zeros(2, np.int64), np.zeros(0, layout.TERM))


@dataclass(frozen=True)
class Question:
    """Outcomes of a metric, or with `slope`, the derivatives of EUE along the perturbations.

    `slope` is "exact", or "shortage" to count the hours of shortfall only. With `reach_mw` too,
    the values are outcomes again: EUE carried that far along each derivative.
    """

    batch: Batch
    metric: str = "eue"
    slope: str | None = None
    reach_mw: float = 0.0


def _tally(model: Model, metric: str) -> layout.Tally:
    step_h = float(model.system.step_h)
    per_mw, per_period = {"eue": (step_h, 0.0), "lolh": (0.0, step_h), "lold": (0.0, 1.0)}[metric]
    period = model.steps["day"] if metric == "lold" else np.arange(model.steps.size)
    return layout.Tally(per_mw, per_period, period.astype(float))


def outcomes(
    model: Model, episodes: Episodes, batch: Batch, tally: layout.Tally, chosen: np.ndarray
) -> np.ndarray:
    fleet, shared = model.fleet, (model.steps, model.shapes, episodes, batch, tally, chosen)
    if fleet.regions.size > 1 or fleet.stores.size > 1 or fleet.responses.size:
        return replay(fleet.fresh(), fleet, *shared)
    if fleet.stores.size:
        return replay_lanes(fleet.stores[0], fleet.store_specs, *shared)
    return replay_lanes(np.zeros(1, layout.STORE)[0], np.zeros(1, layout.STORE_SPEC), *shared)


def _carried_forward(
    model: Model, episodes: Episodes, batch: Batch, tally: layout.Tally, chosen: np.ndarray
) -> np.ndarray:
    step, terms = model.carry_step_mw, batch.terms.copy()
    terms["amount"] *= step
    values = outcomes(model, episodes, Batch(np.r_[0, batch.first], terms), tally, chosen)
    return (values[:, 1:] - values[:, :1]) / step


def evaluate(
    model: Model, episodes: Episodes, question: Question
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Slices of (positions in episodes.sample, values[sample, perturbation]).

    Every sample that is not listed has the value 0 under every perturbation.
    """
    batch, tally = question.batch, _tally(model, question.metric)
    at_once, active = max(VALUES_AT_ONCE // batch.first.size, 1), episodes.sample.size
    prices = np.empty(episodes.margin_mw.shape)
    for first in range(0, active, at_once):
        chosen = np.arange(first, min(first + at_once, active))
        if question.slope is None:
            values = outcomes(model, episodes, batch, tally, chosen)
        elif question.slope == "exact" and not model.has_exact_slope:
            values = _carried_forward(model, episodes, batch, tally, chosen)
        else:
            inputs = (model.fleet.fresh(), model.steps, model.shapes, episodes, batch)
            values, tied = differentiate(*inputs, question.slope == "exact", chosen, prices)
            if tied.any():
                values[tied] = _carried_forward(model, episodes, batch, tally, chosen[tied])
        if question.reach_mw:
            values = (
                outcomes(model, episodes, _UNPERTURBED, tally, chosen) + question.reach_mw * values
            )
        yield chosen, values


def shadow_prices(model: Model, episodes: Episodes) -> np.ndarray:
    """MWh of unserved energy saved by one more MWh, for each row and region."""
    prices = np.empty(episodes.margin_mw.shape)
    inputs = (model.fleet.fresh(), model.steps, model.shapes, episodes, _UNPERTURBED)
    differentiate(*inputs, True, np.arange(episodes.sample.size), prices)
    return -prices


def find_shortfalls(model: Model, episodes: Episodes) -> Shortfalls:
    mw = shortfalls(model.fleet.fresh(), model.steps, episodes)
    sample, short = np.repeat(episodes.sample, np.diff(episodes.first)), mw.any(axis=1)
    return Shortfalls(sample[short], episodes.t[short], mw[short])
