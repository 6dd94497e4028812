"""Exact metrics and MRI by convolution, for one region without storage.

A system in which nothing is random needs no convolution, and may have anything: see replayed.py.

The MW that are out are counted in *ticks*, of which every outage is a whole number. A capacity
outage table then has, for each count of ticks, the chance that more than that are out. Such a table
is called a *tail* here. It is built by adding the units one at a time.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from capacc.analyses.reliability.replayed import replayed
from capacc.engine.kernels.convolution import add_three_states, add_units, short_while_up
from capacc.engine.kernels.tolerances import DUST_MW
from capacc.engine.model.model import model_of
from capacc.errors import InputError
from capacc.messages import METHOD
from capacc.options import Convolution
from capacc.system import (
    Resource,
    System,
    assumptions,
    calendar,
    demand,
    maintenance,
    operation,
    outages,
    summary,
)
from capacc.system.description import home_load_mw, home_resources

MOST_OPERATIONS = 3e11
"""More would take many minutes, where sampling takes seconds."""

MOST_STATES = 3e7
"""A longer table takes over 240 MB, and several are held at once."""


def _tick_mw(sizes_mw: np.ndarray) -> float:
    """Return the largest amount of which every size is a multiple."""
    kw = np.rint(sizes_mw * 1000)
    if np.abs(sizes_mw * 1000 - kw).max(initial=0) > 1e-5:
        raise InputError(
            "Exact convolution needs the units that can fail to offer whole kW. "
            "Give a --resolution in MW to round their outages to."
        )
    return float(np.gcd.reduce(kw.astype(np.int64)) or 1000) / 1000


def _beyond(tail: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Return the chance that more than these whole numbers of ticks are out."""
    return np.where(ticks < 0, 1.0, np.append(tail, 0.0)[np.clip(ticks, 0, tail.size)])


