import json
import os
import signal
import sys
from subprocess import check_output

import pandas as pd
import psutil
import pytest
from commands import finish, run, run_json, start, wait_for
from systems import random_system

import capacc

SMALL = ("ieee-rts-79", "--samples", 3000)


def test_help_imports_nothing_heavy():
    code = "import sys, capacc.cli.commands; print(*sys.modules)"
    loaded = set(check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numpy", "dask", "numba", "pandas", "xarray"}
    assert "--load-scale" in run("accredit", "--help")[0]


def test_json_has_the_fixed_keys_and_is_the_same_for_any_workers(tmp_path):
    options = ("accredit", *SMALL, "--method", "mri", "--method", "elcc", "--resource", "Nuclear")
    first, second = (
        run_json(*options, "--workers", n, "--store", tmp_path / str(n)) for n in (1, 3)
    )
    assert first == second
    assert (first["samples"], first["seed"]) == (3000, 1)
    for metric in ("eue", "lolh", "lold"):
        assert {"value", "stderr", "unit", "rse"} <= first["metrics"][metric].keys()
    keys = {
        "name",
        "class",
        "method",
        "nameplate_mw",
        "factor",
        "stderr",
        "accredited_mw",
        "evaluations",
    }
    assert all(keys <= row.keys() for row in first["resources"])
    library = capacc.accredit(capacc.open_baseline(tmp_path / "1"), "elcc", resources="Nuclear")
    assert [row["factor"] for row in first["resources"][2:]] == library.factor.values.tolist()
    assert run_json("assess", tmp_path / "1")["metrics"] == first["metrics"]


@pytest.mark.integration
def test_tables_fit_80_columns_and_a_second_run_reuses_the_first(tmp_path):
    methods = [word for name in ("ipa", "mri", "elcc", "efc") for word in ("--method", name)]
    out, err = run("accredit", "rts-gmlc", "--samples", "2e3", *methods, "--out", tmp_path)
    assert max(map(len, out.splitlines())) <= 80
    assert out.count("121_NUCLEAR_1 ") == 2
    assert "nan" not in out.lower()
    assert "Dashboard: http://127.0.0.1:" in err
    table = pd.read_csv(tmp_path / "resources.csv")
    rows = json.loads((tmp_path / "results.json").read_text())["resources"]
    assert table.factor.tolist() == pytest.approx([row["factor"] for row in rows], abs=1e-15)
    assert len(table) == 4 * 154
    assert "Reused" in run("assess", "rts-gmlc", "--samples", 2000, "--out", tmp_path)[1]
    assert not (tmp_path / "resources.csv").exists()


def test_hourly_prices_add_up_to_the_worth_of_a_firm_mw():
    found = run_json("assess", *SMALL, "--hourly")
    lolh = found["metrics"]["lolh"]["value"]  # Without storage, that worth is LOLH.
    assert sum(row["shadow_price"] for row in found["hourly"]) == pytest.approx(lolh)
    assert sum(row["shortfall_probability"] for row in found["hourly"]) == pytest.approx(lolh)


def test_no_shortfall():
    out, err = run("assess", *SMALL, "--load-scale", 0.3)
    assert "Warning" not in err
    assert "No shortfall in 3,000 samples" in out
    assert "0 ± 0" not in out
    out, err = run("accredit", *SMALL, "--load-scale", 0.3, "--json", status=2)
    assert not out
    assert "--load-scale" in err


def test_candidates_portfolios_and_regions(tmp_path):
    capacc.save(random_system(2, stores=2, regions=3), tmp_path / "s")
    assert "Interface from" in run("check", tmp_path / "s")[0]
    new = ("--candidate", "name=B8,power_mw=5,energy_mwh=40,region=R1,round_trip_efficiency=85%")
    found = run_json(
        "accredit",
        tmp_path / "s",
        "--samples",
        500,
        *new,
        "--portfolio",
        "B8=2,Wind=3",
        "--reference",
        "R1",
    )
    assert [row["name"] for row in found["resources"]] == ["B8", "2 B8 + 3 Wind"]
    assert "interaction" in found["resources"][1]
    assert [region["name"] for region in found["regions"]] == ["R0", "R1", "R2"]
    places = {row["name"]: row["factor"] for row in found["locations"]}
    assert places["R1"] == 1
    assert len(places) > 3
    assert "regions" not in run_json("assess", tmp_path / "s", "--samples", 50, "--copper-plate")


def test_calibrate_curve_and_exact():
    found = run_json("calibrate", *SMALL, "--target", "lolh=3", "--load-scale", 1.1)["calibration"]
    exact = run_json("exact", "ieee-rts-79", "--load-scale", found["load_scale"])
    assert abs(exact["metrics"]["lolh"]["value"] - 3) < 4 * found["achieved_stderr"]
    out, _ = run("curve", *SMALL, "--target", "lold=0.5", "--price", 10, "--span", 20)
    assert max(map(len, out.splitlines())) <= 80
    assert " 10.00" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["assess", "rts-gmcl"], "Did you mean 'rts-gmlc'"),
        (["assess", "ieee-rts-79", "--samples", "0"], "whole number"),
        (["assess", "ieee-rts-79", "--load-scale", "nan"], "load scale"),
        (["assess", "ieee-rts-79", "--workers", "2", "--scheduler", "x"], "only one of"),
        (["assess", "ieee-rts-79", "--scheduler", "missing.json"], "capacc cluster start"),
        (["assess", "ieee-rts-79", "--out", "."], "report.html is not capacc's"),
        (["calibrate", "ieee-rts-79", "--target", "lole=0.1"], "lolh for hours or lold for days"),
        (
            ["accredit", "ieee-rts-79", "--candidate", "name=X,capacity=5"],
            "Did you mean 'capacity_mw'",
        ),
        (["convert", "ieee-rts-79", "."], "already exists"),
    ],
)
def test_bad_input_exits_with_2(tmp_path, arguments, message):
    (tmp_path / "report.html").write_text("mine")
    assert message in run(*arguments, status=2, cwd=tmp_path)[1]
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.integration
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_local_run_listens_for_the_dashboard_only_and_resumes_after_a_signal(tmp_path, number):
    options = ("assess", "ieee-rts-79", "--store", tmp_path / "s", "--samples", 400_000)
    process = start(*options)
    try:
        wait_for(lambda: any(tmp_path.glob("s/tight/*.zip")))
        sockets = psutil.Process(process.pid).net_connections()
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        assert len([each for each in sockets if each.status == "LISTEN"]) <= 2  # Two web servers.
    finally:
        os.kill(process.pid, number)
    assert "resume" in finish(process, 128 + number)[1]
    assert "Reused" in run(*options)[1]
