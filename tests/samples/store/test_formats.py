"""Stores, tables and studies of formats 2 to 4, as they were first written."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from expected import (
    EMPTY_START,
    FEW_SAMPLES,
    LITTLE_WEATHER,
    NOT_A_YEAR,
    NOT_MARGINAL,
    OUTAGE_RATES,
    STORE,
    expecting,
)

import capacc
from capacc.samples.store import chunks

pytestmark = expecting(
    FEW_SAMPLES, LITTLE_WEATHER, NOT_MARGINAL, NOT_A_YEAR, EMPTY_START, OUTAGE_RATES, STORE
)
STORES = [(2, "periods"), (2, "windows"), (3, "periods"), (3, "windows"), (3, "episodes")]


def copy_of(format_, tmp_path):
    return shutil.copytree(Path(__file__).parents[2] / f"released/{format_}", tmp_path / "copy")


def expected(folder, key):
    return json.loads((folder / "expected.json").read_text())[key]


def assert_as_first(baseline, folder, kind):
    found = baseline.outcomes()
    for name, values in expected(folder, kind).items():
        assert found[name].values[:16] == pytest.approx(values, abs=1e-8)


@pytest.mark.parametrize(("format_", "kind"), STORES)
def test_a_store_is_reused_as_it_is(format_, kind, tmp_path, monkeypatch):
    monkeypatch.delattr(chunks, "write_chunk")
    folder = copy_of(format_, tmp_path)
    system = capacc.load(folder / "tables")
    assert_as_first(capacc.open_baseline(folder / kind), folder, kind)
    reused = capacc.simulate(system, 16, 5, folder / kind, focus=kind == "windows")
    assert_as_first(reused, folder, kind)


@pytest.mark.parametrize(("format_", "kind"), STORES)
def test_it_is_mended_and_extended_from_the_same_streams(format_, kind, tmp_path):
    folder = copy_of(format_, tmp_path)
    shutil.rmtree(folder / kind / "tight/0")
    system = capacc.load(folder / "tables")
    longer = capacc.simulate(system, 40, 5, folder / kind, focus=kind == "windows")
    assert_as_first(longer, folder, kind)
    assert not list((folder / kind).rglob("*.zip"))
    if kind != "episodes":  # Its array has a lower cap.
        np.testing.assert_array_equal(xr.open_zarr(folder / kind).margin, longer.margin)


@pytest.mark.parametrize("kind", ["periods", "windows"])
def test_a_store_of_format_4_is_reused_mended_and_extended(kind, tmp_path, monkeypatch):
    folder = copy_of(4, tmp_path)
    with monkeypatch.context() as patch:
        patch.delattr(chunks, "write_chunk")
        assert_as_first(capacc.open_baseline(folder / kind), folder, kind)
    (folder / kind / "tight/0.zip").unlink()
    system = capacc.load(folder / "tables")
    longer = capacc.simulate(system, 40, 5, folder / kind, focus=kind == "windows")
    assert_as_first(longer, folder, kind)


def test_whole_periods_that_an_earlier_release_took_for_windows_still_extend(tmp_path):
    folder = copy_of(3, tmp_path)
    store = folder / "periods"
    with pytest.warns(capacc.CapaccWarning, match="the earlier capacc that made the store did so"):
        longer = capacc.simulate(capacc.load(folder / "tables"), 40, 5, store, focus=True)
    assert_as_first(longer, folder, "periods")


@pytest.mark.parametrize("kind", ["periods", "windows", "episodes"])
def test_a_store_of_format_3_gives_the_same_factors(kind, tmp_path):
    folder = copy_of(3, tmp_path)
    baseline = capacc.open_baseline(folder / kind)
    for method, factors in expected(folder, f"{kind} factors").items():
        found = capacc.accredit(baseline, method, step=1)
        assert found.factor.values == pytest.approx(factors, abs=1e-8)


def test_a_study_of_variants_gives_the_same_factors(tmp_path):
    folder = copy_of(3, tmp_path)
    cases = capacc.run_study(folder / "study.toml", folder / "out")["cases"]
    factors = [[row["factor"] for row in case["resources"]] for case in cases]
    np.testing.assert_allclose(factors, expected(folder, "study"), atol=1e-8)


def test_an_outlook_gives_the_same_needs(tmp_path):
    """A search may add samples and end elsewhere, so a need may move within its error."""
    folder = copy_of(3, tmp_path)
    years = capacc.run_study(folder / "outlook.toml", folder / "out")["outlooks"][0]["years"]
    first = expected(folder, "outlook")
    assert [year["peak_mw"] for year in years] == pytest.approx(first["peak_mw"])
    moved_mw = np.subtract([year["firm_mw"] for year in years], first["firm_mw"])
    assert (np.abs(moved_mw) < first["firm_mw_stderr"]).all()
