"""Partial outages, load levels, reserve and outages that follow the weather."""

import dataclasses
import itertools

import numpy as np
import pytest
import reference
from expected import EMPTY_START, FEW_SAMPLES, NOT_A_YEAR, OUTAGE_RATES, expecting
from systems import random_system, small, times, unit

import capacc
from capacc import CapaccWarning, InputError, LoadLevel, Scenario, System, TemperatureOutage
from capacc.system import assumptions, outages

pytestmark = expecting(FEW_SAMPLES, NOT_A_YEAR, EMPTY_START, OUTAGE_RATES)


def uncertain(share):
    return lambda: capacc.load("ieee-rts-79").replace(load_uncertainty=share)


@pytest.mark.parametrize(
    ("build", "lolh", "eue", "lole"),
    [
        (reference.with_partial_outages, 5.66597, 650.751, 0.88258),
        (uncertain(0.02), 10.01962, 1270.709, 1.45110),
        (uncertain(0.05), 13.55229, 1842.091, 1.91129),
        (reference.with_the_plan, 17.91157, 2092.636, 2.66659),
    ],
)
def test_the_reference_figures_exactly_and_by_sampling(build, lolh, eue, lole):
    system = build()
    exact = capacc.convolve(system)
    assert (exact.lolh, exact.daily_peak_lole) == pytest.approx((lolh, lole), abs=6e-6)
    assert exact.eue == pytest.approx(eue, abs=6e-4)
    baseline = capacc.simulate(system, 40_000)
    found, factors = baseline.metrics(), capacc.accredit(baseline, "ipa")
    assert abs(found.eue - eue) < 4 * found.eue_stderr
    assert abs(found.lolh - lolh) < 4 * found.lolh_stderr
    assert (abs(factors.factor - exact.factor) < 4 * factors.stderr).all()


def test_three_states_levels_and_reserve_equal_enumeration():
    sizes, derates = np.array([10, 8, 12, 6, 4]), np.array([0.5, 0.25, 1, 0.5, 0])
    out, partial = np.array([0.1, 0.6, 0.05, 0, 0.2]), np.array([0.3, 0.4, 0.1, 0.7, 0])
    load, shapes = np.array([30, 11.5, 21, 0.2]), np.ones((4, 5))
    shapes[:, 0], levels = [0.5, 0.2, 1, 0], {0.9: 0.25, 1.3: 0.75}
    units = [
        unit(f"G{i}", sizes[i], forced_outage_rate=out[i], mttr_h=9, profile=None if i else "wind")
        for i in range(5)
    ]
    units = [
        dataclasses.replace(u, partial_outage_rate=p, partial_derate=d, partial_mttr_h=4)
        for u, p, d in zip(units, partial, derates, strict=True)
    ]
    eue, lolh, mri, each = 0, 0, np.zeros(5), np.arange(5)
    for *states, scale in itertools.product(*[range(3)] * 5, levels):
        chance = np.array([out, partial, 1 - out - partial])[states, each].prod() * levels[scale]
        up = np.array([0 * derates, 1 - derates, np.ones(5)])[states, each]
        short = load * scale * 1.07 + 1.5 - shapes @ (up * sizes)
        eue, lolh = eue + chance * np.maximum(short, 0).sum(), lolh + chance * (short > 0).sum()
        mri += chance * up * shapes[short > 0].sum(axis=0)
    system = small(
        load,
        units=units,
        profiles={"wind": shapes[:, 0]},
        load_levels=[LoadLevel(scale=s, weight=w) for s, w in levels.items()],
        reserve_mw=1.5,
        reserve_share=0.07,
    )
    exact, sampled = capacc.convolve(system), capacc.simulate(system, 50_000).metrics()
    np.testing.assert_allclose([exact.eue, exact.lolh, *exact.mri], [eue, lolh, *mri])
    assert abs(sampled.eue - eue) < 4 * sampled.eue_stderr


def test_partial_outages_move_no_full_outage_even_past_a_word_of_bits():
    def margin(**more):
        units = [unit(f"G{i:02}", 2.0**-i, mttf_h=30, mttr_h=9) for i in range(1, 8)]
        units += [unit(f"A{i}", 0, mttf_h=9, mttr_h=9, **more) for i in range(40)]
        return capacc.simulate(small(np.zeros(99), units=units), 9, capped=False).margin.values

    partial = {"partial_outage_rate": 0.2, "partial_derate": 0.5, "partial_mttr_h": 3}
    np.testing.assert_array_equal(margin(), margin(**partial))
    units = [unit(f"G{i}", 10, mttf_h=30, mttr_h=9, **partial if i else {}) for i in range(70)]
    system = small(np.full(24, 440), units=units)
    found = capacc.accredit(capacc.simulate(system, 20_000), "ipa")
    assert (abs(found.factor - capacc.convolve(system).factor) < 4 * found.stderr).all()


def test_results_by_level_are_those_of_each_load_and_add_up():
    plain = random_system(3, stores=0).replace(maintenance=[])
    system = plain.replace(load_uncertainty=0.05)
    baseline = capacc.simulate(system, 3000)
    each, outcomes = baseline.metrics(by="load_level"), baseline.outcomes()
    assert list(each.load_level) == ["0.85", "0.9", "0.95", "1", "1.05", "1.1", "1.15"]
    for label in ("0.95", "1.1"):
        scaled = capacc.simulate(plain.scale_load(float(label)), 3000)
        drew, whole = outcomes.load_level == float(label), scaled.metrics()
        np.testing.assert_allclose(outcomes.eue[drew], scaled.outcomes().eue[drew], atol=1e-6)
        here = each.sel(load_level=label)
        assert here.eue == pytest.approx(outcomes.eue[drew].mean())
        assert here.neue / here.eue == pytest.approx(whole.neue / whole.eue)
    with pytest.warns(CapaccWarning, match=r"Few of the 200 samples drew the load level"):
        capacc.simulate(system, 200).metrics()


