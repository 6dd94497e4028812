"""Cutting planes: simulate the master problem's choice, add its plane, and choose again.

It is Kelley's method with a trust region.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from capacc.analyses.market import master
from capacc.analyses.market.master import Choice, Goal, Planes
from capacc.analyses.market.offers import Offers
from capacc.analyses.market.replicates import stderr
from capacc.analyses.market.simulation import Cut
from capacc.analyses.market.tangents import Tangents

MOST_CUTS, MOST_LUMP_ROUNDS = 300, 40
STRIDES = (0.002, 0.02, 0.15)  # As shares of the system's size: the least, first and greatest.


class Problem(NamedTuple):
    """The cheapest offers, where each MW that clears moves a point of the simulation's space."""

    offers: Offers
    origin: np.ndarray  # (replicate, coordinate): the point if nothing clears
    places: sparse.csr_array  # (coordinate, resource): where a MW of it goes
    gain: np.ndarray  # (replicate, resource): for how many MW it counts there
    voll: float
    level: np.ndarray  # (replicate,): the most risk. It is infinite with a `voll`.

    def point(self, taken: np.ndarray, replicate: int = 0) -> np.ndarray:
        counted_mw = self.gain[replicate] * self.offers.cleared_mw(taken)
        return self.origin[replicate] + self.places @ counted_mw

    def by_resource(self, saved: np.ndarray, replicate: int = 0) -> np.ndarray:
        return saved @ self.places * self.gain[replicate]


class Found(NamedTuple):
    taken: np.ndarray  # (step,): the share of each
    cut: Cut
    goal: Goal  # As the master had it, with a level a little inside the problem's.
    duals: np.ndarray  # Of the first so many planes.
    bound: float
    is_converged: bool
    miss: float = 0.0  # The mean square by which a guide's slopes were off, in standard errors.

    @property
    def in_part(self) -> int:
        """The count of steps that are neither taken whole nor left."""
        return int(np.count_nonzero((self.taken > 0) & (self.taken < 1)))


