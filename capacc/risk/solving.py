"""Roots as estimates.

Without a batch or a year, an equation has some excess at the root. That replicate's root lies away
by the excess over the slope. The slope must hold over the range in which the root could really have
fallen, so for a risk with jumps it is measured over two standard errors to each side.

One weather year may hold most of the risk. Without it, a distant root moves too far for any slope
to tell, so the excess is measured out to where the years' roots fall.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacc.engine.perturbation import Perturbation
from capacc.risk.equations import (
    SPARE_STRIDES,
    Equation,
    excesses,
    from_afar,
    search_all,
    stride_mw,
)
from capacc.risk.risk import Risk
from capacc.stats.estimate import Z95, Estimate
from capacc.stats.interpolation import crossing
from capacc.stats.roots import Point, Root

EVEN = 0.6
"""A chord serves as a slope if each half rises to within this many standard errors of two."""

YEAR_ROUNDS = 4
"""Each round reaches up to six times further, so this many cover any load that could matter."""

YEAR_REACH = 6
"""The risk may be flat or nil at the points so far, so the next goes at most this many spans on."""


class Solution(NamedTuple):
    """The root of an equation, which is NaN if the search failed."""

    x: Estimate
    evaluations: int
    points: Sequence[Point]
    flat_mw: float = 0.0  # The length of the stretch of x all along which a count meets its level.


def _excess_at(root: Root) -> Estimate:
    """Return the equation's excess at its root, between the two nearest points."""
    nearest, *others = root.nearest
    if not others or nearest.x == root.x or not math.isfinite(others[0].value):
        return nearest.estimate
    share = (root.x - nearest.x) / (others[0].x - nearest.x)
    return nearest.estimate + (others[0].estimate - nearest.estimate) * share


def _secant_slope(root: Root) -> float:
    a, b = root.nearest[0], root.nearest[-1]
    return (a.value - b.value) / (a.x - b.x) if a.x != b.x else math.nan


class _Slopes:
    """Measures the slope of each equation around its root, and counts the evaluations."""

    def __init__(
        self, risk: Risk, label: str, equations: Sequence[Equation], roots: Sequence[Root]
    ) -> None:
        self.risk = risk.fixed
        self.label = f"{label} slope"
        self.equations = equations
        self.xs = np.array([root.x for root in roots])
        self.errors = np.array([float(_excess_at(root).plain_stderr) for root in roots])
        self.evaluations = np.zeros(len(roots), int)
        if risk.is_smooth:
            self.slopes = np.array([_secant_slope(root) for root in roots])
        else:
            self.slopes = np.array([each.search.slope for each in equations])

    def _rises(self, chosen: np.ndarray, widths_mw: np.ndarray) -> np.ndarray:
        """Return how far each chosen equation falls to the left, and rises to the right."""
        if not chosen.size:
            return np.zeros((0, 2))
        self.evaluations[chosen] += 2
        both = [self.equations[index] for index in chosen.repeat(2).tolist()]
        ends = self.xs[chosen, None] + np.outer(widths_mw, [-1, 1])
        found = excesses(self.risk, self.label, both, ends.ravel().tolist())
        return found.value.reshape(-1, 2) * [-1, 1]

    def measured(self) -> np.ndarray:
        is_found = ~np.isnan(self.xs)
        unknown = np.flatnonzero(is_found & ~(self.slopes > 0))
        strides = np.full(unknown.size, stride_mw(self.risk.model))
        if self.risk.is_smooth:
            strides = np.array([each.search.tolerance for each in self.equations])[unknown]
        self.slopes[unknown] = self._rises(unknown, strides).mean(axis=1) / strides
        # Only a distant root can lie at a kink of a risk that has no jumps.
        if self.risk.is_locally_straight and self.equations[0].unit is not None:
            return self.slopes
        noisy = np.flatnonzero(is_found & (self.errors > 0))
        is_guessed = (self.slopes[noisy] > 0) & np.isfinite(self.slopes[noisy])
        uneven = self._chords(noisy[is_guessed])
        self._woodruff(np.r_[uneven, noisy[~is_guessed]])
        return self.slopes

    def _chords(self, chosen: np.ndarray) -> np.ndarray:
        """Take the chord over two errors to each side. Return the equations that it fails."""
        widths_mw = 2 * self.errors[chosen] / self.slopes[chosen]
        if self.risk.is_smooth:
            tolerances = [self.equations[index].search.tolerance for index in chosen]
            widths_mw = np.maximum(widths_mw, tolerances)
        rises = self._rises(chosen, widths_mw)
        if self.risk.is_smooth:
            is_even = np.isfinite(rises).all(axis=1) & (rises.sum(axis=1) > 0)
        else:
            is_even = (np.abs(rises / self.errors[chosen, None] - 2) < EVEN).all(axis=1)
        self.slopes[chosen[is_even]] = (rises.mean(axis=1) / widths_mw)[is_even]
        return chosen[~is_even]

    def _woodruff(self, chosen: np.ndarray) -> None:
        """Search for where the excess is two errors lower and two higher (Woodruff, 1952)."""
        stride = stride_mw(self.risk.model)
        edges = []
        for index in chosen:
            equation = self.equations[index]
            x = self.xs[index]
            reach = stride
            if 0 < self.slopes[index] < math.inf:
                reach = max(4 * self.errors[index] / self.slopes[index], equation.search.tolerance)
            for side in (-1, 1):
                low, high = sorted((x, x + side * reach))
                edge = equation.searched(
                    low=low, high=high, start=x + side * reach / 2, tolerance=min(reach, stride) / 8
                )
                edges.append(replace(edge, offset=side * 2 * self.errors[index]))
        roots = search_all(self.risk, self.label, edges)
        for index, left, right in zip(chosen, roots[::2], roots[1::2], strict=True):
            # Where one edge is much the further, an interval around the root must still reach it.
            lopsided = abs(left.x + right.x - 2 * self.xs[index]) / Z95
            spread = np.max([(right.x - left.x) / 4, lopsided, stride * 1e-12])
            self.slopes[index] = self.errors[index] / spread
            self.evaluations[index] += len(left.points) + len(right.points)


