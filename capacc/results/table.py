"""A table of results. Its errors are written out here, and nowhere else."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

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


@dataclass(frozen=True, eq=False)
class Table:
    """A named dataset, which keeps the estimates that its figures and errors came from."""

    name: str
    dataset: xr.Dataset = field(default_factory=xr.Dataset)
    estimates: Mapping[str, Estimate] = field(default_factory=dict)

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
