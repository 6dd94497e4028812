import dataclasses
import shutil

import h5py
import numpy as np
import pytest
from expected import EMPTY_START, FEW_SAMPLES, PRAS, expecting
from systems import STAR, random_system, small, store, unit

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


@expecting(FEW_SAMPLES, EMPTY_START)
@pytest.mark.parametrize("name", FILES)
@pytest.mark.integration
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


@expecting(PRAS)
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


def written(system, folder, saying):
    with pytest.warns(CapaccWarning) as caught:
        capacc.save(system, folder / "s.pras")
    assert any(saying in str(warning.message) for warning in caught)
    return folder / "s.pras"


def assert_same_shortfalls(system, file):
    first, second = (capacc.simulate(s, 50).shortfall.values for s in (system, capacc.load(file)))
    assert first.any()
    np.testing.assert_allclose(first, second, atol=1e-9)


def test_a_large_reservoir_is_written_whole_in_kwh(tmp_path):
    lake = store("Lake", 5000, 14e6, inflow_mw=1, injection_mw=1e30)
    system = small([10.5], units=[unit("G", 9)], storage=[lake])
    (found,) = capacc.load(written(system, tmp_path, "in MW: nothing")).storage
    assert (found.energy_mwh, found.injection_mw) == (14e6, np.inf)


def test_negative_load_is_written_as_a_generator(tmp_path):
    system = small([-4, 12, -1, 15], units=[unit("G", 9, **STAR)], storage=[store("B", 20, 20)])
    file = written(system, tmp_path, "no negative load")
    with h5py.File(file) as found:
        assert found["regions/load"][:, 0].tolist() == [0, 12, 0, 15]
    assert_same_shortfalls(system, file)


def test_a_window_under_a_step_is_written_as_no_power(tmp_path):
    response = capacc.DemandResponse(name="DR", class_="DR", power_mw=2, window_h="window")
    system = small(
        [11, 11, 8, 11, 8],
        units=[unit("G", 10)],
        demand_response=[response],
        series={"window": np.array([0.5, 2, 0, 2, 2])},
    )
    file = written(system, tmp_path, "no window under one step")
    with h5py.File(file) as found:
        assert found["demandresponses/allowablepaybackperiod"][:, 0].tolist() == [1, 2, 1, 2, 2]
    assert_same_shortfalls(system, file)


def test_a_part_that_starts_up_here_is_written_to_start_up_in_pras(tmp_path):
    hours = {"hours": np.array([np.inf, 10])}
    system = small([1, 1], units=[unit("G", 9, mttf_h="hours", mttr_h="hours")], series=hours)
    capacc.save(system, tmp_path / "s.pras")
    with h5py.File(tmp_path / "s.pras") as found:
        assert found["generators/repairprobability"][:, 0].tolist() == [1, 0.1]


def test_writing_says_that_dates_move_after_a_missing_leap_day(tmp_path):
    time = np.array(["2020-02-28T23", "2020-03-01T00"], "datetime64[s]")
    system = capacc.System(time=time, load_mw=[1, 1], units=[unit("G", 9)])
    written(system, tmp_path, "29 February")


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (small([1, 1], 90 / 3600, units=[unit("G", 9)]), "whole minutes, and this system's is 90"),
        (small([1, 1], storage=[store("B", 1, 1)]), "needs a generator"),
    ],
)
def test_what_pras_would_reject_is_not_written(tmp_path, system, message):
    with pytest.raises(InputError, match=message):
        capacc.save(system, tmp_path / "s.pras")
    assert not any(tmp_path.iterdir())


def test_a_part_that_pras_would_keep_out_is_named(toy):
    with h5py.File(toy, "r+") as file:
        name = file["generators/_core"][1]["name"].decode()
        for kind in ("failure", "repair"):
            file[f"generators/{kind}probability"][:, 1] = 0
    with pytest.warns(CapaccWarning, match=f"both 0 for {name}\\. .* in PRAS it starts out"):
        capacc.load(toy)


def test_user_attributes_and_labels_are_named_and_kept_in_the_notes(toy):
    with h5py.File(toy, "r+") as file:
        file.attrs.update(author="Ada", years=[2030, 2031], place=np.bytes_(b"K\xf6ln"))
        file["generators"].attrs["source"] = "EIA"
        del file["regions/_core"]
        file["regions/_core"] = np.array([("A", "TX")], [("name", "S8"), ("state", "S8")])
        core = file["generators/_core"][()]
        core["region"] = "A"
        file["generators/_core"][:] = core
    with pytest.warns(CapaccWarning, match="not used"):
        (note,) = capacc.load(toy).notes
    for words in ("author = 'Ada'", "2031", "place", "generators/source = 'EIA'", "_core/state"):
        assert words in note
