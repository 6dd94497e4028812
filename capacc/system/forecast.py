"""Scale the weather years to one year of a load forecast.

Within the months and region of a peak T, whose median over the weather years is P, the load L
becomes T ((1 - flat) L / P + flat). The median peak is then T whatever the share `flat`, which is 0
unless an energy has to be met too. Either way the weather years keep their order and proportions.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from capacc.errors import InputError, abridge, in_full
from capacc.messages import INPUT
from capacc.system import calendar, demand, weather_years
from capacc.system.description import Description, LoadMoves, home_load_mw, home_regions
from capacc.system.forecast_moves import LeftOut, covered_shares, month_coverage
from capacc.system.parts import LoadForecast

ALL_MONTHS = frozenset(range(1, 13))
MUCH_FLATTER = 0.25
"""A shape that has to change by more than this share gets a warning."""

MOST_GROWTH = 1.5
"""Load seldom grows or falls by this factor between the weather years and the end of a plan."""


def months_of(row: LoadForecast) -> frozenset[int]:
    """Return the months, from 1 to 12, that a row of the forecast is for."""
    return frozenset(calendar.months_in(row.months)) if row.months else ALL_MONTHS


def _regions_of(system: Description, row: LoadForecast) -> set[str]:
    """Return the regions that a row is for. With none named, they are those at home."""
    return {row.region} if row.region else set(home_regions(system))


def _is_for_home(system: Description, row: LoadForecast) -> bool:
    return row.region not in system.external_regions


def _share_a_region(system: Description, a: LoadForecast, b: LoadForecast) -> bool:
    return bool(_regions_of(system, a) & _regions_of(system, b))


def _where(row: LoadForecast) -> str:
    """Describe a row's months and region for a message."""
    months = f"months {row.months}" if row.months else "the whole year"
    return f"{months} in {row.region}" if row.region else months


def overlaps(system: Description) -> Iterator[tuple[int, str, str]]:
    """Yield the row, column and text of each peak or energy that overlaps an earlier one."""
    rows = system.load_forecast
    order = sorted(range(len(rows)), key=lambda index: rows[index].year)
    for year, indices in itertools.groupby(order, lambda index: rows[index].year):
        for i, j in itertools.combinations(indices, 2):
            a, b = rows[i], rows[j]
            if not (_share_a_region(system, a, b) and months_of(a) & months_of(b)):
                continue
            for column, what in (("peak_mw", "peak"), ("energy_mwh", "energy")):
                if getattr(a, column) is not None and getattr(b, column) is not None:
                    text = (
                        f"in {year:.0f}, the {what} of {_where(b)} overlaps that of {_where(a)}. "
                        f"Give each month and region one {what}."
                    )
                    yield j, column, text


def median(values: np.ndarray, chances: np.ndarray) -> float:
    """Return a weighted median that moves smoothly with the weights.

    It is the mean of the values in the middle of the weight, over a band as wide as one value
    usually weighs. With equal weights, that is the plain median.

    >>> median(np.array([1.0, 2, 4, 9]), np.ones(4)), median(np.array([1.0, 2, 4]), np.ones(3))
    (3.0, 2.0)
    >>> round(median(np.array([900.0, 901, 1100]), np.array([49, 2, 49])))
    996
    """
    order = np.argsort(values)
    chances = chances[order] / chances.sum()
    half_band = chances @ chances / 2
    edges = np.clip(np.r_[0, np.cumsum(chances)], 0.5 - half_band, 0.5 + half_band)
    shares = np.round(np.diff(edges) / (2 * half_band), 12)  # Equal weights then give exact halves.
    return float(shares @ values[order] / shares.sum())


