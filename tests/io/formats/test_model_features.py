"""The parts of the model that PRAS lacks, through tables, commands, studies and stores."""

import json

import numpy as np
import pytest
from commands import run, run_json
from expected import (
    FEW_SAMPLES,
    HOW_IT_WAS_READ,
    NOT_A_YEAR,
    OUTAGE_RATES,
    PRAS,
    UNLIKELY_SYSTEM,
    expecting,
)
from grids import write
from systems import random_system, times

import capacc
from capacc import CapaccWarning, InputError
from capacc.system import identity

pytestmark = expecting(
    FEW_SAMPLES, NOT_A_YEAR, OUTAGE_RATES, UNLIKELY_SYSTEM, HOW_IT_WAS_READ, PRAS
)
HOURS = np.arange(24 * 28)
STAMPS = times(HOURS.size).astype(str)
TABLES = {
    "units": [
        ["name", "class", "capacity_mw", "forced_outage_rate", "mttr_h", "partial_outage_rate",
         "partial_derate", "partial_mttr_h", "maintenance_weeks"],
        ["Coal 1", "Coal", 60, "5%", 40, "30%", "25%", 20, ""],
        ["Coal 2", "Coal", 60, "5%", 40, "30%", "25%", 20, ""],
        ["Gas 1", "Gas", 20, "", 30, "", "", "", 1],
    ],
    "storage": [
        ["name", "class", "power_mw", "energy_mwh", "budget", "min_output_mw", "refill_mw"],
        ["River", "Hydro", 10, 80, "day", 1, ""],
        ["Peaker", "Oil", 8, 40, "", "", 0.5],
    ],
    "demand_response": [
        ["name", "power_mw", "max_calls", "max_call_h", "available_hours", "available_months"],
        ["Smelter", 6, 3, 4, "12-21", 1],
    ],
    "load": [["time", "load_mw"], *zip(STAMPS, 95 + 20 * np.sin(HOURS * np.pi / 12), strict=True)],
    "temperature": [["time", "Airport"], *zip(STAMPS, 12 * np.cos(HOURS / 50), strict=True)],
    "temperature_outages": [
        ["class", "temperature", "forced_outage_rate"], ["Gas", -15, "15%"], ["Gas", 15, "3%"]
    ],
    "load_levels": [["scale", "weight"], [0.95, 0.25], [1, 0.5], [1.05, 0.25]],
    "settings": [["setting", "value"], ["reserve_share", "2%"], ["varying_outages", "share"]],
}  # fmt: skip


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "case", TABLES)


@pytest.mark.integration
def test_commands_and_the_report_show_every_feature(folder, tmp_path):
    checked = run("check", folder)[0]
    assert all(x in checked for x in ("Week, at its tightest", "reserve of 2%", "1.05 (25.0%)"))
    out = tmp_path / "out"
    shown = run("assess", folder, "--samples", 500, "--events", "--workers", 1, "--out", out)[0]
    assert all(x in shown for x in ("Mean by load level", "Smelter", "Depth (MW)", "Event energy"))
    assert max(map(len, shown.splitlines())) <= 80
    results = json.loads((out / "results.json").read_text())
    assert [level["name"] for level in results["load_levels"]] == ["0.95", "1", "1.05"]
    assert 0 < results["calls"][0]["calls"] <= 3
    page = (out / "report.html").read_text()
    assert all(x in page for x in ("By load level", "Calls", "How large", "at its tightest"))
    assert "load_level,1.05" in (out / "metrics.csv").read_text()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["copy", "copy.xlsx"])
def test_tables_and_stores_hold_all_of_it(seed, name, folder, tmp_path):
    system = random_system(seed, regions=2, features=True) if seed else capacc.load(folder)
    capacc.save(system, tmp_path / name)
    again = capacc.load(tmp_path / name)
    assert identity.hashes(again) == identity.hashes(system)
    first = capacc.simulate(system, 20, store=tmp_path / "store").outcomes()
    reopened = capacc.open_baseline(tmp_path / "store")
    assert reopened.outcomes().equals(first)
    assert identity.hashes(reopened.system) == identity.hashes(system)


def test_a_store_knows_the_settings_of_its_model(tmp_path):
    plain = random_system(1, response=True)
    capacc.simulate(plain.replace(reserve_mw=1), 5, store=tmp_path / "2")
    with pytest.raises(InputError, match="differs in reserve mw"):
        capacc.simulate(plain, 5, store=tmp_path / "2")


def test_pras_names_what_it_cannot_carry(folder, tmp_path):
    system = capacc.load(folder)
    with pytest.warns(CapaccWarning) as caught:
        capacc.save(system, tmp_path / "case.pras")
    said = " ".join(str(warning.message) for warning in caught)
    for what in (
        "partial outages of Coal 1",
        "calls of Smelter",
        "River",
        "load levels",
        "reserve",
    ):
        assert what in said
    assert len(capacc.load(tmp_path / "case.pras").resources) == len(system.resources)


@pytest.mark.integration
def test_flags_and_study_keys(tmp_path):
    found = run_json("exact", "ieee-rts-79", "--load-uncertainty", 0.05)
    assert found["metrics"]["eue"]["value"] == pytest.approx(1842.091, abs=1e-3)
    study = tmp_path / "study.toml"
    study.write_text(
        'system = "ieee-rts-79"\nsamples = 300\n[changes]\nload_uncertainty = 0.02\n'
        "[sweep]\nreserve_mw = [0, 100]\n"
    )
    system = capacc.load("ieee-rts-79").replace(load_uncertainty=0.02)
    for case, mw in zip(capacc.run_study(study, tmp_path / "out")["cases"], (0, 100), strict=True):
        wanted = capacc.simulate(system.replace(reserve_mw=mw), 300).metrics().eue
        assert case["metrics"]["eue"]["value"] == pytest.approx(wanted)


def test_a_header_may_have_wide_brackets(tmp_path):
    units = [["name", "class", "Nameplate\uff08GW\uff09"], ["A", "Gas", 1.5]]
    system = capacc.load(write(tmp_path, {"units": units, "load": TABLES["load"]}))
    assert system.units[0].capacity_mw == 1500


def test_shares_under_a_header_in_per_cent_get_a_warning(tmp_path):
    units = [["name", "class", "capacity_mw", "EFORd (%)", "mttr_h"], ["A", "Gas", 9, 0.05, 9]]
    folder = write(tmp_path, {"units": units, "load": TABLES["load"]})
    with pytest.warns(CapaccWarning, match="its highest is only 0.05%"):
        capacc.load(folder)
    (folder / "system.toml").write_text('[units]\nscale = { "EFORd (%)" = 100 }')
    assert capacc.load(folder).units[0].forced_outage_rate == 0.05


def test_a_fault_in_the_load_is_not_blamed_on_the_schedule(tmp_path):
    load = [*TABLES["load"][:9], [STAMPS[8], "n/a?"], *TABLES["load"][10:]]
    with pytest.raises(InputError, match=r"load\.csv, row 10") as caught:
        capacc.load(write(tmp_path, TABLES | {"load": load}))
    assert len(caught.value.problems) == 1
