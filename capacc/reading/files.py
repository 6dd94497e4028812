"""CSV files and workbooks, as Windows and spreadsheets save them."""

import codecs
import contextlib
import csv
import datetime
import io
import itertools
import numbers
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from capacc.errors import InputError
from capacc.reading.table import HEADER_ROWS, Log, Table, header_score, read_as

MOST_BYTES = 1 << 30
MOST_CELLS = 100_000_000
MOST_SHEET_ROWS = 1_048_576
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
# A spreadsheet runs text that starts like this as a formula, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def check_bytes(source: object, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{source}: {size:,} bytes is over the limit of {MOST_BYTES:,}. Split the study."
        )


def check_encoding(name: str) -> None:
    try:
        b"a".decode(name, "replace")
    except (LookupError, ValueError):
        raise InputError(f"Unknown encoding {name!r}. Give one like cp1250 or cp932.") from None


def _decode(path: Path, log: Log, code_page: str | None) -> str:
    try:
        check_bytes(path.name, path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path.name}: cannot read it: {error.strerror}.") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) // 3:
        encoding = "utf-16-be" if data[0:400:2].count(0) > data[1:400:2].count(0) else "utf-16-le"
    content = data.decode(encoding, "replace").replace("\ufeff", "").removesuffix("\x1a")
    if encoding == "utf-8" and "\ufffd" in content:
        # These bytes mean a code page, unless the rest has characters that are UTF-8.
        if code_page is None and content.replace("\ufffd", "").isascii():
            code_page = "cp1252"
            log.warn(
                f"{path.name} is not UTF-8, so it is read as Windows-1252. If its names look "
                "wrong, give the code page, as in --encoding cp1250."
            )
        content = data.decode(code_page or encoding, "replace").removesuffix("\x1a")
    if bad := re.search("[\0\ufffd]", content):
        raise InputError(
            f"{path.name}, line {content.count(chr(10), 0, bad.start()) + 1}: it has a byte that "
            "is not text in the file's encoding. Correct it and save the file as CSV UTF-8, or "
            "give the code page, as in --encoding cp932."
        )
    return content


def _separator(lines: list[str], expected: Collection[str]) -> str:
    def merit(separator: str) -> tuple[int, int]:
        rows = [line.split(separator) for line in lines] or [[]]
        return max(header_score(row, expected) for row in rows), max(map(len, rows))

    return max(",;\t|", key=merit)


def decimal_votes(table: Table) -> Counter[str]:
    """How many cells read as a number under one decimal mark only."""
    votes: Counter[str] = Counter()
    for column in table.columns.values():
        marked = (cell for cell in column if isinstance(cell, str) and ("," in cell or "." in cell))
        for cell in itertools.islice(marked, 200):
            fits = [mark for mark in ".," if read_as(cell, mark) is not None]
            votes.update(fits if len(fits) == 1 else ())
    return votes


def read_csv(
    path: Path, expected: Collection[str], log: Log, code_page: str | None = None
) -> Table:
    content = _decode(path, log, code_page)
    lines = [line[:5000] for line in content[:1_000_000].splitlines()[:HEADER_ROWS]]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")) if lines else None
    separator = declared[1] if declared and declared[1] in ",;\t|" else _separator(lines, expected)
    reader = csv.reader(
        io.StringIO(content, newline=None), delimiter=separator, skipinitialspace=True, strict=True
    )
    grid: list[list] = []
    padded = not content.isascii() or any(mark in content for mark in ' \t"\x0b\x0c')
    try:
        grid.extend((list(map(str.strip, row)) for row in reader) if padded else reader)
    except csv.Error as error:
        raise InputError(
            f"{path.name}, row {len(grid) + 1}: {error}. Check the quotation marks from there on."
        ) from None
    if declared:
        grid[0] = []
    if "'" in content:
        grid = [[c[1:] if c[:1] == "'" and _FORMULA.match(c) else c for c in row] for row in grid]
    table = Table.from_grid(path.name, grid, expected, log)
    # Between commas, the decimal mark is a point unless quoted cells show otherwise.
    plain = separator == "," and '"' not in content
    votes = Counter(".") if plain else decimal_votes(table)
    table.decimal = votes.most_common(1)[0][0] if votes else "." if separator == "," else None
    return table


def as_cell(value: Any) -> Any:
    """A value from a workbook or a data frame, as stripped text or a float."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return "" if value != value else float(value)
    if isinstance(value, datetime.timedelta):  # How a spreadsheet holds 24:00.
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    return "" if value is None else str(value)


@contextlib.contextmanager
def _workbook(path: Path, values: bool) -> Iterator[Any]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            check_bytes(
                f"{path.name}, unpacked", sum(item.file_size for item in archive.infolist())
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(path, read_only=True, data_only=values)
            with contextlib.closing(book):
                yield book
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail in any of openpyxl's parsers.
        raise InputError(
            f"{path.name}: cannot read it as a workbook ({error}). Save it as .xlsx."
        ) from None


def sheet_names(path: Path) -> list[str]:
    with _workbook(path, True) as book:
        return [sheet.title for sheet in book.worksheets]


def _cells(path: Path, name: str, values: bool) -> list[list]:
    with _workbook(path, values) as book:
        sheet, grid, count = book[name], [], 0
        sheet.reset_dimensions()
        for row in sheet.iter_rows(values_only=True):
            grid.append([as_cell(value) for value in row])
            if (count := count + len(row)) > MOST_CELLS:
                raise InputError(
                    f"{path.name}, sheet {name!r}: over {MOST_CELLS:,} cells. Split the study."
                )
    return grid


def read_sheet(path: Path, name: str, expected: Collection[str], log: Log) -> Table:
    source, grid = f"{path.name}, sheet {name!r}", _cells(path, name, True)
    if any("" in row for row in grid):
        for number, (row, typed) in enumerate(zip(grid, _cells(path, name, False), strict=True), 1):
            for value, formula in zip(row, typed, strict=True):
                if value == "" != formula and '""' not in str(formula):
                    raise InputError(
                        f"{source}, row {number}: the formula {formula} has no saved value. "
                        "Open the workbook in a spreadsheet and save it."
                    )
    width = max(map(len, grid[:HEADER_ROWS]), default=0)
    grid = [row + [""] * (width - len(row)) if row else row for row in grid]
    return Table.from_grid(source, grid, expected, log)


def _written(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if _FORMULA.match(value) else value
    return "" if value is None or value != value else value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Floats are written in full, and text can never be taken for a formula."""
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows(map(_written, row) for row in itertools.chain([header], rows))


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
