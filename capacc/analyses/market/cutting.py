"""Find the cheapest offers by cutting planes, stabilised by a trust region.

The risk is known only by the planes of a bundle. Each round does this:

1. The master problem chooses the best mix by the planes. Its cost is a lower bound.
2. Planes mislead far from their points. So the *trial* is on the way from the best mix so far, the
   *centre*, to that choice, and no further than a radius. This is the in-out form of the method.
3. The trial is simulated, and its plane is added.
4. If the trial was the choice itself, and the planes had foretold its risk, the search ends.
5. If the trial is better than the centre, it becomes the centre and the radius may grow. That is a
   *serious step*. Otherwise it is a *null step*, and the radius shrinks.

The answer is always a choice of the master problem, so the master's duals are its prices.
All-or-nothing blocks are chosen by a mixed-integer program over the same planes, and the others are
then searched for again. That is outer approximation.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from capacc.analyses.market import master
from capacc.analyses.market.bundle import Bundle, Cut
from capacc.analyses.market.master import Choice, Goal, Master, Planes
from capacc.analyses.market.offers import Offers

MOST_CUTS = 300
"""A search with a dozen offers at the margin takes about 100 rounds."""

MOST_LUMP_ROUNDS = 40
"""Each choice of the all-or-nothing blocks costs a search. A few are usually enough."""

# The radius of the trust region, as shares of the system's size.
FIRST_RADIUS = 0.02  # About the MW that change the risk by a factor of e.
LEAST_RADIUS = 0.002  # Over less, the risk is as good as straight.
MOST_RADIUS = 0.15  # A mix that is far too short is slow to simulate.

GROWTH = 1.6
"""The radius grows or shrinks by this factor. Doubling overshoots, as risk is exponential."""

LEAST_TOLERANCE = 2e-6
"""As a share of the scale of the risk. It is twenty times the tolerance of HiGHS."""

ROUGH_TOLERANCE = 0.02
"""The same, for a search that need only find where to aim the samples of the next."""

MOST_GAP = 2e-5
"""However few the samples, planes must be right to this share of the cost, if the noise allows."""

ROUNDING = 1e-9
"""A change of this share of the cost is rounding."""


class Problem(NamedTuple):
    """The cheapest offers, where each MW that clears moves a point of a space."""

    offers: Offers
    origin: np.ndarray  # (replicate, coordinate): the point if nothing clears
    places: sparse.csr_array  # (coordinate, resource): where a MW of the resource goes
    gain: np.ndarray  # (replicate, resource): for how many MW it counts there
    voll: float
    level: np.ndarray  # (replicate,): the most risk. It is infinite with a `voll`.

    def point(self, taken: np.ndarray, replicate: int = 0) -> np.ndarray:
        """Return the point that these shares of the blocks make."""
        counted_mw = self.gain[replicate] * self.offers.cleared_mw(taken)
        return self.origin[replicate] + self.places @ counted_mw

    def by_resource(self, saved: np.ndarray, replicate: int = 0) -> np.ndarray:
        """Turn slopes by coordinate into slopes by the MW cleared of each resource."""
        return saved @ self.places * self.gain[replicate]


class Found(NamedTuple):
    """A mix, with the master problem that chose it."""

    taken: np.ndarray  # (block,): the share of each
    cut: Cut
    goal: Goal  # As the master had it, with a level a little inside the problem's.
    duals: np.ndarray  # Of the planes that there were then.
    bound: float  # By the planes, no mix that meets the problem's level costs less.
    is_converged: bool = True

    @property
    def in_part(self) -> int:
        """The count of blocks that are neither taken whole nor left."""
        return int(np.count_nonzero((self.taken > 0) & (self.taken < 1)))

    @property
    def price(self) -> float:
        """The money that one unit less of risk is worth."""
        return self.goal.voll or float(self.duals.sum())


class CuttingPlanes:
    """Solves one problem by the planes of one bundle, to which it adds.

    It keeps the risk a `margin` inside the level, beyond what its own tolerance needs.
    """

    def __init__(
        self, problem: Problem, bundle: Bundle, is_rough: bool = False, margin: float = 0.0
    ) -> None:
        self.problem = problem
        self.offers = problem.offers
        self.bundle = bundle
        self.space = bundle.space
        self._is_rough = is_rough
        self._margin = margin
        # Offers that are far larger than the load must still be crossed in a few rounds.
        self.size_mw = max(self.space.size_mw, self.offers.mw.sum() / 3)
        self._radius = FIRST_RADIUS
        self.scale = self.space.size_mw / 100  # Until a mix has some risk.

    def cut(self, taken: np.ndarray, replicate: int = 0) -> Cut:
        """Simulate a mix, unless that has been done."""
        cut = self.bundle.cut(self.problem.point(taken, replicate))
        if cut.scale > 0:
            self.scale = min(cut.scale, self.problem.level[0] or math.inf)
        return cut

    def planes(self, replicate: int = 0) -> Planes:
        """Return the planes as the master problem takes them."""
        heights, saved = self.bundle.planes(replicate)
        heights = heights - saved @ self.problem.origin[replicate]
        return Planes(heights, self.problem.by_resource(saved, replicate), self.scale)

    def foretold(self, taken: np.ndarray, replicate: int = 0) -> float:
        """Return the risk of a mix by the planes."""
        goal = Goal(self.problem.voll)
        return self.planes(replicate).risk(self.offers.cleared_mw(taken), goal)

    def worth(self, duals: np.ndarray, replicate: int = 0) -> np.ndarray:
        """Return the money that one more MW of each coordinate would save.

        The duals weigh the planes that meet at a mix, which at a kink no one slope would do.
        """
        _, saved = self.bundle.planes(replicate)
        return duals @ saved[: duals.size]

    def cost(self, found: Found) -> float:
        """Return the cost of the offers, and of any lost load."""
        return self.offers.cost(found.taken) + self.problem.voll * found.cut.risk[0]

    def gap(self, found: Found) -> float:
        """Return the share by which the best mix could be cheaper."""
        cost = self.cost(found)
        return max(cost - found.bound, 0) / (max(abs(cost), abs(found.bound)) or 1)

    def excess(self, cut: Cut) -> float:
        """Return how far the risk is above the level."""
        return cut.measured - self.problem.level[0]

    def tolerance(self, found: Found) -> float:
        """Return by how much the planes may miss the risk of a mix.

        The risk states what its samples call for and what its jumps allow. Each block that is
        partly taken is one more way in which chance moves the mix anyway.
        """
        cut = found.cut
        wanted = cut.precision * max(found.in_part, 1)
        least = (ROUGH_TOLERANCE if self._is_rough else LEAST_TOLERANCE) * self.scale
        if found.price:
            cost_as_risk = abs(self.cost(found)) / found.price
            wanted = min(wanted, MOST_GAP * cost_as_risk)
            least = max(least, ROUNDING * cost_as_risk)
        return max(wanted, least, cut.noise)

    def toward(self, start: np.ndarray, taken: np.ndarray, radius: float) -> np.ndarray:
        """Return `taken` itself if it is within a radius of `start`, or else a mix on the way."""
        distance_mw = self.space.distance_mw(self.problem.point(taken) - self.problem.point(start))
        radius_mw = radius * self.size_mw
        if distance_mw <= radius_mw:
            return taken
        return start + (taken - start) * (radius_mw / distance_mw)

    def tried(self, taken: np.ndarray) -> Found:
        """Simulate a mix that no master problem chose."""
        goal = Goal(self.problem.voll, self.problem.level[0])
        found = Found(taken, self.cut(taken), goal, np.zeros(0), -math.inf)
        return found._replace(bound=self.cost(found))

    def _is_serious(self, trial: Found, centre: Found) -> bool:
        """Return whether a trial is better than the centre.

        Risk above the level is charged at twice what it would cost to remove, an exact penalty.
        """

        def merit(found: Found) -> float:
            above_level = max(found.cut.risk[0] - trial.goal.level, 0)
            return self.cost(found) + 2 * trial.price * above_level

        return merit(trial) <= merit(centre)

    def _is_answer(self, trial: Found, choice: Choice, tolerance: float) -> bool:
        """Return whether the master's choice was foretold, and is just within any level."""
        if self.excess(trial.cut) > 0:
            return False
        if not trial.price:  # No less risk is wanted, so it does not matter how much there is.
            return True
        is_foretold = abs(self.foretold(trial.taken) - choice.risk) <= tolerance
        is_tight = self.excess(trial.cut) >= -self._margin - 2 * tolerance
        return is_foretold and bool(self.problem.voll or is_tight)

    def _divisible(self, fixed: np.ndarray, start: np.ndarray) -> Found:
        """Return the best shares of the blocks that are not fixed, or all if the level needs more.

        `fixed` has a share, or NaN, for each block.
        """
        voll, level = self.problem.voll, self.problem.level[0]
        everything = np.nan_to_num(fixed, nan=1)
        centre = trial = self.tried(start)
        feasible: list[Found] = []
        bound = -math.inf
        for _ in range(MOST_CUTS):
            # The level is for the risk as it is measured. The planes miss that by a count's bump
            # and by any downshifting, which are taken to be as at the last trial.
            offset = trial.cut.measured - self.foretold(trial.taken)
            tolerance = self.tolerance(centre)
            inside = self._margin + tolerance
            goal = Goal(voll, level - offset - inside)
            known = self.bundle.size
            choice = Master(self.offers, self.planes(), goal, fixed, whole=False).solved()
            if choice is None:
                trial = self.tried(everything)
                if self.bundle.size == known or self.excess(trial.cut) > 0:
                    return trial
                continue

            taken = self.toward(centre.taken, choice.taken, self._radius)
            is_reached = taken is choice.taken
            bound = choice.bound - (0 if voll else choice.duals.sum() * inside)
            trial = Found(taken, self.cut(taken), goal, choice.duals, bound)
            if is_reached and self._is_answer(trial, choice, tolerance):
                return trial

            keeps_fixed = (np.isnan(fixed) | (taken == fixed)).all()
            if keeps_fixed and self.excess(trial.cut) <= 0:
                feasible.append(trial)
            # A point that was known adds no plane, so staying put would only try it again.
            if self._is_serious(trial, centre) or self.bundle.size == known:
                centre = trial
                self._radius = min(self._radius * (1 if is_reached else GROWTH), MOST_RADIUS)
            else:
                self._radius = max(self._radius / GROWTH, LEAST_RADIUS)
        best = min(feasible or [self.tried(everything)], key=self.cost)
        return best._replace(bound=bound, is_converged=False)

    def best(self, start: np.ndarray) -> Found:
        """Return the best mix, by a search that begins at these shares of the blocks."""
        relaxed = self._divisible(np.full(start.size, np.nan), start)
        if self._is_rough or not self.offers.is_lump.any() or self.excess(relaxed.cut) > 0:
            return relaxed
        return self._with_lumps(relaxed)

    def _with_lumps(self, relaxed: Found) -> Found:
        """Return the best mix in which all-or-nothing blocks are whole, given that without."""
        offers = self.offers
        goal = Goal(self.problem.voll, self.problem.level[0] - relaxed.cut.bump[0])
        by_lumps: dict[bytes, Found] = {}
        bound = relaxed.bound
        least_cost = math.inf
        for _ in range(MOST_LUMP_ROUNDS):
            choice = Master(offers, self.planes(), goal).solved()
            taken = choice.taken if choice else np.ones(offers.mw.size)
            fixed = np.where(offers.is_lump, taken, np.nan)
            earlier = by_lumps.get(fixed.tobytes())
            if choice and earlier and self.excess(earlier.cut) > 0:
                # The planes pass these lumps and the samples do not, so ask the planes for more.
                goal = goal._replace(level=min(goal.level, choice.risk) - self.excess(earlier.cut))
                continue
            if choice:
                bound = max(bound, choice.bound)
            if earlier or least_cost - bound <= 5 * master.LUMP_GAP * abs(bound):
                break
            found = by_lumps[fixed.tobytes()] = self._divisible(fixed, taken)
            if self.excess(found.cut) <= 0:
                least_cost = min(least_cost, self.cost(found))

        candidates = list(by_lumps.values())
        if least_cost == math.inf:  # Rounding up can only lower the risk.
            fixed = np.where(offers.is_lump, np.ceil(relaxed.taken), np.nan)
            candidates.append(self._divisible(fixed, np.fmax(fixed, relaxed.taken)))
        feasible = [each for each in candidates if self.excess(each.cut) <= 0]
        return min(feasible or candidates, key=self.cost)._replace(bound=bound)
