"""From tables to a System, with every problem reported at once and in its place."""

from collections.abc import Mapping
from dataclasses import MISSING
from typing import Any

import numpy as np

from capacc.errors import InputError, suggest
from capacc.options import Reading
from capacc.reading import timeline
from capacc.reading.files import decimal_votes
from capacc.reading.stamps import TIME_HEADERS, StampReader
from capacc.reading.table import BLANKS, Log, Table, match, text
from capacc.reading.timeline import Timeline, TimelineReader
from capacc.system import Scenario, System
from capacc.system.checks import Fault, InvalidSystem, check_size
from capacc.system.parts import TABLES, columns, from_row

SERIES = ("load", "profiles", "series")
HEADERS: dict[str, tuple[str, ...]] = {
    **{name: tuple(columns(kind)) for name, kind in TABLES.items()},
    **dict.fromkeys(SERIES, (*TIME_HEADERS, "scenario", "load_mw")),
    "scenarios": ("scenario", "weight"),
    "settings": ("setting", "value"),
}
READING = tuple(name for name in vars(Reading()) if name != "encoding")
SETTINGS = ("name", "step_h", "storage_policy", "months", *READING)


def _settings(table: Table | None, given: Reading) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if table is not None:
        names, values = (table.texts(table.require(header)) for header in HEADERS["settings"])
        for row, (name, value) in enumerate(zip(names, values, strict=True)):
            name, place = match(name, SETTINGS), table.place(row)
            if name not in SETTINGS or name in found:
                raise InputError(
                    f"{place}: {name!r} is unknown or repeated. {suggest(name, SETTINGS)}"
                )
            try:
                found[name] = value
                if name == "step_h":
                    found[name] = round(table.number(value, "") * 3600)
                elif name == "months":
                    found[name] = [int(month) for month in value.split()]
            except (ValueError, OverflowError):
                raise InputError(
                    f"{place}: {value!r} will not do for {name}. Give numbers."
                ) from None
    found |= {name: value for name, value in vars(given).items() if value is not None}
    Reading(**{name: found.get(name) for name in READING})  # Checks what the table says.
    return found


