"""One step of operation: share a deficit or a surplus among storages, demand response and load.

Plants with a budget or a tank start on all that they do not keep for shortfalls. Then a deficit
calls on the tiers BORROW_EARLY, DISCHARGE, BORROW and SHED in turn. A surplus goes to PAYBACK, to
CHARGE, to saving the FREE_ENERGY that plants have no later use for, and to SPILL.

Within a tier all parts move to one common level, so the result is continuous in the inputs. Tiers
and levels make one merit order, along which no part's output falls, so dispatch is monotone too.
Regions settle together as one zone. Where the lines cannot carry the result, the zone splits at the
binding cut and each side settles again. Any neighbours settle first, each by itself: see
neighbours.py.
"""

from typing import Any

import numpy as np

from capacc.engine.kernels.days import point_hybrids
from capacc.engine.kernels.jit import helper, inline, optional
from capacc.engine.kernels.layout import Fleet
from capacc.engine.kernels.neighbours import add_flows, offer_spare, serve_neighbours
from capacc.engine.kernels.network import UNREACHED, cut_off, is_closed, route
from capacc.engine.kernels.responses import close_responses, open_responses, place_in_line
from capacc.engine.kernels.storage import output_above_mw, spec_at, storage_after, storage_limits
from capacc.engine.kernels.streams import is_out
from capacc.engine.kernels.tolerances import DUST_MW, LEAST_OFFER_MW

# The tiers in merit order, from the greatest surplus to the deepest deficit.
SPILL, FREE_ENERGY, CHARGE, PAYBACK, BORROW_EARLY, DISCHARGE, BORROW, SHED = range(8)


@helper
def _find_level(offers: np.ndarray, count: int, wanted_mw: float, total_mw: float) -> float:
    """Return the level z at which the sum of mw * clip((z - start) / width, 0, 1) is `wanted_mw`.

    The sum is piecewise linear. Each pass solves the piece at hand or rules it out.
    """
    # The answer lies between two levels, at which the sum is `low_mw` and `high_mw`.
    low = np.inf
    high = -np.inf
    low_mw = 0.0
    high_mw = total_mw
    for i in range(count):
        low = min(low, offers[i].start)
        high = max(high, offers[i].start + offers[i].width)
    level = low
    while low < high:
        if not low < level < high:  # The last guess is of no use, so interpolate.
            level = low + (high - low) * (wanted_mw - low_mw) / (high_mw - low_mw)
            level = level if low <= level < high else low
        # Find the sum and its slope at this level, and the ends of the piece that holds it.
        left = low
        right = high
        mw = 0.0
        slope = 0.0
        for i in range(count):
            start = offers[i].start
            end = offers[i].start + offers[i].width
            if level >= end:
                left = max(left, end)
                mw += offers[i].mw
            elif level < start:
                right = min(right, start)
            else:
                left = max(left, start)
                right = min(right, end)
                rate = offers[i].mw / offers[i].width
                mw += rate * (level - start)
                slope += rate
        if mw == wanted_mw:
            return level
        guess = level + (wanted_mw - mw) / slope
        if guess > right:
            low = right
            low_mw = mw + slope * (right - level)
        elif guess < left:
            high = left
            high_mw = mw + slope * (left - level)
        else:
            return guess
        level = guess
    return low


@inline
def _share(offers: np.ndarray, count: int, wanted_mw: float) -> float:
    """Set each offer's share, and return the MW still wanted, or -1 if the offers were enough."""
    total_mw = 0.0
    for i in range(count):
        total_mw += offers[i].mw
    if wanted_mw >= total_mw:
        return wanted_mw - total_mw
    if count == 1:
        offers[0].share = wanted_mw / total_mw
    else:
        level = _find_level(offers, count, wanted_mw, total_mw)
        for i in range(count):
            offers[i].share = min(max((level - offers[i].start) / offers[i].width, 0.0), 1.0)
    return -1.0


@inline
def _is_in(fleet: Fleet, part: Any, zone: int) -> bool:
    """Return whether a storage or a programme is to be dispatched with this zone."""
    region = fleet.regions[np.uint64(part.region)]
    return region.zone == zone and not region.is_settled


@inline
def _offer(offer: Any, index: int, start: float, width: float, mw: float) -> None:
    """Fill in an offer, as if all of it were taken."""
    offer.index = index
    offer.start = start
    offer.width = width
    offer.mw = mw
    offer.share = 1.0


