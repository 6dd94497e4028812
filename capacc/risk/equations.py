"""Equations in a risk, and the search for their roots. Each round of tasks advances them all."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from capacc.cluster import progress, usual
from capacc.engine.model.model import Model
from capacc.engine.perturbation import Perturbation
from capacc.risk.risk import Risk
from capacc.stats import metrics
from capacc.stats.estimate import ROUNDING, Estimate, Figure, apply, where
from capacc.stats.roots import Point, Root, Search, find_roots

STRIDE = 1 / 500
"""As a share of the system's size: a distance over which risk changes by a few percent."""

SPARE_STRIDES = 3
"""A rough root is within this many strides of the close one, so episodes cover that much more."""

PILOT_SAMPLES = 1000
"""This many samples find a root to within a few strides."""

PILOT_TAIL = 20
"""A pilot for a tail measure has at least this many samples in the tail."""

AIMING_WINDOWS = 1500
"""This many windows find a root well enough to aim at it."""

ROUGH_PERIODS = 128
"""This many whole periods find a distant root roughly, and soon even if they are often short."""

MOST_AIMS = 8
"""Each aim brings a distant root a few times nearer, so more would mean that it never settles."""

NEAR = 2.0
"""Windows that are aimed at the system as it is serve a target within this factor of its risk."""


def stride_mw(model: Model) -> float:
    return STRIDE * model.size_mw


@dataclass(frozen=True, eq=False)
class Equation:
    """The risk of `system(x)` equals `level(x)`. The first less the second rises with x, in MW.

    A level is a plain figure, or another changed system whose risk is to be matched.
    """

    system: Callable[[float], Perturbation]
    level: Callable[[float], Perturbation | Figure]
    search: Search

    unit: Estimate | None = None
    """The fall in risk for each firm MW, if the root is so near that risk is about linear in x.

    The excess of the risk is then measured in firm MW. Otherwise it is measured as a logarithm,
    because risk grows about exponentially with load.
    """

    offset: float = 0.0
    """The excess that is searched for."""

    def systems(self, x: float) -> list[Perturbation]:
        """Return the changed systems whose risks it compares."""
        level = self.level(x)
        return [self.system(x), level] if isinstance(level, Perturbation) else [self.system(x)]

    def searched(self, **changes: object) -> "Equation":
        """Return the same equation with changes to its search."""
        return replace(self, search=replace(self.search, **changes))  # type: ignore[arg-type]


def excesses(
    risk: Risk, label: str, equations: Sequence[Equation], xs: Sequence[float]
) -> Estimate:
    """Return how far each equation's risk is above its level at its own x."""
    systems = [each.system(x) for each, x in zip(equations, xs, strict=True)]
    levels = [each.level(x) for each, x in zip(equations, xs, strict=True)]
    matched = [level for level in levels if isinstance(level, Perturbation)]
    found = risk.value([*systems, *matched], label)
    of_matched = iter(found[len(systems) :])
    risks = found[: len(systems)]
    figures = [next(of_matched) if isinstance(each, Perturbation) else each for each in levels]
    wanted = Estimate.stack([found[0], *figures])[1:]  # So plain levels get the same years.
    return excess(equations, risks, wanted)


def excess(equations: Sequence[Equation], risks: Estimate, levels: Figure) -> Estimate:
    """Return the excess of some risks over their levels, in the measure of each equation."""
    gaps = risks - levels
    is_met = np.abs(gaps.value) <= ROUNDING * np.abs(risks.value)
    unit = equations[0].unit
    found = apply(np.log, risks / levels) if unit is None else gaps / unit
    offsets = np.array([each.offset for each in equations])
    return where(is_met, found - found.value, found) - offsets


def search_all(
    risk: Risk, label: str, equations: Sequence[Equation], solver: str = "secant"
) -> list[Root]:
    """Find the roots of equations that share their `unit`, with no errors yet."""
    risk = risk.fixed
    model = risk.model
    nudge_mw = model.carry_step_mw if solver == "newton" and risk.is_smooth else 0.0
    spare_mw = SPARE_STRIDES * stride_mw(model) / math.sqrt(model.fleet.regions.size)
    rounds = 0

    def evaluate(asked: Mapping[int, float]) -> list[Point]:
        nonlocal rounds
        rounds += 1
        some = [equations[index] for index in asked]
        xs = list(asked.values())
        if some[0].unit is None:  # A root may then be far from the baseline, and slow to draw.
            pairs = zip(some, xs, strict=True)
            risk.hold([system for each, x in pairs for system in each.systems(x)], spare_mw)
        nudged = [x + nudge_mw for x in xs] if nudge_mw else []
        expected = usual.ROUNDS["smooth" if risk.is_smooth else "stepped"]
        with progress.perhaps_followed_by(max(expected - rounds, 1)):
            both = some * 2 if nudged else some
            found = excesses(risk, f"{label} round {rounds}", both, xs + nudged)
        values = found.value[: len(xs)]
        with np.errstate(invalid="ignore"):
            slopes = (found.value[len(xs) :] - values) / nudge_mw if nudged else values * np.nan
        return [
            Point(x, float(values[index]), float(slopes[index]), found[index])
            for index, x in enumerate(xs)
        ]

    return find_roots(evaluate, [each.search for each in equations], solver)


