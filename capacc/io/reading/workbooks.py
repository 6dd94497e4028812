"""Workbooks. Calamine reads the values, and openpyxl what it leaves out: formats and formulas."""

import contextlib
import inspect
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from capacc.errors import InputError, suggest
from capacc.io.reading.cells import Share, as_cell, match
from capacc.io.reading.csv_files import check_bytes
from capacc.io.reading.html_tables import is_html
from capacc.io.reading.layout import HEADER_ROWS, Wanted, table_in_grid
from capacc.io.reading.log import Log
from capacc.io.reading.table import Table
from capacc.io.reading.units import PER_CENT

EXCEL = (".xlsx", ".xlsm")
SUFFIXES = (*EXCEL, ".xls", ".xlsb", ".ods")
MOST_CELLS = 100_000_000  # Calamine aborts the process if it cannot make room for a sheet.
MOST_SHEET_ROWS = 1_048_576  # Excel's own limit.
MOST_SHEET_COLUMNS = 16_384  # Excel's own limit.
SHORT_SHEET_ROWS = 2000  # A shorter sheet is quick enough to go through whole with openpyxl.
_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)([0-9]+)"[^>/]*>')


def is_workbook(path: Path) -> bool:
    """Return whether a file is a workbook. Some sites hand out text or HTML named .xls."""
    if path.suffix.lower() != ".xls":
        return path.suffix.lower() in SUFFIXES
    with open(path, "rb") as file:
        return file.read(64).lstrip().startswith((b"\xd0\xcf", b"PK", b"<")) and not is_html(path)


def _check_extent(path: Path, sheet_xml: bytes) -> None:
    """Refuse a sheet whose furthest cell is too far, as Calamine makes room for all up to it."""
    columns = set()
    last_row = 0
    for cell in _FILLED_CELL.finditer(sheet_xml):
        columns.add(cell[1])
        last_row = int(cell[2])
    widest = max(columns, key=lambda letters: (len(letters), letters), default=b"")
    width = sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(widest)))
    if width * last_row > MOST_CELLS:
        raise InputError(
            f"{path.name}: a sheet reaches to {widest.decode()}{last_row}, which makes over "
            f"{MOST_CELLS:,} cells. Clear any stray cells, or split the study."
        )


def _last_formula_row(sheet_xml: bytes) -> int:
    """Return the last row of a sheet that has a formula, or 0 if none has."""
    formula = max(sheet_xml.rfind(b"<f>"), sheet_xml.rfind(b"<f "))
    if formula < 0:
        return 0
    cell = _FILLED_CELL.match(sheet_xml, sheet_xml.rfind(b"<c ", 0, formula))
    return int(cell[2]) if cell else MOST_SHEET_ROWS


def _scan(path: Path) -> int:
    """Check the size of an Excel file, and return its last row with an uncalculated formula, or 0.

    A program that writes a formula saves its value as 0, and asks for it to be worked out on load.
    """
    formula_row = 0
    with zipfile.ZipFile(path) as archive:
        check_bytes(f"{path.name}, unpacked", sum(item.file_size for item in archive.infolist()))
        for name in archive.namelist():
            if name.startswith("xl/worksheets/sheet"):
                sheet_xml = archive.read(name)
                _check_extent(path, sheet_xml)
                formula_row = max(formula_row, _last_formula_row(sheet_xml))
        asks_to_calculate = rb'fullCalcOnLoad="(1|true)"'
        if formula_row and re.search(asks_to_calculate, archive.read("xl/workbook.xml")):
            return formula_row
    return 0


def _ods_formulas(path: Path, sheet: str) -> Iterator[tuple[int, int, str, str | None]]:
    """Yield the row, column, formula and error of each cell of an .ods sheet that has no value.

    A formula that was never calculated has None for its error.
    """

    def attributes(node: ElementTree.Element) -> dict[str, str]:
        return {name.rpartition("}")[2]: value for name, value in node.attrib.items()}

    with zipfile.ZipFile(path) as archive:
        check_bytes(f"{path.name}, unpacked", archive.getinfo("content.xml").file_size)
        content = archive.read("content.xml")
    if b":formula=" not in content and b'"error"' not in content:
        return
    tables = ElementTree.fromstring(content).iterfind(".//{*}table")
    table = next(each for each in tables if attributes(each)["name"] == sheet)
    r = 0
    for row in table.iterfind(".//{*}table-row"):
        height = int(attributes(row).get("number-rows-repeated", 1))
        c = 0
        for cell in row:
            about = attributes(cell)
            shown = "".join(cell.itertext()).strip()
            width = int(about.get("number-columns-repeated", 1))
            if "error" in cell.attrib.values() or ("formula" in about and shown.startswith("#")):
                for at in itertools.product(range(r, r + height), range(c, c + width)):
                    yield *at, "", shown or "#N/A"
            elif "formula" in about and "value-type" not in about and not len(cell):
                yield r, c, about["formula"].removeprefix("of:"), None
            c += width
        r += height


