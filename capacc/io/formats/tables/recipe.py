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
MOST_FILES = 5000
SHORTEST_PHRASE = 8  # Of those that are accepted. A shorter one could hide too much.
SETTINGS: dict[str, Any] = {
    "name": str,
    "storage_policy": str,
    "months": list[int],
    "load_uncertainty": float,
    "reserve_mw": float,
    "reserve_share": float,
    "varying_outages": str,
    "plants_charge_storage": bool,
    "reserve_by_season": bool,
}
"""The settings that are not reading options, with their types."""

_Cell = str | float
_Cells = dict[str, _Cell]
_READING = {name: each for name, each in keys_of(Reading).items() if name != "classes"}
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
    """The recipe that this path is, or that this folder has."""
    file = path / NAME if path.is_dir() else path
    return file if file.suffix.lower() == ".toml" and file.is_file() else None


def _prepared(contents: dict) -> dict:
    """Settings may stand at the top or under [settings], and classes may be given by name."""
    settings, classes = contents.get("settings"), contents.get("classes")
    if isinstance(settings, dict) and not settings.keys() & {"file", "sheet", "rows"}:
        if twice := sorted(settings.keys() & contents.keys()):
            raise InputError(f"{twice[0]} is set at the top and under [settings]. Keep one.")
        contents |= contents.pop("settings")
    if isinstance(months := contents.get("months"), str):
        contents["months"] = calendar.months_in(months)
    if (
        isinstance(classes, dict)
        and not classes.keys() & Block.model_fields.keys()
        and all(isinstance(row, dict) for row in classes.values())
    ):
        contents["classes"] = {"rows": [{"class": name} | row for name, row in classes.items()]}
    return contents


def read(file: Path | None) -> Any:
    return Recipe() if file is None else toml.read(file, Recipe, _prepared)


def reading(given: Any) -> dict[str, Any]:
    """The reading options that a recipe, or one of its blocks, sets."""
    return given.model_dump(include=set(_READING), exclude_unset=True)


def is_network_folder(path: Path) -> bool:
    """As PyPSA exports one."""
    return (path / "buses.csv").is_file() and any(
        (path / name).is_file() for name in ("network.csv", "snapshots.csv")
    )


def network_in(folder: Path, name: str) -> Path:
    """A network may be a folder."""
    path = folder / Path(name.replace("\\", "/").replace("\0", "")).expanduser()
    return path if path.is_dir() else files_for(folder, [name])[0]


def files_for(folder: Path, patterns: list[str]) -> list[Path]:
    found = []
    for pattern in patterns:
        with placed(NAME):
            if "\0" in pattern:
                raise InputError(f"{pattern!r} is not the name of a file.")
            path = folder / Path(pattern.replace("\\", "/")).expanduser()
            matches = (
                [path]
                if path.is_file()
                else sorted(
                    folder / name for name in glob.glob(pattern.replace("\\", "/"), root_dir=folder)
                )
            )
            matches = [m for m in matches if m.is_file() and not m.name.startswith("~$")]
            if not 0 < len(matches) <= MOST_FILES:
                how_many = f"{len(matches):,} files match" if matches else "no file matches"
                raise InputError(f"{how_many} {pattern!r}. Paths start from the folder {folder}.")
        found += matches
    if len(set(found)) < len(found):
        raise InputError(f"{NAME}: a file is listed twice in {patterns}. Keep one.")
    return found
