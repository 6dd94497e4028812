"""Series in NetCDF files, as weather tools write them."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from capacc.errors import InputError, in_full
from capacc.io.reading.frames import read_frame
from capacc.io.reading.layout import Wanted
from capacc.io.reading.log import Log
from capacc.io.reading.table import Table
from capacc.io.reading.units import unit_of
from capacc.system.checks import check_size

SUFFIXES = (".nc", ".nc4")
_NO_UNIT = ("", "1", "-", "none", "dimensionless")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import xarray

    try:
        with xarray.open_dataset(path, engine="netcdf4", decode_timedelta=False) as dataset:
            yield dataset
    except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise InputError(f"{path.name}: cannot read it as NetCDF ({error}).") from None


def has_series(path: Path) -> bool:
    """Return whether a NetCDF file can be read, and is not a PyPSA network."""
    with contextlib.suppress(InputError), _opened(path) as dataset:
        return not any(name.startswith("network_") for name in dataset.attrs)
    return False


def _time_dimension(path: Path, dataset: Any) -> str:
    found = [name for name in dataset.dims if dataset[name].dtype.kind == "M"]
    if not found:
        raise InputError(
            f"{path.name}: none of its dimensions ({in_full(map(str, dataset.dims))}) holds dates "
            "on the usual calendar. Give it one, such as time."
        )
    return max(found, key=dataset.sizes.__getitem__)


def _columns(path: Path, variable: Any, index: list[str], is_alone: bool) -> pd.DataFrame:
    """Return a variable with a row for each step, and a column for each of its places."""
    across = [dim for dim in variable.dims if dim not in index]
    wide = [dim for dim in across if variable.sizes[dim] > 1]
    if len(wide) > 1:
        raise InputError(
            f"{path.name}: {variable.name!r} is a grid over {in_full(wide)}. Take its mean over "
            "each site or region first."
        )
    named = [dim for dim in across if dim in variable.coords and variable[dim].dtype.kind in "OUS"]
    place = next(iter(wide or named), None)
    variable = variable.squeeze([dim for dim in across if dim != place], drop=True)
    if place is None:
        return variable.to_series().to_frame()
    frame = variable.to_series().unstack(place)
    labels = [label.decode() if isinstance(label, bytes) else label for label in frame.columns]
    return frame.set_axis([str(x) if is_alone else f"{variable.name} {x}" for x in labels], axis=1)


def read_netcdf(path: Path, wanted: Wanted, log: Log) -> Table:
    """Read each variable that runs over time, and over any scenarios, as one or more columns.

    A file's only such variable names its columns by its places. With several, a column is named
    like "wind north".
    """
    frames = []
    units: dict[str, str] = {}
    with _opened(path) as dataset:
        time = _time_dimension(path, dataset)
        dataset = dataset if time == "time" else dataset.drop_vars("time", errors="ignore")
        dataset = dataset.rename({time: "time"})
        index = ["scenario", "time"] if "scenario" in dataset.dims else ["time"]
        series = [
            variable.transpose(*index, ...)
            for variable in dataset.data_vars.values()
            if set(index) <= set(variable.dims) and variable.dtype.kind in "iuf"
        ]
        if not series:
            raise InputError(f"{path.name}: none of its variables has numbers over {time}.")
        for name in sorted(dataset.data_vars.keys() - {variable.name for variable in series}):
            log.record.enter(path.name, "variable", name, is_minor=True)
        check_size("values in all series", sum(each.size for each in series), path.name)
        for variable in series:
            frames.append(_columns(path, variable, index, len(series) == 1))
            units |= dict.fromkeys(frames[-1].columns, str(variable.attrs.get("units", "")))
    table = read_frame(path.name, pd.concat(frames, axis=1), wanted, log)
    for header, words in units.items():
        if header in table.columns and words.lower() not in _NO_UNIT:
            unit, spare = unit_of(words)
            table.columns[header] = table.columns[header]._replace(unit=unit, spare=spare)
    return table
