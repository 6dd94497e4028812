"""The data of a power system."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from capacc.errors import InputError, suggest
from capacc.system.parts import (
    TABLES,
    DemandResponse,
    Fallible,
    Interface,
    Line,
    LoadForecast,
    LoadLevel,
    Maintenance,
    Part,
    Resource,
    Storage,
    TemperatureOutage,
    Unit,
    Value,
)

NAMED_SERIES = ("profiles", "series", "temperature")

# A store keeps a system's notes, so its load scale and its year are read back from those.
LOAD_SCALED = "Load is scaled by "
_SCALE_NOTE = re.compile(LOAD_SCALED + r"\d+(\.\d+)?(e[+-]\d+)?\.")
OF_YEAR = "The fleet and the load are those of "
_YEAR_NOTE = re.compile(OF_YEAR + r"(\d+)\.")


@dataclass(frozen=True)
class Scenario:
    """One course of the weather: a run of `steps` consecutive rows of every series.

    Scenarios with the same `weather_year`, such as shifted copies of one year, count as one year
    in a weather error. Give it for all scenarios or for none. A whole number is kept as text.
    """

    name: str
    steps: int
    weight: float = 1.0
    weather_year: str | int | None = None

    def __post_init__(self) -> None:
        year: Any = self.weather_year
        if isinstance(year, str):
            whole = re.fullmatch(r"([0-9]+)[.,]00?", year.strip())  # As programs save 2011.
            year = whole[1] if whole else year.strip() or None
        elif isinstance(year, Real) and not isinstance(year, bool) and float(year).is_integer():
            year = str(int(float(year)))
        object.__setattr__(self, "weather_year", year)


class LoadMoves(NamedTuple):
    """The result of `forecast.load_moves`, with the scenarios and regions for which it holds."""

    scenarios: tuple[Scenario, ...]
    regions: tuple[str, ...]
    shares: np.ndarray


class Origin(NamedTuple):
    """Where a row of a table, or a series, was read from."""

    file: str  # Its name includes the sheet of a workbook.
    line: int | None = None
    mw_from: str = ""  # The headers and cells that gave its MW, and their place if elsewhere.
    outages_from: str = ""  # The same for its outage figures.
    column: str = ""  # The header of a series.


def origin_key(part: Part) -> Hashable:
    """Return the key of a part's origin.

    It includes the date of arrival, as two parts may share a name if one takes over from the other.
    """
    return (part.table, part.name, part.in_service) if isinstance(part, Fallible) else part


class Plan(NamedTuple):
    """What a system knows of other years and of its files. No sample or hash depends on it."""

    absent: tuple[Part, ...] = ()  # The parts that are not in service, and their planned outages.
    made: frozenset[Maintenance] = frozenset()  # Outages that capacc placed. A year redoes them.
    is_settled: bool = False  # Whether reading chose the fleet by a date.
    remarks: tuple[str, ...] = ()  # The notes about that choice.
    refusal: str = ""  # Why no year can be taken.
    dated: tuple[Fallible, ...] = ()  # Once a year is taken, the parts as they were with dates.
    seasons: tuple[frozenset[int], ...] = ()  # The months of each peak in that year's forecast.
    accepted: tuple[str, ...] = ()  # Words of the warnings that are not to be said again.
    origins: Mapping[Hashable, Origin] = {}  # By `origin_key`, and for a series by table and name.
    load_moves: LoadMoves | None = None  # Set if a forecast scaled the load. A store keeps it.


def _is_immutable(array: np.ndarray) -> bool:
    """Return whether an array is a plain view of `bytes`, which never change.

    To be read-only is not enough, as that may be a view of an array that its owner still edits.
    """
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return isinstance(owner, bytes) and array.flags.c_contiguous and array.flags.aligned


def frozen(what: str, values: Any, dtype: Any = float) -> np.ndarray:
    """Return the values as an array that nobody can change. One that already is gets no copy."""
    try:
        array = np.asarray(values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} cannot be read as an array: {error}.") from None
    if _is_immutable(array):
        return array
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Description:
    """A system's data, frozen but not yet checked. It is all that checks and calendars read."""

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
    load_levels: Sequence[LoadLevel] = ()
    load_uncertainty: float = 0.0
    reserve_mw: float = 0.0
    reserve_share: float = 0.0
    varying_outages: str = "failures"
    temperature_outages: Sequence[TemperatureOutage] = ()
    temperature: Mapping[str, np.ndarray] = field(default_factory=dict)
    plants_charge_storage: bool = True
    reserve_by_season: bool = False
    load_forecast: Sequence[LoadForecast] = ()
    plan: Plan = Plan()

    def __post_init__(self) -> None:
        if getattr(getattr(self.time, "dtype", None), "tz", None):  # NumPy would shift it to UTC.
            zoned = pd.DatetimeIndex(self.time)
            offsets = (zoned.tz_localize(None) - zoned.tz_convert(None)) // pd.Timedelta("1min")
            object.__setattr__(self, "time", zoned.tz_localize(None))
            object.__setattr__(self, "utc_offset_min", offsets)
        time = frozen("time", self.time, "datetime64[s]")
        load = frozen("load_mw", self.load_mw)
        tidy: dict[str, Any] = {
            name: tuple(getattr(self, name)) for name in (*TABLES, "regions", "notes")
        }
        tidy["time"] = time
        tidy["load_mw"] = load[:, None] if load.ndim == 1 else load
        tidy["months"] = tuple(sorted(set(self.months)))
        tidy["scenarios"] = tuple(self.scenarios) or (Scenario("base", time.size),)
        if self.utc_offset_min is not None:
            tidy["utc_offset_min"] = frozen("utc_offset_min", self.utc_offset_min, np.int64)
        for group in NAMED_SERIES:
            arrays = {name: frozen(name, array) for name, array in getattr(self, group).items()}
            tidy[group] = MappingProxyType(arrays)
        for name, value in tidy.items():
            object.__setattr__(self, name, value)

    @cached_property
    def resources(self) -> Mapping[str, Resource]:
        """Every generator, storage and demand response by name."""
        parts = (*self.units, *self.storage, *self.demand_response)
        return MappingProxyType({part.name: part for part in parts})

    @property
    def peak_mw(self) -> float:
        return float(self.load_mw.sum(axis=1).max())

    def nameplate_mw(self, resource: Resource | str) -> float:
        """Give the most that a resource can give the grid.

        Parameters
        ----------
        resource
            A resource, or its name.

        Returns
        -------
        float
            In MW.

        Examples
        --------
        >>> import capacc
        >>> capacc.load("ieee-rts-79").nameplate_mw("U400_1")
        400.0
        """
        if isinstance(resource, str):
            resource = selected(self, [resource])[0]
        if isinstance(resource, Unit):
            return float(resource.capacity_mw)
        assert isinstance(resource, Storage | DemandResponse)
        power = values_of(self, resource.power_mw).max()
        if isinstance(resource, Storage):
            power += values_of(self, resource.inflow_mw, 0).max()
            power = min(power, values_of(self, resource.injection_mw, np.inf).max())
        return float(power)


