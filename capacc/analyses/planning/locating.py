"""From a rough root of risk = target to a close one, on as many samples as its error calls for."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacc.analyses.accreditation.roots import SPARE_STRIDES, STRIDE, Equation, solve
from capacc.samples.estimator import Estimator, systems_of
from capacc.samples.focus.aiming import USUAL_WINDOWS
from capacc.samples.simulate import SPARE
from capacc.stats.metrics import FEW_SHORTFALLS

CLOSE = 0.1  # In standard errors: how near a search need come to the root of a count.
REACH = 2.5  # In errors of a rough root: how far to each side of it the close one is looked for.
MOST_STEPS = 3


class Located(NamedTuple):
    """A root in MW, which is NaN if there is none, and the risk there."""

    x: float
    stderr_mw: float
    evaluations: int
    risk: float = math.nan
    risk_stderr: float = math.nan
    short_samples: int = 0
    left_out: np.ndarray = np.zeros(0)  # The risk without each weather year.


def searched(estimator: Estimator, equation: Equation) -> Located:
    (solution,) = solve(estimator, "calibrate", [equation], "secant")
    x, found = solution.x, (solution.noise.stderr, solution.evaluations)
    if math.isnan(x):
        return Located(x, *found)
    if not equation.search.smooth:  # A count moves in jumps. Take the side that meets the target.
        x = max(point.x for point in solution.points if point.value <= 0)
    at = estimator.estimate("calibrate", [equation.contrast(x)])
    return Located(x, *found, at.mean[0], at.stderr[0], int(at.nonzero[0]), at.left_out[:, 0])


def _in_one_step(
    estimator: Estimator, equation: Equation, x: float, width_mw: float
) -> Located | None:
    """Interpolate the logarithm of the risk between three points around x, in one pass.

    From a root that is within a few errors, one Newton step is as good as a whole search (Le Cam's
    one-step estimator). None if the risk is not close to a line there, as where it jumps.
    """
    for step in range(1, MOST_STEPS + 1):
        points = x + width_mw * np.array([-1, 0, 1])
        if points[0] < equation.search.limits[0]:
            return None
        found = estimator.estimate("calibrate", list(map(equation.contrast, points.tolist())))
        if not (found.mean[0] > 0 and (np.diff(found.mean) > 0).all()):
            return None
        excess, rse = np.log(found.mean / equation.target), found.stderr[1] / found.mean[1]
        slope = (excess[2] - excess[0]) / (2 * width_mw)
        if abs(excess[1] - (excess[0] + excess[2]) / 2) > rse:
            return None
        if excess[0] <= 0 <= excess[2]:
            x, risk = float(np.interp(0, excess, points)), equation.target
            left_out = found.left_out[:, 1] * risk / found.mean[1]
            short = int(found.nonzero[1])
            return Located(x, rse / slope, 3 * step, risk, rse * risk, short, left_out)
        x -= excess[1] / slope
    return None


def _extended(estimator: Estimator, equation: Equation, samples: int) -> Estimator:
    larger = estimator.evaluator.extended(samples)
    # So many windows get a stricter check: where they were aimed again, or else as they are.
    if samples > USUAL_WINDOWS and (larger.checked or larger.cautions):
        larger = larger.aimed_at(systems_of([equation.contrast(equation.search.start or 0.0)]))
    return replace(estimator, evaluator=larger)


def closely(
    estimator: Estimator, equation: Equation, rse: float, most_samples: int
) -> tuple[Estimator, Located]:
    """With enough samples to know the risk to `rse`, and a search no finer than they warrant.

    The risk and its slope at the rough root, where the equation's search starts, tell both.
    """
    search, stride = equation.search, STRIDE * estimator.model.size_mw
    x = search.start or 0.0
    contrasts = [equation.contrast(x - stride / 2), equation.contrast(x + stride / 2)]
    estimator.hold(systems_of(contrasts), SPARE_STRIDES * stride)
    while True:
        moments = estimator.estimate("calibrate start", contrasts)
        samples = estimator.evaluator.samples
        if moments.nonzero[0] >= FEW_SHORTFALLS:
            break
        jumps_from_0 = moments.nonzero[1] >= FEW_SHORTFALLS**2
        if rse == math.inf or jumps_from_0 or samples >= most_samples:
            return estimator, searched(estimator, equation)
        estimator = _extended(estimator, equation, min(8 * samples, most_samples))

    error, (low, high) = float(np.mean(moments.stderr / moments.mean)), np.log(moments.mean)
    wanted = min(math.ceil(samples * SPARE * (error / rse) ** 2), most_samples)
    if is_extended := error > rse and wanted > samples:
        estimator = _extended(estimator, equation, wanted)
    if high > low:
        mw_per_log = stride / (high - low)
        x += mw_per_log * (math.log(equation.target) - (low + high) / 2)
        width_mw = REACH * error * mw_per_log
        if is_extended and (found := _in_one_step(estimator, equation, x, width_mw)):
            return estimator, found
        if not estimator.is_smooth:
            stderr_mw = error * mw_per_log * math.sqrt(samples / estimator.evaluator.samples)
            tolerance = max(search.tolerance, min(CLOSE * stderr_mw, stride / 10))
            equation = replace(equation, search=replace(search, tolerance=tolerance))
    return estimator, searched(estimator, equation)
