"""A quick view of where and when a system is at risk, by which maintenance is placed.

Risk is taken to fall by a factor of e with each `scale_mw` of reserve. Then a part that can fail is
worth a certain firm capacity in each step, its *effective* MW (Garver's method), and those add up.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from capacc.system import demand, operation, outages
from capacc.system.description import Description, shared
from capacc.system.parts import LARGEST, Fallible, Line, Resource

Area = frozenset[int]
"""Some regions, which can be short together."""

Ties = dict[tuple[int, int], np.ndarray]
"""The effective MW from one region to another: one value, or one for each step."""


def offered_mw(system: Description, part: Resource) -> np.ndarray:
    """While it is up. A storage counts at full power."""
    return system.nameplate_mw(part) * operation.output_share(system, part)


def risk_scale_mw(system: Description) -> float:
    """About the fall in reserve that makes a shortfall e times as likely."""
    parts = system.resources.values()
    rates = np.array([outages.outage_rate(system, part) for part in parts])
    sizes_mw = np.array([offered_mw(system, part).mean() for part in parts])
    spread_mw = math.sqrt(math.fsum(sizes_mw**2 * rates * (1 - rates)))
    return max(spread_mw / 2, abs(system.peak_mw) / 100, 1e-6)


def _chance_down(system: Description, part: Fallible, partial: bool) -> np.ndarray:
    if outages.follows_share(system, part):  # That is quick, and one for each unit would be large.
        return outages.chance_down(system, part, partial)
    key = ("down", partial, outages.figures(system, part, partial))
    return shared(system, key, lambda: outages.chance_down(system, part, partial))


def effective_mw(
    system: Description, part: Fallible, mw: np.ndarray, scale_mw: float
) -> np.ndarray:
    """Of a part that gives `mw` while it is up, at its chances of outage in each step."""
    full, risk_while_up = _chance_down(system, part, False), np.exp(-mw / scale_mw)
    if not (full.any() or outages.derate_of(part)):
        return mw
    if derate := outages.derate_of(part):
        reduced = _chance_down(system, part, True)
        risk_while_up = (
            risk_while_up * (1 - reduced) + np.exp((derate - 1) * mw / scale_mw) * reduced
        )
    with np.errstate(divide="ignore"):
        return np.minimum(-scale_mw * np.log(full + (1 - full) * risk_while_up), mw)


def _ties(system: Description, scale_mw: float) -> Ties:
    """Lines in service, within their interface, less what the loss of each by itself would take."""
    joining: dict[frozenset[str], list[Line]] = defaultdict(list)
    for line in system.lines:
        joining[frozenset((line.from_, line.to))].append(line)
    limits, found = {frozenset((each.from_, each.to)): each for each in system.interfaces}, {}
    for ends, lines in joining.items():
        for origin, end in (sorted(ends), sorted(ends)[::-1]):
            most_mw = (
                operation.transfer(system, limits[ends], origin)[0] if ends in limits else np.inf
            )
            each_mw = [
                np.minimum(operation.transfer(system, line, origin)[0], LARGEST)
                * operation.in_service(system, line.name)
                for line in lines
            ]
            all_mw = sum(each_mw)
            mw = whole_mw = np.minimum(all_mw, most_mw)
            for line, own_mw in zip(lines, each_mw, strict=True):
                lost_mw = whole_mw - np.minimum(all_mw - own_mw, most_mw)
                mw = mw - lost_mw + effective_mw(system, line, lost_mw, scale_mw)
            found[system.regions.index(origin), system.regions.index(end)] = mw
    return found


def _areas(system: Description, ties: Ties) -> Iterator[Area]:
    """Each region, and then each that comes of joining the two best tied, up to the whole system.

    Of equal ties the one between the smaller loads goes first, whatever their names and order.
    """
    area_of = [Area({region}) for region in range(len(system.regions))]
    shares, means = demand.load_shares(system), {ends: mw.mean() for ends, mw in ties.items()}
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
    """For each area and step: effective capacity and imports, less demand at all its levels."""
    supply_mw, ties = np.zeros(system.load_mw.shape[::-1]), _ties(system, scale_mw)
    for name, part in system.resources.items():
        mw = effective_mw(system, part, offered_mw(system, part), scale_mw)
        supply_mw[operation.region_of(system, part)] += mw * operation.in_service(system, name)
    supply_mw -= demand.required_mw(system, 0.0).T
    (scales, chances), scaling_mw = demand.levels(system), demand.scaling_mw(system).T
    for area in _areas(system, ties):
        inside = sorted(area)
        imports_mw = sum(mw for (a, b), mw in ties.items() if b in area and a not in area)
        risks = np.outer(scales, scaling_mw[inside].sum(axis=0)) / scale_mw
        demand_mw = scale_mw * np.logaddexp.reduce(risks + np.log(chances)[:, None])
        yield area, supply_mw[inside].sum(axis=0) + imports_mw - demand_mw
