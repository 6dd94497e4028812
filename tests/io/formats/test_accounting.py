"""Every file, sheet, column, unit, attribute and option that is given is used, or named."""

import csv
import shutil
import warnings

import h5py
import openpyxl
import pandas as pd
import pytest
from expected import HOW_IT_WAS_READ, NOT_USED, OF_A_RANDOM_SYSTEM, PRAS, PYPSA, expecting
from grids import loaded, write
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import LOAD, SHAPES, UNITS, assert_plain, rows, stamps, system_in
from systems import examples, random_system

import capacc
from capacc import InputError
from capacc.io.cases.rts_gmlc import source_folder
from capacc.messages import collected

pytestmark = expecting(NOT_USED, HOW_IT_WAS_READ)
WORDS = st.from_regex(r"[zq][aeiou][a-z]{3,6}", fullmatch=True)
ODD_UNITS = WORDS | st.sampled_from(["MVA", "MW/min", "MWth", "億kW", "000 MW", "hp", "$/kW", "GJ"])


def told(source, **options):
    """All that the user is told: the warnings, and the notes or else the problems."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            lines = capacc.load(source, **options).notes
        except InputError as error:
            lines = error.problems
    return "\n".join([*lines, *(str(each.message) for each in caught)])


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder, system = tmp_path_factory.mktemp("valid"), random_system(1, 3, True, regions=2)
    with collected():
        for name in ("csv", "plan.xlsx", "s.pras"):
            capacc.save(system, folder / name)
    return folder


def grids_in(folder):
    return {
        f.stem: list(csv.reader(f.read_text().splitlines())) for f in sorted(folder.glob("*.csv"))
    }


def saved_as(kind, grids, folder):
    """In a folder, in a workbook, or under other names that a system.toml gives."""
    if kind == "xlsx":
        book = openpyxl.Workbook()
        del book["Sheet"]
        for name, grid in grids.items():
            sheet = book.create_sheet(name)
            for row in grid:
                sheet.append(row)
        book.save(folder / "plan.xlsx")
        return folder / "plan.xlsx"
    for name, (header, *body) in grids.items():
        frame = pd.DataFrame(body, columns=header)
        if kind == "parquet":
            frame.to_parquet(folder / f"{name}.parquet")
        else:
            frame.to_csv(folder / f"{'my ' * (kind == 'toml')}{name}.csv", index=False)
    blocks = [f'[{name}]\nfile = "my {name}.csv"' for name in grids if name[0] not in "zq"]
    if kind == "toml":
        (folder / "system.toml").write_text("\n".join(blocks))
    return folder


@expecting(*OF_A_RANDOM_SYSTEM, HOW_IT_WAS_READ, PRAS)
@pytest.mark.parametrize(
    "kind",
    ["csv", *(pytest.param(k, marks=pytest.mark.integration) for k in ("xlsx", "parquet", "toml"))],
)
@pytest.mark.parametrize("what", ["column", "sheet", "unit"])
@examples(9)
@given(data=st.data())
def test_what_is_added_to_valid_tables_is_named(samples, tmp_path_factory, kind, what, data):
    grids, word = grids_in(samples / "csv"), data.draw(ODD_UNITS if what == "unit" else WORDS)
    if what == "sheet":
        grids[word] = [["a", "b"], ["1", "2"]]
    elif what == "column":
        grid, cell = (
            grids[data.draw(st.sampled_from(sorted(grids)))],
            data.draw(st.sampled_from(["0.5", "x", ""])),
        )
        at = data.draw(st.integers(0, len(grid[0])))
        for row in grid:
            row.insert(at, word if row is grid[0] else cell)
    else:
        header = grids[data.draw(st.sampled_from(["units", "storage", "lines"]))][0]
        at = data.draw(
            st.sampled_from([i for i, h in enumerate(header) if h.endswith(("_mw", "_h"))])
        )
        header[at] = f"{header[at].rpartition('_')[0]} ({word})"
    assert word in told(saved_as(kind, grids, tmp_path_factory.mktemp("changed")))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_column_that_is_added_to_any_shape_is_named(tmp_path, shape):
    grids = {name: grid for name, grid in SHAPES[shape].items() if name != "fix"}
    system_in(tmp_path, **grids)
    for file in (*tmp_path.glob("load.csv"), *tmp_path.glob("day *.csv")):
        grid = list(csv.reader(file.read_text().splitlines()))
        top = next(row for row in grid if len(row) == len(grid[-1]))
        for row in grid[grid.index(top) :]:
            row.append("zork" if row is top else "7")
        write(tmp_path, {file.stem: grid})
    assert "zork" in told(tmp_path)


@expecting(*OF_A_RANDOM_SYSTEM, NOT_USED)
@examples(36)
@given(ODD_UNITS, st.sampled_from(["Load ({})", "Load [{}]", "row", "chosen"]))
def test_a_load_in_an_unknown_unit_is_never_taken_for_mw_in_silence(tmp_path_factory, word, form):
    head = [["time", "Load"], ["h", word]] if form == "row" else [["time", form.format(word)]]
    toml = f'[load]\ncolumns.load_mw = "Net ({word})"' if form == "chosen" else None
    head = [["time", f"Net ({word})"]] if toml else head
    folder = system_in(tmp_path_factory.mktemp("unit"), toml, load=[*head, *rows(stamps(), LOAD)])
    try:
        said = loaded(folder)[1]
    except InputError as error:
        said = str(error)
    assert word in said


@expecting(*OF_A_RANDOM_SYSTEM, NOT_USED)
@settings(max_examples=6)
@given(WORDS, st.sampled_from(["/", "generators", "regions/load"]), st.booleans())
def test_what_is_added_to_a_pras_file_is_named(samples, tmp_path_factory, word, where, is_dataset):
    path = shutil.copy(samples / "s.pras", tmp_path_factory.mktemp("pras"))
    with h5py.File(path, "a") as file:
        if is_dataset:
            file[f"{where.removesuffix('/load')}/{word}"] = [1]
        else:
            file[where].attrs[word] = 1
    assert word in told(path)


@expecting(*OF_A_RANDOM_SYSTEM, PYPSA)
@examples(12)
@given(
    WORDS,
    st.sampled_from(["Bus", "Generator", "Load", "Store"]),
    st.sampled_from([0.3, "x", [1, 2]]),
)
def test_an_attribute_that_is_added_to_a_pypsa_network_is_named(word, kind, value):
    pypsa = pytest.importorskip("pypsa")
    n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=2, freq="h"))
    n.add("Bus", "b")
    for each in ("Generator", "Load", "Store"):
        n.add(each, "b", bus="b")
    component = n.components[kind]
    if isinstance(value, list):
        component.dynamic[word] = pd.DataFrame({"b": value}, n.snapshots)
    else:
        component.static[word] = value
    assert word in told(n)


def test_what_is_added_to_an_rts_gmlc_folder_is_named(tmp_path):
    folder = shutil.copytree(source_folder(), tmp_path / "SourceData")
    (tmp_path / "timeseries_data_files").symlink_to(
        source_folder().parent / "timeseries_data_files"
    )
    pd.read_csv(folder / "gen.csv").assign(zork=1).to_csv(folder / "gen.csv", index=False)
    (folder / "quux.csv").write_text("a\n1\n")
    said = told(folder)
    assert ("'zork'" in said, "'quux.csv'" in said, "'PMax MW'" in said) == (True, True, False)


def test_valid_tables_have_nothing_unused(samples):
    for name in ("csv", "plan.xlsx"):
        assert "not used" not in loaded(samples / name)[1]


@pytest.mark.parametrize(
    ("toml", "named"),
    [
        ("first_date = 2040-01-01", "The option 'first_date' is not"),
        ("study_date = 2040", "The option 'study_date' is not"),
        ('bus_regions = "none"', "The option 'bus_regions' is not"),
        ("sum_load = true", "The option 'sum_load' is not"),
        ("step_h = 0.25", "step_h is shorter than its steps"),
        ('[units]\nsummer_months = "6-8"', "[units]: the option 'summer_months' is not"),
        ('[units]\ntimezone = "UTC"', "[units]: the option 'timezone' is not"),
        ('[units]\nacross = "scenario"', "[units]: the option 'across' is not"),
        ("[units]\nscale = { name = 2 }", "the option 'scale.name' is not"),
        ("[load]\nconstant = { zork = 1 }", "the column 'zork' is not"),
    ],
)
def test_an_option_that_does_nothing_is_named(tmp_path, toml, named):
    system, said = loaded(system_in(tmp_path, toml))
    assert named in said
    assert_plain(system)


def test_columns_and_sheets_that_were_passed_over_on_purpose_get_only_a_note(tmp_path):
    grid = [[*row, cell] for row, cell in zip(UNITS, ("Owner", *"abc"), strict=True)]
    saved_as("xlsx", {"Fleet": grid, "Costs": [["a"]]}, tmp_path)
    columns = ", ".join(f'{header} = "{header}"' for header in UNITS[0])
    block = f'[units]\nfile = "plan.xlsx"\ncolumns = {{ {columns} }}\n'
    system, said = loaded(system_in(tmp_path, block + 'sheet = "Fleet"', units=None))
    assert (said, [n for n in system.notes if "'Owner'" in n or "'Costs'" in n][1:] != []) == (
        "",
        True,
    )
    assert "the sheet 'Costs' is not used" in loaded(system_in(tmp_path, block, units=None))[1]
