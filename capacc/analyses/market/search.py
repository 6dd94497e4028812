"""The stages of a clearing: run roughly, aim the samples at the fleet, and refine."""

import copy
import itertools
import logging
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from capacc.analyses.market import master, probes
from capacc.analyses.market.cutting import CuttingPlanes, Found, Problem
from capacc.analyses.market.master import Goal
from capacc.analyses.market.probes import Again
from capacc.analyses.market.replicates import stderr
from capacc.analyses.market.simulation import REACH, ROUGH_SAMPLES, SPARE, Cut, Simulation, Space
from capacc.analyses.market.tangents import Tangents
from capacc.messages import ESTIMATE
from capacc.options import Sampling
from capacc.stats.metrics import FEW_SHORTFALLS

log = logging.getLogger("capacc")
GUIDE_SHARE, LEAST_GUIDE = 8, 1024
MOST_AIMS, MOST_CORRECTIONS = 3, 5
GOOD_GAP, MOST_GAP = 1e-4, 1e-3
NO_MOVE = 2e-4  # As a share of the system's size. Another pass would tell nothing new.


class Solved(NamedTuple):
    solver: CuttingPlanes
    found: Found
    again: Again

    @property
    def is_met(self) -> bool:
        return self.solver.excess(self.found.cut) <= 0

    @property
    def slopes(self) -> np.ndarray:
        """(replicate, coordinate): in proportion to the worth of a MW, even where it has none.

        They are then the fleet's own, or those of the safest fleet that has a risk.
        """
        firm, own = self.solver.space.firm, self.found.cut.saved
        own = own if own[0] @ firm > 0 else self.solver.tangents.safest().saved
        own = np.where((own @ firm > 0)[:, None], own, own[0])
        return np.where((self.again.worth @ firm > 0)[:, None], self.again.worth, own)


class Start(NamedTuple):
    """Where one stage leaves off."""

    taken: np.ndarray
    at: np.ndarray  # The point to aim at.


def _roughly(problem: Problem, tangents: Tangents, start: Start) -> Start:
    found = CuttingPlanes(problem, tangents, is_rough=True).best(start.taken)
    return Start(found.taken, found.cut.at)


def warn_of_samples(simulation: Simulation, what: str) -> None:
    for caution in simulation.cautions:
        ESTIMATE.warn(caution)
    if simulation.model.is_random and simulation.effective_shortfalls < FEW_SHORTFALLS:
        ESTIMATE.warn(
            f"Few samples have a shortfall at {what}, so the prices and their errors are rough. "
            "Give more --samples."
        )


def _warn_of_errors(solved: Solved, what: str) -> None:
    (solver, found, again), model = solved, solved.solver.tangents.simulation.model
    if not again.are_halves_settled:
        ESTIMATE.warn(
            f"So many offers are at the margin of {what} that the errors of their MW, of the "
            "price and of the money are rough, and are likely too wide."
        )
    elif (solver.space.count or model.has_jumps) and found.in_part > 1 and model.is_random:
        cause = "a count" if solver.space.count else "an EUE that jumps with demand response"
        ESTIMATE.warn(
            f"Several offers are at the margin of {what}, and {cause} tells them apart by few "
            "samples. So the errors of their MW, of the price and of the money are rough, and may "
            "be twice too wide or too narrow."
        )
    if not again.are_years_settled:
        ESTIMATE.warn(
            f"Without one of the weather years, {what} would be far from this one. So its "
            "weather errors are rough."
        )


def _miss(exact: CuttingPlanes, cut: Cut, guessed: Found) -> float:
    """The mean square by which the guide was off, in standard errors, in the slopes that set MW.

    Those are of the offers that are partly taken. With a level to meet, only their ratios matter.
    """
    problem, taken = exact.problem, guessed.taken
    partly = np.unique(exact.offers.owner[(taken > 0) & (taken < 1)])

    def slopes(saved: np.ndarray) -> np.ndarray:
        firm = (saved @ exact.space.firm)[:, None]
        unit = 1 if problem.voll else np.where(firm > 0, firm, np.inf)
        return np.c_[problem.by_resource(saved)[:, partly], firm] / unit

    true, told = slopes(cut.saved), slopes(guessed.cut.saved)
    misses = (true[0] - told[0]) / (stderr(true) + 1e-6 * np.abs(true[0]) + 1e-100)
    return float(np.mean(misses**2))


def _verified(exact: CuttingPlanes, last: Cut, guessed: Found, turn: int) -> Found | None:
    """The guide's choice, if all the samples say the same of it. Each turn asks for less.

    Where demand response makes EUE jump, the guide's slopes have a noise that is new at each fleet,
    and no planes are a bound. More than two turns then gain nothing. The noise goes into the
    errors, and the gap is an estimate.
    """
    problem, has_jumps, cut = exact.problem, exact.tangents.simulation.model.has_jumps, guessed.cut
    moved_mw = exact.space.distance_mw(cut.point - last.point)
    if not (has_jumps and problem.voll and moved_mw < NO_MOVE * exact.space.size_mw):
        cut = exact.cut(guessed.taken)
    error, excess, price = float(stderr(cut.risk)), exact.excess(cut), guessed.duals.sum()
    if excess > 0:  # With all the offers taken, that is the answer.
        return guessed._replace(cut=cut) if guessed.taken.min() == 1 else None
    if price and not problem.voll and excess < -error / 2:
        return None
    found = guessed._replace(cut=cut, miss=_miss(exact, cut, guessed))
    close, is_foretold = (problem.voll or price) * error / 2, found.miss <= 2**turn / 2
    if has_jumps and (turn or found.miss <= 1):
        return found._replace(bound=guessed.bound - close)
    goal = Goal(problem.voll, problem.level[0] - cut.bump[0])
    if not (is_foretold and (choice := master.choose(exact.offers, exact.planes(), goal))):
        return None
    found = found._replace(bound=choice.bound, miss=0.0)
    is_close = exact.space.count and exact.cost(found) - found.bound <= close  # To its own jumps.
    return found if exact.gap(found) <= GOOD_GAP or is_close else None


