"""What changed between the variants of a study, and years in a sweep."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from commands import run
from expected import FAR_FORECAST, FEW_SAMPLES, NOT_A_YEAR, expecting
from plans import OLD, PEAKS, by_hand, plan
from systems import unit

import capacc
from capacc.options import Changes
from capacc.report import documents
from capacc.study import changed_inputs, spec
from capacc.study.runner import Runner

pytestmark = expecting(FAR_FORECAST, FEW_SAMPLES, NOT_A_YEAR)
STUDY = """
system = "new"
samples = 2000
focus = false
[[variant]]
name = "Then"
system = "old"
[[variant]]
name = "Now"
"""


def inputs(old, new):
    return changed_inputs.between(old, new).records


def last_years():
    """Old was to stay longer, G0 was smaller, and there was to be less load."""
    system = plan(PEAKS | {2031: 425.0})
    first, *others = (part for part in system.units if part.name != "Old")
    units = [replace(first, capacity_mw=45), *others, unit(**OLD, retirement="2031-07-25")]
    return system.replace(units=units)


@pytest.fixture
def folder(tmp_path):
    capacc.save(plan(), tmp_path / "new")
    capacc.save(last_years(), tmp_path / "old")
    return tmp_path


def test_the_inputs_that_differ_are_listed_and_no_others():
    old, new = last_years().year(2031), plan().year(2031)
    found = {(r["name"], r["column"]): (r["before"], r["after"]) for r in inputs(old, new)}
    assert found.pop(("", "energy_mwh"))[1] == pytest.approx(new.load_mw.sum() * 8)
    assert found == {
        ("G0", "capacity_mw"): (45, 50),
        ("Old", "retirement"): ("2031-07-25", "2031-07-15"),
        ("", "peak_mw"): pytest.approx((425, 430)),
    }
    early = last_years().replace(units=[*new.units[:9], unit(**OLD, retirement=2033)]).year(2032)
    rows = [list(r.values())[2:] for r in inputs(early, plan().year(2032)) if r["name"] == "Old"]
    assert rows == [["", "90 MW", None], ["retirement", "2033-01-01", "2031-07-15"]]
    assert not inputs(new, new.replace(units=new.units[::-1]))
    changed = new.retire(["G1"]).replace(reserve_mw=5, profiles={"wind": new.profiles["wind"] / 2})
    assert [(r["table"], r["name"], r["column"]) for r in inputs(new, changed)] == [
        ("units", "G1", ""),
        ("settings", "", "reserve_mw"),
        ("profiles", "wind", "mean"),
    ]


def test_a_change_has_the_error_of_the_paired_samples(folder, monkeypatch):
    monkeypatch.setattr("capacc.report.page.pages", lambda _: {})
    (folder / "study.toml").write_text(STUDY)
    then, now = capacc.run_study(folder / "study.toml", folder / "out", year=2031)["cases"]
    (eue,) = (row for row in now["changed_figures"] if row["figure"] == "eue")
    systems = last_years().year(2031), by_hand(2031)
    gaps = np.diff([capacc.simulate(each, 2000).outcomes().eue for each in systems], axis=0)
    assert eue["change"] == pytest.approx(gaps.mean()) and now["compared_with"] == "Then"
    assert eue["change_stderr"] == pytest.approx(gaps.std() / 2000**0.5, rel=0.25)
    assert eue["paired"] and eue["change_stderr"] < then["metrics"]["eue"]["stderr"] / 2
    exact = np.diff([capacc.convolve(each).eue for each in systems]).item()
    assert abs(eue["change"] - exact) < 4 * eue["change_stderr"]


@pytest.mark.integration
def test_two_outlooks_are_compared_year_by_year(folder):
    asked = '[outlook]\nyears = "2030:2031"\ntarget = "eue=300"\nprecision = 0.05'
    (folder / "study.toml").write_text(STUDY + asked)
    printed = run("run", folder / "study.toml", "--out", folder / "out")[0]
    lines = [" ".join(line.split()) for line in printed.splitlines()]
    assert "From Then to Now:" in lines and "units, G0, capacity_mw 2030-2031 45 50" in lines
    assert sum(line.startswith("Firm MW to add 203") for line in lines) == 2
    assert "What changed" in (folder / "out/report.html").read_text()
    assert "Now, 2031" in (folder / "out/changed_figures.csv").read_text()


@pytest.mark.integration
def test_a_sweep_of_years_prints_one_comparison_with_the_mw_to_add(folder):
    asked = 'sweep.year = [2030, 2031]\ncalibrate = { target = "eue=300", adjust = "firm" }'
    (folder / "study.toml").write_text(
        f'system = "new"\nsamples = 1000\n{asked}\n[[accredit]]\nby = "class"'
    )
    printed = run("run", folder / "study.toml", "--out", folder / "out")[0]
    alone = capacc.calibrate(capacc.simulate(by_hand(2031), 1000), "eue=300", adjust="firm")
    assert f"{alone.firm_mw.item():.1f} ±" in printed and len(printed.splitlines()) < 20
    assert "Coal" in printed and "Firm MW to add" in (folder / "out/report.html").read_text()


def fortnight():
    time = pd.date_range("2030-07-01", periods=24 * 14, freq="h")
    daily = 0.8 + 0.2 * np.cos(2 * np.pi * (time.hour.to_numpy() - 17) / 24)
    peaks_mw = np.random.default_rng(5).uniform(900, 1000, 14)
    sizes = [150, 130, 120, 97, 83, 77, 65, 61, 53, 47, 41, 37, 33, 29, 23, 90, 70, 55]
    units = [
        unit(f"G{index}", mw, class_="Gas", forced_outage_rate=0.06, mttr_h=30)
        for index, mw in enumerate(sizes)
    ]
    return capacc.System(time=time, load_mw=daily * np.repeat(peaks_mw, 24), units=units)


def changes_from_a_to_b(folder, text, **given):
    """Run a study of the fortnight with no report, and return its cases and changes."""
    if not (folder / "fortnight").exists():
        capacc.save(fortnight(), folder / "fortnight")
    (folder / "s.toml").write_text(f'system = "fortnight"\n{text}')
    findings = Runner(spec.read(folder / "s.toml", given, Changes())).run()
    cases = documents.in_full(findings, [], is_command=False)["cases"]
    return cases, {row["figure"]: row for row in cases[1]["changed_figures"]}


@pytest.mark.statistical
def test_the_change_between_variants_calibrated_to_one_target_covers_zero(tmp_path):
    """Each is calibrated on fewer samples than it is assessed on, so its LOLH is not quite 0.3."""
    text = """
    [[variant]]
    name = "A"
    calibrate = "lolh=0.3"
    [[variant]]
    name = "B"
    calibrate = "lolh=0.3"
    retire = ["G0"]
    add = [{name="N", class="Gas", capacity_mw=140, forced_outage_rate=0.06, mttr_h=30}]
    [[accredit]]
    by = "class"
    precision = 0.02
    """
    rows = [changes_from_a_to_b(tmp_path, text, seed=seed)[1] for seed in range(1, 15)]
    in_errors = np.array([row["lolh"]["change"] / row["lolh"]["change_stderr"] for row in rows])
    assert (np.abs(in_errors) < 1.96).sum() >= 11  # Fewer has a chance of 0.4%.
    assert 0.5 < np.sqrt(np.mean(in_errors**2)) < 1.6


def test_the_change_in_a_factor_or_a_calibration_is_paired_too(tmp_path):
    text = """
    calibrate = { target = "eue=50", adjust = "firm" }
    variant = [{ name = "A" }, { name = "B", reserve_mw = 10 }]
    accredit = [{ by = "class" }]
    """
    (first, _), rows = changes_from_a_to_b(tmp_path, text, samples=2000)
    assert rows["firm_mw"]["change"] == pytest.approx(10, abs=0.01)  # Whatever the samples are.
    assert rows["factor"]["paired"]
    assert 0 < rows["factor"]["change_stderr"] < first["resources"][0]["stderr"]


def test_a_change_that_few_samples_show_has_the_errors_of_both_cases(tmp_path):
    text = 'variant = [{ name = "A" }, { name = "B", reserve_mw = 0.001 }]'
    cases, rows = changes_from_a_to_b(tmp_path, text, samples=1000)
    apart = np.hypot(*(case["metrics"]["lold"]["stderr"] for case in cases))
    assert not rows["lold"]["paired"]
    assert rows["lold"]["change_stderr"] == pytest.approx(apart, rel=0.25)


def test_a_variant_that_changes_nothing_changes_no_figure(tmp_path):
    _, rows = changes_from_a_to_b(tmp_path, 'variant = [{name = "A"}, {name = "B"}]', samples=300)
    found = {(row["change"], row["change_stderr"], row["paired"]) for row in rows.values()}
    assert found == {(0, 0, True)}
