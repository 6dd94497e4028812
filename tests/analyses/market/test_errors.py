"""A market's errors, against clearing it again on other seeds, loads and weather years."""

import numpy as np
import pandas as pd
import pytest
import spreads
from spreads import PERFECT, years
from systems import small, unit

import capacc
from capacc import CapaccWarning
from capacc.analyses.market import clearing
from capacc.options import Clearing, Sampling
from capacc.samples.drift import Drift
from capacc.stats.estimate import Estimate

pytestmark = pytest.mark.filterwarnings("ignore::capacc.CapaccWarning")


@pytest.mark.slow
def test_errors_match_the_spread_over_seeds():
    """So few seeds tell a spread to 20%, and so a factor of 2. `make intervals` takes more."""
    found = spreads.ratios([spreads.cleared("demand", seed) for seed in range(14)])
    assert all(x for (_, kind), x in found.items() if kind != "Price")  # An offer sets that.
    assert all(0.5 < ratio < 2 for ratios in found.values() for ratio in ratios), found


def test_the_error_of_a_calibrated_load_is_in_the_market_s():
    """With nothing random, 1% more load takes 1 MW more."""
    system, load = (
        small([100.0, 80.0], units=[unit("P", 150)]),
        [Drift("load", Estimate.exact(1.0).with_error(0.01))],
    )
    both = clearing.run(system, Sampling(160), Clearing(PERFECT, target="eue=5"), load)
    np.testing.assert_allclose(both.cleared_mw_stderr, 1, rtol=1e-3)
    np.testing.assert_allclose(both.payments_stderr, 10, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("aim", [{"target": "eue=3"}, {"target": "lold=0.05"}, {"voll": 100}])
def test_the_weather_error_is_that_of_clearing_without_each_year(aim):
    def cleared(peaks):
        return capacc.clear(capacc.simulate(years(peaks), 6000, focus=True), PERFECT, **aim)

    peaks = [520, 545, 560, 590]
    without = [cleared(np.delete(peaks, k)).offer_cost[0] for k in range(len(peaks))]
    wanted = np.sqrt((len(without) - 1) * np.var(without))
    np.testing.assert_allclose(cleared(peaks).offer_cost_weather_stderr, wanted, rtol=0.25)


@pytest.mark.slow
def test_a_count_with_several_offers_at_the_margin_warns_of_their_errors():
    found = spreads.cleared("lold", 0).sel(market="simulated")
    assert ((found.cleared_mw > 0) & (found.cleared_mw < found.nameplate_mw)).sum() > 1
    assert found.warned.all()


def test_a_count_with_limited_calls_warns_that_another_mix_may_do_as_well():
    system, offers = spreads.called()
    with pytest.warns(CapaccWarning, match="lold is far from convex"):
        capacc.clear(capacc.simulate(system, 160), offers, target="lold=0.3")


def test_an_offer_that_other_samples_would_decide_otherwise_is_named():
    system = small(
        500 * spreads.WEEK[:24],
        units=[*spreads.fleet(10), unit("P", 400), spreads.gas("A", 1, 0.2)],
    )
    offers = pd.DataFrame({"name": ["P", "A"], "price": [10, 8]})
    with pytest.warns(CapaccWarning, match="all or none of a step of A"):
        capacc.clear(capacc.simulate(system, 800), offers, target="eue=20")
