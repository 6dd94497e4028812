"""The load, or the firm capacity, at which a system just meets a reliability target."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from capacc.accreditation import accredit, weather
from capacc.accreditation.roots import (
    SPARE_STRIDES,
    STRIDE,
    Equation,
    aimed_at_roots,
    from_afar,
    roughly,
    solve,
)
from capacc.accreditation.settling import settled
from capacc.accreditation.solvers import Search
from capacc.accreditation.totals import AS_GIVEN, LoadScale
from capacc.baseline import cautions
from capacc.baseline.samples import SampleSet
from capacc.baseline.simulate import SPARE, simulate
from capacc.errors import InputError, choose
from capacc.messages import ESTIMATE, INPUT
from capacc.options import Accreditation, Calibration, Curve
from capacc.questions import perturbation
from capacc.questions.aiming import USUAL_WINDOWS
from capacc.questions.estimator import Estimator, systems_of
from capacc.risk.measures import MEAN, Risk
from capacc.risk.metrics import FEW_SHORTFALLS, METRICS, check_metric
from capacc.risk.noise import NO_SHIFTS, weather_stderr
from capacc.system import System, calendar

RSE_PER_PRECISION = 6.0
"""A factor seldom moves by 0.1 as risk grows e times. So risk need be known only this well."""

FIRST_SAMPLES = 3000
"""For a calibration that adds as many as a precision calls for."""

CLOSE = 0.1  # In standard errors: how near a search need come to the root of a count.


class Target(NamedTuple):
    metric: str
    value: float

    @staticmethod
    def parse(text: str) -> "Target":
        """
        >>> Target.parse("LOLD = 0.1")
        Target(metric='lold', value=0.1)
        """
        metric, _, number = str(text).partition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not 0 < value < math.inf:
            raise InputError(f"The target {text!r} will not do. Give one above 0, like lold=0.1.")
        return Target(check_metric(metric), value)

    def __str__(self) -> str:
        return f"{self.metric}={self.value:g}"

    def check_period(self, system: System) -> None:
        """Targets are customarily for a year, and here they are for a study period."""
        years = calendar.years(system)
        if abs(years - 1) > 0.05:
            length = f"{years:.3g} years" if years > 1 else f"{years * 365.25:.3g} days"
            INPUT.warn(
                f"The target {self} is for each study period, which is {length} here, not a year. "
                f"The same rate a year would be {self.metric}={self.value * years:.3g}."
            )


CUSTOMARY = Target("lold", 0.1)
"""One day in ten years. Unlike a target that is given, it is for a year."""


def installed_mw(system: System) -> float:
    return math.fsum(map(system.nameplate_mw, system.resources.values()))


def check(system: System, options: Calibration | Curve) -> None:
    """All that can be found wrong before sampling."""
    if options.target is not None:
        Target.parse(options.target)
    if options.reference is not None:
        choose("region", options.reference, system.regions)


def _for_error(
    estimator: Estimator, equation: Equation, rse: float, most_samples: int
) -> tuple[Estimator, Equation]:
    """With enough samples to know the risk to `rse`, and a search no finer than they warrant.

    The risk and its slope at the rough root tell both.
    """
    search, stride = equation.search, STRIDE * estimator.model.size_mw
    x = search.start or 0.0
    contrasts = [equation.contrast(x - stride / 2), equation.contrast(x + stride / 2)]
    estimator.evaluator.hold(systems_of(contrasts), SPARE_STRIDES * stride)
    while True:
        moments, evaluator = estimator.estimate("calibrate start", contrasts), estimator.evaluator
        is_trusted = moments.nonzero[0] >= FEW_SHORTFALLS
        error = float(np.mean(moments.stderr / moments.mean)) if is_trusted else math.inf
        samples = evaluator.samples * (SPARE * (error / rse) ** 2 if is_trusted else 8)
        samples = min(math.ceil(samples), most_samples) if rse < error else evaluator.samples
        if samples > evaluator.samples:
            larger = evaluator.extended(samples)
            if samples > USUAL_WINDOWS:  # So many windows get a stricter check.
                larger = larger.aimed_at(systems_of([equation.contrast(x)]))
            estimator = replace(estimator, evaluator=larger)
        if is_trusted or samples <= evaluator.samples:
            break
    if not (is_trusted and moments.mean[1] > moments.mean[0]) or estimator.is_smooth:
        return estimator, equation
    stderr_mw = stride * error / math.log(moments.mean[1] / moments.mean[0])
    stderr_mw *= math.sqrt(evaluator.samples / estimator.evaluator.samples)
    tolerance = max(search.tolerance, min(CLOSE * stderr_mw, stride / 10))
    return estimator, replace(equation, search=replace(search, tolerance=tolerance))


def calibrate(baseline: SampleSet, options: Calibration, *, rse: float = math.inf) -> xr.Dataset:
    """`capacc.calibrate` describes the result. Samples are added until the risk has this `rse`."""
    goal, system, evaluator = Target.parse(options.target), baseline.system, baseline.evaluator()
    model, by_load, reference = evaluator.model, options.adjust == "load", options.reference
    estimator, peak_mw = Estimator(evaluator, goal.metric, Risk.parse(options.risk)), system.peak_mw
    if peak_mw <= 0:
        raise InputError("The load is never above 0, so there is nothing to calibrate.")
    # x is MW of strain: peak load added, or firm capacity taken away.
    strain = perturbation.firm(model, reference) * -1
    if by_load:
        strain = perturbation.more_load(model) * (1 / peak_mw)
    most = 10 * (peak_mw + installed_mw(system))
    search = Search(
        -peak_mw / 25,
        peak_mw / 25,
        tolerance=peak_mw * 2e-6,
        start=0.0,
        limits=(-peak_mw * 0.999 if by_load else -most, most),
        smooth=estimator.is_smooth,
    )
    equation = Equation(lambda x: [(1.0, strain * x)], search, goal.value, goal.value)
    estimator, equations = aimed_at_roots(estimator, [equation], 0.0)
    (equation,) = from_afar(estimator, "calibrate", equations)
    if equation.search is search and rse < math.inf:  # There were too few samples for a pilot.
        (equation,) = roughly(estimator, "calibrate pilot", [equation])[1]
    if model.is_random and estimator.risk == MEAN and equation.search is not search:
        estimator, equation = _for_error(estimator, equation, rse, baseline.options.max_samples)
    (solution,) = solve(estimator, "calibrate", [equation], "secant")
    if math.isnan(solution.x):
        way = "load scale" if by_load else "amount of firm capacity"
        raise InputError(
            f"No {way} brings this system to {goal}. Check the target's size and unit."
        )
    # A count moves in jumps, and the side of the jump that meets the target is the one wanted.
    x = solution.x if search.smooth else max(p.x for p in solution.points if p.value <= 0)
    achieved = estimator.estimate("calibrate", [[(1.0, strain * x)]])
    if achieved.mean[0] < 0.9 * goal.value:
        ESTIMATE.warn(
            f"{goal.metric} jumps past the target at this point, from {achieved.mean[0]:.4g}. "
            "More samples may smooth it."
        )
    if estimator.risk == MEAN and achieved.nonzero[0] < FEW_SHORTFALLS and model.is_random:
        ESTIMATE.warn(
            f"Only {achieved.nonzero[0]:.0f} samples have a shortfall at {goal}, so the "
            "result and its error are rough. Give more --samples."
        )
    goal.check_period(system)
    if model.is_random:
        estimator.risk.warn_if_thin(baseline.samples)
    for caution in (
        *estimator.evaluator.cautions,
        *cautions.rare_draws(system, baseline.tallies),
        *cautions.empty_start(estimator.evaluator, int(achieved.nonzero[0]), at=strain * x),
    ):
        ESTIMATE.warn(caution)
    scale, firm_mw = (1 + x / peak_mw, 0.0) if by_load else (1.0, -x + 0.0)
    requirement_mw = installed_mw(system) + firm_mw
    values = {
        "load_scale": scale,
        "load_scale_stderr": solution.noise.stderr / peak_mw * by_load,
        "firm_mw": firm_mw,
        "firm_mw_stderr": solution.noise.stderr * (not by_load),
        "peak_mw": peak_mw * scale,
        "requirement_mw": requirement_mw,
        "reserve_margin": requirement_mw / (peak_mw * scale) - 1,
        "achieved": achieved.mean[0],
        "achieved_stderr": achieved.stderr[0],
        "evaluations": solution.evaluations,
    }
    attributes: dict[str, Any] = {"target": str(goal), "unit": METRICS[goal.metric][0]}
    (shifts_mw,) = weather.root_shifts(estimator, [lambda mw: strain * (x + mw)], goal.value)
    if shifts_mw.size:
        scales, firms_mw = (
            scale + shifts_mw / peak_mw * by_load,
            firm_mw - shifts_mw * (not by_load),
        )
        left_out = {"load_scale": scales, "firm_mw": firms_mw, "peak_mw": peak_mw * scales}
        left_out |= {"requirement_mw": firms_mw, "achieved": achieved.left_out[:, 0]}
        left_out["reserve_margin"] = (installed_mw(system) + firms_mw) / (peak_mw * scales)
        values |= {f"{key}_weather_stderr": weather_stderr(x) for key, x in left_out.items()}
        attributes["weather_shifts"] = scales / scale - 1 if by_load else firms_mw - firm_mw
    attributes |= {"adjust": options.adjust, "samples": estimator.evaluator.samples}
    attributes |= {"risk": str(estimator.risk), "reference": reference or "load share"}
    return xr.Dataset(values, attrs=baseline.attributes(estimator.evaluator) | attributes)


def shifts_of(found: xr.Dataset) -> np.ndarray:
    """As each year is left out: the share by which a calibration's load moves, or its firm MW."""
    return found.attrs.get("weather_shifts", NO_SHIFTS)


def load_for(baseline: SampleSet, target: str, precision: float | None) -> xr.Dataset:
    """A calibration of this baseline's load, made close enough for factors of this precision."""
    return calibrate(baseline, Calibration(target), rse=RSE_PER_PRECISION * (precision or math.inf))


def scale_of(found: xr.Dataset) -> LoadScale:
    scale = float(found.load_scale)
    return LoadScale(scale, float(found.load_scale_stderr) / scale, shifts_of(found))


def accredit_at_target(baseline: SampleSet, options: Accreditation) -> xr.Dataset:
    """If the options have a target, the system is sampled again at the load that meets it."""
    options, load = settled(options), AS_GIVEN
    if options.calibrate:
        accredit.plan(baseline.system, options)
        load = scale_of(load_for(baseline, options.calibrate, options.precision))
        baseline = simulate(baseline.system.scale_load(load.scale), baseline.sampling)
    return accredit.run(baseline, options, load)[0]
