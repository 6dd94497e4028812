"""A store keeps the rules that it was sampled under, and is never taken for one of other rules."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import run_json
from systems import small, store, unit

import capacc
from capacc import CapaccWarning, DemandResponse, InputError, Line
from capacc.system import identity

GAS = [unit(f"G{i}", 10, mttf_h=20, mttr_h=5) for i in range(3)]
LAKE, BATTERY = store("Lake", 10, 7000, budget="month"), store("B", 5, 10, initial_charge=1)
LOAD = 30 + 8 * np.sin(np.arange(336) / 4)


def root(path):
    return json.loads((path / "zarr.json").read_text())


def as_released(system, path):
    """Those stores name no version, and say nothing of the rules."""
    baseline, metadata = capacc.simulate(system, 16, store=path), root(path)
    metadata["attributes"]["capacc_format"] = 2
    del metadata["attributes"]["capacc_version"]
    (path / "zarr.json").write_text(json.dumps(metadata))
    return baseline


def test_a_store_of_format_2_opens_with_the_earlier_rule(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "released/2", tmp_path / "c")
    assert not capacc.open_baseline(folder / "periods").system.plants_charge_storage
    assert capacc.load(folder / "tables").plants_charge_storage


def two_seasons(**settings):
    load = np.c_[LOAD * np.linspace(0.3, 0.7, 336), LOAD * np.linspace(0.5, 0.1, 336)]
    system = small(
        load,
        step_h=4,
        regions=["A", "B"],
        units=[replace(part, region=region) for part, region in zip(GAS, "AAB", strict=True)],
        lines=[Line(name="L", from_="A", to="B", capacity_mw=1)],
    )
    return system.replace(reserve_mw=4, months=[2], **settings)


def with_other_windows():
    units = [replace(GAS[0], maintenance_weeks=1), *GAS[1:]]
    system = small(np.resize(LOAD, 365) - 10, step_h=24, units=units)
    window = capacc.Maintenance(name="G0", start="2030-06-04", end="2030-06-11")
    return system, system.replace(maintenance=[window])


def with_a_lake():
    system = small(LOAD, units=GAS, storage=[LAKE, BATTERY])
    return system, system.replace(plants_charge_storage=False)


@pytest.mark.parametrize(
    ("today", "earlier"),
    [with_a_lake(), (two_seasons(), two_seasons(reserve_by_season=True)), with_other_windows()],
)
def test_a_released_store_is_extended_by_its_own_rules(today, earlier, tmp_path):
    wanted = capacc.simulate(earlier, 40).outcomes().eue
    assert not capacc.simulate(today, 40).outcomes().eue.equals(wanted)
    as_released(earlier, tmp_path / "old")
    assert identity.hashes(capacc.open_baseline(tmp_path / "old").system) == identity.hashes(
        earlier
    )
    with pytest.warns(CapaccWarning, match="from an earlier capacc and keeps its rules"):
        assert capacc.simulate(today, 40, store=tmp_path / "old").outcomes().eue.equals(wanted)
    with pytest.raises(InputError, match="differs in load"):
        capacc.simulate(today.scale_load(1.01), 40, store=tmp_path / "old")
    capacc.simulate(earlier, 16, store=tmp_path / "new")
    with pytest.raises(InputError, match="made from other inputs"):
        capacc.simulate(today, 16, store=tmp_path / "new")


FIRST = DemandResponse(name="DR", class_="DR", power_mw=2, before_storage=True)


@pytest.mark.parametrize(
    ("parts", "plants_charge_storage"),
    [
        ([BATTERY], True),
        ([LAKE], True),
        ([LAKE, BATTERY], False),
        ([LAKE, BATTERY], True),
        ([BATTERY], False),
        ([BATTERY, FIRST], True),
    ],
)
def test_the_rules_are_kept_in_stores_and_in_tables(parts, plants_charge_storage, tmp_path):
    system = small(LOAD, units=GAS, plants_charge_storage=plants_charge_storage).add(*parts)
    capacc.simulate(system, 2, store=tmp_path / "store")
    copies = [capacc.open_baseline(tmp_path / "store").system]
    for name in ("tables", "tables.xlsx"):
        capacc.save(system, tmp_path / name)
        copies.append(capacc.load(tmp_path / name))
    for copy in copies:
        assert copy.plants_charge_storage == plants_charge_storage
        assert copy.demand_response == system.demand_response


def test_the_cache_keeps_the_two_rules_apart(tmp_path):
    systems = with_a_lake()
    capacc.save(systems[0], tmp_path / "s")
    for system, flags in zip(systems, ([], ["--no-plants-charge-storage"]), strict=True):
        found = run_json("assess", tmp_path / "s", "--samples", 40, *flags)["metrics"]["eue"]
        assert found["value"] == pytest.approx(capacc.simulate(system, 40).metrics().eue.item())


@pytest.mark.integration
def test_a_study_takes_both_switches(tmp_path):
    capacc.save(with_a_lake()[0], tmp_path / "s")
    study = 'system = "s"\nsamples = 40\n[sweep]\nplants_charge_storage = [true, false]\n'
    study += '[[accredit]]\ncandidates = [{name = "DR", power_mw = 1, before_storage = true}]\n'
    (tmp_path / "study.toml").write_text(study)
    cases = capacc.run_study(tmp_path / "study.toml", tmp_path / "out")["cases"]
    for case, system in zip(cases, with_a_lake(), strict=True):
        wanted = capacc.accredit(capacc.simulate(system, 40), resources=FIRST).factor.item()
        assert case["resources"][0]["factor"] == pytest.approx(wanted)
    (tmp_path / "study.toml").write_text(study.replace("power_mw = 1", "power_mw = true"))
    with pytest.raises(InputError, match="power_mw takes no true or false"):
        capacc.run_study(tmp_path / "study.toml", tmp_path / "out")
