"""Proposals for importance sampling: mixtures of days and tilts, from which an aim is made.

A *cell* is one day at one load level. A *tilt* raises the odds of outage in one area at one step,
which is its *anchor*. A *proposal* is a list of (cell, tilt) components, each with its share of the
windows. `as_aim` packs a proposal into the table that the kernels draw from.

Throughout, p is the true chance of a sample and q is its chance under the proposal, so that its
weight is p / q.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from capacc.engine.kernels.days import mark_days
from capacc.engine.kernels.layout import TILT, Aim, Rows
from capacc.engine.kernels.streams import mark_outages
from capacc.engine.kernels.tilts import make_tilting, weigh_states
from capacc.engine.model.model import Model
from capacc.samples.drawing.rows import spell_buffer

EVENLY = 0.04
"""Every day keeps at least this share of the chance that it would have if all were alike."""

NEGLIGIBLE = 0.002  # A tilt with less than this of its day's chance is dropped.
MOST_TILTS = 12  # A day keeps no more, as each window must be weighed under all of its day's.
TILT_RATIO = 1.4  # Tilts of one area and anchor are merged if they are within about this ratio.


class Proposal(NamedTuple):
    """A mixture whose components are each a cell and one tilt, with a share of all the windows."""

    cell: np.ndarray
    tilts: np.ndarray  # TILT
    areas: np.ndarray  # As in an Aim.

    @staticmethod
    def of(aim: Aim) -> "Proposal":
        """Return the proposal that an aim draws from."""
        cell, place = np.nonzero(aim.tilts["share"])
        tilts = aim.tilts[cell, place]
        tilts["share"] *= chances_of(aim)[cell]
        return Proposal(cell, tilts, aim.areas)


def tilts_of(
    anchor: np.ndarray, area: ArrayLike, per_mw: ArrayLike = 0, share: ArrayLike = 0
) -> np.ndarray:
    """Return TILT records in the shape of `anchor`, to which the other fields are broadcast."""
    tilts = np.zeros(anchor.shape, TILT)
    tilts["anchor"] = anchor
    tilts["area"] = area
    tilts["per_mw"] = per_mw
    tilts["share"] = share
    return tilts


def distinct(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct row first stands, in sorted order, and which of those each is.

    The rows are made of one value from each array. This is `np.unique` along an axis, but many
    times faster.

    >>> distinct(np.array([2, 1, 2]), np.array([5, 6, 5]))
    (array([1, 0]), array([1, 0, 1]))
    """
    order = np.lexsort(keys[::-1])
    differs = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    is_new = np.r_[True, differs][: order.size]  # The slice allows for no rows at all.
    which = np.empty(order.size, np.int64)
    which[order] = np.cumsum(is_new) - 1
    return order[is_new], which


def mixture(proposals: Sequence[Proposal], shares: Sequence[float] | np.ndarray) -> Proposal:
    """Return the proposal that has the components of each in turn, scaled by its share."""
    all_areas = np.vstack([proposal.areas for proposal in proposals])
    areas, new_number = np.unique(all_areas, axis=0, return_inverse=True)
    parts = []
    areas_before = 0
    for proposal, share in zip(proposals, shares, strict=True):
        tilts = proposal.tilts.copy()
        tilts["area"] = new_number.ravel()[areas_before + tilts["area"]]
        tilts["share"] *= share
        parts.append(tilts)
        areas_before += len(proposal.areas)
    cell = np.concatenate([proposal.cell for proposal in proposals])
    return Proposal(cell, np.concatenate(parts), areas)


def chances_of(aim: Aim) -> np.ndarray:
    """Return the chance that a window is drawn for each cell."""
    return np.diff(aim.cells["cumulative"], prepend=0)


def true_chances(aim: Aim) -> np.ndarray:
    """Return the chance that a study period has each cell."""
    return aim.cells["weight"] * chances_of(aim)


def _rounded(values: ArrayLike) -> np.ndarray:
    """Round to 8 bits, so that the last bits of a logarithm on another machine change nothing."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 256) / 256, exponent)


def with_chances(cells: np.ndarray, prior: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return the cells to be drawn in proportion to `chances`, with a floor under each.

    `prior` has their true chances, from which their weights follow.
    """
    floored = np.maximum(chances / chances.sum(), EVENLY / chances.size)
    totals = np.cumsum(_rounded(floored))
    cells = cells.copy()
    cells["cumulative"] = totals / totals[-1]
    cells["weight"] = prior / np.diff(cells["cumulative"], prepend=0)
    return cells


