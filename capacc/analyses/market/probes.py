"""Clear each replicate by the planes, with more planes wherever the replicates go.

Where planes are too few, a replicate's choice strays, and so widens the errors. A *probe* simulates
that choice and adds its plane, which is one round of the search for that replicate.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capacc.analyses.market import master
from capacc.analyses.market.cutting import CuttingPlanes, Found
from capacc.stats.halves import OF_HALVES, OF_YEARS

MOST_PROBES = 80
"""The halves may take about as many passes as the search itself did."""

FEW_IN_PART = 8
"""With more blocks partly taken, no number of probes within reason would settle the halves."""

SPARING = 4
"""Those halves get one in this many probes. So do the years, as few of them move far."""

# How far a replicate's first probe may go, as a share of the system's size. Each then doubles.
HALF_RADIUS = 0.015  # Sampling seldom moves a mix further.
YEAR_RADIUS = 0.04  # A year with much of the risk moves it further than that.

MISSED_GAIN = 0.25
"""A replicate's choice stands if the planes erred by at most this share of what it would gain."""


class Again(NamedTuple):
    """The choice of each replicate."""

    taken: np.ndarray  # (replicate, block)
    risk: np.ndarray  # (replicate,)
    worth: np.ndarray  # (replicate, coordinate): the money that one more MW would save
    are_halves_settled: bool = True
    are_years_settled: bool = True


class _Replicate:
    """One replicate's choice of the blocks that are not `fixed`."""

    def __init__(self, solver: CuttingPlanes, found: Found, fixed: np.ndarray, number: int) -> None:
        self.solver = solver
        self._found = found
        self._fixed = fixed
        self._number = number
        self._radius = HALF_RADIUS if number < OF_YEARS.start else YEAR_RADIUS
        self.is_confirmed = False
        self.choice: master.Choice  # `_choose` sets it.

    @property
    def problem(self) -> master.Master:
        """The master problem, with the planes that there are now."""
        solver, found = self.solver, self._found
        goal = found.goal
        if not goal.voll:
            levels = solver.problem.level - found.cut.bump
            goal = goal._replace(level=goal.level + levels[self._number] - levels[0])
        return master.Master(solver.offers, solver.planes(self._number), goal, self._fixed)

    def everything(self) -> master.Choice:
        """Return the choice of all that is free, for when no mix meets its level."""
        taken = np.nan_to_num(self._fixed, nan=1)
        risk = self.solver.foretold(taken, self._number)
        return master.Choice(taken, risk, 0, self._found.duals)

    @property
    def moved_mw(self) -> float:
        """How far its choice is from that of the whole."""
        return float(np.abs(self.choice.taken - self._found.taken) @ self.solver.offers.mw)

    @property
    def worth(self) -> np.ndarray:
        return self.solver.worth(self.choice.duals, self._number)

    def probe(self) -> None:
        """Simulate its choice, or a mix on the way, and confirm it if the planes were right."""
        solver, found, choice = self.solver, self._found, self.choice
        price = found.goal.voll or choice.duals.sum()
        less_risk = solver.foretold(found.taken, self._number) - choice.risk
        gain = solver.offers.cost(found.taken - choice.taken) + price * less_risk

        known = solver.bundle.size
        taken = solver.toward(found.taken, choice.taken, self._radius)
        risk = solver.cut(taken, self._number).risk[self._number]
        self._radius *= 2
        if price:
            allowed = MISSED_GAIN * (gain + price * solver.tolerance(found))
            is_right = price * (risk - choice.risk) <= allowed
        else:
            is_right = risk <= max(solver.problem.level[self._number], choice.risk)
        self.is_confirmed = taken is choice.taken and (is_right or solver.bundle.size == known)

    @property
    def is_outdated(self) -> bool:
        """Whether the planes have changed at its choice."""
        change = self.solver.foretold(self.choice.taken, self._number) - self.choice.risk
        return bool(abs(change) > 1e-9 * self.solver.scale)


def _choose(replicates: Sequence[_Replicate]) -> None:
    """Give each replicate its best mix by the planes."""
    choices = master.solved_with_duals([each.problem for each in replicates])
    for each, choice in zip(replicates, choices, strict=True):
        each.choice = choice or each.everything()


def _settle(replicates: Sequence[_Replicate], most_probes: int) -> bool:
    """Probe until all that move more than usual are confirmed, and return whether they were.

    Those make up most of an error, so the furthest is always the next to be probed.
    """
    for probes_left in range(most_probes, -1, -1):
        mean_square = np.mean([each.moved_mw**2 for each in replicates])
        usual_mw = 0.999 * math.sqrt(mean_square)  # If all move alike, rounding must spare none.
        far = [each for each in replicates if each.moved_mw >= usual_mw]
        waiting = [each for each in far if not each.is_confirmed]
        if not waiting:
            return True
        if probes_left:
            max(waiting, key=lambda each: each.moved_mw).probe()
            _choose([each for each in replicates if each.is_outdated])
    return False


def _set_apart(years: Sequence[_Replicate]) -> None:
    """Let the probes of a year that makes most of the weather error run without that year.

    Its replicate's mix is far smaller, and in that mix the year is very short and slow to run.
    """
    squares = np.square([each.moved_mw for each in years])
    year = int(squares.argmax())
    if squares[year] > squares.sum() / 2:
        solver = copy.copy(years[year].solver)
        solver.bundle = solver.bundle.without(year)
        years[year].solver = solver


def alike(solver: CuttingPlanes, found: Found) -> Again:
    """Return the choice of the whole for every replicate, where nothing tells them apart."""
    size = solver.problem.level.size
    taken = np.tile(found.taken, (size, 1))
    worth = np.tile(solver.worth(found.duals), (size, 1))
    return Again(taken, np.full(size, found.cut.risk[0]), worth)


def again(solver: CuttingPlanes, found: Found) -> Again:
    """Return the choice of each replicate, given that of the whole."""
    worth = solver.worth(found.duals)
    fixed = master.near_margin(solver.offers, found.taken, solver.problem.by_resource(worth))
    numbers = range(solver.problem.level.size)
    most_probes = MOST_PROBES if found.in_part <= FEW_IN_PART else MOST_PROBES // SPARING

    halves = [_Replicate(solver, found, fixed, number) for number in numbers[OF_HALVES]]
    _choose(halves)
    are_halves_settled = _settle(halves, most_probes)
    years = [_Replicate(solver, found, fixed, number) for number in numbers[OF_YEARS]]
    are_years_settled = True
    if years:
        _choose(years)
        _set_apart(years)
        are_years_settled = _settle(years, most_probes // SPARING)

    others = [*halves, *years]
    return Again(
        np.array([found.taken, *(each.choice.taken for each in others)]),
        np.array([found.cut.risk[0], *(each.choice.risk for each in others)]),
        np.array([worth, *(each.worth for each in others)]),
        are_halves_settled,
        are_years_settled,
    )
