"""Nothing lost, nothing invented."""

import errno
import gc
import json
import os
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from expected import STORE, expecting
from systems import random_system, small, store, unit

import capacc
from capacc import CapaccError, CapaccWarning, InputError
from capacc.engine.model.model import MODELS
from capacc.options import Sampling
from capacc.samples.store import chunks
from capacc.study.cache import baseline_for
from capacc.system import identity

SYSTEM = random_system(11, stores=3, response=True, regions=2)


def simulate(path, samples=40, system=SYSTEM, **options):
    return capacc.simulate(
        system, samples, store=path, **{"seed": 3, "chunk_samples": 16} | options
    )


def contents(path):
    return {file.relative_to(path): file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.fixture
def path(tmp_path):
    simulate(tmp_path / "s.zarr")
    return tmp_path / "s.zarr"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("capped", [True, False])
def test_plain_xarray_and_zarr_read_it(tmp_path, capped):
    baseline = simulate(tmp_path / "s", capped=capped)
    margin = xr.open_zarr(tmp_path / "s").margin
    assert margin.dims == ("sample", "hour")
    assert margin.chunks == baseline.margin.chunks
    np.testing.assert_array_equal(margin, baseline.margin)
    assert (margin.max() == baseline.headroom_mw) == capped
    for each in (margin, baseline.margin):
        assert each.attrs.get("cap_mw") == (baseline.headroom_mw if capped else None)
    tight = zarr.open_group(zarr.storage.ZipStore(tmp_path / "s/tight/0.zip"), mode="r")
    assert tight["margin_mw"].shape == (tight["sample"].size, 2)
    assert tight["out"][:].any()


def test_long_runs_of_tight_and_of_quiet_steps_survive_the_sparse_encoding(tmp_path):
    load = np.r_[np.linspace(9.5, 20, 40_000), np.zeros(40_000), 15]
    simulate(tmp_path / "s", 3, small(load, 1 / 12, units=[unit("G", 10)]), chunk_samples=4)
    np.testing.assert_allclose(
        xr.open_zarr(tmp_path / "s").margin, np.minimum([10 - load] * 3, 1), atol=1e-9
    )


def test_it_reopens_alone_with_the_whole_system(path):
    expected = simulate(path).outcomes()
    MODELS.clear()
    moved = capacc.open_baseline(shutil.move(path, path.with_name("moved")))
    assert identity.to_plain(moved.system)[0] == identity.to_plain(SYSTEM)[0]
    assert identity.hashes(moved.system) == identity.hashes(SYSTEM)
    assert moved.outcomes().identical(expected)


@pytest.mark.filterwarnings("ignore:These storage units start empty")
def test_a_second_run_samples_nothing_and_a_longer_one_only_the_rest(path, monkeypatch):
    written, write = [], chunks.write_chunk
    monkeypatch.setattr(
        chunks, "write_chunk", lambda store, i: written.append(i) or write(store, i)
    )
    simulate(path, 20, SYSTEM.replace(units=SYSTEM.units[::-1], name="renamed")).metrics()
    assert not written
    assert xr.open_zarr(path).sizes["sample"] == 40
    longer = simulate(path, 70)
    assert sorted(written) == [3, 4]
    assert xr.open_zarr(path).sizes["sample"] == 70
    assert longer.outcomes().equals(capacc.simulate(SYSTEM, 70, 3).outcomes())


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"seed": 4}, "its seed is 3, not 4"),
        ({"system": SYSTEM.scale_load(1.01)}, "differs in load"),
        ({"system": SYSTEM.scale("G0", 2)}, "differs in units"),
        ({"capped": False}, "its margin is capped"),
    ],
)
def test_other_inputs_are_refused_with_the_reason(path, options, reason):
    before = contents(path)
    with pytest.raises(InputError, match=reason):
        simulate(path, **options)
    assert contents(path) == before


