"""Run only some of the windows whose weights are too small to matter.

The idea. A tilt that takes a few large units out often takes many more out too. Such a window is
so unlikely that it adds next to nothing to any mean, and yet its long shortfall is slow to replay.
In a system of few units, those windows can take most of the time.

Its name. This is Russian roulette, or rejection control (Liu, Chen and Wong, 1998).

The formula. A window whose weight w is under the aim's *least weight* c is kept with the chance
w / c, and then has the weight c. Otherwise it has the weight 0, and is never replayed. Its mean
weight is still w, so no figure is biased. focus/pilot.py chooses c.
"""

import numpy as np

ROOT_OF_TWO = np.uint64(0x6A09E667F3BCC909)
"""The fraction of the root of 2, times 2^64. Its multiples spread evenly between 0 and 1, and have
nothing to do with those by which pasts.py picks windows."""


def played(seed: int, sample: np.ndarray, weight: np.ndarray, least: float) -> np.ndarray:
    """Return the weights that these windows have after the roulette.

    >>> found = played(1, np.arange(1000), np.full(1000, 0.1), 0.5)
    >>> np.unique(found).tolist(), round(float(found.mean()), 2)
    ([0.0, 0.5], 0.1)
    """
    turn = (sample.astype(np.uint64) + np.uint64(seed)) * ROOT_OF_TWO
    uniform = (turn >> np.uint64(11)) * 2.0**-53
    return np.where(weight >= uniform * least, np.maximum(weight, least), 0.0)
