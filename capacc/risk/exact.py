"""Exact metrics and MRI by convolution, for one region without storage."""

from functools import cache
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd
import xarray as xr

from capacc.errors import InputError, expect
from capacc.kernels.convolution import add_units, short_while_up
from capacc.kernels.tolerances import DUST_MW
from capacc.options import Convolution, takes
from capacc.system import System, Unit, calendar, operation, outages, summary

MOST_OPERATIONS = 3e11
MOST_STATES = 3e7


def _out_share(system: System, unit: Unit) -> np.ndarray:
    """The chance of being out: one figure, or one for each step by the chain's own recursion."""
    failure, repair = outages.transitions(system, unit)
    shares, starts = outages.stationary(failure, repair), calendar.starts(system)
    for first, last in pairwise(starts) if shares.size > 1 else ():
        rates = zip(
            failure[first + 1 : last].tolist(), repair[first + 1 : last].tolist(), strict=True
        )
        chain = accumulate(
            rates, lambda q, r: q * (1 - r[1]) + (1 - q) * r[0], initial=shares[first]
        )
        shares[first:last] = list(chain)
    return shares


def _increment_mw(sizes_mw: np.ndarray) -> float:
    """The largest amount of which every size is a multiple."""
    kw = np.rint(sizes_mw * 1000)
    if np.abs(sizes_mw * 1000 - kw).max(initial=0) > 1e-5:
        raise InputError(
            "Exact convolution needs the units that can fail to offer whole kW. "
            "Give a --resolution in MW to round their outages to."
        )
    return float(np.gcd.reduce(kw.astype(np.int64)) or 1000) / 1000


def _excess(
    tail: np.ndarray, slack: np.ndarray, whole: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """P(out > slack) and E[(out - slack)+], with `whole` the floor of `slack`."""
    beyond = np.append(np.cumsum(tail[::-1])[::-1], [0.0, 0.0])
    index = np.clip(whole, 0, tail.size)
    chance = np.where(whole < 0, 1.0, np.append(tail, 0.0)[index])
    return chance, np.where(
        whole < 0, beyond[0] - slack, beyond[index + 1] + (whole + 1 - slack) * chance
    )


@takes(Convolution)
def convolve(system: System, options: Convolution) -> xr.Dataset:
    """`eue`, `lolh` and `daily_peak_lole`; and over `resource`, each unit's `mri` and `factor`.

    `daily_peak_lole` counts each day's hour of highest load only, so it is less than LOLD.
    """
    expect(system, System, "load")
    if system.storage or system.demand_response or len(system.regions) > 1:
        raise InputError(
            "Exact convolution cannot follow storage, demand response or transmission. Retire "
            "them (--retire NAME) and merge the regions (--copper-plate), or sample instead."
        )
    units, steps, step_h = system.units, system.time.size, system.step_h

    @cache
    def shape(index: int) -> np.ndarray:
        profile = system.profiles.get(units[index].profile or "", np.ones(1))
        return profile * operation.in_service(system, units[index].name)

    shares = [_out_share(system, unit) for unit in units]
    offered = [unit.capacity_mw * shape(i) for i, unit in enumerate(units)]
    slack_mw = sum(offered, np.zeros(steps)) - system.load_mw[:, 0]
    failing = [i for i, share in enumerate(shares) if share.any()]
    varying = [i for i in failing if np.ptp(shares[i]) or np.ptp(offered[i])]
    fixed = [i for i in failing if i not in varying]
    increment = options.resolution_mw or _increment_mw(
        np.concatenate([[], *(offered[i] for i in failing)])
    )
    sizes = [np.rint(mw / increment) for mw in offered]

    # Steps at which the varying units look the same share one table.
    columns = [np.broadcast_to(x[i], steps) for x in (sizes, shares) for i in varying]
    kinds, kind_of = np.unique(
        np.column_stack([np.zeros(steps), *columns]), axis=0, return_inverse=True
    )
    states = sum(sizes[i].max() for i in failing)
    if states > MOST_STATES or states * (len(kinds) * len(varying) + len(fixed)) > MOST_OPERATIONS:
        raise InputError(
            f"An outage table in steps of {increment:g} MW is too large for this system. "
            "Give a coarser --resolution, or sample instead."
        )
    fixed_sizes = np.array([sizes[i][0] for i in fixed], np.int64)
    fixed_shares = np.array([shares[i][0] for i in fixed], float)
    base, whole = (
        add_units(np.zeros(1), fixed_sizes, fixed_shares),
        np.floor((slack_mw + DUST_MW) / increment).astype(np.int64),
    )
    weight = calendar.step_probabilities(system)
    chance, expected, saving = np.zeros(steps), np.zeros(steps), np.zeros(len(units))
    for kind, rows in pd.Series(range(steps)).groupby(kind_of.ravel()).indices.items():
        these_sizes, these_shares = kinds[kind, 1:].reshape(2, -1)
        tail = add_units(base, these_sizes.astype(np.int64), these_shares.copy())
        chance[rows], expected[rows] = _excess(tail, slack_mw[rows] / increment, whole[rows])
        all_sizes = np.r_[fixed_sizes, these_sizes].astype(np.int64)
        short = short_while_up(tail, whole[rows], all_sizes, np.r_[fixed_shares, these_shares])
        short *= weight[rows, None]
        for i, column in zip(fixed + varying, short.T, strict=True):
            saving[i] += (
                column @ shape(i)[rows] if shape(i).size > 1 else column.sum() * shape(i)[0]
            )
    for i in set(range(len(units))) - set(failing):
        saving[i] = (weight * chance * shape(i)).sum()

    peaks = pd.Series(system.load_mw[:, 0]).groupby(calendar.day_of(system)).idxmax().to_numpy()
    lolh = float(weight @ chance * step_h)
    dataset = xr.Dataset(
        {
            "eue": ((), float(weight @ expected * increment * step_h), {"units": "MWh"}),
            "lolh": ((), lolh, {"units": "h"}),
            "daily_peak_lole": ((), float(weight[peaks] @ chance[peaks]), {"units": "d"}),
            "mri": ("resource", saving * step_h, {"units": "MWh/MW"}),
            "nameplate_mw": ("resource", [float(unit.capacity_mw) for unit in units]),
        },
        {"resource": [u.name for u in units], "class": ("resource", [u.class_ for u in units])},
        summary.label(system) | {"resolution_mw": increment},
    )
    return dataset.assign(factor=dataset.mri / lolh) if lolh else dataset
