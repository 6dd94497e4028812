"""Factors by LOLD or LOLH to a precision, from a count that is smoothed over the load.

A step changes the count only in the few samples that are within a step of being short. But it
moves the load at which *every* sample is short, and about as far. So a kernel over those loads
lets many more samples tell, and once they are found, no round of a search needs a replay.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from capacc.analyses.accreditation.marginal import Method
from capacc.analyses.accreditation.results import Credits
from capacc.engine.kernels.sums import contrast_sums
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch, bounds_of, need_of
from capacc.messages import METHOD
from capacc.risk.crossings import NOTCHES, Crossings, Grid, crossings, joined
from capacc.samples.estimator import Contrast, Estimator, columns_of
from capacc.stats.measures import MEAN
from capacc.stats.moments import Moments

WIDTH, WIDEST = 4.0, 0.4
"""The kernel's half-width, in scales of the risk, for the square root of the precision; its limit.

So the bias, which goes with the square of the width, stays the same small part of the error.
"""

REACH = 1.5  # In steps: how far a search may go.
MOST_STEPS = 64  # The crossings of each are kept in memory.
SURELY, UNEVEN = 4, 0.2


@dataclass(frozen=True)
class SmoothedCount(Estimator):
    """For differences among the baseline and some `steps`, each with a little more or less load.

    Any other question is answered by the plain count.
    """

    steps: tuple[Perturbation, ...] = ()
    firm: Perturbation = NOTHING
    size_mw: float = 0.0  # Of each step.
    scale_mw: float = 0.0
    width_mw: float = 0.0
    share: float = 1.0  # Of the width: what the kernel takes.
    _found: dict[tuple, list[Crossings]] = field(default_factory=dict)

    @property
    def is_smooth(self) -> bool:
        return True

    def hold(self, perturbations: Sequence[Perturbation], spare_mw: float = 0.0) -> None:
        """The samples are read only once."""

    def _apart(self, perturbation: Perturbation) -> tuple[tuple, float]:
        """What it has besides firm MW, and those."""
        amounts, firm = dict(perturbation.terms), dict(self.firm.terms)
        mw = sum(amounts.get(k, 0) * x for k, x in firm.items()) / sum(x * x for x in firm.values())
        rest = ((place, round(x, 6)) for place, x in (perturbation - self.firm * mw).terms)
        return tuple(term for term in rest if term[1]), mw

    @cached_property
    def _known(self) -> dict[tuple, tuple[Perturbation, float]]:
        known: dict[tuple, tuple[Perturbation, float]] = {}
        for step in (NOTHING, *self.steps):
            rest, mw = self._apart(step)
            known.setdefault(rest, (step, mw))
        return known

    @cached_property
    def _grid(self) -> Grid:
        shares = np.zeros(self.model.fleet.regions.size)
        for (_, region, _, _), share in self.firm.terms:
            shares[region] = share
        reach_mw = 1.1 * self.width_mw + REACH * self.size_mw
        return Grid(shares, reach_mw, self.size_mw / (NOTCHES - 1))

    def _crossings(self, label: str) -> dict[tuple, Crossings]:
        if (key := (self.evaluator.samples, self.evaluator.injected)) not in self._found:
            steps, grid = [step for step, _ in self._known.values()], self._grid
            batches, bounds_mw = [as_batch([x]) for x in steps], bounds_of(self.model, steps)
            assert bounds_mw
            worst = [step - self.firm * (grid.reach_mw + 4 * grid.notch_mw) for step in steps]
            kept_for = self.evaluator.draws.seed, need_of(self.model, worst, np.inf)
            function = partial(crossings, self.metric, grid, batches, bounds_mw, kept_for)
            self._found[key] = self.evaluator.reduce(label, function, worst, joined, may_grow=True)
        return dict(zip(self._known, self._found[key], strict=True))

    def _passed(self, past_mw: np.ndarray) -> np.ndarray:
        """The share of Epanechnikov's kernel that lies beyond crossings so far below the load.

        Crossings thicken by a factor of e in each scale. So the kernel lies a little low, such that
        those which it weighs are centred on the load, and are as many as there.
        """
        width_mw = self.width_mw * self.share
        tilt = (width_mw / self.scale_mw) ** 2 / 5
        x = np.clip((past_mw - tilt * self.scale_mw) / width_mw, -1, 1)
        return (0.5 + x * (0.75 - 0.25 * x * x)) * (1 + tilt / 2)

    def estimate(
        self, label: str, contrasts: Sequence[Contrast], slope: str | None = None
    ) -> Moments:
        perturbations, _, matrix = columns_of(contrasts)
        parts, most_mw = list(map(self._apart, perturbations)), REACH * self.size_mw
        if any(x not in self._known or abs(mw - self._known[x][1]) > most_mw for x, mw in parts):
            return super().estimate(label, contrasts, slope)
        found = self._crossings(label)
        open_samples, first = np.unique(found[()].sample, return_index=True)
        values = np.empty((open_samples.size, len(parts)))
        for column, (rest, mw) in enumerate(parts):
            sample, _, load_mw, rise = found[rest]
            passed = rise * self._passed(self._known[rest][1] - mw - load_mw)
            values[:, column] = np.bincount(open_samples.searchsorted(sample), passed, len(values))
        samples, drawn = self.evaluator.samples, np.zeros(0, int)
        if self.compares_years:
            drawn = self.evaluator.draws.counts(self.model, range(samples)).sum(axis=0)
        totals = np.zeros((drawn.size, len(contrasts)))
        sums = contrast_sums(values, matrix, found[()].scenario[first], totals)
        moments = Moments.zeros(samples - len(values), len(contrasts))
        if len(values):
            moments += Moments.from_sums(len(values), sums)
        return moments.by_scenario(drawn, totals)


def _is_borne_out(method: Method, found: Credits, precision: float) -> bool:
    """By narrower kernels. They see the same factors and density, unless crossings bunch."""
    if not all(abs(credit.factor) < REACH for credit in found.values()):
        return False
    counts = cast(SmoothedCount, method.estimator)
    reference, near = method.saving(method.firm), counts.width_mw / 16
    dense = [(1.0, method.firm * -min(near, method.step_mw)), (-1.0, NOTHING)]
    contrasts = [reference, dense, *(credit.error for credit in found.values())]
    wide = counts.estimate("check", contrasts).mean
    allowed = np.r_[UNEVEN * wide[:2], np.full(len(found), precision)]
    for share in (1 / 2, 1 / 8):
        narrow = replace(counts, share=share).estimate("check", contrasts)
        if (np.abs(narrow.mean - wide) > np.maximum(SURELY * narrow.stderr, allowed)).any():
            return False
    return True


def _smoothed(method: Method, ways: Sequence[Perturbation], precision: float) -> Method | None:
    plain, signs = method.estimator, (1, -1)[: 1 + method.central]
    steps = tuple(way * method.step_mw * sign for way in ways for sign in signs)
    is_count = plain.metric != "eue" and plain.risk == MEAN and plain.model.is_random
    if not (is_count and len(steps) <= MOST_STEPS and bounds_of(plain.model, steps)):
        return None
    scale_mw = float(f"{plain.evaluator.scale.mw:.2g}")
    width_mw = scale_mw * min(WIDTH * math.sqrt(precision), WIDEST)
    if width_mw < method.step_mw / 2:  # The step itself reaches about as many samples.
        return None
    sizes = method.step_mw, scale_mw, width_mw
    counts = SmoothedCount(plain.evaluator, plain.metric, MEAN, steps, method.firm, *sizes)
    is_seen = counts.estimate(method.name, [method.saving(method.firm)]).mean[0] > 0
    return replace(method, estimator=counts) if is_seen else None


def attempt(
    method: Method,
    ways: Sequence[Perturbation],
    measure: Callable[[Method], Credits],
    precision: float,
) -> tuple[Method, Credits]:
    """What `measure` finds along these ways: with a smoothed count, if that serves."""
    smoothed = _smoothed(method, ways, precision)
    if smoothed and _is_borne_out(smoothed, found := measure(smoothed), precision):
        return smoothed, found
    return method, measure(method)


def note(method: Method) -> None:
    if isinstance(counts := method.estimator, SmoothedCount):
        METHOD.note(
            f"To reach the precision sooner, {counts.metric} is smoothed over "
            f"{counts.width_mw:.3g} MW more and less load. Without --precision, it is not."
        )
