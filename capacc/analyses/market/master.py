"""The master problem: the cheapest offers, with risk known only by planes that lie under it."""

import contextlib
import ctypes
import os
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from capacc.analyses.market.offers import Offers
from capacc.errors import CapaccError

LUMP_GAP, MOST_NODES = 2e-5, 20_000
MONEY, MOST_COST = 1e4, 1e10  # In HiGHS's units: what a choice should cost, and any step at most.
FREE_STEPS, FREE_LUMPS = 300, 24
_printing = threading.Lock()


class Goal(NamedTuple):
    """Minimise the cost of the offers plus `voll` times the risk, with risk at most `level`."""

    voll: float = 0.0
    level: float = np.inf


class Planes(NamedTuple):
    """The risk of a fleet is at least `heights` less `saved` times its MW, for each plane."""

    heights: np.ndarray  # (plane,)
    saved: np.ndarray  # (plane, resource)
    scale: float  # A risk like the answer's. In that unit, HiGHS's tolerances are fine enough.

    def risk(self, cleared_mw: np.ndarray, goal: Goal) -> float:
        return (self.heights - self.saved @ cleared_mw).max(initial=0 if goal.voll else -np.inf)


class Choice(NamedTuple):
    taken: np.ndarray  # (step,): the share of each
    risk: float  # As the planes have it.
    bound: float  # No choice does better by the planes.
    duals: np.ndarray  # (plane,): the cost of raising it by one. Empty with lumps to choose.


def _flush_c_output() -> None:
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """HiGHS's branch and bound prints to the process's standard output, whatever its options."""
    with _printing, open(os.devnull, "wb") as nowhere, contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # There may be no standard output.
            kept = os.dup(1)
            stack.callback(os.close, kept)
            stack.callback(os.dup2, kept, 1)
            stack.callback(_flush_c_output)
            _flush_c_output()
            os.dup2(nowhere.fileno(), 1)
        yield


def _solve(costs: np.ndarray, rows: Any, limits: np.ndarray, bounds: np.ndarray, whole: Any) -> Any:
    """None if it is infeasible. SciPy gives the same status to a model that HiGHS refuses."""
    result: Any
    if whole.any():
        with _silenced():
            result = optimize.milp(
                costs,
                integrality=whole,
                bounds=optimize.Bounds(*bounds.T),
                constraints=optimize.LinearConstraint(rows, ub=limits),
                options={"mip_rel_gap": LUMP_GAP, "node_limit": MOST_NODES},
            )
    else:
        result = optimize.linprog(costs, rows, limits, bounds=bounds)
    if result.status == 2 and result.message.startswith("The problem is infeasible"):
        return None
    if result.x is None:
        raise CapaccError(f"HiGHS could not solve the master problem: {result.message}")
    return result


def near_margin(offers: Offers, taken: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """For `fixed`: only the steps whose price is nearest to what a MW of them is worth are free."""
    value, fixed = worth[offers.owner], taken.copy()
    away = np.abs(offers.price - value) / (np.abs(offers.price) + np.abs(value) + 1e-300)
    order = np.argsort(np.where((taken > 0) & (taken < 1), 0, away), kind="stable")
    is_lump = offers.is_lump[order]
    fixed[np.r_[order[~is_lump][:FREE_STEPS], order[is_lump][:FREE_LUMPS]]] = np.nan
    return fixed


def choose(
    offers: Offers,
    planes: Planes,
    goal: Goal,
    fixed: np.ndarray | None = None,
    whole: bool = True,
    limits: tuple[np.ndarray, np.ndarray] | None = None,
) -> Choice | None:
    """None if the level cannot be met. `fixed` has a share, or NaN, for each step.

    Free all-or-nothing steps are `whole`, or else divisible. `limits` are more rows: a matrix by
    (row, resource), and the most that it may come to with the MW cleared.
    """
    fixed = np.full(offers.mw.size, np.nan) if fixed is None else fixed
    free, taken = np.flatnonzero(np.isnan(fixed)), np.nan_to_num(fixed)
    scale = max(planes.scale, 1e-9 * np.abs(planes.heights).max(initial=0))
    more, most = limits or (np.zeros((0, len(offers.names))), np.zeros(0))
    # Prices alone keep steps in order, except where one is all or nothing.
    later = np.flatnonzero(offers.has_lump[1:] & (np.diff(offers.owner) == 0)) + 1
    rows: Any = np.r_[-planes.saved / scale, more][:, offers.owner] * offers.mw
    if later.size:
        each = sparse.eye_array(offers.mw.size, format="csr")
        rows = sparse.vstack([sparse.csr_array(rows), each[later] - each[later - 1]], "csc")
    upper = np.r_[-planes.heights / scale, most, np.zeros(later.size)] - rows @ taken
    of_risk = -1.0 * (np.arange(upper.size) < planes.heights.size)[:, None]
    rows = (
        sparse.hstack([rows[:, free], of_risk], "csc")
        if later.size
        else np.c_[rows[:, free], of_risk]
    )
    bounds = np.r_[
        np.tile([0.0, 1.0], (free.size, 1)), [[0 if goal.voll else -np.inf, goal.level / scale]]
    ]
    is_whole = np.r_[offers.is_lump[free] & whole, False]

    # An offer far dearer than the whole answer would hide the others' costs in the tolerances.
    costs = np.r_[(offers.mw * offers.price)[free], goal.voll * scale]
    spent = float(np.abs(costs[:-1]).sum()) or costs[-1] or 1.0
    while True:
        money = spent / MONEY
        result = _solve(
            np.clip(costs / money, -MOST_COST, MOST_COST), rows, upper, bounds, is_whole
        )
        if result is None:
            return None
        shares = np.clip(result.x[:-1], 0, 1)
        is_round = (np.abs(shares - shares.round()) < 1e-9) | is_whole[:-1]
        taken[free] = np.where(is_round, shares.round(), shares) + 0.0
        risk = planes.risk(offers.cleared_mw(taken), goal)
        lost = goal.voll * risk if goal.voll else 0.0
        spent = np.maximum(costs[:-1], 0) @ taken[free] + lost
        if not 0 < spent < 1e-3 * money * MONEY:
            break
    cost = offers.cost(taken) + lost
    if is_whole.any():
        return Choice(taken, risk, cost - (result.fun - result.mip_dual_bound) * money, np.zeros(0))
    duals = -result.ineqlin.marginals[: planes.heights.size] * money / scale
    return Choice(taken, risk, cost, np.maximum(duals, 0))
