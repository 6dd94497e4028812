"""The tables and their columns, and the other words that people use for them."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import MISSING
from typing import NamedTuple

from capacc.errors import InputError
from capacc.io.formats.tables.amounts import SIZE_COLUMNS, numbers_in
from capacc.io.reading.cells import key
from capacc.io.reading.log import Log
from capacc.io.reading.table import Table
from capacc.io.reading.time_columns import TIME_HEADERS
from capacc.io.reading.units import UNITS, UNKNOWN, split_unit
from capacc.system.description import NAMED_SERIES
from capacc.system.parts import POSITIVE, SERVICE_DATES, SIZE, TABLES, Range, columns

HISTORY = "history"
BY_STEP = ("load", *NAMED_SERIES)  # The tables that have a value for each step of the load.
SERIES = (*BY_STEP, HISTORY)
RESOURCES = ("units", "storage", "demand_response")
PLACES = ("region", "from", "to")  # The columns that name a region.
FORECAST = "load_forecast"
OUTAGE_COLUMNS = ("forced_outage_rate", "mttr_h", "mttf_h")
DATES = ("start", "end", *SERVICE_DATES)
# Other names for the file or sheet of each table, as `key` leaves them.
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

# Other headers for each column, in order of preference, as `key` leaves them. One that ends in +
# counts only with its unit, and a + by itself is a header that is nothing but a unit.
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
    "start": "startdate starttime startdatetime outagestart curtailmentstartdatetime",
    "end": "enddate endtime enddatetime outageend curtailmentenddatetime",
    "mw": (
        "curtailment+ curtailed+ derate+ derating+ reduction+ unavailable+ unavailablecapacity "
        "unavailablepower unavailqty outage+ out+ mwout"
    ),
    "remaining_mw": "remainingcapacity available+ availablecapacity availablepower availqty",
}
# These are less sure. `init` writes them down as guesses, and a warning offers them.
_GUESSES = {
    "name": (
        "productionresourcename project projectname facility facilityname site sitename asset "
        "assetname battery storage"
    ),
    "start": "from begin",
    "end": "to until",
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
_PER_YEAR = re.compile(r"(?i)per.?(year|yr|annum)|/ ?(year|yr|a)\b|frequency")
_DURATIONS = ("duration", "outageduration", "averageduration", "meanduration")
MOST_LIKELY_RATE = {"lines": 0.1, "units": 0.5}
"""Few lines or units are out for more of the time, so a higher figure may be outages a year."""

# The kind of quantity that the last word of a column's name stands for.
_MEASURES = {
    "mw": "power",
    "mwh": "energy",
    "h": "time",
    "weeks": "time",
    "temperature": "temperature",
}
WEEKS = {"maintenance_weeks": UNITS["weeks"]}
"""The columns that are not in the first unit of their kind."""


class ColumnRule(NamedTuple):
    """What one column of a table of parts may hold, and whether a table needs it."""

    allowed: Range | None = None  # None for text.
    is_required: bool = False


def measures(column: str) -> str | None:
    """Return the kind of quantity in one of our columns, or None if it has no unit."""
    return _MEASURES.get(column.rpartition("_")[2])


def _columns() -> dict[str, dict[str, ColumnRule]]:
    """Return the columns of each table: its parts' fields, and shorthands such as duration_h."""
    found: dict[str, dict[str, ColumnRule]] = {}
    for name, kind in TABLES.items():
        found[name] = {
            header: ColumnRule(field.metadata.get("range"), is_required=field.default is MISSING)
            for header, field in columns(kind).items()
        }
    rating = ColumnRule(SIZE._replace(varies=False))
    found["units"] |= dict.fromkeys(("summer_mw", "winter_mw"), rating)
    for name in ("storage", "demand_response"):
        found[name]["duration_h"] = ColumnRule(Range(0, math.inf, "0 or more", varies=False))
    for name in RESOURCES:
        found[name]["count"] = ColumnRule(Range(1, math.inf, "a whole number from 1 up", False))
    found["maintenance"] |= {"remaining_mw": rating, "overlap": ColumnRule()}
    peak = ColumnRule(POSITIVE._replace(varies=False))
    found["load_forecast"] |= dict.fromkeys(("summer_peak_mw", "winter_peak_mw"), peak)

    # A class may give a default for any column of a resource but its name and its dates.
    found["classes"] = {
        header: ColumnRule(rule.allowed)
        for name in RESOURCES
        for header, rule in found[name].items()
        if header not in ("name", *SERVICE_DATES)
    }
    found["classes"]["class"] = ColumnRule(is_required=True)
    for name in (*RESOURCES, "lines"):
        found[name]["outages_per_year"] = ColumnRule(Range(0, 8760, "a count from 0 up", False))
    return found


COLUMNS = _columns()
HEADERS: dict[str, tuple[str, ...]] = {
    **{name: tuple(known) for name, known in COLUMNS.items()},
    **dict.fromkeys(SERIES, (*TIME_HEADERS, "scenario", "load_mw")),
    "scenarios": ("scenario", "weight", "weather_year"),
    "history_days": ("date", "bin", "weight"),
    "day_bins": ("date", "bin", "scenario"),
    "settings": ("setting", "value"),
}


def expected(table: str) -> list[str]:
    """Return the words by which a table's header is told from its title."""
    own = HEADERS[table]
    others = " ".join(_WORDS.get(column, "") for column in own).replace("+", "").split()
    return [*own, *others, *(("load", "demand") if table in SERIES else ())]


