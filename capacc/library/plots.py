"""The report's plots, for notebooks. Each function returns a Matplotlib figure."""

import io

import xarray as xr
from matplotlib.figure import Figure

from capacc.baseline import datasets, story
from capacc.errors import InputError, choose, expect
from capacc.library.baseline import Baseline, samples_of
from capacc.report import figures, planning_figures, wording
from capacc.study import records

__all__ = [
    "agreement",
    "convergence",
    "curve",
    "event",
    "factors",
    "hours_that_matter",
    "market",
    "risk_map",
    "surface",
    "why",
]


class _Shown(Figure):
    """Displays in a notebook whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=110)
        return buffer.getvalue()


def _shown(figure: Figure) -> Figure:
    figure.__class__ = _Shown
    return figure


def _runs(results: tuple[xr.Dataset, ...], fewest: int) -> dict[str, list[records.Record]]:
    for result in results:
        expect(result, xr.Dataset, "accredit")
    runs = wording.runs([row for result in results for row in records.factors(result)])
    if len(runs) < fewest:
        raise InputError(f"Give at least {fewest} different result(s) of capacc.accredit.")
    return runs


def factors(*results: xr.Dataset) -> Figure:
    """Bars with 95% intervals, from one or more results of `accredit`."""
    return _shown(figures.factors(_runs(results, 1)))


def agreement(*results: xr.Dataset) -> Figure:
    """The factors of each result of `accredit`, less those of the first."""
    return _shown(figures.agreement(_runs(results, 2)))


def risk_map(baseline: Baseline) -> Figure:
    """Expected hours of shortfall by month and hour of the day."""
    return _shown(figures.risk_map(records.risk_map(datasets.hourly(samples_of(baseline)))))


def hours_that_matter(baseline: Baseline) -> Figure:
    """The steps with the highest shadow prices."""
    hours = records.hours_that_matter(datasets.hourly(samples_of(baseline)), baseline.system)
    return _shown(figures.hours_that_matter(hours))


def convergence(baseline: Baseline) -> Figure:
    """EUE and its 95% interval against the count of samples."""
    return _shown(figures.convergence(records.convergence(samples_of(baseline))))


def curve(result: xr.Dataset, variable: str = "mri") -> Figure:
    """A metric, the MRI or the price against firm capacity, from the result of `curve`."""
    expect(result, xr.Dataset, "curve")
    known = [name for name in ("eue", "lolh", "lold", "mri", "price") if name in result]
    is_centred = "target" in result.attrs and "moved_to" not in result.attrs
    points, marked_mw = records.rows(result), result.attrs["centre_mw"] if is_centred else None
    return _shown(planning_figures.curve(points, choose("variable", variable, known), marked_mw))


def why(result: xr.Dataset) -> Figure:
    """Each factor and the causes of its distance from 1, from `accredit` with `why=True`."""
    (rows,) = _runs((result,), 1).values()
    if "why_output" not in result:
        raise InputError("This result has no causes. Give why=True to capacc.accredit.")
    return _shown(planning_figures.why(rows))


def event(baseline: Baseline) -> Figure:
    """One of the worst events, step by step: load, supply by class, shortfall and storage."""
    if (told := story.told(samples_of(baseline))) is None:
        raise InputError("No sample has a shortfall, so there is no event to draw.")
    return _shown(planning_figures.event(told))


def surface(result: xr.Dataset, marginal: str | None = None) -> Figure:
    """The ELCC from `surface`, as a curve or as contours, or the `marginal` factor of one name."""
    expect(result, xr.Dataset, "surface")
    points, names = records.points(result)["surface"], result.resource.values.tolist()
    if marginal is not None:
        name = choose("name", marginal, names)
        return _shown(planning_figures.surface_curves(points, name, "marginal"))
    if len(names) == 1:
        return _shown(planning_figures.surface_curves(points, names[0], "elcc_mw"))
    return _shown(planning_figures.surface(points))


def market(result: xr.Dataset) -> Figure:
    """What each kind of market took of each class, from the result of `clear`."""
    expect(result, xr.Dataset, "clear")
    return _shown(planning_figures.cleared(records.markets(result)))
