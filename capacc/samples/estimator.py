"""Paired estimates: weighted sums of a risk measure under perturbations, with their errors."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from capacc.engine.evaluate import Question, evaluate, shifted
from capacc.engine.kernels.layout import Episodes
from capacc.engine.kernels.sums import contrast_sums
from capacc.engine.model.model import Model
from capacc.engine.perturbation import NOTHING, Perturbation, as_batch, bounds_of
from capacc.samples.drawing.episodes import narrowed
from capacc.samples.drawing.samplers import Draws
from capacc.samples.evaluator import Evaluator
from capacc.stats.measures import MEAN, Risk, Tail, merge_tails
from capacc.stats.moments import Moments
from capacc.stats.noise import FEWEST_SCENARIOS


class Slope(NamedTuple):
    """The derivative of EUE along a way, in the system that `at` makes."""

    at: Perturbation
    way: Perturbation


Column = Perturbation | Slope
Contrast = Sequence[tuple[float, Column]]
"""A weighted sum over perturbations, such as the difference of two."""

Ask = tuple[np.ndarray, Question]  # The terms of a system, and what to ask there.

Matrix = tuple[np.ndarray, np.ndarray, np.ndarray]
TAIL_VALUES_AT_ONCE = 8_000_000
WORTH_BOUNDING = 8  # With so many perturbations, two more replays may save many.


def change(after: Perturbation, before: Perturbation = NOTHING, scale: float = 1.0) -> Contrast:
    return [(scale, after), (-scale, before)]


def scaled(contrast: Contrast, factor: float) -> Contrast:
    return [(weight * factor, perturbation) for weight, perturbation in contrast]


def systems_of(contrasts: Iterable[Contrast]) -> list[Perturbation]:
    """Each that these look at, once."""
    columns = (column for contrast in contrasts for _, column in contrast)
    return list(dict.fromkeys(c.at if isinstance(c, Slope) else c for c in columns))


def columns_of(
    contrasts: Sequence[Contrast],
) -> tuple[list[Perturbation], dict[Perturbation, list[Perturbation]], Matrix]:
    """The distinct perturbations, the ways of the slopes at each point, and the contrasts.

    Those are a CSR matrix over the perturbations and then the slopes.
    """
    terms, ways = [term for contrast in contrasts for term in contrast], defaultdict(list)
    distinct = dict.fromkeys([NOTHING, *(column for _, column in terms)])
    plain = [column for column in distinct if not isinstance(column, Slope)]
    for at, way in (column for column in distinct if isinstance(column, Slope)):
        ways[at].append(way)
    slopes = [Slope(at, way) for at, some in ways.items() for way in some]
    index = {column: i for i, column in enumerate([*plain, *slopes])}
    column = np.array([index[column] for _, column in terms], np.int64)
    first = np.cumsum([0, *map(len, contrasts)], dtype=np.int64)
    return plain, ways, (first, column, np.array([weight for weight, _ in terms], float))


def _values(
    question: Question, others: Sequence[Ask], seed: int, model: Model, episodes: Episodes
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As `evaluate` gives them, with the columns of the other questions after its own."""
    slopes = []
    for terms, other in others:
        there, moved = shifted(model, episodes, terms)
        moved = narrowed(there, seed, moved)
        slopes.append(np.zeros((episodes.sample.size, other.batch.first.size - 1)))
        for some, found in evaluate(there, moved, other):
            slopes[-1][episodes.sample.searchsorted(moved.sample[some])] = found
    for chosen, values in evaluate(model, episodes, question):
        yield chosen, np.hstack([values, *(x[chosen] for x in slopes)]) if others else values


def _moments(
    draws: Draws,
    questions: tuple[Question, Sequence[Ask]],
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
    for chosen, values in _values(*questions, draws.seed, model, episodes):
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

    def with_about(self, shortfalls: int, of_now: int) -> "Estimator":
        """On the first samples that hold so many of the short ones, and at least an eighth."""
        share = max(shortfalls / max(of_now, 1), 1 / 8)
        return self.head(self.evaluator.in_whole_chunks(self.evaluator.samples * share))

    def hold(self, perturbations: Sequence[Perturbation], spare_mw: float = 0.0) -> None:
        """For a question of several rounds."""
        self.evaluator.hold(perturbations, spare_mw)

    @property
    def takes_paired_step(self) -> bool:
        """Whether a slope is a difference over a step that is long enough to span jumps."""
        return self.model.has_jumps and self.risk != MEAN

    @property
    def step_mw(self) -> float:
        """Of a difference that stands for a slope."""
        return self.model.paired_step_mw if self.takes_paired_step else self.model.carry_step_mw

    def saving(self, at: Perturbation, way: Perturbation) -> Contrast:
        """The fall in a smooth risk for each MW along a way, in the system that `at` makes."""
        if self.model.has_jumps and not self.takes_paired_step:
            return [(-1.0, Slope(at, way))]
        return change(at, at + way * self.step_mw, 1 / self.step_mw)

    def _question(self, perturbations: Sequence[Perturbation], slope: str | None) -> Question:
        """The tail of a slope has no meaning, so there it is carried a short way to an outcome."""
        reach_mw = self.model.carry_step_mw if slope and self.risk != MEAN else 0.0
        bounds_mw = None
        if self.metric != "eue" and len(perturbations) >= WORTH_BOUNDING:
            bounds_mw = bounds_of(self.model, perturbations)
        return Question(as_batch(perturbations), self.metric, slope, reach_mw, bounds_mw)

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
            is_paired = slope == "exact" and self.takes_paired_step
            step_mw = self.step_mw if is_paired else self.model.carry_step_mw
            reach, slope = (step_mw, None) if is_paired else (1.0, slope)
            contrasts = [
                [
                    term
                    for weight, way in contrast
                    for term in change(cast(Perturbation, way) * reach, NOTHING, weight / step_mw)
                ]
                for contrast in contrasts
            ]
        perturbations, ways, matrix = columns_of(contrasts)
        tail = None if self.risk == MEAN else self.tail(f"{label} tail", perturbations, slope)
        question, moves = self._question(perturbations, slope), self._moves(perturbations, slope)
        others = [
            (as_batch([at]).terms, Question(as_batch(some), slope="exact"))
            for at, some in ways.items()
        ]
        function = partial(_moments, self.evaluator.draws, (question, others), matrix, tail)
        strained = [at + self.evaluator.smoothed_over for at in ways]
        moments = self.evaluator.reduce(label, function, [*moves, *strained], may_grow=True)
        if tail is None:
            return moments
        measure, bend = (
            contrast_sums(values[None], matrix, np.zeros(1, int), moments.totals)[0]
            for values in (tail.value, tail.bend)
        )
        return replace(moments, mean=measure).with_bias(bend)
