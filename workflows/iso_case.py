"""A seeded system of an ISO's size: 2,000 units, 30 weather years and 100 unlike stores."""

import numpy as np
from benchmark import inner_module

from capacc import Storage, System, Unit

PEAK_MW = 150_000
LOAD_SCALE = 1.005
"""Calibrated to lold=0.1. The benchmark prints the LOLD that it gives."""


def build(seed: int = 8) -> System:
    random = np.random.RandomState(seed)
    weather = inner_module("io.cases.new_england").weather_years(30, PEAK_MW)
    sizes = np.clip(random.lognormal(3.9, 1.15, 1600), 5, 1300)
    units = [
        Unit(
            name=f"Thermal {i}",
            class_="Thermal",
            capacity_mw=round(mw, 1),
            forced_outage_rate=round(random.uniform(0.02, 0.1), 3),
            mttr_h=round(random.uniform(20, 100)),
            profile="summer rating" if i % 3 == 0 else None,
        )
        for i, mw in enumerate(sizes * 0.86 * PEAK_MW / sizes.sum())
    ]
    for profile, count in (("land wind", 120), ("offshore wind", 20), ("pv", 200), ("river", 60)):
        units += [
            Unit(name=f"{profile} {i}", class_=profile, capacity_mw=round(mw, 1), profile=profile)
            for i, mw in enumerate(random.uniform(20, 260, count))
        ]
    stores = [
        Storage(
            name=f"Store {i}",
            class_="Storage",
            power_mw=round(mw, 1),
            energy_mwh=round(mw, 1) * random.choice([1, 2, 3, 4, 4, 4, 6, 8, 10]),
            round_trip_efficiency=round(random.uniform(0.7, 0.92), 3),
            forced_outage_rate=0.02,
            mttr_h=30,
        )
        for i, mw in enumerate(random.dirichlet(np.full(100, 2)) * 0.15 * PEAK_MW)
    ]
    return weather.replace(name="iso-scale (synthetic)", units=units, storage=stores).scale_load(
        LOAD_SCALE
    )
