"""Validation of a system. All faults are gathered, each with its table, row and column."""

import numbers
from collections.abc import Iterator
from dataclasses import MISSING
from typing import Any, NamedTuple

import numpy as np

from capacc.errors import InputError, abridge, suggest
from capacc.system import bins, calendar, forecast
from capacc.system.conflicts import conflicts
from capacc.system.description import NAMED_SERIES, Description
from capacc.system.history import History
from capacc.system.parts import ANY, LARGEST, TABLES, Fallible, Interface, Range, columns

POLICIES = ("time-to-go", "priority")
MEANINGS = ("failures", "share")
SETTING_RANGES = {
    "load_uncertainty": Range(0, 0.33, "a share from 0 to 0.33; write 5% as 0.05"),
    "reserve_mw": Range(0, LARGEST, "MW from 0 to 1e9"),
    "reserve_share": Range(0, 1, "a share from 0 to 1; write 3% as 0.03"),
}
# Far above any real study. They turn a mistaken file into a message before it fills the memory.
MOST = {
    "parts": 50_000,
    "maintenance windows": 500_000,
    "load levels": 100,
    "steps in a scenario": 1_100_000,
    "scenarios": 2_000,
    "regions": 500,
    "values in all series": 400_000_000,
    # These three fit the fields in which a sample notes the day that it drew.
    "historical days": 250_000,
    "steps of history": 16_000_000,
    "days that draw from history": 1_000_000,
}
# Measured output passes its rating a little at times. A column in MW or per cent passes it by far.
HIGHEST_SHARE = 1.2
CAPACITY_SHARE = Range(
    0, HIGHEST_SHARE, "a share of capacity from 0 to 1; divide MW by the capacity"
)


class Fault(NamedTuple):
    """One thing that is wrong with a system, and where. `row` counts from 0 within the table."""

    table: str
    row: int | None
    column: str | None
    text: str

    def __str__(self) -> str:
        row = "" if self.row is None else f", row {self.row + 1}"
        column = "" if self.column is None else f", column {self.column!r}"
        return f"{self.table}{row}{column}: {self.text}"


class InvalidSystem(InputError):
    """An error that carries its faults, so that a reader can say where in its files they are."""

    faults: tuple[Fault, ...] = ()


def check_size(what: str, count: int, where: str) -> None:
    """Refuse a count that is over its limit in MOST."""
    if count > MOST[what]:
        raise InputError(
            f"{where}: {count:,} {what} is over the limit of {MOST[what]:,}. Split the study."
        )


def validate(system: Description) -> None:
    """Raise InvalidSystem with all the faults of a system, if it has any."""
    rows = {table: len(getattr(system, table)) for table in TABLES}
    check_size("maintenance windows", rows.pop("maintenance"), system.name)
    check_size("load levels", rows.pop("load_levels"), system.name)
    check_size("parts", sum(rows.values()), system.name)
    check_size("scenarios", len(system.scenarios), system.name)
    check_size("regions", len(system.regions), system.name)
    check_size("steps in a scenario", max(s.steps for s in system.scenarios), system.name)
    # Each round of checks relies on those before it having passed.
    faults = [*_frame_faults(system), *_setting_faults(system), *_neighbour_faults(system)]
    if not faults:
        faults += _series_faults(system)
        faults += _history_faults(system)
        faults += list(_level_and_curve_faults(system)) or part_faults(system)
    if faults:
        error = InvalidSystem(*map(str, faults))
        error.faults = tuple(faults)
        raise error


def _frame_faults(system: Description) -> Iterator[Fault]:
    """Yield the faults of shape, which would make every other check meaningless."""
    steps = system.time.size
    if system.time.ndim != 1 or not steps or np.isnat(system.time).any():
        yield Fault("load", None, "time", "give one valid time for each step, and at least one.")
    if not 1 / 3600 <= system.step_h <= 24 * 366:
        yield Fault("load", None, "time", f"a step of {system.step_h} h is not from 1 s to a year.")
    if system.load_mw.shape != (steps, len(system.regions)) or not system.regions:
        wanted = f"{steps} steps by {len(system.regions)} region(s)"
        yield Fault("load", None, None, f"its shape is {system.load_mw.shape}, not {wanted}.")
    if len(set(system.regions)) < len(system.regions):
        yield Fault("load", None, None, "two regions have one name. Rename one.")
    by_table = {table: getattr(system, table) for table in NAMED_SERIES}
    if system.utc_offset_min is not None:
        by_table["load"] = {"utc_offset_min": system.utc_offset_min}
    for table, arrays in by_table.items():
        for name, values in arrays.items():
            if values.shape != (steps,):
                yield Fault(table, None, name, f"it has {values.size} values for {steps} steps.")
    lengths = [scenario.steps for scenario in system.scenarios]
    if steps and (sum(lengths) != steps or min(lengths) < 1):
        yield Fault("scenarios", None, None, f"their steps must add up to the load's {steps}.")
    if len({scenario.name for scenario in system.scenarios}) < len(lengths):
        yield Fault("scenarios", None, "scenario", "two scenarios have one name. Rename one.")
    for scenario in system.scenarios:
        if not 0 < scenario.weight < np.inf:
            text = f"the weight of {scenario.name!r} must be above 0, not {scenario.weight}."
            yield Fault("scenarios", None, "weight", text)
    yield from _weather_year_faults(system)
    if system.storage_policy not in POLICIES:
        hint = suggest(system.storage_policy, POLICIES)
        yield Fault("storage", None, None, f"unknown policy {system.storage_policy!r}. {hint}")


