"""The one root finder. It advances many searches at once, so that they share each round of tasks.

A search ends only on a checked bracket: two evaluated points, one on each side of the root, no
further apart than the tolerance. The solvers differ only in the next point that they propose, and
Brent's safeguards fall back on bisection when a proposal makes too little progress.
"""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from capacc.stats.estimate import Estimate

MOST_EVALUATIONS = 80
"""Bisection alone would narrow any bracket to the last bit of a float in fewer."""

OVERSTEP = 0.95
"""A search that has almost arrived moves this share of its tolerance, to close the bracket."""

ARRIVED = 0.75
"""A proposal within this share of the tolerance of the last point has almost arrived."""


class Point(NamedTuple):
    """The value of a function at x, with its slope and its errors where those are known."""

    x: float
    value: float
    slope: float = math.nan
    estimate: Estimate = Estimate.exact(math.nan)


@dataclass(frozen=True)
class Search:
    """A search for the root of a rising function, which is expected between `low` and `high`."""

    low: float
    high: float
    tolerance: float
    start: float | None = None
    slope: float = math.nan  # A guess, for use until two points give one.
    limits: tuple[float, float] = (-math.inf, math.inf)  # The search never leaves these.
    smooth: bool = True  # If it is not, the function may be 0 over a whole stretch.
    leftmost: bool = False  # Whether the root is then the left end of the stretch, or the right.


class Root(NamedTuple):
    """Where a search ended, which is NaN if it failed, and all the points that it tried."""

    x: float
    points: Sequence[Point]

    @property
    def nearest(self) -> list[Point]:
        """The two points nearest the root, or the only one."""
        return sorted(self.points, key=lambda point: abs(point.x - self.x))[:2]


def _line_root(a: Point, b: Point) -> float:
    """Return where the line through two points is 0, or NaN if it never is."""
    rise = b.value - a.value
    if not (rise and math.isfinite(rise)):
        return math.nan
    return b.x - b.value * (b.x - a.x) / rise


def _tangent_root(point: Point, slope: float) -> float:
    return point.x - point.value / slope if slope > 0 else math.nan


def _secant(points: Sequence[Point], search: Search) -> float:
    if len(points) == 1:
        return _tangent_root(points[0], search.slope)
    return _line_root(*points[-2:])


def _newton(points: Sequence[Point], search: Search) -> float:
    """Follow the last point's slope. A count has none, so there the guess serves throughout."""
    last = points[-1]
    return _tangent_root(last, last.slope if last.slope > 0 else search.slope)


def _brent(points: Sequence[Point], search: Search) -> float:
    """Try both ends, then inverse quadratic interpolation, or a secant where that fails."""
    if len(points) == 1:
        return search.high if points[0].value <= 0 else search.low
    values = {point.value for point in points[-3:]}
    if len(values) < 3 or not math.isfinite(sum(values)):
        return _line_root(*points[-2:])
    a, b, c = points[-3:]
    return sum(
        p.x * q.value * r.value / ((p.value - q.value) * (p.value - r.value))
        for p, q, r in ((a, b, c), (b, c, a), (c, a, b))
    )


def _bisection(points: Sequence[Point], search: Search) -> float:
    """Propose nothing, so that the bracket is halved."""
    return math.nan


SOLVERS: dict[str, Callable[[Sequence[Point], Search], float]] = {
    "secant": _secant,
    "bisection": _bisection,
    "newton": _newton,
    "brent": _brent,
}


def _guarded(
    proposal: float, points: Sequence[Point], left: float, right: float, tolerance: float
) -> float:
    """Keep a proposal in the bracket, and turn it into NaN if the search stalls or creeps."""
    last = points[-1].x
    dust = tolerance * 1e-6  # So that rounding never decides the next point.
    if math.isnan(proposal):
        return math.nan
    if len(points) > 3:
        is_stalled = abs(proposal - last) > abs(points[-2].x - points[-3].x) / 2 + dust
        is_creeping = abs(last - points[-3].x) < 2 * tolerance
        if is_stalled or is_creeping:
            return math.nan
    if abs(proposal - last) < ARRIVED * tolerance:
        direction = 1 if last == left else -1
        proposal = last + direction * OVERSTEP * tolerance
    proposal = min(max(proposal, left), right)
    is_repeat = any(abs(proposal - point.x) < dust for point in points)
    return math.nan if is_repeat else proposal


def _searching(search: Search, solver: str) -> Generator[float, Point, Root]:
    """Run one search. It yields each x that it needs, and is sent the point there."""
    points: list[Point] = []
    below: Point | None = None
    above: Point | None = None
    left = search.low
    right = search.high
    stride = right - left
    x = left if search.start is None else search.start
    if solver == "bisection":
        x = (left + right) / 2
    while len(points) < MOST_EVALUATIONS:
        point = yield x
        points.append(point)
        if math.isnan(point.value):
            break
        # A smooth risk is flat only where none is left, which a search for the left end may meet.
        if point.value == 0 and search.smooth and not search.leftmost:
            return Root(x, points)
        if point.value > 0 or (point.value == 0 and search.leftmost):
            above, right = point, x
        else:
            below, left = point, x
        if below and above and right - left <= search.tolerance * (1 + 1e-9):
            crossing = _line_root(below, above)
            return Root((left + right) / 2 if math.isnan(crossing) else crossing, points)
        if left >= right:  # The root is not where it was expected, so look further out.
            if below:
                right = min(left + stride, search.limits[1])
            else:
                left = max(right - stride, search.limits[0])
            stride *= 2
            if left >= right:
                break
        x = _guarded(SOLVERS[solver](points, search), points, left, right, search.tolerance)
        if math.isnan(x):
            # Halve the bracket, but first make sure that it is one. Plain bisection takes the
            # expected range on trust until it has used that up.
            is_trusted = solver == "bisection" and stride == search.high - search.low
            is_used_up = right - left <= search.tolerance
            if (below and above) or (is_trusted and not is_used_up):
                x = (left + right) / 2
            else:
                x = left if above else right
    return Root(math.nan, points)


def find_roots(
    evaluate: Callable[[Mapping[int, float]], Sequence[Point]],
    searches: Sequence[Search],
    solver: str = "secant",
) -> list[Root]:
    """Run these searches side by side.

    In each round, `evaluate` gets the x that each unfinished search asks for, by the index of the
    search. It returns their points in the same order.
    """
    running = [_searching(search, solver) for search in searches]
    asked = {index: next(each) for index, each in enumerate(running)}
    roots: dict[int, Root] = {}
    while asked:
        for index, point in zip(list(asked), evaluate(asked), strict=True):
            try:
                asked[index] = running[index].send(point)
            except StopIteration as finished:
                roots[index] = finished.value
                del asked[index]
    return [roots[index] for index in range(len(searches))]


def find_root(function: Callable[[float], float], search: Search, solver: str = "secant") -> Root:
    """Find the root of one rising function that is cheap to call.

    >>> round(find_root(lambda x: x**3 - 8, Search(0.0, 1.0, 1e-9)).x, 6)
    2.0
    """

    def evaluate(asked: Mapping[int, float]) -> list[Point]:
        return [Point(x, function(x)) for x in asked.values()]

    return find_roots(evaluate, [search], solver)[0]
