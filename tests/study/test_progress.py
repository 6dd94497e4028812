"""An answer that is kept from one run to the next is reused for the same work, and no other."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import ROOT, run, run_json
from expected import FAR_FORECAST, LITTLE_WEATHER, NOT_A_YEAR, expecting
from plans import plan
from systems import unit

import capacc
from capacc import LoadForecast, Scenario, System
from capacc.analyses.planning import standards
from capacc.caching import key_of
from capacc.options import Calibration, Sampling
from capacc.samples.baselines import simulate
from capacc.study import progress

pytestmark = expecting(FAR_FORECAST, LITTLE_WEATHER, NOT_A_YEAR)


@pytest.fixture
def answers(tmp_path, monkeypatch):
    """A folder of cached answers that no other test shares."""
    folder = tmp_path / "answers"
    folder.mkdir()
    usual = progress.cache_dir
    monkeypatch.setattr(
        progress, "cache_dir", lambda name: folder if name == "answers" else usual(name)
    )
    return folder


def one_spiky_year_and_four_flat():
    """LOLD binds with all five years, and EUE would without the first."""
    time = pd.date_range("2030-07-01", periods=24 * 12, freq="h")
    spiky = np.where(time.hour == 17, 1000.0, 600.0) + np.asarray(time.day)
    is_high = (time.day == 5) & (time.hour > 3)
    flat = [np.where(is_high, mw, 600.0) + np.asarray(time.hour) / 3 for mw in (880, 882, 884, 886)]
    sizes = [130, 120, 97, 83, 77, 65, 61, 53, 47, 41, 37, 33, 90, 70, 29, 23, 111, 58]
    return System(
        time=np.tile(time.values, 5),
        load_mw=np.concatenate([spiky, *flat]),
        units=[
            unit(f"G{index}", mw, class_="Gas", forced_outage_rate=0.06, mttr_h=30)
            for index, mw in enumerate(sizes)
        ],
        scenarios=[Scenario(f"w{index}", time.size) for index in range(5)],
        load_forecast=[LoadForecast(year=2030, added_mw=1)],
    )


@pytest.mark.integration
def test_an_outlook_does_not_reuse_the_errors_of_another_target(answers):
    system = one_spiky_year_and_four_flat()
    alone = capacc.outlook(system, target="lold=0.05", precision=0.02)
    for file in answers.iterdir():
        file.unlink()
    other = capacc.outlook(system, target="lold=0.05,eue=7.5", precision=0.02)
    assert other.firm_mw == alone.firm_mw  # So both accredit the very same system.
    error = "accredited_requirement_mw_weather_stderr"
    assert other[error].item() != pytest.approx(alone[error].item(), rel=0.05)
    xr.testing.assert_allclose(capacc.outlook(system, target="lold=0.05", precision=0.02), alone)


def test_cleaning_the_cache_removes_its_answers(answers, monkeypatch):
    monkeypatch.setattr("capacc.samples.store.kept.trim", lambda _: [])  # Other tests use those.
    kept = progress.Progress(progress.cache_folder())
    assert [kept.once(max, 1, n)[0] for n in (2, 3, 2)] == [2, 3, 2]
    assert kept.resumed == 1
    size_gb = sum(file.stat().st_size for file in answers.iterdir()) / 1e9
    assert run_json("cache")["sizes_gb"]["answers"] == size_gb > 0
    assert "cached answers" in run("cache")[0]
    assert run_json("cache", "--clean")["removed_gb"] == size_gb
    kept.once(max, 1, 2)
    assert kept.resumed == 1


def test_systems_that_give_other_answers_have_other_keys():
    system = plan().year(2031)
    others = [
        system.replace(units=system.units[::-1]),
        system.replace(name="another"),
        system.replace(reserve_mw=1),
        system.replace(profiles={"wind": system.profiles["wind"] / 2}),
        system.replace(plan=system.plan._replace(seasons=(frozenset({1}),))),
    ]
    assert len({key_of(each) for each in (system, *others)}) == 1 + len(others)
    assert key_of(system) == key_of(plan().year(2031))


@pytest.mark.integration
def test_a_system_has_the_same_key_in_another_process():
    code = "import plans, capacc.caching as c; print(c.key_of(plans.plan().year(2031)))"
    environment = os.environ | {"PYTHONHASHSEED": "random"}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=ROOT / "tests", env=environment, text=True
    )
    assert printed.strip() == key_of(plan().year(2031))


def test_a_table_comes_back_whole_and_a_damaged_piece_is_worked_out_again(tmp_path):
    samples = simulate(plan().year(2031), Sampling(200))
    table = standards.calibrate(samples, Calibration("eue=300,lolh=9"))
    kept = progress.Progress(tmp_path)
    kept.once(list, [table])
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:1000])
    kept.once(list, [table])
    (again,), _ = kept.once(list, [table])
    assert kept.resumed == 1
    xr.testing.assert_identical(again.dataset, table.dataset)
    assert again.estimates.keys() == table.estimates.keys()
    for key, estimate in table.estimates.items():
        np.testing.assert_equal(vars(again.estimates[key]), vars(estimate))