def _corrected(few: np.ndarray, few_at_root: np.ndarray, all_at_root: np.ndarray) -> np.ndarray:
    """Correct the log excess of a part of the samples by what all of them say at the root.

    It shares the part's error at the root only as far as it is made of the same shortfalls.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        shared = np.minimum(np.exp(few_at_root - few), 1)
        correction = shared * (all_at_root - few_at_root)
    return np.where(np.isfinite(correction), few + correction, few)


def _year_roots(
    risk: Risk, equations: Sequence[Equation], xs: Sequence[float], at_roots: Estimate
) -> np.ndarray:
    """Return the root of each distant equation without each year, by (equation, year).

    How the excess grows away from the root is clear from a part of the samples.
    """
    few = risk.side
    first_mw = SPARE_STRIDES * stride_mw(risk.model)
    known: list[dict[float, np.ndarray]] = [{} for _ in equations]
    moves_mw = np.full(at_roots.years.shape, np.nan)
    asked = [(index, mw) for index in range(len(equations)) for mw in (0.0, first_mw)]
    for _ in range(YEAR_ROUNDS):
        if not asked:
            break
        some = [equations[index] for index, _ in asked]
        places = [xs[index] + mw for index, mw in asked]
        systems = [
            system for each, x in zip(some, places, strict=True) for system in each.systems(x)
        ]
        few.hold(systems, first_mw / risk.model.fleet.regions.size)
        for (index, mw), found in zip(asked, excesses(few, "weather", some, places), strict=True):
            known[index][mw] = found.years
        unsettled = sorted({index for index, _ in asked})
        asked = []
        for index in unsettled:
            grid = np.array(sorted(known[index]))
            curves = [
                _corrected(known[index][mw], known[index][0], at_roots.years[index]) for mw in grid
            ]
            moves_mw[index] = [crossing(grid, curve) for curve in np.transpose(curves)]
            if np.isposinf(curves).any():
                continue  # Without some year there is no level to meet, so it has no root.
            reach_mw = YEAR_REACH * np.ptp(grid)
            wanted = np.nan_to_num(moves_mw[index], nan=np.inf)
            wanted = np.clip(wanted, grid[0] - reach_mw, grid[-1] + reach_mw)
            for mw in sorted({float(wanted.min()), float(wanted.max())}):
                if np.abs(grid - mw).min() > max(first_mw, abs(mw) / 4):
                    asked.append((index, mw))
    return np.array(xs)[:, None] + moves_mw


def with_errors(
    risk: Risk,
    label: str,
    equations: Sequence[Equation],
    xs: Sequence[float],
    at_roots: Estimate,
    slopes: np.ndarray,
) -> Estimate:
    """Return roots as estimates, given each equation's excess and slope at its root."""
    if not isinstance(equations[0].level(xs[0]), Perturbation):
        risk = risk.on(risk.samples.centred(equations[0].system(xs[0])))
    # A root with no noise needs no slope, and a count may have none.
    is_still = (at_roots.plain_stderr == 0) & ~(slopes > 0)
    slopes = np.where(is_still, np.inf, np.where(slopes > 0, slopes, np.nan))
    roots = np.array(xs) - (at_roots - at_roots.value) / slopes
    roots = replace(roots, value=np.array(xs))
    if roots.year_count and equations[0].unit is None:
        roots = replace(roots, years=_year_roots(risk, equations, xs, at_roots))
    if risk.samples.all_drifts:
        few = risk.head(risk.side.samples.count)
        drifting = excesses(few, f"{label} drift", equations, xs)
        drift = drifting - excesses(few.fixed, f"{label} drift", equations, xs)
        roots = replace(roots - drift / slopes, value=roots.value)
    return roots


