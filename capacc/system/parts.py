"""The parts of a power system. Each class is a table, and each field is one of its columns."""

import contextlib
import math
import re
from collections.abc import Mapping, Set
from dataclasses import MISSING, Field, dataclass, field, fields
from functools import cache
from numbers import Real
from typing import Any, ClassVar, NamedTuple, get_args

import numpy as np

from capacc.errors import InputError, suggest

Value = float | str
"""A constant, or the name of one of the system's series."""


class Range(NamedTuple):
    """The numbers that a column takes, and whether it may name a series instead."""

    low: float
    high: float
    wording: str
    varies: bool = True


LARGEST = 1e9  # Far above any real MW, and small enough for sums to keep their precision.
SIZE = Range(0, LARGEST, "a number from 0 to 1e9")
LIMIT = Range(0, math.inf, "0 or more")
RATE = Range(0, 1 - 1e-9, "a share from 0 to below 1; write 5% as 0.05 or as 5%")
EFFICIENCY = Range(1e-6, 1, "a share above 0 and up to 1; write 90% as 0.9 or as 90%")
SHARE = Range(0, 1, "a share from 0 to 1; write 50% as 0.5 or as 50%")
POSITIVE = Range(1e-9, LARGEST, "a number above 0")
ANY = Range(-LARGEST, LARGEST, "a number")
SWITCH = Range(0, 1, "yes or no", varies=False)
SERVICE_DATES = ("in_service", "retirement")
_ANSWERS = {"yes": True, "y": True, "true": True, "no": False, "n": False, "false": False}


def number(allowed: Range, default: Any = MISSING, *, varies: bool = True) -> Any:
    """Declare a column of numbers. If it `varies`, a cell may name a series instead."""
    return field(default=default, metadata={"range": allowed._replace(varies=varies)})


def iso_date(given: object) -> str | None:
    """Return a year or an ISO 8601 date as a full local time, or None if it is neither.

    >>> iso_date(2030), iso_date("2030-05-31"), iso_date("May")
    ('2030-01-01T00:00:00', '2030-05-31T00:00:00', None)
    """
    with contextlib.suppress(ValueError):
        if re.fullmatch(r"[0-9]{4}(-[0-9]{2}-[0-9]{2}([T ][0-9:]+)?)?", str(given)):
            return str(np.datetime64(str(given), "s"))
    return None


@dataclass(frozen=True, kw_only=True)
class Fallible:
    """A part that is up or out. Any two outage figures fix the third; with none it never fails.

    `in_service` and `retirement` are dates, or years for their 1 January. They take effect in
    `System.year`, and until then they set no part apart from another.
    """

    table: ClassVar[str]
    name: str
    forced_outage_rate: Value | None = number(RATE, None)
    mttr_h: Value | None = number(LIMIT, None)
    mttf_h: Value | None = number(LIMIT, None)
    in_service: str | int | None = field(default=None, compare=False)
    retirement: str | int | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for name in SERVICE_DATES:
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, iso_date(given) or str(given))


@dataclass(frozen=True, kw_only=True)
class Resource(Fallible):
    """A part that can be accredited."""

    class_: str
    region: str | None = None
    weather_station: str | None = None  # Its column of temperatures, if not its region's.
    rated_mw: float | None = number(POSITIVE, None, varies=False)  # The MW that a factor is per.


@dataclass(frozen=True, kw_only=True)
class Unit(Resource):
    """A generator. While it is up it offers `capacity_mw` times its profile.

    For the share `partial_outage_rate` of all time, it offers `partial_derate` of that less.
    It never gives more than `injection_mw`. Its profile may be a column of the history.
    With `maintenance_weeks` and no planned outages of its own, the system places some for it.
    """

    table = "units"
    capacity_mw: float = number(SIZE, varies=False)
    profile: str | None = None
    injection_mw: float | None = number(LIMIT, None, varies=False)
    partial_outage_rate: Value | None = number(RATE, None)
    partial_derate: float | None = number(SHARE, None, varies=False)
    partial_mttr_h: Value | None = number(SIZE, None)
    maintenance_weeks: float | None = number(
        Range(0, 52, "a count of weeks from 0 to 52"), None, varies=False
    )


