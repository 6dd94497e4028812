"""Find the table on a page: its header among titles, its row of units, and the notes around it."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from capacc.errors import InputError, in_full
from capacc.io.reading.cells import BLANKS, key, read_as, text
from capacc.io.reading.log import Log
from capacc.io.reading.table import Column, Table, as_cells, is_text
from capacc.io.reading.units import UNITS, UNKNOWN, spare_words, split_unit, unit_of

HEADER_ROWS = 50
_NOTE = re.compile(r"[*†‡#¹²³]|\(?\d\)|\[\d\]|\d\. [A-Z]|(notes?|sources?)\b", re.IGNORECASE)
_SUMMARY = re.compile(
    r"((grand|annual) )?(total|sum|average|avg|mean|max(imum)?|min(imum)?|peak):?", re.IGNORECASE
)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")


class Wanted(NamedTuple):
    """What is known of a table before it is read."""

    headers: Collection[str] = ()  # Some that it may have.
    header_row: int | None = None  # From 1. With 0 it has no header.
    is_chosen: bool = False  # If the user named the columns, the others may be as they like.
    is_series: bool = False
    known: Collection[str] = ()  # Our own words for its columns.


def numbered(count: int) -> list[str]:
    """The header of a table that has none."""
    return [f"column {number + 1}" for number in range(count)]


def header_score(cells: Sequence[Any], expected: Collection[str]) -> int:
    known = set(map(key, expected))
    names = {cell for cell in cells if isinstance(cell, str) and len(cell) < 200}
    return len({key(name) for name in names if {key(name), key(split_unit(name)[0])} & known})


def find_header(source: str, head: Sequence[list], wanted: Wanted) -> int:
    """The position of the header among the first rows."""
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
        row = head[index]
        score, cells = header_score(row, wanted.headers), len(row) - row.count("")
        words = score and sum(
            isinstance(c, str) and c != "" and read_as(c, ".") is None for c in row
        )
        return score, cells > 1 and not text(row[0]).startswith("#"), words

    top = max(filled[:HEADER_ROWS], key=merit)
    return top + (top + 1 in filled and _goes_on(head[top], head[top + 1]))


def _goes_on(header: Sequence[Any], row: Sequence[Any]) -> bool:
    """Whether a row is the header's second line: words only, and none new in the first column."""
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
    """Hour and Day are headers in their own right."""
    return name.lower() in UNITS and UNITS[name.lower()].measures in ("power", "energy", "share")


def _names(head: Sequence[list], top: int) -> tuple[list[str], list[str]]:
    """Each column's header and the group's above it, which tells apart those that are alike."""
    names = [text(cell) for cell in head[top]]
    above = [text(cell) for cell in head[top - 1]] if top else []
    above = [] if above and above[0].startswith("# ") else above  # A comment may hold commas.
    above, groups = (above + [""] * len(names))[: len(names)], [""]
    for cell in above:
        groups.append(cell or groups[-1])
    counts, groups = Counter(names), groups[1:]
    if len(names) - above.count("") < 2 and max(counts[name] for name in names if name) < 2:
        return names, [""] * len(names)  # That row is a title.
    return [
        f"{group} {name}".strip()
        if name and (counts[name] > 1 or _is_only_a_unit(name))
        else name or over
        for name, over, group in zip(names, above, groups, strict=True)
    ], groups


def _cell(cells: pd.Series, position: int) -> Any:
    """By a slice, as Arrow would copy the whole column to take one cell."""
    return as_cells(cells.iloc[position : position + 1])[0]


def _stripped(cells: pd.Series) -> pd.Series:
    return cells.str.strip() if is_text(cells) else cells.astype(str)


def _filled(body: Sequence[pd.Series], rows: np.ndarray) -> np.ndarray:
    """For each of these rows: whether any of the columns has something in it."""
    found = np.zeros(rows.size, bool)
    for cells in body:
        if found.all():
            break
        some = cells.iloc[rows[~found]] if found.any() or rows.size < len(cells) else cells
        found[~found] = some.notna() if some.dtype == float else _stripped(some) != ""
    return found


def _units_in(row: Sequence[Any]) -> list[str] | None:
    """If it is a row of units, in which a dash stands for none."""
    words = [text(cell).strip("()[] ") for cell in row]
    given = [word for word in words if word.lower().strip("-–—") not in BLANKS]
    has_figures = any(re.fullmatch(r"[-+]?\d[^a-zA-Z]*|\d+[-/.]\d.*", word) for word in given)
    units = [unit for unit, rest in map(unit_of, given) if unit and not rest]
    is_unsure = all(unit.measures == UNKNOWN for unit in units)  # Then half is not enough.
    is_dashes = not given and any(word and not word.strip("-–—") for word in words)
    if has_figures or (2 * len(units) < len(given) + is_unsure and not is_dashes):
        return None
    return [word if word in given else "" for word in words]


