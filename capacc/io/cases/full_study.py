"""A synthetic study of a mid-sized ISO that uses every feature of the model at once.

Its weather is that of the synthetic New England, and its fleet is generated from a seed. Without a
feature, the same MW are there in their plainest form, so each feature's cost can be measured.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from capacc.io.cases import new_england
from capacc.system import DemandResponse, Line, Storage, System, TemperatureOutage, Unit

FEATURES = (
    *("partial", "levels", "maintenance", "hybrids", "temperature"),
    *("regions", "tanks", "budgets", "programmes"),
)
SEED = 2624  # Any would do, but another gives another system.
PEAK_MW = 30_900
"""The peak at which LOLD is about 0.1 days a year with all features."""

ZONE_SHARES = np.array([20, 17, 16, 14, 12, 9, 7, 5]) / 100
THERMAL = {"Steam": (0.08, 70), "Gas CC": (0.04, 50), "Gas CT": (0.06, 35)}  # FOR, MTTR in hours
VARIABLE = {  # The count of each class, and its profile.
    "Land wind": (24, "land wind"),
    "Offshore wind": (12, "offshore wind"),
    "Solar PV": (64, "pv"),
}
BY_TEMPERATURE = {  # Degrees Celsius, and the outage rate there.
    "Gas CC": ((-30, 0.16), (-15, 0.12), (0, 0.04), (20, 0.03), (45, 0.09)),
    "Gas CT": ((-30, 0.24), (-15, 0.18), (0, 0.05), (20, 0.03), (45, 0.09)),
}


class _PartMaker:
    """Draws the system's parts, at a share of the full size.

    The same random numbers are drawn whatever the features, so the parts' figures stay the same.
    """

    def __init__(
        self, features: Collection[str], share: float, zones: list[str], seed: int
    ) -> None:
        self.features = features
        self.share = share
        self.zones = zones
        self.random = np.random.RandomState(seed)  # NumPy never changes this generator.
        self.zone_shares = ZONE_SHARES[: len(zones)] / ZONE_SHARES[: len(zones)].sum()

    def count(self, full: int) -> int:
        """Return how many parts there are where the full system has `full`."""
        return max(round(full * self.share), 1)

    def sizes_mw(self, full: int, total_mw: float, spread: float) -> list[float]:
        """Draw lognormal sizes. In the full system there are `full`, which sum to `total_mw`."""
        weights = np.exp(spread * self.random.standard_normal(self.count(full)).clip(-2.5, 2.3))
        return (weights * total_mw * self.share / weights.sum()).round(1).tolist()

    def placed(self, parts: list[Any]) -> list[Any]:
        """Put each part in the zone that is then furthest below its share, give or take."""
        found = []
        held_mw = np.zeros(len(self.zones))
        for part in parts:
            noise = self.random.lognormal(0, 0.2, held_mw.size)
            zone = np.argmin(held_mw / self.zone_shares * noise)
            held_mw[zone] += part.capacity_mw if isinstance(part, Unit) else part.power_mw
            found.append(replace(part, region=self.zones[zone]))
        return found if "regions" in self.features else parts

    def thermal(self) -> list[Unit]:
        units = []
        for i, mw in enumerate(sorted(self.sizes_mw(300, 25_000, 1.1), reverse=True)):
            kind, (rate, mttr_h) = list(THERMAL.items())[i % 3]
            more: dict[str, Any] = {
                "forced_outage_rate": round(rate * self.random.uniform(0.6, 1.4), 3),
                "mttr_h": round(mttr_h * self.random.uniform(0.5, 1.5)),
            }
            if "partial" in self.features and kind == "Steam":
                more |= {"partial_outage_rate": 0.12, "partial_derate": 0.25, "partial_mttr_h": 36}
            if "maintenance" in self.features:
                more["maintenance_weeks"] = 4 - i % 3
            units.append(Unit(name=f"{kind} {i // 3 + 1}", class_=kind, capacity_mw=mw, **more))
        return self.placed(units)

    def variable(self) -> list[Unit]:
        return self.placed(
            [
                Unit(name=f"{kind} {number}", class_=kind, capacity_mw=mw, profile=profile)
                for kind, (count, profile) in VARIABLE.items()
                for number, mw in enumerate(self.sizes_mw(count, 150 * count, 0.4), 1)
            ]
        )

    def batteries(self) -> list[Storage]:
        found = []
        for i, mw in enumerate(self.sizes_mw(40, 3600, 0.4)):
            hours = (4, 2, 4, 8)[i % 4]
            more: dict[str, Any] = {
                "class_": f"{hours}-hour battery",
                "round_trip_efficiency": 0.86,
            }
            if "hybrids" in self.features and i % 5 == 0:
                more |= {"class_": "Hybrid", "profile": "pv"}
                more |= {"inflow_mw": 2 * mw, "injection_mw": 2 * mw}
            more |= {"forced_outage_rate": 0.02, "mttr_h": 24}
            found.append(
                Storage(name=f"Battery {i + 1}", power_mw=mw, energy_mwh=mw * hours, **more)
            )
        return self.placed(found)

    def plants(self, feature: str, kind: str, total_mw: float, **per_mw: float) -> list[Any]:
        """Draw plants that are limited in energy if the `feature` is on, and plain units if not.

        `per_mw` has the columns that grow with a plant's size.
        """
        parts: list[Any] = []
        for number, mw in enumerate(self.sizes_mw(4, total_mw, 0.2), 1):
            named: dict[str, Any] = {"name": f"{kind} {number}", "class_": kind}
            more: dict[str, Any] = {column: round(mw * x, 1) for column, x in per_mw.items()}
            more |= {"budget": "month"} if feature == "budgets" else {"initial_charge": 1}
            limited = Storage(power_mw=mw, **named, **more)
            parts.append(limited if feature in self.features else Unit(capacity_mw=mw, **named))
        return self.placed(parts)

    def programmes(self) -> list[DemandResponse]:
        limits: dict[str, Any] = {"max_calls": 10, "max_call_h": 4, "available_hours": "12-21"}
        parts = [
            DemandResponse(name=f"Programme {i}", class_="Demand response", power_mw=mw, **limits)
            for i, mw in enumerate(self.sizes_mw(4, 800, 0.2), 1)
        ]
        return self.placed(parts) if "programmes" in self.features else []

    def lines(self) -> list[Line]:
        """Return a ring of the zones with two ties across it, and two circuits on each path."""
        count = len(self.zones)
        paths = {tuple(sorted((i, (i + 1) % count))) for i in range(count)}
        paths |= {(a, b) for a, b in ((0, 4), (2, 6)) if b < count}
        return [
            Line(
                name=f"{self.zones[a]} to {self.zones[b]} {circuit}",
                from_=self.zones[a],
                to=self.zones[b],
                capacity_mw=round(550 * self.share**0.5),
                forced_outage_rate=0.01,
                mttr_h=12,
            )
            for a, b in sorted(paths)
            for circuit in (1, 2)
        ]


def build(
    features: Collection[str] = FEATURES, share: float = 1.0, years: int = 12, seed: int = SEED
) -> System:
    """Build the study with these features. A `share` under 1 makes it smaller, but alike.

    Another `seed` gives a like fleet, under the same weather.
    """
    zones = [f"Zone {letter}" for letter in "ABCDEFGH"[: max(round(8 * share), 3)]]
    maker = _PartMaker(features, share, zones, seed)
    base = new_england.weather_years(years, PEAK_MW * share)
    parts = [*maker.thermal(), *maker.variable(), *maker.batteries()]
    parts += maker.plants("budgets", "Hydro", 1200, energy_mwh=240, min_output_mw=0.2)
    parts += maker.plants("tanks", "Oil", 1000, energy_mwh=48, refill_mw=0.12)

    # Each zone's own weather, which moves both its load and its temperature.
    random = np.random.RandomState(SEED + 1)
    local = np.column_stack([new_england.wander(random, base.time.size, 36) for _ in zones])
    load_mw = (base.load_mw * maker.zone_shares * (1 + 0.02 * local)).round(1)
    changes: dict[str, Any] = {"load_mw": load_mw.sum(axis=1)}
    if "regions" in features:
        changes = {"load_mw": load_mw, "regions": zones, "lines": maker.lines()}
    if "levels" in features:
        changes["load_uncertainty"] = 0.02
    if "temperature" in features:
        celsius = (new_england.celsius(base.time)[:, None] + local).round(1)
        stations = zones if "regions" in features else zones[:1]
        changes["temperature"] = dict(zip(stations, celsius.T, strict=False))
        changes["temperature_outages"] = [
            TemperatureOutage(class_=kind, temperature=degrees, forced_outage_rate=rate)
            for kind, points in BY_TEMPERATURE.items()
            for degrees, rate in points
        ]
    return base.replace(
        name="full-study (synthetic)",
        units=[part for part in parts if isinstance(part, Unit)],
        storage=[part for part in parts if isinstance(part, Storage)],
        demand_response=maker.programmes(),
        notes=["This system is synthetic: its weather and its fleet are generated."],
        **changes,
    )
