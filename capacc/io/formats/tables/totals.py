"""Rows and columns that only add up others, which would double the fleet or the load."""

import contextlib
import re
from collections.abc import Collection, Mapping

import numpy as np

from capacc.io.formats.tables.words import OUTAGE_COLUMNS
from capacc.io.reading.cells import BLANKS
from capacc.io.reading.log import Log
from capacc.io.reading.table import Table

_WORDS = r"(grand |sub-? ?)?totals?|sum|gesamt|summe|totale|totaal|suma"
# A name that mentions a total, one that is no more than that, and one that might stand for all.
_SAYS_TOTAL = re.compile(rf"(?<![a-z])({_WORDS})(?![a-z])", re.IGNORECASE)
_IS_TOTAL = re.compile(
    rf"\W*({_WORDS})( (mw|capacity|fleet|system|load|demand))?\W*", re.IGNORECASE
)
_WHOLE = re.compile(r"(all|fleet|system|overall|portfolio)\b.*|", re.IGNORECASE)
KEEP = "If it is real, give keep_totals."


def _sizes(table: Table, header: str) -> np.ndarray:
    """Return a column's numbers, with NaN for a cell that is not one."""
    sizes = np.full(len(table), np.nan)
    for row, cell in enumerate(table.cells(header)):
        with contextlib.suppress(ValueError):
            sizes[row] = table.number(cell, header)
    return sizes


def _adds_up(
    total: np.ndarray | float, parts: np.ndarray | float, count: np.ndarray | int
) -> np.ndarray:
    """Return whether the sum of `count` parts is a total, but for the rounding of each.

    They may be rounded to a tenth, though small ones must agree to 0.1%. Parts of over 1,000 MW
    may be rounded to whole MW.
    """
    to_tenths = np.minimum(0.05 * count + 1e-9, 1e-3 * np.abs(total))
    to_whole = np.where(np.abs(total) > 1000 * count, 0.5 * count, 0)
    return np.abs(total - parts) <= to_tenths + to_whole


def _members(row: int, sizes: np.ndarray, real: np.ndarray, labels: list[np.ndarray]) -> np.ndarray:
    """Return the rows whose sum this one is, or none.

    They may be all the `real` rows, those of its class or region, or a run just above or below it.
    """
    others = real & (np.arange(real.size) != row) & np.isfinite(sizes)
    for group in (others, *(others & (column == column[row]) for column in labels)):
        if _adds_up(sizes[row], sizes[group].sum(), group.sum()):
            return np.flatnonzero(group)
    upward = np.flatnonzero(others[:row])[::-1]
    downward = np.flatnonzero(others[row:]) + row
    for run in (upward, downward):
        ends = _adds_up(sizes[row], np.cumsum(sizes[run]), np.arange(run.size) + 1)
        if ends.any():
            return run[: ends.argmax() + 1]
    return np.zeros(0, int)


