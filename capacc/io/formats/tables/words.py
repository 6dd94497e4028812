"""The tables and their columns, and the other words that people use for them."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import MISSING
from typing import NamedTuple

from capacc.errors import InputError
from capacc.io.reading.cells import key
from capacc.io.reading.log import Log
from capacc.io.reading.table import Table
from capacc.io.reading.time_columns import TIME_HEADERS
from capacc.io.reading.units import UNITS, UNKNOWN, split_unit
from capacc.system.description import NAMED_SERIES
from capacc.system.parts import POSITIVE, SERVICE_DATES, SIZE, TABLES, Range, columns

SERIES = ("load", *NAMED_SERIES)
RESOURCES = ("units", "storage", "demand_response")
FORECAST = "load_forecast"
OUTAGE_COLUMNS = ("forced_outage_rate", "mttr_h", "mttf_h")
DATES = ("start", "end", *SERVICE_DATES)
TABLE_WORDS = {
    "units": "unitlist generators generatorlist generatingunits plants resources fleet",
    "storage": "batteries battery bess energystorage",
    "demand_response": "dr",
    "load": "demand loads hourlyload systemload",
    "load_forecast": "peakforecast demandforecast",
    "profiles": "renewables vre capacityfactors renewableprofiles",
    "lines": "transmission ties tielines",
    "maintenance": "plannedoutages",
    "temperature": "temperatures",
}
LOAD_WORDS = re.compile(
    r"(total|system|actual|actualtotal|hourly|native|operational)?(load|demand)"
)
SCENARIO_WORDS = ("weather_year", "climate_year", "climatic_year")

# In order of preference, as `key` leaves them. One that ends in + counts only with its unit.
_SIZE = "nameplate nameplatecapacity installedcapacity netcapacity maxcapacity pmax pnom icap"
_SIZE += " capacity+ netcapability+ rating+ size+ +"
_RATING = (
    "{0} {0}capacity {0}rating {0}capability net{0}capacity {0}netcapacity netcapability{0} "
    "capacity{0} rating{0}"
)
_PEAK = "{0}peak {0}peakload {0}peakdemand"
_WORDS = {
    "name": (
        "unitname generatorname resourcename genuid duid linename unit generator resource line "
        "plantname stationname plant station unitid id contract contractname program programme"
    ),
    "class": (
        "fueltype technology technologytype planttype unittype resourcetype fuel primaryfuel "
        "type category carrier"
    ),
    "region": "regionname regionid zone loadzone zonename area",
    "capacity_mw": f"{_SIZE} limit ttc ntc transferlimit",
    "power_mw": f"power dischargepower {_SIZE}",
    "charge_mw": "charge+ chargepower chargingpower pumpload",
    "energy_mwh": "energy+ energycapacity storagecapacity+ storage+ capacity+ annualenergy+ +",
    "duration_h": "duration storageduration maxhours +",
    "round_trip_efficiency": "roundtripefficiency rte roundtrip cycleefficiency efficiency",
    "forced_outage_rate": "forcedoutagerate eford efor for wefor outagerate forcedoutage",
    "mttr_h": "mttr meantimetorepair repairtime meanrepairtime",
    "mttf_h": "mttf meantimetofailure",
    "summer_mw": _RATING.format("summer"),
    "winter_mw": _RATING.format("winter"),
    "in_service": (
        "inservicedate inserviceyear onlinedate onlineyear operatingyear commissioningdate cod "
        "commercialoperationdate buildyear"
    ),
    "retirement": "retirementdate retirementyear retireyear plannedretirementyear closureyear",
    "from": "fromregion fromzone fromarea",
    "weight": "probability",
    "year": "planyear planningyear forecastyear studyyear",
    "months": "season",
    "peak_mw": _PEAK.format("") + " annualpeak systempeak coincidentpeak",
    "summer_peak_mw": _PEAK.format("summer") + " summer+",
    "winter_peak_mw": _PEAK.format("winter") + " winter+",
    "added_mw": "addedload newload largeload largeloads flatload",
    "to": "toregion tozone toarea",
}
# These are less sure. `init` writes them down as guesses, and a warning offers them.
_GUESSES = {
    "capacity_mw": "max+ contracted+ firm+ forwardlimit",
    "power_mw": "max+",
    "energy_mwh": "monthlyenergy+ weeklyenergy+ dailyenergy+",
    "min_output_mw": "min+ minoutput+ minimum+",
    "reverse_capacity_mw": "reverse+ reverselimit reversecapacity backwardlimit backwardcapacity",
    "maintenance_weeks": (
        "plannedoutage+ plannedoutages+ plannedmaintenance+ scheduledoutage+ scheduledmaintenance+"
    ),
    "profile": "shape profilename",
    "in_service": "start startdate",
    "retirement": "end enddate",
    "max_calls": "maxevents maxeventsperyear maxcallsperyear eventsperyear callsperyear",
    "max_call_h": "maxhoursperevent maxhourspercall maxeventduration",
    "available_months": "months",
    "available_hours": "hours",
}
_MEASURES = {
    "mw": "power",
    "mwh": "energy",
    "h": "time",
    "weeks": "time",
    "temperature": "temperature",
}
WEEKS = {"maintenance_weeks": UNITS["weeks"]}
"""The columns that are not in the first unit of their kind."""


class Column(NamedTuple):
    allowed: Range | None = None  # None for text.
    is_required: bool = False


def measures(column: str) -> str | None:
    return _MEASURES.get(column.rpartition("_")[2])


def _columns() -> dict[str, dict[str, Column]]:
    """Those of the parts, and those that tables have besides, which come down to them."""
    found = {
        name: {
            header: Column(c.metadata.get("range"), c.default is MISSING)
            for header, c in columns(kind).items()
        }
        for name, kind in TABLES.items()
    }
    found["units"] |= dict.fromkeys(("summer_mw", "winter_mw"), Column(SIZE._replace(varies=False)))
    for name in ("storage", "demand_response"):
        found[name]["duration_h"] = Column(Range(0, math.inf, "0 or more", varies=False))
    shared = {
        h: Column(c.allowed)
        for name in RESOURCES
        for h, c in found[name].items()
        if h not in ("name", *SERVICE_DATES)
    }
    seasonal = Column(POSITIVE._replace(varies=False))
    found["load_forecast"] |= dict.fromkeys(("summer_peak_mw", "winter_peak_mw"), seasonal)
    return found | {"classes": shared | {"class": Column(None, True)}}


COLUMNS = _columns()
HEADERS: dict[str, tuple[str, ...]] = {
    **{name: tuple(known) for name, known in COLUMNS.items()},
    **dict.fromkeys(SERIES, (*TIME_HEADERS, "scenario", "load_mw")),
    "scenarios": ("scenario", "weight", "weather_year"),
    "settings": ("setting", "value"),
}


def expected(table: str) -> list[str]:
    """The words by which a table's header is told from its title."""
    own = HEADERS[table]
    others = " ".join(_WORDS.get(column, "") for column in own).replace("+", "").split()
    return [*own, *others, *(("load", "demand") if table in SERIES else ())]


