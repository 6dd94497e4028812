"""A long CSV file is parsed in pieces, one for each core."""

import csv

import numpy as np
import pytest

from capacc.io.reading import csv_files
from capacc.io.reading.layout import Wanted
from capacc.io.reading.log import Log


@pytest.mark.parametrize("cores", [1, 2, 7, 500])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"], ids=["LF", "CRLF", "CR"])
@pytest.mark.parametrize("name", ["plain", '"two\nlines"'], ids=["plain", "quoted"])
@pytest.mark.filterwarnings("ignore:.* it ends early")
def test_cells_and_row_numbers_are_those_of_pythons_reader(tmp_path, monkeypatch, cores, end, name):
    monkeypatch.setattr(csv_files, "BYTES_FOR_A_THREAD", 1)
    monkeypatch.setattr(csv_files.pa, "cpu_count", lambda: cores)
    kinds = np.random.default_rng(1).choice(3, 120, p=[0.8, 0.1, 0.1])
    lines = [(f"{i},{name},{i / 4}", "", f"{i},short")[kind] for i, kind in enumerate(kinds)]
    path = tmp_path / "table.csv"
    path.write_bytes(end.join(["a,b,c", *lines, "120,last,1"]).encode())

    table = csv_files.read_csv(path, Wanted(("a", "b", "c")), Log())

    with open(path, newline="") as file:
        rows = {number: row for number, row in enumerate(csv.reader(file), 1) if row and number > 1}
    assert [table.row_number(i) for i in range(len(table))] == list(rows)
    found = [list(cells) for cells in zip(*map(table.texts, "abc"), strict=True)]
    assert found == [[*row, ""][:3] for row in rows.values()]
