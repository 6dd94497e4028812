"""The words, unit and meaning of each column of the output tables, from columns.toml."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

_ERRORS = {
    "_weather_stderr": ("weather error", "that comes of having these weather years and no others"),
    "_stderr": ("standard error", "of sampling"),
}
"""For the ending of each error's key: its name, and its cause. The longer ending comes first."""


class Column(NamedTuple):
    """The declaration of one column of a result table."""

    words: str
    unit: str = ""
    meaning: str = ""

    @property
    def heading(self) -> str:
        return f"{self.words} ({self.unit})" if self.unit else self.words


@cache
def _declarations() -> dict[str, Any]:
    text = (files("capacc.results") / "columns.toml").read_text(encoding="utf-8")
    return tomllib.loads(text)


def _of_figure_or_error(table: str, key: str) -> Column | None:
    """Look a key up in its table's section, then in the general one, and then as an error."""
    declarations = _declarations()
    declared = declarations.get(table, {}).get(key) or declarations["any"].get(key)
    if declared:
        return Column(*declared)
    for ending, (name, cause) in _ERRORS.items():
        figure_key = key.removesuffix(ending)
        figure = _of_figure_or_error(table, figure_key) if key.endswith(ending) else None
        if figure:
            meaning = f"One standard error {cause}, of {figure_key}."
            return Column(f"{figure.words}, {name}", figure.unit, meaning)
    return None


def describe(table: str, key: str) -> Column | None:
    """Return the declaration of a column of a table, or None if it has none.

    A key may be a year, or have the name of a resource or a season after a colon.

    >>> describe("curve", "eue_stderr").heading, describe("surface", "added_mw:Wind").heading
    ('EUE, standard error (MWh)', 'Added: Wind (MW)')
    """
    if key.isdigit():
        key, name = "year_column", key
    else:
        key, _, name = key.partition(":")
    column = _of_figure_or_error(table.removeprefix("beside_"), key)
    if column and name:
        return column._replace(words=f"{column.words}: {name}" if column.words else name)
    return column


def undeclared(table: str, key: str) -> Column:
    """Head an undeclared column with its key, so that the slip does not cost a run its results.

    The tests replace this function with one that fails.
    """
    return Column(key)


def declared(table: str, key: str) -> Column:
    """Return the declaration of a column, or a stand-in if it has none."""
    return describe(table, key) or undeclared(table, key)
