"""Choose how often each day's windows are run from their exact past. See drawing/pasts.py.

Let d be what the past adds to a day's outcome, w the day's weight as a window, and π its chance of
being corrected. The corrections then add about E[w d²] / π to a window's variance, where the mean
is under the true law. So the short days of plain samples measure it, as they do the rest.

If E[w d²] is a share s of that variance, the least time to any error is at π = √(s c), where c is
the cost of an easy run over that of an exact one. That is about a tenth. But the past moves the
factors of storage about ten times as much as the outcomes that plain samples show. So π = √s.
"""

import numpy as np

from capacc.engine.kernels.layout import Aim
from capacc.engine.model.model import Model
from capacc.samples.drawing.proposals import chances_of
from capacc.samples.focus.plain import Block

LEAST_CHANCE = 1 / 32
"""An exact run takes about ten easy ones, so fewer corrections would save little more time. They
are also what finds a past that matters too seldom for any plain sample to show it."""

NEAR_DAYS = 4
"""A budget that has drained, or calls that have run out, bear on the days around too."""


def _near(model: Model, aim: Aim, by_cell: np.ndarray) -> np.ndarray:
    """Return for each cell the sum of some values over the days near it, at all load levels."""
    day = model.steps["day"][aim.cells["first"]]
    by_day = np.bincount(day, by_cell)
    sums = np.convolve(by_day, np.ones(2 * NEAR_DAYS + 1))[NEAR_DAYS:]
    return sums[day]


def corrected_enough(model: Model, aim: Aim, block: Block, weights: np.ndarray) -> Aim:
    """Raise an aim's chances of an exact past as far as the short days of a block call for.

    `weights` has the weight that the aim gives each of those days. The share s is taken among the
    windows around each day, and among all windows too, which covers days like those that were seen.
    """
    chance = aim.exact_chance
    for point in range(block.periods.size):
        is_here = block.days.point == point
        days = block.days.where(is_here)
        if not days.by_past.any():
            continue
        weight = weights[is_here, None]
        whole = (weight * days.values**2).sum(axis=0)  # By outcome.
        shares = weight * days.by_past**2 / np.where(whole > 0, whole, np.inf)
        by_cell = np.bincount(days.cell, shares.max(axis=1), aim.cells.size)
        nearby = _near(model, aim, by_cell) / _near(model, aim, chances_of(aim))
        chance = np.maximum(chance, np.sqrt(np.maximum(nearby, by_cell.sum())))
    # Powers of two have exact inverses, and are the same on every machine.
    return aim._replace(exact_chance=2.0 ** np.minimum(np.ceil(np.log2(chance)), 0))
