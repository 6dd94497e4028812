"""What physics says a system should look like. A surprise is most often a wrong zone or unit."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from capacc.errors import in_full
from capacc.system import weather
from capacc.system.description import Description, home_resources, shared

NOON_H = (11.0, 13.75)  # In standard time. RTS-GMLC has 11:06, and the west of Spain 13:35.
NAMEPLATE_TO_PEAK = (0.25, 10.0)  # Wide enough for real systems. kW taken for MW fall outside.
LOWEST_KELVIN = 150  # Air temperatures are all above this in K, and all below it in °C or °F.
HOTTEST_C = 57.0  # No air has been measured to be hotter.
_SOLAR = re.compile(r"solar|photovolt|(?<![a-z])(u|d|rt)?(pv|sun)(?![a-z])", re.IGNORECASE)
_MAY_RUN_AT_NIGHT = re.compile(r"csp|thermal|concentr|hybrid|storage|batter|wind", re.IGNORECASE)
_ZONE = "Check the time zone of its file, and whether its times begin or end their steps."


def clock_h(system: Description) -> np.ndarray:
    """Return the hour of the day in the middle of each step."""
    seconds = (system.time - system.time.astype("datetime64[D]")).astype(np.int64)
    return (seconds / 3600 + system.step_h / 2) % 24


def mean_day(hours: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct hours of the day, and the mean of the values at each."""
    distinct, which = np.unique(hours, return_inverse=True)
    return distinct, np.bincount(which, values) / np.bincount(which)


def _time(hours: float) -> str:
    return f"{int(hours):02}:{int(hours % 1 * 60):02}"


def _solar_profiles(system: Description) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the profiles that are plain solar, by their own names or their units' classes."""
    classes = defaultdict(list)
    for unit in system.units:
        classes[unit.profile].append(unit.class_)
    for name, shares in system.profiles.items():
        words = " ".join(classes[name]).strip() or name
        is_solar = _SOLAR.search(f"{words} {name}") and not _MAY_RUN_AT_NIGHT.search(words)
        if is_solar and shares.any():
            yield name, shares


def _sun(system: Description) -> Iterator[str]:
    """Yield a surprise if solar output centres far from noon, or goes on at night."""
    standard_h = clock_h(system)
    offsets = system.utc_offset_min
    if offsets is not None:
        standard_h = (standard_h - (offsets - offsets.min()) / 60) % 24
    off_noon = {}
    lit_at_night = []
    for name, shares in _solar_profiles(system):
        hours, means = mean_day(standard_h, shares)
        # The mean on a 24-hour dial. It is near 0 if the output is spread all round the dial.
        centre = means @ np.exp(2j * np.pi * hours / 24) / means.sum()
        has_noon = abs(centre) > 0.3
        noon = np.angle(centre) / (2 * np.pi) * 24 % 24 if has_noon else 12
        if not NOON_H[0] <= noon <= NOON_H[1]:
            off_noon[name] = noon
        from_noon_h = np.abs((hours - noon + 12) % 24 - 12)
        most_at_night = means[from_noon_h >= 10].max(initial=0)
        if most_at_night > 0.03 * means.max():
            lit_at_night.append(repr(name))
    if off_noon:
        listed = in_full(f"{name!r} at {_time(noon)}" for name, noon in off_noon.items())
        yield f"The sun is highest near noon, but solar output centres elsewhere: {listed}. {_ZONE}"
    if lit_at_night:
        yield (
            f"The solar profile {in_full(lit_at_night)} has output at night. Check that it is the "
            "right column, and that its steps are shorter than a day."
        )


def _load(system: Description) -> Iterator[str]:
    """Yield a surprise if a load peaks before dawn, or is lowest in the evening."""
    clock = clock_h(system)
    odd = []
    for region, load_mw in zip(system.regions, system.load_mw.T, strict=True):
        hours, means = mean_day(clock, load_mw)
        peak = hours[means.argmax()]
        trough = hours[means.argmin()]
        has_daily_shape = np.ptp(means) > 0.1 * abs(means.mean())
        if has_daily_shape and (1 <= peak < 6 or 17 <= trough < 22):
            whose = f" of {region}" if len(system.regions) > 1 else ""
            odd.append(f"the load{whose} peaks at {_time(peak)} and is lowest at {_time(trough)}")
    if odd:
        yield f"People sleep at night, but on the mean day {in_full(odd)}. {_ZONE}"


def _other_unit(degrees: np.ndarray, curve: np.ndarray) -> str | None:
    """Return the unit that a station's temperatures seem to be in, if a curve's seem not to be."""
    seems_kelvin = degrees.min() > LOWEST_KELVIN
    if seems_kelvin and curve.max() < LOWEST_KELVIN:
        return "K"
    curve_seems_celsius = curve.max() <= 50 and curve.min() < 0
    if curve_seems_celsius and degrees.max() > HOTTEST_C:
        return "°F"
    curve_seems_fahrenheit = curve.max() > HOTTEST_C + 10
    seems_celsius = 25 < degrees.max() <= 45 and np.ptp(degrees) > 20
    return "°C" if curve_seems_fahrenheit and seems_celsius else None


def _temperatures(system: Description) -> Iterator[str]:
    """Yield a surprise for the first station that seems to be in another unit than its curve."""
    exposures = filter(None, {weather.exposure(system, part) for part in system.resources.values()})
    for class_, station in sorted(exposures):
        degrees = system.temperature[station]
        curve = weather.curves(system)[class_][0]
        unit = _other_unit(degrees, curve)
        if unit:
            yield (
                f"The temperatures of {station} run from {degrees.min():g} to {degrees.max():g}, "
                f"as if in {unit}, but those of {class_} in temperature_outages from "
                f"{curve.min():g} to {curve.max():g}. Put each unit in its header, as in "
                "temperature (°F)."
            )
            return


def _total_nameplate(system: Description) -> Iterator[str]:
    """Yield a surprise if the resources are far too few or too many for the peak load."""
    total_mw = sum(map(system.nameplate_mw, home_resources(system).values()))
    peak_mw = system.peak_mw
    lowest, highest = NAMEPLATE_TO_PEAK
    if total_mw and peak_mw > 0 and not lowest <= total_mw / peak_mw <= highest:
        yield (
            f"The fleet of {total_mw:,.6g} MW is {total_mw / peak_mw:,.4g} times the peak load of "
            f"{peak_mw:,.6g} MW. Check the unit of each, and that nothing is missing."
        )


def surprises(system: Description) -> list[str]:
    """Return a warning's text for each way in which the system looks physically unlikely."""

    def find() -> list[str]:
        has_days = system.step_h <= 3 and system.time.size * system.step_h >= 24
        daily = [*_sun(system), *_load(system)] if has_days else []
        return [*_total_nameplate(system), *daily, *_temperatures(system)]

    return list(shared(system, ("surprises",), find))
