"""Halves of an estimate, against the means of the halves of the samples themselves."""

import numpy as np

from capacc.stats import halves
from capacc.stats.sums import Sums


def test_a_half_is_the_mean_of_half_of_the_samples_and_a_year_that_of_the_others():
    rng = np.random.default_rng(0)
    outcomes = rng.exponential(size=(2048, 3))
    year = rng.integers(0, 4, 2048)
    replicates = halves.replicates_of(Sums.of(outcomes, year).mean())
    whole = outcomes.mean(axis=0)
    group = np.arange(2048) % 16
    for half in range(1, 16):
        is_in = np.array([(half & each).bit_count() % 2 for each in group], bool)
        wanted = outcomes[is_in].mean(axis=0) - whole
        np.testing.assert_allclose(replicates[half] - whole, wanted, rtol=0.003)
    without = [outcomes[year != each].mean(axis=0) for each in range(4)]
    np.testing.assert_allclose(replicates[halves.OF_YEARS], without)


def test_errors_come_back_from_the_halves_as_large_as_they_are():
    outcomes = np.random.default_rng(1).normal(size=(1024, 2000))
    figure = halves.estimate_of(halves.replicates_of(Sums.of(outcomes).mean()))
    np.testing.assert_allclose(np.sqrt(np.mean(figure.stderr**2)), 1 / 32, rtol=0.02)
    np.testing.assert_allclose(figure.stderr, halves.stderr(halves.replicates_of(figure)), rtol=0.1)
    assert not (figure - figure).stderr.any()
