"""Full disks, damaged caches, shared machines and runs that cannot end."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from commands import run, run_json
from numba.core.caching import IndexDataCacheFile

import capacc
from capacc.engine.kernels import jit
from capacc.samples.store import kept, lease

SYSTEM = capacc.load("ieee-rts-79")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CAPACC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def as_an_ended_process(monkeypatch):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        monkeypatch.setattr(lease, "owner", lambda: f"{lease._machine()}-{ended.pid}")


def assess(seed, *more):
    run("assess", "ieee-rts-79", "--samples", 2000, "--seed", seed, *more)


def seeds():
    names = [row["name"] for row in run_json("cache")["baselines"]]
    return {name.partition("-seed")[2][:1] or name for name in names}


def test_the_oldest_unused_baselines_go_and_no_others(cache, monkeypatch):
    assess(1)  # This process may still be using it.
    as_an_ended_process(monkeypatch)
    assess(2, "--store", cache / "baselines" / "mine.zarr")
    for seed in (3, 4, 5):
        assess(seed)
    assess(3, "--store", next(cache.glob("baselines/*seed3*")))
    sizes_gb = [each.size_gb for each in kept.baselines()]
    monkeypatch.setenv("CAPACC_CACHE_GB", str(sum(sizes_gb) - min(sizes_gb) / 2))
    assess(6)
    assert seeds() == {"1", "mine.zarr", "3", "5", "6"}
    assert "(in use)" in run("cache", "--clean")[0]
    assert seeds() == {"1", "mine.zarr", "3"}
    monkeypatch.setenv("CAPACC_CACHE_GB", "lots")
    assert "Give a size in GB" in run("cache", status=2)[1]


def test_a_run_that_cannot_fit_is_refused_after_one_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=70e9))
    with pytest.raises(capacc.InputError, match=r"70 GB free.*about [\d,]+ samples"):
        capacc.simulate(SYSTEM, 10**10, store=tmp_path / "store")
    assert len(list(tmp_path.glob("store/tight/*.zip"))) == 1


def test_a_precision_far_out_of_reach_is_said_at_once():
    with pytest.warns(capacc.CapaccWarning, match=r"out of reach.*would give about 0\.000"):
        found = capacc.accredit(capacc.simulate(SYSTEM, 2000), precision=1e-9)
    assert found.samples == 2000


def doubled(x):
    return 2 * x


def test_a_kernel_is_compiled_again_if_its_cache_is_damaged_or_full(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    assert jit.kernel(doubled)(2) == 4
    for ending in ("nbi", "nbc"):
        (file,) = tmp_path.rglob(f"*.{ending}")
        file.write_bytes(b"")
        assert jit.kernel(doubled)(2) == 4
        assert (again := jit.kernel(doubled))(2) == 4
        assert again.stats.cache_hits

    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert jit.kernel(doubled)(2.5) == 5


def test_a_kernel_for_other_types_is_never_taken_from_the_cache(tmp_path, monkeypatch):
    """As when two processes save it at once, and each takes the first free file name."""
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    compiled = jit.kernel(doubled)
    assert (compiled(2), compiled(1.25)) == (4, 2.5)
    of_integers, of_floats = sorted(tmp_path.glob("*.nbc"))
    of_floats.write_bytes(of_integers.read_bytes())
    assert jit.kernel(doubled)(1.25) == 2.5


def test_no_file_is_renamed_across_folders(tmp_path, monkeypatch):
    moves, replace = [], os.replace
    monkeypatch.setattr(os, "replace", lambda *ends: moves.append(ends) or replace(*ends))
    capacc.simulate(SYSTEM, 20, store=tmp_path / "store")
    assert len(moves) > 10
    assert all(Path(source).parent == Path(target).parent for source, target in moves)


def test_what_a_killed_run_left_half_written_is_swept(tmp_path):
    capacc.simulate(SYSTEM, 20, store=tmp_path, chunk_samples=10)
    for name in ("old", "new"):
        (tmp_path / f"tight/.{name}.partial").touch()
    os.utime(tmp_path / "tight/.old.partial", (0, 0))
    capacc.simulate(SYSTEM, 20, store=tmp_path)
    assert [file.name for file in tmp_path.rglob("*.partial")] == [".new.partial"]


@pytest.mark.usefixtures("cache")
def test_a_container_with_the_same_host_name_leaves_a_live_store_alone(monkeypatch):
    monkeypatch.setattr(os, "readlink", lambda _: "pid:[1]")
    theirs = lease.Lease()
    theirs.path.mkdir()
    monkeypatch.setattr(os, "readlink", lambda _: "pid:[2]")
    monkeypatch.setattr(lease.psutil, "pid_exists", lambda _: False)  # It sees none of theirs.
    lease.Lease()
    assert theirs.path.exists()
