"""Add up the runs of each sample.

Most samples are run once, under their own number. A window may be run again from another past (see
samples/drawing/pasts.py). That run has the sample's number plus NEXT_RUN. Sums over runs need no
care. But whatever squares or counts the outcomes of samples must first add up the runs of each.
"""

import numpy as np

from capacc.engine.kernels.layout import NEXT_RUN


def sample_of(run: np.ndarray) -> np.ndarray:
    """Return the number of the sample that each run is of."""
    return run % NEXT_RUN


def added_up(run: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the position of the first run of each sample, and the sums of values[run, ...].

    >>> added_up(np.array([3, 5, NEXT_RUN + 3]), np.array([-1.0, 4.0, 2.0]))
    (array([0, 1]), array([1., 4.]))
    """
    if not run.size or run.max() < NEXT_RUN:
        return np.arange(run.size), values
    _, first, place = np.unique(sample_of(run), return_index=True, return_inverse=True)
    sums = np.zeros((first.size, *values.shape[1:]))
    np.add.at(sums, place, values)
    return first, sums