@dataclass(frozen=True, kw_only=True)
class Storage(Resource):
    """A storage of energy. With an inflow it is a generator-storage: a reservoir or a hybrid plant.

    The inflow is `inflow_mw` times the profile. `injection_mw` limits inflow and discharge
    together at the grid connection, and `withdrawal_mw` limits charging from the grid.

    With a `budget` of "day", "week" or "month", `energy_mwh` is what it may give in each, of which
    `min_output_mw` runs at all times. With `refill_mw` it is a fuel tank that fills at that rate.
    """

    table = "storage"
    power_mw: Value = number(SIZE)
    energy_mwh: Value = number(SIZE._replace(high=1e12, wording="a number from 0 to 1e12"))
    charge_mw: Value | None = number(SIZE, None)
    round_trip_efficiency: Value | None = number(EFFICIENCY, None)
    charge_efficiency: Value | None = number(EFFICIENCY, None)
    discharge_efficiency: Value | None = number(EFFICIENCY, None)
    carryover_efficiency: Value = number(SHARE, 1.0)
    initial_charge: float = number(SHARE, 0.0, varies=False)
    inflow_mw: Value | None = number(SIZE, None)
    profile: str | None = None
    injection_mw: Value | None = number(LIMIT, None)
    withdrawal_mw: Value | None = number(LIMIT, None)
    priority: float | None = number(ANY, None, varies=False)
    budget: str | None = None
    min_output_mw: Value | None = number(SIZE, None)
    refill_mw: Value | None = number(SIZE, None)