class Search:
    """Solves problems in one space. A later one starts with the samples and planes of the last.

    A few whole periods find the neighbourhood. With many samples, the first eighth are the *guide*:
    the search runs on those, corrected by a pass over all of them at each fleet that it settles on.
    Windows are checked where the search ends, and aimed again if they do not serve that fleet.
    """

    def __init__(self, space: Space, sampling: Sampling) -> None:
        self.space, self.sampling = space, sampling
        self._guide: Tangents | None = None
        self._all: Tangents | None = None

    def _sampled(self, point: np.ndarray, is_checked: bool, **changes: int) -> Tangents:
        sampling = replace(self.sampling, **changes)  # type: ignore[arg-type]
        log.info("Trying fleets on %s samples.", f"{sampling.samples:,}")
        is_guide = sampling.samples < self.sampling.samples
        return Tangents(Simulation(self.space, sampling, point, is_checked), is_guide)

    def _refined(
        self, problem: Problem, tangents: Tangents, taken: np.ndarray
    ) -> tuple[CuttingPlanes, Found]:
        """At a kink no one correction will do, and the search goes on with all the samples."""
        exact = CuttingPlanes(problem, tangents)
        for turn in range(MOST_CORRECTIONS if self._guide else 0):
            assert self._guide
            levelled = exact.cut(taken)
            # Where EUE jumps, the mix may swing to and fro and never meet the level.
            if turn < 2 or not tangents.simulation.model.has_jumps:
                sloped = levelled
            corrected = partial(self._guide.corrected, sloped, levelled)
            solver = CuttingPlanes(problem, corrected(), margin=5)
            guessed = solver.best(taken)
            if guessed.is_converged and (found := _verified(exact, levelled, guessed, turn)):
                solver.tangents = corrected(found.miss)
                solver.tangents.skips_noise = False
                return solver, found
            taken = guessed.taken
        return exact, exact.best(taken)

    def _aimed(self, problem: Problem, start: Start, is_checked: bool) -> tuple[Tangents, Start]:
        """All the samples, aimed near the best fleet that the guide finds, if there is one."""
        samples, guide, whole = self.sampling.samples, self._guide, self._all
        if samples // GUIDE_SHARE < LEAST_GUIDE:
            if whole and whole.simulation.is_near(start.at):
                return whole, start
            return self._sampled(start.at, is_checked), start
        is_found = False
        for aims in itertools.count():
            if not (guide and guide.simulation.is_near(start.at)):
                guide = self._sampled(start.at, is_checked, samples=samples // GUIDE_SHARE)
            if is_found or aims == MOST_AIMS:
                break
            start = _roughly(problem, guide, start)
            is_found = guide.simulation.is_near(start.at, 2 * REACH)
        assert guide
        if guide is not self._guide or not whole:
            self._guide, whole = guide, Tangents(copy.copy(guide.simulation))
            whole.simulation.grow(samples)
        return whole, start

    def _best(self, problem: Problem, taken: np.ndarray) -> tuple[CuttingPlanes, Found]:
        start = Start(taken, problem.point(taken))
        if self._all is None:
            few = {"samples": min(ROUGH_SAMPLES, self.sampling.samples), "focus": False}
            start = _roughly(problem, self._sampled(start.at, is_checked=False, **few), start)
        for turn in range(MOST_AIMS):
            if turn:
                self._guide = self._all = None
            self._all, start = self._aimed(problem, start, is_checked=turn > 0)
            solver, found = self._refined(problem, self._all, start.taken)
            start, point = Start(found.taken, found.cut.at), found.cut.point
            is_tight = self.space.distance_mw(start.at - point) < SPARE * self.space.size_mw
            if self._all.simulation.serves(point if is_tight else start.at):
                return solver, found
        ESTIMATE.warn(
            "The cleared fleet moved each time the samples were aimed at it, so it is rough. "
            "Give more --samples."
        )
        return solver, found

    @property
    def simulation(self) -> Simulation:
        assert self._all
        return self._all.simulation

    def solve(self, problem: Problem, taken: np.ndarray, what: str) -> Solved:
        """From these shares of the steps. Warnings call the fleet that it finds `what`."""
        solver, found = self._best(problem, taken)
        is_random = solver.excess(found.cut) <= 0 and self.simulation.model.is_random
        is_alike = not (is_random or np.ptp(problem.origin, axis=0).any())
        again = probes.again(solver, found, is_alike)
        gap = solver.gap(found)
        is_bound = not (self.space.count or self.simulation.model.has_jumps)
        if not found.is_converged or (gap > MOST_GAP and is_bound):
            ESTIMATE.warn(
                f"The search for {what} did not converge in {solver.tangents.size} simulations. "
                f"Its gap is {gap:.2%}: a fleet that much cheaper may exist, and the prices "
                "are rough."
            )
        solved = Solved(solver, found, again)
        _warn_of_errors(solved, what)
        warn_of_samples(self.simulation, what)
        return solved
