"""A figure that cannot be trusted, or is easily misread, comes with a warning or not at all."""

import dataclasses
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from commands import run, run_json
from systems import small, store, times, unit

import capacc
from capacc import CapaccWarning, DemandResponse, InputError, Line, Scenario, System
from capacc.system import identity

FALLIBLE = {"forced_outage_rate": 0.1, "mttr_h": 10}


def noted(work):
    """The result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(), "\n".join(str(each.message) for each in caught)


def test_an_ordinary_run_has_no_warning(rts79):
    for method in ("ipa", "mri", "elcc"):
        assert not noted(lambda method=method: capacc.accredit(rts79, method))[1]
    assert not noted(lambda: (rts79.metrics(), capacc.calibrate(rts79, "lold=0.5")))[1]


def test_a_candidates_debt_outlasts_the_stored_steps():
    """Of the 4 MWh that 1 MW borrows, it repays 0.2 in each of the 4 hours left in its window."""
    system = small([120] * 4 + [10] * 8, units=[unit("G", 100)])
    sizes = {"power_mw": 10, "energy_mwh": 40, "window_h": 7, "payback_mw": 2}
    new = DemandResponse(name="DR", class_="DR", **sizes)
    for method in ("mri", "ipa"):
        found, _ = noted(
            lambda m=method: capacc.accredit(capacc.simulate(system, 2), m, resources=new)
        )
        assert found.factor.item() == pytest.approx(0.2)


@pytest.fixture(scope="module")
def island():
    load = (6.3 + 1.4 * np.sin(np.arange(48) * np.pi / 12)).round(2)
    return small(load, units=[unit(f"D{i}", 4, **FALLIBLE) for i in range(3)])


def test_a_step_that_is_large_for_the_system(island):
    baseline = capacc.simulate(island, 5000)
    for options, warns in (({}, True), ({"step": 0.2}, False), ({"addition": "last-in"}, False)):
        _, text = noted(lambda options=options: capacc.accredit(baseline, "elcc", **options))
        assert ("10 MW is large for this system" in text) == warns


def test_a_step_back_is_never_cut_short(rts79):
    line = Line(name="AB", from_="A", to="B", capacity_mw=50, **FALLIBLE)
    units = [unit("G", 100, region="A")]
    system = small(np.tile([10, 30], (200, 1)), regions=["A", "B"], units=units, lines=[line])
    options = {"by": "interface", "reference": "B", "step": 0.01, "difference": "central"}
    with pytest.warns(CapaccWarning, match="interfaces get a forward difference"):
        found = capacc.accredit(capacc.simulate(system, 500), "mri", **options)
    assert (found.factor.item(), found.attrs["difference"]) == (pytest.approx(1), "forward")

    baseline = capacc.simulate(rts79.system.add(store("B", 2, 200, initial_charge=1)), 5000)
    options = {"resources": "B", "metric": "lold", "step": "auto", "difference": "central"}
    found = capacc.accredit(baseline, "mri", **options)
    assert found.attrs["step_mw"] <= 2
    assert found.factor.item() == pytest.approx(1, abs=0.01)
    with pytest.raises(InputError, match="more than there is of New"):
        capacc.accredit(baseline, "mri", **options | {"resources": store("New", 50, 200)})


def with_a_dead_plant(load_mw):
    units = [*(unit(f"G{i}", 50, **FALLIBLE) for i in range(4)), unit("Dead", 20, profile="none")]
    units.append(unit("Perfect", 10))
    return capacc.simulate(small(load_mw, units=units, profiles={"none": np.zeros(100)}), 3000)


@pytest.mark.parametrize("addition", ["marginal", "last-in"])
@pytest.mark.parametrize("method", ["elcc", "efc"])
@pytest.mark.filterwarnings("ignore:A step of 10 MW is large")
def test_a_flat_count_gives_no_factor_and_an_uneven_one_gives_the_ends_exactly(method, addition):
    options = {"resources": ["Dead", "Perfect"], "metric": "lolh", "addition": addition}
    with pytest.warns(CapaccWarning, match="no factor for Dead, Perfect: lolh stays the same over"):
        found = capacc.accredit(with_a_dead_plant([115.0] * 100), method, **options)
    assert found.factor.isnull().all()
    found, _ = noted(
        lambda: capacc.accredit(with_a_dead_plant(np.linspace(91, 150, 100)), method, **options)
    )
    np.testing.assert_allclose(found.factor, [0, 1], atol=found.attrs["tolerance_mw"] / 10)


def test_a_count_that_is_flat_at_the_target_calibrates_to_the_end_of_the_flat():
    baseline = capacc.simulate(small([50, 90, 120], units=[unit("G", 100)]), 2)
    found, _ = noted(lambda: capacc.calibrate(baseline, "lolh=1", adjust="firm"))
    assert found.firm_mw == pytest.approx(-10, abs=1e-3)


def test_efc_is_the_least_firm_capacity_that_does_as_well():
    system = small([103], units=[unit("G", 100)])
    found, _ = noted(lambda: capacc.accredit(capacc.simulate(system, 2), "efc"))
    assert found.factor.item() == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize(("level", "wanted"), [(0.95, 0), (0.85, 1 / 3)])
def test_the_slope_of_cvar_takes_the_worst_of_the_samples_tied_at_its_edge(level, wanted):
    """A is out in 10% of samples, which fill the tail before any in which it is up."""
    baseline = capacc.simulate(small([170], units=[unit(n, 100, **FALLIBLE) for n in "AB"]), 50_000)
    found = capacc.accredit(baseline, "ipa", resources="A", risk=f"cvar:{level}")
    assert abs(found.factor - wanted) <= 4 * found.stderr < 0.05


@pytest.mark.filterwarnings("ignore:The factor of .* rests on few")
def test_few_samples_in_a_tail_get_a_warning(rts79):
    for work in (capacc.accredit, capacc.Baseline.metrics):
        with pytest.warns(CapaccWarning, match="Only 20 samples lie beyond.*--samples 5000"):
            work(rts79.head(2000), risk="cvar:0.99")


def years(peaks, weights, steps=48):
    hours, rng = np.arange(steps), np.random.default_rng(2)
    shape = 0.8 + 0.2 * np.sin(hours * np.pi / 12)
    units = [unit(f"G{i}", 20 + 5 * i, **FALLIBLE) for i in range(5)]
    wind = np.concatenate([rng.integers(0, 3 + 3 * i, steps) / 20 for i in range(len(peaks))])
    return System(
        time=np.tile(times(steps), len(peaks)),
        load_mw=np.concatenate([peak * shape for peak in peaks]),
        scenarios=[Scenario(f"Y{i}", steps, weight) for i, weight in enumerate(weights)],
        units=[*units, unit("Wind", 20, profile="wind", class_="Wind")],
        profiles={"wind": wind},
    )


@pytest.mark.filterwarnings("ignore:Only .* samples have", "ignore:The target .* is for each")
def test_a_year_that_no_sample_drew_is_named():
    baseline = capacc.simulate(years([120, 900], [0.9999, 0.0001]), 300)
    assert "Y1" not in baseline.outcomes().scenario
    for work in (capacc.accredit, capacc.Baseline.metrics, capacc.calibrate, capacc.curve):
        with pytest.warns(CapaccWarning, match=r"scenario Y1 \(none\).*--samples 30000\d"):
            work(baseline)


def jackknife(values):
    return np.sqrt((len(values) - 1) * np.var(values, axis=0))


def without(system, index):
    keep = np.repeat(np.arange(len(system.scenarios)), system.scenarios[0].steps) != index
    return system.replace(
        time=system.time[keep],
        load_mw=system.load_mw[keep],
        profiles={"wind": system.profiles["wind"][keep]},
        scenarios=[s for i, s in enumerate(system.scenarios) if i != index],
    )


@pytest.fixture(scope="module")
def five_years():
    return capacc.simulate(years([115, 125, 150, 120, 135], [1, 2, 1, 1, 1]), 200_000)


@pytest.mark.statistical
def test_weather_errors_match_the_exact_jackknife(five_years):
    rest = [without(five_years.system, index) for index in range(5)]
    exact, found = [capacc.convolve(each) for each in rest], five_years.metrics()
    for name in ("eue", "lolh"):
        values, noise = [each[name].item() for each in exact], 4 * found[f"{name}_stderr"]
        assert (
            abs(found[f"{name}_weather_stderr"] - jackknife(values))
            < noise
            < jackknife(values) / 10
        )
        assert abs(found[f"{name}_weather_low"] - min(values)) < noise
        assert abs(found[f"{name}_weather_high"] - max(values)) < noise
    factors = np.array([each.factor for each in exact])
    for method in ("ipa", "mri", "elcc", "efc"):
        found = capacc.accredit(five_years, method, step=0.01)
        for key, wanted in (("stderr", jackknife(factors)), ("low", factors.min(axis=0))):
            assert (abs(found[f"weather_{key}"] - wanted) < 4 * found.stderr + 2e-4).all(), method
    found, sizes = capacc.accredit(five_years, by="class"), exact[0].nameplate_mw.values[:5]
    thermal = jackknife(factors[:, :5] @ sizes / sizes.sum())
    assert abs(found.weather_stderr[0] - thermal) < 4 * found.stderr[0]


def test_weather_errors_of_every_metric_equal_leaving_the_samples_out(five_years):
    baseline = five_years.head(3000)
    found = baseline.metrics()
    frame, left_out = baseline.outcomes().to_dataframe(), []
    for index in range(5):
        kept, rest = frame[frame.scenario != f"Y{index}"], without(baseline.system, index)
        weights = np.repeat([s.weight for s in rest.scenarios], 48)
        means = kept.drop(columns="scenario").mean()
        means["neue"] = 1e6 * means.eue / (48 * np.average(rest.load_mw[:, 0], weights=weights))
        means["event_duration"] = means.lolh / means.lolf
        means["shortfall_probability"] = (kept.eue > 0).mean()
        left_out.append(means)
    for name, values in pd.DataFrame(left_out).items():
        assert found[f"{name}_weather_stderr"] == pytest.approx(jackknife(values))
    assert "eue_weather_stderr" in baseline.metrics(by="season")
    assert "eue_weather_stderr" not in capacc.simulate(years([130, 131], [1, 1]), 99).metrics()


@pytest.mark.statistical
def test_a_factor_that_rests_on_one_year_has_no_weather_error(tmp_path):
    system = years([1, 1, 1], [1, 1, 1], steps=240)
    spike = system.load_mw * np.where(np.arange(720) == 300, 200, 0)[:, None]
    capacc.save(system.replace(load_mw=spike), tmp_path / "s")
    out, err = run("accredit", tmp_path / "s", "--samples", 999, "--out", tmp_path / "out")
    assert "Y1 holds 100%, and 1 of the 30 days holds 100%" in err
    assert "rests on one year" in out
    assert "rests on one year" in (tmp_path / "out/report.html").read_text()
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert results["resources"][0]["weather_stderr"] is None
    assert results["metrics"]["eue"]["weather_low"] == 0


@pytest.mark.statistical
def test_the_accredited_mw_of_a_large_candidate_is_labelled(rts79):
    large, little = store("Large", 2000, 8000), store("Little", 20, 80)
    with pytest.warns(CapaccWarning, match="accredited MW of Large is .*--addition last-in"):
        found = capacc.accredit(rts79, resources=[large, little])
    assert found.attrs["accredited_as"] == "marginal factor times nameplate"
    whole, text = noted(
        lambda: capacc.accredit(rts79.head(500), resources=large, addition="last-in")
    )
    assert "accredited MW" not in text
    assert whole.accredited_mw < 0.6 * found.accredited_mw[0]


@pytest.mark.statistical
@pytest.mark.parametrize(("days", "short_days", "verdict"), [(2, 1, "misses"), (1096, 4, "meets")])
def test_the_customary_target_is_for_a_year(tmp_path, days, short_days, verdict):
    """Each peak is short 5% of the time: 9 days a year in the one, and 0.07 in the other."""
    load = np.zeros(days)
    load[np.linspace(0, days - 1, short_days).astype(int)] = 5
    units = [unit("G", 10, forced_outage_rate=0.05, mttr_h=48)]
    capacc.save(small(load, 24, units=units), tmp_path / "s")
    options = ("assess", tmp_path / "s", "--samples", 5000, "--out", tmp_path)
    assert "not a year" not in run(*options)[1]
    assert f"{verdict}\nthe customary target" in (tmp_path / "report.html").read_text()
    assert "for each study period, which is" in run(*options, "--target", "lold=0.1")[1]
    assert f"verdict {verdict}" not in (tmp_path / "report.html").read_text()


def test_results_name_what_was_changed_and_an_option_given_twice():
    options = ("ieee-rts-79", "--load-scale", 1, "--load-scale", 1.05, "--season", "11-2")
    found = run_json("assess", *options, "--samples", 500)
    assert (found["load_scale"], found["season"]) == (1.05, "11-2")
    assert found["warnings"] == ["--load-scale is given 2 times. Only the last, 1.05, is used."]
    assert "load × 1.05, months 11-2 only" in run("exact", *options)[0]
    assert capacc.simulate(capacc.load("rts-gmlc"), 1).metrics().attrs["load_scale"] == 1


def test_an_empty_start_gets_a_warning_only_where_it_changes_the_answer():
    def text(load_mw, own, candidate=()):
        baseline = capacc.simulate(small(load_mw, units=[unit("G", 100)], storage=own), 2)
        return noted(lambda: capacc.accredit(baseline, resources=[*own, *candidate]))[1]

    battery, early, late = store("B", 10, 10), [100, 140, 50], [50, 140, 50]
    assert "B. Starting full, they would lower EUE by about 25%" in text(early, [battery])
    assert not text(late, [battery])
    assert not text(early, [dataclasses.replace(battery, initial_charge=0.5)])
    assert "higher: B (+1.00)" in text(early, [], [battery])
    assert "higher: Tiny (+1.00)" in text(early, [store("Tiny", 0.1, 0.1)])


def test_a_system_does_not_change_with_the_data_that_it_was_made_from():
    frame, array = pd.DataFrame({"load": [110.0] * 3}), np.full(3, 0.5)
    view = array[:]
    view.flags.writeable = False
    system = small(frame["load"].to_numpy(), profiles={"p": view}, series={"s": frame["load"]})
    frame.loc[:, "load"] += 10
    array[:] = 1
    assert (system.peak_mw, system.profiles["p"].max(), system.series["s"].max()) == (110, 0.5, 110)
    assert np.shares_memory(system.load_mw, system.season("winter").load_mw)
    with pytest.raises(ValueError, match="WRITEABLE"):
        system.load_mw.flags.writeable = True


@pytest.mark.parametrize("column", ["mttr_h", "mttf_h"])
def test_an_endless_spell_keeps_its_outage_rate(column, tmp_path, monkeypatch):
    system = small([50] * 10, units=[unit("G", 100, forced_outage_rate=0.1, **{column: np.inf})])
    baseline = capacc.simulate(system, 20_000)
    assert set(baseline.outcomes().eue.values) == {0, 500}
    assert abs(baseline.metrics().eue - 50) < 4 * baseline.metrics().eue_stderr
    assert capacc.convolve(system).eue == pytest.approx(50)
    with monkeypatch.context() as patch:  # A store with the hashes that version 0.1 gave it.
        patch.setattr(identity, "has_endless_spells", lambda *_: False)
        capacc.simulate(system.replace(), 5, store=tmp_path / "s")
    with pytest.raises(InputError, match=r"drew the outages .* wrongly"):
        capacc.open_baseline(tmp_path / "s")


def test_a_fall_in_risk_that_one_sample_shows_has_the_floor_of_its_factor():
    """The unit gives a trickle in the last hour alone, which few of the samples are short in."""
    load = np.r_[np.full(23, 90.0), 10]
    rare = unit("Rare", 50, profile="rare")
    units = [unit("G", 100, **FALLIBLE), rare]
    system = small(load, units=units, profiles={"rare": np.r_[np.zeros(23), 0.001]})
    found, _ = noted(lambda: capacc.accredit(capacc.simulate(system, 60)).sel(resource="Rare"))
    assert found.mri > 0
    assert found.mri_stderr / found.mri > 0.9 * found.stderr / found.factor > 10
