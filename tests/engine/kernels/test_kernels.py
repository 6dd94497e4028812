"""Compiling, once and never from a stale cache; and the kernels that must agree with each other."""

import dataclasses
import importlib
import math
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import dense
import numba
import numpy as np
import pytest
from systems import random_system

import capacc.engine.kernels
from capacc import paths
from capacc.engine import perturbation
from capacc.engine.evaluate import query_of
from capacc.engine.kernels import jit, streams, tolerances
from capacc.engine.kernels.replay import replay, replay_lanes
from capacc.engine.kernels.storage import cross, spec_at, storage_after, storage_limits
from capacc.engine.model.model import Model
from capacc.samples.drawing.samplers import Periods

EXERCISE = """
import capacc, systems
from engine.kernels import test_kernels
for options in ({"stores": 1}, {"stores": 3, "regions": 2}):
    baseline = capacc.simulate(systems.random_system(1, **options), 100)
    candidate = systems.unit("New", 5, region="R0", mttf_h=9, mttr_h=3)
    for method in ("ipa", "elcc"):
        capacc.accredit(baseline, method, resources=["G0", candidate], step=1)
kernels = [kernel for kernel in test_kernels.entry_points() if kernel.signatures]
print(len(kernels), max(len(kernel.signatures) for kernel in kernels))
print(sum(len(kernel.stats.cache_misses) for kernel in kernels))
"""


def entry_points():
    names = [each.name for each in pkgutil.iter_modules(capacc.engine.kernels.__path__)]
    modules = [importlib.import_module(f"capacc.engine.kernels.{name}") for name in names]
    found = {id(x): x for module in modules for x in vars(module).values()}.values()
    return [
        x for x in found if isinstance(x, numba.core.dispatcher.Dispatcher) and x.stats.cache_path
    ]


@pytest.mark.integration
def test_kernels_release_the_gil_and_a_second_process_compiles_nothing():
    assert all(kernel.targetoptions["nogil"] for kernel in entry_points())
    for _ in range(2):
        printed = subprocess.check_output(
            [sys.executable, "-c", EXERCISE], cwd=Path(__file__).parents[2]
        )
    used, signatures, misses = map(int, printed.split())
    assert used >= 10
    assert (signatures, misses) == (2, 0)  # One for a simple fleet, and one for any other.


def test_an_edit_to_any_kernel_changes_the_cache_folder(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(jit.__file__).parent, tmp_path / "kernels")
    monkeypatch.setattr(jit, "__file__", str(copy / "jit.py"))
    monkeypatch.setenv("CAPACC_CACHE", str(tmp_path))
    before = jit.cache_folder.__wrapped__()
    (copy / "network.py").write_text("")
    assert jit.cache_folder.__wrapped__() != before


def test_an_unwritable_cache_gives_way_to_a_private_temporary_one(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("CAPACC_CACHE", str(tmp_path / "file/cache"))
    monkeypatch.setattr(paths.tempfile, "gettempdir", lambda: str(tmp_path))
    folder = paths.cache_dir("kernels")
    assert folder.parents[1] == tmp_path
    assert folder.parent.stat().st_mode & 0o777 == 0o700


def test_the_logarithm():
    exponential = numba.njit(lambda u: streams.exponential(u))
    for u in np.r_[2.0**-33, 1 - 2.0**-33, np.random.default_rng(0).random(5000) ** 4]:
        assert abs(exponential(u) + math.log(u)) < 2e-11


def test_the_tolerances_keep_their_order():
    t = tolerances
    for chain in (
        (t.TRACE_MW, 1 / t.MARGINS_PER_MW, t.DUST_MW, t.NUDGE_MW, *t.CARRY_STEPS_MW, t.MARGIN_MW),
        (t.AT_REST, t.SAME_LIMIT, t.NUDGE_DURATION, t.MARGIN_DURATION, t.PAST_FULL),
    ):
        assert (np.diff(np.log10(chain)) > 0.99).all()


@numba.njit
def by_bridge_and_by_steps(store, specs, bridge, first, up, energy_mwh, duration):
    stepped = energy_mwh
    for k in range(up.size):
        spec = spec_at(specs, store, first + k)
        stepped, _, take_mw = storage_limits(spec, up[k], stepped, duration)
        stepped = storage_after(spec, stepped, -take_mw)
    return cross(bridge, energy_mwh, duration), stepped


@pytest.mark.parametrize("seed", range(12))
def test_a_bridge_equals_its_quiet_steps_one_by_one(seed):
    system = random_system(seed, stores=4, whole=seed % 3 == 0)
    model, checked = Model(system), 0
    ((_, episodes),) = Periods(seed).episodes(model, range(6), model.need(10.0))
    samples = np.repeat(episodes.sample, np.diff(episodes.first))
    for row in np.flatnonzero(episodes.bridge >= 0):
        origin = dense.rows_of(system, seed, int(samples[row]))[0]
        first = origin if episodes.restart[row] else episodes.t[row - 1] + 1
        for part, store, bridge in zip(
            system.storage,
            model.fleet.storages,
            episodes.bridges[episodes.bridge[row]],
            strict=True,
        ):
            up = dense.up_states(system, part, seed, int(samples[row])).astype(float)
            up = up[first - origin : episodes.t[row] - origin]
            for energy_mwh, duration in ((0.0, 1.0), (1.0, 1 + 1e-7), (1.0, 1 - 1e-7)):
                inputs = (store, model.fleet.storage_specs, bridge, int(first), up)
                crossed, stepped = by_bridge_and_by_steps(*inputs, energy_mwh, duration)
                assert crossed == pytest.approx(stepped, abs=1e-11)
                checked += up.size > 0
    assert checked


@pytest.mark.parametrize("seed", range(12))
def test_the_lanes_of_one_store_equal_the_general_dispatch(seed):
    model = Model(random_system(seed, stores=1, whole=seed % 3 == 0).scale_load(1.1))
    ways = [perturbation.more_of(model, name) for name in ("S0", "Wind", "G0")]
    ways += [perturbation.longer(model, "S0") * 0.01, perturbation.full_start(model, "S0")]
    batch = perturbation.as_batch([*ways, *(way * -1 for way in ways[:-1])])
    ((_, episodes),) = Periods(seed).episodes(
        model, range(30), dataclasses.replace(model.need(5.0), any_start=True)
    )
    fleet, chosen = model.fleet, np.arange(episodes.sample.size)
    for metric in ("eue", "lolh", "lold"):
        query = query_of(model, episodes, batch, metric)
        lanes = replay_lanes(fleet.storages[0], fleet.storage_specs, query, chosen)
        assert lanes.any()
        np.testing.assert_allclose(lanes, replay(fleet.fresh(), fleet, query, chosen), atol=1e-9)
