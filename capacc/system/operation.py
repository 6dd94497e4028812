"""What a part's columns come to, once defaults are filled in and series looked up."""

from typing import Any

import numpy as np

from capacc.system import calendar
from capacc.system.description import Description
from capacc.system.parts import DemandResponse, Storage


def region_of(system: Description, part: Any) -> int:
    return 0 if part.region is None else system.regions.index(part.region)


def load_shares(system: Description) -> np.ndarray:
    """Each region's share of the expected energy."""
    energy = np.maximum((calendar.step_probabilities(system) * system.load_mw.T).sum(axis=1), 0)
    return energy / energy.sum() if energy.any() else np.full(energy.size, 1 / energy.size)


def in_service(system: Description, name: str) -> np.ndarray:
    """False during a part's maintenance. One value stands for all steps if it has none."""
    windows = [window for window in system.maintenance if window.name == name]
    serving = np.ones(system.time.size if windows else 1, bool)
    for window in windows:
        serving[calendar.rows_in(system, window)] = False
    return serving


def efficiencies(system: Description, store: Storage) -> tuple[np.ndarray, np.ndarray]:
    """Of charging and of discharging. A round trip is split evenly."""
    one_way = np.sqrt(system._values(store.round_trip_efficiency, 1))
    return (
        system._values(store.charge_efficiency, one_way),
        system._values(store.discharge_efficiency, one_way),
    )


def inflow_mw(system: Description, store: Storage) -> np.ndarray:
    shape = system.profiles[store.profile] if store.profile else 1.0
    return system._values(store.inflow_mw, 0) * shape


def window_steps(system: Description, response: DemandResponse) -> np.ndarray:
    longest = max(scenario.steps for scenario in system.scenarios)
    return np.minimum(np.floor(system._values(response.window_h) / system.step_h + 1e-9), longest)


def links(system: Description) -> list[tuple[str, str]]:
    """The pairs of regions that lines join, each in the order of the regions."""
    order = {region: index for index, region in enumerate(system.regions)}
    pairs = {tuple(sorted((order[line.from_], order[line.to]))) for line in system.lines}
    return [(system.regions[a], system.regions[b]) for a, b in sorted(pairs)]


def transfer(system: Description, part: Any, origin: str) -> tuple[np.ndarray, np.ndarray]:
    """A line's or an interface's capacity away from `origin`, and back."""
    forward = system._values(part.capacity_mw)
    reverse = system._values(part.reverse_capacity_mw, forward)
    return (forward, reverse) if part.from_ == origin else (reverse, forward)
