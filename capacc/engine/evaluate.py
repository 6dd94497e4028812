"""The one primitive: the outcomes of a chunk's samples under a batch of perturbations."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from capacc.engine.kernels import derivatives, layout
from capacc.engine.kernels.derivatives import Marginal, differentiate
from capacc.engine.kernels.layout import Batch, Episodes, Query
from capacc.engine.kernels.replay import injected_margins, replay, replay_lanes, shortfalls
from capacc.engine.model.model import Model
from capacc.engine.shortfalls import Shortfalls

VALUES_AT_ONCE = 1 << 18
_COUNTED_ONCE = {"lold": "day", "shortfall_probability": "scenario"}
SLOPES = {
    "shortage": derivatives.SHORTAGE,
    "pathwise": derivatives.PATHWISE,
    "exact": derivatives.EXACT,
    "bias": derivatives.BIAS,
    "one-sided": derivatives.ONE_SIDED,
}
UNPERTURBED = Batch(np.zeros(2, np.int64), np.zeros(0, layout.TERM))


@dataclass(frozen=True)
class Question:
    """Outcomes of a metric, or with `slope`, the derivatives of EUE along the perturbations.

    `slope` is one of SLOPES. With `reach_mw` too, the values are outcomes again: EUE carried that
    far along each derivative. `bounds_mw` has, by region, the most MW that any of the perturbations
    can take and give, if that is worth knowing.
    """

    batch: Batch
    metric: str = "eue"
    slope: str | None = None
    reach_mw: float = 0.0
    bounds_mw: tuple[np.ndarray, np.ndarray] | None = None


def _tally(model: Model, metric: str) -> layout.Tally:
    step_h = float(model.system.step_h)
    if span := _COUNTED_ONCE.get(metric):
        return layout.Tally(0.0, 1.0, model.steps[span].astype(float))
    per_mw, per_period = {"eue": (step_h, 0.0), "lolh": (0.0, step_h)}[metric]
    period = np.arange(model.steps.size)
    return layout.Tally(per_mw, per_period, period.astype(float))


def query_of(model: Model, episodes: Episodes, batch: Batch, metric: str = "eue") -> Query:
    return Query(model.steps, model.shapes, episodes, batch, _tally(model, metric))


def _needs_full_replay(model: Model) -> bool:
    fleet = model.fleet
    return fleet.regions.size > 1 or fleet.storages.size > 1 or fleet.responses.size > 0


def outcomes(model: Model, query: Query, chosen: np.ndarray) -> np.ndarray:
    """By (chosen active sample, perturbation), and not weighted."""
    fleet = model.fleet
    if _needs_full_replay(model):
        return replay(fleet.fresh(), fleet, query, chosen)
    if fleet.storages.size:
        return replay_lanes(fleet.storages[0], fleet.storage_specs, query, chosen)
    return replay_lanes(
        np.zeros(1, layout.STORAGE)[0], np.zeros(1, layout.STORAGE_SPEC), query, chosen
    )


def _counts_within_reach(
    model: Model, query: Query, chosen: np.ndarray, bounds_mw: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Dispatch is monotone, so a count that is the same at the worst and at the best is settled.

    Rationed programmes are not, so they give nothing at the worst, and at the best all they have.
    """
    fleet, episodes, (loss_mw, gain_mw) = model.fleet.fresh(), query.episodes, bounds_mw
    best_mw = episodes.margin_mw + gain_mw
    for part in (part for part in fleet.responses if part["is_rationed"]):
        give_mw = np.broadcast_to(
            model.specs(part, fleet.response_specs)["give_mw"], model.steps.size
        )
        best_mw[:, part["region"]] += part["size"] * give_mw[episodes.t]
        part["size"] = 0
    best, worst = (
        replay(fleet, fleet, query._replace(episodes=e, batch=UNPERTURBED), chosen)
        for e in (episodes._replace(margin_mw=mw) for mw in (best_mw, episodes.margin_mw - loss_mw))
    )
    values, is_open = np.repeat(worst, query.batch.first.size - 1, axis=1), (best != worst)[:, 0]
    values[is_open] = outcomes(model, query, chosen[is_open])
    return values


def _carried_forward(model: Model, query: Query, chosen: np.ndarray) -> np.ndarray:
    """The slope just past a kink. Of two steps on end, one that holds a jump is the steeper."""

    def at(step_mw: float) -> np.ndarray:
        terms = query.batch.terms.copy()
        terms["amount"] *= step_mw
        batch = Batch(np.r_[0, query.batch.first], terms)
        values = outcomes(model, query._replace(batch=batch), chosen)
        return (values[:, 1:] - values[:, :1]) / model.carry_step_mw

    first = at(model.carry_step_mw)
    if not model.has_jumps:
        return first
    second = at(2 * model.carry_step_mw) - first
    return np.where(np.abs(first) < np.abs(second), first, second)


