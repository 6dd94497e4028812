"""Workbooks. Calamine reads the values, and openpyxl what it leaves out: formats and formulas."""

import contextlib
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from capacc.errors import InputError, suggest
from capacc.reading.cells import PER_CENT, Share, as_cell, match
from capacc.reading.csv_files import check_bytes
from capacc.reading.layout import HEADER_ROWS, Page, Wanted, find_header, table_on
from capacc.reading.log import Log
from capacc.reading.table import Table

EXCEL = (".xlsx", ".xlsm")
SUFFIXES = (*EXCEL, ".xls", ".xlsb", ".ods")
MOST_CELLS = 100_000_000
MOST_SHEET_ROWS = 1_048_576
SHORT_SHEET_ROWS = 2000
_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)([0-9]+)"[^>/]*>')


def _check_size(path: Path) -> None:
    """Calamine makes room for every cell up to the furthest, and aborts if that fails."""
    with zipfile.ZipFile(path) as archive:
        check_bytes(f"{path.name}, unpacked", sum(item.file_size for item in archive.infolist()))
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/sheet")):
            columns, last = set(), 0
            for cell in _FILLED_CELL.finditer(archive.read(name)):
                columns.add(cell[1])
                last = int(cell[2])
            widest = max(columns, key=lambda letters: (len(letters), letters), default=b"")
            width = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(widest)))
            if width * last > MOST_CELLS:
                raise InputError(
                    f"{path.name}: a sheet reaches to {widest.decode()}{last}, which makes over "
                    f"{MOST_CELLS:,} cells. Clear any stray cells, or split the study."
                )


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
            if self.is_excel:
                _check_size(path)
            self.book = CalamineWorkbook.from_filelike(file)
            self.sheets = [
                s.name for s in self.book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet
            ]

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
        last: int | None = max(
            (number for number, row in enumerate(grid, 1) if "" in row), default=1
        )
        last = None if has_per_cent or len(grid) < SHORT_SHEET_ROWS else last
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
                    if (
                        formula.data_type == "f"
                        and as_cell(cell.value) == ""
                        and '""' not in str(formula.value)
                    ):
                        raise InputError(
                            f"{self.path.name}, sheet {name!r}, row {r + 1}: the formula "
                            f"{formula.value} has no saved value. Open the workbook in a "
                            "spreadsheet and save it."
                        )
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
        name = match(name, self.sheets) if name else next(iter(self.sheets), "")
        if name not in self.sheets:
            raise InputError(
                f"{self.path.name} has no sheet {name!r}. {suggest(name, self.sheets)}"
            )
        with _guarded(self.path):
            grid, source = self._grid(name), f"{self.path.name}, sheet {name!r}"
        top = find_header(source, grid[: max(4 * HEADER_ROWS, wanted.header_row or 0)], wanted)
        columns = list(zip(*grid[top + 1 :], strict=True)) or [()] * len(grid[top])
        body, rows = (
            [pd.Series(c, dtype=object) for c in columns],
            np.arange(top + 1, len(grid)) + 1,
        )
        table = table_on(Page(source, grid[: top + 1], body, rows, {}), wanted, log)
        for header, column in table.columns.items() if not self.is_excel else ():
            if column.unit == PER_CENT and all(
                c <= 1 for c in table.cells(header) if type(c) is float
            ):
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
