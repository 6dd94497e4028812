"""Find the table on a page: its header among titles, its row of units, and the notes around it."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from capacc.errors import InputError, abridge, in_full
from capacc.io.reading.cells import BLANKS, key, read_as, text
from capacc.io.reading.log import Log
from capacc.io.reading.table import InputColumn, Table, as_cells, is_text
from capacc.io.reading.units import UNITS, UNKNOWN, spare_words, split_unit, unit_of

HEADER_ROWS = 50  # How far titles may push a header down, and how many rows of notes may follow.
# The way that a footnote begins, and the name of a row that sums up a series.
_NOTE = re.compile(r"[*†‡#¹²³]|\(?\d\)|\[\d\]|\d\. [A-Z]|(notes?|sources?)\b", re.IGNORECASE)
_SUMMARY = re.compile(
    r"((grand|annual) )?(total|sum|average|avg|mean|max(imum)?|min(imum)?|peak):?", re.IGNORECASE
)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")


class Wanted(NamedTuple):
    """What is known of a table before it is read."""

    headers: Collection[str] = ()  # Some that it may have.
    header_row: int | None = None  # Its header's row, from 1, or 0 if it has no header.
    is_chosen: bool = False  # If the user named the columns, the others may be as they like.
    is_series: bool = False
    known: Collection[str] = ()  # Our own words for its columns.


def numbered(count: int) -> list[str]:
    """Return a header for a table that has none."""
    return [f"column {number + 1}" for number in range(count)]


def header_score(cells: Sequence[Any], expected: Collection[str]) -> int:
    """Count the expected headers in a row, with or without their units."""
    known = set(map(key, expected))
    names = {cell for cell in cells if isinstance(cell, str) and len(cell) < 200}
    return len({key(name) for name in names if {key(name), key(split_unit(name)[0])} & known})


def find_header(source: str, head: Sequence[list], wanted: Wanted) -> int:
    """Return the position of the header among the first rows. Of two lines, it is the second."""
    filled = [index for index, row in enumerate(head) if len(row) > row.count("")]
    if not filled:
        raise InputError(f"{source}: it is empty. Add a header row and data, or remove it.")
    if wanted.header_row == 0:  # Its reader has put one in.
        return 0
    if wanted.header_row is not None:
        if wanted.header_row - 1 not in filled:
            raise InputError(f"{source}: row {wanted.header_row} is empty. Check header_row.")
        return wanted.header_row - 1

    def merit(index: int) -> tuple:
        """Rank a row by its expected headers, by being no title or comment, and by its words."""
        row = head[index]
        score = header_score(row, wanted.headers)
        cells = [cell for cell in row if cell != ""]
        is_table_row = len(cells) > 1 and not text(row[0]).startswith("#")
        if not score:
            return score, is_table_row, 0
        words = sum(isinstance(cell, str) and read_as(cell, ".") is None for cell in cells)
        return score, is_table_row, words

    top = max(filled[:HEADER_ROWS], key=merit)
    has_second_line = top + 1 in filled and _goes_on(head[top], head[top + 1])
    return top + 1 if has_second_line else top


def _goes_on(header: Sequence[Any], row: Sequence[Any]) -> bool:
    """Return whether a row continues the header: words only, and none new in its first column."""
    first = next(i for i, cell in enumerate(header) if cell != "")
    words = [text(cell) for cell in row if cell != ""]
    is_open = first >= len(row) or row[first] in ("", header[first])
    return (
        is_open
        and len(words) > 1
        and not _units_in(row)
        and not any(re.match(r"[-+.]?\d", word) for word in words)
    )


def _is_only_a_unit(name: str) -> bool:
    """Return whether a header is just a unit. Hour and Day are headers in their own right."""
    return name.lower() in UNITS and UNITS[name.lower()].measures in ("power", "energy", "share")


def _names(head: Sequence[list], top: int) -> tuple[list[str], list[str]]:
    """Return each column's header, and the header of the group above it.

    A header that is repeated, or is only a unit, gets the name of its group before it.
    """
    own = [text(cell) for cell in head[top]]
    above = [text(cell) for cell in head[top - 1]] if top else []
    if above and above[0].startswith("# "):  # A comment may hold commas.
        above = []
    above = (above + [""] * len(own))[: len(own)]
    counts = Counter(own)
    has_repeats = max(counts[name] for name in own if name) > 1
    if len(above) - above.count("") < 2 and not has_repeats:
        return own, [""] * len(own)  # The row above is a title.

    names = []
    groups = []
    group = ""
    for name, over in zip(own, above, strict=True):
        group = over or group  # A group's header stands over its first column only.
        groups.append(group)
        if name and (counts[name] > 1 or _is_only_a_unit(name)):
            names.append(f"{group} {name}".strip())
        else:
            names.append(name or over)
    return names, groups


def _cell(cells: pd.Series, position: int) -> Any:
    """Return one cell of a column. It is taken by a slice, or Arrow would copy the whole column."""
    return as_cells(cells.iloc[position : position + 1])[0]


def _stripped(cells: pd.Series) -> pd.Series:
    return cells.str.strip() if is_text(cells) else cells.astype(str)


def _filled(body: Sequence[pd.Series], rows: np.ndarray) -> np.ndarray:
    """Return, for each of these rows, whether any of the columns has something in it."""
    found = np.zeros(rows.size, bool)
    for cells in sorted(body, key=lambda cells: cells.dtype.kind != "f"):  # Figures are quickest.
        if found.all():
            break
        some = cells.iloc[rows[~found]] if found.any() or rows.size < len(cells) else cells
        found[~found] = some.notna() if some.dtype.kind in "fM" else _stripped(some) != ""
    return found


def _units_in(row: Sequence[Any]) -> list[str] | None:
    """Return each cell's unit if this is a row of units, or else None. A dash stands for none."""
    words = [text(cell).strip("()[] ") for cell in row]
    given = [word for word in words if word.lower().strip("-–—") not in BLANKS]
    if any(re.fullmatch(r"[-+]?\d[^a-zA-Z]*|\d+[-/.]\d.*", word) for word in given):
        return None  # It has a figure or a date.
    units = [unit for unit, rest in map(unit_of, given) if unit and not rest]
    if any(unit.measures != UNKNOWN for unit in units):
        has_enough = 2 * len(units) >= len(given)
    else:
        has_enough = 2 * len(units) > len(given)
    is_all_dashes = not given and any(word and not word.strip("-–—") for word in words)
    if not (has_enough or is_all_dashes):
        return None
    return [word if word in given else "" for word in words]


