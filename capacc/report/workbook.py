"""Results as a formatted workbook, with a sheet for each table and one that says what was run."""

import datetime
import shlex
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from capacc.io.reading.workbooks import MOST_SHEET_ROWS
from capacc.report import columns, outlook_tables, wording
from capacc.report.sheets import OF_OUTLOOKS, sheets
from capacc.study.records import Record

CREATOR = "capacc results"
LEADING = (
    *OF_OUTLOOKS,
    "totals",
    "classes",
    "resources",
    "clearing",
    "offers",
    "surface",
    "curve",
    "metrics",
)


def is_ours(path: Path) -> bool:
    """Whether it is an earlier run's, and no one has saved it since."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.read("docProps/core.xml").count(f">{CREATOR}<".encode()) == 2
    except (zipfile.BadZipFile, KeyError):
        return False


def _about(results: Record) -> tuple[list[str], list[list]]:
    made, cases = results["provenance"], results["cases"]
    notes = dict.fromkeys(note for case in cases for note in case.get("assumptions", ()))
    answers = []
    for case in (case for case in cases if "as_given" in case):
        answers.append([case["case"] if cases[1:] else "Answer", wording.as_given(case)])
    if outlooks := results.get("outlooks"):
        notes = dict.fromkeys(
            note for each in outlooks for note in outlook_tables.assumptions(each)
        )
        for each in outlooks:
            answer = f"{outlook_tables.headline(each)} {outlook_tables.doubt(each)}"
            answers.append([each["name"] or "Answer", answer.strip()])
        meanings = [outlook_tables.NEED, outlook_tables.AT_TARGET]
        meanings += map(outlook_tables.part_years, outlooks)
        answers += [["Note", text.removeprefix("* ")] for text in dict.fromkeys(meanings) if text]
    rows = [
        ["Title", results["title"]],
        *answers,
        ["Date", datetime.date.today().isoformat()],
        ["Command", shlex.join(["capacc", *made["arguments"]])],
        ["Columns", f"The sheet {columns.NAME} defines each, and gives its key in JSON and CSV."],
        *(["Warning", message] for message in wording.said(results)),
        *(["Note", message] for message in wording.said(results, "notes")),
        *(["Assumption", note] for note in wording.unsaid([*notes], results)),
        ["System hash", made["system"]],
        *([f"SHA-256 of {name}", digest] for name, digest in made["files"].items()),
        *([f"Version of {name}", version] for name, version in made["versions"].items()),
    ]
    return ["About", ""], rows


def _number_format(values: Sequence[Any]) -> str:
    largest = max((abs(x) for x in values if isinstance(x, float)), default=None)
    if largest is None:
        return "General"
    if 0 < largest < 0.001:
        return "0.00E+00"
    return "#,##0" if largest >= 1e5 else "#,##0.0" if largest >= 100 else "0.0000"


def _add_sheet(book: Any, name: str, header: Sequence[str], rows: Sequence[list]) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter

    def cell(value: Any, number_format: str = "General") -> Any:
        is_text = isinstance(value, str)
        made = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value) if is_text else value)
        made.number_format = "@" if is_text and len(value) < 255 else number_format
        if is_text:  # Or a name like =1+1 would be a formula.
            made.data_type = "s"
        if name == "about":
            made.alignment = Alignment(wrap_text=True, vertical="top")
        return made

    sheet, by_column = book.create_sheet(name), list(zip(*rows, strict=True))
    for index, (heading, values) in enumerate(zip(header, by_column, strict=True), start=1):
        texts = [len(x) for x in (heading[:16], *values[:2000]) if isinstance(x, str)]
        sheet.column_dimensions[get_column_letter(index)].width = min(max(*texts, 10) + 4, 100)
    sheet.freeze_panes = "B2"
    if name != "about":
        sheet.auto_filter.ref = f"A1:{get_column_letter(len(header))}{len(rows) + 1}"
    headings, formats = list(map(cell, header)), list(map(_number_format, by_column))
    for each in headings:
        each.font, each.fill = Font(bold=True), PatternFill("solid", fgColor="DDE2E8")
        each.alignment = Alignment(wrap_text=True, vertical="top")
    sheet.append(headings)
    for row in rows:
        sheet.append([x if x is None else cell(x, f) for x, f in zip(row, formats, strict=True)])


def write(path: Path, results: Record) -> None:
    """A table that is too long for one sheet goes on in the next."""
    import openpyxl

    book, tables = openpyxl.Workbook(write_only=True), sheets(results)
    book.properties.creator = book.properties.lastModifiedBy = CREATOR
    tables = {name: tables[name] for name in LEADING if name in tables} | tables
    tables[columns.NAME] = columns.defined(tables)
    tables = {name: (columns.headings(name, keys), rows) for name, (keys, rows) in tables.items()}
    for name, (header, rows) in ({"about": _about(results)} | tables).items():
        for part, first in enumerate(range(0, len(rows), MOST_SHEET_ROWS - 1), start=1):
            title = name if part == 1 else f"{name} {part}"
            _add_sheet(book, title, header, rows[first : first + MOST_SHEET_ROWS - 1])
    book.save(path)
