"""Paired estimates: weighted sums of a risk measure under perturbations, with their errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from capacc.kernels.layout import Episodes
from capacc.kernels.sums import contrast_sums
from capacc.model.model import Model
from capacc.questions.evaluate import Question, evaluate
from capacc.questions.evaluator import Evaluator
from capacc.questions.perturbation import NOTHING, Perturbation, as_batch
from capacc.risk.measures import MEAN, Risk, Tail, merge_tails
from capacc.risk.moments import Moments
from capacc.risk.noise import FEWEST_SCENARIOS
from capacc.sampling.samplers import Draws

Contrast = Sequence[tuple[float, Perturbation]]
"""A weighted sum over perturbations, such as the difference of two."""

Matrix = tuple[np.ndarray, np.ndarray, np.ndarray]
TAIL_VALUES_AT_ONCE = 8_000_000


def change(after: Perturbation, before: Perturbation = NOTHING, scale: float = 1.0) -> Contrast:
    return [(scale, after), (-scale, before)]


def scaled(contrast: Contrast, factor: float) -> Contrast:
    return [(weight * factor, perturbation) for weight, perturbation in contrast]


def _columns(contrasts: Sequence[Contrast]) -> tuple[list[Perturbation], Matrix]:
    """The distinct perturbations, and the contrasts as a CSR matrix over them."""
    index = {NOTHING: 0}
    terms = [term for contrast in contrasts for term in contrast]
    column = np.array([index.setdefault(p, len(index)) for _, p in terms], np.int64)
    first = np.cumsum([0, *map(len, contrasts)], dtype=np.int64)
    return list(index), (first, column, np.array([weight for weight, _ in terms], float))


def _moments(
    draws: Draws,
    question: Question,
    matrix: Matrix,
    tail: Tail | None,
    model: Model,
    samples: range,
    episodes: Episodes,
) -> Moments:
    """Only means are summed by scenario: to leave a year out of a tail would move its edge."""
    size, drawn = matrix[0].size - 1, np.zeros(0, int)
    if tail is None and model.scenarios.size >= FEWEST_SCENARIOS:
        drawn = draws.counts(model, samples).sum(axis=0)
    scenario = model.steps["scenario"][episodes.t[episodes.first[:-1]]]
    total = Moments.zeros(len(samples) - episodes.sample.size, size)
    totals = np.zeros((drawn.size, size))
    for chosen, values in evaluate(model, episodes, question):
        values = values if tail is None else tail.influence(values)
        sums = contrast_sums(values, matrix, scenario[chosen], totals)
        total += Moments.from_sums(chosen.size, sums)
    return total.by_scenario(drawn, totals)


def _largest(
    question: Question, keep: int, model: Model, _: range, episodes: Episodes
) -> np.ndarray:
    parts = [values.T for _, values in evaluate(model, episodes, question)]
    return merge_tails(keep, np.zeros((question.batch.first.size - 1, 0)), *parts)


@dataclass(frozen=True)
class Estimator:
    """One risk measure of one metric. All estimates share their samples."""

    evaluator: Evaluator
    metric: str = "eue"
    risk: Risk = MEAN

    def __post_init__(self) -> None:
        if self.risk != MEAN:
            self.evaluator.sampler.require_whole_periods(f"The {self.risk}")

    @property
    def model(self) -> Model:
        return self.evaluator.model

    @property
    def is_smooth(self) -> bool:
        """Whether the estimate has a usable slope over a short distance."""
        return self.metric == "eue" and self.risk.kind != "quantile"

    @property
    def compares_years(self) -> bool:
        """Whether its estimates come with their values as each weather year is left out."""
        return self.risk == MEAN and self.model.scenarios.size >= FEWEST_SCENARIOS

    def __str__(self) -> str:
        return self.metric if self.risk == MEAN else f"the {self.risk} of {self.metric}"

    def head(self, samples: int) -> "Estimator":
        return replace(self, evaluator=self.evaluator.head(samples))

    def _question(self, perturbations: Sequence[Perturbation], slope: str | None) -> Question:
        """The tail of a slope has no meaning, so there it is carried a short way to an outcome."""
        reach_mw = self.model.carry_step_mw if slope and self.risk != MEAN else 0.0
        return Question(as_batch(perturbations), self.metric, slope, reach_mw)

    def _moves(
        self, perturbations: Sequence[Perturbation], slope: str | None
    ) -> Sequence[Perturbation]:
        """How far the question really moves the system."""
        return [p * self.model.carry_step_mw for p in perturbations] if slope else perturbations

    def tail(
        self, label: str, perturbations: Sequence[Perturbation], slope: str | None = None
    ) -> Tail:
        samples, tails = self.evaluator.samples, []
        keep = self.risk.tail_size(samples)
        at_once = max(TAIL_VALUES_AT_ONCE // keep, 1)
        for first in range(0, len(perturbations), at_once):
            some = perturbations[first : first + at_once]
            function = partial(_largest, self._question(some, slope), keep)
            merge = partial(merge_tails, keep)
            largest = self.evaluator.reduce(label, function, self._moves(some, slope), merge)
            tails.append(self.risk.tail(largest, samples))
        return Tail.join(tails)

    def estimate(
        self, label: str, contrasts: Sequence[Contrast], slope: str | None = None
    ) -> Moments:
        """The contrasts' values. Covariances are with the first.

        With `slope`, as in Question, they are of the derivatives along the perturbations. That of
        a tail is a difference of two tails, which sorts the samples tied at its edge by slope.
        """
        if slope and self.risk != MEAN:
            per_mw = 1 / self.model.carry_step_mw
            contrasts = [
                [term for weight, p in contrast for term in change(p, NOTHING, weight * per_mw)]
                for contrast in contrasts
            ]
        perturbations, matrix = _columns(contrasts)
        tail = None if self.risk == MEAN else self.tail(f"{label} tail", perturbations, slope)
        question = self._question(perturbations, slope)
        function = partial(_moments, self.evaluator.draws, question, matrix, tail)
        moments = self.evaluator.reduce(label, function, self._moves(perturbations, slope))
        if tail is None:
            return moments
        measure, bend = (
            contrast_sums(values[None], matrix, np.zeros(1, int), moments.totals)[0]
            for values in (tail.value, tail.bend)
        )
        return replace(moments, mean=measure).with_bias(bend)
