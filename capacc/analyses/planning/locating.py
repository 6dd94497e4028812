"""From a rough root of risk = target to a close one, on as many samples as its error calls for."""

import math
from typing import NamedTuple

import numpy as np

from capacc.messages import collected
from capacc.risk.equations import SPARE_STRIDES, Equation, excess, stride_mw
from capacc.risk.risk import Risk
from capacc.risk.solving import solve, with_errors
from capacc.samples.growth import Attempt, grown_until
from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate

SUBJECT = "the risk at the target"

CLOSE = 0.1
"""A search for the root of a count need come no nearer than this share of its standard error."""

REACH = 2.5
"""The close root is looked for this many errors of the rough one to each side of that."""

MOST_MOVES = 3
"""If three points miss the root this many times, the risk is not the line that they assume."""


SURPRISE = 1.5
"""More samples are added if the error comes out this many times as large as was foreseen."""


class Located(NamedTuple):
    """A root in MW, which is NaN if there is none, and the risk there."""

    risk: Risk  # With the samples that were used in the end.
    x: Estimate
    evaluations: int
    achieved: Estimate = Estimate.exact(math.nan)
    short_samples: int = 0


def searched(risk: Risk, equation: Equation) -> Located:
    """Find the root by a whole search."""
    (found,) = solve(risk, "calibrate", [equation], find_flats=False)
    x = found.x
    if math.isnan(x.value):
        return Located(risk, x, found.evaluations)
    if not risk.is_smooth:  # A count moves in jumps, so take the side that meets the target.
        x = x + (max(point.x for point in found.points if point.value <= 0) - x.value)
    there = equation.system(float(x))
    achieved = risk.fixed.value([there], "calibrate")[0]
    return Located(
        risk, x, found.evaluations, achieved, int(risk.short_samples([there], "calibrate")[0])
    )


def _risks(risk: Risk, equation: Equation, xs: np.ndarray) -> Estimate:
    return risk.fixed.value([equation.system(x) for x in xs.tolist()], "calibrate")


def _logs(equation: Equation, xs: np.ndarray, risks: Estimate) -> Estimate:
    """Return the logarithm of each risk over the target at its own x."""
    levels = Estimate.stack([risks[0], *(equation.level(x) for x in xs.tolist())])[1:]  # type: ignore[list-item]
    return excess([equation] * xs.size, risks, levels)


def _in_one_step(risk: Risk, equation: Equation, xs: np.ndarray) -> Located | None:
    """Interpolate the logarithm of the risk between three points, or return None if it is no line.

    From a root that is within a few errors, one Newton step is as good as a whole search. This is
    Le Cam's one-step estimator.
    """
    for move in range(1, MOST_MOVES + 1):
        if xs[0] < equation.search.limits[0]:
            return None
        risks = _risks(risk, equation, xs)
        if not (risks.value[0] > 0 and (np.diff(risks.value) > 0).all()):
            return None
        logs = _logs(equation, xs, risks)
        low, middle, high = logs.value
        if abs(middle - (low + high) / 2) > logs.plain_stderr[1]:
            return None
        slope = (high - low) / (xs[2] - xs[0])
        if low <= 0 <= high:
            x = float(np.interp(0, logs.value, xs))
            at_root = logs[1:2] - middle
            (root,) = with_errors(risk, "calibrate", [equation], [x], at_root, np.array([slope]))
            achieved = risks[1] * (float(equation.level(x)) / risks.value[1])  # type: ignore[arg-type]
            short = risk.short_samples([equation.system(each) for each in xs.tolist()], "calibrate")
            return Located(risk, root, 3 * move, achieved, int(short[1]))
        xs = xs - middle / slope
    return None


def closely(risk: Risk, equation: Equation, rse: float | None) -> Located:
    """Find the root with enough samples to know the risk to `rse`, and no finer than they warrant.

    The risk and its slope at the rough root, where the equation's search starts, tell both. The
    samples that are added are not stored, as the store is for the system as it is.
    """
    stride = stride_mw(risk.model)
    rough = equation.search.start or 0.0
    around = rough + stride * np.array([-0.5, 0.5])
    systems = [equation.system(x) for x in around.tolist()]
    risk = risk.on(risk.samples.centred(equation.system(rough)))
    risk.hold(systems, SPARE_STRIDES * stride)

    def shortfalls(samples: Samples) -> int:
        return int(risk.on(samples).short_samples(systems, "calibrate")[1])

    def as_they_are(samples: Samples) -> Attempt[Risk]:
        return Attempt(risk.on(samples), 0.0, "the risk")

    first_count = risk.samples.count
    with collected():  # The calibration gives its own warning of too few samples.
        risk = grown_until(risk.samples, rse, as_they_are, shortfalls, keep=False)
    logs = _logs(equation, around, _risks(risk, equation, around))
    low, high = logs.value
    if not -math.inf < low < high:
        return searched(risk, equation)
    mw_per_log = stride / (high - low)
    error = float(logs.plain_stderr.mean())
    xs = rough + mw_per_log * (REACH * error * np.array([-1, 0, 1]) - (low + high) / 2)
    known_count = risk.samples.count

    def foreseen(samples: Samples) -> Attempt[Samples]:
        # The error falls as the root of the count, so no pass is needed to tell it.
        return Attempt(samples, error * math.sqrt(known_count / samples.count), SUBJECT)

    def located(samples: Samples) -> Located:
        there = risk.on(samples)
        if samples.count > first_count and (found := _in_one_step(there, equation, xs)):
            return found
        if risk.is_smooth:
            return searched(there, equation)
        stderr_mw = foreseen(samples).error * mw_per_log
        tolerance = max(equation.search.tolerance, min(CLOSE * stderr_mw, stride / 10))
        return searched(there, equation.searched(tolerance=tolerance))

    def attempt(samples: Samples) -> Attempt[Located]:
        # A rare and heavy sample, which the first ones lacked, can make the error much larger.
        found = located(samples)
        shares = np.nan_to_num(np.r_[found.achieved.stderr, found.achieved.plain_stderr])
        widened, plain = shares / (SURPRISE * float(found.achieved) or math.inf)
        return Attempt(found, widened, SUBJECT, plain)

    enough = shortfalls(risk.samples)
    samples = grown_until(risk.samples, rse, foreseen, lambda _: enough, keep=False)
    if samples.count >= samples.options.max_samples:
        return located(samples)
    return grown_until(samples, rse, attempt, lambda _: enough, keep=False)
