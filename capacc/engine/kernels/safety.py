"""Prove cheaply that most of a sample is safe, so that the bounding run can pass over it.

In one region, time-to-go dispatch draws the longest storages first and charges the shortest first.
So one number bounds them all: the *level*, such that each holds that many hours of output, or is
full. It covers the *plain* storages, whose limits never vary and which lose nothing while idle.
The others are taken to be empty, and to charge ahead of the rest. With regions, all are.

A deep deficit brings the level down to the hours of the short storages. Yet no storage loses more
than one step of output in a step. So where one storage is the longest, it has a bound of its own
too.

A row is *in doubt* if that much storage, with the lines, might leave it short.
"""

from typing import Any, NamedTuple

import numpy as np

from capacc.engine.kernels.dispatch import open_links
from capacc.engine.kernels.jit import inline
from capacc.engine.kernels.layout import Fleet, Rows, StorageOutages
from capacc.engine.kernels.network import route
from capacc.engine.kernels.storage import spec_at
from capacc.engine.kernels.streams import is_out
from capacc.engine.kernels.tolerances import MARGIN_MW

NEVER = 1 << 40


class Gauge(NamedTuple):
    plain: np.ndarray  # PLAIN, the shortest first
    feed_mw: np.ndarray  # (t, region): all the inflow that reaches the grid. One t may do for all.
    fed: np.ndarray  # (storage, its index or its bit): of those with inflow that can be out
    others_take_mw: float  # The most that the storages which are not plain can charge.
    covers_all: bool
    first_level_h: float
    first_long_h: float  # What the longest storage starts with, or NaN if several are the longest.
    passable: np.ndarray  # (row of a sample,): it is served with no storage, or else no doubt comes
    # before all storages are full again


@inline
def _is_served(fleet: Fleet, t: int, out: np.ndarray) -> bool:
    """Whether the lines can bring each region's `net_mw` to zero."""
    least_mw, total_mw = np.inf, 0.0
    for region in fleet.regions:
        region.zone, region.surplus_mw = 0, region.net_mw
        least_mw, total_mw = min(least_mw, region.net_mw), total_mw + region.net_mw
    if least_mw >= 0.0 or total_mw < 0.0:
        return least_mw >= 0.0
    open_links(fleet, t, out)
    return route(fleet.regions, fleet.links, 0)


@inline
def _after_deficit(plain: np.ndarray, level_h: float, wanted_mw: float, step_h: float) -> float:
    """Any set of the longest storages that could give it all bounds how far the level falls.

    Storages that hold the same hours count as one, as the set with all of them gives the best
    bound.
    """
    best_h, give_mw = -1.0, 0.0
    for i in range(plain.size - 1, -1, -1):
        give_mw += plain[i].give_mw * plain[i].is_up
        held_h, next_h = min(level_h, plain[i].hours), plain[i - 1].hours if i else -1.0
        if next_h < held_h and give_mw >= wanted_mw:
            best_h = max(best_h, held_h - step_h * wanted_mw / give_mw)
            if best_h >= next_h:
                break
    return best_h


@inline
def _drawing_long(
    plain: np.ndarray, level_h: float, long_h: float, wanted_mw: float, step_h: float
) -> tuple[float, float]:
    """Both bounds after a deficit. If the longest storage stays above the level, it gives first."""
    longest, next_h = plain[plain.size - 1], min(level_h, plain[plain.size - 2].full_h)
    long_h = min(long_h, longest.hours) - step_h * min(wanted_mw / longest.give_mw, 1.0)
    if long_h < next_h:
        return _after_deficit(plain, level_h, wanted_mw, step_h), max(long_h, 0.0)
    if wanted_mw <= longest.give_mw:
        return next_h, long_h
    return _after_deficit(plain[:-1], next_h, wanted_mw - longest.give_mw, step_h), long_h


@inline
def _reconciled(plain: np.ndarray, level_h: float, long_h: float) -> tuple[float, float]:
    """The level bounds the longest storage too, and once the rest are full it bounds no other."""
    long_h = max(long_h, level_h)
    return (long_h if level_h >= plain[plain.size - 2].full_h else level_h), long_h


@inline
def _shortest_with_room(plain: np.ndarray, level_h: float, guess: int) -> int:
    while guess > 0 and plain[guess - 1].full_h > level_h:
        guess -= 1
    while guess < plain.size - 1 and plain[guess].full_h <= level_h:
        guess += 1
    return guess


