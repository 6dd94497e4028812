"""The tight-hour replay against a plain dense simulation."""

import dataclasses
from unittest import mock

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import (
    derated,
    examples,
    per_sample,
    random_fuelled,
    random_programme,
    random_response,
    random_store,
    random_system,
    small,
    store,
    unit,
)

import capacc
from capacc.analyses.accreditation.directions import interfaces
from capacc.engine.model.model import MODELS
from capacc.engine.perturbation import NOTHING, firm, full_start, longer, more_load, more_of
from capacc.samples.samples import Samples

SEEDS = st.integers(0, 10**6)
RESPONSES = st.sampled_from([False, True, True, "forgiven"])
SAMPLES = 4
pytestmark = pytest.mark.filterwarnings(
    "ignore:Some temperatures are outside", "ignore:Few of the", "ignore:These storage units start"
)


def assert_same(evaluator, perturbations, expected):
    for metric in ("eue", "lolh", "lold"):
        found = per_sample(evaluator, perturbations, metric)
        wanted = np.transpose([outcome[metric] for outcome in expected])
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-6)


@examples(40)
@given(SEEDS, st.booleans(), RESPONSES, st.booleans(), st.booleans(), st.booleans())
def test_replay_equals_dense_simulation(seed, whole, response, roomy, season, features):
    system = random_system(seed, whole=whole, response=response, season=season, features=features)
    baseline = capacc.simulate(system, SAMPLES, seed, chunk_samples=3)
    if roomy:  # Otherwise the larger perturbations exceed the headroom, and are drawn again.
        baseline = capacc.simulate(system, SAMPLES, seed, headroom_mw=baseline.headroom_mw + 15)
    evaluator, rng = baseline._samples, np.random.default_rng(seed)
    model = evaluator.model
    cases = [(NOTHING, system, 0), (more_load(model) * 0.04, system.scale_load(1.04), 0)]
    cases += [(firm(model) * mw, system, mw) for mw in (-3, 2)]
    for name in [*rng.choice(list(system.resources), 2), *list(system.resources)[-2:]]:
        factor = rng.choice([0.5, 1.5])
        step = more_of(model, name) * (system.nameplate_mw(name) * (factor - 1))
        cases.append((step - firm(model), system.scale(name, factor), -1))
    expected = [dense.outcomes(changed, seed, SAMPLES, mw) for _, changed, mw in cases]
    assert_same(evaluator, [case[0] for case in cases], expected)
    assert_same(evaluator, [cases[-1][0]], expected[-1:])
    for metric, values in expected[0].items():
        np.testing.assert_allclose(baseline.outcomes()[metric], values, rtol=0, atol=1e-6)


@examples(40)
@given(SEEDS, st.booleans(), RESPONSES, st.integers(2, 4), st.booleans(), st.booleans())
def test_a_congested_network_equals_dense_simulation(seed, whole, response, regions, season, more):
    """Region by region, with stores and demand responses on both sides of the binding lines."""
    system = random_system(seed, 4, whole, response, regions, season, more).scale_load(1.1)
    found = capacc.simulate(system, 2, seed).metrics(by="region")
    short = np.vstack([dense.unserved(system, seed, sample) for sample in range(2)])
    np.testing.assert_allclose(found.eue, short.sum(axis=0) * system.step_h / 2, atol=1e-6)
    np.testing.assert_allclose(found.lolh, (short > 0).sum(axis=0) * system.step_h / 2)


@examples(20)
@given(SEEDS, st.integers(0, 3), RESPONSES, st.booleans())
def test_candidates_equal_the_system_with_them_built(seed, stores, response, features):
    system = random_system(seed, stores, response=response, features=features)
    rng, series = np.random.default_rng(seed), {}
    candidates = (
        unit("New", 3, profile="wind", mttf_h=12, mttr_h=4),
        random_store(rng, "New store", series, system.time.size, whole=False),
        random_response(rng, "New response", whole=False, forgiven=False),
    )
    if features:
        gas = derated(rng, unit("New", 3, class_="Gas", mttf_h=12, mttr_h=4))
        candidates = (gas, random_fuelled(rng, "New store"), random_programme(rng, "New response"))
    system = system.replace(series={**system.series, **series})
    baseline = capacc.simulate(system, SAMPLES, seed, headroom_mw=65)
    evaluator = baseline._samples.with_candidates(candidates)
    steps = [more_of(evaluator.model, c.name) * system.nameplate_mw(c) for c in candidates]
    built = [*map(system.add, candidates), system.add(*candidates), system]
    expected = [dense.outcomes(each, seed, SAMPLES) for each in built]
    assert_same(evaluator, [*steps, sum(steps, NOTHING), NOTHING], expected)


