"""A rough view of each day's risk. It only aims the windows, so no result rests on it."""

import numpy as np

from capacc.engine.kernels.jit import helper, kernel
from capacc.engine.kernels.layout import Chains, Screen
from capacc.engine.kernels.streams import share_out
from capacc.engine.kernels.tilts import exposed_mw

SIZES = 16
POWER, ENERGY, GAIN, INITIAL = range(4)  # Of merged storages. Energy is in MW for one step.


@helper
def _is_short(
    margin_mw: np.ndarray, lost_mw: float, counted: int, storages: np.ndarray, held: np.ndarray
) -> bool:
    """In the steps from `counted` on. Storages are called in order, and fill in reverse."""
    is_full = False
    for t in range(margin_mw.size):
        net_mw = margin_mw[t] - lost_mw
        if is_full and net_mw >= 0.0:
            continue
        for k in range(held.size):
            if net_mw < 0.0:
                flow_mw = min(-net_mw, storages[k, POWER], held[k])
                held[k], net_mw = held[k] - flow_mw, net_mw + flow_mw
            elif margin_mw[t] > lost_mw:
                i = held.size - 1 - k
                flow_mw = min(net_mw, storages[i, GAIN], storages[i, ENERGY] - held[i])
                held[i], net_mw = held[i] + flow_mw, net_mw - flow_mw
        is_full = 0.0 < net_mw == margin_mw[t] - lost_mw
        if net_mw < 0.0 and t >= counted:
            return True
    return False


@kernel
def first_short(
    margin_mw: np.ndarray, days: np.ndarray, storages: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each part of a day, the steady outage that first makes it short, and its tightest row.

    `days` has the row at which its lead-in begins, its first row, its end, and 1 if the
    lead-in opens the scenario.
    """
    lost_mw, tightest = np.empty(days.shape[0]), np.empty(days.shape[0], np.int64)
    held, power_mw = np.empty(storages.shape[0]), storages[:, POWER].sum()
    for d in range(days.shape[0]):
        begin, first, end, opens = days[d, 0], days[d, 1], days[d, 2], days[d, 3]
        tightest[d] = first + np.argmin(margin_mw[first:end])
        low, width = margin_mw[tightest[d]], power_mw
        for _ in range(9 if power_mw else 0):
            width /= 2
            for k in range(held.size):
                held[k] = storages[k, INITIAL if opens else ENERGY]
            if not _is_short(margin_mw[begin:end], low + width, first - begin, storages, held):
                low += width
        lost_mw[d] = low + width
    return lost_mw, tightest


@kernel
def outages_by_size(chains: Chains, screen: Screen, rows: np.ndarray, most_mw: float) -> np.ndarray:
    """At these rows, for parts of like size, the sums of p, p² and p MW, with p the share out."""
    sums = np.zeros((3, rows.size, SIZES))
    for stream in chains.streams:
        if stream.mw > 0.0:
            size = min(int(1.5 * np.log2(max(most_mw / stream.mw, 1.0))), SIZES - 1)
            for i in range(rows.size):
                p = share_out(chains, stream, rows[i])
                sums[0, i, size] += p
                sums[1, i, size] += p * p
                sums[2, i, size] += p * min(exposed_mw(stream, screen, rows[i]), most_mw)
    return sums
