"""The RTS-GMLC case of Zhang, Zhao, Stephen, Singh and Xie (arXiv 2601.22087)."""

import dataclasses
from importlib.resources import files
from pathlib import Path

from capacc.io.formats import rts_gmlc
from capacc.system import System

LOAD_SCALE = 1.16  # The paper's multiple of the published load.
CSP = "212_CSP_1"


def source_folder() -> Path:
    """Return the folder of the published tables, which an installed package holds."""
    return Path(str(files("dispatches_data.packages.rts_gmlc")), "SourceData")


def build() -> System:
    """Return the paper's case: one region, no solar thermal, and a lossless, empty battery."""
    published = rts_gmlc.read(source_folder(), "rts-gmlc", is_given=False)
    system = published.retire(CSP).copper_plate()
    return system.replace(
        load_mw=system.load_mw * LOAD_SCALE,  # Part of the case, so its own load scale is 1.
        notes=[
            *system.notes,
            f"The load is {LOAD_SCALE} times the published one, as in the paper.",
        ],
        storage=[
            dataclasses.replace(battery, round_trip_efficiency=None, initial_charge=0.0)
            for battery in system.storage
        ],
        profiles={name: profile for name, profile in system.profiles.items() if name != CSP},
    )
