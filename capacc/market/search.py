"""Cutting planes: simulate the master problem's choice, add its plane, and choose again.

It is Kelley's method with a trust region: EUE(x) ≥ EUE(xₖ) + ∇EUE(xₖ) · (x - xₖ) at each fleet xₖ.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacc.market import master
from capacc.market.master import Choice, Goal, Planes
from capacc.market.offers import Offers
from capacc.market.simulation import Cut, Simulation
from capacc.messages import ESTIMATE
from capacc.options import Sampling
from capacc.planning.calibration import Target
from capacc.risk.batches import BATCHES, EVENLY
from capacc.system import System

log = logging.getLogger("capacc")
MOST_CUTS, MOST_LUMP_ROUNDS, MOST_LEVELS, MOST_AIMS = 300, 40, 20, 3
ROUGH_SAMPLES = 256
STRIDES = (0.002, 0.02, 0.15)  # As shares of the system's size: the least, first and greatest.


class Found(NamedTuple):
    cut: Cut
    goal: Goal
    duals: np.ndarray  # Of the first so many cuts.
    bound: float
    is_converged: bool

    @property
    def taken(self) -> np.ndarray:
        return self.cut.taken


class CuttingPlanes:
    """On one simulation's samples. Planes are always of EUE, so all goals share them."""

    def __init__(self, simulation: Simulation, taken: np.ndarray, is_rough: bool) -> None:
        self.simulation, self.offers, self.is_rough = simulation, simulation.offers, is_rough
        self.cuts: list[Cut] = []
        self._heights, self._saved = np.zeros(0), np.zeros((0, len(self.offers.names)))
        self._size_mw = max(simulation.model.size_mw, self.offers.mw.sum() / 3)
        self._scale, self._stride_mw = 1.0, STRIDES[1] * self._size_mw
        self.latest = self._simulate(taken)

    def _simulate(self, taken: np.ndarray) -> Cut:
        """Where EUE is not convex, an older plane may pass over the new point. It is lowered."""
        for cut in self.cuts:
            if np.abs(cut.taken - taken).max() < 1e-10:
                return cut
        cut, mw = self.simulation.cut(taken), self.offers.cleared_mw(taken)
        eue, saved = cut.eue.mean(), cut.saved.mean(axis=0)
        self._heights = np.r_[np.minimum(self._heights, eue + self._saved @ mw), eue + saved @ mw]
        self._saved, self._scale = np.vstack([self._saved, saved]), eue or self._scale
        self.cuts.append(cut)
        return cut

    def planes(self, weights: np.ndarray = EVENLY) -> Planes:
        """With the batches of samples weighted so."""
        if weights is EVENLY:
            return Planes(self._heights, self._saved, self._scale)
        shift = weights - EVENLY
        saved = np.array([shift @ cut.saved for cut in self.cuts])
        rises = [
            shift @ cut.eue + each @ self.offers.cleared_mw(cut.taken)
            for cut, each in zip(self.cuts, saved, strict=True)
        ]
        return Planes(self._heights + rises, self._saved + saved, self._scale)

    def cost(self, cut: Cut, goal: Goal) -> float:
        return self.offers.cost(cut.taken) + goal.voll * cut.eue.mean()

    def _tolerance(self, cut: Cut) -> float:
        """As a share of EUE. A plane that is off by e has a slope that is off by about √(2e)."""
        if self.is_rough:
            return 0.01
        rse = cut.eue.std() / math.sqrt(BATCHES) / cut.eue.mean() if cut.eue.any() else 0.0
        return float(np.clip(rse**2 / 4, 2e-6, 1e-4))

    def _toward(self, centre: Cut, taken: np.ndarray) -> np.ndarray:
        """Planes mislead far from their points, and a fleet that is very short is slow to run."""
        far_mw = self.simulation.distance_mw(self.offers.cleared_mw(taken - centre.taken))
        if far_mw <= self._stride_mw:
            return taken
        return centre.taken + (taken - centre.taken) * (self._stride_mw / far_mw)

    def confirms(self, found: Found, taken: np.ndarray) -> bool:
        """Whether the planes are right about another fleet, to within the sampling error.

        Either way they know more afterward.
        """
        nearer = self._toward(found.cut, taken)
        expected = (self._heights - self._saved @ self.offers.cleared_mw(nearer)).max(initial=0)
        eue = self._simulate(nearer).eue
        return nearer is taken and eue.mean() - expected <= eue.std() / math.sqrt(BATCHES) / 4

    def _divisible(self, goal: Goal, fixed: np.ndarray, start: Cut) -> Found:
        """The best shares of the steps that are not fixed. If none will do, it ends on them all."""
        centre, met = start, None  # `met` is the last choice that proved to meet the level.
        for _ in range(MOST_CUTS):
            tolerance = self._tolerance(centre)
            inside = goal._replace(level=goal.level * (1 - tolerance))
            choice = master.choose(self.offers, self.planes(), inside, list(fixed))
            if choice is None:
                cut = self._simulate(np.nan_to_num(fixed, nan=1))
                return Found(cut, goal, np.zeros(0), self.cost(cut, goal), True)
            known, taken = len(self.cuts), self._toward(centre, choice.taken)
            self.latest = cut = self._simulate(taken)
            is_reached, is_new = taken is choice.taken, len(self.cuts) > known
            bound = self._bound(choice, inside, goal)
            if is_reached and cut.eue.mean() <= goal.level:
                met = Found(cut, goal, choice.duals, bound, False)
                if self._agrees(cut, choice, goal, tolerance):
                    return met._replace(is_converged=True)
            if is_reached and cut is centre:  # Another round would be the same.
                break
            here, there = (self._merit(each, choice, goal) for each in (centre, cut))
            if is_new and there > here:
                self._resize_stride(0.6)
            else:
                centre = cut
                self._resize_stride(1.0 if is_reached else 1.6)
        assert choice
        return met or Found(self._cheapest_tried(goal, fixed), goal, choice.duals, bound, False)

    def _agrees(self, cut: Cut, choice: Choice, goal: Goal, tolerance: float) -> bool:
        """Whether the planes foretold what this fleet's lost load costs."""
        eue, dust = cut.eue.mean(), 1e-9 * abs(self.offers.cost(cut.taken))
        return goal.voll * (eue - choice.risk - tolerance * eue) <= dust

    def _merit(self, cut: Cut, choice: Choice, goal: Goal) -> float:
        """The cost, with any EUE above the level charged at twice what it would cost to remove."""
        return self.cost(cut, goal) + 2 * choice.duals.sum() * max(cut.eue.mean() - goal.level, 0)

    def _resize_stride(self, factor: float) -> None:
        least_mw, _, most_mw = np.multiply(STRIDES, self._size_mw)
        self._stride_mw = min(max(self._stride_mw * factor, least_mw), most_mw)

    def _cheapest_tried(self, goal: Goal, fixed: np.ndarray) -> Cut:
        """Of the fleets that meet the level. If none does, that of all the free steps."""
        feasible = [c for c in self.cuts if c.eue.mean() <= goal.level and _has(c, fixed)]
        feasible = feasible or [self._simulate(np.nan_to_num(fixed, nan=1))]
        return min(feasible, key=lambda each: self.cost(each, goal))

    @staticmethod
    def _bound(choice: Choice, inside: Goal, goal: Goal) -> float:
        """For the goal itself, from the choice for a level a little inside it."""
        return choice.bound - (0 if goal.voll else choice.duals.sum() * (goal.level - inside.level))

    def best(self, goal: Goal) -> Found:
        """All is divisible at first. Then each round fixes the lumps that the master picks."""
        offers = self.offers
        found = self._divisible(goal, np.full(offers.mw.size, np.nan), self.latest)
        if self.is_rough or not offers.is_lump.any() or found.cut.eue.mean() > goal.level:
            return found
        tried: dict[bytes, Found] = {}
        bound, least = found.bound, math.inf
        for _ in range(MOST_LUMP_ROUNDS):
            choice = master.choose(offers, self.planes(), goal)
            taken = choice.taken if choice else np.ones(offers.mw.size)
            bound = max(bound, choice.bound) if choice else bound
            fixed = np.where(offers.is_lump, taken, np.nan)
            if fixed.tobytes() in tried or least - bound <= 5 * master.LUMP_GAP * abs(bound):
                break
            tried[fixed.tobytes()] = each = self._divisible(goal, fixed, self._simulate(taken))
            if each.cut.eue.mean() <= goal.level:
                least = min(least, self.cost(each.cut, goal))
        if least == math.inf:  # Rounding up can only lower the risk.
            fixed = np.where(offers.is_lump, np.ceil(found.taken), np.nan)
            tried[b""] = self._divisible(goal, fixed, self._simulate(np.fmax(fixed, found.taken)))
        feasible = [each for each in tried.values() if each.cut.eue.mean() <= goal.level]
        found = min(feasible or [*tried.values()], key=lambda each: self.cost(each.cut, goal))
        is_close = self.cost(found.cut, goal) - bound <= 50 * master.LUMP_GAP * abs(bound)
        return found._replace(bound=bound, is_converged=found.is_converged and is_close)

    def meeting(self, count: float, level: float) -> Found:
        """For a target that is a count: the highest level of EUE whose best fleet meets it."""
        low, high, met = 0.0, math.inf, None
        closeness = 0.1 if self.is_rough else 0.003
        for _ in range(MOST_LEVELS):
            found = self.best(Goal(level=level))
            value, eue = found.cut.metric.mean(), found.cut.eue.mean()
            if value <= count:
                low, met = max(level, eue), found._replace(goal=Goal(level=max(level, eue)))
                if value >= count * (1 - closeness) or not (found.taken * self.offers.price).any():
                    break
            elif eue > level:  # Even all the offers leave more.
                break
            else:
                high = min(level, eue)
            if high <= low * (1 + closeness):
                break
            level *= float(np.clip(count * (1 - closeness / 2) / max(value, 1e-300), 0.1, 10))
            if not low < level < high:
                level = math.sqrt(low * high) if low else high / 2
        return met or found


