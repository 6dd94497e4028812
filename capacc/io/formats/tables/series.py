"""The tables of series: their times, which of their columns count, and those columns' values."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from capacc.errors import InputError, abridge, in_full
from capacc.io.formats.tables import shapes, totals
from capacc.io.formats.tables.advice import may_be_quantity
from capacc.io.formats.tables.words import LOAD_WORDS, SERIES
from capacc.io.reading import values
from capacc.io.reading.cells import key, match
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import StampReader
from capacc.io.reading.table import Table
from capacc.io.reading.time_columns import TIME_HEADERS
from capacc.io.reading.timeline import Timeline, TimelineReader
from capacc.io.reading.units import UNITS, UnitOfMeasure, split_unit, unit_within
from capacc.system.checks import check_size

_TEMPERATURE = re.compile(r"(air|drybulb|outdoor)?temp(erature)?|drybulb")


class Series(NamedTuple):
    """One column. `steps` has its timeline's step for each of the load's, if they match."""

    line: Timeline
    header: str
    steps: np.ndarray | None

    @property
    def table(self) -> Table:
        return self.line.table

    @property
    def unit(self) -> UnitOfMeasure | None:
        return self.table.columns[self.header].unit

    def having(self, **changes: Any) -> "Series":
        column = self.table.columns[self.header]._replace(**changes)
        table = replace(self.table, columns=self.table.columns | {self.header: column})
        return self._replace(line=replace(self.line, table=table))

    def named(self, *measures: str) -> "Series":
        """Where its header is a name, as in Wind (West), only a unit of these kinds is one."""
        column = self.table.columns[self.header]
        is_word = self.unit == split_unit(self.header)[1] and column.label == self.header
        if not is_word or not (self.unit or column.spare):
            return self
        if self.unit and self.unit.measures in measures:
            return self.having(spare="")
        return self.having(unit=None, spare="" if "share" in measures else column.spare)

    def read(self, measures: str | None, log: Log, into: UnitOfMeasure | None = None) -> np.ndarray:
        """For "power", energy in each step will do too."""
        table, header = self.table, self.header
        found = values.read(self.line, header, measures != "power", log)
        unit = table.unit(header, "power", "energy") if measures == "power" else None
        if unit and unit.measures == "energy":
            if self.line.shares is not None:
                raise InputError(f"{table.place(None, header)}: energy needs even steps. Give MW.")
            log.note(f"{table.place(None, header)} is the energy in each step.")
            row_h = self.line.step_s / self.line.order.shape[1] / 3600
            found = table.converted(found, header, "energy", log) / row_h
        else:
            found = table.converted(found, header, measures, log, into)
        return found if self.steps is None else found[self.steps]


def _asks_for_sum(zones: list[Table], regions: Collection[str]) -> None:
    """Of a long table, where the parts do not say that its zones are regions."""
    table, names = zones[0], [list(zone.columns)[-1] for zone in zones]
    if not table.options.sum_load and not any(match(r, names) in names for r in regions):
        reason = (
            f"{table.source}: it has a load for each of {abridge(map(repr, names))}. Add them up "
            "with --sum-load, or keep one. If they are regions, give each part its region."
        )
        choices = {"sum_load": True}, {"where": {table.key: names[0]}}
        raise InputError(table.block.doubt(reason, *choices))


def columns_of(
    tables: Mapping[str, list[Table]], regions: Collection[str], stamps: StampReader, log: Log
) -> tuple[Timeline | None, dict[str, dict[str, Series]], dict[str, list[str]]]:
    """The load's timeline, each table's columns by name, and the headers of any that failed."""
    reader, lines, failed = TimelineReader(log, stamps), [], dict[str, list[str]]()
    for name in SERIES:
        for table in tables.get(name, ()):
            parts = log.attempt(shapes.tidied, table, name, regions, log) or [None]
            for part in parts:
                if (
                    line := part is not None and log.attempt(reader.read, part, name == "load")
                ) in (False, None):
                    failed[name] = [header for each in parts if each for header in each.columns]
                    if name == "load" and len(parts) > 1 and len(regions) < 2:
                        log.attempt(_asks_for_sum, parts, regions)  # So that all is asked at once.
                    break
                lines.append((name, line))
    own = [values.step_of(line) for name, line in lines if name == "load" and line.clock.size > 1]
    load, found = None, {name: dict[str, Series]() for name in SERIES}
    for name, line in lines:
        if (line := log.attempt(values.averaged, line, max(own, default=0), log)) is None:
            failed.setdefault(name, [])
            continue
        if load and name == "temperature":
            line = values.observed(line, load, log)
        load = load or (line if name == "load" else None)
        steps = (
            None if load is None or "load" in failed else log.attempt(values.align, line, load, log)
        )
        if steps is None:
            failed.setdefault(name, []).extend(line.table.columns)
        for header in (header for header in line.table.columns if header not in line.headers):
            if header in found[name]:
                log.problems.append(
                    f"{line.table.source}: {name} has {header!r} twice. Name each apart under "
                    "`columns`."
                )
            found[name][header] = Series(line, header, steps)
        check_size("values in all series", line.clock.size * len(found[name]), line.table.source)
    return None if "load" in failed else load, found, failed


def _which_load(columns: Mapping[str, Series], log: Log) -> str:
    """Where the parts name no regions, one of several columns is the load."""
    table, stems = next(iter(columns.values())).table, {h: key(split_unit(h)[0]) for h in columns}
    likely = [h for h in columns if re.search("load|demand", stems[h])]
    if len(likely) == 1 and LOAD_WORDS.fullmatch(stems[likely[0]]):
        return likely[0]
    quiet = Log()
    if not table.options.keep_totals and all(
        each := {h: quiet.attempt(s.read, "power", quiet) is not None for h, s in columns.items()}
    ):
        sums = totals.total_columns(
            {h: columns[h].read("power", quiet) for h in each if each[h]}, ()
        )
        whole = [
            h for h, parts in sums.items() if len(parts) + len(sums) >= len(columns) or not parts
        ]
        if len(whole) == 1:
            return whole[0]
    if all(series.table.key for series in columns.values()):
        _asks_for_sum([series.table for series in columns.values()], ())
    labels = [columns[header].table.label(header) for header in likely or columns]
    labels = [label for label in labels if may_be_quantity(label)] or labels
    reason = (
        f"{table.source}: which of {abridge(map(repr, labels))} is the load? Choose one, or add "
        "them up. If they are regions, give each part its region."
    )
    choices = [{"columns": {"load_mw": x}} for x in (*labels[:4], *[labels] * (len(labels) > 1))]
    raise InputError(table.block.doubt(reason, *choices))


def _as_region(series: Series) -> Series:
    """A region may be named like a unit, as in Zone GW or Zone (C)."""
    series = series.named(*(("power", "energy") if re.search(r"[(\[]", series.header) else ()))
    in_title = unit_within("", series.table.title, ("power", "energy"))
    return series.having(spare="", unit=series.unit or (None if in_title else UNITS["mw"]))


def temperatures(
    columns: Collection[str], regions: Collection[str], own: Collection[str]
) -> dict[str, list[str]]:
    """The region or station that each column serves. `temperature` serves all other regions."""
    stations = dict.fromkeys([*regions, *own])
    found, stems = {}, {header: split_unit(header)[0] for header in columns}
    for header, stem in stems.items():
        names = match(header, stations), match(stem, stations)
        found[header] = [name for name in names if name in stations][:1]
    plain = [h for h, stem in stems.items() if not found[h] and _TEMPERATURE.fullmatch(key(stem))]
    if len(plain) == 1:
        found[plain[0]] = [name for name in regions if [name] not in found.values()]
    return found


def loads(
    columns: Mapping[str, Series], regions: Collection[str], load: Timeline, log: Log
) -> dict[str, tuple[Series, np.ndarray]]:
    """Each region's load in MW. `regions` are those that the parts name."""
    table = load.table
    if table.find("weight"):
        raise InputError(f"{table.source}: put the weights in a table of their own, scenarios.")
    # Parts may name a region as its header has it, or without the unit.
    named = {
        h: name
        for h in columns
        for name in (split_unit(h)[0], h)
        if match(name, regions) in regions
    }
    spare = [
        h
        for h, s in columns.items()
        if h not in named
        and not s.table.is_chosen
        and len(columns) > 1
        and (key(h) in map(key, TIME_HEADERS) or not s.table.is_numeric(h))
    ]
    used, is_summed = [h for h in columns if h not in spare], False
    if total := next((h for h in used if key(h) == "loadmw"), None):
        used = [total]
    elif not used:
        table.require("load_mw")
    elif len(used) > 1 and not named and len(regions) < 2 and table.options.sum_load:
        used, is_summed = [h for h in used if may_be_quantity(h) or table.key] or used, True
    elif len(used) > 1 and not named and len(regions) < 2:
        used = [_which_load({h: columns[h] for h in used}, log)]
    for header, series in columns.items():
        if header in used:
            series.table.use(header)
        elif header in spare and key(header) in map(key, TIME_HEADERS):
            hint = f"The times come from {abridge(load.headers)}."
            series.table.mark(header, is_minor=True, hint=hint)

    found = {}
    for header in used:
        series, name = columns[header], named.get(header, header)
        series = _as_region(series) if series.table.label(header) in regions else series
        if len(used) == 1 and header not in named:
            if header != total:
                log.note(f"{table.source}: the column {header!r} is the load.")
            is_plain = (
                header != total
                and len(columns) == 1
                and (series.unit is None or series.unit.size == 1)
            )
            name = next(iter(regions)) if len(regions) == 1 else header if is_plain else "system"
        if (mw := log.attempt(series.read, "power", log)) is not None:
            found[name] = series, mw
    if len(found) < len(used):
        return {}
    real = {*named.values(), *regions}
    sums = (
        {}
        if table.options.keep_totals
        else totals.total_columns({name: mw for name, (_, mw) in found.items()}, real)
    )
    for name, parts in sums.items():
        why = f"is the sum of {in_full(parts)}" if parts else "is named as a total"
        (log.remark if parts else log.warn)(
            f"{table.source}: {name!r} {why}, so it is not a region and is left out. {totals.KEEP}"
        )
    found = {name: each for name, each in found.items() if name not in sums}
    if is_summed:
        log.note(f"{table.source}: the load is the sum of {in_full(found)}.")
        (series, *_), each_mw = zip(*found.values(), strict=True)
        series = series.having(label=" + ".join(found), labels=None)
        return {next(iter(regions), "system"): (series, np.sum(each_mw, axis=0))}
    return found
