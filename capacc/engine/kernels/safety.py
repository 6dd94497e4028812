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
from capacc.engine.kernels.jit import inline, optional
from capacc.engine.kernels.layout import Fleet, Rows, StorageOutages
from capacc.engine.kernels.network import route
from capacc.engine.kernels.storage import spec_at
from capacc.engine.kernels.streams import is_out
from capacc.engine.kernels.tolerances import MARGIN_MW

NEVER = 1 << 40  # A step past the end of any scenario.


class Gauge(NamedTuple):
    """What the proof knows of a fleet's storages, and room for what it finds in one sample."""

    plain: np.ndarray  # PLAIN, the shortest first
    # By (t, region): all the inflow that reaches the grid, less all that a neighbour can charge and
    # repay, as that comes before any help to others. One t may do for all.
    feed_mw: np.ndarray
    fed: np.ndarray  # (storage, its index or its bit): the storages with inflow that can be out
    others_take_mw: float  # The most that the storages which are not plain can charge.
    covers_all: bool  # Whether there are storages, and all of them are plain.
    first_level_h: float  # The level at the start of a scenario.
    first_long_h: float  # What the longest storage starts with, or NaN if several are the longest.
    # By row of a sample: whether it is served with no storage, or else is followed by no doubt
    # before all storages are full again.
    passable: np.ndarray


@optional
def _can_route(fleet: Fleet, t: int, out: np.ndarray) -> bool:
    open_links(fleet, t, out)
    return route(fleet.regions, fleet.links, 0)


@inline
def _is_served(fleet: Fleet, t: int, out: np.ndarray) -> bool:
    """Return whether the lines can cover every region's deficit in `net_mw`."""
    least_mw = np.inf
    total_mw = 0.0
    for region in fleet.regions:
        if region.neighbour and region.net_mw < 0.0:  # It would draw on its own storage first.
            return False
        region.zone = 0
        region.surplus_mw = region.net_mw
        least_mw = min(least_mw, region.net_mw)
        total_mw = total_mw + region.net_mw
    if least_mw >= 0.0 or total_mw < 0.0:
        return least_mw >= 0.0
    return bool(_can_route(fleet, t, out))


@inline
def _after_deficit(plain: np.ndarray, level_h: float, wanted_mw: float, step_h: float) -> float:
    """Return a bound on the level after a deficit, which is below 0 if it might not be served.

    Any set of the longest storages that could give it all bounds how far the level falls. Storages
    that hold the same hours count as one, as the set with all of them gives the best bound.
    """
    best_h = -1.0
    give_mw = 0.0
    for i in range(plain.size - 1, -1, -1):
        give_mw += plain[i].give_mw * plain[i].is_up
        held_h = min(level_h, plain[i].hours)
        next_h = plain[i - 1].hours if i else -1.0
        if next_h < held_h and give_mw >= wanted_mw:
            best_h = max(best_h, held_h - step_h * wanted_mw / give_mw)
            if best_h >= next_h:
                break
    return best_h


@inline
def _drawing_long(
    plain: np.ndarray, level_h: float, long_h: float, wanted_mw: float, step_h: float
) -> tuple[float, float]:
    """Return the level and the bound on the longest storage, after a deficit.

    If the longest storage stays above the level, it gives first.
    """
    longest = plain[plain.size - 1]
    next_h = min(level_h, plain[plain.size - 2].full_h)
    long_h = min(long_h, longest.hours) - step_h * min(wanted_mw / longest.give_mw, 1.0)
    if long_h < next_h:
        return _after_deficit(plain, level_h, wanted_mw, step_h), max(long_h, 0.0)
    if wanted_mw <= longest.give_mw:
        return next_h, long_h
    return _after_deficit(plain[:-1], next_h, wanted_mw - longest.give_mw, step_h), long_h


@inline
def _reconciled(plain: np.ndarray, level_h: float, long_h: float) -> tuple[float, float]:
    """Return the level and the bound on the longest storage, each raised by what the other shows.

    The level bounds the longest storage too. Once the rest are full, it bounds no other.
    """
    long_h = max(long_h, level_h)
    if level_h >= plain[plain.size - 2].full_h:
        return long_h, long_h
    return level_h, long_h


@inline
def _shortest_with_room(plain: np.ndarray, level_h: float, guess: int) -> int:
    """Return the shortest storage that is not full at this level, searching from a guess."""
    while guess > 0 and plain[guess - 1].full_h > level_h:
        guess -= 1
    while guess < plain.size - 1 and plain[guess].full_h <= level_h:
        guess += 1
    return guess


