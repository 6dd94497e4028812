"""The tables of series: their times, which of their columns count, and those columns' values."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacc.errors import InputError, abridge
from capacc.formats.tables import shapes, totals
from capacc.formats.tables.words import LOAD_WORDS, SERIES
from capacc.reading import values
from capacc.reading.cells import Unit, key, match, split_unit
from capacc.reading.log import Log
from capacc.reading.stamps import StampReader
from capacc.reading.table import Table
from capacc.reading.time_columns import TIME_HEADERS
from capacc.reading.timeline import Timeline, TimelineReader
from capacc.system.checks import check_size

_TITLE_UNIT = re.compile(r"(?:[(\[]|\bin )\s*([kMG]Wh?)\b")


class Series(NamedTuple):
    """One column. `steps` has its timeline's step for each of the load's, if they match."""

    line: Timeline
    header: str
    steps: np.ndarray | None

    @property
    def table(self) -> Table:
        return self.line.table

    @property
    def unit(self) -> Unit | None:
        return self.table.columns[self.header].unit

    def read(self, measures: str | None, log: Log) -> np.ndarray:
        """For "power", energy in each step will do too. A unit of anything else is only a word."""
        table, unit = self.table, self.unit
        found = values.read(self.line, self.header, measures != "power", log)
        if unit and unit.measures == "energy" and measures == "power":
            log.note(f"{table.place(None, self.header)} is the energy in each step.")
            row_h = self.line.step_s / self.line.order.shape[1] / 3600
            found = table.converted(found, self.header, "energy", log) / row_h
        else:
            found = table.converted(
                found, self.header, measures if unit and unit.measures == measures else None, log
            )
        return found if self.steps is None else found[self.steps]


def columns_of(
    tables: Mapping[str, list[Table]],
    regions: Collection[str],
    step_s: int | None,
    stamps: StampReader,
    log: Log,
) -> tuple[Timeline | None, dict[str, dict[str, Series]], dict[str, list[str]]]:
    """The load's timeline, each table's columns by name, and the headers of any that failed."""
    reader, lines, failed = TimelineReader(log, stamps, step_s), [], dict[str, list[str]]()
    for name in SERIES:
        for table in tables.get(name, ()):
            parts = log.attempt(shapes.tidied, table, name, regions, log) or [None]
            for part in parts:
                if (
                    line := part is not None and log.attempt(reader.read, part, name == "load")
                ) in (False, None):
                    failed[name] = [header for each in parts if each for header in each.columns]
                    break
                lines.append((name, line))
    longest = max((line.step_s for _, line in lines if line.clock.size > 1), default=0)
    load, found = None, {name: dict[str, Series]() for name in SERIES}
    for name, line in lines:
        if (
            line.clock.size > 1
            and (line := log.attempt(values.averaged, line, longest, log)) is None
        ):
            failed.setdefault(name, [])
            continue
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
    labels = [table.label(header) for header in likely or columns]
    reason = (
        f"{table.source}: which of {abridge(map(repr, labels))} is the load? Choose one, or add "
        "them up. If they are regions, give each part its region."
    )
    choices = [{"columns": {"load_mw": label}} for label in (*labels[:4], labels)]
    raise InputError(table.block.doubt(reason, *choices))


def _with_unit(series: Series, regions: Collection[str], log: Log) -> Series:
    """The title may give the unit. And a region may be named like one, as in Zone GW."""
    table, column = series.table, series.table.columns[series.header]
    if column.label in regions and not re.search(r"[(\[]", column.label):
        column = column._replace(
            unit=None if column.unit == split_unit(column.label)[1] else column.unit
        )
    elif (
        column.unit is None
        and column.scale is None
        and len(named := set(_TITLE_UNIT.findall(table.title))) == 1
    ):
        column = column._replace(unit=split_unit(named.pop())[1])
        if column.unit and column.unit.size != 1:
            log.warn(
                f"{table.source}: its title says {column.unit.name}, so that is taken for the "
                "load's unit."
            )
    table = replace(table, columns=table.columns | {series.header: column})
    return series._replace(line=replace(series.line, table=table))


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
    used = [h for h in columns if h not in spare]
    if total := next((h for h in used if key(h) == "loadmw"), None):
        used = [total]
    elif not used:
        table.require("load_mw")
    elif len(used) > 1 and not named and len(regions) < 2:
        used = [_which_load({h: columns[h] for h in used}, log)]
    clocks = [h for h in spare if key(h) in map(key, TIME_HEADERS)]
    if clocks:
        log.note(
            f"{table.source}: the times come from {abridge(load.headers)}, not {abridge(clocks)}."
        )
    table.warn_unknown([*load.headers, *used, *clocks], ("time", "scenario", "load_mw"), log)

    found = {}
    for header in used:
        series, name = _with_unit(columns[header], regions, log), named.get(header, header)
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
        why = f"is the sum of {abridge(parts, 4)}" if parts else "is named as a total"
        log.warn(
            f"{table.source}: {name!r} {why}, so it is not a region and is left out. {totals.KEEP}"
        )
    return {name: each for name, each in found.items() if name not in sums}