@inline
def _offer_storage(
    fleet: Fleet, t: int, tier: int, count: int, i: int, from_mw: float, to_mw: float
) -> None:
    """Make offer number `count`, to move storage i's flow from one value to another.

    The offer starts at the time-to-go that the storage has at the first flow, and is as wide as the
    hours that the move uses or adds. For discharge the sign is turned, so that the longest goes
    first.
    """
    sign = 1.0 if tier == DISCHARGE else -1.0
    storage = fleet.storages[i]
    spec = spec_at(fleet.storage_specs, storage, t)
    limit_mw = sign * (to_mw - from_mw)
    # A plant that runs less saves what it would have drawn, and has no loss in charging.
    per_mw = spec.drawn_per_mw if tier == DISCHARGE or from_mw else spec.stored_per_mw
    held_mwh = storage.energy_mwh - from_mw * per_mw if from_mw else storage.energy_mwh
    start = -sign * held_mwh * spec.hours_per_mwh
    width = limit_mw * per_mw * spec.hours_per_mwh
    if fleet.by_rank or tier == FREE_ENERGY:
        start = storage.rank
        width = 1.0
    _offer(fleet.offers[count], i, start, width, limit_mw * storage.size)


@inline
def _offer_move(
    fleet: Fleet, t: int, tier: int, count: int, i: int, from_mw: float, to_mw: float
) -> int:
    """Offer to move a storage's flow, unless the move is nil. Return the new count of offers."""
    if abs(to_mw - from_mw) <= LEAST_OFFER_MW:
        return count
    fleet.offers[count].from_mw = from_mw
    fleet.offers[count].to_mw = to_mw
    _offer_storage(fleet, t, tier, count, i, from_mw, to_mw)
    return count + 1


@optional
def _call_plants_and_storages(
    fleet: Fleet, t: int, zone: int, wanted_mw: float, tier: int
) -> float:
    """Call one tier of storages where some are plants that already run. Return as `_share` does.

    To run a plant less is to charge it. So it runs on for the storages that are shorter than
    itself.
    """
    count = 0
    for i, storage in enumerate(fleet.storages):
        if not _is_in(fleet, storage, zone):
            continue
        if tier == DISCHARGE:
            count = _offer_move(fleet, t, tier, count, i, storage.ahead_mw, storage.give_mw)
        elif tier == FREE_ENERGY:
            count = _offer_move(fleet, t, tier, count, i, storage.free_mw, 0.0)
        else:
            count = _offer_move(fleet, t, tier, count, i, storage.ahead_mw, storage.free_mw)
            count = _offer_move(fleet, t, tier, count, i, 0.0, -storage.take_mw)
    rest_mw = _share(fleet.offers, count, wanted_mw)
    for k in range(count):
        offer = fleet.offers[k]
        storage = fleet.storages[np.uint64(offer.index)]
        if offer.share > 0.0:
            partly_mw = offer.from_mw + offer.share * (offer.to_mw - offer.from_mw)
            storage.share = offer.share
            storage.flow_mw = offer.to_mw if offer.share == 1.0 else partly_mw
    return rest_mw


@inline
def _call_storages(fleet: Fleet, t: int, zone: int, wanted_mw: float, tier: int) -> float:
    """Discharge from the longest time-to-go down, or charge from the shortest up.

    Return the MW still wanted, or -1 if the storages were enough.
    """
    if fleet.plants_run:
        return _call_plants_and_storages(fleet, t, zone, wanted_mw, tier)
    count = 0
    for i in range(fleet.storages.size):
        storage = fleet.storages[i]
        limit_mw = storage.give_mw if tier == DISCHARGE else storage.take_mw
        if limit_mw > LEAST_OFFER_MW and _is_in(fleet, storage, zone):
            full_flow_mw = limit_mw if tier == DISCHARGE else -limit_mw
            _offer_storage(fleet, t, tier, count, i, 0.0, full_flow_mw)
            count += 1
    rest_mw = _share(fleet.offers, count, wanted_mw)
    for k in range(count):
        storage = fleet.storages[np.uint64(fleet.offers[k].index)]
        storage.share = fleet.offers[k].share
        full_flow_mw = storage.give_mw if tier == DISCHARGE else -storage.take_mw
        storage.flow_mw = storage.share * full_flow_mw
    return rest_mw


