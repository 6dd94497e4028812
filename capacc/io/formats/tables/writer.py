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
from capacc.system.history import History
from capacc.system.parts import TABLES, columns, to_row

Sheet = tuple[Sequence[str], Sequence[Sequence[Any]]]
"""The header and the rows of one table."""


def _scenarios_sheet(system: System) -> Sheet:
    rows = [(each.name, float(each.weight), each.weather_year) for each in system.scenarios]
    if weather_years.is_given(system):
        return HEADERS["scenarios"], rows
    return HEADERS["scenarios"][:-1], [row[:-1] for row in rows]


def _series_sheets(system: System) -> dict[str, Sheet]:
    """Return the tables of series, and that of the scenarios if reading would need it."""
    stamps = np.char.replace(system.time.astype(str), "T", " ").tolist()
    if system.utc_offset_min is not None:
        stamps = [
            stamp + calendar.offset_text(offset)
            for stamp, offset in zip(stamps, system.utc_offset_min.tolist(), strict=True)
        ]
    index = {"time": stamps}
    sheets: dict[str, Sheet] = {}
    names = [scenario.name for scenario in system.scenarios]
    is_long = system.time.size * system.step_h > 367 * 24  # Reading would split it into years.
    if names != ["base"] or is_long or weather_years.is_given(system):
        index["scenario"] = [names[scenario] for scenario in calendar.scenario_of(system)]
        sheets["scenarios"] = _scenarios_sheet(system)
    regions = ["load_mw"] if system.regions == ("system",) else system.regions
    loads = dict(zip(regions, system.load_mw.T, strict=True))
    by_table = {"load": loads} | {name: getattr(system, name) for name in NAMED_SERIES}
    for table, named in by_table.items():
        reserved = ["time", "scenario", "date"]
        if table == "load":
            reserved.append("weight")
        clash = [name for name in named if match(name, reserved) in reserved]
        if clash:
            raise InputError(
                f"{table} cannot be written with a column named {clash[0]!r}. Rename it."
            )
        if named:
            values = index | {name: array.tolist() for name, array in named.items()}
            sheets[table] = list(values), list(zip(*values.values(), strict=True))
    return sheets


def _history_sheets(history: History) -> dict[str, Sheet]:
    """Return the table history, and those of its bins and weights that it has."""

    def sheet(columns: dict[str, np.ndarray]) -> Sheet:
        return list(columns), list(zip(*(each.tolist() for each in columns.values()), strict=True))

    by_row = {"time": np.char.replace(history.time.astype(str), "T", " ")}
    by_row |= {name: history.column(name) for name in history.names}
    if history.temperature.size:
        by_row["temperature"] = history.temperature
    by_day = {"date": history.dates.astype(str), "weight": history.weights}
    if history.bins.names:
        by_day["bin"] = history.bins.texts
    sheets = {"history": sheet(by_row), "history_days": sheet(by_day)}
    if history.day_dates.size:
        listed = {"date": history.day_dates.astype(str), "bin": history.day_bins.texts}
        sheets["day_bins"] = sheet(listed | {"scenario": history.day_scenarios.texts})
    return sheets


def _placed_again(system: System) -> Collection[Maintenance]:
    """Return the planned outages of a plan that reading would place again just as they are.

    They are not written, because they would then hold in all the plan's years.
    """
    if system.plan.is_settled or not (system.load_forecast or service.unused_dates(system)):
        return ()
    given = [outage for outage in system.maintenance if outage not in system.plan.made]
    is_same = set(system.replace(maintenance=given).maintenance) == set(system.maintenance)
    return system.plan.made if is_same else ()


def _part_sheets(system: System) -> dict[str, Sheet]:
    """Return the tables of parts that have rows, with only the columns that are used."""
    is_dated = not system.plan.is_settled
    left_out = _placed_again(system)
    if not is_dated and system.load_forecast:
        INPUT.warn(
            "The load forecast is written, but the fleet only as it is on one date, with no "
            "dates of service."
        )
    sheets: dict[str, Sheet] = {}
    for table, kind in TABLES.items():
        rows = [to_row(part, is_dated) for part in getattr(system, table) if part not in left_out]
        if rows or table == "units":
            header = [c for c in columns(kind) if not rows or any(c in row for row in rows)]
            sheets[table] = header, [[row.get(column) for column in header] for row in rows]
    return sheets


def _as_cell(setting: Any) -> Any:
    if isinstance(setting, dict):
        return "; ".join(f"{name}={value!r}" for name, value in setting.items())
    if isinstance(setting, list):
        return "; ".join(setting)
    return str(setting).lower() if isinstance(setting, bool) else setting


def _settings(system: System) -> list[Sequence[Any]]:
    """Return the rows of the table settings.

    The tables are there to be edited, so a setting about times is written only if it is needed.
    Otherwise it could overrule what new times say.
    """
    settings: list[Sequence[Any]] = [("name", system.name)] if system.name else []
    first = system.time.min()
    if first != first.astype("datetime64[D]"):
        settings.append(("stamps", "beginning"))
    if all(scenario.steps == 1 for scenario in system.scenarios):
        settings.append(("step_h", float(system.step_h)))
    if system.storage:
        settings.append(("storage_policy", system.storage_policy))
    if calendar.missing_leap_days(system):
        settings.append(("year_days", 365))
    if len(system.months) < 12:
        settings.append(("months", " ".join(map(str, system.months))))
    for name, value in identity.changed_settings(system).items():
        settings.append((name, _as_cell(value)))
    return settings


def to_sheets(system: System) -> dict[str, Sheet]:
    """Return all the tables that it takes to read the same system back, by their names."""
    sheets = _part_sheets(system) | _series_sheets(system)
    if system.history:
        sheets |= _history_sheets(system.history)
    settings = _settings(system)
    if settings:
        sheets["settings"] = HEADERS["settings"], settings
    return sheets


def write_folder(system: System, path: Path) -> None:
    path.mkdir()
    for table, (header, rows) in to_sheets(system).items():
        csv_files.write_csv(path / f"{table}.csv", header, rows)


def write_workbook(system: System, path: Path) -> None:
    workbooks.write_workbook(path, to_sheets(system))
