"""Proposals for importance sampling: mixtures of days and tilts, from which an aim is made."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from capacc.engine.kernels.layout import TILT, Aim, Rows
from capacc.engine.kernels.streams import mark_outages
from capacc.engine.kernels.tilts import make_tilting, weigh_states
from capacc.engine.model.model import Model
from capacc.samples.drawing.rows import spell_buffer

EVENLY = 0.04
"""Every day keeps at least this share of the chance that it would have if all were alike."""

NEGLIGIBLE = 0.002  # A tilt with less than this of its day's chance is dropped.
MOST_TILTS = 12
TILT_STEP = 1.4  # Tilts of one area and anchor are merged if they are about this close.


class Proposal(NamedTuple):
    """Each component is a cell and one tilt for it, whose `share` is of all the windows."""

    cell: np.ndarray
    tilts: np.ndarray  # TILT
    areas: np.ndarray  # As in an Aim.

    @staticmethod
    def of(aim: Aim) -> "Proposal":
        cell, place = np.nonzero(aim.tilts["share"])
        tilts = aim.tilts[cell, place]
        tilts["share"] *= chances_of(aim)[cell]
        return Proposal(cell, tilts, aim.areas)


def tilts_of(
    anchor: np.ndarray, area: ArrayLike, per_mw: ArrayLike = 0, share: ArrayLike = 0
) -> np.ndarray:
    tilts = np.zeros(anchor.shape, TILT)
    tilts["anchor"], tilts["area"], tilts["per_mw"], tilts["share"] = anchor, area, per_mw, share
    return tilts


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first stands, in sorted order, and which of those each row is.

    It is `np.unique` along an axis, but many times faster.

    >>> distinct(np.array([2, 1, 2]), np.array([5, 6, 5]))
    (array([1, 0]), array([1, 0, 1]))
    """
    order = np.lexsort(columns[::-1])
    is_new = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    is_new, which = np.r_[True, is_new][: order.size], np.empty(order.size, np.int64)
    which[order] = np.cumsum(is_new) - 1
    return order[is_new], which


def mixture(proposals: Sequence[Proposal], shares: Sequence[float] | np.ndarray) -> Proposal:
    """It has the components of each in turn."""
    areas, index = np.unique(np.vstack([p.areas for p in proposals]), axis=0, return_inverse=True)
    parts, before = [], 0
    for proposal, share in zip(proposals, shares, strict=True):
        parts.append(tilts := proposal.tilts.copy())
        tilts["area"] = index.ravel()[before + tilts["area"]]
        tilts["share"] *= share
        before += len(proposal.areas)
    return Proposal(np.concatenate([p.cell for p in proposals]), np.concatenate(parts), areas)


def chances_of(aim: Aim) -> np.ndarray:
    return np.diff(aim.cells["cumulative"], prepend=0)


def true_chances(aim: Aim) -> np.ndarray:
    """That a study period has each cell."""
    return aim.cells["weight"] * chances_of(aim)


def _rounded(values: ArrayLike) -> np.ndarray:
    """To a few digits, so that the last bits of a logarithm on another machine change nothing."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 256) / 256, exponent)


def with_chances(cells: np.ndarray, prior: np.ndarray, chances: np.ndarray) -> np.ndarray:
    cells = cells.copy()
    totals = np.cumsum(_rounded(np.maximum(chances / chances.sum(), EVENLY / chances.size)))
    cells["cumulative"] = totals / totals[-1]
    cells["weight"] = prior / np.diff(cells["cumulative"], prepend=0)
    return cells


def _merged(proposal: Proposal) -> Proposal:
    """With like components as one, in order of cell, and then of anchor."""
    cell, tilts, areas = proposal
    step = np.round(np.log(np.maximum(tilts["per_mw"], 1e-300)) / np.log(TILT_STEP))
    first, group = distinct(cell, tilts["anchor"], tilts["area"], step)
    merged = tilts[first]
    merged["share"] = np.bincount(group, tilts["share"])
    merged["per_mw"] = np.bincount(group, tilts["share"] * tilts["per_mw"]) / merged["share"]
    return Proposal(cell[first], merged, areas)


def _places(cell: np.ndarray) -> np.ndarray:
    """For sorted cells: how many of the same cell come before each."""
    return np.arange(cell.size) - np.searchsorted(cell, cell)


def as_aim(proposal: Proposal, cells: np.ndarray, prior: np.ndarray, lead: int) -> Aim:
    """Every cell must have a component. Each keeps only its largest, as every tilt takes time."""
    used = proposal.tilts["share"] > 0
    cell, tilts, areas = _merged(
        Proposal(proposal.cell[used], proposal.tilts[used], proposal.areas)
    )
    chances = np.bincount(cell, tilts["share"])
    tilts["share"], tilts["per_mw"] = _rounded([tilts["share"] / chances[cell], tilts["per_mw"]])
    rank = np.empty(cell.size, int)
    rank[np.lexsort((-tilts["share"], cell))] = _places(cell)
    kept = (rank == 0) | ((rank < MOST_TILTS) & (tilts["share"] > NEGLIGIBLE))
    cell, tilts = cell[kept], tilts[kept]
    tilts["share"] /= np.bincount(cell, tilts["share"])[cell]
    used, tilts["area"] = np.unique(tilts["area"], return_inverse=True)
    table = np.zeros((cells.size, _places(cell).max() + 1), TILT)
    table[cell, _places(cell)] = tilts
    aim = Aim(with_chances(cells, prior, chances), table, areas[used], lead)
    return aim._replace(lead=max(lead, furthest_anchor(aim)))


def furthest_anchor(aim: Aim) -> int:
    """The most steps by which an anchor lies before its day. A window must reach back to it."""
    before = aim.cells["first"][:, None] - aim.tilts["anchor"]
    return int(before.max(initial=0, where=aim.tilts["share"] > 0))


def weigh(
    model: Model, seed: int, sample: np.ndarray, tilts: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """For whole periods, each with a tilt: the likelihood ratio q / p, and its area's MW out."""
    states, state = distinct(sample, tilts["anchor"])
    out = np.zeros((states.size, model.bits.stored_words), np.uint64)
    rows = Rows(sample[states], tilts["anchor"][states].astype(np.int32), np.zeros((0, 0)), out)
    chains = model.chains._replace(seed=np.uint64(seed))
    mark_outages(chains, spell_buffer(model.room), model.steps, rows)
    kinds, kind = distinct(tilts["anchor"], tilts["area"], tilts["per_mw"])
    pairs, pair = distinct(kind, state)
    tilting = make_tilting(chains.streams, model.fleet.links, areas)
    asked = tilts[kinds], np.column_stack([kind[pairs], state[pairs]])
    return weigh_states(chains, model.plain_screen, tilting, *asked, out)[:, pair]


def densities(
    model: Model, seed: int, sample: np.ndarray, cell: np.ndarray, proposal: Proposal
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For days of whole periods: each pair of a day and a component, and share times q / p.

    Summed over a day's components, that is the day's true chance over its weight as a window.
    """
    order = np.argsort(proposal.cell, kind="stable")
    first, end = (np.searchsorted(proposal.cell[order], cell, side) for side in ("left", "right"))
    day = np.repeat(np.arange(cell.size), end - first)
    component = order[first[day] + _places(day)]
    tilts = proposal.tilts[component]
    ratio = weigh(model, seed, sample[day], tilts, proposal.areas)[0]
    return day, component, tilts["share"] * ratio