def _merged(proposal: Proposal) -> Proposal:
    """Return the proposal with like components made one, in order of cell and then of anchor."""
    cell, tilts, areas = proposal
    log_per_mw = np.log(np.maximum(tilts["per_mw"], 1e-300))
    strength_bin = np.round(log_per_mw / np.log(TILT_RATIO))
    first, group = distinct(cell, tilts["anchor"], tilts["area"], strength_bin)
    merged = tilts[first]
    merged["share"] = np.bincount(group, tilts["share"])
    merged["per_mw"] = np.bincount(group, tilts["share"] * tilts["per_mw"]) / merged["share"]
    return Proposal(cell[first], merged, areas)


def _places(cell: np.ndarray) -> np.ndarray:
    """Return for each item of a sorted array how many equal ones come before it."""
    return np.arange(cell.size) - np.searchsorted(cell, cell)


def as_aim(proposal: Proposal, cells: np.ndarray, prior: np.ndarray, former: Aim | None) -> Aim:
    """Return the aim that draws from a proposal, which must have a component for every cell.

    Each cell keeps only its largest tilts, as every tilt takes time. The windows get the same past
    as those of any `former` aim.
    """
    has_share = proposal.tilts["share"] > 0
    live = Proposal(proposal.cell[has_share], proposal.tilts[has_share], proposal.areas)
    cell, tilts, areas = _merged(live)
    chances = np.bincount(cell, tilts["share"])
    tilts["share"] = _rounded(tilts["share"] / chances[cell])  # From here on, of its own cell.
    tilts["per_mw"] = _rounded(tilts["per_mw"])

    rank = np.empty(cell.size, int)
    rank[np.lexsort((-tilts["share"], cell))] = _places(cell)
    kept = (rank == 0) | ((rank < MOST_TILTS) & (tilts["share"] > NEGLIGIBLE))
    cell = cell[kept]
    tilts = tilts[kept]
    tilts["share"] /= np.bincount(cell, tilts["share"])[cell]
    used_areas, tilts["area"] = np.unique(tilts["area"], return_inverse=True)

    place = _places(cell)
    table = np.zeros((cells.size, place.max() + 1), TILT)
    table[cell, place] = tilts
    aim = Aim(with_chances(cells, prior, chances), table, areas[used_areas], 0, np.ones(cells.size))
    if former is not None:
        aim = aim._replace(lead=former.lead, exact_chance=former.exact_chance)
    return aim._replace(lead=max(aim.lead, furthest_anchor(aim)))


def furthest_anchor(aim: Aim) -> int:
    """Return the most steps by which an anchor lies before its day, and so the least lead."""
    before = aim.cells["first"][:, None] - aim.tilts["anchor"]
    return int(before.max(initial=0, where=aim.tilts["share"] > 0))


def weigh(
    model: Model, seed: int, sample: np.ndarray, tilts: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """Weigh whole periods, each under one tilt, as if their states had been drawn with it.

    Return two rows: the likelihood ratio q / p, and the MW out in the tilt's area at its anchor.
    """
    # Find the outages once for each distinct sample and anchor.
    states, state = distinct(sample, tilts["anchor"])
    out = np.zeros((states.size, model.bits.stored_words), np.uint64)
    rows = Rows(sample[states], tilts["anchor"][states].astype(np.int32), np.zeros((0, 0)), out)
    chains = model.chains._replace(seed=np.uint64(seed))
    mark_outages(chains, spell_buffer(model.room), model.steps, rows)
    if model.system.history:
        mark_days(chains, rows)

    # Weigh each distinct pair of a tilt and a state once.
    kinds, kind = distinct(tilts["anchor"], tilts["area"], tilts["per_mw"])
    pairs, pair = distinct(kind, state)
    kind_and_state = np.column_stack([kind[pairs], state[pairs]])
    tilting = make_tilting(chains.streams, model.fleet.links, areas)
    weighed = weigh_states(chains, model.plain_screen, tilting, tilts[kinds], kind_and_state, out)
    return weighed[:, pair]


def densities(
    model: Model, seed: int, sample: np.ndarray, cell: np.ndarray, proposal: Proposal
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return how likely each component of a proposal is to draw some days of whole periods.

    There is an entry for each pair of a day and a component of its cell. The three arrays have the
    day's position, the component's position, and the component's share times q / p. Summed over a
    day's components, the last is the day's true chance over its weight as a window.
    """
    order = np.argsort(proposal.cell, kind="stable")
    sorted_cells = proposal.cell[order]
    first = np.searchsorted(sorted_cells, cell, "left")
    end = np.searchsorted(sorted_cells, cell, "right")
    day = np.repeat(np.arange(cell.size), end - first)
    component = order[first[day] + _places(day)]
    tilts = proposal.tilts[component]
    ratio = weigh(model, seed, sample[day], tilts, proposal.areas)[0]
    return day, component, tilts["share"] * ratio
