"""Plants that run for stores, and programmes that are called first."""

from dataclasses import replace

import dense
import foresight
import numpy as np
import pytest
from systems import (
    per_sample,
    random_fuelled,
    random_programme,
    random_system,
    small,
    store,
    times,
    unit,
)

import capacc
from capacc import DemandResponse, InputError
from capacc.engine.perturbation import NOTHING, firm, longer, more_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:These storage units start", "ignore:Some temperatures", "ignore:Only", "ignore:Few"
)
SEEDS = [*range(4), *(pytest.param(seed, marks=pytest.mark.statistical) for seed in range(4, 60))]


def eue(system):
    return capacc.simulate(system, 1).outcomes().eue.item()


@pytest.mark.parametrize(("hours", "unserved"), [(100, 0), (9, 0), (8.5, 5), (4, 6)])
def test_a_tank_charges_a_battery_with_what_it_need_not_keep(hours, unserved):
    """It keeps 8 hours, or nine tenths if it is small. The second hour needs both in full."""
    tank = store("Tank", 10, 10 * hours, refill_mw=0, initial_charge=1)
    tank = replace(tank, energy_mwh=1000, initial_charge=hours / 100) if hours > 8 else tank
    system = small([0, 20] + [0] * 200, storage=[tank, store("B", 10, 10)])
    assert eue(system) == pytest.approx(unserved)
    assert eue(system.replace(plants_charge_storage=False)) == pytest.approx(10)


def test_a_plant_stops_when_the_store_is_as_long_as_itself():
    tank = store("Tank", 10, 1000, refill_mw=0, initial_charge=0.2)
    system = small([0] * 30 + [20] * 12, storage=[tank, store("Long", 10, 1000)])
    assert eue(system) == pytest.approx(40)
    assert not capacc.simulate(system, 1).shortfall[0, :40].values.round(6).any()


def test_what_is_left_of_a_budget_goes_to_the_battery_before_it_is_renewed():
    """Two hours of the day's budget are left at 23:00, and only one of them could still be used."""
    lake = store("Lake", 10, 20, budget="day")
    system = small([0] * 24 + [20] + [0] * 23, storage=[lake, store("B", 10, 10)])
    assert eue(system) == eue(system.replace(storage_policy="priority")) == 0
    assert eue(system.replace(plants_charge_storage=False)) == 10


def test_a_plant_repays_demand_response():
    shifted = DemandResponse(name="DR", class_="DR", power_mw=5, window_h=3)
    lake = store("Lake", 10, 7440, budget="month")
    system = small([15, 0, 0, 0, 0], storage=[lake], demand_response=[shifted])
    assert (eue(system), eue(system.replace(plants_charge_storage=False))) == (0, 5)


def test_a_programme_called_first_spares_the_battery():
    programme = DemandResponse(name="DR", class_="DR", power_mw=10)
    battery = store("B", 10, 10, initial_charge=1)
    last = small([10, 20], storage=[battery], demand_response=[programme])
    first = last.replace(demand_response=[replace(programme, before_storage="Yes")])
    assert (eue(last), eue(first)) == (10, 0)
    for wrong in ("perhaps", 0.5):
        with pytest.raises(InputError, match="yes or no"):
            last.replace(demand_response=[replace(programme, before_storage=wrong)])


def crowded(seed, rationed=False):
    """Always with plants beside stores, and with programmes that may come first."""
    rng, regions = np.random.default_rng(seed), 1 + seed % 3
    system = random_system(seed, 1 + seed % 2, seed % 4 == 3, rationed, regions).scale_load(1.25)
    added = [random_fuelled(rng, f"F{i}") for i in range(3)]
    added += [random_programme(rng, f"P{i}", rationed) for i in range(seed % 3)]
    return system.add(*(replace(p, region=f"R{rng.integers(regions)}") for p in added))


