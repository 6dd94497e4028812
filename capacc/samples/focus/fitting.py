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
from capacc.samples.drawing import proposals
from capacc.samples.drawing.proposals import Proposal, tilts_of
from capacc.samples.focus.check import TINY
from capacc.samples.focus.plain import DAYS, SEED, Block, ShortDays
from capacc.samples.focus.rough import RoughModel, View

OUTLYING = 15  # Times the weight that every short day would have under a perfect aim.
MOST_OUTLIERS, MOST_AREAS = 24, 4
LAGS_H = (0, 24, 72)
NEAR_DAYS, SEASON_DAYS = 4, 15
OWN_PERIOD = 0.1
"""A proposal made from a day serves that very day far better than others of its kind."""

LEAST_KEPT, LEAST_SHARE = 0.25, 0.01  # Of the present aim, and of any new proposal.
NO_SOURCE = -1


class Candidate(NamedTuple):
    proposal: Proposal
    source: np.ndarray  # By component: the sample whose short day suggested it.


def _candidate(proposal: Proposal) -> Candidate:
    return Candidate(proposal, np.full(proposal.cell.size, NO_SOURCE))


def _outliers(days: ShortDays, scaled_weights: np.ndarray, squares: np.ndarray) -> ShortDays:
    """The days that add most to the variance, the worst first, and each only once."""
    rows = np.flatnonzero(scaled_weights > OUTLYING)
    rows = rows[np.argsort(-squares[rows], kind="stable")]
    first = np.unique(days.distinct()[2][rows], return_index=True)[1]
    return days.where(rows[np.sort(first)][:MOST_OUTLIERS])


def _anchors(rough: RoughModel, cell: np.ndarray, after_first: np.ndarray) -> np.ndarray:
    """So many steps into each day, or before it, but within its scenario."""
    cells = rough.cells[cell]
    origin = rough.model.scenarios["origin"][cells["scenario"]]
    return np.clip(cells["first"] + after_first, origin, cells["end"] - 1)


def _like_days(
    rough: RoughModel, view: View, day: ShortDays, offsets: np.ndarray, out_mw: np.ndarray
) -> Iterator[Proposal]:
    """For one short day: proposals of the days near it, and of its season in every scenario.

    A day is taken to need the same outages, and as many more MW as the rough model has it to spare.
    Days that would then be likelier than this one get no more than it, as the cause is unknown.
    Each comes untilted, and tilted at each of the `offsets` toward the `out_mw` there.
    """
    (own,), (area,), cells = day.cell, day.area, rough.cells
    half = int(2 * day.t[0] >= cells["first"][own] + cells["end"][own] - 1)
    apart = np.abs(rough.day_of_scenario - rough.day_of_scenario[own])
    cell, spare_mw = np.flatnonzero(apart <= SEASON_DAYS), rough.thresholds(view, area)[0][:, half]
    more_mw = spare_mw[cell] - spare_mw[own]
    log_risk, per_mw = zip(
        *(rough.tail(area, cell, half, mw + more_mw) for mw in out_mw), strict=True
    )
    chance = np.exp(np.minimum(log_risk[0] - log_risk[0][cell == own], 0))
    is_near = (apart[cell] <= NEAR_DAYS) & (cells["scenario"][cell] == cells["scenario"][own])
    for share in (chance * is_near, chance):
        some = share > 0.01
        for offset, tilt in zip((offsets[0], *offsets), (0 * chance, *per_mw), strict=True):
            anchor = _anchors(rough, cell[some], offset)
            tilts = tilts_of(anchor, 0, tilt[some], share[some] / share[some].sum())
            yield Proposal(cell[some], tilts, day.area)


def _candidates(rough: RoughModel, views: Sequence[View], outliers: ShortDays) -> list[Candidate]:
    model, count = rough.model, outliers.t.size
    lags = np.round(np.divide(LAGS_H, model.system.step_h)).astype(int)
    offsets = (outliers.t - rough.cells["first"][outliers.cell])[:, None] - lags
    seen = tilts_of(_anchors(rough, outliers.cell[:, None], offsets), np.c_[:count]).ravel()
    out_mw = proposals.weigh(model, SEED, outliers.sample.repeat(lags.size), seen, outliers.area)[1]
    out_mw = out_mw.reshape(count, lags.size)
    alike = [
        _like_days(rough, views[outliers.point[i]], outliers.where([i]), offsets[i], out_mw[i])
        for i in range(count)
    ]
    found = [
        Candidate(
            proposals.mixture(each, np.full(count, 1 / count)),
            outliers.sample.repeat([proposal.cell.size for proposal in each]),
        )
        for each in zip(*alike, strict=True)
    ]
    kinds = np.column_stack([outliers.point, outliers.area])
    for i in np.sort(np.unique(kinds, axis=0, return_index=True)[1])[:MOST_AREAS]:
        view, area, same = (
            views[outliers.point[i]],
            outliers.area[i],
            (kinds == kinds[i]).all(axis=1),
        )
        spare_mw = rough.thresholds(view, area)[0].min(axis=1)[outliers.cell[same]]
        # The days show by how much the rough model overrates what these regions can withstand.
        for error_mw in {0.0, max(float(np.median(spare_mw - out_mw[same, 0])), 0.0)}:
            found.append(_candidate(rough.proposal(view, [area], error_mw)))
    return found


def _best_shares(densities: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """By multiplicative steps, which end where the variance falls alike with every share in use."""
    shares = np.full(len(densities), 1 / len(densities))
    for _ in range(60):
        shares *= np.sqrt(densities @ (squares / (shares @ densities) ** 2))
        shares[0] = max(shares[0], shares[1:].sum() * LEAST_KEPT / (1 - LEAST_KEPT))
        shares /= shares.sum()
    shares[shares < LEAST_SHARE] = 0
    return shares / shares.sum()


def fitted(
    rough: RoughModel, views: Sequence[View], aim: Aim, blocks: Sequence[Block]
) -> tuple[Aim, float]:
    """A better aim for the systems in view, and how many times less variance it should have."""
    days, periods = ShortDays.joined([b.days for b in blocks]), sum(b.periods for b in blocks)
    totals = np.transpose([np.bincount(days.point, values) for values in days.values.T])
    squares = ((days.values / np.maximum(totals[days.point], TINY)) ** 2).mean(axis=1)
    per_day = np.asarray(periods)[days.point]
    weights, squares = days.weights(rough.model, aim), squares * per_day
    outliers = _outliers(days, weights * per_day / totals[days.point, DAYS], weights * squares)
    if not outliers.t.size:
        return aim, 1.0
    candidates = _candidates(rough, views, outliers)
    news, (sample, cell, which) = [each.proposal for each in candidates], days.distinct()
    day, component, density = proposals.densities(
        rough.model, SEED, sample, cell, proposals.mixture(news, np.ones(len(news)))
    )
    source = np.concatenate([each.source for each in candidates])[component]
    density *= np.where(source == sample[day], OWN_PERIOD, 1) / rough.prior[cell[day]]
    table = np.zeros((1 + len(news), cell.size))
    table[0, which] = 1 / weights
    owner = np.repeat(np.arange(1, len(table)), [each.cell.size for each in news])[component]
    np.add.at(table, (owner, day), density)
    squares = np.bincount(which, squares)
    shares = _best_shares(table, squares)
    gain = (squares / table[0]).sum() / (squares / (shares @ table)).sum()
    return rough.aim(proposals.mixture([Proposal.of(aim), *news], shares), aim.lead), float(gain)