@inline
def _next_change(storage: Any, outages: StorageOutages) -> int:
    if storage.spell == outages.ends[storage.index + 1]:
        return NEVER
    return outages.spells[2 - storage.is_up, storage.spell]


@inline
def _pass_outages(
    plain: np.ndarray, outages: StorageOutages, step: int, level_h: float
) -> tuple[float, int, float]:
    """A storage keeps its level while it is out, and brings all down to that as it returns.

    Gives the level, the step of the next failure or repair, and the least level of those out.
    """
    following, least_h = NEVER, np.inf
    for storage in plain:
        while storage.due <= step:
            if storage.is_up:
                storage.is_up, storage.kept_h = 0, level_h
            else:
                level_h = min(level_h, storage.kept_h)
                storage.is_up, storage.kept_h, storage.spell = 1, np.inf, storage.spell + 1
            storage.due = _next_change(storage, outages)
        following, least_h = min(following, storage.due), min(least_h, storage.kept_h)
    return level_h, following, least_h


@inline
def last_in_doubt(
    fleet: Fleet,
    outages: StorageOutages,
    rows: Rows,
    loss_mw: np.ndarray,
    gauge: Gauge,
    span: tuple[int, int, int, int],
) -> int:
    """Of the rows from `first` up to `last`, or the one before those. Fills in `passable`.

    `span` also has the rows of the series at which the scenario and the sample begin.
    """
    (first, last, origin, begin), plain = span, gauge.plain
    for storage in plain:
        storage.is_up, storage.kept_h, storage.spell = 1, np.inf, outages.ends[storage.index]
        storage.due = _next_change(storage, outages)
    level_h, now = gauge.first_level_h * (begin == origin), begin - origin
    level_h, change, least_out_h = _pass_outages(plain, outages, now, level_h)
    full_h, at = plain[plain.size - 1].full_h if plain.size else 0.0, 0
    doubt, was_full = first - 1, first
    long_h, has_long = gauge.first_long_h * (begin == origin), not np.isnan(gauge.first_long_h)
    for row in range(first, last):
        t, out = rows.t[row], rows.out[row]
        while plain.size:  # The quiet steps since the last row.
            until = min(change, t - origin)
            at = _shortest_with_room(plain, level_h, at)
            level_h = min(level_h + (until - now) * plain[at].rise_h, full_h)
            if has_long and plain[-1].is_up:
                long_h = min(long_h + (until - now) * plain[-1].rise_h, full_h)
                level_h, long_h = _reconciled(plain, level_h, long_h)
            now = until
            if change > t - origin:
                break
            level_h, change, least_out_h = _pass_outages(plain, outages, now, level_h)
        if gauge.covers_all and min(level_h, least_out_h) >= full_h:
            for passed in range(max(was_full, doubt + 1), row):
                gauge.passable[passed - first] = True
            was_full = row
        for r, region in enumerate(fleet.regions):
            lost_mw = loss_mw[r, t if loss_mw.shape[1] > 1 else 0] + MARGIN_MW
            feed_mw = gauge.feed_mw[t if gauge.feed_mw.shape[0] > 1 else 0, r]
            region.net_mw = rows.margin_mw[row, r] - lost_mw + feed_mw
        for k in range(gauge.fed.shape[0]):
            if is_out(out, gauge.fed[k, 1]):
                storage = fleet.storages[gauge.fed[k, 0]]
                feed_mw = spec_at(fleet.storage_specs, storage, t).feed_mw
                fleet.regions[storage.region].net_mw -= storage.size * feed_mw
        net_mw, now = fleet.regions[0].net_mw, now + 1
        gauge.passable[row - first] = net_mw >= 0.0 if plain.size else _is_served(fleet, t, out)
        if not plain.size:
            doubt = doubt if gauge.passable[row - first] else row
        elif net_mw < 0.0:
            if has_long and plain[-1].is_up:
                level_h, long_h = _drawing_long(plain, level_h, long_h, -net_mw, fleet.step_h)
            else:
                level_h = _after_deficit(plain, level_h, -net_mw, fleet.step_h)
            if level_h < 0.0:
                level_h, doubt = 0.0, row
        elif level_h < full_h:
            storage = plain[_shortest_with_room(plain, level_h, at)]
            spare_mw = max(net_mw - gauge.others_take_mw, 0.0)
            level_h = min(level_h + min(spare_mw * storage.rise_per_mw, storage.rise_h), full_h)
    return doubt
