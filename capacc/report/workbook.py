"""Results as a formatted workbook, with a sheet for each table and one that says what was run."""

import datetime
import shlex
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from capacc.io.reading.workbooks import MOST_SHEET_ROWS
from capacc.report import outlook_tables, sheets, wording
from capacc.results.records import Record
from capacc.results.table import Table

CREATOR = "capacc results"
ABOUT = "about"
LEADING = (
    *sheets.OF_OUTLOOKS,
    "classes",
    "resources",
    "totals",
    "clearing",
    "offers",
    "surface",
    "curve",
    "trace_regions",
    "calibration",
    "metrics",
)
"""The sheets that hold a run's answers, which come first."""

LONGEST_TEXT_CELL = 254
"""Excel shows a longer text as #### if its cell has the format of text."""

ROWS_MEASURED = 2000
"""A column's width follows from so many of its first rows, which keeps a long sheet quick."""


def is_ours(path: Path) -> bool:
    """Return whether a workbook is an earlier run's, and no one has saved it since."""
    try:
        with zipfile.ZipFile(path) as archive:
            properties = archive.read("docProps/core.xml")
    except (zipfile.BadZipFile, KeyError):
        return False
    return properties.count(f">{CREATOR}<".encode()) == 2  # As its creator and its last editor.


def _answers(results: Record) -> list[list[str]]:
    """Return the rows that give the run's answer in words, if it has a target."""
    cases = results["cases"]
    rows = []
    for case in cases:
        if "as_given" in case:
            label = case["case"] if len(cases) > 1 else "Answer"
            rows.append([label, wording.as_given(case)])
    outlooks = results.get("outlooks", ())
    for outlook in outlooks:
        answer = f"{outlook_tables.headline(outlook)} {outlook_tables.doubt(outlook)}"
        rows.append([outlook["name"] or "Answer", answer.strip()])
    if outlooks:
        notes = [outlook_tables.NEED, *map(outlook_tables.rule, outlooks)]
        notes += map(outlook_tables.part_years, outlooks)
        rows += [["Note", note.removeprefix("* ")] for note in dict.fromkeys(notes) if note]
    return rows


def _assumptions(results: Record) -> list[str]:
    """Return each assumption once, unless a warning or a note has said it."""
    if results.get("outlooks"):
        groups = [outlook_tables.assumptions(outlook) for outlook in results["outlooks"]]
    else:
        groups = [case.get("assumptions", ()) for case in results["cases"]]
    distinct = dict.fromkeys(text for group in groups for text in group)
    return wording.unsaid(list(distinct), results)


def _about(results: Record) -> Table:
    provenance = results["provenance"]
    is_one_case = len(results["cases"]) == 1
    pointer = f"The sheet {sheets.DEFINITIONS} defines each, and gives its key in JSON and CSV."
    rows = [
        ["Title", results["title"]],
        *_answers(results),
        *(["Change", text] for text in results["cases"][0]["changes_made"] if is_one_case),
        ["Date", datetime.date.today().isoformat()],
        ["Command", shlex.join(["capacc", *provenance["arguments"]])],
        ["Columns", pointer],
        *(["Warning", message] for message in wording.said(results)),
        *(["Note", message] for message in wording.said(results, "notes")),
        *(["Assumption", text] for text in _assumptions(results)),
        ["System hash", provenance["system"]],
        *([f"SHA-256 of {name}", digest] for name, digest in provenance["files"].items()),
        *([f"Version of {name}", version] for name, version in provenance["versions"].items()),
    ]
    return Table.of_text(["About", ""], rows, name=ABOUT)


def _number_format(values: Sequence[Any]) -> str:
    """Choose a format that shows about four digits of the largest number in a column."""
    largest = max((abs(value) for value in values if isinstance(value, float)), default=None)
    if largest is None:
        return "General"
    if 0 < largest < 0.001:
        return "0.00E+00"
    if largest >= 1e5:
        return "#,##0"
    return "#,##0.0" if largest >= 100 else "0.0000"


def _width(heading: str, values: Sequence[Any]) -> int:
    """Return a column's width in characters. A long heading wraps, so only its start counts."""
    texts = [value for value in values[:ROWS_MEASURED] if isinstance(value, str)]
    longest = max(10, len(heading[:16]), *map(len, texts))
    return min(longest + 4, 100)


def _add_sheet(book: Any, title: str, headings: Sequence[str], rows: Sequence[list]) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter

    sheet = book.create_sheet(title)

    def cell(value: Any, number_format: str = "General") -> Any:
        if isinstance(value, str):
            made = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value))
            made.number_format = "@" if len(value) <= LONGEST_TEXT_CELL else number_format
            made.data_type = "s"  # Or a name like =1+1 would be a formula.
        else:
            made = WriteOnlyCell(sheet, value)
            made.number_format = number_format
        if title == ABOUT:
            made.alignment = Alignment(wrap_text=True, vertical="top")
        return made

    by_column = list(zip(*rows, strict=True))
    for number, (heading, values) in enumerate(zip(headings, by_column, strict=True), start=1):
        sheet.column_dimensions[get_column_letter(number)].width = _width(heading, values)
    sheet.freeze_panes = "B2"
    if title != ABOUT:
        sheet.auto_filter.ref = f"A1:{get_column_letter(len(headings))}{len(rows) + 1}"

    heading_cells = [cell(heading) for heading in headings]
    for heading_cell in heading_cells:
        heading_cell.font = Font(bold=True)
        heading_cell.fill = PatternFill("solid", fgColor="DDE2E8")
        heading_cell.alignment = Alignment(wrap_text=True, vertical="top")
    sheet.append(heading_cells)
    formats = [_number_format(values) for values in by_column]
    for row in rows:
        pairs = zip(row, formats, strict=True)
        sheet.append([None if value is None else cell(value, form) for value, form in pairs])


def _place(table: Table) -> int:
    return LEADING.index(table.name) if table.name in LEADING else len(LEADING)


def write(path: Path, results: Record) -> None:
    """Write the workbook. A table that is too long for one sheet goes on in the next."""
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    book.properties.creator = CREATOR
    book.properties.lastModifiedBy = CREATOR
    tables = sorted(sheets.sheets(results), key=_place)
    room = MOST_SHEET_ROWS - 1  # One row holds the headings.
    # The workbook opens on its first sheet, so that is the answer, and the notes come next.
    for table in (tables[0], _about(results), *tables[1:], sheets.definitions(tables)):
        for part, first in enumerate(range(0, len(table.rows), room), start=1):
            title = table.name if part == 1 else f"{table.name} {part}"
            _add_sheet(book, title, table.headings, table.rows[first : first + room])
    book.save(path)
