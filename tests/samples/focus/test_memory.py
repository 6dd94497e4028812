"""What is kept of the past, and what a count is spared, against runs that take no shortcut."""

import dataclasses

import numpy as np
import pytest
from expected import OF_A_RANDOM_SYSTEM, expecting
from hypothesis import given
from hypothesis import strategies as st
from systems import examples, focused, per_sample, random_system

import capacc
from capacc.engine.perturbation import NOTHING, firm, more_load, more_of
from capacc.io.cases import full_study
from capacc.risk.risk import Risk


def with_calls(max_calls):
    system = full_study.build(share=0.06, years=1).scale_load(0.92)
    parts = [dataclasses.replace(p, max_calls=max_calls) for p in system.demand_response]
    return system.replace(demand_response=parts)


@pytest.mark.parametrize(
    ("sample", "samples"),
    [(capacc.simulate, 12), pytest.param(focused, 40, marks=pytest.mark.statistical)],
)
def test_calls_that_run_out_months_before_still_tell(sample, samples):
    outcomes = []
    for max_calls in (2, 300):
        short, whole = (
            sample(with_calls(max_calls), samples, every_step=every)._samples
            for every in (False, True)
        )
        ways = [NOTHING, firm(short.model) * -5, more_of(short.model, "Programme 1") * 5]
        outcomes.append(per_sample(short, ways))
        np.testing.assert_allclose(outcomes[-1], per_sample(whole, ways), atol=1e-6)
    assert outcomes[0].sum() > outcomes[1].sum() > 0


@expecting(*OF_A_RANDOM_SYSTEM)
@examples(30)
@given(st.integers(0, 10**6), st.sampled_from([1, 3]), st.sampled_from(["lolh", "lold"]))
def test_a_count_is_the_same_with_the_settled_samples_left_out(seed, regions, metric):
    system = random_system(seed, 3, regions=regions, features=True)
    evaluator = capacc.simulate(system, 40, seed)._samples
    model, size = evaluator.model, np.random.default_rng(seed).choice([0.05, 0.5])
    ways = [firm(model), more_load(model) * 0.01, *(more_of(model, n) for n in system.resources)]
    changes = [way * mw for way in ways for mw in (size, -size)]
    found = Risk(evaluator, metric).value(changes)
    np.testing.assert_allclose(found.value, per_sample(evaluator, changes, metric).mean(axis=0))
