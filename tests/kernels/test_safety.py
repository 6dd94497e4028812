"""What the gauge proves safe is safe: on fleets of many stores, no shortfall is lost to it."""

import numpy as np
import pytest
from systems import per_sample, random_fuelled, random_response, small, store, unit

import capacc
from capacc.model.memo import model_of
from capacc.questions import perturbation
from capacc.sampling import episodes, rows

pytestmark = pytest.mark.filterwarnings("ignore::capacc.CapaccWarning")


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
        evaluator = capacc.simulate(system, 60, every_step=every_step)._evaluator()
        firm, more = perturbation.firm(evaluator.model), perturbation.more_of(evaluator.model, "S0")
        found.append(per_sample(evaluator, [firm * 0, firm * -3, more * 2, more * -2]))
    np.testing.assert_allclose(*found, atol=1e-6)


@pytest.mark.parametrize("column", ["give_mw", "hours", "rise_h", "rise_per_mw"])
def test_these_systems_would_show_a_gauge_that_promised_too_much(column, monkeypatch):
    def marks(seed, factor):
        model = model_of(many_stores(seed))
        need, plain = model.need(), model.gauge.plain.copy()
        plain[column] *= factor
        tight = rows.joined(part for _, part in rows.draw(model, model.screen(need), 1, range(60)))
        with monkeypatch.context() as patch:
            patch.setattr(model, "gauge", model.gauge._replace(plain=plain))
            return episodes.mark(model, 1, tight, need)

    assert any((marks(seed, 1) != marks(seed, 3)).any() for seed in range(30))