@pytest.mark.parametrize("seed", SEEDS)
def test_they_follow_the_dense_simulation_and_no_screen_loses_a_shortfall(seed):
    system = crowded(seed, rationed=seed % 2)
    found = capacc.simulate(system, 2, seed).outcomes().eue
    np.testing.assert_allclose(found, dense.outcomes(system, seed, 2)["eue"], atol=1e-6)
    both = []
    for every_step in (False, True):
        evaluator = capacc.simulate(system.scale_load(0.8), 100, every_step=every_step)._samples
        ways = [firm(evaluator.model), *(more_of(evaluator.model, n) for n in ("S0", "F0", "F1"))]
        both.append(per_sample(evaluator, [way * mw for way in ways for mw in (-1.5, 1.5)]))
    assert both[0].any()
    np.testing.assert_allclose(*both, atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_more_power_at_any_time_and_place_leaves_no_step_shorter(seed):
    system, rng = crowded(seed), np.random.default_rng(seed)
    relief_mw = 5 * rng.random(system.load_mw.shape) * (rng.random(system.load_mw.shape) < 0.1)
    eased = system.replace(load_mw=system.load_mw - relief_mw)
    before, after = (
        capacc.simulate(each, 50).shortfall.fillna(0).values for each in (system, eased)
    )
    assert (after <= before + 1e-6).all()
    assert after.sum() < before.sum()


@pytest.mark.parametrize("seed", SEEDS)
def test_pathwise_slopes_equal_small_differences(seed):
    system = crowded(seed)
    new = replace(random_fuelled(np.random.default_rng([seed, 5]), "New"), region="R0")
    evaluator = capacc.simulate(system, 20, seed)._samples.with_candidates([new])
    model = evaluator.model
    ways = [firm(model), *(more_of(model, name) for name in model.system.resources)]
    ways += [longer(model, part.name) * x for part in system.storage for x in (0.02, -0.02)]
    outcomes = per_sample(evaluator, [NOTHING, *(way * 3e-6 for way in ways)])
    slopes = per_sample(evaluator, ways, slope="exact")
    np.testing.assert_allclose(slopes, (outcomes[:, 1:] - outcomes[:, :1]) / 3e-6, atol=1e-3)


def test_more_energy_in_a_plant_is_valued_as_in_the_plant_built():
    """Its rule curve rises with its budget."""
    system = summer_week(0.15, lake(0.15, 0.25))
    larger = system.replace(storage=[BATTERY, lake(0.15, 0.25 * (1 + 1e-7))])
    here, there = (capacc.simulate(each, 50) for each in (system, larger))
    evaluator = here._samples
    slopes = per_sample(evaluator, [longer(evaluator.model, "Lake")], slope="exact")[:, 0]
    assert slopes.any()
    np.testing.assert_allclose(
        slopes, (there.outcomes().eue - here.outcomes().eue) / 1e-7, atol=0.1
    )


FLEET_MW = 1712
BATTERY = store("B", 100, 400, round_trip_efficiency=0.85, initial_charge=1)


def summer_week(share, *parts):
    """With 16 gas units, which are the fleet less this share, and a battery."""
    load = 1600 * (0.72 + 0.28 * np.exp(-(((np.arange(168) % 24 - 17.5) / 4) ** 2)))
    sizes = (35 + 2.1 * np.arange(16)) / 812 * FLEET_MW * (1 - share)
    gas = [unit(f"G{i}", mw, mttf_h=345, mttr_h=30) for i, mw in enumerate(sizes)]
    time = times(168, start="2030-07-01")
    return capacc.System(time=time, load_mw=load, units=gas, storage=[BATTERY]).add(*parts)


def lake(share, capacity_factor, budget="month"):
    mw, hours = FLEET_MW * share, {"month": 744, "day": 24}[budget]
    return store("Lake", mw, mw * hours * capacity_factor, budget=budget)


def tank(hours, refill):
    mw = FLEET_MW * 0.15
    return store("Tank", mw, mw * hours, refill_mw=mw * refill, initial_charge=1)


def programme(**columns):
    return DemandResponse(name="DR", class_="DR", power_mw=100, energy_mwh=400, **columns)


def test_a_battery_beside_a_lake_that_cannot_run_dry_has_the_factor_that_it_has_beside_a_unit():
    plant = lake(0.5, 10)
    both = [summer_week(0.5, part) for part in (plant, unit("Lake", plant.power_mw))]
    both.append(both[0].replace(plants_charge_storage=False))
    found, wanted, earlier = (
        capacc.accredit(capacc.simulate(system, 2000), resources="B").factor.item()
        for system in both
    )
    assert found == pytest.approx(wanted, abs=1e-6)
    assert earlier < 0.6 * wanted


# The rows of the table in docs/validation.md: the system, and the most that its gap may be.
GAPS = {
    "hydro 15%, monthly 40%": (summer_week(0.15, lake(0.15, 0.4)), 0.1),
    "hydro 50%, monthly 70%": (summer_week(0.5, lake(0.5, 0.7)), 0.1),
    "hydro 15%, daily 40%": (summer_week(0.15, lake(0.15, 0.4, "day")), 0.1),
    "hydro 50%, daily 70%": (summer_week(0.5, lake(0.5, 0.7, "day")), 0.1),
    "hydro 15%, monthly 15%": (summer_week(0.15, lake(0.15, 0.15)), 0.3),
    "battery": (summer_week(0), 1e-6),
    "two stores": (summer_week(0, replace(BATTERY, name="Long", energy_mwh=1200)), 0.1),
    "tank of 48 h": (summer_week(0.15, tank(48, 0.1)), 0.1),
    "tank of 12 h": (summer_week(0.15, tank(12, 0.1)), 0.3),
    "programme last": (summer_week(0, programme()), 0.1),
    "programme first": (summer_week(0, programme(before_storage=True)), 0.1),
    "load that moves": (summer_week(0, programme(window_h=8)), 0.3),
}


@pytest.mark.parametrize(
    ("name", "samples"),
    [
        *((name, 60) for name in list(GAPS)[:2]),
        *(pytest.param(name, 1000, marks=pytest.mark.statistical) for name in GAPS),
    ],
)
def test_dispatch_is_near_a_linear_program_with_foresight(name, samples):
    system, most = GAPS[name]
    found = capacc.simulate(system, samples).outcomes().eue.values
    least = np.array(
        [eue and foresight.least_unserved_mwh(system, 1, i) for i, eue in enumerate(found)]
    )
    earlier = capacc.simulate(system.replace(plants_charge_storage=False), samples).outcomes().eue
    gaps = (f"{each.mean() / least.mean() - 1:.1%}" for each in (found, earlier.values))
    print(name, f"{least.mean():,.0f}", *gaps, sep=" | ")
    assert (found >= least - 1e-4).all()
    assert 0 < found.sum() < (1 + most) * least.sum()
