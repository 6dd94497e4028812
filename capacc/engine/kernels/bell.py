"""The one smoothing kernel: Epanechnikov's, a bell from -1 to 1 with an area of 1.

Of all bells it gives the least mean squared error, and its bias is of the order of its width
squared. These are plain functions, so that Numba can compile them and NumPy can run them.
"""

from typing import Any

import numpy as np


def density(widths: Any) -> Any:
    """Return the height of the bell at this many half-widths from its centre."""
    return 0.75 * np.maximum(1.0 - widths * widths, 0.0)


def share_below(widths: Any) -> Any:
    """Return the area of the bell up to this many half-widths from its centre.

    >>> share_below(np.array([-2.0, 0.0, 0.5, 1.0])).tolist()
    [0.0, 0.5, 0.84375, 1.0]
    """
    inside = np.clip(widths, -1.0, 1.0)
    return 0.5 + inside * (0.75 - 0.25 * inside * inside)
