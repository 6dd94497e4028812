"""The words, unit and meaning of each column of the output tables, from columns.toml."""

import tomllib
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

NAME = "columns"
Tables = Mapping[str, tuple[list[str], list[list]]]

_ERRORS = {
    "_weather_stderr": ("weather error", "that comes of having these weather years and no others"),
    "_stderr": ("standard error", "of sampling"),
}


class Column(NamedTuple):
    words: str
    unit: str = ""
    meaning: str = ""

    @property
    def heading(self) -> str:
        return f"{self.words} ({self.unit})" if self.unit else self.words


@cache
def _declared() -> dict[str, Any]:
    return tomllib.loads((files("capacc.report") / "columns.toml").read_text(encoding="utf-8"))


def describe(table: str, key: str) -> Column | None:
    """A table's own declaration comes before the general one. Errors follow from their figure's.

    >>> describe("curve", "eue_stderr").heading, describe("surface", "added_mw:Wind").heading
    ('EUE, standard error (MWh)', 'Added: Wind (MW)')
    """
    declared, table = _declared(), table.removeprefix("beside_")
    if key.isdigit():
        key, name = "year_column", key
    else:
        key, _, name = key.partition(":")
    found = declared.get(table, {}).get(key) or declared["any"].get(key)
    column = Column(*found) if found else None
    for suffix, (words, cause) in _ERRORS.items():
        if not column and key.endswith(suffix):
            figure = describe(table, key.removesuffix(suffix))
            meaning = f"One standard error {cause}, of {key.removesuffix(suffix)}."
            column = figure and Column(f"{figure.words}, {words}", figure.unit, meaning)
    if column and name:
        return column._replace(words=f"{column.words}: {name}" if column.words else name)
    return column


def undeclared(table: str, key: str) -> Column:
    """It must not cost a run its results. In the tests, it is a failure."""
    return Column(key)


def _known(table: str, key: str) -> Column:
    return describe(table, key) or undeclared(table, key)


def headings(table: str, keys: Sequence[str]) -> list[str]:
    return [_known(table, key).heading for key in keys]


def defined(tables: Tables) -> tuple[list[str], list[list]]:
    """A table with a row for each column of these."""
    rows = [
        [table, key, column.heading, column.unit, column.meaning]
        for table, (keys, _) in tables.items()
        for key, column in ((key, _known(table, key)) for key in keys)
    ]
    return ["table", "key", "heading", "unit", "meaning"], rows