def tables_named(names: Iterable[str], has_load: bool = False) -> dict[str, str | None]:
    """The table that each file or sheet is. Another word counts only if its own is absent.

    Where nothing else is the load, a "load forecast" is an hourly one.
    """
    own = {key(table): table for table in HEADERS}
    found = {name: own.get(key(name)) for name in names}
    for table, words in TABLE_WORDS.items():
        alike = [name for name in found if key(name) in words.split()]
        if len(alike) == 1 and table not in found.values():
            found[alike[0]] = table
    if not has_load and "load" not in found.values():
        found |= {name: "load" for name in found if key(name) == "loadforecast"}
    return found


def _rank(table: Table, header: str, column: str, guess: bool) -> int | None:
    """How good a word this header is for a column: the lower, the better."""
    stem, unit = key(split_unit(header)[0]), table.columns[header].unit
    if guess and key(header) in _GUESSES.get(column, "").split():
        return 99
    if unit and unit.measures not in (measures(column) or "share", UNKNOWN):
        return None
    words, group = _WORDS.get(column, "").split(), key(split_unit(table.columns[header].group)[0])
    own = column.rpartition("_")[0]
    words.insert(0, key(own) + "+" if measures(column) and own else key(column))
    words += _GUESSES.get(column, "").split() * guess
    is_sized = unit and (stem or unit.measures != UNKNOWN)
    spellings = {stem, group + stem} | ({f"{group}{stem}+", f"{stem}+"} if is_sized else set())
    return next((rank for rank, word in enumerate(words) if word in spellings), None)


def _is_sure(table: Table, header: str, column: str) -> bool:
    """A common word counts whatever its cells, whose faults are then reported. A bare unit not."""
    return bool(split_unit(header)[0]) and _rank(table, header, column, False) is not None


def guess_for(table: Table, header: str, name: str) -> str | None:
    """The column that a header may be another word for."""
    return next((c for c in COLUMNS[name] if _rank(table, header, c, True) is not None), None)


def headers_in(
    table: Table, name: str, log: Log, reads: Callable[[str, str], bool] | None = None
) -> dict[str, str]:
    """The header of each column that a table of parts has, by our word for it or a common one.

    With `reads`, which says whether a header would do as a column, there are guesses too.
    """
    found = {column: header for column in COLUMNS[name] if (header := table.find(column))}
    if table.is_chosen:
        return found
    rivals = {}
    for column in sorted(
        COLUMNS[name].keys() - found.keys(), key=lambda c: (c not in ("summer_mw", "winter_mw"), c)
    ):
        ranks = {
            h: rank
            for h in table.columns
            if h not in found.values()
            and (rank := _rank(table, h, column, bool(reads))) is not None
            and (not reads or reads(h, column) or _is_sure(table, h, column))
        }
        if len(ranks) > 1 and COLUMNS[name][column].is_required and measures(column):
            rivals[column] = list(ranks)
        if ranks:
            found[column] = min(ranks, key=ranks.__getitem__)
    order = list(table.columns)
    found = dict(sorted(found.items(), key=lambda pair: order.index(pair[1])))
    for column, headers in rivals.items():
        reason = f"{table.source}: {' and '.join(map(repr, headers))} could each be {column}."
        raise InputError(
            table.block.doubt(reason, *({"columns": found | {column: h}} for h in headers))
        )
    for column, header in found.items():
        if key(header) != key(column):
            log.note(f"{table.source}: the column {header!r} is read as {column}.")
    return found
