"""Planned derates, and the lists of outages that operators publish."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import run, run_json
from expected import PRAS, expecting
from grids import loaded, settled
from shapes import LOAD, TIMES, rows, stamps, system_in
from systems import random_system, small, store, unit, with_history

import capacc
from capacc import InputError, Maintenance
from capacc.system import identity, operation

INPUTS = Path(__file__).with_name("inputs") / "registers"
HOURS = stamps()


def out_mw(system, name="G1"):
    part = system.resources[name]
    left = np.broadcast_to(operation.share_in_service(system, part), system.time.size)
    return ((1 - left) * system.nameplate_mw(part)).round(6).tolist()[:6]


def listing(header, *windows):
    """Return a table of outages of G1, from the first and the last hour and the MW of each."""
    listed = [["G1", HOURS[start], HOURS[end], mw] for start, end, mw in windows]
    return [["Unit", "Start Time", "End Time", header], *listed]


def test_a_curtailment_takes_only_its_mw_and_a_cancelled_one_none(tmp_path):
    folder = shutil.copytree(INPUTS / "partial-curtailment", tmp_path / "a")
    run("init", folder, "--out", folder)
    assert run_json("exact", folder)["metrics"]["eue"]["value"] == pytest.approx(555.3, abs=0.05)


def test_a_list_of_the_mw_that_remain(tmp_path):
    folder = shutil.copytree(INPUTS / "varying-points", tmp_path / "a")
    run("init", folder, "--out", folder)
    found = [(x.name, x.start[11:13], x.end[11:13], x.mw) for x in loaded(folder)[0].maintenance]
    assert found == [("Ash 1", "06", "12", 30), ("Ash 1", "12", "16", 120)]


def test_where_the_mw_that_remain_overlap_the_fewest_hold(tmp_path):
    outages = listing("Available Capacity (MW)", (0, 3, 800), (2, 5, 850), (4, 5, 0), (0, 6, 950))
    assert out_mw(capacc.load(system_in(tmp_path, maintenance=outages))) == [100] * 3 + [50, 900, 0]


def test_curtailments_that_overlap_are_a_doubt(tmp_path):
    outages = listing("Curtailment MW", (0, 3, 100), (2, 5, 50), (2, 5, 50))
    folder = system_in(tmp_path, maintenance=outages)
    with pytest.raises(InputError, match="derates of G1 overlap"):
        capacc.load(folder)
    assert out_mw(settled(folder)) == [100, 100, 200, 100, 100, 0]
    (folder / "system.toml").write_text('maintenance.constant.overlap = "largest"')
    assert out_mw(capacc.load(folder)) == [100, 100, 100, 50, 50, 0]
    (folder / "system.toml").write_text('maintenance.constant.overlap = "most"')
    with pytest.raises(InputError, match="must be 'add' or 'largest'"):
        capacc.load(folder)


def test_an_unread_column_of_mw_is_a_doubt_unless_it_has_the_sizes(tmp_path):
    whole = system_in(tmp_path / "a", maintenance=listing("Size (MW)", (0, 2, 900)))
    assert out_mw(loaded(whole)[0]) == [900, 900, 0, 0, 0, 0]
    part = system_in(tmp_path / "b", maintenance=listing("Size (MW)", (0, 2, 10)))
    with pytest.raises(InputError, match="the MW that are out, or the MW that remain"):
        loaded(part)
    assert out_mw(settled(part)) == [10, 10, 0, 0, 0, 0]


def test_more_mw_than_a_unit_has_are_warned_of(tmp_path):
    system, warned = loaded(system_in(tmp_path, maintenance=listing("mw", (0, 1, 2000))))
    assert (out_mw(system)[:2], "more MW from G1 than there are" in warned) == ([900, 0], True)


def test_a_curtailment_with_no_mw_is_warned_of(tmp_path):
    system, warned = loaded(system_in(tmp_path, maintenance=listing("Curtailment MW", (0, 1, ""))))
    assert (out_mw(system)[:2], "the whole part is taken to be out" in warned) == ([900, 0], True)


def test_an_outage_with_an_offset_is_brought_to_the_clock_of_the_load(tmp_path):
    load = [["time", "load_mw"], *rows(stamps("%Y-%m-%d %H:%M+01:00"), LOAD)]
    day = f"{TIMES[0]:%Y-%m-%d}"
    outages = [["name", "start", "end"], ["G1", f"{day} 01:00Z", f"{day} 03:00Z"]]
    system, _ = loaded(system_in(tmp_path, load=load, maintenance=outages))
    assert out_mw(system) == [0, 0, 900, 900, 0, 0]


def derate(name, start, end, mw):
    return Maintenance(name=name, start=f"2030-01-01T{start}", end=f"2030-01-01T{end}", mw=mw)


def test_derates_that_meet_within_a_step_do_not_add_up():
    system = small(np.ones(6), units=[unit("G1", 100)])
    system = system.add(derate("G1", "00:00", "01:30", 30), derate("G1", "01:30", "03:00", 20))
    assert out_mw(system) == [30, 30, 20, 0, 0, 0]


def test_a_derate_equals_a_profile_and_scales_with_its_unit():
    units = [unit(f"G{i}", 100, forced_outage_rate=0.1, mttr_h=5) for i in (1, 2)]
    derated = small(np.full(6, 150.0), units=units).add(derate("G1", "01:00", "04:00", 70))
    shaped = small(
        np.full(6, 150.0),
        units=[capacc.Unit(**vars(units[0]) | {"profile": "p"}), units[1]],
        profiles={"p": [1, 0.3, 0.3, 0.3, 1, 1]},
    )
    for times in (1, 1.5):
        both = [system.scale("G1", times) for system in (derated, shaped)]
        exact = [capacc.convolve(system) for system in both]
        assert exact[0].eue == pytest.approx(exact[1].eue)
        np.testing.assert_allclose(exact[0].factor, exact[1].factor)
        found = [capacc.accredit(capacc.simulate(system, 500), why=True) for system in both]
        np.testing.assert_allclose(found[0].factor, found[1].factor)


@expecting(PRAS, "carried")
def test_derates_are_written_and_read_back(tmp_path):
    parts = {"units": [unit("G1", 100)], "storage": [store("B", 10, 40)]}
    system = small(np.ones(6), **parts)
    system = system.add(derate("G1", "01:00", "02:00", 30), derate("B", "00:00", "01:00", 4))
    capacc.save(system, tmp_path / "tables")
    assert identity.hashes(loaded(tmp_path / "tables")[0]) == identity.hashes(system)
    capacc.save(system, tmp_path / "a.pras")
    again = loaded(tmp_path / "a.pras")[0]
    offered = [operation.output_share(again, again.resources[name])[:2] for name in ("G1", "B")]
    np.testing.assert_allclose(offered, [[1, 0.7], [0.6, 1]])


def test_a_unit_with_only_a_derate_still_gets_its_weeks_of_maintenance():
    units = [unit("G1", 100, maintenance_weeks=1), unit("G2", 900)]
    system = small(np.ones(8760), units=units, maintenance=[derate("G1", "00:00", "01:00", 5)])
    assert [each.mw for each in system.maintenance] == [5, None]


def test_a_part_that_follows_the_history_takes_no_derate():
    system = with_history(random_system(0, 0), 0)
    start, end = map(str, system.time[:2])
    with pytest.raises(InputError, match="follows the history, so put its derates there"):
        system.add(Maintenance(name=system.units[2].name, start=start, end=end, mw=1))
