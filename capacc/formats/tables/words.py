"""The tables and their columns, and the other words that people use for them."""

import math
import re
from collections.abc import Iterable
from dataclasses import MISSING
from typing import NamedTuple

from capacc.errors import InputError
from capacc.reading.cells import key, split_unit
from capacc.reading.log import Log
from capacc.reading.table import Table
from capacc.reading.time_columns import TIME_HEADERS
from capacc.system.description import NAMED_SERIES
from capacc.system.parts import SIZE, TABLES, Range, columns

SERIES = ("load", *NAMED_SERIES)
RESOURCES = ("units", "storage", "demand_response")
OUTAGE_COLUMNS = ("forced_outage_rate", "mttr_h", "mttf_h")
DATES = ("start", "end", "in_service", "retirement")
TABLE_WORDS = {
    "units": "unitlist generators generatorlist generatingunits plants resources fleet",
    "storage": "batteries battery bess energystorage",
    "demand_response": "dr",
    "load": "demand loads hourlyload systemload loadforecast",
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
_WORDS = {
    "name": (
        "unitname generatorname resourcename genuid duid linename unit generator resource line "
        "plantname stationname plant station unitid id"
    ),
    "class": (
        "fueltype technology technologytype planttype unittype resourcetype fuel primaryfuel "
        "type category carrier"
    ),
    "region": "regionname regionid zone loadzone zonename area",
    "capacity_mw": f"{_SIZE} limit ttc ntc transferlimit",
    "power_mw": f"power dischargepower {_SIZE}",
    "charge_mw": "charge+ chargepower chargingpower pumpload",
    "energy_mwh": "energy+ energycapacity storagecapacity+ storage+ capacity+ +",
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
    "to": "toregion tozone toarea",
}
_MEASURES = {"_mw": "power", "_mwh": "energy", "_h": "time"}


class Column(NamedTuple):
    allowed: Range | None = None  # None for text.
    is_required: bool = False


def measures(column: str) -> str | None:
    return _MEASURES.get("_" + column.rpartition("_")[2])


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
        h: Column(c.allowed) for name in RESOURCES for h, c in found[name].items() if h != "name"
    }
    for name in (*RESOURCES, "lines"):
        found[name] |= {"in_service": Column(), "retirement": Column()}
    return found | {"classes": shared | {"class": Column(None, True)}}


COLUMNS = _columns()
HEADERS: dict[str, tuple[str, ...]] = {
    **{name: tuple(known) for name, known in COLUMNS.items()},
    **dict.fromkeys(SERIES, (*TIME_HEADERS, "scenario", "load_mw")),
    "scenarios": ("scenario", "weight"),
    "settings": ("setting", "value"),
}


def expected(table: str) -> list[str]:
    """The words by which a table's header is told from its title."""
    own = HEADERS[table]
    others = " ".join(_WORDS.get(column, "") for column in own).replace("+", "").split()
    return [*own, *others, *(("load", "demand") if table in SERIES else ())]


def tables_named(names: Iterable[str]) -> dict[str, str | None]:
    """The table that each file or sheet is. Another word counts only if its own is absent."""
    own = {key(table): table for table in HEADERS}
    found = {name: own.get(key(name)) for name in names}
    for table, words in TABLE_WORDS.items():
        alike = [name for name in found if key(name) in words.split()]
        if len(alike) == 1 and table not in found.values():
            found[alike[0]] = table
    return found


def _rank(table: Table, header: str, column: str) -> int | None:
    """How good a word this header is for a column: the lower, the better."""
    stem, unit = key(split_unit(header)[0]), table.columns[header].unit
    if unit and unit.measures != (measures(column) or "share"):
        return None
    words, group = _WORDS.get(column, "").split(), key(split_unit(table.columns[header].group)[0])
    words.insert(0, key(column.rpartition("_")[0]) + "+" if measures(column) else key(column))
    spellings = {stem, group + stem} | ({f"{group}{stem}+", f"{stem}+"} if unit else set())
    return next((rank for rank, word in enumerate(words) if word in spellings), None)


def headers_in(table: Table, name: str, log: Log) -> dict[str, str]:
    """The header of each column that a table of parts has, by our word for it or a common one."""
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
            if h not in found.values() and (rank := _rank(table, h, column)) is not None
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
