"""Ask questions of a baseline. The keywords are the fields of `capacc.options`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from capacc import options as of
from capacc.library.asking import answered
from capacc.library.baseline import Baseline
from capacc.library.computing import computes
from capacc.messages import collected
from capacc.options import options_from


@computes
def accredit(
    baseline: Baseline,
    method: of.MethodName | None = None,
    *,
    resources: Any = None,
    metric: of.Metric = "eue",
    risk: str = "mean",
    addition: of.Addition = "marginal",
    step: float | of.StepName = 10.0,
    solver: of.Solver = "secant",
    difference: of.Difference = "forward",
    by: of.Grouping = "unit",
    joint: bool = False,
    reference: str | None = None,
    tolerance: float | None = None,
    precision: float | None = None,
    seasons: str | Sequence[str] | Mapping[str, str] | None = None,
    why: bool = False,
    calibrate: str | None = None,
) -> xr.Dataset:
    """Give each resource its factor: the perfect MW that one of its MW is worth.

    Parameters
    ----------
    baseline
        The samples to work from.
    method
        "ipa" is the derivative of the risk, for all resources in one pass, and "mri" the fall in
        risk over a `step`. "elcc" is the load that a step carries, and "efc" the perfect capacity
        that does as much good. "ipa-paper" counts only the hours of shortfall. By default it is
        "ipa" for the mean or the CVaR of EUE, and otherwise "mri".
    resources
        What to accredit: names of resources or classes, candidates such as a `Unit` or a
        `Storage`, and `Portfolio`s. By default, every resource of the system.
    metric
        What measures the risk: unserved energy, or hours or days with a shortfall.
    risk
        "mean", or a tail of the study periods, like "cvar:0.95" or "quantile:0.99".
    addition
        "marginal" credits one more MW. "last-in" and "first-in" credit each whole resource, with
        the rest of the fleet there or only its plain units. "delta" and "path" share out what all
        the resources are worth together.
    step
        The MW that "mri", "elcc" and "efc" add. "auto" takes the smallest whose effect is clear,
        and a market's name takes the step that the paper cites for it.
    solver
        How "elcc" and "efc" search for their roots. It changes their speed, not their answer.
    difference
        Whether "mri" compares a step more with the system as it is, or with a step less.
    by
        What gets a factor: each resource, each class, a perfect MW in each region, or one more MW
        on each interface.
    joint
        With by="class", add a step to each class as a whole, in place of the mean of its members.
    reference
        The region of the perfect MW that factors are measured against. By default that MW is
        spread over the regions by their shares of the load.
    tolerance
        The MW to which a root is found. By default 1% of the step, or less.
    precision
        Add samples to the baseline's store until every standard error is at most this.
    seasons
        Also give factors for each of these, like "summer=5-10,winter=11-4".
    why
        Also split each factor's distance from 1 into its causes.
    calibrate
        First scale the load to meet this target, like "lold=0.1", and sample the system there.

    Returns
    -------
    xarray.Dataset
        Over `resource`: `factor`, its `stderr`, `nameplate_mw` and `accredited_mw`. With three or
        more weather years there is also `weather_stderr`, the error from having these years and
        no others. `why` adds `why_*`, and `seasons` adds `season_factor` and `risk_share`. The
        attributes have the settings, the fleet's `total_*`, and any `warnings`.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), samples=5_000)
    >>> found = capacc.accredit(baseline, by="class")
    >>> bool(found.factor.sel(resource="Nuclear") < found.factor.sel(resource="Hydro"))
    True
    >>> found.attrs["total_nameplate_mw"]
    3405.0
    """
    return answered(baseline, options_from(of.Accreditation, locals()))


@computes
def calibrate(
    baseline: Baseline,
    target: str = "lold=0.1",
    *,
    adjust: of.Adjustment = "load",
    risk: str = "mean",
    reference: str | None = None,
) -> xr.Dataset:
    """Find the load, or the perfect capacity, at which the system just meets a target.

    Parameters
    ----------
    baseline
        The samples to work from.
    target
        A metric and its value for one study period, like "lold=0.1" or "eue=394.2", or several that
        must all be met, like "lold=0.1,neue=20". The metrics are eue, lolh, lold, neue in ppm, and
        shortfall_probability, which needs whole periods.
    adjust
        Whether to scale the load, or to add perfect MW.
    risk
        "mean", or a tail of the study periods, like "cvar:0.95" or "quantile:0.99".
    reference
        The region that gets the perfect MW. By default they are spread by share of the load.

    Returns
    -------
    xarray.Dataset
        `load_scale` and `firm_mw`, of which one is adjusted, each with its `_stderr`. At that
        point, `requirement_mw` is the installed capacity, `reserve_margin` its excess over
        `peak_mw`, and `achieved` the metric. With three or more weather years, these also have a
        `_weather_stderr`. The attribute `binding` names the criterion that sets the result. With
        several, `criterion_load_scale` or `criterion_firm_mw` is what each would call for alone.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), samples=5_000)
    >>> round(capacc.calibrate(baseline, "eue=300").load_scale.item(), 1)
    0.9
    """
    return answered(baseline, options_from(of.Calibration, locals()))


@computes
def curve(
    baseline: Baseline,
    target: str | None = None,
    *,
    step: float = 10.0,
    span: float = 100.0,
    price: float | None = None,
    voll: float | None = None,
    reference: str | None = None,
    moved_to: str | None = None,
) -> xr.Dataset:
    """Trace reliability and the worth of a MW against perfect capacity, as for a demand curve.

    Parameters
    ----------
    baseline
        The samples to work from.
    target
        Centre the curve on the capacity that meets this, like "lold=0.1". By default the centre is
        the system as it is.
    step
        The MW between points.
    span
        The MW to each side of the centre.
    price
        The price at the centre. Elsewhere the demand curve is in proportion to the MRI.
    voll
        The value of each MWh of lost load. With the `price` of a perfect MW for the study period,
        it gives `total_cost`, and the attribute `economic_reserve_margin` at which that is least.
        With no target, that is then the centre.
    reference
        The region that gets the perfect MW. By default they are spread by share of the load.
    moved_to
        Add no capacity, but move the MW to this region from the others. MRI and price are then
        what a MW is worth there, beyond what it is worth in the rest.

    Returns
    -------
    xarray.Dataset
        Over `firm_mw`: `capacity_mw`, `eue`, `lolh`, `lold`, `mri` (the MWh of EUE that one more
        MW saves) and, if asked for, `price`. Each estimate has its `_stderr`.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), samples=2_000)
    >>> capacc.curve(baseline, step=50, span=50).capacity_mw.values
    array([3355., 3405., 3455.])
    """
    return answered(baseline, options_from(of.Curve, locals()))


@computes
def surface(
    baseline: Baseline,
    add: Mapping[Any, str | Sequence[float]] = {},
    *,
    candidates: Sequence[Any] = (),
    metric: of.Metric = "eue",
    risk: str = "mean",
    reference: str | None = None,
    tolerance: float | None = None,
    separately: bool = False,
) -> xr.Dataset:
    """Find total and marginal ELCC over a grid of additions, as a planning model takes them.

    Parameters
    ----------
    baseline
        The samples to work from.
    add
        For up to three resources, classes or candidates, the MW to add: "FROM:TO:STEP" or a list.
    candidates
        New resources that `add` names, as parts or as mappings of their columns.
    metric
        The risk that is held as load is added.
    risk
        "mean", or a tail of the study periods, like "cvar:0.95" or "quantile:0.99".
    reference
        The region that gets the added load. By default it is spread by share of the load.
    tolerance
        The MW to which each ELCC is found.
    separately
        Add each thing by itself, in place of a grid. There may then be any number of them, and
        `resource` says for each `point` which one is added.

    Returns
    -------
    xarray.Dataset
        For each `point`: `added_mw` by `resource`, and the `elcc_mw` of all of it with its
        `stderr`. `marginal` is the factor of one more MW there, and `tranche` that of the step
        which led to it. The plane through a point is `intercept_mw` plus the sum of `marginal`
        times the MW added.

    Examples
    --------
    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), samples=2_000)
    >>> capacc.surface(baseline, {"Nuclear": "0:200:100"}).added_mw.values.ravel()
    array([  0., 100., 200.])
    """
    return answered(baseline, options_from(of.Surface, locals()))


@computes
def clear(
    baseline: Baseline,
    offers: Any = None,
    *,
    voll: float | None = None,
    target: str | None = None,
    demand: Any = None,
    zones: Any = None,
    candidates: Sequence[Any] = (),
    compare: bool = True,
) -> xr.Dataset:
    """Clear a capacity market with the simulation inside it, beside an auction of fixed factors.

    Give one of `voll`, `target` and `demand`. Each fleet that is tried is sampled as the baseline
    was, so a baseline with `focus=True` is far quicker.

    Parameters
    ----------
    baseline
        Of the existing system.
    offers
        A file or a data frame with each offer's `name` and `price`, and `mw` for steps.
        `assumed_mw` gives the mix of resources for which the auction's factors are fixed.
    voll
        Minimise the cost of the offers plus this value of lost load, for each MWh, times EUE.
    target
        Buy the cheapest fleet that meets this, like "lold=0.1".
    demand
        Clear fixed factors against this curve: a file or a data frame with `mw` and `price`.
    zones
        The auction's limits: a file or a data frame with `name`, `regions`, `min_mw` and `max_mw`.
        By default they are worked out.
    candidates
        New resources that are on offer, as parts or as mappings of their columns.
    compare
        If false, only the market that is asked for is cleared.

    Returns
    -------
    xarray.Dataset
        Over `market`, which has "simulated" and "fixed factors" with the one asked for first:
        `price`, `offer_cost`, `payments`, and the fleet's `eue`, `lolh` and `lold` on fresh
        samples. Over `offer` too: `cleared_mw`, `factor`, `accredited_mw` and `payment`.
        Errors end in `_stderr`, and with three weather years or more also in `_weather_stderr`.
        Over `zone`: the auction's limits and prices.

    Examples
    --------
    >>> import capacc, pandas as pd
    >>> time = pd.date_range("2030-07-01", periods=24, freq="h")
    >>> units = [capacc.Unit(name=name, class_="Gas", capacity_mw=60) for name in "AB"]
    >>> baseline = capacc.simulate(capacc.System(time=time, load_mw=[100] * 24, units=units), 400)
    >>> offers = pd.DataFrame({"name": ["A", "B"], "price": [10, 20]})
    >>> capacc.clear(baseline, offers, voll=1000).cleared_mw[0].values.round()
    array([60., 40.])
    """
    return answered(baseline, options_from(of.Clearing, locals()))


@computes
def run_study(
    study: str | os.PathLike,
    out: str | os.PathLike,
    *,
    samples: int | None = None,
    seed: int | None = None,
    store: str | os.PathLike | None = None,
    year: int | None = None,
) -> dict[str, Any]:
    """Run a study file, and write its tables and its report. An interrupted study resumes.

    Parameters
    ----------
    study
        The path of the study's TOML file.
    out
        A folder for the results, or an .xlsx file.
    samples
        Takes the place of the file's count of samples.
    seed
        Takes the place of the file's seed.
    store
        A folder in which to keep the baselines.
    year
        Takes the place of any year or years that the file gives.

    Returns
    -------
    dict
        The contents of results.json, with one record for each of the `cases`.

    Examples
    --------
    >>> import capacc, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "study.toml")
    ...     _ = file.write_text('system = "ieee-rts-79"')
    ...     results = capacc.run_study(file, pathlib.Path(folder, "out"), samples=500)
    >>> [case["case"] for case in results["cases"]]
    ['base']
    """
    from capacc.report import output
    from capacc.study import runner, spec

    given = {"samples": samples, "seed": seed, "store": store, "year": year}
    chosen = {key: value for key, value in given.items() if value is not None}
    arguments = ["run", os.fspath(study)]  # Those of the same command, for the report to show.
    for key, value in chosen.items():
        arguments += [f"--{key}", str(value)]
    changes = of.Changes(year=year)
    chosen.pop("year", None)
    with collected(pass_on=True) as messages:
        ready = runner.Runner(spec.read(Path(study), chosen, changes))
        output.claim(Path(out))
        return output.finish(ready, Path(out), messages, arguments)
