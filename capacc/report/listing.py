"""A table of words, which the terminal and the page each lay out in their own way."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from capacc.report.wording import figure, weather_error, with_error
from capacc.study.records import Record

Cell = Callable[[Record], str]
Columns = Mapping[str, str | Callable[[Any], object]]
"""For each heading: a key of the rows, or a function of a row."""


class Listing(NamedTuple):
    headings: list[str]
    texts: int  # So many columns are words. The rest are numbers.
    rows: list[list[str]]


def listing(rows: Iterable, texts: Columns, numbers: Columns | None = None) -> Listing:
    cells = [*texts.values(), *(numbers or {}).values()]
    lines = [[str(row[c] if isinstance(c, str) else c(row)) for c in cells] for row in rows]
    return Listing([*texts, *(numbers or ())], len(texts), lines)


def facts(heading: str, figures: Mapping[str, Cell], records: Mapping[str, Record]) -> Listing:
    """A row for each figure, and a column for each record."""
    rows = [[label, *map(cell, records.values())] for label, cell in figures.items()]
    return Listing([heading, *records], 1, rows)


def facts_with_weather(
    heading: str, figures: Mapping[str, tuple[str, Cell]], found: Record
) -> Listing:
    """Of one record. Each figure has its key too, to put any weather error beside it."""
    rows = [
        [label, cell(found), weather_error(found, key) * (found.get(f"{key}_weather_stderr") != 0)]
        for label, (key, cell) in figures.items()
    ]
    columns = 2 + any(row[2] for row in rows)
    return Listing([heading, "", "Weather error"][:columns], 1, [row[:columns] for row in rows])


def number(key: str, form: str = ",.1f", missing: str = "n/a") -> Cell:
    return lambda row: missing if row.get(key) is None else format(row[key], form)


def digits(key: str, count: int = 4) -> Cell:
    return lambda row: figure(row[key], count)


def measured(key: str) -> Cell:
    return lambda row: with_error(row.get(key), row.get(f"{key}_stderr"))
