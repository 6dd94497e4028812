"""What users stored or wrote with a release still works. Files under released/ are never edited."""

import json
import shutil
from pathlib import Path

import pytest
import stated_errors
from expected import (
    EMPTY_START,
    FEW_SAMPLES,
    LITTLE_WEATHER,
    NOT_A_YEAR,
    NOT_MARGINAL,
    OUTAGE_RATES,
    PLAN,
    ROUGH_MARKET,
    expecting,
)
from surface import surface

import capacc
from capacc.samples.store import chunks

pytestmark = pytest.mark.filterwarnings(
    "ignore:The factor of .* rests on few samples",
    "ignore:Only",
    "ignore:The effect of",
    "ignore:These storage units start",
    "ignore:Demand resp",
)


@pytest.fixture
def folder(tmp_path):
    """Of format 1. samples/store/test_formats.py has the tests of the later ones."""
    return shutil.copytree(Path(__file__).parent / "released/1", tmp_path / "copy")


def expected(folder, key):
    return pytest.approx(json.loads((folder / "expected.json").read_text())[key], abs=1e-8)


def test_the_store_is_reused_as_it_is(folder, monkeypatch):
    monkeypatch.delattr(chunks, "write_chunk")
    reopened = capacc.open_baseline(folder / "store")
    reused = capacc.simulate(capacc.load(folder / "tables"), 32, 5, folder / "store")
    for baseline in (reopened, reused):
        assert baseline.outcomes().eue.values == expected(folder, "eue")


def test_its_chunks_rebuild_from_the_same_streams(folder):
    shutil.rmtree(folder / "store/tight/0")
    assert capacc.open_baseline(folder / "store").outcomes().eue.values == expected(folder, "eue")


def test_the_study_and_its_tables_give_the_same_factors(folder):
    rows = capacc.run_study(folder / "study.toml", folder / "out")["cases"][0]["resources"]
    assert [row["factor"] for row in rows if row["method"] == "mri"] == expected(folder, "mri")


@pytest.fixture(scope="module")
def todays():
    return surface()


@expecting(
    FEW_SAMPLES,
    LITTLE_WEATHER,
    NOT_MARGINAL,
    ROUGH_MARKET,
    NOT_A_YEAR,
    EMPTY_START,
    OUTAGE_RATES,
    PLAN,
)
@pytest.mark.integration
def test_every_released_name_argument_flag_column_and_key_is_still_there(todays):
    released = set(Path(__file__).with_name("surface.txt").read_text().splitlines())
    assert len(released) > 1000
    assert sorted(released - todays) == []


@pytest.mark.integration
def test_every_error_in_any_json_is_set_against_its_spread(todays):
    """A new one needs a row in stated_errors.TABLE that reaches it."""
    sampled = [line for line in todays if not line.startswith("exact")]
    paths = [line.split("--json")[1].split(".") for line in sampled if "--json." in line]
    stated = {stated_errors.kind_of(path) for path in paths if path[-1].endswith("stderr")}
    tested = {
        stated_errors.kind_of(path)
        for name in stated_errors.TABLE
        for error in stated_errors.errors_of(name)
        for path in stated_errors.figures(name, 1, error)
    }
    assert len(stated) > 100
    assert sorted(stated - tested) == []
