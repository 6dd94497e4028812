"""The aim of a store of windows, as the group `aim`."""

import hashlib
from pathlib import Path

import numpy as np

from capacc.engine.kernels.layout import CELL, TILT, Aim
from capacc.samples.drawing.samplers import Windows
from capacc.samples.store import sealed

CELLS, TILTS = CELL.names or (), TILT.names or ()
DIMENSIONS = {
    **dict.fromkeys(CELLS, ("cell",)),
    **dict.fromkeys(TILTS, ("cell", "place")),
    "areas": ("group", "region"),
}


def _arrays(aim: Aim) -> dict[str, np.ndarray]:
    columns = {name: aim.cells[name] for name in CELLS} | {name: aim.tilts[name] for name in TILTS}
    return {name: np.ascontiguousarray(x) for name, x in columns.items()} | {"areas": aim.areas}


def digest_of(aim: Aim) -> str:
    pieces = [str(aim.lead).encode(), *(array.tobytes() for array in _arrays(aim).values())]
    return hashlib.sha256(b"".join(pieces)).hexdigest()[:32]


def write(store: Path, windows: Windows) -> None:
    told = {"lead": windows.aim.lead, "fits": windows.fits, "wary": windows.is_wary}
    sealed.write_group(store, "aim", _arrays(windows.aim), DIMENSIONS, {}, **told)


def _from_format_2(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """That has a tilt for each half of a day and each area: the system, and then each region."""
    shape = cells, _, areas = arrays["tilt"].shape
    regions = max(areas - 1, 1)
    columns = arrays["anchor"][..., None], np.arange(areas), arrays["tilt"], arrays["share"]
    tilts = [np.broadcast_to(column, shape).reshape(cells, -1) for column in columns]
    members = np.vstack([np.ones(regions, bool), np.eye(regions, dtype=bool)])[:areas]
    return arrays | dict(zip(TILTS, tilts, strict=True)) | {"areas": members}


def read(store: Path, seed: int) -> Windows:
    group = sealed.Group(store, "aim")
    arrays = group.arrays()
    if "areas" not in arrays:
        arrays = _from_format_2(arrays)
    cells, tilts = np.zeros(len(arrays["share"]), CELL), np.zeros(arrays["share"].shape, TILT)
    for table, names in ((cells, CELLS), (tilts, TILTS)):
        for name in names:
            table[name] = arrays[name]
    aim = Aim(cells, tilts, arrays["areas"], group.attributes["lead"])
    return Windows(seed, aim, group.attributes.get("fits", 0), group.attributes.get("wary"))
