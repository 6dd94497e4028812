"""Weather errors against the exact jackknife: each year left out in turn, by convolution."""

import json
from functools import cache

import numpy as np
import pytest
from commands import run
from scipy.optimize import brentq
from systems import times, unit

import capacc
from capacc import Scenario, System, plots

pytestmark = pytest.mark.filterwarnings(
    "ignore:The target", "ignore:The risk rests on little weather"
)
HOUR = np.arange(72)
PEAKS = {"even": [600, 620, 640, 610, 630], "one hot year": [590, 600, 690, 595, 605]}


@cache
def years(kind, without=None):
    """Sunny years peak earlier in the day, so solar's factor depends on the weather."""
    kept = [i for i in range(5) if i != without]
    days = np.repeat([1, 0.96, 0.92], 24)
    shapes = [days * (0.7 + 0.3 * np.exp(-(((HOUR % 24 - 15 - i) / 4) ** 2))) for i in kept]
    sun = np.clip(np.sin((HOUR % 24 - 6) / 14 * np.pi), 0, 1)
    gas = [unit(f"G{i}", 25 + 3 * i, forced_outage_rate=0.06, mttr_h=6) for i in range(16)]
    return System(
        time=np.concatenate([times(72)] * len(kept)),
        scenarios=[Scenario(f"Y{i}", 72) for i in kept],
        load_mw=np.concatenate([PEAKS[kind][i] * x for i, x in zip(kept, shapes, strict=True)]),
        units=[*gas, unit("PV", 60, profile="sun", class_="PV")],
        profiles={"sun": np.concatenate([sun * (1 - 0.1 * i) for i in kept])},
    )


@cache
def sampled(kind, focus=False):
    return capacc.simulate(years(kind), 20_000 if focus else 100_000, focus=focus)


def jackknife(function, kind):
    return np.sqrt(4 * np.var([function(years(kind, i)) for i in range(5)], axis=0))


def near(wanted):
    return pytest.approx(wanted, rel=0.25)


def less_load(system, mw):
    return system.replace(load_mw=system.load_mw - mw)


def root(risk, level, low, high):
    return brentq(lambda x: np.log(risk(x).item() / level), low, high, xtol=1e-4)


def scale_for(system, metric, level):
    return root(lambda x: capacc.convolve(system.scale_load(x))[metric], level, 0.7, 1.4)


def firm_for(system, level):
    return root(lambda mw: capacc.convolve(less_load(system, mw)).eue, level, -200, 200)


@pytest.mark.parametrize(
    ("kind", "metric", "level", "focus"),
    [
        ("one hot year", "eue", 5, False),
        *(
            pytest.param(*each, marks=pytest.mark.statistical)
            for each in [
                ("even", "eue", 5, False),
                ("even", "lolh", 0.2, True),
                ("one hot year", "lolh", 0.2, False),
                ("one hot year", "eue", 5, True),
            ]
        ),
    ],
)
def test_that_of_a_calibration(kind, metric, level, focus):
    found = capacc.calibrate(sampled(kind, focus), f"{metric}={level}")
    wanted = jackknife(lambda system: scale_for(system, metric, level), kind)
    assert found.load_scale_weather_stderr == near(wanted)
    assert found.peak_mw_weather_stderr == near(wanted * years(kind).peak_mw)
    assert found.load_scale_weather_stderr > 5 * found.load_scale_stderr


@pytest.mark.statistical
def test_those_of_a_curve_and_its_price():
    def points(system):
        centre = capacc.convolve(less_load(system, firm_for(system, 5))).lolh
        exact = [capacc.convolve(less_load(system, mw)) for mw in found.firm_mw.values]
        return [[each.eue, each.lolh, 100 * each.lolh / centre] for each in exact]

    found = capacc.curve(sampled("even"), "eue=5", step=30, span=30, price=100)
    errors = [found[f"{key}_weather_stderr"].values for key in ("eue", "mri", "price")]
    assert np.transpose(errors) == near(jackknife(points, "even"))
    assert found.centre_mw_weather_stderr == near(jackknife(lambda s: firm_for(s, 5), "even"))
    assert len(plots.curve(found).axes[0].lines) == 4  # With both edges, and the requirement.


@pytest.mark.statistical
def test_those_of_whole_credits_and_of_a_surface():
    def credit(system, times):
        """The MW that so much solar carries, at the system's risk, and the next MW's factor."""
        changed = system.scale("PV", times) if times else system.retire("PV")
        mw = firm_for(changed, capacc.convolve(system).eue.item())
        return -mw, capacc.convolve(less_load(changed, mw)).factor[-1].item()

    baseline, wanted = sampled("one hot year"), jackknife(lambda s: credit(s, 0)[0], "one hot year")
    whole = capacc.accredit(baseline, resources="PV", addition="last-in")
    assert whole.weather_stderr.item() * 60 == near(wanted)
    assert whole.total_accredited_mw_weather_stderr == near(wanted)
    found = capacc.surface(baseline, {"PV": [0, 120]})
    errors = [found.weather_stderr[1].item(), found.marginal_weather_stderr[1].item()]
    assert errors == near(jackknife(lambda s: credit(s, 3), "one hot year"))
    assert found.weather_stderr[0] == 0


@pytest.mark.statistical
def test_at_a_target_the_load_is_calibrated_again_for_each_year_left_out(tmp_path):
    def at_target(system):
        scale = scale_for(system, "eue", 5)
        exact = capacc.convolve(system.scale_load(scale))
        total_mw = (exact.factor * exact.nameplate_mw).sum().item()
        return [*exact.factor.values[-2:], total_mw, total_mw / (690 * scale)]

    baseline, wanted = sampled("one hot year"), jackknife(at_target, "one hot year")
    found = capacc.accredit(baseline, calibrate="eue=5")
    totals = [
        found.attrs[f"total_accredited_{key}_weather_stderr"] for key in ("mw", "reserve_margin")
    ]
    assert [*found.weather_stderr.values[-2:], *totals] == near(wanted)

    capacc.save(baseline.system, tmp_path / "s")
    printed = run("accredit", tmp_path / "s", "--calibrate", "eue=5", "--out", tmp_path / "out")[0]
    written = json.loads((tmp_path / "out/results.json").read_text())
    errors = [row["weather_stderr"] for row in written["resources"]]
    assert errors == pytest.approx(found.weather_stderr.values, rel=0.01)
    for text in (printed, (tmp_path / "out/report.html").read_text()):
        assert f"{written['totals']['accredited_mw_weather_stderr']:.3g}" in text


def test_tails_and_two_years_have_none():
    assert "load_scale_weather_stderr" not in capacc.calibrate(
        sampled("even").head(5000), "eue=200", risk="cvar:0.9"
    )
    single = capacc.simulate(years("even").scenario("Y2"), 2000)
    assert "load_scale_weather_stderr" not in capacc.calibrate(single, "eue=5")
