"""What physics says a system should look like. A surprise is most often a wrong zone or unit."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from capacc.errors import in_full
from capacc.system import weather
from capacc.system.description import Description, shared

NOON_H = (11.0, 13.75)  # In standard time. RTS-GMLC has 11:06, and the west of Spain 13:35.
FLEET_TO_PEAK = (0.25, 10.0)
HOTTEST_C = 57.0  # No air has been measured to be hotter.
_SOLAR = re.compile(r"solar|photovolt|(?<![a-z])(u|d|rt)?(pv|sun)(?![a-z])", re.IGNORECASE)
_STORAGES_HEAT = re.compile(r"csp|thermal|concentr|hybrid|storage|batter|wind", re.IGNORECASE)
_ZONE = "Check the time zone of its file, and whether its times begin or end their steps."


def clock_h(system: Description) -> np.ndarray:
    """The hour of the day in the middle of each step."""
    seconds = (system.time - system.time.astype("datetime64[D]")).astype(np.int64)
    return (seconds / 3600 + system.step_h / 2) % 24


def mean_day(hours: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct hours, and the mean at each."""
    distinct, which = np.unique(hours, return_inverse=True)
    return distinct, np.bincount(which, values) / np.bincount(which)


def _time(hours: float) -> str:
    return f"{int(hours):02}:{int(hours % 1 * 60):02}"


def _sun(system: Description) -> Iterator[str]:
    hours, offsets = clock_h(system), system.utc_offset_min
    standard = hours if offsets is None else (hours - (offsets - offsets.min()) / 60) % 24
    classes = defaultdict(list)
    for unit in system.units:
        classes[unit.profile].append(unit.class_)
    off, lit = {}, []
    for name, shares in system.profiles.items():
        words = " ".join(classes[name]).strip() or name
        if (
            not _SOLAR.search(words + " " + name)
            or _STORAGES_HEAT.search(words)
            or not shares.any()
        ):
            continue
        at, means = mean_day(standard, shares)
        centre = means @ np.exp(2j * np.pi * at / 24) / means.sum()  # The mean on a 24-hour dial.
        noon = np.angle(centre) / (2 * np.pi) * 24 % 24
        has_noon = abs(centre) > 0.3
        from_noon = np.abs((at - (noon if has_noon else 12) + 12) % 24 - 12)
        if has_noon and not NOON_H[0] <= noon <= NOON_H[1]:
            off[name] = noon
        if means[from_noon >= 10].max(initial=0) > 0.03 * means.max():
            lit.append(repr(name))
    if off:
        listed = in_full(f"{name!r} at {_time(noon)}" for name, noon in off.items())
        yield f"The sun is highest near noon, but solar output centres elsewhere: {listed}. {_ZONE}"
    if lit:
        yield (
            f"The solar profile {in_full(lit)} has output at night. Check that it is the right "
            "column, and that its steps are shorter than a day."
        )


def _load(system: Description) -> Iterator[str]:
    hours, odd = clock_h(system), []
    for region, load_mw in zip(system.regions, system.load_mw.T, strict=True):
        at, means = mean_day(hours, load_mw)
        peak, trough = at[means.argmax()], at[means.argmin()]
        if np.ptp(means) > 0.1 * abs(means.mean()) and (1 <= peak < 6 or 17 <= trough < 22):
            whose = f" of {region}" * (len(system.regions) > 1)
            odd.append(f"the load{whose} peaks at {_time(peak)} and is lowest at {_time(trough)}")
    if odd:
        yield f"People sleep at night, but on the mean day {in_full(odd)}. {_ZONE}"


def _temperatures(system: Description) -> Iterator[str]:
    exposures = filter(None, {weather.exposure(system, part) for part in system.resources.values()})
    for class_, station in sorted(exposures):
        degrees, table = system.temperature[station], weather.curves(system)[class_][0]
        is_above = degrees.max() > HOTTEST_C and table.max() <= 50 and table.min() < 0
        is_below = table.max() > HOTTEST_C + 10 and degrees.max() <= 45 and np.ptp(degrees) > 20
        if is_above or (degrees.min() > 150 > table.max()) or (is_below and degrees.max() > 25):
            theirs = "K" if degrees.min() > 150 else "°F" if is_above else "°C"
            yield (
                f"The temperatures of {station} run from {degrees.min():g} to {degrees.max():g}, "
                f"as if in {theirs}, but those of {class_} in temperature_outages from "
                f"{table.min():g} to {table.max():g}. Put each unit in its header, as in "
                "temperature (°F)."
            )
            return


def _fleet(system: Description) -> Iterator[str]:
    fleet_mw, peak_mw = sum(map(system.nameplate_mw, system.resources.values())), system.peak_mw
    if fleet_mw and peak_mw > 0 and not FLEET_TO_PEAK[0] <= fleet_mw / peak_mw <= FLEET_TO_PEAK[1]:
        yield (
            f"The fleet of {fleet_mw:,.6g} MW is {fleet_mw / peak_mw:,.4g} times the peak load of "
            f"{peak_mw:,.6g} MW. Check the unit of each, and that nothing is missing."
        )


def surprises(system: Description) -> list[str]:
    def find() -> list[str]:
        has_days = system.step_h <= 3 and system.time.size * system.step_h >= 24
        daily = [*_sun(system), *_load(system)] if has_days else []
        return [*_fleet(system), *daily, *_temperatures(system)]

    return list(shared(system, ("surprises",), find))
