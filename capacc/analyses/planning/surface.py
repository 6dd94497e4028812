"""Total and marginal ELCC as up to three resources or classes are added."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from capacc.analyses.accreditation import directions
from capacc.analyses.accreditation.accredit import check_shortfalls
from capacc.analyses.accreditation.capability import Capabilities, Mix, plus
from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.doubts import warn_of_few_samples
from capacc.analyses.accreditation.marginal import Method
from capacc.analyses.accreditation.results import with_floors
from capacc.analyses.reliability import cautions
from capacc.engine import perturbation
from capacc.engine.model.model import model_of
from capacc.errors import InputError
from capacc.io.formats.tables.candidates import new_resources
from capacc.messages import METHOD
from capacc.options import Surface
from capacc.results.table import Table
from capacc.risk.risk import Risk
from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate
from capacc.stats.measures import Measure
from capacc.stats.metrics import check_metric
from capacc.system import Resource, System
from capacc.system.description import selected_at_home

MOST_AXES = 3
"""A grid of more has too many points to be of use. Tranches add any number, each by itself."""

MOST_POINTS = 2000
"""Each point takes a search of its own. More most likely come of a mistaken step."""

CLEARLY_UNDER = 3
"""A plane is taken to pass under the surface by this many errors, or tolerances, and no fewer."""


def _ladder(first: float, last: float, step: float = math.nan, *extra: float) -> list[float]:
    """Return the MW from `first` by `step`, and `last`. It is empty if they make no such ladder."""
    count = (last - first) / step if step > 0 and not extra else math.nan
    if not 0 <= count <= MOST_POINTS:
        return []
    return [*(round(first + k * step, 9) for k in range(math.ceil(count - 1e-9))), last]


def amounts(name: str, given: Any) -> list[float]:
    """Return the MW to add along one axis.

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
        mw = _ladder(*mw)
    if not (mw and math.isfinite(sum(mw)) and mw[-1] > 0 and (np.diff(mw) > 0).all()):
        raise InputError(
            f"{name}: {given!r} will not do. Give MW as FROM:TO:STEP, like 0:2000:500, with TO not "
            f"below FROM and at most {MOST_POINTS:,} steps, or as a list that rises."
        )
    return mw


def plan(
    system: System, options: Surface
) -> tuple[tuple[Resource, ...], list[Direction], list[list[float]]]:
    """Return the candidates, one MW along each axis, and the MW to add along each."""
    check_metric(options.metric)
    Measure.parse(options.risk)
    if not hasattr(options.add, "items") or not 1 <= len(options.add) <= MOST_AXES:
        raise InputError("A surface adds one, two or three things, like --add Wind=0:2000:500.")
    new: list[Any] = [
        *new_resources(options.candidates),
        *(m for m in options.add if not isinstance(m, str)),
    ]
    candidates = directions.candidates_in(new, system)
    model = model_of(system, candidates)
    perturbation.firm(model, options.reference)
    for member in options.add:
        selected_at_home(model.system, getattr(member, "name", member))
    axes = [directions.addition(model, member, 1) for member in options.add]
    if idle := [c.name for c in candidates if not any(c.name in axis.members for axis in axes)]:
        raise InputError(f"The candidate {idle[0]!r} is never added. Give --add {idle[0]}=0:...")
    grid = [amounts(axis.name, mw) for axis, mw in zip(axes, options.add.values(), strict=True)]
    if math.prod(map(len, grid)) > MOST_POINTS:
        raise InputError(f"A surface has at most {MOST_POINTS:,} points. Give larger steps.")
    return candidates, axes, grid


def mix_at(axes: Sequence[Direction], point: Sequence[float]) -> Mix:
    """Return the MW that a point of the surface adds to each resource."""
    mix: Mix = {}
    for axis, mw in zip(axes, point, strict=True):
        mix = plus(mix, axis.members, mw)
    return mix


