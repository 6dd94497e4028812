"""Weighted windows against exact figures, whole periods and the run that takes no shortcut."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
import reference
import xarray as xr
from commands import run, run_json
from expected import (
    EMPTY_START,
    FEW_SAMPLES,
    FOCUS,
    HISTORY,
    NOT_A_YEAR,
    OF_A_RANDOM_SYSTEM,
    OUTAGE_RATES,
    PRECISION,
    STORE,
    expecting,
)
from hypothesis import assume, given
from hypothesis import strategies as st
from systems import (
    examples,
    focused,
    random_system,
    small,
    store,
    unit,
    with_history,
    with_neighbours,
)

import capacc
from capacc import CapaccWarning, InputError, Line
from capacc.analyses.reliability import cautions

pytestmark = expecting(FEW_SAMPLES, PRECISION, FOCUS, NOT_A_YEAR, EMPTY_START, OUTAGE_RATES, STORE)
HOURS = np.arange(24 * 120)
DAILY = np.sin((HOURS - 11) * np.pi / 12)


def assert_agree(found, wanted, names=("eue", "lolh", "lold", "lolf")):
    for name in names:
        error = np.hypot(found[f"{name}_stderr"], wanted.get(f"{name}_stderr", 0))
        assert not (abs(found[name] - wanted[name]) > 4 * error + 1e-9).any(), name


def assert_factors_agree(found, wanted):
    error = np.hypot(found.stderr, wanted.get("stderr", 0))
    assert (abs(found.factor - wanted.factor) <= 4 * error).all()


def fleet(count, mw, **more):
    name = more.get("region", "G")
    return [
        unit(f"{name}{i}", mw, forced_outage_rate=0.05, mttr_h=30, **more) for i in range(count)
    ]


def spread_evenly():
    return small(1450 + 100 * DAILY, units=fleet(20, 100))


def one_very_large_unit():
    large = unit("Large", 1500, forced_outage_rate=0.002, mttr_h=60)
    return small(1500 + 200 * DAILY + HOURS / 20, units=[large, *fleet(40, 50)])


def a_lull_that_drains_the_stores():
    wind = np.where((HOURS >= 24 * 50) & (HOURS < 24 * 53), 0.0, 0.8)
    return small(
        1770 + 150 * DAILY,
        units=[*fleet(20, 100), unit("Wind", 1000, profile="wind")],
        storage=[store("Long", 400, 7000, initial_charge=1), store("Short", 200, 600)],
        profiles={"wind": wind},
    )


def one_line_out():
    return small(
        np.column_stack([1200 + 100 * DAILY, 190 + 40 * DAILY + HOURS / 200]),
        regions=["A", "B"],
        units=[*fleet(22, 100, region="A"), *fleet(5, 50, region="B")],
        lines=[Line(name="L", from_="A", to="B", capacity_mw=300, mttf_h=20_000, mttr_h=20)],
    )


EXACT = {
    "plain": lambda: capacc.load("ieee-rts-79"),
    "partial": reference.with_partial_outages,
    "levels": lambda: reference.with_the_plan().replace(load_uncertainty=0.05, reserve_mw=50),
    "lagging": reference.cold_snap,
    "share": lambda: reference.cold_snap(varying_outages="share"),
    "even": spread_evenly,
    "large": one_very_large_unit,
}


@pytest.mark.parametrize("name", EXACT)
def test_windows_match_convolution(name):
    system = EXACT[name]()
    baseline, exact = focused(system, 60_000), capacc.convolve(system)
    assert baseline.focus
    assert_agree(baseline.metrics(), exact, ("eue", "lolh"))
    assert_factors_agree(capacc.accredit(baseline), exact)


@pytest.mark.statistical
@pytest.mark.parametrize("build", [a_lull_that_drains_the_stores, one_line_out])
def test_systems_built_to_fool_the_aim(build):
    windows, periods = focused(build(), 40_000), capacc.simulate(build(), 100_000)
    assert_agree(windows.metrics(), periods.metrics())
    assert_factors_agree(*(capacc.accredit(b, by="class") for b in (windows, periods)))


@expecting(*OF_A_RANDOM_SYSTEM)
@examples(30)
@given(
    st.integers(0, 10**6),
    st.sampled_from([False, True, "forgiven"]),
    st.sampled_from([1, 1, 3]),
    st.sampled_from([False, "smooth", True]),
)
def test_a_short_window_gives_what_one_from_the_start_does(seed, response, regions, features):
    """Sample by sample, so the state of every store and debt at the day's start is exact."""
    system = random_system(seed, None, seed % 2, response, regions, seed % 3 == 0, features)
    short, whole = (focused(system, 60, seed, every_step=every) for every in (False, True))
    assume(short.focus and short.outcomes().eue.any())
    xr.testing.assert_allclose(short.outcomes(), whole.outcomes(), atol=1e-6)
    new = [store("New", 6, 50, region="R0", mttf_h=30, mttr_h=4), unit("U", 4, region="R0")]
    for resources in (["G1", *(part.name for part in system.storage)], new):
        for method in ("ipa", "mri"):
            options = {"resources": resources, "step": 0.7}
            found, wanted = (capacc.accredit(b, method, **options).mri for b in (short, whole))
            np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-4)
    if system.demand_response:
        xr.testing.assert_allclose(short.calls(), whole.calls(), atol=1e-6)


