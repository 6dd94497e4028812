"""Validation of a system. All faults are gathered, each with its table, row and column."""

import numbers
from collections.abc import Iterator
from dataclasses import MISSING
from typing import Any, NamedTuple

import numpy as np

from capacc.errors import InputError, suggest
from capacc.system import calendar
from capacc.system.description import Description
from capacc.system.parts import (
    LARGEST,
    TABLES,
    Fallible,
    Interface,
    Line,
    Maintenance,
    Range,
    Resource,
    Storage,
    columns,
)

POLICIES = ("time-to-go", "priority")
MOST = {
    "parts": 50_000,
    "steps in a scenario": 1_100_000,
    "scenarios": 2_000,
    "regions": 500,
    "values in all series": 400_000_000,
}
# Measured output passes its rating a little at times. A column in MW or per cent passes it by far.
HIGHEST_SHARE = 1.2


class Fault(NamedTuple):
    """`row` counts from 0 within the table."""

    table: str
    row: int | None
    column: str | None
    text: str

    def __str__(self) -> str:
        row = "" if self.row is None else f", row {self.row + 1}"
        column = "" if self.column is None else f", column {self.column!r}"
        return f"{self.table}{row}{column}: {self.text}"


class InvalidSystem(InputError):
    """Carries the faults, so that a reader can say where in its files they are."""

    faults: tuple[Fault, ...] = ()


def check_size(what: str, count: int, where: str) -> None:
    if count > MOST[what]:
        raise InputError(
            f"{where}: {count:,} {what} is over the limit of {MOST[what]:,}. Split the study."
        )


def validate(system: Description) -> None:
    check_size("parts", sum(len(getattr(system, table)) for table in TABLES), system.name)
    check_size("scenarios", len(system.scenarios), system.name)
    check_size("regions", len(system.regions), system.name)
    check_size("steps in a scenario", max(s.steps for s in system.scenarios), system.name)
    faults = list(_frame_faults(system)) or [*_series_faults(system), *part_faults(system)]
    if faults:
        error = InvalidSystem(*map(str, faults))
        error.faults = tuple(faults)
        raise error


def _frame_faults(system: Description) -> Iterator[Fault]:
    """Faults of shape, which would make every other check meaningless."""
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
    offsets = {} if system.utc_offset_min is None else {"utc_offset_min": system.utc_offset_min}
    for table, arrays in (
        ("profiles", system.profiles),
        ("series", system.series),
        ("load", offsets),
    ):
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
    if system.storage_policy not in POLICIES:
        hint = suggest(system.storage_policy, POLICIES)
        yield Fault("storage", None, None, f"unknown policy {system.storage_policy!r}. {hint}")


def _series_faults(system: Description) -> Iterator[Fault]:
    step = np.timedelta64(round(system.step_h * 3600), "s")
    instants = system.time
    if system.utc_offset_min is not None:
        instants = instants - system.utc_offset_min.astype("timedelta64[m]")
    uneven = (np.diff(instants) != step) & (np.diff(calendar.scenario_of(system)) == 0)
    for row in np.setdiff1d(np.flatnonzero(uneven) + 1, calendar.after_missing_leap_day(system))[
        :1
    ]:
        text = f"{system.time[row]} is not {system.step_h:g} h after the row before. Check step_h."
        yield Fault("load", int(row), "time", text)
    if not calendar.counted(system).any() or not set(system.months) <= set(range(1, 13)):
        text = f"no step falls in months {list(system.months)}. Choose another season."
        yield Fault("load", None, "time", text)
    for region, load in zip(system.regions, system.load_mw.T, strict=True):
        column = region if len(system.regions) > 1 else "load_mw"
        yield from _outside("load", column, load, Range(-LARGEST, LARGEST, "a load in MW"))
    share = Range(0, HIGHEST_SHARE, "a share of capacity from 0 to 1; divide MW by the capacity")
    for name, profile in system.profiles.items():
        yield from _outside("profiles", name, profile, share)


def _outside(table: str, column: str, values: np.ndarray, allowed: Range) -> Iterator[Fault]:
    rows = np.flatnonzero(~((values >= allowed.low) & (values <= allowed.high)))
    if rows.size:
        more = f" The same goes for {rows.size - 1:,} more rows." if rows.size > 1 else ""
        text = f"{values[rows[0]]:g} is not {allowed.wording}.{more}"
        yield Fault(table, int(rows[0]), column, text)


