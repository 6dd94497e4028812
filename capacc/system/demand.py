"""What supply must cover: the load at each of its levels, and the reserve held on top."""

import numpy as np

from capacc.system import calendar
from capacc.system.description import Description, is_home

SEVEN_LEVELS = np.array([0.006, 0.061, 0.242, 0.382, 0.242, 0.061, 0.006])
"""The customary weights of a normal error, cut at each whole standard deviation from -3 to 3."""


def levels(system: Description) -> tuple[np.ndarray, np.ndarray]:
    """Return the multiples of the load from the lowest up, and the chance of each."""
    if system.load_uncertainty:
        return np.round(1 + np.arange(-3, 4) * system.load_uncertainty, 12), SEVEN_LEVELS
    given = sorted((level.scale, level.weight) for level in system.load_levels) or [(1, 1)]
    scales, weights = np.array(given, float).T
    return scales.copy(), weights / weights.sum()


def load_shares(system: Description, in_season: bool = False) -> np.ndarray:
    """Return each region's share of the expected energy at home. A neighbour has none.

    That is the energy of the whole period, or with `in_season`, of the months that count.
    """
    chances = calendar.probabilities(system)[calendar.scenario_of(system)]
    chances = chances * calendar.counted(system) if in_season else chances
    home = is_home(system)
    energy = np.maximum((chances * system.load_mw.T).sum(axis=1), 0) * home
    return energy / energy.sum() if energy.any() else home / home.sum()


def scaling_mw(system: Description) -> np.ndarray:
    """Return the demand that scales with the load, by (step, region).

    That is the load itself and the reserve that is held as a share of it.
    """
    return system.load_mw * (1 + system.reserve_share) if system.reserve_share else system.load_mw


def required_mw(system: Description, scale: float = 1.0) -> np.ndarray:
    """Return all the demand at one level of load, reserve included, by (step, region).

    The perfect MW that bring a neighbour to its standard are taken off its demand.
    """
    shares = load_shares(system, system.reserve_by_season) if system.reserve_mw else 0.0
    firm_mw = [system.external_firm_mw.get(region, 0.0) for region in system.regions]
    return scaling_mw(system) * scale + (system.reserve_mw * shares - np.array(firm_mw))


def season_can_move_reserve(system: Description) -> bool:
    """Return whether the regions' shares of `reserve_mw` depend on `reserve_by_season`."""
    return (
        bool(system.reserve_mw) and len(system.regions) > 1 and not calendar.counted(system).all()
    )
