"""The master problem: the cheapest offers, with risk known only by planes that lie under it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from capacc.errors import CapaccError
from capacc.market.offers import Offers

LUMP_GAP, MOST_NODES = 2e-5, 20_000


class Goal(NamedTuple):
    """Minimise the cost of the offers plus `voll` times the risk, with risk at most `level`."""

    voll: float = 0.0
    level: float = np.inf


class Planes(NamedTuple):
    """The risk of a fleet is at least `heights` less `saved` times its MW, for each plane."""

    heights: np.ndarray  # (plane,)
    saved: np.ndarray  # (plane, resource)
    scale: float  # A risk like the answer's. In that unit, HiGHS's tolerances are fine enough.


class Choice(NamedTuple):
    taken: np.ndarray  # (step,): the share of each
    risk: float  # As the planes have it.
    bound: float  # No choice does better by the planes.
    duals: np.ndarray  # (plane,): the cost of raising it by one MWh. Empty with lumps to choose.


def _order(offers: Offers) -> sparse.csr_array:
    """Prices alone keep steps in order, except where one is all or nothing."""
    later = np.flatnonzero(offers.has_lump[1:] & (np.diff(offers.owner) == 0)) + 1
    each = sparse.eye_array(offers.mw.size + 1, format="csr")
    return each[later] - each[later - 1]


def choose(
    offers: Offers, planes: Planes, goal: Goal, fixed: Sequence[float] | None = None
) -> Choice | None:
    """None if the level cannot be met. `fixed` has a share, or NaN, for each step.

    Without it, all-or-nothing steps are whole. With it, those that it leaves free are divisible.
    """
    rows = np.column_stack([planes.saved[:, offers.owner] * offers.mw, 0 * planes.heights])
    rows, order = rows / planes.scale, _order(offers)
    rows[:, -1] = 1
    matrix = sparse.vstack([sparse.csr_array(-rows), order])
    limits = np.r_[-planes.heights / planes.scale, np.zeros(order.shape[0])]
    costs = np.r_[offers.mw * offers.price, goal.voll * planes.scale]
    money = float(np.abs(costs[:-1]).sum() / 1e4) or costs[-1] or 1.0
    given = np.full(offers.mw.size, np.nan) if fixed is None else np.asarray(fixed)
    low = np.r_[np.nan_to_num(given, nan=0), 0]
    high = np.r_[np.nan_to_num(given, nan=1), goal.level / planes.scale]
    result: Any
    if fixed is None:
        result = optimize.milp(
            costs / money,
            integrality=np.r_[offers.is_lump, 0],
            bounds=optimize.Bounds(low, high),
            constraints=optimize.LinearConstraint(matrix, ub=limits),
            options={"mip_rel_gap": LUMP_GAP, "node_limit": MOST_NODES},
        )
    else:
        result = optimize.linprog(costs / money, matrix, limits, bounds=np.c_[low, high])
    if result.status == 2:
        return None
    if result.x is None:
        raise CapaccError(f"HiGHS could not solve the master problem: {result.message}")
    taken = np.clip(result.x[:-1], low[:-1], high[:-1])
    is_whole = (np.abs(taken - taken.round()) < 1e-9) | (offers.is_lump & (fixed is None))
    taken = np.where(is_whole, taken.round(), taken) + 0.0
    risk = (planes.heights - planes.saved @ offers.cleared_mw(taken)).max(initial=0)
    if fixed is None:
        bound = result.fun if result.mip_dual_bound is None else result.mip_dual_bound
        return Choice(taken, risk, bound * money, np.zeros(0))
    duals = -result.ineqlin.marginals[: len(rows)] * money / planes.scale
    return Choice(taken, risk, result.fun * money, np.maximum(duals, 0))