def shifted(model: Model, episodes: Episodes, terms: np.ndarray) -> tuple[Model, Episodes]:
    """With more or less of some resources, so that questions are asked about that system.

    The episodes must be fit for the change, and for the questions on top of it.
    """
    moved, fleet = copy.copy(model), model.fleet.fresh()
    for kind, parts in (
        (layout.STORAGE_SIZE, fleet.storages),
        (layout.RESPONSE_SIZE, fleet.responses),
    ):
        some = terms[terms["kind"] == kind]
        parts["size"][some["index"]] = np.maximum(parts["size"][some["index"]] + some["amount"], 0)
    starts = terms[terms["kind"] == layout.STORAGE_START]
    fleet.storages["initial_mwh"][starts["index"]] += starts["amount"]
    transfers = terms[terms["kind"] == layout.TRANSFER]
    fleet.links["extra_mw"][transfers["index"]] = transfers["amount"]
    injections, moved.fleet = terms[terms["kind"] == layout.INJECTION], fleet
    by_bit = injections[np.argsort(injections["bit"], kind="stable")]
    return moved, episodes._replace(margin_mw=injected_margins(model.shapes, episodes, by_bit))


def _room_for_prices(episodes: Episodes) -> Marginal:
    return Marginal(np.empty(episodes.margin_mw.shape), np.empty(episodes.margin_mw.shape, np.int8))


def _slopes(
    model: Model, query: Query, slope: str, chosen: np.ndarray, prices: Marginal
) -> tuple[np.ndarray, np.ndarray]:
    smoothing = model.smoothing.widths_mw(query.episodes.sample[chosen]), model.debt_steps
    return differentiate(model.fleet.fresh(), query, SLOPES[slope], chosen, smoothing, prices)


def evaluate(
    model: Model, episodes: Episodes, question: Question, among: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Slices of (positions in episodes.sample, values[sample, perturbation]).

    Values are weighted. Every sample that is not listed has the value 0 under every perturbation.
    Only the positions `among` are evaluated, if it is given.
    """
    query = query_of(model, episodes, question.batch, question.metric)
    at_once = max(VALUES_AT_ONCE // query.batch.first.size, 1)
    among = np.arange(episodes.sample.size) if among is None else among
    prices, is_weighted = _room_for_prices(episodes), (episodes.weight != 1).any()
    for first in range(0, among.size, at_once):
        chosen = among[first : first + at_once]
        if question.bounds_mw is not None and _needs_full_replay(model):
            values = _counts_within_reach(model, query, chosen, question.bounds_mw)
        elif question.slope is None:
            values = outcomes(model, query, chosen)
        else:
            values, tied = _slopes(model, query, question.slope, chosen, prices)
            if tied.any():
                values[tied] += _carried_forward(model, query, chosen[tied])
        if question.reach_mw:
            here = outcomes(model, query._replace(batch=UNPERTURBED), chosen)
            values = here + question.reach_mw * values
        if is_weighted:
            values *= episodes.weight[chosen, None]
        yield chosen, values


def shadow_prices(model: Model, episodes: Episodes, slope: str = "exact") -> np.ndarray:
    """MWh of unserved energy saved by one more MWh, for each row and region."""
    return prices_and_tiers(model, episodes, slope).price


def prices_and_tiers(model: Model, episodes: Episodes, slope: str = "exact") -> Marginal:
    found, query = _room_for_prices(episodes), query_of(model, episodes, UNPERTURBED)
    _slopes(model, query, slope, np.arange(episodes.sample.size), found)
    weight = np.repeat(episodes.weight, np.diff(episodes.first))
    return found._replace(price=-found.price * weight[:, None])


def find_shortfalls(model: Model, episodes: Episodes) -> Shortfalls:
    mw = shortfalls(model.fleet.fresh(), model.steps, episodes)
    rows = np.flatnonzero(mw.any(axis=1) & episodes.counted)
    active = np.searchsorted(episodes.first, rows, "right") - 1
    follows = (rows > episodes.first[active]) & (episodes.t[rows] == episodes.t[rows - 1] + 1)
    after_lead = follows & ~episodes.counted[rows - 1]
    under_way = after_lead[:, None] & (mw[rows - 1] > 0)
    return Shortfalls(
        episodes.sample[active], episodes.t[rows], mw[rows], episodes.weight[active], under_way
    )