def values_of(system: Description, value: Value | None, default: Any = None) -> np.ndarray:
    """Return the numbers of a cell: one for a constant, and one for each step for a series."""
    if isinstance(value, str):
        return system.series[value]
    return np.atleast_1d(np.asarray(default if value is None else value, float))


def selected(system: Description, names: Iterable[str]) -> list[Resource]:
    """Return the resources that have these names or, where none has, these classes."""
    chosen: dict[str, Resource] = {}
    for name in [names] if isinstance(names, str) else names:
        if name in system.resources:
            chosen[name] = system.resources[name]
            continue
        members = {part.name: part for part in system.resources.values() if part.class_ == name}
        if not members:
            known = [*system.resources, *(part.class_ for part in system.resources.values())]
            raise InputError(f"No resource or class is named {name!r}. {suggest(name, known)}")
        chosen |= members
    return list(chosen.values())


def shared(system: Description, key: tuple, build: Callable[[], Any]) -> Any:
    """Return `build()`, which is worked out once for this system and key and then kept with it."""
    known = vars(system).setdefault("_known", {})
    if key not in known:
        known[key] = build()
    return known[key]


def load_scale_of(system: Description) -> float:
    """Return the product of all the factors that `scale_load` has applied to a system."""
    scales = [note[len(LOAD_SCALED) : -1] for note in system.notes if _SCALE_NOTE.fullmatch(note)]
    return math.prod(map(float, scales), start=1.0)


def year_of(system: Description) -> int | None:
    """Return the year that `System.year` took, or None if none was taken."""
    for note in system.notes:
        found = _YEAR_NOTE.fullmatch(note)
        if found:
            return int(found[1])
    return None


def maintenance_of(system: Description) -> Mapping[str, list[Maintenance]]:
    """Return the planned outages of each part that has any, by its name."""

    def gather() -> Mapping[str, list[Maintenance]]:
        found = defaultdict(list)
        for outage in system.maintenance:
            found[outage.name].append(outage)
        return dict(found)

    # The count tells apart the outages before and after a new system has placed its own.
    return shared(system, ("maintenance", len(system.maintenance)), gather)
