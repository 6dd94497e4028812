"""A calibration that adds samples for a precision finds its root in one pass over them."""

import itertools

import numpy as np
import pytest
import stated_errors
from commands import run_json
from expected import NOT_A_YEAR, UNEVEN_RISK, expecting
from scipy.optimize import brentq
from systems import small, unit

import capacc
from capacc.analyses.planning import locating, standards
from capacc.engine.model.model import MODELS
from capacc.options import Calibration
from capacc.samples.focus import plain

pytestmark = expecting(UNEVEN_RISK, NOT_A_YEAR)


def smooth_system():
    """Three weather years of two days, with many sizes of unit and of load."""
    rng = np.random.default_rng(3)
    units = [
        unit(f"G{i}", mw, forced_outage_rate=0.08, mttr_h=9)
        for i, mw in enumerate(rng.uniform(10, 60, 40).round(1))
    ]
    load_mw = rng.uniform(950, 1150, 144) * np.repeat([0.98, 1, 1.02], 48)
    years = [capacc.Scenario(name, 48) for name in "abc"]
    return small(load_mw, units=units).replace(scenarios=years)


def calibrated(system, target, seed, focus=False):
    baseline = capacc.simulate(system, 2500, seed, focus=focus)._samples
    return standards.calibrate(baseline, Calibration(target), rse=0.012).dataset


@pytest.mark.parametrize(("metric", "value", "focus"), [("lolh", 0.5, False), ("eue", 20, True)])
@pytest.mark.statistical
def test_one_step_agrees_with_a_whole_search_of_the_same_samples(metric, value, focus, monkeypatch):
    quick = calibrated(smooth_system(), f"{metric}={value}", 1, focus)
    monkeypatch.setattr(locating, "_in_one_step", lambda *_: None)
    whole = calibrated(smooth_system(), f"{metric}={value}", 1, focus)
    assert quick.samples == whole.samples > 2500
    assert quick.evaluations == 3 < whole.evaluations
    assert abs(quick.load_scale - whole.load_scale) < 0.5 * whole.load_scale_stderr
    for key in ("load_scale_stderr", "load_scale_weather_stderr", "achieved_stderr"):
        assert float(quick[key]) == pytest.approx(float(whole[key]), rel=0.2)


@pytest.mark.statistical
def test_its_error_is_its_spread_around_the_exact_root():
    system = smooth_system()
    exact = brentq(lambda x: float(capacc.convolve(system.scale_load(x)).lolh) - 0.5, 0.8, 1.2)
    found = [calibrated(system, "lolh=0.5", seed) for seed in range(60)]
    scores = np.array([float((x.load_scale - exact) / x.load_scale_stderr) for x in found])
    assert abs(scores.mean()) < 3.5 / np.sqrt(scores.size)
    assert 0.7 < scores.std() < 1.3


def test_a_risk_that_jumps_past_the_target_is_not_interpolated():
    """With one load and like units, LOLH only steps: past 1 at a load of 90 MW."""
    units = [unit(f"G{i}", 10, forced_outage_rate=0.04, mttr_h=2) for i in range(11)]
    found = calibrated(small([85.0] * 24, units=units), "lolh=1", 1)
    assert float(found.load_scale) * 85 == pytest.approx(90, abs=0.05)
    assert found.achieved < 0.5


@pytest.mark.parametrize(("eue", "systems_checked"), [(900, 1), (150, 2)])
def test_a_calibration_and_its_factors_share_one_check(eue, systems_checked, monkeypatch):
    """A system that is far from the target has a check of its own, for its risk as given."""
    checked = set()
    block = plain.PlainSamples.block

    def noting(self, *arguments):
        checked.add(self.model.system.peak_mw)
        return block(self, *arguments)

    monkeypatch.setattr(plain.PlainSamples, "block", noting)
    MODELS.clear()
    line = "accredit ieee-rts-79 --by class --precision 0.005 --calibrate"
    found = run_json(*line.split(), f"eue={eue}")
    assert len(checked) == systems_checked
    assert found["focus"]
    assert 0 < found["missed_risk_limit"] < 0.05
    exact = capacc.convolve(capacc.load("ieee-rts-79").scale_load(found["peak_mw"] / 2850)).eue
    assert exact == pytest.approx(eue, rel=0.2)
    assert abs(found["metrics"]["eue"]["value"] - exact) < 4 * found["metrics"]["eue"]["stderr"]


def test_a_calibration_adds_samples_if_its_error_is_far_above_what_it_foresaw(monkeypatch):
    """The first pass looks four times as precise as it is, as when it lacks a rare day."""
    samples = capacc.simulate(capacc.load("ieee-rts-79"), 2000)._samples
    options = Calibration("eue=900")
    honest = standards.calibrate(samples, options, rse=0.01).dataset
    logs = locating._logs
    calls = itertools.count()
    monkeypatch.setattr(
        locating, "_logs", lambda *given: logs(*given).widened(1 if next(calls) else 0.25)
    )
    misled = standards.calibrate(samples, options, rse=0.01).dataset
    assert misled.load_scale_stderr < 1.1 * locating.SURPRISE * honest.load_scale_stderr


def test_a_load_is_calibrated_again_if_its_error_keeps_factors_from_their_precision(
    monkeypatch, caplog
):
    """The first calibration is made ten times too coarse, as if the factors moved that much."""
    monkeypatch.setattr(standards, "RSE_PER_PRECISION", 10 * standards.RSE_PER_PRECISION)
    baseline = capacc.simulate(stated_errors.stored(0), 500, focus=False)
    with caplog.at_level("INFO", "capacc"):
        found = capacc.accredit(baseline, by="class", calibrate="lolh=0.3", precision=0.003)
    assert caplog.text.count("calibrated more closely") == 1
    assert found.stderr.max() <= 0.003
