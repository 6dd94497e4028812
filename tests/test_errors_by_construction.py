"""Errors that must follow the system, however it was scaled, grouped, chunked or asked about."""

import numpy as np
import pytest
import stated_errors
from expected import JUMPS, LITTLE_WEATHER, NOT_A_YEAR, UNEVEN_RISK, expecting
from scipy.optimize import brentq
from scipy.stats import binom
from systems import small, times, unit

import capacc
from capacc import CapaccWarning, DemandResponse, LoadForecast, Scenario, System

pytestmark = expecting(LITTLE_WEATHER, JUMPS, UNEVEN_RISK, NOT_A_YEAR)
SHAPE = 0.8 + 0.2 * np.cos(2 * np.pi * (np.arange(24) - 17) / 24)


def weather_years(peaks_mw, labels=None):
    """Each scenario is one day. `labels` has its weather year."""
    labels = labels or [None] * len(peaks_mw)
    sizes_mw = [43, 41, 37, 33, 29, 23, 31, 27] * 4
    return System(
        time=np.tile(times(24), len(peaks_mw)),
        load_mw=np.outer(peaks_mw, SHAPE).ravel(),
        units=[
            unit(f"G{i}", mw, forced_outage_rate=0.06, mttr_h=9) for i, mw in enumerate(sizes_mw)
        ],
        scenarios=[Scenario(f"s{i}", 24, weather_year=x) for i, x in enumerate(labels)],
    )


@pytest.mark.parametrize("focus", [False, pytest.param(True, marks=pytest.mark.statistical)])
def test_copies_of_a_weather_year_are_left_out_together(focus):
    def errors(system):
        baseline = capacc.simulate(system, 40_000, focus=focus)
        return [
            baseline.metrics().eue_weather_stderr,
            baseline.metrics().neue_weather_stderr,
            capacc.calibrate(baseline, "eue=20").load_scale_weather_stderr,
            capacc.curve(baseline, span=0).mri_weather_stderr.item(),
        ]

    peaks_mw = [900, 930, 960, 990, 1020]
    labels = [f"y{year}" for year in range(5) for _ in range(7)]
    copies = errors(weather_years(np.repeat(peaks_mw, 7), labels))
    np.testing.assert_allclose(copies, errors(weather_years(peaks_mw)), rtol=0.1)


def test_copies_with_no_weather_year_are_warned_of():
    with pytest.warns(CapaccWarning, match="look like copies"):
        capacc.simulate(weather_years(np.repeat([900, 950, 1000], 2)), 10)


@pytest.mark.statistical
def test_the_weather_error_with_a_forecast_allows_for_the_median_that_scales_the_load():
    def planned(seed):
        peaks_mw = np.random.default_rng(seed).uniform(930, 1070, 30)
        return weather_years(peaks_mw).add(LoadForecast(year=2030, peak_mw=1000)).year(2030)

    def need_mw(system):
        def excess(mw):
            return capacc.convolve(system.replace(load_mw=system.load_mw - mw)).eue.item() - 5

        return brentq(excess, -100, 300, xtol=0.1)

    spread_mw = np.std([need_mw(planned(seed)) for seed in range(120)], ddof=1)
    found = [
        capacc.calibrate(capacc.simulate(planned(seed), 20_000), "eue=5", adjust="firm")
        for seed in range(20)
    ]
    stated_mw = np.sqrt(np.mean([each.firm_mw_weather_stderr**2 for each in found]))
    assert stated_mw == pytest.approx(spread_mw, rel=0.2)


CHUNKED = [
    "IPA with jumps",
    "IPA with windows",
    "ELCC by a count",
    "factors at a target",
    "firm MW with a forecast",
    "a curve at a target",
    "a surface",
]


@pytest.mark.parametrize(
    "name",
    [
        name if name in CHUNKED else pytest.param(name, marks=pytest.mark.statistical)
        for name in stated_errors.TABLE
    ],
)
def test_no_figure_and_no_error_depends_on_the_size_of_a_chunk(name):
    def figures(size):
        found = stated_errors.results(stated_errors.TABLE[name], 1, False, chunk_samples=size)
        return {
            path: (value, stderr)
            for error in ("stderr", "weather_stderr")
            for path, value, stderr in stated_errors.stated(found, error)
        }

    small_chunks, large_chunks = figures(700), figures(8192)
    assert small_chunks.keys() == large_chunks.keys()
    for path, pair in small_chunks.items():
        wanted = np.array(large_chunks[path], float)
        np.testing.assert_allclose(np.array(pair, float), wanted, 1e-5, 1e-8, err_msg=str(path))


def few_jumps(nearest_mw):
    """Return ten equal units with a three-hour call, and the true factor of their solar plant."""
    net_mw = np.array([550.0] * 12 + [650, 745, 800 + nearest_mw, 845, 862, 868, 866, 855, 838])
    sun = np.maximum(np.cos(2 * np.pi * (np.arange(21) - 13) / 24) - 0.1, 0) / 0.9

    def eue(added_mw):
        total = 0.0
        for out in range(11):
            deficits = net_mw - 100 * (10 - out) - added_mw
            is_short = deficits > 0  # The short hours are all in one run.
            relief_mw = 60 * (is_short & (np.cumsum(is_short) <= 3))
            total += binom.pmf(out, 10, 0.05) * np.maximum(deficits - relief_mw, 0).sum()
        return total

    units = [unit(f"G{i}", 100, forced_outage_rate=0.05, mttr_h=1e6) for i in range(10)]
    system = small(
        net_mw + 50 * sun,
        profiles={"sun": sun},
        units=[*units, unit("PV", 50, class_="PV", profile="sun")],
        demand_response=[DemandResponse(name="DR", class_="DR", power_mw=60, max_call_h=3)],
    )
    return system, (eue(0) - eue(0.01 * sun)) / (eue(0) - eue(0.01))


@pytest.mark.parametrize("nearest_mw", [4, 7.15, 11])
def test_a_bias_of_smoothing_is_warned_of_at_its_true_size(nearest_mw):
    system, true_factor = few_jumps(nearest_mw)
    found = capacc.accredit(capacc.simulate(system, 20_000), resources=["PV"])
    warned = float(found.warnings.split("The factor of PV may be off by ")[1].split(",")[0])
    assert abs(found.factor.item() - true_factor) <= 1.1 * warned
    assert warned < 2 * abs(found.factor.item() - true_factor)


@pytest.mark.parametrize(
    "ask",
    [
        lambda baseline: capacc.curve(baseline, span=10),
        lambda baseline: capacc.surface(baseline, {"PV": [0, 1]}),
        pytest.param(
            lambda baseline: capacc.accredit(baseline, resources=["PV", "DR"], addition="path"),
            marks=pytest.mark.statistical,
        ),
    ],
)
def test_every_question_that_takes_slopes_gets_that_warning(ask):
    assert "may be off by" in ask(capacc.simulate(few_jumps(7.15)[0], 20_000)).warnings