def peaks_mw(system: Description, load_mw: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return each scenario's highest load in these steps, or -inf if it has none of them.

    A scenario that is cut short has none either, if it lacks the month of the highest of all.
    """
    within_mw = np.where(steps, load_mw, -np.inf)
    highest_mw = np.maximum.reduceat(within_mw, calendar.starts(system)[:-1])
    peak_month = calendar.month_of(system)[within_mw.argmax()]
    lacks_it = month_coverage(system)[:, peak_month - 1] < 0.5
    return np.where(lacks_it & ~lacks_it.all(), -np.inf, highest_mw)


def _median_peak_mw(system: Description, peaks: np.ndarray) -> float:
    """Return the median over the scenarios that have a peak."""
    known = np.isfinite(peaks)
    return median(peaks[known], calendar.probabilities(system)[known])


def peaks_of_top_season(system: Description, steps: np.ndarray | None = None) -> np.ndarray:
    """Return each scenario's home peak, in that season of the forecast whose median is highest.

    Only the steps that count are looked at, and of those only `steps` if they are given.
    """
    load_mw = home_load_mw(system)
    month = calendar.month_of(system)
    counted = calendar.counted(system) if steps is None else calendar.counted(system) & steps
    seasons = [counted & np.isin(month, list(months)) for months in system.plan.seasons]
    seasons = [each for each in seasons if each.any()] or [counted]
    by_season = [peaks_mw(system, load_mw, each) for each in seasons]
    return max(by_season, key=lambda peaks: _median_peak_mw(system, peaks))


def peak_mw(system: Description, steps: np.ndarray | None = None) -> float:
    """Return the peak as a forecast states it: the median (50/50) one of its highest season."""
    return _median_peak_mw(system, peaks_of_top_season(system, steps))


def _expected_hours(system: Description) -> np.ndarray:
    """Return each step's hours in the mean of the weather years that have its month."""
    chances = calendar.probabilities(system)
    covered = covered_shares(chances, month_coverage(system))[calendar.month_of(system) - 1]
    return chances[calendar.scenario_of(system)] * system.step_h / covered


def energy_mwh(system: Description) -> float:
    """Return the mean home energy of the weather years, in the months that count."""
    return float((_expected_hours(system) * calendar.counted(system)) @ home_load_mw(system))


def load_moves(system: Description) -> np.ndarray | None:
    """Return the share by which the load would be higher if each weather year were left out.

    The other years would then have to meet the forecast alone. The shares are by (weather year,
    calendar month from 0, region), and hold near each month's peak. Return None if no forecast
    scaled these scenarios, or if they make too few weather years for a weather error.
    """
    moves = system.plan.load_moves
    if moves is None or moves.scenarios != system.scenarios or moves.regions != system.regions:
        return None
    return moves.shares


class _Scope(NamedTuple):
    """The load that one row of the forecast scales. Masks are by (step, region)."""

    row: LoadForecast
    own: np.ndarray
    reach: np.ndarray  # Its own months, and the unnamed months to which it is the nearest.


class _Scaling:
    """The load on its way from the weather years to one year's rows of the forecast."""

    def __init__(self, system: Description, rows: Sequence[LoadForecast]) -> None:
        self.system = system
        self.month = calendar.month_of(system)
        self.hours = _expected_hours(system)
        self.load_mw = system.load_mw.copy()
        self.notes: list[str] = []
        # Each change to the load, in a form that can be repeated without one weather year.
        self.changes: list[Callable[[LeftOut], None]] = []

        peaks = [row for row in rows if row.peak_mw is not None]
        self.energies = [row for row in rows if row.energy_mwh is not None]
        energies_with_no_peak = [
            energy
            for energy in self.energies
            if not any((self.mask(energy) & self.mask(peak)).any() for peak in peaks)
        ]
        scaled = [*peaks, *energies_with_no_peak]
        self.scopes = [_Scope(row, self.mask(row), self._reach(row, scaled)) for row in scaled]

    def mask(self, row: LoadForecast, months: frozenset[int] | None = None) -> np.ndarray:
        """Return which (step, region) are in a row's region, and in its months or in `months`."""
        steps = np.isin(self.month, list(months or months_of(row)))
        if not steps.any():
            raise InputError(
                f"The load forecast for {row.year:.0f} names {_where(row)}, but the load has no "
                "step then. Leave that row out."
            )
        return np.outer(steps, np.isin(self.system.regions, list(_regions_of(self.system, row))))

    def _reach(self, row: LoadForecast, rows: Sequence[LoadForecast]) -> np.ndarray:
        """Return the mask of the months that are nearer to this row than to any other."""
        others = [other for other in rows if _share_a_region(self.system, row, other)]
        named = {month for other in others for month in months_of(other)}

        def nearest(month: int) -> int:
            """Return the nearest named month. The half makes the earlier one win a tie."""
            return min(named, key=lambda m: min((month - m) % 12, (m - month) % 12 + 0.5))

        return self.mask(row, frozenset(m for m in ALL_MONTHS if nearest(m) in months_of(row)))

    def energy(self, load_mw: np.ndarray, mask: np.ndarray) -> float:
        """Return the expected MWh of a load within a mask."""
        return float(self.hours @ (load_mw * mask).sum(axis=1))

    def spread(self, mask: np.ndarray) -> np.ndarray:
        """Return one flat MW within a mask, split between its regions by their shares of energy."""
        shares = (demand.load_shares(self.system) + 1e-12) * mask.any(axis=0)
        return mask * shares / shares.sum()

    def scale(self, scope: _Scope) -> None:
        """Multiply the load to meet a row's peak, or its energy if it has no peak."""
        row = scope.row
        given_mw = self.system.load_mw
        if row.peak_mw is None:
            factor = _factor(row, row.energy_mwh or 0.0, self.energy(given_mw, scope.own))
            self.changes.append(lambda cases: cases.scale_to_energy(scope.reach, factor, scope.own))
        else:
            total_mw = (given_mw * scope.own).sum(axis=1)
            peaks = peaks_mw(self.system, total_mw, np.asarray(scope.own.any(axis=1)))
            factor = _factor(row, row.peak_mw, _median_peak_mw(self.system, peaks))
            self.changes.append(lambda cases: cases.scale_to_peak(scope.reach, factor, peaks))
        self.load_mw[scope.reach] = given_mw[scope.reach] * factor
        self.notes.append(f"The load of {_where(row)} is multiplied by {factor:.4f}.")
        if not 1 / MOST_GROWTH <= factor <= MOST_GROWTH:
            advice = "Check its unit, and that it is for the same load."
            if len(_regions_of(self.system, row)) > 1:
                advice += " If it leaves out a neighbour, name that one in external_regions."
            INPUT.warn(
                f"The forecast is far {'above' if factor > 1 else 'below'} the weather years: "
                f"their load of {_where(row)} is multiplied by {factor:.3g} to meet it. {advice}"
            )

    def flatten(self, row: LoadForecast) -> None:
        """Move the load toward its peaks or away from them, until it meets a row's energy."""
        mask = self.mask(row)
        wanted_mwh = row.energy_mwh or 0.0
        level_mw = np.zeros_like(self.load_mw)  # The load if it were flat at its peaks.
        change_mw = np.zeros_like(self.load_mw)  # What would take it there.
        for scope in self.scopes:
            if not (scope.reach & mask).any():
                continue
            if (scope.own & ~mask).any() or scope.row.peak_mw is None:
                raise InputError(
                    f"In the load forecast for {row.year:.0f}, the energy of {_where(row)} covers "
                    f"only part of the peak of {_where(scope.row)}. Give it for the same months "
                    "and region as a peak, or for several peaks together."
                )
            flat_mw = scope.row.peak_mw * self.spread(scope.reach)
            level_mw += flat_mw
            change_mw += flat_mw - self.load_mw * scope.reach
        self.changes.append(lambda cases: cases.flatten(mask, wanted_mwh, level_mw))

        now_mwh = self.energy(self.load_mw, mask)
        room_mwh = self.energy(change_mw, mask)
        if np.isclose(wanted_mwh, now_mwh, rtol=1e-9):
            return
        sinking = (change_mw > 0) & (self.load_mw >= 0)  # A steeper shape takes these below 0.
        lowest = -(self.load_mw[sinking] / change_mw[sinking]).min() if sinking.any() else 0.0
        flat = (wanted_mwh - now_mwh) / room_mwh if room_mwh > 1e-9 * abs(now_mwh) else np.inf
        if not lowest <= flat < 1:
            raise InputError(
                f"No load shape meets both the peak and the energy that are forecast for "
                f"{row.year:.0f}, in {_where(row)}. With that peak, the energy can be from "
                f"{now_mwh + lowest * room_mwh:,.0f} MWh, where the lowest load is 0, to below "
                f"{now_mwh + room_mwh:,.0f} MWh, where the load is flat. It is {wanted_mwh:,.0f} "
                "MWh. Check its unit."
            )
        self.load_mw += flat * change_mw
        self.notes.append(
            f"To meet the energy of {_where(row)}, each step's distance from the peak is then "
            f"multiplied by {1 - flat:.4f}."
        )
        if abs(flat) > MUCH_FLATTER:
            INPUT.warn(
                f"The forecast's energy makes the load much {'flatter' if flat > 0 else 'steeper'} "
                f"than in the weather years: the differences between them change by over "
                f"{MUCH_FLATTER:.0%}. Check it, or give new flat load as added_mw."
            )

    def warn_of_gaps(self) -> None:
        """Warn of the months and regions for which the forecast has no peak."""
        if not self.scopes:
            return
        own = np.any([scope.own for scope in self.scopes], axis=0)
        reached = np.any([scope.reach for scope in self.scopes], axis=0)
        months = np.unique(self.month[(reached & ~own).any(axis=1)]).tolist()
        if months:
            INPUT.warn(
                f"The load forecast has no peak for months {in_full(map(str, months))}, so "
                "each is scaled as the nearest month that has one."
            )
        by_region = zip(self.system.regions, reached.T, strict=True)
        regions = [region for region, steps in by_region if not steps.all()]
        at_home = [region for region in regions if region not in self.system.external_regions]
        if at_home:
            INPUT.warn(
                f"The load forecast has no peak for all or part of the year in {in_full(at_home)}, "
                "where the load stays as it is in the weather years."
            )
        if neighbours := [region for region in regions if region not in at_home]:
            self.notes.append(f"The load of {in_full(neighbours)} is that of the weather years.")

    def moves(self) -> LoadMoves | None:
        """Return how the finished load would move without each weather year, if it was scaled."""
        years = weather_years.year_names(self.system)
        if not self.changes or len(years) < weather_years.FEWEST_YEARS:
            return None
        cases = LeftOut(self.system, self.load_mw)
        for change in self.changes:
            change(cases)
        return cases.moves()


def _factor(row: LoadForecast, wanted: float, found: float) -> float:
    """Return what turns the peak or energy that was `found` into the one that a row wants."""
    if not found > 0:
        raise InputError(
            f"There is no load to scale to the forecast for {row.year:.0f}, in {_where(row)}. "
            "Give new load as added_mw."
        )
    return wanted / found


class Load(NamedTuple):
    """The load of one year of a forecast."""

    mw: np.ndarray
    seasons: tuple[frozenset[int], ...]  # The months of each peak.
    notes: list[str]
    moves: LoadMoves | None = None


def years_of(system: Description) -> list[int]:
    """Return the years for which the load forecast has rows, in order."""
    return sorted({int(row.year) for row in system.load_forecast})


def _check_is_scaled(system: Description, year: int) -> None:
    """Refuse a year that has no peak or energy between years that do, and warn of any other."""
    scaled = {
        int(row.year)
        for row in system.load_forecast
        if _is_for_home(system, row) and (row.peak_mw or row.energy_mwh)
    }
    if not scaled or year in scaled:
        return
    lack = (
        f"The load forecast has no peak_mw or energy_mwh for {year}, though other years have one."
    )
    if min(scaled) < year < max(scaled):
        raise InputError(f"{lack} Its load would fall back to the weather years. Give it a peak.")
    INPUT.warn(f"{lack} So its load is that of the weather years, with any added_mw.")


def load_in(system: Description, year: int) -> Load:
    """Return the load of the weather years, scaled to the forecast for a year if there is one."""
    known = years_of(system)
    if not known:
        return Load(system.load_mw, (), [])
    if year not in known:
        is_run = len(known) > 2 and len(known) == known[-1] - known[0] + 1
        listed = f"{known[0]} to {known[-1]}" if is_run else abridge(map(str, known), 12)
        raise InputError(f"The load forecast has no row for {year}. It has {listed}.")
    _check_is_scaled(system, year)
    rows = [row for row in system.load_forecast if row.year == year]
    scaling = _Scaling(system, rows)
    for scope in scaling.scopes:
        scaling.scale(scope)
    for row in scaling.energies:
        is_met = any(scope.row is row and row.peak_mw is None for scope in scaling.scopes)
        if not is_met:
            scaling.flatten(row)
    scaling.warn_of_gaps()
    for row in rows:
        if row.added_mw:
            scaling.load_mw += row.added_mw * scaling.spread(scaling.mask(row))
            scaling.notes.append(f"A flat {row.added_mw:g} MW is added for {_where(row)}.")
    peaks = [row for row in rows if row.peak_mw is not None and _is_for_home(system, row)]
    seasons = dict.fromkeys(map(months_of, peaks))
    return Load(scaling.load_mw, tuple(seasons), scaling.notes, scaling.moves())