def part_faults(system: Description) -> Iterator[Fault]:
    seen: dict[Any, str] = {}
    for table, kind in TABLES.items():
        for row, part in enumerate(getattr(system, table)):
            if not isinstance(part, kind):
                yield Fault(table, row, None, f"expected a {kind.__name__}, not {part!r}.")
                continue
            found = list(_cell_faults(system, part))
            if not found:
                found = list(_meaning_faults(system, part))
            if isinstance(part, Fallible) and isinstance(part.name, str):
                if part.name in seen:
                    text = f"{part.name!r} is already a name in {seen[part.name]}. Rename one."
                    found.append(("name", text))
                seen[part.name] = table
            elif isinstance(part, Interface):
                if (pair := frozenset((part.from_, part.to))) in seen:
                    found.append(("to", "these regions already have an interface. Keep one."))
                seen[pair] = table
            yield from (Fault(table, row, column, text) for column, text in found)


def _cell_faults(system: Description, part: Any) -> Iterator[tuple[str, str]]:
    for header, column in columns(type(part)).items():
        value, allowed = getattr(part, column.name), column.metadata.get("range")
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


def _meaning_faults(system: Description, part: Any) -> Iterator[tuple[str, str]]:
    if isinstance(part, Fallible):
        yield from _outage_faults(system, part)
    if (profile := getattr(part, "profile", None)) and profile not in system.profiles:
        yield "profile", f"profiles has no column {profile!r}. {suggest(profile, system.profiles)}"
    for header in ("region", "from", "to"):
        region = getattr(part, header.replace("from", "from_"), None)
        if region is not None and region not in system.regions:
            hint = suggest(region, system.regions)
            if system.regions == ("system",):
                hint = "Give load one column for each region, or leave the regions out."
            yield header, f"load has no column for region {region!r}. {hint}"
    if isinstance(part, Resource) and part.region is None and len(system.regions) > 1:
        yield "region", f"{part.name!r} needs a region, because the load has several."
    if isinstance(part, Line | Interface) and part.from_ == part.to:
        yield "to", f"both ends are in {part.to!r}. Join two regions."
    if isinstance(part, Interface):
        ends = {part.from_, part.to}
        if not any(ends == {line.from_, line.to} for line in system.lines):
            yield "to", "no line joins these regions, so nothing can flow. Add one to lines."
    if isinstance(part, Storage):
        one_way = part.charge_efficiency is not None or part.discharge_efficiency is not None
        if one_way and part.round_trip_efficiency is not None:
            yield "round_trip_efficiency", "give this or the one-way efficiencies, not both."
        if part.profile is not None and part.inflow_mw is None:
            yield "inflow_mw", "a store's profile shapes its inflow. Give the plant's MW here."
    if isinstance(part, Maintenance):
        yield from _window_faults(system, part)


def _outage_faults(system: Description, part: Fallible) -> Iterator[tuple[str, str]]:
    rate, mttr, mttf = part.forced_outage_rate, part.mttr_h, part.mttf_h
    if rate is None and (mttr is None) != (mttf is None) and (mttr or mttf):
        given = "mttr_h" if mttr else "mttf_h"
        yield "forced_outage_rate", f"{given} alone gives no outage rate. Add one, or 0 for none."
    elif (rate == 0 and not (mttr and mttf)) or not (rate or mttr or mttf):
        return
    elif zero := [
        header
        for header, value in (("mttr_h", mttr), ("mttf_h", mttf))
        if value is not None and system._values(value).min() < 1e-9
    ]:
        yield zero[0], "it must be above 0 for a part that fails. Give hours, or leave it blank."
    elif rate is not None and mttr is not None and mttf is not None:
        with np.errstate(invalid="ignore"):
            implied = 1 / (1 + system._values(mttf) / system._values(mttr))
        stated, implied = np.broadcast_arrays(system._values(rate), implied)
        # Tables round their rates, commonly to three decimals.
        wrong = ~np.isclose(stated, implied, rtol=0.02, atol=0.0005)
        for row in np.flatnonzero(wrong)[:1]:
            yield (
                "forced_outage_rate",
                f"{stated[row]:g} contradicts mttr_h and mttf_h, which give {implied[row]:.4g}. "
                "Correct one of the three, or leave one blank.",
            )


def _window_faults(system: Description, window: Maintenance) -> Iterator[tuple[str, str]]:
    scenarios = [scenario.name for scenario in system.scenarios]
    if window.name not in system.resources and all(window.name != x.name for x in system.lines):
        yield "name", f"nothing is named {window.name!r}. {suggest(window.name, system.resources)}"
    if window.scenario is not None and window.scenario not in scenarios:
        hint = suggest(window.scenario, scenarios)
        yield "scenario", f"load has no scenario {window.scenario!r}. {hint}"
        return
    try:
        backwards = not np.datetime64(window.start) < np.datetime64(window.end)
    except ValueError:
        yield "start", "write start and end like 2030-04-01T00:00."
        return
    if backwards:
        yield "end", f"{window.end} is not after the start. The end is the time of return."
    elif not calendar.rows_in(system, window).size:
        yield (
            "start",
            f"{window.start} to {window.end} is outside the load's times. Check the year.",
        )
