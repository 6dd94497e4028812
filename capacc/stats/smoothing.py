"""The check that smoothing has not moved a figure.

Smoothing over a width of MW is harmless where the jumps of many samples fall evenly across it. With
few sizes of outage they bunch, and the figure then depends on the width. So the same samples are
smoothed again over narrower widths, and a figure that clearly moves is biased by about that much.
"""

from collections.abc import Callable

import numpy as np

from capacc.stats.estimate import Estimate

NARROWER = (1 / 2, 1 / 8)
"""The shares of the width that are tried.

Any two bells cross, and a bunch of jumps at the crossing looks the same under both. For half the
width that is at 0.38 of it, where the second bell, which is far narrower, shows the bunch.
"""

SURELY = 5
"""Chance seldom moves a figure by this many standard errors, even one among a thousand figures."""


def smoothing_bias(
    measure: Callable[[float], Estimate], is_all_smoothed: bool = False
) -> np.ndarray:
    """Return how far each figure clearly moves under a narrower width, and 0 where it does not.

    `measure` takes a share of the full width, and must use the same samples each time. If a
    figure `is_all_smoothed`, its variance goes with one over the width. A narrow bell may hold too
    few samples to show that, as when none has a reliable unit out.
    """
    wide = measure(1.0)
    bias = np.zeros(wide.shape)
    for share in NARROWER:
        moved = measure(share) - wide
        size = np.abs(moved.value)
        expected = wide.stderr * np.sqrt(1 / share - 1) * is_all_smoothed
        bias = np.where(
            size > SURELY * np.maximum(moved.stderr, expected), np.maximum(size, bias), bias
        )
    return bias
