"""The tables of series: their times, which of their columns count, and those columns' values."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from capacc.errors import InputError, abridge, in_full
from capacc.io.formats.tables import shapes, totals
from capacc.io.formats.tables.advice import may_be_quantity
from capacc.io.formats.tables.words import BY_STEP, LOAD_WORDS
from capacc.io.reading import values
from capacc.io.reading.cells import key, match
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import StampReader
from capacc.io.reading.table import Table
from capacc.io.reading.time_columns import TIME_HEADERS
from capacc.io.reading.timeline import Steps, Timeline
from capacc.io.reading.timeline_reader import TimelineReader
from capacc.io.reading.units import UNITS, UnitOfMeasure, split_unit, unit_within
from capacc.system.checks import check_size

_TEMPERATURE = re.compile(r"(air|drybulb|outdoor)?temp(erature)?|drybulb")


def is_temperature(header: str) -> bool:
    """Return whether a header is just a word for temperature, with any unit."""
    return bool(_TEMPERATURE.fullmatch(key(split_unit(header)[0])))


class Series(NamedTuple):
    """One column of a table of series.

    `steps` has its timeline's step for each step of the load, or is None if they do not match.
    """

    line: Timeline
    header: str
    steps: Steps | None

    @property
    def table(self) -> Table:
        return self.line.table

    @property
    def unit(self) -> UnitOfMeasure | None:
        return self.table.columns[self.header].unit

    def having(self, **changes: Any) -> "Series":
        """Return the same series with some fields of its column changed."""
        column = self.table.columns[self.header]._replace(**changes)
        table = replace(self.table, columns=self.table.columns | {self.header: column})
        return self._replace(line=replace(self.line, table=table))

    def named(self, *measures: str) -> "Series":
        """Take the header for a name, as in Wind (West), with no unit unless of these kinds."""
        column = self.table.columns[self.header]
        is_word = self.unit == split_unit(self.header)[1] and column.label == self.header
        if not is_word or not (self.unit or column.spare):
            return self
        if self.unit and self.unit.measures in measures:
            return self.having(spare="")
        return self.having(unit=None, spare="" if "share" in measures else column.spare)

    def read(self, measures: str | None, log: Log, into: UnitOfMeasure | None = None) -> np.ndarray:
        """Return the value in each step of the load, converted from the column's unit.

        For "power", the energy in each step will do too.
        """
        table, header = self.table, self.header
        found = values.read(self.line, header, measures != "power", log)
        unit = table.unit(header, "power", "energy") if measures == "power" else None
        if unit and unit.measures == "energy":
            if self.line.shares is not None:
                raise InputError(f"{table.place(None, header)}: energy needs even steps. Give MW.")
            log.keep(f"{table.place(None, header)} is the energy in each step.")
            row_h = self.line.step_s / self.line.order.shape[1] / 3600
            found = table.converted(found, header, "energy", log) / row_h
        else:
            found = table.converted(found, header, measures, log, into)
        return found if self.steps is None else found[self.steps]


def _asks_for_sum(zones: list[Table], regions: Collection[str]) -> None:
    """Ask whether to add up the zones of a long table, unless parts name them as regions."""
    table = zones[0]
    names = [list(zone.columns)[-1] for zone in zones]
    if not table.options.sum_load and not any(match(r, names) in names for r in regions):
        reason = (
            f"{table.source}: it has a load for each of {abridge(map(repr, names))}. Add them up "
            "with --sum-load, or keep one. If they are regions, give each part its region."
        )
        choices = {"sum_load": True}, {"where": {table.key: names[0]}}
        raise InputError(table.block.doubt(reason, *choices))


def _timelines(
    tables: Mapping[str, list[Table]], regions: Collection[str], stamps: StampReader, log: Log
) -> tuple[list[tuple[str, Timeline]], dict[str, list[str]]]:
    """Return each timeline with its table's name, and the headers of the tables that failed."""
    reader = TimelineReader(log, stamps)
    lines = []
    failed: dict[str, list[str]] = {}
    for name in BY_STEP:
        for table in tables.get(name, ()):
            parts = log.attempt(shapes.tidied, table, name, regions, log)
            if not parts:
                failed[name] = []
                continue
            for part in parts:
                line = log.attempt(reader.read, part, name == "load")
                if line is None:
                    failed[name] = [header for each in parts if each for header in each.columns]
                    if name == "load" and len(parts) > 1 and len(regions) < 2:
                        log.attempt(_asks_for_sum, parts, regions)  # So that all is asked at once.
                    break
                lines.append((name, line))
    return lines, failed


