"""Total and marginal ELCC as up to three resources or classes are added."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from capacc.analyses.accreditation import directions, results
from capacc.analyses.accreditation.accredit import check_shortfalls
from capacc.analyses.accreditation.capability import NO_CREDIT, Capabilities, Fleet, plus
from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.doubts import warn_of_few_samples
from capacc.analyses.accreditation.marginal import Credit, Method
from capacc.engine import perturbation
from capacc.engine.model.model import model_of
from capacc.errors import InputError
from capacc.io.formats.tables.candidates import candidate
from capacc.messages import METHOD
from capacc.options import Surface
from capacc.samples.estimator import Estimator
from capacc.samples.sample_set import SampleSet
from capacc.stats.measures import Risk
from capacc.stats.metrics import check_metric
from capacc.stats.noise import weather_stderr
from capacc.system import Resource, System
from capacc.system.description import selected

MOST_AXES, MOST_POINTS = 3, 2000


def amounts(name: str, given: Any) -> list[float]:
    """
    >>> amounts("Wind", "0:250:100"), amounts("Wind", [5, 10])
    ([0.0, 100.0, 200.0, 250.0], [5.0, 10.0])
    """
    try:
        mw = [float(number) for number in (given.split(":") if isinstance(given, str) else given)]
    except (TypeError, ValueError):
        mw = []
    if any(number < 0 for number in mw):
        raise InputError(f"{name}: a negative size, in {given!r}. To take MW away, retire them.")
    if isinstance(given, str) and len(mw) > 1:
        first, last, step, *extra = (*mw, math.nan)[: max(len(mw), 3)]
        count = (last - first) / step if step > 0 and not extra else math.nan
        steps = range(math.ceil(count - 1e-9)) if 0 <= count <= MOST_POINTS else None
        mw = [] if steps is None else [*(round(first + k * step, 9) for k in steps), last]
    if not (mw and math.isfinite(sum(mw)) and mw[-1] > 0 and (np.diff(mw) > 0).all()):
        raise InputError(
            f"{name}: {given!r} will not do. Give MW as FROM:TO:STEP, like 0:2000:500, with TO not "
            f"below FROM and at most {MOST_POINTS:,} steps, or as a list that rises."
        )
    return mw


def plan(
    system: System, options: Surface
) -> tuple[tuple[Resource, ...], list[Direction], list[list[float]]]:
    """The candidates, one MW along each axis, and the MW to add along it. Needs no samples."""
    check_metric(options.metric)
    Risk.parse(options.risk)
    if not hasattr(options.add, "items") or not 1 <= len(options.add) <= MOST_AXES:
        raise InputError("A surface adds one, two or three things, like --add Wind=0:2000:500.")
    new: list[Any] = [
        *map(candidate, options.candidates),
        *(m for m in options.add if not isinstance(m, str)),
    ]
    candidates = directions.candidates_in(new, system)
    model = model_of(system, candidates)
    perturbation.firm(model, options.reference)
    for member in options.add:
        selected(model.system, getattr(member, "name", member))
    axes = [directions.addition(model, member, 1) for member in options.add]
    if idle := [c.name for c in candidates if not any(c.name in axis.members for axis in axes)]:
        raise InputError(f"The candidate {idle[0]!r} is never added. Give --add {idle[0]}=0:...")
    grid = [amounts(axis.name, mw) for axis, mw in zip(axes, options.add.values(), strict=True)]
    if math.prod(map(len, grid)) > MOST_POINTS:
        raise InputError(f"A surface has at most {MOST_POINTS:,} points. Give larger steps.")
    return candidates, axes, grid


def _fleet(axes: Sequence[Direction], point: Sequence[float]) -> Fleet:
    fleet: Fleet = {}
    for axis, mw in zip(axes, point, strict=True):
        fleet = plus(fleet, axis.members, mw)
    return fleet


def _warn_unless_concave(found: xr.Dataset) -> None:
    """A model takes the least of the planes, which is the surface only if none cuts under it."""
    added, errors = found.added_mw.values, found.stderr.values
    reach = found.intercept_mw.values[:, None] + found.marginal.values @ added.T
    doubt = np.einsum("pr,pqr->pq", found.marginal_stderr.values, abs(added[:, None] - added))
    under_mw = found.elcc_mw.values - reach
    clear = under_mw > 3 * (doubt + errors + errors[:, None]) + 0.01 * found.elcc_mw.values
    if (clear & (under_mw > 3 * found.attrs["tolerance_mw"])).any():
        METHOD.warn(
            f"The surface is not concave: a plane passes up to {under_mw[clear].max():,.3g} MW "
            "under it. A model that takes all the planes as limits understates ELCC there."
        )


def over_grid(baseline: SampleSet, options: Surface) -> xr.Dataset:
    """`capacc.surface` describes the result."""
    candidates, axes, grid = plan(baseline.system, options)
    check_shortfalls(baseline)
    evaluator, metric = baseline.evaluator(candidates), check_metric(options.metric)
    least_mw = float(min(np.diff(sorted({0, *mw})).min() for mw in grid))
    method = Method(
        "elcc",
        Estimator(evaluator, metric, Risk.parse(options.risk)),
        perturbation.firm(evaluator.model, options.reference),
        least_mw,
        False,
        "secant",
        options.tolerance,
    )
    points = list(itertools.product(*grid))
    fleets = [_fleet(axes, point) for point in points]
    capabilities = Capabilities(method, baseline, fleets)
    carried = dict(zip(points, capabilities.of(fleets), strict=True))
    slopes = capabilities.slopes(fleets, [axis.per_mw for axis in axes])

    def tranche(point: tuple[float, ...], axis: int) -> list[tuple[float, Credit]]:
        if not (at := grid[axis].index(point[axis])):
            return [(1.0, NO_CREDIT)]
        before = (*point[:axis], grid[axis][at - 1], *point[axis + 1 :])
        per_mw = 1 / (point[axis] - before[axis])
        return [(per_mw, carried[point]), (-per_mw, carried[before])]

    sums = [[(1.0, slope)] for row in slopes for slope in row]
    sums += [tranche(point, axis) for point in points for axis in range(len(axes))]
    sums += [
        [(1.0, carried[point]), *((-mw, slope) for mw, slope in zip(point, row, strict=True))]
        for point, row in zip(points, slopes, strict=True)
    ]
    method, count = capabilities.method, len(points) * len(axes)
    credits = method.combine(sums)
    totals = [c.allowing_for_flats(max(sum(point), least_mw)) for point, c in carried.items()]
    variables: dict[str, Any] = {
        "added_mw": (("point", "resource"), np.array(points)),
        "elcc_mw": ("point", [credit.factor + 0.0 for credit in totals]),
        "stderr": ("point", [credit.noise.stderr for credit in totals]),
    }
    for name, some in (("marginal", credits[:count]), ("tranche", credits[count : 2 * count])):
        pairs = zip(itertools.cycle(axes), some)
        figures = [(c.factor, results.stderr_of(baseline, method, axis, c)) for axis, c in pairs]
        for key, values in zip((name, f"{name}_stderr"), np.transpose(figures), strict=True):
            variables[key] = ("point", "resource"), values.reshape(len(points), -1) + 0.0
    variables["intercept_mw"] = "point", [credit.factor for credit in credits[2 * count :]]
    variables["intercept_mw_stderr"] = "point", [c.noise.stderr for c in credits[2 * count :]]
    if method.estimator.compares_years:
        each = totals, credits[:count], credits[count : 2 * count], credits[2 * count :]
        for name, some in zip(("", "marginal_", "tranche_", "intercept_mw_"), each, strict=True):
            dims, values = variables[f"{name}stderr"]
            errors = np.reshape([weather_stderr(c.noise.shifts) for c in some], np.shape(values))
            variables[f"{name}weather_stderr"] = dims, errors
    settings = {"metric": metric, "risk": str(method.estimator.risk)}
    settings |= {"reference": options.reference or "load share"}
    found = xr.Dataset(
        variables,
        {"resource": np.array([axis.name for axis in axes], object)},
        baseline.attributes(method.estimator.evaluator)
        | settings
        | {"tolerance_mw": method.tolerance},
    )
    baseline.warn(method.estimator.evaluator)
    if evaluator.model.is_random:
        warn_of_few_samples(baseline, method, {})
    if missing := int(
        (found.elcc_mw + found.marginal.sum("resource", skipna=False)).isnull().sum()
    ):
        METHOD.warn(
            f"At {missing} of the points there is no ELCC or no slope: the search did not "
            f"converge, or {method.estimator} is flat there. Use --metric eue, or more --samples."
        )
    _warn_unless_concave(found)
    return found