@expecting(HISTORY)
@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(6))
def test_every_feature_agrees_with_whole_periods(seed):
    system = random_system(seed, 2, response=seed % 2, regions=1 + seed % 3, features=True)
    if seed in (2, 4):
        system = with_neighbours(system, seed)
    if seed in (3, 4) and not system.history:
        system = with_history(system, seed)
    windows, periods = focused(system, 12_000), capacc.simulate(system, 6000)
    for by in (None, "scenario", "region", "season", "load_level"):
        found, wanted = windows.metrics(by=by), periods.metrics(by=by)
        assert_agree(found, wanted, ("eue", "lolh", "lold", "lolf", "neue"))
    assert_factors_agree(
        *(capacc.accredit(b, "mri", step=2, by="class") for b in (windows, periods))
    )
    hourly = windows.hourly()
    lolh = (hourly.shortfall_probability * hourly.probability).sum() * system.step_h
    assert lolh == pytest.approx(windows.metrics().lolh)
    if any(part.region not in system.external_regions for part in system.demand_response):
        assert_agree(windows.calls(), periods.calls(), ("calls", "hours"))


@pytest.mark.statistical
def test_questions_that_move_the_risk_are_aimed_again():
    """Without the sun, the risk moves from the dark last month to the high load of the first."""
    sun = np.where(HOURS < 24 * 90, 1.0, 0.0)
    system = small(
        1350 + 100 * DAILY + 500 * (HOURS < 24 * 30),
        units=[*fleet(20, 100), unit("Sun", 900, profile="sun", class_="Solar")],
        profiles={"sun": sun},
    )
    baseline, level = focused(system, 20_000), capacc.convolve(system).eue
    found = capacc.accredit(baseline, resources="Sun", addition="last-in").squeeze()
    assert found.stderr < 0.005
    for side in (-1, 1):
        mw = (found.factor + 4 * side * found.stderr).item() * 900
        eue = capacc.convolve(system.retire("Sun").add(unit("Firm", mw))).eue
        assert np.sign(level - eue) == side
    for target in (level / 300, level * 300):
        scale = capacc.calibrate(baseline, f"eue={target.item()}")
        assert scale.achieved_stderr < 0.03 * target
        ends = (scale.load_scale + k * scale.load_scale_stderr for k in (-4, 4))
        low, high = (capacc.convolve(system.scale_load(end.item())).eue for end in ends)
        assert low < target < high


def test_the_store_shows_each_windows_start_weight_and_margin(tmp_path):
    system = capacc.load("ieee-rts-79")
    baseline = capacc.simulate(system, 500, store=tmp_path / "s", focus=True, chunk_samples=64)
    opened, outcomes = xr.open_zarr(tmp_path / "s"), baseline.outcomes()
    np.testing.assert_array_equal(opened.weight, outcomes.weight)
    np.testing.assert_array_equal(system.time[opened.start], baseline.margin.start)
    np.testing.assert_array_equal(opened.margin, baseline.margin)
    assert (outcomes.eue * outcomes.weight).mean() == pytest.approx(baseline.metrics().eue)
    last_day = [row[np.isfinite(row)][-24:] for row in opened.margin.values]
    np.testing.assert_allclose(np.maximum(-np.array(last_day), 0).sum(axis=1), outcomes.eue, 1e-6)
    np.testing.assert_allclose(baseline.shortfall.sum("hour"), outcomes.eue)
    uncapped = capacc.simulate(system, 500, focus=True, capped=False).margin
    np.testing.assert_allclose(np.minimum(uncapped, baseline.headroom_mw), opened.margin, atol=1e-9)
    assert json.loads((tmp_path / "s/zarr.json").read_text())["attributes"]["capacc_format"] == 4