class _Assembly:
    def __init__(self, tables: Mapping[str, Table], log: Log, options: Reading) -> None:
        self.tables, self.log = tables, log
        self.settings = settings = _settings(tables.get("settings"), options)
        self._settle_decimals()
        self.times = TimelineReader(
            log,
            StampReader(log, settings.get("date_order")),
            timeline.zone_named(settings["timezone"]) if "timezone" in settings else None,
            settings["stamps"] == "ending" if "stamps" in settings else None,
            settings.get("step_h") or None,
        )
        self.rows: dict[str, np.ndarray] = {}  # The table's row behind each row of the system.
        self.names: dict[str, list[str]] = {}  # The value columns of each series table.

    def _settle_decimals(self) -> None:
        """A table with no sign of its own decimal mark takes that of the other such files."""
        if "decimal" in self.settings:
            for table in self.tables.values():
                if table.decimal != "." or not decimal_votes(table)["."]:
                    table.decimal = "," if self.settings["decimal"] == "comma" else "."
        elif any(table.decimal is None for table in self.tables.values()):
            marks = {mark for table in self.tables.values() for mark in decimal_votes(table)}
            for table in self.tables.values():
                if table.decimal is None and len(marks) == 1:
                    table.decimal = min(marks)

    def _value_headers(self, name: str, line: Timeline | None) -> list[str]:
        table = self.tables[name]
        taken = line.headers if line else [table.find(h) for h in (*TIME_HEADERS, "scenario")]
        headers = [header for header in table.columns if header not in taken]
        if name != "load":
            return headers
        if table.find("weight"):
            raise InputError(f"{table.source}: put the weights in a table of their own, scenarios.")
        if total := table.find("load_mw"):
            table.warn_unknown([*taken, total], ("time", "scenario", "load_mw"), self.log)
            return [total]
        if not headers:
            table.require("load_mw")
        return headers

    def series(
        self, name: str, load: Timeline | None
    ) -> tuple[Timeline | None, dict[str, np.ndarray]]:
        """Columns in the load's order. An unreadable one has a stand-in, so that checks go on."""
        table, log = self.tables.get(name), self.log
        if table is None:
            return None, {}
        line = log.attempt(self.times.read, table)
        self.names[name] = log.attempt(self._value_headers, name, line) or []
        if name == "load":
            rows, load = line and line.order, line
        else:
            rows = log.attempt(timeline.align, line, load) if line and load else None
        steps = load.order.size if load else 1
        check_size("values in all series", steps * len(self.names[name]), table.source)
        arrays = {}
        for header in self.names[name]:
            values = log.attempt(table.numbers, header, name != "load")
            arrays[header] = np.full(steps, 0.5) if values is None or rows is None else values[rows]
        if rows is not None:
            self.rows[name] = rows
        return line, arrays

    def _cell(
        self, table: Table, header: str, row: int, column: Any, known: Mapping[str, list[str]]
    ) -> Any:
        """A cell's value, or None if it is blank."""
        cell, allowed = table.columns[header][row], column.metadata.get("range")
        if allowed is None:
            word = match(text(cell), known.get(column.name, ()))
            unset = (
                column.default is None and word.lower() in BLANKS and word not in known[column.name]
            )
            return None if unset or not word else word
        try:
            value = table.number(cell, header, allowed.high <= 1)
        except ValueError as reason:
            word, series = match(text(cell), known["series"]), known["series"]
            if word in series or (allowed.varies and series and word[0].isalpha()):
                return word  # Validation suggests the series that a misspelt name is nearest to.
            raise InputError(f"{table.place(row, header)}: {reason}") from None
        return None if np.isnan(value) else value

    def parts(self, name: str, known: Mapping[str, list[str]]) -> list[Any]:
        table, wanted = self.tables[name], columns(TABLES[name])
        check_size("parts", len(table), table.source)
        headers = {column: table.find(column) for column in wanted}
        table.warn_unknown(headers.values(), wanted, self.log)
        required = [column for column in wanted if wanted[column].default is MISSING]
        if None in [self.log.attempt(table.require, column) for column in required]:
            return []
        times = {}
        for column in {"start", "end"} & wanted.keys() if len(table) else ():
            source = table.require(column)
            stamps = self.times.stamps.parse(table, source, table.texts(source))
            times[column] = stamps.clock.astype("datetime64[s]").astype(str).tolist()
        parts = []
        for row in range(len(table)):
            cells = dict.fromkeys(required)
            for column, header in headers.items():
                problems = len(self.log.problems)
                value = header and self.log.attempt(
                    self._cell, table, header, row, wanted[column], known
                )
                if len(self.log.problems) > problems:
                    self.reported.add((name, row, column))
                if value is not None:
                    cells[column] = times[column][row] if column in times else value
            parts.append(from_row(TABLES[name], cells))
        return parts

    def scenarios(self, load: Timeline) -> tuple[list[Scenario], np.ndarray]:
        """The scenarios, in the order of their own table if any, and the steps in that order."""
        names = load.scenario if load.scenario is not None else np.full(load.order.size, "base")
        weights = dict.fromkeys(names.tolist(), 1.0)
        if load.scenario is not None and not load.table.find("scenario"):
            self.log.warn(
                f"{load.table.source} is split by calendar year into {len(weights)} scenarios, "
                f"{names[0]} to {names[-1]}."
            )
        elif load.scenario is None and load.order.size * load.step_s > 550 * timeline.DAY:
            self.log.warn(
                f"{load.table.source} is not a set of whole calendar years, so it is one long "
                "study period. Add a scenario column to get figures per year."
            )
        if (table := self.tables.get("scenarios")) is not None:
            header, amounts = table.require("scenario"), table.require("weight")
            table.warn_unknown((header, amounts), HEADERS["scenarios"], self.log)
            listed = [match(name, weights) for name in table.texts(header)]
            for row, name in enumerate(listed):
                if name not in weights or name in listed[:row]:
                    raise InputError(
                        f"{table.place(row, header)}: {name!r} is repeated, or is not a scenario "
                        f"of {load.table.source}. {suggest(name, weights)}"
                    )
            if missing := [name for name in weights if name not in listed]:
                raise InputError(
                    f"{table.source}: scenario {missing[0]!r} has no weight. Add a row."
                )
            weights = dict(zip(listed, table.numbers(amounts).tolist(), strict=True))
        steps = [np.flatnonzero(names == name) for name in weights]
        scenarios = [
            Scenario(n, s.size, w) for (n, w), s in zip(weights.items(), steps, strict=True)
        ]
        return scenarios, np.concatenate(steps)

    def _regions(self) -> list[str]:
        headers, table = self.names.get("load"), self.tables.get("load")
        if table is not None and headers and headers != [table.find("load_mw")]:
            if len(headers) == 1:
                self.log.note(f"{table.source}: the column {headers[0]!r} is the load, in MW.")
            return headers
        named = {
            cell: None
            for name in ("units", "storage", "demand_response")
            if name in self.tables and (header := self.tables[name].find("region"))
            for cell in self.tables[name].texts(header)
            if cell.lower() not in BLANKS
        }
        return list(named) if len(named) == 1 or (named and not headers) else ["system"]

    def _place(self, fault: Fault) -> str:
        if (table := self.tables.get(fault.table)) is None:
            return str(fault)
        row = (
            self.rows[fault.table][fault.row]
            if fault.table in self.rows and fault.row is not None
            else fault.row
        )
        return (
            f"{table.place(row, fault.column and match(fault.column, table.columns))}: {fault.text}"
        )

    def system(self, name: str) -> System:
        log, self.reported = self.log, set[tuple]()
        load, loads = self.series("load", None)
        profiles, series = (self.series(table, load)[1] for table in SERIES[1:])
        regions = self._regions()
        if not loads:
            load, loads = None, {region: np.zeros(1) for region in regions}
            profiles, series = (
                {k: v[:1] for k, v in group.items()} for group in (profiles, series)
            )
        frame: dict[str, Any] = {"time": np.zeros(1, "datetime64[s]")}
        order = np.arange(load.order.size if load else 1)
        if load:
            for header, load_mw in loads.items():
                timeline.flag_clock_faults(load, header, load_mw, log)
            unweighted = [Scenario(str(k), int(n)) for k, n in enumerate(_runs(load))]
            frame["scenarios"], order = log.attempt(self.scenarios, load) or (unweighted, order)
            frame |= {
                "time": load.clock[order].astype("datetime64[s]"),
                "step_h": load.step_s / 3600,
            }
            frame["utc_offset_min"] = None if load.offset is None else load.offset[order] // 60
            self.rows = {table: rows[order] for table, rows in self.rows.items()}
            frame |= {
                k: self.settings[k] for k in ("months", "storage_policy") if k in self.settings
            }
        known = dict.fromkeys(("region", "from_", "to"), regions)
        known |= {"profile": list(profiles), "series": list(series)}
        known["scenario"] = [scenario.name for scenario in frame.get("scenarios", ())]
        parts: dict[str, Any] = {
            table: log.attempt(self.parts, table, known) or []
            for table in TABLES
            if table in self.tables and (table != "maintenance" or not log.problems)
        }
        if "units" in self.tables and not any(map(len, map(self.tables.__getitem__, parts))):
            log.problems.append(f"{self.tables['units'].source}: it has no rows. Add the units.")
        try:
            system = System(
                name=self.settings.get("name") or name,
                regions=regions,
                load_mw=np.column_stack(list(loads.values()))[order],
                profiles={header: values[order] for header, values in profiles.items()},
                series={header: values[order] for header, values in series.items()},
                notes=log.notes,
                **frame,
                **parts,
            )
        except InvalidSystem as error:
            faults = [fault for fault in error.faults if fault[:3] not in self.reported]
            log.problems += map(self._place, faults)
        log.raise_any()
        return system


def _runs(load: Timeline) -> np.ndarray:
    """The lengths of the scenarios."""
    names = np.zeros(load.order.size) if load.scenario is None else load.scenario
    return np.diff(np.flatnonzero(np.r_[True, names[1:] != names[:-1], True]))


def assemble(name: str, tables: Mapping[str, Table], log: Log, options: Reading) -> System:
    return _Assembly(tables, log, options).system(name)