@examples(15)
@given(SEEDS, st.booleans())
def test_dense_arrays_equal_dense_simulation(seed, features):
    system = random_system(seed, features=features)
    capped = capacc.simulate(system, SAMPLES, seed, chunk_samples=2)
    whole = capacc.simulate(system, SAMPLES, seed, capped=False)
    arrays = [array.values for array in (whole.margin, capped.margin, capped.shortfall)]
    for sample in range(SAMPLES):
        margin = dense.margins(system, seed, sample)[:, 0]
        wanted = (
            margin,
            np.minimum(margin, capped.headroom_mw),
            dense.unserved(system, seed, sample)[:, 0],
        )
        for found, values in zip(arrays, wanted, strict=True):
            np.testing.assert_allclose(found[sample, : margin.size], values, atol=1e-7)
            assert np.isnan(found[sample, margin.size :]).all()


@examples(80)
@given(
    SEEDS,
    st.booleans(),
    st.sampled_from([False, "forgiven"]),
    st.sampled_from([1, 1, 3]),
    st.sampled_from([False, "smooth"]),
)
def test_pathwise_slopes_equal_small_differences(seed, whole, response, regions, features):
    """Sample by sample, for every direction, with ties (whole numbers) and without."""
    system = random_system(seed, whole=whole, response=response, regions=regions, features=features)
    candidate = store("New", 4, 8, region="R0")
    evaluator = capacc.simulate(system, 12, seed)._samples.with_candidates([candidate])
    model = evaluator.model
    directions = [firm(model), *(more_of(model, name) for name in [*system.resources, "New"])]
    for part in system.storage:
        energy = longer(model, part.name) * 0.1
        directions += [
            energy,
            more_of(model, part.name) - energy * (10 / system.nameplate_mw(part)),
        ]
    directions += [d.per_mw for d in interfaces(model)]
    step = 3e-6
    outcomes = per_sample(evaluator, [NOTHING, *(direction * step for direction in directions)])
    slopes = per_sample(evaluator, directions, slope="exact")
    np.testing.assert_allclose(slopes, (outcomes[:, 1:] - outcomes[:, :1]) / step, atol=1e-3)


@examples(24)
@given(SEEDS, st.booleans(), st.sampled_from([1, 3]))
def test_so_do_those_through_debts_and_rationed_energy_between_jumps(seed, response, regions):
    system = random_system(seed, response=response, regions=regions, features=True)
    evaluator = capacc.simulate(system, 8, seed)._samples
    ways = [firm(evaluator.model), *(more_of(evaluator.model, name) for name in system.resources)]
    outcomes = per_sample(evaluator, [NOTHING, *(way * 3e-6 for way in ways)])
    slopes = per_sample(evaluator, ways, slope="pathwise")
    np.testing.assert_allclose(slopes, (outcomes[:, 1:] - outcomes[:, :1]) / 3e-6, atol=1e-3)


@examples(25)
@given(SEEDS, RESPONSES, st.sampled_from([1, 3]), st.booleans())
def test_shadow_prices_equal_a_little_more_power_in_each_step(seed, response, regions, season):
    system = random_system(seed, 3, False, response, regions, season).scale_load(1.15)
    rng, rows = np.random.default_rng(seed), dense.rows_of(system, seed, 0)
    pathwise = property(lambda each: each.model.smoothing)  # One sample is seldom at a jump.
    with mock.patch.object(Samples, "smoothing", pathwise):
        prices = capacc.simulate(system, 1, seed).hourly().shadow_price.values[rows]
    extra_mw = 1e-5 * rng.random(prices.shape)  # A wrong price in any step shows in the sum.
    saved = dense.unserved(system, seed, 0) - dense.unserved(system, seed, 0, extra_mw)
    assert (prices * extra_mw).sum() == pytest.approx(saved.sum(), abs=1e-8)


@pytest.mark.parametrize(
    ("limits", "energy", "power"), [([5, 5, 10, 10], 0.5, 0), ([9, 5, 10, 10], 0.5, 0)]
)
def test_energy_limits_that_bind_together_are_valued_by_the_tighter(limits, energy, power):
    """A store at its early limit of 5 MWh has just the time to reach its later one of 10."""
    battery = store("B", 20, "limit", charge_mw=5)
    series = {"limit": np.array(limits, float)}
    system = small([0, 0, 0, 200], units=[unit("G", 100)], series=series, storage=[battery])
    found = capacc.accredit(capacc.simulate(system, 2), "ipa", resources="B")
    assert (found.energy_factor, found.power_factor) == pytest.approx((energy, power), abs=1e-6)


