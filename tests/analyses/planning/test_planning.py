"""Surfaces, credits that add up, totals, seasons and regional curves, against runs of their own."""

import numpy as np
import pandas as pd
import pytest
from commands import run, run_json
from expected import EMPTY_START, FEW_SAMPLES, NOT_A_YEAR, OUTAGE_RATES, UNSTABLE_DELTA, expecting
from scipy.optimize import brentq
from systems import random_system, small, store, unit

import capacc
from capacc import CapaccWarning, InputError, Portfolio

pytestmark = expecting(FEW_SAMPLES, UNSTABLE_DELTA, NOT_A_YEAR, EMPTY_START, OUTAGE_RATES)
KINDS = [{}, {"regions": 2}, {"features": "smooth", "season": True}, {"response": "forgiven"}]
NEW = store("New", 5, 15, region="R0", mttf_h=30, mttr_h=4)


def baseline_of(kind, samples=200, **options):
    return capacc.simulate(random_system(4, stores=2, **kind), samples, **options)


def last_in(baseline, members, **options):
    found = capacc.accredit(
        baseline, resources=Portfolio("All", members), addition="last-in", **options
    )
    return found.accredited_mw.item(), (found.stderr * found.nameplate_mw).item()


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_surface_is_separate_last_in_runs_and_its_planes_are_their_slopes(kind):
    baseline, fine = baseline_of(kind), {"tolerance": 1e-6}
    found = capacc.surface(baseline, {"Wind": "0:10:5", NEW: [2, 6]}, **fine)
    assert found.added_mw.values.tolist() == [[w, n] for w in (0, 5, 10) for n in (2, 6)]
    point, (elcc_mw, stderr) = found.isel(point=3), last_in(baseline, {"Wind": 5, NEW: 6}, **fine)
    assert point.elcc_mw == pytest.approx(elcc_mw, abs=1e-5)
    assert point.stderr == pytest.approx(stderr, rel=0.05)
    for name, more in (("Wind", {"Wind": 5.01, NEW: 6}), ("New", {"Wind": 5, NEW: 6.01})):
        slope = (last_in(baseline, more, **fine)[0] - elcc_mw) / 0.01
        assert point.marginal.sel(resource=name) == pytest.approx(slope, abs=0.005)
    steps = (point.elcc_mw - found.elcc_mw[[1, 2]]) / [5, 4]
    np.testing.assert_allclose(point.tranche, steps)
    planes = found.intercept_mw + (found.marginal * found.added_mw).sum("resource")
    np.testing.assert_allclose(planes, found.elcc_mw)


@pytest.mark.statistical
@pytest.mark.parametrize("metric", ["eue", "lold"])
def test_a_surface_with_focus_matches_whole_years(metric):
    system, add = capacc.load("rts-gmlc"), {"Solar PV": "0:2000:1000", "Storage": [0, 400]}
    found = capacc.surface(capacc.simulate(system, 20_000, focus=True), add, metric=metric)
    years = capacc.simulate(system, 20_000, seed=2)
    for point in (found.isel(point=index) for index in (1, 4, 5)):
        members = {n: mw for n, mw in point.added_mw.to_series().items() if mw}
        elcc_mw, stderr = last_in(years, members, metric=metric)
        assert abs(point.elcc_mw - elcc_mw) < 4 * np.hypot(point.stderr, stderr)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        ({"Wnd": "0:5:5"}, "Did you mean 'Wind'"),
        ({"Wind": "-5:5:5"}, "a negative size"),
        ({"Wind": "9:5:1"}, "TO not below FROM"),
        ({"Wind": "0:5:0"}, "FROM:TO:STEP"),
        ({"Wind": "0:5"}, "FROM:TO:STEP"),
        ({"Wind": "0:inf:5"}, "FROM:TO:STEP"),
        ({"Wind": (0, 20, 5)}, "a list that rises"),
        ({"Wind": "0:99:1", "G1": "0:99:1"}, "at most 2,000 points"),
        (dict.fromkeys(["G0", "G1", "G2", "G3"], "1"), "one, two or three"),
        ({}, "one, two or three"),
    ],
)
def test_a_bad_surface_gets_a_clear_error(add, message):
    with pytest.raises(InputError, match=message):
        capacc.surface(baseline_of({}, 20), add)


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("addition", ["delta", "path"])
def test_shares_add_up_to_the_portfolio(kind, addition):
    baseline, members = baseline_of(kind), {"Wind": 8.0, NEW: 5.0, "S0": 3.0}
    found = capacc.accredit(baseline, resources=Portfolio("All", members), addition=addition)
    assert found.resource.values.tolist() == ["Wind", "New", "S0"]
    elcc_mw, stderr = last_in(baseline, members)
    assert found.accredited_mw.sum() == pytest.approx(elcc_mw, abs=0.005)
    assert found.attrs["total_accredited_mw_stderr"] == pytest.approx(stderr, rel=0.1)
    assert (found.stderr > 0).all()


