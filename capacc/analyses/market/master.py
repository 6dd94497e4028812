"""The master problem: the cheapest offers, with risk known only by planes that lie under it."""

import contextlib
import ctypes
import os
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from capacc.analyses.market.offers import Offers
from capacc.cluster import graph
from capacc.errors import CapaccError

LUMP_GAP = 2e-5
"""Branch and bound stops within this share of the best cost, which is far inside any error."""

MOST_NODES = 20_000
"""It also stops after this many nodes, which is some seconds, and then gives its gap."""

MONEY = 1e4
"""Costs are scaled so that the answer is about this, far above the tolerances of HiGHS."""

MOST_COST = 1e10
"""A scaled cost is cut to this. No such block is taken, and HiGHS fails on a far larger one."""

# A replicate may choose only among this many blocks, those nearest the margin, to be quick.
FREE_BLOCKS = 300
FREE_LUMPS = 24  # Each may double the time of branch and bound.

ROUNDING = 1e-9
"""A share of a block that is this near to 0 or 1 is that."""

_printing = threading.Lock()


class Goal(NamedTuple):
    """Minimise the cost of the offers plus `voll` times the risk, with risk at most `level`."""

    voll: float = 0.0
    level: float = np.inf

    @property
    def least_risk(self) -> float:
        """Unserved energy is never below 0. The MW that a mix lacks for a count may be."""
        return 0.0 if self.voll else -np.inf


class Planes(NamedTuple):
    """The risk of a mix is at least `heights` less `saved` times its MW, for each plane."""

    heights: np.ndarray  # (plane,)
    saved: np.ndarray  # (plane, resource)
    scale: float  # A risk like the answer's. In that unit, HiGHS's tolerances are fine enough.

    def risk(self, cleared_mw: np.ndarray, goal: Goal) -> float:
        return (self.heights - self.saved @ cleared_mw).max(initial=goal.least_risk)


class Choice(NamedTuple):
    """A solution of the master problem."""

    taken: np.ndarray  # (block,): the share of each
    risk: float  # As the planes have it.
    bound: float  # No choice does better by the planes.
    duals: np.ndarray  # (plane,): the cost of raising it by one. Empty with lumps to choose.


class Limits(NamedTuple):
    """More constraints: `rows` times the MW that clear may come to no more than `most`."""

    rows: np.ndarray  # (limit, resource)
    most: np.ndarray  # (limit,)


def _flush_c_output() -> None:
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Discard standard output, as HiGHS's branch and bound prints there whatever its options."""
    with _printing, open(os.devnull, "wb") as nowhere, contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # There may be no standard output.
            kept = os.dup(1)
            stack.callback(os.close, kept)
            stack.callback(os.dup2, kept, 1)
            stack.callback(_flush_c_output)
            _flush_c_output()
            os.dup2(nowhere.fileno(), 1)
        yield


class _Program(NamedTuple):
    """A linear program. Its variables are the shares of the free blocks, and last the risk."""

    rows: Any  # Dense or sparse. The planes come first.
    upper: np.ndarray
    bounds: np.ndarray  # (variable, 2)
    is_whole: np.ndarray  # (variable,)

    def solve(self, costs: np.ndarray) -> Any:
        """Return SciPy's result, or None if the program is infeasible."""
        from scipy import optimize  # It is slow to import, and only a market needs it.

        result: Any
        if self.is_whole.any():
            with _silenced():
                result = optimize.milp(
                    costs,
                    integrality=self.is_whole,
                    bounds=optimize.Bounds(*self.bounds.T),
                    constraints=optimize.LinearConstraint(self.rows, ub=self.upper),
                    options={"mip_rel_gap": LUMP_GAP, "node_limit": MOST_NODES},
                )
        else:
            result = optimize.linprog(costs, self.rows, self.upper, bounds=self.bounds)
        # SciPy gives the same status to a model that HiGHS refuses, so only the message tells.
        if result.status == 2 and result.message.startswith("The problem is infeasible"):
            return None
        if result.x is None:
            raise CapaccError(f"HiGHS could not solve the master problem: {result.message}")
        return result


