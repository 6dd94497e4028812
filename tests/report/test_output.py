"""Results on the disk and in the terminal: none is lost, and each is easy to find."""

import dataclasses
import os

import numpy as np
import openpyxl
import pytest
from commands import run, run_json
from expected import (
    EMPTY_START,
    FEW_SAMPLES,
    HOW_IT_WAS_READ,
    NO_FACTOR,
    OUTAGE_RATES,
    OUTPUT,
    expecting,
)
from systems import random_system

import capacc
from capacc.analyses.reliability import story
from capacc.cli import execute
from capacc.cli.commands import app
from capacc.report import factor_tables, workbook

pytestmark = expecting(FEW_SAMPLES, NO_FACTOR, EMPTY_START, OUTAGE_RATES, HOW_IT_WAS_READ, OUTPUT)
EXACT = ("exact", "ieee-rts-79")


def test_a_workbook_is_formatted_and_keeps_names_as_text(tmp_path, monkeypatch):
    system, names = random_system(2, stores=1), ["=1+1", "007"]
    odd = [dataclasses.replace(u, name=n) for u, n in zip(system.units[:2], names, strict=False)]
    capacc.save(system.replace(units=[*odd, *system.units[2:]]), tmp_path / "s")
    monkeypatch.setattr(workbook, "MOST_SHEET_ROWS", 30)
    out = tmp_path / "new/results.xlsx"
    found = run_json("accredit", tmp_path / "s", "--samples", 200, "--out", out)
    assert [file.name for file in out.parent.iterdir()] == ["results.xlsx"]
    book = openpyxl.load_workbook(out)
    assert book.sheetnames[:4] == ["classes", "about", "resources", "totals"]
    assert "hourly 2" in book.sheetnames
    header, *rows = book["resources"].iter_rows()
    cells = {cell.value: [row[index] for row in rows] for index, cell in enumerate(header)}
    assert [(c.value, c.data_type) for c in cells["Name"][:2]] == [("=1+1", "s"), ("007", "s")]
    assert [c.value for c in cells["Factor"]] == pytest.approx(
        [r["factor"] for r in found["resources"]]
    )
    assert (cells["Factor"][0].number_format, header[0].font.bold) == ("0.0000", True)

    run(*EXACT, "--out", out)  # An earlier run's is replaced, but not once someone has saved it.
    book.properties.lastModifiedBy = "A planner"
    book.save(out)
    assert "would be overwritten" in run(*EXACT, "--out", out, status=2)[1]


@pytest.mark.parametrize(("out", "locked"), [("", "resources.csv"), ("r.xlsx", "r.xlsx")])
def test_a_file_that_is_open_elsewhere_loses_no_results(tmp_path, monkeypatch, out, locked):
    """As on Windows, where such a file can be neither replaced nor deleted."""

    def refusing(action):
        def call(*paths, **more):
            if str(paths[-1]) == str(tmp_path / locked):
                raise PermissionError(13, "The process cannot access the file")
            return action(*paths, **more)

        return call

    run(*EXACT, "--out", tmp_path / out)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    err = " ".join(run(*EXACT, "--load-scale", 1.1, "--out", tmp_path / out)[1].split())
    second = locked.replace(".", " (2).")
    assert f"results are in {second}" in err
    assert {file.name for file in tmp_path.iterdir()} == {*before, second}
    assert (tmp_path / locked).read_bytes() == before[locked] != (tmp_path / second).read_bytes()
    monkeypatch.undo()
    if not out:
        run(*EXACT, "--out", tmp_path)
        assert {file.name for file in tmp_path.iterdir()} == set(before)


def test_a_run_that_cannot_be_written_leaves_the_last_one_whole(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    run(*EXACT, "--out", tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    monkeypatch.setattr("capacc.report.output.csv_bytes", full)
    assert "No space" in run(*EXACT, "--load-scale", 1.1, "--out", tmp_path, status=1)[1]
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_large_system_shows_its_classes_and_totals_first():
    out, _ = run("accredit", "ieee-rts-79", "--samples", 500, "--why")
    places = [out.index(words) for words in ("Class ", "Totals by IPA", "Lost to", "Resource ")]
    assert places == sorted(places)
    assert max(map(len, out.splitlines())) <= 80


@pytest.mark.parametrize("command", [each.callback.__name__ for each in app.registered_commands])
def test_help_has_an_example_and_no_long_run_of_options(command):
    out, _ = run(command, "--help")
    assert f"Example:\n    capacc {command} " in out
    assert max(section.count("\n  --") for section in out.split("\n\n")) <= 17


@pytest.mark.parametrize("seed", range(6))
def test_the_event_that_is_drawn_is_the_worst_and_its_power_balances(seed):
    system = random_system(seed, 2, regions=1 + seed % 2, response="forgiven", features=seed > 2)
    baseline = capacc.simulate(system.scale_load(1.1), 30)
    told, worst = story.told(baseline._samples), baseline.worst_events(1).iloc[0]
    assert (told["sample"], np.datetime64(told["start"])) == (worst["sample"], worst.start)
    steps = np.searchsorted(system.time[: system.scenarios[0].steps], told["time"].astype("M8[s]"))
    wanted = baseline.shortfall[told["sample"]].values[steps[0] :][: steps.size]
    np.testing.assert_allclose(told["shortfall_mw"], wanted, atol=1e-9)
    supply_mw = sum(told["available_mw"].values()) + told["storage_mw"] + told["response_mw"]
    spare_mw = supply_mw + told["shortfall_mw"] - told["load_mw"]
    assert spare_mw.min() > -1e-6
    if len(system.regions) == 1:
        np.testing.assert_allclose(spare_mw[told["shortfall_mw"] > 0], 0, atol=1e-6)


def test_on_a_terminal_warnings_wrap_between_words_and_stand_once(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "50")
    with pytest.raises(SystemExit):
        execute(["check", "ieee-rts-79", *["--load-scale", "1"] * 2])
    err = capsys.readouterr().err
    assert 1 < len(err.splitlines()) < 4
    assert max(map(len, err.splitlines())) < 50
    assert " ".join(err.split()).count("is given 2 times. Only the last, 1, is used.") == 1


def test_a_study_compares_two_derivatives_and_names_a_case_with_no_shortfall(tmp_path):
    (tmp_path / "s.toml").write_text(
        'system = "ieee-rts-79"\nsamples = 200\nsweep.load_scale = [0.3, 1]\n'
        '[[accredit]]\nmethod = ["ipa", "ipa-paper"]'
    )
    capacc.run_study(tmp_path / "s.toml", tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert "No shortfall seen" in page
    assert "Agreement between methods" in page


def test_cases_side_by_side_each_show_their_own_mw():
    rows = [
        {"name": "Wind", "class": "Wind", "nameplate_mw": mw, "factor": 0.5, "stderr": 0.01}
        for mw in (100, 200)
    ]
    (apart,) = factor_tables.side_by_side({"base": rows[:1], "twice": rows[1:]})
    cells = dict(zip(apart.headings, apart.rows[0], strict=True))
    assert (cells["base: MW"], cells["twice: MW"]) == ("100.0", "200.0")
    (alike,) = factor_tables.side_by_side({"base": rows[:1], "again": rows[:1]})
    assert alike.headings == ["Class", "MW", "base", "again"]
