"""The stages of a clearing: run roughly, aim the samples at the fleet, and refine."""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacc.market import master
from capacc.market.cutting import Again, CuttingPlanes, Found, Problem
from capacc.market.master import Goal
from capacc.market.replicates import stderr
from capacc.market.simulation import ROUGH_SAMPLES, Simulation, Space
from capacc.market.tangents import Tangents
from capacc.messages import ESTIMATE
from capacc.options import Sampling
from capacc.risk.metrics import FEW_SHORTFALLS

log = logging.getLogger("capacc")
GUIDE_SHARE, LEAST_GUIDE = 8, 1024
MOST_AIMS, MOST_CORRECTIONS = 3, 5
GOOD_GAP, MOST_GAP = 1e-4, 1e-3
MOST_MISS = 1.25  # It leaves an error 1.5 times too small.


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


def warn_of_samples(simulation: Simulation, what: str) -> None:
    for caution in simulation.cautions:
        ESTIMATE.warn(caution)
    if simulation.model.is_random and simulation.effective_shortfalls < FEW_SHORTFALLS:
        ESTIMATE.warn(
            f"Few samples have a shortfall at {what}, so the prices and their errors are rough. "
            "Give more --samples."
        )


def _verified(exact: CuttingPlanes, guessed: Found, turn: int) -> Found | None:
    """The guide's choice, if all the samples say the same of it. Each turn asks for less.

    Where demand response makes EUE jump, the guide's slopes have a noise that is new at each fleet,
    and no planes are a bound. More than two turns then gain nothing, and the gap is an estimate.
    """
    problem, cut = exact.problem, exact.cut(guessed.taken)
    error, excess, price = float(stderr(cut.risk)), exact.excess(cut), guessed.duals.sum()
    if excess > 0:  # With all the offers taken, that is the answer.
        return guessed._replace(cut=cut) if guessed.taken.min() == 1 else None
    if price and not problem.voll and excess < -error / 2:
        return None
    partly = np.unique(exact.offers.owner[(guessed.taken > 0) & (guessed.taken < 1)])
    true, told = (
        np.c_[problem.by_resource(each.saved)[:, partly], each.saved @ exact.space.firm]
        for each in (cut, guessed.cut)
    )
    misses = (true[0] - told[0]) / (stderr(true) + 1e-6 * np.abs(true[0]) + 1e-100)
    miss, close = float(np.mean(misses**2)), (problem.voll or price) * error / 2
    is_foretold = miss <= 2**turn / 2
    if exact.tangents.simulation.model.has_jumps and (turn or is_foretold):
        return guessed._replace(cut=cut, bound=guessed.bound - close, miss=miss)
    goal = Goal(problem.voll, problem.level[0] - cut.bump[0])
    if not (is_foretold and (choice := master.choose(exact.offers, exact.planes(), goal))):
        return None
    found = guessed._replace(cut=cut, bound=choice.bound)
    is_close = exact.space.count and exact.cost(found) - found.bound <= close  # To its own jumps.
    return found if exact.gap(found) <= GOOD_GAP or is_close else None


class Search:
    """Solves problems in one space. A later one starts with the samples and planes of the last.

    A few whole periods find the neighbourhood. With many samples, an eighth as many are the
    *guide*: the search runs on those, corrected by a pass over all of them at each fleet that it
    settles on. Windows say little about fleets far from their aim, so they are aimed again if the
    search ends far from where it began.
    """

    def __init__(self, space: Space, sampling: Sampling) -> None:
        self.space, self.sampling = space, sampling
        self._guide: Tangents | None = None
        self._all: Tangents | None = None

    def _sampled(self, point: np.ndarray, is_checked: bool = True, **changes: int) -> Tangents:
        sampling = replace(self.sampling, **changes)  # type: ignore[arg-type]
        log.info("Trying fleets on %s samples.", f"{sampling.samples:,}")
        return Tangents(Simulation(self.space, sampling, point, is_checked))

    def _refined(
        self, problem: Problem, tangents: Tangents, taken: np.ndarray
    ) -> tuple[CuttingPlanes, Found]:
        """At a kink no one correction will do, and the search goes on with all the samples."""
        exact = CuttingPlanes(problem, tangents)
        for turn in range(MOST_CORRECTIONS if self._guide else 0):
            assert self._guide
            solver = CuttingPlanes(problem, self._guide.corrected(exact.cut(taken)), margin=5)
            guessed = solver.best(taken)
            if guessed.is_converged and (found := _verified(exact, guessed, turn)):
                return solver, found
            taken = guessed.taken
        return exact, exact.best(taken)

    def _best(self, problem: Problem, taken: np.ndarray) -> tuple[CuttingPlanes, Found]:
        samples, at = self.sampling.samples, problem.point(taken)

        def roughly(tangents: Tangents) -> tuple[np.ndarray, np.ndarray]:
            found = CuttingPlanes(problem, tangents, is_rough=True).best(taken)
            return found.taken, found.cut.at

        if self._all is None:
            taken, at = roughly(self._sampled(at, samples=min(ROUGH_SAMPLES, samples), focus=False))
        for turn in range(MOST_AIMS):
            for _ in range(MOST_AIMS if samples // GUIDE_SHARE >= LEAST_GUIDE else 0):
                if not (self._guide and self._guide.simulation.is_near(at)):
                    self._guide = self._sampled(at, turn > 0, samples=samples // GUIDE_SHARE)
                taken, at = roughly(self._guide)
                if self._guide.simulation.is_near(at):
                    break
            if not (self._all and self._all.simulation.is_near(at)):
                self._all = self._sampled(at)
            solver, found = self._refined(problem, self._all, taken)
            taken, at = found.taken, found.cut.at
            if self._all.simulation.serves(at):
                return solver, found
            last, self._all = self._all, None
        self._all = last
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
        is_met, size = solver.excess(found.cut) <= 0, self.space.replicates.size
        if (is_met and self.simulation.model.is_random) or np.ptp(problem.origin, axis=0).any():
            again = solver.again(found)
        else:
            alike = found.taken, found.cut.risk[0], solver.worth(found.duals)
            shares, risk, worth = (np.repeat([x], size, axis=0) for x in alike)
            again = Again(shares, risk, worth, is_settled=True)
        gap = solver.gap(found)
        is_bound = not (self.space.count or self.simulation.model.has_jumps)
        if not found.is_converged or (gap > MOST_GAP and is_bound):
            ESTIMATE.warn(
                f"The search for {what} did not converge in {solver.tangents.size} simulations. "
                f"Its gap is {gap:.2%}: a fleet that much cheaper may exist, and the prices "
                "are rough."
            )
        if found.miss > MOST_MISS:
            ESTIMATE.warn(
                f"Demand response makes the worth of the offers at the margin of {what} uneven. "
                f"Their MW may be off by {math.sqrt(1 + found.miss):.2g} times their errors."
            )
        elif not again.is_settled:
            ESTIMATE.warn(
                f"So many offers are at the margin of {what} that the errors of their MW are "
                "rough, and are likely too wide."
            )
        elif self.space.count and found.in_part > 1 and self.simulation.model.is_random:
            ESTIMATE.warn(
                f"Several offers are at the margin of {what}, and a count tells them apart by few "
                "samples. So the errors of their MW are rough, and may be twice too wide."
            )
        warn_of_samples(self.simulation, what)
        return Solved(solver, found, again)
