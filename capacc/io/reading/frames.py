"""Tables from pandas objects and Parquet files."""

from pathlib import Path

import numpy as np
import pandas as pd

from capacc.errors import InputError
from capacc.io.reading.cells import as_cell
from capacc.io.reading.layout import Page, Wanted, table_on
from capacc.io.reading.log import Log
from capacc.io.reading.table import Table


def _cells(values: pd.Series) -> pd.Series:
    """Return a column of a data frame as floats, or else as objects with "" for a blank."""
    values = values.reset_index(drop=True)
    if values.dtype.kind in "iuf":
        return values.astype(float)
    kept = values.astype(str) if values.dtype.kind == "M" else values
    return pd.Series(
        [as_cell(v) if known else "" for v, known in zip(kept, values.notna(), strict=True)],
        dtype=object,
    )


def read_frame(source: str, frame: pd.DataFrame, wanted: Wanted, log: Log) -> Table:
    """Read a data frame. An index of times, or one that has a name, is a column too."""
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame:
        frame = frame.rename_axis("time")
    named = [level for level in frame.index.names if level is not None and level not in frame]
    frame = frame.reset_index(named) if named else frame
    header = [as_cell(name) for name in frame.columns]
    if all(name == "" for name in header):
        raise InputError(f"{source}: it is empty. Give it columns and rows, or leave it out.")
    body = [_cells(values) for _, values in frame.items()]
    table = table_on(Page(source, [header], body, np.arange(len(frame)) + 1, {}), wanted, log)
    table.decimal = "."
    return table


def read_parquet(path: Path, wanted: Wanted, log: Log) -> Table:
    try:
        frame = pd.read_parquet(path)
    except (OSError, ValueError, TypeError, LookupError, NotImplementedError) as error:
        raise InputError(f"{path.name}: cannot read it as Parquet ({error}).") from None
    return read_frame(path.name, frame, wanted, log)
