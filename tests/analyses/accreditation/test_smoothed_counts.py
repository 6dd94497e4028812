"""Factors by a count to a precision, against the exact ones and against plain counting."""

import dataclasses

import numpy as np
import pytest
from expected import OF_A_RANDOM_SYSTEM, PRECISION, expecting
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from systems import examples, per_sample, random_system, small, unit

import capacc
from capacc.engine.perturbation import NOTHING, firm, more_of
from capacc.risk.count_slopes import CountBell
from capacc.risk.smoothed_counts import SmoothedCount
from capacc.stats.estimate import Z95
from capacc.stats.measures import MEAN

pytestmark = expecting(PRECISION)
NAMES, STEP_MW = ["Large", "G0", "Sun"], 4


def smooth_system():
    rng, hour = np.random.default_rng(3), np.arange(96) % 24
    sizes = rng.uniform(10, 60, 40).round(1)
    units = [unit(f"G{i}", mw, forced_outage_rate=0.08, mttr_h=9) for i, mw in enumerate(sizes)]
    units += [unit("Large", 120, forced_outage_rate=0.1, mttr_h=9), unit("Sun", 90, profile="sun")]
    load_mw = 1050 + 200 * np.exp(-(((hour - 17) / 4) ** 2)) + rng.normal(0, 25, hour.size)
    return small(load_mw, units=units, profiles={"sun": np.cos((hour - 12) / 4).clip(0) ** 2})


def exact_factors(system, method):
    def lolh(each, more_mw=0.0):
        return capacc.convolve(each.replace(load_mw=each.load_mw + more_mw)).lolh.item()

    base, found = lolh(system), []
    for name in NAMES:
        part = system.resources[name]
        larger = dataclasses.replace(part, capacity_mw=part.capacity_mw + STEP_MW)
        grown = system.replace(units=[larger if x is part else x for x in system.units])
        if method == "mri":
            found.append((base - lolh(grown)) / (base - lolh(system, -STEP_MW)))
        else:
            found.append(brentq(lambda x, g=grown: lolh(g, x) - base, -1, 5, xtol=1e-3) / STEP_MW)
    return np.array(found)


def accredited(method, seed, focus=False, samples=3000, precision=0.02, **sampling):
    baseline = capacc.simulate(smooth_system(), samples, seed, focus=focus, **sampling)
    asked = {"metric": "lolh", "step": STEP_MW, "resources": NAMES, "precision": precision}
    return capacc.accredit(baseline, method, **asked).sel(resource=NAMES)


@pytest.mark.parametrize(("method", "focus"), [("elcc", False), ("mri", True)])
def test_it_gives_the_exact_factors_with_a_smaller_error_than_plain_counting(method, focus):
    found = accredited(method, 1, focus)
    plain = accredited(method, 1, focus, found.samples, precision=None)
    assert (abs(found.factor - exact_factors(smooth_system(), method)) < 4 * found.stderr).all()
    assert found.stderr.max() < plain.stderr.max() / 1.5


@pytest.mark.statistical
@pytest.mark.parametrize(("method", "precision"), [("elcc", 0.02), ("mri", 0.012)])
def test_its_intervals_cover_the_exact_factors(method, precision):
    exact = exact_factors(smooth_system(), method)
    found = [accredited(method, seed, precision=precision) for seed in range(40)]
    assert np.mean([abs(x.factor - exact) <= Z95 * x.stderr for x in found]) >= 0.9


def test_the_size_of_chunks_changes_nothing():
    few, many = (accredited("elcc", 2, chunk_samples=size) for size in (4096, 500))
    np.testing.assert_allclose(few.factor, many.factor, rtol=1e-9)


def test_a_count_that_moves_in_large_jumps_is_not_smoothed():
    """Every threshold is 1 MW past a multiple of 10, so 2 MW end a tenth of the outages' hours."""
    units = [unit(f"G{i}", 10, forced_outage_rate=0.1, mttr_h=2) for i in range(40)]
    sun = unit("Sun", 1e-3, profile="sun")
    system = small([351.0] * 6, units=[*units, sun], profiles={"sun": np.full(6, 0.6)})
    asked = {"metric": "lolh", "step": 2, "resources": "Sun", "precision": 0.02}
    assert capacc.accredit(capacc.simulate(system, 4000), "mri", **asked).factor.item() == 1


@expecting(*OF_A_RANDOM_SYSTEM)
@examples(20)
@given(st.integers(0, 10**6), st.sampled_from([1, 3]), st.sampled_from(["lolh", "lold"]))
def test_under_a_narrow_bell_the_smoothed_count_is_the_count(seed, regions, metric):
    system = random_system(seed, whole=False, response=False, regions=regions, features="smooth")
    samples = capacc.simulate(system, 6, seed)._samples
    model = samples.model
    increments = [NOTHING, *(more_of(model, name) * 2 for name in list(system.resources)[-3:])]
    narrow = CountBell(width_mw=1e-6, scale_mw=1.0)
    counts = SmoothedCount(samples, metric, MEAN, tuple(increments), firm(model), 2.0, narrow)
    loads_mw = np.random.default_rng(seed).uniform(-3, 3, 6)
    points = [increment - firm(model) * mw for increment in increments for mw in loads_mw]
    wanted = per_sample(samples, points, metric).mean(axis=0)
    np.testing.assert_allclose(counts.value(points).value, wanted, atol=1e-9)
