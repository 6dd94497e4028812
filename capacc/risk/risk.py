"""A risk measure of a metric, with its `value` and its `slope` under any perturbations.

How a slope is taken depends on the risk, and is settled in here:

- Mean unserved energy has an exact derivative, which a backward pass gives for all resources at
  once. Where demand response makes it jump, the jumps are smoothed, and the smoothing is checked.
- A tail of unserved energy is carried a very short way along each sample's derivative. With jumps
  it takes a longer difference, as a jump can cross the edge of the tail.
- A count or a quantile moves only in jumps, so its slope is a difference over many of them. For
  the factors of many resources by a count, count_slopes.py has a quicker way.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from capacc.engine.evaluate import Question, evaluate
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch, bounds_of, part_of
from capacc.errors import in_full, percent
from capacc.messages import ESTIMATE, METHOD
from capacc.risk import outcomes
from capacc.samples.samples import Samples
from capacc.samples.tasks import Outcomes
from capacc.stats.estimate import Estimate, where
from capacc.stats.measures import MEAN, Measure, Tail, merge_tails
from capacc.stats.smoothing import smoothing_bias

TAIL_VALUES_AT_ONCE = 8_000_000
"""The worst outcomes of one pass take at most 64 MB in each task."""

WORTH_BOUNDING = 8
"""Two more replays, at the best and at the worst, pay off for this many perturbations."""

UNEVEN_SLOPE_DEPTHS = 0.1
"""The slope of a count is a difference over this share of the mean depth of a shortfall."""

NEGLIGIBLE_BIAS = 1e-6
"""No factor is printed to so many digits."""

REFERENCE = "perfect capacity"
"""The name of the first way of a slope, where that is a firm MW."""

Ask = Callable[[Sequence[Perturbation]], Question]


@dataclass(frozen=True, eq=False)
class Risk:
    """One risk measure of one metric, on some samples. All its estimates are paired."""

    samples: Samples
    metric: str = "eue"
    measure: Measure = MEAN

    def __post_init__(self) -> None:
        if self.measure != MEAN:
            self.samples.sampler.require_whole_periods(f"The {self.measure}")

    def __str__(self) -> str:
        return self.metric if self.measure == MEAN else f"the {self.measure} of {self.metric}"

    @property
    def model(self) -> Model:
        return self.samples.model

    @property
    def is_smooth(self) -> bool:
        """Whether the risk changes over any short distance, and does not move only in jumps."""
        return self.metric == "eue" and self.measure.kind != "quantile"

    @property
    def is_plain_count(self) -> bool:
        """Whether it is the mean of LOLD or LOLH, with no smoothing."""
        return self.metric in ("lold", "lolh") and self.measure == MEAN and not self.is_smooth

    @property
    def is_locally_straight(self) -> bool:
        """Whether two points that are close together give its slope."""
        return self.is_smooth and not self.model.has_jumps

    def on(self, samples: Samples) -> Self:
        """Return the same risk on other samples."""
        return self if samples is self.samples else replace(self, samples=samples)

    @property
    def fixed(self) -> Self:
        """This risk without the errors of a calibration or a forecast, which is quicker."""
        return self.on(self.samples.fixed)

    @property
    def side(self) -> Self:
        """This risk on few samples and with no drift, for a figure that need only be rough."""
        return self._on_few(self.samples.fixed.side)

    def side_with(self, shortfalls: int) -> Self:
        """Return it on still fewer samples, of which about so many are short."""
        return self._on_few(self.samples.fixed.head_with(shortfalls))

    def _on_few(self, few: Samples) -> Self:
        return self.on(few if few.count >= self.measure.samples_for(2) else self.samples.fixed)

    def head(self, count: int) -> Self:
        return self.on(self.samples.head(count))

    def near(self, points: Sequence[Perturbation]) -> Self:
        return self.on(self.samples.near(points))

    def hold(self, points: Sequence[Perturbation], spare_mw: float = 0.0) -> None:
        """Prepare for several rounds of questions about systems like these."""
        self.samples.hold(points, spare_mw)
        if self.samples.held:
            self.samples.fixed.held = self.samples.held

    # Values.

    def value(self, points: Sequence[Perturbation], label: str = "risk") -> Estimate:
        """Return the risk of each changed system. Equal ones are evaluated once."""
        place = {point: index for index, point in enumerate(dict.fromkeys(points))}
        distinct = list(place)
        found = self._measured(label, distinct, partial(self._question, None))
        return found[[place[point] for point in points]]

    def short_samples(self, points: Sequence[Perturbation], label: str = "risk") -> np.ndarray:
        """Count the samples that have a shortfall in each changed system."""
        each = partial(evaluate, question=self._question(None, points))
        return self.samples.fixed.sums(label, each, len(points), points).nonzero

    def _question(self, rule: str | None, perturbations: Sequence[Perturbation]) -> Question:
        """Ask for outcomes, or with a `rule` for derivatives.

        The tail of a derivative has no meaning, so there it is carried a short way to an outcome.
        """
        reach_mw = self.model.carry_step_mw if rule and self.measure != MEAN else 0.0
        bounds_mw = None
        if self.metric != "eue" and len(perturbations) >= WORTH_BOUNDING:
            bounds_mw = bounds_of(self.model, perturbations)
        return Question(as_batch(perturbations), self.metric, rule, reach_mw, bounds_mw)

    def _measured(
        self, label: str, perturbations: Sequence[Perturbation], ask: Ask, size: float = 1.0
    ) -> Estimate:
        """Return the measure of what `ask` asks. The system really moves by `size` times each."""
        question = ask(perturbations)
        moves = [each * size for each in perturbations] if size != 1 else perturbations

        def outcomes_of(some: slice) -> Outcomes:
            return partial(
                evaluate, question=replace(question, batch=part_of(question.batch, some))
            )

        def of_mean(samples: Samples) -> Estimate:
            if not question.slope:
                return samples.sums_in_parts(label, outcomes_of, moves).mean()
            each = partial(evaluate, question=question)  # One backward pass gives all the slopes.
            return samples.sums(label, each, len(moves), moves).sharp_mean()

        def of_tail(samples: Samples) -> Estimate:
            tail = self._tail(samples, label, perturbations, ask, moves)
            each = partial(outcomes.influences, question, tail)
            return tail.estimate(samples.sums(label, each, len(moves), moves).mean())

        if self.measure == MEAN:
            return self.samples.with_drift(of_mean)
        return self.samples.with_drift(of_tail, self.measure.samples_for(2))

    def tail(self, points: Sequence[Perturbation], label: str = "risk") -> Tail:
        """Return the tail of the outcomes of each changed system."""
        return self._tail(self.samples, label, points, partial(self._question, None), points)

    def _tail(
        self,
        samples: Samples,
        label: str,
        perturbations: Sequence[Perturbation],
        ask: Ask,
        moves: Sequence[Perturbation],
    ) -> Tail:
        count = samples.count
        keep = self.measure.tail_size(count)
        at_once = max(TAIL_VALUES_AT_ONCE // keep, 1)
        merge = partial(merge_tails, keep)
        tails = []
        for first in range(0, len(perturbations), at_once):
            some = slice(first, first + at_once)
            function = partial(outcomes.largest, ask(perturbations[some]), keep)
            largest = samples.reduce(f"{label} tail", function, moves[some], merge, remember=True)
            tails.append(self.measure.tail(largest, count))
        return Tail.join(tails)

    # Slopes.

    @cached_property
    def _difference_mw(self) -> float:
        """The MW over which a slope is a difference, or 0 if it is a derivative."""
        if not self.is_smooth:
            return UNEVEN_SLOPE_DEPTHS * self.samples.depth_mw
        if self.model.has_jumps and self.measure != MEAN:
            return self.model.paired_step_mw
        return 0.0

    @property
    def slope_settings(self) -> dict[str, Any]:
        """How slopes are taken, as a result states it."""
        if self._difference_mw:
            return {"derivative": "paired step", "step_mw": self._difference_mw}
        if self.model.has_jumps:
            width_mw = round(sum(self.samples.smoothing.widest_mw), 9)
            return {"derivative": "pathwise with jumps", "step_mw": width_mw}
        return {"derivative": "pathwise"}

    @property
    def usual_bias(self) -> float:
        """How far smoothing usually moves a factor, in standard errors. They must allow for it."""
        return 0.0

    @property
    def cause_of_bias(self) -> str:
        """Why slopes are smoothed, as a warning says it."""
        return "Demand response makes unserved energy jump"

    def slope(
        self,
        points: Sequence[Perturbation],
        ways: Sequence[Perturbation],
        label: str = "slope",
        names: Sequence[str] | None = None,
    ) -> Estimate:
        """Return the fall in risk for each MW along each way, by (changed system, way).

        Slopes that a result rests on are given `names`, one for each way. They are then checked,
        and a warning names any that may be off by more than its error.
        """
        is_at_baseline = list(points) == [NOTHING]
        if self._difference_mw:
            found = self._differences(points, ways, self._difference_mw, label)
        elif is_at_baseline:
            found = self.derivative(ways, "exact", label).reshape(1, -1)
        elif self.model.has_jumps:
            found = self._derivatives_at(points, ways, label)
        else:  # Unserved energy is piecewise linear, so a very short difference is exact.
            found = self._differences(points, ways, self.model.carry_step_mw, label)
        if names is None or not (self.is_smooth and self.model.has_jumps):
            return found
        if self._difference_mw:
            METHOD.warn(
                f"Demand response that is paid back or rationed makes {self} jump, so IPA uses a "
                f"paired step of {self._difference_mw:.3g} MW. Its errors do not cover the choice "
                "of step, which --method mri with another --step would show."
            )
        else:
            self._check_smoothing(points, ways, names, found)
        return found

    def derivative(self, ways: Sequence[Perturbation], rule: str, label: str) -> Estimate:
        """Return the fall in risk along each way from the system as it is, in one backward pass.

        `rule` is one of `engine.evaluate.SLOPES`.
        """
        ask = partial(self._question, rule)
        carry_mw = self.model.carry_step_mw
        if self.measure == MEAN:
            return -self._measured(label, ways, ask, carry_mw)
        # A difference of two tails sorts the samples that are tied at the edge by their slopes.
        tails = self._measured(label, [NOTHING, *ways], ask, carry_mw)
        return (tails[0] - tails[1:]) / carry_mw

    def _differences(
        self, points: Sequence[Perturbation], ways: Sequence[Perturbation], mw: float, label: str
    ) -> Estimate:
        systems = [at + way * mw for at in points for way in (NOTHING, *ways)]
        risks = self.value(systems, label).reshape(len(points), -1)
        return (risks[:, :1] - risks[:, 1:]) / mw

    def _derivatives_at(
        self, points: Sequence[Perturbation], ways: Sequence[Perturbation], label: str
    ) -> Estimate:
        terms = [as_batch([at]).terms for at in points]
        question = self._question("exact", ways)
        strained = [at + self.samples.smoothed_over for at in points]

        def outcomes_of(some: slice) -> Outcomes:
            seed = self.samples.draws.seed
            return partial(outcomes.derivatives_at_each, terms[some], question, seed)

        def measure(samples: Samples) -> Estimate:
            return samples.sums_in_parts(label, outcomes_of, strained, len(ways)).mean()

        return -self.samples.with_drift(measure).reshape(len(points), -1)

    def _check_smoothing(
        self,
        points: Sequence[Perturbation],
        ways: Sequence[Perturbation],
        names: Sequence[str],
        found: Estimate,
    ) -> None:
        """Warn of what smoothing may have done to these slopes.

        The first way is taken for the reference. The others are judged as factors against it.
        """
        if not self.samples.checks_smoothing:
            return
        few = self.samples.fixed.side
        is_reference = np.arange(len(ways)) == 0

        def figures(slopes: Estimate) -> Estimate:
            return where(is_reference, slopes / found.value[:, :1], slopes / slopes[:, :1])

        def smoothed_over(share: float) -> Estimate:
            narrower = self.on(replace(few, smoothing_share=share))
            return figures(narrower.slope(points, ways, "jumps"))

        bias = smoothing_bias(smoothed_over, is_all_smoothed=self.is_plain_count)
        is_material = bias > np.maximum(figures(found).stderr, NEGLIGIBLE_BIAS)
        warn_of_bias(names, np.where(is_material, bias, 0).max(axis=0), self.cause_of_bias)


def warn_of_bias(names: Sequence[str], bias: np.ndarray, cause: str) -> None:
    """Warn of the bias of each factor. The first is of the reference's slope, as a share of it."""
    biased = [name for name, each in zip(names[1:], bias[1:], strict=True) if each]
    findings = []
    if biased:
        listed = in_full(dict.fromkeys(biased))
        findings.append(f"The factor of {listed} may be off by {bias[1:].max():.2g}")
    if bias[0]:
        findings.append(f"The worth of one more MW of {names[0]} may be off by {percent(bias[0])}")
    for finding, subjects in zip(findings, (biased, ()), strict=False):
        ESTIMATE.warn(
            f"{finding}, which its error does not cover. {cause}, and with so few sizes of outage "
            "and hours of risk, the jumps do not average out. Compare `accredit --method mri` at "
            "the step that matters to you.",
            *dict.fromkeys(subjects),
        )
