"""The aim of a store of windows, as the group `aim`."""

import hashlib
from pathlib import Path

import numpy as np

from capacc.engine.kernels.layout import CELL, TILT, Aim
from capacc.samples.drawing.pasts import has_two_levels
from capacc.samples.drawing.samplers import Windows
from capacc.samples.store import sealed

CELLS = CELL.names or ()
TILTS = TILT.names or ()
DIMENSIONS = {
    **dict.fromkeys((*CELLS, "exact_chance"), ("cell",)),
    **dict.fromkeys(TILTS, ("cell", "place")),
    "areas": ("group", "region"),
}


def _arrays(aim: Aim) -> dict[str, np.ndarray]:
    """Return an aim as the plain arrays that are stored, by name. Their order fixes its digest."""
    arrays = {name: np.ascontiguousarray(aim.cells[name]) for name in CELLS}
    arrays |= {name: np.ascontiguousarray(aim.tilts[name]) for name in TILTS}
    arrays["areas"] = aim.areas
    if has_two_levels(aim):
        arrays["exact_chance"] = aim.exact_chance
    return arrays


def digest_of(aim: Aim) -> str:
    """Return the hash by which a store's settings name its aim."""
    pieces = [str(aim.lead).encode(), *(array.tobytes() for array in _arrays(aim).values())]
    if aim.least_weight:
        pieces.append(repr(aim.least_weight).encode())
    return hashlib.sha256(b"".join(pieces)).hexdigest()[:32]


def write(store: Path, windows: Windows) -> None:
    """Write the aim of these windows into a store, with how it was fitted."""
    attributes: dict[str, object]
    attributes = {"lead": windows.aim.lead, "fits": windows.fits, "wary": windows.is_wary}
    if windows.aim.least_weight:
        attributes["least_weight"] = windows.aim.least_weight
    sealed.write_group(store, "aim", _arrays(windows.aim), DIMENSIONS, {}, **attributes)


def _from_format_2(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Convert the arrays of an aim of format 2 to today's.

    That format has a tilt for each half of a day and each area. Its areas are the whole system, and
    then each region.
    """
    shape = arrays["tilt"].shape
    cells, _, areas = shape
    regions = max(areas - 1, 1)
    fields = {
        "anchor": arrays["anchor"][..., None],
        "area": np.arange(areas),
        "per_mw": arrays["tilt"],
        "share": arrays["share"],
    }
    tilts = {name: np.broadcast_to(x, shape).reshape(cells, -1) for name, x in fields.items()}
    members = np.vstack([np.ones(regions, bool), np.eye(regions, dtype=bool)])[:areas]
    return arrays | tilts | {"areas": members}


def read(store: Path, seed: int) -> Windows:
    """Return the windows that a store was drawn with. Raise sealed.Damaged if its aim is broken."""
    group = sealed.Group(store, "aim")
    arrays = group.arrays()
    if "areas" not in arrays:
        arrays = _from_format_2(arrays)
    cells = np.zeros(len(arrays["share"]), CELL)
    tilts = np.zeros(arrays["share"].shape, TILT)
    for table, names in ((cells, CELLS), (tilts, TILTS)):
        for name in names:
            table[name] = arrays[name]
    exact_chance = np.array(arrays.get("exact_chance", np.ones(cells.size)))
    least_weight = group.attributes.get("least_weight", 0.0)
    aim = Aim(cells, tilts, arrays["areas"], group.attributes["lead"], exact_chance, least_weight)
    return Windows(seed, aim, group.attributes.get("fits", 0), group.attributes.get("wary"))