@inline
def _next_change(storage: Any, outages: StorageOutages) -> int:
    """Return the step at which a storage next fails, or is repaired if it is out."""
    if storage.spell == outages.ends[storage.index + 1]:
        return NEVER
    return outages.spells[2 - storage.is_up, storage.spell]


@inline
def _pass_outages(
    plain: np.ndarray, outages: StorageOutages, step: int, level_h: float
) -> tuple[float, int, float]:
    """Apply the failures and repairs of plain storages up to a step.

    A storage keeps its level while it is out, and brings the common level down to that as it
    returns. Return the level, the step of the next failure or repair, and the least level of those
    out.
    """
    following = NEVER
    least_h = np.inf
    for storage in plain:
        while storage.due <= step:
            if storage.is_up:
                storage.is_up = 0
                storage.kept_h = level_h
            else:
                level_h = min(level_h, storage.kept_h)
                storage.is_up = 1
                storage.kept_h = np.inf
                storage.spell = storage.spell + 1
            storage.due = _next_change(storage, outages)
        following = min(following, storage.due)
        least_h = min(least_h, storage.kept_h)
    return level_h, following, least_h


@inline
def _load_net_mw(fleet: Fleet, rows: Rows, row: int, loss_mw: np.ndarray, gauge: Gauge) -> None:
    """Set each region's margin in a row, less the worst loss and with the inflows that it gets."""
    t = rows.t[row]
    for r, region in enumerate(fleet.regions):
        lost_mw = loss_mw[r, t if loss_mw.shape[1] > 1 else 0] + MARGIN_MW
        feed_mw = gauge.feed_mw[t if gauge.feed_mw.shape[0] > 1 else 0, r]
        region.net_mw = rows.margin_mw[row, r] - lost_mw + feed_mw
    for k in range(gauge.fed.shape[0]):
        if is_out(rows.out[row], gauge.fed[k, 1]):
            storage = fleet.storages[gauge.fed[k, 0]]
            feed_mw = spec_at(fleet.storage_specs, storage, t).feed_mw
            fleet.regions[storage.region].net_mw -= storage.size * feed_mw


@inline
def last_in_doubt(
    fleet: Fleet,
    outages: StorageOutages,
    rows: Rows,
    loss_mw: np.ndarray,
    gauge: Gauge,
    extent: tuple[int, int, int, int],
) -> int:
    """Return a sample's last row in doubt, or the row before its first. Fill in `passable`.

    `extent` has the sample's first tight row and the row after its last, and then the rows of the
    series at which its scenario and the sample itself begin.
    """
    first, last, origin, begin = extent
    plain = gauge.plain
    for storage in plain:
        storage.is_up = 1
        storage.kept_h = np.inf
        storage.spell = outages.ends[storage.index]
        storage.due = _next_change(storage, outages)
    # A window that begins after its scenario starts with empty storages.
    level_h = gauge.first_level_h if begin == origin else 0.0
    long_h = gauge.first_long_h if begin == origin else 0.0
    has_long = not np.isnan(gauge.first_long_h)
    full_h = plain[plain.size - 1].full_h if plain.size else 0.0
    now = begin - origin  # The step of the scenario up to which the level is known.
    level_h, change, least_out_h = _pass_outages(plain, outages, now, level_h)
    shortest = 0  # The shortest storage with room.
    doubt = first - 1
    was_full = first  # The last row before which all storages were full.
    for row in range(first, last):
        t = rows.t[row]
        # Charge through the quiet steps since the last row, from one failure or repair to the next.
        while plain.size:
            until = min(change, t - origin)
            shortest = _shortest_with_room(plain, level_h, shortest)
            level_h = min(level_h + (until - now) * plain[shortest].rise_h, full_h)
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

        # Move the level through the row itself.
        _load_net_mw(fleet, rows, row, loss_mw, gauge)
        net_mw = fleet.regions[0].net_mw
        now += 1
        is_served = net_mw >= 0.0 if plain.size else _is_served(fleet, t, rows.out[row])
        gauge.passable[row - first] = is_served
        if not plain.size:
            if not is_served:
                doubt = row
        elif net_mw < 0.0:
            if has_long and plain[-1].is_up:
                level_h, long_h = _drawing_long(plain, level_h, long_h, -net_mw, fleet.step_h)
            else:
                level_h = _after_deficit(plain, level_h, -net_mw, fleet.step_h)
            if level_h < 0.0:
                level_h = 0.0
                doubt = row
        elif level_h < full_h:
            storage = plain[_shortest_with_room(plain, level_h, shortest)]
            spare_mw = max(net_mw - gauge.others_take_mw, 0.0)
            rise_h = min(spare_mw * storage.rise_per_mw, storage.rise_h)
            level_h = min(level_h + rise_h, full_h)
    return doubt
