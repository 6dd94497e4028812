"""What an auditor needs of the output: warnings that matter, the inputs, and defined columns."""

import html
import json
import re
import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest
from commands import ROOT, run, run_json
from expected import FEW_SAMPLES, HOW_IT_WAS_READ, NOT_USED, OUTAGE_RATES, PLAN, PRAS, expecting

import capacc
from capacc.results import columns
from capacc.system import parts

pytestmark = expecting(FEW_SAMPLES, OUTAGE_RATES, PLAN, NOT_USED, HOW_IT_WAS_READ, PRAS)


def write(folder, **files):
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(text)
    return folder


def load_csv(mw, start="2030-01-01", header="load_mw"):
    time = pd.date_range(start, periods=len(mw), freq="h")
    return pd.DataFrame({"time": time, header: mw}).to_csv(index=False)


def sheet(file, name):
    return pd.read_excel(file, name, engine="openpyxl", keep_default_na=False)


def text_of(page):
    shown = re.sub(r"<(style|script)>.*?</\1>|<[^>]+>", " ", page.read_text(), flags=re.DOTALL)
    return " ".join(html.unescape(shown).split())


@pytest.fixture
def plan(tmp_path):
    """Three days, with a total row, a class default, a unit in kW, a constant and a late unit."""
    hour = np.arange(72) % 24
    sun = np.where((hour >= 8) & (hour < 16), 0.5, 0.0) + 0.25 * (hour == 12)
    return write(
        tmp_path / "plan",
        system_toml="""
[[units]]
file = "fleet.csv"
[[units]]
file = "small.csv"
unit = { capacity_mw = "kW" }
constant = { forced_outage_rate = 0.3, mttr_h = 5 }
""",
        fleet_csv="name,class,Capacity (MW),EFORd,profile,in_service\nA,Gas,100,8%,,\n\n"
        "B,Coal,60,,,\nSun,Solar,40,0,sun,\nLate,Gas,30,1%,,2040\nTotal,,230,,,\n",
        small_csv="name,class,capacity_mw\nD,Diesel,5000\n",
        classes_csv="class,forced_outage_rate,mttr_h\nGas,0.5,10\nCoal,0.1,20\n",
        load_csv=load_csv(np.where(hour == 12, 150, np.where(hour == 18, 120, 0))),
        profiles_csv=load_csv(sun, header="sun"),
    )


def test_each_units_mw_and_outage_rate_lead_back_to_their_cells(plan, tmp_path):
    run("assess", plan, "--study-date", "2030-01-01", "--samples", 50, "--out", tmp_path / "out")
    fleet = pd.read_csv(tmp_path / "out/input_fleet.csv", index_col="name")
    for name, row in fleet.iterrows():
        assert (plan / row.file).read_text().splitlines()[row.line - 1].startswith(f"{name},")
    assert fleet.nameplate_mw.to_dict() == {"A": 100, "B": 60, "Sun": 40, "D": 5, "Late": 30}
    assert fleet.outage_rate.to_dict() == {"A": 0.08, "B": 0.1, "Sun": 0, "D": 0.3, "Late": 0.01}
    assert list(fleet.index[~fleet.is_in_fleet]) == ["Late"]
    assert fleet.mw_from[["A", "D"]].tolist() == ["Capacity (MW) = 100", "capacity_mw in kW = 5000"]
    assert fleet.outages_from["A"] == "EFORd = 8%; classes.csv, row 2: mttr_h = 10"
    assert fleet.outages_from["B"] == "classes.csv, row 3: forced_outage_rate = 0.1, mttr_h = 20"
    assert fleet.outages_from["D"].startswith("forced_outage_rate, a constant in system.toml = 0.3")

    series = pd.read_csv(tmp_path / "out/input_series.csv", index_col="table")
    assert series[["file", "column", "steps", "highest"]].values.tolist() == [
        ["load.csv", "load_mw", 72, 150],
        ["profiles.csv", "sun", 72, 0.75],
    ]
    assert series["mean"]["load"] == pytest.approx(270 / 24)
    assert "fleet.csv, row 4 Capacity (MW) = 60" in text_of(tmp_path / "out/report.html")


@pytest.mark.integration
def test_parts_that_share_a_name_and_several_systems_keep_their_own_rows(tmp_path):
    units = "name,class,capacity_mw,in_service,retirement\nG,Gas,{},,2035\nG,Gas,70,2035,\n"
    for name, mw in (("old", 50), ("new", 55)):
        write(tmp_path / name, units_csv=units.format(mw), load_csv=load_csv([60] * 24))
    study = 'system = "new"\nsamples = 9\n[[variant]]\nname = "a"\nsystem = "old"\n'
    study += '[[variant]]\nname = "b"\nadd = [{ name = "X", class = "Gas", capacity_mw = 1 }]\n'
    run("run", write(tmp_path, s_toml=study) / "s.toml", "--out", tmp_path / "out")
    fleet = pd.read_csv(tmp_path / "out/input_fleet.csv")
    own = fleet[fleet.name == "G"]
    assert own[["nameplate_mw", "line"]].values.tolist() == [[50, 2], [70, 3], [55, 2], [70, 3]]
    assert [each[-3:] for each in own.system] == ["old", "old", "new", "new"]
    assert set(fleet.file[fleet.name == "X"]) == {"s.toml"}


