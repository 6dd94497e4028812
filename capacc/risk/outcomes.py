"""The outcomes of single samples from which a risk and its slopes are averaged.

These functions run on the workers. Each has the form of `samples.tasks.Outcomes`.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from capacc.engine.evaluate import Question, evaluate, shifted
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.samples.drawing.episodes import narrowed
from capacc.stats.measures import Tail, merge_tails

Slices = Iterator[tuple[np.ndarray, np.ndarray]]


def derivatives_at(
    terms: np.ndarray, question: Question, seed: int, model: Model, episodes: Episodes
) -> Slices:
    """Yield the derivatives of unserved energy in the system that some terms make."""
    there, moved = shifted(model, episodes, terms)
    moved = narrowed(there, seed, moved)
    for positions, values in evaluate(there, moved, question):
        yield episodes.sample.searchsorted(moved.sample[positions]), values


def derivatives_at_each(
    points: Sequence[np.ndarray], question: Question, seed: int, model: Model, episodes: Episodes
) -> Slices:
    """Yield the derivatives at several systems, each in a run of columns of its own."""
    ways = question.batch.first.size - 1
    found = np.zeros((episodes.sample.size, len(points), ways))
    for index, terms in enumerate(points):
        for positions, values in derivatives_at(terms, question, seed, model, episodes):
            found[positions, index] = values
    yield np.arange(len(found)), found.reshape(len(found), len(points) * ways)


def influences(question: Question, tail: Tail, model: Model, episodes: Episodes) -> Slices:
    """Yield how much each sample moves a tail measure."""
    for positions, values in evaluate(model, episodes, question):
        yield positions, tail.influence(values)


def largest(
    question: Question, keep: int, model: Model, _: range, episodes: Episodes
) -> np.ndarray:
    """Return the `keep` largest outcomes under each perturbation, as one row for each."""
    none = np.zeros((question.batch.first.size - 1, 0))
    return merge_tails(keep, none, *(values.T for _, values in evaluate(model, episodes, question)))
