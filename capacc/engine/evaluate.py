"""Evaluate the samples of a chunk under a batch of perturbations.

Every analysis rests on `evaluate`. It takes the *episodes* of some samples, which are the only time
steps that can bear on a shortfall, and gives one value for each sample and perturbation. That value
is an outcome, found by running dispatch again, or a slope of unserved energy, found by one backward
pass (infinitesimal perturbation analysis, or IPA). A sample is *active* if it has any episode. All
other samples have the value 0.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from capacc.engine.kernels import derivatives, layout
from capacc.engine.kernels.derivatives import Marginal, Slopes, differentiate
from capacc.engine.kernels.layout import Batch, Episodes, Query
from capacc.engine.kernels.replay import injected_margins, replay, replay_lanes, run_rows
from capacc.engine.model.model import Model
from capacc.engine.runs import sample_of
from capacc.engine.shortfalls import Shortfalls

# A slice of results holds this many values, or 2 MB, so memory does not grow with the chunk.
VALUES_AT_ONCE = 1 << 18
# These metrics count each day, or each scenario, once however many of its steps are short.
_COUNTED_ONCE = {"lold": "day", "shortfall_probability": "scenario"}
SLOPES = {
    "shortage": derivatives.SHORTAGE,
    "pathwise": derivatives.PATHWISE,
    "exact": derivatives.EXACT,
    "one-sided": derivatives.ONE_SIDED,
}
# A batch of one perturbation, which changes nothing.
UNPERTURBED = Batch(np.zeros(2, np.int64), np.zeros(0, layout.TERM))


@dataclass(frozen=True)
class Question:
    """What to evaluate: a metric under each perturbation, or the slope of EUE along each.

    `slope` is a key of SLOPES, or None for outcomes. With `reach_mw` too, the values are outcomes
    again: each sample's EUE, extrapolated that far along each slope.

    `bounds_mw` has, by region, the most MW that any of the perturbations can take and give. It lets
    a count skip the samples whose result is the same at both bounds.
    """

    batch: Batch
    metric: str = "eue"
    slope: str | None = None
    reach_mw: float = 0.0
    bounds_mw: tuple[np.ndarray, np.ndarray] | None = None


def _tally(model: Model, metric: str) -> layout.Tally:
    """Return the rule by which the kernels add up a metric."""
    step_h = float(model.system.step_h)
    if metric in _COUNTED_ONCE:
        period = model.steps[_COUNTED_ONCE[metric]]
        return layout.Tally(0.0, 1.0, period.astype(float))
    per_mw, per_period = {"eue": (step_h, 0.0), "lolh": (0.0, step_h)}[metric]
    period = np.arange(model.steps.size)  # Each step is a period of its own.
    return layout.Tally(per_mw, per_period, period.astype(float))


def query_of(model: Model, episodes: Episodes, batch: Batch, metric: str = "eue") -> Query:
    """Bundle all that a kernel reads to evaluate these episodes under this batch."""
    return Query(model.steps, model.shapes.arrays, episodes, batch, _tally(model, metric))


def needs_full_replay(model: Model) -> bool:
    """Return whether dispatch has more to do than the vectorised replay can."""
    fleet = model.fleet
    has_several = fleet.regions.size > 1 or fleet.storages.size > 1
    return has_several or fleet.responses.size > 0 or fleet.has_drawn


def outcomes(model: Model, query: Query, chosen: np.ndarray) -> np.ndarray:
    """Return the metric by (chosen active sample, perturbation), without the samples' weights."""
    fleet = model.fleet
    if needs_full_replay(model):
        return replay(fleet.fresh(), fleet, query, chosen)
    if fleet.storages.size:
        return replay_lanes(fleet.storages[0], fleet.storage_specs, query, chosen)
    empty_storage = np.zeros(1, layout.STORAGE)[0]
    empty_specs = np.zeros(1, layout.STORAGE_SPEC)
    return replay_lanes(empty_storage, empty_specs, query, chosen)


