"""Build capacity outage tables by convolution, which is exact for independent units.

MW are counted in whole increments, and tail[x] is the chance that more than x are out. A unit of
size c that is out with chance q joins the table by

    tail'(x) = (1 - q) tail(x) + q tail(x - c)
"""

import numpy as np

from capacc.engine.kernels.jit import inline, vectorised_kernel

# A series is cut off once its terms are multiplied by less than this, as they can no longer tell.
NEGLIGIBLE = 1e-40


@inline
def _tail(tail: np.ndarray, x: int) -> float:
    """Return tail[x], which is 1 below the table and 0 above it."""
    if x < 0:
        return 1.0
    return tail[x] if x < tail.size else 0.0


@vectorised_kernel
def add_units(tail: np.ndarray, sizes: np.ndarray, out_shares: np.ndarray) -> np.ndarray:
    """Return the table with more units in it, each of which is either up or wholly out."""
    length = tail.size
    now = np.zeros(length + sizes.sum())
    then = np.zeros(length + sizes.sum())
    for x in range(length):
        now[x] = tail[x]
    for i in range(sizes.size):
        size = np.uint64(sizes[i])
        q = out_shares[i]
        for x in range(size):
            then[x] = (1.0 - q) * now[x] + q
        for x in range(np.uint64(length)):
            then[x + size] = (1.0 - q) * now[x + size] + q * now[x]
        length += sizes[i]
        now, then = then, now  # The two buffers take turns.
    return now


def add_three_states(tail: np.ndarray, sizes: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return the table with more units, which lose sizes[unit, state] with chances[unit, state]."""
    for unit_sizes, weights in zip(sizes, chances, strict=True):
        before = tail
        tail = np.zeros(tail.size + unit_sizes.max())
        for size, weight in zip(unit_sizes, weights, strict=True):
            tail[:size] += weight
            tail[size : size + before.size] += weight * before
    return tail


@vectorised_kernel
def short_while_up(
    tail: np.ndarray, slack: np.ndarray, sizes: np.ndarray, out_shares: np.ndarray
) -> np.ndarray:
    """Return by (slack, unit) the chance that the unit is up and more than the slack is out.

    The units must be in the table. With p = 1 - q, tail(x) = p rest(x) + q rest(x - size) is solved
    for the table of the other units, in whichever direction damps rounding errors.
    """
    chance = np.empty((slack.size, sizes.size))
    for t in range(slack.size):
        for i in range(sizes.size):
            size = sizes[i]
            q = out_shares[i]
            x = min(slack[t], tail.size)
            p = 1.0 - q
            rest = 0.0
            factor = 1.0
            if size == 0 or x < 0 or x == tail.size:
                rest = _tail(tail, x)
            elif q <= 0.5:
                while x >= 0 and abs(factor) > NEGLIGIBLE:
                    rest += factor * tail[x] / p
                    factor = -factor * q / p
                    x = x - size
                rest += factor
            else:
                while x + size < tail.size and abs(factor) > NEGLIGIBLE:
                    rest += factor * tail[x + size] / q
                    factor = -factor * p / q
                    x = x + size
            chance[t, i] = p * max(rest, 0.0)
    return chance