def test_the_delta_rule_is_that_of_separate_runs_on_systems_built():
    """Each ELCC is measured at the whole system's risk, as the firm MW that a fleet lacks."""
    system, names = random_system(4, stores=2), ["Wind", "S0", "S1"]
    baseline = capacc.simulate(system, 200)
    target = f"eue={baseline.metrics().eue.item()!r}"

    def lacks(*gone):
        without = capacc.simulate(system.retire(gone), 200)
        return capacc.calibrate(without, target, adjust="firm").firm_mw.item()

    whole, last = lacks(*names), np.array([lacks(name) for name in names])
    first = np.array([whole - lacks(*(n for n in names if n != name)) for name in names])
    wanted = last + (whole - last.sum()) * (last - first) / (last - first).sum()
    found = capacc.accredit(baseline, resources=names, addition="delta", tolerance=1e-5)
    np.testing.assert_allclose(found.accredited_mw, wanted, rtol=1e-3)


def peaks():
    """Sun serves the first peak. A store, or the wind, serves the second."""
    units = [unit("Firm", 100), unit("Sun", 10, profile="sun"), unit("Wind", 30, profile="wind")]
    profiles = {"sun": np.array([1.0, 0.0]), "wind": np.array([0.0, 1.0])}
    return small([150.0, 150.0], units=units, profiles=profiles)


def test_the_path_has_the_exact_integrals():
    """EUE is 60. Both peaks stay short all along the path, so each MW is worth a half."""
    found = capacc.accredit(capacc.simulate(peaks(), 2), resources=["Sun", "Wind"], addition="path")
    np.testing.assert_allclose(found.factor, 0.5, atol=1e-3)
    # With 25 MW less load EUE is 15, in the first peak alone, once the wind has passed 3/4 of
    # its size. From there the sun is worth 1 and the wind nothing.
    system = peaks().replace(load_mw=np.array([125.0, 125.0]))
    found = capacc.accredit(capacc.simulate(system, 2), resources=["Sun", "Wind"], addition="path")
    wanted = [0.5 * 0.75 + 0.25, 0.5 * 0.75]
    assert (abs(found.factor - wanted) < 3 * found.stderr + 1e-3).all()
    assert found.stderr.max() < 0.02


def test_an_unstable_delta_rule_and_an_unclear_whole_are_not_passed_off():
    system = capacc.load("rts-gmlc")
    sun = unit("Sun", 1, profile=system.resources["215_PV_1"].profile)
    members = {sun: 600, "215_PV_1": 600, store("B", 1, 1): 400}
    with pytest.raises(InputError, match="one portfolio by itself"):
        capacc.accredit(
            baseline_of({}), resources=["G1", Portfolio("P", {"G2": 1})], addition="delta"
        )
    with pytest.warns(CapaccWarning, match="no stable answer"):
        capacc.accredit(
            capacc.simulate(system, 1500), resources=Portfolio("P", members), addition="delta"
        )


@pytest.mark.parametrize("method", ["ipa", "elcc"])
def test_totals_and_class_ratios(rts79, method):
    found, classes = (capacc.accredit(rts79.head(4000), method, by=by) for by in ("unit", "class"))
    totals = {key.removeprefix("total_"): value for key, value in found.attrs.items()}
    assert totals["accredited_mw"] == pytest.approx(found.accredited_mw.sum())
    assert totals["reserve_margin"] == pytest.approx(3405 / 2850 - 1)
    assert totals["accredited_reserve_margin"] == pytest.approx(totals["accredited_mw"] / 2850 - 1)
    means = classes.factor.sel(resource=found["class"].values).values
    np.testing.assert_allclose(found.factor_over_class, found.factor / means)
    some = capacc.accredit(rts79.head(4000), method, resources=found.resource[0].item())
    assert np.isnan(some.attrs["total_reserve_margin"])
    assert some.factor_over_class.item() == pytest.approx(found.factor_over_class[0].item())