def _excess(tail: np.ndarray, slack: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return the mean ticks by which the outages exceed a slack, whose floor is `whole`."""
    from_here_on = np.append(np.cumsum(tail[::-1])[::-1], [0.0, 0.0])
    in_first_tick = (whole + 1 - slack) * _beyond(tail, whole)
    in_later_ticks = from_here_on[np.clip(whole, 0, tail.size) + 1]
    return np.where(whole < 0, from_here_on[0] - slack, in_later_ticks + in_first_tick)


def _without_each(tail: np.ndarray, sizes: np.ndarray, chances: np.ndarray) -> Iterator[np.ndarray]:
    """Yield, for each three-state unit in turn, the table with all the others added.

    To take one out of a finished table is unstable, so each half is added once for the other.
    """
    if len(sizes) == 1:
        yield tail
    elif len(sizes) > 1:
        left = slice(len(sizes) // 2)
        right = slice(len(sizes) // 2, None)
        for these, others in ((left, right), (right, left)):
            added = add_three_states(tail, sizes[others], chances[others])
            yield from _without_each(added, sizes[these], chances[these])


class _Outage(NamedTuple):
    """How one unit fails. Each array has one value, or one for each step."""

    full_ticks: np.ndarray
    partial_ticks: np.ndarray
    full_chance: np.ndarray
    partial_chance: np.ndarray


class _Units:
    """What each unit offers and how it fails. Units are known by their place in the system."""

    def __init__(self, system: System, resolution_mw: float | None) -> None:
        self.shapes = [
            operation.output_share(system, unit) * operation.in_service(system, unit.name)
            for unit in system.units
        ]
        self.offered_mw = [
            system.nameplate_mw(unit) * shape
            for unit, shape in zip(system.units, self.shapes, strict=True)
        ]
        self.derates = [
            operation.derated_share(system, unit, outages.derate_of(unit)) for unit in system.units
        ]
        chances = {}
        for index, unit in enumerate(system.units):
            full = outages.chance_down(system, unit, False)
            reduced = outages.chance_down(system, unit, True)
            if full.any() or reduced.any():
                chances[index] = full, (1 - full) * reduced
        lost_mw = {
            i: np.array([self.offered_mw[i], self.derates[i] * self.offered_mw[i]]) for i in chances
        }
        all_lost_mw = np.concatenate([[], *(mw.ravel() for mw in lost_mw.values())])
        self.tick_mw = resolution_mw or _tick_mw(all_lost_mw)
        self.outages = {
            i: _Outage._make([*np.rint(mw / self.tick_mw), *chances[i]])
            for i, mw in lost_mw.items()
        }
        self.varying = [i for i, outage in self.outages.items() if any(map(np.ptp, outage))]
        self.three_state = [i for i in self.outages if self.derates[i].any()]
        self.constant = [i for i in self.outages if i not in {*self.varying, *self.three_state}]

    def like_steps(self, steps: int) -> list[np.ndarray]:
        """Group the steps at which the varying units look the same, and so share one table."""
        series = [each for i in self.varying for each in self.outages[i] if each.size > 1]
        by_step = np.column_stack([np.zeros(steps), *series])
        group_of = np.unique(by_step, axis=0, return_inverse=True)[1].ravel()
        groups = list(pd.Series(range(steps)).groupby(group_of).indices.values())
        states = sum(outage.full_ticks.max() for outage in self.outages.values())
        three_state = len(self.three_state)
        additions_per_group = len(self.varying) + 6 * three_state * math.log2(three_state + 1)
        operations = states * (len(groups) * additions_per_group + len(self.constant))
        if states > MOST_STATES or operations > MOST_OPERATIONS:
            raise InputError(
                f"An outage table in steps of {self.tick_mw:g} MW is too large for this system. "
                "Give a coarser --resolution, or sample instead."
            )
        return groups

    def three_states(self, units: list[int], t: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the ticks lost and their chances in a step, by (unit, out or reduced or up)."""
        found = np.reshape([[x[t % x.size] for x in self.outages[i]] for i in units], (-1, 4))
        sizes = np.column_stack([found[:, :2], np.zeros(len(units))]).astype(np.int64)
        return sizes, np.column_stack([found[:, 2:], 1 - found[:, 2:].sum(axis=1)])

    def two_states(self, units: list[int], t: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the ticks of each unit's full outage in a step, and its chance."""
        sizes, chances = self.three_states(units, t)
        return sizes[:, 0].copy(), chances[:, 0].copy()


class _Exact(NamedTuple):
    chance: np.ndarray  # (load level, step): of a shortfall
    short_mw: np.ndarray  # (load level, step): its mean
    saving: np.ndarray  # (unit,): the short steps in which one more MW of it is there


def _convolved(units: _Units, slack_mw: np.ndarray, weight: np.ndarray) -> _Exact:
    """Work out the risk, given the margin with no outage and the weight of each level and step."""
    groups = units.like_steps(weight.shape[1])
    whole_ticks = np.floor((slack_mw + DUST_MW) / units.tick_mw)
    changing = [i for i in units.varying if i not in units.three_state]
    chance, short_ticks = np.zeros((2, *weight.shape))
    saving = np.zeros(len(units.shapes))
    constant_tail = add_units(np.zeros(1), *units.two_states(units.constant, 0))
    for steps in groups:
        two_state_tail = add_units(constant_tail, *units.two_states(changing, steps[0]))
        sizes, chances = units.three_states(units.three_state, steps[0])
        tail = add_three_states(two_state_tail, sizes, chances)
        slack = whole_ticks[:, steps].astype(np.int64)
        chance[:, steps] = _beyond(tail, slack)
        short_ticks[:, steps] = _excess(tail, slack_mw[:, steps] / units.tick_mw, slack)

        # One more MW of a unit helps where the system is short while the unit is up.
        two_state = units.two_states(units.constant + changing, steps[0])
        helping = [*short_while_up(tail, slack.ravel(), *two_state).T]
        others = _without_each(two_state_tail, sizes, chances)
        for i, rest, size, odds in zip(units.three_state, others, sizes, chances, strict=True):
            derate = units.derates[i][steps % units.derates[i].size]
            while_reduced = odds[1] * (1 - derate) * _beyond(rest, slack - size[1])
            helping.append(odds[2] * _beyond(rest, slack) + while_reduced)
        for i, each in zip(units.constant + changing + units.three_state, helping, strict=True):
            shape = units.shapes[i][steps % units.shapes[i].size]
            saving[i] += (each.reshape(slack.shape) * weight[:, steps] * shape).sum()
    for i in set(range(saving.size)) - units.outages.keys():
        saving[i] = (weight * chance * units.shapes[i]).sum()
    return _Exact(chance, short_ticks * units.tick_mw, saving)


def _dataset(
    system: System, parts: Sequence[Resource], found: _Exact, firm_saving_h: float | None = None
) -> xr.Dataset:
    """Return the metrics and the factors. By default a perfect MW saves one MW while short."""
    weight = _weights(system)
    risk = weight * found.chance
    day = calendar.day_of(system)
    peak_steps = pd.Series(home_load_mw(system)).groupby(day).idxmax().to_numpy()
    riskiest = pd.Series(risk.sum(axis=0)).groupby(day).max()
    lolh = float(risk.sum() * system.step_h)
    mri = found.saving * system.step_h
    names = [part.name for part in parts]
    dataset = xr.Dataset(
        {
            "eue": ((), float((weight * found.short_mw).sum() * system.step_h), {"units": "MWh"}),
            "lolh": ((), lolh, {"units": "h"}),
            "daily_peak_lole": ((), float(risk[:, peak_steps].sum()), {"units": "d"}),
            "riskiest_hour_lole": ((), float(riskiest.sum()), {"units": "d"}),
            "mri": ("resource", mri, {"units": "MWh/MW"}),
            "nameplate_mw": ("resource", [system.nameplate_mw(part) for part in parts]),
        },
        {"resource": names, "class": ("resource", [part.class_ for part in parts])},
        summary.label(system),
    )
    reference_h = lolh if firm_saving_h is None else firm_saving_h
    if not reference_h:
        return dataset
    factors = {name: (own / reference_h, 0.0) for name, own in zip(names, mri, strict=True)}
    maintenance.warn_if_like_units_differ(system, factors)
    return dataset.assign(factor=dataset.mri / reference_h)


def _weights(system: System) -> np.ndarray:
    """Return the chance that a study period has each (load level, step), if that step counts."""
    return np.outer(demand.levels(system)[1], calendar.step_probabilities(system))


def _run_once(system: System, options: Convolution) -> xr.Dataset:
    """Return the figures of a system in which nothing is random, with its `lold` too."""
    if options.resolution_mw:
        METHOD.note("Nothing in this system is random, so --resolution is not used.")
    parts = home_resources(system)
    short_mw, saved_h = replayed(model_of(system), list(parts))
    found = _Exact((short_mw > 0) * 1.0, short_mw, saved_h[1:] / system.step_h)
    dataset = _dataset(system, list(parts.values()), found, saved_h[0])
    first_steps = np.flatnonzero(np.diff(calendar.day_of(system), prepend=-1))
    lold = np.maximum.reduceat(_weights(system) * found.chance, first_steps, axis=1).sum()
    return dataset.assign(lold=((), float(lold), {"units": "d"})).assign_attrs(resolution_mw=0.0)


def _why_no_convolution(system: System) -> str | None:
    if system.history:
        return "Exact convolution cannot follow days that are drawn from history. Sample instead."
    if system.external_regions:
        return "Exact convolution cannot follow the help of neighbours. Sample instead."
    if system.storage or system.demand_response or len(system.regions) > 1:
        return (
            "Exact convolution cannot follow storage, demand response or transmission. Retire "
            "them (--retire NAME) and merge the regions (--copper-plate), or sample instead."
        )
    return None


def convolve(system: System, options: Convolution) -> xr.Dataset:
    """Return `eue`, `lolh` and two daily figures, with each resource's `mri` and `factor`.

    `daily_peak_lole` counts each day's hour of highest load only, and `riskiest_hour_lole` its
    hour with the greatest chance of shortfall. That is nearer to LOLD, and still no more than it.
    """
    refusal = _why_no_convolution(system)
    if refusal and (system.external_target or model_of(system).is_random_within):
        raise InputError(refusal)
    assumptions.warn(system)
    if refusal:
        return _run_once(system, options)
    units = _Units(system, options.resolution_mw)
    load_scales, _ = demand.levels(system)
    required_mw = np.array([demand.required_mw(system, scale)[:, 0] for scale in load_scales])
    found = _convolved(units, sum(units.offered_mw) - required_mw, _weights(system))
    return _dataset(system, system.units, found).assign_attrs(resolution_mw=units.tick_mw)
