"""Exact metrics and MRI by convolution, for one region without storage."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from capacc.engine.kernels.convolution import add_three_states, add_units, short_while_up
from capacc.engine.kernels.tolerances import DUST_MW
from capacc.errors import InputError
from capacc.options import Convolution
from capacc.system import (
    System,
    assumptions,
    calendar,
    demand,
    maintenance,
    operation,
    outages,
    summary,
)

MOST_OPERATIONS = 3e11
MOST_STATES = 3e7


def _increment_mw(sizes_mw: np.ndarray) -> float:
    """The largest amount of which every size is a multiple."""
    kw = np.rint(sizes_mw * 1000)
    if np.abs(sizes_mw * 1000 - kw).max(initial=0) > 1e-5:
        raise InputError(
            "Exact convolution needs the units that can fail to offer whole kW. "
            "Give a --resolution in MW to round their outages to."
        )
    return float(np.gcd.reduce(kw.astype(np.int64)) or 1000) / 1000


def _excess(tail: np.ndarray, slack: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """E[(out - slack)+], with `whole` the floor of `slack`."""
    total = np.append(np.cumsum(tail[::-1])[::-1], [0.0, 0.0])
    rest = total[np.clip(whole, 0, tail.size) + 1] + (whole + 1 - slack) * _beyond(tail, whole)
    return np.where(whole < 0, total[0] - slack, rest)


def _beyond(tail: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """P(out > whole)."""
    return np.where(whole < 0, 1.0, np.append(tail, 0.0)[np.clip(whole, 0, tail.size)])


def _without_each(tail: np.ndarray, sizes: np.ndarray, chances: np.ndarray) -> Iterator[np.ndarray]:
    """For each three-state unit in turn, the table with all the others added.

    To take one out of a finished table is unstable, so each half is added once for the other.
    """
    if len(sizes) == 1:
        yield tail
    elif len(sizes) > 1:
        left, right = slice(len(sizes) // 2), slice(len(sizes) // 2, None)
        for these, others in ((left, right), (right, left)):
            added = add_three_states(tail, sizes[others], chances[others])
            yield from _without_each(added, sizes[these], chances[these])


class _Fleet:
    """Each unit's outages in increments. Every array has one value, or one for each step."""

    def __init__(self, system: System, resolution_mw: float | None) -> None:
        units = system.units
        self.shapes = [
            system.profiles.get(unit.profile or "", np.ones(1))
            * operation.in_service(system, unit.name)
            for unit in units
        ]
        self.offered_mw = [u.capacity_mw * s for u, s in zip(units, self.shapes, strict=True)]
        self.derates = np.array([outages.derate_of(unit) for unit in units])
        downs = [[outages.chance_down(system, u, p) for p in (False, True)] for u in units]
        failing = [i for i, down in enumerate(downs) if down[0].any() or down[1].any()]
        lost_mw = {i: np.outer([1, self.derates[i]], self.offered_mw[i]) for i in failing}
        self.increment = resolution_mw or _increment_mw(
            np.concatenate([[], *(mw.ravel() for mw in lost_mw.values())])
        )
        # For each unit that fails: the sizes of a full and a partial outage, and their chances.
        self.figures = {
            i: [*np.rint(mw / self.increment), downs[i][0], (1 - downs[i][0]) * downs[i][1]]
            for i, mw in lost_mw.items()
        }
        self.varying = [i for i in failing if any(map(np.ptp, self.figures[i]))]
        self.three_state = [i for i in failing if self.derates[i]]
        self.fixed = [i for i in failing if i not in {*self.varying, *self.three_state}]

    def kinds(self, steps: int) -> list[np.ndarray]:
        """The steps at which the varying units look the same, and so share one table."""
        columns = [x for i in self.varying for x in self.figures[i] if x.size > 1]
        table = np.column_stack([np.zeros(steps), *columns])
        kind_of = np.unique(table, axis=0, return_inverse=True)[1].ravel()
        kinds = list(pd.Series(range(steps)).groupby(kind_of).indices.values())
        states = sum(figures[0].max() for figures in self.figures.values())
        each = len(self.varying) + 6 * len(self.three_state) * math.log2(len(self.three_state) + 1)
        if states > MOST_STATES or states * (len(kinds) * each + len(self.fixed)) > MOST_OPERATIONS:
            raise InputError(
                f"An outage table in steps of {self.increment:g} MW is too large for this system. "
                "Give a coarser --resolution, or sample instead."
            )
        return kinds

    def at(self, units: list[int], t: int) -> tuple[np.ndarray, np.ndarray]:
        """Sizes and chances by (unit, state): out, reduced and up."""
        found = np.reshape([[x[t % x.size] for x in self.figures[i]] for i in units], (-1, 4))
        sizes = np.column_stack([found[:, :2], np.zeros(len(units))]).astype(np.int64)
        return sizes, np.column_stack([found[:, 2:], 1 - found[:, 2:].sum(axis=1)])