def tables_named(names: Iterable[str], has_load: bool = False) -> dict[str, str | None]:
    """Return the table that each file or sheet is, by its name, or None if it is none.

    Another word for a table counts only if its own is absent. Where nothing else is the load, a
    "load forecast" is taken for an hourly one.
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
    """Rate a header as a word for one of our columns. Lower is better, and None is no match.

    With `guess`, the less sure words count too.
    """
    guesses = _GUESSES.get(column, "").split() if guess else []
    if key(header) in guesses:
        return 99  # After every surer word.
    unit = table.columns[header].unit
    if unit and unit.measures not in (measures(column) or "share", UNKNOWN):
        return None

    without_unit = column.rpartition("_")[0]
    own_word = f"{key(without_unit)}+" if measures(column) and without_unit else key(column)
    words = [own_word, *_WORDS.get(column, "").split(), *guesses]

    stem = key(split_unit(header)[0])
    group = key(split_unit(table.columns[header].group)[0])
    spellings = {stem, group + stem}
    if unit and (stem or unit.measures != UNKNOWN):
        spellings |= {f"{stem}+", f"{group}{stem}+"}
    return next((rank for rank, word in enumerate(words) if word in spellings), None)


def _is_sure(table: Table, header: str, column: str) -> bool:
    """Return whether a header is a common word for a column, and more than a bare unit.

    Such a header counts whatever its cells hold, and their faults are then reported.
    """
    return bool(split_unit(header)[0]) and _rank(table, header, column, False) is not None


def guess_for(table: Table, header: str, name: str) -> str | None:
    """Return the column of a table that a header may be another word for, or None."""
    return next((c for c in COLUMNS[name] if _rank(table, header, c, True) is not None), None)


def says_per_year(label: str) -> bool:
    """Return whether a header speaks of so many a year, and not of a share."""
    return bool(_PER_YEAR.search(label)) and "%" not in label


def _duration_in(table: Table) -> str | None:
    return next((h for h in table.columns if key(split_unit(h)[0]) in _DURATIONS), None)


def may_count_outages(table: Table, name: str, header: str) -> bool:
    """Return whether a column that is taken for the share of time out may hold outages a year.

    The plain words "outage rate" mean both. For lines, they most often mean the count.
    """
    label = table.label(header)
    if says_per_year(label):
        return True
    if key(label) != "outagerate" or "%" in label + "".join(table.texts(header)):
        return False
    is_high = (numbers_in(table, header) > MOST_LIKELY_RATE.get(name, 1)).any()
    return bool(is_high or (name == "lines" and _duration_in(table)))


def _ask_share_or_count(table: Table, name: str, found: dict[str, str]) -> None:
    """Raise a doubt if the column that was found for the outage rate may be a count."""
    header = found.get("forced_outage_rate")
    if header is None or name == "classes" or not may_count_outages(table, name, header):
        return
    others = {column: each for column, each in found.items() if each != header}
    duration = _duration_in(table)
    if duration and duration not in others.values():
        others.setdefault("mttr_h", duration)
    reason = (
        f"{table.place(None, header)} may be the number of outages a year, or the share of time "
        "that a part is out. Say which."
    )
    meanings = "outages_per_year", "forced_outage_rate"
    choices = [{"columns": others | {ours: header}} for ours in meanings]
    raise InputError(table.block.doubt(reason, *choices))


def _one_outage_figure(found: dict[str, str]) -> dict[str, str]:
    """Leave a count of outages unread where a share of time, or a time to failure, is given."""
    is_spare = found.keys() & {"forced_outage_rate", "mttf_h"}
    return {ours: x for ours, x in found.items() if not (is_spare and ours == "outages_per_year")}


def headers_in(
    table: Table, name: str, log: Log, reads: Callable[[str, str], bool] | None = None
) -> dict[str, str]:
    """Return the header of each column that a table of parts has, by our word or a common one.

    With `reads`, which says whether a header's cells would do for a column, there are guesses too.
    """
    found = {}
    for column in COLUMNS[name]:
        header = table.find(column)
        if header:
            found[column] = header
    if table.is_chosen:
        return _one_outage_figure(found)

    def fitting(column: str) -> dict[str, int]:
        """Return the rank of each free header that could be this column."""
        ranks = {}
        for header in table.columns:
            rank = None if header in found.values() else _rank(table, header, column, bool(reads))
            if rank is None:
                continue
            if not reads or reads(header, column) or _is_sure(table, header, column):
                ranks[header] = rank
        return ranks

    # The seasonal ratings choose first, or capacity_mw would take one of their headers.
    missing = COLUMNS[name].keys() - found.keys()
    rivals = {}
    for column in sorted(missing, key=lambda c: (c not in ("summer_mw", "winter_mw"), c)):
        ranks = fitting(column)
        if len(ranks) > 1 and COLUMNS[name][column].is_required and measures(column):
            rivals[column] = list(ranks)
        if ranks:
            found[column] = min(ranks, key=ranks.__getitem__)
    if name != "classes" and not found.keys() & SIZE_COLUMNS:
        found.pop("rated_mw", None)  # With no other size, a header like Rated MW may be the size.
    found = _one_outage_figure(found)
    order = list(table.columns)
    found = dict(sorted(found.items(), key=lambda pair: order.index(pair[1])))

    if rivals:
        column, headers = next(iter(rivals.items()))
        reason = f"{table.source}: {' and '.join(map(repr, headers))} could each be {column}."
        choices = [{"columns": found | {column: header}} for header in headers]
        raise InputError(table.block.doubt(reason, *choices))
    _ask_share_or_count(table, name, found)
    for column, header in found.items():
        if key(header) != key(column):
            log.keep(f"{table.source}: the column {header!r} is read as {column}.")
    return found
