"""Maximum flow over the links between regions, by shortest augmenting paths (Edmonds and Karp)."""

import numpy as np

from capacc.engine.kernels.jit import helper, inline
from capacc.engine.kernels.tolerances import TRACE_MW

UNREACHED = -1  # The depth of a region that no surplus can reach.


@inline
def _room(links: np.ndarray, index: int, toward: int) -> float:
    """Return how many more MW a link can carry toward one of its ends."""
    link = links[index]
    if toward == link.end:
        return link.forward_mw - link.flow_mw
    return link.reverse_mw + link.flow_mw


@inline
def _other_end(links: np.ndarray, index: int, region: int) -> int:
    return links[index].origin + links[index].end - region


@inline
def _any_short(regions: np.ndarray, zone: int) -> bool:
    """Return whether any region of a zone still has a deficit."""
    short = False
    for r in range(regions.size):
        short |= (regions[r].zone == zone) & (regions[r].surplus_mw < -TRACE_MW)
    return short


@helper
def _search(regions: np.ndarray, links: np.ndarray, zone: int) -> None:
    """Set each region's `depth` and `via`, by a breadth-first search from every surplus."""
    for r in range(regions.size):
        is_source = regions[r].zone == zone and regions[r].surplus_mw > TRACE_MW
        regions[r].depth = 0 if is_source else UNREACHED
    depth = 0
    grew = True
    while grew:
        grew = False
        for index in range(links.size):
            near = links[index].origin
            far = links[index].end
            if regions[far].depth == depth:
                near, far = far, near
            if (
                regions[near].depth == depth
                and regions[far].depth == UNREACHED
                and regions[far].zone == zone
                and _room(links, index, far) > TRACE_MW
            ):
                regions[far].depth = depth + 1
                regions[far].via = index
                grew = True
        depth += 1


@helper
def _augment(regions: np.ndarray, links: np.ndarray, sink: int) -> None:
    """Send as much as possible to a short region, along the path by which the search reached it."""
    # Walk back to the source once to find the bottleneck, and once more to add the flow.
    mw = -regions[sink].surplus_mw
    r = sink
    while regions[r].depth > 0:
        mw = min(mw, _room(links, regions[r].via, r))
        r = _other_end(links, regions[r].via, r)
    mw = min(mw, regions[r].surplus_mw)
    regions[r].surplus_mw -= mw
    regions[sink].surplus_mw += mw
    r = sink
    while regions[r].depth > 0:
        link = links[regions[r].via]
        link.flow_mw += mw if r == link.end else -mw
        r = _other_end(links, regions[r].via, r)


@inline
def route(regions: np.ndarray, links: np.ndarray, zone: int) -> bool:
    """Move surplus to the deficits within a zone, and say whether all are met.

    If not, the regions with depth UNREACHED lie behind a minimum cut, whose links are full.
    """
    for index in range(links.size):  # Neighbours alone are enough at most times.
        link = links[index]
        origin = regions[link.origin]
        end = regions[link.end]
        if origin.zone == zone and end.zone == zone:
            forward = max(0.0, min(origin.surplus_mw, -end.surplus_mw, link.forward_mw))
            reverse = max(0.0, min(end.surplus_mw, -origin.surplus_mw, link.reverse_mw))
            link.flow_mw = forward - reverse
            origin.surplus_mw -= link.flow_mw
            end.surplus_mw += link.flow_mw
    while _any_short(regions, zone):
        _search(regions, links, zone)
        moved = False
        for r in range(regions.size):
            if regions[r].depth > 0 and regions[r].surplus_mw < -TRACE_MW:
                _augment(regions, links, r)
                moved = True
        if not moved:
            return False
    return True


@inline
def is_closed(regions: np.ndarray, source: int, target: int) -> bool:
    """Return whether nothing may flow this way, as it leads from home to a neighbour."""
    return regions[target].neighbour != 0 and regions[source].neighbour == 0


@helper
def cut_off(regions: np.ndarray, links: np.ndarray, zone: int) -> None:
    """Fix the flows across the cut that `route` has found, by adding them to each `net_mw`."""
    for link in links:
        origin = regions[link.origin]
        end = regions[link.end]
        crosses = (origin.depth == UNREACHED) != (end.depth == UNREACHED)
        if crosses and origin.zone == zone and end.zone == zone:
            origin.net_mw -= link.flow_mw
            end.net_mw += link.flow_mw
            if end.depth == UNREACHED:
                link.binding = 0 if is_closed(regions, link.origin, link.end) else 1
            else:
                link.binding = 0 if is_closed(regions, link.end, link.origin) else -1
