"""Every solver ends on a checked bracket, or gives no number."""

import math

import pytest

from capacc.stats.roots import SOLVERS, Search, find_root


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("root", [-25, 0.001, 3.3, 9.999, 47])
@pytest.mark.parametrize(
    "shape", [math.expm1, lambda d: d**3, lambda d: math.floor(d) + 0.5, lambda d: max(d, -1e-9)]
)
def test_every_solver_ends_on_a_checked_bracket(solver, root, shape):
    found = find_root(
        lambda x: shape(x - root), Search(0, 10, 0.01, 5.0, 1.0, smooth=False), solver
    )
    assert found.x == pytest.approx(root, abs=0.01)
    sides = {point.value > 0 for point in found.points if abs(point.x - found.x) <= 0.01}
    assert sides == {True, False}


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_search_with_no_root_gives_no_number(solver):
    assert math.isnan(find_root(lambda x: -1.0, Search(0, 10, 0.1, limits=(-99, 99)), solver).x)
