"""What can be wrong with a row whose every cell is valid: cells that conflict, or name nothing."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from capacc.errors import InputError, suggest
from capacc.system import calendar, operation, outages, weather
from capacc.system.description import Description, values_of
from capacc.system.parts import (
    SERVICE_DATES,
    DemandResponse,
    Fallible,
    Interface,
    Line,
    LoadForecast,
    Maintenance,
    Resource,
    Storage,
    Unit,
    iso_date,
)

Found = Iterator[tuple[str, str]]
"""The column and the text of each fault."""


def conflicts(system: Description, part: Any) -> Found:
    """Yield the faults of one row of any table."""
    if isinstance(part, Fallible):
        yield from date_faults(part.in_service, part.retirement)
        outage_faults = list(_outage_faults(system, part))
        if isinstance(part, Resource):
            outage_faults += _weather_faults(system, part)
        yield from outage_faults
        if isinstance(part, Unit) and not outage_faults:  # This check needs a valid outage rate.
            yield from _partial_faults(system, part)
    profile = getattr(part, "profile", None)
    if operation.is_drawn(system, part):
        yield from _drawn_faults(system, part)
    elif profile and profile not in system.profiles:
        tables = "neither profiles nor history has a" if system.history else "profiles has no"
        known = [*system.profiles, *(system.history.names if system.history else ())]
        yield "profile", f"{tables} column {profile!r}. {suggest(profile, known)}"
    yield from _region_faults(system, part)
    if isinstance(part, Storage):
        yield from _storage_faults(system, part)
    if isinstance(part, DemandResponse):
        yield from _response_faults(system, part)
    if isinstance(part, Maintenance):
        yield from _planned_outage_faults(system, part)
    if isinstance(part, LoadForecast):
        yield from _forecast_faults(part)


def _drawn_faults(system: Description, part: Unit | Storage) -> Found:
    """Yield what is wrong with a part whose profile is a column of the history."""
    if part.profile in system.profiles:
        yield "profile", f"both profiles and history have a column {part.profile!r}. Rename one."
    if not isinstance(part, Storage):
        return
    if operation.is_fuelled(part):
        yield "profile", "a budget or a tank cannot follow the history. Give it in profiles."
    for column, value in vars(part).items():
        if isinstance(value, str) and column.endswith(("_mw", "_mwh", "_efficiency")):
            yield column, "a hybrid that follows the history needs a number here, not a series."


def _region_faults(system: Description, part: Any) -> Found:
    for header, field in (("region", "region"), ("from", "from_"), ("to", "to")):
        region = getattr(part, field, None)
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


def date_faults(start: Any, end: Any) -> Found:
    """Yield a fault if a date of service is unreadable, or if the two are in the wrong order."""
    dates = dict(zip(SERVICE_DATES, (start, end), strict=True))
    unread = [column for column, date in dates.items() if date and not iso_date(date)]
    if unread:
        yield unread[0], f"{dates[unread[0]]!r} is not a date. Write it like 2030-05-31, or 2030."
    elif start and end and end < start:
        yield (
            "retirement",
            f"it retires on {end[:10]}, before it arrives on {start[:10]}. Correct one of the two.",
        )


def _forecast_faults(row: LoadForecast) -> Found:
    if row.year != int(row.year):
        yield "year", f"{row.year:g} is not a year, like 2030."
    if row.peak_mw is None and row.energy_mwh is None and row.added_mw is None:
        yield "peak_mw", "it has no value, and nor has energy_mwh or added_mw. Fill one in."
    try:
        calendar.months_in(row.months or "all")
    except InputError as error:
        yield "months", str(error)


def _outage_faults(system: Description, part: Fallible) -> Found:
    """Yield a fault if the three outage figures are too few, or contradict each other."""
    rate = part.forced_outage_rate
    mttr = part.mttr_h
    mttf = part.mttf_h
    if rate is None and mttf is None and weather.exposure(system, part):
        return  # The temperature gives the rate.
    if rate is None and (mttr is None) != (mttf is None) and (mttr or mttf):
        given = "mttr_h" if mttr else "mttf_h"
        yield "forced_outage_rate", f"{given} alone gives no outage rate. Add one, or 0 for none."
        return
    never_fails = (rate == 0 and not (mttr and mttf)) or not (rate or mttr or mttf)
    if never_fails:
        return
    for header, hours in (("mttr_h", mttr), ("mttf_h", mttf)):
        if hours is not None and values_of(system, hours).min() < 1e-9:
            yield header, "it must be above 0 for a part that fails. Give hours, or leave it blank."
            return
    if rate is not None and mttr is not None and mttf is not None:
        with np.errstate(invalid="ignore"):
            implied = 1 / (1 + values_of(system, mttf) / values_of(system, mttr))
        stated, implied = np.broadcast_arrays(values_of(system, rate), implied)
        # Tables round their rates, commonly to three decimals.
        wrong = ~np.isclose(stated, implied, rtol=0.02, atol=0.0005)
        if wrong.any():
            row = wrong.argmax()
            yield (
                "forced_outage_rate",
                f"{stated[row]:g} contradicts mttr_h and mttf_h, which give {implied[row]:.4g}. "
                "Correct one of the three, or leave one blank.",
            )


def _derate_faults(system: Description, name: str) -> Found:
    if operation.is_drawn(system, system.resources.get(name)):
        yield "mw", f"{name} follows the history, so put its derates there. Or leave mw blank."
    if any(line.name == name and line.capacity_mw == np.inf for line in system.lines):
        yield "mw", f"{name} has no limit to take MW from. Give it one, or leave mw blank."


def _planned_outage_faults(system: Description, outage: Maintenance) -> Found:
    scenarios = [scenario.name for scenario in system.scenarios]
    if outage.name not in system.resources and all(outage.name != x.name for x in system.lines):
        yield "name", f"nothing is named {outage.name!r}. {suggest(outage.name, system.resources)}"
    if outage.mw is not None:
        yield from _derate_faults(system, outage.name)
    if outage.scenario is not None and outage.scenario not in scenarios:
        hint = suggest(outage.scenario, scenarios)
        yield "scenario", f"load has no scenario {outage.scenario!r}. {hint}"
        return
    try:
        backwards = not np.datetime64(outage.start) < np.datetime64(outage.end)
    except ValueError:
        yield "start", "write start and end like 2030-04-01T00:00."
        return
    if backwards:
        yield "end", f"{outage.end} is not after the start. The end is the time of return."
    elif not calendar.rows_in(system, outage).size:
        yield (
            "start",
            f"{outage.start} to {outage.end} is outside the load's times. Check the year.",
        )


def _weather_faults(system: Description, part: Resource) -> Found:
    station = weather.station_of(system, part)
    needs_station = part.weather_station or weather.exposure(system, part)
    if needs_station and station not in system.temperature:
        hint = suggest(station, system.temperature) if system.temperature else "Add that table."
        yield (
            "weather_station" if part.weather_station else "class",
            f"its outages follow the temperature, but temperature has no column {station!r}. "
            f"{hint}",
        )


def _partial_faults(system: Description, unit: Unit) -> Found:
    if unit.partial_outage_rate is None and unit.partial_derate:
        yield "partial_outage_rate", "partial_derate needs a share of time. Add one, or 0 for none."
    elif unit.partial_outage_rate and not unit.partial_derate:
        yield "partial_derate", "give the share of capacity that a partial outage takes, above 0."
    elif unit.partial_outage_rate:
        if values_of(system, unit.partial_mttr_h, 1).min() < 1e-9:
            yield "partial_mttr_h", "it must be above 0. Give hours, or leave it blank."
        full = outages.typed_share(system, unit)
        most = (full + values_of(system, unit.partial_outage_rate)).max()
        if most > 1 + 1e-9:
            yield (
                "partial_outage_rate",
                f"with the forced outage rate it comes to {most:.4g} of all time. The two shares "
                "must sum to 1 or less.",
            )


def _storage_faults(system: Description, storage: Storage) -> Found:
    one_way = storage.charge_efficiency is not None or storage.discharge_efficiency is not None
    if one_way and storage.round_trip_efficiency is not None:
        yield "round_trip_efficiency", "give this or the one-way efficiencies, not both."
    if storage.profile is not None and storage.inflow_mw is None:
        yield "inflow_mw", "a storage unit's profile shapes its inflow. Give the plant's MW here."
    yield from _budget_faults(system, storage)


def _budget_faults(system: Description, storage: Storage) -> Found:
    """Yield the first thing that is wrong with a budget of energy, or with its minimum output."""
    rivals = [name for name in ("refill_mw", "inflow_mw", "injection_mw") if getattr(storage, name)]
    if storage.budget is None:
        if storage.min_output_mw:
            yield "min_output_mw", "it comes out of a budget. Give one: day, week or month."
    elif storage.budget not in calendar.PERIODS:
        yield "budget", f"{storage.budget!r} is not day, week or month. The MWh go in energy_mwh."
    elif rivals:
        yield rivals[0], "a storage unit with a budget takes none. Leave one of the two blank."
    elif system.step_h > 24:
        yield "budget", "it needs steps of a day or less."
    elif (values_of(system, storage.min_output_mw, 0) > values_of(system, storage.power_mw)).any():
        yield "min_output_mw", "it is above power_mw. Lower it."
    else:
        free_mwh, _ = operation.budget_mwh(system, storage)
        if free_mwh.min() < -1e-6:
            yield (
                "min_output_mw",
                f"it takes {-free_mwh.min():,.6g} MWh more than the {storage.budget}'s budget from "
                f"{system.time[free_mwh.argmin()]}. Lower it, or raise energy_mwh.",
            )


def _response_faults(system: Description, response: DemandResponse) -> Found:
    if response.window_h is None and (response.payback_mw or response.interest not in (0, -1)):
        yield "window_h", "with none nothing is repaid. Give one, or clear payback_mw and interest."
    if response.before_storage not in (0, 1):
        yield "before_storage", f"{response.before_storage:g} is not yes or no."
    if response.max_calls is not None and response.max_calls != np.floor(response.max_calls):
        yield "max_calls", f"{response.max_calls:g} is not a whole number of calls."
    if response.max_call_h is not None and operation.whole_steps(system, response.max_call_h) < 1:
        yield "max_call_h", f"{response.max_call_h:g} is less than a step of {system.step_h:g} h."
    for column, within in (
        ("available_hours", calendar.in_hours),
        ("available_months", calendar.in_months),
    ):
        text = getattr(response, column)
        try:
            if text:
                within(system, text)
        except InputError as error:
            yield column, str(error)