@pytest.mark.statistical
def test_the_errors_of_totals_causes_and_shares_match_the_spread_over_seeds():
    def figures(seed):
        baseline = capacc.simulate(random_system(4, stores=2), 500, seed)
        each = capacc.accredit(baseline, why=True, seasons="2,3")
        yield each.attrs["total_accredited_mw"], each.attrs["total_accredited_mw_stderr"]
        yield each.risk_share[0], each.risk_share_stderr[0]
        yield each.why_own_outage[0], each.why_own_outage_stderr[0]
        point = capacc.surface(baseline, {"Wind": [5, 10]}).isel(point=1, resource=0)
        yield from (
            (point[key], point[f"{key}_stderr"]) for key in ("marginal", "tranche", "intercept_mw")
        )
        for addition in ("delta", "path"):  # Stores crowd each other, so the rule is stable.
            shares = capacc.accredit(baseline, resources=[NEW, "S0", "S1"], addition=addition)
            yield shares.factor[1], shares.stderr[1]

    values, errors = np.array([list(figures(seed)) for seed in range(40)], float).T
    ratios = values.std(axis=1, ddof=1) / np.sqrt((errors**2).mean(axis=1))
    assert ((ratios > 0.5) & (ratios < 1.4)).all(), ratios


@pytest.mark.parametrize("kind", [{}, {"response": True}, {"features": True}], ids=str)
@pytest.mark.parametrize("method", ["ipa", "mri"])
def test_seasons_side_by_side_are_the_runs_of_each_season(kind, method):
    baseline = baseline_of(kind)
    found = capacc.accredit(baseline, method, step=1, seasons={"Late": "2", "Early": "spring"})
    for name, months in (("Late", "2"), ("Early", "3")):
        alone = capacc.simulate(baseline.system.season(months), 200)
        wanted, here = capacc.accredit(alone, method, step=1), found.sel(season=name)
        np.testing.assert_allclose(here.season_factor, wanted.factor, atol=1e-6)
        np.testing.assert_allclose(here.season_stderr, wanted.stderr, rtol=1e-3, atol=1e-6)
        assert here.risk_share == pytest.approx(alone.metrics().eue / baseline.metrics().eue)
    with pytest.raises(InputError, match="No step that counts is in the season 'summer'"):
        capacc.accredit(baseline, seasons="summer")


@pytest.mark.statistical
def test_with_focus_a_season_of_little_risk_is_aimed_at_again():
    system = capacc.load("ieee-rts-79")
    baseline = capacc.simulate(system, 4000, focus=True)
    found = capacc.accredit(baseline, resources="Nuclear", seasons="winter,spring=3").sel(
        season="spring"
    )
    exact = capacc.convolve(system.season("3")).factor.sel(resource=found.resource)
    assert found.risk_share < 0.02
    assert (abs(found.season_factor - exact) < 4 * found.season_stderr).all()
    assert found.season_stderr.max() < 0.02


