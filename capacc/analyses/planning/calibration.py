"""The load, or the firm capacity, at which a system just meets a reliability target."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from capacc.analyses.accreditation import weather
from capacc.analyses.accreditation.roots import Equation, aimed_at_roots, from_afar, roughly
from capacc.analyses.accreditation.totals import LoadScale
from capacc.analyses.planning import locating
from capacc.engine import perturbation
from capacc.errors import InputError
from capacc.messages import ESTIMATE, INPUT
from capacc.options import Calibration
from capacc.samples import cautions
from capacc.samples.estimator import Estimator
from capacc.samples.sample_set import SampleSet
from capacc.stats.measures import MEAN, Risk
from capacc.stats.metrics import FEW_SHORTFALLS, METRICS, check_metric
from capacc.stats.noise import NO_SHIFTS, weather_stderr
from capacc.stats.solvers import Search
from capacc.system import System, calendar

RSE_PER_PRECISION = 6.0
"""A factor seldom moves by 0.1 as risk grows e times. So risk need be known only this well."""

NEAR = 2.0

FIRST_SAMPLES = 3000
"""For a calibration that adds as many as a precision calls for."""


class Target(NamedTuple):
    metric: str
    value: float

    @staticmethod
    def parse(text: str, known: Callable[[str], str] = check_metric) -> "Target":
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
        return Target(known(metric), value)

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


def _is_near(baseline: SampleSet, goal: Target) -> bool:
    """Whether windows that are aimed at the system as it is will serve at the target too.

    Less load raises no risk, so what they miss at most doubles as a share. Their check has looked
    for signs of other risks under more load.
    """
    if not (baseline.focus and baseline.effective_shortfalls >= FEW_SHORTFALLS**2 / 4):
        return False
    return 1 / NEAR < baseline.estimates()[goal.metric].value / goal.value < NEAR


def calibrate(
    baseline: SampleSet, options: Calibration, goal: Target | None = None, *, rse: float = math.inf
) -> xr.Dataset:
    """To one criterion: the `goal`, or else the options' target. standards.py joins several.

    Samples are added until the risk has this `rse`.
    """
    goal = goal or Target.parse(options.target)
    system, evaluator = baseline.system, baseline.evaluator()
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
    equations: Sequence[Equation] = [equation]
    if not _is_near(baseline, goal):
        estimator, equations = aimed_at_roots(estimator, equations, 0.0)
    (equation,) = from_afar(estimator, "calibrate", equations)
    if equation.search is search and rse < math.inf:  # There were too few samples for a pilot.
        (equation,) = roughly(estimator, "calibrate pilot", [equation])[1]
    if model.is_random and estimator.risk == MEAN and equation.search is not search:
        estimator, root = locating.closely(estimator, equation, rse, baseline.options.max_samples)
    else:
        root = locating.searched(estimator, equation)
    if math.isnan(x := root.x):
        way = "load scale" if by_load else "amount of firm capacity"
        raise InputError(
            f"No {way} brings this system to {goal}. Check the target's size and unit."
        )
    if root.risk < 0.9 * goal.value:
        ESTIMATE.warn(
            f"{goal.metric} jumps past the target at this point, from {root.risk:.4g}. "
            "More samples may smooth it."
        )
    if estimator.risk == MEAN and root.short_samples < FEW_SHORTFALLS and model.is_random:
        ESTIMATE.warn(
            f"Only {root.short_samples} samples have a shortfall at {goal}, so the "
            "result and its error are rough. Give more --samples."
        )
    goal.check_period(system)
    if model.is_random:
        estimator.risk.warn_if_thin(baseline.samples)
    for caution in (
        *estimator.evaluator.cautions,
        *cautions.rare_draws(system, baseline.tallies),
        *cautions.empty_start(estimator.evaluator, root.short_samples, at=strain * x),
    ):
        ESTIMATE.warn(caution)
    scale, firm_mw = (1 + x / peak_mw, 0.0) if by_load else (1.0, -x + 0.0)
    requirement_mw = installed_mw(system) + firm_mw
    values = {
        "load_scale": scale,
        "load_scale_stderr": root.stderr_mw / peak_mw * by_load,
        "firm_mw": firm_mw,
        "firm_mw_stderr": root.stderr_mw * (not by_load),
        "peak_mw": peak_mw * scale,
        "requirement_mw": requirement_mw,
        "reserve_margin": requirement_mw / (peak_mw * scale) - 1,
        "achieved": root.risk,
        "achieved_stderr": root.risk_stderr,
        "evaluations": root.evaluations,
    }
    attributes: dict[str, Any] = {"target": str(goal), "unit": METRICS[goal.metric][0]}
    at_root = weather.AtRoots(root.left_out[None], root.short_samples)
    (shifts_mw,) = weather.root_shifts(
        estimator, [lambda mw: strain * (x + mw)], goal.value, at_root
    )
    if shifts_mw.size:
        scales, firms_mw = (
            scale + shifts_mw / peak_mw * by_load,
            firm_mw - shifts_mw * (not by_load),
        )
        left_out = {"load_scale": scales, "firm_mw": firms_mw, "peak_mw": peak_mw * scales}
        left_out |= {"requirement_mw": firms_mw, "achieved": root.left_out}
        left_out["reserve_margin"] = (installed_mw(system) + firms_mw) / (peak_mw * scales)
        values |= {f"{key}_weather_stderr": weather_stderr(x) for key, x in left_out.items()}
        attributes["weather_shifts"] = scales / scale - 1 if by_load else firms_mw - firm_mw
    attributes |= {"adjust": options.adjust, "samples": estimator.evaluator.samples}
    attributes |= {"risk": str(estimator.risk), "reference": reference or "load share"}
    return xr.Dataset(values, attrs=baseline.attributes(estimator.evaluator) | attributes)


def shifts_of(found: xr.Dataset) -> np.ndarray:
    """As each year is left out: the share by which a calibration's load moves, or its firm MW."""
    return found.attrs.get("weather_shifts", NO_SHIFTS)


def scale_of(found: xr.Dataset) -> LoadScale:
    scale = float(found.load_scale)
    return LoadScale(scale, float(found.load_scale_stderr) / scale, shifts_of(found))
