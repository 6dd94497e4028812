"""The report's plots, for notebooks. Each function returns a Matplotlib figure."""

import io

import xarray as xr
from matplotlib.figure import Figure

from capacc.analyses.reliability import datasets, story, timing
from capacc.errors import InputError, choose, expect
from capacc.library.baseline import Baseline, samples_of
from capacc.report import figures, planning_figures, shapes, wording
from capacc.results.records import Record, rows_of
from capacc.study import detail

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
    """A figure that shows in a notebook, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def _shown(figure: Figure) -> Figure:
    figure.__class__ = _Shown
    return figure


def _runs(results: tuple[xr.Dataset, ...], fewest: int) -> dict[str, list[Record]]:
    """Group the factors of these results into runs, of which there must be at least so many."""
    for result in results:
        expect(result, xr.Dataset, "accredit")
    runs = wording.runs([row for result in results for row in shapes.factors(result)])
    if len(runs) < fewest:
        raise InputError(f"Give at least {fewest} different result(s) of capacc.accredit.")
    return runs


def factors(*results: xr.Dataset) -> Figure:
    """Draw factors as bars, with their 95% intervals.

    Parameters
    ----------
    *results
        From `accredit`. Each gets a bar of its own for every resource.

    Returns
    -------
    matplotlib.figure.Figure
        It shows in a notebook, and `savefig` writes it to a file.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), 5000)
    >>> figure = capacc.plots.factors(capacc.accredit(baseline, by="class"))
    """
    return _shown(figures.factors(_runs(results, 1)))


def agreement(*results: xr.Dataset) -> Figure:
    """Draw the factors of each result, less those of the first.

    Parameters
    ----------
    *results
        Two or more from `accredit`, as by different methods.

    Returns
    -------
    matplotlib.figure.Figure
        It shows in a notebook, and `savefig` writes it to a file.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), 5000)
    >>> results = [capacc.accredit(baseline, method) for method in ("ipa", "mri")]
    >>> figure = capacc.plots.agreement(*results)
    """
    return _shown(figures.agreement(_runs(results, 2)))


def risk_map(baseline: Baseline) -> Figure:
    """Draw the expected hours of shortfall, by month and hour of the day.

    Parameters
    ----------
    baseline
        From `simulate` or `open_baseline`.

    Returns
    -------
    matplotlib.figure.Figure
        It shows in a notebook, and `savefig` writes it to a file.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), 300)
    >>> figure = capacc.plots.risk_map(baseline)
    """
    return _shown(figures.risk_map(timing.risk_map(datasets.hourly(samples_of(baseline)))))


def hours_that_matter(baseline: Baseline) -> Figure:
    """Draw the steps with the highest shadow prices.

    Parameters
    ----------
    baseline
        From `simulate` or `open_baseline`.

    Returns
    -------
    matplotlib.figure.Figure
        It shows in a notebook, and `savefig` writes it to a file.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), 300)
    >>> figure = capacc.plots.hours_that_matter(baseline)
    """
    hours = timing.hours_that_matter(datasets.hourly(samples_of(baseline)), baseline.system)
    return _shown(figures.hours_that_matter(hours))


def convergence(baseline: Baseline) -> Figure:
    """Draw EUE and its 95% interval against the count of samples.

    Parameters
    ----------
    baseline
        From `simulate` or `open_baseline`.

    Returns
    -------
    matplotlib.figure.Figure
        It shows in a notebook, and `savefig` writes it to a file.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), 300)
    >>> figure = capacc.plots.convergence(baseline)
    """
    return _shown(figures.convergence(detail.convergence(samples_of(baseline))))


def curve(result: xr.Dataset, variable: str = "mri") -> Figure:
    """Draw a metric, the MRI or the price against perfect capacity.

    Parameters
    ----------
    result
        From `curve`.
    variable
        "eue", "lolh", "lold", "mri" or "price".

    Returns
    -------
    matplotlib.figure.Figure
        It shows in a notebook, and `savefig` writes it to a file.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), 300)
    >>> figure = capacc.plots.curve(capacc.curve(baseline), "eue")
    """
    expect(result, xr.Dataset, "curve")
    known = [name for name in ("eue", "lolh", "lold", "mri", "price") if name in result]
    is_centred = "target" in result.attrs and "moved_to" not in result.attrs
    points = rows_of(result)
    marked_mw = result.attrs["centre_mw"] if is_centred else None
    return _shown(planning_figures.curve(points, choose("variable", variable, known), marked_mw))


def why(result: xr.Dataset) -> Figure:
    """Draw each factor, and the causes of its distance from 1.

    Parameters
    ----------
    result
        From `accredit` with `why=True`.

    Returns
    -------
    matplotlib.figure.Figure
        It shows in a notebook, and `savefig` writes it to a file.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), 5000)
    >>> figure = capacc.plots.why(capacc.accredit(baseline, by="class", why=True))
    """
    (rows,) = _runs((result,), 1).values()
    if "why_output" not in result:
        raise InputError("This result has no causes. Give why=True to capacc.accredit.")
    return _shown(planning_figures.why(rows))


def event(baseline: Baseline) -> Figure:
    """Draw one of the worst events, step by step: load, supply by class, shortfall and storage.

    Parameters
    ----------
    baseline
        From `simulate` or `open_baseline`.

    Returns
    -------
    matplotlib.figure.Figure
        It shows in a notebook, and `savefig` writes it to a file.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), 300)
    >>> figure = capacc.plots.event(baseline)
    """
    told = story.told(samples_of(baseline))
    if told is None:
        raise InputError("No sample has a shortfall, so there is no event to draw.")
    return _shown(planning_figures.event(told))


def surface(result: xr.Dataset, marginal: str | None = None) -> Figure:
    """Draw the ELCC of a surface, as a curve or as contours.

    Parameters
    ----------
    result
        From `surface`.
    marginal
        The name of one thing that was added, to draw its marginal factor in place of the ELCC.

    Returns
    -------
    matplotlib.figure.Figure
        It shows in a notebook, and `savefig` writes it to a file.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), 300)
    >>> figure = capacc.plots.surface(capacc.surface(baseline, {"Nuclear": [0, 100]}))
    """
    expect(result, xr.Dataset, "surface")
    points = shapes.surface(result)["surface"]
    names = result.resource.values.tolist()
    if marginal is not None:
        name = choose("name", marginal, names)
        return _shown(planning_figures.surface_curves(points, name, "marginal"))
    if len(names) == 1:
        return _shown(planning_figures.surface_curves(points, names[0], "elcc_mw"))
    return _shown(planning_figures.surface(points))


def market(result: xr.Dataset) -> Figure:
    """Draw what each kind of market took of each class.

    Parameters
    ----------
    result
        From `clear`.

    Returns
    -------
    matplotlib.figure.Figure
        It shows in a notebook, and `savefig` writes it to a file.

    Examples
    --------
    >>> import capacc
    >>> import pandas as pd
    >>> time = pd.date_range("2030-07-01", periods=24, freq="h")
    >>> units = [capacc.Unit(name=name, class_=name, capacity_mw=60) for name in "AB"]
    >>> baseline = capacc.simulate(capacc.System(time=time, load_mw=[100] * 24, units=units), 400)
    >>> offers = pd.DataFrame({"name": ["A", "B"], "price": [10, 20]})
    >>> figure = capacc.plots.market(capacc.clear(baseline, offers, voll=1000))
    """
    expect(result, xr.Dataset, "clear")
    return _shown(planning_figures.cleared(shapes.markets(result)))
