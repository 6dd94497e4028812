"""Root searches that ask for one value at a time, so that many can share each round of tasks.

A search ends only on a checked bracket: two evaluated points, one on each side of the root, no
further apart than the tolerance. The solvers differ in the next point that they propose.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from capacc.stats.noise import Noise

MOST_EVALUATIONS = 80


class Point(NamedTuple):
    x: float
    value: float
    slope: float = math.nan
    noise: Noise = Noise(math.nan)


@dataclass(frozen=True)
class Search:
    """For the root of a rising function, which is expected between `low` and `high`."""

    low: float
    high: float
    tolerance: float
    start: float | None = None
    slope: float = math.nan  # A guess, for use until two points give one.
    limits: tuple[float, float] = (-math.inf, math.inf)
    smooth: bool = True
    leftmost: bool = False  # Where the function is zero over a stretch, which end is the root.


class Root(NamedTuple):
    x: float  # NaN if the search failed
    points: Sequence[Point]

    @property
    def nearest(self) -> list[Point]:
        """The two points nearest the root, or the only one."""
        return sorted(self.points, key=lambda point: abs(point.x - self.x))[:2]


def _line(a: Point, b: Point) -> float:
    rise = b.value - a.value
    return b.x - b.value * (b.x - a.x) / rise if rise and math.isfinite(rise) else math.nan


def _along(point: Point, slope: float) -> float:
    return point.x - point.value / slope if slope > 0 else math.nan


def _secant(points: Sequence[Point], search: Search) -> float:
    return _line(*points[-2:]) if len(points) > 1 else _along(points[-1], search.slope)


def _newton(points: Sequence[Point], search: Search) -> float:
    """A counting metric has no pathwise slope, so there the guess serves throughout."""
    return _along(points[-1], points[-1].slope if points[-1].slope > 0 else search.slope)


def _brent(points: Sequence[Point], search: Search) -> float:
    """Both ends first. Then inverse quadratic interpolation, or a secant where that fails."""
    if len(points) == 1:
        return search.high if points[0].value <= 0 else search.low
    a, b, c = [*points[-3:], points[-1]][:3]
    if len({a.value, b.value, c.value}) < 3 or not math.isfinite(a.value + b.value + c.value):
        return _line(*points[-2:])
    return sum(
        p.x * q.value * r.value / ((p.value - q.value) * (p.value - r.value))
        for p, q, r in ((a, b, c), (b, c, a), (c, a, b))
    )


SOLVERS: dict[str, Callable[[Sequence[Point], Search], float]] = {
    "secant": _secant,
    "bisection": lambda points, search: math.nan,
    "newton": _newton,
    "brent": _brent,
}


def _guard(
    proposal: float, points: Sequence[Point], left: float, right: float, tolerance: float
) -> float:
    """Brent's safeguards: stay in the bracket, and give NaN if steps stall or creep."""
    last, dust = points[-1].x, tolerance * 1e-6  # So that rounding never decides the next point.
    stalled = len(points) > 3 and abs(proposal - last) > abs(points[-2].x - points[-3].x) / 2 + dust
    creeping = len(points) > 3 and abs(last - points[-3].x) < 2 * tolerance
    if math.isnan(proposal) or stalled or creeping:
        return math.nan
    if abs(proposal - last) < 0.75 * tolerance:  # Step over the root to close the bracket.
        proposal = last + 0.95 * tolerance * (1 if last == left else -1)
    proposal = min(max(proposal, left), right)
    return math.nan if any(abs(proposal - point.x) < dust for point in points) else proposal


def find_root(search: Search, solver: str) -> Generator[float, Point, Root]:
    """Yields each x that it needs, and is sent the point there."""
    points: list[Point] = []
    below = above = None
    left, right, stride = search.low, search.high, search.high - search.low
    x = search.low if search.start is None else search.start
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
            crossing = _line(below, above)
            return Root((left + right) / 2 if math.isnan(crossing) else crossing, points)
        if left >= right:  # The root is not where it was expected, so look further out.
            if below:
                right = min(left + stride, search.limits[1])
            else:
                left = max(right - stride, search.limits[0])
            stride *= 2
            if left >= right:
                break
        x = _guard(SOLVERS[solver](points, search), points, left, right, search.tolerance)
        if math.isnan(x):  # Halve the bracket, or first make sure that it is one.
            trusting = solver == "bisection" and stride == search.high - search.low
            x = (left + right) / 2
            if not (below and above) and (not trusting or right - left <= search.tolerance):
                x = left if above else right
    return Root(math.nan, points)
