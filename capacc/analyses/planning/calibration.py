"""The load, or the firm capacity, at which a system just meets one criterion."""

import math
from collections.abc import Callable
from typing import NamedTuple

from capacc.analyses.planning import locating
from capacc.analyses.planning.targets import Target
from capacc.analyses.reliability import cautions
from capacc.engine import perturbation
from capacc.errors import InputError
from capacc.messages import ESTIMATE
from capacc.options import Calibration
from capacc.risk.equations import Equation, distance_to_target, from_afar, near_roots, roughly
from capacc.risk.risk import Risk
from capacc.samples import tallies
from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate, Figure
from capacc.stats.measures import MEAN, Measure
from capacc.stats.metrics import FEW_SHORTFALLS, PPM
from capacc.stats.roots import Search
from capacc.system import System
from capacc.system.service import installed_mw

FIRST_SAMPLES = 3000
"""A calibration that adds as many samples as a precision calls for starts with a pilot's worth."""

EXPECTED_SHARE = 0.04
"""Most systems are within this share of the peak from their target. The search can go further."""

TOLERANCE_SHARE = 2e-6
"""The root is found to this share of the peak, which is the last digit of a printed load scale."""

JUMP = 0.1
"""A risk that ends this share below its target has jumped past it."""


class Calibrated(NamedTuple):
    """Where one criterion is just met."""

    goal: Target
    strain_mw: Estimate  # The peak load that is added, or the firm capacity that is taken away.
    achieved: Estimate
    evaluations: int
    samples: Samples


def _level(system: System, goal: Target, by_load: bool) -> Callable[[float], Figure]:
    """Return the risk that is allowed at each MW of strain. For NEUE it follows the load."""
    if goal.metric != "neue":
        return lambda _: goal.value
    allowed_mwh = tallies.energy_mwh(system) * (goal.value / PPM)
    if not allowed_mwh.value > 0:
        raise InputError(f"The load has no energy, so {goal} has no meaning.")
    return lambda mw: allowed_mwh * (1 + mw / system.peak_mw) if by_load else allowed_mwh


def _equation(risk: Risk, goal: Target, options: Calibration) -> Equation:
    system = risk.samples.system
    peak_mw = system.peak_mw
    if peak_mw <= 0:
        raise InputError("The load is never above 0, so there is nothing to calibrate.")
    by_load = options.adjust == "load"
    strain = perturbation.firm(risk.model, options.reference) * -1
    if by_load:
        strain = perturbation.more_load(risk.model) * (1 / peak_mw)
    most_mw = 10 * (peak_mw + installed_mw(system))
    search = Search(
        -EXPECTED_SHARE * peak_mw,
        EXPECTED_SHARE * peak_mw,
        TOLERANCE_SHARE * peak_mw,
        start=0.0,
        limits=(-0.999 * peak_mw if by_load else -most_mw, most_mw),  # Some load must be left.
        smooth=risk.is_smooth,
    )
    return Equation(lambda mw: strain * mw, _level(system, goal, by_load), search)


def _warn(found: locating.Located, equation: Equation, goal: Target, achieved: float) -> None:
    risk = found.risk
    samples = risk.samples
    if achieved < (1 - JUMP) * goal.value:
        ESTIMATE.warn(
            f"{goal.metric} jumps past the target at this point, from {achieved:.4g}. "
            "More samples may smooth it."
        )
    if risk.measure == MEAN and found.short_samples < FEW_SHORTFALLS and risk.model.is_random:
        ESTIMATE.warn(
            f"Only {found.short_samples} samples have a shortfall at {goal}, so the "
            "result and its error are rough. Give more --samples."
        )
    goal.check_period(samples.system)
    if risk.model.is_random:
        risk.measure.warn_if_thin(samples.count)
    at_target = equation.system(float(found.x))
    for caution in (
        *samples.cautions,
        *cautions.rare_draws(samples),
        *cautions.empty_start(samples, found.short_samples, at=at_target),
    ):
        ESTIMATE.warn(caution)


def _risk(samples: Samples, options: Calibration, goal: Target) -> Risk:
    metric = "eue" if goal.metric == "neue" else goal.metric
    return Risk(samples, metric, Measure.parse(options.risk))


def rough_strain_mw(samples: Samples, options: Calibration, goal: Target) -> float:
    """Return roughly the strain that meets a criterion, or 0 if the samples serve it already."""
    risk = _risk(samples, options, goal)
    return distance_to_target(risk, _equation(risk, goal, options))


def calibrate(
    samples: Samples, options: Calibration, goal: Target, rse: float | None = None
) -> Calibrated:
    """Bring a system to one criterion. Samples are added until its risk has any `rse`."""
    risk = _risk(samples, options, goal)
    first = _equation(risk, goal, options)
    risk, equations = near_roots(risk, [first], aimed_x=0.0)
    (equation,) = from_afar(risk, "calibrate", equations)
    if equation is first and rse is not None:  # There were too few samples for a pilot.
        (equation,) = roughly(risk, "calibrate pilot", [first])
    if risk.model.is_random and risk.measure == MEAN and equation is not first:
        found = locating.closely(risk, equation, rse)
    else:
        found = locating.searched(risk, equation)
    if math.isnan(found.x.value):
        way = "load scale" if options.adjust == "load" else "amount of firm capacity"
        raise InputError(
            f"No {way} brings this system to {goal}. Check the target's size and unit."
        )
    # This is in the unit of the goal, which for NEUE is not that of the risk.
    achieved = found.achieved * (goal.value / float(equation.level(float(found.x))))  # type: ignore[arg-type]
    _warn(found, equation, goal, float(achieved))
    return Calibrated(goal, found.x, achieved, found.evaluations, found.risk.samples)
