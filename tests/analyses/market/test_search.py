"""The short cuts of a clearing's search, against the long way round."""

import numpy as np
import pandas as pd
import pytest
import spreads
from bundles import bundle_at, setting_of
from expected import NOT_A_YEAR, ROUGH_MARKET, expecting
from pockets import pocket, pocket_eue
from spreads import PERFECT, years
from systems import random_system, unit

import capacc
from capacc import CapaccWarning
from capacc.analyses.market import pricing, probes
from capacc.analyses.market.offers import built, offer_fields, read_offers
from capacc.analyses.market.search import Search
from capacc.analyses.planning.targets import Target
from capacc.engine.model.model import MODELS
from capacc.options import Sampling
from capacc.samples.focus import plain
from capacc.samples.mixes import MixSamples
from capacc.stats.halves import OF_YEARS, stderr

pytestmark = expecting(ROUGH_MARKET, NOT_A_YEAR)


def solved(system, offers, samples, level, seed=1, count=None):
    offers = read_offers(offer_fields(offers), system)
    search = Search(setting_of(system, offers.names, count), Sampling(samples, seed, focus=True))
    return search, pricing.solve(
        search, offers, 0.0, np.full(search.setting.replicates.size, level)
    )


@pytest.mark.parametrize("focus", [False, True])
@pytest.mark.parametrize("count", [None, Target("lold", 0.05)])
def test_a_year_that_is_not_run_leaves_its_replicate_as_it_was(focus, count):
    setting = setting_of(years([520, 545, 560, 620]), ["P"], count)
    bundle = bundle_at(setting, Sampling(4000, focus=focus), setting.space.point(300))
    point = setting.space.point(280)
    replicate = OF_YEARS.start + 3
    bundle.risk.plane(point)  # So that both have the same anchor, and a count the same bell.
    without = bundle.without(3)
    whole = bundle.cut(point)
    alone = without.cut(point)
    assert alone.risk[0] < whole.risk[0] - 3 * stderr(whole.risk)
    # A count's replicate is a step from the root of what was run, so it differs a little.
    wanted = pytest.approx(whole.risk[replicate], abs=10 if count else 1e-9)
    assert alone.risk[replicate] == wanted
    np.testing.assert_allclose(alone.saved[replicate, :2], whole.saved[replicate, :2])


@pytest.mark.parametrize("seed", range(6))
def test_a_guide_s_plane_is_the_exact_one(seed):
    kinds = {"regions": 1 + seed % 2, "response": seed % 3 > 0, "features": seed > 2}
    system = random_system(seed, 2, **kinds).scale_load(1.05)
    setting = setting_of(system, [*system.resources])
    rng = np.random.default_rng(seed)
    sizes_mw = [system.nameplate_mw(name) * rng.uniform(0.8, 1) for name in system.resources]
    point = setting.space.point(sizes_mw)
    exact = bundle_at(setting, Sampling(48), point).cut(point)
    quick = bundle_at(setting, Sampling(48), point, is_guide=True).cut(point)
    assert exact.risk[0] == quick.risk[0] > 0
    np.testing.assert_allclose(quick.saved[0], exact.saved[0], rtol=1e-3, atol=1e-3)


@pytest.mark.statistical
def test_windows_that_miss_a_risk_of_the_cleared_fleet_are_aimed_again(monkeypatch):
    """The first aim knows nothing of two regions that are short together."""
    monkeypatch.setattr(plain, "WARY_SHORT_PERIODS", 0)
    verdicts, serves = [], MixSamples.serves
    monkeypatch.setattr(
        MixSamples, "serves", lambda *x: verdicts.append(serves(*x)) or verdicts[-1]
    )
    MODELS.clear()
    system, offers = pocket(), pd.DataFrame({"name": ["P"], "price": [1]})
    level = pocket_eue(system, (60, 0))
    _, (_, found, _) = solved(system.add(unit("P", 600, region="M")), offers, 20_000, level)
    MODELS.clear()
    assert verdicts == [False, True]
    true = pocket_eue(system, (600 * found.taken[0], 0))
    assert abs(true - level) < 4 * stderr(found.cut.risk) < 0.1 * level


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(1, 5))
def test_a_guided_search_meets_a_target_in_few_passes_though_eue_jumps(seed):
    search, (_, found, _) = solved(*spreads.called(), 10_000, 60, seed)
    assert 60 - stderr(found.cut.risk) < found.cut.risk[0] <= 60
    assert search._all.size <= 6


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(1, 4))
def test_a_guided_search_meets_a_count_in_few_passes_though_it_jumps(seed):
    """The fleet is then built, and run on whole periods."""
    system, offers = spreads.called()
    search, (solver, found, _) = solved(system, offers, 10_000, 0, seed, Target("lold", 0.3))
    assert -stderr(found.cut.risk) < solver.excess(found.cut) <= 0
    assert search._all.size <= 6
    fleet = built(system, solver.offers.names, solver.offers.cleared_mw(found.taken))
    metrics = capacc.simulate(fleet, 100_000).metrics()
    assert metrics.lold == pytest.approx(0.3, abs=0.03)


def test_weather_errors_whose_probes_do_not_settle_are_called_rough(monkeypatch):
    monkeypatch.setattr(probes, "MOST_PROBES", 4)
    baseline = capacc.simulate(years([480, 490, 500, 640]), 2000, focus=True)
    with pytest.warns(CapaccWarning) as caught:
        capacc.clear(baseline, PERFECT, target="eue=3")
    assert any("weather errors are rough" in str(each.message) for each in caught)