def columns_of(
    tables: Mapping[str, list[Table]], regions: Collection[str], stamps: StampReader, log: Log
) -> tuple[Timeline | None, dict[str, dict[str, Series]], dict[str, list[str]]]:
    """Read the times of all the tables of series, and match them to those of the load.

    Return the load's timeline, each table's columns by name, and the headers of any that failed.
    """
    lines, failed = _timelines(tables, regions, stamps, log)
    load_lines = [line for name, line in lines if name == "load" and line.clock.size > 1]
    step_s = max(map(values.step_of, load_lines), default=0)

    load = None
    found: dict[str, dict[str, Series]] = {name: {} for name in BY_STEP}
    for name, given in lines:
        line = log.attempt(values.averaged, given, step_s, log)
        if line is None:
            failed.setdefault(name, [])
            continue
        if load and name == "temperature":
            line = values.observed(line, load, log)
        if load is None and name == "load":
            load = line
        has_load = load is not None and "load" not in failed
        steps = log.attempt(values.align, line, load, log) if has_load else None
        if steps is None:
            failed.setdefault(name, []).extend(line.table.columns)
        for header in line.table.columns:
            if header in line.headers:
                continue
            if header in found[name]:
                log.problems.append(
                    f"{line.table.source}: {name} has {header!r} twice. Name each apart under "
                    "`columns`."
                )
            found[name][header] = Series(line, header, steps)
        check_size("values in all series", line.clock.size * len(found[name]), line.table.source)
    return None if "load" in failed else load, found, failed


def _total_of_the_rest(columns: Mapping[str, Series]) -> str | None:
    """Return the one column that is the total of all the others, or None."""
    quiet = Log()
    loads = {h: quiet.attempt(series.read, "power", quiet) for h, series in columns.items()}
    sums = totals.total_columns({h: mw for h, mw in loads.items() if mw is not None}, ())
    whole = [h for h, parts in sums.items() if len(parts) + len(sums) >= len(columns) or not parts]
    return whole[0] if len(whole) == 1 else None


def _which_load(columns: Mapping[str, Series]) -> str:
    """Return which of several columns is the load where parts name no regions, or ask the user."""
    table = next(iter(columns.values())).table
    stems = {header: key(split_unit(header)[0]) for header in columns}
    likely = [header for header in columns if re.search("load|demand", stems[header])]
    if len(likely) == 1 and LOAD_WORDS.fullmatch(stems[likely[0]]):
        return likely[0]
    total = None if table.options.keep_totals else _total_of_the_rest(columns)
    if total:
        return total
    if all(series.table.key for series in columns.values()):
        _asks_for_sum([series.table for series in columns.values()], ())

    labels = [columns[header].table.label(header) for header in likely or columns]
    labels = [label for label in labels if may_be_quantity(label)] or labels
    reason = (
        f"{table.source}: which of {abridge(map(repr, labels))} is the load? Choose one, or add "
        "them up. If they are regions, give each part its region."
    )
    choices: list[dict] = [{"columns": {"load_mw": label}} for label in labels[:4]]
    if len(labels) > 1:
        choices.append({"columns": {"load_mw": labels}})
    raise InputError(table.block.doubt(reason, *choices))


def _as_region(series: Series) -> Series:
    """Take a header for the name of a region, even if it looks like a unit: Zone GW or Zone (C)."""
    has_brackets = re.search(r"[(\[]", series.header)
    series = series.named("power", "energy") if has_brackets else series.named()
    in_title = unit_within("", series.table.title, ("power", "energy"))
    return series.having(spare="", unit=series.unit or (None if in_title else UNITS["mw"]))