class _Rows:
    """The signs by which the rows of a table of resources are told from totals and headings."""

    def __init__(self, table: Table, headers: Mapping[str, str], size_header: str) -> None:
        def texts(*columns: str) -> list[np.ndarray]:
            return [np.array(table.texts(headers[c]), object) for c in columns if c in headers]

        self.table = table
        self.sizes = _sizes(table, size_header)
        self.labels = texts("class", "region")
        self.has_outages = np.zeros(len(table), bool)
        for column in texts(*OUTAGE_COLUMNS):
            self.has_outages |= [cell.lower() not in BLANKS for cell in column]

        # A row with no name may say that it is a total under its class or its region.
        (names,) = texts("name")
        self.words = [
            [name] if name else [name, *(column[row] for column in self.labels)]
            for row, name in enumerate(names)
        ]
        self.says_total = np.array([any(map(_SAYS_TOTAL.search, each)) for each in self.words])
        self.is_vague = np.zeros(len(table), bool)
        for column in (names, *self.labels[:1]):
            self.is_vague |= [bool(_WHOLE.fullmatch(cell)) for cell in column]
        self.is_real = ~self.says_total  # As far as is known yet.

    def suspects(self) -> list[int]:
        """Return the rows that are worth a closer look, among which are the first and the last."""
        lacks_figures = ~self.has_outages & self.has_outages.any()
        is_suspect = self.says_total | self.is_vague | lacks_figures
        is_suspect[[0, -1]] = True
        return np.flatnonzero(is_suspect).tolist()

    def _is_heading(self, row: int, label: str) -> bool:
        """Return whether a row has only one cell, which names the next row's class or region."""
        if not np.isnan(self.sizes[row]) or row + 1 == len(self.table):
            return False
        alone = self.table.taken(np.array([row]))
        filled = [header for header in alone.columns if alone.texts(header)[0]]
        below = [column[row + 1] for column in self.labels]
        return len(filled) == 1 and any(x and x.casefold() in label.casefold() for x in below)

    def judge(self, row: int, log: Log) -> None:
        """Decide whether a row is real, and say so if it is not or if that is in doubt."""
        members = _members(row, self.sizes, self.is_real, self.labels)
        self.is_real[row] = True
        label = " ".join(filter(None, self.words[row])) or "no name"
        subject = f"{self.table.place(row)}: {label!r}"

        sums_several = members.size > 1
        sums_all = sums_several and members.size == self.is_real.sum() - 1
        is_bare = sums_several and not self.has_outages[row] and self.has_outages[members].all()
        has_second_sign = (
            self.says_total[row] or (self.is_vague[row] and sums_several) or (is_bare and sums_all)
        )
        if members.size and self.sizes[row] > 0 and has_second_sign:
            log.note(
                f"{subject} is the total of {members.size} other rows, so it is left out. {KEEP}"
            )
            self.is_real[row] = False
        elif any(map(_IS_TOTAL.fullmatch, self.words[row])):
            log.warn(
                f"{subject} is taken for a total and left out, though the other rows do not add up "
                f"to it. {KEEP}"
            )
            self.is_real[row] = False
        elif self._is_heading(row, label):
            log.note(f"{subject} is taken for a heading, and is left out.")
            self.is_real[row] = False
        elif (
            (sums_all and members.size > 2)
            or (self.says_total[row] and not self.has_outages[row])
            or (is_bare and self.labels and set(self.labels[0][members]) == {self.labels[0][row]})
        ):
            log.warn(
                f"{subject} looks like a total, but is kept. If it is one, leave it out with "
                "`without`."
            )


def without_total_rows(table: Table, headers: Mapping[str, str], log: Log) -> Table:
    """Return a table of resources without its totals, and without the headings over its classes.

    A row is a total if two of these say so: its name, its arithmetic, and its lack of outage
    figures. The bare word is enough by itself.
    """
    size_columns = ("capacity_mw", "power_mw", "summer_mw", "winter_mw")
    size_header = next((headers[column] for column in size_columns if column in headers), None)
    if size_header is None or "name" not in headers or table.options.keep_totals or not len(table):
        return table
    rows = _Rows(table, headers, size_header)
    for row in rows.suspects():
        rows.judge(row, log)
    return table.taken(rows.is_real)


def _summands(
    name: str, rest: list[str], loads: Mapping[str, np.ndarray], regions: Collection[str]
) -> list[str] | None:
    """Return the columns among `rest` whose sum is this one, to 1% in most steps, or None."""
    stride = max(loads[name].size // 2000, 1)  # About 2,000 steps are enough to tell.
    total = loads[name][::stride]
    if not rest or not total.any():
        return None
    groups = [rest, [other for other in rest if other in regions]]
    matrix = np.column_stack([loads[other][::stride] for other in rest])
    if np.isfinite(matrix).all() and np.isfinite(total).all():
        # A subtotal is the others with weights of 1 and 0.
        weights = np.linalg.lstsq(matrix, total, rcond=None)[0]
        groups.append([other for other, weight in zip(rest, weights, strict=True) if weight > 0.75])
    fewest = 1 if _SAYS_TOTAL.search(name) else 2
    for group in groups:
        gap = np.abs(sum(loads[other][::stride] for other in group) - total)
        if len(group) >= fewest and np.quantile(gap, 0.95) <= 0.01 * np.abs(total).mean():
            return group
    return None


def total_columns(
    loads: Mapping[str, np.ndarray], regions: Collection[str]
) -> dict[str, list[str]]:
    """Return the columns of load that are totals, each with the columns that it adds up.

    One that is only named as a total has none. One of the `regions` is never a total.
    """
    found: dict[str, list[str]] = {}
    order = sorted(loads, key=lambda name: (loads[name].sum(), name not in regions))
    for at, name in enumerate(order):  # From the smallest up, so that subtotals are known first.
        if name in regions:
            continue
        rest = [other for other in order[:at] if other not in found]
        summands = _summands(name, rest, loads, regions)
        if summands:
            found[name] = summands
        elif rest and _IS_TOTAL.fullmatch(name):
            found[name] = []
    return found
