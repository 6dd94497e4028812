"""Clear each replicate by the planes, with more of them wherever the replicates go.

Where planes are too few, a replicate's choice strays, and so widens the errors. A *probe* simulates
that choice, and adds its plane.
"""

import copy
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from capacc.analyses.market import master
from capacc.analyses.market.cutting import CuttingPlanes, Found
from capacc.analyses.market.replicates import OF_HALVES, OF_YEARS

MOST_PROBES = 80
FEW_IN_PART = 8  # With more steps partly taken, no number of probes within reason would settle.
HALF_STRIDE, YEAR_STRIDE = 0.015, 0.04
"""How far a replicate's first probe may go, as a share of the system's size. Each then doubles."""


class Again(NamedTuple):
    """The choice of each replicate."""

    taken: np.ndarray  # (replicate, step)
    risk: np.ndarray  # (replicate,)
    worth: np.ndarray  # (replicate, coordinate): the money that one more MW would save
    are_halves_settled: bool = True
    are_years_settled: bool = True


class _Replicate:
    """Its choice of the steps that are not `fixed`. If it cannot meet its level, it takes all."""

    def __init__(self, solver: CuttingPlanes, found: Found, fixed: np.ndarray, number: int) -> None:
        self.solver, self._found, self._fixed, self._number = solver, found, fixed, number
        stride = HALF_STRIDE if number < OF_YEARS.start else YEAR_STRIDE
        self._stride_mw, self.is_confirmed = stride * solver.size_mw, False
        self.choice = self._chosen()

    def _risk(self, taken: np.ndarray) -> float:
        """By the planes."""
        cleared_mw = self.solver.offers.cleared_mw(taken)
        return self.solver.planes(self._number).risk(cleared_mw, self._found.goal)

    def _chosen(self) -> master.Choice:
        offers, found, fixed = self.solver.offers, self._found, self._fixed
        goal, planes = found.goal, self.solver.planes(self._number)
        if not goal.voll:
            levels = self.solver.problem.level - found.cut.bump
            goal = goal._replace(level=goal.level + levels[self._number] - levels[0])
        choice = master.choose(offers, planes, goal, fixed)
        if choice and not choice.duals.size:
            fixed = np.where(offers.is_lump, choice.taken, fixed)
            choice = master.choose(offers, planes, goal, fixed) or choice
        taken = np.nan_to_num(fixed, nan=1)
        return choice or master.Choice(taken, self._risk(taken), 0, found.duals)

    @property
    def moved_mw(self) -> float:
        return float(np.abs(self.choice.taken - self._found.taken) @ self.solver.offers.mw)

    @property
    def worth(self) -> np.ndarray:
        return self.solver.worth(self.choice.duals, self._number)

    def probe(self) -> None:
        """It is confirmed if the planes erred by far less than all that it hoped to gain."""
        solver, found, choice = self.solver, self._found, self.choice
        price, known = found.goal.voll or choice.duals.sum(), solver.tangents.size
        gain = solver.offers.cost(found.taken - choice.taken)
        gain += price * (self._risk(found.taken) - choice.risk)
        taken = solver.toward(found.taken, choice.taken, self._stride_mw)
        risk, self._stride_mw = (
            solver.cut(taken, self._number).risk[self._number],
            2 * self._stride_mw,
        )
        if price:
            is_right = price * (risk - choice.risk - solver.tolerance(found) / 4) <= gain / 4
        else:
            is_right = risk <= max(solver.problem.level[self._number], choice.risk)
        self.is_confirmed = taken is choice.taken and (is_right or solver.tangents.size == known)

    def update(self) -> None:
        """Only a choice that a new plane cuts off can change."""
        if abs(self._risk(self.choice.taken) - self.choice.risk) > 1e-9 * self.solver.scale:
            self.choice = self._chosen()


def _mean_square(replicates: Iterable[_Replicate]) -> float:
    return float(np.mean([each.moved_mw**2 for each in replicates]))


def _settles(replicates: list[_Replicate], most: int) -> bool:
    """Whether so many probes confirm all that move more than the mean.

    Those make up most of an error, so the furthest is always the next to be probed.
    """
    for left in range(most, -1, -1):
        usual_mw = 0.999 * math.sqrt(_mean_square(replicates))
        waiting = [x for x in replicates if not x.is_confirmed and x.moved_mw >= usual_mw]
        if not (waiting and left):
            break
        max(waiting, key=lambda each: each.moved_mw).probe()
        for each in replicates:
            each.update()
    return not waiting


def _set_apart(years: list[_Replicate]) -> None:
    """Without a year that has most of the risk, the fleet is far smaller. That year is then very
    short and slow to run, so the probes of that replicate leave it out.
    """
    year = int(np.argmax([each.moved_mw for each in years]))
    if years[year].moved_mw ** 2 > len(years) * _mean_square(years) / 2:
        solver = years[year].solver = copy.copy(years[year].solver)
        solver.tangents = solver.tangents.without(year)


def again(solver: CuttingPlanes, found: Found, is_alike: bool) -> Again:
    """If the replicates are alike, so are their choices."""
    size, worth = solver.space.replicates.size, solver.worth(found.duals)
    whole = found.taken, found.cut.risk[0], worth
    if is_alike:
        taken, risk, worth = (np.repeat([x], size, axis=0) for x in whole)
        return Again(taken, risk, worth)
    fixed = master.near_margin(solver.offers, found.taken, solver.problem.by_resource(worth))
    may_settle = found.in_part <= FEW_IN_PART and not solver.tangents.simulation.model.has_jumps
    most = MOST_PROBES if may_settle else MOST_PROBES // 4
    halves = [_Replicate(solver, found, fixed, r) for r in range(size)[OF_HALVES]]
    are_halves_settled, are_years_settled = _settles(halves, most), True
    if years := [_Replicate(solver, found, fixed, r) for r in range(size)[OF_YEARS]]:
        _set_apart(years)
        are_years_settled = _settles(years, most // 4)
    choices = [whole, *((x.choice.taken, x.choice.risk, x.worth) for x in (*halves, *years))]
    taken, risk, worth = map(np.array, zip(*choices, strict=True))
    return Again(taken, risk, worth, are_halves_settled, are_years_settled)