@contextlib.contextmanager
def _guarded(path: Path) -> Iterator[None]:
    """Turn any failure of a parser into an input error, and silence openpyxl's warnings."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (InputError, MemoryError):
        raise
    except BaseException as error:  # A damaged workbook can fail in any parser, or panic in Rust.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{path.name}: cannot read it as a workbook ({error}). Save it as .xlsx."
        ) from None


def _fill_merged(grid: list[list], ranges: Sequence) -> None:
    """Copy each merged cell's value into the cells that it covers.

    A number goes into all of them. Text goes only down, because across it is a heading.
    """
    for (top, left), (bottom, right) in ranges:
        if top >= len(grid) or left >= len(grid[top]):
            continue
        value = grid[top][left]
        last = left if isinstance(value, str) else right
        for row in grid[top : bottom + 1]:
            for c in range(left, min(last + 1, len(row))):
                row[c] = value


def _shows_per_cent(number_format: str) -> bool:
    """Return whether a format has a % sign that is not quoted or escaped."""
    return "%" in re.sub(r'".*?"|\\.', "", number_format)


def _warn_of_hidden_formats(table: Table, is_ods: bool, log: Log) -> None:
    """Warn where it matters that errors and formats can be seen only in an Excel file."""
    for header, column in table.columns.items():
        figures = [cell for cell in table.cells(header) if type(cell) is float]
        if not is_ods and figures and "" in table.cells(header):
            log.warn(
                f"{table.source}: it has blank cells among its figures, and in this kind of "
                "workbook an error such as #DIV/0! reads as blank. To be sure, save it as .xlsx."
            )
        if column.unit == PER_CENT and all(figure <= 1 for figure in figures):
            log.warn(
                f"{table.place(None, header)}: its numbers are read as per cent, though none "
                "is above 1. If the cells show a % sign, save the workbook as .xlsx."
            )


class Workbook:
    """An open workbook, whose `sheets` can be read as tables."""

    def __init__(self, path: Path) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum

        self.path = path
        self.is_excel = path.suffix.lower() in EXCEL
        self.is_ods = path.suffix.lower() == ".ods"
        with _guarded(path), open(path, "rb") as file:
            self.uncalculated_to = _scan(path) if self.is_excel else 0
            self.book = CalamineWorkbook.from_filelike(file)
            self.sheets = [
                s.name for s in self.book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet
            ]

    def _no_value(self, name: str, r: int, c: int, formula: object) -> InputError:
        """Return the error for a formula that has no saved value. `r` and `c` count from 0."""
        from openpyxl.utils import get_column_letter

        return InputError(
            f"{self.path.name}, sheet {name!r}, row {r + 1}: the formula {formula} has no saved "
            f"value, in cell {get_column_letter(c + 1)}{r + 1}. Open the workbook in a "
            "spreadsheet, have it recalculate, and save it."
        )

    def _is_uncalculated(self, value: Any, formula: Any) -> bool:
        """Return whether a formula's saved value only holds the place of one."""
        if self.uncalculated_to:
            return value in (None, "", 0)
        return as_cell(value) == "" and '""' not in str(formula)  # With "", a blank may be meant.

    def _last_row_to_check(self, grid: list[list]) -> int | None:
        """Return the last row in which a closer look could change anything, or None for all."""
        head = [str(cell).lower() for row in grid[:HEADER_ROWS] for cell in row]
        has_per_cent = any(word in cell for cell in head for word in ("%", "percent", "pct"))
        if has_per_cent or len(grid) < SHORT_SHEET_ROWS:
            return None
        blank_to = max((number for number, row in enumerate(grid, 1) if "" in row), default=1)
        return max(blank_to, self.uncalculated_to)

    def _look_closer(self, name: str, grid: list[list]) -> None:
        """Mark the cells that are shown in per cent, and fill in those that hold an error.

        That takes openpyxl, which is slow, so a long sheet is read only as far as need be.
        """
        import openpyxl

        last = self._last_row_to_check(grid)
        with contextlib.ExitStack() as stack:

            def rows_of(data_only: bool) -> Iterator[Any]:
                book = openpyxl.load_workbook(self.path, read_only=True, data_only=data_only)
                sheet = stack.enter_context(contextlib.closing(book))[name]
                sheet.reset_dimensions()
                return sheet.iter_rows(max_row=last)

            rows = zip(rows_of(data_only=True), rows_of(data_only=False), strict=True)
            for r, (cells, formulas) in enumerate(rows):
                for c, (cell, formula) in enumerate(zip(cells, formulas, strict=True)):
                    is_formula = formula.data_type == "f"
                    if is_formula and self._is_uncalculated(cell.value, formula.value):
                        raise self._no_value(name, r, c, formula.value)
                    if r >= len(grid) or c >= len(grid[r]) or cell.value is None:
                        continue
                    if cell.data_type == "e":
                        grid[r][c] = cell.value
                    elif type(grid[r][c]) is float and _shows_per_cent(cell.number_format):
                        grid[r][c] = Share(grid[r][c])

    def _fill_ods_errors(self, name: str, grid: list[list]) -> None:
        """Fill in the cells that hold an error, and enlarge the grid for any beyond its edge."""
        for r, c, formula, error in _ods_formulas(self.path, name):
            if error is None:
                raise self._no_value(name, r, c, formula)
            grid += [[] for _ in range(r + 1 - len(grid))]
            if len(grid[-1]) < len(grid[0]) or c >= len(grid[r]):
                width = max(c + 1, len(grid[0]))
                for row in grid:
                    row += [""] * (width - len(row))
            grid[r][c] = error

    def _grid(self, name: str) -> list[list]:
        """Return a sheet's cells, row by row."""
        get_sheet = self.book.get_sheet_by_name
        # Newer versions of calamine must be asked for merged cells, and older ones cannot be.
        can_ask = "load_merged_cells" in inspect.signature(get_sheet).parameters
        asked: Any = {"load_merged_cells": not self.is_ods} if can_ask else {}
        sheet = get_sheet(name, **asked)
        grid = [[as_cell(value) for value in row] for row in sheet.to_python(skip_empty_area=False)]
        if self.is_excel:
            self._look_closer(name, grid)
        elif self.is_ods:
            self._fill_ods_errors(name, grid)
        if not self.is_ods:  # The reader knows nothing of an ODS file's merged cells.
            _fill_merged(grid, sheet.merged_cell_ranges or ())
        return grid

    def read(self, name: str | None, wanted: Wanted, log: Log) -> Table:
        """Read the table on the sheet of this name, or with no name, on the first."""
        is_named = name is not None
        name = match(name, self.sheets) if name else next(iter(self.sheets), "")
        if name not in self.sheets:
            raise InputError(
                f"{self.path.name} has no sheet {name!r}. {suggest(name, self.sheets)}"
            )
        for sheet in self.sheets:
            entry = log.record.enter(self.path.name, "sheet", sheet, is_minor=is_named)
            entry.is_used |= sheet == name
        source = f"{self.path.name}, sheet {name!r}"
        with _guarded(self.path):
            grid = self._grid(name)

        table = table_in_grid(source, grid, wanted, log)
        if not self.is_excel:
            _warn_of_hidden_formats(table, self.is_ods, log)
        return table