def _risk(fleet: _Fleet, slack_mw: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    """By (level, step), the chance of a shortfall and its mean MW. Then each MRI, in steps."""
    kinds, whole = fleet.kinds(weight.shape[1]), np.floor((slack_mw + DUST_MW) / fleet.increment)
    changing = [i for i in fleet.varying if i not in fleet.three_state]
    chance, expected = np.zeros((2, *weight.shape))
    saving, (fixed_sizes, fixed_chances) = np.zeros(len(fleet.shapes)), fleet.at(fleet.fixed, 0)
    base = add_units(np.zeros(1), fixed_sizes[:, 0].copy(), fixed_chances[:, 0].copy())
    for rows in kinds:
        sizes, chances = (x[:, 0].copy() for x in fleet.at(changing, rows[0]))
        two_state, three = add_units(base, sizes, chances), fleet.at(fleet.three_state, rows[0])
        tail, slack = add_three_states(two_state, *three), whole[:, rows].astype(np.int64)
        chance[:, rows] = _beyond(tail, slack)
        expected[:, rows] = _excess(tail, slack_mw[:, rows] / fleet.increment, slack)
        sizes, chances = np.r_[fixed_sizes[:, 0], sizes], np.r_[fixed_chances[:, 0], chances]
        short = [*short_while_up(tail, slack.ravel(), sizes, chances).T]
        for i, rest, size, odds in zip(
            fleet.three_state, _without_each(two_state, *three), *three, strict=True
        ):
            reduced = odds[1] * (1 - fleet.derates[i]) * _beyond(rest, slack - size[1])
            short.append(odds[2] * _beyond(rest, slack) + reduced)
        for i, each in zip(fleet.fixed + changing + fleet.three_state, short, strict=True):
            shape = fleet.shapes[i][rows % fleet.shapes[i].size]
            saving[i] += (each.reshape(slack.shape) * weight[:, rows] * shape).sum()
    for i in set(range(saving.size)) - fleet.figures.keys():
        saving[i] = (weight * chance * fleet.shapes[i]).sum()
    return chance, expected * fleet.increment, saving


def convolve(system: System, options: Convolution) -> xr.Dataset:
    """`eue`, `lolh` and two daily figures; and over `resource`, each unit's `mri` and `factor`.

    `daily_peak_lole` counts each day's hour of highest load only, and `riskiest_hour_lole` its
    hour with the greatest chance of shortfall. That is nearer to LOLD, and still no more than it.
    """
    if system.storage or system.demand_response or len(system.regions) > 1:
        raise InputError(
            "Exact convolution cannot follow storage, demand response or transmission. Retire "
            "them (--retire NAME) and merge the regions (--copper-plate), or sample instead."
        )
    assumptions.warn(system)
    units, step_h, fleet = system.units, system.step_h, _Fleet(system, options.resolution_mw)
    scales, odds = demand.levels(system)
    required_mw = np.array([demand.required_mw(system, scale)[:, 0] for scale in scales])
    weight = np.outer(odds, calendar.step_probabilities(system))
    chance, expected_mw, saving = _risk(fleet, sum(fleet.offered_mw) - required_mw, weight)

    risk, day = (weight * chance).sum(axis=0), calendar.day_of(system)
    peaks = pd.Series(system.load_mw[:, 0]).groupby(day).idxmax().to_numpy()
    lolh, daily = float((weight * chance).sum() * step_h), pd.Series(risk).groupby(day).max()
    dataset = xr.Dataset(
        {
            "eue": ((), float((weight * expected_mw).sum() * step_h), {"units": "MWh"}),
            "lolh": ((), lolh, {"units": "h"}),
            "daily_peak_lole": ((), float((weight * chance)[:, peaks].sum()), {"units": "d"}),
            "riskiest_hour_lole": ((), float(daily.sum()), {"units": "d"}),
            "mri": ("resource", saving * step_h, {"units": "MWh/MW"}),
            "nameplate_mw": ("resource", [float(unit.capacity_mw) for unit in units]),
        },
        {"resource": [u.name for u in units], "class": ("resource", [u.class_ for u in units])},
        summary.label(system) | {"resolution_mw": fleet.increment},
    )
    if not lolh:
        return dataset
    factors = {unit.name: (x * step_h / lolh, 0.0) for unit, x in zip(units, saving, strict=True)}
    maintenance.warn_if_like_units_differ(system, factors)
    return dataset.assign(factor=dataset.mri / lolh)
