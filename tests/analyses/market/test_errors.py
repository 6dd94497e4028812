"""A market's errors, against clearing it again on other seeds, loads and weather years."""

import re

import numpy as np
import pandas as pd
import pytest
import spreads
from expected import JUMPS, NOT_A_YEAR, ROUGH_MARKET, expecting
from scipy.stats import binom
from spreads import PERFECT, years
from systems import small, unit

import capacc
from capacc import CapaccWarning, DemandResponse, LoadForecast, Scenario
from capacc.analyses.market import clearing
from capacc.options import Clearing, Sampling
from capacc.samples.drift import Drift
from capacc.stats.estimate import Estimate
from capacc.system import forecast

pytestmark = expecting(JUMPS, ROUGH_MARKET, NOT_A_YEAR)


@pytest.mark.statistical
def test_errors_match_the_spread_over_seeds():
    """So few seeds tell a spread to 20%, and so a factor of 2. `make intervals` takes more."""
    found = spreads.ratios([spreads.cleared("demand", seed) for seed in range(14)])
    assert all(x for (_, kind), x in found.items() if kind != "Price")  # An offer sets that.
    assert all(0.5 < ratio < 2 for ratios in found.values() for ratio in ratios), found


@pytest.mark.parametrize(("kind", "error"), [("load", 0.01), ("firm", 1.0)])
def test_the_error_of_a_calibration_is_in_the_market_s(kind, error):
    """With nothing random, 1% more load takes 1 MW more, and so does 1 firm MW less."""
    system = small([100.0, 80.0], units=[unit("P", 150)])
    drift = Drift(kind, Estimate.exact(1.0).with_error(error))
    both = clearing.run(system, Sampling(160), Clearing(PERFECT, target="eue=5"), [drift]).dataset
    np.testing.assert_allclose(both.cleared_mw_stderr, 1, rtol=1e-3)
    np.testing.assert_allclose(both.payments_stderr, 10, rtol=1e-3)


@pytest.mark.statistical
@pytest.mark.parametrize("aim", [{"target": "eue=3"}, {"target": "lold=0.05"}, {"voll": 100}])
def test_the_weather_error_is_that_of_clearing_without_each_year(aim):
    def cleared(peaks):
        return capacc.clear(capacc.simulate(years(peaks), 6000, focus=True), PERFECT, **aim)

    peaks = [520, 545, 560, 590]
    without = [cleared(np.delete(peaks, k)).offer_cost[0] for k in range(len(peaks))]
    wanted = np.sqrt((len(peaks) - 1) * np.var(without))
    np.testing.assert_allclose(cleared(peaks).offer_cost_weather_stderr, wanted, rtol=0.25)


@pytest.mark.statistical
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


def weather_error_mw(system):
    found = clearing.run(system, Sampling(1200), Clearing(PERFECT, target="eue=3")).dataset
    return found.cleared_mw_weather_stderr.values.ravel()


def firm_years(peaks, weather_years=None, **more):
    """Return a system with one step in each scenario, and nothing random but the scenario."""
    labels = weather_years or [None] * len(peaks)
    scenarios = [Scenario(name=f"S{i}", steps=1, weather_year=x) for i, x in enumerate(labels)]
    return small(np.array(peaks, float), units=[unit("P", 400)], scenarios=scenarios, **more)


def jackknife_mw(loads):
    """Return the error of the MW for an EUE of 3, given the loads without each year."""
    sizes_mw = np.linspace(400, 0, 40_001)
    eues = [np.maximum(np.subtract.outer(load, sizes_mw), 0).mean(axis=0) for load in loads]
    needed_mw = [sizes_mw[eue.searchsorted(3)] for eue in eues]
    return np.sqrt((len(loads) - 1) * np.var(needed_mw))


def test_scenarios_of_one_weather_year_are_left_out_together():
    peaks = np.array([100, 104, 108, 115])
    system = firm_years(np.repeat(peaks, 3), [str(year) for year in np.repeat(range(4), 3)])
    wanted = jackknife_mw([np.delete(peaks, year) for year in range(4)])
    np.testing.assert_allclose(weather_error_mw(system), wanted, rtol=0.15)


def test_the_weather_error_allows_for_a_forecast_that_other_years_would_have_met():
    """The years are scaled to one median peak, so only their spread about it matters."""
    peaks = np.linspace(95, 105, 21)
    system = firm_years(peaks, load_forecast=[LoadForecast(year=2030, peak_mw=100)]).year(2030)
    moves = forecast.load_moves(system)[:, pd.Timestamp(system.time[0]).month - 1, 0]
    wanted = jackknife_mw([np.delete(peaks, year) * (1 + moves[year]) for year in range(21)])
    unscaled = jackknife_mw([np.delete(peaks, year) for year in range(21)])
    assert abs(wanted / unscaled - 1) > 0.15
    np.testing.assert_allclose(weather_error_mw(system), wanted, rtol=0.1)


@pytest.mark.parametrize("aim", [{"voll": 4000}, {"target": "lold=0.3"}], ids=["voll", "lold"])
def test_no_figure_or_error_depends_on_the_size_of_a_chunk(aim):
    system, offers = spreads.plain()
    few, many = (
        clearing.run(system, Sampling(600, focus=True, chunk_samples=size), Clearing(offers, **aim))
        for size in (600, 50)
    )
    for key, values in few.dataset.items():
        np.testing.assert_allclose(values, many.dataset[key], 1e-6, 1e-6, err_msg=key)


def test_a_factor_that_smoothing_has_biased_gets_a_warning_of_that_size():
    """One day, ten equal units and a three-hour call. The nearest jump is 7.15 MW away."""
    net = np.array([550.0] * 12 + [650, 745, 807.15, 845, 862, 868, 866, 855, 838, 750, 650, 560])
    sun = np.maximum(np.cos(2 * np.pi * (np.arange(24) - 13) / 24) - 0.1, 0) / 0.9

    def eue(added_mw):
        total = 0.0
        for out in range(11):
            deficit = np.maximum(net - 100 * (10 - out) - added_mw, 0)
            called = np.flatnonzero(deficit)[:3]
            deficit[called] = np.maximum(deficit[called] - 60, 0)
            total += binom.pmf(out, 10, 0.05) * deficit.sum()
        return total

    units = [unit(f"G{i}", 100, forced_outage_rate=0.05, mttr_h=1e6) for i in range(10)]
    system = small(
        net + 50 * sun,
        units=[*units, unit("PV", 50, profile="sun")],
        profiles={"sun": sun},
        demand_response=[DemandResponse(name="DR", class_="DR", power_mw=60, max_call_h=3)],
    )
    offers = pd.DataFrame({"name": ["PV"], "price": [1]})
    found = capacc.clear(capacc.simulate(system, 20_000), offers, voll=1000).isel(market=0)
    true = (eue(0) - eue(0.01 * sun)) / (eue(0) - eue(0.01))
    said = re.search(r"The factor of PV may be off by ([\d.]+\d)", found.attrs["warnings"])
    assert float(said[1]) == pytest.approx(abs(found.factor.item() - true), rel=0.25)
