"""The data of a power system, and the simplest questions about it.

`Description` holds the fields. `System`, in system.py, is the subclass that users get: it adds the
checks, the placing of maintenance, and the methods that make a changed system. The modules that
`System` itself calls, such as checks and calendar, take a `Description` so as not to import it.
"""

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

from capacc.errors import InputError, choose, suggest
from capacc.system.history import History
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

# A system has no field for its load scale or its year. `load_scale_of` and `year_of` parse them
# from notes like "Load is scaled by 1.05." A store keeps the notes, so this wording is part of the
# store format: if it changed, the stores that users have would lose their scale and their year.
LOAD_SCALED = "Load is scaled by "
_SCALE_NOTE = re.compile(LOAD_SCALED + r"\d+(\.\d+)?(e[+-]\d+)?\.")
OF_YEAR = "The fleet and the load are those of "
_YEAR_NOTE = re.compile(OF_YEAR + r"(\d+)\.")


@dataclass(frozen=True)
class Scenario:
    """One possible study period, such as the weather of 2011.

    Every series lists the scenarios one after another, and this one has `steps` of the rows. A
    sample draws a scenario with a chance in proportion to its `weight`.

    Scenarios with the same `weather_year`, such as shifted copies of one year, count as one year
    in a weather error. Give it for all scenarios or for none. It is kept as text, so that 2011,
    2011.0 and "2011.0" are all the year "2011".
    """

    name: str
    steps: int
    weight: float = 1.0
    weather_year: str | int | None = None

    def __post_init__(self) -> None:
        year: Any = self.weather_year
        if isinstance(year, str):
            # Spreadsheets and pandas may save 2011 as "2011.0", "2011.00" or "2011,0".
            whole = re.fullmatch(r"([0-9]+)[.,]00?", year.strip())
            year = whole[1] if whole else year.strip() or None
        elif isinstance(year, Real) and not isinstance(year, bool) and float(year).is_integer():
            year = str(int(float(year)))
        object.__setattr__(self, "weather_year", year)


class LoadMoves(NamedTuple):
    """How a load that was scaled to a forecast would move if one weather year were left out.

    The other years would then have to meet the forecast alone, and so be scaled by other factors.
    `shares` is by (weather year left out, calendar month from 0, region), and 0.01 means that the
    load near that month's peak would be 1% higher. The shares hold only while the system still has
    these `scenarios` and `regions`, which `forecast.load_moves` checks.
    """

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
    """What a system carries besides the data that are simulated.

    Most of it serves to *take a year*: `System.year(2030)` makes the system of 2030, with the parts
    that are in service then and the load scaled to that year's forecast.

    No sample depends on the plan, and nor do the hashes that identify a store. So a store keeps
    none of it, with the exception of `load_moves`, on which weather errors depend.
    """

    # What is needed to take a year.

    absent: tuple[Part, ...] = ()
    """The parts that are not in service, with their planned outages. Another year may have them."""

    made: frozenset[Maintenance] = frozenset()
    """The planned outages that capacc made, from `maintenance_weeks` or from dates of service.

    Unlike the user's own, they are thrown away and made afresh when a year is taken.
    """

    is_settled: bool = False
    """Whether the reader already chose the parts in service, by `study_date` or the load's dates.

    If not, a part with dates of service is there all the time, until a year is taken.
    """

    remarks: tuple[str, ...] = ()
    """The system's notes about the reader's choice of parts. Taking a year drops these notes."""

    refusal: str = ""
    """Why no year can be taken, as a sentence for the error. It is empty if a year can be taken.

    For example, scaling the load to a forecast would undo an earlier `scale_load`.
    """

    # What taking a year leaves behind.

    dated: tuple[Fallible, ...] = ()
    """The parts that had dates of service, as they were before the year was taken.

    The system's own copies have lost their dates, which became planned outages.
    """

    seasons: tuple[frozenset[int], ...] = ()
    """For each peak in the year's forecast, the months that it covers. See `forecast.peak_mw`."""

    load_moves: LoadMoves | None = None
    """How the load depends on each weather year, if a forecast scaled it."""

    # What came from the user's files.

    accepted: tuple[str, ...] = ()
    """The phrases under `accept` in system.toml. A warning about the input with one is not said."""

    origins: Mapping[Hashable, Origin] = {}
    """Where each part was read from, by `origin_key`, and each series, by (table, name)."""

    files: tuple[Mapping[str, Any], ...] = ()
    """For each file of resources, its rows and MW: in all, used, and left out for each reason."""