@examples(20)
@given(SEEDS, st.integers(1, 3), st.sampled_from([1, 1, 2]))
def test_a_full_start_equals_the_system_that_has_one(seed, stores, regions):
    system = random_system(seed, stores, regions=regions).scale("Battery", 3).scale_load(1.1)
    full = system.replace(
        storage=[dataclasses.replace(s, initial_charge=1) for s in system.storage]
    )
    evaluator = capacc.simulate(system, 30, seed)._samples
    start = sum((full_start(evaluator.model, s.name) for s in system.storage), NOTHING)
    assert_same(evaluator, [start], [capacc.simulate(full, 30, seed).outcomes()])


def test_power_and_energy_are_valued_apart_at_a_tie():
    """A full 3-hour battery meets exactly 3 hours of deep shortfall: neither helps alone."""
    battery = store("B", 10, 30, initial_charge=1)
    system = small([130, 130, 130], units=[unit("G", 100)], storage=[battery])
    found = capacc.accredit(capacc.simulate(system, 2), "ipa").sel(resource="B")
    assert (found.factor, found.power_factor, found.energy_factor) == pytest.approx(
        (1, 0, 0), abs=1e-6
    )


def test_a_margin_of_zero_and_dust_is_no_shortfall():
    thirds = [unit(f"G{i}", 100 / 3) for i in range(3)]
    system = small(
        [100, 0.1 + 0.2 + 99.7, 100.1],
        units=thirds,
        storage=[store("B", 0.1, 0.3, initial_charge=1 / 3)],
    )
    baseline = capacc.simulate(system, 2)
    assert baseline.metrics().lolh == 0
    assert baseline.margin[0, :2].values.tolist() == [0, 0]


def test_storage_policy_changes_the_outcome():
    """Spending the short store first leaves too little power for the second hour."""
    stores = [
        store("Short", 10, 10, initial_charge=1, priority=1),
        store("Long", 10, 40, initial_charge=1),
    ]
    system = small([110, 120], units=[unit("G", 100)], storage=stores)
    ranked = system.replace(storage_policy="priority")
    assert capacc.simulate(system, 1).metrics().eue == 0
    assert capacc.simulate(ranked, 1).metrics().eue == 10


@pytest.mark.parametrize("regions", [1, 3])
@pytest.mark.statistical
def test_outcomes_are_bit_identical_across_chunks_and_row_order(regions):
    system = random_system(5, stores=4, response=True, regions=regions)
    tables = ("units", "storage", "lines", "maintenance")
    backwards = system.replace(**{table: getattr(system, table)[::-1] for table in tables})
    first = capacc.simulate(system, 300, 7, chunk_samples=512).outcomes()
    assert first.eue.std() > 0
    MODELS.clear()
    for size in (1, 37):
        assert capacc.simulate(backwards, 300, 7, chunk_samples=size).outcomes().equals(first)


def test_adding_a_unit_changes_no_other_outages():
    system = random_system(3, whole=True)
    newcomer = unit("A newcomer", 1000, mttf_h=9, mttr_h=3, region="R0")
    before, after = (
        capacc.simulate(s, 200, capped=False).margin for s in (system, system.add(newcomer))
    )
    added = (after - before).values
    assert set(added[~np.isnan(added)]) == {0, 1000}


def test_outage_rate_and_spell_lengths_match_the_chain():
    part = unit("G", 1, forced_outage_rate=0.2, mttr_h=5)
    margin = capacc.simulate(small(np.zeros(2000), units=[part]), 500, capped=False).margin.values
    out = margin == 0
    repairs = (out[:, :-1] & ~out[:, 1:]).sum(axis=1) - 0.2 * out[:, :-1].sum(axis=1)
    for values, mean in ((out.mean(axis=1), 0.2), (out[:, 0], 0.2), (repairs, 0)):
        assert abs(values.mean() - mean) < 4 * values.std() / np.sqrt(values.size)


def test_any_two_outage_figures_give_the_same_chain():
    figures = {"forced_outage_rate": 0.2, "mttr_h": 4, "mttf_h": 16}
    found = []
    for missing in figures:
        part = dataclasses.replace(unit("G", 10, **figures), **{missing: None})
        found.append(capacc.simulate(small([5] * 50, units=[part]), 50).outcomes().eue.values)
    assert found[0].any()
    np.testing.assert_array_equal(found[0], found[1])
    np.testing.assert_array_equal(found[0], found[2])
