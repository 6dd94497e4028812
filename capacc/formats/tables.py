"""A system as a folder of CSV files, as a workbook, or as pandas and xarray objects."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from capacc.errors import InputError, choose, suggest
from capacc.formats.assemble import HEADERS, SERIES, assemble
from capacc.options import Reading
from capacc.reading import files
from capacc.reading.table import Log, Table, match
from capacc.system import System, calendar
from capacc.system.parts import TABLES, columns, to_row

Sheet = tuple[Sequence[str], Sequence[Sequence[Any]]]


def _gather(
    where: Path, names: Iterable[str], suffix: str, read: Callable[[str, Sequence[str], Log], Table]
) -> tuple[dict[str, Table], Log]:
    tables: dict[str, Table] = {}
    log, seen = Log(), dict[str, str]()
    for name in sorted(names):
        table = match(name[: len(name) - len(suffix)], HEADERS)
        if table in seen:
            log.problems.append(f"{where}: {seen[table]!r} and {name!r} are one table. Keep one.")
        elif table in HEADERS:
            seen[table] = name
            if (found := log.attempt(read, name, HEADERS[table], log)) is not None:
                tables[table] = found
        else:
            hint = suggest(name, [known + suffix for known in HEADERS])
            log.warn(f"{where.name}: {name!r} is not one of the tables, so it is not used. {hint}")
    log.problems += [
        f"{where}: it has no {table + suffix!r}. `capacc convert ieee-rts-79 example` writes a set "
        "of tables to start from."
        for table in ("units", "load")
        if table not in seen
    ]
    return tables, log


def read_folder(path: Path, options: Reading) -> System:
    names = [p.name for p in path.iterdir() if p.suffix.lower() == ".csv" and p.name[0] not in ".~"]
    tables, log = _gather(
        path,
        names,
        ".csv",
        lambda name, known, log: files.read_csv(path / name, known, log, options.encoding),
    )
    return assemble(path.resolve().name, tables, log, options)


def read_workbook(path: Path, options: Reading) -> System:
    if options.encoding is not None:
        raise InputError(f"encoding applies to CSV files only, not to {path}. Leave it out.")
    sheets = files.sheet_names(path)
    tables, log = _gather(path, sheets, "", lambda *arguments: files.read_sheet(path, *arguments))
    return assemble(path.stem, tables, log, options)


def _as_frame(name: str, data: Any) -> pd.DataFrame:
    if hasattr(data, "dims"):
        across = [dim for dim in data.dims if dim not in ("time", "scenario")]
        if hasattr(data, "to_dataset") and name in SERIES:
            label = "load_mw" if name == "load" else data.name or name
            data = data.to_dataset(dim=across[0]) if across else data.to_dataset(name=label)
        data = data.to_dataframe()
    if isinstance(data, pd.Series):
        data = data.to_frame("load_mw" if name == "load" else data.name)
    try:
        frame = pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read as a table: {error}") from None
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame:
        frame = frame.rename_axis("time")
    named = [level for level in frame.index.names if level is not None and level not in frame]
    return frame.reset_index(named) if named else frame


def from_tables(
    *, units: Any, load: Any, name: str = "system", timezone: str | None = None, **tables: Any
) -> System:
    """A system from pandas or xarray objects that have the columns of the CSV tables.

    Further tables go by their names: profiles, storage, series, scenarios, lines and so on. A
    series may have its times, and its scenarios, in its index.
    """
    log, read = Log(), {}
    for table, data in {"units": units, "load": load, **tables}.items():
        if data is not None:
            frame = _as_frame(choose("table", table, HEADERS), data).astype(object)
            cells = frame.where(frame.notna(), None).to_numpy().tolist()
            grid = [[files.as_cell(value) for value in row] for row in (frame.columns, *cells)]
            read[table] = Table.from_grid(table, grid, (), log)
            read[table].rows, read[table].decimal = read[table].rows - 1, "."
    if missing := {"units", "load"} - read.keys():
        raise InputError(f"A system needs {' and '.join(sorted(missing))}.")
    return assemble(name, read, log, Reading(timezone=timezone))


def _series_sheets(system: System) -> dict[str, Sheet]:
    stamps = np.char.replace(system.time.astype(str), "T", " ").tolist()
    if system.utc_offset_min is not None:
        stamps = [
            stamp + calendar.offset_text(offset)
            for stamp, offset in zip(stamps, system.utc_offset_min.tolist(), strict=True)
        ]
    index, sheets = {"time": stamps}, dict[str, Sheet]()
    names = [scenario.name for scenario in system.scenarios]
    if names != ["base"] or system.time.size * system.step_h > 367 * 24:
        index["scenario"] = [names[scenario] for scenario in calendar.scenario_of(system)]
        sheets["scenarios"] = (
            HEADERS["scenarios"],
            [(s.name, float(s.weight)) for s in system.scenarios],
        )
    regions = ["load_mw"] if system.regions == ("system",) else system.regions
    loads = dict(zip(regions, system.load_mw.T, strict=True))
    for table, named in zip(SERIES, (loads, system.profiles, system.series), strict=True):
        reserved = ("time", "scenario", "date", *(("weight",) * (table == "load")))
        if clash := [name for name in named if match(name, reserved) in reserved]:
            raise InputError(
                f"{table} cannot be written with a column named {clash[0]!r}. Rename it."
            )
        if named:
            values = index | {name: array.tolist() for name, array in named.items()}
            sheets[table] = list(values), list(zip(*values.values(), strict=True))
    return sheets


def to_sheets(system: System) -> dict[str, Sheet]:
    sheets: dict[str, Sheet] = {}
    for table, kind in TABLES.items():
        rows = [to_row(part) for part in getattr(system, table)]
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
    if len(system.months) < 12:
        settings.append(("months", " ".join(map(str, system.months))))
    sheets |= _series_sheets(system)
    if settings:
        sheets["settings"] = HEADERS["settings"], settings
    return sheets


def write_folder(system: System, path: Path) -> None:
    path.mkdir()
    for table, (header, rows) in to_sheets(system).items():
        files.write_csv(path / f"{table}.csv", header, rows)


def write_workbook(system: System, path: Path) -> None:
    files.write_workbook(path, to_sheets(system))
