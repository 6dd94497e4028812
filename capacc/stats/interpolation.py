"""Interpolate between estimates, with each replicate on its own curve."""

from collections.abc import Callable

import numpy as np

from capacc.stats.estimate import Estimate


def _by_replicate(function: Callable[..., float], x: Estimate, curve: Estimate) -> Estimate:
    """Call function(x, values along the curve) for the value and for each replicate."""

    def each(xs: np.ndarray, curves: np.ndarray) -> np.ndarray:
        return np.array([function(one, own) for one, own in zip(xs, curves.T, strict=False)])

    value = function(x.value, curve.value)
    numerical = abs(function(x.value + x.numerical, curve.value) - value)
    return Estimate(
        np.asarray(value),
        each(x.batches, curve.batches),
        each(x.years, curve.years),
        np.asarray(numerical),
    )


def interpolated(x: Estimate, grid: np.ndarray, curve: Estimate) -> Estimate:
    """Return a curve at an uncertain place, given its figures on a rising grid."""
    return _by_replicate(lambda at, values: np.interp(at, grid, values), x, curve)


def crossing(grid: np.ndarray, values: np.ndarray) -> float:
    """Return where a rising function is 0: between its points, or beyond them along their chord.

    >>> crossing(np.array([0.0, 1.0, 2.0]), np.array([-np.inf, -3.0, -2.0]))
    4.0
    """
    is_known = np.isfinite(values)
    grid = grid[is_known]
    values = values[is_known]
    if grid.size < 2 or values[-1] <= values[0]:
        return np.nan
    within = np.interp(0, np.maximum.accumulate(values), grid)
    beyond = min(-values[0], 0) + max(-values[-1], 0)
    return float(within + beyond * (grid[-1] - grid[0]) / (values[-1] - values[0]))