def _weather_year_faults(system: Description) -> Iterator[Fault]:
    blank = [scenario.name for scenario in system.scenarios if scenario.weather_year is None]
    if 0 < len(blank) < len(system.scenarios):
        text = (
            f"it is blank for {abridge(map(repr, blank), 4)}. Give every scenario its weather "
            "year, or leave the column out."
        )
        yield Fault("scenarios", None, "weather_year", text)
    for scenario in system.scenarios:
        if not isinstance(scenario.weather_year, str | None):
            text = f"{scenario.weather_year!r} of {scenario.name!r} is not text or a whole number."
            yield Fault("scenarios", None, "weather_year", text)


def _setting_faults(system: Description) -> Iterator[Fault]:
    for name, allowed in SETTING_RANGES.items():
        value = getattr(system, name)
        if not (isinstance(value, numbers.Real) and allowed.low <= float(value) <= allowed.high):
            yield Fault("settings", None, None, f"{name} must be {allowed.wording}, not {value!r}.")
    for name in ("plants_charge_storage", "reserve_by_season"):
        value = getattr(system, name)
        if not isinstance(value, bool | np.bool_):
            yield Fault("settings", None, None, f"{name} must be true or false, not {value!r}.")
    fewest = system.min_bin_days
    if not (isinstance(fewest, numbers.Real) and 1 <= fewest < LARGEST and not fewest % 1):
        text = f"min_bin_days must be a whole number from 1 up, not {fewest!r}."
        yield Fault("settings", None, None, text)
    if system.varying_outages not in MEANINGS:
        text = f"varying_outages must be failures or share, not {system.varying_outages!r}."
        yield Fault("settings", None, None, text)
    if system.load_uncertainty and system.load_levels:
        text = "the system has these and a load_uncertainty too. Give one of the two."
        yield Fault("load_levels", None, None, text)


def _neighbour_faults(system: Description) -> Iterator[Fault]:
    texts = []
    for name in system.external_regions:
        if name not in system.regions:
            hint = suggest(name, system.regions)
            texts.append(f"external_regions has {name!r}, but the load has no such region. {hint}")
    if system.regions and set(system.regions) <= set(system.external_regions):
        texts.append(
            "every region is in external_regions. Leave out those that the study is about."
        )
    if not isinstance(system.external_target, str | None):
        texts.append(f"external_target must be like lold=0.1, not {system.external_target!r}.")
    elif system.external_target and not system.external_regions:
        texts.append("there is an external_target, but no external_regions to bring to it.")
    for name, mw in system.external_firm_mw.items():
        if name not in system.external_regions:
            texts.append(f"external_firm_mw has {name!r}, which is not in external_regions.")
        elif not (isinstance(mw, numbers.Real) and abs(float(mw)) <= LARGEST):
            texts.append(f"external_firm_mw of {name} must be a number of MW, not {mw!r}.")
    return (Fault("settings", None, None, text) for text in texts)


def _level_and_curve_faults(system: Description) -> Iterator[Fault]:
    """Yield the faults of the load levels and the temperature curves, which are sets of rows."""
    for table, column in (("load_levels", "scale"), ("temperature_outages", "temperature")):
        faults = list(_row_faults(system, table))
        if faults:
            yield from faults
            return
        seen = set()
        for row, part in enumerate(getattr(system, table)):
            value = getattr(part, column)
            key = getattr(part, "class_", ""), value
            if key in seen:
                yield Fault(table, row, column, f"{value:g} is there twice. Keep one.")
            seen.add(key)
    weights = np.array([level.weight for level in system.load_levels], float)
    if abs(weights.sum() - 1) > 0.005 and (weights != weights.round()).any():
        text = f"the weights sum to {weights.sum():.6g}. Make them sum to 1, or give whole numbers."
        yield Fault("load_levels", None, "weight", text)


def _series_faults(system: Description) -> Iterator[Fault]:
    """Yield the faults of the times, and of the values of the load and the other series."""
    step = calendar.step_length(system)
    instants = system.time
    if system.utc_offset_min is not None:
        instants = instants - system.utc_offset_min.astype("timedelta64[m]")
    uneven = (np.diff(instants) != step) & (np.diff(calendar.scenario_of(system)) == 0)
    jumps = np.setdiff1d(np.flatnonzero(uneven) + 1, list(calendar.missing_leap_days(system)))
    if jumps.size:
        row = jumps[0]
        text = f"{system.time[row]} is not {system.step_h:g} h after the row before. Check step_h."
        yield Fault("load", int(row), "time", text)
    if not calendar.counted(system).any() or not set(system.months) <= set(range(1, 13)):
        text = f"no step falls in months {list(system.months)}. Choose another season."
        yield Fault("load", None, "time", text)
    for region, load in zip(system.regions, system.load_mw.T, strict=True):
        column = region if len(system.regions) > 1 else "load_mw"
        yield from _outside("load", column, load, Range(-LARGEST, LARGEST, "a load in MW"))
    for name, profile in system.profiles.items():
        yield from _outside("profiles", name, profile, CAPACITY_SHARE)
    for name, degrees in system.temperature.items():
        yield from _outside("temperature", name, degrees, ANY)


