"""The check by plain sampling, and the aim that learns from it, against exact figures."""

import numpy as np
import pytest
from commands import run, run_json
from pockets import fleet, pocket, pocket_eue
from systems import focused, random_system, small, store
from two_risks import DAY, HOUR, KINDS, bump, compare

import capacc
from capacc import CapaccWarning, DemandResponse
from capacc.engine.evaluate import find_shortfalls
from capacc.engine.model.model import MODELS, model_of
from capacc.messages import collected
from capacc.samples.drawing import proposals
from capacc.samples.focus import aiming, fitting, plain


def assert_near(value, stderr, exact, most_rse):
    assert abs(value - exact) < 4 * stderr < 4 * most_rse * exact


@pytest.fixture
def quick(monkeypatch):
    """Checks of the usual size, where the signs of a missed risk would call for larger ones."""
    monkeypatch.setattr(plain, "WARY_SHORT_PERIODS", 0)
    MODELS.clear()
    yield monkeypatch
    MODELS.clear()


@pytest.mark.parametrize("seed", range(4))
def test_plain_days_get_the_weights_that_windows_do(seed):
    """A day of weight w is drawn with 1 / w of its true chance, so E_q[w g(w)] = E_p[g(w)]."""
    system = random_system(seed, 2, regions=1 + seed % 3, features="smooth").scale_load(0.6)
    model = model_of(system)
    found, samples = aiming.Aiming(model), plain.PlainSamples(model)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "OUTLYING", 0)
        patch.setattr(fitting, "_best_shares", lambda table, _: np.full(len(table), 1 / len(table)))
        aim, _ = fitting.fitted(found._views, [samples.block(0)], model, found.rough_aim())
    assert proposals.furthest_anchor(aim) > 0
    days, (periods,), _ = samples.block(1, 3)
    weights = days.weights(model, aim)
    middle = np.median(weights)
    foretold = np.bincount(days.sample % plain.BLOCK, 1 / (weights + middle), periods)
    seen = np.zeros(8000)
    for _, episodes in aiming.Windows(5, aim, 0, False).episodes(model, range(8000), model.need()):
        short = find_shortfalls(model, episodes)
        seen[short.sample] = short.weight / (short.weight + middle)
    stderr = np.hypot(*(x.std() / x.size**0.5 for x in (foretold, seen)))
    assert_near(seen.mean(), stderr, foretold.mean(), 0.1)


def test_regions_that_are_short_together_are_learnt(quick):
    system = pocket()
    baseline = capacc.simulate(system, 20_000, 2, focus=True)
    found, place = baseline.metrics(), capacc.accredit(baseline, by="region").sel(resource="N")
    assert baseline.focus
    assert [False, True, True] in baseline._samples.sampler.aim.areas.tolist()
    assert_near(found.eue, found.eue_stderr, pocket_eue(system), 0.02)
    north = system.load_mw[:, 1:].sum() / system.load_mw.sum()
    saved = [
        pocket_eue(system) - pocket_eue(system, mw)
        for mw in ((0, 1e-3), ((1 - north) / 1000, north / 1000))
    ]
    assert_near(place.factor, place.stderr, saved[0] / saved[1], 0.02)
    assert 0 < found.missed_risk_limit == place.missed_risk_limit < 0.05