def write_workbook(
    path: Path, sheets: Mapping[str, tuple[Sequence[str], Sequence[Sequence]]]
) -> None:
    """Write an .xlsx file. `sheets` has the header and the rows of each sheet, by its name."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    for name, (header, rows) in sheets.items():
        if len(rows) >= MOST_SHEET_ROWS or len(header) > MOST_SHEET_COLUMNS:
            raise InputError(f"The {name} table is too large for a sheet. Write a folder instead.")
        for value in itertools.chain(header, *rows):
            if isinstance(value, str) and ILLEGAL_CHARACTERS_RE.search(value):
                raise InputError(
                    f"A workbook cannot hold the name {value!r}. Write a folder instead."
                )

    def cell(sheet: Any, value: Any) -> Any:
        if value is None:
            return None
        # Left to itself openpyxl cuts numbers to 16 digits, and makes formulas of some text.
        made = WriteOnlyCell(sheet, str(value))
        made.data_type = "s" if isinstance(value, str) or abs(value) == float("inf") else "n"
        return made

    book = openpyxl.Workbook(write_only=True)
    for name, (header, rows) in sheets.items():
        sheet = book.create_sheet(name)
        for row in itertools.chain([header], rows):
            sheet.append([cell(sheet, value) for value in row])
    book.save(path)
