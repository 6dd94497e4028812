"""Scale the weather years to one year of a load forecast.

Within the months and region of a peak T, whose median over the weather years is P, the load L
becomes T ((1 - flat) L / P + flat). The median peak is then T whatever the share `flat`, which is 0
unless an energy has to be met too. Either way the weather years keep their order and proportions.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from capacc.errors import InputError, abridge, in_full
from capacc.messages import INPUT
from capacc.system import calendar, demand
from capacc.system.description import Description
from capacc.system.parts import LoadForecast

ALL_MONTHS = frozenset(range(1, 13))
MUCH_FLATTER = 0.25
"""A shape that has to change by more than this share gets a warning."""


def months_of(row: LoadForecast) -> frozenset[int]:
    return frozenset(calendar.months_in(row.months)) if row.months else ALL_MONTHS


def _share_a_region(a: LoadForecast, b: LoadForecast) -> bool:
    return a.region == b.region or None in (a.region, b.region)


def _where(row: LoadForecast) -> str:
    months = f"months {row.months}" if row.months else "the whole year"
    return months + (f" in {row.region}" if row.region else "")


def overlaps(rows: Sequence[LoadForecast]) -> Iterator[tuple[int, str, str]]:
    """The row, the column and the text of each peak or energy that an earlier one overlaps."""
    order = sorted(range(len(rows)), key=lambda index: rows[index].year)
    for year, indices in itertools.groupby(order, lambda index: rows[index].year):
        for i, j in itertools.combinations(indices, 2):
            a, b = rows[i], rows[j]
            if not (_share_a_region(a, b) and months_of(a) & months_of(b)):
                continue
            for column, what in (("peak_mw", "peak"), ("energy_mwh", "energy")):
                if getattr(a, column) is not None and getattr(b, column) is not None:
                    text = (
                        f"in {year:.0f}, the {what} of {_where(b)} overlaps that of {_where(a)}. "
                        f"Give each month and region one {what}."
                    )
                    yield j, column, text


def median(values: np.ndarray, chances: np.ndarray) -> float:
    """
    >>> median(np.array([1.0, 2, 4, 9]), np.ones(4)), median(np.array([1.0, 2]), np.array([1, 3]))
    (3.0, 2.0)
    """
    order = np.argsort(values)
    below = np.cumsum(chances[order]) / chances.sum()
    return float(values[order][np.searchsorted(below, [0.5 - 1e-9, 0.5 + 1e-9])].mean())


def _median_peak_mw(system: Description, load_mw: np.ndarray, steps: np.ndarray) -> float:
    """Of the weather years that have any of these steps."""
    peaks = np.maximum.reduceat(np.where(steps, load_mw, -np.inf), calendar.starts(system)[:-1])
    known = np.isfinite(peaks)
    return median(peaks[known], calendar.probabilities(system)[known])


def peak_mw(system: Description) -> float:
    """The peak as a forecast states it: the median one, of the season in which that is highest."""
    load_mw, month = system.load_mw.sum(axis=1), calendar.month_of(system)
    counted = calendar.counted(system)
    seasons = [counted & np.isin(month, list(months)) for months in system.plan.seasons]
    seasons = [steps for steps in seasons if steps.any()] or [counted]
    return max(_median_peak_mw(system, load_mw, steps) for steps in seasons)


def energy_mwh(system: Description) -> float:
    """The mean over the weather years, in the months that count."""
    return float(calendar.step_probabilities(system) @ system.load_mw.sum(axis=1) * system.step_h)


class _Block(NamedTuple):
    """The load that one row scales. Masks are by (step, region)."""

    row: LoadForecast
    own: np.ndarray
    reach: np.ndarray  # With the months that no row names, and to which it is the nearest.


class _Scaling:
    def __init__(self, system: Description, rows: Sequence[LoadForecast]) -> None:
        self.system, self.month = system, calendar.month_of(system)
        self.hours = calendar.probabilities(system)[calendar.scenario_of(system)] * system.step_h
        self.load_mw, self.notes = system.load_mw.copy(), list[str]()
        peaks = [row for row in rows if row.peak_mw is not None]
        self.energies = [row for row in rows if row.energy_mwh is not None]
        alone = [
            e for e in self.energies if not any((self.mask(e) & self.mask(p)).any() for p in peaks)
        ]
        scaled = [*peaks, *alone]
        self.blocks = [_Block(row, self.mask(row), self._reach(row, scaled)) for row in scaled]

    def mask(self, row: LoadForecast, months: frozenset[int] | None = None) -> np.ndarray:
        steps = np.isin(self.month, list(months or months_of(row)))
        if not steps.any():
            raise InputError(
                f"The load forecast for {row.year:.0f} names {_where(row)}, but the load has no "
                "step then. Leave that row out."
            )
        return np.outer(steps, [row.region in (None, name) for name in self.system.regions])

    def _reach(self, row: LoadForecast, rows: Sequence[LoadForecast]) -> np.ndarray:
        named = {m for other in rows if _share_a_region(row, other) for m in months_of(other)}

        def nearest(month: int) -> int:
            """Of two that are as near, the one before."""
            return min(named, key=lambda m: min((month - m) % 12, (m - month) % 12 + 0.5))

        return self.mask(row, frozenset(m for m in ALL_MONTHS if nearest(m) in months_of(row)))

    def energy(self, load_mw: np.ndarray, mask: np.ndarray) -> float:
        return float(self.hours @ (load_mw * mask).sum(axis=1))

    def spread(self, mask: np.ndarray) -> np.ndarray:
        """One flat MW in these steps, split between these regions by their shares of energy."""
        shares = (demand.load_shares(self.system) + 1e-12) * mask.any(axis=0)
        return mask * shares / shares.sum()

    def scale(self, block: _Block) -> None:
        row, given_mw = block.row, self.system.load_mw
        if row.peak_mw is None:
            wanted, found = row.energy_mwh or 0.0, self.energy(given_mw, block.own)
        else:
            total_mw, steps = (given_mw * block.own).sum(axis=1), np.asarray(block.own.any(axis=1))
            wanted, found = row.peak_mw, _median_peak_mw(self.system, total_mw, steps)
        if not found > 0:
            raise InputError(
                f"There is no load to scale to the forecast for {row.year:.0f}, in {_where(row)}. "
                "Give new load as added_mw."
            )
        self.load_mw[block.reach] = given_mw[block.reach] * (wanted / found)
        self.notes.append(f"The load of {_where(row)} is multiplied by {wanted / found:.4f}.")

    def flatten(self, row: LoadForecast) -> None:
        """Meet an energy, and keep the peaks within it."""
        mask, wanted, change_mw = self.mask(row), row.energy_mwh or 0.0, np.zeros_like(self.load_mw)
        for block in (block for block in self.blocks if (block.reach & mask).any()):
            if (block.own & ~mask).any() or block.row.peak_mw is None:
                raise InputError(
                    f"In the load forecast for {row.year:.0f}, the energy of {_where(row)} covers "
                    f"only part of the peak of {_where(block.row)}. Give it for the same months "
                    "and region as a peak, or for several peaks together."
                )
            change_mw += block.row.peak_mw * self.spread(block.reach) - self.load_mw * block.reach
        now, room = self.energy(self.load_mw, mask), self.energy(change_mw, mask)
        if np.isclose(wanted, now, rtol=1e-9):
            return
        sinking = (change_mw > 0) & (self.load_mw >= 0)  # These would be the first below 0.
        lowest = -(self.load_mw[sinking] / change_mw[sinking]).min() if sinking.any() else 0.0
        flat = (wanted - now) / room if room > 1e-9 * abs(now) else np.inf
        if not lowest <= flat < 1:
            raise InputError(
                f"No load shape meets both the peak and the energy that are forecast for "
                f"{row.year:.0f}, in {_where(row)}. With that peak, the energy can be from "
                f"{now + lowest * room:,.0f} MWh, where the lowest load is 0, to below "
                f"{now + room:,.0f} MWh, where the load is flat. It is {wanted:,.0f} MWh. Check "
                "its unit."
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
        if not self.blocks:
            return
        own = np.any([block.own for block in self.blocks], axis=0)
        reached = np.any([block.reach for block in self.blocks], axis=0)
        if months := np.unique(self.month[(reached & ~own).any(axis=1)]).tolist():
            INPUT.warn(
                f"The load forecast has no peak for months {in_full(map(str, months))}, so "
                "each is scaled as the nearest month that has one."
            )
        if regions := [
            r for r, x in zip(self.system.regions, reached.T, strict=True) if not x.all()
        ]:
            INPUT.warn(
                f"The load forecast has no peak for all or part of the year in {in_full(regions)}, "
                "where the load stays as it is in the weather years."
            )


class Load(NamedTuple):
    mw: np.ndarray
    seasons: tuple[frozenset[int], ...]  # The months of each peak.
    notes: list[str]


def years_of(system: Description) -> list[int]:
    return sorted({int(row.year) for row in system.load_forecast})


def load_in(system: Description, year: int) -> Load:
    if not (known := years_of(system)):
        return Load(system.load_mw, (), [])
    if year not in known:
        is_run = len(known) == known[-1] - known[0] + 1 > 2
        listed = f"{known[0]} to {known[-1]}" if is_run else abridge(map(str, known), 12)
        raise InputError(f"The load forecast has no row for {year}. It has {listed}.")
    rows = [row for row in system.load_forecast if row.year == year]
    scaling = _Scaling(system, rows)
    for block in scaling.blocks:
        scaling.scale(block)
    for row in scaling.energies:
        if not any(block.row is row and row.peak_mw is None for block in scaling.blocks):
            scaling.flatten(row)
    scaling.warn_of_gaps()
    for row in rows:
        if row.added_mw:
            scaling.load_mw += row.added_mw * scaling.spread(scaling.mask(row))
            scaling.notes.append(f"A flat {row.added_mw:g} MW is added for {_where(row)}.")
    seasons = dict.fromkeys(months_of(row) for row in rows if row.peak_mw is not None)
    return Load(scaling.load_mw, tuple(seasons), scaling.notes)