@pytest.mark.parametrize("source", ["rts-gmlc", "ieee-rts-79", "s.pras", "own_rates.nc"])
def test_every_reader_says_where_a_unit_came_from(source, tmp_path):
    capacc.save(capacc.load("ieee-rts-79"), tmp_path / "s.pras")
    shutil.copy(ROOT / "tests/io/formats/inputs/files/pypsa/own_rates.nc", tmp_path)
    run("assess", source, "--samples", 2, "--out", "out.xlsx", cwd=tmp_path)
    fleet = sheet(tmp_path / "out.xlsx", "input_fleet").set_index("Name")
    system = capacc.load(source if "." not in source else tmp_path / source)
    assert set(fleet.index) == {*system.resources, *(line.name for line in system.lines)}
    row = fleet.loc["101_CT_1" if source == "rts-gmlc" else system.units[0].name]
    wanted = {
        "rts-gmlc": ("gen.csv", 2, "PMax MW = 20", "FOR = 0.1, MTTF Hr = 450, MTTR Hr = 50"),
        "ieee-rts-79": ("the built-in system ieee-rts-79", "", "", ""),
        "s.pras": ("s.pras, group generators", 1, "the peak of capacity", "failureprobability"),
        "own_rates.nc": ("the network's Generator table", "", "p_nom as built = ", "= 0."),
    }[source]
    found = row[["File", "Row in the file", "MW from", "Outages from"]]
    assert found.iloc[1] == wanted[1]
    assert all(wanted[at] in found.iloc[at] for at in (0, 2, 3)), found


def test_notes_stand_apart_and_what_is_accepted_is_said_only_among_the_assumptions(plan):
    def said():
        found = run_json("assess", plan, "--samples", 9)
        return [" ".join(found[key]) for key in ("warnings", "notes", "assumptions")]

    warnings, notes, assumptions = said()
    assert ("left out (Late)" in warnings, "'Total' is the total" in warnings) == (True, False)
    assert "'Total' is the total" in notes
    toml = plan / "system.toml"
    accept = 'accept = ["parts are LEFT out (Late)", "\'Total\' is the total", "no such words"]\n'
    toml.write_text(accept + toml.read_text())
    warnings, notes, after = said()
    assert "Late" not in warnings
    assert "Total" not in notes
    assert "accepts 'no such words', which is not said" in notes
    assert after == assumptions
    toml.write_text(toml.read_text().replace("no such words", "e"))
    assert "accept" in run("check", plan, status=2)[1]


def test_a_doubt_about_the_estimate_cannot_be_accepted(plan):
    toml = plan / "system.toml"
    arguments = "accredit", plan, "--study-date", "2030-01-01", "--samples", 40, "--load-scale", 0.5
    (doubt, *_) = (each for each in run_json(*arguments)["warnings"] if "samples" in each)
    toml.write_text(f"accept = {json.dumps([doubt])}\n" + toml.read_text())
    assert doubt in run_json(*arguments)["warnings"]


def test_a_long_list_is_short_on_the_screen_and_whole_in_the_files(tmp_path):
    names = [f"Unit {i}" for i in range(40)]
    units = "name,class,capacity_mw,forced_outage_rate\n" + "".join(f"{n},G,9,.1\n" for n in names)
    write(tmp_path / "s", units_csv=units, load_csv=load_csv([320] * 24))
    _, err = run("assess", tmp_path / "s", "--samples", 200, "--out", tmp_path / "out")
    assert "Unit 20," not in err
    assert "more]" in err
    for file in ("results.json", "report.html"):
        assert ", ".join(names) in (tmp_path / "out" / file).read_text()


@pytest.mark.integration
def test_a_calibrated_run_leads_with_the_system_as_given(tmp_path):
    """Exact convolution gives both the reliability as given and the load that meets the target."""
    asked = "--calibrate", "eue=300", "--samples", 20_000
    out, _ = run("assess", "ieee-rts-79", *asked, "--out", tmp_path)
    given = json.loads((tmp_path / "results.json").read_text())["as_given"]
    system = capacc.load("ieee-rts-79")
    eue = given["metrics"]["eue"]
    assert abs(eue["value"] - float(capacc.convolve(system).eue)) < 4 * eue["stderr"]
    ends = 1 + (given["spare_mw"] + np.array([-4, 4]) * given["spare_mw_stderr"]) / 2850
    low, high = (float(capacc.convolve(system.scale_load(scale)).eue) for scale in ends)
    assert low < 300 < high
    assert out.startswith("At the load as given, whose highest hour is 2,850 MW, EUE is 1,")
    page = text_of(tmp_path / "report.html")
    in_order = "system misses the", "would have to fall by", "At the target"
    places = [page.index(words) for words in in_order]
    assert places == sorted(places)
    assert "verdict meets" not in (tmp_path / "report.html").read_text().split("</style>")[1]
    assert "as_given" in set(pd.read_csv(tmp_path / "metrics.csv").by)


