"""Outage rates that follow the temperature."""

from collections import defaultdict

import numpy as np

from capacc.system.description import Description, shared
from capacc.system.parts import Fallible, Resource


def curves(system: Description) -> dict[str, np.ndarray]:
    """Return each class's curve, as a row of rising temperatures and a row of outage rates."""

    def gather() -> dict[str, np.ndarray]:
        points = defaultdict(list)
        for row in system.temperature_outages:
            points[row.class_].append((row.temperature, row.forced_outage_rate))
        return {name: np.array(sorted(some), float).T for name, some in points.items()}

    return shared(system, ("curves",), gather)


def station_of(system: Description, part: Resource) -> str:
    """Return the column of temperatures that a resource follows.

    That is its own station, or else its region's. A single region takes the only column there is.
    """
    is_alone = len(system.regions) == len(system.temperature) == 1
    usual = next(iter(system.temperature)) if is_alone else part.region or system.regions[0]
    return part.weather_station or usual


def exposure(system: Description, part: Fallible) -> tuple[str, str] | None:
    """Return the class and the station that give a part's outage rate, or None if none do."""
    if isinstance(part, Resource) and part.class_ in curves(system):
        return part.class_, station_of(system, part)
    return None


def share_out(system: Description, class_: str, station: str) -> np.ndarray:
    """Return the share of a class that is out in each step. Past a curve's end, its end holds."""
    return shared(
        system,
        ("share out", class_, station),
        lambda: np.interp(system.temperature[station], *curves(system)[class_]),
    )


def varies(system: Description, class_: str, station: str) -> bool:
    """Return whether the share of a class that is out changes from step to step."""
    key = ("varies", class_, station)
    return shared(system, key, lambda: bool(np.ptp(share_out(system, class_, station))))
