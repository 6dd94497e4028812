"""Days that are drawn from history, against enumeration, profiles and a dense simulation."""

import dataclasses
import itertools

import dense
import numpy as np
import pytest
from expected import (
    EMPTY_START,
    FEW_SAMPLES,
    FOCUS,
    HISTORY,
    NOT_A_YEAR,
    NOT_MARGINAL,
    UNLIKELY_SYSTEM,
    expecting,
)
from hypothesis import given
from hypothesis import strategies as st
from systems import (
    examples,
    focused,
    random_system,
    small,
    store,
    times,
    unit,
    with_history,
    with_neighbours,
)

import capacc
from capacc import CapaccWarning, DemandResponse, InputError, Scenario
from capacc.system.assumptions import assumptions
from capacc.system.history import whole_days

pytestmark = expecting(
    NOT_MARGINAL, EMPTY_START, FEW_SAMPLES, FOCUS, HISTORY, NOT_A_YEAR, UNLIKELY_SYSTEM
)
DAYS = 12
SIZES_MW = {"gas": 600, "coal": 400, "wind": 200}
SPARE_MW, SPARE_RATE = 80, 0.1


def two_days():
    """A cold day and a mild one, each with six historical days, and one unit that fails itself."""
    rng = np.random.default_rng(5)
    columns = {
        name: np.clip(rng.uniform(low, 1, DAYS).repeat(24) - rng.uniform(0, 0.1, DAYS * 24), 0, 1)
        for name, low in zip(SIZES_MW, (0.6, 0.8, 0.1), strict=True)
    }
    history = whole_days(times(DAYS * 24, start="2020-01-01"), 3600, columns)
    bins = np.resize(["cold", "mild"], DAYS)
    history = history.with_days(history.dates, bins, rng.uniform(0.05, 3, DAYS))
    history = history.with_day_bins(times(2, 24), ["cold", "mild"])
    units = [unit(name, mw, class_=name, profile=name) for name, mw in SIZES_MW.items()]
    units.append(unit("spare", SPARE_MW, forced_outage_rate=SPARE_RATE, mttr_h=8))
    load_mw = np.repeat([800, 760], 24) + 90 * np.sin(np.arange(48) * np.pi / 12 - 2)
    return small(load_mw, units=units, history=history)


def enumerated(system):
    """Return EUE, each unit's factor and each day's share, over every pair of historical days."""
    history = system.history
    by_day = {name: history.column(name).reshape(DAYS, 24) for name in SIZES_MW}
    chances = history.weights / np.resize([history.weights[i::2].sum() for i in (0, 1)], DAYS)
    by_day_mwh, hours, saved = np.zeros(DAYS), 0.0, np.zeros(4)
    for *pair, is_up in itertools.product(range(0, DAYS, 2), range(1, DAYS, 2), (0, 1)):
        chance = chances[pair].prod() * (1 - SPARE_RATE if is_up else SPARE_RATE)
        shares = np.array([*(by_day[name][pair].ravel() for name in SIZES_MW), np.full(48, is_up)])
        short_mw = np.maximum(system.load_mw[:, 0] - [*SIZES_MW.values(), SPARE_MW] @ shares, 0)
        by_day_mwh[pair] += chance * short_mw.reshape(2, 24).sum(axis=1)
        hours += chance * np.count_nonzero(short_mw)
        saved += chance * shares @ (short_mw > 0)
    return by_day_mwh.sum(), saved / hours, by_day_mwh / by_day_mwh.sum()


@pytest.mark.parametrize("simulate", [capacc.simulate, focused])
def test_every_figure_matches_an_enumeration_of_all_pairs_of_days(simulate):
    system = two_days()
    eue, factors, shares = enumerated(system)
    baseline = simulate(system, 40_000)
    metrics, found, past = baseline.metrics(), capacc.accredit(baseline), baseline.history()
    assert metrics.eue_stderr < 0.02 * eue
    assert abs(metrics.eue - eue) < 4 * metrics.eue_stderr
    assert found.stderr.max() < 0.01
    assert (abs(found.factor - factors) < 4 * found.stderr).all()
    assert (abs(past.risk_share - shares) <= 4 * past.risk_share_stderr).all()
    assert past.risk_share.sum() == pytest.approx(1)


def test_the_weights_of_hours_give_a_units_factor_from_its_meter_data():
    system = two_days().add(store("B", 30, 60, round_trip_efficiency=0.8))
    baseline = capacc.simulate(system, 3000, focus=False)
    weights = baseline.history().weight.values
    from_meters = [weights @ system.history.column(name) for name in SIZES_MW]
    found = capacc.accredit(baseline, resources=list(SIZES_MW))
    np.testing.assert_allclose(from_meters, found.factor, rtol=1e-9)


