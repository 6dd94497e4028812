"""Arithmetic on estimates against the jackknife worked out plainly, sample by sample."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from capacc.stats.estimate import BATCHES, Estimate, weighted_sum, where
from capacc.stats.interpolation import interpolated
from capacc.stats.smoothing import smoothing_bias
from capacc.stats.sums import Sums

FORMULAS = [
    lambda a, b, c: a / b,
    lambda a, b, c: (a - b) / (a - 2 * c + 20),
    lambda a, b, c: np.log(a) * b - 3 / c,
    lambda a, b, c: np.maximum(a, b) ** 2 - (1 - c),
]


def outcomes(seed, count=3000):
    rng = np.random.default_rng(seed)
    year = rng.integers(0, 6, count)
    shared = rng.exponential(1 + year / 4)
    return shared[:, None] * [1, 2, 3] + rng.uniform(0, 1, (count, 3)), year


@given(st.integers(0, 10**6), st.sampled_from(FORMULAS))
def test_any_formula_has_the_errors_of_its_own_jackknife(seed, formula):
    values, year = outcomes(seed)
    found = formula(*Sums.of(values, year).mean())
    assert found.value == pytest.approx(formula(*values.mean(axis=0)))
    without_year = [formula(*values[year != each].mean(axis=0)) for each in range(6)]
    assert found.weather_stderr == pytest.approx(np.sqrt(5 * np.var(without_year)))
    kept = np.arange(len(values)) % BATCHES != np.arange(BATCHES)[:, None]
    without_batch = formula(*(kept @ values / kept.sum(axis=1, keepdims=True)).T)
    wanted = np.sqrt((BATCHES - 1) * np.mean((without_batch - found.value) ** 2))
    assert found.plain_stderr == pytest.approx(wanted, rel=1e-3)


@given(st.lists(st.integers(1, 2999), unique=True, max_size=4))
def test_sums_of_chunks_add_up_to_those_of_the_whole(cuts):
    values, year = outcomes(1)
    edges = [0, *sorted(cuts), len(values)]
    parts = []
    for part in map(range, edges, edges[1:]):
        parts.append(Sums.zeros(part, 3, np.bincount(year[part], minlength=6)))
        parts[-1].include(np.array(part), year[part], values[part])
    found = sum(parts[1:], parts[0]).sharp_mean()
    wanted = Sums.of(values, year).sharp_mean()
    np.testing.assert_allclose(found.batches, wanted.batches, rtol=1e-12)
    np.testing.assert_allclose(found.years, wanted.years, rtol=1e-12)


def test_a_sharp_ratio_has_the_error_that_single_samples_give():
    values, _ = outcomes(2)
    means = Sums.of(values).sharp_mean()
    residuals = values - values[:, :1] * (means.value / means.value[0])
    wanted = residuals.std(axis=0, ddof=1) / np.sqrt(len(values)) / means.value[0]
    np.testing.assert_allclose((means / means[0]).plain_stderr, wanted, rtol=2e-3, atol=1e-12)


def test_what_two_figures_share_cancels_and_what_they_do_not_adds_up():
    figure = Sums.of(*outcomes(3)).mean()[0]
    assert (figure - figure).stderr == (figure / figure).weather_stderr == 0
    shared = figure.with_shared_error(5.0)
    assert shared.stderr == pytest.approx(5, rel=0.01)
    assert (shared - shared).stderr == 0
    assert (figure.with_error(3.0) - figure.with_error(4.0)).stderr == pytest.approx(5)
    assert weighted_sum([0.5, 0.5], [figure.with_error(2.0)] * 2).numerical == pytest.approx(2**0.5)


@pytest.mark.parametrize("hits", [1, 3, 8])
def test_an_error_from_a_few_rare_samples_knows_their_count_and_is_widened(hits):
    values = np.zeros((100_000, 1))
    values[np.arange(hits) * 1001] = 7
    (mean,) = Sums.of(values).mean()
    assert mean.effective_size == pytest.approx(hits / (1 - hits / BATCHES) ** 2, rel=1e-3)
    assert 1.1 < mean.stderr / mean.plain_stderr <= 2.4


def test_what_the_samples_cannot_tell_is_unknown_and_never_zero():
    assert np.isnan(Sums.of(np.ones((1, 1))).mean().stderr)
    year = np.arange(30) % 3
    first, second = Sums.of(np.outer(year == 0, [1.0, 2.0]), year).mean()
    assert np.isnan((second / first).weather_stderr)


def test_a_figure_has_no_weather_error_if_one_of_its_parts_has_other_years():
    values, year = outcomes(4)
    six, four = (Sums.of(values, each).mean()[0] for each in (year, year % 4))
    assert (six + 1).year_count == where(True, 2.0, six).year_count == 6
    assert (six + four).year_count == Estimate.stack([six, four]).year_count == 0


def test_interpolation_on_a_line_is_arithmetic():
    x, height, slope = Sums.of(*outcomes(6)).mean()
    grid = np.array([0.0, 2.0, 9.0])
    found = interpolated(x, grid, height + slope * grid)
    wanted = height + slope * x
    np.testing.assert_allclose(found.batches, wanted.batches)
    np.testing.assert_allclose(found.years, wanted.years)


@pytest.mark.parametrize("at", np.arange(0.14, 1, 0.04))
def test_the_check_of_smoothing_sees_a_bunch_of_jumps_at_any_distance(at):
    def density(share):
        return Estimate.exact([0.75 * max(1 - (at / share) ** 2, 0) / share])

    assert smoothing_bias(density) >= density(1.0).value > 0
