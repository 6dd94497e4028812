"""Each year of a plan, against exact convolution of that year built by hand."""

import csv
import dataclasses
import inspect
import json
import threading

import numpy as np
import openpyxl
import pytest
from commands import run, run_json
from expected import (
    FAR_FORECAST,
    FEW_SAMPLES,
    FOCUS,
    LITTLE_WEATHER,
    NO_FACTOR,
    OUTAGE_RATES,
    PRECISION,
    UNEVEN_RISK,
    expecting,
)
from plans import PEAKS, by_hand, peaks_of, plan
from scipy.optimize import brentq
from scipy.stats.mstats import hdmedian
from systems import random_year, unit

import capacc
from capacc import CapaccWarning, InputError, LoadForecast, options
from capacc.analyses.accreditation import accredit
from capacc.analyses.accreditation.settling import settled
from capacc.analyses.planning.standards import with_firm
from capacc.cluster import graph
from capacc.samples import side_by_side
from capacc.samples.baselines import simulate
from capacc.samples.drift import Drift
from capacc.stats.estimate import Estimate

EUE_MWH = 300
ROUGH = {"samples": 1000, "precision": 0.05, "focus": False}
FLAGS = "--samples", 1000, "--precision", 0.05, "--no-focus", "--target", f"eue={EUE_MWH}"
quiet = expecting(
    FAR_FORECAST,
    FEW_SAMPLES,
    LITTLE_WEATHER,
    PRECISION,
    FOCUS,
    NO_FACTOR,
    UNEVEN_RISK,
    OUTAGE_RATES,
)


def exact_with(system, firm_mw):
    return capacc.convolve(system.replace(load_mw=system.load_mw - firm_mw))


def exact_need_mw(system):
    return brentq(lambda mw: exact_with(system, mw).eue.item() - EUE_MWH, -99, 250, xtol=0.01)


def assert_exact(found, most_error_mw):
    for year in PEAKS:
        system, row = by_hand(year), found.sel(year=year)
        need_mw = exact_need_mw(system)
        assert abs(row.eue - capacc.convolve(system).eue) < 4 * row.eue_stderr
        assert abs(row.firm_mw - need_mw) < 4 * row.firm_mw_stderr < 4 * most_error_mw
        assert row.peak_mw.item() == pytest.approx(PEAKS[year])
        exact = exact_with(system, row.firm_mw.item())  # Here a factor jumps within a few MW.
        for class_ in {part.class_ for part in system.units}:
            names = [part.name for part in system.units if part.class_ == class_]
            own = row.sel({"class": class_})
            assert abs(own.factor - exact.factor.sel(resource=names).mean()) < 4 * own.stderr
        required_mw = (exact.factor * exact.nameplate_mw).sum() + row.firm_mw
        gap_mw = abs(row.accredited_requirement_mw - required_mw)
        assert gap_mw < 4 * row.accredited_requirement_mw_stderr
    assert found.first_year_short == 2031


@quiet
def test_each_year_matches_exact_convolution():
    assert_exact(capacc.outlook(plan(), target=f"eue={EUE_MWH}", **ROUGH), 3)


@quiet
@pytest.mark.statistical
def test_each_year_matches_it_closely_with_focus_and_so_does_the_weather_error():
    found = capacc.outlook(plan(), target=f"eue={EUE_MWH}", precision=0.005)
    assert_exact(found, 0.7)
    assert found.stderr.max() <= 0.005
    system, left_out = by_hand(2031), []
    for index in range(3):
        weights = [
            dataclasses.replace(s, weight=1e-9 if i == index else 1)
            for i, s in enumerate(system.scenarios)
        ]
        # The other two years must then meet the forecast alone, by a median that is smoothed.
        peaks_mw = peaks_of(system)
        scale = hdmedian(peaks_mw) / hdmedian(np.delete(peaks_mw, index))
        without = system.replace(scenarios=weights, load_mw=system.load_mw * scale)
        left_out.append(exact_need_mw(without))
    jackknife_mw = np.std(left_out) * np.sqrt(2)
    assert found.firm_mw_weather_stderr.sel(year=2031).item() == pytest.approx(
        jackknife_mw, rel=0.25
    )