@examples(40)
@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans(), st.booleans())
def test_each_sample_equals_a_dense_simulation(seed, regions, response, neighbours):
    system = with_history(random_system(seed, 2, response=response, regions=regions), seed)
    if neighbours and regions > 1:
        system = with_neighbours(system, seed)
    found = capacc.simulate(system, 4, seed=seed, focus=False).outcomes()
    for metric, wanted in dense.outcomes(system, seed, 4).items():
        np.testing.assert_allclose(found[metric], wanted, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_one_day_in_each_bin_equals_the_same_system_with_profiles(seed):
    system = with_history(random_system(seed, 3, regions=1 + seed % 2), seed)
    history = system.history
    weights = np.arange(history.dates.size) < 2  # The first day of each bin.
    history = history.with_days(history.dates, history.bins.texts, weights)
    drawn = system.replace(history=history)
    is_mild = dict(zip(history.day_dates, history.day_bins.texts == "mild", strict=True))
    dates = system.time.astype("datetime64[D]")
    days = history.dates[[int(is_mild[date]) for date in dates]]
    rows = history.time.searchsorted(days + (system.time - dates))
    profiles = {name: history.column(name)[rows] for name in history.names}
    written = system.replace(history=None, profiles=profiles)

    baselines = [capacc.simulate(each, 300, focus=False) for each in (drawn, written)]
    np.testing.assert_allclose(*(each.outcomes().eue for each in baselines), atol=1e-7)
    for method in ("ipa", "mri"):
        factors = [capacc.accredit(each, method).factor for each in baselines]
        np.testing.assert_allclose(*factors, atol=1e-7)


def test_a_store_keeps_the_history_and_the_draws(tmp_path):
    system = two_days()
    made = capacc.simulate(system, 500, store=tmp_path / "kept.zarr", focus=False)
    opened = capacc.open_baseline(tmp_path / "kept.zarr")
    assert opened.system.history.digest == system.history.digest
    np.testing.assert_array_equal(opened.history().risk_share, made.history().risk_share)


def test_a_draw_does_not_depend_on_the_fleet():
    system = two_days().retire("spare")
    short_mwh = capacc.simulate(system, 200, focus=False).outcomes().eue
    idle = system.add(unit("idle", 1e-9, forced_outage_rate=0.5, mttr_h=3))
    np.testing.assert_allclose(
        capacc.simulate(idle, 200, focus=False).outcomes().eue, short_mwh, 1e-8
    )


def test_risk_on_one_storm_is_warned_of():
    system = two_days()
    shares = {name: np.ones(DAYS * 24) for name in SIZES_MW}
    shares["gas"][48:72] = 0.2
    history = dataclasses.replace(system.history, values=np.column_stack(list(shares.values())))
    with pytest.warns(CapaccWarning, match="100% of all unserved energy .* 2020-01-03"):
        capacc.simulate(system.replace(history=history), 4000).metrics()


def test_a_factor_is_per_rated_mw_whatever_one_idle_hour_holds():
    units = [unit(f"G{i}", 100, forced_outage_rate=0.05, mttr_h=9) for i in range(10)]
    for first_mw in (100, 125):
        system = small(
            np.r_[100.0, [950.0] * 47],
            series={"dr": np.r_[first_mw, [100.0] * 47]},
            units=units,
            demand_response=[DemandResponse(name="DR", class_="DR", power_mw="dr", rated_mw=100)],
        )
        found = capacc.accredit(capacc.simulate(system, 2000), resources=["DR"])
        assert (found.factor.item(), found.nameplate_mw.item()) == pytest.approx((1, 100))
    unrated = system.replace(
        demand_response=[DemandResponse(name="DR", class_="DR", power_mw="dr")]
    )
    assert "per MW of their highest power: DR (125 MW)." in " ".join(assumptions(unrated))


def test_a_cap_on_injection_equals_a_profile_that_is_cut_off():
    sun = np.random.default_rng(0).random(48).round(2)
    units = [unit(f"G{i}", 30, forced_outage_rate=0.1, mttr_h=5) for i in range(5)]

    def exact(shares, **more):
        plant = unit("PV", 50, profile="sun", forced_outage_rate=0.05, mttr_h=5, **more)
        return capacc.convolve(small([140] * 48, units=[*units, plant], profiles={"sun": shares}))

    capped, cut = exact(sun, injection_mw=30), exact(np.minimum(sun, 0.6))
    assert capped.eue == pytest.approx(cut.eue)
    np.testing.assert_allclose(capped.factor, cut.factor)


def test_where_nothing_is_random_exact_runs_each_scenario_once():
    """The first day is 10 MW short for four hours, of which the battery covers two and a half."""
    system = capacc.System(
        time=np.tile(times(6), 2),
        load_mw=[90, 110, 110, 110, 110, 90] + [90] * 6,
        scenarios=[Scenario("hard", 6, 1), Scenario("easy", 6, 3)],
        units=[unit("G", 100)],
        storage=[store("B", 20, 25, initial_charge=1)],
    )
    found = capacc.convolve(system)
    assert (found.eue, found.lolh, found.lold) == pytest.approx((15 / 4, 2 / 4, 1 / 4))
    # A perfect MW saves 4 MWh. A MW more of the battery brings 1.25 MWh.
    np.testing.assert_allclose(found.factor, [1, 1.25 / 4])


def test_exact_refuses_days_that_are_drawn():
    with pytest.raises(InputError, match="drawn from history"):
        capacc.convolve(two_days())
