"""Build tables for people to read, in which every cell is text.

The terminal and the page each lay these tables out in their own way.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from capacc.report.numbers import figure, weather_error, with_error
from capacc.results.records import Record
from capacc.results.table import Table

Cell = Callable[[Record], str]
"""A function that words one figure of a record."""

Source = str | Callable[[Any], object]
"""Where a column's text comes from: a key of each record, or a function of it."""

Layout = Mapping[str, Source]
"""The source of each column, by its heading."""


def tabulate(
    records: Iterable, labels: Layout, figures: Layout | list[tuple[str, Source]] | None = None
) -> Table:
    """Make a table with a row for each record, and its labels before its figures.

    Where headings repeat, give the figures as pairs of a heading and a source.

    >>> table = tabulate([{"name": "G1", "mw": 1234}], {"Unit": "name"}, {"MW": number("mw")})
    >>> table.headings, table.rows
    (['Unit', 'MW'], [['G1', '1,234.0']])
    """
    figure_pairs = figures if isinstance(figures, list) else list((figures or {}).items())
    pairs = [*labels.items(), *figure_pairs]
    rows = [[_text(record, source) for _, source in pairs] for record in records]
    return Table.of_text([heading for heading, _ in pairs], rows, label_count=len(labels))


def _text(record: Record, source: Source) -> str:
    return str(record[source] if isinstance(source, str) else source(record))


def facts(heading: str, figures: Mapping[str, Cell], records: Mapping[str, Record]) -> Table:
    """Make a table with a row for each figure, and a column for each record."""
    rows = [[label, *map(cell, records.values())] for label, cell in figures.items()]
    return Table.of_text([heading, *records], rows)


def facts_with_weather(
    heading: str, figures: Mapping[str, tuple[str, Cell]], record: Record
) -> Table:
    """Make a table with a row for each figure of one record, and any weather error beside it.

    `figures` has the key and the cell of each figure, by its label.
    """
    rows = []
    for label, (key, cell) in figures.items():
        is_fixed = record.get(f"{key}_weather_stderr") == 0
        rows.append([label, cell(record), "" if is_fixed else weather_error(record, key)])
    if any(error for _, _, error in rows):
        return Table.of_text([heading, "", "Weather error"], rows)
    return Table.of_text([heading, ""], [row[:2] for row in rows])


def number(key: str, form: str = ",.1f", missing: str = "n/a") -> Cell:
    """Return a cell that gives a figure in a fixed format."""
    return lambda row: missing if row.get(key) is None else format(row[key], form)


def digits(key: str, count: int = 4) -> Cell:
    """Return a cell that gives a figure to so many significant digits."""
    return lambda row: figure(row[key], count)


def measured(key: str) -> Cell:
    """Return a cell that gives a figure with its standard error."""
    return lambda row: with_error(row.get(key), row.get(f"{key}_stderr"))
