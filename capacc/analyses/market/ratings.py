"""The auction's factors: marginal ones, on a copper plate, for an assumed mix of resources."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from capacc.analyses.market.cutting import Problem
from capacc.analyses.market.offers import Offers
from capacc.analyses.market.pricing import least_stderr
from capacc.analyses.market.search import Search, Solved, warn_of_samples
from capacc.analyses.market.simulation import Simulation, Space
from capacc.analyses.planning.targets import CUSTOMARY, Target
from capacc.analyses.reliability.figures import intervals
from capacc.errors import InputError
from capacc.options import Sampling
from capacc.system import System, calendar

MIX = "the auction's assumed mix"


class Ratings(NamedTuple):
    factor: np.ndarray  # (replicate, resource of the space)
    least_stderr: float
    firm_mw: np.ndarray  # (replicate,): what brings the mix to the risk for which the factors are
    risk: str  # In words.


def customary(system: System) -> Target:
    return Target(CUSTOMARY.metric, CUSTOMARY.value * max(calendar.years(system), 1))


def _perfect(search: Search, mix_mw: np.ndarray, level: np.ndarray) -> tuple[Solved, np.ndarray]:
    """The firm MW that meet a level: a market in which they alone are on offer."""
    space, one, none = search.space, np.ones(1), np.full(1, np.nan)
    least_mw = -float(mix_mw.sum())
    span_mw = one * (2 * space.size_mw + space.system.reserve_mw - least_mw)
    offers = Offers(["perfect"], span_mw, none, none, np.zeros(1, int), span_mw, one, one < 0)
    places, gain = sparse.csr_array(space.firm[:, None]), np.ones((level.size, 1))
    problem = Problem(offers, space.points(mix_mw, least_mw), places, gain, 0.0, level)
    solved = search.solve(problem, -least_mw / span_mw, MIX)
    return solved, least_mw + span_mw * solved.again.taken[:, 0]


def _factors(space: Space, saved: np.ndarray) -> np.ndarray:
    """A replicate with no risk has the factors of the whole."""
    if not saved[0] @ space.firm > 0:
        raise InputError("The assumed mix has no shortfall by which to fix factors.")
    saved = np.where((saved @ space.firm > 0)[:, None], saved, saved[0])
    return saved[:, space.resources] / (saved @ space.firm)[:, None]


def at_level(search: Search, mix_mw: np.ndarray, level: np.ndarray) -> Ratings:
    solved, firm_mw = _perfect(search, mix_mw, level)
    risk = str(search.space.count or f"eue={level[0]:.4g}")
    return Ratings(
        _factors(search.space, solved.slopes), least_stderr(search.simulation), firm_mw, risk
    )


def as_it_is(space: Space, mix_mw: np.ndarray, sampling: Sampling) -> Ratings:
    """By EUE. A mix with next to no risk is first brought to the customary LOLD."""
    simulation = Simulation(space, sampling, point := space.points(mix_mw)[0])
    firm_mw, lold = 0 * space.replicates.load, intervals(simulation.baseline)["lold"].value
    is_safe = lold < CUSTOMARY.value * calendar.years(space.system) / 10
    if is_safe or not (cut := simulation.cut(point)).saved[0] @ space.firm > 0:
        target = customary(space.system)
        search = Search(Space(space.system, space.names, space.replicates, target), sampling)
        firm_mw, lold = _perfect(search, mix_mw, 0 * firm_mw)[1], target.value
        point = point + space.firm * (firm_mw[0] - 1e-4 * space.size_mw)  # The count may jump to 0.
        simulation = Simulation(space, sampling, point)
        cut = simulation.cut(point)
    warn_of_samples(simulation, MIX)
    return Ratings(
        _factors(space, cut.saved), least_stderr(simulation), firm_mw, f"lold={lold:.2g}"
    )
