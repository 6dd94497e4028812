"""Workbooks. Calamine reads the values, and openpyxl what it leaves out: formats and formulas."""

import contextlib
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from capacc.errors import InputError, suggest
from capacc.io.reading.cells import Share, as_cell, match
from capacc.io.reading.csv_files import check_bytes
from capacc.io.reading.layout import HEADER_ROWS, Page, Wanted, find_header, numbered, table_on
from capacc.io.reading.log import Log
from capacc.io.reading.table import Table
from capacc.io.reading.units import PER_CENT

EXCEL = (".xlsx", ".xlsm")
SUFFIXES = (*EXCEL, ".xls", ".xlsb", ".ods")
MOST_CELLS = 100_000_000
MOST_SHEET_ROWS = 1_048_576
SHORT_SHEET_ROWS = 2000
_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)([0-9]+)"[^>/]*>')


def is_workbook(path: Path) -> bool:
    """Some sites hand out text under the name .xls."""
    if path.suffix.lower() != ".xls":
        return path.suffix.lower() in SUFFIXES
    with open(path, "rb") as file:
        return file.read(64).lstrip().startswith((b"\xd0\xcf", b"PK", b"<"))


def _check_size(path: Path) -> int:
    """Calamine makes room for every cell up to the furthest, and aborts if that fails.

    Returns the last row with a formula that awaits a spreadsheet, which programs save as 0.
    """
    formula_row = 0
    with zipfile.ZipFile(path) as archive:
        check_bytes(f"{path.name}, unpacked", sum(item.file_size for item in archive.infolist()))
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/sheet")):
            columns, last, content = set(), 0, archive.read(name)
            if (at := max(content.rfind(b"<f>"), content.rfind(b"<f "))) >= 0:
                cell = _FILLED_CELL.match(content, content.rfind(b"<c ", 0, at))
                formula_row = max(formula_row, int(cell[2]) if cell else MOST_SHEET_ROWS)
            for cell in _FILLED_CELL.finditer(content):
                columns.add(cell[1])
                last = int(cell[2])
            widest = max(columns, key=lambda letters: (len(letters), letters), default=b"")
            width = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(widest)))
            if width * last > MOST_CELLS:
                raise InputError(
                    f"{path.name}: a sheet reaches to {widest.decode()}{last}, which makes over "
                    f"{MOST_CELLS:,} cells. Clear any stray cells, or split the study."
                )
        asks = rb'fullCalcOnLoad="(1|true)"'
        return (
            formula_row if formula_row and re.search(asks, archive.read("xl/workbook.xml")) else 0
        )


def _ods_formulas(path: Path, sheet: str) -> Iterator[tuple[int, int, str, str | None]]:
    """Each cell that has no value: its row and column, and its formula or else its error."""

    def attributes(node: ElementTree.Element) -> dict[str, str]:
        return {name.rpartition("}")[2]: value for name, value in node.attrib.items()}

    with zipfile.ZipFile(path) as archive:
        check_bytes(f"{path.name}, unpacked", archive.getinfo("content.xml").file_size)
        content = archive.read("content.xml")
    if b":formula=" not in content and b'"error"' not in content:
        return
    tables, r = ElementTree.fromstring(content).iterfind(".//{*}table"), 0
    for row in next(t for t in tables if attributes(t)["name"] == sheet).iterfind(
        ".//{*}table-row"
    ):
        height, c = int(attributes(row).get("number-rows-repeated", 1)), 0
        for cell in row:
            about, shown = attributes(cell), "".join(cell.itertext()).strip()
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


