"""Fit an aim to the short days of plain samples, as the cross-entropy method does.

The days that the aim serves worst suggest new proposals: the rough model's for the regions that
were short together, and days like them with outages like theirs, on the day or before it. Shares α
then mix those with the aim so as to minimise the variance, Σ f² / Σ α q / p over the short days
(He and Owen's optimal mixture weights).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from capacc.engine.kernels.layout import Aim
from capacc.engine.model.model import Model
from capacc.samples.drawing import proposals
from capacc.samples.drawing.proposals import Proposal, tilts_of
from capacc.samples.focus.check import TINY
from capacc.samples.focus.plain import Block
from capacc.samples.focus.rough import RoughModel, View, proposal_by
from capacc.samples.focus.short_days import DAYS, SEED, ShortDays

# A short day is an outlier at this many times the weight that a perfect aim would give it.
OUTLYING = 15
# Only the worst outliers suggest proposals, as every short day must be weighed under each.
MOST_OUTLIERS = 24
# For the same reason, the rough model is asked about no more of their areas than this.
MOST_AREAS = 4
# Tilts are tried this long before a day's deepest step, as earlier outages can drain storage.
LAGS_H = (0, 24, 72)
# A narrow proposal covers this many days either side of an outlier, in its own scenario.
NEAR_DAYS = 4
# A broad one covers this many days either side, in every scenario.
SEASON_DAYS = 15
# A proposal made from a day serves that very day far better than others of its kind. So only this
# share of its density counts in the period that suggested it.
OWN_PERIOD = 0.1
# The present aim keeps at least this share, which bounds how far any weight can rise.
LEAST_KEPT = 0.25
# A new proposal with a smaller share is dropped, as it would only slow the weighing.
LEAST_SHARE = 0.01
# In place of a sample, for a component that no single day suggested.
NO_SOURCE = -1


class Suggestion(NamedTuple):
    """A new proposal that may get a share of the aim."""

    proposal: Proposal
    source: np.ndarray  # By component: the sample whose short day suggested it.


def _without_source(proposal: Proposal) -> Suggestion:
    return Suggestion(proposal, np.full(proposal.cell.size, NO_SOURCE))


def _outliers(days: ShortDays, scaled_weights: np.ndarray, squares: np.ndarray) -> ShortDays:
    """Return the days that add most to the variance, the worst first, and each only once."""
    rows = np.flatnonzero(scaled_weights > OUTLYING)
    rows = rows[np.argsort(-squares[rows], kind="stable")]
    _, _, which_day = days.distinct()  # A day has a row for each point at which it is short.
    _, first = np.unique(which_day[rows], return_index=True)
    return days.where(rows[np.sort(first)][:MOST_OUTLIERS])


def _anchors(rough: RoughModel, cell: np.ndarray, after_first: np.ndarray) -> np.ndarray:
    """Return the rows so many steps after each cell's first, held within its scenario and day.

    `after_first` is below 0 for a row before the day.
    """
    cells = rough.cells[cell]
    origin = rough.model.scenarios["origin"][cells["scenario"]]
    return np.clip(cells["first"] + after_first, origin, cells["end"] - 1)


def _like_days(
    rough: RoughModel, view: View, day: ShortDays, offsets: np.ndarray, out_mw: np.ndarray
) -> Iterator[Proposal]:
    """Yield proposals of days like one short day: those near it, then its season in all scenarios.

    A day is taken to need the same outages, and as many more MW as the rough model has it to spare.
    Days that would then be likelier than this one get no more than it, as the cause is unknown.
    Each set of days comes untilted, and then tilted at each of the `offsets` toward the `out_mw`
    there.
    """
    cells = rough.cells
    own = day.cell[0]
    area = day.area[0]
    half = int(2 * day.t[0] >= cells["first"][own] + cells["end"][own] - 1)
    days_apart = np.abs(rough.day_of_scenario - rough.day_of_scenario[own])
    cell = np.flatnonzero(days_apart <= SEASON_DAYS)
    spare_mw = rough.thresholds(view, area)[0][:, half]
    more_mw = spare_mw[cell] - spare_mw[own]
    tails = [rough.tail(area, cell, half, mw + more_mw) for mw in out_mw]

    log_risk = tails[0][0]
    chance = np.exp(np.minimum(log_risk - log_risk[cell == own], 0))  # Beside that of this day.
    in_own_scenario = cells["scenario"][cell] == cells["scenario"][own]
    is_near = (days_apart[cell] <= NEAR_DAYS) & in_own_scenario
    untilted = (offsets[0], np.zeros(cell.size))
    tilted = [(offset, per_mw) for offset, (_, per_mw) in zip(offsets, tails, strict=True)]
    for share in (np.where(is_near, chance, 0), chance):
        is_likely = share > 0.01
        shares = share[is_likely] / share[is_likely].sum()
        for offset, per_mw in (untilted, *tilted):
            anchor = _anchors(rough, cell[is_likely], offset)
            tilts = tilts_of(anchor, 0, per_mw[is_likely], shares)
            yield Proposal(cell[is_likely], tilts, day.area)


def _rough_suggestions(
    rough: RoughModel, views: Sequence[View], outliers: ShortDays, out_mw: np.ndarray
) -> Iterator[Suggestion]:
    """Yield the rough model's proposals for the areas that were short on the outlying days.

    `out_mw` has what was out in each outlier's area at its deepest step.
    """
    kinds = np.column_stack([outliers.point, outliers.area])
    _, first_of_kind = np.unique(kinds, axis=0, return_index=True)
    for i in np.sort(first_of_kind)[:MOST_AREAS]:
        view = views[outliers.point[i]]
        area = outliers.area[i]
        is_same_kind = (kinds == kinds[i]).all(axis=1)
        spare_mw = rough.thresholds(view, area)[0].min(axis=1)[outliers.cell[is_same_kind]]
        # The days show by how much the rough model overrates what these regions can withstand.
        overrated_mw = max(float(np.median(spare_mw - out_mw[is_same_kind])), 0.0)
        for less_mw in {0.0, overrated_mw}:
            yield _without_source(proposal_by([rough.risk_of(view, area, less_mw)]))


def _suggestions(rough: RoughModel, views: Sequence[View], outliers: ShortDays) -> list[Suggestion]:
    """Return all the new proposals that the outlying days suggest."""
    model = rough.model
    count = outliers.t.size
    # By (outlier, lag): the steps after the day's first, and the MW out in its area at that step.
    lags = np.round(np.divide(LAGS_H, model.system.step_h)).astype(int)
    offsets = (outliers.t - rough.cells["first"][outliers.cell])[:, None] - lags
    anchors = _anchors(rough, outliers.cell[:, None], offsets)
    probes = tilts_of(anchors, area=np.arange(count)[:, None]).ravel()
    samples = outliers.sample.repeat(lags.size)
    _, out_mw = proposals.weigh(model, SEED, samples, probes, outliers.area)
    out_mw = out_mw.reshape(count, lags.size)

    # Every outlier yields the same kinds of proposal, and those of one kind are mixed evenly.
    by_outlier = [
        _like_days(rough, views[outliers.point[i]], outliers.where([i]), offsets[i], out_mw[i])
        for i in range(count)
    ]
    found = []
    for of_one_kind in zip(*by_outlier, strict=True):
        mixed = proposals.mixture(of_one_kind, np.full(count, 1 / count))
        source = outliers.sample.repeat([proposal.cell.size for proposal in of_one_kind])
        found.append(Suggestion(mixed, source))
    return [*found, *_rough_suggestions(rough, views, outliers, out_mw[:, 0])]


def _best_shares(densities: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return the shares of the proposals that give the least variance on the short days.

    `densities` has q / p by (proposal, day), with the present aim first. Multiplicative updates
    come to rest where the variance falls alike with every share in use.
    """
    shares = np.full(len(densities), 1 / len(densities))
    for _ in range(60):
        shares *= np.sqrt(densities @ (squares / (shares @ densities) ** 2))
        shares[0] = max(shares[0], shares[1:].sum() * LEAST_KEPT / (1 - LEAST_KEPT))
        shares /= shares.sum()
    shares[shares < LEAST_SHARE] = 0
    return shares / shares.sum()


