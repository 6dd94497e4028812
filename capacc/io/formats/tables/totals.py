"""Rows and columns that only add up others, which would double the fleet or the load."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from capacc.io.formats.tables.amounts import SIZE_COLUMNS, numbers_in
from capacc.io.formats.tables.words import OUTAGE_COLUMNS
from capacc.io.reading.cells import BLANKS, key
from capacc.io.reading.log import Log
from capacc.io.reading.table import Table

_WORDS = r"(grand |sub-? ?)?totals?|sum|gesamt|summe|totale|totaal|suma"
# A name that mentions a total, one that is no more than that, and one that might stand for all.
_SAYS_TOTAL = re.compile(rf"(?<![a-z])({_WORDS})(?![a-z])", re.IGNORECASE)
_IS_TOTAL = re.compile(
    rf"\W*({_WORDS})( (mw|capacity|fleet|system|load|demand))?\W*", re.IGNORECASE
)
_WHOLE = re.compile(
    r"(all|fleet|system|overall|portfolio)( (units|plants|resources|generators))?", re.IGNORECASE
)
_FILLERS = re.compile(  # The words that a total's name may have, and that name no plant.
    r"\b(mw|capacity|installed|fleet|system|all|of|units|plants|resources)\b", re.IGNORECASE
)
KEEP = "If it is real, give keep_totals."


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


def _rest_of(label: str) -> str:
    """Return what a name says besides that it is a total, as `key` leaves it."""
    return key(_FILLERS.sub("", _SAYS_TOTAL.sub("", label)))


class _Rows:
    """The signs by which the rows of a table of resources are told from totals and headings."""

    def __init__(self, table: Table, headers: Mapping[str, str], size_header: str) -> None:
        def texts(*columns: str) -> list[np.ndarray]:
            return [np.array(table.texts(headers[c]), object) for c in columns if c in headers]

        def are_filled(*columns: str) -> np.ndarray:
            found = np.zeros(len(table), bool)
            for cells in texts(*columns):
                found |= np.array([cell.lower() not in BLANKS for cell in cells])
            return found

        self.table = table
        self.name_label = table.label(headers["name"])
        self.sizes = numbers_in(table, size_header)
        self.groups = texts("class", "region")
        self.has_outages = are_filled(*OUTAGE_COLUMNS, "outages_per_year")
        self.lacks_class = ~are_filled("class") & are_filled("class").any()

        # A row with no name may say that it is a total under its class or its region.
        (self.names,) = texts("name")
        self.labels = [
            name or " ".join(filter(None, (column[row] for column in self.groups)))
            for row, name in enumerate(self.names)
        ]
        self.says_total = np.array([bool(_SAYS_TOTAL.search(label)) for label in self.labels])
        self.is_real = np.ones(len(table), bool)

        # These have nothing in their name but a word for a total, and perhaps a class or a region.
        of_groups = {"", *(_rest_of(cell) for column in self.groups for cell in set(column))}
        self.is_only_total = np.array(
            [
                not name or bool((says and _rest_of(name) in of_groups) or _WHOLE.fullmatch(name))
                for name, says in zip(self.names, self.says_total, strict=True)
            ]
        )
        # These lack what the rows of real plants have.
        self.is_bare = self.lacks_class | (~self.has_outages & self.has_outages.any())
        self.may_be_total = self.is_only_total | (self.says_total & self.is_bare)

    def suspects(self) -> list[int]:
        """Return the rows that are worth a closer look, among which are the first and the last."""
        is_suspect = self.says_total | self.is_only_total | self.lacks_class
        is_suspect[[0, -1]] = True
        return np.flatnonzero(is_suspect).tolist()

    def _others(self, row: int) -> np.ndarray:
        """Return a mask of the other rows that a total could add up."""
        others = self.is_real & ~self.may_be_total & np.isfinite(self.sizes)
        others[row] = False
        return others

    def _sums(self, row: int, group: np.ndarray) -> bool:
        total_mw = self.sizes[row]
        return bool(total_mw > 0 and _adds_up(total_mw, self.sizes[group].sum(), group.sum()))

    def _group_that_it_sums(self, row: int) -> np.ndarray:
        """Return all the other rows, or those of its class or region, if this is their sum."""
        others = self._others(row)
        for group in (others, *(others & (column == column[row]) for column in self.groups)):
            if self._sums(row, group):
                return np.flatnonzero(group)
        return np.zeros(0, int)

    def _members(self, row: int) -> np.ndarray:
        """Return the rows whose sum this one is, if any: a group, or a run above or below it."""
        group = self._group_that_it_sums(row)
        if group.size:
            return group
        others = self._others(row)
        upward = np.flatnonzero(others[:row])[::-1]
        downward = np.flatnonzero(others[row:]) + row
        for run in (upward, downward):
            ends = _adds_up(self.sizes[row], np.cumsum(self.sizes[run]), np.arange(run.size) + 1)
            if self.sizes[row] > 0 and ends.any():
                return run[: ends.argmax() + 1]
        return np.zeros(0, int)

    def _is_heading(self, row: int) -> bool:
        """Return whether a row has only one cell, which names the next row's class or region."""
        if not np.isnan(self.sizes[row]) or row + 1 == len(self.table):
            return False
        alone = self.table.taken(np.array([row]))
        filled = [header for header in alone.columns if alone.texts(header)[0]]
        below = [column[row + 1].casefold() for column in self.groups]
        return len(filled) == 1 and any(x and x in self.labels[row].casefold() for x in below)

    def _is_surely_total(self, row: int, members: np.ndarray) -> bool:
        """Return whether a row that is the sum of these could not also be a plant of its own."""
        is_nothing_but_a_size = self.lacks_class[row] and not self.has_outages[row]
        if is_nothing_but_a_size and (self.may_be_total[row] or self._sums_all(row, members)):
            return True
        if not self.names[row]:
            return members.size > 1 or bool(self.says_total[row])
        lacks_their_figures = not self.has_outages[row] and self.has_outages[members].all()
        if self.is_only_total[row] and self.says_total[row]:
            return bool(lacks_their_figures) or self._group_that_it_sums(row).size > 1
        return bool(self.is_only_total[row] and lacks_their_figures and members.size > 1)

    def _sums_all(self, row: int, members: np.ndarray) -> bool:
        return 1 < members.size == self._others(row).sum()

    def _looks_like_total(self, row: int, members: np.ndarray) -> bool:
        """Return whether a row is too like a total for chance, though it could be a plant."""
        if self._sums_all(row, members):
            return members.size > 2 or bool(self.says_total[row] or self.is_only_total[row])
        rest = _rest_of(self.labels[row])
        is_of_its_plant = all(key(self.names[each]).startswith(rest) for each in members)
        is_of_several = members.size > 1 and (is_of_its_plant or self.is_bare[row])
        return bool(
            _IS_TOTAL.fullmatch(self.labels[row]) or (self.says_total[row] and is_of_several)
        )

    def judge(self, row: int, log: Log) -> None:
        """Decide whether a row is real, and say so if it is not or if that is in doubt."""
        members = self._members(row)
        label = self.labels[row] or "no name"
        subject = f"{self.table.place(row)}: {label!r}"
        if members.size and self._is_surely_total(row, members):
            log.note(
                f"{subject} is the total of {members.size} other rows, so it is left out. {KEEP}"
            )
            self.is_real[row] = False
        elif _IS_TOTAL.fullmatch(label) and (self.is_bare[row] or not self.names[row]):
            log.warn(
                f"{subject} is taken for a total and left out, though the other rows do not add up "
                f"to it. {KEEP}"
            )
            self.is_real[row] = False
        elif self._is_heading(row):
            log.note(f"{subject} is taken for a heading, and is left out.")
            self.is_real[row] = False
        elif self._looks_like_total(row, members):
            reason = f"{subject} looks like a total, but is kept, as it could be a plant."
            choices = {"without": {self.name_label: [label]}}, {"keep_totals": True}
            log.warn(self.table.block.doubt(reason, *choices))


def without_total_rows(table: Table, headers: Mapping[str, str], log: Log) -> Table:
    """Return a table of resources without its totals, and without the headings over its classes.

    A row is left out only if it could not be a plant: by its name, or by all that it lacks. Any sum
    may be chance, and real plants have names like "Elm CC1-Total".
    """
    size_header = next((headers[column] for column in SIZE_COLUMNS if column in headers), None)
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
