"""A quick view of where and when a system is at risk, by which maintenance is placed.

Risk is taken to fall by a factor of e with each `scale_mw` of reserve. Then a part that can fail is
worth a certain firm capacity in each step, its *effective* MW (Garver's method), and those add up.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from capacc.system import demand, operation, outages
from capacc.system.description import Description, home_resources, shared
from capacc.system.parts import LARGEST, Fallible, Interface, Line, Resource

Area = frozenset[int]
"""Some regions, which can be short together."""

Ties = dict[tuple[int, int], np.ndarray]
"""The effective MW from one region to another: one value, or one for each step."""


def offered_mw(system: Description, part: Resource) -> np.ndarray:
    """Return the MW that a resource offers while it is up. A storage counts at full power."""
    return system.nameplate_mw(part) * operation.output_share(system, part)


def risk_scale_mw(system: Description) -> float:
    """Estimate the fall in reserve that makes a shortfall e times as likely.

    It is half the standard deviation of the MW that are out, and at least 1% of the peak load.
    """
    parts = home_resources(system).values()
    rates = np.array([outages.outage_rate(system, part) for part in parts])
    sizes_mw = np.array([offered_mw(system, part).mean() for part in parts])
    spread_mw = math.sqrt(math.fsum(sizes_mw**2 * rates * (1 - rates)))
    return max(spread_mw / 2, abs(system.peak_mw) / 100, 1e-6)


def _chance_down(system: Description, part: Fallible, partial: bool) -> np.ndarray:
    """Return `outages.chance_down`, worked out once for all parts with the same figures."""
    if outages.follows_share(system, part):  # These are quick to redo, and too many to keep.
        return outages.chance_down(system, part, partial)
    key = ("down", partial, outages.figures(system, part, partial))
    return shared(system, key, lambda: outages.chance_down(system, part, partial))


def effective_mw(
    system: Description, part: Fallible, mw: np.ndarray, scale_mw: float
) -> np.ndarray:
    """Return the firm MW that remove as much risk as a part that gives `mw` while it is up."""
    chance_out = _chance_down(system, part, False)
    derate = outages.derate_of(part)
    if not (chance_out.any() or derate):
        return mw
    risk_while_up = np.exp(-mw / scale_mw)
    if derate:
        chance_derated = _chance_down(system, part, True)
        risk_while_derated = np.exp((derate - 1) * mw / scale_mw)
        risk_while_up = risk_while_up * (1 - chance_derated) + risk_while_derated * chance_derated
    risk = chance_out + (1 - chance_out) * risk_while_up
    with np.errstate(divide="ignore"):
        return np.minimum(-scale_mw * np.log(risk), mw)


def _tie_mw(
    system: Description, lines: list[Line], limit: Interface | None, origin: str, scale_mw: float
) -> np.ndarray:
    """Return the effective MW that some parallel lines can carry away from `origin`.

    That is their capacity in service, within their interface. The MW that the loss of each line
    alone would take count only at their effective value.
    """
    most_mw = operation.transfer(system, limit, origin)[0] if limit else np.inf
    each_mw = []
    for line in lines:
        capacity_mw = np.minimum(operation.transfer(system, line, origin)[0], LARGEST)
        each_mw.append(operation.limit_in_service(system, line, capacity_mw))
    all_mw = sum(each_mw)
    whole_mw = np.minimum(all_mw, most_mw)
    mw = whole_mw
    for line, own_mw in zip(lines, each_mw, strict=True):
        lost_mw = whole_mw - np.minimum(all_mw - own_mw, most_mw)
        mw = mw - lost_mw + effective_mw(system, line, lost_mw, scale_mw)
    return mw


def _ties(system: Description, scale_mw: float) -> Ties:
    """Return the effective MW each way between every two home regions that lines join.

    Nobody plans maintenance on the help of a neighbour, or around a neighbour's own risk.
    """
    joining: dict[frozenset[str], list[Line]] = defaultdict(list)
    for line in system.lines:
        ends = frozenset((line.from_, line.to))
        if ends.isdisjoint(system.external_regions):
            joining[ends].append(line)
    limits = {frozenset((each.from_, each.to)): each for each in system.interfaces}
    ties = {}
    for ends, lines in joining.items():
        for origin, end in (sorted(ends), sorted(ends, reverse=True)):
            way = system.regions.index(origin), system.regions.index(end)
            ties[way] = _tie_mw(system, lines, limits.get(ends), origin, scale_mw)
    return ties


def _areas(system: Description, ties: Ties) -> Iterator[Area]:
    """Yield each region, and then each area that comes of joining the two best tied so far.

    Of equal ties, the one between the smaller loads goes first, whatever their names and order.
    """
    area_of = [Area({region}) for region in range(len(system.regions))]
    shares = demand.load_shares(system)
    means = {ends: mw.mean() for ends, mw in ties.items()}
    yield from area_of
    while True:
        joined: dict[Area, float] = defaultdict(float)
        for (a, b), mw in means.items():
            if area_of[a] != area_of[b]:
                joined[area_of[a] | area_of[b]] += mw
        if not joined:
            return
        best = max(joined, key=lambda area: (round(joined[area], 3), -shares[list(area)].sum()))
        area_of = [best if area <= best else area for area in area_of]
        yield best


def reserves_mw(system: Description, scale_mw: float) -> Iterator[tuple[Area, np.ndarray]]:
    """Yield each area with its reserve in each step: effective capacity and imports, less demand.

    The demand is the one amount that is as risky as all the levels of load together.
    """
    supply_mw = np.zeros(system.load_mw.shape[::-1])  # By (region, step).
    for name, part in system.resources.items():
        mw = effective_mw(system, part, offered_mw(system, part), scale_mw)
        supply_mw[operation.region_of(system, part)] += mw * operation.in_service(system, name)
    supply_mw -= demand.required_mw(system, 0.0).T  # The fixed reserve, which no level scales.

    ties = _ties(system, scale_mw)
    scales, chances = demand.levels(system)
    scaling_mw = demand.scaling_mw(system).T
    for area in _areas(system, ties):
        inside = sorted(area)
        imports_mw = sum(mw for (a, b), mw in ties.items() if b in area and a not in area)
        log_risks = np.outer(scales, scaling_mw[inside].sum(axis=0)) / scale_mw
        demand_mw = scale_mw * np.logaddexp.reduce(log_risks + np.log(chances)[:, None])
        yield area, supply_mw[inside].sum(axis=0) + imports_mw - demand_mw
