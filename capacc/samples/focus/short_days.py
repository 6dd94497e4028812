"""The short days of whole periods: their outcomes, their weights, and what their past adds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacc.engine.evaluate import find_shortfalls, pathwise_prices
from capacc.engine.kernels.layout import Aim, Episodes
from capacc.engine.model.model import Model
from capacc.samples.drawing import proposals
from capacc.samples.drawing.episodes import after_easy_past, stretches
from capacc.samples.focus.rough import cell_of

# No run can have this seed, so the check is independent of the samples that it vouches for.
SEED = 2**63 + 2

EASY_LEAD_H = 336
"""An easy past ends this long before a window's day, which takes in the heat wave or cold spell
before. On `full-study`, what came before one week made up to all of the variance of a storage
class's factor. What came before two made under 1%."""

DAYS, STEPS, MW, SLOPE = range(4)
"""A day's outcomes. The last is the fall in its MW for one more MW at all times."""


def easy_lead(model: Model) -> int:
    """Return the steps of lead-in of a window that is run from an easy past."""
    return round(EASY_LEAD_H / model.system.step_h)


class ShortDays(NamedTuple):
    """One row for each short day of each *point*, which is one of the systems that are checked."""

    point: np.ndarray
    sample: np.ndarray
    cell: np.ndarray
    t: np.ndarray  # Its deepest step.
    area: np.ndarray  # (row, region): where one more MW would have helped at that step
    values: np.ndarray  # (row, outcome)
    by_past: np.ndarray  # (row, outcome): how much of each an easy past would have taken away

    def where(self, which: np.ndarray | list[int]) -> "ShortDays":
        """Return the rows that a mask or a list of positions selects."""
        return ShortDays(*(array[which] for array in self))

    @staticmethod
    def joined(parts: Sequence["ShortDays"]) -> "ShortDays":
        """Return several sets of short days as one, in order."""
        return ShortDays(*map(np.concatenate, zip(*parts, strict=True)))

    def distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sample and the cell of each distinct day, and which of those each row is."""
        first, which = proposals.distinct(self.sample, self.cell)
        return self.sample[first], self.cell[first], which

    def short_periods(self, points: int) -> np.ndarray:
        """Return how many periods have a short day, at each point."""
        first, _ = proposals.distinct(self.point, self.sample)
        return np.bincount(self.point[first], minlength=points)

    def weights(self, model: Model, aim: Aim) -> np.ndarray:
        """Return the weight p / q that each day would have had as a window of this aim."""
        sample, cell, which = self.distinct()
        day, _, density = proposals.densities(model, SEED, sample, cell, proposals.Proposal.of(aim))
        weights = proposals.true_chances(aim)[cell] / np.bincount(day, density, cell.size)
        return weights[which]


def _order_key(active: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return numbers that sort by active sample and then by step."""
    return active << 32 | t


def _outcomes(model: Model, alone: Episodes) -> np.ndarray:
    """Return the outcomes by (sample, outcome) of samples in each of which one day counts."""
    numbered = alone._replace(sample=np.arange(alone.sample.size))
    found = find_shortfalls(model, numbered)
    steps = np.bincount(found.sample, minlength=alone.sample.size)
    mw = np.bincount(found.sample, found.mw.sum(axis=1), alone.sample.size)
    prices = np.abs(pathwise_prices(model, numbered, found)).sum(axis=1)
    return np.column_stack([steps > 0, steps, mw, np.add.reduceat(prices, alone.first[:-1])])


def _by_past(model: Model, episodes: Episodes, active: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return by (day, outcome) what its exact past adds to each day that holds one of these steps.

    `active` has the positions of the days' samples in `episodes.sample`.
    """
    day = model.steps["day"]
    day_begins = day.searchsorted(day[t])
    day_ends = day.searchsorted(day[t], "right")
    active_of_row = np.repeat(np.arange(episodes.sample.size), np.diff(episodes.first))
    row_keys = _order_key(active_of_row, episodes.t)
    window_begins = np.maximum(day_begins - easy_lead(model), 0)
    easy_starts = row_keys.searchsorted(_order_key(active, window_begins))
    ends = row_keys.searchsorted(_order_key(active, day_ends))
    restarts = np.flatnonzero(episodes.restart)
    exact_starts = restarts[restarts.searchsorted(easy_starts, "right") - 1]
    some = np.flatnonzero(exact_starts < easy_starts)  # The others begin at rest in any case.

    def from_rows(starts: np.ndarray) -> Episodes:
        alone, _ = stretches(episodes, active[some], starts[some], ends[some])
        is_on_the_day = alone.t >= np.repeat(day_begins[some], np.diff(alone.first))
        return alone._replace(counted=alone.counted & is_on_the_day)

    added = np.zeros((t.size, SLOPE + 1))
    if some.size:
        exact = _outcomes(model, from_rows(exact_starts))
        easy = _outcomes(model, after_easy_past(model, SEED, from_rows(easy_starts)))
        added[some] = np.where(np.isclose(exact, easy), 0, exact - easy)
    return added


def short_days(model: Model, episodes: Episodes, point: int) -> ShortDays:
    """Dispatch the episodes of whole periods, and describe each day that is short."""
    found = find_shortfalls(model, episodes)
    mw = found.mw.sum(axis=1)
    day = model.steps["day"][found.t]
    # Group the short steps by day, and find the deepest and the last of each day.
    opens_day = found.opens_sample | (np.diff(day, prepend=-1) != 0)
    of_day = np.cumsum(opens_day) - 1
    first = np.flatnonzero(opens_day)
    days = first.size
    last = np.r_[first[1:], mw.size][:days] - 1
    deepest = np.lexsort((-mw, of_day))[first]
    sample = found.sample[deepest]
    t = found.t[deepest]
    active = np.searchsorted(episodes.sample, sample)

    # The price of each row of the episodes counts toward the slope of the next short day.
    prices = pathwise_prices(model, episodes, found)
    active_of_row = np.repeat(np.arange(episodes.sample.size), np.diff(episodes.first))
    row_keys = _order_key(active_of_row, episodes.t)
    next_short_day = np.searchsorted(_order_key(active, found.t[last]), row_keys)
    slope = np.bincount(next_short_day, np.abs(prices).sum(axis=1), days + 1)[:-1]

    # Regions with MW to spare can lie behind the full lines too, which their prices show.
    deepest_row = np.searchsorted(row_keys, _order_key(active, t))
    area = (found.mw[deepest] > 0) | (prices[deepest_row] > 0.99)
    values = np.column_stack([np.ones(days), np.bincount(of_day), np.bincount(of_day, mw), slope])
    cell = cell_of(model, t, episodes.level[active])
    by_past = _by_past(model, episodes, active, t)
    return ShortDays(np.full(days, point), sample, cell, t, area, values, by_past)
