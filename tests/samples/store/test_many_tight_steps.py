"""Where stores make most steps tight, only the episodes are kept. That changes no result."""

import numpy as np
import pytest
import xarray as xr
from expected import EMPTY_START, FEW_SAMPLES, HISTORY, OUTAGE_RATES, expecting
from systems import random_system, small, store, unit

import capacc
from capacc.samples import design

pytestmark = expecting(HISTORY, FEW_SAMPLES, EMPTY_START, OUTAGE_RATES)


def size_of(baseline):
    return sum(file.stat().st_size for file in baseline.store.rglob("*") if file.is_file())


@pytest.mark.parametrize("seed", range(8))
def test_every_answer_is_that_of_a_store_with_all_tight_steps(seed, monkeypatch):
    system = random_system(seed, 3, response=seed % 2, regions=1 + seed % 3, features=seed > 3)
    whole = capacc.simulate(system, 40)
    monkeypatch.setattr(design, "MANY_TIGHT_STEPS", 0)
    lean = capacc.simulate(system, 40, chunk_samples=16)
    (lean.store / "tight/1.zip").unlink()
    for view in ("outcomes", "hourly"):
        xr.testing.assert_allclose(*(getattr(b, view)() for b in (lean, whole)), atol=1e-6)
    np.testing.assert_array_equal(lean.margin, whole.margin)
    stored = xr.open_zarr(lean.store)
    np.testing.assert_allclose(
        stored.margin, np.minimum(whole.margin, stored.low_cap_mw), atol=1e-9
    )
    new = store("New", 6, 50, region="R0", mttf_h=30, mttr_h=4)
    for options in ({"method": "ipa"}, {"method": "mri", "step": 0.3}, {"resources": new}):
        found, wanted = (capacc.accredit(b, **options).mri for b in (lean, whole))
        np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_it_is_chosen_for_a_large_fleet_of_stores_and_saves_room(monkeypatch):
    system = small(
        np.random.default_rng(1).uniform(500, 800, 4000),
        units=[unit(f"G{i}", 50, mttf_h=900, mttr_h=30) for i in range(20)],
        storage=[store("S", 600, 1200)],
    )
    lean = capacc.simulate(system, 200)
    monkeypatch.setattr(design, "MANY_TIGHT_STEPS", np.inf)
    assert 10 * size_of(lean) < size_of(capacc.simulate(system, 200))
