"""Results as plain lists and dicts, which JSON can hold."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

Record = dict[str, Any]
"""One row of a table, or one object of a JSON document."""


def plain(value: Any) -> Any:
    """Convert a value, and all that it holds, to JSON's own types. An unknown number is None."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, pd.Timestamp):
        return value.isoformat(" ", "minutes")
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def by_column(records: Sequence[Record]) -> dict[str, list]:
    """Return the cells under each key. A figure that a record lacks is None.

    >>> by_column([{"a": 1}, {"a": 2, "b": 3}])
    {'a': [1, 2], 'b': [None, 3]}
    """
    keys = dict.fromkeys(key for record in records for key in record)
    return {key: [record.get(key) for record in records] for key in keys}


def rows_of(dataset: xr.Dataset) -> list[Record]:
    """Return a plain record for each position in a dataset, with its labels and its figures."""
    frame = dataset.to_dataframe().reset_index()
    return plain(frame.to_dict("records"))