def test_chunks_extension_and_mending_change_no_bit(tmp_path):
    system, path = a_lull_that_drains_the_stores(), tmp_path / "s"
    wanted = focused(system, 300, chunk_samples=512).outcomes()
    focused(system, 100, store=path, chunk_samples=32)
    (path / "tight/1.zip").unlink()
    (path / "weight/c.0").write_bytes(b"torn")
    shutil.rmtree(path / "aim")
    assert focused(system, 300, store=path).outcomes().equals(wanted)
    assert capacc.open_baseline(path).outcomes().equals(wanted)
    with pytest.raises(InputError, match="its samples are focused windows"):
        capacc.simulate(system, 9, store=path)


def test_what_needs_whole_periods_is_refused():
    baseline = capacc.simulate(capacc.load("ieee-rts-79"), 500, focus=True)
    for ask in (
        lambda: baseline.metrics(risk="cvar:0.9"),
        lambda: capacc.accredit(baseline, risk="quantile:0.9"),
        lambda: capacc.calibrate(baseline, "eue=9", risk="cvar:0.9"),
        baseline.events,
        baseline.worst_events,
    ):
        with pytest.raises(InputError, match="needs whole study periods"):
            ask()
    assert baseline.metrics().shortfall_probability.isnull()
    said = run("assess", "ieee-rts-79", "--focus", "--risk", "cvar:0.9", status=2)[1]
    assert "whole study periods" in said


def test_where_focus_cannot_help_whole_periods_are_sampled():
    system = spread_evenly().scale_load(1.2)
    with pytest.warns(CapaccWarning, match="whole periods reach the same error sooner"):
        baseline = capacc.simulate(system, 50, focus=True)
    assert baseline.outcomes().equals(capacc.simulate(system, 50).outcomes())


def test_a_long_memory_and_uneven_weights_are_said(monkeypatch):
    monkeypatch.setattr(capacc.samples.focus.pilot, "_with_two_levels", lambda *_: None)
    tank = store("Tank", 50, 5000, refill_mw=0.1, initial_charge=1)
    with pytest.warns(CapaccWarning, match="each window begins with its study period"):
        focused(spread_evenly().add(tank), 10)
    assert cautions.uneven_weights(5000, 40)
    assert not cautions.uneven_weights(50, 30)


@pytest.mark.statistical
def test_precision_adds_samples_and_gives_like_units_one_figure(tmp_path):
    found = run_json("accredit", "ieee-rts-79", "--precision", 0.003, "--out", tmp_path)
    rows, exact = found["resources"], capacc.convolve(capacc.load("ieee-rts-79"))
    assert found["focus"]
    assert found["samples"] == rows[0]["samples"] > 20_000
    assert 0.002 < max(row["stderr"] for row in rows) <= 0.003
    assert len({row["factor"] for row in rows}) == 9
    for row in rows:
        assert abs(row["factor"] - exact.factor.sel(resource=row["name"])) < 4 * row["stderr"]
    assert "one weighted day" in (tmp_path / "report.html").read_text()
    tail = run_json("accredit", "ieee-rts-79", "--precision", 0.05, "--risk", "cvar:0.9")
    assert not tail["focus"]


def test_precision_stops_at_the_cap_and_keeps_unlike_units_apart():
    system = spread_evenly()
    system = system.replace(
        units=[dataclasses.replace(system.units[0], mttr_h=9), *system.units[1:]]
    )
    baseline = capacc.simulate(system, 100, max_samples=3000)
    with pytest.warns(CapaccWarning, match="Stopped at the cap of 3,000 samples"):
        found = capacc.accredit(baseline, "elcc", precision=1e-4)
    assert (found.samples, len(set(found.factor.values))) == (3000, 2)


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["plain", "even", "large", "lagging"])
def test_intervals_cover(name):
    system = EXACT[name]()
    exact, hits = capacc.convolve(system), []
    for seed in range(200):
        baseline = focused(system, 4000, seed)
        found, factors = baseline.metrics(), capacc.accredit(baseline)
        covered = abs(factors.factor - exact.factor) <= 1.96 * factors.stderr
        hits.append([found.eue_low <= exact.eue <= found.eue_high, covered.mean()])
    assert (np.mean(hits, axis=0) >= 0.9).all()
    assert (np.mean(hits, axis=0) <= 0.99).all()
