"""A rough view of each day's risk. It only aims the windows, so no result rests on it."""

import numpy as np

from capacc.engine.kernels.jit import helper, kernel
from capacc.engine.kernels.layout import Chains, Screen
from capacc.engine.kernels.streams import share_out
from capacc.engine.kernels.tilts import exposed_mw

SIZES = 16  # Parts are put in this many classes of size, which span a ratio of about 1,000.
BISECTIONS = 9  # These find what storage is worth to 0.2% of its power, which is ample for an aim.
# The entries of each merged storage. Energy is in MW for one step, and GAIN is a step's charge.
POWER, ENERGY, GAIN, INITIAL = range(4)


@helper
def _is_short(
    margin_mw: np.ndarray, lost_mw: float, counted: int, storages: np.ndarray, held: np.ndarray
) -> bool:
    """Return whether a steady loss leaves any step short, from step `counted` on.

    Storages are called in order, and fill in reverse. `held` has their energy, and is written over.
    """
    is_full = False
    for t in range(margin_mw.size):
        net_mw = margin_mw[t] - lost_mw
        if is_full and net_mw >= 0.0:
            continue
        for k in range(held.size):
            if net_mw < 0.0:
                flow_mw = min(-net_mw, storages[k, POWER], held[k])
                held[k] = held[k] - flow_mw
                net_mw = net_mw + flow_mw
            elif margin_mw[t] > lost_mw:
                i = held.size - 1 - k
                flow_mw = min(net_mw, storages[i, GAIN], storages[i, ENERGY] - held[i])
                held[i] = held[i] + flow_mw
                net_mw = net_mw - flow_mw
        is_full = net_mw > 0.0 and net_mw == margin_mw[t] - lost_mw  # None took any of a surplus.
        if net_mw < 0.0 and t >= counted:
            return True
    return False


@kernel
def first_short(
    margin_mw: np.ndarray, days: np.ndarray, storages: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each part of a day the least steady loss that makes it short, and its worst row.

    Each row of `days` has the row at which the part's lead-in begins, its first row, its end, and 1
    if the lead-in opens the scenario.
    """
    lost_mw = np.empty(days.shape[0])
    tightest = np.empty(days.shape[0], np.int64)
    held = np.empty(storages.shape[0])
    power_mw = storages[:, POWER].sum()
    for d in range(days.shape[0]):
        begin = days[d, 0]
        first = days[d, 1]
        end = days[d, 2]
        opens = days[d, 3]
        tightest[d] = first + np.argmin(margin_mw[first:end])
        # The loss lies between the least margin, and that plus all the power of storage.
        low = margin_mw[tightest[d]]
        width = power_mw
        for _ in range(BISECTIONS if power_mw else 0):
            width /= 2
            for k in range(held.size):
                held[k] = storages[k, INITIAL if opens else ENERGY]
            if not _is_short(margin_mw[begin:end], low + width, first - begin, storages, held):
                low += width
        lost_mw[d] = low + width
    return lost_mw, tightest


@kernel
def outages_by_size(chains: Chains, screen: Screen, rows: np.ndarray, most_mw: float) -> np.ndarray:
    """Return the sums of p, p² and p MW by (sum, row, class of size), for shares out p."""
    sums = np.zeros((3, rows.size, SIZES))
    for stream in chains.streams:
        if stream.mw > 0.0:
            halvings = np.log2(max(most_mw / stream.mw, 1.0))
            size = min(int(1.5 * halvings), SIZES - 1)
            for i in range(rows.size):
                p = share_out(chains, stream, rows[i])
                sums[0, i, size] += p
                sums[1, i, size] += p * p
                sums[2, i, size] += p * min(exposed_mw(stream, screen, rows[i]), most_mw)
    return sums
