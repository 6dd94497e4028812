"""From tables to a System, with every problem reported once and in its place."""

import itertools
import re
from collections import defaultdict
from typing import Any

import numpy as np

from capacc.errors import InputError, in_full
from capacc.io.formats.tables import (
    dates,
    fleet,
    forecast,
    origins,
    rows,
    scenarios,
    series,
    totals,
    words,
)
from capacc.io.formats.tables.gather import Gathered
from capacc.io.formats.tables.rows import Row
from capacc.io.formats.tables.series import Series
from capacc.io.formats.tables.words import COLUMNS, FORECAST, RESOURCES
from capacc.io.reading import values
from capacc.io.reading.cells import BLANKS, key, match
from capacc.io.reading.log import Log, first_few
from capacc.io.reading.stamps import StampReader
from capacc.io.reading.table import Table
from capacc.io.reading.units import UNKNOWN, UnitOfMeasure, split_unit
from capacc.system import System
from capacc.system.checks import HIGHEST_SHARE, Fault, InvalidSystem, check_size
from capacc.system.description import NAMED_SERIES, frozen
from capacc.system.identity import MODEL_SETTINGS
from capacc.system.parts import TEXT_COLUMNS

_PARTICULARS = re.compile(r"""\"[^"]*"|'[^']*'|[-0-9.e+]+""")
PLACES = ("region", "from", "to")


