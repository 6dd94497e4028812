"""Find a system's tables, in a folder, a workbook or data frames, and read them as they are."""

import glob
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple, get_args

import pandas as pd

from capacc.errors import InputError, choose, suggest
from capacc.io.formats.tables import recipe, shapes, words
from capacc.io.formats.tables.selection import names_values, selected, with_times
from capacc.io.formats.tables.words import FORECAST, HEADERS, HISTORY, SERIES
from capacc.io.reading import netcdf, workbooks
from capacc.io.reading.cells import match
from capacc.io.reading.csv_files import read_csv
from capacc.io.reading.frames import read_frame, read_parquet
from capacc.io.reading.html_tables import is_html, read_html
from capacc.io.reading.layout import Wanted
from capacc.io.reading.log import Block, Log
from capacc.io.reading.record import Entry, Ticked
from capacc.io.reading.table import Table, end_to_end
from capacc.options import Reading
from capacc.system import calendar

FILE_SUFFIXES = (".csv", ".parquet")
_DATA_SUFFIXES = (*FILE_SUFFIXES, *workbooks.SUFFIXES, ".tsv", ".txt", ".nc", ".pras")
# The reading options that the table settings may give, with their types.
_READING = {
    each.name: each.type
    for each in fields(Reading)
    if each.name not in ("encoding", "classes", "bus_regions")
}


class Gathered(NamedTuple):
    """A system's tables as they were typed, with its settings and reading options."""

    tables: dict[str, list[Table]]  # Those that could be read, by our names for them.
    failed: set[str]  # The names of those that could not.
    settings: dict[str, Any]
    options: Ticked
    log: Log
    forecast_log: Log  # Apart from `log` if the forecast was only guessed, and so may go unread.
    history_log: Log  # The same for a history that only its name suggests, as a log of edits might.


def _setting(table: Table, row: int, name: str, value: str) -> Any:
    """Return the value of one row of the table settings, as the type that its name takes."""
    kind = (recipe.SETTINGS | _READING)[name]
    kinds = get_args(kind) or (kind,)
    try:
        if kind == list[int]:
            return calendar.months_in(value) if value else []
        if kind == dict[str, float]:  # Like "North=120; South=-40".
            pairs = [pair.rpartition("=") for pair in value.split(";") if pair.strip()]
            return {region.strip(): table.number(mw.strip(), "") for region, _, mw in pairs}
        if bool in kinds:
            return {"true": True, "yes": True, "false": False, "no": False}[value.lower()]
        return value if str in kinds else table.number(value, "")
    except (ValueError, KeyError):
        raise InputError(f"{table.place(row)}: {value!r} will not do for {name}.") from None


def _settings(table: Table) -> dict[str, Any]:
    """Return the values in the table settings by their names."""
    known = recipe.SETTINGS | _READING
    name_header, value_header = map(table.require, HEADERS["settings"])
    table.use(name_header, value_header)
    found: dict[str, Any] = {}
    rows = zip(table.texts(name_header), table.texts(value_header), strict=True)
    for row, (typed, value) in enumerate(rows):
        name = match(typed, known)
        if name not in known or name in found:
            raise InputError(
                f"{table.place(row)}: {name!r} is unknown or repeated. {suggest(name, known)}"
            )
        found[name] = _setting(table, row, name, value)
    return found


def given(options: Reading) -> dict[str, Any]:
    """Return the reading options that are set."""
    return {k: v for k, v in vars(options).items() if v is not None and v is not False}


def _settle_decimals(tables: list[Table]) -> None:
    """Apply the option `decimal`, and give a table with no sign of its mark that of the others."""
    for table in tables:
        if table.options.decimal and (table.decimal != "." or not table.decimal_votes()["."]):
            table.decimal = "," if table.options.decimal == "comma" else "."
    if any(table.decimal is None for table in tables):
        marks = {mark for table in tables for mark in table.decimal_votes()}
        for table in tables:
            if table.decimal is None and len(marks) == 1:
                table.decimal = min(marks)


def _as_frame(name: str, data: Any) -> pd.DataFrame:
    """Return a pandas or xarray object, or a list of rows, as a data frame."""
    if hasattr(data, "dims"):
        across = [dim for dim in data.dims if dim not in ("time", "scenario")]
        if hasattr(data, "to_dataset") and name in SERIES:
            label = "load_mw" if name == "load" else data.name or name
            data = data.to_dataset(dim=across[0]) if across else data.to_dataset(name=label)
        data = data.to_dataframe()
    if isinstance(data, pd.Series):
        data = data.to_frame("load_mw" if name == "load" else data.name or name)
    try:
        frame = pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read as a table: {error}") from None
    return frame


