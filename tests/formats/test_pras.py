import dataclasses
import shutil

import h5py
import numpy as np
import pytest
from systems import random_system, small, store, unit

import capacc
from capacc import CapaccWarning, InputError
from capacc.system import identity

# The load scale that brings shortfalls, and the counts of regions, resources and lines.
FILES = {
    "rts-v0.8": (1.16, 3, 155, 6),
    "rts-v0.5": (1.16, 3, 155, 6),
    "toy-5min-v0.7": (1.6, 1, 3, 0),
    "nem-week-v0.8": (1.45, 12, 394, 15),
}


@pytest.fixture
def toy(data, tmp_path):
    return shutil.copyfile(data / "pras/toy-5min-v0.7.pras", tmp_path / "toy.pras")


@pytest.mark.filterwarnings("ignore::capacc.CapaccWarning")
@pytest.mark.parametrize("name", FILES)
def test_real_files_assess_and_accredit_whole(data, name):
    system, (scale, *counts) = capacc.load(data / f"pras/{name}.pras"), FILES[name]
    assert [len(system.regions), len(system.resources), len(system.lines)] == counts
    baseline = capacc.simulate(system.scale_load(scale), 8 if "nem" in name else 300)
    assert baseline.metrics(by="region").eue.sum() == pytest.approx(baseline.metrics().eue)
    ipa, mri = capacc.accredit(baseline, "ipa"), capacc.accredit(baseline, "mri", step=0.01)
    assert ipa.sizes["resource"] == counts[1]
    assert ipa.factor.max() > 0.5
    assert abs(ipa.factor - mri.factor).max() < 0.002


@pytest.mark.parametrize("name", FILES)
def test_real_files_are_written_back_as_they_were(data, tmp_path, name):
    source = data / f"pras/{name}.pras"
    capacc.save(capacc.load(source), tmp_path / "copy.pras")
    with h5py.File(source) as theirs, h5py.File(tmp_path / "copy.pras") as ours:
        assert dict(ours.attrs) == dict(theirs.attrs) | {"pras_dataversion": b"v0.8.0"}
        assert set(ours) == set(theirs)
        for group in theirs:
            assert set(ours[group]) == set(theirs[group])
            assert ours[group]["_core"].dtype == theirs[group]["_core"].dtype
            names = [file[group]["_core"][()] for file in (ours, theirs)]
            mine, yours = map(np.argsort, names)
            for key in set(theirs[group]) - {"_core"} if group != "lines" else ():
                np.testing.assert_allclose(
                    ours[group][key][()][:, mine], theirs[group][key][()][:, yours], rtol=1e-14
                )
    assert (
        identity.hashes(capacc.load(tmp_path / "copy.pras"))["load"]
        == identity.hashes(capacc.load(source))["load"]
    )


def test_the_five_minute_toy_matches_convolution(toy):
    with h5py.File(toy, "r+") as file:
        short = np.maximum(
            1.6 * file["regions/load"][:, 0] - file["generators/capacity"][()].sum(axis=1), 0
        )
    certain = capacc.simulate(capacc.load(toy).scale_load(1.6), 2).metrics()
    assert short.any()
    assert (certain.lolh, certain.eue) == pytest.approx(
        (np.count_nonzero(short) / 12, short.sum() / 12)
    )
    with h5py.File(toy, "r+") as file:
        file["generators/failureprobability"][:] = np.linspace(0.001, 0.02, 288)[:, None]
        file["generators/repairprobability"][:] = 0.1
    system = capacc.load(toy)
    exact, found = capacc.convolve(system), capacc.simulate(system, 20_000).metrics()
    assert abs(found.lolh - exact.lolh) < 4 * found.lolh_stderr
    assert abs(found.eue - exact.eue) < 4 * found.eue_stderr


def test_other_units(toy):
    megawatts = capacc.load(toy)
    with h5py.File(toy, "r+") as file:
        file.attrs.update({"power_unit": "GW", "timestep_unit": "sec", "timestep_length": 300})
    gigawatts = capacc.load(toy)
    assert gigawatts.step_h == pytest.approx(1 / 12)
    assert gigawatts.peak_mw == 1000 * megawatts.peak_mw
    assert gigawatts.units[0].capacity_mw == 1000 * megawatts.units[0].capacity_mw


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda f: f.create_dataset("flywheels/inertia", data=[1]),
            "cannot model flywheels/inertia",
        ),
        (lambda f: f.pop("generators/capacity"), "generators/capacity is missing"),
        (lambda f: f.attrs.update(pras_dataversion="v0.9.0"), "v0.9.0 is not one of"),
        (lambda f: f.attrs.update(timestep_count=10**9), "over the limit"),
        (lambda f: f.attrs.update(power_unit="hp"), "power_unit"),
        (lambda f: f.create_dataset("huge", (10**6, 10**6), "f8", chunks=True), "over the limit"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(toy, change, message):
    with h5py.File(toy, "r+") as file:
        change(file)
    with pytest.raises(InputError, match=message):
        capacc.load(toy)


def test_writing_says_what_it_rounds_and_cannot_carry(tmp_path):
    system = small([10.00004], units=[unit("G", 9.5)], storage=[store("B", 1, 2, initial_charge=1)])
    with pytest.warns(CapaccWarning) as caught:
        capacc.save(system, tmp_path / "s.pras")
    text = " ".join(str(warning.message) for warning in caught)
    assert "regions/load by up to 4e-05" in text
    assert "initial charge of B is not carried" in text
    assert capacc.load(tmp_path / "s.pras").units[0].capacity_mw == 9.5


@pytest.mark.filterwarnings("ignore::capacc.CapaccWarning")
def test_a_written_system_behaves_as_its_source(tmp_path):
    system = random_system(8, stores=4, response=True, regions=3).scenario("Y0")
    empty = [dataclasses.replace(part, initial_charge=0) for part in system.storage]
    system = system.replace(storage=empty, storage_policy="time-to-go")
    capacc.save(system, tmp_path / "s.pras")
    first, second = (
        capacc.simulate(s, 200).outcomes() for s in (system, capacc.load(tmp_path / "s.pras"))
    )
    assert first.eue.mean() > 10
    np.testing.assert_allclose(first.eue, second.eue, atol=0.05)
