"""A synthetic market whose availability is drawn from history. No real unit or day is in it.

It is built in the manner of PJM's studies: weather years in several rotations, a column of history
for each class, and one winter storm in which much of the gas fleet failed at once.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from capacc.io.cases import new_england
from capacc.system import Scenario, Storage, System, Unit
from capacc.system.history import whole_days

SEED = 2022  # Any would do, but another gives another system.
HISTORY_YEARS = 12  # About as many as an operator has hourly outage records for.
ROTATIONS = (-6, -3, 0, 3, 6)  # The days by which each weather year is shifted.
PEAK_MW = 149_600  # The median summer peak. It is near one day in ten years.
HEATING = 0.002  # Load has this much more share for each degree below freezing than New England's.
STORM_H = 48  # A great winter storm keeps plants out for about two days.

# For each thermal class: MW, its usual share out, the log odds that each 10 degrees of frost add,
# and the share that the storm took on top.
THERMAL = {
    "Nuclear": (32_000, 0.015, 0.1, 0.01),
    "Coal": (34_000, 0.09, 0.35, 0.1),
    "Gas CC": (36_000, 0.03, 0.8, 0.24),
    "Gas CC, dual fuel": (14_000, 0.03, 0.6, 0.12),
    "Gas CT": (12_000, 0.035, 1.1, 0.42),
    "Gas CT, dual fuel": (12_000, 0.04, 0.7, 0.15),
    "Oil CT": (2_500, 0.07, 0.4, 0.08),
    "Diesel": (500, 0.05, 0.2, 0.04),
    "Steam": (9_000, 0.1, 0.5, 0.16),
    "Waste": (700, 0.08, 0.2, 0.05),
    "Biomass": (600, 0.08, 0.3, 0.05),
    "Landfill gas": (400, 0.3, 0.2, 0.05),
}
# For each other class: MW, the profile of `new_england` that it follows, and its lag in hours.
VARIABLE = {
    "Onshore wind": (9_000, "land wind", 0),
    "Mountain wind": (2_500, "land wind", 5),
    "Offshore wind": (1_500, "offshore wind", 0),
    "Tracking solar": (8_000, "pv", 0),
    "Fixed solar": (2_000, "rooftop pv", 0),
    "Rooftop solar": (1_500, "rooftop pv", 24),
    "Hydro": (2_000, "river", 0),
    "Run of river": (800, "river", 48),
}
STORAGE_MW = {4: 2_500, 6: 800, 8: 1_200, 10: 4_000}  # By hours.


def _availability(celsius: np.ndarray, profiles: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return each class's share that is available in each hour of this weather."""
    random = np.random.RandomState(SEED)
    frost = np.maximum(-celsius, 0) / 10
    heat = np.maximum(celsius - 28, 0) / 10
    fuel_supply = new_england.wander(random, celsius.size, 30)  # All classes share its luck.
    coldest = int(np.convolve(celsius, np.ones(STORM_H), "valid").argmin())
    into_storm = (np.arange(celsius.size) - coldest) / STORM_H
    storm = np.sin(np.pi * np.clip(into_storm, 0, 1)) ** 0.5

    found = {}
    for name, (_, usual, by_frost, by_storm) in THERMAL.items():
        luck = 0.25 * new_england.wander(random, celsius.size, 60)
        log_odds = np.log(usual / (1 - usual)) + by_frost * frost * (1 + 0.2 * fuel_supply)
        found[name] = (1 - expit(log_odds + 0.5 * heat + luck)) * (1 - by_storm * storm)
    found |= {name: np.roll(profiles[each], lag) for name, (_, each, lag) in VARIABLE.items()}
    return {name: shares.round(4) for name, shares in found.items()}


def build(years: int = HISTORY_YEARS, rotations: Sequence[int] = ROTATIONS) -> System:
    """Return the system with so many weather years, of which the last twelve are its history."""
    first_year = np.datetime64(str(new_england.FIRST_YEAR))
    edges = (first_year + np.arange(years + 1)).astype("datetime64[h]")
    time = np.arange(edges[0], edges[-1])
    load, profiles, celsius = new_england.weather(time)
    celsius = celsius.round(1)
    starts = (edges - edges[0]).astype(int)
    load_mw = load * PEAK_MW / np.median(np.maximum.reduceat(load, starts[:-1]))
    load_mw = (load_mw * (1 + HEATING * np.maximum(-celsius, 0))).round()

    recent = slice(starts[-1 - HISTORY_YEARS], None)
    recent_profiles = {name: shares[recent] for name, shares in profiles.items()}
    shares = _availability(celsius[recent], recent_profiles)
    history = whole_days(time[recent], 3600, shares, celsius[recent])

    scenarios = []
    own_rows = []
    weather_rows = []
    for index in range(years):
        rows = np.arange(starts[index], starts[index + 1])
        year = new_england.FIRST_YEAR + index
        for days in rotations:
            scenarios.append(Scenario(f"{year} {days:+}", rows.size, weather_year=year))
            own_rows.append(rows)
            weather_rows.append(np.roll(rows, 24 * days))
    shifted = np.concatenate(weather_rows)

    sizes_mw = {name: figures[0] for name, figures in (THERMAL | VARIABLE).items()}
    return System(
        name="storm-study (synthetic)",
        time=time[np.concatenate(own_rows)],
        load_mw=load_mw[shifted],
        scenarios=scenarios,
        temperature={"system": celsius[shifted]},
        history=history,
        units=[
            Unit(name=name, class_=name, capacity_mw=mw, profile=name)
            for name, mw in sizes_mw.items()
        ],
        storage=[
            Storage(
                name=f"Storage, {hours} h",
                class_=f"Storage, {hours} h",
                power_mw=mw,
                energy_mwh=mw * hours,
                round_trip_efficiency=0.8,
                initial_charge=1,
            )
            for hours, mw in STORAGE_MW.items()
        ],
        notes=[
            "This system is synthetic: its weather, fleet and history are generated, and it says "
            "nothing about any real market."
        ],
    )
