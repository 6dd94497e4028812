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
_SAYS_TOTAL = re.compile(rf"(?<![a-z])({_WORDS})(?![a-z])", re.IGNORECASE)
_IS_TOTAL = re.compile(
    rf"\W*({_WORDS})( (mw|capacity|fleet|system|load|demand))?\W*", re.IGNORECASE
)
_WHOLE = re.compile(r"(all|fleet|system|overall|portfolio)\b.*|", re.IGNORECASE)
KEEP = "If it is real, give keep_totals."


def _sizes(table: Table, header: str) -> np.ndarray:
    sizes = np.full(len(table), np.nan)
    for row, cell in enumerate(table.cells(header)):
        with contextlib.suppress(ValueError):
            sizes[row] = table.number(cell, header)
    return sizes


def _adds_up(
    total: np.ndarray | float, parts: np.ndarray | float, count: np.ndarray | int
) -> np.ndarray:
    """Within what rounding each part to its figures would leave."""
    return np.abs(total - parts) <= np.minimum(
        0.05 * count + 1e-9, 1e-3 * np.abs(total)
    ) + 0.5 * count * (np.abs(total) > 1000 * count)


def _members(
    row: int, sizes: np.ndarray, real: np.ndarray, labels: list[np.ndarray]
) -> np.ndarray | None:
    """The rows whose sum this one is: all, a class or a region, or a run just above or below it."""
    others = real & (np.arange(real.size) != row) & np.isfinite(sizes)
    for group in (others, *(others & (column == column[row]) for column in labels)):
        if _adds_up(sizes[row], sizes[group].sum(), group.sum()):
            return np.flatnonzero(group)
    for run in (np.flatnonzero(others[:row])[::-1], np.flatnonzero(others[row:]) + row):
        if (ends := _adds_up(sizes[row], np.cumsum(sizes[run]), np.arange(run.size) + 1)).any():
            return run[: ends.argmax() + 1]
    return None


def without_total_rows(table: Table, headers: Mapping[str, str], log: Log) -> Table:
    """A row is a total if two of these say so: its name, its arithmetic, and its lack of figures.

    The bare word is enough by itself. A heading over the units of a class goes too.
    """
    size = next(
        (headers[c] for c in ("capacity_mw", "power_mw", "summer_mw", "winter_mw") if c in headers),
        None,
    )
    if size is None or "name" not in headers or table.options.keep_totals or not len(table):
        return table

    def texts(*columns: str) -> list[np.ndarray]:
        return [np.array(table.texts(headers[c]), object) for c in columns if c in headers]

    sizes, (names,), labels = _sizes(table, size), texts("name"), texts("class", "region")
    has_outages = np.array(
        [
            any(c.lower() not in BLANKS for c in row[1:])
            for row in zip(names, *texts(*OUTAGE_COLUMNS), strict=True)
        ]
    )
    words = [
        [name, *(column[row] for column in labels if not name)] for row, name in enumerate(names)
    ]
    says = np.array([any(map(_SAYS_TOTAL.search, each)) for each in words])
    is_vague = np.array(
        [
            any(map(_WHOLE.fullmatch, (name, *(c[row] for c in labels[:1]))))
            for row, name in enumerate(names)
        ]
    )
    real = ~says
    for row in np.flatnonzero(
        says
        | is_vague
        | (~has_outages & has_outages.any())
        | np.isin(np.arange(len(table)), (0, len(table) - 1))
    ).tolist():
        members, real[row] = _members(row, sizes, real, labels), True
        place, label = table.place(row), " ".join(filter(None, words[row])) or "no name"
        is_bare = (
            members is not None
            and members.size > 1
            and not has_outages[row]
            and has_outages[members].all()
        )
        is_whole = members is not None and members.size > 1 and members.size == real.sum() - 1
        if (
            members is not None
            and sizes[row] > 0
            and (says[row] or (is_vague[row] and members.size > 1) or (is_bare and is_whole))
        ):
            log.remark(
                f"{place}: {label!r} is the total of {members.size} other rows, so it is left "
                f"out. {KEEP}"
            )
            real[row] = False
        elif any(map(_IS_TOTAL.fullmatch, words[row])):
            log.warn(
                f"{place}: {label!r} is taken for a total and left out, though the other rows do "
                f"not add up to it. {KEEP}"
            )
            real[row] = False
        elif (
            np.isnan(sizes[row])
            and row + 1 < len(table)
            and sum(bool(table.taken(np.array([row])).texts(h)[0]) for h in table.columns) == 1
            and any(c[row + 1] and c[row + 1].casefold() in label.casefold() for c in labels)
        ):
            log.remark(f"{place}: {label!r} is taken for a heading, and is left out.")
            real[row] = False
        elif (
            (is_whole and members is not None and members.size > 2)
            or (says[row] and not has_outages[row])
            or (
                is_bare
                and labels
                and members is not None
                and set(labels[0][members]) == {labels[0][row]}
            )
        ):
            log.warn(
                f"{place}: {label!r} looks like a total, but is kept. If it is one, leave it out "
                "with `without`."
            )
    return table.taken(real)


def total_columns(
    loads: Mapping[str, np.ndarray], regions: Collection[str]
) -> dict[str, list[str]]:
    """The columns that are the sum of others, with those. A region that has parts is never one."""
    found: dict[str, list[str]] = {}
    order = sorted(loads, key=lambda name: (loads[name].sum(), name not in regions))
    for at, name in enumerate(order):  # From the smallest up, so that subtotals are known first.
        rest = [other for other in order[:at] if other not in found]
        if name in regions:
            continue
        step = max(loads[name].size // 2000, 1)
        matrix, total = (
            np.column_stack([loads[other][::step] for other in rest] or [loads[name][::step]]),
            loads[name][::step],
        )
        groups = [rest, [other for other in rest if other in regions]]
        if rest and np.isfinite(matrix).all() and np.isfinite(total).all():
            # A subtotal is the others with weights of 1 and 0.
            weights = np.linalg.lstsq(matrix, total, rcond=None)[0]
            groups.append(
                [other for other, weight in zip(rest, weights, strict=True) if weight > 0.75]
            )
        for group in groups:
            gap = np.abs(sum(loads[other][::step] for other in group) - total)
            if (
                len(group) > 1 - bool(_SAYS_TOTAL.search(name))
                and total.any()
                and np.quantile(gap, 0.95) <= 0.01 * np.abs(total).mean()
            ):
                found[name] = group
                break
        else:
            if rest and _IS_TOTAL.fullmatch(name):
                found[name] = []
    return found