def _may_have_comments(cells: pd.Series) -> bool:
    """Return False if a column has no # at all, which is far quicker to tell than where."""
    if not is_text(cells):
        return cells.dtype.kind not in "fM"
    chunks = pa.table([pa.array(cells)], ["cells"])[0].chunks
    return any(b"#" in chunk.buffers()[-1].to_pybytes() for chunk in chunks if len(chunk))


def _notes(
    body: Sequence[pd.Series], at: np.ndarray, short: Collection[int], is_series: bool
) -> dict[int, str]:
    """Return the text of each row that is only a note, by its position.

    Notes are comment lines anywhere, and sentences or a series' totals at the foot. `at` are the
    rows that are not empty, and `short` those that end early.
    """
    found = {}
    is_marked = np.zeros(len(body[0]), bool)
    if _may_have_comments(body[0]):
        is_marked = _stripped(body[0]).str.startswith("#").to_numpy(bool, na_value=False)
    for position in at[is_marked[at]]:
        if re.fullmatch(r"#\d.*#", text(_cell(body[0], position))):  # It is a date.
            continue
        if position in short or is_series or not _filled(body[1:], np.array([position]))[0]:
            found[position] = _cell(body[0], position)

    foot: dict[int, str] = {}  # The rows from the last up, until one holds data.
    for k in range(at.size - 1, max(at.size - HEADER_ROWS, 0), -1):
        position = at[k]
        cells = [_cell(column, position) for column in body]
        cells = [cell for cell in cells if cell != ""]
        line = " ".join(map(text, cells))
        is_summary = is_series and _SUMMARY.fullmatch(text(cells[0]))
        has_figures = _DATE.match(line) or any(read_as(text(c), ".") is not None for c in cells)
        is_full_row = len(cells) > 1 and position not in short
        if not is_summary and (has_figures or is_full_row):
            break
        foot[position] = line
        # A name by itself may be a part whose figures were forgotten, unless a note is above it.
        follows_empty_row = position > at[k - 1] + 1
        if is_summary or _NOTE.match(line) or len(line.split()) > 4 or follows_empty_row:
            found |= foot
    return found


class Page(NamedTuple):
    """The rows down to the header, and the columns below it."""

    source: str
    head: Sequence[list]
    body: Sequence[pd.Series]
    rows: np.ndarray  # The number of each row of the body.
    lengths: dict[int, int]  # For the rows of the body that have fewer cells than it has columns.
    is_grid: bool = False  # Whether each cell has its own place, which no separator can shift.


def _without_stray_cells(page: Page, width: int, log: Log) -> Page:
    """Return a sheet without what is to the right of its last header, and warn of that."""
    beyond = page.body[width:]
    rows = np.flatnonzero(_filled(beyond, np.arange(page.rows.size))).tolist()
    if rows:
        cells = (next(c for c in (_cell(each, row) for each in beyond) if c != "") for row in rows)
        listed = abridge(
            f"{text(cell)[:40]!r} in row {page.rows[row]}"
            for row, cell in zip(rows, cells, strict=True)
        )
        log.warn(
            f"{page.source}: these cells are beside the table, under no header, so they are not "
            f"used: {listed}."
        )
    return page._replace(body=page.body[:width])


