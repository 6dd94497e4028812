"""Lists of planned outages as operators publish them: MW out or MW left, and rows that overlap."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from capacc.errors import in_full
from capacc.io.formats.tables import advice
from capacc.io.formats.tables.amounts import mw_in
from capacc.io.formats.tables.rows import Row, as_part
from capacc.io.formats.tables.words import RESOURCES
from capacc.io.reading.cells import key, match
from capacc.io.reading.log import Log, first_few
from capacc.io.reading.table import Table
from capacc.system import derates

OVERLAPS = ("add", "largest")
"""What the column `overlap` may say of derates that hold at once."""


def _size_mw(cells: Mapping[str, Any]) -> float | None:
    """Return the MW from which a part's derates are taken, or None if a series gives them."""
    figures = [cells.get("capacity_mw", cells.get("power_mw")), cells.get("inflow_mw", 0.0)]
    most_mw = cells.get("injection_mw", np.inf) if "power_mw" in cells else np.inf
    if all(isinstance(mw, float) for mw in (*figures, most_mw)):
        return min(sum(figures), most_mw)
    return None


def _place(row: Row, column: str) -> str:
    assert row.table is not None
    return row.table.place(row.index, row.headers.get(column))


def _is_in_our_words(row: Row) -> bool:
    """Return whether a row's MW are under capacc's own header, whose meaning is fixed."""
    header = row.headers.get("mw")
    return bool(row.table and header and key(row.table.label(header)) == "mw")


def _ask_about_unread_mw(rows: Sequence[Row], sizes: Mapping[str, Any], log: Log) -> None:
    """Ask about a column of MW in one table that is not read, unless it has the parts' sizes."""
    table = rows[0].table
    headers = rows[0].headers
    if table is None or headers.keys() & {"mw", "remaining_mw"}:
        return
    whole: Table = table.whole()
    labels = {column: table.label(header) for column, header in headers.items()}
    own_mw = np.array([sizes.get(row.cells.get("name", "")) for row in rows], float)
    unread = [header for header in whole.columns if header not in headers.values()]
    for header in unread:
        is_mw = whole.unit(header, "power") or advice.words_say_derate(whole, header)
        if is_mw and (mw_in(whole, header) < 0.99 * own_mw).any():
            reason = (
                f"{whole.place(None, header)} is not read, so each row takes out the whole part. "
                "Say whether it has the MW that are out, or the MW that remain."
            )
            choices = [{"columns": labels | {ours: header}} for ours in ("mw", "remaining_mw")]
            log.ask(table.block.doubt(reason, *choices, {"columns": labels}))
            return


def _with_mw_out(rows: Sequence[Row], sizes: Mapping[str, Any], log: Log) -> Iterator[Row]:
    """Yield the rows with the MW that are out, or with none if the whole part is."""
    problems = []
    too_large = []
    blank = []
    for row in rows:
        cells = row.cells
        if "name" in cells:
            cells["name"] = match(cells["name"], sizes)
        columns = row.headers.keys() & {"mw", "remaining_mw"}
        if columns and not (columns & {*cells, *row.refused} or _is_in_our_words(row)):
            blank.append(_place(row, min(columns)))
        size_mw = sizes.get(cells.get("name", ""))
        left_mw = cells.pop("remaining_mw", None)
        if cells.get("overlap", "add") not in OVERLAPS:
            problems.append(f"{_place(row, 'overlap')}: it must be 'add' or 'largest'.")
        if left_mw is not None and "mw" not in cells and cells.get("name") in sizes:
            if size_mw is None or left_mw < 0:
                why = "it must be 0 or more" if size_mw else "the part's size is a series"
                problems.append(f"{_place(row, 'remaining_mw')}: {why}. Give the MW that are out.")
                continue
            cells["mw"] = max(size_mw - left_mw, 0.0)
            cells["overlap"] = "largest"  # The fewest MW that remain are what remains.
        if size_mw and cells.get("mw", 0) > 1.01 * size_mw:
            too_large.append(cells["name"])
        if size_mw and cells.get("mw", 0) >= size_mw and not _is_in_our_words(row):
            del cells["mw"]
        yield row
    log.problems += first_few(problems)
    if blank:
        log.warn(f"These have no MW, so the whole part is taken to be out: {in_full(blank)}.")
    if too_large:
        log.warn(
            f"Planned derates take more MW from {in_full(dict.fromkeys(too_large))} than there "
            "are, so nothing is left. Check that the list and the fleet mean the same units."
        )


def _overlap(rows: Sequence[Row]) -> bool:
    held = derates.at_once([as_part("maintenance", row) for row in rows])
    return any(len(each) > 1 for _, _, each in held)


def _largest(rows: Sequence[Row], first: str, last: str) -> Iterator[Row]:
    """Yield rows that do not overlap, with the largest derate of each time within the load's."""
    for piece in derates.flattened([as_part("maintenance", row) for row in rows], max):
        if piece.start <= last and piece.end > first:
            changed = {"start": piece.start, "end": piece.end, "mw": piece.mw}
            yield replace(rows[0], cells=rows[0].cells | changed)


def _ask_about_overlaps(rows: Sequence[Row], log: Log) -> None:
    """Ask what derates that overlap come to. `rows` has one for each part that has any."""
    by_table = defaultdict(list)
    for row in rows:
        by_table[id(row.table)].append(row)
    for each in by_table.values():
        table = each[0].table
        assert table is not None
        names = in_full(dict.fromkeys(row.cells["name"] for row in each))
        reason = (
            f"{table.source}: derates of {names} overlap, and are added up. A list that repeats or "
            "revises its rows means only the largest. Say which this one means."
        )
        choices = [{"constant": {"overlap": word}} for word in OVERLAPS]
        say = log.warn if _is_in_our_words(each[0]) else log.ask
        say(table.block.doubt(reason, *choices))


def settled(parts: Mapping[str, list[Row]], time: np.ndarray, log: Log) -> list[Row]:
    """Return the planned outages as a system takes them: with MW out, which add up."""
    sized = (row.cells for table in (*RESOURCES, "lines") for row in parts.get(table, ()))
    sizes = {cells.get("name", ""): _size_mw(cells) for cells in sized}
    by_table = defaultdict(list)
    for row in parts.get("maintenance", ()):
        by_table[id(row.table)].append(row)
    for rows in by_table.values():
        _ask_about_unread_mw(rows, sizes, log)

    first = str(time.min())
    last = str(time.max())
    found = []
    groups = defaultdict(list)  # The valid derates of one part, scenario and rule.
    for row in _with_mw_out(parts.get("maintenance", []), sizes, log):
        cells = row.cells
        rule = cells.pop("overlap", None)
        start = cells.get("start", last)
        end = cells.get("end", first)
        if cells.keys() >= {"name", "mw"} and start < end and start <= last and end > first:
            groups[cells["name"], cells.get("scenario"), rule].append(row)
        else:
            found.append(row)

    in_doubt = []
    for (_, _, rule), rows in groups.items():
        do_overlap = rule != "add" and _overlap(rows)
        found += _largest(rows, first, last) if do_overlap and rule else rows
        if do_overlap and not rule:
            in_doubt.append(rows[0])
    _ask_about_overlaps(in_doubt, log)
    return found
