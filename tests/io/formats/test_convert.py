"""A system saved as tables reads back as it was."""

import csv
import warnings

import numpy as np
import openpyxl
import pytest
from systems import random_system, small, unit

import capacc
from capacc import CapaccWarning, InputError
from capacc.system import identity


@pytest.mark.parametrize("name", ["copy", "copy.xlsx"])
@pytest.mark.parametrize("seed", range(4))
def test_convert_gives_bit_identical_outcomes(tmp_path, name, seed):
    system = random_system(seed, stores=4, response=True, regions=1 + seed % 3).season("1-2")
    capacc.save(system, tmp_path / name)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CapaccWarning)
        copy = capacc.load(tmp_path / name)
    assert identity.hashes(copy) == identity.hashes(system)
    with pytest.raises(InputError, match="already exists"):
        capacc.save(system, tmp_path / name)


@pytest.mark.parametrize("name", ["rts-gmlc", "ieee-rts-79"])
def test_built_in_systems_convert(tmp_path, name):
    system = capacc.load(name)
    capacc.save(system, tmp_path / "copy")
    first, second = (
        capacc.simulate(s, 500).outcomes() for s in (system, capacc.load(tmp_path / "copy"))
    )
    assert first.eue.any()
    assert first.equals(second)
    assert second.attrs["system"] == "copy"


@pytest.mark.filterwarnings("error")
def test_converted_tables_keep_a_synthetic_label_and_a_day_that_starts_at_one(tmp_path):
    system = small(np.ones(24), units=[unit("G", 2)], name="grid (synthetic)")
    system = system.replace(time=system.time + np.timedelta64(1, "h"))
    capacc.save(system, tmp_path / "copy")
    copy = capacc.load(tmp_path / "copy")
    assert (copy.name, identity.hashes(copy)) == (system.name, identity.hashes(system))


def test_names_like_formulas_stay_text(tmp_path):
    names = ["=1+1", "+A", "-B", "@C", "'=D", "007"]
    system = small([1], units=[unit(name, 1, profile="=p") for name in names], profiles={"=p": [1]})
    for name in ("copy", "copy.xlsx"):
        capacc.save(system, tmp_path / name)
        assert list(capacc.load(tmp_path / name).resources) == names
    for file in (tmp_path / "copy").iterdir():
        assert not any(
            cell[:1] in tuple("=+-@")
            for row in csv.reader(file.read_text().splitlines())
            for cell in row
        )
    book = openpyxl.load_workbook(tmp_path / "copy.xlsx")
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n"}
