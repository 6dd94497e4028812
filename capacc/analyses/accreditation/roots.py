"""Solve many equations in a risk measure at once: each round of tasks advances them all."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from capacc.cluster import graph
from capacc.samples.estimator import Contrast, Estimator, scaled, systems_of
from capacc.stats.metrics import Z95
from capacc.stats.noise import NO_SHIFTS, Noise
from capacc.stats.solvers import Point, Root, Search, find_root

PILOT_SAMPLES = 1000
USUAL_ROUNDS = {True: 5, False: 12}  # By whether the risk is smooth. It only tells the time left.
MOST_AIMS, AIMING_WINDOWS = 8, 1500
STRIDE = 1 / 500
"""As a share of the system's size: a first guess at a distance over which a count has a slope."""

EVEN = 0.6  # In standard errors: how near to its expected rise a chord must come.
SPARE_STRIDES = 3  # Of more load, which held episodes also cover.

RESOLUTION = 1 / 50_000
"""As a share of the system's size: a distance too short to matter."""


@dataclass(frozen=True)
class Equation:
    """contrast(x) = target, where the left side rises with x, which is in MW.

    Risk grows about exponentially with load, so given the `level` of risk at the root, the search
    works on a log scale.
    """

    contrast: Callable[[float], Contrast]
    search: Search
    target: float = 0.0
    level: float | None = None


class Solution(NamedTuple):
    """`error` is a contrast whose sampling error is that of x. Without convergence, x is NaN."""

    x: float
    noise: Noise
    evaluations: int
    error: Contrast
    points: Sequence[Point]


def _point(equation: Equation, x: float, value: float, slope: float, noise: Noise) -> Point:
    if equation.level is None:
        return Point(x, value, slope, noise)
    risk = equation.level + value
    if risk <= equation.level * 1e-12:
        return Point(x, -math.inf, math.nan, noise)
    return Point(x, math.log1p(value / equation.level), slope / risk, noise)


def search_all(
    estimator: Estimator,
    label: str,
    equations: Sequence[Equation],
    solver: str = "secant",
    reference: Contrast = (),
) -> list[Root]:
    """`reference` is the fall in risk for each firm MW, if x is firm MW."""
    searches = {i: find_root(equation.search, solver) for i, equation in enumerate(equations)}
    asked, roots = {i: next(search) for i, search in searches.items()}, {}
    nudge = estimator.model.carry_step_mw if solver == "newton" and estimator.is_smooth else 0
    number, model = 0, estimator.model
    spare_mw = SPARE_STRIDES * STRIDE * model.size_mw / math.sqrt(model.fleet.regions.size)
    while asked:
        number += 1
        contrasts = [equations[i].contrast(x) for i, x in asked.items()]
        if nudge:  # The pathwise slope, carried forward from each point.
            contrasts += [equations[i].contrast(x + nudge) for i, x in asked.items()]
        if equations[0].level:  # A root may then be far from the baseline, and slow to draw.
            estimator.hold(systems_of(contrasts), spare_mw)
        with graph.followed_by(max(USUAL_ROUNDS[estimator.is_smooth] - number, 1)):
            moments = estimator.estimate(f"{label} round {number}", [reference, *contrasts])
        if per_mw := moments.mean[0]:
            # Away from its root a contrast also holds some firm MW, whose noise is not the root's.
            noises = [noise.scaled(per_mw) for noise in moments.ratio_noise()]
        else:  # Nothing says how steep the equation is without a year, so nor how far x moves.
            noises = [noise._replace(shifts=NO_SHIFTS) for noise in moments.noise()]
        values, dust = moments.mean[1:], 1e-10 * abs(per_mw)
        slopes = np.diff(values.reshape(2, -1), axis=0)[0] / nudge if nudge else values * np.nan
        for k, (i, x) in enumerate(list(asked.items())):
            value = float(values[k] - equations[i].target)
            value = 0.0 if abs(value) <= dust else value
            try:
                asked[i] = searches[i].send(
                    _point(equations[i], x, value, slopes[k], noises[k + 1])
                )
            except StopIteration as finished:
                roots[i] = finished.value
                del asked[i]
    return [roots[i] for i in range(len(equations))]


Slopes = tuple[Sequence[float], Sequence[int]]
"""Each equation's slope around its root, and the evaluations that it took."""


def _chords(
    estimator: Estimator,
    label: str,
    equations: Sequence[Equation],
    roots: Sequence[Root],
    widths: Sequence[float],
) -> list[float]:
    """The slope over a width to each side of the root."""
    contrasts = [
        [*each.contrast(root.x + width), *scaled(each.contrast(root.x - width), -1)]
        for each, root, width in zip(equations, roots, widths, strict=True)
    ]
    return (estimator.estimate(f"{label} slope", contrasts).mean / widths / 2).tolist()


