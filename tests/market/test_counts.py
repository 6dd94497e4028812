"""A target in LOLD or LOLH, against fleets that are built and run on the same samples."""

import numpy as np
import pandas as pd
import pytest
import spreads
from systems import random_system, small, store, unit

import capacc
from capacc.accreditation.totals import AS_GIVEN
from capacc.market.offers import built
from capacc.market.replicates import Replicates
from capacc.market.simulation import Simulation, Space
from capacc.options import Sampling
from capacc.planning.calibration import Target

pytestmark = pytest.mark.filterwarnings("ignore::capacc.CapaccWarning")


@pytest.mark.parametrize("seed", range(6))
def test_the_mw_that_a_fleet_lacks_are_those_that_calibration_finds(seed):
    kinds = {"regions": 1 + seed % 2, "response": seed > 3, "features": seed in (2, 3)}
    system = random_system(seed, 2, season=seed == 3, **kinds).scale_load(1.05)
    baseline, metric = capacc.simulate(system, 96), ("lold", "lolh")[seed % 3 > 0]
    target = Target(metric, round(0.613 * baseline.metrics()[metric].item(), 4))
    space = Space(system, [], Replicates.of(system, AS_GIVEN), target)
    cut = Simulation(space, Sampling(96), space.points()[0]).cut(space.points()[0])
    wanted = capacc.calibrate(baseline, str(target), adjust="firm").firm_mw.item()
    assert cut.risk[0] + cut.bump[0] == pytest.approx(wanted, abs=1e-3 * space.size_mw)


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


@pytest.mark.slow
@pytest.mark.parametrize("target", ["lold=0.05", "lolh=0.2"])
def test_the_cost_is_that_of_the_best_fleet_on_a_grid_and_pay_is_by_the_count(target):
    """Each size of battery has the firm MW that calibration finds on the same samples."""
    battery = store("B", 400, 800, round_trip_efficiency=0.85, initial_charge=1)
    system = small(
        880 * spreads.WEEK, units=[*spreads.fleet(16), unit("P", 400)], storage=[battery]
    )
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
