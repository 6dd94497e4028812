"""Every command on a small version of the study that uses all features at once."""

import numpy as np
import pandas as pd
import pytest
from commands import run, run_json
from expected import FEW_SAMPLES, LITTLE_WEATHER, PLAN, expecting

import capacc
from capacc.io.cases import full_study
from capacc.samples import design

SAMPLES = ("--samples", 1000, "--focus")
pytestmark = expecting(FEW_SAMPLES, LITTLE_WEATHER, PLAN)


@pytest.fixture(autouse=True)
def always_focused(monkeypatch):
    """So small a system would be given whole periods."""
    monkeypatch.setattr(design, "CLEARLY_WORSE", np.inf)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("full") / "system"
    capacc.save(full_study.build(share=0.06, years=3).scale_load(0.66), path)
    return path


def test_it_is_labelled_synthetic_and_a_feature_changes_no_nameplate():
    every, plain = (full_study.build(f, 0.06, 1) for f in (full_study.FEATURES, ()))
    assert "synthetic" in every.name
    thermal = [name for name, part in plain.resources.items() if "battery" not in part.class_]
    assert [every.nameplate_mw(n) for n in thermal] == [plain.nameplate_mw(n) for n in thermal]
    np.testing.assert_allclose(every.load_mw.sum(axis=1), plain.load_mw[:, 0])


@pytest.mark.statistical
def test_focus_and_whole_periods_give_one_answer(folder):
    both = [
        run_json("accredit", folder, "--by", "class", "--samples", 2000, flag)
        for flag in ("--focus", "--no-focus")
    ]
    assert [each["focus"] for each in both] == [True, False]
    a, b = (
        np.array(
            [(each["metrics"][m]["value"], each["metrics"][m]["stderr"]) for m in ("eue", "lold")]
            + [(row["factor"], row["stderr"]) for row in each["resources"]]
        )
        for each in both
    )
    assert (abs(a[:, 0] - b[:, 0]) < 4.5 * np.hypot(a[:, 1], b[:, 1])).all()


@pytest.mark.statistical
def test_the_methods_agree(folder):
    methods = [word for name in ("ipa", "mri", "elcc") for word in ("--method", name)]
    asked = "accredit", folder, *SAMPLES, "--by", "class", "--joint", "--step", 10, *methods
    rows = pd.DataFrame(run_json(*asked)["resources"])
    factor, stderr = (rows.pivot(index="name", columns="method")[x] for x in ("factor", "stderr"))
    for other in ("mri", "elcc"):
        assert (abs(factor.ipa - factor[other]) < 4 * np.hypot(stderr.ipa, stderr[other])).all()


@pytest.mark.integration
def test_a_calibration_lies_on_the_curve_and_a_surface_starts_at_the_factors(folder):
    lold = run_json("assess", folder, *SAMPLES)["metrics"]["lold"]["value"]
    target = f"lold={0.8 * lold}"
    found = run_json("calibrate", folder, *SAMPLES, "--target", target, "--adjust", "firm")
    curve = run_json("curve", folder, *SAMPLES, "--span", 60, "--step", 20)["curve"]
    mw, risk = np.transpose([(row["firm_mw"], row["lold"]) for row in curve])
    calibration = found["calibration"]
    there = np.interp(calibration["firm_mw"], mw, risk)
    assert there == pytest.approx(0.8 * lold, abs=4 * np.sqrt(2) * calibration["achieved_stderr"])
    asked = folder, *SAMPLES, "--resource", "Solar PV", "--by", "class"
    (row,) = run_json("accredit", *asked)["resources"]
    surface = capacc.surface(
        capacc.simulate(capacc.load(folder), 1000, focus=True), {"Solar PV": [0, 10]}
    )
    assert surface.marginal[0, 0] == pytest.approx(row["factor"], abs=4 * row["stderr"])


@pytest.mark.integration
def test_a_study_checks_converts_clears_and_reports(folder, tmp_path):
    assert "synthetic" in run("check", folder)[0]
    run("convert", folder, tmp_path / "again")
    assert capacc.load(tmp_path / "again").resources == capacc.load(folder).resources
    assert "storage" in run("exact", folder, status=2)[1].lower()
    (tmp_path / "offers.csv").write_text("name,price\nGas CT 1,40000\nBattery 2,30000\n")
    cleared = run_json(
        "clear", folder, "--offers", tmp_path / "offers.csv", "--voll", 1e9, *SAMPLES
    )
    assert [row["cleared_mw"] for row in cleared["offers"]] == pytest.approx(
        [capacc.load(folder).nameplate_mw(name) for name in ("Battery 2", "Gas CT 1")]
    )
    (tmp_path / "study.toml").write_text(
        f'system = "{folder}"\n[changes]\ncalibrate = "lold=0.2"\n'
        '[[accredit]]\nby = "class"\nprecision = 0.03\n'
    )
    run("run", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert "Demand response" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.integration
def test_an_outlook_of_a_year_with_no_changes_needs_what_a_calibration_does(folder):
    (year,) = run_json("outlook", folder, "--years", 2030, "--precision", 0.05, *SAMPLES)["years"]
    found = run_json("calibrate", folder, *SAMPLES, "--adjust", "firm")["calibration"]
    stderr = np.hypot(year["firm_mw_stderr"], found["firm_mw_stderr"])
    assert year["firm_mw"] == pytest.approx(found["firm_mw"], abs=4 * stderr)
