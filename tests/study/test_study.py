import html
import json
import subprocess
import sys

import pandas as pd
import pytest
from commands import ROOT, run

import capacc
from capacc import InputError
from capacc.analyses.accreditation import accredit
from capacc.study import provenance

STUDY = """
system = "ieee-rts-79"
samples = 2000
seed = 4

[changes]
add = [{ name = "Battery", power_mw = 50, energy_mwh = 200 }]

[[variant]]
name = "As it is"

[[variant]]
name = "No oil"
retire = ["Oil CT"]
scale = { Hydro = 1.5 }
calibrate = "lolh=5"

[sweep]
load_scale = [1.0, 1.02]

[[accredit]]
method = ["ipa", "elcc"]
step = [5, 10]
resources = ["Nuclear", "Battery"]

[curve]
span = 10
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


@pytest.mark.integration
def test_a_study_equals_the_same_steps_by_hand(study, tmp_path):
    out, _ = run("run", study, "--store", tmp_path / "stores", "--json", cwd=tmp_path)
    folder, results = tmp_path / "results/study", json.loads(out)
    assert results == json.loads((folder / "results.json").read_text())
    cases = {case["case"]: case for case in results["cases"]}
    assert list(cases) == [
        f"{v}, load_scale={x}" for v in ("As it is", "No oil") for x in (1.0, 1.02)
    ]
    assert cases["No oil, load_scale=1.0"]["metrics"]["lolh"]["value"] == pytest.approx(5, abs=0.01)
    battery = capacc.Storage(name="Battery", class_="Candidate", power_mw=50, energy_mwh=200)
    baseline = capacc.simulate(capacc.load("ieee-rts-79").add(battery).scale_load(1.02), 2000, 4)
    table = pd.read_csv(folder / "resources.csv")
    assert len(table) == 4 * 3 * 3
    rows = table.query("variant == 'As it is' and load_scale == 1.02 and step_mw == 5")
    by_hand = capacc.accredit(baseline, "elcc", step=5, resources=["Nuclear", "Battery"])
    assert rows.factor.tolist() == pytest.approx(by_hand.factor.values)
    assert len(list((tmp_path / "stores").iterdir())) == 5  # One more serves both calibrations.
    sources = json.loads((folder / "provenance.json").read_text())
    assert (sources["seed"], list(sources["files"])) == (4, ["study.toml"])
    assert sources["versions"]["capacc"] == capacc.__version__
    assert json.loads((folder / "study.json").read_text())["accredit"][0]["solver"] == ["secant"]


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:The factor of .* rests on few samples")
def test_an_interrupted_study_resumes(study, tmp_path, monkeypatch):
    monkeypatch.setattr("capacc.report.page.pages", lambda _: {})  # Drawing takes most of the time.
    calls, accreditation = [], accredit.run

    def stop_at_the_fifth(*arguments, **options):
        calls.append(arguments)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return accreditation(*arguments, **options)

    monkeypatch.setattr(accredit, "run", stop_at_the_fifth)
    with pytest.raises(KeyboardInterrupt):
        capacc.run_study(study, tmp_path / "out", samples=500)
    results = capacc.run_study(study, tmp_path / "out", samples=500)
    assert len(calls) == 12 + 1
    assert all(len(case["resources"]) == 9 for case in results["cases"])
    monkeypatch.setattr(provenance, "code_digest", lambda: "that of a later capacc")
    capacc.run_study(study, tmp_path / "out", samples=500)
    assert len(calls) == 12 + 1 + 12


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("samples =", "sampels =", "'sampels'. Did you mean 'samples'"),
        ("retire =", "retier =", r"'variant\[2\].retier'. Did you mean 'retire'"),
        ("span =", "spam =", "'curve.spam'. Did you mean 'span'"),
        ("energy_mwh", "energy", "Did you mean 'energy_mwh'"),
        ('"Oil CT"', '"Oil GT"', "Did you mean 'Oil CT'"),
        ('"elcc"', '"elc"', "Did you mean 'elcc'"),
        ('"Nuclear"', '"U20_1"', "U20_1"),
        ("2000", '"many"', "samples = 'many' will not do"),
        ("[[accredit]]", "[accredit]", "two pairs of brackets"),
        ("seed = 4", "format = 2", "Upgrade capacc"),
        ("seed = 4", "seed 4", "line 4"),
        ('"No oil"', '"As it is"', "twice"),
    ],
)
def test_a_mistake_stops_the_study_before_any_work(study, tmp_path, old, new, message):
    study.write_text(STUDY.replace(old, new))
    with pytest.raises(InputError, match=message):
        capacc.run_study(study, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.integration
def test_every_study_of_the_paper_at_a_small_size(tmp_path):
    command = [sys.executable, ROOT / "workflows/paper.py", "--samples", "10000", "--out", tmp_path]
    subprocess.run(command, check=True, timeout=600)
    page = (tmp_path / "comparison.md").read_text()
    assert page.count("### ") == 10
    assert "nan" not in page
    assert len(list(tmp_path.glob("*/report.html"))) == len(
        list(ROOT.glob("workflows/paper/*.toml"))
    )


def test_a_block_of_too_many_combinations_is_refused_at_once(tmp_path):
    block = f'[[accredit]]\nmethod = ["mri", "elcc"]\nstep = {[*range(1, 10_001)]}'
    (tmp_path / "s.toml").write_text(f'system = "ieee-rts-79"\n{block}')
    with pytest.raises(capacc.InputError, match="20,000 combinations"):
        capacc.run_study(tmp_path / "s.toml", tmp_path / "out")


@pytest.mark.integration
def test_a_warning_names_its_case_in_the_report(tmp_path):
    (tmp_path / "s.toml").write_text(
        'system = "ieee-rts-79"\nsamples = 2000\n[[variant]]\nname = "usual"\n'
        '[[variant]]\nname = "light"\nload_scale = 0.76\n[[accredit]]\nby = "class"\n'
    )
    with pytest.warns(capacc.CapaccWarning):
        found = capacc.run_study(tmp_path / "s.toml", tmp_path / "out")
    usual, light = (case["warnings"] for case in found["cases"])
    assert not usual
    assert light == found["warnings"]
    page = html.unescape((tmp_path / "out/report.html").read_text())
    assert f"In 'light': {light[0]}" in page