def _tranches(grid: Sequence[Sequence[float]], carried: Estimate) -> Estimate:
    """Return, by (point, axis), the factor of the MW that led to the point along that axis."""
    points = list(itertools.product(*grid))
    place = {point: index for index, point in enumerate(points)}
    before = np.zeros((len(points), len(grid)), int)
    lengths_mw = np.full(before.shape, np.nan)
    for index, point in enumerate(points):
        for axis, ladder in enumerate(grid):
            if rung := ladder.index(point[axis]):
                before[index, axis] = place[*point[:axis], ladder[rung - 1], *point[axis + 1 :]]
                lengths_mw[index, axis] = point[axis] - ladder[rung - 1]
    return (carried[:, None] - carried[before]) / lengths_mw


def _warn_unless_concave(found: xr.Dataset) -> None:
    """Warn if a plane cuts under the surface, as a model takes the least of the planes for it."""
    added_mw = found.added_mw.values
    elcc_mw = found.elcc_mw.values
    errors_mw = found.stderr.values
    # These are by (the plane's point, the point that it is carried to).
    planes_mw = found.intercept_mw.values[:, None] + found.marginal.values @ added_mw.T
    distances_mw = np.abs(added_mw[:, None] - added_mw)
    doubts_mw = np.einsum("pr,pqr->pq", found.marginal_stderr.values, distances_mw)
    doubts_mw += errors_mw + errors_mw[:, None]
    under_mw = elcc_mw - planes_mw
    is_clear = under_mw > CLEARLY_UNDER * doubts_mw + 0.01 * elcc_mw
    if (is_clear & (under_mw > CLEARLY_UNDER * found.attrs["tolerance_mw"])).any():
        METHOD.warn(
            f"The surface is not concave: a plane passes up to {under_mw[is_clear].max():,.3g} MW "
            "under it. A model that takes all the planes as limits understates ELCC there."
        )


def _warn(risk: Risk, found: xr.Dataset) -> None:
    cautions.warn(risk.samples)
    if risk.model.is_random:
        warn_of_few_samples(risk, [], Estimate.stack([]))
    is_missing = found.elcc_mw.isnull() | found.marginal.isnull().any("resource")
    if is_missing.any():
        METHOD.warn(
            f"At {int(is_missing.sum())} of the points there is no ELCC or no slope: the search "
            f"did not converge, or {risk} is flat there. Use --metric eue, or more --samples."
        )
    _warn_unless_concave(found)


def over_grid(samples: Samples, options: Surface) -> Table:
    """Return the surface. `capacc.surface` describes it."""
    candidates, axes, grid = plan(samples.system, options)
    check_shortfalls(samples)
    metric = check_metric(options.metric)
    risk = Risk(samples.with_candidates(candidates), metric, Measure.parse(options.risk))
    firm = perturbation.firm(risk.model, options.reference)
    least_mw = float(min(np.diff(sorted({0, *mw})).min() for mw in grid))
    added_mw = np.array(list(itertools.product(*grid)))
    mixes = [mix_at(axes, point) for point in added_mw.tolist()]
    capabilities = Capabilities(
        Method("elcc", risk, firm, least_mw, tolerance_mw=options.tolerance), mixes
    )
    method = capabilities.method

    credits = capabilities.of(mixes)
    carried = Estimate.stack([credit.factor for credit in credits])
    sizes_mw = np.maximum(added_mw.sum(axis=1), least_mw)
    totals = [credit.allowing_for_flats(mw) for credit, mw in zip(credits, sizes_mw, strict=True)]
    marginal = capabilities.marginal_factors(mixes, axes)

    def floored(factors: Estimate) -> Estimate:
        return with_floors(method, axes * len(mixes), factors.reshape(-1)).reshape(*factors.shape)

    by_axis = {"marginal": floored(marginal), "tranche": floored(_tranches(grid, carried))}
    settings = {
        "metric": metric,
        "risk": str(risk.measure),
        "reference": options.reference or "load share",
        "tolerance_mw": method.tolerance,
    }
    table = (
        Table("surface")
        .with_labels("resource", {"resource": np.array([axis.name for axis in axes], object)})
        .with_columns(("point", "resource"), {"added_mw": added_mw})
        .with_columns("point", {"elcc_mw": Estimate.stack([each.factor for each in totals])})
        .with_columns(("point", "resource"), by_axis)
        .with_columns("point", {"intercept_mw": carried - (marginal * added_mw).sum(axis=1)})
        .with_attributes(method.risk.samples.attributes | settings)
    )
    _warn(method.risk, table.dataset)
    return table