class Workbook:
    def __init__(self, path: Path) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum

        self.path, self.is_excel = path, path.suffix.lower() in EXCEL
        with _guarded(path), open(path, "rb") as file:
            self.uncalculated_to = _check_size(path) if self.is_excel else 0
            self.book = CalamineWorkbook.from_filelike(file)
            self.sheets = [
                s.name for s in self.book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet
            ]

    def _no_value(self, name: str, r: int, c: int, formula: object) -> InputError:
        from openpyxl.utils import get_column_letter

        return InputError(
            f"{self.path.name}, sheet {name!r}, row {r + 1}: the formula {formula} has no saved "
            f"value, in cell {get_column_letter(c + 1)}{r + 1}. Open the workbook in a "
            "spreadsheet, have it recalculate, and save it."
        )

    def _look_closer(self, name: str, grid: list[list]) -> None:
        """Mark the cells that are shown in per cent, and fill in those that hold an error.

        That is slow, so a long sheet is read only as far as anything in it could be changed.
        """
        import openpyxl

        has_per_cent = any(
            "%" in str(c) or "percent" in str(c).lower() or "pct" in str(c).lower()
            for row in grid[:HEADER_ROWS]
            for c in row
        )
        blank_to = max((number for number, row in enumerate(grid, 1) if "" in row), default=1)
        is_whole = has_per_cent or len(grid) < SHORT_SHEET_ROWS
        last = None if is_whole else max(blank_to, self.uncalculated_to)
        with contextlib.ExitStack() as stack:
            sheets = []
            for values in (True, False):
                book = openpyxl.load_workbook(self.path, read_only=True, data_only=values)
                sheets.append(stack.enter_context(contextlib.closing(book))[name])
                sheets[-1].reset_dimensions()
            for r, rows in enumerate(
                zip(*(s.iter_rows(max_row=last) for s in sheets), strict=True)
            ):
                for c, (cell, formula) in enumerate(zip(*rows, strict=True)):
                    if formula.data_type == "f" and (
                        cell.value in (None, "", 0)
                        if self.uncalculated_to
                        else as_cell(cell.value) == "" and '""' not in str(formula.value)
                    ):
                        raise self._no_value(name, r, c, formula.value)
                    if r >= len(grid) or c >= len(grid[r]) or cell.value is None:
                        continue
                    if cell.data_type == "e":
                        grid[r][c] = cell.value
                    elif type(grid[r][c]) is float and "%" in re.sub(
                        r'".*?"|\\.', "", cell.number_format
                    ):
                        grid[r][c] = Share(grid[r][c])

    def _grid(self, name: str) -> list[list]:
        sheet = self.book.get_sheet_by_name(name)
        grid = [[as_cell(value) for value in row] for row in sheet.to_python(skip_empty_area=False)]
        if self.is_excel:
            self._look_closer(name, grid)
        is_ods = self.path.suffix.lower() == ".ods"
        for r, c, formula, error in _ods_formulas(self.path, name) if is_ods else ():
            if error is None:
                raise self._no_value(name, r, c, formula)
            grid += [[] for _ in range(r + 1 - len(grid))]
            for row in grid if len(grid[-1]) < len(grid[0]) or c >= len(grid[r]) else ():
                row += [""] * (max(c + 1, len(grid[0])) - len(row))
            grid[r][c] = error
        # A merged number is in all its cells. Text goes down, but across it is a heading.
        for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
            if top < len(grid) and left < len(grid[top]):
                value = grid[top][left]
                for row in grid[top : bottom + 1]:
                    for c in range(
                        left, min(left if isinstance(value, str) else right, len(row) - 1) + 1
                    ):
                        row[c] = value
        return grid

    def read(self, name: str | None, wanted: Wanted, log: Log) -> Table:
        is_named = name is not None
        name = match(name, self.sheets) if name else next(iter(self.sheets), "")
        if name not in self.sheets:
            raise InputError(
                f"{self.path.name} has no sheet {name!r}. {suggest(name, self.sheets)}"
            )
        for sheet in self.sheets:
            entry = log.record.enter(self.path.name, "sheet", sheet, is_minor=is_named)
            entry.is_used |= sheet == name
        with _guarded(self.path):
            grid, source = self._grid(name), f"{self.path.name}, sheet {name!r}"
        if is_bare := wanted.header_row == 0:
            grid.insert(0, numbered(max(map(len, grid), default=0)))
        top = find_header(source, grid[: max(4 * HEADER_ROWS, wanted.header_row or 0)], wanted)
        columns = list(zip(*grid[top + 1 :], strict=True)) or [()] * len(grid[top])
        body, rows = (
            [pd.Series(c, dtype=object) for c in columns],
            np.arange(top + 1, len(grid)) + 1 - is_bare,
        )
        table = table_on(Page(source, grid[: top + 1], body, rows, {}), wanted, log)
        for header, column in table.columns.items() if not self.is_excel else ():
            figures = [cell for cell in table.cells(header) if type(cell) is float]
            if self.path.suffix.lower() != ".ods" and figures and "" in table.cells(header):
                log.warn(
                    f"{source}: it has blank cells among its figures, and in this kind of workbook "
                    "an error such as #DIV/0! reads as blank. To be sure, save it as .xlsx."
                )
            if column.unit == PER_CENT and all(figure <= 1 for figure in figures):
                log.warn(
                    f"{table.place(None, header)}: its numbers are read as per cent, though none "
                    "is above 1. If the cells show a % sign, save the workbook as .xlsx."
                )
        return table


def write_workbook(
    path: Path, sheets: Mapping[str, tuple[Sequence[str], Sequence[Sequence]]]
) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    for name, (header, rows) in sheets.items():
        if len(rows) >= MOST_SHEET_ROWS or len(header) > 16_384:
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