def test_calibration_scales_every_level_and_the_share_of_reserve():
    system = random_system(5, stores=2).replace(load_uncertainty=0.06, reserve_share=0.1)
    scale = capacc.calibrate(capacc.simulate(system, 500), "eue=7").load_scale.item()
    assert capacc.simulate(system.scale_load(scale), 500).metrics().eue == pytest.approx(7, 1e-3)


@pytest.mark.parametrize(("meaning", "eue"), [("failures", 33.06), ("share", 1544.15)])
def test_the_cold_snap(meaning, eue):
    system = reference.cold_snap(varying_outages=meaning)
    assert capacc.convolve(system).eue == pytest.approx(eue, abs=0.006)
    found = capacc.simulate(system, 50_000).metrics()
    assert abs(found.eue - eue) < 4 * found.eue_stderr
    assert any("lags" in note for note in assumptions.cautions(system)) == (meaning == "failures")


def test_the_share_out_is_the_series_in_every_step_and_spells_are_as_long_as_it_allows():
    rate = np.array([0.02, 0.9, 0.9, 0.1, 0, 0.5, 0.49, 0.99, 0.3, 0.3, 0.31, 0.05])
    part = unit("G", 1, forced_outage_rate="rate", mttr_h=8)
    system = System(
        time=np.r_[times(8), times(4)],
        scenarios=[Scenario("a", 8), Scenario("b", 4)],
        load_mw=np.ones(12),
        units=[part],
        series={"rate": rate},
        varying_outages="share",
    )
    found = capacc.simulate(system, 80_000).hourly().shortfall_probability
    assert (abs(found - rate) <= 4.2 * np.sqrt(rate * (1 - rate) / 39_000)).all()
    repair = outages.transitions(system, part)[1]
    np.testing.assert_allclose(repair[[6, 9, 10]], 1 / 8)
    np.testing.assert_allclose(repair[[2, 3, 4, 7]], [0.1 / 0.9, 1 - 0.1 / 0.9, 1, 0.01 / 0.99])


def by_temperature(degrees, **changes):
    curve = [
        TemperatureOutage(class_="Thermal", temperature=t, forced_outage_rate=rate)
        for t, rate in ((10, 0.025), (-10, 0.2))
    ]
    system = reference.cold_snap()
    units = [unit(f"G{i}", 100, mttr_h=48) for i in range(20)]
    changes = {"units": units, "temperature_outages": curve, "temperature": degrees} | changes
    return system.replace(**changes)


def test_rates_by_temperature_are_shares_and_hold_at_the_ends():
    degrees = np.where(reference.cold_snap().load_mw[:, 0] > 500, -25, 10)
    system = by_temperature({"Boston": degrees})
    with pytest.warns(CapaccWarning, match=r"its end is held for Thermal \(12 steps, as Boston"):
        assert capacc.convolve(system).eue == pytest.approx(1544.15, abs=0.006)
    halfway = by_temperature({"Boston": np.zeros(240)})
    assert outages.outage_rate(halfway, halfway.units[0]) == pytest.approx(0.1125)


def test_a_copper_plate_keeps_each_units_own_weather():
    units = [unit(r, 900, mttr_h=48, region=r) for r in "NS"]
    degrees = {"N": np.full(240, -10), "S": np.full(240, 10)}
    system = by_temperature(degrees, units=units, regions=["N", "S"], load_mw=np.ones((240, 2)))
    assert capacc.convolve(system.copper_plate()).lolh == pytest.approx(240 * 0.2 * 0.025)


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"partial_outage_rate": 0.7, "partial_derate": 0.5}, {}, "1.1 of all time"),
        ({"partial_outage_rate": 0.1}, {}, "partial_derate.*give the share"),
        ({"partial_derate": 0.5}, {}, "needs a share of time"),
        ({"partial_outage_rate": 0.1, "partial_derate": 25}, {}, "25 is not a share"),
        ({"weather_station": "Oslo"}, {}, "no column 'Oslo'"),
        ({}, {"load_uncertainty": 5}, "write 5% as 0.05"),
        ({}, {"reserve_mw": -1}, "reserve_mw must be"),
        ({}, {"varying_outages": "shares"}, "failures or share"),
        ({}, {"load_levels": [LoadLevel(scale=s, weight=0.4) for s in (1, 2)]}, "sum to 0.8"),
        ({}, {"load_levels": [LoadLevel(scale=1, weight=0.5)] * 2}, "there twice"),
        ({}, {"load_levels": [LoadLevel(scale=1, weight=-1)]}, "-1 is not a number above 0"),
        ({}, {"load_levels": [LoadLevel(scale=1, weight=1)], "load_uncertainty": 0.1}, "one of"),
    ],
)
def test_bad_input(columns, settings, message):
    with pytest.raises(InputError, match=message):
        small([1], units=[unit("G", 1, forced_outage_rate=0.4, **columns)], **settings)