class _Assembly:
    """What cannot be read has a stand-in, so that the checks of the rest can go on."""

    def __init__(self, gathered: Gathered) -> None:
        self.tables, self.failed, self.settings, self.options, self.log, self.forecast_log = (
            gathered
        )
        self.stamps, self.measured = StampReader(self.log), set[str]()
        self.origins = origins.Origins()
        self.sheets: list[tuple[str, Table, dict[str, str]]] = []
        for name, table in (
            (n, t) for n in COLUMNS if n != FORECAST for t in self.tables.get(n, ())
        ):
            check_size("parts", len(table), table.source)
            if (headers := self.log.attempt(words.headers_in, table, name, self.log)) is None:
                self.failed.add(name)
            else:
                table = (
                    totals.without_total_rows(table, headers, self.log)
                    if name in RESOURCES
                    else table
                )
                self.sheets.append((name, table, headers))

    def _regions_named(self, by_any_word: bool) -> list[str]:
        cells = (
            cell
            for _, table, headers in self.sheets
            for column in PLACES
            if column in headers and (by_any_word or key(headers[column]) == column)
            for cell in table.texts(headers[column])
        )
        return [cell for cell in dict.fromkeys(cells) if cell.lower() not in BLANKS]

    def _read_load(self) -> None:
        log, regions = self.log, self._regions_named(True)
        self.load, self.columns, self.unread = series.columns_of(
            self.tables, regions, self.stamps, log
        )
        self.failed |= {
            name for name, headers in self.unread.items() if name == "load" or not headers
        }
        self.loads: dict[str, tuple[Series, np.ndarray]] = {}
        if self.load and "load" not in self.failed:
            if len(self.columns["load"]) == 1 or "loadmw" in map(key, self.columns["load"]):
                regions = self._regions_named(
                    any(match(r, self.columns["load"]) in self.columns["load"] for r in regions)
                )
            self.loads = (
                log.attempt(series.loads, self.columns["load"], regions, self.load, log) or {}
            )
        if len(self.loads) == 1:  # With one load, a column like Zone is only a label.
            for _, table, headers in self.sheets:
                if key(headers.get("region", "region")) != "region" and set(
                    table.texts(headers["region"])
                ) != set(self.loads):
                    log.notes.remove(
                        f"{table.source}: the column {headers.pop('region')!r} is read as region."
                    )
        self.frame: dict[str, Any] = {"time": np.zeros(1, "datetime64[s]")}
        self.order = np.zeros(1, int)
        if self.load and self.loads:
            self.frame, self.order = scenarios.frame(
                self.load, self.tables.get("scenarios", []), log
            )
            own = ("months", "storage_policy", "reserve_by_season", *MODEL_SETTINGS)
            self.frame |= {k: self.settings[k] for k in own if k in self.settings}
            for region, (column, load_mw) in self.loads.items():
                self.origins.of_series("load", [region], column)
                values.flag_clock_faults(column.line, column.header, load_mw, log)
        else:
            self.failed.add("load")
        self.regions = list(self.loads) or regions or ["system"]

    def _degrees(self) -> UnitOfMeasure | None:
        """The unit of all temperatures: the first that a header gives, if any does."""
        units = [
            *(
                t.unit(h["temperature"], "temperature")
                for _, t, h in self.sheets
                if "temperature" in h
            ),
            *(c.table.unit(c.header, "temperature") for c in self.columns["temperature"].values()),
        ]
        return next((unit for unit in units if unit and unit.measures == "temperature"), None)

    def _read_parts(self) -> dict[str, list[Row]]:
        known: dict[str, Any] = dict.fromkeys(PLACES, self.regions)
        for column, name in zip(
            ("profile", "series", "weather_station"), NAMED_SERIES, strict=True
        ):
            known[column] = [*self.columns[name], *self.unread.get(name, ())]
        known["scenario"] = [scenario.name for scenario in self.frame.get("scenarios", ())]
        known["classes"] = {
            c for name, _, headers in self.sheets if name == "classes" for c in headers
        }
        known["degrees"] = self.degrees = self._degrees()
        if "series" in self.failed:
            known["series"] = [*known["series"], ""]
        parts: dict[str, list[Row]] = defaultdict(list)
        for name, table, headers in self.sheets:
            found = self.log.attempt(rows.read, table, name, headers, known, self.stamps, self.log)
            self.failed |= {name} if found is None else set()
            parts[name] += found or []
        self.log.attempt(rows.fill_from_classes, parts, parts.pop("classes", ()), self.log)
        fleet.settle_sizes(parts, self.log)
        if not self.failed and not any(parts.values()) and "units" in self.tables:
            self.log.problems.append(
                f"{self.tables['units'][0].source}: it has no rows. Add the units."
            )
        return parts

    def _link_outputs(self, parts: dict[str, list[Row]]) -> None:
        """A column in MW that bears a unit's name is that unit's output."""
        columns = self.columns["profiles"]
        stems = {split_unit(header)[0]: header for header in columns}
        outputs = {
            stem: h
            for stem, h in stems.items()
            if (unit := columns[h].unit) and unit.measures in ("power", "energy")
        }
        for cells in (row.cells for name in RESOURCES[:2] for row in parts.get(name, ())):
            if "profile" in cells and cells["profile"] not in columns:
                cells["profile"] = stems.get(match(cells["profile"], stems), cells["profile"])
            elif (
                "profile" not in cells
                and "capacity_mw" in cells
                and (header := outputs.get(match(cells.get("name", ""), outputs)))
            ):
                cells["profile"] = header
                self.log.note(
                    f"{columns[header].table.place(None, header)} is the output of {cells['name']}."
                )

    def _profile(self, column: Series, capacity_mw: float, log: Log) -> np.ndarray:
        unit, table = column.unit, column.table
        if (
            not unit
            or unit.measures not in ("power", "energy")
            or table.columns[column.header].scale not in (None, float(unit.size))
        ):
            return column.named("share", UNKNOWN).read(None, log)
        output_mw, place = column.read("power", log), table.place(None, column.header)
        if output_mw.max() <= HIGHEST_SHARE < capacity_mw / 2 and unit.size == 1:
            if output_mw.any():
                log.warn(
                    f"{place}: no value is above {HIGHEST_SHARE}, so they are taken for shares, "
                    "not MW."
                )
            return output_mw
        if not capacity_mw:
            return output_mw
        log.note(f"{place} is divided by the {capacity_mw:g} MW of the units that follow it.")
        self.measured.add(column.header)
        return output_mw / capacity_mw

    def _series(self, name: str, parts: dict[str, list[Row]]) -> dict[str, np.ndarray]:
        """A column that no part uses is kept for candidates, unless it is not fit to be."""
        uses: dict[str, list] = defaultdict(list)
        own = [r.cells.get("weather_station", "") for each in parts.values() for r in each]
        degrees = self.columns[name] if name == "temperature" else ()
        serves = series.temperatures(degrees, self.regions, list(filter(None, own)))
        uses |= {header: ["temperature"] for header, served in serves.items() if served}
        for cells in (row.cells for each in parts.values() for row in each):
            if name == "profiles" and "profile" in cells:
                size_mw = cells.get("capacity_mw", cells.get("inflow_mw"))
                uses[cells["profile"]].append(size_mw if isinstance(size_mw, float) else 0.0)
            for what, value in cells.items() if name == "series" else ():
                if isinstance(value, str) and what not in TEXT_COLUMNS:
                    uses[value].append(words.measures(what))
        found = dict.fromkeys(self.unread.get(name, ()), np.full(self.order.size, 0.5))
        for header, column in self.columns[name].items():
            log, table = self.log if header in uses else Log(), column.table
            if name == "profiles":
                array = log.attempt(self._profile, column, sum(uses.get(header, ())), log)
            elif name == "temperature":
                array = log.attempt(column.named(name).read, name, log, self.degrees)
            else:
                kind = uses[header][0] if header in uses else None
                kinds = (kind, "energy") if kind == "power" else (kind or "share",)
                array = log.attempt(column.named(*kinds, UNKNOWN).read, kind, log)
            is_fit = array is not None and (
                name != "profiles" or 0 <= array.min() <= array.max() <= HIGHEST_SHARE
            )
            if header in uses:
                table.use(header)
            elif is_fit:
                table.mark(
                    header, is_minor=True, hint="A new resource may still name such a series."
                )
            else:
                what = "shares of capacity" if name == "profiles" else "numbers"
                table.mark(header, is_minor=False, hint=f"Not all values are {what}.")
                continue
            is_read = array is not None and column.steps is not None and "load" not in self.failed
            array = frozen(header, array[self.order] if is_read else np.full(self.order.size, 0.5))
            if (served := serves.get(header)) and key(served[0]) != key(split_unit(header)[0]):
                log.note(f"{table.place(None, header)} is the temperature of {in_full(served)}.")
            found |= dict.fromkeys(served or [header], array)
            self.origins.of_series(name, served or [header], column)
        return found

    def _problem(self, fault: Fault, parts: dict[str, list[Row]]) -> str | None:
        """The fault in the terms of the files, or None if it only follows from another."""
        column, text = fault.column or "", fault.text
        if fault.table in ("load", "profiles") and fault.row is not None and self.load:
            loads = {
                "load_mw" if len(self.loads) == 1 else r: s for r, (s, _) in self.loads.items()
            }
            if (
                found := (loads if fault.table == "load" else self.columns["profiles"]).get(column)
            ) is None or found.steps is None:
                return str(fault)
            table, header, row = (
                found.table,
                found.header,
                found.line.row(found.steps[self.order[fault.row]]),
            )
        elif (
            fault.table in parts
            and fault.row is not None
            and (part := parts[fault.table][fault.row]).table
        ):
            causes = {
                "load": PLACES,
                "profiles": ("profile",),
                "temperature": ("class", "weather_station"),
                "classes": {column} - part.cells.keys(),
            }
            if (
                column in part.refused
                or any(column in causes.get(name, ()) for name in self.failed)
                or ("series" in self.failed and isinstance(part.cells.get(column), str))
            ):
                return None
            table, header, row = part.table, part.headers.get(column, column), part.index
        else:
            return str(fault)
        place = table.place(row, header)
        cell = (
            table.taken(np.array([row])).texts(header)[0]
            if row is not None and header in table.columns
            else ""
        )
        if cell and re.match(r"-?[0-9]", text) and not text.startswith(f"{cell} "):
            text += f" The cell has {cell}."
        choices: list[dict] = []
        if fault.table == "profiles":
            choices = [{"unit": {header: "MW"}}, {"scale": {header: 0.01}}]
        elif "write" in text and "%" in text and "%" not in cell:
            choices = [{"scale": {header: 0.01}}]
        elif "already a name" in text and fault.table in RESOURCES:
            labels = {c: table.label(h) for c, h in part.headers.items()}
            table = table.whole()
            others = [
                h
                for h in table.columns
                if h != header
                and (h not in part.headers.values() or not table.is_numeric(h))
                and len({*zip(table.texts(header), table.texts(h), strict=True)}) == len(table)
            ]
            choices = [
                {"columns": labels | {"name": [table.label(header), table.label(h)]}}
                for h in others[:1]
            ]
        return table.block.doubt(f"{place}: {text}", *choices) if choices else f"{place}: {text}"

    def system(self, name: str) -> System:
        log = self.log
        self._read_load()
        parts = self._read_parts()
        self._link_outputs(parts)
        profiles, named, degrees = (self._series(table, parts) for table in NAMED_SERIES)
        shaped = {row.cells.get("name", "") for row in parts["units"] if "profile" in row.cells}
        time = self.frame["time"]
        fleet.rate_by_season(parts["units"], profiles, time, self.measured, self.options, log)
        starts = np.cumsum([0, *(scenario.steps for scenario in self.frame.get("scenarios", ()))])
        spans = [(time[first], time[last - 1]) for first, last in itertools.pairwise(starts)]
        given = {table: list(each) for table, each in parts.items()}
        plan = dates.keep_in_service(parts, spans, self.options, log, FORECAST in self.tables)
        tables, own_log = self.tables.get(FORECAST, []), self.forecast_log
        years = own_log.attempt(forecast.read, tables, self.regions, own_log) or []
        if log.problems:  # The windows would be blamed for parts and times that could not be read.
            parts.pop("maintenance", None)
        load_mw = [mw[self.order] for _, mw in self.loads.values()] or [np.zeros(1)] * len(
            self.regions
        )
        built: dict[str, Any] = {
            table: [rows.as_part(table, row) for row in each] for table, each in parts.items()
        }
        try:
            system = System(
                name=self.settings.get("name") or name,
                regions=self.regions,
                load_mw=np.column_stack(load_mw),
                profiles=profiles,
                series=named,
                temperature=degrees,
                plan=plan,
                **self.frame,
                **built,
            )
        except InvalidSystem as error:
            alike = defaultdict(list)
            for fault in error.faults:
                alike[
                    fault.table,
                    fault.column if fault.table != "profiles" else "",
                    _PARTICULARS.sub("", fault.text)[:30],
                ].append(fault)
            for faults in alike.values():
                first = next(filter(None, (self._problem(fault, parts) for fault in faults)), None)
                log.problems += first_few([first] * len(faults), 1) if first else []
            log.problems = log.problems or list(error.problems)
        except InputError as error:  # Maintenance cannot be placed in a load that was not read.
            log.problems = log.problems or list(error.problems)
        read = {table.source for name, table, _ in self.sheets if name not in self.failed}
        log.name_unused(lambda e: not log.problems or (e.kind == "column" and e.place in read))
        log.raise_any()
        fleet.warn_of_the_unlikely(system, shaped, log)
        system = forecast.added(system, years, own_log, own_log is log)
        self.origins.of_rows(given | {FORECAST: years})
        plan = system.plan._replace(origins=self.origins.found)
        return system.replace(notes=map(str, log.notes), plan=plan)


def assemble(name: str, gathered: Gathered) -> System:
    return _Assembly(gathered).system(name)
