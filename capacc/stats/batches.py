"""Errors of figures that have no formula for one: work them out again on halves of the samples.

Samples are summed in batches, and a half strays from the whole by the whole's own error.
This is balanced repeated replication: the variance is the mean of (θ of a half - θ)².
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

BATCHES = 16
EVENLY = np.full(BATCHES, 1 / BATCHES)

HALVES = np.array(
    [[(half & batch).bit_count() % 2 for batch in range(BATCHES)] for half in range(1, BATCHES)]
) * (2 / BATCHES)
"""Weights of the batches. These halves are balanced: each two share a quarter of the samples."""


def add_by_batch(sums: np.ndarray, samples: np.ndarray, values: np.ndarray) -> None:
    """To sums[batch, column], from values[sample, column]."""
    for batch in np.unique(samples % BATCHES):
        sums[batch] += values[samples % BATCHES == batch].sum(axis=0)


def spread(halves: Sequence[Any] | np.ndarray, whole: Any) -> np.ndarray:
    """For a mean, this is the usual standard error of the batches.

    >>> means = np.arange(16.0)
    >>> bool(np.isclose(spread(HALVES @ means, means.mean()), means.std(ddof=1) / 4))
    True
    """
    return np.sqrt(np.mean(np.square(np.subtract(halves, whole)), axis=0))
