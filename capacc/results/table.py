"""A dataset with declared columns, which every output renders.

An analysis builds a table from estimates, whose errors are written out here and nowhere else. The
terminal, the page, the CSV files and the workbook all read a table of one dimension through its
`keys`, `headings` and `rows`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from capacc.results.columns import Column, declared
from capacc.results.records import Record, by_column, plain
from capacc.stats.estimate import Estimate

MAIN_FIGURES = ("factor", "elcc_mw")
"""The errors of these figures were released as plain `stderr` and `weather_stderr`."""


def error_key(key: str, error: str) -> str:
    """Return the name of the column that holds an error of a figure.

    >>> error_key("eue", "stderr"), error_key("season_factor", "weather_stderr")
    ('eue_stderr', 'season_weather_stderr')
    """
    for figure in MAIN_FIGURES:
        if key in (figure, f"season_{figure}"):
            return key.removesuffix(figure) + error
    return f"{key}_{error}"


def with_errors(key: str, figure: Any) -> dict[str, Any]:
    """Return a figure under its key and, if it is an estimate, its errors under theirs."""
    if not isinstance(figure, Estimate):
        return {key: figure}
    is_known = ~np.isnan(figure.value)
    found = {key: figure.value + 0.0}  # Adding 0 turns -0.0 into 0.0.
    found[error_key(key, "stderr")] = np.where(is_known, figure.stderr, np.nan)
    if figure.year_count:
        found[error_key(key, "weather_stderr")] = np.where(is_known, figure.weather_stderr, np.nan)
    return found


def _as_they_are(cells: Sequence[Any]) -> xr.Variable:
    """Hold cells of any types in one column, so that None stays None and 1 does not become 1.0."""
    return xr.Variable(("row",), np.fromiter(cells, object, len(cells)), fastpath=True)


@dataclass(frozen=True, eq=False)
class Table:
    """A named dataset, which keeps the estimates that its figures and errors came from."""

    name: str
    dataset: xr.Dataset = field(default_factory=xr.Dataset)
    estimates: Mapping[str, Estimate] = field(default_factory=dict)

    own_columns: Mapping[str, Column] = field(default_factory=dict)
    """Declarations that take the place of those in columns.toml."""

    @staticmethod
    def of_records(name: str, records: Sequence[Record]) -> "Table":
        """Make a table with a row for each record. A figure that a record lacks is None."""
        return Table.of_columns(name, by_column(records))

    @staticmethod
    def of_columns(name: str, columns: Mapping[str, Sequence[Any]]) -> "Table":
        """Make a table from the cells of each column."""
        return Table(name, xr.Dataset({key: _as_they_are(cells) for key, cells in columns.items()}))

    @staticmethod
    def of_text(
        headings: Sequence[str], rows: Sequence[Sequence[str]], label_count: int = 1, name: str = ""
    ) -> "Table":
        """Make a table of figures that are already worded. Its first columns are its labels."""
        keys = [str(index) for index in range(len(headings))]  # Headings may repeat.
        cells = {key: _as_they_are([row[index] for row in rows]) for index, key in enumerate(keys)}
        dataset = xr.Dataset(cells).set_coords(keys[:label_count])
        columns = {key: Column(heading) for key, heading in zip(keys, headings, strict=True)}
        return Table(name, dataset, own_columns=columns)

    # What a renderer reads.

    @property
    def keys(self) -> list[str]:
        """The name of each column, as programs know it."""
        return [str(key) for key in self.dataset.variables]

    @cached_property
    def columns(self) -> dict[str, Column]:
        """The declaration of each column, by its key."""
        return {key: self.own_columns.get(key) or declared(self.name, key) for key in self.keys}

    @cached_property
    def headings(self) -> list[str]:
        """The name of each column, as people know it."""
        return [column.heading for column in self.columns.values()]

    @property
    def label_count(self) -> int:
        """How many columns say what a row is about. The others hold its figures."""
        return len(self.dataset.coords)

    @property
    def cells(self) -> dict[str, list]:
        """The cells of each column, for a table of one dimension."""
        variables = self.dataset.variables
        return {str(key): variable.values.tolist() for key, variable in variables.items()}

    @cached_property
    def rows(self) -> list[list]:
        """The cells of each row, for a table of one dimension."""
        return [list(row) for row in zip(*self.cells.values(), strict=True)]

    @property
    def records(self) -> list[Record]:
        """The rows as plain records, for a table of one dimension."""
        keys = self.keys
        return [plain(dict(zip(keys, row, strict=True))) for row in self.rows]

    # How an analysis builds one.

    def with_columns(
        self, dims: str | tuple[str, ...], columns: Mapping[str, Any], **attributes: str
    ) -> "Table":
        """Add columns over these dimensions. An estimate also gets the columns of its errors."""
        variables = {
            name: (dims, values, attributes)
            for key, figure in columns.items()
            for name, values in with_errors(key, figure).items()
        }
        return self._with(self.dataset.assign(variables), columns)

    def with_labels(self, dim: str, labels: Mapping[str, Any]) -> "Table":
        """Add coordinates, which say what each row along a dimension is about."""
        coords = {key: (dim, values) for key, values in labels.items()}
        return replace(self, dataset=self.dataset.assign_coords(coords))

    def with_attributes(self, attributes: Mapping[str, Any]) -> "Table":
        """Add settings, or single figures about the whole table with any errors that they have."""
        found: dict[str, Any] = {}
        for key, figure in attributes.items():
            if isinstance(figure, Estimate):
                found |= {name: float(x) for name, x in with_errors(key, figure).items()}
            else:
                found[key] = figure
        return self._with(self.dataset.assign_attrs(found), attributes)

    def _with(self, dataset: xr.Dataset, figures: Mapping[str, Any]) -> "Table":
        added = {key: x for key, x in figures.items() if isinstance(x, Estimate)}
        return replace(self, dataset=dataset, estimates={**self.estimates, **added})