class Gatherer:
    """Finds and reads the tables of one system.

    `path` is a folder, a workbook or a system.toml. With none, the tables are `objects`. Every
    table gets one or more `blocks`, which are empty unless system.toml says how to read it.
    """

    def __init__(
        self, path: Path | None, options: Reading, objects: Mapping[str, Any] | None = None
    ) -> None:
        self.path = path
        self.options = options
        self.log = Log(can_stop=bool(path and not recipe.find(path)))
        self.objects = {name: data for name, data in (objects or {}).items() if data is not None}
        self.file = recipe.find(path) if path else None
        self.recipe = recipe.read(self.file)
        self.folder = Path()
        if path:
            self.folder = path if path.is_dir() else path.parent
        self.workbook = path if path and path.suffix.lower() in workbooks.SUFFIXES else None
        if self.recipe.workbook:
            self.workbook = recipe.files_for(self.folder, [self.recipe.workbook])[0]
        self._books: dict[Path, workbooks.Workbook] = {}

        self.blocks = {
            name: getattr(self.recipe, name) for name in HEADERS if getattr(self.recipe, name)
        }
        if options.classes is not None:
            self._take_classes(options.classes)
        self.blocks |= {choose("table", name, HEADERS): [recipe.Block()] for name in self.objects}
        self.usual = self._usual_names() if path else {}

        self.forecast_log = self.log
        has_other_name = Path(self.usual.get(FORECAST, FORECAST)).stem != FORECAST
        if has_other_name and FORECAST not in self.blocks:
            self.forecast_log = replace(self.log, problems=[])  # It shares all but the problems.
        is_meant = HISTORY in self.blocks or {"history_days", "day_bins"} & {
            *self.usual,
            *self.blocks,
        }
        self.history_log = self.log if is_meant else replace(self.log, problems=[])
        self.blocks = {name: [recipe.Block()] for name in self.usual} | self.blocks

    def take_instead(self, name: str, file: Path, is_read_alike: bool) -> None:
        """Read a table from another file. If it `is_read_alike`, system.toml still says how."""
        former = self.blocks.get(choose("table", name, HEADERS), ())
        block = former[0] if is_read_alike and len(former) == 1 else recipe.Block()
        sheets = []
        if workbooks.is_workbook(file):  # It may be an edited copy of the whole workbook.
            known = self._book(file).sheets
            sheets = [each for each in block.sheet or [self.usual.get(name, name)] if each in known]
        place = {"file": [glob.escape(str(file.absolute()))], "sheet": sheets, "rows": None}
        self.blocks[name] = [block.model_copy(update=place)]
        if name == FORECAST:
            self.forecast_log = self.log
        if name == HISTORY:
            self.history_log = self.log

    def _take_classes(self, classes: Any) -> None:
        """Take the table of classes from the option, which is a path or an object."""
        if "classes" in self.blocks:
            self.log.record.enter(recipe.NAME, "block", "classes", hint="The option overrules it.")
        if not isinstance(classes, str | Path):
            self.objects["classes"] = classes
            return
        file = Path(classes).expanduser()
        if not file.is_file():
            raise InputError(f"There is no file {classes} of classes.")
        self.blocks["classes"] = [recipe.Block(file=str(file.absolute()))]

    def _book(self, path: Path) -> workbooks.Workbook:
        if path not in self._books:
            self._books[path] = workbooks.Workbook(path)
        return self._books[path]

    def _is_typed(self, table: str | None) -> bool:
        """Return whether all of a table's rows are typed in system.toml itself."""
        blocks = self.blocks.get(table or "", ())
        return bool(blocks) and all(b.rows and not (b.file or b.sheet) for b in blocks)

    def _loose_files(self) -> list[Path]:
        """Return the data files in the folder that system.toml does not name."""
        if self.workbook and not self.file:
            return []
        named = [block.file for each in self.blocks.values() for block in each]
        if self.workbook:
            named.append([self.recipe.workbook or ""])
        used = {(self.folder / (self.recipe.network or "")).resolve()}
        for patterns in named:
            files = self.log.attempt(recipe.files_for, self.folder, patterns) or ()
            used |= {file.resolve() for file in files}
        return [
            path
            for path in sorted(self.folder.iterdir())
            if path.suffix.lower() in _DATA_SUFFIXES
            and path.name[0] not in ".~"
            and path.resolve() not in used
        ]

    def _candidates(self) -> dict[str, tuple[str, Entry]]:
        """Return each file or sheet that may be a table by its name, with that name and its entry.

        All the loose files and all the sheets are entered in the record.
        """
        record = self.log.record
        found = {}
        for file in self._loose_files():
            is_table = file.suffix.lower() in FILE_SUFFIXES
            entry = record.enter(
                self.folder.resolve().name,
                "file",
                file.name,
                known=[] if self.file else [f"{name}.csv" for name in HEADERS],
                is_minor=bool(self.file) or not is_table,
            )
            if is_table and not self.workbook:
                found[file.name] = file.stem, entry
        if self.workbook:
            taken = {sheet for each in self.blocks.values() for b in each for sheet in b.sheet}
            for sheet in self._book(self.workbook).sheets:
                entry = record.enter(self.workbook.name, "sheet", sheet, known=HEADERS)
                if sheet not in taken:
                    found[sheet] = sheet, entry
        return found

    def _usual_names(self) -> dict[str, str]:
        """Find by its name the file or sheet of each table that system.toml does not place."""
        placed = {
            name
            for name, each in self.blocks.items()
            if all(block.file or block.sheet or block.rows is not None for block in each)
        }
        where = self.workbook or self.folder
        candidates = self._candidates()
        stems = [stem for stem, _ in candidates.values()]
        tables = words.tables_named(stems, "load" in self.blocks)
        found: dict[str, str] = {}
        for name, (stem, entry) in candidates.items():
            table = tables[stem]
            has_our_name = table == match(stem, HEADERS)
            if table in found:
                self.log.problems.append(
                    f"{where}: {found[table]!r} and {name!r} are one table. Keep one."
                )
            elif table and table not in placed:
                found[table] = name
                entry.is_used = True
                if not has_our_name:
                    self.log.keep(f"{where.name}: {name!r} is read as the table {table}.")
            elif has_our_name or self._is_typed(table):
                entry.hint = f"The table {table} is given elsewhere."
                entry.is_replaced = self._is_typed(table)
        return found

    def _places(self, name: str, block: Any) -> Iterator[tuple[Path, str | None]]:
        """Yield the file, and any sheet, of each piece of the table that a block reads."""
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
        """Return every file that the system is read from."""
        found = [self.file] if self.file else []
        for name, blocks in self.blocks.items():
            for block in blocks:
                found += [file for file, _ in self._places(name, block)]
        if self.recipe.network:
            network = recipe.network_in(self.folder, self.recipe.network)
            found += sorted(network.glob("*.csv")) if network.is_dir() else [network]
        return list(dict.fromkeys(found))

    def read_file(self, file: Path, sheet: str | None, wanted: Wanted, options: Any) -> Table:
        """Read one table from a workbook, a web page, or a Parquet, NetCDF or CSV file."""
        if workbooks.is_workbook(file):
            return self._book(file).read(sheet, wanted, self.log)
        if sheet is not None:
            raise InputError(f"{file.name} is not a workbook, so it has no sheet {sheet!r}.")
        if file.suffix.lower() == ".parquet":
            return read_parquet(file, wanted, self.log)
        if file.suffix.lower() in netcdf.SUFFIXES:
            if options.timezone and not options.stamp_zone:
                self.log.warn(
                    f"{file.name}: its times are taken to be in {options.timezone}, though NetCDF "
                    'is most often in UTC. Say which, as in stamp_zone = "UTC" in its block.'
                )
            return netcdf.read_netcdf(file, wanted, self.log)
        if file.suffix.lower() == ".xls" and is_html(file):
            return read_html(file, wanted, self.log, options.encoding)
        if file.suffix.lower() == ".xls":
            self.log.keep(f"{file.name} is text and no workbook, so it is read as CSV.")
        return read_csv(file, wanted, self.log, options.encoding)

    def _entered(self, place: str, options: Iterable[str]) -> dict[str, Entry]:
        """Enter these options in the record, and return their entries."""
        return {name: self.log.record.enter(place, "option", name) for name in options}

    def _ticked(self, options: Mapping[str, Any]) -> Ticked:
        """Return the options that hold for the whole system, to be ticked off as they act."""
        return Ticked(self._entered("", sorted(options.keys() - {"classes"})), **options)

    def _block_options(self, name: str, position: int, options: Mapping[str, Any]) -> Ticked:
        """Return a block's own reading options on top of the system's, and enter its keys."""
        block = self.blocks[name][position]
        label = f"{recipe.NAME} [{name}]"
        if len(self.blocks[name]) > 1:
            label += f" {position + 1}"
        own = recipe.reading(block)
        entries = self._entered(label, own)

        # Keys that cannot act here are entered and never ticked off, so they are named as unused.
        has_rows = any(file.suffix.lower() != ".parquet" for file, _ in self._places(name, block))
        if block.across and name not in SERIES:
            self._entered(label, ["across"])
        if block.header_row is not None and not has_rows:
            self._entered(label, ["header_row"])

        if "timezone" in own and "timezone" in options:  # The file's own, and not the system's.
            own = {"stamp_zone": own.pop("timezone")} | own
            entries = {"stamp_zone": entries.pop("timezone")} | entries
        return Ticked({**self._ticked(options).entries, **entries}, **{**options, **own})

    def _read(
        self, name: str, position: int, options: Mapping[str, Any]
    ) -> list[tuple[Table, str]]:
        """Return the tables of a block as they were typed, each with its file's or sheet's name."""
        block = self.blocks[name][position]
        own_options = self._block_options(name, position, options)
        renamed = [header for each in block.columns.values() for header in each]
        wanted = Wanted(
            headers=[*block.where, *block.without, *renamed, *words.expected(name)],
            header_row=block.header_row,
            is_chosen=names_values(name, block),
            is_series=name in SERIES,
            known=("time", "scenario", "load_mw") if name in SERIES else HEADERS[name],
        )
        found = []
        for file, sheet in self._places(name, block):
            stem = sheet if sheet and len(block.sheet) > 1 else file.stem
            found.append((self.read_file(file, sheet, wanted, own_options), stem))
        if block.rows is not None or name in self.objects:
            source = name if name in self.objects else f"{recipe.NAME} [{name}]"
            frame = _as_frame(name, self.objects.get(name, block.rows))
            found.append((read_frame(source, frame, wanted, self.log), name))
        needs_workbook = self.workbook.name if self.workbook and not self.file else None
        place = Block(name, position, needs_workbook)
        return [(replace(table, options=own_options, block=place), stem) for table, stem in found]

    def _selected(self, name: str, position: int, read: list[tuple[Table, str]]) -> list[Table]:
        """Return what a block takes from the tables that were read for it.

        Parts may come in files with unlike columns, but the files of a series make one table.
        """
        block = self.blocks[name][position]
        if name in SERIES and name not in self.objects:
            read = [(with_times(table, block), stem) for table, stem in read]
        tables = [selected(table, name, block, stem, self.log) for table, stem in read]
        if name not in SERIES:
            return tables
        table = end_to_end(tables) if len(tables) > 1 else tables[0]
        return [shapes.by_scenario(table, name, self.log) if block.across else table]

    def _all_settings(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return the settings from their tables and from system.toml, which overrules those."""
        settings: dict[str, Any] = {}
        for position in range(len(self.blocks.get("settings", ()))):
            read = self._read("settings", position, options)
            for table in self._selected("settings", position, read):
                settings |= _settings(table)
        return settings | self.recipe.model_dump(include=set(recipe.SETTINGS), exclude_none=True)

    def gather(self) -> Gathered:
        """Read all the tables. One that cannot be read leaves a problem in the log."""
        options = recipe.reading(self.recipe) | given(self.options)
        settings = self._all_settings(options)
        options = {name: settings.pop(name) for name in _READING if name in settings} | options
        logs = dict.fromkeys(self.blocks, self.log)
        logs |= {FORECAST: self.forecast_log, HISTORY: self.history_log}

        # All are read before any is selected from, because they settle decimal marks together.
        read = {}
        for name, blocks in self.blocks.items():
            if name != "settings":
                for position in range(len(blocks)):
                    read[name, position] = logs[name].attempt(self._read, name, position, options)
        _settle_decimals([table for each in read.values() for table, _ in each or ()])

        tables: dict[str, list[Table]] = {}
        failed = set()
        for (name, position), each in read.items():
            found = (
                None if each is None else logs[name].attempt(self._selected, name, position, each)
            )
            if found is None:
                failed.add(name)
            else:
                tables.setdefault(name, []).extend(found)
        self.log.name_unused(
            lambda entry: entry.kind == "file" or (entry.kind == "sheet" and not failed)
        )
        logs_apart = self.forecast_log, self.history_log
        return Gathered(tables, failed, settings, self._ticked(options), self.log, *logs_apart)

    def require(self, *names: str) -> None:
        """Record a problem for each of these tables that the system lacks."""
        for name in names:
            if name in self.blocks:
                continue
            if self.path is None:
                raise InputError(f"A system needs {name}.")
            file = name if self.workbook else f"{name}.csv"
            self.log.problems.append(
                f"{self.path}: it has no {file!r}. `capacc init FILES` makes a system of files "
                "with other names, and `capacc convert ieee-rts-79 example` writes tables to "
                "start from."
            )