def _density_table(
    rough: RoughModel, days: ShortDays, weights: np.ndarray, suggestions: Sequence[Suggestion]
) -> np.ndarray:
    """Return q / p by (proposal, distinct day): for the present aim, then for each suggestion."""
    sample, cell, which = days.distinct()
    new_proposals = [each.proposal for each in suggestions]
    together = proposals.mixture(new_proposals, np.ones(len(new_proposals)))
    day, component, density = proposals.densities(rough.model, SEED, sample, cell, together)
    source = np.concatenate([each.source for each in suggestions])[component]
    density *= np.where(source == sample[day], OWN_PERIOD, 1) / rough.prior[cell[day]]

    table = np.zeros((1 + len(new_proposals), cell.size))
    table[0, which] = 1 / weights
    row_of_component = np.repeat(np.arange(1, len(table)), [p.cell.size for p in new_proposals])
    np.add.at(table, (row_of_component[component], day), density)
    return table


def fitted(
    views: Sequence[View], blocks: Sequence[Block], model: Model, aim: Aim
) -> tuple[Aim, float]:
    """Return a better aim at the systems in view, and the factor by which it cuts the variance."""
    rough = RoughModel.of(model)
    days = ShortDays.joined([block.days for block in blocks])
    periods_by_point = np.sum([block.periods for block in blocks], axis=0)
    periods = periods_by_point[days.point]
    # Each outcome of a day counts as a share of that outcome's total at the day's point.
    totals = np.transpose([np.bincount(days.point, values) for values in days.values.T])
    risk_shares = days.values / np.maximum(totals[days.point], TINY)
    squares = (risk_shares**2).mean(axis=1) * periods
    weights = days.weights(rough.model, aim)
    scaled_weights = weights * periods / totals[days.point, DAYS]  # All 1 under a perfect aim.
    outliers = _outliers(days, scaled_weights, weights * squares)
    if not outliers.t.size:
        return aim, 1.0

    suggestions = _suggestions(rough, views, outliers)
    table = _density_table(rough, days, weights, suggestions)
    _, _, which_day = days.distinct()
    squares_by_day = np.bincount(which_day, squares)
    shares = _best_shares(table, squares_by_day)
    variance_before = (squares_by_day / table[0]).sum()
    variance_after = (squares_by_day / (shares @ table)).sum()
    mixed = proposals.mixture([Proposal.of(aim), *(each.proposal for each in suggestions)], shares)
    return rough.aim(mixed, aim), float(variance_before / variance_after)