@pytest.mark.statistical
def test_one_command_calibrates_and_accredits(tmp_path):
    given = ("ieee-rts-79", "--samples", 4000, "--by", "class")
    found = run_json("accredit", *given, "--calibrate", "lold=0.1", "--store", tmp_path / "s")
    scale = run_json("calibrate", *given[:3])["calibration"]["load_scale"]
    fixed = run_json("accredit", *given, "--load-scale", scale)["resources"]
    for row, wanted in zip(found["resources"], fixed, strict=True):
        assert row["factor"] == wanted["factor"]
        # The scale's error is in it. It comes from the same samples, so it may also offset some.
        assert row["stderr"] != wanted["stderr"]
        assert 0.9 < row["stderr"] / wanted["stderr"] < 1.5
    assert found["metrics"]["lold"]["value"] == pytest.approx(0.1, abs=0.001)
    keys = {"nameplate_mw", "accredited_mw", "reserve_margin", "accredited_reserve_margin"}
    assert keys <= found["totals"].keys()
    scale_error = found["calibration"]["load_scale_stderr"] / scale
    assert found["totals"]["accredited_mw_stderr"] > scale_error * found["totals"]["accredited_mw"]
    assert capacc.open_baseline(tmp_path / "s").system.peak_mw == pytest.approx(2850 * scale)

    baseline = capacc.simulate(capacc.load("ieee-rts-79"), 4000)
    library = capacc.accredit(baseline, by="class", calibrate="lold=0.1")
    assert library.factor.values.tolist() == pytest.approx(
        [r["factor"] for r in found["resources"]]
    )
    (tmp_path / "s.toml").write_text(
        'system = "ieee-rts-79"\nsamples = 4000\nfocus = false\n[[accredit]]\nby = "class"\n'
        'calibrate = "lold=0.1"\nseasons = ["winter", "summer"]\n'
        '[surface]\nadd.Nuclear = "0:100:100"'
    )
    (case,) = capacc.run_study(tmp_path / "s.toml", tmp_path / "out")["cases"]
    assert case["totals"] == pytest.approx(found["totals"])
    assert [point["added_mw"] for point in case["surface"]] == [{"Nuclear": 0}, {"Nuclear": 100}]
    assert {"intercept_mw", "slope:Nuclear"} <= set(pd.read_csv(tmp_path / "out/planes.csv"))
    assert "season_factor:winter" in pd.read_csv(tmp_path / "out/resources.csv")
    assert "At the load as given" in (tmp_path / "out/report.html").read_text()


def test_the_surface_command_takes_candidates():
    given = ("surface", "ieee-rts-79", "--samples", 500, "--add", "B=0:100:50", "--add", "Hydro=10")
    new = ("--candidate", "name=B,power_mw=1,energy_mwh=4")
    points = run_json(*given, *new)["surface"]
    assert points[1]["added_mw"] == {"B": 50, "Hydro": 10}
    assert 0 < points[0]["elcc_mw"] < points[1]["elcc_mw"] < points[2]["elcc_mw"] < 110
    assert "No resource or class is named 'B'" in run(*given, status=2)[1]


def test_a_regions_curve_is_the_system_with_the_capacity_moved(tmp_path):
    system = random_system(2, stores=2, regions=2)
    capacc.save(system, tmp_path / "s")
    found = run_json("curve", tmp_path / "s", "--samples", 100, "--step", 2, "--span", 2)
    rows = {(row["region"], row["moved_mw"]): row for row in found["region_curves"]}
    moved = system.replace(load_mw=system.load_mw + np.array([-2, 2]))
    wanted = capacc.simulate(moved, 100)
    assert (
        rows["R0", 2]["eue"] == rows["R1", -2]["eue"] == pytest.approx(wanted.metrics().eue.item())
    )
    worth = capacc.accredit(wanted, by="region").mri
    assert rows["R0", 2]["mri"] == pytest.approx((worth[0] - worth[1]).item(), abs=1e-4)


@pytest.mark.statistical
def test_a_precision_refines_the_calibration_too():
    """Or factors at the target would scatter with the load scale, far beyond their errors."""
    system, asked = capacc.load("ieee-rts-79"), {"by": "class", "calibrate": "lolh=1"}
    scale = brentq(lambda x: capacc.convolve(system.scale_load(x)).lolh.item() - 1, 0.8, 1)
    exact = 3405 / (2850 * scale) - 1
    baseline = capacc.simulate(system, 2000, focus=True)
    rough, fine = (capacc.accredit(baseline, **asked, precision=x) for x in (None, 0.0013))
    assert fine.total_reserve_margin_stderr < rough.total_reserve_margin_stderr / 3
    assert abs(fine.total_reserve_margin - exact) < 4 * fine.total_reserve_margin_stderr

    flags = ("--samples", 2000, "--by", "class", "--calibrate", "lolh=1", "--precision", 0.0013)
    found = run_json("accredit", "ieee-rts-79", *flags)
    assert found["totals"]["reserve_margin"] == pytest.approx(fine.total_reserve_margin)
    assert found["calibration"]["reserve_margin"] == pytest.approx(fine.total_reserve_margin)
    assert found["calibration"]["achieved_stderr"] <= 0.0085
