"""The auction's factors: marginal ones, on a copper plate, for an assumed mix of resources."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from capacc.analyses.market.cutting import Problem
from capacc.analyses.market.offers import Offers
from capacc.analyses.market.pricing import least_stderr
from capacc.analyses.market.search import Search, Solved, warn_of_samples
from capacc.analyses.market.setting import Setting
from capacc.analyses.planning.targets import CUSTOMARY, Target
from capacc.analyses.reliability.figures import intervals
from capacc.errors import InputError
from capacc.options import Sampling
from capacc.samples.mixes import Space
from capacc.system import System, calendar

MIX = "the auction's assumed mix"

SAFE_SHARE = 0.1
"""A mix with less than this share of the customary LOLD has too few shortfalls to fix factors."""

JUST_SHORT = 1e-4
"""A count may jump to 0 where it meets its target, so factors are taken this share of the system's
size short of that."""


class Ratings(NamedTuple):
    """The factors of a mix, and the risk at which they were taken."""

    factor: np.ndarray  # (replicate, resource of the space)
    least_stderr: float
    firm_mw: np.ndarray  # (replicate,): what brings the mix to that risk
    risk: str  # In words.


def customary(system: System) -> Target:
    """Return one day in ten years, for a study period of a year or more."""
    return Target(CUSTOMARY.metric, CUSTOMARY.value * max(calendar.years(system), 1))


def _perfect(search: Search, mix_mw: np.ndarray, level: np.ndarray) -> tuple[Solved, np.ndarray]:
    """Find the firm MW that bring a mix to a level, as a market in which they alone are offered.

    The offer reaches from taking away as many MW as the mix has, to twice the load.
    """
    space = search.space
    least_mw = -float(mix_mw.sum())
    span_mw = np.array([2 * space.size_mw + space.system.reserve_mw - least_mw])
    offers = Offers(
        names=["perfect"],
        nameplate_mw=span_mw,
        factor=np.full(1, np.nan),
        assumed_mw=np.full(1, np.nan),
        owner=np.zeros(1, int),
        mw=span_mw,
        price=np.ones(1),
        is_lump=np.zeros(1, bool),
    )
    origin = search.setting.points(mix_mw, least_mw * space.firm[space.regions])
    places = sparse.csr_array(space.firm[:, None])
    problem = Problem(offers, origin, places, np.ones((level.size, 1)), 0.0, level)
    solved = search.solve(problem, -least_mw / span_mw, MIX)
    return solved, least_mw + span_mw * solved.again.taken[:, 0]


def _factors(space: Space, saved: np.ndarray) -> np.ndarray:
    """Turn slopes into factors. A replicate with no risk has the factors of the whole."""
    has_risk = saved @ space.firm > 0
    if not has_risk[0]:
        raise InputError("The assumed mix has no shortfall by which to fix factors.")
    saved = np.where(has_risk[:, None], saved, saved[0])
    return saved[:, space.resources] / (saved @ space.firm)[:, None]


def at_level(search: Search, mix_mw: np.ndarray, level: np.ndarray) -> Ratings:
    """Return the factors of a mix that perfect capacity has brought to a level of risk."""
    solved, firm_mw = _perfect(search, mix_mw, level)
    factor = _factors(search.space, solved.slopes)
    words = str(search.setting.count or f"eue={level[0]:.4g}")
    return Ratings(factor, least_stderr(search.risk), firm_mw, words)


def as_it_is(setting: Setting, mix_mw: np.ndarray, sampling: Sampling) -> Ratings:
    """Return the factors of a mix by EUE. With next to no risk, it is first brought to some."""
    space = setting.space
    point = space.point(mix_mw)
    risk = setting.risk(sampling, point)
    firm_mw = np.zeros(setting.replicates.size)
    lold = intervals(risk.mixes.samples)["lold"].value
    is_safe = lold < SAFE_SHARE * CUSTOMARY.value * calendar.years(space.system)
    saved = None if is_safe else risk.plane(point).saved
    if saved is None or not saved.value @ space.firm > 0:
        target = customary(space.system)
        search = Search(replace(setting, count=target), sampling)
        _, firm_mw = _perfect(search, mix_mw, np.zeros(firm_mw.size))
        lold = target.value
        point = point + space.firm * (firm_mw[0] - JUST_SHORT * space.size_mw)
        risk = setting.risk(sampling, point)
        saved = risk.plane(point).saved
    warn_of_samples(risk, MIX)
    factor = _factors(space, setting.replicates.values(saved))
    return Ratings(factor, least_stderr(risk), firm_mw, f"lold={lold:.2g}")