def roughly(risk: Risk, label: str, equations: Sequence[Equation]) -> list[Equation]:
    """Return the equations with searches that start from rough roots, wherever one is found."""
    stride = stride_mw(risk.model)
    roots = search_all(risk, label, [each.searched(tolerance=stride / 2) for each in equations])
    found = []
    for equation, root in zip(equations, roots, strict=True):
        if math.isnan(root.x):
            found.append(equation)
            continue
        least, most = equation.search.limits
        low = max(root.x - SPARE_STRIDES * stride, least)
        high = min(root.x + SPARE_STRIDES * stride, most)
        found.append(equation.searched(low=low, high=high, start=root.x))
    return found


def from_afar(risk: Risk, label: str, equations: Sequence[Equation]) -> list[Equation]:
    """Start the searches from rough roots that a few samples find, if there are many more.

    Far from a root the system may be short most of the time, which is slow to evaluate.
    """
    pilot = max(PILOT_SAMPLES, risk.measure.samples_for(PILOT_TAIL))
    if risk.samples.count <= 2 * pilot:
        return list(equations)
    return roughly(risk.fixed.head(pilot), f"{label} pilot", equations)


def _is_near_target(risk: Risk, equation: Equation) -> bool:
    """Return whether windows that are aimed at the system as it is will serve a plain target too.

    Less load raises no risk, so what they miss at most doubles as a share. Their check has looked
    for signs of other risks under more load.
    """
    level = equation.level(0.0)
    if isinstance(level, Perturbation) or not risk.samples.short_samples:
        return False
    own = risk.samples.moments.mean[metrics.SUMMED.index(risk.metric)]
    two_errors = 2 / math.sqrt(risk.samples.effective_shortfalls)
    return own > 0 and abs(math.log(own / float(level))) + two_errors < math.log(NEAR)


def near_roots(
    risk: Risk, equations: Sequence[Equation], aimed_x: float = math.inf, is_checked: bool = True
) -> tuple[Risk, list[Equation]]:
    """Bring the samples near the roots, and start the searches from any rough roots found.

    Windows say little about a system far from their aim, so the aim follows the roots until they
    stay put, or until the windows that found them pass a check there. `aimed_x` is the x at which
    the windows are aimed to begin with, if there is one. They need no check if they only guide.
    """
    equations = list(equations)
    if not (risk.samples.focus and equations) or _is_near_target(risk, equations[0]):
        return risk, equations
    aimed = np.full(len(equations), aimed_x)
    for _ in range(MOST_AIMS):
        before = equations
        few = risk.fixed.head(AIMING_WINDOWS)
        equations = roughly(few, "aim", before)
        starts = np.array([each.search.start or 0.0 for each in equations])
        is_found = np.array([new is not old for new, old in zip(equations, before, strict=True)])
        is_far = is_found & (np.abs(starts - aimed) > 2 * stride_mw(risk.model))
        if is_far.any() and not is_checked:
            # So few windows may move a root by more strides than that, however they are aimed.
            misses = excesses(few, "aim", before, aimed.tolist()).value
            is_far &= ~(np.abs(misses) < math.log(NEAR) / 2)
        if not is_far.any():
            break
        pairs = zip(equations, starts.tolist(), strict=True)
        points = dict.fromkeys(system for each, x in pairs for system in each.systems(x))
        former = risk.samples.redrawn
        near = risk.samples.near if is_checked else risk.samples.roughly_near
        risk = risk.on(near(list(points)))
        aimed = starts
        if risk.samples.redrawn is former or not risk.samples.focus:
            break
    return risk, equations


def distance_to_target(risk: Risk, equation: Equation) -> float:
    """Return roughly the x that meets a plain target, or 0 if the samples serve it as they are.

    It is also 0 if no root is found, which a close search then reports.
    """
    if _is_near_target(risk, equation):
        return 0.0
    if risk.samples.focus:
        _, (found,) = near_roots(risk, [equation], aimed_x=0.0, is_checked=False)
    else:
        (found,) = roughly(risk.fixed.head(ROUGH_PERIODS), "aim", [equation])
    return found.search.start or 0.0
