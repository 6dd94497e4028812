"""Reliability and MRI against firm capacity, and the demand curve that follows from them."""

import numpy as np
import xarray as xr

from capacc.analyses.accreditation.roots import STRIDE
from capacc.analyses.planning import standards
from capacc.analyses.planning.calibration import installed_mw, shifts_of
from capacc.engine import perturbation
from capacc.engine.perturbation import Perturbation
from capacc.errors import InputError, choose
from capacc.messages import ESTIMATE
from capacc.options import Calibration, Curve
from capacc.samples.estimator import Estimator
from capacc.samples.sample_set import SampleSet
from capacc.stats.metrics import ACCREDITED, METRICS
from capacc.stats.noise import NO_SHIFTS, Noise, weather_stderr
from capacc.system import System

MOST_POINTS, MOST_CHECKED = 2001, 21


def check(system: System, options: Curve) -> None:
    standards.check(system, options)
    if options.moved_to is not None:
        choose("region", options.moved_to, system.regions)
        if len(system.regions) == 1:
            raise InputError("There is only one region, so no capacity can be moved to it.")
    if not 0 <= options.span < options.step * MOST_POINTS / 2:
        raise InputError(
            f"A step of {options.step:g} MW over {options.span:g} MW each way will not do. Give a "
            f"step that makes at most {MOST_POINTS:,} points."
        )


def curve(baseline: SampleSet, options: Curve) -> xr.Dataset:
    """`capacc.curve` describes the result."""
    check(baseline.system, options)
    if options.target is None:
        baseline.warn()
        return curve_around(baseline, options, 0.0)
    found = standards.calibrate(
        baseline, Calibration(options.target, adjust="firm", reference=options.reference)
    )
    around = curve_around(baseline, options, float(found.firm_mw), shifts_of(found))
    errors = [error for error in ("stderr", "weather_stderr") if f"firm_mw_{error}" in found]
    return around.assign_attrs({f"centre_mw_{e}": float(found[f"firm_mw_{e}"]) for e in errors})


def _mri_at_centres(
    estimator: Estimator, centre: Perturbation, firm: Perturbation, shifts_mw: np.ndarray
) -> np.ndarray:
    """Without each year, at the centre that it then has, from a few points among those."""
    at_mw = np.quantile(shifts_mw, np.linspace(0, 1, 5))
    savings = [estimator.saving(centre + firm * mw, firm) for mw in at_mw]
    mris = estimator.estimate("curve weather", savings).left_out
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.exp(
            [np.interp(mw, at_mw, x) for mw, x in zip(shifts_mw, np.log(mris), strict=True)]
        )


def curve_around(
    baseline: SampleSet, options: Curve, centre_mw: float, shifts_mw: np.ndarray = NO_SHIFTS
) -> xr.Dataset:
    """`shifts_mw` is how far the centre moves as each year is left out, if a target sets it."""
    target, price, reference = options.target, options.price, options.reference
    each_way = int(options.span / options.step + 1e-9)
    offsets = np.arange(-each_way, each_way + 1) * float(options.step)
    evaluator = baseline.evaluator()
    firm = perturbation.firm(evaluator.model, reference)
    centre, is_moved = firm * centre_mw, options.moved_to is not None
    way = perturbation.moved_to(evaluator.model, str(options.moved_to)) if is_moved else firm
    points = [centre + way * offset for offset in offsets]
    added_mw = centre_mw + offsets * (not is_moved)
    if max(abs(centre_mw), options.span) > evaluator.model.size_mw * STRIDE:
        checked = np.linspace(0, len(points) - 1, min(len(points), MOST_CHECKED)).round()
        evaluator = evaluator.aimed_at([points[int(index)] for index in checked])
        for caution in evaluator.cautions:
            ESTIMATE.warn(caution)
    evaluator.hold(points)
    variables = {
        "capacity_mw": ("firm_mw", installed_mw(baseline.system) + added_mw, {"units": "MW"})
    }

    def add(name: str, unit: str, values: np.ndarray, noises: list[Noise]) -> None:
        errors = {"stderr": [noise.stderr for noise in noises]}
        if noises[0].shifts.size:
            errors["weather_stderr"] = [weather_stderr(noise.shifts) for noise in noises]
        variables[name] = ("firm_mw", values, {"units": unit})
        for kind, error in errors.items():
            known = np.where(values != 0, error, np.nan)
            variables[f"{name}_{kind}"] = ("firm_mw", known, {"units": unit})

    for metric in ACCREDITED:
        moments = Estimator(evaluator, metric).estimate(
            f"curve {metric}", [[(1.0, p)] for p in points]
        )
        add(metric, METRICS[metric][0], moments.mean, moments.noise())
    estimator = Estimator(evaluator)
    savings = [estimator.saving(centre, firm), *(estimator.saving(at, way) for at in points)]
    moments = estimator.estimate("curve mri", savings)
    add("mri", "MWh/MW", moments.mean[1:], moments.noise()[1:])
    if price is not None:
        if not moments.mean[0] > 0:
            raise InputError(
                "There is no shortfall at the centre, so no demand curve passes through that "
                "price. Give a --target, or raise the load with --load-scale."
            )
        noises = [noise.scaled(price) for noise in moments.ratio_noise()]
        if shifts_mw.size and not is_moved:  # The price holds at the centre, wherever that is.
            centres = shifts_mw  # Which are unknown unless all of them are known.
            if np.isfinite(shifts_mw).all():
                centres = _mri_at_centres(Estimator(evaluator), centre, firm, shifts_mw)
            left_out = price * (moments.left_out / centres[:, None] - moments.ratio)
            noises = [n._replace(shifts=x) for n, x in zip(noises, left_out.T, strict=True)]
        add("price", "", price * moments.ratio[1:], noises[1:])
    attributes = {"centre_mw": centre_mw, "reference": reference or "load share"}
    attributes |= {} if options.moved_to is None else {"moved_to": options.moved_to}
    attributes |= {} if target is None else {"target": target}
    return xr.Dataset(
        variables,
        {"firm_mw": offsets if is_moved else added_mw},
        baseline.attributes(evaluator) | attributes,
    )
