"""The frozen description of a power system."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from capacc.errors import InputError, choose, suggest
from capacc.system import calendar, checks
from capacc.system.parts import (
    TABLES,
    DemandResponse,
    Fallible,
    Interface,
    Line,
    Maintenance,
    Part,
    Resource,
    Storage,
    Unit,
    Value,
)


@dataclass(frozen=True)
class Scenario:
    """One weather year: a run of `steps` consecutive rows of every series."""

    name: str
    steps: int
    weight: float = 1.0


def _is_immutable(array: np.ndarray) -> bool:
    """A read-only array may be a view of one that its owner still edits. `bytes` never change."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return isinstance(owner, bytes) and array.flags.c_contiguous and array.flags.aligned


def _frozen(what: str, values: Any, dtype: Any = float) -> np.ndarray:
    """A copy that nobody can change. Systems made from one another share theirs."""
    try:
        array = np.asarray(values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} cannot be read as an array: {error}.") from None
    if _is_immutable(array):
        return array
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class System:
    """A validated power system. Change one with `replace`, which validates again.

    Every series lists the scenarios one after another. `time` is the local clock at the start
    of each step, and `load_mw` has one column for each region.
    """

    name: str = "system"
    time: np.ndarray
    load_mw: np.ndarray
    step_h: float = 1.0
    utc_offset_min: np.ndarray | None = None
    scenarios: Sequence[Scenario] = ()
    regions: Sequence[str] = ("system",)
    units: Sequence[Unit] = ()
    storage: Sequence[Storage] = ()
    demand_response: Sequence[DemandResponse] = ()
    lines: Sequence[Line] = ()
    interfaces: Sequence[Interface] = ()
    maintenance: Sequence[Maintenance] = ()
    profiles: Mapping[str, np.ndarray] = field(default_factory=dict)
    series: Mapping[str, np.ndarray] = field(default_factory=dict)
    storage_policy: str = "time-to-go"
    months: Sequence[int] = tuple(range(1, 13))
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        if getattr(getattr(self.time, "dtype", None), "tz", None):  # NumPy would shift it to UTC.
            zoned = pd.DatetimeIndex(self.time)
            offsets = (zoned.tz_localize(None) - zoned.tz_convert(None)) // pd.Timedelta("1min")
            object.__setattr__(self, "time", zoned.tz_localize(None))
            object.__setattr__(self, "utc_offset_min", offsets)
        time = _frozen("time", self.time, "datetime64[s]")
        load = _frozen("load_mw", self.load_mw)
        tidy: dict[str, Any] = {
            name: tuple(getattr(self, name)) for name in (*TABLES, "regions", "notes")
        }
        tidy["time"] = time
        tidy["load_mw"] = load[:, None] if load.ndim == 1 else load
        tidy["months"] = tuple(sorted(set(self.months)))
        tidy["scenarios"] = tuple(self.scenarios) or (Scenario("base", time.size),)
        if self.utc_offset_min is not None:
            tidy["utc_offset_min"] = _frozen("utc_offset_min", self.utc_offset_min, np.int64)
        for group in ("profiles", "series"):
            arrays = {name: _frozen(name, array) for name, array in getattr(self, group).items()}
            tidy[group] = MappingProxyType(arrays)
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
        checks.validate(self)

    def __reduce__(self) -> tuple:
        state = {column.name: getattr(self, column.name) for column in dataclasses.fields(self)}
        return _rebuild, (state | {"profiles": dict(self.profiles), "series": dict(self.series)},)

    @cached_property
    def resources(self) -> Mapping[str, Resource]:
        """Every generator, store and demand response by name."""
        parts = (*self.units, *self.storage, *self.demand_response)
        return MappingProxyType({part.name: part for part in parts})

    @property
    def peak_mw(self) -> float:
        return float(self.load_mw.sum(axis=1).max())

    def _values(self, value: Value | None, default: Any = None) -> np.ndarray:
        """A column's numbers: one for a constant, and one a step for a series."""
        if isinstance(value, str):
            return self.series[value]
        return np.atleast_1d(np.asarray(default if value is None else value, float))

    def nameplate_mw(self, resource: Resource | str) -> float:
        """The most that a resource can give the grid."""
        if isinstance(resource, str):
            resource = self._select([resource])[0]
        if isinstance(resource, Unit):
            return float(resource.capacity_mw)
        assert isinstance(resource, Storage | DemandResponse)
        power = self._values(resource.power_mw).max()
        if isinstance(resource, Storage):
            power += self._values(resource.inflow_mw, 0).max()
            power = min(power, self._values(resource.injection_mw, np.inf).max())
        return float(power)

    def _select(self, names: Iterable[str]) -> list[Resource]:
        """The resources that have these names or, where none has, these classes."""
        chosen: dict[str, Resource] = {}
        for name in [names] if isinstance(names, str) else names:
            if name in self.resources:
                chosen[name] = self.resources[name]
            elif members := {n: r for n, r in self.resources.items() if r.class_ == name}:
                chosen |= members
            else:
                known = [*self.resources, *(r.class_ for r in self.resources.values())]
                raise InputError(f"No resource or class is named {name!r}. {suggest(name, known)}")
        return list(chosen.values())

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def _changed(self, note: str, **changes: Any) -> Self:
        return self.replace(notes=(*self.notes, note), **changes)

    def scale_load(self, factor: float) -> Self:
        if not 0 < factor < np.inf:
            raise InputError(f"The load scale must be above 0, not {factor}.")
        return self._changed(f"{_SCALED}{factor:.6g}.", load_mw=self.load_mw * factor)

    @property
    def _load_scale(self) -> float:
        """All that `scale_load` has done, from the notes, which a store keeps with its system."""
        scales = [note[len(_SCALED) : -1] for note in self.notes if _SCALE_NOTE.fullmatch(note)]
        return math.prod(map(float, scales), start=1.0)

    def scale(self, names: Iterable[str], factor: float) -> Self:
        """Resize the named resources or classes. They keep their outages."""
        if not 0 < factor < np.inf:
            raise InputError(f"A scale must be above 0, not {factor}. Retire a resource instead.")
        names = [names] if isinstance(names, str) else list(names)
        chosen = {resource.name for resource in self._select(names)}
        series = dict(self.series)

        def resize(part: Resource) -> Resource:
            sizes: dict[str, Any] = {}
            for column, value in vars(part).items():
                if part.name not in chosen or value is None or not column.endswith(("_mw", "_mwh")):
                    continue
                if isinstance(value, str):
                    sizes[column] = f"{value} x {factor!r}"
                    series[sizes[column]] = self.series[value] * factor
                else:
                    sizes[column] = value * factor
            return dataclasses.replace(part, **sizes)

        tables = {table: [resize(part) for part in getattr(self, table)] for table in _RESOURCES}
        note = f"Scaled by {factor:.6g}: {', '.join(names)}."
        return self._changed(note, series=series, **tables)

    def retire(self, names: Iterable[str]) -> Self:
        """Remove the named resources or classes."""
        names = [names] if isinstance(names, str) else list(names)
        gone = {resource.name for resource in self._select(names)}
        tables = {
            table: [part for part in getattr(self, table) if part.name not in gone]
            for table in (*_RESOURCES, "maintenance")
        }
        return self._changed(f"Retired: {', '.join(names)}.", **tables)

    def add(self, *parts: Resource | Part) -> Self:
        """Add resources, lines, interfaces or maintenance. What is there keeps its outages."""
        for part in parts:
            if not isinstance(part, Part):
                raise InputError(f"Cannot add {part!r:.100}. Give parts one by one, like a Unit.")
        tables = {
            table: [*getattr(self, table), *(part for part in parts if part.table == table)]
            for table in TABLES
        }
        labels = [p.name if isinstance(p, Fallible) else f"a row of {p.table}" for p in parts]
        return self._changed(f"Added: {', '.join(map(str, labels))}.", **tables)

    def copper_plate(self) -> Self:
        """Merge the regions, as if transmission had no limits."""
        if len(self.regions) == 1:
            return self
        tables = {
            table: [dataclasses.replace(part, region=None) for part in getattr(self, table)]
            for table in _RESOURCES
        }
        return self._changed(
            f"The {len(self.regions)} regions are merged into a copper plate.",
            load_mw=self.load_mw.sum(axis=1),
            regions=("system",),
            lines=(),
            interfaces=(),
            maintenance=[window for window in self.maintenance if window.name in self.resources],
            **tables,
        )

    def season(self, season: str) -> Self:
        """Count shortfall only in a season ("summer") or in a range of months ("11-3")."""
        return self.replace(months=calendar.parse_months(str(season)))

    def scenario(self, name: str) -> Self:
        """One of the scenarios by itself."""
        names = [scenario.name for scenario in self.scenarios]
        index = names.index(choose("scenario", str(name), names))
        rows = calendar.scenario_of(self) == index
        return self._changed(
            f"Only scenario {name} is used.",
            scenarios=[self.scenarios[index]],
            time=self.time[rows],
            load_mw=self.load_mw[rows],
            utc_offset_min=None if self.utc_offset_min is None else self.utc_offset_min[rows],
            profiles={key: values[rows] for key, values in self.profiles.items()},
            series={key: values[rows] for key, values in self.series.items()},
            maintenance=[w for w in self.maintenance if rows[calendar.rows_in(self, w)].any()],
        )

    def __repr__(self) -> str:
        return (
            f"<System {self.name!r}: {len(self.resources)} resources, {len(self.regions)} "
            f"region(s), {len(self.scenarios)} scenario(s), peak {self.peak_mw:,.1f} MW>"
        )

    def _repr_html_(self) -> str:
        from capacc.system.summary import as_html

        return as_html(self)


_SCALED = "Load is scaled by "
_SCALE_NOTE = re.compile(_SCALED + r"\d+(\.\d+)?(e[+-]\d+)?\.")
_RESOURCES = ("units", "storage", "demand_response")


def _rebuild(state: dict[str, Any]) -> System:
    return System(**state)