class _Seal:
    """The only holder of an array, which lets others read it but never write to it."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array
        address, _ = array.__array_interface__["data"]
        self.__array_interface__ = array.__array_interface__ | {"data": (address, True)}


def sealed(array: np.ndarray) -> np.ndarray:
    """Return an array that `frozen` need not copy. Nobody else may hold the one that is given."""
    return np.asarray(_Seal(array))


def _is_immutable(array: np.ndarray) -> bool:
    """Return whether an array is a plain view of `bytes` or of a sealed array, which never change.

    To be read-only is not enough, as that may be a view of an array that its owner still edits.
    """
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return isinstance(owner, bytes | _Seal) and array.flags.c_contiguous and array.flags.aligned


def frozen(what: str, values: Any, dtype: Any = float) -> np.ndarray:
    """Return the values as an array that nobody can change. One that already is gets no copy."""
    try:
        array = np.asarray(values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} cannot be read as an array: {error}.") from None
    if _is_immutable(array):
        return array
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def _region_names(given: Sequence[str] | None, regions: Sequence[str]) -> tuple[str, ...]:
    """Return some names in order, each once. A text may have several, unless it is one region's.

    >>> _region_names(["South; North", "East, Inc."], ["North", "East, Inc."])
    ('East, Inc.', 'North', 'South')
    """
    names: set[str] = set()
    for text in map(str, [given] if isinstance(given, str) else given or ()):
        names |= {text} if text in regions else {name.strip() for name in re.split("[,;]", text)}
    return tuple(sorted(names - {""}))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Description:
    """A system's data, frozen but not yet checked. `System` adds the checks.

    Every array has one row for each step, through all the scenarios one after another. The tables
    are described in docs/inputs.md, and the settings in docs/modelling.md.
    """

    name: str = "system"
    time: np.ndarray  # The local clock at the start of each step.
    load_mw: np.ndarray  # By (step, region).
    step_h: float = 1.0
    utc_offset_min: np.ndarray | None = None  # By step: local clock less UTC. -300 is UTC-5.
    scenarios: Sequence[Scenario] = ()  # If none is given, all the steps make one, named "base".
    regions: Sequence[str] = ("system",)
    units: Sequence[Unit] = ()
    storage: Sequence[Storage] = ()
    demand_response: Sequence[DemandResponse] = ()
    lines: Sequence[Line] = ()
    interfaces: Sequence[Interface] = ()  # Limits on all the lines between two regions together.
    maintenance: Sequence[Maintenance] = ()  # Planned outages.
    # Shares of capacity by step. A unit names one as its `profile`, as for wind or sun.
    profiles: Mapping[str, np.ndarray] = field(default_factory=dict)
    # Any other values by step. A part names one in place of a number, as for its `power_mw`.
    series: Mapping[str, np.ndarray] = field(default_factory=dict)
    storage_policy: str = "time-to-go"  # The rule for which storage is used first.
    months: Sequence[int] = tuple(range(1, 13))  # All are simulated, but only these count.
    notes: Sequence[str] = ()  # What was assumed in reading the system, and how it was changed.
    load_levels: Sequence[LoadLevel] = ()  # Multiples of all the load, each with its chance.
    load_uncertainty: float = 0.0  # Or else a standard deviation, as a share, for seven levels.
    reserve_mw: float = 0.0  # Load is shed to keep this in hand. It is split between the regions.
    reserve_share: float = 0.0  # More reserve, as a share of each region's load.
    # What an outage rate that is a series means: "failures" if the share out only tends to it, at
    # the pace of repairs, or "share" if it is the share out in that very step.
    varying_outages: str = "failures"
    temperature_outages: Sequence[TemperatureOutage] = ()  # Outage rates by class and temperature.
    temperature: Mapping[str, np.ndarray] = field(default_factory=dict)  # By region or station.
    plants_charge_storage: bool = True  # If false, budgets and tanks are run like other storage.
    reserve_by_season: bool = False  # Whether `reserve_mw` is split by the energy in `months` only.
    load_forecast: Sequence[LoadForecast] = ()  # It has no effect until a year is taken.
    # The neighbours. They may help, but the study is about the other regions, which are *home*.
    external_regions: Sequence[str] = ()
    external_target: str | None = None  # A standard that each is first brought to, by itself.
    # The perfect MW that each has on top of its own resources. That is how a standard is met.
    external_firm_mw: Mapping[str, float] = field(default_factory=dict)
    history: History | None = None  # Whole days, from which each day draws its availability.
    min_bin_days: int = 10  # The fewest historical days in a bin that is made from temperature.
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
        tidy["external_regions"] = _region_names(self.external_regions, tidy["regions"])
        tidy["external_firm_mw"] = dict(self.external_firm_mw)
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
        """The highest total home load in any step of any scenario, even outside the `months`."""
        return float(home_load_mw(self).max())

    def nameplate_mw(self, resource: Resource | str) -> float:
        """Give the MW that a resource's factor is per.

        That is its `rated_mw` if it has one, and otherwise its capacity or its highest power.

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
        return float(resource.rated_mw or most_mw(self, resource))