def temperatures(
    columns: Collection[str], regions: Collection[str], own: Collection[str]
) -> dict[str, list[str]]:
    """Return the regions or the station that each column of temperatures serves.

    A column that is named just as a temperature serves all the regions that have no other.
    """
    stations = dict.fromkeys([*regions, *own])
    stems = {header: split_unit(header)[0] for header in columns}
    found = {}
    for header, stem in stems.items():
        names = match(header, stations), match(stem, stations)
        found[header] = [name for name in names if name in stations][:1]
    plain = [header for header in columns if not found[header] and is_temperature(header)]
    if len(plain) == 1:
        found[plain[0]] = [name for name in regions if [name] not in found.values()]
    return found


def _regions_by_header(headers: Collection[str], regions: Collection[str]) -> dict[str, str]:
    """Return the headers that are regions. Parts may name one with its unit or without."""
    named = {}
    for header in headers:
        for name in (split_unit(header)[0], header):
            if match(name, regions) in regions:
                named[header] = name
    return named


def _load_columns(
    columns: Mapping[str, Series], named: Collection[str], has_regions: bool, load: Timeline
) -> tuple[list[str], bool]:
    """Return the columns that hold load, and whether they are to be added up as one.

    `named` are the headers that parts name as regions, and `has_regions` is whether they name two
    or more.
    """
    table = load.table

    def is_time(header: str) -> bool:
        return key(header) in map(key, TIME_HEADERS)

    def is_spare(header: str) -> bool:
        own = columns[header].table
        if header in named or own.is_chosen or len(columns) == 1:
            return False
        return is_time(header) or not own.is_numeric(header)

    spare = list(filter(is_spare, columns))
    used = [header for header in columns if header not in spare]
    is_summed = False
    ours = [header for header in used if key(header) == "loadmw"]
    if ours:
        used = ours[:1]
    elif not used:
        table.require("load_mw")
    elif len(used) > 1 and not named and not has_regions:
        if table.options.sum_load:
            used = [header for header in used if may_be_quantity(header) or table.key] or used
            is_summed = True
        else:
            used = [_which_load({header: columns[header] for header in used})]

    for header in used:
        columns[header].table.use(header)
    for header in filter(is_time, spare):
        hint = f"The times come from {abridge(load.headers)}."
        columns[header].table.mark(header, is_minor=True, hint=hint)
    return used, is_summed


def _only_region(series: Series, regions: Collection[str], is_only_column: bool) -> str:
    """Return the name of the region of a single load, whose header no part names."""
    if len(regions) == 1:
        return next(iter(regions))
    is_in_mw = series.unit is None or series.unit.size == 1
    is_a_name = is_only_column and is_in_mw and key(series.header) != "loadmw"
    return series.header if is_a_name else "system"


def loads(
    columns: Mapping[str, Series], regions: Collection[str], load: Timeline, log: Log
) -> dict[str, tuple[Series, np.ndarray]]:
    """Return each region's column and its load in MW, or nothing if a column cannot be read.

    `regions` are those that the parts name.
    """
    table = load.table
    if table.find("weight"):
        raise InputError(f"{table.source}: put the weights in a table of their own, scenarios.")
    named = _regions_by_header(columns, regions)
    used, is_summed = _load_columns(columns, named, len(regions) > 1, load)

    found = {}
    for header in used:
        series = columns[header]
        if series.table.label(header) in regions:
            series = _as_region(series)
        name = named.get(header, header)
        if len(used) == 1 and header not in named:
            if key(header) != "loadmw":
                log.keep(f"{table.source}: the column {header!r} is the load.")
            name = _only_region(series, regions, len(columns) == 1)
        mw = log.attempt(series.read, "power", log)
        if mw is not None:
            found[name] = series, mw
    if len(found) < len(used):
        return {}

    if not table.options.keep_totals:
        by_name = {name: mw for name, (_, mw) in found.items()}
        for name, parts in totals.total_columns(by_name, {*named.values(), *regions}).items():
            why = f"is the sum of {in_full(parts)}" if parts else "is named as a total"
            say = log.note if parts else log.warn
            outcome = f"so it is not a region and is left out. {totals.KEEP}"
            say(f"{table.source}: {name!r} {why}, {outcome}")
            del found[name]
    if not is_summed:
        return found
    log.keep(f"{table.source}: the load is the sum of {in_full(found)}.")
    each_series, each_mw = zip(*found.values(), strict=True)
    summed = each_series[0].having(label=" + ".join(found), labels=None)
    return {next(iter(regions), "system"): (summed, np.sum(each_mw, axis=0))}