@quiet
@pytest.mark.statistical
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_with_every_feature_the_need_brings_the_year_to_the_target(seed):
    system = random_year(seed, 2).replace(reserve_mw=2.0)
    old = unit("Old", 9, region="R0", retirement="2040-08-01", mttf_h=90, mttr_h=9)
    system = system.add(old, LoadForecast(year=2040, added_mw=4, region="R1"))
    wanted = capacc.simulate(system.year(2040), 60).metrics().eue.item() * (0.5 + seed % 2)
    same = {"samples": 60, "max_samples": 60, "focus": False}
    found = capacc.outlook(system, target=f"eue={wanted}", precision=0.9, **same)
    there = capacc.simulate(with_firm(system.year(2040), found.firm_mw.item()), 60)
    assert there.metrics().eue.item() == pytest.approx(wanted, rel=1e-3)
    assert found.is_short.item() == (found.firm_mw.item() > 0) == (seed % 2 == 0)


@quiet
def test_the_error_of_the_need_is_in_the_errors_of_the_factors():
    system, asked = with_firm(by_hand(2031), 60), settled(options.Accreditation(by="class"))
    baseline = simulate(system, options.Sampling(2000))
    needs = [Drift("firm", Estimate.exact(60.0).with_error(mw)) for mw in (0, 20)]
    sure, unsure = (
        accredit.run(baseline.with_drifts([need]), asked)[0].dataset.sel(resource="Gas")
        for need in needs
    )
    ends = [exact_with(by_hand(2031), mw).factor[0].item() for mw in (60, 20)]
    added = np.sqrt(unsure.stderr**2 - sure.stderr**2).item()
    assert added == pytest.approx(abs(ends[1] - ends[0]) / 2, abs=2 * sure.stderr.item())
    assert added > 5 * sure.stderr


@quiet
def test_a_year_with_no_shortfall_and_one_far_beyond_the_target_get_their_rows():
    found = capacc.outlook(plan({2030: 60, 2031: 3000}), target=f"eue={EUE_MWH}", **ROUGH)
    assert found.eue[0] == 0 and found.lold[1] > 364
    for year, row in found.groupby("year"):
        exact_mwh = exact_with(
            plan({2030: 60, 2031: 3000}).year(year), row.firm_mw.item()
        ).eue.item()
        assert EUE_MWH / 1.5 < exact_mwh < EUE_MWH * 1.5
    assert found.factor.sel({"class": "Gas"}).notnull().all()


@expecting(FAR_FORECAST)
def test_a_year_with_no_risk_at_the_target_has_its_need_and_no_factors():
    system = plan({2030: 400}).replace(units=[unit("Sure", 300)])
    with pytest.warns(CapaccWarning) as caught:
        found = capacc.outlook(system, **ROUGH)
    assert any("There are no factors" in str(each.message) for each in caught)
    assert found.firm_mw.item() == pytest.approx(system.year(2030).peak_mw - 300, abs=0.01)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"years": "2030:2033"}, "no row for 2033"),
        ({"years": "2032:2030"}, "will not do"),
        ({"target": "lole=1"}, "Which do you mean"),
        ({"tranche_years": 2030}, "needs tranches"),
        ({"add": {"Gas": [5]}, "tranche_years": 2040}, "not a year of the outlook"),
        ({"add": {"Gsa": [5]}}, "Gas"),
        ({"target": "shortfall_probability=0.1", "focus": True}, "whole"),
    ],
)
def test_bad_input_is_refused_before_any_sampling(asked, words, tmp_path):
    with pytest.raises(InputError, match=words):
        capacc.outlook(plan(), store=tmp_path, **asked)
    assert not list(tmp_path.iterdir())


def test_the_library_has_every_option():
    keywords = inspect.signature(capacc.outlook).parameters
    for name, default in vars(options.Outlook()).items():
        assert (keywords[name].default or None) == (default or None)


