"""IPA by LOLD and LOLH, against convolution and against central differences."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from commands import run
from expected import FEW_SAMPLES, expecting
from systems import focused, small, store, unit

import capacc
from capacc import CapaccWarning, DemandResponse, Line
from capacc.risk.count_slopes import CountBell
from capacc.stats.estimate import Z95

NAMES = ["G0", "G5", "PV"]


def plain():
    """Its units are many, and of odd sizes. With few, a count's slope changes with each MW."""
    rng = np.random.default_rng(3)
    hour = np.arange(96) % 24
    units = [
        unit(f"G{i}", mw, class_=("Gas", "Coal")[i % 2], forced_outage_rate=0.1, mttr_h=9)
        for i, mw in enumerate(rng.uniform(10, 60, 60).round(1))
    ]
    mw = sum(part.capacity_mw for part in units)
    load_mw = mw * (0.7 + 0.12 * np.exp(-(((hour - 17) / 4) ** 2))) + rng.normal(0, 25, hour.size)
    sun = np.cos((hour - 13) / 4).clip(0) ** 2
    units.append(unit("PV", 90, class_="Solar", profile="sun"))
    return small(load_mw, units=units, profiles={"sun": sun})


def stored():
    return plain().add(store("B", 30, 70, initial_charge=1, round_trip_efficiency=0.85))


def called():
    limits = {"max_calls": 1, "max_call_h": 3}
    return stored().add(DemandResponse(name="DR", class_="DR", power_mw=25, **limits))


def with_everything():
    """Two regions, with the battery in one and the limited calls in the other."""
    system = called()
    parts = {
        table: [dataclasses.replace(x, region="NS"[(i + first) % 2]) for i, x in enumerate(some)]
        for table, some, first in (
            ("units", system.units, 0),
            ("storage", system.storage, 0),
            ("demand_response", system.demand_response, 1),
        )
    }
    mw = np.array([sum(x.capacity_mw for x in system.units[side:60:2]) for side in (0, 1)])
    tie = Line(name="Tie", from_="N", to="S", capacity_mw=40)
    load_mw = system.load_mw * mw / mw.sum()
    return system.replace(regions=["N", "S"], load_mw=load_mw, lines=[tie], **parts)


def lolh(system):
    return capacc.convolve(system).lolh.item()


def exact_slopes(system, mw=3.0):
    """The fall in LOLH for each firm MW and each MW of NAMES, by central differences."""

    def resized(name, more_mw):
        part = system.resources[name]
        larger = dataclasses.replace(part, capacity_mw=part.capacity_mw + more_mw)
        return system.replace(units=[larger if x is part else x for x in system.units])

    less, more = (system.replace(load_mw=system.load_mw + x) for x in (mw, -mw))
    falls = [lolh(resized(name, -mw)) - lolh(resized(name, mw)) for name in NAMES]
    return np.array([lolh(less) - lolh(more), *falls]) / (2 * mw)


@pytest.mark.parametrize("sampled", [capacc.simulate, focused])
def test_factors_and_slopes_are_those_of_convolution(sampled):
    system = plain()
    of_firm, *slopes = exact_slopes(system)
    found = capacc.accredit(sampled(system, 20_000), "ipa", metric="lolh", precision=0.004)
    assert found.stderr.max() <= 0.004
    assert found.derivative == "smoothed count"
    found = found.sel(resource=NAMES)
    assert (abs(found.factor - np.divide(slopes, of_firm)) < 4 * found.stderr).all()
    assert (abs(found.mri - slopes) < 4 * found.mri_stderr).all()


@expecting(FEW_SAMPLES)
@pytest.mark.statistical
def test_intervals_cover_the_exact_factors():
    system = plain()
    of_firm, *slopes = exact_slopes(system)
    covered = []
    for seed in range(60):
        baseline = capacc.simulate(system, 10_000, seed)
        found = capacc.accredit(baseline, "ipa", metric="lolh", resources=NAMES)
        covered.append(abs(found.factor - np.divide(slopes, of_firm)) <= Z95 * found.stderr)
    assert np.mean(covered) >= 0.9


@pytest.mark.statistical
@pytest.mark.parametrize("metric", ["lold", "lolh"])
@pytest.mark.parametrize("build", [stored, called, with_everything])
def test_factors_are_central_differences_with_storage_regions_and_calls(build, metric):
    system = build()
    asked = {"metric": metric, "by": "class", "joint": True}
    found = capacc.accredit(capacc.simulate(system, 40_000, 1), "ipa", **asked)
    central = {"step": 3, "difference": "central"}
    wanted = capacc.accredit(capacc.simulate(system, 400_000, 2), "mri", **asked, **central)
    error = np.hypot(found.stderr, wanted.stderr)
    assert (abs(found.factor - wanted.factor) < 4 * error).all()
    assert error.max() < 0.03


@expecting(FEW_SAMPLES)
@pytest.mark.integration
def test_places_causes_and_whole_credits_take_a_count_too():
    baseline = capacc.simulate(with_everything(), 8000)
    by_region = capacc.accredit(baseline, "ipa", metric="lold", by="region")
    shares = baseline.system.load_mw.sum(axis=0) / baseline.system.load_mw.sum()
    assert by_region.factor.values @ shares == pytest.approx(1, abs=1e-3)
    assert capacc.accredit(baseline, "ipa", metric="lold", by="interface").factor > 0
    why = capacc.accredit(baseline, "ipa", metric="lold", by="class", why=True)
    parts = [name for name in why.data_vars if name.startswith("why_") and "stderr" not in name]
    assert "why_method" in parts
    assert sum(why[name] for name in parts).values == pytest.approx(1 - why.factor)
    whole = {"metric": "lolh", "resources": ["PV", "B"], "addition": "path"}
    by_ipa, by_mri = (capacc.accredit(baseline, method, **whole) for method in ("ipa", "mri"))
    assert (abs(by_ipa.factor - by_mri.factor) < 4 * by_mri.stderr).all()


@expecting(FEW_SAMPLES)
def test_the_size_of_chunks_changes_nothing():
    baselines = (capacc.simulate(with_everything(), 5000, chunk_samples=n) for n in (4096, 300))
    few, many = (capacc.accredit(each, "ipa", metric="lold") for each in baselines)
    xr.testing.assert_allclose(few, many, rtol=1e-6)


def test_thresholds_that_bunch_get_a_warning_or_a_refusal():
    """With a flat load and like units, every shortfall has one depth, or 100 MW more, and so on."""
    units = [unit(f"G{i}", 100, forced_outage_rate=0.05, mttr_h=5) for i in range(10)]
    near, far = (
        capacc.simulate(small(np.full(48, 800 + mw), units=units), 9000) for mw in (99, 50)
    )
    with pytest.warns(CapaccWarning, match="may be off by .* LOLH moves in jumps"):
        capacc.accredit(near, "ipa", metric="lolh")
    with pytest.raises(capacc.InputError, match="does not lower lolh"):
        capacc.accredit(far, "ipa", metric="lolh")


def test_the_command_says_how_the_count_was_smoothed():
    line = "accredit ieee-rts-79 --method ipa --metric lold --by class --precision 0.02"
    out, _ = run(*line.split())
    assert "derivative, averaged over loads within" in " ".join(out.split())


def test_the_bias_that_is_allowed_for_does_not_outgrow_the_noise():
    """If it did, no count of samples would bring a noisy factor to a precision."""
    samples = capacc.simulate(capacc.load("ieee-rts-79"), 20_000)._samples
    for some in (samples.head(2000), samples):
        assert 0.3 < CountBell.of(some, 0.05).usual_bias(some) < 0.8