def _with_flat_stretches(
    risk: Risk, label: str, equations: Sequence[Equation], solutions: list[Solution]
) -> list[Solution]:
    """Measure any stretch of x all along which a count meets its level. A search finds one end.

    The length is infinite if the stretch has no end. Where it holds an end of the expected range,
    which stands for a credit of nothing or of everything, that end is the solution.
    """
    backward = {}
    for index, (equation, solution) in enumerate(zip(equations, solutions, strict=True)):
        met = [point.x for point in solution.points if point.value == 0]
        if met:
            search = equation.search
            start = max(met) if search.leftmost else min(met)
            backward[index] = equation.searched(
                low=min(search.low, start),
                high=max(search.high, start),
                start=start,
                leftmost=not search.leftmost,
            )
    found = list(solutions)
    other_ends = search_all(risk, f"{label} flat", list(backward.values()))
    for index, other in zip(backward, other_ends, strict=True):
        x, evaluations, points, _ = solutions[index]
        zeros = [point for point in (*points, *other.points) if point.value == 0]
        first = min(point.x for point in zeros)
        last = max(point.x for point in zeros)
        flat_mw = math.inf if math.isnan(other.x + float(x)) else last - first
        is_in_every_sample = not any(point.estimate.plain_stderr for point in zeros)
        for end in (equations[index].search.low, equations[index].search.high):
            if first <= end <= last and is_in_every_sample:
                x = Estimate.exact(end, x.year_count)
        found[index] = Solution(x, evaluations + len(other.points), points, flat_mw)
    return found


def solve(
    risk: Risk,
    label: str,
    equations: Sequence[Equation],
    solver: str = "secant",
    find_flats: bool = True,
    with_pilot: bool = False,
) -> list[Solution]:
    """Solve equations that share their `unit`, and give each root its errors.

    Roots that may be far off are best searched for `with_pilot`, which first finds them roughly.
    """
    if not equations:
        return []
    started = from_afar(risk, label, equations) if with_pilot else equations
    roots = search_all(risk, label, started, solver)
    measuring = _Slopes(risk, label, equations, roots)
    slopes = measuring.measured()
    xs = [root.points[0].estimate * math.nan for root in roots]
    solved = [index for index, root in enumerate(roots) if not math.isnan(root.x)]
    if solved:
        some = [equations[index] for index in solved]
        places = [roots[index].x for index in solved]
        at_roots = Estimate.stack([_excess_at(roots[index]) for index in solved])
        found = with_errors(risk, label, some, places, at_roots, slopes[solved])
        for index, x in zip(solved, found, strict=True):
            if not risk.is_smooth and roots[index].nearest[0].x != roots[index].x:
                # The jump may be anywhere in the last bracket.
                x = x.with_error(equations[index].search.tolerance / math.sqrt(12))
            xs[index] = x
    solutions = [
        Solution(x, len(root.points) + int(more), root.points)
        for x, root, more in zip(xs, roots, measuring.evaluations, strict=True)
    ]
    if risk.is_smooth or not find_flats:
        return solutions
    return _with_flat_stretches(risk, label, equations, solutions)