class CuttingPlanes:
    """`margin` is how many tolerances it stays inside the level."""

    def __init__(
        self, problem: Problem, tangents: Tangents, is_rough: bool = False, margin: float = 1.0
    ) -> None:
        self.problem, self.offers, self.tangents = problem, problem.offers, tangents
        self.space, self.is_rough, self._margin = tangents.space, is_rough, margin
        self.size_mw = max(self.space.size_mw, self.offers.mw.sum() / 3)
        self._stride_mw = STRIDES[1] * self.size_mw
        self.scale = self.space.size_mw / 100

    def cut(self, taken: np.ndarray, replicate: int = 0) -> Cut:
        cut = self.tangents.at(self.problem.point(taken, replicate))
        if not self.space.count and cut.risk[0] > 0:
            self.scale = min(cut.risk[0], self.problem.level[0])
        return cut

    def planes(self, replicate: int = 0) -> Planes:
        heights, saved = self.tangents.planes(replicate)
        heights = heights - saved @ self.problem.origin[replicate]
        return Planes(heights, self.problem.by_resource(saved, replicate), self.scale)

    def cost(self, found: Found) -> float:
        return self.offers.cost(found.taken) + self.problem.voll * found.cut.risk[0]

    def gap(self, found: Found) -> float:
        cost = self.cost(found)
        return max(cost - found.bound, 0) / (max(abs(cost), abs(found.bound)) or 1)

    def excess(self, cut: Cut) -> float:
        """Of the risk over the level."""
        return cut.risk[0] + cut.bump[0] - self.problem.level[0]

    def tolerance(self, found: Found) -> float:
        """Of the risk. A plane that is off by a share e has a slope that is off by about √(2e).

        Each step that is partly taken is one more way in which chance moves the fleet anyway.
        """
        error, risk = float(stderr(found.cut.risk)), found.cut.risk[0]
        price = self.problem.voll or found.duals.sum()
        least = 0.1 * error * min(max(found.in_part - 4, 0) / 8, 1)
        least = min(least, 2e-5 * abs(self.cost(found)) / price) if price else 0.0
        if self.space.count:
            least = max(least, 2e-6 * self.space.size_mw)
            return max(error * (0.3 if self.is_rough else 0.005), least)
        rse = error / risk if risk > 0 else 0
        share = np.clip(rse, 0.01, 0.05) if self.is_rough else np.clip(rse**2 / 4, 2e-6, 1e-4)
        size = abs(risk) if self.problem.voll else self.problem.level[0]
        return max(float(size * share), least)

    def toward(self, start: np.ndarray, taken: np.ndarray, stride_mw: float) -> np.ndarray:
        """Planes mislead far from their points, and a fleet that is very short is slow to run."""
        far_mw = self.space.distance_mw(self.problem.point(taken) - self.problem.point(start))
        return taken if far_mw <= stride_mw else start + (taken - start) * (stride_mw / far_mw)

    def _resize_stride(self, factor: float) -> None:
        least_mw, _, most_mw = np.multiply(STRIDES, self.size_mw)
        self._stride_mw = min(max(self._stride_mw * factor, least_mw), most_mw)

    def _merit(self, found: Found, choice: Choice, goal: Goal) -> float:
        """The cost, with any risk above the level charged at twice what it would cost to remove."""
        return self.cost(found) + 2 * choice.duals.sum() * max(found.cut.risk[0] - goal.level, 0)

    def _tried(self, taken: np.ndarray) -> Found:
        """A fleet that no master problem chose."""
        goal = Goal(self.problem.voll, self.problem.level[0])
        found = Found(taken, self.cut(taken), goal, np.zeros(0), -math.inf, True)
        return found._replace(bound=self.cost(found))

    def _divisible(self, fixed: np.ndarray, start: np.ndarray) -> Found:
        """The best shares of the steps that are not fixed. If none will do, it ends on them all.

        A count's jumps, and planes that had to be lowered, may keep the planes from ever being
        right to the tolerance. Each time that shows, it is eased.
        """
        voll, level, offers = self.problem.voll, self.problem.level[0], self.offers
        centre, met, least = self._tried(start), list[Found](), 0.0
        has_jumps = self.tangents.simulation.model.has_jumps
        slack_errors = 0.04 if has_jumps else 0.02 if self.space.count else 0.0
        least_slack = slack_errors * float(stderr(centre.cut.risk))  # Room for the risk's jumps.
        bump, bound = centre.cut.bump[0], -math.inf
        for _ in range(MOST_CUTS):
            tolerance, known = max(self.tolerance(centre), least), self.tangents.size
            slack = max(tolerance, least_slack)
            goal = Goal(voll, level - bump - self._margin * slack)
            choice = master.choose(offers, self.planes(), goal, fixed, whole=False)
            if choice is None:
                everything = self._tried(np.nan_to_num(fixed, nan=1))
                if self.tangents.size == known or self.excess(everything.cut) > 0:
                    return everything
                continue
            taken = self.toward(centre.taken, choice.taken, self._stride_mw)
            price = choice.duals.sum()
            bound = choice.bound - (0 if voll else price * self._margin * slack)
            found = Found(taken, self.cut(taken), goal, choice.duals, bound, True)
            is_reached, is_new = taken is choice.taken, self.tangents.size > known
            excess, error = self.excess(found.cut), abs(found.cut.risk[0] - choice.risk)
            error = min(error, self.tangents.bend(found.cut))
            met += [found] * bool(excess <= 0 and (np.isnan(fixed) | (taken == fixed)).all())
            if is_reached:
                dust = 1e-9 * float(np.maximum(offers.price, 0) @ (taken * offers.mw))
                is_harmless = excess <= 0 and (voll or price) * (error - tolerance) <= dust
                is_foretold = error <= tolerance or is_harmless
                is_tight = voll or not price or excess >= -(10 + self._margin) * slack
                if is_foretold and is_tight and excess <= 0:
                    return found
                if is_foretold:
                    bump, least_slack = found.cut.bump[0], 1.5 * slack
                elif not is_new:
                    least = 1.5 * error
            if is_new and self._merit(found, choice, goal) > self._merit(centre, choice, goal):
                self._resize_stride(0.6)
            else:
                centre = found
                self._resize_stride(1.0 if is_reached else 1.6)
        best = min(met or [self._tried(np.nan_to_num(fixed, nan=1))], key=self.cost)
        return best._replace(bound=bound, is_converged=False)

    def best(self, start: np.ndarray) -> Found:
        """All is divisible at first. Then each round fixes the lumps that the master picks."""
        offers = self.offers
        relaxed = self._divisible(np.full(offers.mw.size, np.nan), start)
        if self.is_rough or not offers.is_lump.any() or self.excess(relaxed.cut) > 0:
            return relaxed
        tried: dict[bytes, Found] = {}
        goal = Goal(self.problem.voll, self.problem.level[0] - relaxed.cut.bump[0])
        bound, least = relaxed.bound, math.inf
        for _ in range(MOST_LUMP_ROUNDS):
            choice = master.choose(offers, self.planes(), goal)
            taken = choice.taken if choice else np.ones(offers.mw.size)
            fixed = np.where(offers.is_lump, taken, np.nan)
            if again := tried.get(fixed.tobytes()):  # If it fails the level, ask for more.
                if (excess := self.excess(again.cut)) <= 0 or not choice:
                    bound = max(bound, choice.bound) if choice else bound
                    break
                goal = goal._replace(level=min(goal.level, choice.risk) - excess)
                continue
            bound = max(bound, choice.bound) if choice else bound
            if least - bound <= 5 * master.LUMP_GAP * abs(bound):
                break
            tried[fixed.tobytes()] = each = self._divisible(fixed, taken)
            least = min(least, self.cost(each) if self.excess(each.cut) <= 0 else math.inf)
        if least == math.inf:  # Rounding up can only lower the risk.
            fixed = np.where(offers.is_lump, np.ceil(relaxed.taken), np.nan)
            tried[b""] = self._divisible(fixed, np.fmax(fixed, relaxed.taken))
        feasible = [each for each in tried.values() if self.excess(each.cut) <= 0]
        return min(feasible or [*tried.values()], key=self.cost)._replace(bound=bound)

    def worth(self, duals: np.ndarray, replicate: int = 0) -> np.ndarray:
        """The duals weigh the planes that meet at a fleet, which at a kink no one slope would."""
        return duals @ self.tangents.planes(replicate)[1][: duals.size]