def test_a_doubt_about_the_system_as_given_stands_beside_its_figures():
    asked = "--calibrate", "lolh=2000", "--samples", 20
    out = " ".join(run("assess", "ieee-rts-79", *asked)[0].split())
    said = r"per study period. That rests on only \d+ samples with a shortfall. For LOLH"
    assert re.search(said, out)


@pytest.mark.integration
def test_a_case_that_is_changed_after_its_calibration_has_nothing_as_given(tmp_path):
    study = 'system = "ieee-rts-79"\nsamples = 500\n[changes]\ncalibrate = "lold=1"\n'
    study += '[[variant]]\nname = "a"\n[[variant]]\nname = "b"\nretire = ["U400_1"]\n'
    out, _ = run("run", write(tmp_path, s_toml=study) / "s.toml", "--out", tmp_path / "out")
    cases = json.loads((tmp_path / "out/results.json").read_text())["cases"]
    assert ["as_given" in case for case in cases] == [True, False]
    assert "Spare MW" not in out


@pytest.mark.parametrize(("adjust", "key"), [("firm", "firm_mw"), ("load", "peak_mw")])
def test_the_mw_to_spare_follow_from_either_adjustment(adjust, key):
    asked = "--target", "lold=9", "--adjust", adjust, "--samples", 300
    found = run_json("calibrate", "ieee-rts-79", *asked)["calibration"]
    assert 0 < found["spare_mw"] == pytest.approx(abs(found[key] - 2850 * (adjust == "load")))
    words = {"firm": "perfect MW to spare", "load": "highest hour could rise by"}[adjust]
    assert words in " ".join(run("calibrate", "ieee-rts-79", *asked)[0].split())


def test_an_owner_gets_a_page_with_the_hours_that_matter_and_no_other_resource(plan, tmp_path):
    """At noon, the system is short unless A and B are up. At 18:00 too. Nothing else has load."""
    asked = "--resource", "Sun", "--resource", "A", "--candidate", "name=a,capacity_mw=1"
    asked += "--study-date", "2030-01-01", "--samples", 20_000, "--out", tmp_path / "out"
    rows = {row["name"]: row for row in run_json("accredit", plan, *asked)["resources"]}
    pages = sorted(file.name for file in (tmp_path / "out").glob("resource-*"))
    assert pages == ["resource-a.2.html", "resource-a.html", "resource-sun.html"]
    page = text_of(tmp_path / "out/resource-sun.html")
    assert f"Its factor, by IPA {rows['Sun']['factor']:.4f}" in page
    assert "The mean of all 40 MW of Solar" in page
    hours = re.findall(r" (\d\d):00 ([\d.]+)% ([\d.]+)", page.split("Hour from")[1])
    assert [(hour, float(mw)) for hour, _, mw in hours] == [("12", 30), ("18", 0)]
    assert [float(share) for _, share, _ in hours] == pytest.approx([50, 50], abs=2)
    mean_mw = float(re.search(r"it can give ([\d.]+) MW on average", page)[1])
    assert mean_mw == pytest.approx(40 * rows["Sun"]["factor"], abs=0.06)
    assert "fleet.csv, row 5" in page
    assert not re.search("Coal|Diesel", page)


def test_a_workbook_has_words_and_units_for_headers_and_defines_each(tmp_path):
    run("accredit", "ieee-rts-79", "--samples", 200, "--out", tmp_path / "r.xlsx")
    book = openpyxl.load_workbook(tmp_path / "r.xlsx")
    defined = sheet(tmp_path / "r.xlsx", "columns")
    assert defined.Meaning.str.endswith(".").all()
    for name in set(book.sheetnames) - {"about", "columns"}:
        header = [cell.value for cell in book[name][1]]
        assert header == defined.Heading[defined.Table == name].tolist()
        assert len(set(header)) == len(header)
        assert not any("_" in heading for heading in header)
    assert "Accredited (MW)" in set(defined.Heading)


def test_every_input_column_and_setting_of_a_sweep_is_declared():
    from capacc.study.spec import SWEPT

    for kind in parts.TABLES.values():
        table = "input_fleet" if issubclass(kind, parts.Fallible) else "input_tables"
        assert [key for key in parts.columns(kind) if not columns.describe(table, key)] == []
    assert [key for key in SWEPT if not columns.describe("metrics", key)] == []
    assert columns.describe("metrics", "no_such_stderr") is None
