"""Which column of a table might be meant. One is offered only if it reads, and is plausible."""

import difflib
import re
from collections.abc import Collection

import numpy as np

from capacc.errors import InputError
from capacc.io.formats.tables.words import COLUMNS, DATES, WEEKS, guess_for, measures
from capacc.io.reading.cells import BLANKS, key
from capacc.io.reading.log import Log
from capacc.io.reading.stamps import is_date, is_year, planning_year
from capacc.io.reading.table import Table
from capacc.io.reading.units import UNKNOWN
from capacc.system import calendar

# Words of headers that hold numbers but no MW, and of those that may hold a size.
_NO_QUANTITY = re.compile(
    r"cost|price|[$€£]|(?<![a-z])(pt)?(id|no|nr|num|number|code|index|lat|lon|lmp|rrp)(?![a-z])"
    r"|latitude|longitude|heat.?rate|ramp|temp|year$",
    re.IGNORECASE,
)
_SIZE = re.compile(r"cap|size|power|rating|limit|max|nameplate|ttc|ntc|energy|flow|output")
_LIKE_OUTAGE = re.compile(r"outage|efor|^(w|d)?for(d|rate)?$|availab|failure|forced|reliab|mtbf")
_NOT_FORCED = re.compile(r"planned|scheduled|maint|partial|date|start|end$")
_SPELLS = ("mttr_h", "mttf_h", "maintenance_weeks")
_LIKE_SPELL = re.compile(r"(?i)repair|fix|fail|maint|upkeep|overhaul|outage|\bout\b")
_HIGHEST = {"power": 1e5, "energy": 1e9, "time": 1e7}  # No single part has more MW, MWh or hours.


def may_be_quantity(header: str) -> bool:
    """Return False for a header that names an identifier, a place, a price or the like."""
    return not _NO_QUANTITY.search(re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:per.year)", " ", header))


def reads_as(table: Table, name: str, header: str, column: str) -> bool:
    """Return whether a header's cells suit a column: dates, text, or numbers not far out."""
    allowed = COLUMNS[name][column].allowed
    kind = measures(column)
    cells = [cell for cell in table.first(header, 200) if cell.lower() not in BLANKS]
    if column in DATES:
        return all(is_date(cell) or is_year(cell) or planning_year(cell) for cell in cells)
    if column == "available_hours":
        return all(re.fullmatch(r"(?i)all|[\d:]+ ?[-–] ?[\d:]+.*", cell) for cell in cells)
    if column == "available_months":
        return all(re.fullmatch(r"[\d\s,;–-]+|all", calendar.in_figures(c)) for c in cells)
    if allowed is None:
        is_words = not (table.is_numeric(header) or any(map(is_date, cells)))
        return is_words or (column == "name" and not any(re.match(r"\d*[.,]\d", c) for c in cells))
    try:
        values = table.numbers(header, allowed.high <= 1, blanks=True)
        unit = table.unit(header, kind) if kind else table.unit(header)
        if not (unit and unit.measures == UNKNOWN):  # That is asked about in its turn.
            values = table.converted(values, header, kind, Log(), WEEKS.get(column))
    except InputError:
        return False
    if unit and not kind and unit.measures != "share":
        return False
    values = values[~np.isnan(values)]
    high = 100 if allowed.high <= 1 else min(allowed.high, _HIGHEST.get(kind or "", np.inf))
    return bool(((values >= allowed.low) & (values <= high)).all()) and may_be_quantity(header)


def likeness(header: str, column: str) -> float:
    """Return how alike a header and the name of a column are spelt, from 0 to 1."""
    return difflib.SequenceMatcher(None, key(header), key(column)).ratio()


def offers(table: Table, unread: list[str], name: str, column: str) -> list[str]:
    """Return the headers that might be a column, the likeliest first.

    A size must show by its unit or its words that it is one. For a name, many distinct cells are
    better, and text is better than numbers.
    """
    kind = measures(column)
    found = []
    for header in unread:
        texts = table.first(header, 200)
        unit = table.unit(header, kind) if kind else table.unit(header)
        is_size = not kind or unit or _SIZE.search(key(header))
        is_ratio = unit and "/" in unit.name  # Such as a heat rate, which no column is.
        if any(texts) and is_size and not is_ratio and reads_as(table, name, header, column):
            distinct = len(set(texts)) if column == "name" else 0
            found.append((-distinct, table.is_numeric(header), -likeness(header, column), header))
    return [header for *_, header in sorted(found)]


def meanings(table: Table, header: str, name: str, taken: Collection[str]) -> list[str]:
    """Return the free columns that a header in MW, MWh or hours might be, by its words."""
    found = []
    for column in COLUMNS[name]:
        kind = measures(column)
        if column in taken or kind is None:
            continue
        unit = table.unit(header, kind)
        words = column.split("_")[:-1]
        is_spell = column in _SPELLS and _LIKE_SPELL.search(header)
        is_alike = is_spell or any(word[:5] in key(header) for word in words[:1])
        if unit and unit.measures == kind and is_alike and offers(table, [header], name, column):
            found.append(column)
    return sorted(found, key=lambda column: -likeness(header, column))


def words_say_derate(table: Table, header: str) -> bool:
    """Return whether a header of a list of outages seems to be of MW out, or of MW that remain."""
    return guess_for(table, header, "maintenance") in ("mw", "remaining_mw")


def like_outage_rates(table: Table, unread: list[str]) -> list[str]:
    """Return the headers that seem to hold figures of forced outages."""
    return [
        header
        for header in unread
        if _LIKE_OUTAGE.search(key(header))
        and not _NOT_FORCED.search(key(header))
        and table.is_numeric(header)
    ]
