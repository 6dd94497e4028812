"""The stages of a search, from few samples to all of them.

1. A few whole periods find the neighbourhood of the best mix.
2. Samples are drawn for that mix. If they are many, their first eighth are the *guide*.
3. The search runs on the guide, whose planes are corrected by a pass over all the samples at each
   mix that it settles on. This is defect correction. With no guide, it runs on all of them.
4. If the samples do not serve the mix that was found, they are drawn for it, and 3 is done again.
"""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacc.analyses.market import master, probes
from capacc.analyses.market.bundle import Bundle
from capacc.analyses.market.cutting import CuttingPlanes, Found, Problem
from capacc.analyses.market.probes import Again
from capacc.analyses.market.setting import Setting
from capacc.cluster import usual
from capacc.cluster.progress import followed_by
from capacc.messages import ESTIMATE
from capacc.options import Sampling
from capacc.risk.planes import MixRisk
from capacc.samples.mixes import FIRST_SPARE, few_periods
from capacc.stats.metrics import FEW_SHORTFALLS

log = logging.getLogger("capacc")

GUIDE_SHARE = 8
"""With one in this many samples, each correction leaves about a third of the miss before it."""

LEAST_GUIDE = 1024
"""Fewer samples do not tell the curvature of the risk."""

LEAST_CORRECTIONS = 2
"""The guide's own best mix is about three errors away. Two corrections leave a third of one."""

MOST_CORRECTIONS = 5
"""At a kink no correction will do, and the search then goes on with all the samples."""

GUIDE_MARGIN = 5
"""A guide misses the risk by up to this many tolerances, so it aims that far inside a level."""

MOST_AIMS = 3
"""A mix that moves away from this many aims rests on too few samples for another to help."""

GOOD_GAP = 1e-4
"""A guide's choice is taken if the planes of all the samples bound its cost this closely."""

WARNED_GAP = 1e-3
"""A larger gap than this could show in the figures that are printed."""


class Solved(NamedTuple):
    """The best mix of a problem, and that of each replicate."""

    solver: CuttingPlanes
    found: Found
    again: Again

    @property
    def is_met(self) -> bool:
        return self.solver.excess(self.found.cut) <= 0

    @property
    def slopes(self) -> np.ndarray:
        """Return figures in proportion to the worth of one more MW, by (replicate, coordinate).

        Where a MW has no worth they are the mix's own slopes, or those of the safest mix with any.
        """
        firm = self.solver.space.firm
        own = self.found.cut.saved
        if not own[0] @ firm > 0:
            own = self.solver.bundle.safest().saved
        own = np.where((own @ firm > 0)[:, None], own, own[0])
        has_worth = self.again.worth @ firm > 0
        return np.where(has_worth[:, None], self.again.worth, own)


