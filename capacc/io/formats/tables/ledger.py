"""What became of each row of each file of resources, so that `check` can reconcile the MW."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from capacc.io.formats.tables import recipe, status
from capacc.io.formats.tables.amounts import sizes_mw
from capacc.io.formats.tables.rows import Row
from capacc.io.reading.table import Table

USED = "used"
FILTERED = "left out by where or without"
TOTAL = "left out as totals or headings"
NOT_IN_SERVICE = "not in service on the study's dates"


def _key(table: Table, row: int) -> tuple:
    """Return what tells a row from the others of its file. Typed rows start again in each block."""
    is_typed = table.source.startswith(recipe.NAME)
    return table.row_number(row), table.block if is_typed else None


def _sums(rows: pd.DataFrame, by: str, name: str) -> list[dict[str, Any]]:
    return [
        {name: word, "rows": len(group), "mw": float(group.mw.sum())}
        for word, group in rows.groupby(by, sort=False)
    ]


class Ledger:
    """The size, the status and the fate of every row. Several blocks may read one file."""

    def __init__(self) -> None:
        self._files: dict[str, dict[tuple, dict[str, Any]]] = defaultdict(dict)

    def enter(self, selected: Table, kept: Table, headers: Mapping[str, str]) -> None:
        """Enter all of a file's rows, given those that a block selects, and those then kept."""
        whole = (
            selected if selected.unfiltered is None else replace(selected, at=selected.unfiltered)
        )
        header = status.header_in(whole)
        statuses = whole.whole().texts(header) if header else [None] * len(whole)
        fates = np.where(np.isin(whole.at, selected.at), TOTAL, FILTERED)
        fates[np.isin(whole.at, kept.at)] = USED
        rows = self._files[whole.source]
        for row, mw in enumerate(sizes_mw(whole, headers)):
            earlier = rows.get(_key(whole, row))
            if earlier is None or earlier["fate"] == FILTERED:
                rows[_key(whole, row)] = {
                    "fate": str(fates[row]),
                    "mw": mw,
                    "status": statuses[row],
                }

    def not_in_service(self, rows: Iterable[Row]) -> None:
        """Enter that the parts of these rows are left out for their dates."""
        for row in rows:
            if row.table is not None:
                self._files[row.table.source][_key(row.table, row.index)]["fate"] = NOT_IN_SERVICE

    def reconciled(self) -> tuple[dict[str, Any], ...]:
        """Return for each file what it holds, what is used and what is not, fit for JSON."""
        found = []
        for file, entries in self._files.items():
            rows = pd.DataFrame(entries.values(), columns=["fate", "mw", "status"])
            used = rows[rows.fate == USED]
            statuses = _sums(rows, "status", "status")
            for each in statuses:
                each["used_mw"] = float(used.mw[used.status == each["status"]].sum())
            held = {"file": file, "rows": len(rows), "mw": float(rows.mw.sum())}
            held |= {"used_rows": len(used), "used_mw": float(used.mw.sum())}
            left_out = _sums(rows[rows.fate != USED], "fate", "reason")
            found.append(held | {"left_out": left_out, "statuses": statuses})
        return tuple(found)
