"""Doubts that a system.toml settles, mistakes in it, and mangled ones."""

import numpy as np
import pytest
from grids import loaded, settled
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import SHAPES, UNITS, WIND, assert_plain, rows, stamps, system_in

from capacc import InputError

DOUBTS = {
    "an outage figure by another name": {
        "units": [[*UNITS[0][:3], "Unavailability", *UNITS[0][4:]], *UNITS[1:]]
    },
    "a size with no unit": {"units": [[*UNITS[0][:2], "Capacity", *UNITS[0][3:]], *UNITS[1:]]},
    "rates in per cent": {
        "units": [UNITS[0], *([*r[:3], r[3] and round(r[3] * 100), *r[4:]] for r in UNITS[1:])]
    },
    "output in MW, unmarked": {"profiles": [["time", "wind"], *rows(stamps(), WIND * 200)]},
    "another year": {"profiles": [["time", "wind"], *rows(stamps("2019-%m-%d %H:%M"), WIND)]},
    "names that repeat": {
        "units": [
            [*row, n]
            for row, n in zip(
                [UNITS[0], *(["Plant", *r[1:]] for r in UNITS[1:])], ("No.", 1, 2, 3), strict=True
            )
        ]
    },
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_doubt_is_named_once_and_its_lines_settle_it(tmp_path, doubt):
    with pytest.raises(InputError) as caught:
        loaded(system_in(tmp_path, **DOUBTS[doubt]))
    assert len(caught.value.problems) == 1
    assert_plain(settled(tmp_path))


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ('[laod]\nfile = "load.csv"', "Did you mean 'load'"),
        ('[load]\nfiel = "load.csv"', "Did you mean 'file'"),
        ('[load]\nfile = "lode.csv"', "no file matches 'lode.csv'"),
        ('[load]\ncolumns = { load_mw = "lod_mw" }', "no column 'lod_mw'. Did you mean 'load_mw'"),
        ('[load]\nsheet = "A"', "needs a file"),
        ('[load]\nscale = "__import__(1)"', "will not do"),
        ('[units]\nconstant = { class = "Gas" }', "also given as a constant"),
        ('[units]\ncolumns = { nmae = "name" }', "Did you mean 'name'"),
        ('dates = "2040-01-01..2040-02-01"', "no step in the dates"),
    ],
)
def test_mistakes_in_system_toml(tmp_path, toml, message):
    with pytest.raises(InputError, match=message):
        loaded(system_in(tmp_path, toml))


JUNK = [
    "",
    "0",
    "-1",
    "1e999",
    "x",
    "Total",
    "MW",
    "%",
    "2017",
    "HE25",
    "time",
    "scenario",
    "region",
    "#",
    "25:00",
    "31/31/31",
    "1,2",
    "wind",
    "9999",
]
KEYS = {
    "header_row": [0, 1, 2, 99],
    "scale": [0, 2.5, "{ load_mw = 2 }", "inf"],
    "unit": ['"GW"', '"MWh"', '"days"', '{ time = "%" }'],
    "across": ['"scenario"'],
    "constant": ['{ scenario = "a" }', '{ profile = "wind" }', "{ region = 1 }", '{ time = "x" }'],
    "where": ['{ time = "" }', '{ name = "G1" }'],
    "timezone": ['"UTC"', '"Asia/Kolkata"', '"UTC-5"', '"Mars"'],
    "stamps": ['"ending"', '"middle"'],
    "dates": ['"..2030-01-13"', '"2030.."', '"x"'],
    "year_start": [1, 13, '"July"'],
    "year_days": [365],
    "ignore_year": ["true"],
    "fill_gaps_h": [0, 1000],
    "first_date": ["2030-01-13", '"soon"'],
    "rows": ["[]", "[{}]", "[{ time = 2030-01-13 }]"],
}


@pytest.mark.integration
@settings(max_examples=300)
@given(st.sampled_from(sorted(SHAPES)), st.data())
def test_mangled_shapes_and_recipes_load_or_raise_the_input_error(tmp_path_factory, shape, data):
    def pick(choices):
        return data.draw(st.sampled_from(list(choices)))

    grids = {k: v for k, v in SHAPES[shape].items() if k != "fix"}
    lines = [line.strip() for line in grids.pop("toml", "").splitlines()]
    for _ in range(data.draw(st.integers(0, 2))):
        table, key = pick(["load", "profiles", "units", "classes"]), pick(KEYS)
        lines += [f"[{table}]"] * (f"[{table}]" not in lines)
        lines.insert(lines.index(f"[{table}]") + 1, f"{key} = {pick(KEYS[key])}")
    for _ in range(data.draw(st.integers(0, 2))):
        name = pick(name for name in grids if grids[name])
        grids[name] = grid = [list(row) for row in grids[name]]
        at = pick([0, 0, 1, 2, len(grid) - 1]) % len(grid)
        if data.draw(st.integers(0, 5)) == 0:
            del grid[at + 1 :]
        else:
            column = data.draw(st.integers(0, len(grid[at])))
            grid[at][column : column + 1] = [pick(JUNK)]
    try:
        system, _ = loaded(system_in(tmp_path_factory.mktemp("mangled"), "\n".join(lines), **grids))
    except InputError as error:
        assert error.problems
    else:
        assert np.isfinite(system.load_mw).all()
