"""Stores as xarray reads them, and under the rules by which Windows renames."""

import errno
import os

import numpy as np
import pytest
import xarray as xr
import zarr
from systems import random_system

import capacc

SYSTEM = random_system(11, stores=3, regions=2, features=True)


@pytest.mark.parametrize(
    "kind", ["periods", "no tight step", pytest.param("windows", marks=pytest.mark.integration)]
)
def test_xarray_opens_every_group(tmp_path, kind):
    system = SYSTEM
    if kind == "windows":
        system = capacc.load("ieee-rts-79").replace(utc_offset_min=np.zeros(8736, int))
    elif kind == "no tight step":
        system = capacc.load("ieee-rts-79").scale_load(0.01)
    capacc.simulate(system, 16, store=tmp_path, chunk_samples=16, focus=kind == "windows")
    steps = zarr.storage.ZipStore(tmp_path / "tight/0.zip")
    for group in [tmp_path / "system", steps, *[tmp_path / "aim"] * (kind == "windows")]:
        found = xr.open_zarr(group, consolidated=False)
        arrays = dict(zarr.open_group(group, mode="r").arrays())
        assert set(found.variables) == set(arrays)
        for key, array in arrays.items():
            np.testing.assert_array_equal(found[key], array[:])
    tight = xr.open_zarr(steps, consolidated=False)
    assert tight.margin_mw.dims == ("row", "region")
    assert (tight.sizes["row"] == 0) == (kind == "no tight step")


def test_an_empty_folder_will_do_where_a_rename_replaces_nothing(tmp_path, monkeypatch):
    def as_on_windows(source, target, rename=os.rename):
        if os.path.exists(target):
            raise FileExistsError(errno.EEXIST, "Cannot create a file when it already exists")
        rename(source, target)

    monkeypatch.setattr(os, "rename", as_on_windows)
    (tmp_path / "empty").mkdir()
    capacc.simulate(SYSTEM, 4, store=tmp_path / "empty")
    assert capacc.open_baseline(tmp_path / "empty").samples == 4
    assert [path.name for path in tmp_path.iterdir()] == ["empty"]


@pytest.mark.parametrize("function", ["rename", "replace"])
def test_a_file_that_is_held_open_for_a_moment_is_waited_for(tmp_path, monkeypatch, function):
    move, refusals = getattr(os, function), [PermissionError(errno.EACCES, "Access is denied")] * 2

    def held(source, target):
        if refusals:
            raise refusals.pop()
        move(source, target)

    monkeypatch.setattr(os, function, held)
    capacc.simulate(SYSTEM, 4, store=tmp_path / "s")
    assert not refusals
    assert capacc.open_baseline(tmp_path / "s").samples == 4
