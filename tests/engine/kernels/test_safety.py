"""What the gauge proves safe is safe: on fleets of many stores, no shortfall is lost to it."""

import numpy as np
import pytest
from systems import per_sample, random_fuelled, random_response, small, store, unit

import capacc
from capacc.engine import perturbation
from capacc.engine.model.model import Model
from capacc.samples.drawing import episodes, rows


def many_stores(seed):
    """Stores are drawn on most days, and now and then they are not enough."""
    rng, steps = np.random.default_rng(seed), 600
    stores = [
        store(
            f"S{i}",
            mw,
            mw * rng.choice([0.5, 2, 4, 4, 9, 60 if seed % 2 else 3]),
            round_trip_efficiency=rng.choice([0.5, 0.85, 1]),
            charge_mw=mw * rng.choice([0.5, 1, 1, 2]),
            initial_charge=rng.choice([0.5, 1]) * (seed % 5 > 0),
            mttf_h=150,
            mttr_h=rng.uniform(5, 40),
        )
        for i, mw in enumerate(rng.uniform(4, 14, rng.integers(2, 8)))
    ]
    storage_mw = sum(part.power_mw for part in stores)
    others = [random_fuelled(rng, "Fuel"), random_response(rng, "DR", False, False)]
    day = np.sin(np.arange(steps) * np.pi / 12) * rng.uniform(0.6, 1, steps // 24).repeat(24)
    return small(
        150 - 0.6 * storage_mw + day * storage_mw,
        step_h=rng.choice([0.5, 1]),
        units=[unit(f"G{i}", 8, mttf_h=200, mttr_h=12) for i in range(20)],
        storage=stores,
    ).add(*others[: seed % 3])


@pytest.mark.parametrize("seed", range(30))
def test_outcomes_are_those_of_every_step(seed):
    system, found = many_stores(seed), []
    for every_step in (False, True):
        evaluator = capacc.simulate(system, 60, every_step=every_step)._samples
        firm, more = perturbation.firm(evaluator.model), perturbation.more_of(evaluator.model, "S0")
        found.append(per_sample(evaluator, [firm * 0, firm * -3, more * 2, more * -2]))
    np.testing.assert_allclose(*found, atol=1e-6)


def marks(system, change=lambda gauge: gauge):
    model = Model(system)
    need, model.gauge = model.need(), change(model.gauge)
    tight = rows.joined(part for _, part in rows.draw(model, model.screen(need), 1, range(60)))
    return episodes.mark(model, 1, tight, need)


@pytest.mark.parametrize("column", ["give_mw", "hours", "rise_h", "rise_per_mw"])
def test_these_systems_would_show_a_gauge_that_promised_too_much(column):
    def bolder(gauge):
        gauge.plain[column] *= 3
        return gauge

    systems = map(many_stores, range(30))
    assert any((marks(system) != marks(system, bolder)).any() for system in systems)


def with_a_long_store(seed):
    rng, system = np.random.default_rng(seed), many_stores(3 * seed)
    long = store(
        "Long",
        mw := rng.uniform(3, 25),
        mw * rng.choice([10, 20, 70]),
        round_trip_efficiency=rng.choice([0.45, 0.8]),
        initial_charge=rng.choice([0, 0.2, 1]),
        mttf_h=200,
        mttr_h=15,
    )
    return system.add(long).replace(load_mw=system.load_mw + mw * rng.uniform(-0.3, 0.5))


@pytest.mark.parametrize("seed", range(40))
def test_the_long_stores_own_bound_loses_no_episode(seed):
    system = with_a_long_store(seed)
    without = marks(system, lambda gauge: gauge._replace(first_long_h=np.nan))
    np.testing.assert_array_equal(marks(system), without)


def test_these_systems_would_show_a_long_store_taken_for_fuller_than_it_is():
    def fuller(gauge):
        return gauge._replace(first_long_h=gauge.first_long_h + 5)

    systems = map(with_a_long_store, range(40))
    assert any((marks(system) != marks(system, fuller)).any() for system in systems)