@optional
def _call_responses(fleet: Fleet, t: int, zone: int, wanted_mw: float, tier: int) -> float:
    """Borrow from the programmes of one tier, or repay them all. Return as `_share` does."""
    count = 0
    sign = -1.0 if tier == PAYBACK else 1.0
    for i in range(fleet.responses.size):
        response = fleet.responses[i]
        limit_mw = response.give_mw if sign > 0.0 else response.take_mw
        is_called = tier == PAYBACK or response.is_early == (tier == BORROW_EARLY)
        if limit_mw > 0.0 and is_called and _is_in(fleet, response, zone):
            start = place_in_line(response, spec_at(fleet.response_specs, response, t), sign)
            _offer(fleet.offers[count], i, start, 1.0, limit_mw * response.size)
            count += 1
    rest_mw = _share(fleet.offers, count, wanted_mw)
    for k in range(count):
        response = fleet.responses[fleet.offers[k].index]
        limit_mw = response.give_mw if sign > 0.0 else -response.take_mw
        response.flow_mw = fleet.offers[k].share * limit_mw
    return rest_mw


@optional
def _start_plants(fleet: Fleet, t: int, zone: int) -> float:
    """Run a zone's plants on all that they do not keep for shortfalls, and return their MW."""
    total_mw = 0.0
    for storage in fleet.storages:
        if storage.is_plant and _is_in(fleet, storage, zone):
            spec = spec_at(fleet.storage_specs, storage, t)
            storage.free_mw = output_above_mw(spec, storage, spec.usable_mwh)
            kept_mwh = min(spec.kept_mwh, spec.paced_mwh * storage.duration)
            storage.flow_mw = storage.ahead_mw = output_above_mw(spec, storage, kept_mwh)
            total_mw += storage.size * storage.ahead_mw
    return total_mw


@inline
def _settle(fleet: Fleet, t: int, zone: int) -> None:
    """Balance a zone as a copper plate, and note the tier that had the last word."""
    regions = fleet.regions
    net_mw = 0.0
    deficit_mw = 0.0
    sink_mw = 0.0
    sunk_share = 0.0
    for r in range(regions.size):
        if regions[r].zone == zone:
            net_mw += regions[r].net_mw
            deficit_mw += regions[r].deficit_mw
            sink_mw += 0.0 if regions[r].is_settled else regions[r].sink_mw
    if fleet.plants_run:
        net_mw += _start_plants(fleet, t, zone)
    if net_mw < 0.0:
        tier = BORROW_EARLY
        rest_mw = -net_mw
        if fleet.calls_early:
            rest_mw = _call_responses(fleet, t, zone, rest_mw, tier)
        if rest_mw > 0.0:
            tier = DISCHARGE
            rest_mw = _call_storages(fleet, t, zone, rest_mw, tier)
        if rest_mw > 0.0 and fleet.responses.size:
            tier = BORROW
            rest_mw = _call_responses(fleet, t, zone, rest_mw, tier)
        if rest_mw > DUST_MW:
            tier = SHED
    else:
        tier = PAYBACK
        rest_mw = net_mw - sink_mw
        sunk_share = net_mw / sink_mw if rest_mw < 0.0 else 1.0
        if rest_mw >= 0.0 and fleet.responses.size:
            rest_mw = _call_responses(fleet, t, zone, rest_mw, tier)
        if rest_mw >= 0.0:
            tier = CHARGE
            rest_mw = _call_storages(fleet, t, zone, rest_mw, tier)
        if rest_mw >= 0.0 and fleet.plants_run:
            tier = FREE_ENERGY
            rest_mw = _call_plants_and_storages(fleet, t, zone, rest_mw, tier)
        if rest_mw >= 0.0:
            tier = SPILL
    for r in range(regions.size):
        if regions[r].zone == zone:
            regions[r].tier = tier
            regions[r].shed_mw = 0.0
            regions[r].sunk_mw = 0.0 if regions[r].is_settled else sunk_share * regions[r].sink_mw
            if tier == SHED:  # Regions share a shortfall in proportion to their own deficits.
                share = regions[r].deficit_mw / deficit_mw if deficit_mw else 1.0
                regions[r].shed_mw = rest_mw * share