@dataclass(frozen=True, kw_only=True)
class DemandResponse(Resource):
    """Load that can be dropped, up to `energy_mwh` a day, or with `window_h`, put off.

    What is put off, up to `energy_mwh` at a time, grows by `interest` in each step and must be
    served within the payback time `window_h`. A call is a run of steps in use. With `max_calls` in
    a study period, or `max_call_h`, at most one begins in a day. Hours are like "14-19", and months
    like "6-9". It is called once storage is spent, or with `before_storage`, to spare it.
    """

    table = "demand_response"
    power_mw: Value = number(SIZE)
    energy_mwh: Value | None = number(LIMIT, None)
    window_h: Value | None = number(LIMIT, None)
    payback_mw: Value | None = number(SIZE, None)
    interest: Value = number(Range(-1, 1, "a share from -1 to 1"), 0.0)
    max_calls: float | None = number(LIMIT, None, varies=False)
    max_call_h: float | None = number(LIMIT, None, varies=False)
    available_hours: str | None = None
    available_months: str | None = None
    before_storage: bool = number(SWITCH, False, varies=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        given: Any = self.before_storage
        if isinstance(given, str):
            given = _ANSWERS.get(given.strip().lower(), given)
        if isinstance(given, Real | np.bool_) and given in (0, 1):
            object.__setattr__(self, "before_storage", bool(given))


@dataclass(frozen=True, kw_only=True)
class Line(Fallible):
    """A tie between two regions. With no `reverse_capacity_mw`, it carries as much each way."""

    table = "lines"
    from_: str
    to: str
    capacity_mw: Value = number(LIMIT)
    reverse_capacity_mw: Value | None = number(LIMIT, None)


@dataclass(frozen=True, kw_only=True)
class Interface:
    """A limit on all the lines between two regions together."""

    table: ClassVar[str] = "interfaces"
    from_: str
    to: str
    capacity_mw: Value = number(LIMIT)
    reverse_capacity_mw: Value | None = number(LIMIT, None)


@dataclass(frozen=True, kw_only=True)
class Maintenance:
    """A planned outage from `start` up to but not including `end`, both ISO 8601 local times.

    With `mw`, it is a planned derate: only so many MW of the part are out, and the rest gives its
    usual share. Derates that overlap add up.
    """

    table: ClassVar[str] = "maintenance"
    name: str
    start: str
    end: str
    scenario: str | None = None
    mw: float | None = number(SIZE, None, varies=False)

    def __post_init__(self) -> None:
        for name in ("start", "end"):  # One spelling, so that equal outages hash alike.
            with contextlib.suppress(ValueError, TypeError):
                object.__setattr__(self, name, str(np.datetime64(getattr(self, name), "s")))


@dataclass(frozen=True, kw_only=True)
class LoadLevel:
    """A level of load. In the share `weight` of study periods, all load is times `scale`."""

    table: ClassVar[str] = "load_levels"
    scale: float = number(Range(1e-9, 10, "a multiple of the load, like 1.05"), varies=False)
    weight: float = number(POSITIVE, varies=False)


@dataclass(frozen=True, kw_only=True)
class TemperatureOutage:
    """The share of a class that is out at one temperature. Between two, it follows a line."""

    table: ClassVar[str] = "temperature_outages"
    class_: str
    temperature: float = number(ANY, varies=False)
    forced_outage_rate: float = number(RATE, varies=False)


@dataclass(frozen=True, kw_only=True)
class LoadForecast:
    """The load of one year, or of some `months` or one `region` in it. `System.year` applies it.

    `peak_mw` is the median of the weather years' peaks, and `energy_mwh` the mean of their
    energies. `added_mw` is flat load on top of both. Months are like "6-9".
    """

    table: ClassVar[str] = "load_forecast"
    year: int = number(Range(1000, 9999, "a year, like 2030"), varies=False)
    peak_mw: float | None = number(POSITIVE, None, varies=False)
    months: str | None = None
    region: str | None = None
    energy_mwh: float | None = number(Range(1e-9, 1e13, "a number above 0"), None, varies=False)
    added_mw: float | None = number(ANY, None, varies=False)


Part = (
    Unit
    | Storage
    | DemandResponse
    | Line
    | Interface
    | Maintenance
    | LoadLevel
    | TemperatureOutage
    | LoadForecast
)
TABLES: dict[str, type[Part]] = {kind.table: kind for kind in get_args(Part)}


def columns(kind: type) -> Mapping[str, Field]:
    """Return a table's fields by the names of their columns, the required ones first."""
    return _columns(kind)


@cache  # They are asked for once for each row of a system.
def _columns(kind: Any) -> Mapping[str, Field]:
    ordered = sorted(fields(kind), key=lambda column: column.default is not MISSING)
    return {column.name.rstrip("_"): column for column in ordered}


TEXT_COLUMNS = {
    header
    for kind in TABLES.values()
    for header, column in columns(kind).items()
    if "range" not in column.metadata
}


def to_row(part: Part | Fallible, dated: bool = False) -> dict[str, Any]:
    """Return a part's cells by column, less those at their default.

    Its dates of service are left out too, unless with `dated`.
    """
    cells = {}
    for header, column in columns(type(part)).items():
        value = getattr(part, column.name)
        if value != column.default and (dated or header not in SERVICE_DATES):
            cells[header] = value if isinstance(value, str) else float(value)
    return cells


def from_row(kind: type, cells: dict[str, Any]) -> Any:
    """Build a part of this kind from its cells by column."""
    known = columns(kind)
    return kind(**{known[header].name: value for header, value in cells.items()})


def _kind_with(headers: Set[str]) -> type:
    """Tell from the columns that are given what kind of resource a candidate is."""
    only_for_responses = columns(DemandResponse).keys() - columns(Storage).keys()
    if headers & only_for_responses:
        return DemandResponse
    if "power_mw" in headers or "energy_mwh" in headers:
        return Storage
    return Unit


def candidate(cells: Mapping[str, Any] | Resource) -> Resource:
    """Build a new resource from its cells. Their columns tell what kind it is."""
    if isinstance(cells, Resource):
        return cells
    if not isinstance(cells, Mapping):
        raise InputError(f"{cells!r} is not a Unit, a Storage or a DemandResponse.")
    kind = _kind_with(cells.keys())
    known = columns(kind)
    cells = {"class": "Candidate", **cells}
    label = f"Candidate {cells.get('name', '')!r}"
    problems = []
    for key in cells:
        if key not in known:
            problems.append(f"{label}: unknown key {key!r}. {suggest(key, known)}")
    for key, column in known.items():
        if column.default is MISSING and key not in cells:
            problems.append(f"{label}: it needs {key}.")
    for key, column in known.items():
        if isinstance(cells.get(key), bool) and column.metadata.get("range") != SWITCH:
            problems.append(f"{label}: {key} takes no true or false.")
    if problems:
        raise InputError(*problems)
    return from_row(kind, cells)
