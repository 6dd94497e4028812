"""Turn results into bytes and back, with their tables and estimates whole.

The bytes are a NumPy archive: one JSON text, and the arrays of numbers that it points to. Unlike a
pickle it can run no code, which matters because output folders are passed from hand to hand.
"""

import io
import json
import zipfile
from typing import Any

import numpy as np
import xarray as xr

from capacc.results.table import Table
from capacc.stats.estimate import Estimate

KIND = "<kind>"
"""The key that marks a JSON object as standing for something that JSON cannot hold."""

DAMAGED = (ValueError, KeyError, EOFError, zipfile.BadZipFile)
"""What `unpacked` raises for bytes that are not a whole archive."""


def _described(table: Table) -> dict[str, Any]:
    dataset = table.dataset
    variables = {
        key: [variable.dims, variable.values, variable.attrs]
        for key, variable in dataset.variables.items()
    }
    return {
        KIND: "table",
        "name": table.name,
        "variables": variables,
        "labels": list(dataset.coords),
        "attributes": dataset.attrs,
        "estimates": dict(table.estimates),
    }


def _table(described: dict[str, Any]) -> Table:
    variables = {
        key: xr.Variable(tuple(dims), values, attributes, fastpath=True)
        for key, (dims, values, attributes) in described["variables"].items()
    }
    dataset = xr.Dataset(variables, attrs=described["attributes"]).set_coords(described["labels"])
    return Table(described["name"], dataset, described["estimates"])


def packed(value: Any) -> bytes:
    """Return the bytes of any mix of JSON's own types, arrays, estimates and tables."""
    arrays: dict[str, Any] = {}

    def stand_in(item: Any) -> Any:
        if isinstance(item, Table):
            return _described(item)
        if isinstance(item, Estimate):
            return {KIND: "estimate"} | {key: np.asarray(part) for key, part in vars(item).items()}
        if isinstance(item, np.generic):
            return item.item()
        if not isinstance(item, np.ndarray):
            raise TypeError(f"A {type(item).__name__} cannot be kept with a study's progress.")
        if item.dtype == object:
            return {KIND: "objects", "shape": item.shape, "items": item.ravel().tolist()}
        name = str(len(arrays))
        arrays[name] = item
        return {KIND: "array", "name": name}

    text = json.dumps(value, default=stand_in)
    buffer = io.BytesIO()
    np.savez(buffer, text=np.frombuffer(text.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def unpacked(data: bytes) -> Any:
    """Return the value that `packed` was given. Its tuples have become lists."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:

        def restored(item: dict[str, Any]) -> Any:
            kind = item.pop(KIND, None)
            if kind == "table":
                return _table(item)
            if kind == "estimate":
                return Estimate(**item)
            if kind == "objects":
                return np.fromiter(item["items"], object).reshape(item["shape"])
            return archive[item["name"]] if kind == "array" else item

        return json.loads(archive["text"].tobytes(), object_hook=restored)