def test_stored_windows_that_fail_are_kept_with_a_warning(quick, tmp_path):
    """Like those of a release that had no check."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(aiming, "MOST_FITS", 0)
        patch.setattr(capacc.samples.design, "why_not_focus", lambda *_: None)
        before = capacc.simulate(pocket(), 4000, store=tmp_path, focus=True).outcomes()
    MODELS.clear()
    for baseline in (
        capacc.open_baseline(tmp_path),
        capacc.simulate(pocket(), 4000, store=tmp_path, focus=True),
    ):
        assert baseline.outcomes().equals(before)
        with pytest.warns(CapaccWarning, match="windows miss part of the risk"):
            assert capacc.accredit(baseline).missed_risk_limit > 0.1


def test_where_no_aim_passes_whole_periods_are_sampled(quick):
    quick.setattr(aiming, "MOST_FITS", 0)
    with pytest.warns(CapaccWarning, match="in place of focused windows, because a check by plain"):
        baseline = capacc.simulate(pocket(), 300, focus=True)
    assert baseline.outcomes().equals(capacc.simulate(pocket(), 300).outcomes())


@pytest.mark.statistical
def test_a_question_whose_windows_fail_is_answered_from_whole_periods(quick):
    """The pocket has no risk to learn from until capacity is moved out of it."""
    system = pocket(600)
    baseline, asked = capacc.simulate(system, 20_000, focus=True), {"step": 400, "span": 400}
    spread = {"moved_to": "M"} | asked
    learnt = capacc.curve(baseline, **spread).sel(firm_mw=400)
    exact = pocket_eue(system, (400, -400))
    assert_near(learnt.eue, learnt.eue_stderr, exact, 0.05)
    quick.setattr(aiming, "MOST_FITS", 0)
    with pytest.warns(CapaccWarning, match="answered from whole study periods"):
        whole = capacc.curve(baseline, **spread).sel(firm_mw=400)
    assert_near(whole.eue, whole.eue_stderr, exact, 0.1)


@pytest.mark.statistical
def test_a_longer_run_gets_a_stricter_check_and_is_aimed_again_if_it_fails(quick, tmp_path):
    """The first check is made too small to see a pocket with a twentieth of the risk."""
    system = pocket(815)
    quick.setattr(plain, "SHORT_PERIODS", 2)
    quick.setattr(plain, "strictness", lambda windows: 9 * (windows > 20_000))
    quick.setattr(aiming, "strictness", plain.strictness)
    baseline = capacc.simulate(system, 20_000, store=tmp_path, focus=True)
    first = baseline.outcomes()
    found = capacc.simulate(system, 20_000, store=tmp_path, focus=True, target_rse=0.004)
    assert found.store.parent == tmp_path
    metrics = found.metrics()
    assert metrics.missed_risk_limit < 0.03 < first.missed_risk_limit
    assert_near(metrics.eue, metrics.eue_stderr, pocket_eue(system), 0.005)
    assert capacc.open_baseline(tmp_path).outcomes().equals(first)


@pytest.mark.statistical
def test_every_point_of_a_wide_curve_is_right():
    system = capacc.load("ieee-rts-79")
    found = capacc.curve(capacc.simulate(system, 20_000, focus=True), step=300, span=600)
    for mw, point in found.groupby("firm_mw"):
        exact = capacc.convolve(system.replace(load_mw=system.load_mw - mw)).eue
        assert_near(point.eue.item(), point.eue_stderr.item(), exact, 0.05)


@pytest.mark.statistical
def test_without_a_programme_the_risk_moves_to_the_hours_that_it_covers():
    """With it, only the mornings have any risk. It is never out, so it equals less load."""
    hour = HOUR[: 24 * 60] % 24
    evening = np.where(HOUR[: 24 * 60] < 24 * 10, 1.0, 0.0) * ((hour >= 17) & (hour < 20))
    load = 1000 + 450 * ((hour == 8) & (HOUR[: 24 * 60] > 24 * 40)) + 900 * evening
    programme = DemandResponse(name="P", class_="DR", power_mw=800, available_hours="17-20")
    system = small(load, units=fleet(20), demand_response=[programme])
    found = capacc.accredit(focused(system, 20_000), resources="P", addition="last-in").squeeze()
    level = capacc.convolve(small(load - 800 * evening, units=fleet(20))).eue
    for side in (-1, 1):
        firm_mw = 800 * (found.factor + 4 * side * found.stderr).item()
        assert np.sign(level - capacc.convolve(small(load - firm_mw, units=fleet(20))).eue) == side
    assert found.stderr < 0.005


def test_a_risk_too_rare_to_check_gets_a_warning(quick):
    quick.setattr(plain, "MOST_PERIODS", 500)
    baseline = capacc.simulate(capacc.load("ieee-rts-79").scale_load(0.7), 2000, focus=True)
    with pytest.warns(CapaccWarning, match="too rare to be sure"):
        assert baseline.metrics().missed_risk_limit > 0.5


def test_the_command_says_what_could_be_missed():
    line = "assess", "ieee-rts-79", "--focus", "--samples", 2000
    limit = run_json(*line)["missed_risk_limit"]
    assert f"could have missed at most {limit:.1%}" in " ".join(run(*line)[0].split())


@pytest.mark.statistical
def test_a_budget_that_rarely_runs_out_is_found():
    """In one short period of several hundred, which yet holds a seventh of the worth of a MW."""
    summer = 3170 * (0.7 + 0.3 * bump(HOUR % 24, 17, 3)) * (0.6 + 0.4 * bump(DAY, 200, 20))
    load = np.maximum(summer, 2810 * (0.93 + 0.07 * bump(HOUR % 24, 18, 4)) * (DAY < 31))
    system = small(
        load, units=fleet(30, mttr_h=48), storage=[store("Lake", 600, 55_000, budget="month")]
    )
    with collected():  # The figures must agree whether or not focus gives way.
        found, whole = (
            capacc.accredit(capacc.simulate(system, 300_000, focus=focus), resources="Lake")
            for focus in (True, False)
        )
    assert_near(found.factor, np.hypot(found.stderr, whole.stderr), whole.factor, 0.05)
    assert found.factor < 0.95


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_systems_with_two_risks_agree_with_whole_periods(seed):
    found = compare(seed, periods=60_000)
    assert np.abs(found.gaps).max() < 4.5
    assert 0.01 < found.lesser_share <= 0.5