@pytest.mark.integration
@quiet
def test_the_command_its_report_and_its_workbook_agree_and_it_resumes(tmp_path):
    capacc.save(plan(), tmp_path / "plan")
    asked = "outlook", tmp_path / "plan", *FLAGS, "--seed", 7
    asked += "--add", "Gas=0:40:20", "--add", "Wind=0:40:20", "--tranche-years", "2030,2032"
    printed, told = run(*asked, "--out", tmp_path / "out")
    assert "2031 is the first year that is short" in printed and "Old in 2031" in printed
    assert max(map(len, printed.splitlines())) <= 80 and len(printed.splitlines()) < 50
    assert "In 2030: There are no tranches of Wind" in told and "Resumed" not in told
    found = json.loads((tmp_path / "out/results.json").read_text())
    assert "Resumed: 11 pieces" in run(*asked, "--out", tmp_path / "out.xlsx")[1]
    assert found["years"] == run_json(*asked)["years"] and found["first_year_short"] == 2031
    assert [len(row.get("tranches", ())) for row in found["years"]] == [3, 0, 6]

    alone = capacc.outlook(plan(), [2031], target=f"eue={EUE_MWH}", seed=7, **ROUGH)
    assert found["years"][1]["firm_mw"] == pytest.approx(alone.firm_mw.item())
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert book.sheetnames[:3] == ["load_and_resources", "about", "outlook"]
    lines = {row[0]: np.array(row[1:], float) for row in book["load_and_resources"].values}
    total = np.nansum([lines[name] for name in ("Gas", "Coal", "Wind")], axis=0)
    surplus = lines["Surplus (+) or shortfall (−)"]
    np.testing.assert_allclose(lines["Total resources"], total)
    np.testing.assert_allclose(total - lines["Requirement"], surplus)
    np.testing.assert_allclose(-surplus, [row["firm_mw"] for row in found["years"]])
    with open(tmp_path / "out/fleet_changes.csv", encoding="utf-8-sig") as file:
        assert [(r["date"], r["name"]) for r in csv.DictReader(file)] == [
            ("2031-07-15", "Old"),
            ("2032-06-01", "New"),
        ]
    page = (tmp_path / "out/report.html").read_text()
    assert f">{surplus[2]:,.1f}<" in page and page.count("<img") == 5


@pytest.mark.integration
def test_cases_run_side_by_side_and_a_failure_stops_those_after_it():
    from capacc.cluster import clients

    both, stopped = threading.Barrier(2, timeout=30), []

    def endless():
        both.wait()
        try:
            while True:
                graph.gather("wait", graph.tasks("wait", graph.Job(abs), [1]), max)
        finally:
            stopped.append(True)

    def failing():
        both.wait()
        raise InputError("No good.")

    with clients.local(2):
        assert sorted(side_by_side.run("cases", [both.wait, both.wait])) == [0, 1]
        with pytest.raises(InputError, match="No good"):
            side_by_side.run("cases", [failing, endless])
    assert stopped


@pytest.mark.integration
def test_a_default_that_holds_in_several_years_is_said_once_for_all_their_parts(tmp_path):
    lacking = [
        unit(name, 5, forced_outage_rate=0.1, **dates)
        for name, dates in (("Early", {"retirement": 2031}), ("Late", {"in_service": 2032}))
    ]
    capacc.save(plan().add(*lacking), tmp_path / "s")
    found = run_json("outlook", tmp_path / "s", *FLAGS)
    (said,) = (each for each in found["warnings"] if "No mttr_h" in each)
    assert said.startswith("In 2030, 2032: No mttr_h or mttf_h for Early, Late:")


def test_check_names_what_its_nameplate_counts_for_only_a_part_of_the_year(tmp_path):
    capacc.save(plan(), tmp_path / "s")
    assert run_json("check", tmp_path / "s", "--year", 2030)["part_year"] == []
    out, _ = run("check", tmp_path / "s", "--year", 2031)
    assert "for only a part of the year: Old." in " ".join(out.split())


def test_cases_that_share_a_year_take_it_once_and_each_has_its_warnings(tmp_path, monkeypatch):
    taken = []
    take = capacc.System.year
    monkeypatch.setattr(capacc.System, "year", lambda x, year: taken.append(year) or take(x, year))
    capacc.save(plan().replace(load_forecast=()), tmp_path / "s")
    (tmp_path / "s.toml").write_text(
        'system = "s"\nsamples = 200\nsweep.year = [2030, 2031]\nsweep.load_scale = [1.0, 1.1]\n'
    )
    with pytest.warns(CapaccWarning):
        found = capacc.run_study(tmp_path / "s.toml", tmp_path / "out")
    assert taken == [2030, 2031]
    assert len(found["cases"]) == 4
    for case in found["cases"]:
        assert any("There is no table load_forecast" in each for each in case["warnings"])