def _without_notes(
    page: Page, names: list[str], at: np.ndarray, short: set[int], is_series: bool, log: Log
) -> np.ndarray:
    """Return the rows `at` less those that are only notes, and say which those are."""
    named = [i for i, name in enumerate(names) if name]
    if not at.size or len(named) < 2:
        return at
    has_margin = named[0] > 0 and not _filled(page.body[: named[0]], at).any()
    body = page.body[named[0] :] if has_margin else page.body
    notes = _notes(body, at, short, is_series)
    if not notes:
        return at
    listed = in_full(f"row {page.rows[i]} ({notes[i][:40]!r})" for i in sorted(notes))
    log.note(f"{page.source}: these are taken for notes, and are not used: {listed}.")
    return at[~np.isin(at, list(notes))]


def _check_widths(page: Page, width: int, at: np.ndarray, short: set[int], log: Log) -> None:
    """Refuse a row that goes beyond the last header, and warn of one that ends before it."""
    beyond = page.body[width:]
    too_long = at[_filled(beyond, at)]
    if too_long.size:
        cells = (_cell(column, too_long[0]) for column in beyond)
        extra = next(cell for cell in cells if cell != "")
        raise InputError(
            f"{page.source}, row {page.rows[too_long[0]]}: {extra!r} is beyond the last column. "
            "Name its column, or put quotes round a value that contains the separator."
        )
    too_short = at[np.isin(at, list(short))]
    if too_short.size:
        log.warn(
            f"{page.source}, row {page.rows[too_short[0]]}: it ends early, so its last cells count "
            "as blank."
        )


def table_on(page: Page, wanted: Wanted, log: Log) -> Table:
    """Return the table on a page, without its title, its row of units and its notes."""
    names, groups = _names(page.head, len(page.head) - 1)
    width = max(i for i, name in enumerate(names) if name) + 1
    if page.is_grid:
        page = _without_stray_cells(page, width, log)
    source, head, body, rows, lengths, _ = page
    title = " ".join(text(cell) for row in head[:-1] for cell in row if cell != "")
    if title:
        log.keep(f"{source}: the header is row {len(head)}, and the rows above it are a title.")

    at = np.flatnonzero(_filled(body, np.arange(rows.size)))
    short = {position for position, length in lengths.items() if length < width}
    at = _without_notes(page, names, at, short, wanted.is_series, log)
    units = _units_in([_cell(cells, at[0]) for cells in body]) if at.size > 1 else None
    if units:
        log.keep(f"{source}: row {rows[at[0]]} gives the units.")
        at = at[1:]
    _check_widths(page, width, at, short, log)

    table = Table(source, {}, rows, at, title=title, is_chosen=wanted.is_chosen)
    for i, (name, cells) in enumerate(zip(names[:width], body, strict=False)):
        if name and names.count(name) > 1:
            if not wanted.is_chosen:
                raise InputError(
                    f"{source}, row {len(head)}: two columns are named {name!r}. Rename one."
                )
            name = f"{name} [{i + 1}]"
        if not name and at.size and not table.columns:  # As pandas writes an index.
            first = text(_cell(cells, at[0]))
            ours = "date" if _DATE.fullmatch(first) else "time"
            if _DATE.match(first) and not header_score(names, [ours, "date"]):
                name = ours
        if not name:
            if _filled([cells], at).any():
                say = log.keep if wanted.is_chosen else log.warn
                say(f"{source}: column {i + 1} has no header, so it is not used.")
            continue
        below, spare = unit_of(units[i] if units else "")
        unit = split_unit(name)[1] or below or split_unit(groups[i])[1]
        if units and (spare or below not in (None, unit)):
            log.record.enter(source, "unit", units[i], detail=f" below {name!r}")
        entry = log.record.enter(
            source, "column", name, known=wanted.known, is_minor=wanted.is_chosen
        )
        table.columns[name] = InputColumn(
            cells, name, unit, groups[i], entries=(entry,), spare=spare_words(name)
        )
    return table


def table_in_grid(source: str, grid: list[list], wanted: Wanted, log: Log) -> Table:
    """Return the table among the cells of a sheet, whose rows are all of one length."""
    has_header = wanted.header_row != 0
    if not has_header:
        grid = [numbered(max(map(len, grid), default=0)), *grid]
    top = find_header(source, grid[: max(4 * HEADER_ROWS, wanted.header_row or 0)], wanted)
    below = grid[top + 1 :]
    columns = list(zip(*below, strict=True)) or [()] * len(grid[top])
    body = [pd.Series(cells, dtype=object) for cells in columns]
    first_row = top + 2 if has_header else top + 1
    rows = first_row + np.arange(len(below))
    return table_on(Page(source, grid[: top + 1], body, rows, {}, is_grid=True), wanted, log)
