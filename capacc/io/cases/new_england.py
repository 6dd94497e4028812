"""A synthetic stand-in for New England, generated from a seed. No real unit or year is in it.

One made-up weather history drives load, wind, sun and water. The coefficients are chosen so that
shapes, capacity factors and correlations resemble those of ISO New England in 2013 to 2018.
"""

import itertools

import numpy as np
from scipy.special import ndtr

from capacc.system import Scenario, Storage, System, Unit

SEED = 2601  # Any would do, but another gives another system.
FIRST_YEAR = 2031  # In the future, so that no year passes for a real one.
YEARS = 12  # More would give smaller weather errors, and a slower example.
PEAK_MW = 30_800  # The highest load of all the years.
LATITUDE = np.radians(42.5)  # About that of Boston.
PEAKER_MW = 149.0
"""Sized so that LOLD is 0.1 days a year: `capacc calibrate new-england` returns a scale of 1."""

# Load apart from heating and cooling, by hour of a working day, as a share of its mean.
_ROUTINE = """
.81 .78 .765 .765 .785 .85 .96 1.04 1.075 1.095 1.105 1.105
1.095 1.085 1.07 1.065 1.08 1.11 1.115 1.12 1.11 1.055 .96 .87"""


def _with_memory(values: np.ndarray, keep: float) -> np.ndarray:
    """Return each value plus a share of the result before it.

    SciPy's `lfilter` does the same, but takes longer to import than a whole system takes to build.
    """
    share = float(keep)
    sums = itertools.accumulate(values.tolist(), lambda before, value: share * before + value)
    return np.fromiter(sums, float, values.size)


def wander(random: np.random.RandomState, steps: int, memory_h: float) -> np.ndarray:
    """Draw hourly standard normal values that forget their past over about `memory_h`."""
    keep = np.exp(-1 / memory_h)
    warm_up = 2000  # The filter starts from 0, so its first values are too small.
    shocks = random.standard_normal(steps + warm_up)
    return _with_memory(np.sqrt(1 - keep**2) * shocks, keep)[warm_up:]


def _power_curve(speed: np.ndarray, mean: np.ndarray, spread: float) -> np.ndarray:
    """Return a wind farm's share of its capacity, which rises in an S with the wind's speed."""
    return 0.96 * ndtr(mean + spread * speed)