def _smooth_slopes(
    estimator: Estimator, label: str, equations: Sequence[Equation], roots: Sequence[Root]
) -> Slopes:
    """The last two points give the slope at the root.

    A root far from the baseline may lie at a kink, and any may lie among jumps. Its slope is then
    measured again, over the two standard errors to each side within which it could have fallen.
    """
    slopes, widths = [], {}
    for i, (equation, root) in enumerate(zip(equations, roots, strict=True)):
        a, b = root.nearest[0], root.nearest[-1]
        rise = (a.value - b.value) * (equation.level or 1.0)
        slopes.append(rise / (a.x - b.x) if a.x != b.x else math.nan)
        if equation.level or a.x == b.x or estimator.model.has_jumps:
            reach = 2 * a.noise.plain_stderr / slopes[i] if slopes[i] > 0 else 0.0
            widths[i] = max(reach, equation.search.tolerance)
    if widths:
        some = [equations[i] for i in widths], [roots[i] for i in widths]
        for i, slope in zip(
            widths, _chords(estimator, label, *some, [*widths.values()]), strict=True
        ):
            slopes[i] = slope
    return slopes, [2 * (i in widths) for i in range(len(roots))]


def _uneven_slopes(
    estimator: Estimator, label: str, equations: Sequence[Equation], roots: Sequence[Root]
) -> Slopes:
    """For a metric that moves in jumps.

    Each slope is measured over the two standard errors to each side within which the root could
    really have fallen. A chord will do if the metric moves about that far to both sides.
    """
    stride = estimator.model.size_mw * STRIDE
    guesses, counts = [equation.search.slope for equation in equations], 2
    if not all(guess > 0 for guess in guesses):
        guesses, counts = _chords(estimator, label, equations, roots, [stride] * len(roots)), 4
    stderrs = np.array([root.nearest[0].noise.plain_stderr for root in roots])
    reach = np.array(
        [2 * x / guess if guess > 0 else 0 for x, guess in zip(stderrs, guesses, strict=True)]
    )
    ends = [
        each.contrast(root.x + side * mw)
        for each, root, mw in zip(equations, roots, reach, strict=True)
        for side in (-1, 1)
    ]
    values = estimator.estimate(f"{label} slope", ends).mean.reshape(-1, 2)
    rises = (values - [[each.target] for each in equations]) * (-1, 1)
    is_even = (np.abs(rises / stderrs[:, None] - 2) < EVEN).all(axis=1) & (reach > 0)
    slopes = np.divide(rises.mean(axis=1), reach, out=np.zeros(reach.size), where=is_even)
    evaluations, rest = np.full(reach.size, counts), np.flatnonzero(~is_even).tolist()
    some = [equations[i] for i in rest], [roots[i] for i in rest], [guesses[i] for i in rest]
    slopes[rest], more = _woodruff_slopes(estimator, label, *some)
    evaluations[rest] += np.array(more, int)
    return slopes.tolist(), evaluations.tolist()


def _woodruff_slopes(
    estimator: Estimator,
    label: str,
    equations: Sequence[Equation],
    roots: Sequence[Root],
    guesses: Sequence[float],
) -> Slopes:
    """Between the roots for a target two standard errors lower and two higher (Woodruff, 1952)."""
    stride = estimator.model.size_mw * STRIDE
    shifted, stderrs = [], [root.nearest[0].noise.plain_stderr for root in roots]
    for equation, root, stderr, guess in zip(equations, roots, stderrs, guesses, strict=True):
        reach = max(4 * stderr / guess, equation.search.tolerance) if guess > 0 else stride
        for sign in (-1, 1):
            low, high = sorted((root.x, root.x + sign * reach))
            start, tolerance = root.x + sign * reach / 2, min(reach, stride) / 8
            search = replace(equation.search, low=low, high=high, start=start, tolerance=tolerance)
            target = equation.target + sign * 2 * stderr
            shifted.append(replace(equation, search=search, target=target, level=None))
    edges = search_all(estimator, f"{label} error", shifted)
    slopes, evaluations = [], []
    for root, stderr, a, b in zip(roots, stderrs, edges[::2], edges[1::2], strict=True):
        # Where one edge is much the further, an interval around the root must still reach it.
        spread = max((b.x - a.x) / 4, abs(a.x + b.x - 2 * root.x) / Z95, stride * 1e-12)
        slopes.append(stderr / spread)
        evaluations.append(len(a.points) + len(b.points))
    return slopes, evaluations