def near_margin(offers: Offers, taken: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Return `taken` with NaN, to free them, for the blocks whose price is nearest their worth."""
    block_worth = worth[offers.owner]
    size = np.abs(offers.price) + np.abs(block_worth)
    distance = np.abs(offers.price - block_worth) / np.where(size > 0, size, 1)
    is_partly_taken = (taken > 0) & (taken < 1)
    nearest_first = np.argsort(np.where(is_partly_taken, 0, distance), kind="stable")
    is_lump = offers.is_lump[nearest_first]
    fixed = taken.copy()
    fixed[nearest_first[~is_lump][:FREE_BLOCKS]] = np.nan
    fixed[nearest_first[is_lump][:FREE_LUMPS]] = np.nan
    return fixed


def _constraints(
    offers: Offers, planes: Planes, limits: Limits | None, fixed: np.ndarray
) -> tuple[Any, np.ndarray]:
    """Return the rows of the program and the most that each may come to. Risk is in its scale."""
    by_resource = -planes.saved / planes.scale
    upper = -planes.heights / planes.scale
    if limits:
        by_resource = np.r_[by_resource, limits.rows]
        upper = np.r_[upper, limits.most]
    rows: Any = by_resource[:, offers.owner] * offers.mw

    # Prices alone keep a resource's blocks in order, except where one is all or nothing.
    later = np.flatnonzero(offers.has_lump[1:] & (np.diff(offers.owner) == 0)) + 1
    if later.size:
        blocks = sparse.eye_array(offers.mw.size, format="csr")
        rows = sparse.vstack([sparse.csr_array(rows), blocks[later] - blocks[later - 1]], "csc")
        upper = np.r_[upper, np.zeros(later.size)]

    upper = upper - rows @ np.nan_to_num(fixed)
    of_risk = np.zeros((upper.size, 1))
    of_risk[: planes.heights.size] = -1
    of_free = rows[:, np.flatnonzero(np.isnan(fixed))]
    if later.size:
        return sparse.hstack([of_free, of_risk], "csc"), upper
    return np.c_[of_free, of_risk], upper


def choose(
    offers: Offers,
    planes: Planes,
    goal: Goal,
    fixed: np.ndarray | None = None,
    whole: bool = True,
    limits: Limits | None = None,
) -> Choice | None:
    """Return the best choice by the planes, or None if they say that the level cannot be met.

    `fixed` has a share for each block, or NaN if it is free. Free all-or-nothing blocks are taken
    `whole`, or else as if they were divisible.
    """
    fixed = np.full(offers.mw.size, np.nan) if fixed is None else fixed
    is_free = np.isnan(fixed)
    scale = max(planes.scale, 1e-9 * np.abs(planes.heights).max(initial=0))
    rows, upper = _constraints(offers, planes._replace(scale=scale), limits, fixed)
    bounds = np.tile([0.0, 1.0], (is_free.sum() + 1, 1))
    bounds[-1] = goal.least_risk, goal.level / scale
    is_whole = offers.is_lump[is_free] & whole
    program = _Program(rows, upper, bounds, np.r_[is_whole, False])

    block_costs = (offers.mw * offers.price)[is_free]
    costs = np.r_[block_costs, goal.voll * scale]
    expected = float(np.abs(block_costs).sum()) or costs[-1] or 1.0
    taken = np.nan_to_num(fixed)
    while True:
        money = expected / MONEY
        result = program.solve(np.clip(costs / money, -MOST_COST, MOST_COST))
        if result is None:
            return None
        shares = np.clip(result.x[:-1], 0, 1)
        is_round = is_whole | (np.abs(shares - shares.round()) < ROUNDING)
        taken[is_free] = np.where(is_round, shares.round(), shares) + 0.0
        risk = planes.risk(offers.cleared_mw(taken), goal)
        lost = goal.voll * risk if goal.voll else 0.0
        spent = np.maximum(block_costs, 0) @ taken[is_free] + lost
        # An offer far dearer than the whole answer hides the others' costs in the tolerances.
        # The program is then solved again, in the scale of that answer.
        if not 0 < spent < expected / 1000:
            break
        expected = spent

    cost = offers.cost(taken) + lost
    if is_whole.any():
        return Choice(taken, risk, cost - (result.fun - result.mip_dual_bound) * money, np.zeros(0))
    duals = -result.ineqlin.marginals[: planes.heights.size] * money / scale
    return Choice(taken, risk, cost, np.maximum(duals, 0))


class Master(NamedTuple):
    """A master problem, as the arguments of `choose`."""

    offers: Offers
    planes: Planes
    goal: Goal
    fixed: np.ndarray | None = None
    whole: bool = True

    def solved(self) -> Choice | None:
        """Return what `choose` finds on a worker."""
        return graph.each("choose", graph.Job(_chosen), [self])[0]


def _chosen(problem: Master) -> Choice | None:
    return choose(*problem)


def _chosen_with_duals(problem: Master) -> Choice | None:
    choice = choose(*problem)
    if choice is None or choice.duals.size:
        return choice
    # Only a program with its lumps fixed has duals.
    fixed = np.where(problem.offers.is_lump, choice.taken, problem.fixed)  # type: ignore[arg-type]
    return choose(*problem._replace(fixed=fixed)) or choice


def solved_with_duals(problems: Sequence[Master]) -> list[Choice | None]:
    """Solve these problems side by side on the workers. Each must have some `fixed`."""
    return graph.each("choose", graph.Job(_chosen_with_duals), problems)
