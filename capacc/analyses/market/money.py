"""Prices as markets quote them, brought to money for each MW for the study period."""

import re
import unicodedata
from dataclasses import replace
from typing import Any, NamedTuple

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
"""What a price is quoted in, such as `in real 2024 $/kW-month`. Each part may be missing."""

_CELL = re.compile(
    rf"(?P<sign>-?) ?(?P<before>{_CURRENCY})? ?(?P<number>.*?\d) ?(?P<after>{_CURRENCY})?"
    r"(?P<rate> ?(?:/|per ).*)?"
)
"""A price in a cell, such as `-$5.20/kW-month` or `5,20 €`."""

_SIZE_MW = {"k": 1e-3, "m": 1.0, "g": 1e3}

_WITH_DECIMAL_POINT = {"$", "£", "US$"}
"""Prices in these currencies are written with a point, unless their cells show otherwise."""


def stem(header: str) -> str:
    """Return a header without the rate that it may end in.

    >>> stem("Price ($/kW-month)"), stem("price_per_mw_day"), stem("Price cap")
    ('Price', 'price', 'Price cap')
    """
    return re.split(rf"(?i)[ _,]*(?:[(\[/]|{_CURRENCY}|(?<![a-z])(?:per|in)[ _])", header)[0]


def _factor(rate: str, system: System) -> float | None:
    """Return what a price at this rate is multiplied by, or None if the rate is not known."""
    words = re.sub(r"[_,()\[\]]", " ", rate).split()
    found = _RATE.fullmatch(" ".join(words))
    if not found:
        return None
    years = calendar.years(system)
    mean_steps = float(calendar.probabilities(system) @ np.diff(calendar.starts(system)))
    days = mean_steps * system.step_h / 24
    in_a_period = {"": 1, "d": days, "w": days / 7, "m": 12 * years, "y": years, "a": years}
    time = (found["time"] or "")[:1].lower()
    size = (found["size"] or "m").lower()
    return in_a_period[time] / _SIZE_MW[size]


class _Quote(NamedTuple):
    """The parts of one cell."""

    number: Any
    rate: str | None
    currencies: set[str]

    @staticmethod
    def of(cell: Any) -> "_Quote":
        found = _CELL.fullmatch(cell) if isinstance(cell, str) else None
        if not found:
            return _Quote(cell, None, set())
        currencies = {each for each in (found["before"], found["after"]) if each}
        return _Quote(found["sign"] + found["number"], found["rate"], currencies)


def _checked_factor(rate: str, system: System, place: str, log: Log) -> float:
    """Return the factor of a rate, and say so unless it is 1. An unknown rate is refused."""
    factor = _factor(rate, system)
    shown = rate.strip(" _()[]")
    if factor is None:
        raise InputError(
            f"{place}: {shown!r} is not a price of capacity that capacc knows. "
            "Write it like $/kW-month, $/MW-day or $/MW."
        )
    if factor != 1:
        log.warn(
            f"{place}: prices in {shown} are multiplied by {factor:,.6g}, to be for each MW for "
            "the study period."
        )
    return factor


def prices(table: Table, header: str, system: System, log: Log) -> np.ndarray:
    """Return the prices under a header, with NaN for a blank.

    The rate is that of the cell, as in $5/kW-month, or else that of the header.
    """
    column = table.columns[header]
    place = table.place(None, header)
    label = unicodedata.normalize("NFKC", header.removeprefix(f"{column.group} "))
    header_rate = label[len(stem(label)) :] or (column.unit.name if column.unit else "")

    quotes = [_Quote.of(cell) for cell in table.cells(header)]
    currencies = {currency for quote in quotes for currency in quote.currencies}
    if len(currencies) > 1:
        raise InputError(f"{place}: it mixes {abridge(sorted(currencies))}. Give one currency.")
    rates = [quote.rate or header_rate for quote in quotes]
    factors = {rate: _checked_factor(rate, system, place, log) for rate in dict.fromkeys(rates)}

    cells = np.full(table.rows.size, "", object)
    for at, quote in zip(table.at, quotes, strict=True):
        cells[at] = quote.number
    bare = replace(table, columns={header: InputColumn.of(cells, column.label)._replace(unit=None)})
    if currencies:  # Until the signs were off, these cells had no say in the decimal mark.
        votes = bare.decimal_votes()
        if votes:
            bare.decimal = votes.most_common(1)[0][0]
        elif currencies <= _WITH_DECIMAL_POINT:
            bare.decimal = "."
    return bare.numbers(header, shares=False, blanks=True) * [factors[rate] for rate in rates]
