"""From tables to a System, with every problem reported once and in its place."""

import itertools
from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from capacc.errors import InputError, in_full
from capacc.io.formats.tables import (
    dates,
    faults,
    forecast,
    history,
    ledger,
    origins,
    planned,
    rows,
    scenarios,
    series,
    sizing,
    status,
    totals,
    words,
)
from capacc.io.formats.tables.gather import Gathered
from capacc.io.formats.tables.rows import Row
from capacc.io.formats.tables.series import Series
from capacc.io.formats.tables.words import COLUMNS, FORECAST, HISTORY, PLACES, RESOURCES
from capacc.io.reading import values
from capacc.io.reading.cells import BLANKS, key, match
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import StampReader
from capacc.io.reading.table import Table
from capacc.io.reading.timeline import Steps, is_all_in_order
from capacc.io.reading.units import UNKNOWN, UnitOfMeasure, split_unit
from capacc.system import System
from capacc.system.checks import HIGHEST_SHARE, InvalidSystem, check_size
from capacc.system.description import NAMED_SERIES, Plan, frozen
from capacc.system.history import History
from capacc.system.identity import MODEL_SETTINGS, NEIGHBOUR_SETTINGS
from capacc.system.parts import TEXT_COLUMNS

STAND_IN = 0.5  # For the values of a series that cannot be read. It is valid in any column.

Parts = dict[str, list[Row]]
"""The rows of each table of parts."""


class _Sheet(NamedTuple):
    """One table of parts, with the header that it has for each of our columns."""

    name: str
    table: Table
    headers: dict[str, str]


def _is_in_mw(unit: UnitOfMeasure | None) -> bool:
    return unit is not None and unit.measures in ("power", "energy")


