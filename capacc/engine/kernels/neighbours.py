"""What the external regions have to spare for the home regions, in one step.

A neighbour is first dispatched by itself, as an island. So it serves its own load and charges its
own storage, and what happens to those never depends on any other region. It is left with power to
spare, or with a shortfall, or with neither. Spare power goes first to the neighbours that are
short, and the rest is on offer to the home regions. No power ever flows from home to a neighbour.
"""

from capacc.engine.kernels.jit import helper, optional
from capacc.engine.kernels.layout import Fleet
from capacc.engine.kernels.network import UNREACHED, cut_off, route


@helper
def add_flows(fleet: Fleet) -> None:
    """Add to each `surplus_mw` the flows of the region's parts, unless its margin holds them."""
    for storage in fleet.storages:
        region = fleet.regions[storage.region]
        if not region.is_settled:
            region.surplus_mw += storage.size * storage.flow_mw
    for response in fleet.responses:
        region = fleet.regions[response.region]
        if not region.is_settled:
            region.surplus_mw += response.size * response.flow_mw


@optional
def offer_spare(fleet: Fleet, zone: int) -> None:
    """Bring a neighbour that has just settled by itself into zone 0, with only what it has left."""
    for region in fleet.regions:
        region.surplus_mw = region.net_mw - region.sunk_mw
    add_flows(fleet)
    for region in fleet.regions:
        if region.zone == zone:
            region.net_mw = region.surplus_mw
            region.deficit_mw = 0.0
            region.own_tier = region.tier
            region.is_settled = 1
            region.zone = 0


@optional
def serve_neighbours(fleet: Fleet) -> bool:
    """Send spare power to the neighbours that are short, and return whether any stay short.

    Those have nothing to pass on, so they move to zone 1 and their shortfall is dropped. Any other
    keeps its shortfall in zone 0, where it is met before any load at home.
    """
    regions = fleet.regions
    for region in regions:
        # A home region counts as a source, though it reaches no neighbour, and so it stays.
        region.surplus_mw = region.net_mw if region.neighbour else 1.0
    if route(regions, fleet.links, 0):
        return False
    cut_off(regions, fleet.links, 0)
    for region in regions:
        if region.depth == UNREACHED:
            region.zone = 1
            region.net_mw = 0.0
    return True