def test_a_long_run_in_the_cache_does_not_inherit_the_chunks_of_a_trial(tmp_path, monkeypatch):
    monkeypatch.setenv("CAPACC_CACHE", str(tmp_path))
    system = small([1], units=[unit("G", 2, mttf_h=9, mttr_h=1)])
    trial, again, long, later = (baseline_for(system, Sampling(n)) for n in (10, 20, 100_000, 10))
    assert trial.store == again.store != long.store == later.store


def test_what_is_not_a_store_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    zarr.open_group(tmp_path / "other.zarr").attrs["owner"] = "someone"
    before = contents(tmp_path)
    for target in (tmp_path, tmp_path / "notes.txt", tmp_path / "other.zarr"):
        with pytest.raises(InputError, match="not a capacc store"):
            simulate(target)
    assert contents(tmp_path) == before


def test_a_newer_format_is_refused_by_name(path):
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["capacc_format"] = 7
    (path / "zarr.json").write_text(json.dumps(root))
    for action in (simulate, capacc.open_baseline):
        with pytest.raises(InputError, match="format 7"):
            action(path)


def flip(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


DAMAGE = [os.unlink, lambda file: os.truncate(file, file.stat().st_size // 2), flip]


@expecting(STORE)
@pytest.mark.parametrize("damage", DAMAGE)
def test_every_damaged_file_is_made_again(path, damage):
    before = contents(path)
    for name in before.keys() - {type(path)("zarr.json")}:
        damage(path / name)
        simulate(path)
        assert contents(path) == before, name


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_after_opening_is_never_read_as_no_shortfall(path, damage):
    baseline, before = capacc.open_baseline(path), contents(path)
    outcomes, margin = baseline.outcomes(), baseline.margin.values
    damage(path / "tight/1.zip")
    damage(path / "margin/c.2.0")
    assert baseline.outcomes().equals(outcomes)
    np.testing.assert_array_equal(baseline.margin, margin)
    assert contents(path) == before


def test_a_rebuild_is_reported_and_plain_readers_see_nan_until_then(path):
    (path / "margin/c.1.0").unlink()
    assert xr.open_zarr(path).margin[16:32].isnull().all()
    with pytest.warns(CapaccWarning, match="1 damaged chunk"):
        simulate(path)


def test_a_full_disk_gives_a_clear_error_and_a_store_that_resumes(tmp_path, path, monkeypatch):
    replace = os.replace

    def fill_up(source, destination):
        if "tight/0.zip" in destination:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(source, destination)

    with monkeypatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(os, "replace", fill_up)
        with pytest.raises(CapaccError, match=r"No space left.*resume"):
            simulate(tmp_path / "full")
    with pytest.raises(InputError, match="did not finish"):
        capacc.open_baseline(tmp_path / "full")
    simulate(tmp_path / "full")
    assert contents(tmp_path / "full") == contents(path)


@pytest.mark.filterwarnings("error::capacc.CapaccWarning")
def test_runs_at_once_on_one_store_agree(tmp_path):
    sizes = [300, 70, 300, 161]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda n: simulate(tmp_path / "s", n).outcomes(), sizes))
    alone = simulate(tmp_path / "alone", 300).outcomes()
    for size, outcomes in zip(sizes, found, strict=True):
        assert outcomes.equals(alone.isel(sample=slice(size)))
    simulate(tmp_path / "s", 300)
    assert contents(tmp_path / "s") == contents(tmp_path / "alone")


def test_a_store_that_was_replaced_is_not_written_to(path):
    old = capacc.open_baseline(path)
    shutil.rmtree(path)
    simulate(path, seed=9)
    before = contents(path)
    with pytest.raises(CapaccError, match="gone or replaced, or a worker cannot see it"):
        old.metrics()
    assert contents(path) == before


def test_sparse_episodes_are_found_once_and_only_serve_questions_that_they_cover(monkeypatch):
    """With so much charging power every step is tight, but only the last can be short."""
    system = small(
        np.r_[np.ones(199), 30],
        units=[unit("G", 10), unit("Peaker", 15, mttf_h=20, mttr_h=5)],
        storage=[store("S", 10, 12, charge_mw=100)],
    )
    baseline, reads, read = capacc.simulate(system, 400, headroom_mw=110), [], chunks.read_arrays
    monkeypatch.setattr(chunks, "read_arrays", lambda *where: reads.append(where) or read(*where))
    short = float(baseline.metrics().lolh)
    first = len(reads)
    assert capacc.accredit(baseline, "ipa", resources="G").mri.item() == pytest.approx(short)
    assert len(reads) == first > 0
    # 8 MW more load leaves the last step 18 MW short without the peaker, and 3 MW with it.
    more = capacc.curve(baseline, step=8, span=8).eue.values[0]
    assert more == pytest.approx(18 * short + 3 * (1 - short))


def test_a_temporary_store_lasts_as_long_as_its_arrays():
    baseline = capacc.simulate(SYSTEM, 5)
    folder, margin = baseline.store, baseline.margin
    del baseline
    gc.collect()
    assert margin.notnull().any()
    del margin
    gc.collect()
    assert not folder.exists()


def test_a_killed_process_leaves_no_temporary_store_for_long():
    program = (
        "import os; from capacc.samples.store.lease import Lease; "
        "lease = Lease(); lease.path.mkdir(); print(lease.path, flush=True); os._exit(0)"
    )
    living = capacc.simulate(SYSTEM, 5)
    left = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert left.strip().endswith(".zarr")
    capacc.simulate(SYSTEM, 5)
    assert not os.path.exists(left.strip())
    assert living.store.exists()


def test_building_the_arrays_computes_nothing(path):
    def refuse(*_, **__):
        raise AssertionError("computed")

    baseline = capacc.open_baseline(path)
    with dask.config.set(scheduler=refuse):
        assert (baseline.margin - baseline.shortfall).mean("sample").chunks


def test_a_store_that_would_be_huge_is_announced_before_it_is_filled(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", CapaccWarning)
        with pytest.raises(CapaccWarning, match=r"100% of all steps are tight.* GB"):
            capacc.simulate(capacc.load("ieee-rts-79").scale_load(1000), store=tmp_path / "s")
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize("published", [0, 20])
def test_the_finished_chunks_of_an_interrupted_run_open(tmp_path, published, monkeypatch):
    wanted = simulate(tmp_path / "whole", 100).outcomes()
    if published:
        simulate(tmp_path / "s", published)
    with monkeypatch.context() as patch:
        patch.setattr("capacc.samples.store.store.Store.publish", lambda *_: None)
        simulate(tmp_path / "s", 100)
    (tmp_path / "s/tight/4.zip").unlink()
    with pytest.warns(CapaccWarning, match="did not finish, so only its first 64 samples"):
        opened = capacc.open_baseline(tmp_path / "s")
    assert opened.outcomes().equals(wanted.isel(sample=slice(64)))
    simulate(tmp_path / "s", 100)
    assert capacc.open_baseline(tmp_path / "s").samples == 100


def test_a_chunk_is_two_files_however_many_pieces_its_margin_has(tmp_path):
    baseline = capacc.simulate(capacc.load("ieee-rts-79"), 5000, store=tmp_path, chunk_samples=2048)
    assert len(baseline.margin.chunks[0]) == 10
    assert sorted(file.name for file in tmp_path.glob("margin/c*")) == ["c.0.0", "c.1.0", "c.2.0"]
    assert sorted(file.name for file in tmp_path.glob("tight/?.*")) == ["0.zip", "1.zip", "2.zip"]
    some = {"sample": [0, 700, 2047, 2048, 4999]}
    plain = xr.open_zarr(tmp_path).margin.isel(some)
    np.testing.assert_array_equal(plain, baseline.margin.isel(some))
    assert (plain < baseline.headroom_mw).any()