class Search:
    """Solves problems in one setting. A later one takes over the samples and the planes."""

    def __init__(self, setting: Setting, sampling: Sampling) -> None:
        self.setting = setting
        self.space = setting.space
        self._sampling = sampling
        self._guide: Bundle | None = None
        self._all: Bundle | None = None

    @property
    def risk(self) -> MixRisk:
        """The risk on all the samples, once a problem has been solved."""
        assert self._all
        return self._all.risk

    def solve(self, problem: Problem, taken: np.ndarray, what: str) -> Solved:
        """Solve a problem from these shares of the blocks. Warnings call its best mix `what`."""
        with followed_by(usual.AFTER["the best mix"]):
            solver, found = self._best(problem, taken)
        is_met = solver.excess(found.cut) <= 0
        has_drift = np.ptp(problem.origin, axis=0).any()
        if has_drift or (is_met and self.risk.is_random):
            again = probes.again(solver, found)
        else:
            again = probes.alike(solver, found)

        gap = solver.gap(found)
        if not found.is_converged or (gap > WARNED_GAP and not self.risk.noise):
            ESTIMATE.warn(
                f"The search for {what} did not converge in {solver.bundle.size} simulations. "
                f"Its gap is {gap:.2%}: a fleet that much cheaper may exist, and the prices "
                "are rough."
            )
        _warn_of_errors(self.risk, found, again, what)
        warn_of_samples(self.risk, what)
        return Solved(solver, found, again)

    def _best(self, problem: Problem, taken: np.ndarray) -> tuple[CuttingPlanes, Found]:
        """Go through the stages, and return the best mix with the solver that chose it."""
        aim = problem.point(taken)
        if self._all is None:
            with followed_by(usual.AFTER["a few periods"]):
                rough = self._drawn(few_periods(self._sampling), aim, is_checked=False)
                taken, aim = _roughly(problem, rough, taken)
        for turn in range(MOST_AIMS):
            if turn:
                self._guide = self._all = None
            # The first aim is taken on trust, as it is checked where the search ends.
            with followed_by(usual.AFTER["aiming"]):
                self._all, taken = self._aimed(problem, taken, aim, is_checked=turn > 0)
            exact = CuttingPlanes(problem, self._all)
            with followed_by(usual.AFTER["the close search"]):
                guided = _guided(exact, self._guide, taken) if self._guide else None
                solver, found = guided or (exact, exact.best(taken))
            taken, aim = found.taken, found.cut.at
            # A mix that all but meets a count is checked itself, as its baseline needs that check.
            lacking_mw = self.space.distance_mw(aim - found.cut.point)
            is_tight = lacking_mw < FIRST_SPARE * self.space.size_mw
            if self.risk.mixes.serves(found.cut.point if is_tight else aim):
                return solver, found
        ESTIMATE.warn(
            "The cleared fleet moved each time the samples were aimed at it, so it is rough. "
            "Give more --samples."
        )
        return solver, found

    def _drawn(self, sampling: Sampling, aim: np.ndarray, is_checked: bool) -> Bundle:
        log.info("Trying fleets on %s samples.", f"{sampling.samples:,}")
        is_guide = sampling.samples < self._sampling.samples
        risk = self.setting.risk(sampling, aim, is_checked, is_guide)
        return Bundle(risk, self.setting.replicates)

    def _aimed(
        self, problem: Problem, taken: np.ndarray, aim: np.ndarray, is_checked: bool
    ) -> tuple[Bundle, np.ndarray]:
        """Return all the samples, drawn near the best mix that a guide finds, and that mix.

        Samples that are there already are kept if they are near enough.
        """
        count = self._sampling.samples
        if count // GUIDE_SHARE < LEAST_GUIDE:
            if self._all and self._all.risk.mixes.is_precise_at(aim):
                return self._all, taken
            return self._drawn(self._sampling, aim, is_checked), taken

        def guide_near(point: np.ndarray, last: Bundle | None) -> Bundle:
            if last and last.risk.mixes.is_precise_at(point):
                return last
            few = replace(self._sampling, samples=count // GUIDE_SHARE)
            return self._drawn(few, point, is_checked)

        guide = guide_near(aim, self._guide)
        for _ in range(MOST_AIMS):
            taken, aim = _roughly(problem, guide, taken)
            is_trusted = guide.risk.mixes.can_see(aim)
            guide = guide_near(aim, guide)
            if is_trusted:
                break
        if self._all and guide is self._guide:
            return self._all, taken
        self._guide = guide
        risk = guide.risk.copied(is_guide=False)
        risk.mixes.grow(count)
        return Bundle(risk, self.setting.replicates), taken


def _roughly(problem: Problem, bundle: Bundle, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return shares of the blocks that are about the best, and the point to draw samples for."""
    found = CuttingPlanes(problem, bundle, is_rough=True).best(taken)
    return found.taken, found.cut.at


def _guided(
    exact: CuttingPlanes, guide: Bundle, taken: np.ndarray
) -> tuple[CuttingPlanes, Found] | None:
    """Search on a corrected guide. Return None if all the samples never bear out its choice."""
    problem = exact.problem
    found = exact.tried(taken)
    sloped = found.cut
    for turn in range(1, MOST_CORRECTIONS + 1):
        margin = GUIDE_MARGIN * exact.tolerance(found)
        solver = CuttingPlanes(problem, guide.corrected(sloped, found.cut), margin=margin)
        guessed = solver.best(found.taken)
        found = guessed._replace(cut=exact.cut(guessed.taken))
        if turn >= LEAST_CORRECTIONS and guessed.is_converged:
            confirmed = _confirmed(exact, found, margin + solver.tolerance(guessed))
            if confirmed:
                return solver, confirmed
        # Noisy slopes are new at each mix, so the mix would swing about and never meet a level.
        if turn < LEAST_CORRECTIONS or not exact.bundle.risk.noise:
            sloped = found.cut
    return None


def _confirmed(exact: CuttingPlanes, found: Found, inside: float) -> Found | None:
    """Return a guide's choice with its bound, or None if all the samples say otherwise of it.

    The guide aimed this far `inside` any level.
    """
    problem = exact.problem
    excess = exact.excess(found.cut)
    if excess > 0:  # If all the offers are taken, then there is no better answer.
        return found if found.taken.min() == 1 else None
    is_binding = found.price and not problem.voll
    if is_binding and excess < -2 * inside:
        return None
    if exact.bundle.risk.noise:  # No planes give a bound, so the guide's estimate stands.
        return found
    goal = master.Goal(problem.voll, problem.level[0])
    choice = master.Master(exact.offers, exact.planes(), goal).solved()
    if choice is None:
        return None
    found = found._replace(bound=choice.bound)
    unused = -excess * found.price if is_binding else 0.0
    cost = exact.cost(found)
    return found if cost - unused - found.bound <= GOOD_GAP * abs(cost) else None


def warn_of_samples(risk: MixRisk, what: str) -> None:
    """Warn if the samples may miss some of the risk, or have too little of it."""
    for caution in risk.mixes.samples.cautions:
        ESTIMATE.warn(caution)
    if risk.is_random and risk.mixes.effective_shortfalls < FEW_SHORTFALLS:
        ESTIMATE.warn(
            f"Few samples have a shortfall at {what}, so the prices and their errors are rough. "
            "Give more --samples."
        )


def _warn_of_errors(risk: MixRisk, found: Found, again: Again, what: str) -> None:
    """Warn where the spread of the replicates is only a rough guide to the errors."""
    if not again.are_halves_settled:
        ESTIMATE.warn(
            f"So many offers are at the margin of {what} that the errors of their MW, of the "
            "price and of the money are rough, and are likely too wide."
        )
    elif risk.noise and risk.is_random and found.in_part > 1:
        ESTIMATE.warn(
            f"Several offers are at the margin of {what}. With {risk.cause_of_noise}, only a few "
            "samples decide which of them is taken. So the errors of their MW, of the price and of "
            "the payments may be off by a factor of two. Another --seed shows how far they move."
        )
    if not again.are_years_settled:
        ESTIMATE.warn(
            f"Without one of the weather years, {what} would be far from this one. So its "
            "weather errors are rough."
        )
