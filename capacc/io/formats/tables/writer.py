"""Write a system as a folder of CSV files or as a workbook."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from capacc.errors import InputError
from capacc.io.formats.tables.words import HEADERS
from capacc.io.reading import csv_files, workbooks
from capacc.io.reading.cells import match
from capacc.messages import INPUT
from capacc.system import Maintenance, System, calendar, identity, service, weather_years
from capacc.system.description import NAMED_SERIES
from capacc.system.parts import TABLES, columns, to_row

Sheet = tuple[Sequence[str], Sequence[Sequence[Any]]]


def _scenarios_sheet(system: System) -> Sheet:
    rows = [(each.name, float(each.weight), each.weather_year) for each in system.scenarios]
    if weather_years.is_given(system):
        return HEADERS["scenarios"], rows
    return HEADERS["scenarios"][:-1], [row[:-1] for row in rows]


def _series_sheets(system: System) -> dict[str, Sheet]:
    stamps = np.char.replace(system.time.astype(str), "T", " ").tolist()
    if system.utc_offset_min is not None:
        stamps = [
            stamp + calendar.offset_text(offset)
            for stamp, offset in zip(stamps, system.utc_offset_min.tolist(), strict=True)
        ]
    index, sheets = {"time": stamps}, dict[str, Sheet]()
    names = [scenario.name for scenario in system.scenarios]
    is_long = system.time.size * system.step_h > 367 * 24  # Reading would split it into years.
    if names != ["base"] or is_long or weather_years.is_given(system):
        index["scenario"] = [names[scenario] for scenario in calendar.scenario_of(system)]
        sheets["scenarios"] = _scenarios_sheet(system)
    regions = ["load_mw"] if system.regions == ("system",) else system.regions
    loads = dict(zip(regions, system.load_mw.T, strict=True))
    for table, named in {
        "load": loads,
        **{name: getattr(system, name) for name in NAMED_SERIES},
    }.items():
        reserved = ("time", "scenario", "date", *(("weight",) * (table == "load")))
        if clash := [name for name in named if match(name, reserved) in reserved]:
            raise InputError(
                f"{table} cannot be written with a column named {clash[0]!r}. Rename it."
            )
        if named:
            values = index | {name: array.tolist() for name, array in named.items()}
            sheets[table] = list(values), list(zip(*values.values(), strict=True))
    return sheets


def _placed_again(system: System) -> Collection[Maintenance]:
    """A plan's windows that reading would place again. Written, they would hold in all years."""
    if system.plan.is_settled or not (system.load_forecast or service.unused_dates(system)):
        return ()
    given = [window for window in system.maintenance if window not in system.plan.made]
    is_same = set(system.replace(maintenance=given).maintenance) == set(system.maintenance)
    return system.plan.made if is_same else ()


def to_sheets(system: System) -> dict[str, Sheet]:
    sheets: dict[str, Sheet] = {}
    is_dated, left_out = not system.plan.is_settled, _placed_again(system)
    if not is_dated and system.load_forecast:
        INPUT.warn(
            "The load forecast is written, but the fleet only as it is on one date, with no "
            "dates of service."
        )
    for table, kind in TABLES.items():
        rows = [to_row(part, is_dated) for part in getattr(system, table) if part not in left_out]
        if rows or table == "units":
            header = [c for c in columns(kind) if not rows or any(c in row for row in rows)]
            sheets[table] = header, [[row.get(column) for column in header] for row in rows]
    # These tables are there to be edited, so they must not overrule what new times say.
    settings: list[Sequence[Any]] = [("name", system.name)] if system.name else []
    if (first := system.time.min()) != first.astype("datetime64[D]"):
        settings.append(("stamps", "beginning"))
    if all(scenario.steps == 1 for scenario in system.scenarios):
        settings.append(("step_h", float(system.step_h)))
    if system.storage:
        settings.append(("storage_policy", system.storage_policy))
    if calendar.after_missing_leap_day(system).size:
        settings.append(("year_days", 365))
    if len(system.months) < 12:
        settings.append(("months", " ".join(map(str, system.months))))
    for name, value in identity.changed_settings(system).items():
        settings.append((name, str(value).lower() if isinstance(value, bool) else value))
    sheets |= _series_sheets(system)
    if settings:
        sheets["settings"] = HEADERS["settings"], settings
    return sheets


def write_folder(system: System, path: Path) -> None:
    path.mkdir()
    for table, (header, rows) in to_sheets(system).items():
        csv_files.write_csv(path / f"{table}.csv", header, rows)


def write_workbook(system: System, path: Path) -> None:
    workbooks.write_workbook(path, to_sheets(system))