@helper
def open_links(fleet: Fleet, t: int, out: np.ndarray) -> None:
    """Set what each link can carry at row t, given the lines that are out and its interface."""
    links = fleet.links
    for i in range(links.size):
        links[i].forward_mw = 0.0
        links[i].reverse_mw = 0.0
        links[i].binding = 0
    for line in fleet.lines:
        if not is_out(out, line.bit):
            spec = spec_at(fleet.transfer_specs, line, t)
            links[line.link].forward_mw += spec.forward_mw
            links[line.link].reverse_mw += spec.reverse_mw
    for link in links:
        limit = spec_at(fleet.transfer_specs, link, t)
        link.forward_mw = max(min(link.forward_mw, limit.forward_mw) + link.extra_mw, 0.0)
        link.reverse_mw = max(min(link.reverse_mw, limit.reverse_mw) + link.extra_mw, 0.0)
        if is_closed(fleet.regions, link.origin, link.end):
            link.forward_mw = 0.0
        if is_closed(fleet.regions, link.end, link.origin):
            link.reverse_mw = 0.0


@optional
def _open_network(fleet: Fleet, t: int, out: np.ndarray) -> None:
    """Begin a step with all home regions in zone 0, and work out what each lacks by itself.

    Each neighbour begins in a zone of its own, which has a number below 0.
    """
    regions = fleet.regions
    open_links(fleet, t, out)
    for region in regions:
        region.zone = -region.neighbour
        region.is_settled = 0
        region.deficit_mw = -region.net_mw
    for storage in fleet.storages:
        regions[storage.region].deficit_mw -= storage.size * storage.give_mw
    for response in fleet.responses:
        regions[response.region].deficit_mw -= response.size * response.give_mw
    for region in regions:
        region.deficit_mw = max(region.deficit_mw, 0.0)


@optional
def _split(fleet: Fleet, zone: int, new_zone: int) -> bool:
    """Route a settled zone's flows, and return whether it had to be split for want of lines.

    If so, the regions on the exporting side of the cut move to `new_zone`. The flows across the cut
    become part of the margins, and the zone's dispatch is cleared, to be settled again.
    """
    regions = fleet.regions
    for region in regions:
        region.surplus_mw = region.net_mw + region.shed_mw - region.sunk_mw
    add_flows(fleet)
    if route(regions, fleet.links, zone):
        return False
    exporters = 0
    for region in regions:
        exporters += region.depth != UNREACHED
    if not exporters:  # What is left unmet is dust.
        return False
    cut_off(regions, fleet.links, zone)
    for storage in fleet.storages:
        if _is_in(fleet, storage, zone):
            storage.flow_mw = storage.share = 0.0
    for response in fleet.responses:
        if _is_in(fleet, response, zone):
            response.flow_mw = 0.0
    for region in regions:
        if region.depth != UNREACHED:
            region.zone = new_zone
    return True


@inline
def dispatch(fleet: Fleet, steps: np.ndarray, t: int, out: np.ndarray) -> float:
    """Run one step from each region's `net_mw`, and return the MW unserved in all regions."""
    if fleet.has_drawn:
        point_hybrids(fleet, t, out)
    for storage in fleet.storages:
        spec = spec_at(fleet.storage_specs, storage, t)
        up = 0.0 if is_out(out, storage.bit) else 1.0
        storage.energy_mwh, storage.give_mw, storage.take_mw = storage_limits(
            spec, up, storage.energy_mwh, storage.duration
        )
        storage.feed_mw = up * spec.feed_mw
        storage.flow_mw = 0.0
        storage.share = 0.0
        fleet.regions[np.uint64(storage.region)].net_mw += storage.size * storage.feed_mw
    if fleet.responses.size:
        open_responses(fleet, steps[t].day, t, out)
    if fleet.regions.size > 1:
        _open_network(fleet, t, out)
    # A zone that splits is settled again, and its other part waits at the end of the line.
    zone = -fleet.neighbours
    zones = 1
    while zone < zones:
        _settle(fleet, t, zone)
        if zone < 0:
            offer_spare(fleet, zone)
            zone += 1
            if zone == 0 and serve_neighbours(fleet):
                zones += 1
        elif fleet.regions.size > 1 and _split(fleet, zone, zones):
            zones += 1
        else:
            zone += 1
    for storage in fleet.storages:
        spec = spec_at(fleet.storage_specs, storage, t)
        storage.energy_mwh = storage_after(spec, storage.energy_mwh, storage.flow_mw)
    if fleet.responses.size:
        close_responses(fleet, steps, t)
    unserved_mw = 0.0
    for region in fleet.regions:
        if region.neighbour:  # Its own shortfalls and unpaid debts count for nothing.
            region.shed_mw = 0.0
        unserved_mw += region.shed_mw
    return unserved_mw