def _has(cut: Cut, fixed: np.ndarray) -> bool:
    return bool((np.isnan(fixed) | (cut.taken == fixed)).all())


def find(
    system: System, offers: Offers, aim: float | Target, sampling: Sampling
) -> tuple[CuttingPlanes, Found]:
    """`aim` is the value of lost load, or a target. Each stage starts where the last one ended.

    A few whole periods find the neighbourhood. Windows say little about fleets far from their aim,
    so the last stage is run again if it ends far from where it began.
    """
    metric, samples = aim.metric if isinstance(aim, Target) else "eue", sampling.samples
    stages = [replace(sampling, samples=min(ROUGH_SAMPLES, samples), focus=False)]
    stages += [replace(sampling, samples=samples // 8)] * (samples >= 32 * ROUGH_SAMPLES)
    taken, level = np.ones(offers.mw.size), None
    for stage in stages + [sampling] * MOST_AIMS:
        is_last = stage is sampling
        log.info("Trying fleets on %s samples.", f"{stage.samples:,}")
        search = CuttingPlanes(Simulation(system, offers, metric, stage, taken), taken, not is_last)
        if not isinstance(aim, Target):
            found = search.best(Goal(voll=aim))
        elif metric == "eue":
            found = search.best(Goal(level=aim.value))
        else:
            level = level or aim.value * search.simulation.model.size_mw / 50
            found = search.meeting(aim.value, level)
            level = found.goal.level
        taken = found.taken
        if is_last and search.simulation.is_aimed_at(taken):
            return search, found
    ESTIMATE.warn(
        "The cleared fleet moved each time the samples were aimed at it, so it is rough. "
        "Give more --samples."
    )
    return search, found
