"""Find a system's tables, in a folder, a workbook or data frames, and read them as they are."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple, get_args

import pandas as pd

from capacc.errors import InputError, choose, suggest
from capacc.io.formats.tables import recipe, shapes, words
from capacc.io.formats.tables.selection import names_values, selected, with_times
from capacc.io.formats.tables.words import FORECAST, HEADERS, SERIES
from capacc.io.reading import workbooks
from capacc.io.reading.cells import match
from capacc.io.reading.csv_files import read_csv
from capacc.io.reading.frames import read_frame, read_parquet
from capacc.io.reading.layout import Wanted
from capacc.io.reading.log import Block, Log
from capacc.io.reading.record import Entry, Ticked
from capacc.io.reading.table import Table, end_to_end
from capacc.options import Reading
from capacc.system import calendar

FILE_SUFFIXES = (".csv", ".parquet")
_DATA_SUFFIXES = (*FILE_SUFFIXES, *workbooks.SUFFIXES, ".tsv", ".txt", ".nc", ".pras")
_READING = {
    each.name: each.type
    for each in fields(Reading)
    if each.name not in ("encoding", "classes", "bus_regions")
}


class Gathered(NamedTuple):
    tables: dict[str, list[Table]]  # One for each block. None that could not be read.
    failed: set[str]
    settings: dict[str, Any]
    options: Ticked
    log: Log
    forecast_log: Log  # Another, if its table was only found by name and so may be left unread.


def _setting(table: Table, row: int, name: str, value: str) -> Any:
    kind = (recipe.SETTINGS | _READING)[name]
    kinds = get_args(kind) or (kind,)
    try:
        if kind == list[int]:
            return calendar.months_in(value) if value else []
        if bool in kinds:
            return {"true": True, "yes": True, "false": False, "no": False}[value.lower()]
        return value if str in kinds else table.number(value, "")
    except (ValueError, KeyError):
        raise InputError(f"{table.place(row)}: {value!r} will not do for {name}.") from None


def _settings(table: Table) -> dict[str, Any]:
    found, known = dict[str, Any](), recipe.SETTINGS | _READING
    names, values = (table.texts(table.require(header)) for header in HEADERS["settings"])
    table.use(*map(table.require, HEADERS["settings"]))
    for row, (name, value) in enumerate(zip(names, values, strict=True)):
        if (name := match(name, known)) not in known or name in found:
            raise InputError(
                f"{table.place(row)}: {name!r} is unknown or repeated. {suggest(name, known)}"
            )
        found[name] = _setting(table, row, name, value)
    return found


def given(options: Reading) -> dict[str, Any]:
    return {k: v for k, v in vars(options).items() if v is not None and v is not False}


def _settle_decimals(tables: list[Table]) -> None:
    """A table with no sign of its own decimal mark takes that of the other such files."""
    for table in tables:
        if table.options.decimal and (table.decimal != "." or not table.decimal_votes()["."]):
            table.decimal = "," if table.options.decimal == "comma" else "."
    if any(table.decimal is None for table in tables):
        marks = {mark for table in tables for mark in table.decimal_votes()}
        for table in tables:
            if table.decimal is None and len(marks) == 1:
                table.decimal = min(marks)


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
    return frame


class Gatherer:
    """`path` is a folder, a workbook or a system.toml. With none, the tables are `objects`."""

    def __init__(
        self, path: Path | None, options: Reading, objects: Mapping[str, Any] | None = None
    ) -> None:
        self.path, self.options, self.log = path, options, Log()
        self.file = recipe.find(path) if path else None
        self.recipe = recipe.read(self.file)
        self.folder = path if path and path.is_dir() else path.parent if path else Path()
        self.objects = {name: data for name, data in (objects or {}).items() if data is not None}
        self.workbook = path if path and path.suffix.lower() in workbooks.SUFFIXES else None
        if self.recipe.workbook:
            (self.workbook,) = recipe.files_for(self.folder, [self.recipe.workbook])[:1]
        self._books: dict[Path, workbooks.Workbook] = {}
        self.blocks = {
            name: getattr(self.recipe, name) for name in HEADERS if getattr(self.recipe, name)
        }
        if options.classes is not None and "classes" in self.blocks:
            self.log.record.enter(recipe.NAME, "block", "classes", hint="The option overrules it.")
        if isinstance(options.classes, str | Path):
            if not Path(options.classes).expanduser().is_file():
                raise InputError(f"There is no file {options.classes} of classes.")
            self.blocks["classes"] = [
                recipe.Block(file=str(Path(options.classes).expanduser().absolute()))
            ]
        elif options.classes is not None:
            self.objects["classes"] = options.classes
        self.blocks |= {choose("table", name, HEADERS): [recipe.Block()] for name in self.objects}
        self.usual = self._usual_names() if path else {}
        self.forecast_log = self.log
        if (
            FORECAST not in self.blocks
            and Path(self.usual.get(FORECAST, FORECAST)).stem != FORECAST
        ):
            self.forecast_log = Log(notes=self.log.notes, record=self.log.record)
        self.blocks = {name: [recipe.Block()] for name in self.usual} | self.blocks

    def _book(self, path: Path) -> workbooks.Workbook:
        if path not in self._books:
            self._books[path] = workbooks.Workbook(path)
        return self._books[path]

    def _is_typed(self, table: str | None) -> bool:
        """Whether all its rows are in system.toml. A list of sheets may have missed one."""
        blocks = self.blocks.get(table or "", ())
        return bool(blocks) and all(b.rows and not (b.file or b.sheet) for b in blocks)

    def _usual_names(self) -> dict[str, str]:
        """The file or sheet of each table that system.toml does not place."""
        blocks = [block for each in self.blocks.values() for block in each]
        placed = {
            name
            for name, each in self.blocks.items()
            if all(b.file or b.sheet or b.rows is not None for b in each)
        }
        files, record = [], self.log.record
        if self.file or not self.workbook:
            named = [b.file for b in blocks] + [[self.recipe.workbook or ""] * bool(self.workbook)]
            used = {
                file.resolve()
                for patterns in named
                for file in self.log.attempt(recipe.files_for, self.folder, patterns) or ()
            } | {(self.folder / (self.recipe.network or "")).resolve()}
            files = [
                p
                for p in sorted(self.folder.iterdir())
                if p.suffix.lower() in _DATA_SUFFIXES
                and p.name[0] not in ".~"
                and p.resolve() not in used
            ]
        entries = {
            p.name: record.enter(
                self.folder.resolve().name,
                "file",
                p.name,
                known=[] if self.file else [f"{name}.csv" for name in HEADERS],
                is_minor=bool(self.file) or p.suffix.lower() not in FILE_SUFFIXES,
            )
            for p in files
        }
        where = self.workbook or self.folder
        stems = {p.name: p.stem for p in files if p.suffix.lower() in FILE_SUFFIXES}
        if self.workbook:
            sheets, taken = self._book(where).sheets, {s for block in blocks for s in block.sheet}
            entries = {s: record.enter(where.name, "sheet", s, known=HEADERS) for s in sheets}
            stems = {sheet: sheet for sheet in sheets if sheet not in taken}
        tables, found = words.tables_named(stems.values(), "load" in self.blocks), dict[str, str]()
        for name, stem in stems.items():
            table = tables[stem]
            if table in found:
                self.log.problems.append(
                    f"{where}: {found[table]!r} and {name!r} are one table. Keep one."
                )
            elif table and table not in placed:
                found[table], entries[name].is_used = name, True
                if match(stem, HEADERS) != table:
                    self.log.note(f"{where.name}: {name!r} is read as the table {table}.")
            elif table == match(stem, HEADERS) or self._is_typed(table):
                entries[name].hint = f"The table {table} is given elsewhere."
                entries[name].is_replaced = self._is_typed(table)
        return found

    def _places(self, name: str, block: Any) -> Iterator[tuple[Path, str | None]]:
        if block.file:
            files = recipe.files_for(self.folder, block.file)
            yield from ((file, sheet) for file in files for sheet in block.sheet or [None])
        elif self.workbook and (block.sheet or name in self.usual):
            yield from ((self.workbook, sheet) for sheet in block.sheet or [self.usual[name]])
        elif name in self.usual and not block.sheet:
            yield self.folder / self.usual[name], None
        elif block.rows is None and name not in self.objects:
            raise InputError(f"{recipe.NAME}: [{name}] needs a file, as none has that name.")

    def files(self) -> list[Path]:
        """Every file that the system is read from."""
        found = [
            file
            for name, blocks in self.blocks.items()
            for b in blocks
            for file, _ in self._places(name, b)
        ]
        if self.recipe.network:
            network = recipe.network_in(self.folder, self.recipe.network)
            found += sorted(network.glob("*.csv")) if network.is_dir() else [network]
        return list(dict.fromkeys([*filter(None, [self.file]), *found]))

    def read_file(self, file: Path, sheet: str | None, wanted: Wanted, options: Any) -> Table:
        if workbooks.is_workbook(file):
            return self._book(file).read(sheet, wanted, self.log)
        if sheet is not None:
            raise InputError(f"{file.name} is not a workbook, so it has no sheet {sheet!r}.")
        if file.suffix.lower() == ".parquet":
            return read_parquet(file, wanted, self.log)
        if file.suffix.lower() == ".xls":
            self.log.note(f"{file.name} is text and no workbook, so it is read as CSV.")
        return read_csv(file, wanted, self.log, options.encoding)

    def _entered(self, place: str, options: Iterable[str]) -> dict[str, Entry]:
        return {name: self.log.record.enter(place, "option", name) for name in options}

    def _ticked(self, options: Mapping[str, Any]) -> Ticked:
        return Ticked(self._entered("", sorted(options.keys() - {"classes"})), **options)

    def _read(
        self, name: str, position: int, options: Mapping[str, Any]
    ) -> list[tuple[Table, str]]:
        """A block's tables, each with the name of its file or sheet."""
        block, own = self.blocks[name][position], recipe.reading(self.blocks[name][position])
        label = f"{recipe.NAME} [{name}]" + f" {position + 1}" * (len(self.blocks[name]) > 1)
        entries = self._entered(label, own)
        is_page = any(file.suffix.lower() != ".parquet" for file, _ in self._places(name, block))
        self._entered(label, ["across"] * bool(block.across and name not in SERIES))
        self._entered(label, ["header_row"] * (block.header_row is not None and not is_page))
        if "timezone" in own and "timezone" in options:  # The file's own, and not the system's.
            own = {"stamp_zone": own.pop("timezone")} | own
            entries = {"stamp_zone": entries.pop("timezone")} | entries
        merged = Ticked({**self._ticked(options).entries, **entries}, **{**options, **own})
        named = [
            *block.where,
            *block.without,
            *(h for each in block.columns.values() for h in each),
        ]
        wanted = Wanted(
            [*named, *words.expected(name)],
            block.header_row,
            names_values(name, block),
            name in SERIES,
            ("time", "scenario", "load_mw") if name in SERIES else HEADERS[name],
        )
        found = [
            (
                self.read_file(file, sheet, wanted, merged),
                sheet if len(block.sheet) > 1 and sheet else file.stem,
            )
            for file, sheet in self._places(name, block)
        ]
        if block.rows is not None or name in self.objects:
            source = name if name in self.objects else f"{recipe.NAME} [{name}]"
            found.append(
                (
                    read_frame(
                        source,
                        _as_frame(name, self.objects.get(name, block.rows)),
                        wanted,
                        self.log,
                    ),
                    name,
                )
            )
        needs_workbook = self.workbook.name if self.workbook and not self.file else None
        place = Block(name, position, needs_workbook)
        return [(replace(table, options=merged, block=place), stem) for table, stem in found]

    def _one(self, name: str, position: int, read: list[tuple[Table, str]]) -> list[Table]:
        """Parts may come in files with unlike columns, but the files of a series make one table."""
        block = self.blocks[name][position]
        if name in SERIES and name not in self.objects:
            read = [(with_times(table, block), stem) for table, stem in read]
        tables = [selected(table, name, block, stem, self.log) for table, stem in read]
        if name not in SERIES:
            return tables
        table = end_to_end(tables) if len(tables) > 1 else tables[0]
        return [shapes.by_scenario(table, name, self.log) if block.across else table]

    def gather(self) -> Gathered:
        log, options = self.log, recipe.reading(self.recipe) | given(self.options)
        settings: dict[str, Any] = {}
        for position in range(len(self.blocks.get("settings", ()))):
            for table in self._one("settings", position, self._read("settings", position, options)):
                settings |= _settings(table)
        settings |= self.recipe.model_dump(include=set(recipe.SETTINGS), exclude_none=True)
        options = {name: settings.pop(name) for name in _READING if name in settings} | options
        places = [
            (name, at)
            for name, each in self.blocks.items()
            for at in range(len(each))
            if name != "settings"
        ]
        logs = dict.fromkeys(self.blocks, log) | {FORECAST: self.forecast_log}
        read = {place: logs[place[0]].attempt(self._read, *place, options) for place in places}
        _settle_decimals([table for each in read.values() for table, _ in each or ()])
        tables, failed = dict[str, list[Table]](), set()
        for (name, position), each in read.items():
            if (
                each is None
                or (found := logs[name].attempt(self._one, name, position, each)) is None
            ):
                failed.add(name)
            else:
                tables.setdefault(name, []).extend(found)
        log.name_unused(
            lambda entry: entry.kind == "file" or (entry.kind == "sheet" and not failed)
        )
        return Gathered(tables, failed, settings, self._ticked(options), log, self.forecast_log)

    def require(self, *names: str) -> None:
        for name in (name for name in names if name not in self.blocks):
            if self.path is None:
                raise InputError(f"A system needs {name}.")
            file = name if self.workbook else f"{name}.csv"
            self.log.problems.append(
                f"{self.path}: it has no {file!r}. `capacc init FILES` makes a system of files "
                "with other names, and `capacc convert ieee-rts-79 example` writes tables to "
                "start from."
            )
