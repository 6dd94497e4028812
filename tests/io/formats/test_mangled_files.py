"""Whatever a file holds, it either loads and runs or raises the input error."""

import contextlib
import csv

import pytest
from grids import write
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import random_system

import capacc
from capacc import InputError
from capacc.messages import collected
from capacc.system import summary

JUNK = st.sampled_from(
    [
        "",
        "-1",
        "0",
        "1e999",
        "nan",
        "1,2",
        "٣",
        "²",
        "5%",
        '"',
        "x;y",
        "\n",
        "0000-01-01",
        "9999-12-31 24:00",
        "1/2/3",
        "2030-01-12 00:00+99:99",
        "time",
        "scenario",
        "wind",
        "cold",
        "R0",
    ]
) | st.text(max_size=6)


@pytest.fixture(scope="module")
def sample_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sample")
    system = random_system(1, stores=3, response=True, regions=2)
    with collected():  # PRAS cannot carry all of the system.
        for name in ("tables", "s.xlsx", "s.pras"):
            capacc.save(system, folder / name)
    return folder


def assert_runs_or_is_refused(path):
    with contextlib.suppress(InputError), collected():  # Damage may call for any warning.
        system = capacc.load(path)
        assert summary.summarise(system)["scenarios"]
        assert capacc.simulate(system, 2, chunk_samples=2).metrics().eue >= 0


@pytest.mark.integration
@settings(max_examples=300)
@given(st.data())
def test_mangled_tables_load_or_raise_the_input_error(sample_files, tmp_path_factory, data):
    grids = {
        f.stem: list(csv.reader(f.read_text().splitlines()))
        for f in sorted((sample_files / "tables").iterdir())
    }
    for _ in range(data.draw(st.integers(1, 3))):
        grid = grids[data.draw(st.sampled_from(sorted(grids)))]
        row = grid[data.draw(st.integers(0, min(len(grid) - 1, 4)))]
        at, how = (
            data.draw(st.integers(0, len(row))),
            data.draw(st.sampled_from(["cell"] * 6 + ["cut", "column"])),
        )
        if how == "cut":
            del grid[grid.index(row) + 1 :]
        for each in grid if how == "column" else [row]:
            each[at : at + 1] = [data.draw(JUNK)] if how == "cell" else []
    assert_runs_or_is_refused(write(tmp_path_factory.mktemp("mangled"), grids, "utf-16"))


@pytest.mark.integration
@settings(max_examples=120)
@given(
    st.sampled_from(["tables/units.csv", "tables/load.csv", "s.xlsx", "s.pras"]),
    st.floats(0, 1),
    st.binary(max_size=8),
)
def test_damaged_bytes_load_or_raise_the_input_error(sample_files, name, where, junk):
    file = sample_files / name
    clean = file.read_bytes()
    at = int(where * len(clean))
    file.write_bytes(clean[:at] + (junk and junk + clean[at + len(junk) :]))
    try:
        assert_runs_or_is_refused(sample_files / name.split("/")[0])
    finally:
        file.write_bytes(clean)
