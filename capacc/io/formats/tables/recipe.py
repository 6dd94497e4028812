"""system.toml: which files a system's tables are in, and how each is read. Nothing in it is run."""

import glob
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from capacc.errors import InputError, placed
from capacc.io.formats.tables.words import HEADERS
from capacc.io.reading import toml
from capacc.io.reading.toml import Several, Text, keys_of, section
from capacc.options import Reading
from capacc.system import calendar

NAME = "system.toml"
MOST_FILES = 5000  # A pattern that matches more is probably far wider than was meant.
SHORTEST_PHRASE = 8  # A shorter phrase under `accept` could hide too many warnings.
SETTINGS: dict[str, Any] = {
    "name": str,
    "storage_policy": str,
    "months": list[int],
    "load_uncertainty": float,
    "reserve_mw": float,
    "reserve_share": float,
    "varying_outages": str,
    "min_bin_days": int,
    "plants_charge_storage": bool,
    "reserve_by_season": bool,
    "external_regions": list[str] | str,
    "external_target": str,
    "external_firm_mw": dict[str, float],
}
"""The settings that are not reading options, with their types."""

_Cell = str | float
_Cells = dict[str, _Cell]
_READING = {name: each for name, each in keys_of(Reading).items() if name != "classes"}
# The keys that say where one table is and how it is read.
Block = section(
    file=(Several[str], []),
    sheet=(Several[Text], []),
    rows=(list[_Cells] | None, None),
    header_row=(int | None, None),
    where=(dict[str, Several[_Cell]], {}),
    without=(dict[str, Several[_Cell]], {}),
    columns=(dict[str, Several[Text]], {}),
    constant=(_Cells, {}),
    scale=(float | dict[str, float], {}),
    unit=(str | dict[str, str], {}),
    across=(Literal["scenario"] | None, None),
    **_READING,
)
_several: Any = Several
# The keys at the top of the file.
Recipe = section(
    format=(Literal[1], 1),
    workbook=(str | None, None),
    network=(str | None, None),
    accept=(Several[Annotated[str, Field(min_length=SHORTEST_PHRASE)]], []),
    **{name: (kind | None, None) for name, kind in SETTINGS.items()},
    **_READING,
    **dict.fromkeys(HEADERS, (_several[Block], [])),
)


def find(path: Path) -> Path | None:
    """Return the recipe that this path is, or that this folder has, or None."""
    file = path / NAME if path.is_dir() else path
    return file if file.suffix.lower() == ".toml" and file.is_file() else None


def _prepared(contents: dict) -> dict:
    """Turn the shorthands that system.toml allows into the keys of a Recipe.

    Settings may stand under [settings], months may be text, and classes may be given by name.
    """
    classes = contents.get("classes")
    settings = contents.get("settings")
    if isinstance(settings, dict) and not settings.keys() & {"file", "sheet", "rows"}:
        twice = sorted(settings.keys() & contents.keys())
        if twice:
            raise InputError(f"{twice[0]} is set at the top and under [settings]. Keep one.")
        contents |= contents.pop("settings")
    if isinstance(contents.get("months"), str):
        contents["months"] = calendar.months_in(contents["months"])
    if (
        isinstance(classes, dict)
        and not classes.keys() & Block.model_fields.keys()
        and all(isinstance(row, dict) for row in classes.values())
    ):
        contents["classes"] = {"rows": [{"class": name} | row for name, row in classes.items()]}
    return contents


def read(file: Path | None) -> Any:
    """Read a recipe, or with no file, return one that says nothing."""
    return Recipe() if file is None else toml.read(file, Recipe, _prepared)


def reading(given: Any) -> dict[str, Any]:
    """Return the reading options that a recipe, or one of its blocks, sets."""
    return given.model_dump(include=set(_READING), exclude_unset=True)


def is_network_folder(path: Path) -> bool:
    """Return whether a folder holds the CSV files that PyPSA exports a network to."""
    return (path / "buses.csv").is_file() and any(
        (path / name).is_file() for name in ("network.csv", "snapshots.csv")
    )


def network_in(folder: Path, name: str) -> Path:
    """Return the path of the network that a recipe names, which may be a folder."""
    path = folder / Path(name.replace("\\", "/").replace("\0", "")).expanduser()
    return path if path.is_dir() else files_for(folder, [name])[0]


def _matching(folder: Path, pattern: str) -> list[Path]:
    """Return the file of this name, or else the files that match it as a pattern."""
    if "\0" in pattern:
        raise InputError(f"{pattern!r} is not the name of a file.")
    portable = pattern.replace("\\", "/")
    path = folder / Path(portable).expanduser()
    if path.is_file():
        matches = [path]
    else:
        matches = sorted(folder / name for name in glob.glob(portable, root_dir=folder))
    # Excel keeps a lock file, named with ~$, beside a workbook that is open.
    matches = [file for file in matches if file.is_file() and not file.name.startswith("~$")]
    if not 0 < len(matches) <= MOST_FILES:
        how_many = f"{len(matches):,} files match" if matches else "no file matches"
        raise InputError(f"{how_many} {pattern!r}. Paths start from the folder {folder}.")
    return matches


def files_for(folder: Path, patterns: list[str]) -> list[Path]:
    """Return the files that a recipe's names or patterns stand for. Each must match some."""
    found = []
    with placed(NAME):
        for pattern in patterns:
            found += _matching(folder, pattern)
    if len(set(found)) < len(found):
        raise InputError(f"{NAME}: a file is listed twice in {patterns}. Keep one.")
    return found
