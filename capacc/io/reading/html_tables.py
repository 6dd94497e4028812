"""A table in a web page, as some sites hand out under the name .xls."""

import re
from html.parser import HTMLParser
from pathlib import Path

from capacc.errors import InputError
from capacc.io.reading.csv_files import check_bytes
from capacc.io.reading.layout import Wanted, table_in_grid
from capacc.io.reading.log import Log
from capacc.io.reading.table import Table

MOST_SPAN = 1000  # HTML's own limit on the columns that one cell covers.


def is_html(path: Path) -> bool:
    """Return whether a file is a web page, whatever its name."""
    with open(path, "rb") as file:
        start = file.read(4096).removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    return (
        start.startswith(b"<")
        and bool(re.search(rb"<(html|table|body)[\s>]", start))
        and (
            b"<workbook" not in start  # Excel's XML has tables too.
        )
    )


class _Grids(HTMLParser):
    """Gathers in `grids` the cells of each table of a page, row by row.

    A cell that covers several rows is repeated down, as a merged cell of a workbook is.
    """

    def __init__(self) -> None:
        super().__init__()
        self.grids: list[list[list[str]]] = []
        self._above: dict[tuple[int, int], str] = {}  # By row and column, from cells further up.
        self._cell: list[str] | None = None
        self._spans = 1, 1

    def _close_cell(self) -> None:
        if self._cell is None:
            return
        grid = self.grids[-1]
        row = grid[-1]
        while (len(grid), len(row)) in self._above:
            row.append(self._above.pop((len(grid), len(row))))
        text = " ".join("".join(self._cell).split())
        rows, columns = self._spans
        self._above |= {(len(grid) + down, len(row)): text for down in range(1, rows)}
        row += [text, *[""] * (columns - 1)]
        self._cell = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        def span(name: str) -> int:
            given = dict(attrs).get(name) or ""
            return min(max(int(given), 1), MOST_SPAN) if given.isdecimal() else 1

        self.handle_endtag(tag)  # The end of a cell or a row may be left out.
        if tag == "table":
            self.grids.append([])
            self._above = {}
        elif tag == "tr" and self.grids:
            self.grids[-1].append([])
        elif tag in ("td", "th") and self.grids and self.grids[-1]:
            self._cell = []
            self._spans = span("rowspan"), span("colspan")
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if tag in ("table", "tr", "td", "th"):
            self._close_cell()

    def handle_data(self, data: str) -> None:
        if self._cell is not None:
            self._cell.append(data)


def read_html(path: Path, wanted: Wanted, log: Log, encoding: str | None) -> Table:
    """Read the largest table of a page."""
    check_bytes(path.name, path.stat().st_size)
    content = path.read_bytes()
    declared = re.search(rb"charset=[\"']?([\w-]+)", content[:4096])
    encoding = encoding or (declared[1].decode() if declared else "utf-8")
    page = _Grids()
    try:
        page.feed(content.decode(encoding))
    except (LookupError, UnicodeError):
        raise InputError(
            f"{path.name}: it is not in {encoding}. Name its code page, as in --encoding cp1252."
        ) from None
    grid = max(page.grids, key=len, default=[])
    if not grid:
        raise InputError(f"{path.name} is a web page with no table. Download the file again.")
    log.keep(f"{path.name} is a web page and no workbook, so its table is read.")
    if len(page.grids) > 1:
        log.warn(f"{path.name} has {len(page.grids)} tables, and only the longest is read.")
    width = max(map(len, grid))
    rows = [row + [""] * (width - len(row)) for row in grid]
    return table_in_grid(path.name, rows, wanted, log)
