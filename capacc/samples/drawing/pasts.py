"""Two levels of past: run every window from an easy past, and correct a few of them exactly.

The idea. With budgets, tanks or limited calls, a window must be drawn back for months to prove that
its past cannot matter. That takes nine tenths of its time, and the past hardly ever does matter.
An *easy past* takes every step before the window to be quiet, so storage is full and no call is
spent.

Its name. This is multilevel Monte Carlo (Tindemans and Strbac, 2019).

The formula. With a chance π, which belongs to its day, a window is run from its exact past too. Its
outcome, or its slope, is then taken to be

    easy + (exact - easy) / π,

and otherwise just `easy`. The mean of that is `exact`, whatever π is. So a corrected window has
two *runs*, whose shares of its weight are 1 - 1 / π and 1 / π. Where π is 1 there is only the exact
one. focus/levels.py chooses π.
"""

import numpy as np

from capacc.engine.kernels.layout import NEXT_RUN, Aim
from capacc.engine.kernels.streams import GAMMA


def has_two_levels(aim: Aim) -> bool:
    """Return whether any of an aim's windows are run from an easy past."""
    return bool((aim.exact_chance < 1).any())


def is_run_exactly(seed: int, sample: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Return whether each of these windows is run from its exact past, given the chances of that.

    The windows take their turns by multiples of the golden ratio, which spreads the slow ones
    evenly over the chunks. Those turns have nothing to do with what a window draws.

    >>> int(is_run_exactly(1, np.arange(3200), np.full(3200, 1 / 32)).sum())
    100
    """
    turn = (sample.astype(np.uint64) + np.uint64(seed)) * GAMMA
    return (turn >> np.uint64(11)) * 2.0**-53 < chance


def exact_runs(sample: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Return the numbers of the exact runs of these windows. Each comes after any easy one."""
    return sample + np.where(chance < 1, NEXT_RUN, 0)


def shares(seed: int, run: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Return the share that each of these runs has of its window's weight."""
    is_corrected = (chance < 1) & is_run_exactly(seed, run % NEXT_RUN, chance)
    return np.where(run >= NEXT_RUN, 1 / chance, 1 - is_corrected / chance)
