"""Capacity outage tables. tail[x] is the chance that more than x increments are out.

A unit of size c that is out with chance q joins by tail'(x) = (1 - q) tail(x) + q tail(x - c).
"""

import numpy as np

from capacc.engine.kernels.jit import inline, kernel


@inline
def _tail(tail: np.ndarray, x: int) -> float:
    return 1.0 if x < 0 else tail[x] if x < tail.size else 0.0


@kernel
def add_units(tail: np.ndarray, sizes: np.ndarray, out_shares: np.ndarray) -> np.ndarray:
    """The table with more units in it."""
    length = tail.size
    now, then = np.zeros(length + sizes.sum()), np.zeros(length + sizes.sum())
    for x in range(length):
        now[x] = tail[x]
    for i in range(sizes.size):
        size, q = np.uint64(sizes[i]), out_shares[i]
        for x in range(size):
            then[x] = (1.0 - q) * now[x] + q
        for x in range(np.uint64(length)):
            then[x + size] = (1.0 - q) * now[x + size] + q * now[x]
        length += sizes[i]
        now, then = then, now
    return now


def add_three_states(tail: np.ndarray, sizes: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The table with more units, each of which is out by sizes[unit, state] with those chances."""
    for some, weights in zip(sizes, chances, strict=True):
        before, tail = tail, np.zeros(tail.size + some.max())
        for size, weight in zip(some, weights, strict=True):
            tail[:size] += weight
            tail[size : size + before.size] += weight * before
    return tail


@kernel
def short_while_up(
    tail: np.ndarray, slack: np.ndarray, sizes: np.ndarray, out_shares: np.ndarray
) -> np.ndarray:
    """For each slack and each unit of the table: the chance that it is up and more is out.

    tail(x) = p rest(x) + q rest(x - size) is solved for the rest of the fleet, in whichever
    direction damps rounding errors.
    """
    chance = np.empty((slack.size, sizes.size))
    for t in range(slack.size):
        for i in range(sizes.size):
            size, q, x = sizes[i], out_shares[i], min(slack[t], tail.size)
            p, rest, factor = 1.0 - q, 0.0, 1.0
            if size == 0 or x < 0 or x == tail.size:
                rest = _tail(tail, x)
            elif q <= 0.5:
                while x >= 0 and abs(factor) > 1e-40:
                    rest += factor * tail[x] / p
                    factor, x = -factor * q / p, x - size
                rest += factor
            else:
                while x + size < tail.size and abs(factor) > 1e-40:
                    rest += factor * tail[x + size] / q
                    factor, x = -factor * p / q, x + size
            chance[t, i] = p * max(rest, 0.0)
    return chance
