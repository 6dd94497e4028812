"""The MW of each row of a table of resources, before its cells have been checked."""

import contextlib
from collections.abc import Mapping

import numpy as np

from capacc.errors import InputError
from capacc.io.reading.log import Log
from capacc.io.reading.table import Table
from capacc.messages import collected

SIZE_COLUMNS = ("capacity_mw", "power_mw", "summer_mw", "winter_mw")


def numbers_in(table: Table, header: str) -> np.ndarray:
    """Return a column's numbers as they are written, with NaN for a cell that is not one."""
    numbers = np.full(len(table), np.nan)
    for row, cell in enumerate(table.cells(header)):
        with contextlib.suppress(ValueError):
            numbers[row] = table.number(cell, header)
    return numbers


def mw_in(table: Table, header: str) -> np.ndarray:
    """Return a column's numbers in MW. Its faults are left for the reading proper to report."""
    with collected(), contextlib.suppress(InputError):
        return table.converted(numbers_in(table, header), header, "power", Log())
    return np.full(len(table), np.nan)


def sizes_mw(table: Table, headers: Mapping[str, str]) -> np.ndarray:
    """Return each row's highest rating times its count, or NaN if it has none."""
    mw = np.full(len(table), np.nan)
    for column in SIZE_COLUMNS:
        if column in headers:
            mw = np.fmax(mw, mw_in(table, headers[column]))
    if "count" in headers:
        mw *= np.nan_to_num(numbers_in(table, headers["count"]), nan=1)
    return mw