def most_mw(system: Description, resource: Resource) -> float:
    """Return a unit's capacity, or the most that any other resource can give the grid."""
    if isinstance(resource, Unit):
        return float(resource.capacity_mw)
    assert isinstance(resource, Storage | DemandResponse)
    power = values_of(system, resource.power_mw).max()
    if isinstance(resource, Storage):
        power += values_of(system, resource.inflow_mw, 0).max()
        power = min(power, values_of(system, resource.injection_mw, np.inf).max())
    return float(power)


def is_home(system: Description) -> np.ndarray:
    """Return, for each region, whether the study is about it."""
    return np.array([region not in system.external_regions for region in system.regions])


def home_regions(system: Description) -> list[str]:
    return [region for region in system.regions if region not in system.external_regions]


def home_resources(system: Description) -> dict[str, Resource]:
    """Return the resources that the study is about, by name."""
    external = system.external_regions
    return {name: part for name, part in system.resources.items() if part.region not in external}


def at_home(system: Description, by_region: np.ndarray) -> np.ndarray:
    """Return the home regions' part of an array whose last axis is the region."""
    return by_region[..., is_home(system)] if system.external_regions else by_region


def home_load_mw(system: Description) -> np.ndarray:
    """Return the total load of the home regions in each step. It is shared, and so read-only."""

    def summed() -> np.ndarray:
        total_mw = at_home(system, system.load_mw).sum(axis=1)
        total_mw.flags.writeable = False
        return total_mw

    return shared(system, ("home load",), summed)


def size_mw(system: Description) -> float:
    """Return the greatest home load, which scales every quantity that a user does not give."""
    return float(np.abs(at_home(system, system.load_mw)).sum(axis=1).max()) or 1.0


def home_region(system: Description, name: str) -> str:
    """Return the home region that a user has named, or raise an error."""
    region = choose("region", name, system.regions)
    if region in system.external_regions:
        raise InputError(
            f"{region} is an external region, so no MW are added there. "
            f"Give one of {', '.join(home_regions(system))}."
        )
    return region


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


def selected_at_home(system: Description, name: str) -> list[Resource]:
    """Return the home resources with this name or class. A neighbour's may share the class."""
    parts = selected(system, name)
    own = [part for part in parts if part.region not in system.external_regions]
    if not own:
        raise InputError(
            f"{name!r} is in the external region {parts[0].region}, so it is not a part of the "
            "study. To count it, put it in a home region."
        )
    return own


def shared(system: Description, key: tuple, build: Callable[[], Any]) -> Any:
    """Return `build()`, which is worked out once for this system and key and then kept with it.

    The cache is written past the frozen dataclass, as `cached_property` does. It belongs to this
    one object, and a changed system starts with none. So the key need only name the work and its
    other arguments, like ("rows", start, end, scenario). `caching.key_of` would add nothing but the
    time to digest the system, and some of these are looked up for each of thousands of parts.
    """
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


def _planned(system: Description, are_whole: bool) -> Mapping[str, list[Maintenance]]:
    def gather() -> Mapping[str, list[Maintenance]]:
        found = defaultdict(list)
        for outage in system.maintenance:
            if (outage.mw is None) == are_whole:
                found[outage.name].append(outage)
        return dict(found)

    # `maintenance` is the one table that changes in a frozen system: `System.__post_init__` adds
    # the outages that it places. An answer from before then must not be reused, so the key has the
    # count of outages.
    return shared(system, ("maintenance", are_whole, len(system.maintenance)), gather)


def maintenance_of(system: Description) -> Mapping[str, list[Maintenance]]:
    """Return the planned outages of the whole of each part that has any, by its name."""
    return _planned(system, are_whole=True)


def derates_of(system: Description) -> Mapping[str, list[Maintenance]]:
    """Return the planned derates of each part that has any, by its name."""
    return _planned(system, are_whole=False)