def solve(
    estimator: Estimator,
    label: str,
    equations: Sequence[Equation],
    solver: str,
    reference: Contrast = (),
) -> list[Solution]:
    """By the delta method, a root's error is that of its contrast over the slope there."""
    roots = search_all(estimator, label, equations, solver, reference)
    noisy = [
        i
        for i, root in enumerate(roots)
        if not math.isnan(root.x) and root.nearest[0].noise.plain_stderr > 0
    ]
    slopes, extra = np.full(len(roots), np.nan), np.zeros(len(roots), int)
    if noisy:
        measure = _smooth_slopes if estimator.is_smooth else _uneven_slopes
        some = [equations[i] for i in noisy], [roots[i] for i in noisy]
        slopes[noisy], extra[noisy] = measure(estimator, label, *some)
    solutions = []
    for i, (equation, root) in enumerate(zip(equations, roots, strict=True)):
        noise, error = root.nearest[0].noise, scaled((), 1)
        shifts = noise.shifts / -equation.search.slope
        if math.isnan(root.x) or (i in noisy and not slopes[i] > 0):
            noise = noise.scaled(math.nan)
        elif i in noisy:
            noise, error = (
                noise.scaled(-1 / slopes[i]),
                scaled(equation.contrast(root.x), -1 / slopes[i]),
            )
        if not estimator.is_smooth:
            # A jump is anywhere in the last bracket. The weather moves a root past many jumps, so
            # for that the broad slope serves better than the one at the root.
            jump = equation.search.tolerance / math.sqrt(12) * (root.nearest[0].x != root.x)
            noise = noise._replace(numerical=jump, shifts=shifts)
        solutions.append(
            Solution(root.x, noise, len(root.points) + int(extra[i]), error, root.points)
        )
    return solutions


def roughly(
    estimator: Estimator, label: str, equations: Sequence[Equation]
) -> tuple[np.ndarray, list[Equation]]:
    """Rough roots, and the equations with searches that start from them."""
    stride, narrowed = estimator.model.size_mw * STRIDE, list(equations)
    rough = [replace(e, search=replace(e.search, tolerance=stride / 2)) for e in equations]
    roots = np.array([root.x for root in search_all(estimator, label, rough)])
    for i in np.flatnonzero(~np.isnan(roots)).tolist():
        search, x = equations[i].search, float(roots[i])
        low, high = max(x - 3 * stride, search.limits[0]), min(x + 3 * stride, search.limits[1])
        narrowed[i] = replace(equations[i], search=replace(search, low=low, high=high, start=x))
    return roots, narrowed


def aimed_at_roots(
    estimator: Estimator, equations: Sequence[Equation], aimed_x: float = math.inf
) -> tuple[Estimator, Sequence[Equation]]:
    """Windows say little about a system far from their aim, so the aim follows rough roots.

    It ends when the roots stay put, or when the windows that found them pass a check there.
    `aimed_x` is the x at which the windows are aimed to begin with, if there is one.
    """
    evaluator, at = estimator.evaluator, np.full(len(equations), aimed_x)
    for _ in range(MOST_AIMS):
        if not evaluator.is_aimed:
            break
        roots, equations = roughly(estimator.head(AIMING_WINDOWS), "aim", equations)
        if not (np.abs(roots - at) > 2 * estimator.model.size_mw * STRIDE).any():
            break
        contrasts = [each.contrast(each.search.start or 0.0) for each in equations]
        former, evaluator, at = evaluator, evaluator.aimed_at(systems_of(contrasts)), roots
        estimator = replace(estimator, evaluator=evaluator)
        if evaluator.redrawn is former.redrawn:
            break
    return estimator, equations


def from_afar(
    estimator: Estimator, label: str, equations: Sequence[Equation]
) -> Sequence[Equation]:
    """With searches that start from rough roots, which are found on a few samples.

    Far from a root the system may be short most of the time, which is slow to evaluate.
    """
    pilot = max(PILOT_SAMPLES, math.ceil(20 / (1 - estimator.risk.level)))
    if estimator.evaluator.samples <= 2 * pilot:
        return equations
    return roughly(estimator.head(pilot), f"{label} pilot", equations)[1]


def flat_stretches(
    estimator: Estimator, label: str, equations: Sequence[Equation], solutions: Sequence[Solution]
) -> list[tuple[Solution, float]]:
    """A count can meet its target all along a stretch of x, of which a search finds one end.

    This gives each solution with the length of its stretch, which is infinite if it has no end.
    Where the stretch holds an end of the expected range, which stands for a credit of nothing or
    of everything, that end is the solution.
    """
    found, others = [(solution, 0.0) for solution in solutions], {}
    for i, (equation, solution) in enumerate(zip(equations, solutions, strict=True)):
        met = [point.x for point in solution.points if point.value == 0]
        if met and not estimator.is_smooth:
            search = equation.search
            start = max(met) if search.leftmost else min(met)
            low, high = min(search.low, start), max(search.high, start)
            search = replace(search, low=low, high=high, start=start, leftmost=not search.leftmost)
            others[i] = replace(equation, search=search)
    for i, other in zip(
        others, search_all(estimator, f"{label} flat", [*others.values()]), strict=True
    ):
        solution, search = solutions[i], equations[i].search
        solution = solution._replace(evaluations=solution.evaluations + len(other.points))
        zeros = [p for p in (*solution.points, *other.points) if p.value == 0]
        first, last = min(p.x for p in zeros), max(p.x for p in zeros)
        for end in (search.low, search.high):
            if first <= end <= last and not any(p.noise.plain_stderr for p in zeros):
                solution = solution._replace(x=end, noise=zeros[0].noise, error=())
        endless = math.isnan(other.x + solutions[i].x)
        found[i] = solution, math.inf if endless else last - first
    return found
