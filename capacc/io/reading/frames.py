"""Tables from pandas objects and Parquet files."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from capacc.errors import InputError
from capacc.io.reading.cells import as_cell
from capacc.io.reading.layout import Page, Wanted, table_on
from capacc.io.reading.log import Log
from capacc.io.reading.table import LONG_COLUMN, Table
from capacc.system.description import sealed


def _cells(values: pd.Series) -> pd.Series:
    """Return a column of a data frame as floats, times or Arrow text, or else as objects.

    A blank is "", unless among floats. Only a long column is worth keeping as times or as text.
    """
    values = pd.Series(values.array, copy=False)
    if values.dtype.kind in "iuf":
        return values if values.dtype == float else values.astype(float)
    if len(values) >= LONG_COLUMN:
        if values.dtype.kind == "M" and isinstance(values.array, pd.arrays.DatetimeArray):
            return values
        with contextlib.suppress(pa.ArrowException):  # Its cells may be of several types.
            texts = pa.array(values, from_pandas=True)
            kind = getattr(texts.type, "value_type", texts.type)  # That is of a categorical one.
            if pa.types.is_string(kind) or pa.types.is_large_string(kind):
                return pd.Series(
                    pd.arrays.ArrowExtensionArray(texts.cast(pa.string()).fill_null(""))
                )
    kept = values.astype(str) if values.dtype.kind == "M" else values
    return pd.Series(
        [as_cell(v) if known else "" for v, known in zip(kept, values.notna(), strict=True)],
        dtype=object,
    )


def read_frame(
    source: str, frame: pd.DataFrame, wanted: Wanted, log: Log, is_ours: bool = False
) -> Table:
    """Read a data frame. An index of times, or one that has a name, is a column too.

    If the frame `is_ours` alone, a system may keep its figures without copying them.
    """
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
    if is_ours:
        body = [
            pd.Series(sealed(x.to_numpy()), copy=False) if x.dtype == float else x for x in body
        ]
    table = table_on(Page(source, [header], body, np.arange(len(frame)) + 1, {}), wanted, log)
    table.decimal = "."
    return table


def read_parquet(path: Path, wanted: Wanted, log: Log) -> Table:
    import pyarrow.parquet as pq

    try:
        frame = pq.read_table(path, use_pandas_metadata=True).to_pandas(split_blocks=True)
    except (OSError, ValueError, TypeError, LookupError, NotImplementedError) as error:
        raise InputError(f"{path.name}: cannot read it as Parquet ({error}).") from None
    return read_frame(path.name, frame, wanted, log, is_ours=True)