def _history_faults(system: Description) -> Iterator[Fault]:
    """Yield the faults of the history's steps and values, or else of its bins."""
    history = system.history
    if history is None:
        return
    if not isinstance(history, History):
        yield Fault("history", None, None, "give it as a table, to capacc.from_tables.")
        return
    check_size("historical days", history.dates.size, system.name)
    check_size("steps of history", len(history.values), system.name)
    check_size("days that draw from history", int(calendar.day_of(system)[-1]), system.name)
    if history.step_s != round(system.step_h * 3600):
        text = (
            f"its steps last {history.step_s / 60:g} minutes, and those of the load "
            f"{system.step_h * 60:g}. Give both the same steps."
        )
        yield Fault("history", None, "time", text)
        return
    least, most, _ = history.figures.T
    for index in np.flatnonzero(~((least >= 0) & (most <= HIGHEST_SHARE))):
        values = history.values[:, index]
        for fault in _outside("history", history.names[index], values, CAPACITY_SHARE):
            yield fault._replace(row=None, text=f"at {history.time[fault.row or 0]}, {fault.text}")
    if not np.isfinite(history.temperature).all():
        yield Fault("history", None, "temperature", "give a number in every step.")
        return
    try:
        bins.bins_of(system)
    except InputError as error:
        yield Fault("bins", None, None, str(error))


def _outside(table: str, column: str, values: np.ndarray, allowed: Range) -> Iterator[Fault]:
    """Yield one fault for all the values of a series that are outside a range."""
    if values.size and allowed.low <= values.min() and values.max() <= allowed.high:
        return
    rows = np.flatnonzero(~((values >= allowed.low) & (values <= allowed.high)))
    if rows.size:
        more = f" The same goes for {rows.size - 1:,} more rows." if rows.size > 1 else ""
        text = f"{values[rows[0]]:g} is not {allowed.wording}.{more}"
        yield Fault(table, int(rows[0]), column, text)


def _row_faults(system: Description, table: str, seen: dict | None = None) -> Iterator[Fault]:
    """Yield the faults of each row of a table.

    `seen` has the table of each name, and of each pair of regions, that has been met so far.
    """
    kind = TABLES[table]
    seen = {} if seen is None else seen
    for row, part in enumerate(getattr(system, table)):
        if not isinstance(part, kind):
            yield Fault(table, row, None, f"expected a {kind.__name__}, not {part!r}.")
            continue
        found = list(_cell_faults(system, part)) or list(conflicts(system, part))
        if isinstance(part, Fallible) and isinstance(part.name, str):
            if part.name in seen:
                text = f"{part.name!r} is already a name in {seen[part.name]}. Rename one."
                found.append(("name", text))
            seen[part.name] = table
        elif isinstance(part, Interface):
            pair = frozenset((part.from_, part.to))
            if pair in seen:
                found.append(("to", "these regions already have an interface. Keep one."))
            seen[pair] = table
        yield from (Fault(table, row, column, text) for column, text in found)


def part_faults(system: Description) -> Iterator[Fault]:
    """Yield the faults of the rows of all tables or, with none, of forecasts that overlap."""
    seen: dict[Any, str] = {}
    faults = [fault for table in TABLES for fault in _row_faults(system, table, seen)]
    yield from faults
    if not faults:
        for row, column, text in forecast.overlaps(system):
            yield Fault("load_forecast", row, column, text)


def _cell_faults(system: Description, part: Any) -> Iterator[tuple[str, str]]:
    """Yield the column and the fault of each cell of a row that is wrong in itself."""
    for header, column in columns(type(part)).items():
        value = getattr(part, column.name)
        allowed = column.metadata.get("range")
        if value is None:
            if column.default is not None:
                remedy = "Fill it in." if column.default is MISSING else "Leave the argument out."
                yield header, f"it has no value. {remedy}"
        elif allowed is None:
            if not isinstance(value, str) or not value.strip():
                yield header, f"{value!r} is not a name. Give some text."
        elif isinstance(value, str) and allowed.varies and system.series:
            if value not in system.series:
                hint = suggest(value, system.series)
                yield header, f"{value!r} is neither a number nor a column of series. {hint}"
            else:
                for fault in _outside("series", value, system.series[value], allowed):
                    when = system.time[fault.row or 0]
                    yield header, f"in series {value!r} at {when}, {fault.text}"
        elif not isinstance(value, numbers.Real):
            yield header, f"{value!r} is not a number. Give {allowed.wording}."
        elif not allowed.low <= float(value) <= allowed.high:
            yield header, f"{value:g} is not {allowed.wording}."
