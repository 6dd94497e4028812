"""How the load that meets a forecast would move if one weather year were left out.

A forecast fixes the median peak or the mean energy of the weather years, so the factor that scales
them depends on which years there are. That is part of the weather error of every figure.

The jackknife of a plain median is inconsistent: whichever year is left out, the median takes one
of only two or three values. The moves therefore come from the Harrell-Davis median, which weighs
all the peaks by a beta distribution and has nearly the same spread. The load itself is scaled by
the plain median.
"""

import numpy as np

from capacc.system import calendar, weather_years
from capacc.system.description import Description, LoadMoves, at_home, frozen, is_home

MONTHS = 12  # Moves are given for each calendar month, whichever months the forecast names.

WHOLE_SHARE = 0.97
"""A scenario with less than this share of the longest one's steps is cut short, not just a year of
52 weeks or one without a leap day."""


def smooth_median(values: np.ndarray, weights: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return the Harrell-Davis median of `values` under each row of `weights`.

    `years` has each value's weather year. The count of independent values, which sets how widely
    the median is smoothed, is Kish's effective count of those years.

    >>> smooth_median(np.array([1.0, 2, 6]), np.ones((1, 3)), np.arange(3)).round(3)
    array([2.778])
    """
    from scipy.special import betainc

    chances = weights / weights.sum(axis=1, keepdims=True)
    year_chances = np.array([np.bincount(years, row) for row in chances])
    count = 1 / (year_chances**2).sum(axis=1, keepdims=True)
    order = np.argsort(values)
    at_or_below = np.minimum(np.cumsum(chances[:, order], axis=1), 1)
    shape = (count + 1) / 2
    shares = np.diff(betainc(shape, shape, at_or_below), axis=1, prepend=0)
    return shares @ values[order]


def month_coverage(system: Description) -> np.ndarray:
    """Return the share that each scenario has of each month, by (scenario, month from 0).

    It is 1 throughout, but for a scenario that is cut short.
    """
    count = len(system.scenarios)
    cell = calendar.scenario_of(system) * MONTHS + calendar.month_of(system) - 1
    steps = np.bincount(cell, minlength=count * MONTHS).reshape(count, MONTHS)
    is_short = steps.sum(axis=1, keepdims=True) < WHOLE_SHARE * steps.sum(axis=1).max()
    most = steps.max(axis=0)
    return np.where(is_short & (most > 0), steps / np.maximum(most, 1), 1.0)


def covered_shares(chances: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """Return by month the share of the scenarios' weight that has it, or 1 if none does."""
    shares = 1 - chances @ (1 - coverage)
    return np.where(shares > 1e-9, shares, 1.0)


def peak_rows(system: Description, load_mw: np.ndarray) -> np.ndarray:
    """Return the row of the highest home load in each calendar month, or -1 if it has no step."""
    total_mw = at_home(system, load_mw).sum(axis=1)
    month = calendar.month_of(system) - 1
    rows = np.full(MONTHS, -1)
    for each in np.unique(month):
        rows[each] = np.where(month == each, total_mw, -np.inf).argmax()
    return rows


class LeftOut:
    """The scaling to a forecast, repeated in small for each weather year that could be left out.

    Arrays are by (case, month, region). Case 0 has all the weather years, and case `y + 1` lacks
    year `y`. Only each month's energy and its step of highest load are followed. The methods take
    masks and flat loads by (step, region), as the scaling itself does.
    """

    def __init__(self, system: Description, final_mw: np.ndarray) -> None:
        self._system = system
        self._final_mw = final_mw
        self._rows = peak_rows(system, final_mw)
        self._years = weather_years.year_of_scenario(system)

        left_out = np.arange(-1, self._years.max() + 1)
        weights = calendar.probabilities(system) * (self._years != left_out[:, None])
        self._chances = weights / weights.sum(axis=1, keepdims=True)  # By (case, scenario).

        self._hours = self._mean_by_month(np.ones((system.time.size, 1)))
        self._energy_mwh = self._mean_by_month(system.load_mw)
        self._peak_mw = np.tile(self._at_peaks(system.load_mw), (left_out.size, 1, 1))

    def _mean_by_month(self, mw: np.ndarray) -> np.ndarray:
        """Return the expected MWh of some MW by (step, region)."""
        system = self._system
        scenarios = len(system.scenarios)
        cell = calendar.scenario_of(system) * MONTHS + calendar.month_of(system) - 1
        sums = [np.bincount(cell, column, scenarios * MONTHS) for column in mw.T]
        energy_mwh = np.stack(sums, axis=1).reshape(scenarios, MONTHS, -1) * system.step_h
        covered = covered_shares(self._chances, month_coverage(system))
        return np.tensordot(self._chances, energy_mwh, axes=1) / covered[:, :, None]

    def _at_peaks(self, values: np.ndarray) -> np.ndarray:
        """Return values by (month, region), with zeros in the months that have no step."""
        is_present = self._rows >= 0
        return values[self._rows] * is_present[:, None]

    def _scale(self, reach: np.ndarray, factor: float, sizes: np.ndarray) -> None:
        """Multiply by `factor` in case 0, and by more in a case whose load is of a smaller size."""
        is_scalable = (sizes > 0) & (sizes[0] > 0)
        factors = factor * np.divide(sizes[0], sizes, out=np.ones(sizes.size), where=is_scalable)
        cells = self._at_peaks(reach)
        self._peak_mw[:, cells] *= factors[:, None]
        self._energy_mwh[:, cells] *= factors[:, None]

    def scale_to_peak(self, reach: np.ndarray, factor: float, peaks_mw: np.ndarray) -> None:
        """Follow a scaling to the median of `peaks_mw`, which is -inf where a scenario has none."""
        known = np.isfinite(peaks_mw)
        weights = self._chances[:, known]
        has_any = weights.any(axis=1)
        medians_mw = np.zeros(len(weights))
        medians_mw[has_any] = smooth_median(peaks_mw[known], weights[has_any], self._years[known])
        self._scale(reach, factor, medians_mw)

    def scale_to_energy(self, reach: np.ndarray, factor: float, own: np.ndarray) -> None:
        """Follow a scaling to the mean energy of the cells `own`."""
        self._scale(reach, factor, self._energy_mwh[:, self._at_peaks(own)].sum(axis=1))

    def flatten(self, mask: np.ndarray, wanted_mwh: float, level_mw: np.ndarray) -> None:
        """Follow a move toward the flat `level_mw`, which meets an energy within `mask`."""
        cells = self._at_peaks(mask)
        level_mw = self._at_peaks(level_mw)
        is_moved = level_mw > 0
        room_by_cell = (level_mw * self._hours - self._energy_mwh) * is_moved
        room_mwh = room_by_cell[:, cells].sum(axis=1)
        now_mwh = self._energy_mwh[:, cells].sum(axis=1)
        has_room = room_mwh > 1e-9 * np.abs(now_mwh)
        flat = np.divide(wanted_mwh - now_mwh, room_mwh, out=np.zeros_like(now_mwh), where=has_room)
        self._peak_mw += flat[:, None, None] * (level_mw - self._peak_mw) * is_moved

    def moves(self) -> LoadMoves:
        """Return the changes from case 0, as shares of a load that includes any flat MW."""
        change_mw = self._peak_mw[1:] - self._peak_mw[0]
        load_mw = self._at_peaks(self._final_mw)
        return _as_moves(self._system, tuple(self._system.regions), change_mw, load_mw)


def _as_moves(
    system: Description, regions: tuple[str, ...], change_mw: np.ndarray, load_mw: np.ndarray
) -> LoadMoves:
    shares = np.divide(change_mw, load_mw, out=np.zeros_like(change_mw), where=load_mw > 0)
    return LoadMoves(tuple(system.scenarios), regions, frozen("load moves", shares))


def merged(system: Description, shares: np.ndarray, regions: tuple[str, ...]) -> LoadMoves:
    """Return the moves once the home regions are merged into the first of these regions."""

    def joined(mw: np.ndarray) -> np.ndarray:
        at_home_mw = at_home(system, mw).sum(axis=-1, keepdims=True)
        return np.concatenate([at_home_mw, mw[..., ~is_home(system)]], axis=-1)

    peak_mw = system.load_mw[peak_rows(system, system.load_mw)]
    return _as_moves(system, regions, joined(shares * peak_mw), joined(peak_mw))
