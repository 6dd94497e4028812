"""Stores and tables with every feature of format 2, as they were first written."""

import json
import shutil
from pathlib import Path

import pytest

import capacc
from capacc.store import chunks

pytestmark = pytest.mark.filterwarnings("ignore::capacc.CapaccWarning")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "released/2", tmp_path / "copy")


def assert_as_first(baseline, folder, kind):
    found, wanted = baseline.outcomes(), json.loads((folder / "expected.json").read_text())[kind]
    for name, values in wanted.items():
        assert found[name].values[:16] == pytest.approx(values, abs=1e-8)


@pytest.mark.parametrize("kind", ["periods", "windows"])
def test_a_store_is_reused_as_it_is(folder, kind, monkeypatch):
    monkeypatch.delattr(chunks, "write_chunk")
    system = capacc.load(folder / "tables")
    assert_as_first(capacc.open_baseline(folder / kind), folder, kind)
    reused = capacc.simulate(system, 16, 5, folder / kind, focus=kind == "windows")
    assert_as_first(reused, folder, kind)


@pytest.mark.parametrize("kind", ["periods", "windows"])
def test_it_is_mended_and_extended_from_the_same_streams(folder, kind):
    shutil.rmtree(folder / kind / "tight/0")
    system = capacc.load(folder / "tables")
    longer = capacc.simulate(system, 40, 5, folder / kind, focus=kind == "windows")
    assert_as_first(longer, folder, kind)