def _counts_within_reach(
    model: Model, query: Query, chosen: np.ndarray, bounds_mw: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Return the same counts as `outcomes`, but replay only the samples whose count can change.

    Dispatch is monotone, so a count that is the same with the worst and the best margins is the
    same under every perturbation. Rationed programmes are not monotone, so they are taken to give
    nothing at the worst, and their full power at the best.
    """
    fleet = model.fleet.fresh()
    episodes = query.episodes
    loss_mw, gain_mw = bounds_mw
    best_mw = episodes.margin_mw + gain_mw
    for response in fleet.responses:
        if response["is_rationed"]:
            specs = model.specs(response, fleet.response_specs)
            give_mw = np.broadcast_to(specs["give_mw"], model.steps.size)
            best_mw[:, response["region"]] += response["size"] * give_mw[episodes.t]
            response["size"] = 0

    def counts_with(margin_mw: np.ndarray) -> np.ndarray:
        bounding = episodes._replace(margin_mw=margin_mw)
        return replay(fleet, fleet, query._replace(episodes=bounding, batch=UNPERTURBED), chosen)

    best = counts_with(best_mw)
    worst = counts_with(episodes.margin_mw - loss_mw)
    perturbations = query.batch.first.size - 1
    values = np.repeat(worst, perturbations, axis=1)
    can_change = (best != worst)[:, 0]
    values[can_change] = outcomes(model, query, chosen[can_change])
    return values


def _carried_forward(model: Model, query: Query, chosen: np.ndarray) -> np.ndarray:
    """Return the slopes of samples that sit on a kink, by a tiny finite difference past it.

    Where outcomes jump, two increments are measured end to end. One that holds a jump is the
    steeper, so the other is taken.
    """

    def rise_per_increment(added_mw: float) -> np.ndarray:
        terms = query.batch.terms.copy()
        terms["amount"] *= added_mw
        # The extra 0 puts an empty perturbation first, whose outcome is the base.
        batch = Batch(np.r_[0, query.batch.first], terms)
        values = outcomes(model, query._replace(batch=batch), chosen)
        return (values[:, 1:] - values[:, :1]) / model.carry_step_mw

    first = rise_per_increment(model.carry_step_mw)
    if not model.has_jumps:
        return first
    second = rise_per_increment(2 * model.carry_step_mw) - first
    return np.where(np.abs(first) < np.abs(second), first, second)


def shifted(model: Model, episodes: Episodes, terms: np.ndarray) -> tuple[Model, Episodes]:
    """Return the model and the episodes with a perturbation's terms built into them.

    Questions are then asked about the changed system. The episodes must have been kept for a need
    that covers both the change and those questions.
    """
    fleet = model.fleet.fresh()
    for kind, parts in (
        (layout.STORAGE_SIZE, fleet.storages),
        (layout.RESPONSE_SIZE, fleet.responses),
    ):
        resizings = terms[terms["kind"] == kind]
        index = resizings["index"]
        parts["size"][index] = np.maximum(parts["size"][index] + resizings["amount"], 0)
    starts = terms[terms["kind"] == layout.STORAGE_START]
    fleet.storages["initial_mwh"][starts["index"]] += starts["amount"]
    transfers = terms[terms["kind"] == layout.TRANSFER]
    fleet.links["extra_mw"][transfers["index"]] = transfers["amount"]
    moved = copy.copy(model)
    moved.fleet = fleet

    injections = terms[terms["kind"] == layout.INJECTION]
    by_bit = injections[np.argsort(injections["bit"], kind="stable")]
    margin_mw = injected_margins(model.shapes.arrays, episodes, by_bit)
    return moved, episodes._replace(margin_mw=margin_mw)


def _room_for_prices(episodes: Episodes) -> Marginal:
    """Allocate the arrays in which the backward pass leaves its prices and tiers."""
    shape = episodes.margin_mw.shape
    return Marginal(np.zeros(shape), np.zeros(shape, np.int8))


def _slopes(
    model: Model, query: Query, slope: str, chosen: np.ndarray, prices: Marginal
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes by (chosen sample, perturbation), and which samples sit on a kink.

    The rows of `prices` that belong to the chosen samples are filled in.
    """
    widths_mw = model.smoothing.widths_mw(sample_of(query.episodes.sample[chosen]))
    smoothing = widths_mw, model.debt_steps
    fleet = model.fleet.fresh()
    room = derivatives.make_room(fleet, query.episodes, chosen)
    values = np.empty((chosen.size, query.batch.first.size - 1))
    tied = np.zeros(chosen.size, bool)
    differentiate(
        fleet, query, SLOPES[slope], chosen, smoothing, room, Slopes(values, tied, prices)
    )
    return values, tied


def evaluate(
    model: Model, episodes: Episodes, question: Question, among: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the answer in slices of (positions in episodes.sample, values[sample, perturbation]).

    Values are multiplied by the samples' weights. A sample that is not in the episodes has the
    value 0 under every perturbation. If `among` is given, only those positions are evaluated.
    """
    query = query_of(model, episodes, question.batch, question.metric)
    at_once = max(VALUES_AT_ONCE // query.batch.first.size, 1)
    among = np.arange(episodes.sample.size) if among is None else among
    prices = _room_for_prices(episodes)
    is_weighted = (episodes.weight != 1).any()
    for first in range(0, among.size, at_once):
        chosen = among[first : first + at_once]
        if question.bounds_mw is not None and needs_full_replay(model):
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
    """Return the MWh of unserved energy that one more MWh saves, by (row, region) and weighted."""
    return prices_and_tiers(model, episodes, slope).price


def pathwise_prices(model: Model, episodes: Episodes, shortfalls: Shortfalls) -> np.ndarray:
    """Return the shadow prices without the jumps, which only samples with `shortfalls` have."""
    short = episodes.first.searchsorted(shortfalls.row[shortfalls.opens_sample], "right") - 1
    return prices_and_tiers(model, episodes, "pathwise", short).price


def prices_and_tiers(
    model: Model, episodes: Episodes, slope: str = "exact", among: np.ndarray | None = None
) -> Marginal:
    """Return the weighted shadow prices, and the tier of dispatch that sets each.

    If `among` is given, only the samples at those positions get any.
    """
    among = np.arange(episodes.sample.size) if among is None else among
    found = _room_for_prices(episodes)
    query = query_of(model, episodes, UNPERTURBED)
    _slopes(model, query, slope, among, found)
    weight = np.repeat(episodes.weight, np.diff(episodes.first))
    return found._replace(price=-found.price * weight[:, None])


def operate(
    model: Model, episodes: Episodes, of_resources: bool, of_links: bool = True
) -> layout.Operation:
    """Dispatch the system as it is. Return what was shed, and what resources and links did."""
    fleet = model.fleet.fresh()
    rows = episodes.t.size
    kept = layout.Operation(
        np.empty((rows, fleet.regions.size)),
        np.empty((rows, fleet.storages.size * of_resources, 3)),
        np.empty((rows, fleet.responses.size * of_resources, 2)),
        np.empty((rows, fleet.links.size * of_links, 3)),
    )
    run_rows(fleet, model.steps, episodes, kept)
    return kept


def find_shortfalls(model: Model, episodes: Episodes) -> Shortfalls:
    """Dispatch the system as it is, and return the counted steps that have unserved load."""
    mw = operate(model, episodes, of_resources=False, of_links=False).shed_mw
    mw *= model.steps["counted"][episodes.t, None]
    rows = np.flatnonzero(mw.any(axis=1) & episodes.counted)
    active = np.searchsorted(episodes.first, rows, "right") - 1
    # An event that began in a window's lead-in belongs to the day before, not to this one.
    has_row_before = rows > episodes.first[active]
    follows_at_once = has_row_before & (episodes.t[rows] == episodes.t[rows - 1] + 1)
    follows_lead_in = follows_at_once & ~episodes.counted[rows - 1]
    under_way = follows_lead_in[:, None] & (mw[rows - 1] > 0)
    sample, weight = episodes.sample[active], episodes.weight[active]
    return Shortfalls(sample, episodes.t[rows], mw[rows], weight, under_way, rows)