def _notes(
    body: Sequence[pd.Series], at: np.ndarray, short: Collection[int], is_series: bool
) -> dict[int, str]:
    """Comment lines anywhere, and at the foot, sentences and a series' totals."""
    found = {}
    is_marked = _stripped(body[0]).str.startswith("#").to_numpy(bool, na_value=False)
    for position in at[is_marked[at]]:
        if position in short or is_series or not _filled(body[1:], np.array([position]))[0]:
            found[position] = _cell(body[0], position)
    foot, is_note = dict[int, str](), False
    for k in range(at.size - 1, max(at.size - HEADER_ROWS, 0), -1):
        cells = [c for column in body if (c := _cell(column, at[k])) != ""]
        line = " ".join(map(text, cells))
        if is_series and _SUMMARY.fullmatch(text(cells[0])):
            is_note = True
        elif (
            _DATE.match(line)
            or any(read_as(text(c), ".") is not None for c in cells)
            or (len(cells) > 1 and at[k] not in short)
        ):
            break
        else:  # A name by itself may be a part whose figures were forgotten.
            is_note = bool(_NOTE.match(line)) or len(line.split()) > 4 or at[k] > at[k - 1] + 1
        foot[at[k]] = line
        found |= foot if is_note else {}
    return found


class Page(NamedTuple):
    """The rows down to the header, and the columns below it."""

    source: str
    head: Sequence[list]
    body: Sequence[pd.Series]
    rows: np.ndarray  # The number of each row of the body.
    lengths: dict[int, int]  # For the rows of the body that have fewer cells than it has columns.


def table_on(page: Page, wanted: Wanted, log: Log) -> Table:
    source, head, body, rows, lengths = page
    names, groups = _names(head, len(head) - 1)
    named = max(i for i, name in enumerate(names) if name) + 1
    title = " ".join(text(cell) for row in head[:-1] for cell in row if cell != "")
    if title:
        log.note(f"{source}: the header is row {len(head)}, and the rows above it are a title.")
    at = np.flatnonzero(_filled(body, np.arange(rows.size)))
    short = {position for position, length in lengths.items() if length < named}
    used = [i for i, name in enumerate(names) if name]
    if (
        at.size
        and len(used) > 1
        and (
            notes := _notes(
                body[used[0] * bool(names[0] == "" and not _filled(body[: used[0]], at).any()) :],
                at,
                short,
                wanted.is_series,
            )
        )
    ):
        listed = in_full(f"row {rows[i]} ({notes[i][:40]!r})" for i in sorted(notes))
        log.remark(f"{source}: these are taken for notes, and are not used: {listed}.")
        at = at[~np.isin(at, list(notes))]
    units = _units_in([_cell(cells, at[0]) for cells in body]) if at.size > 1 else None
    if units:
        log.note(f"{source}: row {rows[at[0]]} gives the units.")
        at = at[1:]
    for position in at[_filled(body[named:], at)][:1]:
        extra = next(c for cells in body[named:] if (c := _cell(cells, position)) != "")
        raise InputError(
            f"{source}, row {rows[position]}: {extra!r} is beyond the last column. "
            "Name its column, or put quotes round a value that contains the separator."
        )
    for position in at[np.isin(at, list(short))][:1]:
        log.warn(
            f"{source}, row {rows[position]}: it ends early, so its last cells count as blank."
        )

    table = Table(source, {}, rows, at, title=title, is_chosen=wanted.is_chosen)
    for i, (name, cells) in enumerate(zip(names[:named], body, strict=False)):
        if name and names.count(name) > 1:
            if not wanted.is_chosen:
                raise InputError(
                    f"{source}, row {len(head)}: two columns are named {name!r}. Rename one."
                )
            name = f"{name} [{i + 1}]"
        if (
            not name
            and wanted.is_series
            and at.size
            and not table.columns
            and _DATE.match(text(_cell(cells, at[0])))
            and not header_score(names, ["time", "date"])
        ):
            name = "time"  # As pandas writes an index.
        if name:
            below, spare = unit_of(units[i] if units else "")
            unit = split_unit(name)[1] or below or split_unit(groups[i])[1]
            if units and (spare or below not in (None, unit)):
                log.record.enter(source, "unit", units[i], detail=f" below {name!r}")
            entry = log.record.enter(
                source, "column", name, known=wanted.known, is_minor=wanted.is_chosen
            )
            table.columns[name] = Column(
                cells, name, unit, groups[i], entries=(entry,), spare=spare_words(name)
            )
        elif _filled([cells], at).any():
            say = log.note if wanted.is_chosen else log.warn
            say(f"{source}: column {i + 1} has no header, so it is not used.")
    return table