def weather(time: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    """Return the shape of the load, the profiles and the temperature, for these hours."""
    random = np.random.RandomState(SEED)  # NumPy never changes this generator.
    day = (time - time.astype("datetime64[Y]")).astype(float) / 24
    hour = time.astype(int) % 24
    weekday = (time.astype(int) // 24 + 3) % 7  # Monday is 0.

    # The independent causes of the weather, each with its memory in hours.
    front = wander(random, time.size, 20)
    air = wander(random, time.size, 75)
    cloud = wander(random, time.size, 17)
    gust = wander(random, time.size, 19)
    sea = wander(random, time.size, 16)
    noise = wander(random, time.size, 6)
    rain = wander(random, time.size, 700)

    def yearly(peak_day: float) -> np.ndarray:
        return np.cos(2 * np.pi * (day - peak_day) / 365.25)

    def daily(peak_hour: float) -> np.ndarray:
        return np.cos(2 * np.pi * (hour - peak_hour) / 24)

    # The sun: the sine of its height, and how much of it gets through the clouds.
    declination = np.radians(23.44) * yearly(172)
    is_summer_time = (day > 69) & (day < 308)
    noon = np.where(is_summer_time, 12.25, 11.25)  # The start of an hour that is centred on it.
    turn = np.cos(np.pi * (hour - noon) / 12) * np.cos(declination)
    height = np.sin(LATITUDE) * np.sin(declination) + np.cos(LATITUDE) * turn
    clear = 0.4 * front + 0.25 * air * (yearly(200) > 0) + 0.9 * cloud
    sun = np.maximum(height, 0) ** 1.4 * (1.55 - 0.52 * yearly(172))  # Tilted to the south.
    sun *= 0.06 + 0.94 * ndtr(0.2 + 0.35 * yearly(225) + 1.1 * clear)

    # The load: a routine, and heating and cooling by a temperature that lags the outdoor one.
    celsius = 10.3 + 12.3 * yearly(205) + (3.4 + 0.8 * yearly(205)) * daily(15)
    celsius += (3.9 - 1.0 * yearly(205)) * air
    indoors = 0.5 * celsius + 0.5 * _with_memory(0.05 * celsius, 0.95)
    cooling = np.logaddexp(0, (indoors - 17.5) / 1.5) * 1.5  # Degrees above 17.5, softened.
    heating = np.logaddexp(0, (8 - indoors) / 1.5) * 1.5
    lighting = (height < 0.1) * np.exp(-(((hour - 18) / 2.6) ** 2))
    routine = np.array(_ROUTINE.split(), float)[hour]
    routine -= (weekday >= 5) * (0.1 + 0.07 * daily(10))
    load = routine + 0.022 * heating + 0.11 * lighting + 0.012 * noise
    load += 0.058 * cooling * (1 + 0.22 * daily(16))

    breeze = 0.45 * front + 0.89 * gust
    mean = -0.44 + 0.36 * yearly(25) + 0.11 * daily(22)
    water = 0.42 + 0.17 * yearly(110) + 0.08 * rain
    profiles = {
        "land wind": _power_curve(breeze, mean, 0.72),
        "offshore wind": _power_curve(0.65 * breeze + 0.76 * sea, 0.35 * yearly(20), 1.1),
        "pv": np.minimum(sun, 1),
        "rooftop pv": np.minimum(0.88 * sun, 1),
        "river": np.clip(water * (1 + 0.3 * daily(17)), 0.05, 1),
        "summer rating": 1 - 0.004 * np.clip(celsius - 15, 0, None),
    }
    return load, {k: v.round(4) for k, v in profiles.items()}, celsius


def celsius(time: np.ndarray) -> np.ndarray:
    """Return the temperature that is behind the load of `weather_years`."""
    return weather(time.astype("datetime64[h]"))[2]


def _units() -> list[Unit]:
    thermal = [  # Kind, sizes in MW, forced outage rate, MTTR in hours, profile.
        ("Nuclear", [1000, 1000, 870], 0.02, 100, None),
        ("CC", [*range(800, 200, -20)], 0.045, 50, "summer rating"),
        ("Steam", [600, 560, 440, 420, 400, 340, 240, 150], 0.13, 70, None),
        ("CT", [*range(190, 30, -4)], 0.09, 35, "summer rating"),
        ("Biomass", [*range(70, 20, -3)], 0.07, 40, None),
        ("Peaker", [PEAKER_MW] * 20, 0.09, 35, None),
    ]
    variable = [
        ("Hydro", [389, 310, 250, 220, 180, 140, 110, 90], "river"),
        ("Land wind", [564, 380, 260, 190, 130], "land wind"),
        ("Offshore wind", [480, 400, 320], "offshore wind"),
        ("Solar PV", [1220, 760, 520, 300], "pv"),
        ("BTM PV", [1593, 1150, 820, 540], "rooftop pv"),
    ]
    return [
        Unit(
            name=f"{kind} {number}",
            class_="Thermal",
            capacity_mw=mw,
            forced_outage_rate=rate,
            mttr_h=mttr_h,
            profile=profile,
        )
        for kind, sizes, rate, mttr_h, profile in thermal
        for number, mw in enumerate(sizes, start=1)  # type: ignore[arg-type]
    ] + [
        Unit(name=f"{kind} {number}", class_=kind, capacity_mw=mw, profile=profile)
        for kind, sizes, profile in variable
        for number, mw in enumerate(sizes, start=1)
    ]


def weather_years(years: int, peak_mw: float) -> System:
    """Return a system that has the load and the profiles of so many years, and no resources."""
    edges = (np.datetime64(str(FIRST_YEAR)) + np.arange(years + 1)).astype("datetime64[h]")
    time = np.arange(edges[0], edges[-1])
    load, profiles, _ = weather(time)
    return System(
        time=time,
        load_mw=(load * peak_mw / load.max()).round(),
        scenarios=[
            Scenario(f"synthetic {number}", int(steps))
            for number, steps in enumerate(np.diff(edges).astype(int), start=1)
        ],
        profiles=profiles,
    )


def build() -> System:
    storages = [("Pumped 1", 1100, 8, 0.75), ("Pumped 2", 600, 6, 0.75)]
    storages += [("Battery 1", 400, 4, 0.86), ("Battery 2", 250, 2, 0.86)]
    return weather_years(YEARS, PEAK_MW).replace(
        name="new-england (synthetic)",
        units=_units(),
        storage=[
            Storage(
                name=name,
                class_="Storage",
                power_mw=mw,
                energy_mwh=mw * hours,
                round_trip_efficiency=trip,
            )
            for name, mw, hours, trip in storages
        ],
        notes=[
            "This system is synthetic: its weather and units are generated, and it says nothing "
            "about the real New England. It is calibrated to lold=0.1."
        ],
    )
