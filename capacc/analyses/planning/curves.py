"""Reliability and MRI against firm capacity, and the demand curve that follows from them."""

from typing import Any

import numpy as np

from capacc.analyses.planning import least_cost, standards
from capacc.analyses.reliability import cautions
from capacc.analyses.reliability.peaks import median_peak_mw
from capacc.engine import perturbation
from capacc.engine.perturbation import Perturbation
from capacc.errors import InputError
from capacc.messages import ESTIMATE
from capacc.options import Calibration, Curve
from capacc.results.table import Table
from capacc.risk.equations import stride_mw
from capacc.risk.risk import REFERENCE, Risk
from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate, Figure, where
from capacc.stats.interpolation import interpolated
from capacc.stats.metrics import ACCREDITED, METRICS
from capacc.system import System
from capacc.system.description import home_region, home_regions
from capacc.system.service import installed_mw

MOST_POINTS = 2001
"""More points would show nothing new on a plot, and most likely come of a mistaken step."""

MOST_CHECKED = 21
"""The samples are brought near this many of the points, evenly spaced. Those between are alike."""


def check(system: System, options: Curve) -> None:
    """Raise an error for all that can be found wrong before sampling."""
    standards.check(system, options)
    if options.moved_to is not None:
        home_region(system, options.moved_to)
        if len(home_regions(system)) == 1:
            raise InputError("There is only one region, so no capacity can be moved to it.")
    if options.voll is not None and (options.price is None or options.moved_to is not None):
        raise InputError(
            "--voll finds the reserve margin that costs least, so it needs the --price of a "
            "perfect MW for the study period, and no --moved-to."
        )
    if not 0 <= options.span < options.step * MOST_POINTS / 2:
        raise InputError(
            f"A step of {options.step:g} MW over {options.span:g} MW each way will not do. Give a "
            f"step that makes at most {MOST_POINTS:,} points."
        )


def curve(samples: Samples, options: Curve) -> Table:
    """Return the curve, around the capacity that meets any target. `capacc.curve` describes it."""
    check(samples.system, options)
    cheapest_mw = least_cost.firm_mw(samples, options) if options.voll else None
    centre_mw: Figure = 0.0 if cheapest_mw is None else cheapest_mw
    if options.target is None:
        cautions.warn(samples)
    else:
        asked = Calibration(options.target, adjust="firm", reference=options.reference)
        centre_mw = standards.calibrate(samples, asked).estimates["firm_mw"]
    table = curve_around(samples, options, centre_mw)
    peak_mw = median_peak_mw(samples)
    installed = installed_mw(samples.system)
    margins = {
        "median_peak_mw": peak_mw,
        "planning_reserve_margin": (installed + centre_mw) / peak_mw - 1,
    }
    if cheapest_mw is not None:
        margins["economic_firm_mw"] = cheapest_mw
        margins["economic_reserve_margin"] = (installed + cheapest_mw) / peak_mw - 1
    return table.with_attributes(margins)


def _mri_at_centre(risk: Risk, firm: Perturbation, centre_mw: Estimate, mri: Estimate) -> Estimate:
    """Return the MRI at the centre that each replicate has, given that at the centre itself."""
    error_mw = float(centre_mw.stderr)
    moves_mw = np.r_[centre_mw.year_moves, 0, -2 * error_mw, 2 * error_mw]
    grid_mw = np.union1d(np.quantile(moves_mw[np.isfinite(moves_mw)], [0, 0.5, 1]), 0)
    if grid_mw.size == 1:
        return mri
    points = [firm * (float(centre_mw) + mw) for mw in grid_mw]
    logs = np.log(risk.slope(points, [firm], "curve centre")[:, 0])
    found = np.exp(interpolated(centre_mw - centre_mw.value, grid_mw, logs))
    return found * (mri.value / found.value)


def _with_unknown_errors(figure: Estimate) -> Estimate:
    """Mark as unknown the errors of a figure that is 0, as no sample then shows any spread."""
    unknown = Estimate(
        figure.value, figure.batches * np.nan, figure.years * np.nan, figure.numerical
    )
    return where(figure.value == 0, unknown, figure)


def curve_around(samples: Samples, options: Curve, centre_mw: Figure) -> Table:
    """Return the curve around some firm MW, which have errors if a target sets them.

    Each figure is that at the MW of its row. The price is given at the centre, wherever that is.
    """
    model = samples.model
    firm = perturbation.firm(model, options.reference)
    is_moved = options.moved_to is not None
    way = perturbation.moved_to(model, str(options.moved_to)) if is_moved else firm
    each_way = int(options.span / options.step + 1e-9)
    offsets_mw = np.arange(-each_way, each_way + 1) * float(options.step)
    centre = firm * float(centre_mw)
    points = [centre + way * mw for mw in offsets_mw]
    if max(abs(float(centre_mw)), options.span) > stride_mw(model):
        checked = np.linspace(0, len(points) - 1, min(len(points), MOST_CHECKED)).round()
        samples = samples.near([points[int(index)] for index in checked])
        for caution in samples.cautions:
            ESTIMATE.warn(caution)
    risk = Risk(samples)
    risk.hold(points)

    added_mw = float(centre_mw) + (0 * offsets_mw if is_moved else offsets_mw)
    table = Table("curve").with_labels("firm_mw", {"firm_mw": offsets_mw if is_moved else added_mw})
    capacity_mw = installed_mw(samples.system) + added_mw
    table = table.with_columns("firm_mw", {"capacity_mw": capacity_mw}, units="MW")
    if not is_moved:
        margin = capacity_mw / np.float64(median_peak_mw(samples).value) - 1
        table = table.with_columns("firm_mw", {"planning_reserve_margin": margin}, units="")

    def with_figure(key: str, figure: Estimate, unit: str) -> Table:
        return table.with_columns("firm_mw", {key: _with_unknown_errors(figure)}, units=unit)

    for metric in ACCREDITED:
        risks = Risk(samples, metric).value(points, f"curve {metric}")
        table = with_figure(metric, risks, METRICS[metric][0])
        if metric == "eue" and options.voll and options.price:
            cost = options.price * added_mw + options.voll * _with_unknown_errors(risks)
            table = table.with_columns("firm_mw", {"total_cost": cost}, units="")
    ways = {REFERENCE: firm, str(options.moved_to): way} if is_moved else {REFERENCE: firm}
    slopes = risk.slope(points, list(ways.values()), "curve mri", list(ways))
    mri = slopes[:, -1]
    table = with_figure("mri", mri, "MWh/MW")
    if options.price is not None:
        at_centre = slopes[each_way, 0]
        if not at_centre.value > 0:
            raise InputError(
                "There is no shortfall at the centre, so no demand curve passes through that "
                "price. Give a --target, or raise the load with --load-scale."
            )
        if isinstance(centre_mw, Estimate) and not is_moved:
            at_centre = _mri_at_centre(risk, firm, centre_mw, at_centre)
        table = with_figure("price", options.price * (mri / at_centre), "")

    settings: dict[str, Any] = {
        "centre_mw": centre_mw,
        "reference": options.reference or "load share",
    }
    settings |= {"moved_to": options.moved_to, "target": options.target, "voll": options.voll}
    given = {key: value for key, value in settings.items() if value is not None}
    return table.with_attributes(samples.attributes | given)
