"""A target in LOLD or LOLH, against fleets that are built and run on the same samples."""

import numpy as np
import pandas as pd
import pytest
import spreads
from bundles import bundle_at, setting_of
from expected import EMPTY_START, NOT_A_YEAR, OUTAGE_RATES, ROUGH_MARKET, expecting
from systems import random_system, small, store, unit

import capacc
from capacc import DemandResponse
from capacc.analyses.market.offers import built
from capacc.analyses.planning.targets import Target
from capacc.options import Sampling
from capacc.stats.halves import stderr

pytestmark = expecting(ROUGH_MARKET, NOT_A_YEAR, EMPTY_START, OUTAGE_RATES)


PROGRAMMES = {
    "short calls": {"max_call_h": 2},
    "few calls": {"max_calls": 2, "max_call_h": 3},
    "early calls": {"max_call_h": 2, "before_storage": True},
    "debts": {"energy_mwh": 400, "window_h": 6},
}


def programme(kind):
    return DemandResponse(name="DR", class_="DR", power_mw=100, **PROGRAMMES[kind])


@pytest.mark.parametrize("seed", range(6))
def test_the_mw_that_a_fleet_lacks_are_those_that_calibration_finds(seed):
    kinds = {"regions": 1 + seed % 2, "response": seed > 3, "features": seed in (2, 3)}
    system = random_system(seed, 2, season=seed == 3, **kinds).scale_load(1.05)
    baseline, metric = capacc.simulate(system, 96), ("lold", "lolh")[seed % 3 > 0]
    target = Target(metric, round(0.613 * baseline.metrics()[metric].item(), 4))
    setting = setting_of(system, [], target)
    space = setting.space
    cut = bundle_at(setting, Sampling(96), space.point()).cut(space.point())
    wanted = capacc.calibrate(baseline, str(target), adjust="firm").firm_mw.item()
    assert cut.risk[0] + cut.bump[0] == pytest.approx(wanted, abs=1e-3 * space.size_mw)


@pytest.mark.parametrize("target", [Target("lold", 0.1), Target("lolh", 0.3)], ids=str)
@pytest.mark.parametrize("kind", PROGRAMMES)
def test_slopes_have_the_jumps_of_demand_response(kind, target):
    """Most of a battery's worth is then that it puts off a call. The reference is a difference."""
    system, names = spreads.sunny()[0].add(programme(kind)), ["A", "B", "P", "PV", "S", "DR"]
    setting = setting_of(system, names, target)
    point = setting.space.point([80, 0, 250, 200, 80, 100])
    bundle = bundle_at(setting, Sampling(3000), point)
    point = bundle.cut(point).at
    saved = bundle.cut(point).saved
    for way in (3, 4, 5):
        step = 3 * np.eye(point.size)[way]
        fall = (bundle.cut(point - step).risk - bundle.cut(point + step).risk) / 6
        error = stderr(saved[:, way] - fall)
        assert abs(saved[0, way] - fall[0]) < 4 * error + 0.01 < 0.2, names[way]


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(12))
def test_slopes_are_differences_in_systems_with_every_feature(seed):
    kinds = {"regions": 1 + seed % 2, "response": True, "features": seed % 4 > 1}
    system, metric = (
        random_system(seed, 2, **kinds).scale_load(1.05),
        ("lold", "lolh")[seed % 3 > 0],
    )
    target = Target(metric, 0.613 * capacc.simulate(system, 384).metrics()[metric].item())
    setting = setting_of(system, [*system.resources], target)
    space = setting.space
    point = space.point([0.9 * system.nameplate_mw(x) for x in space.names])
    bundle = bundle_at(setting, Sampling(384), point)
    mw = 0.002 * space.size_mw
    bundle.risk.plane(point)  # So that the next bell is centred.
    saved = bundle.cut(point).saved
    for parts in filter(None, (system.units, system.storage, system.demand_response)):
        way = np.zeros(point.size)
        way[[space.names.index(part.name) for part in parts]] = 1 / len(parts)
        less, more = (bundle.cut(point + way * x).risk for x in (-mw, mw))
        off = saved @ way - (less - more) / (2 * mw)
        assert abs(off[0]) < 4 * stderr(off) + 0.01


@pytest.mark.parametrize("metric", ["lold", "lolh"])
def test_a_debt_that_falls_due_at_another_step_is_counted_once(metric):
    system = small(
        900 * spreads.WEEK, units=spreads.fleet(17), demand_response=[programme("debts")]
    )
    counted = capacc.simulate(system, 2000).metrics()[metric].item()
    setting = setting_of(system, [], Target(metric, counted))
    point = setting.space.point()
    cut = bundle_at(setting, Sampling(2000), point).cut(point)
    assert cut.risk[0] + cut.bump[0] == pytest.approx(0, abs=0.2)


@pytest.mark.parametrize(
    ("target", "firm_mw"), [("lolh=1", 80), ("lolh=0.5", 100), ("lold=0.9", 100)]
)
def test_a_count_with_nothing_random_is_met_exactly(target, firm_mw):
    system = small([100.0, 80.0, 60.0], units=[unit("P", 150)])
    offers = pd.DataFrame({"name": ["P"], "price": [7]})
    both = capacc.clear(capacc.simulate(system, 160), offers, target=target)
    np.testing.assert_allclose(both.cleared_mw, firm_mw, atol=0.01)
    assert (both.cleared_mw >= firm_mw).all()
    np.testing.assert_allclose(both.price, 7)


@pytest.mark.statistical
@pytest.mark.parametrize("target", ["lold=0.05", "lolh=0.2"])
@pytest.mark.parametrize("kind", [None, "short calls"])
def test_the_cost_is_that_of_the_best_fleet_on_a_grid_and_pay_is_by_the_count(kind, target):
    """Each size of battery has the firm MW that calibration finds on the same samples."""
    battery = store("B", 400, 800, round_trip_efficiency=0.85, initial_charge=1)
    system = small(
        880 * spreads.WEEK, units=[*spreads.fleet(16), unit("P", 400)], storage=[battery]
    )
    system = system.add(programme(kind)) if kind else system
    offers = pd.DataFrame({"name": ["B", "P"], "price": [40_000, 100_000]})
    found = capacc.clear(capacc.simulate(system, 20_000, 1), offers, target=target).isel(market=0)

    def baseline(*mw):
        return capacc.simulate(built(system, ["B", "P"], mw), 20_000, 2)

    def firm_mw(battery_mw):
        lacking = capacc.calibrate(baseline(battery_mw, 190), target, adjust="firm")
        return 190 + lacking.firm_mw.item()

    metric, value = Target.parse(target)
    assert baseline(*found.cleared_mw.values).metrics()[metric] <= value * (1 + 1e-6)
    best = min(40_000 * mw + 100_000 * firm_mw(mw) for mw in range(50, 200, 15))
    assert found.offer_cost <= 1.005 * best
    battery_mw = found.cleared_mw[0].item()
    displaced = (firm_mw(battery_mw - 20) - firm_mw(battery_mw + 20)) / 40
    assert found.factor[0] == pytest.approx(displaced, abs=0.07)