class _Assembly:
    """One system on its way from its tables.

    What cannot be read has a stand-in, so that the checks of the rest can go on.
    """

    def __init__(self, gathered: Gathered) -> None:
        self.tables = gathered.tables
        self.failed = gathered.failed
        self.settings = gathered.settings
        self.options = gathered.options
        self.log = gathered.log
        self.forecast_log = gathered.forecast_log
        self.history_log = gathered.history_log
        self.stamps = StampReader(self.log)
        self.origins = origins.Origins()
        self.ledger = ledger.Ledger()
        self.measured: set[str] = set()  # The profiles that were given in MW.
        self.sheets: list[_Sheet] = []
        for name in COLUMNS:
            if name != FORECAST:
                for table in self.tables.get(name, ()):
                    self._add_sheet(name, table)

        # These are stand-ins until the load is read.
        self.loads: dict[str, tuple[Series, np.ndarray]] = {}
        self.frame: dict[str, Any] = {"time": np.zeros(1, "datetime64[s]")}
        self.order = np.zeros(1, int)

    @cached_property
    def _in_order(self) -> Steps:
        """The load's step for each of the system's, once the load is read."""
        is_same = is_all_in_order(self.order, self.order.size)
        return slice(None) if is_same else self.order

    def _add_sheet(self, name: str, table: Table) -> None:
        check_size(
            "maintenance windows" if name == "maintenance" else "parts", len(table), table.source
        )
        headers = self.log.attempt(words.headers_in, table, name, self.log)
        if headers is None:
            self.failed.add(name)
            return
        if name in RESOURCES:
            kept = totals.without_total_rows(table, headers, self.log)
            self.ledger.enter(table, kept, headers)
            status.ask_which_run(kept, headers, self.log)
            table = kept
        if name == "maintenance":
            table = status.without_cancelled(table, self.log)
        self.sheets.append(_Sheet(name, table, headers))

    def _regions_named(self, by_any_word: bool) -> list[str]:
        """Return the regions that parts name, under our own header or also under one like Zone."""
        cells = []
        for _, table, headers in self.sheets:
            for column in PLACES:
                if column in headers and (by_any_word or key(headers[column]) == column):
                    cells += table.texts(headers[column])
        return [cell for cell in dict.fromkeys(cells) if cell.lower() not in BLANKS]

    def _drop_region_labels(self) -> None:
        """Stop reading a column like Zone as the region. With one load, it is only a label."""
        for _, table, headers in self.sheets:
            header = headers.get("region", "region")
            if key(header) != "region" and set(table.texts(header)) != set(self.loads):
                del headers["region"]
                self.log.notes.remove(f"{table.source}: the column {header!r} is read as region.")

    def _read_load(self) -> None:
        """Read the times of all series, and from the load, the regions and the scenarios."""
        log = self.log
        regions = self._regions_named(by_any_word=True)
        self.load, self.columns, self.unread = series.columns_of(
            self.tables, regions, self.stamps, log
        )
        for name, headers in self.unread.items():
            if name == "load" or not headers:
                self.failed.add(name)

        columns = self.columns["load"]
        if self.load and "load" not in self.failed:
            if len(columns) == 1 or "loadmw" in map(key, columns):
                is_a_region = any(match(region, columns) in columns for region in regions)
                regions = self._regions_named(by_any_word=is_a_region)
            self.loads = log.attempt(series.loads, columns, regions, self.load, log) or {}
        if len(self.loads) == 1:
            self._drop_region_labels()
        self.regions = list(self.loads) or regions or ["system"]
        if not (self.load and self.loads):
            self.failed.add("load")
            return

        self.frame, self.order = scenarios.frame(self.load, self.tables.get("scenarios", []), log)
        for setting in ("months", "storage_policy", "reserve_by_season", *MODEL_SETTINGS):
            if setting in self.settings:
                self.frame[setting] = self.settings[setting]
        self.frame |= {
            key: self.settings[key] for key in NEIGHBOUR_SETTINGS if key in self.settings
        }
        for region, (column, load_mw) in self.loads.items():
            self.origins.of_series("load", [region], column)
            values.flag_clock_faults(column.line, column.header, load_mw, log)

    def _find_history(self) -> None:
        """Read the times of the history. One that was only guessed must be needed by some part."""
        self.columns[HISTORY] = {}
        tables = self.tables.get(HISTORY, [])
        if self.history_log is not self.log and (tables or HISTORY in self.failed):
            cells = [
                table.texts(headers["profile"])
                for _, table, headers in self.sheets
                if "profile" in headers
            ]
            known = [*self.columns["profiles"], *self.unread.get("profiles", ())]
            known += [split_unit(header)[0] for header in known]
            named = {cell for each in cells for cell in each if cell.lower() not in BLANKS}
            if all(match(name, known) in known for name in named):
                self.log.warn("The table history is not used, as no profile names a column of it.")
                self.failed.discard(HISTORY)
                for table in tables:
                    table.use(*table.columns)
                return
            self.log.problems += self.history_log.problems
        if tables:
            found = self.log.attempt(history.columns_of, tables, self.stamps, self.log)
            self.columns[HISTORY] = found or {}
            if not found:
                self.failed.add(HISTORY)
        elif HISTORY not in self.failed and self.tables.keys() & {"history_days", "day_bins"}:
            self.log.problems.append("There are bins, but no table history. Add one.")
            self.failed.add(HISTORY)

    def _history(self, parts: Parts) -> History | None:
        """Return the history with its tables of bins, or None if there is none."""
        columns = self.columns[HISTORY]
        if not columns:
            return None
        uses = _profile_uses([row.cells for each in parts.values() for row in each])

        def read(header: str) -> np.ndarray:
            column = columns[header]
            column.table.use(header)
            self.origins.of_series(HISTORY, [header], column)
            if series.is_temperature(header):
                return column.named("temperature").read("temperature", self.log, self.degrees)
            return self._profile(column, sum(uses.get(header, ())), self.log)

        found = history.days_of(columns, read)
        for table in self.tables.get("history_days", ())[:1]:
            found = history.with_days(found, table, "day_bins" in self.tables, self.stamps)
        for table in self.tables.get("day_bins", ())[:1]:
            names = [scenario.name for scenario in self.frame.get("scenarios", ())]
            found = history.with_day_bins(found, table, names, self.stamps)
        for note in found.notes:
            self.log.note(note)
        return replace(found, notes=())

    def _degrees(self) -> UnitOfMeasure | None:
        """Return the unit for all temperatures: the first that a header gives, if any does."""
        places = [(table, headers.get("temperature")) for _, table, headers in self.sheets]
        places += [(each.table, each.header) for each in self.columns["temperature"].values()]
        in_history = filter(series.is_temperature, self.columns[HISTORY])
        places += [(self.columns[HISTORY][header].table, header) for header in in_history]
        units = [table.unit(header, "temperature") for table, header in places if header]
        return next((unit for unit in units if unit and unit.measures == "temperature"), None)

    def _known(self) -> dict[str, Any]:
        """Return what `rows.read` needs to know of the other tables."""
        known: dict[str, Any] = dict.fromkeys(PLACES, self.regions)
        referring = ("profile", "series", "weather_station")
        for column, name in zip(referring, NAMED_SERIES, strict=True):
            known[column] = [*self.columns[name], *self.unread.get(name, ())]
        known["profile"] += self.columns[HISTORY]
        if "series" in self.failed:  # Any word may then be the name of one.
            known["series"].append("")
        known["scenario"] = [scenario.name for scenario in self.frame.get("scenarios", ())]
        classes = [sheet for sheet in self.sheets if sheet.name == "classes"]
        known["classes"] = {column for sheet in classes for column in sheet.headers}
        known["degrees"] = self.degrees
        known["frame"] = self.frame
        return known

    def _read_parts(self) -> Parts:
        """Return the rows of all the tables of parts, with the defaults of their classes."""
        self.degrees = self._degrees()
        known = self._known()
        parts: Parts = defaultdict(list)
        for name, table, headers in self.sheets:
            found = self.log.attempt(rows.read, table, name, headers, known, self.stamps, self.log)
            if found is None:
                self.failed.add(name)
            parts[name] += found or []
        sizing.settle_outage_counts(parts, self.log)
        self.log.attempt(rows.fill_from_classes, parts, parts.pop("classes", ()), self.log)
        sizing.settle_sizes(parts, self.log)
        for name in RESOURCES:
            parts[name] = sizing.one_for_each(parts[name], self.log)
        parts["maintenance"] = planned.settled(parts, self.frame["time"], self.log)
        if not self.failed and not any(parts.values()) and "units" in self.tables:
            self.log.problems.append(
                f"{self.tables['units'][0].source}: it has no rows. Add the units."
            )
        return parts

    def _link_outputs(self, parts: Parts) -> None:
        """Give a unit the profile in MW that bears its name, and let profiles omit their units."""
        columns = self.columns[HISTORY] | self.columns["profiles"]
        stems = {split_unit(header)[0]: header for header in columns}
        outputs = {stem: h for stem, h in stems.items() if _is_in_mw(columns[h].unit)}
        for row in (*parts.get("units", ()), *parts.get("storage", ())):
            cells = row.cells
            if "profile" in cells:
                if cells["profile"] not in columns:
                    cells["profile"] = stems.get(match(cells["profile"], stems), cells["profile"])
                continue
            header = outputs.get(match(cells.get("name", ""), outputs))
            if header and "capacity_mw" in cells:
                cells["profile"] = header
                self.log.keep(
                    f"{columns[header].table.place(None, header)} is the output of {cells['name']}."
                )

    def _profile(self, column: Series, capacity_mw: float, log: Log) -> np.ndarray:
        """Return a profile as shares. One in MW is divided by the capacity that follows it."""
        unit = column.unit
        scale = column.table.columns[column.header].scale
        if unit is None or not _is_in_mw(unit) or scale not in (None, float(unit.size)):
            return column.named("share", UNKNOWN).read(None, log)
        output_mw = column.read("power", log)
        place = column.table.place(None, column.header)
        if output_mw.max() <= HIGHEST_SHARE < capacity_mw / 2 and unit.size == 1:
            if output_mw.any():
                log.warn(
                    f"{place}: no value is above {HIGHEST_SHARE}, so they are taken for shares, "
                    "not MW."
                )
            return output_mw
        if not capacity_mw:
            return output_mw
        log.keep(f"{place} is divided by the {capacity_mw:g} MW of the units that follow it.")
        self.measured.add(column.header)
        return output_mw / capacity_mw

    def _values(self, name: str, column: Series, uses: list, log: Log) -> np.ndarray:
        """Return the values of a column of series, in the unit that its `uses` call for."""
        if name == "profiles":
            return self._profile(column, sum(uses), log)
        if name == "temperature":
            return column.named(name).read(name, log, self.degrees)
        kind = uses[0] if uses else None
        kinds = ("power", "energy") if kind == "power" else (kind or "share",)
        return column.named(*kinds, UNKNOWN).read(kind, log)

    def _series(self, name: str, parts: Parts) -> dict[str, np.ndarray]:
        """Return the profiles, the series or the temperatures, by the names that parts use.

        A column that no part uses is kept for candidates, unless its values would not do.
        """
        all_cells = [row.cells for each in parts.values() for row in each]
        serves: dict[str, list[str]] = {}
        if name == "temperature":
            stations = [
                cells["weather_station"] for cells in all_cells if cells.get("weather_station")
            ]
            serves = series.temperatures(self.columns[name], self.regions, stations)
            makes_bins = any(map(series.is_temperature, self.columns[HISTORY]))
            uses = {header: served for header, served in serves.items() if served or makes_bins}
        else:
            uses = _profile_uses(all_cells) if name == "profiles" else _series_uses(all_cells)

        stand_in = np.full(self.order.size, STAND_IN)
        found = dict.fromkeys(self.unread.get(name, ()), stand_in)
        for header, column in self.columns[name].items():
            table = column.table
            log = self.log if header in uses else Log()  # An unused column raises no problem.
            array = log.attempt(self._values, name, column, uses.get(header, []), log)
            if header in uses:
                table.use(header)
            elif array is not None and (
                name != "profiles" or 0 <= array.min() <= array.max() <= HIGHEST_SHARE
            ):
                hint = "A new resource may still name such a series."
                table.mark(header, is_minor=True, hint=hint)
            else:
                what = "shares of capacity" if name == "profiles" else "numbers"
                table.mark(header, is_minor=False, hint=f"Not all values are {what}.")
                continue
            is_read = array is not None and column.steps is not None and "load" not in self.failed
            array = frozen(header, array[self._in_order] if is_read else stand_in)
            served = serves.get(header)
            if served and key(served[0]) != key(split_unit(header)[0]):
                log.keep(f"{table.place(None, header)} is the temperature of {in_full(served)}.")
            found |= dict.fromkeys(served or [header], array)
            self.origins.of_series(name, served or [header], column)
        return found

    def _keep_in_service(self, parts: Parts) -> Plan:
        """Take the parts of other dates out of `parts`, and return the plan that keeps them."""
        time = self.frame["time"]
        starts = np.cumsum([0, *(scenario.steps for scenario in self.frame.get("scenarios", ()))])
        spans = [(time[first], time[end - 1]) for first, end in itertools.pairwise(starts)]
        return dates.keep_in_service(parts, spans, self.options, self.log, FORECAST in self.tables)

    def _sources(self, parts: Parts) -> faults.Sources:
        """Return what is needed to find the system's faults in the files."""
        loads = {region: column for region, (column, _) in self.loads.items()}
        if len(loads) == 1:
            loads = {"load_mw": next(iter(loads.values()))}
        columns = {"load": loads, "profiles": self.columns["profiles"]} if self.load else {}
        return faults.Sources(parts, columns, self.order, self.failed)

    def _validated(self, name: str, parts: Parts, **fields: Any) -> System:
        """Build the system, or raise all the problems of its tables together."""
        log = self.log
        if log.problems:  # Planned outages would be blamed for parts and times that were not read.
            parts.pop("maintenance", None)
        load_mw = [mw[self.order] for _, mw in self.loads.values()]
        for table, each in parts.items():
            fields[table] = [rows.as_part(table, row) for row in each]
        try:
            system = System(
                name=self.settings.get("name") or name,
                regions=self.regions,
                load_mw=np.column_stack(load_mw) if load_mw else np.zeros((1, len(self.regions))),
                **self.frame,
                **fields,
            )
        except InvalidSystem as error:
            log.problems += self._sources(parts).problems(error.faults)
            log.problems = log.problems or list(error.problems)
        except InputError as error:  # Maintenance cannot be placed in a load that was not read.
            log.problems = log.problems or list(error.problems)

        # After a problem, only the columns of the tables that were read are known to be unused.
        read = {sheet.table.source for sheet in self.sheets if sheet.name not in self.failed}
        log.name_unused(lambda e: not log.problems or (e.kind == "column" and e.place in read))
        log.raise_any()
        return system

    def system(self, name: str) -> System:
        """Read all the tables, and return their system."""
        log = self.log
        self._read_load()
        self._find_history()
        parts = self._read_parts()
        self._link_outputs(parts)
        named = {table: self._series(table, parts) for table in NAMED_SERIES}
        drawn = log.attempt(self._history, parts)
        if self.failed & {"load", "temperature", "history_days", "day_bins"}:
            drawn = None  # Its bins would be blamed for what was not read.
        if self.columns[HISTORY] and drawn is None:
            self.failed.add(HISTORY)
        sizing.warn_of_drawn_ratings(parts["units"], self.columns[HISTORY], log)
        shaped = {row.cells.get("name", "") for row in parts["units"] if "profile" in row.cells}
        sizing.rate_by_season(
            parts["units"], named["profiles"], self.frame["time"], self.measured, self.options, log
        )
        given = {table: list(each) for table, each in parts.items()}
        plan = self._keep_in_service(parts)
        present = {id(row) for table in RESOURCES for row in parts[table]}
        for table in RESOURCES:
            self.ledger.not_in_service(row for row in given[table] if id(row) not in present)
        forecast_log = self.forecast_log
        forecast_tables = self.tables.get(FORECAST, [])
        years = (
            forecast_log.attempt(forecast.read, forecast_tables, self.regions, forecast_log) or []
        )

        system = self._validated(name, parts, plan=plan, history=drawn, **named)
        sizing.warn_of_the_unlikely(system, shaped, log)
        system = forecast.added(system, years, forecast_log, is_needed=forecast_log is log)
        self.origins.of_rows(given | {FORECAST: years})
        plan = system.plan._replace(origins=self.origins.found, files=self.ledger.reconciled())
        return system.replace(notes=map(str, log.notes), plan=plan)


def _profile_uses(all_cells: list[dict[str, Any]]) -> dict[str, list]:
    """Return the MW of each part that follows each profile."""
    uses = defaultdict(list)
    for cells in all_cells:
        if "profile" in cells:
            size_mw = cells.get("capacity_mw", cells.get("inflow_mw"))
            uses[cells["profile"]].append(size_mw if isinstance(size_mw, float) else 0.0)
    return dict(uses)


def _series_uses(all_cells: list[dict[str, Any]]) -> dict[str, list]:
    """Return the kind of quantity of each cell that names each series."""
    uses = defaultdict(list)
    for cells in all_cells:
        for column, value in cells.items():
            if isinstance(value, str) and column not in TEXT_COLUMNS:
                uses[value].append(words.measures(column))
    return dict(uses)


def assemble(name: str, gathered: Gathered) -> System:
    """Return the system that these tables describe. Its settings may give it another name."""
    return _Assembly(gathered).system(name)
