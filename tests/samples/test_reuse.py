"""What is kept from one pass for the next, or is cut down, gives what a pass afresh would."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from expected import FOCUS, OF_A_RANDOM_SYSTEM, expecting
from hypothesis import given
from hypothesis import strategies as st
from jumping import NAMES, system_with
from systems import examples, per_sample, random_system, store

import capacc
from capacc.engine.evaluate import Question, evaluate, shifted
from capacc.engine.perturbation import NOTHING, as_batch, firm, more_of
from capacc.risk.outcomes import derivatives_at_each
from capacc.risk.risk import Risk
from capacc.samples import tasks

pytestmark = expecting(FOCUS)


@pytest.mark.parametrize("focus", [False, True])
def test_a_baseline_that_has_grown_evaluates_only_its_new_samples(focus, monkeypatch):
    def slopes(baseline):
        return Risk(baseline).slope([NOTHING], [more_of(baseline.model, name) for name in NAMES])

    def noted(*arguments):
        asked.append(arguments[-1])
        return answer(*arguments)

    system, asked, answer = system_with("calls"), [], tasks.answer
    small, large = (
        capacc.simulate(system, n, focus=focus, chunk_samples=1024)._samples
        for n in (10_100, 12_000)
    )
    _, afresh = slopes(small), slopes(large)
    monkeypatch.setattr(tasks, "answer", noted)
    found = slopes(small.grow(12_000))
    assert sum(map(len, asked)) == 1900
    np.testing.assert_allclose([found.value, found.stderr], [afresh.value, afresh.stderr], 1e-10)


def test_held_episodes_with_many_storages_come_back_whole():
    system = random_system(3, 8, whole=False)
    evaluator = capacc.simulate(system, 40, chunk_samples=8)._samples
    moves = [NOTHING, firm(evaluator.model) * -9]
    afresh = per_sample(evaluator, moves)
    evaluator.hold(moves)
    assert any(each.bridges for each in evaluator.held.chunks[range(8)])
    np.testing.assert_array_equal(per_sample(evaluator, moves), afresh)
    np.testing.assert_array_equal(per_sample(evaluator.head(16), moves), afresh[:16])


@expecting(*OF_A_RANDOM_SYSTEM)
@examples(30)
@given(
    st.integers(0, 10**6),
    st.sampled_from([False, True, "forgiven"]),
    st.sampled_from([1, 3]),
    st.booleans(),
)
def test_slopes_at_another_system_are_those_of_all_its_steps(seed, response, regions, focus):
    """The one takes episodes that are cut down twice, and the other skips no step."""
    system = random_system(seed, whole=False, response=response, regions=regions, features=True)
    baseline = capacc.simulate(system, 24, seed, focus=focus)._samples
    evaluator = baseline.with_candidates([store("New", 4, 8, region="R0")])
    model = evaluator.model
    at = more_of(model, "New") * 6 - firm(model) * 3
    ways = [firm(model), *(more_of(model, name) for name in model.index_of)]

    def total(model, _, episodes):
        there = shifted(model, episodes, as_batch([at]).terms)
        found = evaluate(*there, Question(as_batch(ways), slope="exact"))
        return sum((values.sum(axis=0) for _, values in found), np.zeros(len(ways)))

    question = Question(as_batch(ways), slope="exact")
    slopes = partial(derivatives_at_each, [as_batch([at]).terms], question, seed)
    found = evaluator.mean("test", slopes, len(ways), [at + evaluator.smoothed_over])
    every_step = replace(evaluator, options=replace(evaluator.options, every_step=True))
    wanted = every_step.reduce("test", total) / 24
    np.testing.assert_allclose(found.value, wanted, rtol=1e-5, atol=1e-4)
