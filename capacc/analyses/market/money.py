"""Prices as markets quote them, brought to money for each MW for the study period."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from capacc.errors import InputError, abridge
from capacc.io.reading.log import Log
from capacc.io.reading.table import InputColumn, Table
from capacc.system import System, calendar

_CURRENCY = r"(?:US|CA?|AU?|NZ|R)?\$|[€£¥₹]|USD|EUR|GBP|CAD|AUD|NZD|CHF|JPY"
_RATE = re.compile(
    rf"(?:in )?(?:(?:real |nominal )?(?:\d{{4}} ?)?(?:{_CURRENCY}))? ?"
    r"(?:(?:/|per)? ?(?P<size>[kMG])W"
    r"(?: ?(?:[-–/·. ]|per)? ?(?P<time>day|d|week|wk|month|mo|year|yr|y|a))?)?",
    re.IGNORECASE,
)
_CELL = re.compile(rf"(-?) ?({_CURRENCY})? ?(.*?\d) ?({_CURRENCY})?( ?(?:/|per ).*)?")
_MW = {"k": 1e-3, "m": 1.0, "g": 1e3}


def stem(header: str) -> str:
    """
    >>> stem("Price ($/kW-month)"), stem("price_per_mw_day"), stem("Price cap")
    ('Price', 'price', 'Price cap')
    """
    return re.split(rf"(?i)[ _,]*(?:[(\[/]|{_CURRENCY}|(?<![a-z])(?:per|in)[ _])", header)[0]


def _factor(rate: str, system: System) -> float | None:
    """What a price at this rate is multiplied by. None if the rate is not known."""
    if not (found := _RATE.fullmatch(" ".join(re.sub(r"[_,()\[\]]", " ", rate).split()))):
        return None
    years = calendar.years(system)
    days = (
        float(calendar.probabilities(system) @ np.diff(calendar.starts(system)))
        * system.step_h
        / 24
    )
    times = {"": 1, "d": days, "w": days / 7, "m": 12 * years, "y": years, "a": years}
    return times[(found["time"] or "")[:1].lower()] / _MW[(found["size"] or "m").lower()]


def prices(table: Table, header: str, system: System, log: Log) -> np.ndarray:
    """The rate is that of a cell, as in $5/kW-month, or else its header's. NaN for a blank."""
    column, place = table.columns[header], table.place(None, header)
    label = unicodedata.normalize("NFKC", header.removeprefix(f"{column.group} "))
    usual = label[len(stem(label)) :] or (column.unit.name if column.unit else "")
    cells, rates, currencies = np.full(table.rows.size, "", object), [], set()
    for at, cell in zip(table.at, table.cells(header), strict=True):
        found = _CELL.fullmatch(cell) if isinstance(cell, str) else None
        cells[at] = found[1] + found[3] if found else cell
        rates.append((found and found[5]) or usual)
        currencies |= {found[2], found[4]} - {None} if found else set()
    if len(currencies) > 1:
        raise InputError(f"{place}: it mixes {abridge(sorted(currencies))}. Give one currency.")
    factors = {rate: _factor(rate, system) for rate in rates}
    for rate, factor in factors.items():
        if factor is None:
            raise InputError(
                f"{place}: {rate.strip(' _()[]')!r} is not a price of capacity that capacc knows. "
                "Write it like $/kW-month, $/MW-day or $/MW."
            )
        if factor != 1:
            log.warn(
                f"{place}: prices in {rate.strip(' _()[]')} are multiplied by {factor:,.6g}, to be "
                "for each MW for the study period."
            )
    bare = replace(table, columns={header: InputColumn.of(cells, column.label)._replace(unit=None)})
    if currencies:  # Until the signs were off, these cells had no say in the decimal mark.
        votes, mark = bare.decimal_votes(), "." if currencies <= {"$", "£", "US$"} else None
        bare.decimal = votes.most_common(1)[0][0] if votes else mark or table.decimal
    return bare.numbers(header, shares=False, blanks=True) * [factors[rate] for rate in rates]
